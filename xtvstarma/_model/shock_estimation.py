"""Estimate a ``ShockModel`` from a sample of times, which may have gaps.

``fit_shocks`` regresses each station on its nearest earlier ones. With R the correlations among a
station (first) and those neighbours, the slope on neighbour k is −R⁻¹[0, k] / R⁻¹[0, 0], and the
unexplained share of the variance is 1 / R⁻¹[0, 0]. ``ShockFitter`` chooses the times and the
neighbours for one fit.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass

import numpy as np

from .._numerics.machine import thread_map
from .._numerics.neighbours import nearest
from .._numerics.network import Network
from .._panel.stations import Stations
from .neighbour_correlations import (
    correlations,
    exponential_correlogram,
    powered_correlogram,
    shrunk_over_own_times,
)
from .shocks import ShockModel
from .station_order import Ordering, order_by_likeness, order_stations, spread_along

_MIN_SAMPLED_TIMES = 128  # eight times for each of a station's usual 16 slopes
_MAX_SAMPLED_CELLS = 2**24
_CELLS_AT_ONCE = 2**22
_NUGGET = 1e-4  # keeps identical stations from making Σ singular: a noise of 1% of their spread
_VARIANCE_PRIOR_TIMES = 4  # which matters only for stations with about a dozen values
_VARIANCE_NEIGHBOURS = 24  # their mean has a fifth of one station's noise
_MAX_CORRELOGRAM_PAIRS = 2048
_NEIGHBOURS_IN_GAPS = 8  # the cost of ``fit_pairs`` grows as the sixth power of this

# The correlations of a group of stations come from one matrix product.
_MAX_STATIONS_AS_ONE_GROUP = 400
_STATIONS_PER_GROUP = 48

# Up to this many stations, twice the neighbours add little to a fit's time.
_SMALL_NETWORK_STATIONS = 100
# With under this share of the values, series are alike more by their gaps than by their weather.
_MIN_SHARE_FOR_LIKENESS = 2 / 3


def _sample_size(n_stations: int, cells: int, seen: float) -> int:
    """Where only a share of the values is ``seen``, a station needs that many more times."""
    affordable = max(_MAX_SAMPLED_CELLS // n_stations, _MIN_SAMPLED_TIMES)
    needed = min(int(_MIN_SAMPLED_TIMES / seen), affordable)
    return max(cells // n_stations, needed)


def sample_times(
    first: int, stop: int, n_stations: int, cells: int, seen: float = 1.0
) -> np.ndarray:
    """Enough times for about this many cells, in steps that fall in with no cycle."""
    count = _sample_size(n_stations, cells, seen)
    if count >= stop - first:
        return np.arange(first, stop)
    jitter = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    offsets = (np.arange(count) + jitter) * (stop - first) / count
    return np.unique(first + offsets.astype(int))


def _variances(series: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The mean squares of (station, time) series. A short one is shrunk to the median station's."""
    squares = np.einsum("it,it->i", series, series)
    known = squares > 0
    if not known.any():
        return np.ones(len(squares))
    log_variance = np.log(np.where(known, squares, 1) / np.maximum(counts, 1))
    own_share = known * counts / (counts + _VARIANCE_PRIOR_TIMES)
    return np.exp(own_share * log_variance + (1 - own_share) * np.median(log_variance[known]))


