"""Long and wide tables, in memory or in files, as station-by-time Datasets."""

from __future__ import annotations

import os
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._core import checks
from .._core.text import as_text, id_keys
from .._panel.clocks import holds_dates
from .._panel.ragged import scatter
from .cells import Spelling, plain_name
from .columns import (
    find_column,
    flat_table,
    matching,
    number_stations,
    per_station,
    station_facts,
)
from .delimited import split_rows, under_header
from .files import Location, read_text

_DATE_PARTS = ("year", "month", "day", "hour", "minute")
_DIMS = ("station", "time")


@dataclass(frozen=True)
class _Request:
    values: Hashable | Sequence[Hashable] | None
    station: Hashable | None
    time: Hashable | None
    lat: Hashable | None
    lon: Hashable | None
    name: str

    def positions(self, table: pd.DataFrame) -> tuple[Any, Any]:
        lat, lon = find_column(table, "lat", self.lat), find_column(table, "lon", self.lon)
        return (None, None) if lat is None or lon is None else (lat, lon)

    def chosen(self, table: pd.DataFrame) -> list[Hashable]:
        names = self.values if isinstance(self.values, list | tuple) else [self.values]
        return [find_column(table, "values", name) for name in names]


def _looks_dated(cells: Any, spelling: Spelling) -> bool:
    try:
        times = replace(spelling, dayfirst=None).times(pd.Series(list(cells)))
    except ValueError as error:
        return "dayfirst" in str(error)
    return holds_dates(times.to_numpy()) or times.dtype.kind == "M"


def _row_times(
    table: pd.DataFrame, given: Any, spelling: Spelling
) -> tuple[pd.Index, list[Any]] | None:
    """Each row's time, and the columns that held it."""
    days, clocks = matching(table, {"date"}), matching(table, {"time"})
    if given is None and len(days) == len(clocks) == 1 and ":" in as_text(table[clocks[0]].iloc[0]):
        joined = table[days[0]].map(as_text) + " " + table[clocks[0]].map(as_text)
        return spelling.times(joined.rename(days[0])), days + clocks
    parts = {p: found[0] for p in _DATE_PARTS if (found := matching(table, {p}))}
    if (name := find_column(table, "time", given)) is not None:
        return spelling.times(table[name]), [
            name,
            *(x for p, x in parts.items() if p in _DATE_PARTS[:3]),
        ]
    if {"year", "month"} <= set(parts):
        numbers = pd.DataFrame(
            {"day": 1} | {p: spelling.numbers(table[x]) for p, x in parts.items()}
        )
        dates = pd.DatetimeIndex(pd.to_datetime(numbers, errors="coerce"))
        if dates.hasnans:
            column = table[parts.get("day", parts["month"])]
            spelling.refuse(
                column, dates.isna(), "gives a date that does not exist. Drop that row."
            )
        return dates, list(parts.values())
    first = table.columns[0]
    if len(parts) == 1 or _looks_dated(table[first].iloc[:1], spelling):
        name = next(iter(parts.values())) if len(parts) == 1 else first
        return spelling.times(table[name]), [name]
    return None


def _row_stations(table: pd.DataFrame, name: Any, lat: Any, lon: Any, spelling: Spelling) -> Any:
    if name is not None:
        return number_stations(table[name], spelling)
    places = (spelling.numbers(table[x]).astype(str).astype(object) for x in (lat, lon))
    return number_stations(pd.Series(next(places) + ", " + next(places), table.index), spelling)


def _report_left_out(columns: list[Any]) -> None:
    if columns:
        checks.warn(
            f"The columns {checks.listing(columns)} hold text and were left out. Name the columns "
            "that you want with values=."
        )


def _long(
    table: pd.DataFrame, times: pd.Index, id_column: Any, request: _Request, spelling: Spelling
) -> xr.Dataset:
    """A row for each station and time."""
    lat, lon = request.positions(table)
    station, ids = _row_stations(table, id_column, lat, lon, spelling)
    others = [x for x in table.columns if x not in (id_column, lat, lon)]
    if request.values is None:
        numeric = [
            x
            for x in others
            if spelling.holds_numbers(table[x]) and plain_name(x) not in ("", "unnamed_0")
        ]
        names = [
            x for x in numeric if per_station(spelling.numbers(table[x]), station) is None
        ] or numeric
    else:
        names = request.chosen(table)
    if not names:
        raise ValueError(
            f"{spelling.where} has no column of numbers among {checks.listing(others)}."
        )
    rest = table.drop(columns=[*names, id_column], errors="ignore")
    facts = station_facts(rest, station, ids, lat, lon, spelling)
    lost = [
        x
        for x in others
        if x not in names and as_text(x) not in facts and plain_name(x) not in ("", "unnamed_0")
    ]
    _report_left_out(lost if request.values is None else [])
    step, axis = times.factorize(sort=True)
    variables = {
        as_text(x): (_DIMS, scatter(spelling.numbers(table[x]), station, step, ids, axis))
        for x in names
    }
    return xr.Dataset(variables, {**facts, "station": ids, "time": axis.rename(None)})


