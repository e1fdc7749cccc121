"""Find the variable, the time and the positions in a user's Dataset.

Each candidate is scored by its CF attributes and its name, and a tie is refused with the name of
the option that settles it.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from .._numerics.checks import InputError, listing
from .cf.linked_variables import named_by
from .clocks import holds_dates

USUAL_NAMES = {
    "latitude": {"lat", "latitude", "lats", "nav_lat", "xlat", "station_lat", "station_latitude"},
    "longitude": {
        *("lon", "longitude", "lons", "long", "lng", "nav_lon", "xlong"),
        *("station_lon", "station_longitude"),
    },
    "time": {"time", "times", "t", "date", "dates", "datetime", "timestamp", "valid_time"},
    "id": {"station", "station_id", "stationid", "id", "stn", "site", "site_id", "code"},
}
_TIME_UNITS = {"year", "years", "month", "months", "day", "days", "hour", "hours", "step"}
_NOT_TIME = {"member", "ensemble", "realization", "number", "level", "lev", "plev", "depth"}
_NO_VARIABLE = xr.Variable((), 0)  # stands for the coordinate of a dimension that has none


def _spellings_of_degrees(*words: str) -> set[str]:
    """Units such as "degrees_north", "degree north" and "degreen", for these directions."""
    ends = [end for word in words for end in (f"_{word}", f" {word}", f"_{word[0]}", word[0])]
    return {f"degree{s}{end}" for s in ("", "s") for end in ends} - {"degrees"}


_CF_UNITS = {
    "latitude": _spellings_of_degrees("north", "south"),
    "longitude": _spellings_of_degrees("east", "west"),
}
_REVERSED_UNITS = _spellings_of_degrees("south", "west")


def _attribute(variable: xr.Variable, key: str) -> str:
    return str(variable.attrs.get(key, "")).strip().lower()


def in_degrees(position: xr.Variable) -> xr.Variable:
    """A latitude or longitude, as degrees to the north or the east."""
    units = _attribute(position, "units")
    position = position.to_base_variable().astype(float)
    if units in ("rad", "radian", "radians"):
        return position * (180 / np.pi)
    return -position if units in _REVERSED_UNITS else position


def _require_in_data(ds: xr.Dataset, option: str, name: Hashable) -> Hashable:
    if not isinstance(name, Hashable) or (name not in ds.variables and name not in ds.dims):
        raise InputError(
            f"{option}={name!r:.60} is not in the data. Choose from {listing(ds.variables, 20)}."
        )
    return name


def _position_score(name: Hashable, variable: xr.Variable, kind: str) -> int:
    """How surely this is the latitude or longitude: 0 if nothing suggests it, and up to 5."""
    by_cf = _attribute(variable, "standard_name") == kind
    by_units = _attribute(variable, "units") in _CF_UNITS[kind]
    by_name = str(name).lower() in USUAL_NAMES[kind]
    return 2 * (by_cf or by_units) + by_cf + 2 * by_name


def find_position(
    ds: xr.Dataset, dims: Collection[Hashable] | None, kind: str, given: Hashable | None
) -> Hashable | None:
    """The name of the latitude or longitude, among the variables that lie on ``dims``."""
    if given is not None:
        return _require_in_data(ds, kind[:3], given)
    scores = {
        name: _position_score(name, variable, kind)
        for name, variable in ds.variables.items()
        if dims is None or set(variable.dims) <= set(dims)
    }
    best = [name for name, score in scores.items() if score and score == max(scores.values())]
    if len(best) > 1 and not all(ds.variables[best[0]].equals(ds.variables[b]) for b in best):
        raise InputError(f"The {kind} could be any of {listing(best)}. Say which with {kind[:3]}=.")
    return best[0] if best else None


def find_time(
    ds: xr.Dataset,
    dims: Collection[Hashable],
    given: Hashable | None,
    station_dims: Collection[Hashable] = (),
) -> Hashable | None:
    """The name of the time coordinate, or of a time dimension that has none."""
    if given is not None:
        return _require_in_data(ds, "time", given)
    scores = {}
    variables = ds.variables
    for name in dict.fromkeys([*dims, *ds.variables]):
        variable = variables.get(name, _NO_VARIABLE)
        along = (name,) if name in dims else variable.dims
        if len(along) != 1 or along[0] not in dims:
            continue
        lower = str(name).lower()
        is_called_time = "time" in (_attribute(variable, "standard_name"), lower)
        by_cf = is_called_time or _attribute(variable, "axis") == "t"
        by_name = lower in USUAL_NAMES["time"] or (name in dims and lower in _TIME_UNITS)
        dated = holds_dates(variable) or " since " in _attribute(variable, "units")
        if by_cf or by_name or (dated and along[0] not in station_dims):
            has_steps = ds.sizes[along[0]] > 1
            scores[name] = (has_steps, dated, by_cf, name in dims, by_name)  # weightiest first
    best = [name for name, score in scores.items() if score == max(scores.values())]
    # With nothing else to go by, the time is the dimension that the stations leave over.
    if not best and station_dims:
        best = [d for d in dims if d not in station_dims and ds.sizes[d] > 1]
        best = [d for d in best if str(d).lower() not in _NOT_TIME]
    if len(best) > 1:
        raise InputError(f"The time could be any of {listing(best)}. Say which with time=.")
    return best[0] if best else None


def series_names(ds: xr.Dataset, exclude: Collection[Hashable] = ()) -> list[Hashable]:
    """The variables that could be meant: numbers with the most dimensions, and no flags."""
    auxiliary = set(exclude)
    for variable in ds.variables.values():
        for key in ("ancillary_variables", "bounds", "cell_measures", "climatology"):
            auxiliary.update(named_by(key, str(variable.attrs.get(key, ""))))
    found = {
        name: variable
        for name, variable in ds.variables.items()
        if name in ds.data_vars
        and name not in auxiliary
        and variable.ndim > 0
        and variable.dtype.kind in "iuf"
        and not {"flag_meanings", "cf_role"} & set(variable.attrs)
        and not str(name).endswith(("_bnds", "_bounds"))
        and not any(_position_score(name, variable, kind) for kind in _CF_UNITS)
    }
    if len(found) > 1:
        names = [find_position(ds, None, kind, None) for kind in _CF_UNITS]
        spatial = {dim for name in names if name for dim in ds.variables[name].dims}
        found = {k: v for k, v in found.items() if spatial <= set(v.dims)} or found
    min_ndim = min(2, max((variable.ndim for variable in found.values()), default=0))
    return [name for name, variable in found.items() if variable.ndim >= min_ndim]


def find_variable(ds: xr.Dataset, var: Hashable | None, exclude: Collection[Hashable]) -> Hashable:
    """The name of the variable to work on: ``var``, or the only one that could be meant."""
    if var is not None:
        if not isinstance(var, Hashable) or var not in ds.variables:
            raise InputError(
                f"There is no variable {var!r:.60}. Choose from {listing(ds.data_vars, 20)}."
            )
        return var
    names = series_names(ds, exclude) or series_names(ds) or list(ds.data_vars)
    if len(names) == 1:
        return names[0]
    if not names:
        raise InputError("The Dataset has no data variable to work on.")
    raise InputError(
        f"The Dataset has several variables: {listing(names, 20)}. Name the one that you mean "
        f"as the first argument, such as {names[0]!r}."
    )
