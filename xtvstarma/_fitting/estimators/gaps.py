"""The tuning of the fills in gaps, before a recursive fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._blocks import Blocks
from ..._core.bases.basis import make_basis
from ..._core.dynamics.roots import Roots
from ..._core.filters.lagged import fill_slopes
from ..._core.solvers.regression import Estimate, Moments, inverse
from ..passes.predictor import Predictor, gather_moments
from ..passes.residuals import residual_totals

_NEARLY_COMPLETE = 0.98
_SHARES = (0.6, 0.8, 1.0)


def tune_fills(
    predictor: Predictor,
    blocks: Blocks,
    roots: Roots,
    start: np.ndarray,
    moments: Moments,
    iterate: Callable[..., Estimate],
) -> tuple[Predictor, np.ndarray]:
    """The recursion fills a gap with its prediction plus a share of the neighbours' shocks."""

    def with_slopes(coef: np.ndarray) -> Predictor:
        held = replace(predictor, curves=np.repeat(coef[:, None], blocks.n_times, axis=1))
        totals, _ = residual_totals(held, blocks, roots, "residuals")
        return replace(held, slopes=fill_slopes(np.nan_to_num(totals.gap_sums)))

    if not (predictor.recursive and predictor.anomalies.gaps and len(predictor.network)):
        return predictor, start
    predictor, n = with_slopes(start), predictor.network.n_stations
    if not predictor.terms.q or moments.count.mean() >= _NEARLY_COMPLETE * n:
        return predictor, start
    # What an AR model leaves of the MA terms would pass for correlated shocks.
    start = iterate(predictor, make_basis("haar", 0, blocks.n_times), start, None).coef[:, 0]
    predictor, losses = with_slopes(start), []
    # Scale the slopes to predict best. If they are a little off, the spatial θ makes it up.
    for share in _SHARES:
        trial = replace(predictor, slopes=share * predictor.slopes)
        total = gather_moments(trial, blocks, roots).products.sum(axis=2)
        losses.append(total[0, 0] - total[0, 1:] @ inverse(total[1:, 1:]) @ total[0, 1:])
    curvature, slope, _ = np.polyfit(_SHARES, losses, 2)
    best = np.clip(-slope / (2 * curvature), 0, 1.2) if curvature > 0 else 1.0
    return replace(predictor, slopes=best * predictor.slopes), start
