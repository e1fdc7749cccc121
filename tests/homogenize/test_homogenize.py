import warnings
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close, sites

import xtvstarma as tv


def weather(times, n=8, seed=0, memory=0.5):
    """AR(1) noise of variance 1, whose correlation falls with distance."""
    lat, lon = sites(n)
    root = np.linalg.cholesky(np.exp(-np.hypot(lat - lat[:, None], lon - lon[:, None]) / 60))
    values = np.random.default_rng(seed).standard_normal((len(times), n)) @ root.T
    for t in range(1, len(values)):
        values[t] += memory * values[t - 1]
    coords = {
        "time": times,
        "station": [f"s{i}" for i in range(n)],
        "lat": ("station", lat),
        "lon": ("station", lon),
    }
    values *= np.sqrt(1 - memory**2)
    return xr.DataArray(values, coords, ("time", "station"), "v", {"units": "degC"})


def moved(data, at, size=2.0, station=2):
    """The station was too low by ``size`` before this time step."""
    data = data.copy()
    data[:at, station] -= size
    return data


def without_chance_steps(result):
    """About one network in ten has a slight false step. A test of their number is below."""
    slight = abs(result["size"]) < 5 * result.size_se
    assert slight.sum() <= 1
    return result.isel(step=~slight)


def position(result, name="date"):
    return result.indexes["time"].get_indexer(result[name].values)


DAYS = weather(pd.date_range("2001-01-01", periods=1461))
MONTHS = weather(pd.date_range("1961-01-01", periods=360, freq="MS"), memory=0.2)
AXES = {
    "hourly": pd.date_range("2001-01-01", periods=24 * 740, freq="h"),
    "daily": DAYS.indexes["time"],
    "360_day": xr.date_range("2001-01-01", periods=1080, calendar="360_day", use_cftime=True),
    "month_ends": pd.date_range("1961-01-31", periods=360, freq="ME"),
    "annual": pd.date_range("1901-01-01", periods=100, freq="YS"),
    "numbers": np.arange(1000),
}


@pytest.mark.parametrize("axis", AXES)
def test_a_move_is_found_dated_sized_and_removed(axis, tmp_path):
    truth = weather(AXES[axis], 6)
    at = 3 * len(truth) // 5 + 7
    data = moved(truth, at, 3.0)
    result = data.tvstarma.homogenize()
    step = without_chance_steps(result)
    assert step.step_station.values.tolist() == ["s2"]
    assert position(step, "earliest") <= at <= position(step, "latest")
    assert abs(position(step) - at) <= 2
    assert abs(step["size"] - 3) < 3 * step.size_se
    assert abs(result.adjusted - truth).mean("time").max() < 0.2
    assert (result.adjustment[position(step)[0] :, 2] == 0).all()
    assert (result.adjustment.drop_sel(station=result.step_station.values) == 0).all()
    close(result.adjusted, data + result.adjustment)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("axis", ["daily", "360_day"])
def test_copies_of_one_record_come_back_as_they_were_and_save(axis, tmp_path):
    data = weather(AXES[axis]).astype("float32")
    data[:] = data[:, :1].values
    result = data.tvstarma.homogenize()
    assert result.sizes["step"] == 0
    xr.testing.assert_identical(result.adjusted.rename("v"), data)
    result.to_netcdf(tmp_path / "result.nc")
    result.to_zarr(tmp_path / "result.zarr")
    for saved in (xr.load_dataset(tmp_path / "result.nc"), xr.open_zarr(tmp_path / "result.zarr")):
        assert saved.tvstarma.plot.homogenize().get_title("left").startswith("0 steps")


def test_persistent_weather_is_not_cut_into_steps():
    records = (weather(MONTHS.time.values, seed=seed, memory=0.75) for seed in range(4))
    assert sum(x.tvstarma.homogenize().sizes["step"] for x in records) <= 2  # in 960 station-years


def test_a_change_that_all_stations_share_is_kept():
    data = moved(MONTHS, 100)
    shared = xr.DataArray(np.linspace(0, 5, 360) + 20 * (np.arange(360) > 220), dims="time")
    close(
        (data + shared).tvstarma.homogenize().adjustment,
        data.tvstarma.homogenize().adjustment,
        1e-3,
    )


def test_a_huge_step_among_three_stations_stays_with_its_own():
    result = moved(weather(DAYS.time.values, 3), 700, 30.0).tvstarma.homogenize()
    assert result.step_station.values.tolist() == ["s2"]
    assert position(result) == 700


