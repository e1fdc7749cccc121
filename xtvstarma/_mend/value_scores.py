"""How far a value lies from its estimate, and how far sound values do.

Each value against its estimate from all the others.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from .._blocks import Block, Progress
from .._blocks.block import PerVariable
from .._model.model import Model
from .._numerics import checks, robust
from .._numerics.thresholds import threshold, threshold_among_zeros
from .._observation.mender import GapRequest, Mender
from .conditioning import Gaps
from .gap_estimates import Smoother, Stretch, estimate_gaps

SEASON = 45  # steps on either side for a station's own scale: three months of daily data
_CLIP = 3.0  # the three-sigma convention, so that an error adds little to a scale
_CLIPPED_MEAN = 0.995  # of min(z², 9), for a normal z
# The model's own scale counts as this many scores of the season, and of the neighbours. Both are
# round choices: fewer would follow rough weather more closely, and make the scales noisier.
_OWN_PRIOR, _NEIGHBOURS_PRIOR = 12.0, 6.0
_SPELL = 31  # steps, a month of daily data, whose median a leap is measured from
_BULK, _REACH = (0.8, 0.95), 2.0  # the ratio of these quantiles is carried on twice more
LEAST_FOR_A_RANGE = 2 * _SPELL


def _over_scale(
    scores: np.ndarray, total: np.ndarray, count: np.ndarray, prior: float
) -> np.ndarray:
    return scores / np.sqrt((prior + np.maximum(total, 0) / _CLIPPED_MEAN) / (prior + count))


def locally_scaled(
    scores: np.ndarray, trusted: np.ndarray, links: scipy.sparse.csr_array
) -> np.ndarray:
    """(station, time) scores, over the scale of the station's season and then of the day nearby.

    Only ``trusted`` cells give a scale, and none its own. ``links`` is 1 for each neighbour.
    """

    def around(values: np.ndarray) -> np.ndarray:
        width = 2 * SEASON + 1
        return scipy.ndimage.uniform_filter1d(values, width, mode="constant") * width - values

    seen = trusted.astype(float)
    squares = np.minimum(np.where(trusted, scores, 0) ** 2, _CLIP**2)
    scores = _over_scale(scores, around(squares), around(seen), _OWN_PRIOR)
    squares = np.minimum(np.where(trusted, scores, 0) ** 2, _CLIP**2)
    return _over_scale(scores, links @ squares, links @ seen, _NEIGHBOURS_PRIOR)


def leaps(values: np.ndarray) -> np.ndarray:
    """Where (station, time) values leap far out of their station's range, and leap back.

    The range is that of departures from the spell's median, and is wider for heavier tails.
    """
    n, length = values.shape
    width = -(-length // max(length // _SPELL, 1))
    spells = np.pad(values, ((0, 0), (0, -length % width)), constant_values=np.nan)
    spells = spells.reshape(n, -1, width)
    away = (spells - robust.median(spells)).reshape(n, -1)[:, :length]
    near, far = robust.quantiles(np.abs(away), *_BULK)
    if not (varied := near > 0).any():
        return np.zeros(values.shape, dtype=bool)
    # For a normal tail this is 4.6 standard deviations, and for an exponential one 7.4.
    limit = np.where(varied, far, np.inf) * np.median(far[varied] / near[varied]) ** _REACH
    beyond = np.abs(away) > limit
    # A run that builds up or dies down, as a cold wave or a smog does, is weather.
    beside = np.pad(np.where(beyond, 0, away), ((0, 0), (1, 1)))
    eased = (2 * beside[:, :-2] * away > away**2) | (2 * beside[:, 2:] * away > away**2)
    runs, _ = scipy.ndimage.label(beyond, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    return beyond & ~np.isin(runs, runs[beyond & eased])


# A value beyond this score says nothing about the others. It is a round choice, which under one
# sound value in a thousand passes in the Irish and Midwest records.
_SET_ASIDE = 5.0
_ROUNDS = 4  # of setting aside, which has nearly always settled by the second
_MANY = 0.1  # of a time's values leaping at once, where sound ones do so once in thousands
# Where over 80% of the values are zero, the percentiles that set the threshold are all of zeros.
_MOSTLY = 0.8
_LEAST_WET = 10  # values, so that the tenth of them that sets the threshold is at least one
_MOST_PROBES = 200  # which measure a variance to 10%
_SAMPLE_CELLS, _SAMPLE_STRETCHES = 2**19, 4  # for the threshold: 500 scores beyond it by default


def _precisions(stretch: Stretch, gaps: Gaps, probing: bool) -> tuple[np.ndarray, np.ndarray]:
    """Of each value given all the other observed ones, as (station, time); and the gaps' spreads.

    Next to a gap a value is less certain, by a share that ``probing`` measures with draws.
    """
    form, own = stretch.form, gaps.own_variances()
    whole = form.band(1)[0]
    if not probing or not (len(gaps) or form.terms.q):
        return whole, np.sqrt(own)
    (kept, lost), total = np.zeros((2, *whole.shape)), np.zeros(len(whole))
    excess, count = np.zeros(len(gaps)), 0
    for gradients, right, errors in stretch.probes(gaps, _MOST_PROBES):
        explained = form.adjoint(form.whiten(gaps.spread(errors)))
        total += np.einsum("idt,idt->i", gradients, gradients)
        lost += np.einsum("idt,idt->it", explained, explained)
        gradients -= explained
        kept += np.einsum("idt,idt->it", gradients, gradients)
        excess, count = excess + gaps.excess_variances(right, errors), count + right.shape[1]
    if form.terms.q or form.curves.by_place:  # then the band is only near the truth
        whole *= (total / count / whole.sum(axis=1))[:, None]
    # Where little is lost, the known precision is a better measure of what is kept.
    kept = np.where(lost < 0.3 * count * whole, count * whole - lost, kept)
    share = kept / np.maximum(kept + lost, 1e-300)
    return whole * np.maximum(share, 1e-6), np.sqrt(own + np.maximum(excess / count, -own / 2))


def _misses(
    stretch: Stretch, values: np.ndarray, aside: np.ndarray, final: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each value less its estimate from the others but those ``aside``; and that in spreads."""
    stretch.z[:, 0, : values.shape[1]] = np.where(
        aside | stretch.missing, stretch.z[:, 0, : values.shape[1]], values
    )
    gaps = stretch.settled(stretch.missing | aside, None if final else 0.01)
    precisions, spreads = _precisions(stretch, gaps, final or bool(aside.any()))
    gradient = stretch.form.adjoint(stretch.form.whiten(stretch.z, stretch.forcing))[:, 0]
    gradient, precisions = (x[:, : values.shape[1]] for x in (gradient, precisions))
    misses, scores = gradient / precisions, gradient / np.sqrt(precisions)
    cells = (gaps.station, gaps.time)
    misses[cells] = values[cells] - gaps.at(stretch.z)[:, 0]
    scores[cells] = misses[cells] / spreads
    return misses, scores


