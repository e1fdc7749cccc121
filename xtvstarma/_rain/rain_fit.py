"""What a rain fit does before and after the steps of an ordinary one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from .._blocks.block import PerVariable
from .._estimators.regression import Regression
from .._estimators.result import FitResult
from .._model.dynamics import Process
from .._model.model import centred_covariates, of_stations
from .._numerics import checks
from .._numerics.checks import InputError
from .._observation.observation import Fitter
from .._prepare.problem import Problem
from .._prepare.sample import Sample, screen_once
from .climate import fit_climate
from .ensemble_filter import FilteredTile, RainFilter
from .generator import matched
from .latent import Latent, require_room
from .rain_model import RainModel
from .stochastic_em import StochasticEM

# A mean of 30 exponential amounts has a standard error of 18%, and one of 50 of 14%.
_LEAST_WET = 30
_WET_FOR_A_CLIMATE = 50


class RainFitter(Fitter):
    """The sampler returns to every value many times, so lazy data is read into memory once."""

    def prepare(self) -> Sample:
        """Screen the amounts. The weights come later, since they may be learned from the field."""
        layout = self.problem.layout
        require_room(self.blocks.n_times, len(layout.stations), self.problem.terms)
        in_memory = self.blocks.in_memory()
        sample = screen_once(self.problem, in_memory)
        self._scalers = sample.anomalies.scalers
        self._arrays = of_stations(in_memory.sources, sample.anomalies.keep)
        n_wet = np.count_nonzero(self._arrays.target > 0)
        if n_wet < _LEAST_WET:
            raise InputError(
                f"{layout.name!r} has {n_wet} wet values, and transform='rain' needs at least "
                f"{_LEAST_WET}. Use a longer record, or more stations."
            )
        _warn_of_short_stations(self.problem, self._arrays.target, sample.anomalies.keep)
        return sample

    def regression(self, sample: Sample) -> Regression:
        """Fit each station's climate, and then settle the latent field by stochastic EM."""
        amounts, design = self._arrays.target, sample.anomalies.design
        self._climate = fit_climate(amounts, design)
        self._exog, unknown = centred_covariates(
            self._scalers.covariates, self._arrays.covariates, design, amounts.shape[1]
        )
        latent = Latent(self._climate, np.where(unknown, np.nan, amounts), self._exog, design)
        self._em = StochasticEM(self.problem, self.basis, sample, latent, self.blocks.progress)
        self._em.settle()
        return self._em.last_regression()

    def finish(self, result: FitResult) -> FitResult:
        """Match the shocks to the record, and predict and score the amounts themselves."""
        em = self._em
        model = RainModel(
            **vars(replace(result.model, scalers=self._scalers, shocks=em.shocks)),
            climate=self._climate,
            shock_variance=em.shock_variance,
            variance_coef=em.variance_coef,
            members=np.empty(0),
        )
        model = matched(model, self._arrays.target, _forced(model, self._exog))
        model, fitted, loglik = _filtered(model, self._arrays)

        residual = np.where(em.latent.seen, result.residual[:, model.keep], np.nan)
        squares, counts = np.nansum(residual**2, axis=0), (~np.isnan(residual)).sum(axis=0)
        nobs, n_parameters = int(counts.sum()), result.scores["edf"] + 1
        scores = result.scores | {
            "mse": squares.sum() / nobs,
            "nobs": nobs,
            "loglik": loglik,
            "aic": 2 * n_parameters - 2 * loglik,
            "bic": np.log(nobs) * n_parameters - 2 * loglik,
            "sweeps": em.sweeps,
            "converged": em.converged,
        }
        notes = result.notes
        if not em.converged:
            fault = (
                f"The latent field was still drifting after {em.sweeps} sweeps, so its memory may "
                "be underestimated. There may be too few wet values: sum over longer steps."
            )
            checks.warn(fault)
            notes = notes | {"warnings": f"{notes['warnings']} {fault}".strip()}
        return replace(
            result,
            model=model,
            totals=replace(result.totals, squares=squares, counts=counts),
            fitted=self._lazy_like_the_data(model.spread(fitted)),
            residual=self._lazy_like_the_data(model.spread(residual)),
            scores=scores,
            notes=notes,
        )

    def _lazy_like_the_data(self, values: np.ndarray) -> Any:
        if not self.blocks.lazy:
            return values
        import dask.array as da

        return da.from_array(values, (tuple(np.diff(self.blocks.edges).tolist()), -1))


def _warn_of_short_stations(problem: Problem, amounts: np.ndarray, keep: np.ndarray) -> None:
    seen, wet = (~np.isnan(amounts)).sum(axis=0), (amounts > 0).sum(axis=0)
    short = keep[(4 * seen < seen.max()) & (wet < _WET_FOR_A_CLIMATE)]
    if short.size:
        checks.warn(
            f"The stations {checks.listing(problem.layout.stations.names(short))} are mostly "
            f"missing and have under {_WET_FOR_A_CLIMATE} wet values. Their climate may be far "
            "off, which their intervals and draws do not show. Drop them, or treat them with care."
        )


def _forced(model: RainModel, exog: np.ndarray) -> np.ndarray | None:
    """The z that the centred covariates would drive without any shocks."""
    if not len(exog):
        return None
    forcing = model.curves.forcing(model.terms.exog_columns, exog)
    process = Process(model.terms, model.network)
    return np.array(list(map(process.step, model.curves.each_time(), forcing)))


def _filtered(
    model: RainModel, arrays: PerVariable[np.ndarray]
) -> tuple[RainModel, np.ndarray, float]:
    """One pass: the model with its last state, the expected amounts, and the log-likelihood."""
    filtering = RainFilter(model)
    state = filtering.sampler.start(0)
    fitted, loglik = np.empty(arrays.target.shape), 0.0
    for tile in filtering.run(state, arrays):
        fitted[tile.rows] = filtering.expected(tile)
        loglik += _log_likelihood(tile)
    members = state.recent(model.terms.p)
    return replace(model, members=members, recent=members.mean(axis=-1)), fitted, loglik


def _log_likelihood(tile: FilteredTile) -> float:
    """The log-likelihood of each z given the past, taken as normal with mean m and spread s.

    A dry day adds log Φ((threshold − m) / s), and a wet one the log of the density at its z.
    """
    used = np.isfinite(tile.mean) & np.isfinite(tile.bounds[1])
    spread = tile.spread[used]
    low, high = (tile.bounds[:, used] - tile.mean[used]) / spread
    wet = np.isfinite(low)
    middle = (low[wet] + high[wet]) / 2
    density = -(middle**2) / 2 - np.log(spread[wet] * np.sqrt(2 * np.pi))
    return float(scipy.special.log_ndtr(high[~wet]).sum() + density.sum())
