"""Reshape tables that have a column for each date, month, day or hour into long form.

A table that names the variable in one column and holds its values in another is reshaped here too.
"""

from __future__ import annotations

import re
from collections.abc import Container, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from .._numerics.checks import as_text, warn
from .column_headings import (
    CALENDAR_HEADINGS,
    HOUR_HEADINGS,
    columns_called,
    find_column,
    id_heading_rank,
    matches_heading,
    plain_name,
)
from .date_parsing import calendar_days, looks_dated
from .number_parsing import NumberFormat
from .raw_table import MONTHS, Column, Table, kind_of
from .read_options import DEFAULT_NAME, ReadOptions
from .time_columns import find_time_columns

_CLOCK = re.compile(r"\d\d?:\d\d(:00)?( ?[AaPp][Mm])?")
_SUMMARY_HEADING = re.compile(
    r"ann(ual)?|year|total|sum|mean|avg|win|spr|aut|djf|mam|jja|son|[jd]_[dn]"
)


def dated_headings(table: Table) -> list[Column]:
    """Return the columns whose headings are times, if the table has one for each time."""
    dated = [x for x in table if kind_of(as_text(x.name)) in ("date", "number")]
    return dated if 2 <= len(dated) < len(table.columns) else []


def melt_columns(
    table: Table, melted: Sequence[Column], options: ReadOptions
) -> tuple[Table, np.ndarray]:
    """Return a table with a row for each cell of the given columns.

    The second result is, for each new row, the index of the column that it came from.
    """
    table.origin.load(table)
    rows, which = np.divmod(np.arange(len(table) * len(melted)), len(melted))
    rest = table.without(melted).take(rows)
    each = [np.asarray(x.cells) for x in melted]
    if len({x.dtype.kind in "biuf" for x in each}) > 1:
        mark = options.number_format.with_sampled_decimal(melted, table.columns).decimal or "."
        each = [
            np.char.replace(x.astype(str), ".", mark) if x.dtype.kind == "f" else x for x in each
        ]
        each = [x.astype(object) for x in each]
    cells = np.stack(each, axis=1)
    rest.columns.append(Column(options.name, rest.origin, cells.ravel(), len(table.columns)))
    return rest, which


def _month_columns(table: Table) -> list[Column]:
    """Return twelve adjacent columns that are headed by the months' names, or none."""
    for i in range(len(table.columns) - 11):
        run = table.columns[i : i + 12]
        # Most European languages begin at least five of the months' names as English does.
        if sum(plain_name(x.name).startswith(m) for x, m in zip(run, MONTHS, strict=True)) >= 5:
            return run
    return []


def _numbered_columns(table: Table) -> dict[str, dict[int, Column]]:
    """Return the columns whose headings differ only by a number, as {rest: {number: column}}."""
    groups: dict[str, dict[int, Column]] = {}
    for column in table:
        if found := re.fullmatch(r"(\D*)(\d\d?)(?:\.|( ?h))?", as_text(column.name)):
            groups.setdefault(found[1] or found[3] or "", {})[int(found[2])] = column
    return groups


def _day_columns(table: Table) -> list[Column]:
    runs = [
        list(x.values()) for x in _numbered_columns(table).values() if list(x) == list(range(1, 32))
    ]
    return runs[0] if len(runs) == 1 else []


def _hour_columns(table: Table, stations_confirmed: bool) -> dict[str, Column]:
    """Return the columns that are headed by times of day, keyed by those times."""
    clocks = {as_text(x.name): x for x in table if _CLOCK.fullmatch(as_text(x.name))}
    if len(clocks) > 1 or len(table.columns) < 25:
        return clocks if len(clocks) > 1 else {}
    for word, hours in _numbered_columns(table).items():
        if list(hours) not in (list(range(24)), list(range(1, 25))):
            continue
        has_day_column = columns_called(table, CALENDAR_HEADINGS["day"] | CALENDAR_HEADINGS["doy"])
        if not has_day_column and not any(map(_has_days, table)):
            break
        if word or any(id_heading_rank(x.name) is not None for x in table):
            if plain_name(word) in {"", "h", "he", *HOUR_HEADINGS}:
                return {str(hour): column for hour, column in hours.items()}
        elif not stations_confirmed:
            warn(
                f"In {table.where}, the columns {min(hours)} to {max(hours)} may be hours, but "
                "were read as stations. For hours, head them H1, H2 and so on; for stations, name "
                "their variable, as with name='rain'."
            )
    return {}


def _has_days(column: Column) -> bool:
    """Return whether a column holds dates with no time of day other than midnight."""
    return looks_dated(column) and not re.search(r"[1-9]0?:|:\d?[1-9]", " ".join(column.sample))


def melt_hours(table: Table, options: ReadOptions, stations: Container[str]) -> Table | None:
    """Return the long form of a table with a row for each day and a column for each hour.

    The result is None for any other table.
    """
    stations_confirmed = options.name != DEFAULT_NAME or as_text(table.columns[-1].name) in stations
    hours = _hour_columns(table, stations_confirmed)
    if all(as_text(x.name) in stations for x in hours.values()):
        return None
    asked = {k: x for k, x in hours.items() if x.name in (options.values or ())} or hours
    unused = [x for x in hours.values() if x not in asked.values()]
    table = table.without([*unused, *_summary_columns(table, [*hours.values()])])
    long, which = melt_columns(table, [*asked.values()], options)
    long.columns.insert(0, Column("hour", long.origin, np.array(list(asked), "S")[which], -2))
    return long


