"""Plot the autocorrelation, the partial autocorrelation, and a fit's stability and spectrum."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from .._check import correlograms
from .._describe import responses
from .._format.parts import is_fit
from .._format.reader import SavedFit
from .._numerics.checks import InputError
from .._panel.panel import Data
from .curve_plots import record_or_cycle_axis
from .figure_style import (
    COLOUR_MAP,
    COLOURS,
    GREY,
    add_legend,
    prepare_axes,
    set_title,
    time_axis,
    with_units,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_correlogram(table: xr.Dataset, kind: str, residual: bool, ax: Axes | None) -> Axes:
    """Draw the "acf" or the "pacf" as a bar for each space lag, over the bounds for noise."""
    ax = prepare_axes(ax)
    lags = table.time_lag.values
    from matplotlib.ticker import MaxNLocator

    width = 0.8 / table.sizes["space_lag"]
    for lag in table.space_lag.values:
        one = table.sel(space_lag=lag)
        x = lags - 0.4 + width * (lag + 0.5)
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
    name = "partial autocorrelation" if kind == "pacf" else "autocorrelation"
    ax.set(xlabel="time lag [steps]", ylabel=name, xlim=(0.4, lags[-1] + 0.6))
    set_title(ax, "Residuals" if residual else "Data")
    add_legend(ax, 4)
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
    return _draw_correlogram(correlograms.acf(data, var, **options), "acf", is_fit(data), ax)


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
    return _draw_correlogram(correlograms.pacf(data, var, **options), "pacf", is_fit(data), ax)


_MAX_DRAWN_CYCLES = 40  # A cycle that repeats more often in the record is drawn as a band.


def stability(fit: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw the spectral radii of `~xtvstarma.Accessor.stability`.

    A cycle too fast to draw is shown as its geometric mean, in a band from its least to its most.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot.stability().get_ylabel()
    'spectral radius'
    """
    saved = SavedFit(fit)
    radii = responses.stability(fit)
    ax = prepare_axes(ax)
    positions, x = record_or_cycle_axis(ax, saved)
    axis = saved.layout.axis
    lengths = [round(axis.cycle_length(cycle)) for cycle in saved.waves.cycles]
    fast = max((steps for steps in lengths if _MAX_DRAWN_CYCLES * steps < len(axis)), default=0)
    for part, colour in zip(("ar", "ma"), COLOURS, strict=False):
        if not getattr(saved.terms, part):
            continue
        line = radii[f"{part}_radius"].values
        if fast:
            # Near the ends of the record, the nearest whole cycle is used.
            at = np.clip(np.arange(len(line)), fast // 2, len(line) - 1 - fast // 2)
            low = scipy.ndimage.minimum_filter1d(line, fast)[at[positions]]
            high = scipy.ndimage.maximum_filter1d(line, fast)[at[positions]]
            ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
            line = np.exp(scipy.ndimage.uniform_filter1d(np.log(line + 1e-12), fast))[at]
        ax.plot(x, line[positions], color=colour, label=part.upper())
    ax.axhline(1, color=GREY, linestyle="--", linewidth=0.8, label="limit")
    ax.margins(x=0)
    ax.set(ylabel="spectral radius", ylim=(0, 1.05 * ax.dataLim.y1))
    set_title(ax, "Stability")
    add_legend(ax)
    return ax


def spectrum(fit: xr.Dataset, station: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the time-varying spectral density.

    A cycle that goes round too often to be drawn is shown at one phase, which the title names.

    Parameters
    ----------
    station : id or mapping, optional
        By default the average over the stations.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot.spectrum().get_ylabel()
    'frequency [rad/step]'
    """
    saved = SavedFit(fit)
    positions, phases = responses.unaliased_positions(saved)
    density = responses.spectrum_at(saved, station, positions)
    if density.ndim > 2:
        raise InputError(f"Give one station to draw, not {station!r:.60}.")
    ax = prepare_axes(ax)
    from matplotlib import ticker

    x = time_axis(ax, density[saved.time].values)
    mesh = ax.pcolormesh(
        x, density.frequency.values, density.values.T,
        norm="log", cmap=COLOUR_MAP, shading="gouraud", rasterized=True,
    )  # fmt: skip
    bar = ax.figure.colorbar(
        mesh, ax=ax, label=with_units("density", density.attrs.get("units", ""), 28)
    )
    bar.ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    bar.ax.yaxis.set_major_formatter("{x:g}")
    bar.ax.yaxis.set_minor_formatter("")
    ax.set_yticks(np.pi * np.arange(5) / 4, ["0", "π/4", "π/2", "3π/4", "π"])
    ax.set_ylabel("frequency [rad/step]")
    if station is None:
        name: object = "the average station"
    else:
        name = saved.stations.names(saved.keep[saved.pick(station)])[0]
    set_title(ax, ", ".join([f"Spectrum at {name}", *phases]))
    return ax
