"""What a model does to given shocks: its spectrum, and the sensitivity of its residuals.

How a fitted model behaves: its stability, its spectrum and its response to a shock.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy
import xarray as xr

from .._format.labels import squared
from .._format.reader import SavedFit
from .._model.curves import Curves
from .._model.dynamics import Operator, Process, Roots
from .._model.terms import Terms
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.linear_algebra import matrix_power
from .._numerics.machine import serial_blas, thread_map
from .._numerics.network import Network
from .._observation.forecaster import sample_days
from .._panel.clocks import show_time
from .._panel.labelling import STATION, TIME, described, free_names, labelled

_FADED = 1e-9
_MOST_STEPS = 50_000
_GROUP_CELLS = 2**23
_KRYLOV_SIZE = 40


def _transfer(
    terms: Terms, network: Network, coef: Curves, root: np.ndarray, n_frequencies: int
) -> np.ndarray:
    """H(λ) root as (frequency, station, real and imaginary parts of each column).

    Wrapping the impulse response around the length of the FFT is exact at these frequencies, and
    needs no n × n solve. It is NaN if the response does not fade.
    """
    size, process = 2 * (n_frequencies - 1), Process(terms, network)
    wrapped, nothing = np.zeros((size, *root.shape)), np.zeros_like(root)
    start, quiet = np.abs(root).max(), 0
    for step in range(_MOST_STEPS):
        value = process.step(coef, nothing if step else root)
        wrapped[step % size] += value
        largest = np.abs(value).max()
        quiet = quiet + 1 if largest <= _FADED * start else 0
        if quiet > terms.reach:
            return np.fft.rfft(wrapped, axis=0).view(float)
        if largest * _FADED > start:
            break
    return np.full((n_frequencies, len(root), 1), np.nan)


def _columns(root: np.ndarray, copies: int) -> list[np.ndarray]:
    """Groups of columns, each small enough to be held so many times."""
    return np.array_split(root, min(copies * root.size // _GROUP_CELLS + 1, root.shape[1]), 1)


def _krylov(network: Network, root: np.ndarray) -> tuple[np.ndarray, Network]:
    """Arnoldi's basis for root, W root, W² root, …; and W as it acts on that basis."""
    basis = np.zeros((_KRYLOV_SIZE + 1, root.size))
    reduced = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
    basis[0] = root.ravel() / np.linalg.norm(root)
    for k in range(_KRYLOV_SIZE):
        vector = network.lag(1, basis[k].reshape(root.shape)).ravel()
        reduced[: k + 1, k] = basis[: k + 1] @ vector
        vector -= reduced[: k + 1, k] @ basis[: k + 1]
        if (length := np.linalg.norm(vector)) <= 1e-13 * np.linalg.norm(reduced[:, k]):
            break
        reduced[k + 1, k], basis[k + 1] = length, vector / length
    small = Network([scipy.sparse.csr_array(reduced[:-1])], _KRYLOV_SIZE)
    return basis[:-1].reshape(-1, *root.shape), small


def spectral_densities(
    terms: Terms,
    network: Network,
    curves: Curves,
    root: np.ndarray,
    n_frequencies: int,
    picks: np.ndarray | None,
) -> np.ndarray:
    """The diagonal of H(λ) Σ H(λ)* / 2π as (time, frequency, pick), for λ from 0 to π.

    H = (I − Σ φ W e^(−isλ))⁻¹ (I + Σ θ W e^(−isλ)) and Σ = root root′. With no ``picks`` it is
    the mean over the stations.
    """

    def in_full(coef: Curves, columns: np.ndarray) -> np.ndarray:
        groups = _columns(columns, 2 * n_frequencies)
        parts = (_transfer(terms, network, coef, group, n_frequencies) for group in groups)
        total = sum((np.einsum("fip,fip->fi", x, x) for x in parts), np.zeros(1))
        return total.mean(axis=1, keepdims=True) if picks is None else total[:, picks]

    def densities(columns: np.ndarray) -> Iterable[np.ndarray]:
        if curves.by_place or len(network) != 1 or len(root) <= _KRYLOV_SIZE or not columns.any():
            return thread_map(lambda coef: in_full(coef, columns), list(curves.each_time()))
        # With one W every response is a polynomial in it, so all times share a small basis.
        basis, small = _krylov(network, columns)
        start = np.linalg.norm(columns) * np.eye(_KRYLOV_SIZE, 1)
        rows = basis.reshape(1, _KRYLOV_SIZE, -1) if picks is None else basis.swapaxes(0, 1)[picks]
        grams = rows @ rows.mT / (len(root) if picks is None else 1)

        def density(coef: Curves) -> np.ndarray:
            shares = _transfer(terms, small, coef, start, n_frequencies)
            if not np.abs(shares[:, -1]).max() <= _FADED / 10 * start[0, 0]:
                return in_full(coef, columns)
            return np.array([np.einsum("fap,fap->f", gram @ shares, shares) for gram in grams]).T

        return thread_map(density, list(curves.each_time()))

    parts = (np.array(list(densities(columns))) for columns in _columns(root, _KRYLOV_SIZE))
    return sum(parts, np.zeros(1)) / (2 * np.pi)


