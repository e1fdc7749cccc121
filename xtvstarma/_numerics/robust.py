"""Summaries of arrays that have gaps and errors in them.

Gaps are NaN, and are passed over without a warning. A summary runs along the last axis, which is
usually time, and keeps that axis with a length of 1, so that it broadcasts against the values.
"""

from __future__ import annotations

import numpy as np

MEDIAN_TO_SD = 1.4826  # a normal's standard deviation over its median absolute value: 1 / Φ⁻¹(3/4)


def _at_ranks(ordered: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Interpolate sorted (..., value) rows at (..., rank) fractional ranks, which count from 0."""
    below = np.take_along_axis(ordered, np.floor(ranks).astype(int), -1)
    above = np.take_along_axis(ordered, np.ceil(ranks).astype(int), -1)
    return below + (above - below) * (ranks % 1).astype(ordered.dtype)


def quantiles(values: np.ndarray, *shares: float) -> list[np.ndarray]:
    """A (..., 1) array for each share: ``nanquantile`` without its slow loop over the rows."""
    ordered = np.sort(values)
    # Infinite values are passed over, as gaps are. Those below zero are sorted to the front.
    last_rank = np.maximum(count(ordered) - 1, 0)
    if np.isneginf(ordered[..., :1]).any():
        ordered = np.sort(np.where(np.isneginf(ordered), np.nan, ordered))
    return [_at_ranks(ordered, share * last_rank) for share in shares]


def hazen_quantiles(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Hazen's quantiles of (row, draw) values, as (level, row).

    The k-th of n values stands at the level (k − ½) / n, so the tails reach farther than those of
    ``quantiles``, as a forecast's interval needs. Infinite values count, so an overflow shows.

    >>> hazen_quantiles(np.array([[4.0, np.nan, 1, 2, 3]]), np.array([0.25, 0.5])).ravel()
    array([1.5, 2.5])
    """
    ordered = np.sort(values)
    counts = np.full((len(values), 1), values.shape[1])
    if np.isnan(ordered[:, -1]).any():
        counts = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=1, keepdims=True), 1)
    ranks = np.clip(levels * counts - 0.5, 0, counts - 1)
    return np.ascontiguousarray(_at_ranks(ordered, ranks).T)


def median(values: np.ndarray) -> np.ndarray:
    return quantiles(values, 0.5)[0]


def deviation(values: np.ndarray) -> np.ndarray:
    """Each row's standard deviation about zero, from its median absolute value."""
    return MEDIAN_TO_SD * median(np.abs(values))


def count(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The number of finite values."""
    return np.count_nonzero(np.isfinite(values), axis=axis, keepdims=True)


def mean(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """The mean of the finite values, or NaN if there is none."""
    total = np.where(np.isfinite(values), values, 0).sum(axis=axis, keepdims=True)
    return ratio(total, count(values, axis).astype(values.dtype))


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float = np.nan) -> np.ndarray:
    """``above / below`` where ``below`` is positive, and ``otherwise`` elsewhere."""
    is_positive = below > 0
    quotient = above / np.where(is_positive, below, np.nan)
    return quotient if np.isnan(otherwise) else np.where(is_positive, quotient, otherwise)


def typical(values: np.ndarray) -> float:
    """The median of all the values, such as of one figure for each station."""
    return float(median(values.ravel())[0]) if values.size else np.nan


def lagged(values: np.ndarray, steps: int) -> np.ndarray:
    """values[..., t − steps] at t, with NaN beyond the ends."""
    out = np.full_like(values, np.nan)
    if steps > 0:
        out[..., steps:] = values[..., :-steps]
    else:
        out[..., : steps or None] = values[..., -steps:]
    return out


def changes(values: np.ndarray) -> np.ndarray:
    """Each (station, time) value less the station's previous one, however long ago that was."""
    previous_time = np.maximum(latest(~np.isnan(values))[:, :-1], 0)
    out = np.full(values.shape, np.nan)
    out[:, 1:] = values[:, 1:] - np.take_along_axis(values, previous_time, axis=1)
    return out


def windows(values: np.ndarray, length: int) -> np.ndarray:
    """(station, time) values as (station, window, time). The last window is padded with NaN."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % length)), constant_values=np.nan)
    return padded.reshape(len(values), -1, length)


def window_means(values: np.ndarray, length: int) -> np.ndarray:
    """The means of consecutive ``windows``, as (station, window)."""
    return mean(windows(values, length))[..., 0]


def latest(known: np.ndarray) -> np.ndarray:
    """The last time up to each one at which ``known`` is true, or −1."""
    times = np.arange(known.shape[-1], dtype=np.int32)
    return np.maximum.accumulate(np.where(known, times, -1), axis=-1)
