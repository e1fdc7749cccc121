"""Slow noise: how far a curve strays by chance, where lingering weather correlates its scores.

A curve's *score* at one time says how strongly that time's data would move it. Real change shows in
the scores' slowest waves, and so does weather that lingers. The noise in those waves is measured
from the next faster ones, which needs no model of the correlation. With

    Λ_k = Σ_t score(t) √2 cos(π k t / T),

the long-run variance is the mean of Λ_k² over a band of k (Müller 2007).

A single series of scores gives all its Λ_k at once, by a Fourier transform (``slow_noise``,
``drift_test``). A map's estimator is not a single series, so it is handed the cosines themselves,
as *probes*, and what it makes of them is its noise (``probe_functions``, ``probe_noise``).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy

from .linear_algebra import inverse_root, positive_part

# A slow change is looked for in the slowest cosines, and its noise in the next ones. More of those
# would give the tests more power, but would assume that the spectrum is flat further from zero.
SLOWEST_COSINES = 8
NOISE_COSINES = 40
TREND_COSINES = 3  # which hold nearly all of a straight line
# The noise of a whole fitted curve is read from a wider band, beyond any change that it may hold.
_COSINES_BEFORE_BAND = 16
BAND_COSINES = 80  # which give the noise to 16%
_FEWEST_BAND_COSINES = 8
_TIME_BINS = 1024
_PACE_KNOTS = 33
# A coefficient of this many times the median power is a cycle of its own, and not noise. The median
# of χ²₁ is 0.45, so noise passes this once in about 1,300.
_SPECTRAL_LINE_RATIO = 25
# A time is wild if it is several times the size of the steps around it, and of a high percentile.
_WILD_WINDOW_STEPS = 101
_WILD_PERCENTILE = 90
_WILD_RATIO = 5.0

Test = tuple[float, int, float]  # a statistic, its degrees of freedom, and its p-value


class LocalScores(NamedTuple):
    """Each curve's score and information with the other curves free, as (curve, time).

    Their ratio is how far that time's data alone would move the curve.
    """

    score: np.ndarray
    information: np.ndarray

    def without(self, curves: np.ndarray) -> LocalScores:
        """The scores as they would be, had this part of the fitted curves been left out."""
        return LocalScores(self.score + self.information * curves, self.information)


def centred(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """One curve's score once its mean level is estimated."""
    return score - information * (score.sum() / max(information.sum(), np.finfo(float).tiny))


