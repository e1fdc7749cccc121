"""Keep local curves from driving neighbouring stations into a growing oscillation.

A gauge that is read in the morning lags neighbours that are read in the afternoon, so its best
one-step forecast takes much from them and subtracts its own past. The cells of a smooth analysis do
the same. Where such stations are neighbours, the model can amplify a pattern that flips its sign
at every step, though no weather does that. Forecasts and fills would then run away.

On a grid that was interpolated from a few cells, a cell and its neighbours' mean are nearly one
series. Their two coefficients can then be huge and opposite, and a pattern grows with no flip.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._model.dynamics import Operator, Process, SpectralRadii
from .._model.predictor import Predictor
from .._model.terms import Terms
from .._numerics.network import Network
from .departures import LocalDepartures

_FROZEN_TIMES = 24  # at which the curves are tried: enough for a drift and a cycle together
_POWER_STEPS = 40  # after as many to settle, these give the growth in a step to about 2%
_SAFE_GROWTH = 0.97  # which leaves room for that error
_LEAST_AMPLITUDE_SHARE = 0.2  # of the largest, for a station to be part of an oscillation
_HIGH_PERSISTENCE = 0.9
_SHRINK_FACTOR = 0.9
_MAX_SHRINKING_ROUNDS = 44  # which together leave 1% of the cause


def stabilised(
    departures: LocalDepartures, series: np.ndarray, shared: Predictor
) -> LocalDepartures:
    """Move the stations that oscillate towards the ``shared`` fit, until they no longer do.

    ``series`` are the network's (term, time) curves that go with the departures. Each station keeps
    its own persistence, and only divides it among the terms more as the shared fit does.
    """
    terms, network, ar = departures.terms, shared.network, departures.terms.ar_columns
    if not terms.ar or not departures.weights.any():
        return departures

    # How far each station's AR curves lie from the shared fit's, as (term, function, station).
    network_shift = (series - shared.curves.series)[ar]
    shift_weights = np.linalg.lstsq(departures.functions.T, network_shift.T)[0].T
    removable = np.zeros_like(departures.weights)
    removable[ar] = departures.weights[ar] + shift_weights[..., None]

    # Leave out of that the part which changes the persistence.
    row_sums = np.array([network.lag(lag, np.ones(network.n_stations)) for _, lag in terms.ar])
    division = np.abs(shared.curves.series[ar].mean(axis=1))[:, None] * row_sums
    division /= np.maximum(np.sum(division * row_sums, axis=0), 1e-300)
    removable[ar] -= division[:, None] * np.einsum("kpi,ki->pi", removable[ar], row_sums)

    kept_shares, limit = np.ones(network.n_stations), 1.0
    for _ in range(_MAX_SHRINKING_ROUNDS):
        moved = replace(departures, weights=departures.weights - (1 - kept_shares) * removable)
        lags, curves = Operator.ar(terms, moved.curves(terms, series))
        frozen = Operator(lags, curves.at(curves.spread_times(_FROZEN_TIMES)))
        oscillating = _oscillating_stations(frozen, network, limit)
        if not oscillating.any():
            break
        kept_shares[oscillating] *= _SHRINK_FACTOR
        limit = _SAFE_GROWTH

    removed = (1 - kept_shares) * removable
    # What was taken away is an error too, as far as the data can tell.
    covariance = departures.covariance + np.einsum("kpi,lpi->pkli", removed, removed)
    return replace(departures, weights=departures.weights - removed, covariance=covariance)


def _oscillating_stations(operator: Operator, network: Network, limit: float) -> np.ndarray:
    """Whether each station is part of an oscillation that grows by ``limit`` or more in a step.

    Steady growth counts too, where no station's persistence could account for it.
    This is the power method, run at each of the curves' times side by side.
    """
    shape = (network.n_stations, operator.curves.n_times)
    if SpectralRadii(network).bound(operator) < limit:
        return np.zeros(network.n_stations, dtype=bool)
    uniform = Process(Terms(operator.lags), network, [np.ones(shape)] * operator.order)
    persistence = uniform.step(operator.curves, np.zeros(shape))
    past = [np.random.default_rng(0).standard_normal(shape)] * operator.order
    log_growths = []
    for _ in range(2 * _POWER_STEPS):
        value = Process(Terms(operator.lags), network, past).step(operator.curves, np.zeros(shape))
        flips = value * past[0] < 0
        past = [value, *past[:-1]]
        amplitude = np.max(np.abs(past), axis=0)
        largest = np.maximum(amplitude.max(axis=0), 1e-300)
        past = [x / largest for x in past]
        log_growths.append(np.log(largest))
    takes_part = amplitude > _LEAST_AMPLITUDE_SHARE * largest
    oscillates = (takes_part & flips).sum(axis=0) > takes_part.sum(axis=0) / 2
    grows = np.exp(np.mean(log_growths[_POWER_STEPS:], axis=0)) >= limit
    # Steady growth can be real, as in a season of El Niño, but then the persistence is high too.
    is_baseless = (persistence * takes_part).max(axis=0) < _HIGH_PERSISTENCE
    return takes_part[:, grows & (oscillates | is_baseless)].any(axis=1)
