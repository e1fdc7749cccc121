"""The last step of every verb: its result takes the data's metadata, and is made fit to save."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import pandas as pd
import xarray as xr

from .._numerics.checks import InputError
from .cf import linked_variables
from .cf.decoding import decoded
from .discovery import find_time, series_names
from .inheritance import (
    check_ranges,
    credit,
    inherited_attrs,
    mark_difference,
    name_quantity,
    with_history,
)
from .panel import Data
from .saveable import saveable

# The results' variables that are the data's own quantity, and do not already have its attributes.
_SAME_QUANTITY = ("observed", "prediction", "forecast")
# The results' variables that are differences of that quantity, so that its zero cancels.
_DIFFERENCES = re.compile(
    r"residual|adjustment|size|mae|crps|(shock_)?scale|last_shock|beta.*|.*_se"
)
_UNNAMED = "<unnamed>"  # a DataArray's name while it is handled as a Dataset


class Ancestor(NamedTuple):
    """An object that a result was made from, and what it says of the variable that was used."""

    dataset: xr.Dataset
    attrs: dict[Any, Any]
    dims: tuple[Hashable, ...]

    @classmethod
    def of(cls, obj: Data, name: Hashable | None) -> Ancestor:
        if isinstance(obj, xr.DataArray):
            attrs = obj.attrs | linked_variables.references(obj.variable)
            return cls(obj.coords.to_dataset(), attrs, obj.dims)
        names = [name] if name in obj.variables else _likely_names(obj)
        if not names:
            return cls(obj, {}, ())
        # Where several variables could be meant, only what they all say is taken.
        variables = [obj.variables[name] for name in names]
        first, *others = (v.attrs | linked_variables.references(v) for v in variables)
        attrs = {k: x for k, x in first.items() if all(str(o.get(k)) == str(x) for o in others)}
        return cls(obj, attrs, variables[0].dims)

    @property
    def has_references(self) -> bool:
        """Whether any attribute names another variable, such as bounds or a grid mapping."""
        of_the_field = not self.attrs.keys().isdisjoint(linked_variables.OF_FIELDS)
        return of_the_field or linked_variables.has_references(self.dataset)


def _likely_names(ds: xr.Dataset) -> list[Hashable]:
    try:
        return series_names(ds)
    except InputError:  # rival positions, which the user has settled with lat= and lon=
        return []


def _time_dim(ds: xr.Dataset, dims: Sequence[Hashable]) -> Hashable | None:
    try:
        name = find_time(ds, dims, None)
    except InputError:  # rival times, which the user has settled with time=
        return None
    return ds.variables[name].dims[0] if name in ds.variables else name


def _with_references(result: xr.Dataset, ancestors: Sequence[Ancestor], bounds: bool) -> xr.Dataset:
    """The result with those of its ancestors' linked variables that still describe it."""
    result = result.copy()  # its coordinates may be the user's own objects
    for source, attrs, dims in ancestors:
        dataset = decoded(source)
        if bounds:
            # A result with the source's own labels may have its times undecoded.
            is_raw = any(" since " in str(v.attrs.get("units")) for v in result.variables.values())
            linked_variables.take_bounds(result, source if is_raw else dataset)
        time = _time_dim(dataset, dims)
        places = [dim for dim in dims if dim != time and dim in result.dims]
        if places:
            linked_variables.take_field_references(result, dataset, attrs, places)
    linked_variables.drop_dangling(result)
    return result


def _still_true(attrs: dict[str, Any], result: xr.Dataset, source: xr.Dataset) -> dict[str, Any]:
    """Without the attributes that describe a layout or a period which the result does not have."""
    periods = [key for key in attrs if key.startswith("time_coverage_")]
    if not periods and "featureType" not in attrs:
        return attrs
    time = _time_dim(result, list(result.dims))
    beside_time = {dim for v in result.variables.values() if time in v.dims for dim in v.dims}
    inherited = (v for name, v in result.variables.items() if name in source.variables)
    has_stations = any(dim in beside_time and dim != time for v in inherited for dim in v.dims)
    untrue = [] if has_stations else ["featureType"]
    if periods:
        ours = result.indexes.get(time)
        if ours is None or not ours.equals(source.indexes.get(time)):
            untrue += periods
    return {key: value for key, value in attrs.items() if key not in untrue}


def finished(result: Data | pd.DataFrame, ancestors: Sequence[Ancestor], verb: str) -> Any:
    """The result with its ancestors' CF metadata and credit. Where they differ, the first wins."""
    inherited = inherited_attrs([(x.dataset, x.attrs) for x in ancestors])
    if isinstance(result, pd.DataFrame):
        result.attrs = credit(inherited)
        return result
    is_array = isinstance(result, xr.DataArray)
    ds = result.to_dataset(name=_UNNAMED) if isinstance(result, xr.DataArray) else result
    if any(x.has_references for x in ancestors):
        # A DataArray cannot hold bounds, which have a dimension that it lacks.
        ds = _with_references(ds, ancestors, bounds=not is_array)
    for name, variable in ds.data_vars.variables.items():
        check_ranges(variable)
        if _DIFFERENCES.fullmatch(str(name)):
            mark_difference(variable)
        if verb == "simulate" or (result.name if is_array else name) in _SAME_QUANTITY:
            for ancestor in ancestors:
                name_quantity(variable, ancestor.attrs)
    if is_array:
        array = ds[_UNNAMED].assign_attrs(credit(inherited))
        array.name = result.name
        return saveable(array)
    inherited = _still_true(inherited, ds, ancestors[0].dataset)
    ds.attrs = with_history(inherited, ds.attrs, verb)
    return saveable(ds)
