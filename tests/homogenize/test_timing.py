"""Changes of timing, and the changes of both kinds as other verbs get them."""

import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close

import xtvstarma as tv
from xtvstarma._homogenize.station_changes import find_station_changes, given_station_changes
from xtvstarma._homogenize.timing import pair_delays
from xtvstarma._numerics.progress import Progress
from xtvstarma._panel.panel import read_panel


def travelling(speed=300.0, n=10, steps=2922, freq="D", reach=4.0):
    """Plane waves that move east by ``speed`` km a step, and keep 0.8 of themselves."""
    rng = np.random.default_rng(0)
    lat, lon = 39 + rng.uniform(-reach, reach, n), -97 + rng.uniform(-reach, reach, n)
    numbers = rng.standard_normal((100, 2)) / np.sqrt(rng.chisquare(3, (100, 1))) / 900
    waves = rng.standard_normal((steps, 100)) + 1j * rng.standard_normal((steps, 100))
    turns = 0.8 * np.exp(-1j * np.outer(np.broadcast_to(speed, steps), numbers[:, 0]))
    for t in range(1, steps):
        waves[t] += turns[t] * waves[t - 1]
    values = (waves @ np.exp(1j * numbers @ [86 * lon, 111 * lat])).real / 16
    coords = {
        "time": pd.date_range("2001", periods=steps, freq=freq),
        "station": [f"s{i}" for i in range(n)],
        "lat": ("station", lat),
        "lon": ("station", lon),
    }
    values += 0.3 * rng.standard_normal(values.shape)
    return xr.DataArray(values, coords, ("time", "station"), "v")


def late(data, at, station=2, share=0.85):
    data = data.copy()
    series = data.values[:, station]
    series[at:] = (1 - share) * series[at:] + share * series[at - 1 : -1]
    return data


DAYS = travelling()


@pytest.mark.parametrize("delay", [-2, -1, 0, 1, 2])
def test_a_shift_by_whole_steps_is_measured_to_a_tenth_of_itself(delay):
    series = DAYS.values[:, 0]
    found = pair_delays(np.stack([np.roll(series, delay), series]), np.array([[1]]), 90)
    close(np.nanmedian(found), delay, 0.1 * abs(delay))


@pytest.mark.filterwarnings("ignore:The record is shorter")
@pytest.mark.parametrize(("n", "freq"), [(3, "D"), (10, "D"), (10, "h")])
def test_a_late_reader_is_listed_and_its_values_stay(n, freq):
    data = late(travelling(n=n, freq=freq), 1700)
    data = data.where(np.random.default_rng(1).random(data.shape) > 0.05)
    data[500, 1] = 80
    result = data.tvstarma.homogenize()
    assert result.delay_station.values.tolist() == ["s2"]
    assert abs(data.indexes["time"].get_loc(result.delay_date.values[0]) - 1700) < 100
    assert abs(result.delay_size - 0.85) < 0.15
    close(result.adjusted[:, 2], data[:, 2])


def test_many_late_readers_are_told_apart_in_any_order_and_on_dask():
    data = travelling(n=16)
    for station in range(0, 16, 2):
        data = late(data, 700 + 100 * station, station)
    for variant in (data, data[:, ::-1].chunk(time=500)):
        result = variant.tvstarma.homogenize()
        assert sorted(result.delay_station.values) == sorted(data.station.values[::2])


def test_a_neighbour_that_closes_changes_nobodys_timing():
    data = late(DAYS, 1, share=1.0)
    data[1500:, 2] = np.nan
    assert data.tvstarma.homogenize().sizes["delay"] == 0


@pytest.mark.parametrize(
    "speed", [300 + 400 * (np.arange(2922) > 1461), 500 + 400 * np.cos(np.arange(2922) / 58.13)]
)
def test_weather_that_travels_faster_is_no_change_of_timing(speed):
    assert travelling(speed, n=30, reach=9).tvstarma.homogenize().sizes["delay"] == 0


def test_months_and_rain_have_no_timing():
    months = late(travelling(steps=900, freq="MS"), 500)
    assert months.tvstarma.homogenize().sizes["delay"] == 0
    assert late(DAYS, 1700).clip(0).tvstarma.homogenize(transform="rain").sizes["delay"] == 0


def test_late_readers_are_found_in_shuffled_real_years(real_data):
    data = xr.load_dataset(real_data / "panels" / "us_daily.nc").tmax.transpose("time", "station")
    data = data[: 365 * 30].isel(station=data.lon > -95)
    rng = np.random.default_rng(0)
    data = data.copy(data=rng.permutation(data.values.reshape(30, 365, -1)).reshape(data.shape))
    assert data.tvstarma.homogenize().sizes["delay"] == 0
    for station in range(0, data.shape[1], 2):
        data = late(data, rng.integers(730, len(data) - 730), station)
    found = data.station.isin(data.tvstarma.homogenize().delay_station.values)
    assert found[::2].mean() > 0.9
    assert found[1::2].mean() < 0.05


def test_a_fit_names_a_late_reader_as_the_cause_of_its_change():
    fit = late(DAYS, 1700).tvstarma.fit(method="likelihood")
    with pytest.warns(tv.FitWarning, match="'s2' changed in timing"):
        fit.tvstarma.summary()


def test_other_verbs_get_both_kinds_of_change_found_or_given():
    data = late(DAYS, 1700)
    data[1000:, 5] += 2
    data[:, 7] = 1  # of which homogenize warns
    panel = read_panel(data, None)
    stations, times = find_station_changes(panel.layout, panel.values, None, Progress(False))
    assert stations.tolist() == [2, 5]
    assert (abs(times - [1700, 1000]) < [100, 3]).all()
    with warnings.catch_warnings(action="ignore"):
        result = data.tvstarma.homogenize()
    close(given_station_changes(result, panel.layout), (stations, times))
    other = read_panel(data[1100:, [5, 3, 2]], None).layout
    close(given_station_changes(result, other), ([2], times[:1] - 1100))
    other = read_panel(data[:, 3:].convert_calendar("all_leap", missing=np.nan), None).layout
    assert given_station_changes(result, other)[0].tolist() == [2]
    close(given_station_changes({"s1": "2001-01-11"}, panel.layout), ([1], [10]))


def test_two_stations_have_no_changes_to_find():
    panel = read_panel(late(DAYS, 1700, 1)[:, :2], None)
    assert not find_station_changes(panel.layout, panel.values, None, Progress(False))[0].size
