"""Integrals over a forecast's distribution."""

from __future__ import annotations

import functools

import numpy as np


@functools.cache
def quadrature(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss–Legendre nodes and weights on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2
