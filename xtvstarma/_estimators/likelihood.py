"""The Gaussian likelihood, for shocks of covariance v(t) Σ: least squares on whitened rows.

With Σ⁻¹ = L′L for a sparse L (Vecchia 1988),

    −2 log-likelihood = Σ_t ‖L e(t)‖² / v(t) + log det(2π v(t) Σ).

Σ comes from the residuals of a rough fit by least squares. Then v(t) is estimated, and then the
curves. Going round again gains nothing if W is right. If W is wrong, the fit gives up more and more
of the network's common weather for the contrasts between stations, and can become explosive.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.basis import Basis
from .._model.moments import Moments
from .._model.predictor import Predictor
from .._model.shock_estimation import Effort
from .._model.shocks import ShockModel
from .._prepare.problem import Problem
from .._prepare.settings import Likelihood
from .averaging import SeparateSmoothing, curve_posterior
from .conditional import ConditionalLeastSquares
from .gap_effects import excess_after_gaps, station_variances
from .normal_equations import Estimate
from .penalty import SKETCH_COMPONENTS, Smoothing
from .regression import Regression
from .uncertainty import Uncertainty, at_least, sandwich
from .variance_curve import Variance

_CELLS_SAMPLED_FOR_SHOCKS = 2**24
# No station's unexplained variance is put below this share of the typical one, or else stations
# that repeat each other would decide every curve between them.
_LEAST_UNEXPLAINED_SHARE = 0.1


class MaximumLikelihood(ConditionalLeastSquares):
    variance: Variance
    _shocks: ShockModel
    _log_det_per_gap: float  # what a missing value adds to log det Σ

    def __init__(self, regression: Regression, problem: Problem, basis: Basis) -> None:
        super().__init__(regression, problem, basis)
        # Whitening mixes the stations, so gaps need the recursion even in a model without lags.
        recursive = self.predictor.recursive or self.sample.anomalies.gaps
        self.predictor = replace(self.predictor, recursive=recursive)
        self.variance = Variance.for_curves(problem, basis)
        neighbours = (self.settings.likelihood or Likelihood()).neighbors
        self._effort = Effort(neighbours, _CELLS_SAMPLED_FOR_SHOCKS, _LEAST_UNEXPLAINED_SHARE)
        self._white_total_square: float | None = None  # known once the rows are whitened

    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        self.require_data_behind_curves(moments)
        coef, moments = self._rough_fit(self.start_in_gaps(start, moments), moments)
        rough = self.predictor.with_series(coef @ self.basis.components)
        curves = rough.curves.free_series

        shocks, missing = self._shock_model(rough, moments)
        self.predictor = replace(rough, shocks=shocks, whiten=True)
        white = self.regression.moments(self.predictor)

        excess = np.zeros(len(white.count))
        if self._variance_could_follow_gaps:
            for own, blocks in self.regression.each_record(self.predictor):
                excess += excess_after_gaps(own, shocks, blocks)
        self.variance = self.variance.fitted(white.squared_errors(curves), white.count, excess)
        variance = self.variance.curve

        # v(t) has a mean of 1, so its level goes into Σ.
        self._shocks = shocks.scaled(variance.level)
        self._log_det_per_gap = self._shocks.gap_log_determinant(missing)
        self.predictor = replace(self.predictor, shocks=self._shocks)
        white = white.over(variance.level * variance.values)
        self._white_total_square = float(white.total()[0, 0])

        if self.predictor.recursive:
            return self.solve_by_iteration(coef, white)
        return self.solve_in_closed_form(curves, white)

    def _rough_fit(self, start: np.ndarray, moments: Moments) -> tuple[np.ndarray, Moments]:
        """Least squares on the smoothest components: (series, component), and its moments."""
        if not self.predictor.recursive:
            return self.smoothing(self.basis, None).sketch(moments, start[:, None]), moments
        kept = self.basis.smoothest(SKETCH_COMPONENTS)
        sketch = self.iterate(self.basis.subset(kept), start, None)
        coef = np.zeros((len(start), len(self.basis.components)))
        coef[:, kept] = sketch.coef
        return coef, sketch.moments

    def _shock_model(self, rough: Predictor, moments: Moments) -> tuple[ShockModel, np.ndarray]:
        """Σ from the rough fit's residuals at some times, and where those are missing."""
        if self.sample.anomalies.gaps:
            times, residuals, _ = self.regression.shocks_in_gaps(rough, self._effort)
        else:
            times, residuals = self.regression.residuals(rough, self._effort)
        if self._variance_could_follow_gaps:
            # A rough station that opens would otherwise pass for rougher weather.
            by_row = np.nansum(residuals**2 / station_variances(residuals), axis=1)
            squares = np.bincount(times, by_row, len(moments.count))
            count = np.bincount(times, np.isfinite(residuals).sum(axis=1), len(moments.count))
        else:
            squares, count = moments.squared_errors(rough.curves.free_series), moments.count
        first_variance = self.variance.fitted(squares, count).curve.values
        residuals /= np.sqrt(first_variance[times, None])
        return self.sample.shock_fitter.of_values(residuals, self._effort), np.isnan(residuals)

    @property
    def _variance_could_follow_gaps(self) -> bool:
        return self.sample.anomalies.gaps and len(self.variance.basis.components) > 1

    @property
    def shocks(self) -> ShockModel:
        return self._shocks

    def moments(self, predictor: Predictor) -> Moments:
        return super().moments(predictor).over(self.variance.curve.values)

    def smoothing(self, basis: Basis, strength: float | None) -> Smoothing:
        """Once the rows are white, their likelihood can choose each curve's own smoothing."""
        shared = super().smoothing(basis, strength)
        if self._white_total_square is None:
            return shared
        return SeparateSmoothing(**vars(replace(shared, total_square=self._white_total_square)))

    def uncertainty(self, estimate: Estimate, variance: float) -> Uncertainty:
        # The whitened rows have a variance of 1.
        found = sandwich(estimate, self.basis.components, 1.0, self.settings.errors)
        if not self.chose_smoothing:
            return found
        # φ and θ can trade a change between them, which each denies if the other is held flat.
        apart = bool(self.terms.p and self.terms.q)
        ridge, rounds = self.ridge_at(estimate), 1 if apart else 2
        posterior = curve_posterior(
            estimate.moments, estimate.normal, ridge, self.basis, rounds, apart
        )
        return at_least(found, posterior.errors_of(estimate.coef))

    def losses(self, moments: Moments, curves: np.ndarray) -> np.ndarray:
        """−2 log-likelihood at each time."""
        count = moments.count
        n_missing = self.regression.n_rows - count
        scale = count * np.log(2 * np.pi * self.variance.curve.values)
        log_determinant = (
            self.sample.n_records * self._shocks.log_determinant + n_missing * self._log_det_per_gap
        )
        return moments.squared_errors(curves) + scale + (count > 0) * log_determinant

    def log_likelihood(self, estimate: Estimate, squares: float, nobs: int) -> tuple[float, float]:
        moments = self.moments(self.predictor) if self.terms.q else estimate.moments
        deviance = float(self.losses(moments, self.predictor.curves.free_series).sum())
        return -deviance / 2, self._shocks.root.nnz + self.variance.curve.edf - 1
