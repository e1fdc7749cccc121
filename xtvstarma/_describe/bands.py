"""Confidence bands for the curves."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from .._estimators.uncertainty import normal_factor
from .._format.labels import PARTS, by_part, by_region, lag_coords
from .._format.reader import SavedFit
from .._local.departures import LocalDepartures
from .._numerics.checks import flag
from .._numerics.linear_algebra import matrix_power
from .._panel.labelling import described, free_names

# With this many, a 95% band's coverage has a standard error of 0.2%.
_BAND_DRAWS = 10_000
_BAND_TIMES = 1024


def simultaneous_factor(block: np.ndarray, components: np.ndarray, coverage: float) -> float:
    """The multiple of its standard error that a whole curve stays within, by simulation."""
    picks = np.unique(np.linspace(0, components.shape[1] - 1, _BAND_TIMES).round().astype(int))
    paths = matrix_power(block, 0.5) @ components[:, picks]
    paths /= np.maximum(np.linalg.norm(paths, axis=0), np.finfo(float).tiny)
    draws = np.random.default_rng(0).standard_normal((_BAND_DRAWS, len(block)))
    # The draws are taken in groups that stay in the cache.
    largest = [np.abs(group @ paths).max(axis=1) for group in np.split(draws, 100)]
    return float(np.quantile(largest, coverage))


def _simultaneous_factors(saved: SavedFit, coverage: float) -> dict[str, xr.DataArray]:
    """Each curve's ``simultaneous_factor``, labelled as ``phi``, ``theta`` and ``beta`` are."""
    blocks, components = saved.expansion.blocks.copy(), saved.components
    local = saved.places
    if isinstance(local, LocalDepartures):  # Add a typical station's errors to the network's.
        typical = np.einsum("pkki->kp", local.covariance) / len(saved.keep)
        blocks[:, local.components, local.components] += typical
    factors = np.array([simultaneous_factor(block, components, coverage) for block in blocks])
    factors, regions = np.maximum(factors, normal_factor(coverage)), saved.region_coords()
    labels = lag_coords(saved.terms) | regions | {"covariate": saved.covariates}
    tables = by_part(saved.terms, by_region(saved.terms, factors) if regions else factors)
    return {
        part: xr.DataArray(
            table, {dim: labels[dim] for dim in (*dims, *regions)}, (*dims, *regions)
        )
        for part, (dims, table) in tables.items()
    }


def bands(fit: xr.Dataset, coverage: float = 0.95, simultaneous: bool = False) -> xr.Dataset:
    """Confidence bands for the curves.

    Parameters
    ----------
    coverage : float
    simultaneous : bool
        Widen each band so that it holds its whole curve with this probability, and not just each
        point of it.

    Returns
    -------
    xarray.Dataset
        ``phi_lower`` and ``phi_upper``, and the same for ``theta``, ``beta`` and ``variance``.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit()
    >>> list(fit.tvstarma.bands(simultaneous=True))
    ['phi_lower', 'phi_upper']
    """
    saved, pointwise = SavedFit(fit), normal_factor(coverage)
    kind = "simultaneous" if flag("simultaneous", simultaneous) else "pointwise"
    factors = _simultaneous_factors(saved, coverage) if simultaneous else {}
    variables = {}
    for part in by_part(saved.terms, np.zeros(len(saved.terms))):
        curve, error = saved.need(part), saved.need(f"{part}_se")
        factor: Any = factors.get(part, pointwise)
        for side, sign in (("lower", -1), ("upper", 1)):
            limit = curve + error * factor * sign
            label = f"{side} {kind} {100 * coverage:g}% limit of the {PARTS[part]}"
            limit.attrs = described(label, curve.attrs.get("units", ""))
            variables[f"{part}_{side}"] = limit
    if saved.has_variance:
        factor = pointwise
        if simultaneous:
            expansion = saved.variance_expansion
            factor = simultaneous_factor(expansion.blocks[0], expansion.components, coverage)
        curve = saved.need("variance")
        reach = saved.need("variance_se") / curve * max(factor, pointwise)
        for side, sign in (("lower", -1), ("upper", 1)):
            label = f"{side} {kind} {100 * coverage:g}% limit of the relative variance"
            limit = curve * np.exp(sign * reach)
            variables[f"variance_{side}"] = limit.assign_attrs(described(label))
    names = free_names([str(name) for name in next(iter(variables.values())).coords], variables)
    changed = {old: new for old, new in names.items() if new != old}
    variables = {name: limit.rename(changed) for name, limit in variables.items()}
    return xr.Dataset(variables, attrs={"coverage": float(coverage), "kind": kind}).drop_encoding()
