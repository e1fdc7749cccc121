"""The mean of the missing shocks given the observed ones, by preconditioned conjugate gradients.

That mean minimises ‖L e‖² over the missing stations. The iteration works on L itself and never
forms Q = L′L (Hestenes and Stiefel 1952), because every row of L has the same length: the loops
have no branch to mispredict. The preconditioner is an incomplete Cholesky factor with the pattern
of L, so its two triangular solves share their walks with the products by L′ and L. Each iteration
cuts the squared gradient about twenty-fold however wide the gaps are.

Each lane is a problem of its own, and stops by itself, so no lane's result depends on another.
The plain twin is ``plain.completion``, which solves directly.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..buffers import LANES, SLOTS
from .compiling import kernel, routine, step
from .records import SOLUTION, SOURCE, WHITENED, System
from .simd import element, exceeds, fma, larger, load, ratio, splat, store, unless_nan

# These name the other rows of System.vectors. The row _MOVE is zero between solves.
_PASSED, _SCALED, _DIRECTION, _MOVE, _WHITE_MOVE, _TILE_FACTOR = range(3, 9)
_MAX_ITERATIONS = 100  # Smooth fields with nine stations in ten missing took 13.
_USUAL_RATE = 0.05  # what an iteration leaves of the squared gradient, on simulated networks


@step
def _links(system: System, station: int) -> tuple[np.uint64, np.uint64]:
    """Where a station's links begin and end. Numba does not test an unsigned index for its sign."""
    return np.uint64(station * system.slots), np.uint64((station + 1) * system.slots)


@step
def _gather(system: System, station: int, values: np.ndarray, width: int) -> Any:
    """A row of L, without its diagonal, times ``values`` whose rows hold ``width`` vectors."""
    even = odd = splat(0.0)  # two sums hide the latency of the multiply-add
    link, end = _links(system, station)
    while link < end:
        for _ in range(SLOTS):  # a fixed count, which the compiler unrolls
            value = load(values, system.parents[link] * width)
            even, odd = odd, fma(system.weights[link], value, even)
            link += np.uint64(1)
    return fma(1.0, even, odd)


@step
def _scatter(system: System, station: int, value: Any, out: np.ndarray) -> None:
    """Add ``value`` times a row of L, without its diagonal, to ``out``."""
    link, end = _links(system, station)
    while link < end:
        for _ in range(SLOTS):
            at = system.parents[link]
            store(out, at, fma(system.weights[link], value, load(out, at)))
            link += np.uint64(1)


@routine
def factorise(system: System, factor: np.ndarray, rows: np.ndarray) -> None:
    """Eliminate the unknown stations from last to first, and lump the fill-in on the diagonal.

    Station k gets the pivot L_kk² + Σ_c (1 − κ_c) max(L_ck s_c, L_ck²), over the stations c that
    regress on it, where s_c is the sum of c's entries for unknown stations. That keeps the row
    sums, as a modified incomplete Cholesky factor does. ``factor``, which was 1 for an unknown and
    otherwise 0, becomes κ_k = L_kk² / pivot. ``rows`` gets a count, and then the rows of L that
    hold an unknown, from last to first.
    """
    passed, zero, count = system.vectors[_PASSED], splat(0.0), 0
    for at in range(0, passed.size, LANES):
        store(passed, at, zero)
    # Every row is written to the list, but the count moves on only if the row holds an unknown.
    for k in range(len(system.order) - 1, -1, -1):
        i = rows[1 + count] = system.order[k]
        total = _gather(system, i, factor, 1)
        count += exceeds(fma(total, total, load(factor, i * LANES)), zero)
    rows[0] = count
    for k in range(count):
        i = rows[1 + k]
        total, scale = _gather(system, i, factor, 1), element(system.scale, i)
        pivot = fma(scale * scale, load(passed, i * LANES), splat(1.0))
        store(factor, i * LANES, ratio(load(factor, i * LANES), pivot, zero))
        remaining, (link, end) = fma(-1.0, load(factor, i * LANES), splat(1.0)), _links(system, i)
        while link < end:
            for _ in range(SLOTS):
                at, entry = system.parents[link], system.weights[link]
                lumped = larger(fma(entry, total, zero), splat(entry * entry))
                store(passed, at, fma(remaining, lumped, load(passed, at)))
                link += np.uint64(1)


@step
def _pass_up(system: System, factor: np.ndarray, rows: np.ndarray) -> Any:
    """Put the half-preconditioned descent, SOURCE − L′ WHITENED, in _SCALED. Returns its square.

    The row _PASSED must hold SOURCE.
    """
    vectors, zero = system.vectors, splat(0.0)
    passed, squared_gradient = vectors[_PASSED], zero
    for k in range(rows[0]):
        i = rows[1 + k]
        against = fma(-1.0, load(vectors[WHITENED], i * LANES), zero)
        descent = fma(element(system.scale, i), load(passed, i * LANES), against)
        scaled = fma(load(factor, i * LANES), descent, zero)
        store(vectors[_SCALED], i * LANES, scaled)
        squared_gradient = fma(scaled, descent, squared_gradient)
        _scatter(system, i, fma(-1.0, scaled, against), passed)
    return squared_gradient


