"""Data and plain, slow formulas that the tests share."""

import os
from pathlib import Path

import numpy as np
import pyproj
import pytest
import scipy.signal
import xarray as xr

import xtvstarma as tv

AR = {"phi": [0.5, 0.2]}
ARMA = {"phi": [0.5, 0.2], "theta": [0.3, 0.1]}
CORRELATED = {"correlation_km": 1500}
GREAT_CIRCLE = tv.weights.InverseDistance(metric="great_circle")
ESTIMATORS = {
    "ar": {},
    "ar2": {"ar": 2},
    "arma": {"ma": 1},
    "kalman": {"ma": 1, "J": 2, "method": "kalman"},
    "kalman_diagonal": {"ma": 1, "J": 2, "method": tv.Kalman("diagonal")},
    "kalman_scalar": {"J": 2, "method": tv.Kalman("scalar")},
}


def sites(n):
    rng = np.random.default_rng(0)
    return rng.uniform(37, 48, n).round(3), rng.uniform(-103, -83, n).round(3)


def panel(n=6, steps=400, seed=0, gaps=0.0, **model):
    """A DataArray on (time, station) with text ids."""
    z = tv.simulate(*sites(n), steps, seed=seed, **(model or ARMA)).z
    z = z.assign_coords(station=[f"S{i:02d}" for i in range(n)])
    return z.where(np.random.default_rng([seed, 1]).random(z.shape) >= gaps)


def series(values, times):
    """Three stations' values on these times."""
    lat, lon = sites(3)
    coords = {
        "time": times,
        "station": list("abc"),
        "lat": ("station", lat),
        "lon": ("station", lon),
    }
    return xr.DataArray(values, coords, ("time", "station"), "z")


def grid(lat, lon, steps=300, seed=0):
    """Daily cells on (time, lat, lon), each with a memory of 0.5 and shocks of its own."""
    shocks = np.random.default_rng(seed).standard_normal((steps, len(lat), len(lon)))
    values = scipy.signal.lfilter([1], [1, -0.5], shocks, axis=0)
    coords = {"time": xr.date_range("2001", periods=steps), "lat": lat, "lon": lon}
    return xr.DataArray(values, coords, name="z")


def close(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)


def same_curves(one, other, tolerance=1e-9):
    for name in ("phi", "phi_se", "theta", "beta"):
        if name in one or name in other:
            close(one[name].values, other[name].values, tolerance)


def matrices(fit):
    others = [fit.tvstarma.weights(space_lag=lag).values for lag in fit.space_lag.values if lag]
    return [np.eye(fit.sizes["station"]), *others]


def operator(fit, part, time, time_lag=1):
    """Σ_l c_l W(l) at one time step."""
    if part not in fit:
        return np.zeros((fit.sizes["station"],) * 2)
    coefs = fit[part].isel(time=time).sel(time_lag=time_lag).fillna(0).values
    return np.tensordot(coefs, matrices(fit), 1)


def plain_residuals(fit, z):
    """The model's equation, one time and one term at a time."""
    w, reach, e = matrices(fit), int(fit.time_lag.max()), np.zeros_like(z)
    parts = [
        (np.nan_to_num(fit[x].values), past) for x, past in (("phi", z), ("theta", e)) if x in fit
    ]
    for t in range(reach, len(z)):
        e[t] = z[t]
        for curves, past in parts:
            for i, s in enumerate(fit.time_lag.values):
                e[t] -= sum(
                    c * matrix @ past[t - s] for c, matrix in zip(curves[t, i], w, strict=True)
                )
    e[:reach] = np.nan
    return e


def geodesics(lat, lon):
    (a, b), (c, d) = np.meshgrid(lon, lon, indexing="ij"), np.meshgrid(lat, lat, indexing="ij")
    bearing, _, metres = pyproj.Geod(ellps="WGS84").inv(a, c, b, d)
    return np.where(np.eye(len(lat)), np.inf, metres / 1000), bearing


def shock_covariance(fit):
    """Σ in full, from the saved regressions of each station on earlier ones."""
    root = np.eye(fit.sizes["station"])
    for neighbours, slopes in zip(fit.shock_neighbor.values, fit.shock_slope.values, strict=True):
        root[np.arange(len(root)), neighbours.astype(int)] -= slopes
    root /= fit.shock_scale.values[:, None]
    return np.linalg.inv(root.T @ root)


def real_data_folder():
    folder = os.environ.get("XTVSTARMA_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        reason = "XTVSTARMA_TEST_DATA does not name the folder of real data"
        (pytest.fail if os.environ.get("XTVSTARMA_NO_SKIPS") else pytest.skip)(reason)
    return Path(folder).resolve()
