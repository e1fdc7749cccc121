"""What a fit hands to the writer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._model.basis import Basis
from .._model.curves import Places
from .._model.model import Model
from .._model.residuals import LastPass, Totals
from .._prepare.problem import Problem
from .normal_equations import Estimate
from .uncertainty import Uncertainty
from .variance_curve import Variance


@dataclass(frozen=True)
class FitResult:
    """What a fit found, before it is labelled."""

    problem: Problem
    model: Model
    basis: Basis
    estimate: Estimate
    uncertainty: Uncertainty
    totals: Totals
    fitted: Any  # (time, station) over all the stations, and lazy if the data is
    residual: Any
    scores: dict[str, Any]  # the criteria and the flags, by the names of their variables
    notes: dict[str, str]  # the attributes that say what was left out, and what was warned of
    variance: Variance | None
    places: Places
    pooled: tuple[LastPass, ...] = ()  # each pooled member's own totals and residuals
