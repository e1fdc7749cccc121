"""A call's data and settings together, with every check that needs no values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks.block import PerVariable
from .._model.basis import DEFAULT_LEVELS, Basis, default_levels, make_basis
from .._model.cycles import Waves
from .._model.moments import keeps_rows
from .._model.terms import Terms
from .._numerics import checks
from .._numerics.checks import InputError
from .._panel.covariates import CovariateOrigin, covariate_sources, find_origin, read_covariate
from .._panel.panel import Data, Layout, read_panel
from .._panel.scaling import cleaned
from .._panel.stations import Stations
from ..weights._given import GivenMatrix
from ..weights._specs import DEFAULT, Spec
from .regions import Regions, read_regions
from .settings import Settings

# By default the likelihood gets the finest J, up to this one, that keeps the model this small.
_FINEST_DEFAULT_LEVELS = 6
_MAX_DEFAULT_PARAMETERS = 512


@dataclass(frozen=True)
class Problem:
    """No values are held here, so that it can travel in a task graph."""

    settings: Settings
    layout: Layout
    covariates: tuple[Layout, ...]
    origins: tuple[CovariateOrigin, ...]
    items: tuple[Any, ...] = ()  # specs and GivenMatrix objects
    regions: Regions | None = None  # over all the stations

    @cached_property
    def terms(self) -> Terms:
        return self.settings.terms(len(self.covariates))

    @property
    def all_curves(self) -> Terms:
        """The terms, once for each region."""
        return self.terms.repeated(self.regions.width if self.regions else 1)

    @property
    def positions(self) -> np.ndarray:
        return np.arange(len(self.layout.axis))

    @property
    def phase(self) -> np.ndarray | None:
        """Each time's place in the cycle, if the curves are periodic."""
        period = self.settings.period
        return None if period is None else self.layout.axis.phase(period, self.positions)

    def with_settings(self, settings: Settings) -> Problem:
        """The same data with other settings, once those are checked against its layout."""
        stations = self.layout.stations
        if len(stations) == 1 and settings.weights is DEFAULT:
            settings = replace(settings, weights=[])
        items = weight_items(settings, stations)
        if settings.local:
            stations.sites.check(allow_unknown=True)
        settings.centring.names(self.layout.axis)  # This refuses cycles that the times lack.
        # Stand-ins keep the user's arrays, which may be lazy, out of task graphs.
        light = replace(
            settings, exog=None, regions=None, weights=[_stand_in(w) for w in settings.items]
        )
        return replace(self, settings=light, items=items)

    def until(self, stop: int) -> Problem:
        """The same for the record's first ``stop`` times."""
        return replace(self, layout=self.layout.window(0, stop))

    @property
    def waves(self) -> Waves:
        axis, cycles = self.layout.axis, self.settings.cycle_list
        for cycle in cycles:
            axis.steps_per_cycle(cycle, f"cycles={cycle!r}")
        return Waves.of(axis, cycles)

    def _levels(self, phase: np.ndarray | None) -> int:
        """J, as it was given or by default."""
        settings, axis = self.settings, self.layout.axis
        if settings.J is not None:
            return settings.J
        wanted = float(DEFAULT_LEVELS)
        if settings.likelihood and phase is None:
            affordable = np.log2(_MAX_DEFAULT_PARAMETERS / len(self.all_curves))
            wanted = np.clip(affordable, wanted, _FINEST_DEFAULT_LEVELS)
        for cycle in settings.cycle_list:  # The slow part must be too slow to pass for a cycle.
            wanted = min(wanted, np.log2(1.5 * len(axis) / axis.cycle_length(cycle)))
        return default_levels(len(axis), self.terms.reach, phase, wanted)

    def make_basis(self) -> Basis:
        """The basis, once it is clear that the data and the machine can support it."""
        settings, axis, terms = self.settings, self.layout.axis, self.all_curves
        if not len(terms):
            raise InputError("The model has no terms. Give ar, ma or exog.")
        if settings.period is not None:
            axis.steps_per_cycle(settings.period, f"period={settings.period!r}")
        phase, waves = self.phase, self.waves
        levels = self._levels(phase)
        steps = max(len(axis) - terms.reach, 0)
        require_enough(terms, levels, steps, steps * len(self.layout.stations))
        if phase is not None:
            n_phases = len(np.unique(phase))
            if 2 ** (levels - 1) >= n_phases:
                raise InputError(
                    f"J={levels} gives more parameters than a cycle of {n_phases} steps can "
                    "support. Lower J."
                )
        self._require_memory(n_parameters=len(terms) * (2**levels + len(waves)))
        return waves.added_to(make_basis(settings.basis, int(levels), len(axis), phase), axis)

    def _require_memory(self, n_parameters: int) -> None:
        n_curves, n_times = len(self.all_curves), len(self.layout.axis)
        n_stations = len(self.layout.stations)
        as_rows = keeps_rows(n_curves, n_stations) and not self.regions
        moments_per_time = (n_curves + 1) * (n_stations if as_rows else n_curves + 1)
        remedy = "Lower J or the orders."
        if self.regions:
            remedy += " Or use fewer regions, or local=True."
        checks.require_memory(
            8 * n_parameters * (64 * n_parameters + 3 * n_times) + 32 * moments_per_time * n_times,
            f"A model with {n_parameters:,} parameters",
            remedy,
        )
        if self.settings.kalman and self.settings.kalman.innovations == "full":
            checks.require_memory(
                24 * n_stations**2,
                f"The Kalman filter's full covariance for {n_stations:,} stations",
                "Use method=tv.Kalman(innovations='diagonal'), or least squares.",
            )


