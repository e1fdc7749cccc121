"""Find the time of each row of a table, in one column or spread over several."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import pandas as pd

from .._core.text import as_text
from .._panel.times.clocks import holds_dates
from .cells import Spelling
from .columns import find_column, matching

_CALENDAR = {
    "year": {"year", "yr"},
    "month": {"month", "mo"},
    "day": {"day", "dy"},
    "doy": {"doy", "day_of_year", "dayofyear", "yday"},
}
_CLOCK = {"h": {"hour", "hr"}, "min": {"minute"}}


def looks_dated(cells: Any, spelling: Spelling) -> bool:
    try:
        times = replace(spelling, dayfirst=None).times(pd.Series(list(cells)))
    except ValueError as error:
        return "dayfirst" in str(error)
    return holds_dates(times.to_numpy()) or times.dtype.kind == "M"


def _named(table: pd.DataFrame, parts: dict[str, set[str]]) -> dict[str, Any]:
    return {part: found[0] for part, names in parts.items() if (found := matching(table, names))}


def _from_parts(table: pd.DataFrame, parts: dict[str, Any], spelling: Spelling) -> pd.Index:
    numbers = {part: spelling.numbers(table[name]) for part, name in parts.items()}
    later = numbers.pop("doy", 1) - 1
    fields = pd.DataFrame({"month": 1, "day": 1} | numbers)
    dates = pd.DatetimeIndex(pd.to_datetime(fields, errors="coerce"))
    dates += pd.to_timedelta(0 if "month" in parts else later, unit="D")
    if (bad := dates.year != numbers["year"]).any():
        column = table[list(parts.values())[-1]]
        spelling.refuse(column, bad, "gives a date that does not exist. Drop that row.")
    return dates


def _dates(
    table: pd.DataFrame, given: Any, spelling: Spelling
) -> tuple[pd.Index, list[Any]] | None:
    days, clocks = matching(table, {"date"}), matching(table, {"time"})
    if given is None and len(days) == len(clocks) == 1 and ":" in as_text(table[clocks[0]].iloc[0]):
        joined = table[days[0]].map(as_text) + " " + table[clocks[0]].map(as_text)
        return spelling.times(joined.rename(days[0])), days + clocks
    parts = _named(table, _CALENDAR)
    if (name := find_column(table, "time", given)) is not None:
        return spelling.times(table[name]), [name, *parts.values()]
    if "year" in parts and {"month", "doy"} & set(parts):
        return _from_parts(table, parts, spelling), list(parts.values())
    first = table.columns[0]
    if len(parts) == 1 or looks_dated(table[first].iloc[:1], spelling):
        name = next(iter(parts.values())) if len(parts) == 1 else first
        return spelling.times(table[name]), [name]
    return None


def row_times(
    table: pd.DataFrame, given: Any, spelling: Spelling
) -> tuple[pd.Index, list[Any]] | None:
    """Each row's time, and the columns that held it."""
    if (found := _dates(table, given, spelling)) is None:
        return None
    times, columns = found
    if isinstance(times, pd.DatetimeIndex) and (times == times.normalize()).all():
        for unit, name in _named(table, _CLOCK).items():
            numbers = spelling.numbers(table[name])
            if (bad := ~((numbers >= 0) & (numbers <= {"h": 24, "min": 59}[unit]))).any():
                spelling.refuse(table[name], bad, "is no time of day. Mend or rename that column.")
            times, columns = times + pd.to_timedelta(numbers, unit=unit), [*columns, name]
    return times, columns
