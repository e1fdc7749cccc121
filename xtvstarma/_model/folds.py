"""Cut the times into blocks and folds, for cross-validation."""

from __future__ import annotations

import numpy as np

# Forty blocks are long enough that few times lie next to another fold's, and short enough that a
# smooth curve can bridge one.
N_FOLDS = 8
BLOCKS_PER_FOLD = 5


def time_blocks(count: np.ndarray) -> np.ndarray:
    """Cut the times that have rows into equal blocks; −1 marks the others.

    Block b belongs to fold b mod N_FOLDS. Whole times are held out, never single stations,
    because neighbours share their shocks.
    """
    used = count > 0
    n_blocks = min(N_FOLDS * BLOCKS_PER_FOLD, used.sum())
    return np.where(used, (np.cumsum(used) - 1) * n_blocks // used.sum(), -1)


def time_folds(count: np.ndarray) -> np.ndarray:
    """Each time's fold, from its ``count`` of rows; −1 where it has none."""
    blocks = time_blocks(count)
    return np.where(blocks < 0, -1, blocks % N_FOLDS)
