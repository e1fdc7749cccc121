"""The paper's Kalman filter over the wavelet coefficients (its section 4.2), as an estimator.

The coefficients c are the filter's state, and are fixed. Each time's values z(t) = Ψ(t) c + e(t)
update their estimate and its covariance P, and the shocks' covariance Σ is learned along the way.
The steps themselves are in ``_numerics/kernels/plain/kalman.py``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._blocks.block import Block
from .._model.filters import Recursion, renumbered
from .._model.moments import Moments
from .._model.predictor import MomentSeries, Predictor, count_rows
from .._numerics.buffers import LANES, aligned_zeros, round_up
from .._numerics.checks import InputError
from .._numerics.kernels.choice import filter_kernel
from .._numerics.kernels.records import DIAGONAL, FULL, INNOVATIONS, SCALAR, Filter, State
from .._prepare.settings import Kalman
from .estimator import Estimator
from .normal_equations import Estimate, NormalEquations
from .uncertainty import Uncertainty, sandwich, with_slow_noise

# The starting variances count as at most this many times of data. More would steady the first
# steps, but be slower to forget.
_MAX_START_WEIGHT = 20


class KalmanFilter(Estimator):
    @property
    def _options(self) -> Kalman:
        return self.settings.kalman or Kalman()

    def _prior(self) -> np.ndarray:
        """The filter's first P: a multiple of I on the paper's wavelets, in our components."""
        basis = self.basis
        overlap = basis.components @ basis.wavelets.T / basis.components.shape[1]
        sizes = np.r_[np.ones(len(self.terms.lags)), self.sample.exog_sizes**-2.0]
        return np.kron(np.diag(self._options.prior_variance * sizes), overlap @ overlap.T)

    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        self.start_in_gaps(start, moments)  # The filter itself always starts from zero.
        options, predictor, components = self._options, self.predictor, self.basis.components
        variances = self.sample.mean_squares
        n = len(variances)
        if options.start_variance is not None:
            variances = np.full(n, float(options.start_variance))
        usual_weight = n if options.innovations == "full" else min(n, _MAX_START_WEIGHT)

        recursion = predictor.recursion(derivatives=True)
        running = make_filter(
            recursion,
            len(self.terms),
            self._prior(),
            options.innovations,
            np.maximum(variances, 1e-12 * variances.mean()),
            options.start_weight or usual_weight,
        )
        state = (recursion, recursion.start(), running)
        job = (predictor, components)
        series = self.regression.blocks.scan(_filter_block, job, state, "Kalman filter")
        if not np.isfinite(running.coef).all():
            raise InputError(
                "The Kalman filter diverged. Use a larger start_variance or start_weight, "
                "innovations='diagonal', or least squares."
            )

        moments = series.moments(predictor.first_time)
        normal = NormalEquations(moments, components, by_fold=False)
        bread = running.covariance[:, : running.coef.size]
        bread = (bread + bread.T) / 2
        return Estimate(running.coef, moments, normal, 0.0, 0 * bread, bread, sweeps=1)

    def uncertainty(self, estimate: Estimate, variance: float) -> Uncertainty:
        errors = self.settings.errors
        plain_errors = "classical" if errors == "classical" else "robust"
        # The filter's sums are weighted by Σ⁻¹ already, so their variance is 1.
        found = sandwich(estimate, self.basis.components, 1.0, plain_errors)
        if self.terms.q:
            found = self._with_true_scores(found, estimate, variance, plain_errors)
        return with_slow_noise(found) if errors == "serial" else found

    def _with_true_scores(
        self, found: Uncertainty, estimate: Estimate, variance: float, errors: str
    ) -> Uncertainty:
        """The filter takes lagged shocks as given, so its own sums overstate what it knows.

        One sweep of the recursion gives the true scores. They also give a least-squares step from
        the filter's estimate, whose length counts as error too.
        """
        moments, components = self.regression.moments(self.predictor), self.basis.components
        if not np.isfinite(moments.values).all():
            return found
        normal, prior = NormalEquations(moments, components, by_fold=False), self._prior()
        bread = np.linalg.solve(prior @ normal.gram + variance * np.eye(len(prior)), prior)
        linearised = replace(estimate, moments=moments, normal=normal, bread=bread)
        swept = sandwich(linearised, components, 1.0, errors)
        if errors == "classical":
            return replace(swept, covariance=found.covariance, edf=found.edf)
        step = bread @ normal.target - estimate.coef.ravel()
        return replace(swept, covariance=swept.covariance + np.outer(step, step), edf=found.edf)


def _filter_block(
    job: tuple[Predictor, np.ndarray], block: Block, state: tuple[Recursion, State, Filter]
) -> MomentSeries:
    predictor, components = job
    parts = []
    for times, z, exog, _ in predictor.anomalies.row_tiles(block, block.start, block.stop):
        products = run_filter(*state, times.start, z, exog, components[:, times])
        parts.append((products, count_rows(z, predictor.anomalies.gaps)))
    return MomentSeries(parts)


def make_filter(
    recursion: Recursion,
    n_curves: int,
    prior: np.ndarray,
    innovations: str,
    variances: np.ndarray,
    start_weight: float,
) -> Filter:
    """The filter's arrays, at c = 0, P = ``prior`` and Σ = diag(``variances``)."""
    variances = variances[recursion.visit]
    kind = INNOVATIONS.index(innovations)
    n, size = len(variances), len(prior)
    covariance = aligned_zeros(size, round_up(size, LANES))
    covariance[:, :size] = prior
    precision, marginal = aligned_zeros(2, n if kind == FULL else 1, round_up(n, LANES))
    if kind == FULL:
        np.fill_diagonal(precision, 1 / variances)
    else:
        precision[0, :n] = 1 / (variances if kind == DIAGONAL else variances.mean())
    return Filter(
        kind=kind,
        coef=np.zeros((n_curves, size // n_curves)),
        covariance=covariance,
        precision=precision,
        marginal=marginal,
        weight=np.full(n, float(start_weight) * (n if kind == SCALAR else 1)),
        weighted=aligned_zeros(n, recursion.plan.units.shape[1]),
        gain=aligned_zeros(2 * n_curves, covariance.shape[1]),
        small=np.zeros((2, n_curves, n_curves + 1)),
        curves=np.zeros(n_curves),
        vectors=aligned_zeros(2, precision.shape[1]),
    )


def run_filter(
    recursion: Recursion,
    state: State,
    running: Filter,
    time: int,
    z: np.ndarray,
    exog: np.ndarray,
    components: np.ndarray,
) -> np.ndarray:
    """Advance over ``z`` (time, station). Returns [z X]′ Σ⁻¹ [z X] as (column, column, time)."""
    size = len(running.coef) + 1
    products = aligned_zeros(len(z), size, recursion.plan.units.shape[1])
    filter_kernel(
        recursion.plan,
        state,
        recursion.system,
        recursion.limits,
        running,
        time,
        renumbered(z, recursion.visit),
        renumbered(exog, recursion.visit),
        np.array(components.T, order="C"),
        products,
    )
    return products[:, :, :size].transpose(1, 2, 0)
