"""Which polygon each station lies in."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._numerics.checks import InputError, listing, warn
from .._panel.stations import Stations

_SEAM_DEGREES = 1e-3  # how far rounding may move a vertex from the map's edge


def holds_shapes(given: Any) -> bool:
    """Whether this is a shape, or a collection of them, from shapely or geopandas."""
    return hasattr(given, "geom_type")


def checked_polygons(given: Any) -> Any:
    """The polygons as a GeoSeries that can be placed on the Earth in only one way."""
    import geopandas

    shapes = given.geometry if hasattr(given, "geometry") else geopandas.GeoSeries(given)
    others = set(shapes.geom_type.dropna()) - {"Polygon", "MultiPolygon"}
    if others:
        raise InputError(
            f"regions holds geometries of the type {listing(sorted(others))}, and must hold "
            "polygons. For a label at each station, pass that column alone."
        )
    if shapes.crs is None:
        raise InputError(
            "The polygons of regions have no CRS, so they cannot be placed. Give them one, as in "
            "geopandas.GeoSeries(polygons).set_crs(4326) for longitude and latitude."
        )
    if shapes.crs.geodetic_crs is None:
        raise InputError(
            f"The polygons of regions are in the local CRS {shapes.crs.name!r}, which has no place "
            "on the Earth. Give them their map projection with set_crs(..., allow_override=True), "
            "or give a label for each station."
        )
    _refuse_long_edges(shapes)
    _warn_of_shared_rows(given, shapes.index)
    return shapes


def _longitudes_spanned(starts: np.ndarray, ends: np.ndarray, crs: Any) -> np.ndarray:
    """The degrees of longitude along straight lines on the map, whose ends are (line, xy)."""
    if crs.is_geographic:
        along_pole = np.minimum(np.abs(starts[:, 1]), np.abs(ends[:, 1])) > 90 - _SEAM_DEGREES
        return np.where(along_pole, 0, np.abs(ends[:, 0] - starts[:, 0]))
    import pyproj

    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    path = [to_degrees(*(starts + share * (ends - starts)).T)[0] for share in (0, 1 / 3, 2 / 3, 1)]
    with np.errstate(invalid="ignore"):  # A point off the map has an infinite longitude.
        return np.abs(((np.diff(path, axis=0) + 180) % 360 - 180).sum(axis=0))


def _refuse_long_edges(shapes: Any) -> None:
    """An edge from 160°E to 150°W is drawn through Greenwich, but is seldom meant so.

    An edge that goes all the way round, as that of a band of latitudes does, has one reading.
    """
    import shapely

    parts, shape_of_part = shapely.get_parts(np.asarray(shapes), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.flatnonzero(np.diff(ring) == 0)
    spans = _longitudes_spanned(points[edges], points[edges + 1], shapes.crs)
    is_long = (spans > 180 + _SEAM_DEGREES) & (spans < 360 - _SEAM_DEGREES)
    if is_long.any():
        names = shapes.index[np.unique(shape_of_part[part_of_ring[ring[edges[is_long]]]])]
        raise InputError(
            f"The polygons {listing(names)} of regions have an edge that spans "
            f"{spans[is_long].max():.0f}° of longitude, so they may be meant to cross the date "
            "line, or the map's edge, the short way. If so, draw them in longitudes that run on "
            "past it, as in shapely.box(160, -5, 210, 5) or shapely.box(-10, 35, 30, 60). If they "
            "are meant to be so wide, add points along their edges with "
            "regions.to_crs(4326).segmentize(90)."
        )


def _warn_of_shared_rows(given: Any, index: pd.Index) -> None:
    """Tables that were joined repeat their row numbers, which then name unrelated polygons."""
    if index.name is not None or index.dtype.kind not in "iu" or index.is_unique:
        return
    if isinstance(given, pd.DataFrame) and given.shape[1] > 1:
        columns = pd.DataFrame(given).drop(columns=given.geometry.name).astype(str)
        if columns.groupby(level=0).nunique().max(axis=None) <= 1:  # the parts of exploded rows
            return
    warn(
        f"Several polygons of regions share the row numbers "
        f"{listing(index[index.duplicated()].unique())}, so they were joined into one region each. "
        "To keep them apart, use reset_index(drop=True), or set_index with a column of names. If "
        "they belong together, name the index, as in rename_axis('region')."
    )


def polygons_at(shapes: Any, stations: Stations) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the station and of the polygon, for each station that lies in a polygon."""
    import geopandas
    import shapely

    sites = stations.sites
    placed = np.flatnonzero(sites.known)
    points = geopandas.points_from_xy(sites.east[placed], sites.lat[placed], crs=4326)
    x, y = shapely.get_coordinates(np.asarray(points.to_crs(shapes.crs))).T
    # Polygons may use longitudes from 0 to 360, or run past the date line.
    turns = (0, -360, 360) if shapes.crs.is_geographic else (0,)
    tree = shapely.STRtree(np.asarray(shapes))
    hits = np.hstack([tree.query(shapely.points(x + turn, y), "intersects") for turn in turns])
    if not hits.size:
        raise InputError(
            f"No station lies in the polygons of regions, whose bounds are "
            f"{shapes.total_bounds.round(2).tolist()} in {shapes.crs.name}. Check their CRS."
        )
    return placed[hits[0]], hits[1]
