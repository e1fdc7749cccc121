"""Inference from each curve's scores, where the weather correlates them from day to day.

The noise in a score's slowest waves is measured from the next faster ones, which costs no model
of that correlation. With Λ_k = Σ_t score(t) √2 cos(π k t / T), the long-run variance is the mean of
Λ_k² over a band of k (Müller 2007).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .linear_algebra import inverse_root, matrix_power

# The cosines that are tested, and those that they are compared with. Round choices: more for
# reference give the F test more power, but assume that the spectrum is flat further from zero.
_TESTED, _REFERENCE = 8, 40
# The slowest cosines may hold real change, so the noise is read from the next band. These are round
# choices with the same trade; 80 cosines give it to 16%.
_SKIPPED, _BAND, _LEAST_BAND = 16, 80, 8
# Resolutions in time, for the cosines and for the noise's pace. Round choices, for speed.
_BINS, _KNOTS = 1024, 33
# A coefficient this many times the median power is a cycle of its own, and not noise. The median of
# χ²₁ is 0.45, so noise passes this once in about 1,300.
_LINE = 25
# Steps, a percentile, and a multiple of it. Round choices, meant to catch gross errors alone.
_NEARBY, _USUAL, _WILD = 101, 90, 5.0


class LocalScores(NamedTuple):
    """For each curve with the others free, as (curve, time). Their ratio is its local error."""

    score: np.ndarray
    information: np.ndarray

    def without(self, curves: np.ndarray) -> LocalScores:
        """As they would be, had this part of the fitted curves been left out."""
        return LocalScores(self.score + self.information * curves, self.information)


def centred(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """The score once the curve's mean level is estimated."""
    return score - information * (score.sum() / max(information.sum(), np.finfo(float).tiny))


