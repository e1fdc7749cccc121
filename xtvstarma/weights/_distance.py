"""The matrices of the specs that depend on distance alone. Each row is scaled to sum to one."""

from __future__ import annotations

import numpy as np
import scipy

from .._numerics.checks import InputError, listing
from ._geodesy import SAME_SPOT_KM, Links, Sites, find_neighbours
from ._specs import DistanceBand, InverseDistance, Nearest, NegativeExponential, Sector, Spec


def _nearest_km(links: Links) -> np.ndarray:
    """For each link, the distance from its station to that station's nearest neighbour."""
    return links.km[np.arange(len(links.km)) - links.rank]


def _inverse_power(links: Links, alpha: float, sites: Sites) -> np.ndarray:
    """Each link's d^(−alpha), relative to that of its station's nearest neighbour."""
    if alpha == 0:
        return np.ones(len(links.km))
    same = links.km < SAME_SPOT_KM
    if same.any():
        ends = np.sort(np.column_stack([links.station[same], links.neighbour[same]]), axis=1)
        pairs = [tuple(sites.names(pair)) for pair in np.unique(ends, axis=0)]
        raise InputError(
            f"Stations {listing(pairs)} are at one spot, so their inverse distance is infinite. "
            "Merge them or drop one, or use tv.weights.NegativeExponential() or Nearest(k)."
        )
    return (_nearest_km(links) / links.km) ** alpha


def distance_weights(spec: Spec, sites: Sites) -> scipy.sparse.csr_array:
    """The CSR matrix for a spec. A station with no neighbour gets a zero row."""
    # Weights are taken relative to each row's nearest station, so that no row underflows.
    if isinstance(spec, InverseDistance | Sector):
        sector = (spec.bearing, spec.width) if isinstance(spec, Sector) else None
        links = find_neighbours(sites, spec.metric, spec.k, spec.max_km, sector)
        weight = _inverse_power(links, spec.alpha, sites)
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
