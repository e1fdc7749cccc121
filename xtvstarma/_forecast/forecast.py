"""The verbs ``forecast`` and ``simulate``: a fitted model run forward from an origin T.

The model is linear in the anomalies z, so a path is a mean path plus noise:

    z(T + h) = ẑ(T + h) + Σⱼ Ψⱼ e(T + h − j),   for j from 0 to h − 1,

where ẑ is the recursion run with no new shocks, and Ψⱼ is the response to a shock after j steps.

1. Find the last values and shocks, at the end of the fit or of other data (``outlook``).
2. Run the mean path, with the covariates to come (``outlook``).
3. Draw shocks e, and the errors that recent gaps leave in the starting state (``bootstrap``).
4. Take the paths, or their quantiles, back to the data's units, and check that they have not run
   away (here).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._format.reader import SavedFit
from .._model.model import Model
from .._numerics import checks
from .._numerics.checks import InputError
from .._observation_types import observation_of
from .._panel.cf.portable import portable_name
from .._panel.clocks import show_time
from .._panel.labelling import STATION, TIME, described, labelled
from .._panel.panel import Data
from .._panel.scaling import transformed
from .._simulate.simulation import Seed
from .outlook import Outlook
from .predict import warn_of_missing_cycles, warn_of_unseen_seasons

_MAX_STEPS = {"forecast": 100_000, "simulate": 2_000_000}
# Values have diverged if they lie this many spans of the fitted values beyond either end of those,
# or if an inverse transform takes them to this multiple of the largest.
_DIVERGED_SPANS = 5
_DIVERGED_MULTIPLE = 1e4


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

    The intervals resample whole days of residuals, from the same season if the model has seasons.
    They are wider where the last values are missing. All values keep to the fitted data's
    ``valid_range``, ``valid_min`` and ``valid_max``.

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
        On the calendar's next dates, with ``lead`` as a coordinate: ``forecast``, the mean on the
        model's scale taken back to the data's, which under a transform is near the median;
        ``expected``, the mean in the data's units; ``lower`` and ``upper``; and, with
        ``transform="rain"``, ``wet_probability``.

    Warns
    -----
    FitWarning
        If the values diverge, or fall in a season that the fit never observed; or if rain has
        seasons that the model lacks.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt")
    >>> fit.tvstarma.forecast(2).time.dt.strftime("%F").values.tolist()
    ['1979-01-01', '1979-01-02']
    """
    coverage = checks.probability("coverage", coverage)
    return forecast_fans(SavedFit(fit), steps, data, exog, [coverage], seed)[0]


def forecast_fans(
    saved: SavedFit,
    steps: int,
    data: Data | None,
    exog: Any,
    coverages: Sequence[float],
    seed: Seed,
) -> list[xr.Dataset]:
    """One forecast, with intervals of each coverage."""
    levels = np.array([(1 + side * coverage) / 2 for coverage in coverages for side in (-1, 1)])
    steps = _checked_steps(saved, steps, "forecast", len(levels) + 2)
    model = saved.model
    with np.errstate(over="ignore", invalid="ignore"):  # ``_require_bounded`` reports an overflow.
        outlook = Outlook.ahead(saved, steps, data, exog)
        marginals = outlook.marginals(levels, np.random.default_rng(seed))
    _require_bounded(outlook, np.array([marginals.point, marginals.mean, *marginals.quantiles]))
    warn_of_unseen_seasons(model, outlook.forecaster.observed, outlook.positions)
    warn_of_missing_cycles(saved)

    lead = xr.Variable(TIME, np.arange(1, steps + 1), described("steps ahead"))
    limits = iter(marginals.quantiles)
    results = []
    for coverage in coverages:
        variables = {"forecast": _variable(model, marginals.point, "forecast of")}
        for side in ("lower", "upper"):
            variables[side] = _variable(model, next(limits), f"{side} {100 * coverage:g}% limit of")
        variables["expected"] = _variable(model, marginals.mean, "expected value of")
        for name, (label, chance) in marginals.chances.items():
            variables[name] = _variable(model, chance, label)
            variables[name].attrs["units"] = "1"
        results.append(labelled(outlook.layout, variables, {"lead": lead}, {"coverage": coverage}))
    return results


