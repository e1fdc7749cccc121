"""A backtest's scores for forecasts that are a mean path plus the quantiles of simulated errors.

The errors' quantiles depend on the lead, the season and the station, but not on the origin. So they
are simulated once into a table, and each case only adds its own mean path. Climatology is scored in
the same way, from a table of the past anomalies' quantiles.
"""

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
from .._panel.census import Census, take_census
from .._panel.scaling import transformed

SAMPLE_CELLS = 2**19
_TILE_CELLS = 2**17
_MIN_VALUES_IN_SEASON = 20  # with fewer, a station's whole year is used


def _history(predictor: Predictor, block: Block) -> tuple[np.ndarray, np.ndarray]:
    """The values and the shocks at the block's times, as in a ``Step``."""
    steps = BlockFilter(predictor, block, None, derivatives=False).steps(with_state=True)
    values, shocks = zip(*((s.values.copy(), s.shocks.copy()) for s in steps), strict=True)
    return np.concatenate(values, axis=1), np.concatenate(shocks, axis=1)


def _known_at(history: np.ndarray, rows: np.ndarray, order: int) -> Iterator[np.ndarray]:
    """The last ``order`` values as they were known at these rows, each as (station, origin).

    ``history[k, t]`` is the value of time t − k, as it has been revised by time t.
    """
    for age in range(order):
        revisions = min(age, len(history) - 1)
        yield history[revisions, rows - (age - revisions)].T


def _block_census(model: Model, block: Block) -> Census:
    raw = block.arrays.target
    return take_census(raw, np.empty((len(raw), 0)), model.scalers.target.transform)


