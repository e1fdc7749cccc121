"""The verb ``backtest``: forecasts of the past, scored with everything learned before them.

This is rolling-origin evaluation, with the model fitted again at intervals (Tashman 2000).

1. Cut the times from ``start`` on into ``refits`` spans of origins.
2. For each span, fit the times before it. A fit may continue the last one (``refitting``).
3. Forecast each lead from every origin in the span, and sum the scores of the model, of climatology
   and of persistence over the same cases (``hindcasts``, with ``bootstrap_scores``).
4. Join the spans' sums, and label their means.
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import replace
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Progress, split
from .._blocks.block import PerVariable
from .._estimators.result import FitResult
from .._fit.fit import fit_pool, fit_problem
from .._format.labels import squared
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.machine import serial_blas
from .._observation.forecaster import BacktestPlan
from .._observation.observation import Fitter
from .._observation_types import observation_of, observation_type
from .._panel.clocks import show_time
from .._panel.labelling import STATION, TIME, described, labelled
from .._panel.members import Members, without_member_labels
from .._panel.panel import Data
from .._panel.timeaxis import TimeAxis
from .._prepare.pooling import Pool, open_pool
from .._prepare.problem import Problem
from .._prepare.settings import Settings
from .._simulate.simulation import Seed
from .hindcasts import Scores, hindcast_scores
from .refitting import ContinuingFitter

_FORECASTERS = ["model", "climatology", "persistence"]
# A refit starts from the last until the record has grown by this factor, and then afresh. It lets
# the default's four fits share their work.
_MAX_GROWTH = 1.3
_DIVERGED_MSE_RATIO = 100  # over the worse of climatology and persistence


def backtest(
    data: Data,
    var: Hashable | None = None,
    *,
    steps: int = 5,
    start: Any = 0.75,
    refits: int = 4,
    coverage: float = 0.9,
    seed: Seed = 0,
    forecasts: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Score a model's forecasts from every origin in the later part of the record.

    Each fit, with its centring, its choice of stations and its weights, sees only the times before
    its first forecast. Covariates are taken as known in advance.

    Parameters
    ----------
    var : str, optional
    steps : int
        The longest lead.
    start : float or date
        The first time to be forecast, or the share of the record that comes before it. A date with
        no time zone is on the data's own clock, as in ``sel``.
    refits : int
        How many times the model is fitted, at even intervals from ``start``.
    coverage, seed
        Of the intervals, as in `forecast`.
    forecasts : bool
        Also return the model's ``forecast`` on (lead, time, station), to score in your own way.
        It is that of `forecast`, and its time is the one that was forecast, so it aligns with the
        data. It is held in memory, even if the data is lazy.
    **options
        The model, as in `fit`. With ``pool``, the scores are over the cases of all the members.

    Returns
    -------
    xarray.Dataset
        On (method, lead, station): ``mse`` on the model's scale; ``mae`` and ``crps`` in the data's
        units. Select a method as ``sel(forecaster="model")``. The others are ``"climatology"``
        (the past's mean and spread, with the seasons and trend that the centring has) and
        ``"persistence"`` (the value at the origin). ``coverage`` is the share of values within
        the model's intervals. All are over the same ``count`` cases, in which a station was
        observed at the origin and at the target. ``calibration_chance``, ``_frequency`` and
        ``_cases`` are what `~xtvstarma.Plots.skill` draws. With ``transform="rain"`` there is
        also ``brier``, and ``mse`` is that of the expected amount.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> scores = tv.datasets.irish_wind().tvstarma.backtest(steps=2, transform="sqrt")
    >>> scores.mse.sel(lead=1).mean("station").idxmin().item()
    'model'
    """
    settings = Settings.from_options(var, options, pools=True)
    rng = np.random.default_rng(seed)
    steps = checks.whole_number("steps", steps, 1)
    coverage = checks.probability("coverage", coverage)
    refits = checks.whole_number("refits", refits, 1)
    forecasts = checks.flag("forecasts", forecasts)
    with serial_blas(), Progress(settings.progress) as bar:
        # No score uses the curves' standard errors, so the cheapest will do.
        pool = open_pool(data, replace(settings, errors="classical"))
        problem = pool.problems[0]
        problem = replace(problem, layout=without_member_labels(problem.layout, pool.members))
        layout = problem.layout
        n_times = len(layout.axis)
        first = _first_target(layout.axis, start)
        if steps > n_times - first:
            raise InputError(
                f"steps={steps} reaches beyond the {n_times - first} times from start. Lower it, "
                "or start earlier."
            )
        checks.require_memory(
            8000 * steps * len(layout.stations), f"Scoring {steps:,} steps", "Ask for fewer."
        )
        if forecasts:
            n_values = len(pool.sources) * steps * (n_times - first) * len(layout.stations)
            checks.require_memory(
                16 * n_values, "Keeping the forecasts", "Ask for fewer steps, or start later."
            )
        edges = np.unique(np.linspace(first - 1, n_times - 1, refits + 1).astype(int)).tolist()
        spans = itertools.pairwise(edges)
        plans = [BacktestPlan(range(*span), steps, coverage, forecasts) for span in spans]
        if pool.members.dims:
            earliest, *later = _scores_of_each_member(pool, plans, rng, bar)
        else:
            earliest, *later = _scores_of_each_fit(problem, pool.sources[0], plans, rng, bar)
    scores = sum(later, earliest)
    _warn_of_divergence(scores)
    return _to_dataset(problem, scores, coverage, first, pool.members)


