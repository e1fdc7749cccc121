"""Two checks for stretches whose level is right, and whose values are not.

- ``copied_stretches``: values that were entered again from another time, such as last year's.
- ``noisy_stretches``: times in which a sensor scatters far more than is its habit.

Each returns a (station, time) mask.
"""

from __future__ import annotations

import numpy as np

from .._numerics import robust
from .comparison import NeighbourComparison
from .fault_checks import YEARS_OF_A_MOVE
from .fault_runs import best_segments, runs_of

# A copy is found by a window of this many values. Rain needs more, as most of them are zero.
_COPY_WINDOW = 24
_COPY_WINDOW_OF_RAIN = 60
_MIN_COPIED_DAYS = 4  # since two calm days can give the same hourly values
_MIN_DISTINCT_VALUES = 8
_HASH_FACTOR = np.uint64(0x9E3779B97F4A7C15)  # any large odd number serves

_NOISE_FACTOR = 3.0  # on the standard deviation, that is looked for
_MAX_SQUARE = 9.0  # so that no few values decide
_NOISE_PENALTY = 10.0  # for each value of the shortest fault
_MIN_NOISY_LENGTH = 6  # in shortest faults, which is a month of daily values
_MIN_NOISE_FACTOR = 2.5
_MIN_DEPARTURE = 1.5  # the departures' standard deviation, over the usual one


def copied_stretches(network: NeighbourComparison) -> np.ndarray:
    """Where a long run of varied values is, value for value, that of another time.

    Of the two, the copy is the one that suits the neighbours worse, or else the later.
    """
    flagged = np.zeros(network.values.shape, dtype=bool)
    first = network.usual.stop or 0  # New data may well overlap the record that gave the habits.
    values, calendar = network.values[:, first:], network.calendar
    length = _COPY_WINDOW_OF_RAIN if network.quantity.has_zeros else _COPY_WINDOW
    length = int(np.clip(calendar.steps_a_year, _COPY_WINDOW // 2, length))
    if values.shape[1] < 2 * length:
        return flagged
    hashes, is_varied = _window_hashes(values, length)
    for row, series in enumerate(values):
        times = np.flatnonzero(is_varied[row])
        ordered = np.sort(hashes[row, times])
        n_repeated = np.count_nonzero(ordered[1:] == ordered[:-1])
        # A series that mostly repeats itself was computed, as the sun's height is.
        if not 0 < n_repeated < len(times) / 2:
            continue
        _, earliest, kind = np.unique(hashes[row, times], return_index=True, return_inverse=True)
        lags = np.zeros(len(series), dtype=int)
        lags[times] = times - times[earliest[kind]]
        misfit = np.abs(series - network.estimate[row, first:])
        for start, stop in runs_of(lags >= length):
            later = np.arange(start, stop + length - 1)
            earlier = later - lags[start]
            is_short = len(later) < _MIN_COPIED_DAYS * calendar.steps_a_day
            if is_short or len(np.unique(series[later])) < _MIN_DISTINCT_VALUES:
                continue
            is_earlier_worse = robust.mean(misfit[earlier]) > robust.mean(misfit[later])
            flagged[row, first + (earlier if is_earlier_worse else later)] = True
    return flagged


def _window_hashes(values: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """A number for the window that starts at each time, and whether its values often change."""
    n_windows = values.shape[1] - length + 1
    bits = np.nan_to_num(values, nan=np.inf).view(f"u{values.itemsize}").astype(np.uint64)
    bits ^= bits >> np.uint64(32)
    hashes = np.zeros((len(values), n_windows), dtype=np.uint64)
    for offset in range(length):
        hashes *= _HASH_FACTOR
        hashes += bits[:, offset : offset + n_windows]
    changes = np.cumsum(np.abs(np.diff(values, prepend=values[:, :1])) > 0, axis=1)
    n_changes: np.ndarray = changes[:, length - 1 :] - changes[:, :n_windows]
    return hashes, n_changes >= _MIN_DISTINCT_VALUES


def noisy_stretches(network: NeighbourComparison, departures: np.ndarray) -> np.ndarray:
    """Where a station's departures from its neighbours are large, and change from step to step.

    Weather that parts a station from its neighbours lingers, and a sensor's noise does not. So the
    search is in the changes r of the departures. The evidence at each is the log likelihood ratio
    of a normal k times as wide, r² (1 − 1/k²) / 2 − log k.
    """
    flagged = np.zeros(departures.shape, dtype=bool)
    if network.quantity.has_zeros:
        return flagged
    calendar = network.calendar
    changes = departures - robust.lagged(departures, 1)
    changes = robust.ratio(changes, robust.deviation(changes[:, network.usual]))
    squares = np.minimum(changes**2, _MAX_SQUARE)
    evidence = squares * (1 - _NOISE_FACTOR**-2) / 2 - float(np.log(_NOISE_FACTOR))
    for row, times in best_segments(evidence, _NOISE_PENALTY * calendar.shortest_fault):
        is_long = robust.count(changes[row, times]) >= _MIN_NOISY_LENGTH * calendar.shortest_fault
        is_rough = robust.deviation(changes[row, times]) > _MIN_NOISE_FACTOR
        is_far = robust.deviation(departures[row, times]) > _MIN_DEPARTURE
        # A station that is read at a new hour scatters so too, but for years.
        is_passing = times.stop - times.start <= YEARS_OF_A_MOVE * calendar.steps_a_year
        flagged[row, times] = is_long & is_rough & is_far & is_passing
    return flagged
