"""Shocks for simulating the latent field, matched so that it rains as the record does."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy

from .._model.dynamics import Process
from .._numerics.buffers import strips
from .rain_model import RainModel

_SHOCK_CELLS = 2**20
_TRIAL_CELLS = 2**21
_MAX_TRIAL_RECORDS = 10  # which have a third of the record's own sampling error
_TRIAL_STEPS = 600
_BURN_IN = 150  # steps, in which a memory of 0.97 forgets 99% of its start
_MATCHING_ROUNDS = 3
# These limits keep an adjustment small, so that it cannot hide a model that is wrong.
_MAX_VARIANCE_FACTOR = 1.5
_MAX_LOCAL_SHARE = 0.2
_LEAST_WET_CORRELATION = 0.02  # a ratio of weaker correlations is mostly noise
# Wet days' correlation falls faster than the field's, so a step on their ratio is damped by this
# power. It sets only how fast the rounds settle.
_DAMPING = 0.7


def _correlated_shocks(
    model: RainModel, sizes: np.ndarray, draws: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """(station, draw) shocks for each row of ``sizes``, which has one column or one a draw.

    Their covariance is size² ((1 − a) Σ + a diag Σ), where a is the ``local_share``: a nugget.
    """
    n = len(model.keep)
    local = np.sqrt(model.local_share * model.shock_variance)[:, None]
    for rows in strips(0, len(sizes), n * draws, _SHOCK_CELLS):
        shared, own = rng.standard_normal((2, n, len(sizes[rows]) * draws))[:, model.shocks.rank]
        shocks = np.sqrt(1 - model.local_share) * model.shocks.colour(shared) + local * own
        yield from (shocks.reshape(n, -1, draws) * sizes[rows]).swapaxes(0, 1)


def latent_shocks(
    model: RainModel, positions: np.ndarray, draws: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The shocks at each position, as (station, draw)."""
    variance = model.seasonal_variance(model.design_at(positions))
    return _correlated_shocks(model, np.sqrt(variance)[:, None], draws, rng)


def _trial_run(
    model: RainModel, positions: np.ndarray, design: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Simulate (step, path) positions. Returns z and its square after the burn-in.

    Both are (position, station). In the square, the newest shock's part is its exact variance.
    """
    process = Process(model.terms, model.network)
    variances = model.seasonal_variance(design)[positions]
    rng = np.random.default_rng(0)
    squares = variances[..., None] * model.shock_variance
    z = np.empty_like(squares)
    shocks = _correlated_shocks(model, np.sqrt(variances), positions.shape[1], rng)
    for step, shock in enumerate(shocks):
        z[step] = process.step(model.curves.at(positions[step]), shock).T
        squares[step] += np.square(z[step] - shock.T)
    return z[_BURN_IN:].reshape(-1, z.shape[-1]), squares[_BURN_IN:].reshape(-1, z.shape[-1])


def _wet_together(
    model: RainModel, wet: np.ndarray, seen: np.ndarray, threshold: np.ndarray
) -> float:
    """The correlation of wet days, beyond the season's, over the pairs of the shocks' model."""
    n, neighbours = len(model.keep), model.shocks.neighbours
    pairs = np.arange(n).repeat(neighbours.shape[1]), neighbours.ravel()
    links = scipy.sparse.csr_array(((pairs[0] != pairs[1]).astype(float), pairs), shape=(n, n))
    surprise = (wet - scipy.special.ndtr(-threshold)) * seen
    counted = seen.astype(float)
    n_pairs = max(np.sum(counted * (counted @ links)), 1)
    covariance = np.sum(surprise * (surprise @ links)) / n_pairs
    return float(covariance / np.mean(surprise[seen] ** 2))


def _rescaled(model: RainModel, squares: np.ndarray, design: np.ndarray) -> RainModel:
    """Divide the shocks' variance by the simulated z's, by station and by season."""
    limits, shocks = (1 / _MAX_VARIANCE_FACTOR, _MAX_VARIANCE_FACTOR), model.shocks
    size = np.clip(squares.mean(axis=0), *limits) ** -0.5
    by_time = design @ np.linalg.lstsq(design, squares.mean(axis=1) / squares.mean(), rcond=1e-6)[0]
    coef = np.linalg.lstsq(
        design, model.seasonal_variance(design) / np.clip(by_time, *limits), rcond=1e-6
    )[0]
    slopes = shocks.slopes * size[:, None] / size[shocks.neighbours]
    return replace(
        model,
        shocks=replace(shocks, slopes=slopes, scale=shocks.scale * size),
        shock_variance=model.shock_variance * size**2,
        variance_coef=coef,
    )


def matched(model: RainModel, amounts: np.ndarray, forced: np.ndarray | None) -> RainModel:
    """Adjust the shocks on trial runs. ``forced`` is the covariates' part of z, if any.

    No model is exact. Its field drifts from the variance of 1 that the thresholds assume, and each
    1% there puts the rain out by more than 1%. And real rain is patchier than a Gaussian
    field, whose stations would be wet together too often. examples/rain_adjustments.py measures
    what each of the two adjustments is worth.
    """
    # Short stretches of the record are simulated side by side, and cover it at least once.
    length, n = amounts.shape
    steps = min(length, _TRIAL_STEPS)
    affordable = min(_TRIAL_CELLS // n, _MAX_TRIAL_RECORDS * length) // steps
    n_stretches = max(affordable, math.ceil(length / steps))
    starts = np.arange(n_stretches) * length // n_stretches
    positions = (np.arange(-_BURN_IN, steps)[:, None] + starts) % length
    times = positions[_BURN_IN:].ravel()

    design = model.design_at(np.arange(length))
    threshold, seen = model.climate.thresholds(design), ~np.isnan(amounts)
    observed = _wet_together(model, amounts > 0, seen, threshold)
    pushed = 0 if forced is None else forced[times]
    for _ in range(_MATCHING_ROUNDS):
        with np.errstate(over="ignore", invalid="ignore"):  # an explosive fit is reported by name
            z, squares = _trial_run(model, positions, design)
            squares += pushed**2
        if not squares.mean() < _MAX_VARIANCE_FACTOR**2:
            break
        wet = (z + pushed) / np.sqrt(squares.mean(axis=0)) > threshold[times]
        together = _wet_together(model, wet, seen[times], threshold[times])
        model = _rescaled(model, squares, design[times])
        if together > _LEAST_WET_CORRELATION:
            ratio = max(observed / together, 0) ** _DAMPING
            share = np.clip(1 - (1 - model.local_share) * ratio, 0, _MAX_LOCAL_SHARE)
            model = replace(model, local_share=float(share))
    return model
