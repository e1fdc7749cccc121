"""Records with half or more of their values missing."""

import numpy as np
import pytest
from sparse_records import WEIGHTS, record, thinned, trial
from support import close

import xtvstarma as tv


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
def test_seven_values_in_ten_missing(method):
    found = trial(thinned(record(120, 1500, 1), "singly", 0.7, 1), method)
    assert found["of the allowance"] < 1
    assert found["standard error"] < 0.03


def test_stations_that_report_every_third_day_are_fitted_and_warned_of():
    data = thinned(record(40, 4000, 2), "staggered", 2 / 3, 2)
    with pytest.warns(tv.FitWarning, match="two times in a row"):
        assert trial(data)["of the allowance"] < 1
    assert not trial(data.resample(time="3D").mean())["warned"]  # the advice works


@pytest.mark.filterwarnings("ignore:Hardly any station")
def test_the_errors_of_the_fills_do_not_pass_for_correlated_shocks():
    """Taking plain residuals for shocks gives a bias of about −0.05 here."""
    records = [thinned(record(40, 4000, x, None), "staggered", 2 / 3, x) for x in (2, 3, 4)]
    assert abs(np.mean([trial(data)["error of phi[1,1]"] for data in records])) < 0.02


def test_short_lived_stations_are_centred_together():
    data = thinned(record(100, 1000, 3), "short lives", 0.8, 3)
    offsets = 10 * np.random.default_rng(0).standard_normal(100)
    known = data.tvstarma.fit(weights=WEIGHTS, J=0, center=None)
    for options in ({}, {"standardize": True}):
        found = (data + offsets).tvstarma.fit(weights=WEIGHTS, J=0, **options)
        close(found.phi[0], known.phi[0], 0.03)
    lazy = (data + offsets).chunk(time=300).tvstarma.fit(weights=WEIGHTS, J=0, standardize=True)
    close(lazy.phi, found.phi, 1e-6)


def test_nine_values_in_ten_missing_do_not_pass_noisy_spreads_on_as_contrast():
    data = thinned(record(300, 800, 4), "singly", 0.9, 4)
    found = trial(data)
    assert abs(found["error of phi[1,0]"]) < 2 * found["standard error"]


def test_a_curve_that_the_gaps_leave_open_is_named():
    data = thinned(record(20, 400, 5), "singly", 0.9, 5)
    with pytest.warns(tv.FitWarning, match=r"gaps leave 'phi\[1,0\]'.* undetermined"):
        assert trial(data)["warned"]


def test_without_positions_the_weights_say_which_short_lived_stations_are_near():
    data = record(30, 2000, 6)
    weights = data.tvstarma.weights(WEIGHTS).values
    placed = thinned(data, "short lives", 0.7, 6)
    fits = (
        x.tvstarma.fit(weights=weights, J=0) for x in (placed, placed.drop_vars(["lat", "lon"]))
    )
    close(*(fit.phi[0] for fit in fits), 0.03)
