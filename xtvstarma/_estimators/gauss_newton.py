"""Minimise a penalised sum of squares by damped Gauss–Newton steps, keeping the MA part invertible.

The objective is Σ e(t)′e(t) + c′P c. With X = −∂e/∂c, a step is (X′X + P)⁻¹ (X′e − P c), halved
until the objective falls. Near the end, the L-BFGS update (Nocedal 1980) adds the curvature that
X′X lacks. One evaluation of e and X is a *sweep* of the recursion over the data.

Steps are measured in squared standard errors, so the tolerances suit any amount of data.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from .._model.curves import Curves
from .._model.dynamics import Operator, SpectralRadii
from .._model.moments import Moments
from .._model.terms import Terms
from .._numerics.checks import InputError
from .._numerics.linear_algebra import inverse
from .normal_equations import Estimate, NormalEquations
from .penalty import Smoothing

MAX_SWEEPS = 200
_TOLERANCE = 1e-4  # a hundredth of a standard error
_TOLERANCE_IN_GAPS = 0.04  # a fifth of a standard error, because the fills are approximate too
_STALLED_TOLERANCE = 0.25  # half a standard error, once no step can improve on it
_NEAR_OPTIMUM = 25.0  # within five standard errors, the penalty's strength is not chosen again
_MISFIT_CURVATURE = 0.1  # what a wrong model leaves however small the step, in units of φ
_MAX_PENALTY_CHOICES = 6
_MAX_HALVINGS = 8
_SECANT_PAIRS = 12  # within the 3 to 20 that are usual for L-BFGS

# At a spectral radius of 0.999, a start-up error takes 700 steps to halve.
_MAX_RADIUS = 0.999
_AIMED_RADIUS = 0.998
_MAX_CUTTING_ROUNDS = 25
_CUTS_PER_ROUND = 16

SecantPairs = list[tuple[np.ndarray, np.ndarray]]  # each move, and its change in the gradient


def minimise(
    sweep: Callable[[np.ndarray], Moments],
    constraint: Invertibility,
    start: np.ndarray,
    smoothing: Smoothing,
    strength: float | None,
    missing_share: float | None = None,
    rough: bool = True,
) -> Estimate:
    """Iterate from (series, component) coefficients. A ``strength`` of None is chosen by the data.

    ``sweep`` gives the moments at (series, time) curves. A model that is linear but for its gaps
    gives their ``missing_share``, and then often needs only one sweep. A ``rough`` start is
    improved before a penalty is chosen at it.
    """
    search = _LineSearch(sweep, constraint, smoothing, choosing=strength is None)
    point = search.visit(start.ravel()) or search.visit(np.zeros(start.size))
    if point is None:
        raise InputError("The squares of the data overflow. Rescale it, or use a transform.")
    if search.choosing and missing_share is None and rough:
        point = search.warm_up(point)

    family = smoothing.penalty_family(point.moments, search.curves(point.coef))
    strength = strength or 0.0
    penalty = family(strength)
    least_squares = 1e-14 * float(point.moments.total()[0, 0])  # Data without noise would give 0.
    tolerance = _TOLERANCE if missing_share is None else _TOLERANCE_IN_GAPS
    pairs: SecantPairs = []
    n_choices, previous_size = 0, 0.0
    while True:
        if search.choosing:
            # Every second choice looks only near the last, which is quicker.
            near = strength if n_choices % 2 else None
            strength, penalty = smoothing.choose(point.moments, point.normal, family, near)
            n_choices += 1
        bread = inverse(point.normal.gram + penalty)
        descent = point.descent(penalty)
        solve = functools.partial(_secant_solve, bread, pairs)
        step, force = constraint.confine(point.coef, solve(descent), solve)
        variance = max(point.squares, least_squares) / point.moments.count.sum()
        size = float((descent - force) @ step) / variance

        # Where steps shrink fast, what would remain after this one is already negligible.
        share_left = min(1.0, 4 * size / previous_size) if previous_size else 1.0
        if missing_share is not None:
            nonlinearity = missing_share * (np.abs(search.curves(step)).max() + _MISFIT_CURVATURE)
            share_left = min(share_left, nonlinearity**2)
            robust_size = search.robust_size(point, step)
            if 0 < robust_size < size:
                share_left *= robust_size / size
        converged = size * share_left < tolerance
        if converged:
            coef = point.coef + step if constraint.allows(point.coef + step) else point.coef
            break

        search.choosing &= size > _NEAR_OPTIMUM and n_choices < _MAX_PENALTY_CHOICES
        trial = search.improve(point, step, penalty, bread, force)
        if trial is None and pairs:  # Try again with plain Gauss–Newton.
            pairs, previous_size = [], 0.0
            continue
        if trial is None:
            converged = size < _STALLED_TOLERANCE and search.sweeps < MAX_SWEEPS
            coef = point.coef
            break
        move, change = trial.coef - point.coef, descent - trial.descent(penalty)
        if size < _NEAR_OPTIMUM and move @ change > 0:
            pairs = [*pairs[1 - _SECANT_PAIRS :], (move, change)]
        point, previous_size = trial, size

    return Estimate(
        coef=coef.reshape(start.shape),
        moments=point.moments,
        normal=point.normal,
        strength=strength,
        penalty=penalty,
        bread=bread,
        converged=bool(converged),
        sweeps=search.sweeps,
        at_edge=bool(force.any()),
    )


def _secant_solve(bread: np.ndarray, pairs: SecantPairs, right: np.ndarray) -> np.ndarray:
    """L-BFGS's two loops around Gauss–Newton's inverse, which lacks curvature where φ ≈ −θ."""
    shares = []
    for move, change in reversed(pairs):
        shares.append(move @ right / (move @ change))
        right = right - np.multiply.outer(change, shares[-1])
    step = bread @ right
    for (move, change), share in zip(pairs, reversed(shares), strict=True):
        step = step + np.multiply.outer(move, share - change @ step / (move @ change))
    return step


@dataclass(frozen=True)
class _Point:
    """Flat coefficients, and what a sweep found there."""

    coef: np.ndarray
    moments: Moments
    squares: float
    components: np.ndarray
    by_fold: bool

    @functools.cached_property
    def normal(self) -> NormalEquations:
        return NormalEquations(self.moments, self.components, self.by_fold)

    def objective(self, penalty: np.ndarray) -> float:
        return self.squares + float(self.coef @ penalty @ self.coef)

    def descent(self, penalty: np.ndarray) -> np.ndarray:
        """Minus half the objective's gradient."""
        return self.normal.target - (self.normal.gram + penalty) @ self.coef


