"""Map how long anomalies last and how they travel, and the changes in both."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._memory.findings import at_first_lag, require_variables, result_kind, unit_words
from .._motion.compass import Compass
from .._numerics.checks import InputError, as_text, flag
from .._panel.panel import Data, read_sites
from .curve_maps import draw_change, new_map_axes, write_note
from .figure_style import COLOUR_MAP, plain_text, set_title
from .station_marks import MappedStations, StationMap, colour_limits

_ARROWS_ACROSS = 24
_ARROW_KM = 1.0  # the short step along which an arrow's direction on the map is found


def memory(
    result: Data,
    *,
    change: bool | None = None,
    coasts: bool = True,
    ax: Any = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
) -> np.ndarray:
    """Map how long anomalies last, from a result of `~xtvstarma.Accessor.memory`.

    The change is that of the lag-1 autocorrelation. Significant changes are ringed or stippled, and
    stations that change alone are crossed. Seasons and months get a panel each, on one scale.

    Parameters
    ----------
    change : bool, optional
        True draws only the change, and False only the mean. By default both are drawn, except for
        seasons, which show the mean.
    coasts : bool
        Draw the coasts, which come with the package.
    ax : matplotlib.axes.Axes or a list of them, optional
        One for each map. They may be cartopy axes, in any projection.
    lat, lon : str, optional
        The names of the positions, where they cannot be found.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> memory = tv.datasets.irish_wind().tvstarma.memory(transform="sqrt")
    >>> [ax.get_title("left") for ax in memory.tvstarma.plot.memory()]
    ['How long an anomaly lasts', 'Change in the lag-1 autocorrelation']
    """
    table = _checked(result, "memory", "duration", "autocorrelation_change")
    table = at_first_lag(table) if change is not False else table
    maps = _Maps(table, "duration", "autocorrelation", lat, lon)
    titles = "How long an anomaly lasts", "Change in the lag-1 autocorrelation"
    units = unit_words(table["duration"].attrs.get("units"))
    return maps.draw(
        titles, (f"e-folding time ({units})", "change over the record"), change, coasts, ax
    )


def travel(
    result: Data,
    *,
    change: bool | None = None,
    coasts: bool = True,
    ax: Any = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
) -> np.ndarray:
    """Map how anomalies travel, from a result of `~xtvstarma.Accessor.travel`.

    The colours show the speed, and arrows the velocity. On a crowded map the arrows are thinned.
    The options are those of `memory`, and the change is that of the speed.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> travel = tv.datasets.irish_wind().tvstarma.travel(transform="sqrt")
    >>> [ax.get_title("left") for ax in travel.tvstarma.plot.travel(change=False)]
    ['How anomalies travel']
    """
    table = _checked(result, "travel", "speed", "speed_change", "eastward", "northward")
    maps = _Maps(table, "speed", "speed", lat, lon)
    units = unit_words(table["speed"].attrs.get("units"))
    longest = float(np.nanpercentile(table["speed"], 90)) or 1.0

    def add_arrows(station_map: StationMap, part: xr.Dataset) -> None:
        velocity = maps.values(part, "eastward") + 1j * maps.values(part, "northward")
        _draw_arrows(station_map, velocity, longest, units)

    titles = "How anomalies travel", "Change in the speed"
    return maps.draw(
        titles, (f"speed ({units})", f"change ({units})"), change, coasts, ax, add_arrows
    )


def _checked(result: Data, verb: str, *names: str) -> xr.Dataset:
    if not isinstance(result, xr.Dataset) or result_kind(result) != verb:
        raise InputError(
            f"This draws a result of {verb}, with its attributes kept. Call "
            f"data.tvstarma.{verb}().tvstarma.plot.{verb}()."
        )
    require_variables(result, *names)
    if result.attrs.get("places") == "regions":
        raise InputError(
            "A result by region has no places to map. Read it with summary(), or plot it with "
            f"result.{names[0]}.to_pandas().plot.bar()."
        )
    return result


class _Maps:
    """The maps of one result: a ``shown`` variable, and the change in the ``tested`` one."""

    def __init__(
        self, table: xr.Dataset, shown: str, tested: str, lat: Hashable | None, lon: Hashable | None
    ) -> None:
        self._table, self._shown, self._change = table, shown, f"{tested}_change"
        stations = read_sites(table[[shown]], lat=lat, lon=lon)
        others = [dim for dim in table[shown].dims if dim not in stations.dims]
        extra = [dim for dim in others if dim not in ("season", "month")]
        if extra:
            raise InputError(
                f"These maps have the dimension {extra[0]!r} beside their stations. Select one, as "
                f"in isel({extra[0]}=0)."
            )
        self._seasons = [("", table)]
        if others:
            parts = (table.isel({others[0]: k}) for k in range(table.sizes[others[0]]))
            self._seasons = [(_season_name(part[others[0]]), part) for part in parts]
        has_value = np.isfinite(stations.flat(table[shown].variable)).reshape(-1, len(stations))
        keep = np.flatnonzero(has_value.any(axis=0) & stations.sites.known)
        if not len(keep):
            raise InputError(f"{shown!r} has no value at any station. summary() says why.")
        self._places = MappedStations.of(stations, keep)

    def values(self, part: xr.Dataset, name: str) -> np.ndarray:
        return self._places.stations.flat(part[name].variable)[..., self._places.keep]

    def draw(
        self,
        titles: tuple[str, str],
        labels: tuple[str, str],
        change: bool | None,
        coasts: bool,
        ax: Any,
        decorate: Callable[[StationMap, xr.Dataset], None] | None = None,
    ) -> np.ndarray:
        """``titles`` and ``labels`` are the mean's and then the change's."""
        has_change = bool(np.isfinite(self._table[self._change]).any())
        if change is None:
            kinds = [False, True] if has_change and len(self._seasons) == 1 else [False]
        elif flag("change", change) and not has_change:
            raise InputError("The change has no value at any station. summary() says why.")
        else:
            kinds = [bool(change)]
        panels = [(is_change, *season) for is_change in kinds for season in self._seasons]
        if ax is None:
            heading = plain_text(self._table.attrs.get("title", ""))
            heading += f": {titles[1].lower()}" if change and len(self._seasons) > 1 else ""
            ax = new_map_axes(len(panels), self._places.view.aspect, heading)
        axes = np.ravel(ax)
        if len(axes) != len(panels):
            raise InputError(
                f"Give one ax for each of the {len(panels)} maps, not {len(axes)}; or draw fewer, "
                "with change=False or by selecting a season."
            )
        for (is_change, season, part), one in zip(panels, axes, strict=True):
            station_map = self._places.on(one, flag("coasts", coasts))
            if is_change:
                note = self._draw_change(station_map, part, labels[1])
            else:
                note = self._draw_mean(station_map, part, labels[0], pale=decorate is not None)
                if decorate:
                    decorate(station_map, part)
            station_map.add_names()
            write_note(station_map, note)
            set_title(station_map.ax, season or titles[is_change])
        return axes

    def _draw_mean(self, station_map: StationMap, part: xr.Dataset, label: str, pale: bool) -> str:
        low, high, extend = colour_limits(self.values(self._table, self._shown).ravel())
        colours = _pale_colours() if pale else COLOUR_MAP
        coloured = station_map.colour(
            self.values(part, self._shown), cmap=colours, clim=(low, high)
        )
        station_map.add_colour_bar(coloured, label, extend)
        return ""

    def _draw_change(self, station_map: StationMap, part: xr.Dataset, label: str) -> str:
        noise = 0.0
        if f"{self._change}_se" in part:
            noise = 3 * float(np.nanmedian(self._table[f"{self._change}_se"]))
        limits = colour_limits(self.values(self._table, self._change).ravel(), True, noise)
        marks = {x: self.values(part, x) == 1 for x in ("significant", "alone") if x in part}
        return draw_change(station_map, self.values(part, self._change), limits, label, **marks)


def _season_name(label: xr.DataArray) -> str:
    return plain_text(f"Month {as_text(label.item())}" if label.name == "month" else label.item())


def _pale_colours() -> Any:
    """Return a colour map that is light enough for black arrows to show on it."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    return ListedColormap(colormaps["YlOrRd"](np.linspace(0.03, 0.75, 256)))


