"""Choose the stations at which velocities are fitted, and the partners that each is compared with.

An *anchor* is a station with a fit of its own. In a large network they are an even subset, and the
other stations' velocities are interpolated. An anchor's *partners* must reach as far as an anomaly
travels in one lag, which on a fine grid is many cells. So candidates are taken from rings of
growing radius, and a fixed number is kept of those that are well correlated with it a lag later or
earlier. The cost is then linear in the stations.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from .._model.station_order import order_stations
from .._numerics.neighbours import nearest, nearest_others
from ..weights._geodesy import MEAN_RADIUS_KM, Sites
from .compass import Compass
from .lagged_sample import LaggedSample

_MOST_ANCHORS = 3000
_N_PARTNERS = 16
_FEWEST_PARTNERS = 8  # These are kept however weak they are.
_SHARE_OF_BEST_CORRELATION = 0.4
_N_POOLED = 9  # an anchor, and its nearest others
_N_NEAREST_CANDIDATES = 24
_RING_GROWTH = 1.3
_CANDIDATES_ON_A_RING = 14
_FURTHEST_RING_KM = 6000
_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # by which each ring is turned, so that none line up
_N_INTERPOLATED = 4


@dataclass(frozen=True)
class Partners:
    """Stations are numbered as in the sites that these were chosen from."""

    compass: Compass
    anchors: np.ndarray  # (anchor,)
    others: np.ndarray  # (anchor, partner)
    is_real: np.ndarray  # (anchor, partner); false for the padding of an anchor with few partners
    pool: np.ndarray  # (anchor, pooled anchor): itself first, and then the nearest

    @property
    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """Each correlation's earlier and later station, flat from (anchor, 2, partner)."""
        own = np.broadcast_to(self.anchors[:, None], self.others.shape)
        return np.stack([own, self.others], 1).ravel(), np.stack([self.others, own], 1).ravel()

    @property
    def pooled_offsets(self) -> np.ndarray:
        """From each pooled anchor to its partners, as (anchor, pooled anchor, partner) vectors."""
        offsets = self.compass.courses(self.anchors[:, None], self.others)
        turns = self.compass.turns(self.anchors[self.pool], self.anchors[:, None])
        return offsets[self.pool] * turns[..., None]

    def interpolation(self, is_known: np.ndarray) -> Interpolation:
        """From the anchors to all stations. A station is unknown if its nearest anchor is."""
        up = self.compass.up
        near = nearest(up[self.anchors], up, _N_INTERPOLATED)
        distances = np.linalg.norm(up[self.anchors[near]] - up[:, None], axis=-1)
        weights = is_known[near] / np.maximum(distances, 1e-30) ** 2
        weights[distances[:, 0] < 1e-9, 1:] = 0  # An anchor keeps its own values exactly.
        weights[~is_known[near[:, 0]]] = np.nan
        turns = self.compass.turns(self.anchors[near], np.arange(len(up))[:, None])
        return Interpolation(near, weights / weights.sum(axis=1, keepdims=True), turns)


@dataclass(frozen=True)
class Interpolation:
    """Inverse-square weights on each station's nearest anchors, as (station, near anchor)."""

    near: np.ndarray
    weights: np.ndarray
    turns: np.ndarray

    def numbers(self, values: np.ndarray) -> np.ndarray:
        return np.sum(np.where(self.weights == 0, 0, self.weights * values[self.near]), axis=1)

    def vectors(self, values: np.ndarray) -> np.ndarray:
        terms = self.weights * self.turns * values[self.near]
        return np.sum(np.where(self.weights == 0, 0, terms), axis=1)

    def matrix(self, n_anchors: int) -> scipy.sparse.csr_array:
        """(station, anchor), with a row of zeros for an unknown station."""
        stations = np.arange(len(self.near)).repeat(self.near.shape[1])
        entries = np.nan_to_num(self.weights).ravel(), (stations, self.near.ravel())
        return scipy.sparse.csr_array(entries, shape=(len(self.near), n_anchors))


def distinct_places(sites: Sites) -> np.ndarray:
    """One station for each spot, in an order that shuffling the stations does not change."""
    return sites.order[np.isin(sites.order, sites.one_per_spot)]