_RADIUS_WORK = 2e8
_EXACT_STATIONS = 256
_PROBE_CELLS = 2**17
_DYNAMICS_MOST_STEPS = 100_000
_MOST_FREQUENCIES = 100_000
_PICKED = "<picked>"


def stability(fit: xr.Dataset) -> xr.Dataset:
    """The spectral radii of the AR and MA parts, with the curves frozen at each time.

    Below 1 the AR part is stable and the MA part invertible; the nearer to 1, the longer the
    memory. For large or high-order models the radii are found at evenly spread times and
    interpolated, and beyond 400 stations they are Krylov estimates.

    Returns
    -------
    xarray.Dataset
        ``ar_radius`` and ``ma_radius`` over time. A part with no terms has radius 0.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", J=0)
    >>> round(float(fit.tvstarma.stability().ar_radius.max()), 2)
    0.57
    """
    saved = SavedFit(fit)
    terms, curves, period = saved.terms, saved.curves(), saved.record["period"]
    phase = None if period is None else saved.layout.axis.phase(period, np.arange(curves.n_times))
    variables, roots = {}, Roots(saved.network, phase)
    for part, operator in (("ar", Operator.ar(terms, curves)), ("ma", Operator.ma(terms, curves))):
        radii = roots.profile(operator, _RADIUS_WORK)
        label = described(f"spectral radius of the {part.upper()} part")
        variables[f"{part}_radius"] = xr.Variable(TIME, radii, label)
    return labelled(saved.layout, variables)


def _shock_root(saved: SavedFit) -> np.ndarray:
    """R with R R′ the residuals' covariance: exactly, or from sample days in a large network."""
    n = len(saved.keep)
    exact = n <= _EXACT_STATIONS
    days = _GROUP_CELLS // n if exact else max(_PROBE_CELLS // n, 32)
    _, values = sample_days(saved.model, saved.residual, days)
    seen, root = (~np.isnan(values)).astype(float), np.nan_to_num(values.T)
    if exact:
        root = matrix_power(root @ root.T / np.maximum(seen.T @ seen, 1), 0.5)
    unseen = ~root.any(axis=1)
    root[unseen] = np.random.default_rng(0).standard_normal(root[unseen].shape)
    return root * np.sqrt(saved.per_station("sigma2") / np.square(root).sum(axis=1))[:, None]


