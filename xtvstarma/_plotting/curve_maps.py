"""Map a curve's average, its change and its cycle at each station."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._describe.maps import PERSISTENCE
from .._describe.maps import maps as station_maps
from .._format.parts import is_fit
from .._format.reader import SavedFit
from .._numerics.checks import InputError, flag, listing, one_of
from .._panel.panel import read_sites
from .._panel.stations import Stations
from .figure_style import COLOUR_MAP, plain_text, pyplot, set_title
from .station_marks import MappedStations, StationMap, colour_limits

_DEFAULT_MAPS = ("average", "change", "cycle_range", "cycle_peak")
_TITLES = {
    "average": "Average",
    "change": "Change over the record",
    "cycle_range": "Range of the {} cycle",
    "cycle_peak": "Peak of the {} cycle",
    "average_se": "Standard error of the average",
    "change_se": "Standard error of the change",
    "cycle_range_se": "Standard error of the {} cycle's range",
    "pvalue": "p-value of the change",
}
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class MapPanel(NamedTuple):
    """One variable of a Dataset of maps, from which one term and one cycle have been selected."""

    name: str
    table: xr.Dataset

    @property
    def cycle(self) -> str:
        return str(self.table["cycle"].item()) if self.name.startswith("cycle") else ""

    @property
    def title(self) -> str:
        named_cycles = {"year": "annual", "day": "daily"}
        word = named_cycles.get(self.cycle, f"{self.cycle.removesuffix(' steps')}-step")
        return _TITLES[self.name].format(word)

    def values(self, places: MappedStations, name: str | None = None) -> np.ndarray:
        return places.stations.flat(self.table[name or self.name].variable)[places.keep]

    def noise(self, places: MappedStations) -> float:
        """Return three typical standard errors, or 0 if there are none.

        On a colour scale that reaches at least so far, noise looks pale.
        """
        if f"{self.name}_se" not in self.table:
            return 0.0
        return 3 * float(np.nanmedian(self.values(places, f"{self.name}_se")))


def draw_change(
    station_map: StationMap,
    values: np.ndarray,
    limits: tuple[float, float, str],
    label: str = "",
    significant: np.ndarray | None = None,
    alone: np.ndarray | None = None,
) -> str:
    """Map a change within its ``colour_limits``, and return a note on the significance marks."""
    low, high, extend = limits
    coloured = station_map.colour(values, cmap="RdBu_r", clim=(low, high))
    station_map.add_colour_bar(coloured, label, extend)
    if significant is None:
        return ""
    station_map.mark(significant)
    places = f"{len(values):,} {'stations' if station_map.places.corners is None else 'cells'}"
    look = "ringed" if station_map.has_rings else "stippled"
    note = f"{look}: a significant change, at {significant.sum():,} of {places}"
    if not significant.any():
        note = f"not significant at any of the {places}"
    if alone is not None and alone.any():
        station_map.cross(alone)
        note += f"; crossed: {alone.sum():,} changing alone"
    return note


def _draw_change(panel: MapPanel, station_map: StationMap) -> str:
    places = station_map.places
    values = panel.values(places)
    limits = colour_limits(values, centred=True, min_high=panel.noise(places))
    marks = {x: panel.values(places, x) == 1 for x in ("significant", "alone") if x in panel.table}
    return draw_change(station_map, values, limits, "", **marks)


def _draw_peak(panel: MapPanel, station_map: StationMap) -> str:
    """Map the time of a cycle's peak, and return a note on the faint marks.

    The time means little where the cycle's range is within two standard errors of zero, so those
    places are drawn faint.
    """
    faint = None
    if {"cycle_range", "cycle_range_se"} <= set(panel.table.data_vars):
        size, error = (
            panel.values(station_map.places, x) for x in ("cycle_range", "cycle_range_se")
        )
        faint = size < 2 * error
    coloured = station_map.colour(
        panel.values(station_map.places), faint, cmap=_cyclic_colours(), clim=(0, 1)
    )
    bar = station_map.add_colour_bar(coloured)
    if panel.cycle == "year":
        bar.set_ticks((np.arange(0, 12, 2) + 0.5) / 12, labels=_MONTHS[::2])
    elif panel.cycle == "day":
        bar.set_ticks(np.arange(5) / 4, labels=[f"{hour:02d}:00" for hour in range(0, 25, 6)])
    else:
        bar.set_label("share of the cycle")
    if faint is None or not faint.any():
        return ""
    return f"{'small' if station_map.places.corners is None else 'pale'}: no clear cycle"


def _draw_magnitude(panel: MapPanel, station_map: StationMap) -> str:
    """Map an average, a range, a standard error or a p-value, and return an empty note."""
    values = panel.values(station_map.places)
    noise = panel.noise(station_map.places) if panel.name == "cycle_range" else -np.inf
    low, high, extend = colour_limits(values, min_high=noise)
    colours = "magma_r" if panel.name == "cycle_range" else COLOUR_MAP
    if panel.name == "pvalue":
        low = 0
        high = 1
        extend = "neither"
    elif panel.name != "average":  # Ranges and errors are measured from zero.
        low = 0
        extend = "max" if np.nanmax(values) > high else "neither"
    station_map.add_colour_bar(
        station_map.colour(values, cmap=colours, clim=(low, high)), extend=extend
    )
    return ""


def _cyclic_colours() -> Any:
    """Return a cyclic colour map of blue, green, amber and magenta, none as pale as the land."""
    from matplotlib.colors import LinearSegmentedColormap

    colours = ["#2B5FB4", "#2FA58C", "#F0B429", "#C8437E", "#2B5FB4"]
    return LinearSegmentedColormap.from_list("cycle", colours)


def draw_panel(panel: MapPanel, places: MappedStations, ax: Any, coasts: bool = True) -> None:
    """Draw one map, with its colour bar, its title and a note on how to read it."""
    station_map = places.on(ax, coasts)
    draw = {"change": _draw_change, "cycle_peak": _draw_peak}.get(panel.name, _draw_magnitude)
    note = draw(panel, station_map)
    station_map.add_names()
    write_note(station_map, note)
    set_title(station_map.ax, panel.title)


def write_note(station_map: StationMap, note: str) -> None:
    """Put a note on how to read the map under it, in place of the axes' labels."""
    width = 30 if station_map.places.view.aspect > 0.9 else 60
    station_map.ax.set_xlabel(plain_text(note, width), fontsize="small")
    station_map.ax.set_ylabel("")
    if hasattr(station_map.ax, "projection") and not station_map.ax.xaxis.get_visible():
        # cartopy hides the x axis, and with it the note in its label.
        station_map.ax.xaxis.set(visible=True, ticks=[])


