"""Find the columns that hold the time, and compute each row's time from them.

The date may be in one column, or be spread over a year with its month and day, its quarter or its
week. Further columns may give the time of day, the minutes, AM or PM, and the time zone.
`find_time_columns` is the entry point.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._numerics.checks import listing
from .column_headings import (
    CALENDAR_HEADINGS,
    HOUR_HEADINGS,
    MINUTE_HEADINGS,
    TIME_HEADINGS,
    IdHeading,
    at_most_one,
    columns_called,
    id_heading_rank,
    plain_name,
    position_role,
    require_column,
)
from .date_parsing import DateParser, as_index, calendar_days, clock_seconds, looks_dated
from .input_files import NoSeriesError
from .number_parsing import NumberFormat
from .raw_table import MONTHS, Column, Table, most_pass

DateParts = dict[str, Column]  # by the keys of CALENDAR

# The range of years is wide enough for any station's record or a climate projection.
_PART_RANGES = {"year": (1700, 2200), "month": (1, 12), "day": (1, 31), "doy": (1, 366)}
_MONTH_AND_QUARTER_NUMBERS = {name: i + 1 for i, name in enumerate(MONTHS)} | {
    f"q{i}": i for i in range(1, 5)
}
# A column that never exceeds these values may count longer periods, such as seasons or pentads: a
# month has 6 pentads, and a year 73. Each entry also has the words for a message.
_SUSPECT_MAXIMA = {"month": (6, "month"), "day": (6, "day"), "doy": (73, "day of the year")}
_OTHER_PERIOD = re.compile(r"(season|semester|de[ck]ade?|pentade?|fortnight|week|quarter)s?")
_WATER_YEAR = re.compile(
    r"(water|hydro?\w*|hyd|fiscal|abfluss)_?(year|yr|jahr)|wy|\w+_hi?y?drolog\w+"
)
_ISO_WEEKS = "%G %V"


def _sample_within(column: Column, low: int, high: int) -> bool:
    """Return whether all the sampled cells are whole numbers from ``low`` to ``high``."""
    return all(re.fullmatch(r"\d+(\.0+)?", x) and low <= float(x) <= high for x in column.sample)


def _date_parts_by_name(columns: list[Column]) -> DateParts:
    """Return the columns whose headings name a part of a date.

    A column headed only "m", "d" or "date" also counts, if it follows the year or the month.
    """
    parts: DateParts = {}
    for column in columns:
        words = {plain_name(column.heading), *map(plain_name, str(column.heading).split("/"))}
        part = next(
            (x for x, names in CALENDAR_HEADINGS.items() if words & names and x not in parts), None
        )
        # Short headings must be confirmed by the values, since "mm" may be rain and "den" a
        # station.
        full = plain_name(column.heading) in (part, "yr", "mo", "dy") or part not in _PART_RANGES
        if part and (full or _sample_within(column, 0, _PART_RANGES[part][1])):
            parts[part] = column
    if "year" not in parts:
        return {part: parts[part] for part in _PART_RANGES if part in parts}
    for before, part in (("year", "month"), ("month", "day")):
        if before in parts and part not in parts and "doy" not in parts:
            for column in columns[columns.index(parts[before]) + 1 :][:1]:
                initial = plain_name(column.name) in (part[0], "date")
                if initial and _sample_within(column, *_PART_RANGES[part]):
                    parts[part] = column
    if {"month", "doy"}.isdisjoint(parts):
        for column in (x for x in columns if plain_name(x.heading) in CALENDAR_HEADINGS["day"]):
            if _sample_within(column, *_PART_RANGES["doy"]) and not _sample_within(
                column, *_PART_RANGES["day"]
            ):
                parts = {k: x for k, x in parts.items() if x is not column} | {"doy": column}
    return {part: parts[part] for part in CALENDAR_HEADINGS if part in parts}


def _date_parts_by_values(columns: list[Column]) -> DateParts:
    """Return three adjacent columns that hold a year, a month and a day, whatever their names."""
    for i in range(len(columns) - 2):
        parts = dict(zip(("year", "month", "day"), columns[i : i + 3], strict=True))
        if all(_sample_within(column, *_PART_RANGES[part]) for part, column in parts.items()):
            dates = list(zip(*(map(float, c.sample[:4]) for c in parts.values()), strict=True))
            if dates == sorted(dates) and len({x[:2] for x in dates}) <= 2:
                return parts
    return {}


def _finest_parts(parts: DateParts) -> DateParts:
    """Return the year with the parts that give the finest dates, or nothing if it is alone."""
    for names in (["month", "day"], ["doy"], ["month"], ["week"], ["quarter"]):
        if set(names) <= set(parts):
            return {part: parts[part] for part in ("year", *names)}
    return {}


def _stated_date_parts(columns: list[Column]) -> DateParts:
    """Return the date parts among the columns in ``time=``, by their names or else their order."""
    named = _date_parts_by_name(columns)
    parts = _finest_parts(named) if "year" in named else {}
    if parts and ("month" not in parts or len(parts) >= min(len(columns), 3)):
        return parts
    by_day = columns[1] in (named.get("day"), named.get("doy")) or not _sample_within(
        columns[1], 1, 12
    )
    by_day &= columns[1].sample[0][:3].lower() not in MONTHS
    return dict(zip(("year", "doy") if by_day else ("year", "month", "day"), columns, strict=False))


def _whole_numbers(column: Column) -> np.ndarray:
    """Return a date part as whole numbers, reading the names of months and quarters too."""
    if column.sample[0][:3].lower() in _MONTH_AND_QUARTER_NUMBERS:
        codes, texts = column.distinct
        values = np.array([_MONTH_AND_QUARTER_NUMBERS.get(x[:3].lower(), np.nan) for x in texts])[
            codes
        ]
    else:
        values = NumberFormat().parse(column).values
    bad = np.floor(values) != values
    if bad.any():
        column.refuse(bad, "is no part of a date. Mend or drop that row.")
    return values


def _require_known_periods(parts: DateParts, numbers: dict[str, np.ndarray]) -> None:
    """Refuse a column that stands in for months or days, but seems to count longer periods."""
    for before, (part, column) in zip(parts, list(parts.items())[1:], strict=False):
        name = plain_name(column.heading)
        values = numbers[part]
        if (
            part not in _SUSPECT_MAXIMA
            or name in CALENDAR_HEADINGS[part] | CALENDAR_HEADINGS["day"]
        ):
            continue
        most, meaning = _SUSPECT_MAXIMA[part]
        if _OTHER_PERIOD.fullmatch(name) or (values.max() <= most and np.ptp(numbers[before])):
            column.refuse(
                values == values.max(),
                f"is the highest, so it may count longer periods and not be the {meaning}. Rename "
                f"the column for what it is, {part!r}, 'quarter' or 'week'; for other periods, "
                "give each row its date.",
            )


def _calendar_years(
    year: np.ndarray, numbers: dict[str, np.ndarray], column: Column, station: np.ndarray
) -> np.ndarray:
    """Return each row's calendar year, converting from water years where that is certain.

    A water year runs on from December to January, and may be named for its start or its end.
    """
    month = numbers.get("month", np.ones(len(year)))
    in_year = (np.diff(year) == 0) & (np.diff(station) == 0)
    first_months = []
    if (in_year & (np.diff(month) == -11)).any():
        first_months = [x for x in range(2, 13) if (np.diff((month - x) % 12)[in_year] >= 0).all()]
    if not first_months and not _WATER_YEAR.fullmatch(plain_name(column.heading)):
        return year
    # Only a 29 February tells whether a water year is named for its start or its end.
    readings = [year - (month >= first) + late for first in first_months for late in (0, 1)]
    possible = [x for x in readings if calendar_days(x, month, numbers.get("day", 1))[1].all()]
    if not possible or any((x != possible[0]).any() for x in possible):
        column.refuse(
            year == year[0],
            "is a year that does not begin in January, such as a water year, and may be named for "
            "its start or its end. Put the calendar year in its place, under the heading 'year'.",
        )
    return possible[0]


def _iso_week_mondays(year: np.ndarray, week: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the Monday of each ISO week, and whether that week exists.

    Week 1 is the one that holds 4 January.
    """
    fourth, exists = calendar_days(year, 1, 4)
    days = fourth - (fourth.view(np.int64) + 3) % 7 + 7 * (week.astype(np.int64) - 1)
    return days, exists & ((days + 3).astype("M8[Y]") == fourth.astype("M8[Y]"))


