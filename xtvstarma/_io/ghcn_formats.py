"""Parse GHCN-Daily's file formats into `Records` in metric units.

A .dly file has a line of fixed width for each station, month and element. A by-station or by-year
CSV file has a row for each value. An export has a column for each element.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._numerics.checks import InputError, warn
from .column_headings import plain_name
from .date_parsing import DateParser
from .header_detection import Header, StatedLayout, lines_forwards, split_line
from .number_parsing import NumberFormat
from .position_parsing import parse_degrees
from .raw_table import Column, Table
from .text_tables import FileLayout

CORE_ELEMENTS = ("PRCP", "SNOW", "SNWD", "TMAX", "TMIN")


class _ElementUnits(NamedTuple):
    """The metric units of a group of elements, and how to convert to them."""

    pattern: str
    units: str
    divisor: float  # NOAA's stored integers are divided by this.
    standard: tuple[float, float] | None  # US units convert as (x − offset) · factor.


_ELEMENT_UNITS = (
    _ElementUnits("PRCP|MDPR|EVAP|MDEV|WESD|WESF|THIC", "mm", 10, (0, 25.4)),
    _ElementUnits("SNOW|SNWD|MDSF", "mm", 1, (0, 25.4)),
    _ElementUnits(
        r"TMAX|TMIN|TAVG|TAXN|TOBS|MNPN|MXPN|MDTN|MDTX|S[NX]\d\d", "degC", 10, (32, 5 / 9)
    ),
    _ElementUnits("ADPT|AWBT", "degC", 10, None),
    _ElementUnits("AWND|WSF[125GIM]", "m s-1", 10, (0, 0.44704)),
    _ElementUnits("ASLP|ASTP", "hPa", 10, None),
    _ElementUnits("FRGB|FRGT|FRTH|GAHT", "cm", 1, None),
    _ElementUnits("WDMV|MDWM", "km", 1, None),
    _ElementUnits("AWDR|WDF[125GIM]", "degree", 1, (0, 1)),
    _ElementUnits("AC[MS][CH]|PSUN|RHAV|RHMN|RHMX", "percent", 1, (0, 1)),
    _ElementUnits("TSUN", "minute", 1, (0, 1)),
    _ElementUnits(r"DA(EV|PR|SF|TN|TX|WM)|DWPR|W[TV]\d\d|FMTM|PGTM", "1", 1, (0, 1)),
)
_CF_NAMES = {
    "PRCP": ("precipitation", "lwe_thickness_of_precipitation_amount", "time: sum"),
    "SNOW": ("snowfall", "thickness_of_snowfall_amount", "time: sum"),
    "SNWD": ("snow depth", "surface_snow_thickness", "time: point"),
    "TMAX": ("maximum temperature", "air_temperature", "time: maximum"),
    "TMIN": ("minimum temperature", "air_temperature", "time: minimum"),
    "TAVG": ("mean temperature", "air_temperature", "time: mean"),
    "AWND": ("mean wind speed", "wind_speed", "time: mean"),
    "MDPR": ("precipitation over several days",),
}


def element_units(element: str) -> _ElementUnits:
    for kind in _ELEMENT_UNITS:
        if re.fullmatch(kind.pattern, element):
            return kind
    raise InputError(
        f"Unknown element {element!r}. Choose from GHCN-Daily's codes, such as "
        f"{', '.join(_CF_NAMES)}."
    )


def element_attributes(element: str, monthly: bool) -> dict[str, str]:
    """Return the CF attributes of an element's variable."""
    names = _CF_NAMES.get(element, (f"GHCN-Daily element {element}",))
    attrs = dict(zip(("long_name", "standard_name", "cell_methods"), names, strict=False))
    if monthly and element in ("TMAX", "TMIN"):
        attrs["cell_methods"] += " within days time: mean over days"
    return attrs | {"units": element_units(element).units}


