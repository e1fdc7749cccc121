import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import AR, ARMA, CORRELATED, ESTIMATORS, close, operator, panel, series

import xtvstarma as tv


def test_a_noiseless_series_halves_on_the_first_of_february():
    data = series(
        8.0 * 2.0 ** np.arange(30, -1, -1)[:, None] * [1, 1, 1], pd.date_range("2021", periods=31)
    )
    ahead = data.tvstarma.fit(center=None, weights=[]).tvstarma.forecast(2)
    assert ahead.time[0] == np.datetime64("2021-02-01")
    close(ahead.to_array(), np.broadcast_to([[4], [2]], (4, 2, 3)), 1e-4)


def test_the_thirtieth_of_february():
    times = xr.date_range(end="2001-02-29", periods=100, calendar="360_day", use_cftime=True)
    fit = series(panel(3, 100).values, times).tvstarma.fit()
    assert fit.tvstarma.forecast(1).time.dt.strftime("%F").item() == "2001-02-30"
    assert (
        fit.tvstarma.impulse_response("a", "2001-02-30").time[1].dt.strftime("%F") == "2001-03-01"
    )


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("gaps", [0, 0.15])
def test_predict_forecast_and_fitted_agree(name, gaps):
    data = panel(gaps=gaps)
    fit = data[:300].tvstarma.fit(trend=True, standardize=True, **ESTIMATORS[name])
    predicted = fit.tvstarma.predict(data.isel(station=[5, 3, 1, 0, 2, 4]).T).sortby("station").T
    close(predicted[:300], fit.fitted)
    close(fit.tvstarma.forecast(1).forecast[0], predicted[300])
    close(fit.tvstarma.forecast(1, data[:350]).forecast[0], predicted[350])


@pytest.mark.filterwarnings("ignore:The AR part is explosive")
@given(st.sampled_from(sorted(ESTIMATORS)), st.integers(5, 399), st.sampled_from([np.nan, 3.0]))
def test_the_future_never_changes_a_prediction(name, day, value):
    data = panel(gaps=0.1)
    verbs = data[:300].tvstarma.fit(**ESTIMATORS[name]).tvstarma
    changed = data.copy()
    changed[day:] = value
    close(verbs.predict(changed)[: day + 1], verbs.predict(data)[: day + 1], 1e-12)


def test_forecasts_and_their_spread_follow_the_model():
    data = panel(steps=4000, **ARMA, **CORRELATED, sigma=[1, 2, 3, 1, 2, 3])
    fit = data.tvstarma.fit(ma=1, center=None)
    phi, theta, e = operator(fit, "phi", -1), operator(fit, "theta", -1), fit.residual.values[1:]
    first = phi @ data.values[-1] + theta @ e[-1]
    ahead = fit.tvstarma.forecast(2)
    close(ahead.forecast, [first, phi @ first])
    sigma = np.cov(e.T)
    second = sigma + (phi + theta) @ sigma @ (phi + theta).T
    np.testing.assert_allclose(
        ahead.upper - ahead.lower, 3.29 * np.sqrt([np.diag(sigma), np.diag(second)]), 0.06
    )
    paths = fit.tvstarma.simulate(2, draws=4000)
    close(
        np.corrcoef(paths[:, 1].values.T), second / np.sqrt(np.outer(*[np.diag(second)] * 2)), 0.05
    )
    xr.testing.assert_identical(ahead, fit.tvstarma.forecast(2))
    assert not ahead.equals(fit.tvstarma.forecast(2, seed=1))


