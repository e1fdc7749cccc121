"""What the estimators share: constant curves to start from, the penalty, and the criteria.

An estimator fits one *series* over time for each term of the model or, with regions, for each term
and region. Each series is a weighted sum of the basis's components, so the unknowns are ``coef``,
of shape (series, component).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from .._model.basis import Basis, make_basis
from .._model.dynamics import Operator
from .._model.moments import Moments
from .._model.predictor import Predictor
from .._model.shocks import ShockModel
from .._numerics.checks import InputError
from .._numerics.linear_algebra import inverse
from .._prepare.problem import Problem, require_enough
from . import gauss_newton
from .gap_effects import undetermined
from .normal_equations import Estimate
from .penalty import Smoothing
from .regression import Regression
from .uncertainty import Uncertainty, curve_blocks
from .variance_curve import Variance

# With MA terms each curve has this prior variance, or else φ and θ wander where they nearly cancel.
# It puts ±1, the range of a stable first-order coefficient, at two standard deviations.
_PRIOR_VARIANCE = 0.25
# From this share of the values on, the residuals of a regression on filled lags serve as shocks,
# which spares a sweep of the recursion.
_NEARLY_COMPLETE_SHARE = 0.9
# Both are in units of φ. The linearised model is not to be trusted beyond the longest step, and the
# model of the shocks would hardly change after a short one.
_LONGEST_STEP = 0.5
_SHORT_STEP = 0.1
_MAX_STARTING_ROUNDS = 4

_COLLINEAR = (
    "The model's terms cannot be told apart, because their columns are collinear: two weight "
    "matrices or covariates are the same, a matrix is the identity, or all stations hold the "
    "same series. Drop one of the terms."
)
_COLLINEAR_IN_A_REGION = (
    " Or a region lacks a term, as when none of its stations has a neighbour: join it to another."
)


class Estimator(ABC):
    """Estimates one model. After ``estimate``, ``predictor`` holds its curves."""

    def __init__(self, regression: Regression, problem: Problem, basis: Basis) -> None:
        self.regression = regression
        self.sample = regression.sample
        self.problem = problem
        self.settings = problem.settings
        self.terms = problem.terms
        self.basis = basis
        self.predictor = regression.predictor(self.terms, regression.is_recursive(self.terms))
        self.variance: Variance | None = None  # v(t), if the estimator models it
        self.width = regression.places.width  # the number of series that each term has

    def estimate(self) -> Estimate:
        for space_lag in sorted({lag for _, lag in self.terms.lags if lag}):
            self.sample.network.require_links(space_lag)
        start, moments = self._constant_start()
        estimate = self.solve(start, moments)
        self.predictor = self.predictor.with_series(estimate.coef @ self.basis.components)
        return estimate

    @abstractmethod
    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        """Find the curves, from a constant for each series and the moments of the AR terms."""

    @abstractmethod
    def uncertainty(self, estimate: Estimate, variance: float) -> Uncertainty:
        """The covariance of the estimate, given the residuals' variance."""

    @property
    def shocks(self) -> ShockModel | None:
        """The model of the shocks, if estimation needed one."""
        return self.predictor.shocks if self._fills_gaps else None

    @property
    def _fills_gaps(self) -> bool:
        return self.sample.anomalies.gaps and self.predictor.recursive

    def moments(self, predictor: Predictor) -> Moments:
        """One pass, for the moments whose squares this estimator minimises."""
        return self.regression.moments(predictor)

    def losses(self, moments: Moments, curves: np.ndarray) -> np.ndarray:
        """What cross-validation compares models by, at each time, for (series, time) curves."""
        return moments.squared_errors(curves)

    def log_likelihood(self, estimate: Estimate, squares: float, nobs: int) -> tuple[float, float]:
        """For independent shocks of one variance; and the number of parameters of the shocks."""
        with np.errstate(divide="ignore"):
            return -nobs / 2 * (np.log(2 * np.pi * max(squares, 0) / nobs) + 1), 1

    def criteria(self, estimate: Estimate, squares: float, nobs: int) -> dict[str, float]:
        """The scores of an estimate whose ``nobs`` residuals have this sum of squares."""
        loglik, shock_parameters = self.log_likelihood(estimate, squares, nobs)
        edf = estimate.edf + self.sample.weights_edf + self.regression.places.edf
        return {
            "mse": squares / nobs,
            "loglik": loglik,
            "aic": 2 * (edf + shock_parameters) - 2 * loglik,
            "bic": np.log(nobs) * (edf + shock_parameters) - 2 * loglik,
            "edf": edf,
            "nobs": nobs,
        }

    def undetermined(self, uncertainty: Uncertainty) -> str:
        """A sentence if many gaps leave some curves of φ or θ too uncertain to read."""
        if not self.sample.anomalies.gaps:
            return ""
        # The components are orthonormal, so a block's trace is its curve's mean variance over time.
        blocks = curve_blocks(uncertainty.covariance, len(self.terms) * self.width)
        errors = np.sqrt(np.abs(np.einsum("akk->a", blocks))) * self._column_sizes()
        return undetermined(self.regression, self.terms, errors.reshape(-1, self.width).max(axis=1))

    def smoothing(self, basis: Basis, strength: float | None) -> Smoothing:
        """The penalty on the curves. A ``strength`` of None is to be chosen from the data."""
        terms, shares = self.terms, self.regression.places.shares
        precision = np.zeros(len(terms))
        if terms.q and strength != 0:
            precision[: len(terms.lags)] = 1 / _PRIOR_VARIANCE
        is_spatial = np.array([lag > 0 for _, lag in terms.lags] + [False] * terms.n_exog)
        return Smoothing(
            basis=basis,
            column_sizes=self._column_sizes() * np.tile(np.sqrt(shares), len(terms)),
            total_square=self.sample.total_square,
            prior_precision=np.outer(precision, 1 / shares).ravel(),
            spatial=is_spatial.repeat(self.width),
        )

    def _column_sizes(self) -> np.ndarray:
        """The typical size of each series' regressor, relative to the data's."""
        row_sizes = self.sample.network.row_sizes
        by_space_lag = row_sizes.sum(axis=1) / np.maximum(np.count_nonzero(row_sizes, axis=1), 1)
        sizes = np.r_[by_space_lag[[lag for _, lag in self.terms.lags]], self.sample.exog_sizes]
        return sizes.repeat(self.width)

    def iterate(
        self,
        basis: Basis,
        start: np.ndarray,
        strength: float | None,
        known: Moments | None = None,
    ) -> Estimate:
        """Take Gauss–Newton steps from ``start``: constants, or (series, component) coefficients.

        The moments at the predictor's own curves may be ``known``, which spares a sweep.
        """
        predictor = self.predictor

        def sweep(curves: np.ndarray) -> Moments:
            if known is not None and np.array_equal(curves, predictor.curves.free_series):
                return known
            return self.moments(predictor.with_series(curves))

        given = start.reshape(len(start), -1)
        coef = np.zeros((len(start), len(basis.components)))
        coef[:, : given.shape[1]] = given
        constraint = gauss_newton.Invertibility(
            self.regression.roots, self.terms, predictor.curves, basis.components
        )
        missing_share = None
        if not self.terms.q:
            counts = self.regression.lag_moments(self.terms.without_ma()).count
            missing_share = 1 - counts.mean() / self.regression.n_rows
        smoothing = self.smoothing(basis, strength)
        return gauss_newton.minimise(
            sweep, constraint, coef, smoothing, strength, missing_share, rough=start.ndim == 1
        )

    def _constant_start(self) -> tuple[np.ndarray, Moments]:
        """Plain least squares for constant curves, with θ at zero; and the moments behind it."""
        terms, ar_terms = self.terms, self.terms.without_ma()
        moments = self.regression.lag_moments(ar_terms)
        n_times, n_values = int(np.count_nonzero(moments.count)), int(moments.count.sum())
        require_enough(terms.repeated(self.width), self.basis.levels, n_times, n_values)
        total = moments.total()
        if not np.isfinite(total).all():
            raise InputError("The squares of the data overflow. Rescale it, or use a transform.")
        if terms.ar and not np.diagonal(total)[1:].any():
            raise InputError(
                "No time with values follows others at the model's lags, as when every other time "
                "is empty. Drop the empty times with dropna('time', how='all'), or resample."
            )
        start = np.zeros(len(terms) * self.width)
        if len(ar_terms):
            if_singular = _COLLINEAR + (_COLLINEAR_IN_A_REGION if self.width > 1 else "")
            coef = inverse(total[1:, 1:], if_singular) @ total[0, 1:]
            start[ar_terms.columns_in(terms, self.width)] = coef
        return start, moments

    def start_in_gaps(self, start: np.ndarray, moments: Moments) -> np.ndarray:
        """Give the predictor a model of the shocks, to fill any gaps. Returns a better start."""
        if not self._fills_gaps:
            return start
        if self.regression.warm_start is not None:
            return self.regression.warm_start
        if moments.count.mean() < _NEARLY_COMPLETE_SHARE * self.regression.n_rows:
            return self._start_in_many_gaps(self._stable(start))
        ar_terms = self.terms.without_ma()
        predictor = self.regression.predictor(ar_terms, recursive=False)
        predictor = predictor.held_at(start[ar_terms.columns_in(self.terms, self.width)])
        shocks = self.sample.shock_fitter.of_residuals(*self.regression.residuals(predictor))
        self.predictor = replace(self.predictor, shocks=shocks)
        return self._stable(start)

    def _start_in_many_gaps(self, start: np.ndarray) -> np.ndarray:
        """Improve constant curves and the model of the shocks in turn, since each needs the other.

        The first model is that of the values themselves. One sweep gives both a Gauss–Newton step
        and the shocks, and one such round is enough unless the step is long and significant.
        """
        if self.terms.q:  # What an AR model leaves of MA terms would pass for correlated shocks.
            constant = make_basis("haar", 0, self.regression.blocks.n_times)
            start = self.iterate(constant, start, None).coef[:, 0]
        for _ in range(_MAX_STARTING_ROUNDS):
            predictor = self.predictor.held_at(start)
            _, shocks, moments = self.regression.shocks_in_gaps(predictor)
            shock_model = self.sample.shock_fitter.of_values(shocks)
            self.predictor = replace(self.predictor, shocks=shock_model)
            total = moments.total()
            if self.terms.q or not np.isfinite(total).all():
                break
            step = inverse(total[1:, 1:]) @ total[0, 1:] - start
            length = np.abs(step * self._column_sizes()).max()
            start = self._stable(start + step * _LONGEST_STEP / max(length, _LONGEST_STEP))
            errors = np.sqrt(np.diagonal(moments.constant_covariance(predictor.curves.free_series)))
            if length < _SHORT_STEP or (np.abs(step) < 2 * errors).all():
                break
        return start

    def _stable(self, start: np.ndarray) -> np.ndarray:
        """Shrink explosive constants, from which a long gap would swamp all that the data says."""
        curves = self.predictor.with_series(start[:, None]).curves
        radius = self.regression.roots.screen(Operator.ar(self.terms, curves))[0]
        if radius <= 1:
            return start
        all_series = self.terms.repeated(self.width)
        shrunk = start.copy()
        shrunk[all_series.ar_columns] *= [radius**-time_lag for time_lag, _ in all_series.ar]
        return shrunk