def _dates_from_parts(parts: DateParts, date_parser: DateParser, station: np.ndarray) -> pd.Index:
    """Return each row's date from the columns of its parts."""
    numbers = {part: _whole_numbers(column) for part, column in parts.items()}
    _require_known_periods(parts, numbers)
    year = date_parser.full_years(numbers["year"], parts["year"])
    year = _calendar_years(year, numbers, parts["year"], station)
    last = list(parts.values())[-1]
    month = 3 * numbers["quarter"] - 2 if "quarter" in parts else numbers.get("month", 1)
    days, exists = calendar_days(year, month, numbers.get("day", 1))
    if "doy" in parts:
        start = days
        days = days + (numbers["doy"].astype(np.int64) - 1)
        exists &= days.astype("M8[Y]") == start.astype("M8[Y]")
    if "week" in parts:
        if date_parser.date_format != _ISO_WEEKS and "iso" not in str(last.heading).lower():
            last.refuse(
                exists,
                "is a week, and weeks are counted in several ways. For ISO weeks, dated by their "
                f"Mondays, pass date_format={_ISO_WEEKS!r}; else give each row its date.",
            )
        days, exists = _iso_week_mondays(year, numbers["week"])
    if not exists.all():
        last.refuse(~exists, "gives a date that does not exist. Drop that row.")
    return as_index(days)


