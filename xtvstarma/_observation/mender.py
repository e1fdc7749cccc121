"""What ``fill`` and ``outliers`` ask of a model: what all the other values say of each one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._blocks.block import PerVariable
from .._numerics.progress import Progress


class Calibration(NamedTuple):
    """How the spreads that a model claims in the gaps are to be widened."""

    reach: float  # half of an interval's width, in the model's standard deviations
    inflation: float = 1.0  # the factor on the draws' departures from the estimate
    widenings: np.ndarray | None = None  # each station's further factor, on intervals and draws
    drift: float = 0.0  # the share of a draw's variance that is a slow offset
    drift_steps: float = 1.0  # the number of steps over which that offset changes
    # For outages of the whole network: a row of steps to the nearest report, and one of factors.
    in_outages: np.ndarray | None = None


@dataclass(frozen=True)
class GapRequest:
    """The intervals and the draws that are wanted in the gaps."""

    coverage: float
    calibration: Calibration
    draws: int
    seed: int


class Mender(ABC):
    """Estimates each value from its past, its future and its neighbours, under a fitted model.

    ``sources`` are (time, fitted station) arrays of the values and the covariates, which may be
    lazy. ``first`` is the position of their first time on the model's time axis.
    """

    @abstractmethod
    def estimate_gaps(
        self, sources: PerVariable[Any], first: int, wanted: GapRequest, bar: Progress
    ) -> Any:
        """The estimate, its two limits and the draws, as (row, time, station).

        They are in the data's units, and only the gaps' cells mean anything.
        """

    @abstractmethod
    def judge(self, sources: PerVariable[Any], first: int, faulty: Any, bar: Progress) -> Any:
        """Each value's estimate from the others, and its score, as (2, time, station).

        The values at which ``faulty`` is true are scored, but say nothing of the others.
        """

    @abstractmethod
    def score_threshold(
        self, sources: PerVariable[Any], first: int, rate: float, bar: Progress, scores: Any
    ) -> float:
        """The size that this share of sound scores pass. ``scores`` are None if not yet known."""
