"""The band of a banded matrix's inverse."""

from __future__ import annotations

import numpy as np


def invert_band(root: np.ndarray, out: np.ndarray) -> None:
    """From the lower Cholesky factor C as (row, offset), the inverse Z within the same band.

    C′Z = C⁻¹ is lower triangular, so each row of Z follows from the rows below it.
    """
    size, width = root.shape
    for i in reversed(range(size)):
        later = np.arange(1, min(width, size - i))
        below = out[i + np.minimum.outer(later, later), np.abs(later[:, None] - later)]
        out[i, later] = -below @ root[i, later] / root[i, 0]
        out[i, 0] = (1 / root[i, 0] - root[i, later] @ out[i, later]) / root[i, 0]
