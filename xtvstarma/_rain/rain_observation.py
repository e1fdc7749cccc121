"""Rain as an ``Observation``: what it does otherwise than values that each give their z."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Blocks
from .._model.model import Model
from .._numerics.buffers import strips
from .._observation.forecaster import Forecaster, Residuals
from .._observation.mender import Mender
from .._observation.observation import Observation
from .._panel.centring import Cycle
from .._panel.packed_zeros import HALF_STEP_OF_A_PART, zeroed_within
from .._panel.timeaxis import TimeAxis
from .._prepare.problem import Problem
from . import rain_seasons
from .ensemble_filter import expected_amounts
from .rain_fit import RainFitter
from .rain_forecasts import RainForecaster
from .rain_gaps import RainMender
from .rain_model import RainModel, rain_variables, read_rain


class RainObservation(Observation[RainModel]):
    fitter = RainFitter
    methods = ("least_squares",)
    quick_to_fit = False
    multiplicative = True

    def variables(self) -> dict[str, xr.Variable]:
        return rain_variables(self.model)

    @classmethod
    def restore(
        cls, model: Model, finite: Callable[..., np.ndarray], whole: Callable[..., xr.Variable]
    ) -> RainModel:
        return read_rain(model, finite, whole)

    def cleaned(self, values: Any) -> Any:
        """Take a value for dry if it is below all fitted wet ones, and could be a packed zero."""
        largest, least = self.model.scalers.target.extent[1], self.model.climate.least.min()
        tolerance = np.clip(
            0.9 * least, np.finfo(np.float32).eps * largest, HALF_STEP_OF_A_PART * largest
        )
        return zeroed_within(values, float(tolerance))

    def values(self, z: np.ndarray, design: np.ndarray) -> np.ndarray:
        amounts = np.empty_like(z)
        for rows in strips(0, len(design), z[..., 0, :].size):
            amounts[..., rows, :] = self.model.climate.amounts(z[..., rows, :], design[rows])
        amounts[~np.isfinite(z)] = np.nan  # the ceiling would hide an overflow
        return amounts

    def recover(self, fitted: np.ndarray, residual: np.ndarray, design: np.ndarray) -> np.ndarray:
        return np.full_like(fitted, np.nan)

    def warn_of_draws(self, values: Any, consequence: str) -> None:
        """This model can draw zeros, so there is nothing to warn of."""

    @classmethod
    def clear_cycles(cls, values: Any, axis: TimeAxis) -> list[Cycle]:
        return rain_seasons.clear_cycles(values, axis, np.arange(values.shape[1]))

    def warn_of_missing_cycles(self, values: Any, residual: Any = None) -> None:
        rain_seasons.warn_of_missing_cycles(self.model, values, residual)

    def predict(self, blocks: Blocks, first: int) -> Any:
        return expected_amounts(self.model, blocks, first)

    def own_forecaster(self, residuals: Residuals) -> Forecaster:
        return RainForecaster(self.model, residuals)

    def own_mender(self) -> Mender:
        return RainMender(self.model)

    @classmethod
    def score_labels(cls, problem: Problem) -> tuple[str, str, str]:
        return problem.layout.label, problem.layout.units, f"any {problem.layout.label}"