_AM_PM = re.compile(r"[ap]\.? ?m\.?", re.IGNORECASE)
_ZONE = re.compile(r"[A-Z]{2,4}T|UTC|MES?Z")
_ZONE_HEADING = re.compile(r"(.+_)?(tz|(time|zeit)?zone)(_.+)?")
_STANDARD_ZONES = {"CEST": "CET", "EEST": "EET", "WEST": "WET", "MESZ": "MEZ", "BST": "GMT"}


def shows_am_pm(column: Column) -> bool:
    return all(map(_AM_PM.fullmatch, column.sample))


def shows_zones(column: Column) -> bool:
    return all(map(_ZONE.fullmatch, column.sample))


def _is_zone_column(column: Column) -> bool:
    """Return whether both the heading and the cells are those of time zones.

    The cells alone are not enough, since MDT is also an airport.
    """
    return bool(_ZONE_HEADING.fullmatch(plain_name(column.name))) and shows_zones(column)


def _is_surely_minutes(column: Column, hour: Column) -> bool:
    name = plain_name(column.heading)
    beside = column.position == hour.position + 1 and name.partition("_")[0] == "mi"
    return beside or name in ("minute", "minutes", "minuto")


def _may_be_minutes(column: Column, hour: Column) -> bool:
    """Return whether "mm" or "min" follows the hour. Those may also be rain or a minimum."""
    return column.position == hour.position + 1 and plain_name(column.heading) in MINUTE_HEADINGS


def _values_are_minutes(column: Column, hour: Column, hours: pd.DataFrame) -> bool:
    """Return whether the values of a doubtful column show that it holds minutes.

    ``hours`` has each row's station, day and hour.
    """
    codes, texts = column.distinct
    if not all(x.isdecimal() and int(x) < 60 for x in texts):
        return False
    if all(len(x) == 2 for x in texts) and (plain_name(hour.heading) == "hh" or min(texts) < "10"):
        return True
    if len(texts) == 1:
        return texts != ["0"] or plain_name(column.heading) != "mm"
    # True minutes divide most hours into several rows, and take the same few values in each.
    counts = hours.assign(minute=codes).drop_duplicates().value_counts(list(hours))
    return bool(counts.mean() >= 1.5 and len(texts) <= 2 * counts.max())


