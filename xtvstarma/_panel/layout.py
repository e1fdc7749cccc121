"""How a user's stations are laid out, so that results can go back the same way."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._core.checks import listing
from .._core.text import as_text, id_keys
from ..weights._geodesy import Sites
from .cf.portable import portable_variable
from .finding import USUAL_NAMES, find_position, geometry_positions, is_geometry
from .times.clocks import holds_dates

_STILL_DEGREES = 1e-5
_SAME_PLACE_DEGREES = 1e-4
_SAME_STATION_KM = 2.0  # station lists round and revise their positions
POSITION_ATTRS = {
    "lat": {"units": "degrees_north", "standard_name": "latitude"},
    "lon": {"units": "degrees_east", "standard_name": "longitude"},
}


@dataclass(frozen=True)
class Stations:
    """One station dimension, or a grid's two. Inside the package they are flattened."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, xr.Variable]
    lat: str | None
    lon: str | None

    def __len__(self) -> int:
        return math.prod(self.shape)

    @property
    def has_ids(self) -> bool:
        return len(self.dims) == 1 and self.dims[0] in self.coords

    @property
    def flat_dim(self) -> str:
        """The name for a list of these stations."""
        return self.dims[0] if len(self.dims) == 1 else "station"

    @property
    def labels(self) -> np.ndarray:
        return self.coords[self.dims[0]].values if self.has_ids else np.arange(len(self))

    def flat(self, variable: xr.Variable) -> np.ndarray:
        """A variable's values, with the station dimensions last and flattened."""
        other = {d: size for d, size in variable.sizes.items() if d not in self.dims}
        full = variable.set_dims(other | dict(zip(self.dims, self.shape, strict=True)))
        return full.values.reshape(*other.values(), len(self))

    def renamed(self, names: Mapping[str, str]) -> Stations:
        def new(name: Any) -> Any:
            return names.get(name, name)

        coords = {
            new(name): xr.Variable([new(dim) for dim in v.dims], v.data, v.attrs)
            for name, v in self.coords.items()
        }
        dims = tuple(map(new, self.dims))
        return Stations(dims, self.shape, coords, new(self.lat), new(self.lon))

    def names(self, which: np.ndarray) -> list[object]:
        if self.has_ids or self.lat is None:
            return list(self.labels[which].tolist())
        lat, lon = self.sites.lat[which], self.sites.lon[which]
        return [f"{i} ({a:g}°N, {b:g}°E)" for i, a, b in zip(which, lat, lon, strict=True)]

    @cached_property
    def sites(self) -> Sites:
        if self.lat is None or self.lon is None:
            raise ValueError(
                f"The data has no latitude and longitude: it has {listing(self.coords) or 'no'} "
                "station coordinates. Name them with lat= and lon=, or add them with "
                "assign_coords. A DataArray taken from a Dataset loses them unless they are "
                "coordinates: use set_coords first."
            )
        lat, lon = (self.flat(self.coords[name]).astype(float) for name in (self.lat, self.lon))
        if str(self.coords[self.lat].attrs.get("units")).lower() in ("rad", "radian", "radians"):
            lat, lon = np.clip(np.degrees(lat), -90, 90), np.degrees(lon)
        return Sites(lat, lon, self.names)

    def pick(self, wanted: Any) -> np.ndarray:
        """The numbers of stations given by id, or by coordinates such as {"lat": …, "lon": …}."""
        if isinstance(wanted, Mapping):
            if set(wanted) != {self.lat, self.lon}:
                raise ValueError(
                    f"station={wanted!r} must have the keys {self.lat!r} and {self.lon!r}."
                )
            return np.array([self.sites.nearest(wanted[self.lat], wanted[self.lon])])
        asked = np.ravel(wanted)
        found = id_keys(self.labels).get_indexer(id_keys(asked))
        if (found < 0).any() or not len(found):
            raise ValueError(
                f"Unknown station {listing(asked[found < 0])}. Choose from {listing(self.labels)}, "
                f"or give a place as {{{self.lat!r}: ..., {self.lon!r}: ...}}."
            )
        return found

    def _place_keys(self) -> pd.Index:
        places = np.round(np.array([self.sites.lat, self.sites.east]) / _SAME_PLACE_DEGREES)
        keys = pd.Series(np.nan_to_num(places[0] * 1e8 + places[1], nan=0.5))
        return pd.MultiIndex.from_arrays([keys, keys.groupby(keys).cumcount()])

    def find_in(self, other: Stations, needed: np.ndarray) -> np.ndarray:
        """Where each ``needed`` station of ours is in ``other``: by id, else by position."""
        if self.has_ids and other.has_ids:
            ours, theirs = id_keys(self.labels), id_keys(other.labels)
        elif self.lat and other.lat:
            ours, theirs = self._place_keys(), other._place_keys()
        elif self.shape == other.shape:
            return needed
        else:
            raise ValueError(
                f"The data has {len(other)} stations and the model {len(self)}, and there are no "
                "ids or positions to match them by. Add a station coordinate."
            )
        found = theirs.get_indexer(ours[needed])
        if (found < 0).any():
            raise ValueError(
                f"The data lacks the model's stations {listing(self.names(needed[found < 0]))}. "
                "If they have no values, add them as gaps with reindex."
            )
        if (extra := np.flatnonzero(~theirs.isin(ours))).size:
            raise ValueError(
                f"The stations {listing(other.names(extra))} are unknown to the model. Select "
                "the model's stations, or fit again with them."
            )
        if self.lat and other.lat:
            apart = self.sites.points("geodesic")[needed] - other.sites.points("geodesic")[found]
            if (moved := np.linalg.norm(apart, axis=1) > _SAME_STATION_KM).any():
                raise ValueError(
                    f"The stations {listing(self.names(needed[moved]))} are not where the model's "
                    "stations with those ids are. Give them the right ids or, to match by id "
                    "alone, drop the latitude and longitude."
                )
        return found


