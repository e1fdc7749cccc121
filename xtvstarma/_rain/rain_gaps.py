"""What all the other values of a rain record say of each one: for gaps, and for gross errors.

A Gibbs sampler draws the latent field given every amount. A gap's estimate, limits and draws are
those of its sampled amounts. A value is judged by how far its z lies from what the others expect.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._blocks import Progress, split
from .._blocks.block import PerVariable
from .._model.model import centred_covariates, check_arrays
from .._numerics.buffers import strips
from .._numerics.checks import require_memory
from .._numerics.thresholds import threshold_among_zeros
from .._observation.mender import GapRequest, Mender
from .latent import Latent, require_room, sweeps_to_mix
from .rain_model import RainModel
from .sampler import Sampler

_LEAD_IN_STEPS = 30  # unobserved, before the data, over which the field reaches its own variance
_BURN_IN_ROUNDS = 15
_ROUNDS_FOR_GAPS = 100
_ROUNDS_BETWEEN_DRAWS = 3
_ROUNDS_FOR_SCORES = 24
_SUSPECT_Z = 4.0  # which three sound values in 100,000 pass


class _Chain:
    """The latent field behind some amounts and covariates, whose first time is at ``first``."""

    def __init__(
        self,
        model: RainModel,
        arrays: PerVariable[np.ndarray],
        first: int,
        seed: int,
        bar: Progress,
    ) -> None:
        terms, n = model.terms, len(model.keep)
        lead = _LEAD_IN_STEPS + terms.p
        require_room(lead + len(arrays.target), n, terms)
        positions = first + np.arange(-lead, len(arrays.target))
        design, self.curves = model.design_at(positions), model.curves_at(positions)
        padded = arrays.map(
            lambda x: np.pad(np.asarray(x, float), ((lead, 0), (0, 0)), constant_values=np.nan)
        )
        exog, _ = centred_covariates(model.scalers.covariates, padded.covariates, design, n)
        self.latent = Latent(model.climate, padded.target, exog, design)
        self.own = slice(lead, None)  # the data's times
        self.variance = model.seasonal_variance(design)
        self.sampler = Sampler(terms, model.network, model.shocks, model.curves)
        self._seed = seed
        self._bar = bar
        residual = self.latent.residual(terms, model.network, self.curves)
        self.white = self.sampler.whiten(residual, self.variance)

    def draws(self, count: int) -> Iterator[np.ndarray]:
        """The field at the data's times. Each draw overwrites the last."""
        latent, sweeps = self.latent, sweeps_to_mix(self.latent)
        arrays = (latent.values, latent.bounds, self.white, self.curves, self.variance)
        self._bar.begin("dry days", _BURN_IN_ROUNDS + count)
        for number in range(_BURN_IN_ROUNDS + count):
            for left in reversed(range(sweeps)):
                self.sampler.sweep(*arrays, self._seed, number, left, over_relax=left > 0)
            self._bar.advance()
            if number >= _BURN_IN_ROUNDS:
                yield latent.values[self.own]


def _sampled_estimates(
    model: RainModel,
    arrays: PerVariable[np.ndarray],
    first: int,
    coverage: float,
    draws: int,
    seed: int,
    bar: Progress,
) -> np.ndarray:
    """Each gap's expected amount, its two limits and joint draws, as (row, time, station)."""
    amounts, climate = np.asarray(arrays.target, float), model.climate
    times, stations = gaps = np.nonzero(np.isnan(amounts))
    found = np.empty((max(_ROUNDS_FOR_GAPS, _ROUNDS_BETWEEN_DRAWS * draws), len(times)), np.float32)
    if len(times):
        chain = _Chain(model, arrays, first, seed, bar)
        for row, z in zip(found, chain.draws(len(found)), strict=True):
            row[:] = z[gaps]
    out = np.repeat(amounts[None], 3 + draws, axis=0)
    design = model.design_at(first + np.arange(len(amounts)))
    levels = np.array([1 - coverage, 1 + coverage]) / 2
    for some in strips(0, len(times), len(found)):
        where = times[some], stations[some]
        drawn = climate.amounts_at(found[:, some].astype(float), design[where[0]], where[1])
        usual = drawn[:_ROUNDS_FOR_GAPS]
        limits = np.quantile(usual, levels, axis=0, method="weibull")
        out[:, where[0], where[1]] = [
            usual.mean(axis=0),
            *limits,
            *drawn[::_ROUNDS_BETWEEN_DRAWS][:draws],
        ]
    return out


