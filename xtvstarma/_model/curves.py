"""The coefficients φ, θ and β over time. Whatever applies the model gets them from here.

``Curves`` is the interface. ``SharedCurves`` are the same at every station, and ``PlaceCurves``
differ by region or smoothly with place. ``Places`` turns an estimator's series into either kind.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from .._numerics.network import Network
from .terms import Terms

# A bound on smooth curves is taken at this many times: 16 for each of 16 slow functions.
_BOUND_TIMES = 256
_BOUND_CELLS_AT_ONCE = 2**20

# A curve's number, and the (station,) or (station, path) values that it multiplies.
Part = tuple[int, np.ndarray]


@dataclass(frozen=True, eq=False)
class Curves(ABC):
    """The coefficient c_k(i, t) of each term k, at the station i whose value it predicts.

    Every kind of curve is a linear map of a few ``series`` over time. So picking times, and
    continuing the curves beyond the record, are the same for all kinds.
    """

    series: np.ndarray  # (row, time)

    by_place: ClassVar[bool]

    @property
    def n_times(self) -> int:
        return self.series.shape[1]

    def with_series(self, series: np.ndarray) -> Self:
        return replace(self, series=series)

    def at(self, times: slice | Sequence[int] | np.ndarray) -> Self:
        return self.with_series(self.series[:, times])

    def each_time(self) -> Iterator[Self]:
        """The curves frozen at each of their times in turn."""
        return (self.with_series(column[:, None]) for column in self.series.T)

    def spread_times(self, count: int) -> np.ndarray:
        """About ``count`` times, with both ends. Steps of the golden ratio suit any cycle."""
        shares = np.arange(count) * (np.sqrt(5) - 1) / 2 % 1
        return np.unique(np.r_[shares * self.n_times, self.n_times - 1].astype(int))

    def time_mean(self) -> Self:
        return self.with_series(self.series.mean(axis=1, keepdims=True))

    @property
    def width(self) -> int:
        """How many series an estimator fits for each term: one, or one for each region."""
        return 1

    @property
    def free_series(self) -> np.ndarray:
        """The series that an estimator fits, as (term and then region, time)."""
        return self.series

    def with_free_series(self, series: np.ndarray) -> Self:
        """The same kind of curves, with other ``free_series``."""
        return self.with_series(series)

    def free_columns(self, columns: np.ndarray) -> np.ndarray:
        """From each term's (time, station) regressor to those of the ``free_series``."""
        return columns

    @property
    def table(self) -> np.ndarray:
        """``values`` as (term, time, station), where shared curves have one station."""
        return self.values if self.by_place else self.values[..., None]

    @property
    @abstractmethod
    def values(self) -> np.ndarray:
        """(term, time), or (term, time, station) if ``by_place``. Pick few times first."""

    @property
    @abstractmethod
    def network_mean(self) -> np.ndarray:
        """(term, time), averaged over the stations."""

    @abstractmethod
    def of_terms(self, terms: slice | np.ndarray, sign: float = 1.0) -> Self:
        """Some of the curves, times ``sign``."""

    @abstractmethod
    def lagged_sum(self, network: Network, space_lag: int, parts: Sequence[Part]) -> np.ndarray:
        """Σ c_k W(space_lag) x_k, for curves at one time or at one time for each path."""

    @abstractmethod
    def forcing(self, terms: slice, covariates: np.ndarray) -> np.ndarray:
        """Σ β(t) x(t) as (time, station), from (covariate, time, station) values."""

    @abstractmethod
    def largest_row_sum(self, row_sizes: np.ndarray) -> float:
        """A bound on Σ_k |c_k(i, t)| row_sizes[k, i] over all stations and times."""


@dataclass(frozen=True, eq=False)
class SharedCurves(Curves):
    """All stations have the same curves, which are the ``series`` themselves."""

    by_place: ClassVar[bool] = False

    def with_series(self, series: np.ndarray) -> Self:
        # This avoids ``replace``, which would slow each step of a simulation.
        return type(self)(series)

    @property
    def values(self) -> np.ndarray:
        return self.series

    @property
    def network_mean(self) -> np.ndarray:
        return self.series

    def of_terms(self, terms: slice | np.ndarray, sign: float = 1.0) -> Self:
        return self.with_series(sign * self.series[terms])

    def lagged_sum(self, network: Network, space_lag: int, parts: Sequence[Part]) -> np.ndarray:
        # A shared coefficient commutes with W, so one product serves all the time lags.
        first, *others = (self.series[k] * values for k, values in parts)
        return network.lag(space_lag, sum(others, first))

    def forcing(self, terms: slice, covariates: np.ndarray) -> np.ndarray:
        return np.einsum("xt,xti->ti", self.series[terms], covariates)

    def largest_row_sum(self, row_sizes: np.ndarray) -> float:
        return float((row_sizes.max(axis=1) @ np.abs(self.series)).max())


