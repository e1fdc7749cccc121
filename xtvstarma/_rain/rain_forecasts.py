"""Forecasts of a Gaussian latent field, from an ensemble of its last values.

Each coming z is taken to be normal, with the ensemble's mean m and a variance s² that adds the
shocks' to the ensemble's. The chance of rain is then Φ((m − threshold) / s), and the amounts'
quantiles are those of z, taken through the station's climate.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._blocks import Block, Blocks, Progress, split
from .._blocks.block import PerVariable
from .._numerics.buffers import strips
from .._observation.forecaster import (
    BacktestPlan,
    CaseScores,
    Forecaster,
    ForecastOrigin,
    Marginals,
    Residuals,
    States,
    Targets,
    Verifier,
    path_budget,
    path_count,
    sample_days,
)
from .._observation.seasons import Seasons
from .ensemble_filter import RainFilter
from .generator import latent_shocks
from .rain_model import RainModel
from .sampler import MEMBERS

_WARM_UP_STEPS = 500  # in which a memory of 0.99 forgets 99% of the start
_SAMPLED_DAYS = 2000  # enough to show which parts of a cycle were observed
# Either is a sign of divergence: z has variance 1, and the ceiling is far beyond the record.
_FARTHEST_Z = 10
_MAX_SHARE_AT_CEILING = 0.1
_CHANCE_BINS = 10  # as is usual in a reliability diagram
_TILE_CELLS = 2**13


def _origin(position: int, members: np.ndarray) -> ForecastOrigin:
    recent = members.mean(axis=-1)
    return ForecastOrigin(position, recent, members - recent[..., None])


@dataclass(frozen=True)
class RainForecaster(Forecaster):
    """An origin's ``uncertainty`` is each member less their mean, as (lag, station, member)."""

    model: RainModel
    residuals: Residuals

    @property
    def observed(self) -> np.ndarray:
        return sample_days(self.model, self.residuals.values, _SAMPLED_DAYS)[0]

    def origin_of_fit(self) -> ForecastOrigin:
        return _origin(len(self.model.layout.axis), self.model.members)

    def warm_up(self, first: int, stop: int) -> int:
        return _WARM_UP_STEPS + self.model.terms.p

    def origin_after(self, arrays: PerVariable[np.ndarray], stop: int) -> ForecastOrigin:
        filtering = RainFilter(self.model)
        state = filtering.sampler.start(stop - len(arrays.target))
        for _ in filtering.run(state, arrays):
            pass
        return _origin(stop, state.recent(self.model.terms.p))

    def state_errors(
        self, origin: ForecastOrigin, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        members = np.resize(rng.permutation(MEMBERS), draws)
        return origin.uncertainty[..., members] if origin.uncertainty.size else np.empty(0)

    def shocks(
        self, positions: np.ndarray, draws: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        return latent_shocks(self.model, positions, draws, rng)

    def variances(
        self,
        positions: np.ndarray,
        state_errors: np.ndarray,
        rng: np.random.Generator,
        bar: Progress | None = None,
    ) -> np.ndarray:
        """The variance of z at each position, as (time, station).

        Only what the past carries forward is simulated; the newest shock's part is exact.
        """
        model, draws = self.model, state_errors.shape[-1]
        variances = np.outer(
            model.seasonal_variance(model.design_at(positions)), model.shock_variance
        )
        for t, (noise, shock) in enumerate(self.noise(positions, draws, rng, state_errors, bar)):
            variances[t] += np.square(noise - shock).mean(axis=1)
        return variances

    def marginals(
        self,
        origin: ForecastOrigin,
        z: np.ndarray,
        levels: np.ndarray,
        rng: np.random.Generator,
        bar: Progress,
    ) -> Marginals:
        climate = self.model.climate
        length, n = z.shape
        positions = origin.position + np.arange(length)
        every_member = np.tile(origin.uncertainty, path_count(n) // MEMBERS)
        spread = np.sqrt(self.variances(positions, every_member, rng, bar))
        design = self.model.design_at(positions)
        mean = [climate.expected(z[x], spread[x], design[x]) for x in strips(0, length, n)]
        limits = climate.amounts(z + scipy.special.ndtri(levels)[:, None, None] * spread, design)
        chances = {"wet_probability": ("chance of any", climate.chance(z, spread, design))}
        return Marginals(climate.amounts(z, design), np.concatenate(mean), limits, chances)

    def runs_away(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Judge by z and the ceiling, since amounts are bounded even where the field diverges."""
        at_ceiling = values >= 0.99 * self.model.climate.ceiling
        share = at_ceiling.mean(axis=(*range(values.ndim - 2), -1))
        return ~(np.abs(z).max(axis=1) <= _FARTHEST_Z) | (share > _MAX_SHARE_AT_CEILING)

    def verifier(
        self,
        plan: BacktestPlan,
        values: Any,
        rng: np.random.Generator,
        bar: Progress,
    ) -> Verifier:
        n, ahead = len(self.model.keep), np.arange(1, plan.steps + 1)
        seasons, typical = Seasons.of(self.model).groups(np.array(plan.origins))
        certain = np.zeros((self.model.terms.p, n, path_budget(n)))
        variances = np.array([self.variances(t + ahead, certain, rng) for t in typical])
        return RainVerifier(self.model, plan, seasons, variances, bar)


def _case_scores(
    actual: np.ndarray, chance: np.ndarray, mean: np.ndarray, median: np.ndarray, crps: np.ndarray
) -> CaseScores:
    """The scores of each forecast. Brier's (1950) is (chance − 1[wet])²."""
    return {
        "mse": np.square(mean - actual),
        "mae": np.abs(median - actual),
        "crps": crps,
        "brier": np.square(chance - (actual > 0)),
    }


class RainVerifier(Verifier):
    """Scores of the amounts. ``variances`` are the shocks' part, as (season, lead, station)."""

    def __init__(
        self,
        model: RainModel,
        plan: BacktestPlan,
        seasons: np.ndarray,
        variances: np.ndarray,
        bar: Progress,
    ) -> None:
        self.first = max(plan.origins.start - _WARM_UP_STEPS, 0)
        self.halo = 0
        self._model = model
        self._variances = variances
        self._bar = bar
        self._seasons = np.pad(seasons, (plan.origins.start - self.first, 0))
        self._limits = scipy.special.ndtri(plan.limits)[:, None, None]

    def blocks(self, sources: PerVariable[Any], bar: Progress) -> Blocks:
        """One block, since the ensemble runs through the times in turn."""
        arrays = sources.map(lambda source: np.asarray(source, dtype=float))
        return split(arrays, bar, length=len(arrays.target))

    def states(self, block: Block, origins: range) -> Iterator[States]:
        filtering, p = RainFilter(self._model), self._model.terms.p
        self._bar.begin("forecasts", len(origins) + 1)  # the block's end counts as the last
        state = filtering.sampler.start(self.first)
        for tile in filtering.run(state, block.rows(0, origins.stop), p):
            now = np.arange(max(tile.rows.start, origins.start), tile.rows.stop)
            if len(now):
                lags = tile.states[now - tile.rows.start].transpose(1, 2, 0, 3)
                yield States(now, [x.reshape(len(x), -1) for x in lags], [])
                for _ in now:
                    self._bar.advance()

    def _normal_scores(
        self, mean: np.ndarray, spread: Any, targets: Targets
    ) -> tuple[CaseScores, np.ndarray]:
        """The scores of a normal z, and its chance of rain.

        CRPS = y (1 − chance)² + 2 ∫ (1[y < q] − τ)(q − y) dτ, over the levels τ of wet quantiles q.
        """
        climate = self._model.climate
        actual, design = targets
        nodes, weights = climate.wet_nodes(mean, spread, design)
        amounts = climate.amounts(mean + spread * nodes, design, rounded=False)
        chance, misses = climate.chance(mean, spread, design), amounts - actual
        wet_part = (weights * ((misses > 0) - scipy.special.ndtr(nodes)) * misses).sum(axis=0)
        crps = actual * (1 - chance) ** 2 + 2 * wet_part
        expected, median = (weights * amounts).sum(axis=0), climate.amounts(mean, design)
        return _case_scores(actual, chance, expected, median, crps), chance

    def model_scores(
        self,
        members: np.ndarray,
        lead: int,
        origins: np.ndarray,
        targets: Targets,
        scored: np.ndarray,
    ) -> tuple[CaseScores, np.ndarray]:
        actual, design = targets
        mean = members.mean(axis=-1)
        spread = np.sqrt(members.var(axis=-1) + self._variances[self._seasons[origins], lead])
        scores, chance = self._normal_scores(mean, spread, targets)
        lower, upper = self._model.climate.amounts(mean + self._limits * spread, design)
        # A limit is rounded as the gauge is, so it often equals the value but for the last bits.
        scores["coverage"] = (lower <= actual * (1 + 1e-6)) & (actual * (1 - 1e-6) <= upper)
        stated, wet = chance[scored], actual[scored] > 0
        bins = np.fmin(stated * _CHANCE_BINS, _CHANCE_BINS - 1).astype(int)
        counts = np.bincount(bins, minlength=_CHANCE_BINS)
        sums = [np.bincount(bins, values, _CHANCE_BINS) for values in (stated, wet)]
        return scores, np.array([counts, *sums])

    def point_forecasts(self, members: np.ndarray, design: np.ndarray) -> np.ndarray:
        return self._model.climate.amounts(members.mean(axis=-1), design)

    def climate_scores(self, times: np.ndarray, targets: Targets) -> CaseScores:
        parts = []
        for rows in strips(0, len(times), len(self._model.keep), _TILE_CELLS):
            some = Targets(targets.actual[rows], targets.design[rows])
            parts.append(self._normal_scores(np.zeros_like(some.actual), 1, some)[0])
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def persistence_scores(self, last: np.ndarray, targets: Targets) -> CaseScores:
        misses = np.abs(last - targets.actual)
        return _case_scores(targets.actual, (last > 0).astype(float), last, last, misses)
