"""From the period of a step to its day or hour, and from documented dates to time steps.

From a record's period means to its dated steps.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from .._blocks import Block
from .._numerics.checks import InputError
from .._panel.panel import Layout
from .._panel.timeaxis import TimeAxis
from .contrasts import annual_functions, mean_of_seen, reference_series, robust_deviation, spikes
from .partition import date_gains
from .period_means import LEAST_STATIONS, Climatology, PeriodMeans, steps_are_factors
from .step_search import DATE_LIMIT, Steps, StepSearch

# A value counts for at most this many standard deviations beyond either level, as in Huber's
# estimators. Three is a round choice, which clips one normal value in 370.
_CLIPPED_DEVIATIONS = 3.0


def _first_time_from(axis: TimeAxis, date: Any) -> int:
    index = xr.IndexVariable("time", axis.values).to_index()
    if axis.stamps.local_zone and axis.zone == "UTC":  # dates are on the data's own clock
        index = index.tz_localize("UTC").tz_convert(axis.stamps.local_zone)
    try:
        return int(index.slice_indexer(str(date) if axis.clock.calendar else date).start)
    except (KeyError, TypeError, ValueError) as error:  # all of which pandas raises for bad dates
        example = "'1974-06-01'" if axis.clock.calendar else repr(axis.values[1].item())
        raise InputError(
            f"known holds {date!r}, which is not a time like the data's. Give one like {example}."
        ) from error


def documented_times(known: Mapping[Any, Any] | None, layout: Layout) -> list[tuple[int, int]]:
    """Each documented date within the record, as its station's number and its time step."""
    if known is None:
        return []
    if not hasattr(known, "items"):
        raise InputError(
            "known must map stations to their dates, as in known={'BIR': ['1974-06-01']}, and "
            f"this is a {type(known).__name__}."
        )
    found = []
    for name, dates in known.items():
        station = int(layout.stations.pick(name)[0])
        for date in np.ravel(list(dates) if isinstance(dates, set) else dates):
            if pd.isna(date):
                raise InputError(f"known holds the missing date {date} for {name!r}. Leave it out.")
            if 0 < (time := _first_time_from(layout.axis, date)) < len(layout.axis):
                found.append((station, time))
    return sorted(found)


class _Windows(NamedTuple):
    climatology: Climatology
    nearest: scipy.sparse.csr_array
    fitted: np.ndarray  # (station, period) anomalies that belong to the station
    length: int
    spans: np.ndarray  # (step, 3): its station, and the first and the stop of its times


