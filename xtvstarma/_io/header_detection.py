"""Find a text file's delimiter, its header line and its first row.

`RowPattern` learns from a few lines what a row looks like. `find_header` then picks the header from
among the titles, comments and rows of units above the first such row. `StatedLayout` finds it from
the user's arguments instead.
"""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from .column_headings import (
    describes_station,
    is_key_heading,
    matches_heading,
    position_role,
    split_unit,
)
from .raw_table import NUMERIC_KINDS, CellKind, clean_text, kind_of

BLANKS = " "  # As a delimiter, this stands for any run of spaces and tabs.
_DELIMITERS = "\t;|,"
# A file is judged by a small sample, because a larger one would slow a folder of many files.
_SAMPLE_LINES = 8
_BROKEN_CELL_SEARCH_BYTES = 2**13
_QUOTED_CELL = re.compile(r'(?<![^,;|\s])"[^"]*"(?![^,;|\s])')
_BROKEN_FIRST_CELL = re.compile(rb'\n"[^"\n]*\n[^"]+"[,;|\t]')


def split_line(line: str, sep: str) -> list[str]:
    if '"' not in line:
        return line.split() if sep == BLANKS else line.split(sep)
    line = line.replace("\t", " ").strip() if sep == BLANKS else line
    try:
        return next(csv.reader([line], delimiter=sep, skipinitialspace=True))
    except csv.Error:
        return line.split(sep)


def is_comment(line: str) -> bool:
    return line.lstrip(' "').startswith("#")


def lines_forwards(data: bytes, start: int = 0) -> Iterator[tuple[int, str]]:
    """Yield the offset and the text of each line from ``start`` on."""
    while (end := data.find(b"\n", start)) >= 0:
        yield start, data[start:end].decode()
        start = end + 1


def lines_backwards(data: bytes, start: int = 0) -> Iterator[tuple[int, str]]:
    """Yield the offset and the text of each line, from the last back to ``start``."""
    end = len(data) - 1
    while end >= start:
        begin = max(data.rfind(b"\n", start, end) + 1, start)
        yield begin, data[begin:end].decode()
        end = begin - 1


