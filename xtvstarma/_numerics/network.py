"""The weight matrices of a model, in the forms that the kernels need."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from .buffers import STRIP, aligned_zeros, round_up
from .checks import InputError

# A network up to this size needs no reordering, and may use dense matrices.
_MAX_STATIONS_IN_CACHE = 512


class Rows(NamedTuple):
    """Several CSR matrices over shared arrays, with their rows in the order of ``visit``."""

    start: np.ndarray  # (matrix, station + 1)
    column: np.ndarray
    weight: np.ndarray
    visit: np.ndarray  # neighbours follow each other, so what they read is still in the cache


def stack_rows(
    matrices: Sequence[scipy.sparse.csr_array], n_stations: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts as (matrix, station + 1), and the columns and weights that they index."""
    start = np.empty((len(matrices), n_stations + 1), dtype=np.int64)
    offset = 0
    for row, matrix in zip(start, matrices, strict=True):
        row[:] = matrix.indptr.astype(np.int64) + offset
        offset += len(matrix.data)
    columns = [np.empty(0, np.uint32), *(w.indices for w in matrices)]
    weights = np.concatenate([np.empty(0), *(w.data for w in matrices)])
    return start, np.concatenate(columns, dtype=np.uint32, casting="unsafe"), weights


def require_sound(matrix: Any) -> None:
    """Refuse a compressed matrix with bad indices, which SciPy and our kernels follow blindly."""
    lines, across = np.array(matrix.shape) // getattr(matrix, "blocksize", 1)
    if matrix.format == "csc":
        lines, across = across, lines
    start, index = matrix.indptr, matrix.indices
    if not (
        start.shape == (lines + 1,)
        and index.shape == matrix.data.shape[:1]
        and start.dtype.kind == index.dtype.kind == "i"
        and start[0] == 0
        and start[-1] <= len(index)
        and (start[1:] >= start[:-1]).all()
    ):
        raise InputError(
            "The sparse weight matrix is damaged: its indptr must rise from 0 to the number of "
            "its entries. Build it from (values, (rows, columns))."
        )
    index = index[: start[-1]]
    outside = index[(index < 0) | (index >= across)]
    if outside.size:
        raise InputError(
            f"The sparse weight matrix has the index {outside[0]}, outside 0 to {across - 1}. "
            "Stations count from 0: subtract 1 if yours do not."
        )


class Network:
    """W(1), W(2), … over the fitted stations."""

    def __init__(self, matrices: Sequence[scipy.sparse.csr_array], n_stations: int) -> None:
        for matrix in matrices:
            require_sound(matrix)
            if matrix.shape != (n_stations, n_stations) or not np.isfinite(matrix.data).all():
                raise InputError(f"Weights for {n_stations} stations must be finite, and square.")
        self.matrices = [scipy.sparse.csr_array(w, dtype=float) for w in matrices]
        self.n_stations = n_stations

    def __len__(self) -> int:
        return len(self.matrices)

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached forms are not sent to other processes.
        return Network, (self.matrices, self.n_stations)

    @cached_property
    def rows(self) -> Rows:
        """The sparse form. A large network's rows are reordered by reverse Cuthill–McKee."""
        stack = self.matrices
        visit = np.arange(self.n_stations)
        if stack and self.n_stations > _MAX_STATIONS_IN_CACHE:
            links = sum(map(abs, stack[1:]), stack[0])
            visit = scipy.sparse.csgraph.reverse_cuthill_mckee(links).astype(np.int64)
            stack = [w[visit] for w in stack]
        return Rows(*stack_rows(stack, self.n_stations), visit)

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """Σ_j |w_ij| as (space lag, station), with W(0) = I first."""
        ones = np.ones(self.n_stations)
        return np.array([ones, *(abs(w) @ ones for w in self.matrices)])

    @cached_property
    def dense(self) -> np.ndarray:
        """(matrix, station, station) if the matrices are small and well filled; else empty."""
        n = self.n_stations
        links = sum(w.nnz for w in self.matrices)
        if not links or n > _MAX_STATIONS_IN_CACHE or 2 * links < len(self) * n * n:
            return np.empty((0, 0, 0))
        return np.array([w.toarray() for w in self.matrices])

    @cached_property
    def strips(self) -> np.ndarray:
        """``dense`` as (matrix, column of each strip of rows in turn, row within the strip)."""
        count, n, _ = self.dense.shape
        height = round_up(n, STRIP)
        padded = np.zeros((count, height, n))
        padded[:, :n] = self.dense
        strips = aligned_zeros(count, height // STRIP, n, STRIP)
        strips[:] = padded.reshape(count, height // STRIP, STRIP, n).mT
        return strips.reshape(count, height // STRIP * n, STRIP)

    def lag(self, space_lag: int, values: np.ndarray) -> np.ndarray:
        """W(space_lag) @ values."""
        matrices = self.dense if len(self.dense) else self.matrices
        return values if space_lag == 0 else matrices[space_lag - 1] @ values

    def require_links(self, space_lag: int) -> None:
        if self.matrices[space_lag - 1].nnz == 0:
            raise InputError(
                f"No station has a neighbour in W({space_lag}), so space lag {space_lag} cannot be "
                "estimated. Widen the weights, or use weights=[] for no spatial term."
            )
