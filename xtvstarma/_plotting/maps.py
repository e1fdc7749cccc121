"""Figures over space: the network, and the residual variance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from .._analysis.describing.stations import sparse_weights
from .._fitting.format.reader import SavedFit
from .._panel.layout import Stations
from .._panel.panel import Data
from .style import COLOUR_MAP, COLOURS, GREY, one_axes, plain, title, with_units

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 25
_LINKS_SHOWN = 4
_MOST_LINKS = 20_000


def _unbroken(east: np.ndarray) -> np.ndarray:
    """Longitudes cut at the date line or at Greenwich, whichever keeps the network in one piece."""
    return east % 360 if np.ptp(east % 360) < np.ptp(east) - 1 else east


def _base_map(ax: Axes | None, found: Stations, keep: np.ndarray) -> tuple[Axes, np.ndarray, float]:
    """The axes, the stations' (x, y), and a marker area that suits their number."""
    ax = one_axes(ax, (6, 5))
    points = np.column_stack([_unbroken(found.sites.east[keep]), found.sites.lat[keep]])
    ax.set_aspect(1 / max(np.cos(np.radians(points[:, 1].mean())), 0.2), adjustable="datalim")
    ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]")
    ax.margins(0.08)
    ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
    if len(keep) <= _MOST_LABELS and found.has_ids:
        for name, point in zip(found.names(keep), points, strict=True):
            style: dict[str, Any] = {
                "textcoords": "offset points",
                "fontsize": "x-small",
                "ha": "center",
            }
            ax.annotate(plain(name, 16), point, (0, 6), **style)
    return ax, points, float(np.clip(15_000 / len(keep), 1.5, 70))


def _strongest(matrix: scipy.sparse.csr_array, each: int) -> tuple[np.ndarray, ...]:
    links = scipy.sparse.coo_array(abs(matrix))
    row, column, size = (x[links.row != links.col] for x in (links.row, links.col, links.data))
    order = np.lexsort((-size, row))
    rank = np.arange(len(order)) - np.searchsorted(row[order], row[order])
    return tuple(x[order[rank < each]] for x in (row, column, size))


def network(
    data: Data, weights: Any = None, *, space_lag: int = 1, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw the stations, each with its strongest links. It works on data and on a fit.

    Parameters
    ----------
    weights : spec or matrix, optional
        By default a fit's own matrix or, on data, the one that `~xtvstarma.Accessor.fit` uses.
    space_lag : int
    ax : matplotlib.axes.Axes, optional
    **options
        As in `~xtvstarma.Accessor.weights`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.plot.network().get_xlabel()
    'longitude [°E]'
    """
    matrix, keep, found = sparse_weights(
        data, weights, options.pop("var", None), space_lag, options
    )
    ax, points, area = _base_map(ax, found, keep)
    from matplotlib.collections import LineCollection

    each = int(np.clip(_MOST_LINKS // len(keep), 1, _LINKS_SHOWN))
    row, column, size = _strongest(matrix, each)
    near = np.abs(points[row, 0] - points[column, 0]) < 180
    widths = 0.3 + np.sqrt(area) / 4 * size[near] / size.max(initial=1e-300)
    segments = list(np.stack([points[row[near]], points[column[near]]], axis=1))
    many = len(keep) > 1000
    ax.add_collection(
        LineCollection(segments, linewidths=widths, colors=GREY, alpha=0.6, rasterized=many)
    )
    ax.scatter(
        points[:, 0],
        points[:, 1],
        s=area * 0.6,
        color=COLOURS[0],
        linewidths=0,
        zorder=2,
        rasterized=many,
    )
    title(ax, f"{len(keep):,} stations; strongest links in W({space_lag})")
    return ax


def variance(fit: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw a map of each station's mean squared residual.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot.variance().get_title("left")
    'Residual variance'
    """
    saved = SavedFit(fit)
    values = saved.per_station("sigma2")
    ax, points, area = _base_map(ax, saved.stations, saved.keep)
    # In a large network a few wild stations would take the whole colour scale.
    many = len(values) > 200
    low, high = np.nanpercentile(values, [1, 99] if many else [0, 100])
    dots = ax.scatter(
        points[:, 0], points[:, 1], s=area * (1 + many), c=values, vmin=low, vmax=high,
        cmap=COLOUR_MAP, linewidths=0, rasterized=many,
    )  # fmt: skip
    label = with_units("mean squared residual", fit.sigma2.attrs.get("units", "1"), 28)
    ax.figure.colorbar(dots, ax=ax, label=label, extend="both" if many else "neither")
    title(ax, "Residual variance")
    return ax
