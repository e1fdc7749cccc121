"""Read units as people write them.

``spelled`` mends common spellings, and ``size_of`` parses the syntax of UDUNITS, which CF
prescribes. The usual names are defined here, each with the prefixes that it is met with, so that
``cms`` is not centimetres nor ``pH`` a picohenry. Pint is asked only for the size of a rarer word.
Its own parser is avoided, because it reads ``m-2`` as a subtraction and evaluates any other text.
"""

from __future__ import annotations

import functools
import math
import re
from typing import Any, NamedTuple

_BASE_UNITS = {
    "m": "[length]",
    "kg": "[mass]",
    "s": "[time]",
    "K": "[temperature]",
    "mol": "[substance]",
    "A": "[current]",
}
_PREFIX_POWERS = {
    **{"p": -12, "n": -9, "u": -6, "m": -3, "c": -2, "d": -1},
    **{"da": 1, "h": 2, "k": 3, "M": 6, "G": 9, "T": 12, "P": 15, "Z": 21},
}
_PREFIXES_OF = {
    "m": "n u m c d da h k",
    "g": "p n u m M G T P",
    "s": "n u m",
    "K": "m",
    "mol": "p n u m k",
    "Pa": "u m d h k M",
    "bar": "u m c d",
    "W": "u m k M G T P",
    "Wh": "k M G T",
    "J": "k M G Z",
    "N": "m k",
    "L": "u m M G",
    "l": "u m M G",
    "S": "u m d",
    "Hz": "k M G",
    "Bq": "u m k",
    "atm": "u",
    "t": "M G",
}
_PREFIXED = {
    prefix + unit: f"1e{_PREFIX_POWERS[prefix]} {unit}"
    for unit, prefixes in _PREFIXES_OF.items()
    for prefix in prefixes.split()
}
# Case tells symbols apart, as in mW and MW, but a word may be written in any, and in the plural.
_DEFINITIONS = {
    r"g|(?i:grams?)": "1e-3 kg",
    r"(?i:kg|kilograms?)": "kg",
    r"t": "1000 kg",
    r"(?i:met(er|re)s?|gpm)": "m",  # The last is the geopotential metre.
    r"MM|(?i:millimet(er|re)s?)": "mm",
    r"(?i:in|inch(es)?)": "0.0254 m",
    r"(?i:ft|foot|feet)": "0.3048 m",
    r"mi|(?i:miles?)": "1609.344 m",
    r"ha": "1e4 m2",
    r"[lL]|(?i:lit(er|re)s?)": "1e-3 m3",
    r"(?i:sec(ond)?s?)": "s",
    r"(?i:min(ute)?s?)": "60 s",
    r"h|(?i:h(ou)?rs?)": "3600 s",
    r"d|(?i:days?)": "86400 s",
    r"a|(?i:y(ea)?rs?)": "365.242198781 day",  # UDUNITS has the tropical year.
    r"(?i:decades?)": "10 year",
    r"century": "100 year",
    r"(?i:mon|months?)": "year/12",
    r"(?i:k(no)?ts?|kn)": "1852 m/h",
    r"(?i:mph)": "mile/h",
    r"Hz|Bq": "s-1",
    r"N": "kg m s-2",
    r"Pa": "N m-2",
    r"(?i:hpa|mb)": "100 Pa",  # Strictly, mb is a millibarn.
    r"mmHg": "133.322387 Pa",
    r"bar": "1e5 Pa",
    r"J": "N m",
    r"W": "J/s",
    r"Wh": "W h",
    r"S": "A2/W",
    r"V": "W/A",
    r"ly": "langley",
    r"degC": "K",
    r"degF|degR": "5 K/9",
    r"%|(?i:percent|pct)": "0.01",
    r"ppmv?": "1e-6",
    r"ppbv?": "1e-9",
    r"pptv?": "1e-12",
    r"sr|rad|radians?": "1",
    r"°|deg|degrees?(_?(north|east|N|E))?": repr(math.pi / 180),
    r"DU|[dD]obson": "446.2 umol m-2",
    r"Sv": "1e6 m3/s",
    r"cfs": "ft3/s",
}
_ZERO_KELVINS = {"degC": 273.15, "degF": 459.67 * 5 / 9}
_SHORTEST_WORD = 3  # Pint gives nearly every shorter name some meaning.
_FALSE_FRIENDS = ("grad", "grade", "mil", "gal")  # Grad is German for a degree.