def _shrunk_spreads(
    spread: np.ndarray, series: np.ndarray, counts: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Standard deviations, with each log variance shrunk to the mean of its neighbours'.

    Stations that saw different times differ in spread by chance, and the fills would pass that on
    as contrast. The chance variance is (kurtosis − 1) (1 / count − 1 / all times), and the weights
    are those of empirical Bayes.
    """
    n_neighbours = min(_VARIANCE_NEIGHBOURS, len(spread) - 1)
    if n_neighbours < 2:
        return spread
    squares = np.square(series / spread[:, None])
    counts = np.maximum(counts, 1)
    kurtosis = max(np.median(np.einsum("it,it->i", squares, squares) / counts), 3)
    chance_variance = (kurtosis - 1) * np.maximum(1 / counts - 1 / series.shape[1], 1e-12)

    log_variance = 2 * np.log(spread)
    around = nearest(points, points, n_neighbours + 1)
    departure = log_variance - np.average(log_variance[around], axis=1, weights=counts[around])
    excess = departure**2 * (n_neighbours + 1) / n_neighbours - chance_variance
    true_variance = max(np.average(excess, weights=counts), 0)
    by_chance = departure * chance_variance / (chance_variance + true_variance)
    return np.exp((log_variance - by_chance) / 2)


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Invert a stack of correlation matrices.

    An estimate from pairs may not be positive definite. Then its least eigenvalues are raised.
    """
    inverses = np.linalg.inv(matrices)
    diagonal = np.einsum("ikk->ik", inverses)
    broken = ~((diagonal > 0.999) & (diagonal < 1 / _NUGGET)).all(axis=1)
    if broken.any():
        values, vectors = np.linalg.eigh(matrices[broken])
        values = np.maximum(values, np.maximum(-2 * values[:, :1], _NUGGET))
        inverses[broken] = (vectors / values[:, None]) @ vectors.mT
    return inverses


def fit_shocks(values: np.ndarray, ordering: Ordering, least_share: float = 0.0) -> ShockModel:
    """Fit the model to (time, station) shocks of mean zero, with NaN in gaps.

    Each station is regressed on its neighbours, whose correlations are shrunk to a curve of
    distance. Gaps are first drawn from ``fit_pairs``' model, which is one step of stochastic EM.
    No station's unexplained share of variance is put below ``least_share`` of the typical one.
    """
    if not np.isfinite(values).all():
        rough = fit_pairs(values, ordering)
        values = _with_gaps_drawn(values, rough)
        if not len(values):
            return rough
    return _regress_on_neighbours(values, ordering, least_share)


def fit_pairs(values: np.ndarray, ordering: Ordering) -> ShockModel:
    """A cheaper, rougher model of values with gaps, from the times that each pair shares."""
    fewer = ordering._replace(neighbours=ordering.neighbours[:, :_NEIGHBOURS_IN_GAPS])
    return _regress_on_neighbours(values, fewer, least_share=0.0)


def _standardised(
    values: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """(station, time) series with zeros in gaps, where they were seen, and their former spreads.

    The mask is None if there are no gaps.
    """
    n_times, n_stations = values.shape
    series = values.T
    seen = np.isfinite(series)
    complete = seen.all()
    if complete:
        spread = np.sqrt(_variances(series, np.full(n_stations, n_times)))
    else:
        series = np.where(seen, series, 0.0)
        counts = seen.sum(axis=1)
        spread = _shrunk_spreads(np.sqrt(_variances(series, counts)), series, counts, points)
    one_group = n_stations <= _MAX_STATIONS_AS_ONE_GROUP
    series = np.divide(series, spread[:, None], order="K" if one_group else "C")
    return series, None if complete else seen, spread


def _regress_on_neighbours(
    values: np.ndarray, ordering: Ordering, least_share: float
) -> ShockModel:
    """The regressions at the top of this module, from (time, station) values."""
    n = len(ordering.rank)
    size = ordering.neighbours.shape[1] + 1
    series, seen, spread = _standardised(values, ordering.points)
    # Each row of ``members`` is a station and its neighbours. ``is_real`` is false for padding.
    members = np.column_stack([np.arange(n), ordering.neighbours])
    is_real = (members != members[:, :1]) | (np.arange(size) == 0)

    # Stations are taken in the ``nearby`` order, so that a group shares most of its neighbours.
    nearby_members = members[ordering.nearby]
    n_groups = 1 if n <= _MAX_STATIONS_AS_ONE_GROUP else n // _STATIONS_PER_GROUP
    groups = np.array_split(nearby_members, n_groups)
    parts = thread_map(lambda group: correlations(series, seen, group), groups)
    correlation, shared = map(np.concatenate, zip(*parts, strict=True))
    offsets = ordering.points[nearby_members]
    offsets -= offsets[:, :1].copy()

    # The correlogram is fitted to an even sample of the pairs of a station and a neighbour.
    row, slot = np.nonzero(is_real[ordering.nearby, 1:])
    stride = len(row) // _MAX_CORRELOGRAM_PAIRS + 1
    row, slot = row[::stride], slot[::stride] + 1
    fit_correlogram = exponential_correlogram if seen is None else powered_correlogram
    correlogram = fit_correlogram(
        np.linalg.norm(offsets[row, slot], axis=1),
        correlation[row, 0, slot],
        np.broadcast_to(shared, correlation.shape)[row, 0, slot],
    )
    prior_times = max(correlogram.prior_times, size)
    diagonal = np.arange(size)

    def first_rows_of_inverses(rows: slice) -> np.ndarray:
        """R⁻¹[0] for some neighbourhoods, with each R shrunk to the correlogram."""
        real = is_real[ordering.nearby[rows]]
        real_pairs = real[:, :, None] & real[:, None]
        inner = offsets[rows] @ offsets[rows].mT
        squares = np.einsum("ikk->ik", inner)
        distance = np.sqrt(np.abs(squares[:, :, None] + squares[:, None] - 2 * inner))
        prior = correlogram(distance)
        if seen is None:
            own_share = shared[rows] / (shared[rows] + prior_times)
            shrunk = own_share * correlation[rows] + (1 - own_share) * prior
        else:
            prior *= real_pairs
            prior[:, diagonal, diagonal] = 1
            times = shared[rows] * real_pairs
            shrunk = shrunk_over_own_times(prior, prior_times, correlation[rows], times)
        shrunk *= (1 - _NUGGET) * real_pairs
        shrunk[:, diagonal, diagonal] = 1
        return _inverses(shrunk)[:, 0]

    batch = 1024 if seen is None else 32  # stations whose matrices fit in the cache
    batches = [slice(start, start + batch) for start in range(0, n, batch)]
    first_rows = np.empty((n, size))
    first_rows[ordering.nearby] = np.concatenate(list(thread_map(first_rows_of_inverses, batches)))
    unexplained = 1 / first_rows[:, 0]
    slopes = -first_rows[:, 1:] * is_real[:, 1:] * (unexplained * spread)[:, None]
    unexplained = np.maximum(unexplained, least_share * np.median(unexplained))
    return ShockModel(
        rank=ordering.rank,
        neighbours=ordering.neighbours,
        slopes=slopes / spread[ordering.neighbours],
        scale=spread * np.sqrt(unexplained),
    )


def _with_gaps_drawn(values: np.ndarray, shocks: ShockModel) -> np.ndarray:
    """Draw each gap given that time's other values, so that all pairs share their times.

    ``values`` are (time, station). Times at which no station reports are dropped.
    """
    finite = np.isfinite(values)
    values = np.where(finite, values, np.nan)[finite.any(axis=1)]
    incomplete = np.flatnonzero(np.isnan(values).any(axis=1))
    rng = np.random.default_rng(0)
    sign = np.copysign(1, np.nansum(values * np.abs(values)))  # Negated values get negated draws.
    step = max(_CELLS_AT_ONCE // len(shocks), 1)
    for first in range(0, len(incomplete), step):
        times = incomplete[first : first + step]
        white = sign * rng.standard_normal((len(shocks), len(times)))
        drawn = shocks.colour(white[shocks.rank]).T
        # A free draw becomes a conditional one when its misfit to the data is kriged and added.
        values[times] = drawn + shocks.complete(values[times] - drawn)
    return values


@dataclass(frozen=True)
class Effort:
    """How many neighbours each station regresses on, and about how many values are sampled."""

    neighbours: int
    cells: int = 2**19
    least_share: float = 0.0  # as ``fit_shocks`` takes it


class ShockFitter:
    """Estimates one fit's shock models, and orders the stations only once for all of them.

    ``seen`` is the share of the values that are observed.
    """

    def __init__(self, stations: Stations, keep: np.ndarray, seen: float = 1.0) -> None:
        self._stations = stations
        self._keep = keep
        self._seen = seen
        self._orderings: dict[int, Ordering] = {}
        self._network = Network([], len(keep))
        # The usual effort is enough to fill gaps, at a small share of a least-squares fit's time.
        self.usual = Effort(neighbours=16 if len(keep) <= _SMALL_NETWORK_STATIONS else 8)

    def with_network(self, network: Network) -> ShockFitter:
        """A copy that asks these weights who is near, if positions are lacking and gaps many."""
        other = copy(self)
        other._network = network
        return other

    def times(self, first: int, stop: int, gaps: bool, effort: Effort | None = None) -> np.ndarray:
        """The times to sample. With gaps, ``of_residuals`` needs each one's predecessor too."""
        times = sample_times(first, stop, len(self._keep), (effort or self.usual).cells, self._seen)
        return np.union1d(times, times[times > first] - 1) if gaps else times

    def records_wanted(self, n_times: int, effort: Effort | None = None) -> int:
        """How many pooled records make a full sample, if each gives so many times."""
        wanted = _sample_size(len(self._keep), (effort or self.usual).cells, self._seen)
        return max(wanted // max(n_times, 1), 1)

    def of_values(self, values: np.ndarray, effort: Effort | None = None) -> ShockModel:
        """The model of (time, station) values of mean zero."""
        effort = effort or self.usual
        return fit_shocks(values, self.order(values, effort.neighbours), effort.least_share)

    def roughly(self, values: np.ndarray) -> ShockModel:
        """A cheaper model than ``of_values`` gives, for a first fill of the gaps."""
        return fit_pairs(values, self.order(values, self.usual.neighbours))

    def of_residuals(self, times: np.ndarray, residuals: np.ndarray) -> ShockModel:
        """The model of the (time, station) residuals at ``times``.

        A residual after a gap holds the error of the fill too, so it is left out, unless its
        station would then lose over half of its residuals.
        """
        missing = ~np.isfinite(residuals)
        if missing.any():
            follows = np.flatnonzero(np.diff(times) == 1) + 1
            unsure = missing[follows] | missing[follows - 1]
            enough = 2 * (~unsure).sum(axis=0) >= (~missing[follows]).sum(axis=0)
            if len(follows):
                residuals = np.where(unsure & enough, np.nan, residuals[follows])
        return self.of_values(residuals)

    def order(self, values: np.ndarray, count: int) -> Ordering:
        """An ordering with ``count`` neighbours each: the nearest, or else the most alike."""
        if count not in self._orderings:
            self._orderings[count] = self._order(values, count)
        return self._orderings[count]

    def _order(self, values: np.ndarray, count: int) -> Ordering:
        if self._stations.lat is not None:
            sites = self._stations.sites.subset(self._keep)
            if (np.abs(sites.lat) <= 90).all() and np.isfinite(sites.lon).all():
                return order_stations(sites.points("great_circle"), sites.order, count)
        if self._seen < _MIN_SHARE_FOR_LIKENESS and len(self._network):
            values = spread_along(values, self._network.matrices[0])
        return order_by_likeness(values, count)
