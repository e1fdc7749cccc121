"""The step that a set of times keeps, and the times that cannot belong to it.

The regular axis on which a set of times lies, and its continuation in both directions.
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

# A time may miss its step by this share of a step, because times stored as floats decode a little
# off the mark. It is a round choice.
JITTER = 0.02
MONTH_JITTER = 3 * DAY  # months have from 28 to 31 days
# Any times lie on some fine step. It is believed only if they fill this share of its steps, and if
# this share of successive times are one step apart. Both are round choices.
LEAST_COVERAGE, _LEAST_SHARE_OF_STEPS = 0.005, 0.2
_REMEDY = "Bring the data to a regular step"
# A time that lies half the rest of the record's length from it gets a warning, and one that lies
# ten lengths away is refused, if there are 20 times to judge by. These too are round choices.
_FEWEST_TO_JUDGE = 20
_STRAY, _ABSURD = 0.5, 10


class IrregularTimes(InputError):
    @property
    def fault(self) -> str:
        """The message without its remedy."""
        return str(self).partition(_REMEDY)[0].strip()


def _remedy(values: np.ndarray) -> str:
    """A step that is at least the usual one, since a shorter one would be mostly empty."""
    numbering = f"assign_coords(time=range({len(values)}))"
    if values.dtype.kind in "iuf":
        return (
            f"{_REMEDY} with interp, or give it dates and resample it. If each time is one step, "
            f"number them with {numbering}."
        )
    days = np.median(np.diff(values).astype("m8[s]") / np.timedelta64(1, "D"))
    step = "1D" if days <= 1.5 else "MS" if days <= 45 else "YS"
    dekads = f" If each time is one step, as dekads are, number them with {numbering}."
    return f"{_REMEDY}, as with data.resample(time={step!r}).mean().{dekads * (step != '1D')}"


def check_strays(ticks: np.ndarray, values: np.ndarray) -> None:
    """Name the odd time that lies far from all the others: the steps between would be filled."""
    if len(ticks) < _FEWEST_TO_JUDGE:
        return
    order, few = np.argsort(ticks, kind="stable"), max(len(ticks) // 20, 2)
    gaps = np.diff(ticks[order].astype(float))
    rest = gaps[few:-few].sum()
    early, late = gaps[:few].argmax(), len(gaps) - few + gaps[-few:].argmax()
    for gap, stray, kept, sign in ((early, early, early + 1, ">="), (late, late + 1, late, "<=")):
        if gaps[gap] > _STRAY * rest and gaps[gap] > 100 * np.median(gaps):
            message = (
                f"The time {show_time(values[order[stray]])} lies far from the rest of the record, "
                f"and all the steps between would count as gaps. If it is a mistake, mend it, or "
                f"keep only the times {sign} {show_time(values[order[kept]])}."
            )
            if gaps[gap] > _ABSURD * rest:
                raise InputError(message)
            warn(message)


def require_distinct(keys: np.ndarray, values: np.ndarray) -> None:
    if (repeated := pd.Index(keys).duplicated()).any():
        raise InputError(
            f"The time {show_time(values[repeated][0])} is a duplicate: it appears more than "
            "once. Keep one with drop_duplicates, or average them with resample."
        )


def refuse_coded_dates(ticks: np.ndarray) -> None:
    """20240131 to 20240201 is one day, not a gap of 69."""
    gaps = np.diff(ticks)
    if ticks.dtype.kind != "i" or gaps.max() < 69 or gaps.min() == gaps.max():
        return
    for form, digits in (("%Y%m", 6), ("%Y%m%d", 8), ("%Y%m%d%H", 10)):
        sized = 10 ** (digits - 1) <= ticks[0] and ticks[-1] < 3 * 10 ** (digits - 1)
        if sized and pd.to_datetime(ticks.astype(str), format=form, errors="coerce").notna().all():
            raise InputError(
                f"Times such as {ticks[0]} look like dates written as numbers. Convert them "
                f"with pandas.to_datetime(times, format={form!r})."
            )


def monthly_rule(ticks: np.ndarray, clock: Clock) -> tuple[np.ndarray, float, int] | None:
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
    if spread > MONTH_JITTER or (np.diff(months) == 0).any():
        return None
    if spread and np.ptp(np.diff(ticks)) == 0 and np.ptp(np.diff(months)) > 0:
        return None
    return months, anchor, int(np.sort(offsets[anchor])[len(ticks) // 2])


def find_step(counts: np.ndarray, values: np.ndarray) -> Any:
    """The shortest gap, if it is a common one and all the times are whole steps apart."""
    gaps = np.diff(counts)
    step = gaps.min()
    if step == gaps.max():
        return step
    single = gaps <= step * (1 + 2 * JITTER)
    whole = np.rint(gaps / gaps[single].mean())
    step = (counts[-1] - counts[0]) / whole.sum()
    if counts.dtype.kind == "i":
        step = np.int64(round(step, -3) if step > 1e6 else round(step))
    off = np.abs((counts[1:] - counts[0]) / step - np.cumsum(whole)) > JITTER
    rare = single.mean() < _LEAST_SHARE_OF_STEPS or len(counts) < LEAST_COVERAGE * whole.sum()
    if off.any() or rare:
        odd = np.argmax(
            np.abs(gaps / np.median(gaps) - np.maximum(whole, 1)) * ~rare + single * rare
        )
        raise IrregularTimes(
            f"The times are irregular: the step from {show_time(values[odd])} to "
            f"{show_time(values[odd + 1])} does not fit the others. {_remedy(values)}"
        )
    return step


def require_regular(times: np.ndarray) -> None:
    """Check distinct, sorted times before anything is laid out on them."""
    values, clock, _ = read_times(times)
    if len(ticks := clock.ticks(values)) > 2:
        find_step((monthly_rule(ticks, clock) or (ticks,))[0], values)


_LONGEST_SPARSE = 100_000  # steps, a round choice; a shorter axis costs little, however empty
_STANDARD = {"gregorian": "standard", "proleptic_gregorian": "standard"}


def _on_clock(time: Any, zone: str) -> Any:
    """A time in this zone, unless it has one. Of an hour that occurs twice, it is the first."""
    try:
        stamp = pd.Timestamp(str(time))
    except ValueError:
        return time  # ``locate`` says what is wrong with it
    return stamp if stamp.tz else stamp.tz_localize(zone, True, "shift_forward")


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

    def _counts(self, ticks: np.ndarray) -> np.ndarray:
        return self.clock.months(ticks) if self.monthly else ticks

    def delay_of(self, ticks: np.ndarray, edges: np.ndarray | None) -> float | None:
        """How long after the start of its step a label comes, if its bounds or its date tell."""
        if edges is not None:
            # Bounds may end a moment early, and a month's may start at a morning's reading.
            lengths = (edges[:, 1] - edges[:, 0]) / (self.days_per_step * DAY)
            inside = (edges[:, 0] <= ticks) & (ticks <= edges[:, 1])
            if inside.all() and (np.abs(lengths - 1) < 0.15).all():
                starts = self._counts(edges[:, 0] + MONTH_JITTER * self.monthly)
                return float(np.median(self._counts(ticks) - starts))
        if self.monthly and (self._counts(ticks + DAY) > self._counts(ticks)).all():
            return float(self.step - 1)  # a quarter that is labelled by its last day
        return None

    def _exact_positions(self, ticks: np.ndarray, times: Times) -> np.ndarray:
        """By the stretch of time that each label stands for, where that is known."""
        by_label = (self._counts(ticks) - self.origin) / self.step
        ours, delay = self.stamps, self.delay_of(ticks, times.edges)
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
        ours, theirs = (_STANDARD.get(c.calendar or "", c.calendar) for c in (self.clock, clock))
        if ours != theirs or (values.dtype.kind == "m") != (self.values.dtype.kind == "m"):
            raise InputError(
                f"These times are {clock.describe()}, but the model's are "
                f"{self.clock.describe()}. Convert them, for example with convert_calendar."
            )
        self._check_zone(times)
        ticks = clock.ticks(values)
        exact = self._exact_positions(ticks, times)
        positions = np.rint(exact).astype(np.int64)
        if (off := np.abs(exact - positions) > JITTER).any():
            raise InputError(
                f"The time {show_time(values[off][0])} falls between the model's time steps. "
                "Use resample to bring the data to the same steps."
            )
        require_distinct(ticks, values)
        check_strays(ticks, values)
        if len(gaps := np.diff(np.sort(positions))) and (
            gaps.min() == 0 or (len(gaps) > 1 and gaps.min() > 1)
        ):
            early, late = np.sort(values)[gaps.argmin() :][:2]
            raise InputError(
                f"These times are on {'longer' if gaps.min() else 'shorter'} steps than the "
                f"model's, such as from {show_time(early)} to {show_time(late)}. Bring them to the "
                "model's steps with resample, or with reindex(method='ffill') for a slow covariate."
            )
        if (span := int(np.ptp(positions))) > _LONGEST_SPARSE and len(
            ticks
        ) < LEAST_COVERAGE * span:
            raise InputError(
                f"These {len(ticks)} times are spread over {span:,} steps, from "
                f"{show_time(values.min())} to {show_time(values.max())}. Select one stretch."
            )
        return positions

    def relabelled(self, times: Times, rows: np.ndarray) -> TimeAxis:
        """These steps under other labels, which stand at ``rows``; the rest follow suit."""
        values, clock, zone = read_times(times.labels, self.zone)
        ticks, everywhere = np.sort(clock.ticks(values)), np.arange(len(self))
        if self.monthly and len(ticks) > 1 and (rule := monthly_rule(ticks, clock)):
            like = replace(self, origin=rule[0][0], anchor=rule[1], offset=rule[2])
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
            time = time if isinstance(time, str) else _on_clock(time, local_zone)
        if isinstance(time, str) and self.clock.calendar:
            try:  # as sel reads it, so that a day finds its noon and a month its last day
                found = index.get_loc(str(time))
                return int(np.ravel(np.arange(len(self))[found])[0])
            except (KeyError, IndexError, ValueError):
                if local_zone:
                    time = _on_clock(time, local_zone)
                elif self.values.dtype.kind == "O":
                    calendar = self.clock.calendar
                    time = xr.date_range(str(time), periods=1, calendar=calendar, use_cftime=True)[
                        0
                    ]
        return int(self.locate(Times([time], self.zone, names_bounds=True))[0])

    def phase(self, period: str | float, positions: np.ndarray) -> np.ndarray:
        """How far through its cycle the middle of each step lies, in [0, 1)."""
        if not isinstance(period, str):
            return np.round((positions + 0.5) / period % 1, 12) % 1
        if self.monthly:
            return (self.origin - self.stamps.delay + (positions + 0.5) * self.step) % 12 / 12
        ended = int(self.stamps.delay == self.step)
        middle = (self._ticks(positions - ended) + self.step // 2).astype(np.int64)
        if period == "day":
            return middle % DAY / DAY
        january = self.clock.months(middle) // 12 * 12
        start, end = self.clock.month_starts(january), self.clock.month_starts(january + 12)
        return (middle - start) / (end - start)

    def cycle_length(self, period: str | float) -> float:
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
    axis = TimeAxis(values, clock, counts[0], step, anchor, offset, found_zone or times.zone)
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