def _to_metric(element: str, values: np.ndarray, units: str) -> np.ndarray:
    """Return the values in metric units, from "tenths", "standard" or "metric" ones."""
    kind = element_units(element)
    if units == "tenths":
        return values / kind.divisor
    if kind.standard is None:
        raise InputError(
            f"The units of {element} in an export are not known. Read it from a .dly or a "
            "by-station file."
        )
    offset, factor = kind.standard
    return values if units == "metric" else (values - offset) * factor


_MISSING_VALUE = -9999
STATION_ID_PATTERN = r"[A-Za-z]{2}[0-9A-Za-z_-]{9}"
_EARLIEST_YEAR = 1700  # No daily record is so old, so an earlier date is a damaged one.


class Records(NamedTuple):
    """One element's values in one block of a file, in metric units."""

    element: str
    ids: np.ndarray
    station: np.ndarray  # each value's index in ``ids``
    day: np.ndarray
    value: np.ndarray
    measurement: np.ndarray  # the flags, as single bytes
    quality: np.ndarray
    monthly: bool = False


def _is_impossible_year(year: np.ndarray) -> np.ndarray:
    return (year < _EARLIEST_YEAR) | (year > datetime.date.today().year + 1)


_DLY_LINE_WIDTH = 269
_DLY_PREFIX_WIDTH = 21  # A line begins with its station's id, its year and month, and its element.
_DLY_FLAGS_WIDTH = 3  # Each day's value is followed by three flags.


