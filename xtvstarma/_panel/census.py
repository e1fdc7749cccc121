"""Per-station sums over raw values, which are all that screening and centring need of them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .fill_codes import CODES, FILL_VALUES, is_among, is_small_code
from .scaling import transformed

_TILE_CELLS = 2**17  # 1 MB of values, to stay in the cache
_MAX_PAIR_CELLS = 2**20  # 8 MB of products of the design's columns
# The centring's functions have a variance of about 0.1 to 0.5. A combination of them with less than
# this over the observed times is not estimated.
_MIN_DESIGN_VARIANCE = 1e-4
# A station estimates a combination for itself if each of its values holds this share of the
# information that the network's do. The error is then at most √5 times that of a record as long
# with the network's spread of times.
_MIN_INFORMATION_SHARE = 0.2

MOVES = ("rise", "rest", "fall", "fall by over half")
_STATIONS_FOR_MOVES = 8
_TIMES_FOR_MOVES = 1024
_PACKING_JITTER = 1e-4  # of the greatest value: a few steps of a 16-bit integer


@dataclass(frozen=True)
class Census:
    """Sufficient statistics of each station's values. Every array has the stations last.

    ``a + b`` joins two stretches of time. The sums of squares S about the means m are joined as

        S = Sₐ + S_b + (m_b − mₐ)² nₐ n_b / (nₐ + n_b),

    which loses no digits to a large mean (Chan, Golub and LeVeque, 1979).
    """

    count: np.ndarray
    # The six rows are the least and greatest of the raw values, of those that are not fill values,
    # and of those that are no code of any kind.
    extremes: np.ndarray
    at_most_zero: np.ndarray  # how many values; counted only where the least is 0 or a small code
    top_negative: np.ndarray  # the greatest value below zero; next to zero where not counted
    # How often a positive value is followed by each of ``MOVES``, as (move, station). They are
    # counted only in a sample, and only where no value is clearly negative.
    moves: np.ndarray
    # In the remaining fields, x is the value after the transform.
    mean: np.ndarray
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
            mean = self.mean + shift * share
            target = self.target + other.target

        return Census(
            count=count,
            extremes=extremes,
            at_most_zero=self.at_most_zero + other.at_most_zero,
            top_negative=np.fmax(self.top_negative, other.top_negative),
            moves=self.moves + other.moves,
            mean=mean,
            spread=spread,
            gram=self.gram + other.gram,
            target=target,
        )

    @property
    def extent(self) -> tuple[float, float]:
        """The least and greatest raw value at any station."""
        return float(np.fmin.reduce(self.extremes[0])), float(np.fmax.reduce(self.extremes[1]))

    def regression(self, keep: np.ndarray, centred: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each kept station's coefficients on the design, and the variance that is left.

        They are the network's pooled least-squares slopes, plus the station's own least-squares
        correction along those principal directions of its design that its record determines.
        """
        count, mean, spread = self.count[keep], self.mean[keep], self.spread[keep]
        if len(self.target) < 2:
            return (mean[None] if centred else np.empty((0, len(keep)))), spread / count

        # Take out each station's means, which leaves normal equations for the slopes alone.
        gram = self.gram[..., keep].T
        average = gram[:, 0, 1:] / count[:, None]
        gram = gram[:, 1:, 1:] - average[:, :, None] * gram[:, :1, 1:]
        target = self.target[1:, keep].T - average * (count * mean)[:, None]

        # A record that covers only part of the years, or of the year, says little about the trend
        # or some harmonics, and would extrapolate wildly. There it takes the network's slopes.
        variances, directions = np.linalg.eigh(gram.sum(axis=0) / count.sum())
        known = variances > _MIN_DESIGN_VARIANCE
        whitening = directions[:, known] / np.sqrt(variances[known])
        pooled = whitening @ whitening.T @ target.sum(axis=0) / count.sum()

        information, directions = np.linalg.eigh(whitening.T @ gram @ whitening)
        information[information < _MIN_INFORMATION_SHARE * count[:, None]] = np.inf
        directions = whitening @ directions
        unexplained = (target - gram @ pooled)[..., None]
        correction = directions @ (directions.mT @ unexplained / information[..., None])
        slopes = pooled + correction[..., 0]
        explained = np.einsum("ia,ia->i", slopes, 2 * target - (gram @ slopes[..., None])[..., 0])
        coef = np.vstack([mean - (slopes * average).sum(axis=1), slopes.T])
        return coef, np.maximum(spread - explained, 0) / count


