"""The size of score that a given share of sound values pass, where a few values are errors."""

from __future__ import annotations

import numpy as np
import scipy

_TAILS = np.array([0.2, 0.1, 0.05, 0.02, 0.01])  # near enough that errors in 1% hardly move them
_NONZERO_TAILS = np.array([0.1, 0.04])  # likewise, of the scores that are not zero
_LEAST_SCORES = 200  # so that two lie beyond the farthest of those tails
_USUAL_DEGREES = 8  # of the t that stands in for too few scores; a round choice for real weather
_DEGREES = np.geomspace(1.5, 300, 80)  # from a tail with no variance to a normal one
_LIKELY_WRONG = 5.0  # a first guess at which scores are errors, which the fit then corrects
_FAR_TAIL = 4e-4  # scores beyond this tail of the t are counted, and their excess taken for errors
_MOST_WRONG = 0.1  # with more errors than this, the nearest tail would be spoilt too


def threshold(scores: np.ndarray, rate: float) -> float:
    """The size that this share of sound scores pass, where a few of these scores are errors.

    The far tail holds the errors, so it is taken from a Student's t that fits the nearer one.
    """
    sizes = np.abs(scores[np.isfinite(scores)])
    if len(sizes) < _LEAST_SCORES:
        return float(-scipy.special.stdtrit(_USUAL_DEGREES, rate / 2))
    if rate >= _TAILS[-1]:
        return float(np.quantile(sizes, 1 - rate))
    shapes = np.log(-scipy.special.stdtrit(_DEGREES[:, None], _TAILS / 2))
    wrong = np.clip(np.mean(sizes > _LIKELY_WRONG) - _FAR_TAIL, 0, _MOST_WRONG)
    for _ in range(6):
        excess = np.log(np.maximum(np.quantile(sizes, 1 - _TAILS - wrong), 1e-9)) - shapes
        best = excess.var(axis=1).argmin()
        far, limit = -np.exp(excess[best, -1]) * scipy.special.stdtrit(
            _DEGREES[best], [_FAR_TAIL / 2, rate / 2]
        )
        wrong = np.clip(np.mean(sizes > far) - _FAR_TAIL, 0, _MOST_WRONG)
    return float(limit)


def threshold_among_zeros(scores: np.ndarray, rate: float, least: int = _LEAST_SCORES) -> float:
    """The size that this share of sound scores pass, where most are the zeros of dry days.

    The far tail holds the errors, so it is taken to go on as the nearer one falls: exponentially.
    With under ``least`` other scores, they are taken to be standard ones.
    """
    sizes = np.abs(scores[np.isfinite(scores)])
    if (count := np.count_nonzero(sizes)) < least:
        return float(-scipy.special.stdtrit(_USUAL_DEGREES, rate / 2))
    tails = _NONZERO_TAILS * count / len(sizes)
    if rate >= tails[1]:
        return float(np.quantile(sizes, 1 - rate))
    near, far = np.quantile(sizes, 1 - tails)
    return float(far + (far - near) * np.log(tails[1] / rate) / np.log(tails[0] / tails[1]))