def test_intervals_keep_the_shocks_skew_and_their_season():
    times = pd.date_range("2000", "2009-12-31")
    size = 2 + np.cos(2 * np.pi * times.day_of_year.values / 365)[:, None]
    shocks = (np.random.default_rng(0).exponential(size=(len(times), 3)) - 1) * size
    ahead = (
        series(shocks, times).tvstarma.fit(center="seasonal").tvstarma.forecast(183).mean("station")
    )
    np.testing.assert_allclose([ahead.lower[0], ahead.upper[0]], [-0.95 * 2.9, 2 * 2.9], 0.15)
    np.testing.assert_allclose([ahead.lower[-1], ahead.upper[-1]], [-0.95 * 1.1, 2 * 1.1], 0.15)


@pytest.mark.parametrize("transform", [None, "sqrt", "log10p1"])
def test_rain_is_never_negative(transform):
    verbs = (panel(gaps=0.1).clip(0) ** 2).tvstarma.fit(transform=transform).tvstarma
    with pytest.warns(tv.FitWarning, match="% of the values .* are zero.*transform='rain'"):
        assert verbs.forecast(5).lower.min() == verbs.simulate().min() == 0


def test_periodic_curves_go_on_cycling():
    data = panel(steps=600, phi=[0.4 * np.sin(2 * np.pi * np.arange(600) / 20), 0.1])
    fit = data[:500].tvstarma.fit(period=20, center=None, weights=[])
    close(fit.tvstarma.predict(data)[500:], fit.phi.values[400:, 0] * data.values[499:-1])


def test_covariates_must_cover_the_future():
    data = xr.Dataset({"z": panel(**AR), "x": ("time", np.sin(np.arange(400.0)))})
    data["z"] = data.z + 3 * data.x
    fit = data.isel(time=slice(398)).tvstarma.fit(exog="x")
    close(fit.tvstarma.forecast(2, exog=data.x).forecast[0], fit.tvstarma.predict(data)[398])
    with pytest.raises(ValueError, match="needs the covariates 'x'"):
        fit.tvstarma.forecast(2)
    with pytest.raises(ValueError, match="'x' has no value for 2001-02-04"):
        fit.tvstarma.forecast(3, exog=data.x)


def test_new_data_is_screened():
    data = panel().assign_attrs(units="mm")
    verbs = data.tvstarma.fit().tvstarma
    with pytest.raises(ValueError, match="lacks the model's stations 'S05'"):
        verbs.predict(data[:, :5])
    with pytest.raises(ValueError, match=r"'S00'.*not where the model's"):
        verbs.predict(data[:, ::-1].assign_coords(station=data.station.values))
    with pytest.warns(tv.FitWarning, match=r"fitted to 'z'.*'other'"):
        verbs.predict(data.to_dataset(name="other"))
    for bad in (data.where(data < 3, -9999), data.where(data < 3, -9999).chunk(time=100)):
        with pytest.raises(ValueError, match="fill value"):
            verbs.predict(bad).compute()


def test_a_simulated_record_has_the_fitted_curves():
    fit = panel(10, 3000, phi=[lambda u: 0.8 * u - 0.2, 0.2]).tvstarma.fit()
    again = fit.tvstarma.simulate().tvstarma.fit()
    assert np.sqrt(((again.phi - fit.phi) ** 2).mean()) < 0.04


@pytest.mark.parametrize(
    "options",
    [
        {"center": None},
        {"ma": 1, "ar": {1: [0, 1], 2: [0], 5: [1]}},
        {"weights": tv.weights.Learned()},
    ],
)
def test_backtest_equals_fits_to_the_past_and_plain_forecasts(options):
    data = panel(steps=200, gaps=0.05) + 1
    scores = data.tvstarma.backtest(steps=2, start="2000-07-09", refits=2, **options)
    fits = {cut: data[:cut].tvstarma.fit(**options) for cut in (190, 195)}
    errors = np.full((3, 2, 10, 6), np.nan)
    for i, seen in enumerate(range(190, 200)):
        cut, truth, last = (
            190 if seen < 195 else 195,
            data.values[seen : seen + 2],
            data.values[seen - 1],
        )
        ahead = fits[cut].tvstarma.forecast(len(truth), data[:seen]).forecast.values
        for method, guess in enumerate([ahead, data[:cut].mean("time").values, last]):
            errors[method, : len(truth), i] = guess - truth + 0 * last
    close(scores.mse, np.nanmean(errors**2, axis=2), 1e-8)
    close(scores.mae, np.nanmean(abs(errors), axis=2), 1e-8)
    close(scores["count"], np.isfinite(errors[0]).sum(axis=1))