def _out_of_range(stretch: Stretch, values: np.ndarray) -> np.ndarray:
    """Values to suspect from the start, since errors that share a time vouch for each other."""
    if values.shape[1] >= LEAST_FOR_A_RANGE:
        found = leaps(np.where(stretch.missing, np.nan, values))
    else:
        low, high = stretch.smoother.model.scalers.target.extent
        raw, margin = stretch.block.arrays.target.T, (high - low) / 4
        found = (raw < low - margin) | (raw > high + margin)
    # Where many are, the time's other values may be wrong in the same way.
    spoilt = found.sum(axis=0) > np.maximum(_MANY * (~stretch.missing).sum(axis=0), 1)
    return (found | spoilt) & ~stretch.missing


def _score_block(job: tuple[Smoother, None], block: Block) -> np.ndarray:
    """The estimate from the others and the score, as (time, row, station).

    The block's last array is true at the values that are known to be faulty.
    """
    *arrays, faulty = block.arrays
    block, faulty = block._replace(arrays=PerVariable.of(arrays)), faulty.T
    stretch, precision = Stretch(job[0], block), job[0].model.shocks.precision
    links = scipy.sparse.csr_array(
        (precision != 0).astype(float) - scipy.sparse.eye_array(len(stretch.z))
    )
    values = stretch.z[:, 0, : stretch.missing.shape[1]].copy()
    faulty = faulty & ~stretch.missing
    aside, final = _out_of_range(stretch, values) | faulty, False
    # An error's neighbours seem wrong too. Once all are set aside, only the error still does.
    for round_ in range(1, _ROUNDS + 1):
        misses, scores = _misses(stretch, values, aside, final)
        scores = locally_scaled(scores, ~(stretch.missing | aside), links)
        if final:
            break
        before, aside = aside, faulty | ((np.abs(scores) > _SET_ASIDE) & ~stretch.missing)
        final = round_ == _ROUNDS - 1 or np.array_equal(before, aside)
    scores[stretch.missing] = np.nan
    expected = stretch.in_units((values - misses)[:, None])
    return np.concatenate([expected, scores[:, stretch.own].T[:, None]], axis=1)


