"""Turn the text of a file into a `Table`, without its titles, comments and footnotes."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import NoReturn

from .header_alignment import spare_headings
from .header_detection import (
    BLANKS,
    Header,
    RowPattern,
    StatedLayout,
    column_names,
    find_header,
    heading_cells,
    is_comment,
    lines_backwards,
    split_line,
    without_quoted_newlines,
)
from .input_files import NoSeriesError
from .raw_table import NUMERIC_KINDS, Column, Table, TableOrigin, clean_text, kind_of, sample_rows
from .row_splitting import TableBody, split_aligned_rows

_INTERNAL_DELIMITER = "\x1f"
_HEADER_SEARCH_BYTES = 2**16  # This limit affects only the speed, and not the result.
# A mark, a code for a gap, or a letter with its sign of equality; and then words.
_LEGEND = re.compile(r"([^\w\s]+|-9[\d.]+|\w{1,4} ?[=:])[\s=:]*[^\W\d]{2}\D*")
_NO_BREAK_SPACE = "\u00a0".encode()


def _is_legend(cells: list[str], pattern: RowPattern) -> bool:
    """Return whether a line explains a mark, as "*** none" does, and so is no row cut short."""
    if len(cells) >= len(pattern.kinds) and pattern.sep != BLANKS:
        return False
    return bool(_LEGEND.fullmatch(" ".join(cells).strip()))


def _end_of_rows(data: bytes, start: int, pattern: RowPattern) -> int:
    """Return the offset at which the footnotes begin, or the length of the text if it has none."""
    end = len(data)
    words_only = True
    for offset, line in lines_backwards(data, start):
        cells = [cell for cell in split_line(line, pattern.sep) if cell.strip()]
        if pattern.is_footnote and pattern.is_footnote(line):
            end = offset
            words_only = True
            continue
        if pattern.fits(line) or not pattern.kinds:
            break
        n_numeric = sum(kind_of(cell) in NUMERIC_KINDS for cell in cells)
        if not re.search(r"\w", line) or is_comment(line) or _is_legend(cells, pattern):
            end = offset
            words_only = True
        elif n_numeric > (len(cells) - 1) / 2 and len(cells) > 1:
            break
        elif words_only and re.search(r"[^\W\d] +[^\W\d]", line) and kind_of(cells[0]) == "word":
            words_only = len(cells) == 1 or pattern.sep == BLANKS
            end = offset if words_only else end
        else:  # The line may be a row that is cut off, unless a blank line sets it apart.
            words_only = False
    return end


def _header_names(header: Header, sep: str) -> list[str]:
    names = column_names(header, sep) if header.line else []
    while names and not names[-1]:
        names.pop()
    return names


def _guess_layout(
    data: bytes, sep: str | None, like: FileLayout | None
) -> tuple[RowPattern, Header]:
    """Return the row pattern and the header, guessed from the text.

    If the file has the same header as the earlier file ``like``, that one's pattern is reused,
    which saves a search.
    """
    if (
        like
        and like.header.line
        and f"{like.header.line}\n".encode() in data[:_HEADER_SEARCH_BYTES]
    ):
        header = find_header(data, like.pattern)
        if (header.line, header.below) == (like.header.line, like.header.below):
            return like.pattern, header
    pattern = RowPattern.of(data, sep)
    header = find_header(data, pattern)
    if sep is None and pattern.sep == "\t" and not header.line:
        # Spaces may divide the names, and tabs the cells.
        by_blanks = RowPattern.of(data, BLANKS)
        spaced = find_header(data, by_blanks)
        if len(_header_names(spaced, BLANKS)) == len(by_blanks.kinds):
            return by_blanks, spaced
    return pattern, header


def _unique_names(names: Sequence[Hashable]) -> list[Hashable]:
    """Return the names with ".1", ".2" and so on added to those that repeat."""
    seen: Counter[Hashable] = Counter()
    result = []
    for name in names:
        result.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return result


@dataclass(frozen=True)
class FileLayout:
    """How one file is set out. Its rows may then be read all at once or in blocks."""

    where: str
    pattern: RowPattern
    header: Header
    names: Sequence[Hashable]
    has_given_names: bool = False  # True if the names are the user's, and not the header's

    @classmethod
    def of(
        cls, data: bytes, where: str, stated: StatedLayout, like: FileLayout | None = None
    ) -> FileLayout:
        """Find the layout from the user's arguments, and guess what they leave open.

        With both ``sep`` and ``time`` stated, those come first. With ``time`` alone, it is used
        only if the guessed header lacks that column.
        """
        if not re.search(rb"\S", data):
            raise NoSeriesError(f"{where} is empty.")
        declared = re.match(rb'\s*"?sep=(.)"?\n', data, re.IGNORECASE)
        sep = stated.sep or (declared[1].decode() if declared else None)
        data = without_quoted_newlines(data)
        found = stated.find(data, stated.sep) if stated.sep and stated.time else None
        pattern, header = found or _guess_layout(data, sep, like)
        names = stated.columns or _header_names(header, pattern.sep)
        if stated.time and not found and stated.time_column(names) is None:
            pattern, header = stated.find(data, pattern.sep) or (pattern, header)
        return cls(where, pattern, header, _header_names(header, pattern.sep))

    def named(self, columns: Sequence[Hashable]) -> FileLayout:
        """Return this layout with the user's column names in place of the file's."""
        kinds = self.pattern.kinds
        least = max((i + 1 for i, kind in enumerate(kinds) if kind != "gap"), default=0)
        counts = range(least, max(len(kinds), len(self.names)) + 1)
        if self.pattern.sep != BLANKS and len(columns) not in counts:
            raise NoSeriesError(
                f"columns= has {len(columns)} names, but {self.where} has "
                f"{len(self.names) or len(kinds)} columns. Name each of them."
            )
        header = replace(self.header, below=[])
        return replace(self, names=list(columns), header=header, has_given_names=True)

    def _realigned(self, body: TableBody, own_names: bool) -> tuple[Sequence[Hashable], TableBody]:
        """Return the names and the rows of a space-aligned table, split again by position."""
        lines = [body.text(row) for row in range(len(body.lines))]
        header = self.header.line if own_names else ""
        found = split_aligned_rows(lines, header, [str(x) for x in self.names])
        if found is None:
            return self.names, body
        text = "".join(_INTERNAL_DELIMITER.join(row).replace('"', "″") + "\n" for row in found[1])
        tidy = TableBody.scan(text.encode(), _INTERNAL_DELIMITER, self.where, 0)
        names = found[0] if own_names else self.names
        return names, replace(tidy, lines=body.lines[tidy.lines])

    def table(self, data: bytes, first_line: int = 1, *, trimmed: bool = True) -> Table:
        """Return the table in one block of the file's lines, which begins at ``first_line``."""
        header = self.header
        names = self.names
        sep = self.pattern.sep
        start = header.start if first_line == 1 else 0
        first_line += data.count(b"\n", 0, start)
        rows = data[start : _end_of_rows(without_quoted_newlines(data), start, self.pattern)]
        body = TableBody.scan(rows, sep, self.where, first_line, [header.line, *header.below])
        origin = TableOrigin(self.where, body.lines, "line")
        if not len(body.lines):
            return Table([], origin)
        if sep == BLANKS and (body.widths != len(names)).any():
            own = bool(header.line) and len(heading_cells(header.line, sep)) == len(names)
            names, body = self._realigned(body, own and list(names) == column_names(header, sep))
        origin.rows = body.lines
        origin.read = body.read
        origin.decimal_comma_likely = sep == ";"
        sampled = [body.text(row) for row in sample_rows(len(body.lines))]
        samples = list(zip_longest(*(split_line(line, body.sep) for line in sampled), fillvalue=""))
        # Most samples need only stripping, which is faster than `clean_text`.
        clean = clean_text if re.search("[='\x80-\U0010ffff]", "".join(sampled)) else str.strip
        units = heading_cells(header.below[0], sep) if header.below else []
        if sep == BLANKS:  # The first columns, such as the date, often have no unit under them.
            units = [""] * (len(names) - len(units)) + units
        if trimmed and sep != BLANKS and not self.has_given_names:
            spare = spare_headings(names, samples, body)
            if len(units) > len(names) - len(spare):
                units = [x for at, x in enumerate(units) if at not in spare]
            names = [x for at, x in enumerate(names) if at not in spare]
        body.require_width(len(names), trimmed=trimmed)
        columns = []
        origin.names = _unique_names(names)
        for at, (heading, name) in enumerate(zip(names, origin.names, strict=True)):
            column = Column(name, origin, position=at)
            column.heading = heading
            column.units = units[at] if at < len(units) else ""
            cells = samples[at] if at < len(samples) else [""] * len(samples[0])
            column.sample = list(map(clean, cells))
            if heading != "" or any(column.sample):
                columns.append(column)
        return Table(columns, origin, header.above)

    def whole_table(self, data: bytes) -> Table:
        table = self.table(data)
        if not table.columns:
            raise NoSeriesError(f"{self.where} has no rows below its header.")
        return table


