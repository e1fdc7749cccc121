"""Plot the curves with their bands: over time, and beside that over each of their cycles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from .._check.constancy import LEVEL
from .._describe.bands import simultaneous_factor
from .._describe.breaks import Break, curve_breaks
from .._describe.decompose import PHASES, Piece, pieces
from .._estimators.uncertainty import normal_factor
from .._format.labels import PARTS
from .._format.reader import SavedFit
from .._local.departures import LocalDepartures
from .._model.cycles import Expansion
from .._numerics.checks import InputError, flag
from .._panel.centring import Cycle
from .._prepare.regions import Regions
from .figure_style import (
    COLOURS,
    GREY,
    add_legend,
    plain_text,
    prepare_axes,
    pyplot,
    set_title,
    time_axis,
    time_values,
    with_units,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.gridspec import SubplotSpec


_MAX_LINE_POINTS = 2000  # This is more than a figure has pixels across.


class PanelRow(NamedTuple):
    """Curves that share their panels, one panel for each piece."""

    part: str  # "phi", "theta", "beta" or "variance"
    labels: dict[int, str]  # keyed by the curve's number
    pieces: list[Piece]  # the slow part and each cycle, or else the whole curve
    quantity: str = ""  # the curve's label, if ``labels`` names its regions
    jumps: Sequence[tuple[int, Break]] = ()  # each jump with its curve's number


def curve_labels(saved: SavedFit) -> list[str]:
    """Return each curve's label, in matplotlib's notation for mathematics."""
    terms = saved.terms
    lags = [(r"\phi", terms.ar), (r"\theta", terms.ma)]
    labels = [f"${symbol}_{{{s},{k}}}$" for symbol, pairs in lags for s, k in pairs]
    return labels + [rf"$\beta$: {plain_text(name)}" for name in saved.covariates]


def _pieces_to_draw(saved: SavedFit, found: list[Piece], whole: Piece) -> list[Piece]:
    """Return the separate pieces or, for a fit with a period, the whole curve as one piece."""
    return found if saved.record["period"] is None else [whole]


def _unsplit_piece(expansion: Expansion) -> Piece:
    values = expansion.weights @ expansion.components
    return Piece(None, values, expansion.blocks, expansion.components)


def variance_rows(saved: SavedFit) -> list[PanelRow]:
    """Return the row for the shocks' variance, or no row if that is constant."""
    if not saved.has_variance:
        return []
    expansion = saved.variance_expansion
    if len(expansion.components) == 1:
        return []
    shown = _pieces_to_draw(saved, pieces(saved, expansion), _unsplit_piece(expansion))
    return [PanelRow("variance", {0: "$v$"}, shown)]


def compares_regions(saved: SavedFit) -> bool:
    return len(saved.region_names) > 0 and saved.region is None


def _station_expansion(saved: SavedFit, local: LocalDepartures, station: int) -> Expansion:
    """Return the network's curves plus one station's departures, with the errors of both."""
    network = saved.expansion
    own = local.components
    weights = network.weights.copy()
    blocks = network.blocks.copy()
    weights[:, own] += local.weights[..., station]
    blocks[:, own, own] += np.einsum("pkk->kp", local.covariance[..., station])
    return replace(network, weights=weights, blocks=blocks)


def _rows_by_term(saved: SavedFit, found: list[Piece]) -> list[PanelRow]:
    """Return a row for each term, with a line for each region."""
    terms = saved.terms
    rows = []
    parts = ["phi"] * len(terms.ar) + ["theta"] * len(terms.ma) + ["beta"] * terms.n_exog
    for term, (part, label) in enumerate(zip(parts, curve_labels(saved), strict=True)):
        names = (plain_text(name, 20) for name in saved.region_names)
        rows.append(PanelRow(part, dict(enumerate(names, term * saved.width)), found, label))
    return rows


def curve_rows(saved: SavedFit, split: bool = True, station: int | None = None) -> list[PanelRow]:
    """Return the rows of panels for the coefficients. With ``split``, cycles get their own."""
    terms = saved.terms
    labels = list(enumerate(curve_labels(saved)))
    if station is not None and isinstance(saved.places, LocalDepartures):
        expansion = _station_expansion(saved, saved.places, station)
        whole = _unsplit_piece(expansion)
    else:
        expansion = saved.expansion
        whole = _unsplit_piece(expansion)._replace(values=saved.estimated_curves())
    found = pieces(saved, expansion) if split and len(saved.waves) else [whole]
    if compares_regions(saved):
        return _rows_by_term(saved, found)
    rows = []
    for part, members in (("phi", labels[terms.ar_columns]), ("theta", labels[terms.ma_columns])):
        size = 4 if len(members) > 6 else 6
        rows += [
            PanelRow(part, dict(members[i : i + size]), found) for i in range(0, len(members), size)
        ]
    return rows + [PanelRow("beta", dict([member]), found) for member in labels[terms.exog_columns]]


