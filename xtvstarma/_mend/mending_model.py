"""The model with which a record is mended.

A ``MendingRequest`` is data that has no model yet: it chooses the options that its owner left open,
and fits them. ``ModelledData`` is data beside its model, whether chosen so or read from a fit.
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
from .._numerics.checks import InputError, internal_fit, listing, warn
from .._observation.mender import Mender
from .._observation.observation import Observation
from .._observation_types import observation_of, observation_type
from .._panel.amounts import has_many_zeros, is_skewed
from .._panel.panel import Data, Layout, take_columns
from .._prepare.problem import Problem, open_problem
from .._prepare.settings import Likelihood, Settings
from ..weights._specs import InverseDistance, Learned
from .calibration import fit_model
from .extent import FillExtent
from .fault_codes import Reason, without
from .fault_screening import Screening
from .gaussian_mender import GaussianMender

# From one year of Midwest temperatures, an annual cycle made fills 3% worse; from two, no better.
_MIN_YEARS_FOR_CLIMATOLOGY = 3
_UNLIKE_SPREAD_RATIO = 10  # weather's spreads differ by less within a network, and rivers' by more
_SAMPLED_STEPS = 200  # which measure a station's spread to 5%
_MIN_STEPS_PER_LAG = 10  # the length of a record over its longest lag
# The wide model learns 105 weights at each station, and this gives each of them 14 values. It
# gained 1% to 4% on daily and hourly records of this length, and lost on shorter, monthly ones.
_MIN_STEPS_FOR_WIDE_MODEL = 1500
_MAX_STATIONS_FOR_WIDE_MODEL = 2000  # beyond which it would take too long
# These lengths give 50 steps or more to each function of a curve.
_MIN_STEPS_FOR_CURVES = 200
_MIN_HOURS_FOR_FINER_CURVES = 2000
_STRUCTURE_OPTIONS = frozenset({"weights", "ar", "ma"})
_OPTIONS_WITH_A_FIT = ("exog", "progress")


def _steps_a_day(layout: Layout) -> int:
    """The number of steps in a day, for data that is about hourly; otherwise 0."""
    day = round(layout.axis.cycle_length("day")) if layout.axis.clock.calendar else 0
    return day if 12 <= day <= 48 else 0


def _structures(layout: Layout) -> list[dict[str, Any]]:
    """The model to fit, and then the plainest one, for a record that cannot support the first.

    A station's own later lags carry its slow drift through a long gap.
    """
    stations, n_times = layout.stations, len(layout.axis)
    day = _steps_a_day(layout)
    later_lags = (2, 4, day // 2, day) if day else (2, 3, 4, 7)
    own_lags = {time_lag: [0] for time_lag in later_lags}
    usual: dict[str, Any] = {"weights": Learned(10, lags=2), "ar": {1: [0, 1], **own_lags}}
    plain: dict[str, Any] = {"weights": InverseDistance(k=16), "ar": 1, "method": Likelihood(8)}
    if n_times >= _MIN_STEPS_FOR_WIDE_MODEL and len(stations) < _MAX_STATIONS_FOR_WIDE_MODEL:
        # The wide model's weights reach back three steps, so it needs no term at lag 3.
        ar = {time_lag: lags for time_lag, lags in usual["ar"].items() if time_lag != 3}
        usual = {"weights": Learned(35, lags=3), "ar": ar, "method": Likelihood(35)}
    if stations.lat is None or len(stations) < 2 or np.isnan(stations.sites.lat).any():
        usual = {"weights": [], "ar": {1: [0], **own_lags}}
        plain = {"weights": [], "ar": 1}
    if n_times < _MIN_STEPS_PER_LAG * max(later_lags):
        return [plain]
    return [usual, plain]


class Choice(NamedTuple):
    options: dict[str, Any]  # that were chosen, as `fit` takes them
    model: Model


@dataclass(frozen=True)
class MendingRequest:
    """Data to be mended, and the options that its owner has fixed."""

    problem: Problem
    sources: PerVariable[Any]
    settings: Settings
    given: frozenset[str]  # the names of the options that are fixed
    has_negatives: bool  # even faulty ones, which a square root could not score

    @classmethod
    def read(cls, data: Data, var: Hashable | None, options: dict[str, Any]) -> MendingRequest:
        settings = Settings.from_options(var, options)
        given = frozenset(options)
        # Until the structure is chosen, no weights are asked for, so positions are not needed.
        opening = settings if given & _STRUCTURE_OPTIONS else replace(settings, weights=[])
        problem, sources = open_problem(data, opening)
        return cls(problem, sources, settings, given, bool((sources.target < 0).any()))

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
    def wants_square_root(self) -> bool:
        """Whether errors grow with the value, so that intervals should be taken on its root.

        A pile of zeros would stay a pile, and the root of such rain loses a third of its total.
        """
        values = self._sample.compressed()
        if self.has_negatives or not len(values) or has_many_zeros(values):
            return False
        # The stations are pooled, since errors also grow from a small station to a large one.
        return is_skewed(values[None])

    @property
    def has_unlike_scales(self) -> bool:
        """Whether spreads differ as rivers' do, so that a large station would swamp a small one."""
        spreads = self._sample.std(axis=0).filled(0)
        varies = spreads > 1e-9 * np.abs(self._sample).max(axis=0).filled(0)
        spreads = spreads[varies]
        return bool(len(spreads) and spreads.max() > _UNLIKE_SPREAD_RATIO * spreads.min())

    def screening(self, extent: FillExtent | None = None) -> Screening:
        """The search for faults at the stations that have any value."""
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
        is_long_enough = "year" not in cycles or axis.covers("year", _MIN_YEARS_FOR_CLIMATOLOGY)
        is_worthwhile = is_long_enough or self.observation.clear_cycles(self.sources.target, axis)
        return "climatology" if cycles and is_worthwhile else "mean"

    def candidates(self) -> list[dict[str, Any]]:
        """The options that the owner left open, in order of preference."""
        layout = self.problem.layout
        n_times = len(layout.axis)
        # A few slow components let the likelihood follow the variance through the seasons.
        if _steps_a_day(layout) and n_times >= _MIN_HOURS_FOR_FINER_CURVES:
            levels = 4
        else:
            levels = 2 if n_times >= _MIN_STEPS_FOR_CURVES else 0
        common: dict[str, Any] = {"method": "likelihood", "J": levels}
        if "standardize" not in self.given and self.has_unlike_scales:
            common["standardize"] = True
        if "transform" not in self.given and self.wants_square_root:
            common["transform"] = "sqrt"
        structures = [{}] if self.given & _STRUCTURE_OPTIONS else _structures(layout)
        if not self.observation.quick_to_fit:
            common = {"J": 0}
            structures = [{"weights": Learned()} if structures[0].get("weights") else structures[0]]
        found = [common | structure | {"center": self.center} for structure in structures]
        # The last resort is the likeliest to fit, and if it fails its error is the clearest.
        found.append({k: v for k, v in found[-1].items() if k not in ("J", "center")})
        fixed = self.given if self.settings.period is None else self.given | {"J"}
        return [{k: v for k, v in options.items() if k not in fixed} for options in found]

    def with_options(self, options: dict[str, Any]) -> Problem:
        return self.problem.with_settings(replace(self.settings, **options))

    def fit(self, options: dict[str, Any], bar: Progress, trial: bool = False) -> Choice:
        with internal_fit(trial):
            return Choice(options, fit_model(self.with_options(options), self.sources, bar))

    def choose(self, bar: Progress) -> Choice:
        """Fit the first of the candidates that the record can support."""
        *preferred, last = self.candidates()
        for options in preferred:
            with contextlib.suppress(InputError):
                return self.fit(options, bar)
        return self.fit(last, bar)


