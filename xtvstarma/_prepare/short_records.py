"""The centres of stations with short records.

A station's own mean holds the weather of its own years: one that reported for a single winter has
a winter's mean. Two neighbours then differ by a constant, which a fit would take for memory. There
are two remedies, and ``sample.screen`` tries them in turn.

``centres_by_references``: long neighbours show how far a short station's own times were from
normal, as in the difference method for climate normals.

``shifts_by_overlaps``: where most stations are short-lived, there may be no long one to refer to.
The centres are then adjusted together, so that neighbours agree on the times that they share. With
x the anomalies, s² their mean squares and δ_i(t) a shift of station i's centre, that minimises

    Σ_pairs w_ij Σ_shared times (x_i − δ_i − x_j + δ_j)² + ¼ Σ_stations Σ_own times δ_i² / s_i²,

where w_ij is the pair's squared correlation over the variance of its difference.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._blocks.block import Block, Blocks, PerVariable
from .._model.anomalies import Anomalies
from .._numerics.linear_algebra import block_diagonal
from .._numerics.neighbours import mean_of_reporting, nearest
from .._panel.census import Census, take_census
from .._panel.stations import Stations
from ..weights._geodesy import Sites

_SHORT_SHARE_OF_TIMES = 0.95
_LONG_SHARE_OF_FULLEST = 0.9
_N_REFERENCES = 6
_CORRELATION_OF_FULL_SHARING = 0.6  # from which a reference's slow changes are taken in full
_ALIKE_SPREAD_RATIO = 1.4  # spreads that differ by less say little about the size of slow changes
_LEAST_CORRECTION = 0.25  # as a share of the spread that the references do not explain

_N_SPELLS = 32  # the equal parts into which the record is cut
_SHORT_LIFE_SHARE = 0.75  # a short-lived station reports in under this share of the spells
_LEAST_OVERLAP_SHARE = 1 / 3  # of a station's own spells, in which a partner must report too
_N_CANDIDATES = 96
_N_PARTNERS = 6
_FEWEST_SHARED_TIMES = 10
# The weight of a station's own centre, which keeps a long chain of overlaps from drifting. Between
# 0.1 and 1 it moved simulated estimates by under half a standard error.
_OWN_CENTRE_WEIGHT = 0.25
_PAIRS_AT_ONCE = 512


def short_stations(counts: np.ndarray, n_times: int) -> np.ndarray:
    return np.flatnonzero(counts < _SHORT_SHARE_OF_TIMES * n_times)


def _unstandardised(anomalies: Anomalies) -> Anomalies:
    """The anomalies of the data in its own units, without its covariates."""
    return replace(anomalies, scalers=PerVariable(replace(anomalies.scalers.target, scale=None)))


def _known_sites(stations: Stations, keep: np.ndarray) -> Sites | None:
    """The kept stations' positions, or None unless all of them have one."""
    sites = None if stations.lat is None else stations.sites.subset(keep)
    return sites if sites is not None and sites.known.all() else None


def centres_by_references(
    anomalies: Anomalies,
    counts: np.ndarray,
    spreads: np.ndarray,
    census: Census,
    stations: Stations,
    blocks: Blocks,
) -> np.ndarray:
    """The centring's (function, station) coefficients, corrected for the weather that was missed.

    A station keeps its own coefficients unless they are far off. This takes one pass.
    """
    design, keep = anomalies.design, anomalies.keep
    references = _References.choose(anomalies, counts, spreads, stations)
    overlap = blocks.reduce(_block_overlap, references, 0, "centring")
    short, shared = references.short, overlap.shared

    # The slope by which each short station is taken to follow its reference series.
    own_spread = spreads[short]
    their_spread = np.sqrt(shared.spread / shared.count) + 1e-300
    correlation = np.clip(overlap.products / shared.count / own_spread / their_spread, 0, 1)
    ratio = own_spread / their_spread
    ratio_beyond_alike = ratio / np.clip(ratio, 1 / _ALIKE_SPREAD_RATIO, _ALIKE_SPREAD_RATIO)
    slopes = ratio_beyond_alike * np.minimum(correlation / _CORRELATION_OF_FULL_SHARING, 1)

    # Take the references' anomaly at the station's own times out of the station's sums.
    normal, _ = overlap.whole.regression(np.arange(len(short)), True)
    mean, target, columns = census.mean.copy(), census.target.copy(), keep[short]
    if len(target):
        anomaly = shared.target - np.einsum("abi,bi->ai", shared.gram, normal)
        target[:, columns] -= slopes * anomaly
        mean[columns] -= slopes * anomaly[0] / shared.count
    else:  # Only the mean is removed.
        mean[columns] -= slopes * (shared.mean - normal[0])
    corrected, _ = replace(census, mean=mean, target=target).regression(keep, True)

    coef = anomalies.scalers.target.coef.copy()
    shifts = (corrected - coef)[:, short]
    mean_squares = np.einsum("ai,ab,bi->i", shifts, design.T @ design / len(design), shifts)
    far_off = short[mean_squares > (_LEAST_CORRECTION * own_spread) ** 2 * (1 - correlation**2)]
    coef[:, far_off] = corrected[:, far_off]
    return coef


