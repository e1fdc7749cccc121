"""What a model does to given shocks: its spectrum, and the sensitivity of its residuals."""

from __future__ import annotations

import numpy as np

from ..network import Network
from ..terms import Terms
from .propagate import Process

_FADED = 1e-9
_MOST_STEPS = 50_000


def spectral_density(
    terms: Terms, network: Network, coef: np.ndarray, root: np.ndarray, n_frequencies: int
) -> np.ndarray:
    """The diagonal of H(λ) Σ H(λ)* / 2π as (frequency, station), for λ from 0 to π.

    H = (I − Σ φ W e^(−isλ))⁻¹ (I + Σ θ W e^(−isλ)) and Σ = root root′. Wrapping the impulse
    response around the length of the FFT is exact at these frequencies, and needs no n × n solve.
    It is NaN if the response does not fade.
    """
    size, process = 2 * (n_frequencies - 1), Process(terms, network)
    wrapped, nothing = np.zeros((size, *root.shape)), np.zeros_like(root)
    start, quiet = np.abs(root).max(), 0
    for step in range(_MOST_STEPS):
        value = process.step(coef, nothing if step else root)
        wrapped[step % size] += value
        largest = np.abs(value).max()
        quiet = quiet + 1 if largest <= _FADED * start else 0
        if quiet > terms.reach:
            transfer = np.fft.rfft(wrapped, axis=0).view(float)
            return np.einsum("fip,fip->fi", transfer, transfer) / (2 * np.pi)
        if largest * _FADED > start:
            break
    return np.full((n_frequencies, len(root)), np.nan)


def estimation_effects(
    terms: Terms, network: Network, curves: np.ndarray, shocks: np.ndarray, max_lag: int
) -> np.ndarray:
    """How each AR and MA coefficient moves Σ (W(l) e(t − s)) · e(t), as ((s, l), coefficient).

    ``shocks`` (station, day) are sample days of residuals, and ``curves`` are those days' values.
    """
    process, nothing = Process(terms, network), np.zeros_like(shocks)
    impulse = [shocks] + [nothing] * max_lag
    response = [process.step(curves, shock) for shock in impulse[:-1]]
    lagged = np.array([network.lag(lag, shocks).ravel() for lag in range(len(network) + 1)])
    effects = np.zeros((max_lag, len(lagged), len(terms.lags)))
    for k, (s, lag) in enumerate(terms.lags):
        source = response if k < len(terms.ar) else impulse
        unwind = Process(Terms(terms.ma), network)
        for age in range(max_lag - s + 1):
            column = unwind.step(-curves[terms.ma_columns], network.lag(lag, source[age]))
            effects[s + age - 1, :, k] = lagged @ column.ravel()
    return effects.reshape(max_lag * len(lagged), -1)
