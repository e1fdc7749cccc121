"""Faults that last: `outliers` names them, and `fill` does not spread them."""

import datetime
import itertools

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from faults import FAULTS, recall
from support import close, geodesics, sites

import xtvstarma as tv
from xtvstarma._numerics import robust

# These fits are as plain as can be, and leave the seasons in.
pytestmark = pytest.mark.filterwarnings("ignore:The anomalies still hold")

QUICK = {"ar": 1, "J": 0, "method": "least_squares"}
RAIN = {"transform": "rain"}

# Some of these records are fitted with their seasons left in, to keep the fits quick.
pytestmark = pytest.mark.filterwarnings("ignore:The anomalies still hold")


def field(steps, n=8, phi=0.7, freq="D", start="2001-01-01"):
    """Weather of variance 1 that neighbours share."""
    lat, lon = sites(n)
    km = np.nan_to_num(geodesics(lat, lon)[0], posinf=0)
    z = np.random.default_rng(0).standard_normal((steps, n))
    for t in range(1, steps):
        z[t] = phi * z[t - 1] + np.sqrt(1 - phi**2) * z[t]
    coords = {
        "time": pd.date_range(start, periods=steps, freq=freq),
        "station": [f"s{i}" for i in range(n)],
        "lat": ("station", lat),
        "lon": ("station", lon),
    }
    return xr.DataArray(
        z @ np.linalg.cholesky(np.exp(-km / 2500)).T, coords, ("time", "station"), "v"
    )


def warmth(steps=600, n=8):
    z = field(steps, n)
    return (3 * z + 10 - 9 * np.cos(2 * np.pi * z.time.dt.dayofyear / 365.25)).round(1)


def rain(steps=1100):
    return (8 * np.maximum(field(steps, phi=0.35) - 0.4, 0) ** 1.5).round(1)


def sunshine(days=40):
    z = field(24 * days, 5, 0.9, "h", "2001-03-01")
    height = np.linspace(0, 0.3, len(z)) + 0.59 * np.cos(2 * np.pi * (z.time.dt.hour - 12) / 24)
    return (1000 * (0.6 + 0.22 * z).clip(0.1, 1) * height.clip(0)).round()


