"""How well memory and travel find what is known, and how often they find what is not there.

    python examples/memory_and_travel.py [PART ...] [--panels PANELS]

The parts are lasting, seasons, annual, travelling, grids, ensemble and bands. With a folder that
holds us_daily.nc and pacific_sst.nc, there are also us, upwind, shuffled and pacific.
"""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import weather
import xarray as xr
from common import parser, show

import xtvstarma as tv


def covered(result, name, truth):
    return float((abs(result[name] - truth) < 1.96 * result[f"{name}_se"]).mean())


def averaged(rows, name="mean"):
    return pd.DataFrame(rows).mean().to_frame(name).T


def lasting(runs):
    rows = []
    for seed in range(runs):
        data, mean, bump = weather.lasting(seed)
        found = data.tvstarma.memory()
        duration = -1 / np.log(mean)
        first = found.sel(lag=1)
        rows.append(
            {
                "duration's RMS error": float(((found.duration / duration - 1) ** 2).mean()) ** 0.5,
                "found, bump > 0.6": found.significant.values[bump > 0.6].mean(),
                "found, bump < 0.02": found.significant.values[bump < 0.02].mean(),
                "duration covered": covered(found, "duration", duration),
                "lag 1 covered": covered(first, "autocorrelation", mean),
                "its change covered": covered(first, "autocorrelation_change", 0.2 * bump),
            }
        )
    show("Lasting weather", averaged(rows))


def seasons(runs):
    rows = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        lat, lon = weather.scattered(60, rng)
        times = pd.date_range("1990", periods=10957)
        rise = 0.19 * (times.month.isin([6, 7, 8]) * 1.0 - times.month.isin([12, 1, 2]))
        memory = 0.6 + rise * np.linspace(-0.5, 0.5, len(times))
        z = weather.carried(weather.shared_shocks(lat, lon, len(times), rng), memory[:, None])
        found = weather.stations(z, lat, lon).tvstarma.memory(by="season")
        rows.append(
            {f"change, {x.item()}": float(found.network_change.sel(season=x)) for x in found.season}
            | {
                f"found, {x.item()}": float(found.significant.sel(season=x).mean())
                for x in found.season
            }
        )
    show("Summers gain 0.19, and winters lose 0.19", averaged(rows))


def annual(runs):
    rows = []
    for seed in range(2 * runs):
        rng = np.random.default_rng(seed)
        lat, lon = weather.scattered(100, rng)
        z = weather.carried(weather.shared_shocks(lat, lon, 60, rng), 0.4)
        data = weather.stations(z + 3 * np.linspace(0, 1, 60)[:, None] ** 3, lat, lon, "1960", "YS")
        first = data.tvstarma.memory().sel(lag=1)
        plain = xr.corr(data, data.shift(time=1), "time")
        rows.append(
            {
                "bias": float(first.autocorrelation.mean()) - 0.4,
                "plain bias": float(plain.mean()) - 0.4,
                "covered": covered(first, "autocorrelation", 0.4),
                "p < 0.05": float((first.pvalue < 0.05).mean()),
                "any significant": float(first.significant.any()),
            }
        )
    show("60 annual values with a memory of 0.4, under curved warming", averaged(rows))


