"""Weights that are learned from the data: one ridge regression for each station's row of W.

A station is regressed on the past of its *sources*: itself, its nearest neighbours, and perhaps
some far stations. Its coefficients are

    m + (X′X + λD)⁻¹ X′(z − X m),

where m is one regression pooled over all the stations, and the diagonal D holds each regressor's
variance times its share of the ridge. λ is cross-validated on a sample of the stations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from .._blocks.block import Block, Blocks
from .._model.anomalies import Anomalies
from .._model.folds import N_FOLDS, time_folds
from .._model.shocks import ShockModel
from .._model.terms import Terms
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.network import Network
from ..weights._distance import warn_of_shared_spots
from ..weights._geodesy import Sites, find_neighbours
from ..weights._specs import Learned

# The most stations on which the ridge is chosen. Several lags make each solve slower, and add a
# second strength to search over.
_SAMPLED_STATIONS = 512
_SAMPLED_STATIONS_WITH_LAGS = 40
_FOLDS_WITH_LAGS = 4
_STRENGTHS_IN_STEPS = 10 ** np.arange(-1, 6.01, 0.25)  # from hardly any shrinkage to nearly all
_LAG_EXPONENTS = (0.0, 1.5, 3.0, 5.0, 7.0)  # the ridge on time lag s is multiplied by s to these
_CELLS_SUMMED_AT_ONCE = 2**18
_CELLS_SOLVED_AT_ONCE = 2**20


def candidate_links(spec: Learned, sites: Sites) -> scipy.sparse.csr_array:
    """Each station's neighbours, with weights that fall with their rank."""
    sources = spots = np.arange(len(sites))
    if sites.are_cells and sites.shares_spots:  # Copies of a cell have nothing to add to it.
        warn_of_shared_spots(sites)
        sources, spots = sites.one_per_spot, sites.spots
    if len(sources) < 2:
        raise InputError("Learned weights need at least two stations. Use weights=[] for one.")
    links = find_neighbours(sites.subset(sources), spec.metric, spec.k)
    entries = (1 / (1.0 + links.rank) ** 2, (links.station, sources[links.neighbour]))
    return scipy.sparse.csr_array(entries, shape=(len(sources), len(sites)))[spots]


def learn(
    spec: Learned,
    links: scipy.sparse.csr_array,
    sites: Sites,
    anomalies: Anomalies,
    filler: ShockModel | None,
    blocks: Blocks,
    hidden: np.ndarray | bool,
) -> tuple[list[scipy.sparse.csr_array], float]:
    """A matrix for each time lag, and the effective number of parameters in them.

    ``links`` are the ``candidate_links``. The times where ``hidden`` is true are left out.
    """
    if blocks.n_times < spec.lags + 2:
        raise InputError(
            f"Learned's lags={spec.lags} leaves nothing to learn from in {blocks.n_times} times. "
            "Lower it, or use a longer record."
        )
    n = len(sites)
    n_sampled = min(n, _SAMPLED_STATIONS_WITH_LAGS if spec.lags > 1 else _SAMPLED_STATIONS)
    nearest_first = np.argsort(-links.data.reshape(n, -1), axis=1)
    near = np.take_along_axis(links.indices.reshape(n, -1), nearest_first, axis=1)
    sources = np.column_stack([np.arange(n), near])
    row = _RowDesign(spec.lags, near.shape[1], min(spec.far, n - sources.shape[1]))
    checks.require_memory(
        8 * row.packed_size * (3 * n + 4 * N_FOLDS * n_sampled),
        f"Learning {row.lags * row.width:,} weights for each of {n:,} stations",
        "Lower Learned's k, lags or far.",
    )
    if row.far:
        sources = np.column_stack([sources, _far_sources(sites, sources, row.far)])

    folds = _folds((np.arange(blocks.n_times) >= spec.lags) & ~np.asarray(hidden), spec.lags)
    sampled = np.sort(sites.order[np.linspace(0, n - 1, n_sampled).astype(int)])
    job = _Job(anomalies, filler, row, sources, sampled, folds)
    by_fold = everyone = blocks.reduce(_block_moments, job, spec.lags, "learning weights")
    if n_sampled < n:
        job = replace(job, stations=np.arange(n), folds=np.minimum(folds, 0))
        everyone = blocks.reduce(_block_moments, job, spec.lags, "learning weights")

    coefs, edf = _ridge_rows(everyone.sum(axis=0), row, *_choose_ridge(by_fold, row))
    entries = (np.arange(n).repeat(row.width), sources.ravel())
    by_lag = coefs.swapaxes(0, 1)
    return [scipy.sparse.csr_array((x.ravel(), entries), shape=(n, n)) for x in by_lag], edf