def _first_target(axis: TimeAxis, start: Any) -> int:
    is_share = checks.is_number(start) and 0 < start < 1
    first = int(start * len(axis)) if is_share else axis.position_of(start, local=True)
    if not 1 < first < len(axis):
        raise InputError(
            f"start={start!r} leaves nothing to learn from or nothing to forecast. Give a share "
            f"such as 0.75, or a time between {show_time(axis.values[0])} and "
            f"{show_time(axis.values[-1])}."
        )
    return first


def _scores_of_each_fit(
    problem: Problem,
    sources: PerVariable[Any],
    plans: list[BacktestPlan],
    rng: np.random.Generator,
    bar: Progress,
) -> Iterator[Scores]:
    """Fit the past before each plan's origins, and score its forecasts at all the stations."""
    result = None
    last_fresh_cut = 0
    for plan in plans:
        cut = plan.origins.start + 1  # The fit sees the times before this one.
        if cut > _MAX_GROWTH * last_fresh_cut:
            result = None
            last_fresh_cut = cut
        known, arrays = _with_known_covariates(problem, sources, cut)
        result = _fit_past(known, arrays, cut, result, bar)
        yield _scores(result, arrays, plan, rng, bar)


def _scores_of_each_member(
    pool: Pool, plans: list[BacktestPlan], rng: np.random.Generator, bar: Progress
) -> Iterator[Scores]:
    """The same for one model of all the members' past, which forecasts each of them."""
    for plan in plans:
        for number, result in fit_pool(pool.until(plan.origins.start + 1), bar).items():
            yield _scores(result, pool.sources[number], plan, rng, bar).of_member(number)


def _scores(
    result: FitResult,
    sources: PerVariable[Any],
    plan: BacktestPlan,
    rng: np.random.Generator,
    bar: Progress,
) -> Scores:
    up_to_last_target = slice(plan.origins.stop + plan.steps)
    arrays = result.model.of_fitted_stations(sources.map(itemgetter(up_to_last_target)))
    scores = hindcast_scores(result, arrays, plan, rng, bar)
    return scores.spread(result.model.keep, len(result.problem.layout.stations))


def _varies(values: Any) -> bool:
    """Whether (time, station) values, which may be lazy and have gaps, change at any station."""
    array = xr.DataArray(values, dims=("time", "station"))
    return bool((array.max("time") > array.min("time")).any())


