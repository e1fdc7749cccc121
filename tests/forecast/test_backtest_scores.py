"""The scores of a backtest."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from support import AR, close, panel, series

import xtvstarma as tv
from xtvstarma._forecast import refitting
from xtvstarma._forecast.refitting import can_continue
from xtvstarma._numerics.robust import hazen_quantiles


def normal_crps(miss, spread):
    x = miss / spread
    return spread * (x * (2 * norm.cdf(x) - 1) + 2 * norm.pdf(x) - 1 / np.sqrt(np.pi))


@given(st.integers(0, 999), st.integers(1, 40))
def test_quantiles_are_hazens(seed, size):
    rng = np.random.default_rng(seed)
    values, levels = rng.normal(size=(4, size)), rng.random(5)
    values[:, 1:][rng.random((4, size - 1)) < 0.3] = np.nan
    close(hazen_quantiles(values, levels), np.nanquantile(values, levels, axis=1, method="hazen"))


def test_crps_is_that_of_the_normal_forecast():
    data = panel(steps=4000, gaps=0.02, **AR)
    scores = data.tvstarma.backtest(steps=1, refits=1, J=0).sel(lead=1)
    past, fit = data[:3000], data[:3000].tvstarma.fit(J=0)
    later = data.where(data.shift(time=1).notnull())[3000:]
    for name, guess, spread in (
        ("model", fit.tvstarma.predict(data), np.sqrt(fit.sigma2)),
        ("climatology", past.mean("time"), past.std("time")),
    ):
        exact = np.nanmean(normal_crps((later - guess).values, spread.values), axis=0)
        np.testing.assert_allclose(scores.crps.sel(forecaster=name), exact, 0.006)
    close(scores.crps.loc["persistence"], scores.mae.loc["persistence"])
    close(scores.calibration_frequency, scores.calibration_chance, 0.02)


def test_crps_under_a_transform_is_that_of_the_paths():
    data = np.exp(0.6 * panel(steps=1000, **AR))
    options = {"transform": "log", "J": 0}
    scores = data.tvstarma.backtest(steps=2, start=0.99, refits=1, **options)
    verbs, plain = data[:990].tvstarma.fit(**options).tvstarma, []
    for seen in range(990, 999):
        x = verbs.simulate(2, data[:seen], draws=2000, seed=seen).values[:, 1]
        plain.append(abs(x - data.values[seen + 1]).mean(0) - abs(x - x[::-1]).mean(0) / 2)
    np.testing.assert_allclose(scores.crps.loc["model", 2].mean(), np.mean(plain), 0.02)


def test_climatology_has_the_seasons_spread():
    times = pd.date_range("2000", "2011-12-31")
    size = 2 + 1.8 * np.cos(2 * np.pi * times.day_of_year.values / 365)[:, None]
    data = series(np.random.default_rng(0).standard_normal((len(times), 3)) * size, times)
    scores = data.tvstarma.backtest(steps=1, refits=1, center="seasonal")
    best = normal_crps(data.values, size)[3 * len(times) // 4 :].mean()
    np.testing.assert_allclose(scores.crps.loc["climatology"].mean(), best, 0.02)


def test_scores_select_save_and_ignore_the_chunks(tmp_path):
    data = panel(gaps=0.1)
    scores = data.tvstarma.backtest(steps=2, refits=2)
    close(scores.mse.sel(forecaster="model"), scores.mse.loc["model"])
    assert scores.mse.mean("station").to_pandas().shape == (3, 2)
    xr.testing.assert_allclose(scores, data.chunk(time=70).tvstarma.backtest(steps=2, refits=2))
    scores.to_netcdf(tmp_path / "scores.nc")
    close(xr.load_dataset(tmp_path / "scores.nc").crps, scores.crps)


def test_a_covariate_that_starts_late_joins_the_later_fits():
    after = xr.DataArray(np.arange(400) > 320, panel().time.coords, name="after")
    data = panel(**AR) + 8 * after
    with pytest.warns(tv.FitWarning, match="'after' does not vary before 2000-10-27"):
        scores = data.tvstarma.backtest(exog=after, steps=1, J=0, refits=2)
    first = data[:350].tvstarma.backtest(steps=1, J=0, refits=1, start="2000-10-27")
    second = data.tvstarma.backtest(exog=after, steps=1, J=0, refits=1, start="2000-12-16")
    close(scores.mse.loc["model"], (first.mse + second.mse).loc["model"] / 2)


def test_a_past_that_is_too_short_is_named():
    with pytest.raises(ValueError, match=r"300 times before 2000-10-27.*later start.*whole cycle"):
        panel().tvstarma.backtest(center="seasonal")


@pytest.mark.filterwarnings("ignore:The AR part is explosive")
def test_diverging_forecasts_are_named():
    data = panel(**AR)
    data[294:300] = data[294:300] + 2.0 ** np.arange(4, 10)[:, None]
    with pytest.warns(tv.FitWarning, match="forecasts diverge from lead"):
        data.tvstarma.backtest(steps=30, refits=1, J=0)


@pytest.mark.parametrize("options", [{}, {"ma": 1, "center": "seasonal"}])
def test_refits_that_start_from_the_last_score_as_fresh_ones_do(options, monkeypatch):
    """The memory rises late, so a fit that ignored the new times would fall behind."""
    data = panel(10, 2400, gaps=0.15, phi=[lambda u: 0.1 + 0.7 * (u > 0.76), 0.1])
    continued = []
    monkeypatch.setattr("xtvstarma._forecast.refitting._MIN_VALUES_TO_CONTINUE", 0)
    monkeypatch.setattr(
        refitting, "can_continue", lambda *x: continued.append(can_continue(*x)) or continued[-1]
    )

    def errors(refits):
        scores = data.tvstarma.backtest(steps=1, refits=refits, **options)
        return scores[["mse", "crps"]].sel(forecaster="model").mean().to_array()

    quick = errors(4)
    assert continued == [True] * 3
    monkeypatch.setattr(refitting, "can_continue", lambda *_: False)
    close(quick / errors(4), 1, 0.01)
    assert (quick < 0.93 * errors(1)).all()
