"""Tables with a column for each date, month, day or variable's name, made long."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

import numpy as np

from ..._core.text import as_text
from ..cells.dates import calendar_days
from ..cells.headings import CALENDAR, matching, plain_name
from ..cells.kinds import MONTHS, kind_of
from ..cells.numbers import Spelling
from ..cells.table import Column, Table

_SUMMARY = re.compile(r"ann(ual)?|year|total|sum|mean|avg|win|spr|aut|djf|mam|jja|son|[jd]_[dn]")


def dated_headings(table: Table) -> list[Column]:
    """The columns of a table that has one for each time; else none."""
    dated = [x for x in table if kind_of(as_text(x.name)) in ("date", "number")]
    return dated if 2 <= len(dated) < len(table.columns) else []


def melted(table: Table, folded: Sequence[Column], name: Hashable) -> tuple[Table, np.ndarray]:
    """A row for each cell of the folded columns, and the column that each came from."""
    for column in table:
        column.verbatim = True  # so that all are spelt alike, and ids keep their zeros
    table.origin.load(table)
    rows, which = np.divmod(np.arange(len(table) * len(folded)), len(folded))
    rest, each = table.without(folded).take(rows), [np.asarray(x.cells) for x in folded]
    if len({x.dtype.kind in "biuf" for x in each}) > 1:
        mark = table.origin.decimal or "."
        each = [
            np.char.replace(x.astype(str), ".", mark) if x.dtype.kind == "f" else x for x in each
        ]
        each = [x.astype(object) for x in each]
    cells = np.stack(each, axis=1)
    rest.columns.append(Column(name, rest.origin, cells.ravel(), len(table.columns)))
    return rest, which


def _month_columns(table: Table) -> list[Column]:
    for i in range(len(table.columns) - 11):
        run = table.columns[i : i + 12]
        # Most European languages share enough of the names.
        if sum(plain_name(x.name).startswith(m) for x, m in zip(run, MONTHS, strict=True)) >= 5:
            return run
    return []


def _day_columns(table: Table) -> list[Column]:
    groups: dict[str, dict[int, Column]] = {}
    for column in table:
        if found := re.fullmatch(r"(\D*)(\d\d?)\.?", as_text(column.name)):
            groups.setdefault(found[1], {})[int(found[2])] = column
    runs = [list(days.values()) for days in groups.values() if list(days) == list(range(1, 32))]
    return runs[0] if len(runs) == 1 else []


def unfolded_calendar(table: Table, name: str) -> Table | None:
    """From a row for each year and a column for each month, or likewise for months and days."""
    if len(table.columns) < 13 or not (years := matching(table, CALENDAR["year"])):
        return None
    months = matching(table, CALENDAR["month"])
    folded = _day_columns(table) if months else _month_columns(table)
    if not folded or matching(table, CALENDAR["day"] | {"date"}):
        return None
    after = table.columns[table.columns.index(folded[-1]) + 1 :]
    totals = [x for x in after if _SUMMARY.fullmatch(plain_name(x.name)) and x is not years[0]]
    long, which = melted(table.without(totals), folded, name)
    long.columns.append(Column("day" if months else "month", long.origin, which + 1, -2))
    if not months:
        return long
    year, month = (
        Spelling().numbers(matching(long, CALENDAR[part])[0]) for part in ("year", "month")
    )
    past_the_end = ~calendar_days(year, month, which + 1)[1] & calendar_days(year, month, 1)[1]
    return long.take(np.flatnonzero(~past_the_end))


def unstacked(table: Table) -> Table:
    """A column for each variable, where one column names the variable and another holds it."""
    kinds = matching(table, {"variable", "element", "parameter"})
    values = matching(table, {"value"})
    if len(kinds) != 1 or len(values) != 1 or "word" not in map(kind_of, kinds[0].sample):
        return table
    table.origin.load(kinds + values)
    if "" in (names := kinds[0].distinct[1]):
        kinds[0].refuse(kinds[0].each(lambda x: not x), "names no variable. Fill it in.")
    result = table.without(kinds + values)
    blank = b"" if values[0].cells.dtype.kind == "S" else np.nan
    for name in dict.fromkeys(names):
        cells = np.where(kinds[0].each(name.__eq__), values[0].cells, blank)
        result.columns.append(Column(name, table.origin, cells, values[0].position))
    return result