@dataclass
class TableParser:
    """Finds the table in each file of a call, without titles, comments, units and footnotes."""

    stated: StatedLayout = field(default_factory=StatedLayout)
    skip: int = 0
    is_station_list: bool = False
    _last: FileLayout | None = None

    def _refuse_headless(self, data: bytes, layout: FileLayout) -> NoReturn:
        line = data.count(b"\n", 0, layout.header.start) + 1
        remedy = (
            f"Name its {len(layout.pattern.kinds)} columns with columns=, calling those of the "
            "time 'date', or 'year', 'month', 'day' and 'hour'; or, if it has a header, give the "
            "time's heading with time=."
        )
        if self.is_station_list:
            remedy = "Add a line of names, with id, lat and lon among them."
        raise NoSeriesError(f"{layout.where} has no header above line {line}. {remedy}")

    def layout(self, data: bytes, where: str) -> tuple[FileLayout, bytes]:
        """Return the file's layout, and its text as rewritten to suit that layout."""
        sep = BLANKS if self.stated.sep == r"\s+" else self.stated.sep
        if self.skip:
            # The skipped lines are emptied and not removed, so that messages keep the file's line
            # numbers.
            data = b"\n" * self.skip + b"".join(data.split(b"\n", self.skip)[self.skip :])
        if sep and len(sep.encode()) > 1:
            data = data.replace(sep.encode(), _INTERNAL_DELIMITER.encode())
            sep = _INTERNAL_DELIMITER
        # A table that was copied from a web page may be aligned with no-break spaces.
        from_web = not data.isascii() and _NO_BREAK_SPACE in data
        if from_web and RowPattern.of(data, sep).sep == BLANKS:
            data = data.replace(_NO_BREAK_SPACE, b" ")
        layout = self._last = FileLayout.of(data, where, replace(self.stated, sep=sep), self._last)
        if self.stated.columns is not None:
            layout = layout.named(self.stated.columns)
        elif not layout.names and layout.pattern.kinds:
            self._refuse_headless(data, layout)
        return layout, data

    def table(self, data: bytes, where: str) -> Table:
        layout, data = self.layout(data, where)
        return layout.whole_table(data)
