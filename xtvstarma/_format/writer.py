"""Write a fit as a plain Dataset. ``reader`` reads it back, and docs/format.md describes it."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import xarray as xr

from .._estimators.result import FitResult
from .._estimators.uncertainty import standard_errors
from .._estimators.variance_curve import Variance
from .._model.curves import Places
from .._model.model import Model
from .._observation_types import observation_of
from .._panel.labelling import STATION, TIME, described, laid_out, model_scale, result_names
from .._version import __version__
from .curve_variables import curve_parts
from .labels import basis_coords, lag_coords, region_coords, squared
from .migrations import FORMAT
from .parts import with_record

_SCORES = {
    "mse": "mean squared residual",
    "loglik": "Gaussian log-likelihood, for independent shocks of one variance",
    "aic": "Akaike information criterion",
    "bic": "Bayesian information criterion",
    "edf": "effective number of parameters",
    "nobs": "number of residuals",
    "penalty": "strength of the roughness penalty",
    "sweeps": "sweeps of the recursion over the data",
    "converged": "whether the estimator converged",
    "stationary": "whether the AR part is stable throughout",
    "invertible": "whether the MA part is invertible throughout",
}


def _place_coords(places: Places) -> dict[str, xr.Variable]:
    return region_coords(places.saved_settings()["regions"])


def _place_variables(model: Model, places: Places) -> dict[str, xr.Variable]:
    return _by_station(model, {name: (*x, "1") for name, x in places.saved_arrays().items()})


def _inference(result: FitResult) -> dict[str, xr.Variable]:
    """What bands and tests need, so that they can be had without the data."""
    normal, square = result.uncertainty.normal, ("parameter", "parameter_2")
    uncertainty, each_curve = result.uncertainty, ("term", *_place_coords(result.places))
    shape = (len(result.model.terms), result.places.width)[: len(each_curve)]
    score, information = (x.T.reshape(-1, *shape) for x in uncertainty.local)
    table = {
        "components": ((TIME, "component"), result.basis.components.T, "orthonormal basis"),
        "covariance": (square, uncertainty.covariance, "covariance of the components' weights"),
        "score_covariance": (square, uncertainty.score_covariance, "covariance of the score"),
        "normal_matrix": (square, normal.gram, "matrix of the normal equations"),
        "normal_vector": (square[:1], normal.target, "right side of the normal equations"),
        "component_weight": (square[:1], result.estimate.coef.ravel(), "weight of the component"),
        "local_score": ((TIME, *each_curve), score, "score, with the others free"),
        "local_information": ((TIME, *each_curve), information, "its information"),
        "term_edf": (
            each_curve,
            uncertainty.edf.reshape(shape),
            "effective parameters in each curve",
        ),
    }
    return {name: xr.Variable(d, v, described(label)) for name, (d, v, label) in table.items()}


def _variance(variance: Variance) -> dict[str, xr.Variable]:
    curve, square = variance.curve, ("variance_component", "variance_component_2")
    errors = curve.values * standard_errors(curve.covariance[None], variance.basis.components)[0]
    table = {
        "variance": ((TIME,), curve.values, "relative variance of the shocks"),
        "variance_se": ((TIME,), errors, "standard error of the relative variance"),
        "variance_weight": (square[:1], curve.coef, "weight of the component in log variance"),
        "variance_covariance": (square, curve.covariance, "covariance of those weights"),
    }
    return {name: xr.Variable(d, v, described(label)) for name, (d, v, label) in table.items()}


def _by_station(
    model: Model, table: dict[str, tuple[tuple[str, ...], np.ndarray, str, str]]
) -> dict[str, xr.Variable]:
    """From each name's leading dimensions, values over the fitted stations, label and units."""
    return {
        name: xr.Variable((*dims, STATION), model.spread(values), described(label, unit))
        for name, (dims, values, label, unit) in table.items()
        if values.size
    }


def _shocks(model: Model, units: str) -> dict[str, xr.Variable]:
    shocks, link = model.shocks, ("shock_link",)
    table = {
        "fill_slope": ((), shocks.common_slopes, "slope on a shock common to the others", "1"),
        "shock_rank": ((), shocks.rank, "place in the order of the shocks' model", "1"),
        "shock_neighbor": (link, model.keep[shocks.neighbours.T], "an earlier station", "1"),
        "shock_slope": (link, shocks.slopes.T, "slope on the earlier station's shock", "1"),
        "shock_scale": ((), shocks.scale, "spread of a shock, given the earlier ones", units),
    }
    return _by_station(model, table)


def _state(result: FitResult, units: str) -> dict[str, xr.Variable]:
    """What predictions need: the centring, the last values, and the stations' and times' order."""
    model, n = result.model, len(result.model.keep)
    stations, scaler, terms = model.layout.stations, model.scalers.target, model.terms
    centre_units = "1" if scaler.transform else model.layout.units
    table = {
        "center_coef": (("center_term",), scaler.coef, "centring coefficient", centre_units),
        "scale": ((), np.ones(n) if scaler.scale is None else scaler.scale, "scale", centre_units),
        "last_value": (("value_lag",), model.recent[: terms.p], "last values, latest first", units),
        "last_shock": (("shock_lag",), model.recent[terms.p :], "last shocks, latest first", units),
        "exog_center_coef": (
            ("covariate", "center_term"),
            np.array(
                [np.broadcast_to(s.coef, scaler.coef.shape) for s in model.scalers.covariates]
            ),
            "centring coefficient of the covariate, in its own units",
            "1",
        ),
    }
    if scaler.ensemble_rest is not None:
        label = "members' mean, less the seasons and the trend that are in center_coef"
        table["ensemble_rest"] = ((TIME,), scaler.ensemble_rest, label, centre_units)
    variables = _by_station(model, table)
    used = np.zeros(len(stations), dtype=bool)
    used[model.keep] = True
    variables["used"] = xr.Variable(STATION, used, described("whether the station was fitted"))
    number = described("station's number in the weights")
    variables["station_index"] = xr.Variable(STATION, np.arange(len(stations)), number)
    variables["time_index"] = xr.Variable(TIME, result.problem.positions, described("step number"))
    return variables


