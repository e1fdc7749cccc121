import numpy as np
import pytest
import scipy.optimize
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.arima.model import ARIMA
from support import AR, ESTIMATORS, GREAT_CIRCLE, close, panel, plain_residuals, same_curves

import xtvstarma as tv

RINGS = [tv.weights.Nearest(2), tv.weights.Nearest(2, skip=2)]
CLASSIC = {"transform": "sqrt", "weights": GREAT_CIRCLE, "J": 0, "penalty": 0}


def explicit_design(data, levels):
    z, w = (data - data.mean("time")).values, data.tvstarma.weights().values
    u = np.arange(1, len(z) + 1) / len(z)
    basis = [np.ones(len(z))]
    for j in range(levels):
        for x in (2**j * u - k for k in range(2**j)):
            basis.append(
                2 ** (j / 2) * 2 / np.sqrt(3) / np.pi**0.25 * (1 - x**2) * np.exp(-x * x / 2)
            )
    basis = np.array(basis).T
    psi = np.stack([z[:-1], z[:-1] @ w.T], -1)[..., None] * basis[1:, None, None]
    return psi, z[1:], basis


@pytest.mark.parametrize("levels", [0, 1, 2, 3])
def test_curves_and_errors_equal_lstsq_on_the_explicit_design(levels):
    data = panel(**AR)
    psi, target, basis = explicit_design(data, levels)
    flat = psi.reshape(target.size, -1)
    coef = np.linalg.lstsq(flat, target.ravel(), rcond=None)[0]
    fit = data.tvstarma.fit(J=levels, penalty=0, errors="classical")
    close(fit.phi[:, 0], basis @ coef.reshape(2, -1).T, 1e-8)
    close(fit.phi_coef.values.ravel(), coef, 1e-6)
    close(data.tvstarma.regressors(J=levels)[1:, :, 0], psi)
    residual = target.ravel() - flat @ coef
    variance = residual @ residual / (len(flat) - len(coef)) * np.linalg.inv(flat.T @ flat)
    np.testing.assert_allclose(fit.phi_coef_se.values.ravel(), np.sqrt(np.diag(variance)), 1e-5)
    close(fit.edf, len(coef), 1e-6)
    close(fit.mse, (fit.residual**2).mean())


def test_finer_resolution_stays_finite_and_fits_no_worse(wind):
    five, six = (wind.tvstarma.fit(J=levels, penalty=0) for levels in (5, 6))
    assert np.isfinite(six.phi).all()
    assert np.isfinite(six.phi_se).all()
    assert six.mse <= five.mse


def test_r_starma_coefficients_and_errors(wind, peer):
    fit = wind.tvstarma.fit(errors="robust", **CLASSIC)
    close(fit.phi[0], peer["star1_phi"], 1e-6)
    close(wind.tvstarma.fit(ar=2, **CLASSIC).phi[0], peer["star2_phi"], 1e-6)
    np.testing.assert_allclose(fit.phi_se[0], peer["star1_phi_se_robust"], 0.005)
    classical = wind.tvstarma.fit(errors="classical", **CLASSIC)
    np.testing.assert_allclose(classical.phi_se[0], peer["star1_phi_se_classical"], 0.005)


def test_arma_reaches_the_direct_optimum(wind, peer):
    fit = wind.tvstarma.fit(ma=1, **CLASSIC)
    assert fit.mse <= 0.44235
    close(fit.phi[0], peer["starma11_phi"], 1e-3)
    close(fit.theta[0], peer["starma11_theta"], 1e-3)


@pytest.mark.parametrize(("p", "q"), [(1, 1), (3, 0), (0, 2)])
def test_one_station_agrees_with_statsmodels(wind, p, q):
    one = np.sqrt(wind.wind_speed.sel(station="DUB").astype(float))
    fit = one.tvstarma.fit(ar=p, ma=q, weights=[], J=0, penalty=0, errors="classical")
    theirs = ARIMA((one - one.mean()).values, order=(p, 0, q), trend="n").fit()
    ours = np.concatenate([fit[x].values[0, :, 0] for x in ("phi", "theta") if x in fit])
    assert (np.abs(ours - theirs.params[:-1]) < 0.3 * theirs.bse[:-1]).all()


