"""The background of a map: its extent, its axes, the land and the coasts.

The axes are plain ones of longitude and latitude, or the user's cartopy axes. The outlines come
from Natural Earth, and tools/make_outlines.py packs them.
"""

from __future__ import annotations

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .figure_style import GREY, prepare_axes

if TYPE_CHECKING:
    from matplotlib.axes import Axes


OUTLINES_FILE = Path(__file__).parents[1] / "datasets" / "outlines.npz"
STEPS_PER_DEGREE = 200  # A step is about 500 m, which is finer than the source's own detail.


@functools.cache
def land_outlines() -> list[np.ndarray]:
    """Return rings of (longitude, latitude), from 180°W to 180°E. Lakes' rings run clockwise."""
    with np.load(OUTLINES_FILE) as file:
        points = np.cumsum(file["steps"].T, axis=0) / STEPS_PER_DEGREE
        return np.split(points, np.cumsum(file["lengths"])[:-1])


@functools.cache
def coastlines() -> list[np.ndarray]:
    """Return the rings of land without the cuts that the map's edges make through them."""
    lines = []
    for ring in land_outlines():
        on_edge = (np.abs(ring[:, 0]) > 179.99) | (ring[:, 1] < -89)
        lines += np.split(ring, np.flatnonzero(on_edge[:-1] & on_edge[1:]) + 1)
    return [line for line in lines if len(line) > 1]


_LAND_COLOUR = "#F0EFEA"
COAST_COLOUR = "#4A545B"
_KM_PER_DEGREE = 111.2
_MAX_SCALE_BAR_MAP_KM = 3000  # On a wider map, no one scale holds everywhere.
_MIN_LONGITUDE_GAP_DEGREES = 30  # A network with no wider gap in longitude goes round the world.


class MapExtent(NamedTuple):
    """The limits of a map, in degrees. Its longitudes may run past 180°, to stay in one piece."""

    west: float
    east: float
    south: float
    north: float

    @classmethod
    def of(cls, east: np.ndarray, lat: np.ndarray, margin: float = 0.06) -> MapExtent:
        """Return the extent that shows the places, with a margin.

        The world is cut at the date line, unless another meridian is farther from the places.
        """
        ordered = np.unique(east)
        gaps = np.diff(ordered, prepend=ordered[-1] - 360)
        widest = gaps.argmax() if gaps.max() > max(gaps[0] + 1, _MIN_LONGITUDE_GAP_DEGREES) else 0
        first = ordered[widest]
        width = 360 - gaps[widest]
        low = lat.min()
        high = lat.max()
        lon_scale = _longitude_scale(low, high)
        size = max(width * lon_scale, high - low) or 10
        # No map is a thin strip: its shorter side is at least a third of the longer.
        across = max(margin * size, (size / 3 - width * lon_scale) / 2) / lon_scale
        up = max(margin * size, (size / 3 - (high - low)) / 2)
        across = min(across, gaps[widest] / 2)
        return cls(first - across, first + width + across, max(low - up, -90), min(high + up, 90))

    @property
    def aspect(self) -> float:
        """The height over the width, as drawn."""
        width = (self.east - self.west) * _longitude_scale(self.south, self.north)
        return (self.north - self.south) / width


def _longitude_scale(south: float, north: float) -> float:
    """Return the length of a degree of longitude over one of latitude, at the map's middle."""
    return max(float(np.cos(np.radians((south + north) / 2))), 0.25)


def _longitude_text(degrees: float, _: Any = None) -> str:
    degrees = round((degrees + 180) % 360 - 180, 6)
    if degrees in (0, -180):
        return f"{abs(degrees):g}°"
    return f"{abs(degrees):g}°" + ("E" if degrees > 0 else "W")


def _latitude_text(degrees: float, _: Any = None) -> str:
    degrees = round(degrees, 6)
    return f"{abs(degrees):g}°" + ("" if degrees == 0 else "N" if degrees > 0 else "S")


def _in_view(lines: list[np.ndarray], view: MapExtent) -> list[np.ndarray]:
    """Return the lines that reach into the view, including copies shifted by ±360°."""
    starts = np.cumsum([0, *map(len, lines[:-1])])
    points = np.concatenate(lines)
    low = np.minimum.reduceat(points, starts)
    high = np.maximum.reduceat(points, starts)
    shown = []
    for shift in ([-360, 0], [0, 0], [360, 0]):
        reaches = (high + shift > (view.west, view.south)) & (low + shift < (view.east, view.north))
        shown += [lines[k] + shift for k in np.flatnonzero(reaches.all(axis=1))]
    return shown


