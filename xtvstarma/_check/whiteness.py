"""The verb ``test_whiteness``: are a fit's residuals, or the data, uncorrelated in time?

It is a portmanteau test of the sums Σₜ (W(l) e(t − s)) · e(t), over all time lags s and space lags
l (``covariances``). Fitting a model pulls some combinations of those sums to zero. This module
finds those directions, so that the test can leave them out.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import scipy
import xarray as xr

from .._format.reader import SavedFit
from .._model.curves import Curves
from .._model.dynamics import Process
from .._model.terms import Terms
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.network import Network
from .._observation.forecaster import sample_days
from .._panel.panel import Data
from .._prepare.settings import ERRORS
from .constancy import verdict
from .correlograms import data_or_fit, measure

_SAMPLE_CELLS = 2**19
_MIN_SAMPLE_DAYS = 16
_MAX_SAMPLE_DAYS = 1024


def test_whiteness(
    data: Data,
    var: Hashable | None = None,
    *,
    max_lag: int | None = None,
    errors: Literal["serial", "robust", "classical"] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Test that a fit's residuals, or the data, are uncorrelated at every time and space lag.

    Parameters
    ----------
    var, max_lag, **options
        As in `acf`.
    errors : {"serial", "robust", "classical"}, optional
        The classical portmanteau statistic is n Σ (T − s) acf². It assumes independent stations,
        and rejects far too often without them. The robust one does not. The serial one also
        allows for correlations that come and go with the weather, and tests their mean. It is the
        default, but on a fit with other ``errors``, where the robust one is.

    Returns
    -------
    xarray.Dataset
        ``statistic``, ``df`` and ``pvalue``. A small p-value says that structure is left.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit()
    >>> int(fit.tvstarma.test_whiteness(max_lag=5).df)
    8
    """
    checks.one_of("errors", errors, (None, *ERRORS))
    source = data_or_fit(data)
    saved = source if isinstance(source, SavedFit) else None
    if errors is None:
        errors = "robust" if saved and saved.record["errors"] != "serial" else "serial"
    robust = errors != "classical"
    covariances, design, name = measure(source, var, max_lag, options, clean=robust)
    last_lag, n_sums = len(covariances.scale), covariances.scale.size
    if robust:
        effects = _effects_of_fit(saved, last_lag) if saved else np.empty((n_sums, 0))
        statistic, df = covariances.robust_portmanteau(design, effects, errors == "serial")
    else:
        n_fitted = sum(time_lag <= last_lag for time_lag, _ in saved.terms.lags) if saved else 0
        statistic = covariances.portmanteau()
        df = n_sums - n_fitted
    if df < 1:
        raise InputError(
            f"With max_lag={last_lag} the model's terms leave nothing to test. Raise max_lag."
        )
    null = f"no correlation in {name} up to time lag {last_lag}"
    return verdict(statistic, df, scipy.special.chdtrc(df, statistic), null)


def _effects_of_fit(saved: SavedFit, max_lag: int) -> np.ndarray:
    """The ``estimation_effects``, measured on a sample of the fit's own residuals."""
    model = saved.model
    n_days = int(np.clip(_SAMPLE_CELLS // len(model.keep), _MIN_SAMPLE_DAYS, _MAX_SAMPLE_DAYS))
    positions, shocks = sample_days(model, saved.residual, n_days)
    curves = model.curves.at(positions)
    return estimation_effects(model.terms, model.network, curves, np.nan_to_num(shocks.T), max_lag)


def estimation_effects(
    terms: Terms, network: Network, curves: Curves, shocks: np.ndarray, max_lag: int
) -> np.ndarray:
    """How each AR and MA coefficient moves Σ (W(l) e(t − s)) · e(t), as ((s, l), coefficient).

    ``shocks`` (station, day) are sample days of residuals, and ``curves`` are those days' values.
    """
    # Each sample day is followed forward as one impulse, in the shocks and in the values.
    in_shocks = [shocks] + [np.zeros_like(shocks)] * max_lag
    process = Process(terms, network)
    in_values = [process.step(curves, shock) for shock in in_shocks[:-1]]
    mixed_shocks = np.array([network.lag(lag, shocks).ravel() for lag in range(len(network) + 1)])
    minus_theta = curves.of_terms(terms.ma_columns, -1)
    effects = np.zeros((max_lag, len(mixed_shocks), len(terms.lags)))
    for term, (time_lag, space_lag) in enumerate(terms.lags):
        # A residual's derivative is the term's regressor, passed through the inverse MA filter.
        regressor = in_values if term < len(terms.ar) else in_shocks
        inverse_ma = Process(Terms(terms.ma), network)
        for age in range(max_lag - time_lag + 1):
            derivative = inverse_ma.step(minus_theta, network.lag(space_lag, regressor[age]))
            effects[time_lag + age - 1, :, term] = mixed_shocks @ derivative.ravel()
    return effects.reshape(max_lag * len(mixed_shocks), -1)
