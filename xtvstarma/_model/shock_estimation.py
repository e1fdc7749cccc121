"""The correlations within each station's neighbourhood, from the times that pairs share.

Neighbours' contrasts are small differences of large correlations. Where every pair has the same
times, the sampling errors cancel in those differences. Where each pair has its own times they do
not, and they can swamp the contrasts. So the two cases are shrunk to a correlogram differently.

Estimate a ``ShockModel`` from a sample of times, which may have gaps.

Which times and which neighbours a fit's model of the shocks is estimated from.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.machine import thread_map
from .._numerics.neighbours import nearest
from .._numerics.network import Network
from .._panel.layout import Stations
from .shocks import Ordering, ShockModel, order_by_likeness, order_stations, spread_along

_FEWEST_SHARED = 4  # Fisher's z has the variance 1 / (times − 3)
_RANGES = 2.0 ** np.arange(-3, 9, 0.5)  # in units of the typical distance to a neighbour
# A correlogram counts as at most this many times the pairs' own record. Both are round choices,
# which only matter where the correlogram fits as well as the noise lets us see.
_MOST_PRIOR, _MOST_PRIOR_IN_GAPS = 3, 30
# In the fit of a correlogram no pair counts as more times than this, because the correlogram's own
# misfit then outweighs the pair's noise. A round choice: a misfit of 0.06 in Fisher's z.
_MOST_WEIGHT = 300
# Real shocks have heavy tails and seasons, so their correlations are noisier than Gaussian theory
# says. Of 1, 4 and 16, this gave the least error in held-out values of four thinned real panels.
_NOISE_INFLATION = 4


class Correlogram(NamedTuple):
    """The correlation sill · exp(−(distance / reach)^power): the powered exponential family."""

    sill: float
    reach: float
    power: float
    prior_times: float  # how many times of data would tell as much about one pair

    def __call__(self, apart: np.ndarray) -> np.ndarray:
        return self.sill * np.exp(-((apart / self.reach) ** self.power))


_UNCORRELATED = Correlogram(0.0, 1.0, 1.0, 1.0)


def correlations(
    series: np.ndarray, seen: np.ndarray | None, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Among each row of ``members``, over the times that a pair shares; and how many those are.

    ``series`` is (station, time), and is zero wherever ``seen`` is false.
    """
    union, local = np.unique(members, return_inverse=True)
    local = local.reshape(members.shape)
    pairs = local[:, :, None] * len(union) + local[:, None]
    x = series if len(union) == len(series) else series[union]
    if seen is None:
        products, shared = x @ x.T, np.full((len(members), 1, 1), x.shape[1])
        sizes = np.diagonal(products)[:, None]
    else:
        mask = seen[union].astype(np.float32)  # which counts exactly, and twice as fast
        jobs = (lambda: (x * x) @ mask.T.astype(float), lambda: x @ x.T, lambda: mask @ mask.T)
        sizes, products, counts = thread_map(lambda job: job(), jobs)
        shared = counts.take(pairs).astype(float)
    sizes = np.sqrt(np.maximum(sizes, 1e-150))
    return (products / sizes / sizes.T).take(pairs), shared


def exponential_correlogram(
    apart: np.ndarray, correlation: np.ndarray, shared: np.ndarray
) -> Correlogram:
    """By weighted least squares over a grid of reaches: enough where the pairs share their times.

    It counts as 1 / (the misfits' variance in Fisher's z, less their sampling variance) times.
    """
    if not (usable := shared >= _FEWEST_SHARED).any():
        return _UNCORRELATED
    apart, correlation, shared = apart[usable], correlation[usable], shared[usable]
    reaches = _RANGES * (apart.mean() or 1.0)
    shapes = np.exp(-apart / reaches[:, None])
    weights = (
        shared / (1.05 - correlation**2) ** 2
    )  # 1 / variance, kept finite at a correlation of 1
    sills = np.clip(shapes @ (weights * correlation) / (shapes**2 @ weights + 1e-300), 0, 0.999)
    best = np.argmin(np.square(sills[:, None] * shapes - correlation) @ weights)
    misses = _fisher_z(correlation) - np.arctanh(sills[best] * shapes[best])
    scatter = np.average(misses**2 - 1 / shared, weights=shared)
    prior_times = 1 / max(scatter, 1 / (_MOST_PRIOR * shared.mean()))
    return Correlogram(sills[best], reaches[best], 1.0, prior_times)


