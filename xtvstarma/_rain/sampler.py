"""Gibbs sampling of the latent field between its bounds: given the whole record, or the past alone.

Given all the other values, z_i(t) is normal. Its precision and mean come from the terms of
Σ_t |L e(t)|² / v(t) that hold it, where L′L is the shocks' precision. A Gibbs sweep draws each
value in turn from that normal, cut to its bounds. ``_numerics/kernels/plain/rain.py`` has the loop.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from .._model.curves import Curves, PlaceCurves
from .._model.shocks import ShockModel
from .._model.terms import Terms
from .._numerics.buffers import LANES, aligned_zeros
from .._numerics.kernels.choice import filter_times, redraw_times
from .._numerics.kernels.records import LEVEL_BITS, REACH, Influence
from .._numerics.machine import thread_map, usable_cores
from .._numerics.network import Network

MEMBERS = 2 * LANES  # of the filter's ensemble, whose mean has a quarter of one member's noise
# Adler's (1981) over-relaxation draws mean − α (old − mean) + √(1 − α²) · noise, which moves long
# dry spells far faster. Any α below 1 gives exact draws.
_OVER_RELAXATION = 0.9
# How many steps back lie the times that the filter draws again, in turn, at each step. Going back
# lets a time correct the one before it. Going further back gains nothing.
_REDRAWN_AGES = (0, 0, 1, 0, 0)
# The root mean square of a piece of φ that may be left out: a third of the standard error that
# 10,000 wet and dry values give it.
_NEGLIGIBLE_PHI = 0.003
_TABULATED_BOUNDS = 97
_CELLS_WORTH_A_THREAD = 2**15


class Separation(NamedTuple):
    """Curves by place as a short sum of maps, each times a curve that all stations share.

    c_k(i, t) ≈ Σ maps[r, i] · (mixes[r] · the curves' series at t), over the r whose ``term`` is k.
    """

    term: np.ndarray
    maps: np.ndarray | None = None  # None for shared curves, which are separate as they are
    mixes: np.ndarray | None = None

    def scale_rows(self, matrices: list[scipy.sparse.csr_array]) -> list[scipy.sparse.csr_array]:
        if self.maps is None:
            return matrices
        return [(w * x[:, None]).tocsr() for w, x in zip(matrices, self.maps, strict=True)]

    def over_time(self, curves: Curves) -> np.ndarray:
        return curves.series if self.mixes is None else self.mixes @ curves.series


def separate(curves: Curves) -> Separation:
    """Separate the curves by the singular value decomposition of each term's (time, station)."""
    if not isinstance(curves, PlaceCurves) or not len(curves.series):
        return Separation(np.arange(len(curves.series)))
    n_terms, _, n_stations = curves.patterns.shape
    terms, maps, mixes = [], [], []
    for k, (series, patterns) in enumerate(zip(curves.by_pattern, curves.patterns, strict=True)):
        triangle = np.linalg.qr(series.T / np.sqrt(curves.n_times), mode="r")
        _, sizes, over_stations = np.linalg.svd(triangle @ patterns, full_matrices=False)
        kept = over_stations[sizes > _NEGLIGIBLE_PHI * np.sqrt(n_stations)]
        terms += [k] * len(kept)
        maps.append(kept)
        mixes.append(np.kron(np.eye(n_terms)[k], kept @ patterns.T))
    return Separation(np.array(terms, dtype=int), np.vstack(maps), np.vstack(mixes))


@functools.cache
def _truncated_quantiles() -> np.ndarray:
    """The quantiles of a standard normal that is cut off above, as (level, bound)."""
    levels = (np.arange(2**LEVEL_BITS) + 0.5) / 2**LEVEL_BITS
    below = scipy.special.ndtr(np.linspace(-REACH, REACH, _TABULATED_BOUNDS))
    return scipy.special.ndtri(levels[:, None] * below).astype(np.float32)


def _random_key(*numbers: int) -> np.uint64:
    return np.random.SeedSequence(numbers).generate_state(1, np.uint64)[0]


def _packed(
    matrices: Sequence[scipy.sparse.csr_array], n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows of several matrices over shared arrays, with each column as its vector's offset."""
    before = np.cumsum([0, *(m.nnz for m in matrices)])
    start = [m.indptr.astype(np.int64) + count for m, count in zip(matrices, before, strict=False)]
    return (
        np.array(start, dtype=np.int64).reshape(-1, n + 1),
        (LANES * np.concatenate([[], *(m.indices for m in matrices)])).astype(np.uint32),
        np.concatenate([[], *(m.data for m in matrices)]),
    )


def _work_space(plan: Influence) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return aligned_zeros(len(plan.lag), LANES), np.zeros(LANES, np.uint64), aligned_zeros(4, LANES)


@dataclass
class Ensemble:
    """What the filter carries from one time to the next. Each array leads with a set of members."""

    position: int  # of the next time
    done: int  # the number of times taken in so far
    # These three are rings over the last few times, indexed by the position.
    days: np.ndarray  # each time's values and their two bounds
    white: np.ndarray  # its whitened shocks
    coefs: np.ndarray  # its coefficients

    def recent(self, count: int) -> np.ndarray:
        """The last values as (lag, station, member)."""
        slots = (self.position - 1 - np.arange(count)) % self.days.shape[1]
        return np.concatenate(self.days[:, slots, 0], axis=-1)


class Sampler:
    """For z(t) = Σ φ W z(t − s) + forcing + e(t), where e(t) has covariance v(t) Σ."""

    def __init__(self, terms: Terms, network: Network, shocks: ShockModel, curves: Curves) -> None:
        """Later calls take these ``curves`` at any times or, if they are shared, any others."""
        self.terms = terms
        self.shocks = shocks
        n = len(shocks)
        weights = [scipy.sparse.eye_array(n, format="csr"), *network.matrices]
        # The kernels take one coefficient for each matrix, so a map of φ goes into W's rows.
        self._factors = separate(curves.of_terms(terms.ar_columns))
        lags = [terms.ar[k] for k in self._factors.term]
        used = self._factors.scale_rows([weights[space_lag] for _, space_lag in lags])
        # A value enters its own time's white shocks through L, and later ones through each L W.
        columns = [(shocks.root @ w).T.tocsr() for w in (weights[0], *used)]
        lag = np.array([0, *(s for s, _ in lags)], dtype=np.int64)
        gram = np.zeros((n, len(lag), len(lag)))
        for a, b in np.argwhere(lag[:, None] == lag):
            gram[:, a, b] = columns[a].multiply(columns[b]).sum(axis=1)
        visit = np.argsort(shocks.rank).astype(np.int64)
        self._columns, self._links = columns, _packed(used, n)
        self._plan = Influence(
            lag, *_packed(columns, n), gram, 1 / shocks.scale, visit, _truncated_quantiles()
        )

    def _coefs(self, curves: Curves, variance: np.ndarray) -> np.ndarray:
        """The factor of L and of each L W in the white shocks, as (time, matrix)."""
        over_time = self._factors.over_time(curves.of_terms(self.terms.ar_columns))
        factors = np.vstack([np.ones(len(variance)), -over_time])
        return np.ascontiguousarray((factors / np.sqrt(variance)).T)

    def whiten(self, residual: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """L e(t) / √v(t) as (time, station), and then p rows of zeros: what ``sweep`` updates."""
        white = np.zeros((len(residual) + self.terms.p, residual.shape[1]))
        np.divide(residual @ self.shocks.root.T, np.sqrt(variance)[:, None], white[: len(residual)])
        return white

    def sweep(
        self,
        values: np.ndarray,
        bounds: np.ndarray,
        white: np.ndarray,
        curves: Curves,
        variance: np.ndarray,
        *seed: int,
        over_relax: bool = False,
    ) -> None:
        """Draw each of the (time, station) ``values`` after the first p again, in place."""
        plan, width = self._plan, self.terms.p + 1
        length, n = values.shape
        coefs = np.pad(self._coefs(curves, variance), ((0, width - 1), (0, 0)))

        def run(times: np.ndarray) -> None:
            day, ring = aligned_zeros(3, n, LANES), aligned_zeros(width, n, LANES)
            arrays = (values, bounds, white, coefs, day, ring)
            redraw_times(
                plan,
                times,
                _random_key(*seed),
                _OVER_RELAXATION * over_relax,
                *arrays,
                *_work_space(plan),
            )

        # Times that are over p steps apart share no shock, so they can be drawn side by side.
        parts = min(usable_cores(), values.size // _CELLS_WORTH_A_THREAD + 1)
        for first in range(width - 1, 2 * width - 1):
            list(thread_map(run, np.array_split(np.arange(first, length, width), parts)))

    def conditionals(
        self, white: np.ndarray, curves: Curves, variance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """How far each value's mean given all the others lies above it, and its spread."""
        plan, length = self._plan, len(variance)
        coefs = np.pad(self._coefs(curves, variance), ((0, self.terms.p), (0, 0)))
        later = np.array([coefs[s : s + length, k] for k, s in enumerate(plan.lag)])
        slope = sum(
            coef[:, None] * (white[s : s + length] @ column.T)
            for coef, s, column in zip(later, plan.lag, self._columns, strict=True)
        )
        pairs = (later[:, None] * later).reshape(-1, length)
        precision = pairs.T @ plan.gram.reshape(len(plan.gram), -1).T
        return -slope / precision, precision**-0.5

    def start(self, position: int) -> Ensemble:
        """An ensemble at zero, whose next time is this position."""
        sets, n = MEMBERS // LANES, len(self.shocks)
        length = max(self.terms.p, *_REDRAWN_AGES) + 1
        shapes = ((3, n, LANES), (n, LANES), (len(self._plan.lag),))
        return Ensemble(position, 0, *(aligned_zeros(sets, length, *shape) for shape in shapes))

    def filter(
        self,
        state: Ensemble,
        bounds: np.ndarray,
        forcing: np.ndarray,
        curves: Curves,
        variance: np.ndarray,
        lags: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in the next times, and advance the ``state``.

        Returns each member's one-step prediction as (time, station, member), and its last ``lags``
        values after each time as (time, lag, station, member).
        """
        plan, coefs = self._plan, self._coefs(curves, variance)
        length, n = forcing.shape
        schedule = np.array([(0, -1), *((age, age) for age in _REDRAWN_AGES)], dtype=np.int64)

        def run(members: int) -> tuple[np.ndarray, np.ndarray]:
            out = aligned_zeros(length, n, LANES), aligned_zeros(length, lags, n, LANES)
            when = (int(state.position), int(state.done), _random_key(members))
            rings = (state.days[members], state.white[members], state.coefs[members])
            arrays = (bounds, forcing, coefs, *rings, *out)
            filter_times(plan, self._links, schedule, *when, *arrays, *_work_space(plan))
            return out

        predictions, states = zip(*thread_map(run, range(len(state.days))), strict=True)
        state.position += length
        state.done += length
        return np.concatenate(predictions, axis=-1), np.concatenate(states, axis=-1)