def test_future_covariates_join_those_in_the_data():
    ds = xr.Dataset({"z": panel(), "x": ("time", np.sin(np.arange(400.0)))})
    past = ds.isel(time=slice(300))
    verbs = past.tvstarma.fit(ma=1, exog="x").tvstarma
    for first in (299, 300):
        close(
            verbs.forecast(2, past, exog=ds.x[first:]).forecast,
            verbs.forecast(2, exog=ds.x).forecast,
        )
    with pytest.warns(tv.FitWarning, match="missing near the end"):
        verbs.forecast(2, past.z, exog=ds.x[299:])
    with pytest.raises(ValueError, match="lacks the model's stations"):
        verbs.predict(ds.z, exog={"x": ds.z.isel(station=[0])})


@pytest.mark.filterwarnings("ignore:Stations with no neighbour")
def test_the_warm_up_outlasts_an_error_that_travels_along_a_line():
    west = tv.weights.Sector(270, k=1)
    z = tv.simulate(np.zeros(40), np.arange(40), 400, theta=[0.05, 0.85], weights=west).z
    fit = z.tvstarma.fit(ar=0, ma=1, J=0, weights=west)
    close(fit.tvstarma.predict(z.chunk(time=100)), fit.fitted, 1e-6)
    close(fit.tvstarma.forecast(1, z).forecast, fit.tvstarma.forecast(1).forecast, 1e-6)


def test_a_short_record_keeps_its_seasonal_spread():
    times = pd.date_range("2000", "2009-12-31")
    size = 1.5 + np.cos(2 * np.pi * times.day_of_year.values / 365)[:, None]
    data = series(np.random.default_rng(0).standard_normal((len(times), 3)) * size, times)
    data[:2900, 0] = np.nan
    ahead = data.tvstarma.fit(center="seasonal").tvstarma.forecast(183).sel(station="a")
    np.testing.assert_allclose((ahead.upper - ahead.lower)[[0, -1]], [3.29 * 2.4, 3.29 * 0.6], 0.25)


def test_a_real_999_is_judged_against_the_fitted_range():
    data = abs(panel())
    data[10, 0], data[-1, 0] = 1200, 999
    fit = data.tvstarma.fit(transform="log1p")
    close(fit.tvstarma.forecast(1, data).forecast, fit.tvstarma.forecast(1).forecast)


def test_what_continues_other_data_has_that_datas_labels():
    verbs = panel(3).assign_coords(member="r1").tvstarma.fit().tvstarma
    other = panel(3, seed=1)
    for verb in (verbs.forecast, verbs.simulate):
        assert verb(2).member == "r1"
        assert verb(2, other.assign_coords(member="r2")).member == "r2"
        assert "member" not in verb(2, other).coords


def test_forecasts_keep_to_the_valid_range():
    ice = (95 + 20 * panel(3, phi=0.3)).clip(max=100)
    ice[-1] = 100
    free = ice.tvstarma.fit().tvstarma
    held = ice.assign_attrs(valid_max=100.0).tvstarma.fit().tvstarma
    assert free.forecast(3).upper.max() > 100
    close(held.forecast(3).upper, free.forecast(3).upper.clip(max=100))
    paths = held.simulate(3, draws=4000)
    close(paths, free.simulate(3, draws=4000).clip(max=100))
    close(held.forecast(3).expected, paths.mean("draw"), 0.7)
    assert free.predict(ice + 60).max() > 100 >= held.predict(ice + 60).max()
