"""The stretch whose level a station's whole record is brought to: the latest that is sound.

A last stretch that is short gives a poor level, and one that is faulty a wrong level. The stretch
before it is then taken, or the one before that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numerics.steps import later_steps
from .annual_phases import MIN_YEARS, annual_functions
from .period_means import PeriodMeans, steps_are_factors
from .step_search import Steps

_SHORT_SHARE = 0.1  # of the station's record; and a stretch of ``MIN_YEARS`` is never short
_FAULTY_ROUGHNESS = 4.0  # twice the usual standard deviation
_FAULTY_FACTOR = 3.0  # far beyond what a gauge's move or a new shield does


class Adjustments(NamedTuple):
    """Each value gains the ``change`` of its station's entries whose dates lie after it."""

    station: np.ndarray
    date: np.ndarray
    change: np.ndarray  # (entry, function), as in ``Steps``
    unsound: np.ndarray  # the stations whose last stretch does not set their level


def adjustments(steps: Steps, means: PeriodMeans) -> Adjustments:
    """The steps and, at the end of the record, one that undoes those after the reference."""
    periods = means.periods
    is_factor = steps_are_factors(means.climatology.transform)
    row_of_station = dict(zip(means.keep.tolist(), range(len(means.keep)), strict=True))
    change = steps.change.copy()
    unsound, undoing = [], []
    for station in np.unique(steps.station).tolist():
        own = np.flatnonzero(steps.station == station)
        seen_times = periods.starts[~np.isnan(means.anomalies[row_of_station[station]])]
        stretch_of_period = np.searchsorted(steps.date[own], seen_times, side="right")
        lengths = np.bincount(stretch_of_period, minlength=len(own) + 1)
        shortest = min(MIN_YEARS * periods.seasons.per_year or np.inf, _SHORT_SHARE * lengths.sum())
        is_sound = (lengths >= shortest) & np.r_[True, steps.roughness[own] < _FAULTY_ROUGHNESS]
        levels = np.r_[0, np.cumsum(change[own, 0])]
        levels -= np.quantile(levels[stretch_of_period], 0.5, method="higher")
        if is_factor:
            is_sound &= np.abs(levels) < np.log(_FAULTY_FACTOR)
        if is_sound[-1] or not is_sound.any():
            continue
        reference = np.flatnonzero(is_sound)[-1]
        later = own[reference:]
        if is_factor:
            # What a blocked gauge lost cannot be made up by a factor, so its stretches stay.
            rises = levels[reference:] - levels[reference]
            change[later, 0] = np.diff(rises * (levels[reference:] > -np.log(_FAULTY_FACTOR)))
        unsound.append(station)
        undoing.append(-change[later].sum(axis=0))
    return Adjustments(
        np.r_[steps.station, unsound].astype(int),
        np.r_[steps.date, np.full(len(unsound), periods.n_times)],
        np.vstack([change, *undoing]),
        np.array(unsound, dtype=int),
    )


def sum_of_later_steps(
    steps: Adjustments, times: np.ndarray, phase: np.ndarray, n_stations: int
) -> np.ndarray:
    """(time, station) sums of the steps that are still to come, at these consecutive times."""
    total = np.zeros((len(times), n_stations))
    span = range(times[0], times[0] + len(times))
    for function, change in zip(annual_functions(phase, 1), steps.change.T, strict=False):
        total += (
            later_steps(span, n_stations, steps.station, steps.date, change) * function[:, None]
        )
    # In a reference stretch the later steps and their undoing cancel, but for rounding.
    return np.where(np.abs(total) > 1e-12 * np.abs(steps.change).max(initial=0), total, 0)
