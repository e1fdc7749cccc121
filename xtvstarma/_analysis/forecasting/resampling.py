"""Whole days of a fit's residuals, which stand in for its shocks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._fitting.format.reader import SavedFit
from ..._fitting.model import Model

_POOL_CELLS = 2**24
_LEAST_DAYS = 200
_LEAST_IN_SEASON = 50
_BORROWING_REACH = 25
_SHARE_OF_CYCLE = 0.25


def sample_days(model: Model, residual: Any, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``most`` times, one from each stretch of the record, and (time, station) residuals."""
    positions = np.arange(model.terms.reach, len(residual))
    if len(positions) > most:
        # Even steps could keep landing on one hour of the day, or one month.
        edges = np.linspace(0, len(positions), most + 1).astype(int)
        positions = positions[np.random.default_rng(0).integers(edges[:-1], edges[1:])]
    values = np.asarray(residual[positions])[:, model.keep]
    some = ~np.isnan(values).all(axis=1)
    return positions[some], values[some]


def _borrow(values: np.ndarray, variances: np.ndarray, phases: np.ndarray | None) -> None:
    """Fill each gap from another of the station's days, in the same part of the cycle.

    Stations that are absent together borrow from the same days.
    """
    rng = np.random.default_rng(0)
    order = rng.permutation(len(values))
    order = order if phases is None else order[np.argsort(phases[order], kind="stable")]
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
    days: np.ndarray  # (station, day), without gaps
    phases: np.ndarray | None  # of each day, where the model follows a cycle

    @classmethod
    def gather(
        cls, model: Model, residual: Any, variances: np.ndarray, share_fitted: float
    ) -> ShockPool:
        most = max(_POOL_CELLS // len(model.keep), _LEAST_DAYS)
        positions, values = sample_days(model, residual, most)
        _borrow(values, variances, phases := model.phase_at(positions))
        # New errors exceed fitted ones by Akaike's final prediction error.
        values *= np.sqrt((1 + share_fitted) / max(1 - share_fitted, 0.1))
        return cls(model, np.ascontiguousarray(values.T), phases)

    @classmethod
    def of(cls, saved: SavedFit) -> ShockPool:
        share = saved.scalar("edf") / saved.scalar("nobs")
        return cls.gather(saved.model, saved.residual, saved.per_station("sigma2"), share)

    def draw(self, position: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """(station, draw), from the same part of the cycle. No day repeats until all are used."""
        candidates = np.arange(self.days.shape[1])
        if self.phases is not None:
            apart = np.abs(
                (self.phases - self.model.phase_at(np.array([position])) + 0.5) % 1 - 0.5
            )
            rank = min(max(int(_SHARE_OF_CYCLE * len(apart)), _LEAST_IN_SEASON), len(apart)) - 1
            candidates = np.flatnonzero(apart <= np.partition(apart, rank)[rank] + 1e-9)
        rounds, rest = divmod(count, len(candidates))
        picks = np.r_[np.tile(candidates, rounds), rng.choice(candidates, rest, replace=False)]
        return self.days.take(rng.permutation(picks), axis=1)
