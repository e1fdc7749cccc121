"""The residual recursion e(t) = z(t) − Σ φ W z(t − s) − Σ θ W e(t − s) − β′x(t), with derivatives.

Each station's lanes hold a value and then its derivative with respect to each curve. ``records``
describes the arguments. The plain twin is ``plain.recursion``.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from .compiling import kernel, routine, step
from .gaps import complete_shocks, note_gaps, reset_runaway_fills, revise
from .lanes import add_dense, add_products, add_rows, add_strips, multiply, ring_slot
from .records import GRADIENT, INNOVATION, PREDICTION, WHITE, RecursionPlan, State, System
from .simd import element, fma, load, splat, store


@step
def _add_spatial_lag(
    plan: RecursionPlan, work: np.ndarray, space_lag: int, source: np.ndarray, out: np.ndarray
) -> None:
    """out += W(space_lag) @ source, by the fastest form that the plan has."""
    if len(plan.dense) and not plan.derivatives:
        add_strips(plan.dense[space_lag - 1], source, out, work[GRADIENT:])
    elif len(plan.dense):
        add_dense(plan.dense[space_lag - 1], source, out)
    else:
        add_rows(plan.link_start[space_lag - 1], plan.link_offset, plan.link_weight, source, out)


@step
def predict(
    plan: RecursionPlan, state: State, time: int, coef: np.ndarray, exog: np.ndarray
) -> None:
    """Put the prediction for ``time``, and its derivatives, in the row PREDICTION."""
    history, table, units, slots = state.history, plan.table, plan.units, state.slots
    (_, n, lanes), prediction = state.work.shape, state.work[PREDICTION]
    for row in range(len(table)):
        slots[row] = ring_slot(plan.p, plan.q, table[row, 1], time - table[row, 2]) * n * lanes
    for space_lag in range(len(plan.bounds) - 1):
        first, last = plan.bounds[space_lag], plan.bounds[space_lag + 1]
        if space_lag and first == last:
            continue
        # Shared coefficients commute with W, so a space lag's terms are summed before one product.
        combined = state.work[INNOVATION if space_lag else PREDICTION]
        if first == last:
            for at in range(0, n * lanes, LANES):
                store(combined, at, splat(0.0))
        for row in range(first, last, 2):  # two terms at a time; an odd one out pairs with zero
            other, paired = min(row + 1, last - 1), row + 1 < last
            coef_a, coef_b = coef[table[row, 0]], coef[table[other, 0]] * paired
            past_a, past_b, fresh = slots[row], slots[other], row == first
            for lane in range(0, lanes, LANES):
                unit_a = load(units, row * lanes + lane)
                unit_b = load(units, other * lanes + lane) if paired else splat(0.0)
                for i in range(n):
                    at = i * lanes
                    total = splat(0.0) if fresh else load(combined, at + lane)
                    total = fma(coef_a, load(history, past_a + at + lane), total)
                    total = fma(coef_b, load(history, past_b + at + lane), total)
                    # By the product rule, a curve's own lane also gains the lagged value.
                    total = fma(element(history, past_a + at), unit_a, total)
                    store(combined, at + lane, fma(element(history, past_b + at), unit_b, total))
        if space_lag:
            _add_spatial_lag(plan, state.work, space_lag, combined, prediction)
    for covariate in range(len(exog)):
        curve = len(table) + covariate
        for i in range(n):
            prediction[i, 0] += coef[curve] * exog[covariate, i]
            if curve + 1 < lanes:
                prediction[i, curve + 1] += exog[covariate, i]


@step
def predict_by_place(
    plan: RecursionPlan, state: State, time: int, coef: np.ndarray, exog: np.ndarray
) -> None:
    """``predict`` for ``coef`` as (curve, station), which multiplies at the receiving station."""
    table, (_, n, lanes), prediction = plan.table, state.work.shape, state.work[PREDICTION]
    for at in range(0, n * lanes, LANES):
        store(prediction, at, splat(0.0))
    for row in range(len(table)):
        curve, space_lag = table[row, 0], table[row, 3]
        lagged = state.history[ring_slot(plan.p, plan.q, table[row, 1], time - table[row, 2])]
        if space_lag:
            for at in range(0, n * lanes, LANES):
                store(state.work[INNOVATION], at, splat(0.0))
            _add_spatial_lag(plan, state.work, space_lag, lagged, state.work[INNOVATION])
            lagged = state.work[INNOVATION]
        for lane in range(0, lanes, LANES):
            unit = load(plan.units, row * lanes + lane)
            for i in range(n):
                at = i * lanes + lane
                total = fma(coef[curve, i], load(lagged, at), load(prediction, at))
                store(prediction, at, fma(element(lagged, i * lanes), unit, total))
    for covariate in range(len(exog)):
        curve = len(table) + covariate
        for i in range(n):
            prediction[i, 0] += coef[curve, i] * exog[covariate, i]
            if curve + 1 < lanes:
                prediction[i, curve + 1] += exog[covariate, i]


@step
def innovate(work: np.ndarray, z: np.ndarray) -> None:
    """Put z − prediction in the row INNOVATION, 0 where z is missing."""
    (_, n, lanes), prediction, innovation = work.shape, work[PREDICTION], work[INNOVATION]
    # The vector (1, 0, …, 0) is built in place, so that z enters only the value's lane.
    store(innovation, 0, splat(0.0))
    innovation[0, 0] = 1.0
    first_lane = load(innovation, 0)
    for lane in range(0, lanes, LANES):
        for i in range(n):
            at, value = i * lanes + lane, splat(0.0)
            if z[i] == z[i]:
                value = fma(-1.0, load(prediction, at), fma(z[i], first_lane, value))
            store(innovation, at, value)
        first_lane = splat(0.0)


@routine
def advance(
    plan: RecursionPlan,
    state: State,
    system: System | None,
    limits: np.ndarray,
    time: int,
    coef: np.ndarray,
    by_place: np.ndarray | None,
    z: np.ndarray,
    products: np.ndarray,
) -> None:
    """From the prediction and z(time), add up the moments and move the history on.

    With ``system`` None, numba does not compile the code for gaps, which is most of it.
    """
    work, history, earlier_fills = state.work, state.history, 0
    innovate(work, z)
    if system is not None:
        earlier_fills = note_gaps(state, system, time, z)
    # Plain moments are taken before the gaps' shocks are completed, and whitened ones after.
    for whitened in range(2):
        if whitened and (plan.whiten or earlier_fills):
            start = plan.link_start[len(plan.bounds) - 2]
            multiply(start, plan.link_offset, plan.link_weight, work[INNOVATION], work[WHITE])
        if whitened == plan.whiten and time >= plan.first_time:
            rows = work[WHITE if whitened else INNOVATION]
            if plan.keep_rows:
                for at in range(0, products.size, LANES):
                    store(products, at, load(rows, at))
            else:
                add_products(rows, rows, products)
        if system is not None and not whitened:
            complete_shocks(system, state, time, work[INNOVATION], False)
    if system is not None:
        if earlier_fills:
            revise(plan, state, system, time, coef, by_place)
        reset_runaway_fills(state, time, z, limits)
    size = work[0].size
    if plan.p:
        first = time % plan.p * size
        for at in range(0, size, LANES):
            shock = load(work, INNOVATION * size + at)
            store(history, first + at, fma(1.0, load(work, PREDICTION * size + at), shock))
    if plan.q:
        first, started = (plan.p + time % plan.q) * size, time >= plan.first_time
        for at in range(0, size, LANES):
            store(
                history, first + at, load(work, INNOVATION * size + at) if started else splat(0.0)
            )


@kernel
def sweep_kernel(
    plan: RecursionPlan,
    state: State,
    system: System | None,
    limits: np.ndarray,
    time: int,
    z: np.ndarray,
    exog: np.ndarray,
    curves: np.ndarray,
    by_place: np.ndarray | None,
    products: np.ndarray,
    ages: np.ndarray,
    out: np.ndarray,
    shocks: np.ndarray,
) -> None:
    """``out`` gets the prediction, and then the history at each (is MA, age) of ``ages``.

    ``by_place``, as (time, curve, station), stands in for ``curves`` unless it is None.
    ``shocks``, unless empty, gets the mean of each residual before and after the revision.
    """
    for t in range(len(z)):
        now = time + t
        if by_place is None:
            predict(plan, state, now, curves[t], exog[t])
        else:
            predict_by_place(plan, state, now, by_place[t], exog[t])
        for i in range(z.shape[1] if len(out) else 0):
            out[0, t, i] = state.work[PREDICTION, i, 0]
        for i in range(z.shape[1] if len(shocks) else 0):
            shocks[t, i] = z[t, i] - state.work[PREDICTION, i, 0]
        if by_place is None:
            advance(plan, state, system, limits, now, curves[t], None, z[t], products[t])
        else:
            advance(plan, state, system, limits, now, curves[t], by_place[t], z[t], products[t])
        for i in range(z.shape[1] if len(shocks) else 0):
            shocks[t, i] = (shocks[t, i] + state.work[INNOVATION, i, 0]) / 2
        for a in range(len(out) - 1):
            slot = ring_slot(plan.p, plan.q, ages[a, 0], now - ages[a, 1])
            for i in range(z.shape[1]):
                out[a + 1, t, i] = state.history[slot, i, 0]
