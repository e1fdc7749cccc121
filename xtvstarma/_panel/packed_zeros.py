"""Put back the zeros that a file's packing has moved, such as to ±1e-7.

Packing stores round((x − offset) / step) in 16 bits. Unless the offset is a whole number of steps,
zero comes back as a small number, and then no day is dry.
"""

from __future__ import annotations

from typing import Any

import numpy as np

# 16 bits give 2¹⁶ steps, so zero moves by at most this share of the file's largest values.
HALF_STEP = 2.0**-17
# This looser share serves a part of a file whose own range is 16 times smaller.
HALF_STEP_OF_A_PART = 2.0**-13
_QUANTILE_OF_LARGEST = 0.999  # which passes over a few gross errors
# Real amounts thin out towards zero, so far less than this share lies within half a step of it.
_MIN_PILED_SHARE = 0.01
_SAMPLE_CELLS = 2**18


def _moved_by(sample: np.ndarray) -> float:
    """How far from zero the moved zeros among these finite values lie; 0 if there are none."""
    sizes = np.abs(sample)
    nonzero = sizes[sizes > 0]
    if not len(nonzero):
        return 0.0
    largest = np.quantile(nonzero, _QUANTILE_OF_LARGEST, method="higher")
    tolerance = HALF_STEP * largest
    if sample.min() < 0 and -sample.min() <= tolerance:
        return float(tolerance)
    if np.count_nonzero(nonzero <= tolerance) >= _MIN_PILED_SHARE * len(sample):
        return float(tolerance)
    # Beside true zeros, a small value that repeats is a trace of rain. Without them, it is zero.
    least = sample.min()
    piled = np.count_nonzero(sample == least) >= _MIN_PILED_SHARE * len(sample)
    if piled and sizes.all() and abs(least) <= HALF_STEP_OF_A_PART * largest:
        return float(abs(least))
    return 0.0


def zeroed_within(values: Any, tolerance: float) -> Any:
    """A copy with zero for each value that is this near to it; lazy if the values are."""
    if not tolerance or values.dtype.kind != "f":
        return values
    return np.where(np.abs(values) <= tolerance, values.dtype.type(0), values)


def with_exact_zeros(values: Any) -> Any:
    """(time, station) amounts with their moved zeros put back; the same array if it has none.

    >>> with_exact_zeros(np.array([[1e-7], [1e-7], [0.1], [12.0]])).ravel()
    array([ 0. ,  0. ,  0.1, 12. ])
    """
    if values.dtype.kind != "f":
        return values
    sample = np.asarray(values[:: values.size // _SAMPLE_CELLS + 1], dtype=float)
    return zeroed_within(values, _moved_by(sample[np.isfinite(sample)]))
