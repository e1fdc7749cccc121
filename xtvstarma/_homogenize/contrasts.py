"""Plain comparisons with the nearest stations, which need no model of the weather.

The annual cycle of period means: each station's usual values, and the noise by season.

How far each station stands from what the others say of it, with the common signal left free.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .._model.shock_estimation import fit_shocks
from .._model.shocks import Ordering, ShockModel
from .._numerics.harmonics import harmonics
from .._numerics.neighbours import mean_of_reporting, nearest_others
from .._numerics.robust import ratio

# A round choice: more neighbours outlast more gaps, and fewer are more like the station.
_NEAREST = 12
# A normal value lies 5 standard deviations out once in two million times.
_SPIKE_DEVIATIONS = 5.0
_SPIKE_WINDOW = 5  # a running median of five passes a step, but not one or two odd values
_MAD_TO_DEVIATION = 1.4826  # for normal values: 1 / Φ⁻¹(3/4)


def nearest_weights(points: np.ndarray) -> scipy.sparse.csr_array:
    """A row of weights for each station, on its nearest others: 1 for the first, ½, ⅓, …"""
    others = nearest_others(points, _NEAREST)
    n, count = others.shape
    weights = np.tile(1 / np.arange(1, count + 1), n)
    return scipy.sparse.csr_array((weights, others.ravel(), np.arange(n + 1) * count), (n, n))


def mean_of_seen(values: np.ndarray, axis: int) -> np.ndarray:
    """As ``np.nanmean``, without its warning where nothing was seen."""
    seen = ~np.isnan(values)
    return ratio(np.where(seen, values, 0).sum(axis), seen.sum(axis))


def reference_series(values: np.ndarray, weights: scipy.sparse.csr_array) -> np.ndarray:
    """For (station, time) anomalies: the mean of the neighbours that report.

    Where none of them does, it is the mean of all the other stations, if any of those does.
    """
    means = mean_of_reporting(values, weights)
    seen = (~np.isnan(values)).astype(float)
    values = np.where(seen, values, 0)
    station, time = np.nonzero(np.isnan(means))
    total, count = (x.sum(axis=0)[time] - x[station, time] for x in (values, seen))
    means[station, time] = ratio(total, count)
    return means


def robust_deviation(values: np.ndarray) -> np.ndarray:
    """Each row's standard deviation about zero, from its median absolute value."""
    ordered = np.sort(np.abs(values), axis=1)
    middle = np.count_nonzero(~np.isnan(values), axis=1) // 2
    return _MAD_TO_DEVIATION * ordered[np.arange(len(values)), middle]


def changes(values: np.ndarray) -> np.ndarray:
    """Each value less the station's previous one, however long ago that was."""
    times = np.arange(values.shape[1])
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, times), axis=1)
    out = np.full(values.shape, np.nan)
    out[:, 1:] = values[:, 1:] - np.take_along_axis(values, latest[:, :-1], axis=1)
    return out


def spikes(values: np.ndarray, weights: scipy.sparse.csr_array) -> np.ndarray:
    """Where one or two (station, time) values stand far from the neighbours and from their past.

    This is Hampel's identifier on the difference from the reference series. A gross error also
    shows in its neighbours' differences, so their values at that time may be marked with it.
    """
    differences = values - reference_series(values, weights)
    limit = _SPIKE_DEVIATIONS * robust_deviation(changes(differences)) / np.sqrt(2)
    found = np.zeros(values.shape, dtype=bool)
    for station, row in enumerate(differences):
        if (seen := np.flatnonzero(~np.isnan(row))).size >= _SPIKE_WINDOW and limit[station] > 0:
            usual = scipy.ndimage.median_filter(row[seen], _SPIKE_WINDOW, mode="mirror")
            found[station, seen] = np.abs(row[seen] - usual) > limit[station]
    return found


