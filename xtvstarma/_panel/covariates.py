"""Covariates, brought onto a panel's times and stations."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .matching import match_stations
from .panel import Data, Layout, Panel, on_axis, read_panel, take_columns
from .times.timeaxis import show_time

Source = tuple[Data, str | None]  # an object, and the variable in it


def covariate_sources(obj: Data | None, exog: Any) -> dict[str, Source]:
    """Resolve ``exog=``; names refer to the variables and coordinates of ``obj``."""
    if exog is None:
        return {}
    if isinstance(exog, xr.Dataset):
        bounds = {(v.attrs | v.encoding).get("bounds") for v in exog.variables.values()}
        return {str(name): (exog, str(name)) for name in exog.data_vars if name not in bounds}
    if isinstance(exog, Mapping | pd.DataFrame):
        items = list(exog.items())
    else:
        listed = exog if isinstance(exog, list | tuple) else [exog]
        items = [(x if isinstance(x, str) else getattr(x, "name", None), x) for x in listed]
    sources: dict[str, Source] = {}
    for number, (label, item) in enumerate(items):
        name = f"exog_{number}" if label is None else str(label)
        if name in sources:
            raise ValueError(f"exog has two covariates called {name!r}. Rename one.")
        if isinstance(item, str) and obj is not None:
            holder = obj.coords.to_dataset() if isinstance(obj, xr.DataArray) else obj
            sources[name] = (holder, item)
        elif isinstance(item, pd.Series):
            sources[name] = (xr.DataArray(item.to_numpy(), coords={"time": item.index.array}), None)
        elif isinstance(item, xr.DataArray):
            sources[name] = (item, None)
        else:
            raise ValueError(
                f"The covariate {name!r} is of type {type(item).__name__}. Give exog as names of "
                "variables in the data, or as DataArrays with a time coordinate."
            )
    return sources


def _on_times(source: Source, like: Layout, needed: np.ndarray) -> Panel | None:
    (holder, var), panel = source, read_panel(*source, like=like)
    values, length = panel.values, len(like.axis)
    by_station = set(like.stations.dims) <= set((holder if var is None else holder[var]).dims)
    if values.shape[1] > 1 or by_station:
        values = take_columns(values, match_stations(like.stations, panel.layout.stations, needed))
    first, stop = max(panel.first, 0), min(panel.first + len(values), length)
    if first >= stop:
        return None
    overlap = values[first - panel.first : stop - panel.first]
    return Panel(panel.layout, on_axis(overlap, np.arange(first, stop), length))


def read_covariate(name: str, sources: list[Source], like: Layout, needed: np.ndarray) -> Panel:
    """A covariate on the times of ``like``: one column, or one for each ``needed`` station.

    Later sources fill what the first one lacks.
    """
    panels = [panel for source in sources if (panel := _on_times(source, like, needed))]
    if not panels:
        raise ValueError(
            f"The covariate {name!r} has no value from {show_time(like.axis.values[0])} to "
            f"{show_time(like.axis.values[-1])}. Give exog over those times."
        )
    values = panels[0].values
    for other in panels[1:]:
        values = np.where(np.isnan(values), other.values, values)
    return Panel(replace(like, name=name, attrs=panels[0].layout.attrs), values)
