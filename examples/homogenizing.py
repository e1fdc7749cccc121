"""How well homogenize removes stations' steps, and how often it sees one that is not there.

    python examples/homogenizing.py [PANELS] [--only PART ...] [--runs N]

PANELS is a folder with home_benchmark.nc, ghcn_midwest_30.nc, ghcn_midwest_all.nc, us_daily.nc and
us_monthly.nc. Without it, only the simulated networks are used.
"""

import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import parser, show
from shuffled import shuffled

import xtvstarma as tv

DAYS_PER_MOVE = 15 * 365.25


def home_errors(errors):
    """The stations' mean s.d. by month and by year, and the RMSE of their trends per century."""
    annual = errors.resample(time="YS").mean()
    centuries = annual.assign_coords(time=np.arange(annual.sizes["time"]) / 100)
    trends = centuries.polyfit("time", 1).polyfit_coefficients.sel(degree=1)
    return {
        "monthly": float(errors.std("time").mean()),
        "annual": float(annual.std("time").mean()),
        "trend": float(np.sqrt((trends**2).mean())),
    }


def home(folder, runs):
    data = xr.load_dataset(folder / "home_benchmark.nc")
    networks = [network.observed for _, network in data.groupby("network")]
    adjusted = xr.concat([x.tvstarma.homogenize().adjusted for x in networks], "station")
    rows = {
        kind: home_errors(values - data.truth)
        for kind, values in (("raw", data.observed), ("adjusted", adjusted))
    }
    show("HOME benchmark: errors in °C", pd.DataFrame(rows).T)


def network_trend(values):
    """The stations' mean trend per century, from monthly (time, station) values."""
    slopes = [
        np.polyfit(np.flatnonzero(np.isfinite(x)) / 1200, x[np.isfinite(x)], 1)[0]
        for x in np.asarray(values).T
    ]
    return np.mean(slopes)


