"""A fitted model as plain arrays: all that is needed to run it on other times and data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._core.network import Network
from .._core.shocks.model import ShockModel
from .._core.terms import Terms
from .._panel.origins import Origin
from .._panel.panel import Layout
from .._panel.values.centring import Centring
from .._panel.values.scaling import Scaler


@dataclass(frozen=True)
class Model:
    layout: Layout
    terms: Terms
    covariates: list[str]
    origins: tuple[Origin, ...]
    curves: np.ndarray  # (term, time)
    period: str | float | None
    network: Network
    keep: np.ndarray  # the stations that were fitted; all arrays below cover only these
    centring: Centring
    scalers: tuple[Scaler, ...]  # the data's, then each covariate's
    shocks: ShockModel
    recent: np.ndarray  # the last p values and q shocks, as (lag, station)

    def curves_at(self, positions: np.ndarray) -> np.ndarray:
        """Beyond the fitted times each curve holds its end value or, with a period, cycles."""
        axis = self.layout.axis
        curves = self.curves[:, np.clip(positions, 0, len(axis) - 1)]
        outside = (positions < 0) | (positions >= len(axis))
        if self.period is not None and outside.any():
            seen, first = np.unique(
                axis.phase(self.period, np.arange(len(axis))), return_index=True
            )
            phase = axis.phase(self.period, positions[outside])
            curves[:, outside] = [np.interp(phase, seen, c[first], period=1) for c in self.curves]
        return curves

    def design_at(self, positions: np.ndarray) -> np.ndarray:
        return self.centring.design(self.layout.axis, positions)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return spread(values, self.keep, len(self.layout.stations))


def spread(values: np.ndarray, keep: np.ndarray, n_stations: int) -> np.ndarray:
    """From the kept stations, on the last axis, to all of them, with NaN at the others."""
    full = np.full((*values.shape[:-1], n_stations), np.nan)
    full[..., keep] = values
    return full
