"""Columns of text as numbers and dates. Where a spelling is ambiguous, the caller must say."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._core.checks import warn
from .._core.text import as_text
from .._panel.finding import USUAL_NAMES
from .._panel.times.clocks import holds_dates

POSITION_NAMES = USUAL_NAMES["latitude"] | USUAL_NAMES["longitude"]
_MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a", "-", "--", "–", "—", ".", "<na>"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} '’]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?"
        r"|[+-]?inf(inity)?"
    )
    for mark, other in (".,", ",.")
}
_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d{2})(?:[ T,]+(.*))?")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. 年] ?(\d{1,2})(?:[-/. 月] ?(\d{1,2})[.日]?)?(?:[ T,]+(.*))?")
_OFFSET = re.compile(r"(?<=:\d\d) ?(Z|[+-]\d\d:?\d\d)$")
_COMPACT = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_SPREADSHEET_DAYS = (10_000, 80_000)


def distinct_text(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Each cell's number among the distinct texts; spellings are then judged only once."""
    codes, distinct = pd.factorize(column.to_numpy(), use_na_sentinel=False)
    texts = [as_text(x).replace("\u200b", "").strip() for x in distinct]
    # Spreadsheets protect leading zeros as ="007" or '007.
    return codes, [re.sub(r"""^="(.*)"$|^'(?=\d)""", r"\1", text) for text in texts]


def plain_name(name: Any) -> str:
    """A heading without its case, its punctuation and its units.

    >>> plain_name(" Station ID"), plain_name("Latitude (°N)")
    ('station_id', 'latitude')
    """
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*[)\]]", "", as_text(name).lower())).strip("_")


def _tidy(text: str) -> str:
    return re.sub(r"\s", " ", text).replace("−", "-").lower()


