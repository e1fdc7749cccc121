"""The joint errors of nearby stations' steps, and the steps that those errors do not bear out.

Given all the others, a step may be clear though the data says little about it: if most stations
step at one time, they can all be raised together at no cost. A search that changes one station at
a time never gets rid of such steps, and they bend the network's trend.

Let a and b be steps at the stations i and j, at the times s and t. Their sizes' information is

    H(a, b) = the sum of Pᵤ(i, j) over the times u ≥ max(s, t).

Its inverse C is taken in *tiles* of nearby stations, with the stations outside held fixed. Dropping
step a, whose size is δₐ, and fitting the rest again raises the sum of squares by δₐ² / Cₐₐ.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._numerics import robust
from .._numerics.robust import ratio
from .contrasts import Contrasts
from .partition import Segments, running_sums

_TILE_STATIONS = 24  # the cost for each station grows as the square of this
# The ridges, as shares of the typical information of one period, only keep H invertible.
_STEP_RIDGE = 1e-2
_LEVEL_RIDGE = 1e-4
_N_PLACES = 16  # in a segment, over which a missed step is averaged
_MIN_STEPS_FOR_DRIFT = 10  # from which a mean and a spread can be learned
_SAME_TIME_SHARE = 0.008  # of the record: steps within ten months of a time in a century


class Tile(NamedTuple):
    """A station's first segment stands for its level, and each later one for its step."""

    stations: np.ndarray
    segments: np.ndarray  # the numbers of those stations' segments
    covariance: np.ndarray  # C
    # H knows nothing of κ, nor of the gaps outside the tile. These factors make up for that.
    scale: np.ndarray
    inflation: np.ndarray  # of each variance, by the other stations' steps
    squared_correlations: np.ndarray  # (segment, station): the partial ones, at the segment's start

    def likeness(self, may_step: np.ndarray) -> np.ndarray:
        """The most of each step's χ² that a step at one other station would explain."""
        return (self.squared_correlations * may_step[self.stations]).max(axis=1)


