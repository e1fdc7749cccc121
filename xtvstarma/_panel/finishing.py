"""The attributes that a result inherits from the data that it was made from.

Results that have the user's own labels, and can be saved all the same.

A result aligns with its data only if their indexes are of one kind, but xarray cannot save time
zones, periods, a MultiIndex or geometries. A result with such labels is therefore of a subclass
that makes them plain when it is saved. All other results are ordinary xarray objects.

The last step of every verb: its result takes the data's metadata, and is made fit to save.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError
from .._version import __version__
from .cf import linked_variables as references
from .cf.decoding import RANGE_ATTRS, decoded
from .cf.portable import portable_attrs, portable_name, portable_variable
from .clocks import holds_dates, read_times
from .discovery import find_time, series_names
from .panel import Data

# Who made the data and on what terms, under the names that CF, ACDD and data centres use.
_CREDIT = re.compile(
    r"licen[cs]e|copyright|citation|credit|attribution|acknowledg|terms_of_use"
    r"|^(institution|source|references|doi)$|^(creator|publisher|contributor)_",
    re.IGNORECASE,
)
# These are true of one file only.
_OF_THE_FILE = re.compile(r"id|uuid|tracking_id|external_variables|date_(created|modified|issued)")
# Our verbs describe their own results with these, so the next verb does not inherit them.
_OF_ONE_RESULT = re.compile(
    r"xtvstarma_.*|.*_options|coverage|errors|kind|left_out|level|null_hypothesis|rate|start"
    r"|threshold|transform|variable|warnings"
)
_INPUT_TITLE = "input_title"  # where a fit, which has a title of its own, keeps the data's
_QUANTITY = ("standard_name", "cell_methods", "units_metadata")


def credit(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The licence and the credit among these attributes.

    >>> credit({"units": "K", "license": "CC0", "creator_name": "A weather service"})
    {'license': 'CC0', 'creator_name': 'A weather service'}
    """
    return portable_attrs({key: x for key, x in attrs.items() if _CREDIT.search(str(key))})


def _passed_on(source: xr.Dataset) -> dict[str, Any]:
    attrs = {k: x for k, x in portable_attrs(source.attrs).items() if not _OF_THE_FILE.fullmatch(k)}
    is_fit = "xtvstarma_format" in attrs
    if is_fit or str(attrs.get("history")).rpartition("\n")[2].startswith("xtvstarma "):
        attrs = {key: x for key, x in attrs.items() if not _OF_ONE_RESULT.fullmatch(key)}
    if is_fit:
        attrs.pop("title", None)
    if _INPUT_TITLE in attrs:
        attrs["title"] = attrs.pop(_INPUT_TITLE)
    return attrs


def inherited_attrs(sources: Sequence[tuple[xr.Dataset, Mapping[Any, Any]]]) -> dict[str, Any]:
    """From Datasets and the attributes of the variables that were used, of which the first wins.

    Every source keeps its credit, so different licences are joined, each on a line.
    """
    attrs: dict[str, Any] = {}
    credits: dict[str, list[Any]] = {}
    for source, variable_attrs in sources:
        attrs = _passed_on(source) | attrs
        for key, value in (*credit(source.attrs).items(), *credit(variable_attrs).items()):
            known = credits.setdefault(key, [])
            if not any(f"\n{value}\n" in f"\n{other}\n" for other in known):
                known.append(value)
    joined = {k: "\n".join(map(str, x)) if len(x) > 1 else x[0] for k, x in credits.items()}
    return attrs | joined


def with_history(inherited: dict[str, Any], own: Mapping[Any, Any], verb: str) -> dict[str, Any]:
    """A Dataset's attributes. The history has no clock time, so equal calls give equal results."""
    attrs = {**inherited, **own}
    if "title" in own and "title" in inherited:
        attrs[_INPUT_TITLE] = inherited["title"]
    earlier = f"{inherited['history']}\n" if inherited.get("history", "") != "" else ""
    attrs["history"] = f"{earlier}xtvstarma {__version__}: {verb}"
    return attrs


def name_quantity(variable: xr.Variable, like: Mapping[Any, Any]) -> None:
    """Say what the variable measures, if it is in the units of those attributes."""
    if variable.attrs.get("units", "1") == like.get("units", "1"):
        quantity = portable_attrs({key: like[key] for key in _QUANTITY if key in like})
        variable.attrs = quantity | variable.attrs


def check_ranges(variable: xr.Variable) -> None:
    """Keep a valid range only where the values are known to obey it, as readers mask the rest."""
    attrs = variable.attrs
    attrs.pop("actual_range", None)
    stated = {key: attrs.pop(key) for key in RANGE_ATTRS if key in attrs}
    if not stated or variable.chunks is not None:
        return
    if any(np.asarray(value).dtype.kind not in "iuf" for value in stated.values()):
        return
    stated = {key: np.asarray(value).astype(variable.dtype)[()] for key, value in stated.items()}
    ends = stated.get("valid_range", [-np.inf, np.inf])
    low, high = stated.get("valid_min", np.min(ends)), stated.get("valid_max", np.max(ends))
    if not ((variable.values < low) | (variable.values > high)).any():
        attrs.update(stated)


Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def _is_plain(index: pd.Index) -> bool:
    if isinstance(index, xr.CFTimeIndex) or index.inferred_type in ("string", "bytes"):
        return not isinstance(index, pd.CategoricalIndex)
    return isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"


