"""Read one variable of a user's object as a checked (time, station) ``Panel``.

Its ``Layout`` remembers how the data were arranged. Lazy values stay lazy.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError, listing, require_memory
from .cf.decoding import RANGE_ATTRS, decoded, masked, range_attrs
from .cf.portable import label_attrs, portable_attrs
from .cf.projections import is_plane
from .cf.ragged import unpack_ragged
from .clocks import Times, read_stamps, show_time
from .discovery import find_time, find_variable, series_names
from .stations import Stations, find_positions, read_stations
from .timeaxis import TimeAxis, infer_axis

Data = xr.Dataset | xr.DataArray


@dataclass(frozen=True)
class Layout:
    """Everything about a panel but its values."""

    name: str
    attrs: dict[str, Any]
    stations: Stations
    time: str
    axis: TimeAxis
    time_attrs: dict[str, Any]
    dims: tuple[str, ...]  # in the user's order
    valid_range: tuple[float, float] | None = None  # in the values' units; an end may be infinite

    @property
    def units(self) -> str:
        """As the data gave them, or "" if it gave none."""
        return str(self.attrs.get("units", "")).strip()

    @property
    def label(self) -> str:
        return str(self.attrs.get("long_name", self.name))

    def time_coord(self) -> dict[str, xr.Variable]:
        zone = {"time_zone": self.axis.zone} if self.axis.zone else {}
        return {self.time: xr.Variable(self.time, self.axis.values.copy(), self.time_attrs | zone)}

    def window(self, first: int, stop: int) -> Layout:
        """The same layout over other positions on its time axis, which may lie beyond it."""
        return replace(self, axis=self.axis.window(first, stop))


@dataclass(frozen=True)
class Panel:
    """One variable's values on regular time steps, with NaN in gaps."""

    layout: Layout
    values: Any  # NumPy or dask, (time, station); never written to
    first: int = 0  # the position of the first time on the axis that it was read against
    timed: bool = True  # false if there is no time coordinate, and the steps count from 0
    outside: Any = None  # like ``values``: true where the valid range made a value into a gap


def as_dataset(obj: Data, var: Hashable | None) -> tuple[xr.Dataset, Hashable | None]:
    """The object as a Dataset without a MultiIndex, and the name of the variable if known."""
    if isinstance(obj, xr.DataArray):
        if var is not None and var != obj.name:
            raise InputError(f"This DataArray is {obj.name!r}, not {var!r}. Leave the name out.")
        var = "data" if obj.name is None or obj.name in obj.coords else obj.name
        obj = obj.to_dataset(name=var)
    if not isinstance(obj, xr.Dataset):
        raise TypeError(
            f"Expected an xarray Dataset or DataArray, not {type(obj).__name__}. "
            "tv.from_table converts a DataFrame."
        )
    # NetCDF cannot hold a MultiIndex; its levels stay as plain coordinates.
    stacked = [d for d in obj.dims if isinstance(obj.indexes.get(d), pd.MultiIndex)]
    return (obj.reset_index(stacked) if stacked else obj), var


class ExtraDimensionsError(InputError):
    """The variable has ``dims`` beside its stations and time. A verb then runs for each member."""

    def __init__(self, message: str, dims: Sequence[Hashable] = (), name: Hashable = None) -> None:
        super().__init__(message)
        self.dims = tuple(dims)
        self.name = name


def _refuse_extra(ds: xr.Dataset, name: Hashable, extra: list[Hashable]) -> None:
    dim = extra[0]
    raise ExtraDimensionsError(
        f"{name!r} has the dimension {dim!r} of size {ds.sizes[dim]}, beside its stations and "
        f"time. Select one, as in isel({dim}=0).",
        extra,
        name,
    )


def on_axis(values: Any, positions: np.ndarray, length: int) -> Any:
    """Put the rows of ``values`` at these positions among ``length`` times, with NaN between."""
    if length == len(positions) and (np.diff(positions) == 1).all():
        return values
    rows = xr.DataArray(values).assign_coords(dim_0=positions)
    return rows.reindex(dim_0=np.arange(length)).data


def _guess_station_dims(
    ds: xr.Dataset, others: list[Hashable], like: Layout | None
) -> list[Hashable]:
    """With no positions to go by, which dimensions beside the time hold the stations."""
    if like is not None and set(like.stations.dims) <= set(others):
        return list(like.stations.dims)
    return [dim for dim in others if ds.sizes[dim] != 1] or others[:1]


def _on_steps_of(
    like: Layout, times: Times, name: Hashable, timed: bool
) -> tuple[TimeAxis, np.ndarray, int]:
    """The part of ``like``'s axis that covers these times, their rows on it, and its start."""
    if not len(times.labels):
        raise InputError(f"{name!r} has no time steps. Check your selection.")
    if not timed and (like.axis.origin, like.axis.step) != (0, 1):
        raise InputError(
            f"{name!r} has no time coordinate, and the model's times start at "
            f"{show_time(like.axis.values[0])}. Give it one, with assign_coords."
        )
    positions = like.axis.locate(times)
    first = int(positions.min())
    rows = positions - first
    window = like.axis.window(first, first + int(rows.max()) + 1)
    return window.relabelled(times, rows), rows, first