def parse_minutes(column: Column) -> np.ndarray:
    """Return a column's minutes, with NaN for anything that is not from 0 up to 60."""
    minutes = NumberFormat().parse(column).values
    return np.where((minutes >= 0) & (minutes < 60), minutes, np.nan)


def _to_24_hour_clock(times: pd.DatetimeIndex, am_pm: Column) -> pd.DatetimeIndex:
    known = am_pm.rows_matching(_AM_PM.fullmatch)
    if not known.all():
        am_pm.refuse(~known, "is neither AM nor PM. Mend that row.")
    hour = times.hour.to_numpy()
    late = am_pm.rows_matching(lambda x: x[0] in "pP")
    return times + np.where(hour > 12, 0, hour % 12 + 12 * late - hour).astype("m8[h]")


def _to_standard_time(
    times: pd.DatetimeIndex, zones: Column
) -> tuple[pd.DatetimeIndex, dict[str, str]]:
    """Return the times with summer time undone, and each zone's standard zone.

    They are not converted to UTC, because a name can be ambiguous: CST is in Chicago and in China.
    """
    names = zones.distinct[1]
    known = _STANDARD_ZONES | ({"IST": "GMT"} if "GMT" in names else {})
    standard = {x: known.get(x, re.sub("DT$", "ST", x)) for x in names if x}
    summer = zones.rows_matching(lambda x: standard.get(x, x) != x)
    return times - summer.astype("m8[h]"), standard


_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?(\s?\w{1,3})?")
_NUMERIC_CLOCK = re.compile(r"\d{1,4}(\s?[A-Za-z]{1,3})?")
_END_OF_PERIOD = re.compile(r"(^|_)(end|stop|to|until|till|bis|ende|fin)(_|$)")
_EXTREME = re.compile("max|min|extrem|peak")
_CLOCK_SUFFIX = re.compile(r"_(utc|gmt|lst|local)$")


def _shows_clock(column: Column) -> bool:
    return most_pass(column.sample, _CLOCK.fullmatch)


class RowTimes(NamedTuple):
    index: pd.Index
    clock: list[Column]  # the columns that turned out to hold the time of day
    zones: dict[str, str]  # each zone that was met, and its standard time


@dataclass
class TimeColumns:
    """The columns that hold the time."""

    parts: DateParts  # "date", or "year" and its divisions
    clock: list[Column] = field(default_factory=list)  # the time of day; perhaps its minutes
    surely_clock: bool = True  # If False, the clock may only say when a daily value was read.
    redundant: list[Column] = field(default_factory=list)  # parts that the date does not need
    minutes: Column | None = None  # a doubtful column, used only if its values look like minutes
    am_pm: Column | None = None  # AM or PM
    zones: Column | None = None
    rivals: list[Column] = field(default_factory=list)  # other columns of dates

    @property
    def needed(self) -> list[Column]:
        beside = filter(None, [self.minutes, self.am_pm, self.zones])
        return [*self.parts.values(), *self.clock, *beside]

    @property
    def columns(self) -> list[Column]:
        """The columns that surely hold the time, and so cannot be values."""
        may_be_values = not self.surely_clock and not _shows_clock(self.clock[0])
        unsure = [self.minutes, *(self.clock if may_be_values else [])]
        return [x for x in (*self.needed, *self.redundant) if x not in unsure]

    def times(self, date_parser: DateParser, station: np.ndarray) -> RowTimes:
        """Return each row's time. ``station`` is each row's station number."""
        if "date" in self.parts:
            times = date_parser.times(self.parts["date"])
        else:
            times = _dates_from_parts(self.parts, date_parser, station)
        clock = self.clock
        standard = dict[str, str]()
        if not isinstance(times, pd.DatetimeIndex):
            return RowTimes(times, clock, standard)
        if clock and times.is_normalized:
            clock = self._confirmed_clock(times, station)
            if clock:
                times = _with_clock(times, clock)
        if self.am_pm and not times.is_normalized:
            times = _to_24_hour_clock(times, self.am_pm)
        # Daily data keeps its local time.
        if self.zones and times.tz is None and (times - times.normalize()).nunique() > 1:
            times, standard = _to_standard_time(times, self.zones)
        return RowTimes(times, clock, standard)

    def _confirmed_clock(self, days: pd.DatetimeIndex, station: np.ndarray) -> list[Column]:
        """Return the columns of the time of day that the rows bear out.

        A doubtful clock counts only if some station has two different times on one day.
        """
        hour = self.clock[0]
        if self.minutes or not self.surely_clock:
            rows = pd.DataFrame({"at": station, "day": days, "clock": hour.distinct[0]})
            if not self.surely_clock and not rows.drop_duplicates().duplicated(["at", "day"]).any():
                return []
            if self.minutes and _values_are_minutes(self.minutes, hour, rows):
                return [*self.clock, self.minutes]
        return self.clock


