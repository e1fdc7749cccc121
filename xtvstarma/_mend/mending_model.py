"""The model with which a record is mended, where its owner has not fitted one.

The data that is to be mended, with the model that mends it.
"""

from __future__ import annotations

import contextlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._blocks import Progress
from .._blocks.block import PerVariable
from .._fit.new_data import NewData, read_covariates, read_new
from .._format.reader import SavedFit
from .._model.model import Model
from .._numerics.checks import InputError, listing, own_model, warn
from .._observation.mender import Mender
from .._observation.observation import Observation
from .._observation_types import observation_of, observation_type
from .._panel.panel import Data, Layout, take_columns
from .._prepare.problem import Problem, open_problem
from .._prepare.settings import Likelihood, Settings
from ..weights._specs import InverseDistance, Learned
from .calibration import fit_model
from .extent import FillExtent
from .fault_screening import Reason, Screening, without
from .value_scores import GaussianMender

# From one year of Midwest temperatures, an annual cycle made fills 3% worse; from two, no better.
_YEARS_OF_A_CLIMATE = 3
_UNLIKE = 10  # a round choice. Weather's spreads differ by less within a network, and rivers' more
_SAMPLED_STEPS = 200  # which measure a station's spread to 5%
_SKEWED = 0.5  # where skewness is conventionally first called moderate
_MANY_ZEROS = 0.1  # the share that the screening of a fit also takes for a pile at zero
_STEPS_A_LAG = 10  # a round choice, for the length of a record over its longest lag
# The wide model learns 105 weights at each station, and this gives each of them 14 values. It
# gained 1% to 4% on daily and hourly records of this length, and lost on shorter, monthly ones.
_LONG = 1500
_MANY_STATIONS = 2000  # beyond which the wide model would take too long
_STEPS_FOR_CHANGE, _HOURS_FOR_CHANGE = 200, 2000  # 50 steps or more for each function of a curve


def _steps_a_day(layout: Layout) -> int:
    """The number of steps in a day, for data that is about hourly; otherwise 0."""
    day = round(layout.axis.cycle_length("day")) if layout.axis.clock.calendar else 0
    return day * (12 <= day <= 48)