def simulate(
    fit: xr.Dataset,
    steps: int | None = None,
    data: Data | None = None,
    *,
    draws: int = 1,
    seed: Seed = 0,
    exog: Any = None,
) -> xr.DataArray:
    """Draw paths from the fitted model, in the data's units.

    Use them where stations or days must be right together, as in an area's weekly total. The
    shocks are resampled days of residuals. With ``transform="rain"`` they are Gaussian, and this
    is a weather generator.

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
    saved = SavedFit(fit)
    draws = checks.whole_number("draws", draws, 1)
    if steps is None and data is not None:
        raise InputError("data says where a future begins, so it needs steps. Give both.")
    model = saved.model
    with np.errstate(over="ignore", invalid="ignore"):  # ``_require_bounded`` reports an overflow.
        if steps is None:
            cells = len(model.layout.axis) * len(saved.stations)
            checks.require_memory(32 * draws * cells, f"{draws:,} records", "Ask for fewer draws.")
            outlook = Outlook.afresh(saved, exog)
        else:
            steps = _checked_steps(saved, steps, "simulate", draws)
            outlook = Outlook.ahead(saved, steps, data, exog)
        values = outlook.paths(draws, np.random.default_rng(seed))
    _require_bounded(outlook, values)
    warn_of_unseen_seasons(model, outlook.forecaster.observed, outlook.positions)
    warn_of_missing_cycles(saved)
    observation_of(model).warn_of_draws(saved.observed, "may have far too large amounts")
    name = portable_name(model.layout.name)
    variables = {name: _variable(model, values, "simulated", "draw")}
    numbers = ("draw", np.arange(draws), {"long_name": "number of the draw"})
    return labelled(outlook.layout, variables, {"draw": numbers})[name]


def _checked_steps(saved: SavedFit, steps: int, verb: str, n_arrays: int) -> int:
    """``steps``, if the verb allows so many and memory holds that many (time, station) arrays."""
    steps = checks.whole_number("steps", steps, 1)
    if steps > _MAX_STEPS[verb]:
        raise InputError(
            f"steps={steps:,} is more than the {_MAX_STEPS[verb]:,} that {verb} can take. "
            "Ask for fewer."
        )
    what = f"A result of {steps:,} steps"
    if verb == "simulate":
        what += f" and {n_arrays:,} draws"
    checks.require_memory(32 * n_arrays * steps * len(saved.stations), what, "Ask for fewer.")
    return steps


def _require_bounded(outlook: Outlook, values: np.ndarray) -> None:
    """Refuse values, as (..., time, station), that overflowed; warn of those that ran away."""
    model, positions = outlook.model, outlook.positions
    scaler = model.scalers.target
    all_but_time = (*range(values.ndim - 2), -1)
    extremes = np.array([values.min(axis=all_but_time), values.max(axis=all_but_time)])
    remedy = (
        "The model may be explosive: see fit.tvstarma.stability(). Smooth its curves more, or ask "
        "for fewer steps. Check too that data and exog are on the fitted scale."
    )

    def first_step(is_bad: np.ndarray) -> str:
        step = int(is_bad.any(axis=0).argmax())
        return f"step {step + 1:,} ({show_time(model.layout.axis.times(positions[[step]])[0])})"

    overflowed = ~np.isfinite(extremes)
    if overflowed.any():
        raise InputError(
            f"The values of {model.layout.name!r} overflow from {first_step(overflowed)}. {remedy}"
        )
    low, high = transformed(np.array(scaler.extent), scaler.transform)
    from_middle = np.abs(transformed(extremes, scaler.transform) - (low + high) / 2)
    # A trend may soundly move the values by a whole span in each length of the record.
    trend_spans = np.abs(positions / len(model.layout.axis)) if model.centring.trend else 0
    diverged = from_middle > (_DIVERGED_SPANS + 0.5 + trend_spans) * (high - low)
    diverged |= outlook.forecaster.runs_away(outlook.z, values)
    if scaler.transform:
        diverged |= extremes > _DIVERGED_MULTIPLE * np.abs(scaler.extent).max()
    if diverged.any():
        checks.warn(
            f"The values of {model.layout.name!r} diverge from {first_step(diverged)}. They span "
            f"{extremes.min():.3g} to {extremes.max():.3g}, and the fitted ones "
            f"{scaler.extent[0]:g} to {scaler.extent[1]:g}. {remedy}"
        )


def _variable(model: Model, values: np.ndarray, label: str, *leading: str) -> xr.Variable:
    attrs = described(f"{label} {model.layout.label}", model.layout.units)
    return xr.Variable((*leading, TIME, STATION), model.spread(values), attrs)
