"""The regular axis on which a set of times lies, and its continuation in both directions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .clocks import DAY, Clock, read_times

_JITTER = 0.02  # of a step: float time units decode a little off the mark
_MONTH_JITTER = 3 * DAY
_LEAST_SHARE_OF_STEPS = 0.2
_LEAST_COVERAGE = 0.005
_STANDARD = {"gregorian": "standard", "proleptic_gregorian": "standard"}


def show_time(value: Any) -> str:
    text = str(pd.Timestamp(value) if isinstance(value, np.datetime64) else value)
    return text.removesuffix(" 00:00:00")


@dataclass(frozen=True)
class TimeAxis:
    """Position 0 is ``origin``; each position adds ``step`` ticks or, if monthly, months.

    A monthly time lies ``offset`` ticks after the fraction ``anchor`` of its month.
    """

    values: np.ndarray
    clock: Clock
    origin: Any
    step: Any
    anchor: float | None = None
    offset: int = 0
    zone: str | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def monthly(self) -> bool:
        return self.anchor is not None

    @property
    def days_per_step(self) -> float:
        return float(self.step * 365.25 / 12 if self.monthly else self.step / DAY)

    def _ticks(self, positions: np.ndarray) -> np.ndarray:
        at = self.origin + positions * self.step
        if self.anchor is None:
            return at
        start, end = self.clock.month_starts(at), self.clock.month_starts(at + 1)
        ticks = start + (self.anchor * (end - start)).astype(np.int64) + self.offset
        return np.where(ticks < end, ticks, end - DAY + ticks % DAY)  # the 30th in February

    def times(self, positions: np.ndarray) -> np.ndarray:
        """The times at any positions, before, within or after the data."""
        inside = (positions >= 0) & (positions < len(self))
        if inside.all():
            return self.values[positions]
        times = self.clock.values(self._ticks(positions))
        times[inside] = self.values[positions[inside]]
        return times

    def window(self, first: int, stop: int) -> TimeAxis:
        values = self.times(np.arange(first, stop))
        return replace(self, values=values, origin=self.origin + first * self.step)

    def locate(self, data: Any) -> np.ndarray:
        """The positions of other times on this axis."""
        values, clock, _ = read_times(data, self.zone)
        ours, theirs = (_STANDARD.get(c.calendar or "", c.calendar) for c in (self.clock, clock))
        if ours != theirs:
            raise ValueError(
                f"These times are {clock.describe()}, but the model's are "
                f"{self.clock.describe()}. Convert them, for example with convert_calendar."
            )
        ticks = clock.ticks(values)
        exact = ((self.clock.months(ticks) if self.monthly else ticks) - self.origin) / self.step
        positions = np.rint(exact).astype(np.int64)
        if (off := np.abs(exact - positions) > _JITTER).any():
            raise ValueError(
                f"The time {show_time(values[off][0])} falls between the model's time steps. "
                "Use resample to bring the data to the same steps."
            )
        _require_distinct(ticks, values)
        if len(gaps := np.diff(np.sort(positions))) and (
            gaps.min() == 0 or (len(gaps) > 1 and gaps.min() > 1)
        ):
            early, late = np.sort(values)[gaps.argmin() :][:2]
            raise ValueError(
                f"These times are on {'longer' if gaps.min() else 'shorter'} steps than the "
                f"model's, such as from {show_time(early)} to {show_time(late)}. Bring them to the "
                "model's steps with resample, or with reindex(method='ffill') for a slow covariate."
            )
        return positions

    def position_of(self, time: Any) -> int:
        """The position of one time, which may be text such as "2001-02-30" or "2001-02"."""
        time = np.ravel(getattr(time, "values", time))[0]
        if isinstance(time, str) and self.values.dtype.kind in "iuf" and time.isdigit():
            time = int(time)
        if isinstance(time, str) and self.clock.calendar:
            try:  # as sel reads it, so that a day finds its noon and a month its last day
                found = xr.IndexVariable("time", self.values).to_index().get_loc(str(time))
                return int(np.ravel(np.arange(len(self))[found])[0])
            except (KeyError, IndexError, ValueError):
                if self.values.dtype.kind == "O":
                    calendar = self.clock.calendar
                    time = xr.date_range(str(time), periods=1, calendar=calendar, use_cftime=True)[
                        0
                    ]
        return int(self.locate([time])[0])

    def phase(self, period: str | float, positions: np.ndarray) -> np.ndarray:
        """How far through its cycle the middle of each step lies, in [0, 1)."""
        if not isinstance(period, str):
            return np.round((positions + 0.5) / period % 1, 12) % 1
        if self.monthly:
            return (self.origin + (positions + 0.5) * self.step) % 12 / 12
        middle = (self._ticks(positions) + self.step // 2).astype(np.int64)
        if period == "day":
            return middle % DAY / DAY
        january = self.clock.months(middle) // 12 * 12
        start, end = self.clock.month_starts(january), self.clock.month_starts(january + 12)
        return (middle - start) / (end - start)

    def cycle_length(self, period: str | float) -> float:
        days = {"year": 365.25, "day": 1.0}
        return days[period] / self.days_per_step if isinstance(period, str) else period

    def bears(self, period: str | float, count: int = 1) -> bool:
        """Whether the steps resolve this cycle, and the record holds ``count`` of it."""
        steps = self.cycle_length(period)
        return steps >= 2 and len(self) >= 0.98 * count * steps

    def steps_per_cycle(self, period: str | float, asked_by: str) -> float:
        """Check that the data can follow this cycle, and return its length."""
        if isinstance(period, str) and self.clock.calendar is None:
            raise ValueError(
                f"{asked_by} needs dates, and the times are plain numbers. Give the cycle's "
                "length in steps as period=, or assign dates to the time coordinate."
            )
        steps = self.cycle_length(period)
        if not self.bears(period):
            raise ValueError(
                f"{asked_by} needs a cycle of at least 2 steps, and data for one whole cycle; "
                f"here a cycle is {steps:.4g} steps and there are {len(self)}. Leave it out."
            )
        return steps


def _require_distinct(keys: np.ndarray, values: np.ndarray) -> None:
    if (repeated := pd.Index(keys).duplicated()).any():
        raise ValueError(
            f"The time {show_time(values[repeated][0])} is a duplicate: it appears more than "
            "once. Keep one with drop_duplicates, or average them with resample."
        )


def _refuse_coded_dates(ticks: np.ndarray) -> None:
    """20240131 to 20240201 is one day, not a gap of 69."""
    gaps = np.diff(ticks)
    if ticks.dtype.kind != "i" or gaps.max() < 69 or gaps.min() == gaps.max():
        return
    for form, digits in (("%Y%m", 6), ("%Y%m%d", 8), ("%Y%m%d%H", 10)):
        sized = 10 ** (digits - 1) <= ticks[0] and ticks[-1] < 3 * 10 ** (digits - 1)
        if sized and pd.to_datetime(ticks.astype(str), format=form, errors="coerce").notna().all():
            raise ValueError(
                f"Times such as {ticks[0]} look like dates written as numbers. Convert them "
                f"with pandas.to_datetime(times, format={form!r})."
            )


def _monthly_rule(ticks: np.ndarray, clock: Clock) -> tuple[np.ndarray, float, int] | None:
    """Month numbers, anchor and offset, if every time keeps one place in its month."""
    if clock.calendar is None or np.diff(ticks).min() < 27 * DAY:
        return None
    months = clock.months(ticks)
    start, end = clock.month_starts(months), clock.month_starts(months + 1)
    offsets = {a: ticks - start - (a * (end - start)).astype(np.int64) for a in (0.0, 1.0, 0.5)}
    if clock.calendar != "360_day" and (end - ticks <= DAY).all():
        del offsets[0.0]
    anchor = min(offsets, key=lambda a: np.ptp(offsets[a]))
    spread = np.ptp(offsets[anchor])
    if spread > _MONTH_JITTER or (np.diff(months) == 0).any():
        return None
    if spread and np.ptp(np.diff(ticks)) == 0 and np.ptp(np.diff(months)) > 0:
        return None
    return months, anchor, int(np.sort(offsets[anchor])[len(ticks) // 2])


def _step(counts: np.ndarray, values: np.ndarray) -> Any:
    """The shortest gap, if it is a common one and all the times are whole steps apart."""
    gaps = np.diff(counts)
    step = gaps.min()
    if step == gaps.max():
        return step
    single = gaps <= step * (1 + 2 * _JITTER)
    whole = np.rint(gaps / gaps[single].mean())
    step = (counts[-1] - counts[0]) / whole.sum()
    if counts.dtype.kind == "i":
        step = np.int64(round(step, -3) if step > 1e6 else round(step))
    off = np.abs((counts[1:] - counts[0]) / step - np.cumsum(whole)) > _JITTER
    rare = single.mean() < _LEAST_SHARE_OF_STEPS or len(counts) < _LEAST_COVERAGE * whole.sum()
    if off.any() or rare:
        odd = np.argmax(
            np.abs(gaps / np.median(gaps) - np.maximum(whole, 1)) * ~rare + single * rare
        )
        raise ValueError(
            f"The times are irregular: the step from {show_time(values[odd])} to "
            f"{show_time(values[odd + 1])} does not fit the others. Bring the data to a regular "
            "step with resample, such as data.resample(time='1D').mean()."
        )
    return step


def infer_axis(data: Any, zone: str | None = None) -> tuple[TimeAxis, np.ndarray]:
    """The regular axis through these times, and the position of each on it."""
    values, clock, found_zone = read_times(data)
    if len(values) < 2:
        raise ValueError(f"A time series needs several time steps, and this has {len(values)}.")
    ticks = clock.ticks(values)
    order = np.arange(len(ticks))
    if (np.diff(ticks) <= 0).any():
        _require_distinct(ticks, values)
        order = np.argsort(ticks)
        ticks, values = ticks[order], values[order]
    if clock.calendar is None:
        _refuse_coded_dates(ticks)
    counts, anchor, offset = _monthly_rule(ticks, clock) or (ticks, None, 0)
    step = _step(counts, values)
    axis = TimeAxis(values, clock, counts[0], step, anchor, offset, found_zone or zone)
    positions = np.rint((counts - counts[0]) / step).astype(np.int64)
    if positions[-1] >= len(values):
        full = clock.values(axis._ticks(np.arange(positions[-1] + 1)))
        full[positions] = values
        axis = replace(axis, values=full)
    unsorted = np.empty_like(positions)
    unsorted[order] = positions
    return axis, unsorted
