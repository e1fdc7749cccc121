"""``completion`` for a few scattered gaps: conjugate gradients on Q_mm, scaled by its diagonal.

Such gaps hardly meet in Q, so that is nearly exact at once, and it touches only their own rows. The
other method would walk every row of L that holds one of them, which doubled the cost of a sweep
with 7% missing. Here the rows of ``vectors`` are indexed by a station's place among the missing.

The plain twin is ``plain.completion``, which solves directly.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from .compiling import routine
from .records import SOLUTION, SOURCE, Precision
from .simd import exceeds, fma, load, ratio, splat, store

_PRECONDITIONER = 2  # a row of Precision.vectors
_MAX_ITERATIONS = 300
# These limits lie near where this method and ``completion`` cost the same.
_ALWAYS_SCATTERED_COUNT = 4
_MAX_MISSING_SHARE = 1 / 6
_MAX_SHARE_OF_LINKS_BETWEEN_GAPS = 0.4


@routine
def are_scattered(system: Precision, stations: np.ndarray) -> bool:
    """Whether these gaps are a handful, or are few and link in Q mostly to observed stations."""
    if len(stations) <= _ALWAYS_SCATTERED_COUNT:
        return True
    if len(stations) > _MAX_MISSING_SHARE * len(system.place):
        return False
    restrict(system, stations)
    links_each = len(system.column) / len(system.place)
    return system.sub_start[len(stations)] <= _MAX_SHARE_OF_LINKS_BETWEEN_GAPS * links_each * len(
        stations
    )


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
            # Every link is written, but the size moves on only for a link to another gap.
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
    # These are the offsets of the solution x, the residual r, the preconditioner m, the search
    # direction p, and q, which holds Q p and then the preconditioned residual.
    x, r, m, p, q = SOLUTION * row, SOURCE * row, _PRECONDITIONER * row, 3 * row, 4 * row
    squared_gradient = zero
    for at in range(0, count * LANES, LANES):
        scaled = fma(load(v, m + at), load(v, r + at), zero)
        squared_gradient = fma(scaled, load(v, r + at), squared_gradient)
        store(v, x + at, zero)
        store(v, p + at, scaled)
    threshold = fma(tolerance, squared_gradient, splat(1e-280))
    for _ in range(_MAX_ITERATIONS):
        if not exceeds(squared_gradient, threshold):
            break
        curvature = zero
        for k in range(count):
            total = zero
            for link in range(np.uint64(system.sub_start[k]), np.uint64(system.sub_start[k + 1])):
                total = fma(system.sub_weight[link], load(v, p + system.sub_offset[link]), total)
            store(v, q + k * LANES, total)
            curvature = fma(total, load(v, p + k * LANES), curvature)
        step_length, next_squared = ratio(squared_gradient, curvature, threshold), zero
        minus_length = fma(-1.0, step_length, zero)
        for at in range(0, count * LANES, LANES):
            store(v, x + at, fma(step_length, load(v, p + at), load(v, x + at)))
            residual = fma(minus_length, load(v, q + at), load(v, r + at))
            scaled = fma(load(v, m + at), residual, zero)
            next_squared = fma(scaled, residual, next_squared)
            store(v, r + at, residual)
            store(v, q + at, scaled)
        momentum, squared_gradient = ratio(next_squared, squared_gradient, threshold), next_squared
        for at in range(0, count * LANES, LANES):
            store(v, p + at, fma(momentum, load(v, p + at), load(v, q + at)))


@routine
def complete(
    system: Precision, stations: np.ndarray, values: np.ndarray, lane: int, tolerance: float
) -> None:
    """After ``restrict``: move these stations of one vector of lanes to their conditional mean."""
    vectors, row, width = system.vectors, system.vectors.shape[1] * LANES, values.shape[1]
    for k in range(len(stations)):
        i, total = stations[k], splat(0.0)
        for link in range(np.uint64(system.start[i]), np.uint64(system.start[i + 1])):
            at = system.column[link] * width + lane
            total = fma(-system.weight[link], load(values, at), total)
        store(vectors, SOURCE * row + k * LANES, total)
    solve(system, len(stations), tolerance)
    for k in range(len(stations)):
        at = stations[k] * width + lane
        store(values, at, fma(1.0, load(vectors, SOLUTION * row + k * LANES), load(values, at)))
