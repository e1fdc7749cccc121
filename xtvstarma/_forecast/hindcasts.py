"""One fit's forecasts from each of a span of origins, and the sums of their scores.

Many origins are run forward together, as the columns of one recursion. A ``Verifier`` supplies
their starting states and scores each case, in the way that suits how the values are observed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._blocks import Block, Progress
from .._blocks.block import PerVariable
from .._estimators.result import FitResult
from .._model.dynamics import Process
from .._model.model import Model, check_arrays, covariates_part
from .._numerics.robust import ratio
from .._observation.forecaster import BacktestPlan, CaseScores, Residuals, Targets, Verifier
from .bootstrap import forecaster_of


class Forecasts(NamedTuple):
    """Some forecasts at one lead, which counts from 0."""

    lead: int
    positions: np.ndarray  # of the times that were forecast
    values: np.ndarray  # (time, station), in the data's units
    stations: np.ndarray | slice = slice(None)
    member: int = 0  # of a pool


class Scores:
    """Sums of scores over cases. ``+`` joins two sets of cases.

    ``sums`` are (method, lead, station), or (lead, station) for a score that only the model has.
    """

    def __init__(self, steps: int, n_stations: int) -> None:
        self.count = np.zeros((steps, n_stations), dtype=int)
        self.sums: dict[str, np.ndarray] = {}
        self._bins: np.ndarray | int = 0  # (cases, chances, events) by lead and bin
        self.forecasts: list[Forecasts] = []  # empty unless the plan keeps them

    def add(
        self, lead: int, scored: np.ndarray, forecasters: list[CaseScores], bins: np.ndarray
    ) -> None:
        """Count the (case, station) cells where ``scored`` is true. The model comes first."""
        self.count[lead] += scored.sum(axis=0)
        weights = scored.astype(float)
        for name in forecasters[0]:
            sums = [np.einsum("ti,ti->i", x[name], weights) for x in forecasters if name in x]
            has_rivals = len(sums) > 1
            if name not in self.sums:
                shape = (len(sums), *self.count.shape) if has_rivals else self.count.shape
                self.sums[name] = np.zeros(shape)
            self.sums[name][..., lead, :] += sums if has_rivals else sums[0]
        if isinstance(self._bins, int):
            self._bins = np.zeros((3, len(self.count), bins.shape[1]))
        self._bins[:, lead] += bins

    def __add__(self, other: Scores) -> Scores:
        both = Scores(*self.count.shape)
        both.count = self.count + other.count
        both._bins = self._bins + other._bins
        both.sums = other.sums | {k: x + other.sums.get(k, 0) for k, x in self.sums.items()}
        both.forecasts = self.forecasts + other.forecasts
        return both

    def spread(self, keep: np.ndarray, n_stations: int) -> Scores:
        """From the fitted stations to all of them."""
        full = Scores(len(self.count), n_stations)
        full.count[:, keep] = self.count
        full._bins = self._bins
        for name, sums in self.sums.items():
            full.sums[name] = np.zeros((*sums.shape[:-1], n_stations))
            full.sums[name][..., keep] = sums
        full.forecasts = [x._replace(stations=keep) for x in self.forecasts]
        return full

    def of_member(self, number: int) -> Scores:
        """Mark the forecasts as those of one member of a pool."""
        self.forecasts = [x._replace(member=number) for x in self.forecasts]
        return self

    def forecast_table(self, n_members: int, times: range) -> np.ndarray:
        """The forecasts of these positions as (member, lead, time, station), or NaN."""
        steps, n_stations = self.count.shape
        table = np.full((n_members, steps, len(times), n_stations), np.nan)
        for part in self.forecasts:
            rows = part.positions[:, None] - times.start
            table[part.member, part.lead, rows, np.arange(n_stations)[part.stations]] = part.values
        return table

    def means(self) -> dict[str, np.ndarray]:
        return {name: ratio(sums, self.count) for name, sums in self.sums.items()}

    def calibration(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The mean chance, the frequency and the cases, as (lead, bin)."""
        cases, chances, events = np.asarray(self._bins)
        return ratio(chances, cases), ratio(events, cases), cases.astype(int)