def _parse_integers(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the right-aligned whole numbers in an array of bytes, and whether each is valid.

    ``fields`` is (..., characters), and both results are (...).
    """
    value = np.zeros(fields.shape[:-1], dtype=np.int32)
    begun, negative, valid = (np.full(value.shape, x) for x in (False, False, True))
    for byte in np.ascontiguousarray(np.moveaxis(fields, -1, 0)):
        digit = byte - np.uint8(ord("0"))
        is_digit = digit < 10
        is_blank = byte == ord(" ")
        is_minus = byte == ord("-")
        valid &= is_digit | (~begun & (is_blank | is_minus))
        begun |= ~is_blank
        negative |= is_minus
        value = 10 * value + digit * is_digit
    return np.where(negative, -value, value), valid & is_digit


def _dly_lines(data: bytes, where: str, first_line: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the lines that are not blank as (line, character) bytes, and their line numbers."""
    lines = [line.rstrip() for line in data.split(b"\n")]
    lengths = np.array([len(line) for line in lines])
    # Editors strip the blank flags from a line's end, but never a part of its last value.
    bad = (lengths > _DLY_LINE_WIDTH) | (
        (lengths > 0) & (lengths < _DLY_LINE_WIDTH - _DLY_FLAGS_WIDTH)
    )
    if bad.any():
        at = bad.argmax()
        raise InputError(
            f"{where}, line {at + first_line}, has {lengths[at]} characters and not "
            f"{_DLY_LINE_WIDTH}: it is cut off or damaged. Fetch the file again, or remove that "
            "line."
        )
    rows = np.frombuffer(b"".join(line.ljust(_DLY_LINE_WIDTH) for line in lines if line), np.uint8)
    return rows.reshape(-1, _DLY_LINE_WIDTH), np.flatnonzero(lengths) + first_line


def _fixed_width_field(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.ascontiguousarray(rows[:, start:stop]).view(f"S{stop - start}").ravel()


def is_dly(data: bytes) -> bool:
    return bool(re.match(rf"\s*{STATION_ID_PATTERN}\d{{6}}[A-Z]".encode(), data))


def read_dly(
    data: bytes, where: str, first_line: int, elements: Collection[str]
) -> Iterator[Records]:
    """Yield the records of each element in one block of a .dly file."""
    lines, numbers = _dly_lines(data, where, first_line)
    codes = _fixed_width_field(lines, 17, _DLY_PREFIX_WIDTH)
    for element in elements:
        chosen = codes == element.encode()
        rows = lines[chosen]
        days = rows[:, _DLY_PREFIX_WIDTH:].reshape(-1, 31, 8)
        value, valid_value = _parse_integers(days[..., :5])
        year_month, valid_date = _parse_integers(rows[:, 11:17])
        year, month = np.divmod(year_month, 100)
        bad = ~(valid_value.all(axis=1) & valid_date & (month >= 1) & (month <= 12))
        if bad.any():
            raise InputError(
                f"{where}, line {numbers[chosen][bad][0]}, has a date or a value that is not a "
                "number in its columns. Fetch the file again, or remove that line."
            )
        bad = _is_impossible_year(year)
        if bad.any():
            raise InputError(
                f"{where}, line {numbers[chosen][bad][0]}, has the impossible year "
                f"{year[bad][0]}. Fetch the file again, or remove that line."
            )
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")[:, None]
        day = months.astype("M8[D]") + np.arange(31)
        has_value = (value != _MISSING_VALUE) & (day < (months + 1).astype("M8[D]"))
        ids, station = np.unique(_fixed_width_field(rows, 0, 11), return_inverse=True)
        flags = (days[..., i][has_value].view("S1") for i in (5, 6))
        values = _to_metric(element, value[has_value], "tenths")
        yield Records(
            element,
            ids.astype(str),
            station.repeat(has_value.sum(axis=1)),
            day[has_value],
            values,
            *flags,
        )


_BY_STATION_COLUMNS = [
    "STATION",
    "DATE",
    "ELEMENT",
    "VALUE",
    "M_FLAG",
    "Q_FLAG",
    "S_FLAG",
    "OBS_TIME",
]
_ARCHIVE_HEADER = ["STATION", "DATE", "LATITUDE", "LONGITUDE", "ELEVATION", "NAME"]
_OLDER_FLAGS = ("measurement_flag", "quality_flag", "source_flag", "time_of_observation")
_OLDER_MISSING = 9999  # the mark of a gap in the older exports
_BY_STATION_ROW = re.compile(
    rf"(,\d[^,]{{5,}}|^{STATION_ID_PATTERN},[^,]*),[A-Z][A-Z0-9]{{3}}$|^{STATION_ID_PATTERN},\d{{8}},[^\d,]*[^\W\d]{{3}}"
)
_MAX_TITLE_LINES = 50  # Someone who edited the file may have put titles above its rows.

Flags = tuple[np.ndarray, np.ndarray]


def _by_station_layout(data: bytes, layout: FileLayout) -> FileLayout | None:
    """Return the layout of a by-station file, which has no header, or None for other files.

    The first row is recognised even if one of its first three cells is damaged.
    """
    for offset, line in islice(lines_forwards(data), _MAX_TITLE_LINES):
        row = split_line(line, layout.pattern.sep)
        if len(row) > 3 and _BY_STATION_ROW.search(",".join(x.strip().upper() for x in row[:3])):
            return replace(layout, header=Header(offset), names=_BY_STATION_COLUMNS)
    return None


def _flags(column: Column | None, count: int, part: int = 0) -> np.ndarray:
    """Return one flag for each row, as a byte: item ``part`` of a comma-separated cell."""
    if column is None:
        return np.full(count, b" ")
    codes, texts = column.distinct
    return np.array([f"{x},,,".split(",")[part].strip().upper() or " " for x in texts], "S1")[codes]


def _station_ids(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's index among the ids, and the ids without a "GHCND:" prefix."""
    codes, texts = column.distinct
    ids = [text[6:] if text[:6].upper() == "GHCND:" else text for text in texts]
    invalid = np.array([not re.fullmatch(STATION_ID_PATTERN, text) for text in ids])
    if invalid.any():
        column.refuse(invalid[codes], "is not a GHCN station id. Mend that line.")
    return codes, np.array(ids)


def _flag_columns(table: Table, column: Column) -> dict[str, Column]:
    """Return an element's flag columns: one of attributes or, in older exports, several."""
    name = f"{column.name}_ATTRIBUTES"
    if name in table.names:
        return {"attributes": table.columns[table.names.index(name)]}
    found = {}
    for other in table.columns[table.columns.index(column) + 1 :]:
        if plain_name(other.heading) not in _OLDER_FLAGS:
            break
        found[plain_name(other.heading)] = other
    return found


def _export_flags(columns: dict[str, Column], count: int, monthly: bool) -> Flags:
    """Return each row's measurement flag and quality flag."""
    attributes = columns.get("attributes")
    if monthly:  # A monthly summary's attributes begin with the count of missing days.
        return _flags(None, count), _flags(attributes, count, 2)
    if attributes is not None:
        return _flags(attributes, count), _flags(attributes, count, 1)
    return _flags(columns.get(_OLDER_FLAGS[0]), count), _flags(columns.get(_OLDER_FLAGS[1]), count)


@dataclass
class GhcnCsvReader:
    """Reads the CSV files of one call, and gathers what they say about their stations."""

    elements: Collection[str]
    units: str | None
    dayfirst: bool | None
    placed: set[str] | None  # the ids with a known position, if there is a list
    places: list[pd.DataFrame] = field(default_factory=list)
    # These are the first export in the style of NCEI's archive (True), and the first other one.
    _exports: dict[bool, str] = field(default_factory=dict)

    def read(self, blocks: Iterator[tuple[int, bytes]], where: str) -> Iterator[Records]:
        """Yield the records of one file, from its blocks of lines."""
        first = next(blocks)
        layout = FileLayout.of(first[1], where, StatedLayout())
        date_parser = DateParser(self.dayfirst)
        by_station = _by_station_layout(first[1], layout)
        layout = by_station or replace(layout, names=[str(x).upper() for x in layout.names])
        if any(layout.names.count(name) != 1 for name in ("STATION", "DATE")):
            raise InputError(
                f"{where} is not a GHCN-Daily .dly, by-station or export file: it begins "
                f"{first[1][:40].decode(errors='replace')!r}. For other tables use tv.read_csv."
            )
        units = None
        for line, data in chain([first], blocks):
            table = layout.table(data, line, trimmed=False)
            if not table.columns:
                continue
            table.origin.has_options = False
            if by_station:
                yield from self._read_by_station(table, date_parser)
            else:
                units = units or self._units_of(table)
                yield from self._read_export(table, units, date_parser)

    def report_units(self) -> None:
        """Warn if ``units=`` was given for files that it does not seem to describe."""
        if self.units not in (None, "tenths") and True in self._exports:
            warn(
                f"{self._exports[True]} was read in {self.units} units, as asked, but it has the "
                "header and the whole numbers of NCEI's archive, which is in tenths. If it comes "
                "from there, read it without units=."
            )
        elif self.units == "standard" and not self._exports:
            warn(
                "units='standard' describes an export, and none was read. These formats are always "
                "in NOAA's stored units, and the result is in mm and °C. Leave units= out."
            )

    def _days(self, column: Column, date_parser: DateParser) -> np.ndarray:
        times = date_parser.times(column)
        if times.dtype.kind != "M":
            column.refuse(np.ones(1), "is not a day or a month. Mend that column.")
        days = times.to_numpy().astype("M8[D]")
        for edge in (days.min(), days.max()):
            year = edge.astype("M8[Y]").astype(int) + 1970
            if _is_impossible_year(year):
                column.refuse(days == edge, f"has the impossible year {year}. Mend that line.")
        return days

    def _values(self, column: Column, number_format: NumberFormat, units: str) -> np.ndarray:
        values = replace(number_format, codes={"T": 0}).numbers(column)
        if units == "tenths" and (values % 1 > 0).any():
            column.refuse(values % 1 > 0, "is not a whole number, so this file is not in tenths.")
        return values

    def _read_by_station(self, table: Table, date_parser: DateParser) -> Iterator[Records]:
        table = Table(table.columns[:6], table.origin)
        table.origin.load(table)
        kinds = table.columns[2]
        odd = ~kinds.rows_matching(re.compile("[A-Za-z0-9]{4}").fullmatch)
        if odd.any():
            kinds.refuse(odd, "is not the code of an element. Mend that line.")
        codes, names = kinds.distinct
        for element in self.elements:
            rows = np.flatnonzero((np.char.upper(names) == element)[codes])
            if not rows.size:
                continue
            ids, date, _, value, *flags = table.take(rows)
            values = self._values(value, NumberFormat(".", [_MISSING_VALUE]), "tenths")
            station, texts = _station_ids(ids)
            has_value = ~np.isnan(values)
            measurement, quality = (_flags(x, len(rows))[has_value] for x in flags)
            days = self._days(date, date_parser)[has_value]
            values = _to_metric(element, values[has_value], "tenths")
            yield Records(element, texts, station[has_value], days, values, measurement, quality)

    def _units_of(self, table: Table) -> str:
        """Return an export's units: the user's, or tenths if it comes from NCEI's archive."""
        names = table.names
        present = [x for x in table if x.name in self.elements]
        judged = [x for x in table if x.name in CORE_ELEMENTS or x in present]
        archived = names[:6] == _ARCHIVE_HEADER
        if archived:
            table.origin.load(judged)
        archived = archived and all(
            f"{x.name}_ATTRIBUTES" in names and not re.search("[.,]", "".join(x.distinct[1]))
            for x in judged
        )
        if present and not archived and self.units is None:
            raise InputError(
                f"{table.where} is an export, which does not say its units. Pass "
                "units='standard' if it was ordered in inches and °F, units='metric' for mm and "
                "°C, or units='tenths' for NOAA's stored whole numbers."
            )
        self._exports.setdefault(archived and bool(present), table.where)
        return self.units or "tenths"

    def _record_metadata(
        self,
        table: Table,
        number_format: NumberFormat,
        station: np.ndarray,
        ids: np.ndarray,
        days: np.ndarray,
    ) -> None:
        """Record each station's position, elevation and name from its row of the latest date."""
        last = pd.Series(days).groupby(station).idxmax().to_numpy()
        places = pd.DataFrame({"as_of": days[last]}, ids)
        for column in table.take(last).columns[1:]:
            if column.name in ("LATITUDE", "LONGITUDE"):
                places[str(column.name)[:3].lower()] = parse_degrees(column, ["unknown"])
            elif column.name == "ELEVATION":
                places["elevation"] = replace(number_format, missing=["unknown"]).numbers(column)
            else:
                places["station_name"] = column.texts
        self.places.append(places)
        if self.placed is not None and "lat" in places:
            self.placed.update(places.index[places["lat"].notna()].str.upper())

    def _read_export(self, table: Table, units: str, date_parser: DateParser) -> Iterator[Records]:
        columns = dict(zip(table.names, table, strict=True))
        present = [columns[element] for element in self.elements if element in columns]
        repeated = [x.heading for x in table if x.heading != x.name and x.heading in self.elements]
        if repeated:
            raise InputError(f"{table.where} has the column {repeated[0]!r} twice. Remove one.")
        flags = {column: _flag_columns(table, column) for column in present}
        described = ("STATION", "LATITUDE", "LONGITUDE", "ELEVATION", "NAME", "STATION_NAME")
        place = Table((columns[x] for x in described if x in columns), table.origin)
        number_format = NumberFormat().with_sampled_decimal(present, place.columns)
        flagging = (x for each in flags.values() for x in each.values())
        table.origin.load(
            [columns["DATE"], *present, *place, *flagging], present, number_format.decimal
        )
        number_format = number_format.with_final_decimal(present, place.columns)
        older = "STATION_NAME" in columns or columns["STATION"].sample[0][:6].upper() == "GHCND:"
        number_format = replace(
            number_format, missing=[_MISSING_VALUE, _OLDER_MISSING] if older else [_MISSING_VALUE]
        )
        monthly = all(re.fullmatch(r"\d{4}[-/]?\d\d", x) for x in columns["DATE"].sample)
        station, ids = _station_ids(columns["STATION"])
        days = self._days(columns["DATE"], date_parser)
        self._record_metadata(place, number_format, station, ids, days)
        for column in present:
            values = self._values(column, number_format, units)
            element = str(column.name)
            has_value = ~np.isnan(values)
            measurement, quality = (
                x[has_value] for x in _export_flags(flags[column], len(days), monthly)
            )
            values = _to_metric(element, values[has_value], units)
            yield Records(
                element,
                ids,
                station[has_value],
                days[has_value],
                values,
                measurement,
                quality,
                monthly,
            )