def _phase_axis(ax: Axes, cycle: Cycle) -> float:
    """Label the x axis for one cycle, and return its length."""
    named_cycles = {"year": (12, "month"), "day": (24, "hour")}
    length, unit = named_cycles.get(str(cycle), (cycle, "step of the cycle"))
    if cycle == "year":
        ax.set_xticks(np.arange(12) + 0.5, list("JFMAMJJASOND"))
    elif cycle == "day":
        ax.set_xticks(np.arange(0, 25, 6))
    ax.set(xlabel=unit, xlim=(0, length))
    return float(length)


def record_or_cycle_axis(ax: Axes, saved: SavedFit) -> tuple[np.ndarray, np.ndarray]:
    """Label the x axis for the whole record or, with a period, for one cycle.

    Return the time steps to draw, and their x coordinates.
    """
    axis = saved.layout.axis
    period = saved.record["period"]
    if period is None:
        positions = np.unique(np.linspace(0, len(axis) - 1, _MAX_LINE_POINTS).astype(int))
        return positions, time_axis(ax, axis.values[positions])
    phase, positions = np.unique(axis.phase(period, np.arange(len(axis))), return_index=True)
    return positions, phase * _phase_axis(ax, period)


def add_axes(figure: Figure, places: list[SubplotSpec], rows: list[PanelRow]) -> list[Axes]:
    """Add each row's panels to the figure and return them. Time is twice as wide as a cycle."""
    axes = []
    for place, row in zip(places, rows, strict=True):
        widths = [2] + [1] * (len(row.pieces) - 1)
        grid = place.subgridspec(1, len(widths), width_ratios=widths)
        axes += [figure.add_subplot(grid[0, column]) for column in range(len(widths))]
    return axes


class Bands(NamedTuple):
    """The confidence bands to draw around the curves."""

    coverage: float = 0.95
    simultaneous: bool = False

    def factor(self, piece: Piece, curve: int) -> float:
        """Return how many standard errors the band reaches to each side."""
        pointwise = normal_factor(self.coverage)
        if not self.simultaneous:
            return pointwise
        joint = simultaneous_factor(piece.blocks[curve], piece.functions, self.coverage)
        return max(joint, pointwise)

    def describe(self) -> str:
        kind = "simultaneous" if self.simultaneous else "pointwise"
        return f"{100 * self.coverage:g}% {kind} bands"


def _draw_lines(
    ax: Axes, saved: SavedFit, row: PanelRow, piece: Piece, bands: Bands, first_colour: int
) -> None:
    """Draw one panel's curves, with their bands and jumps."""
    if piece.cycle is None:
        positions, x = record_or_cycle_axis(ax, saved)
    else:
        positions = np.arange(len(PHASES))
        x = PHASES * _phase_axis(ax, piece.cycle)
    if len(row.labels) > len(COLOURS):  # There are too many regions to tell apart by colour.
        lines = piece.values[list(row.labels)][:, positions]
        ax.plot(x, lines.T, color=COLOURS[0], linewidth=0.7, alpha=0.6)
        return
    errors = piece._replace(functions=piece.functions[:, positions]).errors
    for number, (curve, label) in enumerate(row.labels.items(), first_colour):
        colour = "black" if row.part == "variance" else COLOURS[number % len(COLOURS)]
        reach = bands.factor(piece, curve)
        band = piece.values[curve, positions] + np.outer([0, -reach, reach], errors[curve])
        line, lower, upper = np.exp(band) if row.part == "variance" else band
        ax.fill_between(x, lower, upper, color=colour, alpha=0.2, linewidth=0)
        ax.plot(x, line, color=colour, label=label)
        for jump in (jump for k, jump in row.jumps if k == curve and piece.cycle is None):
            _mark_jump(ax, saved, jump, colour)


def _mark_jump(ax: Axes, saved: SavedFit, jump: Break, colour: str) -> None:
    date, earliest, latest = time_values(saved.layout.axis.values[list(jump[:3])])
    ax.axvspan(earliest, latest, color=colour, alpha=0.15, linewidth=0)
    ax.axvline(date, color=colour, linestyle="--", linewidth=1)


def _label_panel(ax: Axes, saved: SavedFit, row: PanelRow, piece: Piece, shared: bool) -> None:
    """Add a panel's reference line, y label and legend. A ``shared`` one holds all the rows."""
    is_variance = row.part == "variance"
    # Regions are compared with each other, so their slow parts need no reference line.
    if not row.quantity or piece.cycle is not None:
        ax.axhline(is_variance, color=GREY, linewidth=0.6, zorder=0)
    ax.margins(x=0)
    if piece.cycle is not None:
        ax.set_ylabel("factor" if is_variance else "added by the cycle")
    elif is_variance:
        ax.set_ylabel("shocks' relative variance")
    elif row.quantity:
        units = saved.need(row.part).attrs.get("units", "1")
        ax.set_ylabel(
            row.quantity + ("" if units == "1" else plain_text(f" [{units}]")), size="large"
        )
        if len(row.labels) <= len(COLOURS):
            add_legend(ax, 4)
    else:
        units = "1" if shared else saved.need(row.part).attrs.get("units", "1")
        ax.set_ylabel(with_units("coefficient" if shared else PARTS[row.part], units, 28))
        few = row.part != "beta" and len(row.labels) < 4 and not shared
        add_legend(ax, 6, "large" if few else "medium")


