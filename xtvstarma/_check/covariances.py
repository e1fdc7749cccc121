"""Pfeifer and Deutsch's space-time covariances, for data with gaps.

    γ_lk(s) = Σ_t (W(l) z(t − s)) · (W(k) z(t)) / (n (T − s))

Here s is a time lag, l and k are space lags, and there are n stations and T times. Gaps count as
zero, and each sum is then scaled up by the share of its pairs that were observed. A ``Correlator``
gathers the ``LagSums`` piece by piece, and turns their total into ``Covariances``.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from .._numerics.linear_algebra import SINGULAR, inverse, inverse_root
from .._numerics.network import Network
from .._numerics.slow_noise import centred, slow_noise

# Slow noise is allowed for only beyond this factor. Where there is none, its estimate from 80
# cosines is within two standard errors of 1, and so below 1 + 2 √(2 / 80).
_CLEAR_SLOW_NOISE = 1.3


@dataclass(frozen=True)
class LagSums:
    """Sums over some times, as (pairing, s, l, k). ``+`` joins them with those of later times.

    Pairing 0 holds the products of a station with itself, and pairing 1 those between stations.
    They are kept apart because gaps thin the two kinds out at different rates.
    """

    products: np.ndarray
    observed: np.ndarray  # the same sums with 1 for each observed value, and with |W|
    by_time: list[np.ndarray]  # the products with s ≥ 1 and k = 0, as (product, time) pieces

    def __add__(self, other: LagSums) -> LagSums:
        return LagSums(
            self.products + other.products,
            self.observed + other.observed,
            self.by_time + other.by_time,
        )

    def pooled_with(self, other: LagSums) -> LagSums:
        """With another record's sums over the same times."""
        return replace(self + other, by_time=[np.hstack(self.by_time) + np.hstack(other.by_time)])


class _LaggedProducts:
    """Sums the products of a network's values at every time lag and pair of space lags."""

    def __init__(self, network: Network) -> None:
        self.network = network
        matrices = [scipy.sparse.eye_array(network.n_stations, format="csr"), *network.matrices]
        # The diagonals of W(l)′ W(k), as (l, k, station), weigh a station's product with itself.
        self.overlap = np.array([[a.multiply(b).sum(axis=0) for b in matrices] for a in matrices])

    def __call__(self, values: np.ndarray, max_lag: int) -> tuple[np.ndarray, np.ndarray]:
        """``products`` and ``by_time``, for values as ``Correlator.sums`` takes them."""
        n_lags, n_times = len(self.network) + 1, len(values)
        mixed = np.array([self.network.lag(lag, values.T).T for lag in range(n_lags)], order="C")
        late = mixed[:, max_lag:]
        sums = np.empty((2, max_lag + 1, n_lags, n_lags))
        by_time = []
        for s in range(max_lag + 1):
            early = mixed[:, max_lag - s : n_times - s]
            sums[0, s] = self.overlap @ np.einsum("ti,ti->i", early[0], late[0])
            sums[1, s] = early.reshape(n_lags, -1) @ late.reshape(n_lags, -1).T - sums[0, s]
            by_time.append(np.einsum("lti,ti->lt", early, late[0]))
        return sums, np.reshape(by_time[1:], (max_lag * n_lags, n_times - max_lag))


class Correlator:
    def __init__(self, network: Network, max_lag: int) -> None:
        self.max_lag = max_lag
        self.n_stations = network.n_stations
        self._of_values = _LaggedProducts(network)
        self._of_masks = _LaggedProducts(
            Network([abs(w) for w in network.matrices], self.n_stations)
        )
        # This is what one time without gaps adds to ``LagSums.observed``.
        self._one_full_time, _ = self._of_masks(np.ones((1, self.n_stations)), 0)

    def sums(self, z: np.ndarray) -> LagSums:
        """For (time, station) values that begin with ``max_lag`` earlier times."""
        seen = ~np.isnan(z)
        products, by_time = self._of_values(np.where(seen, z, 0.0), self.max_lag)
        if seen.all():
            observed = self._one_full_time.repeat(self.max_lag + 1, axis=1) * by_time.shape[1]
        else:
            observed, _ = self._of_masks(seen.astype(float), self.max_lag)
        return LagSums(products, observed, [by_time])

    def covariances(self, sums: LagSums) -> Covariances:
        full_time = self._one_full_time.sum(axis=0)

        def factor_to_mean(in_full_time: np.ndarray, observed: np.ndarray) -> np.ndarray:
            """1 / (n · the number of full times that the observed pairs amount to), or 0."""
            has_pairs = observed > 1e-9 * full_time
            inverse_times = np.where(has_pairs, in_full_time, 0) / np.where(has_pairs, observed, 1)
            return inverse_times / self.n_stations

        return Covariances(
            gamma=(sums.products * factor_to_mean(self._one_full_time, sums.observed)).sum(axis=0),
            pairs=sums.observed[0, :, 0, 0],
            totals=sums.products.sum(axis=0)[:, :, 0],
            by_time=np.hstack(sums.by_time),
            scale=factor_to_mean(full_time, sums.observed.sum(axis=0))[1:, :, 0],
        )