def _extremes(raw: np.ndarray) -> np.ndarray:
    """``Census.extremes`` of (time, station) values."""
    extremes = np.tile([np.fmin.reduce(raw, axis=0), np.fmax.reduce(raw, axis=0)], (3, 1))
    for row, codes in ((2, FILL_VALUES), (4, CODES)):
        suspect = is_among(extremes[:2], codes).any(axis=0)
        if suspect.any():
            rest = np.where(is_among(raw[:, suspect], codes), np.nan, raw[:, suspect])
            extremes[row : row + 2, suspect] = np.fmin.reduce(rest), np.fmax.reduce(rest)
    return extremes


def _near_zero(raw: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """``Census.at_most_zero`` and ``Census.top_negative``, given each station's least value."""
    count = np.zeros(len(least), dtype=int)
    top = np.where(least < 0, -1e-300, np.nan)
    below = least[least < 0]
    if below.size and below.max() > below.min() / 2:  # too varied to be codes
        return count, top
    coded = is_small_code(least)
    counted = coded | (least == 0)
    if counted.any():
        count = np.count_nonzero(raw <= 0, axis=0) * counted
    if coded.any():
        some = raw[:, coded]
        top[coded] = np.where(some < 0, some, -np.inf).max(axis=0)
    return count, top


def _moves(raw: np.ndarray, extremes: np.ndarray) -> np.ndarray:
    """``Census.moves`` of (time, station) values."""
    moves = np.zeros((len(MOVES), raw.shape[1]), dtype=int)
    jitter = _PACKING_JITTER * extremes[1]
    # A running total starts from nothing, so its least value is far below its greatest.
    from_nothing = (extremes[0] >= -jitter) & (extremes[0] < extremes[1] / 10)
    columns = np.flatnonzero(from_nothing & np.isfinite(jitter))
    if not columns.size:
        return moves
    columns = columns[:: columns.size // _STATIONS_FOR_MOVES + 1]
    sample, jitter = raw[:_TIMES_FOR_MOVES, columns], jitter[columns]
    before, after = np.where(sample[:-1] > 2 * jitter, sample[:-1], np.nan), sample[1:]
    kinds = [
        after > before + jitter,
        np.abs(after - before) <= jitter,
        after < before - jitter,
        after < before / 2,
    ]
    moves[:, columns] = np.sum(kinds, axis=1)
    return moves


def _tile_census(raw: np.ndarray, design: np.ndarray, transform: str | None) -> Census:
    """The census of (time, station) values that fit in the cache."""
    raw = raw.astype(float, copy=False)
    extremes = _extremes(raw)
    at_most_zero, top_negative = _near_zero(raw, extremes[0])
    values = transformed(raw, transform)
    if design.shape[1] == 1:  # A constant alone needs no regression, only the mean.
        design = design[:, :0]
    with np.errstate(invalid="ignore", over="ignore"):
        total = values.sum(axis=0)
        if np.isnan(total).any():
            seen = ~np.isnan(raw)
            values = np.where(seen, values, 0.0)
            count = seen.sum(axis=0)
            mean = values.sum(axis=0) / np.maximum(count, 1)
            deviations = (values - mean) * seen
            pairs = design[:, :, None] * design[:, None, :]
            gram = np.tensordot(pairs, seen, (0, 0))
        else:
            count = np.full(raw.shape[1], len(raw))
            mean = total / count
            deviations = values - mean
            gram = (design.T @ design)[..., None].repeat(len(mean), -1)
        return Census(
            count=count,
            extremes=extremes,
            at_most_zero=at_most_zero,
            top_negative=top_negative,
            moves=_moves(raw, extremes),
            mean=mean,
            spread=np.einsum("ti,ti->i", deviations, deviations),
            gram=gram,
            target=design.T @ values,
        )


def take_census(raw: np.ndarray, design: np.ndarray, transform: str | None) -> Census:
    """Count a (time, station) block, in tiles that follow its order in memory."""
    length, n = raw.shape
    time_major = abs(raw.strides[0]) >= abs(raw.strides[1])
    width = min(n, 1024 if time_major else max(1, _TILE_CELLS // length))
    height = max(1, _TILE_CELLS // width) if time_major else length
    height = min(height, max(_MAX_PAIR_CELLS // max(design.shape[1], 1) ** 2, 1))
    strips = []
    for i in range(0, n, width):
        tiles = (
            _tile_census(raw[t : t + height, i : i + width], design[t : t + height], transform)
            for t in range(0, length, height)
        )
        strips.append(sum(tiles, next(tiles)))
    columns = zip(*(vars(strip).values() for strip in strips), strict=True)
    return Census(*(np.concatenate(parts, axis=-1) for parts in columns))
