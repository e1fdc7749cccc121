"""The table of unparsed cells that all the readers work on.

A `Column` is read from its file only when its cells are needed, and reports a bad cell by file and
line. Most guesses look only at its `Column.sample`, whose cells `kind_of` classifies as dates,
numbers, gaps or words.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property, lru_cache
from typing import Literal, NoReturn

import numpy as np
import pandas as pd

from .._numerics.checks import InputError, as_text

# A column is judged by a small sample, because a larger one would slow a folder of many files.
_SAMPLE_FIRST_ROWS = 4
_SAMPLE_INTERVALS = 14
_HASH_MULTIPLIER = np.uint64(
    0x9E3779B97F4A7C15
)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


def sample_rows(count: int) -> list[int]:
    """Return the numbers of the first few rows, and of others spread evenly up to the last."""
    spread = (i * (count - 1) // _SAMPLE_INTERVALS for i in range(_SAMPLE_INTERVALS + 1))
    return sorted({*range(min(count, _SAMPLE_FIRST_ROWS)), *spread})


def clean_text(cell: object) -> str:
    """Return a cell as text, without padding, zero-width spaces or a spreadsheet's quoting."""
    cell = cell.decode() if type(cell) is bytes and cell.isascii() else cell
    text = cell.strip() if type(cell) is str and cell.isascii() else as_text(cell)
    if not text.isascii():
        text = text.replace("\u200b", "").strip()
    # Spreadsheets protect leading zeros as ="007" or '007.
    return re.sub(r"""^="(.*)"$|^'(?=\d)""", r"\1", text) if text[:1] in ("=", "'") else text


