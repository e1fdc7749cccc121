"""Matrix products with (station, lane) arrays, for the recursion and the Kalman filter.

They have no plain twin, because the plain kernels write them as ``@``. A sparse matrix is given by
its rows' ``start``, each entry's ``weight``, and its ``offset``, which is its column × lanes.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..buffers import LANES, STRIP
from .compiling import routine, step
from .simd import element, fma, load, splat, store


@step
def _add_five(sums: Any, out: np.ndarray, first: int, lane: int) -> None:
    """Add to five rows of ``out``, or those it has. Five sums fit in the registers of AVX2."""
    for k in range(5):
        if first + k < len(out):
            at = (first + k) * out.shape[1] + lane
            store(out, at, fma(1.0, sums[k], load(out, at)))


@step
def ring_slot(p: int, q: int, is_ma: int, time: int) -> int:
    """The row of ``State.history`` that holds a time's value or, if ``is_ma``, its shock."""
    return p + time % q if is_ma else time % p


@routine
def add_rows(
    start: np.ndarray,
    offset: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add the products of consecutive sparse rows with ``source`` to ``out``."""
    lanes, one, two, three = source.shape[1], np.uint64(1), np.uint64(2), np.uint64(3)
    for lane in range(0, lanes, LANES):
        part = source[0, lane:]
        for k in range(len(start) - 1):
            at, link, end = k * lanes + lane, np.uint64(start[k]), np.uint64(start[k + 1])
            # Four sums hide the latency of the multiply-add.
            sum0 = load(out, at)
            sum1 = sum2 = sum3 = splat(0.0)
            while link + three < end:
                sum0 = fma(weight[link], load(part, offset[link]), sum0)
                sum1 = fma(weight[link + one], load(part, offset[link + one]), sum1)
                sum2 = fma(weight[link + two], load(part, offset[link + two]), sum2)
                sum3 = fma(weight[link + three], load(part, offset[link + three]), sum3)
                link += two + two
            while link < end:
                sum1 = fma(weight[link], load(part, offset[link]), sum1)
                link += one
            store(out, at, fma(1.0, fma(1.0, sum0, sum1), fma(1.0, sum2, sum3)))


@routine
def multiply(
    start: np.ndarray,
    offset: np.ndarray,
    weight: np.ndarray,
    source: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = matrix @ source, for a sparse matrix."""
    for at in range(0, out.size, LANES):
        store(out, at, splat(0.0))
    add_rows(start, offset, weight, source, out)


@step
def add_dense(matrix: np.ndarray, source: np.ndarray, out: np.ndarray) -> None:
    """out += matrix @ source. Five rows share each load."""
    (n, lanes), width = source.shape, matrix.shape[1]
    for lane in range(0, lanes, LANES):
        for first in range(0, n, 5):
            r0, r1, r2 = first * width, min(first + 1, n - 1) * width, min(first + 2, n - 1) * width
            r3, r4 = min(first + 3, n - 1) * width, min(first + 4, n - 1) * width
            s0 = s1 = s2 = s3 = s4 = splat(0.0)
            for j in range(n):
                x = load(source, j * lanes + lane)
                s0, s1 = fma(element(matrix, r0 + j), x, s0), fma(element(matrix, r1 + j), x, s1)
                s2, s3 = fma(element(matrix, r2 + j), x, s2), fma(element(matrix, r3 + j), x, s3)
                s4 = fma(element(matrix, r4 + j), x, s4)
            _add_five((s0, s1, s2, s3, s4), out, first, lane)


@step
def add_strips(
    strips: np.ndarray, source: np.ndarray, out: np.ndarray, scratch: np.ndarray
) -> None:
    """``add_dense`` for the first lane alone, with the vectors along the stations."""
    n, lanes = source.shape
    for first in range(0, n, STRIP):
        sum0 = sum1 = sum2 = sum3 = splat(0.0)
        for j in range(n):
            x, at = element(source, j * lanes), first * n + j * STRIP
            sum0, sum1 = fma(x, load(strips, at), sum0), fma(x, load(strips, at + LANES), sum1)
            sum2 = fma(x, load(strips, at + 2 * LANES), sum2)
            sum3 = fma(x, load(strips, at + 3 * LANES), sum3)
        store(scratch, 0, sum0)
        store(scratch, LANES, sum1)
        store(scratch, 2 * LANES, sum2)
        store(scratch, 3 * LANES, sum3)
        for i in range(first, min(first + STRIP, n)):
            out[i, 0] += element(scratch, i - first)


@step
def add_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out += left′ @ right, for the rows that ``out`` has; all three have the same lanes."""
    (n, lanes), size = left.shape, len(out)
    for lane in range(0, lanes, LANES):
        for a in range(0, size, 5):
            s0 = s1 = s2 = s3 = s4 = splat(0.0)
            for i in range(n):
                x, at = load(right, i * lanes + lane), i * lanes + a
                s0, s1 = fma(element(left, at), x, s0), fma(element(left, at + 1), x, s1)
                s2, s3 = fma(element(left, at + 2), x, s2), fma(element(left, at + 3), x, s3)
                s4 = fma(element(left, at + 4), x, s4)
            _add_five((s0, s1, s2, s3, s4), out, a, lane)
