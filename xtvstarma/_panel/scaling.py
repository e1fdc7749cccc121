"""From the data's units to the model's scale and back: transform, centre, standardise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.checks import InputError
from .packed_zeros import with_exact_zeros


class Transform(NamedTuple):
    """One choice of ``transform=``."""

    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray] | None  # none if a value gives only bounds on z
    domain: str  # the values that it takes, in the words of a message
    formula: str  # for labels, with {} for the variable's name
    clean: Callable[[Any], Any] | None = None  # what is done to the values as they are read


TRANSFORMS = {
    "log10p1": Transform(
        forward=lambda x: np.log1p(x) / np.log(10),
        inverse=lambda z: np.expm1(z * np.log(10)),
        domain="above -1",
        formula="log10({} + 1)",
    ),
    "log1p": Transform(np.log1p, np.expm1, "above -1", "log({} + 1)"),
    "log": Transform(np.log, np.exp, "above 0", "log({})"),
    "sqrt": Transform(np.sqrt, lambda z: np.maximum(z, 0) ** 2, "of 0 or more", "sqrt({})"),
    # Amounts are screened as they are. Their map to the model's scale is a part of the fit.
    "rain": Transform(
        forward=lambda x: np.where(x < 0, np.nan, x),
        inverse=None,
        domain="of 0 or more",
        formula="latent {}",
        clean=with_exact_zeros,
    ),
}


def cleaned(values: Any, transform: str | None) -> Any:
    """(time, station) values as they were read, made ready for this transform."""
    clean = TRANSFORMS[transform].clean if transform else None
    return values if clean is None else clean(values)


def require_invertible(transform: str | None) -> None:
    if transform is not None and TRANSFORMS[transform].inverse is None:
        raise InputError(
            f"With transform={transform!r}, a dry day has no one value on the model's scale, so "
            "only fit and backtest take it. Fit first and ask the fit, compare models with "
            "backtest, or use transform='sqrt' here."
        )


def transformed(raw: np.ndarray, transform: str | None) -> np.ndarray:
    if transform is None:
        return raw
    with np.errstate(invalid="ignore", divide="ignore"):  # the screening names such values
        return TRANSFORMS[transform].forward(raw.astype(float, copy=False))


@dataclass(frozen=True)
class Scaler:
    """z = (transform(x) − design @ coef) / scale, for arrays of (time, station)."""

    transform: str | None
    coef: np.ndarray  # (function, station)
    scale: np.ndarray | None = None
    never_negative: bool = False
    extent: tuple[float, float] = (np.nan, np.nan)  # of the values that were fitted
    valid_range: tuple[float, float] | None = None  # which forecasts and draws are held to
    # What ``coef`` leaves of the members' mean, as (fitted time, station), for center="ensemble".
    ensemble_rest: np.ndarray | None = None

    def _offset(self, design: np.ndarray, like: np.ndarray) -> np.ndarray | float:
        """design @ coef, in the same memory order as ``like`` so that they combine quickly."""
        if self.ensemble_rest is not None:
            positions = design[:, -1].astype(int)
            inside = (positions >= 0) & (positions < len(self.ensemble_rest))
            offset = design @ self.coef
            offset[inside] += self.ensemble_rest[positions[inside]]
            return offset
        if len(self.coef) < 2:
            return self.coef[0] if len(self.coef) else 0.0
        time_major = like.strides[-2] > like.strides[-1]
        return design @ self.coef if time_major else (self.coef.T @ design.T).T

    def forward(self, raw: np.ndarray, design: np.ndarray, out: np.ndarray) -> None:
        """Write z into ``out``. ``design`` is (time, function)."""
        require_invertible(self.transform)
        np.subtract(transformed(raw, self.transform), self._offset(design, out), out, dtype=float)
        if self.scale is not None:
            out /= self.scale

    def uncentred(
        self, z: np.ndarray, design: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """The first half of ``inverse``: from z to transform(x)."""
        return np.add(z if self.scale is None else z * self.scale, self._offset(design, z), out)

    def untransformed(self, values: np.ndarray) -> np.ndarray:
        """The second half: from transform(x) to x, in place."""
        require_invertible(self.transform)
        inverse = None if self.transform is None else TRANSFORMS[self.transform].inverse
        if inverse:
            values[...] = inverse(values)
        if self.valid_range is not None:
            np.clip(values, *self.valid_range, out=values)
        return np.maximum(values, 0, out=values) if self.never_negative else values

    def inverse(
        self, z: np.ndarray, design: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        """From z back to the data's units."""
        return self.untransformed(self.uncentred(z, design, out))
