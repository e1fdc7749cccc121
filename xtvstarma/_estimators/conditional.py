"""Conditional least squares, for the models whose residuals need the recursion: MA terms or gaps.

It minimises Σ e(t)′e(t) plus the penalty, with e(t) = z(t) − Σ φ W z(t − s) − Σ θ W e(t − s) and
the shocks before the record set to zero. The residuals are not linear in the curves, so the solve
of ``least_squares`` is repeated on the linearised model (``gauss_newton``).
"""

from __future__ import annotations

from copy import copy

import numpy as np

from .._blocks import split
from .._model.basis import make_basis
from .._model.moments import Moments
from .least_squares import LeastSquares
from .normal_equations import Estimate

# A record of more values than this is first fitted on its head, which spares about two sweeps.
_LARGE_RECORD_VALUES = 2**23
_HEADS_IN_A_RECORD = 40
_LEAST_HEAD_STEPS = 32


class ConditionalLeastSquares(LeastSquares):
    def solve(self, start: np.ndarray, moments: Moments) -> Estimate:
        self.require_data_behind_curves(moments)
        start = self.start_in_gaps(start, moments)
        is_large = (
            moments.count.sum() > _LARGE_RECORD_VALUES
            and len(moments.count) >= _HEADS_IN_A_RECORD * _LEAST_HEAD_STEPS
        )
        is_plain = not (self.sample.anomalies.gaps or self.sample.pooled)
        if is_large and self.settings.strength is None and is_plain:
            start = self._constants_of_the_head(start)
        return self.solve_by_iteration(start)

    def solve_by_iteration(self, start: np.ndarray, known: Moments | None = None) -> Estimate:
        estimate = self.iterate(self.basis, start, self.settings.strength, known)
        self.inverse_or_refuse(estimate.normal.gram + estimate.penalty)
        return estimate

    def _constants_of_the_head(self, start: np.ndarray) -> np.ndarray:
        """Constant curves fitted to the record's first times, as (series, 1)."""
        blocks = self.regression.blocks
        affordable = max(_LARGE_RECORD_VALUES // (2 * blocks.n_columns), _LEAST_HEAD_STEPS)
        length = min(blocks.n_times // _HEADS_IN_A_RECORD, affordable)
        head = copy(self)
        head.regression = copy(self.regression)
        head.regression.blocks = split(blocks.sources.map(lambda x: np.asarray(x[:length])))
        return head.iterate(make_basis("haar", 0, length), start, None).coef
