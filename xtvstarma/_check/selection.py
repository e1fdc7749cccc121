"""The verb ``select``: candidate models, compared on the same times.

1. List every combination of the options. One that cannot be fitted keeps its error, and drops out.
2. Fit the candidates. Those with the same weights share their passes over the data, and all start
   at the longest lag of any (``_Contest``).
3. Cross-validate: score each time with the curves that were fitted without its fold. Whole times
   are held out, because neighbours share their shocks.
4. Choose by AIC or BIC, or take the simplest candidate whose held-out loss is within one standard
   error of the least (``_choose``).
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._blocks import Blocks, Progress
from .._estimators import Estimator, Regression, make_estimator
from .._estimators.normal_equations import Estimate, NormalEquations
from .._local.localise import localise
from .._model.basis import Basis
from .._model.folds import time_blocks, time_folds
from .._model.residuals import residual_totals
from .._model.terms import Terms
from .._numerics import checks
from .._numerics.checks import InputError, TooLargeError
from .._numerics.machine import serial_blas
from .._panel.panel import Data
from .._prepare.pooling import open_pool, screen_pool
from .._prepare.problem import Problem
from .._prepare.sample import Sample, connect
from .._prepare.settings import Settings
from ..weights._specs import DEFAULT, need_data

_SCORE_COLUMNS = ["cv", "cv_se", "aic", "bic", "mse", "edf", "nobs", "converged"]


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    table: pd.DataFrame
    best: dict[str, Any]

    def __repr__(self) -> str:
        return self.table.to_string()

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.table.to_html()}</div>'


@dataclass(eq=False)
class _Candidate:
    """One combination of the options, which gathers its results as ``select`` goes on."""

    arguments: dict[str, Any]
    group: int  # candidates with the same weights share their passes
    problem: Problem = field(init=False)
    basis: Basis = field(init=False)
    error: str = ""
    scores: dict[str, Any] = field(default_factory=dict)
    count: np.ndarray = field(init=False)  # the number of values at each time
    held_out: np.ndarray = field(init=False)  # the loss at each time


def select(
    data: Data,
    var: Hashable | None = None,
    *,
    ar: Any = (1, 2),
    ma: Any = (0, 1),
    weights: Any = DEFAULT,
    basis: Any = "mexican_hat",
    J: Any = None,
    criterion: Literal["cv", "aic", "bic"] = "cv",
    **options: Any,
) -> Selection:
    """Compare every combination of the candidates, on the same rows.

    Parameters
    ----------
    var : str, optional
    ar, ma, weights, basis, J
        One value as in `fit`, or a list of candidates. So here a list of weights is a list of
        rivals: nest it, as in ``[[], near, [near, far]]``, for other numbers of spatial orders.
    criterion : {"cv", "aic", "bic"}
        ``"cv"`` holds out blocks of time, and takes the simplest candidate within one standard
        error of the best. Under least squares AIC and BIC count stations as independent, so they
        choose too large a model when shocks hit stations together; the likelihood's do not.
    **options
        The other arguments of `fit`, but not the Kalman filter. All candidates share them.

    Returns
    -------
    object
        Its ``best`` is a dict of arguments for `fit`. Its ``table`` is a DataFrame with a row for
        each candidate, sorted by the criterion: ``cv`` (the held-out MSE or, for the likelihood,
        −2 log-likelihood for each value), ``cv_se`` (the standard
        error of its distance from the least), ``aic``, ``bic``, ``mse``, ``edf``, ``nobs``,
        ``converged``, ``chosen``, and the ``error`` of one that failed.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 2000, phi={(1, 0): 0.5, (2, 0): -0.3})
    >>> choice = ds.tvstarma.select("z", ar=[1, 2, 3], ma=0)
    >>> choice.best["ar"]
    2
    >>> fit = ds.tvstarma.fit(**choice.best)
    """
    checks.one_of("criterion", criterion, ("cv", "aic", "bic"))
    shared = replace(Settings.from_options(var, options, pools=True), weights=[])
    if shared.kalman:
        raise TypeError(
            "select does not take the Kalman filter as its method. Choose the model by least "
            "squares or the likelihood, and pass method='kalman' to fit."
        )
    candidates = _combinations(weights, {"ar": ar, "ma": ma, "basis": basis, "J": J})
    with serial_blas(), Progress(shared.progress) as bar:
        pool = open_pool(data, shared)
        problem = pool.problems[0]
        for candidate in candidates:
            with _noting_failure(candidate):
                candidate.problem = problem.with_settings(replace(shared, **candidate.arguments))
                candidate.basis = candidate.problem.make_basis()
        standing = _standing(candidates)
        screened = screen_pool(pool, bar)
        contest = _Contest(standing, screened.sample, screened.blocks)
        for _, members in itertools.groupby(standing, lambda c: c.group):
            group = list(members)
            with _noting_failure(*group):
                contest.score(group, relearn=criterion == "cv")
    best = _choose(_standing(candidates), criterion)
    # A grid may well hold the model with no terms at all, whose failure is no news.
    failed = [c for c in candidates if c.error and (c.arguments["ar"] or c.arguments["ma"])]
    if failed:
        checks.warn(
            f"{len(failed)} of {len(candidates)} candidates failed, and the table's error column "
            f"says why. The first: {failed[0].error}"
        )
    table = pd.DataFrame([_table_row(candidate, best) for candidate in candidates])
    table = table.sort_values(criterion, kind="stable", ignore_index=True)
    # J is fixed, because its default depends on the orders; the other arguments are as given.
    return Selection(table, {"var": var, **options, **best.arguments, "J": best.basis.levels})


def _combinations(weights: Any, others: dict[str, Any]) -> list[_Candidate]:
    """Every combination of the options, with those that have the same weights together."""
    rivals = _as_candidates("weights", weights)
    lists = [_as_candidates(name, value) for name, value in others.items()]
    return [
        _Candidate({**dict(zip(others, values, strict=True)), "weights": rival}, group)
        for group, rival in enumerate(rivals)
        for values in itertools.product(*lists)
    ]


def _as_candidates(name: str, value: Any) -> list[Any]:
    """An option as a list of candidates. Empty weights are one candidate: no neighbours."""
    is_list = isinstance(value, list | tuple | range) or (name != "weights" and np.ndim(value) == 1)
    if is_list and len(value):
        return checks.as_python(list(value))
    if is_list and name != "weights":
        raise InputError(f"{name} has no candidates. Give at least one.")
    return [value]


@contextlib.contextmanager
def _noting_failure(*candidates: _Candidate) -> Iterator[None]:
    try:
        yield
    except (InputError, TooLargeError) as error:
        for candidate in candidates:
            candidate.error = candidate.error or str(error)


def _standing(candidates: list[_Candidate]) -> list[_Candidate]:
    """The candidates that have not failed, of which there must be one."""
    standing = [candidate for candidate in candidates if not candidate.error]
    if not standing:
        raise InputError(
            f"No candidate could be fitted. The first failed with: {candidates[0].error}"
        )
    return standing


class _Contest:
    """Fits and scores candidates on one screened sample, from one first time."""

    def __init__(self, candidates: list[_Candidate], screened: Sample, blocks: Blocks) -> None:
        self.screened = screened
        self.blocks = blocks
        self.first_time = max(candidate.problem.terms.reach for candidate in candidates)

    def score(self, group: list[_Candidate], relearn: bool) -> None:
        """Give each candidate of a group with the same weights its scores and held-out losses."""
        for candidate, estimator, estimate in self._fits(group, hidden=False):
            moments, predictor = estimate.moments, estimator.predictor
            squares = moments.squared_errors(predictor.curves.free_series)
            if predictor.whiten:  # The moments are whitened, and the MSE needs plain residuals.
                regression = estimator.regression
                passes = (
                    residual_totals(*x, regression.roots) for x in regression.each_record(predictor)
                )
                squares = np.array([totals.squares for totals, _ in passes])
            n_values = int(moments.count.sum())
            candidate.scores = estimator.criteria(estimate, float(squares.sum()), n_values)
            candidate.scores["converged"] = estimate.converged
            candidate.count = moments.count
            candidate.held_out = _held_out_errors(estimator, estimate)

        # Learned weights and local departures have seen every fold, so an honest score must learn
        # them again without each. Unless that is wanted, such candidates get no held-out loss.
        fitted = [candidate for candidate in group if not candidate.error]
        if not fitted or not _learns_beforehand(fitted[0].problem):
            return
        for candidate in fitted:
            candidate.held_out[:] = 0.0 if relearn else np.nan
        if relearn:
            folds = time_folds(fitted[0].count)
            for fold in range(folds.max() + 1):
                hidden = folds == fold
                for candidate, estimator, estimate in self._fits(fitted, hidden):
                    candidate.held_out[hidden] = _held_out_errors(estimator, estimate)[hidden]

    def _fits(
        self, group: list[_Candidate], hidden: np.ndarray | bool
    ) -> Iterator[tuple[_Candidate, Estimator, Estimate]]:
        """Fit each candidate. Weights and local departures are learned without ``hidden`` times."""
        problem = group[0].problem
        sample = connect(problem, self.screened, self.blocks, hidden)
        # One regression holds the AR terms of all the candidates, so their moments are shared.
        all_lags = tuple(sorted({lag for c in group for lag in c.problem.terms.ar}))
        largest = Terms(all_lags, (), problem.terms.n_exog)
        regression = Regression(sample, self.blocks, largest, self.first_time, problem.phase)
        for candidate in group:
            if candidate.error:
                continue
            with _noting_failure(candidate):
                estimator = make_estimator(regression, candidate.problem, candidate.basis)
                estimate = estimator.estimate()
                if candidate.problem.settings.local:
                    estimator, estimate = localise(estimator, estimate, hidden)
                yield candidate, estimator, estimate


def _held_out_errors(estimator: Estimator, estimate: Estimate) -> np.ndarray:
    """Each time's loss under the curves fitted without its fold."""
    folds = time_folds(estimate.moments.count)
    components = estimator.basis.components
    equations = NormalEquations(estimate.moments, components, by_fold=True)
    curves = np.zeros((len(estimate.coef), len(folds)))
    for fold, coef in enumerate(equations.held_out(estimate.penalty)):
        curves[:, folds == fold] = coef @ components[:, folds == fold]
    return estimator.losses(estimate.moments, curves)


