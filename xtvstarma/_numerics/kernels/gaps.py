"""The compiled steps that keep a missing value at its conditional mean.

A gap is the prediction plus its shock's mean given that time's observed shocks. Alone, that can
run away, so each innovation also revises the last few times' fills: one step, of the best length,
on ‖L e‖² plus the fills' own prior.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from . import scattered
from .compiling import routine, step
from .completion import complete, factorise, solve
from .lanes import multiply, ring_slot
from .records import (
    EFFECT,
    GRADIENT,
    INNOVATION,
    PREDICTION,
    REVISION,
    SOLUTION,
    SOURCE,
    WHITE,
    WHITE_EFFECT,
    WHITENED,
    RecursionPlan,
    State,
    System,
)
from .simd import element, fma, load, ratio, splat, store


@step
def _gaps_at(state: State, time: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stations that were missing at one of the last times, and what ``factorise`` gave."""
    slot = time % len(state.missing)
    stations = state.missing[slot, 1 : 1 + state.missing[slot, 0]]
    return stations, state.factors[slot], state.involved[slot]


@step
def _tolerance(system: System, missing: int, rough: bool) -> float:
    """The fills' errors are shared among the observed stations, so fewer fills may be rougher."""
    if rough:
        return system.rough_tolerance
    return system.tolerance * min(max((len(system.order) - missing) / missing, 0.1), 10.0)


@routine
def complete_shocks(
    system: System, state: State, time: int, shocks: np.ndarray, rough: bool
) -> None:
    """Overwrite the rows of the stations that ``time`` lacks with their conditional mean."""
    (stations, factor, rows), lanes = _gaps_at(state, time), shocks.shape[1]
    for k in range(len(stations)):
        for lane in range(0, lanes, LANES):
            store(shocks, stations[k] * lanes + lane, splat(0.0))
    if not 0 < len(stations) < len(shocks):
        return
    if rows[0] < 0:
        few = system.precision
        scattered.restrict(few, stations)
        for lane in range(0, lanes, LANES):
            tolerance = few.rough_tolerance if rough else few.tolerance
            scattered.complete(few, stations, shocks, lane, tolerance)
    else:
        for lane in range(0, lanes, LANES):
            complete(system, factor, rows, shocks, lane, _tolerance(system, len(stations), rough))


@routine
def _gather_coefficients(
    plan: RecursionPlan, by_place: np.ndarray, age: int, space: int, out: np.ndarray
) -> float:
    """Give each row of ``out`` its station's sum of φ and θ at these lags. Returns 1 if any."""
    (n, lanes), found = out.shape, 0.0
    for term in range(plan.bounds[space], plan.bounds[space + 1]):
        if plan.table[term, 2] == age:
            for i in range(n):
                so_far = load(out, i * lanes) if found else splat(0.0)
                store(out, i * lanes, fma(by_place[plan.table[term, 0], i], splat(1.0), so_far))
            found = 1.0
    return found


@step
def _at_receiver(work: np.ndarray, by_place: np.ndarray | None, offset: int) -> float:
    """What ``_gather_coefficients`` left for the station at this offset; 1 for shared curves."""
    if by_place is None:
        return 1.0
    return element(work[WHITE_EFFECT], offset)


@routine
def _revision(
    plan: RecursionPlan,
    system: System,
    state: State,
    time: int,
    age: int,
    coef: np.ndarray,
    by_place: np.ndarray | None,
    lane: int,
) -> None:
    """How Q e, in the row GRADIENT, would move the fills of one age.

    Adds what that does to the prediction to the row EFFECT, and its gain to the start of WHITE.
    """
    work, (stations, factor, rows) = state.work, _gaps_at(state, time - age)
    (_, n, lanes), few, spaces = work.shape, rows[0] < 0, len(plan.bounds) - 1
    v = system.precision.vectors if few else system.vectors
    gradient, effect, gain = (
        GRADIENT * n * lanes + lane,
        EFFECT * n * lanes + lane,
        WHITE * n * lanes + lane,
    )
    kept = (REVISION + age - 1) * n * lanes + lane
    for k in range(len(stations)):
        store(work, kept + k * lanes, splat(0.0))
    for solved in range(2):
        for space in range(spaces):
            c = 0.0
            if by_place is None:
                for term in range(plan.bounds[space], plan.bounds[space + 1]):
                    c += coef[plan.table[term, 0]] * (plan.table[term, 2] == age)
            else:
                c = _gather_coefficients(plan, by_place, age, space, work[WHITE_EFFECT])
            start = plan.link_start[spaces + space]
            for k in range(len(stations) if c else 0):
                j, mine = stations[k], load(work, kept + k * lanes)
                first, last = np.uint64(start[j]), np.uint64(start[j + (space > 0)])
                own = 0.0 if space else _at_receiver(work, by_place, j * lanes)
                if solved:
                    mine, at = fma(c, mine, splat(0.0)), effect + j * lanes
                    store(work, at, fma(own, mine, load(work, at)))
                    for link in range(first, last):
                        at = effect + plan.link_offset[link]
                        theirs = _at_receiver(work, by_place, plan.link_offset[link])
                        store(work, at, fma(theirs * plan.link_weight[link], mine, load(work, at)))
                else:
                    total = fma(own, load(work, gradient + j * lanes), splat(0.0))
                    for link in range(first, last):
                        at = gradient + plan.link_offset[link]
                        theirs = _at_receiver(work, by_place, plan.link_offset[link])
                        total = fma(theirs * plan.link_weight[link], load(work, at), total)
                    store(work, kept + k * lanes, fma(c, total, mine))
        if not solved:
            for k in range(rows[0]):
                store(v[WHITENED], rows[1 + k] * LANES, splat(0.0))
                store(v[SOURCE], rows[1 + k] * LANES, splat(0.0))
            for k in range(len(stations)):
                at = (k if few else stations[k]) * LANES
                store(v[SOURCE], at, load(work, kept + k * lanes))
            if few:
                scattered.restrict(system.precision, stations)
                scattered.solve(system.precision, len(stations), system.precision.rough_tolerance)
            else:
                solve(system, factor, rows, system.rough_tolerance)
            total = load(work, gain)
            for k in range(len(stations)):
                move = load(v[SOLUTION], (k if few else stations[k]) * LANES)
                total = fma(move, load(work, kept + k * lanes), total)
                store(work, kept + k * lanes, move)
            store(work, gain, total)


