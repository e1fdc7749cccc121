"""What the census of a panel shows: values to refuse, and stations to leave out."""

from __future__ import annotations

import re
from collections.abc import Callable

import numpy as np

from ..._core.checks import listing
from ..panel import Layout
from .census import Census, looks_like_fill
from .scaling import TRANSFORMS, transformed

_ENOUGH_VALUES = 30
_AMOUNTS = re.compile(r"precip|rain|prcp|snow|speed|^(pr|tp|ppt|rr)\b", re.IGNORECASE)


def check_values(
    census: Census,
    name: str,
    transform: str | None,
    names: Callable[[np.ndarray], list[object]],
    seen: tuple[float, float] = (np.nan, np.nan),
) -> None:
    """Refuse infinities, undeclared fill values, and values that the transform cannot take.

    ``seen`` is a range that is already known to be sound.
    """
    ends = census.extremes[:2]

    def place(bad: np.ndarray) -> str:
        stations = listing(names(np.flatnonzero(bad.any(axis=0))))
        return f"{name!r} has the value {ends[bad][0]:g} at stations {stations}"

    if (bad := np.isinf(ends)).any():
        raise ValueError(
            f"{place(bad)}. Infinite values cannot be fitted; make them gaps with "
            "data.where(np.isfinite(data))."
        )
    low, high = (
        np.fmin.reduce(census.extremes[2], initial=seen[0]),
        np.fmax.reduce(census.extremes[3], initial=seen[1]),
    )
    # Weather has long upper tails, so a high value must stand further off than a low one.
    far = (ends > high + (high - low)) | (ends < (0 if low >= 0 else low - (high - low) / 4))
    if (bad := far & looks_like_fill(ends) & ((ends < low) | (ends > high))).any():
        value = ends[bad][0]
        mask = f"data {'<' if value > 0 else '>'} {0.99 * value:g}"
        raise ValueError(
            f"{place(bad)}, while the rest lies between {low:g} and {high:g}. It looks like an "
            f"undeclared fill value. Make it a gap with data.where({mask})."
        )
    if transform and (bad := ~np.isnan(ends) & ~np.isfinite(transformed(ends, transform))).any():
        hint = "transform='log1p', which takes zeros" if transform == "log" else "no transform"
        raise ValueError(
            f"{place(bad)}, but transform={transform!r} needs values "
            f"{TRANSFORMS[transform].domain}. Mask or clip these values, or use {hint}."
        )


def usable_stations(census: Census, layout: Layout, n_centring: int) -> tuple[np.ndarray, str]:
    """The stations to fit, and a note on the others."""
    count, (low, high) = census.count, census.extremes[:2]
    least = max(min(_ENOUGH_VALUES, int(count.max()) // 4), n_centring + 2, 3)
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


def is_never_negative(census: Census, layout: Layout, transform: str | None) -> bool:
    """Whether the data is an amount, such as rain, and not merely positive so far."""
    least = np.fmin.reduce(census.extremes[0])
    words = (layout.name, layout.attrs.get("standard_name"), layout.attrs.get("long_name"))
    named = any(_AMOUNTS.search(str(word)) for word in words)
    return bool(least == 0 or (least > 0 and (transform is not None or named)))
