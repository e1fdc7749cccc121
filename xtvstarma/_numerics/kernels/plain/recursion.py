"""The residual recursion, one time after another.

Every array is (station, lane): a value, and then its derivative with respect to each curve.
"""

from __future__ import annotations

import numpy as np
import scipy

from ..records import RecursionPlan, State, System
from .completion import completed, precision_of, solve_for
from .lags import sparse_rows


class Stepper:
    """Moves a ``State`` on. ``coef`` is always (curve, station), or (curve, 1) if it is shared."""

    def __init__(
        self, plan: RecursionPlan, state: State, system: System | None, limits: np.ndarray
    ) -> None:
        self.plan = plan
        self.state = state
        self.limits = limits
        _, n, lanes = state.work.shape
        orders = len(plan.bounds) - 2  # the number of weight matrices
        column = plan.link_offset // lanes
        matrices = [sparse_rows(start, column, plan.link_weight) for start in plan.link_start]
        self.weights = [scipy.sparse.eye_array(n, format="csr"), *matrices[:orders]]
        self.root = matrices[orders] if plan.whiten else self.weights[0]
        self.precision = None if system is None else precision_of(system)

    def past(self, is_ma: int, time: int) -> np.ndarray:
        """z or e at one of the last times."""
        p, q = self.plan.p, self.plan.q
        return self.state.history[p + time % q if is_ma else time % p]

    def missing(self, time: int) -> np.ndarray:
        """The stations that were missing at one of the last times."""
        count, *stations = self.state.missing[time % len(self.state.missing)]
        return np.array(stations[:count], dtype=int)

    def predict(self, time: int, coef: np.ndarray, exog: np.ndarray) -> np.ndarray:
        """Σ φ W z(time − s) + Σ θ W e(time − s) + Σ β x, with the product rule in the lanes."""
        prediction = np.zeros(self.state.work.shape[1:])
        for curve, is_ma, time_lag, space_lag in self.plan.table:
            lagged = self.weights[space_lag] @ self.past(is_ma, time - time_lag)
            prediction += coef[curve, :, None] * lagged
            if self.plan.derivatives:
                prediction[:, 1 + curve] += lagged[:, 0]
        for curve, covariate in enumerate(exog, len(self.plan.table)):
            prediction[:, 0] += coef[curve] * covariate
            if self.plan.derivatives:
                prediction[:, 1 + curve] += covariate
        return prediction

    def advance(
        self, time: int, coef: np.ndarray, prediction: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in z(time). Returns the rows whose products are the moments, and the shock."""
        plan = self.plan
        gaps = np.flatnonzero(np.isnan(z))
        residual = -prediction
        residual[:, 0] += z
        residual[gaps] = 0
        shock = residual
        if self.precision is not None:
            self.state.missing[time % len(self.state.missing), : 1 + len(gaps)] = len(gaps), *gaps
            shock = completed(self.precision, gaps, residual)
        rows = self.root @ shock if plan.whiten else residual
        if self.precision is not None:
            prediction, shock = self._revised(self.precision, time, coef, prediction, shock)
            runaway = self._runaway(z, prediction[:, 0] + shock[:, 0])
            prediction[runaway] = shock[runaway] = 0
        if plan.p:
            self.past(False, time)[:] = prediction + shock
        if plan.q:
            self.past(True, time)[:] = shock if time >= plan.first_time else 0
        return rows, shock

    def _revised(
        self,
        precision: scipy.sparse.csr_array,
        time: int,
        coef: np.ndarray,
        prediction: np.ndarray,
        shock: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move the last times' fills one step, of the best length, down e′Q e plus their prior."""
        effect = np.zeros(shock.shape)
        gain = np.zeros(shock.shape[1])
        moves = {}
        for age in range(1, len(self.state.missing)):
            filled = self.missing(time - age)
            if not len(filled):
                continue
            # These terms carry the fills of this age into the present prediction.
            carriers = [
                (coef[k, :, None], self.weights[space_lag])
                for k, _, s, space_lag in self.plan.table
                if s == age
            ]
            gradient, move = np.zeros((2, *shock.shape))
            for factor, weights in carriers:
                gradient += weights.T @ (factor * (precision @ shock))
            move[filled] = solve_for(precision, filled, gradient[filled])
            for factor, weights in carriers:
                effect += factor * (weights @ move)
            gain += (gradient * move).sum(axis=0)
            moves[age] = move
        felt = completed(precision, self.missing(time), effect) if moves else effect
        curvature = gain + (felt * (precision @ felt)).sum(axis=0)
        length = np.divide(gain, curvature, out=np.zeros(len(gain)), where=gain > 0)
        for age, move in moves.items():
            for is_ma, order in enumerate((self.plan.p, self.plan.q)):
                if age < order:  # the oldest is about to be overwritten
                    self.past(is_ma, time - age)[:] += length * move
        return prediction + length * effect, shock - length * felt

    def _runaway(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The fills that lie beyond the fitted range, and beyond twice all that is seen."""
        largest = 2 * np.nan_to_num(np.abs(z)).max()
        runaway = np.isnan(z) & (np.abs(values) > np.maximum(self.limits, largest)) & (largest > 0)
        self.state.held[0] += runaway.sum()
        return runaway


def sweep_kernel(
    plan: RecursionPlan,
    state: State,
    system: System | None,
    limits: np.ndarray,
    time: int,
    z: np.ndarray,
    exog: np.ndarray,
    curves: np.ndarray,
    by_place: np.ndarray | None,
    products: np.ndarray,
    ages: np.ndarray,
    out: np.ndarray,
    shocks: np.ndarray,
) -> None:
    """``out`` gets the prediction, and then the history at each (is MA, age) of ``ages``.

    ``by_place``, as (time, curve, station), stands in for ``curves`` unless it is None.
    ``shocks``, unless empty, gets the mean of each residual before and after the revision.
    """
    stepper = Stepper(plan, state, system, limits)
    for t, coef in enumerate(curves[:, :, None] if by_place is None else by_place):
        now = time + t
        prediction = stepper.predict(now, coef, exog[t])
        rows, shock = stepper.advance(now, coef, prediction, z[t])
        if now >= plan.first_time:
            products[t] = (rows if plan.keep_rows else rows.T @ rows)[: products.shape[1]]
        if len(out):
            out[0, t] = prediction[:, 0]
        for output, (is_ma, age) in zip(out[1:], ages, strict=False):
            output[t] = stepper.past(is_ma, now - age)[:, 0]
        if len(shocks):
            shocks[t] = (z[t] - prediction[:, 0] + shock[:, 0]) / 2