def spectrum(
    fit: xr.Dataset, station: Any = None, *, times: int = 48, frequencies: int = 65
) -> xr.DataArray:
    """The time-varying spectral density f(u, λ), on the model's scale.

    It is the spectrum of the model with its curves frozen at u, driven by shocks with the
    residuals' covariance. Its integral over λ from −π to π is the variance. Beyond 256 stations
    the correlation between them is taken from a sample of days.

    Parameters
    ----------
    station : id, list of ids or mapping, optional
        By default the average over all stations. ``{"lat": 53, "lon": -8}`` takes the nearest.
    times : int
        How many evenly spread times: over the record or, with a ``period``, its last cycle.
    frequencies : int
        How many frequencies, from 0 to π radians per time step.

    Returns
    -------
    xarray.DataArray
        On (time, frequency), and on station too if a list was given. It is NaN at times when the
        model is not stable.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.spectrum(["DUB", "VAL"]).shape
    (48, 65, 2)
    """
    saved = SavedFit(fit)
    model, (quantity, units) = saved.model, saved.scale_and_units
    axis, picks = model.layout.axis, None if station is None else saved.pick(station)
    size = checks.whole_number("frequencies", frequencies, 2)
    span = len(axis) if model.period is None else axis.steps_per_cycle(model.period, "period")
    ends = max(len(axis) - round(span), 0), len(axis) - 1
    times = min(checks.whole_number("times", times, 1), 2 * len(axis))
    positions = np.unique(np.linspace(*ends, times).astype(int))
    if size > _MOST_FREQUENCIES:
        raise InputError(f"frequencies={size} is too many. Ask for up to {_MOST_FREQUENCIES:,}.")
    cells = size * (len(positions) * np.size(station) + len(model.keep))
    checks.require_memory(32 * cells, "This spectrum", "Ask for fewer times or frequencies.")
    root = _shock_root(saved)
    distinct, where = np.unique(model.curves.at(positions).series, axis=1, return_inverse=True)
    curves = model.curves.with_series(distinct)
    with serial_blas():
        values = spectral_densities(model.terms, model.network, curves, root, size, picks)
    values = values[where.ravel()]
    if (unstable := np.isnan(values[:, 0, 0])).any():
        checks.warn(
            f"The model is not stable at {unstable.sum()} of these times, first at "
            f"{show_time(axis.values[positions[unstable][0]])}, so its spectrum there is NaN."
        )
    stations = saved.stations
    dim = free_names([stations.flat_dim], ["frequency", "spectrum"])[stations.flat_dim]
    coords: dict[str, Any] = {
        TIME: (TIME, axis.values[positions], model.layout.time_coord()[saved.time].attrs),
        "frequency": (
            "frequency",
            np.linspace(0, np.pi, size),
            described("frequency, per time step", "rad"),
        ),
    }
    attrs = described(f"spectral density of {quantity}", f"{squared(units)}/rad")
    variable = ((TIME, "frequency", _PICKED), values, attrs)
    result = labelled(model.layout, {"spectrum": variable}, coords).spectrum.rename({_PICKED: dim})
    if picks is not None:
        result = result.assign_coords({dim: stations.labels[model.keep[picks]]})
    return result if np.ndim(station) else result.isel({dim: 0})


def impulse_response(
    fit: xr.Dataset, station: Any, time: Any = None, *, steps: int = 10
) -> xr.DataArray:
    """How a shock of 1 at one station and date spreads, on the model's scale.

    Parameters
    ----------
    station : id or mapping
        ``{"lat": 53, "lon": -8}`` takes the nearest station or grid cell.
    time : date, optional
        When the shock comes; by default the last fitted time. Each later step uses the curves of
        its own date.
    steps : int
        How many steps to follow it for.

    Returns
    -------
    xarray.DataArray
        On (step, station), from step 0, with the dates as a coordinate.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", J=0)
    >>> fit.tvstarma.impulse_response("VAL", "1970-01-01").sel(station="VAL").values[:3].round(2)
    array([1.  , 0.44, 0.19])
    """
    saved = SavedFit(fit)
    model, picks = saved.model, saved.pick(station)
    if len(picks) != 1:
        raise InputError(f"Give one station for the shock, not {len(picks)}.")
    axis, stations = model.layout.axis, saved.stations
    if checks.whole_number("steps", steps) > _DYNAMICS_MOST_STEPS:
        raise InputError(
            f"steps={steps} is too many: a shock is followed for up to {_DYNAMICS_MOST_STEPS:,}."
        )
    checks.require_memory(32 * steps * len(stations), f"steps={steps}", "Ask for fewer.")
    numbers = np.arange(steps + 1)
    positions = numbers + (len(axis) - 1 if time is None else axis.position_of(time))
    shocks = np.zeros((len(numbers), len(model.keep)))
    shocks[0, picks] = 1
    process = Process(model.terms, model.network)
    values = np.array(list(map(process.step, model.curves_at(positions).each_time(), shocks)))
    label = f"response to a unit shock at {stations.names(model.keep[picks])[0]}"
    coords = {
        "step": ("step", numbers, described("steps after the shock")),
        TIME: ("step", axis.times(positions)),
    }
    variable = (("step", STATION), model.spread(values), described(label))
    return labelled(model.layout, {"response": variable}, coords).response
