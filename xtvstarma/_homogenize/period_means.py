"""A record as its stations' means over periods of about a month, on which steps are sought.

``read_means`` makes two passes over the data. The first screens it and fits each station's
climatology, and the second averages the anomalies. Only the means are held in memory.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._blocks import Block, Blocks, Progress, split
from .._blocks.block import PerVariable
from .._model.shock_estimation import ShockFitter, sample_times
from .._model.station_order import Ordering
from .._numerics.checks import InputError
from .._numerics.robust import ratio
from .._observation_types import observation_type
from .._panel.census import Census
from .._panel.centring import Centring
from .._panel.panel import Layout
from .._panel.scaling import transformed
from .._panel.timeaxis import TimeAxis
from .._prepare.sample import checked_stations, take_censuses
from .annual_phases import AnnualPhases
from .contrasts import nearest_weights, reference_series

MIN_STATIONS = 3
_BLOCK_CELLS = 2**21
# A short record gets periods of under a month, so that there are this many to estimate the
# covariance from. More would be shorter still, and so more alike from one to the next.
_WANTED_PERIODS = 100
# Beyond this many monthly means, periods are quarters. That is three times as fast, and on the HOME
# benchmark its errors were 6% larger by month and 12% by year.
_MAX_MONTHLY_MEANS = 2**18
# A period with under this share of its station's usual count of values is a gap. That keeps a
# mean's variance within three times the usual.
_MIN_SHARE_OF_VALUES = 1 / 3

_PERIODS_PER_NEIGHBOUR = 12  # a convention for regressions: ten or more values for each slope


def steps_are_factors(transform: str | None) -> bool:
    """Whether steps are factors on amounts, and not shifts on the transform's scale."""
    return observation_type(transform).multiplicative


