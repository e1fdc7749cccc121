"""Run a model over blocks of data, for its moments or for its one-step predictions.

A ``Predictor`` says what to run, a ``BlockFilter`` runs it over one block, and ``run_pass`` covers
all the blocks. The recursion depends on all earlier times, but it forgets them. So each block warms
up on a *halo* of earlier times, and the blocks run in parallel. If two blocks then disagree about
the state at the *seam* between them, the pass is repeated with one block after another.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from .._blocks import Block, Blocks
from .._numerics.kernels.records import State
from .._numerics.network import Network
from .anomalies import Anomalies
from .curves import Curves
from .dynamics import Operator, SpectralRadii
from .filters import Recursion
from .lagged_tiles import LaggedTile
from .moments import Moments, RowMoments, keeps_rows, products_of_rows
from .shocks import ShockModel
from .terms import Terms

_START_UP_ERROR_LEFT = 1e-12  # the share of a block's start-up error that may outlast its halo
_SEAM_TOLERANCE = 1e-9


def needs_recursion(terms: Terms, gaps: bool) -> bool:
    """Whether the regressors depend on earlier predictions: through MA terms, or filled gaps."""
    return bool(terms.q or (gaps and terms.p))


@dataclass(frozen=True)
class Predictor:
    """A model with given curves, set up for one body of data.

    ``shocks`` is the covariance that fills the gaps. It is that of the shocks if the run is
    ``recursive``, and otherwise that of the values. Times before ``first_time`` serve only as lags.
    """

    anomalies: Anomalies
    terms: Terms
    network: Network
    shocks: ShockModel | None
    first_time: int
    recursive: bool
    curves: Curves
    whiten: bool = False  # whether the moments are those of L z and L X
    keep_rows: bool = False  # whether each station's own rows are wanted
    shock_times: np.ndarray | None = None  # when a recursive pass for moments keeps the shocks

    def recursion(self, derivatives: bool) -> Recursion:
        """The kernels' form of the model, with or without the derivatives that estimators need."""
        rows = derivatives and (self.keep_rows or self.curves.by_place)
        return Recursion(
            self.terms,
            self.network,
            self.first_time,
            derivatives=derivatives,
            shocks=self.shocks,
            limits=self.anomalies.limits if self.anomalies.gaps else None,
            whiten=self.whiten and not rows,
            keep_rows=rows,
        )

    def held_at(self, coef: np.ndarray) -> Predictor:
        """The same predictor with each curve constant, at its value in ``coef``."""
        return self.with_series(np.repeat(coef[:, None], len(self.anomalies.design), axis=1))

    def with_series(self, series: np.ndarray) -> Predictor:
        """The same predictor with curves of the same kind, from other free series."""
        return replace(self, curves=self.curves.with_free_series(series))

    def halo(self, roots: SpectralRadii, sure: bool = False) -> float:
        """The earlier times that a block needs; infinite if a start-up error may never fade.

        An error can outlast the spectral radius, as when W passes it along a line of stations.
        Where no seam will be checked, ask to be ``sure``: then only a bound on the norm counts.
        """
        terms = self.terms
        if not self.recursive:
            return terms.p
        parts = [Operator.ma(terms, self.curves)]
        if self.anomalies.gaps:  # Fills feed back through the AR terms.
            parts.append(Operator.ar(terms, self.curves))
        radius = max(roots.bound(x) if sure else roots.screen(x, safe=0.8).max() for x in parts)
        if radius >= 1:
            return np.inf
        steps_to_forget = np.ceil(np.log(_START_UP_ERROR_LEFT) / np.log(max(radius, 1e-3)))
        return terms.p + terms.q + steps_to_forget


@dataclass(frozen=True)
class Seams:
    """The recursion's state where a stretch of time begins and ends, to check the joins."""

    head: np.ndarray | float = 0.0
    tail: np.ndarray | float = 0.0
    broken: bool = False

    def __add__(self, later: Seams) -> Seams:
        with np.errstate(all="ignore"):
            mismatch = np.max(np.abs(self.tail - later.head), initial=0)
            broken = mismatch > _SEAM_TOLERANCE * np.max(np.abs(self.tail), initial=0)
        return Seams(self.head, later.tail, bool(self.broken or later.broken or broken))


