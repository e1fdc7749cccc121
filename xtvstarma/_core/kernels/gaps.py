"""The compiled steps that keep a missing value at its conditional mean.

Each station runs a small Kalman filter on the errors in its own recent values and shocks, its
"doubt". What one station's doubt does to another is added to first order in the weights.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from ..records import Plan, State
from .lanes import add_rows
from .simd import element, fma, load, splat, step, store

_NO_DOUBT = 1e-13
_MOST_DOUBT = 1e6


@step
def ring_slot(plan: Plan, is_ma: bool, time: int) -> int:
    return plan.p + time % plan.q if is_ma else time % plan.p


@step
def _neighbour_innovation(plan: Plan, state: State, z: np.ndarray, i: int) -> None:
    """Put the innovation that station i's observed neighbours imply in the first scratch row."""
    matrix, guess = len(plan.link_start) - 1, state.scratch
    lanes = state.innovation.shape[1]
    for lane in range(0, lanes, LANES):
        store(guess, lane, splat(0.0))
    if len(state.implied):
        guess[0, 0] = state.implied[i]
        return
    cover, start = 0.0, plan.link_start[matrix, i : i + 2]
    add_rows(start, plan.link_offset, plan.link_weight, state.innovation, guess)
    for link in range(np.uint64(start[0]), np.uint64(start[1])):
        value = z[plan.link_column[link]]
        cover += plan.link_weight[link] * (value == value)
    factor = plan.slopes[i] / cover if cover > 0 else 0.0
    for lane in range(0, lanes, LANES):
        store(guess, lane, fma(factor, load(guess, lane), splat(0.0)))


@step
def _track_doubt(plan: Plan, state: State, coef: np.ndarray, i: int, observed: bool) -> None:
    """One Kalman step on station i's own tracked lags, in units of its own shock's variance.

    Leaves in the second scratch row each lag's gain, for the lags as they stand after the step.
    """
    doubt, scratch, tracked = state.doubt[i], state.scratch, len(plan.own_curve)
    gain, spill, old = scratch[1], scratch[2], scratch[3:]
    variance = 1.0
    for a in range(tracked):
        spill[a] = 0.0
        for b in range(tracked):
            old[a, b] = doubt[a, b]
            if plan.own_curve[b] >= 0:
                spill[a] += doubt[a, b] * coef[plan.own_curve[b]]
        if plan.own_curve[a] >= 0:
            variance += spill[a] * coef[plan.own_curve[a]]
    shock = plan.tracked_ar  # where e(t) enters; z(t) enters at 0 if there is an AR part
    for a in range(tracked):
        gain[a] = 1.0 if a == shock else variance if a == 0 else spill[a - 1]
    trace = 0.0
    for a in range(tracked):
        for b in range(a + 1):
            if a == shock or b == shock:
                value = 1.0 if a == b or (a == shock and b == 0) else 0.0
            else:
                value = gain[a] if b == 0 else old[a - 1, b - 1]
            doubt[a, b] = doubt[b, a] = value - observed * gain[a] * gain[b] / variance
        trace += doubt[a, a]
    shrink = 0.0 if trace < _NO_DOUBT else min(1.0, _MOST_DOUBT / trace)
    for a in range(tracked):
        gain[a] /= variance
        for b in range(tracked):
            doubt[a, b] *= shrink


@step
def _any(values: np.ndarray) -> bool:
    at = 0
    while at < values.size and element(values, at) == 0:
        at += 1
    return at < values.size


@step
def _through_doubt(doubt: np.ndarray, left: np.ndarray, i: int, right: np.ndarray) -> float:
    total = 0.0
    for a in range(len(left)):
        for b in range(len(left)):
            total += left[a] * doubt[i, a, b] * right[b]
    return total


