import numpy as np
import pytest
import xarray as xr
from support import AR, ARMA, CORRELATED, GREAT_CIRCLE, close, operator, panel

import xtvstarma as tv

RINGS = [tv.weights.Nearest(2), tv.weights.Nearest(2, skip=2)]


def test_correlograms_and_portmanteau_equal_r_starma(wind, peer):
    options = {"transform": "sqrt", "weights": GREAT_CIRCLE, "max_lag": 5}
    close(wind.tvstarma.acf(**options).acf, peer["acf"], 1e-6)
    close(wind.tvstarma.pacf(**options).pacf, peer["pacf"], 1e-6)
    test = wind.tvstarma.test_whiteness(errors="classical", **options)
    np.testing.assert_allclose(test.statistic, peer["portmanteau"], 1e-8)
    assert test.df == 10


@pytest.mark.parametrize("shocks", [{}, CORRELATED])
def test_gaps_do_not_bias_the_correlograms(shocks):
    full, holed = (panel(8, 20_000, gaps=gaps, **AR, **shocks).tvstarma for gaps in (0, 0.3))
    close(holed.acf(max_lag=3).acf, full.acf(max_lag=3).acf, 0.015)
    close(holed.pacf(max_lag=3).pacf, [[float(full.acf().acf[0, 0]), 0.2], [0, 0], [0, 0]], 0.03)


def test_residual_correlograms_are_those_of_the_residuals():
    fit = panel().tvstarma.fit()
    xr.testing.assert_allclose(fit.tvstarma.pacf(), fit.residual[1:].tvstarma.pacf(center=None))


@pytest.mark.parametrize("kind", ["acf", "pacf"])
def test_bounds_hold_white_noise_that_hits_stations_together(kind):
    table = getattr(panel(10, 8000, gaps=0.1, **CORRELATED).tvstarma, kind)(max_lag=200)
    inside = ((table.lower < table[kind]) & (table[kind] < table.upper)).mean("time_lag")
    close(inside, 0.95, 0.04)


def test_whiteness_finds_a_missing_ma_term():
    data = panel(10, 1500)
    assert data.tvstarma.fit().tvstarma.test_whiteness().pvalue < 1e-6
    assert data.tvstarma.fit(ma=1).tvstarma.test_whiteness().pvalue > 1e-3


def test_centring_does_not_fail_the_whiteness_of_a_large_network():
    spec = tv.weights.Nearest(4)
    fit = panel(3000, 400, weights=spec, **AR).tvstarma.fit(weights=spec, J=0)
    assert fit.tvstarma.test_whiteness().pvalue > 1e-3
    assert fit.tvstarma.test_whiteness(errors="classical").pvalue < 1e-3


def test_constancy_needs_curves():
    with pytest.raises(ValueError, match="J=0"):
        panel().tvstarma.fit(J=0).tvstarma.test_constancy()


@pytest.mark.parametrize("weights", [RINGS[0], RINGS])
def test_stability_is_the_companion_matrixs_radius(weights):
    fit = panel().tvstarma.fit(ar=2, ma=1, J=1, weights=weights, penalty=1e-3)
    radii = fit.tvstarma.stability()
    for t in (0, 200, 399):
        companion = np.vstack(
            [np.hstack([operator(fit, "phi", t, s) for s in (1, 2)]), np.eye(6, 12)]
        )
        close(radii.ar_radius[t], abs(np.linalg.eigvals(companion)).max(), 1e-7)
        close(radii.ma_radius[t], abs(np.linalg.eigvals(operator(fit, "theta", t))).max(), 1e-7)


def test_stability_of_a_large_network():
    spec = tv.weights.InverseDistance(k=6)
    fit = panel(900, 100, weights=spec, **AR).tvstarma.fit(weights=spec, J=0)
    close(fit.tvstarma.stability().ar_radius, fit.phi.sum("space_lag")[:, 0], 1e-3)


