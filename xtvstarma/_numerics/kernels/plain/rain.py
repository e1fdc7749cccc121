"""Gibbs sampling of a latent field between bounds. A last axis holds draws made side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from ...buffers import LANES
from ..records import LEVEL_BITS, REACH, ROOM_TO_RELAX, Influence
from .lags import sparse_rows

_LEVELS = 2**LEVEL_BITS


def _hash(key: Any, number: Any) -> np.ndarray:
    """SplitMix64. Arrays of unsigned integers wrap around, as it needs."""
    x = key + np.atleast_1d(number).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


def _quantile_below(table: np.ndarray, level: np.ndarray, bound: np.ndarray) -> np.ndarray:
    """A quantile of the standard normal below ``bound``, interpolated in the table."""
    at = (np.clip(bound, -REACH, REACH - 1e-9) + REACH) * (table.shape[1] - 1) / (2 * REACH)
    left = at.astype(int)
    inside = table[level, left] + (at - left) * (table[level, left + 1] - table[level, left])
    beyond = bound - (table[level, 0].astype(float) + REACH) * REACH / bound
    return np.where(bound > -REACH, inside, beyond)


def _quantile_between(level: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A quantile of the standard normal between two bounds."""
    share = (level + 0.5) / _LEVELS
    tilt = (high - low) * (low + high) / 2
    short = (high - low < 1) & (np.abs(tilt) < 1)  # there the density is nearly a line
    line = low + (high - low) * share * (1 - tilt * (1 - share) / 2)
    sign = np.where(low + high > 0, -1, 1)  # the lower tail keeps its digits
    p = (1 - share) * scipy.special.ndtr(sign * low) + share * scipy.special.ndtr(sign * high)
    t = np.sqrt(-2 * np.log(np.minimum(p, 1 - p)))  # Abramowitz and Stegun 26.2.23
    numerator = np.polyval([0.010328, 0.802853, 2.515517], t)
    denominator = np.polyval([0.001308, 0.189269, 1.432788, 1], t)
    size = t - numerator / denominator
    quantile = np.clip(sign * np.where(p > 0.5, size, -size), low, high)
    return np.where(short, line, np.where(p < 1e-300, np.where(sign > 0, high, low), quantile))


def _redraw(
    plan: Influence,
    day: np.ndarray,
    white: np.ndarray,
    slot: int,
    ahead: int,
    coef: np.ndarray,
    keys: np.ndarray,
    mirrored: Any,
    relaxation: float,
) -> None:
    """Draw one time's stations in turn, each from its normal given all else, cut to its bounds.

    ``day`` is the values and their two bounds. ``white`` is a ring of whitened shocks with this
    time at ``slot``, of which the next ``ahead`` times count. At −1, a station sees only those
    before it. A ``mirrored`` draw takes the opposite quantile.
    """
    counted = plan.lag <= ahead
    for rank, i in enumerate(plan.visit):
        old, low, high = day[:, i].copy()
        # For each term, these are the whitened shocks that this value enters, and its weights.
        reached = []
        for k, lag in enumerate(plan.lag):
            if lag <= max(ahead, 0):
                links = slice(plan.start[k, i], plan.start[k, i + 1])
                later = white[(slot + lag) % len(white)]
                reached.append((k, later, plan.offset[links] // LANES, plan.weight[links]))
        if ahead < 0:
            own = plan.diagonal[i] * coef[0]
            slope = own * white[slot, i]
            precision = own**2
        else:
            slope = sum(coef[k] * (weights @ later[rows]) for k, later, rows, weights in reached)
            precision = (coef * (plan.gram[i] @ coef))[counted].sum(axis=0)
        mean = old - slope / precision
        spread = precision**-0.5
        level = (_hash(keys, rank) >> np.uint64(64 - LEVEL_BITS)).astype(int)
        level = np.where(mirrored, _LEVELS - 1 - level, level)
        room = (high - mean) / spread
        new = mean + spread * _quantile_below(plan.table, level, room)
        if relaxation:  # Adler's over-relaxation, with rejection at the bound
            noise = np.sqrt(1 - relaxation**2) * spread * plan.table[level, -1]
            across = mean - relaxation * (old - mean) + noise
            new = np.where(room > ROOM_TO_RELAX, np.where(across < high, across, old), new)
        between = mean + spread * _quantile_between(level, (low - mean) / spread, room)
        new = np.where(low > -np.inf, between, new)
        day[0, i] = np.where(low < high, new, low)
        for k, later, rows, weights in reached:
            later[rows] += np.outer(weights, coef[k] * (day[0, i] - old))


def redraw_times(
    plan: Influence,
    times: np.ndarray,
    key: np.uint64,
    relaxation: float,
    values: np.ndarray,
    bounds: np.ndarray,
    white: np.ndarray,
    coefs: np.ndarray,
    day: np.ndarray,
    ring: np.ndarray,
    *scratch: np.ndarray,
) -> None:
    """Draw the rows of ``values`` at ``times``, which lie more than p apart and so do not meet."""
    later = times + np.arange(len(ring))[:, None]
    day = np.array([values[times], *bounds[:, times]]).mT
    ring = white[later].mT
    coef = np.array([coefs[times + lag, k] for k, lag in enumerate(plan.lag)])
    _redraw(plan, day, ring, 0, len(ring) - 1, coef, _hash(key, times), False, relaxation)
    values[times] = day[0].T
    white[later] = ring.mT


def filter_times(
    plan: Influence,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    schedule: np.ndarray,
    first: int,
    done: int,
    key: np.uint64,
    bounds: np.ndarray,
    forcing: np.ndarray,
    coefs: np.ndarray,
    days: np.ndarray,
    ring: np.ndarray,
    past_coefs: np.ndarray,
    predictions: np.ndarray,
    states: np.ndarray,
    *scratch: np.ndarray,
) -> None:
    """Step an ensemble from position ``first``, after ``done`` steps.

    Each time starts at its prediction. The ``schedule`` then lists the times to draw again, as
    (age, later times that count). Members come in antithetic pairs.
    """
    starts, offset, weight = links
    length = len(days)
    members = np.arange(LANES)
    matrices = [sparse_rows(start, offset // LANES, weight) for start in starts]
    for t in range(len(forcing)):
        now = (first + t) % length
        predictions[t] = forcing[t, :, None]
        past_coefs[now] = coefs[t]
        for matrix, lag, coef in zip(matrices, plan.lag[1:], coefs[t, 1:], strict=True):
            predictions[t] -= coef / coefs[t, 0] * (matrix @ days[(now - lag) % length, 0])
        days[now, 0] = predictions[t]
        days[now, 1:] = bounds[:, t, :, None]
        ring[now] = 0
        for sweep, (age, ahead) in enumerate(schedule):
            if age <= done + t:
                slot = (now - age) % length
                coef = past_coefs[(slot + plan.lag) % length, np.arange(len(plan.lag)), None]
                keys = _hash(_hash(key, first + t), sweep * LANES + members // 2)
                _redraw(plan, days[slot], ring, slot, ahead, coef, keys, members % 2, 0.0)
        states[t] = days[(now - np.arange(states.shape[1])) % length, 0]
