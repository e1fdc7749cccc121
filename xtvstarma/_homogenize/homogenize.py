"""The verb ``homogenize``: a record with its stations' steps taken out.

Station i's mean over period t, which is about a month, is taken to be

    xᵢ(t) = usualᵢ(t) + bᵢ(t) + weatherᵢ(t).

The usual values are the station's mean and annual cycle. The offset b is a level and an annual wave
that hold over a *segment*, which is the time between two steps. The weather is correlated between
stations, and whatever all of them share is left free, so a real change of climate is kept.

1. Average the record by period (``period_means.read_means``).
2. Drop spikes, and periods or stations with too few values (``step_dates.comparable_values``).
3. Find the segments and their offsets, by a penalised likelihood (``step_search``).
4. Move each step from its period to its likeliest day or hour (``step_dates.dated_steps``).
5. Bring each value to the level of its station's latest sound stretch (``reference_level``).

Changes of timing are found apart from these steps (``timing``).
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._blocks import Block, Progress
from .._fit.own_labels import with_own_labels
from .._format.parts import is_fit
from .._numerics import checks
from .._numerics.checks import listing
from .._numerics.machine import serial_blas
from .._panel.amounts import is_never_negative
from .._panel.labelling import STATION, TIME, described, labelled
from .._panel.panel import Data, Layout, read_panel
from .._panel.scaling import TRANSFORMS, cleaned, transformed
from .cautions import (
    warn_of_doubtful_steps,
    warn_of_unsound_ends,
    warn_of_unused_dates,
    warn_of_weak_comparisons,
)
from .known_steps import documented_times
from .period_means import PeriodMeans, read_means, steps_are_factors
from .reference_level import Adjustments, adjustments, sum_of_later_steps
from .station_changes import changes_of_timing
from .step_dates import Knowledge, comparable_values, compare_stations, dated_steps
from .step_search import Steps
from .timing import Delays

_PERCENT = ("%", "percent")


def homogenize(
    data: Data,
    var: Hashable | None = None,
    *,
    transform: str | None = None,
    known: Mapping[Any, Any] | pd.DataFrame | xr.Dataset | None = None,
    trusted: Any = None,
    search: bool = True,
    time: Hashable | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the steps that moves and new instruments leave in single stations, and remove them.

    Each station is compared with its neighbours, so a change that the whole network shares is
    kept. Single outliers do not sway the search, and stay in the record. It takes at least three
    stations.

    Parameters
    ----------
    var : str, optional
        The variable, if a Dataset has several.
    transform : {None, "sqrt", "log", "log1p", "log10p1", "rain"}
        The scale on which a step is a shift. With ``"rain"`` a step is a factor, and dry days stay
        dry.
    known : mapping, pandas.DataFrame or xarray.Dataset, optional
        Documented dates: a mapping such as ``{"BIR": ["1974-06-01"]}``, a table with the columns
        ``station`` (or ``step_station``) and ``date``, or an earlier result. A step at such a date
        needs less evidence, but still some. Dates outside the record are passed over.
    trusted : str or list, optional
        The ids of stations that are known to be sound. They get no steps, and so anchor the rest.
    search : bool
        If false, the steps are exactly those of ``known``, with sizes that are fitted to this data.
    time, lat, lon : str, optional
        The coordinates' names, if they are not recognised.
    progress : bool, optional
        By default a bar shows once the work is long.

    Returns
    -------
    xarray.Dataset
        ``adjusted`` is the data, with each station brought to the level of its latest sound
        stretch, and ``adjustment`` is what was added to it. Both have the data's units, layout and
        gaps, and are lazy if the data is.

        Along ``step`` are: ``step_station``, which on a grid is the cell's number, row by row;
        ``date``, the first time at the new level; ``earliest`` and ``latest``, a 95% interval for
        that; ``size`` with its standard error ``size_se``; and ``seasonal_size``. The size is the
        new level less the old on the transform's scale, on average over the year, and the seasonal
        size is how far that swings to either side. For rain the size is the new amounts over the
        old.

        Along ``delay`` are the changes in how late a station runs against its neighbours, as after
        a new hour of reading: ``delay_station``, ``delay_date``, and ``delay_size`` in time steps.
        Values are not moved in time.

    Warns
    -----
    FitWarning
        If a station has no correlated neighbours or too few values, or the record is shorter than
        two years. Also if stations are twins, if the data cannot say which station moved, or if a
        last stretch is too short or too faulty to set its station's level.

    Notes
    -----
    The means xₜ of periods of about a month are taken as weather plus offsets bₜ. Between two
    steps, a station's offset is a level and an annual wave. The search minimises

        Σₜ (xₜ − bₜ)′ Pₜ (xₜ − bₜ) + a penalty for each step,

    where Pₜ is the sparse precision of the stations that report, with their common signal left
    free. It joins the penalised likelihood and the joint correction of Caussinus and Mestre (2004)
    with Vecchia's (1988) approximation of the covariance.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind().wind_speed
    >>> result = wind.tvstarma.homogenize(transform="sqrt")
    >>> "CLO" in result.step_station
    True
    >>> fit = result.adjusted.tvstarma.fit(transform="sqrt")
    """
    checks.one_of("transform", transform, (None, *TRANSFORMS))
    if isinstance(data, xr.Dataset) and is_fit(data):
        raise checks.InputError(
            "homogenize works on data, and this is a fit. Call it on the data, or on "
            "fit.observed, and then fit the result's 'adjusted'."
        )
    panel = read_panel(data, var, time=time, lat=lat, lon=lon)
    layout = panel.layout
    knowledge = _knowledge(layout, known, trusted, search)
    with serial_blas(), Progress(progress) as bar:
        means = read_means(layout, cleaned(panel.values, transform), transform, bar)
        values = comparable_values(means)
        warn_of_weak_comparisons(means, values)
        found = compare_stations(means, values, knowledge)
        warn_of_doubtful_steps(means, found)
        steps = dated_steps(means, found)
        warn_of_unused_dates(layout, knowledge, steps)
        shifts = adjustments(steps, means)
        warn_of_unsound_ends(layout, shifts.unsound)
        variables = _adjusted_series(means, shifts) | _table_of_steps(layout, steps, transform)
        variables |= _table_of_delays(layout, changes_of_timing(means))
    attrs = {"variable": layout.label, "transform": transform or "none"}
    return with_own_labels(labelled(layout, variables, attrs=attrs), data, layout)


