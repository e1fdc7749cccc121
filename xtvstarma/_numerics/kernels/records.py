"""The records that the compiled kernels share with the code that calls them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

INNOVATIONS = ("full", "diagonal", "scalar")
FULL, DIAGONAL, SCALAR = range(3)

# These name the rows of State.work. The revisions of the fills take one row for each age.
PREDICTION, INNOVATION, GRADIENT, EFFECT, WHITE, WHITE_EFFECT, REVISION = range(7)
# These name the first rows of System.vectors. The others are private to ``completion``.
SOLUTION, SOURCE, WHITENED = range(3)
SYSTEM_ROWS = 9

LEVEL_BITS = 10  # Influence.table has 2**LEVEL_BITS quantiles.
REACH = 6.0  # Influence.table covers the bounds within this many standard deviations of zero.
# A value is over-relaxed only if its bound lies this many standard deviations above its mean, since
# nearer the bound most such moves would be rejected. The sampler is exact for any value of this.
ROOM_TO_RELAX = 0.5


class RecursionPlan(NamedTuple):
    """A model's structure, as the compiled steps read it."""

    p: int
    q: int
    first_time: int  # earlier times have no prediction, and a shock of zero
    derivatives: bool  # without them only the first lane counts
    whiten: bool  # whether the moments are of L e, and not of e
    keep_rows: bool  # whether they are the lanes themselves, and not their products
    table: np.ndarray  # rows of (curve, is MA, time lag, space lag), sorted by space lag
    bounds: np.ndarray  # the table's rows for space lag l are bounds[l]:bounds[l + 1]
    units: np.ndarray  # (row of the table, lane): 1 in the lane of that curve's derivative
    # The links hold W(1), W(2), … as stacked CSR matrices. Given a model of the shocks, they go on
    # with L, L′, W(1)′, W(2)′, …
    link_start: np.ndarray
    link_offset: np.ndarray  # column × lanes
    link_weight: np.ndarray
    dense: np.ndarray  # Network.dense or, without derivatives, Network.strips


class State(NamedTuple):
    """What the recursion carries from one time to the next, and its scratch space."""

    history: np.ndarray  # (p + q, station, lane): two rings, indexed by time modulo p and q
    missing: np.ndarray  # a ring of the last times: a count, then that many missing stations
    factors: np.ndarray  # (time of that ring, station, lane): the preconditioners for those gaps
    involved: np.ndarray  # likewise: a count, then the rows of L that hold a gap; −1 if scattered
    work: np.ndarray  # (row, station, lane): the prediction, the innovation, then scratch
    slots: np.ndarray  # scratch: where in the history each term's lagged values start
    held: np.ndarray  # how many fills were held back from running away


class Precision(NamedTuple):
    """Q = Σ⁻¹, and room to solve with its rows and columns for a few stations."""

    start: np.ndarray
    column: np.ndarray
    weight: np.ndarray
    inverse_diagonal: np.ndarray
    tolerance: float  # as in System; these solves cost little, and are run further
    rough_tolerance: float
    place: np.ndarray  # each station's number among those chosen; −1 between uses
    # The ``sub`` arrays hold Q among the chosen stations, as a CSR matrix.
    sub_start: np.ndarray
    sub_offset: np.ndarray
    sub_weight: np.ndarray
    vectors: np.ndarray  # (row, chosen station, lane)


class System(NamedTuple):
    """L, where Σ⁻¹ = L′L, and room to solve for some stations' shocks given the others'."""

    slots: int  # the entries in each row beside the diagonal, padded with zeros
    parents: np.ndarray  # their columns, times LANES, for each station in turn
    weights: np.ndarray
    scale: np.ndarray  # 1 / the diagonal
    order: np.ndarray  # the stations in the order that makes L triangular
    tolerance: float  # the share of the squared gradient that a completion may leave
    rough_tolerance: float  # the same for the revision, which needs only a good direction
    vectors: np.ndarray  # (row, station, lane)
    precision: Precision


class Filter(NamedTuple):
    """The filter's running estimates, and its scratch space."""

    kind: int  # FULL, DIAGONAL or SCALAR: the form of Σ
    coef: np.ndarray  # (curve, component)
    covariance: np.ndarray  # P, with rows padded to whole vectors
    precision: np.ndarray  # Σ⁻¹ as (station, station), or its diagonal as (1, station)
    marginal: np.ndarray  # the same over the observed stations alone
    weight: np.ndarray  # the observations behind each variance
    weighted: np.ndarray  # Σ⁻¹ [z X] as (station, lane)
    gain: np.ndarray  # (curve, coefficient): b′P, then the same after the s × s solve
    small: np.ndarray  # the two sides of that solve
    curves: np.ndarray  # the curves' values at the present time
    vectors: np.ndarray  # (row, station): the residual, and scratch


class Influence(NamedTuple):
    """How one latent value moves the whitened shocks: through L now, and through each L W later."""

    lag: np.ndarray  # of each term; the first is L's, and is 0
    start: np.ndarray  # (term, station + 1): the terms' columns
    offset: np.ndarray  # row × lanes
    weight: np.ndarray
    gram: np.ndarray  # (station, term, term): the products of columns that share a lag
    diagonal: np.ndarray  # of L
    visit: np.ndarray  # the stations in the order that makes L triangular
    table: np.ndarray  # (level, bound): quantiles of a standard normal below the bound