def bias(folder, runs):
    """HOME's true series, with a step of −0.5 ± 0.4 °C every 20 years."""
    data = xr.load_dataset(folder / "home_benchmark.nc").transpose("time", "station")
    rows = []
    for (number, network), seed in product(data.groupby("network"), range(-(-runs // 6))):
        truth, rng = network.truth, np.random.default_rng([seed, number, 4])
        steps = (rng.random(truth.shape) < 1 / 240) * rng.normal(-0.5, 0.4, truth.shape)
        moved = truth + steps.cumsum(axis=0)
        after = network_trend(moved.tvstarma.homogenize().adjusted - truth)
        rows.append([truth.sizes["station"], after / network_trend(moved - truth)])
    left = pd.DataFrame(rows, columns=["stations", "left"])
    table = left.groupby("stations").left.agg(["mean", "sem", "count"])
    table.loc["all"] = left.left.agg(["mean", "sem", "count"])
    show("The share of a network's false trend that is left", table)


def few(folder, runs):
    """One move of 2 °C among real neighbours, whose years are shuffled to scatter their own."""
    data = xr.load_dataset(folder / "us_monthly.nc").tmax.transpose("time", "station")[600:1200]
    data, rows = data[:, data.notnull().mean("time") > 0.95], {}
    for n in (3, 4, 5, 7):
        is_right = []
        for seed in range(runs):
            rng = np.random.default_rng([seed, n, 5])
            centre = data[0, rng.integers(data.shape[1])]
            distance = np.hypot(data.lat - centre.lat, 0.8 * (data.lon - centre.lon))
            near = data[:, np.argsort(distance.values)[:n]]
            near = near.copy(data=rng.permutation(near.values.reshape(50, 12, n)).reshape(600, n))
            station, at = rng.integers(n), rng.integers(120, 480)
            near[at:, station] += 2
            added = near.tvstarma.homogenize().adjustment
            moved = abs(added[at - 60 : at].mean("time") - added[at : at + 60].mean("time")) > 1
            is_right.append(np.flatnonzero(moved).tolist() == [station])
        rows[f"{n} stations"] = {"right station alone": np.mean(is_right)}
    show(f"One move among a few real neighbours: {runs} runs", pd.DataFrame(rows).T, 2)


def timing(folder, runs):
    """Shuffled US years, in which every second station starts to read late."""
    data = xr.load_dataset(folder / "us_daily.nc").tmax.transpose("time", "station")
    rows = {}
    for seed, first in enumerate([0, 20, 37][: -(-runs // 10)]):
        rng = np.random.default_rng([seed, 6])
        part = data[365 * first : 365 * (first + 30)]
        years = rng.permutation(part.values.reshape(30, 365, -1))
        part = part.copy(data=years.reshape(part.shape))
        n_false = part.tvstarma.homogenize().sizes["delay"]
        for series in part.values.T[::2]:
            at = rng.integers(730, len(series) - 730)
            series[at:] = 0.15 * series[at:] + 0.85 * series[at - 1 : -1]
        named = part.station.isin(part.tvstarma.homogenize().delay_station.values).values
        rows[f"from {1950 + first}"] = [n_false, named[::2].sum(), named[1::2].sum()]
    columns = ["changes before", "late readers named", "others named"]
    show("Changes of timing, among 90 late readers and 90 others", pd.DataFrame(rows, columns).T, 0)


def moves(data, deviation, seed):
    """Offsets from one move in 15 years, on average, that are zero in each latest stretch."""
    rng = np.random.default_rng([seed, 1])
    steps = (rng.random(data.shape) < 1 / DAYS_PER_MOVE) * rng.normal(0, deviation, data.shape)
    offsets = steps.cumsum(axis=0)
    return data.copy(data=offsets - offsets[-1])


def findings(data):
    """Whether the likelihood finds a change in φ₁₀ or a jump, and whether it warns of steps."""
    verbs = data.tvstarma.fit(method="likelihood").tvstarma
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        jumps = verbs.breaks().sizes["step"] > 0
    warned = any("homogenize" in str(warning.message) for warning in caught)
    varies = verbs.test_constancy().pvalue.values < 0.05
    return {
        "φ₁₀ varies": varies[0],
        "φ₁₁ varies": varies[1],
        "a jump": jumps,
        "a jump with no warning": jumps and not warned,
    }


def against_truth(result, offsets):
    """For each step that lies within a year of a true one: whether its intervals hold that one."""
    true_sizes, rows = offsets.diff("time"), []
    for step in (
        result[["step_station", "date", "earliest", "latest", "size", "size_se"]]
        .to_dataframe()
        .itertuples()
    ):
        near = true_sizes.sel(station=step.step_station).to_series()
        near = near[(near != 0) & (abs(near.index - step.date) < pd.Timedelta(days=365))]
        rows.append([len(near) > 0, np.nan, np.nan])
        if len(near) == 1:
            rows[-1][1] = step.earliest <= near.index[0] <= step.latest
            rows[-1][2] = abs(step.size - near.iloc[0]) < 1.96 * step.size_se
    return rows


def midwest(folder, runs):
    data, rates, accuracy = xr.load_dataset(folder / "ghcn_midwest_30.nc"), {}, {}
    for name in ("tmax", "tmin"):
        before, after, steps, errors = [], [], [], []
        for seed, record in enumerate(shuffled(data[name] / 10, None, runs)):
            offsets = moves(record, 0.8, seed)
            result = (record + offsets).tvstarma.homogenize()
            before.append(findings(record + offsets))
            after.append(findings(result.adjusted))
            steps += against_truth(result, offsets)
            errors.append([x.std("time").mean() for x in (offsets, result.adjusted - record)])
        rates[f"{name}, with moves"] = pd.DataFrame(before).mean()
        rates[f"{name}, adjusted"] = pd.DataFrame(after).mean()
        accuracy[name] = [*np.mean(errors, axis=0), *np.nanmean(np.array(steps, float), axis=0)]
    show(f"Shuffled Midwest with moves: share of {runs} runs", pd.DataFrame(rates).T, 2)
    columns = ["error before", "after", "near a true step", "date covered", "size covered"]
    show("Its steps, in °C and as shares", pd.DataFrame(accuracy, columns).T, 2)


def simulated(n, days, seed, phi=0.5):
    rng = np.random.default_rng([seed, 2])
    lat, lon = rng.uniform(37, 48, n), rng.uniform(-103, -83, n)
    z = tv.simulate(lat, lon, days, phi=[phi, 0.2], correlation_km=800, seed=seed).z
    return z.assign_coords(time=pd.date_range("1990-01-01", periods=days))


def no_moves(folder, runs):
    rows = {}
    for n, years in ((5, 4), (30, 20)):
        days, found = int(365.25 * years), []
        trend = xr.DataArray(np.linspace(0, 1, days), dims="time")
        for seed in range(runs):
            record = simulated(n, days, seed, phi=lambda u: 0.35 + 0.25 * (u > 0.5))
            result = (record + trend).tvstarma.homogenize()
            lost = np.polyfit(trend, result.adjustment.mean("station"), 1)[0]
            raw = findings(record)
            found.append(
                {
                    "steps in 100 station-years": 100 * result.sizes["step"] / (n * years),
                    "error in the trend, %": 100 * abs(lost),
                    "jump found": raw["a jump"],
                    "warned": raw["a jump"] and not raw["a jump with no warning"],
                    "found after": findings(result.adjusted - trend)["a jump"],
                }
            )
        rows[f"{n} stations, {years} years"] = pd.DataFrame(found).mean()
    show(f"No moves, a true jump and a common trend: {runs} runs", pd.DataFrame(rows).T)


def gauges(folder):
    """The paper's 30 gauges, which lie far apart, and the 40 nearest to the middle of Iowa."""
    yield "30 far apart", xr.load_dataset(folder / "ghcn_midwest_30.nc").prcp
    many = xr.load_dataset(folder / "ghcn_midwest_all.nc").prcp
    many = many.isel(station=many.notnull().mean("time") > 0.9)
    distance = np.hypot(many.lat - 42, 0.75 * (many.lon + 93))
    yield "40 near by", many.isel(station=np.argsort(distance.values)[:40])


def factors(data, kind, seed):
    """With one change in 15 years: each stretch's factor, or each step's, has an s.d. of 15%."""
    offsets = moves(data, 0.0 if kind == "none" else 0.15, seed)
    if kind == "stretches":
        stretch = (np.diff(offsets.values, axis=0, prepend=offsets.values[:1]) != 0).cumsum(axis=0)
        levels = np.random.default_rng([seed, 3]).normal(0, 0.15, data.shape)
        offsets = offsets.copy(data=np.take_along_axis(levels, stretch, axis=0))
    return np.exp(offsets - offsets[-1])


def rain(folder, runs):
    rows = {}
    for (name, real), kind in product(gauges(folder), ("stretches", "steps", "none")):
        real, errors = real.transpose("time", "station").isel(time=slice(19 * 365)), []
        months = np.array_split(real.values.reshape(19, 365, -1), 12, axis=1)
        steps = 0
        for seed in range(runs):
            # Real gauges have steps of their own, which shuffling each month's years scatters.
            rng = np.random.default_rng(seed)
            mixed = np.concatenate([rng.permutation(month) for month in months], axis=1)
            truth = real.copy(data=mixed.reshape(real.shape))
            moved = truth * factors(truth, kind, seed)
            result = moved.tvstarma.homogenize(transform="rain")
            steps += result.sizes["step"]
            true, *totals = (x.coarsen(time=365).sum() for x in (truth, moved, result.adjusted))
            errors.append([((x / true - 1) ** 2).mean() for x in totals])
        before, after = 100 * np.sqrt(np.mean(errors, axis=0))
        rows[f"{name}; {kind}"] = {
            "before": before,
            "after": after,
            "fall": 100 - 100 * after / before if before else np.nan,
            "steps in 100 station-years": 100 * steps / (runs * 19 * real.sizes["station"]),
        }
    show(
        f"Rain with planted factors: RMSE of annual totals, %; {runs} runs", pd.DataFrame(rows).T, 1
    )


PARTS = {
    "home": home,
    "bias": bias,
    "few": few,
    "timing": timing,
    "midwest": midwest,
    "rain": rain,
    "no_moves": no_moves,
}

if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("panels", nargs="?", type=Path)
    options.add_argument("--only", nargs="+", choices=PARTS)
    options.add_argument("--runs", type=int, default=30)
    arguments = options.parse_args()
    warnings.simplefilter("ignore", tv.FitWarning)
    for part in arguments.only or (PARTS if arguments.panels else ["no_moves"]):
        PARTS[part](arguments.panels, 1 if arguments.quick else arguments.runs)
