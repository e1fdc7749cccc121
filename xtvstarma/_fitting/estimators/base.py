"""What the estimators share, and what each must supply."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ..._blocks import Blocks
from ..._core.bases.basis import Basis, make_basis
from ..._core.dynamics.roots import Roots
from ..._core.shocks.model import ShockModel
from ..._core.solvers import gauss_newton
from ..._core.solvers.invertibility import Invertibility
from ..._core.solvers.penalty import Smoothing
from ..._core.solvers.regression import Estimate, Moments, inverse
from ..._core.statistics.inference import Uncertainty, uncertainty
from ..._core.terms import Terms
from ..passes.predictor import Predictor, gather_moments, needs_recursion
from ..passes.residuals import residual_totals
from ..problem import Problem, require_enough
from ..sample import Sample
from ..settings import Settings
from ..shocks import Effort

# With MA terms, each curve has this prior variance, or near-cancelling φ and θ wander.
_PRIOR_VARIANCE = 0.25
_NEARLY_COMPLETE = 0.9
_COLLINEAR = (
    "The model's terms cannot be told apart, because their columns are collinear: two weight "
    "matrices or covariates are the same, a matrix is the identity, or all stations hold the "
    "same series. Drop one of the terms."
)


class Regression:
    """The rows of a sample from ``first_time`` on, which several models may share.

    One pass for the moments of ``largest``'s AR terms serves every model within it.
    """

    def __init__(
        self,
        sample: Sample,
        blocks: Blocks,
        largest: Terms,
        first_time: int,
        phase: np.ndarray | None,
    ) -> None:
        self.sample, self.blocks, self.first_time = sample, blocks, first_time
        self.roots = Roots(sample.network, phase)
        self._largest = largest.without_ma()
        self._moments: Moments | None = None

    def is_recursive(self, terms: Terms) -> bool:
        return needs_recursion(terms, self.sample.anomalies.gaps)

    def predictor(self, terms: Terms, recursive: bool) -> Predictor:
        s = self.sample
        return Predictor(s.anomalies, terms, s.network, s.filler, self.first_time, recursive)

    def moments(self, predictor: Predictor) -> Moments:
        return gather_moments(predictor, self.blocks, self.roots)

    def shocks(self, predictor: Predictor, effort: Effort | None = None) -> ShockModel:
        """One pass, for the model of this predictor's residuals."""
        fitter, gaps = self.sample.shock_fitter, self.sample.anomalies.gaps
        times = fitter.times(self.first_time, self.blocks.n_times, gaps, effort)
        totals, _ = residual_totals(predictor, self.blocks, self.roots, times)
        return fitter.of_residuals(times, np.concatenate(totals.sampled), effort)

    def lag_moments(self, terms: Terms) -> Moments:
        if self._moments is None:
            self._moments = self.moments(self.predictor(self._largest, False))
        if terms == self._largest:
            return self._moments
        return self._moments.subset(terms.columns_in(self._largest))


