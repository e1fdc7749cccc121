"""Least squares in closed form: the paper's section 3.3, with a penalty."""

from __future__ import annotations

import numpy as np

from ..._core.solvers.penalty import cross_validate
from ..._core.solvers.regression import Estimate, Moments, Normal
from ..settings import Settings
from .base import Estimator


class LeastSquares(Estimator):
    @staticmethod
    def serves(settings: Settings, recursive: bool) -> bool:
        return settings.method == "least_squares" and not recursive

    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        self.require_coverage(moments)
        strength = self.settings.strength
        normal = Normal(moments, self.basis.components, by_fold=strength is None)
        family = self.smoothing(self.basis, strength).penalty(moments, start[:, None])
        chosen = cross_validate(normal, family) if strength is None else strength
        bread = self.require_determined(normal.gram + (penalty := family(chosen)))
        coef = (bread @ normal.target).reshape(normal.shape)
        return Estimate(coef, moments, normal, chosen, penalty, bread)