def read_panel(
    obj: Data,
    var: Hashable | None = None,
    *,
    time: Hashable | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
    exclude: Collection[Hashable] = (),
    like: Layout | None = None,
) -> Panel:
    """Read one variable; with ``like``, by that layout's names and on its time steps."""
    ds, var = as_dataset(obj, var)
    if like is not None:
        time = like.time if like.time in ds.variables or like.time in ds.dims else None
        if time in ds.coords and not ds[time].ndim:  # one time, as isel leaves it
            ds = ds.expand_dims(time)
        along = set(ds.variables[var].dims if var in ds.variables else ds.dims)
        lat, lon = (
            name if name in ds.variables and set(ds.variables[name].dims) <= along else None
            for name in (like.stations.lat, like.stations.lon)
        )
    ds = unpack_ragged(decoded(ds), time)
    name = find_variable(ds, var, [*exclude, lat, lon, time])
    if ds.variables[name].dtype.kind not in "biuf":
        raise InputError(
            f"{name!r} holds {ds.variables[name].dtype} values, not real numbers. Convert it "
            "with astype(float)."
        )
    dims = ds.variables[name].dims
    positions = find_positions(ds, dims, lat, lon)
    spatial = {dim for position in positions.values() for dim in position.dims}
    if not spatial <= set(dims):
        raise InputError(
            f"{listing(positions)} lie on {listing(spatial)}, but {name!r} on {listing(dims)}. "
            "Name the positions of this variable with lat= and lon=."
        )
    time = find_time(ds, dims, time, spatial)
    time_dim = None if time is None else next(iter(ds[time].dims), None)
    if time_dim not in dims:
        remedy = "Name it with time=."
        if like is not None:
            remedy = f"Rename it to {like.time!r}. What never changes in time cannot be modelled."
        raise InputError(
            f"{name!r} has no time dimension that can be recognised among {listing(dims)}. {remedy}"
        )

    times = read_stamps(ds, time)
    others = [dim for dim in dims if dim != time_dim]
    if positions:
        station_dims = [dim for dim in others if dim in spatial]
    else:
        station_dims = _guess_station_dims(ds, others, like)
    extra = [dim for dim in others if dim not in station_dims and ds.sizes[dim] != 1]
    if extra:
        _refuse_extra(ds, name, extra)
    squeezed = {dim: 0 for dim in others if dim not in station_dims}
    if squeezed:
        ds = ds.isel(squeezed)
    if not station_dims:  # one station, given as a plain series
        station_dims = ["station"]
        ds = ds.reset_coords([name]) if name in ds.coords else ds
        ds = ds[name].assign_coords({time: ds[time]}).expand_dims("station").to_dataset()
    stations = read_stations(ds, station_dims, positions, time_dim)
    if len(station_dims) > 1 and not (positions or like or is_plane(ds, station_dims)):
        stations.sites.check()

    variable = ds.variables[name]
    timed = time in ds.variables
    if like is None:
        axis, rows = infer_axis(times)
        first = 0
    else:
        axis, rows, first = _on_steps_of(like, times, name, timed)
    if len(axis) > len(rows) and not variable.chunks:
        what = f"{name!r}, with its {len(axis) - len(rows):,} absent times as gaps,"
        require_memory(8 * len(axis) * len(stations), what, "Select one stretch, or use chunk.")

    def as_panel(array: xr.Variable) -> Any:
        values = array.transpose(time_dim, *station_dims).data
        return on_axis(values.reshape(len(rows), len(stations)), rows, len(axis))

    values, valid_range, outside = masked(name, variable, time_dim)
    order = tuple(str(time if dim == time_dim else dim) for dim in variable.dims)
    unranged = {key: x for key, x in variable.attrs.items() if key not in RANGE_ATTRS}
    attrs = portable_attrs(unranged | range_attrs(valid_range))
    time_attrs = label_attrs(ds[time].variable)
    if axis.clock.calendar:
        time_attrs.pop("units", None)
    layout = Layout(
        name=str(name),
        attrs=attrs,
        stations=stations,
        time=str(time),
        axis=axis,
        time_attrs=time_attrs,
        dims=order,
        valid_range=valid_range,
    )
    # The mask passes through floats, because absent times are filled with NaN.
    flags = None if outside is None else as_panel(outside.astype(np.float32)) == 1
    return Panel(layout, as_panel(values), first=first, timed=timed, outside=flags)


def read_sites(
    obj: Data,
    *,
    time: Hashable | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
) -> Stations:
    """The stations alone, from an object that need have no variable and no time."""
    ds, _ = as_dataset(obj, None)
    ds = decoded(ds)
    used = {dim for name in series_names(ds) for dim in ds[name].dims}
    positions = find_positions(ds, list(used), lat, lon) or find_positions(ds, None, lat, lon)
    spatial = {dim for position in positions.values() for dim in position.dims}
    time = find_time(ds, list(spatial), time, spatial) if len(spatial) > 1 else None
    time_dim = None if time is None else ds[time].dims[0]
    order = [
        dim for variable in ds.data_vars.values() for dim in variable.dims if variable.ndim > 1
    ]
    dims = [d for d in dict.fromkeys([*order, *ds.dims]) if d in spatial and d != time_dim]
    if not dims:
        ds = ds.drop_dims("station", errors="ignore").expand_dims("station")
        dims = ["station"]
    stations = read_stations(ds, dims, positions, time_dim)
    stations.sites.check(allow_unknown=True)
    return stations


def take_columns(values: Any, columns: np.ndarray) -> Any:
    """Those columns of a (time, station) array, which is not copied if they are all of it."""
    unchanged = len(columns) == values.shape[1] and (np.diff(columns) == 1).all()
    return values if unchanged else values[:, columns]
