"""One curve for each region, and the reading of ``regions=``: which region each station is in."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._model.curves import Curves, PlaceCurves, Places
from .._model.terms import Terms
from .._numerics.checks import InputError, as_text, listing
from .._panel.panel import Data
from .._panel.stations import Stations
from . import region_masks
from .region_polygons import checked_polygons, holds_shapes, polygons_at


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
    "Give the name of a station coordinate, one label for each station, a mask such as regionmask "
    "makes, or a GeoDataFrame or GeoSeries of polygons."
)
# No label: a gap that was turned into text, or a number that files use for a gap. The last are
# the least values of signed integers, and floats such as NetCDF's 9.97e36 and CMIP's 1e20.
_NO_LABEL = re.compile(
    r"|nan|NaN|None|<NA>|-?inf|-99+(\.9+)?|-3276[78]|-214748364[78]|-?\d{19,}(\.0)?"
)


def read_regions(given: Any, data: Data, stations: Stations) -> Regions:
    if isinstance(given, str):
        given = _named(given, data, stations)
    if isinstance(given, xr.DataArray):
        return _by_mask(given, stations)
    if isinstance(given, Mapping):
        given = pd.Series(given)
        given.index.names = ["station"] * given.index.nlevels  # Keys are never row numbers.
    if holds_shapes(given) or any(map(holds_shapes, np.asarray(given, dtype=object).flat[:1])):
        shapes = checked_polygons(given)
        return _by_pairs(*polygons_at(shapes, stations), shapes.index, stations)
    if isinstance(given, pd.Series):
        region_masks.refuse_row_numbers(given.index, stations)
        labels = _taken(given.to_numpy(object), region_masks.rows_by_id(given.index, stations))
        return _by_labels(labels, _categories(given))
    labels = np.asarray(given, dtype=object)
    if labels.shape not in (stations.shape, (len(stations),)):
        raise InputError(
            f"regions={given!r:.60} has the shape {labels.shape}, and the stations have "
            f"{stations.shape}. {_ACCEPTED_FORMS}"
        )
    if np.ma.isMaskedArray(given):
        labels = np.where(np.ma.getmaskarray(given), np.nan, labels)
    return _by_labels(labels.ravel(), _categories(given))


def _named(name: str, data: Data, stations: Stations) -> xr.DataArray:
    held = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
    if name not in held:
        choices = [x for x, v in held.items() if v.ndim and set(v.dims) <= set(stations.dims)]
        raise InputError(
            f"regions={name!r} is not among the stations' coordinates, which are "
            f"{listing(choices) or 'none'}. {_ACCEPTED_FORMS}"
        )
    # It is in the stations' order already, so only the names of its layers are kept.
    mask = xr.DataArray(held[name].to_base_variable())
    others = set(mask.dims) - set(stations.dims)
    layers = {key: x.variable for key, x in data.coords.items() if x.ndim and set(x.dims) <= others}
    return mask.assign_coords(layers)


def _categories(given: Any) -> list[Any]:
    """The order of the labels, if they have one of their own."""
    dtype = getattr(given, "dtype", None)
    return list(dtype.categories) if isinstance(dtype, pd.CategoricalDtype) else []


def _taken(labels: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return np.append(labels.astype(object), np.nan)[rows]  # −1 takes the gap at the end


def _by_mask(mask: xr.DataArray, stations: Stations) -> Regions:
    layers = region_masks.layer_dim(mask, stations)
    values, cells = region_masks.at_stations(mask, stations, layers)
    if layers is not None:
        if not (np.isin(values, (0, 1)) | pd.isna(values)).all():
            raise InputError(
                f"regions has a layer for each {layers!r}, so it must hold only True and False. "
                "For fractions of cells, pass regions > 0.5."
            )
        layer, station = np.nonzero((values[:, cells] == 1) & (cells >= 0))
        return _by_pairs(station, layer, region_masks.layer_names(mask, layers), stations)
    for key in ("_FillValue", "missing_value"):
        if key in mask.attrs:
            values = np.where(np.isin(values, mask.attrs[key]), np.nan, values.astype(object))
    labels = _taken(values, cells)
    names = region_masks.flag_names(mask)
    if names:
        return _by_labels(np.array([names.get(x) for x in labels]), list(names.values()))
    return _by_labels(labels, _categories(mask))


def _savable(labels: pd.Index) -> np.ndarray:
    """Numbers stay numbers. All else becomes text, with the levels of a MultiIndex joined."""
    labels = labels.to_flat_index().infer_objects()
    if labels.dtype.kind in "iufb":
        return np.array(labels.tolist())
    parts = (x if isinstance(x, tuple) else (x,) for x in labels)
    return np.array([", ".join(map(as_text, x)) for x in parts], dtype=object)


def _by_labels(labels: np.ndarray, order: Sequence[Any]) -> Regions:
    """From each station's label. The regions come in the ``order`` given, or else sorted."""
    known = np.array([not _NO_LABEL.fullmatch(as_text(x)) for x in labels])
    if not known.any():
        raise InputError(f"regions gives none of the stations a label. {_ACCEPTED_FORMS}")
    member = np.full(len(labels), -1)
    given = pd.Index(list(labels[known]))
    if order:
        ordered = pd.Index(order).unique()
        member[known] = ordered.get_indexer(given)
        return Regions(_savable(ordered), member)
    names, member[known] = np.unique(_savable(given), return_inverse=True)
    return Regions(names, member)


def _by_pairs(
    station: np.ndarray, part: np.ndarray, index: pd.Index, stations: Stations
) -> Regions:
    """From pairs of a station and a polygon or layer that holds it. ``index`` names the parts."""
    if not len(station):
        raise InputError("regions is False at every station. Check that it covers the data.")
    numbers, names = pd.factorize(_savable(index), use_na_sentinel=False)
    station, region = np.unique([station, numbers[part]], axis=1)
    twice = np.unique(station[1:][np.diff(station) == 0])
    if twice.size:
        cases = [
            f"{name!r} is in {listing(names[region[station == number]])}"
            for name, number in zip(stations.names(twice[:8]), twice, strict=False)
        ]
        raise InputError(
            f"{len(twice)} of the stations lie in more than one region, or on a border: "
            f"{'; '.join(cases)}. Trim the regions, or give a label for each station."
        )
    member = np.full(len(stations), -1)
    member[station] = region
    return Regions(names, member)
