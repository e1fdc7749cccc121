"""How well transform="rain" recovers the curves of a latent field from its censored amounts.

    python examples/rain_recovery.py

Each field has correlated shocks, and is cut at its threshold. The amounts are exponential.
"""

import numpy as np
import pandas as pd
from common import parser, show
from scipy.stats import norm

import xtvstarma as tv

# Stations, steps, curves, the wet share, the rounding in mean wet amounts, and the share of gaps.
CASES = {
    "daily": (20, 4000, [0.4, 0.3], 0.3, 0, 0),
    "varying": (20, 4000, [lambda u: 0.35 + 0.2 * np.sin(2 * np.pi * u), 0.2], 0.3, 0, 0),
    "rounded, with gaps": (20, 4000, [0.4, 0.3], 0.3, 1, 0.2),
    "hourly": (12, 17000, [0.7, 0.22], 0.07, 0, 0),
    "desert": (20, 7000, [0.3, 0.2], 0.03, 0, 0),
}


def one_run(seed, n, steps, phi, wet, step, gaps):
    rng = np.random.default_rng(seed)
    lat, lon = rng.uniform(37, 48, n), rng.uniform(-103, -83, n)
    truth = tv.simulate(lat, lon, steps, phi=phi, correlation_km=500, seed=rng)
    above = norm.sf(truth.z / truth.z.std("time")) / wet
    rain = truth.z.copy(data=np.log(np.maximum(1 / above, 1)))
    rain = np.round(rain / step) * step if step else rain
    fit = rain.where(rng.random(rain.shape) >= gaps).tvstarma.fit(transform="rain")
    return (fit.phi - truth.phi).values[:, 0], fit.phi_se.values[:, 0]


def summary(runs, *case):
    errors, spreads = np.swapaxes([one_run(seed, *case) for seed in range(runs)], 0, 1)
    bias, rmse = errors.mean(axis=(0, 1)), np.sqrt((errors**2).mean(axis=(0, 1)))
    covered = (np.abs(errors) < 1.96 * spreads).mean()
    names = ["bias φ₁₀", "bias φ₁₁", "RMSE φ₁₀", "RMSE φ₁₁", "95% bands cover"]
    return pd.Series([*bias, *rmse, covered], names)


if __name__ == "__main__":
    quick = parser(__doc__).parse_args().quick
    cases = list(CASES.items())[: 1 if quick else None]
    table = {name: summary(1 if quick else 8, *case) for name, case in cases}
    show("Errors of the latent curves", pd.DataFrame(table).T)
