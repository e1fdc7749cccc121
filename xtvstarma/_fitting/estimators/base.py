"""The estimators: least squares in closed form or by sweeps, and the Kalman filter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._blocks import Block, Blocks
from ..._core.bases.basis import Basis, make_basis
from ..._core.dynamics.roots import Roots
from ..._core.filters import kalman, recursion
from ..._core.filters.lagged import fill_slopes
from ..._core.solvers import gauss_newton
from ..._core.solvers.gauss_newton import Solution
from ..._core.solvers.invertibility import Fence
from ..._core.solvers.penalty import Smoothing, cross_validate
from ..._core.solvers.regression import Moments, Normal, inverse
from ..._core.terms import Terms
from ..passes.predictor import Run, Tiles, count_rows, gather_moments
from ..passes.residuals import residual_totals
from ..problem import require_enough
from ..sample import Prepared
from ..settings import Kalman, Settings

# With MA terms, each curve has this prior variance, or near-cancelling φ and θ wander.
_PRIOR_VARIANCE = 0.25
_MOST_START_WEIGHT = 20
_NEARLY_COMPLETE = 0.98
_SHARES = (0.6, 0.8, 1.0)
_COLLINEAR = (
    "The model's terms cannot be told apart, because their columns are collinear: two weight "
    "matrices or covariates are the same, a matrix is the identity, or all stations hold the "
    "same series. Drop one of the terms."
)


@dataclass(frozen=True)
class Estimate:
    solution: Solution
    run: Run  # with the estimated curves
    bread: np.ndarray  # (Ψ′Ψ + penalty)⁻¹, or the filter's P

    @property
    def edf(self) -> float:
        return float(np.sum(self.bread * self.solution.normal.gram))


def past_informs_gaps(terms: Terms, settings: Settings) -> bool:
    """Whether a missing value's conditional mean needs the model, and not just the neighbours."""
    return bool(terms.q or terms.p > 1 or (terms.p and terms.n_exog) or settings.kalman)


def term_names(terms: Terms, covariates: list[str]) -> list[str]:
    names = [f"phi[{s},{lag}]" for s, lag in terms.ar]
    names += [f"theta[{s},{lag}]" for s, lag in terms.ma]
    return names + [f"beta[{name}]" for name in covariates]


