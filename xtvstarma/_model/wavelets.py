"""Mother wavelets, and the paper's matrix of their shifts and dilations.

Level j holds the functions 2^(j/2) ψ(2^j u − k), where u runs from 0 to 1 over the record or over
one cycle. The shifts k are 0 to 2^j − 1, and also those that reach into that interval from outside.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._numerics.checks import InputError, listing

# Slowly decaying wavelets are faded out this many shifts from their centre, far beyond their core.
_TAPER_WIDTH = 32.0

Wavelet = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Mother:
    """A mother wavelet ψ, and what decides which of its shifts are needed."""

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
    """ψ(x) = exp(−x² / 2) cos 5x, the real Morlet wavelet."""
    return np.exp(-0.5 * x * x) * np.cos(5 * x)


def shannon(x: np.ndarray) -> np.ndarray:
    """ψ(x) = 2 sinc(2x − 1) − sinc(x − ½)."""
    return 2 * np.sinc(2 * x - 1) - np.sinc(x - 0.5)


@functools.cache
def _meyer_spline() -> Wavelet:
    """Invert Meyer's spectrum, with the ramp ν(x) = x⁴(35 − 84x + 70x² − 20x³)."""
    size = 2**17
    spacing = 1 / 256
    cycles = 3 * np.fft.rfftfreq(size, spacing)

    def ramp(x: np.ndarray) -> np.ndarray:
        x = np.clip(x, 0, 1)
        return np.pi / 2 * x**4 * (35 - 84 * x + 70 * x**2 - 20 * x**3)

    spectrum = np.sin(ramp(cycles - 1)) * np.cos(ramp(cycles / 2 - 1))
    values = np.fft.fftshift(np.fft.irfft(spectrum, size)) / spacing
    grid = (np.arange(size) - size // 2) * spacing + 0.5
    return scipy.interpolate.CubicSpline(grid, values, extrapolate=False)


def meyer(x: np.ndarray) -> np.ndarray:
    """Meyer's wavelet, which has no closed form and is interpolated from a table."""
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
    """An orthogonal wavelet from PyWavelets, interpolated from its table."""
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
    return Mother(lambda x: np.interp(x, grid, psi, left=0, right=0), support=wavelet.dec_len - 1)


def find_mother(basis: str | Wavelet) -> Mother:
    """The wavelet that ``basis=`` names. A user's function is checked at each call."""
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


def _periodised(mother: Mother, x: np.ndarray, size: int) -> np.ndarray:
    """Σ_m ψ(x + m·size), so that a level closes on itself over one cycle."""
    reach = mother.support or 2 * _TAPER_WIDTH
    turns = int(reach // size) + 2
    # Even wavelets at whole shifts would leave the low levels without a sine component.
    if mother.centred_at_zero:
        x = x - 0.5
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
    rows = [np.ones((1, len(u)))]
    labels = [(-1, 0)]
    for j in range(levels):
        first = 1 - mother.support if mother.support and not periodic else 0
        extra = 1 if mother.band_pass and j == 0 and not periodic else 0
        shifts = np.arange(first - extra, 2**j + extra)
        x = 2.0**j * u - shifts[:, None]
        psi = _periodised(mother, x, 2**j) if periodic else mother.function(x)
        rows.append(2 ** (j / 2) * psi)
        labels += [(j, k) for k in shifts]
    level, shift = np.array(labels).T
    return np.concatenate(rows), level, shift
