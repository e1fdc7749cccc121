import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from support import AR, CORRELATED, close, matrices, panel, same_curves, shock_covariance

import xtvstarma as tv

DATA = panel(9, 300, **AR, **CORRELATED)
DATA = DATA.assign_coords(zone=("station", np.where(DATA.lon > -93, "east", "west")))
HALVES = geopandas.GeoSeries(
    [shapely.box(-93, 30, -80, 55), shapely.box(-110, 30, -93, 55)], ["east", "west"], crs=4326
)


def explicit_design(fit, z, x=None):
    """Ψ as (time, station, term, region, function), and the anomalies that it explains."""
    z, b = (z - z.mean("time")).values, fit.wavelets.values[1:]
    columns = [z[:-1] @ w.T for w in matrices(fit)]
    columns += [] if x is None else [(x - x.mean("time")).values[1:]]
    inside = DATA.zone.values[:, None] == fit.region.values
    return np.einsum("kti,ir,tp->tikrp", columns, inside, b), z[1:]


def test_regions_equal_least_squares_on_the_explicit_design():
    x = panel(9, 300, seed=5, phi=0.1).rename("x")
    fit = DATA.tvstarma.fit(regions="zone", penalty=0, J=2, exog=x)
    psi, z = explicit_design(fit, DATA, x)
    coef = np.linalg.lstsq(psi.reshape(z.size, -1), z.ravel())[0].reshape(psi.shape[2:])
    curves = (coef @ fit.wavelets.values.T).T
    close(fit.phi.sel(time_lag=1).transpose("time", "region", ...), curves[..., :2], 1e-8)
    close(fit.beta.transpose("time", "region", ...), curves[..., 2:], 1e-8)
    close(xr.dot(fit.phi_coef, fit.wavelets, dim="basis").transpose(*fit.phi.dims), fit.phi, 1e-8)


def test_the_likelihood_by_region_equals_generalised_least_squares():
    fit = DATA.tvstarma.fit(regions="zone", J=0, method="likelihood")
    psi, z = explicit_design(fit, DATA)
    root = np.linalg.cholesky(np.linalg.inv(shock_covariance(fit))).T
    psi, z = root @ psi.reshape(*z.shape, -1), z @ root.T
    coef = np.linalg.lstsq(psi.reshape(z.size, -1), z.ravel())[0]
    close(fit.phi[0].sel(time_lag=1).T.values.ravel(), coef, 1e-8)


@pytest.mark.parametrize("options", [{}, {"ma": 1}, {"method": "likelihood"}], ids=str)
def test_one_region_is_the_shared_fit(options):
    data = DATA.where(np.random.default_rng(0).random(DATA.shape) > 0.05)
    whole = data.tvstarma.fit(regions=["all"] * 9, J=1, **options)
    same_curves(whole.sel(region="all"), data.tvstarma.fit(J=1, **options), 2e-3)


@pytest.mark.parametrize(
    "regions",
    [
        DATA.zone[::-1],
        DATA.zone.values.tolist(),
        DATA.zone.to_series()[::-1],
        dict(DATA.zone.to_series()),
        HALVES,
        HALVES.translate(360),
        geopandas.GeoDataFrame(geometry=HALVES.segmentize(0.1).to_crs(5070)),
    ],
    ids=["array", "list", "series", "mapping", "polygons", "0 to 360", "projected"],
)
def test_every_way_to_give_regions_agrees(regions):
    fit = DATA.tvstarma.fit(regions=regions, J=0)
    assert fit.region.values.tolist() == ["east", "west"]
    same_curves(fit, DATA.tvstarma.fit(regions="zone", J=0))


def test_a_station_in_no_region_is_left_out_and_an_empty_region_too():
    labels = DATA.zone.to_series().drop("S03")
    labels["elsewhere"] = "north"
    with pytest.warns(tv.FitWarning, match="1 in no region .'S03'"):
        fit = DATA.tvstarma.fit(regions=labels, J=0)
    assert not fit.used.loc["S03"]
    same_curves(fit, DATA.drop_sel(station="S03").tvstarma.fit(regions="zone", J=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regions": HALVES.scale(3, 1)}, "'S0.' is in 'east', 'west'"),
        ({"regions": HALVES.set_crs(None, allow_override=True)}, "set_crs"),
        ({"regions": HALVES.translate(150)}, "No station lies"),
        ({"regions": HALVES.boundary}, "LineString"),
        ({"regions": "state"}, "'state' is not among.*'zone'"),
        ({"regions": ["a", "b"]}, r"shape \(2,\)"),
        ({"regions": pd.Series(["a"] * 9)}, "indexed by"),
        ({"regions": DATA}, "only those of the stations"),
        ({"regions": "zone", "local": True}, "exclude each other"),
        ({"regions": "zone", "method": "kalman"}, "Kalman filter does not take regions"),
        ({"local": True, "method": "kalman"}, "Kalman filter does not take local"),
    ],
)
def test_bad_regions_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        DATA.tvstarma.fit(**options)


def test_a_jump_and_a_change_are_found_in_their_own_region():
    lat, lon = DATA.lat.values, DATA.lon.values
    jumping = tv.simulate(lat, lon, 2000, phi=lambda u: 0.2 + 0.4 * (u > 0.5)).z
    steady = tv.simulate(lat, lon, 2000, phi=0.4, seed=1).z
    data = jumping.where(DATA.zone.values == "east", steady)
    verbs = data.tvstarma.fit(regions=DATA.zone.values, weights=[]).tvstarma
    jumps, pvalue = verbs.breaks(), verbs.test_constancy().pvalue.squeeze()
    assert jumps.region.values.tolist() == ["east"]
    assert abs(jumps.date[0] - data.time[1000]) < np.timedelta64(30, "D")
    assert pvalue.loc["east"] < 0.001 < pvalue.loc["west"]
    assert "phi[1,0] in east jumps" in str(verbs.summary())
    slow = verbs.decompose().phi_slow.squeeze()
    close(slow.sel(region="west"), 0.4, 0.1)
    close(slow.sel(region="east")[[200, -200]], [0.2, 0.6], 0.1)
    assert (verbs.maps().significant[0].values == (DATA.zone.values == "east")).all()


def test_a_map_of_many_stations_that_did_not_change_is_not_speckled():
    """Tested one by one at this level, twenty of them would be marked."""
    z = panel(100, 400, 0, phi=0.4)
    fit = z.tvstarma.fit(weights=[], regions=np.arange(100), J=1, penalty=0)
    assert int(fit.tvstarma.maps(level=0.2).significant.sel(term="phi[1,0]").sum()) <= 3


def test_years_that_differ_widen_the_error_of_a_regions_change():
    """Memory wanders about a fixed mean, so no record has a trend but by chance."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(6):
        z = panel(8, 2000, rng.integers(1000), phi=0.0)
        phi = rng.uniform(-0.1, 0.8, (14, 4)).repeat(150, axis=0).repeat(2, axis=1)
        values = z.values
        for t in range(1, 2000):
            values[t] += phi[t] * values[t - 1]
        maps = z.tvstarma.fit(weights=[], regions=np.arange(8) // 2, J=1).tvstarma.maps()
        scores.append((maps.change / maps.change_se)[0])
    assert np.sqrt(np.mean(np.square(scores))) < 1.5
