"""The rows under a header: checked for damage here, and parsed by pandas."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..cells.kinds import kind_of
from ..cells.table import Column
from .lines import BLANKS, split

_NEWLINE, _QUOTE, _SPACE, _HASH = b'\n" #'
_GAPS = ["", "NA", "NaN", "-"]


def _quote_marks(codes: np.ndarray, sep: int) -> np.ndarray:
    """The quotes that open or close a cell, without those that stand for inches or seconds."""
    quotes = np.flatnonzero(codes == _QUOTE)
    may_open = np.isin(codes[quotes - 1], [sep, _NEWLINE, _SPACE])
    doubled = np.diff(quotes, prepend=-2) == 1
    if (may_open | doubled)[::2].all():
        return quotes
    kept: list[int] = []
    for at, opens in zip(quotes.tolist(), may_open.tolist(), strict=True):
        if len(kept) % 2 or opens or (kept and kept[-1] == at - 1):
            kept.append(at)
    return np.array(kept, dtype=np.int64)


def _room(length: int) -> str:
    """A type of bytes with some to spare, in whole words."""
    return f"S{8 * (length // 8 + 2)}"


def _fills_its_room(cells: np.ndarray) -> bool:
    if cells.dtype.kind != "S":
        return False
    return bool(
        np.ascontiguousarray(cells).view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any()
    )


@dataclass
class Body:
    """Rows of text, with the line on which each begins and its count of cells."""

    data: bytes
    sep: str
    where: str
    starts: np.ndarray
    ends: np.ndarray
    lines: np.ndarray
    widths: np.ndarray

    @classmethod
    def scan(
        cls, data: bytes, sep: str, where: str, first_line: int, repeated: Sequence[str] = ()
    ) -> Body:
        """Leave out blank rows, comments and the ``repeated`` lines of the header."""
        codes = np.frombuffer(data, np.uint8)
        ends = np.flatnonzero(codes == _NEWLINE)
        lines = np.arange(first_line, first_line + len(ends))
        if sep == BLANKS:
            inked = codes > _SPACE
            breaks = inked & ~np.roll(inked, 1)
        else:
            breaks = codes == ord(sep)
        if b'"' in data:
            quotes = _quote_marks(codes, ord(sep))
            if len(quotes) % 2:
                spanning = np.searchsorted(quotes, ends) % 2
                raise ValueError(
                    f"{where}, line {lines[spanning.argmax()]}, is cut off inside a quote, or "
                    "leaves one open. Fetch the file again, or mend that line."
                )
            lengths = np.diff(quotes + 1, prepend=0, append=len(codes))
            outside = np.repeat(np.arange(len(lengths)) % 2 == 0, lengths)
            breaks &= outside
            whole = outside[ends]
            ends, lines = ends[whole], lines[np.roll(whole, 1)]
        starts = np.concatenate([[0], ends[:-1] + 1])[: len(ends)]
        small = len(ends) and (ends - starts).max() < 255
        counts = np.add.reduceat(breaks.view(np.uint8), starts, dtype=np.uint8 if small else int)
        body = cls(data, sep, where, starts, ends, lines, counts.astype(int) + (sep != BLANKS))
        return body.only(~body._holds_no_values(codes, repeated))

    def _holds_no_values(self, codes: np.ndarray, repeated: Sequence[str]) -> np.ndarray:
        def inked(x: np.ndarray) -> np.ndarray:
            return (x > _SPACE) & (x != ord(self.sep)) & (x != _QUOTE)

        dropped = (first := codes.take(self.starts)) == _HASH
        if not (inked(first) | inked(codes.take(self.ends - 1))).all():
            dropped |= ~np.logical_or.reduceat(inked(codes), self.starts)
        for line in (text.encode() for text in repeated if text):
            rows = np.flatnonzero(self.ends - self.starts == len(line))
            for at in (0, len(line) // 2, len(line) - 1) if rows.size else ():
                rows = rows[codes[self.starts[rows] + at] == line[at]]
            dropped[[i for i in rows if self.data.startswith(line, self.starts[i])]] = True
        return dropped

    def only(self, kept: np.ndarray) -> Body:
        if kept.all():
            return self
        lengths = self.ends - self.starts + 1
        data = np.frombuffer(self.data, np.uint8)[np.repeat(kept, lengths)].tobytes()
        ends = np.cumsum(lengths[kept]) - 1
        starts = ends - lengths[kept] + 1
        return Body(data, self.sep, self.where, starts, ends, self.lines[kept], self.widths[kept])

    def text(self, row: int) -> str:
        return self.data[self.starts[row] : self.ends[row]].decode()

    def require_width(self, width: int, *, trimmed: bool) -> None:
        """With ``trimmed``, several rows may lack their last, empty cells."""
        short, long = self.widths < width, self.widths > width
        if trimmed and self.sep != BLANKS and short.sum() > 1:
            short = self.widths < min(2, self.widths[:-1].min())
            short[-1] = self.widths[-1] < self.widths[:-1].min()
        for row in np.flatnonzero(long).tolist():
            long[row] = bool("".join(split(self.text(row), self.sep)[width:]).strip())
        if (short | long).any():
            row = int(np.argmax(short | long))
            cause = "It is cut off" if short[row] else "A value may hold an unquoted delimiter"
            if self.sep == BLANKS:
                cause = "A cell is blank or holds a space, and the columns do not line up"
            raise ValueError(
                f"{self.where}, line {self.lines[row]}, has {self.widths[row]} cells and not "
                f"{width}. {cause}: mend or remove that line."
            )

    def _engine_mark(self, decimal: str | None) -> str | None:
        """The decimal mark by which pandas can safely make numbers, if there is one."""
        if decimal is not None:
            return None if decimal == self.sep else decimal
        commas = b'"' in self.data if self.sep == "," else self.sep == ";" or b"," in self.data
        return None if commas and b"." in self.data else "."

    def _narrowed(self, used: list[int]) -> bytes | None:
        """Only some columns, each with its delimiter; pandas would split them all."""
        width = self.widths[0]
        plain = self.sep != BLANKS and b'"' not in self.data and (self.widths == width).all()
        if not plain or 2 * len(used) > width or used[-1] >= width:
            return None
        codes = np.frombuffer(self.data, np.uint8)
        breaks = np.flatnonzero((codes == ord(self.sep)) | (codes == _NEWLINE)).reshape(-1, width)
        wanted = np.isin(np.arange(width), used)
        turns = np.flatnonzero(wanted[:-1] != wanted[1:])
        # Each row is cut where wanted and unwanted columns meet, and before its newline.
        cuts = np.column_stack([breaks[:, turns] + 1, self.ends, self.ends + 1]).ravel()
        kept = np.tile([*wanted[turns], wanted[-1], True], len(self.ends))
        return codes[np.repeat(kept, np.diff(cuts, prepend=0))].tobytes()

    def _parsed(self, types: Mapping[int, str | None], mark: str | None) -> dict[int, np.ndarray]:
        used = sorted(types)
        if data := self._narrowed(used):
            names, padding = used, b""
        else:
            data, names = self.data, list(range(max(self.widths.max(), used[-1] + 1)))
            # pandas takes the count of columns from the first row.
            short = self.widths[0] < len(names)
            padding = (self.sep.join("0" * len(names)) + "\n").encode() * bool(short)
        frame = pd.read_csv(
            io.BytesIO(padding + data),
            sep=r"\s+" if self.sep == BLANKS else self.sep,
            header=0 if padding else None,
            names=[str(at) for at in names],
            usecols=range(len(names)) if names is used else used,
            skip_blank_lines=False,
            index_col=False,
            dtype={str(at): np.dtype(kind) for at, kind in types.items() if kind},
            na_values=_GAPS,
            keep_default_na=False,
            skipinitialspace=True,
            decimal=mark or ".",
            low_memory=False,
        )
        if len(frame) != len(self.lines):
            raise ValueError(f"{self.where} has quotes that do not pair up. Mend or remove them.")
        return {at: np.asarray(frame[str(at)].to_numpy(), types[at]) for at in used}

    def read(self, columns: list[Column], decimal: str | None) -> list[np.ndarray]:
        """Plain numbers as numbers, and any other column as bytes, which cost less than strings."""
        mark, types = self._engine_mark(decimal), {}
        for column in columns:
            kinds = set(map(kind_of, column.sample))
            plain = kinds - {"gap"} == {"number"} or all(map(str.isdecimal, column.sample))
            room = _room(max(map(len, column.sample)))
            types[column.position] = None if mark and plain and not column.verbatim else room
        cells = self._parsed(types, mark)
        while clipped := {at: x.itemsize for at, x in cells.items() if _fills_its_room(x)}:
            cells |= self._parsed({at: _room(4 * size) for at, size in clipped.items()}, mark)
        return [cells[column.position] for column in columns]
