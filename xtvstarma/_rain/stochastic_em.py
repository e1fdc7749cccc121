"""Stochastic EM: draw the latent field given the model, and fit the model to the draw.

Each round draws z from p(z | amounts, model) by Gibbs sampling, and then fits the curves and the
shocks to it as if it were data. The estimates settle into a stationary chain (Nielsen 2000). Drawn
values carry less information than observed ones, so the last regression is corrected by Louis's
(1982) formula, and its errors and tests do not take draws for data.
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
from .._numerics.linear_algebra import congruence, square_root
from .._prepare.problem import Problem
from .._prepare.sample import Sample, connect
from ..weights._specs import Learned
from .latent import Latent, sweeps_to_mix
from .rain_model import LEAST_VARIANCE
from .sampler import Sampler

_MIN_ROUNDS = 12
_MAX_ROUNDS = 200
_LAST_DRAWS = 10
_ROUNDS_TO_ADAPT = 4  # a round leaves about half of a shift, so this leaves a sixteenth
_SETTLED_DRIFT = 0.008  # about a coefficient's standard error on twenty years of days
_PRIOR_DAYS = 10  # the weight of a steady variance, equal at all stations
_EFFORT = Effort(16, 2**20)
# This floor keeps noise in the draws from leaving a curve with no information.
_LEAST_INFORMATION_SHARE = 0.1
# The sampler's uncertainty about one time seldom outlasts this many steps, two days of hours.
_DEPENDENT_STEPS = 48


class _KnownMoments(Regression):
    """A regression on the latent field, whose moments have been taken already."""

    def __init__(self, problem: Problem, sample: Sample, latent: Latent, moments: Moments) -> None:
        super().__init__(sample, latent.blocks, problem.terms, problem.terms.reach, problem.phase)
        self._known = moments

    def lag_moments(self, terms: Terms) -> Moments:
        return self._known


class _SettledRegression(_KnownMoments):
    """The last regression. Local departures need new draws at each step, as those follow them."""

    def __init__(self, em: StochasticEM, moments: Moments, complete: Moments) -> None:
        super().__init__(em.problem, em.sample, em.latent, moments)
        self._em = em
        self._shrink = congruence(complete.total()[1:, 1:], moments.total()[1:, 1:])

    def is_linear(self, terms: Terms) -> bool:
        return False

    def row_sums(self, predictor: Predictor, summer: Any) -> StationSums:
        """The mean score of the draws is that of the observations (Fisher's identity).

        Their information is a draw's, less the same share that the network's curves lose.
        """
        mean = self._em.mean_station_sums(predictor.curves, summer)
        products = np.einsum("ak,kl...,bl->ab...", self._shrink, mean.products, self._shrink)
        return replace(mean, products=products)

    def with_places(self, places: Places, terms: Terms) -> Regression:
        return self._em.settled_with(places)


def _is_learning_round(number: int) -> bool:
    """Learning weights is slow and changes them less and less, so it is done ever more seldom."""
    return number in (0, 1, 2, 4, 6, 9) or number % 6 == 0


def _has_settled(trail: np.ndarray) -> bool:
    """Whether the last quarter of the rounds is like the one before, or wanders as far itself."""
    before, last = np.split(trail[-2 * (len(trail) // 4) :], 2)
    drift = np.abs(last.mean(axis=0) - before.mean(axis=0))
    wander = np.minimum(before.std(axis=0), last.std(axis=0))
    return bool((drift < np.maximum(_SETTLED_DRIFT, wander)).all())


class StochasticEM:
    """The rounds of one fit. After ``settle``, these attributes hold the model."""

    shocks: ShockModel
    shock_variance: np.ndarray  # of each station
    variance_coef: np.ndarray  # v(t), on the design
    curves: Curves
    residual: np.ndarray

    def __init__(
        self, problem: Problem, basis: Basis, screened: Sample, latent: Latent, bar: Progress
    ) -> None:
        self.problem = problem
        self.basis = basis
        self.latent = latent
        self.bar = bar
        self.terms = problem.terms
        self.design = screened.anomalies.design
        self.sweeps = 0
        self.converged = False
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
        """Build the weights, or learn them from the field as it now is."""
        latent = self.latent
        sample = replace(self.sample, anomalies=replace(latent.observed_targets, keep=self._keep))
        sample = connect(self.problem, sample, latent.blocks)
        self.sample = replace(sample, anomalies=replace(latent.anomalies, keep=self._keep))

    def _fit_curves(self) -> None:
        blank = np.zeros((len(self.terms) * self.sample.places.width, len(self.design)))
        curves = self.sample.places.curves(self.terms, blank)
        moments = self.latent.moments(self.terms, self.sample.network, curves)
        regression = _KnownMoments(self.problem, self.sample, self.latent, moments)
        estimator = make_estimator(regression, self.problem, self.basis)
        estimator.estimate()
        self.curves = estimator.predictor.curves
        self.residual = self.latent.residual(self.terms, self.sample.network, self.curves)

    def _fit_shocks(self) -> None:
        """Estimate v(t), each station's variance, and then the shocks' correlations.

        The variances are taken relative to the draw's own, which keeps the field's near 1.
        """
        seen, first = self.latent.seen, self.terms.p
        shock_squares = np.square(self.residual[first:]) * seen[first:]
        field_squares = np.square(self.latent.values[first:]) * seen[first:]
        design, counts = self.design[first:], seen[first:].sum(axis=1)

        prior = np.diag(np.r_[0, np.full(design.shape[1] - 1, _PRIOR_DAYS * counts.max())])
        gram = (design.T * counts) @ design + prior
        shock_coef = np.linalg.solve(gram, shock_squares.sum(axis=1) @ design)
        field_coef = np.linalg.solve(gram, field_squares.sum(axis=1) @ design)
        field_variance = np.maximum(design @ field_coef, LEAST_VARIANCE * field_coef[0])
        share = (design @ shock_coef) / field_variance
        self.variance_coef = np.linalg.lstsq(design, share / share.mean(), rcond=1e-6)[0]

        def by_station(squares: np.ndarray) -> np.ndarray:
            return squares.sum(axis=0) + _PRIOR_DAYS * squares.sum() / counts.sum()

        self.shock_variance = by_station(shock_squares) / by_station(field_squares)

        times = self.sample.shock_fitter.times(first, len(seen), False, _EFFORT)
        shocks = np.where(seen[times], self.residual[times], np.nan)
        shocks /= np.sqrt(self.variance[times, None])
        sampled = np.nansum(shocks**2, axis=0) / np.maximum(seen[times].sum(axis=0), 1)
        shocks *= np.sqrt(self.shock_variance / np.where(sampled > 0, sampled, 1))
        self.shocks = self.sample.shock_fitter.of_values(shocks, _EFFORT)

    def _draw(self) -> None:
        """One round of Gibbs sweeps, which changes the latent field in place."""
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
        for number in range(_MAX_ROUNDS):
            self.bar.begin("dry days", 1)
            if number:
                self._draw()
            if not number or (self._learns and _is_learning_round(number)):
                self._connect()
            self._fit_curves()
            self._fit_shocks()
            self.bar.advance()
            trail.append(self._summary())
            if number >= _MIN_ROUNDS and _has_settled(np.array(trail)):
                self.converged = True
                return

    def _summary(self) -> np.ndarray:
        """What must settle: the field's memory, its φ, and how far the shocks are alike.

        Learned weights can trade their size with φ, so φ is then left out.
        """
        memory = np.sqrt(max(1 - self.shock_variance.mean(), 0))
        parts = self.curves.network_mean[self.terms.ar_columns].mean(axis=1) * (not self._learns)
        return np.r_[memory, parts, np.log(self.shocks.scale).mean() / 3]

    def last_regression(self) -> Regression:
        """The regression on several draws at the settled model, which has less noise than one."""
        latent, network = self.latent, self.sample.network
        draws, scores = [], []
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
        """The stations' sums at these curves, averaged over several draws."""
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
        return StationSums(
            products=total.products / _LAST_DRAWS,
            scores=total.scores / _LAST_DRAWS,
            by_time=[by_time / _LAST_DRAWS],
            counts=total.counts // _LAST_DRAWS,
        )

    def settled_with(self, places: Places) -> Regression:
        """Let the shocks and the network's curves adapt to the stations' departures."""
        self.sample = replace(self.sample, places=places)
        for _ in range(_ROUNDS_TO_ADAPT):
            self._fit_curves()
            self._fit_shocks()
            self._draw()
        self._fit_curves()
        return self.last_regression()


def observed_moments(
    draws: Sequence[Moments], likelihood_scores: Sequence[np.ndarray], curves: np.ndarray
) -> Moments:
    """Moments with the score and the information that the observations themselves have.

    Louis's formula is I(observed) = E[I(complete)] − Cov(score), over draws that were all made at
    the (series, time) ``curves``. The estimator is least squares, so the covariance is between its
    score and the likelihood's.
    """
    mean = Moments(np.mean([draw.values for draw in draws], axis=0), draws[0].count)
    starts, half = np.arange(0, len(mean.count), _DEPENDENT_STEPS), len(draws) // 2

    def differences(scores: Sequence[np.ndarray]) -> np.ndarray:
        """Draws that follow each other are alike, so each is set against a distant one."""
        return np.add.reduceat(np.subtract(scores[:half], scores[-half:]), starts, axis=-1)

    own = differences([draw.scores(curves) for draw in draws])
    lost = np.einsum("dat,dbt->ab", own, differences(likelihood_scores)) / (2 * half)

    # ``shrink`` takes the regressors to ones that have only the information which is left.
    gram = mean.values[1:, 1:].sum(axis=2)
    root = square_root(gram, least=1e-12)
    whiten = np.linalg.inv(root)
    shares, directions = np.linalg.eigh(whiten @ (gram - (lost + lost.T) / 2) @ whiten.T)
    factors = np.sqrt(np.clip(shares, _LEAST_INFORMATION_SHARE, 1))
    shrink = root @ (directions * factors) @ directions.T @ whiten

    # The other products follow, so that each time keeps its score and its squared error.
    products, scores = np.empty_like(mean.values), mean.scores(curves)
    products[1:, 1:] = np.einsum(
        "ab,bct,dc->adt", shrink, mean.values[1:, 1:], shrink, optimize=True
    )
    products[0, 1:] = products[1:, 0] = scores + np.einsum("abt,bt->at", products[1:, 1:], curves)
    explained = np.einsum("at,at->t", curves, products[0, 1:] + scores)
    products[0, 0] = mean.squared_errors(curves) + explained
    return Moments(products, mean.count)
