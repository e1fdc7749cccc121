"""`read_ghcn`: filter GHCN-Daily's records, locate their stations, and build a CF Dataset."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.progress import Progress
from .._panel.cf.ragged import scatter
from .._panel.stations import POSITION_ATTRS
from .dataframe_input import frame_table
from .ghcn_formats import (
    CORE_ELEMENTS,
    STATION_ID_PATTERN,
    GhcnCsvReader,
    Records,
    element_attributes,
    element_units,
    is_dly,
    read_dly,
)
from .input_files import Archives, Decoder, InputFile, Location, find_files
from .raw_table import Table
from .station_metadata import StationList
from .text_tables import TableParser


@dataclass
class RecordCollector:
    """Keeps only the records that were asked for, so that memory grows with the result alone."""

    first: np.datetime64
    last: np.datetime64
    keep_failed: bool
    keep_presumed_zero: bool
    placed: Collection[str] | None  # the ids worth keeping, in upper case; None for all
    numbers: dict[str, int] = field(default_factory=dict)  # each upper-case id's index in ``ids``
    ids: list[str] = field(default_factory=list)
    # For each element, this holds the (station, day, value) arrays of each block.
    kept: dict[str, list[tuple[np.ndarray, np.ndarray, np.ndarray]]] = field(default_factory=dict)
    day_range: list[np.datetime64] = field(default_factory=list)
    unplaced: set[str] = field(default_factory=set)  # the ids dropped for lack of a position
    # These are the first file of monthly values (True), and the first of daily values (False).
    file_by_monthly: dict[bool, str] = field(default_factory=dict)

    def _number(self, text: str) -> int:
        """Return a station's index in ``ids``, adding the station if it is new."""
        key = text.upper()
        if key not in self.numbers:
            self.numbers[key] = len(self.ids)
            # Volunteers' ids have lower case in them, but never in the country's code.
            self.ids.append(text if text[:2].isupper() else key)
        return self.numbers[key]

    def add(self, records: Records, where: str) -> None:
        ids = records.ids.tolist()
        flag = records.measurement
        numbers = np.array([self._number(text) for text in ids], np.int32)
        if not len(records.day):
            return
        self.file_by_monthly.setdefault(records.monthly, where)
        self.day_range = [
            min([records.day.min(), *self.day_range]),
            max([records.day.max(), *self.day_range]),
        ]
        keep = (records.day >= self.first) & (records.day <= self.last)
        keep &= flag != b"A"  # "A" marks a total over several days.
        keep &= self.keep_failed | (records.quality == b" ")
        keep &= self.keep_presumed_zero | (flag != b"P")
        if not keep.any():
            return
        parts = self.kept.setdefault(records.element, [])
        if self.placed is not None:
            unplaced = np.array([text.upper() not in self.placed for text in ids])
            self.unplaced.update(text.upper() for text in records.ids[unplaced].tolist())
            keep &= ~unplaced[records.station]
        value = np.where(flag[keep] == b"T", 0.0, records.value[keep])
        parts.append((numbers[records.station[keep]], records.day[keep].astype(np.int32), value))


_NO_ELEVATION = -999  # NOAA writes -999.9 for an unknown elevation.
_NUMBER_FIELDS = {"lat": slice(12, 20), "lon": slice(21, 30), "elevation": slice(31, 37)}
_TEXT_FIELDS = {"state": slice(38, 40), "station_name": slice(41, 71)}
_ALIGNED_NUMBERS = re.compile(r" [ \d-]{2}\d\.\d{4} [ \d-]{3}\d\.\d{4} [ \d-]{3}\d\.\d")


def _generic_station_list(table: Table) -> StationList:
    table.origin.has_options = False
    return StationList(table)


class GhcnStationList:
    """ghcnd-stations.txt or a table of stations, read once. Ids are matched in upper case."""

    def __init__(self, stations: Location | InputFile | pd.DataFrame, decoder: Decoder) -> None:
        self._table: StationList | None = None
        self._lines: dict[str, tuple[int, str]] = {}
        if not isinstance(stations, str | os.PathLike | InputFile):
            self._table = _generic_station_list(frame_table(stations, "The stations table"))
            return
        source = stations if isinstance(stations, InputFile) else InputFile(os.fspath(stations))
        data = decoder.read(source)
        self._where = source.name
        if re.match(rf"\s*{STATION_ID_PATTERN} +-?\d+\.\d+ +-?\d+\.\d+ ".encode(), data):
            self._lines = {
                x[:11].upper(): (i, x) for i, x in enumerate(data.decode().split("\n"), 1)
            }
        else:
            self._table = _generic_station_list(
                TableParser(is_station_list=True).table(data, source.name)
            )

    def ids(self) -> set[str]:
        return set(self._lines) if self._table is None else set(map(str.upper, self._table.texts()))

    def _parse_line(self, number: int, line: str) -> dict[str, str | float]:
        if not _ALIGNED_NUMBERS.fullmatch(line[11:37]):
            raise InputError(
                f"{self._where}, line {number}, is cut off or out of its columns: {line[:37]!r}. "
                "Fetch the file again."
            )
        numbers = {name: float(line[at]) for name, at in _NUMBER_FIELDS.items()}
        return {**numbers, **{name: line[at].strip() for name, at in _TEXT_FIELDS.items()}}

    def places(self, ids: np.ndarray) -> pd.DataFrame:
        """Return a row of metadata for each of the ids that the list has."""
        if self._table is not None:
            present, metadata = self._table.locate(ids)
            return pd.DataFrame(metadata, ids[present])
        keys = [x.upper() for x in ids]
        found = [self._lines[key] for key in keys if key in self._lines]
        return pd.DataFrame([self._parse_line(*x) for x in found], [line[:11] for _, line in found])


