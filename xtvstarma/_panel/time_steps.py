"""Find the step that a set of times keeps, and refuse the times that cannot belong to it.

``ticks`` are the times as numbers (see ``clocks``), and ``values`` are the same times as the user
gave them, for messages.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._numerics.checks import InputError, warn
from .clocks import DAY, Clock, read_times, show_time

# A time may miss its step by this share of a step, because times stored as floats decode a little
# off the mark.
JITTER = 0.02
MONTH_JITTER = 3 * DAY  # Months have from 28 to 31 days.

# Any times lie on some fine step, so a step is believed only if the times use it enough.
MIN_COVERAGE = 0.005  # the share of the steps that have a time
_MIN_SHARE_OF_SINGLE_STEPS = 0.2  # the share of successive times that are one step apart

# A stray time's distance from the others is measured in lengths of the rest of the record.
_STRAY_WARNING_LENGTHS = 0.5
_STRAY_REFUSAL_LENGTHS = 10
_MIN_TIMES_TO_JUDGE_STRAYS = 20

_REMEDY = "Bring the data to a regular step"


class IrregularTimes(InputError):
    """A refusal of times that keep no one step. A caller may give a remedy of its own."""

    @property
    def fault(self) -> str:
        """The message without its remedy."""
        return str(self).partition(_REMEDY)[0].strip()


def _remedy(values: np.ndarray) -> str:
    """Advice to resample, to a step no shorter than the usual one, which would be mostly empty."""
    numbering = f"assign_coords(time=range({len(values)}))"
    if values.dtype.kind in "iuf":
        return (
            f"{_REMEDY} with interp, or give it dates and resample it. If each time is one step, "
            f"number them with {numbering}."
        )
    days = np.median(np.diff(values).astype("m8[s]") / np.timedelta64(1, "D"))
    step = "1D" if days <= 1.5 else "MS" if days <= 45 else "YS"
    advice = f"{_REMEDY}, as with data.resample(time={step!r}).mean()."
    if step != "1D":
        advice += f" If each time is one step, as dekads are, number them with {numbering}."
    return advice


def check_strays(ticks: np.ndarray, values: np.ndarray) -> None:
    """Name the odd time that lies far from all the others: the steps between would be filled."""
    if len(ticks) < _MIN_TIMES_TO_JUDGE_STRAYS:
        return
    order = np.argsort(ticks, kind="stable")
    gaps = np.diff(ticks[order].astype(float))
    # Strays are looked for in the first and last twentieth, behind the widest gap of each.
    few = max(len(ticks) // 20, 2)
    rest = gaps[few:-few].sum()
    early = gaps[:few].argmax()
    late = len(gaps) - few + gaps[-few:].argmax()
    for gap, stray, kept, sign in ((early, early, early + 1, ">="), (late, late + 1, late, "<=")):
        if gaps[gap] > _STRAY_WARNING_LENGTHS * rest and gaps[gap] > 100 * np.median(gaps):
            message = (
                f"The time {show_time(values[order[stray]])} lies far from the rest of the record, "
                f"and all the steps between would count as gaps. If it is a mistake, mend it, or "
                f"keep only the times {sign} {show_time(values[order[kept]])}."
            )
            if gaps[gap] > _STRAY_REFUSAL_LENGTHS * rest:
                raise InputError(message)
            warn(message)


def require_distinct(keys: np.ndarray, values: np.ndarray) -> None:
    repeated = pd.Index(keys).duplicated()
    if repeated.any():
        raise InputError(
            f"The time {show_time(values[repeated][0])} is a duplicate: it appears more than "
            "once. Keep one with drop_duplicates, or average them with resample."
        )


def refuse_coded_dates(ticks: np.ndarray) -> None:
    """Refuse dates written as numbers, where 20240131 to 20240201 would be a gap of 69."""
    whole = np.floor(ticks)
    gaps = np.diff(whole)
    if gaps.max() < 69 or gaps.min() == gaps.max():
        return
    # The pairs of digits after the year, from the last. They are judged by their range alone,
    # because a model's calendar may have 30 February.
    month, day, hour = (1, 12), (1, 31), (0, 23)
    for form, pairs in (
        ("%Y%m", [month]),
        ("%Y%m%d", [day, month]),
        ("%Y%m%d%H", [hour, day, month]),
    ):
        fields = [whole // 100**place % 100 for place in range(len(pairs))]
        years = whole // 100 ** len(pairs)
        limits = zip([*fields, years], [*pairs, (1000, 2999)], strict=True)
        if all(low <= x.min() and x.max() <= high for x, (low, high) in limits):
            remedy = f"pandas.to_datetime(times.astype(int).astype(str), format={form!r})"
            if form == "%Y%m%d" and (ticks != whole).any():
                remedy += " + pandas.to_timedelta(times % 1, 'D').round('min')"
            raise InputError(
                f"Times such as {ticks[0]} look like dates written as numbers. Convert them with "
                f"{remedy}, or on a model's calendar assign them from xarray.date_range."
            )


def monthly_rule(ticks: np.ndarray, clock: Clock) -> tuple[np.ndarray, float, int] | None:
    """Month numbers, anchor and offset, if every time keeps one place in its month."""
    if clock.calendar is None or np.diff(ticks).min() < 27 * DAY:
        return None
    months = clock.months(ticks)
    start, end = clock.month_starts(months), clock.month_starts(months + 1)
    # The times may keep their distance from the start, the end or the middle of the month.
    offsets = {a: ticks - start - (a * (end - start)).astype(np.int64) for a in (0.0, 1.0, 0.5)}
    if clock.calendar != "360_day" and (end - ticks <= DAY).all():
        del offsets[0.0]
    anchor = min(offsets, key=lambda a: np.ptp(offsets[a]))
    spread = np.ptp(offsets[anchor])
    if spread > MONTH_JITTER or (np.diff(months) == 0).any():
        return None
    # Steps of a fixed length, such as 30 days, can pass for months in a short record.
    if spread and np.ptp(np.diff(ticks)) == 0 and np.ptp(np.diff(months)) > 0:
        return None
    return months, anchor, int(np.sort(offsets[anchor])[len(ticks) // 2])


def find_step(counts: np.ndarray, values: np.ndarray) -> Any:
    """The shortest gap, if it is a common one and all the times are whole steps apart.

    ``counts`` are sorted ticks, or month numbers.
    """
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
    rare = single.mean() < _MIN_SHARE_OF_SINGLE_STEPS or len(counts) < MIN_COVERAGE * whole.sum()
    if off.any() or rare:
        # The message shows a gap of the rare step, or else the gap that is furthest from whole.
        misfit = np.abs(gaps / np.median(gaps) - np.maximum(whole, 1))
        odd = np.argmax(single if rare else misfit)
        raise IrregularTimes(
            f"The times are irregular: the step from {show_time(values[odd])} to "
            f"{show_time(values[odd + 1])} does not fit the others. {_remedy(values)}"
        )
    return step


def require_regular(times: np.ndarray) -> None:
    """Check distinct, sorted times before anything is laid out on them."""
    values, clock, _ = read_times(times)
    ticks = clock.ticks(values)
    if len(ticks) > 2:
        rule = monthly_rule(ticks, clock)
        find_step(rule[0] if rule else ticks, values)