def powered_correlogram(
    apart: np.ndarray, correlation: np.ndarray, shared: np.ndarray
) -> Correlogram:
    """With its power too, by least squares in Fisher's z: with gaps, the contrasts rest on it."""
    if not (usable := shared >= _FEWEST_SHARED).any():
        return _UNCORRELATED
    apart, correlation, shared = apart[usable], correlation[usable], shared[usable]
    unbiased = _fisher_z(correlation) - correlation / (2 * shared)
    noise = _z_variance(shared)
    weights, unit = 1 / (noise + 1 / _MOST_WEIGHT), apart.mean() or 1.0

    def curve(x: np.ndarray) -> Correlogram:
        return Correlogram(x[0], unit * np.exp(x[1]), x[2], 1.0)

    def derivatives(x: np.ndarray) -> np.ndarray:
        log_distance = np.log(np.maximum(apart / unit, 1e-300)) - x[1]
        exponent = np.exp(x[2] * log_distance)
        shape = np.exp(-exponent)
        slopes = np.array(
            [np.ones(len(apart)), x[0] * x[2] * exponent, -x[0] * exponent * log_distance]
        )
        return (slopes * shape * np.sqrt(weights) / (1 - (x[0] * shape) ** 2)).T

    def misses(x: np.ndarray) -> np.ndarray:
        return np.arctanh(curve(x)(apart)) - unbiased

    # A power of 2 would make the matrices singular, and beyond it they are not positive definite.
    bounds = [0, np.log(_RANGES[0]), 0.5], [0.9995, np.log(_RANGES[-1]), 1.9]
    best = scipy.optimize.least_squares(
        lambda x: np.sqrt(weights) * misses(x), [0.9, 1.0, 1.0], derivatives, bounds, ftol=1e-6
    ).x
    scatter = np.average(misses(best) ** 2 - noise, weights=weights)
    return curve(best)._replace(
        prior_times=1 / max(scatter, 1 / (_MOST_PRIOR_IN_GAPS * shared.mean()))
    )


def _fisher_z(correlation: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlation, -0.999, 0.999))


def _z_variance(times: np.ndarray) -> np.ndarray:
    """Of Fisher's z: between 1 / (n − 3) for an unknown mean and 1 / (n − 2) for a known one."""
    return 1 / (times - 2.5)


def _sampling_covariance(matrices: np.ndarray) -> np.ndarray:
    """Of the correlations above the diagonal, from one time of Gaussian values: the delta method.

    cov(r_ij, r_kl) = ρ_ik ρ_jl + ρ_il ρ_jk − ρ_ij (ρ_ik ρ_il + ρ_jk ρ_jl)
    − ρ_kl (ρ_ik ρ_jk + ρ_il ρ_jl) + ½ ρ_ij ρ_kl (ρ_ik² + ρ_il² + ρ_jk² + ρ_jl²).
    """
    first, second = np.triu_indices(matrices.shape[1], 1)
    i, j = matrices[:, first], matrices[:, second]
    ik, il, jk, jl = (x.take(y, axis=2) for x in (i, j) for y in (first, second))
    ij = matrices[:, first, second, None]
    with_own = ij * (i * i + j * j) / 2 - i * j  # −½ cov(r_ij, the variance of each station)
    half = (with_own.take(first, axis=2) + with_own.take(second, axis=2)) * ij.mT
    return ik * jl + il * jk + half - ij * (ik * il + jk * jl)


