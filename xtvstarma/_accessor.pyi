# Written by tools/write_stub.py. Do not edit it: change the verb, and run `make stub`.

from collections.abc import Hashable
from collections.abc import Mapping
from collections.abc import Sequence
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from typing import Any
from typing import Literal
from xtvstarma._check.selection import Selection
from xtvstarma._describe.summary import Summary
from xtvstarma._mend.extent import Bounds
from xtvstarma._mend.extent import Duration
from xtvstarma._model.terms import Order
from xtvstarma._model.wavelets import Wavelet
from xtvstarma._panel.centring import Cycle
from xtvstarma._panel.panel import Data
from xtvstarma._prepare.settings import Kalman
from xtvstarma._prepare.settings import Likelihood
from xtvstarma._simulate.simulation import Seed
import geopandas
import numpy as np
import pandas as pd
import xarray as xr

class Accessor:
    r"""The verbs of ``ds.tvstarma``, on data and on fits.

    ``tv.Accessor(ds)`` is the same as ``ds.tvstarma``, in a form that editors and type checkers
    can follow.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> isinstance(tv.datasets.irish_wind().tvstarma, tv.Accessor)
    True
    """

    def __init__(
        self,
        obj: Data,
    ) -> None:
        r"""Take a Dataset or a DataArray: data, a fit, or the result of a verb.
        """

    def fit(
        self,
        var: Hashable | None = None,
        *,
        ar: Order = 1,
        ma: Order = 0,
        weights: Any = ...,
        basis: str | Wavelet = 'mexican_hat',
        J: int | None = None,
        period: Literal['year', 'day'] | float | None = None,
        cycles: Cycle | Sequence[Cycle] | None = None,
        local: bool = False,
        regions: Any = None,
        method: Literal['least_squares', 'likelihood', 'kalman'] | Likelihood | Kalman = 'least_squares',
        penalty: Literal['auto'] | float = 'auto',
        errors: Literal['serial', 'robust', 'classical'] = 'serial',
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = None,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = 'mean',
        trend: bool | Literal['smooth'] = False,
        standardize: bool = False,
        exog: Any = None,
        pool: Hashable | Sequence[Hashable] | None = None,
        time: Hashable | None = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        r"""Fit a time-varying space-time ARMA model.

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

    def select(
        self,
        var: Hashable | None = None,
        *,
        ar: Any = (1, 2),
        ma: Any = (0, 1),
        weights: Any = ...,
        basis: Any = 'mexican_hat',
        J: Any = None,
        criterion: Literal['cv', 'aic', 'bic'] = 'cv',
        period: Literal['year', 'day'] | float | None = ...,
        cycles: Cycle | Sequence[Cycle] | None = ...,
        local: bool = ...,
        regions: Any = ...,
        method: Literal['least_squares', 'likelihood', 'kalman'] | Likelihood | Kalman = ...,
        penalty: Literal['auto'] | float = ...,
        errors: Literal['serial', 'robust', 'classical'] = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        exog: Any = ...,
        pool: Hashable | Sequence[Hashable] | None = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> Selection:
        r"""Compare every combination of the candidates, on the same rows.

        Parameters
        ----------
        var : str, optional
        ar, ma, weights, basis, J
            One value as in `fit`, or a list of candidates. So here a list of weights is a list of
            rivals: nest it, as in ``[[], near, [near, far]]``, for other numbers of spatial orders.
        criterion : {"cv", "aic", "bic"}
            ``"cv"`` holds out blocks of time, and takes the simplest candidate within one standard
            error of the best. Under least squares AIC and BIC count stations as independent, so they
            choose too large a model when shocks hit stations together; the likelihood's do not.
        **options
            The other arguments of `fit`, but not the Kalman filter. All candidates share them.

        Returns
        -------
        object
            Its ``best`` is a dict of arguments for `fit`. Its ``table`` is a DataFrame with a row for
            each candidate, sorted by the criterion: ``cv`` (the held-out MSE or, for the likelihood,
            −2 log-likelihood for each value), ``cv_se`` (the standard
            error of its distance from the least), ``aic``, ``bic``, ``mse``, ``edf``, ``nobs``,
            ``converged``, ``chosen``, and the ``error`` of one that failed.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 2000, phi={(1, 0): 0.5, (2, 0): -0.3})
        >>> choice = ds.tvstarma.select("z", ar=[1, 2, 3], ma=0)
        >>> choice.best["ar"]
        2
        >>> fit = ds.tvstarma.fit(**choice.best)
        """

    def backtest(
        self,
        var: Hashable | None = None,
        *,
        steps: int = 5,
        start: Any = 0.75,
        refits: int = 4,
        coverage: float = 0.9,
        seed: Seed = 0,
        forecasts: bool = False,
        ar: Order = ...,
        ma: Order = ...,
        weights: Any = ...,
        basis: str | Wavelet = ...,
        J: int | None = ...,
        period: Literal['year', 'day'] | float | None = ...,
        cycles: Cycle | Sequence[Cycle] | None = ...,
        local: bool = ...,
        regions: Any = ...,
        method: Literal['least_squares', 'likelihood', 'kalman'] | Likelihood | Kalman = ...,
        penalty: Literal['auto'] | float = ...,
        errors: Literal['serial', 'robust', 'classical'] = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        exog: Any = ...,
        pool: Hashable | Sequence[Hashable] | None = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> xr.Dataset:
        r"""Score a model's forecasts from every origin in the later part of the record.

        Each fit, with its centring, its choice of stations and its weights, sees only the times before
        its first forecast. Covariates are taken as known in advance.

        Parameters
        ----------
        var : str, optional
        steps : int
            The longest lead.
        start : float or date
            The first time to be forecast, or the share of the record that comes before it. A date with
            no time zone is on the data's own clock, as in ``sel``.
        refits : int
            How many times the model is fitted, at even intervals from ``start``.
        coverage, seed
            Of the intervals, as in `forecast`.
        forecasts : bool
            Also return the model's ``forecast`` on (lead, time, station), to score in your own way.
            It is that of `forecast`, and its time is the one that was forecast, so it aligns with the
            data. It is held in memory, even if the data is lazy.
        **options
            The model, as in `fit`. With ``pool``, the scores are over the cases of all the members.

        Returns
        -------
        xarray.Dataset
            On (method, lead, station): ``mse`` on the model's scale; ``mae`` and ``crps`` in the data's
            units. Select a method as ``sel(forecaster="model")``. The others are ``"climatology"``
            (the past's mean and spread, with the seasons and trend that the centring has) and
            ``"persistence"`` (the value at the origin). ``coverage`` is the share of values within
            the model's intervals. All are over the same ``count`` cases, in which a station was
            observed at the origin and at the target. ``calibration_chance``, ``_frequency`` and
            ``_cases`` are what `~xtvstarma.Plots.skill` draws. With ``transform="rain"`` there is
            also ``brier``, and ``mse`` is that of the expected amount.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> scores = tv.datasets.irish_wind().tvstarma.backtest(steps=2, transform="sqrt")
        >>> scores.mse.sel(lead=1).mean("station").idxmin().item()
        'model'
        """

    def regressors(
        self,
        var: Hashable | None = None,
        *,
        ar: Order = ...,
        weights: Any = ...,
        basis: str | Wavelet = ...,
        J: int | None = ...,
        period: Literal['year', 'day'] | float | None = ...,
        cycles: Cycle | Sequence[Cycle] | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
    ) -> xr.DataArray:
        r"""The paper's design matrix Ψ for an AR model, which is computed only when it is asked for.

        The data is read at once, as `fit` reads it, for the centring and the weights.

        Parameters
        ----------
        var : str, optional
        **options
            ``ar``, ``weights``, ``basis``, ``J``, ``period``, ``transform``, ``center``, ``trend``,
            ``standardize``, ``time``, ``lat`` and ``lon``, as in `fit`.

        Returns
        -------
        xarray.DataArray
            ψ_jk(t/T) · W(l) z(t − s) on (time, station, time_lag, space_lag, basis), backed by dask.
            It is NaN for terms not in the model and where lags reach before the start. Gaps in z are
            filled from the neighbours.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.regressors(J=2).shape
        (6574, 12, 1, 2, 4)
        """

    def memory(
        self,
        var: Hashable | None = None,
        *,
        max_lag: int | None = None,
        by: Literal['season', 'month'] | None = None,
        regions: Any = None,
        station_steps: Any = 'auto',
        pool: Hashable | Sequence[Hashable] | None = None,
        level: float = 0.05,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt'] | None = None,
        center: Literal['climatology', 'seasonal', 'mean', 'ensemble'] | None = 'climatology',
        trend: bool | Literal['smooth'] = 'smooth',
        time: Hashable | None = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        r"""How long an anomaly lasts at each place, and where that has changed.

        This needs no fit. By default each station's seasons in mean and spread, its daily cycle and a
        smooth trend are removed first.

        Parameters
        ----------
        var : str, optional
            The variable, if a Dataset has several.
        max_lag : int, optional
            The longest lag, in time steps. By default 10, or more if anomalies last longer.
        by : {None, "season", "month"}
            Give all results along that dimension. A pair of times belongs to the later one's season.
        regions : str, labels or polygons, optional
            As in `fit`: one result for each region, along ``region``, in place of the stations.
        station_steps : "auto", None, Dataset or mapping
            The dates at which stations moved, or changed their instruments or their hour of reading.
            A change is measured only between these. ``"auto"`` finds them as `homogenize` does, except
            on a grid or with ``pool``, and None assumes that there are none. Or give a result of
            `homogenize`, perhaps of another variable, or dates as for its ``known``.
        pool : str or list of str, optional
            The dimensions that hold replicates of one process, such as an ensemble's members.
        level : float
            The false discovery rate of each map of ``significant``.
        transform : {None, "sqrt", "log", "log1p", "log10p1"}
            Applied first. Use ``"sqrt"`` for rain.
        center : {"climatology", "seasonal", "mean", "ensemble", None}
            As in `fit`. The cycles that are removed from the mean are removed from the spread too.
        trend : "smooth" or bool
            Remove a slow curve, or a straight line, at each station.
        time, lat, lon : str, optional
            The coordinates' names, if they are not recognised.
        progress : bool, optional
            By default a bar shows once the work is long.

        Returns
        -------
        xarray.Dataset
            ``autocorrelation`` along ``lag``, and ``duration``, the lag at which that first falls to
            1/e, in hours, days, months or years. Each has a standard error ``_se``, a ``_change`` and a
            ``_change_se``. A change is the rise of a straight line from the first time to the last,
            smoothed over the map. ``pvalue`` tests the change at the first lag, and ``significant``
            marks the discoveries. ``alone`` marks the stations that change while their neighbours do
            not, which are never ``significant``. ``network_change`` is the mean change at lag 1.

        Warns
        -----
        FitWarning
            If stations are left out, or if a result is NaN because the data cannot tell it.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> memory = tv.datasets.irish_wind().tvstarma.memory(transform="sqrt")
        >>> round(float(memory.duration.sel(station="DUB")), 1), memory.duration.units
        (1.6, 'day')
        """

    def travel(
        self,
        var: Hashable | None = None,
        *,
        lag: int | None = None,
        by: Literal['season', 'month'] | None = None,
        regions: Any = None,
        station_steps: Any = 'auto',
        pool: Hashable | Sequence[Hashable] | None = None,
        level: float = 0.05,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt'] | None = None,
        center: Literal['climatology', 'seasonal', 'mean', 'ensemble'] | None = 'climatology',
        trend: bool | Literal['smooth'] = 'smooth',
        time: Hashable | None = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        r"""How fast anomalies travel at each place, in which direction, and where that has changed.

        This needs no fit. It is the velocity of the anomalies' pattern, which need not be the wind's.
        The options that are not listed here are those of `memory`.

        Parameters
        ----------
        var : str, optional
            The variable, if a Dataset has several.
        lag : int, optional
            The time steps over which the motion is followed. By default the longest, up to 24, at which
            a typical station's autocorrelation is still 0.8, and otherwise 1.

        Returns
        -------
        xarray.Dataset
            ``eastward``, ``northward`` and ``speed``, in km an hour, day, month or year. Each has a
            standard error ``_se``, a ``_change`` and a ``_change_se``. ``direction`` is that towards
            which anomalies move, in degrees clockwise from north. ``pvalue``, ``significant``,
            ``alone`` and ``network_change`` are as in `memory`, for the change in the speed.

        Warns
        -----
        FitWarning
            If stations are left out, or if a result is NaN because the data cannot tell it.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> travel = tv.datasets.irish_wind().tvstarma.travel(transform="sqrt")
        >>> bool((travel.eastward > 0).all()), travel.speed.units
        (True, 'km day-1')
        """

    def fill(
        self,
        data: Data | Hashable | None = None,
        *,
        coverage: float = 0.9,
        draws: int = 0,
        seed: Seed = 0,
        max_gap: Duration | None = None,
        inside: bool = False,
        bounds: Bounds | None = None,
        var: Hashable | None = None,
        ar: Order = ...,
        ma: Order = ...,
        weights: Any = ...,
        basis: str | Wavelet = ...,
        J: int | None = ...,
        period: Literal['year', 'day'] | float | None = ...,
        cycles: Cycle | Sequence[Cycle] | None = ...,
        local: bool = ...,
        regions: Any = ...,
        method: Literal['least_squares', 'likelihood', 'kalman'] | Likelihood | Kalman = ...,
        penalty: Literal['auto'] | float = ...,
        errors: Literal['serial', 'robust', 'classical'] = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        exog: Any = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> xr.Dataset:
        r"""Estimate each missing value from its past, its future and its neighbours.

        The estimates minimise Σₜ ‖L e(t)‖² / v(t) over the missing values, where e are the model's
        shocks, L whitens them and v is their variance. That is the Gaussian conditional mean. Faults
        that last and gross errors, as `outliers` finds them, are returned as they are, but nothing is
        learned from them.

        On a fit, this uses that model. On data, it chooses a model and sizes the intervals by how well
        values are filled that it hides in the pattern of the real gaps.

        Parameters
        ----------
        data : xarray.Dataset, xarray.DataArray or str, optional
            On a fit, other data for the same stations; by default the fitted record. On data, the
            variable's name.
        coverage : float
            The share of true values that the intervals should hold.
        draws : int
            The number of joint draws. Filled values are smoother than real ones, so take the
            uncertainty of a total, an extreme or a variance from these.
        seed : int or numpy.random.Generator
            Of the draws.
        max_gap : int, str or timedelta, optional
            A longer gap stays empty, all of it. Give steps, or a duration such as ``"6h"``. As in
            xarray's ``interpolate_na``, a gap reaches from the value before it to the value after it,
            so three missing days are a gap of 4.
        inside : bool
            Fill nothing before a station's first value or after its last.
        bounds : pair of float or None, optional
            The least and the greatest estimate, limit and draw, such as ``(0, 100)``. By default the
            data's ``valid_range``, ``valid_min`` and ``valid_max``.
        var : str, optional
            The variable, where ``data`` is a Dataset.
        **options
            On data, those of `fit`; what is given is not chosen. On a fit, ``exog`` and ``progress``.

        Returns
        -------
        xarray.Dataset
            Laid out as the data, in its units, and lazy if it is: ``filled``, ``lower``, ``upper``,
            ``was_missing`` and, with ``draws``, ``samples``. Observed values are returned as they are.
            Under a transform that you gave, the estimate is a median, but for ``"rain"`` the mean.

        Warns
        -----
        FitWarning
            If the model leaves a station out, whose gaps then stay empty; if values are faulty; or if
            gaps lie in a season that no station ever observed.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> wind = tv.datasets.irish_wind().wind_speed.sel(time=slice("1962"))
        >>> holed = wind.where((wind.station != "BIR") | (wind.time.dt.month != 5))
        >>> mended = holed.tvstarma.fit(transform="sqrt").tvstarma.fill()
        >>> int(mended.was_missing.sum()), int(mended.filled.isnull().sum())
        (62, 0)
        """

    def outliers(
        self,
        data: Data | Hashable | None = None,
        *,
        rate: float = 0.001,
        var: Hashable | None = None,
        ar: Order = ...,
        ma: Order = ...,
        weights: Any = ...,
        basis: str | Wavelet = ...,
        J: int | None = ...,
        period: Literal['year', 'day'] | float | None = ...,
        cycles: Cycle | Sequence[Cycle] | None = ...,
        local: bool = ...,
        regions: Any = ...,
        method: Literal['least_squares', 'likelihood', 'kalman'] | Likelihood | Kalman = ...,
        penalty: Literal['auto'] | float = ...,
        errors: Literal['serial', 'robust', 'classical'] = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        exog: Any = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> xr.Dataset:
        r"""Find the values that are wrong, singly or for a stretch, and say why.

        Each station is first compared with its neighbours and with its own habits, for faults that
        last. Those are set aside. Every value is then scored against its estimate from all the
        others, past, future and neighbours: (Q z)ᵢ / √Qᵢᵢ, where Q is the model's precision.

        On a fit, this uses that model. On data, it chooses one as `fill` does, and keeps faults and
        gross errors out of it.

        Parameters
        ----------
        data, var, **options
            As in `fill`.
        rate : float
            The share of sound values that may be flagged as spikes. The tails are not taken to be
            normal: they are measured on the fitted record or, with covariates, on the data.

        Returns
        -------
        xarray.Dataset
            Laid out as the data, and lazy if it is: ``expected``, in its units; ``score``, the value
            less that in standard deviations, which allow for the season and for a rough day nearby;
            ``suspect``; and ``reason``, a CF flag with these codes:

            0. ``sound``
            1. ``not_checked``: missing, or at a station that the model leaves out
            2. ``spike``: the score's size passes the attribute ``threshold``
            3. ``out_of_range``: outside the data's ``valid_range``, ``valid_min`` or ``valid_max``
            4. ``stuck``: the sensor repeats its last value
            5. ``offset``: a stretch lies too high or too low, or is in other units
            6. ``false_dry``: a gauge reads zero while it rains nearby
            7. ``accumulated``: the value holds the rain of the missing steps before it
            8. ``shifted_in_time``: the station's clock has slipped
            9. ``copied``: a stretch repeats that of another time, such as last year's
            10. ``noisy``: in a stretch, the sensor scatters far more than it usually does

        Examples
        --------
        >>> import xtvstarma as tv
        >>> wind = tv.datasets.irish_wind().wind_speed.sel(time=slice("1962"))
        >>> fit = wind.tvstarma.fit(transform="sqrt")
        >>> wind.loc["BIR", "1962-05-20"] += 20
        >>> wind.loc["DUB", "1962-08"] = 9.5
        >>> reason = fit.tvstarma.outliers(wind).reason
        >>> names = reason.flag_meanings.split()
        >>> names[int(reason.loc["BIR", "1962-05-20"])], names[int(reason.loc["DUB", "1962-08-15"])]
        ('spike', 'stuck')
        """

    def homogenize(
        self,
        var: Hashable | None = None,
        *,
        transform: str | None = None,
        known: Mapping[Any, Any] | pd.DataFrame | xr.Dataset | None = None,
        trusted: Any = None,
        search: bool = True,
        time: Hashable | None = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        r"""Find the steps that moves and new instruments leave in single stations, and remove them.

        Each station is compared with its neighbours, so a change that the whole network shares is
        kept. Single outliers do not sway the search, and stay in the record. It takes at least three
        stations.

        Parameters
        ----------
        var : str, optional
            The variable, if a Dataset has several.
        transform : {None, "sqrt", "log", "log1p", "log10p1", "rain"}
            The scale on which a step is a shift. With ``"rain"`` a step is a factor, and dry days stay
            dry.
        known : mapping, pandas.DataFrame or xarray.Dataset, optional
            Documented dates: a mapping such as ``{"BIR": ["1974-06-01"]}``, a table with the columns
            ``station`` (or ``step_station``) and ``date``, or an earlier result. A step at such a date
            needs less evidence, but still some. Dates outside the record are passed over.
        trusted : str or list, optional
            The ids of stations that are known to be sound. They get no steps, and so anchor the rest.
        search : bool
            If false, the steps are exactly those of ``known``, with sizes that are fitted to this data.
        time, lat, lon : str, optional
            The coordinates' names, if they are not recognised.
        progress : bool, optional
            By default a bar shows once the work is long.

        Returns
        -------
        xarray.Dataset
            ``adjusted`` is the data, with each station brought to the level of its latest sound
            stretch, and ``adjustment`` is what was added to it. Both have the data's units, layout and
            gaps, and are lazy if the data is.

            Along ``step`` are: ``step_station``, which on a grid is the cell's number, row by row;
            ``date``, the first time at the new level; ``earliest`` and ``latest``, a 95% interval for
            that; ``size`` with its standard error ``size_se``; and ``seasonal_size``. The size is the
            new level less the old on the transform's scale, on average over the year, and the seasonal
            size is how far that swings to either side. For rain the size is the new amounts over the
            old.

            Along ``delay`` are the changes in how late a station runs against its neighbours, as after
            a new hour of reading: ``delay_station``, ``delay_date``, and ``delay_size`` in time steps.
            Values are not moved in time.

        Warns
        -----
        FitWarning
            If a station has no correlated neighbours or too few values, or the record is shorter than
            two years. Also if stations are twins, if the data cannot say which station moved, or if a
            last stretch is too short or too faulty to set its station's level.

        Notes
        -----
        The means xₜ of periods of about a month are taken as weather plus offsets bₜ. Between two
        steps, a station's offset is a level and an annual wave. The search minimises

            Σₜ (xₜ − bₜ)′ Pₜ (xₜ − bₜ) + a penalty for each step,

        where Pₜ is the sparse precision of the stations that report, with their common signal left
        free. It joins the penalised likelihood and the joint correction of Caussinus and Mestre (2004)
        with Vecchia's (1988) approximation of the covariance.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> wind = tv.datasets.irish_wind().wind_speed
        >>> result = wind.tvstarma.homogenize(transform="sqrt")
        >>> "CLO" in result.step_station
        True
        >>> fit = result.adjusted.tvstarma.fit(transform="sqrt")
        """

    def weights(
        self,
        spec: Any = None,
        var: Hashable | None = None,
        *,
        space_lag: int = 1,
        period: Literal['year', 'day'] | float | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> xr.DataArray:
        r"""A spatial weight matrix with its labels, which `fit` accepts back.

        Parameters
        ----------
        spec : spec, optional
            From `xtvstarma.weights`. By default the one that `fit` uses or, on a fit, its own matrix.
        var : str, optional
            The variable whose empty stations are to get zero rows and columns, and from which
            ``Learned`` learns. If none is named and several could be meant, all stations count.
        space_lag : int
            Which matrix of a fit, or of a list of specs.
        **options
            ``transform``, ``center``, ``trend`` and ``standardize``, for ``Learned``; ``time``,
            ``lat`` and ``lon``. See `fit`.

        Returns
        -------
        xarray.DataArray
            On (station, neighbor). Beyond 4,096 stations it is lazy, and held sparsely until computed.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> w = tv.datasets.irish_wind().tvstarma.weights(tv.weights.Nearest(4))
        >>> float(w.sel(station="DUB", neighbor="MUL"))
        0.25
        """

    def stations(
        self,
        *,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
    ) -> geopandas.GeoDataFrame:
        r"""The stations, or a grid's cells, as points.

        Parameters
        ----------
        lat, lon : str, optional
            Names, where they cannot be found.

        Returns
        -------
        geopandas.GeoDataFrame
            One row for each station, indexed by id, with its coordinates as columns, in EPSG:4326.
            On a fit it also has ``sigma2`` and ``used``.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.stations().loc["DUB", "station_name"]
        'Dublin'
        """

    def acf(
        self,
        var: Hashable | None = None,
        *,
        max_lag: int | None = None,
        coverage: float = 0.95,
        errors: Literal['robust', 'classical'] = 'robust',
        weights: Any = ...,
        period: Literal['year', 'day'] | float | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        pool: Hashable | Sequence[Hashable] | None = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> xr.Dataset:
        r"""Pfeifer and Deutsch's space-time autocorrelation of the data or, on a fit, its residuals.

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

    def pacf(
        self,
        var: Hashable | None = None,
        *,
        max_lag: int | None = None,
        coverage: float = 0.95,
        errors: Literal['robust', 'classical'] = 'robust',
        weights: Any = ...,
        period: Literal['year', 'day'] | float | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        pool: Hashable | Sequence[Hashable] | None = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> xr.Dataset:
        r"""The space-time partial autocorrelation of the data or, on a fit, its residuals.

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

    def test_whiteness(
        self,
        var: Hashable | None = None,
        *,
        max_lag: int | None = None,
        errors: Literal['serial', 'robust', 'classical'] | None = None,
        weights: Any = ...,
        period: Literal['year', 'day'] | float | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> xr.Dataset:
        r"""Test that a fit's residuals, or the data, are uncorrelated at every time and space lag.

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

    def summary(
        self,
    ) -> Summary:
        r"""The settings and scores of a fit, and a line for each curve.

        On a result of `memory` or `travel`, it gives a line for each season and region, and the
        findings in words.

        Returns
        -------
        object
            Prints as text, and shows as HTML tables in a notebook. Each curve has its mean over time
            with that mean's standard error, its range, its effective number of parameters, and the
            p-values of `test_constancy`. Below them it says in words what varies and, for
            curves by place, where.

        Warns
        -----
        FitWarning
            If it reports a change that steps in single stations could account for. See `homogenize`.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> print(tv.datasets.irish_wind().tvstarma.fit().tvstarma.summary())
        Time-varying STARMA model of ...
        Stations   12 of 12
        ...
        """

    def bands(
        self,
        coverage: float = 0.95,
        simultaneous: bool = False,
    ) -> xr.Dataset:
        r"""Confidence bands for the curves.

        Parameters
        ----------
        coverage : float
        simultaneous : bool
            Widen each band so that it holds its whole curve with this probability, and not just each
            point of it.

        Returns
        -------
        xarray.Dataset
            ``phi_lower`` and ``phi_upper``, and the same for ``theta``, ``beta`` and ``variance``.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().tvstarma.fit()
        >>> list(fit.tvstarma.bands(simultaneous=True))
        ['phi_lower', 'phi_upper']
        """

    def test_constancy(
        self,
    ) -> xr.Dataset:
        r"""Test whether each curve really varies, with the other curves free.

        The test allows for shocks that hit stations together. With the fit's default
        ``errors="serial"`` it also allows for weather that lingers: it compares the 8 slowest waves in
        a curve's scores with the next 40, and a cycle's harmonics with the frequencies beside them.

        Returns
        -------
        xarray.Dataset
            ``statistic``, ``df`` and ``pvalue`` along ``term``, whose labels are such as
            ``"phi[1,0]"`` for time lag 1 and space lag 0. A small p-value says that the curve varies.
            A fit with ``cycles`` also has the dimension ``part``: ``"slow"``, and then each cycle.
            One with ``regions`` has ``region``, and one with ``local`` tests the network's mean.

        Warns
        -----
        FitWarning
            If it reports a change that steps in single stations could account for. See `homogenize`.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 1000, phi=[lambda u: 0.8 * u, 0.1])
        >>> (ds.tvstarma.fit("z").tvstarma.test_constancy().pvalue < 0.001).values
        array([ True, False])
        """

    def decompose(
        self,
    ) -> xr.Dataset:
        r"""Split each curve into its slow part and its cycles.

        Returns
        -------
        xarray.Dataset
            ``phi_slow`` over time, which holds the curve's level. ``phi_cycle`` over ``cycle`` and
            ``phase``, which runs from 0 to 1 through the year, the day or the given steps; it has mean
            zero. Each has its standard error, such as ``phi_slow_se``, and ``theta`` and ``beta`` have
            the same. The likelihood's ``variance`` is the product of ``variance_slow`` and its
            ``variance_cycle``. A fit with ``regions`` has each region's curves, and one with ``local``
            the network's mean.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().tvstarma.fit(center="seasonal", cycles="year")
        >>> fit.tvstarma.decompose().phi_cycle.sel(cycle="year").dims
        ('phase', 'time_lag', 'space_lag')
        """

    def breaks(
        self,
        level: float = 0.05,
    ) -> xr.Dataset:
        r"""Find when a curve jumped, and by how much.

        A jump is reported where it explains the data better than any smooth change does. Jumps within
        3% of the record of each other, or of its ends, are not looked for. A fit by the likelihood
        finds smaller jumps than one by least squares. Times that outweigh weeks of others, as gross
        errors do, are left out.

        Parameters
        ----------
        level : float
            The chance of reporting a jump, in any of the curves, where there is none.

        Returns
        -------
        xarray.Dataset
            Along ``step``, and empty if there is no jump: its ``term``; ``date``, the first time at the
            new level; ``earliest`` and ``latest``, a 95% interval for that; ``size``, the new level
            less the old; and ``pvalue``, which allows for the search over times and curves.
            A fit with ``regions`` adds its ``region``. One with ``local`` is searched in the
            network's mean.

        Warns
        -----
        FitWarning
            If it reports a change that steps in single stations could account for. See `homogenize`.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 2000, phi=[lambda u: 0.6 * (u > 0.5), 0.1])
        >>> ds.tvstarma.fit("z").tvstarma.breaks().term.values.tolist()
        ['phi[1,0]']
        """

    def maps(
        self,
        level: float = 0.05,
    ) -> xr.Dataset:
        r"""Where the model's coefficients are large, where they follow a cycle, and where they changed.

        This is for a fit with ``local=True`` or ``regions=``. In any other, all stations are alike.

        Parameters
        ----------
        level : float
            The false discovery rate: the expected share of a map's significant stations at which
            nothing changed.

        Returns
        -------
        xarray.Dataset
            Over ``term`` and the stations. The terms are the curves, such as ``"phi[1,0]"``, and
            ``"persistence"``: Σ φ_sl W(l) 1, the sum of a station's AR coefficients. That is not the
            share of its anomaly that is left a step later, and it can pass 1. For that, see `memory`.

            ``average`` is the mean over the record. ``change`` is the rise of the least-squares line
            through the curve's slow part, with its ``pvalue``, and ``significant`` marks the
            discoveries of each term's map. ``alone`` marks, for all terms, the stations whose curves
            change while their neighbours' do not. Those are never ``significant``.

            With ``cycles`` or ``period``, ``cycle_range`` is the cycle's highest value less its lowest,
            and ``cycle_peak`` the phase of the highest, from 0 to 1. With several cycles these two
            have the dimension ``cycle``. ``average_se``, ``change_se`` and ``cycle_range_se`` are
            standard errors.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", local=True)
        >>> fit.tvstarma.maps().average.sel(term="persistence").dims
        ('station',)
        """

    def stability(
        self,
    ) -> xr.Dataset:
        r"""The spectral radii of the AR and MA parts, with the curves frozen at each time.

        Below 1 the AR part is stable and the MA part invertible; the nearer to 1, the longer the
        memory. For large or high-order models the radii are found at evenly spread times and
        interpolated, and beyond 400 stations they are Krylov estimates.

        Returns
        -------
        xarray.Dataset
            ``ar_radius`` and ``ma_radius`` over time. A part with no terms has radius 0.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", J=0)
        >>> round(float(fit.tvstarma.stability().ar_radius.max()), 2)
        0.57
        """

    def spectrum(
        self,
        station: Any = None,
        *,
        times: int = 48,
        frequencies: int = 65,
    ) -> xr.DataArray:
        r"""The time-varying spectral density f(u, λ), on the model's scale.

        It is the spectrum of the model with its curves frozen at u, driven by shocks with the
        residuals' covariance. Its integral over λ from −π to π is the variance. Beyond 256 stations
        the correlation between them is taken from a sample of days.

        Parameters
        ----------
        station : id, list of ids or mapping, optional
            By default the average over all stations. ``{"lat": 53, "lon": -8}`` takes the nearest.
        times : int
            How many evenly spread times: over the record or, with a ``period``, its last cycle. With
            ``cycles``, ask for several in each cycle, or it will seem to be a slow swing.
        frequencies : int
            How many frequencies, from 0 to π radians per time step.

        Returns
        -------
        xarray.DataArray
            On (time, frequency), and on station too if a list was given. It is NaN at times when the
            model is not stable.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.spectrum(["DUB", "VAL"]).shape
        (48, 65, 2)
        """

    def impulse_response(
        self,
        station: Any,
        time: Any = None,
        *,
        steps: int = 10,
    ) -> xr.DataArray:
        r"""How a shock of 1 at one station and date spreads, on the model's scale.

        Parameters
        ----------
        station : id or mapping
            ``{"lat": 53, "lon": -8}`` takes the nearest station or grid cell.
        time : date, optional
            When the shock comes; by default the last fitted time. Each later step uses the curves of
            its own date.
        steps : int
            How many steps to follow it for.

        Returns
        -------
        xarray.DataArray
            On (step, station), from step 0, with the dates as a coordinate.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", J=0)
        >>> fit.tvstarma.impulse_response("VAL", "1970-01-01").sel(station="VAL").values[:3].round(2)
        array([1.  , 0.44, 0.19])
        """

    def predict(
        self,
        data: Data,
        var: Hashable | None = None,
        *,
        exog: Any = None,
    ) -> xr.DataArray:
        r"""One-step predictions over ``data``, with no refit.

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

    def simulate(
        self,
        steps: int | None = None,
        data: Data | None = None,
        *,
        draws: int = 1,
        seed: Seed = 0,
        exog: Any = None,
    ) -> xr.DataArray:
        r"""Draw paths from the fitted model, in the data's units.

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

    def forecast(
        self,
        steps: int,
        data: Data | None = None,
        coverage: float = 0.9,
        seed: Seed = 0,
        *,
        exog: Any = None,
    ) -> xr.Dataset:
        r"""Forecast the next steps, with prediction intervals, in the data's units.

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

    @property
    def plot(
        self,
    ) -> Plots:
        r"""The figures: see `Plots`.
        """

class Plots:
    r"""The figures of ``fit.tvstarma.plot``. Call it for the overview.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> isinstance(tv.datasets.irish_wind().tvstarma.plot, tv.Plots)
    True
    """

    def __init__(
        self,
        obj: Data,
    ) -> None:
        r"""Take a Dataset or a DataArray: data, a fit, or the result of a verb.
        """

    def __call__(
        self,
    ) -> Figure:
        r"""Draw a fit on one page: what it found, its curves, its network and its residuals.

        Curves that are flat are drawn as dots. Others come with their cycles, their jumps and the
        shocks' variance, as far as the fit has them. A fit by place leads with its maps.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> import xtvstarma as tv
        >>> figure = tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot()
        """

    def curves(
        self,
        station: Any = None,
        *,
        region: Any = None,
        coverage: float = 0.95,
        simultaneous: bool = False,
        breaks: bool = False,
        ax: Any = None,
    ) -> np.ndarray:
        r"""Draw the curves with their bands: over the record or, with a ``period``, over one cycle.

        With ``cycles``, each curve's slow part is drawn with its cycles beside it. A fit by the
        likelihood has a row for the variance.

        Parameters
        ----------
        station : id or mapping, optional
            For a fit with ``local`` or ``regions``, whose curves to draw; ``{"lat": 53, "lon": -8}``
            takes the nearest. By default a local fit shows the network's mean.
        region : label, optional
            By default a fit with ``regions`` has a row for each term, and a line for each region.
        coverage, simultaneous
            As in `~xtvstarma.Accessor.bands`.
        breaks : bool
            Mark the jumps that `~xtvstarma.Accessor.breaks` finds, with their likely dates.
        ax : matplotlib.axes.Axes or a list of them, optional
            One for all the coefficients over time, or one for each panel.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes
            Row by row: by default φ, θ, each covariate, and the variance.

        Examples
        --------
        >>> import xtvstarma as tv
        >>> len(tv.datasets.irish_wind().tvstarma.fit(ma=1).tvstarma.plot.curves())
        2
        """

    def stability(
        self,
        *,
        ax: Axes | None = None,
    ) -> Axes:
        r"""Draw the spectral radii of `~xtvstarma.Accessor.stability`.

        A cycle too fast to draw is shown as its geometric mean, in a band from its least to its most.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot.stability().get_ylabel()
        'spectral radius'
        """

    def forecast(
        self,
        steps: int = 10,
        station: Any = None,
        *,
        data: Data | None = None,
        exog: Any = None,
        history: int = 30,
        ax: Axes | None = None,
    ) -> Axes:
        r"""Draw one station's forecast as a fan of 50% and 90% intervals, after its last values.

        Parameters
        ----------
        steps, data, exog
            As in `~xtvstarma.Accessor.forecast`.
        station : id or mapping, optional
            By default the first. ``{"lat": 53, "lon": -8}`` takes the nearest.
        history : int
            How many past steps to show.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt")
        >>> fit.tvstarma.plot.forecast(7, "DUB").get_title("left")
        'Station DUB'
        """

    def skill(
        self,
        *,
        ax: Any = None,
    ) -> np.ndarray:
        r"""Draw the result of `~xtvstarma.Accessor.backtest`: skill by lead, and calibration.

        Skill is one less the model's score over climatology's, each summed over the stations.
        Calibration, always of the whole network, sets stated chances against how often they came
        true: the chance of rain or, for other data, of a value at or below each quantile.

        Parameters
        ----------
        ax : two matplotlib.axes.Axes, optional

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> scores = tv.datasets.irish_wind().tvstarma.backtest(steps=3, refits=1)
        >>> scores.tvstarma.plot.skill()[0].get_ylabel()
        'skill over climatology'
        """

    def fill(
        self,
        station: Any = None,
        *,
        time: slice | None = None,
        ax: Axes | None = None,
        data: Data | Hashable | None = ...,
        coverage: float = ...,
        draws: int = ...,
        seed: Seed = ...,
        max_gap: Duration | None = ...,
        inside: bool = ...,
        bounds: Bounds | None = ...,
        var: Hashable | None = ...,
        ar: Order = ...,
        ma: Order = ...,
        weights: Any = ...,
        basis: str | Wavelet = ...,
        J: int | None = ...,
        period: Literal['year', 'day'] | float | None = ...,
        cycles: Cycle | Sequence[Cycle] | None = ...,
        local: bool = ...,
        regions: Any = ...,
        method: Literal['least_squares', 'likelihood', 'kalman'] | Likelihood | Kalman = ...,
        penalty: Literal['auto'] | float = ...,
        errors: Literal['serial', 'robust', 'classical'] = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        exog: Any = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> Axes:
        r"""Draw one station's values, with the estimates and their intervals in its gaps.

        It works on a fit, on data, and on the result of `~xtvstarma.Accessor.fill`.

        Parameters
        ----------
        station : id or mapping, optional
            By default the one with the most fills. ``{"lat": 53, "lon": -8}`` takes the nearest.
        time : slice, optional
            As ``sel`` takes it. By default a stretch around the station's gaps.
        ax : matplotlib.axes.Axes, optional
        **options
            As in `~xtvstarma.Accessor.fill`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> wind = tv.datasets.irish_wind().sel(time="1961")
        >>> holed = wind.where((wind.station != "BIR") | (wind.time.dt.month != 5))
        >>> holed.tvstarma.fit().tvstarma.plot.fill().get_title("left")
        'Station BIR'
        """

    def outliers(
        self,
        *,
        ax: Axes | None = None,
        data: Data | Hashable | None = ...,
        rate: float = ...,
        var: Hashable | None = ...,
        ar: Order = ...,
        ma: Order = ...,
        weights: Any = ...,
        basis: str | Wavelet = ...,
        J: int | None = ...,
        period: Literal['year', 'day'] | float | None = ...,
        cycles: Cycle | Sequence[Cycle] | None = ...,
        local: bool = ...,
        regions: Any = ...,
        method: Literal['least_squares', 'likelihood', 'kalman'] | Likelihood | Kalman = ...,
        penalty: Literal['auto'] | float = ...,
        errors: Literal['serial', 'robust', 'classical'] = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        exog: Any = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> Axes:
        r"""Draw the suspect values by time and station, with a colour for each reason.

        A fault that lasts is a bar. A spike is a mark that points its way, and grows with its score.

        It works on a fit, on data, and on the result of `~xtvstarma.Accessor.outliers`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        **options
            As in `~xtvstarma.Accessor.outliers`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().sel(time="1961").tvstarma.fit(transform="sqrt")
        >>> fit.tvstarma.plot.outliers().get_ylabel()
        'station'
        """

    def homogenize(
        self,
        station: Any = None,
        *,
        ax: Axes | None = None,
        var: Hashable | None = ...,
        transform: str | None = ...,
        known: Mapping[Any, Any] | pd.DataFrame | xr.Dataset | None = ...,
        trusted: Any = ...,
        search: bool = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> Axes:
        r"""Draw one station against its neighbours, before and after, or the steps of the network.

        It works on data, and on the result of `~xtvstarma.Accessor.homogenize`. For a station, the
        dots are means over about a month, the lines their running means over a year, and the grey
        bands the steps' 95% intervals. For the network, a larger mark is a larger step.

        Parameters
        ----------
        station : id or mapping, optional
            ``{"lat": 53, "lon": -8}`` takes the nearest. By default, the whole network is drawn.
        ax : matplotlib.axes.Axes, optional
        **options
            As in `~xtvstarma.Accessor.homogenize`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> result = tv.datasets.irish_wind().tvstarma.homogenize(transform="sqrt")
        >>> result.tvstarma.plot.homogenize("CLO").get_title("left")
        'Station CLO'
        """

    def spectrum(
        self,
        station: Any = None,
        *,
        ax: Axes | None = None,
    ) -> Axes:
        r"""Draw the time-varying spectral density.

        A cycle that goes round too often to be drawn is shown at one phase, which the title names.

        Parameters
        ----------
        station : id or mapping, optional
            By default the average over the stations.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot.spectrum().get_ylabel()
        'frequency [rad/step]'
        """

    def network(
        self,
        weights: Any = None,
        *,
        space_lag: int = 1,
        coasts: bool = True,
        ax: Axes | None = None,
        var: Hashable | None = ...,
        period: Literal['year', 'day'] | float | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> Axes:
        r"""Draw the stations, each with its strongest links. It works on data and on a fit.

        Parameters
        ----------
        weights : spec or matrix, optional
            By default a fit's own matrix or, on data, the one that `~xtvstarma.Accessor.fit` uses.
        space_lag : int
            Which matrix of a fit, or of a list of specs.
        coasts : bool
            Draw the coasts, which come with the package.
        ax : matplotlib.axes.Axes, optional
            It may be a cartopy axis, in any projection.
        **options
            As in `~xtvstarma.Accessor.weights`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.plot.network().get_xlabel()
        'longitude'
        """

    def variance(
        self,
        *,
        coasts: bool = True,
        ax: Axes | None = None,
    ) -> Axes:
        r"""Draw a map of each station's mean squared residual.

        Parameters
        ----------
        coasts, ax
            As in `network`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.fit().tvstarma.plot.variance().get_title("left")
        'Residual variance'
        """

    def maps(
        self,
        term: str | None = None,
        variables: str | Sequence[str] | None = None,
        *,
        level: float | None = None,
        coasts: bool = True,
        ax: Any = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
    ) -> np.ndarray:
        r"""Draw where a coefficient is large, where it changed, and where it follows a cycle.

        It works on a fit, and on the result of `~xtvstarma.Accessor.maps`. Stations are drawn as dots,
        and a grid as cells. The colours of a change are centred on zero, and significant changes are
        ringed or, on a grid or a crowded map, stippled. Stations that change alone are crossed.

        Parameters
        ----------
        term : str, optional
            Such as ``"phi[1,0]"``. By default ``"persistence"``, the sum of the AR coefficients.
        variables : str or list of str, optional
            Which of the maps to draw. By default ``"average"``, ``"change"`` and, for each cycle,
            ``"cycle_range"`` and ``"cycle_peak"``. Others are ``"pvalue"`` and the standard errors.
        level : float, optional
            On a fit, the false discovery rate. By default 0.05.
        coasts : bool
            Draw the coasts, which come with the package.
        ax : matplotlib.axes.Axes or a list of them, optional
            One for each map. They may be cartopy axes, in any projection.
        lat, lon : str, optional
            On a result, the names of the positions, where they cannot be found.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", local=True)
        >>> [ax.get_title("left") for ax in fit.tvstarma.plot.maps()]
        ['Average', 'Change over the record']
        """

    def memory(
        self,
        *,
        change: bool | None = None,
        coasts: bool = True,
        ax: Any = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
    ) -> np.ndarray:
        r"""Map how long anomalies last, from a result of `~xtvstarma.Accessor.memory`.

        The change is that of the lag-1 autocorrelation. Significant changes are ringed or stippled, and
        stations that change alone are crossed. Seasons and months get a panel each, on one scale.

        Parameters
        ----------
        change : bool, optional
            True draws only the change, and False only the mean. By default both are drawn, except for
            seasons, which show the mean.
        coasts : bool
            Draw the coasts, which come with the package.
        ax : matplotlib.axes.Axes or a list of them, optional
            One for each map. They may be cartopy axes, in any projection.
        lat, lon : str, optional
            The names of the positions, where they cannot be found.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> memory = tv.datasets.irish_wind().tvstarma.memory(transform="sqrt")
        >>> [ax.get_title("left") for ax in memory.tvstarma.plot.memory()]
        ['How long an anomaly lasts', 'Change in the lag-1 autocorrelation']
        """

    def travel(
        self,
        *,
        change: bool | None = None,
        coasts: bool = True,
        ax: Any = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
    ) -> np.ndarray:
        r"""Map how anomalies travel, from a result of `~xtvstarma.Accessor.travel`.

        The colours show the speed, and arrows the velocity. On a crowded map the arrows are thinned.
        The options are those of `memory`, and the change is that of the speed.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> travel = tv.datasets.irish_wind().tvstarma.travel(transform="sqrt")
        >>> [ax.get_title("left") for ax in travel.tvstarma.plot.travel(change=False)]
        ['How anomalies travel']
        """

    def acf(
        self,
        var: Hashable | None = None,
        *,
        ax: Axes | None = None,
        max_lag: int | None = ...,
        coverage: float = ...,
        errors: Literal['robust', 'classical'] = ...,
        weights: Any = ...,
        period: Literal['year', 'day'] | float | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        pool: Hashable | Sequence[Hashable] | None = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> Axes:
        r"""Draw the autocorrelation of data, or of a fit's residuals, with the bounds for white noise.

        Parameters
        ----------
        var, **options
            As in `~xtvstarma.Accessor.acf`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.plot.acf(max_lag=5).get_ylabel()
        'autocorrelation'
        """

    def pacf(
        self,
        var: Hashable | None = None,
        *,
        ax: Axes | None = None,
        max_lag: int | None = ...,
        coverage: float = ...,
        errors: Literal['robust', 'classical'] = ...,
        weights: Any = ...,
        period: Literal['year', 'day'] | float | None = ...,
        transform: Literal['log10p1', 'log1p', 'log', 'sqrt', 'rain'] | None = ...,
        center: Literal['mean', 'seasonal', 'climatology', 'ensemble'] | None = ...,
        trend: bool | Literal['smooth'] = ...,
        standardize: bool = ...,
        pool: Hashable | Sequence[Hashable] | None = ...,
        time: Hashable | None = ...,
        lat: Hashable | None = ...,
        lon: Hashable | None = ...,
        progress: bool | None = ...,
    ) -> Axes:
        r"""Draw the partial autocorrelation of data, or of a fit's residuals.

        Parameters
        ----------
        var, **options
            As in `~xtvstarma.Accessor.pacf`.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> import xtvstarma as tv
        >>> tv.datasets.irish_wind().tvstarma.plot.pacf(max_lag=5).get_ylabel()
        'partial autocorrelation'
        """
