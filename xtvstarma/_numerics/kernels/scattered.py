"""``completion`` for a few scattered gaps: conjugate gradients on Q_mm, scaled by its diagonal.

Such gaps hardly meet in Q, so that is nearly exact at once, and it touches only their own rows. The
other method would walk every row of L that holds one of them, which doubled the cost of a sweep
with 7% missing. Here the rows of ``vectors`` are indexed by a station's place among the missing.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from .compiling import routine
from .records import SOLUTION, SOURCE, Precision
from .simd import exceeds, fma, load, ratio, splat, store

_PRECONDITIONER = 2  # a row of the vectors
_MOST_ITERATIONS = 300
# Round choices, near where the two methods cost the same.
_HANDFUL, _FEW, _APART = 4, 1 / 6, 0.4


@routine
def are_scattered(system: Precision, stations: np.ndarray) -> bool:
    """Whether these are a handful, or are few and have most of their links in Q to the others."""
    if len(stations) <= _HANDFUL:
        return True
    if len(stations) > _FEW * len(system.place):
        return False
    restrict(system, stations)
    links_each = len(system.column) / len(system.place)
    return system.sub_start[len(stations)] <= _APART * links_each * len(stations)


@routine
def restrict(system: Precision, stations: np.ndarray) -> None:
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
        at = (_PRECONDITIONER * system.vectors.shape[1] + k) * LANES
        store(system.vectors, at, splat(system.inverse_diagonal[i]))
    for k in range(len(stations)):
        place[stations[k]] = -1


@routine
def solve(system: Precision, count: int, tolerance: float) -> None:
    """Solve for the right side in the row SOURCE. Where the preconditioner is 0, so is x."""
    v, row, zero = system.vectors, system.vectors.shape[1] * LANES, splat(0.0)
    x, r, m, p, q = SOLUTION * row, SOURCE * row, _PRECONDITIONER * row, 3 * row, 4 * row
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
    system: Precision, stations: np.ndarray, values: np.ndarray, lane: int, tolerance: float
) -> None:
    """After ``restrict``: move these stations of one vector of lanes to their conditional mean."""
    v, row, width = system.vectors, system.vectors.shape[1] * LANES, values.shape[1]
    for k in range(len(stations)):
        i, total = stations[k], splat(0.0)
        for link in range(np.uint64(system.start[i]), np.uint64(system.start[i + 1])):
            at = system.column[link] * width + lane
            total = fma(-system.weight[link], load(values, at), total)
        store(v, SOURCE * row + k * LANES, total)
    solve(system, len(stations), tolerance)
    for k in range(len(stations)):
        at = stations[k] * width + lane
        store(values, at, fma(1.0, load(v, SOLUTION * row + k * LANES), load(values, at)))
