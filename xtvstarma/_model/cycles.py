"""The waves of the cycles that curves follow beside their slow parts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from .._numerics.harmonics import sinusoid
from .._panel.centring import Cycle
from .._panel.timeaxis import TimeAxis
from .basis import Basis

_HARMONICS = 6


def cycle_name(cycle: Cycle) -> str:
    return cycle if isinstance(cycle, str) else f"{cycle:g} steps"


def wave(number: int, phase: np.ndarray) -> np.ndarray:
    """A harmonic with a mean square of 1: a cosine or, for a negative number, a sine."""
    return np.sqrt(2) * sinusoid(2 * np.pi * number, phase)


@dataclass(frozen=True)
class Waves:
    members: tuple[tuple[Cycle, int], ...] = ()  # a cycle and a harmonic, as ``wave`` takes it

    def __len__(self) -> int:
        return len(self.members)

    @classmethod
    def of(cls, axis: TimeAxis, cycles: Iterable[Cycle], most: int = _HARMONICS) -> Waves:
        """The harmonics that the steps resolve. One that two cycles share goes to the shorter."""
        cycles, taken = list(cycles), [0.0]
        members: list[tuple[Cycle, int]] = []
        for cycle in sorted(cycles, key=axis.cycle_length):
            steps = axis.cycle_length(cycle)
            for h in range(1, min(most, int(steps / 2 + 1e-6)) + 1):
                if np.abs(np.subtract(taken, h / steps)).min() * len(axis) > 0.5:
                    taken.append(h / steps)
                    signs = [h, -h]
                    if abs(2 * h - steps) < 1e-6:  # on alternate steps, the two are one wave
                        first = axis.phase(cycle, np.zeros(1, dtype=int))
                        signs = [max(signs, key=lambda sign: abs(wave(sign, first)[0]))]
                    members += [(cycle, sign) for sign in signs]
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
        return np.r_[np.zeros(len(self.components) - len(self.waves), dtype=int), self.waves.part]

    def values(self, part: int) -> np.ndarray:
        """One part of the curves, as (curve, time)."""
        return self.weights[:, self.part == part] @ self.components[self.part == part]
