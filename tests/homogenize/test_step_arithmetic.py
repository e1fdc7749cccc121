"""The parts of the search for steps, against plain and slow formulas."""

import itertools

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

from xtvstarma._homogenize.annual_phases import annual_functions
from xtvstarma._homogenize.contrasts import Contrasts
from xtvstarma._homogenize.joint_errors import tiles, without_weak_steps
from xtvstarma._homogenize.partition import Prior, Segments, _optimal_partition, date_gains
from xtvstarma._model.shock_estimation import fit_shocks
from xtvstarma._model.station_order import order_stations

SEEDS = st.integers(0, 2**32 - 1)
QUICK = settings(max_examples=10, deadline=None, derandomize=True)


def network(rng, n=5, length=48):
    """Contrasts with gaps, and each time's matrix P in full."""
    sample = rng.standard_normal((200, n)) * rng.uniform(0.5, 2, n) + rng.standard_normal((200, 1))
    model = fit_shocks(sample, order_stations(rng.random((n, 2)), np.arange(n), 3))
    covariance, seen = np.linalg.inv(model.precision.toarray()), rng.random((n, length)) > 0.3
    matrices = np.zeros((length, n, n))
    for matrix, here in zip(matrices, seen.T, strict=True):
        if here.any():
            precision = np.linalg.inv(covariance[np.ix_(here, here)])
            sums = precision.sum(axis=1)
            matrix[np.ix_(here, here)] = precision - np.outer(sums, sums) / sums.sum()
    return Contrasts(model, seen), matrices


@QUICK
@given(SEEDS)
def test_contrasts_are_those_of_the_stations_that_report(seed):
    contrasts, matrices = network(rng := np.random.default_rng(seed))
    residuals = rng.standard_normal(contrasts.seen.shape)
    close(contrasts.scores(residuals), np.einsum("tij,jt->it", matrices, residuals), 1e-4)
    close(contrasts.weights, np.einsum("tii->it", matrices), 1e-4)


@QUICK
@given(SEEDS)
def test_the_joint_fit_is_penalised_least_squares(seed):
    contrasts, matrices = network(rng := np.random.default_rng(seed))
    starts = rng.random(contrasts.seen.shape) < 0.04
    starts[:, 0] = True
    segments = Segments(starts, annual_functions(np.arange(48) / 12, 1)[1:])
    values, count = rng.standard_normal(starts.shape), starts.sum()
    design = np.stack([segments.expand(unit.reshape(-1, 3)) for unit in np.eye(3 * count)])
    same = segments.station[:, None] == segments.station
    centring = np.eye(count) - same / same.sum(axis=1)
    # The levels' covariance is that of a staircase with a random mean step, plus noise.
    stairs = centring @ np.arange(count)
    levels = np.linalg.pinv(2 * centring + np.outer(stairs, stairs) / 2, 1e-10)
    penalty = np.kron(levels, np.diag([1, 0, 0])) + np.kron(centring, np.diag([0, 5, 5]))
    gram = np.einsum("ait,tij,bjt->ab", design, matrices, design, optimize=True) + penalty
    target = np.einsum("ait,tij,jt->a", design, matrices, values)
    expected = np.linalg.lstsq(gram, target, rcond=1e-10)[0].reshape(-1, 3)
    found = segments.fit_jointly(contrasts, values, 0 * expected, Prior(2, 0.2, 0), 200)
    close(segments.about_station(found), segments.about_station(expected), 0.02)


@QUICK
@given(SEEDS)
def test_the_partition_is_the_best_of_all(seed):
    rng = np.random.default_rng(seed)
    evidence, penalties = 3 * rng.standard_normal((1, 8, 8)), rng.random((1, 8))

    def merit(inner):
        pairs = itertools.pairwise([0, *inner, 7])
        return sum(evidence[0, b, a] for a, b in pairs) - penalties[0, list(inner)].sum()

    every = (x for count in range(7) for x in itertools.combinations(range(1, 7), count))
    assert np.flatnonzero(_optimal_partition(evidence, penalties)).tolist() == [
        0,
        *max(every, key=merit),
    ]


@QUICK
@given(SEEDS, st.integers(0, 9))
def test_a_dates_gain_is_the_fall_in_the_sum_of_squares(seed, date):
    values, difference, weights = np.random.default_rng(seed).random((3, 10))
    residuals = np.array([values - difference * (np.arange(10) >= k) for k in range(10)])
    squares = residuals**2 @ weights
    close(date_gains(difference, weights * residuals[date], weights, date), squares[date] - squares)


@QUICK
@given(SEEDS)
def test_a_tile_has_the_covariance_of_generalised_least_squares(seed):
    contrasts, matrices = network(np.random.default_rng(seed))
    close(contrasts.among(np.arange(5)), matrices, 1e-6)
    starts = np.arange(48) == np.array([[10], [20], [22], [30], [0]])
    starts[:, 0] = True
    segments = Segments(starts, np.empty((0, 48)))
    design = np.zeros((9, 5, 48))
    for row, station, time in zip(design, segments.station, segments.time, strict=True):
        row[station, time:] = 1
    expected = np.linalg.pinv(np.einsum("ait,tij,bjt->ab", design, matrices, design), 1e-10)
    (tile,) = tiles(segments, np.ones(9), contrasts, np.arange(5), 0)
    steps = segments.is_step
    close(tile.covariance.diagonal()[steps] / expected.diagonal()[steps], 1, 0.05)


def test_dropping_weak_steps_is_fitting_without_them():
    rng = np.random.default_rng(0)
    design = rng.standard_normal((60, 4)) + rng.standard_normal((60, 1))
    values = design @ [3, 0, -2, 0] + rng.standard_normal(60)
    sizes = np.linalg.lstsq(design, values)[0]
    found, kept = without_weak_steps(sizes, np.linalg.inv(design.T @ design), np.full(4, 9))
    assert kept.tolist() == [True, False, True, False]
    close(found[kept], np.linalg.lstsq(design[:, kept], values)[0])
