"""The weight matrices of a model, in the forms that the kernels need."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

_DENSE_STATIONS = 192
_CACHED_STATIONS = 512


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
    start, offset = np.empty((len(matrices), n_stations + 1), dtype=np.int64), 0
    for row, matrix in zip(start, matrices, strict=True):
        row[:], offset = matrix.indptr.astype(np.int64) + offset, offset + len(matrix.data)
    columns = [np.empty(0, np.uint32), *(w.indices for w in matrices)]
    weights = np.concatenate([np.empty(0), *(w.data for w in matrices)])
    return start, np.concatenate(columns, dtype=np.uint32, casting="unsafe"), weights


class Network:
    """W(1), W(2), … over the fitted stations."""

    def __init__(self, matrices: Sequence[scipy.sparse.csr_array], n_stations: int) -> None:
        self.matrices = [scipy.sparse.csr_array(w, dtype=float) for w in matrices]
        self.n_stations = n_stations

    def __len__(self) -> int:
        return len(self.matrices)

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.matrices, self.n_stations)  # the cached forms stay at home

    @cached_property
    def rows(self) -> Rows:
        stack, visit = self.matrices, np.arange(self.n_stations)
        if stack and self.n_stations > _CACHED_STATIONS:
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
        n, links = self.n_stations, sum(w.nnz for w in self.matrices)
        if not links or n > _DENSE_STATIONS or 3 * links < len(self) * n * n:
            return np.empty((0, 0, 0))
        return np.array([w.toarray() for w in self.matrices])

    def lag(self, space_lag: int, values: np.ndarray) -> np.ndarray:
        """W(space_lag) @ values."""
        matrices = self.dense if len(self.dense) else self.matrices
        return values if space_lag == 0 else matrices[space_lag - 1] @ values

    def require_links(self, space_lag: int) -> None:
        if self.matrices[space_lag - 1].nnz == 0:
            raise ValueError(
                f"No station has a neighbour in W({space_lag}), so space lag {space_lag} cannot be "
                "estimated. Widen the weights, or use weights=[] for no spatial term."
            )