@routine
def revise(
    plan: RecursionPlan,
    state: State,
    system: System,
    time: int,
    coef: np.ndarray,
    by_place: np.ndarray | None,
) -> None:
    """Given L e in the row WHITE, revise the past, the prediction and the shock."""
    work, history, ring, zero = state.work, state.history, len(state.missing), splat(0.0)
    (_, n, lanes), root = work.shape, len(plan.bounds) - 2
    size = n * lanes
    multiply(
        plan.link_start[root + 1], plan.link_offset, plan.link_weight, work[WHITE], work[GRADIENT]
    )
    for at in range(0, size + lanes, LANES):
        store(work, EFFECT * size + at, zero)
    for age in range(1, ring):
        for lane in range(0, lanes, LANES):
            _revision(plan, system, state, time, age, coef, by_place, lane)
    for at in range(0, size, LANES):
        store(work, GRADIENT * size + at, load(work, EFFECT * size + at))
    complete_shocks(system, state, time, work[GRADIENT], True)
    multiply(
        plan.link_start[root],
        plan.link_offset,
        plan.link_weight,
        work[GRADIENT],
        work[WHITE_EFFECT],
    )
    for lane in range(0, lanes, LANES):
        curvature = gain = load(work, WHITE * size + lane)
        for at in range(WHITE_EFFECT * size + lane, (WHITE_EFFECT + 1) * size, lanes):
            curvature = fma(load(work, at), load(work, at), curvature)
        length = ratio(gain, curvature, zero)
        back = fma(-1.0, length, zero)
        for at in range(lane, size, lanes):
            here, there = PREDICTION * size + at, INNOVATION * size + at
            store(work, here, fma(length, load(work, EFFECT * size + at), load(work, here)))
            store(work, there, fma(back, load(work, GRADIENT * size + at), load(work, there)))
        for age in range(1, ring):
            missing, kept = state.missing[(time - age) % ring], (REVISION + age - 1) * size + lane
            for is_ma in range(2):
                if age < (plan.q if is_ma else plan.p):  # the oldest is about to be overwritten
                    past = ring_slot(plan.p, plan.q, is_ma, time - age) * size + lane
                    for k in range(missing[0]):
                        at, move = past + missing[1 + k] * lanes, load(work, kept + k * lanes)
                        store(history, at, fma(length, move, load(history, at)))


@routine
def note_gaps(state: State, system: System, time: int, z: np.ndarray) -> int:
    """List the stations that z lacks, and factorise. Returns how many fills earlier times have."""
    stations, factor, rows = _gaps_at(state, time)
    for k in range(len(stations)):
        store(factor, stations[k] * LANES, splat(0.0))
    missing, count, earlier = state.missing[time % len(state.missing)], 0, 0
    for i in range(len(z)):
        missing[1 + count] = i
        count += z[i] != z[i]
    missing[0] = count
    rows[0] = -1
    if not scattered.are_scattered(system.precision, missing[1 : 1 + count]):
        for k in range(count):
            store(factor, missing[1 + k] * LANES, splat(1.0))
        factorise(system, factor, rows)
    for age in range(len(state.missing)):
        earlier += state.missing[age, 0]
    return earlier - count


@routine
def hold(state: State, time: int, z: np.ndarray, limits: np.ndarray) -> None:
    """The last resort: a fill beyond the fitted range, and twice all that is seen, starts anew."""
    work, missing, largest = state.work, state.missing[time % len(state.missing)], -1.0
    for k in range(missing[0]):
        j = missing[1 + k]
        value = work[PREDICTION, j, 0] + work[INNOVATION, j, 0]
        if abs(value) > limits[j]:
            for i in range(len(z) if largest < 0 else 0):
                largest = 2 * abs(z[i]) if 2 * abs(z[i]) > largest else largest
            if abs(value) > largest > 0:
                state.held[0] += 1
                for lane in range(work.shape[2]):
                    work[PREDICTION, j, lane] = work[INNOVATION, j, lane] = 0.0