def choose_partners(sites: Sites, sample: LaggedSample, lag: int) -> Partners:
    compass = Compass.at(sites)
    distinct = distinct_places(sites)
    points = compass.up[distinct]
    rank = order_stations(points, np.arange(len(points)), 1).rank
    anchors = distinct[rank < _MOST_ANCHORS]

    def strengths(candidates: np.ndarray) -> np.ndarray:
        correlations, counts = sample.correlations(anchors, candidates, lag)
        # A short overlap can give any correlation, so each is lowered by its standard error.
        strength = np.max(correlations - 1 / np.sqrt(np.maximum(counts, 1)), axis=1)
        return np.where(candidates == anchors[:, None], -np.inf, strength)

    candidates = distinct[_ring_candidates(compass, anchors, points)]
    strength = strengths(candidates)
    if len(distinct) > _N_NEAREST_CANDIDATES + 1:
        # The rings are coarse far out, so look again around the best one and its mirror image.
        best = np.take_along_axis(candidates, strength.argmax(axis=1)[:, None], axis=1)
        offsets = compass.offsets(anchors[:, None], best) * [1, -1]
        targets = compass.destinations(anchors[:, None], offsets).reshape(-1, 3)
        closer = distinct[nearest(points, targets, _N_PARTNERS)].reshape(len(anchors), -1)
        candidates = np.hstack([candidates, closer])
        strength = np.hstack([strength, strengths(closer)])

    others, is_real = _spread_over_strengths(candidates, strength)
    pool = np.c_[np.arange(len(anchors)), nearest_others(compass.up[anchors], _N_POOLED - 1)]
    return Partners(compass, anchors, others, is_real, pool)


def _ring_candidates(compass: Compass, anchors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each anchor's nearest points, and those nearest to places on rings around it."""
    near = nearest(points, compass.up[anchors], _N_NEAREST_CANDIDATES + 1)
    if near.shape[1] == len(points):
        return near
    first_km = MEAN_RADIUS_KM * np.linalg.norm(points[near[:, -1]] - compass.up[anchors], axis=1)
    last_km = min(_FURTHEST_RING_KM, MEAN_RADIUS_KM * np.linalg.norm(np.ptp(points, axis=0)))
    n_rings = max(int(np.log(last_km / np.median(first_km)) / np.log(_RING_GROWTH)), 1)
    rings = np.arange(1, n_rings + 1)
    radii = first_km[:, None] * np.maximum(last_km / first_km[:, None], 1) ** (rings / n_rings)
    angles = 2 * np.pi * np.arange(_CANDIDATES_ON_A_RING) / _CANDIDATES_ON_A_RING
    offsets = radii[..., None] * np.exp(1j * (angles + _GOLDEN_ANGLE * rings[:, None]))
    targets = compass.destinations(anchors[:, None], offsets.reshape(len(anchors), -1))
    on_rings = nearest(points, targets.reshape(-1, 3), 1).reshape(len(anchors), -1)
    return np.hstack([near, on_rings])


def _spread_over_strengths(
    candidates: np.ndarray, strength: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Partners at even ranks among the strong candidates, and whether each is more than padding."""
    order = np.argsort(candidates, axis=1)
    candidates, strength = (np.take_along_axis(x, order, axis=1) for x in (candidates, strength))
    strength[:, 1:][np.diff(candidates, axis=1) == 0] = -np.inf
    order = np.argsort(-strength, axis=1, kind="stable")
    candidates, strength = (np.take_along_axis(x, order, axis=1) for x in (candidates, strength))

    n_strong = np.count_nonzero(strength > _SHARE_OF_BEST_CORRELATION * strength[:, :1], axis=1)
    n_usable = np.minimum(np.maximum(n_strong, _FEWEST_PARTNERS), np.isfinite(strength).sum(axis=1))
    slots = np.arange(min(_N_PARTNERS, candidates.shape[1]))
    ranks = np.maximum(slots * n_usable[:, None] // len(slots), slots)
    return np.take_along_axis(candidates, ranks, axis=1), ranks < n_usable[:, None]
