import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from mending import filling, hide, monthly_totals, panels
from support import AR, ARMA, CORRELATED, close, matrices, panel, shock_covariance

import xtvstarma as tv
from xtvstarma._mend.calibration import Misses, calibrate

AR2 = {"phi": {(1, 0): 0.5, (1, 1): 0.2, (2, 0): -0.3, (2, 1): 0.2}}
MODELS = {
    "ar": ({"phi": [0.3, 0.65]}, {"J": 0}),
    "ar2": (AR2, {"ar": 2, "J": 2, "penalty": 0.01}),
    "arma": (ARMA, {"ma": 1, "J": 1, "method": "likelihood"}),
    "ma2": ({"theta": {(1, 0): 0.5, (2, 1): 0.3}}, {"ar": 0, "ma": {1: [0], 2: [1]}, "J": 0}),
    "seasonal": (AR, {"ar": {1: [0, 1], 12: [0]}, "J": 0}),
}


def dense_covariance(fit):
    """Of all the values, from shocks that begin long before them."""
    w, steps, n, lead = matrices(fit), fit.sizes["time"], fit.sizes["station"], 60
    times = np.clip(np.arange(-lead, steps), 0, None)
    sides = {"phi": np.eye(len(times) * n), "theta": np.eye(len(times) * n)}
    for part in (x for x in sides if x in fit):
        curves, sign = np.nan_to_num(fit[part].values[times]), 1 if part == "theta" else -1
        for k, s in enumerate(fit.time_lag.values):
            for t in range(s, len(times)):
                block = sign * np.tensordot(curves[t, k], w, 1)
                sides[part][t * n : t * n + n, (t - s) * n : (t - s + 1) * n] = block
    v = fit.variance.values[times] if "variance" in fit else np.ones(len(times))
    response = np.linalg.solve(sides["phi"], sides["theta"])[lead * n :]
    return response @ np.kron(np.diag(v), shock_covariance(fit)) @ response.T


def dense_gaps(fit, data):
    """The conditional mean and covariance of the missing values."""
    z, covariance = data.values.ravel(), dense_covariance(fit)
    missing = np.isnan(z)
    gain = np.linalg.solve(covariance[~missing][:, ~missing], covariance[~missing][:, missing]).T
    return gain @ z[~missing], covariance[missing][:, missing] - gain @ covariance[~missing][
        :, missing
    ]


def holed(name):
    model, options = MODELS[name]
    data = panel(5, 160, **model, **CORRELATED)
    fit = data.tvstarma.fit(center=None, **options)
    data[40:] = data[40:].where(np.random.default_rng(0).random((120, 5)) > 0.15)
    data[60:90, 2] = data[110:122] = data[-3:, :2] = np.nan
    return fit, data


@pytest.mark.parametrize("name", MODELS)
def test_fills_and_spreads_equal_those_of_a_dense_gaussian(name):
    fit, data = holed(name)
    (mean, covariance), result = dense_gaps(fit, data), fit.tvstarma.fill(data, coverage=0.6827)
    missing = result.was_missing.values
    close(result.filled.values[missing], mean, 1e-4)
    spreads = (result.upper - result.lower).values[missing] / 2
    close(spreads / np.sqrt(np.diag(covariance)), 1, 0.1)


@pytest.mark.parametrize("name", ["ar", "arma"])
def test_draws_give_a_total_its_true_spread(name):
    fit, data = holed(name)
    (mean, covariance), result = dense_gaps(fit, data), fit.tvstarma.fill(data, draws=400)
    totals = result.samples.values[:, result.was_missing.values].sum(axis=1)
    close((totals.mean() - mean.sum()) / np.sqrt(covariance.sum()), 0, 0.2)
    close(totals.std() / np.sqrt(covariance.sum()), 1, 0.12)


@pytest.mark.parametrize("name", ["ar2", "arma"])
def test_an_estimate_from_the_others_equals_the_dense_one(name):
    fit, data = holed(name)
    z, seen = data.values.ravel(), data.notnull().values.ravel()
    precision = np.linalg.inv(dense_covariance(fit)[seen][:, seen])
    misses = (data - fit.tvstarma.outliers(data).expected).values.ravel()[seen]
    assert np.std((misses - precision @ z[seen] / np.diag(precision))[100:]) < 0.05 * misses.std()


def test_gaps_at_the_very_start_are_near_the_stationary_ones():
    fit, data = holed("ar")
    data[:2, :3] = np.nan
    close(fit.tvstarma.fill(data).filled.values[:2, :3].ravel(), dense_gaps(fit, data)[0][:6], 0.4)


