"""The covariance of the coefficients, and the standard errors of the curves.

With B = (Ψ′Ψ + penalty)⁻¹ and s(t) = X(t)′e(t) ⊗ b(t) the score of time t, there are three kinds:

- classical: σ² B, for independent shocks of one variance.
- robust: the sandwich B (Σ_t s(t) s(t)′) B. Each time is one cluster, so shocks may hit stations
  together (Liang and Zeger 1986).
- serial: the sandwich, widened where lingering weather correlates the scores over time.

All three count the penalty as a prior, which widens the bands by the bias that smoothing can be
expected to bring.
"""

from __future__ import annotations

import statistics
from dataclasses import dataclass, replace

import numpy as np

from .._model.moments import Moments
from .._numerics.checks import probability
from .._numerics.linear_algebra import inverse, positive_part
from .._numerics.slow_noise import LocalScores, slow_noise
from .normal_equations import Estimate, NormalEquations

_TIMES_AT_ONCE = 512


@dataclass(frozen=True)
class Uncertainty:
    covariance: np.ndarray  # of the flattened (series, component) coefficients
    score_covariance: np.ndarray  # Σ_t s(t) s(t)′
    edf: np.ndarray  # the effective parameters in each series
    normal: NormalEquations
    local: LocalScores


def sandwich(
    estimate: Estimate, components: np.ndarray, variance: float, errors: str
) -> Uncertainty:
    """The covariance of the kind that ``errors`` names. Only "classical" uses the ``variance``."""
    moments, coef, bread = estimate.moments, estimate.coef, estimate.bread
    gram = estimate.normal.gram
    series_scores = moments.scores(coef @ components)

    meat = np.zeros_like(gram)
    for first in range(0, components.shape[1], _TIMES_AT_ONCE):
        times = slice(first, first + _TIMES_AT_ONCE)
        scores = (series_scores[:, None, times] * components[:, times]).reshape(coef.size, -1)
        meat += scores @ scores.T
    edf = np.einsum("ab,ba->a", bread, gram).reshape(coef.shape).sum(axis=1)
    n_times = np.count_nonzero(moments.count)
    meat *= n_times / max(n_times - edf.mean(), 1)

    if errors == "classical":
        covariance = variance * bread
    else:
        # The variance that the curves effectively see. Correlated shocks make it larger than σ².
        effective_variance = max(np.einsum("ab,ba->", bread, meat) / edf.sum(), 0.0)
        smoothing_bias = bread - bread @ gram @ bread
        covariance = bread @ meat @ bread + effective_variance * smoothing_bias
    local = local_scores(moments, series_scores)
    found = Uncertainty(covariance, meat, edf, estimate.normal, local)
    return with_slow_noise(found) if errors == "serial" else found


def local_scores(moments: Moments, scores: np.ndarray) -> LocalScores:
    """Each series' score with the others free, from the plain (series, time) scores X′e."""
    mixes = inverse(moments.total()[1:, 1:])
    mixes /= np.maximum(np.diagonal(mixes), np.finfo(float).tiny)[:, None]
    return LocalScores(mixes @ scores, np.maximum(moments.information(mixes), 0))


def with_slow_noise(found: Uncertainty) -> Uncertainty:
    """Widen each curve's errors by the correlation of its scores over time."""
    factors = [
        slow_noise(score, information, edf)
        for score, information, edf in zip(*found.local, found.edf, strict=True)
    ]
    widening = np.sqrt(factors).repeat(len(found.covariance) // len(factors))
    return replace(found, covariance=found.covariance * np.outer(widening, widening))


def at_least(found: Uncertainty, errors: np.ndarray) -> Uncertainty:
    """Widen each curve's covariance in the directions where ``errors`` are larger.

    ``errors`` are (series, component, component). The constant keeps its own variance.
    """
    covariance = found.covariance.copy()
    for block, wanted in zip(curve_blocks(covariance, len(errors)), errors, strict=True):
        block[1:, 1:] += positive_part((wanted - block)[1:, 1:])
    return replace(found, covariance=covariance)


def curve_blocks(covariance: np.ndarray, n_curves: int) -> np.ndarray:
    """A view of each curve's own covariance, as (curve, component, component)."""
    width = len(covariance) // n_curves
    return np.einsum("aiaj->aij", covariance.reshape(n_curves, width, n_curves, width))


def standard_errors(blocks: np.ndarray, functions: np.ndarray) -> np.ndarray:
    """√(f′Vf) for each curve's covariance V and each column f, as (curve, column)."""
    variances = [np.einsum("kt,kt->t", block @ functions, functions) for block in blocks]
    return np.sqrt(np.maximum(variances, 0))


def normal_factor(coverage: float) -> float:
    """The multiple of its standard error that a normal estimate stays within.

    >>> round(normal_factor(0.95), 2)
    1.96
    """
    return statistics.NormalDist().inv_cdf((1 + probability("coverage", coverage)) / 2)
