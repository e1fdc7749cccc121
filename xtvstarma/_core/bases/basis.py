"""The wavelet basis, and the orthonormal one in which we solve."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from .wavelets import Wavelet, find_mother, wavelet_matrix

# Directions weaker than this would need coefficients too large to sum back to the curve.
RANK_CUT = 1e-9
DEFAULT_LEVELS = 4
_STEPS_PER_FUNCTION = 4
_KEPT_CELLS = 2**19


@dataclass(frozen=True)
class Basis:
    """``components = to_wavelets.T @ wavelets``, with mean square 1 and the constant first.

    The components are ordered by ``roughness``, ∫ b′(u)² du, whose cross terms are zero.
    """

    wavelets: np.ndarray  # (function, time)
    j: np.ndarray
    k: np.ndarray
    components: np.ndarray  # (component, time)
    to_wavelets: np.ndarray  # (function, component)
    roughness: np.ndarray

    @property
    def levels(self) -> int:
        """The paper's J."""
        return int(self.j.max()) + 1


def default_levels(n_times: int, reach: int, phase: np.ndarray | None) -> int:
    """4, or less where the rule 2^(J−1) ≤ √T, the usable times or the cycle allow only less.

    >>> [default_levels(n_times, 1, None) for n_times in (12, 50, 1024)]
    [1, 3, 4]
    """
    most = min(2 * np.sqrt(n_times), (n_times - reach) / _STEPS_PER_FUNCTION)
    if phase is not None:
        most = min(most, 2 * len(np.unique(phase)) - 1)
    return int(np.clip(np.log2(max(most, 1)), 0, DEFAULT_LEVELS))


def _whiten(columns: np.ndarray) -> np.ndarray:
    """A map from centred functions to orthonormal ones, without the negligible directions."""
    triangle = np.linalg.qr(columns.T, mode="r")
    _, singular, rotation = np.linalg.svd(triangle, full_matrices=False)
    root_size = np.sqrt(columns.shape[1])
    keep = singular > max(RANK_CUT * singular[0], 1e-12 * root_size)
    return rotation[keep].T * (root_size / singular[keep])


def make_basis(
    basis: str | Wavelet, levels: int, n_times: int, phase: np.ndarray | None = None
) -> Basis:
    """The basis at u = t/T or, for curves that follow a cycle, at each time's ``phase``.

    The last few small ones are kept for loops over variables or members, and are read-only.
    """
    if phase is None and isinstance(basis, str) and n_times * 2**levels <= _KEPT_CELLS:
        return _kept_basis(basis, levels, n_times)
    return _build(basis, levels, n_times, phase)


def _build(
    basis: str | Wavelet, levels: int, n_times: int, phase: np.ndarray | None = None
) -> Basis:
    mother = find_mother(basis)
    if phase is None:
        wavelets, j, k = wavelet_matrix(mother, levels, np.arange(1, n_times + 1) / n_times)
    else:
        seen, where = np.unique(phase, return_inverse=True)
        wavelets, j, k = wavelet_matrix(mother, levels, seen, periodic=True)
        wavelets = np.take(wavelets, where, axis=1)
    if levels == 0:
        return Basis(wavelets, j, k, wavelets.copy(), np.ones((1, 1)), np.zeros(1))

    means = wavelets[1:].mean(axis=1)
    centred = wavelets[1:] - means[:, None]
    mapping = _whiten(centred)
    if phase is None:
        steps = np.diff(mapping.T @ centred)
    else:
        size = min(len(seen), 1024)
        cycle = wavelet_matrix(mother, levels, (seen[0] + np.arange(size + 1) / size) % 1, True)[0]
        steps = np.diff(mapping.T @ cycle[1:])
    roughness, rotation = np.linalg.eigh(steps @ steps.T * steps.shape[1])
    # Eigenvectors have no sign of their own; fix one so that saved components are repeatable.
    mapping = mapping @ rotation
    mapping *= np.where(centred[:, 0] @ mapping < 0, -1.0, 1.0)

    to_wavelets = np.zeros((len(wavelets), len(roughness) + 1))
    to_wavelets[0] = [1.0, *(-means @ mapping)]
    to_wavelets[1:, 1:] = mapping
    components = np.ones((len(roughness) + 1, n_times))
    np.matmul(mapping.T, centred, out=components[1:])
    return Basis(wavelets, j, k, components, to_wavelets, np.r_[0.0, np.maximum(roughness, 1.0)])


@functools.lru_cache(maxsize=4)
def _kept_basis(basis: str, levels: int, n_times: int) -> Basis:
    kept = _build(basis, levels, n_times)
    for array in vars(kept).values():
        array.flags.writeable = False
    return kept
