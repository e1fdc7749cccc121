"""The latent field of a rain record, as the sampler last drew it, and regressions on it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._blocks import Block, Blocks, split
from .._blocks.block import PerVariable
from .._model.anomalies import Anomalies
from .._model.curves import Curves
from .._model.lagged_tiles import LaggedTile
from .._model.moments import Moments, products_of_rows
from .._model.predictor import MomentSeries
from .._model.terms import Terms
from .._numerics.buffers import strips
from .._numerics.checks import require_memory
from .._numerics.network import Network
from .._panel.scaling import Scaler
from .climate import RainClimate

_BYTES_PER_VALUE = 90
# A round of sampling has this many sweeps for each step of the mean wait for a wet value.
_SWEEPS_PER_DRY_STEP = 0.7
_SWEEP_LIMITS = (2, 8)


def require_room(n_times: int, n_stations: int, terms: Terms) -> None:
    """Refuse a latent field that would not fit in memory."""
    cells = n_times * n_stations
    require_memory(
        (_BYTES_PER_VALUE + 24 * terms.n_exog) * cells + 200 * len(terms) ** 2 * n_times,
        f"transform='rain' holds its latent field in memory, which for {cells:,} values",
        "Take a region or a span of years at a time, or lower ar.",
    )


def _central(bounds: np.ndarray) -> np.ndarray:
    """A value within each pair of bounds: for a dry day, the normal's mean below its threshold."""
    low, high = bounds.astype(float)
    below = -np.exp(-(high**2) / 2) / np.sqrt(2 * np.pi) / scipy.special.ndtr(high)
    return np.where(np.isinf(low), below, (np.nan_to_num(low) + np.nan_to_num(high)) / 2)


class _ObservedTile(NamedTuple):
    """A tile of the field whose target has gaps where the record has."""

    tile: LaggedTile
    seen: np.ndarray

    @property
    def target(self) -> np.ndarray:
        return np.where(self.seen, self.tile.target, np.nan)

    def columns(self) -> list[np.ndarray]:
        return self.tile.columns()


@dataclass(frozen=True)
class _ObservedTargets(Anomalies):
    """The field, for learning weights from it.

    Values drawn in gaps serve as lags, but as targets they would only echo the model behind them.
    """

    seen: np.ndarray

    def lagged_tiles(self, *args: Any) -> Iterator[tuple[slice, Any, None]]:  # type: ignore[override]
        for times, tile, _ in super().lagged_tiles(*args):
            yield times, _ObservedTile(tile, self.seen[times].T), None


class Latent:
    """``values`` lie between ``bounds``, as (time, station). The sampler changes them in place."""

    def __init__(
        self, climate: RainClimate, amounts: np.ndarray, exog: np.ndarray, design: np.ndarray
    ) -> None:
        length, n = amounts.shape
        self.seen = ~np.isnan(amounts)
        self.values = np.empty((length, n))
        self.bounds = np.empty((2, length, n), dtype=np.float32)
        for times in strips(0, length, n):
            self.bounds[:, times] = climate.bounds(amounts[times], design[times])
            self.values[times] = _central(self.bounds[:, times])
        self.blocks: Blocks = split(PerVariable(self.values, tuple(exog)))
        # The field is on the model's scale already, so nothing is removed from it.
        plain = self.blocks.sources.map(lambda _: Scaler(None, np.empty((0, n))))
        self.anomalies = Anomalies(plain, np.empty((length, 0)), np.arange(n), False)

    @property
    def observed_targets(self) -> Anomalies:
        return _ObservedTargets(**vars(self.anomalies), seen=self.seen)

    def _tiles(self, terms: Terms, network: Network) -> Iterator[tuple[slice, LaggedTile, Any]]:
        whole = Block(0, 0, len(self.values), self.blocks.sources)
        return self.anomalies.lagged_tiles(whole, terms, network, None)

    def rows(
        self, terms: Terms, network: Network, curves: Curves
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """As ``BlockFilter.rows``, for the targets that were observed, wet or dry."""
        for times, tile, _ in self._tiles(terms, network):
            seen = self.seen[times] & (np.arange(times.start, times.stop) >= terms.p)[:, None]
            residual = tile.target - tile.predict(curves.at(times))
            yield times, (np.array([residual, *tile.columns()]) * seen.T).mT, seen

    def moments(self, terms: Terms, network: Network, curves: Curves) -> Moments:
        """The moments of those rows, for the series that an estimator fits."""
        parts = [
            (products_of_rows(rows, curves.at(times)), seen.sum(axis=1))
            for times, rows, seen in self.rows(terms, network, curves)
        ]
        return MomentSeries(parts).moments(terms.p)

    def residual(self, terms: Terms, network: Network, curves: Curves) -> np.ndarray:
        """The field's (time, station) residuals, which are zero at the first p times."""
        residual = self.values.copy()
        for times, tile, _ in self._tiles(terms, network):
            residual[times] -= tile.predict(curves.at(times)).T
        residual[: terms.p] = 0
        return residual

    def scores(
        self, terms: Terms, network: Network, curves: Curves, gradient: np.ndarray
    ) -> np.ndarray:
        """X(t)′ gradient(t), as (free series, time)."""
        scores = np.empty(curves.free_series.shape)
        for times, tile, _ in self._tiles(terms, network):
            columns = curves.free_columns(np.array(tile.columns()).mT)
            scores[:, times] = np.einsum("ati,ti->at", columns, gradient[times])
        return scores


def sweeps_to_mix(latent: Latent) -> int:
    """The sweeps in a round. A drier record has longer dry spells for the sampler to move."""
    wet = np.isfinite(latent.bounds[0]).sum()
    return int(np.clip(_SWEEPS_PER_DRY_STEP * latent.seen.sum() / max(wet, 1), *_SWEEP_LIMITS))
