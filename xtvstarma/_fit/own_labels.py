"""Give a result the user's own labels back, so that it aligns with their data."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._panel.cf.decoding import is_encoded
from .._panel.cf.portable import label_attrs, portable_name
from .._panel.cf.projections import is_geometry
from .._panel.panel import Data, Layout


def _own_times(index: pd.Index, layout: Layout) -> pd.Index | None:
    """The result's times, of the kind of the data's index, which may skip or shuffle them."""
    if len(index) == len(layout.axis):
        return index.sort_values()
    if isinstance(index, pd.PeriodIndex):
        return pd.DatetimeIndex(layout.axis.values).to_period(index.freq)
    zone = getattr(index, "tz", None)
    if zone:
        local = pd.DatetimeIndex(layout.axis.values)
        summer = np.ones(len(local), dtype=bool)
        return local.tz_localize(layout.axis.zone, summer, "shift_forward").tz_convert(zone)
    return None


def _own_attrs(label: xr.Variable) -> dict[str, Any]:
    """Labels that were never decoded need all their attributes, and geometries their CRS object."""
    return dict(label.attrs if is_encoded(label) or is_geometry(label) else label_attrs(label))


def with_own_labels(result: xr.Dataset, data: Data, layout: Layout) -> xr.Dataset:
    """Give back the zones, bytes and geometries that a fit must simplify in order to be saved."""
    changed = {portable_name(dim): dim for dim in layout.dims if portable_name(dim) != dim}
    result = result.rename({new: dim for new, dim in changed.items() if new in result.dims})
    for dim in (dim for dim in layout.dims if dim in data.indexes and dim in result.dims):
        if f"{dim}_input" in result.dims and f"{dim}_input" not in layout.dims:
            continue  # the result needed this name for a dimension of its own
        index = data.indexes[dim]
        if dim != layout.time or (index.is_monotonic_increasing and len(index) == len(layout.axis)):
            labels = data[dim].reset_coords(drop=True).copy().coords
            for label in labels.variables.values():
                label.attrs, label.encoding = _own_attrs(label), {}
            result = result.drop_vars(list(labels), errors="ignore").assign_coords(labels)
            continue
        times = _own_times(index, layout)
        if times is not None:
            result = result.assign_coords({dim: (dim, times, _own_attrs(data[dim].variable))})
    return result