def weight_items(settings: Settings, stations: Stations) -> tuple[Any, ...]:
    if any(isinstance(item, Spec) for item in settings.items):
        stations.sites.check(allow_unknown=True)
    return tuple(
        item if isinstance(item, Spec) else GivenMatrix(item, stations.labels, stations.dims)
        for item in settings.items
    )


def _stand_in(item: Any) -> Any:
    return item if isinstance(item, Spec) else np.empty((0, 0))


def require_enough(terms: Terms, levels: int, steps: int, values: int) -> None:
    """Refuse a model that has more parameters than these usable times and values."""
    functions = 2 ** min(int(levels), 60)
    if functions >= steps or functions * len(terms) >= values:
        raise InputError(
            f"The model has more parameters than the data can support: {len(terms)} curves of "
            f"{functions:,} functions each (J={levels}), from {values:,} values at {steps:,} time "
            f"steps after the longest lag, {terms.reach}. Lower J or the orders, or use a longer "
            "record."
        )


def open_problem(obj: Data, settings: Settings) -> tuple[Problem, PerVariable[Any]]:
    """The problem, and the (time, column) arrays of its target and its covariates."""
    sources = covariate_sources(obj, settings.exog)
    panel = read_panel(
        obj,
        settings.var,
        time=settings.time,
        lat=settings.lat,
        lon=settings.lon,
        exclude=[*sources, *(source.name for source in sources.values() if source.own)],
    )
    covariates = [read_covariate(x, source, panel.layout) for x, source in sources.items()]
    pairs = zip(sources.values(), covariates, strict=True)
    origins = tuple(find_origin(obj, source, panel, covariate) for source, covariate in pairs)
    if any(x.relation == "own" and x.variable == panel.layout.name for x in origins):
        raise InputError(
            f"exog holds {panel.layout.name!r} itself, which would predict itself without error. "
            "Leave it out: ar= gives the model its past."
        )
    problem = Problem(settings, panel.layout, tuple(c.layout for c in covariates), origins)
    if settings.regions is not None:
        regions = read_regions(settings.regions, obj, panel.layout.stations)
        problem = replace(problem, regions=regions)
    problem = problem.with_settings(settings)
    target = cleaned(panel.values, settings.transform)
    return problem, PerVariable(target, tuple(covariate.values for covariate in covariates))
