"""Conditional least squares, for the models whose residuals need the recursion."""

from __future__ import annotations

import numpy as np

from ..._core.solvers.moments import Moments
from ..._core.solvers.regression import Estimate
from ..settings import Settings
from .base import Estimator


class ConditionalLeastSquares(Estimator):
    @staticmethod
    def serves(settings: Settings, recursive: bool) -> bool:
        return settings.method == "least_squares" and recursive

    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        return self.by_iteration(start)
