"""Fit the velocity at which a pattern of correlation moves.

If anomalies move by v in one lag, a station is most like the place v downwind a lag later, and the
place v upwind a lag earlier. So its correlation with a partner at the offset h is taken to be

    c(h, ±) = a± exp(−|M (h ∓ v)|^α),

with + for the partner a lag later. M says how wide anomalies are in each direction, and α how
smooth they are. With vectors as complex numbers, M d = e^s (d + μ d̄).

Each anchor's v, s, μ and α minimise the squared errors of its own correlations and those of its
pooled neighbours, by Levenberg and Marquardt's method, for all anchors at once. Every one of those
stations has its own a₊ and a₋, which absorb its noise and much of its delay. They enter linearly,
and are projected out. Well-correlated pairs count most: they are the least noisy and the nearest,
and there the model is truest. Arrays of correlations are (anchor, pooled anchor, sign, partner).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._numerics.robust import ratio
from .partners import Partners

# The parameters are v east and north, s, the two parts of μ, and α. Lengths are in units of the
# partners' root mean square distance.
_START = np.array([0.0, 0.0, -0.3, 0.0, 0.0, 1.3])
_LOWEST = np.array([-10.0, -10.0, -6.0, -0.65, -0.65, 0.4])
_HIGHEST = np.array([10.0, 10.0, 5.0, 0.65, 0.65, 2.0])
# The shape is held near its start as by priors of ±0.5, for correlations that err by 0.02. That
# matters only where partners are few.
_RIDGE = np.array([1e-10, 1e-10, 1e-6, 1.6e-3, 1.6e-3, 1.6e-3])
_WEIGHT_POWER = 4  # of a pair's higher correlation
_LEAST_WEIGHTED_CORRELATION = 0.05
_MAX_ITERATIONS = 40
_SETTLED_STEP = 1e-3
_ROUNDED_TIP = 1e-4  # added to |M d|², since the surface has a cusp at its top for α ≤ 1
_ANCHORS_AT_ONCE = 256
_SIGNS = np.array([[1.0], [-1.0]])

# What it takes to tell a velocity.
LEAST_PARTNERS = 4
_LEAST_WIDTH = 0.1  # of the partners' spread across their main axis, over that along it
_LEAST_SIGNAL_TO_NOISE = 3.0  # of a typical partner's correlation
_FURTHEST_TRAVEL = 2.0  # in units of the distance to the furthest partner


class _Pooled(NamedTuple):
    offsets: np.ndarray  # (anchor, pooled anchor, 1, partner), in units of the typical distance
    correlations: np.ndarray
    weights: np.ndarray

    def of(self, anchors: np.ndarray | slice) -> _Pooled:
        return _Pooled(*(array[anchors] for array in self))


class Motion(NamedTuple):
    """The fit at each anchor. Velocities are in km a lag, and NaN where they cannot be told."""

    velocity: np.ndarray
    # The errors that more data would not remove, as (anchor, term) vectors whose squares add.
    misfit: np.ndarray
    gains: np.ndarray  # the velocity's slope on each of its correlations
    reasons: dict[str, np.ndarray]  # why an anchor's velocity cannot be told
    pooled: _Pooled
    parameters: np.ndarray
    unit_km: np.ndarray

    def own_gains(self, weights: np.ndarray) -> np.ndarray:
        """The slopes for a velocity that is fitted again to an anchor's own correlations alone.

        That is one Gauss–Newton step, with these weights. Both are (anchor, sign, partner).
        """
        weights = weights * (self.pooled.weights[:, 0] > 0)
        weights = ratio(weights, weights.max(axis=(1, 2), keepdims=True), otherwise=0.0)
        own = _Pooled(self.pooled.offsets[:, :1], self.pooled.correlations[:, :1], weights[:, None])
        gains = _gains(_linearised(self.parameters, own)[1], own.weights)[:, 0]
        is_known = ~np.isnan(self.velocity) & (_n_partners(weights) >= LEAST_PARTNERS)
        return gains * (self.unit_km * is_known)[:, None, None]


def fit_motion(
    partners: Partners, correlations: np.ndarray, counts: np.ndarray, persistence: float
) -> Motion:
    """From (anchor, sign, partner) correlations, and the pairs of values behind each.

    ``persistence`` is a typical station's lag-1 autocorrelation, which makes them noisier.
    """
    counts = np.where(np.isnan(correlations), 0, counts) * partners.is_real[:, None]
    counts, correlations = counts[partners.pool], np.nan_to_num(correlations)[partners.pool]
    strength = np.maximum(correlations.max(axis=2, keepdims=True), _LEAST_WEIGHTED_CORRELATION)
    weights = counts * strength**_WEIGHT_POWER
    weights = ratio(weights, weights.max(axis=(1, 2, 3), keepdims=True), otherwise=0.0)
    offsets = partners.pooled_offsets[:, :, None]
    unit_km = np.sqrt(_mean(np.abs(offsets) ** 2, counts)) + 1e-9
    pooled = _Pooled(offsets / unit_km[:, None, None, None], correlations, weights)

    parameters = np.empty((len(unit_km), len(_START)))
    gains, residuals = np.empty(weights.shape, complex), np.empty(weights.shape)
    for first in range(0, len(unit_km), _ANCHORS_AT_ONCE):
        some = slice(first, first + _ANCHORS_AT_ONCE)
        parameters[some] = _minimise(pooled.of(some))
        residuals[some], slopes = _linearised(parameters[some], pooled.of(some))
        gains[some] = _gains(slopes, weights[some]) * unit_km[some, None, None, None]
    velocity = parameters[:, 0] + 1j * parameters[:, 1]

    # Bartlett's variance for the correlation of two unrelated series.
    variance = (1 + persistence**2) / max(1 - persistence**2, 0.01)
    scores = np.max(correlations * np.sqrt(counts / variance), axis=2, keepdims=True)
    # If the well-correlated places lie on one line, the squares of their offsets from their centre
    # all point the same way.
    likeness = counts * (correlations > correlations.max(axis=(2, 3), keepdims=True) / 4)
    places = _SIGNS * offsets
    places -= _mean(places, likeness)[:, None, None, None]
    spread = _mean(np.abs(places) ** 2, likeness)
    alignment = ratio(np.abs(_mean(places**2, likeness)), spread, otherwise=1.0)
    reach = np.max(np.abs(pooled.offsets) * (weights > 0), axis=(1, 2, 3))
    tests = {
        "few": _n_partners(weights[:, 0]) < LEAST_PARTNERS,
        "line": 1 - alignment < _LEAST_WIDTH**2 * (1 + alignment),
        "unrelated": _mean(scores, counts) < _LEAST_SIGNAL_TO_NOISE,
        "fast": np.abs(velocity) > _FURTHEST_TRAVEL * reach,
    }
    is_unknown, reasons = np.zeros(len(velocity), dtype=bool), {}
    for name, fails in tests.items():
        reasons[name] = fails & ~is_unknown
        is_unknown |= fails
    gains[is_unknown] = 0
    velocity = np.where(is_unknown, complex(np.nan, np.nan), velocity * unit_km)
    # The pooled stations share the model's faults, so their pulls do not average out.
    pulls = np.sum(gains * residuals, axis=(2, 3)) * np.sqrt(partners.pool.shape[1])
    misfit = np.hstack([pulls, _blur(partners, velocity, weights[:, 0, 0])])
    return Motion(velocity, misfit, gains, reasons, pooled, parameters, unit_km)


def _blur(partners: Partners, velocity: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """How the velocity differs around each anchor, as (anchor, partner) terms of its error.

    A pair shows the velocity between its stations, which is about half way to the partner's own.
    """
    others, anchors = partners.others, partners.anchors[:, None]
    theirs = partners.interpolation(~np.isnan(velocity)).vectors(velocity)[others]
    differences = np.nan_to_num(
        theirs * partners.compass.turns(others, anchors) - velocity[:, None]
    )
    shares = ratio(weights, weights.sum(axis=1, keepdims=True), otherwise=0.0)
    return np.sqrt(shares) * differences / 2


def _n_partners(weights: np.ndarray) -> np.ndarray:
    return np.count_nonzero(weights.min(axis=-2) > 0, axis=-1)


def _mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each anchor's weighted mean."""
    return np.sum(values * weights, axis=(1, 2, 3)) / (weights.sum(axis=(1, 2, 3)) + 1e-300)