def shrunk_over_own_times(
    prior: np.ndarray, prior_times: float, correlation: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """The best linear estimate of each (member, member) matrix, from pairs with their own times.

    The truth departs from the ``prior`` as a sample of ν = ``prior_times`` would, with covariance
    K / ν. The measured r have the error K / N of the N times of the longest record, and each an
    independent error V = (1 − ρ²)² (1 / shared − 1 / N) for the times it lacks. The estimate is
    prior + K / ν · (K / ν + K / N + V)⁻¹ (r − prior). So common weather follows the data,
    contrasts follow the prior until the data can resolve them, and a pair that never reports
    together is inferred from the others. With no gaps it is the plain weighted mean.
    """
    first, second = np.triu_indices(prior.shape[1], 1)
    longest = np.maximum(shared.max(axis=(1, 2)), 1)[:, None]
    expected, times = prior[:, first, second], shared[:, first, second]
    usable = times >= _FEWEST_SHARED
    measured = np.where(usable, correlation[:, first, second], expected)
    lacking = _z_variance(np.maximum(times, _FEWEST_SHARED)) - 1 / longest
    noise = np.square(1 - np.minimum(expected**2, measured**2)) * np.where(usable, lacking, 1e6)
    covariance = _sampling_covariance(prior)
    total = covariance * (1 / prior_times + 1 / longest[..., None])
    np.einsum("ikk->ik", total)[:] += _NOISE_INFLATION * noise
    change = covariance @ np.linalg.solve(total, (measured - expected)[..., None]) / prior_times
    estimate = prior.copy()
    estimate[:, first, second] = estimate[:, second, first] = expected + change[..., 0]
    return estimate


_LEAST_TIMES = 128  # a round choice: eight times for each of a station's usual 16 slopes
_CELLS_AT_ONCE, _MOST_CELLS = 2**22, 2**24
_NUGGET = 1e-4  # keeps identical stations from making Σ singular: a noise of 1% of their spread
_VARIANCE_PRIOR_TIMES = 4  # a round choice, which matters only for stations of a dozen values
_ONE_GROUP, _GROUP = 400, 48  # stations whose correlations come from one matrix product
_VARIANCE_NEIGHBOURS = 24  # a round choice: their mean has a fifth of one station's noise
_PAIRS_FOR_THE_CORRELOGRAM = 2048
_NEIGHBOURS_IN_GAPS = 8  # the cost of ``fit_pairs`` grows as the sixth power of this


def sample_times(
    first: int, stop: int, n_stations: int, cells: int, seen: float = 1.0
) -> np.ndarray:
    """Enough times for about this many cells, in steps that fall in with no cycle.

    Where only a share of the values is ``seen``, a station needs that many more times.
    """
    least = min(int(_LEAST_TIMES / seen), max(_MOST_CELLS // n_stations, _LEAST_TIMES))
    count = max(cells // n_stations, least)
    if count >= stop - first:
        return np.arange(first, stop)
    jitter = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(first + ((np.arange(count) + jitter) * (stop - first) / count).astype(int))


def _variances(series: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mean squares; a station that was seen a few times leans on the typical one."""
    squares = np.einsum("it,it->i", series, series)
    if not (known := squares > 0).any():
        return np.ones(len(squares))
    own = np.log(np.where(known, squares, 1) / np.maximum(counts, 1))
    share = known * counts / (counts + _VARIANCE_PRIOR_TIMES)
    return np.exp(share * own + (1 - share) * np.median(own[known]))


def _like_neighbours(
    spread: np.ndarray, series: np.ndarray, counts: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """Shrink each log variance to its neighbours' mean, as far as its own times explain the rest.

    Stations that saw different times differ in spread by chance, and the fills would pass that on
    as contrast. The chance variance is (kurtosis − 1) (1 / count − 1 / all times), and the weights
    are those of empirical Bayes.
    """
    if (count := min(_VARIANCE_NEIGHBOURS, len(spread) - 1)) < 2:
        return spread
    squares, counts = np.square(series / spread[:, None]), np.maximum(counts, 1)
    kurtosis = max(np.median(np.einsum("it,it->i", squares, squares) / counts), 3)
    chance = (kurtosis - 1) * np.maximum(1 / counts - 1 / series.shape[1], 1e-12)
    own, around = 2 * np.log(spread), nearest(points, points, count + 1)
    local = np.average(own[around], axis=1, weights=counts[around])
    real = np.average((own - local) ** 2 * (count + 1) / count - chance, weights=counts)
    return np.exp((own - (own - local) * chance / (chance + max(real, 0))) / 2)


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """An estimate from pairs may not be positive definite. Its least eigenvalues are raised."""
    inverses = np.linalg.inv(matrices)
    diagonal = np.einsum("ikk->ik", inverses)
    if (broken := ~((diagonal > 0.999) & (diagonal < 1 / _NUGGET)).all(axis=1)).any():
        values, vectors = np.linalg.eigh(matrices[broken])
        values = np.maximum(values, np.maximum(-2 * values[:, :1], _NUGGET))
        inverses[broken] = (vectors / values[:, None]) @ vectors.mT
    return inverses


def fit_shocks(values: np.ndarray, ordering: Ordering, least_share: float = 0.0) -> ShockModel:
    """From (time, station) shocks of mean zero, with NaN in gaps.

    Each station is regressed on its neighbours, whose correlations are shrunk to a curve of
    distance. Gaps are first drawn from ``fit_pairs``' model, which is one step of stochastic EM.
    No station's unexplained share of variance is put below ``least_share`` of the typical one.
    """
    if not np.isfinite(values).all():
        first = fit_pairs(values, ordering)
        values = _redrawn(values, first)
        if not len(values):
            return first
    return _regress_on_neighbours(values, ordering, least_share)


def fit_pairs(values: np.ndarray, ordering: Ordering) -> ShockModel:
    """A cheaper, rougher model of values with gaps, from the times that each pair shares."""
    nearest = ordering._replace(neighbours=ordering.neighbours[:, :_NEIGHBOURS_IN_GAPS])
    return _regress_on_neighbours(values, nearest, 0.0)


def _regress_on_neighbours(
    values: np.ndarray, ordering: Ordering, least_share: float
) -> ShockModel:
    """With R the correlations in a neighbourhood, slope k is −R⁻¹[0, k] / R⁻¹[0, 0]."""
    n, size = len(ordering.rank), ordering.neighbours.shape[1] + 1
    series, seen, counts = values.T, None, np.full(n, len(values))
    if not (finite := np.isfinite(series)).all():
        series, seen, counts = np.where(finite, series, 0.0), finite, finite.sum(axis=1)
    spread = np.sqrt(_variances(series, counts))
    if seen is not None:
        spread = _like_neighbours(spread, series, counts, ordering.points)
    series = np.divide(series, spread[:, None], order="K" if n <= _ONE_GROUP else "C")
    members = np.column_stack([np.arange(n), ordering.neighbours])
    real = (members != members[:, :1]) | (np.arange(size) == 0)

    row, slot = np.nonzero(real[ordering.nearby, 1:])
    stride = len(row) // _PAIRS_FOR_THE_CORRELOGRAM + 1
    row, slot = row[::stride], slot[::stride] + 1
    groups = np.array_split(members[ordering.nearby], 1 if n <= _ONE_GROUP else n // _GROUP)
    parts = thread_map(lambda x: correlations(series, seen, x), groups)
    correlation, shared = map(np.concatenate, zip(*parts, strict=True))
    places = ordering.points[members[ordering.nearby]]
    places -= places[:, :1].copy()
    correlogram = (exponential_correlogram if seen is None else powered_correlogram)(
        np.linalg.norm(places[row, slot], axis=1),
        correlation[row, 0, slot],
        np.broadcast_to(shared, correlation.shape)[row, 0, slot],
    )
    prior_times, own = max(correlogram.prior_times, size), np.arange(size)

    def regress(rows: slice) -> np.ndarray:
        inner, present = places[rows] @ places[rows].mT, real[ordering.nearby[rows]]
        present = present[:, :, None] & present[:, None]
        lengths = np.einsum("ikk->ik", inner)
        prior = correlogram(np.sqrt(np.abs(lengths[:, :, None] + lengths[:, None] - 2 * inner)))
        if seen is None:
            own_share = shared[rows] / (shared[rows] + prior_times)
            blend = own_share * correlation[rows] + (1 - own_share) * prior
        else:
            prior *= present
            prior[:, own, own] = 1
            times = shared[rows] * present
            blend = shrunk_over_own_times(prior, prior_times, correlation[rows], times)
        blend *= (1 - _NUGGET) * present
        blend[:, own, own] = 1
        return _inverses(blend)[:, 0]

    first_rows, piece = np.empty((n, size)), 1024 if seen is None else 32  # to stay in the cache
    pieces = [slice(start, start + piece) for start in range(0, n, piece)]
    first_rows[ordering.nearby] = np.concatenate(list(thread_map(regress, pieces)))
    unexplained = 1 / first_rows[:, 0]
    slopes = -first_rows[:, 1:] * real[:, 1:] * (unexplained * spread)[:, None]
    unexplained = np.maximum(unexplained, least_share * np.median(unexplained))
    return ShockModel(
        ordering.rank,
        ordering.neighbours,
        slopes / spread[ordering.neighbours],
        spread * np.sqrt(unexplained),
    )


def _redrawn(values: np.ndarray, shocks: ShockModel) -> np.ndarray:
    """With the gaps drawn from a first model, so that all pairs share their times and agree."""
    finite = np.isfinite(values)
    values = np.where(finite, values, np.nan)[finite.any(axis=1)]
    holed, rng = np.flatnonzero(np.isnan(values).any(axis=1)), np.random.default_rng(0)
    step = max(_CELLS_AT_ONCE // len(shocks), 1)
    for times in (holed[first : first + step] for first in range(0, len(holed), step)):
        drawn = shocks.colour(rng.standard_normal((len(shocks), len(times)))[shocks.rank]).T
        values[times] = drawn + shocks.complete(values[times] - drawn)
    return values


# A round choice: up to this many stations, twice the neighbours add little to a fit's time.
_SMALL_NETWORK = 100
# With under this share of the values, series are alike more by their gaps than by their weather. A
# round choice.
_MANY_GAPS = 2 / 3


@dataclass(frozen=True)
class Effort:
    """How many neighbours each station regresses on, and about how many values are sampled."""

    neighbours: int
    cells: int = 2**19
    least_share: float = 0.0


class ShockFitter:
    """Orders the stations once, however often their shocks are estimated.

    ``seen`` is the share of the values that are observed.
    """

    def __init__(self, stations: Stations, keep: np.ndarray, seen: float = 1.0) -> None:
        self._stations, self._keep, self._seen = stations, keep, seen
        self._orderings: dict[int, Ordering] = {}
        self._network = Network([], len(keep))
        # Enough to fill gaps, at a small share of a least-squares fit's time.
        self.usual = Effort(16 if len(keep) <= _SMALL_NETWORK else 8)

    def with_network(self, network: Network) -> ShockFitter:
        """Its weights say who is near, where there are no positions and the gaps are many."""
        other = copy(self)
        other._network = network
        return other

    def times(self, first: int, stop: int, gaps: bool, effort: Effort | None = None) -> np.ndarray:
        """The times whose residuals ``of_residuals`` wants: with gaps, in pairs."""
        times = sample_times(first, stop, len(self._keep), (effort or self.usual).cells, self._seen)
        return np.union1d(times, times[times > first] - 1) if gaps else times

    def of_values(self, values: np.ndarray, effort: Effort | None = None) -> ShockModel:
        """From (time, station) values of mean zero."""
        effort = effort or self.usual
        return fit_shocks(values, self.order(values, effort.neighbours), effort.least_share)

    def roughly(self, values: np.ndarray) -> ShockModel:
        """The same at less cost, for a first fill of the gaps."""
        return fit_pairs(values, self.order(values, self.usual.neighbours))

    def of_residuals(self, times: np.ndarray, residuals: np.ndarray) -> ShockModel:
        """A residual after a gap holds the error of the fill too, so it is best left out.

        A station keeps them if it would otherwise lose over half of its residuals.
        """
        if (missing := ~np.isfinite(residuals)).any():
            follows = np.flatnonzero(np.diff(times) == 1) + 1
            unsure = missing[follows] | missing[follows - 1]
            enough = 2 * (~unsure).sum(axis=0) >= (~missing[follows]).sum(axis=0)
            if len(follows):
                residuals = np.where(unsure & enough, np.nan, residuals[follows])
        return self.of_values(residuals)

    def order(self, values: np.ndarray, count: int) -> Ordering:
        """With ``count`` neighbours each: the nearest or, without positions, the most alike."""
        if count not in self._orderings:
            self._orderings[count] = self._order(values, count)
        return self._orderings[count]

    def _order(self, values: np.ndarray, count: int) -> Ordering:
        if self._stations.lat is not None:
            sites = self._stations.sites.subset(self._keep)
            if (np.abs(sites.lat) <= 90).all() and np.isfinite(sites.lon).all():
                return order_stations(sites.points("great_circle"), sites.order, count)
        if self._seen < _MANY_GAPS and len(self._network):
            values = spread_along(values, self._network.matrices[0])
        return order_by_likeness(values, count)
