"""The rain model, whose z is a latent Gaussian field; and its part of a saved fit.

    z(t) = Σ φ_sl(t) W(l) z(t − s) + Σ β(t) x(t) + e(t),    e(t) ~ N(0, v(t) Σ)
    rain_i(t) = 0 if z_i(t) ≤ threshold_i(t), and otherwise an amount that rises with z_i(t)

z has mean 0 and variance 1, so the threshold alone sets the chance of a wet day. A wet day gives z
through its amount. A dry day says only that z lay below the threshold: it is *censored*.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._model.model import Model
from .._panel.labelling import STATION, described
from .climate import RainClimate
from .sampler import MEMBERS

LEAST_VARIANCE = 0.2  # a floor on v(t), since a sum of harmonics can fall below zero


@dataclass(frozen=True, kw_only=True)
class RainModel(Model):
    climate: RainClimate
    shock_variance: np.ndarray  # of each station
    variance_coef: np.ndarray  # of v(t), on the centring's design
    members: np.ndarray  # draws of the last p values, as (lag, station, member)
    local_share: float = 0.0  # of a simulated shock's variance, which no other station shares
    # How far the filter lowers z at each dry step. Only some fits of format 2 have such a drift.
    dry_drift: float = 0.0

    def seasonal_variance(self, design: np.ndarray) -> np.ndarray:
        """v(t), the shocks' relative variance, from the centring's (time, function) design."""
        return np.maximum(design @ self.variance_coef, LEAST_VARIANCE)


class _Saved(NamedTuple):
    """How one of the model's arrays is saved."""

    dims: tuple[str, ...]  # before the stations
    label: str
    has_data_units: bool = False


_CLIMATE = {
    "threshold": _Saved(("center_term",), "coefficient of the latent threshold of a wet day"),
    "log_mean": _Saved(("center_term",), "coefficient of the log of the mean wet amount"),
    "ratios": _Saved(("rain_rarity",), "quantile of a wet amount over its mean"),
    "least": _Saved((), "least wet amount", has_data_units=True),
    "step": _Saved((), "step of the amounts' rounding", has_data_units=True),
    "on_grid": _Saved((), "whether all wet amounts are the least plus whole steps"),
}
_STATE = {
    "shock_variance": _Saved((), "variance of the latent shocks"),
    "members": _Saved(("value_lag", "rain_member"), "draws of the last latent values"),
}
_ADJUSTMENTS = {
    "local_share": "share of a simulated shock's variance that is the station's own",
    "dry_drift": "fall of the latent value at each dry step of a prediction",
}


def rain_variables(model: RainModel) -> dict[str, xr.Variable]:
    """The variables that a rain fit has beside the others."""
    units = model.layout.units
    fields = vars(model.climate) | vars(model) | {"members": model.members.swapaxes(1, 2)}
    variables = {}
    for name, saved in (_CLIMATE | _STATE).items():
        if fields[name].size:
            attrs = described(saved.label, units if saved.has_data_units else "1")
            dims = (*saved.dims, STATION)
            variables[f"rain_{name}"] = xr.Variable(dims, model.spread(fields[name]), attrs)
    for name, label in _ADJUSTMENTS.items():
        variables[f"rain_{name}"] = xr.Variable((), fields[name], described(label))
    label = "coefficient of the latent shocks' relative variance"
    return variables | {
        "rain_variance": xr.Variable("center_term", model.variance_coef, described(label)),
        "rain_ceiling": xr.Variable((), model.climate.ceiling, described("greatest amount", units)),
    }


def read_rain(
    model: Model, finite: Callable[..., np.ndarray], whole: Callable[..., xr.Variable]
) -> RainModel:
    """The rain model again, by these two methods of a ``SavedFit``."""
    climate = {name: finite(f"rain_{name}", *saved.dims) for name, saved in _CLIMATE.items()}
    climate["on_grid"] = climate["on_grid"] > 0
    shock_variance = finite("rain_shock_variance")
    members = finite("rain_members", *_STATE["members"].dims).swapaxes(1, 2)
    return RainModel(
        **vars(model),
        climate=RainClimate(**climate, ceiling=float(whole("rain_ceiling").values)),
        shock_variance=shock_variance,
        variance_coef=whole("rain_variance", "center_term").values,
        members=members if model.terms.p else np.empty((0, len(shock_variance), MEMBERS)),
        local_share=float(whole("rain_local_share").values),
        dry_drift=float(whole("rain_dry_drift").values),
    )
