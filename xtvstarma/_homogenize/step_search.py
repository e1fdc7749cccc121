"""The search for steps: find, date and size those of all the stations together.

With the residuals r = period means − usual values − offsets, the search minimises

    Σₜ rₜ′ Pₜ rₜ / κ + a penalty for each step.

Pₜ is the precision of the weather with the common signal left free (``contrasts.Contrasts``). The
inflation κ allows for weather that lingers from period to period. The offsets have a normal prior,
so a segment is scored by its Bayes factor (``partition``). ``StepSearch.run`` has three moves, each
of which holds the results of the others fixed. It repeats the first two, and makes the third twice.

1. **Segment.** With the other stations fixed, a station's part of the sum is a weighted sum of
   squares of one series: the station less its kriging from the others. Dynamic programming finds
   that series' best segments (``partition.best_starts``). Stations that hardly lean on each other
   are segmented together, a group at a time. One turn through all the groups is a *sweep*.
2. **Size.** Fit the offsets of all the segments jointly (``partition.Segments.fit_jointly``), and
   learn from them how large steps tend to be.
3. **Noise.** Estimate P and κ again from the residuals, which now hold fewer steps.

A step also shows, more weakly, in the neighbours' series. So the penalty starts high and is lowered
sweep by sweep, and the station that shows a step most strongly takes it first.

Arrays are (station, period). Throughout, ``weights`` are the diagonal of P / κ, and ``scores`` are
a series times those weights.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._model.station_order import Ordering
from .._numerics import robust
from .._numerics.progress import Progress
from .._numerics.robust import ratio
from .annual_phases import MIN_YEARS, AnnualPhases, fitted_cycle
from .contrasts import Contrasts, fit_weather
from .partition import Prior, Segments, best_segments, running_sums, step_profile

# The cost of a step, in twice the log Bayes factor. On nine networks of the HOME benchmark, 6 to 8
# did about equally well, and 5 or less did worse.
_STEP_PENALTY = 7.0
# Where a step has no annual wave, as in rain, chance has fewer ways to favour one. In dense
# networks of gauges, this penalty took a tenth more off the error than 7 did.
_STEP_PENALTY_WITHOUT_WAVE = 5.5
# The first sweeps lower the penalty by this ratio each. Among three like stations, a step shows in
# each of the others with a quarter of its χ², so it is taken by its own station first.
_ANNEALING_RATIO = 4.0
# Whether each of the later sweeps estimates the noise anew. Eight sweeps did no better on HOME.
_REFITS_NOISE = (True, False, True, False, False)
_JOINT_FIT_ITERATIONS = 5  # few are needed, as each joint fit starts where the one before ended
_LAST_JOINT_FIT_ITERATIONS = 25
# A step of this many standard errors counts as clear. With 4, fewer steps were found in rain, and
# sound networks had no fewer false ones.
_CLEAR_STEP_ERRORS = 3.0
# The first guess at the prior has these variances, over that of one period's noise. A quarter of
# each changed little.
_FIRST_LEVEL_VARIANCE = 2.0
_FIRST_WAVE_VARIANCE = 0.25
_FIRST_PRIOR_WEIGHT = 2  # in steps
# A station's noise is shrunk to the network's as if by this many periods. The autocorrelation gets
# more, as it is the harder to estimate.
_VARIANCE_PRIOR_PERIODS = 20
_CORRELATION_PRIOR_PERIODS = 100
_MAX_CORRELATION = 0.95  # keeps (1 + ρ) / (1 − ρ) finite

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


class StepSearch:
    """The state of the search, which ``run`` carries out once.

    ``values`` are the period means, with NaN in gaps. ``documented`` marks the periods where a step
    is expected, and ``seasonal`` says whether a step may change the annual wave. Afterwards,
    ``usual`` holds each station's mean and annual cycle, and ``offsets`` its segments' levels and
    waves.
    """

    def __init__(
        self,
        values: np.ndarray,
        seasons: AnnualPhases,
        ordering: Ordering,
        documented: np.ndarray,
        seasonal: bool,
    ) -> None:
        self._seasons = seasons
        self._ordering = ordering
        self._documented = documented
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
        self._inflation = np.full((len(values), 1), long_run_variance_despite_steps(first_noise))

        weights = self._contrasts.weights
        noise_variance = 1 / np.median(weights[weights > 0])
        self._first_prior = Prior(
            level=_FIRST_LEVEL_VARIANCE * noise_variance,
            wave=_FIRST_WAVE_VARIANCE * noise_variance,
            shortest_wave=MIN_YEARS * seasons.per_year,
        )
        self._prior = self._first_prior

    def run(self, progress: Progress) -> Steps:
        """Sweep with a falling penalty, and then with the final one while the noise is refitted."""
        penalties = self._annealed_penalties()
        progress.begin("steps", len(penalties) + len(_REFITS_NOISE))
        for sweep, penalty in enumerate(penalties):
            self._sweep(penalty, penalty - self._base_penalty, sweep)
            self._fit_sizes(_JOINT_FIT_ITERATIONS)
            progress.advance()
        for sweep, refits_noise in enumerate(_REFITS_NOISE, 1):
            if refits_noise:
                self._fit_noise()
            # A documented step has no penalty: it needs only to be likelier than none.
            self._sweep(self._final_penalty(), 0.0, len(penalties) + sweep)
            is_last = sweep == len(_REFITS_NOISE)
            self._fit_sizes(_LAST_JOINT_FIT_ITERATIONS if is_last else _JOINT_FIT_ITERATIONS)
            progress.advance()
            if not self._starts[:, 1:].any():
                break
        return self._steps()

    @property
    def _residuals(self) -> np.ndarray:
        return self._values - self.usual - self.offsets

    @property
    def _segments(self) -> Segments:
        return Segments(self._starts, self._waves)

    def _annealed_penalties(self) -> list[float]:
        """From the χ² of the strongest single step in the network, down to the usual penalty."""
        # These are the sums before each date, which give the χ² of a single step at that date.
        scores = running_sums(self._contrasts.scores(self._residuals))
        weights = running_sums(self._contrasts.weights)
        share_before = ratio(weights, weights[:, -1:], otherwise=0.0)
        excess = scores - share_before * scores[:, -1:]
        variance = weights * (1 - share_before) * (share_before < 1 - 1e-9)
        strongest = ratio(excess**2, variance, otherwise=0.0).max() / self._inflation[0, 0]
        penalties = []
        penalty = strongest / _ANNEALING_RATIO
        while penalty > 2 * _STEP_PENALTY:
            penalties.append(penalty)
            penalty /= _ANNEALING_RATIO
        return penalties

    def _final_penalty(self) -> float:
        """With m < 1 clear steps to a station, steps are rarer, and the penalty gains −2 log m.

        Were doubtful steps counted too, false ones would lower the penalty and so bring more.
        """
        changes, errors = self._step_sizes()
        n_clear = np.count_nonzero(np.abs(changes[:, 0]) > _CLEAR_STEP_ERRORS * errors)
        clear_per_station = (n_clear + 0.5) / len(self._starts)
        return self._base_penalty - 2 * np.log(min(clear_per_station, 1))

    def _sweep(self, penalty: float, documented_penalty: float, number: int) -> None:
        """Move 1, for each group of stations in turn. ``number`` shifts the grid of trial dates."""
        residuals = self._residuals
        prior = self._prior
        stations, coefs = [], []
        for rows in self._contrasts.groups:
            # The series to segment is the station less its kriging, with its offsets put back.
            weights = self._contrasts.weights[rows] / self._inflation[rows]
            scores = self._contrasts.scores(residuals, rows) / self._inflation[rows]
            scores += weights * self.offsets[rows]

            # Segment on a grid of dates, and then move each step to its best single period.
            documented = self._documented[rows]
            penalties = np.where(documented, documented_penalty, penalty)
            # The grid of dates takes documented dates first, and then the present steps.
            priority = np.where(documented, 2, self._starts[rows])
            segments = best_segments(
                scores, weights, self._waves, prior, penalties, priority, number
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
        squares = (self._coef**2 + variances * segments.freedom[:, None]).sum(axis=0)
        first = self._first_prior
        count = segments.is_step.sum() + _FIRST_PRIOR_WEIGHT
        self._prior = first._replace(
            level=(squares[0] + _FIRST_PRIOR_WEIGHT * first.level) / count,
            wave=(squares[1:].sum() / 2 + _FIRST_PRIOR_WEIGHT * first.wave) / count,
        )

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
        self._inflation = long_run_variances(np.where(seen, noise, np.nan), n_fitted)[:, None]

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

    def _steps(self) -> Steps:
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
        change, error = self._step_sizes()
        return Steps(segments.station[steps], segments.time[steps], earliest, latest, change, error)


def long_run_variance_despite_steps(noise: np.ndarray) -> float:
    """The network's σ² (1 + ρ) / (1 − ρ), from (station, time) values that still hold steps.

    An AR(1) process has the semivariances γ(k) = σ² (1 − ρᵏ), so ρ = γ(2) / γ(1) − 1. Steps hardly
    touch these if they are taken from medians (Chakar et al., 2017).
    """

    def semivariance(lag: int) -> float:
        differences = noise[:, lag:] - noise[:, :-lag]
        return robust.deviation(differences.ravel())[0] ** 2 / 2

    first, second = semivariance(1), semivariance(2)
    if not (first > 0 and second > 0):
        return 1.0
    correlation = np.clip(second / first - 1, 0, _MAX_CORRELATION)
    return float(first * (1 + correlation) / (1 - correlation) ** 2)


def long_run_variances(noise: np.ndarray, n_fitted: int) -> np.ndarray:
    """Each station's κ = σ² (1 + ρ) / (1 − ρ), from (station, time) residuals of variance near 1.

    ``n_fitted`` degrees of freedom were spent on each station.
    """
    squares = np.nansum(noise**2, axis=1)
    freedom = np.maximum(np.count_nonzero(~np.isnan(noise), axis=1) - n_fitted, 0)
    variances = (squares + _VARIANCE_PRIOR_PERIODS) / (freedom + _VARIANCE_PRIOR_PERIODS)
    products = np.nansum(noise[:, 1:] * noise[:, :-1], axis=1)
    pooled = ratio(products.sum(), squares.sum(), otherwise=0.0)
    prior_weight = _CORRELATION_PRIOR_PERIODS
    correlation = (products + prior_weight * pooled) / (squares + prior_weight)
    correlation = np.clip(correlation, 0, _MAX_CORRELATION)
    return variances * (1 + correlation) / (1 - correlation)
