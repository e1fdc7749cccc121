"""The runs of time in which the evidence for a fault outweighs a penalty."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate

import numpy as np


def runs_of(mask: np.ndarray) -> np.ndarray:
    """Rows of the first index and the one after the last, for each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def best_segments(evidence: np.ndarray, penalty: float) -> Iterator[tuple[int, slice]]:
    """The rows and times of the segments that maximise Σ_segments (Σ_t evidence − penalty).

    ``evidence`` is (station, time): the log likelihood ratio of a fault against none, and NaN
    where there is no value. This is the penalised search for collective anomalies of Fisch,
    Eckley and Fearnhead (2022), for a fault of known size. A best segment lies where the CUSUM
    S(t) = max(0, S(t−1) + evidence(t)) stays above zero and passes the penalty, so only those
    few stretches are searched step by step.
    """
    known = np.isfinite(evidence)
    totals = np.cumsum(np.where(known, evidence, 0), axis=1, dtype=float)
    cusum = totals - np.minimum(np.minimum.accumulate(totals, axis=1), 0)
    for row in np.flatnonzero(cusum.max(axis=1) > penalty):
        times = np.flatnonzero(known[row])
        heights = cusum[row, times]
        excursions = runs_of(heights > 0)
        peaks = np.maximum.reduceat(heights, excursions[:, 0])
        for start, stop in excursions[peaks > penalty]:
            inside = times[start:stop]
            for first, end in runs_of(_is_faulty(evidence[row, inside], penalty)):
                yield int(row), slice(inside[first], inside[end - 1] + 1)


def _is_faulty(evidence: np.ndarray, penalty: float) -> np.ndarray:
    """The best state at each step, by Viterbi's recursion for two states, run from both ends."""
    switch_cost = penalty / 2

    def advance(advantage: float, step: float) -> float:
        return max(min(advantage + step, switch_cost), -switch_cost)

    def advantages(steps: np.ndarray) -> np.ndarray:
        """What the steps before each one gain if it is faulty, over what they gain if it is not."""
        running = accumulate(steps.tolist(), advance, initial=-switch_cost)
        return np.fromiter(running, float, len(steps))

    return advantages(evidence) + evidence + advantages(evidence[::-1])[::-1] > 0
