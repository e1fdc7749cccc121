"""The sines and cosines of a cycle, from which every seasonal or daily pattern is built."""

from __future__ import annotations

import numpy as np


def harmonic(number: int, phase: np.ndarray) -> np.ndarray:
    """cos 2π·number·phase or, for a negative number, the sine. A cycle's phase runs from 0 to 1."""
    angle = abs(number) * (2 * np.pi * phase)
    return np.cos(angle) if number > 0 else np.sin(angle)


def harmonics(count: int, phase: np.ndarray) -> np.ndarray:
    """The cosine and then the sine of each of the first ``count`` harmonics, as (wave, time).

    >>> harmonics(1, np.array([0.0, 0.25])).round(6)
    array([[1., 0.],
           [0., 1.]])
    """
    waves = [harmonic(sign * number, phase) for number in range(1, count + 1) for sign in (1, -1)]
    return np.reshape(waves, (2 * count, len(phase)))