def test_blocks_join_without_a_seam_and_dask_changes_nothing(monkeypatch):
    data = panel(6, 1500, gaps=0.1, **AR, **CORRELATED)
    data[400:1100, 0] = np.nan
    fit = data.tvstarma.fit(J=0)
    whole = fit.tvstarma.fill()
    monkeypatch.setattr("xtvstarma._mend.smoother._CACHE_BLOCK_CELLS", 1000)
    monkeypatch.setattr("xtvstarma._mend.smoother._PROBE_BUDGET_CELLS", 1)
    cut, lazy = (fit.tvstarma.fill(x, draws=3) for x in (data, data.chunk(time=77, station=2)))
    assert all(variable.chunks for variable in lazy.data_vars.values())
    xr.testing.assert_allclose(cut, lazy, atol=1e-10)
    for result in (lazy, fit.tvstarma.outliers(data.chunk(time=77))):
        assert len(set(result.chunks["time"][:-1])) == 1  # as Zarr requires
    close(cut.filled, whole.filled, 1e-3)
    jumps = (cut.samples - cut.filled)[:, 400:1100, 0].diff("time") ** 2
    assert jumps.max() < 20 * jumps.mean()
    xr.testing.assert_allclose(*(fit.tvstarma.outliers(x) for x in (data, data.chunk(time=77))))


@given(st.integers(0, 1000), st.sampled_from(["f4", "f8"]), st.sampled_from([None, "sqrt"]))
def test_observed_values_come_back_bit_for_bit(seed, dtype, transform):
    data = (
        (panel(4, 60, seed, gaps=0.2, **AR) ** 2).astype(dtype).T.assign_attrs(units="mm", note="x")
    )
    before, fit = data.copy(), data.tvstarma.fit(transform=transform, J=0)
    result = fit.tvstarma.fill(draws=2)
    xr.testing.assert_identical(data, before)
    assert not np.shares_memory(fit.observed.values, data.values)
    xr.testing.assert_identical(result.filled.where(~result.was_missing).rename("z"), data)
    assert result.filled.dtype == dtype
    assert (
        (result.lower >= 0) & (result.lower <= result.filled) & (result.filled <= result.upper)
    ).all()
    assert ((result.samples == data) | result.was_missing).all()


def test_other_units_and_a_reopened_fit_give_the_same_fills(tmp_path):
    data = (panel(gaps=0.1) + 20).assign_attrs(units="m s-1")
    data.tvstarma.fit().to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc") as fit:
        faster = fit.tvstarma.fill((data * 3.6).assign_attrs(units="km h-1")[:, ::-1])
        close(faster.filled[:, ::-1], 3.6 * fit.tvstarma.fill().filled, 1e-6)
    assert faster.upper.units == "km h-1"


def test_a_covariate_informs_the_fill():
    x = panel(seed=3, phi=[0.0, 0.0])
    whole = panel(**AR) + 5 * x
    ds = xr.Dataset({"z": hide(whole), "x": x})
    fit = ds.tvstarma.fit("z", exog="x", ar=0)
    for result in (fit.tvstarma.fill(ds), ds.tvstarma.fill("z", exog="x", ar=0)):
        assert (result.filled - whole).where(result.was_missing).std() < 1.5
    with pytest.raises(ValueError, match="exog="):
        fit.tvstarma.fill()


def test_a_station_that_was_left_out_stays_empty_with_a_warning():
    data = panel(gaps=0.1)
    data[1:, 2] = np.nan
    with pytest.warns(tv.FitWarning, match="S02"):
        fit = data.tvstarma.fit()
    for source in (fit, data):
        with pytest.warns(tv.FitWarning, match="S02"):
            filled = source.tvstarma.fill().filled
        close(filled[:, 2], data[:, 2], 0)
        assert filled.drop_sel(station="S02").notnull().all()


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[:, 0],
        lambda x: x[:25],
        lambda x: x.drop_vars(["lat", "lon"]),
        lambda x: x.drop_isel(time=[5, 6]).chunk(time=50),
        lambda x: x.assign_coords(
            time=xr.date_range("2000", periods=200, freq="MS", calendar="noleap")
        ),
        lambda x: x.assign_coords(
            time=pd.date_range("2000", periods=200, freq="h", tz="Asia/Tokyo")
        ),
    ],
)
def test_it_chooses_a_model_for_any_record(change):
    result = change(panel(steps=200, gaps=0.1, **AR, **CORRELATED)).tvstarma.fill()
    assert result.filled.notnull().all()
    assert ((result.lower < result.upper) == result.was_missing).all()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x, fit: fit.tvstarma.fill(ar=2), TypeError, "'ar' cannot be set"),
        (lambda x, fit: x.tvstarma.fill(x), TypeError, "only to a fit"),
        (lambda x, fit: fit.drop_vars("observed").tvstarma.fill(), ValueError, "Pass the data"),
        (lambda x, fit: fit.tvstarma.fill(draws=10**9), MemoryError, "draws"),
        (lambda x, fit: fit.tvstarma.outliers(rate=2), ValueError, "rate"),
    ],
)
def test_a_call_that_cannot_be_served_says_why(call, error, message):
    with pytest.raises(error, match=message):
        call(data := panel(gaps=0.1), data.tvstarma.fit())


