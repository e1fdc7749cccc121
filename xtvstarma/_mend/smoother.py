"""A record cut into blocks of time, each of which is conditioned by itself.

A value says next to nothing about those beyond the model's memory. So each block is solved together
with a *halo* of that length on either side, and the blocks join without a seam.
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
from .._model.dynamics import SpectralRadii
from .._model.model import Model, check_arrays
from .._numerics.checks import warn
from .conditioning import Gaps
from .quadratic_form import Form, Structure, opening_variances, padded

_CACHE_BLOCK_CELLS = 2**19  # the size of block that suits the cache
_MAX_BLOCK_CELLS = 2**22  # the size that memory allows
_HALO_INFLUENCE = 1e-3  # what a value at the far end of a halo may still count for
_MIN_HALO = 16
_MAX_HALO = 200  # which serves a persistence of 0.966, and bounds the cost
_EXACT_SOLVE_CELLS = 2**16  # below this, an exact solve costs next to nothing
_PROBE_BUDGET_CELLS = 2**21  # the work that is spent on measuring the spreads
_BATCH_CELLS = 2**17
# The probes give only the part of a variance that comes from other stations' gaps. That is usually
# small, so that five are enough. In outages it is most of it, and 16 give a spread to 18%.
_MIN_PROBES = 5
_MIN_PROBES_IN_OUTAGES = 16
_MAX_PROBES = 256
_MIN_SOLVES_IN_TURNS = 200  # with so many, the cells that share a solve are far apart in time
_PROBE_TOLERANCE = 0.02  # in standard deviations


@dataclass(frozen=True)
class Smoother:
    """A model over the times of some data, which are counted from the data's first."""

    model: Model
    structure: Structure
    anomalies: Anomalies
    curves: Curves
    variance: np.ndarray  # the shocks' relative variance at each time
    opening: np.ndarray  # the further factor in that variance at a block's first steps
    halo: int
    length: int  # of a block, without its halos

    @classmethod
    def over(cls, model: Model, first: int, stop: int, least_halo: int = 0) -> Smoother:
        """For the positions ``first:stop`` on the model's time axis."""
        positions = np.arange(first, stop)
        terms, n_stations = model.terms, len(model.keep)
        curves = model.curves_at(positions)
        radius = SpectralRadii(model.network).slowest(terms, curves.time_mean(), safe=0.5)
        fading_steps = np.log(_HALO_INFLUENCE) / np.log(np.clip(radius, 0.1, 0.99))
        longest_halo = np.clip(_MAX_BLOCK_CELLS // (6 * n_stations), _MIN_HALO, _MAX_HALO)
        memory = int(np.clip(fading_steps, _MIN_HALO, longest_halo))
        halo = max(memory, least_halo) + terms.reach

        # A block of six halos wastes little work on them. All the blocks get one length, so that
        # the last has as much to judge its spread by.
        thrifty_length = min(6 * halo, _MAX_BLOCK_CELLS // n_stations)
        longest_block = max(_CACHE_BLOCK_CELLS // n_stations, thrifty_length, halo)
        n_blocks = -(-len(positions) // longest_block)

        structure = Structure(terms, model.network, model.shocks)
        design = model.design_at(positions)
        return cls(
            model=model,
            structure=structure,
            anomalies=Anomalies(model.scalers, design, np.arange(n_stations), gaps=True),
            curves=curves,
            variance=model.variance_at(positions),
            opening=opening_variances(structure, curves.at([0]), memory // 2),
            halo=halo,
            length=-(-len(positions) // n_blocks),
        )

    @property
    def cells(self) -> int:
        return len(self.variance) * len(self.model.keep)

    @property
    def tolerance(self) -> float:
        """The error that a solve for the mean may have, in standard deviations."""
        return 1e-7 if self.cells < _EXACT_SOLVE_CELLS else 1e-3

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


class TimeBlock:
    """One block with its halos, and the model's quadratic form over it.

    ``z`` holds the anomalies as (station, 1, time), padded as the form needs, and its gaps start at
    zero. ``missing`` is (station, time). ``times`` is the place of all this in the data, and
    ``own`` is the place of the block itself between its halos.
    """

    def __init__(self, smoother: Smoother, block: Block, checked: bool = False) -> None:
        model, terms = smoother.model, smoother.model.terms
        if not checked:
            check_arrays(model, block.rows(block.start, block.stop))
        self.smoother = smoother
        self.block = block
        n_times = len(block.arrays.target)
        self.times = slice(block.first, block.first + n_times)
        self.own = slice(block.start - block.first, block.stop - block.first)

        z, *exog = np.empty((1 + terms.n_exog, len(model.keep), n_times))
        smoother.anomalies.load(block, self.times.start, self.times.stop, z.T, [x.T for x in exog])
        self.missing = np.isnan(z)
        self.z = padded(np.nan_to_num(z, copy=False))[:, None]

        curves = smoother.curves.at(self.times)
        self.forcing: np.ndarray | float = 0.0  # the covariates' part of z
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

    def batches(self, count: int) -> list[range]:
        """The numbers of this many draws, in groups that stay in the cache."""
        size = max(_BATCH_CELLS // self.z.size, 1)
        return [range(first, min(first + size, count)) for first in range(0, count, size)]

    def _n_probes(self, gaps: Gaps, most: int) -> int:
        """As many solves as the record's size allows."""
        has_many_outages = 50 * len(gaps.outages) > self.missing.shape[1]  # over 2% of the times
        least = _MIN_PROBES_IN_OUTAGES if has_many_outages else _MIN_PROBES
        return int(np.clip(_PROBE_BUDGET_CELLS // self.smoother.cells, least, most))

    def probes(self, gaps: Gaps, most: int = _MAX_PROBES) -> Iterator[tuple[np.ndarray, ...]]:
        """Batches of random draws of the fills' errors, from which their variances are measured.

        For white noise ε, R′ε has the covariance Q, so Qₘₘ⁻¹ (R′ε)ₘ has the covariance Qₘₘ⁻¹. Each
        batch holds R′ε as (station, draw, time), and then (R′ε)ₘ and the errors as (cell, draw).
        """
        rng = np.random.default_rng(self.block.start)
        for batch in self.batches(self._n_probes(gaps, most)):
            white = rng.standard_normal((len(self.z), len(batch), self.z.shape[-1]))
            gradients = self.form.adjoint(white)
            in_gaps = gaps.at(gradients)
            yield gradients, in_gaps, gaps.solve(in_gaps, _PROBE_TOLERANCE)

    def spreads(self, gaps: Gaps, most: int = _MAX_PROBES) -> np.ndarray:
        """The standard deviation of each missing cell, by at most ``most`` solves."""
        count = self._n_probes(gaps, most)
        if len(gaps) <= count or count >= _MIN_SOLVES_IN_TURNS:
            return np.sqrt(gaps.variances_in_turns(self.batches(min(count, len(gaps)))))
        excess = sum(gaps.excess_variances(*drawn) for _, *drawn in self.probes(gaps, most))
        own = gaps.own_variances()
        return np.sqrt(own + np.maximum(excess / count, -own / 2))

    def in_units(self, z: np.ndarray) -> np.ndarray:
        """From (station, row, time) on the model's scale to the block's (time, row, station)."""
        design = self.smoother.anomalies.design[self.block.start : self.block.stop]
        rows = np.ascontiguousarray(z[..., self.own].transpose(1, 2, 0))
        return self.smoother.model.scalers.target.inverse(rows, design).swapaxes(0, 1)
