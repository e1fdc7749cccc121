"""The diagonal of a banded matrix's inverse, by the recursion of Takahashi et al. (1973)."""

from __future__ import annotations

import numpy as np

from .compiling import kernel


@kernel
def invert_band(root: np.ndarray, out: np.ndarray) -> None:
    """From the lower Cholesky factor as (row, offset), the inverse within the same band."""
    size, width = root.shape
    for i in range(size - 1, -1, -1):
        reach = min(width, size - i)
        for d in range(reach - 1, -1, -1):
            total = (d == 0) / root[i, 0]
            for k in range(1, reach):
                total -= root[i, k] * out[i + min(k, d), abs(k - d)]
            out[i, d] = total / root[i, 0]
