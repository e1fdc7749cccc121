"""Put blocks of raw data on the model's scale, one small tile of times after another.

A tile stays in the processor's cache, and no centred copy of the whole record is ever made.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._blocks import Block
from .._blocks.block import PerVariable
from .._numerics.network import Network
from .._panel.scaling import Scaler, transformed
from .lagged_tiles import LaggedTile, tile_length
from .shocks import ShockModel
from .terms import Terms

_ROW_TILE_CELLS = 2**16
_MIN_ROW_TILE_TIMES = 64


@dataclass(frozen=True)
class Anomalies:
    """The scalers of the target and its covariates, over the stations in ``keep``."""

    scalers: PerVariable[Scaler]
    design: np.ndarray  # the centring's functions, as (time, function)
    keep: np.ndarray  # the numbers of the stations that are modelled
    gaps: bool  # whether any value may be missing
    # A value whose covariate is missing cannot be fitted or predicted, but it can serve as a lag.
    for_prediction: bool = field(default=False, kw_only=True)

    def load(
        self, block: Block, start: int, stop: int, z: np.ndarray, exog: Sequence[np.ndarray]
    ) -> np.ndarray | None:
        """Write the anomalies of times start to stop into ``z`` and ``exog``, each (time, station).

        Returns a mask of where a covariate is missing, or None if none can be. A missing covariate
        takes its usual value, and z becomes a gap there unless this is ``for_prediction``.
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
        # Without centring, an anomaly is measured from zero.
        size = high - low if len(scaler.coef) else max(high, -low)
        limits = np.full(len(self.keep), size if size > 0 else np.inf)
        return limits if scaler.scale is None else limits / scaler.scale

    def at_times(self, times: np.ndarray, block: Block) -> list[np.ndarray]:
        """z as (time, station), at those of ``times`` that are the block's."""
        times = times[(times >= block.start) & (times < block.stop)]
        raw = block.arrays.target[times - block.first]
        rows = Block(0, 0, len(times), PerVariable(raw))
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
            stop = min(start + length, block.stop)
            before_record = max(halo - start, 0)
            tile.data[:, :before_record] = 0
            times = slice(before_record, halo + stop - start)
            exog = [x[:, times].T for x in tile.exog]
            unknown = self.load(block, max(start - halo, 0), stop, tile.data[:, times].T, exog)
            tile.update(stop - start)
            if unknown is not None:
                unknown = unknown[start - stop :]  # without the halo
            yield slice(start, stop), tile, unknown

    def row_tiles(
        self, block: Block, start: int, stop: int
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Times, z (time, station), covariates (time, covariate, station), and their gaps."""
        n_stations = len(self.keep)
        length = max(_ROW_TILE_CELLS // n_stations, _MIN_ROW_TILE_TIMES)
        z = np.empty((length, n_stations))
        exog = np.empty((length, len(self.scalers.covariates), n_stations))
        for first in range(start, stop, length):
            size = min(length, stop - first)
            covariates = list(exog[:size].swapaxes(0, 1))
            unknown = self.load(block, first, first + size, z[:size], covariates)
            yield slice(first, first + size), z[:size], exog[:size], unknown
