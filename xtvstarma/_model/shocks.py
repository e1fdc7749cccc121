"""The covariance Σ of one time's shocks, in Vecchia's (1988) sparse form.

The stations are put in an order, and each is regressed on a few near ones that come before it. Then
Σ⁻¹ = Q = L′L with L sparse and triangular. So whitening (L e), drawing (L⁻¹ ε) and filling gaps
(solving Q_mm e_m = −Q_mo e_o, for missing m and observed o) need no dense matrix.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from .._numerics.buffers import LANES, SLOTS, aligned_zeros, round_up
from .._numerics.kernels.choice import complete_tile
from .._numerics.kernels.records import SYSTEM_ROWS, Precision, System
from .._numerics.network import Network

_MAX_FACTORED_GAPS = 2**15

# Each tolerance is the share of a solve's squared gradient that may be left. A revision is itself a
# small correction, so it can be rougher than a completion. On simulated networks with 70% to 90%
# missing, exact solves took twice as long, and moved no estimate by over 1/7 of its standard error.
_COMPLETION_TOLERANCE = 1e-4
_REVISION_TOLERANCE = 0.1
# More digits cost little where the gaps are few, or where a tile solves for eight times at once.
_SCATTERED_COMPLETION_TOLERANCE = 1e-8
_SCATTERED_REVISION_TOLERANCE = 3e-3
_TILE_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class ShockModel:
    """e_i = Σ_k slopes[i, k] e[neighbours[i, k]] + scale[i] ε_i, with ε white.

    So Σ⁻¹ = L′L for a sparse L, which is triangular in the order of ``rank``. A station with
    fewer neighbours than the others lists itself, with a slope of zero.
    """

    rank: np.ndarray  # each station's place in the order
    neighbours: np.ndarray  # (station, slot)
    slopes: np.ndarray  # (station, slot)
    scale: np.ndarray  # (station,)

    def __len__(self) -> int:
        return len(self.scale)

    def __reduce__(self) -> tuple[type[ShockModel], tuple[np.ndarray, ...]]:
        # The cached matrices are not sent to other processes.
        return ShockModel, (self.rank, self.neighbours, self.slopes, self.scale)

    @classmethod
    def independent(cls, variances: np.ndarray) -> ShockModel:
        """The model of uncorrelated shocks."""
        stations = np.arange(len(variances))
        return cls(
            rank=stations,
            neighbours=stations[:, None],
            slopes=np.zeros((len(stations), 1)),
            scale=np.sqrt(variances),
        )

    def scaled(self, factor: float) -> ShockModel:
        """The model of covariance ``factor`` Σ."""
        return replace(self, scale=self.scale * np.sqrt(factor))

    @cached_property
    def root(self) -> scipy.sparse.csr_array:
        """L, which whitens."""
        n = len(self)
        size = self.neighbours.shape[1] + 1
        values = np.column_stack([np.ones(n), -self.slopes]) / self.scale[:, None]
        columns = np.column_stack([np.arange(n), self.neighbours]).astype(np.int32)
        starts = np.arange(n + 1, dtype=np.int32) * size
        root = scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), shape=(n, n))
        root.eliminate_zeros()
        return root

    @cached_property
    def whitener(self) -> Network:
        """L in the forms that the tiles' products need."""
        return Network([self.root], len(self))

    @cached_property
    def precision(self) -> scipy.sparse.csr_array:
        """Q = Σ⁻¹."""
        return self.root.T.tocsr() @ self.root

    def system(self, visit: np.ndarray) -> System:
        """L and Q for the kernels, which number the stations in the order of ``visit``.

        The result has no scratch space yet. Each thread gets its own from ``with_scratch``.
        """
        n, used = self.neighbours.shape
        slots = round_up(used, SLOTS)
        parents = np.tile(np.arange(n)[:, None], slots)
        weights = np.zeros((n, slots))
        parents[:, :used] = np.argsort(visit)[self.neighbours[visit]]
        weights[:, :used] = -(self.slopes / self.scale[:, None])[visit]
        unset = np.empty(0)
        matrix = self.precision
        if (np.diff(visit) != 1).any():
            matrix = matrix[visit][:, visit]
        precision = Precision(
            start=matrix.indptr.astype(np.int64),
            column=matrix.indices.astype(np.uint32),
            weight=matrix.data,
            inverse_diagonal=1 / matrix.diagonal(),
            tolerance=_SCATTERED_COMPLETION_TOLERANCE,
            rough_tolerance=_SCATTERED_REVISION_TOLERANCE,
            place=unset,
            sub_start=unset,
            sub_offset=unset,
            sub_weight=unset,
            vectors=unset,
        )
        return System(
            slots=slots,
            parents=(parents * LANES).astype(np.uint32).ravel(),
            weights=weights.ravel(),
            scale=self.scale[visit].astype(float),
            order=np.argsort(self.rank[visit]),
            tolerance=_COMPLETION_TOLERANCE,
            rough_tolerance=_REVISION_TOLERANCE,
            vectors=unset,
            precision=precision,
        )

    @cached_property
    def _system(self) -> System:
        return self.system(np.arange(len(self)))._replace(tolerance=_TILE_TOLERANCE)

    @property
    def log_determinant(self) -> float:
        """log det Σ."""
        return 2 * float(np.log(self.scale).sum())

    @property
    def common_slopes(self) -> np.ndarray:
        """Each shock's mean, were all the other stations' shocks 1."""
        root = self.root
        diagonal = np.bincount(root.indices, root.data**2, len(self))
        return 1 - root.T @ (root @ np.ones(len(self))) / diagonal

    def colour(self, white: np.ndarray) -> np.ndarray:
        """L⁻¹ ``white``: shocks of covariance Σ, from white noise as (station, draw)."""
        order = np.argsort(self.rank)
        lower = self.root[order][:, order]
        return scipy.sparse.linalg.spsolve_triangular(lower, white[order])[self.rank]

    def complete(self, values: np.ndarray) -> np.ndarray:
        """(time, station) values, with each NaN at its mean given that time's other values."""
        tile, out = aligned_zeros(2, len(self), round_up(len(values), LANES))
        tile[:, : len(values)] = values.T
        self.complete_tile(tile, out)
        return out[:, : len(values)].T

    def complete_tile(self, tile: np.ndarray, out: np.ndarray) -> None:
        """``complete`` from ``tile`` into ``out``: (station, time) arrays of whole vectors."""
        complete_tile(
            with_scratch(self._system), tile, out, np.empty(len(self) + 1, dtype=np.int64)
        )

    def gap_log_determinant(self, missing: np.ndarray) -> float:
        """What one missing value adds to log det Σ on average, from a (time, station) sample.

        The observed stations' covariance has log det Σ + log det Q over the missing ones.
        """
        missing = missing[missing.any(axis=1) & ~missing.all(axis=1)]
        missing = missing[:: missing.sum() // _MAX_FACTORED_GAPS + 1]
        time, station = np.nonzero(missing)
        if not len(time):
            return -self.log_determinant / len(self)
        # All the times' Q_mm go into one block-diagonal matrix, with a row for each gap.
        gap_number = np.cumsum(missing).reshape(missing.shape) - 1
        rows = self.precision[station].tocoo()
        both_missing = missing[time[rows.row], rows.col]
        row = rows.row[both_missing]
        column = gap_number[time[row], rows.col[both_missing]]
        blocks = scipy.sparse.csc_matrix((rows.data[both_missing], (row, column)))
        factors = scipy.sparse.linalg.splu(
            blocks, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0
        )
        return float(np.log(np.abs(factors.U.diagonal())).mean())


def with_scratch(system: System) -> System:
    """The same system with scratch space of its own, so that threads may share its matrices."""
    n = len(system.order)
    links = len(system.precision.column)
    precision = system.precision._replace(
        place=np.full(n, -1),
        sub_start=np.zeros(n + 1, dtype=np.int64),
        sub_offset=np.empty(links + 1, dtype=np.uint32),
        sub_weight=np.empty(links + 1),
        vectors=aligned_zeros(5, n, LANES),
    )
    return system._replace(vectors=aligned_zeros(SYSTEM_ROWS, n, LANES), precision=precision)
