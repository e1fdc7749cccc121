"""The numbers that stand in files for something other than a measurement.

Per-station sums over a block of raw values: all that screening and centring need.

What kind of quantity a series is, by its CF attributes and its values, never by its name.

What the census of a panel shows: values to refuse, and stations to leave out.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.checks import InputError, listing, warn
from .cf.units import spelled
from .panel import Layout
from .scaling import TRANSFORMS, transformed

_FILLS = [
    *(-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -8888),
    *(-32767, -32768, -2147483647, -9.99e8, -9.99e33, -1e20, -1e30, -1e34, -9.96921e36),
    *(99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 32767, 65535),
    *(-6999, -7999, -9.99e20, -9e33, -1e36, 9.999e9, 9.999e20, 1.70141e38),
    *(1e15, 1e20, 1e30, 1e35, 1e36, 9.96921e36, 1e37, 1e38, 3.4028235e38, -3.4028235e38),
]
# The neighbours of a fill value mark a trace, a total over several days, a variable wind, …
_KIN = [
    *(97, 98, 99, 88, 777, 888, 7777, 8888, 88888, 6999, 7999, 32700, 32744, 32766, 65534),
    *(top - below for top in (1000, 10_000, 100_000) for below in range(1, 11)),
]
FILL_VALUES = np.unique(np.float32(_FILLS))  # type: ignore[arg-type]
CODES = np.union1d(FILL_VALUES, np.outer([x for x in _KIN if x > 99], [1, -1, 0.1, -0.1]))
CODES = np.unique(np.r_[CODES, _KIN, np.negative(_KIN)].astype(np.float32))


def is_among(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return codes.take(codes.searchsorted(single), mode="clip") == single


def is_small_code(values: np.ndarray) -> np.ndarray:
    """Whether these could be a mark such as −1 or −0.1, which stands for a trace."""
    with np.errstate(invalid="ignore", over="ignore"):
        return (values < 0) & (values > -10) & (np.abs(values * 100 - np.rint(values * 100)) < 1e-4)


_TILE_CELLS, _PAIR_CELLS = 2**17, 2**20  # 1 MB and 8 MB of numbers, to stay near the cache
# The centring's functions have a variance of about 0.1 to 0.5. A combination of them with less than
# this over the observed times is not estimated. It is a round choice.
_WEAKEST_DIRECTION = 1e-4
# A station estimates a combination for itself if each of its values holds this share of the
# information that the network's do. It is a round choice: such an estimate's error is at most
# √5 times that of a record as long with the network's spread of times.
_LEAST_SHARE = 0.2


@dataclass(frozen=True)
class Census:
    """Sufficient statistics of each station's values. Every array has the stations last.

    ``a + b`` joins two stretches of time. The sums of squares S about the means m are joined as

        S = Sₐ + S_b + (m_b − mₐ)² nₐ n_b / (nₐ + n_b),

    which loses no digits to a large mean (Chan, Golub and LeVeque, 1979).
    """

    count: np.ndarray
    # The raw least and greatest; then the same without fill values; and without any code.
    extremes: np.ndarray
    at_most_zero: np.ndarray  # how many values; counted only where the least is 0 or a small code
    top_negative: np.ndarray  # the greatest value below zero; next to zero where not counted
    mean: np.ndarray  # from here on, after the transform
    spread: np.ndarray  # Σ (x − mean)²
    gram: np.ndarray  # design′design over the observed times
    target: np.ndarray  # design′x

    def __add__(self, other: Census) -> Census:
        count = self.count + other.count
        share = other.count / np.maximum(count, 1)
        extremes = np.fmin(self.extremes, other.extremes)
        extremes[1::2] = np.fmax(self.extremes[1::2], other.extremes[1::2])
        with np.errstate(invalid="ignore", over="ignore"):
            shift = other.mean - self.mean
            spread = self.spread + other.spread + shift**2 * self.count * share
            mean, target = self.mean + shift * share, self.target + other.target
        low = self.at_most_zero + other.at_most_zero, np.fmax(self.top_negative, other.top_negative)
        return Census(count, extremes, *low, mean, spread, self.gram + other.gram, target)

    @property
    def extent(self) -> tuple[float, float]:
        return float(np.fmin.reduce(self.extremes[0])), float(np.fmax.reduce(self.extremes[1]))

    def regression(self, keep: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each kept station's coefficients on the design, and the variance that is left.

        They are the network's pooled least-squares slopes, plus the station's own least-squares
        correction along those principal directions of its design that its record determines.
        """
        count, mean, spread = self.count[keep], self.mean[keep], self.spread[keep]
        if len(self.target) < 2:
            return (mean[None] if centred else np.empty((0, len(keep)))), spread / count
        gram = self.gram[..., keep].T
        average = gram[:, 0, 1:] / count[:, None]
        gram = gram[:, 1:, 1:] - average[:, :, None] * gram[:, :1, 1:]
        target = self.target[1:, keep].T - average * (count * mean)[:, None]
        # A record that covers only part of the years, or of the year, says little about the trend
        # or some harmonics, and would extrapolate wildly. There it takes the network's.
        values, vectors = np.linalg.eigh(gram.sum(axis=0) / count.sum())
        known = values > _WEAKEST_DIRECTION
        root = vectors[:, known] / np.sqrt(values[known])
        shared = root @ root.T @ target.sum(axis=0) / count.sum()
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        values[values < _LEAST_SHARE * count[:, None]] = np.inf
        vectors, rest = root @ vectors, (target - gram @ shared)[..., None]
        slopes = shared + (vectors @ (vectors.mT @ rest / values[..., None]))[..., 0]
        explained = np.einsum("ia,ia->i", slopes, 2 * target - (gram @ slopes[..., None])[..., 0])
        coef = np.vstack([mean - (slopes * average).sum(axis=1), slopes.T])
        return coef, np.maximum(spread - explained, 0) / count


