import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import AR, CORRELATED, close, panel, same_curves, series

import xtvstarma as tv


def noise(times):
    return series(np.random.default_rng(0).standard_normal((len(times), 3)), times)


def climate(time):
    """A daily cycle that is stronger in summer, on top of an annual one."""
    day = 2 * np.pi * time.dt.hour / 24
    year = 2 * np.pi * (time.dt.dayofyear - 1 + time.dt.hour / 24) / time.dt.days_in_year
    return 10 - 12 * np.cos(year) + (5 - 3 * np.cos(year)) * np.sin(day) + np.cos(2 * day)


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day", "all_leap", "julian"])
def test_climatology_removes_any_mix_of_its_cycles_and_carries_it_on(tmp_path, calendar):
    plain = noise(xr.date_range("2003-03-01", periods=2400, freq="4h", calendar=calendar))
    plain[100:300, 0] = np.nan
    fit, expected = (
        x.tvstarma.fit(center="climatology", J=1) for x in (plain + climate(plain.time), plain)
    )
    same_curves(fit, expected, 1e-4)
    fit.to_netcdf(tmp_path / "fit.nc")
    ahead = xr.load_dataset(tmp_path / "fit.nc").tvstarma.forecast(12).forecast
    close(ahead - climate(ahead.time), expected.tvstarma.forecast(12).forecast, 1e-3)


def test_climatology_on_dask_equals_memory():
    data = noise(pd.date_range("2001", periods=3000, freq="3h"))
    data = (data + climate(data.time)).where(data < 1.5)
    lazy, eager = (x.tvstarma.fit(center="climatology") for x in (data.chunk(time=700), data))
    same_curves(lazy, eager)
    close(lazy.fitted, eager.fitted, 1e-8)


@pytest.mark.parametrize(
    ("freq", "periods", "removed"),
    [
        ("h", 48, "mean\n"),
        ("h", 500, "mean, daily cycle\n"),
        ("12h", 800, "mean, seasonal cycle, daily cycle\n"),
        ("D", 300, "mean\n"),
        ("YS", 100, "mean\n"),
    ],
)
def test_climatology_takes_the_cycles_that_the_record_bears(freq, periods, removed):
    fit = noise(pd.date_range("2001", periods=periods, freq=freq)).tvstarma.fit(
        center="climatology", J=0
    )
    assert removed in str(fit.tvstarma.summary())
    assert 0.7 < fit.mse < 1.2


@pytest.mark.parametrize("freq", ["D", "MS"])
def test_climatology_is_seasonal_on_long_steps(freq):
    data = noise(pd.date_range("1980", periods=400, freq=freq))
    fits = [data.tvstarma.fit(center=center) for center in ("climatology", "seasonal")]
    xr.testing.assert_equal(*(fit.drop_vars("settings_text") for fit in fits))


def test_hourly_temperature_is_forecast_six_hours_ahead(real_data):
    temp = xr.load_dataset(real_data / "panels" / "beijing12.nc").temp
    options = {"center": "climatology", "weights": tv.weights.Learned()}
    scores = temp.tvstarma.backtest(steps=6, refits=1, **options)
    assert np.sqrt(scores.mse.loc["model", 6].mean()) < 2.6


@pytest.mark.filterwarnings("ignore:The anomalies still hold")
@pytest.mark.parametrize("options", [{}, {"center": "seasonal"}, {"standardize": True}])
@pytest.mark.parametrize("placed", [True, False])
def test_a_station_of_one_winter_is_centred_by_its_neighbours(options, placed):
    whole = panel(8, 1461, **AR, **CORRELATED) + np.arange(8)
    whole = whole - 10 * np.cos(2 * np.pi * whole.time.dt.dayofyear / 365.25)
    whole[300:480] -= 3  # and a cold one
    if not placed:
        whole, options = whole.drop_vars(["lat", "lon"]), options | {"weights": []}
    data = whole.copy()
    data[:330, 2] = data[430:, 2] = np.nan
    fit, lazy = (x.tvstarma.fit(J=0, **options) for x in (data, data.chunk(time=200, station=3)))
    close(lazy.center_coef, fit.center_coef)
    truth = whole.tvstarma.fit(J=0, **options).center_coef
    close(fit.center_coef.drop_sel(station="S02"), truth.drop_sel(station="S02"))
    close(fit.center_coef.sel(center_term="mean"), truth.sel(center_term="mean"), 0.5)
    if placed:  # without a spatial term, the model cannot pass the seasons on to a gap
        close((fit.tvstarma.fill().filled - whole)[:, 2].mean(), 0, 0.5)


def test_a_short_station_that_shares_nothing_keeps_its_own_mean():
    data = noise(pd.date_range("2001", periods=1000))
    data[:, 1:] += 10 * np.cos(np.arange(1000) / 100)[:, None]
    data[300:, 0] = np.nan
    close(data.tvstarma.fit(J=0).center_coef.squeeze(), data.mean("time"), 0.2)
