"""Whether a series is an amount, such as rain or wind speed. Three things show it.

- It is never negative. ``is_never_negative`` asks whether it *cannot* be, so that results may be
  cut off at zero. ``is_seldom_negative`` asks it of values that may still hold errors.
- It has a pile of zeros: ``has_many_zeros``, and ``is_mostly_zero`` for the driest records.
- It is skewed to the right: ``is_skewed``.

``is_running_total`` recognises amounts that have been summed over time.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._numerics import robust
from .census import Census
from .cf.units import has_arbitrary_zero, measures_amount

_AMOUNT_NAMES = re.compile(
    r"precipitation|(rain|snow)fall|snow_(amount|thickness)|wind_speed|concentration|_fraction"
    r"|_humidity|duration|volume_transport_in_river"
)
_SIGNED_NAMES = re.compile(
    r"anomaly|tendency|change|difference|minus|product_of|(heat|salt)_flux|^(height|altitude)$"
)

# A few exact zeros show a floor, because the least value of a signed series is seldom met twice.
_ZEROS_OF_A_FLOOR = 10
_ZERO_SHARE_OF_A_FLOOR = 0.02  # for a short record
_MANY_ZEROS = 0.1  # wind is seldom calm so often, and rain is mostly dry more often
_MOSTLY_ZEROS = 0.8  # beyond this, the percentiles that set an outlier's threshold are all zeros
# The upper over the lower half of the central 90% is 1.0 for normal values, 1.6 for Irish wind and
# 3.6 for exponential values. 1.3 is about a skewness of 0.5, which is conventionally "moderate".
_SKEWED_RATIO = 1.3
_FEWEST_MOVES = 100
_MOST_FALLS_OF_A_TOTAL = 0.3  # a daily total in steps of six hours falls about once in four
_LEAST_RESETS_OF_FALLS = 2 / 3


def is_never_negative(census: Census, attrs: Mapping[str, Any], transform: str | None) -> bool:
    """Whether the data is an amount, such as rain, and not merely positive so far."""
    if census.extent[0] < 0:
        return False
    if transform is not None:
        return True
    standard_name = str(attrs.get("standard_name", "")).lower()
    units = str(attrs.get("units", ""))
    if has_arbitrary_zero(units) or _SIGNED_NAMES.search(standard_name):
        return False
    if _AMOUNT_NAMES.search(standard_name.replace(" ", "_")):
        return True
    # CF's names join words with underscores. Another, such as cfgrib's "unknown", says nothing.
    if "_" not in standard_name and measures_amount(units):
        return True
    enough_zeros = min(_ZEROS_OF_A_FLOOR, max(_ZERO_SHARE_OF_A_FLOOR * census.count.sum(), 2))
    return bool(census.at_most_zero.sum() >= enough_zeros)


def is_running_total(census: Census) -> bool:
    """Whether the values build up and are then reset, as ERA5-Land's rain is each day.

    After a positive value, rain falls back more often than not. Snow on the ground seldom does, but
    then melts by degrees, and a flag that stays on for long never rises further.
    """
    rises, rests, falls, resets = census.moves.sum(axis=1)
    total = rises + rests + falls
    seldom_falls = total >= _FEWEST_MOVES and falls < _MOST_FALLS_OF_A_TOTAL * total
    return bool(seldom_falls and rises > falls and resets >= _LEAST_RESETS_OF_FALLS * falls)


def is_seldom_negative(values: np.ndarray) -> bool:
    """Whether a typical station of these (station, time) values has none below zero."""
    (least,) = robust.quantiles(values, 0)
    return robust.typical(least) >= 0


def share_of_zeros(data: np.ndarray | Census) -> float:
    """The share of the observed values that are exactly zero.

    A census counts zeros only at a floor, so it gives 0 for a series with negative values.
    """
    if isinstance(data, Census):
        zeros = data.at_most_zero.sum() if data.extent[0] == 0 else 0
        observed = data.count.sum()
    else:
        zeros = np.count_nonzero(data == 0)
        observed = np.count_nonzero(np.isfinite(data))
    return float(zeros / max(observed, 1))


def has_many_zeros(data: np.ndarray | Census) -> bool:
    """Whether the values are often nothing at all, as rain and sunshine are."""
    return share_of_zeros(data) > _MANY_ZEROS


def is_mostly_zero(values: np.ndarray) -> bool:
    """Whether the wet values are so few that they would pass for the errors of a dry record."""
    return share_of_zeros(values) > _MOSTLY_ZEROS


def is_skewed(values: np.ndarray) -> bool:
    """Whether a typical row is skewed to the right, by quantiles, which errors hardly move.

    >>> rng = np.random.default_rng(0)
    >>> is_skewed(rng.exponential(size=(3, 500))), is_skewed(rng.normal(size=(3, 500)))
    (True, False)
    """
    low, middle, high = map(robust.typical, robust.quantiles(values, 0.05, 0.5, 0.95))
    return high - middle > _SKEWED_RATIO * (middle - low)
