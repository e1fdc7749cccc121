"""Fitted values and residuals: written in place for arrays in memory, deferred on dask.

Run a model over data: what the past alone says of each next time.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._blocks import Block, Blocks
from .._numerics.checks import warn
from .._numerics.kernels.records import State
from .._numerics.machine import serial_blas, thread_map
from .anomalies import Anomalies
from .dynamics import Roots
from .model import Model, check_arrays, check_block
from .predictor import BlockFilter, Filtered, Predictor, Seams, needs_recursion, run_pass

NO_TIMES = np.empty(0, dtype=int)
_PAGE = 512  # values
_WILD = 100  # times the range of the fitted values


@dataclass(frozen=True)
class Totals:
    """Per-station sums of the residuals, and the state at the end."""

    squares: np.ndarray
    counts: np.ndarray
    sampled: list[np.ndarray]  # the residuals at some times, each as (time, station)
    held: int
    recent: np.ndarray  # empty before the end
    seams: Seams

    def __add__(self, later: Totals) -> Totals:
        return Totals(
            self.squares + later.squares,
            self.counts + later.counts,
            self.sampled + later.sampled,
            self.held + later.held,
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

    def claim_pages(self) -> None:
        """Threads that first write to the same pages of memory would wait for each other."""
        pages = [x.ravel("K")[::_PAGE] for x in (self.fitted, self.residual)]
        list(thread_map(lambda cells: cells.fill(np.nan), pages))

    def write(self, predictor: Predictor, step: Filtered, residual: np.ndarray) -> None:
        anomalies, times, prediction = predictor.anomalies, step.times, step.prediction
        rows = slice(times.start - self.origin, times.stop - self.origin)
        columns = slice(None) if self.fitted.shape[1] == len(anomalies.keep) else anomalies.keep
        prediction[: max(predictor.first_time - times.start, 0)] = np.nan
        if step.unknown is not None:
            prediction[step.unknown] = np.nan
        self.residual[rows, columns] = residual
        if isinstance(columns, slice):
            anomalies.scalers.target.inverse(prediction, anomalies.design[times], self.fitted[rows])
        else:
            self.fitted[rows, columns] = anomalies.scalers.target.inverse(
                prediction, anomalies.design[times]
            )


def _block_totals(
    sheets: Sheets | None,
    times: np.ndarray,
    predictor: Predictor,
    block: Block,
    state: State | None = None,
) -> Totals:
    filtering, n = BlockFilter(predictor, block, state, False), len(predictor.anomalies.keep)
    squares, counts, sampled = np.zeros(n), np.zeros(n, dtype=np.int64), []
    with np.errstate(over="ignore", invalid="ignore"):  # an unstable fit is reported by name
        for step in filtering.steps():
            residual, start = step.z - step.prediction, step.times.start
            early = max(predictor.first_time - start, 0)
            residual[:early] = np.nan
            if step.unknown is not None:
                residual[step.unknown] = np.nan
            if sheets is not None:
                sheets.write(predictor, step, residual)
            wanted = times[slice(*np.searchsorted(times, [start, step.times.stop]))] - start
            if len(wanted) == len(residual) - early and not predictor.anomalies.gaps:
                sampled.append(residual[early:])  # which, without gaps, is not written to again
            else:
                sampled.append(residual[wanted])
            residual = residual[early:]
            counts += len(residual)
            if predictor.anomalies.gaps:
                missing = np.isnan(step.z[early:])
                if step.unknown is not None:
                    missing |= step.unknown[early:]
                residual[missing] = 0
                counts -= missing.sum(axis=0)
            squares += np.einsum("ti,ti->i", residual, residual)
    recent = filtering.recent() if block.stop == len(predictor.anomalies.design) else np.empty(0)
    return Totals(squares, counts, sampled, filtering.held, recent, filtering.seams())


def runaway(predictor: Predictor, totals: Totals) -> str:
    """A sentence if the predictions, or the fills behind them, left the data's range."""
    if not (totals.squares <= np.square(_WILD * predictor.anomalies.limits) * totals.counts).all():
        return (
            "The predictions diverged: their errors are far beyond the range of the fitted data. "
            "Check the fit with stability(), and the data's units; lower ma or J, or smooth more."
        )
    if totals.held:
        return (
            f"In {totals.held:,} gaps the model ran beyond the range of the fitted data, so it was "
            "started again from the mean there, and the predictions nearby are poor. The absent "
            "stations are unstable without the others: use fewer lags or distance weights."
        )
    return ""


