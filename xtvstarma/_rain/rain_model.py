"""A model whose z is the latent Gaussian field behind amounts of rain.

    z(t) = Σ φ_sl(t) W(l) z(t − s) + Σ β(t) x(t) + e(t),    e(t) ~ N(0, v(t) Σ)
    rain_i(t) = 0 if z_i(t) ≤ threshold_i(t), and otherwise an amount that rises with z_i(t)

z has mean 0 and variance 1, so the threshold alone sets the chance of a wet day.

The variables that a rain fit has beside the others.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from .._model.model import Model
from .._panel.labelling import STATION, described
from .climate import RainClimate
from .sampler import MEMBERS

LEAST_VARIANCE = 0.2  # a round floor on v(t), since a sum of harmonics can fall below zero


@dataclass(frozen=True, kw_only=True)
class RainModel(Model):
    climate: RainClimate
    shock_variance: np.ndarray  # of each station
    variance_coef: np.ndarray  # v(t), on the centring's design
    members: np.ndarray  # draws of the last p values, as (lag, station, member)
    local_share: float = 0.0  # of a simulated shock's variance, which no other station shares
    # By which the filter lowers z at each dry step. Only some fits of format 2 have one.
    dry_drift: float = 0.0

    def seasonal_variance(self, design: np.ndarray) -> np.ndarray:
        """v(t), the shocks' relative variance, from the centring's (time, function) design."""
        return np.maximum(design @ self.variance_coef, LEAST_VARIANCE)


# Each field's dimensions before the stations, its description, and whether it has the data's units.
_CLIMATE = {
    "threshold": (("center_term",), "coefficient of the latent threshold of a wet day", False),
    "log_mean": (("center_term",), "coefficient of the log of the mean wet amount", False),
    "ratios": (("rain_rarity",), "quantile of a wet amount over its mean", False),
    "least": ((), "least wet amount", True),
    "step": ((), "step of the amounts' rounding", True),
    "on_grid": ((), "whether all wet amounts are the least plus whole steps", False),
}
_STATE = {
    "shock_variance": ((), "variance of the latent shocks", False),
    "members": (("value_lag", "rain_member"), "draws of the last latent values", False),
}
_ADJUSTMENTS = {
    "local_share": "share of a simulated shock's variance that is the station's own",
    "dry_drift": "fall of the latent value at each dry step of a prediction",
}


def rain_variables(model: RainModel) -> dict[str, xr.Variable]:
    units, fields = model.layout.units, vars(model.climate) | vars(model)
    fields["members"] = model.members.swapaxes(1, 2)
    variables = {
        f"rain_{name}": xr.Variable(
            (*dims, STATION), model.spread(fields[name]), described(label, units if has else "1")
        )
        for name, (dims, label, has) in (_CLIMATE | _STATE).items()
        if fields[name].size
    }
    variables |= {
        f"rain_{name}": xr.Variable((), fields[name], described(label))
        for name, label in _ADJUSTMENTS.items()
    }
    label = "coefficient of the latent shocks' relative variance"
    return variables | {
        "rain_variance": xr.Variable("center_term", model.variance_coef, described(label)),
        "rain_ceiling": xr.Variable((), model.climate.ceiling, described("greatest amount", units)),
    }


def read_rain(
    model: Model, finite: Callable[..., np.ndarray], whole: Callable[..., xr.Variable]
) -> RainModel:
    """From the readers of a ``SavedFit``."""
    climate = {name: finite(f"rain_{name}", *dims) for name, (dims, _, _) in _CLIMATE.items()}
    climate["on_grid"], variance = climate["on_grid"] > 0, finite("rain_shock_variance")
    members = finite("rain_members", *_STATE["members"][0]).swapaxes(1, 2)
    return RainModel(
        **vars(model),
        climate=RainClimate(**climate, ceiling=float(whole("rain_ceiling").values)),
        shock_variance=variance,
        variance_coef=whole("rain_variance", "center_term").values,
        members=members if model.terms.p else np.empty((0, len(variance), MEMBERS)),
        local_share=float(whole("rain_local_share").values),
        dry_drift=float(whole("rain_dry_drift").values),
    )
