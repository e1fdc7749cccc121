"""CF's ragged time series, and any other list of observations, as (station, time) arrays."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._numerics.checks import InputError, as_text
from ..clocks import holds_dates, read_times, show_time
from ..discovery import find_time
from ..time_steps import IrregularTimes, require_regular

_SUGGESTED_STEPS = ("1s", "1min", "5min", "10min", "30min", "1h", "3h", "6h", "12h", "1D")


def scatter(
    values: np.ndarray, station: np.ndarray, time: np.ndarray, labels: Any, times: Any
) -> np.ndarray:
    """Place observations by their station and time numbers. Repeats must agree."""
    seen = ~np.isnan(values)
    values, station, time = values[seen], station[seen], time[seen]
    table = np.full((len(labels), len(times)), np.nan)
    table[station, time] = values
    clash = np.flatnonzero(table[station, time] != values)
    if clash.size:
        i, t = station[clash[0]], time[clash[0]]
        raise InputError(
            f"Station {as_text(labels[i])!r} has duplicate records for {show_time(times[t])}, "
            f"with the values {values[clash[0]]:g} and {table[i, t]:g}. Keep one of them or, "
            "if another column tells them apart, select by it first."
        )
    return table


class _Owners(NamedTuple):
    """Which station each observation belongs to."""

    dims: tuple[Hashable, ...]  # of the observations
    instance: Hashable  # the station dimension
    owner: np.ndarray  # each observation's station, or -1
    marker: Hashable  # the variable that says so
    code: str  # Python that gives ``owner`` from ``data``, for the advice in a message


def _blank_from(ds: xr.Dataset, sample: Hashable, first: int) -> bool:
    """Whether the observations from here on are only reserved, and have no time."""
    times = [v for v in ds.variables.values() if v.dims == (sample,) and holds_dates(v)]
    return any(time[first:].isnull().all() for time in times)


def _owners(ds: xr.Dataset) -> _Owners | None:
    """Recognise CF's contiguous, indexed and incomplete layouts. None for any other Dataset."""
    for name, variable in ds.variables.items():
        sample = variable.attrs.get("sample_dimension")
        if sample in ds.dims and variable.ndim == 1:
            # An unused slot has a fill value for its count.
            counts = np.maximum(np.nan_to_num(variable.values), 0).astype(int)
            spare = ds.sizes[sample] - counts.sum()
            if spare < 0 or (spare and not _blank_from(ds, sample, counts.sum())):
                raise InputError(
                    f"{name!r} counts {counts.sum()} observations, but {sample!r} has "
                    f"{ds.sizes[sample]}. A ragged array cannot be cut with sel or isel; use the "
                    "whole file."
                )
            owner = np.r_[np.repeat(np.arange(len(counts)), counts), np.full(spare, -1)]
            code = f"data[{name!r}].clip(0).cumsum().searchsorted(range(t.size), 'right')"
            return _Owners((sample,), variable.dims[0], owner, name, code)
        instance = variable.attrs.get("instance_dimension")
        if instance in ds.dims:
            owner = np.nan_to_num(variable.values, nan=-1).astype(int)
            if owner.max() >= ds.sizes[instance]:
                raise InputError(
                    f"{name!r} points to station {owner.max()}, but {instance!r} has "
                    f"{ds.sizes[instance]}. CF counts stations from 0; subtract 1 if yours do not."
                )
            return _Owners(variable.dims, instance, owner, name, f"data[{name!r}].values")
    for name, variable in ds.variables.items():  # each station with times of its own
        named = "time" in (name, variable.attrs.get("standard_name"))
        if variable.ndim == 2 and named and holds_dates(variable):
            # The station dimension is the one that more of the 1-D variables lie along.
            along = [v.dims[0] for v in ds.variables.values() if v.ndim == 1]
            instance = max(variable.dims, key=along.count)
            axis = variable.get_axis_num(instance)
            owner = np.indices(variable.shape)[axis]
            code = f"np.indices(t.shape)[{axis}].ravel()"
            return _Owners(variable.dims, instance, owner.ravel(), name, code)
    return None


def _regular_advice(ds: xr.Dataset, time: Hashable, found: _Owners, valid: np.ndarray) -> str:
    """A call that puts each station on common steps. ``resample`` would average them together."""
    labels, clock, _ = read_times(ds.variables[time].values.ravel()[valid])
    owner = found.owner[valid]
    ticks = clock.ticks(labels)
    order = np.lexsort((ticks, owner))
    gaps = np.diff(ticks[order])[np.diff(owner[order]) == 0]
    usual = np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.ptp(ticks)
    if clock.calendar:
        # The step may be a fifth under the usual gap. Ticks are microseconds, and pandas counts ns.
        long_enough = (s for s in _SUGGESTED_STEPS if pd.Timedelta(s).value >= 800 * usual)
        step = next(long_enough, _SUGGESTED_STEPS[-1])
        floored = f"data[{time!r}].dt.floor({step!r})"
    else:
        floored = f"data[{time!r}] // {usual:.2g} * {usual:.2g}"
    numbers = {
        name: variable
        for name, variable in ds.variables.items()
        if set(variable.dims) == set(found.dims) and variable.dtype.kind in "iuf"
        if name not in (time, found.marker, *found.dims)
    }
    flags = [name for name, variable in numbers.items() if "flag_meanings" in variable.attrs]
    lines = [
        "import numpy as np, pandas as pd",
        f"t = {floored}",
        f"steps = [{found.code}, t.values.ravel()]",
        f"data = data.drop_vars({flags!r})" if flags else "",
        f"data = data.assign_coords({{{time!r}: t.variable}})",
        f"for name in {[name for name in numbers if name not in flags]!r}:",
        "    v = data.variables[name].transpose(*t.dims)",
        "    means = pd.Series(v.values.ravel()).groupby(steps).transform('mean')",
        "    data[name] = v.copy(data=means.values.reshape(t.shape))",
    ]
    return "\n".join(filter(None, lines))


def unpack_ragged(ds: xr.Dataset, time: Hashable | None) -> xr.Dataset:
    """The same data on (station, time), in memory. Other Datasets pass through."""
    found = _owners(ds)
    if found is None:
        return ds
    dims, instance, owner, marker, _ = found
    time = marker if len(dims) == 2 else find_time(ds, dims, time)
    if time is None or time not in ds.variables:
        raise InputError(f"The ragged array on {dims} has no time variable. Name it with time=.")
    codes, times = pd.factorize(ds.variables[time].values.ravel(), sort=True)
    valid = (codes >= 0) & (owner >= 0)
    try:
        require_regular(times)
    except IrregularTimes as error:
        raise InputError(
            f"{error.fault} Average each station's observations over common steps, like this:\n"
            + _regular_advice(ds, time, found, valid)
        ) from None
    result = ds.drop_dims([dim for dim in dims if dim != instance])
    result = result.drop_vars([marker], errors="ignore")
    ids = [v for v in result.variables.values() if v.attrs.get("cf_role") == "timeseries_id"]
    labels = (ids[0] if ids else ds[instance]).values
    result = result.assign_coords({time: (time, times, ds[time].attrs)})
    for name, variable in ds.variables.items():
        if name in (time, marker, *dims) or set(variable.dims) != set(dims):
            continue
        if variable.dtype.kind in "iuf":
            values = variable.transpose(*dims).values.ravel()[valid].astype(float)
            table = scatter(values, owner[valid], codes[valid], labels, times)
            result[name] = ((instance, time), table, variable.attrs)
    return result
