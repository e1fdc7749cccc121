"""The compiled steps of the residual recursion. ``records`` describes their arguments."""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from ..records import Plan, State
from .gaps import commit_with_gaps, ring_slot, share_doubt
from .lanes import add_dense, add_products, add_rows
from .simd import element, fma, kernel, load, splat, step, store


@step
def predict(plan: Plan, state: State, time: int, coef: np.ndarray, exog: np.ndarray) -> None:
    """Put the prediction for ``time``, and its derivatives, in ``state.prediction``."""
    history, table, units, slots = state.history, plan.table, plan.units, state.slots
    _, n, lanes = history.shape
    for row in range(len(table)):
        slots[row] = ring_slot(plan, table[row, 1] != 0, time - table[row, 2]) * n * lanes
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
            add_rows(start, plan.link_offset, plan.link_weight, mixed, state.prediction)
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
def commit(plan: Plan, state: State, time: int) -> None:
    """Move z(time) and its shock into the history."""
    history, size = state.history, state.prediction.size
    if plan.p:
        first = ring_slot(plan, False, time) * size
        for at in range(0, size, LANES):
            store(
                history,
                first + at,
                fma(1.0, load(state.prediction, at), load(state.innovation, at)),
            )
    if plan.q:
        first, started = ring_slot(plan, True, time) * size, time >= plan.first_time
        for at in range(0, size, LANES):
            store(history, first + at, load(state.innovation, at) if started else splat(0.0))


@kernel
def sweep_kernel(
    plan: Plan,
    state: State,
    gaps: bool | None,
    time: int,
    z: np.ndarray,
    exog: np.ndarray,
    curves: np.ndarray,
    products: np.ndarray,
    out: np.ndarray,
) -> None:
    """With ``gaps`` None, numba does not compile the code for them, which is most of it."""
    for t in range(len(z)):
        now, coef = time + t, curves[t]
        predict(plan, state, now, coef, exog[t])
        innovate(state, z[t])
        if products.shape[1] and now >= plan.first_time:
            add_products(state.innovation, state.innovation, products[t])
        if len(out):
            for i in range(z.shape[1]):
                out[0, t, i] = state.prediction[i, 0]
        if gaps is None:
            commit(plan, state, now)
        else:
            share_doubt(plan, state, now, coef, z[t])
            commit_with_gaps(plan, state, now, coef, z[t])
            for a in range(len(out) - 1):
                for i in range(z.shape[1]):
                    at = state.slots[a] + i * state.history.shape[2]
                    out[a + 1, t, i] = element(state.history, at)
