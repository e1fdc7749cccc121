"""Figures over lags: the autocorrelation and the partial autocorrelation."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import xarray as xr

from .._analysis.checking import correlograms
from .._fitting.format.parts import is_fit
from .._panel.panel import Data
from .style import COLOURS, GREY, legend, one_axes, title

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _bars(table: xr.Dataset, kind: str, residual: bool, ax: Axes | None) -> Axes:
    ax, lags = one_axes(ax), table.time_lag.values
    from matplotlib.ticker import MaxNLocator

    width = 0.8 / table.sizes["space_lag"]
    for lag in table.space_lag.values:
        one, x = table.sel(space_lag=lag), lags - 0.4 + width * (lag + 0.5)
        colour = COLOURS[lag % len(COLOURS)]
        ax.bar(
            x,
            one[kind].values,
            width * 0.7,
            color=colour,
            label=f"W({lag})" if lag else "own",
            zorder=2,
        )
        bounds = ax.bar(x, 2 * one.upper.values, width, one.lower.values, color=GREY, alpha=0.25)
    bounds.set_label(f"{100 * table.attrs['coverage']:g}% noise")
    ax.axhline(0, color=GREY, linewidth=0.6)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.use_sticky_edges = False
    name = f"{'partial ' * (kind == 'pacf')}autocorrelation"
    ax.set(xlabel="time lag [steps]", ylabel=name, xlim=(0.4, lags[-1] + 0.6))
    title(ax, "Residuals" if residual else "Data")
    legend(ax, 4)
    return ax


def acf(data: Data, var: Hashable | None = None, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw the autocorrelation of data, or of a fit's residuals, with the bounds for white noise.

    Parameters
    ----------
    var, **options
        As in `~xtvstarma.Accessor.acf`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.plot.acf(max_lag=5).get_ylabel()
    'autocorrelation'
    """
    return _bars(correlograms.acf(data, var, **options), "acf", is_fit(data), ax)


def pacf(
    data: Data, var: Hashable | None = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw the partial autocorrelation of data, or of a fit's residuals.

    Parameters
    ----------
    var, **options
        As in `~xtvstarma.Accessor.pacf`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.plot.pacf(max_lag=5).get_ylabel()
    'partial autocorrelation'
    """
    return _bars(correlograms.pacf(data, var, **options), "pacf", is_fit(data), ax)