@step
def share_doubt(plan: Plan, state: State, time: int, coef: np.ndarray, z: np.ndarray) -> bool:
    """Correct the prediction for what each station's innovation says about its neighbours' past.

    Without this, a wrong fill would linger in the neighbours' shocks and bias the spatial θ.
    Returns whether there was any doubt, and leaves the correction in the last row of ``sums``.
    """
    if not _any(state.doubt):
        return False
    n, tracked, doubt = len(z), len(plan.own_curve), state.doubt
    own, spatial = state.scratch[1, :tracked], state.scratch[2, :tracked]
    news, cross, pulled, extra = state.sums[0], state.sums[1], state.sums[2], state.sums[3]
    for a in range(tracked):
        own[a] = coef[plan.own_curve[a]] if plan.own_curve[a] >= 0 else 0.0
    for i in range(n):
        # The part of an innovation that the neighbours share says nothing about a fill.
        alone = max(1.0 - plan.slopes[i] ** 2, 0.0)
        news[i] = state.innovation[i, 0] * alone / (1.0 + _through_doubt(doubt, own, i, own))
        extra[i] = 0.0
    for matrix in range(len(plan.spatial_curve)):
        for a in range(tracked):
            curve = plan.spatial_curve[matrix, a]
            spatial[a] = coef[curve] if curve >= 0 else 0.0
        for j in range(n):
            cross[j], pulled[j] = _through_doubt(doubt, spatial, j, own), 0.0
        start = plan.link_start[matrix]
        for i in range(n):
            total, mine = 0.0, news[i]
            for link in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                j, weight = plan.link_column[link], plan.link_weight[link]
                total += weight * cross[j] * news[j]
                pulled[j] += weight * mine
            extra[i] += total
        for j in range(n):
            extra[j] += cross[j] * pulled[j]
        for a in range(tracked):
            is_ma = a >= plan.tracked_ar
            if a + 1 == (tracked if is_ma else plan.tracked_ar):
                continue  # this step takes it beyond the tracked lags
            past = state.history[ring_slot(plan, is_ma, time - 1 - a + is_ma * plan.tracked_ar)]
            for j in range(n):
                for b in range(tracked):
                    past[j, 0] += doubt[j, a, b] * spatial[b] * pulled[j]
    for i in range(n):
        state.prediction[i, 0] += extra[i]
        state.innovation[i, 0] -= extra[i] * (z[i] == z[i])
    return True


@step
def commit_with_gaps(plan: Plan, state: State, time: int, coef: np.ndarray, z: np.ndarray) -> None:
    """Move z(time) and its shock into the history, with conditional means in the gaps."""
    history, prediction, innovation = state.history, state.prediction, state.innovation
    _, n, lanes = history.shape
    tracked, slots, guess, zero = len(plan.own_curve), state.slots, state.scratch, splat(0.0)
    for a in range(tracked):
        is_ma = a >= plan.tracked_ar
        slots[a] = ring_slot(plan, is_ma, time - a + is_ma * plan.tracked_ar) * n * lanes
    has_ar, has_ma, started = plan.p > 0, plan.q > 0, time >= plan.first_time
    z_slot = slots[0] if has_ar else 0
    e_slot = slots[plan.tracked_ar] if has_ma else 0
    for i in range(n):
        observed, row, trace = z[i] == z[i], i * lanes, 0.0
        for a in range(tracked):
            trace += element(state.doubt, (i * tracked + a) * tracked + a)
        certain = observed and trace == 0
        if not certain:
            _neighbour_innovation(plan, state, z, i)
            _track_doubt(plan, state, coef, i, observed)
        for lane in range(0, lanes, LANES):
            at = row + lane
            shock = load(innovation, at)
            value = fma(1.0, load(prediction, at), shock if observed else load(guess, lane))
            if not certain:
                surprise = fma(-1.0, load(guess, lane), shock) if observed else zero
                shock = load(guess, lane)
                for a in range(tracked):
                    if a == plan.tracked_ar:
                        shock = fma(guess[1, a], surprise, shock)
                    elif a:
                        past = slots[a] + at
                        store(history, past, fma(guess[1, a], surprise, load(history, past)))
            if has_ar:
                store(history, z_slot + at, value)
            if has_ma:
                store(history, e_slot + at, shock if started else zero)
