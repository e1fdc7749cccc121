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
from .anomalies import Feed

_FORGOTTEN = 1e-12  # what is left of a block's start-up error after its halo
_SEAM_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Run:
    """A model over some data. The recursion serves MA terms, and gaps that the past informs."""

    feed: Feed
    terms: Terms
    network: Network
    slopes: np.ndarray
    first_time: int
    recursive: bool
    curves: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))  # (term, time)

    def plan(self, derivatives: bool) -> Plan:
        return recursion.make_plan(
            self.terms, self.network, self.first_time, self.slopes, derivatives, self.feed.gaps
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
        parts += [(terms.ar, self.curves[terms.ar_columns])] * self.feed.gaps
        radius = max(roots.bound(*x) if sure else roots.screen(*x, safe=0.8).max() for x in parts)
        if radius >= 1:
            return np.inf
        return terms.p + terms.q + np.ceil(np.log(_FORGOTTEN) / np.log(max(radius, 1e-3)))


@dataclass(frozen=True)
class Seams:
    """The recursion's state where a stretch of time begins and ends, to check the joins."""

    head: Any = 0.0
    tail: Any = 0.0
    broken: bool = False

    def __add__(self, later: Seams) -> Seams:
        with np.errstate(all="ignore"):
            gap = np.max(np.abs(self.tail - later.head), initial=0)
            broken = gap > _SEAM_TOLERANCE * np.max(np.abs(self.tail), initial=0)
        return Seams(self.head, later.tail, bool(self.broken or later.broken or broken))


class Step(NamedTuple):
    """One tile's arrays as (time, station). They are overwritten by the next step."""

    times: slice
    z: np.ndarray
    prediction: np.ndarray
    # (age, time, station): z(t − age) and e(t − age) as known at t; older ones no longer change.
    values: np.ndarray
    shocks: np.ndarray
    unknown: np.ndarray | None  # where a covariate is missing
    tile: LaggedTile | None


class Walk:
    """One block of a run. Without a ``state``, the recursion warms up over the block's halo."""

    def __init__(self, run: Run, block: Block, state: State | None, derivatives: bool) -> None:
        self.run, self.block = run, block
        self._tile: LaggedTile | None = None
        if run.recursive:
            self.plan = run.plan(derivatives)
            self.state = recursion.make_state(self.plan) if state is None else state
            for times, z, exog, _ in run.feed.row_tiles(block, block.first, block.start):
                self._sweep(times, z, exog, moments=False)
            self._head = recursion.recent_values(self.plan, self.state, block.start)

    def _sweep(self, times: slice, z: np.ndarray, exog: np.ndarray, **wanted: Any) -> Any:
        curves = self.run.curves[:, times]
        return recursion.sweep(self.plan, self.state, times.start, z, exog, curves, **wanted)

    def _lagged(self) -> Iterator[tuple[slice, LaggedTile, np.ndarray | None]]:
        run = self.run
        return run.feed.lagged_tiles(self.block, run.terms, run.network, run.slopes)

    def _rows(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        return self.run.feed.row_tiles(self.block, self.block.start, self.block.stop)

    def moments(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        if not self.run.recursive:
            yield from (tile.moments() for _, tile, _ in self._lagged())
            return
        for times, z, exog, _ in self._rows():
            yield self._sweep(times, z, exog, moments=True)[0], count_rows(z, self.run.feed.gaps)

    def steps(self, with_state: bool = False) -> Iterator[Step]:
        if not self.run.recursive:
            for times, tile, unknown in self._lagged():
                self._tile, prediction = tile, tile.predict(self.run.curves[:, times]).T
                values = tile.filled.T[None]
                yield Step(times, tile.target.T, prediction, values, values[:0], unknown, tile)
            return
        for times, z, exog, unknown in self._rows():
            outputs, shocks = 1 + with_state * len(self.plan.own_curve), 1 + self.plan.tracked_ar
            _, out = self._sweep(times, z, exog, moments=False, outputs=outputs)
            yield Step(times, z, out[0], out[1:shocks], out[shocks:], unknown, None)

    def recent(self) -> np.ndarray:
        """After the walk: the last p values and q shocks, as (lag, station)."""
        if self._tile is not None:
            return self._tile.recent()
        return recursion.recent_values(self.plan, self.state, self.block.stop)

    def seams(self) -> Seams:
        return Seams(self._head, self.recent()) if self.run.recursive else Seams()


def count_rows(z: np.ndarray, gaps: bool) -> np.ndarray:
    return (~np.isnan(z)).sum(axis=1) if gaps else np.full(len(z), z.shape[1])


@dataclass(frozen=True)
class Tiles:
    """The moments of consecutive tiles."""

    parts: list[tuple[np.ndarray, np.ndarray]]
    seams: Seams = field(default_factory=Seams)

    def __add__(self, later: Tiles) -> Tiles:
        return Tiles(self.parts + later.parts, self.seams + later.seams)

    def moments(self, first_time: int) -> Moments:
        products, count = (np.concatenate(x, axis=-1) for x in zip(*self.parts, strict=True))
        products[..., :first_time] = count[:first_time] = 0
        return Moments(np.ascontiguousarray(products), count)


def _block_moments(run: Run, block: Block, state: State | None = None) -> Tiles:
    walk = Walk(run, block, state, derivatives=True)
    return Tiles(list(walk.moments()), walk.seams())


def run_pass(
    kernel: Callable[..., Any],
    run: Run,
    blocks: Blocks,
    roots: Roots,
    label: str,
    derivatives: bool = False,
) -> tuple[Any, int | None]:
    """Run blocks side by side if their seams agree, else in turn. Returns the halo that served."""
    halo = run.halo(roots) if len(blocks.spans) > 1 else 0
    if not run.recursive or blocks.suits(halo):
        result = blocks.reduce(kernel, run, int(halo), label)
        if not result.seams.broken:
            return result, int(halo)
    return blocks.scan(kernel, run, recursion.make_state(run.plan(derivatives)), label), None


def gather_moments(run: Run, blocks: Blocks, roots: Roots) -> Moments:
    tiles, _ = run_pass(_block_moments, run, blocks, roots, "moments", derivatives=True)
    return tiles.moments(run.first_time)
