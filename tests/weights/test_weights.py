import libpysal
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import AR, close, geodesics, operator, panel, same_curves

import xtvstarma as tv
from xtvstarma.weights import (
    DistanceBand,
    InverseDistance,
    Learned,
    Nearest,
    NegativeExponential,
    Sector,
)


def network(lat, lon):
    return xr.Dataset(coords={"lat": ("station", lat), "lon": ("station", lon)})


@pytest.mark.filterwarnings("ignore:Stations with no neighbour")
@given(st.integers(0, 9999), st.integers(2, 90), st.sampled_from([0.01, 5, 89]))
def test_every_spec_equals_its_formula_on_all_pairs(seed, n, reach):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(-reach, reach, n), 180 + rng.uniform(-2 * reach, 2 * reach, n)
    km, bearing = geodesics(lat, lon)
    rank, far = km.argsort(1).argsort(1), 100 * reach
    west = np.where((bearing - 225) % 360 < 90, km, np.inf)
    for spec, expected in {
        InverseDistance(0.5): km**-0.5,
        InverseDistance(2, k=5, max_km=far): km**-2.0 * (rank < 5) * (km <= far),
        NegativeExponential(2, scale_km=far): np.exp(-2 * km / far),
        Nearest(3, skip=2): (rank >= 2) & (rank < 5) & np.isfinite(km),
        DistanceBand(far, min_km=far / 3): (km > far / 3) & (km <= far),
        Sector(270, k=4): (west.argsort(1).argsort(1) < 4) / west,
    }.items():
        total = expected.sum(1, keepdims=True)
        close(network(lat, lon).tvstarma.weights(spec), expected / np.where(total, total, 1), 1e-6)


def test_great_circles_keep_their_digits_for_near_stations():
    found = network([50, 50 + 1e-7, 50 + 3e-7], [8, 8, 8])
    close(found.tvstarma.weights(InverseDistance(metric="great_circle"))[0], [0, 0.75, 0.25], 1e-6)


def test_exponential_rows_do_not_underflow():
    found = network([0, 10, 30], [0, 0, 0]).tvstarma.weights(NegativeExponential(scale_km=1))
    close(found.sum("neighbor"), 1)


def test_a_lonely_station_gets_a_zero_row_and_one_warning():
    data = panel(**AR)
    data["lat"] = data.lat.where(data.station != "S03", -60)
    with pytest.warns(tv.FitWarning, match="no neighbour.*S03") as caught:
        fit = data.tvstarma.fit(weights=DistanceBand(2000))
    assert len(caught) == 1
    assert fit.tvstarma.weights().sum("neighbor").round(9).values.tolist() == [1, 1, 1, 0, 1, 1]


def test_every_kind_of_matrix_gives_the_same_fit():
    data, spec = panel(**AR), InverseDistance(k=3)
    labelled = data.tvstarma.weights(spec)
    mixed = labelled.isel(station=[2, 0, 1, 5, 4, 3], neighbor=[5, 4, 3, 2, 1, 0])
    back = labelled[::-1, ::-1]
    graph = libpysal.graph.Graph.from_sparse(
        scipy.sparse.csr_array(back.values), list(back.station.values)
    )
    expected = data.tvstarma.fit(weights=spec)
    for matrix in (
        *(labelled, mixed, mixed.T, mixed.to_pandas(), mixed.to_series()),
        *(labelled.values, scipy.sparse.coo_matrix(labelled.values), graph, graph.to_W()),
    ):
        same_curves(data.tvstarma.fit(weights=matrix), expected)


def test_a_given_matrix_is_not_normalised():
    data = panel(**AR)
    w = data.tvstarma.weights()
    close(data.tvstarma.fit(weights=4 * w).phi * [1, 4], data.tvstarma.fit(weights=w).phi)


