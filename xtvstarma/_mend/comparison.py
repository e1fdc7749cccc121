"""Some stations' whole records, each beside a robust estimate of it from its neighbours."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics import robust

SEASONS = 12
# The estimate is the mean of the middle three of seven, so two neighbours may be wrong together.
_NEIGHBOURS, _MIDDLE = 7, 3
_LEAST_CORRELATION = 0.15  # low enough for rain gauges that lie 200 km apart
_LEAST_SHARED = 20  # values in common; a round choice, at which only a correlation of 0.8 counts
_SAMPLED_TIMES = 3000  # a median of so many is good to 2% of a standard deviation
_TRIM = 3.5  # standard deviations, the usual cut for a score that is made from medians
# Upper over lower half of the central 90%: 1.0 if normal; 1.6 for Irish wind; 3.6 if exponential.
_SKEWED = 1.3
_MANY_ZEROS = 0.1  # the share that the screening of a fit also takes for a pile at zero
_LEAST_YEARS = 3  # of which two can outvote a fault in the third
_PRIOR_YEARS = 2  # at which a month's own median would count half; a round choice
# In Beijing, single stations part from the others for up to a day and a half on clear, calm nights.
_SPELL_VALUES, _SPELL_DAYS = 5, 2
_BATCH_CELLS = 2**17  # of which 16 neighbours' copies stay in the cache


@dataclass(frozen=True)
class Calendar:
    """Where each time lies in its year and its day. Without dates, the phases are zero."""

    year_phase: np.ndarray
    day_phase: np.ndarray
    steps_a_year: float  # infinite without dates
    steps_a_day: float  # zero without dates

    @cached_property
    def season(self) -> np.ndarray:
        return (self.year_phase * SEASONS).astype(np.int8)

    @property
    def spell(self) -> float:
        """The least number of values in a fault that lasts. Fewer may be the station's weather."""
        return max(_SPELL_VALUES, _SPELL_DAYS * self.steps_a_day)


@dataclass(frozen=True)
class Quantity:
    """What kind of thing is measured, as its values show."""

    is_amount: bool  # never negative and skewed, so that its errors are factors
    has_zeros: bool  # an amount that is often nothing at all, such as rain or sunshine
    small: float  # an amount whose logarithm would mostly be rounding

    @classmethod
    def of(cls, values: np.ndarray) -> Quantity:
        least, low, middle, high = map(robust.typical, robust.quantiles(values, 0, 0.05, 0.5, 0.95))
        zeros = np.count_nonzero(values == 0) / max(robust.count(values).sum(), 1)
        has_zeros = least >= 0 and zeros > _MANY_ZEROS
        is_amount = has_zeros or (least >= 0 and high - middle > _SKEWED * (middle - low))
        small = robust.typical(robust.quantiles(np.where(values > 0, values, np.nan), 0.1)[0])
        return cls(bool(is_amount), bool(has_zeros), small)

    def steadied(self, values: np.ndarray) -> np.ndarray:
        """On a scale on which the weather's changes are of about one size."""
        return np.sqrt(np.maximum(values, 0)) if self.is_amount else values

    def level(self, values: np.ndarray) -> np.ndarray:
        """On a scale on which a wrong unit or calibration is an offset. Zeros show neither."""
        if not self.is_amount:
            return values
        logs = np.log(np.maximum(values, 0) + np.float32(self.small))
        return np.where(values > 0, logs, np.nan) if self.has_zeros else logs


def _matched(
    own: np.ndarray, others: np.ndarray, quantity: Quantity
) -> tuple[np.ndarray, np.ndarray]:
    """The a and b with which a + b·other is distributed as own is, over the times they share."""
    shared = 0 * (own + others)  # NaN where either is missing
    if quantity.is_amount:
        ours, theirs = (robust.mean(quantity.steadied(x) + shared) for x in (own, others))
        return np.zeros_like(ours), robust.ratio(ours, theirs) ** 2
    (low, middle, high), (lower, centre, higher) = (
        robust.quantiles(x + shared, 0.2, 0.5, 0.8) for x in (own, others)
    )
    slope = robust.ratio(high - low, higher - lower)
    return middle - slope * centre, slope