def _wide(values: np.ndarray, ids: np.ndarray, times: pd.Index, name: str) -> xr.Dataset:
    """From (station, time) values, whose times may repeat or be out of order."""
    step, axis = times.factorize(sort=True)
    rows, columns = np.indices(values.shape).reshape(2, -1)
    table = scatter(values.ravel(), rows, step[columns], ids, axis)
    return xr.Dataset({name: (_DIMS, table)}, {"station": ids, "time": axis.rename(None)})


def _require_once(station: np.ndarray, ids: np.ndarray, where: str) -> None:
    if (repeated := np.bincount(station) > 1).any():
        raise ValueError(
            f"{where} has the duplicate stations {checks.listing(ids[repeated])}. Give each once."
        )


def _arrange(table: pd.DataFrame, request: _Request, spelling: Spelling) -> xr.Dataset:
    id_column, found = (
        find_column(table, "station", request.station),
        _row_times(table, request.time, spelling),
    )
    if found is not None:
        times, table = found[0], table.drop(columns=found[1])
        spelling = spelling.with_decimal(table[x] for x in table.columns if x != id_column)
        if id_column is not None or request.positions(table)[0] is not None:
            return _long(table, times, id_column, request, spelling)
        table = table if request.values is None else table[request.chosen(table)]
        text = [
            x
            for x in table.columns
            if request.values is None and not spelling.holds_numbers(table[x])
        ]
        if text and (times.has_duplicates or len(text) == len(table.columns)):
            raise ValueError(
                f"{spelling.where} has text in the column {text[0]!r}. If that names the "
                f"stations, pass station={text[0]!r}; else choose the columns with values=."
            )
        _report_left_out(text)
        table = table.drop(columns=text)
        station, ids = number_stations(pd.Series(table.columns, name="header"), spelling)
        _require_once(station, ids, spelling.where)
        return _wide(
            np.array([spelling.numbers(c) for _, c in table.items()]), ids, times, request.name
        )

    dated = [x for x in table.columns if as_text(x)[:1].isdigit() or _looks_dated([x], spelling)]
    if len(dated) < 2 or len(dated) == len(table.columns):
        raise ValueError(
            f"{spelling.where} has no time among {checks.listing(table.columns)}. "
            "Name its column with time=."
        )
    rest, spelling = table.drop(columns=dated), spelling.with_decimal(c for _, c in table.items())
    lat, lon = request.positions(rest)
    if id_column is None and rest.columns[0] not in (lat, lon):
        id_column = rest.columns[0]
    station, ids = _row_stations(rest, id_column, lat, lon, spelling)
    _require_once(station, ids, spelling.where)
    values = np.array([spelling.numbers(table[x]) for x in dated]).T
    result = _wide(values, ids, spelling.times(pd.Series(dated, name="header")), request.name)
    rest = rest.drop(columns=[id_column], errors="ignore")
    return result.assign_coords(station_facts(rest, station, ids, lat, lon, spelling))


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
    frame: pd.DataFrame, listed: tuple[Any, Spelling], request: _Request, spelling: Spelling
) -> xr.Dataset:
    checks.one_of("decimal", spelling.decimal, (None, ".", ","))
    if spelling.dayfirst is not None:
        checks.flag("dayfirst", spelling.dayfirst)
    inline = request if listed[0] is None else replace(request, lat=None, lon=None)
    result = _arrange(flat_table(frame), inline, spelling)
    if listed[0] is not None:
        ids = result.station.values
        present, facts = locate(ids, *listed, request.station, request.lat, request.lon)
        if not present.all():
            raise ValueError(
                f"The stations table lacks {checks.listing(ids[~present])}. Add them, or drop them "
                "from the data. Ids are compared as text, so 7 is not '007'."
            )
        result = result.assign_coords(
            {k: v for k, v in facts.items() if k not in (*_DIMS, *result)}
        )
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
    return _dataset(frame, listed, _Request(values, station, time, lat, lon, name), spelling)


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
    return _dataset(frame, listed, _Request(values, station, time, lat, lon, name), spelling)
