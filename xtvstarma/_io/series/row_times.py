"""Find the time of each row of a table, in one column or spread over several."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..._core.checks import listing
from ..cells.dates import Dating, as_index, calendar_days, clock_seconds, looks_dated
from ..cells.headings import CALENDAR, HOUR, MINUTE, TIME, matching, named, naming, only, plain_name
from ..cells.kinds import MONTHS, most
from ..cells.numbers import Spelling
from ..cells.table import Column, Table
from ..sources.fetching import NoSeriesError

_RANGES = {"year": (1700, 2200), "month": (1, 12), "day": (1, 31), "doy": (1, 366)}
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?(\s?\w{1,3})?")
_COUNTED_CLOCK = re.compile(r"\d{1,4}(\s?[A-Za-z]{1,3})?")
_CLOCK_SUFFIX = re.compile(r"_(utc|gmt|lst|local)$")


def _within(column: Column, low: int, high: int) -> bool:
    return all(x.isdecimal() and low <= int(x) <= high for x in column.sample)


def _shows_clock(column: Column) -> bool:
    return most(column.sample, _CLOCK.fullmatch)


def _whole_numbers(column: Column) -> np.ndarray:
    months = {name: i + 1 for i, name in enumerate(MONTHS)}
    if column.sample[0][:3].lower() in months:
        codes, texts = column.distinct
        values = np.array([months.get(x[:3].lower(), np.nan) for x in texts])[codes]
    else:
        values = Spelling().parse(column).values
    if (bad := np.floor(values) != values).any():
        column.refuse(bad, "is no part of a date. Mend or drop that row.")
    return values


@dataclass
class Timing:
    """The columns that hold the time."""

    parts: dict[str, Column]  # "date", or "year" and any of "month", "day" and "doy"
    clock: list[Column] = field(default_factory=list)  # the time of day; perhaps its minutes
    surely_clock: bool = True  # else it may be when a daily value was taken
    redundant: list[Column] = field(default_factory=list)

    @property
    def needed(self) -> list[Column]:
        return [*self.parts.values(), *self.clock]

    @property
    def columns(self) -> list[Column]:
        """Those that hold nothing else."""
        may_be_values = not self.surely_clock and not _shows_clock(self.clock[0])
        return [*self.parts.values(), *self.redundant, *([] if may_be_values else self.clock)]

    def _days(self, dating: Dating) -> pd.Index:
        if "date" in self.parts:
            return dating.times(self.parts["date"])
        numbers = {part: _whole_numbers(column) for part, column in self.parts.items()}
        year = dating.full_years(numbers["year"], self.parts["year"])
        days, real = calendar_days(year, numbers.get("month", 1), numbers.get("day", 1))
        if "doy" in numbers:
            start, days = days, days + (numbers["doy"].astype(np.int64) - 1)
            real &= days.astype("M8[Y]") == start.astype("M8[Y]")
        if not real.all():
            last = list(self.parts.values())[-1]
            last.refuse(~real, "gives a date that does not exist. Drop that row.")
        return as_index(days)

    def times(self, dating: Dating, station: np.ndarray | None) -> pd.Index:
        days = self._days(dating)
        if not self.clock or not isinstance(days, pd.DatetimeIndex) or not days.is_normalized:
            return days
        if not self.surely_clock:
            owner = np.zeros(len(days), int) if station is None else station
            rows = pd.DataFrame({"at": owner, "day": days, "clock": self.clock[0].distinct[0]})
            if not rows.drop_duplicates().duplicated(["at", "day"]).any():
                self.clock, self.surely_clock = [], True
                return days
        seconds = clock_seconds(self.clock[0])
        self._require_clock(self.clock[0], np.isnan(seconds))
        for column in self.clock[1:]:
            minutes = Spelling().parse(column).values
            self._require_clock(column, ~((minutes >= 0) & (minutes < 60)))
            seconds = seconds + 60 * minutes
        return days + seconds.astype("m8[s]")

    @staticmethod
    def _require_clock(column: Column, bad: np.ndarray) -> None:
        if bad.any():
            column.refuse(bad, "is no time of day. Mend or rename that column.")


def _calendar_parts(columns: list[Column]) -> dict[str, Column]:
    """By their names; a year's month and day are also known by standing next to it."""
    parts: dict[str, Column] = {}
    for column in columns:
        words = {plain_name(column.heading), *map(plain_name, str(column.heading).split("/"))}
        part = next((x for x, names in CALENDAR.items() if words & names and x not in parts), None)
        # "mm" and "den" may as well be rain or a station.
        full = plain_name(column.heading) in (part, "yr", "mo", "dy")
        if part and (full or _within(column, 0, _RANGES[part][1])):
            parts[part] = column
    for before, part in (("year", "month"), ("month", "day")):
        if before in parts and part not in parts and "doy" not in parts:
            for column in columns[columns.index(parts[before]) + 1 :][:1]:
                initial = plain_name(column.name) in (part[0], "date")
                if initial and _within(column, *_RANGES[part]):
                    parts[part] = column
    return {part: parts[part] for part in CALENDAR if part in parts}


