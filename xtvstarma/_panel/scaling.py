"""Zeros that a file's packing has moved, such as to ±1e-7, are put back.

Packing stores round((x − offset) / step) in 16 bits. Unless the offset is a whole number of steps,
zero comes back as a small number, and then no day is dry.

From the data's units to the model's scale and back: transform, centre, standardise.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._numerics.checks import InputError

# As shares of the largest values. 16 bits give 2¹⁶ steps, so zero moves by at most 2⁻¹⁷ of the
# file's range. The looser bound serves a part of the file whose own range is 16 times smaller.
HALF_STEP, HALF_STEP_OF_A_PART = 2.0**-17, 2.0**-13
# Round choices. The quantile passes over a few gross errors. Real amounts thin out towards zero,
# so that far fewer than one in a hundred lie within half a step of it.
_LARGEST, _PILE = 0.999, 0.01
_SAMPLE_CELLS = 2**18


def _moved_by(sample: np.ndarray) -> float:
    """How far from zero the moved zeros among these finite values lie; 0 if there are none."""
    sizes = np.abs(sample)
    if not len(nonzero := sizes[sizes > 0]):
        return 0.0
    largest = np.quantile(nonzero, _LARGEST, method="higher")
    tolerance = HALF_STEP * largest
    if sample.min() < 0 and -sample.min() <= tolerance:
        return float(tolerance)
    if np.count_nonzero(nonzero <= tolerance) >= _PILE * len(sample):
        return float(tolerance)
    # Beside true zeros, a small value that repeats is a trace of rain. Without them, it is zero.
    least = sample.min()
    piled = np.count_nonzero(sample == least) >= _PILE * len(sample)
    if piled and sizes.all() and abs(least) <= HALF_STEP_OF_A_PART * largest:
        return float(abs(least))
    return 0.0


def zeroed_within(values: Any, tolerance: float) -> Any:
    """A copy with zero for each value that is this near to it; lazy if the values are."""
    if not tolerance or values.dtype.kind != "f":
        return values
    return np.where(np.abs(values) <= tolerance, values.dtype.type(0), values)


def with_exact_zeros(values: Any) -> Any:
    """(time, station) amounts with their moved zeros put back; the same array if it has none.

    >>> with_exact_zeros(np.array([[1e-7], [1e-7], [0.1], [12.0]])).ravel()
    array([ 0. ,  0. ,  0.1, 12. ])
    """
    if values.dtype.kind != "f":
        return values
    sample = np.asarray(values[:: values.size // _SAMPLE_CELLS + 1], dtype=float)
    return zeroed_within(values, _moved_by(sample[np.isfinite(sample)]))


class Transform(NamedTuple):
    forward: Callable[[np.ndarray], np.ndarray]
    inverse: Callable[[np.ndarray], np.ndarray] | None  # none if a value gives only bounds on z
    domain: str
    formula: str
    clean: Callable[[Any], Any] | None = None  # what is done to the values as they are read


TRANSFORMS = {
    "log10p1": Transform(
        lambda x: np.log1p(x) / np.log(10),
        lambda z: np.expm1(z * np.log(10)),
        "above -1",
        "log10({} + 1)",
    ),
    "log1p": Transform(np.log1p, np.expm1, "above -1", "log({} + 1)"),
    "log": Transform(np.log, np.exp, "above 0", "log({})"),
    "sqrt": Transform(np.sqrt, lambda z: np.maximum(z, 0) ** 2, "of 0 or more", "sqrt({})"),
    # Amounts are screened as they are. Their map to the model's scale is a part of the fit.
    "rain": Transform(
        lambda x: np.where(x < 0, np.nan, x), None, "of 0 or more", "latent {}", with_exact_zeros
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

    def _offset(self, design: np.ndarray, like: np.ndarray) -> np.ndarray | float:
        if len(self.coef) < 2:
            return self.coef[0] if len(self.coef) else 0.0
        time_major = like.strides[-2] > like.strides[-1]
        return design @ self.coef if time_major else (self.coef.T @ design.T).T

    def forward(self, raw: np.ndarray, design: np.ndarray, out: np.ndarray) -> None:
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
        if self.transform is not None and (inverse := TRANSFORMS[self.transform].inverse):
            values[...] = inverse(values)
        return np.maximum(values, 0, out=values) if self.never_negative else values

    def inverse(
        self, z: np.ndarray, design: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        return self.untransformed(self.uncentred(z, design, out))
