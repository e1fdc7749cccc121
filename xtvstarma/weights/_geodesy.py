"""Station positions, the distances between them, and the search for neighbours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.machine import thread_map
from .._numerics.neighbours import search_tree

# The WGS 84 ellipsoid, and the mean of its three semi-axes.
_EQUATOR_KM, _ECCENTRICITY_SQUARED = 6378.137, 0.00669437999014
MEAN_RADIUS_KM = 6371.0088
_FLATTEST_KM = 6400.0  # no part of the ellipsoid curves more gently than this sphere
SAME_SPOT_KM = 1e-6  # a millimetre, which is more than rounding and less than any real distance
_PAIRS_AT_ONCE = 2**16
_BYTES_PER_LINK = 80  # a link's four numbers, and their copies while they are sorted
_LARGEST_LONGITUDE = 540  # beyond one and a half turns, a position is taken for a fill value
_FAR_KM = 1000  # a round choice


@dataclass(frozen=True)
class Sites:
    """Positions in degrees. ``names`` turns station numbers into the user's labels."""

    lat: np.ndarray
    lon: np.ndarray
    names: Callable[[np.ndarray], list[object]]

    def __len__(self) -> int:
        return len(self.lat)

    def subset(self, keep: np.ndarray) -> Sites:
        return Sites(self.lat[keep], self.lon[keep], lambda which: self.names(keep[which]))

    @property
    def known(self) -> np.ndarray:
        """Whether each position is given, and is not a fill value."""
        return np.maximum(np.abs(self.lat), np.abs(self.lon)) <= _LARGEST_LONGITUDE

    def check(self, allow_unknown: bool = False) -> None:
        lat, lon, known = self.lat, self.lon, self.known
        unknown = ~known & (not allow_unknown or not (known.any() or np.isnan(lat + lon).all()))
        if (which := np.flatnonzero(unknown)).size:
            raise InputError(
                f"Stations {checks.listing(self.names(which))} have no usable position: the first "
                f"has latitude {lat[which[0]]:g} and longitude {lon[which[0]]:g}. Give their "
                "positions in degrees, or drop these stations."
            )
        if (which := np.flatnonzero(known & (np.abs(lat) > 90))).size:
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

    def points(self, metric: str) -> np.ndarray:
        """Earth-centred coordinates in km."""
        lat, lon = np.radians(self.lat), np.radians(self.east)
        flat = _ECCENTRICITY_SQUARED * (metric == "geodesic")
        radius = _EQUATOR_KM / np.sqrt(1 - flat * np.sin(lat) ** 2) if flat else MEAN_RADIUS_KM
        ring, height = radius * np.cos(lat), radius * (1 - flat) * np.sin(lat)
        return np.column_stack([ring * np.cos(lon), ring * np.sin(lon), height])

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
        east, north = np.cos(there) * np.sin(apart), np.sin(there - here) + np.sin(here) * turn
        angle = np.arctan2(np.hypot(east, north), np.cos(there - here) - np.cos(here) * turn)
        return MEAN_RADIUS_KM * angle, np.degrees(np.arctan2(east, north))

    def nearest(self, lat: float, lon: float) -> int:
        place = Sites(np.array([lat], float), np.array([lon], float), lambda _: [(lat, lon)])
        place.check()
        apart = self.points("geodesic") - place.points("geodesic")
        km = np.where(self.known, np.linalg.norm(apart, axis=1), np.nan)
        if np.nanmin(km) > _FAR_KM:
            checks.warn(
                f"The nearest station to ({lat:g}°N, {lon:g}°E) is over {_FAR_KM} km away. Are "
                "latitude and longitude swapped?"
            )
        return int(np.nanargmin(km))

    def distance_matrix(self, metric: str = "geodesic") -> np.ndarray:
        a, b = np.triu_indices(len(self), 1)
        km = np.zeros((len(self), len(self)))
        pieces = [slice(i, i + _PAIRS_AT_ONCE // 4) for i in range(0, len(a), _PAIRS_AT_ONCE // 4)]
        found = thread_map(lambda x: self.measure(a[x], b[x], metric)[0], pieces)
        for piece, distances in zip(pieces, found, strict=True):
            km[a[piece], b[piece]] = km[b[piece], a[piece]] = distances
        return km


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
        self.sites, self.metric, self.k, self.max_km, self.sector = sites, metric, k, max_km, sector
        self.tree = search_tree(sites.points(metric), balanced_tree=False)
        self.tie_break = np.argsort(sites.order)

    def _in_sector(self, bearing: np.ndarray, margin: np.ndarray | float = 0.0) -> np.ndarray:
        centre, width = self.sector or (0.0, 360.0)
        return np.round(bearing - centre + width / 2 + margin, 9) % 360 < width + 2 * margin

    def _fill(self, km: np.ndarray, rows: np.ndarray, found: np.ndarray, where: np.ndarray) -> None:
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
        size = min(size, len(self.sites))
        if len(rows) > 1 and len(rows) * size > 2 * _PAIRS_AT_ONCE:
            return [part for half in np.array_split(rows, 2) for part in self.links(half, size)]
        chord, found = (x.reshape(-1, size) for x in self.tree.query(self.tree.data[rows], size))
        at_least = 2 * _FLATTEST_KM * np.arcsin(chord / (2 * _FLATTEST_KM)) - SAME_SPOT_KM
        wanted = (found != rows[:, None]) & (at_least <= self.max_km)
        if self.sector:
            rough = self.sites.measure(rows[:, None], found, "great_circle")[1]
            wanted &= self._in_sector(rough, np.where((chord > 0.01) & (chord < 1e4), 2.0, 180.0))
        km = np.full(found.shape, np.inf)
        first = wanted & (np.cumsum(wanted, axis=1) <= self.k)
        self._fill(km, rows, found, first)
        self._fill(km, rows, found, wanted & ~first & (at_least <= self._limit(km)))

        done = (at_least[:, -1] > self._limit(km)[:, 0]) | (size == len(self.sites))
        km, found = km[done], found[done]
        order = np.lexsort((self.tie_break[found], np.round(km, 6)), axis=1)[:, : self.k]
        km, found = np.take_along_axis(km, order, 1), np.take_along_axis(found, order, 1)
        row, rank = np.nonzero(np.isfinite(km))
        links = [Links(rows[done][row], found[row, rank], km[row, rank], rank)]
        return links if done.all() else links + self.links(rows[~done], 4 * size)


def _all_links(sites: Sites, metric: str) -> Links:
    """With no search, and each pair measured once."""
    n, km, order = len(sites), sites.distance_matrix(metric), sites.order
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
    each: float = search.k
    if max_km and n * each > 1e6:
        sample = search.tree.data[:: n // 500 + 1]
        each = min(each, search.tree.query_ball_point(sample, max_km, return_length=True).mean())
    checks.require_memory(
        n * each * _BYTES_PER_LINK,
        f"A dense weight matrix for {n:,} stations with {each:,.0f} neighbours each",
        "Make it sparse with k= or a smaller max_km=, such as InverseDistance(k=16).",
    )
    if search.k >= n - 1 and not (max_km or sector):
        return _all_links(sites, metric)
    size = min(search.k + 4, 64 if max_km else n)
    chunks = np.array_split(search.tree.indices, min(n, n * size // _PAIRS_AT_ONCE + 1))
    parts = [p for ps in thread_map(lambda rows: search.links(rows, size), chunks) for p in ps]
    joined = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(joined[0], kind="stable")
    return Links(*(column[order] for column in joined))
