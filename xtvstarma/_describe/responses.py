"""How a fitted model behaves: its stability, its spectrum and its response to a shock."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from .._format.labels import squared
from .._format.reader import SavedFit
from .._model.dynamics import Operator, Process, SpectralRadii
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.linear_algebra import matrix_power
from .._numerics.machine import serial_blas
from .._observation.forecaster import sample_days
from .._observation.seasons import phases_apart
from .._panel.clocks import show_time
from .._panel.labelling import STATION, TIME, described, free_names, labelled
from .decompose import phase_words
from .spectra import spectral_densities

_OPERATIONS_FOR_RADII = 2e8
_MAX_STATIONS_FOR_EXACT_COVARIANCE = 256
_CELLS_FOR_EXACT_COVARIANCE = 2**23
_CELLS_FOR_SAMPLED_COVARIANCE = 2**17
_MAX_RESPONSE_STEPS = 100_000
_MAX_FREQUENCIES = 100_000
_USUAL_TIMES = 48
_TIMES_PER_CYCLE = 12
_MOST_DRAWN_TIMES = 256
_PICKED = "<picked>"  # a stand-in for the dimension of the chosen stations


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
    variables, roots = {}, SpectralRadii(saved.network, phase)
    for part, operator in (("ar", Operator.ar(terms, curves)), ("ma", Operator.ma(terms, curves))):
        radii = roots.profile(operator, _OPERATIONS_FOR_RADII)
        label = described(f"spectral radius of the {part.upper()} part")
        variables[f"{part}_radius"] = xr.Variable(TIME, radii, label)
    return labelled(saved.layout, variables)


def _shock_root(saved: SavedFit) -> np.ndarray:
    """R with R R′ the residuals' covariance: exactly, or from sample days in a large network."""
    n = len(saved.keep)
    exact = n <= _MAX_STATIONS_FOR_EXACT_COVARIANCE
    days = (
        _CELLS_FOR_EXACT_COVARIANCE // n if exact else max(_CELLS_FOR_SAMPLED_COVARIANCE // n, 32)
    )
    _, values = sample_days(saved.model, saved.residual, days)
    seen, root = (~np.isnan(values)).astype(float), np.nan_to_num(values.T)
    if exact:
        root = matrix_power(root @ root.T / np.maximum(seen.T @ seen, 1), 0.5)
    # A station that the sample missed gets shocks that are independent of the others.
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
        How many evenly spread times: over the record or, with a ``period``, its last cycle. With
        ``cycles``, ask for several in each cycle, or it will seem to be a slow swing.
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
    positions = _spread_positions(saved, checks.whole_number("times", times, 1))
    return spectrum_at(
        saved, station, positions, checks.whole_number("frequencies", frequencies, 2)
    )


def _spread_positions(saved: SavedFit, count: int) -> np.ndarray:
    """Evenly spread times of the record or, with a ``period``, of its last cycle."""
    axis, period = saved.layout.axis, saved.record["period"]
    span = len(axis) if period is None else axis.steps_per_cycle(period, "period")
    ends = max(len(axis) - round(span), 0), len(axis) - 1
    return np.unique(np.linspace(*ends, min(count, 2 * len(axis))).astype(int))


def unaliased_positions(saved: SavedFit) -> tuple[np.ndarray, list[str]]:
    """Times at which the curves' cycles cannot pass for slow swings, and words for their phases.

    A cycle that goes round a few times is followed. Any other is always met at its last phase.
    """
    axis, count, held = saved.layout.axis, _USUAL_TIMES, []
    for cycle in sorted(saved.record["cycles"], key=axis.cycle_length, reverse=True):
        needed = int(_TIMES_PER_CYCLE * len(axis) / axis.cycle_length(cycle))
        if min(needed, len(axis)) <= _MOST_DRAWN_TIMES:
            count = max(count, needed)
        else:
            held.append(cycle)

    candidates, phrases = np.arange(len(axis)), []
    for cycle in held:
        phase = axis.phase(cycle, candidates)
        # A longer cycle leaves room for a whole turn of the shortest.
        steps = 1 if cycle == held[-1] else axis.cycle_length(held[-1])
        is_near = phases_apart(phase, phase[-1]) <= 0.51 * steps / axis.cycle_length(cycle)
        candidates = candidates[is_near]
        phrases.append(phase_words(cycle, phase[-1]))
    nearest = np.searchsorted(candidates, _spread_positions(saved, count))
    return np.unique(candidates[nearest]), phrases


def spectrum_at(
    saved: SavedFit, station: Any, positions: np.ndarray, size: int = 65
) -> xr.DataArray:
    """The spectral density at these positions of the time axis, and ``size`` frequencies."""
    model, axis = saved.model, saved.layout.axis
    quantity, units = saved.scale_and_units
    picks = None if station is None else saved.pick(station)
    if size > _MAX_FREQUENCIES:
        raise InputError(f"frequencies={size} is too many. Ask for up to {_MAX_FREQUENCIES:,}.")
    cells = size * (len(positions) * np.size(station) + len(model.keep))
    checks.require_memory(32 * cells, "This spectrum", "Ask for fewer times or frequencies.")
    root = _shock_root(saved)
    distinct, where = np.unique(model.curves.at(positions).series, axis=1, return_inverse=True)
    curves = model.curves.with_series(distinct)
    with serial_blas():
        values = spectral_densities(model.terms, model.network, curves, root, size, picks)
    values = values[where.ravel()]
    unstable = np.isnan(values[:, 0, 0])
    if unstable.any():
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
    attrs = described(f"spectral density of {quantity}", f"{squared(units)}/rad" if units else "")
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
    if checks.whole_number("steps", steps) > _MAX_RESPONSE_STEPS:
        raise InputError(
            f"steps={steps} is too many: a shock is followed for up to {_MAX_RESPONSE_STEPS:,}."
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
