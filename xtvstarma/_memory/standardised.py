"""One record as standardised anomalies, in two passes.

    z(t) = (transform(x(t)) − centre(t) − steps(t)) / spread(t)

The centre is each station's mean, cycles and trend. The steps are shifts of its level at known
dates, which would otherwise pass for memory. The spread follows the same cycles as the centre, so
that a stormy season counts no more than a calm one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._blocks import Block, Blocks
from .._numerics.checks import warn
from .._numerics.robust import ratio
from .._numerics.steps import later_steps
from .._panel.census import Census, take_census
from .._panel.centring import Centring
from .._panel.panel import Layout, take_columns
from .._panel.scaling import transformed
from .._panel.screening import warn_of_directions, warn_of_running_totals
from .._prepare.sample import checked_stations, take_censuses

# A season may have no variance at all, as under sea ice, and must not be blown up to noise.
_LEAST_SPREAD_SHARE = 0.15
_TILE_CELLS = 2**18


class StationChanges(NamedTuple):
    """The dates at which stations changed, sorted by station and then by time."""

    station: np.ndarray
    time: np.ndarray  # the position of the first time after the change

    @classmethod
    def of(cls, station: np.ndarray, time: np.ndarray) -> StationChanges:
        return cls(*np.unique(np.array([station, time], dtype=int), axis=1))

    def among(self, keep: np.ndarray) -> StationChanges:
        """Those of the sorted stations ``keep``, which are then numbered from 0."""
        is_kept = np.isin(self.station, keep)
        return StationChanges(np.searchsorted(keep, self.station[is_kept]), self.time[is_kept])


NO_CHANGES = StationChanges(np.empty(0, dtype=int), np.empty(0, dtype=int))


@dataclass(frozen=True)
class Standardiser:
    """Takes raw blocks to z at the stations ``keep``. Designs are (time, function)."""

    transform: str | None
    keep: np.ndarray
    counts: np.ndarray  # of each kept station's values
    design: np.ndarray
    coef: np.ndarray  # (function, kept station)
    spread_design: np.ndarray
    changes: StationChanges
    step_sizes: np.ndarray  # for each change, the level before it less the level after
    spread_coef: np.ndarray | None = None  # on ``spread_design``; None while it is unknown

    def anomalies(self, block: Block, start: int, stop: int) -> np.ndarray:
        """z at these times of the block, as (time, kept station), with NaN in gaps."""
        raw = take_columns(block.rows(start, stop).target, self.keep)
        z = transformed(raw, self.transform) - self.design[start:stop] @ self.coef
        if self.step_sizes.any():
            z -= later_steps(range(start, stop), len(self.keep), *self.changes, self.step_sizes)
        if self.spread_coef is not None:
            spread = self.spread_design[start:stop] @ self.spread_coef
            least = _LEAST_SPREAD_SHARE * np.abs(self.spread_coef[0]) + 1e-300
            z /= np.maximum(spread, least, out=spread)
        return z

    def by_station(self, block: Block, start: int, stop: int, stations: np.ndarray) -> np.ndarray:
        """z as (station, time) at the sorted ``stations``, which include all the kept ones."""
        z = np.full((len(stations), stop - start), np.nan)
        rows = np.searchsorted(stations, self.keep)
        length = max(_TILE_CELLS // len(self.keep), 16)
        for first in range(start, stop, length):
            last = min(first + length, stop)
            z[rows, first - start : last - start] = self.anomalies(block, first, last).T
        return z


def standardiser(
    layout: Layout,
    blocks: Blocks,
    transform: str | None,
    centring: Centring,
    changes: StationChanges,
) -> Standardiser | str:
    """Screen a record, and fit its centre, steps and spread.

    If no station can be used, the result is a note that says why.
    """
    axis = layout.axis
    positions = np.arange(len(axis))
    design = centring.design(axis, positions)
    census = take_censuses(blocks, design, transform).target
    keep, note = checked_stations(census, layout, transform, design.shape[1])
    if not len(keep):
        return note
    if note:
        warn(f"Stations were left out of {layout.name!r}: {note}.")
    warn_of_directions(census, layout.name, layout.attrs)
    warn_of_running_totals(census, layout.name)

    changes = changes.among(keep)
    first = Standardiser(
        transform=transform,
        keep=keep,
        counts=census.count[keep],
        design=design,
        coef=census.regression(keep, bool(design.shape[1]))[0],
        spread_design=Centring(centring.center or "mean", False, None).design(axis, positions),
        changes=changes,
        step_sizes=np.zeros(len(changes.time)),
    )
    sums = blocks.reduce(_residual_sums, first, 0, "spread")
    # Sizes follow the seasons more gently than squares do. The factor gives z a variance of 1.
    coef, unexplained = sums.sizes.regression(np.arange(len(keep)), centred=True)
    mean_square = sums.sizes.mean**2 + sums.sizes.spread / sums.sizes.count
    coef *= np.sqrt(ratio(mean_square, mean_square - unexplained, otherwise=1.0))
    return replace(_with_steps(first, census, sums.before_changes), spread_coef=coef)


@dataclass(frozen=True)
class _ResidualSums:
    sizes: Census  # of the absolute residuals, on the spread's functions
    # For each change, sums over its station's earlier values: of 1, of the residuals, and then of
    # each of the centre's functions.
    before_changes: np.ndarray

    def __add__(self, later: _ResidualSums) -> _ResidualSums:
        return _ResidualSums(self.sizes + later.sizes, self.before_changes + later.before_changes)


def _residual_sums(job: Standardiser, block: Block) -> _ResidualSums:
    residuals = job.anomalies(block, block.start, block.stop)
    design = job.design[block.start : block.stop]
    before = np.zeros((len(job.changes.time), 2 + design.shape[1]))
    stations, columns = np.unique(job.changes.station, return_inverse=True)
    seen = ~np.isnan(residuals[:, stations])
    filled = np.where(seen, residuals[:, stations], 0)

    def sums(times: slice, which: slice) -> np.ndarray:
        counted = seen[times, which].astype(float)
        totals = counted.sum(axis=0), filled[times, which].sum(axis=0), counted.T @ design[times]
        return np.column_stack(totals)

    ends = job.changes.time - block.start
    is_later = ends >= len(design)
    before[is_later] = sums(slice(None), slice(None))[columns[is_later]]
    for change in np.flatnonzero((ends > 0) & ~is_later):
        before[change] = sums(slice(ends[change]), slice(columns[change], columns[change] + 1))
    sizes = np.abs(residuals, out=residuals)
    return _ResidualSums(
        take_census(sizes, job.spread_design[block.start : block.stop], None), before
    )


def _with_steps(first: Standardiser, census: Census, before_changes: np.ndarray) -> Standardiser:
    """Fit each station's steps and its centre together, by least squares on the first residuals.

    A step's regressor is 1 before its date and 0 after it.
    """
    coef, sizes = first.coef.copy(), first.step_sizes.copy()
    n_functions = len(coef)
    for station in np.unique(first.changes.station):
        own = first.changes.station == station
        counts, totals, cross = np.split(before_changes[own], [1, 2], axis=1)
        gram = np.full((n_functions, n_functions), float(first.counts[station]))
        if n_functions > 1:
            gram = census.gram[..., first.keep[station]]
        normal = np.block([[gram, cross.T], [cross, np.minimum(counts, counts.T)]])
        # The residuals are already orthogonal to the centre's functions.
        target = np.r_[np.zeros(n_functions), totals[:, 0]]
        solution = np.linalg.lstsq(normal, target, rcond=1e-7)[0]
        coef[:, station] += solution[:n_functions]
        sizes[own] = solution[n_functions:]
    return replace(first, coef=coef, step_sizes=sizes)
