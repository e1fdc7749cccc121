"""The sums that a backtest gathers.

One fit's forecasts from each of a stretch of origins, and their scores.

Score forecasts from a rolling origin, with everything learned from the past alone.

This is rolling-origin evaluation, with the model fitted again at intervals (Tashman 2000).
"""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Block, Progress, split
from .._blocks.block import PerVariable
from .._estimators.result import FitResult
from .._fit.fit import fit_problem
from .._format.labels import squared
from .._model.dynamics import Process
from .._model.model import Model, check_arrays, covariates_part
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.machine import serial_blas
from .._observation.forecaster import BacktestPlan, CaseScores, Residuals, Targets, Verifier
from .._observation.observation import Fitter
from .._observation_types import observation_of, observation_type
from .._panel.clocks import show_time
from .._panel.labelling import STATION, described, labelled
from .._panel.panel import Data
from .._panel.timeaxis import TimeAxis
from .._prepare.problem import Problem, open_problem
from .._prepare.settings import Settings
from .._simulate.simulation import Seed
from .bootstrap import forecaster_of
from .refitting import ContinuingFitter


class Scores:
    """``sums`` are (method, lead, station) or (lead, station); ``+`` joins two sets of cases."""

    def __init__(self, steps: int, n_stations: int) -> None:
        self.count = np.zeros((steps, n_stations), dtype=int)
        self.sums: dict[str, np.ndarray] = {}
        self._bins: np.ndarray | int = 0  # (cases, chances, events) by lead and bin

    def add(
        self, lead: int, scored: np.ndarray, forecasters: list[CaseScores], bins: np.ndarray
    ) -> None:
        """Count the (case, station) cells where ``scored`` is true. The model comes first."""
        self.count[lead] += scored.sum(axis=0)
        weights = scored.astype(float)
        for name in forecasters[0]:
            sums = [np.einsum("ti,ti->i", x[name], weights) for x in forecasters if name in x]
            if name not in self.sums:
                methods = (len(sums),) if len(sums) > 1 else ()
                self.sums[name] = np.zeros((*methods, *self.count.shape))
            self.sums[name][..., lead, :] += sums if len(sums) > 1 else sums[0]
        if isinstance(self._bins, int):
            self._bins = np.zeros((3, len(self.count), bins.shape[1]))
        self._bins[:, lead] += bins

    def __add__(self, other: Scores) -> Scores:
        both = Scores(*self.count.shape)
        both.count, both._bins = self.count + other.count, self._bins + other._bins
        both.sums = other.sums | {k: x + other.sums.get(k, 0) for k, x in self.sums.items()}
        return both

    def spread(self, keep: np.ndarray, n_stations: int) -> Scores:
        """From the fitted stations to all of them."""
        full = Scores(len(self.count), n_stations)
        full.count[:, keep], full._bins = self.count, self._bins
        for name, sums in self.sums.items():
            full.sums[name] = np.zeros((*sums.shape[:-1], n_stations))
            full.sums[name][..., keep] = sums
        return full

    def means(self) -> dict[str, np.ndarray]:
        count = np.where(self.count > 0, self.count, np.nan)
        return {name: sums / count for name, sums in self.sums.items()}

    def calibration(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean chance, the frequency and the cases, as (lead, bin)."""
        cases, chances, events = np.asarray(self._bins)
        some = np.where(cases > 0, cases, np.nan)
        return chances / some, events / some, cases.astype(int)


@dataclass(frozen=True)
class _Hindcast:
    """Times count from the verifier's first."""

    model: Model
    verifier: Verifier
    origins: range  # the last time that each forecast has seen
    steps: int


@np.errstate(over="ignore", invalid="ignore")  # backtest reports a divergence by name
def _block_scores(hindcast: _Hindcast, block: Block) -> Scores:
    """Sums over the targets in this block."""
    model, verifier, steps = hindcast.model, hindcast.verifier, hindcast.steps
    n, first = len(model.keep), max(hindcast.origins.start, block.start - steps)
    scores, origins = Scores(steps, n), range(first, min(hindcast.origins.stop, block.stop - 1))
    if not origins:
        return scores
    check_arrays(model, block.arrays)

    # From here on, rows count from the block's first origin.
    arrays, positions = block.rows(first, block.stop), verifier.first + np.arange(first, block.stop)
    design, curves = model.design_at(positions), model.curves_at(positions)
    forcing, unknown = covariates_part(model, arrays.covariates, design, curves)
    seen = ~np.isnan(arrays.target)
    values = np.full(seen.shape, model.scalers.target.extent[1], dtype=float)
    np.copyto(values, arrays.target, where=seen)
    climate = verifier.climate_scores(np.arange(first, block.stop), Targets(values, design))

    for states in verifier.states(block, origins):
        now = states.origins - first
        n_members = states.values[0].shape[1] // len(now) if states.values else 1
        process, last = (
            Process(model.terms, model.network, states.values, states.shocks),
            values[now],
        )
        no_shocks = np.zeros((n, len(now) * n_members))
        for lead in range(steps):
            due = now + lead + 1
            rows = np.minimum(due, len(values) - 1)
            paths = rows.repeat(n_members)
            z = process.step(
                curves.at(paths), no_shocks, forcing[paths].T if model.covariates else 0.0
            )
            members = z.reshape(n, len(now), n_members).swapaxes(0, 1)
            in_block = (due >= block.start - first) & (due < len(values))
            scored = in_block[:, None] & seen[now] & seen[rows] & ~unknown[rows]
            targets = Targets(values[rows], design[rows])
            ours, bins = verifier.model_scores(members, lead, states.origins, targets, scored)
            usual = {name: cases[rows] for name, cases in climate.items()}
            scores.add(
                lead, scored, [ours, usual, verifier.persistence_scores(last, targets)], bins
            )
    return scores


def trial_scores(
    result: FitResult,
    sources: PerVariable[Any],
    plan: BacktestPlan,
    rng: np.random.Generator,
    bar: Progress,
) -> Scores:
    """For a fit to the times up to the plan's first origin, and arrays of the fitted stations."""
    model, totals, (start, stop) = (
        result.model,
        result.totals,
        (plan.origins.start, plan.origins.stop),
    )
    share = result.scores["edf"] / result.scores["nobs"]
    residuals = Residuals(result.residual, totals.squares / totals.counts, share)
    forecaster = forecaster_of(model, residuals)
    with np.errstate(over="ignore", invalid="ignore"):
        verifier = forecaster.verifier(plan, sources.target, rng, bar)
    first = verifier.first
    hindcast = _Hindcast(model, verifier, range(start - first, stop - first), plan.steps)
    blocks = verifier.blocks(sources.map(lambda source: source[first:]), bar)
    return blocks.reduce(_block_scores, hindcast, verifier.halo, "forecasts")


_FORECASTERS = ["model", "climatology", "persistence"]
# A refit starts from the last until the record has grown by this factor, and then afresh. It is a
# round choice, which lets the default's four fits share their work.
_MOST_GROWTH = 1.3
_DIVERGED = 100  # times the squared error of the worse of the other two: a round choice


def _varies(values: Any) -> bool:
    column = xr.DataArray(values, dims=("time", "station"))
    return bool((column.max("time") > column.min("time")).any())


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
    return replace(problem, covariates=tuple(covariates)), PerVariable(
        sources.target, tuple(arrays)
    )


def _fit_past(
    problem: Problem, sources: PerVariable[Any], cut: int, earlier: FitResult | None, bar: Progress
) -> FitResult:
    past, blocks = problem.until(cut), split(sources.map(lambda x: x[:cut]), bar)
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


def _scores_of_each_fit(
    problem: Problem,
    sources: PerVariable[Any],
    plans: list[BacktestPlan],
    rng: np.random.Generator,
    bar: Progress,
) -> Iterator[Scores]:
    """Fit the past before each plan's origins, and score its forecasts at all the stations."""
    result, fresh_cut = None, 0
    for plan in plans:
        cut, stop = plan.origins.start + 1, plan.origins.stop + plan.steps
        if cut > _MOST_GROWTH * fresh_cut:
            result, fresh_cut = None, cut
        known, arrays = _with_known_covariates(problem, sources, cut)
        result = _fit_past(known, arrays, cut, result, bar)
        arrays = result.model.of_fitted_stations(arrays.map(itemgetter(slice(stop))))
        scores = trial_scores(result, arrays, plan, rng, bar)
        yield scores.spread(result.model.keep, len(problem.layout.stations))


def _warn_of_divergence(scores: Scores) -> None:
    model, *others = scores.sums["mse"].sum(axis=-1)
    finite = np.isfinite(scores.sums["crps"][0] + scores.sums["mae"][0]).all(axis=-1)
    if (bad := ~(finite & (model <= _DIVERGED * np.maximum(*others)))).any():
        checks.warn(
            f"The model's forecasts diverge from lead {bad.argmax() + 1}: their squared error is "
            f"over {_DIVERGED} times that of climatology and of persistence, or has overflowed. "
            "Smooth the curves more, or lower the orders."
        )


def _to_dataset(problem: Problem, scores: Scores, coverage: float, first: int) -> xr.Dataset:
    layout = problem.layout
    quantity, units, event = observation_type(problem.settings.transform).score_labels(problem)
    labels = {
        "brier": described(f"Brier score of the chance of {event}"),
        "mse": described(f"mean squared error in {quantity}", squared(units)),
        "mae": described(f"mean absolute error in {layout.label}", layout.units),
        "crps": described(f"continuous ranked probability score of {layout.label}", layout.units),
        "coverage": described(f"coverage of {100 * coverage:g}% intervals"),
    }
    variables = {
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
    coords = {
        "method": ("method", _FORECASTERS),
        "forecaster": ("method", _FORECASTERS),  # xarray takes sel(method=...) for its own option
        "lead": ("lead", np.arange(1, len(scores.count) + 1)),
    }
    attrs = {"start": show_time(layout.axis.values[first])}
    return labelled(layout, variables, coords, attrs).set_xindex("forecaster")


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


def backtest(
    data: Data,
    var: Hashable | None = None,
    *,
    steps: int = 5,
    start: Any = 0.75,
    refits: int = 4,
    coverage: float = 0.9,
    seed: Seed = 0,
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
    **options
        The model, as in `fit`.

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
    settings, rng = Settings.from_options(var, options), np.random.default_rng(seed)
    steps, coverage = (
        checks.whole_number("steps", steps, 1),
        checks.probability("coverage", coverage),
    )
    refits = checks.whole_number("refits", refits, 1)
    with serial_blas(), Progress(settings.progress) as bar:
        # No score uses the curves' standard errors, so the cheapest will do.
        problem, sources = open_problem(data, replace(settings, errors="classical"))
        layout = problem.layout
        first, n_times = _first_target(layout.axis, start), len(layout.axis)
        if steps > n_times - first:
            raise InputError(
                f"steps={steps} reaches beyond the {n_times - first} times from start. Lower it, "
                "or start earlier."
            )
        edges = np.unique(np.linspace(first - 1, n_times - 1, refits + 1).astype(int)).tolist()
        checks.require_memory(
            8000 * steps * len(layout.stations), f"Scoring {steps:,} steps", "Ask for fewer."
        )
        plans = [BacktestPlan(range(*span), steps, coverage) for span in itertools.pairwise(edges)]
        scores, *later = _scores_of_each_fit(problem, sources, plans, rng, bar)
    _warn_of_divergence(scores := sum(later, scores))
    return _to_dataset(problem, scores, coverage, first)