def _summary_columns(table: Table, melted: Sequence[Column]) -> list[Column]:
    """Return the columns of totals and means, such as "Annual", that follow the given ones."""
    after = table.columns[table.columns.index(melted[-1]) + 1 :]
    year = columns_called(table, CALENDAR_HEADINGS["year"])[:1]
    return [x for x in after if _SUMMARY_HEADING.fullmatch(plain_name(x.name)) and x not in year]


def melt_calendar(table: Table, options: ReadOptions) -> Table | None:
    """Return the long form of a table of years by months, or of months by days.

    The result is None for any other table.
    """
    if len(table.columns) < 13 or not columns_called(table, CALENDAR_HEADINGS["year"]):
        return None
    months = columns_called(table, CALENDAR_HEADINGS["month"])
    melted = _day_columns(table) if months else _month_columns(table)
    if not melted or columns_called(table, CALENDAR_HEADINGS["day"] | {"date"}):
        return None
    long, which = melt_columns(table.without(_summary_columns(table, melted)), melted, options)
    long.columns.append(Column("day" if months else "month", long.origin, which + 1, -2))
    if not months:
        return long
    year, month = (
        NumberFormat().numbers(columns_called(long, CALENDAR_HEADINGS[part])[0])
        for part in ("year", "month")
    )
    past_the_end = ~calendar_days(year, month, which + 1)[1] & calendar_days(year, month, 1)[1]
    return long.take(np.flatnonzero(~past_the_end))


def _runs_of_days(table: Table) -> dict[str, list[Column]]:
    """Return each set of columns numbered 1 to 31, by their heading without its number."""
    groups: dict[str, dict[int, Column]] = {}
    for column in table:
        if found := re.fullmatch(r"(\D*?)[ _.]?(\d\d?)(\D*)", as_text(column.name)):
            groups.setdefault(found[1] + found[3], {})[int(found[2])] = column
    return {k: list(x.values()) for k, x in groups.items() if k and list(x) == list(range(1, 32))}


def melt_named_days(table: Table, options: ReadOptions) -> Table | None:
    """Return the long form of a table of months by days, if ``values=`` names its runs of days.

    So "Rain" stands for Rain01 to Rain31, which might otherwise be stations or monthly variables.
    """
    runs = _runs_of_days(table) if len(table.columns) > 31 else {}
    rest = table.without(column for run in runs.values() for column in run)
    time_columns = find_time_columns(rest, options.time, by_cells=True) if runs else None
    if time_columns is None:
        return None
    if options.values is None:
        if any(id_heading_rank(x.name) is not None for x in rest):
            name = next(iter(runs))
            warn(
                f"In {table.where}, the columns from {runs[name][0].name!r} were read as 31 "
                f"variables. If they are the days of each month, pass values={name!r}."
            )
        return None
    is_run = [any(matches_heading(x, name) for name in runs) for x in options.values]
    if not all(is_run) or any(find_column(rest, "values", x) for x in options.values):
        return None
    months = pd.DatetimeIndex(time_columns.times(options.date_parser, np.zeros(len(table))).index)
    if (months.day != 1).any():
        time_columns.needed[0].refuse(
            months.day != 1,
            "is not the first of a month, yet has a column for each day.",
        )
    long = rest
    melted = []
    for name, run in runs.items():
        own = Table([*rest.without(time_columns.columns), *run], table.origin, table.above)
        long, day = melt_columns(own, run, replace(options, name=name))
        melted.append(long.columns.pop())
    starts = months.tz_localize(None).repeat(31)
    dates = (starts + day.astype("m8[D]")).to_numpy()
    date = Column("time", long.origin, dates, -2)
    long.columns += [date, *melted]
    return long.take(np.flatnonzero(day < starts.days_in_month))


def pivot_variables(table: Table, asked: Container[Column]) -> Table:
    """Return the table with a column for each variable, if its rows name their variable.

    That is so when it has one column such as "element" and another called "value".
    """
    kinds = columns_called(table, {"variable", "element", "parameter"})
    values = columns_called(table, {"value"})
    if len(kinds) != 1 or len(values) != 1 or "word" not in map(kind_of, kinds[0].sample):
        return table
    if kinds[0] in asked or values[0] in asked:
        return table
    table.origin.load(kinds + values)
    names = kinds[0].distinct[1]
    if "" in names:
        kinds[0].refuse(kinds[0].rows_matching(lambda x: not x), "names no variable. Fill it in.")
    result = table.without(kinds + values)
    blank = b"" if values[0].cells.dtype.kind == "S" else np.nan
    for name in dict.fromkeys(names):
        cells = np.where(kinds[0].rows_matching(name.__eq__), values[0].cells, blank)
        result.columns.append(Column(name, table.origin, cells, values[0].position))
    return result
