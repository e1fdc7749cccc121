"""Plot the results of `fill`, `outliers` and `homogenize`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from .._homogenize.contrasts import reference_series
from .._homogenize.homogenize import homogenize as homogenize_verb
from .._homogenize.period_means import Periods, read_means, steps_are_factors
from .._mend.fault_codes import Findings, Reason
from .._mend.fill import fill as fill_verb
from .._mend.outliers import outliers as outliers_verb
from .._numerics.checks import InputError, id_keys, internal_fit
from .._numerics.progress import Progress
from .._numerics.robust import ratio
from .._panel.panel import Data, Panel, read_panel
from .._panel.scaling import TRANSFORMS, transformed
from .._panel.stations import Stations
from .figure_style import (
    COLOURS,
    GREY,
    add_legend,
    plain_text,
    prepare_axes,
    set_title,
    time_axis,
    time_values,
    with_units,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_FILL_WINDOW_STEPS = 150
_MAX_NAMED_ROWS = 30
_FILL_VARIABLES = ("filled", "lower", "upper", "was_missing")


def _read_panels(result: xr.Dataset, *names: str) -> list[Panel]:
    return [read_panel(result[name].astype(float)) for name in names]


def _is_result(data: Data, names: tuple[str, ...], options: dict[str, Any]) -> bool:
    """Return whether ``data`` is a result already. If it is, no options may be given."""
    found = isinstance(data, xr.Dataset) and set(names) <= set(data.data_vars)
    if found and options:
        raise TypeError(f"This is a result already, so {next(iter(options))!r} cannot be set.")
    return found


def _label_station_rows(ax: Axes, stations: Stations) -> None:
    """Give each station a row of the y axis, with its name if there is room."""
    size = len(stations)
    if size <= _MAX_NAMED_ROWS:
        names = [plain_text(name, 24) for name in stations.names(np.arange(size))]
        ax.set_yticks(np.arange(size), names, fontsize="x-small")
        ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.5)
    ax.set(ylabel="station", ylim=(size - 0.5, -0.5))


def _window_around_gaps(missing: np.ndarray) -> slice:
    """Return a window of time that shows gaps together with the values around them."""
    if len(missing) <= _FILL_WINDOW_STEPS:
        return slice(None)
    counts = np.convolve(missing, np.ones(_FILL_WINDOW_STEPS), "valid")
    # This score is highest where a third of the window is missing.
    score = counts * (2 * _FILL_WINDOW_STEPS / 3 - counts)
    best = np.flatnonzero(score == score.max())
    # The middle of the first run of best windows puts the gaps in the centre.
    run = best[best - np.arange(len(best)) == best[0]]
    first = run[len(run) // 2]
    return slice(first, first + _FILL_WINDOW_STEPS)


def fill(
    source: Data,
    station: Any = None,
    *,
    time: slice | None = None,
    ax: Axes | None = None,
    **options: Any,
) -> Axes:
    """Draw one station's values, with the estimates and their intervals in its gaps.

    It works on a fit, on data, and on the result of `~xtvstarma.Accessor.fill`.

    Parameters
    ----------
    station : id or mapping, optional
        By default the one with the most fills. ``{"lat": 53, "lon": -8}`` takes the nearest.
    time : slice, optional
        As ``sel`` takes it. By default a stretch around the station's gaps.
    ax : matplotlib.axes.Axes, optional
    **options
        As in `~xtvstarma.Accessor.fill`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind().sel(time="1961")
    >>> holed = wind.where((wind.station != "BIR") | (wind.time.dt.month != 5))
    >>> holed.tvstarma.fit().tvstarma.plot.fill().get_title("left")
    'Station BIR'
    """
    done = _is_result(source, _FILL_VARIABLES, options)
    result = source if isinstance(source, xr.Dataset) and done else fill_verb(source, **options)
    panels = _read_panels(result, *_FILL_VARIABLES)
    layout = panels[0].layout
    filled = panels[3].values * ~np.isnan(panels[0].values)
    pick = int(filled.sum(axis=0).argmax()) if station is None else layout.stations.pick(station)[0]
    line, lower, upper, missing = (np.asarray(panel.values[:, pick]) for panel in panels)
    shown = _window_around_gaps(missing)
    if time is not None:
        index = xr.IndexVariable("time", layout.axis.values).to_index()
        shown = index.slice_indexer(time.start, time.stop)
    times = layout.axis.values[shown]
    if not len(times):
        raise InputError(f"time={time!r} holds none of the record's times. Choose others.")
    line = line[shown]
    lower = lower[shown]
    upper = upper[shown]
    missing = missing[shown] > 0
    ax = prepare_axes(ax)
    x = time_axis(ax, times)
    # Each gap is widened by one step, so that its line joins the observed values on both sides.
    joined = np.convolve(missing, np.ones(3), "full")[1:-1] > 0
    ax.plot(
        x,
        np.where(missing, np.nan, line),
        ".-",
        color="black",
        linewidth=0.8,
        markersize=3,
        label="observed",
    )
    ax.plot(
        x,
        np.where(joined, line, np.nan),
        color=COLOURS[1],
        linewidth=1.2,
        label="filled",
        zorder=1.5,
    )
    label = f"{result.attrs['coverage']:.0%}" if "coverage" in result.attrs else "interval"
    ax.fill_between(
        x, lower, upper, where=joined, color=COLOURS[1], alpha=0.25, linewidth=0, label=label
    )
    ax.margins(x=0)
    ax.set_ylabel(with_units(result.attrs.get("variable", layout.label), layout.units))
    set_title(ax, f"Station {layout.stations.names(np.array([pick]))[0]}")
    add_legend(ax)
    return ax


def _draw_spikes(ax: Axes, x: np.ndarray, scores: np.ndarray) -> None:
    """Mark the spikes. ``scores`` is (time, station), and NaN where there is no spike."""
    least = np.nanmin(np.abs(scores), initial=np.inf)
    smallest = np.clip(10_000 / max(np.isfinite(scores).sum(), 1), 10, 30)
    for sign, mark, label in ((1, "^", "spike, too high"), (-1, "v", "spike, too low")):
        time, station = np.nonzero(sign * scores > 0)
        if len(time):
            areas = np.minimum(smallest * sign * scores[time, station] / least, 150)
            ax.scatter(
                x[time], station, areas, GREY, marker=mark, edgecolors="white", linewidths=0.3,
                label=label, zorder=2, clip_on=False,
            )  # fmt: skip


def _draw_faults(ax: Axes, x: np.ndarray, reasons: np.ndarray) -> None:
    """Draw each lasting fault as a bar in its reason's colour. ``reasons`` is (time, station)."""
    n_stations = reasons.shape[1]
    runs = Findings.of(np.nan_to_num(reasons.T).astype(np.int8), np.arange(n_stations)).runs
    width = float(np.clip(150 / n_stations, 2, 6))
    for reason, colour in zip(list(Reason)[Reason.OUT_OF_RANGE :], (*COLOURS, GREY), strict=True):
        station, start, stop, _ = runs[runs[:, 3] == reason].T
        if len(station):
            label = reason.name.lower().replace("_", " ")
            ax.hlines(station, x[start], x[stop - 1], colour, lw=width, label=label, zorder=3)
            # A single value would otherwise be a bar of no length.
            ax.plot(x[start], station, "s", color=colour, ms=0.85 * width, mew=0, zorder=3)


