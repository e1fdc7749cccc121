"""Changes in how late a station runs against its neighbours, as after a new hour of reading.

Let y be a station's running sum over three time steps, and s(t) = y(t + 1) − y(t − 1) its slope.
If the stations i and j run late by dᵢ and dⱼ time steps, a wave of frequency ω gives

    tan ω (dᵢ − dⱼ) ≈ ω Σₜ (sᵢ yⱼ − yᵢ sⱼ) / Σₜ sᵢ sⱼ.

This is the phase of their cross-spectrum, in the band that the sum and the slope let through.

1. Measure dᵢ − dⱼ in each period, for each station and its nearest others (``pair_delays``).
2. Take out each pair's usual value in that season, and add the neighbour's own delay.
3. Weather that travels delays a pair in proportion to its offset. So in each period a plane is
   fitted through a station's pairs, and its height at the station is the station's own delay.
4. Cut that series into stretches by dynamic programming (``cut_delays``).

A change also shows, more weakly, in the neighbours' series. So the search starts from the pairs'
votes (``pair_votes``), and repeats steps 2 to 4. In each round a station takes its new cut only if
it gains more by it than any neighbour would.

A change is listed if it lies between stretches that last, and if it is much larger than what the
pairs around the station show at that date. A plane takes out most of a change in the weather's
speed, but not all of it at the network's edge.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from .._numerics import robust
from .._numerics.robust import ratio
from .annual_phases import AnnualPhases, cycle_of_seen
from .pair_votes import batches, elected_steps
from .partition import Prior, best_segments

N_PARTNERS = 8
MIN_PERIOD_STEPS = 30  # the fewest time steps from which a delay is measured
# In time steps. A new hour of reading moves daily maxima by 0.3 to 0.8, and weather by under 0.1.
MIN_CHANGE = 0.2

# With this ω, red noise gives back delays of up to two steps to a tenth. Small ones are free of it.
_FREQUENCY = 0.8
_CLIPPED_SIZE = 4.0  # in mean absolute departures, which is 3.2 standard deviations
_MIN_SHARE_OF_STEPS = 1 / 3  # of a period, that a pair must share
_MIN_PERIODS = 12
_CHANGE_PENALTY = 25.0  # in twice the log Bayes factor
_DELAY_PRIOR = Prior(level=0.5**2, wave=1.0, shortest_wave=np.inf)
_MIN_NOISE = 0.02  # in time steps, so that two copies of one record do not count as exact
_MIN_NOISE_WINDOWS = 16
# The ridge on a plane's slopes, where the neighbours lie at a mean square distance of 1. It decides
# the slope across a line of stations.
_SLOPE_RIDGE = 0.02
# A timing is the station's practice if it lasts so long, or for this share of a short record.
_YEARS_OF_A_PRACTICE = 1.25
_SHARE_OF_A_PRACTICE = 0.25
_MULTIPLE_OF_WEATHER = 3.0  # of the median change among the pairs around
_MIN_GAIN = 4.0  # in χ²; a new cut that differs by less is not worth another round
_MAX_ROUNDS = 60


class Delays(NamedTuple):
    """One entry for each change of timing, by station and then by time."""

    station: np.ndarray
    date: np.ndarray  # the first time with the new delay
    size: np.ndarray  # the new delay less the old, in time steps

    @classmethod
    def none(cls) -> Delays:
        return cls(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))


def pair_delays(values: np.ndarray, partners: np.ndarray, length: int) -> np.ndarray:
    """Each station's delay behind each partner, as (station, partner, period), with NaN in gaps.

    ``values`` are (station, time). ``partners`` are (station, partner) rows of them, for the first
    stations. Each period is centred and clipped by itself, so no step or gross error counts.
    """
    windows = robust.windows(values, length)
    windows = windows - robust.mean(windows)
    windows = ratio(windows, robust.mean(np.abs(windows))).astype(np.float32)
    seen = np.isfinite(windows).astype(np.float32)
    windows = np.where(seen, windows.clip(-_CLIPPED_SIZE, _CLIPPED_SIZE), 0)
    sums = windows[..., 2:] + windows[..., 1:-1] + windows[..., :-2]
    slopes = sums[..., 2:] - sums[..., :-2]
    sums = sums[..., 1:-1]

    own = slice(len(partners))
    delays = np.empty((*partners.shape, windows.shape[1]), dtype=np.float32)
    for slot, other in enumerate(partners.T):
        odd = np.vecdot(slopes[own], sums[other]) - np.vecdot(sums[own], slopes[other])
        even = np.vecdot(slopes[own], slopes[other])
        is_shared = np.vecdot(seen[own], seen[other]) >= _MIN_SHARE_OF_STEPS * length
        phase = np.arctan2(_FREQUENCY * odd, even)
        delays[:, slot] = np.where(is_shared, phase / _FREQUENCY, np.nan)
    return delays


def cut_delays(
    delays: np.ndarray, precision: np.ndarray, per_year: float
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the stretch that each (station, period) delay lies in, and the delays' weights.

    The means are about the station's own. ``precision`` is relative, and zero in gaps.
    """
    delays = np.where(precision > 0, delays, 0)
    total = precision.sum(axis=1, keepdims=True)
    delays = delays - ratio((precision * delays).sum(axis=1, keepdims=True), total, otherwise=0.0)
    weights = precision / _slow_variance(delays, precision, per_year)
    penalties = np.full(delays.shape, _CHANGE_PENALTY)
    no_waves = np.empty((0, delays.shape[1]))
    segments = best_segments(weights * delays, weights, no_waves, _DELAY_PRIOR, penalties)
    return segments.repeated(segments.means(delays, weights)), weights


