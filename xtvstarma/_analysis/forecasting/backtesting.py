"""Score forecasts from a rolling origin, with everything learned from the past alone."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._blocks import Block, Progress, split
from ..._core import checks
from ..._core.dynamics.propagate import Process
from ..._core.threads import serial_blas
from ..._fitting.fit import fit_problem
from ..._fitting.format.writer import model_scale, squared
from ..._fitting.model import Model
from ..._fitting.passes.predictor import BlockFilter, Predictor
from ..._fitting.problem import Problem, open_problem
from ..._fitting.settings import Settings
from ..._panel.labelling import STATION, described, labelled
from ..._panel.panel import Data, take_columns
from ..._panel.times.timeaxis import TimeAxis, show_time
from ..._panel.values.census import Census, take_census
from ..new_data import check_arrays
from ..simulating.simulation import Seed
from .ahead import error_limits
from .prediction import predictor_at, warm_up
from .resampling import ShockPool

_METHODS = ("model", "climatology", "persistence")
_SEASONS = 12
_TILE_CELLS = 2**18
# The rows of a table of sums, which is (sum, lead, station).
_SQUARES, _ABSOLUTES, _COVERED, _COUNT = slice(0, 3), slice(3, 6), 6, 7


@dataclass(frozen=True)
class _Trial:
    """One fit, and the origins that it forecasts from. Times count from the start of the run."""

    model: Model
    predictor: Predictor
    origins: range  # the last time that each forecast has seen
    climate: np.ndarray  # each station's mean z in the past
    limits: np.ndarray  # (season, side, lead, station)
    seasons: np.ndarray  # of each time

    @property
    def steps(self) -> int:
        return self.limits.shape[2]


def _history(predictor: Predictor, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The values and the shocks at the block's times, as in a ``Step``."""
    steps = BlockFilter(predictor, block, None, derivatives=False).steps(with_state=True)
    values, shocks = zip(*((s.values.copy(), s.shocks.copy()) for s in steps), strict=True)
    return np.concatenate(values, axis=1), np.concatenate(shocks, axis=1)


def _known_at(history: np.ndarray, rows: np.ndarray, order: int) -> Iterator[np.ndarray]:
    for age in range(order):
        revised = min(age, len(history) - 1)
        yield history[revised, rows - (age - revised)].T


