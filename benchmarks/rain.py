"""Rain fits and backtests on the real Midwest panel, from XTVSTARMA_TEST_DATA."""

import os
import warnings
from functools import partial
from pathlib import Path

import xarray as xr
from common import race, report, times_as_long

import xtvstarma as tv


def rain():
    if "XTVSTARMA_TEST_DATA" not in os.environ:
        report("rain", "skipped: XTVSTARMA_TEST_DATA is not set", "", "")
        return
    path = Path(os.environ["XTVSTARMA_TEST_DATA"], "panels", "ghcn_midwest_all.nc")
    data = xr.load_dataset(path).prcp
    options = {"weights": tv.weights.Learned(), "center": "seasonal"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.FitWarning)  # one station is nearly empty
        whole, third, logged = race(
            partial(data.tvstarma.fit, transform="rain", **options),
            partial(data[::3].tvstarma.fit, transform="rain", **options),
            partial(data.tvstarma.fit, transform="log10p1", **options),
            rounds=2,
        )
        scored = race(data.tvstarma.backtest, partial(data.tvstarma.fit, ma=1), rounds=2)
    times_as_long("rain, 315 × 7,304 with gaps, against log10p1", whole, logged, "30×")
    times_as_long("the same, against 105 stations", whole, third, "3.9×")
    times_as_long("backtest of AR on that panel, against one ARMA fit", *scored, "1×")
