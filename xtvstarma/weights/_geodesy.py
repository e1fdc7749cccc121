"""Station positions, the distances between them, and the search for neighbours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.machine import thread_map
from .._numerics.neighbours import search_tree

# These describe the WGS 84 ellipsoid.
_EQUATORIAL_RADIUS_KM = 6378.137
_ECCENTRICITY_SQUARED = 0.00669437999014
MEAN_RADIUS_KM = 6371.0088  # of its three semi-axes
_MAX_CURVATURE_RADIUS_KM = 6400.0  # No part of it curves more gently than this sphere.

SAME_SPOT_KM = 1e-6  # a millimetre, which is more than rounding and less than any real distance
# Positions are at one spot if they lie within this share of the spacing, and within 100 m, which is
# more than rounding to three decimals moves them.
_SPOT_SHARE_OF_SPACING = 1e-3
_WIDEST_SPOT_KM = 0.1
# The spacing is the distance to the ninth nearest position, because three roundings of both
# coordinates give a cell eight copies.
_SPACING_RANK = 9
_LARGEST_LONGITUDE = 540  # Beyond one and a half turns, a position is taken for a fill value.
_SUSPECT_DISTANCE_KM = 1000  # from a place that the user names to its nearest station
_PAIRS_AT_ONCE = 2**16
_BYTES_PER_LINK = 80  # a link's four numbers, and their copies while they are sorted


@dataclass(frozen=True)
class Sites:
    """Positions in degrees. ``names`` turns station numbers into the user's labels."""

    lat: np.ndarray
    lon: np.ndarray
    names: Callable[[np.ndarray], list[object]]
    are_cells: bool = False  # of a grid or a mesh, and not stations with ids

    def __len__(self) -> int:
        return len(self.lat)

    def subset(self, keep: np.ndarray) -> Sites:
        lat, lon = self.lat[keep], self.lon[keep]
        return replace(self, lat=lat, lon=lon, names=lambda which: self.names(keep[which]))

    @property
    def known(self) -> np.ndarray:
        """Whether each position is given, and is not a fill value."""
        return np.maximum(np.abs(self.lat), np.abs(self.lon)) <= _LARGEST_LONGITUDE

    def check(self, allow_unknown: bool = False) -> None:
        """Refuse unusable positions. ``allow_unknown`` lets missing ones pass."""
        lat, lon, known = self.lat, self.lon, self.known
        # If no position is usable and they are not simply absent, they cannot be in degrees.
        excused = allow_unknown and (known.any() or np.isnan(lat + lon).all())
        which = np.flatnonzero(~known)
        if which.size and not excused:
            raise InputError(
                f"Stations {checks.listing(self.names(which))} have no usable position: the first "
                f"has latitude {lat[which[0]]:g} and longitude {lon[which[0]]:g}. Give their "
                "positions in degrees, or drop these stations."
            )
        which = np.flatnonzero(known & (np.abs(lat) > 90))
        if which.size:
            raise InputError(
                f"The latitude {lat[which[0]]:g} is beyond ±90, at stations "
                f"{checks.listing(self.names(which))}. Are latitude and longitude swapped?"
            )

    @cached_property
    def east(self) -> np.ndarray:
        """Longitude in [−180, 180), rounded so that 0–360 gives the very same numbers."""
        return np.round((np.round(self.lon, 10) + 180) % 360 - 180, 10)

    @cached_property
    def order(self) -> np.ndarray:
        """The stations from south to north: an order that shuffling them does not change."""
        order = np.lexsort((self.east, self.lat))
        if ((np.diff(self.lat[order]) == 0) & (np.diff(self.east[order]) == 0)).any():
            names = np.array([str(name) for name in self.names(np.arange(len(self)))])
            order = np.lexsort((names, self.east, self.lat))
        return order

    @cached_property
    def spots(self) -> np.ndarray:
        """The number of each station's spot, counted from 0 in the order of their first stations.

        A pole's row is one spot, and so are the two sides of a repeated seam, and positions that
        differ by rounding. A station with no position has a spot of its own.

        >>> Sites(np.array([90.0, 60, 90, 60]), np.array([0.0, 0, 180, 360]), list).spots
        array([0, 1, 0, 1])
        """
        placed, first = np.flatnonzero(self.known), np.arange(len(self))
        first[placed] = placed[_first_at_spot(self.subset(placed).points("great_circle"))]
        return np.unique(first, return_inverse=True)[1]

    @cached_property
    def one_per_spot(self) -> np.ndarray:
        """For each spot, the station that stands for it: the same one in any order of stations."""
        return self.order[np.unique(self.spots[self.order], return_index=True)[1]]

    @property
    def shares_spots(self) -> bool:
        """Whether any spot holds several stations."""
        return bool(len(self) and self.spots.max() + 1 < len(self))

    def points(self, metric: str) -> np.ndarray:
        """Earth-centred coordinates in km, as (station, 3), on the ellipsoid or on the sphere."""
        lat, lon = np.radians(self.lat), np.radians(self.east)
        if metric == "geodesic":
            radius = _EQUATORIAL_RADIUS_KM / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(lat) ** 2)
            height = radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(lat)
        else:
            radius = MEAN_RADIUS_KM
            height = radius * np.sin(lat)
        from_axis = radius * np.cos(lat)
        return np.column_stack([from_axis * np.cos(lon), from_axis * np.sin(lon), height])

    def measure(self, a: np.ndarray, b: np.ndarray, metric: str) -> tuple[np.ndarray, np.ndarray]:
        """The distance in km, and the bearing in degrees, from stations ``a`` to ``b``.

        Geodesics are on the WGS 84 ellipsoid, by Karney's (2013) algorithm in pyproj.
        """
        if metric == "geodesic":
            import pyproj

            if len(a) == 1:  # pyproj would take the arrays for scalars
                km, bearing = self.measure(a.repeat(2), b.repeat(2), metric)
                return km[:1], bearing[:1]
            geod = pyproj.Geod(ellps="WGS84")
            bearing, _, metres = geod.inv(self.east[a], self.lat[a], self.east[b], self.lat[b])
            return metres / 1000, bearing
        # Vincenty's form on the sphere, arranged to keep its digits for near stations.
        here, there = np.radians(self.lat[a]), np.radians(self.lat[b])
        apart = np.radians(self.east[b] - self.east[a])
        turn = 2 * np.cos(there) * np.sin(apart / 2) ** 2
        east = np.cos(there) * np.sin(apart)
        north = np.sin(there - here) + np.sin(here) * turn
        angle = np.arctan2(np.hypot(east, north), np.cos(there - here) - np.cos(here) * turn)
        return MEAN_RADIUS_KM * angle, np.degrees(np.arctan2(east, north))

    def nearest(self, lat: float, lon: float) -> int:
        """The number of the station that is nearest to this place."""
        place = Sites(np.array([lat], float), np.array([lon], float), lambda _: [(lat, lon)])
        place.check()
        apart = self.points("geodesic") - place.points("geodesic")
        km = np.where(self.known, np.linalg.norm(apart, axis=1), np.nan)
        if np.nanmin(km) > _SUSPECT_DISTANCE_KM:
            checks.warn(
                f"The nearest station to ({lat:g}°N, {lon:g}°E) is over {_SUSPECT_DISTANCE_KM} km "
                "away. Are latitude and longitude swapped?"
            )
        return int(np.nanargmin(km))

    def distance_matrix(self, metric: str = "geodesic") -> np.ndarray:
        """The distances in km, as (station, station)."""
        a, b = np.triu_indices(len(self), 1)
        km = np.zeros((len(self), len(self)))
        step = _PAIRS_AT_ONCE // 4
        pieces = [slice(i, i + step) for i in range(0, len(a), step)]
        found = thread_map(lambda x: self.measure(a[x], b[x], metric)[0], pieces)
        for piece, distances in zip(pieces, found, strict=True):
            km[a[piece], b[piece]] = km[b[piece], a[piece]] = distances
        return km


