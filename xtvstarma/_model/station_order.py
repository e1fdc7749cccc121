"""Order the stations from coarse to fine, and find each one's nearest earlier stations.

Vecchia's approximation is best when the first stations are spread over the whole network. Stations
without positions are given some, from the principal components of their series.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.neighbours import nearest, search_tree

_STAND_IN_COORDINATES = 6  # A k-d tree slows with more.
_MAX_LIKENESS_TIMES = 1024
_LINK_WEIGHT = 2  # of all a station's links together, where its own value has a weight of 1
_SPREADING_STEPS = 3


class Ordering(NamedTuple):
    """An order of the stations, and the earlier ones that each is regressed on."""

    points: np.ndarray  # (station, coordinate)
    nearby: np.ndarray  # all the stations, along a path whose steps are short
    rank: np.ndarray  # each station's place in the coarse-to-fine order
    neighbours: np.ndarray  # (station, slot), padded with the station itself


def _bit_reversed_order(size: int) -> np.ndarray:
    """0, ½, ¼, ¾, … of the way along a line: every beginning of it is evenly spread."""
    order = np.zeros(1, dtype=int)
    while len(order) < size:
        order = np.r_[2 * order, 2 * order + 1]
    return order[order < size]


def order_stations(points: np.ndarray, canonical: np.ndarray, count: int) -> Ordering:
    """Thin a k-d tree, which spreads the first stations as a max-min order does, in n log n.

    ``canonical`` is an order of the stations that shuffling them does not change.
    """
    n = len(points)
    count = max(min(count, n - 1), 1)
    nearby = canonical[search_tree(points[canonical], leafsize=2).indices]
    order = nearby[_bit_reversed_order(n)]
    placed = points[order]

    # From here on, stations are numbered by rank. Each round searches a tree of the first ``stop``
    # stations, and asks for over twice the neighbours, because some of them will come too late.
    earlier = np.tile(np.arange(n)[:, None], count)
    n_candidates = 2 * count + 2
    start = 1
    while start < n:
        stop = min(max(3 * start // 2, n_candidates), n)
        found = nearest(placed[:stop], placed[start:stop], n_candidates, balanced_tree=False)
        is_earlier = found < np.arange(start, stop)[:, None]
        slot = np.cumsum(is_earlier, axis=1) - 1
        row, column = np.nonzero(is_earlier & (slot < count))
        earlier[start + row, slot[row, column]] = found[row, column]
        start = stop
    rank = np.argsort(order)
    return Ordering(points, nearby, rank, neighbours=order[earlier][rank])


def spread_along(values: np.ndarray, weights: scipy.sparse.csr_array) -> np.ndarray:
    """(time, station) values, averaged over the links of W, so that near stations share times."""
    links = abs(weights) + abs(weights).T
    links = links / max(links.sum(axis=1).mean(), 1e-300) * _LINK_WEIGHT
    links = links + scipy.sparse.eye_array(weights.shape[0])
    series = np.nan_to_num(values.T)
    totals = links.sum(axis=1)[:, None]
    for _ in range(_SPREADING_STEPS):
        series = links @ series / totals
    return series.T


def order_by_likeness(values: np.ndarray, count: int) -> Ordering:
    """Order stations that have no positions, taking alike (time, station) series as near."""
    series = np.nan_to_num(values[:: len(values) // _MAX_LIKENESS_TIMES + 1])
    series /= np.maximum(np.linalg.norm(series, axis=0), np.finfo(float).tiny)
    if series.shape[1] < len(series):
        series = np.linalg.qr(series, mode="r")
    _, eigenvectors = np.linalg.eigh(series @ series.T)
    points = series.T @ eigenvectors[:, -_STAND_IN_COORDINATES:]
    # Fixing the signs and rounding make the order independent of how the stations are listed.
    signs = np.where((points**3).sum(axis=0) < 0, -1, 1)
    points = np.round(points * signs, 7)
    return order_stations(points, np.lexsort(points.T), count)
