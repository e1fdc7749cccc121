"""CF's ragged time series, and any other list of observations, as (station, time) arrays."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._core.text import as_text
from ..finding import find_time
from ..times.clocks import holds_dates
from ..times.timeaxis import show_time


def scatter(
    values: np.ndarray, station: np.ndarray, time: np.ndarray, labels: Any, times: Any
) -> np.ndarray:
    """Place observations by their station and time numbers. Repeats must agree."""
    seen = ~np.isnan(values)
    values, station, time = values[seen], station[seen], time[seen]
    table = np.full((len(labels), len(times)), np.nan)
    table[station, time] = values
    if (clash := np.flatnonzero(table[station, time] != values)).size:
        i, t = station[clash[0]], time[clash[0]]
        raise ValueError(
            f"Station {as_text(labels[i])!r} has duplicate records for {show_time(times[t])}, "
            f"with the values {values[clash[0]]:g} and {table[i, t]:g}. Keep one of them or, "
            "if another column tells them apart, select by it first."
        )
    return table


def _owners(ds: xr.Dataset) -> tuple[tuple[Hashable, ...], Hashable, np.ndarray, Any] | None:
    """The observations' dimensions, the station dimension, and each observation's station."""
    for name, variable in ds.variables.items():
        if (sample := variable.attrs.get("sample_dimension")) in ds.dims and variable.ndim == 1:
            counts = np.nan_to_num(variable.values).astype(int)
            if counts.sum() != ds.sizes[sample] or counts.min() < 0:
                raise ValueError(
                    f"{name!r} counts {counts.sum()} observations, but {sample!r} has "
                    f"{ds.sizes[sample]}. A ragged array cannot be cut with sel or isel; use the "
                    "whole file."
                )
            return (sample,), variable.dims[0], np.repeat(np.arange(len(counts)), counts), name
        if (instance := variable.attrs.get("instance_dimension")) in ds.dims:
            owner = np.nan_to_num(variable.values, nan=-1).astype(int)
            if owner.max() >= ds.sizes[instance]:
                raise ValueError(
                    f"{name!r} points to station {owner.max()}, but {instance!r} has "
                    f"{ds.sizes[instance]}. CF counts stations from 0; subtract 1 if yours do not."
                )
            return variable.dims, instance, owner, name
    for name, variable in ds.variables.items():  # each station with times of its own
        named = "time" in (name, variable.attrs.get("standard_name"))
        if variable.ndim == 2 and named and holds_dates(variable):
            on = [
                v.dims[0]
                for v in ds.variables.values()
                if v.ndim == 1 and v.dims[0] in variable.dims
            ]
            instance = max(variable.dims, key=on.count)
            owner = np.indices(variable.shape)[variable.get_axis_num(instance)]
            return variable.dims, instance, owner.ravel(), name
    return None


def unpack_ragged(ds: xr.Dataset, time: Hashable | None) -> xr.Dataset:
    """The same data on (station, time), in memory. Other Datasets pass through."""
    if (found := _owners(ds)) is None:
        return ds
    dims, instance, owner, marker = found
    time = marker if len(dims) == 2 else find_time(ds, dims, time)
    if time is None or time not in ds.variables:
        raise ValueError(f"The ragged array on {dims} has no time variable. Name it with time=.")
    codes, times = pd.factorize(ds.variables[time].values.ravel(), sort=True)
    valid = (codes >= 0) & (owner >= 0)
    result = ds.drop_dims([dim for dim in dims if dim != instance]).drop_vars(
        marker, errors="ignore"
    )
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