def _given_the_others(
    model: RainModel, arrays: PerVariable[np.ndarray], first: int, bar: Progress
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the spread of each z given all the other values.

    Every draw of the dry days has seen the value that is to be judged. Weighting the draw by one
    over that value's likelihood takes it out again.
    """
    chain = _Chain(model, arrays, first, 0, bar)
    low, high = chain.latent.bounds[:, chain.own]
    dry, sums = np.isinf(low), np.zeros((3, *low.shape))
    for z in chain.draws(_ROUNDS_FOR_SCORES):
        shift, spread = chain.sampler.conditionals(chain.white, chain.curves, chain.variance)
        shift, spread = shift[chain.own], spread[chain.own]
        mean = z + shift
        weight = np.exp(np.minimum((shift / spread) ** 2 / 2, 600))
        weight[dry] = 1 / np.maximum(scipy.special.ndtr(((high - mean) / spread)[dry]), 1e-260)
        sums += weight, weight * mean, weight * (mean**2 + spread**2)
    mean = sums[1] / sums[0]
    return mean, np.sqrt(sums[2] / sums[0] - mean**2)


def _in_memory(
    model: RainModel, sources: PerVariable[Any], bar: Progress
) -> PerVariable[np.ndarray]:
    require_room(len(sources.target), len(model.keep), model.terms)
    arrays = split(sources, bar).in_memory().sources
    check_arrays(model, arrays)
    return arrays


def _lazy_like(values: np.ndarray, source: Any) -> Any:
    if not hasattr(source, "dask"):
        return values
    import dask.array as da

    return da.from_array(values, (1, source.chunks[0], -1))


@dataclass(frozen=True)
class RainMender(Mender):
    model: RainModel

    def estimate_gaps(
        self, sources: PerVariable[Any], first: int, wanted: GapRequest, bar: Progress
    ) -> Any:
        draws = wanted.draws
        require_memory(44 * draws * sources.target.size, f"{draws:,} draws", "Ask for fewer.")
        arrays = _in_memory(self.model, sources, bar)
        estimates = _sampled_estimates(
            self.model, arrays, first, wanted.coverage, draws, wanted.seed, bar
        )
        return _lazy_like(estimates, sources.target)

    def judge(self, sources: PerVariable[Any], first: int, faulty: Any, bar: Progress) -> Any:
        """The expected amount, and the score of the nearest z that the value allows."""
        model, climate = self.model, self.model.climate
        arrays = _in_memory(model, sources, bar)
        amounts, faulty = arrays.target, np.asarray(faulty)
        design = model.design_at(first + np.arange(len(amounts)))
        bounds = climate.bounds(amounts, design)
        expected, scores = both = np.empty((2, *amounts.shape))

        # Errors that share a time would vouch for each other, so the largest values start aside.
        # An error's neighbours seem wrong too. Once all are set aside, only the error still does.
        aside = faulty | (bounds[0] > _SUSPECT_Z)
        for _ in range(2):
            others = arrays.with_target(np.where(aside, np.nan, amounts))
            mean, spread = _given_the_others(model, others, first, bar)
            misses = np.clip(mean, *bounds) - mean
            scores[:] = np.where(np.isnan(amounts), np.nan, misses / spread)
            is_far = np.abs(scores) > _SUSPECT_Z
            if not is_far.any():
                break
            aside = faulty | is_far
        for rows in strips(0, *amounts.shape):
            expected[rows] = climate.expected(mean[rows], spread[rows], design[rows])
        return _lazy_like(both, sources.target)

    def score_threshold(
        self, sources: PerVariable[Any], first: int, rate: float, bar: Progress, scores: Any
    ) -> float:
        if scores is None:
            scores = self.judge(sources, first, np.zeros(sources.target.shape, bool), bar)[1]
        return threshold_among_zeros(np.asarray(scores), rate)
