"""The compiled steps of the residual recursion. ``recursion`` describes their arguments."""

from __future__ import annotations

import numpy as np

from .buffers import LANES
from .lane_kernels import add_dense, add_products, add_rows
from .recursion import Plan, State
from .simd import element, fma, kernel, load, splat, step, store

_NO_DOUBT = 1e-13
_MOST_DOUBT = 1e6


@step
def _slot(plan: Plan, is_ma: bool, time: int) -> int:
    return plan.p + time % plan.q if is_ma else time % plan.p


@step
def predict(plan: Plan, state: State, time: int, coef: np.ndarray, exog: np.ndarray) -> None:
    """Put the prediction for ``time``, and its derivatives, in ``state.prediction``."""
    history, table, units, slots = state.history, plan.table, plan.units, state.slots
    _, n, lanes = history.shape
    for row in range(len(table)):
        slots[row] = _slot(plan, table[row, 1] != 0, time - table[row, 2]) * n * lanes
    for space_lag in range(len(plan.bounds) - 1):
        first, last = plan.bounds[space_lag], plan.bounds[space_lag + 1]
        if space_lag and first == last:
            continue
        mixed = state.innovation if space_lag else state.prediction
        if first == last:
            for at in range(0, n * lanes, LANES):
                store(mixed, at, splat(0.0))
        for row in range(first, last, 2):  # two terms at a time; an odd one out pairs with zero
            other, paired = min(row + 1, last - 1), row + 1 < last
            c, d = coef[table[row, 0]], coef[table[other, 0]] * paired
            one, two, fresh = slots[row], slots[other], row == first
            for lane in range(0, lanes, LANES):
                u = load(units, row * lanes + lane)
                v = load(units, other * lanes + lane) if paired else splat(0.0)
                for i in range(n):
                    at = i * lanes
                    total = splat(0.0) if fresh else load(mixed, at + lane)
                    total = fma(c, load(history, one + at + lane), total)
                    total = fma(d, load(history, two + at + lane), total)
                    total = fma(element(history, one + at), u, total)
                    store(mixed, at + lane, fma(element(history, two + at), v, total))
        if space_lag and len(plan.dense):
            add_dense(plan.dense[space_lag - 1], mixed, state.prediction)
        elif space_lag:
            start = plan.link_start[space_lag - 1]
            add_rows(start, plan.link_offset, plan.link_weight, plan.visit, mixed, state.prediction)
    for x in range(len(exog)):
        curve = len(table) + x
        for i in range(n):
            state.prediction[i, 0] += coef[curve] * exog[x, i]
            if curve + 1 < lanes:
                state.prediction[i, curve + 1] += exog[x, i]


@step
def innovate(state: State, z: np.ndarray) -> None:
    """Put z − prediction in ``state.innovation``, 0 where z is missing."""
    n, lanes = state.prediction.shape
    prediction, innovation, first_lane = state.prediction, state.innovation, state.scratch
    for lane in range(lanes):
        first_lane[0, lane] = lane == 0
    for lane in range(0, lanes, LANES):
        for i in range(n):
            at, value = i * lanes + lane, splat(0.0)
            if z[i] == z[i]:
                value = fma(-1.0, load(prediction, at), fma(z[i], load(first_lane, lane), value))
            store(innovation, at, value)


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
    cover, start = 0.0, plan.link_start[matrix, plan.place[i] :]
    add_rows(start, plan.link_offset, plan.link_weight, plan.first_row, state.innovation, guess)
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
def commit(plan: Plan, state: State, time: int, coef: np.ndarray, z: np.ndarray) -> None:
    """Move z(time) and its shock into the history, with conditional means in the gaps."""
    history, prediction, innovation = state.history, state.prediction, state.innovation
    _, n, lanes = history.shape
    tracked, slots, guess, zero = len(plan.own_curve), state.slots, state.scratch, splat(0.0)
    for a in range(tracked):
        is_ma = a >= plan.tracked_ar
        slots[a] = _slot(plan, is_ma, time - a + is_ma * plan.tracked_ar) * n * lanes
    has_ar, has_ma, started = plan.p > 0, plan.q > 0, time >= plan.first_time
    z_slot = slots[0] if has_ar else 0
    e_slot = slots[plan.tracked_ar] if has_ma else 0
    if plan.complete:
        for at in range(0, n * lanes, LANES):
            shock = load(innovation, at)
            if has_ar:
                store(history, z_slot + at, fma(1.0, load(prediction, at), shock))
            if has_ma:
                store(history, e_slot + at, shock if started else zero)
        return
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


@kernel
def sweep_kernel(
    plan: Plan,
    state: State,
    time: int,
    z: np.ndarray,
    exog: np.ndarray,
    curves: np.ndarray,
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    for t in range(len(z)):
        now, coef = time + t, curves[t]
        predict(plan, state, now, coef, exog[t])
        innovate(state, z[t])
        if products.shape[1] and now >= plan.first_time:
            add_products(state.innovation, state.innovation, products[t])
        commit(plan, state, now, coef, z[t])
        if len(out):
            for i in range(z.shape[1]):
                out[0, t, i] = state.prediction[i, 0]
        if len(out) > 1:
            for i in range(z.shape[1]):
                out[1, t, i] = state.history[now % plan.p, i, 0] if plan.p else 0.0
                out[2, t, i] = state.history[plan.p + now % plan.q, i, 0] if plan.q else 0.0
