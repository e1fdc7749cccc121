import numpy as np
import pytest
import scipy
import xarray as xr
from groups import GROUPS
from groups import draw as draw_group
from groups import fit as fit_group
from likelihood import (
    DESIGNS,
    SEASONAL,
    accuracy,
    draw,
    fit,
    orders_found,
    variance_error,
)
from support import AR, ARMA, CORRELATED, close, panel, plain_residuals, shock_covariance, sites

import xtvstarma as tv

pytestmark = pytest.mark.filterwarnings("ignore:The AR part is explosive")
EXACT = {"method": "likelihood", "penalty": 0, "center": None}


@pytest.mark.parametrize("levels", [0, 2])
def test_it_equals_generalised_least_squares_and_the_dense_likelihood(levels):
    data = panel(**AR, **CORRELATED)
    found = data.tvstarma.fit(J=levels, **EXACT)
    z, w, sigma = data.values, found.tvstarma.weights().values, shock_covariance(found)
    v, basis = found.variance.values[1:], found.components.values[1:]
    assert levels or (v == 1).all()
    psi = np.einsum("tia,tk->tiak", np.stack([z[:-1], z[:-1] @ w.T], -1), basis)
    psi = psi.reshape(*psi.shape[:2], -1)
    weighted = np.linalg.inv(sigma) @ psi / v[:, None, None]
    gram, target = np.einsum("tia,tib->ab", weighted, psi), np.einsum("tia,ti->a", weighted, z[1:])
    close(found.phi[1:, 0], basis @ np.linalg.solve(gram, target).reshape(2, -1).T, 1e-8)
    classical = data.tvstarma.fit(J=levels, errors="classical", **EXACT)
    close(classical.covariance, np.linalg.inv(gram), 1e-10)
    white = found.residual.values[1:] / np.sqrt(v[:, None])
    loglik = scipy.stats.multivariate_normal(cov=sigma).logpdf(white).sum() - 3 * np.log(v).sum()
    close(found.loglik, loglik, 1e-8)
    if not levels:
        close(found.aic, 2 * (2 + 21) - 2 * loglik, 1e-6)
        close(sigma, white.T @ white / len(white), 0.1)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_with_ma_terms_or_gaps_it_is_the_density_of_the_observed_residuals(gaps):
    found = panel(gaps=gaps, **ARMA, **CORRELATED).tvstarma.fit(ma=1, J=0, **EXACT)
    sigma, loglik = shock_covariance(found), 0
    for row in found.residual.values[1:]:
        seen = ~np.isnan(row)
        loglik += scipy.stats.multivariate_normal(cov=sigma[np.ix_(seen, seen)]).logpdf(row[seen])
    close(found.loglik, loglik, 1e-4 if gaps else 1e-8)


def test_with_ma_terms_it_is_the_maximum_that_a_general_optimiser_finds():
    data = panel(4, 200, **ARMA, **CORRELATED)
    found = data.tvstarma.fit(ma=1, J=0, **EXACT)
    w, precision = found.tvstarma.weights().values, np.linalg.inv(shock_covariance(found))

    def squares(c):
        z, e, total = data.values, np.zeros(4), 0
        for t in range(1, len(z)):
            e = z[t] - c[0] * z[t - 1] - c[2] * e - w @ (c[1] * z[t - 1] + c[3] * e)
            total += e @ precision @ e
        return total

    best = scipy.optimize.minimize(squares, [0.5, 0.2, 0.3, 0.1]).x
    close(np.ravel([found.phi[0], found.theta[0]]), best, 2e-3)
    close(found.residual, plain_residuals(found, data.values))


@pytest.mark.parametrize("design", ["slight drift", "jump", "Group 1"])
def test_curves_are_far_sharper_than_least_squares_and_their_bands_cover(design):
    records = [draw(seed, DESIGNS[design]) for seed in range(6)]
    (ours, coverage), (theirs, _) = (
        accuracy(records, fit, method=method) for method in ("likelihood", "least_squares")
    )
    assert np.sqrt(np.prod(ours / theirs)) < 0.6
    assert (coverage > 0.9).all()


def test_least_squares_bands_allow_for_a_drift_that_they_hide():
    records = [draw(seed, DESIGNS["slight drift"]) for seed in range(60)]
    assert (accuracy(records, fit, method="least_squares")[1] > 0.93).all()


def test_bands_cover_where_ar_and_ma_curves_trade_a_change():
    records = [draw_group(seed, **GROUPS[2], **CORRELATED) for seed in range(12)]
    rmse, coverage = accuracy(records, fit_group, method="likelihood")
    assert (rmse <= [0.06, 0.24]).all()
    assert (coverage >= 0.88).all()


def test_drift_and_season_are_told_apart():
    assert accuracy([draw(seed, SEASONAL) for seed in range(4)], fit, cycles="year")[0][0] < 0.02


