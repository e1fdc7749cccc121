"""Cut each station's series into segments, each with a level and an annual wave, and fit them.

``best_segments`` finds the segments, and ``Segments`` fits their coefficients. A series y is given
as ``weights`` w, the inverses of its variances, and ``scores`` w y. Both are (station, time), and
zero in gaps.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.robust import ratio
from .contrasts import Contrasts

# The ridge, as a share of the prior's precision, only keeps the joint equations solvable: no data
# says what level or wave all the stations share.
_JOINT_FIT_RIDGE = 1e-4
# The mean step has a prior with half the standard deviation of a level.
_MEAN_STEP_RIDGE = 4.0
_JOINT_FIT_TOLERANCE = 1e-3  # relative to the gradient that the fit starts from
# The search is quadratic in the candidate dates. In a century, 100 of them are a year apart.
_N_CANDIDATES = 100
DOCUMENTED = 2  # the priority of a documented date, where a present step has 1
_BATCH_CELLS = 2**16
_MIN_SEGMENT = 3  # periods; one or two odd ones are outliers, which are left as they are
# A segment of this many periods neither gains nor loses evidence by its length. The choice only
# offsets the penalty; 5 and 15 did about equally well on temperatures and on rain.
_TYPICAL_SEGMENT = 10


class Prior(NamedTuple):
    """The variances of a segment's level and wave about those of its station."""

    level: float
    wave: float  # of the cosine's coefficient, and of the sine's
    shortest_wave: float  # in the search, a segment of fewer periods shows only its level


