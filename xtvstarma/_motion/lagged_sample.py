"""Runs of consecutive times, spread over a record, that fit in memory. A short record is whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import scipy

from .._numerics.robust import ratio

Record = TypeVar("Record")

_USUAL_CELLS = 2**23
_FEWEST_TIMES = 512  # which give a correlation to about 0.05
_SHORTEST_RUN = 64
_MOST_RUNS = 48
_SLOW_WINDOW = 61
# In one short step, anomalies move too little to be seen between stations. So the default lag is
# the longest over which a station's own anomaly keeps this correlation.
_CORRELATION_AT_LAG = 0.8
_LONGEST_DEFAULT_LAG = 24


def _run_times(n_times: int, wanted: int, lag: int) -> np.ndarray:
    """About ``wanted`` times, in runs that are long beside the lag."""
    length = max(_SHORTEST_RUN, 4 * lag, wanted // _MOST_RUNS)
    if max(wanted, length) >= n_times:
        return np.arange(n_times)
    starts = np.linspace(0, n_times - length, max(wanted // length, 1)).astype(int)
    return np.unique(starts[:, None] + np.arange(length))


class LaggedSample(NamedTuple):
    """Anomalies as (station, time), scaled to a mean square of 1 and with zeros in their gaps."""

    values: np.ndarray
    is_seen: np.ndarray
    times: np.ndarray  # increasing

    @classmethod
    def of(cls, z: np.ndarray, times: np.ndarray) -> LaggedSample:
        """From (station, time) anomalies with NaN in gaps."""
        values = z.astype(np.float32, order="C")
        is_seen = ~np.isnan(values)
        values[~is_seen] = 0
        squares = ratio(np.einsum("it,it->i", values, values), is_seen.sum(axis=1))
        values *= ratio(np.ones(len(z)), np.sqrt(squares), otherwise=0.0)[:, None]
        return cls(values, is_seen, times)

    def without_slow_part(self) -> LaggedSample:
        """Less each station's running mean over about two months of daily steps."""
        totals, counts = (
            scipy.ndimage.uniform_filter1d(x.astype(np.float32), _SLOW_WINDOW, mode="constant")
            for x in (self.values, self.is_seen)
        )
        totals /= np.maximum(counts, 1 / _SLOW_WINDOW)
        return self.of(np.where(self.is_seen, self.values - totals, np.nan), self.times)

    def _pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the times that lie this far apart: the earlier ones, and the later."""
        later = np.flatnonzero(np.isin(self.times - lag, self.times))
        return np.searchsorted(self.times, self.times[later] - lag), later

    def typical_autocorrelation(self, lag: int) -> float:
        earlier, later = self._pairs(lag)
        some = slice(None, None, len(self.values) // 200 + 1)
        a, b, seen = self.values[some][:, earlier], self.values[some][:, later], self.is_seen[some]
        squares = (a * a * seen[:, later] + b * b * seen[:, earlier]).sum(axis=1) / 2
        known = squares > 0
        return float(np.median((a * b).sum(axis=1)[known] / squares[known])) if known.any() else 0.0

    def default_lag(self) -> int:
        longest = min(_LONGEST_DEFAULT_LAG, len(self.times) // 20)
        lag = 1
        while lag < longest and self.typical_autocorrelation(lag + 1) >= _CORRELATION_AT_LAG:
            lag += 1
        return lag

    def correlations(
        self, anchors: np.ndarray, others: np.ndarray, lag: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The correlations with (anchor, other) stations, and the pairs of values behind them.

        Both are (anchor, 2, other): first with the other station a lag later, and then earlier.
        """
        # Products with the next columns, where those are a lag later, need no copies of the data.
        is_paired = np.zeros(len(self.times), dtype=bool)
        is_paired[:-lag] = self.times[lag:] - self.times[:-lag] == lag
        is_paired = is_paired[:-lag]
        sums = np.empty((2, len(anchors), 2, others.shape[1]))
        # Anchors that are near each other share partners, so one matrix product serves several.
        step = max(len(anchors) * 256 // len(self.values), 8)
        for first in range(0, len(anchors), step):
            some = slice(first, first + step)
            wanted, columns = np.unique(others[some], return_inverse=True)
            columns = columns.reshape(others[some].shape)
            for total, table in zip(sums, (self.values, self.is_seen), strict=True):
                own, theirs = (
                    table[x].astype(np.float32, copy=False) for x in (anchors[some], wanted)
                )
                forwards = (own[:, :-lag] * is_paired) @ theirs[:, lag:].T
                backwards = (own[:, lag:] * is_paired) @ theirs[:, :-lag].T
                for sign, products in enumerate((forwards, backwards)):
                    total[some, sign] = np.take_along_axis(products, columns, axis=1)
        return ratio(sums[0], sums[1], otherwise=0.0), sums[1]


def take_sample(
    records: Sequence[Record],
    read: Callable[[Record, np.ndarray], np.ndarray],
    n_times: int,
    n_stations: int,
    lag: int,
) -> LaggedSample:
    """From as many records as it takes. ``read`` gives (station, time) anomalies at some times."""
    wanted = max(_USUAL_CELLS // n_stations, _FEWEST_TIMES)
    times = _run_times(n_times, wanted, lag)
    parts = [read(record, times) for record in records[: max(wanted // len(times), 1)]]
    # The records lie far apart in time, so that no pair joins two of them.
    all_times = times + 2 * n_times * np.arange(len(parts))[:, None]
    return LaggedSample.of(np.hstack(parts), all_times.ravel())
