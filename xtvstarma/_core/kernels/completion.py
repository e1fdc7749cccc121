"""The mean of the missing shocks given the observed ones, by conjugate gradients on Q.

Each lane is a problem of its own, and stops by itself, so no lane's result depends on another.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from ..records import PRECONDITIONER, RESIDUAL, SOLUTION, System
from .compiling import kernel, routine
from .simd import exceeds, fma, load, ratio, splat, store, unless_nan

_MOST_ITERATIONS = 300
EXACT = 1e-8  # the share of the squared residual that may be left


@routine
def restrict(system: System, stations: np.ndarray) -> None:
    """Gather Q's rows and columns for these stations."""
    place, size = system.place, 0
    for k in range(len(stations)):
        place[stations[k]] = k
    for k in range(len(stations)):
        i = stations[k]
        for link in range(np.uint64(system.start[i]), np.uint64(system.start[i + 1])):
            other = place[system.column[link]]
            system.sub_offset[np.uint64(size)] = other * LANES
            system.sub_weight[np.uint64(size)] = system.weight[link]
            size += other >= 0
        system.sub_start[k + 1] = size
        at = (PRECONDITIONER * system.vectors.shape[1] + k) * LANES
        store(system.vectors, at, splat(system.inverse_diagonal[i]))
    for k in range(len(stations)):
        place[stations[k]] = -1


@routine
def solve(system: System, count: int, tolerance: float) -> None:
    """Solve for the right side in the row RESIDUAL. Where the preconditioner is 0, so is x."""
    v, row, zero = system.vectors, system.vectors.shape[1] * LANES, splat(0.0)
    x, r, m, p, q = SOLUTION * row, RESIDUAL * row, PRECONDITIONER * row, 3 * row, 4 * row
    size = zero
    for at in range(0, count * LANES, LANES):
        scaled = fma(load(v, m + at), load(v, r + at), zero)
        size = fma(scaled, load(v, r + at), size)
        store(v, x + at, zero)
        store(v, p + at, scaled)
    least = fma(tolerance, size, splat(1e-280))
    for _ in range(_MOST_ITERATIONS):
        if not exceeds(size, least):
            break
        curvature = zero
        for k in range(count):
            total = zero
            for link in range(np.uint64(system.sub_start[k]), np.uint64(system.sub_start[k + 1])):
                total = fma(system.sub_weight[link], load(v, p + system.sub_offset[link]), total)
            store(v, q + k * LANES, total)
            curvature = fma(total, load(v, p + k * LANES), curvature)
        forward, smaller = ratio(size, curvature, least), zero
        back = fma(-1.0, forward, zero)
        for at in range(0, count * LANES, LANES):
            store(v, x + at, fma(forward, load(v, p + at), load(v, x + at)))
            left = fma(back, load(v, q + at), load(v, r + at))
            scaled = fma(load(v, m + at), left, zero)
            smaller = fma(scaled, left, smaller)
            store(v, r + at, left)
            store(v, q + at, scaled)
        turn, size = ratio(smaller, size, least), smaller
        for at in range(0, count * LANES, LANES):
            store(v, p + at, fma(turn, load(v, p + at), load(v, q + at)))


@routine
def complete(
    system: System, stations: np.ndarray, values: np.ndarray, lane: int, tolerance: float
) -> None:
    """After ``restrict``: move these stations of one vector of lanes to their conditional mean."""
    v, row, width = system.vectors, system.vectors.shape[1] * LANES, values.shape[1]
    for k in range(len(stations)):
        i, total = stations[k], splat(0.0)
        for link in range(np.uint64(system.start[i]), np.uint64(system.start[i + 1])):
            at = system.column[link] * width + lane
            total = fma(-system.weight[link], load(values, at), total)
        store(v, RESIDUAL * row + k * LANES, total)
    solve(system, len(stations), tolerance)
    for k in range(len(stations)):
        at = stations[k] * width + lane
        store(values, at, fma(1.0, load(v, SOLUTION * row + k * LANES), load(values, at)))


@kernel
def complete_tile(system: System, tile: np.ndarray, out: np.ndarray, stations: np.ndarray) -> None:
    """``out`` is the (station, time) ``tile`` without NaN; the lanes are consecutive times."""
    (n, width), v, one = tile.shape, system.vectors, splat(1.0)
    for lane in range(0, width, LANES):
        count = 0
        for i in range(n):
            value = load(tile, i * width + lane)
            store(out, i * width + lane, unless_nan(value, value))
            stations[count] = i
            count += exceeds(one, unless_nan(value, one))
        restrict(system, stations[:count])
        for k in range(count):
            at = (PRECONDITIONER * v.shape[1] + k) * LANES
            seen = unless_nan(load(tile, stations[k] * width + lane), load(v, at))
            store(v, at, fma(-1.0, seen, load(v, at)))
        complete(system, stations[:count], out, lane, 1e-4 * EXACT)
