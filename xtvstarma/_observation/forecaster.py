"""What ``forecast``, ``simulate`` and ``backtest`` ask of a model.

A ``Forecaster`` says where a forecast starts, which shocks drive it, and what values follow. Its
``Verifier`` gives the state at each past origin, and scores the forecasts from there.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._blocks import Block, Blocks, Progress
from .._blocks.block import PerVariable
from .._model.dynamics import Process
from .._model.model import Model

_FORECAST_PATH_CELLS = 2**23
_BACKTEST_PATH_CELLS = 2**16

CaseScores = dict[str, np.ndarray]  # by the name of the score, each as (case, station)


class Residuals(NamedTuple):
    """What a fit tells of its shocks."""

    values: Any  # (time, station) over all the stations; may be lazy
    variances: np.ndarray  # of each fitted station
    share_fitted: float  # effective parameters for each value
    observed: Any = None  # the data, like ``values``, if the fit holds it


class ForecastOrigin(NamedTuple):
    position: int  # of the first step ahead
    recent: np.ndarray  # the estimate of the last values and shocks, as (lag, station)
    uncertainty: np.ndarray  # whatever the forecaster needs to draw that estimate's errors


class Marginals(NamedTuple):
    """Each coming value's distribution in the data's units, as (time, station)."""

    point: np.ndarray
    mean: np.ndarray
    quantiles: np.ndarray  # (level, time, station)
    chances: dict[str, tuple[str, np.ndarray]]  # of events, by name, each with its label


def path_count(n_stations: int) -> int:
    """How many simulated paths give a forecast its spread; memory limits a large network.

    With 2,000, the share beyond a 90% interval's limit is 5% ± 0.5%; with 200, 5% ± 1.5%.
    """
    return int(np.clip(_FORECAST_PATH_CELLS // n_stations, 200, 2000))


def sample_days(model: Model, residual: Any, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Up to ``most`` times, one from each stretch of the record, and (time, station) residuals."""
    positions = np.arange(model.terms.reach, len(residual))
    if len(positions) > most:
        # Even steps could keep landing on one hour of the day, or one month.
        edges = np.linspace(0, len(positions), most + 1).astype(int)
        positions = positions[np.random.default_rng(0).integers(edges[:-1], edges[1:])]
    values = np.asarray(residual[positions])[:, model.keep]
    some = ~np.isnan(values).all(axis=1)
    return positions[some], values[some]


class Forecaster(ABC):
    """Where a forecast starts, which shocks drive it, and what values follow."""

    model: Model

    @property
    @abstractmethod
    def observed(self) -> np.ndarray:
        """A sample of the positions at which the fit had values."""

    @abstractmethod
    def origin_of_fit(self) -> ForecastOrigin:
        """The state at the end of the fitted record."""

    @abstractmethod
    def warm_up(self, first: int, stop: int) -> int:
        """How many of the last times between these positions settle the state."""

    @abstractmethod
    def origin_after(self, arrays: PerVariable[np.ndarray], stop: int) -> ForecastOrigin:
        """The state after values and covariates that end before the position ``stop``."""

    @abstractmethod
    def state_errors(
        self, origin: ForecastOrigin, draws: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Errors in ``origin.recent``, as (lag, station, draw); empty if it is exact."""

    @abstractmethod
    def shocks(
        self, positions: np.ndarray, draws: int, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """The shocks at each position, as (station, draw)."""

    @abstractmethod
    def marginals(
        self,
        origin: ForecastOrigin,
        z: np.ndarray,
        levels: np.ndarray,
        rng: np.random.Generator,
        bar: Progress,
    ) -> Marginals:
        """Each coming value's distribution, about the mean path ``z``."""

    @abstractmethod
    def runs_away(self, z: np.ndarray, values: np.ndarray) -> np.ndarray:
        """At each time, whether the mean path has diverged in a way that ``values`` would hide."""

    @abstractmethod
    def verifier(
        self,
        plan: BacktestPlan,
        values: Any,
        rng: np.random.Generator,
        bar: Progress,
    ) -> Verifier:
        """What scores this model, which was fitted to the values up to the plan's first origin."""

    def noise(
        self,
        positions: np.ndarray,
        draws: int,
        rng: np.random.Generator,
        state_errors: Any = (),
        bar: Progress | None = None,
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """What the unknown adds to z at each position, and the newest shock, as (station, draw).

        The model is linear, so this is the model run on the shocks from the first position on,
        with the ``state_errors`` for its past.
        """
        model, p = self.model, self.model.terms.p
        process = Process(model.terms, model.network, state_errors[:p], state_errors[p:])
        curves = model.curves_at(positions).each_time()
        bar = bar or Progress(False)
        bar.begin("paths", len(positions))
        for coef, shock in zip(curves, self.shocks(positions, draws, rng), strict=True):
            yield process.step(coef, shock), shock
            bar.advance()


def path_budget(n_stations: int) -> int:
    """The paths in a backtest. Their errors average out, so a large network needs fewer."""
    return int(np.clip(_BACKTEST_PATH_CELLS // n_stations, 250, 2000))


class BacktestPlan(NamedTuple):
    origins: range  # the last time that each forecast has seen
    steps: int
    coverage: float
    keeps_forecasts: bool = False

    @property
    def limits(self) -> np.ndarray:
        """The levels of the quantiles at the two ends of an interval."""
        return (1 + np.array([-1, 1]) * self.coverage) / 2


class States(NamedTuple):
    """What was known at some origins. Each lag is (station, origin × member)."""

    origins: np.ndarray
    values: list[np.ndarray]
    shocks: list[np.ndarray]


class Targets(NamedTuple):
    """The values that were to be forecast, as (case, station)."""

    actual: np.ndarray  # in the data's units, with a harmless number in each gap
    design: np.ndarray  # (case, function)


class Verifier(ABC):
    """Scores one fit's forecasts. Times count from the position ``first``."""

    first: int
    halo: int  # the earlier times that a block needs

    @abstractmethod
    def blocks(self, sources: PerVariable[Any], bar: Progress) -> Blocks:
        """Blocks over arrays that begin at ``first``."""

    @abstractmethod
    def states(self, block: Block, origins: range) -> Iterator[States]:
        """Filter the block, and give the state at each origin, a few at a time."""

    @abstractmethod
    def model_scores(
        self,
        members: np.ndarray,
        lead: int,
        origins: np.ndarray,
        targets: Targets,
        scored: np.ndarray,
    ) -> tuple[CaseScores, np.ndarray]:
        """The scores of forecasts of z, which are (case, station, member), from these origins.

        Also, for each bin of stated chances: the ``scored`` cases, the sum of their chances, and
        how many came true.
        """

    @abstractmethod
    def point_forecasts(self, members: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The (case, station) medians in the data's units, from the same forecasts of z."""

    @abstractmethod
    def climate_scores(self, times: np.ndarray, targets: Targets) -> CaseScores:
        """The scores of the past's distribution at the season of each of these times."""

    @abstractmethod
    def persistence_scores(self, last: np.ndarray, targets: Targets) -> CaseScores:
        """The scores of the values at the origins, taken for certain."""
