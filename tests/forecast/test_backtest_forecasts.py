"""The forecasts that a backtest returns are those that a user would have made at the time."""

import numpy as np
import pytest
import xarray as xr
from support import AR, CORRELATED, close, panel

DATA = 5 + panel(5, 300, **AR, **CORRELATED)
PLAN = {"steps": 3, "start": 0.8, "refits": 2, "J": 0, "forecasts": True}


@pytest.mark.parametrize("chunks", [None, 70])
def test_they_are_the_forecasts_of_a_fit_to_the_past(chunks):
    data = DATA.chunk(time=chunks) if chunks else DATA
    kept = data.tvstarma.backtest(transform="sqrt", **PLAN).forecast
    verbs = DATA[:240].tvstarma.fit(J=0, transform="sqrt").tvstarma
    for seen in (240, 255):
        made = verbs.forecast(3, data=DATA[:seen]).forecast
        for lead, time in enumerate(made.time.values, 1):
            close(kept.sel(lead=lead, time=time), made.sel(time=time), 1e-6)
    assert kept.isnull().sum(["time", "station"]).values.tolist() == [0, 5, 10]


@pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")
@pytest.mark.parametrize("transform", [None, "rain"])
def test_they_give_the_scores(transform):
    data = np.maximum(DATA - 5, 0).round(1).where(DATA.station != "S02").T
    scores = data.tvstarma.backtest(transform=transform, **PLAN | {"refits": 1})
    errors = abs(scores.forecast - data).mean("time")
    np.testing.assert_allclose(errors, scores.mae.sel(forecaster="model"), atol=1e-6)


def test_pooled_members_each_have_their_own():
    runs = xr.concat([DATA, 5 + panel(5, 300, 1, **AR).values + 0 * DATA], "member")
    runs = runs.assign_coords(member=["a", "b"])
    scores = runs.tvstarma.backtest(pool="member", **PLAN)
    errors = abs(scores.forecast - runs).mean(["member", "time"])
    close(errors, scores.mae.sel(forecaster="model"), 1e-6)


def test_they_are_left_out_unless_asked_for():
    assert "time" not in DATA.tvstarma.backtest(steps=1, refits=1, J=0).dims
