"""A fit to a record that has grown a little, which passes over only the new times.

With gaps, nearly all of a fit's time goes into the recursion that fills them. But the moments are
kept time by time, and those of the earlier times hardly depend on the new values: they would be
filled again with almost the same curves and centring. So they are kept, as in recursive least
squares, and the curves and their smoothing are then estimated from all the times.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._blocks import Blocks, split
from .._estimators import Regression
from .._estimators.result import FitResult
from .._model.dynamics import SpectralRadii
from .._model.moments import Moments, RowMoments
from .._model.predictor import Predictor, gather_moments
from .._model.residuals import LastPass, last_pass, warm_up
from .._observation.observation import Fitter
from .._prepare.problem import Problem
from .._prepare.sample import Sample, connect, screen
from ..weights._specs import need_data

_MIN_VALUES_TO_CONTINUE = 2**18  # with fewer values, a fresh fit takes a fraction of a second


def can_continue(earlier: FitResult, problem: Problem, sample: Sample, blocks: Blocks) -> bool:
    """Whether the earlier fit's moments are those of the same regression, with filled gaps.

    A complete or a small record is fitted afresh, which is quick and exact.
    """
    settings, model = problem.settings, earlier.model
    had_gaps = earlier.totals.counts.min() < len(model.layout.axis) - model.terms.reach
    return bool(
        had_gaps
        and earlier.residual.size >= _MIN_VALUES_TO_CONTINUE
        and problem.terms.reach
        and settings.method == "least_squares"
        and not (settings.local or blocks.lazy)
        and not need_data(problem.items)
        and not isinstance(earlier.estimate.moments, RowMoments)
        and problem.terms == model.terms
        and np.array_equal(sample.anomalies.keep, model.keep)
        and all(earlier.scores[name] for name in ("converged", "stationary", "invertible"))
    )


class ContinuedRegression(Regression):
    """Passes over only the new times, and takes the sums of the others from an ``earlier`` fit."""

    def __init__(
        self, earlier: FitResult, problem: Problem, sample: Sample, blocks: Blocks
    ) -> None:
        model = earlier.model
        super().__init__(sample, blocks, problem.terms, problem.terms.reach, problem.phase)
        self.warm_start = model.curves.free_series.mean(axis=1)
        self._earlier = earlier
        self._n_earlier_times = len(model.layout.axis)

    def _new_times(self, predictor: Predictor) -> tuple[Predictor, Blocks, slice]:
        """The predictor and the blocks from a warm-up before the new times; and where those are."""
        first = max(self._n_earlier_times - warm_up(predictor), 0)
        times = slice(first, None)
        anomalies = replace(predictor.anomalies, design=predictor.anomalies.design[times])
        return (
            replace(predictor, anomalies=anomalies, curves=predictor.curves.at(times)),
            split(self.blocks.sources.map(lambda x: x[times]), self.blocks.progress, sweeps=True),
            slice(self._n_earlier_times - first, None),
        )

    def moments(self, predictor: Predictor) -> Moments:
        columns = predictor.terms.columns_in(self._earlier.model.terms, self.places.width)
        before = self._earlier.estimate.moments.subset(columns)
        predictor, blocks, new = self._new_times(predictor)
        after, _ = gather_moments(predictor, blocks, SpectralRadii(predictor.network))
        values = np.concatenate([before.values, after.values[..., new]], axis=-1)
        return Moments(values, np.r_[before.count, after.count[new]])

    def last_pass(self, predictor: Predictor, n_stations: int, times: np.ndarray) -> LastPass:
        earlier, keep = self._earlier, self.sample.anomalies.keep
        predictor, blocks, new = self._new_times(predictor)
        roots = SpectralRadii(predictor.network)
        totals, fitted, residual, _ = last_pass(predictor, blocks, roots, n_stations)
        errors = residual[new][:, keep]
        squares = earlier.totals.squares + np.nansum(errors**2, axis=0)
        counts = earlier.totals.counts + np.count_nonzero(~np.isnan(errors), axis=0)
        return LastPass(
            replace(totals, squares=squares, counts=counts),
            np.concatenate([earlier.fitted, fitted[new]]),
            np.concatenate([earlier.residual, residual[new]]),
        )


@dataclass
class ContinuingFitter(Fitter):
    """Continues an ``earlier`` fit where it can, and otherwise fits afresh."""

    earlier: FitResult

    def prepare(self) -> Sample:
        sample = screen(self.problem, self.blocks)
        if not can_continue(self.earlier, self.problem, sample, self.blocks):
            return connect(self.problem, sample, self.blocks)
        model = self.earlier.model
        return replace(sample, network=model.network, filler=model.shocks)

    def regression(self, sample: Sample) -> Regression:
        # ``prepare`` hands on the earlier fit's own network only if that fit can be continued.
        if sample.network is not self.earlier.model.network:
            return super().regression(sample)
        return ContinuedRegression(self.earlier, self.problem, sample, self.blocks)