def _first_at_spot(points: np.ndarray) -> np.ndarray:
    """For each of the (point, 3) positions in km, the number of the first one at its spot."""
    tree = search_tree(points, balanced_tree=False)
    to_nearest = tree.query(points, [2], distance_upper_bound=_WIDEST_SPOT_KM)[0]
    if np.isinf(to_nearest).all():
        return np.arange(len(points))

    # Exact copies are merged first, or a pole's row would give millions of pairs.
    distinct, copy_of = np.unique(np.round(points / SAME_SPOT_KM), axis=0, return_inverse=True)
    n = len(distinct)
    tree = search_tree(distinct * SAME_SPOT_KM)
    spacing = np.median(tree.query(tree.data, [min(_SPACING_RANK + 1, n)])[0])
    tolerance = np.clip(_SPOT_SHARE_OF_SPACING * spacing, 2 * SAME_SPOT_KM, _WIDEST_SPOT_KM)
    pairs = tree.query_pairs(tolerance, output_type="ndarray")
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(n, n))
    groups = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][copy_of.ravel()]
    return np.unique(groups, return_index=True)[1][groups]


class Links(NamedTuple):
    """Pairs of stations, sorted by ``station`` and then from near to far."""

    station: np.ndarray
    neighbour: np.ndarray
    km: np.ndarray
    rank: np.ndarray  # 0 for each station's nearest


