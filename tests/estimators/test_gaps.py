import numpy as np
import pytest
from gaps import MODELS, PATTERNS, SHOCKS, trial
from hypothesis import given
from hypothesis import strategies as st
from support import AR, CORRELATED, close, geodesics, panel, shock_covariance

import xtvstarma as tv


@pytest.mark.parametrize("pattern", PATTERNS)
@pytest.mark.parametrize("shocks", SHOCKS)
@pytest.mark.parametrize("model", ["AR(2)", "ARMA(1,1)"])
def test_predictions_are_as_good_as_the_exact_filters(model, shocks, pattern):
    ratio, _ = trial(MODELS[model], SHOCKS[shocks], PATTERNS[pattern], runs=1)
    assert 0.99 < ratio < 1.02


def test_the_prediction_is_carried_through_days_when_nobody_reports():
    data = panel(**AR)
    fit = data.tvstarma.fit(J=0)
    holed = data.where(data.time < data.time[-5])
    close(fit.tvstarma.predict(holed)[-5:], fit.tvstarma.forecast(5, data[:-5]).forecast)


def test_fill_slope_says_how_much_a_shock_shares():
    data = panel(steps=4000, **AR, **CORRELATED)
    km = np.nan_to_num(geodesics(data.lat, data.lon)[0], posinf=0)
    precision = np.linalg.inv(np.exp(-km / 1500))
    close(data.tvstarma.fit().fill_slope, 1 - precision.sum(axis=1) / np.diag(precision), 0.05)


def fit_of(w, seed):
    """A record from the matrix, and a fit of it."""
    data = panel(len(w), 900, seed, phi=[0.0, 0.0])
    for t in range(1, len(data)):
        data.values[t] += w @ data.values[t - 1]
    return data, data.tvstarma.fit(weights=w, ar={1: [1]}, J=0)


def test_later_observations_hold_a_station_that_is_unstable_by_itself():
    data, fit = fit_of(np.array([[1.3, -0.9, 0], [0.9, 0, 0], [0, 0.3, 0.3]]), 0)
    holed = data.copy()
    holed[300:800, 0] = np.nan
    assert (fit.tvstarma.predict(holed) - data)[300:800, 0].std() < 0.8 * data[:, 0].std()


def test_a_fill_that_cannot_be_held_is_named():
    data, fit = fit_of(np.array([[1.3, -9.0], [0.09, 0]]), 0)
    holed = data.copy()
    holed[300:800, 0] = np.nan
    with pytest.warns(tv.FitWarning, match="ran beyond the range"):
        assert abs(fit.tvstarma.predict(holed)).max() < 5 * abs(data).max()


@pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")
@given(st.integers(0, 10**6), st.integers(3, 7))
def test_a_stable_model_stays_bounded_whichever_stations_are_absent(seed, n):
    rng = np.random.default_rng(seed)
    w = rng.standard_normal((n, n))
    data, fit = fit_of(0.95 * w / np.abs(np.linalg.eigvals(w)).max(), seed)
    holed = data.copy()
    holed[100:, rng.random(n) < 0.5] = np.nan
    assert abs(fit.tvstarma.predict(holed)).max() < 10 * abs(data).max()


def test_predictions_that_diverge_are_named():
    data = panel()
    fit = data.tvstarma.fit(ma=1, J=0)
    fit["theta"] = fit.theta * 5
    for source in (data, data.chunk(time=100)):
        with pytest.warns(tv.FitWarning, match="diverged"):
            fit.tvstarma.predict(source).compute()


@pytest.mark.filterwarnings("ignore:The AR part is explosive")
def test_silences_of_the_whole_network_do_not_spoil_a_fit_without_centring():
    data = panel(8, 3000, **AR, **CORRELATED) + 30
    silent = (np.random.default_rng(0).random(3000) < 0.1) | (np.arange(3000) // 500 == 2)
    options = {"center": None, "ar": 3, "J": 0}
    whole, holed = (x.tvstarma.fit(**options) for x in (data, data.where(~silent[:, None])))
    assert holed.converged
    assert holed.mse < 1.15 * whole.mse


def test_a_record_with_every_other_time_empty_gets_advice_that_works():
    data = panel(**AR)
    data[::2] = np.nan
    with pytest.raises(ValueError, match="every other time"):
        data.tvstarma.fit()
    assert data.dropna("time", how="all").tvstarma.fit().phi.notnull().all()


@pytest.mark.parametrize("options", [{"ar": 2}, {"weights": tv.weights.Learned()}])
def test_a_period_serves_models_whose_radius_must_be_computed(options):
    data = panel(steps=800, phi={(1, 0): 1.0, (1, 1): 0.1, (2, 0): -0.3})
    holed = data.copy()
    holed[100:130, 2] = np.nan
    whole, found = (x.tvstarma.fit(period=20, **options).phi.mean("time") for x in (data, holed))
    close(found, whole, 0.02)


def test_a_period_serves_the_start_from_the_head_of_a_large_record(monkeypatch):
    data = panel(steps=1400, phi=[0.2, 0.1], theta={(1, 0): 0.9, (2, 0): 0.4})
    usual = data.tvstarma.fit(ma=2, period=20)
    monkeypatch.setattr("xtvstarma._estimators.conditional._LARGE_RECORD_VALUES", 1000)
    close(data.tvstarma.fit(ma=2, period=20).theta, usual.theta, 0.02)


def test_the_errors_after_a_stations_gaps_do_not_pass_for_larger_shocks():
    z = panel(12, 3000, 0, phi=0.95)
    z[::4, 0] = np.nan
    assert abs(shock_covariance(z.tvstarma.fit(weights=[], J=0))[0, 0] - 1) < 0.12
