"""Split the rows under a header into cells.

`TableBody` finds the rows and delimiters of a whole file at once, checks for damaged rows, and
reads columns on demand. `split_aligned_rows` handles tables that are aligned with spaces, whose
cells may be blank or hold spaces themselves.
"""

from __future__ import annotations

import io
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._numerics.checks import InputError
from .header_detection import BLANKS, split_line
from .raw_table import NUMERIC_KINDS, Column, kind_of, most_pass, mostly

NEWLINE, QUOTE, SPACE = b'\n" '
_MAX_SLICE_BYTES = 64  # Longer cells are left to pandas, so this limit affects only the speed.
_LEADING_BYTE_MASKS = np.array([2 ** (8 * count) - 1 for count in range(9)], "<u8")


def _cumulative_xor(marked: np.ndarray) -> np.ndarray:
    """Return whether the count of True values so far is odd, working on 64 at a time."""
    packed = np.packbits(marked, bitorder="little")
    words = np.append(packed, np.zeros(-len(packed) % 8, np.uint8)).view("<u8")
    for shift in (1, 2, 4, 8, 16, 32):
        words ^= words << np.uint64(shift)
    carried = np.bitwise_xor.accumulate(words >> np.uint64(63))
    words[1:] ^= carried[:-1] * _LEADING_BYTE_MASKS[-1]
    return np.unpackbits(words.view(np.uint8), count=len(marked), bitorder="little").view(bool)


def _within_quotes(byte_values: np.ndarray, sep: int) -> np.ndarray:
    """Return whether each byte lies after a cell's opening quote, up to its closing one.

    A quote in the middle of a cell stands for inches or seconds, and opens nothing.
    """
    quotes = byte_values == QUOTE
    before_cell = (byte_values == sep) | (byte_values == NEWLINE) | (byte_values == SPACE)
    odd = _cumulative_xor(quotes)
    if ((quotes & odd)[1:] & ~(before_cell | quotes)[:-1]).any():
        count = 0
        last = -2
        for at in np.flatnonzero(quotes).tolist():
            if count % 2 or last == at - 1 or before_cell[at - 1]:
                count = count + 1
                last = at
            else:
                quotes[at] = False
        odd = _cumulative_xor(quotes)
    return odd ^ quotes


