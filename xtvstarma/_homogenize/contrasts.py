"""How far each station stands from what the other stations say of it.

There are two comparisons. ``reference_series`` is the plain mean of the nearest stations, which
needs no model, and serves to screen the record and to date steps finely. ``Contrasts`` is the
kriging of each station from the others, with the common signal left free, and serves the search.
Arrays are (station, time), with NaN in gaps.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._model.shock_estimation import fit_shocks
from .._model.shocks import ShockModel
from .._model.station_order import Ordering
from .._numerics import robust
from .._numerics.neighbours import mean_of_reporting, nearest_others
from .._numerics.robust import ratio
from .._numerics.spikes import deviation_from_changes, running_median, spike_scores

_N_NEAREST = 12  # more neighbours outlast more gaps, and fewer are more like the station
_SPIKE_LIMIT = 5.0  # a normal value lies 5 standard deviations out once in two million times
_SPIKE_WINDOW = (-2, -1, 0, 1, 2)  # a median of five passes a step, but not one or two odd values
_N_GROUPS = 8  # on a plane a station has about six adjacent ones, which eight groups can keep apart
# The noise that stands in for the common signal has this many times the spread about that signal.
# It gives stations a correlation of 0.8, as real ones have; 0.7 did about as well on the HOME
# benchmark.
_COMMON_SPREAD = 2.0
# A station's own variance is at least this share of the typical one. Otherwise two copies of one
# record would count as free of noise.
_MIN_VARIANCE_SHARE = 0.05


def nearest_weights(points: np.ndarray) -> scipy.sparse.csr_array:
    """A row of weights for each station, on its nearest others: 1 for the first, ½, ⅓, …"""
    others = nearest_others(points, _N_NEAREST)
    n_stations, count = others.shape
    weights = np.tile(1 / np.arange(1, count + 1), n_stations)
    row_starts = np.arange(n_stations + 1) * count
    return scipy.sparse.csr_array((weights, others.ravel(), row_starts), (n_stations, n_stations))


def reference_series(values: np.ndarray, weights: scipy.sparse.csr_array) -> np.ndarray:
    """For (station, time) anomalies: the mean of the neighbours that report.

    Where none of them does, it is the mean of all the other stations, if any of those does.
    """
    means = mean_of_reporting(values, weights)
    seen = (~np.isnan(values)).astype(float)
    values = np.where(seen, values, 0)
    station, time = np.nonzero(np.isnan(means))
    others_total = values.sum(axis=0)[time] - values[station, time]
    others_count = seen.sum(axis=0)[time] - seen[station, time]
    means[station, time] = ratio(others_total, others_count)
    return means


def spikes_against_neighbours(values: np.ndarray, weights: scipy.sparse.csr_array) -> np.ndarray:
    """Where one or two values are spikes in the difference from the reference series.

    A gross error also shows in its neighbours' differences, so their values at that time may be
    marked with it.
    """
    differences = values - reference_series(values, weights)
    medians = running_median(differences, _SPIKE_WINDOW, skip_gaps=True)
    scores = spike_scores(differences, medians, lambda _: deviation_from_changes(differences))
    return np.abs(scores) > _SPIKE_LIMIT


def fit_weather(values: np.ndarray, ordering: Ordering) -> ShockModel:
    """The covariance of (station, time) anomalies, which have NaN in gaps.

    Only differences between stations matter here, so the network's mean is replaced by seeded
    noise. A change that all stations share then cannot alter the result.
    """
    rng = np.random.default_rng(1)  # not the seed with which fit_shocks draws the gaps
    departures = (values - robust.mean(values, axis=0)).T
    departures = departures[np.count_nonzero(~np.isnan(departures), axis=1) > 1]
    # With a fixed sign of skew, the negated data meets the same noise in the same way.
    departures = departures * np.copysign(1, np.nansum(departures**3))
    spread = np.sqrt(np.nanmean(departures**2)) or 1.0
    common_signal = _COMMON_SPREAD * spread * rng.standard_normal((len(departures), 1))
    return fit_shocks(departures + common_signal, ordering, _MIN_VARIANCE_SHARE)


def separate_groups(precision: scipy.sparse.csr_array) -> list[np.ndarray]:
    """Groups of stations within which none leans much on another, by greedy colouring."""
    scale = scipy.sparse.diags_array(1 / np.sqrt(precision.diagonal()))
    partial_correlations = abs(scale @ precision @ scale)
    # The square adds the links that pass through a third station, which count where it has a gap.
    links = (partial_correlations @ partial_correlations).tocsr()
    group = np.full(links.shape[0], _N_GROUPS)  # this number marks a station with no group yet
    for station in range(len(group)):
        row = slice(*links.indptr[station : station + 2])
        strengths = np.bincount(group[links.indices[row]], links.data[row] ** 2, _N_GROUPS + 1)
        # While there are empty groups, a station takes one.
        group[station] = station if station < _N_GROUPS else strengths[:_N_GROUPS].argmin()
    return [np.flatnonzero(group == number) for number in np.unique(group)]


class Contrasts:
    """The quadratic form Σₜ rₜ′ Pₜ rₜ of (station, time) residuals.

    Pₜ = (Qₜ − Qₜ 1 1′ Qₜ / 1′ Qₜ 1) / vₜ. Qₜ is the precision of the stations that report at time
    t, and vₜ the relative variance of that season. As Pₜ 1 = 0, what all stations share costs
    nothing. (Pₜ r)ᵢ / (Pₜ)ᵢᵢ is station i's residual less its ordinary kriging from the others.
    """

    def __init__(self, weather: ShockModel, seen: np.ndarray) -> None:
        self.weather = weather
        self.seen = seen
        self.groups = separate_groups(weather.precision)
        self._nan_in_gaps = None if seen.all() else np.where(seen, 0.0, np.nan)
        # The factor 1 / vₜ is zero in gaps, and where a station is the only one that reports.
        self._inverse_variance = (seen & (np.count_nonzero(seen, axis=0) > 1)).astype(float)
        self._row_sums = weather.precision @ self._completed(np.ones(seen.shape)) * seen  # Qₜ 1
        # These are the stations' weights in the best estimate of the common signal.
        self._common_weights = ratio(self._row_sums, self._row_sums.sum(axis=0), otherwise=0.0)
        self.weights = self._diagonal()

    def _completed(self, values: np.ndarray) -> np.ndarray:
        """With gaps at their conditional means, Q gives Qₜ r on the stations that report."""
        if self._nan_in_gaps is None:
            return values
        return self.weather.complete((values + self._nan_in_gaps).T).T

    def _diagonal(self) -> np.ndarray:
        """(Pₜ)ᵢᵢ, from Pₜ times the indicator of one group at a time.

        It is exact for up to eight stations.
        """
        diagonal = np.zeros(self.seen.shape)
        for group in self.groups:
            indicator = np.zeros(self.seen.shape)
            indicator[group] = 1
            own_precision = self.weather.precision[group] @ self._completed(indicator)
            diagonal[group] = own_precision - self._row_sums[group] * self._common_weights[group]
        return np.maximum(diagonal, 0) * self._inverse_variance

    def among(self, stations: np.ndarray) -> np.ndarray:
        """Pₜ for these stations, as (time, station, station), as if all the others reported."""
        precision = self.weather.precision
        row_sums = precision @ np.ones(precision.shape[0])
        whole = precision[stations][:, stations].toarray()
        whole -= np.outer(row_sums[stations], row_sums[stations]) / row_sums.sum()
        # A station in a gap is left free, which is one step of Gaussian elimination.
        patterns, pattern_of_time = np.unique(self.seen[stations].T, axis=0, return_inverse=True)
        matrices = np.tile(whole, (len(patterns), 1, 1))
        for station, is_seen in enumerate(patterns.T):
            column = matrices[~is_seen, station]
            pivot = column[:, [station]]
            slopes = ratio(column, np.where(pivot > 1e-9 * whole[station, station], pivot, 0), 0.0)
            matrices[~is_seen] -= slopes[:, :, None] * column[:, None]
        return matrices[pattern_of_time.ravel()] * self._inverse_variance.max(axis=0)[:, None, None]

    def scale_variance(self, variance: np.ndarray) -> None:
        """Multiply vₜ by this factor for each time."""
        self._inverse_variance = self._inverse_variance / variance
        self.weights = self.weights / variance

    def scores(self, residuals: np.ndarray, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Pₜ rₜ for these stations, and zero in gaps. The residuals must be finite everywhere."""
        common_signal = np.einsum("it,it->t", self._common_weights, residuals)
        departures = self._completed(residuals - common_signal)
        return self.weather.precision[rows] @ departures * self._inverse_variance[rows]