def test_a_variance_that_doubles_is_followed():
    error, coverage = variance_error(3, lambda u: 1.0 + (u > 0.5))
    assert error < 0.1
    assert coverage > 0.85


def test_bic_finds_the_orders_under_correlated_shocks():
    assert (orders_found(1) == 1).all()


def test_midwest_heat_lasts_longer_in_summer(real_data):
    heat = xr.load_dataset(real_data / "panels" / "ghcn_midwest_30.nc").tmax
    found = heat.tvstarma.fit(center="seasonal", method="likelihood", cycles="year")
    assert found.stationary
    assert 0.42 < found.tvstarma.decompose().phi_cycle[0, :, 0, 0].idxmax() < 0.67


@pytest.mark.parametrize(
    "options",
    [
        {"ar": 0, "exog": "x"},
        {"ar": 0, "ma": 1, "basis": "haar"},
        {"weights": [], "period": 20},
        {"weights": np.eye(6)[::-1], "penalty": 0.1, "errors": "robust"},
        {"weights": tv.weights.Learned(), "cycles": [7, 30.5]},
        {"ar": 14, "J": 1},
    ],
)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_every_kind_of_model_is_the_same_on_dask(options, gaps):
    data = xr.Dataset({"z": panel(gaps=gaps, **AR, **CORRELATED), "x": panel(seed=1)})
    ours, lazy = (
        x.tvstarma.fit("z", method="likelihood", **options) for x in (data, data.chunk(time=150))
    )
    xr.testing.assert_allclose(ours, lazy, atol=1e-6)
    assert all(np.isfinite(ours[name]).all() for name in ("variance", "variance_se", "bic"))


@pytest.mark.parametrize(("n", "steps"), [(1, 300), (300, 30), (3, 12)])
def test_odd_shapes_stay_near_the_truth(n, steps):
    data = panel(max(n, 2), steps, phi=[0.5, 0.0], **CORRELATED)[:, :n]
    found = data.tvstarma.fit(method="likelihood", center=None)
    assert (abs(found.phi - 0.5) < 4 * found.phi_se + 0.02)[:, 0, 0].all()


@pytest.mark.filterwarnings("ignore:Stations .* are at one spot")
def test_near_identical_stations_do_not_decide_the_fit():
    lat, lon = sites(15)
    lat[1], lon[1] = lat[0] + 1e-6, lon[0]
    data = tv.simulate(lat, lon, 2000, **AR, **CORRELATED).z
    data[:, 1] = data[:, 0]
    found = data.tvstarma.fit(method="likelihood", J=0)
    close(found.phi[0, 0], AR["phi"], 0.04)
    assert (found.phi_se > 1e-3).all()


@pytest.mark.parametrize("growth", [1, 2])
@pytest.mark.parametrize("change", ["rough stations open", "single gaps", "whole days"])
def test_the_variance_does_not_follow_the_gaps(change, growth):
    data, rng = panel(14, 3000, phi=[0.7, 0.1], **CORRELATED), np.random.default_rng(0)
    data[1500:] *= np.sqrt(growth)
    if change == "rough stations open":
        data[:, 7:] *= 3
        data[:1500, 7:] = np.nan
    else:
        data.values[1500:][rng.random((1500, 14) if change == "single gaps" else 1500) < 0.5] = (
            np.nan
        )
    v = data.tvstarma.fit(method="likelihood").variance
    close(v[1700:].mean() / v[:1300].mean() / growth, 1, 0.07)


def test_the_variance_with_gaps_is_the_same_in_chunks():
    data = panel(8, 900, gaps=0.2, **AR, **CORRELATED)
    data[180:230, 1] = data[395:403] = np.nan
    whole, lazy = (x.tvstarma.fit(method="likelihood") for x in (data, data.chunk(time=100)))
    close(lazy.variance, whole.variance, 1e-6)


def test_a_spell_without_variation_does_not_decide_the_curves():
    z = panel(6, 1200, 0, **AR)
    z[400:700] = 0
    fit = z.tvstarma.fit(method="likelihood", center=None)
    assert float(abs(fit.phi[:, 0] - AR["phi"]).max()) < 0.1


@pytest.mark.filterwarnings("ignore:Stations .* are at one spot")
def test_the_noise_between_two_sensors_at_one_site_does_not_decide_the_fit():
    lat, lon = sites(10)
    lat[1], lon[1] = lat[0] + 1e-6, lon[0]
    data = tv.simulate(lat, lon, 6000, seed=0, **AR, **CORRELATED).z
    data[:, 1] = data[:, 0] + np.random.default_rng([0, 2]).normal(0, 0.03, 6000)
    found = data.tvstarma.fit(method="likelihood", J=0)
    assert abs(found.phi.values[0, 0] - AR["phi"]).max() < 0.03
