"""How far a model's spreads must be widened, by its errors at values that are hidden from it.

``holdout_misses`` hides observed values in the pattern of the real gaps, fits the model without
them, and fills them. ``calibrate`` turns the errors of those fills into a ``Calibration``.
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
from .._numerics.checks import InputError, internal_fit
from .._observation.mender import Calibration
from .._panel.stations import Stations
from .._prepare.problem import Problem
from ..weights._given import GivenMatrix
from .smoother import Smoother, TimeBlock

# The part of a large record that is tried bounds the cost, and still has 20,000 hidden values.
_TRIAL_CELLS = 2**19
_MIN_TRIAL_STATIONS = 40
_MAX_TRIAL_STATIONS = 120
_MIN_TRIAL_TIMES = 200
_MAX_HIDDEN_SHARE = 0.12  # more would make the trial a harder task than the real one
_MIN_HIDDEN_SHARE = 0.04
_ENOUGH_HIDDEN = 8000  # so many independent errors give their 90th percentile to 1%
_MAX_HIDDEN_SHARE_OF_STATION = 0.6  # so that each station can still be fitted
_MAX_PATTERN_COPIES = 8
_N_PERIODS = 40
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # whose multiples spread evenly, and fall in with no cycle
_LONG_OUTAGE = 100  # steps: a season of days, or four days of hours
_LONG_GAP = 10  # steps, which is beyond the memory of daily weather
_N_DRAWS = 4  # enough, since only their mean behaviour over all the long gaps is used
_SPREAD_SOLVES = 12  # enough, since the spreads' noise averages out over the hidden values
TRIAL_TOLERANCE = 0.01  # of a solve, in standard deviations
# The model's own variance counts as this many hidden values, and its own persistence as this many
# long gaps. That matters only to a record so small that few values can be hidden.
_PRIOR_VALUES = 10
_PRIOR_GAPS = 5
MIN_VALUES_FOR_SPREAD = 30  # the usual least number for a variance, which is then good to a quarter
_TWIN_ERROR_RATIO = 0.8  # sites that share a record have errors below this share of the network's
_KURTOSIS = 5.0  # of errors in real weather, between a normal's 3 and Laplace's 6


class Misses(NamedTuple):
    """The fills' errors at hidden cells, by station and then by time, over the model's spreads."""

    errors: np.ndarray
    drawn: np.ndarray  # (cell, draw): the errors that the model expects
    station: np.ndarray
    gap: np.ndarray  # the number of the unbroken gap that each is in
    usual_gap: float  # the steps in the record's long gaps


def fit_model(problem: Problem, sources: PerVariable[Any], bar: Progress) -> Model:
    return fit_problem(problem, split(sources, bar, sweeps=True), problem.make_basis()).model


def holdout_misses(problem: Problem, sources: PerVariable[Any], bar: Progress) -> Misses | None:
    """The errors at hidden values on the model's scale, over the spreads that the model claims.

    None if the record is too short to spare any.
    """
    problem, sources, columns = _trial_part(problem, sources)
    values = sources.target
    n_times = len(values)
    hidden = _cells_to_hide(~np.isnan(values))
    sources = sources.with_target(np.where(hidden, np.nan, values))
    with internal_fit(trial=True):
        try:
            model = fit_model(problem, sources, bar)
        except InputError:
            return None
        smoother = Smoother.over(model, 0, n_times)
        block = Block(0, 0, n_times, model.of_fitted_stations(sources))
        time_block = TimeBlock(smoother, block, checked=True)
        gaps = time_block.settled(time_block.missing, TRIAL_TOLERANCE)

    truth = np.empty((n_times, len(model.keep)))
    model.scalers.target.forward(values[:, model.keep], smoother.anomalies.design, truth)
    spreads = time_block.spreads(gaps, _SPREAD_SOLVES)
    errors = (truth[gaps.time, gaps.station] - gaps.at(time_block.z)[:, 0]) / spreads
    drawn = np.hstack([batch for *_, batch in time_block.probes(gaps, _N_DRAWS)]) / spreads[:, None]
    used = hidden[:, model.keep][gaps.time, gaps.station] & np.isfinite(errors)
    return Misses(
        errors=errors[used],
        drawn=drawn[used],
        station=columns[model.keep[gaps.station]][used],
        gap=_gap_numbers(gaps.station, gaps.time)[used],
        usual_gap=_usual_gap(np.isnan(values[:, model.keep])),
    )


def _trial_part(
    problem: Problem, sources: PerVariable[Any]
) -> tuple[Problem, PerVariable[np.ndarray], np.ndarray]:
    """The latest times of some central stations, which fit in memory; and those stations."""
    stations, n_times = problem.layout.stations, len(problem.layout.axis)
    if any(isinstance(item, GivenMatrix) for item in problem.items):
        count = len(stations)  # The user's own matrix covers all the stations.
    else:
        count = int(np.clip(_TRIAL_CELLS // n_times, _MIN_TRIAL_STATIONS, _MAX_TRIAL_STATIONS))
    columns = _central_stations(stations, count)
    length = min(n_times, max(2 * _TRIAL_CELLS // len(columns), _MIN_TRIAL_TIMES))
    if len(columns) < len(stations):
        coords = {}
        for name in (stations.lat, stations.lon):
            if name:
                coord = stations.coords[name]
                coords[name] = xr.Variable("station", stations.flat(coord)[columns], coord.attrs)
        stations = Stations(("station",), (len(columns),), coords, stations.lat, stations.lon)
    layout = replace(problem.layout.window(n_times - length, n_times), stations=stations)
    arrays = of_stations(sources, columns).map(lambda x: np.array(x[-length:], float))
    settings = replace(problem.settings, local=False)  # Local curves would need all the stations.
    return replace(problem, settings=settings, layout=layout, regions=None), arrays, columns


def _central_stations(stations: Stations, count: int) -> np.ndarray:
    """The numbers of this many stations that lie together."""
    if count >= len(stations) or stations.lat is None:
        return np.arange(min(count, len(stations)))
    points = stations.sites.points("great_circle")
    distances = np.linalg.norm(points - np.nanmedian(points, axis=0), axis=1)
    return np.sort(np.argsort(distances, kind="stable")[:count])


def long_outages(seen: np.ndarray) -> np.ndarray:
    """The times that lie in a long run with no report, given the (time, station) cells ``seen``."""
    return scipy.ndimage.binary_opening(~seen.any(axis=1), np.ones(_LONG_OUTAGE))


def _cells_to_hide(seen: np.ndarray) -> np.ndarray:
    """Observed (time, station) cells in the pattern of the real gaps, moved elsewhere."""
    n_times, n_stations = seen.shape
    n_seen = seen.sum()
    wanted = min(_MIN_HIDDEN_SHARE * n_seen, _ENOUGH_HIDDEN)
    # Long outages are not copied, since they would test only the model's climatology.
    pattern = ~seen & ~long_outages(seen)[:, None]
    hidden = np.zeros_like(seen)
    for copy in range(1, _MAX_PATTERN_COPIES + 1):
        if hidden.sum() < wanted:
            shift = (int(n_times * (copy * _GOLDEN_RATIO % 1)), copy * (n_stations // 7 + 1))
            hidden |= seen & np.roll(pattern, shift, (0, 1))

    # If too much is hidden, whole periods are given back, so that stations which fail together are
    # still hidden together.
    period = np.arange(n_times) * _N_PERIODS // n_times
    share_to_keep = _MAX_HIDDEN_SHARE * n_seen / max(hidden.sum(), 1)
    hidden &= (period * _GOLDEN_RATIO % 1 < share_to_keep)[:, None]
    hidden[:, hidden.sum(axis=0) > _MAX_HIDDEN_SHARE_OF_STATION * seen.sum(axis=0)] = False

    # If too little is hidden, single values are added at random.
    lacking_share = max(wanted - hidden.sum(), 0) / max(n_seen, 1)
    return hidden | (seen & (np.random.default_rng(0).random(seen.shape) < lacking_share))


def _gap_numbers(station: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The number of the unbroken gap that each cell is in, for cells by station and then time."""
    starts_gap = (np.diff(station, prepend=-1) != 0) | (np.diff(time, prepend=-2) != 1)
    return np.cumsum(starts_gap) - 1


