"""Bounds on the Monte Carlo studies, which take too many fits to be among the tests."""

import warnings

import numpy as np
import places
import pytest
import xarray as xr
from groups import GROUPS, curves, draw, fit
from shuffled import false_alarms
from skill import networks
from support import AR, CORRELATED, panel, real_data_folder
from threadpoolctl import threadpool_limits

threadpool_limits(1, "blas")  # the workers would fight over the cores

# In hundreds of unsmoothed fits, a few curves cross the limit at their very ends.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The (AR part is explosive|MA part is not invertible)"
)


def rmse(fits, truth):
    return np.sqrt(np.mean([(curves(x) - curves(truth)) ** 2 for x in fits], axis=(0, 1, 3)))


@pytest.mark.parametrize(("group", "bounds"), [(1, [0.024, 0.078]), (2, [0.055, 0.28])])
def test_default_fit_recovers_the_papers_curves(group, bounds):
    data = [draw(seed, **GROUPS[group]) for seed in range(60)]
    assert (rmse(map(fit, data), data[0]) <= bounds).all()


def test_kalman_filter_recovers_group_2_and_never_diverges():
    data = [draw(seed, **GROUPS[2]) for seed in range(200)]
    fits = [fit(x, method="kalman", J=2) for x in data]
    assert (rmse(fits, data[0]) <= [0.055, 0.24]).all()
    assert max(x.mse for x in fits) <= 1.1


@pytest.fixture(scope="module")
def correlated():
    return [draw(seed, **GROUPS[1], **CORRELATED) for seed in range(150)]


@pytest.mark.parametrize(("penalty", "least", "most"), [(0, 0.92, 0.97), ("auto", 0.88, 1)])
def test_bands_cover_under_correlated_shocks(correlated, penalty, least, most):
    inside = []
    for data in correlated:
        bands = fit(data, penalty=penalty).tvstarma.bands()
        inside.append(
            (curves(bands, "_lower") < curves(data)) & (curves(data) < curves(bands, "_upper"))
        )
    share = np.mean(inside, axis=(0, 1, 3))
    assert ((least <= share) & (share <= most)).all(), share


def test_simultaneous_bands_hold_whole_curves():
    inside = []
    for seed in range(80):
        data = draw(seed, **AR, **CORRELATED)
        bands = fit(data, penalty=0, J=3).tvstarma.bands(simultaneous=True)
        inside.append(((bands.phi_lower < data.phi) & (data.phi < bands.phi_upper)).all("time"))
    assert 0.88 <= np.mean(inside) <= 0.99


def test_constancy_test_finds_group_1(correlated):
    fits = [fit(x) for x in correlated]
    with warnings.catch_warnings(record=True) as doubts:
        warnings.filterwarnings("always", "This change may come from the stations")
        found = np.mean([x.tvstarma.test_constancy().pvalue < 0.05 for x in fits], axis=0)
    assert (found > 0.95).all()
    # The change is the weather's, so the stations should be suspected only by rare chance.
    assert len(doubts) <= 0.01 * len(fits)


@pytest.mark.parametrize("gaps", [0, 0.25])
def test_robust_tests_keep_their_level_and_the_classical_one_does_not(gaps):
    chances = []
    for seed in range(250):
        verbs = panel(15, 1024, seed, gaps, **AR, **CORRELATED).tvstarma.fit().tvstarma
        classical = verbs.test_whiteness(errors="classical").pvalue if seed < 40 else np.nan
        chances.append([verbs.test_whiteness().pvalue, *verbs.test_constancy().pvalue, classical])
    rejected = np.array(chances) < 0.05
    assert 0.02 <= rejected[:, 0].mean() <= 0.08
    assert 0.02 <= rejected[:, 1:3].mean() <= 0.08
    assert rejected[:40, 3].mean() > 0.3


@pytest.mark.parametrize("number", range(3))
def test_shuffled_real_weather_seldom_seems_to_change(number):
    _, *case = list(networks(real_data_folder() / "panels"))[number]
    assert (false_alarms(*case, 25) <= 0.12).all()


@pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")
def test_maps_of_shuffled_sea_temperatures_seldom_show_a_change():
    """There the network's mean strays by three times what the likelihood claims."""
    data = xr.load_dataset(real_data_folder() / "panels" / "pacific_sst.nc").ssta
    # The cells err together, so one run's share is near 0 or 1, and it takes many runs.
    records = (places.shuffled_years(data, 12, seed) for seed in range(30))
    shares = [places.false_alarms(x, method="likelihood")["phi[1,0]"] for x in records]
    assert np.mean(shares) <= 0.08