def _learns_beforehand(problem: Problem) -> bool:
    """Whether weights or local departures are learned before the curves that the folds refit."""
    return problem.settings.local or need_data(problem.items)


def _choose(candidates: list[_Candidate], criterion: str) -> _Candidate:
    """Add ``cv`` and ``cv_se`` to each candidate's scores, and return the best candidate."""
    count = candidates[0].count
    # The losses are summed over blocks of time, which are nearly independent. Block −1 is unused.
    block = time_blocks(count)
    losses = np.array([np.bincount(block + 1, c.held_out)[1:] for c in candidates]) / count.sum()
    least = np.argmin(np.nan_to_num(losses.sum(axis=1), nan=np.inf))
    close = []
    for candidate, loss in zip(candidates, losses, strict=True):
        excess = loss - losses[least]
        standard_error = excess.std() * np.sqrt(len(excess))
        candidate.scores |= {"cv": loss.sum(), "cv_se": standard_error}
        if excess.sum() <= standard_error:
            close.append(candidate)
    if criterion != "cv":
        return min(candidates, key=lambda c: c.scores[criterion])
    return min(close, key=lambda c: (len(c.problem.terms), c.basis.levels, c.scores["cv"]))


def _table_row(candidate: _Candidate, best: _Candidate) -> dict[str, Any]:
    row = dict(candidate.arguments)
    if hasattr(candidate, "basis"):
        record = candidate.problem.settings.describe()
        names = record["weights"][: len(candidate.problem.items)]
        row |= {"weights": "; ".join(names) or "none", "J": candidate.basis.levels}
    else:  # The candidate's options could not be read, so they are shown as they were given.
        row["weights"] = f"{row['weights']!r:.80}"
    row["basis"] = getattr(row["basis"], "__name__", row["basis"])
    scores = {} if candidate.error else candidate.scores
    row |= {name: scores.get(name, np.nan) for name in _SCORE_COLUMNS}
    return row | {"chosen": candidate is best, "error": candidate.error}