def tiles(
    segments: Segments, variances: np.ndarray, contrasts: Contrasts, nearby: np.ndarray, shift: int
) -> Iterator[Tile]:
    """The tiles that have steps. ``variances`` are the steps', were all other stations known.

    ``nearby`` is a short path through the stations, along which ``shift`` moves the tiles' borders.
    """
    n_tiles = -(-len(nearby) // _TILE_STATIONS)
    path = np.roll(nearby, shift % 2 * len(nearby) // (2 * n_tiles))
    for stations in map(np.sort, np.array_split(path, n_tiles)):
        numbers = np.flatnonzero(np.isin(segments.station, stations))
        is_step = segments.is_step[numbers]
        if not is_step.any():
            continue
        matrices = contrasts.among(stations)
        from_then_on = np.cumsum(matrices[::-1], axis=0)[::-1]
        place = np.searchsorted(stations, segments.station[numbers])
        time = segments.time[numbers]
        information = from_then_on[np.maximum(time[:, None], time), place[:, None], place]
        unit = np.einsum("tii->", matrices) / max(contrasts.seen[stations].sum(), 1) or 1.0
        information += unit * np.diag(np.where(is_step, _STEP_RIDGE, _LEVEL_RIDGE))
        by_itself = np.linalg.inv(information * (place[:, None] == place)).diagonal()
        covariance = np.linalg.inv(information)
        diagonals = np.einsum("tii->ti", matrices)
        products = diagonals[time, place, None] * diagonals[time] * contrasts.seen[stations].T[time]
        squares = ratio(matrices[time, place] ** 2, products, otherwise=0.0)
        squares[np.arange(len(place)), place] = 0
        scale, inflation = variances[numbers] / by_itself, covariance.diagonal() / by_itself
        yield Tile(stations, numbers, covariance, scale, inflation, squares)


def without_weak_steps(
    sizes: np.ndarray, covariance: np.ndarray, least: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Drop steps one by one, the weakest first, until each has at least its ``least`` δ² / C.

    Returns the sizes as they are then fitted, and which are kept. A ``least`` of zero keeps one.
    """
    sizes, covariance = sizes.copy(), covariance.copy()
    is_kept = np.ones(len(sizes), dtype=bool)
    while True:
        strength = ratio(sizes**2, covariance.diagonal() * least * is_kept, otherwise=np.inf)
        weakest = strength.argmin()
        if strength[weakest] >= 1:
            return sizes * is_kept, is_kept
        slopes = covariance[weakest] / covariance[weakest, weakest]
        sizes -= slopes * sizes[weakest]
        covariance -= np.outer(slopes, covariance[weakest])
        is_kept[weakest] = False


def shared_steps(jumps: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By time: the median step where most stations step one way, and whether half or more do.

    ``jumps`` are the (station, time) sizes. Stations count if they have values on both sides.
    """
    n_times = seen.shape[1]
    times = np.arange(n_times)
    reach = max(int(_SAME_TIME_SHARE * n_times), 1)
    sums = running_sums(jumps)
    nearby = sums[:, np.minimum(times + reach + 1, n_times)] - sums[:, np.maximum(times - reach, 0)]
    counts = running_sums(seen)
    is_across = (counts[:, :-1] > 0) & (counts[:, :-1] < counts[:, -1:])
    nearby = np.where(is_across, nearby, np.nan)
    n_alike = np.maximum((nearby > 0).sum(axis=0), (nearby < 0).sum(axis=0))
    lead = 2 * n_alike - is_across.sum(axis=0)

    shared = np.zeros(n_times)
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(lead > 0)[0]):
        middle = (run.start + run.stop) // 2
        shared[middle] = robust.typical(nearby[:, middle])
    return shared, (lead >= 0) & (n_alike > 0)


def variance_from_missed_steps(
    segments: Segments, sizes: np.ndarray, weights: np.ndarray, least_chi_squared: float
) -> np.ndarray:
    """What the steps that were too small to find add to the variance of each segment's step.

    Steps are taken to be normal, and as frequent and as large as the other found ones. One of size
    s, at the share u of the way through a segment of weight W, is missed if s² W u (1 − u) is
    under the ``least_chi_squared``. It then moves the segment's mean by s (1 − u).
    """
    n_steps = np.count_nonzero(segments.is_step)
    if n_steps < 2:
        return np.zeros(len(sizes))
    counts = segments.totals(1.0 * (weights > 0))
    expected = (n_steps - 1) * counts / counts.sum()
    mean_square = np.mean(sizes[segments.is_step] ** 2)
    shares = (np.arange(_N_PLACES) + 0.5) / _N_PLACES  # u
    information = mean_square * segments.totals(weights)[:, None] * shares * (1 - shares)
    limits = ratio(np.full(1, least_chi_squared), information, otherwise=np.inf)
    missed_square = mean_square * scipy.special.gammainc(1.5, limits / 2)  # E[s² if it is missed]
    variances = expected * np.mean(missed_square * (1 - shares) ** 2, axis=1)
    return variances + np.roll(variances, 1)


def drift_from_missed_steps(
    segments: Segments, sizes: np.ndarray, weights: np.ndarray, least_chi_squared: float
) -> float:
    """The mean rise in a period that comes from the steps that were too small to find.

    Where steps mostly go one way, so do the missed ones. All the stations then seem to share that
    drift, and least squares keeps it as climate. Steps are missed as in the function above, and
    here they have the mean and the spread of the found ones.
    """
    found = sizes[segments.is_step]
    if len(found) < _MIN_STEPS_FOR_DRIFT or not found.std():
        return 0.0
    counts = segments.totals(1.0 * (weights > 0))
    shares = (np.arange(_N_PLACES) + 0.5) / _N_PLACES
    information = segments.totals(weights)[:, None] * shares * (1 - shares)
    limits = np.sqrt(ratio(np.full(1, least_chi_squared), information, otherwise=np.inf))
    low, high = (-limits - found.mean()) / found.std(), (limits - found.mean()) / found.std()
    chance = scipy.special.ndtr(high) - scipy.special.ndtr(low)
    densities = (np.exp(-(low**2) / 2) - np.exp(-(high**2) / 2)) / np.sqrt(2 * np.pi)
    missed_size = found.mean() * chance + found.std() * densities  # E[s if it is missed]
    share_found = 1 - np.average(chance.mean(axis=1), weights=counts)
    rate = len(found) / counts.sum() / max(share_found, 0.5)
    return float(rate * np.average(missed_size.mean(axis=1), weights=counts))
