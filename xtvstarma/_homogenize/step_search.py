"""The search for steps: find, date and size those of all the stations together.

With the residuals r = period means − usual values − offsets, the search minimises

    Σₜ rₜ′ Pₜ rₜ / κ + a penalty for each step.

Pₜ is the precision of the weather with the common signal left free (``contrasts.Contrasts``). The
inflation κ allows for weather that lingers from period to period. The offsets have a normal prior,
so a segment is scored by its Bayes factor (``partition``). ``StepSearch.run`` starts from the steps
that pairs of neighbours agree on (``pair_votes``). It then repeats four moves, each of which holds
the results of the others fixed.

1. **Segment.** With the other stations fixed, a station's part of the sum is a weighted sum of
   squares of one series: the station less its kriging from the others. Dynamic programming finds
   that series' best segments (``partition.best_segments``). Stations that hardly lean on each other
   are segmented together, a group at a time. One turn through all the groups is a *sweep*.
2. **Size.** Fit the offsets of all the segments jointly (``partition.Segments.fit_jointly``), and
   learn from them how large steps tend to be, and their mean.
3. **Noise.** Estimate P and κ again from the residuals, which now hold fewer steps.
4. **Thin.** Drop the steps that hold each other up, which no sweep can do (``joint_errors``).

A step that the pairs missed also shows, more weakly, in the neighbours' series. So the penalty on
new steps starts high and falls, and the station that shows a step most strongly takes it first.

Arrays are (station, period). Throughout, ``weights`` are the diagonal of P / κ, and ``scores`` are
a series times those weights.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._model.station_order import Ordering
from .._numerics import robust
from .._numerics.neighbours import nearest, nearest_others
from .._numerics.progress import Progress
from .._numerics.robust import ratio
from .annual_phases import MIN_YEARS, AnnualPhases, fitted_cycle
from .contrasts import Contrasts, fit_weather
from .joint_errors import (
    Tile,
    drift_from_missed_steps,
    shared_steps,
    tiles,
    variance_from_missed_steps,
    without_weak_steps,
)
from .noise_inflation import long_run_variances, noise_despite_steps, slow_variances
from .pair_votes import batches, elected_steps
from .partition import DOCUMENTED, Prior, Segments, best_segments, running_sums, step_profile

# The cost of a step, in twice the log Bayes factor. On nine networks of the HOME benchmark, 6 to 8
# did about equally well, and 5 or less did worse.
_STEP_PENALTY = 7.0
# Where a step has no annual wave, as in rain, chance has fewer ways to favour one. In dense
# networks of gauges, this penalty took a tenth more off the error than 7 did.
_STEP_PENALTY_WITHOUT_WAVE = 5.5
_DOCUMENTED_PENALTY = 5.5
_FORBIDDING_PENALTY = 1e100
_CHI_SQUARED_OVER_PENALTY = 2.0  # about what a step needs to pass a sweep
_N_PARTNERS = 10
_N_TRUSTED_PARTNERS = 3
# The first sweeps lower the penalty by this ratio each. Among three like stations, a step shows in
# each of the others with a quarter of its χ², so it is taken by its own station first.
_ANNEALING_RATIO = 4.0
# Whether each of the later sweeps estimates the noise anew.
_REFITS_NOISE = (True, False, True, False, False)
_JOINT_FIT_ITERATIONS = 5  # few are needed, as each joint fit starts where the one before ended
_LAST_JOINT_FIT_ITERATIONS = 25
# A step of this many standard errors counts as clear. With 4, fewer steps were found in rain, and
# sound networks had no fewer false ones.
_CLEAR_STEP_ERRORS = 3.0
_VERY_CLEAR_STEP_ERRORS = 5.0
# The first guess at the prior has these variances, over that of one period's noise. A quarter of
# each changed little.
_FIRST_LEVEL_VARIANCE = 2.0
_FIRST_WAVE_VARIANCE = 0.25
_FIRST_PRIOR_WEIGHT = 2  # in steps
# A step is ambiguous if a neighbour's step the other way would leave under this χ² unexplained, and
# under half of the step's own. It is so too if other steps multiply its variance by the second.
_AMBIGUOUS_CHI_SQUARED = 4.0
_AMBIGUOUS_INFLATION = 25.0

# The 95% point of the likelihood ratio for a step's date: −2 log(1 − √0.95) (Hansen, 2000).
DATE_LIMIT = 7.35


class Steps(NamedTuple):
    """One entry for each step, by station and then by time."""

    station: np.ndarray
    date: np.ndarray  # the first time at the new level
    earliest: np.ndarray
    latest: np.ndarray
    change: np.ndarray  # (step, function): new less old, in the level and then the annual wave
    error: np.ndarray  # the standard error of the change in level
    is_ambiguous: np.ndarray  # whether other stations might have moved instead
    roughness: np.ndarray  # the squared misfit until the next step, over the station's usual

    def taken(self, which: np.ndarray) -> Steps:
        return Steps(*(column[which] for column in self))


class StepSearch:
    """The state of the search, which ``run`` or ``size_documented`` carries out once.

    ``values`` are the period means, with NaN in gaps. ``documented`` marks the periods where a step
    is expected, and ``trusted`` the stations that have none. ``seasonal`` says whether a step may
    change the annual wave. Afterwards, ``usual`` holds each station's mean and annual cycle, and
    ``offsets`` its segments' levels and waves.
    """

    def __init__(
        self,
        values: np.ndarray,
        seasons: AnnualPhases,
        ordering: Ordering,
        documented: np.ndarray,
        trusted: np.ndarray,
        seasonal: bool,
    ) -> None:
        self._seasons = seasons
        self._ordering = ordering
        self._documented = documented
        self._trusted = trusted
        self._base_penalty = _STEP_PENALTY if seasonal else _STEP_PENALTY_WITHOUT_WAVE
        n_waves = 2 if seasonal else 0  # the first harmonic's cosine and sine
        self._waves = seasons.functions[1 : 1 + n_waves]

        # Each station starts as one segment with no offset.
        self.usual = seasons.usual_values(values)
        self.offsets = np.zeros(values.shape)
        self._starts = np.zeros(values.shape, dtype=bool)
        self._starts[:, 0] = True
        self._coef = np.zeros((len(values), 1 + len(self._waves)))  # (segment, function)
        # The network's mean costs nothing under P, so it is taken out. Gaps get the usual values.
        anomalies = values - self.usual
        self._values = np.nan_to_num(anomalies - robust.mean(anomalies, axis=0)) + self.usual

        # The first P comes from first differences, of which a step spoils only one.
        seen = ~np.isnan(values)
        differences = np.diff(anomalies, axis=1) / np.sqrt(2)
        has_differences = (np.count_nonzero(~np.isnan(differences), axis=0) > 1).any()
        weather = fit_weather(differences if has_differences else anomalies, ordering)
        self._contrasts = Contrasts(weather, seen)
        # The first κ is measured before any step is taken out. False steps would take persistence
        # out of the residuals, and so let in more false steps.
        first_noise = np.where(seen, self._standardised_residuals(), np.nan)
        variance, self._persistence = noise_despite_steps(first_noise)
        self._inflation = np.fmax(variance * self._persistence, slow_variances(first_noise))

        weights = self._contrasts.weights
        noise_variance = 1 / np.median(weights[weights > 0])
        self._first_prior = Prior(
            level=_FIRST_LEVEL_VARIANCE * noise_variance,
            wave=_FIRST_WAVE_VARIANCE * noise_variance,
            shortest_wave=MIN_YEARS * seasons.per_year,
        )
        self._prior = self._first_prior

    def size_documented(self) -> Steps:
        """Fit the documented steps, and look for no others."""
        self._start_from(self._documented)
        self._fit_noise()
        self._fit_sizes(_LAST_JOINT_FIT_ITERATIONS)
        return self._steps(may_have_missed=False)

    def run(self, progress: Progress) -> Steps:
        """Start from the pairs' votes, and sweep: with a falling penalty, and then a final one."""
        progress.begin("steps", 1 + len(_REFITS_NOISE))
        self._start_from(self._documented | self._votes())
        # Some of the votes' steps are false, so at first only very clear ones count, and their
        # scarcity counts twice. Otherwise they would lower the estimate of the noise.
        scarcity = self._penalty(_VERY_CLEAR_STEP_ERRORS) - self._base_penalty
        first_penalty = self._base_penalty + 2 * scarcity
        penalties = self._annealed_penalties()
        for sweep, penalty in enumerate(penalties):
            self._thin(first_penalty, sweep)
            # The steps that are there stay cheap, so that only new ones wait for their turn.
            new_penalty = max(penalty, first_penalty)
            self._sweep(np.where(self._starts, first_penalty, new_penalty), sweep)
            self._fit_sizes(_JOINT_FIT_ITERATIONS)
        progress.advance()
        for sweep, refits_noise in enumerate(_REFITS_NOISE, 1):
            if refits_noise:
                self._fit_noise()
            penalty = self._penalty(_CLEAR_STEP_ERRORS)
            self._thin(penalty, sweep)
            self._sweep(penalty, len(penalties) + sweep)
            is_last = sweep == len(_REFITS_NOISE)
            self._fit_sizes(_LAST_JOINT_FIT_ITERATIONS if is_last else _JOINT_FIT_ITERATIONS)
            progress.advance()
            if not self._starts[:, 1:].any():
                break
        steps = self._steps(may_have_missed=True)
        # Trusted stations and documented dates leave no room for a guess at the network's trend.
        if not (self._trusted.any() or self._documented.any()):
            steps.change[:, 0] += self._missed_between_segments()
        return steps

    def _missed_between_segments(self) -> np.ndarray:
        """For each step, what missed steps probably add between the middles of its two segments."""
        segments = self._segments
        weights = self._contrasts.weights / self._inflation
        least = self._penalty(_CLEAR_STEP_ERRORS) + _CHI_SQUARED_OVER_PENALTY
        sizes = np.diff(self._coef[:, 0], prepend=0)
        drift = drift_from_missed_steps(segments, sizes, weights, least)
        middles = segments.means(np.arange(weights.shape[1]), weights)
        return drift * np.diff(middles, prepend=0)[segments.is_step]

    @property
    def _residuals(self) -> np.ndarray:
        return self._values - self.usual - self.offsets

    @property
    def _segments(self) -> Segments:
        return Segments(self._starts, self._waves, self._documented)

    def _votes(self) -> np.ndarray:
        """Where most of a station's pairs with its neighbours show a step."""
        points, seen = self._ordering.points, self._contrasts.seen
        partners = nearest_others(points, _N_PARTNERS)
        is_trusted = np.zeros(partners.shape, dtype=bool)
        if self._trusted.any():
            trusted = np.flatnonzero(self._trusted)
            guides = trusted[nearest(points[trusted], points, _N_TRUSTED_PARTNERS)]
            partners = np.hstack([partners, guides])
            is_trusted = np.hstack([is_trusted, np.ones(guides.shape, dtype=bool)])
        anomalies = np.where(seen, self._residuals, np.nan)
        elected = np.zeros(seen.shape, dtype=bool)
        for rows in batches(partners, seen.shape[1]):
            differences = anomalies[rows, None] - anomalies[partners[rows]]
            deviations = robust.deviation(np.diff(differences)) / np.sqrt(2)
            variances = self._persistence * deviations**2
            elected[rows] = elected_steps(differences, variances, is_trusted[rows]) != 0
        return elected & ~self._trusted[:, None]

    def _start_from(self, steps: np.ndarray) -> None:
        """Take these steps, and fit their sizes together."""
        self._starts |= steps
        self._coef = np.zeros((np.count_nonzero(self._starts), 1 + len(self._waves)))
        self._fit_sizes(_LAST_JOINT_FIT_ITERATIONS)

    def _annealed_penalties(self) -> list[float]:
        """From the χ² of the strongest single step in the network, to twice the usual penalty."""
        # These are the sums before each date, which give the χ² of a single step at that date.
        scores = running_sums(self._contrasts.scores(self._residuals))
        weights = running_sums(self._contrasts.weights)
        share_before = ratio(weights, weights[:, -1:], otherwise=0.0)
        excess = scores - share_before * scores[:, -1:]
        variance = weights * (1 - share_before) * (share_before < 1 - 1e-9)
        strongest = ratio(excess**2, variance, otherwise=0.0).max() / np.median(self._inflation)
        penalties = []
        penalty = strongest / _ANNEALING_RATIO
        while penalty > 2 * _STEP_PENALTY:
            penalties.append(penalty)
            penalty /= _ANNEALING_RATIO
        return [*penalties, 2 * _STEP_PENALTY]

    def _penalty(self, clear_errors: float) -> float:
        """With m < 1 clear steps to a station, steps are rarer, and the penalty gains −2 log m.

        Were doubtful steps counted too, false ones would lower the penalty and so bring more.
        """
        changes, errors = self._step_sizes()
        is_found = ~self._documented[self._starts][self._segments.is_step]
        n_clear = np.count_nonzero(is_found & (np.abs(changes[:, 0]) > clear_errors * errors))
        clear_per_station = (n_clear + 0.5) / len(self._starts)
        return self._base_penalty - 2 * np.log(min(clear_per_station, 1))

    def _sweep(self, penalty: float | np.ndarray, number: int) -> None:
        """Move 1, for each group of stations in turn. ``number`` shifts the grid of trial dates."""
        residuals = self._residuals
        prior = self._prior
        penalties = np.where(self._documented, _DOCUMENTED_PENALTY, penalty)
        penalties[self._trusted] = _FORBIDDING_PENALTY
        # The grid of dates takes documented dates first, and then the present steps.
        priority = np.where(self._documented, DOCUMENTED, self._starts)
        stations, coefs = [], []
        for rows in self._contrasts.groups:
            # The series to segment is the station less its kriging, with its offsets put back.
            weights = self._contrasts.weights[rows] / self._inflation[rows]
            scores = self._contrasts.scores(residuals, rows) / self._inflation[rows]
            scores += weights * self.offsets[rows]

            segments = best_segments(
                scores, weights, self._waves, prior, penalties[rows], priority[rows], number
            )
            coef = segments.fit_alone(scores, weights, prior)

            # The next group is compared with these stations as they are now corrected.
            self._starts[rows] = segments.starts
            self.offsets[rows] = segments.expand(coef)
            residual_scores = scores - weights * self.offsets[rows]
            self.usual[rows] += fitted_cycle(residual_scores, weights, self._seasons.functions)
            residuals[rows] = self._values[rows] - self.usual[rows] - self.offsets[rows]
            stations.append(rows[segments.station])
            coefs.append(coef)
        by_station = np.argsort(np.concatenate(stations), kind="stable")
        self._coef = np.concatenate(coefs)[by_station]

    def _fit_sizes(self, iterations: int) -> None:
        """Move 2: fit all segments jointly, and update the prior's variances by one step of EM."""
        segments = self._segments
        # The joint fit works with P and not P / κ, so its prior is rescaled by a typical κ.
        inflation = np.median(self._inflation)
        prior = Prior(self._prior.level / inflation, self._prior.wave / inflation, 0)
        coef = self._coef + segments.fit_jointly(
            self._contrasts, self._residuals, self._coef, prior, iterations
        )
        # What all of a station's segments share belongs to its usual values.
        self._coef = segments.about_station(coef)
        self.usual += segments.expand(coef - self._coef)
        self.offsets = segments.expand(self._coef)

        variances = np.einsum("saa->sa", self._covariances(segments))
        share_about_station = 1 - 1 / segments.count[segments.station, None]
        squares = (self._coef**2 + variances * share_about_station).sum(axis=0)
        first = self._first_prior
        count = segments.is_step.sum() + _FIRST_PRIOR_WEIGHT
        self._prior = first._replace(
            level=(squares[0] + _FIRST_PRIOR_WEIGHT * first.level) / count,
            wave=(squares[1:].sum() / 2 + _FIRST_PRIOR_WEIGHT * first.wave) / count,
        )

    def _thin(self, penalty: float, number: int) -> None:
        """Move 4. It leaves the offsets and the starts for a sweep, which fits them again."""
        segments = self._segments
        sizes = np.diff(self._coef[:, 0], prepend=0)
        is_documented = self._documented[self._starts]
        least = np.where(is_documented, _DOCUMENTED_PENALTY, penalty) + _CHI_SQUARED_OVER_PENALTY
        least *= segments.is_step
        moves = np.zeros(self._starts.shape)
        starts = self._starts.copy()
        jumps = self._undocumented_jumps()
        for tile in self._tiles(segments, number):
            own = tile.segments
            refitted, is_kept = without_weak_steps(
                sizes[own], tile.covariance, least[own] * tile.scale
            )
            cells = segments.station[own], segments.time[own]
            moves[cells] = refitted - sizes[own]
            jumps[cells] = refitted * (jumps[cells] != 0)
            starts[cells] = is_kept
        # Where most stations step one way at one time, it is likelier that the others stepped.
        if not self._trusted.any():
            moves -= shared_steps(jumps, self._contrasts.seen)[0]
        self._starts = starts
        self.offsets += np.cumsum(moves, axis=1)

    def _undocumented_jumps(self) -> np.ndarray:
        """(station, period) changes in level, which are zero but at the steps that were found."""
        levels = self._segments.repeated(self._coef[:, 0])
        return np.diff(levels, prepend=levels[:, :1]) * ~self._documented

    def _tiles(self, segments: Segments, shift: int = 0) -> Iterator[Tile]:
        level_variances = self._covariances(segments)[:, 0, 0]
        variances = level_variances + np.roll(level_variances, 1)
        return tiles(segments, variances, self._contrasts, self._ordering.nearby, shift)

    def _fit_noise(self) -> None:
        """Move 3: estimate P with its seasons, and the κ by which it understates slow noise."""
        seen = self._contrasts.seen
        weather = fit_weather(np.where(seen, self._residuals, np.nan), self._ordering)
        self._contrasts = Contrasts(weather, seen)
        noise = self._standardised_residuals()
        variance = self._seasons.relative_variance(noise**2, seen)
        self._contrasts.scale_variance(variance)
        noise /= np.sqrt(variance)
        # The kriging weights and the station's cycle were fitted to these same values.
        n_fitted = self._ordering.neighbours.shape[1] + len(self._seasons.functions)
        inflation = long_run_variances(np.where(seen, noise, np.nan), n_fitted)[:, None]
        typical_weight = robust.mean(np.where(seen, self._contrasts.weights, np.nan))
        noise += self._segments.repeated(self._coef[:, 0]) * np.sqrt(typical_weight)
        self._inflation = np.fmax(inflation, slow_variances(np.where(seen, noise, np.nan)))

    def _standardised_residuals(self) -> np.ndarray:
        """Each residual less its kriging from the others, over the standard error of that."""
        scores = self._contrasts.scores(self._residuals)
        return ratio(scores, np.sqrt(self._contrasts.weights), otherwise=0.0)

    def _covariances(self, segments: Segments) -> np.ndarray:
        return segments.covariances(self._contrasts.weights / self._inflation, self._prior)

    def _step_sizes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each step's change in the coefficients, and the standard error of that in the level."""
        segments = self._segments
        after = np.flatnonzero(segments.is_step)
        variances = self._covariances(segments)[:, 0, 0]
        errors = np.sqrt(variances[after] + variances[after - 1])
        return self._coef[after] - self._coef[after - 1], errors

    def _steps(self, may_have_missed: bool) -> Steps:
        """The steps as they stand, each with the periods that a likelihood ratio test allows."""
        segments = self._segments
        steps = np.flatnonzero(segments.is_step)
        weights = self._contrasts.weights / self._inflation
        scores = self._contrasts.scores(self._residuals) / self._inflation
        earliest, latest = np.empty((2, len(steps)), dtype=int)
        for number, step in enumerate(steps.tolist()):
            first, gains = step_profile(segments, self._coef, step, scores, weights)
            # The step's own date has a gain of zero, and always lies in the interval.
            likely = first + np.flatnonzero(gains >= min(gains.max() - DATE_LIMIT, 0))
            earliest[number], latest[number] = likely[0], likely[-1]
        error, is_ambiguous = self._joint_errors(segments, may_have_missed)
        return Steps(
            station=segments.station[steps],
            date=segments.time[steps],
            earliest=earliest,
            latest=latest,
            change=self._step_sizes()[0],
            error=error[steps],
            is_ambiguous=is_ambiguous[steps],
            roughness=self._roughness(segments)[steps],
        )

    def _joint_errors(
        self, segments: Segments, may_have_missed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The standard error of the step that starts each segment, and whether it is ambiguous."""
        sizes = np.diff(self._coef[:, 0], prepend=0)
        variances, inflation, likeness = np.ones((3, len(sizes)))
        for tile in self._tiles(segments):
            variances[tile.segments] = tile.covariance.diagonal() * tile.scale
            inflation[tile.segments] = tile.inflation
            likeness[tile.segments] = tile.likeness(~self._trusted)
        unexplained = sizes**2 / variances * (1 - likeness)
        has_rival = (likeness > 0.5) & (unexplained < _AMBIGUOUS_CHI_SQUARED)
        if not self._trusted.any():
            is_even = shared_steps(self._undocumented_jumps(), self._contrasts.seen)[1]
            has_rival |= is_even[segments.time]
        is_ambiguous = has_rival & ~self._documented[self._starts]
        if may_have_missed:
            weights = self._contrasts.weights / self._inflation
            least = self._penalty(_CLEAR_STEP_ERRORS) + _CHI_SQUARED_OVER_PENALTY
            variances += variance_from_missed_steps(segments, sizes, weights, least)
        return np.sqrt(variances), is_ambiguous | (inflation > _AMBIGUOUS_INFLATION)

    def _roughness(self, segments: Segments) -> np.ndarray:
        """Each segment's typical squared misfit, over that of the station's median period."""
        seen = self._contrasts.seen
        # The mean is geometric, as the period that a large step falls in has a large misfit.
        logs = np.log(self._standardised_residuals() ** 2 + 1e-6)
        squares = np.exp(segments.means(logs, seen.astype(float)))
        usual = robust.median(np.where(seen, segments.repeated(squares), np.nan))
        return ratio(squares, usual[segments.station, 0], otherwise=1.0)

    def drifting(self) -> np.ndarray:
        """Whether a straight line suits each station better than its steps do."""
        segments = self._segments
        weights = self._contrasts.weights / self._inflation
        scores = self._contrasts.scores(self._residuals) / self._inflation
        scores += weights * segments.repeated(self._coef[:, 0])
        total = weights.sum(axis=1, keepdims=True)
        scores -= weights * ratio(scores.sum(axis=1, keepdims=True), total, otherwise=0.0)
        times = np.arange(weights.shape[1])
        times = times - ratio(weights @ times[:, None], total, otherwise=0.0)
        by_line = ratio(np.vecdot(scores, times) ** 2, np.vecdot(weights, times**2), 0.0)
        by_segment = ratio(segments.totals(scores) ** 2, segments.totals(weights), 0.0)
        by_steps = np.bincount(segments.station, by_segment)
        # The line is worth one step. By choosing its date, a step gains about twice its penalty.
        n_steps = segments.count - 1
        return (n_steps > 0) & (by_line > by_steps - (n_steps - 1) * 2 * _STEP_PENALTY)
