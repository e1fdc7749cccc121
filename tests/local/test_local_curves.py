import numpy as np
import pytest
import scipy
import xarray as xr
from continent import MODEL, WEIGHTS, continent, rmse, scores
from support import close, grid, matrices, panel

import xtvstarma as tv

SMALL = continent(0, 24, 900)


def own_curve(fit):
    return fit.phi.sel(time_lag=1, space_lag=0).compute()


@pytest.mark.parametrize(
    ("method", "limit", "found"), [("least_squares", 0.022, 0.45), ("likelihood", 0.011, 0.8)]
)
def test_the_continent_is_recovered(method, limit, found):
    result = scores(continent(0), method=method, local=True)
    assert result["RMSE of φ₁₀"] < limit
    assert result["95% bands cover"] > 0.9
    assert result["found, bump > 0.6"] >= found
    assert result["found, bump < 0.02"] <= 0.02


def test_places_that_do_not_differ_share_the_curves():
    z = continent(0, 40, 1500, unevenness=0).z
    local, shared = (z.tvstarma.fit(**MODEL, local=x) for x in (True, False))
    close(local.phi - shared.phi, 0)
    assert "do not differ" in str(local.tvstarma.summary())


@pytest.mark.parametrize(
    "options", [{"ma": 1}, {"method": "likelihood"}, {"transform": "rain"}], ids=str
)
def test_memory_is_mapped_through_gaps_ma_terms_and_dry_days(options):
    truth = continent(1, 40, 1500)
    z = truth.z.where(np.random.default_rng(0).random(truth.z.shape) > 0.2)
    if "transform" in options:
        z = 5 * (z / z.std("time")).clip(0) ** 1.5
    fit = z.tvstarma.fit(weights=WEIGHTS, J=0, local=True, **options)
    misses = own_curve(fit)[0] - truth.phi.mean("time")
    # The true map has a spread of 0.1, and an MA term trades off against its mean.
    assert rmse(misses - misses.mean()) < 0.04


def test_the_saved_curves_are_those_that_predict():
    x = SMALL.z.copy(data=np.random.default_rng(1).standard_normal(SMALL.z.shape)).rename("x")
    data = (SMALL.z + x * (SMALL.lat - 39) / 9).rename("z")
    fit = data.tvstarma.fit(**MODEL, local=True, exog=x)
    assert fit.phi.chunks
    z, x = ((v - v.mean("time")).values for v in (data, x))
    phi, beta = fit.phi.values[1:, :, 0], fit.beta.values[1:, :, 0]
    lagged = sum(phi[..., k] * (z[:-1] @ w.T) for k, w in enumerate(matrices(fit)))
    close(fit.residual[1:], z[1:] - lagged - beta * x[1:])
    close(xr.dot(fit.phi_coef, fit.wavelets, dim="basis").transpose(*fit.phi.dims), fit.phi, 1e-7)
    assert np.corrcoef(beta.mean(axis=0), SMALL.lat)[0, 1] > 0.95


def test_maps_are_the_curves_mean_trend_and_cycle():
    fit = continent(0, 60, 2922).z.tvstarma.fit(**MODEL, local=True, method="likelihood")
    maps, curves = fit.tvstarma.maps(), fit.phi.sel(time_lag=1).compute()
    close(maps.average.sel(term="persistence"), curves.sum("space_lag").mean("time"))
    own, waves = curves.sel(space_lag=0), fit.j < -1
    cycle = xr.dot(fit.phi_coef[:, 0, 0][..., waves], fit.wavelets[:, waves], dim="basis").T
    maps = maps.sel(term="phi[1,0]")
    close(maps.change, np.polyfit(np.linspace(0, 1, 2922), own - cycle, 1)[0], 1e-7)
    close(maps.cycle_range, np.ptp(cycle.values, axis=0), 1e-3)
    close(maps.cycle_peak.where(fit.lat < 35, drop=True), 0.5, 0.12)
    assert (maps.significant == (scipy.stats.false_discovery_control(maps.pvalue) < 0.05)).all()


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
def test_a_change_at_one_station_is_named_and_stays_there(method):
    z = continent(2, 40, 3000, unevenness=0).z
    for t in range(1500, 3000):
        z.values[t, 7] += 0.4 * z.values[t - 1, 7]
    fit = z.tvstarma.fit(weights=WEIGHTS, local=True, method=method)
    assert "change at 7, but not at the neighbours" in " ".join(str(fit.tvstarma.summary()).split())
    maps = fit.tvstarma.maps().sel(term="phi[1,0]")
    assert np.flatnonzero(maps.alone).tolist() == [7]
    assert not maps.significant.any()


def test_a_stations_own_constant_is_kept_apart_from_its_neighbours():
    truth = np.random.default_rng(0).uniform(0.1, 0.7, 40)
    z = panel(40, 1500, phi=0.0, correlation_km=800)
    for t in range(1, 1500):
        z.values[t] += truth * z.values[t - 1]
    fit = z.tvstarma.fit(weights=[], local=True)
    misses = own_curve(fit).mean("time") - truth
    assert rmse(misses) < 0.03
    assert (abs(misses) < 2 * fit.tvstarma.maps().average_se[0]).mean() > 0.85


def test_the_date_line_and_the_stations_order_change_nothing():
    fit = SMALL.z.tvstarma.fit(**MODEL, local=True)
    moved = SMALL.z.assign_coords(lon=(SMALL.lon + 280 + 180) % 360 - 180)[:, ::-1]
    assert np.ptp(moved.lon.values) > 300
    close(moved.tvstarma.fit(**MODEL, local=True).phi[:, ::-1], fit.phi, 1e-6)