@dataclass
class _LineSearch:
    sweep: Callable[[np.ndarray], Moments]
    constraint: Invertibility
    smoothing: Smoothing
    choosing: bool  # whether the penalty's strength is still being chosen
    sweeps: int = 0

    def curves(self, coef: np.ndarray) -> np.ndarray:
        """(series, time), from flat coefficients."""
        components = self.smoothing.basis.components
        return coef.reshape(-1, len(components)) @ components

    def visit(self, coef: np.ndarray) -> _Point | None:
        """Sweep at these coefficients, unless they are not allowed, or overflow."""
        if self.sweeps >= MAX_SWEEPS or not self.constraint.allows(coef):
            return None
        self.sweeps += 1
        curves = self.curves(coef)
        moments = self.sweep(curves)
        with np.errstate(all="ignore"):
            squares = float(moments.squared_errors(curves).sum())
        if not np.isfinite(squares):
            return None
        by_fold = self.choosing and self.smoothing.by_fold
        return _Point(coef, moments, squares, self.smoothing.basis.components, by_fold)

    def robust_size(self, point: _Point, step: np.ndarray) -> float:
        """The step's squared length in sandwich errors, which correlated shocks make larger."""
        covariance = point.moments.constant_covariance(self.curves(point.coef))
        by_series = step.reshape(len(covariance), -1)
        return float(np.vdot(by_series, inverse(covariance) @ by_series))

    def improve(
        self,
        point: _Point,
        step: np.ndarray,
        penalty: np.ndarray,
        bread: np.ndarray,
        force: np.ndarray,
    ) -> _Point | None:
        """Halve the step until the objective falls or, while it barely moves, the gradient does.

        The derivatives treat the curves as locally constant, so near the end they can disagree
        with the objective by a fraction of a standard error.
        """
        slack = point.squares * max(1 / point.moments.count.sum(), 1e-4)
        before = point.descent(penalty) - force
        for halving in range(_MAX_HALVINGS):
            trial = self.visit(point.coef + step / 2**halving)
            if trial is None:
                continue
            rise = trial.objective(penalty) - point.objective(penalty)
            after = trial.descent(penalty) - force
            if rise <= 0 or (rise < slack and after @ bread @ after < before @ bread @ before):
                return trial
        return None

    def warm_up(self, point: _Point) -> _Point:
        """Take one step in the smoothest components, if that lowers the squares."""
        coef = self.smoothing.sketch(point.moments, self.curves(point.coef))
        trial = self.visit(coef.ravel())
        return trial if trial is not None and trial.squares < point.squares else point


