"""What a new process pays: the import, and the first fit with and without compiled kernels."""

import os
import subprocess
import sys
import tempfile

from common import CLOCK, real_path, report, seconds, times_as_long

TIMED = f"from time import {CLOCK.__name__} as now\n{{}}\nstart = now()\n{{}}\nprint(now() - start)"
SETUP = "import xtvstarma as tv; wind = tv.datasets.irish_wind()"
FITS = {"AR": "", "ARMA": "ma=1", "Kalman": "ma=1, J=2, method='kalman'"}


def timed(setup, statement, **environment):
    command = [sys.executable, "-c", TIMED.format(setup, statement)]
    return float(subprocess.check_output(command, env=os.environ | environment))


def first_and_later(setup, statement):
    with tempfile.TemporaryDirectory() as cache:
        return [timed(setup, statement, NUMBA_CACHE_DIR=cache) for _ in range(2)]


def startup():
    ours = min(timed("import xarray", "import xtvstarma") for _ in range(5))
    theirs = min(timed("", "import xarray") for _ in range(5))
    report(
        "import, added to xarray's",
        seconds(ours),
        seconds(theirs),
        f"{ours / theirs:.2f}×",
        "0.15 s",
    )
    for name, options in FITS.items():
        first, later = first_and_later(SETUP, f"wind.tvstarma.fit({options})")
        case = f"{name}, first fit ever, against a later process's first"
        report(case, seconds(first), seconds(later), f"{first / later:.1f}×", "15 s; 3 s")
    path = str(real_path("ghcn_midwest_30"))
    load = f"import xarray, xtvstarma; data = xarray.load_dataset({path!r})"
    both = first_and_later("", f"{load}; data.prcp.tvstarma.fit(ma=1, transform='log10p1')")
    times_as_long("ARMA, Midwest 30 with gaps, first process ever against a later", *both, "3.5×")
