"""Raw blocks to tiles on the model's scale."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._blocks import Block
from .._blocks.block import PerVariable
from .._numerics.network import Network
from .._panel.scaling import Scaler, transformed
from .filters import LaggedTile, tile_length
from .shocks import ShockModel
from .terms import Terms

_ROW_CELLS = 2**16


@dataclass(frozen=True)
class Anomalies:
    """The scalers of the target and its covariates, over the stations in ``keep``."""

    scalers: PerVariable[Scaler]
    design: np.ndarray  # (time, function)
    keep: np.ndarray
    gaps: bool
    # A value whose covariate is missing cannot be fitted or predicted, but it can serve as a lag.
    for_prediction: bool = field(default=False, kw_only=True)

    def load(
        self, block: Block, start: int, stop: int, z: np.ndarray, exog: Sequence[np.ndarray]
    ) -> np.ndarray | None:
        """Write (time, station) arrays, and return where a covariate is missing.

        There it takes its usual value, and z becomes a gap unless this is ``for_prediction``.
        """
        rows = block.rows(start, stop)
        for raw, scaler, out in zip(rows, self.scalers, [z, *exog], strict=False):
            kept = raw[:, self.keep] if raw.shape[1] > len(self.keep) else raw
            scaler.forward(kept, self.design[start:stop], out)
        if not (self.gaps and len(exog)):
            return None
        unknown = np.any([np.isnan(x) for x in exog], axis=0)
        if not self.for_prediction:
            z[unknown] = np.nan
        for x in exog:
            x[np.isnan(x)] = 0
        return unknown

    @property
    def limits(self) -> np.ndarray:
        """For each station, a size that no anomaly among the fitted values can have passed."""
        scaler = self.scalers.target
        low, high = transformed(np.array(scaler.extent), scaler.transform)
        size = high - low if len(scaler.coef) else max(high, -low)
        limits = np.full(len(self.keep), size if size > 0 else np.inf)
        return limits if scaler.scale is None else limits / scaler.scale

    def at_times(self, times: np.ndarray, block: Block) -> list[np.ndarray]:
        """z as (time, station), at those of ``times`` that are the block's."""
        times = times[(times >= block.start) & (times < block.stop)]
        rows = Block(0, 0, len(times), PerVariable(block.arrays.target[times - block.first]))
        z = np.empty((len(times), len(self.keep)))
        replace(self, design=self.design[times]).load(rows, 0, len(times), z, [])
        return [z]

    def lagged_tiles(
        self, block: Block, terms: Terms, network: Network, filler: ShockModel | None
    ) -> Iterator[tuple[slice, LaggedTile, np.ndarray | None]]:
        """The block's times, their lagged columns, and where a covariate is missing.

        The block needs a halo of p. One tile is reused, so copy what is to be kept.
        """
        halo = terms.p
        length = tile_length(len(self.keep), halo, block.stop - block.start)
        tile = LaggedTile(terms, network, length, filler if self.gaps else None)
        for start in range(block.start, block.stop, length):
            stop, before_series = min(start + length, block.stop), max(halo - start, 0)
            tile.data[:, :before_series] = 0
            times = slice(before_series, halo + stop - start)
            exog = [x[:, times].T for x in tile.exog]
            unknown = self.load(block, max(start - halo, 0), stop, tile.data[:, times].T, exog)
            tile.update(stop - start)
            yield slice(start, stop), tile, None if unknown is None else unknown[start - stop :]

    def row_tiles(
        self, block: Block, start: int, stop: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Times, z (time, station), covariates (time, covariate, station), and their gaps."""
        n, n_exog = len(self.keep), len(self.scalers.covariates)
        length = max(_ROW_CELLS // n, 64)
        z, exog = np.empty((length, n)), np.empty((length, n_exog, n))
        for first in range(start, stop, length):
            size = min(length, stop - first)
            covariates = list(exog[:size].swapaxes(0, 1))
            unknown = self.load(block, first, first + size, z[:size], covariates)
            yield slice(first, first + size), z[:size], exog[:size], unknown
