"""The user's own matrices, from any library, aligned with the data's stations."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from .._numerics.checks import InputError, id_keys, listing
from .._numerics.network import require_sound

_CELLS_AT_ONCE = 2**23
_LARGEST_WEIGHT = 1e19  # just under 1e20, the least of the usual fill values for floats


def _checked_copy(matrix: Any) -> scipy.sparse.csr_array:
    """A sparse matrix as CSR, with its indices checked before SciPy follows them."""
    if matrix.format == "coo":  # its constructor checks the indices
        matrix = scipy.sparse.coo_array((matrix.data, matrix.coords), matrix.shape)
    elif not hasattr(matrix, "indptr"):
        matrix = matrix.tocsr()
    if hasattr(matrix, "indptr"):
        require_sound(matrix)
    return scipy.sparse.csr_array(matrix, dtype=float, copy=True)


def _sparse(values: Any) -> scipy.sparse.csr_array:
    """Any 2-D array as CSR. A dense one is read in strips, since it may be large or lazy."""
    if len(values.shape) != 2 or values.dtype.kind not in "biuf":
        raise InputError(
            f"A weight matrix must be a 2-D table of numbers, not shape {values.shape} of "
            f"{values.dtype}. Give several matrices as a list."
        )
    if scipy.sparse.issparse(values):
        return _checked_copy(values)
    if not min(values.shape):
        return scipy.sparse.csr_array(values.shape)
    step = max(1, _CELLS_AT_ONCE // max(values.shape[1], 1))
    strips = (
        np.ma.filled(np.asanyarray(values[i : i + step]), 0)
        for i in range(0, values.shape[0], step)
    )
    return scipy.sparse.vstack([scipy.sparse.csr_array(s, dtype=float) for s in strips]).tocsr()


def _unpack(item: Any, station_dims: tuple[str, ...]) -> tuple[scipy.sparse.csr_array, Any, Any]:
    """The matrix, and its row and column labels where it has them."""
    if isinstance(item, xr.DataArray):
        named = [dim for dim in item.dims if dim in (*station_dims, "station")]
        if item.ndim == 2 and (named or "neighbor" in item.dims):
            item = item.transpose(named[0], ...) if named else item.transpose(..., "neighbor")
        matrix = _sparse(item.data)
        rows, columns = (item[dim].values if dim in item.coords else None for dim in item.dims)
        # Labels on one side alone serve for both.
        return matrix, columns if rows is None else rows, rows if columns is None else columns
    if isinstance(item, pd.Series) and item.index.nlevels == 2:  # (station, neighbour) → weight
        codes, ids = pd.factorize(np.concatenate([item.index.get_level_values(i) for i in (0, 1)]))
        entries = (item.to_numpy(float), tuple(codes.reshape(2, -1)))
        return scipy.sparse.csr_array(entries, shape=(len(ids), len(ids))), ids, ids
    if isinstance(item, pd.DataFrame):
        return _sparse(item.infer_objects().to_numpy()), item.index, item.columns
    for attribute in ("unique_ids", "id_order"):  # libpysal's Graph and W
        if hasattr(item, attribute):
            ids = getattr(item, attribute)
            return _sparse(item.sparse), ids, ids
    return _sparse(item), None, None


def _positions(given: Any, wanted: pd.Index) -> np.ndarray:
    """Where each ``wanted`` id stands among the matrix's labels, or −1 if it is absent."""
    keys = id_keys(given)
    if keys.has_duplicates:
        raise InputError(
            f"The weight matrix repeats the ids {listing(keys[keys.duplicated()].unique())}. "
            "Give each station one row and one column."
        )
    unknown = keys.difference(wanted)
    if len(unknown):
        raise InputError(
            f"The weight matrix has the unknown ids {listing(unknown)}; the data's stations are "
            f"{listing(wanted, 4)}. Label it with those ids and select them, or pass a plain "
            "array in the data's order."
        )
    return keys.get_indexer(wanted)


class GivenMatrix:
    """A user's matrix. What can be checked without the data's values is checked on creation."""

    def __init__(self, item: Any, labels: np.ndarray, station_dims: tuple[str, ...]) -> None:
        self._matrix, rows, columns = _unpack(item, station_dims)
        self._labels = labels
        n = len(labels)
        if not np.isfinite(self._matrix.data).all():
            raise InputError("The weight matrix holds NaN or infinity. Use 0 for no link.")
        largest = np.abs(self._matrix.data).max(initial=0)
        if largest > _LARGEST_WEIGHT:
            raise InputError(
                f"The weight matrix holds {largest:g}, which looks like a fill value. Use 0 for no "
                "link, and scale the weights to about 1."
            )
        if rows is not None:
            wanted = id_keys(labels)
            self._rows, self._columns = _positions(rows, wanted), _positions(columns, wanted)
        elif self._matrix.shape == (n, n):
            self._rows = self._columns = np.arange(n)
        else:
            raise InputError(
                f"The weight matrix has shape {self._matrix.shape}, but the data has {n} "
                f"stations. Give a ({n}, {n}) matrix in their order, or label it by id."
            )

    def over(self, keep: np.ndarray) -> scipy.sparse.csr_array:
        """The matrix among the stations in ``keep``, in their order."""
        rows, columns = self._rows[keep], self._columns[keep]
        absent = (rows < 0) | (columns < 0)
        if absent.any():
            raise InputError(
                f"The weight matrix lacks the stations {listing(self._labels[keep][absent])}. "
                "Add their rows and columns, or drop them from the data."
            )
        matrix = self._matrix[rows][:, columns]
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix
