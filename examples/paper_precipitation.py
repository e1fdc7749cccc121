"""The paper's section 7: daily precipitation at 30 Midwest stations, 1990–2009, and the rain model.

    python examples/paper_precipitation.py SOURCE

SOURCE is a NetCDF file with prcp on (station, time), or a folder of GHCN-Daily files. For those,
fetch ghcnd-stations.txt and the stations' .dly files from NOAA's archive,
https://www.ncei.noaa.gov/pub/data/ghcn/daily/ (the station files are in its folder "all"), and put
them in one folder. The paper does not list its stations, so the 30 with the fewest gaps are used.
"""

import warnings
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
SEASONAL = {"center": "seasonal", "weights": tv.weights.Learned()}
RIVALS = {
    "the paper's AR": {**AS_PAPER, "J": 2, "penalty": 0},
    "log10p1, Learned": {"transform": "log10p1", **SEASONAL},
    "rain, Learned": {"transform": "rain", **SEASONAL},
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


def climate(rain):
    """What a weather generator has to get right; amounts in millimetres."""
    mm = rain.transpose("time", "station").to_pandas() / 10
    wet = (mm >= 0.1).where(mm.notna()).astype(float)
    together = wet.corr().to_numpy()[np.triu_indices(mm.shape[1], 1)]
    return pd.Series(
        {
            "mean": mm.stack().mean(),
            "wet share": wet.stack().mean(),
            "wet after wet": wet[wet.shift() == 1].stack().mean(),
            "wet together": np.nanmean(together),
            "99.9%": mm.stack().quantile(0.999),
            "largest": mm.stack().max(),
            "s.d. of area mean": mm.mean(axis=1).std(),
        }
    )


def simulated(fit, rain, draws):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*are zero")  # that is the fault on show
        records = fit.tvstarma.simulate(draws=draws)
    ours, theirs = (x.groupby("time.month").mean(...) for x in (records, rain))
    row = pd.concat(map(climate, records), axis=1).mean(axis=1)
    return pd.concat([row, pd.Series({"worst month": float(abs(ours / theirs - 1).max())})])


def rain_model(rain, draws):
    """Fit the first three quarters; simulate them, and forecast the last one day ahead."""
    past = rain.isel(time=slice(cut := int(0.75 * len(rain.time))))
    fits = {name: past.tvstarma.fit(**options) for name, options in RIVALS.items()}
    rows = {name: simulated(fit, past, draws) for name, fit in fits.items()}
    table = pd.DataFrame({"observed": climate(past), **rows}).T[rows["rain, Learned"].index]
    show("Simulated records", table)

    scores = {k: rain.tvstarma.backtest(steps=1, refits=1, **x) for k, x in RIVALS.items()}
    ours, later = scores["rain, Learned"], rain.isel(time=slice(cut, None))
    usual, skill = ours.sel(forecaster="climatology").mean(), {}
    for name, score in scores.items():
        own, predicted = score.sel(forecaster="model").mean(), fits[name].tvstarma.predict(rain)
        skill[name] = {
            "CRPS skill": float(1 - own.crps / usual.crps),
            "Brier skill": float(1 - own.get("brier", np.nan) / usual.brier),
            "predicted over observed": float(predicted.where(later >= 0).mean() / later.mean()),
        }
    show("One day ahead, over seasonal climatology", pd.DataFrame(skill).T)
    names = ["calibration_chance", "calibration_frequency", "calibration_cases"]
    show("The chance of rain, by tenth", ours[names].sel(lead=1, drop=True).to_pandas().T)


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
    rain_model(rain, 2 if arguments.quick else 100)