@dataclass(frozen=True)
class _Hindcast:
    """Times count from the verifier's first."""

    model: Model
    verifier: Verifier
    origins: range  # the last time that each forecast has seen
    steps: int
    keeps_forecasts: bool


def hindcast_scores(
    result: FitResult,
    sources: PerVariable[Any],
    plan: BacktestPlan,
    rng: np.random.Generator,
    bar: Progress,
) -> Scores:
    """Score a fit to the times up to the plan's first origin. ``sources`` hold its stations."""
    model, totals = result.model, result.totals
    share_fitted = result.scores["edf"] / result.scores["nobs"]
    residuals = Residuals(result.residual, totals.squares / totals.counts, share_fitted)
    forecaster = forecaster_of(model, residuals)
    with np.errstate(over="ignore", invalid="ignore"):  # ``backtest`` reports a divergence.
        verifier = forecaster.verifier(plan, sources.target, rng, bar)
    first = verifier.first
    origins = range(plan.origins.start - first, plan.origins.stop - first)
    hindcast = _Hindcast(model, verifier, origins, plan.steps, plan.keeps_forecasts)
    blocks = verifier.blocks(sources.map(lambda source: source[first:]), bar)
    return blocks.reduce(_block_scores, hindcast, verifier.halo, "forecasts")


@np.errstate(over="ignore", invalid="ignore")  # ``backtest`` reports a divergence.
def _block_scores(hindcast: _Hindcast, block: Block) -> Scores:
    """The sums over the targets in this block, whose origins may lie in its halo."""
    model, verifier, steps = hindcast.model, hindcast.verifier, hindcast.steps
    n_stations = len(model.keep)
    scores = Scores(steps, n_stations)
    first = max(hindcast.origins.start, block.start - steps)
    origins = range(first, min(hindcast.origins.stop, block.stop - 1))
    if not origins:
        return scores
    check_arrays(model, block.arrays)

    # From here on, rows count from the block's first origin.
    arrays = block.rows(first, block.stop)
    times = np.arange(first, block.stop)
    design = model.design_at(verifier.first + times)
    curves = model.curves_at(verifier.first + times)
    forcing, lacks_covariate = covariates_part(model, arrays.covariates, design, curves)
    # Gaps are never scored, but get a valid value so that no NaN enters the sums.
    seen = ~np.isnan(arrays.target)
    values = np.full(seen.shape, model.scalers.target.extent[1], dtype=float)
    np.copyto(values, arrays.target, where=seen)
    climate_scores = verifier.climate_scores(times, Targets(values, design))

    for states in verifier.states(block, origins):
        origin_rows = states.origins - first
        n_origins = len(origin_rows)
        n_members = states.values[0].shape[1] // n_origins if states.values else 1
        process = Process(model.terms, model.network, states.values, states.shocks)
        no_shocks = np.zeros((n_stations, n_origins * n_members))
        at_origins = values[origin_rows]
        for lead in range(steps):
            target_rows = origin_rows + lead + 1
            in_block = (target_rows >= block.start - first) & (target_rows < len(values))
            rows = np.minimum(target_rows, len(values) - 1)
            member_rows = rows.repeat(n_members)
            member_forcing = forcing[member_rows].T if model.covariates else 0.0
            z = process.step(curves.at(member_rows), no_shocks, member_forcing)
            members = z.reshape(n_stations, n_origins, n_members).swapaxes(0, 1)

            scored = in_block[:, None] & seen[origin_rows] & seen[rows] & ~lacks_covariate[rows]
            targets = Targets(values[rows], design[rows])
            of_model, bins = verifier.model_scores(members, lead, states.origins, targets, scored)
            of_climate = {name: cases[rows] for name, cases in climate_scores.items()}
            of_persistence = verifier.persistence_scores(at_origins, targets)
            scores.add(lead, scored, [of_model, of_climate, of_persistence], bins)
            if hindcast.keeps_forecasts:
                points = verifier.point_forecasts(members, targets.design)
                points = np.where(lacks_covariate[rows], np.nan, points)
                positions = verifier.first + times[rows]
                scores.forecasts.append(Forecasts(lead, positions[in_block], points[in_block]))
    return scores
