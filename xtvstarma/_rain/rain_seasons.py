"""The cycles that a rain record clearly has, by a one-way analysis of variance over their phases.

Without them a model rains alike all year. Unlike a temperature's, its recent past does not make up
for that, since a dry day says little about how dry the season is.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._model.model import Model
from .._numerics.checks import warn
from .._panel.centring import Centring, Cycle
from .._panel.timeaxis import TimeAxis

_PHASE_GROUPS = 12  # the months of a year, or two hours of a day
# Each group is cut in three, and the means of those stretches are the replicates. Days that follow
# each other are alike, but ten-day means hardly are.
_STRETCHES_PER_GROUP = 3
_SAMPLED_STATIONS = 24  # since one station with seasons is enough
_TEST_LEVEL = 0.001  # which is shared among the series that are tested
_LEAST_RELATIVE_SPREAD = 0.15  # of the mean amount or of the wet share: a wave of ±21%


class PhaseAnova(NamedTuple):
    """The test's result for each series."""

    pvalue: np.ndarray
    spread: np.ndarray  # the standard deviation of the cycle, less what noise would give


def _sums(values: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    rows = np.arange(len(labels))
    return scipy.sparse.csr_array((np.ones(len(rows)), (labels, rows)), (count, len(rows))) @ values


def phase_anova(series: np.ndarray, phase: np.ndarray) -> PhaseAnova:
    """Test (time, series) values with gaps, whose times have a ``phase`` in [0, 1).

    F is the mean square between the groups of phases, over that between stretches within them.
    """
    part = (phase * _PHASE_GROUPS * _STRETCHES_PER_GROUP).astype(int)
    starts = np.flatnonzero(np.diff(part, prepend=-1))
    counts = np.add.reduceat(np.isfinite(series), starts, dtype=float)
    means = np.add.reduceat(np.nan_to_num(series), starts) / np.maximum(counts, 1)
    seen, group = (counts > 0).astype(float), part[starts] // _STRETCHES_PER_GROUP

    sizes = _sums(seen, group, _PHASE_GROUPS)
    group_means = _sums(means, group, _PHASE_GROUPS) / np.maximum(sizes, 1)
    total, groups = np.maximum(sizes.sum(axis=0), 1), np.count_nonzero(sizes, axis=0)
    between = (sizes * (group_means - means.sum(axis=0) / total) ** 2).sum(axis=0)
    within = (seen * (means - group_means[group]) ** 2).sum(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):  # a series that is too short gets NaN
        noise = within / (total - groups)
        pvalue = scipy.special.fdtrc(groups - 1, total - groups, between / (groups - 1) / noise)
    return PhaseAnova(pvalue, np.sqrt(np.fmax(between - (groups - 1) * noise, 0) / total))


def _sample(values: Any, stations: np.ndarray) -> np.ndarray:
    stride = math.ceil(len(stations) / _SAMPLED_STATIONS)
    return np.asarray(values[:, stations[::stride]], dtype=float)


def _with_network_mean(series: np.ndarray) -> np.ndarray:
    """The series and their mean, which can show a weak cycle that they all share."""
    counts = np.isfinite(series).sum(axis=1)
    return np.column_stack([series, np.nansum(series, axis=1) / np.where(counts, counts, np.nan)])


def _over_mean(series: np.ndarray) -> np.ndarray:
    totals = np.nansum(series, axis=0)
    return series * np.isfinite(series).sum(axis=0) / np.where(totals > 0, totals, np.nan)


def _is_clear(phase: np.ndarray, amounts: np.ndarray, residual: np.ndarray | None) -> bool:
    """Whether the amounts, or the share of wet days, follow the phase both surely and strongly."""
    for values in (amounts, np.sign(amounts)):
        test = phase_anova(_with_network_mean(_over_mean(values)), phase)
        pvalue = test.pvalue
        if residual is not None:
            pvalue = np.maximum(pvalue, phase_anova(_with_network_mean(residual), phase).pvalue)
        if ((pvalue < _TEST_LEVEL / len(pvalue)) & (test.spread > _LEAST_RELATIVE_SPREAD)).any():
            return True
    return False


def clear_cycles(
    values: Any,
    axis: TimeAxis,
    stations: np.ndarray,
    residual: Any = None,
    without: tuple[Cycle, ...] = (),
) -> list[Cycle]:
    """Of the year and the day, those that show in the amounts and in any ``residual``."""
    natural = Centring("climatology", False, None).cycles(axis) if axis.clock.calendar else ()
    cycles = [cycle for cycle in natural if cycle not in without]
    if not cycles:
        return []
    amounts, positions = _sample(values, stations), np.arange(len(axis))
    errors = None if residual is None else _sample(residual, stations)
    return [cycle for cycle in cycles if _is_clear(axis.phase(cycle, positions), amounts, errors)]


def warn_of_missing_cycles(model: Model, values: Any, residual: Any) -> None:
    """``values`` and ``residual`` are the fit's, over all the stations."""
    axis = model.layout.axis
    # Covariates may carry a cycle, and then the residuals have none.
    residual = residual if model.covariates else None
    missing = clear_cycles(values, axis, model.keep, residual, model.centring.cycles(axis))
    if missing:
        words = " and ".join("a daily cycle" if cycle == "day" else "seasons" for cycle in missing)
        warn(
            f"{model.layout.name!r} has {words}, which this model lacks, so it gives too much rain "
            "at the dry times and too little at the wet ones. Fit it with center='climatology'."
        )