@dataclass(frozen=True)
class Spelling:
    """How one table writes its values. ``where`` names the table in messages."""

    where: str = "The table"
    decimal: str | None = None
    missing: Collection[Any] = ()
    dayfirst: bool | None = None
    date_format: str | None = None
    commas_likely: bool = False  # as in a file with semicolons

    def refuse(self, column: pd.Series, bad: np.ndarray, problem: str) -> NoReturn:
        row = int(np.argmax(bad))
        place = f"{'line' if column.index.name == 'line' else 'row'} {column.index[row]}"
        value = as_text(column.iloc[row])
        raise ValueError(f"{self.where}, {place}, column {column.name!r}: {value!r} {problem}")

    def with_decimal(self, columns: Iterable[pd.Series]) -> Spelling:
        """Settle the decimal mark from all of the table's numbers together."""
        if self.decimal is not None:
            return self
        votes, doubt = {".": 0, ",": 0}, None
        for column in (c for c in columns if c.dtype.kind not in "biufM"):
            codes, texts = distinct_text(column)
            is_position = plain_name(column.name) in POSITION_NAMES
            for code, text in enumerate(texts):
                if "," in text or "." in text:
                    fits = [mark for mark in votes if _NUMBER[mark].fullmatch(_tidy(text))]
                    if is_position:  # which never reaches a thousand
                        fits = [mark for mark in fits if mark in text]
                    if len(fits) == 1:
                        votes[fits[0]] += 1
                    elif fits and doubt is None and ("," in text or self.commas_likely):
                        doubt = column, codes == code
        if doubt and not any(votes.values()):
            self.refuse(*doubt, "may be a decimal or thousands. Pass decimal='.' or decimal=','.")
        return replace(self, decimal=max(votes, key=votes.__getitem__))

    def _read_numbers(self, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        """The values, and where a cell is neither a number nor a gap."""
        declared = {_tidy(as_text(x)) for x in self.missing}
        if column.dtype.kind in "biuf":
            values, bad = (
                column.to_numpy(float, na_value=np.nan, copy=True),
                np.zeros(len(column), bool),
            )
        else:
            codes, texts = distinct_text(column)
            mark, texts = self.decimal or ".", [_tidy(text) for text in texts]
            valid = [bool(_NUMBER[mark].fullmatch(text)) for text in texts]
            digits = (
                re.sub(rf"(?!{re.escape(mark)})[.,' ’]", "", x).replace(",", ".") for x in texts
            )
            values = np.array(
                [float(x) if ok else np.nan for x, ok in zip(digits, valid, strict=True)]
            )[codes]
            bad = ~(np.array(valid) | np.isin(texts, list(_MISSING | declared)))[codes]
        codes_for_gaps = pd.to_numeric(pd.Series(list(declared), dtype=object), errors="coerce")
        values[np.isin(values, codes_for_gaps.to_numpy(float))] = np.nan
        return values, bad

    def holds_numbers(self, column: pd.Series) -> bool:
        if column.dtype.kind in "Mm":
            return False
        values, bad = self._read_numbers(column)
        if bad.any():  # a number in an odd spelling is a fault to report, and not a remark
            codes, texts = distinct_text(column)
            bad &= np.array([not re.fullmatch(r"\W*\d+([.,]\d+)?\W*", x) for x in texts])[codes]
        return bool(4 * np.count_nonzero(~np.isnan(values)) >= bad.sum())

    def numbers(self, column: pd.Series) -> np.ndarray:
        values, bad = self._read_numbers(column)
        if bad.any():
            self.refuse(
                column, bad, "is not a number. Mend it or, if it marks a gap, list it in missing=."
            )
        return values

    def _parsed(
        self, column: pd.Series, codes: np.ndarray, texts: list[str], form: str
    ) -> pd.Index:
        offsets = {found[0] for text in texts if (found := _OFFSET.search(text))}
        local = [_OFFSET.sub("", text) for text in texts]
        if len(offsets) > 1 and len({text[10:] for text in local}) == 1 and form == "ISO8601":
            texts, offsets = local, set()  # days keep their local date across summer time
        dates = pd.to_datetime(texts, format=form, errors="coerce", utc=len(offsets) > 1)
        if dates.hasnans:
            self.refuse(
                column,
                dates.isna()[codes],
                "is not a date like the others. Mend it, or pass date_format=.",
            )
        return dates.take(codes)

    def _from_year_last(self, column: pd.Series, codes: np.ndarray, parts: list[Any]) -> list[str]:
        """Dates such as 01/02/2024, in ISO order."""
        first, second, year = (np.array([int(p[i]) for p in parts]) for i in (1, 2, 3))
        dayfirst = self.dayfirst
        if dayfirst is None:
            if first.max() <= 12 and second.max() <= 12 and (first != second).any():
                self.refuse(
                    column, (first != second)[codes],
                    "may be day/month or month/day, and no date in the column settles it. Pass "
                    "dayfirst=True or dayfirst=False.",
                )  # fmt: skip
            dayfirst = bool((first > 12).sum() > (second > 12).sum())
        if (short := year < 100).any():
            now = datetime.date.today().year
            year = np.where(short, now - (now - year) % 100, year)
            warn(
                f"{self.where} has two-digit years, which were read as {year.min()} to "
                f"{year.max()}. If that is wrong, write them in full."
            )
        month, day = (second, first) if dayfirst else (first, second)
        return [_iso(*x) for x in zip(year, month, day, (p[4] for p in parts), strict=True)]

    def times(self, column: pd.Series) -> pd.Index:
        """Dates or, where the cells are plain numbers, those."""
        if column.isna().any():
            self.refuse(column, column.isna().to_numpy(), "is no time. Drop that row.")
        if column.dtype.kind in "Mm" or holds_dates(column.to_numpy()[:1]):
            index = pd.Index(column)
            return pd.DatetimeIndex(index) if type(index[0]) is datetime.date else index
        codes, texts = distinct_text(column)
        if self.date_format is not None:
            return self._parsed(column, codes, texts, self.date_format)
        if all(text.isdigit() for text in texts) and len(width := set(map(len, texts))) == 1:
            form = _COMPACT.get(width.pop())
            if (
                form
                and "1" <= min(texts) <= max(texts) < "23"
                and _mostly(texts, lambda x: 0 < int(x[4:6]) < 13)
            ):
                return self._parsed(column, codes, texts, form)
        if _mostly(texts, lambda x: re.fullmatch(r"-?\d+([.,]\d+)?", x)):
            return self._counted(column)
        for pattern in (_YEAR_FIRST, _YEAR_LAST):
            if _mostly(texts, pattern.fullmatch):
                parts: list[Any] = [pattern.fullmatch(text) for text in texts]
                if not all(parts):
                    odd = np.array([part is None for part in parts])[codes]
                    self.refuse(
                        column, odd, "is not a date like the others. Mend or drop that row."
                    )
                iso = (
                    [_iso(*p.groups()) for p in parts]
                    if pattern is _YEAR_FIRST
                    else self._from_year_last(column, codes, parts)
                )
                twelve_hours = any(text.lower().endswith("m") for text in iso)
                return self._parsed(column, codes, iso, "mixed" if twelve_hours else "ISO8601")
        # With the month in words and the year in full, nothing can be swapped.
        clear = np.array(
            [bool(re.search(r"[A-Za-z]{3}.*\d{4}|\d{4}.*[A-Za-z]{3}|\d{8}T", x)) for x in texts]
        )
        if not clear.all():
            self.refuse(
                column,
                ~clear[codes],
                "is not a date in a known spelling. Pass date_format=, such as '%d-%b-%y'.",
            )
        return self._parsed(column, codes, texts, "mixed")

    def _counted(self, column: pd.Series) -> pd.Index:
        values = self.with_decimal([column]).numbers(column)
        if np.isnan(values).any():
            self.refuse(column, np.isnan(values), "is no time. Drop that row.")
        low, high = _SPREADSHEET_DAYS
        if "date" in str(column.name).lower() and low < values.min() and values.max() < high:
            self.refuse(
                column, values > 0,
                "looks like a spreadsheet's day number, whose origin is not known. Format the "
                "column as dates and save it again, or rename it 'time' to keep the numbers.",
            )  # fmt: skip
        return pd.Index(values.astype(np.int64) if (values % 1 == 0).all() else values)


def _mostly(texts: list[str], test: Callable[[str], Any]) -> bool:
    return 2 * sum(bool(test(text)) for text in texts) > len(texts)


def _iso(year: Any, month: Any, day: Any, clock: str | None) -> str:
    clock = re.sub(r"^(\d:)", r"0\1", clock or "")
    return f"{int(year):04d}-{int(month):02d}-{int(day or 1):02d} {clock}".strip()