def _usual_gap(missing: np.ndarray) -> float:
    """The length of the long gap that a missing (time, station) value is typically in."""
    lengths = np.bincount(_gap_numbers(*np.nonzero(missing.T)))
    lengths = lengths[lengths >= _LONG_GAP]
    return float(np.median(lengths.repeat(lengths))) if len(lengths) else _LONG_GAP


def calibrate(misses: Misses, coverage: float, n_stations: int) -> Calibration:
    """An interval reaches to the ``coverage`` quantile of |error| / spread at the hidden values.

    This is modelled on the split conformal interval of Lei et al. (2017), with the model's spread
    as the local scale. It lacks that interval's guarantee: the errors are not exchangeable, and the
    model is fitted again afterwards. Stations that do worse than the rest get wider intervals.
    Draws are scaled to the errors' mean square, with errors cut at three times their 99th
    percentile so that none decides it.
    """
    model_reach = normal_factor(coverage)
    sizes = np.abs(misses.errors)
    if not sizes.any():
        return Calibration(model_reach)
    trust = len(sizes) / (len(sizes) + _PRIOR_VALUES)
    limit = 3 * np.quantile(sizes, 0.99)
    errors = np.clip(misses.errors, -limit, limit) if limit else misses.errors
    station_scales = _station_scales(errors**2 / np.mean(errors**2), misses, n_stations)
    scales = station_scales[misses.station]
    errors = errors / scales
    # A station with a twin does well only until both are missing, so it sets no width.
    sizes = (sizes / scales)[scales >= min(_TWIN_ERROR_RATIO, scales.max())]
    return Calibration(
        reach=float(trust * np.quantile(sizes, coverage) + (1 - trust) * model_reach),
        inflation=float(np.sqrt(trust * np.mean(errors**2) + 1 - trust)),
        widenings=np.maximum(station_scales, 1),
        drift=_drift_share(errors, misses),
        drift_steps=2 * misses.usual_gap,
    )