def wild_times(score: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Where one time outweighs weeks of others, as a gross error does and the steps after it."""
    wild, used = np.zeros(len(score), dtype=bool), information > 0
    if not used.any():
        return wild
    score, information = score[used], information[used]

    def beyond(sizes: np.ndarray) -> np.ndarray:
        nearby = 2 * scipy.ndimage.median_filter(sizes, min(_NEARBY, len(sizes)))
        return sizes > _WILD * np.maximum(nearby, np.percentile(sizes, _USUAL))

    heavy = beyond(information)
    wild[used] = heavy | beyond(np.abs(centred(score * ~heavy, information * ~heavy)))
    return wild


def _cosines(score: np.ndarray, information: np.ndarray, most: int = _BINS) -> np.ndarray:
    """Σ_t score(t) √2 cos(π k s(t)) for k = 1, 2, …, where s runs at the pace of the noise."""
    score = centred(score, information)[information > 0]
    size = min(len(score), _BINS)
    if size < 2 or not score.any():
        return np.empty(0)
    knots = np.linspace(0, len(score), min(_KNOTS, len(score) // 32 + 2)).astype(int)
    gathered = np.r_[0, np.cumsum(score**2)][knots]
    share = np.interp(np.arange(len(score)) + 0.5, knots, gathered / gathered[-1])
    binned = np.bincount(np.minimum(share * size, size - 1).astype(int), score, size)
    k = np.arange(1, min(size, most + 1))
    return np.sqrt(2) * (np.fft.rfft(binned, 2 * size)[k] * np.exp(-0.5j * np.pi * k / size)).real


def slow_noise(score: np.ndarray, information: np.ndarray, fitted: float = 0) -> float:
    """The score's long-run variance over its plain one, and at least 1.

    ``fitted`` is the number of slow parameters whose estimation has emptied the slowest waves.
    """
    skipped = max(_SKIPPED, int(2 * fitted))
    power = np.square(_cosines(score, information, skipped + _BAND)[skipped:])
    if len(power) < _LEAST_BAND:
        return 1.0
    return max(1.0, float(np.minimum(power, _LINE * np.median(power)).mean() / (score @ score)))


def noise_levels(local: LocalScores, fitted: np.ndarray) -> np.ndarray:
    """For each curve, the long-run variance of its score for each unit of information."""
    factors = [slow_noise(*x) for x in zip(*local, fitted, strict=True)]
    plain = np.square(local.score).sum(axis=1) / np.maximum(local.information.sum(axis=1), 1e-300)
    return np.maximum(factors * plain, 1e-100)


def _f_test(
    signal: float, df: int, noise: np.ndarray, covariance: np.ndarray
) -> tuple[float, int, float]:
    """``noise`` is the squares of coefficients of this covariance. Their df is Satterthwaite's."""
    if not df or not noise.any() or (size := np.trace(covariance)) < 1e-6:
        return 0.0, df, 1.0
    statistic, noise_df = float(signal * size / noise.sum()), size**2 / np.sum(covariance**2)
    return statistic, df, float(scipy.special.fdtrc(df, noise_df, statistic / df))


def _fourier_covariance(information: np.ndarray, removed: np.ndarray, k: np.ndarray) -> np.ndarray:
    """Of a white score's real and imaginary parts at ``k``, without some orthonormal functions."""
    spectrum, size = np.fft.fft(information), len(information)
    a, b = spectrum[(k[:, None] - k) % size] / 2, spectrum[(k[:, None] + k) % size] / 2
    lost = np.fft.rfft(removed * information)[:, k]
    lost = np.hstack([lost.real, lost.imag])
    return np.block([[(a + b).real, (b - a).imag], [(a + b).imag, (a - b).real]]) - lost.T @ lost


def drift_test(score: np.ndarray, information: np.ndarray) -> tuple[float, int, float]:
    """The slowest cosines against the next: a Wald statistic, its df, and the F test's p-value."""
    power = np.square(_cosines(score, information))
    df = min(_TESTED, -(-len(power) // 6))
    noise = power[df:][:_REFERENCE]
    return _f_test(power[:df].sum(), df, noise, np.eye(len(noise)))


def cycle_test(
    score: np.ndarray, information: np.ndarray, waves: np.ndarray, cycles: float
) -> tuple[float, int, float]:
    """The same for (wave, time) harmonics of a cycle, against the frequencies just beside them.

    ``cycles`` is how many times the record goes round.
    """
    total = max(information.sum(), np.finfo(float).tiny)
    waves = waves - (waves @ information / total)[:, None]
    waves = inverse_root((waves * information) @ waves.T).T @ waves
    effects = waves @ score
    rest = centred(score, information) - information * (effects @ waves)
    power = np.square(np.fft.rfft(rest).view(float).reshape(-1, 2)) * 2 / total
    k, top = np.arange(len(power)), -(-len(waves) // 2)
    apart = np.abs(k - cycles * np.clip(np.round(k / cycles), 1, max(top, 1)))
    beside = np.flatnonzero((apart > 0.75) & (k > cycles / 2) & (2 * k < len(score)))
    nearest = beside[np.argsort(apart[beside], kind="stable")[: _REFERENCE // 2]]
    # Where a season is never observed, those frequencies repeat each other and the harmonics.
    removed = np.vstack([np.full(len(score), total**-0.5), waves])
    covariance = _fourier_covariance(information, removed, nearest) * 2 / total
    return _f_test(float(effects @ effects), len(waves), power[nearest].ravel(), covariance)


# The number of faster cosines whose scores measure the noise, as in the tests of constancy.
N_PROBES = 40
SLOWEST_PROBES = 8  # as many as those tests take for a slow change


def probe_functions(functions: np.ndarray, skipped: int) -> np.ndarray:
    """Cosines that are just too fast for the model's (function, time) to follow.

    Their scores hold no signal, but all the noise of slow weather, so passing them through an
    estimator shows how far it strays by chance.
    """
    n_times = functions.shape[1]
    numbers = np.arange(skipped + 1, min(skipped + 1 + N_PROBES + len(functions), n_times))
    cosines = np.cos(np.pi * np.outer(np.arange(n_times) + 0.5, numbers) / n_times)
    vectors, triangle = np.linalg.qr(np.column_stack([functions.T, cosines]))
    # A cosine that mostly repeats a cycle of the model would be left with nothing of its own.
    own = np.abs(np.diagonal(triangle))[len(functions) :] > np.sqrt(n_times / 8)
    return np.sqrt(n_times) * vectors[:, len(functions) :][:, own][:, :N_PROBES].T


def probe_noise(strays: np.ndarray) -> np.ndarray:
    """The covariance of (term, probe) estimates, or that of the slowest where it is larger."""
    overall, slowest = (x @ x.T / max(x.shape[1], 1) for x in (strays, strays[:, :SLOWEST_PROBES]))
    return overall + matrix_power(slowest - overall, 1)
