"""Gibbs sampling of a latent field whose values are known only to lie between bounds.

The random numbers are hashes of the time, the station's rank and the sweep, and each of the
filter's draws is a continuous function of its mean. So results do not depend on threads or
chunks, and filters that start apart come together.

The plain twin is ``plain.rain``.
"""

from __future__ import annotations

import math

import numpy as np

from ..buffers import LANES
from .compiling import kernel, step
from .records import LEVEL_BITS, REACH, ROOM_TO_RELAX, Influence
from .simd import element, fma, load, splat, store

_LEVELS = 2**LEVEL_BITS
_VALUE, _LOWER, _UPPER = range(3)  # planes of a day
_SLOPE, _PRECISION, _SPREAD, _CHANGE = range(4)  # rows of the scratch space


@step
def _hash(key: np.uint64, number: int) -> np.uint64:
    """SplitMix64."""
    x = key + np.uint64(number) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@step
def _wrapped(slot: int, length: int) -> int:
    """``slot`` modulo ``length``, for a slot under twice that, without a slow division."""
    return slot - length if slot >= length else slot


@step
def _quantile_below(table: np.ndarray, level: np.uint64, bound: float) -> float:
    """A quantile of the standard normal below ``bound``, interpolated in the table."""
    if not bound > -REACH:
        return bound - (table[level, 0] + REACH) * REACH / bound
    at = (min(bound, REACH - 1e-9) + REACH) * ((table.shape[1] - 1) / (2 * REACH))
    left = np.uint32(at)
    return table[level, left] + (at - left) * (table[level, left + 1] - table[level, left])


@step
def _quantile_between(level: np.uint64, low: float, high: float) -> float:
    """A quantile of the standard normal between two bounds. ``level`` counts in 1 / _LEVELS."""
    sign, share = 1.0, (level + 0.5) / _LEVELS
    tilt = (high - low) * (low + high) / 2
    if high - low < 1 and abs(tilt) < 1:  # over so short a stretch the density is nearly a line
        return low + (high - low) * share * (1 - tilt * (1 - share) / 2)
    if low + high > 0:  # the lower tail keeps its digits
        sign, share, low, high = -1.0, 1 - share, -high, -low
    p = ((1 - share) * math.erfc(-low / math.sqrt(2)) + share * math.erfc(-high / math.sqrt(2))) / 2
    if p < 1e-300:
        return sign * high
    t = math.sqrt(-2 * math.log(min(p, 1 - p)))  # Abramowitz and Stegun 26.2.23
    x = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    return sign * min(max(x if p > 0.5 else -x, low), high)


@step
def _redraw(
    plan: Influence,
    day: np.ndarray,
    white: np.ndarray,
    slot: int,
    ahead: int,
    coef: np.ndarray,
    keys: np.ndarray,
    mirror: int,
    relaxation: float,
    scratch: np.ndarray,
) -> None:
    """Draw one time's stations in turn, each given all else, in every lane.

    ``white`` is a ring of whitened shocks with this time at ``slot``, of which the next ``ahead``
    times count. At −1, a station sees only those before it. ``coef`` is (term, lane).
    With ``relaxation``, a value goes to the far side of its mean (Adler's over-relaxation, with
    rejection at the bound), which moves long dry spells far faster.
    """
    n, terms, size = day.shape[1], len(plan.lag), day.shape[1] * LANES
    table, noise = plan.table, math.sqrt(1 - relaxation * relaxation)
    for rank in range(n):
        i, free = plan.visit[rank], False
        for lane in range(LANES):
            value = day[_VALUE, i, lane]
            free |= value > day[_LOWER, i, lane] or value < day[_UPPER, i, lane]
        if not free:
            continue
        # Half the squared whitened shocks are a quadratic in this value. Its slope and curvature
        # give the conditional mean, old − slope / precision, and the variance, 1 / precision.
        slope = precision = splat(0.0)
        if ahead < 0:
            own = fma(plan.diagonal[i], load(coef, 0), splat(0.0))
            slope = fma(own, load(white, slot * size + i * LANES), slope)
            precision = fma(own, own, precision)
        for k in range(terms):
            if plan.lag[k] <= ahead:
                base, even, odd = (
                    _wrapped(slot + plan.lag[k], len(white)) * size,
                    splat(0.0),
                    splat(0.0),
                )
                for link in range(np.uint64(plan.start[k, i]), np.uint64(plan.start[k, i + 1])):
                    even, odd = (
                        odd,
                        fma(plan.weight[link], load(white, base + plan.offset[link]), even),
                    )
                slope = fma(load(coef, k * LANES), fma(1.0, even, odd), slope)
                total = splat(0.0)
                for other in range(terms):
                    total = fma(plan.gram[i, k, other], load(coef, other * LANES), total)
                precision = fma(load(coef, k * LANES), total, precision)
        store(scratch, _SLOPE * LANES, slope)
        store(scratch, _PRECISION * LANES, precision)
        # This loop is kept apart from the branches below, so that it runs as vectors.
        for lane in range(LANES):
            scratch[_SPREAD, lane] = spread = 1 / math.sqrt(scratch[_PRECISION, lane])
            scratch[_SLOPE, lane] *= spread * spread
        for lane in range(LANES):
            at = i * LANES + lane
            # ``new`` starts as the lower bound, which is the value itself where that is known.
            old, new, high = element(day, at), element(day, size + at), element(day, 2 * size + at)
            if new < high:
                spread, mean = scratch[_SPREAD, lane], old - scratch[_SLOPE, lane]
                per_spread = spread * scratch[_PRECISION, lane]
                level = _hash(keys[lane], rank) >> np.uint64(64 - LEVEL_BITS)
                level ^= np.uint64((_LEVELS - 1) * (lane & mirror))
                room = (high - mean) * per_spread
                if new > -np.inf:
                    new = mean + spread * _quantile_between(level, (new - mean) * per_spread, room)
                elif relaxation and room > ROOM_TO_RELAX:
                    new = mean - relaxation * (old - mean) + noise * spread * table[level, -1]
                    new = new if new < high else old
                else:
                    new = mean + spread * _quantile_below(table, level, room)
            day[_VALUE, i, lane], scratch[_CHANGE, lane] = new, new - old
        for k in range(terms):
            # The change is passed on to the whitened shocks that this value enters.
            if plan.lag[k] <= max(ahead, 0):
                base = _wrapped(slot + plan.lag[k], len(white)) * size
                change = fma(load(coef, k * LANES), load(scratch, _CHANGE * LANES), splat(0.0))
                for link in range(np.uint64(plan.start[k, i]), np.uint64(plan.start[k, i + 1])):
                    at = base + plan.offset[link]
                    store(white, at, fma(plan.weight[link], change, load(white, at)))