def _folds(is_used: np.ndarray, n_lags: int) -> np.ndarray:
    """Each time's fold, or −1 to leave it out."""
    if n_lags == 1:
        return time_folds(is_used)
    # Unbroken folds also test the many weights against the slow drift of real networks.
    unbroken = (np.cumsum(is_used) - 1) * _FOLDS_WITH_LAGS // max(is_used.sum(), 1)
    return np.where(is_used, unbroken, -1)


def _far_sources(sites: Sites, taken: np.ndarray, count: int) -> np.ndarray:
    """``count`` more sources for each row of ``taken``, spread evenly over the network.

    They are the first that the row lacks, in the order where each is farthest from all before it.
    """
    points = sites.points("great_circle")[sites.order]
    from_chosen = np.linalg.norm(points - points.mean(axis=0), axis=1).round(6)
    sequence: list[int] = []
    while len(sequence) < taken.shape[1] + count:
        farthest = int(from_chosen.argmax())
        km = np.linalg.norm(points - points[farthest], axis=1).round(6)
        from_chosen = np.minimum(from_chosen, km) if sequence else km
        from_chosen[farthest] = -1
        sequence.append(sites.order[farthest])
    is_taken = np.array([(taken == station).any(axis=1) for station in sequence]).T
    return np.array(sequence)[np.argsort(is_taken, axis=1, kind="stable")[:, :count]]


class _RowDesign(NamedTuple):
    """A row's regressors: at each time lag, the station, its neighbours, and far stations."""

    lags: int
    near: int
    far: int

    @property
    def width(self) -> int:
        """The number of sources."""
        return 1 + self.near + self.far

    @property
    def is_plain(self) -> bool:
        return self.lags == 1 and not self.far

    def ridge_shares(self, lag_exponent: float) -> np.ndarray:
        """Each regressor's share of the ridge. It grows with the time lag, and from near to far."""
        if self.is_plain:
            return np.ones(self.width)
        rank = np.minimum(np.arange(self.width), self.near) + 1
        return np.kron(np.arange(1, self.lags + 1) ** lag_exponent, np.sqrt(rank / rank.mean()))

    @property
    def by_lag(self) -> np.ndarray:
        """(time lag, regressor): 1 where the regressor belongs to that lag."""
        return np.eye(self.lags).repeat(self.width, axis=1)

    @property
    def groups(self) -> np.ndarray:
        """(group, regressor): the same for each lag's own, near and far values."""
        kinds = np.eye(3).repeat([1, self.near, self.far], axis=1)[: 3 if self.far else 2]
        return np.kron(np.eye(self.lags), kinds)

    @property
    def packed_size(self) -> int:
        """The length of a station's *packed* moments: a triangle of [z X]′[z X], and a count."""
        size = 1 + self.lags * self.width
        return size * (size + 1) // 2 + 1


@dataclass(frozen=True)
class _Job:
    anomalies: Anomalies
    filler: ShockModel | None
    row: _RowDesign
    sources: np.ndarray  # (station, source): the station, and then its near and far sources
    stations: np.ndarray  # those to regress
    folds: np.ndarray


def _block_moments(job: _Job, block: Block) -> np.ndarray:
    """The packed moments, as (fold, station, packed)."""
    n_folds = min(max(job.folds.max(), 0) + 1, N_FOLDS)
    out = np.zeros((n_folds, len(job.stations), job.row.packed_size))
    own_lags = Terms(tuple((s + 1, 0) for s in range(job.row.lags)))
    no_weights = Network([], len(job.sources))
    for times, tile, _ in job.anomalies.lagged_tiles(block, own_lags, no_weights, job.filler):
        folds, columns, target = job.folds[times], tile.columns(), tile.target
        trust = tile.trust() if job.anomalies.gaps else None
        for fold in np.unique(folds[folds >= 0]):
            is_in_fold = folds == fold
            out[fold] += _packed_moments(
                job,
                [column.compress(is_in_fold, axis=1) for column in columns],
                target.compress(is_in_fold, axis=1),
                None if trust is None else trust.compress(is_in_fold, axis=1),
            )
    return out


