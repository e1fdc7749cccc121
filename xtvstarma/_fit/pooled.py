"""A fit to pooled members: one model, and each member's own centring, residuals and last values."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._estimators.result import FitResult
from .._observation.observation import Fitter
from .._panel.scaling import Scaler
from .._prepare.pooling import Pool, ScreenedPool, member_scalers
from .._prepare.sample import Sample, connect

# The variables of a pooled fit that have the members' dimensions.
_OWN_VARIABLES = (
    "observed", "fitted", "residual", "sigma2", "center_coef", "exog_center_coef", "scale",
    "last_value", "last_shock", "settings_text",
)  # fmt: skip


def is_pooled_variable(name: Hashable) -> bool:
    return name not in _OWN_VARIABLES


@dataclass
class PooledFitter(Fitter):
    screened: ScreenedPool

    def prepare(self) -> Sample:
        return connect(self.problem, self.screened.sample, self.blocks)


def member_results(result: FitResult, pool: Pool, screened: ScreenedPool) -> dict[int, FitResult]:
    """The pooled fit as each used member sees it, by the member's number."""
    results = {}
    all_scalers = member_scalers(result.problem, screened)
    for number, scalers, own in zip(screened.used, all_scalers, result.pooled, strict=True):
        problem, fitted = pool.problems[number], own.fitted
        if screened.mean is not None:
            fitted = _in_data_units(fitted + screened.mean, scalers.target)
        # At a station that this member lacks, its shocks have the pool's variance.
        has_values = own.totals.counts > 0
        totals = replace(
            own.totals,
            squares=np.where(has_values, own.totals.squares, result.totals.squares),
            counts=np.where(has_values, own.totals.counts, result.totals.counts),
        )
        model = replace(
            result.model,
            layout=problem.layout,
            origins=problem.origins,
            scalers=scalers,
            recent=own.totals.recent,
        )
        results[number] = replace(
            result,
            problem=problem,
            model=model,
            totals=totals,
            fitted=fitted,
            residual=own.residual,
        )
    return results


def _in_data_units(values: Any, scaler: Scaler) -> Any:
    """From the transform's scale, for values that may be lazy."""
    light = Scaler(scaler.transform, np.empty((0, 0)), never_negative=scaler.never_negative)
    if hasattr(values, "dask"):
        return values.map_blocks(_in_data_units, light, dtype=float)
    return light.untransformed(values.copy())
