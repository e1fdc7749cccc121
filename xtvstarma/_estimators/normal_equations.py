"""The normal equations Ψ′Ψ c = Ψ′z, from the moments at each time, and the estimate they give.

Ψ's rows at time t are X(t) ⊗ b(t)′, for the lagged columns X and the basis's components b. So

    Ψ′Ψ = Σ_t X(t)′X(t) ⊗ b(t) b(t)′,    Ψ′z = Σ_t X(t)′z(t) ⊗ b(t),

and neither needs Ψ itself. ``Moments.normal`` takes those sums. The coefficients c are flat in
these equations, and run by series and then by component.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._model.folds import time_folds
from .._model.moments import Moments
from .._numerics.linear_algebra import inverse


class NormalEquations:
    """``gram`` is Ψ′Ψ and ``target`` is Ψ′z. With ``by_fold``, each fold of time has its own."""

    def __init__(self, moments: Moments, components: np.ndarray, by_fold: bool) -> None:
        if by_fold:
            folds = time_folds(moments.count)
            fold_times = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
        else:
            fold_times = [np.flatnonzero(moments.count)]
        parts = [moments.normal(components, times) for times in fold_times]
        self.fold_grams = np.array([gram for gram, _ in parts])
        self.fold_targets = np.array([target for _, target in parts])
        self.gram = self.fold_grams.sum(axis=0)
        self.target = self.fold_targets.sum(axis=0)
        self.shape = (moments.size, len(components))

    def solve(self, penalty: np.ndarray) -> np.ndarray:
        """(Ψ′Ψ + penalty)⁻¹ Ψ′z, as (series, component)."""
        return (inverse(self.gram + penalty) @ self.target).reshape(self.shape)

    def held_out(self, penalty: np.ndarray) -> np.ndarray:
        """The same without each fold in turn, as (fold, series, component)."""
        coefs = [
            inverse(self.gram - gram + penalty) @ (self.target - target)
            for gram, target in zip(self.fold_grams, self.fold_targets, strict=True)
        ]
        return np.reshape(coefs, (-1, *self.shape))


@dataclass(frozen=True)
class Estimate:
    """What every estimator returns."""

    coef: np.ndarray  # (series, component)
    moments: Moments
    normal: NormalEquations
    strength: float  # of the penalty
    penalty: np.ndarray  # the matrix that was added to Ψ′Ψ
    # (Ψ′Ψ + penalty)⁻¹, or the Kalman filter's P. It is the sandwich covariance's outer factor.
    bread: np.ndarray
    converged: bool = True
    sweeps: int = 0  # of the recursion over the data
    at_edge: bool = False  # whether the MA part was held at the edge of invertibility

    @property
    def edf(self) -> float:
        """The effective number of parameters: the trace of the hat matrix."""
        return float(np.sum(self.bread * self.normal.gram))
