"""The verb ``fit``, and the six steps that every fit takes.

The model is, with u = t/T and W(0) = I,

    z(t) = Σ φ_sl(u) W(l) z(t − s) + Σ θ_sl(u) W(l) e(t − s) + Σ β(u) x(t) + e(t).

Each curve φ, θ or β is a weighted sum of the basis's functions of time, and the fit finds those
weights. ``fit_problem`` takes the steps in order, and names the module that holds each.
"""

from __future__ import annotations

from dataclasses import replace

import xarray as xr

from .._blocks import split
from .._blocks.block import Blocks
from .._estimators import make_estimator
from .._estimators.result import FitResult
from .._format.joining import joined
from .._format.writer import to_dataset
from .._local.localise import localise
from .._model.basis import Basis
from .._model.cycles import Cyclic
from .._model.model import Model
from .._numerics.checks import warn
from .._numerics.machine import serial_blas
from .._numerics.progress import Progress
from .._observation.observation import Fitter
from .._observation_types import observation_type
from .._panel.panel import Data
from .._prepare.pooling import Pool, open_pool, screen_pool
from .._prepare.problem import Problem, open_problem
from .._prepare.settings import Settings, taking_settings
from .false_memory import with_memory_warnings
from .health import check_fit
from .pooled import PooledFitter, is_pooled_variable, member_results


@taking_settings(Settings)
def fit(data: Data, settings: Settings) -> xr.Dataset:
    """Fit a time-varying space-time ARMA model.

    With u = t/T and W(0) = I, and a plus sign on the MA terms::

        z(t) = Σ φ_sl(u) W(l) z(t−s) + Σ θ_sl(u) W(l) e(t−s) + e(t)

    Parameters
    ----------
    var : str, optional
        The variable. Leave it out on a DataArray, or where only one can be meant.
    ar, ma : int or mapping
        The order p, for time lags 1 to p with every space lag; or a mapping from time lag to
        space lags, such as ``{1: [0, 1], 12: [0]}``.
    weights : spec, matrix or list
        A spec from `xtvstarma.weights`, or your own matrix, which is used as given. A list
        gives W(1), W(2), …, and ``[]`` means no spatial term.
    basis : str or callable
        ``"mexican_hat"``, ``"haar"``, ``"morlet"``, ``"shannon"``, ``"meyer"``, an orthogonal
        PyWavelets name such as ``"db4"``, or a mother wavelet.
    J : int, optional
        The resolution: about 2^J functions in each curve, so 0 is the constant STARMA model.
        By default 4, or 6 for the likelihood, and less for a short record or one of few cycles.
    period : "year", "day" or a number of steps, optional
        Make the curves functions of the phase of this cycle, and not of u.
    cycles : "year", "day", a number of steps, or a list of them, optional
        Add to each curve a periodic part of mean zero for each cycle. See `decompose`.
    local : bool
        Let the curves vary with place, as smoothly as the data asks. ``phi``, ``theta`` and
        ``beta`` then have the stations' dimensions too, and are lazy. See `maps`.
    regions : str, labels or polygons, optional
        Fit the curves of each region, along a dimension ``region``. Give the name of a station
        coordinate, a label for each station, a mask such as regionmask makes, or a GeoDataFrame or
        GeoSeries of polygons in any CRS, which its index names. Neighbours across a border still
        count.
    method : "least_squares", "likelihood", "kalman", `Likelihood` or `Kalman`
        Least squares is the fastest, and aims at one-step forecasts. The likelihood models how the
        shocks hang together and how their variance changes, so it sees change far more sharply.
    penalty : "auto" or float
        The smoothing of the curves. ``"auto"`` cross-validates it for least squares, and
        smooths each curve by itself for the likelihood. 0 is the paper's estimator.
    errors : {"serial", "robust", "classical"}
        Robust standard errors and tests allow for shocks that hit stations together. Serial ones
        also allow for weather that lingers for weeks, and for the choice of the smoothing.
    transform : {"log10p1", "log1p", "log", "sqrt", "rain"}, optional
        Applied first. With ``"rain"``, zero is dry, amounts follow each station's own
        distribution, and the model is that of a latent Gaussian field; it takes AR terms, by
        least squares.
    center : {"mean", "seasonal", "climatology", "ensemble", None}
        Remove each station's mean; its mean and three annual harmonics; or its mean and every
        cycle that the record covers: annual, daily, and the daily one's change through the year.
        With ``pool``, ``"ensemble"`` removes the members' mean at each time. Beyond the fitted
        times, that mean's seasons and smooth trend go on.
    trend : bool or "smooth"
        Remove each station's least-squares line, or a slow curve with a bend for about every 15
        years. Beyond the fitted times, that curve goes on straight, with the slope of its end.
    standardize : bool
        Divide by each station's standard deviation.
    exog : name, DataArray, Dataset, or a list or mapping of them, optional
        Covariates over time, or over station and time. Each is centred as the data is, and gets
        a curve in ``beta``.
    pool : str or list of str, optional
        The dimensions that hold replicates of one process, such as an ensemble's members. They get
        one set of curves. Any other extra dimension is fitted member by member.
    time, lat, lon : str, optional
        Names, where they cannot be found.
    progress : bool, optional
        Show a progress bar. By default, only on long work in a terminal or a notebook.

    Returns
    -------
    xarray.Dataset
        ``phi``, ``theta``, their standard errors, ``observed``, ``fitted``, ``residual`` and all
        that the other verbs need; from the likelihood, also ``variance``. On dask input, those
        three are lazy.

    Warns
    -----
    FitWarning
        If stations are left out or have no neighbour, or the fit does not converge, is explosive
        or is not invertible; or if a trend or a cycle is left in the data, and passes for memory.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", J=0)
    >>> fit.phi.isel(time=0).values.round(2)
    array([[0.44, 0.14]])
    """
    with serial_blas(), Progress(settings.progress) as bar:
        if settings.pool is not None:
            return _pooled_dataset(open_pool(data, settings), bar)
        problem, sources = open_problem(data, settings)
        blocks = split(sources, bar, sweeps=bool(problem.terms.q))
        result = fit_problem(problem, blocks, problem.make_basis())
        return to_dataset(with_memory_warnings(result), blocks.data())