@dataclass(frozen=True)
class Invertibility:
    """Keeps a step's MA part invertible at all times, by cutting planes.

    Where the spectral radius r(t) is too large, the constraint r(t) + ∇r(t)′δ ≤ limit is added, and
    the step δ becomes the nearest one that meets all such constraints. Coefficients are flat.
    """

    roots: SpectralRadii
    terms: Terms
    like: Curves  # any curves of the kind that is being fitted
    components: np.ndarray

    def _operator(self, coef: np.ndarray) -> Operator:
        series = coef.reshape(-1, len(self.components)) @ self.components
        return Operator.ma(self.terms, self.like.with_free_series(series))

    def allows(self, coef: np.ndarray) -> bool:
        if not self.terms.ma:
            return True
        return bool(self.roots.screen(self._operator(coef), _MAX_RADIUS).max() < _MAX_RADIUS)

    def _cuts(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows G and the bounds h of G·c ≤ h: the radius, made linear at its worst peaks."""
        terms, operator = self.terms, self._operator(coef)
        radii = self.roots.screen(operator, _MAX_RADIUS)
        padded = np.r_[0.0, radii, 0.0]
        is_peak = (radii > _AIMED_RADIUS) & (radii > padded[:-2]) & (radii >= padded[2:])
        peaks = np.flatnonzero(is_peak)
        peaks = peaks[np.argsort(-radii[peaks])[:_CUTS_PER_ROUND]]

        radii, slopes = self.roots.gradients(Operator(terms.ma, operator.curves.at(peaks)))
        effects = -slopes.T[:, :, None] * self.components[:, peaks].T[:, None]
        by_term = np.zeros((len(peaks), len(terms), len(coef) // len(terms)))
        by_term[:, terms.ma_columns] = effects.reshape(len(peaks), len(terms.ma), -1)
        rows = by_term.reshape(len(peaks), -1)
        return rows, rows @ coef + _AIMED_RADIUS - radii

    def confine(
        self, coef: np.ndarray, step: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The nearest allowed step, in the metric whose inverse is ``solve``; and the force G′λ.

        The Lagrange multipliers λ, and so that force, are zero if the step was allowed as it stood.
        """
        rows, bounds = np.empty((0, len(coef))), np.empty(0)
        confined, force = step, np.zeros(len(coef))
        for _ in range(_MAX_CUTTING_ROUNDS):
            if self.allows(coef + confined):
                break
            more_rows, more_bounds = self._cuts(coef + confined)
            rows, bounds = np.vstack([rows, more_rows]), np.r_[bounds, more_bounds]
            # The dual of this projection is a least-squares problem in λ ≥ 0.
            pushes = solve(rows.T)
            values, vectors = np.linalg.eigh(rows @ pushes)
            root = np.sqrt(np.maximum(values, 1e-10 * values[-1]))
            excess = vectors.T @ (rows @ (coef + step) - bounds) / root
            multipliers, _ = scipy.optimize.nnls(
                (vectors * root).T, excess, maxiter=100 * len(root)
            )
            confined, force = step - pushes @ multipliers, rows.T @ multipliers
        return confined, force
