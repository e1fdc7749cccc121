"""The paper's section 6: all 135 cells of its Tables 1–3, on fields with Gneiting's covariance.

The paper gives neither its sites nor their unit of distance. Ours are uniform on a square of
10 × 10 units, laid on the equator with 1 km to the unit, where the Earth is as good as flat.
"""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import parser, show

import xtvstarma as tv

LAT, LON = np.random.default_rng(0).uniform(0, 10, (2, 15)) / [[110.574], [111.320]]
WEIGHTS = {
    **{f"inverse {a}": tv.weights.InverseDistance(a) for a in (0.5, 1)},
    **{f"exponential {a}": tv.weights.NegativeExponential(a, scale_km=1) for a in (0.5, 1, 2)},
}
TABLES = {
    1: {"J": 2, "penalty": 0},
    2: {"J": 3, "penalty": 0},
    3: {"J": 2, "ma": 1, "method": "kalman"},
}
FIELDS = list(itertools.product((0.25, 0.5, 1), (0.5, 1, 1.5)))


def row(field, runs):
    """The mean MSE as (table, weights), for one (gamma, delta)."""
    warnings.simplefilter("ignore", tv.FitWarning)
    gamma, delta = field
    z = tv.simulate_field(LAT, LON, 1024, gamma=gamma, delta=delta, scale_km=1, draws=runs).z
    matrices = [z[0].tvstarma.weights(spec).values for spec in WEIGHTS.values()]
    mse = [
        [
            [float(run.tvstarma.fit(weights=w, center=None, **x).mse) for w in matrices]
            for x in TABLES.values()
        ]
        for run in z
    ]
    return np.mean(mse, axis=0)


def conclusions(table):
    """How often each of the paper's five conclusions holds."""
    mse = table.to_numpy().reshape(3, 3, 3, 5)  # table, gamma, delta, weights
    holds = {
        "(i) J=3 has a lower MSE than J=2": mse[1] < mse[0],
        "(ii) the MSE falls as alpha rises": np.diff(mse)[..., [0, 2, 3]] < 0,
        "(iii) delta=0.5 has the lowest MSE": mse.argmin(axis=2) == 0,
        "(iv) ARMA has a lower MSE than AR": mse[2] < mse[:2].min(axis=0),
        "(v) inverse distance with alpha=1 is best": mse.argmin(axis=3) == 1,
    }
    return pd.Series({name: f"{x.sum()} of {x.size}" for name, x in holds.items()})


if __name__ == "__main__":
    runs = 1 if parser(__doc__).parse_args().quick else 500
    paper = pd.read_csv(
        Path(__file__).with_name("paper_tables.csv"), comment="#", index_col=[0, 1, 2]
    )
    with ProcessPoolExecutor() as pool:
        found = np.array(list(pool.map(row, FIELDS, [runs] * len(FIELDS))))
    ours = pd.DataFrame(found.swapaxes(0, 1).reshape(paper.shape), paper.index, paper.columns)
    for number in TABLES:
        mine, theirs = ours.loc[number], paper.loc[number]
        cells = mine.map("{:.4f}".format) + theirs.map(" ({:.4f})".format)
        cells.index = [f"γ={gamma:g}, δ={delta:g}" for gamma, delta in FIELDS]
        worst = (mine / theirs - 1).abs().max(axis=None)
        show(
            f"Table {number}, {runs} runs: ours (the paper's); largest difference {worst:.2%}",
            cells,
        )
    show(
        "Conclusions",
        pd.DataFrame({"the paper's tables": conclusions(paper), "ours": conclusions(ours)}),
    )
