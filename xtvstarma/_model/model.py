"""A fitted model as plain arrays: all that is needed to run it on other times and data.

The functions after ``Model`` bring new data to it. They pick its stations, centre the covariates,
and check that the values resemble those that it was fitted to.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._blocks import Block
from .._blocks.block import PerVariable
from .._numerics.checks import warn
from .._numerics.network import Network
from .._panel.census import Census, take_census
from .._panel.centring import Centring
from .._panel.covariates import CovariateOrigin
from .._panel.panel import Layout, take_columns
from .._panel.scaling import Scaler
from .._panel.screening import check_values
from .curves import Curves
from .cycles import Cyclic
from .shocks import ShockModel
from .terms import Terms

# New values are suspect if they all lie this many widths of the fitted range outside that range.
_SUSPECT_RANGE_WIDTHS = 2


@dataclass(frozen=True)
class Model:
    """What ``fit`` found. A *position* counts time steps from the first fitted time."""

    layout: Layout
    terms: Terms
    covariates: list[str]
    origins: tuple[CovariateOrigin, ...]
    curves: Curves
    period: str | float | None
    network: Network
    keep: np.ndarray  # the stations that were fitted; all arrays below cover only these
    centring: Centring
    scalers: PerVariable[Scaler]
    shocks: ShockModel
    recent: np.ndarray  # the last p values and q shocks, as (lag, station)
    cyclic: Cyclic = field(default_factory=Cyclic)  # the part of the curves that ``cycles`` gave
    variance: np.ndarray | None = None  # v(t), where the likelihood estimated it
    variance_cyclic: Cyclic = field(default_factory=Cyclic)  # of log v

    def _continued(self, curves: np.ndarray, cyclic: Cyclic, positions: np.ndarray) -> np.ndarray:
        """(curve, time) series at ``positions``, which may lie outside the fitted times."""
        axis = self.layout.axis
        nearest = np.clip(positions, 0, len(axis) - 1)
        values = curves[:, nearest]
        outside = nearest != positions
        if not outside.any():
            return values
        if self.period is None:
            change = cyclic.at(axis, positions[outside]) - cyclic.at(axis, nearest[outside])
            values[:, outside] += change
        else:
            fitted_phase = axis.phase(self.period, np.arange(len(axis)))
            seen, first = np.unique(fitted_phase, return_index=True)
            phase = axis.phase(self.period, positions[outside])
            values[:, outside] = [np.interp(phase, seen, c[first], period=1) for c in curves]
        return values

    def curves_at(self, positions: np.ndarray) -> Curves:
        """Beyond the fitted times each curve's slow part holds its end value, and cycles go on."""
        return self.curves.with_series(self._continued(self.curves.series, self.cyclic, positions))

    def variance_at(self, positions: np.ndarray) -> np.ndarray:
        """The shocks' variance factor v(t), continued like the curves; 1 where the fit has none."""
        if self.variance is None:
            return np.ones(len(positions))
        log_variance = self._continued(np.log([self.variance]), self.variance_cyclic, positions)
        return np.exp(log_variance[0])

    def design_at(self, positions: np.ndarray) -> np.ndarray:
        """The centring's functions, as (time, function)."""
        return self.centring.design(self.layout.axis, positions)

    def of_fitted_stations(self, sources: PerVariable[Any]) -> PerVariable[Any]:
        return of_stations(sources, self.keep)

    def spread(self, values: np.ndarray) -> np.ndarray:
        return spread(values, self.keep, len(self.layout.stations))


def of_stations(sources: PerVariable[Any], columns: np.ndarray) -> PerVariable[Any]:
    """Some columns of (time, station) arrays. A covariate that all stations share stays whole."""
    return sources.map(lambda x: take_columns(x, columns) if x.shape[1] > 1 else x)


def spread(values: np.ndarray, keep: np.ndarray, n_stations: int) -> np.ndarray:
    """From the kept stations, on the last axis, to all of them, with NaN at the others."""
    full = np.full((*values.shape[:-1], n_stations), np.nan)
    full[..., keep] = values
    return full


def centred_covariates(
    scalers: Sequence[Scaler], arrays: Sequence[np.ndarray], design: np.ndarray, n_stations: int
) -> tuple[np.ndarray, np.ndarray]:
    """(covariate, time, station) with zeros in gaps, and where any of them has a gap."""
    exog = np.empty((len(arrays), len(design), n_stations))
    for scaler, raw, out in zip(scalers, arrays, exog, strict=True):
        scaler.forward(raw, design, out)
    return np.nan_to_num(exog), np.isnan(exog.sum(axis=0))


def covariates_part(
    model: Model, arrays: Sequence[np.ndarray], design: np.ndarray, curves: Curves
) -> tuple[np.ndarray, np.ndarray]:
    """Σ β(t) x(t) as (time, station), and where a covariate is missing."""
    exog, unknown = centred_covariates(model.scalers.covariates, arrays, design, len(model.keep))
    return np.ascontiguousarray(curves.forcing(model.terms.exog_columns, exog)), unknown


def _check_range(census: Census, name: str, scaler: Scaler) -> None:
    """Warn if new values lie far from the fitted ones, or make an amount negative."""
    low, high = scaler.extent
    least, most = census.extent
    if high > low and max(least - high, low - most) > _SUSPECT_RANGE_WIDTHS * (high - low):
        warn(
            f"{name!r} lies between {least:g} and {most:g}, and the model was fitted to values "
            f"between {low:g} and {high:g}. Check that it is the same quantity, in the same units."
        )
    elif scaler.never_negative and least < -0.1 * high:
        warn(
            f"{name!r} falls to {least:g}, but the model took it for an amount, and predicts "
            "nothing below zero. Fit again on data that has such values."
        )


def check_arrays(model: Model, arrays: Iterable[np.ndarray], covariates_only: bool = False) -> None:
    """Screen new values as a fit would: the data, and then each covariate."""
    variables = list(zip([model.layout.name, *model.covariates], model.scalers, strict=True))
    if covariates_only:
        variables = variables[1:]
    for values, (name, scaler) in zip(arrays, variables, strict=True):
        census = take_census(values, np.empty((len(values), 0)), scaler.transform)
        shared = values.shape[1] < len(model.keep)
        check_values(
            census,
            name,
            scaler.transform,
            (lambda _: ["all"]) if shared else lambda i: model.layout.stations.names(model.keep[i]),
            scaler.extent,
        )
        _check_range(census, name, scaler)


def check_block(model: Model, block: Block) -> None:
    check_arrays(model, block.arrays)
