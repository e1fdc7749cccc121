"""Each station's distribution of rain, as a map between amounts and a standard normal z.

Estimate a ``RainClimate``, from the centring's design d(t) of cycles and trend.

    P(wet) = Φ(−d(t)′a),    E(amount | wet) = exp(d(t)′b)

These are a probit and a gamma regression. Each station's coefficients and quantiles are shrunk
towards the network's, which matters where it has few wet days.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._numerics.quantiles import quadrature

# A wet value's rarity is √(−log of the share of wet values above it). Amounts are tabulated on it,
# because it spreads the knots over both the body and the tail. Saved fits depend on these knots,
# of which the last is a share of e⁻¹⁶, or one wet day in nine million.
RARITIES = np.linspace(0, 4, 65)
FARTHEST_THRESHOLD = 5.0  # a chance of 3e-7, which no record can tell from never
# An interval of z this narrow is taken for a point, which saves sampling it. The variance that is
# lost is at most 0.06² / 12, or 0.03% of z's.
_NARROW = 0.06
_BARELY_WET = 0.005  # a rarity that keeps the least wet amount just above the threshold
# The integrals over wet days end at 4.5 standard deviations, beyond which lies a chance of 3e-6.
# The number of Gauss–Legendre nodes is a round choice, which trades time against accuracy.
_SPREADS, _NODES = 4.5, 16


@dataclass(frozen=True)
class RainClimate:
    """Quantile mapping between a censored normal z and a station's amounts.

    A day is wet if z > threshold(t). The share of wet days above it is then
    Φ(−z) / Φ(−threshold(t)), and its amount is least − step / 2 + mean(t) · ratio, where the ratio
    is the station's quantile at that share.

    The stations are last in every array, and ``design`` is (time, function).
    """

    threshold: np.ndarray  # coefficients on the design
    log_mean: np.ndarray
    ratios: np.ndarray  # at RARITIES, rising from zero
    least: np.ndarray  # the least amount that is recorded as wet
    step: np.ndarray  # of the rounding; 0 if there is none
    on_grid: np.ndarray  # whether all amounts are the least plus whole steps
    ceiling: float

    def thresholds(self, design: np.ndarray) -> np.ndarray:
        return np.clip(design @ self.threshold, -FARTHEST_THRESHOLD, FARTHEST_THRESHOLD)

    def _rarity(self, ratio: np.ndarray, stations: np.ndarray) -> np.ndarray:
        left, n = np.zeros(len(ratio), dtype=int), self.ratios.shape[1]
        for stride in 2 ** np.arange(int(np.log2(len(RARITIES) - 1)))[::-1]:
            left += stride * (self.ratios.take((left + stride) * n + stations) <= ratio)
        low, high = self.ratios[left, stations], self.ratios[left + 1, stations]
        return (left + np.clip((ratio - low) / (high - low), 0, 1)) * RARITIES[1]

    def bounds(self, amounts: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The least and greatest z that each amount allows, as (2, time, station)."""
        threshold = self.thresholds(design)
        bounds = np.empty((2, *amounts.shape), dtype=np.float32)
        bounds[0], bounds[1] = -np.inf, np.where(np.isnan(amounts), np.inf, threshold)
        times, stations = wet = np.nonzero(amounts > 0)
        excess = np.maximum(amounts[wet] - self.least[stations], 0)
        mean, chance = np.exp((design @ self.log_mean)[wet]), scipy.special.ndtr(-threshold[wet])
        rarities = [
            self._rarity(x / mean, stations) for x in (excess, excess + self.step[stations])
        ]
        ends = -scipy.special.ndtri(chance * np.exp(-np.square(np.maximum(rarities, _BARELY_WET))))
        bounds[:, times, stations] = np.where(ends[1] - ends[0] < _NARROW, ends.mean(axis=0), ends)
        return bounds

    def _amounts(
        self,
        z: np.ndarray,
        threshold: np.ndarray,
        log_mean: np.ndarray,
        at: np.ndarray,
        rounded: bool,
    ) -> np.ndarray:
        least, step, on_grid = self.least[at], self.step[at], self.on_grid[at]
        above = scipy.special.ndtr(-z) / scipy.special.ndtr(-threshold)
        knot = np.sqrt(-np.log(np.clip(above, np.exp(-(RARITIES[-1] ** 2)), 1))) / RARITIES[1]
        left, n = np.fmin(knot, len(RARITIES) - 2).astype(int), len(self.least)
        low = self.ratios.take(flat := left * n + at)
        excess = low + (knot - left) * (self.ratios.take(flat + n) - low)
        excess = np.minimum(excess * np.exp(log_mean), self.ceiling - least)
        if rounded:
            centres = (np.floor(excess / np.where(on_grid, step, 1)) + 0.5) * step
            excess = np.where(on_grid, centres, excess)
        return np.where(z <= threshold, 0.0, excess + (least - step / 2))

    def amounts(self, z: np.ndarray, design: np.ndarray, rounded: bool = True) -> np.ndarray:
        """For z as (..., time, station). ``rounded`` rounds as the station does."""
        everyone = np.arange(len(self.least))
        return self._amounts(z, self.thresholds(design), design @ self.log_mean, everyone, rounded)

    def amounts_at(self, z: np.ndarray, design: np.ndarray, stations: np.ndarray) -> np.ndarray:
        """For z as (..., value), with a row of the design and a station for each value."""
        coefs = np.array([self.threshold, self.log_mean])[..., stations]
        threshold, log_mean = np.einsum("vf,cfv->cv", design, coefs)
        threshold = np.clip(threshold, -FARTHEST_THRESHOLD, FARTHEST_THRESHOLD)
        return self._amounts(z, threshold, log_mean, stations, True)

    def chance(self, mean: np.ndarray, spread: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Of a wet day, if z is normal: Φ((mean − threshold) / spread)."""
        return scipy.special.ndtr((mean - self.thresholds(design)) / spread)

    def wet_nodes(
        self, mean: np.ndarray, spread: np.ndarray, design: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Standard scores and weights, as (node, time, station), to integrate over wet days."""
        low = np.maximum((self.thresholds(design) - mean) / spread, -_SPREADS)
        span, (nodes, weights) = np.hypot(np.maximum(low, 0), _SPREADS) - low, quadrature(_NODES)
        scores = low + span * nodes[:, None, None]
        return scores, weights[:, None, None] * span * np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi)

    def expected(self, mean: np.ndarray, spread: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The mean amount, ∫ amount(mean + spread · x) φ(x) dx, by Gauss–Legendre quadrature."""
        scores, weights = self.wet_nodes(mean, spread, design)
        return (weights * self.amounts(mean + spread * scores, design, rounded=False)).sum(axis=0)


# All these are round choices. Each prior trades a short record's noise against its own character.
# The pairs are prior standard deviations of the constant, and of each harmonic or trend. The
# network's are nearly flat. A station's mean amount may be twice the network's (e^0.7).
_NETWORK_PRIOR, _THRESHOLD_PRIOR, _AMOUNT_PRIOR = (10.0, 1.0), (3.0, 0.3), (0.7, 0.2)
_MOST_ITERATIONS, _CLOSE = 50, 0.01  # Fisher scoring ends when no coefficient moves by more
_ENOUGH_STATIONS = 5  # to estimate how much the stations' seasons differ
_PRIOR_WET_DAYS = 30  # the network's quantiles count as this many of a station's own values
_TAIL = 24  # the place among RARITIES at which the tail begins: the wettest tenth of wet days
# The tail's prior shape is slightly heavier than exponential, and its limits keep the variance
# finite (under 0.5). The prior counts as 200 excesses, which fix a shape to about ±0.08.
_USUAL_SHAPE, _SHAPES, _PRIOR_EXCESSES = 0.1, (-0.2, 0.3), 200
_CEILING = 2.5  # times the network's record: room for new records, but not for absurd ones
_LOWEST_VALUES = 8  # the distinct amounts from which a gauge's rounding is read
_GOLDEN = (np.sqrt(5) - 1) / 2

Family = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _probit(wet: np.ndarray, seen: np.ndarray) -> Family:
    """The score and the information of the threshold, from counts of wet and of observed days."""

    def family(threshold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        threshold = np.clip(threshold, -FARTHEST_THRESHOLD, FARTHEST_THRESHOLD)
        chance = scipy.special.ndtr(-threshold)
        density = np.exp(-(threshold**2) / 2) / np.sqrt(2 * np.pi)
        slope = density / (chance * (1 - chance))
        return slope * (seen * chance - wet), slope * density * seen

    return family


def _gamma(total: np.ndarray, count: np.ndarray) -> Family:
    """The same for the log of the mean amount, from sums and counts of amounts."""
    return lambda log_mean: (
        total * np.exp(-log_mean) - count,
        (total * np.exp(-log_mean) + count) / 2,
    )


def _regress(
    design: np.ndarray, family: Family, prior: np.ndarray, precision: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A generalised linear model with a normal prior: its coefficients, and their variances."""
    coef = start.copy()
    for _ in range(_MOST_ITERATIONS):
        score, information = family(design @ coef)
        covariance = np.linalg.inv((design.T * information) @ design + np.diag(precision))
        change = covariance @ (score @ design - precision * (coef - prior))
        coef += change / max(size := np.abs(change).max(), 1)
        if size < _CLOSE:
            break
    return coef, np.diagonal(covariance)


def _by_station(
    network: tuple[np.ndarray, Family],
    station: Callable[[int], tuple[np.ndarray, Family]],
    n: int,
    level: float,
    spreads: tuple[float, float],
) -> np.ndarray:
    """(function, station) coefficients, with a normal prior about the network's.

    The harmonics' prior variance is their scatter between stations less its noise: empirical Bayes.
    """
    width = network[0].shape[1]
    start = np.r_[level, np.zeros(width - 1)]
    loose, precision = (np.repeat(x, [1, width - 1]) ** -2.0 for x in (_NETWORK_PRIOR, spreads))
    shared, _ = _regress(*network, start, loose, start)
    fits = np.array([_regress(*station(i), shared, precision, shared) for i in range(n)])
    coefs, variances = fits.swapaxes(0, 1)
    if width == 1 or n < _ENOUGH_STATIONS:
        return coefs.T
    # Neighbours share their weather, so only a part of its noise shows as differences.
    scatter = np.mean((coefs - shared) ** 2, axis=0)
    precision[1:] = (
        1 / np.maximum(scatter - np.median(variances, axis=0) / 2, scatter / 4 + 1e-6)[1:]
    )
    return np.transpose([_regress(*station(i), shared, precision, coefs[i])[0] for i in range(n)])


def _rounding(amounts: np.ndarray) -> tuple[float, float]:
    """The least wet amount, and the step between the lowest ones if they repeat."""
    values, counts = (x[:_LOWEST_VALUES] for x in np.unique(amounts, return_counts=True))
    if counts.mean() < 2:
        return values[0], 0.0
    step = np.median(np.diff(values)) if len(values) > 1 else values[0]
    return values[0], min(step, 1.99 * values[0])


def _roundings(amounts: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    least, step = np.transpose([_rounding(x) for x in amounts])
    few = np.array([len(x) < _PRIOR_WET_DAYS for x in amounts])
    usual_least, usual_step = _rounding(np.concatenate(amounts))
    least[few], step[few] = usual_least, usual_step
    steps = [(x - a) / (b or 1) for x, a, b in zip(amounts, least, step, strict=True)]
    return least, step, (step > 0) & [np.abs(x - np.rint(x)).max() < 0.01 for x in steps]


def _tail_shape(excesses: np.ndarray, prior: float) -> float:
    """Of a generalised Pareto distribution: 2 − λ₁ / λ₂, shrunk towards ``prior``.

    λ₁ and λ₂ are the first two L-moments. This is the estimator by probability-weighted moments of
    Hosking and Wallis (1987).
    """
    count = len(excesses)
    if count < 3 or np.ptp(excesses) == 0:
        return prior
    spread = np.sort(excesses) @ np.linspace(-1, 1, count) / count
    own, weight = np.clip(2 - excesses.mean() / spread, *_SHAPES), count / (count + _PRIOR_EXCESSES)
    return float(weight * own + (1 - weight) * prior)


def _tail_shapes(ratios: list[np.ndarray], starts: np.ndarray) -> np.ndarray:
    excesses = [x[x > start] - start for x, start in zip(ratios, starts, strict=True)]
    alike = np.concatenate([[], *(x / x.mean() for x in excesses if len(x) > 3)])
    shared = _tail_shape(alike, _USUAL_SHAPE)
    return np.array([_tail_shape(x, shared) for x in excesses])


def _ratio_table(ratios: list[np.ndarray]) -> np.ndarray:
    """Each station's quantiles and, past them, a Pareto tail."""
    above = np.exp(-(RARITIES**2))

    def summary(values: np.ndarray) -> np.ndarray:
        """The quantiles up to the tail, and then the tail's mean excess."""
        body = np.quantile(values, 1 - above[: _TAIL + 1], method="hazen")
        return np.r_[0, body[1:], np.maximum(values - body[-1], 0).mean() / above[_TAIL]]

    pooled = summary(np.concatenate(ratios))
    counts = np.array([len(x) for x in ratios]) * np.r_[np.ones(_TAIL + 1), above[_TAIL]][:, None]
    weight = counts / (counts + _PRIOR_WET_DAYS)
    *body, excess = (
        weight * np.transpose([summary(x) for x in ratios]) + (1 - weight) * pooled[:, None]
    )
    shape = _tail_shapes(ratios, body[-1])
    beyond = RARITIES[_TAIL + 1 :, None] ** 2 - RARITIES[_TAIL] ** 2
    # Well past what a station's record has seen, the tail goes on as an exponential one.
    seen = np.minimum(beyond, max(np.log(3 * counts[-1].mean() + 1), 1))
    growth = seen * scipy.special.exprel(shape * seen) + np.exp(shape * seen) * (beyond - seen)
    growth *= 1 - shape
    table = np.vstack([body, body[-1] + growth * excess]) + 1e-6 * RARITIES[:, None]
    return table / (-np.diff(above) @ (table[1:] + table[:-1]) / 2)  # the mean ratio is 1


def fit_climate(amounts: np.ndarray, design: np.ndarray) -> RainClimate:
    """From (time, station) amounts with NaN in gaps, of which every station has a positive one."""
    wet, seen, n = amounts > 0, ~np.isnan(amounts), amounts.shape[1]
    threshold = _by_station(
        (design, _probit(wet.sum(axis=1), seen.sum(axis=1))),
        lambda i: (design, _probit(wet[:, i].astype(float), seen[:, i].astype(float))),
        n,
        0.0,
        _THRESHOLD_PRIOR,
    )

    times = [np.flatnonzero(column) for column in wet.T]
    values = [amounts[t, i].astype(float) for i, t in enumerate(times)]
    least, step, on_grid = _roundings(values)
    # Rounded values are spread evenly over their step, or their ties would shape the quantiles.
    excess = [
        np.maximum(x - a + b * ((0.5 + _GOLDEN * np.arange(len(x))) % 1), 1e-6 * a)
        for x, a, b in zip(values, least, step, strict=True)
    ]
    total = np.bincount(np.concatenate(times), np.concatenate(excess), len(design))
    log_mean = _by_station(
        (design, _gamma(total, wet.sum(axis=1))),
        lambda i: (design[times[i]], _gamma(excess[i], np.ones(1))),
        n,
        np.log(total.sum() / wet.sum()),
        _AMOUNT_PRIOR,
    )
    ratios = [x / np.exp(design[t] @ c) for t, x, c in zip(times, excess, log_mean.T, strict=True)]
    ceiling = float(_CEILING * max(x.max() for x in values))
    return RainClimate(threshold, log_mean, _ratio_table(ratios), least, step, on_grid, ceiling)
