"""Run a fitted model forward: forecasts with intervals, and simulated paths."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._blocks import split
from ..._core import checks
from ..._core.dynamics.propagate import Process
from ..._core.dynamics.roots import Roots
from ..._fitting.format.reader import SavedFit
from ..._fitting.model import Model
from ..._fitting.passes.residuals import residual_totals
from ..._panel.cf.portable import portable_name
from ..._panel.labelling import STATION, TIME, described, labelled
from ..._panel.panel import Data, Layout
from ..._panel.times.timeaxis import show_time
from ..new_data import check_arrays, read_covariates, read_new
from ..simulating.simulation import BURN_IN, Seed
from .prediction import predictor_at, warm_up
from .resampling import ShockPool

_PATH_CELLS = 2**23
_SETTLING_STEPS = 5


def _state_after(model: Model, data: Data | None, exog: Any) -> tuple[int, np.ndarray]:
    """The next position, and the last values and shocks as (lag, station)."""
    if data is None:
        return len(model.layout.axis), model.recent
    new = read_new(model, data, None)
    if len(new.values) < model.terms.reach:
        raise ValueError(
            f"The model looks back {model.terms.reach} steps, and data has {len(new.values)}. "
            "Pass a longer stretch."
        )
    first = max(new.stop - max(warm_up(predictor_at(model, new.first, new.stop)), 1), new.first)
    covariates = read_covariates(model, data, exog, first, new.stop)
    arrays = [np.asarray(x) for x in (new.values[first - new.first :], *covariates)]
    check_arrays(model, arrays)
    for name, values in zip(model.covariates, arrays[1:], strict=True):
        if np.isnan(values[-model.terms.reach - _SETTLING_STEPS :]).all(axis=1).any():
            checks.warn(
                f"The covariate {name!r} is missing near the end of data, so the data at those "
                "times counts as a gap. Give it over the past as well."
            )
    predictor = predictor_at(model, first, new.stop)
    return new.stop, residual_totals(predictor, split(arrays), Roots(model.network))[0].recent


def _forcing(model: Model, data: Data | None, exog: Any, positions: np.ndarray) -> np.ndarray:
    """Σ β(t) x(t) as (time, station)."""
    arrays = read_covariates(model, data, exog, positions[0], positions[-1] + 1)
    arrays = [np.asarray(array) for array in arrays]
    check_arrays(model, arrays, covariates_only=True)
    total, design = np.zeros((len(positions), len(model.keep))), model.design_at(positions)
    effects = model.curves_at(positions)[model.terms.exog_columns]
    for name, raw, scaler, effect in zip(
        model.covariates, arrays, model.scalers[1:], effects, strict=True
    ):
        if (unknown := np.isnan(raw).any(axis=1)).any():
            when = show_time(model.layout.axis.times(positions[unknown])[0])
            raise ValueError(
                f"The covariate {name!r} has no value for {when}. Give exog for all "
                f"{len(positions)} steps, or ask for fewer."
            )
        centred = np.empty_like(total)
        scaler.forward(raw, design, centred)
        total += effect[:, None] * centred
    return total


def noise_paths(
    pool: ShockPool, positions: np.ndarray, draws: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """What shocks from the first position on add to z at each one, as (station, draw)."""
    process = Process(pool.model.terms, pool.model.network)
    for position, coef in zip(positions, pool.model.curves_at(positions).T, strict=True):
        yield process.step(coef, pool.draw(position, draws, rng))


def error_limits(
    pool: ShockPool, positions: np.ndarray, coverages: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """The forecast error's quantiles as (limit, time, station), two for each coverage."""
    draws = int(np.clip(_PATH_CELLS // len(pool.days), 200, 2000))
    levels = [(1 + side * coverage) / 2 for coverage in coverages for side in (-1, 1)]
    paths = noise_paths(pool, positions, draws, rng)
    return np.stack([np.quantile(x, levels, axis=1, method="hazen") for x in paths], axis=1)


@dataclass(frozen=True)
class _MeanPath:
    """The model's path without new shocks."""

    model: Model
    positions: np.ndarray
    z: np.ndarray

    @classmethod
    def follow(
        cls, model: Model, positions: np.ndarray, recent: np.ndarray, forcing: np.ndarray
    ) -> _MeanPath:
        p, nothing = model.terms.p, np.zeros(len(model.keep))
        process = Process(model.terms, model.network, recent[:p], recent[p:])
        curves = model.curves_at(positions).T
        z = [process.step(c, nothing, x) for c, x in zip(curves, forcing, strict=True)]
        return cls(model, positions, np.array(z))

    @classmethod
    def ahead(cls, model: Model, steps: int, data: Data | None, exog: Any) -> _MeanPath:
        steps = checks.whole_number("steps", steps, 1)
        first, recent = _state_after(model, data, exog)
        positions = first + np.arange(steps)
        return cls.follow(model, positions, recent, _forcing(model, data, exog, positions))

    @property
    def layout(self) -> Layout:
        return self.model.layout.window(self.positions[0], self.positions[-1] + 1)

    def variable(self, noise: np.ndarray | float, label: str, *leading: str) -> xr.Variable:
        model = self.model
        values = model.scalers[0].inverse(self.z + noise, model.design_at(self.positions))
        attrs = described(f"{label} {model.layout.label}", model.layout.units)
        return xr.Variable((*leading, TIME, STATION), model.spread(values), attrs)


def fans(
    saved: SavedFit,
    steps: int,
    data: Data | None,
    exog: Any,
    coverages: Sequence[float],
    seed: Seed,
) -> list[xr.Dataset]:
    """One forecast, with intervals of each coverage."""
    path, rng = _MeanPath.ahead(saved.model, steps, data, exog), np.random.default_rng(seed)
    limits = iter(error_limits(ShockPool.of(saved), path.positions, coverages, rng))
    lead = xr.Variable(TIME, np.arange(1, steps + 1), described("steps ahead"))
    variables, results = {"forecast": path.variable(0.0, "forecast of")}, []
    for coverage in coverages:
        for side in ("lower", "upper"):
            variables[side] = path.variable(next(limits), f"{side} {100 * coverage:g}% limit of")
        results.append(labelled(path.layout, variables, {"lead": lead}, {"coverage": coverage}))
    return results


def forecast(
    fit: xr.Dataset,
    steps: int,
    data: Data | None = None,
    coverage: float = 0.9,
    seed: Seed = 0,
    *,
    exog: Any = None,
) -> xr.Dataset:
    """Forecast the next steps, with prediction intervals, in the data's units.

    The point forecast is the mean on the model's scale, taken back through the centring and the
    transform. Under a transform that is nearer the median than the mean. The intervals resample
    whole days of residuals, from the same season if the model has seasons.

    Parameters
    ----------
    steps : int
    data : xarray.Dataset or xarray.DataArray, optional
        Start from the end of this data, and not from the end of the fit.
    coverage : float
    seed : int or numpy.random.Generator
    exog : optional
        The covariates at the coming times, as in `fit`. A model with covariates needs them.

    Returns
    -------
    xarray.Dataset
        ``forecast``, ``lower`` and ``upper`` on the calendar's next dates, with ``lead`` as a
        coordinate.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt")
    >>> fit.tvstarma.forecast(2).time.dt.strftime("%F").values.tolist()
    ['1979-01-01', '1979-01-02']
    """
    return fans(SavedFit(fit), steps, data, exog, [checks.probability("coverage", coverage)], seed)[
        0
    ]


def simulate(
    fit: xr.Dataset,
    steps: int | None = None,
    data: Data | None = None,
    *,
    draws: int = 1,
    seed: Seed = 0,
    exog: Any = None,
) -> xr.DataArray:
    """Draw paths from the fitted model, in the data's units, by resampling days of residuals.

    Use them where stations or days must be right together, as in an area's weekly total.

    Parameters
    ----------
    steps : int, optional
        Draw this many future steps, as `forecast` does. By default, draw a new record over the
        fitted times.
    data, seed, exog
        As in `forecast`.
    draws : int

    Returns
    -------
    xarray.DataArray
        On ``draw`` and the data's dimensions.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.simulate(7, draws=100).shape
    (100, 12, 7)
    """
    saved, draws = SavedFit(fit), checks.whole_number("draws", draws, 1)
    model, burn_in = saved.model, BURN_IN if steps is None else 0
    if steps is not None:
        path = _MeanPath.ahead(model, steps, data, exog)
    elif data is not None:
        raise ValueError("data says where a future begins, so it needs steps. Give both.")
    else:
        positions = np.arange(len(model.layout.axis))
        forcing = _forcing(model, None, exog, positions)
        path = _MeanPath.follow(model, positions, np.zeros_like(model.recent), forcing)
    checks.require_memory(
        32 * draws * path.z.size, f"{draws:,} paths", "Ask for fewer draws or steps."
    )
    positions = np.arange(path.positions[0] - burn_in, path.positions[-1] + 1)
    paths = list(noise_paths(ShockPool.of(saved), positions, draws, np.random.default_rng(seed)))
    result = path.variable(np.array(paths[burn_in:]).transpose(2, 0, 1), "simulated", "draw")
    name = portable_name(model.layout.name)
    return labelled(path.layout, {name: result}, {"draw": ("draw", np.arange(draws))})[name]
