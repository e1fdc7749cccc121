"""The estimators, one to a file, each a subclass of ``Estimator``."""

from __future__ import annotations

from ..._core.bases.basis import Basis
from ..problem import Problem
from .base import Estimator
from .conditional import ConditionalLeastSquares
from .kalman import KalmanFilter
from .least_squares import LeastSquares
from .likelihood import MaximumLikelihood
from .regression import Regression

__all__ = ["Estimator", "Regression", "make_estimator"]

# The first that serves a model is used.
_ESTIMATORS: tuple[type[Estimator], ...] = (
    KalmanFilter,
    MaximumLikelihood,
    LeastSquares,
    ConditionalLeastSquares,
)


def make_estimator(regression: Regression, problem: Problem, basis: Basis) -> Estimator:
    recursive = regression.is_recursive(problem.terms)
    kind = next(kind for kind in _ESTIMATORS if kind.serves(problem.settings, recursive))
    return kind(regression, problem, basis)
