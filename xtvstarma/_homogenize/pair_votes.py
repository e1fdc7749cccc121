"""A first guess at the stations' steps, from the differences of pairs of neighbours.

Against the mean of its neighbours, a station shows their steps too. Where most steps go one way,
those add up to a drift, which hides its own. A pair's difference has the steps of two stations
only. So each pair is cut by itself, and each cut is a vote for a step at the station. A station
takes a step where most of its pairs agree.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._numerics import robust
from .._numerics.robust import ratio
from .partition import Prior, best_segments

_PAIR_PENALTY = 4.0  # is low, as a false cut is outvoted
_PAIR_PRIOR = Prior(level=4.0, wave=1.0, shortest_wave=np.inf)  # in variances of a pair's noise
_N_CANDIDATES = 50  # of dates. A first guess can do with a coarse grid
# A cut of size δ, in standard deviations, votes within this many periods over δ² of its date. That
# is about the 95% interval of a date, whose error is of the order of 1 / δ².
_REACH_OF_A_VOTE = 12.0
_MAX_REACH = 18
_BATCH_CELLS = 2**20


def batches(partners: np.ndarray, n_times: int) -> list[slice]:
    """Runs of stations whose pairs are few enough to be cut at once."""
    size = max(_BATCH_CELLS // (partners.shape[1] * n_times), 1)
    return [slice(first, first + size) for first in range(0, len(partners), size)]


def _cuts_of_pairs(differences: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The size of each cut, at its time, in (pair, time) differences with NaN in gaps.

    ``variances`` are (pair, 1), and allow for noise that lingers.
    """
    deviations = np.sqrt(variances)
    standard = ratio(differences - robust.mean(differences), deviations)
    weights = np.isfinite(standard).astype(float)
    scores = np.where(weights, standard, 0)
    penalties = np.full(scores.shape, _PAIR_PENALTY)
    no_waves = np.empty((0, scores.shape[1]))
    segments = best_segments(
        scores, weights, no_waves, _PAIR_PRIOR, penalties, n_candidates=_N_CANDIDATES
    )
    levels = segments.repeated(segments.means(scores, weights))
    return np.nan_to_num(np.diff(levels, prepend=levels[:, :1]) * deviations)


def elected_steps(
    differences: np.ndarray, variances: np.ndarray, is_trusted: np.ndarray | None = None
) -> np.ndarray:
    """The (station, time) sizes of the steps that most of a station's pairs show, and else zero.

    ``differences`` are (station, partner, time), of the station less the partner. ``variances`` are
    (station, partner, 1). Most of the partners that are ``is_trusted`` are a majority too.
    """
    n_stations, _, n_times = differences.shape
    cuts = _cuts_of_pairs(differences.reshape(-1, n_times), variances.reshape(-1, 1))
    cuts = cuts.reshape(differences.shape)
    seen = np.isfinite(differences)
    # A pair can vote at a time if it has values on both sides.
    can_vote = np.logical_or.accumulate(seen[..., ::-1], axis=-1)[..., ::-1]
    can_vote &= np.cumsum(seen, axis=-1) > seen

    found = np.zeros((n_stations, n_times))
    for sign in (1, -1):
        sizes = np.maximum(sign * cuts, 0)
        nearness, voted_sizes = _spread_votes(sizes, variances)
        votes = nearness > 0
        count = votes.sum(axis=1)
        has_majority = (2 * count > can_vote.sum(axis=1)) & (count > 1)
        if is_trusted is not None:
            trusted = is_trusted[..., None]
            has_majority |= 2 * (votes & trusted).sum(axis=1) > (can_vote & trusted).sum(axis=1)
        # Each run of times with a majority gives one step, where the cuts are nearest.
        runs, _ = scipy.ndimage.label(has_majority, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
        support = nearness.sum(axis=1)
        for rows, times in scipy.ndimage.find_objects(runs):
            station = rows.start
            time = times.start + support[station, times].argmax()
            voters = votes[station, :, time]
            found[station, time] += sign * np.median(voted_sizes[station, voters, time])
    found[:, 0] = 0
    return found


def _spread_votes(sizes: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each time within a cut's reach: a triangular density about its date, and its size."""
    nearness, voted_sizes = np.zeros((2, *sizes.shape))
    station, partner, date = np.nonzero(sizes)
    size = sizes[station, partner, date]
    reach = np.minimum(2 + _REACH_OF_A_VOTE * variances[station, partner, 0] / size**2, _MAX_REACH)
    for distance in sorted(range(-_MAX_REACH, _MAX_REACH + 1), key=abs, reverse=True):
        time = date + distance
        inside = (abs(distance) < reach) & (time >= 0) & (time < sizes.shape[-1])
        cells = station[inside], partner[inside], time[inside]
        nearness[cells] = (1 - abs(distance) / reach[inside]) / reach[inside]
        voted_sizes[cells] = size[inside]
    return nearness, voted_sizes
