"""Conditional least squares, for the models whose residuals need the recursion."""

from __future__ import annotations

import numpy as np

from ..._core.solvers.regression import Estimate, Moments
from ..settings import Settings
from .base import Estimator


class ConditionalLeastSquares(Estimator):
    @staticmethod
    def serves(settings: Settings, recursive: bool) -> bool:
        return settings.method == "least_squares" and recursive

    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        self.require_coverage(moments)
        estimate = self.iterate(self.predictor, self.basis, start, self.settings.strength)
        self.require_determined(estimate.normal.gram + estimate.penalty)
        return estimate
