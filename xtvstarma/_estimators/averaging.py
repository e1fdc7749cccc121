"""Smooth each curve by itself, averaging over random-walk priors by their marginal likelihood.

The best single prior gives bands that are too narrow, above all where it is the flat one. So with
weights w_m ∝ p(data | prior m), and each prior's posterior mean μ_m and covariance V_m,

    μ = Σ w_m μ_m,    V = Σ w_m (V_m + (μ_m − μ)(μ_m − μ)′).

That is Bayesian model averaging (Hoeting et al. 1999). A *part* of a curve is its slow components,
or the waves of one of its cycles, and each part has priors of its own.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._model.basis import Basis
from .._model.moments import Moments
from .._numerics.linear_algebra import inverse, matrix_power
from .._numerics.slow_noise import LocalScores, noise_levels, slow_noise
from .normal_equations import Estimate, NormalEquations
from .penalty import Penalty, Smoothing, noise_ratio
from .uncertainty import local_scores

_RANDOM_WALK_ORDERS = (1, 2)  # for a rough curve, and for a smooth one
# The prior variances of the smoothest component, relative to its noise. Every point has the same
# prior weight, so the grid's lower end sets how much a flat curve is favoured.
_SIGNAL_TO_NOISE = 10 ** np.arange(-2, 12, 0.25)
# With this much signal in the roughest component, under a thousandth of any is smoothed away.
_MAX_SIGNAL_TO_NOISE = 1e3
# A ridge of this many times a component's information leaves a millionth of the component.
_FIRMEST_RIDGE = 1e6
_ROUNDS_OVER_CURVES = 3


class Posterior(NamedTuple):
    penalty: np.ndarray  # (curve, component): the ridge that shrinks as much as the average does
    mean: np.ndarray  # (curve, component)
    blocks: np.ndarray  # (curve, component, component): zero between parts, and for the constant

    def errors_of(self, coef: np.ndarray) -> np.ndarray:
        """The expected squared error of another estimate, in the same form as ``blocks``."""
        offset = self.mean - coef
        return self.blocks + (self.blocks != 0) * offset[:, :, None] * offset[:, None]


class _Priors(NamedTuple):
    """The posteriors under one order of random walk, with a row for each prior variance."""

    log_evidence: np.ndarray
    means: np.ndarray  # (prior, component)
    kept_shares: np.ndarray  # (prior, component): about how much of each component is kept
    variances: np.ndarray  # (prior, direction): of the posterior, along the ``directions``
    directions: np.ndarray  # (component, direction)


def _average_one_part(
    gram: np.ndarray, target: np.ndarray, roughness: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The equivalent ridge, the mean and the covariance, from normal equations of unit noise."""
    information = np.maximum(np.diagonal(gram), 1e-12 * np.abs(gram).max() + 1e-100)
    families = []
    for order in _RANDOM_WALK_ORDERS:
        shape = (roughness[0] / roughness) ** order / information[0]
        signals = grid[grid * (shape * information).min() <= _MAX_SIGNAL_TO_NOISE, None]
        # Along these directions the prior and the data are both independent.
        eigenvalues, directions = np.linalg.eigh(gram * np.sqrt(np.outer(shape, shape)))
        directions *= np.sqrt(shape)[:, None]
        variances = signals / (1 + signals * np.maximum(eigenvalues, 0))
        score = target @ directions
        log_evidence = (variances @ score**2 + np.log(variances / signals).sum(axis=1)) / 2
        means = variances * score @ directions.T
        kept_shares = 1 - 1 / (1 + signals * shape * information)
        families.append(_Priors(log_evidence, means, kept_shares, variances, directions))

    log_evidence = np.concatenate([family.log_evidence for family in families])
    weights = np.exp(log_evidence - log_evidence.max())
    weights /= weights.sum()
    means = np.concatenate([family.means for family in families])
    mean = weights @ means
    covariance = (means - mean).T * weights @ (means - mean)
    for own, family in zip(np.split(weights, [len(families[0].means)]), families, strict=True):
        covariance += family.directions * (own @ family.variances) @ family.directions.T
    kept = weights @ np.concatenate([family.kept_shares for family in families])
    return information * (1 / np.maximum(kept, 1 / _FIRMEST_RIDGE) - 1), mean, covariance