def test_intervals_of_an_amount_hold_its_zeros(real_data):
    rain = list(panels(real_data / "panels"))[1][1]
    assert 0.87 <= filling(rain[:900], peers={}).iloc[-1] <= 0.93


def test_gaussian_draws_of_rain_are_warned_of():
    rain = np.maximum(panel(gaps=0.1, **AR), 0)
    with pytest.warns(tv.FitWarning, match="transform='rain'"):
        rain.tvstarma.fit(J=0).tvstarma.fill(draws=1)


def test_irish_wind_is_filled_well_with_honest_intervals():
    rmse, coverage = filling(next(panels(None))[1], peers={})
    assert rmse <= 0.33
    assert 0.87 <= coverage <= 0.93


def test_a_small_station_is_filled_as_well_beside_large_ones():
    truth = panel(6, 400, **AR, **CORRELATED)
    data = truth.where(np.random.default_rng(0).random(truth.shape) > 0.1)
    sizes = xr.DataArray([1e-3, 1, 1, 1e3, 10, 1], dims="station")
    alike, unlike = (
        ((data * k).tvstarma.fill().filled / k - truth).std("time") for k in (1, sizes)
    )
    close(unlike / alike, 1, 0.1)


@pytest.mark.filterwarnings("ignore:Some values seem")
def test_draws_of_real_totals_allow_for_the_stations_drift(real_data):
    assert 0.86 <= monthly_totals(list(panels(real_data / "panels"))[2][1]) <= 0.94


@pytest.mark.parametrize("share", [0, 0.2])
def test_the_lasting_share_of_the_errors_is_recovered(share):
    rng, gap = np.random.default_rng(0), np.arange(2000).repeat(30)
    white = rng.standard_normal((len(gap), 5))
    errors = np.sqrt(1 - share) * white[:, 0] + np.sqrt(share) * rng.standard_normal(2000)[gap]
    found = calibrate(Misses(2 * errors, white[:, 1:], gap // 200, gap, 30), 0.9, 10)
    close([found.drift, found.inflation / 2, found.reach / 2], [share, 1, 1.645], 0.03)


def test_intervals_hold_at_stations_beside_twins():
    truth = panel(9, 1500, **AR, **CORRELATED)
    truth[:, 3:6] = truth.values[:, 6:]
    data = truth.where(np.random.default_rng(0).random(truth.shape) > 0.1)
    result = data.tvstarma.fill()
    inside = ((result.lower <= truth) & (truth <= result.upper)).where(result.was_missing)
    assert 0.85 <= inside[:, :3].mean() <= 0.95
    assert inside[:, 3:].mean() >= 0.85


def test_a_short_grid_has_honest_intervals(real_data):
    truth = xr.load_dataset(real_data / "netcdf" / "bcsd_obs_1999.nc").tas[:, 10:25, 10:30]
    data = truth.where(np.random.default_rng(0).random(truth.shape) > 0.1)
    result = data.tvstarma.fill()
    inside = ((result.lower <= truth) & (truth <= result.upper)).where(result.was_missing)
    assert 0.8 <= inside.mean() <= 0.97


def test_a_rain_gauge_of_one_season_is_named():
    rain = np.maximum(panel(4, 600, **AR), 0)
    rain[60:, 1] = np.nan
    with pytest.warns(tv.FitWarning, match="'S01' are mostly missing"):
        rain.tvstarma.fill(transform="rain")


def test_stations_may_be_called_draw():
    data = panel(4, 100, gaps=0.1, **AR)
    plain, named = (
        x.tvstarma.fit(J=0).tvstarma.fill(draws=2) for x in (data, data.rename(station="draw"))
    )
    assert named.samples.dims == ("draw", "time", "draw_input")
    close(named.samples, plain.samples)