def _station_scales(squares: np.ndarray, misses: Misses, n_stations: int) -> np.ndarray:
    """Each station's errors over the network's, shrunk towards 1 as far as chance explains them.

    ``squares`` are the squared errors over their mean.
    """
    counts = np.bincount(misses.station, minlength=n_stations)
    scales = np.ones(n_stations)
    enough = counts >= MIN_VALUES_FOR_SPREAD
    if enough.sum() < 3:
        return scales
    excess = np.bincount(misses.station, squares, n_stations)[enough] / counts[enough] - 1
    # The errors within one gap are alike, so each adds noise by the root of its gap's length.
    redundancy = np.sqrt(np.bincount(misses.gap))[misses.gap]
    total_redundancy = np.bincount(misses.station, redundancy, n_stations)[enough]
    noise_variance = (_KURTOSIS - 1) * total_redundancy / counts[enough] ** 2
    real_variance = max(np.average(excess**2 - noise_variance, weights=noise_variance**-2.0), 0)
    scales[enough] = np.sqrt(1 + excess * real_variance / (real_variance + noise_variance))
    return scales


def _drift_share(errors: np.ndarray, misses: Misses) -> float:
    """The share of the errors' variance that lasts through a long gap, beyond the model's."""
    lengths = np.bincount(misses.gap)
    is_long = lengths >= _LONG_GAP
    if not is_long.any():
        return 0.0

    def share_in_gap_means(values: np.ndarray) -> float:
        totals = np.bincount(misses.gap, values)[is_long]
        squares = np.bincount(misses.gap, values**2)[is_long]
        return float(np.sum(totals**2 / lengths[is_long]) / max(squares.sum(), 1e-300))

    expected = np.mean([share_in_gap_means(draw) for draw in misses.drawn.T])
    share = np.clip((share_in_gap_means(errors) - expected) / max(1 - expected, 1e-9), 0, 1)
    return float(share * is_long.sum() / (is_long.sum() + _PRIOR_GAPS))