def _draw_arrows(station_map: StationMap, velocity: np.ndarray, longest: float, units: str) -> None:
    """Draw arrows no closer than can be read, and a key. ``longest`` sets their scale."""
    places, points = station_map.places, station_map.points
    shown = np.flatnonzero(np.isfinite(velocity) & np.isfinite(points).all(axis=1))
    if not shown.size:
        return
    # In each box of a coarse lattice, the station nearest to the middle gets the arrow.
    spans = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    across = min(_ARROWS_ACROSS, _ARROWS_ACROSS / places.view.aspect)
    boxes = (points[shown] - np.nanmin(points, axis=0)) / (
        spans / across / [1, places.view.aspect] + 1e-12
    )
    order = np.argsort(np.hypot(*(boxes % 1 - 0.5).T), kind="stable")
    shown = shown[order][np.unique(np.floor(boxes[order]), axis=0, return_index=True)[1]]

    # A short step along the ground gives the direction in any projection.
    compass = Compass.at(places.stations.sites.subset(places.keep[shown]))
    steps = _ARROW_KM * np.exp(1j * np.angle(velocity[shown]))
    x, y, z = compass.destinations(np.arange(len(shown)), steps).T
    ends = station_map.frame.place(np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z)))
    east, north = (ends - points[shown]).T
    width = station_map.frame.world_width
    east = (east + width / 2) % width - width / 2
    aspect = station_map.ax.get_aspect()
    angles = np.arctan2(north * (aspect if isinstance(aspect, float) else 1), east)

    speeds = np.abs(velocity[shown])
    length = max(1.1 / across, 0.35 / np.sqrt(len(shown)))  # of the longest, in map widths
    arrows = station_map.ax.quiver(
        *points[shown].T, speeds * np.cos(angles), speeds * np.sin(angles),
        scale=longest / length, scale_units="width", width=0.1 * length,
        headwidth=3.5, headlength=4, headaxislength=3.5, zorder=4,
        pivot="tail" if places.corners is None else "middle",
    )  # fmt: skip
    key = float(f"{longest:.1g}")
    legend = station_map.ax.quiverkey(
        arrows, 0.03 + length * key / longest, 0.06, key, f"{key:,g} {units}",
        labelpos="E", labelsep=0.05, fontproperties={"size": "small"}, zorder=5,
    )  # fmt: skip
    legend.text.set_bbox({"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1})
