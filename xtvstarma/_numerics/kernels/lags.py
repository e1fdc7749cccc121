"""Products over (station, time) tiles, with consecutive times in the vector lanes.

The plain twin is ``plain.lags``.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES, STRIP
from .compiling import kernel
from .simd import fma, load, splat, store, unless_nan

_STATION_GROUP = 16  # rows that stay in the first-level cache while every pair is summed


@kernel
def sparse_product(
    start: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    visit: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = W @ tile, for a tile whose width is a multiple of STRIP."""
    n, width = tile.shape
    for t in range(0, width, STRIP):
        for i in range(n):
            sum0 = sum1 = sum2 = sum3 = splat(0.0)
            for link in range(np.uint64(start[i]), np.uint64(start[i + 1])):
                w, at = weight[link], column[link] * width + t
                sum0 = fma(w, load(tile, at), sum0)
                sum1 = fma(w, load(tile, at + LANES), sum1)
                sum2 = fma(w, load(tile, at + 2 * LANES), sum2)
                sum3 = fma(w, load(tile, at + 3 * LANES), sum3)
            at = visit[i] * width + t
            store(out, at, sum0)
            store(out, at + LANES, sum1)
            store(out, at + 2 * LANES, sum2)
            store(out, at + 3 * LANES, sum3)


@kernel
def cross_products(planes: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """out[a, b, t] += Σ_i x_a[i, t] x_b[i, t] for b ≤ a, over the stations where x_0 is not NaN.

    Column a starts at the flat offset ``offsets[a]`` of the (plane, station, time) array.
    """
    _, n, width = planes.shape
    size, _, length = out.shape
    for first in range(0, n, _STATION_GROUP):
        last = min(first + _STATION_GROUP, n)
        for t in range(0, length, LANES):
            target = offsets[0] + t
            for a in range(size):
                for b in range(a + 1):
                    left, right = offsets[a] + t, offsets[b] + t
                    where = (a * size + b) * length + t
                    total = load(out, where)
                    for i in range(first, last):
                        row = i * width
                        seen = load(planes, target + row)
                        x = unless_nan(seen, load(planes, left + row))
                        total = fma(x, unless_nan(seen, load(planes, right + row)), total)
                    store(out, where, total)


@kernel
def weighted_columns(
    planes: np.ndarray, offsets: np.ndarray, curves: np.ndarray, out: np.ndarray
) -> None:
    """out[i, t] = Σ_a curves[a, t] x_a[i, t], with columns as in ``cross_products``."""
    _, n, width = planes.shape
    size, length = curves.shape
    for i in range(n):
        for t in range(0, length, LANES):
            total = splat(0.0)
            for a in range(size):
                x = load(planes, offsets[a] + i * width + t)
                total = fma(load(curves, a * length + t), x, total)
            store(out, i * length + t, total)


@kernel
def add_shifted(source: np.ndarray, factors: np.ndarray, shift: int, out: np.ndarray) -> None:
    """out[r, t] += factors[t] source[r, t − shift]. Both are (row, time); the shift may be < 0."""
    length = out.shape[1]
    first, stop = max(shift, 0), min(max(length + shift, 0), length)
    for r in range(len(out)):
        out_row, source_row, row_factors = (
            out[r, first:stop],
            source[r, first - shift :],
            factors[first:stop],
        )
        for t in range(len(out_row)):
            out_row[t] += row_factors[t] * source_row[t]
