"""The paper's two simulation designs (its section 5), which several studies share."""

import numpy as np

import xtvstarma as tv

STEPS = 1024
WEIGHTS = tv.weights.InverseDistance(alpha=0.5)
GROUPS = {
    1: {
        "phi": [
            lambda u: 0.5 - np.sin(2 * np.pi * u) / 4,
            lambda u: -0.5 - np.cos(2 * np.pi * u) / 4,
        ]
    },
    2: {
        "phi": [lambda u: 0.5 * (1 - u) ** 2, lambda u: -0.5 * (1 - u) ** 2],
        "theta": [lambda u: 0.5 * u**2, lambda u: -0.5 * u**2],
    },
}


def sites(n=15):
    """The paper does not list its sites; these are uniform over the US Midwest."""
    rng = np.random.default_rng(0)
    return rng.uniform(37, 48, n).round(3), rng.uniform(-103, -83, n).round(3)


def draw(seed, steps=STEPS, n=15, **model):
    return tv.simulate(*sites(n), steps, weights=WEIGHTS, seed=seed, **model)


def fit(data, **options):
    options.setdefault("ma", int("theta" in data))
    return data.tvstarma.fit("z", weights=WEIGHTS, **options)


def curves(dataset, suffix=""):
    """phi and theta at time lag 1, as (part, space lag, time)."""
    parts = [dataset[x + suffix] for x in ("phi", "theta") if x + suffix in dataset]
    return np.array([part.sel(time_lag=1).values.T for part in parts])
