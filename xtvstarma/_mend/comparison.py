"""Some stations' whole records, each beside a robust estimate of it from its neighbours.

Every check for faults starts from a ``NeighbourComparison``. It uses medians and trimmed means, and
no model, because the record still holds its errors.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._numerics import robust
from .._panel.amounts import has_many_zeros, is_seldom_negative, is_skewed

SEASONS = 12
# The estimate is the mean of the middle three of seven, so two neighbours may be wrong together.
_N_NEIGHBOURS = 7
_N_MIDDLE = 3
_MIN_CORRELATION = 0.15  # low enough for rain gauges that lie 200 km apart
_MIN_SHARED_VALUES = 20  # with so few, only a correlation of 0.8 counts
_SAMPLED_TIMES = 3000  # a median of so many is good to 2% of a standard deviation
_CUT_DEVIATIONS = 3.5  # the usual cut for a score that is made from medians
_MIN_YEARS = 3  # of which two can outvote a fault in the third
_PRIOR_YEARS = 2  # with so many, a month's own median would count half
# In Beijing, single stations part from the others for up to a day and a half on clear, calm nights.
_MIN_FAULT_DAYS = 2
_MIN_FAULT_VALUES = 5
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
    def shortest_fault(self) -> float:
        """The least number of values in a fault that lasts. Fewer may be the station's weather."""
        return max(_MIN_FAULT_VALUES, _MIN_FAULT_DAYS * self.steps_a_day)


@dataclass(frozen=True)
class Quantity:
    """What kind of thing is measured, as its values show."""

    is_amount: bool  # never negative and skewed, so that its errors are factors
    has_zeros: bool  # an amount that is often nothing at all, such as rain or sunshine
    small: float  # an amount whose logarithm would mostly be rounding

    @classmethod
    def of(cls, values: np.ndarray) -> Quantity:
        """From (station, time) values that may hold errors."""
        has_floor = is_seldom_negative(values)
        has_zeros = has_floor and has_many_zeros(values)
        is_amount = has_zeros or (has_floor and is_skewed(values))
        (small,) = robust.quantiles(np.where(values > 0, values, np.nan), 0.1)
        return cls(is_amount, has_zeros, robust.typical(small))

    def steadied(self, values: np.ndarray) -> np.ndarray:
        """On a scale on which the weather's changes are of about one size."""
        return np.sqrt(np.maximum(values, 0)) if self.is_amount else values

    def level(self, values: np.ndarray) -> np.ndarray:
        """On a scale on which a wrong unit or calibration is an offset. Zeros show neither."""
        if not self.is_amount:
            return values
        logs = np.log(np.maximum(values, 0) + np.float32(self.small))
        return np.where(values > 0, logs, np.nan) if self.has_zeros else logs