def holed(data, run=5):
    kept = np.random.default_rng(1).random((len(data) // run + 1, data.shape[1])) > 0.1
    return data.where(kept.repeat(run, axis=0)[: len(data)])


def named(result):
    return np.array(result.reason.flag_meanings.split())[result.reason.values]


def planted(data, fault, times):
    wrong = data.copy()
    wrong.values[times, 2] = FAULTS[fault][1](data.values[:, 2], times)
    return wrong, (wrong != data).values & wrong.notnull().values


@pytest.mark.parametrize(
    ("make", "fault", "length"),
    [
        (warmth, "stuck", 20),
        (warmth, "6 too high", 60),
        (warmth, "in Fahrenheit", 30),
        (warmth, "a step late", 120),
        (warmth, "entered again", 60),
        (warmth, "noisy", 100),
        (rain, "entered again", 200),
        (rain, "repeats an amount", 30),
        (rain, "blocked", 200),
        (rain, "ten times too large", 200),
        (rain, "weekend totals", 365),
        (rain, "a step late", 200),
    ],
)
def test_each_fault_gets_its_reason_and_the_neighbours_none(make, fault, length):
    wrong, cells = planted(make(), fault, times := slice(300, 300 + length))
    result = wrong.tvstarma.outliers(**QUICK)
    assert np.mean(named(result)[cells] == FAULTS[fault][0]) > 0.8
    assert np.isfinite(result.score.values[cells]).all()
    cells[times, 2] = True
    assert result.suspect.values[~cells].mean() < 0.003


def test_a_fit_finds_a_fault_that_covers_all_the_new_data():
    data = warmth(900)
    new = data[800:].copy()
    new[:, 2] += 6
    result = data[:800].tvstarma.fit(J=0).tvstarma.outliers(new[:, ::-1])
    assert set(named(result)[:, 5]) == {"offset"}
    assert result.suspect.drop_sel(station="s2").mean() < 0.005
    close((result.expected - data).sel(station="s2").mean(), 0, 1)


def test_a_clock_in_another_zone_is_found():
    z = field(1200, 6, 0.95, "h")
    data = 3 * z + 5 * np.sin(2 * np.pi * z.time.dt.hour / 24)
    data[500:700, 2] = data.values[492:692, 2]
    assert np.mean(named(data.tvstarma.outliers(**QUICK))[500:700, 2] == "shifted_in_time") > 0.9


def dry_summers_at_one_gauge():
    data = rain()
    data[:, 2] = data[:, 2].where(~data.time.dt.month.isin([6, 7, 8, 9]), 0)
    return data


@pytest.mark.parametrize(
    "make",
    [
        lambda: (3 + 3 * field(2000, 8, 0.97, "h")).clip(0).round(),
        lambda: (warmth(1100) / 5).round() * 5,
        lambda: holed(rain(), 2),
        lambda: holed(sunshine(), 30),
        lambda: warmth() + 8 * (np.arange(600) // 60 == 5)[:, None],
        dry_summers_at_one_gauge,
    ],
    ids=["calms", "coarse rounding", "plain gaps", "nights", "a heat wave", "dry summers"],
)
def test_a_station_s_habits_are_sound(make):
    assert set(named(make().tvstarma.outliers(**QUICK)).ravel()) <= {
        "sound",
        "not_checked",
        "spike",
    }


def test_reasons_are_a_cf_flag_on_a_grid_in_memory_and_on_dask(monkeypatch):
    monkeypatch.setattr("xtvstarma._mend.fault_screening._GROUP_CELLS", 1)
    coords = {"time": warmth(300).time, "lat": np.arange(6.0), "lon": np.arange(6.0)}
    values = warmth(300, 1).values + np.random.default_rng(0).standard_normal((300, 36))
    data = xr.DataArray(values.reshape(300, 6, 6), coords, name="v", attrs={"valid_max": 60.0})
    fit = data.tvstarma.fit(J=0).tvstarma
    data[100:130, 2, 3], data[200, 0, 0], data[5, 1, 1], data[250, 4, 4] = 7, 200, np.nan, 45
    for call in (lambda x: x.tvstarma.outliers(**QUICK), fit.outliers):
        result, lazy = call(data), call(data.chunk(time=70, lat=2))
        assert lazy.reason.chunks
        close(lazy.reason, result.reason)
        found = named(result)[[0, 5, 250, 200, 120], [0, 1, 4, 0, 2], [0, 1, 4, 0, 3]]
        assert list(found) == ["sound", "not_checked", "spike", "out_of_range", "stuck"]
        close(result.suspect, result.reason > 1)
    assert list(result.reason.flag_values) == list(range(11))
    assert result.reason.flag_meanings.endswith(
        "false_dry accumulated shifted_in_time copied noisy"
    )


def test_lazy_data_is_never_brought_into_memory_whole(monkeypatch):
    monkeypatch.setattr("xtvstarma._mend.gaussian_mender._THRESHOLD_SAMPLE_CELLS", 1000)
    data, sizes = warmth(1500, 12).chunk(time=500), []

    def size(x):
        return sum(map(size, x)) if type(x) in (list, tuple) else getattr(x, "size", 0)

    def scheduler(graph, keys, **options):
        sizes.append(size(found := dask.get(graph, keys, **options)))
        return found

    fit = data.compute().tvstarma.fit(J=0).tvstarma
    with dask.config.set(scheduler=scheduler):
        fit.outliers(data), fit.fill(data, max_gap=3)
        assert max(sizes) == 12  # the stations' positions
        data.tvstarma.outliers(**QUICK)
    assert 0 < max(sizes) < data.size / 2


def test_other_units_planted_in_real_wind_are_found(wind):
    found, others = recall(wind.wind_speed.T[:1500], "km/h for knots", 60, **QUICK)
    assert found > 0.7
    assert others < 0.003


@pytest.mark.parametrize("error", [113, -90])
def test_a_typo_is_kept_but_does_not_spread(error):
    truth = warmth(600, 5)
    data = truth.copy()
    data[300, 3] = np.nan
    fit = data.tvstarma.fit(J=0).tvstarma
    data[300, 2] = error
    for call in (lambda: data.tvstarma.fill(**QUICK), lambda: fit.fill(data.chunk()).compute()):
        with pytest.warns(tv.FitWarning, match=r"gross errors \(1 at 's2'\)"):
            result = call()
        assert (result.filled[300, 2], result.was_missing[300, 2]) == (error, False)
        assert abs(result.filled - truth)[300, 3] < 3


def test_a_fill_value_is_refused_and_not_passed_on_as_an_error():
    data = holed(warmth(200, 4))
    data[50, 1] = -9999
    with pytest.raises(ValueError, match=r"-9999 at stations 's1'.*fill value"):
        data.tvstarma.fill(**QUICK)


def test_a_stretch_in_other_units_does_not_spread():
    data, _ = planted(truth := warmth(), "in Fahrenheit", slice(300, 360))
    data[310:340, [1, 3]] = np.nan
    with pytest.warns(tv.FitWarning, match="other units.*'s2'"):
        filled = data.tvstarma.fill(**QUICK).filled
    assert abs(filled - truth)[310:340, [1, 3]].mean() < 2


def test_weekend_rain_is_counted_once():
    data, _ = planted(truth := rain(400)[:, :5], "weekend totals", slice(7, 400))
    with pytest.warns(tv.FitWarning, match="'s2' seem to be totals"):
        result = data.tvstarma.fill(**RAIN, draws=2)
    close(result.filled[:, 2].sum() / truth[:, 2].sum(), 1, 0.03)
    close(result.samples[..., 2].sum("time") / truth[:, 2].sum(), 1, 0.05)
    assert ((result.lower <= truth) & (truth <= result.upper)).where(
        result.was_missing
    ).mean() > 0.85


@pytest.mark.filterwarnings("ignore:About .* are zero")
def test_nights_stay_dark_while_the_days_grow_longer():
    truth = sunshine()
    result = holed(truth, 30).tvstarma.fit(center="climatology", J=0).tvstarma.fill(draws=2)
    # An hour turns light on one day of the spring, and a gap may hide which.
    night = (truth.shift(time=-72, fill_value=1) == 0) & result.was_missing
    for name in ("filled", "upper", "samples"):
        assert result[name].where(night).max() == 0
    assert result.filled.where(truth > 100).min() > 0


def test_hours_of_rain_are_not_taken_for_nights():
    data = holed((2 * field(1500, 6, 0.9, "h") - 2).clip(0).round(1))
    result = data.tvstarma.fit(J=0).tvstarma.fill()
    assert (result.upper.where(result.was_missing) > 0).sum() > 0.9 * result.was_missing.sum()


def test_fills_limits_and_draws_keep_to_their_bounds():
    data = holed((88 + 12 * field(300)).clip(0, 100).round()).assign_attrs(units="%")
    ranged = data.assign_attrs(valid_range=[0.0, 100.0])
    fit, free = ranged.tvstarma.fit(J=0).tvstarma, data.tvstarma.fit(J=0).tvstarma
    assert free.fill().upper.max() > 100
    for result in (
        fit.fill(draws=3),
        fit.fill(data, draws=3),
        free.fill(draws=3, bounds=(None, 100)),
    ):
        assert result.upper.max() == result.samples.max() == result.filled.max() == 100
    narrow = fit.fill(bounds=(80, 90))
    close(narrow.filled, data.fillna(fit.fill().filled.clip(80, 90)))


@pytest.mark.parametrize(
    "max_gap", [1, 4, "5D", "3D12h", datetime.timedelta(4), np.timedelta64(6, "D")]
)
def test_max_gap_is_measured_between_the_values_on_either_side(max_gap):
    data = holed(holed(warmth(200, 4), 3), 1)
    data[:3, 0] = data[-2:, 1] = data[:9, 2] = np.nan
    result = data.tvstarma.fit(J=0).tvstarma.fill(data.chunk(time=50), max_gap=max_gap, draws=1)
    longest = max_gap if type(max_gap) is int else pd.Timedelta(max_gap) / pd.Timedelta("1D")
    empty = np.zeros(data.shape, dtype=bool)
    for station, series in enumerate(data.values.T):
        ends = [0, *np.flatnonzero(~np.isnan(series)), len(series) - 1]
        for before, after in itertools.pairwise(ends):
            if after - before > longest:
                empty[before : after + 1, station] = np.isnan(series[before : after + 1])
    close(result.filled.isnull(), empty)
    close(result.samples[0].isnull(), empty)
    close(result.was_missing, data.isnull())


def test_inside_fills_nothing_beyond_a_station_s_life():
    data = holed(warmth(200, 4))
    data[:60, 1] = data[150:, 1] = np.nan
    result = data.tvstarma.fill(inside=True, **QUICK)
    close(result.upper.isnull(), data.interpolate_na("time").isnull())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_gap": 0}, "max_gap"),
        ({"max_gap": 2.5}, "max_gap"),
        ({"max_gap": "5"}, "max_gap"),
        ({"max_gap": "a week"}, "max_gap"),
        ({"inside": "yes"}, "inside"),
        ({"bounds": (5, 1)}, "bounds"),
        ({"bounds": 100}, "bounds"),
        ({"bounds": (0, np.nan)}, "bounds"),
    ],
)
def test_bad_limits_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        holed(warmth(100, 3)).tvstarma.fill(**options)


def test_a_season_that_nobody_saw_is_warned_of_unless_it_stays_empty():
    truth = warmth(800, 4)
    data = truth.where(truth.time.dt.month.isin([5, 6, 7, 8, 9]))
    for source in (data.tvstarma.fit(J=0), data.chunk(time=300).tvstarma.fit(J=0)):
        with pytest.warns(tv.FitWarning, match="part of the year that the fit never observed"):
            source.tvstarma.fill()
    with pytest.warns(tv.FitWarning, match="never observed"):
        data.tvstarma.fill(**QUICK)
    data.tvstarma.fit(J=0).tvstarma.fill(max_gap=10)


def test_years_of_morning_readings_are_a_practice_and_not_a_slip():
    data, _ = planted(rain(2200)[:, :6], "a step late", slice(1600, 2200))
    assert np.sum(named(data.tvstarma.outliers(**QUICK)) == "shifted_in_time") == 0


def test_of_three_stations_only_the_faulty_one_is_blamed():
    data, cells = planted(warmth(600, 3), "in Fahrenheit", slice(500, 560))
    offset = named(data.tvstarma.outliers(**QUICK)) == "offset"
    assert offset[cells].mean() > 0.9
    assert offset[:, :2].sum() == 0


def test_of_two_stations_that_disagree_the_sound_one_is_not_called_offset():
    data, _ = planted(warmth(600, 3), "in Fahrenheit", slice(500, 560))
    data[480:580, 1] = np.nan
    assert np.sum(named(data.tvstarma.outliers(**QUICK))[:, 0] == "offset") == 0


def test_a_storm_after_a_long_absence_is_not_taken_for_its_total():
    data = rain(1500)
    for stop in range(100, 1500, 100):
        data[stop, 2], data[stop - 30 : stop, 2] = 30, np.nan
    assert np.sum(named(data.tvstarma.outliers(**QUICK)) == "accumulated") == 0


def test_a_station_among_near_copies_is_not_faulted_for_half_a_degree():
    data = 3 * field(600, 12)
    data[:, :5] = data.values[:, :1] + np.random.default_rng(0).normal(0, 0.05, (600, 5))
    data[300:360, 2] += 0.5
    assert np.sum(named(data.tvstarma.outliers(**QUICK)) == "offset") == 0


def test_instruments_that_all_rest_at_their_limit_of_detection_are_not_stuck():
    data, rng = (20 + 5 * field(1500)).clip(10).round(1), np.random.default_rng(0)
    for station in range(8):
        for start in rng.choice(np.arange(0, 1500, 25), 6, replace=False):
            data[start : start + rng.integers(15, 25), station] = 10
    assert np.sum(named(data.tvstarma.outliers(**QUICK)) == "stuck") == 0


def test_a_feed_that_freezes_at_all_stations_is_stuck():
    data = warmth()
    data[300:330] = data[299]
    assert np.mean(named(data.tvstarma.outliers(**QUICK))[300:330] == "stuck") > 0.9


def test_fog_at_one_station_is_not_stuck():
    data = (88 + 8 * field(1000)).clip(0, 100).round()
    data[300:320, 2] = 100
    assert "stuck" not in named(data.tvstarma.outliers(**QUICK))


def test_of_two_equal_stretches_the_one_that_is_out_of_place_is_the_copy():
    data = warmth(800)
    data[100:160, 2] = data.values[465:525, 2]
    copied = np.flatnonzero(named(data.tvstarma.outliers(**QUICK))[:, 2] == "copied")
    assert copied.tolist() == list(range(100, 160))


def test_quantiles_pass_over_infinite_values():
    values = np.array([[-np.inf, 1, 2, 3, np.inf, np.nan]])
    close(np.ravel(robust.quantiles(values, 0, 0.5, 1)), [1, 2, 3])


@pytest.mark.parametrize("verb", ["outliers", "fill"])
def test_neither_the_order_of_the_stations_nor_the_sign_matters(verb):
    data, order = holed(warmth(300, 6)), [3, 0, 5, 1, 4, 2]
    result = getattr(data[:, order].tvstarma, verb)()
    xr.testing.assert_allclose(result, getattr(data.tvstarma, verb)().isel(station=order))
    name = "filled" if verb == "fill" else "expected"
    close(getattr((-data[:, order]).tvstarma, verb)()[name], -result[name], 1e-6)
