import numpy as np
import pytest
import xarray as xr
from support import close, geodesics, sites

import xtvstarma as tv


def test_curves_as_numbers_arrays_and_functions_agree():
    u = np.arange(1, 51) / 50
    forms = [[u / 2, 0.2], {(1, 0): lambda x: x / 2, (1, 1): np.full(50, 0.2)}]
    xr.testing.assert_identical(*(tv.simulate(*sites(4), 50, phi=phi, seed=3) for phi in forms))


def test_the_process_follows_its_equation():
    shocks = tv.simulate(*sites(4), 50, seed=3).z.values
    ds = tv.simulate(*sites(4), 50, phi=[0.5, 0.2], theta=[0.3, 0.1], seed=3)
    z, w = ds.z.values, ds.tvstarma.weights().values
    lagged = 0.5 * z + 0.2 * z @ w.T + 0.3 * shocks + 0.1 * shocks @ w.T
    close(z[1:], lagged[:-1] + shocks[1:])


def test_shocks_are_correlated_by_distance():
    z = tv.simulate(*sites(5), 20_000, correlation_km=1500).z.values
    close(np.cov(z.T), np.exp(-geodesics(*sites(5))[0] / 1500) + np.eye(5), 0.03)


@pytest.mark.parametrize("delta", [0.5, 1.5])
def test_the_field_has_gneitings_covariance_at_every_lag(delta):
    z = tv.simulate_field(*sites(3), 8, gamma=2, delta=delta, scale_km=400, draws=20_000).z.values
    h = np.nan_to_num(geodesics(*sites(3))[0], posinf=0)[None, :, None, :] / 400
    beta = (abs(np.subtract.outer(range(8), range(8)))[:, None, :, None] + 1.0) ** delta
    expected = (np.exp(-h / 2 / np.sqrt(beta)) / beta).reshape(24, 24) + 0.05 * np.eye(24)
    close(np.cov(z.reshape(-1, 24).T), expected, 0.04)