class Estimator(ABC):
    """Estimates one model. After ``estimate``, ``predictor`` holds its curves."""

    def __init__(self, regression: Regression, problem: Problem, basis: Basis) -> None:
        self.regression, self.sample, self.basis = regression, regression.sample, basis
        self.settings, self.terms = problem.settings, problem.terms
        self.predictor = regression.predictor(self.terms, regression.is_recursive(self.terms))

    @staticmethod
    @abstractmethod
    def serves(settings: Settings, recursive: bool) -> bool:
        """Whether this is the estimator for a model that does, or does not, need the recursion."""

    @abstractmethod
    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        """From constant coefficients without the MA terms, and the moments behind them."""

    def estimate(self) -> Estimate:
        for lag in sorted({lag for _, lag in self.terms.lags if lag}):
            self.sample.network.require_links(lag)
        start, moments = self._constant_start()
        start = self.prepare(start, moments)
        estimate = self.solve(start, moments)
        self.predictor = replace(self.predictor, curves=estimate.coef @ self.basis.components)
        return estimate

    def prepare(self, start: np.ndarray, moments: Moments) -> np.ndarray:
        """Give the predictor its model of the shocks, if it needs one. Returns a better start."""
        if not (self.sample.anomalies.gaps and self.predictor.recursive):
            return start
        self.predictor = replace(self.predictor, shocks=self.first_shocks(start))
        n = self.sample.network.n_stations
        if self.terms.q and moments.count.mean() < _NEARLY_COMPLETE * n:
            # What an AR model leaves of the MA terms would pass for correlated shocks.
            constant = make_basis("haar", 0, len(moments.count))
            start = self.iterate(self.predictor, constant, start, None).coef[:, 0]
            shocks = self.regression.shocks(self.predictor.held_at(start))
            self.predictor = replace(self.predictor, shocks=shocks)
        return start

    def first_shocks(self, start: np.ndarray, effort: Effort | None = None) -> ShockModel:
        """From the residuals of the constant start, which has no MA terms."""
        plain = self.terms.without_ma()
        predictor = self.regression.predictor(plain, False)
        return self.regression.shocks(
            predictor.held_at(start[plain.columns_in(self.terms)]), effort
        )

    def uncertainty(self, estimate: Estimate, variance: float) -> Uncertainty:
        """The covariance of the estimate, for shocks of this variance."""
        return uncertainty(
            estimate.moments,
            self.basis.components,
            estimate.coef,
            estimate.normal,
            estimate.bread,
            None if self.settings.errors == "robust" else variance,
        )

    def _constant_start(self) -> tuple[np.ndarray, Moments]:
        terms, moments = self.terms, self.regression.lag_moments(self.terms.without_ma())
        steps, values = int(np.count_nonzero(moments.count)), int(moments.count.sum())
        require_enough(terms, self.basis.levels, steps, values)
        total = moments.products.sum(axis=2)
        if not np.isfinite(total).all():
            raise ValueError("The squares of the data overflow. Rescale it, or use a transform.")
        start = np.zeros(len(terms))
        if len(total) > 1:
            coef = inverse(total[1:, 1:], _COLLINEAR) @ total[0, 1:]
            start[terms.without_ma().columns_in(terms)] = coef
        return start, moments

    def smoothing(self, basis: Basis, strength: float | None) -> Smoothing:
        terms, rows = self.terms, self.sample.network.row_sizes
        precision = np.zeros(len(terms))
        if terms.q and strength != 0:
            precision[: len(terms.lags)] = 1 / _PRIOR_VARIANCE
        sizes = rows.sum(axis=1) / np.maximum(np.count_nonzero(rows, axis=1), 1)
        sizes = np.r_[sizes[[lag for _, lag in terms.lags]], self.sample.exog_sizes]
        spatial = np.array([lag > 0 for _, lag in terms.lags] + [False] * terms.n_exog)
        return Smoothing(basis.roughness, sizes, self.sample.total_square, precision, spatial)

    def iterate(
        self, predictor: Predictor, basis: Basis, start: np.ndarray, strength: float | None
    ) -> Estimate:
        """Gauss–Newton steps from constant curves."""

        def sweep(curves: np.ndarray) -> Moments:
            return self.regression.moments(replace(predictor, curves=curves))

        coef = np.zeros((len(start), len(basis.components)))
        coef[:, 0] = start
        smoothing = self.smoothing(basis, strength)
        constraint = Invertibility(self.regression.roots, self.terms, basis.components)
        return gauss_newton.minimise(sweep, constraint, coef, basis.components, smoothing, strength)

    def require_determined(self, gram: np.ndarray) -> np.ndarray:
        """The inverse of a matrix over the components, or an error if it has none."""
        return inverse(
            gram,
            "The model has more parameters than the data can bear: at "
            f"J={self.basis.levels}, some part of a curve has no data behind it, as in a long gap. "
            "Lower J or the orders, or use penalty='auto'.",
        )

    def require_coverage(self, moments: Moments) -> None:
        if self.settings.strength == 0 and self.basis.levels:
            covered = self.basis.components[:, moments.count > 0]
            self.require_determined(covered @ covered.T)
