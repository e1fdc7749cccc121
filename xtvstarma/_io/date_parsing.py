"""Parse one column of text or numbers as dates, or as times of day.

Where the format is ambiguous, as in "01/02/2024", an error asks the user to state it.
"""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from .._numerics.checks import warn
from .._panel.clocks import holds_dates
from .number_parsing import NumberFormat
from .raw_table import Column, hash_cells, most_pass, mostly, same_bytes

_YEAR_LAST = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d{2})(?:[ T,]+(.*))?")
_YEAR_FIRST = re.compile(
    r"(\d{4})[-/. 年] ?(\d{1,2})(?:[-/. 月] ?(\d{1,2})[.日]?|月)?(?:[ T,_]+(.*))?"
)
_MONTH_THEN_YEAR = re.compile(r"(0[1-9]|1[0-2])[-/.](1[6-9]|2[01])\d\d")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d(:\d\d)?)?")
_UTC_OFFSET = re.compile(r"(?<=:\d\d) ?(Z|UTC|[+-]\d\d:?\d\d)$")
_END_OF_DAY = re.compile(r"(?<=[ T])24(?=:00(:00)?$)")
_CLOCK = re.compile(
    r"(\d\d?)(?:[:h]?(\d\d)(?::(\d\d))?|\.0)?\s?(?:([ap])\.? ?(?:m\.?)?)?\s?(?:utc|gmt|z|h)?",
    re.IGNORECASE,
)
# A heading such as "DD/MM/YYYY" says whether the day comes first (True) or the month (False).
_DAYFIRST_HEADINGS = {
    True: re.compile(r"(?<![a-z])(dd?|tt|jj|gg)\W?mm?\W?(yy|jj|aa)"),
    False: re.compile(r"(?<![a-z])mm?\W?dd?\W?yy"),
}
# Spreadsheets count days since 1900, and this range of them covers the years 1927 to 2119.
_SPREADSHEET_DAYS = (10_000, 80_000)
_MONTH_NAME_FORMATS = [
    f"%d{x}%b{x}%Y{clock}" for x in "- " for clock in ("", " %H:%M", " %H:%M:%S")
]
_MAX_CACHED_DATES = 10**6
_UNLIKE_OTHER_DATES = "is not a date like the others."


def looks_dated(column: Column) -> bool:
    """Return whether a column holds date objects, or mostly text that looks like dates."""
    if "cells" in vars(column) and holds_dates(np.asarray(column.cells[:1])):
        return True
    return mostly("date", column.sample)


