"""Large networks from float32 Zarr stores, each call in a new process."""

import contextlib
import json
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import distributed
import numpy as np
import scipy.sparse
import xarray as xr
import zarr
from common import SPARSE, apart, panel, peak, report, seconds

FITS = {"AR": {}, "ARMA": {"ma": 1}, "likelihood": {"method": "likelihood"}}


def write_store(path, stations, steps, missing, uneven):
    """An ARMA process, written a year at a time. An ``uneven`` one has a φ for each station."""
    start = panel(stations, 40, ma=0, weights=SPARSE, burn_in=0)
    fit = start.tvstarma.fit(weights=SPARSE, J=0)
    w = scipy.sparse.csr_array(
        (fit.weight.values, (fit.weight_station.values, fit.weight_neighbor.values))
    )
    coords = {"time": xr.date_range("1980", periods=steps), "lat": start.lat, "lon": start.lon}
    blank = da.zeros((steps, stations), dtype="float32", chunks=(365, stations))
    xr.Dataset({"z": (("time", "station"), blank)}, coords).to_zarr(
        path, compute=False, consolidated=False
    )
    store, rng = zarr.open_array(Path(path, "z"), mode="r+"), np.random.default_rng(0)
    z, shock = np.zeros((2, stations))
    phi = 0.5 + uneven * (0.1 * np.sin(start.lon.values / 3) + 0.03 * np.sin(np.arange(stations)))
    for first in range(0, steps, 365):
        year = rng.standard_normal((min(365, steps - first), stations), dtype="float32")
        for day in year:
            z, shock = phi * z + 0.3 * shock + w @ (0.2 * z + 0.1 * shock) + day, day.copy()
            day[:] = z
        if missing:
            year[rng.random(year.shape, dtype="float32") < missing] = np.nan
        store[first : first + 365] = year


def turn_store(source, path):
    """A copy whose chunks each hold 500 stations' whole records."""
    data = xr.open_zarr(source, consolidated=False, chunks=None).drop_encoding()
    blank = da.zeros(data.z.shape, dtype="float32", chunks=(-1, 500))
    data.assign(z=(data.z.dims, blank)).to_zarr(path, compute=False, consolidated=False)
    old, new = (zarr.open_array(Path(x, "z"), mode="r+") for x in (source, path))
    for first in range(0, old.shape[1], 12_500):
        new[:, first : first + 12_500] = old[:, first : first + 12_500]


def with_moves(z):
    """Lazily, with weather that all stations share, and one move at each station."""
    rng, (steps, stations) = np.random.default_rng(0), z.shape
    shared = xr.DataArray(3 * rng.standard_normal(steps, dtype="float32"), dims="time")
    dates = xr.DataArray(rng.integers(365, steps - 365, stations), dims="station")
    day = xr.DataArray(np.arange(steps), dims="time").chunk(time=365)
    return z + shared + np.float32(2) * (day > dates)


def run(path, job, workers):
    """The time, and the peak memory of the fullest process in bytes."""

    if workers:
        limits = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": "1.5GB"}
        client = distributed.Client(host="127.0.0.1", dashboard_address=None, **limits)
    start, data = time.perf_counter(), xr.open_zarr(path, consolidated=False)
    if job == "fill":
        data.tvstarma.fill().to_zarr(Path(path).with_name("filled.zarr"), consolidated=False)
    elif job == "homogenize":
        result = with_moves(data.z).tvstarma.homogenize()
        result.to_zarr(Path(path).with_name("adjusted.zarr"), consolidated=False)
        if result.sizes["step"] < 0.9 * data.sizes["station"]:
            raise SystemExit("The moves were not found.")
    elif job == "local":
        data.tvstarma.fit(weights=SPARSE, local=True, cycles="year").tvstarma.maps()
    else:
        fit = data.tvstarma.fit(weights=SPARSE, **FITS[job])
        if job == "ARMA" and abs(fit.theta - [0.3, 0.1]).max() > 0.01:
            raise SystemExit("The fit is wrong.")
    found = time.perf_counter() - start, max(client.run(peak).values()) if workers else peak()
    if workers:
        client.close()
    return found


def measure(case, path, job, target, workers=0):
    elapsed, most = apart(run, path, job, workers)
    size = zarr.open_array(path / "z").nbytes
    ours = f"{seconds(elapsed)}, peak {most / 1e9:.2f} GB"
    report(case, ours, f"{size / 1e9:.2g} GB", f"{most / size:.2f} of the data", target)


@contextlib.contextmanager
def store(stations, steps, missing=0, uneven=False):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "network.zarr")
        apart(write_store, path, stations, steps, missing, uneven)
        yield path


def memory():
    with store(50_000, 14_610) as path:
        for job in ("AR", "ARMA"):
            measure(f"{job}, 50,000 × 14,610 from Zarr, threads", path, job, "1.5 GB")
            measure("the same, on two workers of 1.5 GB", path, job, "1.5 GB", workers=2)


def scale():
    with store(10_000, 3652, missing=0.1) as path:
        measure("fill, 10,000 × 3,652 with 10% missing, Zarr to Zarr", path, "fill", "2 GB")
    with store(50_000, 14_610) as path:
        measure("likelihood, 50,000 × 14,610 from Zarr", path, "likelihood", "2 GB")
        apart(turn_store, path, turned := path.with_name("stations.zarr"))
        measure("AR, the same in chunks of 500 whole records", turned, "AR", "2 GB")
    with store(120_000, 14_610) as path:
        measure("AR, 120,000 × 14,610 from Zarr", path, "AR", "2 GB")


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
