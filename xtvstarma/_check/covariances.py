"""Pfeifer and Deutsch's space-time covariances, for data with gaps.

γ_lk(s) = Σ_t (W(l) z(t − s)) · (W(k) z(t)) / (n (T − s)).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._numerics.linear_algebra import SINGULAR, inverse, inverse_root
from .._numerics.network import Network
from .._numerics.slow_noise import centred, slow_noise

# Two standard errors of an estimate of slow noise from 80 cosines, where there is none: 1 + 2 √(2 /
# 80).
_CLEARLY = 1.3


@dataclass(frozen=True)
class LagSums:
    """Arrays are (pairing, s, l, k). A station paired with itself is summed apart from the other
    pairs, because gaps thin the two kinds out at different rates.
    """

    products: np.ndarray
    cover: np.ndarray  # the same sums over 1 where observed, with |W|
    by_time: list[np.ndarray]  # the products with s ≥ 1 and k = 0, as (product, time) pieces

    def __add__(self, other: LagSums) -> LagSums:
        return LagSums(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


class _Summer:
    def __init__(self, network: Network) -> None:
        self.network = network
        matrices = [scipy.sparse.eye_array(network.n_stations, format="csr"), *network.matrices]
        self.overlap = np.array([[a.multiply(b).sum(axis=0) for b in matrices] for a in matrices])

    def __call__(self, values: np.ndarray, halo: int) -> tuple[np.ndarray, np.ndarray]:
        size, width = len(self.network) + 1, len(values)
        planes = np.array([self.network.lag(lag, values.T).T for lag in range(size)], order="C")
        sums, by_time = np.empty((2, halo + 1, size, size)), []
        for s in range(halo + 1):
            early, late = planes[:, halo - s : width - s], planes[:, halo:]
            sums[0, s] = self.overlap @ np.einsum("ti,ti->i", early[0], late[0])
            sums[1, s] = early.reshape(size, -1) @ late.reshape(size, -1).T - sums[0, s]
            by_time.append(np.einsum("lti,ti->lt", early, late[0]))
        return sums, np.reshape(by_time[1:], (halo * size, width - halo))


class Correlator:
    def __init__(self, network: Network, max_lag: int) -> None:
        self.max_lag, self.n_stations = max_lag, network.n_stations
        self._values = _Summer(network)
        self._masks = _Summer(Network([abs(w) for w in network.matrices], network.n_stations))
        self._complete = self._masks(np.ones((1, network.n_stations)), 0)[0]

    def sums(self, z: np.ndarray) -> LagSums:
        """For (time, station) values that begin with ``max_lag`` earlier times."""
        seen = ~np.isnan(z)
        products, by_time = self._values(np.where(seen, z, 0.0), self.max_lag)
        if seen.all():
            cover = self._complete.repeat(self.max_lag + 1, axis=1) * by_time.shape[1]
        else:
            cover = self._masks(seen.astype(float), self.max_lag)[0]
        return LagSums(products, cover, [by_time])

    def covariances(self, sums: LagSums) -> Covariances:
        def per_pair(complete: np.ndarray, cover: np.ndarray) -> np.ndarray:
            some = cover > 1e-9 * self._complete.sum(axis=0)
            return np.where(some, complete, 0) / np.where(some, cover, 1) / self.n_stations

        gamma = (sums.products * per_pair(self._complete, sums.cover)).sum(axis=0)
        scale = per_pair(self._complete.sum(axis=0), sums.cover.sum(axis=0))[1:, :, 0]
        totals = sums.products.sum(axis=0)[:, :, 0]
        return Covariances(gamma, sums.cover[0, :, 0, 0], totals, np.hstack(sums.by_time), scale)


@dataclass(frozen=True)
class Covariances:
    gamma: np.ndarray  # (s, l, k), from s = 0
    pairs: np.ndarray  # at each s; n (T − s) without gaps
    totals: np.ndarray  # the plain sums behind γ_l0(s), as (s, l)
    by_time: np.ndarray  # what each time adds to totals[1:], flattened
    scale: np.ndarray  # from totals[1:] to γ

    @cached_property
    def score_covariance(self) -> np.ndarray:
        """Of totals[1:], if the past says nothing of a value's mean."""
        return self.by_time @ self.by_time.T

    def _serial_root(self) -> np.ndarray:
        """Whitens the totals, with the slow noise of those that clearly have some."""
        sizes = np.maximum(np.linalg.norm(self.by_time, axis=1), np.finfo(float).tiny)
        values, vectors = np.linalg.eigh(self.score_covariance / sizes / sizes[:, None])
        known = values > SINGULAR * values[-1]
        # The symmetric root keeps each lag apart from the others, as far as one can.
        root = (vectors[:, known] / np.sqrt(values[known])) @ vectors[:, known].T / sizes[:, None]
        seen = self.by_time.any(axis=0).astype(float)
        factors = np.array([slow_noise(centred(x, seen), seen) for x in root.T @ self.by_time])
        return root / np.sqrt(np.where(factors > _CLEARLY, factors, 1)) @ vectors[:, known]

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
        gamma, (lags, size) = self.gamma, self.scale.shape
        system = np.block(
            [[gamma[s - r] if s >= r else gamma[r - s].T for r in range(lags)] for s in range(lags)]
        )
        # Eliminating one term at a time leaves each one's last coefficient in its own row.
        system = np.column_stack([system, gamma[1:, :, 0].ravel()])
        floor, last = 1e-10 * np.diagonal(system), np.full(lags * size, np.nan)
        for i, row in enumerate(system):
            if row[i] > floor[i]:
                last[i] = row[-1] / row[i]
                system[i + 1 :] -= np.outer(system[i + 1 :, i] / row[i], row)
        rows = np.zeros((size, size))
        for lag in range(size):
            rows[lag, : lag + 1] = inverse(gamma[0, : lag + 1, : lag + 1])[-1]
        errors = np.sqrt(np.einsum("la,sab,lb->sl", rows, self._noise(robust), rows))
        return last.reshape(lags, size), errors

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
        whitened, effects = totals.ravel() @ root, root.T @ effects
        shares, _, rank, _ = np.linalg.lstsq(effects, whitened, rcond=1e-10)
        rest = whitened - effects @ shares
        return float(rest @ rest), len(rest) - int(rank)
