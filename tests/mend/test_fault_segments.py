import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from support import close

from xtvstarma._mend.comparison import Calendar, NeighbourComparison, Quantity
from xtvstarma._mend.fault_checks import offset_stretches
from xtvstarma._mend.fault_codes import Findings
from xtvstarma._mend.fault_runs import best_segments, runs_of
from xtvstarma._numerics import robust

SEEDS = st.integers(0, 10_000)


@given(SEEDS, st.sampled_from([0.5, 2, 4]))
def test_the_segments_are_the_best_of_all_that_are_possible(seed, penalty):
    rng = np.random.default_rng(seed)
    evidence = np.where(rng.random(10) < 0.15, np.nan, 2 * rng.standard_normal(10))
    best = max(
        np.nansum(evidence[mask]) - penalty * len(runs_of(mask))
        for mask in map(np.array, itertools.product([False, True], repeat=10))
    )
    found = [np.nansum(evidence[t]) - penalty for _, t in best_segments(evidence[None], penalty)]
    close(sum(found), best)


@given(SEEDS)
def test_findings_give_their_codes_back_for_any_times(seed):
    rng = np.random.default_rng(seed)
    codes, order = rng.choice([0, 0, 4, 11], (4, 10)).repeat(2, axis=1), rng.permutation(4)
    first, stop = np.sort(rng.choice(21, 2, replace=False))
    found = Findings.of(codes[order[:1]], order[:1]) + Findings.of(codes[order[1:]], order[1:])
    close(found.codes(first, stop, 4), codes.T[first:stop])


@given(SEEDS, st.floats(0, 1))
def test_quantiles_equal_those_of_numpy(seed, share):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((3, 30)) < 0.3, np.nan, rng.standard_normal((3, 30)))
    close(robust.quantiles(values, share)[0][:, 0], np.nanquantile(values, share, axis=1))


def test_a_mild_offset_is_a_fault_for_a_year_and_a_move_if_it_stays():
    """The stations drift, and the offset is about five times the spread of that."""
    t = np.arange(15_000)
    levels = np.tile(np.sin(t / 58), (3, 1))
    levels[0, -365:] = levels[1, -730:] = 3.3
    departures = levels + np.random.default_rng(0).standard_normal(levels.shape)
    calendar, n_reporting = Calendar(t / 365.25 % 1, 0 * t, 365.25, 1), np.full(levels.shape, 2)
    network = NeighbourComparison(
        departures, 0 * departures, n_reporting, Quantity.of(departures), calendar, slice(None)
    )
    flagged = offset_stretches(network, departures, gross_only=False)
    assert flagged[0, -365:].mean() > 0.9
    assert flagged[1, -730:].mean() < 0.1
