"""Results that have the user's own labels, and can be saved all the same.

A result aligns with its data only if their indexes are of one kind, but xarray cannot save time
zones, periods, a MultiIndex or geometries. A result with such labels is therefore of a subclass
that makes them plain when it is saved. All other results are ordinary xarray objects.
"""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .cf.portable import portable_name, portable_variable
from .clocks import holds_dates, read_times

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def _is_plain(index: pd.Index) -> bool:
    """Whether xarray can save these labels as they are."""
    if isinstance(index, xr.CFTimeIndex) or index.inferred_type in ("string", "bytes"):
        return not isinstance(index, pd.CategoricalIndex)
    return isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"


def _plain_labels(coord: xr.Variable) -> xr.Variable:
    """A coordinate in a form that can be saved. A time zone becomes an attribute."""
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
    """A DataArray whose labels are made plain as it is saved."""

    __slots__ = ()

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return xr.DataArray.to_netcdf(with_plain_labels(self), *args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return xr.DataArray.to_zarr(with_plain_labels(self), *args, **kwargs)


class SaveableDataset(xr.Dataset):
    """A Dataset whose labels are made plain as it, or one of its variables, is saved."""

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
