"""Each station's distribution of rain, as a map between its amounts and a standard normal z.

With d(t) the centring's design of cycles and trend, a probit and a gamma regression give

    P(wet) = Φ(−d(t)′a),    E(amount | wet) = exp(d(t)′b).

The wet amounts over that mean keep the station's own quantiles, with a generalised Pareto tail.
Each station's coefficients and quantiles are shrunk towards the network's, which matters where it
has few wet days.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._numerics.quantiles import quadrature

# A wet value's *rarity* is √(−log of the share of wet values above it). Amounts are tabulated on
# it, because it spreads the knots over both the body and the tail. Saved fits depend on these
# knots, of which the last is a share of e⁻¹⁶, or one wet day in nine million.
RARITIES = np.linspace(0, 4, 65)
_RARITY_STEP = RARITIES[1]
_LEAST_RARITY = 0.005  # which keeps the least wet amount just above the threshold
_FARTHEST_THRESHOLD = 5.0  # a chance of 3e-7, which no record can tell from never
# An interval of z this narrow is taken for a point, which saves sampling it. The variance that is
# lost is at most 0.06² / 12, or 0.03% of z's.
_POINT_WIDTH = 0.06
_INTEGRAL_REACH = 4.5  # standard deviations, beyond which lies a chance of 3e-6
_QUADRATURE_NODES = 16

# Prior standard deviations of the constant, and of each harmonic or trend. The network's are nearly
# flat. A station's mean amount may be twice the network's, which is e^0.7.
_NETWORK_PRIOR = (10.0, 1.0)
_THRESHOLD_PRIOR = (3.0, 0.3)
_AMOUNT_PRIOR = (0.7, 0.2)
_MAX_SCORING_ITERATIONS = 50
_SCORING_TOLERANCE = 0.01
_STATIONS_TO_COMPARE_SEASONS = 5
_PRIOR_WET_DAYS = 30  # the network's quantiles count as this many of a station's own values
_FIRST_TAIL_KNOT = 24  # among RARITIES: the tail is the wettest tenth of the wet days
_PRIOR_TAIL_SHAPE = 0.1  # slightly heavier than an exponential tail
_TAIL_SHAPE_LIMITS = (-0.2, 0.3)  # under 0.5, so that the variance is finite
_PRIOR_EXCESSES = 200  # the weight of that prior, which fixes a shape to about ±0.08
_CEILING_OVER_RECORD = 2.5  # room for new records, but not for absurd ones
_VALUES_THAT_SHOW_ROUNDING = 8
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2

# From a linear predictor at each time, a likelihood's score and information at each time.
_Family = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _normal_density(x: np.ndarray) -> np.ndarray:
    return np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class RainClimate:
    """Quantile mapping between a censored normal z and a station's amounts.

    A day is wet if z > threshold(t). The share of wet days above it is then
    Φ(−z) / Φ(−threshold(t)), and its amount is least − step / 2 + mean(t) · ratio, where the ratio
    is the station's quantile at that share.

    The stations are last in every array, and ``design`` is (time, function).
    """

    threshold: np.ndarray  # the coefficients a, on the design
    log_mean: np.ndarray  # the coefficients b
    ratios: np.ndarray  # the quantiles at RARITIES, rising from zero
    least: np.ndarray  # the least amount that is recorded as wet
    step: np.ndarray  # of the gauge's rounding, or 0 if there is none
    on_grid: np.ndarray  # whether all amounts are the least plus whole steps
    ceiling: float

    def thresholds(self, design: np.ndarray) -> np.ndarray:
        return np.clip(design @ self.threshold, -_FARTHEST_THRESHOLD, _FARTHEST_THRESHOLD)

    def _rarity(self, ratio: np.ndarray, stations: np.ndarray) -> np.ndarray:
        """Invert each value's own station's table, by a binary search for all values at once."""
        left, n = np.zeros(len(ratio), dtype=int), self.ratios.shape[1]
        for stride in 2 ** np.arange(int(np.log2(len(RARITIES) - 1)))[::-1]:
            left += stride * (self.ratios.take((left + stride) * n + stations) <= ratio)
        low, high = self.ratios[left, stations], self.ratios[left + 1, stations]
        return (left + np.clip((ratio - low) / (high - low), 0, 1)) * _RARITY_STEP

    def bounds(self, amounts: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The least and the greatest z that each amount allows, as (2, time, station)."""
        threshold = self.thresholds(design)
        bounds = np.empty((2, *amounts.shape), dtype=np.float32)
        bounds[0] = -np.inf
        bounds[1] = np.where(np.isnan(amounts), np.inf, threshold)

        # A rounded amount stands for all those within its step.
        wet = np.nonzero(amounts > 0)
        times, stations = wet
        excess = np.maximum(amounts[wet] - self.least[stations], 0)
        mean = np.exp((design @ self.log_mean)[wet])
        ratios = (excess / mean, (excess + self.step[stations]) / mean)
        rarities = np.maximum([self._rarity(ratio, stations) for ratio in ratios], _LEAST_RARITY)
        share_above = scipy.special.ndtr(-threshold[wet]) * np.exp(-np.square(rarities))
        ends = -scipy.special.ndtri(share_above)
        is_point = ends[1] - ends[0] < _POINT_WIDTH
        bounds[:, times, stations] = np.where(is_point, ends.mean(axis=0), ends)
        return bounds

    def _amounts(
        self,
        z: np.ndarray,
        threshold: np.ndarray,
        log_mean: np.ndarray,
        stations: np.ndarray,
        rounded: bool,
    ) -> np.ndarray:
        least, step, on_grid = self.least[stations], self.step[stations], self.on_grid[stations]
        share_above = scipy.special.ndtr(-z) / scipy.special.ndtr(-threshold)
        rarity = np.sqrt(-np.log(np.clip(share_above, np.exp(-(RARITIES[-1] ** 2)), 1)))

        knot, n = rarity / _RARITY_STEP, len(self.least)
        left = np.fmin(knot, len(RARITIES) - 2).astype(int)
        cell = left * n + stations
        low = self.ratios.take(cell)
        ratio = low + (knot - left) * (self.ratios.take(cell + n) - low)

        excess = np.minimum(ratio * np.exp(log_mean), self.ceiling - least)
        if rounded:
            centres = (np.floor(excess / np.where(on_grid, step, 1)) + 0.5) * step
            excess = np.where(on_grid, centres, excess)
        return np.where(z <= threshold, 0.0, excess + (least - step / 2))

    def amounts(self, z: np.ndarray, design: np.ndarray, rounded: bool = True) -> np.ndarray:
        """The amounts for z of (..., time, station). ``rounded`` rounds as the gauge does."""
        everyone = np.arange(len(self.least))
        return self._amounts(z, self.thresholds(design), design @ self.log_mean, everyone, rounded)

    def amounts_at(self, z: np.ndarray, design: np.ndarray, stations: np.ndarray) -> np.ndarray:
        """The same for z of (..., value), with a row of the design and a station for each value."""
        coefs = np.array([self.threshold, self.log_mean])[..., stations]
        threshold, log_mean = np.einsum("vf,cfv->cv", design, coefs)
        threshold = np.clip(threshold, -_FARTHEST_THRESHOLD, _FARTHEST_THRESHOLD)
        return self._amounts(z, threshold, log_mean, stations, rounded=True)

    def chance(self, mean: np.ndarray, spread: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The chance of a wet day if z is normal, which is Φ((mean − threshold) / spread)."""
        return scipy.special.ndtr((mean - self.thresholds(design)) / spread)

    def wet_nodes(
        self, mean: np.ndarray, spread: np.ndarray, design: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard scores and weights, as (node, time, station), to integrate over wet days."""
        low = np.maximum((self.thresholds(design) - mean) / spread, -_INTEGRAL_REACH)
        span = np.hypot(np.maximum(low, 0), _INTEGRAL_REACH) - low
        nodes, weights = quadrature(_QUADRATURE_NODES)
        scores = low + span * nodes[:, None, None]
        return scores, weights[:, None, None] * span * _normal_density(scores)

    def expected(self, mean: np.ndarray, spread: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The mean amount, ∫ amount(mean + spread · x) φ(x) dx, by Gauss–Legendre quadrature."""
        scores, weights = self.wet_nodes(mean, spread, design)
        return (weights * self.amounts(mean + spread * scores, design, rounded=False)).sum(axis=0)


def fit_climate(amounts: np.ndarray, design: np.ndarray) -> RainClimate:
    """From (time, station) amounts with NaN in gaps, of which every station has a positive one."""
    wet, seen, n = amounts > 0, ~np.isnan(amounts), amounts.shape[1]
    threshold = _regress_each_station(
        network=(design, _probit(wet.sum(axis=1), seen.sum(axis=1))),
        station=lambda i: (design, _probit(wet[:, i].astype(float), seen[:, i].astype(float))),
        n_stations=n,
        level=0.0,
        prior_spreads=_THRESHOLD_PRIOR,
    )

    wet_times = [np.flatnonzero(column) for column in wet.T]
    wet_values = [amounts[times, i].astype(float) for i, times in enumerate(wet_times)]
    least, step, on_grid = _roundings(wet_values)
    excess = [_unrounded_excess(*one) for one in zip(wet_values, least, step, strict=True)]
    totals = np.bincount(np.concatenate(wet_times), np.concatenate(excess), len(design))
    log_mean = _regress_each_station(
        network=(design, _gamma(totals, wet.sum(axis=1))),
        station=lambda i: (design[wet_times[i]], _gamma(excess[i], np.ones(1))),
        n_stations=n,
        level=np.log(totals.sum() / wet.sum()),
        prior_spreads=_AMOUNT_PRIOR,
    )

    ratios = [excess[i] / np.exp(design[wet_times[i]] @ log_mean[:, i]) for i in range(n)]
    ceiling = float(_CEILING_OVER_RECORD * max(values.max() for values in wet_values))
    return RainClimate(threshold, log_mean, _ratio_table(ratios), least, step, on_grid, ceiling)


def _probit(wet: np.ndarray, seen: np.ndarray) -> _Family:
    """The likelihood of the threshold, from each time's counts of wet and of observed values."""

    def family(threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        threshold = np.clip(threshold, -_FARTHEST_THRESHOLD, _FARTHEST_THRESHOLD)
        chance, density = scipy.special.ndtr(-threshold), _normal_density(threshold)
        slope = density / (chance * (1 - chance))
        return slope * (seen * chance - wet), slope * density * seen

    return family


def _gamma(total: np.ndarray, count: np.ndarray) -> _Family:
    """The likelihood of the log of the mean amount, from each time's sum and count of amounts."""

    def family(log_mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        over_mean = total * np.exp(-log_mean)
        return over_mean - count, (over_mean + count) / 2

    return family


def _regress(
    design: np.ndarray, family: _Family, prior: np.ndarray, precision: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A generalised linear model with a normal prior: its coefficients, and their variances."""
    coef = start.copy()
    for _ in range(_MAX_SCORING_ITERATIONS):
        score, information = family(design @ coef)
        covariance = np.linalg.inv((design.T * information) @ design + np.diag(precision))
        change = covariance @ (score @ design - precision * (coef - prior))
        size = np.abs(change).max()
        coef += change / max(size, 1)
        if size < _SCORING_TOLERANCE:
            break
    return coef, np.diagonal(covariance)


def _regress_each_station(
    network: tuple[np.ndarray, _Family],
    station: Callable[[int], tuple[np.ndarray, _Family]],
    n_stations: int,
    level: float,
    prior_spreads: tuple[float, float],
) -> np.ndarray:
    """(function, station) coefficients, with a normal prior about the network's.

    ``network`` and ``station(i)`` are a design and a likelihood. The harmonics' prior variance is
    their scatter between stations less its noise: empirical Bayes.
    """
    n_functions = network[0].shape[1]

    def precisions(spreads: tuple[float, float]) -> np.ndarray:
        return np.repeat(spreads, [1, n_functions - 1]) ** -2.0

    start = np.r_[level, np.zeros(n_functions - 1)]
    shared, _ = _regress(*network, start, precisions(_NETWORK_PRIOR), start)
    precision = precisions(prior_spreads)
    fits = np.array([_regress(*station(i), shared, precision, shared) for i in range(n_stations)])
    coefs, variances = fits.swapaxes(0, 1)
    if n_functions == 1 or n_stations < _STATIONS_TO_COMPARE_SEASONS:
        return coefs.T

    # Neighbours share their weather, so only a part of its noise shows as differences.
    scatter = np.mean((coefs - shared) ** 2, axis=0)
    real_scatter = np.maximum(scatter - np.median(variances, axis=0) / 2, scatter / 4 + 1e-6)
    precision[1:] = 1 / real_scatter[1:]
    refits = [_regress(*station(i), shared, precision, coefs[i])[0] for i in range(n_stations)]
    return np.transpose(refits)


def _rounding(amounts: np.ndarray) -> tuple[float, float]:
    """The least wet amount, and the step between the lowest ones if they repeat."""
    values, counts = np.unique(amounts, return_counts=True)
    values, counts = values[:_VALUES_THAT_SHOW_ROUNDING], counts[:_VALUES_THAT_SHOW_ROUNDING]
    if counts.mean() < 2:
        return values[0], 0.0
    step = np.median(np.diff(values)) if len(values) > 1 else values[0]
    return values[0], min(step, 1.99 * values[0])  # so that least − step / 2 stays above zero


def _roundings(amounts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``least``, ``step`` and ``on_grid``. A station with few wet days takes the network's."""
    least, step = np.transpose([_rounding(values) for values in amounts])
    has_few = np.array([len(values) < _PRIOR_WET_DAYS for values in amounts])
    least[has_few], step[has_few] = _rounding(np.concatenate(amounts))
    in_steps = [(values - least[i]) / (step[i] or 1) for i, values in enumerate(amounts)]
    is_whole = [np.abs(values - np.rint(values)).max() < 0.01 for values in in_steps]
    return least, step, (step > 0) & is_whole


def _unrounded_excess(amounts: np.ndarray, least: float, step: float) -> np.ndarray:
    """Amounts above the least, spread over their step so that ties do not shape the table."""
    within_step = (0.5 + _GOLDEN_RATIO * np.arange(len(amounts))) % 1
    return np.maximum(amounts - least + step * within_step, 1e-6 * least)


def _tail_shape(excesses: np.ndarray, prior: float) -> float:
    """The shape of a generalised Pareto distribution, 2 − λ₁ / λ₂, shrunk towards ``prior``.

    λ₁ and λ₂ are the first two L-moments. This is the estimator by probability-weighted moments of
    Hosking and Wallis (1987).
    """
    count = len(excesses)
    if count < 3 or np.ptp(excesses) == 0:
        return prior
    second_moment = np.sort(excesses) @ np.linspace(-1, 1, count) / count
    own = np.clip(2 - excesses.mean() / second_moment, *_TAIL_SHAPE_LIMITS)
    weight = count / (count + _PRIOR_EXCESSES)
    return float(weight * own + (1 - weight) * prior)


def _tail_shapes(ratios: list[np.ndarray], starts: np.ndarray) -> np.ndarray:
    """Each station's shape beyond its own start of the tail, shrunk towards the network's."""
    excesses = [x[x > start] - start for x, start in zip(ratios, starts, strict=True)]
    pooled = np.concatenate([[], *(x / x.mean() for x in excesses if len(x) > 3)])
    shared = _tail_shape(pooled, _PRIOR_TAIL_SHAPE)
    return np.array([_tail_shape(x, shared) for x in excesses])


def _ratio_table(ratios: list[np.ndarray]) -> np.ndarray:
    """(rarity, station): each station's quantiles and, past them, a Pareto tail."""
    share_above, n_body = np.exp(-(RARITIES**2)), _FIRST_TAIL_KNOT + 1
    tail_share = share_above[_FIRST_TAIL_KNOT]

    def summary(values: np.ndarray) -> np.ndarray:
        """The quantiles up to the tail, and then the tail's mean excess."""
        body = np.quantile(values, 1 - share_above[:n_body], method="hazen")
        return np.r_[0, body[1:], np.maximum(values - body[-1], 0).mean() / tail_share]

    own, pooled = np.transpose([summary(x) for x in ratios]), summary(np.concatenate(ratios))
    counts = np.array([len(x) for x in ratios]) * np.r_[np.ones(n_body), tail_share][:, None]
    weight = counts / (counts + _PRIOR_WET_DAYS)
    *body, mean_excess = weight * own + (1 - weight) * pooled[:, None]

    # Well past what a station's record has seen, the tail goes on as an exponential one.
    shape = _tail_shapes(ratios, body[-1])
    log_odds = RARITIES[n_body:, None] ** 2 - RARITIES[_FIRST_TAIL_KNOT] ** 2
    seen = np.minimum(log_odds, max(np.log(3 * counts[-1].mean() + 1), 1))
    growth = seen * scipy.special.exprel(shape * seen) + np.exp(shape * seen) * (log_odds - seen)
    tail = body[-1] + growth * (1 - shape) * mean_excess

    table = np.vstack([body, tail]) + 1e-6 * RARITIES[:, None]  # so that it strictly rises
    mean_ratio = -np.diff(share_above) @ (table[1:] + table[:-1]) / 2
    return table / mean_ratio
