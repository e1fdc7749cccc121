"""The paper's Propositions 1 and 2: the error falls as (nT)^(−1/2), and the estimates are normal.

The true curves lie in the span of the Mexican hat basis at J=2, so that no truncation adds bias.
"""

import itertools
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats
from common import COLOURS, parser, save, show
from groups import sites

import xtvstarma as tv

# With a fixed number of neighbours, each station brings as much to the spatial term as any other.
WEIGHTS = tv.weights.InverseDistance(k=4)
TRUTH = np.array([[0.3, 0.2, -0.1, 0.1], [0.1, -0.1, 0.1, 0.1]])


def estimates(n, steps, runs):
    """The coefficients' errors, and their standard errors, as (run, coefficient)."""
    options = {"weights": WEIGHTS, "J": 2, "penalty": 0, "center": None}
    basis = tv.simulate(*sites(n), steps).tvstarma.fit(**options).wavelets.values
    fits = [
        tv.simulate(
            *sites(n), steps, phi=list(TRUTH @ basis.T), weights=WEIGHTS, seed=[n, steps, run]
        ).tvstarma.fit("z", **options)[["phi_coef", "phi_coef_se"]]
        for run in range(runs)
    ]
    errors = [(fit.phi_coef.values - TRUTH).ravel() for fit in fits]
    return np.array(errors), np.array([fit.phi_coef_se.values.ravel() for fit in fits])


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    warnings.simplefilter("ignore", tv.FitWarning)
    runs = 5 if arguments.quick else 200
    designs = list(itertools.product((10, 40, 160), (256, 1024, 4096)))
    errors = [estimates(*design, runs)[0] for design in designs]
    size, rmse = np.prod(designs, axis=1), np.sqrt(np.mean(np.square(errors), axis=(1, 2)))
    line = scipy.stats.linregress(np.log(size), np.log(rmse))
    print(f"Slope of log RMSE on log nT: {line.slope:.3f} ± {line.stderr:.3f}; the theory has −0.5")

    scores = np.divide(*estimates(15, 1024, 10 * runs))
    summary = {
        "mean": scores.mean(0),
        "standard deviation": scores.std(0),
        "share within ±1.96": (abs(scores) < 1.96).mean(0),
        "Shapiro–Wilk p": [scipy.stats.shapiro(x).pvalue for x in scores.T],
    }
    table = pd.DataFrame(summary).agg(["min", "max"]).T
    show(f"The 8 standardised coefficients at n=15, T=1024, over {len(scores)} runs", table)

    page, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    left.loglog(size, rmse, "o", color=COLOURS[0], label="measured")
    left.loglog(size, np.exp(np.log(rmse * size**0.5).mean()) * size**-0.5, "k", label="slope −1/2")
    left.set(xlabel="nT", ylabel="RMSE of the coefficients", title="Proposition 1")
    left.legend(frameon=False)
    normal = scipy.stats.norm.ppf((np.arange(len(scores)) + 0.5) / len(scores))
    right.plot(normal, np.sort(scores, axis=0), ".", color=COLOURS[0], markersize=2)
    right.axline((0, 0), slope=1, color="k", linewidth=0.8)
    right.set(xlabel="normal quantile", ylabel="standardised estimate", title="Proposition 2")
    save(page, arguments.output, "paper_propositions.png")
