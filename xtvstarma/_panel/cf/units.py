"""Convert between units, and say what kind of quantity a unit measures."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.checks import InputError, warn
from .unit_parsing import Size, size_of, spelled

_WATER_DENSITY = "1000 kg m-3"
_DEPTH_UNITS = ("m", "m s-1")
# The largest unit of a rate of rain lies between mm/s, which is used for rain, and cm/s, which is
# used for currents.
_MAX_RAIN_UNIT_M_PER_S = 2e-3
_DAYS_PER_MONTH = 365.25 / 12
_MAX_RAIN_UNIT_M = 0.1  # Rain and snow are in mm, cm or inches, and heights in feet or metres.
_AMOUNT_UNITS = ("m s-1", "kg m-2", "kg m-2 s-1", "kg m-3")


def _known_size(unit: str) -> Size:
    size = size_of(unit)
    assert size is not None
    return size


def _size_without_factor(units: str) -> Size | None:
    return size_of(spelled(units)[1])


def is_known(units: str) -> bool:
    return _size_without_factor(units) is not None


def is_temperature(units: str) -> bool:
    size = _size_without_factor(units)
    return size is not None and size.is_like("K")


def has_arbitrary_zero(units: str) -> bool:
    size = _size_without_factor(units)
    return size is not None and size.zero != 0


def measures_amount(units: str) -> bool:
    """Whether this is a unit of rain, of speed or of concentration.

    >>> [measures_amount(x) for x in ("l/m2", "km/hr", "µg m⁻³", "m", "W m-2")]
    [True, True, True, False, False]
    """
    size = _size_without_factor(units)
    if size is None:
        return False
    if size.is_like("m"):
        return size.magnitude < _MAX_RAIN_UNIT_M
    return any(map(size.is_like, _AMOUNT_UNITS))


def whole_turn(units: str) -> float | None:
    """A full circle in a unit of angle, or None for any other unit."""
    _, name = spelled(units)
    if name in ("rad", "radian", "radians"):
        return 2 * math.pi
    return 360 if size_of(name) == size_of("degree") else None


def is_difference(attrs: Mapping[str, Any]) -> bool:
    """Whether CF's attributes say that a temperature has no zero point."""
    said = f"{attrs.get('units_metadata')} {attrs.get('standard_name')}"
    return bool(re.search("difference|anomaly|change_over_time", said))


class Conversion(NamedTuple):
    """The map from x to factor · x + offset, which can be called on arrays."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, values: Any) -> Any:
        return values if self == (1, 0) else values * np.float64(self.factor) + self.offset

    @property
    def inverse(self) -> Conversion:
        return Conversion(1 / self.factor, -self.offset / self.factor)


def _as_depth(size: Size) -> Size:
    """A mass of water on an area as its depth, and likewise a flux; else the unit itself."""
    depth = size.times(_known_size(_WATER_DENSITY), -1)
    return depth if any(map(depth.is_like, _DEPTH_UNITS)) else size


def _counts_months(unit: str) -> bool:
    """Whether the unit is by the month or the year, which have no fixed number of days."""
    return bool(re.search(r"(?i:(?<![a-z])(mon(ths?)?|y(ea)?rs?|a)(?![a-z]))", unit))


def _needs_days_in_month(*pair: str) -> bool:
    """Whether one of two units is by the month, and the other a rate by the day or less."""
    others = [unit for unit in pair if not re.search("mon", unit, re.IGNORECASE)]
    if len(others) != 1 or _counts_months(others[0]):
        return False
    size = _size_without_factor(others[0])
    return size is not None and not _as_depth(size).is_like("m")


def _is_monthly(days_per_step: float) -> bool:
    months = days_per_step / _DAYS_PER_MONTH
    return months >= 1 and months.is_integer()


def _as_rates(sizes: list[Size], names: list[str], days_per_step: float) -> list[Size]:
    """Two units, with a depth that stands beside a rate of rain taken as a total over one step.

    Months differ in their days, so a monthly total is compared only with a rate by month or year.
    """
    amount = 1 if sizes[1].is_like("m") else 0  # which of the two may be the depth
    rate = sizes[1 - amount]
    monthly = _is_monthly(days_per_step)
    if (
        sizes[amount].is_like("m")
        and rate.is_like("m s-1")
        and rate.magnitude < _MAX_RAIN_UNIT_M_PER_S
        and (not monthly or _counts_months(names[1 - amount]))
    ):
        count = days_per_step / _DAYS_PER_MONTH if monthly else days_per_step
        step = Size(count).times(_known_size("month" if monthly else "day"))
        return [x if x is rate else x.times(step, -1) for x in sizes]
    return sizes


def conversion(source: str, target: str, days_per_step: float | None = None) -> Conversion | None:
    """From one unit to another, or None where that cannot be done.

    A mass of water on an area counts as its depth, and a depth as that depth in each step.

    >>> conversion("0.1 degC", "K"), conversion("kg m-2 s-1", "mm/day"), conversion("m/s", "K")
    (Conversion(factor=0.1, offset=273.15), Conversion(factor=86400.0, offset=0.0), None)
    """
    size, name = spelled(source)
    target_size, target_name = spelled(target)
    if not size or not target_size:
        return None
    if name == target_name:
        return Conversion(size / target_size)
    names = [name, target_name]
    if any(size_of(x) is None for x in names):
        return Conversion(size / target_size) if name.lower() == target_name.lower() else None
    sizes = [_as_depth(_known_size(x)) for x in names]
    unit, goal = _as_rates(sizes, names, days_per_step) if days_per_step else sizes
    if unit.powers != goal.powers:
        return None
    step = goal.magnitude * target_size
    exact = (unit.magnitude * size / step, (unit.zero - goal.zero) / step)
    return Conversion(*(float(f"{x:.12g}") for x in exact))  # so that equal units give exactly 1


def in_units_of(
    fitted: Mapping[str, Any], given: Mapping[str, Any], name: str, days_per_step: float
) -> Conversion:
    """From the units that ``given`` attributes declare to the ``fitted`` ones, where both do."""
    ours, theirs = (str(attrs.get("units", "")).strip() for attrs in (fitted, given))
    if not ours or not theirs or ours == theirs:
        return Conversion()
    found = conversion(theirs, ours, days_per_step)
    if found is None:
        raise InputError(
            f"{name!r} is in {theirs!r}, which cannot be converted to the {ours!r} that the model "
            f"was fitted in. Convert it, or if it needs none, use assign_attrs(units={ours!r})."
        )
    if _is_monthly(days_per_step) and _needs_days_in_month(ours, theirs):
        warn(
            f"{name!r} was converted from {theirs!r} to the model's {ours!r} as if every month had "
            "30.44 days, which is wrong by 8% for February's total. Convert it yourself with "
            "time.dt.days_in_month, and give it the model's units."
        )
    if is_difference(fitted) or is_difference(given):
        return Conversion(found.factor)
    on_scale = any("on_scale" in str(attrs.get("units_metadata")) for attrs in (fitted, given))
    if found.offset and not on_scale:
        warn(
            f"{name!r} was converted from {theirs!r} to the model's {ours!r} as temperatures, "
            "which is wrong for anomalies. Say which with assign_attrs(units_metadata=...): "
            "'temperature: on_scale' or 'temperature: difference'."
        )
    return found
