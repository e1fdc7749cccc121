"""Compare candidate models on the same rows."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._blocks import Blocks, Progress, split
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
from .._prepare.problem import Problem, open_problem
from .._prepare.sample import Sample, connect, screen
from .._prepare.settings import Settings
from ..weights._specs import DEFAULT, Learned

_SCORES = ["cv", "cv_se", "aic", "bic", "mse", "edf", "nobs", "converged"]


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
    arguments: dict[str, Any]
    group: int  # candidates with the same weights share their passes
    problem: Problem = field(init=False)
    basis: Basis = field(init=False)
    error: str = ""
    scores: dict[str, Any] = field(default_factory=dict)
    count: np.ndarray = field(init=False)
    held_out: np.ndarray = field(init=False)  # the loss at each time


@contextlib.contextmanager
def _noting_failure(*candidates: _Candidate) -> Iterator[None]:
    try:
        yield
    except (InputError, TooLargeError) as error:
        for candidate in candidates:
            candidate.error = candidate.error or str(error)


def _standing(candidates: list[_Candidate]) -> list[_Candidate]:
    if not (standing := [c for c in candidates if not c.error]):
        raise InputError(
            f"No candidate could be fitted. The first failed with: {candidates[0].error}"
        )
    return standing


def _held_out_errors(estimator: Estimator, estimate: Estimate) -> np.ndarray:
    """Each time's loss under the curves fitted without its fold."""
    folds, components = time_folds(estimate.moments.count), estimator.basis.components
    curves = np.zeros((len(estimate.coef), len(folds)))
    coefs = NormalEquations(estimate.moments, components, by_fold=True).held_out(estimate.penalty)
    for fold, coef in enumerate(coefs):
        curves[:, folds == fold] = coef @ components[:, folds == fold]
    return estimator.losses(estimate.moments, curves)


def _learns_beforehand(problem: Problem) -> bool:
    """Whether weights or local departures are learned before the curves that the folds refit."""
    return problem.settings.local or any(isinstance(item, Learned) for item in problem.items)


class _Contest:
    def __init__(self, candidates: list[_Candidate], screened: Sample, blocks: Blocks) -> None:
        self.screened, self.blocks = screened, blocks
        self.first_time = max(c.problem.terms.reach for c in candidates)

    def _fits(
        self, group: list[_Candidate], hidden: np.ndarray | bool
    ) -> Iterator[tuple[_Candidate, Estimator, Estimate]]:
        sample = connect(group[0].problem, self.screened, self.blocks, hidden)
        lags = tuple(sorted({lag for c in group for lag in c.problem.terms.ar}))
        largest = Terms(lags, (), group[0].problem.terms.n_exog)
        regression = Regression(
            sample, self.blocks, largest, self.first_time, group[0].problem.phase
        )
        for c in (c for c in group if not c.error):
            with _noting_failure(c):
                estimator = make_estimator(regression, c.problem, c.basis)
                estimate = estimator.estimate()
                if c.problem.settings.local:
                    estimator, estimate = localise(estimator, estimate, hidden)
                yield c, estimator, estimate

    def score(self, group: list[_Candidate], relearn: bool) -> None:
        for c, estimator, estimate in self._fits(group, False):
            moments, predictor = estimate.moments, estimator.predictor
            squares = moments.squared_errors(predictor.curves.free_series)
            if predictor.whiten:
                totals, _ = residual_totals(predictor, self.blocks, estimator.regression.roots)
                squares = totals.squares
            c.scores = estimator.criteria(estimate, float(squares.sum()), int(moments.count.sum()))
            c.scores["converged"] = estimate.converged
            c.count, c.held_out = moments.count, _held_out_errors(estimator, estimate)
        done = [c for c in group if not c.error]
        if done and _learns_beforehand(done[0].problem):
            # These have seen every fold, so an honest score learns them again.
            folds = time_folds(done[0].count)
            for c in done:
                c.held_out[:] = 0.0 if relearn else np.nan
            for hidden in (folds == fold for fold in range((folds.max() + 1) * relearn)):
                for c, estimator, estimate in self._fits(done, hidden):
                    c.held_out[hidden] = _held_out_errors(estimator, estimate)[hidden]


