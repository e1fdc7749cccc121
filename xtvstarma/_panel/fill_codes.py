"""The numbers that stand in files for something other than a measurement.

``FILL_VALUES`` mean "missing". ``CODES`` adds their neighbours, which mark a trace, a total over
several days, a variable wind and the like. Both are sorted, and in single precision.
"""

from __future__ import annotations

import numpy as np

_FILLS = [
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -8888),
    *(-32767, -32768, -2147483647, -9.99e8, -9.99e33, -1e20, -1e30, -1e34, -9.96921e36),
    *(99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535),
    *(-6999, -7999, -9.99e20, -9e33, -1e36, 9.999e9, 9.999e20, 1.70141e38),
    *(1e15, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 3.4028235e38, -3.4028235e38),
]
_NEIGHBOURS_OF_FILLS = [
    *(97, 98, 99, 88, 777, 888, 7777, 8888, 88888, 6999, 7999, 32700, 32744, 32766, 65534),
    *(top - below for top in (1000, 10_000, 100_000) for below in range(1, 11)),
]
FILL_VALUES = np.unique(np.float32(_FILLS))  # type: ignore[arg-type]
# The larger codes also occur with a minus sign, and in tenths.
_SIGNED_AND_SCALED = np.outer([x for x in _NEIGHBOURS_OF_FILLS if x > 99], [1, -1, 0.1, -0.1])

CODES = np.unique(
    np.r_[
        FILL_VALUES,
        _NEIGHBOURS_OF_FILLS,
        np.negative(_NEIGHBOURS_OF_FILLS),
        _SIGNED_AND_SCALED.ravel(),
    ].astype(np.float32)
)


def is_among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Whether each value, in single precision, is one of the sorted ``codes``."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return codes.take(codes.searchsorted(single), mode="clip") == single


def is_small_code(values: np.ndarray) -> np.ndarray:
    """Whether these could be a mark such as −1 or −0.1, which stands for a trace."""
    with np.errstate(invalid="ignore", over="ignore"):
        in_hundredths = np.abs(values * 100 - np.rint(values * 100)) < 1e-4
        return (values < 0) & (values > -10) & in_hundredths
