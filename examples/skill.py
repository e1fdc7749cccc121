"""One-step skill on real networks, beside a full VAR, per-station AR(1) and climatology.

Each model is fitted to the first 75% of the record with center="seasonal", and scored on the
rest by its mean squared error on the model's scale, relative to constant STAR(1₁).

    python examples/skill.py [PANELS]

PANELS is a folder with ghcn_midwest_30.nc, ghcn_midwest_all.nc and irish_benchmark.nc. Without it,
only the Irish wind is scored.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import parser, show

import xtvstarma as tv

SCALES = {None: lambda x: x, "sqrt": np.sqrt, "log10p1": lambda x: np.log10(x + 1)}


def networks(folder):
    yield "Irish wind, square root", tv.datasets.irish_wind().wind_speed, "sqrt"
    if folder:
        few = xr.load_dataset(Path(folder, "ghcn_midwest_30.nc"))
        yield "30 Midwest stations, log precipitation", few.prcp, "log10p1"
        yield "30 Midwest stations, tmax", few.tmax, None
        many = xr.load_dataset(Path(folder, "ghcn_midwest_all.nc")).prcp
        many = many.isel(station=many.notnull().mean("time") > 0.9)
        yield f"{len(many.station)} Midwest stations, log precipitation", many, "log10p1"


def anomalies(series, cut):
    """As (time, station), less three annual harmonics fitted before the cut."""
    values = series.transpose("time", "station").values.astype(float)
    angle = 2 * np.pi * np.outer(np.arange(len(values)), [1, 2, 3]) / 365.25
    design = np.column_stack([np.ones(len(values)), np.cos(angle), np.sin(angle)])
    for column in values.T:
        seen = np.flatnonzero(~np.isnan(column[:cut]))
        column -= design @ np.linalg.lstsq(design[seen], column[seen], rcond=None)[0]
    return values


def baselines(z, cut):
    """Mean squared errors. Gaps in the lagged values count as zero anomalies."""
    before, after = np.nan_to_num(z[:-1]), z[1:]
    var, own = np.empty_like(after), np.empty_like(after)
    for i, target in enumerate(after.T):
        seen = np.flatnonzero(~np.isnan(target[: cut - 1]))
        x, y = before[seen], target[seen]
        var[:, i] = before @ np.linalg.solve(x.T @ x, x.T @ y)
        own[:, i] = before[:, i] * (x[:, i] @ y) / (x[:, i] @ x[:, i])
    guesses = {"VAR(1)": var, "own AR(1)": own, "climatology": 0}
    return {name: np.nanmean((after - x)[cut - 1 :] ** 2) for name, x in guesses.items()}


def errors(data, transform, **options):
    cut, scale = int(0.75 * len(data.time)), SCALES[transform]
    fit = data.isel(time=slice(cut)).tvstarma.fit(transform=transform, center="seasonal", **options)
    miss = scale(fit.tvstarma.predict(data)) - scale(data)
    return float((miss.isel(time=slice(cut, None)) ** 2).mean())


def skill(data, transform):
    cut = int(0.75 * len(data.time))
    scores = {
        "default": errors(data, transform),
        "likelihood": errors(data, transform, method="likelihood"),
        "Learned": errors(data, transform, weights=tv.weights.Learned()),
        "three lags": errors(data, transform, weights=tv.weights.Learned(lags=3, far=12)),
        **baselines(anomalies(SCALES[transform](data.astype(float)), cut), cut),
    }
    return pd.Series(scores) / errors(data, transform, J=0, penalty=0)


def coverage(data, transform):
    scores = data.tvstarma.backtest(transform=transform, center="seasonal", refits=1)
    share = scores.coverage.weighted(scores["count"]).mean("station")
    return pd.Series({f"lead {lead}": float(share.sel(lead=lead)) for lead in (1, 5)})


def coverage_by_season(data, transform):
    """Of one-step intervals in the last quarter, from every fifth origin."""
    cut, weights = int(0.75 * len(data.time)), tv.weights.Learned(lags=3, far=12)
    options = {"transform": transform, "center": "seasonal", "weights": weights}
    verbs, inside = data.isel(time=slice(cut)).tvstarma.fit(**options).tvstarma, []
    for day in range(cut, len(data.time), 5):
        ahead = verbs.forecast(1, data.isel(time=slice(day - 60, day)))
        actual = data.isel(time=[day])
        inside.append(((ahead.lower <= actual) & (actual <= ahead.upper)).where(actual.notnull()))
    return xr.concat(inside, "time").groupby("time.season").mean(...).to_series()


def irish_benchmark(folder, lags):
    """Fit 1961–70; the stations' mean RMSE over 1971–78, but for its first three days."""
    data = xr.load_dataset(Path(folder, "irish_benchmark.nc")).anomaly
    weights = tv.weights.Learned(lags=lags, far=12)
    fit = data.sel(time=slice("1970")).tvstarma.fit(weights=weights)
    miss = (fit.tvstarma.predict(data) - data).sel(time=slice("1971-01-04", None))
    return float(np.sqrt((miss**2).mean("time")).mean())


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("panels", nargs="?")
    arguments = options.parse_args()
    cases = list(networks(arguments.panels))[: 2 if arguments.quick else None]
    show("One-step MSE", pd.DataFrame({name: skill(*case) for name, *case in cases}).T)
    show("Coverage of 90% intervals", pd.DataFrame({name: coverage(*c) for name, *c in cases}).T)
    if arguments.panels and not arguments.quick:
        name, *case = cases[2]
        show("The same by season", pd.DataFrame({name: coverage_by_season(*case)}).T)
        rmse = {f"lags={lags}": [irish_benchmark(arguments.panels, lags)] for lags in (1, 3, 7)}
        show("The Irish wind benchmark", pd.DataFrame(rmse, ["RMSE"]), 4)
