"""Labels that come with ids or coordinates of their own, put in the order of the stations.

They are matched by ``find_stations``, as new data is matched to a fit.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError, as_text, id_keys, listing
from .._numerics.neighbours import search_tree
from .._panel.stations import Stations, find_positions, find_stations, read_stations

# A cell of a finer grid is within half a step of the mask's, and one beyond its edge a whole step.
_STEPS_WITHIN_A_CELL = 0.75
_UNNAMED_REGION = r"(r|Region)\d+"  # what regionmask calls a region that was given no name


def rows_by_id(index: pd.Index, stations: Stations) -> np.ndarray:
    """Each station's row in a table with this index, or −1."""
    keys = id_keys(index)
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
    return found


def refuse_row_numbers(index: pd.Index, stations: Stations) -> None:
    """Refuse a table's row numbers, which would match stations that are numbered by accident."""
    if index.name is not None or index.dtype.kind not in "iu":
        return
    keys, ids = set(id_keys(index)), set(id_keys(stations.labels))
    if "0" in keys - ids or (keys - ids and ids - keys):
        raise InputError(
            f"regions is indexed by {listing(index, 4)}, which look like row numbers, and the "
            f"stations are {listing(stations.labels, 4)}. Index it by their ids, as in "
            "table.set_index('id')['zone'], or pass its values in order. If the index does hold "
            "ids, name it, as in regions.rename_axis('station')."
        )


def layer_dim(mask: xr.DataArray, stations: Stations) -> Hashable | None:
    """The dimension of a mask that has one layer of True and False for each region."""
    others = [dim for dim in mask.dims if dim not in stations.dims]
    if "region" in others:
        return "region"
    is_layered = mask.dtype == bool and len(others) == 1 and mask.ndim > len(stations.dims)
    return others[0] if is_layered else None


def layer_names(mask: xr.DataArray, dim: Hashable) -> pd.Index:
    """The layers' own labels if they are text, or else what regionmask calls them."""
    own = pd.Index(mask[dim].values)
    for name in ("abbrevs", "names"):
        if own.dtype.kind in "iuf" and name in mask.coords and mask[name].dims == (dim,):
            text = id_keys(mask[name].values)
            if text.is_unique and not text.str.fullmatch(_UNNAMED_REGION).all():
                return text
    return own


def flag_names(mask: xr.DataArray) -> dict[float, str]:
    """What CF's ``flag_meanings`` call each number, or nothing if the mask does not say."""
    attrs = mask.attrs
    if not {"flag_values", "flag_meanings"} <= attrs.keys() or mask.dtype.kind not in "iufb":
        return {}
    values, meanings = (
        " ".join(map(as_text, np.ravel(attrs[key]))) for key in ("flag_values", "flag_meanings")
    )
    numbers = pd.to_numeric(values.replace(",", " ").split(), errors="coerce").astype(float)
    names = meanings.split()
    if np.ndim(attrs["flag_meanings"]) and np.size(attrs["flag_meanings"]) > 1:
        names = list(id_keys(attrs["flag_meanings"]))  # A list's names may hold spaces.
    if len(numbers) != len(names) or np.isnan(numbers).any():
        raise InputError(
            f"regions has the flag_values {values!r:.60} and the flag_meanings {meanings!r:.60}. "
            "Give one word for each number, or leave both out with regions.drop_attrs()."
        )
    return dict(zip(numbers.tolist(), names, strict=True))


def at_stations(
    mask: xr.DataArray, stations: Stations, layers: Hashable | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The mask's values as ([layer,] cell), and each station's cell among them, or −1."""
    dims = [dim for dim in mask.dims if dim != layers]
    has_our_dims = bool(dims) and set(dims) <= set(stations.dims)
    if has_our_dims and stations.has_ids and dims[0] in mask.indexes:
        return mask.transpose(..., *dims).values, rows_by_id(mask.indexes[dims[0]], stations)
    if has_our_dims:
        mask = _over_all_dims(mask, stations)
        dims = list(stations.dims)
    coords = mask.coords.to_dataset()
    named = has_our_dims and stations.lat in coords and stations.lon in coords
    lat, lon = (stations.lat, stations.lon) if named else (None, None)
    positions = find_positions(coords, dims, lat, lon) if stations.lat and dims else {}
    along = {dim for position in positions.values() for dim in position.dims}
    is_listed = len(dims) == 1 and dims[0] in mask.indexes and stations.has_ids
    if not has_our_dims and not is_listed and (not dims or along != set(dims)):
        raise InputError(
            f"regions has the dimensions {mask.dims}, and must have only those of the stations, "
            f"{stations.dims}. Select one label for each station."
        )
    cells = read_stations(coords.assign({"<mask>": mask.variable}), dims, positions, None)
    found = find_stations(stations, cells)
    if found is None:
        raise InputError(
            f"regions has the sizes {dict(mask.sizes)}, and the stations have {stations.shape}. "
            "Give one label for each station."
        )
    if (found < 0).all() or _lies_between_cells(stations, found < 0, cells):
        raise InputError(
            f"regions is on other places than the data: it has none for the stations "
            f"{listing(stations.names(np.flatnonzero(found < 0)), 4)}. Make the mask on the data's "
            "own coordinates, or take its nearest cells in order, as in "
            "regions.sel(lat=data.lat, lon=data.lon, method='nearest').values."
        )
    return cells.flat(mask.variable), found


def _over_all_dims(mask: xr.DataArray, stations: Stations) -> xr.DataArray:
    """The mask with all the stations' dimensions, and their coordinates where it has none."""
    for dim, size in zip(stations.dims, stations.shape, strict=True):
        if dim not in mask.dims:
            mask = mask.drop_vars(dim, errors="ignore").expand_dims({dim: size})
        if not any(dim in coord.dims for coord in mask.coords.values()):
            if mask.sizes[dim] != size:
                raise InputError(
                    f"regions has the sizes {dict(mask.sizes)}, and the stations have {size} "
                    f"along {dim!r}. Give one label for each station."
                )
            if dim in stations.coords:
                mask = mask.assign_coords({dim: stations.coords[dim]})
    return mask


def _lies_between_cells(stations: Stations, unmatched: np.ndarray, cells: Stations) -> bool:
    """Whether an unmatched station is inside the mask's grid, and not merely beyond its edge."""
    if not (unmatched.any() and stations.lat and cells.lat and len(cells.dims) == 2):
        return False
    ours, theirs = (np.c_[x.sites.lat, x.sites.east] for x in (stations, cells))
    ours, theirs = ours[unmatched & stations.sites.known], theirs[cells.sites.known]
    gaps = [np.diff(np.unique(axis)) for axis in theirs.T]
    if not len(ours) or not all(map(len, gaps)):
        return False
    steps = [np.quantile(gap, 0.5, method="lower") for gap in gaps]
    apart, _ = search_tree(theirs / steps).query(ours / steps, p=np.inf)
    return bool((apart < _STEPS_WITHIN_A_CELL).any())
