"""``tv.simulate_field``: exact draws from the Gneiting covariance of the paper's section 6.

The method is circulant embedding. Time is wrapped into a circle about twice as long as the record,
on which the Fourier transform makes the frequencies independent. Each frequency then has one
(station, station) spectral matrix, whose square root colours white noise.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from .._numerics import checks
from .._numerics.checks import InputError
from .._panel.labelling import described
from .simulation import Seed, daily_times, synthetic_stations

_MAX_DOUBLINGS = 4
_EIGENVALUE_ROUNDING = 1e-10


def simulate_field(
    lat: ArrayLike,
    lon: ArrayLike,
    steps: int,
    *,
    gamma: float = 1.0,
    delta: float = 1.0,
    zeta: float = 1.0,
    variance: float = 1.0,
    nugget: float = 0.05,
    scale_km: float = 100.0,
    draws: int | None = None,
    start: str = "2000-01-01",
    seed: Seed = 0,
) -> xr.Dataset:
    """Draw a Gaussian field with the paper's Gneiting covariance, exactly.

    At distance h and time lag τ, with β = (τ^zeta + 1)^(delta / zeta), the covariance is::

        variance / β · exp(−h / (gamma · √β))  +  nugget where h = τ = 0

    The method is block-circulant embedding in time, at a cost of T n³.

    Parameters
    ----------
    lat, lon : array_like
        The stations' positions, in degrees.
    steps : int
        The number of days.
    gamma, delta, zeta, variance, nugget : float
        The range in space, the decay in time and its shape, and the two variances.
    scale_km : float
        The unit of h, which is the geodesic distance.
    draws : int, optional
        Draw this many independent fields, along ``draw``. They share the factorisation.
    start : str
        The first date.
    seed : int or numpy.random.Generator

    Returns
    -------
    xarray.Dataset
        ``z`` on (time, station).

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.simulate_field([50, 51, 52], [0, 2, 1], 365, delta=0.5).z.shape
    (365, 3)
    """
    stations = synthetic_stations(lat, lon)
    times = daily_times(steps, start)
    checks.positive("gamma", gamma)
    checks.positive("zeta", zeta)
    checks.positive("variance", variance)
    checks.positive("scale_km", scale_km)
    checks.positive("delta", delta, or_zero=True)
    checks.positive("nugget", nugget, or_zero=True)
    n_fields = 1 if draws is None else checks.whole_number("draws", draws, 1)
    n_stations = len(stations)
    stations.sites.check()

    def covariance(lags: np.ndarray) -> np.ndarray:
        beta = ((lags**zeta + 1.0) ** (delta / zeta))[:, None, None]
        range_km = scale_km * gamma * np.sqrt(beta)
        table = variance / beta * np.exp(-stations.sites.distance_matrix() / range_km)
        table[0] += nugget * np.eye(n_stations)
        return table

    roots = _spectral_roots(covariance, steps, n_stations)
    circle_length = 2 * len(roots) - 2
    rng = np.random.default_rng(seed)
    z = np.empty((n_fields, steps, n_stations))
    for field in z:
        noise = np.fft.rfft(rng.standard_normal((circle_length, n_stations)), axis=0)
        field[:] = np.fft.irfft(np.einsum("fij,fj->fi", roots, noise), axis=0)[:steps]
    variable = xr.Variable(("draw", "time", "station"), z, described("simulated field"))
    if draws is None:
        variable = variable[0]
    return xr.Dataset({"z": variable}, {"time": times, **stations.coords})


def _spectral_roots(
    covariance: Callable[[np.ndarray], np.ndarray], steps: int, n_stations: int
) -> np.ndarray:
    """The square roots of the spectral matrices, as (frequency, station, station).

    A circle that is too short can give negative eigenvalues, so it is doubled until it does not.
    """
    half_circle = max(steps - 1, 1)
    for _ in range(_MAX_DOUBLINGS + 1):
        checks.require_memory(
            64 * half_circle * n_stations**2,
            f"A field of {n_stations:,} stations and {steps:,} steps",
            "Use fewer, or tv.simulate, which is sparse.",
        )
        lags = np.r_[0 : half_circle + 1, half_circle - 1 : 0 : -1]
        values, vectors = np.linalg.eigh(np.fft.rfft(covariance(lags), axis=0).real)
        if values.min() >= -_EIGENVALUE_ROUNDING * values.max():
            return (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
        half_circle *= 2
    raise InputError(
        f"These parameters give no valid covariance at these sites: its spectrum reaches "
        f"{values.min():.3g}. Keep zeta and delta at 1 or below, or raise nugget."
    )
