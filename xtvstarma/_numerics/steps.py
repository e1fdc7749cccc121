"""A staircase that is zero at the end of the record, from the steps that lead up to that."""

from __future__ import annotations

import numpy as np


def later_steps(
    times: range, n_stations: int, stations: np.ndarray, dates: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """At each of these times, the sum of the steps whose dates lie after it, as (time, station).

    >>> later_steps(range(4), 1, np.array([0, 0]), np.array([1, 3]), np.array([5.0, 2.0])).ravel()
    array([7., 2., 2., 0.])
    """
    last_row_before = np.minimum(dates, times.stop) - times.start - 1
    is_ahead = last_row_before >= 0
    jumps = np.zeros((len(times), n_stations))
    np.add.at(jumps, (last_row_before[is_ahead], stations[is_ahead]), sizes[is_ahead])
    return np.cumsum(jumps[::-1], axis=0)[::-1]