@dataclass(frozen=True)
class ModelledData:
    """The data that is to be mended, with the model that mends it."""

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
        """A fit's model, with other ``data`` or else with the fitted record."""
        unknown = [name for name in options if name not in _OPTIONS_WITH_A_FIT]
        if unknown:
            raise TypeError(
                f"This fit's model is settled, so {listing(unknown)} cannot be set. To use other "
                "options, call this on the data."
            )
        model = saved.model
        other_data = data if isinstance(data, Data) else None
        if other_data is not None:
            new = read_new(model, other_data, var)
        else:
            new = _fitted_record(saved, var if data is None else data)
        covariates = read_covariates(model, other_data, options.get("exog"), new.first, new.stop)
        sources = PerVariable(new.values, covariates)
        return cls(model, new, sources, chosen={}, is_new=other_data is not None)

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
        reference = None
        if self.is_new and saved.observed is not None:
            reference = take_columns(saved.observed, self.model.keep)
        new, axis = self.new, self.model.layout.axis
        return Screening(new.values, new.layout, new.columns, axis, new.first, reference, extent)

    def warn_of_left_out(self, consequence: str) -> None:
        stations = self.new.layout.stations
        left_out = np.setdiff1d(np.arange(len(stations)), self.new.columns)
        if len(left_out):
            names = listing(stations.names(left_out))
            warn(f"The fit left out the stations {names}, so {consequence}.")


def _fitted_record(saved: SavedFit, name: Any) -> NewData:
    """The data that a fit holds. A ``name`` that the user gave must be its variable's."""
    model = saved.model
    if name not in (None, model.layout.name):
        raise InputError(
            f"This is a fit of {model.layout.name!r}, and {name!r:.60} is not xarray data. "
            "Pass a Dataset or a DataArray, or nothing for the fitted record."
        )
    if saved.observed is None:
        raise InputError(
            "This fit does not hold its data: it was saved in format 1, or 'observed' was "
            "dropped. Pass the data, as data=..."
        )
    return NewData.fitted(model, saved.observed, saved.dataset)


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
