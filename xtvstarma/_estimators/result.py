"""What a fit hands to the writer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._model.basis import Basis
from .._model.curves import Places
from .._model.model import Model
from .._model.residuals import Totals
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
    fitted: Any
    residual: Any
    scores: dict[str, Any]
    notes: dict[str, str]
    variance: Variance | None
    places: Places
