"""False alarms on real weather: shuffle its anomalies in blocks of 60 days, and no change is left.

    python examples/shuffled.py [PANELS]

PANELS is a folder with ghcn_midwest_30.nc. Without it, only the Irish wind is used.
"""

import warnings
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
from common import parser, show
from skill import SCALES, anomalies, networks

import xtvstarma as tv

BLOCK = 60


def shuffled(data, transform, runs):
    data = data.transpose("time", "station").isel(time=slice(len(data.time) // BLOCK * BLOCK))
    blocks = anomalies(SCALES[transform](data), len(data)).reshape(-1, BLOCK, data.shape[1])
    for seed in range(runs):
        values = np.random.default_rng(seed).permutation(blocks).reshape(data.shape)
        yield data.copy(data=values).rename("anomaly").drop_attrs()


def false_alarms(data, transform, runs, **options):
    """At the 5% level: the test of each curve, and a jump in either."""
    rows = []
    for record in shuffled(data, transform, runs):
        verbs = record.tvstarma.fit(**options).tvstarma
        rows.append([*(verbs.test_constancy().pvalue < 0.05), len(verbs.breaks().step) > 0])
    return pd.Series(np.mean(rows, axis=0), ["φ₁₀ varies", "φ₁₁ varies", "a jump"])


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("panels", nargs="?", type=Path)
    arguments = options.parse_args()
    warnings.simplefilter("ignore", tv.FitWarning)
    fits = {"default": {}, "likelihood": {"method": "likelihood"}, "robust": {"errors": "robust"}}
    rows = {
        f"{name}; {kind}": false_alarms(*case, 3 if arguments.quick else 100, **chosen)
        for name, *case in islice(networks(arguments.panels), 3)
        for kind, chosen in fits.items()
    }
    show("Share of shuffled records with a false alarm", pd.DataFrame(rows).T, 2)
