"""A fit on one page."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from .._fitting.format.reader import SavedFit
from . import correlograms, maps, series
from .style import plain, pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def overview(fit: xr.Dataset) -> Figure:
    """Draw a fit on one page: curves, network, residual variance, correlogram and stability.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import xtvstarma as tv
    >>> figure = tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot()
    """
    saved = SavedFit(fit)
    panels, placed = len(series.curve_panels(saved)), saved.stations.lat is not None
    heights = [2.3] * panels + [3.6] * placed + [2.3]
    figure = pyplot().figure(figsize=(10, sum(heights) + 0.6), layout="constrained")
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    series.curves(fit, ax=[figure.add_subplot(grid[row, :]) for row in range(panels)])
    if placed:
        if len(saved.network):
            maps.network(fit, ax=figure.add_subplot(grid[-2, 0]))
        maps.variance(
            fit, ax=figure.add_subplot(grid[-2, 1] if len(saved.network) else grid[-2, :])
        )
    correlograms.acf(fit, ax=figure.add_subplot(grid[-1, 0]))
    series.stability(fit, ax=figure.add_subplot(grid[-1, 1]))
    figure.suptitle(plain(f"Time-varying STARMA model of {saved.scale_and_units[0]}", 90))
    return figure
