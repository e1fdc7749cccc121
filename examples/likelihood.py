"""What the likelihood gains over least squares, against known curves.

20 sites, T=2,048, InverseDistance(), and shocks correlated as exp(−d / 1500 km).
"""

import warnings

import numpy as np
import pandas as pd
from common import parser, show
from groups import GROUPS, curves, sites
from groups import draw as draw_group
from groups import fit as fit_group

import xtvstarma as tv

STEPS, JUMP_AT = 2048, 0.62
WEIGHTS = tv.weights.InverseDistance()
DESIGNS = {
    "constant": [0.5, 0.2],
    "slight drift": [lambda u: 0.5 + 0.06 * (u - 0.5), 0.2],
    "two waves": [lambda u: 0.45 + 0.2 * np.sin(4 * np.pi * u), 0.2],
    "drift in φ₁₁": [0.4, lambda u: 0.2 + 0.3 * (u - 0.5)],
    "jump": [lambda u: np.where(u > JUMP_AT, 0.6, 0.35), 0.2],
    "bump": [lambda u: 0.4 + 0.3 * np.exp(-(((u - 0.3) / 0.02) ** 2)), 0.2],
    "Group 1": GROUPS[1]["phi"],
}
SEASONAL = [lambda u: 0.35 + 0.15 * u + 0.12 * np.cos(2 * np.pi * u * STEPS / 365.25), 0.2]


def draw(seed, phi, **model):
    return tv.simulate(
        *sites(20), STEPS, phi=phi, weights=WEIGHTS, correlation_km=1500, seed=seed, **model
    )


def fit(data, method="likelihood", **options):
    return data.tvstarma.fit("z", weights=WEIGHTS, method=method, **options)


def accuracy(records, fit, **options):
    """RMSE and the coverage of 95% bands, for the own lag and the neighbour lag."""
    squares, inside = [], []
    for data in records:
        found, truth = fit(data, **options), curves(data)
        squares.append((curves(found) - truth) ** 2)
        inside.append(np.abs(curves(found) - truth) < 1.96 * curves(found, "_se"))
    return np.sqrt(np.mean(squares, axis=(0, 1, 3))), np.mean(inside, axis=(0, 1, 3))


def compare(records, fit=fit, **options):
    row = {}
    for method in ("least_squares", "likelihood"):
        for name, values in zip(
            ("RMSE", "coverage"), accuracy(records, fit, method=method, **options), strict=True
        ):
            row |= {f"{method} {name} {lag}": x for lag, x in enumerate(values)}
    return pd.Series(row)


def designs(runs):
    rows = {name: compare([draw(s, phi) for s in range(runs)]) for name, phi in DESIGNS.items()}
    table = pd.DataFrame(rows).T
    return table, table.filter(like="likelihood RMSE").values / table.filter(like="s RMSE").values


def group_2(runs):
    records = [draw_group(seed, **GROUPS[2], correlation_km=1500) for seed in range(runs)]
    return compare(records, fit_group)


def drift_and_season(runs):
    return compare([draw(seed, SEASONAL) for seed in range(runs)], cycles="year")


def variance_error(runs, shape):
    """The mean relative error of v(t), and the coverage of its band."""
    truth, errors, inside = shape(np.arange(1, STEPS + 1) / STEPS), [], []
    for seed in range(runs):
        data = draw(seed, [0.0, 0.0])
        z, w = data.z.values * np.sqrt(truth[:, None]), data.z.tvstarma.weights(WEIGHTS).values
        for t in range(1, STEPS):
            z[t] += 0.5 * z[t - 1] + 0.2 * w @ z[t - 1]
        found = fit(data.assign(z=data.z.copy(data=z)))
        errors.append(abs(found.variance / (truth / truth.mean()) - 1))
        inside.append(abs(found.variance - truth / truth.mean()) < 1.96 * found.variance_se)
    return pd.Series({"mean relative error": np.mean(errors), "coverage": np.mean(inside)})


def breaks_found(phi, runs, **options):
    """The share of runs that report a jump, that date ours within 10 steps, and that bracket it."""
    rows = []
    for data in (draw(seed, phi) for seed in range(runs)):
        found, date = fit(data, **options).tvstarma.breaks(), data.time[int(JUMP_AT * STEPS)].values
        own = found.isel(step=found.term == "phi[1,0]")
        near = abs(own.date - date) <= np.timedelta64(10, "D")
        rows.append(
            [len(found.step) > 0, near.any(), ((own.earliest <= date) & (date <= own.latest)).any()]
        )
    return pd.Series(np.mean(rows, axis=0), ["any", "within 10 steps", "in the interval"])


def orders_found(runs):
    models = {
        "AR(1)": ({"phi": [0.5, 0.3]}, (1, 0)),
        "AR(2)": ({"phi": {(1, 0): 0.4, (1, 1): 0.2, (2, 0): -0.3, (2, 1): 0.1}}, (2, 0)),
        "ARMA(1,1)": ({"phi": [0.5, 0.2], "theta": [0.3, 0.1]}, (1, 1)),
    }
    options, found = {"weights": WEIGHTS, "method": "likelihood", "criterion": "bic"}, {}
    for name, (model, orders) in models.items():
        best = [draw(seed, **model).tvstarma.select("z", **options).best for seed in range(runs)]
        found[name] = np.mean([(x["ar"], x["ma"]) == orders for x in best])
    return pd.Series(found)


if __name__ == "__main__":
    runs = 2 if parser(__doc__).parse_args().quick else 50
    warnings.simplefilter("ignore", tv.FitWarning)  # counted like any other run
    table, ratios = designs(runs)
    table.loc["Group 2, on the paper's design"] = group_2(runs)
    table.loc['drift and season, cycles="year"'] = drift_and_season(runs)
    show("RMSE and coverage of 95% bands, at space lags 0 and 1", table)
    print("\nRMSE over least squares', in the first seven: geometric mean", end=" ")
    print(f"{np.exp(np.log(ratios).mean()):.2f}, largest {ratios.max():.2f}")
    shapes = {"steadily": lambda u: 1 + u, "at once": lambda u: 1.0 + (u > 0.5)}
    rows = {name: variance_error(runs, shape) for name, shape in shapes.items()}
    show("A variance that doubles", pd.DataFrame(rows).T)
    rows = {
        f"{name}, {method}": breaks_found(DESIGNS[name], runs, method=method)
        for name in ("jump", "constant", "Group 1")
        for method in ("likelihood", "least_squares")
    }
    show("Share of runs in which breaks() reports a jump", pd.DataFrame(rows).T, 2)
    found = orders_found(max(runs // 2, 1)).to_frame("share")
    show("Runs in which select finds the orders by the likelihood's BIC", found, 2)
