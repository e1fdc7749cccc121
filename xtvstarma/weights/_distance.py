"""The matrices of the specs that depend on distance alone. Each row is scaled to sum to one.

Cells at one spot (``Sites.spots``) are copies of each other. So weights are found between spots,
and a spot's weight is shared equally among its cells, none of which is a neighbour of another.
Stations with ids are separate instruments, and are merged so only where a weight would be infinite.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._numerics.checks import InputError, listing, warn
from ._geodesy import Links, Sites, find_neighbours
from ._specs import DistanceBand, InverseDistance, Nearest, NegativeExponential, Sector, Spec


def _nearest_km(links: Links) -> np.ndarray:
    """For each link, the distance from its station to that station's nearest neighbour."""
    return links.km[np.arange(len(links.km)) - links.rank]


def _inverse_power(links: Links, alpha: float) -> np.ndarray:
    """Each link's d^(−alpha), relative to that of its station's nearest neighbour."""
    if alpha == 0:
        return np.ones(len(links.km))
    return (_nearest_km(links) / links.km) ** alpha


def warn_of_shared_spots(sites: Sites) -> None:
    """Name the stations that share a spot, unless a pole or a repeated seam explains it."""
    leader = sites.one_per_spot[sites.spots]
    is_explained = (np.abs(sites.lat) == 90) | (np.abs(sites.lon - sites.lon[leader]) > 180)
    others = np.flatnonzero((leader != np.arange(len(sites))) & ~is_explained)
    if others.size:
        pairs = zip(sites.names(leader[others]), sites.names(others), strict=True)
        warn(
            f"Stations {listing(pairs, 3)} are at one spot, so they count as one neighbour, and "
            "not as each other's. If they are one record, merge them. Files whose coordinates "
            "differ by rounding are joined rightly with join='override'.",
            about_model=True,
        )


def distance_weights(spec: Spec, sites: Sites) -> scipy.sparse.csr_array:
    """The CSR matrix for a spec. A station with no neighbour gets a zero row."""
    is_inverse = isinstance(spec, InverseDistance | Sector) and spec.alpha > 0
    if not ((sites.are_cells or is_inverse) and sites.shares_spots):
        return _between_sites(spec, sites)
    warn_of_shared_spots(sites)
    between_spots = _between_sites(spec, sites.subset(sites.one_per_spot))
    return shared_among_cells(between_spots[sites.spots], sites)


def shared_among_cells(on_spots: scipy.sparse.csr_array, sites: Sites) -> scipy.sparse.csr_array:
    """From (station, spot) weights to (station, station) ones."""
    spots = sites.spots
    shares = scipy.sparse.csr_array((1 / np.bincount(spots)[spots], (spots, np.arange(len(sites)))))
    matrix = (on_spots @ shares).sorted_indices()
    indices, starts = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    return scipy.sparse.csr_array((matrix.data, indices, starts), shape=matrix.shape)


def _between_sites(spec: Spec, sites: Sites) -> scipy.sparse.csr_array:
    """The matrix in which every site counts by itself."""
    # Weights are taken relative to each row's nearest station, so that no row underflows.
    if isinstance(spec, InverseDistance | Sector):
        sector = (spec.bearing, spec.width) if isinstance(spec, Sector) else None
        links = find_neighbours(sites, spec.metric, spec.k, spec.max_km, sector)
        weight = _inverse_power(links, spec.alpha)
    elif isinstance(spec, NegativeExponential):
        links = find_neighbours(sites, spec.metric, spec.k, spec.max_km)
        weight = np.exp(-spec.alpha * (links.km - _nearest_km(links)) / spec.scale_km)
    elif isinstance(spec, Nearest):
        links = find_neighbours(sites, spec.metric, spec.k + spec.skip)
        weight = (links.rank >= spec.skip).astype(float)
    elif isinstance(spec, DistanceBand):
        links = find_neighbours(sites, spec.metric, max_km=spec.max_km)
        weight = ((links.km > spec.min_km) | (spec.min_km == 0)).astype(float)
    else:
        raise InputError(f"{spec!r} is estimated from data, and there is none here to learn from.")
    n = len(sites)
    used = weight > 0
    station, weight = links.station[used], weight[used]
    weight /= np.bincount(station, weight, n)[station]
    ends = (station.astype(np.int32), links.neighbour[used].astype(np.int32))
    return scipy.sparse.csr_array((weight, ends), shape=(n, n))
