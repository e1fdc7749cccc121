"""Inverses, roots and powers of symmetric matrices that may be singular or badly scaled."""

from __future__ import annotations

import contextlib

import numpy as np
import scipy

from .checks import InputError

# An eigenvalue below this share of the largest has lost all but four of a double's 16 digits.
SINGULAR = 1e-12
# Below this variance inflation a plain inverse loses only four digits, and is faster.
_MAX_PLAIN_INFLATION = 1e4


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R with R R′ the inverse of the matrix. It has a column for each direction that is known."""
    diagonal = np.diagonal(matrix)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix * scale * scale[:, None])
    known = values > SINGULAR * max(values[-1], 0)
    return (vectors * scale[:, None])[:, known] / np.sqrt(values[known])


def inverse(matrix: np.ndarray, if_singular: str | None = None) -> np.ndarray:
    """The inverse. A singular matrix is pseudo-inverted, or refused with the given message."""
    with contextlib.suppress(np.linalg.LinAlgError):
        plain = np.linalg.inv(matrix)
        inflation = np.diagonal(plain) * np.diagonal(matrix)
        if ((inflation > 0) & (inflation < _MAX_PLAIN_INFLATION)).all():
            return (plain + plain.T) / 2
    root = inverse_root(matrix)
    if if_singular and root.shape[1] < len(matrix):
        raise InputError(if_singular)
    return root @ root.T


def cholesky_inverse(matrix: np.ndarray) -> np.ndarray:
    """The same at a third of the cost, for a large matrix that is nearly always definite."""
    if not matrix.size:
        return matrix
    factor, failed = scipy.linalg.lapack.dpotrf(matrix, lower=True)
    if failed:
        return inverse(matrix)
    lower = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T


def matrix_power(matrix: np.ndarray, power: float, least: float = 0.0) -> np.ndarray:
    """A power of the matrix, whose eigenvalues are first raised to at least ``least``."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** power) @ vectors.T


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """The matrix with its negative eigenvalues set to zero."""
    return matrix_power(matrix, 1)


def square_root(covariance: np.ndarray, least: float = 1e-10) -> np.ndarray:
    """R with R R′ = covariance: the symmetric root of its correlations, times the spreads."""
    scale = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    return scale[:, None] * matrix_power(covariance / scale / scale[:, None], 0.5, least)


def whitening_matrix(covariance: np.ndarray) -> np.ndarray:
    """The inverse of ``square_root``, which takes vectors of this covariance to white ones."""
    scale = np.sqrt(np.maximum(np.diagonal(covariance), 1e-300))
    return matrix_power(covariance / scale / scale[:, None], -0.5, least=1e-10) / scale


def congruence(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A with A · source · A′ = target, which is a multiple of I if the two matrices are alike."""
    root = square_root(source)
    whiten = np.linalg.inv(root)
    return root @ matrix_power(whiten @ target @ whiten.T, 0.5, least=1e-300) @ whiten


def block_diagonal(blocks: np.ndarray) -> scipy.sparse.csr_array:
    """The sparse matrix with these (block, row, column) blocks along its diagonal."""
    count = len(blocks)
    return scipy.sparse.bsr_array((blocks, np.arange(count), np.arange(count + 1))).tocsr()
