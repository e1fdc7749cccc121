"""The records that the compiled kernels share with the code that calls them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

INNOVATIONS = ("full", "diagonal", "scalar")
FULL, DIAGONAL, SCALAR = range(3)


class Plan(NamedTuple):
    """A model's structure, as the compiled steps read it."""

    p: int
    q: int
    first_time: int  # earlier times have no prediction, and a shock of zero
    tracked_ar: int
    table: np.ndarray  # rows of (curve, is MA, time lag, space lag), sorted by space lag
    bounds: np.ndarray  # the table's rows for space lag l are bounds[l]:bounds[l + 1]
    units: np.ndarray  # (row of the table, lane): 1 in the lane of that curve's derivative
    own_curve: np.ndarray  # for each tracked lag, its own-station curve, or −1
    spatial_curve: np.ndarray  # (matrix, tracked lag): the same for each space lag
    # The recursion numbers the stations in the network's order of visit, and so do these.
    visit: np.ndarray
    place: np.ndarray  # of each station in ``visit``
    link_start: np.ndarray
    link_column: np.ndarray
    link_offset: np.ndarray  # column × lanes
    link_weight: np.ndarray
    dense: np.ndarray  # the same matrices in full, where that is faster; else empty
    gaps: bool
    slopes: np.ndarray  # of a station's innovation on its neighbours' mean


class State(NamedTuple):
    """What the recursion carries from one time to the next, and its scratch space."""

    history: np.ndarray  # (p + q, station, lane): two rings, indexed by time modulo p and q
    doubt: np.ndarray  # (station, lag, lag): error covariance of the tracked lags after gaps
    prediction: np.ndarray  # (station, lane)
    innovation: np.ndarray  # (station, lane)
    scratch: np.ndarray
    sums: np.ndarray  # (4, station)
    slots: np.ndarray
    implied: np.ndarray  # each innovation's mean given the others, where a filter supplies it


class Filter(NamedTuple):
    """The filter's running estimates, and its scratch space."""

    kind: int
    coef: np.ndarray  # (curve, component)
    covariance: np.ndarray  # P, with rows padded to whole vectors
    precision: np.ndarray  # Σ⁻¹ as (station, station), or its diagonal as (1, station)
    marginal: np.ndarray  # the same over the observed stations alone
    pivots: np.ndarray  # each missing station's row when it was swept out
    weight: np.ndarray  # the observations behind each variance
    weighted: np.ndarray  # Σ⁻¹ [z X] as (station, lane)
    gain: np.ndarray  # (curve, coefficient): b′P, then the same after the s × s solve
    small: np.ndarray
    curves: np.ndarray
    vectors: np.ndarray
