"""What can be wrong with a value, and the stretches of a record in which it is.

All the checks, in the order in which each clears the way for the next.

Search a record for faults of its stations, a group of stations at a time.

A fault may last for years, so each station's record is seen whole. The findings are small, and
are turned back into codes for each block of times.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np

from .._blocks import Progress
from .._blocks.block import PerVariable
from .._numerics.machine import thread_map
from .._numerics.neighbours import nearest_others
from .._panel.layout import Stations
from .._panel.panel import Layout, take_columns
from .._panel.scaling import with_exact_zeros
from .._panel.timeaxis import TimeAxis
from .comparison import Calendar, NeighbourComparison
from .extent import FillExtent
from .fault_checks import (
    accumulations,
    always_zero,
    long_runs,
    offset_stretches,
    shifted_stretches,
    spikes,
)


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


class Gap(IntEnum):
    """Missing values that are not to be estimated. These codes follow on from ``Reason``."""

    IN_A_LATER_TOTAL = 9
    ALWAYS_ZERO = 10
    LEFT_EMPTY = 11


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
        runs = self.runs[(self.runs[:, 1] < stop) & (self.runs[:, 2] > first)]
        station, code = runs[:, 0], runs[:, 3].astype(np.int8)
        start, end = (np.clip(runs[:, 1:3], first, stop) - first).T
        steps = np.zeros((stop - first + 1, n_stations), dtype=np.int8)
        steps[start, station] += code
        steps[end, station] -= code
        return np.cumsum(steps[:-1], axis=0, dtype=np.int8)


def fault_codes(network: NeighbourComparison, gross_only: bool) -> np.ndarray:
    """A ``Reason`` or a ``Gap`` for each (station, time), and zero where nothing is found.

    A value keeps the first reason that it is given, and later checks leave it aside.
    """
    codes, seen = np.zeros(network.values.shape, dtype=np.int8), np.isfinite(network.values)

    def mark(cells: np.ndarray, reason: Reason) -> None:
        codes[cells & seen & (codes == Reason.SOUND)] = reason

    repeats, is_rain = long_runs(network), network.quantity.has_zeros
    mark(repeats & (network.values == 0) & is_rain, Reason.FALSE_DRY)
    mark(repeats, Reason.STUCK)
    mark(shifted_stretches(network, codes > 0, gross_only), Reason.SHIFTED_IN_TIME)
    if is_rain:
        totals, covered = accumulations(network, codes > 0)
        mark(totals, Reason.ACCUMULATED)
        codes[covered] = Gap.IN_A_LATER_TOTAL
        codes[always_zero(network)] = Gap.ALWAYS_ZERO
    departures = network.departures(aside=codes > 0)
    offsets = offset_stretches(network, departures, gross_only)
    mark(offsets & ~(is_rain & (network.values == 0)), Reason.OFFSET)  # no factor changes a zero
    mark(spikes(network, departures, gross_only), Reason.SPIKE)
    return codes


_CANDIDATES = 20  # the nearest stations, of which those that are most alike are used
_GROUP_CELLS = 2**20  # a group's search then needs some 150 MB
_READ_CELLS = 2**23  # each read of some stations may have to go through all the data's chunks
# Of a large fitted record only the end is read for the habits, though never under 400 steps.
_REFERENCE_CELLS, _LEAST_REFERENCE = 2**22, 400
_LEAST_GROUP = 16  # stations, whose median must stand for the network's habits


def _places(stations: Stations, columns: np.ndarray) -> np.ndarray:
    """Points whose distances order the stations. Without positions, their own order does."""
    if stations.lat is None or not stations.sites.known[columns].any():
        return columns[:, None].astype(float)
    return np.nan_to_num(stations.sites.points("great_circle")[columns])


def _compact_groups(places: np.ndarray, members: np.ndarray, most: int) -> list[np.ndarray]:
    """Halve the stations across their longest extent, until no group has more than ``most``."""
    if len(members) <= most:
        return [np.sort(members)]
    along = places[members, np.ptp(places[members], axis=0).argmax()]
    halves = np.array_split(members[np.argsort(along, kind="stable")], 2)
    return [group for half in halves for group in _compact_groups(places, half, most)]


def _calendar(axis: TimeAxis, positions: np.ndarray) -> Calendar:
    if not axis.clock.calendar:
        return Calendar(np.zeros(len(positions)), np.zeros(len(positions)), np.inf, 0.0)
    year = axis.phase("year", positions)
    day = np.zeros(len(positions)) if axis.monthly else axis.phase("day", positions)
    return Calendar(year, day, axis.cycle_length("year"), axis.cycle_length("day"))


def _in_single_precision(values: np.ndarray) -> np.ndarray:
    """Which is twice as fast. Values whose differences it cannot hold stay as they are."""
    series = np.where(np.isfinite(values), values, np.nan)
    low, high = np.fmin.reduce(series, None), np.fmax.reduce(series, None)
    fits = 1e-12 < high - low < 1e12 and max(high, -low) < 1e3 * (high - low)
    return np.ascontiguousarray(series, np.float32 if fits else float)


def _with_neighbours(group: np.ndarray, nearest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The group and then its other candidates; and each member's candidates as places in that."""
    members = np.r_[group, np.setdiff1d(nearest[group], group)]
    order = np.argsort(members)
    return members, order[np.searchsorted(members, nearest[group], sorter=order)].astype(np.int32)


