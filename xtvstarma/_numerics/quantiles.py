"""Integrals over a forecast's distribution.

Sample quantiles, and the score of a distribution that is given by its quantiles.
"""

from __future__ import annotations

import functools

import numpy as np


@functools.cache
def quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


# The quantiles that stand for a forecast's distribution. Their number is a round choice.
LEVELS, WEIGHTS = quadrature(16)


def quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Hazen's quantiles of each row without its NaN, as (level, row). One sort serves them all.

    >>> quantiles(np.array([[4.0, np.nan, 1, 2, 3]]), np.array([0.25, 0.5])).ravel()
    array([1.5, 2.5])
    """
    ordered, rows = np.sort(values), np.arange(len(values))
    counts = np.full(len(values), values.shape[1])
    if np.isnan(ordered[:, -1]).any():
        counts = np.maximum((~np.isnan(ordered)).sum(axis=1), 1)
    at = np.clip(levels[:, None] * counts - 0.5, 0, counts - 1)
    below, above = ordered[rows, np.floor(at).astype(int)], ordered[rows, np.ceil(at).astype(int)]
    return below + at % 1 * (above - below)


def crps(quantiles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, from quantiles at LEVELS, which it overwrites.

    CRPS = 2 ∫ (1[y < q] − τ)(q − y) dτ, for the quantiles q and the value y (Laio and Tamea 2007).
    That is 2 ∫ (max(q, y) − τ q) dτ − y, which takes fewer passes over them.

    >>> from scipy.special import ndtri
    >>> float(crps(ndtri(LEVELS)[:, None], np.ones(1))[0].round(2))  # N(0, 1) at y = 1
    0.6
    """
    flat, values = quantiles.reshape(len(LEVELS), -1), actual.ravel()
    total = -(WEIGHTS * LEVELS) @ flat
    total += WEIGHTS @ np.maximum(flat, values, out=flat)
    return (2 * total - values).reshape(actual.shape)
