"""Variables that CF attributes name: cell bounds, grid mappings and cell measures.

A result takes those that still describe it, as coordinates, and names no variable that it lacks.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..._numerics.checks import InputError, internal_fit
from ..clocks import Times, holds_dates
from ..timeaxis import infer_axis
from .portable import REFERENCES, portable_name, portable_variable

_OF_COORDINATES = ("bounds", "climatology")
OF_FIELDS = ("grid_mapping", "cell_measures")
# xarray would choose units for a time and for its bounds apart, and CF wants them to be the same.
_BOUNDED_TIME = {"units": "seconds since 1970-01-01", "dtype": "float64", "_FillValue": None}


def references(variable: xr.Variable) -> dict[str, str]:
    """A variable's attributes that name other variables.

    xarray holds them among the attributes or, with decode_coords="all", in the encoding.
    """
    stated = variable.encoding | variable.attrs
    return {key: stated[key] for key in REFERENCES if isinstance(stated.get(key), str)}


def has_references(ds: xr.Dataset) -> bool:
    """Whether any variable names another. ``coordinates`` does not count: xarray rewrites it."""
    stated = {key for v in ds.variables.values() for key in (*v.attrs, *v.encoding)}
    return not stated.isdisjoint(set(REFERENCES) - {"coordinates"})


def named_by(key: str, text: str) -> list[str]:
    """The variables that an attribute names.

    >>> named_by("cell_measures", "area: cell_area"), named_by("grid_mapping", "crs: x y")
    (['cell_area'], ['crs', 'x', 'y'])
    """
    if key in ("cell_measures", "formula_terms"):  # the words before their colons are roles
        text = re.sub(r"\w+ *:", " ", text)
    return text.replace(":", " ").split()


def _rows(source: xr.Dataset, result: xr.Dataset, dim: Hashable) -> np.ndarray | slice | None:
    """Where the result's entries along ``dim`` stand in the source, or None if some do not."""
    if dim in source.indexes and dim in result.indexes:
        theirs, ours = source.indexes[dim], result.indexes[dim]
        if theirs.equals(ours):
            return slice(None)
        if theirs.is_unique:
            rows = theirs.get_indexer(ours)
            if rows.min(initial=0) >= 0:
                return rows
    if source.sizes[dim] != result.sizes[dim]:
        return None
    shared = [name for name in result.coords if name in source.variables]
    pairs = [(source.variables[n], result.variables[n]) for n in shared if dim in result[n].dims]
    is_same = all(portable_variable(one).equals(portable_variable(other)) for one, other in pairs)
    return slice(None) if is_same else None


def _selected(variable: xr.Variable, source: xr.Dataset, result: xr.Dataset) -> xr.Variable | None:
    """A variable of the source at the result's labels, or None if it lacks some of them."""
    rows = {dim: _rows(source, result, dim) for dim in variable.dims if dim in result.dims}
    if any(found is None for found in rows.values()):
        return None
    return portable_variable(variable.isel(rows))


def _continued(bounds: xr.Variable, clock: xr.Variable, times: xr.Variable) -> xr.Variable | None:
    """The bounds of other times on the same steps, such as a forecast's, if they are regular."""
    if not (clock.ndim == 1 and bounds.ndim == 2 and holds_dates(bounds) and holds_dates(clock)):
        return None
    bounds = bounds.transpose(*clock.dims, ...)
    sides = []
    try:
        with internal_fit(trial=True):
            axis, rows = infer_axis(Times(clock.to_index(), clock.attrs.get("time_zone")))
            positions = axis.locate(Times(times.to_index(), times.attrs.get("time_zone")))
            for side in bounds.values.T:
                edges, edge_rows = infer_axis(Times(side))
                if not np.array_equal(edge_rows, rows):
                    return None
                sides.append(edges.times(positions))
    except InputError:
        return None
    return xr.Variable((*times.dims, bounds.dims[1]), np.stack(sides, axis=1))


def _bounds(
    name: Hashable, bounds_name: str, source: xr.Dataset, result: xr.Dataset
) -> xr.Variable | None:
    """The bounds of the result's coordinate ``name``, selected or continued from the source's."""
    theirs = source.variables[name]
    ours = result.variables[name]
    bounds = source.variables[bounds_name]
    corners = set(bounds.dims) - set(theirs.dims)
    size_clashes = any(result.sizes.get(dim, 0) not in (0, bounds.sizes[dim]) for dim in corners)
    if len(corners) != 1 or size_clashes:
        return None
    found = _selected(bounds, source, result) if set(ours.dims) == set(theirs.dims) else None
    return _continued(bounds, theirs, ours) if found is None else found


def take_bounds(result: xr.Dataset, source: xr.Dataset) -> None:
    """Give the result's coordinates the bounds that they have in the source."""
    for name in [name for name in result.coords if name in source.variables]:
        for key, text in references(source.variables[name]).items():
            if key not in _OF_COORDINATES or text not in source.variables:
                continue
            if text in result.variables or text != portable_name(text):
                continue
            bounds = _bounds(name, text, source, result)
            if bounds is None:
                continue
            result.coords[text] = bounds
            result.variables[name].attrs[key] = text
            if holds_dates(bounds):
                for dates in (name, text):
                    result.variables[dates].encoding = dict(_BOUNDED_TIME)


def take_field_references(
    result: xr.Dataset, source: xr.Dataset, stated: Mapping[str, Any], dims: Collection[Hashable]
) -> None:
    """Give a field's ``stated`` grid mapping and cell measures to the variables on its ``dims``."""
    fields = [name for name, v in result.data_vars.variables.items() if set(dims) <= set(v.dims)]
    for key in (key for key in OF_FIELDS if key in stated and fields):
        names = named_by(key, stated[key])
        taken = {}
        if not all(name in source.variables and name not in result.data_vars for name in names):
            continue
        for name in (name for name in names if name not in result.coords):
            if set(source.variables[name].dims) <= set(dims):
                taken[name] = _selected(source.variables[name], source, result)
        result.coords.update({name: v for name, v in taken.items() if v is not None})
        for field in fields:
            result.variables[field].attrs.setdefault(key, stated[key])


def drop_dangling(result: xr.Dataset) -> None:
    """Delete the attributes that name a variable which the result lacks."""
    for variable in result.variables.values():
        for key, text in references(variable).items():
            if not all(name in result.variables for name in named_by(key, text)):
                variable.attrs.pop(key, None)
                variable.encoding.pop(key, None)
