"""Vectors along the Earth's surface, as complex numbers: east + i north, in km.

East and north turn from place to place. Most weather turns with them, since it follows the
parallels, and so a velocity keeps its components from one station to the next. Near a pole that
makes no sense, and there a vector keeps its angle with the great circle between the two.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..weights._geodesy import MEAN_RADIUS_KM, Sites

# Between these latitudes, vectors pass from following the parallels to following great circles.
_POLAR_LATITUDES = (55.0, 70.0)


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

    def _turning(self, start: np.ndarray, end: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The angle by which a great circle turns against the compass, and how polar it is."""
        here, there, east = self.up[start], self.up[end], self.east[start]
        share = _dot(east, there) / np.maximum(1 + _dot(here, there), 1e-12)
        angle = np.angle(self._components(east - share[..., None] * (here + there), end))
        height = np.maximum(np.abs(here[..., 2]), np.abs(there[..., 2]))
        return angle, np.interp(height, np.sin(np.radians(_POLAR_LATITUDES)), [0, 1])

    def courses(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The ``offsets`` in the direction of a steady course, which is that of their midpoints."""
        angle, polar = self._turning(start, end)
        return self.offsets(start, end) * np.exp(0.5j * (1 - polar) * angle)

    def turns(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The factors that take a velocity at each start to the same velocity at its end."""
        angle, polar = self._turning(start, end)
        return np.exp(1j * polar * angle)
