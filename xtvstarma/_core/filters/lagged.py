"""The lagged columns X(t) of a model without MA terms, one tile of times at a time."""

from __future__ import annotations

import numpy as np

from ..buffers import LANES, STRIP, aligned_zeros, round_up
from ..network import Network
from ..terms import Terms

_TILE_CELLS = 2**16
_LEAST_WIDTH = 3 * STRIP
_SLOPE_PRIOR_DAYS = 30


def tile_length(n_stations: int, halo: int, n_times: int) -> int:
    """The times in a tile: few enough to stay in cache, and enough to outweigh the halo."""
    strips = max(_TILE_CELLS // n_stations, _LEAST_WIDTH, 3 * halo) // STRIP
    # An odd number of strips keeps the rows of a tile out of each other's cache sets.
    return max(1, min((strips | 1) * STRIP - halo, n_times))


def _product(network: Network, matrix: int, tile: np.ndarray, out: np.ndarray) -> np.ndarray:
    from ..kernels.lags import sparse_product

    if len(network.dense) and (matrix >= 0 or network.fills_with_first):
        return np.matmul(network.dense[matrix], tile, out=out)
    rows = network.rows
    sparse_product(rows.start[matrix], rows.column, rows.weight, rows.visit, tile, out)
    return out


def _neighbour_means(network: Network, values: np.ndarray) -> np.ndarray:
    """The weighted mean of each station's observed neighbours; 0 where it has none."""
    n, length = values.shape
    tile, total, cover = aligned_zeros(3, n, round_up(length, STRIP))
    seen = ~np.isnan(values)
    np.copyto(tile[:, :length], values, where=seen)
    _product(network, -1, tile, total)
    tile[:, :length] = seen
    _product(network, -1, tile, cover)
    return np.divide(total, cover, out=total, where=cover > 0)[:, :length]


def _slope_sums(values: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Per station: Σ z·m, Σ m² and their count, over the times where z is observed."""
    sums = [np.einsum("it,it->i", values, means), np.einsum("it,it->i", means, means)]
    if np.isnan(sums[0]).any():
        seen = ~np.isnan(values)
        sums = list(_slope_sums(np.where(seen, values, 0.0), means * seen)[:2])
        return np.array([*sums, seen.sum(axis=1)])
    return np.array([*sums, np.full(len(values), values.shape[1])])


def gap_sums(network: Network, values: np.ndarray, target: np.ndarray | None = None) -> np.ndarray:
    """The sums behind ``fill_slopes``: of (station, time) values, or a target, on their means."""
    return _slope_sums(values if target is None else target, _neighbour_means(network, values))


def fill_slopes(sums: np.ndarray) -> np.ndarray:
    """Each station's slope on its neighbours' mean; a short record leans on the network's."""
    cross, square, count = sums
    if not square.sum() > 0:
        return np.zeros(len(cross))
    prior = _SLOPE_PRIOR_DAYS * np.where(square > 0, square / np.maximum(count, 1), 1.0)
    return (cross + prior * cross.sum() / square.sum()) / (square + prior)


class LaggedTile:
    """Planes of (station, time): the data, its filled copy, its spatial lags, the covariates.

    Write ``halo`` earlier times and then the tile's own into ``data`` and ``exog``, and call
    ``update``. Every column of X is then a shifted view of one plane.
    """

    def __init__(
        self, terms: Terms, network: Network, length: int, slopes: np.ndarray | None
    ) -> None:
        self.terms, self.network, self.slopes = terms, network, slopes
        self.halo, self.length = terms.p, length
        self._filled = int(slopes is not None)
        first_exog = self._filled + len(network) + 1
        width = round_up(self.halo + length, STRIP)
        self.planes = aligned_zeros(first_exog + terms.n_exog, network.n_stations, width)
        self.data, self.exog = self.planes[0], self.planes[first_exog:]
        self._columns = [(self._filled + lag, self.halo - s) for s, lag in terms.ar]
        self._columns += [(first_exog + x, self.halo) for x in range(terms.n_exog)]
        self._offsets = np.array(
            [plane * self.data.size + shift for plane, shift in [(0, self.halo), *self._columns]]
        )

    def update(self, length: int) -> None:
        self.length = length
        filled = self.planes[self._filled]
        if self.slopes is not None:
            np.multiply(self.slopes[:, None], _neighbour_means(self.network, self.data), out=filled)
            np.copyto(filled, self.data, where=~np.isnan(self.data))
        for matrix in range(len(self.network)):
            _product(self.network, matrix, filled, self.planes[self._filled + matrix + 1])

    def _own_times(self, plane: int) -> np.ndarray:
        return self.planes[plane, :, self.halo : self.halo + self.length]

    @property
    def target(self) -> np.ndarray:
        return self._own_times(0)

    @property
    def filled(self) -> np.ndarray:
        return self._own_times(self._filled)

    def recent(self) -> np.ndarray:
        """The last p filled values as (lag, station), latest first."""
        return self.planes[self._filled, :, self.length : self.length + self.halo].T[::-1].copy()

    def columns(self) -> list[np.ndarray]:
        return [self.planes[p, :, shift : shift + self.length] for p, shift in self._columns]

    def gap_sums(self) -> np.ndarray:
        """``gap_sums`` of the tile's data, from W(1) z where that is the neighbours' mean."""
        if self.slopes is not None or not self.network.fills_with_first:
            return gap_sums(self.network, self.target)
        sums = _slope_sums(self.target, self._own_times(1))
        size = np.where(self.network.row_sizes[1] > 0, self.network.row_sizes[1], 1.0)
        return sums / [size, size**2, np.ones_like(size)]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """[z X]′[z X] as (column, column, time), and the rows at each time."""
        from ..kernels.lags import cross_products

        size = len(self._offsets)
        out = aligned_zeros(size, size, round_up(self.length, LANES))
        cross_products(self.planes, self._offsets, out)
        for a in range(size):
            out[:a, a] = out[a, :a]
        count = np.full(self.length, self.network.n_stations)
        if self.slopes is not None:
            count -= np.isnan(self.target).sum(axis=0)
        return out[..., : self.length], count

    def predict(self, curves: np.ndarray) -> np.ndarray:
        """X(t) c(t) as (station, time), for ``curves`` as (term, time)."""
        from ..kernels.lags import weighted_columns

        padded = np.zeros((len(curves), round_up(self.length, LANES)))
        padded[:, : self.length] = curves
        out = np.empty((self.network.n_stations, padded.shape[1]))
        weighted_columns(self.planes, self._offsets[1:], padded, out)
        return out[:, : self.length]