def _slow_variance(delays: np.ndarray, precision: np.ndarray, per_year: float) -> np.ndarray:
    """The (station, 1) variance of a period of precision 1, from the changes between years.

    Some years' weather favours one track, so months would understate the noise. The changes are
    not trimmed, since a station whose timing differs from year to year has no stretches to find.
    """
    length = int(np.clip(delays.shape[1] // _MIN_NOISE_WINDOWS, 1, max(round(per_year), 1)))
    starts = np.arange(0, delays.shape[1], length)
    totals = np.add.reduceat(precision, starts, axis=1)
    means = ratio(np.add.reduceat(precision * delays, starts, axis=1), totals)
    inverses = ratio(np.ones(1), totals)
    previous_inverses = inverses - robust.changes(inverses)
    variance = robust.mean(robust.changes(means) ** 2 / (inverses + previous_inverses))
    is_known = np.isfinite(variance) & (robust.count(means) > 3)
    return np.where(is_known, np.maximum(variance, _MIN_NOISE**2), np.inf)


def _plane_weights(delays: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs' weights in the height of a plane at the station, and that height's precision.

    ``offsets`` are (station, partner, coordinate). The weights are (station, partner, period), and
    sum to 1. The precision is (station, period), and relative to the station's best.
    """
    # The leading two components of the offsets span the ground around the station.
    components, spreads, _ = np.linalg.svd(offsets, full_matrices=False)
    ground = (components * spreads[:, None])[..., :2]
    reach = np.sqrt((ground**2).sum(axis=2, keepdims=True).mean(axis=1, keepdims=True))
    design = np.concatenate([np.ones_like(ground[..., :1]), ratio(ground, reach, 0.0)], axis=2)
    size = design.shape[2]

    noise = robust.deviation(np.diff(delays))
    # Without a floor, a twin would be the only partner that counts.
    noise = np.maximum(noise, robust.median(noise.mT) / 2)
    quality = ratio(np.ones(1), noise**2 + _MIN_NOISE**2, otherwise=0.0) * np.isfinite(delays)
    # With one partner, nobody can say which of the two changed.
    quality *= np.count_nonzero(quality, axis=1, keepdims=True) > 1
    shares = ratio(quality, quality.sum(axis=1, keepdims=True), otherwise=0.0)
    products = (design[..., None] * design[..., None, :]).reshape(*design.shape[:2], -1)
    gram = (shares.mT @ products).reshape(len(design), -1, size, size)
    gram += np.diag([1e-12, _SLOPE_RIDGE, _SLOPE_RIDGE][:size])
    first_column = np.linalg.solve(gram, np.eye(size)[0])
    weights = shares * (design @ first_column.mT)
    precision = ratio(np.ones(1), ratio(weights**2, quality, 0.0).sum(axis=1), otherwise=0.0)
    precision = ratio(precision, precision.max(axis=1, keepdims=True), otherwise=0.0)
    return weights.astype(np.float32), precision


def _first_guess(delays: np.ndarray, partners: np.ndarray, per_year: float) -> np.ndarray:
    """(station, period) delays, with the changes that most of a station's pairs show."""
    n_periods = delays.shape[2]
    jumps = np.zeros((len(delays), n_periods), dtype=np.float32)
    for rows in batches(partners, n_periods):
        by_pair = delays[rows].reshape(-1, n_periods)
        variances = _slow_variance(np.nan_to_num(by_pair), np.isfinite(by_pair) * 1.0, per_year)
        variances = np.where(np.isfinite(variances), variances, np.nan)
        jumps[rows] = elected_steps(delays[rows], variances.reshape(*partners[rows].shape, 1))
    fitted = np.cumsum(jumps, axis=1)
    return fitted - fitted.mean(axis=1, keepdims=True)


def find_delays(
    delays: np.ndarray, partners: np.ndarray, points: np.ndarray, seasons: AnnualPhases
) -> Delays:
    """The changes of timing, by period, from the ``pair_delays`` of stations at ``points``."""
    n_stations, _, n_periods = delays.shape
    if n_periods < _MIN_PERIODS:
        return Delays.none()
    by_pair = delays.reshape(-1, n_periods)
    delays = (by_pair - cycle_of_seen(by_pair, seasons.functions[:5])).astype(np.float32)
    delays = delays.reshape(n_stations, -1, n_periods)
    shares, precision = _plane_weights(delays, points[partners] - points[:, None])

    fitted = _first_guess(delays, partners, seasons.per_year)
    proposed = fitted.copy()
    gains = np.zeros(n_stations)
    rows = np.arange(n_stations)
    for _ in range(_MAX_ROUNDS):
        # A pair's usual value is taken anew, since its gaps may lie on one side of a change.
        misfits = delays[rows] - fitted[rows, None] + fitted[partners[rows]]
        misfits -= robust.mean(misfits)
        plain_misfit = np.nan_to_num(robust.mean(misfits, axis=1)[:, 0])
        plane_misfit = (shares[rows] * np.nan_to_num(misfits)).sum(axis=1)
        series = fitted[rows] + plane_misfit
        proposed[rows], weights = cut_delays(series, precision[rows], seasons.per_year)
        move = proposed[rows] - fitted[rows]
        is_worthwhile = (weights * move**2).sum(axis=1) > _MIN_GAIN
        # At the network's edge a plane leans on one partner, and shows its change at full size.
        # So the turns go by the fall in the plain squares of the pairs.
        fall = (move * (2 * plain_misfit - move) * (weights > 0)).sum(axis=1)
        gains[rows] = np.where(is_worthwhile, fall, -np.inf)

        rivals = gains[partners].max(axis=1)
        np.maximum.at(rivals, partners, gains[:, None])
        moves = np.isfinite(gains) & (gains >= rivals)
        if not moves.any():
            break
        fitted[moves] = proposed[moves]
        rows = np.flatnonzero(moves | moves[partners].any(axis=1))

    fitted = proposed
    misfits = delays - fitted[:, None] + fitted[partners]
    found = []
    for station in np.flatnonzero(np.ptp(fitted, axis=1) >= MIN_CHANGE):
        seen = precision[station] > 0
        shortest = min(_YEARS_OF_A_PRACTICE * seasons.per_year, _SHARE_OF_A_PRACTICE * seen.sum())
        stretches = _lasting_stretches(fitted[station], seen, shortest)
        # These are the pairs of the station's partners that leave the station itself out.
        around = misfits[partners[station]][partners[partners[station]] != station]
        for before, after in itertools.pairwise(stretches):
            size = float(fitted[station, after.start] - fitted[station, before.start])
            shifts = robust.mean(around[:, after]) - robust.mean(around[:, before])
            weather = robust.typical(np.abs(shifts))
            if abs(size) >= np.fmax(MIN_CHANGE, _MULTIPLE_OF_WEATHER * weather):
                found.append((station, after.start, size))
    return Delays(*map(np.array, zip(*found, strict=True))) if found else Delays.none()


def is_practice(
    values: np.ndarray, reference: np.ndarray, direction: int, steps_a_year: float
) -> np.ndarray:
    """The times at which one station's series runs late, as a practice, against its reference.

    With a ``direction`` of −1 it runs early. Either is measured from the station's other stretches.
    """
    length = MIN_PERIOD_STEPS
    delays = pair_delays(np.stack([values, reference]), np.array([[1]]), length)[0]
    seen = np.isfinite(delays)
    fitted = direction * cut_delays(delays, seen.astype(float), steps_a_year / length)[0][0]
    found = np.zeros(len(fitted), dtype=bool)
    shortest = _YEARS_OF_A_PRACTICE * steps_a_year / length
    for stretch in _lasting_stretches(fitted, seen[0], shortest):
        found[stretch] = fitted[stretch.start] - fitted.min() >= MIN_CHANGE
    return found.repeat(length)[: len(values)]


def _lasting_stretches(fitted: np.ndarray, seen: np.ndarray, shortest: float) -> list[slice]:
    """The stretches of one station's ``cut_delays`` that have over ``shortest`` seen periods."""
    edges = [0, *(np.flatnonzero(np.diff(fitted)) + 1), len(fitted)]
    stretches = (slice(*pair) for pair in itertools.pairwise(edges))
    return [stretch for stretch in stretches if seen[stretch].sum() > shortest]