def test_varying_arma_is_the_minimum_that_a_general_optimiser_finds():
    data = panel(4, 300)
    fit = data.tvstarma.fit(ma=1, J=1, penalty=0, center=None)
    z, w, basis = data.values, fit.tvstarma.weights().values, fit.wavelets.values

    def residuals(coef):
        curves, e = basis @ coef.reshape(4, -1).T, np.zeros_like(z)
        for t in range(1, len(z)):
            e[t] = z[t] - curves[t] @ [z[t - 1], w @ z[t - 1], e[t - 1], w @ e[t - 1]]
        return e[1:].ravel()

    best = scipy.optimize.least_squares(residuals, np.zeros(8))
    assert fit.mse < np.mean(best.fun**2) * (1 + 1e-5)
    assert (
        abs(fit.theta[:, 0] - basis @ best.x.reshape(4, -1).T[:, 2:]) < 0.1 * fit.theta_se[:, 0]
    ).all()


@pytest.mark.parametrize(
    "options",
    [
        {"ar": {1: [0, 1, 2], 2: [0, 1]}, "weights": RINGS},
        {"ar": {1: [0, 1], 12: [0]}, "ma": {2: [1]}},
        {"ar": 0, "ma": 2},
        {"ar": 2, "ma": {1: [0, 1, 2]}, "weights": RINGS},
        {"ar": {1: [1]}, "ma": {1: [0, 1], 5: [0]}, "weights": tv.weights.Nearest(1)},
        {"ma": 1, "weights": []},
        ESTIMATORS["kalman"],
    ],
)
def test_residuals_follow_the_model_equation(options):
    data = panel()
    fit = data.tvstarma.fit(**options)
    expected = plain_residuals(fit, (data - data.mean("time")).values)
    close(fit.residual, expected)
    close(fit.fitted, data - expected)


@pytest.mark.parametrize("ma", [0, 1])
def test_a_large_sparse_network_follows_the_equation_too(ma):
    spec = tv.weights.InverseDistance(k=5)
    data = panel(600, 40, phi=[0.5, 0.2], weights=spec)
    fit = data.tvstarma.fit(weights=spec, J=1, ma=ma)
    close(fit.residual, plain_residuals(fit, (data - data.mean("time")).values))


def test_terms_outside_the_model_are_nan():
    fit = panel().tvstarma.fit(ar={1: [0, 1], 12: [0]})
    assert fit.phi[0].isnull().values.tolist() == [[False, False], [False, True]]
    assert "theta" not in fit
    assert "phi" not in panel().tvstarma.fit(ar=0, ma=1)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_curves_ignore_scale_order_and_longitude_convention(name, gaps):
    data, options = panel(gaps=gaps), ESTIMATORS[name]
    fit = data.tvstarma.fit(**options)
    shuffled = data.isel(station=[3, 0, 5, 1, 4, 2])
    for twin in (data * 1e6, data * 1e-6, shuffled, data.T, data.assign_coords(lon=data.lon % 360)):
        same_curves(twin.tvstarma.fit(**options), fit, 1e-7)


@given(st.integers(0, 999), st.floats(-1e3, 1e3), st.floats(-0.1, 0.1))
def test_centring_removes_offsets_trends_and_scales(seed, offset, slope):
    data = panel(4, 120, seed, **AR)
    line = offset + slope * xr.DataArray(np.arange(120), dims="time")
    options = {"trend": True, "standardize": True, "J": 2, "penalty": 0.01}
    same_curves(
        (data * [1, 2, 30, 0.4] + line).tvstarma.fit(**options), data.tvstarma.fit(**options), 1e-7
    )


def test_seasonal_centring_removes_annual_harmonics():
    data = panel(steps=1461, **AR)
    phase = (data.time.dt.dayofyear - 0.5) / (365 + data.time.dt.is_leap_year)
    cycle = 10 * np.cos(2 * np.pi * phase) + 3 * np.sin(4 * np.pi * phase)
    same_curves(*(x.tvstarma.fit(center="seasonal") for x in (data + cycle, data)))