def outliers(source: Data, *, ax: Axes | None = None, **options: Any) -> Axes:
    """Draw the suspect values by time and station, with a colour for each reason.

    A fault that lasts is a bar. A spike is a mark that points its way, and grows with its score.

    It works on a fit, on data, and on the result of `~xtvstarma.Accessor.outliers`.

    Parameters
    ----------
    ax : matplotlib.axes.Axes, optional
    **options
        As in `~xtvstarma.Accessor.outliers`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().sel(time="1961").tvstarma.fit(transform="sqrt")
    >>> fit.tvstarma.plot.outliers().get_ylabel()
    'station'
    """
    done = _is_result(source, ("score", "suspect"), options)
    result = source if isinstance(source, xr.Dataset) and done else outliers_verb(source, **options)
    if "reason" not in result:  # Results saved by earlier versions have no reasons.
        result = result.assign(reason=result.score.isnull() + Reason.SPIKE * result.suspect)
    panels = _read_panels(result, "score", "reason")
    # Lazy results share their work, so they are computed together.
    scores, reasons = np.asarray(np.stack([panel.values for panel in panels]))
    ax = prepare_axes(ax, (8, 4))
    x = time_axis(ax, panels[0].layout.axis.values)
    _draw_spikes(ax, x, np.where(reasons == Reason.SPIKE, scores, np.nan))
    _draw_faults(ax, x, reasons)
    _label_station_rows(ax, panels[0].layout.stations)
    ax.set_xlim(x[0], x[-1])
    suspect = np.count_nonzero(reasons > Reason.NOT_CHECKED)
    set_title(ax, f"{suspect:,} suspect of {suspect + np.count_nonzero(reasons == 0):,} values")
    if suspect:
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, fontsize="small")
    return ax


