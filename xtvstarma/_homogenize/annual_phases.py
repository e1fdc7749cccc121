"""The annual cycle of period means: each station's usual values, and the noise by season.

Arrays are (station, period), with NaN in gaps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numerics import robust
from .._numerics.harmonics import harmonics
from .._numerics.robust import ratio

MIN_YEARS = 2  # with fewer, a station's own seasons cannot be told from a step
_MAX_HARMONICS = 6  # which give each calendar month a mean of its own
# The ridge, as a share of a station's total weight, shrinks a whole record's cycle by 0.2%. It
# holds the cycle near zero in seasons that the station never saw.
_CYCLE_RIDGE = 1e-3
_BACKFITTING_ROUNDS = 8  # only for a start: the search goes on improving the usual values
_MIN_RELATIVE_VARIANCE = 0.25
# This share of the station's mean is added before a logarithm is taken. Less would give dry months
# much weight, and more would give it to downpours.
_LOG_OFFSET_SHARE = 0.25
# A season that shows under this share of a factor's logarithm is too dry to be used.
_MIN_LOG_RESPONSE = 0.3


def annual_functions(phase: np.ndarray, count: int) -> np.ndarray:
    """(function, time): a constant, and then each harmonic's cosine and sine."""
    return np.vstack([np.ones(len(phase)), harmonics(count, phase)])


def fitted_cycle(scores: np.ndarray, weights: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each row's fitted values in a weighted regression on the (function, period) functions.

    ``scores`` are the values times their ``weights``.
    """
    size = len(functions)
    products = (functions[:, None] * functions).reshape(size**2, -1)
    gram = (weights @ products.T).reshape(-1, size, size)
    is_wave = np.arange(size) > 0
    ridge = _CYCLE_RIDGE * gram[:, :1, :1] * np.diag(is_wave) + 1e-100 * np.eye(size)
    coef = np.linalg.solve(gram + ridge, (scores @ functions.T)[..., None])[..., 0]
    return coef @ functions


def cycle_of_seen(values: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """Each row's plain regression on the functions, over its values that are not NaN."""
    seen = ~np.isnan(values)
    return fitted_cycle(np.where(seen, values, 0), seen.astype(float), functions)


class AnnualPhases(NamedTuple):
    """Where the periods lie in the year."""

    phase: np.ndarray  # how far through the year each period lies
    per_year: float  # the number of periods in a year; 0 if the times are not dates

    @property
    def harmonics(self) -> int:
        """As many as the periods resolve, and at most one for each year of the record."""
        if self.per_year < 3:
            return 0
        years = round(len(self.phase) / self.per_year, 1)
        if years < MIN_YEARS:
            return 0
        return int(min(_MAX_HARMONICS, round(self.per_year) / 2, years))

    @property
    def functions(self) -> np.ndarray:
        return annual_functions(self.phase, self.harmonics)

    def usual_values(self, values: np.ndarray) -> np.ndarray:
        """Each station's mean and cycle, apart from the network's signal, by backfitting."""
        usual = cycle_of_seen(values, self.functions[:1])
        for _ in range(_BACKFITTING_ROUNDS):
            network_signal = robust.mean(values - usual, axis=0)
            usual = cycle_of_seen(values - network_signal, self.functions)
        return usual

    def relative_variance(self, squares: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """The variance of each period: two harmonics through the network's mean of the squares."""
        totals = squares.sum(axis=0)[None]
        counts = seen.sum(axis=0)[None].astype(float)
        variance = fitted_cycle(totals, counts, self.functions[:5])[0]
        # A fitted wave may dip too low, or even below zero.
        return np.maximum(variance, _MIN_RELATIVE_VARIANCE * totals.sum() / counts.sum() + 1e-12)

    def log_amounts(self, amounts: np.ndarray) -> np.ndarray:
        """Mean amounts m on a scale where a factor f adds log f, though some of them are zero.

        A factor raises log(m + c) by about κ log f, with κ = m / (m + c). So the anomalies of
        log(m + c) are divided by the mean κ of their station and season.
        """
        amounts = np.maximum(amounts, 0)
        raised = amounts + _LOG_OFFSET_SHARE * robust.mean(amounts) + 1e-100
        response = cycle_of_seen(amounts / raised, self.functions)
        anomalies = np.log(raised) - cycle_of_seen(np.log(raised), self.functions)
        return ratio(anomalies, np.where(response > _MIN_LOG_RESPONSE, response, 0))
