"""The arithmetic of learned weights: one ridge regression for each station."""

from __future__ import annotations

import numpy as np

_STRENGTHS = 10 ** np.arange(-1, 6.01, 0.25)  # in days of data
_CELLS_AT_ONCE = 2**18


def station_moments(
    stations: np.ndarray, sources: np.ndarray, before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """The packed lower triangle of [z X]′[z X] for each station, and its count last.

    ``after`` is z(t) with NaN in gaps and ``before`` is the filled z(t − 1), as (station, time).
    ``sources[i]`` lists station i and its neighbours.
    """
    size = sources.shape[1] + 1
    lower = np.tril_indices(size)
    out = np.empty((len(stations), len(lower[0]) + 1))
    step = max(1, _CELLS_AT_ONCE // (size * max(after.shape[1], size)))
    for first in range(0, len(stations), step):
        group = stations[first : first + step]
        columns = np.concatenate([after[group, None], before[sources[group]]], axis=1)
        missing = np.isnan(columns[:, :1])
        if missing.any():
            np.copyto(columns, 0.0, where=missing)
        out[first : first + step, :-1] = (columns @ columns.mT)[:, lower[0], lower[1]]
        out[first : first + step, -1] = (~missing[:, 0]).sum(axis=1)
    return out


def _unpack(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = int(np.sqrt(2 * (packed.shape[-1] - 1)))
    index = np.zeros((size, size), dtype=int)
    index[np.tril_indices(size)] = np.arange(packed.shape[-1] - 1)
    full = packed[..., np.maximum(index, index.T)]
    return full[..., 1:, 1:], full[..., 0, 1:], packed[..., -1]


def _pooled_prior(packed: np.ndarray) -> np.ndarray:
    """The rows shrink towards one regression on the station and on its neighbours' mean."""
    gram, target, _ = _unpack(packed.sum(axis=0))
    shapes = np.zeros((2, len(target)))
    shapes[0, 0] = shapes[1, 1:] = 1
    return np.linalg.lstsq(shapes @ gram @ shapes.T, shapes @ target, rcond=None)[0] @ shapes


def _ridge_path(
    packed: np.ndarray, prior: np.ndarray, strengths: np.ndarray
) -> tuple[np.ndarray, float]:
    """Coefficients as (station, source, strength), and the edf at the first strength."""
    gram, target, count = _unpack(packed)
    variance = np.einsum("ikk->ik", gram) / np.maximum(count, 1)[:, None]
    scale = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :])
    vectors *= scale[:, :, None]
    projected = vectors.mT @ (target - gram @ prior)[..., None]
    coefs = prior[:, None] + vectors @ (projected / (values[..., None] + strengths))
    return coefs, float((values / (values + strengths[0])).sum())


def choose_strength(by_fold: np.ndarray) -> float:
    """Cross-validate over folds of time, from (fold, station, packed) moments."""
    total = by_fold.sum(axis=0)
    prior, loss = _pooled_prior(total), np.zeros(len(_STRENGTHS))
    for held in by_fold:
        coefs, _ = _ridge_path(total - held, prior, _STRENGTHS)
        gram, target, _ = _unpack(held)
        loss += np.einsum("iks,iks->s", coefs, gram @ coefs - 2 * target[..., None])
    return float(_STRENGTHS[np.argmin(loss)])


def ridge_rows(packed: np.ndarray, strength: float) -> tuple[np.ndarray, float]:
    """Each station's coefficients on its sources, and the effective parameters in all."""
    prior, strengths = _pooled_prior(packed), np.array([strength])
    groups = np.array_split(packed, len(packed) // 1024 + 1)
    coefs, edf = zip(*(_ridge_path(group, prior, strengths) for group in groups), strict=True)
    return np.concatenate(coefs)[..., 0], sum(edf)
