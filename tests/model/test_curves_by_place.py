"""Curves by place, against the model's equation written with dense matrices."""

import numpy as np
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import close

from xtvstarma._local.station_sums import StationDesign, StationEquations
from xtvstarma._mend.quadratic_form import Form, Structure, padded
from xtvstarma._model.curves import PlaceCurves
from xtvstarma._model.dynamics import Operator, Process, SpectralRadii
from xtvstarma._model.shocks import ShockModel
from xtvstarma._model.terms import Terms
from xtvstarma._numerics.network import Network
from xtvstarma._rain.sampler import separate

N, T = 5, 12
TERMS = Terms(((1, 0), (1, 1), (2, 1)), ((1, 0), (1, 1)))
SEEDS = st.integers(0, 10**6)


def model(seed):
    rng = np.random.default_rng(seed)
    w = rng.random((N, N)) * (rng.random((N, N)) < 0.4) / 2
    curves = PlaceCurves(rng.uniform(-0.2, 0.2, (10, T)), rng.random((5, 2, N)), 1)
    return rng, w, Network([scipy.sparse.csr_array(w)], N), curves


def dense_operators(w, curves):
    """A and B over all times and stations, with A z = B e."""
    both = np.array([np.eye(T * N)] * 2)
    for k, (s, lag) in enumerate(TERMS.lags):
        shifted = np.kron(np.eye(T, k=-s), w if lag else np.eye(N))
        is_ma = k >= len(TERMS.ar)
        both[int(is_ma)] += (1 if is_ma else -1) * curves.values[k].reshape(-1, 1) * shifted
    return both


@given(SEEDS)
def test_simulation_and_the_quadratic_form_apply_each_stations_own_curves(seed):
    rng, w, network, curves = model(seed)
    (a, b), shocks = dense_operators(w, curves), rng.standard_normal((T, N))
    z = np.array(list(map(Process(TERMS, network).step, curves.each_time(), shocks)))
    close(a @ z.ravel(), b @ shocks.ravel())

    form = Form(Structure(TERMS, network, ShockModel.independent(np.ones(N))), curves, np.ones(T))
    close(form.whiten(padded(z.T)[:, None])[:, 0, :T].T, shocks)
    back = form.adjoint(padded(shocks.T)[:, None])[:, 0, :T].T
    close(back.ravel(), np.linalg.solve(b, a).T @ shocks.ravel())


@given(SEEDS)
def test_radii_are_those_of_the_companion_matrix(seed):
    _, w, network, curves = model(seed)
    own, near, earlier = curves.values[:3, 0, :, None]
    companion = np.block([[own * np.eye(N) + near * w, earlier * w], [np.eye(N), 0 * w]])
    roots, operator = SpectralRadii(network), Operator.ar(TERMS, curves)
    close(roots.radii(operator)[0], np.abs(np.linalg.eigvals(companion)).max())
    assert roots.bound(operator) >= roots.radii(operator).max()


@given(SEEDS)
def test_separated_curves_add_up_again(seed):
    curves = model(seed)[-1]
    parts, total = separate(curves), np.zeros((5, T, N))
    np.add.at(total, parts.term, parts.over_time(curves)[:, :, None] * parts.maps[:, None])
    assert np.sqrt(np.mean((total - curves.values) ** 2, axis=(1, 2))).max() < 0.005


@given(SEEDS, st.booleans())
def test_station_sums_are_the_normal_equations_of_the_explicit_design(seed, diagonal):
    rng, w, *_ = model(seed)
    q = np.diag(1 + rng.random(N)) + (not diagonal) * w @ w.T
    b, weights, rows = rng.random((2, T)), rng.random(T), rng.standard_normal((3, T, N))
    design = StationDesign(b, b[:0], weights, scipy.sparse.csr_array(q), np.ones((N, 1)))
    sums = design.empty_sums(2)
    for times in (slice(0, 5), slice(5, T)):
        design.add(sums, times, rows[:, times], np.ones(rows[0, times].shape, dtype=bool))
    equations = StationEquations(design, sums)
    gram = np.einsum("t,t,t,kti,ij,ltj->ikjl", weights, *b, rows[1:], q, rows[1:])
    close(equations.gram(1, 0).toarray(), gram.reshape(2 * N, -1))
    scores = np.einsum("t,pt,kti,ij,tj->pik", weights, b, rows[1:], q, rows[0])
    close(equations.scores, scores.reshape(2, -1))
