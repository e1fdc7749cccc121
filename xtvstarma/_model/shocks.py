"""Vecchia's (1988) model of the shocks: each station regresses on a few earlier ones.

An order of the stations from coarse to fine, and each one's nearest earlier stations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.buffers import LANES, SLOTS, aligned_zeros, round_up
from .._numerics.kernels.choice import complete_tile
from .._numerics.kernels.records import SYSTEM_ROWS, Precision, System
from .._numerics.neighbours import nearest, search_tree
from .._numerics.network import Network

_FACTORED_CELLS = 2**15
# Shares of a solve's squared gradient that may be left: in a completion, and in the revision, which
# is itself a small correction. On simulated networks with 70% to 90% missing, exact solves moved
# no estimate by more than a seventh of its standard error, and took twice as long.
_TOLERANCE, _ROUGH_TOLERANCE = 1e-4, 0.1
_SCATTERED_TOLERANCES = 1e-8, 3e-3  # the same two for a few gaps, where more digits cost little
_TILE_TOLERANCE = 1e-9  # a tile solves for eight times at once, so it can afford more digits


@dataclass(frozen=True, eq=False)
class ShockModel:
    """e_i = Σ_k slopes[i, k] e[neighbours[i, k]] + scale[i] ε_i, with ε white.

    So Σ⁻¹ = L′L for a sparse L, which is triangular in the order of ``rank``. A station with
    fewer neighbours than the others lists itself, with a slope of zero.
    """

    rank: np.ndarray
    neighbours: np.ndarray
    slopes: np.ndarray
    scale: np.ndarray

    def __len__(self) -> int:
        return len(self.scale)

    def __reduce__(self) -> tuple[type[ShockModel], tuple[np.ndarray, ...]]:
        return ShockModel, (self.rank, self.neighbours, self.slopes, self.scale)  # without caches

    @classmethod
    def independent(cls, variances: np.ndarray) -> ShockModel:
        everyone = np.arange(len(variances))
        return cls(everyone, everyone[:, None], np.zeros((len(everyone), 1)), np.sqrt(variances))

    def scaled(self, factor: float) -> ShockModel:
        """The model of covariance ``factor`` Σ."""
        return replace(self, scale=self.scale * np.sqrt(factor))

    @cached_property
    def root(self) -> scipy.sparse.csr_array:
        """L, which whitens."""
        n, size = len(self), self.neighbours.shape[1] + 1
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
        """L for the kernels, which number the stations in this order. It needs ``with_room``."""
        n, used = self.neighbours.shape
        slots = round_up(used, SLOTS)
        parents, weights = np.tile(np.arange(n)[:, None], slots), np.zeros((n, slots))
        parents[:, :used] = np.argsort(visit)[self.neighbours[visit]]
        weights[:, :used] = -(self.slopes / self.scale[:, None])[visit]
        matrix, unset = self.precision, np.empty(0)
        if (np.diff(visit) != 1).any():
            matrix = matrix[visit][:, visit]
        precision = Precision(
            matrix.indptr.astype(np.int64), matrix.indices.astype(np.uint32), matrix.data,
            1 / matrix.diagonal(), *_SCATTERED_TOLERANCES, unset, unset, unset, unset, unset,
        )  # fmt: skip
        return System(
            slots,
            (parents * LANES).astype(np.uint32).ravel(),
            weights.ravel(),
            self.scale[visit].astype(float),
            np.argsort(self.rank[visit]),
            _TOLERANCE,
            _ROUGH_TOLERANCE,
            vectors=unset,
            precision=precision,
        )

    @cached_property
    def _system(self) -> System:
        return self.system(np.arange(len(self)))._replace(tolerance=_TILE_TOLERANCE)

    @property
    def log_determinant(self) -> float:
        """Of Σ."""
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
        """The same, for (station, time) arrays whose rows are whole vectors."""
        complete_tile(with_room(self._system), tile, out, np.empty(len(self) + 1, dtype=np.int64))

    def gap_log_determinant(self, missing: np.ndarray) -> float:
        """What one missing value adds to log det Σ on average, from a (time, station) sample.

        The observed stations' covariance has log det Σ + log det Q over the missing ones.
        """
        missing = missing[missing.any(axis=1) & ~missing.all(axis=1)]
        missing = missing[:: missing.sum() // _FACTORED_CELLS + 1]
        time, station = np.nonzero(missing)
        if not len(time):
            return -self.log_determinant / len(self)
        number = np.cumsum(missing).reshape(missing.shape) - 1
        rows = self.precision[station].tocoo()
        both = missing[time[rows.row], rows.col]
        where = (rows.row[both], number[time[rows.row[both]], rows.col[both]])
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.csc_matrix((rows.data[both], where)), "MMD_AT_PLUS_A", 0.0
        )
        return float(np.log(np.abs(factors.U.diagonal())).mean())


def with_room(system: System) -> System:
    """The same system with scratch space of its own, so that threads may share its matrices."""
    n, links = len(system.order), len(system.precision.column)
    precision = system.precision._replace(
        place=np.full(n, -1),
        sub_start=np.zeros(n + 1, dtype=np.int64),
        sub_offset=np.empty(links + 1, dtype=np.uint32),
        sub_weight=np.empty(links + 1),
        vectors=aligned_zeros(5, n, LANES),
    )
    return system._replace(vectors=aligned_zeros(SYSTEM_ROWS, n, LANES), precision=precision)


# Principal components that stand in for positions. A round choice: a k-d tree slows with more.
_DIMENSIONS = 6
# Round choices: a station's links together count twice its own value, and are followed three times.
_LINK_WEIGHT, _SPREADING_STEPS = 2, 3


class Ordering(NamedTuple):
    points: np.ndarray  # (station, coordinate)
    nearby: np.ndarray  # the stations, so that those that follow each other are near
    rank: np.ndarray
    neighbours: np.ndarray  # (station, slot), padded with the station itself


def _thinning(size: int) -> np.ndarray:
    """0, ½, ¼, ¾, … of the way along a line: every beginning of it is evenly spread."""
    order = np.zeros(1, dtype=int)
    while len(order) < size:
        order = np.r_[2 * order, 2 * order + 1]
    return order[order < size]


def order_stations(points: np.ndarray, canonical: np.ndarray, count: int) -> Ordering:
    """Thin a k-d tree, which spreads the first stations as a max-min order does, in n log n.

    ``canonical`` is an order of the stations that shuffling them does not change.
    """
    n = len(points)
    count = max(min(count, n - 1), 1)
    nearby = canonical[search_tree(points[canonical], leafsize=2).indices]
    order = nearby[_thinning(n)]
    earlier, placed = np.tile(np.arange(n)[:, None], count), points[order]
    start, width = 1, 2 * count + 2
    while start < n:
        stop = min(max(3 * start // 2, width), n)
        found = nearest(placed[:stop], placed[start:stop], width, balanced_tree=False)
        usable = found < np.arange(start, stop)[:, None]
        slot = np.cumsum(usable, axis=1) - 1
        row, column = np.nonzero(usable & (slot < count))
        earlier[start + row, slot[row, column]] = found[row, column]
        start = stop
    rank = np.argsort(order)
    return Ordering(points, nearby, rank, order[earlier][rank])


def spread_along(values: np.ndarray, weights: scipy.sparse.csr_array) -> np.ndarray:
    """(time, station) values, averaged over the links of W, so that near stations share times."""
    links = abs(weights) + abs(weights).T
    links = links / max(links.sum(axis=1).mean(), 1e-300) * _LINK_WEIGHT
    links = links + scipy.sparse.eye_array(weights.shape[0])
    series, totals = np.nan_to_num(values.T), links.sum(axis=1)[:, None]
    for _ in range(_SPREADING_STEPS):
        series = links @ series / totals
    return series.T


def order_by_likeness(values: np.ndarray, count: int) -> Ordering:
    """For stations with no position: those are near whose (time, station) series are alike."""
    series = np.nan_to_num(values[:: len(values) // 1024 + 1])
    series /= np.maximum(np.linalg.norm(series, axis=0), np.finfo(float).tiny)
    if series.shape[1] < len(series):
        series = np.linalg.qr(series, mode="r")
    points = series.T @ np.linalg.eigh(series @ series.T)[1][:, -_DIMENSIONS:]
    points = np.round(points * np.where((points**3).sum(axis=0) < 0, -1, 1), 7)
    return order_stations(points, np.lexsort(points.T), count)
