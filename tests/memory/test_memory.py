import numpy as np
import pandas as pd
import pytest
import weather
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import close

import xtvstarma as tv
from xtvstarma._memory.autocorrelation import e_folding
from xtvstarma._memory.lines import LineFit

PLAIN = {"station_steps": None}


def red(memory=0.6, n=12, n_times=1500, seed=0, **axis):
    rng = np.random.default_rng(seed)
    lat, lon = weather.scattered(n, rng)
    z = weather.carried(weather.shared_shocks(lat, lon, n_times, rng), memory)
    return weather.stations(z, lat, lon, **axis)


def same(one, other, tolerance=1e-8):
    for name in one.data_vars:
        close(one[name].astype(float), other[name].astype(float), tolerance)


def test_the_autocorrelation_is_the_plain_one_plus_its_classical_bias():
    data = red(n_times=4000)
    data = data.where(np.random.default_rng(1).random(data.shape) > 0.1)
    found = data.tvstarma.memory(center="mean", trend=False, **PLAIN).autocorrelation
    for lag in (1, 2, 5):
        plain = xr.corr(data, data.shift(time=lag), "time")
        bias = ((1 + 0.6) * (1 - 0.6**lag) / (1 - 0.6) + 2 * lag * 0.6**lag) / 3600
        close(found.sel(lag=lag), plain + bias, 3e-4)


@given(st.floats(0.05, 0.9), st.integers(0, 99))
def test_the_duration_and_its_slopes_are_exact_for_red_noise(memory, seed):
    curve = memory ** np.arange(1.0, 13)[:, None]
    duration, slopes = e_folding(curve)
    close(duration, -1 / np.log(memory))
    nudge = 1e-8 * np.random.default_rng(seed).standard_normal(curve.shape)
    close((e_folding(curve + nudge)[0] - duration) * 1e8, (slopes * nudge).sum() * 1e8, 1e-3)


@given(st.integers(0, 99))
def test_a_line_is_weighted_least_squares_with_a_level_for_each_stretch(seed):
    rng = np.random.default_rng(seed)
    u, waves = np.linspace(0, 1, 60), rng.standard_normal((2, 60))
    counts, values = rng.integers(0, 9, (60, 3)).astype(float), rng.standard_normal((60, 3))
    stretches = np.sort(rng.integers(0, 3, (60, 3)), axis=0).astype(float)
    found = LineFit(counts, stretches, u, waves).line(values).change
    for i, change in enumerate(found):
        design = np.c_[u, waves.T, stretches[:, i, None] == np.arange(3)]
        root = np.sqrt(counts[:, i])
        close(change, np.linalg.lstsq(design * root[:, None], values[:, i] * root)[0][0], 1e-8)


def test_the_probes_have_the_variance_of_the_estimates():
    rng = np.random.default_rng(0)
    counts, u = np.ones((80, 2000)), np.linspace(0, 1, 80)
    stretches = np.broadcast_to(np.floor(8 * u - 1e-9).clip(0)[:, None], counts.shape)
    line = LineFit(counts, stretches, u, np.empty((0, 80))).line(rng.standard_normal(counts.shape))
    assert line.change_noise[:8].var() / line.change.var() == pytest.approx(1, abs=0.1)
    assert line.mean_noise[:8].var() == pytest.approx(1 / 80, rel=0.1)


def test_lasting_weather_gives_its_durations_and_its_bump():
    data, mean, bump = weather.lasting(0)
    found = data.tvstarma.memory(**PLAIN)
    errors = found.duration + 1 / np.log(mean)
    assert np.sqrt(np.mean((errors * np.log(mean)) ** 2)) < 0.06
    assert (abs(errors) < 1.96 * found.duration_se).mean() > 0.85
    assert found.significant[bump > 0.6].mean() > 0.6
    assert found.significant[bump < 0.02].mean() < 0.02
    first = found.sel(lag=1)
    errors = first.autocorrelation_change - 0.2 * bump
    assert (abs(errors) < 1.96 * first.autocorrelation_change_se).mean() > 0.85


def test_short_warming_records_are_unbiased():
    z = weather.carried(np.random.default_rng(0).standard_normal((60, 400)), 0.4)
    warming = 3 * np.linspace(0, 1, 60)[:, None] ** 3
    data = weather.stations(
        z + warming, *weather.scattered(400, np.random.default_rng(0)), freq="YS"
    )
    found = data.tvstarma.memory(max_lag=8, **PLAIN)
    assert abs(found.autocorrelation.sel(lag=1).mean() - 0.4) < 0.03
    assert found.duration.units == "year"


def test_seasons_that_change_in_opposite_ways_are_both_found():
    times = pd.date_range("1990", periods=9000)
    rise = 0.3 * (times.month.isin([6, 7, 8]) * 1.0 - times.month.isin([12, 1, 2]))
    data = red((0.6 + rise * np.linspace(-0.5, 0.5, 9000)).reshape(-1, 1), 20, 9000)
    found = data.tvstarma.memory(by="season", **PLAIN)
    close(found.network_change.sel(season=["DJF", "MAM", "JJA"]), [-0.3, 0, 0.3], 0.08)
    assert found.significant.sel(season=["DJF", "JJA"]).all()
    assert "fell significantly at 20" in " ".join(str(found.tvstarma.summary()).split())


def test_a_stormy_season_counts_no_more_than_a_calm_one():
    is_winter = np.cos(2 * np.pi * np.arange(7300) / 365.25)[:, None]
    data = red(0.5 + 0.3 * is_winter, n_times=7300)
    stormy = data * np.exp(0.4 * is_winter)  # Winters then vary three times as widely as summers.
    assert stormy.tvstarma.memory(center="mean", **PLAIN).duration.min() > 2.2
    close(stormy.tvstarma.memory(**PLAIN).duration, data.tvstarma.memory(**PLAIN).duration, 0.1)