def _draw_land_and_coasts(ax: Axes) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    west, east = sorted(ax.get_xlim())
    south, north = sorted(ax.get_ylim())
    # The land is drawn beyond the limits, so that the user can widen them afterwards.
    spare = max(east - west, north - south)
    view = MapExtent(west - spare, east + spare, south - spare, north + spare)
    rings = _in_view(land_outlines(), view)
    if rings:
        land = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
        ax.add_artist(
            PathPatch(land, facecolor=_LAND_COLOUR, linewidth=0, zorder=0, in_layout=False)
        )
    _draw_coasts(ax, _in_view(coastlines(), view))


def _draw_coasts(ax: Axes, lines: list[np.ndarray]) -> None:
    from matplotlib.collections import LineCollection

    coasts = LineCollection(lines, colors=COAST_COLOUR, linewidths=0.5, zorder=1.5)
    coasts.set(gid="coasts", in_layout=False)
    ax.add_collection(coasts, autolim=False)


class MapFrame(NamedTuple):
    """The axes of a map, which convert positions to their own coordinates."""

    ax: Axes
    view: MapExtent

    @classmethod
    def draw(cls, ax: Axes | None, view: MapExtent, coasts: bool) -> MapFrame:
        """Set up ``ax``, or new axes, as a map of the view."""
        if ax is not None and hasattr(ax, "projection"):
            if coasts:  # The land is not filled in, as it would hide what the user has drawn.
                _draw_coasts(ax, cls(ax, view).projected(coastlines()))
            ax.margins(0.08)
            return cls(ax, view)
        ax = prepare_axes(ax, (6.4, float(np.clip(5 * view.aspect + 0.9, 2.8, 6))))
        if ax.get_autoscale_on():  # Autoscaling is off if the user has set the limits.
            ax.set(xlim=view[:2], ylim=view[2:])
        west, east = sorted(ax.get_xlim())
        view = view._replace(west=west, east=east)
        ax.set_aspect(1 / _longitude_scale(view.south, view.north))
        ax.set(xlabel="longitude", ylabel="latitude")
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        if east - west > 90:  # These steps put a tick on the date line.
            ax.locator_params(axis="x", nbins=6, steps=[3, 6, 9])
        ax.xaxis.set_major_formatter(_longitude_text)
        ax.yaxis.set_major_formatter(_latitude_text)
        ax.tick_params(labelsize="small", color=GREY, length=2.5)
        ax.spines[:].set(visible=True, color=GREY, linewidth=0.6)
        if coasts:
            _draw_land_and_coasts(ax)
        return cls(ax, view)

    @property
    def world_width(self) -> float:
        return float(np.ptp(self.ax.projection.x_limits)) if hasattr(self.ax, "projection") else 360

    def place(self, east: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Return positions as (..., 2) in the axes' coordinates, with NaN where none can show."""
        projection = getattr(self.ax, "projection", None)
        if projection is None:
            middle = (self.view.west + self.view.east) / 2
            return np.stack([east - 360 * np.round((east - middle) / 360), lat], axis=-1)
        points = projection.transform_points(projection.as_geodetic(), east, lat)[..., :2]
        return np.where(np.isfinite(points), points, np.nan)

    def projected(self, lines: list[np.ndarray]) -> list[np.ndarray]:
        """Return lines in the axes' coordinates, broken where they leap between the edges."""
        points = self.place(*np.concatenate(lines).T)
        is_short = np.hypot(*np.diff(points, axis=0).T) < self.world_width / 20
        starts = np.union1d(np.cumsum(list(map(len, lines))), np.flatnonzero(~is_short) + 1)
        return [line for line in np.split(points, starts) if len(line) > 1]

    def add_scale_bar(self) -> None:
        """Add a bar of a round number of kilometres, which is true at the middle latitude."""
        from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

        west, east, south, north = self.view
        km_per_degree = _KM_PER_DEGREE * np.cos(np.radians((south + north) / 2))
        width = (east - west) * km_per_degree
        if hasattr(self.ax, "projection") or width > _MAX_SCALE_BAR_MAP_KM or km_per_degree < 20:
            return
        power = 10 ** np.floor(np.log10(width / 4))
        km = max(x * power for x in (1, 2, 5) if x * power <= width / 4)
        style = {"frameon": False, "fontproperties": {"size": "x-small"}, "color": GREY}
        length = km / km_per_degree
        text = f"{km:g} km"
        self.ax.add_artist(AnchoredSizeBar(self.ax.transData, length, text, "lower right", **style))
