"""What a fit says of some coming times: the state that they start from, and their mean path."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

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
from .._panel.clocks import show_time
from .._panel.panel import Data, Layout
from .._panel.stations import Stations
from .._simulate.simulation import BURN_IN
from .bootstrap import forecaster_of
from .predict import within_valid_range

_SETTLING_STEPS = 5  # with θ up to 0.5, an error in a shock has then fallen to 3%


@dataclass(frozen=True)
class Outlook:
    """What a fit says of some consecutive times."""

    forecaster: Forecaster
    origin: ForecastOrigin
    positions: np.ndarray  # on the model's time axis
    z: np.ndarray  # the mean path, as (time, station)
    stations: Stations  # the fitted ones, under the scalar labels of the data that is continued
    burn_in: int = 0  # earlier steps, over which a new record reaches the model's own climate

    @classmethod
    def ahead(cls, saved: SavedFit, steps: int, data: Data | None, exog: Any) -> Outlook:
        """The steps after the end of the data, or else of the fit."""
        model = saved.model
        forecaster = _forecaster(saved)
        new = None if data is None else read_new(model, data, None)
        origin = _find_origin(saved, forecaster, new, exog)
        positions = origin.position + np.arange(steps)
        forcing = _coming_forcing(model, data, exog, positions)
        z = _mean_path(model, positions, origin, forcing)
        stations = (
            saved.stations if new is None else _relabelled(saved.stations, new.layout.stations)
        )
        return cls(forecaster, origin, positions, z, stations)

    @classmethod
    def afresh(cls, saved: SavedFit, exog: Any) -> Outlook:
        """A new record over the fitted times, which starts from nothing."""
        model = saved.model
        positions = np.arange(len(saved.layout.axis))
        origin = ForecastOrigin(0, 0 * model.recent, np.empty(0))
        z = _mean_path(model, positions, origin, _coming_forcing(model, None, exog, positions))
        return cls(_forecaster(saved), origin, positions, z, saved.stations, BURN_IN)

    @property
    def model(self) -> Model:
        return self.forecaster.model

    @property
    def layout(self) -> Layout:
        """The data's layout, at these times."""
        layout = self.model.layout.window(self.positions[0], self.positions[-1] + 1)
        return replace(layout, stations=self.stations)

    def marginals(self, levels: np.ndarray, rng: np.random.Generator) -> Marginals:
        with Progress(None, "steps") as bar:
            return self.forecaster.marginals(self.origin, self.z, levels, rng, bar)

    def paths(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Random paths as (draw, time, station), in the data's units."""
        state_errors = self.forecaster.state_errors(self.origin, draws, rng)
        positions = np.arange(self.positions[0] - self.burn_in, self.positions[-1] + 1)
        with Progress(None, "steps") as bar:
            steps = self.forecaster.noise(positions, draws, rng, state_errors, bar)
            noise = [values for values, _ in itertools.islice(steps, self.burn_in, None)]
        z = self.z + np.array(noise).transpose(2, 0, 1)
        return observation_of(self.model).values(z, self.model.design_at(self.positions))


def _relabelled(fitted: Stations, given: Stations) -> Stations:
    """The fitted stations with the other data's scalar coordinates, such as its member's name."""
    places = {k: v for k, v in fitted.coords.items() if v.ndim or k in (fitted.lat, fitted.lon)}
    labels = {k: v for k, v in given.coords.items() if not v.ndim and k not in fitted.dims}
    return replace(fitted, coords=labels | places)


def _forecaster(saved: SavedFit) -> Forecaster:
    share_fitted = saved.scalar("edf") / saved.scalar("nobs")
    residuals = Residuals(saved.residual, saved.per_station("sigma2"), share_fitted, saved.observed)
    return forecaster_of(within_valid_range(saved.model), residuals)


def _mean_path(
    model: Model, positions: np.ndarray, origin: ForecastOrigin, forcing: np.ndarray
) -> np.ndarray:
    """z without new shocks, as (time, station)."""
    p = model.terms.p
    process = Process(model.terms, model.network, origin.recent[:p], origin.recent[p:])
    no_shocks = np.zeros(len(model.keep))
    curves = model.curves_at(positions).each_time()
    return np.array([process.step(c, no_shocks, x) for c, x in zip(curves, forcing, strict=True)])


def _coming_forcing(
    model: Model, data: Data | None, exog: Any, positions: np.ndarray
) -> np.ndarray:
    """The covariates' part Σ β(t) x(t), as (time, station). They must be known at every time."""
    covariates = read_covariates(model, data, exog, positions[0], positions[-1] + 1)
    arrays = [np.asarray(array) for array in covariates]
    check_arrays(model, arrays, covariates_only=True)
    for name, values in zip(model.covariates, arrays, strict=True):
        is_unknown = np.isnan(values).any(axis=1)
        if is_unknown.any():
            when = show_time(model.layout.axis.times(positions[is_unknown])[0])
            raise InputError(
                f"The covariate {name!r} has no value for {when}. Give exog for all "
                f"{len(positions)} steps, or ask for fewer."
            )
    design, curves = model.design_at(positions), model.curves_at(positions)
    forcing, _ = covariates_part(model, arrays, design, curves)
    return forcing


def _find_origin(
    saved: SavedFit, forecaster: Forecaster, new: NewData | None, exog: Any
) -> ForecastOrigin:
    """The state at the end of the data, or else of the fit."""
    if new is None:
        if saved.terms.q and _ends_without_covariates(saved):
            _warn_of_usual_values("A covariate")
        return forecaster.origin_of_fit()
    model = forecaster.model
    if len(new.values) < model.terms.reach:
        raise InputError(
            f"The model looks back {model.terms.reach} steps, and data has {len(new.values)}. "
            "Pass a longer stretch."
        )
    arrays = _last_arrays(model, new, exog, forecaster.warm_up(new.first, new.stop))
    return forecaster.origin_after(arrays, new.stop)


def _last_arrays(model: Model, new: NewData, exog: Any, count: int) -> PerVariable[np.ndarray]:
    """Up to ``count`` last times of the data and of each covariate, checked."""
    first = max(new.stop - max(count, 1), new.first)
    covariates = read_covariates(model, new.source, exog, first, new.stop)
    arrays = PerVariable(new.values[first - new.first :], covariates).map(np.asarray)
    check_arrays(model, arrays)
    recent_gaps = arrays.map(lambda x: np.isnan(x[-model.terms.reach - _SETTLING_STEPS :]))
    for name, is_unknown in zip(model.covariates, recent_gaps.covariates, strict=True):
        # Without MA terms, a past covariate is needed only to fill a missing value.
        is_needed = is_unknown if model.terms.q else is_unknown & recent_gaps.target
        if is_needed.any():
            _warn_of_usual_values(f"The covariate {name!r}")
    return arrays


def _ends_without_covariates(saved: SavedFit) -> bool:
    """Whether any of the fit's last values was observed, and yet has no residual."""
    model = saved.model
    if not model.covariates or saved.observed is None:
        return False
    first = max(len(saved.residual) - model.terms.reach - _SETTLING_STEPS, model.terms.reach)
    values = np.asarray(saved.observed[first:])[:, model.keep]
    residual = np.asarray(saved.residual[first:])[:, model.keep]
    return bool((np.isnan(residual) & ~np.isnan(values)).any())


def _warn_of_usual_values(covariate: str) -> None:
    checks.warn(
        f"{covariate} is missing near the end of the data, so it was taken to have its usual value "
        "there, and the first steps may be off. Give it over the past as well."
    )