def _with_clock(days: pd.DatetimeIndex, clock: list[Column]) -> pd.DatetimeIndex:
    """Return the days plus the time of day in the first column, and the minutes in any other."""
    seconds = np.zeros(len(days))
    for column in clock:
        if column is clock[0]:
            seconds += clock_seconds(column)
        else:
            seconds += 60 * parse_minutes(column)
        bad = np.isnan(seconds)
        if bad.any():
            column.refuse(bad, "is no time of day. Mend or rename that column.")
    return days + seconds.astype("m8[s]")


def _from_parts(parts: DateParts) -> TimeColumns:
    used = _finest_parts(parts)
    return TimeColumns(used, redundant=[x for x in parts.values() if x not in used.values()])


def _stated_time_columns(columns: list[Column]) -> TimeColumns:
    """Return the roles of the columns that the user listed in ``time=``."""
    am_pm = next(filter(shows_am_pm, columns[1:]), None)
    zones = next(filter(shows_zones, columns[1:]), None)
    columns = [x for x in columns if x not in (am_pm, zones)]
    if am_pm and len(columns) == 1 and ":" not in "".join(columns[0].sample):
        am_pm.refuse(am_pm.rows_matching(bool), "needs a clock. Add that column to time=.")
    whole = len(columns) == 1 or looks_dated(columns[0])
    parts = {"date": columns[0]} if whole else _stated_date_parts(columns)
    clock = [x for x in columns if x not in parts.values()]
    return TimeColumns(parts, clock, am_pm=am_pm, zones=zones)


def _find_clock(time_columns: TimeColumns, table: Table) -> None:
    """Add the column of the time of day, and any of minutes, to the time columns."""
    rest = [x for x in table if x not in time_columns.columns]
    last = max(x.position for x in time_columns.parts.values())
    for column in rest:
        name = _CLOCK_SUFFIX.sub("", plain_name(column.name))
        follows = column.position == last + 1
        if not follows and name not in HOUR_HEADINGS:
            continue
        shown = _shows_clock(column)
        sure = name in ("hour", "hr") or (name == "time" and shown and "date" in time_columns.parts)
        counted = most_pass(column.sample, _NUMERIC_CLOCK.fullmatch)
        if sure or (name in HOUR_HEADINGS and (shown or counted)) or (follows and shown):
            others = [] if shown else rest
            minutes = [x for x in others if _is_surely_minutes(x, column)][:1]
            time_columns.clock = [column, *minutes]
            time_columns.surely_clock = sure
            if not minutes:
                time_columns.minutes = next((x for x in others if _may_be_minutes(x, column)), None)
            break


def _find_am_pm_and_zones(time_columns: TimeColumns, table: Table) -> None:
    """Add any columns of AM or PM and of time zones to the time columns."""
    after = max(x.position for x in time_columns.needed) + 1
    for column in table:
        if not time_columns.am_pm and column.position == after and shows_am_pm(column):
            # Beside a date with no time of day, AM or PM is only a label.
            if time_columns.clock or any(
                ":" in cell for x in time_columns.needed for cell in x.sample
            ):
                time_columns.am_pm = column
                time_columns.surely_clock = True
        elif not time_columns.zones and _is_zone_column(column):
            time_columns.zones = column


