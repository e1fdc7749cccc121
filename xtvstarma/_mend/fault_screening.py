"""Search a record for its stations' faults, with no model. ``run_checks`` has the checks in order.

A fault may last for years, so each station's record is seen whole, and the network is cut in space.
A *group* is some nearby stations that are checked together. A *batch* is the groups that are read
from the data at once, with the neighbours that they need.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._blocks import Progress
from .._numerics.machine import thread_map
from .._numerics.neighbours import nearest_others
from .._panel.packed_zeros import with_exact_zeros
from .._panel.panel import Layout, take_columns
from .._panel.stations import Stations
from .._panel.timeaxis import TimeAxis
from .comparison import Calendar, NeighbourComparison
from .extent import FillExtent
from .fault_checks import offset_stretches, shifted_stretches, spikes, stuck_values
from .fault_codes import Findings, Gap, Reason
from .gauge_checks import accumulations, always_zero
from .stretch_checks import copied_stretches, noisy_stretches

_N_CANDIDATES = 20  # the nearest stations, of which those that are most alike are used
_GROUP_CELLS = 2**20  # a group's search then needs some 150 MB
_BATCH_CELLS = 2**23  # is large, as each read may have to go through all the data's chunks
_MIN_GROUP_STATIONS = 16  # whose median must stand for the network's habits
# Of a large fitted record, only the end is read for the stations' habits.
_MAX_REFERENCE_CELLS = 2**22
_MIN_REFERENCE_STEPS = 400


def run_checks(network: NeighbourComparison, gross_only: bool) -> np.ndarray:
    """A ``Reason`` or a ``Gap`` for each (station, time), and zero where nothing is found.

    A value keeps the first reason that it is given, and later checks leave it aside.
    """
    codes = np.zeros(network.values.shape, dtype=np.int8)
    seen = np.isfinite(network.values)
    is_dry = network.quantity.has_zeros & (network.values == 0)

    def mark(cells: np.ndarray, reason: Reason) -> None:
        codes[cells & seen & (codes == Reason.SOUND)] = reason

    stuck = stuck_values(network)
    mark(stuck & is_dry, Reason.FALSE_DRY)
    mark(stuck, Reason.STUCK)
    mark(copied_stretches(network), Reason.COPIED)
    mark(shifted_stretches(network, codes > 0, gross_only), Reason.SHIFTED_IN_TIME)
    if network.quantity.has_zeros:
        totals, covered = accumulations(network, codes > 0)
        mark(totals, Reason.ACCUMULATED)
        codes[covered] = Gap.IN_A_LATER_TOTAL
        codes[always_zero(network)] = Gap.ALWAYS_ZERO
    departures = network.departures(aside=codes > 0)
    # An amount's offset is a factor, which leaves the zeros sound.
    mark(offset_stretches(network, departures, gross_only) & ~is_dry, Reason.OFFSET)
    if not gross_only:
        mark(noisy_stretches(network, np.where(codes > 0, np.nan, departures)), Reason.NOISY)
    mark(spikes(network, departures, gross_only), Reason.SPIKE)
    return codes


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

    def findings(self, bar: Progress) -> Findings:
        """Search now, one batch of stations at a time."""
        searches = self._searches()
        found = Findings()
        bar.begin("faults", len(searches))
        for search in searches:
            found += search.compute() if hasattr(search, "compute") else search()
            bar.advance()
        return found

    def findings_when_needed(self, bar: Progress) -> Any:
        """The findings; or for lazy values, a dask task that will give them."""
        if not hasattr(self.values, "dask"):
            return self.findings(bar)
        import dask

        return dask.delayed(_joined, pure=True)(*self._searches())

    def _usable_reference(self) -> tuple[Any, np.ndarray]:
        """The reference to use, and the positions of its times and of a gap after them."""
        no_reference = None, np.empty(0, dtype=int)
        if self.reference is None:
            return no_reference
        n_times = len(self.reference)
        most = max(_MAX_REFERENCE_CELLS // len(self.columns), _MIN_REFERENCE_STEPS)
        if most < min(n_times, len(self.values)):  # The values show their own habits better.
            return no_reference
        return self.reference[-most:], np.arange(max(n_times - most, 0), n_times + 1)

    def _batches(self, reference_positions: np.ndarray) -> list[_Batch]:
        if not len(self.columns):
            return []
        positions = np.r_[reference_positions, self.first + np.arange(len(self.values))]
        calendar = _calendar(self.axis, positions)
        places = _places(self.layout.stations, self.columns)
        nearest = nearest_others(places, _N_CANDIDATES)
        group_size = max(_GROUP_CELLS // len(positions), 2 * _MIN_GROUP_STATIONS)
        batch_size = max(min(_BATCH_CELLS // len(positions), len(places) // 4), group_size)
        batches = []
        for stations in _compact_groups(places, np.arange(len(places)), batch_size):
            groups = [_Group.of(x, nearest) for x in _compact_groups(places, stations, group_size)]
            members = np.unique(np.concatenate([group.members for group in groups]))
            batches.append(_Batch(groups, members, self.columns[members], calendar, self.extent))
        return batches

    def _searches(self) -> list[Any]:
        """One for each batch: a function or, if anything is lazy, a dask task."""
        reference, reference_positions = self._usable_reference()
        batches = self._batches(reference_positions)
        arrays = [self.values] if reference is None else [self.values, reference]
        if not any(hasattr(array, "dask") for array in arrays):
            return [partial(_search, batches, number, *arrays) for number in range(len(batches))]
        import dask
        import dask.array as da

        from .._blocks.lazy import is_persisted, read_afresh
        from .._blocks.sharing import share

        def of_members(array: Any, members: np.ndarray) -> Any:
            if not isinstance(array, da.Array):
                return array
            if len(members) == array.shape[1] or is_persisted(array):
                return take_columns(array, members)
            return read_afresh(array[:, members])

        task = dask.delayed(_search, pure=True)
        shared_batches = share(batches)
        arrays = [array if hasattr(array, "dask") else share(array) for array in arrays]
        return [
            task(shared_batches, number, *(of_members(array, batch.members) for array in arrays))
            for number, batch in enumerate(batches)
        ]


class _Group(NamedTuple):
    members: np.ndarray  # the stations to check, and then the other stations that they need
    candidates: np.ndarray  # each checked station's nearest others, as places in ``members``

    @classmethod
    def of(cls, stations: np.ndarray, nearest: np.ndarray) -> _Group:
        members = np.r_[stations, np.setdiff1d(nearest[stations], stations)]
        order = np.argsort(members)
        candidates = order[np.searchsorted(members, nearest[stations], sorter=order)]
        return cls(members, candidates.astype(np.int32))


@dataclass(frozen=True)
class _Batch:
    """The search of some groups of stations that are read together."""

    groups: list[_Group]
    members: np.ndarray  # of all the groups, in order
    columns: np.ndarray  # those stations' numbers in the findings
    calendar: Calendar
    extent: FillExtent | None

    def search(self, values: np.ndarray, reference: np.ndarray | None = None) -> Findings:
        """The arrays are (time, member)."""
        usual, start = slice(None), 0
        if reference is not None:
            # The reference goes first, and then a gap, so that no change spans the two records.
            usual, start = slice(len(reference)), len(reference) + 1
            values = np.vstack([reference, np.full(values.shape[1], np.nan), values])

        def search_group(group: _Group) -> Findings:
            places = np.searchsorted(self.members, group.members)
            series = _in_single_precision(with_exact_zeros(values[:, places]).T)
            network = NeighbourComparison.of(series, group.candidates, self.calendar, usual)
            codes = run_checks(network, gross_only=self.extent is not None)[:, start:]
            if self.extent is not None:
                missing = np.isnan(network.values[:, start:])
                codes[self.extent.leaves_empty(missing)] = Gap.LEFT_EMPTY
            return Findings.of(codes, self.columns[places])

        return sum(thread_map(search_group, self.groups), Findings())


def _search(batches: list[_Batch], number: int, *arrays: np.ndarray) -> Findings:
    """Each array has all the stations, or only the batch's."""
    batch = batches[number]
    own = (x if x.shape[1] == len(batch.members) else x[:, batch.members] for x in arrays)
    return batch.search(*own)


def _joined(*parts: Findings) -> Findings:
    return sum(parts, Findings())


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
    """The values as float32, which is twice as fast, unless that would lose their differences."""
    series = np.where(np.isfinite(values), values, np.nan)
    low, high = np.fmin.reduce(series, None), np.fmax.reduce(series, None)
    fits = 1e-12 < high - low < 1e12 and max(high, -low) < 1e3 * (high - low)
    return np.ascontiguousarray(series, np.float32 if fits else float)
