"""From a record's period means to its dated steps.

The search works on periods and on the stations that were kept. This module prepares its input,
takes documented dates to its periods, and takes its steps back to the record's own time steps.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from .._blocks import Block
from .._numerics import robust
from .._numerics.checks import InputError
from .annual_phases import annual_functions
from .contrasts import reference_series, spikes_against_neighbours
from .partition import date_gains
from .period_means import MIN_STATIONS, Climatology, PeriodMeans, steps_are_factors
from .step_search import DATE_LIMIT, Steps, StepSearch
from .twins import find_twins

_MIN_PERIODS = 12  # two segments of the shortest length, and as much again for the noise
# A value counts for at most this many standard deviations beyond either level, as in Huber's
# estimators. That clips one normal value in 370.
_CLIPPED_DEVIATIONS = 3.0


class Knowledge(NamedTuple):
    """What the user says of the stations, by the record's own stations and time steps."""

    documented: Sequence[tuple[int, int]] = ()
    trusted: Sequence[int] = ()
    search: bool = True  # whether to look for other steps than the documented ones


class Comparison(NamedTuple):
    """What the search made of a record. Its stations are the kept ones, and its times periods."""

    steps: Steps
    offsets: np.ndarray  # (station, period): of each segment from its station's mean
    fitted: np.ndarray  # the offsets, with the station's mean and annual cycle
    dates: dict[tuple[int, int], int]  # the time step of each documented (station, period)
    twins: np.ndarray  # (pair, 2)
    is_drifting: np.ndarray


def comparable_values(means: PeriodMeans) -> np.ndarray:
    """The means without spikes, and without the periods and stations that are too thin."""
    values = means.values
    # Gross errors go first: they would spoil the station's cycle, and so that season in all years.
    is_gross = spikes_against_neighbours(values - robust.mean(values), means.nearest)
    usual = means.periods.seasons.usual_values(np.where(is_gross, np.nan, values))
    values = np.where(spikes_against_neighbours(values - usual, means.nearest), np.nan, values)
    # Dropping a thin station can make a period too thin, and the other way round.
    while True:
        seen = ~np.isnan(values)
        is_thin = (seen.sum(axis=1) < _MIN_PERIODS)[:, None] | (seen.sum(axis=0) < MIN_STATIONS)
        if not (is_thin & seen).any():
            break
        values[is_thin] = np.nan
    if not seen.any():
        raise InputError(
            f"Steps are found by comparing stations, which takes {MIN_STATIONS} that report "
            f"together at {_MIN_PERIODS} or more separate times, and {means.layout.name!r} has "
            "too few. Use a longer record, or add stations whose records overlap."
        )
    return values


def compare_stations(means: PeriodMeans, values: np.ndarray, knowledge: Knowledge) -> Comparison:
    """Search the ``comparable_values``. A copy of a station sits out, and shares its steps."""
    stations = np.arange(len(values))
    twins = find_twins(values, means.ordering.points)
    original = twins.original
    n_compared = np.count_nonzero((original == stations) & ~np.isnan(values).all(axis=1))
    if n_compared < MIN_STATIONS or not knowledge.search:
        original = stations
    dates = _documented_periods(knowledge.documented, means, ~np.isnan(values))
    documented = np.zeros(values.shape, dtype=bool)
    for station, period in dates:
        documented[original[station], period] = True
    trusted = np.isin(stations, original[np.isin(means.keep, knowledge.trusted)])

    # A gauge's error is one factor: rain is too noisy to show how that turns with the seasons.
    seasonal = not steps_are_factors(means.climatology.transform)
    distinct = np.where((original == stations)[:, None], values, np.nan)
    seasons = means.periods.seasons
    search = StepSearch(distinct, seasons, means.ordering, documented, trusted, seasonal)
    steps = search.run(means.blocks.progress) if knowledge.search else search.size_documented()

    first = np.searchsorted(steps.station, original)
    stop = np.searchsorted(steps.station, original, side="right")
    steps = steps.taken(np.concatenate(list(map(np.arange, first, stop))))
    steps = steps._replace(station=stations.repeat(stop - first))
    fitted = (search.usual + search.offsets)[original]
    fitted += np.nan_to_num(robust.median(values - values[original]))
    is_drifting = search.drifting() & knowledge.search
    return Comparison(steps, search.offsets[original], fitted, dates, twins.pairs, is_drifting)


def dated_steps(means: PeriodMeans, found: Comparison) -> Steps:
    """The steps, with the numbers of the record's own stations and time steps."""
    # Single days of rain say next to nothing about a factor.
    if means.periods.length == 1 or steps_are_factors(means.climatology.transform):
        steps = at_period_starts(found.steps, means)
    else:
        steps = dated_finely(found.steps, means, found.fitted)
    for step, cell in enumerate(zip(found.steps.station, found.steps.date, strict=True)):
        if cell in found.dates:
            steps.date[step] = steps.earliest[step] = steps.latest[step] = found.dates[cell]
    steps = steps._replace(station=means.keep[steps.station])
    return steps.taken(np.argsort(steps.station, kind="stable"))


