"""Plot a whole fit on one page, from the panels of the other figures."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._check.constancy import constancy_tests
from .._describe.findings import findings
from .._describe.maps import maps as station_maps
from .._estimators.uncertainty import normal_factor, standard_errors
from .._format.reader import SavedFit
from .curve_maps import MapPanel, draw_panel, map_panels, mapped_places, select_term
from .curve_plots import (
    Bands,
    add_axes,
    compares_regions,
    curve_labels,
    curve_rows,
    curves_heading,
    draw_rows,
    variance_rows,
)
from .diagnostic_plots import acf, stability
from .figure_style import COLOURS, GREY, plain_text, prepare_axes, pyplot, set_title
from .network_maps import network, variance
from .station_marks import MappedStations

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_MAX_CURVE_LABELS = 16


def _is_flat(saved: SavedFit) -> bool:
    """Return whether every curve moves by less than its own standard error."""
    expansion = saved.expansion
    stride = 1 + len(expansion.components[0]) // 256
    errors = standard_errors(expansion.blocks, expansion.components[:, ::stride])
    return bool((np.ptp(saved.estimated_curves(), axis=1) < errors.mean(axis=1)).all())


def _draw_mean_coefficients(saved: SavedFit, ax: Axes) -> None:
    """Draw each flat curve as a dot at its mean, with a 95% interval."""
    expansion = saved.expansion
    ax = prepare_axes(ax)
    means = saved.estimated_curves().mean(axis=1)
    labels = curve_labels(saved)
    if compares_regions(saved):
        labels = [
            f"{x} in {plain_text(region, 20)}" for x in labels for region in saved.region_names
        ]
    errors = standard_errors(expansion.blocks, expansion.components.mean(axis=1, keepdims=True))
    places = np.arange(len(means))
    ax.errorbar(means, places, xerr=normal_factor(0.95) * errors[:, 0], fmt="o", color=COLOURS[0])
    ax.axvline(0, color=GREY, linewidth=0.6, zorder=0)
    stride = len(means) // _MAX_CURVE_LABELS + 1
    ax.set_yticks(places[::stride], labels[::stride])
    ax.set(ylim=(len(means) - 0.5, -0.5), xlabel="mean coefficient, with its 95% interval")
    subject = "The network's mean curves" if saved.record["local"] else "The curves"
    set_title(ax, f"{subject} are flat")


def _draw_maps(saved: SavedFit, panels: list[MapPanel], figure: Figure, grid: Any) -> None:
    places = mapped_places(panels, saved.stations)
    for number, panel in enumerate(panels):
        ax = figure.add_subplot(grid[number])
        draw_panel(panel, places, ax)
        if number == 0:
            set_title(ax, f"Average {panel.table['term'].item()}")


def overview(fit: xr.Dataset) -> Figure:
    """Draw a fit on one page: what it found, its curves, its network and its residuals.

    Curves that are flat are drawn as dots. Others come with their cycles, their jumps and the
    shocks' variance, as far as the fit has them. A fit by place leads with its maps.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xtvstarma as tv
    >>> figure = tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot()
    """
    saved = SavedFit(fit)
    flat = _is_flat(saved)
    placed = saved.stations.lat is not None
    by_place = placed and saved.is_by_place
    summary = "\n".join(plain_text(x, 125) for x in findings(saved, constancy_tests(saved)))
    rows = ([] if flat else curve_rows(saved)) + variance_rows(saved)
    mapped = map_panels(select_term(station_maps(fit), None), None)[:4] if by_place else []
    aspect = MappedStations.of(saved.stations, saved.keep).view.aspect if placed else 1
    across = 4 if aspect > 1.2 and len(mapped) > 2 else 2
    map_height = float(np.clip(3.4 * aspect + 0.65, 1.9, 3.5))
    map_rows = -(-len(mapped) // across)

    # The page's rows are the summary, the curves' maps, the curves, the network and the checks.
    heights = [0.2 * (summary.count("\n") + 1)]
    heights += [map_height * (0.8 if across == 4 else 1)] * map_rows
    heights += [2.3] * len(rows)
    if placed:
        heights.append(map_height)
    heights.append(2.3)
    figure = pyplot().figure(figsize=(10, sum(heights) + 0.9), layout="constrained")
    grid = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    text_ax = figure.add_subplot(grid[0])
    text_ax.text(0, 1, summary, va="top", in_layout=False, linespacing=1.4)
    text_ax.set_axis_off()
    if mapped:
        map_grid = grid[1 : 1 + map_rows].subgridspec(map_rows, across, wspace=0.08)
        _draw_maps(saved, mapped, figure, map_grid)
    if rows:
        axes = add_axes(figure, [grid[1 + map_rows + k] for k in range(len(rows))], rows)
        draw_rows(saved, rows, axes, Bands(), saved.record["errors"] == "serial")
        set_title(axes[0], curves_heading(saved, Bands()))
    if placed:
        places = grid[-2].subgridspec(1, 1 + bool(len(saved.network)))
        if len(saved.network):
            network(fit, ax=figure.add_subplot(places[0]))
        variance(fit, ax=figure.add_subplot(places[-1]))
    places = grid[-1].subgridspec(1, 2)
    if flat:
        _draw_mean_coefficients(saved, figure.add_subplot(places[0]))
    else:
        stability(fit, ax=figure.add_subplot(places[0]))
    acf(fit, ax=figure.add_subplot(places[1]))
    figure.suptitle(plain_text(f"Time-varying STARMA model of {saved.scale_and_units[0]}", 90))
    return figure
