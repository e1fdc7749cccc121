"""What a new process pays: the import, and the first fit with and without compiled kernels."""

import os
import subprocess
import sys
import tempfile

from common import report, seconds

TIMED = "import time\n{}\nstart = time.perf_counter()\n{}\nprint(time.perf_counter() - start)"
SETUP = "import xtvstarma as tv; wind = tv.datasets.irish_wind()"
FITS = {"AR": "", "ARMA": "ma=1", "Kalman": "ma=1, J=2, method='kalman'"}


def timed(setup, statement, **environment):
    command = [sys.executable, "-c", TIMED.format(setup, statement)]
    return float(subprocess.check_output(command, env=os.environ | environment))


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
        with tempfile.TemporaryDirectory() as cache:
            first, later = (
                timed(SETUP, f"wind.tvstarma.fit({options})", NUMBA_CACHE_DIR=cache)
                for _ in range(2)
            )
        case = f"{name}, first fit ever, against a later process's first"
        report(case, seconds(first), seconds(later), f"{first / later:.1f}×", "15 s; 3 s")
