"""Vectors along the Earth's surface, as complex numbers: east + i north, in km.

East and north turn from place to place, and quickly so near a pole. So a vector that is used at
another place is first carried there along the great circle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..weights._geodesy import MEAN_RADIUS_KM, Sites


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...k,...k->...", a, b)


class Compass(NamedTuple):
    """Each station's unit vectors, as (station, 3). Methods broadcast their station numbers."""

    up: np.ndarray
    east: np.ndarray
    north: np.ndarray

    @classmethod
    def at(cls, sites: Sites) -> Compass:
        up, lon = sites.points("great_circle") / MEAN_RADIUS_KM, np.radians(sites.east)
        east = np.column_stack([-np.sin(lon), np.cos(lon), np.zeros(len(lon))])
        return cls(up, east, np.cross(up, east))

    def _components(self, vectors: np.ndarray, at: np.ndarray) -> np.ndarray:
        return _dot(vectors, self.east[at]) + 1j * _dot(vectors, self.north[at])

    def offsets(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The great-circle distance to each end, in the direction in which it sets out."""
        heading = self._components(self.up[end], start)
        angle = np.arctan2(np.abs(heading), _dot(self.up[end], self.up[start]))
        return MEAN_RADIUS_KM * angle * np.exp(1j * np.angle(heading))

    def destinations(self, start: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The unit vectors of the points that these offsets reach, as (..., 3)."""
        angle = np.abs(offsets)[..., None] / MEAN_RADIUS_KM
        bearing = np.angle(offsets)[..., None]
        heading = np.cos(bearing) * self.east[start] + np.sin(bearing) * self.north[start]
        return np.cos(angle) * self.up[start] + np.sin(angle) * heading

    def turns(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The factors that take a vector at each start to the same vector at its end."""
        here, there, east = self.up[start], self.up[end], self.east[start]
        share = _dot(east, there) / np.maximum(1 + _dot(here, there), 1e-12)
        return self._components(east - share[..., None] * (here + there), end)
