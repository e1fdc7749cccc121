"""Stretches between steps, each with a level and an annual wave, and their joint fit.

The best steps in each station's series, given the other stations.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .contrasts import Contrasts

# Of the prior's precision. It only keeps the equations solvable: no data says what level or wave
# all the stations share.
_RIDGE = 1e-4
_TOLERANCE = 1e-3  # of the gradient that a joint fit starts from


class Prior(NamedTuple):
    """The variances of a stretch's level and wave about those of its station."""

    level: float
    wave: float  # of the cosine's coefficient, and of the sine's
    shortest_wave: float  # in the search, a stretch of fewer periods shows only its level


class Stretches:
    """``starts`` is (station, time), and true at time 0. Stretches count along the flat array."""

    def __init__(self, starts: np.ndarray, waves: np.ndarray) -> None:
        self.starts = starts
        self.functions = np.vstack([np.ones(starts.shape[1]), waves])
        self.first = np.flatnonzero(starts)
        self.length = np.diff(self.first, append=starts.size)
        self.station, self.time = np.divmod(self.first, starts.shape[1])
        self.is_step = self.time > 0
        self.count = np.count_nonzero(starts, axis=1)

    def expand(self, coef: np.ndarray) -> np.ndarray:
        """(station, time) values from (stretch, function) coefficients."""
        out = np.zeros(self.starts.shape)
        for column, function in zip(coef.T, self.functions, strict=True):
            out += np.repeat(column, self.length).reshape(out.shape) * function
        return out

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``expand``."""
        return np.column_stack(
            [np.add.reduceat((values * x).ravel(), self.first) for x in self.functions]
        )

    def about_station(self, coef: np.ndarray) -> np.ndarray:
        """Less the mean over the station's stretches."""
        totals = np.add.reduceat(coef, np.flatnonzero(~self.is_step))
        return coef - (totals / self.count[:, None])[self.station]

    @property
    def freedom(self) -> np.ndarray:
        """The share of each stretch's variance that is left about its station's mean."""
        return 1 - 1 / self.count[self.station]

    def _prior_precision(self, prior: Prior) -> np.ndarray:
        return 1 / np.array([prior.level, prior.wave, prior.wave])[: len(self.functions)]

    def covariances(
        self, weights: np.ndarray, prior: Prior, strength: float | np.ndarray = 1.0
    ) -> np.ndarray:
        """Of each stretch's coefficients, were all others known, under a multiple of the prior."""
        information = np.stack([self.sums(weights * x) for x in self.functions], axis=1)
        ridge = np.reshape(strength, (-1, 1, 1)) * np.diag(self._prior_precision(prior))
        return np.linalg.inv(information + ridge)

    def fit_alone(self, scores: np.ndarray, weights: np.ndarray, prior: Prior) -> np.ndarray:
        """Each stretch's coefficients, shrunk towards zero, with the other stations held fixed."""
        return np.einsum("sab,sb->sa", self.covariances(weights, prior), self.sums(scores))

    def fit_jointly(
        self,
        contrasts: Contrasts,
        residuals: np.ndarray,
        coef: np.ndarray,
        prior: Prior,
        iterations: int,
    ) -> np.ndarray:
        """The change in all coefficients c that minimises Σ r′ P r + Σ (c − c̄)² / τ².

        c̄ is the mean over the station's stretches. This is the two-way analysis of variance of
        Caussinus and Mestre (2004), with correlated stations and with the stretches as random
        effects. It is solved by conjugate gradients.
        """
        precision = self._prior_precision(prior)
        covariances = self.covariances(contrasts.weights, prior, self.freedom + _RIDGE)

        def curvature(flat: np.ndarray) -> np.ndarray:
            change = flat.reshape(coef.shape)
            of_data = self.sums(contrasts.scores(self.expand(change)))
            return (of_data + precision * (self.about_station(change) + _RIDGE * change)).ravel()

        def precondition(flat: np.ndarray) -> np.ndarray:
            return np.einsum("sab,sb->sa", covariances, flat.reshape(coef.shape)).ravel()

        gradient = self.sums(contrasts.scores(residuals)) - precision * self.about_station(coef)
        matrix, preconditioner = (
            scipy.sparse.linalg.LinearOperator((coef.size, coef.size), product, dtype=float)
            for product in (curvature, precondition)
        )
        change, _ = scipy.sparse.linalg.cg(
            matrix, gradient.ravel(), rtol=_TOLERANCE, maxiter=iterations, M=preconditioner
        )
        return change.reshape(coef.shape)


# The search is quadratic in the candidate dates. In a century, 100 of them are a year apart.
_CANDIDATES = 100
_CELLS_AT_ONCE = 2**16
# One or two odd periods are outliers, which are left as they are, and not a stretch.
_SHORTEST = 3
# The stretch, in periods, whose length neither adds to its evidence nor takes from it. It only
# offsets the penalty; 5 and 15 did about equally well on temperatures and on rain.
_TYPICAL_LENGTH = 10


def running_sums(values: np.ndarray) -> np.ndarray:
    """Along the last axis, from the empty sum to the whole."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


def _candidates(preferred: np.ndarray, shift: int) -> np.ndarray:
    """(station, candidate) times from 0 to the end: a grid, moved to the most preferred near by."""
    n, length = preferred.shape
    stride = -(-length // _CANDIDATES)
    grid = np.arange(1, length, stride)
    times = np.tile(np.minimum(grid + shift % stride, length - 1), (n, 1))
    for rank in range(1, preferred.max() + 1):
        station, time = np.nonzero(preferred[:, 1:] == rank)
        times[station, time // stride] = time + 1
    return np.column_stack([np.zeros(n, dtype=int), times, np.full(n, length)])


def _between(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(station, stop, start) sums from one candidate time to another."""
    sums = np.take_along_axis(running_sums(values), times, axis=1)
    return sums[:, :, None] - sums[:, None, :]