def _extremes(raw: np.ndarray) -> np.ndarray:
    extremes = np.tile([np.fmin.reduce(raw, axis=0), np.fmax.reduce(raw, axis=0)], (3, 1))
    for row, codes in ((2, FILL_VALUES), (4, CODES)):
        if (suspect := is_among(extremes[:2], codes).any(axis=0)).any():
            rest = np.where(is_among(raw[:, suspect], codes), np.nan, raw[:, suspect])
            extremes[row : row + 2, suspect] = np.fmin.reduce(rest), np.fmax.reduce(rest)
    return extremes


def _near_zero(raw: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, top = np.zeros(len(least), dtype=int), np.where(least < 0, -1e-300, np.nan)
    below = least[least < 0]
    if below.size and below.max() > below.min() / 2:  # too varied to be codes
        return count, top
    coded = is_small_code(least)
    if (counted := coded | (least == 0)).any():
        count = np.count_nonzero(raw <= 0, axis=0) * counted
    if coded.any():
        some = raw[:, coded]
        top[coded] = np.where(some < 0, some, -np.inf).max(axis=0)
    return count, top


def _tile(raw: np.ndarray, design: np.ndarray, transform: str | None) -> Census:
    raw = raw.astype(float, copy=False)
    extremes = _extremes(raw)
    low = _near_zero(raw, extremes[0])
    values, count = transformed(raw, transform), np.full(raw.shape[1], len(raw))
    design = design[:, : design.shape[1] * (design.shape[1] > 1)]
    with np.errstate(invalid="ignore", over="ignore"):
        total = values.sum(axis=0)
        if np.isnan(total).any():
            seen = ~np.isnan(raw)
            values, count = np.where(seen, values, 0.0), seen.sum(axis=0)
            mean = values.sum(axis=0) / np.maximum(count, 1)
            pairs = design[:, :, None] * design[:, None, :]
            deviations, gram = (values - mean) * seen, np.tensordot(pairs, seen, (0, 0))
        else:
            mean = total / count
            deviations, gram = values - mean, (design.T @ design)[..., None].repeat(len(mean), -1)
        spread = np.einsum("ti,ti->i", deviations, deviations)
        return Census(count, extremes, *low, mean, spread, gram, design.T @ values)


def take_census(raw: np.ndarray, design: np.ndarray, transform: str | None) -> Census:
    """Count a (time, station) block, in tiles that follow its order in memory."""
    length, n = raw.shape
    time_major = abs(raw.strides[0]) >= abs(raw.strides[1])
    width = min(n, 1024 if time_major else max(1, _TILE_CELLS // length))
    height = max(1, _TILE_CELLS // width) if time_major else length
    height = min(height, max(_PAIR_CELLS // max(design.shape[1], 1) ** 2, 1))
    strips = []
    for i in range(0, n, width):
        tiles = (
            _tile(raw[t : t + height, i : i + width], design[t : t + height], transform)
            for t in range(0, length, height)
        )
        strips.append(sum(tiles, next(tiles)))
    columns = zip(*(vars(strip).values() for strip in strips), strict=True)
    return Census(*(np.concatenate(parts, axis=-1) for parts in columns))


def warn_of_directions(census: Census, name: str, attrs: Mapping[str, Any]) -> None:
    units, (low, high) = spelled(str(attrs.get("units", "")))[1], census.extent
    turn = 2 * np.pi if units in ("rad", "radian", "radians") else 360
    circle = any(
        low / turn + shift >= -0.001 and high / turn + shift <= 1.001 for shift in (0, 0.5)
    )
    spans = (census.extremes[1] - census.extremes[0])[census.count > 0] / turn
    if units:
        found = (units == "degree" or turn < 360) and circle and spans.max() > 0.75
    else:
        found = circle and spans.min() > 0.97 and len(spans) > 1
    if found or re.search(r"_(from|to)_direction", str(attrs.get("standard_name"))):
        warn(
            f"{name!r} looks like a direction, and the model does not know that it wraps around: "
            "the mean of 359° and 1° would be 180°. Use its sine and cosine, or the eastward and "
            "northward components, one at a time."
        )


# A station with fewer values is left out. By the usual rule of thumb, 30 give a usable mean: its
# error is under a fifth of the station's standard deviation, if they are independent.
_ENOUGH_VALUES = 30
# With this share of its values at or below zero, a series may be an amount with a code for traces.
# It is a round choice, well under the share of dry days in most climates.
_DRY_SHARE = 0.1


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
    ends = census.extremes[:2]

    def place(bad: np.ndarray) -> str:
        stations = listing(names(np.flatnonzero(bad.any(axis=0))))
        return f"{name!r} has the value {ends[bad][0]:g} at stations {stations}"

    if (bad := np.isinf(ends)).any():
        raise InputError(
            f"{place(bad)}. Infinite values cannot be fitted; make them gaps with "
            "data.where(np.isfinite(data))."
        )
    low, high = (
        np.fmin.reduce(census.extremes[2], initial=seen[0]),
        np.fmax.reduce(census.extremes[3], initial=seen[1]),
    )
    # Weather has long upper tails, so a high value must stand further off than a low one.
    far = (ends > high + (high - low)) | (ends < (0 if low >= 0 else low - (high - low) / 4))
    if (bad := far & is_among(ends, FILL_VALUES) & ((ends < low) | (ends > high))).any():
        value = ends[bad][0]
        mask = f"data {'<' if value > 0 else '>'} {0.99 * value:g}"
        raise InputError(
            f"{place(bad)}, while the rest lies between {low:g} and {high:g}. It looks like an "
            f"undeclared fill value. Make it a gap with data.where({mask})."
        )
    if transform and (bad := ~np.isnan(ends) & ~np.isfinite(transformed(ends, transform))).any():
        zeros = transform == "log" and np.nanmin(ends) > -1
        hint = "transform='log1p', which takes zeros" if zeros else "no transform"
        raise InputError(
            f"{place(bad)}, but transform={transform!r} needs values "
            f"{TRANSFORMS[transform].domain}. Mask or clip these values, or use {hint}."
        )

    low = np.fmin.reduce(census.extremes[4], initial=seen[0])
    high = np.fmax.reduce(census.extremes[5], initial=seen[1])
    reach = 2 * (high - low)
    far = (ends > max(high + reach, 2 * high)) | (ends < (0 if low >= 0 else low - reach))
    if (bad := far & is_among(ends, CODES)).any():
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
    """An amount piles up at zero, and thins out above it; a signed series goes on below."""
    least, most = census.extent[0], np.fmax(census.extent[1], seen_high)
    top = np.fmax.reduce(census.top_negative)
    piled = census.at_most_zero.sum() >= max(_DRY_SHARE * census.count.sum(), 5)
    apart = most >= -10 * least or (top == least <= -3 and most > -least)
    return bool(piled and top <= least / 2 and apart)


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
