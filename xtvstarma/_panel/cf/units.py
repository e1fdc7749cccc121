"""Read units as people write them, and convert between them.

``spelled`` mends common spellings. ``size_of`` parses the syntax of UDUNITS, which CF prescribes,
and asks Pint only what each name means. Pint's own parser is avoided, because it reads ``m-2`` as a
subtraction and evaluates any other text that it is given.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._numerics.checks import InputError, warn

_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_TERM = re.compile(
    r"\s*(?P<operator>/|per\s|[*.·]|-(?=[^\W\d]))?\s*"
    r"(?:(?P<number>\d+\.?\d*(?:[eE][-+]?\d+)?)|(?P<name>[^\W\d]+|%)|\((?P<group>[^()]*)\))"
    r"(?:\^?(?P<power>[-+]?\d{1,2})|\^\((?P<bracketed>[-+]?\d{1,2})\))?\s*"
)
_YEAR = "365.242198781 day"  # UDUNITS has the tropical year, and Pint the Julian one.
# These are the names of UDUNITS that Pint lacks, or gives another size.
_DEFINITIONS = {
    r"years?|yr": _YEAR,
    r"months?": f"{_YEAR}/12",
    r"ppmv": "1e-6",
    r"ppbv?": "1e-9",
    r"pptv?": "1e-12",
    r"degrees?_?(north|east|N|E)": "degree",
    r"DU|[dD]obson": "446.2 umol m-2",
    r"ly": "langley",
}
# Strictly, these spellings mean nothing or something else: C is a coulomb, and mb a millibarn.
_SPELLINGS = {
    r"(deg(rees?)?|°|º)?[ _.]*(c|celsius|centigrade)|℃": "degC",
    r"(deg(rees?)?|°|º)?[ _.]*(f|fahrenheit)|℉": "degF",
    r"(deg(rees?)?|°|º)?[ _.]*(k|kelvins?)": "K",
    r"delta_degree_celsius": "K",
    r"delta_degree_fahrenheit": "degR",
    r"mb": "hPa",
    r"mph|mile_per_hour": "mile/h",
    r"kph|kmh|kilometer_per_hour": "km/h",
    r"meter_per_second|ms[-^]+1": "m/s",
    r"kts|kn": "knot",
    r"(deg(rees?)?|°)([ _.]?(true|t|from (true )?north))?": "degree",
    r"dimensionless|unitless|fraction": "1",
}
_LEADING_FACTOR = re.compile(r"(\d*\.?\d+(?:[eE][-+]?\d+)?+) *\*? *([^\d\s./*^-].*)")
_OF_WATER = re.compile(r" (of )?water( equivalent)?$| w\.?e\.?$")
_WATER_DENSITY = "1000 kg m-3"
_DEPTH_UNITS = ("m", "m s-1")
# The largest unit of a rate of rain lies between mm/s, which is used for rain, and cm/s, which is
# used for currents.
_MAX_RAIN_UNIT_M_PER_S = 2e-3
_DAYS_PER_MONTH = 365.25 / 12


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _size_of_name(name: str) -> Any:
    """The size of one named unit as a quantity in SI units; None if unknown or not linear."""
    for form, definition in _DEFINITIONS.items():
        if re.fullmatch(form, name):
            return size_of(definition)
    registry = _registry()
    if name == "%":
        name = "percent"
    # Case tells symbols apart, as in mm and Mm, but whole names may be written in any.
    spellings = (name, name.lower()) if len(name) > 3 else (name,)
    known = [x for x in spellings if registry.parse_unit_name(x)]
    if not known:
        return None
    from pint.errors import PintError

    try:
        zero, one, two = (registry.Quantity(x, known[0]).to_base_units() for x in (0.0, 1.0, 2.0))
    except PintError:  # such as a prefix on a temperature scale
        return None
    is_linear = abs((two - one) / (one - zero) - 1) < 1e-9  # which decibels are not
    return one - zero if is_linear else None


@functools.lru_cache(maxsize=256)
def size_of(unit: str) -> Any:
    """The size of one unit as a quantity in SI units, or None if it is not a known unit.

    >>> size_of("kg m-2 h-1") == size_of("kg/(m²·hour)"), size_of("widgets")
    (True, None)
    """
    text = unit.translate(_SUPERSCRIPTS)
    position = 0
    size = _registry().Quantity(1.0)
    while position < len(text):
        term = _TERM.match(text, position)
        if not term or (term["operator"] and not position):
            return None
        if term["number"]:
            factor = float(term["number"]) or None
        else:
            factor = _size_of_name(term["name"]) if term["name"] else size_of(term["group"])
        if factor is None:
            return None
        power = int(term["power"] or term["bracketed"] or 1)
        divides = (term["operator"] or "").strip() in ("/", "per")
        size = size * factor ** (-power if divides else power)
        position = term.end()
    return size if text else None


def zero_of(unit: str) -> float:
    """Where the unit's zero lies, in SI units.

    >>> zero_of("degC"), zero_of("degC/day")
    (273.15, 0.0)
    """
    registry = _registry()
    if size_of(unit) is None or not unit.isidentifier() or not registry.parse_unit_name(unit):
        return 0.0
    return float(registry.Quantity(0.0, unit).to_base_units().magnitude)


def spelled(units: str) -> tuple[float, str]:
    """A leading factor, and the rest as UDUNITS spells it.

    >>> spelled("tenths of degrees C"), spelled("meter / second ** 2")
    ((0.1, 'degC'), (1.0, 'meter / second^2'))
    """
    text = re.sub(r" *\*\* *", "^", re.sub(r"^tenths? of ", "0.1 ", units.strip()))
    text = _OF_WATER.sub("", text)
    found = _LEADING_FACTOR.fullmatch(text)
    factor, text = found.groups() if found else (1, text)
    known = (name for form, name in _SPELLINGS.items() if re.fullmatch(form, text.lower()))
    return float(factor), next(known, text)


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


def _is_like(size: Any, unit: str) -> bool:
    return bool(size.dimensionality == size_of(unit).dimensionality)


def _as_depth(size: Any) -> Any:
    """A mass of water on an area as its depth, and likewise a flux; else the unit itself."""
    depth = size / size_of(_WATER_DENSITY)
    return depth if any(_is_like(depth, unit) for unit in _DEPTH_UNITS) else size


def _as_rates(sizes: list[Any], names: list[str], days_per_step: float) -> list[Any]:
    """Two units, with a depth that stands beside a rate of rain taken as a total over one step.

    Months differ in their days, so a monthly total is compared only with a rate by month or year.
    """
    amount = 1 if _is_like(sizes[1], "m") else 0  # which of the two may be the depth
    rate = sizes[1 - amount]
    months = days_per_step / _DAYS_PER_MONTH
    monthly = months >= 1 and months.is_integer()
    if (
        _is_like(sizes[amount], "m")
        and _is_like(rate, "m s-1")
        and rate.magnitude < _MAX_RAIN_UNIT_M_PER_S
        and (not monthly or re.search("month|year|yr", names[1 - amount]))
    ):
        step = months * size_of("month") if monthly else days_per_step * size_of("day")
        return [x if x is rate else x / step for x in sizes]
    return sizes


def conversion(source: str, target: str, days_per_step: float | None = None) -> Conversion | None:
    """From one unit to another, or None where that cannot be done.

    A mass of water on an area counts as its depth, and a depth as that depth in each step.

    >>> conversion("0.1 degC", "K"), conversion("kg m-2 s-1", "mm/day"), conversion("m/s", "K")
    (Conversion(factor=0.1, offset=273.15), Conversion(factor=86400.0, offset=0.0), None)
    """
    size, name = spelled(source)
    target_size, target_name = spelled(target)
    if name == target_name:
        return Conversion(size / target_size)
    names = [name, target_name]
    if any(size_of(x) is None for x in names):
        return Conversion(size / target_size) if name.lower() == target_name.lower() else None
    sizes = [_as_depth(size_of(x)) for x in names]
    unit, goal = _as_rates(sizes, names, days_per_step) if days_per_step else sizes
    if unit.dimensionality != goal.dimensionality:
        return None
    step = goal.magnitude * target_size
    exact = (unit.magnitude * size / step, (zero_of(name) - zero_of(target_name)) / step)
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