def _has_a_row_for_each_station(table: Table) -> bool:
    """Return whether the table may be of one time, so that its date is the same in every row."""
    return any(
        len(set(x.sample)) == len(x.sample)
        for x in table
        if id_heading_rank(x.name) not in (None, IdHeading.ID) or position_role(x.name)
    )


def _find_by_dates(table: Table) -> TimeColumns | None:
    """Return the one column that holds dates, whatever it is called, or None."""
    dated = [x for x in table if id_heading_rank(x.name) is None and looks_dated(x)]
    if not _has_a_row_for_each_station(table):
        dated = [x for x in dated if len(set(x.sample)) > 1] or dated
    whole_days = [
        x
        for x in dated
        if not any(":" in cell for cell in x.sample) and not _EXTREME.search(plain_name(x.name))
    ]
    if len(dated) < 2:
        return TimeColumns({"date": dated[0]}) if dated else None
    # A table may give each measurement's start and end, and also the day that it stands for.
    if len(whole_days) == 1 and len(set(whole_days[0].sample)) == len(set(dated[0].sample)):
        return TimeColumns({"date": whole_days[0]})
    if dated[0] is table.columns[0]:
        # A period is customarily dated by its start, so a column of ends is no rival.
        others = [x for x in dated if not _END_OF_PERIOD.search(plain_name(x.name))]
        return TimeColumns(
            {"date": dated[0]}, rivals=[x for x in others if x.sample != dated[0].sample]
        )
    raise NoSeriesError(
        f"In {table.where}, the time could be any of {listing(x.name for x in dated)}. Say which, "
        f"as in time={dated[0].name!r}."
    )


def _guess_date_columns(table: Table, parts: DateParts, by_cells: bool) -> TimeColumns | None:
    """Return the columns of the date, by the usual headings first and then by the cells."""
    usual = [
        x
        for x in columns_called(table, TIME_HEADINGS)
        if x not in parts.values() and not _shows_clock(x)
    ]
    in_parts = "year" in parts and bool(_finest_parts(parts))
    if len(usual) > 1 or in_parts:
        dated = [x for x in usual if looks_dated(x)]
        if dated or in_parts:
            usual = dated
    date = at_most_one(usual, "time")
    if date:
        return TimeColumns({"date": date})
    if in_parts and ("day" in parts or "doy" in parts or not any(map(looks_dated, table))):
        return _from_parts(parts)
    if by_cells or looks_dated(table.columns[0]):
        time_columns = _find_by_dates(table)
        if time_columns:
            return time_columns
    unnamed = _date_parts_by_values(table.columns) if by_cells else {}
    if unnamed:
        return TimeColumns(unnamed)
    return TimeColumns({"date": next(iter(parts.values()))}) if len(parts) == 1 else None


def find_time_columns(
    table: Table, given: list[Hashable] | None, *, by_cells: bool
) -> TimeColumns | None:
    """Return the columns that hold the time, or None if there are none.

    They are the ``given`` ones, or are found by their headings. With ``by_cells``, any column whose
    cells look like dates may serve.
    """
    parts = _date_parts_by_name(table.columns)
    if given is None:
        time_columns = _guess_date_columns(table, parts, by_cells)
    else:
        time_columns = _stated_time_columns([require_column(table, "time", name) for name in given])
    if time_columns is None:
        return None
    for column in parts.values():
        spelt_out = "year" in parts or plain_name(column.name) in CALENDAR_HEADINGS
        if spelt_out and column not in time_columns.columns:
            time_columns.redundant.append(column)
    guessed = not time_columns.clock
    if guessed:
        _find_clock(time_columns, table)
    _find_am_pm_and_zones(time_columns, table)
    if guessed and time_columns.clock and given is not None:
        # A clock that the user did not list in time= is used only if the rows need it.
        time_columns.surely_clock = False
    return time_columns
