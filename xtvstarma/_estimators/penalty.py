"""The penalty on the curves' roughness, and the choice of its strength by cross-validation.

Least squares minimises

    Σ e² + λ · Σ z² · ∫ (dφ/du)ᵀ S (dφ/du) du + a ridge for MA terms,

where φ(u) holds the curves at u = t/T, and S says how noisy each combination of them is. The
strength λ has no units. It minimises Σ_f ‖z_f − Ψ_f c_(−f)(λ)‖², where the coefficients c_(−f) are
fitted without the fold f of time: K-fold cross-validation, in blocks.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import scipy

from .._model.basis import Basis
from .._model.moments import Moments
from .._numerics.linear_algebra import SINGULAR, matrix_power
from .normal_equations import NormalEquations

_STRENGTHS_PER_DECADE = 4
_COARSE_STRIDE = 4  # through those strengths, in the first scan
SKETCH_COMPONENTS = 4  # of a first, rough fit, beside the constant
# Independent shocks are assumed with the weight of this many times of data, which steadies the
# noise ratio of a short record.
_TIMES_OF_EVEN_NOISE = 20


@dataclass(frozen=True)
class Penalty:
    """The family of matrices ``strength · rough + ridge`` that can be added to Ψ′Ψ."""

    rough: np.ndarray
    ridge: np.ndarray
    candidates: np.ndarray  # the strengths that cross-validation compares

    def __call__(self, strength: float) -> np.ndarray:
        return strength * self.rough + self.ridge


@dataclass(frozen=True)
class Smoothing:
    """Builds the penalty of the module's docstring. Its arrays have an entry for each series.

    ``curves`` are (series, time) in all its methods, and serve to measure the noise.
    """

    basis: Basis
    column_sizes: np.ndarray  # a series whose regressor is k times the size of z counts k² times
    total_square: float  # Σ z²
    prior_precision: np.ndarray  # of each series' mean square, or zero for no ridge
    spatial: np.ndarray  # whether each series has a space lag

    by_fold: ClassVar[bool] = True  # whether ``choose`` needs each fold's normal equations

    def choose(
        self, moments: Moments, normal: NormalEquations, family: Penalty, near: float | None
    ) -> tuple[float, np.ndarray]:
        """The strength that suits the data, and its matrix. It may be ``near`` an earlier one."""
        strength = cross_validate(normal, family, near)
        return strength, family(strength)

    def sketch(self, moments: Moments, curves: np.ndarray) -> np.ndarray:
        """(series, component) coefficients from the smoothest components, lightly smoothed."""
        kept = self.basis.smoothest(SKETCH_COMPONENTS)
        few = replace(self, basis=self.basis.subset(kept))
        normal = NormalEquations(moments, few.basis.components, by_fold=False)
        family = few.penalty_family(moments, curves)
        light = family.candidates[len(family.candidates) // 3]
        coef = np.zeros((moments.size, len(self.basis.components)))
        coef[:, kept] = normal.solve(family(light))
        return coef

    def penalty_family(self, moments: Moments, curves: np.ndarray) -> Penalty:
        sizes, roughness = self.column_sizes, self.basis.roughness
        scores = moments.scores(curves)
        ratio, variance = noise_ratio(moments, curves, scores, sizes)
        rough = np.kron(self.total_square * (ratio * np.outer(sizes, sizes)), np.diag(roughness))

        # The strengths run from hardly touching the roughest component to removing the smoothest.
        candidates = np.zeros(1)
        if len(roughness) > 1:
            ends = np.log10([1e-3 / roughness.max(), 1e3 / roughness[1:].min()])
            steps = np.arange(*np.round(_STRENGTHS_PER_DECADE * ends))
            candidates = 10 ** (steps / _STRENGTHS_PER_DECADE)
        return Penalty(rough, self._ridge(moments, scores, variance), candidates)

    def ridge(self, moments: Moments, curves: np.ndarray) -> np.ndarray:
        """The ridge of the ``penalty_family`` alone."""
        if not self.prior_precision.any():
            size = moments.size * len(self.basis.roughness)
            return np.zeros((size, size))
        scores = moments.scores(curves)
        return self._ridge(moments, scores, _residual_variance(moments, curves, scores))

    def _ridge(self, moments: Moments, scores: np.ndarray, variance: float) -> np.ndarray:
        # Shocks that hit stations together pass through W, so its terms need a firmer ridge.
        column_squares = np.maximum(np.diagonal(moments.total())[1:], np.finfo(float).tiny)
        spatial_noise = self.spatial * np.square(scores).sum(axis=1) / column_squares
        ridge = self.prior_precision * self.column_sizes**2 * np.maximum(spatial_noise, variance)
        return np.diag(ridge.repeat(len(self.basis.roughness)))


def _residual_variance(moments: Moments, curves: np.ndarray, scores: np.ndarray) -> float:
    return max(float(moments.squared_errors(curves, scores).sum()), 0) / moments.count.sum()


def noise_ratio(
    moments: Moments, curves: np.ndarray, scores: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, float]:
    """S, as (series, series): the scores' covariance over that of independent shocks; and σ².

    A shock that hits all stations together makes the network's common response far less certain
    than the contrasts between stations, so the two need different smoothing.
    """
    variance = _residual_variance(moments, curves, scores)
    identity, total = np.eye(len(sizes)), moments.total()
    if variance <= SINGULAR * total[0, 0] / moments.count.sum():  # The data has no noise.
        return identity, variance
    gram = total[1:, 1:] / np.outer(sizes, sizes)
    white_scores = matrix_power(gram, -0.5, 1e-8 * np.trace(gram)) / sizes @ scores
    n_times = np.count_nonzero(moments.count)
    trust = n_times / (n_times + _TIMES_OF_EVEN_NOISE)
    return trust * white_scores @ white_scores.T / variance + (1 - trust) * identity, variance


def _solve(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve by Cholesky, at half the usual cost, unless rounding has made the matrix indefinite."""
    _, solution, failed = scipy.linalg.lapack.dposv(matrix.T, right, lower=True)
    return np.linalg.solve(matrix, right) if failed else solution


def cross_validate(normal: NormalEquations, penalty: Penalty, near: float | None = None) -> float:
    """The strength with the least squared error on held-out blocks of time.

    A coarse scan finds the valley, unless an earlier choice is ``near`` it. Shorter steps then go
    down to its floor.
    """
    strengths = penalty.candidates
    if len(strengths) == 1 or len(normal.fold_grams) == 1:
        return float(strengths[-1])
    training_grams = normal.gram + penalty.ridge - normal.fold_grams
    training_grams += np.diag(SINGULAR * np.diagonal(normal.gram) + np.finfo(float).tiny)
    training_targets = (normal.target - normal.fold_targets)[..., None]

    @functools.cache
    def loss(index: int) -> float:
        """The held-out squared error, less the Σ z² that all strengths share."""
        if not 0 <= index < len(strengths):
            return np.inf
        grams = training_grams + strengths[index] * penalty.rough
        coefs = np.array(list(map(_solve, grams, training_targets)))
        return float(np.vdot(coefs, normal.fold_grams @ coefs - 2 * normal.fold_targets[..., None]))

    if near is None:
        best = min(range(len(strengths) - 1, -1, -_COARSE_STRIDE), key=loss)
        strides = [_COARSE_STRIDE // 2, 1]
    else:
        best = int(np.searchsorted(strengths, near))
        strides = [1]
    for stride in strides:
        while (better := min((best, best - stride, best + stride), key=loss)) != best:
            best = better
    return float(strengths[best])
