"""GHCN-Daily files as one CF Dataset."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._core import checks
from .._panel.cf.ragged import scatter
from .._panel.layout import POSITION_ATTRS
from .cells import Spelling
from .files import Location, find_files, read_text
from .ghcn_elements import CORE, attributes, kind_of
from .ghcn_formats import Records, is_station_list, read_records, read_station_list
from .tables import locate, read_cells

_DATA_FILE = re.compile(r"(^|[/\\])[^./\\][^/\\]*\.(dly|csv)(\.gz)?$", re.IGNORECASE)
_STATION_LIST = re.compile(r"ghcnd-stations\.txt(\.gz)?$", re.IGNORECASE)
_NO_ELEVATION = -999
_FACT_ATTRS = POSITION_ATTRS | {"elevation": {"units": "m", "standard_name": "surface_altitude"}}


def _day(name: str, value: Any, last: bool) -> np.datetime64:
    """The first or last day of a date, which may be a whole month or year."""
    if value is None:
        return np.datetime64("9999-12-31" if last else "0001-01-01")
    if not re.match(r"\d{4}", str(value)):
        raise ValueError(
            f"{name} must be a date with its year first, such as '1990-01-31', not {value!r}."
        )
    return np.datetime64(str(pd.Period(str(value)).asfreq("D", "end" if last else "start")))


def _screened(records: Records, span: Any, keep_failed: bool, keep_presumed_zero: bool) -> Records:
    flag = records.measurement
    keep = (
        (records.day >= span[0]) & (records.day <= span[1]) & (flag != b"A")
    )  # several days' total
    keep &= (keep_failed | (records.quality == b" ")) & (keep_presumed_zero | (flag != b"P"))
    kept = Records(records.element, records.ids, *(column[keep] for column in records[2:]))
    kept.value[kept.measurement == b"T"] = 0
    return kept


def _listed_places(stations: Any, ids: np.ndarray) -> pd.DataFrame:
    spelling = Spelling("The stations table")
    if isinstance(stations, str | os.PathLike):
        if is_station_list(text := read_text(stations)):
            return read_station_list(text, os.fspath(stations), set(ids))
        stations, spelling = read_cells(stations, spelling)
    present, facts = locate(ids, stations, spelling)
    return pd.DataFrame({name: fact.values for name, fact in facts.items()}, ids[present])


def _places(ids: np.ndarray, stations: Any, inline: list[pd.DataFrame]) -> pd.DataFrame:
    """What is known of each station that can be used; the station list outranks an export."""
    sources = [*([] if stations is None else [_listed_places(stations, ids)]), *inline]
    table = pd.concat([pd.DataFrame(index=ids), *(x for x in sources if len(x))])
    table = table.groupby(level=0).first().reindex(ids)
    placed = table.reindex(columns=["lat", "lon"]).notna().all(axis=1).to_numpy()
    if not placed.any():
        if stations is not None:
            raise ValueError(
                f"The station list has none of {checks.listing(ids)}. "
                "Pass the full ghcnd-stations.txt."
            )
        checks.warn(
            "These files give no positions. To fit with distance weights, "
            "pass stations='ghcnd-stations.txt'."
        )
        return table.drop(columns=["lat", "lon"], errors="ignore")
    if not placed.all():
        checks.warn(
            f"{(~placed).sum()} stations have no known position and were left out: "
            f"{checks.listing(ids[~placed], 20)}. Add them to stations= to keep them."
        )
    if "elevation" in table and table["elevation"].dtype.kind == "f":
        table["elevation"] = table["elevation"].where(table["elevation"] > _NO_ELEVATION)
    return table[placed]


def _variable(parts: list[Records], ids: pd.Index, days: np.ndarray) -> np.ndarray:
    station = np.concatenate([ids.get_indexer(part.ids)[part.station] for part in parts])
    step = np.concatenate([(part.day - days[0]).astype(np.int32) for part in parts])
    value, placed = np.concatenate([part.value for part in parts]), station >= 0
    return scatter(value[placed], station[placed], step[placed], ids, days)


def read_ghcn(
    paths: Location | Iterable[Location],
    stations: Location | pd.DataFrame | None = None,
    *,
    elements: str | Sequence[str] | None = None,
    start: Any = None,
    end: Any = None,
    units: Literal["standard", "metric", "tenths"] | None = None,
    keep_failed: bool = False,
    keep_presumed_zero: bool = True,
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Read NOAA's GHCN-Daily files into a Dataset in mm and °C that is ready to fit.

    It reads ``.dly`` files, by-station and by-year CSV, NCEI's archive CSV, and Climate Data
    Online exports, any of them gzipped. A trace is 0. A total over several days is never taken
    as one day's value.

    Parameters
    ----------
    paths : path, folder, pattern or URL, or a list of them
    stations : path, URL or DataFrame, optional
        ``ghcnd-stations.txt``, or a table of ids and positions. By default, one that lies among
        the paths. Stations with no known position are left out, with a warning.
    elements : str or list of str, optional
        NOAA's codes. By default those of PRCP, SNOW, SNWD, TMAX and TMIN that the files hold.
    start, end : date, optional
        The first and last day; ``"1990"`` stands for the whole year.
    units : {"standard", "metric", "tenths"}, optional
        The units of an export, which does not state them: inches and °F, mm and °C, or NOAA's
        stored whole numbers. The other formats do not need it.
    keep_failed : bool
        Keep values that failed one of NOAA's quality checks.
    keep_presumed_zero : bool
        Keep values flagged "missing, presumed zero", as zeros. They grow rarer over the decades,
        which can pass for a change in the weather.
    dayfirst : bool, optional
        Only for an export that a spreadsheet has saved again with ambiguous dates.

    Returns
    -------
    xarray.Dataset
        A variable for each element, named in lower case, on (station, time) with every day.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import pandas as pd
    >>> import xtvstarma as tv
    >>> places = pd.DataFrame({"id": ["XXC00000001"], "lat": [45.0], "lon": [-93.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "one.csv").write_text("XXC00000001,20240101,PRCP,25,,,7,\\n")
    ...     tv.read_ghcn(folder, places).prcp.values
    array([[2.5]])
    """
    checks.one_of("units", units, (None, "standard", "metric", "tenths"))
    masks = (
        checks.flag("keep_failed", keep_failed),
        checks.flag("keep_presumed_zero", keep_presumed_zero),
    )
    asked = CORE if elements is None else [elements] if isinstance(elements, str) else elements
    wanted = list(dict.fromkeys(str(element).upper() for element in asked))
    for element in wanted:
        kind_of(element)
    span = _day("start", start, last=False), _day("end", end, last=True)

    files, records, inline, ends = find_files(paths), [], [], []
    if stations is None:
        stations = next((name for name, _ in files if _STATION_LIST.search(name)), None)
    listed = os.path.abspath(stations) if isinstance(stations, str | os.PathLike) else None
    for name, outright in files:
        if (
            (outright or _DATA_FILE.search(name))
            and listed != os.path.abspath(name)
            and not _STATION_LIST.search(name)
        ):
            found, places = read_records(read_text(name), name, wanted, units, dayfirst)
            ends += [edge(part.day) for part in found if len(part.day) for edge in (np.min, np.max)]
            records += [_screened(part, span, *masks) for part in found]
            inline += [] if places is None else [places]
    by_element = {x: [r for r in records if r.element == x and len(r.day)] for x in wanted}
    lacking = [x for x, parts in by_element.items() if not parts]
    if len(lacking) == len(wanted) or (lacking and elements is not None):
        raise ValueError(
            f"No values of {checks.listing(lacking)} were found in "
            f"{checks.listing(name for name, _ in files)} "
            f"from {start or 'the start'} to {end or 'the end'}. Choose other files, "
            "elements or dates."
        )

    places = _places(np.unique(np.concatenate([part.ids for part in records])), stations, inline)
    days = np.arange(max(min(ends), span[0]), min(max(ends), span[1]) + 1)
    checks.require_memory(
        8 * len(places) * len(days) * (len(wanted) - len(lacking)),
        f"{len(places):,} stations over {len(days):,} days",
        "Choose fewer with elements=, start= and end=.",
    )
    variables = {
        x.lower(): (("station", "time"), _variable(parts, places.index, days), attributes(x))
        for x, parts in by_element.items()
        if parts
    }
    coords: dict[str, Any] = {
        "station": ("station", places.index.to_numpy(str), {"cf_role": "timeseries_id"}),
        "time": ("time", days.astype("M8[ns]"), {"standard_name": "time"}),
    }
    for name, column in places.items():
        values = column.to_numpy() if column.dtype.kind == "f" else column.fillna("").to_numpy(str)
        coords.setdefault(name, ("station", values, _FACT_ATTRS.get(name)))
    attrs = {"Conventions": "CF-1.8", "featureType": "timeSeries", "source": "NOAA NCEI GHCN-Daily"}
    return xr.Dataset(variables, coords, attrs)
