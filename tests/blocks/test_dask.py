import os
import pickle
import shutil
import subprocess
import sys

import dask
import dask.array as da
import distributed
import numpy as np
import pytest
import weather
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import AR, ESTIMATORS, close, panel, same_curves

import xtvstarma as tv
from xtvstarma._numerics.kernels.compiling import kernel
from xtvstarma._numerics.progress import Progress

CHUNKINGS = [
    {"time": 100},
    {"station": 1},
    {"time": (7, 1, 190, 2, 200), "station": 4},
    {"time": 1},
]


def refuse(*_, **__):
    raise AssertionError("something was computed")


def same_fit(lazy, eager):
    tolerance = 1e-6 if "theta" in eager else 1e-9
    same_curves(lazy, eager, tolerance)
    for name in ("fitted", "residual", "sigma2", "last_value", "fill_slope"):
        close(lazy[name], eager[name], tolerance)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_any_chunking_gives_the_fit_in_memory(name, gaps):
    data = panel(gaps=gaps)
    eager = data.tvstarma.fit(**ESTIMATORS[name])
    for chunks in CHUNKINGS[: None if name == "ar2" else 3]:
        same_fit(data.chunk(chunks).tvstarma.fit(**ESTIMATORS[name]), eager)


@given(st.sets(st.integers(1, 299), max_size=6), st.integers(1, 4), st.sampled_from([1, 3, 90]))
def test_ragged_chunks_and_long_lags(cuts, stations, lag):
    data, options = panel(4, 300, gaps=0.05, **AR), {"ar": {1: [0, 1], lag: [1]}, "J": 1}
    chunks = {"time": tuple(np.diff([0, *sorted(cuts), 300]).tolist()), "station": stations}
    same_fit(data.chunk(chunks).tvstarma.fit(**options), data.tvstarma.fit(**options))


def test_a_slowly_fading_ma_part_still_agrees():
    data, options = panel(3, 600, theta=[0.97]), {"ar": 0, "ma": 1, "J": 0, "weights": []}
    lazy, eager = (x.tvstarma.fit(**options) for x in (data.chunk(time=64), data))
    close(lazy.residual, eager.residual, 1e-6)


def test_files_of_every_kind(tmp_path):
    data = panel().to_dataset()
    for i in range(6):
        data.isel(station=[i]).to_netcdf(tmp_path / f"station{i}.nc")
    data.chunk(time=90).to_zarr(tmp_path / "all.zarr")
    eager = data.tvstarma.fit(ma=1)
    for source in (
        xr.open_mfdataset(f"{tmp_path}/station*.nc"),
        xr.open_zarr(tmp_path / "all.zarr"),
    ):
        with source:
            fit = source.tvstarma.fit(ma=1)
            fit.to_netcdf(tmp_path / "fit.nc")
            fit.to_zarr(tmp_path / "fit.zarr", mode="w")
        same_fit(xr.load_dataset(tmp_path / "fit.nc"), eager)
        same_fit(xr.open_zarr(tmp_path / "fit.zarr"), eager)


def test_station_chunks_are_read_in_batches(monkeypatch):
    monkeypatch.setattr("xtvstarma._blocks.lazy.BLOCK_CELLS", 300)
    monkeypatch.setattr("xtvstarma._blocks.lazy._BYTES_IN_FLIGHT", 5000)
    whole, picks = panel(gaps=0.1), {"time": slice(5, None), "station": [4, 0, 1, 5]}
    data, lazy = whole.isel(picks), whole.chunk(station=1).isel(picks)
    for options in (ESTIMATORS["arma"], ESTIMATORS["kalman"]):
        same_fit(lazy.tvstarma.fit(**options), data.tvstarma.fit(**options))
    close(lazy.tvstarma.regressors(J=1), data.tvstarma.regressors(J=1))


def test_a_lazy_grid():
    coords = {"time": np.arange(90), "lat": [50.0, 51], "lon": [1.0, 2, 3]}
    data = xr.DataArray(panel(6, 90).values.reshape(90, 2, 3), coords)
    lazy = data.chunk(time=40, lat=1, lon=2)
    same_fit(lazy.tvstarma.fit(), data.tvstarma.fit())
    close(lazy.tvstarma.regressors(J=1), data.tvstarma.regressors(J=1))


def test_what_is_lazy_computes_nothing():
    data = panel(gaps=0.1)
    lazy = data.chunk(time=100)
    lazy = lazy.assign_coords(lat=data.lat, lon=data.lon)
    fit = lazy.tvstarma.fit(ma=1, J=0)  # a summary that reports a change reads the data for steps
    psi = lazy.tvstarma.regressors(J=2, weights=tv.weights.Learned())
    with dask.config.set(scheduler=refuse):
        predicted = fit.tvstarma.predict(lazy)
        repr(fit), fit.tvstarma.summary(), fit.tvstarma.bands(), fit.tvstarma.stability()
        for array in (psi, predicted, fit.fitted, fit.residual):
            with pytest.raises(AssertionError, match="computed"):
                array.compute()
    close(psi, data.tvstarma.regressors(J=2, weights=tv.weights.Learned()))
    close(predicted, fit.fitted)


