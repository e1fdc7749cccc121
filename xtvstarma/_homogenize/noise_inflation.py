"""The factor κ by which noise that lingers inflates the variance of a long mean.

The noise is (station, time), with NaN in gaps and a variance near 1. An AR(1) process has
κ = σ² (1 + ρ) / (1 − ρ). Real stations also wander from year to year, which ρ does not show.
"""

from __future__ import annotations

import numpy as np

from .._numerics import robust
from .._numerics.robust import ratio

# A station's noise is shrunk to the network's as if by this many periods. The autocorrelation gets
# more, as it is the harder to estimate.
_VARIANCE_PRIOR_PERIODS = 20
_CORRELATION_PRIOR_PERIODS = 100
_MAX_CORRELATION = 0.95  # keeps (1 + ρ) / (1 − ρ) finite
_MAX_MULTIPLE_OF_SLOW = 3.0
_WINDOW_PERIODS = 12
_MIN_WINDOWS = 16
_PRIOR_WINDOWS = 30


def noise_despite_steps(noise: np.ndarray) -> tuple[float, float]:
    """The network's semivariance γ(1), and κ / γ(1), from values that still hold steps.

    An AR(1) process has the semivariances γ(k) = σ² (1 − ρᵏ), so ρ = γ(2) / γ(1) − 1. Steps hardly
    touch these if they are taken from medians (Chakar et al., 2017).
    """

    def semivariance(lag: int) -> float:
        differences = noise[:, lag:] - noise[:, :-lag]
        return robust.deviation(differences.ravel())[0] ** 2 / 2

    first, second = semivariance(1), semivariance(2)
    if not (first > 0 and second > 0):
        return 1.0, 1.0
    correlation = np.clip(second / first - 1, 0, _MAX_CORRELATION)
    # Means of a few days fall off faster than an AR(1) process, whose ρ would then be far too high.
    most = _MAX_MULTIPLE_OF_SLOW * robust.typical(slow_variances(noise)) / first
    return float(first), float(np.fmin((1 + correlation) / (1 - correlation) ** 2, max(most, 1)))


def slow_variances(noise: np.ndarray) -> np.ndarray:
    """Each station's κ as (station, 1), from the median change between the means of windows.

    The values should still hold their steps: taking out false ones would make κ too small.
    """
    length = int(np.clip(noise.shape[1] // _MIN_WINDOWS, 1, _WINDOW_PERIODS))
    windows = robust.windows(noise, length)
    means, counts = robust.mean(windows)[..., 0], robust.count(windows)[..., 0]
    precision = ratio(counts[:, 1:] * counts[:, :-1], counts[:, 1:] + counts[:, :-1])
    changes = np.diff(means) * np.sqrt(precision)
    own, count = np.nan_to_num(robust.deviation(changes) ** 2), robust.count(changes)
    pooled = robust.deviation(changes.ravel())[0] ** 2
    return (count * own + _PRIOR_WINDOWS * pooled) / (count + _PRIOR_WINDOWS)


def long_run_variances(noise: np.ndarray, n_fitted: int) -> np.ndarray:
    """Each station's κ = σ² (1 + ρ) / (1 − ρ), from (station, time) residuals of variance near 1.

    ``n_fitted`` degrees of freedom were spent on each station.
    """
    squares = np.nansum(noise**2, axis=1)
    freedom = np.maximum(np.count_nonzero(~np.isnan(noise), axis=1) - n_fitted, 0)
    variances = (squares + _VARIANCE_PRIOR_PERIODS) / (freedom + _VARIANCE_PRIOR_PERIODS)
    products = np.nansum(noise[:, 1:] * noise[:, :-1], axis=1)
    pooled = ratio(products.sum(), squares.sum(), otherwise=0.0)
    prior_weight = _CORRELATION_PRIOR_PERIODS
    correlation = (products + prior_weight * pooled) / (squares + prior_weight)
    correlation = np.clip(correlation, 0, _MAX_CORRELATION)
    return variances * (1 + correlation) / (1 - correlation)
