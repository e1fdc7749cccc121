"""What a forecast starts from: the end of the data, and the covariates to come.

A model's coming values: their mean path, and the noise about it.

Run a fitted model forward: forecasts with intervals, and simulated paths.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Progress
from .._blocks.block import PerVariable
from .._fit.new_data import NewData, read_covariates, read_new
from .._format.reader import SavedFit
from .._model.dynamics import Process
from .._model.model import Model, check_arrays, covariates_part
from .._numerics import checks
from .._numerics.checks import InputError
from .._observation.forecaster import Forecaster, ForecastOrigin, Marginals, Residuals
from .._observation_types import observation_of
from .._panel.cf.portable import portable_name
from .._panel.clocks import show_time
from .._panel.labelling import STATION, TIME, described, labelled
from .._panel.panel import Data, Layout
from .._panel.scaling import transformed
from .._simulate.simulation import BURN_IN, Seed
from .bootstrap import forecaster_of
from .predict import warn_of_missing_cycles, warn_of_unseen_seasons

_SETTLING_STEPS = 5  # a round choice: with θ up to 0.5, an error in a shock has then fallen to 3%


def _read_past(model: Model, data: Data) -> NewData:
    new = read_new(model, data, None)
    if len(new.values) < model.terms.reach:
        raise InputError(
            f"The model looks back {model.terms.reach} steps, and data has {len(new.values)}. "
            "Pass a longer stretch."
        )
    return new


def _warn_of_usual_values(covariate: str) -> None:
    checks.warn(
        f"{covariate} is missing near the end of the data, so it was taken to have its usual value "
        "there, and the first steps may be off. Give it over the past as well."
    )


def _ends_without_covariates(saved: SavedFit) -> bool:
    """Whether any of the fit's last values was observed, and yet has no residual."""
    model = saved.model
    if not model.covariates or saved.observed is None:
        return False
    first = max(len(saved.residual) - model.terms.reach - _SETTLING_STEPS, model.terms.reach)
    values, residual = (
        np.asarray(x[first:])[:, model.keep] for x in (saved.observed, saved.residual)
    )
    return bool((np.isnan(residual) & ~np.isnan(values)).any())


def _last_arrays(model: Model, new: NewData, exog: Any, count: int) -> PerVariable[np.ndarray]:
    """Up to ``count`` last times of the data and of each covariate, checked."""
    first = max(new.stop - max(count, 1), new.first)
    covariates = read_covariates(model, new.source, exog, first, new.stop)
    arrays = PerVariable(new.values[first - new.first :], covariates).map(np.asarray)
    check_arrays(model, arrays)
    last = arrays.map(lambda x: np.isnan(x[-model.terms.reach - _SETTLING_STEPS :]))
    for name, unknown in zip(model.covariates, last.covariates, strict=True):
        # With the values at hand, the AR terms need nothing else.
        if (unknown if model.terms.q else unknown & last.target).any():
            _warn_of_usual_values(f"The covariate {name!r}")
    return arrays


def find_origin(
    saved: SavedFit, forecaster: Forecaster, data: Data | None, exog: Any
) -> ForecastOrigin:
    if data is None:
        if saved.terms.q and _ends_without_covariates(saved):
            _warn_of_usual_values("A covariate")
        return forecaster.origin_of_fit()
    new = _read_past(forecaster.model, data)
    arrays = _last_arrays(forecaster.model, new, exog, forecaster.warm_up(new.first, new.stop))
    return forecaster.origin_after(arrays, new.stop)


def forcing_at(model: Model, data: Data | None, exog: Any, positions: np.ndarray) -> np.ndarray:
    """Σ β(t) x(t) as (time, station)."""
    lazy = read_covariates(model, data, exog, positions[0], positions[-1] + 1)
    arrays = [np.asarray(array) for array in lazy]
    check_arrays(model, arrays, covariates_only=True)
    for name, raw in zip(model.covariates, arrays, strict=True):
        if (unknown := np.isnan(raw).any(axis=1)).any():
            when = show_time(model.layout.axis.times(positions[unknown])[0])
            raise InputError(
                f"The covariate {name!r} has no value for {when}. Give exog for all "
                f"{len(positions)} steps, or ask for fewer."
            )
    return covariates_part(model, arrays, model.design_at(positions), model.curves_at(positions))[0]


def _mean_path(
    model: Model, positions: np.ndarray, recent: np.ndarray, forcing: np.ndarray
) -> np.ndarray:
    """z without new shocks, as (time, station)."""
    p, nothing = model.terms.p, np.zeros(len(model.keep))
    process = Process(model.terms, model.network, recent[:p], recent[p:])
    curves = model.curves_at(positions).each_time()
    return np.array([process.step(c, nothing, x) for c, x in zip(curves, forcing, strict=True)])


def _forecaster(saved: SavedFit) -> Forecaster:
    share_fitted = saved.scalar("edf") / saved.scalar("nobs")
    residuals = Residuals(saved.residual, saved.per_station("sigma2"), share_fitted, saved.observed)
    return forecaster_of(saved.model, residuals)


