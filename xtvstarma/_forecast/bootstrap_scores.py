"""Scores of forecasts that are a mean path plus the quantiles of its simulated errors."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._blocks import Block, Blocks, Progress, split
from .._blocks.block import PerVariable
from .._model.model import Model
from .._model.predictor import BlockFilter, Predictor
from .._model.residuals import predictor_at
from .._model.shock_estimation import sample_times
from .._numerics.buffers import strips
from .._numerics.quantiles import LEVELS, crps
from .._numerics.robust import hazen_quantiles
from .._observation.forecaster import (
    BacktestPlan,
    CaseScores,
    Forecaster,
    States,
    Targets,
    Verifier,
    path_budget,
)
from .._observation.seasons import Seasons, nearest_times
from .._panel.scaling import transformed
from .._panel.screening import Census, take_census

SAMPLE_CELLS = 2**19
_TILE_CELLS = 2**17
_LEAST_VALUES = 20  # a round choice: with fewer in a season, a station's whole year is used


def _history(predictor: Predictor, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The values and the shocks at the block's times, as in a ``Step``."""
    steps = BlockFilter(predictor, block, None, derivatives=False).steps(with_state=True)
    values, shocks = zip(*((s.values.copy(), s.shocks.copy()) for s in steps), strict=True)
    return np.concatenate(values, axis=1), np.concatenate(shocks, axis=1)


def _known_at(history: np.ndarray, rows: np.ndarray, order: int) -> Iterator[np.ndarray]:
    for age in range(order):
        revised = min(age, len(history) - 1)
        yield history[revised, rows - (age - revised)].T


def _past_mean(model: Model, block: Block) -> Census:
    raw = block.arrays.target
    return take_census(raw, np.empty((len(raw), 0)), model.scalers.target.transform)


def _past_quantiles(model: Model, past: Any, positions: np.ndarray) -> np.ndarray:
    """Of the anomalies of the past in each position's season, as (level, position, station)."""
    times, seasons = sample_times(0, len(past), len(model.keep), SAMPLE_CELLS), Seasons.of(model)
    z = np.empty((len(model.keep), len(times)))
    model.scalers.target.forward(np.asarray(past[times]), model.design_at(times), z.T)
    phases, all_year, found = seasons.phases(times), np.nan_to_num(hazen_quantiles(z, LEVELS)), []
    for phase in seasons.phases(positions):
        season = z.take(nearest_times(phases, phase), axis=1)
        enough = (~np.isnan(season)).sum(axis=1) >= _LEAST_VALUES
        found.append(np.where(enough, hazen_quantiles(season, LEVELS), all_year))
    return np.stack(found, axis=1)


class BootstrapVerifier(Verifier):
    """The squared error is on the model's scale, and the other scores in the data's units."""

    def __init__(
        self,
        forecaster: Forecaster,
        plan: BacktestPlan,
        values: Any,
        rng: np.random.Generator,
        bar: Progress,
    ) -> None:
        model, stop, past = forecaster.model, len(values), values[: plan.origins.start + 1]
        self._scaler, n = model.scalers.target, len(model.keep)
        self._scale = 1.0 if self._scaler.scale is None else self._scaler.scale
        self.halo = forecaster.warm_up(0, stop) + plan.steps
        self.first = max(len(past) - self.halo, 0)
        self._predictor = predictor_at(model, self.first, stop)
        seasons, typical = Seasons.of(model).groups(np.arange(plan.origins.start, stop))
        self._seasons = np.pad(seasons, (plan.origins.start - self.first, 0))

        self._usual_z = np.zeros(n)
        if not len(self._scaler.coef):
            census = split(PerVariable(past), bar).reduce(_past_mean, model, 0, "climatology")
            self._usual_z = census.mean / self._scale
        self._anomalies = _past_quantiles(model, past, typical)

        levels = np.r_[plan.limits, LEVELS]
        self._errors = np.empty((plan.steps, len(levels), len(typical), n))
        for season, origin in enumerate(typical):
            paths = forecaster.noise(origin + 1 + np.arange(plan.steps), path_budget(n), rng)
            self._errors[:, :, season] = [hazen_quantiles(noise, levels) for noise, _ in paths]

    def blocks(self, sources: PerVariable[Any], bar: Progress) -> Blocks:
        return split(sources, bar)

    def states(self, block: Block, origins: range) -> Iterator[States]:
        terms, n = self._predictor.terms, len(self._usual_z)
        base = origins.start - max(terms.reach - 1, 0)
        values, shocks = _history(self._predictor, block._replace(start=base))
        for times in strips(origins.start, origins.stop, n, _TILE_CELLS):
            now = np.arange(times.start, times.stop)
            yield States(
                now,
                list(_known_at(values, now - base, terms.p)),
                list(_known_at(shocks, now - base, terms.q)),
            )

    def _point_scores(self, z: np.ndarray, targets: Targets) -> CaseScores:
        truth = np.empty(targets.actual.shape)
        self._scaler.forward(targets.actual, targets.design, truth)
        misses = self._scaler.inverse(z, targets.design) - targets.actual
        return {"mse": np.square(z - truth), "mae": np.abs(misses)}

    def _quantiles(
        self, table: np.ndarray, times: np.ndarray, z: np.ndarray, design: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """In the data's units, from a (level, season, station) table of departures from z."""
        table, centre = table * self._scale, self._scaler.uncentred(z, design)
        for rows in strips(0, len(times), table[:, 0].size):
            seasons = self._seasons[times[rows]]
            alike = (seasons == seasons[0]).all()  # as is usual, and then one column serves all
            departures = table.take(seasons[:1] if alike else seasons, axis=1)
            yield rows, self._scaler.untransformed(departures + centre[rows])

    def model_scores(
        self,
        members: np.ndarray,
        lead: int,
        origins: np.ndarray,
        targets: Targets,
        scored: np.ndarray,
    ) -> tuple[CaseScores, np.ndarray]:
        z = np.ascontiguousarray(members[..., 0])
        score, inside, below = np.empty(z.shape), np.empty(z.shape), np.zeros(len(LEVELS))
        actual, counted = targets.actual, np.where(scored, targets.actual, np.inf)
        for rows, values in self._quantiles(self._errors[lead], origins, z, targets.design):
            inside[rows] = (values[0] <= actual[rows]) & (actual[rows] <= values[1])
            below += [np.count_nonzero(x) for x in values[2:] >= counted[rows]]
            score[rows] = crps(values[2:], actual[rows])
        cases = np.full(len(LEVELS), np.count_nonzero(scored))
        scores = self._point_scores(z, targets) | {"crps": score, "coverage": inside}
        return scores, np.array([cases, cases * LEVELS, below])

    def climate_scores(self, times: np.ndarray, targets: Targets) -> CaseScores:
        score, zero = np.empty(targets.actual.shape), np.zeros(targets.actual.shape)
        for rows, values in self._quantiles(self._anomalies, times, zero, targets.design):
            score[rows] = crps(values, targets.actual[rows])
        usual = np.tile(self._usual_z, (len(score), 1))
        return self._point_scores(usual, targets) | {"crps": score}

    def persistence_scores(self, last: np.ndarray, targets: Targets) -> CaseScores:
        before, after = (transformed(x, self._scaler.transform) for x in (last, targets.actual))
        misses = np.abs(last - targets.actual)
        return {"mse": np.square((before - after) / self._scale), "mae": misses, "crps": misses}