def _plain_labels(coord: xr.Variable) -> xr.Variable:
    if coord.ndim != 1 or not holds_dates(coord):
        return portable_variable(coord)
    values, _, zone = read_times(coord.to_index())
    attrs = coord.attrs | ({"time_zone": zone} if zone else {})
    return xr.Variable(coord.dims, values, attrs, coord.encoding)


def with_plain_labels(obj: Labelled) -> Labelled:
    """The object with labels in the forms that a fit has."""
    stacked = [dim for dim in obj.dims if isinstance(obj.indexes.get(dim), pd.MultiIndex)]
    obj = obj.reset_index(stacked) if stacked else obj
    plain = {
        name: _plain_labels(coord)
        for name, coord in obj.coords.variables.items()
        if not _is_plain(coord.to_index() if coord.ndim == 1 else pd.Index(coord.values.ravel()))
    }
    names = {name: portable_name(str(name)) for name in (*obj.dims, *obj.coords)}
    obj = obj.drop_vars(list(plain)).assign_coords(plain)
    return obj.rename({name: new for name, new in names.items() if new != name})


class SaveableDataArray(xr.DataArray):
    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return xr.DataArray.to_netcdf(with_plain_labels(self), *args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return xr.DataArray.to_zarr(with_plain_labels(self), *args, **kwargs)


class SaveableDataset(xr.Dataset):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        is_data = isinstance(found, xr.DataArray) and found.name in self.data_vars
        return saveable(found) if is_data else found

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return xr.Dataset.to_netcdf(with_plain_labels(self), *args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return xr.Dataset.to_zarr(with_plain_labels(self), *args, **kwargs)


def saveable(result: xr.Dataset | xr.DataArray) -> xr.Dataset | xr.DataArray:
    """The result itself if xarray can save it, and otherwise its equal in a subclass."""
    named_well = all(dim == portable_name(str(dim)) for dim in result.dims)
    indexed = (v for name, v in result.coords.variables.items() if v.dims == (name,))
    unusual = (v for v in indexed if not isinstance(v.dtype, np.dtype) or v.dtype.kind == "O")
    if named_well and all(_is_plain(v.to_index()) for v in unusual):
        return result
    if isinstance(result, xr.Dataset):
        return SaveableDataset(result.data_vars.variables, result.coords, result.attrs)
    return SaveableDataArray(result.variable, result.coords, name=result.name, attrs=result.attrs)


# The results' variables that are the data's own quantity, and do not already have its attributes.
_SAME_QUANTITY = ("observed", "prediction", "forecast")
_UNNAMED = "<unnamed>"


class Ancestor(NamedTuple):
    """An object that a result was made from, and what it says of the variable that was used."""

    dataset: xr.Dataset
    attrs: dict[Any, Any]
    dims: tuple[Hashable, ...]

    @classmethod
    def of(cls, obj: Data, name: Hashable | None) -> Ancestor:
        if isinstance(obj, xr.DataArray):
            attrs = obj.attrs | references.references(obj.variable)
            return cls(obj.coords.to_dataset(), attrs, obj.dims)
        names = [name] if name in obj.variables else _likely_names(obj)
        if not names:
            return cls(obj, {}, ())
        # Where several variables could be meant, only what they all say is taken.
        variables = [obj.variables[name] for name in names]
        first, *others = (v.attrs | references.references(v) for v in variables)
        attrs = {k: x for k, x in first.items() if all(str(o.get(k)) == str(x) for o in others)}
        return cls(obj, attrs, variables[0].dims)

    @property
    def has_references(self) -> bool:
        of_the_field = not self.attrs.keys().isdisjoint(references.OF_FIELDS)
        return of_the_field or references.has_references(self.dataset)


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
    result = result.copy()  # its coordinates may be the user's own objects
    for source, attrs, dims in ancestors:
        dataset = decoded(source)
        if bounds:
            # A result with the source's own labels may have its times undecoded.
            is_raw = any(" since " in str(v.attrs.get("units")) for v in result.variables.values())
            references.take_bounds(result, source if is_raw else dataset)
        time = _time_dim(dataset, dims)
        if places := [dim for dim in dims if dim != time and dim in result.dims]:
            references.take_field_references(result, dataset, attrs, places)
    references.drop_dangling(result)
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
    false = [] if has_stations else ["featureType"]
    if periods:
        ours, theirs = result.indexes.get(time), source.indexes.get(time)
        false += [] if ours is not None and ours.equals(theirs) else periods
    return {key: value for key, value in attrs.items() if key not in false}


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