_HOMOGENIZE_VARIABLES = (
    "adjusted",
    "adjustment",
    "step_station",
    "date",
    "earliest",
    "latest",
    "size",
)


def _result_transform(result: xr.Dataset) -> str | None:
    name = result.attrs.get("transform")
    return name if name in TRANSFORMS else None


def _selected_steps(result: xr.Dataset, panel: Panel) -> tuple[np.ndarray, xr.Dataset]:
    """Return the station number of each step, and the steps.

    The steps of stations that the user has since dropped from the result are left out.
    """
    stations = panel.layout.stations
    numbers = id_keys(stations.labels).get_indexer(id_keys(result.step_station.values))
    return numbers[numbers >= 0], result[list(_HOMOGENIZE_VARIABLES[2:])].isel(step=numbers >= 0)


def _step_dates(steps: xr.Dataset, name: str) -> np.ndarray:
    return time_values(steps[name].values) if steps.sizes["step"] else np.empty(0)


def _differences_from_neighbours(
    result: xr.Dataset, panel: Panel, station: int
) -> tuple[Periods, pd.DataFrame]:
    """Return the periods, and the station's mean in each less its adjusted neighbours'.

    The DataFrame has the columns "before" and "after" the adjustment.
    """
    layout = panel.layout
    transform = _result_transform(result)
    with internal_fit(trial=True):  # homogenize has already given the warnings about this data.
        means = read_means(layout, panel.values, transform, Progress(False))
    if station not in means.keep:
        name = layout.stations.names(np.array([station]))[0]
        raise InputError(f"The station {name!r} is constant or nearly empty. Choose another.")
    anomalies = means.values - means.periods.seasons.usual_values(means.values)
    after = (anomalies - reference_series(anomalies, means.nearest))[means.keep == station][0]

    adjusted = np.asarray(panel.values[:, station], dtype=float)
    observed = adjusted - np.asarray(read_panel(result.adjustment).values[:, station])
    if steps_are_factors(transform):
        shifts = np.log(ratio(adjusted, observed, np.nan))
    else:
        shifts = transformed(adjusted, transform) - transformed(observed, transform)
    shifts = pd.Series(shifts).groupby(np.arange(len(shifts)) // means.periods.length).mean()
    return means.periods, pd.DataFrame({"before": after - shifts.ffill(), "after": after})


def _draw_station_differences(ax: Axes, result: xr.Dataset, panel: Panel, station: int) -> None:
    layout = panel.layout
    transform = _result_transform(result)
    periods, differences = _differences_from_neighbours(result, panel, station)
    x = time_axis(ax, layout.axis.values)[periods.starts]
    window = max(min(round(periods.seasons.per_year), len(x) // 8), 1)
    running = differences.rolling(window, center=True, min_periods=1).mean()
    for name, colour in (("before", COLOURS[1]), ("after", COLOURS[0])):
        ax.plot(x, differences[name], ".", color=colour, markersize=2.5, alpha=0.35)
        ax.plot(x, running[name].where(differences[name].notna()), color=colour, label=name)
    numbers, steps = _selected_steps(result, panel)
    for date, earliest, latest in zip(
        *(_step_dates(steps, name)[numbers == station] for name in ("date", "earliest", "latest")),
        strict=True,
    ):
        ax.axvline(date, color=GREY, linewidth=0.8)
        ax.axvspan(earliest, latest, color=GREY, alpha=0.15, linewidth=0)
    label = result.attrs.get("variable", layout.label)
    units = layout.units
    if transform is not None:
        formula = "log({})" if steps_are_factors(transform) else TRANSFORMS[transform].formula
        label = formula.format(label)
        units = "1"
    ax.axhline(0, color=GREY, linewidth=0.5)
    ax.set_ylabel(with_units(f"{label} less the neighbours'", units))
    ax.set_xlim(x[0], x[-1])
    set_title(ax, f"Station {layout.stations.names(np.array([station]))[0]}")


def _draw_network_steps(ax: Axes, result: xr.Dataset, panel: Panel) -> None:
    """Mark each step by date and station, with a size that grows with the step's."""
    numbers, steps = _selected_steps(result, panel)
    stations = panel.layout.stations
    x = time_axis(ax, panel.layout.axis.values)
    sizes = steps["size"].values
    sizes = np.log(sizes) if steps_are_factors(_result_transform(result)) else sizes
    typical = np.median(np.abs(sizes)) if len(sizes) else 1.0
    areas = np.minimum(np.abs(sizes) / typical, 4) * np.clip(10_000 / max(len(sizes), 1), 3, 45)
    for sign, mark, colour, label in ((1, "^", COLOURS[1], "up"), (-1, "v", COLOURS[0], "down")):
        some = sign * sizes > 0
        date, earliest, latest = (
            _step_dates(steps, k)[some] for k in ("date", "earliest", "latest")
        )
        ax.hlines(numbers[some], earliest, latest, colour, linewidth=1, alpha=0.5)
        ax.scatter(date, numbers[some], areas[some], colour, marker=mark, linewidths=0, label=label)
    _label_station_rows(ax, stations)
    ax.set_xlim(x[0], x[-1])
    set_title(ax, f"{len(sizes):,} steps at {len(set(numbers)):,} of {len(stations):,} stations")


def homogenize(
    source: Data, station: Any = None, *, ax: Axes | None = None, **options: Any
) -> Axes:
    """Draw one station against its neighbours, before and after, or the steps of the network.

    It works on data, and on the result of `~xtvstarma.Accessor.homogenize`. For a station, the
    dots are means over about a month, the lines their running means over a year, and the grey
    bands the steps' 95% intervals. For the network, a larger mark is a larger step.

    Parameters
    ----------
    station : id or mapping, optional
        ``{"lat": 53, "lon": -8}`` takes the nearest. By default, the whole network is drawn.
    ax : matplotlib.axes.Axes, optional
    **options
        As in `~xtvstarma.Accessor.homogenize`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import xtvstarma as tv
    >>> result = tv.datasets.irish_wind().tvstarma.homogenize(transform="sqrt")
    >>> result.tvstarma.plot.homogenize("CLO").get_title("left")
    'Station CLO'
    """
    done = _is_result(source, _HOMOGENIZE_VARIABLES, options)
    if isinstance(source, xr.Dataset) and done:
        result = source
    else:
        result = homogenize_verb(source, **options)
    panel = read_panel(result.adjusted)
    if station is None:
        ax = prepare_axes(ax, (7, 4))
        _draw_network_steps(ax, result, panel)
    else:
        number = int(panel.layout.stations.pick(station)[0])
        ax = prepare_axes(ax)
        _draw_station_differences(ax, result, panel, number)
    add_legend(ax)
    return ax
