"""Running a model over the data, for its moments or for its one-step predictions."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..._blocks import Block, Blocks
from ..._core.dynamics.roots import Roots
from ..._core.filters import recursion
from ..._core.filters.lagged import LaggedTile
from ..._core.network import Network
from ..._core.records import Plan, State
from ..._core.solvers.regression import Moments
from ..._core.terms import Terms
from .anomalies import Anomalies

_FORGOTTEN = 1e-12  # what is left of a block's start-up error after its halo
_SEAM_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Predictor:
    """A model over some data. The recursion serves MA terms, and gaps that the past informs."""

    anomalies: Anomalies
    terms: Terms
    network: Network
    slopes: np.ndarray
    first_time: int
    recursive: bool
    curves: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (term, time)

    def plan(self, derivatives: bool) -> Plan:
        return recursion.make_plan(
            self.terms, self.network, self.first_time, self.slopes, derivatives, self.anomalies.gaps
        )

    def halo(self, roots: Roots, sure: bool = False) -> float:
        """The earlier times that a block needs; infinite if a start-up error may never fade.

        An error can outlast the spectral radius, as when W passes it along a line of stations.
        Where no seam will be checked, ask to be ``sure``: then only a bound on the norm counts.
        """
        terms = self.terms
        if not self.recursive:
            return terms.p
        parts = [(terms.ma, -self.curves[terms.ma_columns])]
        parts += [(terms.ar, self.curves[terms.ar_columns])] * self.anomalies.gaps
        radius = max(roots.bound(*x) if sure else roots.screen(*x, safe=0.8).max() for x in parts)
        if radius >= 1:
            return np.inf
        return terms.p + terms.q + np.ceil(np.log(_FORGOTTEN) / np.log(max(radius, 1e-3)))


@dataclass(frozen=True)
class Seams:
    """The recursion's state where a stretch of time begins and ends, to check the joins."""

    head: np.ndarray | float = 0.0
    tail: np.ndarray | float = 0.0
    broken: bool = False

    def __add__(self, later: Seams) -> Seams:
        with np.errstate(all="ignore"):
            gap = np.max(np.abs(self.tail - later.head), initial=0)
            broken = gap > _SEAM_TOLERANCE * np.max(np.abs(self.tail), initial=0)
        return Seams(self.head, later.tail, bool(self.broken or later.broken or broken))


class Filtered(NamedTuple):
    """One tile's arrays as (time, station). They are overwritten by the next step."""

    times: slice
    z: np.ndarray
    prediction: np.ndarray
    # (age, time, station): z(t − age) and e(t − age) as known at t; older ones no longer change.
    values: np.ndarray
    shocks: np.ndarray
    unknown: np.ndarray | None  # where a covariate is missing
    tile: LaggedTile | None


class BlockFilter:
    """One block of a run. Without a ``state``, the recursion warms up over the block's halo."""

    def __init__(
        self, predictor: Predictor, block: Block, state: State | None, derivatives: bool
    ) -> None:
        self.predictor, self.block = predictor, block
        self._tile: LaggedTile | None = None
        if predictor.recursive:
            self.plan = predictor.plan(derivatives)
            self.state = recursion.make_state(self.plan) if state is None else state
            for times, z, exog, _ in predictor.anomalies.row_tiles(block, block.first, block.start):
                self._sweep(times, z, exog, moments=False)
            self._head = recursion.recent_values(self.plan, self.state, block.start)

    def _sweep(self, times: slice, z: np.ndarray, exog: np.ndarray, **wanted: Any) -> Any:
        curves = self.predictor.curves[:, times]
        return recursion.sweep(self.plan, self.state, times.start, z, exog, curves, **wanted)

    def _lagged(self) -> Iterator[tuple[slice, LaggedTile, np.ndarray | None]]:
        predictor = self.predictor
        return predictor.anomalies.lagged_tiles(
            self.block, predictor.terms, predictor.network, predictor.slopes
        )

    def _rows(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        return self.predictor.anomalies.row_tiles(self.block, self.block.start, self.block.stop)

    def moments(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if not self.predictor.recursive:
            yield from (tile.moments() for _, tile, _ in self._lagged())
            return
        for times, z, exog, _ in self._rows():
            yield (
                self._sweep(times, z, exog, moments=True)[0],
                count_rows(z, self.predictor.anomalies.gaps),
            )

    def steps(self, with_state: bool = False) -> Iterator[Filtered]:
        if not self.predictor.recursive:
            for times, tile, unknown in self._lagged():
                self._tile, prediction = tile, tile.predict(self.predictor.curves[:, times]).T
                values = tile.filled.T[None]
                yield Filtered(times, tile.target.T, prediction, values, values[:0], unknown, tile)
            return
        for times, z, exog, unknown in self._rows():
            outputs, shocks = 1 + with_state * len(self.plan.own_curve), 1 + self.plan.tracked_ar
            _, out = self._sweep(times, z, exog, moments=False, outputs=outputs)
            yield Filtered(times, z, out[0], out[1:shocks], out[shocks:], unknown, None)

    def recent(self) -> np.ndarray:
        """After the walk: the last p values and q shocks, as (lag, station)."""
        if self._tile is not None:
            return self._tile.recent()
        return recursion.recent_values(self.plan, self.state, self.block.stop)

    def seams(self) -> Seams:
        return Seams(self._head, self.recent()) if self.predictor.recursive else Seams()


def count_rows(z: np.ndarray, gaps: bool) -> np.ndarray:
    return (~np.isnan(z)).sum(axis=1) if gaps else np.full(len(z), z.shape[1])


@dataclass(frozen=True)
class MomentSeries:
    """The moments of consecutive tiles."""

    parts: list[tuple[np.ndarray, np.ndarray]]
    seams: Seams = field(default_factory=Seams)

    def __add__(self, later: MomentSeries) -> MomentSeries:
        return MomentSeries(self.parts + later.parts, self.seams + later.seams)

    def moments(self, first_time: int) -> Moments:
        products, count = (np.concatenate(x, axis=-1) for x in zip(*self.parts, strict=True))
        products[..., :first_time] = count[:first_time] = 0
        return Moments(np.ascontiguousarray(products), count)


def _block_moments(predictor: Predictor, block: Block, state: State | None = None) -> MomentSeries:
    filtering = BlockFilter(predictor, block, state, derivatives=True)
    return MomentSeries(list(filtering.moments()), filtering.seams())


def run_pass(
    kernel: Callable[..., Any],
    predictor: Predictor,
    blocks: Blocks,
    roots: Roots,
    label: str,
    derivatives: bool = False,
) -> tuple[Any, int | None]:
    """Run blocks side by side if their seams agree, else in turn. Returns the halo that served."""
    halo = predictor.halo(roots) if len(blocks.spans) > 1 else 0
    if not predictor.recursive or blocks.suits(halo):
        result = blocks.reduce(kernel, predictor, int(halo), label)
        if not result.seams.broken:
            return result, int(halo)
    return blocks.scan(
        kernel, predictor, recursion.make_state(predictor.plan(derivatives)), label
    ), None


def gather_moments(predictor: Predictor, blocks: Blocks, roots: Roots) -> Moments:
    tiles, _ = run_pass(_block_moments, predictor, blocks, roots, "moments", derivatives=True)
    return tiles.moments(predictor.first_time)