def test_the_seasonal_part_of_a_step_is_removed():
    wave = 1.5 + np.cos(2 * np.pi * np.arange(200) / 12 + 1)
    result = moved(MONTHS, 200, wave).tvstarma.homogenize()
    close(result.adjustment[:190, 2], wave[:190], 0.3)


def test_a_large_step_brings_no_seasonal_steps_with_it():
    assert moved(MONTHS, 200, 30.0).tvstarma.homogenize().sizes["step"] == 1


@pytest.mark.parametrize("truth", [DAYS, MONTHS], ids=["daily", "monthly"])
def test_outliers_neither_sway_the_steps_nor_go(truth):
    data = moved(truth, 250)
    clean = data.tvstarma.homogenize()
    data[40, 2], data[243, 2], data[300, 4], data[-1, 5] = 300, 40, -25, 60
    result = data.tvstarma.homogenize()
    assert result.step_station.values.tolist() == ["s2"]
    assert abs(position(result) - 250) <= 2
    close(result["size"], clean["size"][clean.step_station == "s2"], 0.1)
    assert result.adjusted[300, 4] == -25


def test_a_typo_does_not_cost_its_month_in_all_other_years():
    data = moved(MONTHS, 200)
    clean = data.tvstarma.homogenize().size_se[0]
    data[[3, 31, 59], 2] = 500
    assert data.tvstarma.homogenize().size_se[0] < 1.05 * clean


def test_rough_winters_are_not_taken_for_steps():
    spread = 1 + 0.85 * np.cos(np.arange(360) * np.pi / 6)[:, None]
    data = moved(weather(MONTHS.time.values, memory=0) * spread, 200, 0.12)
    assert data.tvstarma.homogenize().step_station.values.tolist() == ["s2"]


@pytest.mark.filterwarnings("ignore:At some steps", "ignore:The last stretch")
def test_the_home_benchmark_is_adjusted_better_than_by_climatol(real_data):
    """The bounds are climatol's on all 15 networks, and these three are rougher than those."""
    data = xr.load_dataset(real_data / "panels" / "home_benchmark.nc")
    networks = (data.isel(station=data.network == number) for number in (2, 6, 18))
    errors = xr.concat(
        [x.observed.tvstarma.homogenize().adjusted - x.truth for x in networks], "station"
    )
    assert (data.observed - data.truth).sel(station=errors.station).std("time").mean() > 0.605
    assert errors.std("time").mean() < 0.331
    assert errors.groupby("time.year").mean().std("year").mean() < 0.17


def test_staggered_records_with_gaps_and_climates_of_their_own():
    truth = weather(MONTHS.time.values, 12) + 5.0 * np.arange(12)
    truth += np.linspace(0, 4, 360)[:, None]
    months, first = np.arange(360)[:, None], 15 * (np.arange(12) - 2)
    seen = (months >= first) & (months < first + 260)
    seen &= np.random.default_rng(1).random(truth.shape) > 0.15
    seen[150:170, 5], seen[170, 5] = False, True
    data = moved(truth, 160, station=5).where(seen)
    result = data.tvstarma.homogenize()
    assert result.step_station.values.tolist() == ["s5"]
    assert position(result, "earliest") <= 160
    assert position(result) == 170
    assert (result.adjusted.isnull() == data.isnull()).all()


def test_a_period_mean_does_not_depend_on_which_days_are_missing():
    """Stormy days that one station misses for two years would make it seem to step."""
    data = DAYS + 10 * np.random.default_rng(3).standard_normal((1461, 1))
    data[:730, 2] = data[:730, 2].where(data[:730, 0] < 3)
    assert data.tvstarma.homogenize().sizes["step"] == 0


def test_a_step_keeps_its_size_where_stations_seldom_report_together():
    data = moved(weather(pd.date_range("2001", periods=3650), 12), 2000)
    data = data.where(np.random.default_rng(0).random(data.shape) < 0.12)
    result = data.tvstarma.homogenize()
    close(result["size"][result.step_station == "s2"].sum(), 2, 0.2)


def test_a_step_is_a_shift_on_the_scale_of_the_transform():
    result = np.exp(moved(DAYS, 700)).tvstarma.homogenize(transform="log")
    plain = moved(DAYS, 700).tvstarma.homogenize()
    close(result["size"], plain["size"], 1e-6)
    close(np.log(result.adjusted), plain.adjusted, 1e-6)


def rain():
    amounts = 8 * np.maximum(weather(pd.date_range("2001", periods=3652), memory=0.3), 0) ** 1.5
    return amounts.where(~amounts.time.dt.month.isin([1, 2, 3]), 0).assign_attrs(units="mm")


