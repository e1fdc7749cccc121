"""The arithmetic of learned weights: one ridge regression for each station.

Its coefficients are m + (X′X + λD)⁻¹ X′(z − X m). The mean m is one regression pooled over all the
stations, and the diagonal D holds each regressor's variance times its share of the ridge.

The passes over the data that learn a weight matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy

from .._blocks import Block
from .._blocks.block import Blocks
from .._model.anomalies import Anomalies
from .._model.folds import N_FOLDS, time_folds
from .._model.shocks import ShockModel
from .._model.terms import Terms
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.network import Network
from ..weights._geodesy import Sites, find_neighbours
from ..weights._specs import Learned

# The two grids that cross-validation searches. Both are round choices, wide enough to run from
# hardly any shrinkage to nearly all. The strengths are in days of data.
_STRENGTHS = 10 ** np.arange(-1, 6.01, 0.25)
# The ridge on time lag s is multiplied by s to this power.
_DECAYS = (0.0, 1.5, 3.0, 5.0, 7.0)
_CELLS_AT_ONCE = 2**18
_SOLVED_AT_ONCE = 2**20


class RowDesign(NamedTuple):
    """A row's regressors: at each time lag, the station, its neighbours, and far stations."""

    lags: int
    near: int
    far: int

    @property
    def width(self) -> int:
        return 1 + self.near + self.far

    @property
    def plain(self) -> bool:
        return self.lags == 1 and not self.far

    def firmness(self, decay: float) -> np.ndarray:
        """The ridge on each regressor. It grows with the time lag, and from near to far."""
        if self.plain:
            return np.ones(self.width)
        rank = np.minimum(np.arange(self.width), self.near) + 1
        return np.kron(np.arange(1, self.lags + 1) ** decay, np.sqrt(rank / rank.mean()))

    @property
    def by_lag(self) -> np.ndarray:
        """(time lag, regressor): one where the regressor belongs to that lag."""
        return np.eye(self.lags).repeat(self.width, axis=1)

    @property
    def groups(self) -> np.ndarray:
        """(group, regressor): the same for each lag's own, near and far values."""
        kinds = np.eye(3).repeat([1, self.near, self.far], axis=1)[: 2 + bool(self.far)]
        return np.kron(np.eye(self.lags), kinds)

    @property
    def packed_size(self) -> int:
        size = 1 + self.lags * self.width
        return size * (size + 1) // 2 + 1


class Ridge(NamedTuple):
    strength: float
    decay: float


