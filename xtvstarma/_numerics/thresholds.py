"""The size of score that a given share of sound values pass, where a few values are errors.

The far tail of the scores holds the errors, so it cannot be read off. It is extrapolated from the
nearer tail instead.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

# These tail probabilities are near enough that errors in 1% of the values hardly move them.
_NEAR_TAILS = np.array([0.2, 0.1, 0.05, 0.02, 0.01])
_NEAR_TAILS_OF_NONZERO = np.array([0.1, 0.04])
_MIN_SCORES = 200  # so that two scores lie beyond the farthest of the near tails
_DEFAULT_DEGREES_OF_FREEDOM = 8
_DEGREES_OF_FREEDOM = np.geomspace(1.5, 300, 80)  # from a tail with no variance to a normal one
_FIRST_ERROR_LIMIT = 5.0
_FAR_TAIL = 4e-4
_MAX_ERROR_SHARE = 0.1  # with more errors than this, the nearest tail would be spoilt too
_ITERATIONS = 6


def _t_size(degrees: Any, share: Any) -> Any:
    """The size that this share of Student's t values pass, on either side."""
    return -scipy.special.stdtrit(degrees, share / 2)


def _error_share(sizes: np.ndarray, far_limit: float) -> float:
    """The share of the scores beyond the far tail's limit, less the share that belongs there."""
    return np.clip(np.mean(sizes > far_limit) - _FAR_TAIL, 0, _MAX_ERROR_SHARE)


def threshold(scores: np.ndarray, rate: float) -> float:
    """The size that the share ``rate`` of sound scores pass, by a Student's t for the near tail.

    The fit of the t and the estimate of the share of errors are improved in turn.
    """
    sizes = np.abs(scores[np.isfinite(scores)])
    if len(sizes) < _MIN_SCORES:
        return float(_t_size(_DEFAULT_DEGREES_OF_FREEDOM, rate))
    if rate >= _NEAR_TAILS[-1]:
        return float(np.quantile(sizes, 1 - rate))
    log_t_sizes = np.log(_t_size(_DEGREES_OF_FREEDOM[:, None], _NEAR_TAILS))
    error_share = _error_share(sizes, _FIRST_ERROR_LIMIT)
    for _ in range(_ITERATIONS):
        near_sizes = np.maximum(np.quantile(sizes, 1 - _NEAR_TAILS - error_share), 1e-9)
        # The t with the right shape needs the same scale at every one of the near tails.
        log_scales = np.log(near_sizes) - log_t_sizes
        best = log_scales.var(axis=1).argmin()
        degrees, scale = _DEGREES_OF_FREEDOM[best], np.exp(log_scales[best, -1])
        error_share = _error_share(sizes, scale * _t_size(degrees, _FAR_TAIL))
    return float(scale * _t_size(degrees, rate))


def threshold_among_zeros(scores: np.ndarray, rate: float, least: int = _MIN_SCORES) -> float:
    """As ``threshold``, where most scores are the zeros of dry days, by an exponential tail.

    With under ``least`` other scores, those are taken to be standard ones.
    """
    sizes = np.abs(scores[np.isfinite(scores)])
    n_nonzero = np.count_nonzero(sizes)
    if n_nonzero < least:
        return float(_t_size(_DEFAULT_DEGREES_OF_FREEDOM, rate))
    tails = _NEAR_TAILS_OF_NONZERO * n_nonzero / len(sizes)
    if rate >= tails[1]:
        return float(np.quantile(sizes, 1 - rate))
    near, far = np.quantile(sizes, 1 - tails)
    return float(far + (far - near) * np.log(tails[1] / rate) / np.log(tails[0] / tails[1]))
