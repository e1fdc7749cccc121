"""Forecasts whose spread comes from resampled residuals, with no assumption of normality.

    z(T + h) = its mean path + Σ_j Ψ_j e*(T + h − j)

Here Ψ is the model's response to a shock, and e* are whole days drawn from the residuals. It is a
bootstrap of the shocks, as in Thombs and Schucany (1990), but the curves are not fitted again. A
"day" is one time step of all the stations, whatever the step's length.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._blocks import Progress, split
from .._blocks.block import PerVariable
from .._model.dynamics import Process, SpectralRadii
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

_POOL_CELLS = 2**24
_MIN_POOL_DAYS = 200  # which leaves ten days beyond each limit of a 90% interval
_BORROWING_REACH = 25  # a gap borrows from one of the 50 days that are nearest to it in the cycle
_MIN_DAYS_TO_BORROW_FROM = 20
_GAP_ERROR_CELLS = 2**16
_MIN_GAP_ERROR_DRAWS = 200
_FADED_SHARE = 0.1  # an error is followed until this share is left, and so 1% of its variance
_MAX_GAP_STEPS = 400  # which serves a memory of 0.994
_RUNAWAY_SPANS = 5  # of the fitted values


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
        n_days = max(cells // len(model.keep), _MIN_POOL_DAYS)
        positions, values = sample_days(model, residual, n_days)
        values /= np.sqrt(model.variance_at(positions))[:, None]
        phases = Seasons.of(model).phases(positions)
        _borrow_for_gaps(values, variances, phases)
        # New errors exceed fitted ones by (N + edf) / (N − edf) in variance (Akaike 1969).
        values *= np.sqrt((1 + share_fitted) / max(1 - share_fitted, 0.1))
        return cls(model, np.ascontiguousarray(values.T), positions, phases)

    def draws(
        self, positions: np.ndarray, count: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """(station, draw) at each position, from its season. No day repeats until all are used."""
        phases = Seasons.of(self.model).phases(positions)
        variances = self.model.variance_at(positions)
        for phase, variance in zip(phases, variances, strict=True):
            candidates = nearest_times(self.phases, phase)
            rounds, rest = divmod(count, len(candidates))
            picks = np.r_[np.tile(candidates, rounds), rng.choice(candidates, rest, replace=False)]
            yield self.days.take(rng.permutation(picks), axis=1) * np.sqrt(variance)


def _borrow_for_gaps(values: np.ndarray, variances: np.ndarray, phases: np.ndarray) -> None:
    """Fill each gap in the (day, station) values from another day in the same part of the cycle.

    Stations that are absent together borrow from the same days. A station with too few days gets
    normal noise of its own variance instead.
    """
    rng = np.random.default_rng(0)
    n_days = len(values)
    order = rng.permutation(n_days)
    if phases.size:
        order = order[np.argsort(phases[order, 0], kind="stable")]
    shifts = rng.integers(-_BORROWING_REACH, _BORROWING_REACH, n_days)
    for station in np.flatnonzero(np.isnan(values).any(axis=0)):
        column = values[:, station]
        missing = np.isnan(column[order])
        seen_days = order[~missing]
        if len(seen_days) < min(_MIN_DAYS_TO_BORROW_FROM, n_days / 2):
            column[:] = np.sqrt(variances[station]) * rng.standard_normal(n_days)
        else:
            nearby = (np.cumsum(~missing) + shifts)[missing]
            column[order[missing]] = column[seen_days.take(nearby, mode="wrap")]


def _unsettled_steps(model: Model, origin: ForecastOrigin) -> int:
    """Over how many of the last times a gap can still leave an error in the state."""
    terms, missing = model.terms, origin.uncertainty
    if not terms.reach or not missing.any():
        return 0
    last_curves = model.curves_at(np.array([origin.position - 1]))
    radius = np.clip(
        SpectralRadii(model.network).slowest(terms, last_curves, safe=0.5), _FADED_SHARE, 0.999
    )
    memory = terms.reach + int(np.log(_FADED_SHARE) / np.log(radius))
    has_gap = missing[-memory:].sum(axis=1) > 0
    # Without MA terms the state is just the last p values, so it is exact if those were observed.
    matters = has_gap if terms.q else has_gap[-terms.p :]
    if not matters.any():
        return 0
    return len(has_gap) - int(has_gap.argmax())


def _gap_errors(
    pool: ShockPool, origin: ForecastOrigin, draws: int, rng: np.random.Generator
) -> np.ndarray:
    """The errors that recent gaps leave in the last values and shocks, as (lag, station, draw).

    They are found by running the filling of those gaps on simulated shocks.
    """
    model, terms = pool.model, pool.model.terms
    steps = _unsettled_steps(model, origin)
    if not steps:
        return np.empty(0)
    n_stations = len(model.keep)
    positions = origin.position + np.arange(-steps, 0)
    count = min(draws, max(_GAP_ERROR_CELLS // n_stations, _MIN_GAP_ERROR_DRAWS))
    value_errors = [np.zeros((n_stations, count))] * terms.p
    shock_errors = [np.zeros((n_stations, count))] * terms.q
    unobserved = Process(terms, model.network)  # its values are the errors of seeing nothing
    for coef, shock, missing in zip(
        model.curves_at(positions).each_time(),
        pool.draws(positions, count, rng),
        origin.uncertainty[-steps:],
        strict=True,
    ):
        surprise = Process(terms, model.network, value_errors, shock_errors).step(coef, shock)
        inferred = model.shocks.complete(np.where(missing, np.nan, surprise.T)).T
        error = surprise - inferred
        # Later observations revise a fill, so it is never worse than having seen nothing.
        size = np.linalg.norm(error, axis=1)
        worst_size = np.linalg.norm(unobserved.step(coef, shock), axis=1)
        shrinkage = np.divide(worst_size, size, out=np.ones(n_stations), where=size > worst_size)
        value_errors = [shrinkage[:, None] * error, *value_errors][: terms.p]
        shock_errors = [shock - inferred, *shock_errors][: terms.q]
    return np.array([*value_errors, *shock_errors]).take(np.arange(draws), axis=2, mode="wrap")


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
        model, residuals = self.model, self.residuals
        stop = len(model.layout.axis)
        values = residuals.values if residuals.observed is None else residuals.observed
        last = np.asarray(values[max(stop - _MAX_GAP_STEPS, model.terms.reach) :])
        return ForecastOrigin(stop, model.recent, np.isnan(last[:, model.keep]))

    def warm_up(self, first: int, stop: int) -> int:
        return warm_up(predictor_at(self.model, first, stop))

    def origin_after(self, arrays: PerVariable[np.ndarray], stop: int) -> ForecastOrigin:
        predictor = predictor_at(self.model, stop - len(arrays.target), stop)
        totals, _ = residual_totals(predictor, split(arrays), SpectralRadii(self.model.network))
        return ForecastOrigin(stop, totals.recent, np.isnan(arrays.target[-_MAX_GAP_STEPS:]))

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
        scaler = self.model.scalers.target
        positions = origin.position + np.arange(len(z))
        design = self.model.design_at(positions)
        draws = path_count(z.shape[1])
        point = scaler.inverse(z, design)
        mean = point.copy()
        noise_quantiles = np.empty((len(levels), *z.shape))
        state_errors = self.state_errors(origin, draws, rng)
        for t, (noise, _) in enumerate(self.noise(positions, draws, rng, state_errors, bar)):
            noise_quantiles[:, t] = hazen_quantiles(noise, levels)
            if scaler.transform or scaler.never_negative or scaler.valid_range:
                # The noise is centred, as its true mean is zero and a finite sample's is not.
                paths = (noise - noise.mean(axis=1, keepdims=True)).T + z[t]
                mean[t] = scaler.inverse(paths, design[[t]]).mean(axis=0)
        return Marginals(point, mean, scaler.inverse(z + noise_quantiles, design), {})

    def runs_away(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Judged on z, because a floor at zero would hide a path that runs downwards."""
        scaler = self.model.scalers.target
        low, high = transformed(np.array(scaler.extent), scaler.transform)
        size = np.abs(z if scaler.scale is None else z * scaler.scale).max(axis=1)
        return ~(size <= _RUNAWAY_SPANS * (high - low) + max(abs(low), abs(high)))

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
