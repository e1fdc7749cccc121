"""The spread of forecasts and paths, and what is said when they cannot be trusted."""

import numpy as np
import pandas as pd
import pytest
import scipy
from support import AR, CORRELATED, close, operator, panel, series

import xtvstarma as tv


def seasonal_noise(years):
    times = pd.date_range("2001", periods=365 * years)
    size = 2 + 1.5 * np.cos(2 * np.pi * times.day_of_year.values / 365.25)[:, None]
    return series(np.random.default_rng(0).standard_normal((len(times), 3)) * size, times)


def width(ahead):
    return (ahead.upper - ahead.lower).values


@pytest.mark.parametrize("transform", ["log", "sqrt", None])
def test_expected_is_the_mean_in_the_datas_units(transform):
    z = 0.5 * panel(steps=4000, **AR)
    data = {"log": np.exp(z), "sqrt": (z + 3) ** 2, None: z}[transform]
    fit = data.tvstarma.fit(transform=transform, J=0)
    ahead, variance = fit.tvstarma.forecast(1).isel(time=0), fit.sigma2
    exact = {"log": ahead.forecast * np.exp(variance / 2), "sqrt": ahead.forecast + variance}
    np.testing.assert_allclose(ahead.expected, exact.get(transform, ahead.forecast), 0.008)


def test_after_an_empty_day_the_forecast_is_that_of_two_steps():
    data = panel(steps=1500, phi=[0.7, 0.2])
    data[-2], data[-1] = 4, np.nan
    verbs = data.tvstarma.fit().tvstarma
    two = verbs.forecast(2, data[:-1]).isel(time=[1])
    for one in (verbs.forecast(1), verbs.forecast(1, data)):
        close(one.forecast, two.forecast, 1e-6)
        np.testing.assert_allclose(width(one), width(two), 0.06)
    assert (width(two) > 1.15 * width(verbs.forecast(1, data[:-1]))).all()


def test_a_silent_station_has_the_spread_of_the_exact_filter():
    data = panel(steps=4000, phi=[0.8, 0.1], **CORRELATED)
    fit = data.tvstarma.fit(J=0)
    a, sigma = operator(fit, "phi", -1), np.cov(fit.residual.values[1:].T)
    exact = scipy.linalg.solve_discrete_are(a.T, np.eye(6)[:, 1:], sigma, np.zeros((5, 5)))
    data[-50:, 0] = np.nan
    found = width(fit.tvstarma.forecast(1, data))[0]
    np.testing.assert_allclose(found, 3.29 * np.sqrt(np.diag(exact)), 0.06)
    assert exact[0, 0] > 1.3 * sigma[0, 0]


def test_the_spread_follows_the_season_beside_a_weekly_period():
    ahead = seasonal_noise(12).tvstarma.fit(center="seasonal", period=7, J=1).tvstarma.forecast(186)
    np.testing.assert_allclose(width(ahead).mean(1)[[0, -1]], [3.29 * 3.35, 3.29 * 0.66], 0.15)


@pytest.mark.parametrize("center", ["seasonal", "mean"])
def test_a_season_that_was_never_observed_is_named(center):
    data = seasonal_noise(4)
    data = data.sel(time=data.time.dt.month.isin([6, 7, 8]))
    verbs = data.tvstarma.fit(center=center).tvstarma
    verbs.forecast(10, data.sel(time=slice("2004-07-01")))
    for verb in (verbs.forecast, verbs.simulate):
        with pytest.warns(tv.FitWarning, match="2004-09-1.*part of the year that the fit never"):
            verb(200)


def test_the_night_is_named_where_only_days_were_observed():
    data = series(panel(3, 960).values, pd.date_range("2001", periods=960, freq="h"))
    fit = data.where(abs(data.time.dt.hour - 12) < 6).tvstarma.fit()
    with pytest.warns(tv.FitWarning, match="part of the day"):
        fit.tvstarma.forecast(3)


@pytest.mark.parametrize("verb", ["forecast", "simulate"])
def test_huge_steps_are_refused(verb):
    with pytest.raises(ValueError, match="steps=1,000,000,000"):
        getattr(panel().tvstarma.fit().tvstarma, verb)(10**9)


def test_huge_draws_are_refused():
    verbs = panel().tvstarma.fit().tvstarma
    for steps in (None, 5):
        with pytest.raises(MemoryError, match="Ask for fewer"):
            verbs.simulate(steps, draws=10**12)


@pytest.mark.parametrize("verb", ["forecast", "simulate"])
def test_an_explosive_model_is_never_run_in_silence(verb):
    fit = panel().tvstarma.fit()
    run = getattr(fit.assign(phi=0 * fit.phi + 3).tvstarma, verb)
    with pytest.warns(tv.FitWarning, match="diverge from step"):
        run(20)
    with pytest.raises(ValueError, match="overflow from step"):
        run(500)


def test_intervals_and_paths_follow_the_fitted_variance():
    size = np.linspace(1, 4, 3000)[:, None]
    data = panel(steps=3000, phi=[0.0]) * size
    verbs = data.tvstarma.fit(method="likelihood").tvstarma
    np.testing.assert_allclose(width(verbs.forecast(1)).mean(), 3.29 * 4, 0.1)
    np.testing.assert_allclose(width(verbs.forecast(1, data[:750])).mean(), 3.29 * 1.75, 0.1)
    scaled = (verbs.simulate()[0] / size).values.reshape(5, -1)
    close(scaled.std(axis=1), 1, 0.08)
    scores = data.tvstarma.backtest(method="likelihood", steps=1)
    close(scores.coverage.mean(), 0.89, 0.025)


def test_intervals_follow_a_cycle_of_the_variance():
    fit = seasonal_noise(6).tvstarma.fit(method="likelihood", cycles="year", J=1)
    ahead = fit.tvstarma.forecast(184)
    np.testing.assert_allclose(width(ahead).mean(1)[[0, -1]], [3.29 * 3.5, 3.29 * 0.5], 0.12)


@pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")
def test_intervals_allow_for_the_many_coefficients_of_a_short_record():
    """The fitted errors are smaller than the shocks, whose 90% interval is 3.29 wide."""
    fit = panel(3, 120, 0, phi=0.0).tvstarma.fit(ar=4, J=3, penalty=0)
    assert width(fit.tvstarma.forecast(1, coverage=0.9)).mean() > 3.29
