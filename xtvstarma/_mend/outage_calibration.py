"""How far to widen the intervals in an outage, which is a time when the whole network is down.

The likelihood is mostly decided by how stations differ from each other, so a model may forget the
network's common weather too soon. That shows only in an outage, so outages are tried. The widening
depends on a time's *depth*: the number of steps to the nearest report.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._blocks import Block
from .._blocks.block import PerVariable
from .._model.model import Model
from .._numerics.checks import internal_fit
from .._observation.mender import Calibration
from .calibration import MIN_VALUES_FOR_SPREAD, TRIAL_TOLERANCE
from .conditioning import outage_depths
from .fault_runs import runs_of
from .smoother import Smoother, TimeBlock

_MIN_OUTAGE = 3  # steps. Shorter outages are bridged by the first lags, which are well estimated
_MIN_STEPS_BETWEEN = 30  # between two trial outages: more than the longest usual lag
_MIN_TRIAL_OUTAGES = 3  # in each of the two trials, which limits their length in a short record
_TRIAL_CELLS = 2**18  # unless the outages need more
_MAX_TRIAL_CELLS = 2**22
_DEPTH_CLASSES = 4.0 ** np.arange(6)
_SPREAD_SOLVES = 32  # which give each spread to 12%, and so add under 2% to a widening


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
    lengths = np.diff(runs_of(~reported)).ravel()
    longest = lengths.max(initial=0)
    n_stations = len(model.keep)
    wanted_times = max(_TRIAL_CELLS // n_stations, 8 * longest)
    n_times = min(len(reported), wanted_times, _MAX_TRIAL_CELLS // n_stations)
    length = int(min(longest, n_times // (2 * _MIN_TRIAL_OUTAGES)))
    if length < _MIN_OUTAGE:
        return calibration

    # The trials take the part of the record with the most reports.
    reports_so_far = np.cumsum(np.r_[0, reported])
    first = int(np.argmax(reports_so_far[n_times:] - reports_so_far[:-n_times]))
    part = Block(0, 0, n_times, sources.map(lambda x: np.array(x[first : first + n_times], float)))
    smoother = Smoother.over(model, first, first + n_times)
    period = length + max(length, _MIN_STEPS_BETWEEN)
    trials = []
    with internal_fit(trial=True):
        for shift in (0, period // 2):
            is_down = (np.arange(n_times) + shift) % period < length
            trials.append(_errors_in_outages(TimeBlock(smoother, part, checked=True), is_down))
    sizes, station, depths = map(np.concatenate, zip(*trials, strict=True))
    if calibration.widenings is not None:
        sizes = sizes / calibration.widenings[model.keep[station]]

    classes = np.searchsorted(_DEPTH_CLASSES, depths)
    table = [(0.0, 1.0)]  # rows of a depth and its widening
    for number in np.unique(classes):
        members = classes == number
        if members.sum() >= MIN_VALUES_FOR_SPREAD:
            widening = np.quantile(sizes[members], coverage) / calibration.reach
            table.append((depths[members].mean(), max(widening, 1.0)))
    return calibration._replace(in_outages=np.transpose(table))


def _errors_in_outages(time_block: TimeBlock, is_down: np.ndarray) -> tuple[np.ndarray, ...]:
    """|error| / spread at these times, were they missing; and each value's station and depth."""
    truth = time_block.z.copy()
    hidden = is_down & ~time_block.missing
    unknown = time_block.missing | hidden
    time_block.z[:, 0, : len(is_down)][hidden] = 0
    gaps = time_block.settled(unknown, TRIAL_TOLERANCE)
    errors = gaps.at(truth - time_block.z)[:, 0]
    sizes = np.abs(errors) / time_block.spreads(gaps, _SPREAD_SOLVES)
    depths = outage_depths(unknown)[gaps.time]
    used = hidden[gaps.station, gaps.time]
    return sizes[used], gaps.station[used], depths[used]
