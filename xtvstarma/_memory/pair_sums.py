"""Correlations between anomalies a lag apart, from sums over bins of time.

A *series* pairs an earlier station's value a = z(t − lag) with a later station's b = z(t). In
``memory`` the two stations are the same. Over the times at which both are seen, each bin keeps

    N = Σ a b,    D = Σ (a² + b²) / 2,    and the count n,

and the correlation is Σ N / Σ D. A few hundred bins are all that a change and its noise need, so
the sums are small whatever the length of the record. The sums of pooled members add.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._blocks import Block
from .._numerics.robust import ratio
from .standardised import Standardiser, StationChanges

# More bins lose less time around a station's steps. Fewer leave too few cosines to measure noise.
_MOST_BINS = 400
_FEWEST_BINS = 48
_USUAL_SUMS = 2**25  # Beyond this many numbers there are fewer bins, in single precision.
_USUAL_LINE_CELLS = 2**22  # Likewise for one set's bins, of which a line's fit has 15 copies.
_CELLS_IN_CACHE = 2**15


class Series(NamedTuple):
    """Pairs of stations, by their numbers among those that are studied, at one lag."""

    earlier: np.ndarray
    later: np.ndarray
    lag: int


@dataclass(frozen=True)
class Bins:
    """Each season's times, cut into bins of equally many. Without seasons, the year is one."""

    of_time: np.ndarray  # each time's bin
    edges: np.ndarray  # the first bin of each season, and then the number of bins
    dtype: type

    @classmethod
    def of(cls, seasons: np.ndarray, n_seasons: int, series: list[Series]) -> Bins:
        """``seasons`` holds each time's season, by number."""
        width = len(series[0].later)
        affordable = min(
            _USUAL_SUMS // (3 * width * len(series) * n_seasons), _USUAL_LINE_CELLS // width
        )
        wanted = int(np.clip(affordable, _FEWEST_BINS, _MOST_BINS))
        of_time, edges = np.empty(len(seasons), dtype=int), [0]
        for season in range(n_seasons):
            times = np.flatnonzero(seasons == season)
            count = min(wanted, len(times))
            of_time[times] = edges[-1] + np.arange(len(times)) * count // max(len(times), 1)
            edges.append(edges[-1] + count)
        return cls(of_time, np.array(edges), float if affordable >= wanted else np.float32)

    def __len__(self) -> int:
        return int(self.edges[-1])

    def of_season(self, season: int) -> slice:
        return slice(*self.edges[season : season + 2])

    def n_bytes(self, n_series: int) -> int:
        return 3 * len(self) * n_series * np.dtype(self.dtype).itemsize

    def means(self, values: np.ndarray) -> np.ndarray:
        """The mean of a function of time in each bin."""
        return np.bincount(self.of_time, values) / np.bincount(self.of_time)

    def stretches(self, changes: StationChanges, n_stations: int, lag: int) -> np.ndarray:
        """The number of each station's changes before each bin, as (bin, station).

        It is NaN in a bin whose pairs of values lie on both sides of a change.
        """
        times = np.arange(len(self.of_time))
        first, last = np.full(len(self), len(times)), np.zeros(len(self), dtype=int)
        np.minimum.at(first, self.of_time, times)
        np.maximum.at(last, self.of_time, times)
        is_after = (first - lag)[:, None] >= changes.time
        is_before = last[:, None] < changes.time
        stretches = np.zeros((n_stations, len(self)))
        np.add.at(stretches, changes.station, np.where(is_after | is_before, is_after, np.nan).T)
        return stretches.T


@dataclass(frozen=True)
class PairSums:
    """For each bin that has been reached, its N, D and n as (3, set of series, series)."""

    by_bin: dict[int, np.ndarray]

    def __add__(self, other: PairSums) -> PairSums:
        by_bin = self.by_bin | other.by_bin
        for number in self.by_bin.keys() & other.by_bin.keys():
            by_bin[number] = self.by_bin[number] + other.by_bin[number]
        return PairSums(by_bin)

    def correlations(self, bins: slice, number: int) -> Correlations:
        """Those of one set of series, in a season's bins."""
        sums = np.array([self.by_bin[b][:, number] for b in range(bins.start, bins.stop)], float)
        return Correlations(*sums.swapaxes(0, 1))