def _documented_periods(
    documented: Sequence[tuple[int, int]], means: PeriodMeans, seen: np.ndarray
) -> dict[tuple[int, int], int]:
    """From (kept station, the first period with values after the date) to the date's time step."""
    found = {}
    for number, time in documented:
        period = round(time / means.periods.length)
        for station in np.flatnonzero(means.keep == number):
            later = np.flatnonzero(seen[station, period:])
            if later.size and seen[station, :period].any():
                found[int(station), period + int(later[0])] = time
    return found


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
    length = means.periods.length
    fitted = fitted - means.normals
    spans = _search_spans(steps, means)
    job = _Windows(means.climatology, means.nearest, fitted, length, spans)
    pieces: list[list[np.ndarray]] = [[] for _ in spans]
    for step, piece in means.blocks.reduce(_residuals_near_steps, job, 0, "dates"):
        pieces[step].append(piece)

    # The variance of a period's mean gives that of a single value, allowing for persistence.
    residuals = means.anomalies - fitted
    residuals -= reference_series(residuals, means.nearest)
    variances = length * robust.deviation(residuals)[:, 0] ** 2
    functions = annual_functions(means.periods.seasons.phase, 1)[: steps.change.shape[1]]
    sizes_in_season = np.einsum("sa,as->s", steps.change, functions[:, steps.date])

    coarse = at_period_starts(steps, means)
    times = np.column_stack([coarse.date, coarse.earliest, coarse.latest])
    for step, (station, first, _) in enumerate(spans):
        values = np.concatenate(pieces[step])
        if variances[station] > 0 and not np.isnan(values).all():
            date = coarse.date[step] - first
            best = _best_time(values, sizes_in_season[step], variances[station], date)
            times[step] = first + np.array(best)

    # Where the search already doubted the period, the interval keeps that doubt.
    dates, earliest, latest = times.T
    earliest = np.where(
        steps.earliest < steps.date, np.minimum(coarse.earliest, earliest), earliest
    )
    latest = np.where(steps.latest > steps.date, np.maximum(coarse.latest, latest), latest)
    return steps._replace(date=dates, earliest=earliest, latest=latest)


def _search_spans(steps: Steps, means: PeriodMeans) -> np.ndarray:
    """For each step, a row of its station and the first and the stop of the times to try.

    The times begin at the last period with values, but after the period of the station's previous
    step. They end with the step's own period.
    """
    last_seen = robust.latest(~np.isnan(means.anomalies))[steps.station, steps.date - 1]
    is_stations_first = np.diff(steps.station, prepend=-1) != 0
    after_previous = np.where(is_stations_first, 0, np.roll(steps.date, 1) + 1)
    first_period = np.maximum(last_seen, after_previous)
    length = means.periods.length
    return np.column_stack([steps.station, first_period * length, (steps.date + 1) * length])


class _Windows(NamedTuple):
    climatology: Climatology
    nearest: scipy.sparse.csr_array
    fitted: np.ndarray  # (station, period) anomalies that belong to the station
    length: int
    spans: np.ndarray  # (step, 3): its station, and the first and the stop of its times


def _residuals_near_steps(job: _Windows, block: Block) -> list[tuple[int, np.ndarray]]:
    """Each step's number, with its station's residuals less its neighbours' in this block."""
    stations, firsts, stops = job.spans.T
    steps = np.flatnonzero((firsts < block.stop) & (stops > block.start))
    if not steps.size:
        return []
    times = np.arange(block.start, block.stop)
    residuals = job.climatology.anomalies(block.arrays.target, times)
    residuals -= job.fitted[:, times // job.length]
    residuals -= reference_series(residuals, job.nearest)
    pieces = []
    for step in steps.tolist():
        in_block = slice(max(firsts[step] - block.start, 0), stops[step] - block.start)
        pieces.append((step, residuals[stations[step], in_block].copy()))
    return pieces


def _best_time(
    residuals: np.ndarray, difference: float, variance: float, date: int
) -> tuple[int, int, int]:
    """The likeliest time of a step among these residuals, and the ends of its 95% interval."""
    seen = ~np.isnan(residuals)
    limit = abs(difference) + _CLIPPED_DEVIATIONS * robust.deviation(residuals)[0]
    clipped = np.where(seen, residuals.clip(-limit, limit), 0)
    weights = seen / variance
    gains = date_gains(np.full(len(seen), difference), weights * clipped, weights, date)
    best = np.where(seen, gains, -np.inf).argmax()
    likely = np.flatnonzero(gains >= gains[best] - DATE_LIMIT)
    return int(best), int(likely[0]), int(likely[-1])