def hash_cells(cells: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each cell in an array of bytes, whatever the array's padding."""
    padded = np.ascontiguousarray(cells, f"S{-(-cells.itemsize // 8) * 8}")
    digest, *words = padded.view(np.uint64).reshape(len(cells), -1).T[::-1]
    for word in words:
        digest = (digest ^ (digest >> np.uint64(29))) * _HASH_MULTIPLIER + word
    return digest


def same_bytes(a: np.ndarray, b: np.ndarray) -> bool:
    """Return whether two arrays of bytes hold the same cells, whatever their padding."""
    kind = max(a.dtype, b.dtype, key=lambda x: x.itemsize)
    return a.astype(kind, copy=False).tobytes() == b.astype(kind, copy=False).tobytes()


def _factorize(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's index among the distinct cells, and those, as `pandas.factorize` does."""
    if cells.dtype.kind != "S":
        return pd.factorize(cells, use_na_sentinel=False)
    if cells[0] == cells[-1] and same_bytes(cells[1:], cells[:-1]):
        return np.zeros(len(cells), np.intp), cells[:1]
    codes, found = pd.factorize(hash_cells(cells), size_hint=1024)
    if cells.itemsize == 8:  # A cell of eight bytes is its own hash.
        return codes, found.view(cells.dtype)
    distinct = np.empty(len(found), cells.dtype)
    distinct[codes] = cells
    no_collisions = same_bytes(distinct.take(codes), cells)
    return (codes, distinct) if no_collisions else pd.factorize(cells.astype(object))


class BadCellsError(InputError):
    """A refusal of some cells of one column."""

    column: Column
    rows: np.ndarray  # whether each row is refused


class TableOrigin:
    """Where a table's rows come from, for messages, and how to read more of its columns."""

    def __init__(self, where: str, rows: Sequence[Hashable] | np.ndarray, row_word: str) -> None:
        self.where = where  # what messages call the table
        self.rows = rows  # each row's line number, or its label in a DataFrame
        self.row_word = row_word  # what messages call a row, such as "line"
        self.decimal_comma_likely = False  # True for a file that is delimited by semicolons
        self.has_options = True  # whether messages may suggest the arguments of `read_csv`
        self.names: Sequence[Hashable] = ()  # the names of all the file's columns
        self.read: Callable[..., list[np.ndarray]] | None = None

    def place(self, row: int) -> str:
        return f"{self.row_word} {self.rows[row]}"

    def load(
        self,
        columns: Iterable[Column],
        numeric: Collection[Column] = (),
        decimal: str | None = None,
    ) -> None:
        """Read several columns in one pass. All stay text, except perhaps the ``numeric``."""
        wanted = [column for column in dict.fromkeys(columns) if "cells" not in vars(column)]
        if wanted and self.read:
            for column, cells in zip(wanted, self.read(wanted, numeric, decimal), strict=True):
                column.cells = cells


class Column:
    """One column of a table. Its cells are read from the file on first use."""

    def __init__(
        self,
        name: Hashable,
        origin: TableOrigin,
        cells: np.ndarray | None = None,
        position: int = 0,
    ) -> None:
        self.name = name
        self.origin = origin
        self.position = position
        self.heading = name  # The heading stays as written, whereas the name is made unique.
        self.units = ""
        if cells is not None:
            self.cells = cells

    @classmethod
    def of(cls, name: str, cells: Iterable[object], where: str) -> Column:
        """Return a column that belongs to no table, such as one made of a table's headings."""
        values = pd.Series(list(cells), dtype=object).to_numpy()
        return cls(name, TableOrigin(where, range(1, len(values) + 1), "item"), values)

    @cached_property
    def cells(self) -> np.ndarray:
        self.origin.load([self])
        return vars(self)["cells"]

    @cached_property
    def sample(self) -> list[str]:
        """A few cells as text, from which the column's role in the table is guessed."""
        return [clean_text(x) for x in self.cells[sample_rows(len(self.cells))]]

    @cached_property
    def groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Each row's index among the distinct cells, and those cells, which are parsed once."""
        return _factorize(self.cells)

    @cached_property
    def distinct(self) -> tuple[np.ndarray, list[str]]:
        """Each row's index among the distinct cells, and those cells as text."""
        codes, cells = self.groups
        return codes, [
            clean_text(x) for x in (cells.tolist() if cells.dtype.kind == "S" else cells)
        ]

    @property
    def texts(self) -> np.ndarray:
        codes, texts = self.distinct
        return np.array(texts)[codes]

    def rows_matching(self, test: Callable[[str], object]) -> np.ndarray:
        """Return whether each row's text passes a test."""
        codes, texts = self.distinct
        return np.array([bool(test(text)) for text in texts], dtype=bool)[codes]

    def take(self, rows: np.ndarray, origin: TableOrigin) -> Column:
        taken = Column(self.name, origin, self.cells[rows], self.position)
        taken.heading = self.heading
        taken.units = self.units
        return taken

    def refuse(self, bad: np.ndarray, problem: str, by_option: str = "") -> NoReturn:
        """Raise an InputError that quotes the first ``bad`` cell with its file and line.

        ``by_option`` is a remedy that needs the arguments of `read_csv`, and is left out for other
        readers.
        """
        row = int(np.argmax(bad))
        if as_text(self.cells[row]) == self.heading:
            problem = "begins a second table, with other columns. Give each a file of its own."
        elif by_option:
            problem += f" {by_option}" if self.origin.has_options else " Mend that line."
        error = BadCellsError(
            f"{self.origin.where}, {self.origin.place(row)}, column {self.name!r}: "
            f"{as_text(self.cells[row])!r} {problem}"
        )
        error.column, error.rows = self, bad
        raise error


class Table:
    """Columns of unparsed cells, which share their rows."""

    def __init__(self, columns: Iterable[Column], origin: TableOrigin, above: Sequence[str] = ()):
        self.columns = list(columns)
        self.origin = origin
        self.above = above  # the lines of the file that come before the header

    def __iter__(self) -> Iterator[Column]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.origin.rows)

    @property
    def where(self) -> str:
        return self.origin.where

    @property
    def names(self) -> list[Hashable]:
        return [column.name for column in self.columns]

    def without(self, columns: Iterable[Column | None]) -> Table:
        dropped = set(columns)
        return Table((x for x in self.columns if x not in dropped), self.origin, self.above)

    def take(self, rows: np.ndarray) -> Table:
        self.origin.load(self.columns)
        origin = copy(self.origin)
        origin.rows = np.asarray(origin.rows)[rows]
        origin.read = None
        return Table((x.take(rows, origin) for x in self.columns), origin, self.above)


CellKind = Literal["date", "number", "gap", "word"]
NUMERIC_KINDS = ("date", "number")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
GAP = re.compile(r"|na|n/a|nan|null|none|#n/a|<na>|[-–—]+|\.+|\*+|/{2,}")
FOOTNOTE_MARKS = (
    "*#†‡"  # These follow a number that is an estimate or comes from another instrument.
)
_MONTH = rf"({'|'.join(MONTHS)})[a-z]*\.?"
_DAY = r"\d\d?(st|nd|rd|th)?"
_DATE = re.compile(
    r"(\d{4}([-/年] ?\d\d?月?|[-/. 年] ?\d\d?[-/. 月] ?\d\d?[.日]?)"
    r"|(0[1-9]\.|(0[1-9]|1[0-2])[-/])(1[6-9]|2[01])\d\d"
    r"|\d\d?[-/. ] ?\d\d?[-/. ] ?(\d{4}|\d\d)"
    rf"|([a-z]+,? )?({_DAY}[-/. ]*)?{_MONTH}[-/ ]*({_DAY}[-/, ]+)?\d{{2,4}}"
    rf"|\d{{4}}[-/ ]{_MONTH}([-/ ]\d\d?)?"
    r"|(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3}(:\d\d)?)?)"
    r"([ t,_]+\d\d?(:\d\d[^,;|\t]*|\d*z?))?"
)
_NUMBER = re.compile(rf"[-+−]?[.,]?\d[\d.,:'’\u00a0\u202f]*(e[-+]?\d+)?[{FOOTNOTE_MARKS}]*")


@lru_cache(maxsize=2**14)
def kind_of(cell: str) -> CellKind:
    """Return whether a cell looks like a date, a number, a gap or a word."""
    text = clean_text(cell).lower()
    if GAP.fullmatch(text):
        return "gap"
    if _DATE.fullmatch(text):
        return "date"
    return "number" if _NUMBER.fullmatch(text) else "word"


def most_pass(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    """Return whether over half of the cells pass the test."""
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def mostly(kind: CellKind, cells: Sequence[str]) -> bool:
    """Return whether over half of the cells that are not gaps are of this kind."""
    kinds = [kind_of(cell) for cell in cells]
    return 2 * kinds.count(kind) > len(kinds) - kinds.count("gap")
