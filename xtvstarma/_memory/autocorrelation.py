"""From sample autocorrelations to unbiased ones, and from those to an e-folding time.

Removing a station's mean, seasons and trend removes some of its weather too. Each function of
frequency ω that is fitted to n values lowers the autocovariance at the lag s by about

    S(ω) cos(ω s) / n,

where S is the spectrum, which is taken to be that of an AR(1) process. The ratio of two sums is
also low, by 2 s ρ(s) / n. With only the mean removed, the two give the classical bias of
−(1 + 3ρ) / n at the first lag. Arrays are (lag, place), with the lags from 1.
"""

from __future__ import annotations

import numpy as np

E_FOLD = np.exp(-1)
_CORRECTION_ROUNDS = 4
_NUDGE = 0.01  # for the slope of the correction
# The correction is of first order, so it is held back where it would no longer be small.
_MOST_LOST_VARIANCE = 0.5
_LARGEST_MEMORY = 0.999
# The logarithm is infinitely steep at zero, so a duration's error is taken no nearer than this.
_LEAST_CORRELATION_FOR_SLOPE = 0.02


def frequencies(design: np.ndarray) -> np.ndarray:
    """The frequency of each of the (time, function) functions, in radians a step."""
    squares = np.mean(design**2, axis=0)
    is_real = squares > 1e-6  # The highest harmonic of monthly data has a wave that is all zero.
    roughness = np.mean(np.diff(design[:, is_real], axis=0) ** 2, axis=0) / squares[is_real]
    return np.arccos(np.clip(1 - roughness / 2, -1, 1))


def corrected(
    sample: np.ndarray,
    pairs: np.ndarray,
    shares: np.ndarray,
    removed: np.ndarray,
    levels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The autocorrelations without their bias, and the factor for their errors and changes.

    Each place has so many ``pairs`` of values, and ``shares`` is 1 / n for one of its records. The
    functions that were ``removed`` have these frequencies, and it has so many further ``levels``.
    """
    omega = np.r_[0.0, removed][:, None]
    shares = shares * np.vstack([levels, np.ones((len(removed), len(levels)))])
    estimate = _without_bias(sample, pairs, omega, shares)
    # A longer memory loses more, so the sample also understates every difference in memory.
    lower = _without_bias(sample[:1] - _NUDGE, pairs, omega, shares)
    return estimate, np.maximum((estimate[0] - lower[0]) / _NUDGE, 1)


def _without_bias(
    sample: np.ndarray, pairs: np.ndarray, omega: np.ndarray, shares: np.ndarray
) -> np.ndarray:
    """``shares`` are (frequency, place): the number of functions of each frequency, over n."""
    lags = np.arange(1, len(sample) + 1)[:, None]
    estimate = sample
    for _ in range(_CORRECTION_ROUNDS):
        rho = np.clip(estimate[0], -_LARGEST_MEMORY, _LARGEST_MEMORY)
        lost = (1 - rho**2) / (1 - 2 * rho * np.cos(omega) + rho**2) * shares
        lost /= np.maximum(lost.sum(axis=0) / _MOST_LOST_VARIANCE, 1)
        of_ratio = np.minimum(2 * lags / np.maximum(pairs, 1), _MOST_LOST_VARIANCE) * estimate
        estimate = (sample + of_ratio) * (1 - lost.sum(axis=0)) + np.cos(lags * omega.T) @ lost
        estimate = np.clip(estimate, -1, 1)
    return estimate


def e_folding(autocorrelation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lag at which each place first falls to 1/e, and its slopes on the autocorrelations.

    The logarithm is interpolated between whole lags, which is exact for an AR(1) process. The
    result is NaN for a place that does not fall so far.

    >>> e_folding(0.6 ** np.arange(1, 5)[:, None])[0].round(4)
    array([1.9576])
    """
    n_lags, n = autocorrelation.shape
    curves = np.vstack([np.ones(n), autocorrelation])  # from lag 0
    lag = np.argmax(~(curves > E_FOLD), axis=0)  # the first that has fallen, or is unknown
    places = np.arange(n)
    above, below = curves[lag - 1, places], curves[lag, places]
    is_found = below <= E_FOLD
    above, below = np.where(is_found, above, 1.0), np.where(is_found, below, 0.1)
    high = np.log(above)
    duration = lag - 1 + (high + 1) / (high - np.log(np.maximum(below, 1e-300)))

    below = np.maximum(below, _LEAST_CORRELATION_FOR_SLOPE)
    drop = high - np.log(below)
    slopes = np.zeros((n_lags + 1, n))
    slopes[lag - 1, places] = (drop - high - 1) / drop**2 / above
    slopes[lag, places] = (high + 1) / drop**2 / below
    return np.where(is_found, duration, np.nan), slopes[1:] * is_found
