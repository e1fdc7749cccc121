"""How the model carries a shock forward in time, and whether the shock dies away.

``Process`` steps the model, for simulations, forecasts and impulse responses. ``SpectralRadii``
gives the spectral radius of its AR or MA ``Operator``, with the curves frozen at each time. With
one matrix W and shared curves, that is the largest |x| over the eigenvalues λ of W, where

    x^p = Σ_s (c_s0 + λ c_s1) x^(p − s).

Otherwise it comes from the companion matrix, which maps the last p values to the next p.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from .._numerics.network import Network
from .curves import Curves
from .terms import Lags, Terms

_MAX_EXACT_SIZE = 400  # larger eigenproblems are approximated in a Krylov space
_KRYLOV_SIZE = 80
_FINITE_DIFFERENCE_STEP = 1e-6
_MIN_SAMPLED_TIMES = 17
_QUICK_SCREEN_OPERATIONS = 2e5
_THOROUGH_SCREEN_OPERATIONS = 5e6


class Process:
    """z(t) = Σ φ W z(t − s) + Σ θ W e(t − s) + e(t), for arrays of (station, path).

    ``values`` and ``shocks`` are the past, latest first; what is not given is zero.
    """

    def __init__(
        self,
        terms: Terms,
        network: Network,
        values: Iterable[np.ndarray] = (),
        shocks: Iterable[np.ndarray] = (),
    ) -> None:
        self._network = network
        self._values = deque(values, maxlen=terms.p)
        self._shocks = deque(shocks, maxlen=terms.q)
        # Each space lag lists its terms: the curve's number, the past that it reads, and the age.
        self._by_space_lag: dict[int, list[tuple[int, deque[np.ndarray], int]]] = {}
        for k, (s, lag) in enumerate(terms.lags):
            past = self._values if k < len(terms.ar) else self._shocks
            self._by_space_lag.setdefault(lag, []).append((k, past, s - 1))

    def step(
        self, curves: Curves, shock: np.ndarray, forcing: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The next z. ``curves`` are at one time, or at one for each path.

        ``forcing`` is the covariates' part.
        """
        value = shock + forcing
        for lag, terms in self._by_space_lag.items():
            parts = [(k, past[age]) for k, past, age in terms if age < len(past)]
            if parts:
                value = value + curves.lagged_sum(self._network, lag, parts)
        self._values.appendleft(value)
        self._shocks.appendleft(shock)
        return value


