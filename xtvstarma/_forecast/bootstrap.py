"""Whole days of a fit's residuals, which stand in for its shocks.

Forecasts whose spread comes from resampled residuals, with no assumption of normality.

    z(T + h) = its mean path + Σ_j Ψ_j e*(T + h − j)

Here Ψ is the model's response to a shock, and e* are whole days drawn from the residuals. It is a
bootstrap of the shocks, as in Thombs and Schucany (1990), but the curves are not fitted again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks import Progress, split
from .._blocks.block import PerVariable
from .._model.dynamics import Process, Roots
from .._model.model import Model
from .._model.residuals import predictor_at, residual_totals, warm_up
from .._numerics.robust import hazen_quantiles
from .._observation.forecaster import (
    BacktestPlan,
    Forecaster,
    ForecastOrigin,
    Marginals,
    Residuals,
    Verifier,
    path_count,
    sample_days,
)
from .._observation.seasons import Seasons, nearest_times
from .._observation_types import observation_of
from .._panel.scaling import transformed
from .bootstrap_scores import SAMPLE_CELLS, BootstrapVerifier

# Both are round choices. The least pool leaves ten days beyond each limit of a 90% interval. A gap
# borrows from one of the 50 days that are nearest to it in the cycle.
_LEAST_DAYS = 200
_BORROWING_REACH = 25


def _borrow(values: np.ndarray, variances: np.ndarray, phases: np.ndarray) -> None:
    """Fill each gap from another of the station's days, in the same part of the cycle.

    Stations that are absent together borrow from the same days.
    """
    rng = np.random.default_rng(0)
    order = rng.permutation(len(values))
    if phases.size:
        order = order[np.argsort(phases[order, 0], kind="stable")]
    shifts = rng.integers(-_BORROWING_REACH, _BORROWING_REACH, len(values))
    for station in np.flatnonzero(np.isnan(values).any(axis=0)):
        column = values[:, station]
        missing = np.isnan(column[order])
        if len(seen := order[~missing]) < min(20, len(values) / 2):
            column[:] = np.sqrt(variances[station]) * rng.standard_normal(len(values))
        else:
            near = (np.cumsum(~missing) + shifts)[missing]
            column[order[missing]] = column[seen.take(near, mode="wrap")]


@dataclass(frozen=True)
class ShockPool:
    """Resampling whole days keeps the shocks' spatial correlation, scales and shape."""

    model: Model
    days: np.ndarray  # (station, day), without gaps, and over that day's √v
    positions: np.ndarray  # of each day
    phases: np.ndarray  # (day, cycle)

    @classmethod
    def gather(cls, model: Model, residuals: Residuals, cells: int) -> ShockPool:
        """From as many days as fit in this many cells."""
        residual, variances, share_fitted, _ = residuals
        positions, values = sample_days(model, residual, max(cells // len(model.keep), _LEAST_DAYS))
        values /= np.sqrt(model.variance_at(positions))[:, None]
        _borrow(values, variances, phases := Seasons.of(model).phases(positions))
        # New errors exceed fitted ones by (N + edf) / (N − edf) in variance (Akaike 1969).
        values *= np.sqrt((1 + share_fitted) / max(1 - share_fitted, 0.1))
        return cls(model, np.ascontiguousarray(values.T), positions, phases)

    def draws(
        self, positions: np.ndarray, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """(station, draw) at each position, from its season. No day repeats until all are used."""
        phases, variances = (
            Seasons.of(self.model).phases(positions),
            self.model.variance_at(positions),
        )
        for phase, variance in zip(phases, variances, strict=True):
            candidates = nearest_times(self.phases, phase)
            rounds, rest = divmod(count, len(candidates))
            picks = np.r_[np.tile(candidates, rounds), rng.choice(candidates, rest, replace=False)]
            yield self.days.take(rng.permutation(picks), axis=1) * np.sqrt(variance)


_POOL_CELLS, _GAP_CELLS = 2**24, 2**16
_FADED = 0.1  # an error is followed until this share of it is left, and so 1% of its variance
_LONGEST_GAP = 400  # but for no more steps than this round number, which serves a memory of 0.994
_FARTHEST = 5  # in spans of the fitted values: a round choice, far beyond any weather


def _unsettled_steps(model: Model, origin: ForecastOrigin) -> int:
    """Over how many of the last times a gap can still leave an error in the state."""
    terms, missing = model.terms, origin.uncertainty
    if not terms.reach or not missing.any():
        return 0
    curves, roots = model.curves_at(np.array([origin.position - 1])), Roots(model.network)
    radius = roots.slowest(terms, curves, safe=0.5)
    memory = terms.reach + int(np.log(_FADED) / np.log(np.clip(radius, _FADED, 0.999)))
    gaps = missing[-memory:].sum(axis=1) > 0
    if not gaps[0 if terms.q else -terms.p :].any():
        return 0
    return len(gaps) - int(gaps.argmax())


def _gap_errors(
    pool: ShockPool, origin: ForecastOrigin, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The errors that recent gaps leave in the state: the filling, run on simulated shocks."""
    model, terms = pool.model, pool.model.terms
    if not (steps := _unsettled_steps(model, origin)):
        return np.empty(0)
    n, positions = len(model.keep), origin.position + np.arange(-steps, 0)
    count = min(draws, max(_GAP_CELLS // n, 200))
    values, shocks = ([np.zeros((n, count))] * order for order in (terms.p, terms.q))
    blind = Process(terms, model.network)
    for coef, shock, missing in zip(
        model.curves_at(positions).each_time(),
        pool.draws(positions, count, rng),
        origin.uncertainty[-steps:],
        strict=True,
    ):
        surprise = Process(terms, model.network, values, shocks).step(coef, shock)
        seen = model.shocks.complete(np.where(missing, np.nan, surprise.T)).T
        # Later observations revise a fill, so it is never worse than having seen nothing.
        most, size = (np.linalg.norm(x, axis=1) for x in (blind.step(coef, shock), surprise - seen))
        share = np.divide(most, size, out=np.ones(n), where=size > most)
        values = [share[:, None] * (surprise - seen), *values][: terms.p]
        shocks = [shock - seen, *shocks][: terms.q]
    return np.array([*values, *shocks]).take(np.arange(draws), axis=2, mode="wrap")


@dataclass(frozen=True)
class BootstrapForecaster(Forecaster):
    """An origin's ``uncertainty`` says which of the last (time, station) values were missing."""

    model: Model
    residuals: Residuals
    pool_cells: int = _POOL_CELLS

    @cached_property
    def _pool(self) -> ShockPool:
        return ShockPool.gather(self.model, self.residuals, self.pool_cells)

    @property
    def observed(self) -> np.ndarray:
        return self._pool.positions

    def origin_of_fit(self) -> ForecastOrigin:
        model, stop = self.model, len(self.model.layout.axis)
        values = (
            self.residuals.values if self.residuals.observed is None else self.residuals.observed
        )
        last = np.asarray(values[max(stop - _LONGEST_GAP, model.terms.reach) :])
        return ForecastOrigin(stop, model.recent, np.isnan(last[:, model.keep]))

    def warm_up(self, first: int, stop: int) -> int:
        return warm_up(predictor_at(self.model, first, stop))

    def origin_after(self, arrays: PerVariable[np.ndarray], stop: int) -> ForecastOrigin:
        predictor = predictor_at(self.model, stop - len(arrays.target), stop)
        totals, _ = residual_totals(predictor, split(arrays), Roots(self.model.network))
        return ForecastOrigin(stop, totals.recent, np.isnan(arrays.target[-_LONGEST_GAP:]))

    def state_errors(
        self, origin: ForecastOrigin, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        return _gap_errors(self._pool, origin, draws, rng)

    def shocks(
        self, positions: np.ndarray, draws: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        return self._pool.draws(positions, draws, rng)

    def marginals(
        self,
        origin: ForecastOrigin,
        z: np.ndarray,
        levels: np.ndarray,
        rng: np.random.Generator,
        bar: Progress,
    ) -> Marginals:
        positions, draws = origin.position + np.arange(len(z)), path_count(z.shape[1])
        scaler, design = self.model.scalers.target, self.model.design_at(positions)
        point, errors = scaler.inverse(z, design), np.empty((len(levels), *z.shape))
        mean, state_errors = point.copy(), self.state_errors(origin, draws, rng)
        for t, (noise, _) in enumerate(self.noise(positions, draws, rng, state_errors, bar)):
            errors[:, t] = hazen_quantiles(noise, levels)
            if scaler.transform or scaler.never_negative:
                # Shocks have a mean of zero, which a finite sample of them would blur.
                paths = (noise - noise.mean(axis=1, keepdims=True)).T + z[t]
                mean[t] = scaler.inverse(paths, design[[t]]).mean(axis=0)
        return Marginals(point, mean, scaler.inverse(z + errors, design), {})

    def runs_away(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """A floor at zero would hide a path that runs downwards."""
        scaler = self.model.scalers.target
        low, high = transformed(np.array(scaler.extent), scaler.transform)
        size = np.abs(z if scaler.scale is None else z * scaler.scale).max(axis=1)
        return ~(size <= _FARTHEST * (high - low) + max(abs(low), abs(high)))

    def verifier(
        self,
        plan: BacktestPlan,
        values: Any,
        rng: np.random.Generator,
        bar: Progress,
    ) -> Verifier:
        return BootstrapVerifier(replace(self, pool_cells=SAMPLE_CELLS), plan, values, rng, bar)


def forecaster_of(model: Model, residuals: Residuals) -> Forecaster:
    """The bootstrap, unless the way in which the values are observed needs its own forecaster."""
    return observation_of(model).own_forecaster(residuals) or BootstrapForecaster(model, residuals)
