"""Latitude and longitude from projected coordinates, and from shapes."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from ..._numerics.checks import InputError, warn
from .units import conversion

_STANDARD_NAMES = {
    "x": {"projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"},
    "y": {"projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"},
}
_USUAL_NAMES = {
    "x": {"x", "xc", "i", "nx", "easting", "rlon", "west_east"},
    "y": {"y", "yc", "j", "ny", "northing", "rlat", "south_north"},
}
_CRS_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


def _is_axis(ds: xr.Dataset, name: Hashable, axis: str) -> bool:
    attrs = ds.variables[name].attrs if name in ds.variables else {}
    return (
        str(attrs.get("standard_name")) in _STANDARD_NAMES[axis]
        or str(attrs.get("axis")).lower() == axis
        or str(name).lower() in _USUAL_NAMES[axis]
    )


def is_plane(ds: xr.Dataset, dims: Collection[Hashable]) -> bool:
    """Whether these dimensions are a grid's x and y."""
    return len(dims) == 2 and all(any(_is_axis(ds, dim, axis) for dim in dims) for axis in "xy")


def is_projected(variable: xr.Variable) -> bool:
    """Whether a coordinate is a length on a map, and not an angle."""
    lengths = {"m", "km", "ft", "meter", "metre", "kilometer", "kilometre", "feet"}
    units, name = (str(variable.attrs.get(key)).lower() for key in ("units", "standard_name"))
    return units.removesuffix("s") in lengths or name.startswith("projection_")


def _grid_mapping(ds: xr.Dataset, dims: Collection[Hashable] | None) -> dict[str, Any] | None:
    """The attributes of the grid mapping for variables on ``dims``, if there is just one."""
    mappings = {name: v.attrs for name, v in ds.variables.items() if _CRS_ATTRS & set(v.attrs)}
    named = {
        str((v.attrs | v.encoding).get("grid_mapping")).split(":")[0].strip()
        for v in ds.data_vars.variables.values()
        if dims is None or set(v.dims) == set(dims)
    }
    found = [attrs for name, attrs in mappings.items() if name in named] or list(mappings.values())
    return dict(found[0]) if len(found) == 1 else None


def _metres(variable: xr.Variable, mapping: dict[str, Any]) -> float | None:
    """The metres in one unit of a projected coordinate, if its units tell."""
    units = str(variable.attrs.get("units", ""))
    if units.startswith("rad") and "perspective_point_height" in mapping:  # a satellite's scan
        return float(mapping["perspective_point_height"])
    to_metres = conversion(units, "m") if units else None
    return to_metres.factor if to_metres else None


def projected_positions(
    ds: xr.Dataset, dims: Collection[Hashable] | None, y: Hashable = None, x: Hashable = None
) -> tuple[xr.Variable, xr.Variable] | None:
    """Latitude and longitude, where the data has y, x and a grid mapping."""
    along = [n for n, v in ds.variables.items() if v.ndim and set(v.dims) <= set(dims or v.dims)]
    x, y = (
        given or next((name for name in along if _is_axis(ds, name, axis)), None)
        for given, axis in ((x, "x"), (y, "y"))
    )
    if x is None or y is None:
        return None
    mapping = _grid_mapping(ds, dims)
    if mapping is None:
        return None
    import pyproj

    east, north = ds.variables[x], ds.variables[y]
    metres = _metres(east, mapping)
    if metres and is_projected(east):
        # CF gives the false origin in the coordinates' units, and pyproj wants it in metres.
        for key in mapping.keys() & {"false_easting", "false_northing"}:
            mapping[key] = mapping[key] * metres
    try:
        crs = pyproj.CRS.from_cf(mapping)
    except (pyproj.exceptions.CRSError, KeyError) as error:
        raise InputError(
            f"The grid mapping of {x!r} and {y!r} cannot be read: {error}. Give it the attributes "
            "of pyproj.CRS(...).to_cf(), or add latitude and longitude."
        ) from error
    scale = metres / crs.axis_info[0].unit_conversion_factor if metres and crs.is_projected else 1
    sizes = {**north.sizes, **east.sizes}
    plane = (v.set_dims(sizes).values.astype(float) * scale for v in (east, north))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*plane)
    lat, lon = (xr.Variable(list(sizes), np.where(np.isinf(z), np.nan, z)) for z in (lat, lon))
    return lat, lon


def is_geometry(variable: xr.Variable) -> bool:
    if variable.dtype.kind != "O" or variable.size == 0:
        return False
    return hasattr(np.asarray(variable[(0,) * variable.ndim]).item(), "geom_type")


def _in_one_piece(shape: Any) -> Any:
    """A shape in degrees that crosses the edge of its map, moved so that it does not."""
    import shapely

    for west in (0, -180):
        moved = shapely.transform(shape, lambda p, w=west: np.c_[(p[:, 0] - w) % 360 + w, p[:, 1]])
        if 0 < moved.bounds[2] - moved.bounds[0] < 180:
            return moved
    return shape


def geometry_positions(geometries: Any, crs: Any) -> tuple[np.ndarray, np.ndarray]:
    """Latitude and longitude of shapely points, or of other shapes' centroids."""
    import geopandas
    import pyproj
    import shapely

    shapes = np.array(geometries, dtype=object)
    west, south, east, north = shapely.bounds(shapes).T
    if crs is None and ((np.abs([south, north]) > 90) | (np.abs([west, east]) > 360)).any():
        raise InputError(
            f"The geometries have no CRS, and {shapely.centroid(shapes[0])} is not in degrees. "
            "Set the CRS, with set_crs in geopandas or xvec.set_crs."
        )
    split = (east - west > 180) & (crs is None or pyproj.CRS(crs).is_geographic)
    for number in np.flatnonzero(split):
        shapes[number] = _in_one_piece(shapes[number])
    points = geopandas.GeoSeries(shapely.centroid(shapes), crs=crs)
    if crs is None:
        warn("The geometries have no CRS, so x and y were taken as longitude and latitude.")
    else:
        points = points.to_crs(4326)
    lon = points.x.to_numpy()
    return points.y.to_numpy(), np.where(split, (lon + 180) % 360 - 180, lon)