def wild_times(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Whether each time outweighs weeks of others, as a gross error and the steps after it do."""
    is_wild, used = np.zeros(len(score), dtype=bool), information > 0
    if not used.any():
        return is_wild
    score, information = score[used], information[used]

    def stands_out(sizes: np.ndarray) -> np.ndarray:
        nearby = 2 * scipy.ndimage.median_filter(sizes, min(_WILD_WINDOW_STEPS, len(sizes)))
        return sizes > _WILD_RATIO * np.maximum(nearby, np.percentile(sizes, _WILD_PERCENTILE))

    is_heavy = stands_out(information)
    others = centred(score * ~is_heavy, information * ~is_heavy)
    is_wild[used] = is_heavy | stands_out(np.abs(others))
    return is_wild


def _cosine_coefficients(
    score: np.ndarray, information: np.ndarray, most: int = _TIME_BINS
) -> np.ndarray:
    """Λ_k for k = 1, 2, …, on a clock that runs faster where the scores are noisier.

    On that clock the coefficients are uncorrelated even if the network grows or the seasons differ.
    """
    score = centred(score, information)[information > 0]
    n_bins = min(len(score), _TIME_BINS)
    if n_bins < 2 or not score.any():
        return np.empty(0)
    knots = np.linspace(0, len(score), min(_PACE_KNOTS, len(score) // 32 + 2)).astype(int)
    squares_so_far = np.r_[0, np.cumsum(score**2)][knots]
    clock = np.interp(np.arange(len(score)) + 0.5, knots, squares_so_far / squares_so_far[-1])
    binned = np.bincount(np.minimum(clock * n_bins, n_bins - 1).astype(int), score, n_bins)
    k = np.arange(1, min(n_bins, most + 1))
    transform = np.fft.rfft(binned, 2 * n_bins)[k] * np.exp(-0.5j * np.pi * k / n_bins)
    return np.sqrt(2) * transform.real


def slow_noise(score: np.ndarray, information: np.ndarray, fitted: float = 0) -> float:
    """The score's long-run variance over its plain one, and at least 1.

    ``fitted`` is the number of slow parameters whose estimation has emptied the slowest waves.
    """
    skipped = max(_COSINES_BEFORE_BAND, int(2 * fitted))
    power = np.square(_cosine_coefficients(score, information, skipped + BAND_COSINES)[skipped:])
    if len(power) < _FEWEST_BAND_COSINES:
        return 1.0
    without_lines = np.minimum(power, _SPECTRAL_LINE_RATIO * np.median(power))
    return max(1.0, float(without_lines.mean() / (score @ score)))


def noise_levels(local: LocalScores, fitted: np.ndarray) -> np.ndarray:
    """For each curve, the long-run variance of its score for each unit of information."""
    factors = [slow_noise(*curve) for curve in zip(*local, fitted, strict=True)]
    plain = np.square(local.score).sum(axis=1) / np.maximum(local.information.sum(axis=1), 1e-300)
    return np.maximum(factors * plain, 1e-100)


def probe_functions(functions: np.ndarray) -> np.ndarray:
    """Cosines that are just too fast for a trend, made orthogonal to (function, time) functions.

    They are (probe, time), with a mean square of 1. Their scores hold no signal, but all the noise
    of slow weather, so passing them through an estimator shows how far it strays by chance.
    """
    n_times, first = functions.shape[1], TREND_COSINES + 1
    numbers = np.arange(first, min(first + NOISE_COSINES + len(functions), n_times))
    cosines = np.cos(np.pi * np.outer(np.arange(n_times) + 0.5, numbers) / n_times)
    vectors, triangle = np.linalg.qr(np.column_stack([functions.T, cosines]))
    # A cosine that mostly repeats one of the functions would be left with nothing of its own.
    is_distinct = np.abs(np.diagonal(triangle))[len(functions) :] > np.sqrt(n_times / 8)
    return np.sqrt(n_times) * vectors[:, len(functions) :][:, is_distinct][:, :NOISE_COSINES].T


def probe_noise(estimates: np.ndarray) -> np.ndarray:
    """The covariance of (term, probe) estimates, or that of the slowest where it is larger."""

    def covariance(values: np.ndarray) -> np.ndarray:
        return values @ values.T / max(values.shape[1], 1)

    overall = covariance(estimates)
    return overall + positive_part(covariance(estimates[:, :SLOWEST_COSINES]) - overall)


def slow_weight_variances(local: LocalScores) -> np.ndarray:
    """For each curve, the chance variance of its weight on a slow function of mean square 1."""
    probes = probe_functions(np.ones((1, local.score.shape[1])))
    estimates = [
        centred(score, information) @ probes.T / information.sum()
        for score, information in zip(*local, strict=True)
    ]
    return np.array([probe_noise(one[None]).item() for one in estimates])


def _f_test(signal: float, df: int, noise: np.ndarray, covariance: np.ndarray) -> Test:
    """Test a sum of ``df`` squares against the squares of noise coefficients of this covariance.

    The noise has Satterthwaite's degrees of freedom.
    """
    expected_noise = np.trace(covariance)
    if not df or not noise.any() or expected_noise < 1e-6:
        return 0.0, df, 1.0
    statistic = float(signal * expected_noise / noise.sum())
    noise_df = expected_noise**2 / np.sum(covariance**2)
    return statistic, df, float(scipy.special.fdtrc(df, noise_df, statistic / df))


def drift_test(score: np.ndarray, information: np.ndarray) -> Test:
    """Test whether a curve changes slowly: its slowest cosines against the next ones."""
    power = np.square(_cosine_coefficients(score, information))
    df = min(SLOWEST_COSINES, math.ceil(len(power) / 6))
    noise = power[df:][:NOISE_COSINES]
    return _f_test(power[:df].sum(), df, noise, np.eye(len(noise)))


def cycle_test(
    score: np.ndarray, information: np.ndarray, waves: np.ndarray, n_cycles: float
) -> Test:
    """Test whether a curve follows a cycle: its (wave, time) harmonics against those beside them.

    ``n_cycles`` is how many times the record goes round.
    """
    total = max(information.sum(), np.finfo(float).tiny)
    waves = waves - (waves @ information / total)[:, None]
    waves = inverse_root((waves * information) @ waves.T).T @ waves
    effects = waves @ score
    rest = centred(score, information) - information * (effects @ waves)
    # The squared real and imaginary parts at each frequency k, in cycles for the whole record.
    power = np.square(np.fft.rfft(rest).view(float).reshape(-1, 2)) * 2 / total

    k, n_harmonics = np.arange(len(power)), max(math.ceil(len(waves) / 2), 1)
    from_harmonic = np.abs(k - n_cycles * np.clip(np.round(k / n_cycles), 1, n_harmonics))
    beside = np.flatnonzero((from_harmonic > 0.75) & (k > n_cycles / 2) & (2 * k < len(score)))
    nearest = beside[np.argsort(from_harmonic[beside], kind="stable")[: NOISE_COSINES // 2]]
    # Where a season is never observed, those frequencies repeat each other and the harmonics.
    removed = np.vstack([np.full(len(score), total**-0.5), waves])
    covariance = _fourier_covariance(information, removed, nearest) * 2 / total
    return _f_test(float(effects @ effects), len(waves), power[nearest].ravel(), covariance)


def _fourier_covariance(information: np.ndarray, removed: np.ndarray, k: np.ndarray) -> np.ndarray:
    """The covariance of a white score's real, and then imaginary, parts at the frequencies ``k``.

    ``removed`` are orthonormal (function, time) functions that were fitted to the score.
    """
    spectrum, n_times = np.fft.fft(information), len(information)
    at_differences = spectrum[(k[:, None] - k) % n_times] / 2
    at_sums = spectrum[(k[:, None] + k) % n_times] / 2
    whole = np.block(
        [
            [(at_differences + at_sums).real, (at_sums - at_differences).imag],
            [(at_differences + at_sums).imag, (at_differences - at_sums).real],
        ]
    )
    lost = np.fft.rfft(removed * information)[:, k]
    lost = np.hstack([lost.real, lost.imag])
    return whole - lost.T @ lost
