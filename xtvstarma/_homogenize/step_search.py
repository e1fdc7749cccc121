"""How much persistence adds to the noise in a station's mean over many periods.

Find, date and size the steps of all the stations together.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._model.shocks import Ordering
from .._numerics.progress import Progress
from .._numerics.robust import ratio
from .contrasts import (
    LEAST_YEARS,
    AnnualPhases,
    Contrasts,
    fit_weather,
    fitted_cycle,
    mean_of_seen,
    robust_deviation,
)
from .partition import Prior, Stretches, best_starts, moved_starts, running_sums, step_profile

# Round choices: a station's noise is shrunk to the network's as if by 20 periods for its variance,
# and by 100 for its autocorrelation, which is the harder to estimate.
_VARIANCE_PERIODS, _CORRELATION_PERIODS = 20, 100
_MOST_CORRELATION = 0.95  # keeps (1 + ρ) / (1 − ρ) finite


def long_run_variance_despite_steps(noise: np.ndarray) -> float:
    """The network's σ² (1 + ρ) / (1 − ρ), from (station, time) values that still hold steps.

    An AR(1) process has the semivariances γ(k) = σ² (1 − ρᵏ), so ρ = γ(2) / γ(1) − 1. Steps hardly
    touch these if they are taken from medians (Chakar et al., 2017).
    """
    first, second = (
        robust_deviation((noise[:, lag:] - noise[:, :-lag]).reshape(1, -1))[0] ** 2 / 2
        for lag in (1, 2)
    )
    if not (first > 0 and second > 0):
        return 1.0
    correlation = np.clip(second / first - 1, 0, _MOST_CORRELATION)
    return float(first * (1 + correlation) / (1 - correlation) ** 2)


def long_run_variances(noise: np.ndarray, fitted: int) -> np.ndarray:
    """Each station's σ² (1 + ρ) / (1 − ρ), from (station, time) residuals of variance near 1.

    ``fitted`` degrees of freedom were spent on each station.
    """
    squares = np.nansum(noise**2, axis=1)
    freedom = np.maximum(np.count_nonzero(~np.isnan(noise), axis=1) - fitted, 0)
    variances = (squares + _VARIANCE_PERIODS) / (freedom + _VARIANCE_PERIODS)
    lagged = np.nansum(noise[:, 1:] * noise[:, :-1], axis=1)
    pooled = ratio(lagged.sum(), squares.sum(), otherwise=0.0)
    correlation = (lagged + _CORRELATION_PERIODS * pooled) / (squares + _CORRELATION_PERIODS)
    correlation = np.clip(correlation, 0, _MOST_CORRELATION)
    return variances * (1 + correlation) / (1 - correlation)


# The cost of a step, in twice the log Bayes factor. On nine networks of the HOME benchmark, 6 to 8
# did about equally well, and 5 or less did worse.
_PENALTY = 7.0
# Where a step has no annual wave, as in rain, chance has fewer ways to favour one. In dense
# networks of gauges, this penalty took a tenth more off the error than 7 did.
_LEVEL_PENALTY = 5.5
# The first sweeps lower the penalty by this ratio each. Among three like stations, a step shows in
# each of the others with a quarter of its χ², so it is taken by its own station first.
_ANNEALING = 4.0
# Whether each later sweep estimates the noise anew. Eight sweeps did no better on HOME.
_SCHEDULE = (True, False, True, False, False)
_ITERATIONS, _LAST_ITERATIONS = 5, 25  # of a joint fit; each starts where the one before ended
# A step of this many standard errors counts as clear. With 4, fewer steps were found in rain, and
# sound networks had no fewer false ones.
_CLEAR_DEVIATIONS = 3.0
# Round choices for the first guess at the prior: its variances over that of one period's noise, and
# the number of steps that it counts as. A quarter of each variance changed little.
_FIRST_LEVEL, _FIRST_WAVE, _PRIOR_STEPS = 2.0, 0.25, 2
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
    """Minimises Σₜ rₜ′ Pₜ rₜ and a penalty for each step, with r = values − usual − offsets.

    The values are (station, period) means, with NaN in gaps. P is that of ``Contrasts``. ``usual``
    is each station's mean and annual cycle, and ``offsets`` the levels and waves of its stretches.
    The search turns between the steps of a group of stations given the others, all the sizes
    together, and the noise. ``documented`` marks the periods where a step is expected, and
    ``seasonal`` says whether a step may change the annual wave.
    """

    def __init__(
        self,
        values: np.ndarray,
        seasons: AnnualPhases,
        ordering: Ordering,
        documented: np.ndarray,
        seasonal: bool,
    ) -> None:
        self._seasons, self._ordering, self._documented = seasons, ordering, documented
        self._least_penalty = _PENALTY if seasonal else _LEVEL_PENALTY
        self._waves = seasons.functions[1 : 3 if seasonal else 1]
        self.usual, self.offsets = seasons.usual_values(values), np.zeros(values.shape)
        anomalies = values - self.usual
        self._anomalies = np.nan_to_num(anomalies - mean_of_seen(anomalies, 0)) + self.usual
        self._starts = np.zeros(values.shape, dtype=bool)
        self._starts[:, 0] = True
        self._coef = np.zeros((len(values), 1 + len(self._waves)))
        # A step spoils only one of a station's first differences.
        differences = np.diff(anomalies, axis=1) / np.sqrt(2)
        enough = (np.count_nonzero(~np.isnan(differences), axis=0) > 1).any()
        weather = fit_weather(differences if enough else anomalies, ordering)
        self._contrasts = Contrasts(weather, ~np.isnan(values))
        # False steps would take persistence out of the residuals, and so let in more of them.
        first_noise = np.where(np.isnan(values), np.nan, self._standardised())
        self._inflation = np.full((len(values), 1), long_run_variance_despite_steps(first_noise))
        noise = 1 / np.median(self._contrasts.weights[self._contrasts.weights > 0])
        self._first_prior = self._prior = Prior(
            _FIRST_LEVEL * noise, _FIRST_WAVE * noise, LEAST_YEARS * seasons.per_year
        )

    @property
    def _residuals(self) -> np.ndarray:
        return self._anomalies - self.usual - self.offsets

    @property
    def _stretches(self) -> Stretches:
        return Stretches(self._starts, self._waves)

    def run(self, progress: Progress) -> Steps:
        penalties = self._annealed_penalties()
        progress.begin("steps", len(penalties) + len(_SCHEDULE))
        for sweep, penalty in enumerate(penalties):
            self._sweep(penalty, penalty - self._least_penalty, sweep)
            self._fit_sizes(_ITERATIONS)
            progress.advance()
        for sweep, new_noise in enumerate(_SCHEDULE, 1):
            if new_noise:
                self._fit_noise()
            # A documented step needs only to be likelier than none.
            self._sweep(self._penalty(), 0.0, len(penalties) + sweep)
            self._fit_sizes(_ITERATIONS if sweep < len(_SCHEDULE) else _LAST_ITERATIONS)
            progress.advance()
            if not self._starts[:, 1:].any():
                break
        return self._steps()

    def _changes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each step's change in the coefficients, and the standard error of that in the level."""
        stretches = self._stretches
        steps, variances = np.flatnonzero(stretches.is_step), self._covariances(stretches)[:, 0, 0]
        errors = np.sqrt(variances[steps] + variances[steps - 1])
        return self._coef[steps] - self._coef[steps - 1], errors

    def _penalty(self) -> float:
        """Where stations have under one clear step each, the prior odds fall in proportion.

        Were doubtful steps counted too, false ones would lower the penalty and so bring more.
        """
        changes, errors = self._changes()
        clear = np.count_nonzero(np.abs(changes[:, 0]) > _CLEAR_DEVIATIONS * errors)
        return self._least_penalty - 2 * np.log(min((clear + 0.5) / len(self._starts), 1))

    def _annealed_penalties(self) -> list[float]:
        """From the χ² of the strongest single step in the network, down to the usual penalty."""
        scores = running_sums(self._contrasts.scores(self._residuals))
        weights = running_sums(self._contrasts.weights)
        share = ratio(weights, weights[:, -1:], otherwise=0.0)
        variance = weights * (1 - share) * (share < 1 - 1e-9)
        penalty, penalties = (
            ratio((scores - share * scores[:, -1:]) ** 2, variance, otherwise=0.0).max(),
            [],
        )
        penalty /= self._inflation[0, 0]
        while (penalty := penalty / _ANNEALING) > 2 * _PENALTY:
            penalties.append(penalty)
        return penalties

    def _sweep(self, penalty: float, documented_penalty: float, number: int) -> None:
        """Segment each group of stations in turn."""
        residuals, prior, stations, parts = self._residuals, self._prior, [], []
        for rows in self._contrasts.groups:
            weights = self._contrasts.weights[rows] / self._inflation[rows]
            scores = self._contrasts.scores(residuals, rows) / self._inflation[rows]
            scores += weights * self.offsets[rows]
            documented = self._documented[rows]
            penalties = np.where(documented, documented_penalty, penalty)
            preferred = np.where(documented, 2, self._starts[rows])
            starts = best_starts(scores, weights, self._waves, prior, penalties, preferred, number)
            found = Stretches(starts, self._waves)
            coef = found.fit_alone(scores, weights, prior)
            found = Stretches(moved_starts(found, coef, scores, weights, penalties), self._waves)
            coef = found.fit_alone(scores, weights, prior)
            self._starts[rows], self.offsets[rows] = found.starts, found.expand(coef)
            left = scores - weights * self.offsets[rows]
            self.usual[rows] += fitted_cycle(left, weights, self._seasons.functions)
            residuals[rows] = self._anomalies[rows] - self.usual[rows] - self.offsets[rows]
            stations.append(rows[found.station])
            parts.append(coef)
        self._coef = np.concatenate(parts)[np.argsort(np.concatenate(stations), kind="stable")]

    def _fit_sizes(self, iterations: int) -> None:
        """Fit all stretches jointly, and update the prior's variances by one step of EM."""
        stretches, inflation = self._stretches, np.median(self._inflation)
        prior = Prior(self._prior.level / inflation, self._prior.wave / inflation, 0)
        coef = self._coef + stretches.fit_jointly(
            self._contrasts, self._residuals, self._coef, prior, iterations
        )
        self._coef = centred = stretches.about_station(coef)
        self.usual += stretches.expand(coef - centred)
        self.offsets = stretches.expand(centred)

        variances = np.einsum("saa->sa", self._covariances(stretches))
        squares = (centred**2 + variances * stretches.freedom[:, None]).sum(axis=0)
        first, count = self._first_prior, stretches.is_step.sum() + _PRIOR_STEPS
        self._prior = first._replace(
            level=(squares[0] + _PRIOR_STEPS * first.level) / count,
            wave=(squares[1:].sum() / 2 + _PRIOR_STEPS * first.wave) / count,
        )

    def _covariances(self, stretches: Stretches) -> np.ndarray:
        return stretches.covariances(self._contrasts.weights / self._inflation, self._prior)

    def _standardised(self) -> np.ndarray:
        """Each residual less its kriging from the others, over the standard error of that."""
        return ratio(
            self._contrasts.scores(self._residuals), np.sqrt(self._contrasts.weights), otherwise=0.0
        )

    def _fit_noise(self) -> None:
        """Estimate P, and then by how much it understates slow noise."""
        seen = self._contrasts.seen
        residuals = np.where(seen, self._residuals, np.nan)
        weather = fit_weather(residuals, self._ordering)
        self._contrasts = Contrasts(weather, seen)
        noise = self._standardised()
        variance = self._seasons.relative_variance(noise**2, seen)
        self._contrasts.scale_variance(variance)
        noise /= np.sqrt(variance)
        # The kriging weights and the station's cycle were fitted to these same values.
        fitted = self._ordering.neighbours.shape[1] + len(self._seasons.functions)
        self._inflation = long_run_variances(np.where(seen, noise, np.nan), fitted)[:, None]

    def _steps(self) -> Steps:
        stretches = self._stretches
        steps = np.flatnonzero(stretches.is_step)
        weights = self._contrasts.weights / self._inflation
        scores = self._contrasts.scores(self._residuals) / self._inflation
        limits = np.empty((2, len(steps)), dtype=int)
        for number, step in enumerate(steps.tolist()):
            first, gains = step_profile(stretches, self._coef, step, scores, weights)
            likely = first + np.flatnonzero(gains >= min(gains.max() - DATE_LIMIT, 0))
            limits[:, number] = likely[0], likely[-1]
        station, date = stretches.station[steps], stretches.time[steps]
        return Steps(station, date, limits[0], limits[1], *self._changes())
