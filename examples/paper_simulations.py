"""The paper's section 5: Groups 1 and 2, by its estimators and by our default."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import COLOURS, parser, save, show
from groups import GROUPS, STEPS, curves, draw, fit

import xtvstarma as tv

PAPER = {"J": 2, "center": None}
ESTIMATORS = {
    (1, "paper"): PAPER | {"penalty": 0},
    (1, "default"): {},
    (2, "paper"): PAPER | {"method": "kalman"},
    (2, "default"): {},
}
NAMES = [r"$\phi_{10}$", r"$\phi_{11}$", r"$\theta_{10}$", r"$\theta_{11}$"]


def study(group, options, runs):
    """Each run's MSE, and its curves as (run, curve, time)."""
    fits = (fit(draw(seed, **GROUPS[group]), **options) for seed in range(runs))
    mse, found = zip(*((float(x.mse), curves(x).reshape(-1, STEPS)) for x in fits), strict=True)
    return np.array(mse), np.array(found)


def figure(results, truths):
    page, axes = plt.subplots(2, 4, figsize=(12, 5.5), layout="constrained")
    u = np.arange(1, STEPS + 1) / STEPS
    for group, row in zip(GROUPS, axes, strict=True):
        for k, (ax, truth) in enumerate(zip(row, truths[group], strict=False)):
            ax.plot(u, truth, "k", label="truth")
            for name, colour in zip(("paper", "default"), COLOURS, strict=False):
                ax.plot(u, results[group, name][1][:, k].mean(0), "--", color=colour, label=name)
            ax.set(title=f"Group {group}, mean {NAMES[k]}", xlabel="u = t/T")
        box = axes[0, 1 + group]
        box.boxplot(
            [results[group, x][0] for x in ("paper", "default")], tick_labels=["paper", "default"]
        )
        box.set(title=f"Group {group}, MSE")
    axes[0, 0].legend(frameon=False)
    return page


if __name__ == "__main__":
    arguments = parser(__doc__).parse_args()
    warnings.simplefilter(
        "ignore", tv.FitWarning
    )  # a few unsmoothed curves are explosive at an end
    runs = 5 if arguments.quick else 1000
    truths = {group: curves(draw(0, **GROUPS[group])).reshape(-1, STEPS) for group in GROUPS}
    results = {key: study(key[0], options, runs) for key, options in ESTIMATORS.items()}
    rows = {}
    for (group, name), (mse, found) in results.items():
        squares = ((found - truths[group]) ** 2).mean(axis=(0, 2)).reshape(-1, 2)
        rows[f"Group {group}, {name}"] = [np.median(mse), mse.max(), *np.sqrt(squares.mean(0))]
    columns = ["median MSE", "worst MSE", "RMSE, own lag", "RMSE, neighbour lag"]
    show(f"{runs} runs", pd.DataFrame(rows, columns).T)
    save(figure(results, truths), arguments.output, "paper_simulations.png")
