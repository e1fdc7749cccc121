"""New data for a saved fit: every verb that takes data reads and checks it here."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._model.model import Model
from .._numerics.checks import InputError, listing, warn
from .._observation_types import observation_of
from .._panel.cf.unit_parsing import spelled
from .._panel.cf.units import Conversion, in_units_of
from .._panel.covariates import (
    CovariateOrigin,
    CovariateSource,
    covariate_sources,
    joined,
    on_times,
    source_in,
)
from .._panel.labelling import STATION, TIME, Parts, described, labelled
from .._panel.panel import Data, Layout, Panel, on_axis, read_panel, take_columns
from .._panel.scaling import Scaler
from .._panel.stations import match_stations
from .own_labels import with_own_labels

_COLDEST_KELVIN = 100  # which is below any weather on Earth, and above any anomaly


def _with_scale(attrs: dict[str, Any], scaler: Scaler) -> dict[str, Any]:
    """The attributes, with whether fitted values in kelvin were temperatures or differences."""
    if spelled(str(attrs.get("units"))) != (1, "K"):
        return attrs
    kind = "difference" if scaler.extent[0] < _COLDEST_KELVIN else "on_scale"
    return {"units_metadata": f"temperature: {kind}"} | attrs


def _given_covariates(model: Model, data: Data | None, exog: Any) -> dict[str, CovariateSource]:
    """What ``exog`` holds, by the model's names. A single series serves a single covariate."""
    given = covariate_sources(data, exog)
    if given and not model.covariates:
        raise InputError("exog was given, but this model has no covariates. Leave it out.")
    if not (len(model.covariates) == 1 and isinstance(exog, xr.DataArray | pd.Series)):
        unknown = [name for name in given if name not in model.covariates]
        if unknown and not isinstance(exog, xr.Dataset | pd.DataFrame):
            warn(
                f"exog has {listing(unknown)}, which the model does not use. Its covariates are "
                f"{listing(model.covariates)}."
            )
        return given
    (name,), (origin,), (source,) = model.covariates, model.origins, given.values()
    if origin.variable and source.name not in (None, name, origin.variable):
        warn(
            f"The model's covariate is {name!r}, and {source.name!r} was taken for it. If that is "
            f"meant, pass exog={{{name!r}: values}}."
        )
    return {name: source}


def _held_covariate(
    model: Model,
    name: str,
    origin: CovariateOrigin,
    data: Data | None,
    like: Layout,
    first: int,
    needed: bool,
) -> Panel | None:
    """The data's own variable for a covariate, unless it only shares the covariate's name."""
    source = source_in(data, origin.variable or name) if origin.relation == "own" else None
    if source:
        return on_times(source, like, model.keep, origin.attrs)
    source = source_in(data, name)
    if source is None:
        return None
    try:
        panel = on_times(source, like, model.keep, origin.attrs)
    except InputError:
        if needed:
            raise
        return None
    confirmed = panel and origin.confirmed_by(panel.values, first, model.keep)
    if confirmed or not (panel and needed):
        return panel if confirmed else None
    remedy = f"Pass exog={{{name!r}: values}}, prepared as it was for the fit."
    if confirmed is False or origin.relation == "changed":
        raise InputError(
            f"The covariate {name!r} that was fitted differs from the data's variable of that "
            f"name, as it does after a shift or a transform. {remedy}"
        )
    warn(
        f"The covariate {name!r} was given to the fit apart from its data, and is now taken from "
        f"this data by name. That is wrong if it was shifted or transformed. {remedy}"
    )
    return panel


def read_covariates(
    model: Model, data: Data | None, exog: Any, first: int, stop: int
) -> tuple[Any, ...]:
    """The model's covariates at these positions, from ``exog`` and then by name from ``data``."""
    given, like = _given_covariates(model, data, exog), model.layout.window(first, stop)
    pairs = [
        (name, replace(origin, attrs=_with_scale(origin.attrs, scaler)))
        for name, origin, scaler in zip(
            model.covariates, model.origins, model.scalers.covariates, strict=True
        )
    ]
    lacking = [name for name, origin in pairs if not _is_at_hand(name, origin, given, data)]
    if lacking:
        raise InputError(
            f"The model needs the covariates {listing(lacking)} at these times. Pass them by name, "
            f"as in exog={{{lacking[0]!r}: values}}, with a time coordinate."
        )
    arrays = []
    for name, origin in pairs:
        if name in given:
            _warn_of_one_station(model, name, given[name])
        passed = on_times(given[name], like, model.keep, origin.attrs) if name in given else None
        held = _held_covariate(model, name, origin, data, like, first, needed=passed is None)
        arrays.append(joined(name, [passed, held], like).values)
    return tuple(arrays)