def warn_of_runaway(predictor: Predictor, totals: Totals) -> None:
    if fault := runaway(predictor, totals):
        warn(fault)


def residual_totals(
    predictor: Predictor,
    blocks: Blocks,
    roots: Roots,
    times: np.ndarray = NO_TIMES,
    sheets: Sheets | None = None,
) -> tuple[Totals, int | None]:
    """One pass, which also keeps the residuals at ``times``."""
    kernel = functools.partial(_block_totals, sheets, times)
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
    totals = _block_totals(sheets, NO_TIMES, predictor, block, state)
    if check is not None:
        warn_of_runaway(predictor, totals)
    return sheets.fitted, sheets.residual


def deferred_sheets(
    predictor: Predictor,
    blocks: Any,
    halo: int | None,
    n_stations: int,
    check: Callable[[Block], None] | None = None,
) -> tuple[Any, Any]:
    """Lazy fitted values and residuals. With no halo, each block waits for the one before."""
    state = predictor.recursion(False).start() if halo is None else None
    kernel = functools.partial(_block_sheets, n_stations, check)
    pairs = blocks.defer(kernel, predictor, halo or 0, state)
    fitted, residual = (blocks.array([pair[i] for pair in pairs], n_stations) for i in (0, 1))
    return fitted, residual


class LastPass(NamedTuple):
    """What a pass at the final curves gives. The arrays are (time, station), and may be lazy."""

    totals: Totals
    fitted: Any
    residual: Any


def last_pass(
    predictor: Predictor,
    blocks: Blocks,
    roots: Roots,
    n_stations: int,
    times: np.ndarray = NO_TIMES,
) -> LastPass:
    """The totals, the fitted values and the residuals."""
    predictor = replace(predictor, anomalies=replace(predictor.anomalies, for_prediction=True))
    if blocks.lazy:
        totals, halo = residual_totals(predictor, blocks, roots, times)
        return LastPass(totals, *deferred_sheets(predictor, blocks, halo, n_stations))
    sheets = Sheets.blank(predictor, 0, blocks.n_times, n_stations)
    if len(blocks.spans) > 1 and sheets.fitted.flags.f_contiguous:
        sheets.claim_pages()
    totals, _ = residual_totals(predictor, blocks, roots, times, sheets)
    return LastPass(totals, sheets.fitted, sheets.residual)


_WARM_UP_CELLS = 2**24


def predictor_at(model: Model, first: int, stop: int, gaps: bool = True) -> Predictor:
    """The model over these positions of its time axis, for arrays of its fitted stations."""
    positions, terms = np.arange(first, stop), model.terms
    anomalies = Anomalies(
        model.scalers,
        model.design_at(positions),
        np.arange(len(model.keep)),
        gaps,
        for_prediction=True,
    )
    curves = model.curves_at(positions)
    return Predictor(
        anomalies,
        terms,
        model.network,
        model.shocks,
        terms.reach,
        needs_recursion(terms, gaps),
        curves,
    )


def warm_up(predictor: Predictor) -> int:
    """How many earlier steps settle the run's state."""
    longest = np.clip(_WARM_UP_CELLS // predictor.network.n_stations, 500, 5000)
    return (
        int(min(predictor.halo(Roots(predictor.network), sure=True), longest))
        + predictor.terms.reach
    )


def predicted(model: Model, blocks: Blocks, first: int) -> Any:
    gaps = blocks.lazy or any(np.isnan(source).any() for source in blocks.sources)
    predictor = predictor_at(model, first, first + blocks.n_times, gaps)
    roots, n = Roots(model.network), len(model.keep)
    if blocks.lazy:
        halo = predictor.halo(roots, sure=True)
        usable = int(halo) if not predictor.recursive or blocks.suits(halo) else None
        values, _ = deferred_sheets(
            predictor, blocks, usable, n, functools.partial(check_block, model)
        )
    else:
        check_arrays(model, blocks.sources)
        with serial_blas():
            totals, values, _ = last_pass(predictor, blocks, roots, n)
        warn_of_runaway(predictor, totals)
    return values