@dataclass(frozen=True)
class Outlook:
    """What a fit says of some consecutive times."""

    forecaster: Forecaster
    origin: ForecastOrigin
    positions: np.ndarray
    z: np.ndarray  # the mean path
    burn_in: int = 0  # earlier steps, over which a new record reaches the model's own climate

    @classmethod
    def ahead(cls, saved: SavedFit, steps: int, data: Data | None, exog: Any) -> Outlook:
        model, forecaster = saved.model, _forecaster(saved)
        origin = find_origin(saved, forecaster, data, exog)
        positions = origin.position + np.arange(steps)
        z = _mean_path(model, positions, origin.recent, forcing_at(model, data, exog, positions))
        return cls(forecaster, origin, positions, z)

    @classmethod
    def afresh(cls, saved: SavedFit, exog: Any) -> Outlook:
        model, positions = saved.model, np.arange(len(saved.layout.axis))
        origin = ForecastOrigin(0, 0 * model.recent, np.empty(0))
        z = _mean_path(model, positions, origin.recent, forcing_at(model, None, exog, positions))
        return cls(_forecaster(saved), origin, positions, z, BURN_IN)

    @property
    def model(self) -> Model:
        return self.forecaster.model

    def marginals(self, levels: np.ndarray, rng: np.random.Generator) -> Marginals:
        with Progress(None, "steps") as bar:
            return self.forecaster.marginals(self.origin, self.z, levels, rng, bar)

    def paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, time, station), in the data's units."""
        forecaster, burn_in = self.forecaster, self.burn_in
        errors = forecaster.state_errors(self.origin, draws, rng)
        positions = np.arange(self.positions[0] - burn_in, self.positions[-1] + 1)
        with Progress(None, "steps") as bar:
            steps = forecaster.noise(positions, draws, rng, errors, bar)
            noise = [values for values, _ in itertools.islice(steps, burn_in, None)]
        z = self.z + np.array(noise).transpose(2, 0, 1)
        return observation_of(self.model).values(z, self.model.design_at(self.positions))


_MOST_STEPS = {"forecast": 100_000, "simulate": 2_000_000}
# Round signs of divergence, far beyond any weather: this many spans of the fitted values beyond
# either end of them; or, after an inverse transform, this many times the largest.
_FARTHEST, _FARTHEST_TRANSFORMED = 5, 1e4


def _checked_steps(saved: SavedFit, steps: int, verb: str, arrays: int) -> int:
    steps = checks.whole_number("steps", steps, 1)
    if steps > _MOST_STEPS[verb]:
        raise InputError(
            f"steps={steps:,} is more than the {_MOST_STEPS[verb]:,} that {verb} can take. "
            "Ask for fewer."
        )
    what = f"A result of {steps:,} steps" + f" and {arrays:,} draws" * (verb == "simulate")
    checks.require_memory(32 * arrays * steps * len(saved.stations), what, "Ask for fewer.")
    return steps


def _require_bounded(outlook: Outlook, values: np.ndarray) -> None:
    """Refuse values, as (..., time, station), that overflowed; warn of those that ran away."""
    model, positions = outlook.model, outlook.positions
    scaler, axes = model.scalers.target, (*range(values.ndim - 2), -1)
    ends = np.array([values.min(axis=axes), values.max(axis=axes)])
    remedy = (
        "The model may be explosive: see fit.tvstarma.stability(). Smooth its curves more, or ask "
        "for fewer steps. Check too that data and exog are on the fitted scale."
    )

    def first(bad: np.ndarray) -> str:
        step = int(bad.any(axis=0).argmax())
        return f"step {step + 1:,} ({show_time(model.layout.axis.times(positions[[step]])[0])})"

    if (bad := ~np.isfinite(ends)).any():
        raise InputError(
            f"The values of {model.layout.name!r} overflow from {first(bad)}. {remedy}"
        )
    low, high = transformed(np.array(scaler.extent), scaler.transform)
    far = np.abs(transformed(ends, scaler.transform) - (low + high) / 2)
    drift = np.abs(positions / len(model.layout.axis)) if model.centring.trend else 0
    bad = far > (_FARTHEST + 0.5 + drift) * (high - low)
    bad |= outlook.forecaster.runs_away(outlook.z, values)
    if scaler.transform:
        bad |= ends > _FARTHEST_TRANSFORMED * np.abs(scaler.extent).max()
    if bad.any():
        checks.warn(
            f"The values of {model.layout.name!r} diverge from {first(bad)}. They span "
            f"{ends.min():.3g} to {ends.max():.3g}, and the fitted ones "
            f"{scaler.extent[0]:g} to {scaler.extent[1]:g}. {remedy}"
        )


def _window(outlook: Outlook) -> Layout:
    return outlook.model.layout.window(outlook.positions[0], outlook.positions[-1] + 1)


def _variable(model: Model, values: np.ndarray, label: str, *leading: str) -> xr.Variable:
    attrs = described(f"{label} {model.layout.label}", model.layout.units)
    return xr.Variable((*leading, TIME, STATION), model.spread(values), attrs)


