"""Each value of one block against its estimate from all the others.

A gross error spoils the estimates of the values around it, so those seem wrong too. ``score_block``
therefore works in rounds: it sets every suspect value aside and scores again, after which only the
error itself still stands out. Arrays are (station, time).
"""

from __future__ import annotations

import numpy as np
import scipy

from .._blocks import Block
from .._blocks.block import PerVariable
from .._numerics.spikes import block_median, spike_scores, tail_reach
from .conditioning import Gaps
from .smoother import Smoother, TimeBlock

SEASON_REACH = 45  # steps on either side for a station's own scale: three months of daily data
_CLIPPED_SCORE = 3.0  # the three-sigma convention, so that an error adds little to a scale
_CLIPPED_MEAN_SQUARE = 0.995  # the mean of min(z², 9), for a normal z
# The model's own scale counts as this many scores of the season, and of the neighbours. Fewer would
# follow rough weather more closely, and make the scales noisier.
_SEASON_PRIOR_SCORES = 12.0
_NEIGHBOUR_PRIOR_SCORES = 6.0
_LEAP_WINDOW = 31  # steps: a month of daily data
# A value beyond this score says nothing about the others. Under one sound value in a thousand
# passes it in the Irish and Midwest records.
_SET_ASIDE_SCORE = 5.0
_MAX_ROUNDS = 4  # the set that is aside has nearly always settled by the second
_SETTLED_SHARE = 0.2  # of that set, which may still be changing
_EARLY_ROUND_TOLERANCE = 0.01  # of a solve, in standard deviations
_MANY_LEAPS = 0.1  # as a share of one time's values; sound ones leap once in thousands
_MAX_PRECISION_PROBES = 200  # which measure a variance to 10%


def score_block(job: tuple[Smoother, None], block: Block) -> np.ndarray:
    """The estimate from the others and the score, as (time, 2, station).

    The block's last array is true at the values that are known to be faulty.
    """
    smoother, _ = job
    *arrays, faulty = block.arrays
    time_block = TimeBlock(smoother, block._replace(arrays=PerVariable.of(arrays)))
    missing = time_block.missing
    faulty = faulty.T & ~missing
    values = time_block.z[:, 0, : missing.shape[1]].copy()
    is_linked = (smoother.model.shocks.precision != 0).astype(float)
    links = scipy.sparse.csr_array(is_linked - scipy.sparse.eye_array(len(values)))

    aside = _first_suspects(time_block, values) | faulty
    is_final = False
    for number in range(1, _MAX_ROUNDS + 1):
        misses, scores = _misses(time_block, values, aside, is_final)
        scores = locally_scaled(scores, ~(missing | aside), links)
        if is_final:
            break
        previous = aside
        aside = faulty | ((np.abs(scores) > _SET_ASIDE_SCORE) & ~missing)
        # In a long block some value always lies at the limit, and goes in and out.
        has_settled = np.count_nonzero(previous != aside) <= _SETTLED_SHARE * aside.sum()
        is_final = number == _MAX_ROUNDS - 1 or has_settled
    scores[missing] = np.nan
    expected = time_block.in_units((values - misses)[:, None])
    return np.concatenate([expected, scores[:, time_block.own].T[:, None]], axis=1)


def _first_suspects(time_block: TimeBlock, values: np.ndarray) -> np.ndarray:
    """Values to set aside from the start, since errors that share a time vouch for each other."""
    seen = ~time_block.missing
    if values.shape[1] >= 2 * _LEAP_WINDOW:
        suspect = leaps(np.where(seen, values, np.nan))
    else:  # The data is too short to show its own range, so the fitted range is used.
        low, high = time_block.smoother.model.scalers.target.extent
        margin = (high - low) / 4
        raw = time_block.block.arrays.target.T
        suspect = (raw < low - margin) | (raw > high + margin)
    # Where many of a time's values are suspect, its other values may be wrong in the same way.
    is_spoilt_time = suspect.sum(axis=0) > np.maximum(_MANY_LEAPS * seen.sum(axis=0), 1)
    return (suspect | is_spoilt_time) & seen


def leaps(values: np.ndarray) -> np.ndarray:
    """Where values leap far out of their station's range about the month's median, and back."""
    scores = spike_scores(values, block_median(values, _LEAP_WINDOW), tail_reach)
    beyond = np.abs(scores) > 1
    # A run that builds up or dies down, as a cold wave or a smog does, is weather. It has a value
    # just before or after it that goes over half as far.
    within = np.pad(np.where(beyond, 0, scores), ((0, 0), (1, 1)))
    builds_up = 2 * within[:, :-2] * scores > scores**2
    dies_down = 2 * within[:, 2:] * scores > scores**2
    along_time = [[0, 0, 0], [1, 1, 1], [0, 0, 0]]
    runs, _ = scipy.ndimage.label(beyond, along_time)
    return beyond & ~np.isin(runs, runs[beyond & (builds_up | dies_down)])


