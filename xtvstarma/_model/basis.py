"""The functions of time whose weighted sums are the curves.

The paper's wavelets may be far from orthogonal, or even redundant. So we solve for the weights of
*components*: orthonormal combinations of the wavelets, ordered from smooth to rough. The roughness
penalty is diagonal in them, and ``Basis.to_wavelets`` leads back to the paper's coefficients.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np
import scipy

from .wavelets import Wavelet, find_mother, wavelet_matrix

DEFAULT_LEVELS = 4  # 16 functions, of which the penalty keeps what the data support
# Directions weaker than this would need coefficients too large to sum back to the curve.
RANK_CUT = 1e-9
_MIN_STEPS_PER_FUNCTION = 4
_MAX_CACHED_CELLS = 2**19
_MAX_PHASES_FOR_ROUGHNESS = 1024


@dataclass(frozen=True)
class Basis:
    """``components = to_wavelets.T @ wavelets``, with mean square 1 and the constant first.

    Each part's components are ordered by ``roughness``, ∫ b′(u)² du, whose cross terms are zero.
    Part 0 is the wavelets' own. Each later one is the waves of a cycle, and its u is the phase.
    """

    wavelets: np.ndarray  # (function, time)
    j: np.ndarray  # each function's level, which is −1 for the constant
    k: np.ndarray  # each function's shift
    components: np.ndarray  # (component, time)
    to_wavelets: np.ndarray  # (function, component)
    roughness: np.ndarray  # (component,)
    part: np.ndarray  # (component,)

    @property
    def levels(self) -> int:
        """The paper's J."""
        return int(self.j.max()) + 1

    def smoothest(self, count: int) -> np.ndarray:
        """The numbers of the constant, and of the first ``count`` other components of each part."""
        rank_in_part = np.arange(len(self.part)) - np.searchsorted(self.part, self.part)
        return np.flatnonzero(rank_in_part < count + (self.part == 0))

    def subset(self, kept: np.ndarray) -> Basis:
        return replace(
            self,
            components=self.components[kept],
            to_wavelets=self.to_wavelets[:, kept],
            roughness=self.roughness[kept],
            part=self.part[kept],
        )

    def with_waves(self, waves: np.ndarray, part: np.ndarray, harmonic: np.ndarray) -> Basis:
        """Append the (wave, time) functions of cycles, each as a component of its own.

        The waves of cycle number ``part`` are labelled j = −1 − part, and their k is the harmonic.
        """
        if not len(waves):
            return self
        return Basis(
            wavelets=np.vstack([self.wavelets, waves]),
            j=np.r_[self.j, -1 - part],
            k=np.r_[self.k, harmonic],
            components=np.vstack([self.components, waves]),
            to_wavelets=scipy.linalg.block_diag(self.to_wavelets, np.eye(len(waves))),
            roughness=np.r_[self.roughness, np.square(2 * np.pi * harmonic)],
            part=np.r_[self.part, part],
        )


def default_levels(
    n_times: int, reach: int, phase: np.ndarray | None, wanted: float = DEFAULT_LEVELS
) -> int:
    """``wanted``, or what the rule 2^(J−1) ≤ √T, the usable times and the cycle allow.

    >>> [default_levels(n_times, 1, None) for n_times in (12, 50, 1024)]
    [1, 3, 4]
    """
    max_functions = min(2 * np.sqrt(n_times), (n_times - reach) / _MIN_STEPS_PER_FUNCTION)
    if phase is not None:
        max_functions = min(max_functions, 2 * len(np.unique(phase)) - 1)
    max_levels = np.log2(max(max_functions, 1))
    return int(max(min(max_levels, wanted), 0))


def _orthonormalising_map(centred: np.ndarray) -> np.ndarray:
    """M, such that the rows of M′ ``centred`` are orthogonal and have a mean square of 1.

    ``centred`` is (function, time) and M is (function, component). Negligible directions are lost.
    """
    triangle = np.linalg.qr(centred.T, mode="r")
    _, singular, rotation = np.linalg.svd(triangle, full_matrices=False)
    root_size = np.sqrt(centred.shape[1])
    keep = singular > max(RANK_CUT * singular[0], 1e-12 * root_size)
    return rotation[keep].T * (root_size / singular[keep])


