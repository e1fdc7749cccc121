"""Data, timing and reporting for the benchmarks."""

import inspect
import json
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

import xtvstarma as tv

SPARSE = tv.weights.InverseDistance(k=16)
CLOCK = time.process_time if "--cpu" in sys.argv else time.perf_counter


class NoDataError(Exception):
    pass


def real_panel(name):
    return xr.load_dataset(real_path(name))


def real_path(name):
    if "XTVSTARMA_TEST_DATA" not in os.environ:
        raise NoDataError("XTVSTARMA_TEST_DATA is not set")
    return Path(os.environ["XTVSTARMA_TEST_DATA"], "panels", f"{name}.nc")


def sites(n):
    """In random order, which is the worst case for the cache."""
    rng = np.random.default_rng(0)
    return rng.uniform(37, 48, n), rng.uniform(-103, -83, n)


def panel(n, steps, ma, **options):
    theta = [0.3, 0.1] if ma else None
    return tv.simulate(*sites(n), steps, phi=[0.5, 0.2], theta=theta, **options).z


def race(*calls, rounds=7):
    """Each call's least time. They take turns, so that a busy moment slows them all alike.

    A short call is repeated within its turn, until its rival's BLAS threads have stopped spinning.
    """
    least = np.full(len(calls), np.inf)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            turn_ends = CLOCK() + 0.4
            while (start := CLOCK()) < turn_ends:
                call()
                least[i] = min(least[i], CLOCK() - start)
    return least


def report(case, ours, other, figure, target=""):
    print(f"| {case} | {ours} | {other} | {figure} | {target} |", flush=True)


def seconds(value):
    return f"{1000 * value:.0f} ms" if value < 1 else f"{value:.1f} s"


def faster(case, ours, other, target=""):
    report(case, seconds(ours), seconds(other), f"{other / ours:,.1f}× faster", target)


def times_as_long(case, ours, other, target=""):
    report(case, seconds(ours), seconds(other), f"{ours / other:.2f}×", target)


def apart(function, *arguments):
    """Call a function in a new process, so that its peak is its own. Its file must run it."""
    call = function.__name__, json.dumps(arguments, default=str)
    return json.loads(subprocess.check_output([sys.executable, inspect.getfile(function), *call]))


def peak():
    """This process's peak memory in bytes."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
