"""What each of the rain model's adjustments is worth on real networks, by leaving it out.

    python examples/rain_adjustments.py [PANELS]

Each model is fitted to the first three quarters of a record. Each entry is a statistic of 30
simulated records, over that of the observed one.
PANELS is a folder with ghcn_midwest_30.nc and ghcn_midwest_all.nc. Without it, the rain is made up.
"""

from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import xarray as xr
from common import parser, show

import xtvstarma as tv
from xtvstarma._rain import generator

LEFT_OUT = {
    "all adjustments": mock.patch.dict({}),
    "no rescaling": mock.patch.object(generator, "_rescaled", lambda model, *_: model),
    "no local share": mock.patch.object(generator, "_MAX_LOCAL_SHARE", 0.0),
}


def networks(folder):
    if not folder:
        z = tv.simulate([50, 51, 52], [0, 2, 1], 600, phi=[0.3, 0.3], correlation_km=300).z
        yield "made up", np.maximum(z - 0.6, 0).round(2)
        return
    few = xr.load_dataset(Path(folder, "ghcn_midwest_30.nc")).prcp
    yield "30 Midwest stations", few
    many = xr.load_dataset(Path(folder, "ghcn_midwest_all.nc")).prcp
    many = many.isel(station=many.notnull().mean("time") > 0.9)
    others = many.isel(station=~many.station.isin(few.station.values))
    yield "29 other Midwest stations", others.isel(station=slice(None, None, 8))
    nearest = np.argsort(np.hypot(many.lat - 42, 0.74 * (many.lon + 93)).values)[:25]
    yield "25 stations around Iowa", many.isel(station=nearest)


def statistics(amounts):
    """Of (time, station) amounts with gaps."""
    wet = pd.DataFrame(amounts > 0).where(~np.isnan(amounts)).astype(float)
    pairs = wet.corr().values[np.triu_indices(wet.shape[1], 1)]
    return pd.Series(
        {
            "mean": np.nanmean(amounts),
            "wet share": np.nanmean(wet),
            "wet together": np.nanmean(pairs) if len(pairs) else np.nan,
            "s.d. of area mean": pd.DataFrame(amounts).mean(axis=1).std(),
        }
    )


def assess(data, center):
    weights = tv.weights.Learned() if data.sizes["station"] > 1 else []
    options = {"transform": "rain", "center": center, "J": 0, "weights": weights}
    data = data.transpose("time", ...)
    past = data[: int(0.75 * len(data))]
    fitted = past.tvstarma.fit(**options)
    records = fitted.tvstarma.simulate(draws=30).where(past.notnull()).values
    return sum(map(statistics, records)) / len(records) / statistics(past.values)


def table(data, center="seasonal"):
    rows = {}
    for name, patch in LEFT_OUT.items():
        with patch:
            rows[name] = assess(data, center)
    return pd.DataFrame(rows).T


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("panels", nargs="?")
    for name, data in networks(options.parse_args().panels):
        show(name, table(data))
