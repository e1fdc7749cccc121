"""The sines and cosines of a cycle, from which every seasonal or daily pattern is built."""

from __future__ import annotations

import numpy as np


def sinusoid(frequency: float, x: np.ndarray) -> np.ndarray:
    """cos(frequency · x). A negative frequency stands for the sine of the positive one."""
    return np.cos(frequency * x) if frequency > 0 else np.sin(-frequency * x)


def harmonics(count: int, phase: np.ndarray) -> np.ndarray:
    """The cosine and then the sine of each of the first ``count`` harmonics, as (wave, time).

    A cycle's ``phase`` runs from 0 to 1.

    >>> harmonics(1, np.array([0.0, 0.25])).round(6)
    array([[1., 0.],
           [0., 1.]])
    """
    angle = 2 * np.pi * phase
    waves = [sinusoid(sign * number, angle) for number in range(1, count + 1) for sign in (1, -1)]
    return np.reshape(waves, (2 * count, len(phase)))
