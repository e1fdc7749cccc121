"""What the pattern of gaps does to a fit: to the variance curve, and to what can be estimated."""

from __future__ import annotations

import numpy as np

from .._blocks.block import Block, Blocks
from .._model.anomalies import Anomalies
from .._model.curves import Curves, SharedCurves
from .._model.dynamics import Process
from .._model.predictor import Predictor
from .._model.shocks import ShockModel
from .._model.terms import Terms
from .._numerics.checks import is_own_model, listing
from .regression import Regression

_SPELL_STEPS = 16  # over which the variance is taken to be level
_PRIOR_VALUES_OF_A_SPELL = 4  # the weight of the network's usual level in each spell's
_BALANCING_ROUNDS = 30
_LONGEST_COUNTED_GAP = 24  # a longer gap is taken to cost the same
_SIMULATED_LEVELS = 5  # of the curves, at which the cost of a gap is simulated
_SIMULATED_CELLS = 2**10
_SPARSE_SHARE = 2 / 3  # with under this share of the values, gaps are blamed for wide errors
# This standard error gives a 95% band of ±0.2, which holds both weak and strong memory.
_UNREADABLE_ERROR = 0.1
# Of the values, the share that follows another. Even 90% of gaps at random leave a tenth.
_LEAST_SHARE_IN_A_ROW = 0.02


def station_variances(residuals: np.ndarray) -> np.ndarray:
    """Each station's variance, where a (time, station) residual's is the station's × the spell's.

    What cannot be told apart, as when one network replaces another, stays with the stations.
    """
    starts = np.arange(0, len(residuals), _SPELL_STEPS)
    squares = np.add.reduceat(np.nan_to_num(residuals) ** 2, starts)
    counts = np.add.reduceat(np.isfinite(residuals), starts, dtype=float)
    known = squares.any(axis=0)
    of_spells, of_stations = np.ones(len(starts)), np.ones(residuals.shape[1])
    for _ in range(_BALANCING_ROUNDS):
        of_stations[known] = (1 / of_spells @ squares)[known] / counts.sum(axis=0)[known]
        totals = squares @ (1 / of_stations) + _PRIOR_VALUES_OF_A_SPELL
        of_spells = totals / (counts.sum(axis=1) + _PRIOR_VALUES_OF_A_SPELL)
    return of_stations


def _counts_after_gaps(anomalies: Anomalies, block: Block) -> list[np.ndarray]:
    """How many of each time's values follow a gap of at least 1, 2, … steps, as (time, length)."""
    open_gap = np.zeros(len(anomalies.keep), dtype=int)  # each station's, where a tile begins
    parts = []
    for times, z, *_ in anomalies.row_tiles(block, block.first, block.stop):
        steps, is_seen = np.arange(len(z))[:, None], ~np.isnan(z)
        before_tile = -1 - open_gap
        last_seen = np.vstack([before_tile, np.where(is_seen, steps, before_tile)])
        last_seen = np.maximum.accumulate(last_seen)
        open_gap = len(z) - 1 - last_seen[-1]
        lengths = np.minimum(steps - 1 - last_seen[:-1], _LONGEST_COUNTED_GAP)

        width = _LONGEST_COUNTED_GAP + 1
        cells = lengths * is_seen + steps * width
        exactly = np.bincount(cells.ravel(), minlength=len(z) * width).reshape(len(z), width)
        exactly = exactly[max(block.start - times.start, 0) :]  # without the halo
        parts.append(exactly[:, :0:-1].cumsum(axis=1)[:, ::-1])
    return parts


def _shares_left(predictor: Predictor, shocks: ShockModel, curves: Curves) -> np.ndarray:
    """The share of a shock's white variance that is left after 1, 2, … steps of these curves."""
    n_draws = max(_SIMULATED_CELLS // len(shocks), 1)
    white = np.random.default_rng(0).standard_normal((len(shocks), n_draws))
    process = Process(predictor.terms, predictor.network)
    no_shock = 0 * process.step(curves, shocks.colour(white[shocks.rank]))
    squares = [
        np.sum((shocks.root @ process.step(curves, no_shock)) ** 2)
        for _ in range(_LONGEST_COUNTED_GAP)
    ]
    shares = np.divide(squares, np.sum(white**2))
    # Where the model is explosive, its fills are held back.
    return np.minimum(shares, max(shares[0], 1))


def excess_after_gaps(predictor: Predictor, shocks: ShockModel, blocks: Blocks) -> np.ndarray:
    """About what gaps add to each time's sum of squared white residuals, in units of v(t).

    A residual after a gap also holds what is left of the shocks that were not seen.
    """
    parts = blocks.reduce(_counts_after_gaps, predictor.anomalies, _LONGEST_COUNTED_GAP, "gaps")
    counts = np.concatenate(parts)
    # The shares are simulated at a few levels of the first curve, and interpolated between them.
    curves = predictor.curves.network_mean
    n_levels = min(_SIMULATED_LEVELS, len(counts))
    groups = np.array_split(np.argsort(curves[0], kind="stable"), n_levels)
    levels = np.array([curves[:, times].mean(axis=1) for times in groups])
    at_levels = [_shares_left(predictor, shocks, x) for x in SharedCurves(levels.T).each_time()]
    shares = [np.interp(curves[0], levels[:, 0], x) for x in np.transpose(at_levels)]
    return (counts * np.transpose(shares)).sum(axis=1)


def undetermined(regression: Regression, terms: Terms, errors: np.ndarray) -> str:
    """A sentence if the gaps leave curves of φ or θ open. ``errors`` are their typical ones."""
    sample, blocks = regression.sample, regression.blocks
    share_seen, names = sample.counts.mean() / sample.n_records / blocks.n_times, terms.names([])
    if share_seen > _SPARSE_SHARE or not names or is_own_model():
        return ""
    vague = np.flatnonzero(~(errors[: len(names)] < _UNREADABLE_ERROR))
    if vague.size:
        return (
            f"With {1 - share_seen:.0%} of the values missing, the gaps leave "
            f"{listing(names[k] for k in vague)} undetermined: the standard error reaches "
            f"{errors[vague].max():.2f}. Use fewer terms, or resample to longer steps."
        )
    if (1, 0) not in terms.lags:
        return ""
    counts = np.concatenate(blocks.reduce(_counts_after_gaps, sample.anomalies, 1, "gaps"))
    if counts[:, 0].sum() > (1 - _LEAST_SHARE_IN_A_ROW) * sample.counts.sum() / sample.n_records:
        return (
            "Hardly any station reports at two times in a row, so the data leave "
            f"{names[terms.lags.index((1, 0))]!r} undetermined but for the model's own form. The "
            "sum of the curves is sound, but the share of a station's own past can be off by far "
            "more than its standard error. To see that share, resample to longer steps."
        )
    return ""