def average_priors(
    gram: np.ndarray,
    target: np.ndarray,
    basis: Basis,
    noise: Callable[[np.ndarray, np.ndarray], np.ndarray],
    rounds: int = _ROUNDS_OVER_CURVES,
    apart: bool = False,
) -> Posterior:
    """Average the priors of each part of each curve in turn, given the smoothing of the others.

    ``noise`` gives each curve's noise variance, from (curve, component) coefficients and the
    effective parameters of the curves' slow parts. With ``apart``, the other curves stay lightly
    smoothed throughout, and priors that are nearly flat have no say.
    """
    width = len(basis.roughness)
    n_curves = len(target) // width
    varies = np.arange(width) > 0
    parts = [np.flatnonzero(varies & (basis.part == number)) for number in np.unique(basis.part)]
    parts = [part for part in parts if part.size]

    penalty = np.zeros((n_curves, width))
    for part in parts:  # At first, about four components of each part are free.
        penalty[:, part] = np.square(basis.roughness[part] / basis.roughness[part[:4]].max())
    penalty = np.minimum(penalty, _FIRMEST_RIDGE) * np.diagonal(gram).reshape(n_curves, width)

    means, blocks = np.zeros((n_curves, width)), np.zeros((n_curves, width, width))
    grid = _SIGNAL_TO_NOISE[_SIGNAL_TO_NOISE >= 1] if apart else _SIGNAL_TO_NOISE
    for _ in range(rounds):
        bread = inverse(gram + np.diag(penalty.ravel()))
        coef = bread @ target
        edf = 1 - np.diagonal(bread).reshape(n_curves, width) * penalty
        variances = noise(coef.reshape(n_curves, width), edf[:, basis.part == 0].sum(axis=1))
        for curve, part in itertools.product(range(n_curves), parts):
            # The normal equations of this part, with all the other coefficients profiled out.
            rows, variance = curve * width + part, variances[curve]
            old_bread = bread[rows[:, None], rows]
            precision = inverse(old_bread)
            own_gram = precision - np.diag(penalty[curve, part])
            own_target = precision @ coef[rows]
            ridge, means[curve, part], blocks[curve, part[:, None], part] = _average_one_part(
                own_gram / variance, own_target / variance, basis.roughness[part], grid
            )
            if apart:
                continue
            # Update the whole solution for this part's new ridge, without inverting it again.
            penalty[curve, part] = ridge * variance
            new_bread = inverse(own_gram + np.diag(ridge * variance))
            response = bread[:, rows] @ precision
            coef += response @ (new_bread @ own_target - coef[rows])
            bread += response @ (new_bread - old_bread) @ response.T
    return Posterior(penalty, means, blocks)


def curve_posterior(
    moments: Moments,
    normal: NormalEquations,
    ridge: np.ndarray,
    basis: Basis,
    rounds: int = _ROUNDS_OVER_CURVES,
    apart: bool = False,
) -> Posterior:
    """``average_priors`` for whitened rows, allowing for the slow noise in their scores."""

    def noise(coef: np.ndarray, edf: np.ndarray) -> np.ndarray:
        return noise_levels(local_scores(moments, moments.scores(coef @ basis.components)), edf)

    return average_priors(normal.gram + ridge, normal.target, basis, noise, rounds, apart)


def least_squares_posterior(
    estimate: Estimate, ridge: np.ndarray, basis: Basis, local: LocalScores
) -> Posterior:
    """``average_priors`` for the normal equations of least squares, whose noise is not white.

    Shocks that hit stations together make some combinations of the curves far noisier than others.
    So the equations are first reweighted to have the noise that ``average_priors`` expects.
    """
    moments, normal = estimate.moments, estimate.normal
    curves = estimate.coef @ basis.components
    total = moments.total()[1:, 1:]
    sizes = np.sqrt(np.maximum(np.diagonal(total), 1e-300))
    ratio, variance = noise_ratio(moments, curves, moments.scores(curves), sizes)

    # ``mix`` takes the scores to ones whose covariance is σ² Ψ′Ψ, as if the shocks were white.
    correlation = total / np.outer(sizes, sizes)
    root = matrix_power(correlation, 0.5, 1e-8 * len(correlation))
    inverse_of_root = matrix_power(correlation, -0.5, 1e-8 * len(correlation))
    mix = root @ matrix_power(ratio, -0.5, 1e-8) @ inverse_of_root * sizes[:, None] / sizes
    mix = np.kron(mix, np.eye(len(basis.components)))
    weights = (mix @ normal.gram).T @ inverse(normal.gram) @ mix
    gram = weights @ normal.gram

    factors = [slow_noise(score, information) for score, information in zip(*local, strict=True)]
    variances = np.array(factors) * max(variance, 1e-100)
    return average_priors(
        (gram + gram.T) / 2 + ridge, weights @ normal.target, basis, lambda *_: variances, rounds=2
    )


@dataclass(frozen=True)
class SeparateSmoothing(Smoothing):
    """Gives each curve a smoothing of its own, for the likelihood.

    The strength that it reports is the single one that would leave about as many parameters.
    """

    by_fold: ClassVar[bool] = False

    def choose(
        self, moments: Moments, normal: NormalEquations, family: Penalty, near: float | None
    ) -> tuple[float, np.ndarray]:
        penalty = curve_posterior(moments, normal, family.ridge, self.basis).penalty.ravel()
        information = np.diagonal(normal.gram) + np.finfo(float).tiny
        rivals = np.outer(family.candidates, np.diagonal(family.rough))
        kept_by_rivals = information / (information + rivals)
        excess_edf = (kept_by_rivals - information / (information + penalty)).sum(axis=1)
        strength = float(family.candidates[np.abs(excess_edf).argmin()])
        return strength, family.ridge + np.diag(penalty)
