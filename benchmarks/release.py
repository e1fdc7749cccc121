"""Today's code against the last release, which is taken from the git history.

The two cannot share a process, so each case runs in fresh ones, which take turns.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import CLOCK, NoDataError, real_path, times_as_long

ROOT = Path(__file__).resolve().parent.parent
sys.path.append(str(ROOT / "tools"))
from same_results import package_at  # noqa: E402

RELEASE = "805b578"
WARM = """
import warnings, xarray as xr, xtvstarma as tv
from common import panel, race
warnings.simplefilter("ignore")
data = {data}
call = lambda: data.tvstarma.{call}
call()
print(race(call, rounds=3)[0])
"""
ONCE = """
import warnings, xarray as xr, xtvstarma as tv
from common import CLOCK
warnings.simplefilter("ignore")
data = {data}
data[:400, :30].tvstarma.{verb}()
start = CLOCK()
data.tvstarma.{verb}()
print(CLOCK() - start)
"""
COLD = f"""
from time import {CLOCK.__name__} as now
start = now()
import xtvstarma as tv
wind = tv.datasets.irish_wind()
{{statement}}
print(now() - start)
"""


def _seconds(package, program, **environment):
    environment = os.environ | environment | {"PYTHONPATH": str(ROOT / "benchmarks")}
    command = [sys.executable, "-c", program, *sys.argv[1:]]
    return float(subprocess.check_output(command, cwd=package, env=environment))


def _packages():
    try:
        return ROOT, package_at(RELEASE)
    except (OSError, subprocess.CalledProcessError) as error:
        raise NoDataError(f"the git history does not hold {RELEASE}") from error


def _compare(case, program, turns=3):
    times = [[_seconds(package, program) for package in _packages()] for _ in range(turns)]
    times_as_long(f"{case}, against the last release", *map(min, zip(*times, strict=True)))


def release():
    for n, steps in ((8, 300), (30, 7304)):
        for name, ma in (("AR", 0), ("ARMA", 1)):
            program = WARM.format(data=f"panel({n}, {steps}, {ma})", call=f"fit(ma={ma})")
            _compare(f"{name}, {n} × {steps:,}", program)

    _compare("import, and load the wind", COLD.format(statement=""), turns=7)
    first_fit = COLD.format(statement="wind.tvstarma.fit(ma=1)")
    _compare("a new process's first ARMA fit", first_fit, turns=7)
    times = []
    for package in _packages():
        with tempfile.TemporaryDirectory() as cache:
            times.append(_seconds(package, first_fit, NUMBA_CACHE_DIR=cache))
    times_as_long("the first ARMA fit ever, against the last release", *times)

    midwest = f"xr.load_dataset({str(real_path('ghcn_midwest_all'))!r}).prcp"
    for name, ma in (("AR", 0), ("ARMA", 1)):
        call = f"fit(ma={ma}, transform='log10p1', weights=tv.weights.InverseDistance(k=16))"
        _compare(f"{name}, Midwest 315 with its gaps", WARM.format(data=midwest, call=call))


def release_mending():
    heat = f"xr.load_dataset({str(real_path('us_daily'))!r}).tmax"
    for verb in ("outliers", "fill"):
        _compare(f"{verb}, US", ONCE.format(data=heat, verb=verb), turns=1)