def select_term(table: xr.Dataset, term: str | None) -> xr.Dataset:
    """Return the maps of one term: by default the persistence, or else the first."""
    names = [str(name) for name in np.ravel(table["term"])]
    if term is None:
        term = PERSISTENCE if PERSISTENCE in names else names[0]
    one_of("term", term, names)
    return table.isel(term=names.index(term)) if "term" in table.dims else table


def map_panels(table: xr.Dataset, variables: str | Sequence[str] | None) -> list[MapPanel]:
    """Return a panel for each variable and, where it applies, for each cycle.

    By default those are all the estimates, except the change of curves that were not free to drift.
    """
    held = [name for name in _TITLES if name in table.data_vars]
    if variables is None:
        fixed = "change" in held and not (np.abs(table["change"]) > 0).any()
        usual = [
            name for name in _DEFAULT_MAPS if name in held and not (fixed and name == "change")
        ]
        variables = usual or held
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in names or [""]:
        one_of("variables", name, held)
    cycles = [table.isel(cycle=k) for k in range(table.sizes.get("cycle", 0))] or [table]
    panels = [MapPanel(name, cycles[0]) for name in names]
    return panels + [MapPanel(x, one) for one in cycles[1:] for x in names if x.startswith("cycle")]


def mapped_places(panels: list[MapPanel], stations: Stations) -> MappedStations:
    """Return the stations that have a position, and a value in the first panel."""
    values = panels[0].table[panels[0].name].variable
    # A station dimension gets the suffix "_input" where the maps need its name for their own.
    renamed = {dim: f"{dim}_input" for dim in stations.dims if f"{dim}_input" in values.dims}
    stations = stations.renamed(renamed)
    extra = [dim for dim in values.dims if dim not in stations.dims]
    if extra:
        raise InputError(
            f"These maps have the dimension {extra[0]!r} beside their stations. Select one, as in "
            f"isel({extra[0]}=0)."
        )
    keep = np.flatnonzero(np.isfinite(stations.flat(values)) & stations.sites.known)
    if not len(keep):
        raise InputError(f"{panels[0].name!r} has no value at any station. Check your selection.")
    return MappedStations.of(stations, keep)