_DEGREES = r"(deg(rees?)?|°)[ _.]*"
_SCALES = {"degC": "c|celsius|centigrade", "degF": "f|fahrenheit", "K": "k|kelvins?"}
# Strictly, these spellings of a whole unit mean nothing, or something else.
_SPELLINGS = {
    **{names: scale for scale, names in _SCALES.items()},
    r"delta_degree_celsius": "K",
    r"delta_degree_fahrenheit": "degR",
    r"mb": "hPa",
    r"km": "km",
    r"mph|mile_per_hour": "mile/h",
    r"kph|km[p/]?h|km/hr|kilometer_per_hour": "km/h",
    r"meter_per_second|ms[-^]+1|m[p/]s": "m/s",
    r"kts|kn": "knot",
    r"(deg(rees?)?|°)([ _.]?(true|t|from (true )?north))?": "degree",
    r"dimensionless|unitless|fraction|~|\(0 ?- ?1\)|0 ?- ?1": "1",
}
_CHARACTERS = str.maketrans(
    dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺−µμº˚⋅", "0123456789-+-uu°°·", strict=True)) | {"℃": "°C", "℉": "°F"}
)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?+"
_LEADING_FACTOR = re.compile(rf"({_NUMBER}) *\*? *([^\d\s./*^-].*)")
_OF_WATER = re.compile(r" (of )?water( equivalent)?\b| w\.?e\.?$")
_TERM = re.compile(
    r"\s*(?P<operator>/|per\s|[*.·]|-(?=[^\W\d]))?\s*"
    rf"(?:(?P<number>{_NUMBER})|(?P<name>[^\W\d]+|[%°])|\((?P<group>[^()]*)\))"
    r"(?:\^?(?P<power>[-+]?\d{1,2})|\^\((?P<bracketed>[-+]?\d{1,2})\))?\s*"
)
# In mm/3hr the hours divide too, and in Wm-2 only the metre has the power.
_COUNTED_DIVISOR = re.compile(r"(?<=[^\d\s])( ?/ ?| per )(\d+)[ -]?([^\W\d]+)\b")
_RUN_TOGETHER = re.compile(
    r"(?<![^\W\d])([kMm]?[WJ]|N|Pa|[kmu]?g|[mu]?mol|[kcm]?m(?=[shdy]))(m|s|hr?|d|day|yr|kg)(?=\^?-)"
)
# To UDUNITS degC*10 counts tens of degrees, but those who write it mean tenths.
_TIMES_A_NUMBER = re.compile(r"[^\d\s]\s*\*\s*10+$")


