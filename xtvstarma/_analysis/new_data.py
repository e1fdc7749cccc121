"""New data for a saved fit: every verb that takes data reads and checks it here."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._core.checks import listing, warn
from .._fitting.model import Model
from .._panel.covariates import covariate_sources, read_covariate
from .._panel.labelling import Parts, labelled
from .._panel.matching import match_stations
from .._panel.panel import Data, Layout, on_axis, read_panel, take_columns
from .._panel.values.census import take_census
from .._panel.values.screening import check_values


def check_arrays(model: Model, arrays: Sequence[np.ndarray], covariates_only: bool = False) -> None:
    """Screen new values as a fit would: the data, and then each covariate."""
    series = list(zip([model.layout.name, *model.covariates], model.scalers, strict=True))
    for values, (name, scaler) in zip(arrays, series[covariates_only:], strict=True):
        census = take_census(values, np.empty((len(values), 0)), scaler.transform)
        shared = values.shape[1] < len(model.keep)
        check_values(
            census,
            name,
            scaler.transform,
            (lambda _: ["all"]) if shared else lambda i: model.layout.stations.names(model.keep[i]),
            scaler.extent,
        )


def read_covariates(model: Model, data: Data | None, exog: Any, first: int, stop: int) -> list[Any]:
    """The model's covariates at these positions, from ``exog`` or else by name from ``data``."""
    given = covariate_sources(data, exog)
    if len(given) == len(model.covariates) == 1 and isinstance(exog, xr.DataArray):
        given = dict(zip(model.covariates, given.values(), strict=True))
    elif given and not model.covariates:
        raise ValueError("exog was given, but this model has no covariates. Leave it out.")
    held = () if data is None else data.variables if isinstance(data, xr.Dataset) else data.coords
    own = covariate_sources(data, [name for name in model.covariates if name in held])
    if lacking := [name for name in model.covariates if name not in own | given]:
        raise ValueError(
            f"The model needs the covariates {listing(lacking)} at these times. Pass them by name, "
            f"as in exog={{{lacking[0]!r}: values}}, with a time coordinate."
        )
    like = model.layout.window(first, stop)
    return [
        read_covariate(name, [x[name] for x in (given, own) if name in x], like, model.keep).values
        for name in model.covariates
    ]


@dataclass(frozen=True)
class NewData:
    """Other data on a model's time axis, with its columns in the order of the fitted stations."""

    layout: Layout
    first: int
    columns: np.ndarray  # where each fitted station is in the data
    values: Any
    source: Data

    @property
    def stop(self) -> int:
        return self.first + len(self.values)

    def spread(self, values: Any) -> Any:
        """From (time, fitted station) to all the data's stations, with NaN at the others."""
        return on_axis(values.T, self.columns, len(self.layout.stations)).T

    def labelled(self, variables: Parts, coords: Parts | None = None) -> xr.Dataset:
        """A result that aligns with the data, from parts as ``labelling.labelled`` takes them."""
        result = labelled(self.layout, variables, coords)
        return _with_own_labels(result, self.source, self.layout.time)


def read_new(model: Model, data: Data, var: Hashable | None) -> NewData:
    ours = model.layout
    if var is None and isinstance(data, xr.Dataset) and ours.name in data.variables:
        var = ours.name
    panel = read_panel(data, var, exclude=model.covariates, like=ours)
    theirs = panel.layout
    if var is None and isinstance(data, xr.Dataset) and ours.name != "data":
        warn(
            f"The model was fitted to {ours.name!r}, which this data lacks, so {theirs.name!r} was "
            f"used. If that is meant, pass data[{theirs.name!r}]."
        )
    if "units" in ours.attrs and theirs.attrs.get("units", ours.units) != ours.attrs["units"]:
        warn(
            f"The model was fitted in {ours.units!r}, and this data is in {theirs.units!r}. "
            "Nothing is converted; if the two differ, convert the data first."
        )
    columns = match_stations(ours.stations, theirs.stations, model.keep)
    return NewData(theirs, panel.first, columns, take_columns(panel.values, columns), data)


def _with_own_labels(result: xr.Dataset, data: Data, time: str) -> xr.Dataset:
    """Give back the zones, bytes and geometries that a fit must simplify in order to be saved."""
    for dim in (dim for dim in result.dims if dim in data.indexes):
        index = data.indexes[dim]
        in_order = dim != time or index.is_monotonic_increasing
        if len(index) == result.sizes[dim] and in_order:
            labels = data[dim].reset_coords(drop=True).coords
            result = result.drop_vars(list(labels), errors="ignore").assign_coords(labels)
    return result
