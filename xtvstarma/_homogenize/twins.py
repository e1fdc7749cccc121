"""Stations that hold the same record, as when an archive lists one site under two ids.

Twins vouch for each other, so their steps would be put down to their neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numerics import robust
from .._numerics.neighbours import nearest_others
from .._numerics.robust import ratio

_N_CANDIDATES = 12
_TOLERANCE = 0.02  # of the typical difference between neighbours
_MIN_SHARED_PERIODS = 12
# These are shares of the shorter record.
_SHARE_OF_A_COPY = 0.9
_SHARE_OF_A_TWIN = 0.5


class Twins(NamedTuple):
    pairs: np.ndarray  # (pair, 2) stations that are the same for much of a record
    original: np.ndarray  # for each station: the one that it is a copy of, or else itself


def find_twins(values: np.ndarray, points: np.ndarray) -> Twins:
    """From (station, period) means with NaN in gaps. A twin may differ by a constant."""
    stations = np.arange(len(values))
    partners = nearest_others(points, _N_CANDIDATES)

    def distances(other: np.ndarray) -> np.ndarray:
        differences = values - values[other]
        return np.abs(differences - robust.median(differences))

    # The farthest candidate sets the scale, as the nearer ones may all be copies.
    tolerance = _TOLERANCE * robust.typical(robust.median(distances(partners[:, -1])))
    n_same = np.column_stack([(distances(other) < tolerance).sum(axis=1) for other in partners.T])
    n_values = robust.count(values)
    share = ratio(n_same * (n_same >= _MIN_SHARED_PERIODS), n_values, otherwise=0.0)

    station, slot = np.nonzero(share >= _SHARE_OF_A_TWIN)
    pairs = np.unique(np.sort(np.column_stack([station, partners[station, slot]])), axis=0)
    # The longest record among copies stands for them all.
    longest_first = np.argsort(-n_values[:, 0], kind="stable")
    rank = np.argsort(longest_first)
    original = stations.copy()
    for copy in longest_first[share[longest_first].max(axis=1) >= _SHARE_OF_A_COPY]:
        same = partners[copy, share[copy] >= _SHARE_OF_A_COPY]
        if rank[same].min() < rank[copy]:
            original[copy] = original[same[rank[same].argmin()]]
    return Twins(pairs, original)