def _with_known_covariates(
    problem: Problem, sources: PerVariable[Any], cut: int
) -> tuple[Problem, PerVariable[Any]]:
    """Leave out the covariates whose effect the times before ``cut`` cannot show."""
    covariates, arrays = [], []
    for covariate, values in zip(problem.covariates, sources.covariates, strict=True):
        if _varies(values[:cut]) or not _varies(values):
            covariates.append(covariate)
            arrays.append(values)
        else:
            checks.warn(
                f"The covariate {covariate.name!r} does not vary before "
                f"{show_time(problem.layout.axis.values[cut])}, so the fit that forecasts from "
                "there does without it. Give a later start to score its effect."
            )
    known = replace(problem, covariates=tuple(covariates))
    return known, PerVariable(sources.target, tuple(arrays))


def _fit_past(
    problem: Problem, sources: PerVariable[Any], cut: int, earlier: FitResult | None, bar: Progress
) -> FitResult:
    """Fit the times before ``cut``, continuing the ``earlier`` fit where that is possible."""
    past = problem.until(cut)
    blocks = split(sources.map(lambda x: x[:cut]), bar)
    try:
        basis = past.make_basis()
        fitter = None
        if earlier is not None and observation_of(earlier.model).fitter is Fitter:
            fitter = ContinuingFitter(past, blocks, basis, earlier)
        return fit_problem(past, blocks, basis, fitter)
    except InputError as error:
        raise InputError(
            f"The fit to the {cut:,} times before {show_time(problem.layout.axis.values[cut])} "
            f"failed; if the whole record fits, give a later start. {error}"
        ) from error


def _warn_of_divergence(scores: Scores) -> None:
    model, climatology, persistence = scores.sums["mse"].sum(axis=-1)
    is_finite = np.isfinite(scores.sums["crps"][0] + scores.sums["mae"][0]).all(axis=-1)
    is_sound = is_finite & (model <= _DIVERGED_MSE_RATIO * np.maximum(climatology, persistence))
    if not is_sound.all():
        checks.warn(
            f"The model's forecasts diverge from lead {is_sound.argmin() + 1}: their squared error "
            f"is over {_DIVERGED_MSE_RATIO} times that of climatology and of persistence, or has "
            "overflowed. Smooth the curves more, or lower the orders."
        )


def _to_dataset(
    problem: Problem, scores: Scores, coverage: float, first: int, members: Members
) -> xr.Dataset:
    layout = problem.layout
    quantity, units, event = observation_type(problem.settings.transform).score_labels(problem)
    labels = {
        "brier": described(f"Brier score of the chance of {event}"),
        "mse": described(f"mean squared error in {quantity}", squared(units)),
        "mae": described(f"mean absolute error in {layout.label}", layout.units),
        "crps": described(f"continuous ranked probability score of {layout.label}", layout.units),
        "coverage": described(f"coverage of {100 * coverage:g}% intervals"),
    }
    variables: dict[str, Any] = {
        name: (("method", "lead", STATION)[-means.ndim :], means, labels[name])
        for name, means in scores.means().items()
    }
    variables["count"] = (("lead", STATION), scores.count, described("forecasts scored"))
    names = {
        "chance": f"stated chance of {event}",
        "frequency": f"observed frequency of {event}",
        "cases": "cases behind the chance and the frequency",
    }
    for (name, label), values in zip(names.items(), scores.calibration(), strict=True):
        variables[f"calibration_{name}"] = (("lead", "chance_bin"), values, described(label))
    coords: dict[str, Any] = {
        "method": ("method", _FORECASTERS),
        "forecaster": ("method", _FORECASTERS),  # xarray takes sel(method=...) for its own option
        "lead": ("lead", np.arange(1, len(scores.count) + 1)),
    }
    attrs = {"start": show_time(layout.axis.values[first])}
    if scores.forecasts:
        times = range(first, len(layout.axis))
        table = scores.forecast_table(len(members.selections), times)
        variables["forecast"] = (
            (*members.dims, "lead", TIME, STATION),
            table.reshape(*members.shape, *table.shape[1:]),
            described(f"forecast of {layout.label}", layout.units),
        )
        coords |= {str(name): label for name, label in members.coords.variables.items()}
        layout = layout.window(times.start, times.stop)
    return labelled(layout, variables, coords, attrs).set_xindex("forecaster")
