"""Fits with gaps, and skill on real networks. examples/check_accuracy.py has the long studies."""

import numpy as np
import pytest
import xarray as xr
from groups import draw, fit
from skill import coverage, errors, networks, skill
from support import ARMA, CORRELATED, ESTIMATORS, close

import xtvstarma as tv

# Among many fits, a few curves cross the limit at their very ends.
pytestmark = pytest.mark.filterwarnings(
    "ignore:The (AR part is explosive|MA part is not invertible)"
)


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
