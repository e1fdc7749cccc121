"""The functions of time that are removed from each station: its mean, cycles and trend."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy

from .._numerics.checks import InputError, as_python
from .._numerics.harmonics import harmonics
from .timeaxis import TimeAxis

CENTERS = ("mean", "seasonal", "climatology", "ensemble", None)
# Three harmonics resolve features of about two months, which suits temperature and wind. More would
# take weather with them.
_HARMONICS = 3
# A rainy season can start within a month, so rain gets more harmonics as its record grows.
_MAX_SHARP_HARMONICS = 10
_YEARS_PER_SHARP_HARMONIC = 1.4
# The daily cycle changes with the season through the products of the first two harmonics of each.
# Those are four waves, so this costs 16 coefficients at each station.
_CROSSED_WAVES = 4
# In a shorter record, the daily cycle would take much of the weather with it.
_MIN_DAYS_FOR_DAILY_CYCLE = 4

# A smooth trend has a function for every 15 years. It then follows a scenario's warming, and leaves
# the swings of a decade in the data. A record of under three years gets only a straight line, since
# a curve would pass for its seasons.
_YEARS_PER_TREND_FUNCTION = 15
_FEWEST_TREND_FUNCTIONS = 3
_MOST_TREND_FUNCTIONS = 10
_MIN_YEARS_FOR_CURVED_TREND = 3
_MIN_TIMES_FOR_CURVED_TREND = 20

Trend = bool | Literal["smooth"]
Cycle = str | float  # "year", "day", or a length in time steps


@dataclass(frozen=True)
class Centring:
    """Harmonic regression. With p(t) the phase of a cycle from 0 to 1, and u = t/T, it removes

        a + Σₕ [bₕ cos 2πh p(t) + cₕ sin 2πh p(t)] + d (u − ½).

    With ``trend="smooth"``, a natural cubic spline in u takes the place of the straight line.
    Each station has its own coefficients, which ``Census.regression`` finds by least squares.
    """

    center: str | None
    trend: Trend
    period: Cycle | None
    sharp: bool = False  # whether a long record gets more harmonics, as the rainy seasons need
    # Whether the members' mean is removed too. The functions then hold its seasons and its trend,
    # which go on beyond the fitted times. A last column of positions lets ``Scaler`` add the rest.
    ensemble: bool = False

    @property
    def _removes_mean(self) -> bool:
        return self.center is not None or bool(self.trend)

    def cycles(self, axis: TimeAxis) -> tuple[Cycle, ...]:
        """The cycles that are removed on this axis, longest first, as its ``phase`` takes them."""
        if self.center not in ("seasonal", "climatology"):
            return ()
        undated = axis.clock.calendar is None
        if undated or self.center == "seasonal":
            cycle = self.period if undated and self.period else "year"
            axis.steps_per_cycle(cycle, f"center={self.center!r}")
            return (cycle,)
        needed = {"year": 1, "day": _MIN_DAYS_FOR_DAILY_CYCLE}
        return tuple(cycle for cycle, count in needed.items() if axis.covers(cycle, count))

    def parts(self, axis: TimeAxis) -> list[str]:
        """What is removed, in words."""
        if self.ensemble:
            return ["the members' mean at each time"]
        parts = ["mean"] if self._removes_mean else []
        parts += ["daily cycle" if c == "day" else "seasonal cycle" for c in self.cycles(axis)]
        if self.trend:
            parts.append("smooth trend" if self.trend == "smooth" else "trend")
        return parts

    def _n_trend_functions(self, axis: TimeAxis) -> int:
        if self.trend != "smooth":
            return int(self.trend)
        # Without dates, a step is taken for a year.
        years = len(axis) / axis.cycle_length("year") if axis.clock.calendar else len(axis)
        if years < 0.98 * _MIN_YEARS_FOR_CURVED_TREND or len(axis) < _MIN_TIMES_FOR_CURVED_TREND:
            return 1
        wanted = round(years / _YEARS_PER_TREND_FUNCTION)
        return int(np.clip(wanted, _FEWEST_TREND_FUNCTIONS, _MOST_TREND_FUNCTIONS))

    def _waves(self, axis: TimeAxis) -> list[tuple[Cycle, list[str]]]:
        """Each cycle, with the names of its cosines and sines."""
        waves = []
        for cycle in self.cycles(axis):
            length = axis.cycle_length(cycle)
            most = _HARMONICS
            if self.sharp and cycle != "day":
                affordable = len(axis) / length / _YEARS_PER_SHARP_HARMONIC
                most = int(np.clip(affordable, _HARMONICS, _MAX_SHARP_HARMONICS))
            numbers = range(1, min(most, int(length / 2)) + 1)
            prefix = "day_" if cycle == "day" else ""
            waves.append((cycle, [f"{prefix}{f}{h}" for h in numbers for f in ("cos", "sin")]))
        return waves

    def names(self, axis: TimeAxis) -> list[str]:
        """The names of the columns of ``design``."""
        names = ["mean"] if self._removes_mean else []
        by_cycle = [waves for _, waves in self._waves(axis)]
        for waves in by_cycle:
            names += waves
        if len(by_cycle) == 2:
            yearly, daily = (waves[:_CROSSED_WAVES] for waves in by_cycle)
            names += [f"{a}*{b}" for a in yearly for b in daily]
        n_trend = self._n_trend_functions(axis)
        names += ["trend"] if n_trend == 1 else [f"trend{k + 1}" for k in range(n_trend)]
        return names + ["position"] * self.ensemble

    def design(self, axis: TimeAxis, positions: np.ndarray) -> np.ndarray:
        """(time, function) at any positions on the fitted ``axis``; the constant is first."""
        by_cycle = [
            list(harmonics(len(names) // 2, axis.phase(cycle, positions)))
            for cycle, names in self._waves(axis)
        ]
        columns = [wave for waves in by_cycle for wave in waves]
        if len(by_cycle) == 2:
            yearly, daily = (waves[:_CROSSED_WAVES] for waves in by_cycle)
            columns += [a * b for a in yearly for b in daily]
        design = np.ones((len(positions), len(self.names(axis))))
        for number, column in enumerate(columns, 1):
            design[:, number] = column
        n_trend = self._n_trend_functions(axis)
        u = (positions + 0.5) / len(axis)
        trends = slice(1 + len(columns), 1 + len(columns) + n_trend)
        if n_trend:
            design[:, trends] = _natural_splines(n_trend, u) if n_trend > 1 else u[:, None] - 0.5
        if self.ensemble:
            design[:, -1] = positions
        return design


def _natural_splines(count: int, u: np.ndarray) -> np.ndarray:
    """(time, function) cubic splines on even knots from u = 0 to 1, which go on straight beyond.

    With the constant, they span all natural splines on those knots. Each passes through a cosine at
    the knots, which makes them nearly orthogonal.
    """
    knots = np.linspace(0, 1, count + 1)
    cosines = np.cos(np.pi * np.outer(knots, np.arange(1, count + 1)))
    splines = scipy.interpolate.CubicSpline(knots, cosines, bc_type="natural")
    inside = np.clip(u, 0, 1)
    return splines(inside) + splines(inside, nu=1) * (u - inside)[:, None]


def checked_trend(trend: Any) -> Trend:
    if isinstance(trend, str) and trend == "smooth":
        return "smooth"
    if not isinstance(as_python(trend), bool):
        raise InputError(f"trend must be True or False, or 'smooth', not {trend!r}.")
    return bool(trend)
