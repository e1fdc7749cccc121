"""Turn plain arrays into a result on the user's own dimensions and coordinates.

A verb describes each array with the placeholders ``TIME`` and ``STATION``, and ``labelled`` puts
the user's names, grid shape and order of dimensions in their place.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import xarray as xr

from .cf.portable import portable_name
from .panel import Layout
from .scaling import TRANSFORMS

# In what is given to ``labelled``, these stand for the user's own dimensions.
TIME = "<time>"
STATION = "<station>"

# A result needs no aligning or copying, which would take a quarter of a small fit's time. xarray's
# own shortcut is private, so the public way stands by in case it goes.
_CONSTRUCT = getattr(xr.Dataset, "_construct_direct", None)

Parts = Mapping[str, xr.Variable | tuple[Any, ...]]


def described(long_name: str, units: str = "1", **more: Any) -> dict[str, Any]:
    """The attributes of a result's variable. Units that are not known are left out."""
    return {"long_name": long_name, **({"units": units} if units else {}), **more}


def free_names(names: Collection[str], taken: Collection[str]) -> dict[str, str]:
    """What each of the user's names becomes, so that it can be saved beside the ``taken`` ones.

    >>> free_names(["lead", "m/s", "lat"], ["lead"])
    {'lead': 'lead_input', 'm/s': 'm_s', 'lat': 'lat'}
    """
    free: dict[str, str] = {}
    for name in names:
        new = portable_name(name)
        while new in taken or new in free.values() or (new != name and new in names):
            new += "_input"
        free[name] = new
    return free


def result_names(layout: Layout, variables: Parts, coords: Parts) -> dict[str, str]:
    """The name that each of the user's dimensions and coordinates has in this result."""
    dims = {dim for part in (*variables.values(), *coords.values()) for dim in _variable(part).dims}
    taken = {*variables, *coords, *map(str, dims)}
    return free_names(dict.fromkeys([*layout.dims, *layout.stations.coords]), taken)


def _variable(part: xr.Variable | tuple[Any, ...]) -> xr.Variable:
    return part if isinstance(part, xr.Variable) else xr.Variable(*part)


def _on_their_dims(variable: xr.Variable, layout: Layout, names: dict[str, str]) -> xr.Variable:
    """The variable with the user's dimensions in place of ``TIME`` and ``STATION``."""
    if STATION not in variable.dims and TIME not in variable.dims:
        return variable
    dims = variable.dims
    values = variable.data
    stations = layout.stations
    if STATION in dims:
        at = dims.index(STATION)
        values = values.reshape(*values.shape[:at], *stations.shape, *values.shape[at + 1 :])
        dims = (*dims[:at], *(names[dim] for dim in stations.dims), *dims[at + 1 :])
    dims = tuple(names[layout.time] if dim == TIME else dim for dim in dims)
    result = xr.Variable(dims, values, variable.attrs)
    in_our_order = tuple(layout.dims) == (layout.time, *stations.dims)
    if variable.dims[-2:] == (TIME, STATION) and not in_our_order:
        return result.transpose(..., *(names[dim] for dim in layout.dims))
    return result


def labelled(
    layout: Layout,
    variables: Parts,
    coords: Parts | None = None,
    attrs: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """A result on the user's times and stations. Each part is a Variable or (dims, values, attrs).

    ``STATION`` is all the stations, flattened. Dimensions that end in ``(TIME, STATION)`` come
    back in the user's order. A coordinate named ``TIME`` replaces the layout's times. A name of
    the user's that the result needs gains the suffix ``_input``.
    """
    return assembled(laid_out(layout, variables, coords or {}), variables, attrs)


def laid_out(layout: Layout, variables: Parts, coords: Parts) -> dict[str, xr.Variable]:
    """The first half of ``labelled``: all the result's variables and coordinates."""
    ours = {name: _variable(part) for name, part in {**coords, **variables}.items()}
    names = result_names(layout, ours, {})
    used = {dim for variable in ours.values() for dim in variable.dims}
    theirs = dict(layout.stations.coords) if STATION in used else {}
    if TIME in used and TIME not in ours:
        theirs |= layout.time_coord()
    everything = {
        names[name]: xr.Variable([names[str(dim)] for dim in v.dims], v.values.copy(), v.attrs)
        for name, v in theirs.items()
    }
    for name, variable in ours.items():
        key = names[layout.time] if name == TIME else name
        everything[key] = _on_their_dims(variable, layout, names)
    return everything


def assembled(
    everything: Mapping[str, xr.Variable], data: Collection[str], attrs: Mapping[str, Any] | None
) -> xr.Dataset:
    """A Dataset whose ``data`` variables are named; the rest are coordinates."""
    if _CONSTRUCT is None:
        dataset = xr.Coordinates(everything).to_dataset().reset_coords(list(data))
        return dataset.assign_attrs(attrs or {})
    indexed = xr.Coordinates({name: x for name, x in everything.items() if x.dims == (name,)})
    variables = {name: indexed.variables.get(name, x) for name, x in everything.items()}
    coord_names = set(everything) - set(data)
    return _CONSTRUCT(
        variables, coord_names, attrs=dict(attrs or {}), indexes=dict(indexed.xindexes)
    )


def model_scale(layout: Layout, transform: str | None, standardize: bool) -> tuple[str, str]:
    """The name and the units of the quantity that the model describes."""
    name = TRANSFORMS[transform].formula.format(layout.label) if transform else layout.label
    units = "1" if transform or standardize else layout.units
    return (f"standardised {name}" if standardize else name), units
