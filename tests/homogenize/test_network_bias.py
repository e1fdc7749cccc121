"""Steps that share a sign, the reference level, and what the user knows of the stations."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from support import close
from test_homogenize import MONTHS, moved, position, rain, weather

import xtvstarma as tv

TIMES = pd.date_range("1950", periods=720, freq="MS")


def cooled(n=20):
    """Three steps of −0.5 at each station: the data, the offsets and the dates."""
    data, rng = weather(TIMES, n, memory=0.2), np.random.default_rng(0)
    rows = np.array([rng.choice(np.arange(24, 700, 4), 3, replace=False) for _ in range(n)])
    offsets = -0.5 * (np.arange(720)[:, None, None] >= rows).sum(axis=2)
    return data + offsets, offsets, {f"s{i}": TIMES[rows[i]] for i in range(n)}


def trend(values):
    return np.polyfit(np.arange(len(values)), np.mean(np.asarray(values), axis=1), 1)[0]


@pytest.mark.parametrize("mode", ["search", "known", "only known"])
def test_steps_of_one_sign_leave_no_false_trend(mode):
    data, offsets, known = cooled()
    options = {} if mode == "search" else {"known": known, "search": mode == "known"}
    result = data.tvstarma.homogenize(**options)
    assert abs(trend(offsets + result.adjustment)) < 0.1 * abs(trend(offsets))
    assert (result["size"] > 0).mean() < 0.05
    if mode == "only known":
        assert result.sizes["step"] == 60
        assert (abs(result["size"] + 0.5) < 2 * result.size_se).mean() > 0.85


@pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")
@pytest.mark.parametrize("placed", [True, False])
def test_neither_the_order_of_the_stations_nor_the_sign_matters(placed):
    data, rng = weather(TIMES, 12), np.random.default_rng(2)
    data += np.cumsum((rng.random(data.shape) < 1 / 200) * rng.normal(0, 1, data.shape), axis=0)
    data = data.where(rng.random(data.shape) > 0.1)
    data = data if placed else data.drop_vars(["lat", "lon"])
    other = -(-data[:, rng.permutation(12)]).tvstarma.homogenize().adjusted
    close(other.sel(station=data.station), data.tvstarma.homogenize().adjusted, 1e-6)


def test_among_three_stations_the_one_that_moved_is_blamed():
    for order in itertools.permutations(range(3)):
        result = moved(MONTHS[:, :3], 200)[:, list(order)].tvstarma.homogenize()
        assert result.step_station.values.tolist() == ["s2"]


def test_where_half_of_the_stations_move_together_the_result_says_so():
    with pytest.warns(tv.FitWarning, match="cannot say which station moved"):
        moved(MONTHS[:, :4], 200, station=[0, 1]).tvstarma.homogenize()
    with pytest.warns(tv.FitWarning, match="cannot say which station moved"):
        MONTHS.tvstarma.homogenize(known=dict.fromkeys(MONTHS.station.values, "1975"), search=False)


@pytest.mark.parametrize(
    "options", [{"known": {f"s{i}": "1977-09" for i in range(6)}}, {"trusted": ["s6", "s7"]}]
)
def test_a_change_at_most_stations_is_theirs_if_the_user_knows(options):
    result = moved(MONTHS, 200, 1.0, slice(6)).tvstarma.homogenize(**options)
    close(result.adjustment[:190].mean("time"), [1] * 6 + [0] * 2, 0.15)


def test_towns_that_warm_are_warned_of_and_trusted_stations_settle_it():
    towns = np.linspace(0, 1.4, 720)[:, None] * (np.arange(20) < 8)
    data = weather(TIMES, 20, memory=0.2) + towns
    with pytest.warns(tv.FitWarning, match="drift steadily.*trusted="):
        data.tvstarma.homogenize()
    with warnings.catch_warnings(action="ignore"):
        result = data.tvstarma.homogenize(trusted=data.station[8:12])
    assert abs(trend(towns + result.adjustment)) < 0.25 * trend(towns)
    assert (result.adjustment[:, 8:12] == 0).all()


def test_harmless_visits_make_hardly_any_steps():
    rng = np.random.default_rng(0)
    known = {name: rng.choice(MONTHS.time.values[30:-30], 6) for name in MONTHS.station.values}
    assert MONTHS.tvstarma.homogenize(known=known).sizes["step"] <= 2  # of 48


def test_steps_can_be_edited_and_applied_to_a_longer_record():
    data = moved(moved(MONTHS, 200), 100, station=5)
    result = data[:300].tvstarma.homogenize()
    again = data.tvstarma.homogenize(known=result, search=False)
    assert position(again).tolist() == [200, 100]
    close(again["size"], 2, 0.2)
    table = result[["step_station", "date"]].to_dataframe().query("step_station == 's2'")
    edited = data.tvstarma.homogenize(known=table, search=False)
    assert edited.step_station.values.tolist() == ["s2"]
    data[:150, 1] = np.nan
    with pytest.warns(tv.FitWarning, match="known dates of 's1' were left out"):
        data.tvstarma.homogenize(known={"s1": "1965"}, search=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": False}, "none was given"),
        ({"search": "no"}, "search"),
        ({"trusted": "nowhere"}, "Unknown station 'nowhere'"),
        ({"trusted": "s1", "known": {"s1": "1970"}}, "'s1' cannot be both"),
        ({"known": pd.DataFrame({"id": ["s1"], "day": ["1970"]})}, "'id', 'day'.*Rename"),
        ({"known": MONTHS.to_dataset()}, "Give a result of homogenize"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        MONTHS.tvstarma.homogenize(**options)


def test_a_short_last_stretch_is_brought_to_the_level_of_the_history():
    with pytest.warns(tv.FitWarning, match="last stretch of 's2'"):
        result = moved(MONTHS, 350, 3.0).tvstarma.homogenize()
    assert (result.adjustment[:350, 2] == 0).all()
    close(result.adjustment[350:, 2].mean(), -3, 0.5)


def test_a_sensor_that_fails_for_its_last_years_does_not_set_the_level():
    data = MONTHS.copy()
    data[300:, 2] = 2 + np.random.default_rng(0).normal(0, 0.1, 60)
    with pytest.warns(tv.FitWarning, match="last stretch of 's2'"):
        assert (data.tvstarma.homogenize().adjustment[:290, 2] == 0).all()


@pytest.mark.parametrize("days", [250, 1100])
def test_a_gauge_that_ends_blocked_rescales_nothing(days):
    data = rain()
    data[-days:, 2] = 0
    with pytest.warns(tv.FitWarning, match="last stretch of 's2'"):
        close(data.tvstarma.homogenize(transform="rain").adjusted[:, 2], data[:, 2])


def test_twins_are_named_and_adjusted_alike():
    data = moved(MONTHS, 200)
    data[:, 5] = data[:, 2] + 1
    with pytest.warns(tv.FitWarning, match=r"same record.*'s[25]', 's[25]'"):
        result = data.tvstarma.homogenize()
    assert result.step_station.values.tolist() == ["s2", "s5"]
    close(result.adjustment[:, 2], result.adjustment[:, 5])


def test_a_step_in_the_seasons_alone_is_listed_with_its_size():
    result = moved(MONTHS, 200, np.cos(np.arange(200) * np.pi / 6)).tvstarma.homogenize()
    close(result["size"], [0], 0.15)
    close(result.seasonal_size, [1], 0.15)


def test_percentages_stay_percentages():
    data = moved(85 + 10 * MONTHS, 200, 8).clip(max=100).assign_attrs(units="%")
    data[:200, 2] += 8 * (data[:200, 2] > 88)
    assert data.clip(max=100).tvstarma.homogenize().adjusted[:200, 2].max() == 100


@pytest.mark.filterwarnings("ignore:The record is shorter")
def test_a_large_step_is_found_in_a_single_year():
    for seed in range(3):
        data = moved(weather(pd.date_range("2001", periods=365), seed=seed, memory=0.7), 182, 3.3)
        assert "s2" in data.tvstarma.homogenize().step_station
