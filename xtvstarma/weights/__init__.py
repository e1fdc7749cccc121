"""Spatial weight matrices, described by small frozen specs.

Pass one spec as ``weights=``, or a list of them for W(1), W(2), …. Rows sum to one, except in
``Learned``. Distances are WGS84 geodesics, or great circles with ``metric="great_circle"``.
"""

from ._specs import (
    DistanceBand,
    InverseDistance,
    Learned,
    Nearest,
    NegativeExponential,
    Sector,
    Upwind,
)

# ``_specs`` defines the specs, and ``_distance`` makes their matrices with the neighbour search of
# ``_geodesy``. ``_given`` aligns a user's own matrix with the stations.

__all__ = [
    "DistanceBand",
    "InverseDistance",
    "Learned",
    "Nearest",
    "NegativeExponential",
    "Sector",
    "Upwind",
]
