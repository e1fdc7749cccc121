"""The lagged columns X(t) of a model without MA terms, one tile of times at a time.

The residual recursion, for models with MA terms or with gaps.

Each station carries a vector of lanes: a value, then its derivative with respect to each curve.
One sparse product per spatial order and time step serves them all, whatever the basis.
"""

from __future__ import annotations

import weakref
from functools import cached_property

import numpy as np

from .._numerics.buffers import LANES, STRIP, aligned_zeros, round_up
from .._numerics.kernels.choice import (
    cross_products,
    sparse_product,
    sweep_kernel,
    weighted_columns,
)
from .._numerics.kernels.records import REVISION, RecursionPlan, State, System
from .._numerics.network import Network, stack_rows
from .curves import Curves, PlaceCurves
from .moments import keeps_rows
from .shocks import ShockModel, with_room
from .terms import Terms

_TILE_CELLS = 2**16
# A filled value at one of the first lags makes its row unreliable. A round choice: more lags would
# leave few rows in a record with many gaps.
_SURE_LAGS = 2
_LEAST_WIDTH = 3 * STRIP


def tile_length(n_stations: int, halo: int, n_times: int) -> int:
    """The times in a tile: few enough to stay in cache, and enough to outweigh the halo."""
    strips = max(_TILE_CELLS // n_stations, _LEAST_WIDTH, 3 * halo) // STRIP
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
        self.terms, self.network, self.filler = terms, network, filler
        self.halo, self.length = terms.p, length
        self._filled = int(filler is not None)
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
        if self.filler is not None:
            self.filler.complete_tile(self.data, filled)
        for matrix in range(len(self.network)):
            tile_product(self.network, matrix, filled, self.planes[self._filled + matrix + 1])

    def _own_times(self, plane: int) -> np.ndarray:
        return self.planes[plane, :, self.halo : self.halo + self.length]

    @property
    def target(self) -> np.ndarray:
        return self._own_times(0)

    @property
    def filled(self) -> np.ndarray:
        return self._own_times(self._filled)

    def trust(self) -> np.ndarray:
        """A factor for each row: small where the station's own last values were filled.

        A fill from that time's neighbours alone is too rough to regress on, above all when nobody
        reported. Such rows count only for a station that has no others.
        """
        unsure = np.zeros(self.target.shape, dtype=bool)
        for s in range(1, min(self.halo, _SURE_LAGS) + 1):
            unsure |= np.isnan(self.data[:, self.halo - s : self.halo - s + self.length])
        return np.where(unsure, 0.1, 1.0)

    def recent(self) -> np.ndarray:
        """The last p filled values as (lag, station), latest first."""
        return self.planes[self._filled, :, self.length : self.length + self.halo].T[::-1].copy()

    def columns(self) -> list[np.ndarray]:
        return [self.planes[p, :, shift : shift + self.length] for p, shift in self._columns]

    def moments(self, whitener: Network | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The values of ``Moments``, and the rows at each time. ``whitener`` holds L."""
        planes, size = self.planes, len(self._offsets)
        if whitener is not None:
            planes = self._white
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
        for a in range(size):
            out[:a, a] = out[a, :a]
        return out[..., : self.length], count

    def _after_silence(self) -> np.ndarray:
        """The times at one of whose first lags nobody reported, so that its fills are all zero."""
        silent, after = np.isnan(self.data).all(axis=0), np.zeros(self.length, dtype=bool)
        for s in sorted({s for s, _ in self.terms.ar})[: _SURE_LAGS + 1]:
            after |= silent[self.halo - s : self.halo - s + self.length]
        return after

    @cached_property
    def _white(self) -> np.ndarray:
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


# How far back a new observation revises the estimate of a missing one. A round choice: each further
# lag costs one more solve at every time.
_REVISED_LAGS = 3

_Links = tuple[np.ndarray, np.ndarray, np.ndarray, System]
_kept_links: weakref.WeakKeyDictionary[ShockModel, tuple[Network, _Links]]
_kept_links = weakref.WeakKeyDictionary()


def renumbered(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The stations, on the last axis, in this order."""
    return values if (order[1:] > order[:-1]).all() else values.take(order, axis=-1)


def _links_with_shocks(network: Network, shocks: ShockModel) -> _Links:
    """A plan's matrices and Q, in the order of visit. They are kept for the next sweep."""
    if (kept := _kept_links.get(shocks)) is None or kept[0] is not network:
        visit, matrices = network.rows.visit, [*network.matrices, shocks.root]
        if (np.diff(visit) != 1).any():
            matrices = [matrix[visit][:, visit] for matrix in matrices]
        *weights, root = matrices
        transposed = [matrix.T.tocsr() for matrix in (root, *weights)]
        links = (
            *stack_rows([*matrices, *transposed], len(visit)),
            shocks.system(visit),
        )
        _kept_links[shocks] = kept = (network, links)
    return kept[1]


class Recursion:
    """One model, ready for the kernels, which number the stations in the order of ``visit``.

    ``shocks`` are needed to ``whiten`` the moments, and for gaps. Giving ``limits``, the size that
    no station's anomaly should pass, says that there may be gaps. ``rows`` needs ``keep_rows``.

    ``curves`` are (term, time), or (term, time, station) where they vary with place. Then each
    coefficient multiplies at the receiving station i, so that the prediction there is
    Σ_k c_k(t, i) (W_k past)_i + β(t, i)′x_i. A derivative is then with respect to a shift of that
    curve at all stations alike.
    """

    def __init__(
        self,
        terms: Terms,
        network: Network,
        first_time: int,
        *,
        derivatives: bool,
        shocks: ShockModel | None = None,
        limits: np.ndarray | None = None,
        whiten: bool = False,
        keep_rows: bool = False,
    ) -> None:
        rows = [(k, k >= len(terms.ar), s, lag) for k, (s, lag) in enumerate(terms.lags)]
        table = np.array(sorted(rows, key=lambda row: row[3]), dtype=np.int64).reshape(-1, 4)
        bounds = np.searchsorted(table[:, 3], np.arange(len(network) + 2))
        units = aligned_zeros(len(table), round_up(1 + derivatives * len(terms), LANES))
        if derivatives:
            units[np.arange(len(table)), table[:, 0] + 1] = 1
        self.visit, self.place = network.rows.visit, np.argsort(network.rows.visit)
        self.system, self.limits = None, np.empty(0)
        if shocks is not None and (whiten or limits is not None):
            start, column, weight, system = _links_with_shocks(network, shocks)
            if limits is not None:
                self.system, self.limits = with_room(system), limits[self.visit]
        else:
            start, column, weight, _ = network.rows
            column = self.place.astype(np.uint32)[column]
        offset = column * np.uint32(units.shape[1])
        self.plan = RecursionPlan(
            terms.p, terms.q, first_time, derivatives, whiten,
            keep_rows or keeps_rows(len(terms), network.n_stations), table, bounds, units,
            start, offset, weight, network.dense if derivatives else network.strips,
        )  # fmt: skip
        # The ages at which a value, and then a shock, can still be revised.
        ages = [range(min(order, _REVISED_LAGS + 1)) for order in (terms.p, terms.q)]
        self.ages = np.array([(k, a) for k in (0, 1) for a in ages[k]], np.int64).reshape(-1, 2)

    def start(self) -> State:
        plan, n = self.plan, len(self.visit)
        lanes, revised = plan.units.shape[1], min(max(plan.p, plan.q), _REVISED_LAGS)
        return State(
            aligned_zeros(plan.p + plan.q, n, lanes),
            np.zeros((revised + 1, n + 2), dtype=np.int64),
            aligned_zeros(revised + 1, n * (self.system is not None), LANES),
            np.zeros((revised + 1, n + 1), dtype=np.int64),
            aligned_zeros(REVISION + revised, n, lanes),
            np.zeros(len(plan.table), dtype=np.int64),
            np.zeros(1, dtype=np.int64),
        )

    def recent(self, state: State, time: int) -> np.ndarray:
        """z(time − 1), …, z(time − p), then e(time − 1), …, e(time − q), as (lag, station)."""
        p, q = self.plan.p, self.plan.q
        slots = [(time - s) % p for s in range(1, p + 1)]
        slots += [p + (time - s) % q for s in range(1, q + 1)]
        return renumbered(state.history[slots, :, 0], self.place)

    def sweep(
        self,
        state: State,
        time: int,
        z: np.ndarray,
        exog: np.ndarray,
        curves: np.ndarray,
        *,
        moments: bool = False,
        outputs: int = 0,
        shocks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advance ``state`` over ``z`` (time, station), whose first row is ``time``.

        Returns the values of the Gauss–Newton ``Moments``, if asked, and the first
        ``outputs`` of: the prediction, then the history at ``ages``, each as (time, station).
        Only shared curves have such moments; curves by place have ``rows``.

        ``shocks``, if given, is filled with values whose covariance is that of the shocks. After a
        gap a residual also holds the fills' error, so its covariance is Σ + D. The revision takes
        out that error's mean, which leaves Σ (Σ + D)⁻¹ Σ. The mean of the two residuals has the
        covariance Σ, but for a term in D². It is NaN where z is.
        """
        if moments and curves.ndim == 3:
            raise ValueError("Curves by place have no pooled moments: use rows().")
        size = len(curves) + 1
        kept = len(self.visit) if self.plan.keep_rows else size
        products, out = self._run(state, time, z, exog, curves, kept * moments, outputs, shocks)
        if not moments:
            return np.empty((size, size, 0)), out
        # The lanes hold [e, −X]; the linearised model regresses e + X·c on X.
        if self.plan.keep_rows:
            rows = -products[:, :, :size].T
            rows[0] = np.einsum("ait,at->it", rows[1:], curves) - rows[0]
            return rows, out
        products = np.ascontiguousarray(products[:, :, :size].transpose(1, 2, 0))
        with np.errstate(all="ignore"):  # a trial step may diverge, and is then rejected
            score = -products[0, 1:]
            explained = np.einsum("abt,bt->at", products[1:, 1:], curves)
            products[0, 0] += np.einsum("at,at->t", curves, 2 * score + explained)
            products[0, 1:] = products[1:, 0] = score + explained
        return products, out

    def rows(
        self,
        state: State,
        time: int,
        z: np.ndarray,
        exog: np.ndarray,
        curves: np.ndarray,
        shocks: np.ndarray | None = None,
    ) -> np.ndarray:
        """Advance as ``sweep`` does, and return each station's own Gauss–Newton regression.

        That is the residual e and then the regressors X = −∂e/∂c, as (1 + term, time, station), so
        that e ≈ X·δc. Both are 0 before ``first_time`` and, unless whitened, where z is missing.
        """
        if not (self.plan.keep_rows and self.plan.derivatives):
            raise ValueError("rows() needs a Recursion with keep_rows and derivatives.")
        lanes, _ = self._run(state, time, z, exog, curves, len(self.visit), 0, shocks)
        rows = np.ascontiguousarray(lanes[:, :, : len(curves) + 1].transpose(2, 0, 1))
        rows[1:] *= -1
        return renumbered(rows, self.place)

    def _run(
        self,
        state: State,
        time: int,
        z: np.ndarray,
        exog: np.ndarray,
        curves: np.ndarray,
        kept: int,
        outputs: int,
        shocks: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's ``kept`` rows of lanes at each time, and its ``outputs``."""
        by_place = None
        if curves.ndim == 3:
            if curves.shape[1:] != z.shape:  # the kernel checks no bounds
                raise ValueError(f"Curves of shape {curves.shape} do not suit data of {z.shape}.")
            by_place = np.array(renumbered(curves, self.visit).swapaxes(0, 1), float, order="C")
            curves = curves[:, :, 0]
        products = aligned_zeros(len(z), kept, self.plan.units.shape[1])
        out = np.empty((outputs, *z.shape))
        halfway = np.empty((0, 0) if shocks is None else z.shape)
        z, exog = renumbered(z, self.visit), renumbered(exog, self.visit)
        sweep_kernel(
            self.plan, state, self.system, self.limits, time, z, exog, curves.T.copy(), by_place,
            products, self.ages, out, halfway,
        )  # fmt: skip
        if shocks is not None:
            shocks[:] = renumbered(halfway, self.place)
        return products, renumbered(out, self.place)
