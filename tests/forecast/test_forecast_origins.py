"""What forecasts start from: covariates with gaps, and times on a local clock."""

import datetime

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close, panel, series

import xtvstarma as tv

DATA = panel(4, 300, phi=[0.7, 0.1])
INDEX = DATA.copy(data=np.random.default_rng(1).normal(size=DATA.shape)).rename("x")


@pytest.mark.parametrize("stations", [slice(None), slice(1)])
@pytest.mark.parametrize("transform", [None, "rain"])
def test_the_last_value_counts_though_its_covariate_is_missing(transform, stations):
    data, holed = DATA[:290].copy(), INDEX.copy()
    data[-1], holed[289, stations] = 4, np.nan
    data = np.maximum(data, 0) if transform else data
    whole, lacking = (data.tvstarma.fit(exog=x, J=0, transform=transform) for x in (INDEX, holed))
    wanted = whole.tvstarma.forecast(1, exog=INDEX)
    for ahead in (lacking.tvstarma.forecast(1, past, exog=holed) for past in (None, data)):
        close(ahead.to_array()[:4], wanted.to_array()[:4], 0.3)
    longer = xr.concat([data, data[:1].assign_coords(time=DATA.time[290:291])], "time")
    predicted = whole.tvstarma.predict(longer, exog=holed)
    close(predicted[290], wanted.expected[0], 0.01)
    assert predicted[289, stations].isnull().all()
    assert lacking.residual[289, stations].isnull().all()
    assert lacking.nobs == lacking.residual.count()


def test_a_moving_average_warns_of_a_shock_that_a_missing_covariate_hides():
    holed = INDEX.copy()
    holed[289, 0] = np.nan
    verbs = DATA[:290].tvstarma.fit(exog=holed, ma=1, J=0).tvstarma
    for past in (None, DATA[:290]):
        with pytest.warns(tv.FitWarning, match="missing near the end"):
            verbs.simulate(1, past, exog=holed)


@pytest.mark.parametrize("zone", ["America/Denver", datetime.timezone(datetime.timedelta(hours=9))])
@pytest.mark.parametrize(
    "start",
    [
        "2001-01-10",
        "2001-01-10 00:00",
        datetime.date(2001, 1, 10),
        pd.Timestamp("2001-01-10"),
        "zoned",
    ],
)
def test_a_backtest_starts_by_the_clock_of_the_data(zone, start):
    data = series(DATA.values[:, :3], pd.date_range("2001", periods=300, freq="h", tz=zone))
    start = data.time[9 * 24] if isinstance(start, str) and start == "zoned" else start
    scores = data.tvstarma.backtest(steps=1, start=start, refits=1, J=0)
    assert scores["count"][0, 0] == 300 - 9 * 24


def test_long_runs_show_their_progress_to_a_person(monkeypatch, capsys):
    verbs, rain = DATA.tvstarma.fit(J=0).tvstarma, np.maximum(DATA, 0)
    monkeypatch.setattr("xtvstarma._numerics.progress._watched", lambda: True)
    monkeypatch.setattr("xtvstarma._numerics.progress._PATIENCE_SECONDS", 0)
    for verb in (verbs.forecast, verbs.simulate):
        verb(7)
        assert "7/7 steps" in capsys.readouterr().err
    rain.tvstarma.backtest(steps=1, refits=1, transform="rain", J=0)
    assert "76/76" in capsys.readouterr().err
