"""Long and wide tables, in memory or in files, as station-by-time Datasets."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._core import checks
from .._core.text import id_keys
from .arranging import DIMS, Request, arrange
from .cells import Spelling
from .columns import find_column, flat_table, station_facts
from .delimited import split_rows, under_header
from .files import Location, read_text


def locate(
    ids: np.ndarray,
    listed: pd.DataFrame,
    spelling: Spelling,
    station: Any = None,
    lat: Any = None,
    lon: Any = None,
) -> tuple[np.ndarray, dict[Hashable, xr.Variable]]:
    """Which of the ids a table of stations has, and what it says about those."""
    table = flat_table(listed)
    lat, lon = find_column(table, "lat", lat), find_column(table, "lon", lon)
    if lat is None or lon is None:
        raise ValueError(
            f"The stations table has no latitude and longitude among "
            f"{checks.listing(table.columns)}. Name them with lat= and lon=."
        )
    wanted = id_keys(ids)
    keys = {x: id_keys(table[x]) for x in table.columns if x not in (lat, lon)}
    if not keys or table.index.name != "line":
        keys[None] = id_keys(table.index)
    if station in keys and station is not None:
        keys = {station: keys[station]}
    if wanted.str.lower().is_unique:
        wanted, keys = wanted.str.lower(), {x: key.str.lower() for x, key in keys.items()}
    # Row numbers match numeric ids by chance, so a column that is named as an id comes first.
    usual = [x for x in keys if x is not None and find_column(table[[x]], "station", None)]
    name = max(usual or keys, key=lambda x: wanted.isin(keys[x]).sum())
    numbers, present = wanted.get_indexer(keys[name]), wanted.isin(keys[name])
    rows = table[numbers >= 0].drop(columns=[name], errors="ignore")
    spelling = spelling.with_decimal([table[lat], table[lon]])
    order = np.cumsum(present)[numbers[numbers >= 0]] - 1
    return present, station_facts(rows, order, ids[present], lat, lon, spelling) if len(
        rows
    ) else {}


def _dataset(
    frame: pd.DataFrame, listed: tuple[Any, Spelling], request: Request, spelling: Spelling
) -> xr.Dataset:
    checks.one_of("decimal", spelling.decimal, (None, ".", ","))
    if spelling.dayfirst is not None:
        checks.flag("dayfirst", spelling.dayfirst)
    inline = request if listed[0] is None else replace(request, lat=None, lon=None)
    result = arrange(flat_table(frame), inline, spelling)
    if listed[0] is not None:
        ids = result.station.values
        present, facts = locate(ids, *listed, request.station, request.lat, request.lon)
        if not present.all():
            raise ValueError(
                f"The stations table lacks {checks.listing(ids[~present])}. Add them, or drop them "
                "from the data. Ids are compared as text, so 7 is not '007'."
            )
        result = result.assign_coords({k: v for k, v in facts.items() if k not in (*DIMS, *result)})
    result.station.attrs["cf_role"] = "timeseries_id"
    return result.assign_attrs(featureType="timeSeries")


def _markers(missing: Any) -> Collection[Any]:
    return [missing] if np.ndim(missing) == 0 and not isinstance(missing, set) else list(missing)


def from_table(
    frame: pd.DataFrame,
    values: Hashable | Sequence[Hashable] | None = None,
    *,
    stations: pd.DataFrame | None = None,
    station: Hashable | None = None,
    time: Hashable | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
    name: str = "value",
    missing: Any = (),
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
) -> xr.Dataset:
    """Turn a long or wide DataFrame or GeoDataFrame into a Dataset that is ready to fit.

    A long table has a row for each station and time. A wide one has a column for each station,
    or a column for each date.

    Parameters
    ----------
    frame : pandas.DataFrame or geopandas.GeoDataFrame
    values : name or list of names, optional
        The columns to read. By default, all that hold numbers.
    stations : DataFrame or GeoDataFrame, optional
        Each station's id and position, where ``frame`` lacks them.
    station, time, lat, lon : name, optional
        Columns, where their names are not the usual ones. Letter case does not matter.
    name : str
        The variable's name, for a wide table.
    missing : value or list, optional
        Further marks of a gap, such as -9999 or "M".
    decimal : {".", ","}, optional
    dayfirst : bool, optional
    date_format : str, optional
        How text spells numbers and dates. They are needed only where the table is ambiguous, and
        an error then asks for them.

    Returns
    -------
    xarray.Dataset
        On (station, time). Columns that describe the stations become coordinates.

    Examples
    --------
    >>> import pandas as pd
    >>> import xtvstarma as tv
    >>> rain = pd.DataFrame({"Date": ["2024-01-01", "2024-01-02"], "007": [1, 2], "012": [0, 4]})
    >>> places = pd.DataFrame({"id": ["012", "007"], "lat": [52, 53], "lon": [-8, -7]})
    >>> tv.from_table(rain, stations=places, name="rain").lat.values
    array([53., 52.])
    """
    spelling = Spelling("The table", decimal, _markers(missing), dayfirst, date_format)
    listed = stations, Spelling("The stations table", decimal)
    return _dataset(frame, listed, Request(values, station, time, lat, lon, name), spelling)


def read_cells(
    path: Location,
    spelling: Spelling,
    encoding: str | None = None,
    sep: str | None = None,
    skip: int = 0,
) -> tuple[pd.DataFrame, Spelling]:
    where = os.fspath(path)
    rows, sep = split_rows(read_text(path, encoding), where, sep, skip)
    return under_header(rows, where), replace(spelling, where=where, commas_likely=sep == ";")


def read_csv(
    path: Location,
    values: Hashable | Sequence[Hashable] | None = None,
    *,
    stations: Location | pd.DataFrame | None = None,
    station: Hashable | None = None,
    time: Hashable | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
    name: str = "value",
    missing: Any = (),
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    skiprows: int = 0,
) -> xr.Dataset:
    """Read a long or wide table from a text file, as people and spreadsheets save them.

    The encoding, the delimiter, the decimal mark, the header's line and the spelling of the dates
    are found from the file. Ids stay text, with their leading zeros.

    Parameters
    ----------
    path : str or path
        A file or a URL, which may be gzipped.
    stations : path, DataFrame or GeoDataFrame, optional
        Each station's id and position, where the file lacks them.
    values, station, time, lat, lon, name, missing, decimal, dayfirst, date_format
        As in `from_table`.
    sep, encoding : str, optional
        The delimiter and the encoding, where they are found wrongly.
    skiprows : int
        Lines to pass over first, where titles are taken for the header.

    Returns
    -------
    xarray.Dataset

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import xtvstarma as tv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rain.csv")
    ...     _ = path.write_text("Rain in mm\\n\\nDate;007\\n30.01.2024;1,5\\n31.01.2024;0,2\\n")
    ...     tv.read_csv(path, name="rain").rain.sel(station="007").values
    array([1.5, 0.2])
    """
    spelling = Spelling("", decimal, _markers(missing), dayfirst, date_format)
    frame, spelling = read_cells(
        path, spelling, encoding, sep, checks.whole_number("skiprows", skiprows)
    )
    listed = stations, Spelling("The stations table", decimal)
    if isinstance(stations, str | os.PathLike):
        listed = read_cells(stations, listed[1], encoding)
    return _dataset(frame, listed, Request(values, station, time, lat, lon, name), spelling)