def test_an_ar_fit_reads_each_chunk_three_times():
    reads, data = [], panel(**AR)

    def read(block):
        reads.append(len(block))
        return block

    values = da.from_array(data.values, (100, -1)).map_blocks(read, meta=np.empty((0, 0)))
    data.copy(data=values).tvstarma.fit()
    assert sum(reads) == 3 * 400


def test_the_graph_holds_the_weights_once_and_grows_with_the_chunks():
    def graph(steps):
        data = panel(300, steps, **AR).chunk(time=64)
        return dict(data.tvstarma.fit(J=0).residual.data.dask), data.nbytes

    (short, _), (long, data_bytes) = graph(640), graph(1280)
    assert len(long) <= 2.1 * len(short)
    weight_bytes = 300 * 64 * 12
    assert sum(len(pickle.dumps(task)) for task in long.values()) < data_bytes + 3 * weight_bytes


def test_every_verb_takes_dask():
    data = panel(gaps=0.1).to_dataset().assign(x=("time", np.sin(np.arange(400.0))))

    def answers(source):
        verbs = source.tvstarma.fit(ma=1, weights=tv.weights.Learned(3)).tvstarma
        return [
            *(
                source.tvstarma.acf(),
                source.tvstarma.pacf(),
                source.tvstarma.backtest(ma=1, exog="x"),
            ),
            source.tvstarma.select().table.cv.to_xarray(),
            *(verbs.acf(), verbs.test_whiteness(), verbs.spectrum(times=2), verbs.predict(source)),
            *(verbs.forecast(2, source), verbs.simulate(2)),
        ]

    for lazy, eager in zip(answers(data.chunk(time=70, station=4)), answers(data), strict=True):
        xr.testing.assert_allclose(lazy, eager, atol=1e-6)


@pytest.fixture(scope="module")
def cluster():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(host="127.0.0.1", processes=True, **options) as running:
        yield running


@pytest.fixture
def client(cluster):
    with distributed.Client(cluster) as connected:
        yield connected


@pytest.mark.xdist_group("cluster")
@pytest.mark.parametrize("name", ["ar", "arma", "kalman"])
def test_a_cluster_of_processes_gives_the_same_fit(client, name, tmp_path, capsys):
    data = panel(gaps=0.05)
    with distributed.get_task_stream(client) as stream:
        fit = data.chunk(time=100).tvstarma.fit(progress=True, **ESTIMATORS[name])
    assert len(stream.data) > 4
    assert "pass" in capsys.readouterr().err
    fit.to_zarr(tmp_path / "fit.zarr")
    same_fit(xr.open_zarr(tmp_path / "fit.zarr"), data.tvstarma.fit(**ESTIMATORS[name]))


@pytest.mark.xdist_group("cluster")
def test_batches_on_a_cluster_with_and_without_persisting(client, monkeypatch):
    monkeypatch.setattr("xtvstarma._blocks.lazy.BLOCK_CELLS", 600)
    monkeypatch.setattr("xtvstarma._blocks.lazy._BYTES_IN_FLIGHT", 5000)
    data = panel(**AR)
    for lazy in (data.chunk(station=2), data.chunk(station=2).persist()):
        same_fit(lazy.tvstarma.fit(), data.tvstarma.fit())


@pytest.mark.xdist_group("cluster")
def test_a_worker_that_dies_in_mid_fit_changes_nothing(client, tmp_path):
    data, log = panel(), tmp_path / "reads"

    def read(block, block_id=None):
        if block_id[0] == 2:
            with log.open("a") as file:
                file.write(f"{os.getpid()}\n")
            if len(log.read_text().split()) == 4:
                os._exit(1)
        return block

    values = da.from_array(data.values, (100, -1)).map_blocks(read, meta=np.empty((0, 0)))
    same_fit(data.copy(data=values).tvstarma.fit(ma=1), data.tvstarma.fit(ma=1))
    assert int(log.read_text().split()[3]) not in client.run(os.getpid).values()


@pytest.mark.parametrize("chunks", [None, {"time": 100}])
def test_progress_shows_on_request_and_is_silent_in_scripts(capsys, monkeypatch, chunks):
    monkeypatch.setattr("xtvstarma._numerics.progress._PATIENCE_SECONDS", 0)
    data = panel().chunk(chunks) if chunks else panel()
    data.tvstarma.fit()
    assert capsys.readouterr() == ("", "")
    data.tvstarma.fit(progress=True)
    assert "residuals" in capsys.readouterr().err
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    data.tvstarma.fit()
    assert "residuals" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("watched", "progress", "told"), [(True, None, 1), (True, False, 0), (False, None, 0)]
)
def test_a_person_who_is_watching_is_told_once_of_compiling(
    capsys, monkeypatch, tmp_path, watched, progress, told
):
    monkeypatch.setattr("xtvstarma._numerics.progress._announced", set())
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("sys.stderr.isatty", lambda: watched)
    with Progress(progress):
        double = kernel(lambda x: 2 * x)
        assert (double(1), double(1.5)) == (2, 3)
    assert capsys.readouterr().err.count("compiling") == told


