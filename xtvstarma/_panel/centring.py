"""The functions of time that are removed from each station: its mean, cycles and trend."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._numerics.harmonics import harmonics
from .timeaxis import TimeAxis

CENTERS = ("mean", "seasonal", "climatology", None)
# Three harmonics resolve features of about two months, which suits temperature and wind. More would
# take weather with them. A rainy season can start within a month, so rain gets up to ten, one for
# each 1.4 years of record. All three numbers are round choices.
_HARMONICS, _SHARP_HARMONICS = 3, 10
_CYCLES_A_HARMONIC = 1.4
# The daily cycle changes with the season through the products of the first two harmonics of each,
# which are four waves. It is a round choice, and costs 16 coefficients at each station.
_CROSSED = 4
# A round choice. Of fewer days, the daily cycle would take much of the weather with it.
_LEAST_DAYS = 4

Cycle = str | float


@dataclass(frozen=True)
class Centring:
    """Harmonic regression. With p(t) the phase of a cycle from 0 to 1, and u = t/T, it removes

        a + Σₕ [bₕ cos 2πh p(t) + cₕ sin 2πh p(t)] + d (u − ½).

    Each station has its own coefficients, which ``Census.regression`` finds by least squares.
    """

    center: str | None
    trend: bool
    period: Cycle | None
    sharp: bool = False  # whether a long record gets more harmonics, as the rainy seasons need

    def cycles(self, axis: TimeAxis) -> tuple[Cycle, ...]:
        """The cycles that are removed on this axis, longest first, as its ``phase`` takes them."""
        if self.center not in ("seasonal", "climatology"):
            return ()
        undated = axis.clock.calendar is None
        if undated or self.center == "seasonal":
            cycle = self.period if undated and self.period else "year"
            axis.steps_per_cycle(cycle, f"center={self.center!r}")
            return (cycle,)
        needed = {"year": 1, "day": _LEAST_DAYS}
        return tuple(cycle for cycle, count in needed.items() if axis.covers(cycle, count))

    def parts(self, axis: TimeAxis) -> list[str]:
        """What is removed, in words."""
        cycles = [f"{'daily' if c == 'day' else 'seasonal'} cycle" for c in self.cycles(axis)]
        return ["mean"] * (self.center is not None or self.trend) + cycles + ["trend"] * self.trend

    def _waves(self, axis: TimeAxis) -> list[tuple[Cycle, list[str]]]:
        waves = []
        for cycle in self.cycles(axis):
            length, most = axis.cycle_length(cycle), _HARMONICS
            if self.sharp and cycle != "day":
                most = int(np.clip(len(axis) / length / _CYCLES_A_HARMONIC, most, _SHARP_HARMONICS))
            numbers = range(1, min(most, int(length / 2)) + 1)
            prefix = "day_" if cycle == "day" else ""
            waves.append((cycle, [f"{prefix}{f}{h}" for h in numbers for f in ("cos", "sin")]))
        return waves

    def names(self, axis: TimeAxis) -> list[str]:
        each = [names for _, names in self._waves(axis)]
        if len(each) == 2:
            each.append([f"{a}*{b}" for a in each[0][:_CROSSED] for b in each[1][:_CROSSED]])
        mean = ["mean"] * (self.center is not None or self.trend)
        return mean + [name for names in each for name in names] + ["trend"] * self.trend

    def design(self, axis: TimeAxis, positions: np.ndarray) -> np.ndarray:
        """(time, function) at any positions on the fitted ``axis``; the constant is first."""
        each = []
        for cycle, names in self._waves(axis):
            each.append(list(harmonics(len(names) // 2, axis.phase(cycle, positions))))
        if len(each) == 2:
            each.append([a * b for a in each[0][:_CROSSED] for b in each[1][:_CROSSED]])
        design = np.ones((len(positions), len(self.names(axis))))
        for number, column in enumerate((x for columns in each for x in columns), 1):
            design[:, number] = column
        if self.trend:
            design[:, -1] = (positions + 0.5) / len(axis) - 0.5
        return design
