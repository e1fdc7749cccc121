"""Spectral radii of the AR and MA operators, with the curves frozen at each time."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable

import numpy as np

from ..network import Network
from ..terms import Lags

_EXACT_SIZE = 400  # larger eigenproblems are approximated in a Krylov space
_KRYLOV_SIZE = 80
_NUDGE = 1e-6


def _ritz_values(apply: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Arnoldi's estimates of the outer eigenvalues.

    ARPACK may not converge here, because the leading eigenvalues of a large network cluster.
    """
    vectors = np.zeros((_KRYLOV_SIZE + 1, size))
    reduced = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
    start = 1 + np.random.default_rng(0).standard_normal(size)
    vectors[0] = start / np.linalg.norm(start)
    for k in range(_KRYLOV_SIZE):
        vector = apply(vectors[k])
        for _ in range(2):
            overlap = vectors[: k + 1] @ vector
            vector = vector - overlap @ vectors[: k + 1]
            reduced[: k + 1, k] += overlap
        reduced[k + 1, k] = np.linalg.norm(vector)
        if reduced[k + 1, k] < 1e-12:
            break
        vectors[k + 1] = vector / reduced[k + 1, k]
    return np.linalg.eigvals(reduced[: k + 1, : k + 1])


def _largest_root(coefs: np.ndarray) -> np.ndarray:
    """max |x| where x^p = Σ_s coefs[..., s − 1] x^(p − s)."""
    order = coefs.shape[-1]
    if order == 1:
        return np.abs(coefs[..., 0])
    if order == 2:
        half = coefs[..., 0] / 2
        root = np.sqrt(half**2 + coefs[..., 1] + 0j)
        return np.maximum(np.abs(half + root), np.abs(half - root))
    companion = np.zeros((*coefs.shape, order), dtype=coefs.dtype)
    companion[..., 0, :] = coefs
    companion[..., 1:, :-1] = np.eye(order - 1)
    return np.abs(np.linalg.eigvals(companion)).max(axis=-1)


def fades_over_cycle(radii: np.ndarray, steps: float) -> bool:
    """Whether each cycle of this many steps shrinks a shock, and no part of one doubles it."""
    growth, steps = np.r_[0, np.cumsum(np.log(np.maximum(radii, 1e-9)))], round(steps)
    if not steps < len(growth):
        return False
    surge = np.max(growth - np.minimum.accumulate(growth))
    return bool(surge < np.log(2) and np.max(growth[steps:] - growth[:-steps]) < 0)


class Roots:
    """Radii for x(t) = Σ c_sl W(l) x(t − s). For the MA part pass c = −θ.

    Curves that cycle need each time's ``phase``, or even samples might all fall in one season.
    Curves over fewer times than that are the record's first.
    """

    def __init__(self, network: Network, phase: np.ndarray | None = None) -> None:
        self.network, self._phase = network, phase
        self._spectra: dict[int, np.ndarray] = {0: np.zeros(1)}

    @functools.cached_property
    def _norms(self) -> np.ndarray:
        return self.network.row_sizes.max(axis=1)

    def _spectrum(self, space_lag: int) -> np.ndarray:
        if space_lag not in self._spectra:
            matrix, n = self.network.matrices[space_lag - 1], self.network.n_stations
            if n <= _EXACT_SIZE:
                values = np.linalg.eigvals(matrix.toarray())
            else:
                values = _ritz_values(matrix.dot, n)
            self._spectra[space_lag] = values[values.imag >= 0]
        return self._spectra[space_lag]

    def bound(self, lags: Lags, curves: np.ndarray) -> float:
        """A cheap upper bound on the radius over all times; infinite if it shows nothing."""
        if not lags:
            return 0.0
        total = float((self._norms[[lag for _, lag in lags]] @ np.abs(curves)).max())
        return total ** (1 / max(s for s, _ in lags)) if total < 1 else np.inf

    def profile(self, lags: Lags, curves: np.ndarray, work: float) -> np.ndarray:
        """Radii at every time, interpolated between as many as about ``work`` operations allow."""
        order, n = max((s for s, _ in lags), default=1), self.network.n_stations
        if len({lag for _, lag in lags if lag}) > 1:
            cost = 10 * min(n * order, _EXACT_SIZE) ** 3
        else:
            cost = min(n, _EXACT_SIZE) * (20 if order < 3 else 2000 + 30 * order**3)
        where = np.arange(curves.shape[1])
        if self._phase is not None:
            where = self._phase[: len(where)]
        distinct, first = np.unique(where, return_index=True)
        count = min(int(max(work / cost, 17)), len(distinct))
        picks = np.linspace(0, len(distinct) - 1, count).round().astype(int)
        return np.interp(where, distinct[picks], self.radii(lags, curves[:, first[picks]]))

    def radii(self, lags: Lags, curves: np.ndarray) -> np.ndarray:
        """The radius for each column of ``curves`` (term, time)."""
        if not lags:
            return np.zeros(curves.shape[1])
        distinct, where = np.unique(curves, axis=1, return_inverse=True)
        used = {lag for _, lag in lags if lag}
        if len(used) > 1:
            return self._companion_radii(lags, distinct)[where.ravel()]
        # With one matrix the polynomial splits along its eigenvalues.
        order = max(s for s, _ in lags)
        own, spatial = np.zeros((2, distinct.shape[1], order))
        for (s, lag), curve in zip(lags, distinct, strict=True):
            (spatial if lag else own)[:, s - 1] = curve
        largest = np.zeros(distinct.shape[1])
        for value in self._spectrum(max(used, default=0)):
            largest = np.maximum(largest, _largest_root(own + value * spatial))
        return largest[where.ravel()]

    def _companion_radii(self, lags: Lags, curves: np.ndarray) -> np.ndarray:
        n, order = self.network.n_stations, max(s for s, _ in lags)
        size, radii = n * order, []

        def advance(coef: np.ndarray, past: np.ndarray) -> np.ndarray:
            mixed = (coef @ past.reshape(order, -1)).reshape(len(coef), *past[:n].shape)
            return np.concatenate([sum(map(self.network.lag, itertools.count(), mixed)), past[:-n]])

        tables = np.zeros((curves.shape[1], 1 + max(lag for _, lag in lags), order))
        for (s, lag), curve in zip(lags, curves, strict=True):
            tables[:, lag, s - 1] = curve
        for coef in tables:
            if size <= _EXACT_SIZE:
                values = np.linalg.eigvals(advance(coef, np.eye(size)))
            else:
                values = _ritz_values(functools.partial(advance, coef), size)
            radii.append(np.abs(values).max())
        return np.array(radii)

    def screen(
        self, lags: Lags, curves: np.ndarray, safe: float = 1.0, thorough: bool = False
    ) -> np.ndarray:
        """Radii at every time, good enough for a guard: the bound where it is below ``safe``."""
        n_times = curves.shape[1]
        if (bound := self.bound(lags, curves)) < safe:
            return np.full(n_times, bound)
        return self.profile(lags, curves, 5e6 if thorough else 2e5)

    def gradients(self, lags: Lags, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The radii, and their derivatives with respect to the curves as (term, time)."""
        nudges = _NUDGE * np.eye(len(lags) + 1)[1:]
        radii = self.radii(lags, (curves[:, None] + nudges[..., None]).reshape(len(lags), -1))
        radii = radii.reshape(len(lags) + 1, -1)
        return radii[0], (radii[1:] - radii[0]) / _NUDGE