@dataclass(frozen=True)
class _Overlap:
    """Sums of each short station's reference series."""

    whole: Census  # over all times
    shared: Census  # over the station's own times
    products: np.ndarray  # with the station's anomalies

    def __add__(self, later: _Overlap) -> _Overlap:
        return _Overlap(
            self.whole + later.whole, self.shared + later.shared, self.products + later.products
        )


@dataclass(frozen=True)
class _References:
    """The long stations whose mean is each short station's reference series."""

    anomalies: Anomalies  # in the data's own units
    short: np.ndarray
    long: np.ndarray
    members: scipy.sparse.csr_array  # (short, long): 1 for each of a station's references
    weights: scipy.sparse.csr_array  # the same, with factors that bring a row's to one spread

    @classmethod
    def choose(
        cls, anomalies: Anomalies, counts: np.ndarray, spreads: np.ndarray, stations: Stations
    ) -> _References:
        short = short_stations(counts, len(anomalies.design))
        long = np.flatnonzero(counts >= _LONG_SHARE_OF_FULLEST * counts.max())
        sites = _known_sites(stations, anomalies.keep)
        if sites is None:  # Nobody is known to be nearer, so an even sample serves them all.
            chosen = np.tile(long[:: len(long) // (4 * _N_REFERENCES) + 1], (len(short), 1))
        else:
            long = sites.order[np.isin(sites.order, long)]
            points = sites.points("great_circle")
            chosen = long[nearest(points[long], points[short], _N_REFERENCES + 1)]
        row, slot = np.nonzero(chosen != short[:, None])
        long, column = np.unique(chosen[row, slot], return_inverse=True)
        members = scipy.sparse.csr_array(
            (np.ones(len(row)), (row, column)), shape=(len(short), len(long))
        )
        typical_log = members @ np.log(spreads[long]) / np.maximum(members.sum(axis=1), 1)
        weights = (members * np.exp(typical_log)[:, None] / spreads[long]).tocsr()
        return cls(_unstandardised(anomalies), short, long, members, weights)

    def overlap(self, z: np.ndarray, design: np.ndarray) -> _Overlap:
        """The sums over some (time, station) anomalies."""
        own = z.T[self.short]
        is_unseen = np.isnan(own)
        series = mean_of_reporting(z.T[self.long], self.weights, self.members)
        is_unknown = np.isnan(series)
        series[is_unknown] = own[is_unseen] = 0
        whole = take_census(np.where(is_unseen & is_unknown, np.nan, series).T, design, None)
        shared = take_census(np.where(is_unseen, np.nan, series).T, design, None)
        return _Overlap(whole, shared, np.einsum("it,it->i", own, series))


def _block_overlap(references: _References, block: Block) -> _Overlap:
    anomalies = references.anomalies
    tiles = anomalies.row_tiles(block, block.start, block.stop)
    parts = (references.overlap(z, anomalies.design[times]) for times, z, *_ in tiles)
    return sum(parts, next(parts))


def shifts_by_overlaps(
    anomalies: Anomalies,
    counts: np.ndarray,
    mean_squares: np.ndarray,
    census: Census,
    stations: Stations,
    blocks: Blocks,
) -> np.ndarray | None:
    """The shifts δ of the centring's coefficients, as (function, station), after two passes.

    It is None unless most of the values belong to short-lived stations that overlap.
    """

    def hold_most_values(which: np.ndarray) -> bool:
        return bool(2 * counts[which].sum() > counts.sum())

    if not hold_most_values(counts < _SHORT_LIFE_SHARE * len(anomalies.design)):
        return None
    reports = blocks.reduce(_reports_by_spell, anomalies, 0, "centring")
    reports = reports[reports.any(axis=1)].T
    is_short = reports.mean(axis=1) < _SHORT_LIFE_SHARE
    if not hold_most_values(is_short):
        return None
    pairs = _overlapping_pairs(reports, is_short, _known_sites(stations, anomalies.keep))
    if not pairs.size:
        return None

    sums = blocks.reduce(_block_differences, (_unstandardised(anomalies), pairs), 0, "centring")
    if len(census.target):
        own_grams = census.gram[..., anomalies.keep].T
    else:  # Only the mean is removed.
        own_grams = census.count[anomalies.keep, None, None]
    return _solve_for_shifts(pairs, sums, is_short, own_grams, mean_squares)


def _reports_by_spell(anomalies: Anomalies, block: Block) -> np.ndarray:
    """Whether each station reports in each part of the record, as (spell, station)."""
    reports = np.zeros((_N_SPELLS, len(anomalies.keep)), dtype=bool)
    for times, z, *_ in anomalies.row_tiles(block, block.start, block.stop):
        spells = np.arange(times.start, times.stop) * _N_SPELLS // len(anomalies.design)
        for spell in np.unique(spells):
            reports[spell] |= ~np.isnan(z[spells == spell]).all(axis=0)
    return reports


def _overlapping_pairs(
    reports: np.ndarray, is_short: np.ndarray, sites: Sites | None
) -> np.ndarray:
    """Each short-lived station with its nearest partners, as (2, pair).

    ``reports`` says whether each station reports in each spell, as (station, spell).
    """
    short, n = np.flatnonzero(is_short), len(reports)
    if sites is None:
        candidates = np.tile(np.arange(0, n, n // _N_CANDIDATES + 1), (len(short), 1))
        most = _N_CANDIDATES
    else:
        points = sites.points("great_circle")
        candidates = sites.order[nearest(points[sites.order], points[short], _N_CANDIDATES)]
        most = _N_PARTNERS
    shared_spells = (reports[candidates] & reports[short, None]).sum(axis=2)
    usable = shared_spells >= _LEAST_OVERLAP_SHARE * reports[short].sum(axis=1, keepdims=True)
    usable &= candidates != short[:, None]
    row, slot = np.nonzero(usable & (usable.cumsum(axis=1) <= most))
    return np.unique(np.sort([short[row], candidates[row, slot]], axis=0), axis=1)


@dataclass(frozen=True)
class _Differences:
    """Sums over each pair's shared times, with d = x_i − x_j and f the centring's functions."""

    gram: np.ndarray  # Σ f f′ as (pair, function, function); the first function is 1
    target: np.ndarray  # Σ f d as (pair, function)
    squares: np.ndarray  # Σ d²

    def __add__(self, later: _Differences) -> _Differences:
        return _Differences(
            self.gram + later.gram, self.target + later.target, self.squares + later.squares
        )

    @classmethod
    def of(cls, pairs: np.ndarray, z: np.ndarray, design: np.ndarray) -> _Differences:
        """From (time, station) anomalies, and the (time, function) design at their times."""
        series, size = np.ascontiguousarray(z.T), design.shape[1]
        products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
        parts = []
        for first, second in np.array_split(pairs, pairs.size // _PAIRS_AT_ONCE + 1, axis=1):
            difference = series[first] - series[second]
            is_shared = ~np.isnan(difference)
            difference = np.where(is_shared, difference, 0)
            gram = (is_shared @ products).reshape(-1, size, size)
            parts.append((gram, difference @ design, np.square(difference).sum(axis=1)))
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _block_differences(job: tuple[Anomalies, np.ndarray], block: Block) -> _Differences:
    anomalies, pairs = job
    tiles = anomalies.row_tiles(block, block.start, block.stop)
    parts = (_Differences.of(pairs, z, anomalies.design[times]) for times, z, *_ in tiles)
    return sum(parts, next(parts))


def _solve_for_shifts(
    pairs: np.ndarray,
    sums: _Differences,
    is_short: np.ndarray,
    own_grams: np.ndarray,
    mean_squares: np.ndarray,
) -> np.ndarray:
    """Minimise the sum in the module's docstring, over the short-lived stations' shifts alone.

    ``own_grams`` are Σ f f′ over each station's own times, as (station, function, function).
    """
    first, second = pairs
    n, size = len(is_short), sums.target.shape[1]

    n_shared = np.maximum(sums.gram[:, 0, 0], 1)
    if_unrelated = mean_squares[first] + mean_squares[second]
    variance = sums.squares / n_shared - (sums.target[:, 0] / n_shared) ** 2
    # Without a floor, two copies of one record would outweigh all the other pairs.
    variance = np.clip(variance, 0.01 * if_unrelated, if_unrelated)
    weights = (n_shared >= _FEWEST_SHARED_TIMES) * (1 - variance / if_unrelated) ** 2 / variance

    # The identity keeps the matrix regular where a short life lacks a season.
    own = _OWN_CENTRE_WEIGHT * (own_grams + np.eye(size)) / mean_squares[:, None, None]
    identity = scipy.sparse.eye_array(n, format="csr")
    pair_signs = identity[first] - identity[second]
    to_pairs = scipy.sparse.kron(pair_signs, scipy.sparse.eye_array(size), "csr")
    matrix = to_pairs.T @ block_diagonal(sums.gram * weights[:, None, None]) @ to_pairs
    matrix = (matrix + block_diagonal(own)).tocsr()
    right = to_pairs.T @ (sums.target * weights[:, None]).ravel()

    free = is_short.repeat(size)
    preconditioner = block_diagonal(np.linalg.inv(own[is_short]))
    shifts = np.zeros(n * size)
    shifts[free], _ = scipy.sparse.linalg.cg(
        matrix[free][:, free], right[free], rtol=1e-12, M=preconditioner
    )
    return shifts.reshape(n, size).T
