"""The verbs ``acf`` and ``pacf``: space-time autocorrelations, of data or of a fit's residuals.

``measure`` passes once over the anomalies and sums their lagged products. ``covariances`` has the
formulas that turn those sums into correlations and their bounds.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Hashable
from typing import Any, Literal

import numpy as np
import xarray as xr

from .._blocks import Block, Progress, split
from .._blocks.block import PerVariable
from .._estimators.uncertainty import normal_factor
from .._format.labels import lag_coords
from .._format.parts import is_fit
from .._format.reader import SavedFit
from .._model.anomalies import Anomalies
from .._model.terms import Terms
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.machine import serial_blas
from .._panel.labelling import described, model_scale
from .._panel.panel import Data
from .._panel.scaling import Scaler
from .._prepare.pooling import open_pool, screen_pool
from .._prepare.sample import Replicate, connect
from .._prepare.settings import MODEL_OPTIONS, Settings, is_robust
from .covariances import Correlator, Covariances, LagSums

_DEFAULT_MAX_LAG = 10
_TILE_CELLS = 2**18


def acf(
    data: Data,
    var: Hashable | None = None,
    *,
    max_lag: int | None = None,
    coverage: float = 0.95,
    errors: Literal["robust", "classical"] = "robust",
    **options: Any,
) -> xr.Dataset:
    """Pfeifer and Deutsch's space-time autocorrelation of the data or, on a fit, its residuals.

    It is the correlation of z(t) with W(l) z(t − s). For an MA model it ends at the model's order.

    Parameters
    ----------
    var : str, optional
    max_lag : int, optional
        The last time lag. By default 10, or twice a fit's longest lag if that is more.
    coverage : float
        Of the bounds, within which white noise stays.
    errors : {"robust", "classical"}
        Robust bounds allow for shocks that hit stations together.
    **options
        On data: ``weights``, ``transform``, ``center``, ``period``, ``trend``, ``standardize``,
        ``pool``, ``time``, ``lat``, ``lon`` and ``progress``, as in `fit`.

    Returns
    -------
    xarray.Dataset
        ``acf``, ``lower`` and ``upper`` on (time_lag, space_lag).

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.acf(transform="sqrt", max_lag=2).acf.values.round(2)
    array([[0.54, 0.5 ],
           [0.29, 0.26]])
    """
    return _correlogram("acf", data, var, max_lag, coverage, errors, options)


def pacf(
    data: Data,
    var: Hashable | None = None,
    *,
    max_lag: int | None = None,
    coverage: float = 0.95,
    errors: Literal["robust", "classical"] = "robust",
    **options: Any,
) -> xr.Dataset:
    """The space-time partial autocorrelation of the data or, on a fit, its residuals.

    It is the last Yule–Walker coefficient as the model grows one term at a time, space lag
    fastest. For an AR model it ends at the model's order.

    Parameters
    ----------
    var, max_lag, coverage, errors, **options
        As in `acf`.

    Returns
    -------
    xarray.Dataset
        ``pacf``, ``lower`` and ``upper`` on (time_lag, space_lag). A term that the earlier ones
        determine is NaN.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.datasets.irish_wind().tvstarma.pacf(transform="sqrt", max_lag=1).pacf.values.round(2)
    array([[0.54, 0.14]])
    """
    return _correlogram("pacf", data, var, max_lag, coverage, errors, options)


def _correlogram(
    kind: Literal["acf", "pacf"],
    data: Data,
    var: Hashable | None,
    max_lag: int | None,
    coverage: float,
    errors: str,
    options: dict[str, Any],
) -> xr.Dataset:
    factor = normal_factor(coverage)
    robust = is_robust(errors)
    covariances, _, name = measure(data_or_fit(data), var, max_lag, options, pools=True)
    if kind == "acf":
        values, error = covariances.acf(robust)
        label = "autocorrelation"
    else:
        values, error = covariances.pacf(robust)
        label = "partial autocorrelation"
    dims = ("time_lag", "space_lag")
    variables: dict[str, Any] = {kind: (dims, values, described(f"{label} of {name}"))}
    for side, sign in (("lower", -1), ("upper", 1)):
        bound = described(f"{side} {100 * coverage:g}% bound for white noise")
        variables[side] = (dims, sign * factor * error, bound)
    lags = Terms(tuple((row + 1, space_lag) for row, space_lag in np.ndindex(values.shape)))
    return xr.Dataset(variables, lag_coords(lags), {"coverage": float(coverage), "errors": errors})


def data_or_fit(obj: Data) -> Data | SavedFit:
    return SavedFit(obj) if is_fit(obj) else obj


def measure(
    data: Data | SavedFit,
    var: Hashable | None,
    max_lag: int | None,
    options: dict[str, Any],
    clean: bool = False,
    pools: bool = False,
) -> tuple[Covariances, np.ndarray, str]:
    """The covariances, the functions of time that centring removed, and the series' name.

    With ``clean``, a residual is left out if it holds the error of filling its station's own lag.
    """
    with serial_blas(), Progress(options.pop("progress", None)) as bar:
        if isinstance(data, SavedFit):
            if var not in (None, "residual") or options:
                raise InputError(
                    "On a fit this uses its own residuals and weights, so it takes no "
                    f"{checks.listing(options or [var])}. Call it on the data, or on fit.residual."
                )
            model = data.model
            name = f"residuals of {data.scale_and_units[0]}"
            network = model.network
            residual = data.residual
            if clean and model.terms.p:
                # The first time has no residual, though it is no gap, so the second one is kept.
                not_after_gaps = np.where(np.isnan(residual[1:-1]), np.nan, residual[2:])
                residual = np.concatenate([residual[:2], not_after_gaps])
            blocks = split(PerVariable(residual), bar)
            last_lag = _last_lag(max_lag, blocks.n_times, model.terms.reach)
            design = model.design_at(np.arange(blocks.n_times))
            unscaled = PerVariable(Scaler(None, np.empty((0, 0))))
            anomalies = Anomalies(unscaled, design[:, :0], model.keep, gaps=True)
            records: tuple[Replicate, ...] = (Replicate(anomalies, blocks),)
        else:
            settings = Settings.from_options(var, options, MODEL_OPTIONS, pools)
            pool = open_pool(data, settings)
            problem = pool.problems[0]
            name, _ = model_scale(problem.layout, settings.transform, settings.standardize)
            last_lag = _last_lag(max_lag, len(problem.layout.axis), 0)
            screened = screen_pool(pool, bar)
            sample = connect(problem, screened.sample, screened.blocks)
            records, network = sample.replicates(screened.blocks), sample.network
            design = sample.anomalies.design
        for space_lag in range(1, len(network) + 1):
            network.require_links(space_lag)
        correlator = Correlator(network, last_lag)
        each = (
            x.blocks.reduce(_block_sums, (x.anomalies, correlator), last_lag, "correlations")
            for x in records
        )
        sums = functools.reduce(LagSums.pooled_with, each)
    covariances = correlator.covariances(sums)
    empty_lags = np.flatnonzero(covariances.pairs == 0)
    if empty_lags.size:
        raise InputError(
            f"No station has two values {empty_lags[0]} steps apart. Lower max_lag, or resample."
        )
    return covariances, design, name


def _last_lag(max_lag: int | None, n_times: int, reach: int) -> int:
    """The checked ``max_lag``, or its default for a model that looks ``reach`` steps back."""
    if max_lag is None:
        wanted = max(_DEFAULT_MAX_LAG, 2 * reach)
        return max(min(wanted, (n_times - reach) // 4), 1)
    if checks.whole_number("max_lag", max_lag, 1) >= n_times - reach - 1:
        raise InputError(f"max_lag={max_lag} is too long for {n_times} time steps. Lower it.")
    return int(max_lag)


def _block_sums(job: tuple[Anomalies, Correlator], block: Block) -> LagSums:
    """The sums over one block, in tiles that each begin with ``max_lag`` earlier times."""
    anomalies, correlator = job
    halo, n_stations = correlator.max_lag, len(anomalies.keep)
    length = max(_TILE_CELLS // n_stations, 4 * halo)
    parts = []
    for start in range(block.start, block.stop, length):
        stop = min(start + length, block.stop)
        z = np.full((halo + stop - start, n_stations), np.nan)  # Times before the record stay NaN.
        anomalies.load(block, max(start - halo, 0), stop, z[max(halo - start, 0) :], [])
        parts.append(correlator.sums(z))
    return functools.reduce(operator.add, parts)