def test_an_unknown_id_in_a_matrix_is_an_error():
    data = panel(**AR)
    with pytest.raises(ValueError, match="unknown ids 'X'"):
        data.tvstarma.fit(weights=data.tvstarma.weights().to_pandas().rename({"S01": "X"}))


def test_learned_weights_find_a_directed_link():
    truth = 0.3 * np.eye(8) + 0.6 * np.eye(8, k=-1)
    data = panel(8, 5000, phi={(1, 1): 1.0}, weights=truth)
    close(data.tvstarma.weights(Learned()), truth, 0.05)
    assert "conditional on the learned" in str(
        data.tvstarma.fit(weights=Learned()).tvstarma.summary()
    )


def test_learned_weights_stay_sparse_and_do_not_overfit_a_short_record():
    spec = Nearest(4)
    data = panel(700, 160, phi=[0.4, 0.3], weights=spec)
    fit = data[:120].tvstarma.fit(weights=Learned(k=8))
    assert fit.sizes["link"] == 700 * 9
    assert ((fit.tvstarma.predict(data) - data)[120:] ** 2).mean() < 1.08


def test_each_learned_lag_finds_its_own_links(tmp_path):
    truths = [0.3 * np.eye(8) + 0.3 * np.eye(8, k=-1), 0.3 * np.roll(np.eye(8), 2, 1)]
    data = panel(8, 6000, phi={(1, 1): 1.0, (2, 2): 1.0}, weights=truths)
    fit = data.tvstarma.fit(weights=[Learned(lags=2), Nearest(2)], J=0)
    assert list(fit.term.values) == ["phi[1,0]", "phi[1,1]", "phi[1,2]", "phi[2,3]"]
    fit.to_netcdf(tmp_path / "fit.nc")
    again = xr.load_dataset(tmp_path / "fit.nc")
    close([operator(again, "phi", 0, s) for s in (1, 2)], truths, 0.05)
    close(again.tvstarma.predict(data), fit.fitted)


def test_far_stations_carry_what_the_near_ones_miss():
    lat, lon, truth = np.zeros(30), np.arange(30.0), np.zeros((30, 30))
    truth[:, 0] = 0.7
    data = tv.simulate(lat, lon, 1500, phi={(1, 1): 1.0}, weights=truth).z
    found = data.tvstarma.weights(Learned(k=3, far=2))
    assert ((found != 0).sum("neighbor") == 6).all()
    close(found, truth, 0.1)
    close(data[:, ::-1].tvstarma.weights(Learned(k=3, far=2))[::-1, ::-1], found)


def test_learned_lags_do_not_depend_on_the_chunks():
    data, spec = panel(45, 300, gaps=0.05), Learned(k=4, lags=3, far=2)
    same_curves(*(x.tvstarma.fit(weights=spec) for x in (data, data.chunk(time=70))), 1e-7)


def test_needless_lags_and_stations_cost_little_on_a_short_record():
    data = panel(80, 500, phi=[0.4, 0.3], weights=Nearest(4))
    errors = [
        ((data[:200].tvstarma.fit(weights=w, J=0).tvstarma.predict(data) - data)[200:] ** 2).mean()
        for w in (Learned(k=15, lags=3, far=12), Nearest(4))
    ]
    assert errors[0] < 1.04 * errors[1]


@pytest.mark.parametrize("bad", [{"lags": 0}, {"lags": 10**9}, {"far": -1}, {"far": 1.5}])
def test_learned_options_are_checked(bad):
    with pytest.raises(ValueError, match=f"Learned's {next(iter(bad))}"):
        Learned(**bad)


def test_stations_are_a_geodataframe(wind):
    frame = wind.tvstarma.stations()
    assert frame.crs.to_epsg() == 4326
    assert list(frame.index) == list(wind.station.values)
    close(frame.geometry.y, wind.lat)


def test_more_lags_than_times_are_refused():
    with pytest.raises(ValueError, match="lags=8 leaves nothing"):
        panel(steps=6).tvstarma.weights(Learned(lags=8))
