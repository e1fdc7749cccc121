"""The windows that every search for spikes shares, against plain formulas."""

import numpy as np
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import close

from xtvstarma._numerics import robust
from xtvstarma._numerics.spikes import block_median, running_median


@given(st.integers(0, 10_000))
def test_a_window_that_skips_gaps_is_a_median_filter_of_the_observed_values(seed):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((4, 12)) < 0.5, np.nan, rng.standard_normal((4, 12)))
    medians = running_median(values, range(-2, 3), skip_gaps=True)
    for row, found in zip(values, medians, strict=True):
        seen = ~np.isnan(row)
        if seen.sum() < 5:
            assert np.isnan(found).all()
        else:
            close(found[seen], scipy.ndimage.median_filter(row[seen], 5, mode="mirror"))


def test_blocks_are_stretched_to_cover_the_record():
    close(block_median(np.arange(7.0)[None], 3)[0], [1.5] * 4 + [5] * 3)


def test_the_deviation_of_an_even_count_takes_both_middle_values():
    close(robust.deviation(np.array([1, -2, np.nan, 4, -9])), [3 * robust.MEDIAN_TO_SD])