class Filtered(NamedTuple):
    """One tile's arrays as (time, station). They are overwritten by the next step."""

    times: slice
    z: np.ndarray
    prediction: np.ndarray
    # ``values`` and ``shocks`` are z(t − age) and e(t − age) as known at t, each as
    # (age, time, station). They cover the ages at which a fill can still be revised.
    values: np.ndarray
    shocks: np.ndarray
    unknown: np.ndarray | None  # where a covariate is missing


class BlockFilter:
    """A predictor's run over one block, which is one of ``rows``, ``moments`` or ``steps``.

    Without a ``state`` from the block before, the recursion warms up over the block's halo.
    """

    def __init__(
        self, predictor: Predictor, block: Block, state: State | None, derivatives: bool
    ) -> None:
        self.predictor = predictor
        self.block = block
        # Taking the moments also gathers the shocks at the predictor's ``shock_times``.
        self.shocks: list[np.ndarray] = []
        self._tile: LaggedTile | None = None
        if predictor.recursive:
            self.recursion = predictor.recursion(derivatives)
            self.state = self.recursion.start() if state is None else state
            for times, z, exog, _ in predictor.anomalies.row_tiles(block, block.first, block.start):
                self._sweep(times, z, exog)
            self._head = self.recursion.recent(self.state, block.start)
            self.state.held[:] = 0  # The halo's fills are counted by the block before.

    def _sweep(self, times: slice, z: np.ndarray, exog: np.ndarray, **wanted: Any) -> Any:
        curves = self.predictor.curves.at(times).values
        return self.recursion.sweep(self.state, times.start, z, exog, curves, **wanted)

    def _lagged(self) -> Iterator[tuple[slice, LaggedTile, np.ndarray | None]]:
        predictor = self.predictor
        return predictor.anomalies.lagged_tiles(
            self.block, predictor.terms, predictor.network, predictor.shocks
        )

    def _row_tiles(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        return self.predictor.anomalies.row_tiles(self.block, self.block.start, self.block.stop)

    def _sampled_tiles(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray | None]]:
        """Times, z, covariates, and room for the shocks if some are to be kept."""
        wanted = self.predictor.shock_times
        for times, z, exog, _ in self._row_tiles():
            shocks = None if wanted is None else np.empty(z.shape)
            yield times, z, exog, shocks
            if wanted is not None and shocks is not None:
                here = wanted[(wanted >= times.start) & (wanted < times.stop)]
                self.shocks.append(shocks[here - times.start])

    def rows(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """The times, the residuals and regressors as (column, time, station), and what was seen.

        A gap's row is zero or, if it is to be whitened, its mean given that time's other rows.
        """
        predictor = self.predictor
        for times, rows, z in self._raw_rows():
            seen = ~np.isnan(z)
            seen[: max(predictor.first_time - times.start, 0)] = False
            if not seen.all():
                rows[:, ~seen] = 0
                if predictor.whiten and predictor.shocks and predictor.anomalies.gaps:
                    for column in rows:
                        column[:] = predictor.shocks.complete(np.where(seen, column, np.nan))
            yield times, rows, seen

    def _raw_rows(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """The times, the rows with their gaps untreated, and z as (time, station)."""
        curves = self.predictor.curves
        if self.predictor.recursive:
            for times, z, exog, shocks in self._sampled_tiles():
                values = curves.at(times).values
                rows = self.recursion.rows(self.state, times.start, z, exog, values, shocks)
                yield times, rows, z
            return
        for times, tile, _ in self._lagged():
            residual = tile.target - tile.predict(curves.at(times))
            yield times, np.array([residual, *tile.columns()]).mT, tile.target.T

    def moments(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each tile's ``values`` and ``count`` of ``Moments``."""
        predictor = self.predictor
        whitening = predictor.shocks if predictor.whiten else None
        if predictor.curves.by_place:
            root = None if whitening is None else whitening.root
            for times, rows, seen in self.rows():
                yield products_of_rows(rows, predictor.curves.at(times), root), seen.sum(axis=1)
        elif predictor.recursive:
            for times, z, exog, shocks in self._sampled_tiles():
                products, _ = self._sweep(times, z, exog, moments=True, shocks=shocks)
                yield products, count_rows(z, predictor.anomalies.gaps)
        else:
            whitener = None if whitening is None else whitening.whitener
            for _, tile, _ in self._lagged():
                yield tile.moments(whitener)

    def steps(self, with_state: bool = False) -> Iterator[Filtered]:
        """Each tile's predictions and, ``with_state``, the recent values and shocks behind them."""
        if not self.predictor.recursive:
            for times, tile, unknown in self._lagged():
                self._tile = tile
                prediction = tile.predict(self.predictor.curves.at(times)).T
                values = tile.filled.T[None]
                yield Filtered(times, tile.target.T, prediction, values, values[:0], unknown)
            return
        ages = self.recursion.ages if with_state else self.recursion.ages[:0]
        n_value_ages = len(ages) - ages[:, 0].sum()
        for times, z, exog, unknown in self._row_tiles():
            _, out = self._sweep(times, z, exog, outputs=1 + len(ages))
            values, shocks = np.split(out[1:], [n_value_ages])
            yield Filtered(times, z, out[0], values, shocks, unknown)

    def recent(self) -> np.ndarray:
        """The last p values and q shocks as (lag, station), once the block has been run."""
        if self._tile is not None:
            return self._tile.recent()
        return self.recursion.recent(self.state, self.block.stop)

    @property
    def held(self) -> int:
        """How many fills left the data's range and were reset, once the block has been run."""
        return int(self.state.held[0]) if self.predictor.recursive else 0

    def seams(self) -> Seams:
        return Seams(self._head, self.recent()) if self.predictor.recursive else Seams()


def count_rows(z: np.ndarray, gaps: bool) -> np.ndarray:
    """How many stations report at each time of the (time, station) ``z``."""
    return (~np.isnan(z)).sum(axis=1) if gaps else np.full(len(z), z.shape[1])


@dataclass(frozen=True)
class MomentSeries:
    """The moments of consecutive tiles."""

    parts: list[tuple[np.ndarray, np.ndarray]]
    seams: Seams = field(default_factory=Seams)
    shocks: list[np.ndarray] = field(default_factory=list)

    def __add__(self, later: MomentSeries) -> MomentSeries:
        return MomentSeries(
            self.parts + later.parts, self.seams + later.seams, self.shocks + later.shocks
        )

    def moments(self, first_time: int, kind: type[Moments] = Moments) -> Moments:
        """Join the tiles, and blank the times before ``first_time``, which lack some lags."""
        values, count = (np.concatenate(x, axis=-1) for x in zip(*self.parts, strict=True))
        values[..., :first_time] = count[:first_time] = 0
        return kind(np.ascontiguousarray(values), count)


def _block_moments(predictor: Predictor, block: Block, state: State | None = None) -> MomentSeries:
    filtering = BlockFilter(predictor, block, state, derivatives=True)
    return MomentSeries(list(filtering.moments()), filtering.seams(), filtering.shocks)


def run_pass(
    kernel: Callable[..., Any],
    predictor: Predictor,
    blocks: Blocks,
    roots: SpectralRadii,
    label: str,
    derivatives: bool = False,
    job: Any = None,
) -> tuple[Any, int | None]:
    """Run blocks side by side if their seams agree, else in turn. Returns the halo that served.

    The kernel is given the ``job`` or, without one, the predictor.
    """
    job = job or predictor
    halo = predictor.halo(roots) if len(blocks.spans) > 1 else 0
    if not predictor.recursive or blocks.suits(halo):
        result = blocks.reduce(kernel, job, int(halo), label)
        if not result.seams.broken:
            return result, int(halo)
    return blocks.scan(kernel, job, predictor.recursion(derivatives).start(), label), None


def gather_moments(
    predictor: Predictor, blocks: Blocks, roots: SpectralRadii
) -> tuple[Moments, list[np.ndarray]]:
    """One pass, for the moments, and for the shocks at the predictor's ``shock_times``."""
    tiles, _ = run_pass(_block_moments, predictor, blocks, roots, "moments", derivatives=True)
    wide = keeps_rows(len(predictor.terms), predictor.network.n_stations)
    kind = RowMoments if wide and not predictor.curves.by_place else Moments
    return tiles.moments(predictor.first_time, kind), tiles.shocks
