"""Short versions of the Monte Carlo studies in examples/accuracy.py."""

import numpy as np
import pytest
import xarray as xr
from groups import GROUPS, curves, draw, fit
from skill import coverage, errors, networks, skill
from support import AR, ARMA, CORRELATED, ESTIMATORS, close, panel

import xtvstarma as tv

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
    found = np.mean([fit(x).tvstarma.test_constancy().pvalue < 0.05 for x in correlated], axis=0)
    assert (found > 0.95).all()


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


@pytest.mark.parametrize("shocks", [{}, CORRELATED])
@pytest.mark.parametrize(
    ("model", "options"),
    [
        ({"phi": [0.5, 0.3]}, {}),
        ({"phi": [0.5, 0.3]}, {"method": "kalman"}),
        ({"phi": {(1, 0): 0.4, (1, 1): 0.2, (2, 0): 0.2, (2, 1): 0.0}}, {"ar": 2}),
        (ARMA, {"ma": 1}),
    ],
)
def test_a_quarter_missing_leaves_constant_coefficients_in_place(shocks, model, options):
    misses = []
    for seed in range(10):
        data = draw(seed, 4096, **model, **shocks)
        data["z"] = data.z.where(np.random.default_rng([seed, 1]).random(data.z.shape) > 0.25)
        found = fit(data, J=0, **options)
        misses.append([(found[x] - data[x])[0] for x in ("phi", "theta") if x in data])
    close(np.mean(misses, axis=0), 0, 0.025)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_midwest_rain_fits_by_every_estimator(real_data, name):
    rain = xr.load_dataset(real_data / "panels" / "ghcn_midwest_30.nc")
    found = rain.tvstarma.fit("prcp", transform="log10p1", **ESTIMATORS[name])
    assert 0.85 < found.mse / np.log10(rain.prcp + 1).var("time").mean() < 0.95
    assert found.fitted.min() >= 0
    assert found.residual.isnull().sum() == 39 + 30 * int(found.time_lag.max())


def test_skill_and_coverage_on_the_irish_wind():
    _, *case = next(networks(None))
    scores = skill(*case)
    assert scores["default"] <= 1.01
    assert scores["likelihood"] <= 1.03 * scores["default"]
    assert scores["Learned"] <= 0.965
    assert coverage(*case).between(0.87, 0.93).all()


@pytest.mark.parametrize(("number", "learned"), [(1, 0.88), (2, 0.60), (3, 0.84)])
def test_skill_on_midwest_networks(real_data, number, learned):
    name, *case = list(networks(real_data / "panels"))[number]
    constant, default = errors(*case, J=0, penalty=0), errors(*case)
    assert default <= 1.01 * constant
    assert errors(*case, method="likelihood") <= 1.03 * default
    assert errors(*case, weights=tv.weights.Learned()) <= learned * constant
    if name.endswith("tmax"):
        assert coverage(*case).between(0.87, 0.93).all()