def _block_scores(trial: _Trial, block: Block) -> np.ndarray:
    """Sums over the targets in this block."""
    predictor, terms, scaler = trial.predictor, trial.predictor.terms, trial.model.scalers[0]
    n, design = len(predictor.anomalies.keep), predictor.anomalies.design
    sums = np.zeros((_COUNT + 1, trial.steps, n))
    origins = range(
        max(trial.origins.start, block.start - trial.steps), min(trial.origins.stop, block.stop - 1)
    )
    if not origins:
        return sums
    check_arrays(trial.model, block.arrays)
    base = origins.start - max(terms.reach - 1, 0)
    filled, shocks = _history(predictor, block._replace(start=base))
    exog = np.empty((terms.n_exog, *filled.shape[1:]))
    raw = block.rows(base, block.stop)[0]
    z = np.empty(filled.shape[1:])
    predictor.anomalies.load(block, base, block.stop, z, list(exog))
    for first in range(origins.start, origins.stop, length := max(_TILE_CELLS // n, 1)):
        now = np.arange(first, min(first + length, origins.stop))
        values = _known_at(filled, now - base, terms.p)
        past_shocks = _known_at(shocks, now - base, terms.q)
        process, last = Process(terms, predictor.network, values, past_shocks), raw[now - base]
        for lead in range(trial.steps):
            due = now + lead + 1
            target = np.minimum(due, block.stop - 1)
            curves, truth, actual = (
                predictor.curves[:, target],
                z[target - base],
                raw[target - base],
            )
            forcing = np.einsum("xt,xti->it", curves[terms.exog_columns], exog[:, target - base])
            guesses = np.empty((len(_METHODS), len(now), n))
            guesses[0], guesses[1] = process.step(curves, 0 * forcing, forcing).T, trial.climate
            scaler.forward(last, design[target], guesses[2])
            scored = ((due >= block.start) & (due < block.stop))[:, None] & ~np.isnan(truth + last)
            limits = guesses[0] + trial.limits[trial.seasons[now], :, lead].swapaxes(0, 1)
            lower, upper = scaler.inverse(limits, design[target])
            misses = np.abs(scaler.inverse(guesses, design[target]) - actual)
            sums[_SQUARES, lead] += np.sum(np.square(guesses - truth), axis=1, where=scored)
            sums[_ABSOLUTES, lead] += np.sum(misses, axis=1, where=scored)
            sums[_COVERED, lead] += np.sum(scored & (lower <= actual) & (actual <= upper), axis=0)
            sums[_COUNT, lead] += scored.sum(axis=0)
    return sums


def _past_mean(model: Model, block: Block) -> Census:
    raw = block.arrays[0][:, model.keep]
    return take_census(raw, np.empty((len(raw), 0)), model.scalers[0].transform)


def _trial_sums(
    problem: Problem,
    sources: list[Any],
    origins: range,
    steps: int,
    coverage: float,
    rng: np.random.Generator,
    bar: Progress,
) -> np.ndarray:
    cut, stop = origins.start + 1, min(origins.stop + steps, len(problem.layout.axis))
    past, blocks = problem.until(cut), split([source[:cut] for source in sources], bar)
    result = fit_problem(past, blocks, past.make_basis())
    model, totals = result.model, result.totals
    climate, scale = np.zeros(len(model.keep)), model.scalers[0].scale
    if not len(model.scalers[0].coef):
        climate = blocks.reduce(_past_mean, model, 0, "climatology").mean
        climate = climate if scale is None else climate / scale

    share = result.scores["edf"] / result.scores["nobs"]
    pool = ShockPool.gather(model, result.residual, totals.squares / totals.counts, share)
    phases = model.phase_at(np.arange(stop))
    seasons = np.zeros(stop, dtype=int) if phases is None else (phases * _SEASONS).astype(int)
    limits = np.zeros((seasons.max() + 1, 2, steps, len(model.keep)))
    for season in np.unique(seasons[origins]):
        members = origins.start + np.flatnonzero(seasons[origins] == season)
        typical = members[0 if phases is None else np.argsort(phases[members])[len(members) // 2]]
        limits[season] = error_limits(pool, typical + 1 + np.arange(steps), [coverage], rng)

    halo = warm_up(predictor_at(model, 0, stop)) + steps
    first = max(cut - halo, 0)
    shifted = range(origins.start - first, origins.stop - first)
    trial = _Trial(
        model, predictor_at(model, first, stop), shifted, climate, limits, seasons[first:]
    )
    arrays = [
        take_columns(x[first:stop], model.keep) if x.shape[1] > 1 else x[first:stop]
        for x in sources
    ]
    sums = split(arrays, bar).reduce(_block_scores, trial, halo, "forecasts")
    return np.nan_to_num(model.spread(sums), nan=0.0, posinf=np.inf)


def _first_target(axis: TimeAxis, start: Any) -> int:
    is_share = checks.is_number(start) and 0 < start < 1
    first = int(start * len(axis)) if is_share else axis.position_of(start)
    if not 1 < first < len(axis):
        raise ValueError(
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
        The first time to be forecast, or the share of the record that comes before it.
    refits : int
        How many times the model is fitted, at even intervals from ``start``.
    coverage, seed
        Of the intervals, as in `forecast`.
    **options
        The model, as in `fit`.

    Returns
    -------
    xarray.Dataset
        ``mse`` on the model's scale and ``mae`` in the data's units, on (method, lead, station).
        The methods are ``"model"``, ``"climatology"`` (the past's mean, with the seasons and
        trend that the centring has) and ``"persistence"`` (the value at the origin). ``coverage``
        is the share of values within the model's intervals. All are over the same ``count``
        cases, in which a station was observed at the origin and at the target.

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
        problem, sources = open_problem(data, settings)
        layout = problem.layout
        first, n_times = _first_target(layout.axis, start), len(layout.axis)
        if steps > n_times - first:
            raise ValueError(
                f"steps={steps} reaches beyond the {n_times - first} times from start. Lower it, "
                "or start earlier."
            )
        edges = np.unique(np.linspace(first - 1, n_times - 1, refits + 1).astype(int)).tolist()
        trials = (range(*span) for span in itertools.pairwise(edges))
        sums = np.sum(
            [_trial_sums(problem, sources, t, steps, coverage, rng, bar) for t in trials], 0
        )
    quantity, units = model_scale(layout, settings.transform, settings.standardize)
    means, both = sums / np.where(sums[_COUNT] > 0, sums[_COUNT], np.nan), ("method", "lead")
    table = {
        "mse": (both, means[_SQUARES], f"mean squared error in {quantity}", squared(units)),
        "mae": (both, means[_ABSOLUTES], f"mean absolute error in {layout.label}", layout.units),
        "coverage": (both[1:], means[_COVERED], f"coverage of {100 * coverage:g}% intervals", "1"),
        "count": (both[1:], sums[_COUNT].astype(int), "forecasts scored", "1"),
    }
    variables = {
        name: ((*dims, STATION), values, described(label, unit))
        for name, (dims, values, label, unit) in table.items()
    }
    coords = {"method": ("method", list(_METHODS)), "lead": ("lead", np.arange(1, steps + 1))}
    return labelled(layout, variables, coords, {"start": show_time(layout.axis.values[first])})
