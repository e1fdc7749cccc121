"""The sampler against rejection sampling, and the map between amounts and z."""

import numpy as np
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import close

from xtvstarma._model.curves import SharedCurves
from xtvstarma._model.shocks import ShockModel
from xtvstarma._model.terms import Terms
from xtvstarma._numerics.network import Network
from xtvstarma._rain.climate import fit_climate
from xtvstarma._rain.sampler import Sampler


def test_the_sampler_draws_the_truncated_field():
    w, terms = np.array([[0, 1.0], [0.5, 0]]), Terms(((1, 0), (1, 1), (2, 1)))
    shocks = ShockModel(np.array([1, 0]), np.array([[1], [1]]), np.array([[0.6], [0]]), np.ones(2))
    curves = np.array([[0, 0, 0.5, 0.6, 0.3], [0, 0, 0.2, 0.3, 0.1], [0, 0, -0.3, 0.2, 0.4]])
    variance = np.array([1, 1, 0.5, 1, 2])
    bounds = np.zeros((2, 5, 2), dtype=np.float32)
    bounds[0, 2:] = [[-np.inf, -np.inf], [0.2, -np.inf], [-np.inf, 0.5]]
    bounds[1, 2:] = [[0.5, np.inf], [2, 0.3], [1, 1.2]]

    def predicted(z, t):
        return (
            z[t - 1] @ (curves[0, t] * np.eye(2) + curves[1, t] * w).T
            + curves[2, t] * z[t - 2] @ w.T
        )

    rng, z = np.random.default_rng(0), np.zeros((5, 400_000, 2))
    for t in range(2, 5):
        z[t] = (
            predicted(z, t) + np.sqrt(variance[t]) * shocks.colour(rng.normal(size=(2, 400_000))).T
        )
    z = z.swapaxes(0, 1)
    exact = z[((z >= bounds[0]) & (z <= bounds[1])).all(axis=(1, 2)), 2:].reshape(-1, 6)

    # Copies of the five times follow each other, cut off by the zeros in the curves.
    network, copies = Network([scipy.sparse.csr_array(w)], 2), 6000
    sampler = Sampler(terms, network, shocks, SharedCurves(curves))
    start = np.clip(0.0, *bounds)
    residual = np.array([start[t] - predicted(start, t) for t in range(5)], dtype=float)
    values, variances = np.tile(start, (copies, 1)).astype(float), np.tile(variance, copies)
    white = sampler.whiten(np.tile(residual, (copies, 1)), variances)
    arrays = (
        values,
        np.tile(bounds, (1, copies, 1)),
        white,
        SharedCurves(np.tile(curves, copies)),
        variances,
    )
    for sweep in range(30):
        sampler.sweep(*arrays, sweep, over_relax=sweep % 3 < 2)
    drawn = values.reshape(copies, 5, 2)[:, 2:].reshape(-1, 6)
    close(drawn.mean(axis=0), exact.mean(axis=0), 0.04)
    close(np.cov(drawn.T), np.cov(exact.T), 0.05)


@given(st.integers(0, 999), st.sampled_from([0, 0.1, 3]), st.sampled_from([0.02, 0.3, 1]))
def test_amounts_and_bounds_are_inverses(seed, step, wet):
    rng, angle = np.random.default_rng(seed), np.arange(1500) / 58
    design = np.column_stack([np.ones(1500), np.cos(angle)])
    amounts = rng.gamma(0.7, [5, 10, 20], (1500, 3)) * (rng.random((1500, 3)) < wet)
    amounts = np.round(amounts / step) * step if step else amounts
    climate = fit_climate(amounts, design)
    low, high = climate.bounds(amounts, design).astype(float)
    middle = np.where(np.isinf(low), high - 0.1, (low + high) / 2)
    np.testing.assert_allclose(climate.amounts(middle, design), amounts, 0.01, 0.51 * step + 0.01)
    scores = scipy.special.ndtri((np.arange(20000) + 0.5) / 20000)[:, None, None]
    mean, spread = np.full((1, 3), 0.7), np.full((1, 3), 0.6)
    plain = climate.amounts(mean + spread * scores, design[:1], rounded=False).mean(axis=0)
    np.testing.assert_allclose(climate.expected(mean, spread, design[:1]), plain, 0.03)