class Correlations(NamedTuple):
    """The sums of some series, each as (bin, series)."""

    products: np.ndarray  # N
    squares: np.ndarray  # D
    counts: np.ndarray  # n

    @property
    def overall(self) -> np.ndarray:
        """Each series' correlation, or NaN if it has no pair of values."""
        return ratio(self.products.sum(axis=0), self.squares.sum(axis=0))

    @property
    def departures(self) -> np.ndarray:
        """How far each bin's correlation lies from the overall one, to first order.

        A bin's own N / D would be biased where it has few values, and this is not.
        """
        variance = ratio(self.squares.sum(axis=0), self.counts.sum(axis=0))
        excess = self.products - np.nan_to_num(self.overall) * self.squares
        return ratio(excess, self.counts * variance, otherwise=0.0)


class PairJob(NamedTuple):
    standardiser: Standardiser
    stations: np.ndarray  # the numbers of those that are studied
    series: list[Series]  # sets of equally many
    bins: Bins

    @property
    def halo(self) -> int:
        return max(series.lag for series in self.series)


def block_pair_sums(job: PairJob, block: Block) -> PairSums:
    z = job.standardiser.by_station(block, block.first, block.stop, job.stations)
    is_seen = ~np.isnan(z)
    has_gaps = not is_seen.all()
    z[~is_seen] = 0

    reached, own_bins = np.unique(job.bins.of_time[block.start : block.stop], return_inverse=True)
    shape = (3, len(job.series), len(job.series[0].later))
    by_bin: list[np.ndarray] = [np.zeros(shape, job.bins.dtype) for _ in reached]
    for number, series in enumerate(job.series):
        # The record's first times have no partner. ``start`` counts from the halo's first time.
        skipped = max(series.lag - block.start, 0)
        start = block.start - block.first + skipped
        if start >= z.shape[1]:
            continue
        run_starts = np.flatnonzero(np.diff(own_bins[skipped:], prepend=-1))
        runs = _run_sums(z, is_seen if has_gaps else None, series, start, run_starts)
        for run, own_bin in enumerate(own_bins[skipped:][run_starts]):
            by_bin[own_bin][:, number] += runs[..., run]
    return PairSums(dict(zip(reached.tolist(), by_bin, strict=True)))


def _run_sums(
    z: np.ndarray, is_seen: np.ndarray | None, series: Series, start: int, run_starts: np.ndarray
) -> np.ndarray:
    """N, D and n as (3, series, run), over runs of the later times, which begin at ``start``.

    ``z`` is (station, time), with zeros in its gaps.
    """
    earlier_times, later_times = slice(start - series.lag, -series.lag), slice(start, None)
    length = z.shape[1] - start
    sums = np.empty((3, len(series.later), len(run_starts)))
    sums[2] = np.diff(run_starts, append=length)
    step = max(_CELLS_IN_CACHE // length, 1)
    for first in range(0, len(series.later), step):
        some = slice(first, first + step)
        earlier, later = series.earlier[some], series.later[some]
        a, b = z[earlier, earlier_times], z[later, later_times]
        sums[0, some] = np.add.reduceat(a * b, run_starts, axis=1)
        squares = np.add(np.square(a, out=a), np.square(b, out=b), out=a)
        if is_seen is not None:
            both = is_seen[earlier, earlier_times] & is_seen[later, later_times]
            squares *= both
            sums[2, some] = np.add.reduceat(both, run_starts, axis=1, dtype=np.int32)
        sums[1, some] = np.add.reduceat(squares, run_starts, axis=1) / 2
    return sums