def travelling(runs):
    tables = []
    for at, speed in itertools.product((0, 39), (0, 300, 600, 900)):
        rows = []
        for seed in range(max(runs // 2, 2)):
            kind = {"smoothness": (0.5, 1.5)[seed % 2], "at": at}
            data, truth = weather.travelling(seed, 0.8 * speed, -0.6 * speed, **kind)
            found = data.tvstarma.travel(station_steps=None)
            errors = found.eastward + 1j * found.northward - truth
            rows.append(
                {
                    "RMSE of the vector": float((abs(errors) ** 2).mean()) ** 0.5,
                    "eastward covered": covered(found, "eastward", truth.real),
                    "northward covered": covered(found, "northward", truth.imag),
                    "unknown": float(found.speed.isnull().mean()),
                }
            )
        tables.append(averaged(rows, f"{speed} km a day, around {at}°N"))
    show("Travelling weather, rough and smooth in turn", pd.concat(tables), 2)
    rows = []
    for seed in range(max(runs // 3, 1)):
        data, truth = weather.travelling(seed, 560, n_times=7305, slowing=168)
        found = data.tvstarma.travel()
        change = -168 * abs(truth) / 560
        rows.append(
            {
                "mean change": float(found.speed_change.mean()),
                "RMSE": float(((found.speed_change - change) ** 2).mean()) ** 0.5,
                "covered": covered(found, "speed_change", change),
                "found": float(found.significant.mean()),
            }
        )
    show("Weather that slows by 168 km a day", averaged(rows), 2)


def grids(_):
    rows = {}
    for km in (200, 600):
        data, speed = weather.travelling_grid(0, 10, km=km)
        found = data.tvstarma.travel()
        errors = abs(found.eastward + 1j * found.northward - speed) / speed
        rows[f"{km} km wide"] = {
            "RMS error": float((errors**2).mean()) ** 0.5,
            "largest": float(errors.max()),
            "unknown": float(errors.isnull().mean()),
        }
    show("A grid where anomalies move 10 cells a step: relative errors", pd.DataFrame(rows).T)
    found = weather.travelling_grid(0, 2, n_times=4000)[0].tvstarma.memory()
    edges = found[["duration", "duration_se"]].isel(lon=[0, -1]).mean("lat").to_dataframe()
    show("Uniform weather that moves east: the west and east edges", edges)


def ensemble(runs):
    rows = []
    for seed in range(runs):
        found = weather.ensemble(seed).tvstarma.memory(pool="member").sel(lag=1)
        north, south = found.isel(lat=slice(5, None)), found.isel(lat=slice(5))
        truth = -0.2 * (found.lat > found.lat.mean())
        rows.append(
            {
                "mean memory": float(found.autocorrelation.mean()),
                "change, north": float(north.autocorrelation_change.mean()),
                "change, south": float(south.autocorrelation_change.mean()),
                "found, north": float(north.significant.mean()),
                "found, south": float(south.significant.mean()),
                "memory covered": covered(found, "autocorrelation", 0.45),
                "change covered": covered(found, "autocorrelation_change", truth),
            }
        )
    show("20 pooled members, whose memory of 0.45 falls by 0.2 in the north", averaged(rows))


def bands(runs):
    """The members share a forced signal, which is itself red noise with the same memory."""
    rows = {"least_squares": [], "likelihood": []}
    for seed in range(4 * runs):
        rng = np.random.default_rng(seed)
        lat, lon = weather.scattered(20, rng)
        memory = np.linspace(0.55, 0.35, 400)
        forced, *own = (weather.shared_shocks(lat, lon, 400, rng) for _ in range(9))
        each = [
            weather.stations(weather.carried(x + forced, memory[:, None]), lat, lon) for x in own
        ]
        for method, found in rows.items():
            fit = xr.concat(each, "member").tvstarma.fit(pool="member", method=method)
            errors = fit.phi.isel(time_lag=0) - np.c_[memory, 0 * memory]
            found.append({"covered": float((abs(errors) < 1.96 * fit.phi_se).mean())})
    tables = [averaged(found, method) for method, found in rows.items()]
    show("95% bands from 8 pooled members that share half their variance", pd.concat(tables))


def upwind(_):
    heat = xr.load_dataset(arguments.panels / "us_daily.nc").tmax
    past, future = heat.sel(time=slice("1999")), heat.sel(time=slice("2000", None))
    errors = {}
    for weights in (tv.weights.InverseDistance(k=8), tv.weights.Upwind()):
        fit = past.tvstarma.fit(weights=weights, center="seasonal")
        errors[type(weights).__name__] = float(
            ((fit.tvstarma.predict(future) - future) ** 2).mean()
        )
    table = pd.Series(errors).to_frame("MSE")
    show("US maxima from 2000 on", table.assign(ratio=table.MSE / table.MSE.iloc[0]))


def anomalies(data):
    """Less the usual value of that day or month, by hand."""
    key = "time.dayofyear" if data.time.dt.day.max() > 1 else "time.month"
    return (data.groupby(key) - data.groupby(key).mean()).drop_vars(key[5:])


def us(_):
    heat = xr.load_dataset(arguments.panels / "us_daily.nc").tmax
    z = anomalies(heat)
    plain = np.array([xr.corr(z, z.shift(time=lag), "time") for lag in range(12)])
    by_hand = [
        np.interp(1, -np.log(curve[curve > 0.1]), np.flatnonzero(curve > 0.1)) for curve in plain.T
    ]
    is_airport = heat.station.str.startswith("USW").values
    rows = {}
    for name, steps in (("between the steps", "auto"), ("with no steps", None)):
        found = heat.tvstarma.memory(station_steps=steps)
        change = found.autocorrelation_change.sel(lag=1).values
        rows[name] = {
            "correlation with the plain duration": np.corrcoef(by_hand, found.duration)[0, 1],
            "change at airports": np.nanmean(change[is_airport]),
            "change elsewhere": np.nanmean(change[~is_airport]),
            "significant": int(found.significant.sum()),
            "alone": int(found.alone.sum()),
        }
    show("US maxima", pd.DataFrame(rows).T)


def shuffled_years(data, rng, steps_a_year):
    years = data.values[: len(data) // steps_a_year * steps_a_year]
    years = rng.permutation(years.reshape(-1, steps_a_year, *data.shape[1:]))
    values = years.reshape(-1, *data.shape[1:])
    return data[: len(values)].copy(data=values)


def with_late_readers(data, rng):
    """From a date of its own, every second station reports mostly yesterday's value."""
    dates = rng.integers(len(data) // 10, 9 * len(data) // 10, data.shape[1])
    is_late = (np.arange(len(data))[:, None] >= dates) & (np.arange(data.shape[1]) % 2 == 0)
    return data.where(~is_late, 0.15 * data + 0.85 * data.shift(time=1))


def false_alarms(title, make, runs):
    rows = {"memory": [], "travel": []}
    for seed in range(runs):
        data = make(np.random.default_rng(seed))
        steps = None if "Pacific" in title else data.tvstarma.homogenize()
        for verb, own in rows.items():
            found = getattr(data.tvstarma, verb)(station_steps=steps)
            own.append(
                {
                    "p < 0.05": float((found.pvalue < 0.05).sum() / found.pvalue.count()),
                    "any significant": float(found.significant.any()),
                    "alone": float(found.alone.mean()),
                }
            )
    show(f"{title}, {runs} runs", pd.concat([averaged(own, verb) for verb, own in rows.items()]))


def shuffled(runs):
    heat = xr.load_dataset(arguments.panels / "us_daily.nc").tmax.sel(time=slice("1988", None))
    z = anomalies(heat).transpose("time", ...)
    z = z.sel(time=~((z.time.dt.month == 2) & (z.time.dt.day == 29))).convert_calendar("noleap")
    false_alarms("Shuffled US years", lambda rng: shuffled_years(z, rng, 365), runs)
    false_alarms(
        "The same with late readers",
        lambda rng: with_late_readers(shuffled_years(z, rng, 365), rng),
        runs,
    )


def pacific(runs):
    sea = xr.load_dataset(arguments.panels / "pacific_sst.nc").ssta.transpose("time", ...)
    false_alarms("Shuffled Pacific years", lambda rng: shuffled_years(sea, rng, 12), runs)


options = parser(__doc__)
options.add_argument("parts", nargs="*")
options.add_argument("--panels", type=Path)
options.add_argument("--runs", type=int, default=10)
arguments = options.parse_args()
warnings.simplefilter("ignore", tv.FitWarning)
parts = [lasting, seasons, annual, ensemble, bands] + [travelling, grids] * (not arguments.quick)
for part in parts + [us, upwind, shuffled, pacific] * bool(arguments.panels):
    if part.__name__ in arguments.parts or not arguments.parts:
        part(1 if arguments.quick else arguments.runs)
