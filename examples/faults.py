"""Faults that last, planted in real networks: how many does `outliers` find, and what else?

    python examples/faults.py [PANELS]

PANELS is a folder with the panels that `networks` names. Without it, only the Irish wind is used.
Each fault is planted at a sixth of the stations, at random times, in the latest part of a panel.
The search for faults needs no model, so the study gives `outliers` the quickest one.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import parser, save, show

import xtvstarma as tv

QUICK = {"ar": 1, "J": 0, "method": "least_squares"}
LASTING = ["stuck", "offset", "false_dry", "accumulated", "shifted_in_time", "copied", "noisy"]


def weekend_totals(x, times):
    """Every seventh value holds the two before it, which are missing."""
    values = x[times].copy()
    for monday in range(2, len(values), 7):
        values[monday] = values[monday - 2 : monday + 1].sum()
        values[monday - 2 : monday] = np.nan
    return values


def noise(x, count):
    """Half as large again as the series' changes from one step to the next."""
    return np.random.default_rng(0).normal(0, 1.5 * np.nanstd(np.diff(x)), count)


def late(steps):
    return lambda x, times: np.roll(x, steps)[times]


# The right reason, and the faulty values at some times of a series.
FAULTS = {
    "stuck": ("stuck", lambda x, times: np.nanmedian(x[times][:5]) + 0 * x[times]),
    "4 too high": ("offset", lambda x, times: x[times] + 4),
    "6 too high": ("offset", lambda x, times: x[times] + 6),
    "in Fahrenheit": ("offset", lambda x, times: 1.8 * x[times] + 32),
    "km/h for knots": ("offset", lambda x, times: 1.852 * x[times]),
    "three times too large": ("offset", lambda x, times: 3 * x[times]),
    "ten times too large": ("offset", lambda x, times: 10 * x[times]),
    "in inches": ("offset", lambda x, times: x[times] / 25.4),
    "entered again": ("copied", lambda x, times: np.roll(x, 250)[times]),
    "noisy": ("noisy", lambda x, times: x[times] + noise(x, len(x[times]))),
    "repeats an amount": ("stuck", lambda x, times: 2.5 + 0 * x[times]),
    "blocked": ("false_dry", lambda x, times: 0 * x[times]),
    "weekend totals": ("accumulated", weekend_totals),
    "a step late": ("shifted_in_time", late(1)),
    "eight steps late": ("shifted_in_time", late(8)),
}
OF_TEMPERATURE = {"stuck": 15, "6 too high": 60, "in Fahrenheit": 30, "a step late": 180}
OF_RAIN = {
    "blocked": 180,
    "ten times too large": 180,
    "in inches": 180,
    "weekend totals": 365,
    "a step late": 365,
}


def networks(folder):
    """Names, (time, station) panels, and the steps for which each fault is planted."""
    wind = tv.datasets.irish_wind().wind_speed.T
    yield "Irish wind", wind, {"stuck": 15, "km/h for knots": 60, "a step late": 60}
    if folder is None:
        return

    def panel(name, variable):
        data = xr.load_dataset(folder / f"{name}.nc")[variable]
        return data.transpose("time", ...).astype(float).drop_attrs()

    yield "Midwest tmax", panel("ghcn_midwest_30", "tmax") / 10, OF_TEMPERATURE
    yield "Midwest rain", panel("ghcn_midwest_30", "prcp") / 10, OF_RAIN
    us = panel("us_daily", "tmax")
    yield "Eastern US tmax", us.sel(station=us.lon > -90), OF_TEMPERATURE
    monthly = {"stuck": 12, "4 too high": 24, "a step late": 24}
    yield "Colorado monthly tmax", panel("colorado", "tmax"), monthly
    hourly = {"stuck": 24, "4 too high": 168, "a step late": 336, "eight steps late": 168}
    yield "Beijing hourly temperature", panel("beijing12", "temp"), hourly
    hourly = {"stuck": 24, "three times too large": 168, "eight steps late": 168}
    yield "Beijing hourly PM2.5", panel("beijing12", "pm25"), hourly


def reasons(data, **options):
    reason = data.tvstarma.outliers(**options).reason
    return np.array(reason.flag_meanings.split())[reason.values]


def recall(data, fault, length, **options):
    """The share of the wrong values that get the right reason, and of others that are suspect."""
    rng, values = np.random.default_rng(0), data.values.copy()
    planted, (reason, spoil) = np.zeros(data.shape, dtype=bool), FAULTS[fault]
    # The share of each station's values that are there, in the stretch that starts at each time.
    present = data.notnull().rolling(time=length).mean().values[length + 9 :] > 0.9
    stations = rng.permutation(np.flatnonzero(present.any(axis=0)))
    for station in stations[: max(len(stations) // 6, 2)]:
        start = 10 + rng.choice(np.flatnonzero(present[:, station]))
        times = slice(start, start + length)
        values[times, station], planted[times, station] = spoil(values[:, station], times), True
    found, seen = reasons(data.copy(data=values), **options), np.isfinite(values)
    wrong = planted & seen & (values != data.values)
    suspect = ~np.isin(found, ["sound", "not_checked"])
    return np.mean(found[wrong] == reason), suspect[seen & ~planted].mean()


def untouched(data):
    """The percentage of the values that get each reason."""
    found = reasons(data, **QUICK)
    checked = np.count_nonzero(found != "not_checked")
    return pd.Series({x: 100 * np.count_nonzero(found == x) / checked for x in ["spike", *LASTING]})


def figure(folder):
    """The guide's picture."""
    wind = tv.datasets.irish_wind().wind_speed.sel(time=slice("1965"))
    wind.loc["DUB", "1962-06-10"] += 25
    wind.loc["SHA", "1963-02"] = 9.5
    wind.loc["MUL", "1964-03":"1964-05"] *= 1.852
    wind.loc["CLA", "1961-07":"1961-12"] = wind.shift(time=1).loc["CLA", "1961-07":"1961-12"]
    save(wind.tvstarma.plot.outliers().figure, folder, "faults.png")


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("panels", nargs="?", type=Path)
    arguments = options.parse_args()
    warnings.simplefilter("ignore", tv.FitWarning)  # of stations that are left out, and of zeros
    rows, as_they_are = {}, {}
    for name, data, faults in networks(arguments.panels):
        as_they_are[name] = untouched(data[-700:] if arguments.quick else data)
        part = data[-min(700 if arguments.quick else 3650, 120_000 // data.shape[1]) :]
        for fault, length in faults.items():
            found, others = recall(part, fault, length, **QUICK)
            rows[f"{name}: {fault}, {length} steps"] = 100 * found, 100 * others
    columns = ["found with the right reason, %", "other values suspect, %"]
    show("Planted faults", pd.DataFrame(rows, columns).T, 2)
    show("The untouched panels, in % of the values", pd.DataFrame(as_they_are).T, 2)
    if not arguments.quick:
        figure(arguments.output)
