"""Spatial weight matrices, described by small frozen specs.

Pass one spec as ``weights=``, or a list of them for W(1), W(2), …. Rows sum to one, except in
``Learned``. Distances are WGS84 geodesics, or great circles with ``metric="great_circle"``.
"""

from ._specs import DistanceBand, InverseDistance, Learned, Nearest, NegativeExponential, Sector

__all__ = ["DistanceBand", "InverseDistance", "Learned", "Nearest", "NegativeExponential", "Sector"]