class Segments:
    """The segments of all the stations, numbered by station and then by time.

    ``starts`` is (station, time), and true where a segment begins, as one does at time 0. ``waves``
    are (wave, time). Coefficients are (segment, function): the level, and then each wave's.
    At a ``documented`` start, no prior ties the new level to the old.
    """

    def __init__(
        self, starts: np.ndarray, waves: np.ndarray, documented: np.ndarray | None = None
    ) -> None:
        self.starts = starts
        self.functions = np.vstack([np.ones(starts.shape[1]), waves])
        self.first = np.flatnonzero(starts)  # each segment's first cell in the flattened array
        self.length = np.diff(self.first, append=starts.size)
        self.station, self.time = np.divmod(self.first, starts.shape[1])
        self.is_step = self.time > 0  # whether each segment begins with a step
        self.count = np.count_nonzero(starts, axis=1)  # of each station's segments
        # A *family* is a run of a station's segments whose levels the prior ties together.
        is_untied = ~self.is_step
        if documented is not None:
            is_untied |= documented[starts]
        self._family = np.cumsum(is_untied) - 1

    def expand(self, coef: np.ndarray) -> np.ndarray:
        """(station, time) values from (segment, function) coefficients."""
        out = np.zeros(self.starts.shape)
        for column, function in zip(coef.T, self.functions, strict=True):
            out += self.repeated(column) * function
        return out

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Σ values · function over each segment, as (segment, function): ``expand`` transposed."""
        return np.column_stack([self.totals(values * x) for x in self.functions])

    def repeated(self, levels: np.ndarray) -> np.ndarray:
        """(station, time) values from one for each segment."""
        return np.repeat(levels, self.length).reshape(self.starts.shape)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of (station, time) values over each segment."""
        return np.add.reduceat(values.ravel(), self.first)

    def means(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Each segment's weighted mean, which is zero if it has no weight."""
        return ratio(self.totals(weights * values), self.totals(weights), otherwise=0.0)

    def about_station(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients less their mean over the station's segments."""
        totals = np.add.reduceat(coef, np.flatnonzero(~self.is_step))
        return coef - (totals / self.count[:, None])[self.station]

    def _about_family(self, levels: np.ndarray) -> np.ndarray:
        return (
            levels - (np.bincount(self._family, levels) / np.bincount(self._family))[self._family]
        )

    def about_prior(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients less what the prior expects of them.

        It expects the station's mean wave. It expects the family's mean level, and from there a
        staircase whose steps all have the network's mean size, which is fitted to these levels.
        """
        stairs = self._about_family(np.arange(len(coef), dtype=float))
        levels = self._about_family(coef[:, 0])
        mean_step = stairs @ levels / (stairs @ stairs + _MEAN_STEP_RIDGE)
        return np.column_stack([levels - mean_step * stairs, self.about_station(coef[:, 1:])])

    @property
    def freedom(self) -> np.ndarray:
        """The share of each (segment, function) variance that the prior acts on."""
        sizes = np.tile(self.count[self.station, None], len(self.functions))
        sizes[:, 0] = np.bincount(self._family)[self._family]
        return 1 - 1 / sizes

    def _prior_precision(self, prior: Prior) -> np.ndarray:
        return 1 / np.array([prior.level, prior.wave, prior.wave])[: len(self.functions)]

    def covariances(
        self, weights: np.ndarray, prior: Prior, strength: float | np.ndarray = 1.0
    ) -> np.ndarray:
        """The covariance of each segment's coefficients, were all the others known.

        It is (segment, function, function). The prior's precision counts ``strength`` times.
        """
        information = np.stack([self.sums(weights * x) for x in self.functions], axis=1)
        ridge = (strength * self._prior_precision(prior))[..., None] * np.eye(len(self.functions))
        return np.linalg.inv(information + ridge)

    def fit_alone(self, scores: np.ndarray, weights: np.ndarray, prior: Prior) -> np.ndarray:
        """Each segment's coefficients, shrunk towards zero, with the other stations held fixed."""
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

        c̄ is what the prior expects (``about_prior``). This is the two-way analysis of variance of
        Caussinus and Mestre (2004), with correlated stations and with the segments as random
        effects. It is solved by conjugate gradients.
        """
        precision = self._prior_precision(prior)
        covariances = self.covariances(contrasts.weights, prior, self.freedom + _JOINT_FIT_RIDGE)

        def times_hessian(flat: np.ndarray) -> np.ndarray:
            change = flat.reshape(coef.shape)
            from_data = self.sums(contrasts.scores(self.expand(change)))
            from_prior = precision * (self.about_prior(change) + _JOINT_FIT_RIDGE * change)
            return (from_data + from_prior).ravel()

        def precondition(flat: np.ndarray) -> np.ndarray:
            return np.einsum("sab,sb->sa", covariances, flat.reshape(coef.shape)).ravel()

        gradient = self.sums(contrasts.scores(residuals)) - precision * self.about_prior(coef)
        shape = (coef.size, coef.size)
        change, _ = scipy.sparse.linalg.cg(
            scipy.sparse.linalg.LinearOperator(shape, times_hessian, dtype=float),
            gradient.ravel(),
            rtol=_JOINT_FIT_TOLERANCE,
            maxiter=iterations,
            M=scipy.sparse.linalg.LinearOperator(shape, precondition, dtype=float),
        )
        return change.reshape(coef.shape)


def best_segments(
    scores: np.ndarray,
    weights: np.ndarray,
    waves: np.ndarray,
    prior: Prior,
    penalties: np.ndarray,
    priority: np.ndarray | None = None,
    shift: int = 0,
    n_candidates: int = _N_CANDIDATES,
) -> Segments:
    """Each station's segments, by optimal partitioning (see Killick et al., 2012).

    ``penalties`` is the cost of a step at each (station, time). The dates that are tried lie on a
    grid that ``shift`` moves along, but a date with a positive ``priority`` displaces its neighbour
    on the grid. Each step is then moved to its best single time.
    """
    if priority is None:
        priority = np.zeros(scores.shape, dtype=int)
    times = _candidate_times(priority, shift, n_candidates)
    coarse = Segments(_best_starts(scores, weights, waves, prior, penalties, times), waves)

    def moved(segments: Segments) -> Segments:
        coef = segments.fit_alone(scores, weights, prior)
        return Segments(_moved_starts(segments, coef, scores, weights, penalties), waves)

    # A large step between two dates of the grid is cut at both. The cuts then block each other on
    # their way to its time, so one of them is dropped.
    segments = moved(coarse)
    sizes = np.diff(segments.means(ratio(scores, weights, otherwise=0.0), weights), prepend=0)
    sizes *= segments.is_step & (priority[segments.starts] < DOCUMENTED)
    is_second = (sizes[1:] * sizes[:-1] > 0) & (segments.length[:-1] <= _MIN_SEGMENT)
    if not is_second.any():
        return segments
    starts = segments.starts.copy()
    starts.flat[segments.first[1:][is_second]] = False
    return moved(Segments(starts, waves))


def _best_starts(
    scores: np.ndarray,
    weights: np.ndarray,
    waves: np.ndarray,
    prior: Prior,
    penalties: np.ndarray,
    times: np.ndarray,
) -> np.ndarray:
    """Where each station's segments start, among its candidate ``times``."""
    starts = np.zeros(scores.shape, dtype=bool)
    costs = np.take_along_axis(np.pad(penalties, ((0, 0), (0, 1))), times, axis=1)
    batch = max(_BATCH_CELLS // times.shape[1] ** 2, 1)
    for first in range(0, len(scores), batch):
        rows = slice(first, first + batch)
        evidence = _evidence(scores[rows], weights[rows], waves, prior, times[rows])
        station, candidate = np.nonzero(_optimal_partition(evidence, costs[rows]))
        starts[first + station, times[first + station, candidate]] = True
    return starts


def _candidate_times(priority: np.ndarray, shift: int, count: int) -> np.ndarray:
    """The (station, candidate) times that may bound a segment, from 0 to the end."""
    n_stations, n_times = priority.shape
    stride = -(-n_times // count)
    grid = np.minimum(np.arange(1, n_times, stride) + shift % stride, n_times - 1)
    times = np.tile(grid, (n_stations, 1))
    for rank in range(1, priority.max() + 1):
        station, time = np.nonzero(priority[:, 1:] == rank)
        times[station, time // stride] = time + 1
    return np.column_stack([np.zeros(n_stations, dtype=int), times, np.full(n_stations, n_times)])


def running_sums(values: np.ndarray) -> np.ndarray:
    """Cumulative sums along the last axis, from the empty sum to the whole."""
    sums = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, out=sums[..., 1:])
    return sums


def _between(values: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(station, stop, start) sums from one candidate time to another."""
    sums = np.take_along_axis(running_sums(values), times, axis=1)
    return sums[:, :, None] - sums[:, None, :]


def _evidence(
    scores: np.ndarray, weights: np.ndarray, waves: np.ndarray, prior: Prior, times: np.ndarray
) -> np.ndarray:
    """Twice the log Bayes factor of each segment for a level and an annual wave of its own.

    With S the sum of its scores, W that of its weights and a prior variance τ², the level gives
    S² / (W + 1/τ²) − log(1 + τ² W). A cosine and a sine each give the like, with W / 2.

    Taking a step's best date understates its evidence, which should be summed over all dates. A
    weak step has more plausible dates the longer the segments beside it are. So each segment gains
    2 log (W / W₀), where W₀ is the weight of a typical segment.
    """
    length = times[:, :, None] - times[:, None, :]
    weight = np.abs(_between(weights, times))  # W
    score = _between(scores, times)  # S
    evidence = score**2 / (weight + 1 / prior.level) - np.log1p(prior.level * weight)
    typical_weight = _TYPICAL_SEGMENT * weights.max(axis=1)[:, None, None]
    evidence += 2 * np.log((weight + 1e-100) / (typical_weight + 1e-99))
    if len(waves):
        # The level is taken out first, as over a broken number of years it would pass for a wave.
        level = score / (weight + 1e-100)
        squares = sum(
            (_between(scores * wave, times) - level * _between(weights * wave, times)) ** 2
            for wave in waves
        )
        seasonal = squares / (weight / 2 + 1 / prior.wave) - 2 * np.log1p(prior.wave * weight / 2)
        evidence += seasonal * (length >= prior.shortest_wave)
    return np.where(length >= _MIN_SEGMENT, evidence, -np.inf)


def _optimal_partition(evidence: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """Which candidates start a segment, by F(b) = maxₐ F(a) + evidence(a, b) − penalty(b).

    ``evidence`` is (station, stop, start). ``penalties`` and the result are (station, candidate).
    """
    n_stations, n_candidates = penalties.shape
    stations = np.arange(n_stations)
    best = -penalties  # F
    best[:, 0] = 0
    best_start = np.zeros(penalties.shape, dtype=int)
    for stop in range(1, n_candidates):
        merits = best[:, :stop] + evidence[:, stop, :stop]
        best_start[:, stop] = merits.argmax(axis=1)
        best[:, stop] += merits[stations, best_start[:, stop]]

    # Trace each station's best partition back from the end of the record.
    is_start = np.zeros(penalties.shape, dtype=bool)
    candidate = np.full(n_stations, n_candidates - 1)
    while candidate.any():
        candidate = best_start[stations, candidate]
        is_start[stations, candidate] = True
    return is_start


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
    segments: Segments, coef: np.ndarray, step: int, scores: np.ndarray, weights: np.ndarray
) -> tuple[int, np.ndarray]:
    """The first time that a step could move to, and the ``date_gains`` from there on.

    ``step`` is the number of the segment that it starts, and ``scores`` are of the residuals.
    """
    date, station = segments.time[step], segments.station[step]
    first = date - max(segments.length[step - 1] - _MIN_SEGMENT, 0)
    last = date + max(segments.length[step] - _MIN_SEGMENT, 0)
    window = slice(first, last + 1)
    difference = (coef[step] - coef[step - 1]) @ segments.functions[:, window]
    gains = date_gains(difference, scores[station, window], weights[station, window], date - first)
    return first, gains


def _moved_starts(
    segments: Segments,
    coef: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    penalties: np.ndarray,
) -> np.ndarray:
    """The same steps, each at its best time between the steps on either side."""
    starts = segments.starts.copy()
    residual_scores = scores - weights * segments.expand(coef)
    soonest = _MIN_SEGMENT
    for step in np.flatnonzero(segments.is_step).tolist():
        station = segments.station[step]
        first, gains = step_profile(segments, coef, step, residual_scores, weights)
        gains -= penalties[station, first : first + len(gains)]
        if segments.is_step[step - 1]:  # The step before may have moved towards this one.
            gains[: max(soonest - first, 0)] = -np.inf
        # All the dates in a gap tie. The last is taken, which is that of the next value.
        date = first + len(gains) - 1 - int(gains[::-1].argmax())
        starts[station, segments.time[step]] = False
        starts[station, date] = True
        soonest = date + _MIN_SEGMENT
    return starts
