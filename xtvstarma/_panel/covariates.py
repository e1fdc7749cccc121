"""Find the covariates that ``exog=`` names, and bring them onto a panel's times and stations.

A fit also records each one's ``CovariateOrigin``. A forecast can then tell whether a variable of
the same name in later data is the covariate that was fitted, or a different series.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError
from .cf.units import in_units_of
from .clocks import show_time
from .panel import Data, Layout, Panel, on_axis, read_panel, take_columns
from .stations import match_stations

# A fit keeps this many of a covariate's last values, and as many spread over the record. More would
# let shorter stretches of new data be checked, but would make the fit larger.
_N_PROBES = 32


class CovariateSource(NamedTuple):
    """Where a covariate's values are to be read from."""

    holder: Data
    name: str | None  # of the variable, where it has one
    own: bool = False  # whether it was named in the data itself


def source_in(obj: Data | None, name: str | None) -> CovariateSource | None:
    """The data's variable or coordinate of this name, if it has one."""
    if obj is None or not name:
        return None
    if isinstance(obj, xr.DataArray):
        is_the_array = name == obj.name and name not in obj.coords
        obj = obj.to_dataset() if is_the_array else obj.coords.to_dataset()
    return CovariateSource(obj, name, own=True) if name in obj.variables else None


def covariate_sources(obj: Data | None, exog: Any) -> dict[str, CovariateSource]:
    """Resolve ``exog=``; names refer to the variables and coordinates of ``obj``."""
    if exog is None:
        return {}
    if isinstance(exog, xr.Dataset):
        bounds = {(v.attrs | v.encoding).get("bounds") for v in exog.variables.values()}
        return {
            str(name): CovariateSource(exog, str(name))
            for name in exog.data_vars
            if name not in bounds
        }
    if isinstance(exog, Mapping | pd.DataFrame):
        items = list(exog.items())
    else:
        listed = exog if isinstance(exog, list | tuple) else [exog]
        items = [(x if isinstance(x, str) else getattr(x, "name", None), x) for x in listed]
    sources: dict[str, CovariateSource] = {}
    for number, (label, item) in enumerate(items):
        name = f"exog_{number}" if label is None else str(label)
        if name in sources:
            raise InputError(f"exog has two covariates called {name!r}. Rename one.")
        own_name = None if getattr(item, "name", None) is None else str(item.name)
        if isinstance(item, str) and obj is not None:
            holder = obj.coords.to_dataset() if isinstance(obj, xr.DataArray) else obj
            sources[name] = CovariateSource(holder, item, own=True)
        elif isinstance(item, pd.Series):
            array = xr.DataArray(item.to_numpy(), coords={"time": item.index.array})
            sources[name] = CovariateSource(array, own_name)
        elif isinstance(item, xr.DataArray):
            sources[name] = CovariateSource(item, own_name)
        else:
            raise InputError(
                f"The covariate {name!r} is of type {type(item).__name__}. Give exog as names of "
                "variables in the data, or as DataArrays with a time coordinate."
            )
    return sources


def on_times(
    source: CovariateSource, like: Layout, needed: np.ndarray, attrs: Mapping[str, Any]
) -> Panel | None:
    """A source on the times of ``like``, in the units of ``attrs``; None if it lies elsewhere."""
    holder = source.holder
    var = source.name if isinstance(holder, xr.Dataset) else None
    panel = read_panel(holder, var, like=like)
    values = panel.values
    length = len(like.axis)
    by_station = set(like.stations.dims) <= set((holder if var is None else holder[var]).dims)
    if values.shape[1] > 1 or by_station:
        values = take_columns(values, match_stations(like.stations, panel.layout.stations, needed))
    first = max(panel.first, 0)
    stop = min(panel.first + len(values), length)
    if first >= stop:
        return None
    overlap = values[first - panel.first : stop - panel.first]
    convert = in_units_of(attrs, panel.layout.attrs, panel.layout.name, like.axis.days_per_step)
    return Panel(panel.layout, on_axis(convert(overlap), np.arange(first, stop), length))