@pytest.mark.parametrize("places", [{"local": True}, {"regions": "zone"}], ids=str)
def test_a_masked_grid_on_dask_answers_every_verb_after_saving(places, tmp_path):
    coords = {"time": SMALL.time.values[:400], "lat": np.arange(40.0, 44), "lon": np.arange(5.0)}
    z = np.random.default_rng(0).standard_normal((400, 4, 5))
    for t in range(1, 400):
        z[t] += np.linspace(0.1, 0.8, 5) * z[t - 1]
    z[:, 0, 0] = z[50:60, 2, 2] = np.nan
    data = xr.DataArray(z, coords, name="z")
    data = data.assign_coords(zone=(data.lon > 1).astype(int))
    with pytest.warns(tv.FitWarning, match="left out"):
        fit, lazy = (x.tvstarma.fit(J=1, **places) for x in (data, data.chunk(time=130)))
    close(lazy.phi, fit.phi, 1e-6)
    fit.to_netcdf(tmp_path / "fit.nc")
    lazy.to_zarr(tmp_path / "fit.zarr")

    def answers(verbs):
        return [
            *(verbs.maps(), verbs.bands(simultaneous=True), verbs.test_constancy()),
            *(verbs.decompose(), verbs.breaks(), verbs.stability(), verbs.spectrum(times=2)),
            *(verbs.impulse_response(6), verbs.test_whiteness(), verbs.predict(data)),
            *(verbs.forecast(2), verbs.simulate(2)),
        ]

    expected = answers(fit.tvstarma)
    for reopened in (xr.load_dataset(tmp_path / "fit.nc"), xr.open_zarr(tmp_path / "fit.zarr")):
        assert "Persistence is highest" in str(reopened.tvstarma.summary())
        for ours, theirs in zip(expected, answers(reopened.tvstarma), strict=True):
            xr.testing.assert_allclose(ours, theirs, atol=1e-4)
    average = expected[0].average.sel(term="phi[1,0]")
    assert average.dims == ("lat", "lon")
    assert average[0, 0].isnull()
    assert average[1, 4] > average[1, 0] + 0.25
    close(fit.tvstarma.predict(data), fit.fitted)


def test_select_and_backtest_see_what_local_curves_gain():
    z, options = SMALL.z, {"weights": WEIGHTS, "J": 0}
    cv = [z.tvstarma.select(ar=1, ma=0, local=x, **options).table.cv[0] for x in (True, False)]
    tests = (z.tvstarma.backtest(steps=1, refits=1, local=x, **options) for x in (True, False))
    mse = [float(x.mse.sel(forecaster="model").mean()) for x in tests]
    assert cv[0] < 0.995 * cv[1]
    assert mse[0] < 0.995 * mse[1]


def test_local_needs_positions_and_a_few_stations():
    with pytest.raises(ValueError, match="at least 4 stations"):
        SMALL.z[:, :3].tvstarma.fit(local=True)
    with pytest.raises(ValueError, match="no latitude"):
        SMALL.z.drop_vars(["lat", "lon"]).tvstarma.fit(local=True, weights=[])


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
def test_an_area_that_opens_late_is_not_taken_for_a_jump(method):
    long, short = (panel(30, 1000, seed, phi=[phi, 0]) for seed, phi in enumerate((0.7, 0.1)))
    east = long.lon > -93
    z = long.where(east, short).where(~east | (long.time >= long.time[600]))
    verbs = z.tvstarma.fit(local=True, method=method).tvstarma
    maps = verbs.maps().sel(term="phi[1,0]")
    assert rmse(maps.average - np.where(east, 0.7, 0.1)) < 0.06
    assert not maps.significant.any()
    assert not verbs.breaks().sizes["step"]


def test_neighbours_that_are_read_in_the_morning_do_not_make_forecasts_oscillate():
    """Every other station's reading holds mostly the weather of the day before."""
    z = panel(30, 1500, 0, phi=[0.5, 0], correlation_km=5000)
    z[1:, ::2] = 0.2 * z.values[1:, ::2] + 0.8 * z.values[:-1, ::2]
    fit = z.tvstarma.fit(local=True, J=0, weights=tv.weights.InverseDistance(k=4))
    assert float(abs(fit.tvstarma.forecast(30).forecast).max()) < float(abs(z).max())


def test_memory_that_wanders_from_season_to_season_is_not_mapped_as_a_trend():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(6):
        z = panel(40, 2000, rng.integers(1000), phi=0.0)
        values, phi = z.values, rng.uniform(0, 0.65, (14, 40)).repeat(150, axis=0)
        for t in range(1, 2000):
            values[t] += phi[t] * values[t - 1]
        pvalues.append(z.tvstarma.fit(weights=[], local=True).tvstarma.maps().pvalue[0])
    assert np.mean(np.less(pvalues, 0.05)) < 0.1


@pytest.mark.parametrize(("seed", "noise"), [(0, 0.003), (2, 0), (4, 0.003)])
def test_a_grid_drawn_from_a_few_cells_does_not_explode(seed, noise):
    coarse = grid([45.0, 47, 49], [-75.0, -73, -71], 150, seed)
    shared = panel(9, 150, seed, phi=0.2, correlation_km=20_000)
    coarse.values = shared.values.reshape(coarse.shape)
    fine = coarse.interp(lat=np.linspace(45, 47, 8), lon=np.linspace(-75, -72, 9))
    fine += noise * np.random.default_rng(seed).standard_normal(fine.shape)
    assert fine.tvstarma.fit(local=True).tvstarma.stability().ar_radius.max() < 1
