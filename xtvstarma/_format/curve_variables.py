"""The curves of a fit as labelled variables: over time alone, by region, or by station."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from .._estimators.result import FitResult
from .._estimators.uncertainty import curve_blocks, standard_errors
from .._local.departures import LocalDepartures
from .._model.model import Model
from .._model.terms import Terms
from .._panel.labelling import STATION, TIME, described
from .._prepare.regions import Regions
from .labels import REGION, by_part, by_region, curve_variables, part_attrs

_CHUNK_CELLS = 2**22  # 32 MB, a usual size for dask

_VALUES = {"": "{}", "_se": "standard error of the {}"}
_EXPANSIONS = {
    "_coef": "wavelet expansion of the {}",
    "_coef_se": "standard error of the wavelet expansion of the {}",
}


def _beta_units(result: FitResult, units: str) -> str:
    each = {covariate.units for covariate in result.problem.covariates}
    per = next(iter(each)) if len(each) == 1 else "1"
    if not units or not per:
        return ""
    return units if per == "1" else f"({units})/({per})"


def _weighted_sum(functions: np.ndarray, table: np.ndarray, root: bool) -> np.ndarray:
    values = np.tensordot(functions, table, 1)
    return np.sqrt(values) if root else values


def _lazy_curves(
    model: Model, shared: np.ndarray, functions: np.ndarray, weights: np.ndarray, root: bool
) -> dict[str, tuple[tuple[str, ...], Any]]:
    """shared[k, t] + Σ_p weights[k, p, i] functions[p, t], or its ``root``, as dask arrays."""
    import dask.array as da

    from .._blocks.sharing import share

    size, n = len(shared), weights.shape[-1]
    own_row = np.broadcast_to(np.eye(size)[..., None], (size, size, n))
    weights = model.spread(np.concatenate([own_row, weights], axis=1))
    length = max(_CHUNK_CELLS // (size * weights.shape[-1]), 1)
    over_time = da.from_array(np.vstack([shared, functions]).T, chunks=(length, -1))
    parts = {}
    for name, (dims, table) in by_part(model.terms, weights).items():
        table, lags = np.moveaxis(table, (-2, -1), (0, 1)), "ab"[: len(dims)]
        shared_table = da.from_delayed(share(table), table.shape, table.dtype)
        parts[name] = (TIME, STATION, *dims), da.blockwise(
            _weighted_sum, f"ti{lags}", over_time, "tf", shared_table,
            f"fi{lags}", concatenate=True, meta=np.empty((0,) * table.ndim), root=root,
        )  # fmt: skip
    return parts


def _local_curves(
    result: FitResult, local: LocalDepartures, tables: dict[str, np.ndarray], units: str
) -> dict[str, xr.Variable]:
    """Add the stations' departures to the network's ``tables``, and their variances to its."""
    model = result.model
    variables: dict[str, xr.Variable] = {}
    variances = np.maximum(np.einsum("pkki->kpi", local.covariance), 0)
    to_wavelets = result.basis.to_wavelets[:, local.components]
    for suffix, label in _VALUES.items():
        is_error = suffix == "_se"
        power, weights = (2, variances) if is_error else (1, local.weights)
        shared, functions = tables[suffix] ** power, local.functions**power
        for name, part in _lazy_curves(model, shared, functions, weights, is_error).items():
            variables[name + suffix] = xr.Variable(*part, part_attrs(name, label, units))

        suffix = f"_coef{suffix}"
        coef = tables[suffix][..., None] ** power + to_wavelets**power @ weights
        coef = model.spread(np.sqrt(coef) if is_error else coef).mT
        variables |= curve_variables(
            model.terms, (STATION, "basis"), coef, suffix, _EXPANSIONS[suffix], units
        )
    return variables


def _network_curves(
    terms: Terms, tables: dict[str, np.ndarray], places: tuple[str, ...], units: str
) -> dict[str, xr.Variable]:
    """One curve for each term or, with ``places``, for each term and region."""
    variables: dict[str, xr.Variable] = {}
    for suffix, label in (_VALUES | _EXPANSIONS).items():
        table = tables[suffix]
        if places:
            table = by_region(terms, table)
        along = (TIME if suffix in _VALUES else "basis", *places)
        variables |= curve_variables(terms, along, table, suffix, label, units)
    return variables


def curve_parts(result: FitResult, units: str) -> dict[str, xr.Variable]:
    """``phi``, ``theta`` and ``beta``, their errors, and their expansions in the wavelets."""
    model, basis, coef = result.model, result.basis, result.estimate.coef
    blocks = curve_blocks(result.uncertainty.covariance, len(coef))
    units = _beta_units(result, units)
    tables = {
        "": model.curves.free_series,
        "_se": standard_errors(blocks, basis.components),
        "_coef": coef @ basis.to_wavelets.T,
        "_coef_se": standard_errors(blocks, basis.to_wavelets.T),
    }
    if isinstance(result.places, LocalDepartures):
        variables = _local_curves(result, result.places, tables, units)
    else:
        places = (REGION,) if isinstance(result.places, Regions) else ()
        variables = _network_curves(model.terms, tables, places, units)
    several_units = len({covariate.units for covariate in result.problem.covariates}) > 1
    for name, variable in variables.items():
        if "basis" in variable.dims:
            variables[name] = variable.transpose(..., "basis")
        if several_units and name.startswith("beta"):
            variables[name].attrs["comment"] = "per unit of each covariate"
    wavelets = xr.Variable((TIME, "basis"), basis.wavelets.T, described("basis function"))
    return variables | {"wavelets": wavelets}