def _lacks_rank(wavelets: np.ndarray) -> bool:
    """Whether these (function, time) wavelets are too few to give each time its own value."""
    centred = wavelets[1:] - wavelets[1:].mean(axis=1, keepdims=True)
    return _orthonormalising_map(centred).shape[1] < wavelets.shape[1] - 1


def make_basis(
    basis: str | Wavelet, levels: int, n_times: int, phase: np.ndarray | None = None
) -> Basis:
    """The basis at u = t/T or, for curves that follow a cycle, at each time's ``phase``.

    The last few small ones are kept for loops over variables or members, and are read-only.
    """
    if phase is None and isinstance(basis, str) and n_times * 2**levels <= _MAX_CACHED_CELLS:
        return _cached_basis(basis, levels, n_times)
    return _build(basis, levels, n_times, phase)


def _build(
    basis: str | Wavelet, levels: int, n_times: int, phase: np.ndarray | None = None
) -> Basis:
    """Evaluate the wavelets, make them orthonormal, and rotate them into order of roughness."""
    mother = find_mother(basis)
    if phase is None:
        wavelets, j, k = wavelet_matrix(mother, levels, np.arange(1, n_times + 1) / n_times)
    else:
        phases, phase_of_time = np.unique(phase, return_inverse=True)
        at_phases, j, k = wavelet_matrix(mother, levels, phases, periodic=True)
        short_cycle = len(phases) <= 2**levels and _lacks_rank(at_phases)
        if short_cycle:
            # On a few steps, symmetric wavelets take equal values. Each step gets its own function.
            at_phases = np.vstack([at_phases, np.eye(len(phases))])
            j = np.r_[j, np.full(len(phases), -2)]
            k = np.r_[k, np.arange(len(phases))]
        wavelets = np.take(at_phases, phase_of_time, axis=1)
    if levels == 0:
        return Basis(
            wavelets,
            j,
            k,
            components=wavelets.copy(),
            to_wavelets=np.ones((1, 1)),
            roughness=np.zeros(1),
            part=np.zeros(1, int),
        )

    means = wavelets[1:].mean(axis=1)
    centred = wavelets[1:] - means[:, None]
    mapping = _orthonormalising_map(centred)

    # Roughness is measured along the record, or once round the cycle and back to its start.
    if phase is None:
        path = centred
    elif short_cycle:
        path = np.c_[at_phases, at_phases[:, 0]][1:]
    else:
        size = min(len(phases), _MAX_PHASES_FOR_ROUGHNESS)
        even_phases = (phases[0] + np.arange(size + 1) / size) % 1
        path = wavelet_matrix(mother, levels, even_phases, periodic=True)[0][1:]
    differences = np.diff(mapping.T @ path)
    roughness, rotation = np.linalg.eigh(differences @ differences.T * differences.shape[1])
    mapping = mapping @ rotation
    # Eigenvectors have no sign of their own; fix one so that saved components are repeatable.
    mapping *= np.where(centred[:, 0] @ mapping < 0, -1.0, 1.0)

    n_components = len(roughness) + 1  # with the constant
    to_wavelets = np.zeros((len(wavelets), n_components))
    to_wavelets[0] = [1.0, *(-means @ mapping)]
    to_wavelets[1:, 1:] = mapping
    components = np.ones((n_components, n_times))
    np.matmul(mapping.T, centred, out=components[1:])
    return Basis(
        wavelets,
        j,
        k,
        components=components,
        to_wavelets=to_wavelets,
        roughness=np.r_[0.0, np.maximum(roughness, 1.0)],
        part=np.zeros(n_components, int),
    )


@functools.lru_cache(maxsize=4)
def _cached_basis(basis: str, levels: int, n_times: int) -> Basis:
    kept = _build(basis, levels, n_times)
    for array in vars(kept).values():
        array.flags.writeable = False
    return kept
