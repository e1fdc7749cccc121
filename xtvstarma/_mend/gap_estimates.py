"""A record cut into stretches that overlap, each with the model's quadratic form.

The mean, the limits and joint draws of missing values, given all the observed ones.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._blocks import Block, Progress, split
from .._blocks.block import PerVariable
from .._model.anomalies import Anomalies
from .._model.curves import Curves
from .._model.dynamics import Roots
from .._model.model import Model, check_arrays
from .._numerics import checks
from .._numerics.checks import warn
from .._observation.mender import GapRequest
from .conditioning import Gaps, outage_depths
from .quadratic_form import Form, Structure, opening_variances, padded

_CELLS, _MOST_CELLS = 2**19, 2**22  # of a stretch: what suits the cache, and what memory allows
_FADED = 1e-3  # what a value at the far end of a halo may still count for
_HALOS = (16, 200)  # steps. The longest serves a persistence of 0.966, and bounds the cost
_SMALL = 2**16  # cells: below this, a solve is exact for next to nothing
_DRAW_CELLS, _BATCH_CELLS = 2**21, 2**17  # the work that is spent on the spreads, and at once
# The draws give only the part of a variance that comes from other stations' gaps. That is usually
# small, so that five are enough. In outages it is most of it, and 16 give a spread to 18%.
_DRAWS, _DRAWS_IN_OUTAGES = (5, 256), 16
_ENOUGH_TO_TAKE_TURNS = 200  # solves, with which cells that share one are far apart in time
_ROUGH = 0.02  # the error of a solve for a draw, in standard deviations


@dataclass(frozen=True)
class Smoother:
    """A model over the times of some data, which are counted from the data's first."""

    model: Model
    structure: Structure
    anomalies: Anomalies
    curves: Curves
    variance: np.ndarray
    opening: np.ndarray  # the further factor in the variance at a stretch's first steps
    halo: int
    length: int  # of a stretch, without its halos

    @classmethod
    def over(cls, model: Model, first: int, stop: int, least_halo: int = 0) -> Smoother:
        positions, terms, n = np.arange(first, stop), model.terms, len(model.keep)
        curves, roots = model.curves_at(positions), Roots(model.network)
        radius = np.clip(roots.slowest(terms, curves.time_mean(), safe=0.5), 0.1, 0.99)
        longest = np.clip(_MOST_CELLS // (6 * n), *_HALOS)
        memory = int(np.clip(np.log(_FADED) / np.log(radius), _HALOS[0], longest))
        halo = max(memory, least_halo) + terms.reach
        structure = Structure(terms, model.network, model.shocks)
        # Stretches of one length, so that the last has as much to judge its spread by.
        count = -(-len(positions) // max(_CELLS // n, min(6 * halo, _MOST_CELLS // n), halo))
        return cls(
            model,
            structure,
            Anomalies(model.scalers, model.design_at(positions), np.arange(n), gaps=True),
            curves,
            model.variance_at(positions),
            opening_variances(structure, curves.at([0]), memory // 2),
            halo,
            -(-len(positions) // count),
        )

    @property
    def cells(self) -> int:
        return len(self.variance) * len(self.model.keep)

    @property
    def tolerance(self) -> float:
        return 1e-7 if self.cells < _SMALL else 1e-3

    def run(
        self,
        kernel: Callable[..., np.ndarray],
        job: Any,
        sources: PerVariable[Any],
        rows: int,
        bar: Progress,
    ) -> Any:
        """The kernel's results as (row, time, station); lazy if the sources are."""
        blocks = split(sources, bar, length=self.length)
        stacked = blocks.stack(kernel, (self, job), self.halo, (rows, len(self.model.keep)))
        return stacked.swapaxes(0, 1)


class Stretch:
    """One block with its halos. ``z`` is (station, 1, time), and its gaps start at zero."""

    def __init__(self, smoother: Smoother, block: Block, checked: bool = False) -> None:
        if not checked:
            check_arrays(smoother.model, block.rows(block.start, block.stop))
        self.smoother, self.block, terms = smoother, block, smoother.model.terms
        self.times = slice(block.first, block.first + len(block.arrays.target))
        self.own = slice(block.start - block.first, block.stop - block.first)
        z, *exog = np.empty((1 + terms.n_exog, len(smoother.model.keep), len(block.arrays.target)))
        smoother.anomalies.load(block, self.times.start, self.times.stop, z.T, [x.T for x in exog])
        self.missing, self.z = np.isnan(z), padded(np.nan_to_num(z, copy=False))[:, None]
        curves = smoother.curves.at(self.times)
        self.forcing: np.ndarray | float = 0.0
        if exog:
            self.forcing = padded(curves.forcing(terms.exog_columns, np.array(exog).mT).T)[:, None]
        weights = 1 / smoother.variance[self.times]
        weights[: len(smoother.opening)] /= smoother.opening[: len(weights)]
        self.form = Form(smoother.structure, curves, weights)

    def settled(self, missing: np.ndarray, tolerance: float | None = None) -> Gaps:
        """Put these cells of ``z`` at their mean given all the others."""
        gaps = Gaps(self.form, missing)
        if len(gaps):
            gaps.settle(self.z, self.forcing, tolerance or self.smoother.tolerance)
        if not gaps.converged:
            warn(
                "The estimates in some gaps did not converge, so they are rough. The model may be "
                "explosive or not invertible: check it with stability(), or lower its orders."
            )
        return gaps

    def _batches(self, gaps: Gaps, most: int) -> list[range]:
        """As many solves as the record's size allows."""
        least = _DRAWS_IN_OUTAGES if 50 * len(gaps.outages) > self.missing.shape[1] else _DRAWS[0]
        return self.batches(int(np.clip(_DRAW_CELLS // self.smoother.cells, least, most)))

    def batches(self, count: int) -> list[range]:
        """Draws in groups that stay in the cache."""
        size = max(_BATCH_CELLS // self.z.size, 1)
        return [range(first, min(first + size, count)) for first in range(0, count, size)]

    def probes(self, gaps: Gaps, most: int = _DRAWS[1]) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of R′ε for white ε, its part in the gaps, and the errors that it draws."""
        rng = np.random.default_rng(self.block.start)
        for batch in self._batches(gaps, most):
            white = rng.standard_normal((len(self.z), len(batch), self.z.shape[-1]))
            right = gaps.at(gradients := self.form.adjoint(white))
            yield gradients, right, gaps.solve(right, _ROUGH)

    def spreads(self, gaps: Gaps, most: int = _DRAWS[1]) -> np.ndarray:
        """The standard deviation of each missing cell, by at most ``most`` solves."""
        batches = self._batches(gaps, most)
        if len(gaps) <= (count := batches[-1].stop) or count >= _ENOUGH_TO_TAKE_TURNS:
            return np.sqrt(gaps.variances_in_turns(self.batches(min(count, len(gaps)))))
        excess = sum(gaps.excess_variances(*drawn) for _, *drawn in self.probes(gaps, most))
        own = gaps.own_variances()
        return np.sqrt(own + np.maximum(excess / count, -own / 2))

    def in_units(self, z: np.ndarray) -> np.ndarray:
        """From (station, row, time) on the model's scale to the block's (time, row, station)."""
        design = self.smoother.anomalies.design[self.block.start : self.block.stop]
        rows = np.ascontiguousarray(z[..., self.own].transpose(1, 2, 0))
        return self.smoother.model.scalers.target.inverse(rows, design).swapaxes(0, 1)


_DRAW_TOLERANCE = 1e-3


def _noise(stretch: Stretch, seed: int, draw: int) -> np.ndarray:
    """White (station, time) noise that the stretches on either side share, so that draws join."""
    length, times = stretch.smoother.length, stretch.times
    pages = range(times.start // length, (times.stop - 1) // length + 1)
    shape = (length, len(stretch.z))
    noise = np.vstack(
        [np.random.default_rng([seed, draw, k]).standard_normal(shape) for k in pages]
    )
    return noise[times.start % length :][: times.stop - times.start].T


def _slow_noise(stretch: Stretch, steps: float, seed: int, draw: int) -> np.ndarray:
    """(station, time) noise of variance 1 that turns smoothly from knot to knot."""
    knot, part = np.divmod(np.arange(stretch.times.start, stretch.times.stop) / steps, 1)
    numbers, place = range(int(knot[0]), int(knot[-1]) + 2), (knot - knot[0]).astype(int)
    knots = np.transpose(
        [np.random.default_rng([seed, draw, k, 1]).standard_normal(len(stretch.z)) for k in numbers]
    )
    return knots[:, place] * np.cos(part * np.pi / 2) + knots[:, place + 1] * np.sin(
        part * np.pi / 2
    )


def _fill_block(job: tuple[Smoother, GapRequest], block: Block) -> np.ndarray:
    """The estimate, its two limits and the draws, as (time, row, station)."""
    wanted, stretch, sizes = job[1], Stretch(job[0], block), job[1].calibration
    if not stretch.missing[:, stretch.own].any():
        return np.zeros((block.stop - block.start, 3 + wanted.draws, len(stretch.z)))
    gaps = stretch.settled(stretch.missing)
    spreads = stretch.spreads(gaps) if sizes.reach else np.zeros(len(gaps))
    offsets = [np.outer(spreads, [0, -sizes.reach, sizes.reach])]
    for numbers in stretch.batches(wanted.draws):
        noise = padded(np.stack([_noise(stretch, wanted.seed, k) for k in numbers], axis=1))
        errors = gaps.solve(gaps.at(stretch.form.adjoint(noise)), _DRAW_TOLERANCE)
        if sizes.drift:
            slow = [_slow_noise(stretch, sizes.drift_steps, wanted.seed, k) for k in numbers]
            errors *= np.sqrt(1 - sizes.drift)
            errors += np.sqrt(sizes.drift) * spreads[:, None] * gaps.at(np.stack(slow, axis=1))
        offsets.append(sizes.inflation * errors)
    if sizes.widenings is not None:
        offsets = [x * sizes.widenings[job[0].model.keep[gaps.station], None] for x in offsets]
    if sizes.in_outages is not None:
        widenings = np.interp(outage_depths(stretch.missing), *sizes.in_outages)
        offsets = [x * widenings[gaps.time, None] for x in offsets]
    return np.concatenate([stretch.in_units(stretch.z + gaps.spread(x)) for x in offsets], axis=1)


def estimate_gaps(
    model: Model, sources: PerVariable[Any], first: int, wanted: GapRequest, bar: Progress
) -> Any:
    smoother = Smoother.over(model, first, first + len(sources.target))
    cells = smoother.cells
    if hasattr(sources.target, "dask"):
        cells = cells * smoother.length // len(sources.target)
    checks.require_memory(
        32 * wanted.draws * cells, f"{wanted.draws:,} draws", "Ask for fewer, or fill less at once."
    )
    return smoother.run(_fill_block, wanted, sources, 3 + wanted.draws, bar)
