"""Summaries along the last axis of arrays that have gaps and errors in them."""

from __future__ import annotations

import numpy as np

MEDIAN_TO_SD = 1.4826  # a normal's standard deviation over its median absolute deviation


def quantiles(values: np.ndarray, *shares: float) -> list[np.ndarray]:
    """Like ``nanquantile`` with ``keepdims``, without its loop over rows and its warnings."""
    ordered = np.sort(values)
    last = np.maximum(np.count_nonzero(np.isfinite(ordered), axis=-1, keepdims=True) - 1, 0)
    found = []
    for share in shares:
        below, above = (
            np.take_along_axis(ordered, side(share * last).astype(int), -1)
            for side in (np.floor, np.ceil)
        )
        found.append(below + (above - below) * (share * last % 1).astype(values.dtype))
    return found


def median(values: np.ndarray) -> np.ndarray:
    return quantiles(values, 0.5)[0]


def count(values: np.ndarray) -> np.ndarray:
    return np.count_nonzero(np.isfinite(values), axis=-1, keepdims=True)


def mean(values: np.ndarray) -> np.ndarray:
    """Of the values that are not NaN, or NaN if there is none."""
    total = np.where(np.isfinite(values), values, 0).sum(axis=-1, keepdims=True)
    return ratio(total, count(values).astype(values.dtype))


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


def window_means(values: np.ndarray, length: int) -> np.ndarray:
    """The means of consecutive windows. The last may be shorter."""
    padded = np.pad(values, ((0, 0), (0, -values.shape[1] % length)), constant_values=np.nan)
    return mean(padded.reshape(len(values), -1, length))[..., 0]


def latest(known: np.ndarray) -> np.ndarray:
    """The last time up to each one at which ``known`` is true, or −1."""
    times = np.arange(known.shape[-1], dtype=np.int32)
    return np.maximum.accumulate(np.where(known, times, -1), axis=-1)
