"""The residual recursion, against a plain loop with dense matrices."""

import numpy as np
import pytest
import scipy
from support import close

from xtvstarma._model.filters import Recursion
from xtvstarma._model.shock_estimation import fit_shocks
from xtvstarma._model.station_order import order_stations
from xtvstarma._model.terms import Terms
from xtvstarma._numerics import network as network_module
from xtvstarma._numerics.network import Network

TERMS = Terms(((1, 0), (1, 1), (2, 0), (2, 2)), ((1, 0), (1, 1), (2, 1)), 2)
FIRST, N, DAYS = 2, 11, 25


@pytest.fixture(params=["dense", "sparse", "renumbered"])
def network(request, monkeypatch):
    if request.param == "renumbered":
        monkeypatch.setattr(network_module, "_MAX_STATIONS_IN_CACHE", 2)
    rng, share = np.random.default_rng(0), 1.0 if request.param == "dense" else 0.25
    matrices = rng.random((2, N, N)) * (rng.random((2, N, N)) < share) / (share * N)
    network = Network([scipy.sparse.csr_array(w) for w in matrices], N)
    assert bool(len(network.dense)) == (request.param == "dense")
    assert (np.diff(network.rows.visit) != 1).any() == (request.param == "renumbered")
    return network


def inputs(gaps):
    rng = np.random.default_rng(1)
    z, exog = rng.standard_normal((DAYS, N)), rng.standard_normal((DAYS, 2, N))
    points = rng.random((N, 2))
    shocks = fit_shocks(z + z[:, :1], order_stations(points, np.arange(N), 4))
    z[rng.random(z.shape) < gaps] = np.nan
    return z, exog, rng.uniform(-0.3, 0.3, (len(TERMS), DAYS, N)), shocks


def looped(network, z, exog, curves, precision=None):
    """The residuals. Given a precision, fills are completed and then revised by one step."""
    weights = [np.eye(N), *(w.toarray() for w in network.matrices)]
    values, shocks, residuals = np.zeros((3, DAYS + 2, N))  # the last two rows stand before time 0
    gone = np.isnan(z)

    def completed(e, missing):
        e = np.where(missing, 0, e)
        if missing.any():
            e[missing] = -np.linalg.solve(precision[missing][:, missing], precision[missing] @ e)
        return e

    for t in range(DAYS):
        prediction, carry = (curves[-2:, t] * exog[t]).sum(axis=0), np.zeros((3, N, N))
        for k, (s, lag) in enumerate(TERMS.lags):
            matrix = curves[k, t][:, None] * weights[lag]
            prediction += matrix @ (values if k < len(TERMS.ar) else shocks)[t - s]
            carry[s] += matrix
        residuals[t] = np.where(gone[t], 0, z[t] - prediction) * (t >= FIRST)
        shock = completed(z[t] - prediction, gone[t])
        moves, gain = np.zeros((3, N)), 0
        for s in range(1, min(t, 2) + 1):
            if (filled := gone[t - s]).any():
                gradient = (carry[s].T @ precision @ shock)[filled]
                moves[s, filled] = np.linalg.solve(precision[filled][:, filled], gradient)
                gain += gradient @ moves[s, filled]
        if gain > 0:
            effect = np.einsum("sij,sj->i", carry, moves)
            felt = completed(effect, gone[t])
            length = gain / (gain + felt @ precision @ felt)
            prediction, shock = prediction + length * effect, shock - length * felt
            values[t - 1] += length * moves[1]
            shocks[t - 1] += length * moves[1]
        values[t], shocks[t] = prediction + shock, shock * (t >= FIRST)
    return residuals[:DAYS]


def rows_of(network, z, exog, curves, **options):
    recursion = Recursion(TERMS, network, FIRST, derivatives=True, keep_rows=True, **options)
    return recursion.rows(recursion.start(), 0, z, exog, curves)


def test_curves_by_place_give_the_loops_residuals_and_derivatives(network):
    z, exog, curves, _ = inputs(gaps=0)
    rows = rows_of(network, z, exog, curves)
    close(rows[0], looped(network, z, exog, curves), 1e-12)
    for k, shift in enumerate(1e-6 * np.eye(len(TERMS))[:, :, None, None]):
        lower, higher = (looped(network, z, exog, curves + sign * shift) for sign in (-1, 1))
        close(rows[1 + k], (lower - higher) / 2e-6, 1e-7)
    recursion = Recursion(TERMS, network, FIRST, derivatives=False)
    prediction = recursion.sweep(recursion.start(), 0, z, exog, curves, outputs=1)[1][0]
    close((z - prediction)[FIRST:], rows[0, FIRST:], 1e-12)


def test_curves_by_place_fill_and_revise_gaps_as_the_loop_does(network):
    z, exog, curves, shocks = inputs(gaps=0.15)
    rows = rows_of(network, z, exog, curves, shocks=shocks, limits=np.full(N, np.inf))
    close(rows[0], looped(network, z, exog, curves, shocks.precision.toarray()), 5e-3)
    assert not rows[:, np.isnan(z)].any()
    assert not rows[:, :FIRST].any()


@pytest.mark.parametrize("gaps", [0, 0.4])
def test_the_same_curves_at_every_place_are_the_shared_curves(network, gaps):
    z, exog, curves, shocks = inputs(gaps)
    options = {"shocks": shocks, "limits": np.full(N, np.inf)} if gaps else {}
    shared = rows_of(network, z, exog, curves[:, :, 0], **options)
    close(rows_of(network, z, exog, curves[:, :, :1].repeat(N, axis=2), **options), shared, 1e-9)
