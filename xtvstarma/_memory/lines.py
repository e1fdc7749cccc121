"""A straight line through each series' correlations, with a level of its own for each stretch.

A *stretch* is the time between two of a station's steps. With r(b) the departure of the correlation
in bin b, and u(b) the bin's time from 0 to 1, the model is

    r(b) = level of the stretch + annual waves + change · u(b) + noise,

fitted by least squares, with each bin weighted by its count. So a jump at a step is no change, and
only the drift within the stretches counts.

The noise is measured as in a local fit (``_numerics/slow_noise.py``). The estimator's weights on
the bins are multiplied by *probes*, cosines that are too fast to be a trend, and applied to the
residuals. That gives some 40 draws of what the estimator makes of noise alone, which are correlated
between stations just as its errors are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.robust import ratio
from .._numerics.slow_noise import probe_functions

# An annual wave has a variance of 1/2. Bins of whole years leave none of it, and nothing to fit.
_LEAST_WAVE_VARIANCE = 0.01
# With fewer bins than this beyond the parameters, the noise cannot be measured.
_LEAST_SPARE_BINS = 8


class Line(NamedTuple):
    """What the lines say of some series or places, which are on the last axis of every array."""

    mean_noise: np.ndarray  # (probe, place): draws of the error in the mean
    change: np.ndarray  # (place,)
    change_noise: np.ndarray  # (probe, place): draws of the error in the change
    bin_noise: np.ndarray  # (bin, place): each bin's share of that error

    def times(self, factors: np.ndarray) -> Line:
        return Line(*(np.multiply(part, factors, dtype=part.dtype) for part in self))

    def plus(self, other: Line) -> Line:
        return Line(*(ours + theirs for ours, theirs in zip(self, other, strict=True)))

    def combined(self, for_means: scipy.sparse.sparray, for_changes: scipy.sparse.sparray) -> Line:
        """The lines of linear combinations, by (combination, place) matrices."""
        changes = ((for_changes @ part.T).T for part in self[1:])
        return Line((for_means @ self.mean_noise.T).T, *changes)


class LineFit:
    """The estimator for series with these counts, which serves any values that they have.

    ``counts`` and ``stretches`` are (bin, series), and a stretch of NaN leaves its bin out. ``u``
    is (bin,), and ``waves`` is (wave, bin).
    """

    def __init__(
        self, counts: np.ndarray, stretches: np.ndarray, u: np.ndarray, waves: np.ndarray
    ) -> None:
        self._weights = np.where(np.isnan(stretches), 0, counts)
        self._total = self._weights.sum(axis=0)
        self._stretches = np.nan_to_num(stretches).astype(np.int16)
        n_series = counts.shape[1]
        self._cells = self._stretches.astype(int) * n_series + np.arange(n_series)
        self._stretch_totals = self._by_stretch(self._weights)

        # Gram–Schmidt leaves the line with what the levels and the waves cannot explain.
        self._functions: list[np.ndarray] = []
        for wave in waves:
            self._add_function(wave, _LEAST_WAVE_VARIANCE)
        information = self._add_function(u, 0.0)

        n_levels = np.count_nonzero(self._stretch_totals, axis=0)
        n_fitted = n_levels + sum(function.any(axis=0) for function in self._functions)
        self.has_noise = np.count_nonzero(self._weights, axis=0) >= n_fitted + _LEAST_SPARE_BINS
        # Σ n ũ², where ũ is that part of u. It is zero where no change can be told.
        self.information = np.where(self.has_noise, information, 0)
        self._slope = ratio(self._functions[-1], np.sqrt(self.information), otherwise=0.0)

        # Cosines over the bins that have values, since a season may have no others.
        is_used = self._weights.any(axis=1)
        cosines = probe_functions(np.ones((1, max(is_used.sum(), 1))))
        self._probes = np.zeros((len(cosines), len(u)))
        if is_used.any():
            self._probes[:, is_used] = cosines
        self._level = ratio(np.ones(n_series), counts.sum(axis=0), otherwise=0.0)
        change_size = ratio(np.ones(n_series), self.information, otherwise=0.0)
        self._mean_gains = self._probe_gains(self._level, self._level)
        self._change_gains = self._probe_gains(self._slope, change_size)

    def _by_stretch(self, values: np.ndarray) -> np.ndarray:
        """The sums of (bin, series) values, as (stretch, series)."""
        shape = (int(self._stretches.max()) + 1, values.shape[1])
        return np.bincount(self._cells.ravel(), values.ravel(), np.prod(shape)).reshape(shape)

    def _residuals(self, values: np.ndarray) -> np.ndarray:
        """(bin, series) values, less their stretches' means and the functions fitted so far."""
        means = ratio(self._by_stretch(self._weights * values), self._stretch_totals, otherwise=0.0)
        residuals = values - means.ravel()[self._cells]
        for function in self._functions:
            residuals -= function * np.einsum("bs,bs,bs->s", self._weights, function, residuals)
        return residuals

    def _add_function(self, values: np.ndarray, least_variance: float) -> np.ndarray:
        """Add what is new in a function of the bins, with a norm of 1. Returns its squared norm."""
        new = self._residuals(np.broadcast_to(values[:, None], self._weights.shape))
        square = np.einsum("bs,bs,bs->s", self._weights, new, new)
        square[square <= (least_variance + 1e-12) * self._total] = 0
        self._functions.append(ratio(new, np.sqrt(square), otherwise=0.0))
        return square

    def _probe_gains(self, contrast: np.ndarray, size: np.ndarray) -> np.ndarray:
        """(probe, series) factors that give back the noise that the fit took out of each probe.

        ``size`` is Σ n contrast², the variance of the estimate for noise of variance 1 / n.
        """
        weighted = self._weights * contrast
        left = np.square(self._probes) @ (weighted * contrast)
        for function in self._functions:
            left -= np.square(self._probes @ (weighted * function))
        for stretch, totals in enumerate(self._stretch_totals):
            some = np.flatnonzero(totals)
            inside = weighted[:, some] * (self._stretches[:, some] == stretch)
            left[:, some] -= np.square(self._probes @ inside) / totals[some]
        return np.sqrt(ratio(size, np.where(left > 1e-6 * size, left, 0), otherwise=0.0))

    def line(self, departures: np.ndarray, dtype: type = float) -> Line:
        """The line through (bin, series) values, with arrays of this type."""
        residuals = self._weights * self._residuals(departures)
        bin_noise = residuals * self._slope
        line = Line(
            mean_noise=self._mean_gains * (self._probes @ (residuals * self._level)),
            change=np.einsum("bs,bs,bs->s", self._weights, self._slope, departures),
            change_noise=self._change_gains * (self._probes @ bin_noise),
            bin_noise=bin_noise,
        )
        return Line(*(part.astype(dtype, copy=False) for part in line))
