"""The paper's section 7: daily precipitation at 30 Midwest stations, 1990–2009.

    python examples/paper_precipitation.py SOURCE

SOURCE is a NetCDF file with prcp on (station, time), or a folder of GHCN-Daily files. For those,
fetch ghcnd-stations.txt and the stations' .dly files from NOAA's archive,
https://www.ncei.noaa.gov/pub/data/ghcn/daily/ (the station files are in its folder "all"), and put
them in one folder. The paper does not list its stations, so the 30 with the fewest gaps are used.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from common import parser, save, show

import xtvstarma as tv

START, END = "1990-01-01", "2009-12-30"
AS_PAPER = {"transform": "log10p1", "center": None}
WEIGHTS = {
    **{f"inverse {a}": tv.weights.InverseDistance(a) for a in (0.5, 1)},
    **{f"exponential {a}": tv.weights.NegativeExponential(a) for a in (0.5, 1, 2)},
}
MODELS = {
    **{f"AR, J={J}": {"J": J, "penalty": 0} for J in (2, 3, 4)},
    **{f"ARMA, J={J}": {"J": J, "ma": 1, "method": "kalman"} for J in (2, 3)},
}
TABLE_4 = 1e-4 * np.array(
    [
        [1.142290, 1.140377, 1.148335, 1.143726, 1.141951],
        [1.142095, 1.140122, 1.148155, 1.143552, 1.141754],
        [1.141900, 1.139864, 1.147969, 1.143357, 1.141545],
        [1.141545, 1.139164, 1.147790, 1.142976, 1.140730],
        [1.141271, 1.138722, 1.147541, 1.142734, 1.140426],
    ]
)


def read(source):
    """Precipitation in tenths of a millimetre, as the paper has it."""
    if source.is_dir():
        rain = tv.read_ghcn(source, elements="PRCP", start=START, end=END).prcp
    else:
        ds = xr.load_dataset(source)
        rain = ds.set_coords([x for x in ("lat", "lon") if x in ds]).prcp.sel(
            time=slice(START, END)
        )
    if rain.attrs.get("units") == "mm":
        rain = (10 * rain).assign_attrs(long_name="precipitation", units="0.1 mm")
    return rain.isel(
        station=np.sort(np.argsort(rain.isnull().sum("time").values, kind="stable")[:30])
    )


def figure(rain):
    page, axes = plt.subplot_mosaic("ab;ac", figsize=(12, 5), layout="constrained")
    fit = rain.tvstarma.fit(**AS_PAPER, **MODELS["ARMA, J=2"])
    fit.tvstarma.plot.network(ax=axes["a"])
    fit.tvstarma.plot.curves(ax=[axes["b"], axes["c"]])
    print(fit.tvstarma.summary())
    return page


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("source", type=Path)
    arguments = options.parse_args()
    rain = read(arguments.source).isel(time=slice(1500 if arguments.quick else None))
    mse = [
        [float(rain.tvstarma.fit(weights=w, **AS_PAPER, **model).mse) for w in WEIGHTS.values()]
        for model in MODELS.values()
    ]
    ours, paper = (pd.DataFrame(x, list(MODELS), list(WEIGHTS)) for x in (mse, TABLE_4))
    show("Our Table 4", ours, 5)
    ranks = {name: x.mean().rank() for name, x in (("ours", ours), ("paper", paper))}
    show("Rank of the weights", pd.DataFrame(ranks).T, 0)
    ranks = {name: x.mean(axis=1).rank() for name, x in (("ours", ours), ("paper", paper))}
    show("Rank of the models", pd.DataFrame(ranks).T, 0)
    agreement = ours.stack().corr(paper.stack(), method="spearman")
    print(f"\nRank correlation over the 25 cells: {agreement:.2f}\n")
    save(figure(rain), arguments.output, "paper_precipitation.png")
