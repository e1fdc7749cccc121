"""Print the table of docs/performance.md. Name some parts to run only those.

With --cpu, calls are timed by the processor time of one thread, which suits a busy machine.
"""

import os
import sys
import warnings

from anomalies import anomalies, anomalies_memory, members, members_memory
from common import NoDataError, report
from memory import memory, scale
from places import places, places_memory
from rain import rain
from reading import reading
from real import fill, fill_sparse, gaps
from release import release, release_mending
from speed import large, small, sparse, varmax, wide
from startup import startup
from steps import steps, steps_memory
from threadpoolctl import threadpool_limits

import xtvstarma as tv

# Memory comes first: a child process would inherit this one's peak.
PARTS = (
    memory,
    scale,
    places_memory,
    steps_memory,
    anomalies_memory,
    members_memory,
    release,
    release_mending,
    anomalies,
    members,
    small,
    wide,
    varmax,
    large,
    gaps,
    sparse,
    fill,
    fill_sparse,
    steps,
    rain,
    places,
    reading,
    startup,
)

if __name__ == "__main__":
    parts, names = {x.__name__: x for x in PARTS}, [x for x in sys.argv[1:] if x != "--cpu"]
    if unknown := set(names) - set(parts):
        raise SystemExit(f"Unknown part {unknown}. Choose from {list(parts)}.")
    if "--cpu" in sys.argv:
        os.environ["OMP_NUM_THREADS"] = "1"
        threadpool_limits(1)
    warnings.filterwarnings("ignore", ".*[Ll]eft out", tv.FitWarning)  # a nearly empty station
    warnings.filterwarnings("ignore", ".*values .*seem to be", tv.FitWarning)  # real faults
    print("| Case | xtvstarma | Other | Ratio | Target |\n|---|---|---|---|---|")
    for name in [x for x in parts if x in names or not names]:
        try:
            parts[name]()
        except NoDataError as reason:
            report(name, f"skipped: {reason}", "", "")
