"""What a time label stands for: its zone, and the stretch of time that it covers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from .clocks import holds_dates, read_times


@dataclass(frozen=True)
class Stamps:
    """How an axis is labelled. A fit records it."""

    delay: float = 0  # from the start of a step to its label, in the axis's ticks or months
    bounds: Literal["given", "lost", "none"] = "none"  # a DataArray loses its Dataset's bounds
    local_zone: str | None = None  # as it was given, where the axis counts in UTC


class Times(NamedTuple):
    """A time coordinate, with what its Dataset says about it."""

    labels: Any
    zone: str | None = None  # that labels without one are declared to count in
    edges: np.ndarray | None = None  # (time, 2) ticks
    names_bounds: bool = False

    @property
    def bounds(self) -> Literal["given", "lost", "none"]:
        return "given" if self.edges is not None else "lost" if self.names_bounds else "none"

    @property
    def local_zone(self) -> str | None:
        zone = getattr(self.labels, "tz", None)
        return None if zone is None or str(zone) == "UTC" else str(zone)


def read_stamps(ds: xr.Dataset, time: Any) -> Times:
    clock = ds[time].variable
    labels = ds.indexes[time] if time in ds.indexes else clock.to_index_variable().to_index()
    name = clock.attrs.get("bounds") or clock.encoding.get("bounds")
    bounds, edges = ds.variables.get(str(name)), None
    if (
        bounds is not None
        and (bounds.ndim, bounds.size) == (2, 2 * clock.size)
        and clock.dims[0] in bounds.dims
        and holds_dates(bounds)
        and holds_dates(clock)
        and not bounds.isnull().any()
    ):
        values, its_clock, _ = read_times(bounds.transpose(*clock.dims, ...).values.ravel())
        edges = np.sort(its_clock.ticks(values).reshape(-1, 2), axis=1)
    return Times(labels, clock.attrs.get("time_zone"), edges, name is not None)