def _pooled_dataset(pool: Pool, bar: Progress) -> xr.Dataset:
    results = fit_pool(pool, bar)
    notes = with_memory_warnings(next(iter(results.values()))).notes
    parts: list[xr.Dataset | None] = [None] * len(pool.problems)
    for number, result in results.items():
        observed = split(pool.sources[number]).data()
        part = to_dataset(replace(result, notes=notes), observed)
        # The members hold one copy of what they share, and not one each.
        first = next((x for x in parts if x is not None), part)
        shared = {
            name: x for name, x in first.data_vars.variables.items() if is_pooled_variable(name)
        }
        parts[number] = part.assign(shared)
    return joined(parts, pool.members, is_pooled_variable)


def fit_pool(pool: Pool, bar: Progress) -> dict[int, FitResult]:
    """Fit one model to all the members. Returns it as each member with values sees it."""
    problem = pool.problems[0]
    basis, screened = problem.make_basis(), screen_pool(pool, bar)
    fitter = PooledFitter(problem, screened.blocks, basis, screened)
    return member_results(fit_problem(problem, screened.blocks, basis, fitter), pool, screened)


def fit_problem(
    problem: Problem, blocks: Blocks, basis: Basis, fitter: Fitter | None = None
) -> FitResult:
    """Fit one model to the data in ``blocks``.

    The ``fitter`` turns the values into a regression. By default it is the one that suits the
    transform: rain has its own, which first has to estimate what its dry days hide.
    """
    settings, terms = problem.settings, problem.terms
    fitter = fitter or observation_type(settings.transform).fitter(problem, blocks, basis)

    # 1. Prepare: check the values, choose the stations, centre them, build W (_prepare/sample.py).
    sample = fitter.prepare()

    # 2. Regress: set up the rows of lagged values (_estimators/regression.py).
    regression = fitter.regression(sample)

    # 3. Estimate the curves that the whole network, or each region, shares (_estimators/).
    estimator = make_estimator(regression, problem, basis)
    estimate = estimator.estimate()

    # 4. Localise: let each station depart from those curves (_local/localise.py).
    if settings.local:
        estimator, estimate = localise(estimator, estimate)
    places, predictor = estimator.regression.places, estimator.predictor

    # 5. Errors: a last pass for the residuals, and from them the curves' standard errors
    # (_estimators/uncertainty.py).
    residuals, shocks = regression.residuals_and_shocks(
        predictor, estimator.shocks, len(problem.layout.stations)
    )
    squares = float(residuals.totals.squares.sum())
    n_values = int(residuals.totals.counts.sum())
    uncertainty = estimator.uncertainty(estimate, squares / (n_values - estimate.edf))
    uncertainty = replace(uncertainty, covariance=places.widened(uncertainty.covariance))
    flags, faults = check_fit(estimator, estimate, uncertainty, residuals.totals)
    for fault in faults:
        warn(fault, about_model=True)

    # 6. Write down all that was found. ``to_dataset`` gives it its labels (_format/writer.py).
    anomalies, variance = regression.sample.anomalies, estimator.variance
    model = Model(
        layout=problem.layout,
        terms=terms,
        covariates=[covariate.name for covariate in problem.covariates],
        origins=problem.origins,
        curves=predictor.curves,
        period=settings.period,
        network=predictor.network,
        keep=anomalies.keep,
        centring=settings.centring,
        scalers=anomalies.scalers,
        shocks=shocks,
        recent=residuals.totals.recent,
        cyclic=Cyclic.of(problem.waves, places.series_weights(estimate.coef)),
        variance=None if variance is None else variance.curve.values,
        variance_cyclic=Cyclic() if variance is None else variance.cyclic,
    )
    scores = estimator.criteria(estimate, squares, n_values) | flags
    result = FitResult(
        problem=problem,
        model=model,
        basis=basis,
        estimate=estimate,
        uncertainty=uncertainty,
        totals=residuals.totals,
        fitted=residuals.fitted,
        residual=residuals.residual,
        scores=scores | {"penalty": estimate.strength, "sweeps": estimate.sweeps},
        notes={"left_out": sample.left_out, "warnings": " ".join(faults)},
        variance=variance,
        places=places,
        pooled=residuals.pooled,
    )
    return fitter.finish(result)
