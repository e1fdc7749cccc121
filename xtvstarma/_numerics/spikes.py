"""Spikes: single values that stand far from the station's values around them.

Every search for spikes in the package is Hampel's identifier,

    score(t) = (x(t) − the median of x in a window about t) / a robust scale,

which ``spike_scores`` computes. A caller picks a window (``running_median`` or ``block_median``), a
scale, and the limit that a score must pass. Arrays are (station, time), with NaN in gaps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from . import robust

_TAIL_QUANTILES = (0.8, 0.95)
_TAIL_EXTRAPOLATIONS = 2.0


def spike_scores(
    values: np.ndarray, medians: np.ndarray, scale: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Each value's departure from its window's median, over the station's scale.

    ``scale`` takes the departures to (station, 1). Where it is not positive the scores are NaN.

    >>> values = np.array([[0.0, 1, 0, 9, 1, 0, 1]])
    >>> scores = spike_scores(values, running_median(values, (-2, -1, 1, 2)), nonzero_deviation)
    >>> np.flatnonzero(abs(scores) > 5)
    array([3])
    """
    departures = values - medians
    return robust.ratio(departures, scale(departures))


def running_median(
    values: np.ndarray, offsets: Sequence[int], skip_gaps: bool = False
) -> np.ndarray:
    """The median of the values that lie these numbers of time steps from each time.

    With ``skip_gaps`` the offsets count observed values, and the window is mirrored at the ends.
    So every window is full, and a station with too few values for one has no medians.
    """
    if not skip_gaps:
        around = np.stack([robust.lagged(values, -offset) for offset in offsets], axis=-1)
        return robust.median(around)[..., 0]
    seen = ~np.isnan(values)
    packed = np.take_along_axis(values, np.argsort(~seen, kind="stable"), 1)
    rank = np.cumsum(seen, axis=1) - 1
    last_rank = rank[:, -1:]
    members = []
    for offset in offsets:
        mirrored = last_rank - np.abs(last_rank - np.abs(rank + offset))
        members.append(np.take_along_axis(packed, np.maximum(mirrored, 0), 1))
    medians = robust.median(np.stack(members, axis=-1))[..., 0]
    return np.where(last_rank + 1 >= len(offsets), medians, np.nan)


def block_median(values: np.ndarray, length: int) -> np.ndarray:
    """The median of the block that each time is in, of equal blocks of about this length.

    For a long window this is much cheaper than a running median.
    """
    n_times = values.shape[1]
    n_blocks = max(n_times // length, 1)
    width = -(-n_times // n_blocks)
    medians = robust.median(robust.windows(values, width))[..., 0]
    return medians.repeat(width, axis=1)[:, :n_times]


def nonzero_deviation(departures: np.ndarray) -> np.ndarray:
    """A robust standard deviation without the exact zeros, which coarse rounding makes common."""
    return robust.deviation(np.where(departures == 0, np.nan, departures))


def deviation_from_changes(values: np.ndarray) -> np.ndarray:
    """The robust standard deviation, from first differences, which a step hardly sways."""
    return robust.deviation(robust.changes(values)) / np.sqrt(2)


def tail_reach(departures: np.ndarray) -> np.ndarray:
    """The size that sound departures hardly ever pass, which is larger for heavier tails.

    It is the station's 95th percentile, times the square of the network's ratio of the 95th to the
    80th. For a normal tail that is 4.6 standard deviations, and for an exponential one 7.4.
    """
    near, far = robust.quantiles(np.abs(departures), *_TAIL_QUANTILES)
    tail_ratio = robust.typical(robust.ratio(far, near))
    return np.where(near > 0, far, np.nan) * tail_ratio**_TAIL_EXTRAPOLATIONS
