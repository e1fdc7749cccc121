"""Penalised least squares in closed form: the paper's section 3.3, with a penalty on roughness.

Each curve is c′b(t), for the basis's components b(t). So the model is one linear regression of z on
a matrix Ψ whose rows at time t are X(t) ⊗ b(t)′, where X(t) holds the lagged values W(l) z(t − s)
and the covariates. With P the penalty's matrix,

    c = (Ψ′Ψ + P)⁻¹ Ψ′z.

Ψ itself is never built. One pass over the data gives X(t)′X(t) and X(t)′z(t) at each time
(``_model/moments.py``), and ``normal_equations`` sums those to Ψ′Ψ and Ψ′z.
"""

from __future__ import annotations

import numpy as np

from .._model.moments import Moments
from .._numerics.linear_algebra import inverse
from .averaging import least_squares_posterior
from .estimator import Estimator
from .normal_equations import Estimate, NormalEquations
from .uncertainty import Uncertainty, at_least, sandwich


class LeastSquares(Estimator):
    """For models whose rows do not depend on their curves: no MA terms, and no gaps."""

    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        self.require_data_behind_curves(moments)
        return self.solve_in_closed_form(start[:, None], moments)

    def solve_in_closed_form(self, start: np.ndarray, moments: Moments) -> Estimate:
        """c = (Ψ′Ψ + P)⁻¹ Ψ′z. The (series, time) curves ``start`` only set the penalty's scale."""
        strength = self.settings.strength
        smoothing = self.smoothing(self.basis, strength)
        by_fold = strength is None and smoothing.by_fold
        normal = NormalEquations(moments, self.basis.components, by_fold)

        penalty_at = smoothing.penalty_family(moments, start)
        if strength is None:
            strength, penalty = smoothing.choose(moments, normal, penalty_at, near=None)
        else:
            penalty = penalty_at(strength)

        bread = self.inverse_or_refuse(normal.gram + penalty)
        coef = (bread @ normal.target).reshape(normal.shape)
        return Estimate(coef, moments, normal, strength, penalty, bread)

    def uncertainty(self, estimate: Estimate, variance: float) -> Uncertainty:
        errors = self.settings.errors
        found = sandwich(estimate, self.basis.components, variance, errors)
        if errors != "serial" or not self.chose_smoothing:
            return found
        ridge = self.ridge_at(estimate)
        posterior = least_squares_posterior(estimate, ridge, self.basis, found.local)
        return at_least(found, posterior.errors_of(estimate.coef))

    @property
    def chose_smoothing(self) -> bool:
        """If so, the errors must allow for changes in the curves that the smoothing hid."""
        return self.settings.strength is None and len(self.basis.components) > 1

    def ridge_at(self, estimate: Estimate) -> np.ndarray:
        """The part of the penalty that does not depend on its strength, at the fitted curves."""
        curves = self.predictor.curves.free_series
        return self.smoothing(self.basis, None).ridge(estimate.moments, curves)

    def require_data_behind_curves(self, moments: Moments) -> None:
        """Without a penalty to bridge them, refuse gaps that leave a part of the curves free."""
        if self.settings.strength == 0 and len(self.basis.components) > 1:
            where_seen = self.basis.components[:, moments.count > 0]
            self.inverse_or_refuse(where_seen @ where_seen.T)

    def inverse_or_refuse(self, gram: np.ndarray) -> np.ndarray:
        return inverse(
            gram,
            "The model has more parameters than the data can support: at "
            f"J={self.basis.levels}, some part of a curve has no data behind it, as in a long gap. "
            "Lower J or the orders, or use penalty='auto'.",
        )
