"""One curve for each region, and the reading of ``regions=``: which region each station is in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._model.curves import Curves, PlaceCurves, Places
from .._model.terms import Terms
from .._numerics.checks import InputError, as_text, id_keys, listing
from .._panel.panel import Data
from .._panel.stations import Stations


@dataclass(frozen=True, eq=False)
class Regions(Places):
    """Each station has its region's curves."""

    names: np.ndarray
    member: np.ndarray  # each station's region by number, or −1 for none

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def shares(self) -> np.ndarray:
        return np.bincount(self.member) / len(self.member)

    def of_stations(self, keep: np.ndarray) -> Regions:
        """Over these stations, each of which has a region, and without the empty regions."""
        used, member = np.unique(self.member[keep], return_inverse=True)
        return replace(self, names=self.names[used], member=member)

    def curves(self, terms: Terms, series: np.ndarray) -> Curves:
        indicators = (np.arange(self.width)[:, None] == self.member).astype(float)
        patterns = np.broadcast_to(indicators, (len(terms), *indicators.shape))
        return PlaceCurves(series, patterns, self.width)

    def saved_arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, str]]:
        return {"region_index": ((), self.member, "number of the station's region")}

    def saved_settings(self) -> dict[str, Any]:
        return super().saved_settings() | {"regions": self.names.tolist()}


_ACCEPTED_FORMS = (
    "Give the name of a station coordinate, one label for each station, or a GeoDataFrame or "
    "GeoSeries of polygons."
)


def read_regions(given: Any, data: Data, stations: Stations) -> Regions:
    if hasattr(given, "geom_type") and hasattr(given, "crs"):
        return _by_polygons(given.geometry, stations)
    if isinstance(given, str):
        given = _named(given, data, stations)
    if isinstance(given, xr.DataArray):
        return _by_labels(_aligned(given, stations))
    if isinstance(given, pd.Series | Mapping):
        return _by_labels(_by_id(pd.Series(given), stations))
    labels = np.asarray(given, dtype=object)
    if labels.shape not in (stations.shape, (len(stations),)):
        raise InputError(
            f"regions={given!r:.60} has the shape {labels.shape}, and the stations have "
            f"{stations.shape}. {_ACCEPTED_FORMS}"
        )
    return _by_labels(labels.ravel())


def _named(name: str, data: Data, stations: Stations) -> xr.DataArray:
    held = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    if name not in held:
        choices = [x for x, v in held.items() if v.ndim and set(v.dims) <= set(stations.dims)]
        raise InputError(
            f"regions={name!r} is not among the stations' coordinates, which are "
            f"{listing(choices) or 'none'}. {_ACCEPTED_FORMS}"
        )
    return xr.DataArray(held[name].to_base_variable())


def _by_id(labels: pd.Series, stations: Stations) -> np.ndarray:
    keys = id_keys(labels.index)
    if not keys.is_unique:
        raise InputError(
            f"regions lists the stations {listing(keys[keys.duplicated()].unique())} more than "
            "once. Give each station one region."
        )
    found = keys.get_indexer(id_keys(stations.labels))
    if (found < 0).all():
        raise InputError(
            f"regions is indexed by {listing(keys, 4)}, and the stations are "
            f"{listing(stations.labels, 4)}. Index it by their ids, or pass its values in order."
        )
    return np.append(labels.to_numpy(object), np.nan)[found]  # −1 takes the gap at the end


def _aligned(labels: xr.DataArray, stations: Stations) -> np.ndarray:
    """The labels in the order of the data's stations, matched by ids or coordinates."""
    if not labels.ndim or not set(labels.dims) <= set(stations.dims):
        raise InputError(
            f"regions has the dimensions {labels.dims}, and must have only those of the stations, "
            f"{stations.dims}. Select one label for each station."
        )
    if stations.has_ids and stations.dims[0] in labels.indexes:
        return _by_id(labels.to_series(), stations)
    own = {dim: stations.coords[dim].values for dim in labels.indexes if dim in stations.coords}
    labels = labels.astype(object).reindex(own)
    sizes = dict(zip(stations.dims, stations.shape, strict=True))
    if any(size != sizes[str(dim)] for dim, size in labels.sizes.items()):
        raise InputError(
            f"regions has the sizes {dict(labels.sizes)}, and the stations have {sizes}. Give one "
            "label for each station."
        )
    return stations.flat(labels.variable)


def _savable(labels: pd.Index) -> np.ndarray:
    """Numbers stay numbers. All else becomes text, with the levels of a MultiIndex joined."""
    labels = labels.to_flat_index().infer_objects()
    if labels.dtype.kind in "iufb":
        return np.array(labels.tolist())
    parts = (x if isinstance(x, tuple) else (x,) for x in labels)
    return np.array([", ".join(map(as_text, x)) for x in parts], dtype=object)


def _by_labels(labels: np.ndarray) -> Regions:
    known = np.array([as_text(x) != "" for x in labels])
    if not known.any():
        raise InputError(f"regions gives none of the stations a label. {_ACCEPTED_FORMS}")
    member = np.full(len(labels), -1)
    names, member[known] = np.unique(_savable(pd.Index(list(labels[known]))), return_inverse=True)
    return Regions(names, member)


def _by_polygons(shapes: Any, stations: Stations) -> Regions:
    import geopandas
    import shapely

    others = set(shapes.geom_type.dropna()) - {"Polygon", "MultiPolygon"}
    if others:
        raise InputError(
            f"regions holds geometries of the type {listing(sorted(others))}, and must hold "
            "polygons. For a label at each station, pass that column alone."
        )
    if shapes.crs is None:
        raise InputError(
            "The polygons of regions have no CRS, so they cannot be placed. Give them one, as in "
            "regions.set_crs(4326) for longitude and latitude."
        )
    sites = stations.sites
    placed = np.flatnonzero(sites.known)
    points = geopandas.points_from_xy(sites.east[placed], sites.lat[placed], crs=4326)
    x, y = shapely.get_coordinates(np.asarray(points.to_crs(shapes.crs))).T
    # Polygons may use longitudes from 0 to 360, or run past the date line.
    turns = (0, -360, 360) if shapes.crs.is_geographic else (0,)
    tree = shapely.STRtree(np.asarray(shapes))
    hits = np.hstack([tree.query(shapely.points(x + turn, y), "intersects") for turn in turns])
    numbers, names = pd.factorize(_savable(shapes.index), use_na_sentinel=False)
    station, region = np.unique([placed[hits[0]], numbers[hits[1]]], axis=1)

    twice = np.unique(station[1:][np.diff(station) == 0])
    if twice.size:
        cases = [
            f"{name!r} is in {listing(names[region[station == number]])}"
            for name, number in zip(stations.names(twice[:8]), twice, strict=False)
        ]
        raise InputError(
            f"{len(twice)} of the stations lie in more than one region, or on a border: "
            f"{'; '.join(cases)}. Trim the polygons, or give a label for each station."
        )
    if not len(station):
        raise InputError(
            f"No station lies in the polygons of regions, whose bounds are "
            f"{shapes.total_bounds.round(2).tolist()} in {shapes.crs.name}. Check their CRS."
        )
    member = np.full(len(stations), -1)
    member[station] = region
    return Regions(names, member)
