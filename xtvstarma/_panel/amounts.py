"""Whether a series is an amount, such as rain, which cannot be negative."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from .cf.units import spelled
from .screening import Census

_AMOUNT_NAMES = re.compile(
    r"precipitation|(rain|snow)fall|snow_(amount|thickness)|wind_speed|concentration|_fraction"
    r"|_humidity|duration|volume_transport_in_river"
)


_SIGNED_NAMES = re.compile(r"anomaly|tendency|change|difference|minus")


_AMOUNT_UNITS = re.compile(
    r"(mm|millimet(er|re)s?|in|inch(es)?|kg[ ./]m[-^]*2)([ ./]+[a-z]+[-^1]*)?"
    r"|knots?|m[ ./]s[-^1]*|meter / second|(km|mile)[ /]h[-^1]*|[uµμ]g[ ./]m[-^]*[3³]"
)


# Ten exact zeros, or 2% of a short record, show an amount: the least value of a signed series is
# seldom met twice. Both are round choices.
_PILE, _PILE_SHARE = 10, 0.02


def is_never_negative(census: Census, attrs: Mapping[str, Any], transform: str | None) -> bool:
    """Whether the data is an amount, such as rain, and not merely positive so far."""
    if census.extent[0] < 0:
        return False
    standard, units = str(attrs.get("standard_name", "")), spelled(str(attrs.get("units")))[1]
    if transform is not None:
        return True
    if units in ("degC", "degF") or _SIGNED_NAMES.search(standard):
        return False
    declared = _AMOUNT_NAMES.search(standard) if standard else _AMOUNT_UNITS.fullmatch(units)
    pile = min(_PILE, max(_PILE_SHARE * census.count.sum(), 2))
    return bool(declared or census.at_most_zero.sum() >= pile)