def _past_quantiles(model: Model, past: Any, positions: np.ndarray) -> np.ndarray:
    """The past anomalies' quantiles in each position's season, as (level, position, station)."""
    seasons = Seasons.of(model)
    times = sample_times(0, len(past), len(model.keep), SAMPLE_CELLS)
    z = np.empty((len(model.keep), len(times)))
    model.scalers.target.forward(np.asarray(past[times]), model.design_at(times), z.T)
    past_phases = seasons.phases(times)
    all_year = np.nan_to_num(hazen_quantiles(z, LEVELS))
    by_season = []
    for phase in seasons.phases(positions):
        in_season = z.take(nearest_times(past_phases, phase), axis=1)
        has_enough = (~np.isnan(in_season)).sum(axis=1) >= _MIN_VALUES_IN_SEASON
        by_season.append(np.where(has_enough, hazen_quantiles(in_season, LEVELS), all_year))
    return np.stack(by_season, axis=1)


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
        model = forecaster.model
        n_stations, stop = len(model.keep), len(values)
        past = values[: plan.origins.start + 1]
        self._scaler = model.scalers.target
        self._scale = 1.0 if self._scaler.scale is None else self._scaler.scale
        self.halo = forecaster.warm_up(0, stop) + plan.steps
        self.first = max(len(past) - self.halo, 0)
        self._predictor = predictor_at(model, self.first, stop)
        season, typical_times = Seasons.of(model).groups(np.arange(plan.origins.start, stop))
        self._season = np.pad(season, (plan.origins.start - self.first, 0))

        # Climatology forecasts an anomaly of zero or, if nothing was centred, the past's mean.
        self._climate_z = np.zeros(n_stations)
        if not len(self._scaler.coef):
            census = split(PerVariable(past), bar).reduce(_block_census, model, 0, "climatology")
            self._climate_z = census.mean / self._scale
        self._climate_quantiles = _past_quantiles(model, past, typical_times)

        # The table is (lead, level, season, station). Its first two levels are the interval's.
        levels = np.r_[plan.limits, LEVELS]
        self._error_quantiles = np.empty((plan.steps, len(levels), len(typical_times), n_stations))
        for number, origin in enumerate(typical_times):
            positions = origin + 1 + np.arange(plan.steps)
            paths = forecaster.noise(positions, path_budget(n_stations), rng)
            self._error_quantiles[:, :, number] = [hazen_quantiles(x, levels) for x, _ in paths]

    def blocks(self, sources: PerVariable[Any], bar: Progress) -> Blocks:
        return split(sources, bar)

    def states(self, block: Block, origins: range) -> Iterator[States]:
        terms = self._predictor.terms
        first = origins.start - max(terms.reach - 1, 0)
        values, shocks = _history(self._predictor, block._replace(start=first))
        for tile in strips(origins.start, origins.stop, len(self._climate_z), _TILE_CELLS):
            times = np.arange(tile.start, tile.stop)
            yield States(
                times,
                list(_known_at(values, times - first, terms.p)),
                list(_known_at(shocks, times - first, terms.q)),
            )

    def _point_scores(self, z: np.ndarray, targets: Targets) -> CaseScores:
        truth = np.empty(targets.actual.shape)
        self._scaler.forward(targets.actual, targets.design, truth)
        misses = self._scaler.inverse(z, targets.design) - targets.actual
        return {"mse": np.square(z - truth), "mae": np.abs(misses)}

    def _quantiles(
        self, table: np.ndarray, times: np.ndarray, z: np.ndarray, design: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Strips of cases, each with its (level, case, station) quantiles in the data's units.

        ``table`` holds the departures from z, as (level, season, station).
        """
        table = table * self._scale
        centre = self._scaler.uncentred(z, design)
        for rows in strips(0, len(times), table[:, 0].size):
            seasons = self._season[times[rows]]
            if (seasons == seasons[0]).all():  # This is usual, and one column then serves all.
                seasons = seasons[:1]
            yield rows, self._scaler.untransformed(table.take(seasons, axis=1) + centre[rows])

    def model_scores(
        self,
        members: np.ndarray,
        lead: int,
        origins: np.ndarray,
        targets: Targets,
        scored: np.ndarray,
    ) -> tuple[CaseScores, np.ndarray]:
        z = np.ascontiguousarray(members[..., 0])
        actual = targets.actual
        scored_actual = np.where(scored, actual, np.inf)  # No quantile reaches an unscored case.
        case_crps, is_covered = np.empty(z.shape), np.empty(z.shape)
        n_below = np.zeros(len(LEVELS))
        table = self._error_quantiles[lead]
        for rows, values in self._quantiles(table, origins, z, targets.design):
            lower, upper, quantiles = values[0], values[1], values[2:]
            is_covered[rows] = (lower <= actual[rows]) & (actual[rows] <= upper)
            n_below += [np.count_nonzero(x) for x in quantiles >= scored_actual[rows]]
            case_crps[rows] = crps(quantiles, actual[rows])
        n_cases = np.full(len(LEVELS), np.count_nonzero(scored))
        scores = self._point_scores(z, targets) | {"crps": case_crps, "coverage": is_covered}
        return scores, np.array([n_cases, n_cases * LEVELS, n_below])

    def point_forecasts(self, members: np.ndarray, design: np.ndarray) -> np.ndarray:
        return self._scaler.inverse(members[..., 0], design)

    def climate_scores(self, times: np.ndarray, targets: Targets) -> CaseScores:
        case_crps = np.empty(targets.actual.shape)
        zero = np.zeros(targets.actual.shape)
        for rows, values in self._quantiles(self._climate_quantiles, times, zero, targets.design):
            case_crps[rows] = crps(values, targets.actual[rows])
        z = np.tile(self._climate_z, (len(case_crps), 1))
        return self._point_scores(z, targets) | {"crps": case_crps}

    def persistence_scores(self, last: np.ndarray, targets: Targets) -> CaseScores:
        transform = self._scaler.transform
        change = transformed(last, transform) - transformed(targets.actual, transform)
        misses = np.abs(last - targets.actual)  # The CRPS of a single value is its absolute error.
        return {"mse": np.square(change / self._scale), "mae": misses, "crps": misses}