def test_rain_steps_by_a_factor_and_dry_days_stay_dry():
    data = rain()
    data[:2000, 2] /= 1.8
    result = data.tvstarma.homogenize(transform="rain")
    assert result.step_station.values.tolist() == ["s2"]
    assert abs(result["size"] - 1.8) < 2.5 * result.size_se
    close(result.adjusted[:1500, 2], data[:1500, 2] * result["size"].item())
    assert ((result.adjusted == 0) == (data == 0)).all()
    with pytest.warns(tv.FitWarning, match="transform='rain'"):
        data.tvstarma.homogenize()


def test_adjusted_values_stay_in_their_valid_range():
    data = moved(DAYS, 700).clip(max=1.5).assign_attrs(valid_range=[-20.0, 1.5])
    assert data.tvstarma.homogenize().adjusted.max() == 1.5


def test_a_documented_step_needs_less_evidence():
    date = MONTHS.time.values[200]
    for size in np.arange(0.1, 0.6, 0.05):
        data = moved(MONTHS, 200, size)
        if (result := data.tvstarma.homogenize(known={"s2": [date, "1850"]})).sizes["step"]:
            break
    assert result.date == result.earliest == result.latest == date
    assert data.tvstarma.homogenize().sizes["step"] == 0


def test_a_documented_date_is_kept_to_the_day_and_makes_no_step_by_itself():
    known = {"s2": "2002-12-04", "s4": pd.Timestamp("2003-05-01")}
    result = moved(DAYS, 700).tvstarma.homogenize(known=known)
    assert result.date.dt.strftime("%F").values.tolist() == ["2002-12-04"]


def test_a_grid_with_empty_cells_on_dask_is_lazy_and_the_same():
    values = moved(weather(DAYS.time.values, 12), 700, station=7).values.reshape(-1, 3, 4)
    values[:, 0, 0] = np.nan
    coords = {"time": DAYS.time, "lat": [50.0, 51, 52], "lon": [1.0, 2, 3, 4]}
    grid = xr.DataArray(values, coords, name="v").transpose("lat", "time", "lon")
    result, lazy = grid.tvstarma.homogenize(), grid.chunk(time=200).tvstarma.homogenize()
    assert dask.is_dask_collection(lazy.adjusted)
    assert dask.is_dask_collection(lazy.adjustment)
    assert result.step_station.values.tolist() == [7]
    assert result.adjusted.dims == grid.dims
    xr.testing.assert_allclose(lazy.compute(), result)


def test_blocks_of_time_join_up(monkeypatch):
    data = moved(DAYS, 700).where(np.random.default_rng(0).random(DAYS.shape) > 0.1)
    whole = data.tvstarma.homogenize()
    monkeypatch.setattr("xtvstarma._homogenize.period_means._BLOCK_CELLS", 300)
    xr.testing.assert_allclose(data.tvstarma.homogenize(), whole)


def test_a_stations_own_daily_cycle_does_not_hide_its_step():
    data = moved(weather(pd.date_range("2001", periods=24 * 30, freq="h")), 400)
    data += np.cos(np.arange(24 * 30) * np.pi / 12)[:, None] * 4 * np.arange(8)
    with pytest.warns(tv.FitWarning, match="shorter than"):
        result = without_chance_steps(data.tvstarma.homogenize())
    assert result.step_station.values.tolist() == ["s2"]
    assert result.size_se < 0.1


def test_stations_need_no_positions():
    result = moved(DAYS, 700).drop_vars(["lat", "lon"]).tvstarma.homogenize()
    assert result.step_station.values.tolist() == ["s2"]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DAYS[:, :2], {}, "at least 3"),
        (MONTHS[:8], {}, "longer record"),
        (DAYS.where(np.arange(1461)[:, None] // 183 == np.arange(8)), {}, "overlap"),
        (DAYS, {"transform": "cube"}, "Unknown transform"),
        (DAYS, {"transform": "rain"}, "0 or more"),
        (DAYS, {"known": {"nowhere": "2002"}}, "Unknown station 'nowhere'"),
        (DAYS, {"known": {"s1": "soon"}}, "soon"),
        (DAYS, {"known": {"s1": None}}, "None"),
        (DAYS, {"known": {"s1": pd.NaT}}, "missing date"),
        (DAYS, {"known": ["2002"]}, "must map"),
    ],
)
def test_refusals(data, options, message):
    with pytest.raises(ValueError, match=message):
        data.tvstarma.homogenize(**options)


