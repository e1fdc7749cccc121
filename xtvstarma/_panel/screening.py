"""Judge a panel by its census: values to refuse or warn of, and stations to leave out."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._numerics.checks import InputError, listing, warn
from .amounts import is_running_total
from .census import Census
from .cf.units import is_known, whole_turn
from .fill_codes import CODES, FILL_VALUES, is_among
from .panel import Layout
from .scaling import TRANSFORMS, transformed

# A station with fewer values is left out. By the usual rule of thumb, 30 give a usable mean: its
# error is under a fifth of the station's standard deviation, if they are independent.
_MIN_VALUES = 30
# With this share of its values at or below zero, a series may be an amount with a code for traces.
# It is well under the share of dry days in most climates.
_MIN_DRY_SHARE = 0.1


def warn_of_directions(census: Census, name: str, attrs: Mapping[str, Any]) -> None:
    """Warn if the values look like angles, by their CF attributes and their range."""
    units = str(attrs.get("units", ""))
    low, high = census.extent
    turn = whole_turn(units) or 360
    # Angles run from 0 to a whole turn, or from minus to plus half a turn.
    within_circle = any(
        low / turn + shift >= -0.001 and high / turn + shift <= 1.001 for shift in (0, 0.5)
    )
    spans = (census.extremes[1] - census.extremes[0])[census.count > 0] / turn
    if is_known(units):
        found = bool(whole_turn(units)) and within_circle and spans.max() > 0.75
    else:
        found = within_circle and spans.min() > 0.97 and len(spans) > 1
    if found or re.search(r"_(from|to)_direction", str(attrs.get("standard_name"))):
        warn(
            f"{name!r} looks like a direction, and the model does not know that it wraps around: "
            "the mean of 359° and 1° would be 180°. Use its sine and cosine, or the eastward and "
            "northward components, one at a time."
        )


def warn_of_running_totals(census: Census, name: str) -> None:
    if is_running_total(census):
        warn(
            f"{name!r} looks like a running total, as ERA5-Land's rain and radiation are: it "
            "hardly ever falls, except to start again. Each value then repeats the last, which "
            "passes for memory. Take the differences along time, but keep the value itself at "
            "the first step after each reset."
        )


def check_values(
    census: Census,
    name: str,
    transform: str | None,
    names: Callable[[np.ndarray], list[object]],
    seen: tuple[float, float] = (np.nan, np.nan),
) -> None:
    """Refuse infinities, undeclared fill values, and values that the transform cannot take.

    Other likely codes get a warning. ``seen`` is a range that is already known to be sound.
    """
    ends = census.extremes[:2]  # each station's least and greatest value

    def place(bad: np.ndarray) -> str:
        stations = listing(names(np.flatnonzero(bad.any(axis=0))))
        return f"{name!r} has the value {ends[bad][0]:g} at stations {stations}"

    bad = np.isinf(ends)
    if bad.any():
        raise InputError(
            f"{place(bad)}. Infinite values cannot be fitted; make them gaps with "
            "data.where(np.isfinite(data))."
        )

    # An end is a fill value only if it stands well apart from the range of the other values.
    low = np.fmin.reduce(census.extremes[2], initial=seen[0])
    high = np.fmax.reduce(census.extremes[3], initial=seen[1])
    # Weather has long upper tails, so a high value must stand further off than a low one.
    far = (ends > high + (high - low)) | (ends < (0 if low >= 0 else low - (high - low) / 4))
    bad = far & is_among(ends, FILL_VALUES) & ((ends < low) | (ends > high))
    if bad.any():
        value = ends[bad][0]
        mask = f"data {'<' if value > 0 else '>'} {0.99 * value:g}"
        raise InputError(
            f"{place(bad)}, while the rest lies between {low:g} and {high:g}. It looks like an "
            f"undeclared fill value. Make it a gap with data.where({mask})."
        )

    bad = ~np.isnan(ends) & ~np.isfinite(transformed(ends, transform))
    if transform and bad.any():
        zeros = transform == "log" and np.nanmin(ends) > -1
        hint = "transform='log1p', which takes zeros" if zeros else "no transform"
        raise InputError(
            f"{place(bad)}, but transform={transform!r} needs values "
            f"{TRANSFORMS[transform].domain}. Mask or clip these values, or use {hint}."
        )

    # Other codes are less certain, so they must stand further apart, and get only a warning.
    low = np.fmin.reduce(census.extremes[4], initial=seen[0])
    high = np.fmax.reduce(census.extremes[5], initial=seen[1])
    reach = 2 * (high - low)
    far = (ends > max(high + reach, 2 * high)) | (ends < (0 if low >= 0 else low - reach))
    bad = far & is_among(ends, CODES)
    if bad.any():
        warn(
            f"{place(bad)}, while the rest lies between {low:g} and {high:g}. It looks like a "
            "code, but is taken as a value. Make such codes gaps with "
            f"data.where((data >= {low - reach / 200:g}) & (data <= {high + reach / 200:g}))."
        )
    elif not seen[0] < 0 and _has_negative_code(census, seen[1]):
        warn(
            f"{place(ends < 0)}, while the rest is zero or more. It looks like a code, such as "
            "for a trace, but is taken as a value. Make it zero with data.clip(min=0), or a gap "
            "with data.where(data >= 0)."
        )


def _has_negative_code(census: Census, seen_high: float) -> bool:
    """Whether the negative values look like a code in an amount such as rain.

    An amount piles up at zero and thins out above it, whereas a signed series goes on below.
    """
    least, most = census.extent
    most = np.fmax(most, seen_high)
    top_negative = np.fmax.reduce(census.top_negative)
    piled = census.at_most_zero.sum() >= max(_MIN_DRY_SHARE * census.count.sum(), 5)
    lopsided = most >= -10 * least or (top_negative == least <= -3 and most > -least)
    return bool(piled and top_negative <= least / 2 and lopsided)


def usable_stations(census: Census, layout: Layout, n_centring: int) -> tuple[np.ndarray, str]:
    """The stations to fit, and a note on the others."""
    count = census.count
    low, high = census.extremes[:2]
    least = max(min(_MIN_VALUES, int(count.max()) // 4), n_centring + 2, 3)
    reasons = {
        "empty": count == 0,
        f"nearly empty (under {least} values)": (count > 0) & (count < least),
        "constant": (count >= least) & (low == high),
    }
    note = "; ".join(
        f"{which.sum()} {reason}: {listing(layout.stations.names(np.flatnonzero(which)))}"
        for reason, which in reasons.items()
        if which.any()
    )
    return np.flatnonzero(~np.any(list(reasons.values()), axis=0)), note