@pytest.mark.parametrize(
    ("name", "forward"),
    [
        ("log10p1", lambda x: np.log10(x + 1)),
        ("log1p", np.log1p),
        ("log", np.log),
        ("sqrt", np.sqrt),
    ],
)
def test_transforms_come_first_and_are_undone(name, forward):
    data = np.exp(panel(**AR) / 4 + 2)
    fit, twin = data.tvstarma.fit(transform=name), forward(data).tvstarma.fit()
    same_curves(fit, twin)
    close(forward(fit.fitted), twin.fitted)


@pytest.mark.parametrize("options", [{}, {"ma": 1}, ESTIMATORS["kalman"]])
@pytest.mark.parametrize("by_station", [False, True])
def test_a_covariate_gets_its_true_curve(options, by_station):
    data, rng = panel(steps=2000, **AR), np.random.default_rng(5)
    x = data.copy(data=rng.standard_normal(data.shape))
    x = x if by_station else x.isel(station=0, drop=True)
    beta, w = np.linspace(0, 2, 2000), data.tvstarma.weights().values
    forced = (x * xr.DataArray(beta, dims="time")).broadcast_like(data).values.copy()
    for t in range(1, 2000):
        forced[t] += 0.5 * forced[t - 1] + 0.2 * w @ forced[t - 1]
    fit = (data + forced).tvstarma.fit(exog={"x": 100 * x + 7}, **options)
    assert np.sqrt(((100 * fit.beta.sel(covariate="x") - beta) ** 2).mean()) < 0.05
    close(fit.phi.mean("time")[0], [0.5, 0.2], 0.05)


@pytest.mark.parametrize(
    ("period", "steps", "freq"), [("year", 365.25, "D"), ("day", 24, "h"), (50, 50, "D")]
)
def test_periodic_curves_follow_the_cycle(period, steps, freq):
    truth = 0.4 + 0.3 * np.sin(2 * np.pi * np.arange(3000) / steps)
    data = panel(steps=3000, phi=[truth, 0.1])
    data["time"] = xr.date_range("2000", periods=3000, freq=freq)
    fit = data.tvstarma.fit(period=period)
    assert np.sqrt(((fit.phi[:, 0, 0] - truth) ** 2).mean()) < 0.04


@pytest.mark.parametrize("gaps", [0, 0.05])
def test_a_model_wider_than_its_network_is_the_same_from_rows_as_from_products(monkeypatch, gaps):
    data = panel(4, 600, gaps=gaps, phi=[0.5, 0.2])
    from_rows = data.tvstarma.fit(ar=14, J=1)
    monkeypatch.setattr("xtvstarma._model.moments._MAX_NARROW_CURVES", 99)
    same_curves(from_rows, data.tvstarma.fit(ar=14, J=1), 1e-7)


def test_a_start_from_the_head_of_a_large_record_saves_sweeps_and_changes_little(monkeypatch):
    data = panel(
        60, 4000, weights=tv.weights.InverseDistance(k=8), phi=[0.5, 0.2], theta=[0.3, 0.1]
    )
    plain = data.tvstarma.fit(ma=1, J=0)
    monkeypatch.setattr("xtvstarma._estimators.conditional._LARGE_RECORD_VALUES", 10**5)
    quick = data.tvstarma.fit(ma=1, J=0)
    assert quick.sweeps < plain.sweeps
    close((quick.theta - plain.theta) / plain.theta_se, 0, 0.05)


@pytest.mark.filterwarnings("ignore:.*invertib")
def test_fits_converge_though_their_ar_and_ma_terms_cancel():
    """On white noise the valley is flat and curved, so a whole step can overshoot."""
    records = (
        panel(3, 200, x, phi=0.0) for x in np.random.default_rng(0).integers(10_000, size=20)
    )
    assert all(z.tvstarma.fit(ar=2, ma=2, J=0).converged for z in records)
