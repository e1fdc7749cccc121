"""The rows that the estimators regress, and the passes over the data that they ask for."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._blocks.block import Block, Blocks
from .._model.curves import Places
from .._model.dynamics import SpectralRadii
from .._model.moments import Moments
from .._model.predictor import (
    BlockFilter,
    Predictor,
    Seams,
    gather_moments,
    needs_recursion,
    run_pass,
)
from .._model.residuals import NO_TIMES, LastPass, last_pass, residual_totals
from .._model.shock_estimation import Effort
from .._model.shocks import ShockModel
from .._model.terms import Terms
from .._numerics.kernels.records import State
from .._prepare.sample import Sample


class RowSummer(Protocol):
    """Gathers its own sums from each station's rows, as local curves need to."""

    def empty_sums(self, n_terms: int) -> Any: ...

    def add(self, sums: Any, times: slice, rows: np.ndarray, seen: np.ndarray) -> None: ...


class Regression:
    """The rows of a sample from ``first_time`` on, which several models may share.

    One pass for the moments of ``largest``'s AR terms serves every model within it. ``phase`` is
    each time's place in the cycle, if the curves are periodic.
    """

    def __init__(
        self,
        sample: Sample,
        blocks: Blocks,
        largest: Terms,
        first_time: int,
        phase: np.ndarray | None,
    ) -> None:
        self.sample = sample
        self.blocks = blocks
        self.first_time = first_time
        self.roots = SpectralRadii(sample.network, phase)
        self.places = sample.places
        # Constant curves to start from, if the sample's filler is already a model of the shocks.
        self.warm_start: np.ndarray | None = None
        self._largest = largest.without_ma()
        self._lag_moments: Moments | None = None

    def with_places(self, places: Places, terms: Terms) -> Regression:
        """The same rows, for one model whose curves depend on place in another way."""
        other = copy(self)
        other.places = places
        other._largest = terms.without_ma()
        other._lag_moments = None
        return other

    def is_recursive(self, terms: Terms) -> bool:
        return needs_recursion(terms, self.sample.anomalies.gaps)

    def is_linear(self, terms: Terms) -> bool:
        """Whether the rows are the same at any curves, so that one Newton step is exact."""
        return not self.is_recursive(terms)

    def predictor(self, terms: Terms, recursive: bool) -> Predictor:
        """The predictor of these terms, with all its curves at zero."""
        series = np.zeros((len(terms) * self.places.width, self.blocks.n_times))
        return Predictor(
            anomalies=self.sample.anomalies,
            terms=terms,
            network=self.sample.network,
            shocks=self.sample.filler,
            first_time=self.first_time,
            recursive=recursive,
            curves=self.places.curves(terms, series),
        )

    def moments(self, predictor: Predictor) -> Moments:
        """One pass, for the moments of the model as it is linearised at the predictor's curves."""
        moments, _ = gather_moments(predictor, self.blocks, self.roots)
        return moments

    def lag_moments(self, terms: Terms) -> Moments:
        """The moments of AR terms and covariates, with gaps in the lags roughly filled."""
        if self._lag_moments is None:
            self._lag_moments = self.moments(self.predictor(self._largest, recursive=False))
        if terms == self._largest:
            return self._lag_moments
        return self._lag_moments.subset(terms.columns_in(self._largest, self.places.width))

    def row_sums(self, predictor: Predictor, summer: RowSummer) -> Any:
        """One pass, which hands each station's residual and regressors to the ``summer``."""
        predictor = replace(predictor, keep_rows=True)
        job = predictor, summer
        result, _ = run_pass(
            _block_row_sums, predictor, self.blocks, self.roots, "stations", True, job
        )
        return result.sums

    def residuals(
        self, predictor: Predictor, effort: Effort | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass, for a sample of times and their (time, station) residuals."""
        fitter, gaps = self.sample.shock_fitter, self.sample.anomalies.gaps
        times = fitter.times(self.first_time, self.blocks.n_times, gaps, effort)
        totals, _ = residual_totals(predictor, self.blocks, self.roots, times)
        return times, np.concatenate(totals.sampled)

    def shocks_in_gaps(
        self, predictor: Predictor, effort: Effort | None = None
    ) -> tuple[np.ndarray, np.ndarray, Moments]:
        """One sweep of the recursion, for a sample of times, their shocks, and all the moments.

        The shocks are the residuals less what the fills' errors add; see ``Recursion.sweep``.
        """
        times = self.sample.shock_fitter.times(self.first_time, self.blocks.n_times, False, effort)
        sampling = replace(predictor, shock_times=times)
        moments, shocks = gather_moments(sampling, self.blocks, self.roots)
        return times, np.concatenate(shocks), moments

    def last_pass(self, predictor: Predictor, n_stations: int, times: np.ndarray) -> LastPass:
        """The fitted values and residuals at all ``n_stations``, and a sample at these times."""
        return last_pass(predictor, self.blocks, self.roots, n_stations, times)

    def residuals_and_shocks(
        self, predictor: Predictor, shocks: ShockModel | None, n_stations: int
    ) -> tuple[LastPass, ShockModel]:
        """The last pass, and a model of the shocks unless the estimator had one.

        Every fit needs such a model, because later data may have gaps where this has none.
        """
        if shocks is not None:
            return self.last_pass(predictor, n_stations, NO_TIMES), shocks
        fitter, gaps = self.sample.shock_fitter, self.sample.anomalies.gaps
        times = fitter.times(predictor.terms.reach, self.blocks.n_times, gaps)
        residuals = self.last_pass(predictor, n_stations, times)
        return residuals, fitter.of_residuals(times, np.concatenate(residuals.totals.sampled))


@dataclass(frozen=True)
class _BlockSums:
    sums: Any
    seams: Seams

    def __add__(self, later: _BlockSums) -> _BlockSums:
        return _BlockSums(self.sums + later.sums, self.seams + later.seams)


def _block_row_sums(
    job: tuple[Predictor, RowSummer], block: Block, state: State | None = None
) -> _BlockSums:
    predictor, summer = job
    filtering = BlockFilter(predictor, block, state, derivatives=True)
    sums = summer.empty_sums(len(predictor.terms))
    for times, rows, seen in filtering.rows():
        summer.add(sums, times, rows, seen)
    return _BlockSums(sums, filtering.seams())
