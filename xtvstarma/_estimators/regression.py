"""The rows that the estimators regress, and the passes over the data that they ask for."""

from __future__ import annotations

import functools
from collections.abc import Iterator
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

    Pooled members bring more rows at the same times, so their sums add. Errors take each time as
    one unit, and so stay honest when the members share a signal.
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

    def each_record(self, predictor: Predictor) -> list[tuple[Predictor, Blocks]]:
        """The predictor and the data of each pooled member, or of the one record."""
        if not self.sample.pooled:
            return [(predictor, self.blocks)]
        return [(replace(predictor, anomalies=x.anomalies), x.blocks) for x in self.sample.pooled]

    @property
    def n_rows(self) -> int:
        """The rows of a time with no gaps."""
        return self.sample.network.n_stations * self.sample.n_records

    def moments(self, predictor: Predictor) -> Moments:
        """One pass, for the moments of the model as it is linearised at the predictor's curves."""
        return _pooled(gather_moments(*own, self.roots)[0] for own in self.each_record(predictor))

    def lag_moments(self, terms: Terms) -> Moments:
        """The moments of AR terms and covariates, with gaps in the lags roughly filled."""
        if self._lag_moments is None:
            self._lag_moments = self.moments(self.predictor(self._largest, recursive=False))
        if terms == self._largest:
            return self._lag_moments
        return self._lag_moments.subset(terms.columns_in(self._largest, self.places.width))

    def row_sums(self, predictor: Predictor, summer: RowSummer) -> Any:
        """One pass, which hands each station's residual and regressors to the ``summer``."""

        def sums(own: Predictor, blocks: Blocks) -> Any:
            job = own, summer
            return run_pass(_block_row_sums, own, blocks, self.roots, "stations", True, job)[0].sums

        return _pooled(sums(*own) for own in self.each_record(replace(predictor, keep_rows=True)))

    def residuals(
        self, predictor: Predictor, effort: Effort | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One pass, for a sample of times and their (time, station) residuals."""
        fitter, gaps = self.sample.shock_fitter, self.sample.anomalies.gaps
        times = fitter.times(self.first_time, self.blocks.n_times, gaps, effort)
        records = self.each_record(predictor)[: fitter.records_wanted(len(times), effort)]
        parts = [x for own in records for x in residual_totals(*own, self.roots, times)[0].sampled]
        return np.tile(times, len(records)), np.concatenate(parts)

    def shocks_in_gaps(
        self, predictor: Predictor, effort: Effort | None = None
    ) -> tuple[np.ndarray, np.ndarray, Moments]:
        """One sweep of the recursion, for a sample of times, their shocks, and all the moments.

        The shocks are the residuals less what the fills' errors add; see ``Recursion.sweep``.
        """
        times = self.sample.shock_fitter.times(self.first_time, self.blocks.n_times, False, effort)
        n_sampled = min(
            self.sample.shock_fitter.records_wanted(len(times), effort), self.sample.n_records
        )
        shocks: list[np.ndarray] = []

        def sweep(number: int, own: Predictor, blocks: Blocks) -> Moments:
            sampling = replace(own, shock_times=times if number < n_sampled else NO_TIMES)
            moments, own_shocks = gather_moments(sampling, blocks, self.roots)
            shocks.extend(own_shocks)
            return moments

        moments = _pooled(sweep(n, *own) for n, own in enumerate(self.each_record(predictor)))
        return np.tile(times, n_sampled), np.concatenate(shocks), moments

    def last_pass(self, predictor: Predictor, n_stations: int, times: np.ndarray) -> LastPass:
        """The fitted values and residuals at all ``n_stations``, and a sample at these times."""
        n_sampled = self.sample.shock_fitter.records_wanted(len(times))
        first, *others = (
            last_pass(*own, self.roots, n_stations, times if number < n_sampled else NO_TIMES)
            for number, own in enumerate(self.each_record(predictor))
        )
        if not self.sample.pooled:
            return first
        totals = sum((other.totals for other in others), first.totals)
        return first._replace(totals=totals, pooled=(first, *others))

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
        sampled = np.concatenate(residuals.totals.sampled)
        return residuals, fitter.of_residuals(np.resize(times, len(sampled)), sampled)


def _pooled(sums: Iterator[Any]) -> Any:
    return functools.reduce(lambda total, other: total.pooled_with(other), sums)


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
