"""The stations of a user's data: their dimensions, ids and positions.

``read_stations`` records them, so that a result can go back in the same shape. ``match_stations``
finds a model's stations in other data, where they may be in another order.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError, as_text, id_keys, listing
from .._numerics.neighbours import search_tree
from ..weights._geodesy import Sites
from .cf.portable import portable_variable
from .cf.projections import geometry_positions, is_geometry, is_projected, projected_positions
from .clocks import holds_dates
from .discovery import USUAL_NAMES, find_position, in_degrees

_STILL_DEGREES = 1e-5  # about a metre, which is near the rounding of single precision
_SAME_PLACE_DEGREES = 2e-4  # more than single precision, or four decimals, move a position
_SAME_VALUE_SHARE = 1e-6  # of a coordinate's largest value: eight roundings in single precision
_SAME_STATION_KM = 2.0  # Rounding to the minute of arc moves a station by up to 1.3 km.
_BLANK_IDS = ["", "-32767", "-2147483647"]  # NetCDF's default fills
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
    lat: str | None  # the names of the positions among the ``coords``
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
        """What a message calls these stations: their ids, or their numbers and positions."""
        if self.has_ids or self.lat is None:
            return list(self.labels[which].tolist())
        lat, lon = self.sites.lat[which], self.sites.lon[which]
        return [f"{i} ({a:g}°N, {b:g}°E)" for i, a, b in zip(which, lat, lon, strict=True)]

    @cached_property
    def sites(self) -> Sites:
        if self.lat is None or self.lon is None:
            raise InputError(
                f"The data has no latitude and longitude: it has {listing(self.coords) or 'no'} "
                "station coordinates. Name them with lat= and lon=, or add them with "
                "assign_coords; projected x and y need a CF grid mapping. A DataArray taken from "
                "a Dataset loses all these unless they are coordinates: use set_coords first."
            )
        lat, lon = (self.flat(in_degrees(self.coords[name])) for name in (self.lat, self.lon))
        lat = np.where(np.abs(lat) < 90 + _STILL_DEGREES, np.clip(lat, -90, 90), lat)
        return Sites(lat, lon, self.names, are_cells=not self.has_ids)

    def pick(self, wanted: Any) -> np.ndarray:
        """The numbers of stations given by id, or by coordinates such as {"lat": …, "lon": …}."""
        if isinstance(wanted, Mapping):
            if set(wanted) != {self.lat, self.lon}:
                raise InputError(
                    f"station={wanted!r} must have the keys {self.lat!r} and {self.lon!r}."
                )
            return np.array([self.sites.nearest(wanted[self.lat], wanted[self.lon])])
        asked = np.ravel(wanted)
        found = id_keys(self.labels).get_indexer(id_keys(asked))
        if (found < 0).any() or not len(found):
            raise InputError(
                f"Unknown station {listing(asked[found < 0])}. Choose from {listing(self.labels)}, "
                f"or give a place as {{{self.lat!r}: ..., {self.lon!r}: ...}}."
            )
        return found


def require_still(drift: np.ndarray, names: Callable[[np.ndarray], list[object]]) -> None:
    """Refuse stations whose positions ``drift``, in degrees, by more than rounding explains."""
    moving = np.flatnonzero(drift > _STILL_DEGREES)
    if moving.size:
        raise InputError(
            f"The stations {listing(names(moving))} move: their position changes with time. Give "
            "each one position, such as its latest, or split its record."
        )


def _without_time(variable: xr.Variable, time: Hashable) -> tuple[xr.Variable, xr.Variable]:
    """A position that is repeated along time, and how far it moves."""
    axis = variable.get_axis_num(time)
    dims = [dim for dim in variable.dims if dim != time]
    values = variable.values.astype(float)
    low, high = np.fmin.reduce(values, axis), np.fmax.reduce(values, axis)
    return xr.Variable(dims, low, variable.attrs), xr.Variable(dims, high - low)


def find_positions(
    ds: xr.Dataset, dims: Sequence[Hashable] | None, lat: Hashable | None, lon: Hashable | None
) -> dict[str, xr.Variable]:
    """Latitude and then longitude by name, or nothing if either cannot be found."""
    names = [find_position(ds, dims, *pair) for pair in (("latitude", lat), ("longitude", lon))]
    found = {str(name): ds[name].variable for name in names if name is not None}
    if len(found) == 2 and not any(map(is_projected, found.values())):
        return found
    places = projected_positions(ds, dims, *(names if len(found) == 2 else ()))
    if len(found) == 2 and places is None:
        raise InputError(
            f"{listing(found)} are projected coordinates, not degrees, and the data has no grid "
            "mapping. Add one, as in data.assign_coords(crs=((), 0, pyproj.CRS(32632).to_cf())) "
            "with your EPSG code, or give your own weight matrix and leave out lat= and lon=."
        )
    degrees = places or _geometry_places(ds, dims)
    return {
        f"{name}_degrees" if name in found else name: xr.Variable(place.dims, place.data, attrs)
        for (name, attrs), place in zip(POSITION_ATTRS.items(), degrees, strict=False)
    }


def _geometry_places(ds: xr.Dataset, dims: Sequence[Hashable] | None) -> tuple[xr.Variable, ...]:
    """Latitude and longitude from a variable of shapes, or nothing if there is none."""
    for name, variable in ds.variables.items():
        along = variable.ndim == 1 and (dims is None or variable.dims[0] in dims)
        if along and is_geometry(variable):
            crs = getattr(ds.xindexes.get(name), "crs", None) or variable.attrs.get("crs")
            places = geometry_positions(variable.values, crs)
            return tuple(xr.Variable(variable.dims, place) for place in places)
    return ()


def _ids(ds: xr.Dataset, dim: Hashable) -> xr.Variable | None:
    """The ids along ``dim``: its coordinate, or a variable with the role or the name of ids."""
    along = {name: v for name, v in ds.variables.items() if v.dims == (dim,)}
    by_role = [v for v in along.values() if v.attrs.get("cf_role") == "timeseries_id"]
    by_name = [v for name, v in along.items() if str(name).lower() in USUAL_NAMES["id"]]
    if dim not in along and not by_role and not by_name:
        return None
    ids = portable_variable(along[dim] if dim in along else (by_role + by_name)[0])
    index = pd.Index(ids.values)
    if index.has_duplicates:
        # A file may reserve slots for stations to come, and leave all their ids blank.
        text = id_keys(index)
        blank = np.isin(text, _BLANK_IDS)
        if blank.any():
            index = text.where(~blank, [f"unused_{i}" for i in range(len(index))])
            ids = xr.Variable(ids.dims, index.to_numpy(str), ids.attrs)
    if index.has_duplicates:
        raise InputError(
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
    if len(dims) == 1 and dims[0] not in positions:
        ids = _ids(ds, dims[0])
        if ids is not None:
            coords[str(dims[0])] = ids
    drifts = []
    for name, variable in positions.items():
        if variable.dtype.kind not in "iuf":
            variable = _numeric(name, variable)
        if time in variable.dims:
            variable, drift = _without_time(variable, time)
            drifts.append(drift)
        coords[name] = portable_variable(variable)
    lat, lon = list(positions) or (None, None)
    shape = tuple(ds.sizes[dim] for dim in dims)
    stations = Stations(tuple(map(str, dims)), shape, coords, lat, lon)
    if len(stations) == 0:
        raise InputError(f"The data has no stations: {dims} is empty. Check your selection.")
    for drift in drifts:
        require_still(stations.flat(drift), stations.names)
    if positions:
        # Empty cells and unused slots may lack a position; the used ones are checked later.
        stations.sites.check(allow_unknown=True)
    return stations


def _numeric(name: str, variable: xr.Variable) -> xr.Variable:
    """A position that is stored as text, as numbers."""
    try:
        numbers = [float(as_text(x) or "nan") for x in variable.values.ravel()]
    except ValueError as error:
        raise InputError(f"{name!r} must be in decimal degrees: {error}.") from error
    return xr.Variable(variable.dims, np.reshape(numbers, variable.shape), variable.attrs)


def _codes_within_reach(
    ours: np.ndarray, theirs: np.ndarray, reach: float, box: float | None
) -> np.ndarray:
    """For our (station, axis) points and then theirs, the number of our nearest distinct point.

    It is −1 if none is within ``reach``, and −2 for an unknown point. The axes wrap at ``box``.
    """
    points = np.concatenate([ours, theirs])
    known = np.isfinite(points).all(axis=1)
    codes = np.where(known, -1, -2)
    distinct = np.unique(ours[known[: len(ours)]], axis=0)
    if len(distinct):
        apart, which = search_tree(distinct, boxsize=box).query(points[known], p=np.inf)
        codes[known] = np.where(apart <= reach, which, -1)
    return codes


def _place_codes(ours: Stations, theirs: Stations) -> np.ndarray:
    """``_codes`` by latitude and longitude."""
    sites = (ours.sites, theirs.sites)
    here, there = (
        np.where(s.known[:, None], np.c_[s.lat + 90, (s.east + 180) % 360], np.nan) for s in sites
    )
    return _codes_within_reach(here, there, _SAME_PLACE_DEGREES, 360)


def _value_codes(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """``_codes`` by one coordinate. Floats need only agree to single precision."""
    kinds = {ours.dtype.kind, theirs.dtype.kind}
    if "f" in kinds and kinds <= set("iuf"):
        reach = _SAME_VALUE_SHARE * np.fmax.reduce(np.abs(ours), initial=0)
        return _codes_within_reach(ours[:, None], theirs[:, None], reach, None)
    return id_keys(ours).append(id_keys(theirs)).factorize()[0]


def _codes(ours: Stations, theirs: Stations) -> list[np.ndarray]:
    """Numbers for our stations and then theirs, which agree where a station is the same."""
    if ours.has_ids and theirs.has_ids:
        return [id_keys(ours.labels).append(id_keys(theirs.labels)).factorize()[0]]
    if ours.lat and theirs.lat:
        return [_place_codes(ours, theirs)]
    shared = {
        name: _value_codes(ours.flat(v), theirs.flat(theirs.coords[name]))
        for name, v in ours.coords.items()
        if v.ndim and name in theirs.coords and theirs.coords[name].ndim
    }
    # A dimension's own labels must agree; other coordinates count where they only changed places.
    return [
        codes
        for name, codes in shared.items()
        if name in ours.dims or set(codes[: len(ours)]) == set(codes[len(ours) :])
    ]


def _keys(codes: np.ndarray) -> pd.Index:
    """A unique key from (coordinate, station) codes. Stations with equal codes pair in order."""
    table = pd.DataFrame(codes.T)
    return pd.MultiIndex.from_frame(table.assign(turn=table.groupby(list(table)).cumcount()))


def find_stations(ours: Stations, theirs: Stations) -> np.ndarray | None:
    """Where each of our stations is in ``theirs``, or −1: by id, position, or other coordinates.

    With nothing to match by, equal shapes pair in order, and others give None.
    """
    codes = _codes(ours, theirs)
    if not codes:
        return np.arange(len(ours)) if ours.shape == theirs.shape else None
    here, there = map(_keys, np.split(np.array(codes), [len(ours)], axis=1))
    return there.get_indexer(here)


def match_stations(
    ours: Stations, theirs: Stations, needed: np.ndarray, allow_extra: bool = False
) -> np.ndarray:
    """Where each ``needed`` station is in ``theirs``, which must hold them all."""
    places = find_stations(ours, theirs)
    if places is None:
        raise InputError(
            f"The data has {len(theirs)} stations and the model {len(ours)}, and there are no "
            "ids or positions to match them by. Add a station coordinate."
        )
    found = places[needed]
    if (found < 0).any():
        raise InputError(
            f"The data lacks the model's stations {listing(ours.names(needed[found < 0]))}. "
            "If they have no values, add them as gaps with reindex."
        )
    extra = np.setdiff1d(np.arange(len(theirs)), places)
    if extra.size and not allow_extra:
        raise InputError(
            f"The stations {listing(theirs.names(extra))} are unknown to the model. Select "
            "the model's stations, or fit again with them."
        )
    if ours.lat and theirs.lat:
        apart = ours.sites.points("geodesic")[needed] - theirs.sites.points("geodesic")[found]
        moved = np.linalg.norm(apart, axis=1) > _SAME_STATION_KM
        if moved.any():
            raise InputError(
                f"The stations {listing(ours.names(needed[moved]))} are not where the model's "
                "stations with those ids are. Give them the right ids or, to match by id "
                "alone, drop the latitude and longitude."
            )
    return found