def _is_mostly_dry(values: Any) -> bool:
    """Whether the wet values are so few that they would pass for the errors of a dry record."""
    return bool((values == 0).sum() > _MOSTLY * np.isfinite(values).sum())


def judge(model: Model, sources: PerVariable[Any], first: int, faulty: Any, bar: Progress) -> Any:
    smoother = Smoother.over(model, first, first + len(sources.target), SEASON)
    return smoother.run(_score_block, None, PerVariable.of([*sources, faulty]), 2, bar)


def score_threshold(
    model: Model, sources: PerVariable[Any], first: int, rate: float, bar: Progress, scores: Any
) -> float:
    """From all the record's scores or, if it is large, those of a few stretches."""

    def scores_of(span: slice) -> Any:
        part = sources.map(lambda x: x[span])
        return judge(model, part, first + span.start, np.zeros_like(part.target, bool), bar)[1]

    n_times, n = sources.target.shape
    length = max(_SAMPLE_CELLS // (_SAMPLE_STRETCHES * n), 2 * SEASON)
    if n_times <= _SAMPLE_STRETCHES * length:
        spans = [slice(0, n_times)]
        parts = [scores_of(spans[0]) if scores is None else scores]
    else:
        starts = np.linspace(0, n_times - length, _SAMPLE_STRETCHES).astype(int)
        spans = [slice(t, t + length) for t in starts]
        parts = [scores_of(span) for span in spans]
    sample = np.concatenate([np.asarray(part) for part in parts])
    values = np.concatenate([np.asarray(sources.target[span]) for span in spans])
    if not _is_mostly_dry(values):
        return threshold(sample, rate)
    checks.warn(
        "Most values are zero, so this model takes every large one for a surprise. For amounts "
        "such as rain, use transform='rain', which lets neighbours confirm them."
    )
    return threshold_among_zeros(sample * (values != 0), rate, _LEAST_WET)


@dataclass(frozen=True)
class GaussianMender(Mender):
    """Mends values that each give their z, by the Gaussian conditional mean."""

    model: Model

    def estimate_gaps(
        self, sources: PerVariable[Any], first: int, wanted: GapRequest, bar: Progress
    ) -> Any:
        return estimate_gaps(self.model, sources, first, wanted, bar)

    def judge(self, sources: PerVariable[Any], first: int, faulty: Any, bar: Progress) -> Any:
        return judge(self.model, sources, first, faulty, bar)

    def score_threshold(
        self, sources: PerVariable[Any], first: int, rate: float, bar: Progress, scores: Any
    ) -> float:
        return score_threshold(self.model, sources, first, rate, bar, scores)
