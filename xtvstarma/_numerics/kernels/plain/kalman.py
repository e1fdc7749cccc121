"""The paper's Kalman filter over the wavelet coefficients (its section 4.2)."""

from __future__ import annotations

import numpy as np

from ..records import DIAGONAL, FULL, Filter, RecursionPlan, State, System
from .recursion import Stepper


def _observed_precision(running: Filter, seen: np.ndarray) -> np.ndarray:
    """The inverse of the observed stations' covariance, with zeros for the others."""
    precision = running.precision[:, : len(seen)]
    unseen = ~seen
    if running.kind != FULL:
        return np.diag(precision[0] * seen)
    to_unseen = np.linalg.solve(precision[unseen][:, unseen], precision[unseen])
    explained = precision[:, unseen] @ to_unseen
    return (precision - explained) * np.outer(seen, seen)


def _update_coefficients(running: Filter, basis: np.ndarray, products: np.ndarray) -> None:
    """With H = I ⊗ b′ and G = X′Σ⁻¹X, the gain on the score X′Σ⁻¹ν is P H′ (I + G H P H′)⁻¹."""
    size = len(running.coef)
    covariance = running.covariance[:, : running.coef.size]
    to_curves = np.kron(np.eye(size), basis)
    gram = products[1:, 1:]
    score = products[1:, 0] - gram @ running.coef @ basis
    spread = to_curves @ covariance
    gain = spread.T @ np.linalg.inv(np.eye(size) + gram @ spread @ to_curves.T)
    running.coef[:] += (gain @ score).reshape(running.coef.shape)
    covariance -= gain @ gram @ spread


def _update_variances(
    running: Filter, observed: np.ndarray, seen: np.ndarray, residual: np.ndarray
) -> None:
    """Σ = (wΣ + νν′) / (w + 1), kept as its inverse. Gaps add their conditional covariance."""
    inverse = running.precision[:, : len(seen)]
    weight = running.weight
    if running.kind == FULL:  # by Sherman and Morrison's formula
        w = weight[0]
        scaled = observed @ residual
        inverse += (observed - (w + 1) * np.outer(scaled, scaled) / (w + scaled @ residual)) / w
        weight[0] += 1
    elif running.kind == DIAGONAL:
        inverse[0] = (weight + seen) / (weight / inverse[0] + residual**2)
        weight += seen
    else:
        inverse[0] = (weight[0] + seen.sum()) / (weight[0] / inverse[0, 0] + residual @ residual)
        weight[0] += seen.sum()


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
    """Advance over ``z``; ``products`` gets [z X]′ Σ⁻¹ [z X] at each time."""
    stepper = Stepper(plan, state, system, limits)
    size = len(running.coef) + 1
    for t, values in enumerate(z):
        now = time + t
        seen = ~np.isnan(values)
        prediction = stepper.predict(now, running.coef @ basis[t, :, None], exog[t])
        regressors = prediction[:, 1:size].copy()
        learns = now >= plan.first_time and seen.any()
        if learns:
            observed = _observed_precision(running, seen)
            columns = np.column_stack([np.nan_to_num(values), regressors])
            products[t, :, :size] = columns.T @ observed @ columns
            _update_coefficients(running, basis[t], products[t, :, :size])
        # The paper's ν(t) uses the updated coefficients, and its regressors are not filtered.
        curves = running.coef @ basis[t]
        prediction[:, 0] = regressors @ curves
        prediction[:, 1:] = 0
        if learns:
            _update_variances(running, observed, seen, np.nan_to_num(values - prediction[:, 0]))
        stepper.advance(now, curves[:, None], prediction, values)
