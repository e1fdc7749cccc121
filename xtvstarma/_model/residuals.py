"""One-step predictions and their residuals, for the fitted data or for new data.

``residual_totals`` makes a pass for the sums alone. ``last_pass`` also gives the (time, station)
arrays, which are written in place for data in memory and deferred for data on dask. ``predicted``
does the same for a saved ``Model``.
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
from .dynamics import SpectralRadii
from .model import Model, check_arrays, check_block
from .predictor import BlockFilter, Filtered, Predictor, Seams, needs_recursion, run_pass

NO_TIMES = np.empty(0, dtype=int)
_VALUES_PER_PAGE = 512  # of 4 KiB
_DIVERGED_ERROR_IN_RANGES = 100  # the RMS error, in units of the range of the fitted values
_WARM_UP_CELLS = 2**24
# The last pass keeps some stations' whole series, as many as make about this many values.
_WATCHED_CELLS = 2**16
_FEWEST_WATCHED_STATIONS = 6
_MOST_WATCHED_STATIONS = 32


@dataclass(frozen=True)
class Totals:
    """Per-station sums of the residuals, and the state at the end."""

    squares: np.ndarray
    counts: np.ndarray
    sampled: list[np.ndarray]  # the residuals at some times, each as (time, station)
    watched: list[np.ndarray]  # z and the residuals at a few stations, as (2, time, station)
    held: int  # how many fills left the data's range and were reset
    recent: np.ndarray  # the last values and shocks; empty until the record's last block
    seams: Seams

    def __add__(self, later: Totals) -> Totals:
        return Totals(
            squares=self.squares + later.squares,
            counts=self.counts + later.counts,
            sampled=self.sampled + later.sampled,
            watched=self.watched + later.watched,
            held=self.held + later.held,
            recent=later.recent,
            seams=self.seams + later.seams,
        )


@dataclass(frozen=True)
class OutputArrays:
    """The (time, station) fitted values and residuals, whose row 0 is the time ``origin``."""

    fitted: np.ndarray
    residual: np.ndarray
    origin: int = 0

    @classmethod
    def blank(cls, predictor: Predictor, start: int, stop: int, n_stations: int) -> OutputArrays:
        """Arrays in the memory order of the predictor's tiles, with NaN at unfitted stations."""
        order: Any = "C" if predictor.recursive else "F"
        fitted, residual = (np.empty((stop - start, n_stations), order=order) for _ in range(2))
        if n_stations > len(predictor.anomalies.keep):
            fitted[:] = residual[:] = np.nan
        return cls(fitted, residual, start)

    def claim_pages(self) -> None:
        """Touch every page now, or threads that first write to one would wait for each other."""
        pages = [x.ravel("K")[::_VALUES_PER_PAGE] for x in (self.fitted, self.residual)]
        list(thread_map(lambda cells: cells.fill(np.nan), pages))

    def write(self, predictor: Predictor, step: Filtered, residual: np.ndarray) -> None:
        """Store one tile: predictions in the data's units, and residuals on the model's scale."""
        anomalies = predictor.anomalies
        times = step.times
        prediction = step.prediction
        rows = slice(times.start - self.origin, times.stop - self.origin)
        columns = slice(None) if self.fitted.shape[1] == len(anomalies.keep) else anomalies.keep
        prediction[: max(predictor.first_time - times.start, 0)] = np.nan
        if step.unknown is not None:
            prediction[step.unknown] = np.nan
        self.residual[rows, columns] = residual
        scaler = anomalies.scalers.target
        if isinstance(columns, slice):
            scaler.inverse(prediction, anomalies.design[times], self.fitted[rows])
        else:
            self.fitted[rows, columns] = scaler.inverse(prediction, anomalies.design[times])


