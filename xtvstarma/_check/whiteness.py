"""Are a fit's residuals, or the data, white?"""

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


def estimation_effects(
    terms: Terms, network: Network, curves: Curves, shocks: np.ndarray, max_lag: int
) -> np.ndarray:
    """How each AR and MA coefficient moves Σ (W(l) e(t − s)) · e(t), as ((s, l), coefficient).

    ``shocks`` (station, day) are sample days of residuals, and ``curves`` are those days' values.
    """
    process, nothing = Process(terms, network), np.zeros_like(shocks)
    impulse = [shocks] + [nothing] * max_lag
    response = [process.step(curves, shock) for shock in impulse[:-1]]
    lagged = np.array([network.lag(lag, shocks).ravel() for lag in range(len(network) + 1)])
    inverse_ma = curves.of_terms(terms.ma_columns, -1)
    effects = np.zeros((max_lag, len(lagged), len(terms.lags)))
    for k, (s, lag) in enumerate(terms.lags):
        source = response if k < len(terms.ar) else impulse
        unwind = Process(Terms(terms.ma), network)
        for age in range(max_lag - s + 1):
            column = unwind.step(inverse_ma, network.lag(lag, source[age]))
            effects[s + age - 1, :, k] = lagged @ column.ravel()
    return effects.reshape(max_lag * len(lagged), -1)


_PROBE_CELLS = 2**19


def _effects(saved: SavedFit, max_lag: int) -> np.ndarray:
    model = saved.model
    days = int(np.clip(_PROBE_CELLS // len(model.keep), 16, 1024))
    positions, shocks = sample_days(model, saved.residual, days)
    curves = model.curves.at(positions)
    return estimation_effects(model.terms, model.network, curves, np.nan_to_num(shocks.T), max_lag)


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
    saved = source if isinstance(source := data_or_fit(data), SavedFit) else None
    errors = errors or ("robust" if saved and saved.record["errors"] != "serial" else "serial")
    robust = errors != "classical"
    covariances, design, name = measure(source, var, max_lag, options, clean=robust)
    last, size = len(covariances.scale), covariances.scale.size
    if robust:
        effects = _effects(saved, last) if saved else np.empty((size, 0))
        statistic, df = covariances.robust_portmanteau(design, effects, errors == "serial")
    else:
        fitted = sum(s <= last for s, _ in saved.terms.lags) if saved else 0
        statistic, df = covariances.portmanteau(), size - fitted
    if df < 1:
        raise InputError(
            f"With max_lag={last} the model's terms leave nothing to test. Raise max_lag."
        )
    null = f"no correlation in {name} up to time lag {last}"
    return verdict(statistic, df, scipy.special.chdtrc(df, statistic), null)