def _misses(
    time_block: TimeBlock, values: np.ndarray, aside: np.ndarray, is_final: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each value less its estimate from the others but those ``aside``; and that as a score."""
    form, n_times = time_block.form, values.shape[1]
    unknown = time_block.missing | aside
    # The unknown cells keep the last round's estimates, from which the solve starts.
    np.copyto(time_block.z[:, 0, :n_times], values, where=~unknown)
    gaps = time_block.settled(unknown, None if is_final else _EARLY_ROUND_TOLERANCE)
    precisions, spreads = _precisions(time_block, gaps, probing=is_final or bool(aside.any()))
    precisions = precisions[:, :n_times]
    gradient = form.adjoint(form.whiten(time_block.z, time_block.forcing))[:, 0, :n_times]  # Q z
    misses = gradient / precisions
    scores = gradient / np.sqrt(precisions)
    # A value that is set aside is compared with its fill.
    cells = (gaps.station, gaps.time)
    misses[cells] = values[cells] - gaps.at(time_block.z)[:, 0]
    scores[cells] = misses[cells] / spreads
    return misses, scores


def _precisions(time_block: TimeBlock, gaps: Gaps, probing: bool) -> tuple[np.ndarray, np.ndarray]:
    """The precision of each value given all the other observed ones; and the gaps' spreads.

    Without gaps the precision is Qᵢᵢ. Next to a gap, Qᵢₘ Qₘₘ⁻¹ Qₘᵢ of that is lost, and with
    ``probing`` the loss is measured by random draws.
    """
    form = time_block.form
    own_variances = gaps.own_variances()
    diagonal = form.band(1)[0]
    if not probing or not (len(gaps) or form.terms.q):
        return diagonal, np.sqrt(own_variances)

    # These are sums of squares over the draws of R′ε, whose variance is Qᵢᵢ, and of its two parts.
    total = np.zeros(len(diagonal))
    kept, lost = np.zeros((2, *diagonal.shape))
    excess = np.zeros(len(gaps))
    n_draws = 0
    for gradients, in_gaps, errors in time_block.probes(gaps, _MAX_PRECISION_PROBES):
        explained = form.adjoint(form.whiten(gaps.scatter(errors)))
        total += np.einsum("idt,idt->i", gradients, gradients)
        lost += np.einsum("idt,idt->it", explained, explained)
        gradients -= explained
        kept += np.einsum("idt,idt->it", gradients, gradients)
        excess += gaps.excess_variances(in_gaps, errors)
        n_draws += in_gaps.shape[1]
    if form.terms.q or form.curves.by_place:  # The band is then only near the truth.
        diagonal *= (total / n_draws / diagonal.sum(axis=1))[:, None]
    # Where little is lost, the known diagonal less the loss is the better measure of what is kept.
    kept = np.where(lost < 0.3 * n_draws * diagonal, n_draws * diagonal - lost, kept)
    share_kept = kept / np.maximum(kept + lost, 1e-300)
    variances = own_variances + np.maximum(excess / n_draws, -own_variances / 2)
    return diagonal * np.maximum(share_kept, 1e-6), np.sqrt(variances)


def locally_scaled(
    scores: np.ndarray, trusted: np.ndarray, links: scipy.sparse.csr_array
) -> np.ndarray:
    """(station, time) scores, over the scale of the station's season and then of the day nearby.

    Only ``trusted`` cells give a scale, and none its own. ``links`` is 1 for each neighbour.
    """

    def sum_in_season(values: np.ndarray) -> np.ndarray:
        width = 2 * SEASON_REACH + 1
        return scipy.ndimage.uniform_filter1d(values, width, mode="constant") * width - values

    def sum_nearby(values: np.ndarray) -> np.ndarray:
        return links @ values

    for summed, prior in (
        (sum_in_season, _SEASON_PRIOR_SCORES),
        (sum_nearby, _NEIGHBOUR_PRIOR_SCORES),
    ):
        squares = np.minimum(np.where(trusted, scores, 0) ** 2, _CLIPPED_SCORE**2)
        total = np.maximum(summed(squares), 0) / _CLIPPED_MEAN_SQUARE
        count = summed(trusted.astype(float))
        scores = scores / np.sqrt((prior + total) / (prior + count))
    return scores