def _packed_moments(
    job: _Job, lagged: Sequence[np.ndarray], target: np.ndarray, trust: np.ndarray | None
) -> np.ndarray:
    """(station, packed), from z(t) with NaN in gaps and the filled z(t − 1), z(t − 2), ….

    Those are all (station, time), as is the ``trust`` by which each row is multiplied.
    """
    size = len(lagged) * job.sources.shape[1] + 1
    rows, columns = np.tril_indices(size)
    out = np.empty((len(job.stations), len(rows) + 1))
    step = max(1, _CELLS_SUMMED_AT_ONCE // (size * max(target.shape[1], size)))
    for first in range(0, len(job.stations), step):
        some = slice(first, first + step)
        group = job.stations[some]
        regressors = [values[job.sources[group]] for values in lagged]
        both = np.concatenate([target[group, None], *regressors], axis=1)
        missing = np.isnan(both[:, :1])
        factors = ~missing if trust is None else ~missing * trust[group, None]
        if (factors != 1).any():
            np.copyto(both[:, :1], 0.0, where=missing)
            both *= factors
        out[some, :-1] = (both @ both.mT)[:, rows, columns]
        out[some, -1] = np.square(factors[:, 0], dtype=float).sum(axis=1)
    return out


def _unpack(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """X′X, X′z and the count."""
    size = int(np.sqrt(2 * (packed.shape[-1] - 1)))
    index = np.zeros((size, size), dtype=int)
    index[np.tril_indices(size)] = np.arange(packed.shape[-1] - 1)
    full = packed.take(np.maximum(index, index.T), axis=-1)
    return full[..., 1:, 1:], full[..., 0, 1:], packed[..., -1]


def _pooled_prior(packed: np.ndarray, row: _RowDesign) -> np.ndarray:
    """m: one regression of all the stations on their own past and on their sources' sums."""
    gram, target, _ = _unpack(packed.sum(axis=0))
    groups = row.groups
    return np.linalg.lstsq(groups @ gram @ groups.T, groups @ target, rcond=None)[0] @ groups


def _ridge_path(
    packed: np.ndarray,
    row: _RowDesign,
    prior: np.ndarray,
    strengths: np.ndarray,
    lag_exponent: float,
) -> tuple[np.ndarray, float]:
    """The coefficients as (station, regressor, strength), and the edf at the first strength."""
    gram, target, count = _unpack(packed)
    ridge = np.einsum("ikk->ik", gram) / np.maximum(count, 1)[:, None]
    ridge *= row.ridge_shares(lag_exponent)
    scale = 1 / np.sqrt(np.where(ridge > 0, ridge, np.inf))
    # One eigendecomposition serves every strength.
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :])
    vectors *= scale[:, :, None]
    projected = vectors.mT @ (target - gram @ prior)[..., None]
    coefs = prior[:, None] + vectors @ (projected / (values[..., None] + strengths))
    return coefs, float((values / (values + strengths[0])).sum())


def _as_fitted(coefs: np.ndarray, packed: np.ndarray, row: _RowDesign) -> np.ndarray:
    """The same path once a fit has given each matrix, and the station's own past, a coefficient.

    That undoes some of the shrinkage, and most on later lags, so it has to be validated too.
    """
    gram, target, _ = _unpack(packed)
    own_past = np.zeros_like(coefs)
    own_past[:, 0] = 1
    terms = np.array([own_past, *(coefs * mask[:, None] for mask in row.by_lag)])
    normal = np.einsum("aiks,biks->sab", terms, gram @ terms, optimize=True)
    right = np.einsum("aiks,ik->sa", terms, target)[..., None]
    phi = np.linalg.pinv(normal, hermitian=True) @ right
    return np.einsum("aiks,sa->iks", terms, phi[..., 0])


def _choose_ridge(by_fold: np.ndarray, row: _RowDesign) -> tuple[float, float]:
    """The cross-validated strength and lag exponent, from (fold, station, packed) moments."""
    total = by_fold.sum(axis=0)
    prior = _pooled_prior(total, row)
    exponents = _LAG_EXPONENTS if row.lags > 1 else _LAG_EXPONENTS[:1]
    losses = np.zeros((len(exponents), len(_STRENGTHS_IN_STEPS)))
    for held_out in by_fold:
        training = total - held_out
        gram, target, _ = _unpack(held_out)
        for number, exponent in enumerate(exponents):
            coefs, _ = _ridge_path(training, row, prior, _STRENGTHS_IN_STEPS, exponent)
            if not row.is_plain:
                coefs = _as_fitted(coefs, training, row)
            losses[number] += np.einsum("iks,iks->s", coefs, gram @ coefs - 2 * target[..., None])
    best_exponent, best_strength = np.unravel_index(np.argmin(losses), losses.shape)
    return float(_STRENGTHS_IN_STEPS[best_strength]), exponents[best_exponent]


def _ridge_rows(
    packed: np.ndarray, row: _RowDesign, strength: float, lag_exponent: float
) -> tuple[np.ndarray, float]:
    """The coefficients as (station, time lag, source), and the effective parameters in all."""
    prior, strengths = _pooled_prior(packed, row), np.array([strength])
    groups = np.array_split(packed, min(packed.size // _CELLS_SOLVED_AT_ONCE + 1, len(packed)))
    paths = [_ridge_path(group, row, prior, strengths, lag_exponent) for group in groups]
    coefs = np.concatenate([coefs for coefs, _ in paths])
    return coefs.reshape(-1, row.lags, row.width), sum(edf for _, edf in paths)