def _correlations(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Of two sets of changes, about zero; and zero where chance could explain it."""
    shared = np.isfinite(own) & np.isfinite(others)
    ours, theirs = np.where(shared, own, 0), np.where(shared, others, 0)
    sizes = np.sqrt(np.vecdot(ours, ours)) * np.sqrt(np.vecdot(theirs, theirs))
    found, number = np.nan_to_num(robust.ratio(np.vecdot(ours, theirs), sizes)), shared.sum(axis=-1)
    return np.where((number >= _LEAST_SHARED) & (found * np.sqrt(number) > _TRIM), found, 0)


def _middle(guesses: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of the best (station, time, neighbour) guesses, and their number."""
    rank = np.cumsum(np.isfinite(guesses), axis=-1, dtype=np.int8)
    number = np.minimum(rank[..., -1], _NEIGHBOURS)
    guesses[rank > _NEIGHBOURS] = np.nan
    guesses.sort()
    cut = np.minimum(np.maximum((number - _MIDDLE + 1) // 2, number > 2), np.maximum(number - 1, 0))
    low, centre, high = (
        np.take_along_axis(guesses, np.maximum(x, 0)[..., None], -1)[..., 0]
        for x in (cut, number // 2, number - 1 - cut)
    )
    estimate = np.where(number % 2, (low + centre + high) / 3, (low + high) / 2)
    # Of two neighbours either may be the wrong one, so the station need only agree with one.
    nearer = np.where(np.abs(low - own) < np.abs(high - own), low, high)
    estimate = np.where((number == 2) & np.isfinite(own), nearer, estimate)
    return estimate, number


@dataclass(frozen=True)
class NeighbourComparison:
    """Arrays are (station, time). Habits are learned from the times in ``usual``."""

    values: np.ndarray
    estimate: np.ndarray  # NaN where no neighbour reports
    witnesses: np.ndarray  # the number of neighbours behind the estimate
    quantity: Quantity
    calendar: Calendar
    usual: slice

    @classmethod
    def of(
        cls, values: np.ndarray, candidates: np.ndarray, calendar: Calendar, usual: slice
    ) -> NeighbourComparison:
        """Compare the first rows of ``values``, each with the best of its ``candidates``.

        Each neighbour is scaled to the station's own distribution, and they are ranked by the
        correlation of their changes from step to step, which no offset disturbs. The estimate is
        a trimmed mean of the best that report at that time.
        """
        n, times = len(candidates), np.arange(values.shape[1])[usual]
        if len(times) > _SAMPLED_TIMES:  # at random, to fall in with no cycle
            times = np.sort(np.random.default_rng(0).choice(times, _SAMPLED_TIMES, replace=False))
        sample = values[:, times]
        quantity = Quantity.of(sample)
        changes = quantity.steadied(sample) - quantity.steadied(values[:, np.maximum(times - 1, 0)])
        (large,) = robust.quantiles(np.where(changes == 0, np.nan, np.abs(changes)), 0.9)
        changes = np.clip(robust.ratio(changes, large), -1, 1)  # so that no error decides

        estimate = np.full((n, values.shape[1]), np.nan, dtype=values.dtype)
        witnesses = np.zeros(estimate.shape, dtype=np.int8)
        size = max(_BATCH_CELLS // values.shape[1], 1)
        for first in range(0, n if candidates.size else 0, size):
            rows = slice(first, min(first + size, n))
            likeness = _correlations(changes[rows, None], changes[candidates[rows]])
            order = np.argsort(-likeness, axis=1, kind="stable")[:, : 2 * _NEIGHBOURS]
            best = np.take_along_axis(candidates[rows], order, 1)
            intercept, slope = _matched(sample[rows, None], sample[best], quantity)
            slope[np.take_along_axis(likeness, order, 1) < _LEAST_CORRELATION] = np.nan
            guesses = np.ascontiguousarray((intercept + slope * values[best]).swapaxes(1, 2))
            estimate[rows], witnesses[rows] = _middle(guesses, values[rows])
        return cls(values[:n], estimate, witnesses, quantity, calendar, usual)

    def in_each_season(self, values: np.ndarray, overall: np.ndarray) -> np.ndarray:
        """Each station's median in the month of each time, as far as its years can tell it."""
        calendar = self.calendar
        values, season = values[:, self.usual], calendar.season[self.usual]
        if values.shape[1] < (_LEAST_YEARS - 0.5) * calendar.steps_a_year:
            return overall
        table = np.repeat(overall, SEASONS, axis=1)
        for month in np.unique(season):
            part = values[:, season == month]
            years = robust.count(part) / max(calendar.steps_a_year / SEASONS, 1)
            weight = (years > _LEAST_YEARS - 0.5) * years / (years + _PRIOR_YEARS)
            table[:, [month]] += weight * np.nan_to_num(robust.median(part) - overall)
        return table[:, calendar.season]

    def departures(self, aside: np.ndarray) -> np.ndarray:
        """How far each value lies from its neighbours' estimate, in robust standard deviations.

        The station is regressed on the estimate, and its usual departure in that month is taken
        out. The scale is that of the station and the month. With under two neighbours nobody
        can say which is wrong, and the result is NaN, as it is for the values ``aside``.
        """
        level, usual = self.quantity.level, self.usual
        own = np.where(aside | (self.witnesses < 2), np.nan, level(self.values))
        theirs = level(self.estimate)
        apart = own - theirs
        apart -= robust.median(apart[:, usual])
        limit = _TRIM * robust.MEDIAN_TO_SD * robust.median(np.abs(apart[:, usual]))
        x = np.where(np.abs(apart[:, usual]) <= limit, theirs[:, usual], np.nan)
        x -= (centre := robust.mean(x))
        slope = robust.ratio(robust.mean(x * apart[:, usual]), robust.mean(x * x))
        apart -= np.nan_to_num(slope * (theirs - centre))
        apart -= self.in_each_season(apart, robust.median(apart[:, usual]))
        # Values that rest at a floor, as a sea does under ice, would make the scale too small.
        changes = np.abs(self.values - robust.lagged(self.values, 1))
        sizes = np.where(changes == 0, np.nan, np.abs(apart))
        overall = robust.median(sizes[:, usual])
        scale = np.fmax(self.in_each_season(sizes, overall), overall)
        # A station that is nearly its neighbours' copy would be faulted for a rounding.
        scale = np.fmax(scale, robust.typical(overall) / 2)
        if not self.quantity.is_amount:  # and so would one that reports in coarse steps
            steps = np.where(changes > 0, changes, np.nan)[:, usual]
            scale = np.fmax(scale, np.fmin.reduce(steps, axis=1, keepdims=True) / 2)
        enough = robust.count(apart[:, usual]) >= _LEAST_SHARED
        return robust.ratio(apart, enough * np.float32(robust.MEDIAN_TO_SD) * scale)
