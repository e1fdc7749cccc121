"""The paper's Kalman filter over the wavelet coefficients (its section 4.2).

The shocks' covariance is kept as its inverse, so that no step inverts a matrix of stations by
stations. The plain twin is ``plain.kalman``.
"""

from __future__ import annotations

import numpy as np

from ..buffers import LANES
from .compiling import kernel, step
from .lanes import add_dense, add_products
from .records import DIAGONAL, FULL, INNOVATION, PREDICTION, Filter, RecursionPlan, State, System
from .recursion import advance, predict
from .simd import fma, load, splat, store


@step
def _combine(weights: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out = weights @ rows[:len(weights)]."""
    size, width = len(weights), rows.shape[1]
    for lane in range(0, width, LANES):
        even = odd = splat(0.0)
        for half in range(size // 2):
            j = 2 * half
            even = fma(weights[j], load(rows, j * width + lane), even)
            odd = fma(weights[j + 1], load(rows, (j + 1) * width + lane), odd)
        if size % 2:
            even = fma(weights[size - 1], load(rows, (size - 1) * width + lane), even)
        store(out, lane, fma(1.0, even, odd))


@step
def _rank_one(matrix: np.ndarray, keep: float, factor: float, a: np.ndarray, b: np.ndarray) -> None:
    """matrix = keep · matrix + factor · a b′."""
    size, width = matrix.shape
    for i in range(size):
        for lane in range(0, width, LANES):
            kept = fma(keep, load(matrix, i * width + lane), splat(0.0))
            store(matrix, i * width + lane, fma(factor * a[i], load(b, lane), kept))


@step
def _marginalise(running: Filter, z: np.ndarray) -> None:
    """The inverse of the observed stations' covariance, by sweeping the others out of Σ⁻¹."""
    marginal = running.marginal
    for at in range(0, marginal.size, LANES):
        store(marginal, at, load(running.precision, at))
    for j in range(len(z)):
        if z[j] != z[j]:
            pivot = running.vectors[1]
            for i in range(len(z)):
                pivot[i] = marginal[j, i]
            _rank_one(marginal, 1.0, -1.0 / pivot[j], pivot, pivot)


@step
def _weigh(running: Filter, precision: np.ndarray, columns: np.ndarray) -> None:
    """Set ``running.weighted`` to Σ⁻¹ ``columns``, which are [z X] as (station, lane)."""
    n, lanes = columns.shape
    for i in range(n):
        own = 0.0 if running.kind == FULL else precision[0, i]
        for at in range(i * lanes, (i + 1) * lanes, LANES):
            store(running.weighted, at, fma(own, load(columns, at), splat(0.0)))
    if running.kind == FULL:
        add_dense(precision, columns, running.weighted)


@step
def _solve(left: np.ndarray, right: np.ndarray) -> None:
    """right = left⁻¹ right, by Gauss–Jordan elimination with row pivoting."""
    size = len(left)
    for k in range(size):
        pivot_row = k
        for a in range(k + 1, size):
            if abs(left[a, k]) > abs(left[pivot_row, k]):
                pivot_row = a
        scale = 1.0 / left[pivot_row, k]
        for b in range(size + 1):
            left[pivot_row, b], left[k, b] = left[k, b], left[pivot_row, b] * scale
            right[pivot_row, b], right[k, b] = right[k, b], right[pivot_row, b] * scale
        for a in range(size):
            factor = left[a, k]
            if a != k:
                for b in range(size + 1):
                    left[a, b] -= factor * left[k, b]
                    right[a, b] -= factor * right[k, b]


@step
def _set_curves(running: Filter, basis: np.ndarray) -> None:
    """Set ``running.curves`` from the coefficients, and the components' values at one time."""
    for a in range(len(running.coef)):
        total = 0.0
        for k in range(len(basis)):
            total += running.coef[a, k] * basis[k]
        running.curves[a] = total


@step
def _update_coefficients(running: Filter, basis: np.ndarray, products: np.ndarray) -> None:
    """The paper's updates of c and P, through Y = X ⊗ b′ and G = X′Σ⁻¹X.

    With U = (I ⊗ b′)P and M = U(I ⊗ b): c += U′(I + GM)⁻¹X′Σ⁻¹ν and P −= U′(I + GM)⁻¹G U.
    """
    size, width = running.coef.shape
    gain, left, right = running.gain, running.small[0], running.small[1]
    for a in range(size):
        _combine(basis, running.covariance[a * width :], gain[a])
    for a in range(size):
        right[a, size] = products[a + 1, 0]
        for b in range(size):
            left[a, b] = a == b
            right[a, b] = products[a + 1, b + 1]
            right[a, size] -= right[a, b] * running.curves[b]
    for m in range(size):
        for b in range(size):
            spread = 0.0
            for k in range(width):
                spread += gain[m, b * width + k] * basis[k]
            for a in range(size):
                left[a, b] += right[a, m] * spread
    _solve(left, right)
    for a in range(size):
        _combine(right[a, :size], gain, gain[size + a])
        _rank_one(running.covariance, 1.0, -1.0, gain[a], gain[size + a])
        for b in range(size):
            for k in range(width):
                running.coef[b, k] += right[a, size] * gain[a, b * width + k]


@step
def _update_variances(
    running: Filter, precision: np.ndarray, z: np.ndarray, residual: np.ndarray, gaps: bool
) -> None:
    """Σ = (wΣ + νν′) / (w + 1), kept as its inverse. Gaps add their conditional covariance."""
    n, weight, inverse = len(z), running.weight, running.precision
    if running.kind == FULL:
        w, scaled = weight[0], running.vectors[1]
        squared_length = 0.0
        for i in range(n):
            squared_length += scaled[i] * residual[i]
        if gaps:
            for at in range(0, inverse.size, LANES):
                kept = fma(w / (w + 1), load(inverse, at), splat(0.0))
                store(inverse, at, fma(1 / (w + 1), load(precision, at), kept))
        _rank_one(inverse, (w + 1) / w, -(w + 1) / (w * (w + squared_length)), scaled, scaled)
        weight[0] += 1
        return
    for i in range(n):
        if z[i] == z[i]:
            k = i if running.kind == DIAGONAL else 0
            inverse[0, k] = (weight[k] + 1) / (weight[k] / inverse[0, k] + residual[i] ** 2)
            weight[k] += 1
    if running.kind != DIAGONAL:
        for i in range(n):
            inverse[0, i] = inverse[0, 0]


@kernel
def filter_kernel(
    plan: RecursionPlan,
    state: State,
    system: System | None,
    limits: np.ndarray,
    running: Filter,
    time: int,
    z: np.ndarray,
    exog: np.ndarray,
    basis: np.ndarray,
    products: np.ndarray,
) -> None:
    """Advance over the (time, station) ``z``. ``products`` gets [z X]′ Σ⁻¹ [z X] at each time.

    ``basis`` is (time, component), and ``running`` holds the estimates that are updated.
    """
    (_, n, lanes), prediction = state.work.shape, state.work[PREDICTION]
    columns, residual = state.work[INNOVATION], running.vectors[0, :n]
    for t in range(len(z)):
        now, values = time + t, z[t]
        _set_curves(running, basis[t])
        predict(plan, state, now, running.curves, exog[t])
        n_missing = 0
        for i in range(n):
            observed = values[i] == values[i]
            n_missing += not observed
            for at in range(i * lanes, (i + 1) * lanes, LANES):
                store(columns, at, load(prediction, at) if observed else splat(0.0))
            columns[i, 0] = values[i] if observed else 0.0
        learns = now >= plan.first_time and n_missing < n
        precision = running.precision
        if learns:
            if system is not None and n_missing and running.kind == FULL:
                _marginalise(running, values)
                precision = running.marginal
            _weigh(running, precision, columns)
            add_products(columns, running.weighted, products[t])
            _update_coefficients(running, basis[t], products[t])
            _set_curves(running, basis[t])
        # The paper's ν(t) uses the updated coefficients, and its regressors are not filtered.
        for i in range(n):
            value = 0.0
            for a in range(len(running.curves)):
                value += running.curves[a] * prediction[i, a + 1]
            for at in range(i * lanes, (i + 1) * lanes, LANES):
                store(prediction, at, splat(0.0))
            prediction[i, 0] = value
            residual[i] = values[i] - value if values[i] == values[i] else 0.0
        if learns:
            if running.kind == FULL:
                _combine(residual, precision, running.vectors[1])
            _update_variances(running, precision, values, residual, n_missing > 0)
        advance(plan, state, system, limits, now, running.curves, None, values, products[t, :0])