class Size(NamedTuple):
    """A unit in SI: x of it is magnitude · x + zero, in these powers of the base units."""

    magnitude: float
    powers: tuple[float, ...] = (0,) * len(_BASE_UNITS)
    zero: float = 0.0

    def times(self, other: Size, power: int = 1) -> Size:
        """This unit times a power of another. Only a plain number leaves a scale its zero."""
        powers = tuple(a + power * b for a, b in zip(self.powers, other.powers, strict=True))
        zero = 0.0 if any(other.powers) else self.zero
        if power == 1 and not any(self.powers):
            zero = other.zero
        return Size(self.magnitude * other.magnitude**power, powers, zero)

    def is_like(self, unit: str) -> bool:
        """Whether it has the dimensions of that unit."""
        other = size_of(unit)
        return other is not None and self.powers == other.powers


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _size_of_word(word: str) -> Size | None:
    """Pint's size for a linear unit, whose prefix if it has one is written out."""
    if len(word) < _SHORTEST_WORD or word.lower() in _FALSE_FRIENDS:
        return None
    from pint.errors import PintError

    registry = _registry()
    is_symbol = len(word) == _SHORTEST_WORD
    if is_symbol and word.endswith("s"):  # not the plural of a symbol
        return None
    names = [
        prefix + unit
        for form in ((word,) if is_symbol else (word, word.lower()))
        for prefix, unit, _ in registry.parse_unit_name(form)
        if form.startswith(prefix)
    ]
    if not names:
        return None
    try:
        zero, one, two = (registry.Quantity(x, names[0]).to_base_units() for x in (0.0, 1.0, 2.0))
    except PintError:  # such as a prefix on a temperature scale
        return None
    is_linear = abs((two - one) / (one - zero) - 1) < 1e-9  # which decibels are not
    if not is_linear or not set(one.dimensionality) <= set(_BASE_UNITS.values()):
        return None
    powers = tuple(one.dimensionality[name] for name in _BASE_UNITS.values())
    return Size(float((one - zero).magnitude), powers, float(zero.magnitude))


def _size_of_name(name: str) -> Size | None:
    if name in _BASE_UNITS:
        return Size(1.0, tuple(int(name == base) for base in _BASE_UNITS))
    if name in _PREFIXED:
        return size_of(_PREFIXED[name])
    for form, definition in _DEFINITIONS.items():
        if re.fullmatch(form, name):
            size = size_of(definition)
            return size and size._replace(zero=_ZERO_KELVINS.get(name, 0.0))
    return _size_of_word(name)


@functools.lru_cache(maxsize=256)
def size_of(unit: str) -> Size | None:
    """The size of a unit that ``spelled`` gave, or None if it is unknown or not linear.

    >>> size_of("kg m-2 h-1") == size_of("kg/(m2·hour)"), size_of("degC/10").zero, size_of("pH")
    (True, 273.15, None)
    """
    if not unit or _TIMES_A_NUMBER.search(unit):
        return None
    text = _RUN_TOGETHER.sub(r"\1 \2", _COUNTED_DIVISOR.sub(r"/(\2 \3)", unit))
    position = 0
    size = Size(1.0)
    while position < len(text):
        term = _TERM.match(text, position)
        if not term or (term["operator"] and not position):
            return None
        factor: Size | None
        if term["number"]:
            factor = Size(float(term["number"]))
        else:
            factor = _size_of_name(term["name"]) if term["name"] else size_of(term["group"])
        if factor is None or not factor.magnitude:
            return None
        power = int(term["power"] or term["bracketed"] or 1)
        divides = (term["operator"] or "").strip() in ("/", "per")
        try:
            size = size.times(factor, -power if divides else power)
        except OverflowError:
            return None
        position = term.end()
    return size if 0 < size.magnitude < math.inf else None


def spelled(units: str) -> tuple[float, str]:
    """A leading factor, and the rest as UDUNITS spells it.

    >>> spelled("tenths of degrees C"), spelled("meter / second ** 2")
    ((0.1, 'degC'), (1.0, 'meter / second^2'))
    """
    text = re.sub(r"^tenths? of ", "0.1 ", units.strip().translate(_CHARACTERS))
    text = _OF_WATER.sub("", re.sub(r" *\*\* *", "^", text))
    for scale, names in _SCALES.items():
        text = re.sub(rf"(?<![^\W\d]){_DEGREES}({names})\b", scale, text, flags=re.IGNORECASE)
    found = _LEADING_FACTOR.fullmatch(text)
    factor, text = found.groups() if found else (1, text)
    known = (name for form, name in _SPELLINGS.items() if re.fullmatch(form, text.lower()))
    return float(factor), next(known, text)
