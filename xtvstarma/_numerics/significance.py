"""The test of a map of changes: Student's t at each place, and a false discovery rate over all."""

from __future__ import annotations

import numpy as np
import scipy


def change_pvalues(changes: np.ndarray, errors: np.ndarray, freedom: int) -> np.ndarray:
    """The two-sided p-values by Student's t. What cannot change has the p-value 1."""
    ratios = np.abs(changes) / np.where(errors > 0, errors, np.inf)
    return 2 * scipy.special.stdtr(freedom, -ratios)


def discoveries(pvalues: np.ndarray, level: float) -> np.ndarray:
    """Whether each p-value passes Benjamini and Hochberg's (1995) test, along the last axis."""
    return scipy.stats.false_discovery_control(pvalues, axis=-1) < level
