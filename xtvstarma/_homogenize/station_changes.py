"""The times at which stations changed, in level or in timing, for verbs that allow for them."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Block, Progress, split
from .._numerics.checks import InputError, internal_fit
from .._numerics.neighbours import nearest_others
from .._panel.amounts import has_many_zeros
from .._panel.panel import Layout
from .._panel.scaling import cleaned
from .known_steps import DELAY_COLUMNS, documented_times, times_of_result
from .period_means import Climatology, PeriodMeans, Periods, read_means, steps_are_factors
from .step_dates import Knowledge, comparable_values, compare_stations, dated_steps
from .timing import MIN_PERIOD_STEPS, N_PARTNERS, Delays, find_delays, pair_delays


def find_station_changes(
    layout: Layout, values: Any, transform: str | None, progress: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The stations' numbers and the time steps of all changes in (time, station) values.

    They are sorted by station and then by time. There is no warning, and nothing is found where
    the stations are too few to compare.
    """
    compared = read_quietly(layout, values, transform, progress)
    if compared is None:
        return _as_arrays([])
    means, comparable = compared
    steps = dated_steps(means, compare_stations(means, comparable, Knowledge()))
    found = steps, changes_of_timing(means)
    return _as_arrays([cell for x in found for cell in zip(x.station, x.date, strict=True)])


def given_station_changes(given: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """The like, from a result of `homogenize` or from anything else that its ``known`` takes."""
    option = "station_steps"
    cells = documented_times(given, layout, option)
    if isinstance(given, xr.Dataset) and DELAY_COLUMNS[0] in given.variables:
        cells += times_of_result(given, DELAY_COLUMNS, layout, option)
    return _as_arrays(cells)


def _as_arrays(cells: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    stations, times = np.array(sorted(set(cells)), dtype=int).reshape(-1, 2).T
    return stations, times


def read_quietly(
    layout: Layout, values: Any, transform: str | None, progress: Progress
) -> tuple[PeriodMeans, np.ndarray] | None:
    """The period means and their ``comparable_values``, or None if they cannot be compared."""
    try:
        with internal_fit(trial=True):  # The calling verb warns of its data itself.
            means = read_means(layout, cleaned(values, transform), transform, progress)
        return means, comparable_values(means)
    except InputError:
        return None


def changes_of_timing(means: PeriodMeans) -> Delays:
    """The changes of timing, by the record's own stations and time steps. This takes one pass.

    Means of over a day hide the hour of reading, and showers are too local to show it.
    """
    axis = means.layout.axis
    is_rain = steps_are_factors(means.climatology.transform) or has_many_zeros(means.census)
    if is_rain or not axis.clock.calendar or axis.days_per_step > 1:
        return Delays.none()
    periods = Periods.of(axis, len(means.keep), shortest=MIN_PERIOD_STEPS)
    length = periods.length
    block_length = length * max(means.blocks.edges[1] // length, 1)
    blocks = split(means.blocks.sources, means.blocks.progress, length=block_length)
    points = means.ordering.points
    partners = nearest_others(points, N_PARTNERS)
    parts = blocks.reduce(_delays_in_block, (means.climatology, partners, length), 0, "timing")
    delays = np.concatenate(parts, axis=-1)
    found = find_delays(delays, partners, points, periods.seasons)
    return found._replace(station=means.keep[found.station], date=found.date * length)


def _delays_in_block(job: tuple[Climatology, np.ndarray, int], block: Block) -> list[np.ndarray]:
    climatology, partners, length = job
    anomalies = climatology.anomalies(block.arrays.target, slice(block.start, block.stop))
    return [pair_delays(anomalies, partners, length)]
