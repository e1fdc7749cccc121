"""``tv.simulate``: synthetic station data from a STARMA model that the user specifies.

    z(t) = Σ φₛₗ(t) W(l) z(t − s) + Σ θₛₗ(t) W(l) e(t − s) + e(t)

The sums run over time lags s and space lags l. The shocks e are Gaussian, and may be correlated
between stations. The recursion starts from zero, some steps before the first that is returned.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._format.labels import curve_variables, lag_coords
from .._model.curves import SharedCurves
from .._model.dynamics import Operator, Process, SpectralRadii
from .._model.terms import Terms, parse_order
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.linear_algebra import matrix_power
from .._panel.labelling import described
from .._panel.panel import read_sites
from .._panel.stations import POSITION_ATTRS, Stations
from .._prepare.problem import weight_items
from .._prepare.sample import build_network
from .._prepare.settings import Settings
from ..weights._specs import DEFAULT, need_data

Seed = int | np.random.Generator | None
BURN_IN = 200  # steps, in which a memory of 0.98 reaches its variance to within 0.1%
_SHOCK_BATCH_CELLS = 2**20


def simulate(
    lat: ArrayLike,
    lon: ArrayLike,
    steps: int,
    *,
    phi: Any = None,
    theta: Any = None,
    weights: Any = DEFAULT,
    sigma: ArrayLike = 1.0,
    correlation_km: float | None = None,
    correlation: ArrayLike | None = None,
    burn_in: int = BURN_IN,
    start: str = "2000-01-01",
    seed: Seed = 0,
) -> xr.Dataset:
    """Simulate a time-varying STARMA process with Gaussian shocks.

    Parameters
    ----------
    lat, lon : array_like
        The stations' positions, in degrees.
    steps : int
        The number of days, T.
    phi, theta : mapping or list, optional
        Curves by (time lag, space lag), or a list for time lag 1 by space lag. A curve is a
        number, an array of T values, or a function of u = t/T. MA terms have a plus sign.
    weights : spec, matrix or list
        As in `~xtvstarma.Accessor.fit`.
    sigma : float or array_like
        The shocks' standard deviation, overall or by station.
    correlation_km : float, optional
        Correlate the shocks as exp(−d / correlation_km).
    correlation : array_like, optional
        Or give their correlation matrix.
    burn_in : int
        Steps run first, with the curves at their first values, and thrown away.
    start : str
        The first date.
    seed : int or numpy.random.Generator

    Returns
    -------
    xarray.Dataset
        ``z`` on (time, station), ready to fit, and the true ``phi`` and ``theta``.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> curves = [lambda u: 0.6 * u, 0.2]
    >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 500, phi=curves, seed=1)
    >>> ds.z.shape, ds.phi.isel(time=-1).values
    ((500, 3), array([[0.6, 0.2]]))
    """
    stations = synthetic_stations(lat, lon)
    times = daily_times(steps, start)
    n_stations = len(stations)
    given = {"phi": _by_lag("phi", phi), "theta": _by_lag("theta", theta)}
    has_space_lags = any(space_lag for curves in given.values() for _, space_lag in curves)
    settings = Settings(weights=weights if has_space_lags else [])
    if need_data(settings.items):
        raise InputError(
            "Learned and Upwind weights need data, unless the velocity is a pair of numbers. Pass "
            "a matrix from ds.tvstarma.weights(...)."
        )
    terms, values = _terms_and_curves(given, len(settings.items), steps)
    scale = np.asarray(sigma, dtype=float)
    if scale.shape not in ((), (n_stations,)) or not (np.isfinite(scale) & (scale >= 0)).all():
        raise InputError(
            f"sigma must be one or {n_stations} numbers of zero or more, not {sigma!r:.60}."
        )
    burn_in = checks.whole_number("burn_in", burn_in)
    root = _correlation_root(stations, correlation_km, correlation)
    network = build_network(weight_items(settings, stations), stations, np.arange(n_stations))
    curves = SharedCurves(values)
    radius = SpectralRadii(network).screen(Operator.ar(terms, curves)).max()
    if radius > 1 + 1e-9:
        checks.warn(f"phi is explosive at some times: its spectral radius reaches {radius:.3f}.")

    process = Process(terms, network)
    z = np.empty((steps, n_stations))
    shocks = _shocks(seed, burn_in + steps, np.broadcast_to(scale, n_stations), root)
    for t, shock in enumerate(shocks, -burn_in):
        row = max(t, 0)  # The burn-in uses the first time's curves, and overwrites its row.
        z[row] = process.step(curves.at([row]), shock)
    variables = {"z": xr.Variable(("time", "station"), z, described("simulated series"))}
    variables |= curve_variables(terms, "time", values, "", "true {}")
    return xr.Dataset(variables, {"time": times, **stations.coords, **lag_coords(terms)})


def synthetic_stations(lat: ArrayLike, lon: ArrayLike) -> Stations:
    """Stations at these positions. They keep the labels of a labelled ``lat``, or are numbered."""
    north = np.atleast_1d(lat).astype(float)
    east = np.atleast_1d(lon).astype(float)
    if north.ndim != 1 or north.shape != east.shape:
        raise InputError(
            f"lat and lon must be lists of one length, not shapes {north.shape} and {east.shape}."
        )
    labels: np.ndarray = np.arange(len(north))
    if isinstance(lat, xr.DataArray) and lat.ndim == 1 and lat.dims[0] in lat.coords:
        labels = lat[lat.dims[0]].values
    coords = {
        "station": labels,
        "lat": ("station", north, POSITION_ATTRS["lat"]),
        "lon": ("station", east, POSITION_ATTRS["lon"]),
    }
    return read_sites(xr.Dataset(coords=coords))


def daily_times(steps: int, start: str = "2000-01-01") -> np.ndarray:
    return pd.date_range(start, periods=checks.whole_number("steps", steps, 1), unit="s").to_numpy()


def _by_lag(name: str, curves: Any) -> dict[tuple[int, int], Any]:
    """``phi`` or ``theta`` in any of its forms, as a dict from (time lag, space lag) to a curve."""
    if isinstance(curves, Mapping) and all(np.shape(key) == (2,) for key in curves):
        return dict(curves)
    if curves is None:
        return {}
    if isinstance(curves, list | tuple):
        return {(1, lag): curve for lag, curve in enumerate(curves)}
    if isinstance(curves, numbers.Real) or callable(curves):
        return {(1, 0): curves}
    raise InputError(
        f"{name} must map (time lag, space lag) to a curve, such as {{(1, 0): 0.5, (1, 1): 0.2}}, "
        f"or list the curves of time lag 1, such as [0.5, 0.2]; not {curves!r:.60}."
    )


def _terms_and_curves(
    given: dict[str, dict[tuple[int, int], Any]], n_space_lags: int, steps: int
) -> tuple[Terms, np.ndarray]:
    """The terms that ``phi`` and ``theta`` name, and their curves as (term, time)."""
    orders = {}
    for name, curves in given.items():
        space_lags: dict[int, list[int]] = {}
        for time_lag, space_lag in curves:
            space_lags.setdefault(time_lag, []).append(space_lag)
        orders[name] = parse_order(name, space_lags, n_space_lags)
    terms = Terms(orders["phi"], orders["theta"])
    u = np.arange(1, steps + 1) / steps
    values = [
        _evaluate(f"{name}{list(lag)}", given[name][lag], u)
        for name, lags in orders.items()
        for lag in lags
    ]
    return terms, np.reshape(values, (len(terms), steps))


def _evaluate(name: str, curve: Any, u: np.ndarray) -> np.ndarray:
    """A number, an array or a function of u = t/T, as one value for each time."""
    if callable(curve):
        try:
            curve = curve(u)
        except (TypeError, ValueError):  # The function takes one number at a time.
            curve = [curve(x) for x in u]
    values = np.asarray(curve, dtype=float)
    if values.shape not in ((), u.shape) or not np.isfinite(values).all():
        raise InputError(
            f"The curve {name} must be a finite number, {len(u)} of them, or a function of u; it "
            f"has shape {values.shape}. For more time lags, map (time lag, space lag) to curves."
        )
    return np.broadcast_to(values, u.shape)


def _correlation_root(
    stations: Stations, range_km: float | None, correlation: ArrayLike | None
) -> np.ndarray | None:
    """The symmetric square root of the shocks' correlation, or None if they are independent."""
    if range_km is None and correlation is None:
        return None
    if range_km is not None and correlation is not None:
        raise InputError("Give either correlation_km or correlation, not both.")
    n = len(stations)
    checks.require_memory(
        48 * n * n, f"Correlated shocks at {n:,} stations", "Use independent shocks."
    )
    if range_km is not None:
        scale = checks.positive("correlation_km", range_km)
        return matrix_power(np.exp(-stations.sites.distance_matrix() / scale), 0.5)
    matrix = np.asarray(correlation, dtype=float)
    if matrix.shape != (n, n) or not np.allclose(matrix, matrix.T):
        raise InputError(f"correlation must be a symmetric ({n}, {n}) matrix, not {matrix.shape}.")
    least = np.linalg.eigvalsh(matrix)[0]
    if least < -1e-8 * np.trace(matrix):
        raise InputError(f"correlation must have no negative eigenvalue, and it has {least:.3g}.")
    return matrix_power(matrix, 0.5)


def _shocks(
    seed: Seed, steps: int, sigma: np.ndarray, root: np.ndarray | None
) -> Iterator[np.ndarray]:
    """The stations' shocks at each step in turn."""
    rng = np.random.default_rng(seed)
    batch = max(1, _SHOCK_BATCH_CELLS // len(sigma))
    for first in range(0, steps, batch):
        draws = rng.standard_normal((min(batch, steps - first), len(sigma)))
        yield from sigma * (draws if root is None else draws @ root)
