"""Delimited text as a table of strings, whose index is each row's line number."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter

import numpy as np
import pandas as pd

_DELIMITERS = "\t;|,"
_SAMPLE_LINES = 300
_DATE = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}-\d\d$|(19|20)\d\d[01]\d[0-3]\d$")
Rows = dict[int, list[str]]


def _sniff(text: str) -> str:
    """The delimiter that gives the most lines one and the same width."""
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):
        return declared[1]
    lines = [x for x in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if x.strip()]

    def agreement(delimiter: str) -> int:
        widths = (len(re.sub(r'"[^"]*"', "", line).split(delimiter)) for line in lines)
        return max(Counter(width for width in widths if width > 1).values(), default=0)

    best = max(_DELIMITERS, key=agreement)
    return best if agreement(best) > len(lines) // 10 else " "


def split_rows(text: str, where: str, sep: str | None = None, skip: int = 0) -> tuple[Rows, str]:
    """The rows that hold anything, by line number; and the delimiter."""
    text = "\n" * skip + "".join(text.split("\n", skip)[skip:])
    sep = sep or _sniff(text.lstrip("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    try:
        rows = dict((reader.line_num, row) for row in reader if "".join(row).strip())  # noqa: C402
    except csv.Error as error:
        raise ValueError(
            f"{where}, line {reader.line_num}: {error}. Is a quote left open?"
        ) from error
    if not rows:
        raise ValueError(f"{where} is empty.")
    last = text.rstrip().rpartition("\n")[2]
    if last.count('"') % 2 and re.search(rf'(^|{re.escape(sep)})"[^"]*$', last):
        raise ValueError(f"{where}, line {max(rows)}, is cut off inside a quote. Fetch it again.")
    return rows, sep


def _filled(row: list[str]) -> list[int]:
    return [i for i, cell in enumerate(row) if cell.strip()]


def as_table(rows: Rows, header: list[str], where: str, trimmed: bool = False) -> pd.DataFrame:
    """Rows under a header. With ``trimmed``, several rows may lack their last, empty cells."""
    width = len(header)
    short = [line for line, row in rows.items() if len(row) < width]
    long = [line for line, row in rows.items() if len(row) > width and _filled(row[width:])]
    if trimmed and len(short) > 1:
        short = []
    if short or long:
        line = min(short + long)
        cause = "It is cut off" if line in short else "A value may hold an unquoted delimiter"
        raise ValueError(
            f"{where}, line {line}, has {len(rows[line])} cells and not {width}. {cause}: mend or "
            "remove that line."
        )
    cells = [row if len(row) == width else (row + [""] * width)[:width] for row in rows.values()]
    values = np.array(cells, dtype=object).reshape(-1, width)
    return pd.DataFrame(values, pd.Index(list(rows), name="line"), header, dtype=object)


def _is_units(row: list[str], below: list[str]) -> bool:
    """Whether a row has words where the next has numbers, and no number or date of its own."""
    numeric = re.compile(r"\s*[-+−]?[.,]?\d").match
    words = [x for x, y in zip(row, below, strict=False) if numeric(y) and x.strip()]
    return bool(words) and not any(numeric(x) or re.search(r"\d{4}", x) for x in row)


def under_header(rows: Rows, where: str, trimmed: bool = True) -> pd.DataFrame:
    """The table below its header, without titles, comments, a row of units or footnotes."""
    lines = [line for line, row in rows.items() if not row[0].startswith("#")] or list(rows)
    while len(lines) > 2 and len(_filled(rows[lines[-1]])) == 1:
        notes = next(
            i for i in range(len(lines), 0, -1) if len(_filled(rows[lines[i - 1]])) > 1 or i == 1
        )
        if lines[notes] == lines[notes - 1] + 1:
            break
        lines = lines[:notes]
    sample = [set(_filled(rows[line])) for line in lines[:_SAMPLE_LINES]]
    used = set().union(*sample[len(sample) // 2 :])
    # A header names every column that holds values, except perhaps the first.
    named = [
        used - {min(used)} <= cells and len(cells) >= min(len(used), 2 - (0 not in cells))
        for cells in sample
    ]
    at = named.index(True) if any(named) else 0
    if _DATE.match(rows[lines[at]][0].strip()):
        above = lines[at] - 1  # NumPy writes the header as a comment
        if not rows.get(above, [""])[0].startswith("#"):
            raise ValueError(f"{where} has no header above line {lines[at]}. Add a line of names.")
        first, *others = rows[above]
        rows = rows | {above: [name, *others] if (name := first.lstrip("# ")) else others}
        lines, at = [above, *lines[at:]], 0
    header = [" ".join(cell.split()) for cell in rows[lines[at]]]
    has_units = at + 2 < len(lines) and _is_units(rows[lines[at + 1]], rows[lines[at + 2]])
    body = {
        line: rows[line] for line in lines[at + 1 + has_units :] if rows[line] != rows[lines[at]]
    }
    if not body:
        raise ValueError(f"{where} has no rows below its header, on line {lines[at]}.")
    table = as_table(body, header[: max(_filled(header)) + 1], where, trimmed)
    return table.loc[
        :, [bool(name or "".join(table.iloc[:, i]).strip()) for i, name in enumerate(table)]
    ]