class _NeighbourSearch:
    """A KD-tree proposes candidates by chord; true distances are taken only where they matter."""

    def __init__(
        self, sites: Sites, metric: str, k: int, max_km: float, sector: tuple[float, float] | None
    ) -> None:
        self.sites = sites
        self.metric = metric
        self.k = k
        self.max_km = max_km
        self.sector = sector
        self.tree = search_tree(sites.points(metric), balanced_tree=False)
        self.tie_break = np.argsort(sites.order)

    def _in_sector(self, bearing: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """Whether each bearing lies in the sector, widened on each side by ``margin`` degrees."""
        centre, width = self.sector or (0.0, 360.0)
        return np.round(bearing - centre + width / 2 + margin, 9) % 360 < width + 2 * margin

    def _measure_into(
        self, km: np.ndarray, rows: np.ndarray, found: np.ndarray, where: np.ndarray
    ) -> None:
        """Write the true distances to the chosen candidates, with infinity for unusable ones."""
        a, b = np.broadcast_to(rows[:, None], where.shape)[where], found[where]
        distance, bearing = self.sites.measure(a, b, self.metric)
        usable = distance <= self.max_km
        if self.sector:
            usable &= self._in_sector(bearing) | (distance < SAME_SPOT_KM)
        km[where] = np.where(usable, distance, np.inf)

    def _limit(self, km: np.ndarray) -> np.ndarray:
        """The distance beyond which no further station can be wanted."""
        if self.k > km.shape[1]:
            return np.full((len(km), 1), self.max_km)
        kth = np.partition(km, self.k - 1, axis=1)[:, self.k - 1 : self.k]
        return np.minimum(kth, self.max_km) + 10 * SAME_SPOT_KM

    def links(self, rows: np.ndarray, size: int) -> list[Links]:
        """The links of the stations in ``rows``, from ``size`` candidates each at first."""
        size = min(size, len(self.sites))
        if len(rows) > 1 and len(rows) * size > 2 * _PAIRS_AT_ONCE:
            return [part for half in np.array_split(rows, 2) for part in self.links(half, size)]
        chord, found = (x.reshape(-1, size) for x in self.tree.query(self.tree.data[rows], size))
        # No path over the Earth is shorter than the arc of the same chord on the flattest sphere.
        diameter = 2 * _MAX_CURVATURE_RADIUS_KM
        lower_bound = diameter * np.arcsin(chord / diameter) - SAME_SPOT_KM
        wanted = (found != rows[:, None]) & (lower_bound <= self.max_km)
        if self.sector:
            # A bearing on the sphere is within 2° of the geodesic's, unless the station is very
            # near or very far.
            _, rough_bearing = self.sites.measure(rows[:, None], found, "great_circle")
            margin = np.where((chord > 0.01) & (chord < 1e4), 2.0, 180.0)
            wanted &= self._in_sector(rough_bearing, margin)

        # Measure the first k candidates, and then only those that could still displace one.
        km = np.full(found.shape, np.inf)
        first = wanted & (np.cumsum(wanted, axis=1) <= self.k)
        self._measure_into(km, rows, found, first)
        self._measure_into(km, rows, found, wanted & ~first & (lower_bound <= self._limit(km)))

        # A station is done once its furthest candidate is too far. The others ask for more.
        done = (lower_bound[:, -1] > self._limit(km)[:, 0]) | (size == len(self.sites))
        km, found = km[done], found[done]
        order = np.lexsort((self.tie_break[found], np.round(km, 6)), axis=1)[:, : self.k]
        km, found = np.take_along_axis(km, order, 1), np.take_along_axis(found, order, 1)
        row, rank = np.nonzero(np.isfinite(km))
        links = [Links(rows[done][row], found[row, rank], km[row, rank], rank)]
        return links if done.all() else links + self.links(rows[~done], 4 * size)


def _all_links(sites: Sites, metric: str) -> Links:
    """The links between all pairs, with no search, and with each pair measured once."""
    n = len(sites)
    order = sites.order
    km = sites.distance_matrix(metric)
    np.fill_diagonal(km, np.inf)
    found = order[np.argsort(np.round(km[:, order], 6), axis=1, kind="stable")[:, :-1]]
    station, rank = np.indices(found.shape).reshape(2, n * (n - 1))
    return Links(station, found.ravel(), np.take_along_axis(km, found, 1).ravel(), rank)


def find_neighbours(
    sites: Sites,
    metric: str,
    k: int | None = None,
    max_km: float | None = None,
    sector: tuple[float, float] | None = None,
) -> Links:
    """Each station's k nearest others, within ``max_km`` and a (bearing, width) sector."""
    n = len(sites)
    search = _NeighbourSearch(sites, metric, min(k or n, n), max_km or np.inf, sector)
    links_each: float = search.k
    if max_km and n * links_each > 1e6:
        sample = search.tree.data[:: n // 500 + 1]
        in_reach = search.tree.query_ball_point(sample, max_km, return_length=True)
        links_each = min(links_each, in_reach.mean())
    checks.require_memory(
        n * links_each * _BYTES_PER_LINK,
        f"A dense weight matrix for {n:,} stations with {links_each:,.0f} neighbours each",
        "Make it sparse with k= or a smaller max_km=, such as InverseDistance(k=16).",
    )
    if search.k >= n - 1 and not (max_km or sector):
        return _all_links(sites, metric)
    n_candidates = min(search.k + 4, 64 if max_km else n)
    n_chunks = min(n, n * n_candidates // _PAIRS_AT_ONCE + 1)
    chunks = np.array_split(search.tree.indices, n_chunks)
    by_chunk = thread_map(lambda rows: search.links(rows, n_candidates), chunks)
    parts = [part for chunk in by_chunk for part in chunk]
    joined = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return Links(*(column[order] for column in joined))