@step
def _pass_down(system: System, factor: np.ndarray, rows: np.ndarray, momentum: Any) -> Any:
    """Update the search direction and its _MOVE of the unknowns. Returns ‖L _MOVE‖²."""
    vectors, zero = system.vectors, splat(0.0)
    curvature = zero
    for k in range(rows[0], 0, -1):
        i, at = rows[k], rows[k] * LANES
        direction = fma(momentum, load(vectors[_DIRECTION], at), load(vectors[_SCALED], at))
        above = _gather(system, i, vectors[_MOVE], 1)
        own = fma(load(factor, at), fma(-1.0, above, zero), direction)
        white = fma(1.0, own, above)
        store(vectors[_DIRECTION], at, direction)
        store(vectors[_MOVE], at, fma(element(system.scale, i), own, zero))
        store(vectors[_WHITE_MOVE], at, white)
        curvature = fma(white, white, curvature)
    return curvature


@routine
def solve(system: System, factor: np.ndarray, rows: np.ndarray, tolerance: float) -> None:
    """After ``factorise``: the SOLUTION x that minimises ‖WHITENED + L x‖² − 2 SOURCE′x.

    ``tolerance`` is the share of the squared, preconditioned gradient that may be left. A lane also
    stops once its last rate promises that, which spares the pass that would confirm it.
    """
    vectors, zero = system.vectors, splat(0.0)
    for k in range(rows[0]):
        at = rows[1 + k] * LANES
        store(vectors[SOLUTION], at, zero)
        store(vectors[_DIRECTION], at, zero)
        store(vectors[_PASSED], at, load(vectors[SOURCE], at))
    squared_gradient, threshold, rate, active = zero, zero, splat(_USUAL_RATE), splat(1.0)
    for iteration in range(_MAX_ITERATIONS):
        next_squared = fma(active, _pass_up(system, factor, rows), zero)
        if iteration:
            rate = ratio(next_squared, squared_gradient, threshold)
        else:
            threshold = fma(tolerance, next_squared, splat(1e-280))
        squared_gradient = next_squared
        if not exceeds(squared_gradient, threshold):
            break
        step_length = ratio(squared_gradient, _pass_down(system, factor, rows, rate), threshold)
        for k in range(rows[0]):
            at = rows[1 + k] * LANES
            store(
                vectors[SOLUTION],
                at,
                fma(step_length, load(vectors[_MOVE], at), load(vectors[SOLUTION], at)),
            )
            store(
                vectors[WHITENED],
                at,
                fma(step_length, load(vectors[_WHITE_MOVE], at), load(vectors[WHITENED], at)),
            )
            store(vectors[_MOVE], at, zero)
            store(vectors[_PASSED], at, load(vectors[SOURCE], at))
        promised = fma(rate, squared_gradient, zero)
        if not exceeds(promised, threshold):
            break
        active = ratio(promised, promised, threshold)  # 1 in the lanes that go on, and otherwise 0


@routine
def complete(
    system: System,
    factor: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    lane: int,
    tolerance: float,
) -> None:
    """After ``factorise``: move the unknowns of one vector of lanes to their conditional mean."""
    vectors, lanes, part = system.vectors, values.shape[1], values[0, lane:]
    for k in range(rows[0]):
        i = rows[1 + k]
        above = _gather(system, i, part, lanes // LANES)
        own = 1 / element(system.scale, i)
        store(vectors[WHITENED], i * LANES, fma(own, load(part, i * lanes), above))
        store(vectors[SOURCE], i * LANES, splat(0.0))
    solve(system, factor, rows, tolerance)
    for k in range(rows[0]):
        i = rows[1 + k]
        store(part, i * lanes, fma(1.0, load(vectors[SOLUTION], i * LANES), load(part, i * lanes)))


@kernel
def complete_tile(system: System, tile: np.ndarray, out: np.ndarray, rows: np.ndarray) -> None:
    """``out`` is the (station, time) ``tile`` without NaN; the lanes are consecutive times."""
    (n, width), factor, one = tile.shape, system.vectors[_TILE_FACTOR], splat(1.0)
    for lane in range(0, width, LANES):
        for i in range(n):
            value = load(tile, i * width + lane)
            store(out, i * width + lane, unless_nan(value, value))
            store(factor, i * LANES, fma(-1.0, unless_nan(value, one), one))
        factorise(system, factor, rows)
        complete(system, factor, rows, out, lane, system.tolerance)