def calendar_days(
    year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dates as datetime64[D], and whether each exists in the calendar."""
    exists = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(exists, 12 * (year - 1970) + month - 1, 0).astype(np.int64)
    # Converting each month once is many times faster than converting each row.
    all_months = np.arange(months.min(), months.max() + 2).astype("M8[M]")
    starts = all_months.astype("M8[D]").view(np.int64)
    months -= months.min()
    days = starts[months] + np.where(exists, day, 1).astype(np.int64) - 1
    return days.view("M8[D]"), exists & (days < starts[months + 1])


def as_index(days: np.ndarray, seconds: np.ndarray | int = 0) -> pd.DatetimeIndex:
    """Return the days plus the seconds since midnight as a DatetimeIndex."""
    return pd.DatetimeIndex(((days.view(np.int64) * 86_400 + seconds) * 10**6).view("M8[us]"))


def clock_seconds(column: Column) -> np.ndarray:
    """Return times of day such as 6, 0600 or 6:00 PM in seconds, with NaN for other cells."""
    codes, texts = column.distinct
    plain = [int(x) for x in texts if x.isdecimal()]
    # In a column of HHMM numbers, 30 means half past midnight.
    is_hhmm = max(plain, default=0) >= 100

    def seconds(text: str) -> float:
        found = _CLOCK.fullmatch(text.zfill(4) if is_hhmm and text.isdecimal() else text)
        if not found:
            return np.nan
        hour, minute, second = (int(x or 0) for x in found.groups()[:3])
        if found[4]:
            hour = hour % 12 + 12 * (found[4].lower() == "p")
        total = 3600 * hour + 60 * minute + second
        return total if total <= 86_400 and max(minute, second) < 60 else np.nan

    return np.array([seconds(text) for text in texts], float)[codes]


def _iso_text(year: str | int, month: str | int, day: str | int | None, clock: str | None) -> str:
    """Return a date and its time of day as text in ISO order."""
    clock = re.sub(r"^(\d:)", r"0\1", clock).replace("+0000 UTC", "+0000") if clock else ""
    clock = re.sub(r"(?i)(?<=:\d\d) ?([ap])$", r" \1m", clock)
    return f"{int(year):04d}-{int(month):02d}-{int(day or 1):02d} {clock}".strip()


def _from_digits(column: Column, stamps: np.ndarray) -> pd.Index | None:
    """Return numbers such as 20240131 as dates, or None if they are not dates.

    They may have from 6 digits (YYYYMM) to 14 (YYYYMMDDHHMMSS).
    """
    width = len(str(int(np.median(stamps[:: len(stamps) // 15 + 1]))))
    if width not in (6, 8, 10, 12, 14):
        return None
    # Take pairs of digits off the right end until only the year is left.
    years = stamps
    fields = [np.array(x) for x in (1, 1, 0, 0, 0)]
    for i in reversed(range(width // 2 - 2)):
        higher = years // 100
        fields[i] = years - 100 * higher
        years = higher
    month, day, hour, minute, second = fields
    plausible = (years >= 1000) & (years < 2300) & (month >= 1) & (month <= 12)
    headed_as_date = width == 8 and "date" in str(column.name).lower()
    if 2 * np.count_nonzero(plausible) <= len(stamps) and not headed_as_date:
        return None
    days, exists = calendar_days(years, month, day)
    exists = exists & plausible & (hour <= 24) & (minute < 60) & (second < 60)
    if not exists.all():
        year = years[np.argmin(exists)]
        cause = _UNLIKE_OTHER_DATES if 1000 <= year < 2300 else f"has the impossible year {year}."
        column.refuse(~exists, f"{cause} Mend or drop that row.")
    return as_index(days, 3600 * hour + 60 * minute + second)


def _from_numbers(column: Column) -> pd.Index:
    """Return a column of numbers as dates if they spell dates, and otherwise as numbers."""
    values = NumberFormat().with_final_decimal([column]).numbers(column)
    if np.isnan(values).any():
        column.refuse(np.isnan(values), "is no time. Drop that row.")
    whole = column.cells.dtype.kind in "iu" or bool((values % 1 == 0).all())
    dates = _from_digits(column, values.astype(np.int64)) if whole else None
    if dates is not None:
        return dates
    low, high = _SPREADSHEET_DAYS
    if "date" in str(column.name).lower() and low < values.min() and values.max() < high:
        column.refuse(
            values > 0,
            "looks like a spreadsheet's day number, whose origin is not known. Format the "
            "column as dates and save it again, or rename it 'time' to keep the numbers.",
        )
    return pd.Index(values.astype(np.int64) if whole else values)


def _from_month_names(column: Column, texts: list[str]) -> pd.Index:
    """Return the dates of texts such as "31 Jan 2024".

    One format for all the texts is tried first, because that is many times faster than one for
    each.
    """
    for form in _MONTH_NAME_FORMATS:
        if not pd.to_datetime(texts[:1], format=form, errors="coerce").hasnans:
            dates = pd.to_datetime(texts, format=form, errors="coerce")
            return _parse_distinct(column, texts, "mixed") if dates.hasnans else dates
    return _parse_distinct(column, texts, "mixed")


def _from_plain_iso(column: Column) -> pd.Index | None:
    """Return the dates if all cells are in one plain ISO format, or else None.

    This is the commonest format, and NumPy parses it without a loop over the cells.
    """
    if column.cells.dtype.kind != "S" or not all(map(_PLAIN_ISO.fullmatch, column.sample)):
        return None
    if (np.char.str_len(column.cells) != len(column.sample[0])).any():
        return None
    try:
        return pd.DatetimeIndex(column.cells.astype("M8[us]"))
    except ValueError:  # NumPy does not say which date is bad. The slower parser will name it.
        return None


def _parse_distinct(column: Column, texts: list[str], form: str) -> pd.Index:
    """Return the date of each of the column's distinct ``texts``, in the format ``form``."""
    offsets = {found[0] for text in texts if (found := _UTC_OFFSET.search(text))}
    if len(offsets) > 1 and form == "ISO8601":
        local = [_UTC_OFFSET.sub("", text) for text in texts]
        if len({text[10:] for text in local}) == 1:
            # Daily values keep their local date when summer time changes the offset.
            texts = local
            offsets = set()
    # pandas cannot parse 24:00, so it is read as 00:00 and a day is added afterwards.
    early = [_END_OF_DAY.sub("00", text) for text in texts]
    dates = pd.to_datetime(early, format=form, errors="coerce", utc=len(offsets) > 1)
    if dates.hasnans:
        column.refuse(
            dates.isna()[column.distinct[0]], _UNLIKE_OTHER_DATES, "Mend it, or pass date_format=."
        )
    late = np.array([a != b for a, b in zip(early, texts, strict=True)])
    return dates + pd.to_timedelta(late.astype(int), unit="D") if late.any() else dates


def _dayfirst_from_heading(column: Column) -> bool | None:
    """Return whether a heading such as "Date (MM/DD/YYYY)" puts the day first, or None."""
    said = f"{column.heading} {column.units}".lower()
    return next(
        (dayfirst for dayfirst, form in _DAYFIRST_HEADINGS.items() if form.search(said)), None
    )


def _is_regular_monthly(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> bool:
    """Return whether the dates are monthly or coarser, and keep their step into a new year.

    If the day and the month have been swapped, the dates leap from one January to the next.
    """
    months = np.unique(12 * year + month - 1)
    steps = np.diff(months)
    new_year = np.diff(months // 12) > 0
    if np.ptp(day) or new_year.all() or not new_year.any():
        return False
    return bool(steps[new_year].min() == steps[~new_year].min())


class _DateCache:
    """The dates of cells that have been parsed already, looked up by a hash of their bytes."""

    def __init__(self, cells: np.ndarray, dates: np.ndarray) -> None:
        index = pd.Index(hash_cells(cells))
        first = np.flatnonzero(~index.duplicated())
        first = first[np.argsort(dates[first], kind="stable")]
        self.cells = cells[first]
        self.dates = dates[first]
        self.index = index[first]

    def dates_of(self, cells: np.ndarray) -> np.ndarray | None:
        """Return the date of each cell, or None unless all the cells are in the cache."""
        # Most files cover an unbroken run of the cached dates, which one look-up finds.
        start = self.index.get_indexer(hash_cells(cells[:1]))[0]
        if start >= 0 and same_bytes(self.cells[start : start + len(cells)], cells):
            return self.dates[start : start + len(cells)]
        at = self.index.get_indexer(hash_cells(cells))
        return self.dates[at] if at.min() >= 0 and same_bytes(self.cells.take(at), cells) else None

    def joined(self, later: _DateCache) -> _DateCache:
        """Return both caches as one, or only ``later`` if they disagree or this one is full.

        They disagree when two files put the day and the month in different orders.
        """
        at = self.index.get_indexer(later.index)
        if (self.dates[at] != later.dates)[at >= 0].any() or len(self.cells) > _MAX_CACHED_DATES:
            return later
        return _DateCache(np.append(self.cells, later.cells), np.append(self.dates, later.dates))


@dataclass
class DateParser:
    """Parses the dates of all the tables in one call.

    The files of a call share most of their dates, so each date is parsed once and cached.
    """

    dayfirst: bool | None = None
    date_format: str | None = None
    _cache: _DateCache | None = field(default=None, repr=False)
    _heading_dayfirst: bool | None = None  # the order that the heading of the cached dates gave
    _warned_of_short_years: bool = False

    def times(self, column: Column) -> pd.Index:
        """Return the column as dates or, if its cells are plain numbers, as those numbers."""
        cells = column.cells
        stated = _dayfirst_from_heading(column)
        if stated != self._heading_dayfirst:
            self._cache = None
            self._heading_dayfirst = stated
        if cells.dtype.kind == "S" or (cells.dtype == np.int64 and self.date_format is None):
            cells = np.ascontiguousarray(cells).view(f"S{cells.itemsize}")
            dates = self._cache.dates_of(cells) if self._cache else None
            if dates is not None:
                return pd.DatetimeIndex(dates)
            times = (
                self._from_text(column) if column.cells.dtype.kind == "S" else _from_numbers(column)
            )
            if times.dtype.kind == "M" and times.tz is None:
                parsed = _DateCache(cells, times.to_numpy())
                self._cache = self._cache.joined(parsed) if self._cache else parsed
            return times
        absent = pd.isna(cells)
        if absent.any():
            column.refuse(absent, "is no time. Drop that row.")
        if cells.dtype.kind in "Mm" or holds_dates(np.asarray(cells[:1])):
            index = pd.Index(cells)
            return pd.DatetimeIndex(index) if type(index[0]) is datetime.date else index
        if cells.dtype.kind in "iuf" and self.date_format is None:
            return _from_numbers(column)
        return self._from_text(column)

    def _from_text(self, column: Column) -> pd.Index:
        """Return the times of a column of text, by the first known format that fits it."""
        dates = _from_plain_iso(column) if self.date_format is None else None
        if dates is not None:
            return dates
        if self.date_format is None and all(map(str.isdecimal, column.sample)):
            return _from_numbers(column)
        codes, texts = column.distinct
        if "" in texts:
            column.refuse(column.rows_matching(lambda x: not x), "is no time. Drop that row.")
        if self.date_format is not None:
            return _parse_distinct(column, texts, self.date_format).take(codes)
        if all(map(_MONTH_THEN_YEAR.fullmatch, texts)):
            iso = [_iso_text(x[3:], x[:2], 1, None) for x in texts]
            return _parse_distinct(column, iso, "ISO8601").take(codes)
        if most_pass(texts, re.compile(r"-?\d+([.,]\d+)?").fullmatch):
            return _from_numbers(column)
        for pattern in (_YEAR_FIRST, _YEAR_LAST):
            parts = [found.groups() for text in texts if (found := pattern.fullmatch(text))]
            if 2 * len(parts) > len(texts):
                if len(parts) < len(texts):
                    column.refuse(
                        ~column.rows_matching(pattern.fullmatch),
                        f"{_UNLIKE_OTHER_DATES} Mend or drop that row.",
                    )
                first = pattern is _YEAR_FIRST
                iso = (
                    [_iso_text(*p) for p in parts]
                    if first
                    else self._year_last_to_iso(column, parts)
                )
                in_words = any(text.lower().endswith(("m", "utc")) for text in iso)
                return _parse_distinct(column, iso, "mixed" if in_words else "ISO8601").take(codes)
        if all(re.fullmatch(r"\d{10}:\d\d|\d{8}:\d{4}", text) for text in texts):
            return _parse_distinct(column, [x.replace(":", "") for x in texts], "%Y%m%d%H%M").take(
                codes
            )
        # With the month in words and the year in full, no two fields can be confused.
        clear = column.rows_matching(
            re.compile(r"[A-Za-z]{3}.*\d{4}|\d{4}.*[A-Za-z]{3}|\d{8}[T ]").search
        )
        if not clear.all():
            column.refuse(
                ~clear,
                "is not a date in a known spelling.",
                "Pass date_format=, such as '%d-%b-%y'.",
            )
        return _from_month_names(column, texts).take(codes)

    def _year_last_to_iso(self, column: Column, parts: list[tuple[str, ...]]) -> list[str]:
        """Return dates such as 01/02/2024 as ISO text, having settled whether the day is first."""
        first, second, year = (np.array([int(p[i]) for p in parts]) for i in range(3))
        dayfirst = self.dayfirst
        year = self.full_years(year, column)
        if dayfirst is None and (max(first.max(), second.max()) > 12 or (first == second).all()):
            dayfirst = bool((first > 12).sum() > (second > 12).sum())
        if dayfirst is None:
            dayfirst = self._heading_dayfirst
        if dayfirst is None:
            dayfirst = _is_regular_monthly(year, second, first)
            if not dayfirst and not _is_regular_monthly(year, first, second):
                column.refuse(
                    (first != second)[column.distinct[0]],
                    "may be day/month or month/day, and no date in the column settles it. Pass "
                    "dayfirst=True or dayfirst=False.",
                )
        month, day = (second, first) if dayfirst else (first, second)
        fields = year, month, day, (p[3] for p in parts)
        return [_iso_text(*x) for x in zip(*fields, strict=True)]

    def full_years(self, year: np.ndarray, column: Column) -> np.ndarray:
        """Return the years, with each two-digit one as the latest such year not in the future."""
        short = (year >= 0) & (year < 100)
        if short.any():
            now = datetime.date.today().year
            year = np.where(short, now - (now - year) % 100, year)
            if not self._warned_of_short_years:
                self._warned_of_short_years = True
                warn(
                    f"{column.origin.where} has two-digit years, which were read as "
                    f"{year.min():.0f} to {year.max():.0f}. If that is wrong, write them in full."
                )
        return year