def _unnamed_parts(columns: list[Column]) -> dict[str, Column]:
    """Three columns in a row that hold a year, a month and a day, in any language."""
    for i in range(len(columns) - 2):
        parts = dict(zip(("year", "month", "day"), columns[i : i + 3], strict=True))
        if all(_within(column, *_RANGES[part]) for part, column in parts.items()):
            dates = list(
                zip(*([int(x) for x in c.sample[:4]] for c in parts.values()), strict=True)
            )
            if dates == sorted(dates) and len({x[:2] for x in dates}) <= 2:
                return parts
    return {}


def _from_parts(parts: dict[str, Column]) -> Timing:
    unused = {"doy"} if {"month", "day"} <= set(parts) or "doy" not in parts else {"month", "day"}
    used = {part: column for part, column in parts.items() if part not in unused}
    return Timing(used, redundant=[x for x in parts.values() if x not in used.values()])


def _given(columns: list[Column]) -> Timing:
    first, *rest = columns
    if not rest or looks_dated(first):
        return Timing({"date": first}, rest)
    parts = _calendar_parts(columns)
    if not ("year" in parts and len(parts) > 1) or (len(columns) > 2 and len(parts) < 3):
        by_day = "doy" in parts or not _within(rest[0], 1, 12)
        order = ("year", "doy") if by_day else ("year", "month", "day")
        parts = dict(zip(order, columns, strict=False))
    return Timing(parts, [x for x in columns if x not in parts.values()])


def _with_clock(timing: Timing, table: Table) -> Timing:
    rest = [x for x in table if x not in timing.columns]
    last = max(x.position for x in timing.parts.values())
    for column in rest:
        name = _CLOCK_SUFFIX.sub("", plain_name(column.name))
        if not (follows := column.position == last + 1) and name not in HOUR:
            continue
        shown = _shows_clock(column)
        sure = name in ("hour", "hr") or (name == "time" and shown and "date" in timing.parts)
        counted = most(column.sample, _COUNTED_CLOCK.fullmatch)
        if sure or (name in HOUR and (shown or counted)) or (follows and shown):
            minutes = [
                x for x in matching(rest, MINUTE)
                if plain_name(x.name) == "minute" or x.position == column.position + 1
            ]  # fmt: skip
            timing.clock, timing.surely_clock = [column, *minutes[: not shown]], sure
            break
    return timing


def _dated_column(table: Table) -> Column | None:
    """The one column that holds dates, whatever it is called."""
    dated = [x for x in table if naming(x.name) is None and looks_dated(x)]
    dated = [x for x in dated if len(set(x.sample)) > 1] or dated
    whole_days = [x for x in dated if not any(":" in cell for cell in x.sample)]
    if len(dated) < 2:
        return dated[0] if dated else None
    # Beside the start and the end of each measurement, this is the day that it stands for.
    if len(whole_days) == 1 and len(set(whole_days[0].sample)) == len(set(dated[0].sample)):
        return whole_days[0]
    if dated[0] is table.columns[0]:
        return dated[0]
    raise NoSeriesError(
        f"In {table.where}, the time could be any of {listing(x.name for x in dated)}. Say which, "
        f"as in time={dated[0].name!r}."
    )


def _found(table: Table, parts: dict[str, Column], by_cells: bool) -> Timing | None:
    usual = [x for x in matching(table, TIME) if x not in parts.values() and not _shows_clock(x)]
    in_parts = "year" in parts and not {"month", "doy"}.isdisjoint(parts)
    if len(usual) > 1 or in_parts:
        usual = [x for x in usual if looks_dated(x)] or usual * (not in_parts)
    if date := only(usual, "time"):
        return Timing({"date": date})
    if in_parts and ("day" in parts or "doy" in parts or not any(map(looks_dated, table))):
        return _from_parts(parts)
    if (by_cells or looks_dated(table.columns[0])) and (date := _dated_column(table)):
        return Timing({"date": date})
    if by_cells and (unnamed := _unnamed_parts(table.columns)):
        return Timing(unnamed)
    return Timing({"date": next(iter(parts.values()))}) if len(parts) == 1 else None


def find_timing(table: Table, given: list[Hashable] | None, *, by_cells: bool) -> Timing | None:
    """By the headings and, with ``by_cells``, by what any column holds."""
    parts = _calendar_parts(table.columns)
    if given is None:
        timing = _found(table, parts, by_cells)
    else:
        timing = _given([named(table, "time", name) for name in given])
    if timing is None:
        return None
    for column in parts.values():
        spelt_out = "year" in parts or plain_name(column.name) in CALENDAR
        timing.redundant += [column] * (column not in timing.columns and spelt_out)
    return timing if timing.clock else _with_clock(timing, table)