def _warn_of_one_station(model: Model, name: str, source: CovariateSource) -> None:
    by_station = model.scalers.covariates[model.covariates.index(name)].coef.shape[1] > 1
    coords = source.holder.coords
    if by_station and any(d in coords and not coords[d].ndim for d in model.layout.stations.dims):
        warn(
            f"The covariate {name!r} was fitted station by station, and one station's values are "
            "now taken for all. If that is meant, select them with drop=True."
        )


def _is_at_hand(
    name: str, origin: CovariateOrigin, given: dict[str, CovariateSource], data: Data | None
) -> bool:
    own = origin.relation == "own" and source_in(data, origin.variable)
    return bool(name in given or own or source_in(data, name))


@dataclass(frozen=True)
class NewData:
    """Other data on a model's time axis, with its columns in the order of the fitted stations."""

    layout: Layout
    first: int
    columns: np.ndarray  # where each fitted station is in the data
    values: Any
    source: Data
    conversion: Conversion  # from the data's units to the model's, which ``values`` are in
    own: Panel  # as it was read: all its stations, in its own units

    @classmethod
    def fitted(cls, model: Model, values: Any, source: Data) -> NewData:
        """The model's own record, from (time, station) values of all the stations."""
        kept, own = take_columns(values, model.keep), Panel(model.layout, values)
        return cls(model.layout, 0, model.keep, kept, source, Conversion(), own)

    @property
    def stop(self) -> int:
        return self.first + len(self.values)

    def spread(self, values: Any) -> Any:
        """From (..., fitted station) to all the data's stations, with NaN at the others."""
        return on_axis(values.T, self.columns, len(self.layout.stations)).T

    def variable(self, values: Any, label: str, *leading: str) -> xr.Variable:
        """(..., time, fitted station) values in the model's units, as a part in the data's."""
        spread = self.spread(self.conversion.inverse(values))
        attrs = described(label, self.layout.units)
        return xr.Variable((*leading, TIME, STATION), spread, attrs)

    def labelled(self, variables: Parts, coords: Parts | None = None) -> xr.Dataset:
        """A result that aligns with the data, from parts as ``labelling.labelled`` takes them."""
        result = labelled(self.layout, variables, coords)
        return with_own_labels(result, self.source, self.layout)


def _check_variable(ours: Layout, theirs: Layout, guessed: bool) -> None:
    """Warn if the new data seems to be another quantity than the one that was fitted."""
    if guessed and ours.name != "data":
        warn(
            f"The model was fitted to {ours.name!r}, which this data lacks, so {theirs.name!r} was "
            f"used. If that is meant, pass data[{theirs.name!r}]."
        )
        return
    for key, gist in (("standard_name", ".+"), ("cell_methods", "maximum|minimum|mean|sum")):
        fitted, given = (str(layout.attrs.get(key, "")) for layout in (ours, theirs))
        matches = [re.search(gist, text) for text in (fitted, given)]
        kinds = [match[0] for match in matches if match]
        if len(set(kinds)) > 1 and {*kinds} != {"mean", "sum"} and ours.name != theirs.name:
            warn(
                f"The model was fitted to {fitted!r}, and this data is {given!r}. If that is "
                f"meant, use assign_attrs({key}={fitted!r})."
            )
            return


def _check_undated(model: Model, values: Any) -> None:
    """Warn, if it matters, that data with no time coordinate is taken to start with the fit."""
    axis, time = model.layout.axis, model.layout.time
    steady = len(model.scalers.target.coef) < 2 and np.ptp(model.curves.series, axis=1).max() < 1e-9
    if steady:
        return
    start = values[: len(axis)]
    if (
        len(start) == len(axis)
        and (np.nanmin(start), np.nanmax(start)) == model.scalers.target.extent
    ):
        return  # it is the fitted record
    warn(
        "This data has no time coordinate, so it was taken to start at the fit's first step, and "
        f"the model changes with time. Number its steps, as in assign_coords({time}=first + "
        f"np.arange({len(values)})), where the fit's run from 0 to {len(axis) - 1}."
    )


def read_new(model: Model, data: Data, var: Hashable | None) -> NewData:
    """Find the model's variable, times and stations in ``data``, and convert its units."""
    ours = model.layout
    if var is None and isinstance(data, xr.Dataset) and ours.name in data.variables:
        var = ours.name
    others = [*model.covariates, *(x.variable for x in model.origins if x.relation == "own")]
    panel = read_panel(data, var, exclude=others, like=ours)
    theirs = panel.layout
    _check_variable(ours, theirs, guessed=var is None and isinstance(data, xr.Dataset))
    attrs = _with_scale(ours.attrs, model.scalers.target)
    convert = in_units_of(attrs, theirs.attrs, theirs.name, ours.axis.days_per_step)
    columns = match_stations(ours.stations, theirs.stations, model.keep)
    if not panel.timed:
        _check_undated(model, panel.values)
    values = observation_of(model).cleaned(convert(take_columns(panel.values, columns)))
    layout = replace(theirs, attrs={"units": ours.units} | theirs.attrs)
    return NewData(layout, panel.first, columns, values, data, convert, panel)
