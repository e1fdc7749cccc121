"""The ``.tvstarma`` accessor. It forwards, and holds nothing but the object.

To add a verb or a plot, write a function of the xarray object and forward to it here. Editors read
``_accessor.pyi``, which ``make stub`` writes from these classes.
"""

from __future__ import annotations

from ._check import constancy, correlograms, selection, whiteness
from ._describe import bands, breaks, decompose, regressors, responses, stations, summary
from ._describe import maps as station_maps
from ._fit import fit
from ._forecast import backtest, forecast, predict
from ._forwarding import Wrapper, fit_options, forward, options_of
from ._homogenize import homogenize
from ._memory import memory, travel
from ._mend import fill, outliers
from ._plotting import (
    curve_maps,
    curve_plots,
    data_quality_plots,
    diagnostic_plots,
    forecast_plots,
    memory_maps,
    network_maps,
    overview_plot,
)
from ._prepare.settings import MODEL_OPTIONS


class Accessor(Wrapper):
    """The verbs of ``ds.tvstarma``, on data and on fits.

    ``tv.Accessor(ds)`` is the same as ``ds.tvstarma``, in a form that editors and type checkers
    can follow.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> isinstance(tv.datasets.irish_wind().tvstarma, tv.Accessor)
    True
    """

    fit = forward(fit.fit)
    select = forward(selection.select, fit_options(pools=True))
    backtest = forward(backtest.backtest, fit_options(pools=True))
    regressors = forward(regressors.regressors, fit_options(without=regressors.UNUSED_OPTIONS))

    memory = forward(memory.memory)
    travel = forward(travel.travel)

    fill = forward(fill.fill, fit_options())
    outliers = forward(outliers.outliers, fit_options())
    homogenize = forward(homogenize.homogenize)
    weights = forward(
        stations.weights, fit_options(without=(*MODEL_OPTIONS, "weights")), describes_model=True
    )
    stations = forward(stations.stations)
    acf = forward(correlograms.acf, fit_options(without=MODEL_OPTIONS, pools=True))
    pacf = forward(correlograms.pacf, fit_options(without=MODEL_OPTIONS, pools=True))
    test_whiteness = forward(whiteness.test_whiteness, fit_options(without=MODEL_OPTIONS))

    summary = forward(summary.summary, describes_model=True)
    bands = forward(bands.bands, describes_model=True)
    test_constancy = forward(constancy.test_constancy, describes_model=True)
    decompose = forward(decompose.decompose, describes_model=True)
    breaks = forward(breaks.breaks, describes_model=True)
    maps = forward(station_maps.maps, describes_model=True)
    stability = forward(responses.stability, describes_model=True)
    spectrum = forward(responses.spectrum, describes_model=True)
    impulse_response = forward(responses.impulse_response, describes_model=True)
    predict = forward(predict.predict)
    simulate = forward(forecast.simulate)
    forecast = forward(forecast.forecast)

    @property
    def plot(self) -> Plots:
        """The figures: see `Plots`."""
        return Plots(self._obj)


class Plots(Wrapper):
    """The figures of ``fit.tvstarma.plot``. Call it for the overview.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> isinstance(tv.datasets.irish_wind().tvstarma.plot, tv.Plots)
    True
    """

    __call__ = forward(overview_plot.overview, describes_model=True)
    curves = forward(curve_plots.curves, describes_model=True)
    stability = forward(diagnostic_plots.stability, describes_model=True)
    forecast = forward(forecast_plots.forecast)
    skill = forward(forecast_plots.skill)
    fill = forward(data_quality_plots.fill, options_of(Accessor.fill))
    outliers = forward(data_quality_plots.outliers, options_of(Accessor.outliers))
    homogenize = forward(data_quality_plots.homogenize, options_of(Accessor.homogenize))
    spectrum = forward(diagnostic_plots.spectrum, describes_model=True)
    network = forward(
        network_maps.network, options_of(Accessor.weights, without=["spec"]), describes_model=True
    )
    variance = forward(network_maps.variance)
    maps = forward(curve_maps.maps, describes_model=True)
    memory = forward(memory_maps.memory)
    travel = forward(memory_maps.travel)
    acf = forward(diagnostic_plots.acf, options_of(Accessor.acf))
    pacf = forward(diagnostic_plots.pacf, options_of(Accessor.pacf))
