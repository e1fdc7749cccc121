"""How curves and the model's scale are named and laid out, in a fit and in what verbs return."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._model.basis import Basis
from .._model.terms import Terms
from .._panel.labelling import described
from .._panel.panel import Layout

REGION = "region"
PARTS = {
    "phi": "autoregressive coefficient",
    "theta": "moving-average coefficient",
    "beta": "effect of the covariate",
}

SIGN = "MA terms have a plus sign: z(t) = sum phi W z(t-s) + sum theta W e(t-s) + e(t)"


def squared(units: str) -> str:
    return units if units in ("", "1") else f"({units})^2"


def lag_coords(terms: Terms) -> dict[str, xr.Variable]:
    if not terms.lags:
        return {}
    time_lags, space_lags = (np.unique(lags) for lags in zip(*terms.lags, strict=True))
    return {
        "time_lag": xr.Variable("time_lag", time_lags, {"long_name": "time lag"}),
        "space_lag": xr.Variable("space_lag", space_lags, {"long_name": "space lag"}),
    }


def region_coords(names: Sequence[Any] | None) -> dict[str, xr.Variable]:
    if not names:
        return {}
    labels = np.array(names, dtype=object if isinstance(names[0], str) else None)
    return {REGION: xr.Variable(REGION, labels, {"long_name": "region"})}


def by_region(terms: Terms, values: np.ndarray) -> np.ndarray:
    """From (term and then region, ...) to (term, ..., region)."""
    return np.moveaxis(values.reshape(len(terms), -1, *values.shape[1:]), 1, -1)


def basis_coords(basis: Basis, layout: Layout) -> dict[str, xr.Variable]:
    """Each wavelet's j and k. They take a prefix on a curvilinear grid that has those names."""
    theirs = {*layout.dims, *layout.stations.coords}
    table = {
        "j": (basis.j, "wavelet level (-1: the constant; below: a cycle)"),
        "k": (basis.k, "wavelet shift"),
    }
    return {
        f"basis_{name}" if name in theirs else name: xr.Variable(
            "basis", x.copy(), {"long_name": label}
        )
        for name, (x, label) in table.items()
    }


def by_part(terms: Terms, values: np.ndarray) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Rows of (term, ...) as the dimensions and values of each part, with NaN for absent lags."""
    parts: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    time_lags, space_lags = (sorted({lag[i] for lag in terms.lags}) for i in (0, 1))
    for name, lags, rows in (
        ("phi", terms.ar, terms.ar_columns),
        ("theta", terms.ma, terms.ma_columns),
    ):
        if lags:
            table = np.full((len(time_lags), len(space_lags), *values.shape[1:]), np.nan)
            for (s, lag), row in zip(lags, values[rows], strict=True):
                table[time_lags.index(s), space_lags.index(lag)] = row
            parts[name] = (("time_lag", "space_lag"), table)
    if terms.n_exog:
        parts["beta"] = (("covariate",), values[terms.exog_columns].copy())
    return parts


def part_attrs(name: str, label: str, beta_units: str) -> dict[str, Any]:
    attrs = described(label.format(PARTS[name]), beta_units if name == "beta" else "1")
    return attrs | {"sign_convention": SIGN} if name == "theta" else attrs


def curve_variables(
    terms: Terms,
    along: str | tuple[str, ...],
    values: np.ndarray,
    suffix: str,
    label: str,
    beta_units: str = "1",
) -> dict[str, xr.Variable]:
    """Values of (term, *along) as ``phi<suffix>``, ``theta<suffix>`` and ``beta<suffix>``."""
    along = (along,) if isinstance(along, str) else along
    variables = {}
    for name, (dims, table) in by_part(terms, values).items():
        attrs = part_attrs(name, label, beta_units)
        variables[name + suffix] = xr.Variable((*dims, *along), table, attrs).transpose(*along, ...)
    return variables
