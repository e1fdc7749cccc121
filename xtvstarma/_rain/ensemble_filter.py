"""Run a rain model over data: what the past alone says of each next time.

An ensemble carries draws of the last values of z. Each member takes a step of the model, and Gibbs
sampling then moves it within the bounds that the new amounts set. Before that, z(t) is taken to be
normal, with the members' mean, and their variance plus the shocks'.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._blocks import Block
from .._blocks.block import PerVariable
from .._model.model import check_block, covariates_part
from .._numerics.buffers import strips
from .._numerics.checks import InputError
from .._panel.clocks import show_time
from .rain_model import RainModel
from .sampler import Ensemble, Sampler

_TILE_CELLS = 2**14
_RUNAWAY_Z = 1000  # z has variance 1, so any large number serves


class FilteredTile(NamedTuple):
    """One tile of times, as (time, station). Before it is seen, z has this mean and spread."""

    rows: slice
    design: np.ndarray
    bounds: np.ndarray  # of z, as (2, time, station)
    mean: np.ndarray  # NaN where a covariate is missing, and at the first p times
    spread: np.ndarray
    states: np.ndarray  # after each time, as (time, lag, station, member)


class RainFilter:
    def __init__(self, model: RainModel) -> None:
        self.model = model
        self.sampler = Sampler(model.terms, model.network, model.shocks, model.curves)

    def run(
        self, state: Ensemble, arrays: PerVariable[np.ndarray], lags: int = 0
    ) -> Iterator[FilteredTile]:
        """Take in the amounts and covariates at the fitted stations, from the state's position."""
        model = self.model
        length, n = arrays.target.shape
        positions = state.position + np.arange(length)
        design, curves = model.design_at(positions), model.curves_at(positions)
        variance = model.seasonal_variance(design)
        lacks_past = np.arange(length) + state.done < model.terms.p
        for rows in strips(0, length, n, _TILE_CELLS):
            amounts, *exog = (x[rows] for x in arrays)
            forcing, unknown = covariates_part(model, exog, design[rows], curves.at(rows))
            bounds = model.climate.bounds(amounts, design[rows])
            drift = model.dry_drift * (amounts == 0)
            members, states = self.sampler.filter(
                state, bounds.astype(float), forcing - drift, curves.at(rows), variance[rows], lags
            )
            diverged = ~(np.abs(members).max(axis=(1, 2)) < _RUNAWAY_Z)
            if diverged.any():
                when = show_time(model.layout.axis.times(positions[rows][diverged])[0])
                raise InputError(
                    f"The latent field of {model.layout.name!r} diverges from {when}: the model is "
                    "explosive where nothing holds it. Lower J or ar, or smooth more."
                )
            mean = np.where(unknown | lacks_past[rows, None], np.nan, members.mean(axis=-1) + drift)
            spread = np.sqrt(members.var(axis=-1) + variance[rows, None] * model.shock_variance)
            yield FilteredTile(rows, design[rows], bounds, mean, spread, states)

    def expected(self, tile: FilteredTile) -> np.ndarray:
        return self.model.climate.expected(tile.mean, tile.spread, tile.design)


def _block_expected(filtering: RainFilter, block: Block, state: Ensemble) -> np.ndarray:
    check_block(filtering.model, block)
    return np.concatenate([filtering.expected(x) for x in filtering.run(state, block.arrays)])


def expected_amounts(model: RainModel, blocks: Any, first: int) -> Any:
    """One step ahead, as (time, station). Lazy blocks each wait for the one before."""
    filtering = RainFilter(model)
    state = filtering.sampler.start(first)
    if blocks.lazy:
        return blocks.array(blocks.defer(_block_expected, filtering, 0, state), len(model.keep))
    return _block_expected(filtering, Block(0, 0, blocks.n_times, blocks.sources), state)