def require_still(drift: np.ndarray, names: Callable[[np.ndarray], list[object]]) -> None:
    if (moving := np.flatnonzero(drift > _STILL_DEGREES)).size:
        raise ValueError(
            f"The stations {listing(names(moving))} move: their position changes with time. Give "
            "each one position, such as its latest, or split its record."
        )


def _held_still(variable: xr.Variable, time: Hashable) -> tuple[xr.Variable, xr.Variable]:
    """A position that is repeated along time, and how far it moves."""
    axis, dims = variable.get_axis_num(time), [d for d in variable.dims if d != time]
    values = variable.values.astype(float)
    low, high = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
    return xr.Variable(dims, low, variable.attrs), xr.Variable(dims, high - low)


def find_positions(
    ds: xr.Dataset, dims: Sequence[Hashable] | None, lat: Hashable | None, lon: Hashable | None
) -> dict[str, xr.Variable]:
    """Latitude and then longitude by name, or nothing if either cannot be found."""
    names = [find_position(ds, dims, *pair) for pair in (("latitude", lat), ("longitude", lon))]
    if None not in names:
        return {str(name): ds[name].variable for name in names}
    for name, variable in ds.variables.items():
        along = variable.ndim == 1 and (dims is None or variable.dims[0] in dims)
        if along and is_geometry(variable):
            crs = getattr(ds.xindexes.get(name), "crs", None) or variable.attrs.get("crs")
            north, east = geometry_positions(variable.values, crs)
            return {
                "lat": xr.Variable(variable.dims, north, POSITION_ATTRS["lat"]),
                "lon": xr.Variable(variable.dims, east, POSITION_ATTRS["lon"]),
            }
    return {}


def _ids(ds: xr.Dataset, dim: Hashable) -> xr.Variable | None:
    along = {name: v for name, v in ds.variables.items() if v.dims == (dim,)}
    by_role = [v for v in along.values() if v.attrs.get("cf_role") == "timeseries_id"]
    by_name = [v for name, v in along.items() if str(name).lower() in USUAL_NAMES["id"]]
    if dim not in along and not by_role and not by_name:
        return None
    ids = portable_variable(along[dim] if dim in along else (by_role + by_name)[0])
    index = pd.Index(ids.values)
    if index.has_duplicates:
        raise ValueError(
            f"The station ids {listing(index[index.duplicated()].unique())} are duplicates. Give "
            "each station its own id, merge the records, or use drop_duplicates."
        )
    return ids


def read_stations(
    ds: xr.Dataset, dims: Sequence[Hashable], positions: dict[str, xr.Variable], time: Hashable
) -> Stations:
    """Check and copy what ``ds`` says about the stations on ``dims``."""
    coords = {
        str(name): portable_variable(variable)
        for name, variable in ds.variables.items()
        if set(variable.dims) <= set(dims)
        and (name in ds.coords or variable.attrs.get("cf_role") == "timeseries_id")
        and (variable.ndim or not holds_dates(variable))
    }
    if len(dims) == 1 and dims[0] not in positions and (ids := _ids(ds, dims[0])) is not None:
        coords[str(dims[0])] = ids
    drifts = []
    for name, variable in positions.items():
        if variable.dtype.kind not in "iuf":
            variable = _numeric(name, variable)
        if time in variable.dims:
            variable, drift = _held_still(variable, time)
            drifts.append(drift)
        coords[name] = portable_variable(variable)
    lat, lon = list(positions) or (None, None)
    shape = tuple(ds.sizes[dim] for dim in dims)
    stations = Stations(tuple(map(str, dims)), shape, coords, lat, lon)
    if len(stations) == 0:
        raise ValueError(f"The data has no stations: {dims} is empty. Check your selection.")
    for drift in drifts:
        require_still(stations.flat(drift), stations.names)
    if positions:
        # Empty cells of a grid or a table may lack a position; the used ones are checked later.
        stations.sites.check(allow_nan=len(dims) > 1 or bool(drifts))
    return stations


def _numeric(name: str, variable: xr.Variable) -> xr.Variable:
    try:
        numbers = [float(as_text(x) or "nan") for x in variable.values.ravel()]
    except ValueError as error:
        raise ValueError(f"{name!r} must be in decimal degrees: {error}.") from error
    return xr.Variable(variable.dims, np.reshape(numbers, variable.shape), variable.attrs)
