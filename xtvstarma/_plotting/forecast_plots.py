"""Plot one station's forecast, and a backtest's skill and calibration."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from .._fit.new_data import read_new
from .._forecast.forecast import forecast_fans
from .._format.reader import SavedFit
from .._numerics import checks
from .._numerics.checks import InputError, listing
from .._observation_types import observation_of
from .._panel.panel import Data
from .figure_style import (
    COLOURS,
    GREY,
    add_legend,
    plain_text,
    prepare_axes,
    pyplot,
    set_title,
    time_axis,
    with_units,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The mean is drawn only if it is this share of the fan's width from the median. Any nearer, it
# would only blur the median's line.
_MIN_VISIBLE_SKEW = 0.05
_FAN_COVERAGES = (0.5, 0.9)


def forecast(
    fit: xr.Dataset,
    steps: int = 10,
    station: Any = None,
    *,
    data: Data | None = None,
    exog: Any = None,
    history: int = 30,
    ax: Axes | None = None,
) -> Axes:
    """Draw one station's forecast as a fan of 50% and 90% intervals, after its last values.

    Parameters
    ----------
    steps, data, exog
        As in `~xtvstarma.Accessor.forecast`.
    station : id or mapping, optional
        By default the first. ``{"lat": 53, "lon": -8}`` takes the nearest.
    history : int
        How many past steps to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt")
    >>> fit.tvstarma.plot.forecast(7, "DUB").get_title("left")
    'Station DUB'
    """
    saved = SavedFit(fit)
    model = saved.model
    layout = saved.layout
    pick = 0 if station is None else saved.pick(station)[0]
    fans = forecast_fans(saved, steps, data, exog, _FAN_COVERAGES, seed=0)
    past, stop = _last_observations(saved, data, checks.whole_number("history", history))
    ax = prepare_axes(ax)
    x = time_axis(ax, layout.axis.times(np.arange(stop - len(past), stop + steps)))
    before = x[: len(past)]
    after = x[len(past) :]

    def series(variable: xr.DataArray) -> np.ndarray:
        return layout.stations.flat(variable.variable)[:, model.keep[pick]]

    ax.plot(before, past[:, pick], ".-", color="black", linewidth=1, label="observed")
    ax.plot(after, series(fans[0].forecast), ".-", color=COLOURS[0], label="forecast")
    skew = np.abs(series(fans[0].expected - fans[0].forecast))
    if skew.mean() > _MIN_VISIBLE_SKEW * series(fans[-1].upper - fans[-1].lower).mean():
        ax.plot(after, series(fans[0].expected), "--", color=COLOURS[1], label="expected")
    for fan, level, alpha in zip(fans, _FAN_COVERAGES, (0.35, 0.18), strict=True):
        style: dict[str, Any] = {"color": COLOURS[0], "alpha": alpha, "label": f"{level:.0%}"}
        if steps == 1:
            ax.vlines(after, series(fan.lower), series(fan.upper), linewidth=8, **style)
        else:
            ax.fill_between(after, series(fan.lower), series(fan.upper), linewidth=0, **style)
    ax.set_ylabel(with_units(layout.label, layout.units))
    set_title(ax, f"Station {layout.stations.names(model.keep[[pick]])[0]}")
    add_legend(ax, 5)
    return ax


def _last_observations(saved: SavedFit, data: Data | None, count: int) -> tuple[np.ndarray, int]:
    """Return the last observations as (time, fitted station), and the index of the next time."""
    model = saved.model
    if data is not None:
        new = read_new(model, data, None)
        return np.asarray(new.values[max(len(new.values) - count, 0) :]), new.stop
    stop = len(model.layout.axis)
    first = max(stop - count, 0)
    if saved.observed is not None:
        return np.asarray(saved.observed[first:])[:, model.keep], stop
    tail = saved.whole("fitted", saved.time, *saved.station_dims)[first:]
    fitted = saved.stations.flat(tail)[:, model.keep]
    residual = np.asarray(saved.residual[first:])[:, model.keep]
    design = model.design_at(np.arange(first, stop))
    return observation_of(model).recover(fitted, residual, design), stop


_SCORES = {"mse": "MSE", "crps": "CRPS", "brier": "Brier"}
_CALIBRATION = ["calibration_chance", "calibration_frequency", "calibration_cases"]
_MIN_CALIBRATION_CASES = 30  # A frequency from 30 cases has a standard error of up to 0.09.


def _draw_skill_by_lead(scores: xr.Dataset, ax: Axes) -> None:
    stations = [dim for dim in scores["count"].dims if dim != "lead"]
    for (name, label), colour in zip(_SCORES.items(), COLOURS, strict=False):
        if name in scores:
            total = (scores[name] * scores["count"]).sum(stations).transpose("method", "lead")
            gain = 1 - total.loc["model"].values / total.loc["climatology"].values
            ax.plot(scores["lead"], gain, "o-", color=colour, markersize=4, label=label)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set(xlabel="lead [steps]", ylabel="skill over climatology")
    set_title(ax, "Skill")
    add_legend(ax)


def _draw_calibration(scores: xr.Dataset, ax: Axes) -> None:
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=0.8)
    for lead, colour in zip(np.unique(scores["lead"][[0, -1]]), COLOURS, strict=False):
        chance, frequency, cases = (scores[name].sel(lead=lead).values for name in _CALIBRATION)
        filled = cases >= min(_MIN_CALIBRATION_CASES, cases.max())
        label = f"lead {lead}"
        ax.plot(chance[filled], frequency[filled], "o-", color=colour, markersize=4, label=label)
    ax.set_xlabel(plain_text(scores[_CALIBRATION[0]].attrs.get("long_name", "stated chance")))
    ax.set(ylabel="observed frequency", xlim=(0, 1), ylim=(0, 1))
    set_title(ax, "Calibration")
    add_legend(ax)


def skill(scores: xr.Dataset, *, ax: Any = None) -> np.ndarray:
    """Draw the result of `~xtvstarma.Accessor.backtest`: skill by lead, and calibration.

    Skill is one less the model's score over climatology's, each summed over the stations.
    Calibration, always of the whole network, sets stated chances against how often they came
    true: the chance of rain or, for other data, of a value at or below each quantile.

    Parameters
    ----------
    ax : two matplotlib.axes.Axes, optional

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> scores = tv.datasets.irish_wind().tvstarma.backtest(steps=3, refits=1)
    >>> scores.tvstarma.plot.skill()[0].get_ylabel()
    'skill over climatology'
    """
    held = [*scores.variables, *scores.dims] if isinstance(scores, xr.Dataset) else []
    lacking = [name for name in ("mse", "count", *_CALIBRATION) if name not in held]
    lacking = lacking or [dim for dim in ("method", "lead") if dim not in scores.dims]
    if lacking:
        raise InputError(
            f"This draws the result of a backtest, and the object lacks {listing(lacking)}. Call "
            "ds.tvstarma.backtest(...).tvstarma.plot.skill()."
        )
    if ax is None:
        _, ax = pyplot().subplots(1, 2, figsize=(10, 4), layout="constrained")
    axes = np.ravel(ax)
    if len(axes) != 2:
        raise InputError(f"Give an ax for each of the 2 panels, not {len(axes)}.")
    _draw_skill_by_lead(scores, prepare_axes(axes[0]))
    _draw_calibration(scores, prepare_axes(axes[1]))
    return axes