def _linearised(parameters: np.ndarray, pooled: _Pooled) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and the model's slopes as (parameter, ...), with the amplitudes free."""
    east, north, s, mu_real, mu_imaginary, alpha = parameters.T[..., None, None, None]
    mu, squared_scale = mu_real + 1j * mu_imaginary, np.exp(2 * s)
    d = pooled.offsets - _SIGNS * (east + 1j * north)
    stretched = d + mu * d.conj()
    square = squared_scale * (stretched.real**2 + stretched.imag**2)
    log_square = np.log(square + _ROUNDED_TIP)
    power = np.exp(alpha / 2 * log_square)
    shape = np.exp(-power)

    weighted = pooled.weights * shape
    weighted /= np.sum(weighted * shape, axis=-1, keepdims=True) + 1e-30
    fitted = shape * np.sum(weighted * pooled.correlations, axis=-1, keepdims=True)

    by_square = -fitted * power * alpha / 2 / (square + _ROUNDED_TIP)
    by_stretched = 2 * squared_scale * by_square * stretched.conj()
    by_mu = by_stretched * d.conj()
    slopes = np.array(
        [
            -_SIGNS * (by_stretched * (1 + mu)).real,
            _SIGNS * (by_stretched * (1 - mu)).imag,
            2 * square * by_square,
            by_mu.real,
            -by_mu.imag,
            -fitted * power * log_square / 2,
        ]
    )
    slopes -= shape * np.sum(weighted * slopes, axis=-1, keepdims=True)
    return pooled.correlations - fitted, slopes


