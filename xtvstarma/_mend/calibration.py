"""How far a model's spreads must be widened, by its errors at hidden values.

A model's errors at values that are hidden from it, in the pattern of the real gaps.

How far to widen the intervals at times for which the whole network is down.

The likelihood is mostly decided by how stations differ from each other, so a model may forget the
network's common weather too soon. That shows only in an outage, so outages are tried.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import xarray as xr

from .._blocks import Block, Progress, split
from .._blocks.block import PerVariable
from .._estimators.uncertainty import normal_factor
from .._fit.fit import fit_problem
from .._model.model import Model, of_stations
from .._numerics.checks import InputError, own_model
from .._observation.mender import Calibration
from .._panel.layout import Stations
from .._prepare.problem import Problem
from ..weights._given import GivenMatrix
from .conditioning import outage_depths
from .fault_checks import runs_of
from .gap_estimates import Smoother, Stretch

# The model's own variance counts as 10 hidden values, and its own persistence as 5 long gaps. Both
# are round choices, which matter only to a record so small that few values can be hidden.
_PRIOR_VALUES, _PRIOR_GAPS = 10, 5
_LONG_GAP = 10  # steps; a round choice, beyond the memory of daily weather
_ENOUGH_VALUES = 30  # the usual least number for a variance, which is then good to a quarter
_FAR_BETTER = 0.8  # of the network's errors; a round choice, which sites that share a record pass
_KURTOSIS = 5.0  # a round figure for errors in real weather, between a normal's 3 and Laplace's 6


class Misses(NamedTuple):
    """At hidden cells, station by station and in order of time, in the model's deviations."""

    errors: np.ndarray
    drawn: np.ndarray  # (cell, draw): the errors that the model expects
    station: np.ndarray
    gap: np.ndarray  # the number of the unbroken gap that each is in
    usual_gap: float  # the steps in the record's long gaps


def gap_numbers(station: np.ndarray, time: np.ndarray) -> np.ndarray:
    return np.cumsum((np.diff(station, prepend=-1) != 0) | (np.diff(time, prepend=-2) != 1)) - 1


def usual_gap(missing: np.ndarray) -> float:
    """The length of the long gap that a missing value is typically in."""
    lengths = np.bincount(gap_numbers(*np.nonzero(missing.T)))
    lengths = lengths[lengths >= _LONG_GAP]
    return float(np.median(lengths.repeat(lengths))) if len(lengths) else _LONG_GAP


def _station_sizes(squares: np.ndarray, misses: Misses, n_stations: int) -> np.ndarray:
    """Each station's errors over the network's, as far as chance cannot explain the difference."""
    counts, sizes = np.bincount(misses.station, minlength=n_stations), np.ones(n_stations)
    if (seen := counts >= _ENOUGH_VALUES).sum() < 3:
        return sizes
    excess = np.bincount(misses.station, squares, n_stations)[seen] / counts[seen] - 1
    # The errors within one gap say much the same.
    repeats = np.bincount(misses.station, np.sqrt(np.bincount(misses.gap))[misses.gap], n_stations)
    noise = (_KURTOSIS - 1) * repeats[seen] / counts[seen] ** 2
    real = max(np.average(excess**2 - noise, weights=noise**-2.0), 0)
    sizes[seen] = np.sqrt(1 + excess * real / (real + noise))
    return sizes


def _drift(errors: np.ndarray, misses: Misses) -> float:
    """The share of the errors' variance that lasts through a long gap, beyond the model's."""
    lengths = np.bincount(misses.gap)
    if not (long := lengths >= _LONG_GAP).any():
        return 0.0

    def lasting(values: np.ndarray) -> float:
        totals, squares = (np.bincount(misses.gap, x)[long] for x in (values, values**2))
        return float(np.sum(totals**2 / lengths[long]) / max(squares.sum(), 1e-300))

    expected = np.mean([lasting(x) for x in misses.drawn.T])
    share = np.clip((lasting(errors) - expected) / max(1 - expected, 1e-9), 0, 1)
    return float(share * long.sum() / (long.sum() + _PRIOR_GAPS))


def calibrate(misses: Misses, coverage: float, n_stations: int) -> Calibration:
    """An interval reaches to the ``coverage`` quantile of |error| / spread at the hidden values.

    This is the split conformal interval of Lei et al. (2017), with the model's spread as the local
    scale. Stations that do worse than the rest get wider intervals. Draws are scaled to the errors'
    mean square, with errors cut at three times their 99th percentile so that none decides it.
    """
    claimed, sizes = normal_factor(coverage), np.abs(misses.errors)
    if not sizes.any():
        return Calibration(claimed)
    limit, trust = 3 * np.quantile(sizes, 0.99), len(sizes) / (len(sizes) + _PRIOR_VALUES)
    errors = np.clip(misses.errors, -limit, limit) if limit else misses.errors
    stations = _station_sizes(errors**2 / np.mean(errors**2), misses, n_stations)
    errors, sizes = (x / stations[misses.station] for x in (errors, sizes))
    # A station with a twin does well only until both are missing, so it sets no width.
    sizes = sizes[stations[misses.station] >= min(_FAR_BETTER, stations[misses.station].max())]
    return Calibration(
        float(trust * np.quantile(sizes, coverage) + (1 - trust) * claimed),
        float(np.sqrt(trust * np.mean(errors**2) + 1 - trust)),
        np.maximum(stations, 1),
        _drift(errors, misses),
        2 * misses.usual_gap,
    )


