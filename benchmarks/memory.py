"""50,000 stations × 14,610 days from a 2.9 GB float32 Zarr store, each fit in a new process."""

import resource
import subprocess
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
from common import SPARSE, panel, report, seconds

STATIONS, STEPS = 50_000, 14_610


def write_store(path):
    """An ARMA process, written a year at a time."""
    start = panel(STATIONS, 40, ma=0, weights=SPARSE, burn_in=0)
    fit = start.tvstarma.fit(weights=SPARSE, J=0)
    w = scipy.sparse.csr_array(
        (fit.weight.values, (fit.weight_station.values, fit.weight_neighbor.values))
    )
    coords = {"time": xr.date_range("1980", periods=STEPS), "lat": start.lat, "lon": start.lon}
    blank = da.zeros((STEPS, STATIONS), dtype="float32", chunks=(365, STATIONS))
    xr.Dataset({"z": (("time", "station"), blank)}, coords).to_zarr(
        path, compute=False, consolidated=False
    )
    store, rng = zarr.open_array(path / "z", mode="r+"), np.random.default_rng(0)
    z, shock = np.zeros((2, STATIONS))
    for first in range(0, STEPS, 365):
        year = rng.standard_normal((min(365, STEPS - first), STATIONS), dtype="float32")
        for day in year:
            z, shock = 0.5 * z + 0.3 * shock + w @ (0.2 * z + 0.1 * shock) + day, day.copy()
            day[:] = z
        store[first : first + 365] = year


def fit_store(path, ma, workers):
    """Prints the time and the peak memory of the fullest process, in bytes."""

    def peak():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
            1 if sys.platform == "darwin" else 1024
        )

    if workers:
        limits = {"n_workers": workers, "threads_per_worker": 1, "memory_limit": "1.5GB"}
        client = distributed.Client(host="127.0.0.1", dashboard_address=None, **limits)
    start = time.perf_counter()
    fit = xr.open_zarr(path, consolidated=False).tvstarma.fit(weights=SPARSE, ma=ma)
    elapsed = time.perf_counter() - start
    if ma and abs(fit.theta - [0.3, 0.1]).max() > 0.01:
        raise SystemExit("The fit is wrong.")
    print(elapsed, max(client.run(peak).values()) if workers else peak())
    if workers:
        client.close()


def memory():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "network.zarr")
        subprocess.run([sys.executable, __file__, path], check=True)
        for name, ma in (("AR", 0), ("ARMA", 1)):
            for scheduler, workers in (("threads", 0), ("two workers of 1.5 GB", 2)):
                output = subprocess.check_output(
                    [sys.executable, __file__, path, str(ma), str(workers)]
                )
                elapsed, peak = map(float, output.split())
                share = f"{peak / (4 * STATIONS * STEPS):.2f} of the data"
                case = f"{name}, 50,000 × 14,610 from Zarr, {scheduler}"
                report(
                    case, f"{seconds(elapsed)}, peak {peak / 1e9:.2f} GB", "2.9 GB", share, "1.5 GB"
                )


if __name__ == "__main__":
    if len(sys.argv) == 2:
        write_store(Path(sys.argv[1]))
    else:
        fit_store(sys.argv[1], *map(int, sys.argv[2:]))