def draw_rows(
    saved: SavedFit, rows: list[PanelRow], axes: list[Axes], bands: Bands, breaks: bool
) -> None:
    """Draw the rows on an axes for each panel, or all on the first if there are fewer."""
    panels = [(row, piece) for row in rows for piece in row.pieces]
    shared = len(axes) < len(panels)
    jumps = curve_breaks(saved, LEVEL) if breaks and saved.record["period"] is None else []
    for number, (row, piece) in enumerate(panels):
        ax = prepare_axes(axes[0 if shared else number])
        marked = row if row.part == "variance" else row._replace(jumps=jumps)
        _draw_lines(ax, saved, marked, piece, bands, min(row.labels) if shared else 0)
        _label_panel(ax, saved, row, piece, shared)


def curves_heading(saved: SavedFit, bands: Bands, station: int | None = None) -> str:
    """Return a title that says whose curves are drawn, and with which bands."""
    if compares_regions(saved) and saved.width > len(COLOURS):
        return f"{saved.width} regions"
    if saved.region is not None:
        return f"Region {saved.region_names[saved.region]}; {bands.describe()}"
    if not saved.record["local"]:
        return bands.describe()
    if station is None:
        return f"Network mean; {bands.describe()}"
    return f"Station {saved.stations.names(saved.keep[[station]])[0]}; {bands.describe()}"


def _chosen_place(saved: SavedFit, station: Any, region: Any) -> tuple[SavedFit, int | None]:
    """Return the fit restricted to the chosen region, and the station's index in the fit."""
    if station is None:
        return saved if region is None else saved.in_region(region), None
    if region is not None:
        raise InputError(f"Give station={station!r:.40} or region={region!r:.40}, but not both.")
    picked = saved.pick(station)
    if len(picked) > 1:
        raise InputError(f"Give one station to draw, not {station!r:.60}.")
    if isinstance(saved.places, Regions):
        saved = saved.in_region(saved.region_names[saved.places.member[picked[0]]])
    return saved, int(picked[0])


def curves(
    fit: xr.Dataset,
    station: Any = None,
    *,
    region: Any = None,
    coverage: float = 0.95,
    simultaneous: bool = False,
    breaks: bool = False,
    ax: Any = None,
) -> np.ndarray:
    """Draw the curves with their bands: over the record or, with a ``period``, over one cycle.

    With ``cycles``, each curve's slow part is drawn with its cycles beside it. A fit by the
    likelihood has a row for the variance.

    Parameters
    ----------
    station : id or mapping, optional
        For a fit with ``local`` or ``regions``, whose curves to draw; ``{"lat": 53, "lon": -8}``
        takes the nearest. By default a local fit shows the network's mean.
    region : label, optional
        By default a fit with ``regions`` has a row for each term, and a line for each region.
    coverage, simultaneous
        As in `~xtvstarma.Accessor.bands`.
    breaks : bool
        Mark the jumps that `~xtvstarma.Accessor.breaks` finds, with their likely dates.
    ax : matplotlib.axes.Axes or a list of them, optional
        One for all the coefficients over time, or one for each panel.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Row by row: by default φ, θ, each covariate, and the variance.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> len(tv.datasets.irish_wind().tvstarma.fit(ma=1).tvstarma.plot.curves())
    2
    """
    saved, place = _chosen_place(SavedFit(fit), station, region)
    bands = Bands(coverage, flag("simultaneous", simultaneous))
    if flag("breaks", breaks) and place is not None and saved.record["local"]:
        raise InputError(
            "A local fit's jumps are found in the network's mean. Leave out station, or breaks."
        )
    rows = curve_rows(saved, station=place) + variance_rows(saved)
    if ax is None:
        normal_factor(coverage)  # This refuses a bad coverage before a figure is opened.
        width = 4.5 + 2.5 * max(len(row.pieces) for row in rows)
        figure = pyplot().figure(figsize=(width, 0.6 + 2.4 * len(rows)), layout="constrained")
        grid = figure.add_gridspec(len(rows), 1)
        ax = add_axes(figure, [grid[k] for k in range(len(rows))], rows)
    axes = np.ravel(ax)
    panels = sum(len(row.pieces) for row in rows)
    if len(axes) != panels and compares_regions(saved):
        raise InputError(f"Give an ax for each of the {panels} panels, or choose one region=.")
    if len(axes) not in (1, panels):
        raise InputError(f"Give one ax, or one for each of the {panels} panels, not {len(axes)}.")
    rows = rows if len(axes) == panels else curve_rows(saved, split=False, station=place)
    draw_rows(saved, rows, list(axes), bands, breaks)
    set_title(axes[0], curves_heading(saved, bands, place))
    return axes