def test_steps_of_level_and_of_timing_are_no_change():
    data = weather.travelling(0, 0, n=30, n_times=5000)[0]
    is_later = data.time > data.time[2600]
    moved = data.copy()
    moved[:, 3] += 3 * is_later
    moved[:, 9] = moved[:, 9].where(~is_later, (moved[:, 9] + moved[:, 9].shift(time=1)) / 2)
    dates = {name: [str(data.time[2601].values)] for name in ("s3", "s9")}
    sound, blind = (x.tvstarma.memory(**PLAIN).sel(lag=1) for x in (data, moved))
    assert blind.autocorrelation[3] > sound.autocorrelation[3] + 0.05
    assert blind.alone[9]
    assert blind.autocorrelation_change[9] > 0.1
    assert not blind.significant[9]
    for steps in (dates, "auto"):
        found = moved.tvstarma.memory(station_steps=steps).sel(lag=1)
        close(found.autocorrelation[3], sound.autocorrelation[3], 0.01)
        assert not found.alone.any()
        assert abs(found.autocorrelation_change).max() < 0.05


def test_regions_average_their_stations():
    data = red(np.repeat([0.4, 0.8], 6))
    found = data.tvstarma.memory(regions=np.repeat(["a", "b"], 6), **PLAIN)
    each = data.tvstarma.memory(**PLAIN).autocorrelation.values.reshape(-1, 2, 6)
    close(found.autocorrelation, each.mean(axis=2))
    close(found.duration, -1 / np.log([0.4, 0.8]), 0.6)
    assert "b: Anomalies last" in str(found.tvstarma.summary())


@pytest.mark.parametrize("verb", ["memory", "travel"])
def test_chunks_order_and_files_change_nothing(verb, tmp_path):
    data = weather.travelling(0, 400, n=20, n_times=1200)[0]
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.05)

    def run(x):
        return getattr(x.tvstarma, verb)(station_steps={"s1": "1991-06-01"}, by="season")

    found = run(data)
    same(found, run(data.chunk(time=170)), 1e-6)
    same(found, run(data[:, ::-1].T).sel(station=found.station), 1e-5)
    found.to_netcdf(tmp_path / "a.nc")
    found.to_zarr(tmp_path / "a.zarr", consolidated=False)
    for back in (
        xr.load_dataset(tmp_path / "a.nc"),
        xr.open_zarr(tmp_path / "a.zarr", consolidated=False),
    ):
        same(found, back, 0)
        assert str(back.tvstarma.summary()) == str(found.tvstarma.summary())


@pytest.mark.parametrize(
    ("freq", "calendar", "units", "per_step"),
    [
        ("h", "standard", "hour", 1),
        ("6h", "noleap", "day", 0.25),
        ("MS", "360_day", "month", 1),
        ("QS", "standard", "year", 0.25),
    ],
)
@pytest.mark.filterwarnings("ignore:The changes are NaN")
def test_durations_are_in_the_unit_at_or_above_the_step(freq, calendar, units, per_step):
    times = xr.date_range("1700", periods=1000, freq=freq, calendar=calendar, use_cftime=True)
    found = red(n=3, n_times=1000).assign_coords(time=times).tvstarma.memory(**PLAIN)
    assert found.duration.units == units
    assert found.duration.mean() / per_step == pytest.approx(-1 / np.log(0.6), rel=0.2)


def test_slow_anomalies_get_more_lags_unless_those_are_given():
    data = red(0.96, n_times=6000)
    assert data.tvstarma.memory(**PLAIN).duration.mean() == pytest.approx(24.5, rel=0.15)
    with pytest.warns(tv.FitWarning, match="duration is NaN everywhere.*Raise max_lag"):
        assert data.tvstarma.memory(max_lag=5, **PLAIN).duration.isnull().all()


def test_what_the_data_cannot_tell_is_nan_with_one_warning():
    with pytest.warns(tv.FitWarning, match="changes are NaN") as heard:
        found = red(n_times=365).tvstarma.memory()
    assert len(heard) == 1
    assert found.duration_se.notnull().all()
    assert found.pvalue.isnull().all()
    assert not found.significant.any()
    with pytest.warns(tv.FitWarning, match="too few are left once the seasons"):
        assert red(n_times=14, freq="MS").tvstarma.memory().duration.isnull().all()
    summers = red(n_times=3000).where(lambda x: x.time.dt.season == "JJA")
    with pytest.warns(tv.FitWarning, match="in 'DJF', 'MAM', 'SON'"):
        found = summers.tvstarma.memory(by="season", **PLAIN)
    assert found.duration.notnull().sum("station").values.tolist() == [0, 0, 12, 0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transform": "rain"}, "transform='sqrt'"),
        ({"by": "year"}, "'season', 'month'"),
        ({"station_steps": "none"}, "'auto', None"),
        ({"max_lag": 1499}, "max_lag=1499"),
        ({"pool": "station"}, "no replicates"),
        ({"pool": "member"}, "not among"),
        ({"center": "ensemble"}, "pool='member'"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        red().tvstarma.memory(**options)


def test_us_maxima_match_the_plain_map_and_airports_agree_with_the_others(real_data):
    heat = xr.load_dataset(real_data / "panels/us_daily.nc").tmax.isel(station=slice(None, None, 2))
    found = heat.tvstarma.memory().sel(lag=1)
    z = heat.groupby("time.month") - heat.groupby("time.month").mean()
    assert xr.corr(found.autocorrelation, xr.corr(z, z.shift(time=1), "time")) > 0.9
    by_kind = found.autocorrelation_change.groupby(found.station.str.startswith("USW")).mean()
    assert np.ptp(by_kind.values) < 0.015