def _sample_lines(data: bytes) -> list[str]:
    """Return the last lines, which are rows however long the titles are, and some earlier ones."""
    found = {}
    for offset, line in lines_backwards(data):
        if re.search(r"\d", line) and not is_comment(line):
            found[offset] = line
            if len(found) == _SAMPLE_LINES:
                break
    for i in range(_SAMPLE_LINES, 2 * _SAMPLE_LINES):
        start = data.rfind(b"\n", 0, len(data) * i // (2 * _SAMPLE_LINES)) + 1
        line = data[start : data.find(b"\n", start)].decode()
        if not is_comment(line):
            found[start] = line
    return [found[offset] for offset in sorted(found, reverse=True)]


def without_quoted_newlines(data: bytes) -> bytes:
    """Return the text with spaces for the line breaks in quoted cells, so that lines are rows.

    Every byte keeps its offset.
    """
    if b'"' not in data:
        return data
    # The rest of a broken first cell could pass for the first row, and its start for a title.
    broken_start = _BROKEN_FIRST_CELL.search(data, 0, _BROKEN_CELL_SEARCH_BYTES)
    if not (broken_start or any(line.count('"') % 2 for line in _sample_lines(data))):
        return data
    return re.sub(rb'(?<![^,;|\t\n])"[^"]*"', lambda cell: cell[0].replace(b"\n", b" "), data)


def _is_number_or_date(cell: str) -> bool:
    bare = re.sub(r"(?i)(?<=:\d\d) [ap]m?$", "", split_unit(cell.strip())[0])
    return kind_of(bare) in NUMERIC_KINDS


def _guess_delimiter(lines: list[str]) -> str:
    """Return the delimiter that sets the most text apart as numbers and dates."""
    unquoted = [_QUOTED_CELL.sub('""', line) for line in lines]

    def numeric_length(sep: str) -> int:
        rows = (
            split_line(line, sep)
            for line, bare in zip(lines, unquoted, strict=True)
            if sep in bare + BLANKS
        )
        cells = (cell for row in rows if len(row) > 1 for cell in row)
        return sum(len(cell.strip()) for cell in cells if _is_number_or_date(cell))

    scores = {sep: numeric_length(sep) for sep in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    by_blanks = numeric_length(BLANKS)
    if not scores[best] and not by_blanks:
        return max(_DELIMITERS, key=lambda sep: sum(sep in line for line in unquoted))
    everywhere = all(best in line for line in unquoted)
    if best == ",":  # A comma may be a decimal mark, unless it follows a whole first cell.
        firsts = [line.partition(",")[0].strip() for line in unquoted]
        everywhere &= all(
            re.fullmatch(r"\S+( \d+:\S+)?", x) and kind_of(x) != "number" for x in firsts
        )
    return best if everywhere or 3 * scores[best] >= 2 * by_blanks else BLANKS


@dataclass(frozen=True)
class RowPattern:
    """What most rows look like: their delimiter, and the kind of cell in each column."""

    sep: str
    kinds: list[CellKind]
    is_footnote: Callable[[str], bool] | None = None  # set only if the user named the time column

    @classmethod
    def of(cls, data: bytes, sep: str | None) -> RowPattern:
        """Learn the pattern from a sample of lines. The delimiter is guessed if it is None."""
        lines = _sample_lines(data)
        sep = sep or _guess_delimiter(lines)
        cells = [split_line(line, sep) for line in lines]
        rows = [[kind_of(cell) for cell in row] for row in cells if not _has_key_heading(row)]
        weights: Counter[int] = Counter()
        for row in rows:
            weights[len(row)] += row.count("date") + row.count("number")
        width = max(weights, key=weights.__getitem__, default=0)
        alike = [
            row for row in rows if len(row) == width and not set(NUMERIC_KINDS).isdisjoint(row)
        ]
        return cls(sep, [max(kinds, key=kinds.count) for kinds in zip(*alike, strict=True)])

    def kinds_in_numeric_columns(self, cells: list[str]) -> list[CellKind]:
        """Return the kinds of a line's cells in the columns where rows have numbers or dates."""
        return [
            kind_of(x) for x, kind in zip(cells, self.kinds, strict=False) if kind in NUMERIC_KINDS
        ]

    def _fits_loosely(self, cells: list[str]) -> bool:
        """Return whether a line is a row whose values are all marks, or whose name is long.

        In a table delimited by blanks, a station's name of several words makes extra cells.
        """
        kinds = [kind_of(cell) for cell in cells]
        if kinds[:3] == self.kinds[:3] == ["number"] * 3:
            return len(kinds) == len(self.kinds)
        if self.sep != BLANKS or "word" not in self.kinds or len(kinds) < len(self.kinds) - 1:
            return False
        ours, usual = ([x for x in each if x != "word"] for each in (kinds, self.kinds))
        alike = len(ours) == len(usual) > 1 and ours.count("date") == usual.count("date")
        return alike and not _has_key_heading(cells)

    def fits(self, line: str) -> bool:
        """Return whether a line looks like a row of the table."""
        cells = split_line(line, self.sep)
        if is_comment(line) or len(cells) < min(2, len(self.kinds)):
            return False
        kinds = self.kinds_in_numeric_columns(cells)
        if self._fits_loosely(cells):
            return True
        if "date" in self.kinds:
            at = self.kinds.index("date")
            if at < len(cells) and kind_of(cells[at]) == "date":
                return not _has_key_heading(cells) or "word" not in kinds
            if at < len(cells) and kind_of(cells[at]) != "number":
                return False
        if _has_key_heading(cells) or not kinds or kinds[0] not in NUMERIC_KINDS:
            return False
        max_dates = 2 if "date" in self.kinds else 1
        return 2 * kinds.count("word") < len(kinds) and kinds.count("date") <= max_dates


def _has_key_heading(cells: list[str]) -> bool:
    """Return whether a line has headings such as "Date".

    One such word inside a line of values does not count, since a row may have "ID" for Idaho.
    """
    filled = [cell for cell in cells if kind_of(cell) != "gap"]
    words = [cell for cell in filled if kind_of(cell) == "word"]
    keys = [word for word in words if is_key_heading(word)]
    return bool(keys) and (len(keys) > 1 or keys[0] == filled[0] or words == filled)


# Both limits are above what the weather services' files need.
_MAX_HEADER_LINES = 5  # This counts the header and its rows of units.
_MAX_PREAMBLE_ROWS = 40  # This counts the rows above the table that look like the table's own.


class Line(NamedTuple):
    offset: int
    text: str


@dataclass
class Header:
    """A table's header line, the lines around it, and where the rows begin."""

    start: int  # the offset of the first row
    above: list[str] = field(default_factory=list)
    line: str = ""  # empty if there is no header
    below: list[str] = field(default_factory=list)  # units, formats and rulers


def heading_cells(line: str, sep: str) -> list[str]:
    """Return the headings in a line, without a leading comment sign."""
    cells = [" ".join(cell.split()) for cell in split_line(line, sep)]
    if is_comment(line):
        cells[0] = cells[0].lstrip("# ")
        return cells[1:] if sep == BLANKS and not cells[0] else cells
    return cells


def _filled_positions(cells: list[str]) -> set[int]:
    return {i for i, cell in enumerate(cells) if cell.strip()}


def _is_metadata_line(cells: list[str], as_wide: bool) -> bool:
    """Return whether a line gives a station's position or number, and so is no header."""
    numbers = [cell for cell in cells if kind_of(cell) == "number"]
    if as_wide:  # In a header, whole numbers may be the stations' ids, and decimals their depths.
        return bool(cells[0]) and any(re.search(r"[.,]\d|^-", number) for number in numbers)
    return len(numbers) > 1


def _header_score(line: str, pattern: RowPattern) -> tuple[bool, ...] | None:
    """Return how much a line looks like the header, or None if it cannot be the header.

    The score is a tuple of tests, the most telling first, so that scores compare in order. Its
    third item says whether the line is as wide as the rows.
    """
    cells = heading_cells(line, pattern.sep)
    named = _filled_positions(cells)
    has_key = any(map(is_key_heading, cells))
    used = {i for i, kind in enumerate(pattern.kinds) if kind != "gap"}
    if not any(re.search(r"\w", cell) for cell in cells) or cells[0].endswith((":", "=")):
        return None
    as_wide = len(cells) == len(pattern.kinds) or max(named) == max(used, default=0)
    if not has_key and _is_metadata_line(cells, as_wide):
        return None
    if pattern.sep == BLANKS:
        # Headings and cells may both hold spaces, so that their counts differ.
        possible = as_wide or (has_key and len(cells) > 1) or "  " in line.strip()
    else:
        # A header names every column that holds values, except perhaps the first.
        lacking = used - {min(used, default=0)} - named
        enough = len(named) >= min(len(used), 2 - (0 not in named))
        possible = enough and (not lacking or (has_key and len(lacking) < len(named) - 1))
    if not possible or (is_comment(line) and not (as_wide or (has_key and pattern.sep != BLANKS))):
        return None
    varied = len({cells[i] for i in named}) >= min(len(named), 2)
    # A label and its value, as in "Date,2024-01-31" or "Latitude,52.5", have a key heading too.
    of_station = position_role(cells[0]) or describes_station(cells[0])
    value_kinds = NUMERIC_KINDS if of_station else ("date",)
    is_pair = len(named) == 2 and kind_of(cells[max(named)]) in value_kinds
    return has_key and as_wide and not is_pair, has_key and pattern.sep != BLANKS, as_wide, varied


def _is_note(line: str, pattern: RowPattern) -> bool:
    """Return whether a line under the header holds units, formats or a ruler, and no values."""
    kinds = pattern.kinds_in_numeric_columns(split_line(line, pattern.sep))
    return is_comment(line) or (
        set(NUMERIC_KINDS).isdisjoint(kinds) and not re.match(r"\d{4}", line)
    )


def _header_before(lines: list[Line], start: int, pattern: RowPattern) -> Header | None:
    """Return the best header among the lines before the row at offset ``start``, or None."""
    filled = [i for i, x in enumerate(lines) if x.text.strip(pattern.sep + ' \t"')]
    plain = [i for i in filled if not is_comment(lines[i].text)]
    scores = {}
    for i in sorted({*filled[-_MAX_HEADER_LINES:], *plain[-_MAX_HEADER_LINES:]}):
        score = _header_score(lines[i].text, pattern)
        if score is not None:
            scores[i] = (*score, i in plain)
    if not scores:
        return None
    best = [i for i, score in scores.items() if score == max(scores.values())]
    at = best[-1]
    while at - 1 in best:  # Of adjacent lines that score alike, the lower ones hold units.
        at -= 1
    below = []
    for line in lines[at + 1 :]:
        if not _is_note(line.text, pattern):
            start = line.offset
            break
        below += [line.text] if line.text.strip() else []
    return Header(start, [x.text for x in lines[:at]], lines[at].text, below)


def _has_position_heading(header: Header, pattern: RowPattern) -> bool:
    return any(map(position_role, heading_cells(header.line, pattern.sep)))


def _is_numbered_header(line: str, pattern: RowPattern) -> bool:
    """Return whether a line that looks like a row is a header such as "Station,2020,2021".

    Such a header has words, and whole numbers that rise in equal steps.
    """
    cells = [cell.strip() for cell in split_line(line, pattern.sep)]
    numbers = [int(cell) for cell in cells if cell.isdecimal()]
    steps = {b - a for a, b in pairwise(numbers)}
    words = sum(kind_of(cell) == "word" for cell in cells)
    regular = len(steps) == 1 and min(steps) > 0 and words + len(numbers) == len(cells)
    return "date" not in pattern.kinds and words > 0 and regular


def _ends_in_header(lines: list[Line], pattern: RowPattern) -> bool:
    """Return whether the last of the lines could be a header that is as wide as the rows."""
    score = _header_score(lines[-1].text, pattern) if lines and lines[-1].text.strip() else None
    return score is not None and score[2] and not is_comment(lines[-1].text)


def find_header(data: bytes, pattern: RowPattern) -> Header:
    """Return the header that precedes the first lines that fit the row pattern."""
    lines: list[Line] = []
    found = None  # the best header so far
    first_row = None  # the result if there are rows but no header
    rows = 0
    since = 0  # the index of the line after the latest row
    for offset, text in lines_forwards(data):
        if not pattern.fits(text):
            lines.append(Line(offset, text))
            continue
        if (
            first_row is None
            and _is_numbered_header(text, pattern)
            and not _ends_in_header(lines, pattern)
        ):
            return Header(offset + len(text.encode()) + 1, [x.text for x in lines], text)
        first_row = first_row or Header(offset, [x.text for x in lines])
        # A block of positions above the table can have rows that look like the table's.
        later = _header_before(lines[since:], offset, pattern) if len(lines) > since else None
        if later:
            if found is None or not _has_position_heading(later, pattern):
                later.above = [x.text for x in lines[:since]] + later.above
                found = later
            following_rows = data[offset : offset + _MAX_PREAMBLE_ROWS * 2 * len(text)]
            blank_line = re.search(rb"\n[\s;,|]*\n", following_rows)
            if not (blank_line and _has_position_heading(found, pattern)):
                break
        lines.append(Line(offset, text))
        rows = rows + 1
        since = len(lines)
        if rows > (_MAX_PREAMBLE_ROWS if found else 2):
            break
    header = found or first_row
    if header:
        return header
    # With no row of numbers, the first line is all that can be a header.
    for line, following in pairwise([*lines, Line(len(data), "")]):
        if line.text.strip() and not is_comment(line.text):
            return Header(following.offset, [], line.text)
    return Header(len(data))


def column_names(header: Header, sep: str) -> list[str]:
    """Return the columns' names. A repeated name is extended by the word below or above it."""
    names = heading_cells(header.line, sep)
    for line in [*header.below, *header.above[-1:]]:
        counts = Counter(names)
        words = heading_cells(line, sep)
        if len(words) == len(names):
            for name in [name for name, count in counts.items() if name and count > 1]:
                at = [i for i, other in enumerate(names) if other == name]
                if len({words[i] for i in at}) > 1:
                    for i in at:
                        names[i] = f"{name} {words[i]}".strip()
    return names


@dataclass(frozen=True)
class StatedLayout:
    """The arguments of `read_csv` that say how a file is set out."""

    sep: str | None = None
    columns: Sequence[Hashable] | None = None
    time: Sequence[Hashable] = ()
    values: Sequence[Hashable] = ()
    date_format: str | None = None

    def time_column(self, names: Sequence[Hashable]) -> int | None:
        """Return the position of the first stated time column, or None if any is lacking."""
        places = [
            [i for i, x in enumerate(names) if matches_heading(name, x)] for name in self.time
        ]
        return places[0][0] if places and all(places) else None

    def _is_time(self, cell: str) -> bool:
        if kind_of(cell) in NUMERIC_KINDS or self.date_format is None:
            return kind_of(cell) in NUMERIC_KINDS
        return pd.notna(pd.to_datetime(clean_text(cell), format=self.date_format, errors="coerce"))

    def _is_first_row(self, cells: list[str], at: int, sep: str) -> bool:
        if self.columns is None:  # Only units and rulers come between the header and the rows.
            timed = at < len(cells) and self._is_time(cells[at])
            return timed or any(kind_of(cell) in NUMERIC_KINDS for cell in cells)
        width = len(self.columns)
        as_wide = sep == BLANKS or (len(cells) >= width and not "".join(cells[width:]).strip())
        return as_wide and at < len(cells) and self._is_time(cells[at])

    def find(self, data: bytes, sep: str) -> tuple[RowPattern, Header] | None:
        """Return the row pattern and the header, or None if the stated names are not found.

        The header is the last line before the first row that has the stated names.
        """
        header = Header(0)
        at = self.time_column(self.columns or ())
        passed: list[str] = []
        for offset, line in lines_forwards(data):
            names = heading_cells(line, sep) if line.strip() else []
            cells = split_line(line, sep)
            if self.columns is None and self._is_header(names):
                header = Header(0, list(passed), line)
                at = self.time_column(names)
            elif at is not None and not is_comment(line) and self._is_first_row(cells, at, sep):
                header.start = offset
                header.above = header.above if header.line else passed
                return _pattern_of_row(cells, at, sep), header
            elif header.line and line.strip():
                header.below.append(line)
            passed.append(line)
        return None

    def _is_header(self, names: list[str]) -> bool:
        has_values = any(matches_heading(wanted, name) for wanted in self.values for name in names)
        return (has_values or not self.values) and self.time_column(names) is not None


def _pattern_of_row(row: list[str], at: int, sep: str) -> RowPattern:
    """Return the pattern of one row, under which a line with no digit in its time is a footnote."""

    def is_footnote(line: str) -> bool:
        cells = split_line(line, sep)
        cell = line if sep == BLANKS and len(cells) != len(row) else "".join(cells[at : at + 1])
        return is_comment(line) or not re.search(r"\d", cell)

    return RowPattern(sep, [kind_of(cell) for cell in row], is_footnote)