@dataclass(frozen=True)
class _Batch:
    """The search of some groups of stations that are read together."""

    groups: list[tuple[np.ndarray, np.ndarray]]  # each as ``_with_neighbours`` gives it
    members: np.ndarray  # of all the groups, in order
    columns: np.ndarray  # those stations' numbers in the findings
    calendar: Calendar
    extent: FillExtent | None

    def search(self, values: np.ndarray, reference: np.ndarray | None = None) -> Findings:
        """The arrays are (time, member)."""
        usual, start = slice(None), 0
        if reference is not None:  # with a gap between them, so that no change spans both
            usual, start = slice(len(reference)), len(reference) + 1
            values = np.vstack([reference, np.full(values.shape[1], np.nan), values])

        def search_group(group: tuple[np.ndarray, np.ndarray]) -> Findings:
            places = np.searchsorted(self.members, group[0])
            series = _in_single_precision(with_exact_zeros(values[:, places]).T)
            network = NeighbourComparison.of(series, group[1], self.calendar, usual)
            codes = fault_codes(network, gross_only=self.extent is not None)[:, start:]
            if self.extent is not None:
                codes[self.extent.leaves_empty(np.isnan(network.values[:, start:]))] = (
                    Gap.LEFT_EMPTY
                )
            return Findings.of(codes, self.columns[places])

        return sum(thread_map(search_group, self.groups), Findings())


@dataclass(frozen=True)
class Screening:
    """A search of (time, column) ``values``, which begin at position ``first`` of the ``axis``.

    Each station's habits are learned from the ``reference``, which begins at position 0, or else
    from the values themselves. A search for `fill` has an ``extent``: it marks the gaps that are
    to stay empty, and reports only what is grossly wrong.
    """

    values: Any
    layout: Layout  # of the data, in which ``columns`` are the stations that ``values`` hold
    columns: np.ndarray
    axis: TimeAxis
    first: int = 0
    reference: Any = None
    extent: FillExtent | None = None

    def _habits(self) -> tuple[Any, np.ndarray]:
        """The reference to use, and the positions of its times and of a gap after them."""
        if self.reference is None:
            return None, np.empty(0, dtype=int)
        whole = len(self.reference)
        most = max(_REFERENCE_CELLS // len(self.columns), _LEAST_REFERENCE)
        if most < min(whole, len(self.values)):  # then the values show their own habits better
            return None, np.empty(0, dtype=int)
        return self.reference[-most:], np.arange(max(whole - most, 0), whole + 1)

    def _batches(self, earlier: np.ndarray) -> list[_Batch]:
        if not len(self.columns):
            return []
        positions = np.r_[earlier, self.first + np.arange(len(self.values))]
        places = _places(self.layout.stations, self.columns)
        nearest, calendar = nearest_others(places, _CANDIDATES), _calendar(self.axis, positions)
        in_a_group = max(_GROUP_CELLS // len(positions), 2 * _LEAST_GROUP)
        in_a_batch = max(min(_READ_CELLS // len(positions), len(places) // 4), in_a_group)
        batches = []
        for batch in _compact_groups(places, np.arange(len(places)), in_a_batch):
            groups = [
                _with_neighbours(x, nearest) for x in _compact_groups(places, batch, in_a_group)
            ]
            members = np.unique(np.concatenate([x for x, _ in groups]))
            batches.append(_Batch(groups, members, self.columns[members], calendar, self.extent))
        return batches

    def _searches(self) -> list[Any]:
        """One for each batch: a function or, if anything is lazy, a dask task."""
        reference, earlier = self._habits()
        batches = self._batches(earlier)
        arrays = [self.values] if reference is None else [self.values, reference]
        if not any(hasattr(x, "dask") for x in arrays):
            return [partial(_search, batches, number, *arrays) for number in range(len(batches))]
        import dask
        import dask.array as da

        from .._blocks.lazy import is_persisted, read_afresh
        from .._blocks.sharing import share

        def part(array: Any, members: np.ndarray) -> Any:
            if not isinstance(array, da.Array):
                return array
            if len(members) == array.shape[1] or is_persisted(array):
                return take_columns(array, members)
            return read_afresh(array[:, members])

        task, job = dask.delayed(_search, pure=True), share(batches)
        arrays = [x if hasattr(x, "dask") else share(x) for x in arrays]
        return [
            task(job, k, *(part(x, batch.members) for x in arrays))
            for k, batch in enumerate(batches)
        ]

    def findings(self, bar: Progress) -> Findings:
        """Search now, one batch of stations at a time."""
        searches, found = self._searches(), Findings()
        bar.begin("faults", len(searches))
        for search in searches:
            found += getattr(search, "compute", search)()
            bar.advance()
        return found

    def findings_when_needed(self, bar: Progress) -> Any:
        """The findings; or for lazy values, a dask task that will give them."""
        if not hasattr(self.values, "dask"):
            return self.findings(bar)
        import dask

        return dask.delayed(_joined, pure=True)(*self._searches())


def _joined(*parts: Findings) -> Findings:
    return sum(parts, Findings())


def _search(batches: list[_Batch], number: int, *arrays: np.ndarray) -> Findings:
    """Each array has all the stations, or only the batch's."""
    batch = batches[number]
    own = (x if x.shape[1] == len(batch.members) else x[:, batch.members] for x in arrays)
    return batch.search(*own)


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


def _codes_of_chunk(rows: np.ndarray, findings: Findings, n_stations: int) -> np.ndarray:
    return findings.codes(rows[0, 0], rows[-1, 0] + 1, n_stations)


def codes_like(values: Any, findings: Any) -> Any:
    """The findings' code for each of these (time, station) values, lazily if they are lazy."""
    n_times, n = values.shape
    if not hasattr(values, "dask"):
        return findings.codes(0, n_times, n)
    import dask.array as da

    from .._blocks.sharing import share

    times, chunks = da.arange(n_times, chunks=values.chunks[:1])[:, None], (values.chunks[0], (n,))
    meta = np.empty((0, 0), np.int8)
    return da.map_blocks(_codes_of_chunk, times, share(findings), n, chunks=chunks, meta=meta)
