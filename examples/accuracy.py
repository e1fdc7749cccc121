"""Monte Carlo checks of the bands, the tests and the choice of orders.

All use the paper's design of 15 sites. "Correlated" shocks have the correlation exp(−d / 1500 km).
"""

import warnings

import numpy as np
import pandas as pd
from common import parser, show
from groups import GROUPS, WEIGHTS, curves, draw, fit

import xtvstarma as tv

CORRELATED = {"correlation_km": 1500}
AR, ARMA = {"phi": [0.5, 0.3]}, {"phi": [0.5, 0.2], "theta": [0.3, 0.1]}
AR2 = {"phi": {(1, 0): 0.4, (1, 1): 0.2, (2, 0): -0.3, (2, 1): 0.1}}
LAGS = ["own lag", "neighbour lag"]


def holed(data, seed):
    seen = np.random.default_rng([seed, 1]).random(data.z.shape) > 0.25
    return data.assign(z=data.z.where(seen))


def coverage(model, runs, **options):
    inside = []
    for data in (draw(seed, **model, **CORRELATED) for seed in range(runs)):
        bands, truth = fit(data, **options).tvstarma.bands(), curves(data)
        inside.append((curves(bands, "_lower") < truth) & (truth < curves(bands, "_upper")))
    return pd.Series(np.mean(inside, axis=(0, 1, 3)), LAGS)


def rejections(model, runs, gaps=False):
    chances = []
    for seed in range(runs):
        data = draw(seed, **model, **CORRELATED)
        verbs = fit(holed(data, seed) if gaps else data).tvstarma
        whiteness = (verbs.test_whiteness(errors=x).pvalue for x in ("serial", "classical"))
        chances.append([*whiteness, *verbs.test_constancy().pvalue[:2]])
    names = ["whiteness", "classical whiteness", *(f"constancy, {lag}" for lag in LAGS)]
    return pd.Series((np.array(chances) < 0.05).mean(axis=0), names)


def orders_found(model, orders, runs):
    found = {}
    for criterion in ("cv", "aic", "bic"):
        data = (draw(seed, **model, **CORRELATED) for seed in range(runs))
        best = [x.tvstarma.select("z", weights=WEIGHTS, criterion=criterion).best for x in data]
        found[criterion] = np.mean([(x["ar"], x["ma"]) == orders for x in best])
    return pd.Series(found)


if __name__ == "__main__":
    runs = 10 if parser(__doc__).parse_args().quick else 300
    warnings.simplefilter("ignore", tv.FitWarning)  # counted like any other run
    rows = {
        "Group 1, penalty=0": coverage(GROUPS[1], runs, penalty=0),
        "Group 1, penalty=0, classical errors": coverage(
            GROUPS[1], runs, penalty=0, errors="classical"
        ),
        "Group 1, default": coverage(GROUPS[1], runs),
        "constant ARMA, default": coverage(ARMA, runs),
        "Group 2, default": coverage(GROUPS[2], runs // 5),
        "Group 2, Kalman filter, J=2": coverage(GROUPS[2], runs // 5, method="kalman", J=2),
    }
    show("Coverage of 95% bands, correlated shocks", pd.DataFrame(rows).T)
    rows = {
        "constant AR": rejections(AR, runs),
        "constant AR, 25% missing": rejections(AR, runs, gaps=True),
        "constant ARMA": rejections(ARMA, runs),
        "Group 1": rejections(GROUPS[1], runs),
    }
    show("Share of rejections at the 5% level, correlated shocks", pd.DataFrame(rows).T)
    models = {"AR(1)": (AR, (1, 0)), "AR(2)": (AR2, (2, 0)), "ARMA(1,1)": (ARMA, (1, 1))}
    rows = {name: orders_found(*case, runs // 10) for name, case in models.items()}
    show(
        "Share of runs in which select finds the orders, correlated shocks", pd.DataFrame(rows).T, 2
    )