def station_moments(
    stations: np.ndarray,
    sources: np.ndarray,
    before: Sequence[np.ndarray],
    after: np.ndarray,
    trust: np.ndarray | None = None,
) -> np.ndarray:
    """The packed lower triangle of [z X]′[z X] for each station, and its count last.

    ``after`` is z(t) with NaN in gaps and ``before`` the filled z(t − 1), z(t − 2), …, each as
    (station, time). ``sources[i]`` lists station i and those that it is regressed on. Each row is
    multiplied by its ``trust``.
    """
    size = len(before) * sources.shape[1] + 1
    lower = np.tril_indices(size)
    out = np.empty((len(stations), len(lower[0]) + 1))
    step = max(1, _CELLS_AT_ONCE // (size * max(after.shape[1], size)))
    for first in range(0, len(stations), step):
        group = stations[first : first + step]
        columns = np.concatenate([after[group, None], *(x[sources[group]] for x in before)], axis=1)
        missing = np.isnan(columns[:, :1])
        factors = ~missing if trust is None else ~missing * trust[group, None]
        if (factors != 1).any():
            np.copyto(columns[:, :1], 0.0, where=missing)
            columns *= factors
        out[first : first + step, :-1] = (columns @ columns.mT)[:, lower[0], lower[1]]
        out[first : first + step, -1] = np.square(factors[:, 0], dtype=float).sum(axis=1)
    return out


def _unpack(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    size = int(np.sqrt(2 * (packed.shape[-1] - 1)))
    index = np.zeros((size, size), dtype=int)
    index[np.tril_indices(size)] = np.arange(packed.shape[-1] - 1)
    full = packed.take(np.maximum(index, index.T), axis=-1)
    return full[..., 1:, 1:], full[..., 0, 1:], packed[..., -1]


def _pooled_prior(packed: np.ndarray, row: RowDesign) -> np.ndarray:
    """The rows shrink towards one regression on the station and on its sources' means."""
    gram, target, _ = _unpack(packed.sum(axis=0))
    groups = row.groups
    return np.linalg.lstsq(groups @ gram @ groups.T, groups @ target, rcond=None)[0] @ groups


def _ridge_path(
    packed: np.ndarray, row: RowDesign, prior: np.ndarray, strengths: np.ndarray, decay: float
) -> tuple[np.ndarray, float]:
    """Coefficients as (station, regressor, strength), and the edf at the first strength."""
    gram, target, count = _unpack(packed)
    variance = np.einsum("ikk->ik", gram) / np.maximum(count, 1)[:, None]
    variance *= row.firmness(decay)
    scale = 1 / np.sqrt(np.where(variance > 0, variance, np.inf))
    values, vectors = np.linalg.eigh(gram * scale[:, :, None] * scale[:, None, :])
    vectors *= scale[:, :, None]
    projected = vectors.mT @ (target - gram @ prior)[..., None]
    coefs = prior[:, None] + vectors @ (projected / (values[..., None] + strengths))
    return coefs, float((values / (values + strengths[0])).sum())


def _as_fitted(coefs: np.ndarray, packed: np.ndarray, row: RowDesign) -> np.ndarray:
    """The path after a fit has given each matrix, and the station's own past, a coefficient.

    That undoes some of the shrinkage, and most on later lags, so it has to be validated too.
    """
    gram, target, _ = _unpack(packed)
    own = np.zeros_like(coefs)
    own[:, 0] = 1
    columns = np.array([own, *(coefs * mask[:, None] for mask in row.by_lag)])
    normal = np.einsum("aiks,biks->sab", columns, gram @ columns, optimize=True)
    phi = (
        np.linalg.pinv(normal, hermitian=True)
        @ np.einsum("aiks,ik->sa", columns, target)[..., None]
    )
    return np.einsum("aiks,sa->iks", columns, phi[..., 0])


def choose_ridge(by_fold: np.ndarray, row: RowDesign) -> Ridge:
    """Cross-validate over folds of time, from (fold, station, packed) moments."""
    total, decays = by_fold.sum(axis=0), _DECAYS[: None if row.lags > 1 else 1]
    prior, loss = _pooled_prior(total, row), np.zeros((len(decays), len(_STRENGTHS)))
    for held in by_fold:
        rest, (gram, target, _) = total - held, _unpack(held)
        for losses, decay in zip(loss, decays, strict=True):
            coefs, _ = _ridge_path(rest, row, prior, _STRENGTHS, decay)
            if not row.plain:
                coefs = _as_fitted(coefs, rest, row)
            losses += np.einsum("iks,iks->s", coefs, gram @ coefs - 2 * target[..., None])
    steep, strong = np.unravel_index(np.argmin(loss), loss.shape)
    return Ridge(float(_STRENGTHS[strong]), decays[steep])


def ridge_rows(packed: np.ndarray, row: RowDesign, ridge: Ridge) -> tuple[np.ndarray, float]:
    """Coefficients as (station, time lag, source), and the effective parameters in all."""
    prior, strengths = _pooled_prior(packed, row), np.array([ridge.strength])
    groups = np.array_split(packed, min(packed.size // _SOLVED_AT_ONCE + 1, len(packed)))
    paths = (_ridge_path(group, row, prior, strengths, ridge.decay) for group in groups)
    coefs, edf = zip(*paths, strict=True)
    return np.concatenate(coefs).reshape(-1, row.lags, row.width), sum(edf)


_SAMPLE_STATIONS = 512
# Several lags make each solve slower, and add a second strength to search over.
_SAMPLE_WITH_LAGS, _FOLDS_WITH_LAGS = 40, 4


def candidate_links(spec: Learned, sites: Sites) -> scipy.sparse.csr_array:
    """Each station's neighbours, weighted by rank."""
    if len(sites) < 2:
        raise InputError("Learned weights need at least two stations. Use weights=[] for one.")
    links = find_neighbours(sites, spec.metric, spec.k)
    entries = (1 / (1.0 + links.rank) ** 2, (links.station, links.neighbour))
    return scipy.sparse.csr_array(entries, shape=(len(sites),) * 2)


def _far_sources(sites: Sites, taken: np.ndarray, count: int) -> np.ndarray:
    """The first stations that each row of ``taken`` lacks, in the order of max-min distance."""
    points = sites.points("great_circle")[sites.order]
    apart = np.linalg.norm(points - points.mean(axis=0), axis=1).round(6)
    sequence: list[int] = []
    while len(sequence) < taken.shape[1] + count:
        km = np.linalg.norm(points - points[latest := int(apart.argmax())], axis=1).round(6)
        apart = np.minimum(apart, km) if sequence else km
        apart[latest] = -1
        sequence.append(sites.order[latest])
    known = np.array([(taken == station).any(axis=1) for station in sequence]).T
    return np.array(sequence)[np.argsort(known, axis=1, kind="stable")[:, :count]]


@dataclass(frozen=True)
class RowRegression:
    anomalies: Anomalies
    network: Network
    filler: ShockModel | None
    row: RowDesign
    sources: np.ndarray  # each station, and then its near and far sources
    stations: np.ndarray  # those to regress
    folds: np.ndarray  # each time's fold, or −1 to leave it out

    def for_everyone(self) -> RowRegression:
        return replace(self, stations=np.arange(len(self.sources)), folds=np.minimum(self.folds, 0))


def sample_size(spec: Learned) -> int:
    """The most stations on which the ridge is chosen, which keeps the folds' moments small."""
    return _SAMPLE_WITH_LAGS if spec.lags > 1 else _SAMPLE_STATIONS


def row_regression(
    anomalies: Anomalies,
    network: Network,
    filler: ShockModel | None,
    spec: Learned,
    matrix: int,
    sites: Sites,
    folds: np.ndarray,
) -> RowRegression:
    n = len(sites)
    links = network.matrices[matrix]
    nearest_first = np.argsort(-links.data.reshape(n, -1), axis=1)
    near = np.take_along_axis(links.indices.reshape(n, -1), nearest_first, axis=1)
    sources = np.column_stack([np.arange(n), near])
    row = RowDesign(spec.lags, sources.shape[1] - 1, min(spec.far, n - sources.shape[1]))
    sampled = min(n, sample_size(spec))
    checks.require_memory(
        8 * row.packed_size * (3 * n + 4 * N_FOLDS * sampled),
        f"Learning {row.lags * row.width:,} weights for each of {n:,} stations",
        "Lower Learned's k, lags or far.",
    )
    if row.far:
        sources = np.column_stack([sources, _far_sources(sites, sources, row.far)])
    if spec.lags > 1:
        # Unbroken folds also test the many weights against the slow drift of real networks.
        used = folds >= 0
        folds = np.where(used, (np.cumsum(used) - 1) * _FOLDS_WITH_LAGS // max(used.sum(), 1), -1)
    chosen = np.sort(sites.order[np.linspace(0, n - 1, sampled).astype(int)])
    return RowRegression(anomalies, network, filler, row, sources, chosen, folds)


def row_moments(regression: RowRegression, block: Block) -> np.ndarray:
    n_folds = min(max(regression.folds.max(), 0) + 1, N_FOLDS)
    out = np.zeros((n_folds, len(regression.stations), regression.row.packed_size))
    terms = Terms(tuple((s + 1, 0) for s in range(regression.row.lags)))
    tiles = regression.anomalies.lagged_tiles(block, terms, regression.network, regression.filler)
    for times, tile, _ in tiles:
        folds = regression.folds[times]
        columns = [*tile.columns(), tile.target]
        trust = tile.trust() if regression.anomalies.gaps else None
        for fold in np.unique(folds[folds >= 0]):
            *before, after = (x.compress(folds == fold, 1) for x in columns)
            out[fold] += station_moments(
                regression.stations,
                regression.sources,
                before,
                after,
                None if trust is None else trust.compress(folds == fold, 1),
            )
    return out


def learned_matrices(
    regression: RowRegression, by_fold: np.ndarray, everyone: np.ndarray
) -> tuple[list[scipy.sparse.csr_array], float]:
    """A matrix for each time lag, and the effective number of parameters in them."""
    row, n = regression.row, len(regression.sources)
    coefs, edf = ridge_rows(everyone.sum(axis=0), row, choose_ridge(by_fold, row))
    links = (np.arange(n).repeat(row.width), regression.sources.ravel())
    by_lag = coefs.swapaxes(0, 1)
    return [scipy.sparse.csr_array((x.ravel(), links), shape=(n, n)) for x in by_lag], edf


def learn(
    spec: Learned,
    matrix: int,
    sites: Sites,
    anomalies: Anomalies,
    network: Network,
    filler: ShockModel | None,
    blocks: Blocks,
    hidden: np.ndarray | bool,
) -> tuple[list[scipy.sparse.csr_array], float]:
    if blocks.n_times < spec.lags + 2:
        raise InputError(
            f"Learned's lags={spec.lags} leaves nothing to learn from in {blocks.n_times} times. "
            "Lower it, or use a longer record."
        )
    folds = time_folds((np.arange(blocks.n_times) >= spec.lags) & ~np.asarray(hidden))
    regression = row_regression(anomalies, network, filler, spec, matrix, sites, folds)
    everyone = by_fold = blocks.reduce(row_moments, regression, spec.lags, "learning weights")
    if len(regression.stations) < len(sites):
        whole = regression.for_everyone()
        everyone = blocks.reduce(row_moments, whole, spec.lags, "learning weights")
    return learned_matrices(regression, by_fold, everyone)
