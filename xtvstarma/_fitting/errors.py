"""The covariance of an estimate, and the sums behind the test of constancy."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._core.bases.basis import Basis
from .._core.solvers.regression import Normal
from .._core.statistics.inference import Uncertainty, uncertainty
from .estimators.base import Estimate, Estimator
from .passes.predictor import gather_moments
from .settings import Settings

_FILL_WINDOW = 5  # the steps over which the error of a fill from neighbours alone lingers


def assess(
    estimator: Estimator, estimate: Estimate, basis: Basis, settings: Settings, variance: float
) -> Uncertainty:
    run, solution, components = estimate.run, estimate.solution, basis.components
    noise = None if settings.errors == "robust" else 1.0 if settings.kalman else variance
    window = _FILL_WINDOW if run.feed.gaps and not run.recursive else 1
    found = uncertainty(
        solution.moments, components, solution.coef, solution.normal, estimate.bread, noise, window
    )
    if not (settings.kalman and run.terms.q):
        return found
    # The filter takes lagged shocks as given, so its own sums overstate what it knows. One sweep
    # gives the true score, and with it a least-squares step, whose distance is further error.
    moments = gather_moments(run, estimator.blocks, estimator.roots)
    if not np.isfinite(moments.products).all():
        return found
    normal, prior = (
        Normal(moments, components, False),
        estimator.prior(run.terms, basis, settings.kalman),
    )
    bread = np.linalg.solve(prior @ normal.gram + variance * np.eye(len(prior)), prior)
    step = bread @ normal.target - solution.coef.ravel()
    swept = uncertainty(moments, components, solution.coef, normal, bread, noise)
    covariance = swept.covariance + np.outer(step, step) if noise is None else found.covariance
    return replace(swept, covariance=covariance, edf=found.edf)
