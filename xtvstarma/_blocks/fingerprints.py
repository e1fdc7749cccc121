"""Notice when lazy data have changed between a fit and the computing of its results.

The first pass keeps two weighted sums for each array and time. Later tasks read the data again, and
compare their own sums with those.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.checks import InputError
from .block import Block

_TILE_CELLS = 2**16
_RELATIVE_TOLERANCE = 1e-6  # A worker on another processor may round differently.


def _row_sums(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted sums of each row's values and of its gaps, as (time, 2)."""
    sums = np.zeros((len(rows), 2))
    sums[:, 0] = rows @ weights
    if not np.isfinite(sums).all():
        seen = np.isfinite(rows)
        sums[:, 0] = np.where(seen, rows, 0) @ weights
        sums[:, 1] = ~seen @ weights
    return sums


def fingerprint(block: Block) -> np.ndarray:
    """Sums as (variable, time, 2). The weights differ, so that swapped stations are noticed."""
    by_variable = []
    with np.errstate(invalid="ignore", over="ignore"):
        for array in block.rows(block.start, block.stop):
            weights = np.linspace(1, 2, array.shape[1])
            length = _TILE_CELLS // array.shape[1] + 1
            tiles = (array[t : t + length] for t in range(0, len(array), length))
            by_variable.append(np.concatenate([_row_sums(tile, weights) for tile in tiles]))
    return np.array(by_variable)


class Fingerprinted(NamedTuple):
    """A kernel's result, with the fingerprint of each block that went into it."""

    result: Any
    fingerprints: list[np.ndarray]

    def __add__(self, later: Any) -> Any:
        return Fingerprinted(self.result + later.result, self.fingerprints + later.fingerprints)


def run_with_fingerprint(kernel: Callable[..., Any], job: Any, block: Block) -> Fingerprinted:
    return Fingerprinted(kernel(job, block), [fingerprint(block)])


def require_unchanged(block: Block, expected: np.ndarray | None) -> None:
    """Refuse a block whose fingerprint is not the ``expected`` one, if there is one."""
    if expected is None:
        return
    margin = _RELATIVE_TOLERANCE * np.abs(expected).max(axis=1, keepdims=True)
    changed = np.abs(fingerprint(block) - expected) > margin
    if changed.any():
        raise InputError(
            "The data has changed since it was fitted, first seen at time step "
            f"{block.start + changed.any(axis=(0, 2)).argmax()}: its source was rewritten or "
            "deleted. The fitted values and residuals of a lazy fit are computed from that source. "
            "Fit again, and save or load the fit before the source changes; or keep the rest with "
            "fit.drop_vars(['observed', 'fitted', 'residual'])."
        )
