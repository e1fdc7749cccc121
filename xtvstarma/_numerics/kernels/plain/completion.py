"""The mean of the missing shocks given the observed ones, by a direct solve."""

from __future__ import annotations

import numpy as np
import scipy

from ...buffers import LANES
from ..records import System


def precision_of(system: System) -> scipy.sparse.csr_array:
    """Q = L′L."""
    n = len(system.scale)
    where = np.arange(n).repeat(system.slots), system.parents // LANES
    root = scipy.sparse.csr_array((system.weights, where), shape=(n, n))
    root += scipy.sparse.diags_array(1 / system.scale)
    return (root.T @ root).tocsr()


def solve_for(
    precision: scipy.sparse.csr_array, missing: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """Q_mm⁻¹ ``right``, where m are the ``missing`` stations."""
    if not len(missing):
        return right
    return scipy.sparse.linalg.splu(precision[missing][:, missing].tocsc()).solve(right)


def completed(
    precision: scipy.sparse.csr_array, missing: np.ndarray, shocks: np.ndarray
) -> np.ndarray:
    """``shocks``, with the rows of the ``missing`` stations replaced by −Q_mm⁻¹ Q_mo e_o."""
    shocks = shocks.copy()
    shocks[missing] = 0
    shocks[missing] = -solve_for(precision, missing, (precision @ shocks)[missing])
    return shocks


def complete_tile(system: System, tile: np.ndarray, out: np.ndarray, rows: np.ndarray) -> None:
    """``out`` is the (station, time) ``tile`` without NaN. ``rows`` is scratch space."""
    precision = precision_of(system)
    for t, values in enumerate(tile.T):
        out[:, t] = completed(precision, np.flatnonzero(np.isnan(values)), values)