def fans(
    saved: SavedFit,
    steps: int,
    data: Data | None,
    exog: Any,
    coverages: Sequence[float],
    seed: Seed,
) -> list[xr.Dataset]:
    """One forecast, with intervals of each coverage."""
    levels = np.array([(1 + side * coverage) / 2 for coverage in coverages for side in (-1, 1)])
    steps, model = _checked_steps(saved, steps, "forecast", len(levels) + 2), saved.model
    with np.errstate(over="ignore", invalid="ignore"):  # reported below, by name
        outlook = Outlook.ahead(saved, steps, data, exog)
        found = outlook.marginals(levels, np.random.default_rng(seed))
    _require_bounded(outlook, np.array([found.point, found.mean, *found.quantiles]))
    warn_of_unseen_seasons(model, outlook.forecaster.observed, outlook.positions)
    warn_of_missing_cycles(saved)
    lead = xr.Variable(TIME, np.arange(1, steps + 1), described("steps ahead"))
    limits, results = iter(found.quantiles), []
    for coverage in coverages:
        variables = {"forecast": _variable(model, found.point, "forecast of")}
        for side in ("lower", "upper"):
            variables[side] = _variable(model, next(limits), f"{side} {100 * coverage:g}% limit of")
        variables["expected"] = _variable(model, found.mean, "expected value of")
        for name, (label, chance) in found.chances.items():
            variables[name] = _variable(model, chance, label)
            variables[name].attrs["units"] = "1"
        results.append(
            labelled(_window(outlook), variables, {"lead": lead}, {"coverage": coverage})
        )
    return results


def forecast(
    fit: xr.Dataset,
    steps: int,
    data: Data | None = None,
    coverage: float = 0.9,
    seed: Seed = 0,
    *,
    exog: Any = None,
) -> xr.Dataset:
    """Forecast the next steps, with prediction intervals, in the data's units.

    The intervals resample whole days of residuals, from the same season if the model has seasons.
    They are wider where the last values are missing.

    Parameters
    ----------
    steps : int
    data : xarray.Dataset or xarray.DataArray, optional
        Start from the end of this data, and not from the end of the fit.
    coverage : float
    seed : int or numpy.random.Generator
    exog : optional
        The covariates at the coming times, as in `fit`. A model with covariates needs them.

    Returns
    -------
    xarray.Dataset
        On the calendar's next dates, with ``lead`` as a coordinate: ``forecast``, the mean on the
        model's scale taken back to the data's, which under a transform is near the median;
        ``expected``, the mean in the data's units; ``lower`` and ``upper``; and, with
        ``transform="rain"``, ``wet_probability``.

    Warns
    -----
    FitWarning
        If the values diverge, or fall in a season that the fit never observed; or if rain has
        seasons that the model lacks.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt")
    >>> fit.tvstarma.forecast(2).time.dt.strftime("%F").values.tolist()
    ['1979-01-01', '1979-01-02']
    """
    coverage = checks.probability("coverage", coverage)
    return fans(SavedFit(fit), steps, data, exog, [coverage], seed)[0]


def simulate(
    fit: xr.Dataset,
    steps: int | None = None,
    data: Data | None = None,
    *,
    draws: int = 1,
    seed: Seed = 0,
    exog: Any = None,
) -> xr.DataArray:
    """Draw paths from the fitted model, in the data's units.

    Use them where stations or days must be right together, as in an area's weekly total. The
    shocks are resampled days of residuals. With ``transform="rain"`` they are Gaussian, and this
    is a weather generator.

    Parameters
    ----------
    steps : int, optional
        Draw this many future steps, as `forecast` does. By default, draw a new record over the
        fitted times.
    data, seed, exog
        As in `forecast`.
    draws : int

    Returns
    -------
    xarray.DataArray
        On ``draw`` and the data's dimensions.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.simulate(7, draws=100).shape
    (100, 12, 7)
    """
    saved, draws = SavedFit(fit), checks.whole_number("draws", draws, 1)
    if steps is None and data is not None:
        raise InputError("data says where a future begins, so it needs steps. Give both.")
    model = saved.model
    with np.errstate(over="ignore", invalid="ignore"):  # reported below, by name
        if steps is None:
            cells = len(model.layout.axis) * len(saved.stations)
            checks.require_memory(32 * draws * cells, f"{draws:,} records", "Ask for fewer draws.")
            outlook = Outlook.afresh(saved, exog)
        else:
            steps = _checked_steps(saved, steps, "simulate", draws)
            outlook = Outlook.ahead(saved, steps, data, exog)
        values = outlook.paths(draws, np.random.default_rng(seed))
    _require_bounded(outlook, values)
    warn_of_unseen_seasons(model, outlook.forecaster.observed, outlook.positions)
    warn_of_missing_cycles(saved)
    observation_of(model).warn_of_draws(saved.observed, "may have far too large amounts")
    name, result = portable_name(model.layout.name), _variable(model, values, "simulated", "draw")
    return labelled(_window(outlook), {name: result}, {"draw": ("draw", np.arange(draws))})[name]