def _normal(slopes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """J′WJ with the ridge, and J′W, as (anchor, parameter, ...)."""
    rows = slopes.reshape(*slopes.shape[:2], -1).swapaxes(0, 1)
    weighted = rows * weights.reshape(len(weights), 1, -1)
    return weighted @ rows.mT + np.diag(_RIDGE), weighted


def _gains(slopes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    gains = np.linalg.solve(*_normal(slopes, weights))
    return (gains[:, 0] + 1j * gains[:, 1]).reshape(weights.shape)


def _minimise(pooled: _Pooled) -> np.ndarray:
    """The (anchor, parameter) estimates, from the centre of the highest correlations."""
    top = np.max(pooled.correlations * (pooled.weights > 0), axis=(2, 3), keepdims=True)
    excess = pooled.weights * np.maximum(pooled.correlations - top / 2, 0) ** 2
    centre = _mean(_SIGNS * pooled.offsets, excess)
    width = _mean(np.abs(_SIGNS * pooled.offsets - centre[:, None, None, None]) ** 2, excess)
    parameters = np.tile(_START, (len(centre), 1))
    parameters[:, :3] = np.c_[centre.real, centre.imag, -np.log(4 * width + 1e-3) / 2]

    def evaluate(at: np.ndarray, some: _Pooled) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The loss, the normal matrix, and the right side of the normal equations."""
        residuals, slopes = _linearised(at, some)
        normal, weighted = _normal(slopes, some.weights)
        loss = np.sum(some.weights * residuals**2, axis=(1, 2, 3)) + (at - _START) ** 2 @ _RIDGE
        pull = np.einsum("apc,ac->ap", weighted, residuals.reshape(len(at), -1))
        return loss, normal, pull - _RIDGE * (at - _START)

    loss, normal, pull = evaluate(parameters, pooled)
    damping = np.full(len(loss), 0.1)
    active = np.arange(len(loss))
    for _ in range(_MAX_ITERATIONS):
        # A parameter that presses against its bound is held there.
        at, sign = parameters[active], pull[active]
        is_held = ((at <= _LOWEST) & (sign < 0)) | ((at >= _HIGHEST) & (sign > 0))
        extra = damping[active, None] + 1e12 * is_held
        damped = normal[active] * (1 + extra[..., None] * np.eye(len(_START)))
        trial = np.clip(
            at + np.linalg.solve(damped, pull[active, :, None])[..., 0], _LOWEST, _HIGHEST
        )
        found = evaluate(trial, pooled.of(active))
        is_better = found[0] < loss[active]
        for array, new in zip((parameters, loss, normal, pull), (trial, *found), strict=True):
            array[active[is_better]] = new[is_better]
        damping[active] *= np.where(is_better, 0.2, 8)
        active = active[np.abs(trial - at).max(axis=1) > _SETTLED_STEP]
        if not active.size:
            break
    return parameters
