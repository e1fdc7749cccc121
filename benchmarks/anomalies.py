"""The speed of memory and travel, and the cost of ensembles."""

import json
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.ndimage
import xarray as xr
import zarr
from common import SPARSE, apart, panel, peak, race, real_panel, report, seconds, times_as_long


def plain_map(data):
    z = data.groupby("time.month") - data.groupby("time.month").mean()
    return xr.corr(z, z.shift(time=1), "time")


def anomalies():
    heat = real_panel("us_daily").tmax
    verbs = heat.tvstarma
    calls = lambda: verbs.memory(station_steps=None), lambda: plain_map(heat)
    times_as_long("memory with no steps, US, against a plain lag-1 map", *race(*calls, rounds=3))
    memory, travel, homogenize = race(verbs.memory, verbs.travel, verbs.homogenize, rounds=1)
    times_as_long("memory, US, against homogenize", memory, homogenize)
    times_as_long("travel, US, against homogenize", travel, homogenize)
    parts = heat, heat[: len(heat) // 2], heat[:, ::2]
    for verb in ("memory", "travel"):
        calls = [
            lambda x=x, verb=verb: getattr(x.tvstarma, verb)(station_steps=None) for x in parts
        ]
        whole, half_times, half_stations = race(*calls, rounds=1)
        times_as_long(f"{verb}, against half the times", whole, half_times)
        times_as_long(f"{verb}, against half the stations", whole, half_stations)


def members():
    one = panel(200, 1800, ma=0, weights=SPARSE)
    many, few = (one.expand_dims(member=count).copy() for count in (16, 4))
    loop, each, pooled, fewer = race(
        lambda: [member.tvstarma.fit() for member in many],
        many.tvstarma.fit,
        lambda: many.tvstarma.fit(pool="member"),
        lambda: few.tvstarma.fit(pool="member"),
        rounds=2,
    )
    times_as_long("16 members of 200 × 1,800, against a loop", each, loop)
    times_as_long("the same pooled, against the loop", pooled, loop)
    times_as_long("the same pooled, against 4 members", pooled, fewer)


def write_grid(path, n_members, n_times, shape, freq):
    """Smooth weather that keeps 0.7 of itself, and moves three cells east at each step."""
    coords = {
        "time": xr.date_range("1900", periods=n_times, freq=freq),
        "lat": np.linspace(-89.5, 89.5, 180)[:: 180 // shape[0]][: shape[0]],
        "lon": np.arange(shape[1]) * 1.0,
    }
    blank = da.zeros((n_members, n_times, *shape), dtype="float32", chunks=(1, 120, -1, -1))
    grid = xr.Dataset({"z": (("member", "time", "lat", "lon"), blank)}, coords)
    grid.to_zarr(path, compute=False, consolidated=False, encoding={"z": {"compressors": None}})
    store, rng = zarr.open_array(Path(path, "z"), mode="r+"), np.random.default_rng(0)
    for member in range(n_members):
        z = np.zeros(shape, "float32")
        for first in range(0, n_times, 120):
            noise = rng.random((min(120, n_times - first), *shape), dtype="float32") - 0.5
            block = scipy.ndimage.uniform_filter(noise, (1, 7, 7), mode="wrap")
            for step in block:
                step[:] = z = 0.7 * np.roll(z, 3, axis=1) + step
            store[member, first : first + 120] = block


def run(path, verb):
    """The time, and the process's peak memory in bytes."""
    start, data = time.perf_counter(), xr.open_zarr(path, consolidated=False)
    options = {"pool": "member"} if data.sizes["member"] > 1 else {}
    getattr(data.tvstarma, verb)(**options)
    return time.perf_counter() - start, peak()


def measure(case, verbs, *grid):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "grid.zarr")
        apart(write_grid, path, *grid)
        size = zarr.open_array(path / "z").nbytes
        for verb in verbs:
            elapsed, most = apart(run, path, verb)
            ours = f"{seconds(elapsed)}, peak {most / 1e9:.2f} GB"
            report(
                f"{verb}, {case}", ours, f"{size / 1e9:.2g} GB", f"{most / size:.2f} of the data"
            )


def anomalies_memory():
    measure("64,800 cells × 7,305 days", ("memory", "travel"), 1, 7305, (180, 360), "D")


def members_memory():
    measure("30 pooled members × 10,080 × 1,800", ("memory", "fit"), 30, 1800, (90, 112), "MS")


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