def _knowledge(layout: Layout, known: Any, trusted: Any, search: bool) -> Knowledge:
    search = checks.flag("search", search)
    if known is None and not search:
        raise checks.InputError(
            "With search=False the steps are those of known=, and none was given. Give the dates, "
            "a table of them or an earlier result."
        )
    documented = documented_times(known, layout)
    trusted = list(trusted) if isinstance(trusted, set | frozenset) else trusted
    if trusted is None or not np.size(trusted):
        return Knowledge(documented, (), search)
    numbers = layout.stations.pick(trusted)
    both = np.intersect1d(numbers, [station for station, _ in documented]).astype(int)
    if both.size:
        raise checks.InputError(
            f"{listing(layout.stations.names(both))} cannot be both trusted, which means that it "
            "has no steps, and have dates in known. Take it out of one of them."
        )
    return Knowledge(documented, numbers.tolist(), search)


class _Adjustment(NamedTuple):
    steps: Adjustments
    phase: np.ndarray  # of each time, in the year
    transform: str | None
    bounds: tuple[float, float]


def _adjust_block(job: _Adjustment, block: Block) -> np.ndarray:
    """The adjusted values and what was added to them, as (time, 2, station)."""
    raw = block.arrays.target.astype(float)
    times = np.arange(block.start, block.stop)
    shift = sum_of_later_steps(job.steps, times, job.phase[times], raw.shape[1])
    if steps_are_factors(job.transform):
        moved = raw * np.exp(shift)
    else:
        inverse = TRANSFORMS[job.transform].inverse if job.transform else None
        moved = transformed(raw, job.transform) + shift
        if inverse:
            moved = inverse(moved)
    adjusted = np.where(shift == 0, raw, moved.clip(*job.bounds))
    return np.stack([adjusted, adjusted - raw], axis=1)


def _adjusted_series(means: PeriodMeans, steps: Adjustments) -> dict[str, xr.Variable]:
    """The variables ``adjusted`` and ``adjustment``, which are lazy if the data is."""
    layout = means.layout
    transform = means.climatology.transform
    values = means.blocks.sources.target
    times = np.arange(len(layout.axis))
    phase = layout.axis.phase("year", times) if layout.axis.clock.calendar else 0.0 * times
    low, high = layout.valid_range or (-np.inf, np.inf)
    if is_never_negative(means.census, layout.attrs, transform):
        low = max(low, 0.0)
    least, greatest = means.census.extent
    if layout.units in _PERCENT and least >= 0 and greatest <= 100:
        low, high = max(low, 0.0), min(high, 100.0)
    job = _Adjustment(steps, phase, transform, (low, high))
    both = means.blocks.stack(_adjust_block, job, 0, (2, values.shape[1]))
    dtype = values.dtype if values.dtype.kind == "f" else float
    added = described(f"amount added to {layout.label}", layout.units)
    return {
        "adjusted": xr.Variable((TIME, STATION), both[:, 0].astype(dtype), dict(layout.attrs)),
        "adjustment": xr.Variable((TIME, STATION), both[:, 1].astype(dtype), added),
    }


def _table_of_steps(layout: Layout, steps: Steps, transform: str | None) -> dict[str, xr.Variable]:
    """The variables along the dimension ``step``."""
    size, error = steps.change[:, 0], steps.error
    meaning, units = "new level less the old", layout.units
    if steps_are_factors(transform):
        size, error = np.exp(size), np.exp(size) * error
        meaning, units = "new amounts over the old", "1"
    elif transform is not None:
        meaning, units = f"{meaning}, in {TRANSFORMS[transform].formula.format(layout.label)}", "1"
    swing = np.linalg.norm(steps.change[:, 1:], axis=1)
    times = layout.axis.values
    stations = layout.stations.labels[steps.station]
    columns = {
        "step_station": (stations, {"long_name": "station that steps"}),
        "date": (times[steps.date], {"long_name": "first time at the new level"}),
        "earliest": (times[steps.earliest], {"long_name": "earliest likely date"}),
        "latest": (times[steps.latest], {"long_name": "latest likely date"}),
        "size": (size, described(meaning, units)),
        "size_se": (error, described("standard error of the size", units)),
        "seasonal_size": (swing, described("amplitude of the size's annual wave", units)),
    }
    return {name: xr.Variable("step", *column) for name, column in columns.items()}


def _table_of_delays(layout: Layout, delays: Delays) -> dict[str, xr.Variable]:
    """The variables along the dimension ``delay``."""
    stations = layout.stations.labels[delays.station]
    columns = {
        "delay_station": (stations, {"long_name": "station whose timing changes"}),
        "delay_date": (layout.axis.values[delays.date], {"long_name": "start of the new timing"}),
        "delay_size": (delays.size, described("new delay less the old, in time steps")),
    }
    return {name: xr.Variable("delay", *column) for name, column in columns.items()}
