"""The band of a banded matrix's inverse, by the recursion of Takahashi et al. (1973).

The plain twin is ``plain.banded``.
"""

from __future__ import annotations

import numpy as np

from .compiling import kernel


@kernel
def invert_band(root: np.ndarray, out: np.ndarray) -> None:
    """From the lower Cholesky factor as (row, offset), the inverse within the same band."""
    size, width = root.shape
    for i in range(size - 1, -1, -1):
        reach = min(width, size - i)
        for offset in range(reach - 1, -1, -1):
            total = (offset == 0) / root[i, 0]
            for k in range(1, reach):
                total -= root[i, k] * out[i + min(k, offset), abs(k - offset)]
            out[i, offset] = total / root[i, 0]