def _evidence(
    scores: np.ndarray, weights: np.ndarray, waves: np.ndarray, prior: Prior, times: np.ndarray
) -> np.ndarray:
    """Twice the log Bayes factor of each stretch for a level and an annual wave of its own.

    With S the sum of its scores, W that of its weights and a prior variance τ², the level gives
    S² / (W + 1/τ²) − log(1 + τ² W). A cosine and a sine each give the like, with W / 2.

    A step's evidence should be summed over the dates that fit it, and the search takes only the
    best one. For a step that is barely seen, their number grows as the stretches beside it, so
    2 log W is added.
    """
    total, length = np.abs(_between(weights, times)), times[:, :, None] - times[:, None, :]
    sums = _between(scores, times)
    evidence = sums**2 / (total + 1 / prior.level) - np.log1p(prior.level * total)
    typical = _TYPICAL_LENGTH * weights.max(axis=1)[:, None, None]
    evidence += 2 * np.log((total + 1e-100) / (typical + 1e-99))
    if len(waves):
        # Over a broken number of years, a level would pass for a wave too.
        level = sums / (total + 1e-100)
        squares = sum(
            (_between(scores * wave, times) - level * _between(weights * wave, times)) ** 2
            for wave in waves
        )
        seasonal = squares / (total / 2 + 1 / prior.wave) - 2 * np.log1p(prior.wave * total / 2)
        evidence += seasonal * (length >= prior.shortest_wave)
    return np.where(length >= _SHORTEST, evidence, -np.inf)


def _optimal_partition(evidence: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Which candidates start a stretch, by F(b) = maxₐ F(a) + evidence(a, b) − penalty(a)."""
    n, size = penalties.shape
    everyone = np.arange(n)
    best, previous = -penalties, np.zeros((n, size), dtype=int)
    best[:, 0] = 0
    for stop in range(1, size):
        merits = best[:, :stop] + evidence[:, stop, :stop]
        previous[:, stop] = start = merits.argmax(axis=1)
        best[:, stop] += merits[everyone, start]
    chosen, at = np.zeros((n, size), dtype=bool), np.full(n, size - 1)
    while at.any():
        at = previous[everyone, at]
        chosen[everyone, at] = True
    return chosen


def best_starts(
    scores: np.ndarray,
    weights: np.ndarray,
    waves: np.ndarray,
    prior: Prior,
    penalties: np.ndarray,
    preferred: np.ndarray,
    shift: int,
) -> np.ndarray:
    """Where each station's stretches start, by optimal partitioning (see Killick et al., 2012).

    ``scores`` are the series times their ``weights``, and ``penalties`` is the cost of a step at
    each (station, time). The dates that are tried lie on a grid that ``shift`` moves along.
    """
    starts = np.zeros(scores.shape, dtype=bool)
    times = _candidates(preferred, shift)
    costs = np.take_along_axis(np.pad(penalties, ((0, 0), (0, 1))), times, axis=1)
    batch = max(_CELLS_AT_ONCE // times.shape[1] ** 2, 1)
    for first in range(0, len(scores), batch):
        rows = slice(first, first + batch)
        evidence = _evidence(scores[rows], weights[rows], waves, prior, times[rows])
        station, candidate = np.nonzero(_optimal_partition(evidence, costs[rows]))
        starts[first + station, times[first + station, candidate]] = True
    return starts


def date_gains(
    difference: np.ndarray, residual_scores: np.ndarray, weights: np.ndarray, date: int
) -> np.ndarray:
    """The fall in χ² if a step began at each of these times, and not at ``date``.

    ``difference`` is the new level less the old. A value that changes sides has its residual r
    moved by ±d, which lowers w r² by ∓2 w r d − w d².
    """
    side = np.where(np.arange(len(difference)) < date, 1.0, -1.0)
    gains = 2 * residual_scores * difference - side * weights * difference**2
    sums = running_sums(gains)
    return sums[date] - sums[:-1]


def step_profile(
    stretches: Stretches, coef: np.ndarray, step: int, scores: np.ndarray, weights: np.ndarray
) -> tuple[int, np.ndarray]:
    """The first time that a step could move to, and the ``date_gains`` from there on.

    ``step`` is the number of the stretch that it starts, and ``scores`` are of the residuals.
    """
    date, station = stretches.time[step], stretches.station[step]
    first = date - max(stretches.length[step - 1] - _SHORTEST, 0)
    window = slice(first, date + max(stretches.length[step] - _SHORTEST, 0) + 1)
    difference = (coef[step] - coef[step - 1]) @ stretches.functions[:, window]
    return first, date_gains(
        difference, scores[station, window], weights[station, window], date - first
    )


def moved_starts(
    stretches: Stretches,
    coef: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    penalties: np.ndarray,
) -> np.ndarray:
    """The same steps, each at its best time between the steps on either side."""
    starts = stretches.starts.copy()
    residual_scores = scores - weights * stretches.expand(coef)
    soonest = _SHORTEST
    for step in np.flatnonzero(stretches.is_step).tolist():
        station = stretches.station[step]
        first, gains = step_profile(stretches, coef, step, residual_scores, weights)
        gains -= penalties[station, first : first + len(gains)]
        if stretches.is_step[step - 1]:  # which may have moved this way
            gains[: max(soonest - first, 0)] = -np.inf
        # In a gap all dates are alike, and the last of them is that of the next value.
        date = first + len(gains) - 1 - int(gains[::-1].argmax())
        starts[station, stretches.time[step]] = False
        starts[station, date], soonest = True, date + _SHORTEST
    return starts
