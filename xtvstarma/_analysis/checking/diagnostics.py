"""Tests of a fit: are its residuals white, and do its curves vary?"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import scipy
import xarray as xr

from ..._core.dynamics.response import estimation_effects
from ..._core.statistics.inference import constancy_statistic
from ..._fitting.format.reader import SavedFit
from ..._fitting.settings import is_robust
from ..._panel.labelling import described
from ..._panel.panel import Data
from ..forecasting.resampling import sample_days
from .correlograms import data_or_fit, measure

_PROBE_CELLS = 2**19


def _verdict(statistic: Any, df: Any, null: str, **coords: Any) -> xr.Dataset:
    dims, chance = tuple(coords), scipy.special.chdtrc(df, statistic)
    variables = {
        "statistic": (dims, statistic, described("chi-squared statistic")),
        "df": (dims, df, described("degrees of freedom")),
        "pvalue": (dims, chance, described("p-value")),
    }
    return xr.Dataset(variables, coords, {"null_hypothesis": null})


def _effects(saved: SavedFit, max_lag: int) -> np.ndarray:
    model = saved.model
    days = int(np.clip(_PROBE_CELLS // len(model.keep), 16, 1024))
    positions, shocks = sample_days(model, saved.residual, days)
    curves = model.curves[:, positions]
    return estimation_effects(model.terms, model.network, curves, np.nan_to_num(shocks.T), max_lag)


def test_whiteness(
    data: Data,
    var: Hashable | None = None,
    *,
    max_lag: int | None = None,
    errors: Literal["robust", "classical"] = "robust",
    **options: Any,
) -> xr.Dataset:
    """Test that a fit's residuals, or the data, are uncorrelated at every time and space lag.

    Parameters
    ----------
    var, max_lag, **options
        As in `acf`.
    errors : {"robust", "classical"}
        The classical portmanteau statistic is n Σ (T − s) acf². It assumes independent stations,
        and rejects far too often without them. The robust one does not.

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
    robust, source = is_robust(errors), data_or_fit(data)
    saved = source if isinstance(source, SavedFit) else None
    covariances, design, name = measure(source, var, max_lag, options, clean=robust)
    last, size = len(covariances.scale), covariances.scale.size
    if robust:
        effects = _effects(saved, last) if saved else np.empty((size, 0))
        statistic, df = covariances.robust_portmanteau(design, effects)
    else:
        fitted = sum(s <= last for s, _ in saved.terms.lags) if saved else 0
        statistic, df = covariances.portmanteau(), size - fitted
    if df < 1:
        raise ValueError(
            f"With max_lag={last} the model's terms leave nothing to test. Raise max_lag."
        )
    return _verdict(statistic, df, f"no correlation in {name} up to time lag {last}")


def constancy_tests(saved: SavedFit) -> xr.Dataset:
    gram, meat = saved.square("normal_matrix"), saved.square("score_covariance")
    target, size = saved.whole("normal_vector", "parameter").values, len(saved.terms)
    curve, component = np.divmod(np.arange(len(gram)), len(gram) // size)
    if not component.any():
        raise ValueError(
            f"This fit's curves are constant by design, with J={saved.record['J']}. Fit with a "
            "larger J to test whether they vary."
        )
    tests = [
        constancy_statistic(gram, target, meat, (curve == k) & (component > 0)) for k in range(size)
    ]
    statistic, df = map(np.array, zip(*tests, strict=True))
    return _verdict(statistic, df, "the curve is constant", term=saved.term_names)


def test_constancy(fit: xr.Dataset) -> xr.Dataset:
    """Test whether each curve really varies, with the other curves free.

    The test is robust to shocks that hit stations together, and does not depend on the penalty.

    Returns
    -------
    xarray.Dataset
        ``statistic``, ``df`` and ``pvalue`` along ``term``, whose labels are such as
        ``"phi[1,0]"`` for time lag 1 and space lag 0. A small p-value says that the curve varies.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 1000, phi=[lambda u: 0.8 * u, 0.1])
    >>> (ds.tvstarma.fit("z").tvstarma.test_constancy().pvalue < 0.001).values
    array([ True, False])
    """
    return constancy_tests(SavedFit(fit))
