"""What censored values leave unknown, so that errors and tests do not take draws for data.

Stochastic EM: draw the latent field given the model, and fit the model to the draw.

Each round draws z from p(z | amounts, model) by Gibbs sampling, and then fits the curves and the
shocks to it as if it were data. The estimates settle into a stationary chain (Nielsen 2000).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._blocks import Progress
from .._estimators import Regression, make_estimator
from .._local.station_sums import StationDesign, StationSums
from .._model.basis import Basis
from .._model.curves import Curves, Places
from .._model.moments import Moments
from .._model.predictor import Predictor
from .._model.shock_estimation import Effort
from .._model.shocks import ShockModel
from .._model.terms import Terms
from .._numerics.linear_algebra import congruence, matrix_power
from .._prepare.problem import Problem
from .._prepare.sample import Sample, connect
from ..weights._specs import Learned
from .latent import Latent, sweeps_to_mix
from .rain_model import LEAST_VARIANCE
from .sampler import Sampler

# Both are round choices. The floor keeps noise in the draws from leaving a curve no information.
# The sampler's uncertainty about one time seldom outlasts the stretch, which is two days of hours.
_LEAST_SHARE, _STRETCH = 0.1, 48


def observed_moments(
    draws: Sequence[Moments], likelihood_scores: Sequence[np.ndarray], curves: np.ndarray
) -> Moments:
    """Moments with the score and the information that the observations themselves have.

    Sampled values carry less information than observed ones. Louis's (1982) formula corrects for
    that: I(observed) = E[I(complete)] − Cov(score), over draws that were all made at ``curves``.
    The estimator is least squares, so the covariance is between its score and the likelihood's.
    """
    mean = Moments(np.mean([draw.values for draw in draws], axis=0), draws[0].count)
    edges, half = np.arange(0, len(mean.count), _STRETCH), len(draws) // 2
    # Draws that follow each other are alike, so each is set against a distant one.
    own, likelihood = (
        np.add.reduceat(np.subtract(scores[:half], scores[-half:]), edges, axis=-1)
        for scores in ([draw.scores(curves) for draw in draws], likelihood_scores)
    )
    lost = np.einsum("dat,dbt->ab", own, likelihood) / (2 * half)
    gram = mean.values[1:, 1:].sum(axis=2)
    size = np.sqrt(np.diagonal(gram))
    root = size[:, None] * matrix_power(gram / size / size[:, None], 0.5, least=1e-12)
    unroot = np.linalg.inv(root)
    shares, directions = np.linalg.eigh(unroot @ (gram - (lost + lost.T) / 2) @ unroot.T)
    shrink = root @ (directions * np.sqrt(np.clip(shares, _LEAST_SHARE, 1))) @ directions.T @ unroot

    products, scores = np.empty_like(mean.values), mean.scores(curves)
    products[1:, 1:] = np.einsum(
        "ab,bct,dc->adt", shrink, mean.values[1:, 1:], shrink, optimize=True
    )
    products[0, 1:] = products[1:, 0] = scores + np.einsum("abt,bt->at", products[1:, 1:], curves)
    explained = np.einsum("at,at->t", curves, products[0, 1:] + scores)
    products[0, 0] = mean.squared_errors(curves) + explained
    return Moments(products, mean.count)


# Round choices, which trade time against the noise and the drift that are left.
_LEAST_ROUNDS, _MOST_ROUNDS, _LAST_DRAWS = 12, 200, 10
_ROUNDS_TO_ADAPT = 4  # a round leaves about half of a shift, so this leaves a sixteenth
_SETTLED = 0.008  # a round choice: about a coefficient's standard error on twenty years of days
_PRIOR_DAYS = 10  # a round choice: the network's steady variance counts as this many days
_EFFORT = Effort(16, 2**20)


class _KnownMoments(Regression):
    def __init__(self, problem: Problem, sample: Sample, latent: Latent, moments: Moments) -> None:
        super().__init__(sample, latent.blocks, problem.terms, problem.terms.reach, problem.phase)
        self._known = moments

    def lag_moments(self, terms: Terms) -> Moments:
        return self._known


class _SettledRegression(_KnownMoments):
    """Local departures need new draws at each of their steps, since the draws follow the curves."""

    def __init__(self, rounds: Rounds, moments: Moments, complete: Moments) -> None:
        super().__init__(rounds.problem, rounds.sample, rounds.latent, moments)
        self._rounds = rounds
        self._shrink = congruence(complete.total()[1:, 1:], moments.total()[1:, 1:])

    def is_linear(self, terms: Terms) -> bool:
        return False

    def row_sums(self, predictor: Predictor, summer: Any) -> StationSums:
        """The mean score of the draws is that of the observations (Fisher's identity).

        Their information is a draw's, less the same share that the network's curves lose.
        """
        mean = self._rounds.mean_station_sums(predictor.curves, summer)
        products = np.einsum("ak,kl...,bl->ab...", self._shrink, mean.products, self._shrink)
        return replace(mean, products=products)

    def with_places(self, places: Places, terms: Terms) -> Regression:
        return self._rounds.settled_with(places)


def _learns_in(number: int) -> bool:
    """Learning is slow and changes less and less, so it is done ever more seldom."""
    return number in (0, 1, 2, 4, 6, 9) or number % 6 == 0


def _has_settled(trail: np.ndarray) -> bool:
    """Whether the last quarter of the rounds is like the one before, or wanders as far itself."""
    before, last = np.split(trail[-2 * (len(trail) // 4) :], 2)
    drift = np.abs(last.mean(axis=0) - before.mean(axis=0))
    return bool(
        (drift < np.maximum(_SETTLED, np.minimum(before.std(axis=0), last.std(axis=0)))).all()
    )


class Rounds:
    """After ``settle``, the attributes hold the model of the shocks."""

    shocks: ShockModel
    shock_variance: np.ndarray  # of each station
    variance_coef: np.ndarray  # v(t), on the design
    curves: Curves
    residual: np.ndarray

    def __init__(
        self, problem: Problem, basis: Basis, screened: Sample, latent: Latent, bar: Progress
    ) -> None:
        self.problem, self.basis, self.latent, self.bar = problem, basis, latent, bar
        self.terms, self.design = problem.terms, screened.anomalies.design
        self.sweeps, self.converged = 0, False
        self._learns = any(isinstance(item, Learned) for item in problem.items)
        self._sweeps_a_round = sweeps_to_mix(latent)
        self._keep = screened.anomalies.keep
        self.sample = replace(
            screened,
            mean_squares=np.ones(len(self._keep)),
            exog_sizes=screened.exog_sizes * np.sqrt(screened.mean_squares.mean()),
        )

    @property
    def variance(self) -> np.ndarray:
        return np.maximum(self.design @ self.variance_coef, LEAST_VARIANCE)

    def _connect(self) -> None:
        latent = self.latent
        sample = replace(self.sample, anomalies=replace(latent.observed_targets, keep=self._keep))
        sample = connect(self.problem, sample, latent.blocks)
        self.sample = replace(sample, anomalies=replace(latent.anomalies, keep=self._keep))

    def _regression(self, moments: Moments) -> Regression:
        return _KnownMoments(self.problem, self.sample, self.latent, moments)

    def _fit_curves(self) -> None:
        blank = np.zeros((len(self.terms) * self.sample.places.width, len(self.design)))
        curves = self.sample.places.curves(self.terms, blank)
        moments = self.latent.moments(self.terms, self.sample.network, curves)
        estimator = make_estimator(self._regression(moments), self.problem, self.basis)
        estimator.estimate()
        self.curves = estimator.predictor.curves
        self.residual = self.latent.residual(self.terms, self.sample.network, self.curves)

    def _fit_shocks(self) -> None:
        """Variances are taken relative to the draw's own, which keeps the field's near 1."""
        seen, first = self.latent.seen, self.terms.p
        squares = [np.square(x[first:]) * seen[first:] for x in (self.residual, self.latent.values)]
        design, counts = self.design[first:], seen[first:].sum(axis=1)
        prior = np.diag(np.r_[0, np.full(design.shape[1] - 1, _PRIOR_DAYS * counts.max())])
        gram = (design.T * counts) @ design + prior
        shock, field = (np.linalg.solve(gram, x.sum(axis=1) @ design) for x in squares)
        share = (design @ shock) / np.maximum(design @ field, LEAST_VARIANCE * field[0])
        self.variance_coef = np.linalg.lstsq(design, share / share.mean(), rcond=1e-6)[0]
        shock, field = (x.sum(axis=0) + _PRIOR_DAYS * x.sum() / counts.sum() for x in squares)
        self.shock_variance, variance = shock / field, self.variance

        times = self.sample.shock_fitter.times(first, len(seen), False, _EFFORT)
        shocks = np.where(seen[times], self.residual[times], np.nan) / np.sqrt(
            variance[times, None]
        )
        sampled = np.nansum(shocks**2, axis=0) / np.maximum(seen[times].sum(axis=0), 1)
        shocks *= np.sqrt(self.shock_variance / np.where(sampled > 0, sampled, 1))
        self.shocks = self.sample.shock_fitter.of_values(shocks, _EFFORT)

    def _draw(self) -> None:
        latent, variance = self.latent, self.variance
        sampler = Sampler(self.terms, self.sample.network, self.shocks, self.curves)
        white = sampler.whiten(self.residual, variance)
        arrays = (latent.values, latent.bounds, white, self.curves, variance)
        for left in reversed(range(self._sweeps_a_round)):
            sampler.sweep(*arrays, self.sweeps, over_relax=left > 0)
            self.sweeps += 1

    def _draw_at(self, curves: Curves) -> None:
        """Draw again, and bring the residuals up to date."""
        if curves is not self.curves:
            self.curves = curves
            self.residual = self.latent.residual(self.terms, self.sample.network, curves)
        self._draw()
        self.residual = self.latent.residual(self.terms, self.sample.network, curves)

    def settle(self) -> None:
        """Go on until the field's memory and the shocks' likeness have stopped drifting."""
        trail = []
        for number in range(_MOST_ROUNDS):
            self.bar.begin("dry days", 1)
            if number:
                self._draw()
            if not number or (self._learns and _learns_in(number)):
                self._connect()
            self._fit_curves()
            self._fit_shocks()
            self.bar.advance()
            trail.append(self._summary())
            if number >= _LEAST_ROUNDS and _has_settled(np.array(trail)):
                self.converged = True
                return

    def _summary(self) -> np.ndarray:
        """The field's memory, its parts, and how far the shocks explain each other."""
        memory = np.sqrt(max(1 - self.shock_variance.mean(), 0))
        parts = self.curves.network_mean[self.terms.ar_columns].mean(axis=1) * (not self._learns)
        return np.r_[memory, parts, np.log(self.shocks.scale).mean() / 3]

    def last_regression(self) -> Regression:
        """From several draws at the settled model, whose mean has less noise than one."""
        latent, network, draws, scores = self.latent, self.sample.network, [], []
        self.bar.begin("dry days", _LAST_DRAWS)
        for _ in range(_LAST_DRAWS):
            self._draw_at(self.curves)
            gradient = self.residual @ self.shocks.precision / self.variance[:, None]
            draws.append(latent.moments(self.terms, network, self.curves))
            scores.append(latent.scores(self.terms, network, self.curves, gradient))
            self.bar.advance()
        observed = observed_moments(draws, scores, self.curves.free_series)
        return _SettledRegression(self, observed, draws[-1])

    def mean_station_sums(self, curves: Curves, design: StationDesign) -> StationSums:
        self.bar.begin("dry days", _LAST_DRAWS)
        total = design.empty_sums(len(self.terms))
        by_time = np.zeros((len(self.terms), len(self.design), design.patterns.shape[1]))
        self._draw_at(curves)  # the field has yet to follow the new curves
        for _ in range(_LAST_DRAWS):
            self._draw_at(curves)
            for times, rows, seen in self.latent.rows(self.terms, self.sample.network, curves):
                design.add(total, times, rows, seen)
                by_time[:, times] += total.by_time.pop()
            self.bar.advance()
        products, scores, by_time = (
            x / _LAST_DRAWS for x in (total.products, total.scores, by_time)
        )
        return StationSums(products, scores, [by_time], total.counts // _LAST_DRAWS)

    def settled_with(self, places: Places) -> Regression:
        """Let the shocks and the network's curves adapt to the stations' departures."""
        self.sample = replace(self.sample, places=places)
        for _ in range(_ROUNDS_TO_ADAPT):
            self._fit_curves()
            self._fit_shocks()
            self._draw()
        self._fit_curves()
        return self.last_regression()