def joined(name: str, panels: Sequence[Panel | None], like: Layout) -> Panel:
    """One covariate, in which later panels fill what the first one lacks."""
    found = [panel for panel in panels if panel]
    if not found:
        raise InputError(
            f"The covariate {name!r} has no value from {show_time(like.axis.values[0])} to "
            f"{show_time(like.axis.values[-1])}. Give exog over those times."
        )
    values = found[0].values
    for other in found[1:]:
        values = np.where(np.isnan(values), other.values, values)
    return Panel(replace(like, name=name, attrs=found[0].layout.attrs), values)


def read_covariate(name: str, source: CovariateSource, like: Layout) -> Panel:
    """A covariate on the times of ``like``: one column, or one for each of its stations."""
    return joined(name, [on_times(source, like, np.arange(len(like.stations)), {})], like)


@dataclass(frozen=True)
class CovariateOrigin:
    """A covariate is a variable of the data, a changed one under its name, or separate from it."""

    variable: str | None
    relation: Literal["own", "changed", "separate"] = "own"
    attrs: dict[str, Any] = field(default_factory=dict)
    station: int = 0  # the column that the probes were taken from
    probes: Sequence[tuple[int, float]] = ()  # some positions, with the values at that station

    def confirmed_by(self, values: Any, first: int, keep: np.ndarray) -> bool | None:
        """Whether (time, kept station) values are the fitted ones; None if they cannot show it."""
        column = np.flatnonzero(keep == self.station) if values.shape[1] > 1 else [0]
        inside = [(at - first, x) for at, x in self.probes if 0 <= at - first < len(values)]
        if not (inside and len(column)):
            return None
        rows, fitted = map(np.array, zip(*inside, strict=True))
        found = np.asarray(values[rows, column[0]], dtype=float)
        seen = ~np.isnan(found)
        fitted, found = fitted[seen], found[seen]
        if not np.allclose(found, fitted, rtol=1e-6, atol=1e-6 * np.abs(fitted).max(initial=0)):
            return False
        # One repeated value, such as a dry spell's zero, could agree by chance.
        return True if len(np.unique(fitted)) > 1 else None


def _with_probes(origin: CovariateOrigin, data: Any, covariate: Any) -> CovariateOrigin:
    """The origin with some of the covariate's values, from the best observed station."""
    n = len(data)
    rows = np.union1d(np.linspace(0, n - 1, _N_PROBES).astype(int), np.arange(n)[-_N_PROBES:])
    values = np.asarray(covariate[rows], dtype=float)
    station = 0
    if values.shape[1] > 1:
        station = int(np.isfinite(values + np.asarray(data[rows])).sum(axis=0).argmax())
    pairs = zip(rows.tolist(), values[:, station].tolist(), strict=True)
    return replace(origin, station=station, probes=[p for p in pairs if np.isfinite(p[1])])


def find_origin(
    obj: Data, source: CovariateSource, data: Panel, covariate: Panel
) -> CovariateOrigin:
    """How a covariate relates to the variable of the same name in ``obj``, if there is one."""
    name = covariate.layout.name
    kept = ("units", "units_metadata", "standard_name")
    attrs = {key: x for key, x in covariate.layout.attrs.items() if key in kept}
    if source.own:
        return CovariateOrigin(source.name, "own", attrs)
    origin = CovariateOrigin(source.name, "separate", attrs)
    namesake = source_in(obj, name)
    if namesake is None:
        return _with_probes(origin, data.values, covariate.values)
    try:
        theirs = read_covariate(name, namesake, data.layout).values
    except InputError:
        theirs = np.empty((0, 1))
    if xr.Variable(("t", "i"), theirs).equals(xr.Variable(("t", "i"), covariate.values)):
        return CovariateOrigin(name, "own", attrs)
    origin = _with_probes(replace(origin, relation="changed"), data.values, covariate.values)
    # Probes that the namesake passes too could not tell the two apart, so they are dropped.
    if origin.confirmed_by(theirs, 0, np.arange(data.values.shape[1])):
        return replace(origin, probes=())
    return origin
