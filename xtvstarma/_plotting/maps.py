"""Figures over space: the network, and the residual variance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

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
_WIDEST_SCALED_KM = 5000


def _unbroken(east: np.ndarray) -> np.ndarray:
    """Longitudes cut at the date line or at Greenwich, whichever keeps the network in one piece."""
    return east % 360 if np.ptp(east % 360) < np.ptp(east) - 1 else east


class _Map(NamedTuple):
    ax: Axes
    points: np.ndarray  # the stations, in the axes' own coordinates
    area: float  # of a marker that suits their number


def _scale_bar(ax: Axes, points: np.ndarray) -> None:
    """A round number of kilometres, true at the middle latitude."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    km_per_degree = 111.2 * np.cos(np.radians(points[:, 1].mean()))
    extent = max(np.ptp(points[:, 0]) * km_per_degree, np.ptp(points[:, 1]) * 111.2)
    if 0 < extent < _WIDEST_SCALED_KM and km_per_degree > 20:
        power = 10 ** np.floor(np.log10(extent / 4))
        km = max(x * power for x in (1, 2, 5) if x * power <= extent / 4)
        style = {"frameon": False, "fontproperties": {"size": "x-small"}, "color": GREY}
        ax.add_artist(
            AnchoredSizeBar(ax.transData, km / km_per_degree, f"{km:g} km", "lower right", **style)
        )


def _base_map(ax: Axes | None, found: Stations, keep: np.ndarray) -> _Map:
    east, lat = found.sites.east[keep], found.sites.lat[keep]
    if ax is not None and (projection := getattr(ax, "projection", None)) is not None:
        # A cartopy axis keeps its own frame and features.
        points = projection.transform_points(projection.as_geodetic(), east, lat)[:, :2]
        points[~np.isfinite(points)] = np.nan
    else:
        ax, points = one_axes(ax, (6, 5)), np.column_stack([_unbroken(east), lat])
        ax.set_aspect(1 / max(np.cos(np.radians(lat.mean())), 0.2), adjustable="datalim")
        ax.set(xlabel="longitude [°E]", ylabel="latitude [°N]")
        ax.locator_params(nbins=5, steps=[1, 2, 5, 10])
        ax.grid(color=GREY, alpha=0.2, linewidth=0.5)
        ax.set_axisbelow(True)
        _scale_bar(ax, points)
    ax.margins(0.08)
    if len(keep) <= _MOST_LABELS and found.has_ids:
        from .names import Spacer

        style: dict[str, Any] = {"fontsize": "x-small", "in_layout": False}
        names = [
            ax.annotate(plain(name, 16), point, (0, 6), textcoords="offset points", **style)
            for name, point in zip(found.names(keep), points, strict=True)
        ]
        ax.add_artist(Spacer(names))
    return _Map(ax, points, float(np.clip(15_000 / len(keep), 1.5, 70)))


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
        It may be a cartopy axis, in any projection and with your own coasts and borders.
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
    half_world = np.ptp(ax.projection.x_limits) / 2 if hasattr(ax, "projection") else 180
    near = np.abs(points[row, 0] - points[column, 0]) < half_world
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
        It may be a cartopy axis.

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
