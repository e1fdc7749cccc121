"""Penalised least squares from per-time moments; Ψ is never built.

Ψ's rows at time t are X(t) ⊗ b(t)′, so Ψ′Ψ = Σ_t X(t)′X(t) ⊗ b(t)b(t)′.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

import numpy as np

N_FOLDS = 8
BLOCKS_PER_FOLD = 5
SINGULAR = 1e-12
_WELL_CONDITIONED = 1e4


@dataclass(frozen=True)
class Moments:
    products: np.ndarray  # [z X]′[z X] as (column, column, time)
    count: np.ndarray  # the rows at each time

    def subset(self, curves: np.ndarray) -> Moments:
        keep = np.r_[0, curves + 1]
        return Moments(self.products[np.ix_(keep, keep)], self.count)

    def scores(self, curves: np.ndarray) -> np.ndarray:
        """X(t)′e(t) as (curve, time)."""
        return self.products[0, 1:] - np.einsum("abt,bt->at", self.products[1:, 1:], curves)

    def squared_errors(self, curves: np.ndarray) -> np.ndarray:
        """e(t)′e(t) at each time."""
        explained = np.einsum("at,at->t", curves, self.products[0, 1:] + self.scores(curves))
        return self.products[0, 0] - explained


def time_blocks(count: np.ndarray) -> np.ndarray:
    """Cut the times that have rows into equal blocks; −1 marks the others.

    Block b belongs to fold b mod N_FOLDS. Whole times are held out, never single stations,
    because neighbours share their shocks.
    """
    used = count > 0
    n_blocks = min(N_FOLDS * BLOCKS_PER_FOLD, used.sum())
    return np.where(used, (np.cumsum(used) - 1) * n_blocks // used.sum(), -1)


def time_folds(count: np.ndarray) -> np.ndarray:
    blocks = time_blocks(count)
    return np.where(blocks < 0, -1, blocks % N_FOLDS)


class Normal:
    """Ψ′Ψ and Ψ′z, in total and for each fold of time. Coefficients are (curve, component)."""

    def __init__(self, moments: Moments, components: np.ndarray, by_fold: bool) -> None:
        size, width = len(moments.products) - 1, len(components)
        if by_fold:
            folds = time_folds(moments.count)
            times = [np.flatnonzero(folds == fold) for fold in range(folds.max() + 1)]
        else:
            times = [np.flatnonzero(moments.count)]
        gram = np.empty((len(times), size, width, size, width))
        self.fold_targets = np.empty((len(times), size * width))
        for fold, held in enumerate(times):
            basis, products = components.take(held, axis=1), moments.products.take(held, axis=2)
            self.fold_targets[fold] = (products[0, 1:] @ basis.T).ravel()
            for a in range(size):
                weighted = products[a + 1, 1 : a + 2, None] * basis
                block = (weighted.reshape(-1, len(held)) @ basis.T).reshape(a + 1, width, width)
                gram[fold, : a + 1, :, a] = block
                gram[fold, a, :, : a + 1] = block.transpose(2, 0, 1)
        self.fold_grams = gram.reshape(len(times), size * width, size * width)
        self.gram, self.target = self.fold_grams.sum(axis=0), self.fold_targets.sum(axis=0)
        self.shape = (size, width)

    def solve(self, penalty: np.ndarray) -> np.ndarray:
        return (inverse(self.gram + penalty) @ self.target).reshape(self.shape)

    def held_out(self, penalty: np.ndarray) -> np.ndarray:
        """The coefficients fitted without each fold in turn."""
        coefs = [
            inverse(self.gram - gram + penalty) @ (self.target - target)
            for gram, target in zip(self.fold_grams, self.fold_targets, strict=True)
        ]
        return np.reshape(coefs, (-1, *self.shape))


@dataclass(frozen=True)
class Estimate:
    """What every estimator returns."""

    coef: np.ndarray  # (curve, component)
    moments: Moments
    normal: Normal
    strength: float
    penalty: np.ndarray  # the matrix added to Ψ′Ψ
    bread: np.ndarray  # (Ψ′Ψ + penalty)⁻¹, or the Kalman filter's P
    converged: bool = True
    sweeps: int = 0
    at_edge: bool = False  # of invertibility

    @property
    def edf(self) -> float:
        return float(np.sum(self.bread * self.normal.gram))


def _equilibrated_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    diagonal = np.diagonal(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    return values, vectors * scale[:, None]


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with R R′ the inverse of a symmetric matrix, over the directions that it determines."""
    values, vectors = _equilibrated_spectrum(matrix)
    keep = values > SINGULAR * max(values[-1], 0)
    return vectors[:, keep] / np.sqrt(values[keep])


def inverse(matrix: np.ndarray, if_singular: str | None = None) -> np.ndarray:
    """The inverse of a symmetric matrix. A singular one is pseudo-inverted, or raises."""
    with contextlib.suppress(np.linalg.LinAlgError):
        plain = np.linalg.inv(matrix)
        inflation = np.diagonal(plain) * np.diagonal(matrix)
        if ((inflation > 0) & (inflation < _WELL_CONDITIONED)).all():
            return (plain + plain.T) / 2
    root = inverse_root(matrix)
    if if_singular and root.shape[1] < len(matrix):
        raise ValueError(if_singular)
    return root @ root.T


def matrix_power(matrix: np.ndarray, power: float, least: float = 0.0) -> np.ndarray:
    """A power of a symmetric matrix, whose eigenvalues are first raised to ``least``."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** power) @ vectors.T