def test_weak_comparisons_are_warned_of_by_name():
    data = DAYS.copy()
    data[:, 3] = np.random.default_rng(5).standard_normal(1461)
    with pytest.warns(tv.FitWarning, match="stations 's3' have no correlated"):
        data.tvstarma.homogenize()
    data[:, 3] = DAYS[:, 3].where(DAYS.time.dt.dayofyear < 20)
    with pytest.warns(tv.FitWarning, match="stations 's3' were not checked"):
        data.tvstarma.homogenize()
    with pytest.warns(tv.FitWarning, match="shorter than 2 years"):
        DAYS[:500].tvstarma.homogenize()


def test_the_plots_show_the_step():
    result = moved(DAYS, 700).tvstarma.homogenize()
    lines = {x.get_label(): x.get_ydata() for x in result.tvstarma.plot.homogenize("s2").lines}
    close((lines["after"] - lines["before"])[:30].mean(), 2, 0.2)
    close((lines["after"] - lines["before"])[-30:], 0)
    marks = {x.get_label(): x for x in result.tvstarma.plot.homogenize().collections}
    assert marks["up"].get_offsets()[:, 1].tolist() == [2]


@pytest.fixture(scope="module")
def fit_with_a_move():
    data = moved(weather(pd.date_range("2001", periods=3000)), 2200, 1.5)
    return data.tvstarma.fit(method="likelihood")


@pytest.mark.parametrize("verb", ["summary", "breaks", "test_constancy"])
def test_a_move_does_not_pass_for_a_change_in_silence(fit_with_a_move, verb):
    with pytest.warns(tv.FitWarning, match=r"weather: 's2' shows steps.*homogenize\(\)"):
        getattr(fit_with_a_move.tvstarma, verb)()


def test_the_check_needs_only_the_residuals(fit_with_a_move, tmp_path):
    fit_with_a_move.drop_vars("observed").to_netcdf(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", chunks={"time": 700}) as fit:
        with pytest.warns(tv.FitWarning, match="'s2'"):
            fit.tvstarma.breaks()
        assert fit.drop_vars("residual").tvstarma.breaks().sizes["step"]


def test_a_station_that_leans_on_a_moved_one_is_not_named():
    data = moved(weather(pd.date_range("2001", periods=3000), 12), 2200)
    with pytest.warns(tv.FitWarning, match="weather: 's2' shows"):
        data.tvstarma.fit(method="likelihood").tvstarma.breaks()


def test_a_fit_in_format_1_is_checked_too():
    fit = xr.load_dataset(Path(__file__).parents[1] / "data" / "format_1.nc")
    late = fit.time > fit.time[2 * fit.sizes["time"] // 3]
    fit["residual"] = fit.residual + 3 * fit.residual.std() * (
        late & (fit.station == fit.station[1])
    )
    with pytest.warns(tv.FitWarning, match="homogenize"):
        fit.tvstarma.test_constancy()


def test_the_advice_removes_the_false_change(fit_with_a_move):
    adjusted = fit_with_a_move.observed.tvstarma.homogenize().adjusted
    assert adjusted.tvstarma.fit(method="likelihood").tvstarma.breaks().sizes["step"] == 0
    with pytest.raises(ValueError, match="this is a fit"):
        fit_with_a_move.tvstarma.homogenize()


@pytest.mark.parametrize("size", [0.0, 0.4])
def test_a_true_jump_is_not_put_down_to_steps_that_are_too_small(size):
    jump = [lambda u: 0.2 + 0.4 * (u > 0.5), 0.1]
    z = tv.simulate(*sites(8), 3000, phi=jump, correlation_km=3000).z
    data = moved(z.transpose("time", "station"), 2200, size)
    assert data.tvstarma.homogenize().sizes["step"] == (size > 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert data.tvstarma.fit(method="likelihood").tvstarma.breaks().sizes["step"]


def test_the_stray_showers_of_a_dry_season_do_not_shrink_a_step_in_rain():
    z = weather(MONTHS.time.values, seed=0, memory=0)
    showers = 30 * (np.random.default_rng(0).random(z.shape) < 0.02)
    data = (100 * np.exp(z / 2)).where(~z.time.dt.month.isin([5, 6, 7, 8, 9]), showers)
    data[:200, 2] /= 1.5
    result = data.assign_attrs(units="mm").tvstarma.homogenize(transform="rain")
    assert abs(result["size"][result.step_station == "s2"].item() - 1.5) < 0.12
