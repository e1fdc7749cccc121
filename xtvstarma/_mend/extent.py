"""How far `fill` may go: which gaps it fills, and between which values."""

from __future__ import annotations

import datetime
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.robust import latest
from .._panel.timeaxis import TimeAxis

Duration = int | str | datetime.timedelta | np.timedelta64

Bounds = tuple[float | None, float | None]


def _seconds(max_gap: Any) -> float:
    try:
        is_duration = isinstance(max_gap, datetime.timedelta | np.timedelta64) or (
            isinstance(max_gap, str) and any(map(str.isalpha, max_gap))
        )
        seconds = pd.Timedelta(max_gap).total_seconds() if is_duration else np.nan
    except ValueError:  # pandas cannot read it, or it is in months
        seconds = np.nan
    if not seconds > 0:
        raise InputError(
            f"max_gap must be a whole number of steps, or a positive duration such as '5D' or "
            f"'6h', not {max_gap!r}."
        )
    return seconds


@dataclass(frozen=True)
class FillExtent:
    """Which gaps are filled, from the options ``max_gap`` and ``inside``."""

    clock: np.ndarray  # a reading for each time, in steps or in seconds
    longest: float  # the longest gap that is filled, in the clock's units
    inside: bool

    @classmethod
    def read(cls, axis: TimeAxis, max_gap: Any, inside: Any) -> FillExtent:
        inside = checks.flag("inside", inside)
        steps = np.arange(len(axis))
        if max_gap is None:
            return cls(steps, np.inf, inside)
        if isinstance(max_gap, numbers.Integral) and not isinstance(max_gap, np.timedelta64):
            return cls(steps, checks.whole_number("max_gap", max_gap, 1), inside)
        longest = _seconds(max_gap)
        if axis.values.dtype.kind in "iuf":
            raise InputError(
                f"max_gap={max_gap!r} is a duration, and the times are plain numbers. Give it as "
                "a whole number of steps."
            )
        elapsed = pd.to_timedelta(axis.values - axis.values[0]).total_seconds()
        return cls(elapsed.to_numpy(), longest, inside)

    def leaves_empty(self, missing: np.ndarray) -> np.ndarray:
        """Which of the (station, time) missing values are not to be filled.

        As in xarray's ``interpolate_na``, a gap reaches from the value before it to the value
        after it, or to the record's own first or last time.
        """
        if self.longest == np.inf and not self.inside:
            return np.zeros_like(missing)
        last = missing.shape[1] - 1
        seen_before = latest(~missing)
        seen_after = last - latest(~missing[:, ::-1])[:, ::-1]
        lengths = self.clock[np.minimum(seen_after, last)] - self.clock[np.maximum(seen_before, 0)]
        is_outside = (seen_before < 0) | (seen_after > last)
        return missing & ((lengths > self.longest) | (is_outside & self.inside))


def read_bounds(bounds: Any) -> tuple[float, float] | None:
    """The least and the greatest value. An end that is None is open."""
    if bounds is None:
        return None
    ends = list(bounds) if isinstance(bounds, tuple | list) or np.ndim(bounds) == 1 else []
    if len(ends) == 2:
        low = -np.inf if ends[0] is None else ends[0]
        high = np.inf if ends[1] is None else ends[1]
        if isinstance(low, numbers.Real) and isinstance(high, numbers.Real) and low < high:
            return float(low), float(high)
    raise InputError(
        f"bounds must be a low and a higher value, such as (0, 100) or (0, None), not {bounds!r}."
    )
