"""Draw stations on a map as dots, or a grid as cells, with their colours, marks and names."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._panel.lattice import lattice_steps
from .._panel.stations import Stations
from .basemap import COAST_COLOUR, MapExtent, MapFrame
from .figure_style import plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_CORNERS = ((-1, -1), (-1, 1), (1, 1), (1, -1))


def _wrap_longitude(degrees: np.ndarray) -> np.ndarray:
    return (degrees + 180) % 360 - 180


def _grid_corner_offsets(east: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return the offsets of the corners of a two-dimensional grid, as (cell, 4, 2) degrees.

    A corner is the mean of the four centres around it. Beyond an edge, the cell is mirrored.
    """
    centres = np.stack([east, lat], axis=-1)
    padded = np.pad(centres, ((1, 1), (1, 1), (0, 0)), constant_values=np.nan)

    def step(down: int, across: int) -> np.ndarray:
        moved = padded[1 + down :, 1 + across :][: len(east), : east.shape[1]] - centres
        return np.stack([_wrap_longitude(moved[..., 0]), moved[..., 1]], axis=-1)

    def to_side(down: int, across: int) -> np.ndarray:
        found = step(down, across)
        opposite = step(-down, -across)
        # A far longer step is a jump, as in a region that was cut from both ends of 0 to 360.
        jumps = np.abs(found).sum(axis=-1) > 3 * np.abs(opposite).sum(axis=-1)
        return np.where(np.isnan(found) | jumps[..., None], -opposite, found)

    corners = []
    for down, across in _CORNERS:
        sides = to_side(down, 0) + to_side(0, across)
        diagonal = step(down, across)
        usable = np.abs(diagonal - sides).sum(axis=-1) < np.abs(sides).sum(axis=-1) / 2
        corners.append((sides + np.where(usable[..., None], diagonal, sides)) / 4)
    return np.stack(corners, axis=-2).reshape(-1, 4, 2)


def _corner_offsets(stations: Stations, keep: np.ndarray) -> np.ndarray | None:
    """Return each kept cell's corners from its centre, as (cell, 4, 2) degrees, or None.

    None means that the places are stations, to be drawn as dots.
    """
    sites = stations.sites
    if len(stations.shape) == 2 and min(stations.shape) > 1:
        east, lat = np.where(sites.known, [sites.east, sites.lat], np.nan)
        offsets = _grid_corner_offsets(east.reshape(stations.shape), lat.reshape(stations.shape))[
            keep
        ]
        lone = np.isnan(offsets).any(axis=(1, 2))  # cells whose neighbours have no position
        if not lone.all():
            return np.where(lone[:, None, None], np.median(offsets[~lone], axis=0), offsets)
    steps = lattice_steps(sites.east[keep], sites.lat[keep])
    if steps is None:
        return None
    return np.broadcast_to(np.multiply(_CORNERS, steps) / 2, (len(keep), 4, 2))


_MAX_NAMED_STATIONS = 25
_MAX_OUTLINED_DOTS = 600  # With more dots than this, each is too small for an outline.
_STIPPLES_ACROSS = 60
_MARK_COLOUR = "#111111"


@dataclass(frozen=True)
class MappedStations:
    """The stations that a map shows."""

    stations: Stations
    keep: np.ndarray  # the indices of the stations that are shown
    corners: np.ndarray | None  # (cell, 4, 2) offsets in degrees; None if they are drawn as dots
    view: MapExtent

    @classmethod
    def of(cls, stations: Stations, keep: np.ndarray) -> MappedStations:
        corners = _corner_offsets(stations, keep)
        sites = stations.sites
        margin = 0.12 if len(keep) <= _MAX_NAMED_STATIONS else 0.04
        view = MapExtent.of(sites.east[keep], sites.lat[keep], margin)
        if corners is not None:  # The view is widened to show the outer cells whole.
            across, up = np.median(np.abs(corners).max(axis=1), axis=0)
            across = min(across, (360 - view.east + view.west) / 2)
            south = max(view.south - up, -90)
            north = min(view.north + up, 90)
            view = MapExtent(view.west - across, view.east + across, south, north)
        return cls(stations, keep, corners, view)

    def on(self, ax: Axes | None, coasts: bool) -> StationMap:
        """Set up ``ax``, or new axes, as a map on which to draw these stations."""
        frame = MapFrame.draw(ax, self.view, coasts)
        sites = self.stations.sites
        return StationMap(self, frame, frame.place(sites.east[self.keep], sites.lat[self.keep]))