@dataclass(frozen=True, eq=False)
class PlaceCurves(Curves):
    """c_k(i, t) = Σ_m patterns[k, m, i] c_km(t), with a row of ``series`` for each k and m.

    For regions, the patterns are their indicators. For local curves, the first is the constant,
    with the network's curve; each other is the stations' departures along one function of time.
    """

    patterns: np.ndarray  # (term, pattern, station)
    n_free: int  # how many of the first patterns have series that an estimator fits

    by_place: ClassVar[bool] = True

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached values are large, so they are not sent to other processes.
        return PlaceCurves, (self.series, self.patterns, self.n_free)

    @property
    def by_pattern(self) -> np.ndarray:
        """The series as (term, pattern, time)."""
        return self.series.reshape(*self.patterns.shape[:2], self.n_times)

    @property
    def width(self) -> int:
        return self.n_free

    @property
    def free_series(self) -> np.ndarray:
        return self.by_pattern[:, : self.n_free].reshape(-1, self.n_times)

    def with_free_series(self, series: np.ndarray) -> Self:
        # A shorter ``series`` covers the first times of the record.
        changed = self.by_pattern[..., : series.shape[1]].copy()
        changed[:, : self.n_free] = series.reshape(len(changed), self.n_free, -1)
        return self.with_series(changed.reshape(-1, series.shape[1]))

    def free_columns(self, columns: np.ndarray) -> np.ndarray:
        masked = columns[:, None] * self.patterns[:, : self.n_free, None]
        return masked.reshape(-1, *columns.shape[1:])

    @cached_property
    def values(self) -> np.ndarray:
        return self.by_pattern.mT @ self.patterns

    def by_station(self) -> np.ndarray:
        """``values`` as (term, station, time), in that order in memory too."""
        return self.patterns.mT @ self.by_pattern

    @property
    def network_mean(self) -> np.ndarray:
        return np.einsum("km,kmt->kt", self.patterns.mean(axis=2), self.by_pattern)

    def of_terms(self, terms: slice | np.ndarray, sign: float = 1.0) -> Self:
        series = sign * self.by_pattern[terms].reshape(-1, self.n_times)
        return replace(self, series=series, patterns=self.patterns[terms])

    def lagged_sum(self, network: Network, space_lag: int, parts: Sequence[Part]) -> np.ndarray:
        first, *others = ((self.values[k] * network.lag(space_lag, x).T).T for k, x in parts)
        return sum(others, first).reshape(parts[0][1].shape)

    def forcing(self, terms: slice, covariates: np.ndarray) -> np.ndarray:
        return (self.of_terms(terms).values * covariates).sum(axis=0)

    def largest_row_sum(self, row_sizes: np.ndarray) -> float:
        times = self.spread_times(_BOUND_TIMES)
        n_groups = len(times) * row_sizes.size // _BOUND_CELLS_AT_ONCE + 1
        groups = np.array_split(times, min(n_groups, len(times)))
        sums = (np.einsum("kti,ki->ti", np.abs(self.at(x).values), row_sizes) for x in groups)
        return float(max(x.max() for x in sums))


class Places:
    """How curves depend on place. In this base class they do not: all stations share each one.

    An estimator fits ``width`` series for each term, and these methods make curves of them.
    Subclasses give each region its own series, or add each station's departures.
    """

    @property
    def width(self) -> int:
        return 1

    @property
    def shares(self) -> np.ndarray:
        """The share of the stations that each of a term's series serves."""
        return np.ones(1)

    @property
    def edf(self) -> float:
        """The effective parameters beyond those of the estimator's series."""
        return 0.0

    def curves(self, terms: Terms, series: np.ndarray) -> Curves:
        """The curves that an estimator's (term and then region, time) series stand for."""
        return SharedCurves(series)

    def series_weights(self, coef: np.ndarray) -> np.ndarray:
        """From the estimator's weights on the components to those of all the curves' series."""
        return coef

    def widened(self, covariance: np.ndarray) -> np.ndarray:
        """The covariance of the estimator's weights, with whatever noise it could not see."""
        return covariance

    def saved_arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, str]]:
        """What a fit saves, by name: the dimensions before the stations, values and a label."""
        return {}

    def saved_settings(self) -> dict[str, Any]:
        """The entries that a saved fit's settings get."""
        return {"regions": None, "local": None}
