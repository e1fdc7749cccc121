"""The recursion that recovers the shocks, for models with MA terms or with gaps.

    e(t) = z(t) − Σ φ(t) W z(t − s) − Σ θ(t) W e(t − s) − β(t)′x(t)

A missing z is replaced by its prediction plus the shock that the other stations imply, and the next
few observations revise that fill. This module lays out the arrays; the loop over time is a kernel.

Each station carries a vector of *lanes*: a value, then its derivative with respect to each curve.
One sparse product per spatial order and time step serves them all, whatever the basis.
"""

from __future__ import annotations

import weakref

import numpy as np

from .._numerics.buffers import LANES, aligned_zeros, round_up
from .._numerics.kernels.choice import (
    sweep_kernel,
)
from .._numerics.kernels.records import REVISION, RecursionPlan, State, System
from .._numerics.network import Network, stack_rows
from .moments import keeps_rows
from .shocks import ShockModel, with_scratch
from .terms import Terms

# A new observation revises the fills of this many earlier times. Each costs a solve at every time.
_REVISED_LAGS = 3

# The stacked matrices' row starts, columns and weights, and the shocks' system.
_Links = tuple[np.ndarray, np.ndarray, np.ndarray, System]
_cached_links: weakref.WeakKeyDictionary[ShockModel, tuple[Network, _Links]]
_cached_links = weakref.WeakKeyDictionary()


def renumbered(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """``values`` with their last axis in this order, and not copied if that changes nothing."""
    if (order[1:] > order[:-1]).all():
        return values
    return values.take(order, axis=-1)


def _links_with_shocks(network: Network, shocks: ShockModel) -> _Links:
    """The matrices W…, L, L′, W′… stacked in the order of visit, and the shocks' system.

    They are cached, because every sweep of an estimator needs the same ones.
    """
    cached = _cached_links.get(shocks)
    if cached is not None and cached[0] is network:
        return cached[1]
    visit = network.rows.visit
    matrices = [*network.matrices, shocks.root]
    if (np.diff(visit) != 1).any():
        matrices = [matrix[visit][:, visit] for matrix in matrices]
    *weights, root = matrices
    transposed = [matrix.T.tocsr() for matrix in (root, *weights)]
    links = (*stack_rows([*matrices, *transposed], len(visit)), shocks.system(visit))
    _cached_links[shocks] = (network, links)
    return links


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
        # The table has a row for each lagged term: its curve, whether it is MA, and its two lags.
        rows = [(k, k >= len(terms.ar), s, lag) for k, (s, lag) in enumerate(terms.lags)]
        table = np.array(sorted(rows, key=lambda row: row[3]), dtype=np.int64).reshape(-1, 4)
        bounds = np.searchsorted(table[:, 3], np.arange(len(network) + 2))
        n_lanes = round_up(1 + len(terms) if derivatives else 1, LANES)
        units = aligned_zeros(len(table), n_lanes)
        if derivatives:
            units[np.arange(len(table)), table[:, 0] + 1] = 1

        self.visit = network.rows.visit
        self.place = np.argsort(self.visit)  # each station's position in the visit
        self.system = None
        self.limits = np.empty(0)
        if shocks is not None and (whiten or limits is not None):
            start, column, weight, system = _links_with_shocks(network, shocks)
            if limits is not None:
                self.system = with_scratch(system)
                self.limits = limits[self.visit]
        else:
            start, column, weight, _ = network.rows
            column = self.place.astype(np.uint32)[column]
        self.plan = RecursionPlan(
            p=terms.p,
            q=terms.q,
            first_time=first_time,
            derivatives=derivatives,
            whiten=whiten,
            keep_rows=keep_rows or keeps_rows(len(terms), network.n_stations),
            table=table,
            bounds=bounds,
            units=units,
            link_start=start,
            link_offset=column * np.uint32(n_lanes),
            link_weight=weight,
            dense=network.dense if derivatives else network.strips,
        )
        # Each row of ``ages`` is 0 for a value or 1 for a shock, and an age at which it can change.
        ages = [
            (is_shock, age)
            for is_shock, order in enumerate((terms.p, terms.q))
            for age in range(min(order, _REVISED_LAGS + 1))
        ]
        self.ages = np.array(ages, np.int64).reshape(-1, 2)

    def start(self) -> State:
        """The state before the first time, when all earlier values and shocks are zero."""
        plan = self.plan
        n = len(self.visit)
        lanes = plan.units.shape[1]
        revised = min(max(plan.p, plan.q), _REVISED_LAGS)
        n_factors = 0 if self.system is None else n
        return State(
            history=aligned_zeros(plan.p + plan.q, n, lanes),
            missing=np.zeros((revised + 1, n + 2), dtype=np.int64),
            factors=aligned_zeros(revised + 1, n_factors, LANES),
            involved=np.zeros((revised + 1, n + 1), dtype=np.int64),
            work=aligned_zeros(REVISION + revised, n, lanes),
            slots=np.zeros(len(plan.table), dtype=np.int64),
            held=np.zeros(1, dtype=np.int64),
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
        if not moments:
            _, out = self._run(state, time, z, exog, curves, 0, outputs, shocks)
            return np.empty((size, size, 0)), out
        n_rows = len(self.visit) if self.plan.keep_rows else size
        products, out = self._run(state, time, z, exog, curves, n_rows, outputs, shocks)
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
        n_rows: int,
        outputs: int,
        shocks: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Call the kernel. Returns lanes as (time, ``n_rows``, lane), and the ``outputs``."""
        by_place = None
        if curves.ndim == 3:
            if curves.shape[1:] != z.shape:  # the kernel checks no bounds
                raise ValueError(f"Curves of shape {curves.shape} do not suit data of {z.shape}.")
            by_place = np.array(renumbered(curves, self.visit).swapaxes(0, 1), float, order="C")
            curves = curves[:, :, 0]
        products = aligned_zeros(len(z), n_rows, self.plan.units.shape[1])
        out = np.empty((outputs, *z.shape))
        halfway = np.empty((0, 0) if shocks is None else z.shape)
        z = renumbered(z, self.visit)
        exog = renumbered(exog, self.visit)
        sweep_kernel(
            self.plan, state, self.system, self.limits, time, z, exog, curves.T.copy(), by_place,
            products, self.ages, out, halfway,
        )  # fmt: skip
        if shocks is not None:
            shocks[:] = renumbered(halfway, self.place)
        return products, renumbered(out, self.place)