def plain_spectrum(fit, t, frequency):
    e, turn, one = fit.residual.values[1:], np.exp(-1j * frequency), np.eye(fit.sizes["station"])
    transfer = np.linalg.solve(
        one - operator(fit, "phi", t) * turn, one + operator(fit, "theta", t) * turn
    )
    return np.diag(transfer @ (e.T @ e / len(e)) @ transfer.conj().T).real / (2 * np.pi)


def test_spectrum_is_the_papers_formula():
    fit = panel(**ARMA, **CORRELATED).tvstarma.fit(ma=1, J=1, penalty=0)
    each = fit.tvstarma.spectrum(fit.station, times=2, frequencies=5)
    close(each, [[plain_spectrum(fit, t, f) for f in each.frequency.values] for t in (0, -1)], 1e-6)
    close(fit.tvstarma.spectrum(times=2, frequencies=5), each.mean("station"))
    close(fit.tvstarma.spectrum("S02", times=2, frequencies=5), each.sel(station="S02"))


@pytest.mark.parametrize("phi", [[0.5, 0.2], [0.1, 0.89]])  # the second outlasts the small basis
def test_spectrum_of_a_wide_network_is_the_papers_formula(phi):
    spec = tv.weights.Nearest(3)
    fit = panel(90, 300, weights=spec, phi=phi, theta=[0.3, 0.1]).tvstarma.fit(
        weights=spec, ma=1, J=0
    )
    each = fit.tvstarma.spectrum(fit.station, times=1, frequencies=3)
    close(each[0] / [plain_spectrum(fit, 0, f) for f in each.frequency.values], 1, 1e-7)
    close(fit.tvstarma.spectrum(times=1, frequencies=3) / each.mean("station"), 1)


def test_spectrum_of_a_large_network_is_close():
    spec = tv.weights.Nearest(4)
    fit = panel(400, 600, weights=spec, **AR).tvstarma.fit(weights=spec, J=0)
    found = fit.tvstarma.spectrum(times=1, frequencies=3)[0]
    np.testing.assert_allclose(
        found, [plain_spectrum(fit, 0, f).mean() for f in found.frequency.values], 0.02
    )


def test_impulse_response_uses_each_dates_curves():
    fit = panel().tvstarma.fit(ma=1, J=2, penalty=0)
    response = fit.tvstarma.impulse_response("S02", "2000-02-10", steps=2)
    first = (operator(fit, "phi", 41) + operator(fit, "theta", 41))[:, 2]
    close(response, [np.eye(6)[2], first, operator(fit, "phi", 42) @ first])
    assert response.time[2] == np.datetime64("2000-02-12")
    with pytest.raises(ValueError, match=r"Unknown station 'X'.*'S00'"):
        fit.tvstarma.impulse_response("X")


def test_summary_shows_the_numbers_and_keeps_text_as_text():
    data = panel().assign_attrs(long_name="<script>rain</script>")
    fit = data.tvstarma.fit(J=0)
    summary = fit.tvstarma.summary()
    line = next(x for x in str(summary).splitlines() if x.startswith("phi[1,1]"))
    assert line.split()[1:3] == [f"{float(x[0, 0, 1]):.4f}" for x in (fit.phi, fit.phi_se)]
    assert "<script>" in str(summary)
    assert "&lt;script&gt;rain" in summary._repr_html_()
    assert "<script>" not in summary._repr_html_()


def test_an_explosive_season_is_found_although_few_times_are_checked():
    summer = np.sin(np.pi * np.arange(1601) / 100) ** 2
    data = panel(60, 1601, phi=[0.2 + 0.7 * summer, 0.08 * summer, 0.06 * summer], weights=RINGS)
    with pytest.warns(tv.FitWarning, match="explosive"):
        fit = data.tvstarma.fit(weights=RINGS, period=100, center=None)
    close(fit.tvstarma.stability().ar_radius[50], 1.04, 0.02)
