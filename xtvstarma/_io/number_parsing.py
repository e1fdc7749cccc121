"""Parse columns of text as numbers, with their decimal marks, units, flags and gap codes.

Where the format is ambiguous, as in "1,234", an error asks the user to state it.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._numerics.checks import as_text
from .column_headings import position_role, split_unit
from .raw_table import FOOTNOTE_MARKS, GAP, Column, clean_text, most_pass

_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
        r"|[+-]?inf(inity)?"
    )
    for mark, other in (".,", ",.")
}
_TO_ASCII = str.maketrans("−－＋．０１２３４５６７８９", "--+.0123456789")
_LETTER_FLAGGED = re.compile(r"(.*\d) ?[(\[]?([a-z])[)\]]?")
# These pairs of letters after numbers are units, hemispheres or multipliers, and not flags.
_NOT_FLAGS = ({"c", "f"}, {"n", "s"}, {"e", "w"}, {"k", "m"})
# A flag may follow a comma, as in "-0054,5", which could also be read with a decimal comma.
_COMMA_FLAGGED = re.compile(r"([+-]?\d{3,}),\w")


@lru_cache(maxsize=2**14)
def _normalized(text: str) -> str:
    """Return the text in lower case, with ASCII digits, signs and spaces."""
    return re.sub(r"\s", " ", text).translate(_TO_ASCII).lower()


@lru_cache(maxsize=2**15)
def parse_number(text: str, mark: str = ".") -> float | None:
    """Return a cell's value with the decimal ``mark``: NaN for a gap, and None for other text.

    >>> parse_number("1.234,5", ","), parse_number("13.2*")
    (1234.5, 13.2)
    >>> parse_number("---"), parse_number("calm")
    (nan, None)
    """
    text = _normalized(text)
    if GAP.fullmatch(text):
        return np.nan
    text = text.rstrip(FOOTNOTE_MARKS + " ")
    if not _NUMBER[mark].fullmatch(text):
        return None
    return float(re.sub(rf"(?!{re.escape(mark)})[.,' ’]", "", text).replace(",", "."))


def _plain_numbers(cells: np.ndarray, mark: str) -> np.ndarray:
    """Return the values of the cells that are plain decimals, and NaN for all the others.

    It parses an array of bytes all at once, which leaves few cells for `parse_number`.
    """
    values = np.full(len(cells), np.nan)
    if cells.dtype.kind == "S":
        chars = np.frombuffer(cells.tobytes(), np.uint8).reshape(len(cells), -1)
        digits = (chars >= ord("0")) & (chars <= ord("9"))
        points = chars == ord(mark)
        blanks = (chars == 0) | (chars == ord(" "))
        word_starts = ~blanks
        word_starts[:, 1:] &= blanks[:, :-1]
        minus_signs = word_starts & (chars == ord("-"))
        allowed = (digits | points | blanks | minus_signs).all(axis=1)
        one_word = word_starts.sum(axis=1) == 1
        plain = allowed & digits.any(axis=1) & one_word & (points.sum(axis=1) <= 1)
        pointed = np.where(points, np.uint8(ord(".")), chars).view(cells.dtype).ravel()
        values[plain] = pointed[plain].astype(float)
    return values


def _may_hold_decimal_marks(cells: np.ndarray) -> bool:
    if cells.dtype.kind == "S":
        return any(mark in cells.tobytes() for mark in (b".", b","))
    return cells.dtype.kind not in "biufMm"


def _possible_decimal_marks(text: str, is_position: bool) -> list[str]:
    """Return those of "." and "," with which, as its decimal mark, the text is a number."""
    if "," not in text and "." not in text:
        return []
    text = re.sub(r"(?<=\d) ?[A-Za-z]$", "", split_unit(text)[0])
    # A position never reaches a thousand, so its mark cannot be a thousands separator.
    return [x for x in ".," if parse_number(text, x) is not None and (x in text or not is_position)]


def _vote_on_decimal_mark(columns: Iterable[Column], *, whole: bool) -> str | None:
    """Return the decimal mark that most unambiguous cells have, or None if there are none.

    With ``whole``, all the distinct cells vote; otherwise only the samples do.
    """
    votes: Counter[str] = Counter()
    for column in columns:
        is_position = position_role(column.name) is not None
        for text in column.distinct[1] if whole else column.sample:
            fits = _possible_decimal_marks(text, is_position)
            if len(fits) == 1:
                votes[fits[0]] += 1
    return max(".,", key=votes.__getitem__) if votes else None


def _may_be_flagged(texts: Iterable[str]) -> bool:
    """Return whether the cells are of one width, and each has one character after a comma."""
    filled = [x for x in texts if not GAP.fullmatch(x.lower())]
    return all(map(_COMMA_FLAGGED.fullmatch, filled)) and len(set(map(len, filled))) == 1


def _without_flags(
    texts: Mapping[int, str], among_plain: bool, column: Column, mark: str
) -> dict[int, float]:
    """Return the numbers in flagged cells such as "0.12G" or "-0054,5", keyed as ``texts`` is.

    ``among_plain`` says whether the column also holds numbers without a flag.
    """
    pointed = mark == "." and not column.origin.decimal_comma_likely
    if pointed and not among_plain and _may_be_flagged(texts.values()):
        return {i: float(text[:-2]) for i, text in texts.items()}
    found = {
        i: x for i, text in texts.items() if (x := _LETTER_FLAGGED.fullmatch(_normalized(text)))
    }
    if not among_plain and {x[2] for x in found.values()} in _NOT_FLAGS:
        return {}
    values = {i: parse_number(match[1], mark) for i, match in found.items()}
    return {i: value for i, value in values.items() if value is not None}


class ParsedNumbers(NamedTuple):
    """A column's values, and which of its cells could not be read as numbers."""

    column: Column
    values: np.ndarray
    bad: np.ndarray  # where a cell is neither a number nor a gap
    missing: Collection[object] = ()  # the missing-value codes that were applied
    flagged: np.ndarray | None = None  # where a number was read without the flag after it
    unit: str = ""  # the unit that is written in all the cells, if there is one

    @property
    def is_text(self) -> bool:
        """Whether words outnumber the numbers four to one, or the cells are codes such as "7A"."""
        if self.flagged is not None and not re.search("[.,]", "".join(self.column.distinct[1])):
            return most_pass(
                self.column.sample, lambda cell: _LETTER_FLAGGED.fullmatch(cell.lower())
            )
        if not self.bad.any():
            return False
        # A number in an odd format counts as a fault to report, and not as a word.
        odd = re.compile(r"\W*\d+([.,]\d+)?\W*")
        words = self.bad & ~self.column.rows_matching(lambda x: odd.fullmatch(split_unit(x)[0]))
        return bool(4 * np.count_nonzero(~np.isnan(self.values)) < words.sum())

    def checked(self, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the values, or refuse the first bad cell. Cells outside ``rows`` become gaps."""
        bad = self.bad if rows is None else self.bad & rows
        if bad.any():
            codes, texts = self.column.distinct
            odd = [texts[code] for code in dict.fromkeys(codes[bad].tolist())][:8]
            if any(parse_number(odd[0], mark) is not None for mark in ".,"):
                self.column.refuse(bad, "has another decimal mark than the other numbers. Mend it.")
            if split_unit(odd[0])[1]:
                self.column.refuse(bad, "has a unit that other cells lack. Write all in one unit.")
            if amount := re.search(r"-?\d+([.,]\d+)?", odd[0]):
                self.column.refuse(
                    bad,
                    "is not a number, though it holds one.",
                    "Give its marks a column of their own, or say what it stands for, as with "
                    f"replace={ {odd[0]: float(amount[0].replace(',', '.'))} }.",
                )
            odd = [text for text in odd if not re.search(r"\d", text)]
            self.column.refuse(
                bad,
                "is not a number.",
                f"Mend it or, if it marks a gap, pass missing={[*self.missing, *odd]}; "
                f"if it stands for a value, such as a trace, pass replace={{{odd[0]!r}: 0}}.",
            )
        return self.values if rows is None else np.where(rows, self.values, np.nan)


@dataclass(frozen=True)
class NumberFormat:
    """How a table writes its numbers: the decimal mark, the codes for gaps, and other codes."""

    decimal: str | None = None
    missing: Collection[object] = ()
    codes: Mapping[object, float] = field(default_factory=dict)
    drops_flags: bool = False  # If flags after numbers are dropped, the caller must warn of it.

    def require_no_flags(self, wanted: Sequence[Column], others: Sequence[Column]) -> None:
        """Refuse a column whose commas may be decimal marks, or may set quality flags apart."""
        for column in wanted if self.decimal is None else ():
            if column.origin.decimal_comma_likely or not _may_be_flagged(column.sample):
                continue
            padded = any(re.match(r"[+-]0", x) for x in column.sample)
            if padded or any(_vote_on_decimal_mark([x], whole=False) == "." for x in others):
                column.refuse(
                    column.rows_matching(_COMMA_FLAGGED.fullmatch),
                    "may have a decimal comma, or be a number and its flag.",
                    "Pass decimal=',' for the first, or decimal='.' to drop the flags.",
                )

    def with_sampled_decimal(
        self, wanted: Sequence[Column], others: Sequence[Column]
    ) -> NumberFormat:
        """Return this format with the decimal mark that the samples show, if they show one.

        The ``others`` are consulted only if the ``wanted`` columns do not decide it.
        """
        if self.decimal is not None:
            return self
        mark = _vote_on_decimal_mark(wanted, whole=False) or _vote_on_decimal_mark(
            others, whole=False
        )
        return replace(self, decimal=mark)

    def with_final_decimal(
        self, wanted: Sequence[Column], others: Sequence[Column] = ()
    ) -> NumberFormat:
        """Return this format with the decimal mark that all the rows show, or ask the user."""
        if self.decimal is not None:
            return self
        texts = [column for column in wanted if _may_hold_decimal_marks(column.cells)]
        mark = _vote_on_decimal_mark(texts, whole=True)
        if mark:
            return replace(self, decimal=mark)
        for column in texts:
            signs = ",." if column.origin.decimal_comma_likely else ","
            ambiguous = {
                x for x in column.distinct[1] if len(_possible_decimal_marks(x, False)) == 2
            }
            ambiguous = {x for x in ambiguous if set(x) & set(signs) and not GAP.fullmatch(x)}
            if ambiguous:
                column.origin.load(others)
                mark = _vote_on_decimal_mark(others, whole=True)
                if mark:
                    return replace(self, decimal=mark)
                column.refuse(
                    column.rows_matching(ambiguous.__contains__),
                    "may be a decimal or thousands.",
                    "Pass decimal='.' or decimal=','.",
                )
        return replace(self, decimal=".")

    def _from_text(self, column: Column, meanings: Mapping[str, float]) -> ParsedNumbers:
        """Parse each distinct cell once. ``meanings`` gives the values that codes stand for."""
        codes, cells = column.groups
        mark = self.decimal or "."
        values = _plain_numbers(cells, mark)
        texts = {}
        for i in np.flatnonzero(np.isnan(values)).tolist():
            text = clean_text(cells[i])
            value = parse_number(text, mark)
            if value is None or np.isnan(value) or text.endswith(tuple(FOOTNOTE_MARKS)):
                value = meanings.get(_normalized(text), value)
            if value is None:
                texts[i] = text
            else:
                values[i] = value
        bad = np.zeros(len(values), bool)
        bad[list(texts)] = True
        split = {i: split_unit(text) for i, text in texts.items()}
        units = {unit for _, unit in split.values() if unit}
        # Where the cells carry a unit, zeros and codes are often written without it.
        bare = set(values[np.isfinite(values)].tolist()) if len(units) == 1 else set()
        if len(units) == 1 and bare <= {0, *meanings.values(), *map(parse_number, meanings)}:
            for i, (text, unit) in split.items():
                value = parse_number(text, mark) if unit else None
                if value is not None:
                    values[i] = value
                    bad[i] = False
            return ParsedNumbers(
                column, values.take(codes), bad.take(codes), self.missing, None, *units
            )
        flagged = None
        if self.drops_flags and texts:
            found = _without_flags(texts, np.isfinite(values).any(), column, mark)
            values[list(found)] = list(found.values())
            bad[list(found)] = False
            flagged = np.isin(codes, list(found)) if found else None
        return ParsedNumbers(column, values.take(codes), bad.take(codes), self.missing, flagged)

    def parse(self, column: Column) -> ParsedNumbers:
        """Parse a column and apply the codes. Bad cells are marked, and not yet refused."""
        meanings = {_normalized(as_text(x)): np.nan for x in self.missing}
        meanings |= {_normalized(as_text(x)): value for x, value in self.codes.items()}
        if column.cells.dtype.kind in "biuf":
            parsed = ParsedNumbers(
                column, column.cells.astype(float), np.zeros(len(column.cells), bool)
            )
        else:
            parsed = self._from_text(column, meanings)
        # All codes are found before any is replaced, so that one's value is not another's code.
        hits = []
        for text, value in meanings.items():
            code = parse_number(text, "," if "," in text else ".")
            if code is not None and not text.endswith(tuple(FOOTNOTE_MARKS)):
                # Single precision holds −99.9 only roughly.
                code = float(np.float32(code)) if column.cells.dtype == np.float32 else code
                hits.append((parsed.values == code, value))
        for rows, value in hits:
            parsed.values[rows] = value
        return parsed

    def numbers(self, column: Column) -> np.ndarray:
        """Return the column's values, refusing any cell that is neither a number nor a gap."""
        return self.parse(column).checked()
