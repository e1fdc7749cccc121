"""Fitted values and residuals: written in place for arrays in memory, deferred on dask."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._blocks import Block, Blocks
from ..._core.dynamics.roots import Roots
from ..._core.filters import recursion
from ..._core.filters.lagged import gap_sums
from ..._core.records import State
from .predictor import BlockFilter, Filtered, Predictor, Seams, run_pass

_SLOPE_DAYS = 500  # enough to measure a slope on the neighbours' residuals


@dataclass(frozen=True)
class Totals:
    """Per-station sums of the residuals, and the state at the end."""

    squares: np.ndarray
    counts: np.ndarray
    gap_sums: Any
    recent: np.ndarray  # empty before the end
    seams: Seams

    def __add__(self, later: Totals) -> Totals:
        return Totals(
            self.squares + later.squares,
            self.counts + later.counts,
            self.gap_sums + later.gap_sums,
            later.recent,
            self.seams + later.seams,
        )


@dataclass(frozen=True)
class Sheets:
    """Arrays of (time, station) for fitted values and residuals, whose row 0 is ``origin``."""

    fitted: np.ndarray
    residual: np.ndarray
    origin: int = 0

    @classmethod
    def blank(cls, predictor: Predictor, start: int, stop: int, n_stations: int) -> Sheets:
        order: Any = "C" if predictor.recursive else "F"
        fitted, residual = (np.empty((stop - start, n_stations), order=order) for _ in range(2))
        if n_stations > len(predictor.anomalies.keep):
            fitted[:] = residual[:] = np.nan
        return cls(fitted, residual, start)

    def write(self, predictor: Predictor, step: Filtered, residual: np.ndarray) -> None:
        anomalies, times, prediction = predictor.anomalies, step.times, step.prediction
        rows = slice(times.start - self.origin, times.stop - self.origin)
        columns = slice(None) if self.fitted.shape[1] == len(anomalies.keep) else anomalies.keep
        prediction[: max(predictor.first_time - times.start, 0)] = np.nan
        if step.unknown is not None:
            prediction[step.unknown] = np.nan
        self.residual[rows, columns] = residual
        if isinstance(columns, slice):
            anomalies.scalers[0].inverse(prediction, anomalies.design[times], self.fitted[rows])
        else:
            self.fitted[rows, columns] = anomalies.scalers[0].inverse(
                prediction, anomalies.design[times]
            )


def _residual_sums(predictor: Predictor, residual: np.ndarray, shocks: np.ndarray) -> Any:
    """After a gap a residual holds the error of the fill as well, so the shock is the target."""
    target = np.where(np.isnan(residual), np.nan, shocks[0]) if len(shocks) else residual
    return gap_sums(predictor.network, residual.T, target.T) if len(residual) else 0.0


def _block_totals(
    sheets: Sheets | None,
    slopes_of: str | None,
    predictor: Predictor,
    block: Block,
    state: State | None = None,
) -> Totals:
    filtering, n = (
        BlockFilter(predictor, block, state, derivatives=False),
        len(predictor.anomalies.keep),
    )
    squares, counts, sums = np.zeros(n), np.zeros(n, dtype=np.int64), np.zeros((3, n))
    stride = 1 if predictor.anomalies.gaps else len(predictor.anomalies.design) // _SLOPE_DAYS | 1
    with np.errstate(over="ignore", invalid="ignore"):  # an unstable fit is reported by name
        for step in filtering.steps(with_state=bool(slopes_of and predictor.anomalies.gaps)):
            residual, early = (
                step.z - step.prediction,
                max(predictor.first_time - step.times.start, 0),
            )
            residual[:early] = np.nan
            if sheets is not None:
                sheets.write(predictor, step, residual)
            residual = residual[early:]
            if slopes_of == "values" and step.tile is not None:
                sums += step.tile.gap_sums()
            elif slopes_of:
                days = slice(-(step.times.start + early) % stride, None, stride)
                sums += _residual_sums(predictor, residual[days], step.shocks[:1, early:][:, days])
            counts += len(residual)
            if predictor.anomalies.gaps:
                missing = np.isnan(step.z[early:])
                residual[missing] = 0
                counts -= missing.sum(axis=0)
            squares += np.einsum("ti,ti->i", residual, residual)
    at_end = block.stop == len(predictor.anomalies.design)
    return Totals(
        squares, counts, sums, filtering.recent() if at_end else np.empty(0), filtering.seams()
    )


def residual_totals(
    predictor: Predictor,
    blocks: Blocks,
    roots: Roots,
    slopes_of: str | None,
    sheets: Sheets | None = None,
) -> tuple[Totals, int | None]:
    """One pass; it also gathers ``gap_sums`` of the "values" or the "residuals", if asked."""
    kernel = functools.partial(_block_totals, sheets, slopes_of)
    return run_pass(kernel, predictor, blocks, roots, "residuals")


def _block_sheets(
    n_stations: int,
    check: Callable[[Block], None] | None,
    predictor: Predictor,
    block: Block,
    state: State | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    if check is not None:
        check(block)
    sheets = Sheets.blank(predictor, block.start, block.stop, n_stations)
    _block_totals(sheets, None, predictor, block, state)
    return sheets.fitted, sheets.residual


def deferred_sheets(
    predictor: Predictor,
    blocks: Any,
    halo: int | None,
    n_stations: int,
    check: Callable[[Block], None] | None = None,
) -> tuple[Any, Any]:
    """Lazy fitted values and residuals. With no halo, each block waits for the one before."""
    state = recursion.make_state(predictor.plan(False)) if halo is None else None
    kernel = functools.partial(_block_sheets, n_stations, check)
    pairs = blocks.defer(kernel, predictor, halo or 0, state)
    fitted, residual = (blocks.array([pair[i] for pair in pairs], n_stations) for i in (0, 1))
    return fitted, residual


def finish(
    predictor: Predictor, blocks: Blocks, roots: Roots, slopes_of: str | None, n_stations: int
) -> tuple[Totals, Any, Any]:
    """The totals, the fitted values and the residuals."""
    if blocks.lazy:
        totals, halo = residual_totals(predictor, blocks, roots, slopes_of)
        return totals, *deferred_sheets(predictor, blocks, halo, n_stations)
    sheets = Sheets.blank(predictor, 0, blocks.n_times, n_stations)
    totals, _ = residual_totals(predictor, blocks, roots, slopes_of, sheets)
    return totals, sheets.fitted, sheets.residual