@dataclass(frozen=True)
class StationMap:
    """A map's axes with the stations placed on them, ready to be coloured and marked."""

    places: MappedStations
    frame: MapFrame
    points: np.ndarray  # in the axes' own coordinates

    @property
    def ax(self) -> Axes:
        return self.frame.ax

    @property
    def is_dense(self) -> bool:
        return len(self.points) > _MAX_OUTLINED_DOTS

    @property
    def has_rings(self) -> bool:
        return self.places.corners is None and not self.is_dense

    @property
    def dot_area(self) -> float:
        """A dot's area in square points, such that the dots cover about a quarter of the map."""
        box = self.ax.get_position(original=True)
        width, height = 72 / self.ax.figure.dpi * np.multiply(self.ax.figure.bbox.size, box.size)
        width = min(width, height / self.places.view.aspect)
        area = 0.3 * width**2 * self.places.view.aspect / len(self.points)
        return float(np.clip(area, 1.5, 150))

    def _cell_polygons(self, corners: np.ndarray) -> np.ndarray:
        """Return the cells' corners as (cell, 4, 2) in the axes' coordinates."""
        sites = self.places.stations.sites
        keep = self.places.keep
        if not hasattr(self.ax, "projection"):
            return self.points[:, None] + corners
        # The cells shrink slightly, so that one that ends at the map's edge is not cut by it.
        offsets = np.moveaxis(corners * (1 - 1e-6), -1, 0)
        east, lat = offsets + np.stack([sites.east[keep, None], sites.lat[keep, None]])
        cells = self.frame.place(east, lat.clip(-90, 90))
        torn = np.ptp(cells[..., 0], axis=1) > self.frame.world_width / 2
        # A corner that lands across the map's edge is moved back to its cell's centre line.
        far = np.abs(cells[..., 0] - self.points[:, :1]) > self.frame.world_width / 2
        beyond = torn[:, None] & far
        cells[..., 0] = np.where(beyond, self.points[:, :1], cells[..., 0])
        return cells

    def colour(self, values: np.ndarray, faint: np.ndarray | None = None, **scale: Any) -> Any:
        """Colour the places, and return what a colour bar needs. Faint places are played down."""
        faint = np.zeros(len(values), dtype=bool) if faint is None else faint
        if self.places.corners is None:
            # Crowded dots overlap, so that they read as a field.
            areas = self.dot_area * np.where(faint, 0.2, 1) * (2 if self.is_dense else 1)
            return self.ax.scatter(
                self.points[:, 0], self.points[:, 1], areas, values,
                edgecolors=COAST_COLOUR, linewidths=0 if self.is_dense else 0.3,
                rasterized=self.is_dense, zorder=1 if self.is_dense else 2, **scale,
            )  # fmt: skip
        from matplotlib.collections import PolyCollection

        # Without antialiasing, no seams show between the cells.
        corners: Any = self._cell_polygons(self.places.corners)
        cells = PolyCollection(corners, antialiaseds=False, **scale)
        cells.set(array=values, linewidth=0, rasterized=self.is_dense)
        if faint.any():
            cells.set(alpha=np.where(faint, 0.2, 1))
        self.ax.add_collection(cells)
        self.ax.autoscale_view()
        return cells

    def mark(self, chosen: np.ndarray) -> Any:
        """Ring the chosen dots. Cells and crowded dots are stippled, no closer than can be seen."""
        points = self.points[chosen & np.isfinite(self.points).all(axis=1)]
        style: dict[str, Any] = {
            "facecolors": "none",
            "edgecolors": _MARK_COLOUR,
            "linewidths": 0.9,
        }
        # A ring leaves a gap round its dot, so that it shows even if the dot is dark.
        size = (np.sqrt(self.dot_area) + 3.5) ** 2
        if not self.has_rings:
            spans = np.nanmax(self.points, axis=0) - np.nanmin(self.points, axis=0)
            spacing = spans / _STIPPLES_ACROSS / [1, self.places.view.aspect] + 1e-12
            points = points[np.unique(np.round(points / spacing), axis=0, return_index=True)[1]]
            style = {"facecolors": _MARK_COLOUR, "edgecolors": "white", "linewidths": 0.3}
            size = float(np.clip(self.dot_area / 6, 4, 14))
        return self.ax.scatter(points[:, 0], points[:, 1], size, zorder=3, gid="marked", **style)

    def cross(self, chosen: np.ndarray) -> Any:
        """Cross the chosen dots or cells, in thin lines that leave their colour to be seen."""
        x, y = self.points[chosen].T
        size = float(np.clip(self.dot_area, 9, 100))
        style: dict[str, Any] = {"color": _MARK_COLOUR, "linewidths": 0.6, "zorder": 3}
        return self.ax.scatter(x, y, size, marker="x", gid="alone", **style)

    def add_names(self) -> None:
        stations = self.places.stations
        if len(self.points) > _MAX_NAMED_STATIONS or not stations.has_ids:
            return
        from .station_labels import LabelPlacer

        style: dict[str, Any] = {"fontsize": "x-small", "in_layout": False}
        names = [
            self.ax.annotate(
                plain_text(name, 16), point, (0, 6), textcoords="offset points", **style
            )
            for name, point in zip(stations.names(self.places.keep), self.points, strict=True)
        ]
        self.ax.add_artist(LabelPlacer(names, np.sqrt(self.dot_area) / 2))

    def add_colour_bar(self, coloured: Any, label: str = "", extend: str = "neither") -> Any:
        """Add a colour bar and return it. As an inset, it keeps the height of the map."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.ticker import MaxNLocator

        width = 0.035 * float(np.clip(self.places.view.aspect, 0.7, 2))
        place = self.ax.inset_axes((1.025, 0, width, 1))
        # A new mappable keeps the cells' transparency out of the bar.
        scale = ScalarMappable(coloured.norm, coloured.cmap)
        bar = self.ax.figure.colorbar(scale, cax=place, label=label, extend=extend)
        bar.locator = MaxNLocator(7, steps=[1, 2, 5, 10])
        bar.outline.set_visible(False)  # type: ignore[operator]
        place.tick_params(labelsize="small", length=2.5)
        return bar


def colour_limits(
    values: np.ndarray, centred: bool = False, min_high: float = -np.inf
) -> tuple[float, float, str]:
    """Return the ends of a colour scale, and matplotlib's ``extend`` for the values beyond.

    In a large network a few wild stations would take the whole scale, so 2% is left out on each
    side. The upper end is no lower than ``min_high``.
    """
    low, high = np.nanpercentile(values, [2, 98] if len(values) > 100 else [0, 100])
    high = max(high, min_high)
    if centred:
        high = max(-low, high) or np.nanmax(np.abs(values)) or 0.01
        low = -high
    elif high - low < 1e-6 * abs(high) + 1e-12:  # The values are the same everywhere.
        low = low - (0.1 * abs(low) or 0.01)
        high = high + (0.1 * abs(high) or 0.01)
    below = np.nanmin(values) < low
    above = np.nanmax(values) > high
    if below:
        extend = "both" if above else "min"
    elif above:
        extend = "max"
    else:
        extend = "neither"
    return float(low), float(high), extend