# With less than two years, a station's own seasons cannot be told from a step.
LEAST_YEARS = 2
_MOST_HARMONICS = 6  # which give each calendar month a mean of its own
# Of a station's total weight. This round choice shrinks a whole record's cycle by 0.2%, and holds
# it near zero in seasons that the station never saw.
_RIDGE = 1e-3
_CENTRING_ROUNDS = 8  # only a start: the search goes on improving these values
_LEAST_VARIANCE = 0.25  # a round floor, as a share of the mean, where a fitted wave dips too low
# A round choice for the amount that is added before the logarithm, as a share of the station's
# mean. Less would give dry months much weight, and more would give it to downpours.
_ADDED_SHARE = 0.25
# A season that shows under this share of a factor's logarithm is too dry to be used.
_LEAST_RESPONSE = 0.3


def annual_functions(phase: np.ndarray, count: int) -> np.ndarray:
    """(function, time): a constant, and then each harmonic's cosine and sine."""
    return np.vstack([np.ones(len(phase)), harmonics(count, phase)])


def fitted_cycle(scores: np.ndarray, weights: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each row's weighted regression on the functions; ``scores`` are weights times values."""
    size = len(functions)
    pairs = (functions[:, None] * functions).reshape(size**2, -1)
    gram = (weights @ pairs.T).reshape(-1, size, size)
    ridge = _RIDGE * gram[:, :1, :1] * np.diag(np.arange(size) > 0) + 1e-100 * np.eye(size)
    return np.linalg.solve(gram + ridge, (scores @ functions.T)[..., None])[..., 0] @ functions


def cycle_of_seen(values: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each row's plain regression on the functions, over its values that are not NaN."""
    seen = ~np.isnan(values)
    return fitted_cycle(np.where(seen, values, 0), seen.astype(float), functions)


class AnnualPhases(NamedTuple):
    phase: np.ndarray  # how far through the year each period lies
    per_year: float  # the number of periods in a year; 0 if the times are not dates

    @property
    def harmonics(self) -> int:
        """As many as the periods resolve, and at most one for each year of the record."""
        if self.per_year < 3 or (years := round(len(self.phase) / self.per_year, 1)) < LEAST_YEARS:
            return 0
        return int(min(_MOST_HARMONICS, round(self.per_year) / 2, years))

    @property
    def functions(self) -> np.ndarray:
        return annual_functions(self.phase, self.harmonics)

    def usual_values(self, values: np.ndarray) -> np.ndarray:
        """Each station's mean and cycle, apart from the network's signal, by backfitting."""
        usual = cycle_of_seen(values, self.functions[:1])
        for _ in range(_CENTRING_ROUNDS):
            usual = cycle_of_seen(values - mean_of_seen(values - usual, 0), self.functions)
        return usual

    def relative_variance(self, squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Two harmonics through the network's mean of these (station, time) squares."""
        totals, counts = squares.sum(axis=0)[None], seen.sum(axis=0)[None].astype(float)
        variance = fitted_cycle(totals, counts, self.functions[:5])[0]
        return np.maximum(variance, _LEAST_VARIANCE * totals.sum() / counts.sum() + 1e-12)

    def log_amounts(self, amounts: np.ndarray) -> np.ndarray:
        """Mean amounts m on a scale where a factor f adds log f, though some of them are zero.

        A factor raises log(m + c) by about κ log f, with κ = m / (m + c). So the anomalies of
        log(m + c) are divided by the mean κ of their station and season.
        """
        amounts = np.maximum(amounts, 0)
        padded = amounts + _ADDED_SHARE * mean_of_seen(amounts, 1)[:, None] + 1e-100
        response = cycle_of_seen(amounts / padded, self.functions)
        anomalies = np.log(padded) - cycle_of_seen(np.log(padded), self.functions)
        return ratio(anomalies, response * (response > _LEAST_RESPONSE))


# On a plane a station has about six adjacent ones, so eight groups can keep those apart.
_GROUPS = 8
# The stand-in for the common signal, over the spread about it. This round choice gives stations a
# correlation of 0.8, as real ones have; 0.7 did about as well on the HOME benchmark.
_COMMON_SPREAD = 2.0
# A round floor on a station's own variance, as a share of the typical one. Without it, two copies
# of one record would count as free of noise.
_LEAST_SHARE = 0.05


def fit_weather(values: np.ndarray, ordering: Ordering) -> ShockModel:
    """The covariance of (station, time) anomalies, which have NaN in gaps.

    Only differences between stations matter here, so the network's mean is replaced by seeded
    noise. A change that all stations share then cannot alter the result.
    """
    rng = np.random.default_rng(1)  # not the seed with which fit_shocks draws the gaps
    departures = (values - mean_of_seen(values, 0)).T
    departures = departures[np.count_nonzero(~np.isnan(departures), axis=1) > 1]
    spread = np.sqrt(np.nanmean(departures**2)) or 1.0
    sample = departures + _COMMON_SPREAD * spread * rng.standard_normal((len(departures), 1))
    return fit_shocks(sample, ordering, _LEAST_SHARE)


def separate_groups(precision: scipy.sparse.csr_array) -> list[np.ndarray]:
    """Groups of stations within which none leans much on another, by greedy colouring."""
    scale = scipy.sparse.diags_array(1 / np.sqrt(precision.diagonal()))
    direct = abs(scale @ precision @ scale)
    links = (direct @ direct).tocsr()  # with those that pass through a station which has a gap
    group = np.full(links.shape[0], _GROUPS)
    for station in range(len(group)):
        row = slice(*links.indptr[station : station + 2])
        strengths = np.bincount(group[links.indices[row]], links.data[row] ** 2, _GROUPS + 1)
        # While there are empty groups, a station takes one.
        group[station] = station if station < _GROUPS else strengths[:_GROUPS].argmin()
    return [np.flatnonzero(group == number) for number in np.unique(group)]


class Contrasts:
    """The quadratic form Σₜ rₜ′ Pₜ rₜ of (station, time) residuals.

    Pₜ = (Qₜ − Qₜ 1 1′ Qₜ / 1′ Qₜ 1) / vₜ. Qₜ is the precision of the stations that report at time
    t, and vₜ the relative variance of that season. As Pₜ 1 = 0, what all stations share costs
    nothing. (Pₜ r)ᵢ / (Pₜ)ᵢᵢ is station i's residual less its ordinary kriging from the others.
    """

    def __init__(self, weather: ShockModel, seen: np.ndarray) -> None:
        self.weather, self.seen = weather, seen
        self.groups = separate_groups(weather.precision)
        self._gaps = None if seen.all() else np.where(seen, 0.0, np.nan)
        self._scale = (seen & (np.count_nonzero(seen, axis=0) > 1)).astype(float)
        self._common = weather.precision @ self._completed(np.ones(seen.shape)) * seen
        self._shares = ratio(self._common, self._common.sum(axis=0), otherwise=0.0)
        self.weights = self._diagonal()

    def _completed(self, values: np.ndarray) -> np.ndarray:
        """With gaps at their conditional means, Q gives Qₜ r on the stations that report."""
        return values if self._gaps is None else self.weather.complete((values + self._gaps).T).T

    def _diagonal(self) -> np.ndarray:
        """(Pₜ)ᵢᵢ, by probing with one group at a time. It is exact for up to eight stations."""
        diagonal = np.zeros(self.seen.shape)
        for group in self.groups:
            probe = np.zeros(self.seen.shape)
            probe[group] = 1
            rows = self.weather.precision[group] @ self._completed(probe)
            diagonal[group] = rows - self._common[group] * self._shares[group]
        return np.maximum(diagonal, 0) * self._scale

    def scale_variance(self, variance: np.ndarray) -> None:
        """Multiply vₜ by this."""
        self._scale = self._scale / variance
        self.weights = self.weights / variance

    def scores(self, residuals: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Pₜ rₜ for these stations, and zero in gaps. The residuals must be finite everywhere."""
        departures = residuals - np.einsum("it,it->t", self._shares, residuals)
        return self.weather.precision[rows] @ self._completed(departures) * self._scale[rows]
