"""The shocks' relative variance v(t), from each time's sum of squared white shocks.

Those sums are taken to have a gamma distribution with the mean v(t) × count, where log v(t) is a
weighted sum of slow components and of the waves of the year and the day. The weights are found by
Fisher's scoring, and are smoothed as the other curves are (``averaging``).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._model.basis import Basis
from .._model.cycles import Cyclic, Waves
from .._numerics.linear_algebra import inverse
from .._numerics.slow_noise import LocalScores, noise_levels
from .._prepare.problem import Problem
from .averaging import average_priors

# As a share of the mean. Without a floor, a spell in which nothing varies would get all the weight.
_LEAST_RELATIVE_VARIANCE = 0.01
_SCORING_ITERATIONS = 4
_ITERATIONS_THAT_CHOOSE_SMOOTHING = 2
_MAX_SLOW_COMPONENTS = 32
_CYCLES_NEEDED = {"year": 2, "day": 4}  # to tell each cycle from a slow change


class VarianceCurve(NamedTuple):
    values: np.ndarray  # v(t), with a mean of 1
    level: float  # the variance at v = 1
    coef: np.ndarray  # of log v on the components
    covariance: np.ndarray  # of those
    edf: float


@dataclass(frozen=True)
class Variance:
    """A variance curve, with the components that it is made of. The ``waves`` are their last."""

    basis: Basis
    waves: Waves
    curve: VarianceCurve

    @classmethod
    def for_curves(cls, problem: Problem, basis: Basis) -> Variance:
        """A flat curve to start from. It can vary only if the model's curves can."""
        settings, axis = problem.settings, problem.layout.axis
        cycles = settings.cycle_list
        if len(basis.components) > 1 and settings.period is None and axis.clock.calendar:
            cycles += [
                cycle
                for cycle, count in _CYCLES_NEEDED.items()
                if cycle not in cycles and axis.covers(cycle, count)
            ]
        waves = Waves.of(axis, cycles)
        slow = basis.subset(np.flatnonzero(basis.part == 0)[:_MAX_SLOW_COMPONENTS])
        flat = VarianceCurve(np.ones(len(axis)), 1.0, np.zeros(1), np.zeros((1, 1)), 1.0)
        return cls(waves.added_to(slow, axis), waves, flat)

    def fitted(
        self, squares: np.ndarray, count: np.ndarray, excess: np.ndarray | float = 0.0
    ) -> Variance:
        return replace(self, curve=fit_variance(squares, count, self.basis, excess))

    @property
    def cyclic(self) -> Cyclic:
        """The periodic part of log v."""
        return Cyclic.of(self.waves, self.curve.coef[None])


def fit_variance(
    squares: np.ndarray, count: np.ndarray, basis: Basis, excess: np.ndarray | float = 0.0
) -> VarianceCurve:
    """The gamma regression, from each time's sum of ``count`` squares.

    The curve's shape takes those sums to have the mean v(t) (count + ``excess``), where the excess
    is what gaps add. The score of log v(t) is count / 2 · (squares / their mean − 1).
    """
    components, information = basis.components, count / 2
    typical = max(squares.sum() / count.sum(), 1e-100)
    ratios = squares / np.maximum(count + excess, 1) / typical
    ratios = np.maximum(ratios, _LEAST_RELATIVE_VARIANCE)
    gram = components * information @ components.T
    coef, covariance, bread = np.zeros(len(components)), np.zeros_like(gram), inverse(gram)

    def scores(coef: np.ndarray) -> np.ndarray:
        return (count > 0) * information * (ratios * np.exp(-coef @ components) - 1)

    def noise(_: np.ndarray, edf: np.ndarray) -> np.ndarray:
        return noise_levels(LocalScores(scores(coef)[None], information[None]), edf)

    if len(components) > 1:
        # A regression of the logarithms gives a start from which scoring cannot overshoot.
        light = 1e-3 * gram[0, 0] * np.square(basis.roughness / basis.roughness[1:].min())
        coef = inverse(gram + np.diag(light)) @ (components @ (information * np.log(ratios)))
        rounds = 2 if basis.part.any() else 1
        for iteration in range(_SCORING_ITERATIONS):
            coef[0] += np.log1p(scores(coef).sum() / information.sum())
            target = gram @ coef + components @ scores(coef)
            if iteration < _ITERATIONS_THAT_CHOOSE_SMOOTHING:
                posterior = average_priors(gram, target, basis, noise, rounds)
                bread = inverse(gram + np.diag(posterior.penalty[0]))
                covariance = posterior.blocks[0]
            move = bread @ target - coef
            coef += move / max(1.0, np.abs(move @ components).max())

    curve = np.exp(coef @ components)
    mean = curve.mean()
    level = max(float(np.sum(squares / curve)) / count.sum(), 1e-100) * mean
    coef[0] -= np.log(mean)
    # Holding the mean at 1 ties the constant to the other components.
    tie = np.eye(len(coef))
    tie[0] = np.r_[0, -components[1:] @ curve / curve.sum()]
    edf = float(np.sum(bread * gram))
    return VarianceCurve(curve / mean, level, coef, tie @ covariance @ tie.T, edf)