def _choose(candidates: list[_Candidate], criterion: str) -> _Candidate:
    blocks = time_blocks(candidates[0].count)
    losses = np.array([np.bincount(blocks + 1, c.held_out)[1:] for c in candidates])
    losses = losses / candidates[0].count.sum()
    excess = losses - losses[np.argmin(np.nan_to_num(losses.sum(axis=1), nan=np.inf))]
    for c, loss, gap in zip(candidates, losses, excess, strict=True):
        c.scores |= {"cv": loss.sum(), "cv_se": gap.std() * np.sqrt(len(gap))}
    if criterion != "cv":
        return min(candidates, key=lambda c: c.scores[criterion])
    close = [c for c, gap in zip(candidates, excess, strict=True) if gap.sum() <= c.scores["cv_se"]]
    return min(close, key=lambda c: (len(c.problem.terms), c.basis.levels, c.scores["cv"]))


def _row(candidate: _Candidate, best: _Candidate) -> dict[str, Any]:
    row = dict(candidate.arguments)
    if hasattr(candidate, "basis"):
        record = candidate.problem.settings.describe()
        names = record["weights"][: len(candidate.problem.items)]
        row |= {"weights": "; ".join(names) or "none", "J": candidate.basis.levels}
    else:
        row["weights"] = f"{row['weights']!r:.80}"
    row["basis"] = getattr(row["basis"], "__name__", row["basis"])
    scores = {} if candidate.error else candidate.scores
    row |= {name: scores.get(name, np.nan) for name in _SCORES}
    return row | {"chosen": candidate is best, "error": candidate.error}


def _listed(name: str, value: Any) -> list[Any]:
    several = isinstance(value, list | tuple | range) or (name != "weights" and np.ndim(value) == 1)
    if several and not len(value) and name != "weights":
        raise InputError(f"{name} has no candidates. Give at least one.")
    return checks.as_python(list(value)) if several and len(value) else [value]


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
    shared = replace(Settings.from_options(var, options), weights=[])
    if shared.kalman:
        raise TypeError(
            "select does not take the Kalman filter as its method. Choose the model by least "
            "squares or the likelihood, and pass method='kalman' to fit."
        )
    grid = {"ar": ar, "ma": ma, "basis": basis, "J": J}
    rivals, lists = _listed("weights", weights), [_listed(*item) for item in grid.items()]
    candidates = [
        _Candidate({**dict(zip(grid, values, strict=True)), "weights": rival}, group)
        for (group, rival), *values in itertools.product(enumerate(rivals), *lists)
    ]
    with serial_blas(), Progress(shared.progress) as bar:
        problem, sources = open_problem(data, shared)
        for c in candidates:
            with _noting_failure(c):
                c.problem = problem.with_settings(replace(shared, **c.arguments))
                c.basis = c.problem.make_basis()
        standing, blocks = _standing(candidates), split(sources, bar)
        contest = _Contest(standing, screen(problem, blocks), blocks)
        for _, members in itertools.groupby(standing, lambda c: c.group):
            with _noting_failure(*(group := list(members))):
                contest.score(group, relearn=criterion == "cv")
    best = _choose(_standing(candidates), criterion)
    if failed := [c for c in candidates if c.error and (c.arguments["ar"] or c.arguments["ma"])]:
        checks.warn(
            f"{len(failed)} of {len(candidates)} candidates failed, and the table's error column "
            f"says why. The first: {failed[0].error}"
        )
    table = pd.DataFrame([_row(c, best) for c in candidates])
    table = table.sort_values(criterion, kind="stable", ignore_index=True)
    # J is fixed, because its default depends on the orders; the other arguments are as given.
    return Selection(table, {"var": var, **options, **best.arguments, "J": best.basis.levels})
