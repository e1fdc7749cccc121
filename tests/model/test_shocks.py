import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import close

from xtvstarma._model.neighbour_correlations import _sampling_covariance
from xtvstarma._model.shock_estimation import fit_shocks
from xtvstarma._model.station_order import order_by_likeness, order_stations


def field(n, days, seed=0, reach=1.0):
    rng = np.random.default_rng(seed)
    points, sizes = rng.random((n, 2)), np.exp(rng.standard_normal(n) / 2)
    sigma = np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / reach) * np.outer(
        sizes, sizes
    )
    return points, sigma, rng.standard_normal((days, n)) @ np.linalg.cholesky(sigma).T


def model(points, values, count=16):
    return fit_shocks(values, order_stations(points, np.lexsort(points.T), count))


def divergence(shocks, sigma):
    """Kullback and Leibler's, for each station."""
    product = shocks.precision @ sigma
    return (np.trace(product) - len(sigma) - np.linalg.slogdet(product)[1]) / (2 * len(sigma))


@pytest.mark.parametrize(
    ("n", "days", "gaps", "most"),
    [(12, 5000, 0, 0.002), (12, 5000, 0.3, 0.005), (600, 2000, 0, 0.01), (600, 40, 0, 0.12)],
)
def test_the_estimate_is_near_the_truth(n, days, gaps, most):
    points, sigma, values = field(n, days)
    values[np.random.default_rng(1).random(values.shape) < gaps] = np.nan
    assert divergence(model(points, values), sigma) < most


def test_stations_without_positions_find_their_neighbours():
    _, sigma, values = field(150, 3000)
    assert divergence(fit_shocks(values, order_by_likeness(values, 16)), sigma) < 0.02


def test_identical_stations_stand_in_for_each_other():
    points, _, values = field(8, 500)
    values[:, 1] = values[:, 0]
    shocks, holed = model(points, values), values.copy()
    holed[:, 1] = np.nan
    assert np.isfinite(shocks.log_determinant)
    assert (shocks.complete(holed) - values)[:, 1].std() < 0.1 * values[:, 1].std()


@given(st.integers(0, 10**6), st.integers(1, 40), st.floats(0, 1), st.integers(1, 16))
def test_the_sparse_forms_equal_the_dense_ones(seed, n, gaps, count):
    points, _, values = field(n, 21, seed)
    missing = np.random.default_rng(seed).random(values.shape) < gaps
    holed = np.where(missing, np.nan, values)
    shocks = model(points, holed, count)
    sigma = np.linalg.inv(shocks.precision.toarray())
    close(shocks.log_determinant, np.linalg.slogdet(sigma)[1], 1e-6)
    close((root := shocks.colour(np.eye(n))) @ root.T, sigma, 1e-7 * sigma.max())
    added = []
    for row, filled, seen in zip(values, shocks.complete(holed), ~missing, strict=True):
        observed = sigma[np.ix_(seen, seen)]
        close(filled, sigma[:, seen] @ np.linalg.solve(observed, row[seen]), 0.01 * values.std())
        added += [np.linalg.slogdet(observed)[1] - shocks.log_determinant] * bool(seen.any())
    partly = missing[~missing.all(axis=1)].sum()
    close(shocks.gap_log_determinant(missing) * partly, sum(added), 1e-6)


@pytest.mark.parametrize(("missing", "most"), [(0.1, 0.03), (0.7, 0.1)])
def test_a_smooth_field_keeps_its_contrasts_when_pairs_have_their_own_times(missing, most):
    rng = np.random.default_rng(0)
    points = rng.random((80, 2))
    sigma = np.exp(-(np.linalg.norm(points[:, None] - points, axis=2) ** 1.5)) + 1e-3 * np.eye(80)
    values = rng.standard_normal((600, 80)) @ np.linalg.cholesky(sigma).T
    values[rng.random(values.shape) < missing] = np.nan
    assert divergence(model(points, values), sigma) < most


def test_the_covariance_of_correlations_is_that_of_samples():
    _, sigma, values = field(4, 200 * 4000)
    samples = values.reshape(4000, 200, 4)
    products = samples.mT @ samples
    sizes = np.sqrt(np.einsum("sii->si", products))
    correlations = (products / sizes[:, None] / sizes[:, :, None])[:, *np.triu_indices(4, 1)]
    truth = sigma / np.sqrt(np.outer(sigma.diagonal(), sigma.diagonal()))
    close(_sampling_covariance(truth[None])[0], 200 * np.cov(correlations.T), 0.04)


def test_stations_that_were_seen_twice_lean_on_the_typical_variance():
    rng = np.random.default_rng(0)
    points, values = rng.random((100, 2)), rng.standard_normal((300, 100))
    values[:, :60] *= np.exp(rng.standard_normal(60) / 2)
    values[2:, 60:] = np.nan
    variances = np.linalg.inv(model(points, values).precision.toarray()).diagonal()
    assert np.sqrt(np.mean(np.log(variances[60:]) ** 2)) < 0.35
