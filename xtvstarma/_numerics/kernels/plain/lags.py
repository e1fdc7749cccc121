"""Products over (station, time) tiles."""

from __future__ import annotations

import numpy as np
import scipy


def sparse_rows(
    start: np.ndarray, column: np.ndarray, weight: np.ndarray
) -> scipy.sparse.csr_array:
    """One square matrix out of several that share their arrays."""
    n = len(start) - 1
    entries = slice(start[0], start[-1])
    return scipy.sparse.csr_array(
        (weight[entries], column[entries], start - start[0]), shape=(n, n)
    )


def _columns(planes: np.ndarray, offsets: np.ndarray, length: int) -> np.ndarray:
    """The shifted planes that start at these flat offsets, as (column, station, time).

    Times past the end of a plane are padding, and are given as zeros.
    """
    columns = np.zeros((len(offsets), planes.shape[1], length))
    for column, offset in zip(columns, offsets, strict=True):
        plane, shift = divmod(offset, planes[0].size)
        part = planes[plane, :, shift : shift + length]
        column[:, : part.shape[1]] = part
    return columns


def sparse_product(
    start: np.ndarray,
    column: np.ndarray,
    weight: np.ndarray,
    visit: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = W @ tile, where W's rows are stored in the order of ``visit``."""
    out[visit] = sparse_rows(start, column, weight) @ tile


def cross_products(planes: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """out[a, b, t] += Σ_i x_a[i, t] x_b[i, t] for b ≤ a, over the stations where x_0 is not NaN."""
    columns = _columns(planes, offsets, out.shape[2])
    columns[:, np.isnan(columns[0])] = 0
    for a, column in enumerate(columns):
        out[a, : a + 1] += np.einsum("it,bit->bt", column, columns[: a + 1])


def weighted_columns(
    planes: np.ndarray, offsets: np.ndarray, curves: np.ndarray, out: np.ndarray
) -> None:
    """out[i, t] = Σ_a curves[a, t] x_a[i, t]."""
    out[:] = np.einsum("at,ait->it", curves, _columns(planes, offsets, curves.shape[1]))


def add_shifted(source: np.ndarray, factors: np.ndarray, shift: int, out: np.ndarray) -> None:
    """out[r, t] += factors[t] source[r, t − shift]. Both are (row, time); the shift may be < 0."""
    times = np.arange(max(shift, 0), min(out.shape[1] + shift, out.shape[1]))
    out[:, times] += factors[times] * source[:, times - shift]
