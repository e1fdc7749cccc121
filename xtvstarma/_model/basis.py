"""Mother wavelets, and the paper's matrix of their shifts and dilations.

The wavelet basis, and the orthonormal one in which we solve.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._numerics.checks import InputError, listing

Wavelet = Callable[[np.ndarray], np.ndarray]
# In shifts. A round choice: where slowly decaying wavelets are faded out, far beyond their core.
_TAPER_WIDTH = 32.0


@dataclass(frozen=True)
class Mother:
    function: Wavelet
    support: int | None = None  # a compact wavelet lives on [0, support]
    centred_at_zero: bool = False
    band_pass: bool = False  # too narrow in frequency to follow a trend with one shift at level 0


def mexican_hat(x: np.ndarray) -> np.ndarray:
    """ψ(x) = 2 / (√3 π^¼) (1 − x²) exp(−x² / 2).

    >>> mexican_hat(np.array([0.0, 1.0])).round(4)
    array([0.8673, 0.    ])
    """
    square = x * x
    return 2 / (np.sqrt(3) * np.pi**0.25) * (1 - square) * np.exp(-0.5 * square)


def haar(x: np.ndarray) -> np.ndarray:
    """1 on (0, ½] and −1 on (½, 1]: closed on the right, so that u = 1 is covered."""
    return ((x > 0) & (x <= 0.5)).astype(float) - ((x > 0.5) & (x <= 1))


def morlet(x: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * x * x) * np.cos(5 * x)


def shannon(x: np.ndarray) -> np.ndarray:
    return 2 * np.sinc(2 * x - 1) - np.sinc(x - 0.5)


@functools.cache
def _meyer_spline() -> Wavelet:
    """Invert Meyer's spectrum, with the ramp ν(x) = x⁴(35 − 84x + 70x² − 20x³)."""
    size, spacing = 2**17, 1 / 256
    cycles = 3 * np.fft.rfftfreq(size, spacing)

    def ramp(x: np.ndarray) -> np.ndarray:
        x = np.clip(x, 0, 1)
        return np.pi / 2 * x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3)

    spectrum = np.sin(ramp(cycles - 1)) * np.cos(ramp(cycles / 2 - 1))
    values = np.fft.fftshift(np.fft.irfft(spectrum, size)) / spacing
    grid = (np.arange(size) - size // 2) * spacing + 0.5
    return scipy.interpolate.CubicSpline(grid, values, extrapolate=False)


def meyer(x: np.ndarray) -> np.ndarray:
    return np.nan_to_num(_meyer_spline()(x))


_NAMED = {
    "mexican_hat": Mother(mexican_hat, centred_at_zero=True),
    "haar": Mother(haar, support=1),
    "morlet": Mother(morlet, centred_at_zero=True, band_pass=True),
    "shannon": Mother(shannon, band_pass=True),
    "meyer": Mother(meyer, band_pass=True),
}


@functools.cache
def _orthogonal(name: str) -> Mother:
    import pywt

    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        raise InputError(
            f"Unknown basis={name!r}. Choose from {listing(_NAMED)}, an orthogonal PyWavelets "
            "name such as 'db4', 'sym8' or 'coif2', or pass a mother wavelet as a function."
        )
    wavelet = pywt.Wavelet(name)
    if wavelet.dec_len == 2:
        return _NAMED["haar"]
    _, psi, grid = wavelet.wavefun(level=12)
    return Mother(lambda x: np.interp(x, grid, psi, left=0, right=0), wavelet.dec_len - 1)


def find_mother(basis: str | Wavelet) -> Mother:
    if not callable(basis):
        return _NAMED.get(str(basis)) or _orthogonal(str(basis))

    def checked(x: np.ndarray) -> np.ndarray:
        values = np.asarray(basis(x.ravel()))
        if values.shape != (x.size,) or np.iscomplexobj(values) or not np.isfinite(values).all():
            raise InputError(
                f"The basis function {basis!r} must return one finite real value for each "
                "element of the array that it is given."
            )
        return values.reshape(x.shape).astype(float)

    return Mother(checked)


def _wrapped(mother: Mother, x: np.ndarray, size: int) -> np.ndarray:
    """Σ_m ψ(x + m·size), so that a level closes on itself over one cycle."""
    reach = mother.support or 2 * _TAPER_WIDTH
    turns = int(reach // size) + 2
    # Even wavelets at whole shifts would leave the low levels without a sine component.
    x = x - 0.5 * mother.centred_at_zero
    total = np.zeros_like(x)
    for turn in range(-turns, turns + 1):
        at = x + turn * size
        # Slowly decaying tails are faded out, or the truncated sum would not be periodic.
        fade = 1.0 if mother.support else np.exp(-np.square(np.square((at / _TAPER_WIDTH) ** 2)))
        total += mother.function(at) * fade
    return total


def wavelet_matrix(
    mother: Mother, levels: int, u: np.ndarray, periodic: bool = False
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The constant 1, then 2^(j/2) ψ(2^j u − k), as (function, time); and each row's j and k."""
    rows, labels = [np.ones((1, len(u)))], [(-1, 0)]
    for j in range(levels):
        first = 1 - mother.support if mother.support and not periodic else 0
        extra = int(mother.band_pass and j == 0 and not periodic)
        shifts = np.arange(first - extra, 2**j + extra)
        x = 2.0**j * u - shifts[:, None]
        rows.append(2 ** (j / 2) * (_wrapped(mother, x, 2**j) if periodic else mother.function(x)))
        labels += [(j, k) for k in shifts]
    level, shift = np.array(labels).T
    return np.concatenate(rows), level, shift


# Directions weaker than this would need coefficients too large to sum back to the curve.
RANK_CUT = 1e-9
# A round choice: 16 functions, of which the penalty keeps what the data supports.
DEFAULT_LEVELS = 4
# A round choice, so that a short record is not given as many functions as it has times.
_STEPS_PER_FUNCTION = 4
_KEPT_CELLS = 2**19


@dataclass(frozen=True)
class Basis:
    """``components = to_wavelets.T @ wavelets``, with mean square 1 and the constant first.

    Each part's components are ordered by ``roughness``, ∫ b′(u)² du, whose cross terms are zero.
    Part 0 is the wavelets' own. Each later one is the waves of a cycle, and its u is the phase.
    """

    wavelets: np.ndarray  # (function, time)
    j: np.ndarray
    k: np.ndarray
    components: np.ndarray  # (component, time)
    to_wavelets: np.ndarray  # (function, component)
    roughness: np.ndarray
    part: np.ndarray  # of each component

    @property
    def levels(self) -> int:
        """The paper's J."""
        return int(self.j.max()) + 1

    def smoothest(self, count: int) -> np.ndarray:
        """The numbers of the constant, and of the first ``count`` other components of each part."""
        place = np.arange(len(self.part)) - np.searchsorted(self.part, self.part)
        return np.flatnonzero(place < count + (self.part == 0))

    def subset(self, kept: np.ndarray) -> Basis:
        return replace(
            self,
            components=self.components[kept],
            to_wavelets=self.to_wavelets[:, kept],
            roughness=self.roughness[kept],
            part=self.part[kept],
        )

    def with_waves(self, waves: np.ndarray, part: np.ndarray, harmonic: np.ndarray) -> Basis:
        """With (wave, time) functions of cycles. The first's j is −2; k is the harmonic."""
        if not len(waves):
            return self
        return Basis(
            np.vstack([self.wavelets, waves]),
            np.r_[self.j, -1 - part],
            np.r_[self.k, harmonic],
            np.vstack([self.components, waves]),
            scipy.linalg.block_diag(self.to_wavelets, np.eye(len(waves))),
            np.r_[self.roughness, np.square(2 * np.pi * harmonic)],
            np.r_[self.part, part],
        )


def default_levels(
    n_times: int, reach: int, phase: np.ndarray | None, wanted: float = DEFAULT_LEVELS
) -> int:
    """``wanted``, or what the rule 2^(J−1) ≤ √T, the usable times and the cycle allow.

    >>> [default_levels(n_times, 1, None) for n_times in (12, 50, 1024)]
    [1, 3, 4]
    """
    most = min(2 * np.sqrt(n_times), (n_times - reach) / _STEPS_PER_FUNCTION)
    if phase is not None:
        most = min(most, 2 * len(np.unique(phase)) - 1)
    return int(max(min(np.log2(max(most, 1)), wanted), 0))


def _whiten(columns: np.ndarray) -> np.ndarray:
    """A map from centred functions to orthonormal ones, without the negligible directions."""
    triangle = np.linalg.qr(columns.T, mode="r")
    _, singular, rotation = np.linalg.svd(triangle, full_matrices=False)
    root_size = np.sqrt(columns.shape[1])
    keep = singular > max(RANK_CUT * singular[0], 1e-12 * root_size)
    return rotation[keep].T * (root_size / singular[keep])


def _lacks_rank(wavelets: np.ndarray) -> bool:
    centred = wavelets[1:] - wavelets[1:].mean(axis=1, keepdims=True)
    return _whiten(centred).shape[1] < wavelets.shape[1] - 1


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
        if short := len(seen) <= 2**levels and _lacks_rank(wavelets):
            # On a few steps, symmetric wavelets take equal values. Each step gets its own function.
            wavelets = np.vstack([wavelets, np.eye(len(seen))])
            j, k = np.r_[j, np.full(len(seen), -2)], np.r_[k, np.arange(len(seen))]
        at_seen, wavelets = wavelets, np.take(wavelets, where, axis=1)
    if levels == 0:
        return Basis(
            wavelets, j, k, wavelets.copy(), np.ones((1, 1)), np.zeros(1), np.zeros(1, int)
        )

    means = wavelets[1:].mean(axis=1)
    centred = wavelets[1:] - means[:, None]
    mapping = _whiten(centred)
    if phase is None:
        steps = np.diff(mapping.T @ centred)
    elif short:
        steps = np.diff(mapping.T @ np.c_[at_seen, at_seen[:, 0]][1:])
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
    roughness = np.r_[0.0, np.maximum(roughness, 1.0)]
    return Basis(wavelets, j, k, components, to_wavelets, roughness, np.zeros(len(roughness), int))


@functools.lru_cache(maxsize=4)
def _kept_basis(basis: str, levels: int, n_times: int) -> Basis:
    kept = _build(basis, levels, n_times)
    for array in vars(kept).values():
        array.flags.writeable = False
    return kept