def term_title(term: str) -> str:
    if term == PERSISTENCE:
        return "Persistence: the sum of the model's AR coefficients"
    if lags := re.fullmatch(r"(phi|theta)\[(\d+,\d+)\]", term):
        return rf"The curve $\{lags[1]}_{{{lags[2]}}}$"
    return f"The curve {plain_text(term)}"


def new_map_axes(count: int, aspect: float, heading: str) -> np.ndarray:
    """Return the axes of a new figure for ``count`` maps, whose height over width is ``aspect``."""
    if aspect < 0.3:
        columns = 1
    elif aspect > 0.9:
        columns = min(count, 4)
    else:
        columns = min(count, 2)
    rows = -(-count // columns)
    width = min(4.7 if columns > 1 else 6.5, 4 / aspect)
    size = (columns * (width + 1.2), rows * (width * aspect + 0.7) + 0.4)
    figure = pyplot().figure(figsize=size, layout="compressed")
    figure.suptitle(heading)
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def maps(
    source: xr.Dataset,
    term: str | None = None,
    variables: str | Sequence[str] | None = None,
    *,
    level: float | None = None,
    coasts: bool = True,
    ax: Any = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
) -> np.ndarray:
    """Draw where a coefficient is large, where it changed, and where it follows a cycle.

    It works on a fit, and on the result of `~xtvstarma.Accessor.maps`. Stations are drawn as dots,
    and a grid as cells. The colours of a change are centred on zero, and significant changes are
    ringed or, on a grid or a crowded map, stippled. Stations that change alone are crossed.

    Parameters
    ----------
    term : str, optional
        Such as ``"phi[1,0]"``. By default ``"persistence"``, the sum of the AR coefficients.
    variables : str or list of str, optional
        Which of the maps to draw. By default ``"average"``, ``"change"`` and, for each cycle,
        ``"cycle_range"`` and ``"cycle_peak"``. Others are ``"pvalue"`` and the standard errors.
    level : float, optional
        On a fit, the false discovery rate. By default 0.05.
    coasts : bool
        Draw the coasts, which come with the package.
    ax : matplotlib.axes.Axes or a list of them, optional
        One for each map. They may be cartopy axes, in any projection.
    lat, lon : str, optional
        On a result, the names of the positions, where they cannot be found.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", local=True)
    >>> [ax.get_title("left") for ax in fit.tvstarma.plot.maps()]
    ['Average', 'Change over the record']
    """
    if is_fit(source):
        stations = SavedFit(source).stations
        table = station_maps(source) if level is None else station_maps(source, level)
    elif (
        isinstance(source, xr.Dataset) and "term" in source.coords and _TITLES.keys() & set(source)
    ):
        if level is not None:
            raise InputError("These maps have their level already. Call fit.tvstarma.maps(level).")
        stations = read_sites(source, lat=lat, lon=lon)
        table = source
    else:
        raise InputError(
            f"This draws a fit or its maps, and the object has none of {listing(_DEFAULT_MAPS)} "
            "over 'term'. Call ds.tvstarma.fit(local=True).tvstarma.plot.maps()."
        )
    table = select_term(table, term)
    panels = map_panels(table, variables)
    coasts = flag("coasts", coasts)
    places = mapped_places(panels, stations)
    if ax is None:
        ax = new_map_axes(len(panels), places.view.aspect, term_title(str(table["term"].item())))
    axes = np.ravel(ax)
    if len(axes) != len(panels):
        raise InputError(
            f"Give one ax for each of the {len(panels)} maps, not {len(axes)}; or name fewer, as "
            f"in variables={panels[0].name!r}."
        )
    for panel, one in zip(panels, axes, strict=True):
        draw_panel(panel, places, one, coasts)
    return axes