@kernel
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
    coef: np.ndarray,
    keys: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Draw the rows of ``values`` at ``times``, which lie more than p apart, one to a lane.

    ``white`` holds the whitened shocks and ``coefs`` (time, term) their terms' factors; both go on
    for p times past the end, with zeros.
    """
    n = values.shape[1]
    for first in range(0, len(times), LANES):
        lanes = min(LANES, len(times) - first)
        for lane in range(LANES):
            t = times[first + min(lane, lanes - 1)]
            keys[lane] = _hash(key, t)
            for k in range(len(plan.lag)):
                coef[k, lane] = coefs[t + plan.lag[k], k]
            for i in range(n):
                day[_VALUE, i, lane] = values[t, i]
                day[_LOWER, i, lane], day[_UPPER, i, lane] = bounds[0, t, i], bounds[1, t, i]
                for s in range(len(ring)):
                    ring[s, i, lane] = white[t + s, i]
        _redraw(
            plan,
            day,
            ring,
            np.int64(0),
            len(ring) - 1,
            coef,
            keys,
            np.int64(0),
            relaxation,
            scratch,
        )
        for lane in range(lanes):
            t = times[first + lane]
            for i in range(n):
                values[t, i] = day[_VALUE, i, lane]
                for s in range(len(ring)):
                    white[t + s, i] = ring[s, i, lane]


@kernel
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
    coef: np.ndarray,
    keys: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Step an ensemble, one member to a lane, from position ``first`` after ``done`` steps.

    ``links`` are the rows of each AR term's W. ``schedule`` lists the sweeps of a step as (age of
    the time to draw, times after it that count). ``days``, ``ring`` and ``past_coefs`` are rings.
    """
    n, length, (start, offset, weight) = forcing.shape[1], len(days), links
    for t in range(len(forcing)):
        now = (first + t) % length
        for k in range(len(plan.lag)):
            past_coefs[now, k] = coefs[t, k]
        for i in range(n):
            total = splat(forcing[t, i])
            for k in range(1, len(plan.lag)):
                base, part = (now - plan.lag[k]) % length * 3 * n * LANES, splat(0.0)
                for link in range(np.uint64(start[k - 1, i]), np.uint64(start[k - 1, i + 1])):
                    part = fma(weight[link], load(days, base + offset[link]), part)
                total = fma(-coefs[t, k] / coefs[t, 0], part, total)
            store(predictions, (t * n + i) * LANES, total)
            store(days, ((3 * now + _VALUE) * n + i) * LANES, total)
            store(days, ((3 * now + _LOWER) * n + i) * LANES, splat(bounds[0, t, i]))
            store(days, ((3 * now + _UPPER) * n + i) * LANES, splat(bounds[1, t, i]))
            store(ring, (now * n + i) * LANES, splat(0.0))
        for sweep in range(len(schedule)):
            if schedule[sweep, 0] <= done + t:
                slot = (now - schedule[sweep, 0]) % length
                for k in range(len(plan.lag)):
                    store(coef, k * LANES, splat(past_coefs[(slot + plan.lag[k]) % length, k]))
                for lane in range(LANES):  # Members come in antithetic pairs, which share a key.
                    keys[lane] = _hash(_hash(key, first + t), sweep * LANES + lane // 2)
                ahead = schedule[sweep, 1]
                _redraw(plan, days[slot], ring, slot, ahead, coef, keys, np.int64(1), 0.0, scratch)
        for age in range(states.shape[1]):
            for i in range(n):
                at = (3 * ((now - age) % length) * n + i) * LANES
                store(states, ((t * states.shape[1] + age) * n + i) * LANES, load(days, at))
