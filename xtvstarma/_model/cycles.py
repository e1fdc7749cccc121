"""The periodic parts of curves, for ``fit(cycles=...)``.

A curve is its slow part plus, for each cycle, Σ_h √2 (a_h cos 2πhu + b_h sin 2πhu), where u is the
phase. Unlike the wavelets, these waves can be continued beyond the record.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .._numerics.harmonics import sinusoid
from .._panel.centring import Cycle
from .._panel.timeaxis import TimeAxis
from .basis import Basis

_MAX_HARMONICS = 6


def cycle_name(cycle: Cycle) -> str:
    return cycle if isinstance(cycle, str) else f"{cycle:g} steps"


def wave(number: int, phase: np.ndarray) -> np.ndarray:
    """A harmonic with a mean square of 1: a cosine or, for a negative number, a sine."""
    return np.sqrt(2) * sinusoid(2 * np.pi * number, phase)


@dataclass(frozen=True)
class Waves:
    """The sines and cosines of some cycles, grouped by cycle."""

    members: tuple[tuple[Cycle, int], ...] = ()  # a cycle and a harmonic, as ``wave`` takes it

    def __len__(self) -> int:
        return len(self.members)

    @classmethod
    def of(cls, axis: TimeAxis, cycles: Iterable[Cycle], most: int = _MAX_HARMONICS) -> Waves:
        """The harmonics that the steps resolve. One that two cycles share goes to the shorter."""
        cycles = list(cycles)
        frequencies = [0.0]
        members: list[tuple[Cycle, int]] = []
        for cycle in sorted(cycles, key=axis.cycle_length):
            steps = axis.cycle_length(cycle)
            highest = min(most, int(steps / 2 + 1e-6))
            for h in range(1, highest + 1):
                # Two waves are distinct if they drift half a turn apart over the record.
                turns_apart = np.abs(np.subtract(frequencies, h / steps)).min() * len(axis)
                if turns_apart <= 0.5:
                    continue
                frequencies.append(h / steps)
                numbers = [h, -h]
                if abs(2 * h - steps) < 1e-6:
                    # At a period of two steps, the sine and cosine are one wave. Keep the larger.
                    first = axis.phase(cycle, np.zeros(1, dtype=int))
                    numbers = [max(numbers, key=lambda number: abs(wave(number, first)[0]))]
                members += [(cycle, number) for number in numbers]
        return cls(tuple(sorted(members, key=lambda member: cycles.index(member[0]))))

    @property
    def cycles(self) -> list[Cycle]:
        return list(dict.fromkeys(cycle for cycle, _ in self.members))

    @property
    def part(self) -> np.ndarray:
        """Each wave's cycle, counted from 1."""
        return np.array([self.cycles.index(cycle) + 1 for cycle, _ in self.members], dtype=int)

    def at(self, axis: TimeAxis, positions: np.ndarray) -> np.ndarray:
        """(wave, time) at any positions on the fitted ``axis``."""
        phases = {cycle: axis.phase(cycle, positions) for cycle in self.cycles}
        values = [wave(h, phases[cycle]) for cycle, h in self.members]
        return np.reshape(values, (len(self), len(positions)))

    def over_phase(self, cycle: Cycle, phase: np.ndarray) -> np.ndarray:
        """(wave, phase), with zeros for the waves of the other cycles."""
        return np.array([wave(h, phase) * (own == cycle) for own, h in self.members])

    def added_to(self, basis: Basis, axis: TimeAxis) -> Basis:
        """The basis with these waves as its last components."""
        harmonics = np.array([h for _, h in self.members], dtype=int)
        return basis.with_waves(self.at(axis, np.arange(len(axis))), self.part, harmonics)


@dataclass(frozen=True)
class Cyclic:
    """The periodic part of some curves."""

    waves: Waves = Waves()
    weights: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))  # (curve, wave)

    @classmethod
    def of(cls, waves: Waves, coef: np.ndarray) -> Cyclic:
        """From (curve, component) coefficients, of which the waves' are the last."""
        return cls(waves, coef[:, coef.shape[1] - len(waves) :])

    def at(self, axis: TimeAxis, positions: np.ndarray) -> np.ndarray:
        """The periodic part as (curve, time), at any positions on the fitted ``axis``."""
        return self.weights @ self.waves.at(axis, positions)


@dataclass(frozen=True)
class Expansion:
    """Curves as sums of components, of which the waves are the last."""

    components: np.ndarray  # (component, time)
    waves: Waves
    weights: np.ndarray  # (curve, component)
    blocks: np.ndarray  # each curve's covariance, as (curve, component, component)

    @property
    def part(self) -> np.ndarray:
        """0 for each slow component, and for a wave its cycle, counted from 1."""
        n_slow = len(self.components) - len(self.waves)
        return np.r_[np.zeros(n_slow, dtype=int), self.waves.part]

    def values(self, part: int) -> np.ndarray:
        """One part of the curves, as (curve, time)."""
        chosen = self.part == part
        return self.weights[:, chosen] @ self.components[chosen]
