"""The regressors X(t) of a model without MA terms, one tile of times after another.

The columns of X(t) are W(l) z(t − s) for each AR term, and then the covariates. A tile holds each
W(l) z once, as a (station, time) plane, and a time lag is then only a shifted view of that plane.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from .._numerics.buffers import LANES, STRIP, aligned_zeros, round_up
from .._numerics.kernels.choice import cross_products, sparse_product, weighted_columns
from .._numerics.network import Network
from .curves import Curves, PlaceCurves
from .moments import keeps_rows
from .shocks import ShockModel
from .terms import Terms

_TILE_CELLS = 2**16
_MIN_TILE_TIMES = 3 * STRIP
# A filled value at one of this many first lags makes its row unreliable. Counting more lags would
# leave few rows in a record with many gaps.
_CRITICAL_LAGS = 2
_UNRELIABLE_ROW_FACTOR = 0.1


def tile_length(n_stations: int, halo: int, n_times: int) -> int:
    """The times in a tile: few enough to stay in cache, and enough to outweigh the halo."""
    strips = max(_TILE_CELLS // n_stations, _MIN_TILE_TIMES, 3 * halo) // STRIP
    # An odd number of strips keeps the rows of a tile out of each other's cache sets.
    return max(1, min((strips | 1) * STRIP - halo, n_times))


def tile_product(network: Network, matrix: int, tile: np.ndarray, out: np.ndarray) -> np.ndarray:
    """out = W(matrix + 1) @ tile, for (station, time) arrays whose rows are whole strips."""
    if len(network.dense):
        return np.matmul(network.dense[matrix], tile, out=out)
    rows = network.rows
    sparse_product(rows.start[matrix], rows.column, rows.weight, rows.visit, tile, out)
    return out


class LaggedTile:
    """Planes of (station, time): the data, its filled copy, its spatial lags, the covariates.

    Write ``halo`` earlier times and then the tile's own into ``data`` and ``exog``, and call
    ``update``. Every column of X is then a shifted view of one plane. Data with gaps needs a
    ``filler``, a model of one time's values.
    """

    def __init__(
        self, terms: Terms, network: Network, length: int, filler: ShockModel | None
    ) -> None:
        self.terms = terms
        self.network = network
        self.filler = filler
        self.halo = terms.p
        self.length = length
        self._filled_plane = 0 if filler is None else 1  # Complete data serve as their own copy.
        first_exog = self._filled_plane + len(network) + 1
        width = round_up(self.halo + length, STRIP)
        self.planes = aligned_zeros(first_exog + terms.n_exog, network.n_stations, width)
        self.data = self.planes[0]
        self.exog = self.planes[first_exog:]
        # Each column of X is a plane, and the place in that plane of the tile's first time.
        self._columns = [(self._filled_plane + lag, self.halo - s) for s, lag in terms.ar]
        self._columns += [(first_exog + x, self.halo) for x in range(terms.n_exog)]
        # The kernels find z and then each column by its offset in the flattened planes.
        self._offsets = np.array(
            [plane * self.data.size + shift for plane, shift in [(0, self.halo), *self._columns]]
        )

    def update(self, length: int) -> None:
        """Fill the gaps and take the spatial lags, once ``length`` new times have been written."""
        self.length = length
        filled = self.planes[self._filled_plane]
        if self.filler is not None:
            self.filler.complete_tile(self.data, filled)
        for matrix in range(len(self.network)):
            tile_product(self.network, matrix, filled, self.planes[self._filled_plane + matrix + 1])

    def _own_times(self, plane: int) -> np.ndarray:
        return self.planes[plane, :, self.halo : self.halo + self.length]

    @property
    def target(self) -> np.ndarray:
        return self._own_times(0)

    @property
    def filled(self) -> np.ndarray:
        return self._own_times(self._filled_plane)

    def trust(self) -> np.ndarray:
        """A factor for each row: small where the station's own last values were filled.

        A fill from that time's neighbours alone is too rough to regress on, above all when nobody
        reported. Such rows count only for a station that has no others.
        """
        unsure = np.zeros(self.target.shape, dtype=bool)
        for s in range(1, min(self.halo, _CRITICAL_LAGS) + 1):
            unsure |= np.isnan(self.data[:, self.halo - s : self.halo - s + self.length])
        return np.where(unsure, _UNRELIABLE_ROW_FACTOR, 1.0)

    def recent(self) -> np.ndarray:
        """The last p filled values as (lag, station), latest first."""
        last = self.planes[self._filled_plane, :, self.length : self.length + self.halo]
        return last.T[::-1].copy()

    def columns(self) -> list[np.ndarray]:
        """The columns of X, each as a (station, time) view."""
        return [self.planes[p, :, shift : shift + self.length] for p, shift in self._columns]

    def moments(self, whitener: Network | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The values of ``Moments``, and the rows at each time. ``whitener`` holds L."""
        planes = self.planes
        size = len(self._offsets)
        if whitener is not None:
            planes = self._whitened_planes
            for plane, white in zip(self.planes, planes, strict=True):
                tile_product(whitener, 0, plane, white)
        count = np.full(self.length, self.network.n_stations)
        if self.filler is not None:
            count -= np.isnan(self.target).sum(axis=0)
            self.target[:, self._after_silence()] = np.nan
        if keeps_rows(size - 1, self.network.n_stations):
            columns = [(0, self.halo), *self._columns]
            rows = np.array([planes[p, :, shift : shift + self.length] for p, shift in columns])
            rows[:, np.isnan(self.target)] = 0
            return rows, count
        out = aligned_zeros(size, size, round_up(self.length, LANES))
        cross_products(planes, self._offsets, out)
        for a in range(size):  # The kernel writes only the lower triangle.
            out[:a, a] = out[a, :a]
        return out[..., : self.length], count

    def _after_silence(self) -> np.ndarray:
        """The times at one of whose first lags nobody reported, so that its fills are all zero."""
        silent = np.isnan(self.data).all(axis=0)
        after = np.zeros(self.length, dtype=bool)
        for s in sorted({s for s, _ in self.terms.ar})[: _CRITICAL_LAGS + 1]:
            after |= silent[self.halo - s : self.halo - s + self.length]
        return after

    @cached_property
    def _whitened_planes(self) -> np.ndarray:
        return aligned_zeros(*self.planes.shape)

    def predict(self, curves: Curves) -> np.ndarray:
        """X(t) c(t) as (station, time), for the curves at the tile's times."""
        if isinstance(curves, PlaceCurves):
            products = curves.by_station()
            for product, column in zip(products, self.columns(), strict=True):
                product *= column
            return products.sum(axis=0)
        padded = np.zeros((len(self._columns), round_up(self.length, LANES)))
        padded[:, : self.length] = curves.values
        out = np.empty((self.network.n_stations, padded.shape[1]))
        weighted_columns(self.planes, self._offsets[1:], padded, out)
        return out[:, : self.length]