def _watched_stations(n_times: int, n_stations: int) -> np.ndarray:
    """A few stations, in steps of the golden ratio, which fall in with no grid's rows."""
    count = np.clip(_WATCHED_CELLS // n_times, _FEWEST_WATCHED_STATIONS, _MOST_WATCHED_STATIONS)
    if count >= n_stations:
        return np.arange(n_stations)
    return np.unique((np.arange(count) * (np.sqrt(5) - 1) / 2 % 1 * n_stations).astype(int))


def _block_totals(
    outputs: OutputArrays | None,
    times: np.ndarray,
    predictor: Predictor,
    block: Block,
    state: State | None = None,
) -> Totals:
    """Sum one block's residuals, keep those at ``times``, and write to ``outputs`` if given."""
    filtering = BlockFilter(predictor, block, state, derivatives=False)
    anomalies = predictor.anomalies
    squares = np.zeros(len(anomalies.keep))
    counts = np.zeros(len(anomalies.keep), dtype=np.int64)
    sampled = []
    columns = _watched_stations(len(anomalies.design), len(anomalies.keep))
    watched = []
    # An unstable model overflows here, and ``runaway`` reports that in better words than NumPy.
    with np.errstate(over="ignore", invalid="ignore"):
        for step in filtering.steps():
            start = step.times.start
            residual = step.z - step.prediction
            n_early = max(predictor.first_time - start, 0)
            residual[:n_early] = np.nan
            if step.unknown is not None:
                residual[step.unknown] = np.nan
            if outputs is not None:
                outputs.write(predictor, step, residual)
            watched.append(np.stack([step.z[:, columns], residual[:, columns]]))

            low, high = np.searchsorted(times, [start, step.times.stop])
            wanted = times[low:high] - start
            if len(wanted) == len(residual) - n_early and not anomalies.gaps:
                # Without gaps the residuals are not written to again, so a view is safe.
                sampled.append(residual[n_early:])
            else:
                sampled.append(residual[wanted])

            residual = residual[n_early:]
            counts += len(residual)
            if anomalies.gaps:
                missing = np.isnan(step.z[n_early:])
                if step.unknown is not None:
                    missing |= step.unknown[n_early:]
                residual[missing] = 0
                counts -= missing.sum(axis=0)
            squares += np.einsum("ti,ti->i", residual, residual)
    is_last = block.stop == len(anomalies.design)
    recent = filtering.recent() if is_last else np.empty(0)
    return Totals(squares, counts, sampled, watched, filtering.held, recent, filtering.seams())


def runaway(predictor: Predictor, totals: Totals) -> str:
    """A sentence if the predictions, or the fills behind them, left the data's range."""
    largest_error = _DIVERGED_ERROR_IN_RANGES * predictor.anomalies.limits
    if not (totals.squares <= np.square(largest_error) * totals.counts).all():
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
    message = runaway(predictor, totals)
    if message:
        warn(message)


def residual_totals(
    predictor: Predictor,
    blocks: Blocks,
    roots: SpectralRadii,
    times: np.ndarray = NO_TIMES,
    outputs: OutputArrays | None = None,
) -> tuple[Totals, int | None]:
    """One pass for the totals, with the residuals at ``times``; and the halo that served."""
    kernel = functools.partial(_block_totals, outputs, times)
    return run_pass(kernel, predictor, blocks, roots, "residuals")


def _block_outputs(
    n_stations: int,
    check: Callable[[Block], None] | None,
    predictor: Predictor,
    block: Block,
    state: State | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """One lazy block's fitted values and residuals. New data get a ``check``, and warnings."""
    if check is not None:
        check(block)
    outputs = OutputArrays.blank(predictor, block.start, block.stop, n_stations)
    totals = _block_totals(outputs, NO_TIMES, predictor, block, state)
    if check is not None:
        warn_of_runaway(predictor, totals)
    return outputs.fitted, outputs.residual


def _deferred_outputs(
    predictor: Predictor,
    blocks: Any,
    halo: int | None,
    n_stations: int,
    check: Callable[[Block], None] | None = None,
) -> tuple[Any, Any]:
    """Lazy fitted values and residuals. With no halo, each block waits for the one before."""
    state = predictor.recursion(derivatives=False).start() if halo is None else None
    kernel = functools.partial(_block_outputs, n_stations, check)
    pairs = blocks.defer(kernel, predictor, halo or 0, state)
    fitted, residual = (blocks.array([pair[i] for pair in pairs], n_stations) for i in (0, 1))
    return fitted, residual


class LastPass(NamedTuple):
    """What a pass at the final curves gives. The arrays are (time, station), and may be lazy."""

    totals: Totals
    fitted: Any
    residual: Any
    pooled: tuple[Any, ...] = ()  # each pooled member's own, whose sums the totals then hold


def last_pass(
    predictor: Predictor,
    blocks: Blocks,
    roots: SpectralRadii,
    n_stations: int,
    times: np.ndarray = NO_TIMES,
) -> LastPass:
    """The totals, the fitted values and the residuals."""
    predictor = replace(predictor, anomalies=replace(predictor.anomalies, for_prediction=True))
    if blocks.lazy:
        totals, halo = residual_totals(predictor, blocks, roots, times)
        return LastPass(totals, *_deferred_outputs(predictor, blocks, halo, n_stations))
    outputs = OutputArrays.blank(predictor, 0, blocks.n_times, n_stations)
    if len(blocks.spans) > 1 and outputs.fitted.flags.f_contiguous:
        outputs.claim_pages()
    totals, _ = residual_totals(predictor, blocks, roots, times, outputs)
    return LastPass(totals, outputs.fitted, outputs.residual)


def predictor_at(model: Model, first: int, stop: int, gaps: bool = True) -> Predictor:
    """The model over these positions of its time axis, for arrays of its fitted stations."""
    positions = np.arange(first, stop)
    anomalies = Anomalies(
        scalers=model.scalers,
        design=model.design_at(positions),
        keep=np.arange(len(model.keep)),
        gaps=gaps,
        for_prediction=True,
    )
    return Predictor(
        anomalies=anomalies,
        terms=model.terms,
        network=model.network,
        shocks=model.shocks,
        first_time=model.terms.reach,
        recursive=needs_recursion(model.terms, gaps),
        curves=model.curves_at(positions),
    )


def warm_up(predictor: Predictor) -> int:
    """How many earlier steps a run needs to forget its start, within a limit on the cost."""
    longest = np.clip(_WARM_UP_CELLS // predictor.network.n_stations, 500, 5000)
    halo = predictor.halo(SpectralRadii(predictor.network), sure=True)
    return int(min(halo, longest)) + predictor.terms.reach


def predicted(model: Model, blocks: Blocks, first: int) -> Any:
    """One-step predictions as (time, fitted station), for data that start at position ``first``."""
    gaps = blocks.lazy or any(np.isnan(source).any() for source in blocks.sources)
    predictor = predictor_at(model, first, first + blocks.n_times, gaps)
    roots = SpectralRadii(model.network)
    n_stations = len(model.keep)
    if blocks.lazy:
        halo = predictor.halo(roots, sure=True)
        usable_halo = int(halo) if not predictor.recursive or blocks.suits(halo) else None
        check = functools.partial(check_block, model)
        values, _ = _deferred_outputs(predictor, blocks, usable_halo, n_stations, check)
    else:
        check_arrays(model, blocks.sources)
        with serial_blas():
            totals, values, *_ = last_pass(predictor, blocks, roots, n_stations)
        warn_of_runaway(predictor, totals)
    return values
