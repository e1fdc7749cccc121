"""False alarms under warming: the memory is 0.3 throughout, and only the mean changes.

python examples/warming.py
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import parser, show

import xtvstarma as tv

MONTHS, STATIONS = 1200, 12
U = np.linspace(0, 1, MONTHS)
WARMING = {"none": 0 * U, "straight": U, "late": np.maximum(2 * U - 1, 0), "curved": U**3}
RISE = 4  # in standard deviations of the weather


def record(seed, shape):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(45, 52, STATIONS), rng.uniform(0, 10, STATIONS)
    z = tv.simulate(lat, lon, MONTHS, phi=0.3, correlation_km=400, seed=seed).z
    z = z.assign_coords(time=xr.date_range("1971", periods=MONTHS, freq="MS"))
    return z / z.std() + RISE * xr.DataArray(shape, dims="time")


def outcome(data, **options):
    """Whether the summary reports a change in any curve, and whether the fit warns of a trend."""
    fit = data.tvstarma.fit(**options)
    text = " ".join(str(fit.tvstarma.summary()).split())
    return "No curve shows a change" not in text, "still hold" in text


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("--runs", type=int, default=100)
    options.add_argument("--method", default="least_squares", help="or likelihood")
    arguments = options.parse_args()
    warnings.simplefilter("ignore", tv.FitWarning)
    rows = {}
    for name, shape in WARMING.items():
        records = [record(seed, shape) for seed in range(2 if arguments.quick else arguments.runs)]
        rows[name] = {}
        for trend in (False, "smooth"):
            found = [outcome(data, trend=trend, method=arguments.method) for data in records]
            changed, warned = np.mean(found, axis=0)
            rows[name] |= {f"change, trend={trend}": changed, f"warning, trend={trend}": warned}
    show("Share of runs", pd.DataFrame(rows).T, 2)
