"""Which of a record's times are like a given one, in every cycle that a model follows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._model.model import Model
from .._panel.centring import Cycle
from .._panel.timeaxis import TimeAxis

# A time's season is the nearest quarter of a cycle, as three months are of a year.
_SEASON_SHARE = 0.25
_LEAST_TIMES_IN_SEASON = 50
# By the number of cycles, how many parts of each get their own simulated errors in a backtest.
_PARTS_OF_CYCLES = {0: (), 1: (12,), 2: (6, 8)}


def phases_apart(phases: np.ndarray, phase: np.ndarray | float) -> np.ndarray:
    """The distance round the cycle, from 0 to ½."""
    return np.abs((phases - phase + 0.5) % 1 - 0.5)


@dataclass(frozen=True)
class Seasons:
    axis: TimeAxis
    cycles: tuple[Cycle, ...]  # longest first

    @classmethod
    def of(cls, model: Model) -> Seasons:
        axis = model.layout.axis
        cycles = {*model.centring.cycles(axis), *model.cyclic.waves.cycles}
        cycles |= set() if model.period is None else {model.period}
        return cls(axis, tuple(sorted(cycles, key=lambda c: (-axis.cycle_length(c), str(c)))))

    def phases(self, positions: np.ndarray) -> np.ndarray:
        """The phases of these positions, as (time, cycle)."""
        phases = [self.axis.phase(cycle, positions) for cycle in self.cycles]
        return np.reshape(phases, (len(self.cycles), len(positions))).T

    def groups(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Sort times into a few seasons: each one's number, and a typical time for each number."""
        bins = _PARTS_OF_CYCLES.get(len(self.cycles), (4,) * len(self.cycles))
        places = self.phases(positions) * bins
        _, numbers = np.unique(places.astype(int) @ 12 ** np.arange(len(bins)), return_inverse=True)
        typical = []
        for number in range(numbers.max() + 1):
            # Narrow the season's times down to the middle one, in each cycle in turn.
            members = np.flatnonzero(numbers == number)
            for cycle, place in enumerate(places.T, 1):
                middle = place[members[np.argsort(place[members])[len(members) // 2]]]
                off = np.abs(place[members] - middle)
                members = members[off <= (np.median(off) if cycle < len(bins) else 0)]
            typical.append(members[0])
        return numbers, positions[typical]


def nearest_times(phases: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The rows of (time, cycle) ``phases`` that lie in the nearest quarter of each cycle."""
    rows = np.arange(len(phases))
    for cycle, wanted in enumerate(phase):
        apart = phases_apart(phases[rows, cycle], wanted)
        count = max(int(_SEASON_SHARE * len(rows)), _LEAST_TIMES_IN_SEASON)
        rank = min(count, len(rows)) - 1
        rows = rows[apart <= np.partition(apart, rank)[rank] + 1e-9]
    return rows
