"""Integrals over a forecast's distribution, which is given by its quantiles at ``LEVELS``."""

from __future__ import annotations

import functools

import numpy as np

_N_LEVELS = 16


@functools.cache
def quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


LEVELS, WEIGHTS = quadrature(_N_LEVELS)


def crps(quantiles: np.ndarray, actual: np.ndarray) -> np.ndarray:
    """The continuous ranked probability score, from quantiles at LEVELS, which it overwrites.

    CRPS = 2 ∫ (1[y < q] − τ)(q − y) dτ, for the quantiles q and the value y (Laio and Tamea 2007).
    That is 2 ∫ (max(q, y) − τ q) dτ − y, which takes fewer passes over them.

    >>> from scipy.special import ndtri
    >>> float(crps(ndtri(LEVELS)[:, None], np.ones(1))[0].round(2))  # N(0, 1) at y = 1
    0.6
    """
    by_level = quantiles.reshape(len(LEVELS), -1)
    values = actual.ravel()
    integral = -(WEIGHTS * LEVELS) @ by_level
    integral += WEIGHTS @ np.maximum(by_level, values, out=by_level)
    return (2 * integral - values).reshape(actual.shape)
