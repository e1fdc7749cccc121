"""Run a fitted model over other data, one step ahead."""

from __future__ import annotations

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._blocks import Block, split
from ..._core.checks import listing, warn
from ..._core.dynamics.roots import Roots
from ..._core.threads import serial_blas
from ..._fitting.format.reader import SavedFit
from ..._fitting.format.writer import described
from ..._fitting.model import Model
from ..._fitting.passes.anomalies import Anomalies
from ..._fitting.passes.predictor import Predictor
from ..._fitting.passes.residuals import deferred_sheets, finish
from ..._panel.census import take_census
from ..._panel.covariates import covariate_sources, read_covariate
from ..._panel.panel import Data, Layout, on_axis, read_panel, take_columns
from ..._panel.screening import check_values

_WARM_UP_CELLS = 2**24


def predictor_at(model: Model, first: int, stop: int) -> Predictor:
    """The model over these positions of its time axis, for arrays of its fitted stations."""
    positions, terms = np.arange(first, stop), model.terms
    anomalies = Anomalies(
        model.scalers, model.design_at(positions), np.arange(len(model.keep)), gaps=True
    )
    curves = model.curves_at(positions)
    return Predictor(
        anomalies, terms, model.network, model.slopes, terms.reach, model.recursive_gaps, curves
    )


def warm_up(predictor: Predictor) -> int:
    """How many earlier steps settle the run's state."""
    longest = np.clip(_WARM_UP_CELLS // predictor.network.n_stations, 500, 5000)
    return (
        int(min(predictor.halo(Roots(predictor.network), sure=True), longest))
        + predictor.terms.reach
    )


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


def _check_block(model: Model, block: Block) -> None:
    check_arrays(model, block.arrays)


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

    @property
    def stop(self) -> int:
        return self.first + len(self.values)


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
    columns = ours.stations.find_in(theirs.stations, model.keep)
    return NewData(theirs, panel.first, columns, take_columns(panel.values, columns))


def _with_own_labels(result: xr.DataArray, data: Data, time: str) -> xr.DataArray:
    """Give back the zones, bytes and geometries that a fit must simplify in order to be saved."""
    for dim in (dim for dim in result.dims if dim in data.indexes):
        index = data.indexes[dim]
        in_order = dim != time or index.is_monotonic_increasing
        if len(index) == result.sizes[dim] and in_order:
            labels = data[dim].reset_coords(drop=True).coords
            result = result.drop_vars(list(labels), errors="ignore").assign_coords(labels)
    return result


def predict(
    fit: xr.Dataset, data: Data, var: Hashable | None = None, *, exog: Any = None
) -> xr.DataArray:
    """One-step predictions over ``data``, with no refit.

    Each prediction uses only earlier values of ``data``. Beyond the fitted times each curve
    holds its end value or, with a ``period``, goes on cycling.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        The same stations, in any order, at any times on the same steps. To predict new days,
        include some days before them: the first lags have no prediction, and MA terms need a
        few steps to settle.
    var : str, optional
        By default the variable that was fitted.
    exog : optional
        The covariates, as in `fit`, where ``data`` does not hold them by name.

    Returns
    -------
    xarray.DataArray
        Laid out as ``data``, in its units; lazy if it is.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind()
    >>> fit = wind.sel(time=slice("1975")).tvstarma.fit()
    >>> fit.tvstarma.predict(wind).sel(time="1978").shape
    (12, 365)
    """
    model = SavedFit(fit).model
    new = read_new(model, data, var)
    blocks = split([new.values, *read_covariates(model, data, exog, new.first, new.stop)])
    predictor, roots, n = (
        predictor_at(model, new.first, new.stop),
        Roots(model.network),
        len(model.keep),
    )
    if blocks.lazy:
        halo = predictor.halo(roots, sure=True)
        usable = int(halo) if not predictor.recursive or blocks.suits(halo) else None
        values, _ = deferred_sheets(
            predictor, blocks, usable, n, functools.partial(_check_block, model)
        )
    else:
        check_arrays(model, blocks.sources)
        with serial_blas():
            _, values, _ = finish(predictor, blocks, roots, None, n)
    values = on_axis(values.T, new.columns, len(new.layout.stations)).T
    attrs = described(f"one-step prediction of {model.layout.label}", model.layout.units)
    result = xr.DataArray(new.layout.wrap(values, **attrs), new.layout.coords(), name="prediction")
    return _with_own_labels(result, data, new.layout.time)