def _structures(layout: Layout) -> list[dict[str, Any]]:
    """The model to fit, and then the plainest one, for a record that cannot support the first.

    A station's own later lags carry its slow drift through a long gap.
    """
    stations, day = layout.stations, _steps_a_day(layout)
    later = {s: [0] for s in ((2, 4, day // 2, day) if day else (2, 3, 4, 7))}
    usual: dict[str, Any] = {"weights": Learned(10, lags=2), "ar": {1: [0, 1], **later}}
    plain: dict[str, Any] = {"weights": InverseDistance(k=16), "ar": 1, "method": Likelihood(8)}
    if len(layout.axis) >= _LONG and len(stations) < _MANY_STATIONS:
        ar = {s: lags for s, lags in usual["ar"].items() if s != 3}  # the weights now cover lag 3
        usual = {"weights": Learned(35, lags=3), "ar": ar, "method": Likelihood(35)}
    if stations.lat is None or len(stations) < 2 or np.isnan(stations.sites.lat).any():
        usual, plain = {"weights": [], "ar": {1: [0], **later}}, {"weights": [], "ar": 1}
    return [plain] if len(layout.axis) < _STEPS_A_LAG * max(later) else [usual, plain]


class Choice(NamedTuple):
    options: dict[str, Any]  # that were chosen, as `fit` takes them
    model: Model


@dataclass(frozen=True)
class MendingRequest:
    """Data to be mended, and the options that its owner has fixed."""

    problem: Problem
    sources: PerVariable[Any]
    settings: Settings
    given: frozenset[str]
    has_negatives: bool  # even faulty ones, which a square root could not score

    @classmethod
    def read(cls, data: Data, var: Hashable | None, options: dict[str, Any]) -> MendingRequest:
        settings = Settings.from_options(var, options)
        plain = (
            settings if {"weights", "ar", "ma"} & set(options) else replace(settings, weights=[])
        )
        problem, sources = open_problem(data, plain)
        return cls(problem, sources, settings, frozenset(options), bool((sources.target < 0).any()))

    @property
    def observation(self) -> type[Observation[Any]]:
        return observation_type(self.settings.transform)

    @cached_property
    def _sample(self) -> np.ma.MaskedArray:
        """Some times, at random so that they fall in with no cycle."""
        values, rng = self.sources.target, np.random.default_rng(0)
        times = np.sort(rng.permutation(len(values))[:_SAMPLED_STEPS])
        return np.ma.masked_invalid(np.asarray(values[times], float))

    @property
    def is_skewed_amount(self) -> bool:
        """Whether errors grow with the value, so that intervals should be taken on its root.

        A pile of zeros would stay a pile, and the root of such rain loses a third of its total.
        """
        values = self._sample.compressed()
        if self.has_negatives or not len(values) or np.mean(values == 0) > _MANY_ZEROS:
            return False
        return bool(np.mean((values - values.mean()) ** 3) > _SKEWED * values.std() ** 3)

    @property
    def has_unlike_scales(self) -> bool:
        """As rivers do. A small station would then take on the noise of a large neighbour."""
        sample = self._sample
        spreads = sample.std(axis=0).filled(0)
        spreads = spreads[spreads > 1e-9 * np.abs(sample).max(axis=0).filled(0)]
        return bool(len(spreads) and spreads.max() > _UNLIKE * spreads.min())

    def screening(self, extent: FillExtent | None = None) -> Screening:
        values, layout = self.sources.target, self.problem.layout
        columns = np.flatnonzero(~np.asarray(np.isnan(values).all(axis=0)))
        return Screening(take_columns(values, columns), layout, columns, layout.axis, extent=extent)

    def without(self, codes: Any) -> MendingRequest:
        """With gaps at the values that have a fault."""
        return replace(self, sources=without(self.sources, codes > Reason.SOUND))

    @cached_property
    def center(self) -> str:
        """The climatology, unless it would be learned from one or two years and is not needed."""
        axis = self.problem.layout.axis
        if not axis.clock.calendar:
            return "mean"
        cycles = replace(self.settings, center="climatology").centring.cycles(axis)
        has_climate = "year" not in cycles or axis.covers("year", _YEARS_OF_A_CLIMATE)
        needed = not has_climate and self.observation.clear_cycles(self.sources.target, axis)
        return "climatology" if cycles and (has_climate or needed) else "mean"

    def candidates(self) -> list[dict[str, Any]]:
        """The options that the owner left open, in order of preference."""
        layout, n_times = self.problem.layout, len(self.problem.layout.axis)
        # A few slow components let the likelihood follow the variance through the seasons.
        levels = 4 if _steps_a_day(layout) and n_times >= _HOURS_FOR_CHANGE else 2
        usual: dict[str, Any] = {
            "method": "likelihood",
            "J": levels * (n_times >= _STEPS_FOR_CHANGE),
        }
        if "standardize" not in self.given and self.has_unlike_scales:
            usual["standardize"] = True
        if "transform" not in self.given and self.is_skewed_amount:
            usual["transform"] = "sqrt"
        structures = [{}] if {"weights", "ar", "ma"} & self.given else _structures(layout)
        if not self.observation.quick_to_fit:
            usual = {"J": 0}
            structures = [{"weights": Learned()} if structures[0].get("weights") else structures[0]]
        found = [usual | structure | {"center": self.center} for structure in structures]
        # The last is the likeliest to fit, and otherwise its error is the clearest.
        found.append({k: v for k, v in found[-1].items() if k not in ("J", "center")})
        fixed = self.given | ({"J"} if self.settings.period is not None else set())
        return [{k: v for k, v in options.items() if k not in fixed} for options in found]

    def with_options(self, options: dict[str, Any]) -> Problem:
        return self.problem.with_settings(replace(self.settings, **options))

    def fit(self, options: dict[str, Any], bar: Progress, trial: bool = False) -> Choice:
        with own_model(trial):
            return Choice(options, fit_model(self.with_options(options), self.sources, bar))

    def choose(self, bar: Progress) -> Choice:
        """Fit the first of the candidates that the record can support."""
        *preferred, last = self.candidates()
        for options in preferred:
            with contextlib.suppress(InputError):
                return self.fit(options, bar)
        return self.fit(last, bar)


_WITH_A_FIT = ("exog", "progress")


@dataclass(frozen=True)
class ModelledData:
    model: Model
    new: NewData
    sources: PerVariable[Any]  # the values and the covariates, over the fitted stations
    chosen: dict[str, Any]  # the options of the model that its user did not give
    is_new: bool = False  # whether this is other data than the model was fitted to

    @classmethod
    def of_fit(
        cls,
        saved: SavedFit,
        data: Data | Hashable | None,
        var: Hashable | None,
        options: dict[str, Any],
    ) -> ModelledData:
        if unknown := [name for name in options if name not in _WITH_A_FIT]:
            raise TypeError(
                f"This fit's model is settled, so {listing(unknown)} cannot be set. To use other "
                "options, call this on the data."
            )
        model = saved.model
        if isinstance(data, Data):
            new = read_new(model, data, var)
        elif (name := var if data is None else data) not in (None, model.layout.name):
            raise InputError(
                f"This is a fit of {model.layout.name!r}, and {name!r:.60} is not xarray data. "
                "Pass a Dataset or a DataArray, or nothing for the fitted record."
            )
        elif (values := saved.observed) is None:
            raise InputError(
                "This fit does not hold its data: it was saved in format 1, or 'observed' was "
                "dropped. Pass the data, as data=..."
            )
        else:
            new, data = NewData.fitted(model, values, saved.dataset), None
        covariates = read_covariates(model, data, options.get("exog"), new.first, new.stop)
        return cls(model, new, PerVariable(new.values, covariates), {}, data is not None)

    @classmethod
    def of_choice(cls, data: Data, request: MendingRequest, choice: Choice) -> ModelledData:
        model, sources = choice.model, request.sources
        new = NewData.fitted(model, sources.target, data)
        return cls(model, new, model.of_fitted_stations(sources), choice.options)

    @property
    def attrs(self) -> dict[str, str]:
        text = ", ".join(f"{name}={value!r}" for name, value in self.chosen.items())
        return {"chosen_options": text} if text else {}

    @property
    def observation(self) -> Observation[Any]:
        return observation_of(self.model)

    @property
    def mender(self) -> Mender:
        return self.observation.own_mender() or GaussianMender(self.model)

    def without(self, codes: Any) -> ModelledData:
        """With gaps at the values that have a fault. ``codes`` cover all the data's stations."""
        faulty = take_columns(codes, self.new.columns) > Reason.SOUND
        return replace(self, sources=without(self.sources, faulty))

    def screening(self, saved: SavedFit, extent: FillExtent | None = None) -> Screening:
        """The search of this data, against the habits that the fitted record shows."""
        new, axis, reference = self.new, self.model.layout.axis, None
        if self.is_new and saved.observed is not None:
            reference = take_columns(saved.observed, self.model.keep)
        return Screening(new.values, new.layout, new.columns, axis, new.first, reference, extent)

    def warn_of_left_out(self, consequence: str) -> None:
        stations = self.new.layout.stations
        if len(unknown := np.setdiff1d(np.arange(len(stations)), self.new.columns)):
            names = listing(stations.names(unknown))
            warn(f"The fit left out the stations {names}, so {consequence}.")


def variable_name(data: Data | Hashable | None, var: Hashable | None) -> Hashable | None:
    """On data, the verbs' first argument names the variable."""
    if isinstance(data, Data):
        raise TypeError(
            "Other data can be passed only to a fit. Call this on that data itself, as in "
            "data.tvstarma.fill(), or fit a model first."
        )
    if None not in (data, var) and data != var:
        raise InputError(f"Two variables are named, {data!r} and {var!r}. Give one.")
    return var if data is None else data