def _weights(model: Model) -> dict[str, xr.Variable]:
    """The entries of all the weight matrices, along one dimension."""
    matrices, keep = model.network.matrices, model.keep.astype(np.int32)
    if not sum(w.nnz for w in matrices):
        return {}
    table = {
        "weight_space_lag": (
            [np.full(w.nnz, i, np.int16) for i, w in enumerate(matrices, 1)],
            "space lag",
        ),
        "weight_station": ([keep.repeat(np.diff(w.indptr)) for w in matrices], "row"),
        "weight_neighbor": ([keep[w.indices] for w in matrices], "column"),
        "weight": ([w.data for w in matrices], "value"),
    }
    return {
        name: xr.Variable("link", np.concatenate(parts), described(f"spatial weight: {label}"))
        for name, (parts, label) in table.items()
    }


def to_dataset(result: FitResult, observed: Any) -> xr.Dataset:
    """The Dataset that ``fit`` returns. ``observed`` is the data, as (time, station)."""
    problem, model, basis, totals = result.problem, result.model, result.basis, result.totals
    layout, settings, terms = model.layout, problem.settings, model.terms
    quantity, units = model_scale(layout, settings.transform, bool(settings.standardize))
    with np.errstate(invalid="ignore"):
        variances = model.spread(totals.squares / totals.counts)
    variables = curve_parts(result, units) | {
        "observed": xr.Variable((TIME, STATION), observed, described(layout.label, layout.units)),
        "fitted": xr.Variable(
            (TIME, STATION),
            result.fitted,
            described(f"one-step prediction of {layout.label}", layout.units),
        ),
        "residual": xr.Variable(
            (TIME, STATION), result.residual, described(f"residual of {quantity}", units)
        ),
        "sigma2": xr.Variable(
            STATION, variances, described("mean squared residual", squared(units))
        ),
    }
    for name, label in _SCORES.items():
        attrs = described(label, squared(units) if name == "mse" else "1")
        variables[name] = xr.Variable((), np.asarray(result.scores[name]), attrs)
    variables |= _inference(result) | _state(result, units) | _weights(model)
    variables |= _shocks(model, units) | _place_variables(model, result.places)
    if result.variance is not None:
        variables |= _variance(result.variance)
        variables["loglik"].attrs["long_name"] = "Gaussian log-likelihood"
    variables |= observation_of(model).variables()

    ours = lag_coords(terms) | basis_coords(basis, layout) | _place_coords(result.places)
    for dim, labels in (
        ("term", terms.names(model.covariates)),
        ("covariate", model.covariates),
        ("center_term", model.centring.names(layout.axis)),
    ):
        if labels:
            ours[dim] = xr.Variable(dim, np.array(labels, dtype=object))  # Zarr has no fixed text
    everything, names = laid_out(layout, variables, ours), result_names(layout, variables, ours)
    record = _record(result, everything, names)
    attrs = {
        "Conventions": "CF-1.11",
        "title": f"Time-varying STARMA model of {quantity}",
        "xtvstarma_format": FORMAT,
        "xtvstarma_version": __version__,
        **{name: note for name, note in result.notes.items() if note},
    }
    return with_record(everything, variables, attrs, record)


def _record(
    result: FitResult, everything: dict[str, xr.Variable], names: dict[Any, str]
) -> dict[str, Any]:
    """The settings, and all else that reading needs. ``names`` are the data's in the result."""
    model, settings, basis = result.model, result.problem.settings, result.basis
    layout, terms = model.layout, model.terms
    stations = layout.stations.renamed(names)
    record = settings.describe() | result.places.saved_settings()
    return record | {
        "ar": terms.ar,
        "ma": terms.ma,
        "exog": model.covariates,
        "origins": [asdict(origin) for origin in model.origins],
        "J": basis.levels,
        "waves": model.cyclic.waves.members,
        "variance_waves": model.variance_cyclic.waves.members,
        "variable": layout.name,
        "variable_attrs": layout.attrs,
        "valid_range": layout.valid_range,
        "dims": [names[dim] for dim in layout.dims],
        "time": names[layout.time],
        "stamps": asdict(layout.axis.stamps),
        "station_dims": stations.dims,
        "station_coords": list(stations.coords),
        "own_dims": {names[dim]: dim for dim in layout.stations.dims},
        "lat": stations.lat,
        "lon": stations.lon,
        "never_negative": model.scalers.target.never_negative,
        "extents": [scaler.extent for scaler in model.scalers],
        "center_ends": model.design_at(np.array([0, len(layout.axis) - 1])).round(4),
        "sizes": {
            dim: size
            for variable in everything.values()
            for dim, size in zip(variable.dims, variable.shape, strict=True)
        },
    }