def _slice_cells(byte_values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the bytes between each start and stop, as an array of byte strings.

    They are copied eight at a time, so the input must end in `_MAX_SLICE_BYTES` spare bytes.
    """
    lengths = stops - starts
    cells = np.empty((len(starts), (int(lengths.max()) + 7) // 8 or 1), "<u8")
    for i in range(cells.shape[1]):
        words = np.ndarray(len(byte_values) - 8 * i - 7, "<u8", byte_values, 8 * i, strides=(1,))
        cells[:, i] = words[starts] & _LEADING_BYTE_MASKS.take(lengths - 8 * i, mode="clip")
    return cells.view(f"S{8 * cells.shape[1]}").ravel()


_MAX_SLICED_COLUMNS = 5  # This limit affects only the speed, and not the result.
_PANDAS_GAP_MARKS = ["", "NA", "NaN", "-"]


def _bytes_dtype(length: int) -> str:
    """Return a bytes dtype that is longer than ``length``, and a multiple of eight bytes."""
    return f"S{8 * (length // 8 + 2)}"


def _may_be_truncated(cells: np.ndarray) -> bool:
    """Return whether any cell fills its bytes dtype to the last byte."""
    if cells.dtype.kind != "S":
        return False
    return bool(
        np.ascontiguousarray(cells).view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any()
    )


@dataclass
class TableBody:
    """The rows under a header, with the positions of their cells in the file's bytes."""

    data: bytes
    sep: str
    where: str
    starts: np.ndarray  # the offset of each row's first byte
    ends: np.ndarray  # the offset of each row's newline
    lines: np.ndarray  # each row's line number in the file
    widths: np.ndarray  # each row's number of cells
    # These are the offsets of every delimiter and every row's end. If the delimiter is blanks, the
    # start of each cell stands in for it.
    breaks: np.ndarray

    @classmethod
    def scan(
        cls, data: bytes, sep: str, where: str, first_line: int, repeated: Sequence[str] = ()
    ) -> TableBody:
        """Find the rows, leaving out blank ones, comments and ``repeated`` header lines."""
        byte_values = np.frombuffer(data, np.uint8)
        if sep == BLANKS:
            is_text = byte_values > SPACE
            marked = is_text & ~np.roll(is_text, 1)
        else:
            marked = byte_values == ord(sep)
        marked |= byte_values == NEWLINE
        lines = None
        if b'"' in data:
            quoted = _within_quotes(byte_values, ord(sep))
            whole = ~quoted[byte_values == NEWLINE]
            if not whole[-1]:
                raise InputError(
                    f"{where}, line {first_line + whole.argmin()}, is cut off inside a quote, or "
                    "leaves one open. Fetch the file again, or mend that line."
                )
            marked &= ~quoted
            lines = first_line + np.flatnonzero(np.roll(whole, 1))
        breaks = np.flatnonzero(marked)
        last = np.flatnonzero(byte_values.take(breaks) == NEWLINE)
        ends = breaks.take(last)
        widths = np.diff(last, prepend=-1) - (sep == BLANKS)
        starts = np.concatenate([[0], ends[:-1] + 1])[: len(ends)]
        lines = np.arange(first_line, first_line + len(ends)) if lines is None else lines
        body = cls(data, sep, where, starts, ends, lines, widths, breaks)
        return body.select_rows(~body._holds_no_values(byte_values, repeated))

    def _holds_no_values(self, byte_values: np.ndarray, repeated: Sequence[str]) -> np.ndarray:
        """Return whether each row is blank, a comment, or a repeat of the header."""

        def is_text(x: np.ndarray) -> np.ndarray:
            return (x > SPACE) & (x != ord(self.sep)) & (x != QUOTE)

        first = byte_values.take(self.starts)
        dropped = first == ord("#")
        second = byte_values.take(np.minimum(self.starts + 1, self.ends))
        # Three bytes of each row usually prove that none is blank, without a pass over all.
        if not (is_text(first) | is_text(second) | is_text(byte_values.take(self.ends - 1))).all():
            dropped |= ~np.logical_or.reduceat(is_text(byte_values), self.starts)
        for line in (text.encode() for text in repeated if text):
            rows = np.flatnonzero(self.ends - self.starts == len(line))
            # Comparing three bytes first leaves few rows to compare in full.
            for at in (0, len(line) // 2, len(line) - 1) if rows.size else ():
                rows = rows[byte_values[self.starts[rows] + at] == line[at]]
            dropped[[i for i in rows if self.data.startswith(line, self.starts[i])]] = True
        return dropped

    def select_rows(self, kept: np.ndarray) -> TableBody:
        if kept.all():
            return self
        lengths = self.ends - self.starts + 1
        data = np.frombuffer(self.data, np.uint8)[np.repeat(kept, lengths)].tobytes()
        ends = np.cumsum(lengths[kept]) - 1
        counts = self.widths + (self.sep == BLANKS)
        shifts = np.repeat(self.ends[kept] - ends, counts[kept])
        breaks = self.breaks[np.repeat(kept, counts)] - shifts
        starts = ends - lengths[kept] + 1
        return TableBody(
            data, self.sep, self.where, starts, ends, self.lines[kept], self.widths[kept], breaks
        )

    def text(self, row: int) -> str:
        return self.data[self.starts[row] : self.ends[row]].decode()

    def pandas_route(self) -> str:
        """Return a call that reads these rows with no guess at their layout, for a message."""
        sep = self.sep if self.sep in "\t;|," else r"\s+"
        return (
            f"tv.from_table(pandas.read_csv(path, sep={sep!r}, skiprows={self.lines[0] - 1}, "
            "names=[...], dtype=str, encoding_errors='replace'))"
        )

    def require_width(self, width: int, *, trimmed: bool) -> None:
        """Refuse a row that has too few cells, or values beyond the last column.

        With ``trimmed``, a file may leave the empty cells off the ends of its rows, provided that
        several rows do so.
        """
        short = self.widths < width
        long = self.widths > width
        if trimmed and self.sep != BLANKS and short.sum() > 1:
            short = self.widths < min(2, self.widths[:-1].min())
            short[-1] = self.widths[-1] < self.widths[:-1].min()
        for row in np.flatnonzero(long).tolist():
            long[row] = bool("".join(split_line(self.text(row), self.sep)[width:]).strip())
        if (short | long).any():
            row = int(np.argmax(short | long))
            cause = "It is cut off" if short[row] else "A value may hold an unquoted delimiter"
            if self.sep == BLANKS:
                cause = "A cell is blank or holds a space, and the columns do not line up"
            raise InputError(
                f"{self.where}, line {self.lines[row]}, has {self.widths[row]} cells and not "
                f"{width}. {cause}: mend or remove that line. If the table was found wrongly, "
                f"state it with sep=, time= and skiprows=, or use {self.pandas_route()}."
            )

    def _pandas_decimal_mark(self, decimal: str | None) -> str | None:
        """Return the decimal mark with which pandas can safely parse numbers, or None."""
        if decimal is not None:
            return None if decimal == self.sep else decimal
        # If the comma is the delimiter, only a quoted cell can have a decimal comma.
        sign_of_commas = b'"' if self.sep == "," else b","
        commas = self.sep == ";" or sign_of_commas in self.data
        return None if commas and b"." in self.data else "."

    def _slice_columns(self, used: list[int]) -> list[np.ndarray] | None:
        """Return a few columns as arrays of bytes, or None if the rows are not plain enough.

        The cells' offsets are known already, so this is faster than pandas, which would find them
        all again.
        """
        width = int(self.widths[0])
        among_blanks = self.sep == BLANKS
        few = len(used) <= max(_MAX_SLICED_COLUMNS, width // 2) and max(used) < width
        if not few or (self.widths != width).any() or (among_blanks and b'"' in self.data):
            return None
        byte_values = np.frombuffer(self.data + bytes(_MAX_SLICE_BYTES), np.uint8)
        breaks = self.breaks.reshape(len(self.lines), -1)
        columns = []
        for at in used:
            if among_blanks:
                starts = breaks[:, at]
            elif at == 0:
                starts = self.starts
            else:
                starts = breaks[:, at - 1] + 1
            stops = breaks[:, at + among_blanks]
            if b'"' in self.data:
                quoted = (byte_values.take(starts) == QUOTE) & (
                    byte_values.take(stops - 1) == QUOTE
                )
                starts = starts + quoted
                stops = stops - quoted
            if (stops - starts).max() > _MAX_SLICE_BYTES:
                return None
            columns.append(_slice_cells(byte_values, starts, stops))
        return None if any(b'"' in cells.tobytes() for cells in columns) else columns

    def _read_with_pandas(
        self, types: Mapping[int, str | None], mark: str | None
    ) -> dict[int, np.ndarray]:
        """Return the columns by their positions. pandas infers any type that is given as None."""
        width = max(self.widths.max(), max(types) + 1)
        # pandas takes the count of columns from the first row.
        padding = (self.sep.join("0" * width) + "\n").encode() * bool(self.widths[0] < width)
        frame = pd.read_csv(
            io.BytesIO(padding + self.data),
            sep=r"\s+" if self.sep == BLANKS else self.sep,
            header=0 if padding else None,
            names=[str(at) for at in range(width)],
            usecols=list(types),
            index_col=False,
            dtype={str(at): np.dtype(kind) for at, kind in types.items() if kind},
            na_values=_PANDAS_GAP_MARKS,
            keep_default_na=False,
            skipinitialspace=True,
            decimal=mark or ".",
            low_memory=False,
        )
        if len(frame) != len(self.lines):
            raise InputError(f"{self.where} has quotes that do not pair up. Mend or remove them.")
        return {at: np.asarray(frame[str(at)].to_numpy(), types[at]) for at in types}

    def read(
        self, columns: list[Column], numeric: Collection[Column], decimal: str | None
    ) -> list[np.ndarray]:
        """Return each column's cells as bytes, which cost less than strings.

        The columns in ``numeric`` may come as numbers instead.
        """
        few = self._slice_columns([column.position for column in columns])
        if few:
            return few
        mark = self._pandas_decimal_mark(decimal)
        types = {}
        for column in columns:
            kinds = set(map(kind_of, column.sample))
            plain = kinds - {"gap"} == {"number"} or all(map(str.isdecimal, column.sample))
            text_dtype = _bytes_dtype(max(map(len, column.sample)))
            types[column.position] = None if mark and plain and column in numeric else text_dtype
        cells = self._read_with_pandas(types, mark)
        # pandas silently cuts off a cell that is too long for its dtype, so such columns are read
        # again.
        while truncated := {at: x.itemsize for at, x in cells.items() if _may_be_truncated(x)}:
            cells |= self._read_with_pandas(
                {at: _bytes_dtype(4 * size) for at, size in truncated.items()}, mark
            )
        return [cells[column.position] for column in columns]


Rows = list[list[str]]
Span = tuple[int, int]
_DECIMAL = re.compile(r"-?\d+[.,]\d+")
_DATE_THEN_CLOCK = re.compile(r"(?<=[-/.]\d\d) (?=\d\d?:\d\d)|(?<=[/.]\d{4}) (?=\d\d?:\d\d)")


def _without_remarks(rows: Rows, width: int) -> Rows | None:
    """Return the rows cut to ``width`` cells, or None if that would lose more than a remark.

    A remark is words that follow a row's last number. A row that is too short also gives None.
    """
    for row in rows:
        if len(row) < width:
            return None
        if len(row) > width and (
            kind_of(row[width - 1]) == "word" or kind_of(row[width]) != "word"
        ):
            return None
    return [row[:width] for row in rows]


def _column_spans(lines: list[str]) -> list[Span]:
    """Return the (start, stop) of each column, between positions that are blank in every line."""
    letters = np.array(lines).view(np.uint32).reshape(len(lines), -1)
    is_used = (letters > ord(" ")).any(axis=0)
    edges = np.flatnonzero(np.diff(is_used, prepend=False, append=False))
    return list(zip(edges[::2].tolist(), edges[1::2].tolist(), strict=True))


def _cells_in_span(lines: list[str], span: Span) -> list[str]:
    return [line[span[0] : span[1]].strip() for line in lines]


def _merge_split_names(spans: list[Span], lines: list[str], width: int) -> list[Span]:
    """Return the spans, merged towards ``width`` where only the spaces in names divide them."""
    spans = list(spans)
    while len(spans) > width:
        counts = {
            i: sum(map(bool, _cells_in_span(lines, spans[i])))
            for i in range(1, len(spans))
            if spans[i][0] - spans[i - 1][1] == 1
            and mostly("word", _cells_in_span(lines, spans[i - 1]))
        }
        i = min(counts, key=counts.__getitem__, default=0)
        if not i or (
            counts[i] == len(lines) and not mostly("word", _cells_in_span(lines, spans[i]))
        ):
            break
        spans[i - 1 : i + 1] = [(spans[i - 1][0], spans[i][1])]
    return spans


def _match_headings(
    spans: list[Span], header: str, lines: list[str]
) -> tuple[list[str], list[Span]] | None:
    """Return the columns' names and spans, naming each span by the header's words above it.

    A span with no words above it is merged into a text column to its left, or else left out. The
    result is None if the header was not set out to stand over the columns: if it has no padding,
    or leaves the first span or one of measurements without a heading.
    """
    if "  " not in header.rstrip():
        return None
    over: list[list[str]] = [[] for _ in spans]
    for word in re.finditer(r"\S+", header):
        shared = [min(word.end(), stop) - max(word.start(), start) for start, stop in spans]
        if max(shared) > 0 or header[word.end() + 1 :][:1].strip():
            over[int(np.argmax(shared))].append(word[0])
    if not over[0]:
        return None
    merged: list[Span] = []
    for words, span in zip(over, spans, strict=True):
        if words:
            merged.append(span)
        elif most_pass(_cells_in_span(lines, span), _DECIMAL.fullmatch):
            return None
        elif not mostly("number", _cells_in_span(lines, merged[-1])):
            merged[-1] = merged[-1][0], span[1]
    return [" ".join(words) for words in over if words], merged


def _split_at_blank_columns(
    lines: list[str], header: str, names: list[str]
) -> tuple[list[str], Rows] | None:
    """Return the names and the rows, cut at positions that are blank in every line, or None."""
    lines = [line.expandtabs().rstrip() for line in lines]
    spans = _merge_split_names(_column_spans(lines), lines, len(names))
    if len(spans) != len(names):
        found = _match_headings(spans, header.expandtabs(), lines) if header else None
        if found is None:
            return None
        names, spans = found
    rows = [[line[start:stop].strip() for start, stop in spans] for line in lines]
    # Two numbers in one cell show that the table is not aligned after all.
    for cell in {cell for row in rows for cell in row if " " in cell}:
        if kind_of(cell) != "date" and all(kind_of(x) in NUMERIC_KINDS for x in cell.split()):
            return None
    return names, rows


def split_aligned_rows(
    lines: list[str], header: str, names: list[str]
) -> tuple[list[str], Rows] | None:
    """Return the names and the rows' cells, or None if the lines cannot be split.

    Several ways to split are tried, and the first that gives every row one cell for each name is
    taken.
    """
    header = re.sub(r"^\s*#", lambda x: " " * len(x[0]), header)
    width = len(names)
    stamped = [_DATE_THEN_CLOCK.sub("T", line) for line in lines]
    for each in (lines, stamped):
        rows = _without_remarks([split_line(line, BLANKS) for line in each], width)
        if rows:
            return names, rows
    if all(len(line.split(" ")) == width for line in lines):
        return names, [line.split(" ") for line in lines]
    wide = re.split(r"\s{2,}", header.strip()) if header else names
    for headings in (names, wide):
        for gap in (r"\s{2,}", r"\s+"):
            rows = [re.split(gap, line.strip()) for line in lines]
            if len(headings) > 1 and all(len(row) == len(headings) for row in rows):
                return headings, rows
    return _split_at_blank_columns(lines, header, names)
