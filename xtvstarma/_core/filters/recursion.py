"""The residual recursion, for models with MA terms or with gaps that their own past informs.

Each station carries a vector of lanes: a value, then its derivative with respect to each curve.
One sparse product per spatial order and time step serves them all, whatever the basis.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES, aligned_zeros, round_up
from ..network import Network
from ..records import Plan, State
from ..terms import Terms

_TRACKED_LAGS = 3  # how far back a new observation revises the estimate of a missing one


def make_plan(
    terms: Terms,
    network: Network,
    first_time: int,
    slopes: np.ndarray,
    derivatives: bool,
    gaps: bool,
) -> Plan:
    rows = [(k, k >= len(terms.ar), s, lag) for k, (s, lag) in enumerate(terms.lags)]
    table = np.array(sorted(rows, key=lambda row: row[3]), dtype=np.int64).reshape(-1, 4)
    bounds = np.searchsorted(table[:, 3], np.arange(len(network) + 2))
    units = aligned_zeros(len(table), round_up(1 + derivatives * len(terms), LANES))
    if derivatives:
        units[np.arange(len(table)), table[:, 0] + 1] = 1
    curve_of = {(is_ma, s, lag): k for k, is_ma, s, lag in rows}
    tracked = [(False, s + 1) for s in range(min(terms.p, _TRACKED_LAGS))]
    tracked_ar = len(tracked)
    tracked += [(True, s + 1) for s in range(min(terms.q, _TRACKED_LAGS))]
    curves = np.array(
        [[curve_of.get((*key, lag), -1) for key in tracked] for lag in range(len(network) + 1)],
        dtype=np.int64,
    )
    links, place = network.rows, np.argsort(network.rows.visit)
    column = place.astype(np.uint32)[links.column]
    return Plan(
        terms.p, terms.q, first_time, tracked_ar, table, bounds, units, curves[0], curves[1:],
        links.visit, place, links.start, column, column * np.uint32(units.shape[1]), links.weight,
        network.dense, gaps, np.array(slopes, dtype=float)[links.visit],
    )  # fmt: skip


def renumbered(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The stations, on the last axis, in this order."""
    return values if (np.diff(order) == 1).all() else values.take(order, axis=-1)


def make_state(plan: Plan, implied: bool = False) -> State:
    n, lanes, tracked = len(plan.slopes), plan.units.shape[1], len(plan.own_curve)
    return State(
        aligned_zeros(plan.p + plan.q, n, lanes),
        np.zeros((n, tracked, tracked)),
        aligned_zeros(n, lanes),
        aligned_zeros(n, lanes),
        aligned_zeros(3 + tracked, max(lanes, round_up(tracked, LANES))),
        np.zeros((4, n)),
        np.zeros(max(len(plan.table), tracked), dtype=np.int64),
        np.zeros(n * implied),
    )


def recent_values(plan: Plan, state: State, time: int) -> np.ndarray:
    """z(time − 1), …, z(time − p), then e(time − 1), …, e(time − q), as (lag, station)."""
    slots = [(time - s) % plan.p for s in range(1, plan.p + 1)]
    slots += [plan.p + (time - s) % plan.q for s in range(1, plan.q + 1)]
    return renumbered(state.history[slots, :, 0], plan.place)


def sweep(
    plan: Plan,
    state: State,
    time: int,
    z: np.ndarray,
    exog: np.ndarray,
    curves: np.ndarray,
    *,
    moments: bool,
    outputs: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Advance ``state`` over ``z`` (time, station), whose first row is ``time``.

    Returns the Gauss–Newton moments as (column, column, time), if asked, and the first
    ``outputs`` of: the prediction, then with gaps the tracked lags, each as (time, station).
    """
    from ..kernels.recursion import sweep_kernel

    size = len(curves) + 1
    products = aligned_zeros(len(z), size * moments, plan.units.shape[1])
    out = np.empty((outputs, *z.shape))
    z, exog = renumbered(z, plan.visit), renumbered(exog, plan.visit)
    sweep_kernel(plan, state, plan.gaps or None, time, z, exog, curves.T.copy(), products, out)
    out = renumbered(out, plan.place)
    if not moments:
        return np.empty((size, size, 0)), out
    # The lanes hold [e, −X]; the linearised model regresses e + X·c on X.
    products = np.ascontiguousarray(products[:, :, :size].transpose(1, 2, 0))
    with np.errstate(all="ignore"):  # a trial step may diverge, and is then rejected
        score = -products[0, 1:]
        explained = np.einsum("abt,bt->at", products[1:, 1:], curves)
        products[0, 0] += np.einsum("at,at->t", curves, 2 * score + explained)
        products[0, 1:] = products[1:, 0] = score + explained
    return products, out
