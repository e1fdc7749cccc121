"""The verb ``predict``: a fitted model run over other data, one step ahead.

The warnings about seasons that a model cannot know are here too. Other verbs share them.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import split
from .._blocks.block import PerVariable
from .._fit.new_data import read_covariates, read_new
from .._format.reader import SavedFit
from .._model.model import Model
from .._numerics.checks import warn
from .._observation.seasons import Seasons, phases_apart
from .._observation_types import observation_of
from .._panel.clocks import show_time
from .._panel.panel import Data

_MAX_PHASE_APART = 0.04  # two weeks of a year, or nearly an hour of a day


def predict(
    fit: xr.Dataset, data: Data, var: Hashable | None = None, *, exog: Any = None
) -> xr.DataArray:
    """One-step predictions over ``data``, with no refit.

    Each prediction uses only earlier values of ``data``. Beyond the fitted times each curve
    holds its end value or, with a ``period``, goes on cycling.

    Parameters
    ----------
    data : xarray.Dataset or xarray.DataArray
        The same stations, in any order, at any times on the same steps. To predict new days,
        include some days before them: the first lags have no prediction, and MA terms need a
        few steps to settle. Other units are converted.
    var : str, optional
        By default the variable that was fitted.
    exog : optional
        The covariates, as in `fit`, where ``data`` does not hold them by name.

    Returns
    -------
    xarray.DataArray
        Laid out as ``data``, in its units; lazy if it is. For a rain fit, the expected amount.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind()
    >>> fit = wind.sel(time=slice("1975")).tvstarma.fit()
    >>> fit.tvstarma.predict(wind).sel(time="1978").shape
    (12, 365)
    """
    saved = SavedFit(fit)
    model = within_valid_range(saved.model)
    new = read_new(model, data, var)
    blocks = split(PerVariable(new.values, read_covariates(model, data, exog, new.first, new.stop)))
    values = observation_of(model).predict(blocks, new.first)
    warn_of_missing_cycles(saved)
    variable = new.variable(values, f"one-step prediction of {model.layout.label}")
    return new.labelled({"prediction": variable}).prediction


def within_valid_range(model: Model) -> Model:
    """The model whose values in the data's units obey the range that the fitted data declared."""
    scaler = replace(model.scalers.target, valid_range=model.layout.valid_range)
    return replace(model, scalers=model.scalers.with_target(scaler))


def warn_of_unseen_seasons(model: Model, observed: np.ndarray, positions: np.ndarray) -> None:
    """Say so if any of the positions falls in a part of a cycle that no observed one does."""
    axis = model.layout.axis
    natural_cycles = [c for c in ("year", "day") if axis.clock.calendar and axis.covers(c)]
    # The first times have no residual, so they are not among the observed ones.
    observed = np.r_[np.arange(model.terms.reach), observed]
    for cycle in dict.fromkeys([*natural_cycles, *Seasons.of(model).cycles]):
        seen = np.sort(axis.phase(cycle, observed))
        wanted = axis.phase(cycle, positions)
        place = np.searchsorted(seen, wanted)
        to_next = phases_apart(seen.take(place, mode="wrap"), wanted)
        to_previous = phases_apart(seen.take(place - 1, mode="wrap"), wanted)
        unseen = positions[np.minimum(to_next, to_previous) > _MAX_PHASE_APART]
        if unseen.size:
            name = cycle if isinstance(cycle, str) else f"cycle of {cycle:g} steps"
            warn(
                f"{len(unseen):,} of these {len(positions):,} steps, the first at "
                f"{show_time(axis.times(unseen[:1])[0])}, fall in a part of the {name} that the "
                "fit never observed. The model cannot know the values there, and their spread "
                "does not allow for that. Leave them out, or fit data that covers them."
            )
            return


def warn_of_missing_cycles(saved: SavedFit) -> None:
    """Say so if the model lacks a cycle that its data, or else its predictions, show it to need."""
    values = saved.observed if saved.observed is not None else saved.fitted
    if values is not None:
        residual = saved.residual if "residual" in saved.dataset else None
        observation_of(saved.model).warn_of_missing_cycles(values, residual)
