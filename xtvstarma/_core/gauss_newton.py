"""Conditional least squares by damped Gauss–Newton steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .regression import Moments, Normal, Penalty, cross_validate, inverse

MAX_SWEEPS = 200
# Steps are measured in squared standard errors, so the tolerance suits any amount of data.
_TOLERANCE = 1e-4
_SETTLED = 25.0  # below this the strength of the penalty is no longer chosen again
_MOST_CHOICES = 6
_HALVINGS = 12
_SECANT_PAIRS = 8


@dataclass
class Solution:
    coef: np.ndarray
    moments: Moments
    normal: Normal
    strength: float
    converged: bool = True
    sweeps: int = 0


@dataclass
class _Point:
    coef: np.ndarray  # flat
    moments: Moments
    normal: Normal
    squares: float

    def objective(self, penalty: np.ndarray) -> float:
        return self.squares + float(penalty @ self.coef**2)

    def descent(self, penalty: np.ndarray) -> np.ndarray:
        return self.normal.target - self.normal.gram @ self.coef - penalty * self.coef


def _secant_step(
    descent: np.ndarray, bread: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """The L-BFGS step around Gauss–Newton's matrix, which lacks curvature where φ and θ cancel."""
    shares = []
    for moved, changed in reversed(pairs):
        shares.append(moved @ descent / (moved @ changed))
        descent = descent - shares[-1] * changed
    step = bread @ descent
    for (moved, changed), share in zip(pairs, reversed(shares), strict=True):
        step = step + moved * (share - changed @ step / (moved @ changed))
    return step


def minimise(
    sweep: Callable[[np.ndarray], Moments],
    admissible: Callable[[np.ndarray], bool],
    start: np.ndarray,
    components: np.ndarray,
    penalty: Penalty,
    strength: float | None,
) -> Solution:
    """Minimise the penalised sum of squares; a ``strength`` of None is cross-validated.

    ``sweep`` and ``admissible`` take curves as (curve, time).
    """
    sweeps = 0

    def visit(coef: np.ndarray) -> _Point | None:
        nonlocal sweeps
        curves = coef.reshape(start.shape) @ components
        if not admissible(curves):
            return None
        sweeps += 1
        moments = sweep(curves)
        with np.errstate(all="ignore"):
            squares = float(moments.squared_errors(curves).sum())
        if not np.isfinite(squares):
            return None
        return _Point(coef, moments, Normal(moments, components, by_fold=choosing), squares)

    choosing, choices, chosen = strength is None, 0, strength or 0.0
    point = visit(start.ravel()) or visit(np.zeros(start.size))
    if point is None:
        raise ValueError("The squares of the data overflow. Rescale it, or use a transform.")
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    previous, converged = np.inf, False
    floor = 1e-14 * float(point.moments.products[0, 0].sum())  # noiseless data
    while True:
        if choosing:
            chosen, choices = cross_validate(point.normal, penalty), choices + 1
        diagonal = penalty(chosen)
        bread, descent = inverse(point.normal.gram + np.diag(diagonal)), point.descent(diagonal)
        step = _secant_step(descent, bread, pairs)
        noise = max(point.squares, floor) / point.moments.count.sum()
        size = float(descent @ bread @ descent) / noise
        # Where steps shrink fast, what would remain after this one is already negligible.
        remaining = size * min(1.0, 4 * size / previous) if np.isfinite(previous) else size
        if (
            max(remaining, remaining * float(descent @ step) / noise / max(size, 1e-300))
            < _TOLERANCE
        ):
            if admissible((point.coef + step).reshape(start.shape) @ components):
                point.coef = point.coef + step
            converged = True
            break
        choosing = choosing and size > _SETTLED and choices < _MOST_CHOICES
        trial = None
        for halving in range(_HALVINGS):
            if sweeps >= MAX_SWEEPS:
                break
            trial = visit(point.coef + step / 2**halving)
            if trial is not None and _improves(point, trial, diagonal, bread, noise):
                break
            trial = None
        if trial is None:
            if pairs and sweeps < MAX_SWEEPS:
                pairs = []
                continue
            break
        moved, changed = trial.coef - point.coef, descent - trial.descent(diagonal)
        if size < _SETTLED and moved @ changed > 0:
            pairs = [*pairs[1 - _SECANT_PAIRS :], (moved, changed)]
        point, previous = trial, size
    coef = point.coef.reshape(start.shape)
    return Solution(coef, point.moments, point.normal, chosen, converged, sweeps)


def _improves(
    point: _Point, trial: _Point, penalty: np.ndarray, bread: np.ndarray, noise: float
) -> bool:
    """Whether the objective fell or, while it barely moved, the gradient did.

    The derivatives treat the curves as locally constant, so near the end they can disagree with
    the objective by a fraction of a standard error.
    """
    rise = trial.objective(penalty) - point.objective(penalty)
    if rise <= 0:
        return True
    before, after = point.descent(penalty), trial.descent(penalty)
    slack = max(noise, 1e-4 * point.squares)
    return bool(rise < slack and after @ bread @ after < before @ bread @ before)