@dataclass(frozen=True)
class Periods:
    """Runs of ``length`` time steps. The last one may be shorter."""

    length: int
    n_times: int
    seasons: AnnualPhases

    @classmethod
    def of(cls, axis: TimeAxis, n_stations: int, shortest: int = 1) -> Periods:
        n_times = len(axis)
        length = max(n_times // _WANTED_PERIODS, shortest)
        if axis.clock.calendar is None:
            n_periods = -(-n_times // length)
            return cls(length, n_times, AnnualPhases(np.zeros(n_periods), 0))
        month = axis.cycle_length("year") / 12
        day = round(axis.cycle_length("day"))
        months = 3 if n_stations * n_times / month > _MAX_MONTHLY_MEANS else 1
        length = max(min(length, round(months * month)), shortest)
        if length > day > 0:  # Periods of whole days average out the daily cycle.
            length -= length % day
        first_phase = axis.phase("year", np.arange(0, n_times, length))
        middle_phase = (first_phase + (length - 1) / 2 / (12 * month)) % 1
        return cls(length, n_times, AnnualPhases(middle_phase, 12 * month / length))

    @property
    def starts(self) -> np.ndarray:
        return np.arange(0, self.n_times, self.length)

    def means(self, values: np.ndarray) -> np.ndarray:
        """The (row, period) means of (row, time) values that have no gaps."""
        sizes = np.diff(self.starts, append=self.n_times)
        return np.add.reduceat(values, self.starts, axis=1) / sizes


@dataclass(frozen=True)
class Climatology:
    """Takes the raw values of a block to anomalies of the stations that are kept."""

    transform: str | None
    keep: np.ndarray
    design: np.ndarray  # (time, function)
    coef: np.ndarray  # (function, kept station)

    def anomalies(self, raw: np.ndarray, times: slice | np.ndarray) -> np.ndarray:
        """(station, time), from (time, station)."""
        values = transformed(raw[:, self.keep], self.transform)
        return np.ascontiguousarray((values - self.design[times] @ self.coef).T)


def _centring(axis: TimeAxis) -> Centring:
    return Centring("climatology" if axis.clock.calendar else "mean", False, None)


def _period_means(
    job: tuple[Climatology, scipy.sparse.csr_array, int], block: Block
) -> list[np.ndarray]:
    """The means and the counts of values, as (2, station, period).

    Where some values are missing, the mean is that of the differences from the neighbours plus the
    neighbours' mean over the whole period. So it does not depend on which days were missed.
    """
    climatology, weights, length = job
    anomalies = climatology.anomalies(block.arrays.target, slice(block.start, block.stop))
    starts = np.arange(0, anomalies.shape[1], length)

    def counts(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(~np.isnan(values), starts, axis=1, dtype=int)

    def means(values: np.ndarray) -> np.ndarray:
        totals = np.add.reduceat(np.where(np.isnan(values), 0, values), starts, axis=1)
        return ratio(totals, counts(values))

    if length == 1 or not np.isnan(anomalies).any():
        return [np.stack([means(anomalies), counts(anomalies)])]
    reference = reference_series(anomalies, weights)
    differences = anomalies - reference
    return [np.stack([means(differences) + means(reference), counts(differences)])]


@dataclass(frozen=True)
class PeriodMeans:
    layout: Layout
    blocks: Blocks
    census: Census
    periods: Periods
    climatology: Climatology
    ordering: Ordering
    nearest: scipy.sparse.csr_array  # each station's weights on its nearest others
    anomalies: np.ndarray  # (kept station, period), with NaN in gaps

    @property
    def keep(self) -> np.ndarray:
        return self.climatology.keep

    @property
    def normals(self) -> np.ndarray:
        """The climatology without its daily cycle, as (kept station, period) means.

        The search fits each station's mean and annual cycle again, together with its steps.
        """
        axis, climatology = self.layout.axis, self.climatology
        slow = np.array(["day_" not in name for name in _centring(axis).names(axis)])
        return climatology.coef[slow].T @ self.periods.means(climatology.design.T[slow])

    @property
    def values(self) -> np.ndarray:
        """The means on the scale where a step is a shift."""
        values = self.anomalies + self.normals
        if steps_are_factors(self.climatology.transform):
            return self.periods.seasons.log_amounts(values)
        return values


def _ordering(layout: Layout, values: Any, climatology: Climatology, n_periods: int) -> Ordering:
    """Each station's neighbours in the sparse precision: by position, or else from the data."""
    stations = layout.stations
    fitter = ShockFitter(stations, climatology.keep)
    sample = np.empty((0, 0))
    if not stations.lat or np.isnan(stations.sites.lat[climatology.keep]).any():
        times = sample_times(0, len(values), values.shape[1], fitter.usual.cells)
        sample = climatology.anomalies(np.asarray(values[times]), times).T
    n_neighbours = min(fitter.usual.neighbours, max(n_periods // _PERIODS_PER_NEIGHBOUR, 2))
    return fitter.order(sample, n_neighbours)


def _in_canonical_order(keep: np.ndarray, layout: Layout, census: Census) -> np.ndarray:
    """By position, or else by spread, so that nothing depends on how the stations are listed."""
    stations = layout.stations
    if stations.lat and stations.sites.known[keep].all():
        return keep[stations.sites.subset(keep).order]
    return keep[np.argsort(census.spread[keep], kind="stable")]


def read_means(
    layout: Layout, values: Any, transform: str | None, progress: Progress
) -> PeriodMeans:
    """Screen (time, station) values, and average them, in two passes."""
    axis = layout.axis
    n_stations = values.shape[1]
    periods = Periods.of(axis, n_stations)
    periods_per_block = max(_BLOCK_CELLS // (periods.length * n_stations), 1)
    blocks = split(PerVariable(values), progress, length=periods.length * periods_per_block)

    design = _centring(axis).design(axis, np.arange(len(axis)))
    census = take_censuses(blocks, design, transform).target
    keep, note = checked_stations(census, layout, transform, design.shape[1])
    if len(keep) < MIN_STATIONS:
        reason = f" ({note})" if note else ""
        raise InputError(
            f"Steps are found by comparing stations, which takes at least {MIN_STATIONS}, and "
            f"{layout.name!r} has {len(keep)} that can be used{reason}. With "
            "two, a step could be either one's. Add neighbouring stations."
        )
    keep = _in_canonical_order(keep, layout, census)
    climatology = Climatology(transform, keep, design, census.regression(keep, True)[0])
    ordering = _ordering(layout, values, climatology, len(periods.starts))
    nearest = nearest_weights(ordering.points)

    parts = blocks.reduce(_period_means, (climatology, nearest, periods.length), 0, "means")
    means, counts = np.concatenate(parts, axis=-1)
    # The counts are weighted by themselves, so that empty periods do not lower the usual count.
    usual_count = ratio((counts**2).sum(axis=1), counts.sum(axis=1), otherwise=0.0)
    means[counts < _MIN_SHARE_OF_VALUES * usual_count[:, None]] = np.nan
    return PeriodMeans(layout, blocks, census, periods, climatology, ordering, nearest, means)
