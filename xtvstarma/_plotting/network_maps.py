"""Map the network's links, and each station's residual variance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from .._describe.stations import sparse_weights
from .._format.reader import SavedFit
from .._numerics.checks import flag
from .._panel.panel import Data
from .._panel.stations import Stations
from .figure_style import COLOUR_MAP, COLOURS, GREY, set_title, with_units
from .station_marks import MappedStations, StationMap, colour_limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# More links than these would be a blur.
_MAX_LINKS_PER_STATION = 4
_MAX_LINKS = 20_000


def _map_with_scale_bar(
    ax: Axes | None, found: Stations, keep: np.ndarray, coasts: bool
) -> StationMap:
    station_map = MappedStations.of(found, keep).on(ax, flag("coasts", coasts))
    station_map.frame.add_scale_bar()
    station_map.add_names()
    return station_map


def _strongest_links(matrix: scipy.sparse.csr_array, each: int) -> tuple[np.ndarray, ...]:
    """Return the row, the column and the size of the ``each`` largest links of every station."""
    links = scipy.sparse.coo_array(abs(matrix))
    row, column, size = (x[links.row != links.col] for x in (links.row, links.col, links.data))
    order = np.lexsort((-size, row))
    rank = np.arange(len(order)) - np.searchsorted(row[order], row[order])
    return tuple(x[order[rank < each]] for x in (row, column, size))


def network(
    data: Data,
    weights: Any = None,
    *,
    space_lag: int = 1,
    coasts: bool = True,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw the stations, each with its strongest links. It works on data and on a fit.

    Parameters
    ----------
    weights : spec or matrix, optional
        By default a fit's own matrix or, on data, the one that `~xtvstarma.Accessor.fit` uses.
    space_lag : int
        Which matrix of a fit, or of a list of specs.
    coasts : bool
        Draw the coasts, which come with the package.
    ax : matplotlib.axes.Axes, optional
        It may be a cartopy axis, in any projection.
    **options
        As in `~xtvstarma.Accessor.weights`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.plot.network().get_xlabel()
    'longitude'
    """
    matrix, keep, found = sparse_weights(
        data, weights, options.pop("var", None), space_lag, options
    )
    station_map = _map_with_scale_bar(ax, found, keep, coasts)
    ax = station_map.ax
    points = station_map.points
    area = min(station_map.dot_area, 70)
    from matplotlib.collections import LineCollection

    each = int(np.clip(_MAX_LINKS // len(keep), 1, _MAX_LINKS_PER_STATION))
    row, column, size = _strongest_links(matrix, each)
    # A link that crosses the map's edge would be drawn right across the world, so it is left out.
    near = np.abs(points[row, 0] - points[column, 0]) < station_map.frame.world_width / 2
    widths = 0.3 + np.sqrt(area) / 4 * size[near] / size.max(initial=1e-300)
    segments = list(np.stack([points[row[near]], points[column[near]]], axis=1))
    many = station_map.is_dense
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
    set_title(ax, f"{len(keep):,} stations; strongest links in W({space_lag})")
    return ax


def variance(fit: xr.Dataset, *, coasts: bool = True, ax: Axes | None = None) -> Axes:
    """Draw a map of each station's mean squared residual.

    Parameters
    ----------
    coasts, ax
        As in `network`.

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
    station_map = _map_with_scale_bar(ax, saved.stations, saved.keep, coasts)
    low, high, extend = colour_limits(values)
    label = with_units("mean squared residual", fit.sigma2.attrs.get("units", "1"), 28)
    station_map.add_colour_bar(
        station_map.colour(values, cmap=COLOUR_MAP, clim=(low, high)), label, extend
    )
    set_title(station_map.ax, "Residual variance")
    return station_map.ax
