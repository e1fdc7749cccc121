"""The regular axis on which a set of times lies, and its continuation in both directions.

Inside the package a time is a *position*: a whole number of steps from the first time. Steps are of
a fixed length, or are a number of calendar months.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError, warn
from .clocks import DAY, Clock, Stamps, Times, read_times, show_time
from .time_steps import (
    JITTER,
    MIN_COVERAGE,
    MONTH_JITTER,
    check_strays,
    find_step,
    monthly_rule,
    refuse_coded_dates,
    require_distinct,
)

_MAX_SPARSE_STEPS = 100_000  # A shorter axis costs little, however empty it is.
_CALENDAR_SYNONYMS = {"gregorian": "standard", "proleptic_gregorian": "standard"}


def _in_zone(time: Any, zone: str) -> Any:
    """A time in this zone, unless it has one. Of an hour that occurs twice, it is the first."""
    try:
        stamp = pd.Timestamp(str(time))
    except ValueError:
        return time  # ``locate`` says what is wrong with it
    if stamp.tz:
        return stamp
    return stamp.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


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
    stamps: Stamps = field(default_factory=Stamps)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def monthly(self) -> bool:
        return self.anchor is not None

    @property
    def days_per_step(self) -> float:
        return float(self.step * 365.25 / 12 if self.monthly else self.step / DAY)

    def _ticks(self, positions: np.ndarray) -> np.ndarray:
        """The ticks that the rule gives to these positions."""
        at = self.origin + positions * self.step
        if self.anchor is None:
            return at
        start, end = self.clock.month_starts(at), self.clock.month_starts(at + 1)
        ticks = start + (self.anchor * (end - start)).astype(np.int64) + self.offset
        # A day that the month lacks, such as 30 February, becomes its last day.
        return np.where(ticks < end, ticks, end - DAY + ticks % DAY)

    def times(self, positions: np.ndarray) -> np.ndarray:
        """The times at any positions, before, within or after the data."""
        inside = (positions >= 0) & (positions < len(self))
        if inside.all():
            return self.values[positions]
        times = self.clock.values(self._ticks(positions))
        times[inside] = self.values[positions[inside]]
        return times

    def window(self, first: int, stop: int) -> TimeAxis:
        """The axis whose position 0 is our ``first``. It may reach beyond our times."""
        values = self.times(np.arange(first, stop))
        return replace(self, values=values, origin=self.origin + first * self.step)

    def _in_step_units(self, ticks: np.ndarray) -> np.ndarray:
        """Month numbers on a monthly axis, and otherwise the ticks themselves."""
        return self.clock.months(ticks) if self.monthly else ticks

    def delay_of(self, ticks: np.ndarray, edges: np.ndarray | None) -> float | None:
        """How long after the start of its step a label comes, if its bounds or its date tell."""
        if edges is not None:
            # Bounds may end a moment early, and a month's may start at a morning's reading.
            lengths = (edges[:, 1] - edges[:, 0]) / (self.days_per_step * DAY)
            inside = (edges[:, 0] <= ticks) & (ticks <= edges[:, 1])
            if inside.all() and (np.abs(lengths - 1) < 0.15).all():
                margin = MONTH_JITTER if self.monthly else 0
                starts = self._in_step_units(edges[:, 0] + margin)
                return float(np.median(self._in_step_units(ticks) - starts))
        if self.monthly and (self._in_step_units(ticks + DAY) > self._in_step_units(ticks)).all():
            return float(self.step - 1)  # a quarter that is labelled by its last day
        return None

    def _exact_positions(self, ticks: np.ndarray, times: Times) -> np.ndarray:
        """Unrounded positions, by the stretch that each label stands for where that is known."""
        by_label = (self._in_step_units(ticks) - self.origin) / self.step
        ours = self.stamps
        delay = self.delay_of(ticks, times.edges)
        if not ours.bounds == times.bounds == "given":
            nearest = np.rint(by_label).astype(np.int64)
            alike = (nearest == by_label) & (np.abs(ticks - self._ticks(nearest)) <= MONTH_JITTER)
            if not self.monthly or alike.all():
                if self.step in (ours.delay, delay) and "none" in (ours.bounds, times.bounds):
                    warn(
                        "One of these series has time bounds that put each label at the end of "
                        "its step, and the other has no bounds. They were paired by their labels. "
                        "If the other's labels start their steps, move them one step later."
                    )
                return by_label
        return by_label + (ours.delay - (delay or 0)) / self.step

    def _check_zone(self, times: Times) -> None:
        """Warn if steps under a day have a time zone on one side only."""
        if self.clock.calendar is None or self.days_per_step >= 1:
            return
        theirs_known = times.zone or getattr(times.labels, "tz", None)
        zone = (not theirs_known and self.stamps.local_zone) or (not self.zone and times.local_zone)
        if zone:
            warn(
                f"One of these series has its times in {zone}, and the other has no time zone, so "
                f"it was taken as UTC. Give it one, as in tz_localize({zone!r}) on its time index."
            )

    def locate(self, times: Times) -> np.ndarray:
        """The positions of other times on this axis."""
        values, clock, _ = read_times(times.labels, self.zone)
        ours, theirs = (
            _CALENDAR_SYNONYMS.get(c.calendar or "", c.calendar) for c in (self.clock, clock)
        )
        if ours != theirs or (values.dtype.kind == "m") != (self.values.dtype.kind == "m"):
            raise InputError(
                f"These times are {clock.describe()}, but the model's are "
                f"{self.clock.describe()}. Convert them, for example with convert_calendar."
            )
        self._check_zone(times)
        ticks = clock.ticks(values)
        exact = self._exact_positions(ticks, times)
        positions = np.rint(exact).astype(np.int64)
        off = np.abs(exact - positions) > JITTER
        if off.any():
            raise InputError(
                f"The time {show_time(values[off][0])} falls between the model's time steps. "
                "Use resample to bring the data to the same steps."
            )
        require_distinct(ticks, values)
        check_strays(ticks, values)
        gaps = np.diff(np.sort(positions))
        if len(gaps) and (gaps.min() == 0 or (len(gaps) > 1 and gaps.min() > 1)):
            early, late = np.sort(values)[gaps.argmin() :][:2]
            raise InputError(
                f"These times are on {'longer' if gaps.min() else 'shorter'} steps than the "
                f"model's, such as from {show_time(early)} to {show_time(late)}. Bring them to the "
                "model's steps with resample, or with reindex(method='ffill') for a slow covariate."
            )
        span = int(np.ptp(positions))
        if span > _MAX_SPARSE_STEPS and len(ticks) < MIN_COVERAGE * span:
            raise InputError(
                f"These {len(ticks)} times are spread over {span:,} steps, from "
                f"{show_time(values.min())} to {show_time(values.max())}. Select one stretch."
            )
        return positions

    def relabelled(self, times: Times, rows: np.ndarray) -> TimeAxis:
        """These steps under other labels, which stand at ``rows``; the rest follow suit."""
        values, clock, zone = read_times(times.labels, self.zone)
        ticks = np.sort(clock.ticks(values))
        everywhere = np.arange(len(self))
        rule = monthly_rule(ticks, clock) if self.monthly and len(ticks) > 1 else None
        if rule:
            months, anchor, offset = rule
            like = replace(self, origin=months[0], anchor=anchor, offset=offset)
            full = clock.values(like._ticks(everywhere))
        else:
            ours = self._ticks(everywhere)
            full = clock.values(ours + (ticks[0] - ours[0]))
        full[rows] = values
        return replace(self, values=full, zone=zone or times.zone)

    def position_of(self, time: Any, local: bool = False) -> int:
        """The position of one time, which may be text such as "2001-02-30" or "2001-02".

        Steps under a day count in UTC, as results are labelled. If ``local``, a time with no zone
        is on the data's own clock, as for its ``sel``; but NumPy's times are always in UTC.
        """
        time = np.ravel(getattr(time, "values", time))[0]
        if isinstance(time, str) and self.values.dtype.kind in "iuf" and time.isdigit():
            time = int(time)
        index = xr.IndexVariable("time", self.values).to_index()
        local_zone = self.stamps.local_zone if local and self.zone == "UTC" else None
        if local_zone and isinstance(time, str | datetime.date):
            index = index.tz_localize("UTC").tz_convert(local_zone)
            time = time if isinstance(time, str) else _in_zone(time, local_zone)
        if isinstance(time, str) and self.clock.calendar:
            try:  # as sel reads it, so that a day finds its noon and a month its last day
                found = index.get_loc(str(time))
                return int(np.ravel(np.arange(len(self))[found])[0])
            except (KeyError, IndexError, ValueError):
                if local_zone:
                    time = _in_zone(time, local_zone)
                elif self.values.dtype.kind == "O":
                    calendar = self.clock.calendar
                    dates = xr.date_range(str(time), periods=1, calendar=calendar, use_cftime=True)
                    time = dates[0]
        return int(self.locate(Times([time], self.zone, names_bounds=True))[0])

    def phase(self, period: str | float, positions: np.ndarray) -> np.ndarray:
        """How far through its cycle the middle of each step lies, in [0, 1)."""
        if not isinstance(period, str):
            return np.round((positions + 0.5) / period % 1, 12) % 1
        if self.monthly:
            return (self.origin - self.stamps.delay + (positions + 0.5) * self.step) % 12 / 12
        starts = positions - 1 if self.stamps.delay == self.step else positions  # labels at the end
        middle = (self._ticks(starts) + self.step // 2).astype(np.int64)
        if period == "day":
            return middle % DAY / DAY
        january = self.clock.months(middle) // 12 * 12
        start, end = self.clock.month_starts(january), self.clock.month_starts(january + 12)
        return (middle - start) / (end - start)

    def cycle_length(self, period: str | float) -> float:
        """The length of a cycle in steps."""
        days = {"year": 365.25, "day": 1.0}
        return days[period] / self.days_per_step if isinstance(period, str) else period

    def covers(self, period: str | float, count: int = 1) -> bool:
        """Whether the steps resolve this cycle, and the record holds ``count`` of it."""
        steps = self.cycle_length(period)
        return steps >= 2 and len(self) >= 0.98 * count * steps

    def steps_per_cycle(self, period: str | float, asked_by: str) -> float:
        """Check that the data can follow this cycle, and return its length."""
        if isinstance(period, str) and self.clock.calendar is None:
            raise InputError(
                f"{asked_by} needs dates, and the times are plain numbers. Give the cycle's "
                "length in steps as period=, or assign dates to the time coordinate."
            )
        steps = self.cycle_length(period)
        if not self.covers(period):
            raise InputError(
                f"{asked_by} needs a cycle of at least 2 steps, and data for one whole cycle; "
                f"here a cycle is {steps:.4g} steps and there are {len(self)}. Leave it out."
            )
        return steps


def infer_axis(times: Times) -> tuple[TimeAxis, np.ndarray]:
    """The regular axis through these times, and the position of each on it."""
    values, clock, found_zone = read_times(times.labels)
    if len(values) < 2:
        raise InputError(f"A time series needs several time steps, and this has {len(values)}.")
    ticks = clock.ticks(values)
    order = np.arange(len(ticks))
    if (np.diff(ticks) <= 0).any():
        require_distinct(ticks, values)
        order = np.argsort(ticks)
        ticks, values = ticks[order], values[order]
    if clock.calendar is None:
        refuse_coded_dates(ticks)
    check_strays(ticks, values)
    counts, anchor, offset = monthly_rule(ticks, clock) or (ticks, None, 0)
    step = find_step(counts, values)
    axis = TimeAxis(
        values,
        clock,
        origin=counts[0],
        step=step,
        anchor=anchor,
        offset=offset,
        zone=found_zone or times.zone,
    )
    delay = axis.delay_of(ticks, None if times.edges is None else times.edges[order])
    axis = replace(axis, stamps=Stamps(delay or 0, times.bounds, times.local_zone))
    positions = np.rint((counts - counts[0]) / step).astype(np.int64)
    if positions[-1] >= len(values):
        full = clock.values(axis._ticks(np.arange(positions[-1] + 1)))
        full[positions] = values
        axis = replace(axis, values=full)
    unsorted = np.empty_like(positions)
    unsorted[order] = positions
    return axis, unsorted