@pytest.mark.xdist_group("cluster")
@pytest.mark.filterwarnings("error:Sending large graph")
def test_large_weights_reach_a_cluster_in_pieces(cluster, monkeypatch):
    monkeypatch.setattr("xtvstarma._blocks.sharing._PIECE_BYTES", 100_000)
    data, w = panel(200, 130, **AR), np.random.default_rng(0).random((200, 200)) / 100
    data[50, 3] = np.nan
    lazy = data.astype("f4").copy(data=da.from_array(data.values.astype("f4"), (65, -1)))
    eager = data.tvstarma.fit(weights=w, J=0)
    predicted = eager.tvstarma.predict(lazy)  # before there is a client
    threshold = {"distributed.admin.large-graph-warning-threshold": "300kB"}
    with distributed.Client(cluster), dask.config.set(threshold):
        fit = lazy.tvstarma.fit(weights=w, J=0)
        close(fit.phi, eager.phi, 1e-6)
        close(fit.residual, eager.residual, 1e-5)
        close(predicted.persist(), eager.fitted, 1e-5)
        close(fit.tvstarma.fill(lazy).filled, eager.tvstarma.fill().filled, 1e-4)
    close(fit.residual, eager.residual, 1e-5)  # and after it has gone


@pytest.mark.parametrize("chunks", [{"time": 100}, {"station": 1}])
def test_equal_calls_have_equal_tokens_and_others_do_not(chunks, monkeypatch):
    monkeypatch.setattr("xtvstarma._blocks.lazy._BYTES_IN_FLIGHT", 5000)
    monkeypatch.setattr("xtvstarma._blocks.lazy.BLOCK_CELLS", 600)
    data = panel(gaps=0.05, **AR)
    lazy, fit = data.chunk(chunks), data.tvstarma.fit(J=0)

    def tokens(fit, lazy, ar):
        verbs = fit.tvstarma
        results = [verbs.predict(lazy), verbs.fill(lazy).filled, verbs.outliers(lazy).score]
        results += [lazy.tvstarma.fit(ar=ar, J=0).residual, lazy.tvstarma.regressors(ar=ar, J=0)]
        return np.array([dask.base.tokenize(result.data) for result in results])

    first = tokens(fit, lazy, 1)
    assert (tokens(fit.copy(deep=True), lazy, 1) == first).all()
    assert (tokens(data.tvstarma.fit(J=1, penalty=0), lazy, 2) != first).all()


def test_the_first_fits_of_a_process_leave_dasks_settings_alone():
    program = """
import copy, dask, xtvstarma as tv
from concurrent.futures import ThreadPoolExecutor
wind = tv.datasets.irish_wind().isel(time=slice(400))
fit = wind.chunk(time=100).tvstarma.fit().compute()
assert abs(fit.phi - wind.tvstarma.fit().phi).max() < 1e-9
fit.tvstarma.forecast(2, wind.chunk(time=100))
import distributed
before = copy.deepcopy(dask.config.config)
list(ThreadPoolExecutor(2).map(lambda _: wind.chunk(time=100).tvstarma.fit(), range(4)))
assert dask.config.config == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("options", [{}, {"ma": 1}])
def test_a_lazy_fit_notices_that_its_source_has_changed(tmp_path, options):
    data, store = panel(gaps=0.05), tmp_path / "data.zarr"
    data.chunk(time=100).to_zarr(store)
    fit = xr.open_zarr(store).tvstarma.fit(J=0, **options)
    data.where(data.time != data.time[250], data + 0.01).chunk(time=100).to_zarr(store, mode="w")
    with pytest.raises(ValueError, match=r"has changed.*step 250"):
        fit.residual.compute()
    shutil.rmtree(store)
    with pytest.raises(ValueError, match="rewritten or deleted"):
        fit.fitted.compute()


@pytest.mark.xdist_group("cluster")
def test_pooled_members_give_the_same_numbers_on_a_cluster(client):
    data = weather.ensemble(0, n_members=3, n_years=80, shape=(3, 4))
    lazy = data.chunk(member=1, time=40)
    close(
        lazy.tvstarma.fit(pool="member", trend="smooth").phi,
        data.tvstarma.fit(pool="member", trend="smooth").phi,
    )
    options = {"pool": "member", "center": "ensemble", "max_lag": 8}
    for name, found in lazy.tvstarma.memory(**options).data_vars.items():
        if name in ("duration", "duration_se", "autocorrelation_change"):
            close(found, data.tvstarma.memory(**options)[name], 1e-7)
