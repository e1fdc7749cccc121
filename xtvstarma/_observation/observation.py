"""How the values that we see arise from the model's field z.

An ``Observation`` says what a value tells of z, and which value a z gives, much as a family and its
link do in a generalised linear model. This one is the usual case, in which each value gives its z
exactly:

    z = (transform(value) − centre) / scale.

Rain, whose dry days only bound z, has a subclass in ``_rain`` that overrides what differs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import xarray as xr

from .._blocks.block import Blocks
from .._estimators.regression import Regression
from .._estimators.result import FitResult
from .._model.basis import Basis
from .._model.model import Model
from .._model.residuals import predicted
from .._numerics.checks import warn
from .._panel.centring import Cycle
from .._panel.labelling import model_scale
from .._panel.packed_zeros import HALF_STEP_OF_A_PART, with_exact_zeros
from .._panel.timeaxis import TimeAxis
from .._prepare.problem import Problem
from .._prepare.sample import Sample, prepare
from .forecaster import Forecaster, Residuals
from .mender import Mender

Fitted = TypeVar("Fitted", bound=Model)

# This share of zeros is more than a wind's calms, and less than a wet climate's dry days.
_RAIN_LIKE_ZERO_SHARE = 0.15
_CELLS_SAMPLED_FOR_ZEROS = 2**18


@dataclass
class Fitter:
    """The steps of one fit that depend on how the values are observed."""

    problem: Problem
    blocks: Blocks
    basis: Basis

    def prepare(self) -> Sample:
        """Check the values, choose the stations, centre them, and build the weights."""
        return prepare(self.problem, self.blocks)

    def regression(self, sample: Sample) -> Regression:
        """The rows of z that the estimators regress."""
        terms = self.problem.terms
        return Regression(sample, self.blocks, terms, terms.reach, self.problem.phase)

    def finish(self, result: FitResult) -> FitResult:
        """Turn the fit of z into a fit of the values."""
        return result


@dataclass(frozen=True)
class Observation(Generic[Fitted]):
    """The link between z and the values, for a fitted ``model``."""

    model: Fitted

    fitter: ClassVar[type[Fitter]] = Fitter
    methods: ClassVar[tuple[str, ...]] = ("least_squares", "likelihood", "kalman")
    quick_to_fit: ClassVar[bool] = True  # whether a verb can afford to try several models
    multiplicative: ClassVar[bool] = False  # whether a gauge errs by a factor, and not by a shift

    def variables(self) -> dict[str, xr.Variable]:
        """What a saved fit must hold beside the variables that every fit has."""
        return {}

    @classmethod
    def restore(
        cls, model: Model, finite: Callable[..., np.ndarray], whole: Callable[..., xr.Variable]
    ) -> Model:
        """The model with those ``variables``, which these two methods of ``SavedFit`` read."""
        return model

    def cleaned(self, values: Any) -> Any:
        """New (time, station) values in the model's units, read as the fitted ones were."""
        return values

    def values(self, z: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The values in the data's units, from (..., time, station) z and the centring's design."""
        return self.model.scalers.target.inverse(z, design)

    def recover(self, fitted: np.ndarray, residual: np.ndarray, design: np.ndarray) -> np.ndarray:
        """The values behind a fit's predictions and residuals, or NaN where those do not tell."""
        scaler = self.model.scalers.target
        z = np.empty_like(fitted)
        scaler.forward(fitted, design, z)
        # A fitted value that was raised to zero no longer tells what was observed.
        floored = (fitted == 0) & (scaler.never_negative or scaler.transform == "sqrt")
        return np.where(floored, np.nan, self.values(z + residual, design))

    def predict(self, blocks: Blocks, first: int) -> Any:
        """One-step predictions as (time, station), for blocks that begin at the position ``first``.

        They are in the data's units, and are lazy if the blocks are.
        """
        return predicted(self.model, blocks, first)

    def own_forecaster(self, residuals: Residuals) -> Forecaster | None:
        """What forecasts these values, if the bootstrap in ``_forecast`` cannot."""
        return None

    def own_mender(self) -> Mender | None:
        """What fills and judges these values, if the Gaussian smoother in ``_mend`` cannot."""
        return None

    @classmethod
    def score_labels(cls, problem: Problem) -> tuple[str, str, str]:
        """For a backtest: what the squared errors are of, its units, and the forecast event."""
        settings = problem.settings
        quantity, units = model_scale(problem.layout, settings.transform, settings.standardize)
        return quantity, units, "a value at or below the quantile"

    def warn_of_draws(self, values: Any, consequence: str) -> None:
        """Warn if these (time, station) values have many zeros, which the model cannot draw."""
        least, most = self.model.scalers.target.extent
        if values is None or abs(least) > HALF_STEP_OF_A_PART * most:
            return
        stride = values.size // _CELLS_SAMPLED_FOR_ZEROS + 1
        sample = with_exact_zeros(np.asarray(values[::stride]))
        zero_share = (sample == 0).sum() / max(np.isfinite(sample).sum(), 1)
        if zero_share > _RAIN_LIKE_ZERO_SHARE:
            warn(
                f"About {zero_share:.0%} of the values of {self.model.layout.name!r} are zero, "
                f"which this model cannot draw: its draws have too few zeros, and {consequence}. "
                "Use transform='rain'."
            )

    @classmethod
    def clear_cycles(cls, values: Any, axis: TimeAxis) -> list[Cycle]:
        """The cycles of these values that a model needs, since its lags cannot make up for them."""
        return []

    def warn_of_missing_cycles(self, values: Any, residual: Any = None) -> None:
        """Warn if the model lacks such a cycle of its record, and its covariates do not give it."""