def _ritz_values(apply: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Arnoldi's estimates of the outer eigenvalues.

    ARPACK may not converge here, because the leading eigenvalues of a large network cluster.
    """
    vectors = np.zeros((_KRYLOV_SIZE + 1, size))
    hessenberg = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
    start = 1 + np.random.default_rng(0).standard_normal(size)
    vectors[0] = start / np.linalg.norm(start)
    for k in range(_KRYLOV_SIZE):
        vector = apply(vectors[k])
        for _ in range(2):  # A second Gram–Schmidt pass removes the first one's rounding errors.
            overlap = vectors[: k + 1] @ vector
            vector = vector - overlap @ vectors[: k + 1]
            hessenberg[: k + 1, k] += overlap
        hessenberg[k + 1, k] = np.linalg.norm(vector)
        if hessenberg[k + 1, k] < 1e-12:
            break
        vectors[k + 1] = vector / hessenberg[k + 1, k]
    return np.linalg.eigvals(hessenberg[: k + 1, : k + 1])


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
    log_growth = np.r_[0, np.cumsum(np.log(np.maximum(radii, 1e-9)))]
    length = round(steps)
    if length >= len(log_growth):
        return False
    largest_surge = np.max(log_growth - np.minimum.accumulate(log_growth))
    over_each_cycle = log_growth[length:] - log_growth[:-length]
    return bool(largest_surge < np.log(2) and np.max(over_each_cycle) < 0)


class Operator(NamedTuple):
    """x(t) = Σ c_sl W(l) x(t − s): the AR part or, with c = −θ, the inverse of the MA part."""

    lags: Lags
    curves: Curves

    @classmethod
    def ar(cls, terms: Terms, curves: Curves) -> Operator:
        return cls(terms.ar, curves.of_terms(terms.ar_columns))

    @classmethod
    def ma(cls, terms: Terms, curves: Curves) -> Operator:
        return cls(terms.ma, curves.of_terms(terms.ma_columns, -1))

    @property
    def order(self) -> int:
        return max((s for s, _ in self.lags), default=1)

    @property
    def splits(self) -> bool:
        """Whether it is a polynomial in one matrix, and so splits along that one's eigenvalues."""
        return not self.curves.by_place and len({lag for _, lag in self.lags if lag}) < 2


class SpectralRadii:
    """The spectral radii of operators on a network. Below 1, a disturbance fades.

    Curves that cycle need each time's ``phase``, or even samples might all fall in one season.
    Curves over fewer times than that are the record's first.
    """

    def __init__(self, network: Network, phase: np.ndarray | None = None) -> None:
        self.network = network
        self._phase = phase
        self._spectra: dict[int, np.ndarray] = {0: np.zeros(1)}

    def _spectrum(self, space_lag: int) -> np.ndarray:
        """The eigenvalues of W, or its outer ones if it is large. Of a conjugate pair, only one."""
        if space_lag not in self._spectra:
            matrix = self.network.matrices[space_lag - 1]
            n = self.network.n_stations
            if n <= _MAX_EXACT_SIZE:
                values = np.linalg.eigvals(matrix.toarray())
            else:
                values = _ritz_values(matrix.dot, n)
            self._spectra[space_lag] = values[values.imag >= 0]
        return self._spectra[space_lag]

    def bound(self, operator: Operator) -> float:
        """A cheap upper bound on the radius over all times; infinite if it shows nothing."""
        if not operator.lags:
            return 0.0
        row_sizes = self.network.row_sizes[[lag for _, lag in operator.lags]]
        total = operator.curves.largest_row_sum(row_sizes)
        return total ** (1 / operator.order) if total < 1 else np.inf

    def profile(self, operator: Operator, work: float) -> np.ndarray:
        """Radii at every time, interpolated between as many as about ``work`` operations allow."""
        order = operator.order
        n = self.network.n_stations
        if operator.splits:
            cost_per_eigenvalue = 20 if order < 3 else 2000 + 30 * order**3
            cost_per_time = min(n, _MAX_EXACT_SIZE) * cost_per_eigenvalue
        else:
            cost_per_time = 10 * min(n * order, _MAX_EXACT_SIZE) ** 3
        position = np.arange(operator.curves.n_times)
        if self._phase is not None:
            position = self._phase[: len(position)]
        distinct, first_time = np.unique(position, return_index=True)
        count = min(int(max(work / cost_per_time, _MIN_SAMPLED_TIMES)), len(distinct))
        picks = np.linspace(0, len(distinct) - 1, count).round().astype(int)
        sampled = Operator(operator.lags, operator.curves.at(first_time[picks]))
        return np.interp(position, distinct[picks], self.radii(sampled))

    def radii(self, operator: Operator) -> np.ndarray:
        """The radius at each of the curves' times."""
        lags, curves = operator
        if not lags:
            return np.zeros(curves.n_times)
        distinct, where = np.unique(curves.series, axis=1, return_inverse=True)
        if not operator.splits:
            frozen = curves.with_series(distinct).each_time()
            radii = np.array([self._companion_radius(Operator(lags, x)) for x in frozen])
            return radii[where.ravel()]

        own, spatial = np.zeros((2, distinct.shape[1], operator.order))
        for (s, lag), curve in zip(lags, distinct, strict=True):
            coefs = spatial if lag else own
            coefs[:, s - 1] = curve
        largest = np.zeros(distinct.shape[1])
        for eigenvalue in self._spectrum(max(lag for _, lag in lags)):
            largest = np.maximum(largest, _largest_root(own + eigenvalue * spatial))
        return largest[where.ravel()]

    def _companion_radius(self, operator: Operator) -> float:
        """The spectral radius of the companion matrix, for curves at one time."""
        n = self.network.n_stations
        terms = Terms(operator.lags)
        size = n * operator.order

        def advance(past: np.ndarray) -> np.ndarray:
            process = Process(terms, self.network, np.split(past, operator.order))
            return np.concatenate([process.step(operator.curves, 0 * past[:n]), past[:-n]])

        # Curves by place need this at many times, where Arnoldi's estimate is far quicker.
        if size <= (_KRYLOV_SIZE if operator.curves.by_place else _MAX_EXACT_SIZE):
            return float(np.abs(np.linalg.eigvals(advance(np.eye(size)))).max())
        return float(np.abs(_ritz_values(advance, size)).max())

    def screen(self, operator: Operator, safe: float = 1.0, thorough: bool = False) -> np.ndarray:
        """Radii at every time, good enough for a guard: the bound where it is below ``safe``."""
        bound = self.bound(operator)
        if bound < safe:
            return np.full(operator.curves.n_times, bound)
        work = _THOROUGH_SCREEN_OPERATIONS if thorough else _QUICK_SCREEN_OPERATIONS
        return self.profile(operator, work)

    def slowest(self, terms: Terms, curves: Curves, safe: float) -> float:
        """The largest screened radius of a model's AR and MA parts."""
        parts = Operator.ar(terms, curves), Operator.ma(terms, curves)
        return float(max(self.screen(part, safe).max() for part in parts))

    def gradients(self, operator: Operator) -> tuple[np.ndarray, np.ndarray]:
        """The radii, and their derivatives with respect to the free series as (row, time)."""
        series = operator.curves.free_series
        # The curves are copied end to end along time: once as they are, then with each row nudged.
        nudges = _FINITE_DIFFERENCE_STEP * np.eye(len(series) + 1)[1:]
        copies = operator.curves.at(np.tile(np.arange(series.shape[1]), len(series) + 1))
        nudged = (series[:, None] + nudges[..., None]).reshape(len(series), -1)
        radii = self.radii(Operator(operator.lags, copies.with_free_series(nudged)))
        radii = radii.reshape(len(series) + 1, -1)
        return radii[0], (radii[1:] - radii[0]) / _FINITE_DIFFERENCE_STEP
