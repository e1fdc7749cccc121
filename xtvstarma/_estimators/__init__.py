"""The estimators, which turn the moments of the data into curves and their errors.

``estimator`` has what they share. Each has a file that holds its own solve:

- ``least_squares``: in closed form, for AR terms and covariates on complete data.
- ``conditional``: by ``gauss_newton`` steps, for MA terms or gaps.
- ``likelihood``: the same two on whitened rows, with a ``variance_curve``.
- ``kalman_filter``: the paper's filter.

``regression`` makes the passes over the data, and ``normal_equations`` assembles their sums.
``penalty`` and ``averaging`` choose the smoothing, and ``uncertainty`` gives the standard errors.
"""

from __future__ import annotations

from .._model.basis import Basis
from .._prepare.problem import Problem
from .conditional import ConditionalLeastSquares
from .estimator import Estimator
from .kalman_filter import KalmanFilter
from .least_squares import LeastSquares
from .likelihood import MaximumLikelihood
from .regression import Regression

__all__ = ["Estimator", "Regression", "make_estimator"]


def make_estimator(regression: Regression, problem: Problem, basis: Basis) -> Estimator:
    """The estimator that the settings ask for, and that suits the model and the gaps."""
    if problem.settings.kalman:
        return KalmanFilter(regression, problem, basis)
    if problem.settings.likelihood:
        return MaximumLikelihood(regression, problem, basis)
    if regression.is_recursive(problem.terms):
        return ConditionalLeastSquares(regression, problem, basis)
    return LeastSquares(regression, problem, basis)
