"""What can be wrong with a value, and the runs of a record in which it is.

The search sees whole records of a few stations, and the verbs see a few times of all the stations.
``Findings`` pass between the two: they are small, and give back the codes of any block of times.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

import numpy as np

from .._blocks.block import PerVariable


class Reason(IntEnum):
    """The codes of the variable ``reason``. They are written to files, so they never change."""

    SOUND = 0
    NOT_CHECKED = 1
    SPIKE = 2
    OUT_OF_RANGE = 3
    STUCK = 4
    OFFSET = 5
    FALSE_DRY = 6
    ACCUMULATED = 7
    SHIFTED_IN_TIME = 8
    COPIED = 9
    NOISY = 10


class Gap(IntEnum):
    """Missing values that are not to be estimated. These codes lie above all of ``Reason``."""

    IN_A_LATER_TOTAL = 21
    ALWAYS_ZERO = 22
    LEFT_EMPTY = 23


@dataclass(frozen=True)
class Findings:
    """Runs of one code at one station. They are few, so they stay in memory for any record.

    Each row of ``runs`` holds the station, the first time, the time after the last, and the code.
    """

    runs: np.ndarray = field(default_factory=lambda: np.empty((0, 4), dtype=np.int64))

    @classmethod
    def of(cls, codes: np.ndarray, stations: np.ndarray) -> Findings:
        """From (station, time) codes, whose rows are these ``stations``."""
        padded = np.pad(codes, ((0, 0), (1, 1)))
        changes = padded[:, 1:] != padded[:, :-1]
        row, start = np.nonzero(changes & (padded[:, 1:] != Reason.SOUND))
        _, stop = np.nonzero(changes & (padded[:, :-1] != Reason.SOUND))
        return cls(np.column_stack([stations[row], start, stop, codes[row, start]]))

    def __add__(self, other: Findings) -> Findings:
        return Findings(np.vstack([self.runs, other.runs]))

    def counts(self, code: int) -> tuple[np.ndarray, int]:
        """The stations that have this code, the worst first, and the number of such values."""
        station, start, stop, _ = self.runs[self.runs[:, 3] == code].T
        totals = np.bincount(station, stop - start)
        worst_first = np.argsort(-totals, kind="stable")
        return worst_first[: np.count_nonzero(totals)], int(totals.sum())

    def codes(self, first: int, stop: int, n_stations: int) -> np.ndarray:
        """The (time, station) codes of the times ``first:stop``."""
        station, start, end, code = self.runs.T
        overlaps = (start < stop) & (end > first)
        station = station[overlaps]
        code = code[overlaps].astype(np.int8)
        # Each run adds its code at its start and takes it away at its end.
        changes = np.zeros((stop - first + 1, n_stations), dtype=np.int8)
        changes[np.maximum(start[overlaps], first) - first, station] += code
        changes[np.minimum(end[overlaps], stop) - first, station] -= code
        return np.cumsum(changes[:-1], axis=0, dtype=np.int8)


def codes_like(values: Any, findings: Any) -> Any:
    """The findings' code for each of these (time, station) values, lazily if they are lazy."""
    n_times, n_stations = values.shape
    if not hasattr(values, "dask"):
        return findings.codes(0, n_times, n_stations)
    import dask.array as da

    from .._blocks.sharing import share

    times = da.arange(n_times, chunks=values.chunks[:1])[:, None]
    return da.map_blocks(
        _codes_of_chunk,
        times,
        share(findings),
        n_stations,
        chunks=(values.chunks[0], (n_stations,)),
        meta=np.empty((0, 0), np.int8),
    )


def _codes_of_chunk(rows: np.ndarray, findings: Findings, n_stations: int) -> np.ndarray:
    return findings.codes(rows[0, 0], rows[-1, 0] + 1, n_stations)


def without(sources: PerVariable[Any], faulty: Any) -> PerVariable[Any]:
    """With gaps in place of the faulty values."""
    if isinstance(faulty, np.ndarray) and not faulty.any():
        return sources
    return sources.with_target(np.where(faulty, np.nan, sources.target))


def chunked_like(values: Any, other: Any) -> Any:
    """On the other's chunks of time, if both are lazy. Zarr refuses the union of two grids."""
    if hasattr(values, "dask") and hasattr(other, "dask"):
        return values.rechunk((other.chunks[-2], -1))
    return values