def _station_table(
    seen: Sequence[str], station_list: GhcnStationList | None, inline: list[pd.DataFrame]
) -> pd.DataFrame:
    """Return a row of metadata for each station to keep, sorted by id.

    The station list takes precedence over the latest of the exports' own rows (``inline``).
    Stations with no position are left out, unless none has one.
    """
    if inline:
        latest_first = pd.concat(inline).sort_values("as_of", ascending=False, kind="stable")
        inline = [latest_first.drop(columns="as_of")]
    listed = [] if station_list is None else [station_list.places(np.array(seen))]
    spellings = {x.upper(): x for x in (*seen, *(x for table in listed for x in table.index))}
    ids = np.sort(list(spellings.values()))
    known = (
        x.rename(index=lambda key: spellings.get(key.upper())) for x in listed + inline if len(x)
    )
    table = pd.concat([pd.DataFrame(index=ids), *known]).groupby(level=0).first().reindex(ids)
    placed = table.reindex(columns=["lat", "lon"]).notna().all(axis=1).to_numpy()
    if not placed.any():
        if station_list is not None:
            raise InputError(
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


_DATA_FILE = re.compile(r"\.(dly|csv)(\.gz)?$", re.IGNORECASE)
_STATION_LIST = re.compile(r"ghcnd-stations\.txt(\.gz)?$", re.IGNORECASE)
_METADATA_ATTRS = POSITION_ATTRS | {
    "elevation": {"units": "m", "standard_name": "surface_altitude"}
}


def _bounding_day(name: str, value: object, last: bool) -> np.datetime64:
    """Return the first or last day of a date, which may be a whole month or year."""
    if value is None:
        return np.datetime64("9999-12-31" if last else "0001-01-01")
    if not re.match(r"\d{4}", str(value)):
        raise InputError(
            f"{name} must be a date with its year first, such as '1990-01-31', not {value!r}."
        )
    return np.datetime64(str(pd.Period(str(value)).asfreq("D", "end" if last else "start")))


def _collect_records(
    sources: list[InputFile], reader: GhcnCsvReader, decoder: Decoder, collector: RecordCollector
) -> None:
    """Read each file block by block, and hand its records to the collector."""
    with Progress(None, unit="files") as bar:
        bar.begin("reading", len(sources))
        for source in sources:
            rest = decoder.blocks(source)
            first = next(rest)
            blocks = chain([first], rest)
            where = source.name
            if re.match(rf"{STATION_ID_PATTERN}\d{{4}}[A-Z]{{4}}[ \d-]{{5}}".encode(), first[1]):
                raise InputError(
                    f"{where} is a GHCN-Monthly file, with a line for each year. Only GHCN-Daily "
                    "is read, and its monthly summaries as CSV."
                )
            found: Iterator[Records]
            if is_dly(first[1]):
                found = (
                    x for at, data in blocks for x in read_dly(data, where, at, reader.elements)
                )
            else:
                found = reader.read(blocks, where)
            for records in found:
                collector.add(records, where)
            bar.advance()


def _time_axis(collector: RecordCollector) -> np.ndarray:
    """Return every day, or every month, of the requested period that the files span."""
    if len(collector.file_by_monthly) > 1:
        raise InputError(
            f"{collector.file_by_monthly[True]} has a value for each month, and "
            f"{collector.file_by_monthly[False]} for each day. Read them in separate calls."
        )
    days = np.arange(
        max(collector.day_range[0], collector.first),
        min(collector.day_range[1], collector.last) + 1,
    )
    return days[days == days.astype("M8[M]")] if True in collector.file_by_monthly else days


def _element_array(
    collector: RecordCollector, element: str, ids: pd.Index, days: np.ndarray
) -> np.ndarray:
    """Return one element's values as (station, time), and free its records."""
    station, day, value = map(np.concatenate, zip(*collector.kept.pop(element), strict=True))
    rows = ids.str.upper().get_indexer(list(collector.numbers)).astype(np.int32)[station]
    offsets = (days - days[0]).astype(int)
    step_of_day = np.zeros(offsets[-1] + 1, np.int32)
    step_of_day[offsets] = np.arange(len(days))
    placed = rows >= 0
    columns = step_of_day[day[placed] - days[0].astype(int)]
    return scatter(value[placed], rows[placed], columns, ids, days)


def _build_dataset(
    collector: RecordCollector, elements: list[str], places: pd.DataFrame
) -> xr.Dataset:
    days = _time_axis(collector)
    monthly = True in collector.file_by_monthly
    checks.require_memory(
        8 * len(places) * len(days) * len(elements),
        f"{len(places):,} stations over {len(days):,} days",
        "Choose fewer with elements=, start= and end=, or with a shorter list in stations=.",
    )
    variables = {
        x.lower(): (
            ("station", "time"),
            _element_array(collector, x, places.index, days),
            element_attributes(x, monthly),
        )
        for x in elements
    }
    coords = {
        "station": xr.Variable("station", places.index.to_numpy(str), {"cf_role": "timeseries_id"}),
        "time": xr.Variable("time", days.astype("M8[ns]"), {"standard_name": "time"}),
    }
    for name, column in places.items():
        values = column.to_numpy() if column.dtype.kind == "f" else column.fillna("").to_numpy(str)
        coords.setdefault(name, xr.Variable("station", values, _METADATA_ATTRS.get(name)))
    source = "Global Summary of the Month" if monthly else "GHCN-Daily"
    attrs = {"Conventions": "CF-1.8", "featureType": "timeSeries", "source": f"NOAA NCEI {source}"}
    return xr.Dataset(variables, coords, attrs)


def read_ghcn(
    paths: Location | Iterable[Location],
    stations: Location | pd.DataFrame | None = None,
    *,
    elements: str | Sequence[str] | None = None,
    start: object = None,
    end: object = None,
    units: Literal["standard", "metric", "tenths"] | None = None,
    keep_failed: bool = False,
    keep_presumed_zero: bool = True,
    dayfirst: bool | None = None,
) -> xr.Dataset:
    """Read NOAA's GHCN-Daily files into a Dataset in mm and °C that is ready to fit.

    It reads ``.dly`` files, by-station and by-year CSV, NCEI's archive CSV, and Climate Data
    Online exports, any of them gzipped. A trace is 0. A total over several days is never taken
    as one day's value. Files are filtered as they are read, so they may be larger than memory.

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
        A variable for each element, named in lower case, on (station, time) with every day;
        or with every month, for an export of monthly summaries.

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
    keep_failed = checks.flag("keep_failed", keep_failed)
    keep_presumed_zero = checks.flag("keep_presumed_zero", keep_presumed_zero)
    if isinstance(elements, str):
        elements = [elements]
    asked = CORE_ELEMENTS if elements is None else elements
    wanted = list(dict.fromkeys(str(element).upper() for element in asked))
    for element in wanted:
        element_units(element)  # This refuses an unknown element before any file is read.
    first_day = _bounding_day("start", start, last=False)
    last_day = _bounding_day("end", end, last=True)

    decoder = Decoder(remedy="save it as UTF-8")
    with Archives() as archives:
        files = find_files(paths, archives)
        lists = [x for x in files if _STATION_LIST.search(x.name)]
        named = stations if stations is not None else next(iter(lists), None)
        station_list = None if named is None else GhcnStationList(named, decoder)
        sources = [x for x in files if x.named_by_user or _DATA_FILE.search(x.name)]
        sources = [x for x in sources if x not in lists and not x.is_file(stations)]

        reader = GhcnCsvReader(
            wanted, units, dayfirst, station_list.ids() if station_list else None
        )
        collector = RecordCollector(
            first_day, last_day, keep_failed, keep_presumed_zero, reader.placed
        )
        _collect_records(sources, reader, decoder, collector)
        # A later export may give the position of a station whose records were already dropped for
        # lack of one. The files must then be read again.
        if not collector.unplaced.isdisjoint(reader.placed or ()):
            collector = RecordCollector(
                first_day, last_day, keep_failed, keep_presumed_zero, reader.placed
            )
            _collect_records(sources, reader, decoder, collector)
    lacking = [x for x in wanted if x not in collector.kept]
    if len(lacking) == len(wanted) or (lacking and elements is not None):
        raise InputError(
            f"No values of {checks.listing(lacking)} were found in "
            f"{checks.listing(x.name for x in files)} "
            f"from {start or 'the start'} to {end or 'the end'}. Choose other files, "
            "elements or dates."
        )
    places = _station_table(collector.ids, station_list, reader.places)
    result = _build_dataset(collector, [x for x in wanted if x in collector.kept], places)
    reader.report_units()
    decoder.report()
    return result