@dataclass(frozen=True)
class NeighbourComparison:
    """Arrays are (station, time). A station's habits are learned from the times in ``usual``."""

    values: np.ndarray
    estimate: np.ndarray  # NaN where no neighbour reports
    n_reporting: np.ndarray  # the number of neighbours behind the estimate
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
        n_stations, n_times = len(candidates), values.shape[1]
        times = np.arange(n_times)[usual]
        if len(times) > _SAMPLED_TIMES:  # The times are random, so as to fall in with no cycle.
            times = np.sort(np.random.default_rng(0).choice(times, _SAMPLED_TIMES, replace=False))
        sample = values[:, times]
        quantity = Quantity.of(sample)
        changes = quantity.steadied(sample) - quantity.steadied(values[:, np.maximum(times - 1, 0)])
        # The changes are clipped, so that no single error decides a correlation.
        (large,) = robust.quantiles(np.where(changes == 0, np.nan, np.abs(changes)), 0.9)
        changes = np.clip(robust.ratio(changes, large), -1, 1)

        estimate = np.full((n_stations, n_times), np.nan, dtype=values.dtype)
        n_reporting = np.zeros(estimate.shape, dtype=np.int8)
        batch = max(_BATCH_CELLS // n_times, 1)
        for first in range(0, n_stations if candidates.size else 0, batch):
            rows = slice(first, min(first + batch, n_stations))
            correlations = _correlations(changes[rows, None], changes[candidates[rows]])
            # Twice as many neighbours are kept as are used, to stand in for those with gaps.
            order = np.argsort(-correlations, axis=1, kind="stable")[:, : 2 * _N_NEIGHBOURS]
            best = np.take_along_axis(candidates[rows], order, 1)
            intercept, slope = _matching_line(sample[rows, None], sample[best], quantity)
            slope[np.take_along_axis(correlations, order, 1) < _MIN_CORRELATION] = np.nan
            guesses = np.ascontiguousarray((intercept + slope * values[best]).swapaxes(1, 2))
            estimate[rows], n_reporting[rows] = _trimmed_mean(guesses, values[rows])
        return cls(values[:n_stations], estimate, n_reporting, quantity, calendar, usual)

    def seasonal_medians(self, values: np.ndarray, overall: np.ndarray) -> np.ndarray:
        """Each station's median in the month of each time, shrunk to its ``overall`` median."""
        calendar = self.calendar
        values = values[:, self.usual]
        season = calendar.season[self.usual]
        if values.shape[1] < (_MIN_YEARS - 0.5) * calendar.steps_a_year:
            return overall
        table = np.repeat(overall, SEASONS, axis=1)
        for month in np.unique(season):
            in_month = values[:, season == month]
            years = robust.count(in_month) / max(calendar.steps_a_year / SEASONS, 1)
            weight = np.where(years > _MIN_YEARS - 0.5, years / (years + _PRIOR_YEARS), 0)
            table[:, [month]] += weight * np.nan_to_num(robust.median(in_month) - overall)
        return table[:, calendar.season]

    def departures(self, aside: np.ndarray) -> np.ndarray:
        """How far each value lies from its neighbours' estimate, in robust standard deviations.

        The station is regressed on the estimate, and its usual departure in that month is taken
        out. The scale is that of the station and the month. With under two neighbours nobody
        can say which is wrong, and the result is NaN, as it is for the values ``aside``.
        """
        level, usual = self.quantity.level, self.usual
        own = np.where(aside | (self.n_reporting < 2), np.nan, level(self.values))
        theirs = level(self.estimate)
        difference = own - theirs
        difference -= robust.median(difference[:, usual])

        # The regression leaves out the times with a large difference, which may be errors.
        usual_difference = difference[:, usual]
        is_typical = np.abs(usual_difference) <= _CUT_DEVIATIONS * robust.deviation(
            usual_difference
        )
        regressor = np.where(is_typical, theirs[:, usual], np.nan)
        centre = robust.mean(regressor)
        regressor -= centre
        slope = robust.ratio(robust.mean(regressor * usual_difference), robust.mean(regressor**2))
        difference -= np.nan_to_num(slope * (theirs - centre))
        difference -= self.seasonal_medians(difference, robust.median(difference[:, usual]))

        has_enough = robust.count(difference[:, usual]) >= _MIN_SHARED_VALUES
        scale = has_enough * np.float32(robust.MEDIAN_TO_SD) * self._median_size(difference)
        return robust.ratio(difference, scale)

    def _median_size(self, difference: np.ndarray) -> np.ndarray:
        """The median difference from the neighbours, by station and month, with floors."""
        # Repeated values are left out. Those that rest at a floor, as a sea does under ice, would
        # make the scale too small.
        changes = np.abs(self.values - robust.lagged(self.values, 1))
        sizes = np.where(changes == 0, np.nan, np.abs(difference))
        overall = robust.median(sizes[:, self.usual])
        size = np.fmax(self.seasonal_medians(sizes, overall), overall)
        # Without a floor, a station that nearly copies its neighbours is faulted for a rounding.
        size = np.fmax(size, robust.typical(overall) / 2)
        if not self.quantity.is_amount:
            # A station that reports in coarse steps may be half a step off by rounding alone.
            steps = np.where(changes > 0, changes, np.nan)[:, self.usual]
            size = np.fmax(size, np.fmin.reduce(steps, axis=1, keepdims=True) / 2)
        return size


def _correlations(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The (station, neighbour) correlations about zero, or 0 where chance could explain them.

    ``own`` is (station, 1, time), and ``others`` is (station, neighbour, time).
    """
    shared = np.isfinite(own) & np.isfinite(others)
    n_shared = shared.sum(axis=-1)
    ours = np.where(shared, own, 0)
    theirs = np.where(shared, others, 0)
    norms = np.sqrt(np.vecdot(ours, ours)) * np.sqrt(np.vecdot(theirs, theirs))
    correlations = np.nan_to_num(robust.ratio(np.vecdot(ours, theirs), norms))
    is_significant = correlations * np.sqrt(n_shared) > _CUT_DEVIATIONS
    return np.where((n_shared >= _MIN_SHARED_VALUES) & is_significant, correlations, 0)


def _matching_line(
    own: np.ndarray, others: np.ndarray, quantity: Quantity
) -> tuple[np.ndarray, np.ndarray]:
    """The a and b with which a + b·other is distributed as own is, over the times they share."""
    nan_unless_shared = 0 * (own + others)
    if quantity.is_amount:
        ours = robust.mean(quantity.steadied(own) + nan_unless_shared)
        theirs = robust.mean(quantity.steadied(others) + nan_unless_shared)
        return np.zeros_like(ours), robust.ratio(ours, theirs) ** 2
    our_low, our_median, our_high = robust.quantiles(own + nan_unless_shared, 0.2, 0.5, 0.8)
    low, median, high = robust.quantiles(others + nan_unless_shared, 0.2, 0.5, 0.8)
    slope = robust.ratio(our_high - our_low, high - low)
    return our_median - slope * median, slope


def _trimmed_mean(guesses: np.ndarray, own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the middle guesses among the best that report, and the number of those best.

    ``guesses`` are (station, time, neighbour), with the best neighbour first, and are overwritten.
    """
    rank = np.cumsum(np.isfinite(guesses), axis=-1, dtype=np.int8)
    count = np.minimum(rank[..., -1], _N_NEIGHBOURS)
    guesses[rank > _N_NEIGHBOURS] = np.nan
    guesses.sort()

    def in_place(index: np.ndarray) -> np.ndarray:
        return np.take_along_axis(guesses, np.maximum(index, 0)[..., None], -1)[..., 0]

    # Of three guesses or more, at least one is trimmed from either end.
    n_trimmed = np.maximum((count - _N_MIDDLE + 1) // 2, count > 2)
    low, centre, high = in_place(n_trimmed), in_place(count // 2), in_place(count - 1 - n_trimmed)
    estimate = np.where(count % 2, (low + centre + high) / 3, (low + high) / 2)
    # Of two neighbours either may be the wrong one, so the station need only agree with one.
    nearer = np.where(np.abs(low - own) < np.abs(high - own), low, high)
    return np.where((count == 2) & np.isfinite(own), nearer, estimate), count
