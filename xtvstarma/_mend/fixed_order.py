"""Mend the stations in an order of their own, so that the order of the user's list cannot matter.

Spreads and trials rest on random draws, which are dealt to the stations in turn.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._numerics.checks import internal_fit
from .._panel.panel import Data, read_panel
from ..weights._specs import InverseDistance, Learned


def in_fixed_order(
    data: Data, var: Hashable | None, options: dict[str, Any]
) -> tuple[Data, dict[Hashable, np.ndarray]]:
    """The data with its stations sorted by their ids, and what ``in_given_order`` needs.

    Weights, regions and covariates may rely on the given order, so with those it is kept.
    """
    is_by_position = isinstance(options.get("weights"), InverseDistance | Learned | None)
    if not is_by_position or any(options.get(name) is not None for name in ("regions", "exog")):
        return data, {}
    time, lat, lon = map(options.get, ("time", "lat", "lon"))
    with internal_fit(trial=True):  # The next reading of the data gives any warning.
        stations = read_panel(data, var, time=time, lat=lat, lon=lon).layout.stations
    if len(stations.dims) != 1 or stations.dims[0] not in data.indexes:
        return data, {}
    order = np.argsort(stations.labels.astype(str), kind="stable")
    if stations.labels.dtype.kind in "iuf":
        order = np.argsort(stations.labels, kind="stable")
    if (np.diff(order) == 1).all():
        return data, {}
    return data.isel({stations.dims[0]: order}), {stations.dims[0]: np.argsort(order)}


def in_given_order(result: xr.Dataset, places: dict[Hashable, np.ndarray]) -> xr.Dataset:
    """The result in the user's order. A dimension whose name it needed has gained a suffix."""
    for dim, order in places.items():
        result = result.isel({f"{dim}_input" if f"{dim}_input" in result.dims else dim: order})
    return result