# The part of a large record that is tried. It bounds the cost, and still has 20,000 hidden values.
_TRIAL_CELLS, _TRIAL_STATIONS, _LEAST_TIMES = 2**19, (40, 120), 200
# Shares of the values. More would make the trial a harder task than the real one; and 8,000
# independent errors give their 90th percentile to 1%.
_MOST_HIDDEN, _LEAST_HIDDEN, _ENOUGH_HIDDEN = 0.12, 0.04, 8000
_MOST_OF_A_STATION = 0.6  # a round choice, so that each station can still be fitted
_PERIODS = 40  # in which hidden values are given back; a round choice
_DRAWS = 4  # enough, since only their mean behaviour over all the long gaps is used
_SOLVES = 12  # for the spreads, whose noise averages out over the hidden values
_SEASON = 100  # steps for which nobody reports: a season of days, or four days of hours
_GOLDEN = (np.sqrt(5) - 1) / 2  # whose multiples spread evenly, and fall in with no cycle
_TOLERANCE = 0.01  # of a solve, in standard deviations


def silences(seen: np.ndarray) -> np.ndarray:
    return scipy.ndimage.binary_opening(~seen.any(axis=1), np.ones(_SEASON))


def _hidden(seen: np.ndarray) -> np.ndarray:
    """Observed cells in the pattern of the real gaps, moved to other times and stations."""
    (n_times, n), hidden, total = seen.shape, np.zeros_like(seen), seen.sum()
    gaps = ~seen & ~silences(seen)[:, None]  # those would only test the models' climates
    wanted = min(_LEAST_HIDDEN * total, _ENOUGH_HIDDEN)
    for turn in range(1, 9):
        if hidden.sum() < wanted:
            shift = (int(n_times * (turn * _GOLDEN % 1)), turn * (n // 7 + 1))
            hidden |= seen & np.roll(gaps, shift, (0, 1))
    # Whole periods are given back, so that stations which fail together stay together.
    period = np.arange(n_times) * _PERIODS // n_times
    hidden &= (period * _GOLDEN % 1 < _MOST_HIDDEN * total / max(hidden.sum(), 1))[:, None]
    hidden[:, hidden.sum(axis=0) > _MOST_OF_A_STATION * seen.sum(axis=0)] = False
    lacking = max(wanted - hidden.sum(), 0) / max(total, 1)
    return hidden | (seen & (np.random.default_rng(0).random(seen.shape) < lacking))


def _central(stations: Stations, count: int) -> np.ndarray:
    """The numbers of this many stations that lie together."""
    if count >= len(stations) or stations.lat is None:
        return np.arange(min(count, len(stations)))
    points = stations.sites.points("great_circle")
    apart = np.linalg.norm(points - np.nanmedian(points, axis=0), axis=1)
    return np.sort(np.argsort(apart, kind="stable")[:count])


def fit_model(problem: Problem, sources: PerVariable[Any], bar: Progress) -> Model:
    return fit_problem(problem, split(sources, bar, sweeps=True), problem.make_basis()).model


def _part(
    problem: Problem, sources: PerVariable[Any]
) -> tuple[Problem, PerVariable[np.ndarray], np.ndarray]:
    """The latest times of some central stations, which fit in memory; and those stations."""
    stations, n_times = problem.layout.stations, len(problem.layout.axis)
    whole = any(isinstance(item, GivenMatrix) for item in problem.items)
    count = len(stations) if whole else int(np.clip(_TRIAL_CELLS // n_times, *_TRIAL_STATIONS))
    columns = _central(stations, count)
    times = min(n_times, max(2 * _TRIAL_CELLS // len(columns), _LEAST_TIMES))
    if len(columns) < len(stations):
        coords = {
            name: xr.Variable(
                "station", stations.flat(x := stations.coords[name])[columns], x.attrs
            )
            for name in (stations.lat, stations.lon)
            if name
        }
        stations = Stations(("station",), (len(columns),), coords, stations.lat, stations.lon)
    layout = replace(problem.layout.window(n_times - times, n_times), stations=stations)
    arrays = of_stations(sources, columns).map(lambda x: np.array(x[-times:], float))
    shared = replace(problem.settings, local=False)  # curves by place would need all the stations
    return replace(problem, settings=shared, layout=layout, regions=None), arrays, columns


def holdout_misses(problem: Problem, sources: PerVariable[Any], bar: Progress) -> Misses | None:
    """The errors at hidden values on the model's scale, over the spreads that the model claims.

    None if the record is too short to spare any.
    """
    problem, sources, columns = _part(problem, sources)
    values, stop = sources.target, len(sources.target)
    hidden = _hidden(~np.isnan(values))
    sources = sources.with_target(np.where(hidden, np.nan, values))
    with own_model(trial=True):
        try:
            model = fit_model(problem, sources, bar)
        except InputError:
            return None
        block = Block(0, 0, stop, model.of_fitted_stations(sources))
        stretch = Stretch(Smoother.over(model, 0, stop), block, checked=True)
        gaps = stretch.settled(stretch.missing, _TOLERANCE)
    truth = np.empty((stop, len(model.keep)))
    model.scalers.target.forward(values[:, model.keep], stretch.smoother.anomalies.design, truth)
    errors = truth[gaps.time, gaps.station] - gaps.at(stretch.z)[:, 0]
    drawn = np.hstack([x for *_, x in stretch.probes(gaps, _DRAWS)])
    both = np.column_stack([errors, drawn]) / stretch.spreads(gaps, _SOLVES)[:, None]
    used = hidden[:, model.keep][gaps.time, gaps.station] & np.isfinite(both[:, 0])
    station, gap = columns[model.keep[gaps.station]], gap_numbers(gaps.station, gaps.time)
    usual = usual_gap(np.isnan(values[:, model.keep]))
    return Misses(both[used, 0], both[used, 1:], station[used], gap[used], usual)


_SHORTEST = 3  # steps. Shorter outages are bridged by the first lags, which are well estimated
_LEAST_BETWEEN = 30  # steps of reports between two trial outages: more than the longest usual lag
_LEAST_OUTAGES = 3  # in each of the two trials, which limits their length in a short record
_CELLS, _MOST_CELLS = 2**18, 2**22  # of the part that is tried, unless its outages need more
_DEPTHS = 4.0 ** np.arange(6)  # the classes of steps to the nearest report
_OUTAGES_ENOUGH_VALUES = 30  # the usual least number for a spread
_OUTAGES_SOLVES = 32  # which give each spread to 12%, and so add under 2% to a widening


def _standard_errors(stretch: Stretch, silent: np.ndarray) -> tuple[np.ndarray, ...]:
    """|error| / spread at these times, were they missing; and each value's station and depth."""
    truth, hidden = stretch.z.copy(), silent & ~stretch.missing
    stretch.z[:, 0, : len(silent)][hidden] = 0
    gaps = stretch.settled(stretch.missing | hidden, _TOLERANCE)
    sizes = np.abs(gaps.at(truth - stretch.z)[:, 0]) / stretch.spreads(gaps, _OUTAGES_SOLVES)
    depths = outage_depths(stretch.missing | hidden)[gaps.time]
    used = hidden[gaps.station, gaps.time]
    return sizes[used], gaps.station[used], depths[used]


def allowing_for_outages(
    calibration: Calibration,
    model: Model,
    sources: PerVariable[Any],
    reported: np.ndarray,
    coverage: float,
) -> Calibration:
    """Hide the whole network for stretches as long as its real outages, and measure the errors.

    ``reported`` is true at the times that have any value.
    """
    lengths, n = np.diff(runs_of(~reported)).ravel(), len(model.keep)
    if not len(lengths := lengths[lengths >= _SHORTEST]):
        return calibration
    times = min(len(reported), max(_CELLS // n, 8 * lengths.max()), _MOST_CELLS // n)
    length = int(min(lengths.max(), times // (2 * _LEAST_OUTAGES)))
    if length < _SHORTEST:
        return calibration
    counts = np.cumsum(np.r_[0, reported])
    first = int(np.argmax(counts[times:] - counts[:-times]))  # the part with the most reports
    part = Block(0, 0, times, sources.map(lambda x: np.array(x[first : first + times], float)))
    period, smoother = (
        length + max(length, _LEAST_BETWEEN),
        Smoother.over(model, first, first + times),
    )
    with own_model(trial=True):
        trials = [
            _standard_errors(
                Stretch(smoother, part, checked=True), (np.arange(times) + shift) % period < length
            )
            for shift in (0, period // 2)
        ]
    sizes, station, depths = map(np.concatenate, zip(*trials, strict=True))
    if calibration.widenings is not None:
        sizes = sizes / calibration.widenings[model.keep[station]]
    classes, table = np.searchsorted(_DEPTHS, depths), [(0.0, 1.0)]
    for members in (classes == k for k in np.unique(classes)):
        if members.sum() >= _OUTAGES_ENOUGH_VALUES:
            widening = np.quantile(sizes[members], coverage) / calibration.reach
            table.append((depths[members].mean(), max(widening, 1.0)))
    return calibration._replace(in_outages=np.transpose(table))
