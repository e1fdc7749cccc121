"""The compiled steps that keep a missing value at its conditional mean.

A gap is the prediction plus its shock's mean given that time's observed shocks. Alone, that can
run away, so each innovation also revises the last few times' fills: one step, of the best length,
on ‖L e‖² plus the fills' own prior.

The plain twins are ``advance``, ``_revised`` and ``_runaway`` of ``plain.recursion.Stepper``.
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
def _tolerance(system: System, n_missing: int, rough: bool) -> float:
    """A solve's tolerance. Fewer fills may be rougher, as more stations share their errors."""
    if rough:
        return system.rough_tolerance
    return system.tolerance * min(max((len(system.order) - n_missing) / n_missing, 0.1), 10.0)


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
    if rows[0] < 0:  # ``note_gaps`` found these gaps to be scattered.
        precision = system.precision
        scattered.restrict(precision, stations)
        for lane in range(0, lanes, LANES):
            tolerance = precision.rough_tolerance if rough else precision.tolerance
            scattered.complete(precision, stations, shocks, lane, tolerance)
    else:
        for lane in range(0, lanes, LANES):
            complete(system, factor, rows, shocks, lane, _tolerance(system, len(stations), rough))


@routine
def _gather_coefficients(
    plan: RecursionPlan, by_place: np.ndarray, age: int, space_lag: int, out: np.ndarray
) -> float:
    """Give each row of ``out`` its station's sum of φ and θ at these lags. Returns 1 if any."""
    (n, lanes), found = out.shape, 0.0
    for term in range(plan.bounds[space_lag], plan.bounds[space_lag + 1]):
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
def _add_revision(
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
    (_, n, lanes), is_scattered, n_space_lags = work.shape, rows[0] < 0, len(plan.bounds) - 1
    vectors = system.precision.vectors if is_scattered else system.vectors
    gradient, effect, gain = (
        GRADIENT * n * lanes + lane,
        EFFECT * n * lanes + lane,
        WHITE * n * lanes + lane,
    )
    revision = (REVISION + age - 1) * n * lanes + lane
    for k in range(len(stations)):
        store(work, revision + k * lanes, splat(0.0))
    # With A the terms that carry this age's fills into the prediction, both rounds walk A's links.
    # The first gathers A′Q e and solves for the move. The second scatters A times that move.
    for solved in range(2):
        for space_lag in range(n_space_lags):
            lag_coef = 0.0
            if by_place is None:
                for term in range(plan.bounds[space_lag], plan.bounds[space_lag + 1]):
                    lag_coef += coef[plan.table[term, 0]] * (plan.table[term, 2] == age)
            else:
                lag_coef = _gather_coefficients(plan, by_place, age, space_lag, work[WHITE_EFFECT])
            start = plan.link_start[n_space_lags + space_lag]
            for k in range(len(stations) if lag_coef else 0):
                j, own_row = stations[k], load(work, revision + k * lanes)
                first, last = np.uint64(start[j]), np.uint64(start[j + (space_lag > 0)])
                own = 0.0 if space_lag else _at_receiver(work, by_place, j * lanes)
                if solved:
                    own_row, at = fma(lag_coef, own_row, splat(0.0)), effect + j * lanes
                    store(work, at, fma(own, own_row, load(work, at)))
                    for link in range(first, last):
                        at = effect + plan.link_offset[link]
                        receiver = _at_receiver(work, by_place, plan.link_offset[link])
                        store(
                            work,
                            at,
                            fma(receiver * plan.link_weight[link], own_row, load(work, at)),
                        )
                else:
                    total = fma(own, load(work, gradient + j * lanes), splat(0.0))
                    for link in range(first, last):
                        at = gradient + plan.link_offset[link]
                        receiver = _at_receiver(work, by_place, plan.link_offset[link])
                        total = fma(receiver * plan.link_weight[link], load(work, at), total)
                    store(work, revision + k * lanes, fma(lag_coef, total, own_row))
        if not solved:
            for k in range(rows[0]):
                store(vectors[WHITENED], rows[1 + k] * LANES, splat(0.0))
                store(vectors[SOURCE], rows[1 + k] * LANES, splat(0.0))
            for k in range(len(stations)):
                at = (k if is_scattered else stations[k]) * LANES
                store(vectors[SOURCE], at, load(work, revision + k * lanes))
            if is_scattered:
                scattered.restrict(system.precision, stations)
                scattered.solve(system.precision, len(stations), system.precision.rough_tolerance)
            else:
                solve(system, factor, rows, system.rough_tolerance)
            total = load(work, gain)
            for k in range(len(stations)):
                move = load(vectors[SOLUTION], (k if is_scattered else stations[k]) * LANES)
                total = fma(move, load(work, revision + k * lanes), total)
                store(work, revision + k * lanes, move)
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
    work, history, n_ages, zero = state.work, state.history, len(state.missing), splat(0.0)
    (_, n, lanes), root_matrix = work.shape, len(plan.bounds) - 2
    size = n * lanes
    multiply(
        plan.link_start[root_matrix + 1],
        plan.link_offset,
        plan.link_weight,
        work[WHITE],
        work[GRADIENT],
    )
    # This clears the row EFFECT and the start of the next row, WHITE, where the gains add up.
    for at in range(0, size + lanes, LANES):
        store(work, EFFECT * size + at, zero)
    for age in range(1, n_ages):
        for lane in range(0, lanes, LANES):
            _add_revision(plan, system, state, time, age, coef, by_place, lane)
    for at in range(0, size, LANES):
        store(work, GRADIENT * size + at, load(work, EFFECT * size + at))
    # Only the observed stations feel the effect, so the others take their conditional mean.
    complete_shocks(system, state, time, work[GRADIENT], True)
    multiply(
        plan.link_start[root_matrix],
        plan.link_offset,
        plan.link_weight,
        work[GRADIENT],
        work[WHITE_EFFECT],
    )
    for lane in range(0, lanes, LANES):
        # The step's length is the one that minimises the quadratic along this direction.
        curvature = gain = load(work, WHITE * size + lane)
        for at in range(WHITE_EFFECT * size + lane, (WHITE_EFFECT + 1) * size, lanes):
            curvature = fma(load(work, at), load(work, at), curvature)
        step_length = ratio(gain, curvature, zero)
        minus_length = fma(-1.0, step_length, zero)
        for at in range(lane, size, lanes):
            prediction_at, shock_at = PREDICTION * size + at, INNOVATION * size + at
            store(
                work,
                prediction_at,
                fma(step_length, load(work, EFFECT * size + at), load(work, prediction_at)),
            )
            store(
                work,
                shock_at,
                fma(minus_length, load(work, GRADIENT * size + at), load(work, shock_at)),
            )
        for age in range(1, n_ages):
            missing, revision = (
                state.missing[(time - age) % n_ages],
                (REVISION + age - 1) * size + lane,
            )
            for is_ma in range(2):
                if age < (plan.q if is_ma else plan.p):  # the oldest is about to be overwritten
                    past = ring_slot(plan.p, plan.q, is_ma, time - age) * size + lane
                    for k in range(missing[0]):
                        at, move = past + missing[1 + k] * lanes, load(work, revision + k * lanes)
                        store(history, at, fma(step_length, move, load(history, at)))


@routine
def note_gaps(state: State, system: System, time: int, z: np.ndarray) -> int:
    """List the stations that z lacks, and factorise. Returns how many fills earlier times have."""
    stations, factor, rows = _gaps_at(state, time)
    for k in range(len(stations)):
        store(factor, stations[k] * LANES, splat(0.0))
    missing, count, earlier = state.missing[time % len(state.missing)], 0, 0
    for i in range(len(z)):
        # Every station is written to the list, but the count moves on only for a missing one.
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
def reset_runaway_fills(state: State, time: int, z: np.ndarray, limits: np.ndarray) -> None:
    """The last resort: zero a fill that is beyond its limit and twice all that is seen now."""
    work, missing, largest = state.work, state.missing[time % len(state.missing)], -1.0
    for k in range(missing[0]):
        j = missing[1 + k]
        value = work[PREDICTION, j, 0] + work[INNOVATION, j, 0]
        if abs(value) > limits[j]:
            # The largest observed value is looked for only once, when it is first needed.
            for i in range(len(z) if largest < 0 else 0):
                largest = 2 * abs(z[i]) if 2 * abs(z[i]) > largest else largest
            if abs(value) > largest > 0:
                state.held[0] += 1
                for lane in range(work.shape[2]):
                    work[PREDICTION, j, lane] = work[INNOVATION, j, lane] = 0.0
