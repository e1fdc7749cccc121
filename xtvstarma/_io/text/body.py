"""The rows under a header: checked for damage here, and parsed by pandas."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..cells.kinds import kind_of
from ..cells.table import Column
from .lines import BLANKS, split

_NEWLINE, _QUOTE, _SPACE, _HASH = b'\n" #'
_GAPS = ["", "NA", "NaN", "nan"]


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
        inked = np.arange(256) > _SPACE
        inked[[ord(self.sep), _QUOTE]] = False
        first = codes[self.starts]
        dropped = first == _HASH
        if not (inked[first] | inked[codes[self.ends - 1]]).all():
            marks = (codes > _SPACE) & (codes != ord(self.sep)) & (codes != _QUOTE)
            dropped |= ~np.logical_or.reduceat(marks, self.starts)
        for line in (text.encode() for text in repeated if text):
            rows = np.flatnonzero(self.ends - self.starts == len(line))
            for at in (0, len(line) // 2, len(line) - 1):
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

    def read(self, columns: list[Column], decimal: str | None) -> list[np.ndarray]:
        """Plain numbers as numbers, and any other column as text."""
        mark, numeric = self._engine_mark(decimal), set()
        for column in columns if mark else ():
            kinds = {kind_of(cell) for cell in column.sample}
            plain = "number" in kinds or column.sample[0].isdecimal()
            if plain and "word" not in kinds and not column.verbatim:
                numeric.add(column.position)
        used = [column.position for column in columns]
        width = max(self.widths.max(), max(used) + 1)
        # pandas takes the count of columns from the first row.
        padding = self.sep.join("0" * width).encode() + b"\n" if self.widths[0] < width else b""
        frame = pd.read_csv(
            io.BytesIO(padding + self.data if padding else self.data),
            sep=r"\s+" if self.sep == BLANKS else self.sep,
            header=0 if padding else None,
            names=range(width),
            usecols=used,
            index_col=False,
            dtype={at: object for at in used if at not in numeric},
            na_values=dict.fromkeys(numeric, _GAPS),
            keep_default_na=False,
            skipinitialspace=True,
            decimal=mark or ".",
            low_memory=False,
        )
        if len(frame) != len(self.lines):
            raise ValueError(f"{self.where} has quotes that do not pair up. Mend or remove them.")
        return [frame[at].to_numpy() for at in used]