@dataclass(frozen=True)
class Covariances:
    """The covariances and their errors. ``robust`` errors let shocks hit stations together."""

    gamma: np.ndarray  # (s, l, k), from s = 0
    pairs: np.ndarray  # at each s; n (T − s) without gaps
    totals: np.ndarray  # the plain sums behind γ_l0(s), as (s, l)
    by_time: np.ndarray  # what each time adds to totals[1:], as (total, time)
    scale: np.ndarray  # the factors from totals[1:] to γ

    @cached_property
    def score_covariance(self) -> np.ndarray:
        """The covariance of totals[1:], if the past says nothing of a value's mean."""
        return self.by_time @ self.by_time.T

    def _serial_root(self) -> np.ndarray:
        """A matrix that whitens the totals, with the slow noise of those that clearly have some."""
        sizes = np.maximum(np.linalg.norm(self.by_time, axis=1), np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(self.score_covariance / sizes / sizes[:, None])
        is_known = values > SINGULAR * values[-1]
        values, vectors = values[is_known], vectors[:, is_known]
        # The symmetric root keeps each lag apart from the others, as far as one can.
        root = (vectors / np.sqrt(values)) @ vectors.T / sizes[:, None]
        seen = self.by_time.any(axis=0).astype(float)
        factors = np.array([slow_noise(centred(x, seen), seen) for x in root.T @ self.by_time])
        return root / np.sqrt(np.where(factors > _CLEAR_SLOW_NOISE, factors, 1)) @ vectors

    def _noise(self, robust: bool) -> np.ndarray:
        """The covariance of γ_l0(s) over l, for white noise, as (s, l, l)."""
        if not robust:
            return self.gamma[0] * self.gamma[0, 0, 0] / self.pairs[1:, None, None]
        blocks = np.einsum("slsk->slk", self.score_covariance.reshape(2 * self.scale.shape))
        return blocks * self.scale[:, :, None] * self.scale[:, None, :]

    def acf(self, robust: bool) -> tuple[np.ndarray, np.ndarray]:
        """γ_l0(s) / √(γ_ll(0) γ_00(0)) as (s, l), and its standard error for white noise."""
        norm = np.sqrt(np.diagonal(self.gamma[0]) * self.gamma[0, 0, 0])
        errors = np.sqrt(np.einsum("sll->sl", self._noise(robust)))
        return self.gamma[1:, :, 0] / norm, errors / norm

    def pacf(self, robust: bool) -> tuple[np.ndarray, np.ndarray]:
        """The last Yule–Walker coefficient as the model grows, space lag fastest; and its error."""
        gamma = self.gamma
        n_time_lags, n_space_lags = self.scale.shape
        lags = range(n_time_lags)
        matrix = np.block(
            [[gamma[s - r] if s >= r else gamma[r - s].T for r in lags] for s in lags]
        )
        # Eliminating one term at a time leaves each one's last coefficient in its own row.
        system = np.column_stack([matrix, gamma[1:, :, 0].ravel()])
        least_pivots = 1e-10 * np.diagonal(system)
        coefficients = np.full(len(system), np.nan)
        for i, row in enumerate(system):
            if row[i] > least_pivots[i]:
                coefficients[i] = row[-1] / row[i]
                system[i + 1 :] -= np.outer(system[i + 1 :, i] / row[i], row)

        # For white noise the time lags separate, and each coefficient is a fixed mix of γ_l0(s).
        mix = np.zeros((n_space_lags, n_space_lags))
        for lag in range(n_space_lags):
            mix[lag, : lag + 1] = inverse(gamma[0, : lag + 1, : lag + 1])[-1]
        errors = np.sqrt(np.einsum("la,sab,lb->sl", mix, self._noise(robust), mix))
        return coefficients.reshape(n_time_lags, n_space_lags), errors

    def portmanteau(self) -> float:
        """n Σ (T − s) acf²."""
        return float(self.pairs[1:] @ np.square(self.acf(robust=False)[0]).sum(axis=1))

    def robust_portmanteau(
        self, design: np.ndarray, effects: np.ndarray, serial: bool
    ) -> tuple[float, int]:
        """The squared length of the whitened totals, and its degrees of freedom.

        ``effects`` (total, coefficient) are the directions in which estimation moves the totals;
        they are projected out. Removing ``design`` (time, function) from each station biases every
        lag by about −1/T, which a large network would detect, so that is added back.
        """
        left, singular, _ = np.linalg.svd(design, full_matrices=False)
        removed = left[:, singular > 1e-8 * singular.max(initial=0)]
        overlap = [np.sum(removed[s:] * removed[:-s]) for s in range(1, len(self.gamma))]
        totals = self.totals[1:] + np.outer(overlap, self.totals[0] / len(design))
        root = self._serial_root() if serial else inverse_root(self.score_covariance)
        white_totals = totals.ravel() @ root
        white_effects = root.T @ effects
        slopes, _, rank, _ = np.linalg.lstsq(white_effects, white_totals, rcond=1e-10)
        unexplained = white_totals - white_effects @ slopes
        return float(unexplained @ unexplained), len(unexplained) - int(rank)