class Estimator:
    """Estimates models over one prepared panel, on the rows from ``first_time``.

    One pass for the moments of ``largest``'s AR terms serves every model within it.
    """

    def __init__(
        self,
        prepared: Prepared,
        blocks: Blocks,
        largest: Terms,
        first_time: int,
        phase: np.ndarray | None,
    ) -> None:
        self.prepared, self.blocks, self.first_time = prepared, blocks, first_time
        self.roots = Roots(prepared.network, phase)
        self._largest = largest.without_ma()
        self._moments: Moments | None = None

    def _run(self, terms: Terms, recursive: bool) -> Run:
        p = self.prepared
        return Run(p.feed, terms, p.network, p.slopes, self.first_time, recursive)

    def _lag_moments(self, terms: Terms) -> Moments:
        if self._moments is None:
            self._moments = gather_moments(self._run(self._largest, False), self.blocks, self.roots)
        if terms == self._largest:
            return self._moments
        return self._moments.subset(terms.columns_in(self._largest))

    def _column_sizes(self, terms: Terms) -> np.ndarray:
        rows = self.prepared.network.row_sizes
        sizes = rows.sum(axis=1) / np.maximum(np.count_nonzero(rows, axis=1), 1)
        return np.r_[sizes[[lag for _, lag in terms.lags]], self.prepared.exog_sizes]

    def _constant_start(self, terms: Terms, levels: int) -> tuple[np.ndarray, Moments]:
        """Constant coefficients without the MA terms, and the moments behind them."""
        moments = self._lag_moments(terms.without_ma())
        require_enough(
            terms, levels, int(np.count_nonzero(moments.count)), int(moments.count.sum())
        )
        total = moments.products.sum(axis=2)
        if not np.isfinite(total).all():
            raise ValueError("The squares of the data overflow. Rescale it, or use a transform.")
        start = np.zeros(len(terms))
        if len(total) > 1:
            coef = inverse(total[1:, 1:], _COLLINEAR) @ total[0, 1:]
            start[terms.without_ma().columns_in(terms)] = coef
        return start, moments

    def estimate(
        self, terms: Terms, levels: int, basis: Basis, settings: Settings, recursive_gaps: bool
    ) -> Estimate:
        for lag in sorted({lag for _, lag in terms.lags if lag}):
            self.prepared.network.require_links(lag)
        feed = self.prepared.feed
        start, moments = self._constant_start(terms, levels)
        run = self._run(terms, bool(terms.q or (feed.gaps and recursive_gaps)))
        if run.recursive and feed.gaps and len(run.network):
            run = self._with_slopes(run, start)
            if terms.q and moments.count.mean() < _NEARLY_COMPLETE * run.network.n_stations:
                # What an AR model leaves of the MA terms would pass for correlated shocks.
                flat = make_basis("haar", 0, self.blocks.n_times)
                start = self._iterate(run, flat, start, None).coef[:, 0]
                run = self._with_best_share(self._with_slopes(run, start), start)
        if settings.kalman:
            solution, bread = self._filter(run, basis, settings.kalman)
        else:
            if settings.strength == 0 and levels:
                _require_coverage(moments, basis, levels)
            if run.recursive:
                solution = self._iterate(run, basis, start, settings.strength)
            else:
                smoothing = self._smoothing(terms, basis, settings.strength)
                solution = _closed_form(moments, basis, start, smoothing, settings.strength)
            bread = inverse(solution.normal.gram + solution.penalty, _too_many(levels))
        run = replace(run, curves=solution.coef @ basis.components)
        return Estimate(solution, run, bread)

    def _held_at(self, run: Run, coef: np.ndarray) -> Run:
        return replace(run, curves=np.repeat(coef[:, None], self.blocks.n_times, axis=1))

    def _with_slopes(self, run: Run, coef: np.ndarray) -> Run:
        """The recursion fills a gap with its prediction plus a share of the neighbours' shocks."""
        totals, _ = residual_totals(self._held_at(run, coef), self.blocks, self.roots, "residuals")
        return replace(run, slopes=fill_slopes(np.nan_to_num(totals.gap_sums)))

    def _with_best_share(self, run: Run, coef: np.ndarray) -> Run:
        """Scale the slopes to predict best. If they are a little off, the spatial θ makes it up."""
        constant, losses = self._held_at(run, coef), []
        for share in _SHARES:
            trial = replace(constant, slopes=share * run.slopes)
            total = gather_moments(trial, self.blocks, self.roots).products.sum(axis=2)
            losses.append(total[0, 0] - total[0, 1:] @ inverse(total[1:, 1:]) @ total[0, 1:])
        curvature, slope, _ = np.polyfit(_SHARES, losses, 2)
        best = np.clip(-slope / (2 * curvature), 0, 1.2) if curvature > 0 else 1.0
        return replace(run, slopes=best * run.slopes)

    def _smoothing(self, terms: Terms, basis: Basis, strength: float | None) -> Smoothing:
        precision = np.zeros(len(terms))
        if terms.q and strength != 0:
            precision[: len(terms.lags)] = 1 / _PRIOR_VARIANCE
        sizes, total = self._column_sizes(terms), self.prepared.total_square
        spatial = np.array([lag > 0 for _, lag in terms.lags] + [False] * terms.n_exog)
        return Smoothing(basis.roughness, sizes, total, precision, spatial)

    def _iterate(
        self, run: Run, basis: Basis, start: np.ndarray, strength: float | None
    ) -> Solution:
        def sweep(curves: np.ndarray) -> Moments:
            return gather_moments(replace(run, curves=curves), self.blocks, self.roots)

        coef = np.zeros((len(start), len(basis.components)))
        coef[:, 0] = start
        smoothing = self._smoothing(run.terms, basis, strength)
        fence = Fence(self.roots, run.terms, basis.components)
        return gauss_newton.minimise(sweep, fence, coef, basis.components, smoothing, strength)

    def prior(self, terms: Terms, basis: Basis, options: Kalman) -> np.ndarray:
        """The filter's first P. It is a multiple of I in the paper's basis, and this in ours."""
        overlap = basis.components @ basis.wavelets.T / self.blocks.n_times
        sizes = np.r_[np.ones(len(terms.lags)), self.prepared.exog_sizes**-2.0]
        return np.kron(np.diag(options.prior_variance * sizes), overlap @ overlap.T)

    def _filter(self, run: Run, basis: Basis, options: Kalman) -> tuple[Solution, np.ndarray]:
        variances, plan = self.prepared.mean_squares, run.plan(derivatives=True)
        n, terms = len(variances), run.terms
        if options.start_variance is not None:
            variances = np.full(n, float(options.start_variance))
        weight = n if options.innovations == "full" else min(n, _MOST_START_WEIGHT)
        running = kalman.make_filter(
            plan,
            len(terms),
            self.prior(terms, basis, options),
            options.innovations,
            np.maximum(variances, 1e-12 * variances.mean()),
            options.start_weight or weight,
        )
        state = (plan, recursion.make_state(plan, implied=options.innovations == "full"), running)
        tiles = self.blocks.scan(_filter_block, (run, basis.components), state, "Kalman filter")
        if not np.isfinite(running.coef).all():
            raise ValueError(
                "The Kalman filter diverged. Use a larger start_variance or start_weight, "
                "innovations='diagonal', or least squares."
            )
        moments = tiles.moments(run.first_time)
        normal = Normal(moments, basis.components, by_fold=False)
        bread = running.covariance[:, : running.coef.size]
        solution = Solution(running.coef, moments, normal, 0.0, 0 * bread, sweeps=1)
        return solution, (bread + bread.T) / 2


def _filter_block(job: tuple[Run, np.ndarray], block: Block, state: Any) -> Tiles:
    (run, components), (plan, past, running), parts = job, state, []
    for times, z, exog, _ in run.feed.row_tiles(block, block.start, block.stop):
        basis = components[:, times]
        products = kalman.run_filter(plan, past, running, times.start, z, exog, basis)
        parts.append((products, count_rows(z, run.feed.gaps)))
    return Tiles(parts)


def _closed_form(
    moments: Moments, basis: Basis, start: np.ndarray, smoothing: Smoothing, strength: float | None
) -> Solution:
    normal = Normal(moments, basis.components, by_fold=strength is None)
    penalty = smoothing.penalty(moments, start[:, None])
    chosen = cross_validate(normal, penalty) if strength is None else strength
    return Solution(normal.solve(penalty(chosen)), moments, normal, chosen, penalty(chosen))


def _too_many(levels: int) -> str:
    return (
        f"The model has more parameters than the data can bear: at J={levels}, some part of a "
        "curve has no data behind it, as in a long gap. Lower J or the orders, or use "
        "penalty='auto'."
    )


def _require_coverage(moments: Moments, basis: Basis, levels: int) -> None:
    covered = basis.components[:, moments.count > 0]
    inverse(covered @ covered.T, _too_many(levels))
