"""Sizes and work arrays that suit the vector kernels and the processor's cache."""

from __future__ import annotations

import math

import numpy as np

LANES = 8  # the numbers in one vector, which fill a cache line
SLOTS = 8  # The links of a station's shock come in whole groups of this many.
STRIP = 4 * LANES  # the times that one walk along a sparse row serves


def round_up(size: int, multiple: int) -> int:
    return -(-size // multiple) * multiple


def aligned_zeros(*shape: int) -> np.ndarray:
    """Zeros that start on a cache line, with room for a vector to be read past their end."""
    size = math.prod(shape)
    memory = np.zeros(size + 2 * LANES)
    first = -(memory.__array_interface__["data"][0] // 8) % LANES
    return memory[first : first + size].reshape(shape)


def strips(start: int, stop: int, cells_a_time: int, cells: int = 2**16) -> list[slice]:
    """Cut the times from start to stop into runs of about ``cells`` values, to stay in cache."""
    length = max(cells // cells_a_time, 1)
    return [slice(first, min(first + length, stop)) for first in range(start, stop, length)]
