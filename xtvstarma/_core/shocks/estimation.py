"""Estimate a ``ShockModel`` from a sample of times, which may have gaps."""

from __future__ import annotations

import numpy as np

from ..threads import thread_map
from .model import ShockModel
from .ordering import Ordering

_LEAST_TIMES = 128
_CELLS_AT_ONCE = 2**22
_NUGGET = 1e-4  # keeps identical stations from making Σ singular
_VARIANCE_PRIOR_TIMES = 4
_ONE_GROUP, _GROUP = 400, 48
_PAIRS_FOR_THE_CORRELOGRAM = 2048
_RANGES = 2.0 ** np.arange(-3, 9, 0.5)  # in units of the typical distance to a neighbour


def sample_times(first: int, stop: int, n_stations: int, cells: int) -> np.ndarray:
    """Enough times for about this many cells, in steps that fall in with no cycle."""
    count = max(cells // n_stations, _LEAST_TIMES)
    if count >= stop - first:
        return np.arange(first, stop)
    jitter = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
    return np.unique(first + ((np.arange(count) + jitter) * (stop - first) / count).astype(int))


def _variances(series: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Mean squares; a station that was seen a few times leans on the typical one."""
    squares = np.einsum("it,it->i", series, series)
    if not (known := squares > 0).any():
        return np.ones(len(squares))
    own = np.log(np.where(known, squares, 1) / np.maximum(counts, 1))
    share = known * counts / (counts + _VARIANCE_PRIOR_TIMES)
    return np.exp(share * own + (1 - share) * np.median(own[known]))


def _correlations(
    series: np.ndarray, seen: np.ndarray | None, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Among each row of ``members``, over the times that a pair shares; and those times."""
    union, local = np.unique(members, return_inverse=True)
    local = local.reshape(members.shape)
    pairs = local[:, :, None] * len(union) + local[:, None]
    x = series if len(union) == len(series) else series[union]
    if seen is None:
        products, shared = x @ x.T, np.full((len(members), 1, 1), x.shape[1])
        sizes = np.diagonal(products)[:, None]
    else:
        mask = seen[union].astype(np.float32)  # which counts exactly, and twice as fast
        jobs = (lambda: (x * x) @ mask.T.astype(float), lambda: x @ x.T, lambda: mask @ mask.T)
        sizes, products, counts = thread_map(lambda job: job(), jobs)
        shared = counts.take(pairs).astype(float)
    sizes = np.sqrt(np.maximum(sizes, 1e-150))
    return (products / sizes / sizes.T).take(pairs), shared


def _correlogram(
    apart: np.ndarray, correlation: np.ndarray, shared: np.ndarray
) -> tuple[float, float, float]:
    """Fit sill · exp(−apart / reach). The pairs' scatter says how many times that is worth."""
    if not (usable := shared > 3).any():
        return 0.0, 1.0, 1.0
    apart, correlation, shared = apart[usable], correlation[usable], shared[usable]
    reaches = _RANGES * (apart.mean() or 1.0)
    shapes = np.exp(-apart / reaches[:, None])
    weights = shared / (1.05 - correlation**2) ** 2
    sills = np.clip(shapes @ (weights * correlation) / (shapes**2 @ weights + 1e-300), 0, 0.999)
    best = np.argmin(np.square(sills[:, None] * shapes - correlation) @ weights)
    misses = np.arctanh(np.clip(correlation, -0.999, 0.999))
    misses -= np.arctanh(sills[best] * shapes[best])
    scatter = np.average(misses**2 - 1 / shared, weights=shared)
    return sills[best], reaches[best], 1 / max(scatter, 1 / (3 * shared.mean()))


def _inverses(matrices: np.ndarray) -> np.ndarray:
    """Pairs that share different times need not agree, so some spectra must be mended."""
    inverses = np.linalg.inv(matrices)
    diagonal = np.einsum("ikk->ik", inverses)
    if (broken := ~((diagonal > 0.999) & (diagonal < 1 / _NUGGET)).all(axis=1)).any():
        values, vectors = np.linalg.eigh(matrices[broken])
        values = np.maximum(values, np.maximum(-2 * values[:, :1], _NUGGET))
        inverses[broken] = (vectors / values[:, None]) @ vectors.mT
    return inverses


def fit_shocks(values: np.ndarray, ordering: Ordering, least_share: float = 0.0) -> ShockModel:
    """From (time, station) shocks of mean zero, with NaN in gaps.

    Each pair's correlation is shrunk to a curve of distance, the more so the fewer times it has.
    No station's unexplained share of variance is put below ``least_share`` of the typical one.
    """
    n, size = len(ordering.rank), ordering.neighbours.shape[1] + 1
    series, seen, counts = values.T, None, np.full(n, len(values))
    if not (finite := np.isfinite(series)).all():
        series, seen, counts = np.where(finite, series, 0.0), finite, finite.sum(axis=1)
    spread = np.sqrt(_variances(series, counts))
    series = np.divide(series, spread[:, None], order="K" if n <= _ONE_GROUP else "C")
    members = np.column_stack([np.arange(n), ordering.neighbours])
    real = (members != members[:, :1]) | (np.arange(size) == 0)

    row, slot = np.nonzero(real[ordering.nearby, 1:])
    stride = len(row) // _PAIRS_FOR_THE_CORRELOGRAM + 1
    row, slot = row[::stride], slot[::stride] + 1
    groups = np.array_split(members[ordering.nearby], 1 if n <= _ONE_GROUP else n // _GROUP)
    parts = thread_map(lambda x: _correlations(series, seen, x), groups)
    correlation, shared = map(np.concatenate, zip(*parts, strict=True))
    places = ordering.points[members[ordering.nearby]]
    places -= places[:, :1].copy()
    sill, reach, prior_times = _correlogram(
        np.linalg.norm(places[row, slot], axis=1),
        correlation[row, 0, slot],
        np.broadcast_to(shared, correlation.shape)[row, 0, slot],
    )

    def regress(rows: slice) -> np.ndarray:
        inner, present = places[rows] @ places[rows].mT, real[ordering.nearby[rows]]
        lengths = np.einsum("ikk->ik", inner)
        apart = np.sqrt(np.abs(lengths[:, :, None] + lengths[:, None] - 2 * inner))
        trust = shared[rows] / (shared[rows] + max(prior_times, size))
        blend = trust * correlation[rows] + (1 - trust) * sill * np.exp(apart / -reach)
        blend *= (1 - _NUGGET) * (present[:, :, None] & present[:, None])
        blend[:, np.arange(size), np.arange(size)] = 1
        return _inverses(blend)[:, 0]

    first_rows = np.empty((n, size))
    pieces = [slice(start, start + 1024) for start in range(0, n, 1024)]
    first_rows[ordering.nearby] = np.concatenate(list(thread_map(regress, pieces)))
    unexplained = 1 / first_rows[:, 0]
    slopes = -first_rows[:, 1:] * real[:, 1:] * (unexplained * spread)[:, None]
    unexplained = np.maximum(unexplained, least_share * np.median(unexplained))
    return ShockModel(
        ordering.rank,
        ordering.neighbours,
        slopes / spread[ordering.neighbours],
        spread * np.sqrt(unexplained),
    )


def redrawn(values: np.ndarray, shocks: ShockModel) -> np.ndarray:
    """With the gaps drawn from a first model, so that all pairs share their times and agree."""
    values = values[np.isfinite(values).any(axis=1)]
    rng = np.random.default_rng(0)
    for part in np.array_split(values, values.size // _CELLS_AT_ONCE + 1):
        drawn = shocks.colour(rng.standard_normal((len(shocks), len(part)))[shocks.rank]).T
        part[:] = drawn + shocks.complete(part - drawn)
    return values