def _differences(job: _Windows, block: Block) -> list[tuple[int, np.ndarray]]:
    """Each step's number, with its station's residuals less its neighbours' in this block."""
    _, first, stop = job.spans.T
    if not (steps := np.flatnonzero((first < block.stop) & (stop > block.start))).size:
        return []
    times = np.arange(block.start, block.stop)
    residuals = job.climatology.anomalies(block.arrays.target, times)
    residuals -= job.fitted[:, times // job.length]
    residuals -= reference_series(residuals, job.nearest)
    spans = job.spans - [0, block.start, block.start]
    return [
        (k, residuals[spans[k, 0], max(spans[k, 1], 0) : spans[k, 2]].copy())
        for k in steps.tolist()
    ]


def _best_time(
    residuals: np.ndarray, difference: float, variance: float, date: int
) -> tuple[int, int, int]:
    """The likeliest time of a step among these residuals, and the ends of its 95% interval."""
    seen = ~np.isnan(residuals)
    reach = abs(difference) + _CLIPPED_DEVIATIONS * robust_deviation(residuals[None])[0]
    weights, clipped = seen / variance, np.where(seen, residuals.clip(-reach, reach), 0)
    gains = date_gains(np.full(len(seen), difference), weights * clipped, weights, date)
    best = np.where(seen, gains, -np.inf).argmax()
    likely = np.flatnonzero(gains >= gains[best] - DATE_LIMIT)
    return int(best), int(likely[0]), int(likely[-1])


def at_period_starts(steps: Steps, means: PeriodMeans) -> Steps:
    """The steps with time steps for their periods, and the interval widened by half a period."""
    length, last = means.periods.length, means.periods.n_times - 1
    return steps._replace(
        date=steps.date * length,
        earliest=steps.earliest * length - length // 2,
        latest=np.minimum(steps.latest * length + length // 2, last),
    )


def dated_finely(steps: Steps, means: PeriodMeans, fitted: np.ndarray) -> Steps:
    """The steps at their likeliest time step, within a period of where the search put them.

    ``fitted`` holds each station's usual values and offsets, by period. This takes one more pass.
    """
    length, fitted = means.periods.length, fitted - means.normals
    # Through a gap, the window reaches back to the last period with values.
    seen = np.where(np.isnan(means.anomalies), 0, np.arange(fitted.shape[1]))
    before = np.maximum.accumulate(seen, axis=1)[steps.station, steps.date - 1]
    before = np.maximum(
        before, np.where(np.diff(steps.station, prepend=-1), 0, np.roll(steps.date, 1) + 1)
    )
    spans = np.column_stack([steps.station, before * length, (steps.date + 1) * length])
    job = _Windows(means.climatology, means.nearest, fitted, length, spans)
    pieces: list[list[np.ndarray]] = [[] for _ in spans]
    for step, piece in means.blocks.reduce(_differences, job, 0, "dates"):
        pieces[step].append(piece)

    # The variance of a period's mean gives that of a single value, allowing for persistence.
    residuals = means.anomalies - fitted
    variances = (
        length * robust_deviation(residuals - reference_series(residuals, means.nearest)) ** 2
    )
    functions = annual_functions(means.periods.seasons.phase, 1)[: steps.change.shape[1]]
    differences = np.einsum("sa,as->s", steps.change, functions[:, steps.date])
    coarse = at_period_starts(steps, means)
    times = np.column_stack([coarse.date, coarse.earliest, coarse.latest])
    for step, (station, first, _) in enumerate(spans):
        values, date = np.concatenate(pieces[step]), coarse.date[step] - first
        if variances[station] > 0 and not np.isnan(values).all():
            times[step] = first + np.array(
                _best_time(values, differences[step], variances[station], date)
            )
    return steps._replace(
        date=times[:, 0],
        earliest=np.where(
            steps.earliest < steps.date, np.minimum(coarse.earliest, times[:, 1]), times[:, 1]
        ),
        latest=np.where(
            steps.latest > steps.date, np.maximum(coarse.latest, times[:, 2]), times[:, 2]
        ),
    )


# Two stretches of the shortest length, and as much again for the noise.
_LEAST_PERIODS = 12


class Comparison(NamedTuple):
    """What the search made of a record. Its stations are the kept ones, and its times periods."""

    steps: Steps
    offsets: np.ndarray  # (station, period): of each stretch from its station's mean
    fitted: np.ndarray  # the offsets, with the station's mean and annual cycle


def comparable_values(means: PeriodMeans) -> np.ndarray:
    """The means without spikes, and without the periods and stations that are too thin."""
    values = means.values
    # Gross errors go first: they would spoil the station's cycle, and so that season in all years.
    gross = spikes(values - mean_of_seen(values, 1)[:, None], means.nearest)
    usual = means.periods.seasons.usual_values(np.where(gross, np.nan, values))
    values = np.where(spikes(values - usual, means.nearest), np.nan, values)
    while True:
        seen = ~np.isnan(values)
        thin = (seen.sum(axis=1) < _LEAST_PERIODS)[:, None] | (seen.sum(axis=0) < LEAST_STATIONS)
        if not (thin & seen).any():
            break
        values[thin] = np.nan
    if not seen.any():
        raise InputError(
            f"Steps are found by comparing stations, which takes {LEAST_STATIONS} that report "
            f"together at {_LEAST_PERIODS} or more separate times, and {means.layout.name!r} has "
            "too few. Use a longer record, or add stations whose records overlap."
        )
    return values


def _documented_periods(
    documented: list[tuple[int, int]], means: PeriodMeans, seen: np.ndarray
) -> dict[tuple[int, int], int]:
    """From (kept station, the first period with values after the date) to the date's time step."""
    found = {}
    for number, time in documented:
        for station in np.flatnonzero(means.keep == number):
            period = round(time / means.periods.length)
            if (later := np.flatnonzero(seen[station, period:])).size:
                found[int(station), period + int(later[0])] = time
    return found


def compare_stations(
    means: PeriodMeans, values: np.ndarray, documented: np.ndarray | None = None
) -> Comparison:
    """Search the ``comparable_values``. ``documented`` marks periods that a known date starts."""
    if documented is None:
        documented = np.zeros(values.shape, dtype=bool)
    # A gauge's error is one factor: rain is too noisy to show how that turns with the seasons.
    seasonal = not steps_are_factors(means.climatology.transform)
    search = StepSearch(values, means.periods.seasons, means.ordering, documented, seasonal)
    steps = search.run(means.blocks.progress)
    return Comparison(steps, search.offsets, search.usual + search.offsets)


def find_steps(means: PeriodMeans, values: np.ndarray, documented: list[tuple[int, int]]) -> Steps:
    """The steps, with the numbers of the record's own stations and time steps."""
    dates = _documented_periods(documented, means, ~np.isnan(values))
    marked = np.zeros(values.shape, dtype=bool)
    for cell in dates:
        marked[cell] = True
    found = compare_stations(means, values, marked)
    # Single days of rain say next to nothing about a factor.
    if means.periods.length == 1 or steps_are_factors(means.climatology.transform):
        steps = at_period_starts(found.steps, means)
    else:
        steps = dated_finely(found.steps, means, found.fitted)
    for step, cell in enumerate(zip(found.steps.station, found.steps.date, strict=True)):
        if cell in dates:
            steps.date[step] = steps.earliest[step] = steps.latest[step] = dates[cell]
    return steps._replace(station=means.keep[steps.station])


def shifts(steps: Steps, times: np.ndarray, phase: np.ndarray, n_stations: int) -> np.ndarray:
    """(time, station) sums of the steps that are still to come, at these consecutive times."""
    functions = annual_functions(phase, 1)
    out = np.zeros((len(times), n_stations))
    rows = np.minimum(steps.date - times[0], len(times)) - 1
    ahead = rows >= 0
    for function, change in zip(functions, steps.change.T, strict=False):
        ends = np.zeros(out.shape)
        np.add.at(ends, (rows[ahead], steps.station[ahead]), change[ahead])
        out += np.cumsum(ends[::-1], axis=0)[::-1] * function[:, None]
    return out
