"""Each step by which `fill` improves on a plain fit, with a record that needs it."""

import numpy as np
import pytest
import xarray as xr
from mending import hide
from support import AR, CORRELATED, close, panel

from xtvstarma._mend.calibration import Misses, calibrate


def rmse(result, truth):
    return float(np.sqrt(((result.filled - truth) ** 2).where(result.was_missing).mean()))


def covered(result, truth, where=True):
    inside = (result.lower <= truth) & (truth <= result.upper)
    return float(inside.where(result.was_missing & where).mean())


def test_the_refit_on_a_draw_improves_a_smooth_field(real_data, monkeypatch):
    sst = xr.load_dataset(real_data / "panels" / "pacific_sst.nc").ssta
    truth = sst.where((abs(sst.lat) < 6) & (abs(sst.lon - 200) < 7), drop=True)
    refitted = rmse(hide(truth).tvstarma.fill(), truth)
    monkeypatch.setattr("xtvstarma._mend.fill._MIN_MISSING_FOR_REFIT", 1)
    assert refitted < 0.95 * rmse(hide(truth).tvstarma.fill(), truth)


def test_a_long_record_learns_from_a_neighbour_three_steps_before():
    truth = panel(4, 1500, phi=[0.0, 0.0])
    truth[3:, 1] = truth.values[:-3, 0] + 0.2 * truth.values[3:, 1]
    data = truth.copy()
    data[10::20, 1] = np.nan
    assert rmse(data.tvstarma.fill(), truth) < 0.3


def test_each_station_keeps_its_own_seasons_through_a_long_gap():
    truth = panel(4, 1100, **AR, **CORRELATED)
    truth[:, 1] += 5 * np.cos(2 * np.pi * np.arange(1100) / 365.25)
    data = truth.copy()
    data[500:600, 1] = np.nan
    assert rmse(data.tvstarma.fill(), truth) < 1.3


def test_intervals_follow_a_variance_that_changes():
    truth = panel(6, 600, **AR) * np.geomspace(1, 6, 600)[:, None]
    result = hide(truth).tvstarma.fill()
    assert covered(result, truth, truth.time > truth.time[400]) > 0.83


def test_skewed_amounts_keep_their_totals_and_cover_their_large_values():
    truth = (2.5 + 0.7 * panel(6, 1400, phi=[0.7, 0.0])) ** 2
    data = truth.where(np.random.default_rng(0).random(truth.shape) > 0.2)
    result = data.tvstarma.fill()
    assert covered(result, truth, result.filled > truth.quantile(0.8)) > 0.85
    totals = [float(x.where(result.was_missing).sum()) for x in (result.filled, truth)]
    close(totals[0] / totals[1], 1, 0.025)


def test_intervals_are_sized_by_the_errors_and_not_by_a_normal():
    truth = panel(6, 1000, **AR)
    truth.values = np.random.default_rng(0).laplace(size=truth.shape)
    close(covered(hide(truth).tvstarma.fill(coverage=0.5), truth), 0.5, 0.06)  # a normal's: 0.61


def test_a_station_that_does_worse_than_the_rest_gets_wider_intervals():
    white, station = np.random.default_rng(0).standard_normal((4000, 5)), np.arange(4000) // 500
    errors = white[:, 0] * np.where(station == 3, 2, 1)
    found = calibrate(Misses(errors, white[:, 1:], station, np.arange(4000), 10), 0.9, 8)
    close(found.reach * found.widenings[3] / (2 * 1.645), 1, 0.1)


def test_intervals_hold_while_a_whole_hourly_network_is_down(real_data):
    truth = xr.load_dataset(real_data / "panels" / "beijing12.nc").temp.loc["2014-04":"2014-05"]
    data = truth[:, :5].copy()
    data[24 * 40 : 24 * 47] = np.nan
    assert covered(data.tvstarma.fill(), truth[:, :5]) > 0.75


@pytest.mark.parametrize("module", ["mending_model", "calibration"])
def test_a_bug_in_a_trial_is_not_swallowed(module, monkeypatch):
    calls = []

    def broken(*arguments):
        calls.append(arguments)
        return np.ones(2) + np.ones(3)

    monkeypatch.setattr(f"xtvstarma._mend.{module}.fit_model", broken)
    with pytest.raises(ValueError, match="broadcast"):
        panel(4, 100, gaps=0.1).tvstarma.fill()
    assert len(calls) == 1


def test_one_gross_error_among_the_hidden_values_does_not_widen_the_draws():
    white, station = np.random.default_rng(0).standard_normal((4000, 5)), np.arange(4000) // 500
    white[7, 0] = 300
    found = calibrate(Misses(white[:, 0], white[:, 1:], station, np.arange(4000), 10), 0.9, 8)
    assert found.inflation * found.widenings.max() < 1.15


def test_stations_that_differ_by_chance_get_the_same_intervals():
    white, station = np.random.default_rng(0).standard_normal((4000, 5)), np.arange(4000) // 40
    found = calibrate(Misses(white[:, 0], white[:, 1:], station, np.arange(4000), 10), 0.9, 100)
    assert found.widenings.max() < 1.05
