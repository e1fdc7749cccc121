"""Whether steps in single stations could account for a change that a fit shows.

An offset in a station looks like memory, so a step can pass for a change in φ. The record is cut
into parts, and two χ² of change between them are compared: the one that the fit's scores show, and
the one that the steps in its residuals would give alone.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._blocks import Progress
from .._format.reader import SavedFit
from .._numerics import robust
from .._numerics.checks import InputError, internal_fit, listing, warn
from .._numerics.machine import serial_blas
from .._numerics.robust import ratio
from .._numerics.slow_noise import centred
from .._panel.scaling import cleaned
from .period_means import read_means
from .step_dates import comparable_values, compare_stations

_N_PARTS = 16  # the tests of constancy look at the 8 slowest waves, and a jump needs a few more

# Steps could account for a change if they alone would give a third of its size, and so a ninth of
# its χ². A lower share would warn of harmless steps, and a higher one miss those that chance helps.
_SHARE_OF_CHANGE = 1 / 9

_MIN_NAMED_SHARE = 0.15  # of the leading station's part, to keep the warning's list short

_TYPICAL_MEMORY = 0.5  # the φ in the factor 1 + φ, which lies between 1 and 2


class _Offsets(NamedTuple):
    """The offsets of the segments that were found, from each station's mean over its record."""

    stations: np.ndarray
    values: np.ndarray  # (station, period), and zero in gaps
    seen: np.ndarray
    precision: scipy.sparse.csr_array  # of the fit's shocks at these stations


def warn_of_steps(saved: SavedFit, curves: Collection[int]) -> str | None:
    """Warn if steps could account for the slow changes or jumps that were found in these curves.

    The steps are weighed in the residuals, which are on the model's scale whatever the transform.
    A station's step also shows in the residuals of those that lean on it, so the names come from
    the data itself where the fit holds it. Returns the warning's text, if there is one.
    """
    if not len(curves) or saved.record["period"] is not None or "residual" not in saved.dataset:
        return None
    transform = saved.record["transform"]
    with serial_blas(), Progress(None) as bar:
        offsets = _find_offsets(saved, saved.residual, None, bar)
        enough = _SHARE_OF_CHANGE * _change_in_fit(saved, curves)
        if offsets is None or _change_from_steps(saved, offsets) < enough:
            return None
        if saved.observed is not None:
            offsets = _find_offsets(saved, saved.observed, transform, bar)
    if offsets is None:
        return None
    names = saved.layout.stations.names(_leading_stations(offsets))
    call = f"homogenize(transform={transform!r})" if transform else "homogenize()"
    message = (
        f"This change may come from the stations, and not from the weather: {listing(names)} "
        f"{'show' if len(names) > 1 else 'shows'} steps against the neighbours, as after a move or "
        f"a new instrument. Remove the steps with data.tvstarma.{call}, and fit its 'adjusted'."
    )
    warn(message)
    return message


def _change_in_fit(saved: SavedFit, curves: Collection[int]) -> float:
    """The least χ² of these curves' changes between the parts, beyond that of mere noise."""
    noise_deviation = float(np.sqrt(2 * _N_PARTS))
    if saved.dataset.attrs["xtvstarma_format"] == 1:  # That format holds no scores.
        return noise_deviation
    local = saved.local_scores.without(saved.expansion.values(0))
    excesses = []
    for curve in curves:
        parts = np.array_split(centred(local.score[curve], local.information[curve]), _N_PARTS)
        sums, variances = np.array([[x.sum(), len(x) * x.var()] for x in parts if len(x)]).T
        excesses.append(ratio(sums**2, variances, otherwise=0.0).sum() - (_N_PARTS - 1))
    return max(min(excesses), noise_deviation)


def _find_offsets(
    saved: SavedFit, values: Any, transform: str | None, bar: Progress
) -> _Offsets | None:
    """Search (time, station) values. None if they have no steps, or are too few to compare."""
    try:
        with internal_fit(trial=True):  # The fit has warned of this data already.
            means = read_means(saved.layout, cleaned(values, transform), transform, bar)
        comparable = comparable_values(means)
    except InputError:
        return None
    found = compare_stations(means, comparable)
    is_fitted = np.isin(means.keep, saved.keep)
    if not is_fitted[found.steps.station].any():
        return None
    seen = ~np.isnan(means.anomalies[is_fitted])
    offsets = np.where(seen, found.offsets[is_fitted], np.nan)
    offsets = np.nan_to_num(offsets - robust.mean(offsets))
    stations = means.keep[is_fitted]
    rows = np.searchsorted(saved.keep, stations)
    return _Offsets(stations, offsets, seen, saved.shocks.precision[rows][:, rows])


def _change_from_steps(saved: SavedFit, offsets: _Offsets) -> float:
    """The χ² of change between the parts that these offsets of the residuals would give.

    An offset is a value that follows itself perfectly. With offsets e in the residuals of n
    stations, whose precision is Q, it raises the estimate of φ by about (1 + φ) e′ Q e / n. Each
    value brings about one unit of information on φ.
    """
    shares = (1 + _TYPICAL_MEMORY) * offsets.values * (offsets.precision @ offsets.values)
    starts = np.unique(np.arange(_N_PARTS) * shares.shape[1] // _N_PARTS)
    counts = np.add.reduceat(offsets.seen.sum(axis=0), starts)
    rises = ratio(np.add.reduceat(shares.sum(axis=0), starts), counts, otherwise=0.0)
    rises -= np.average(rises, weights=counts)
    return float(saved.scalar("nobs") * np.average(rises**2, weights=counts))


def _leading_stations(offsets: _Offsets) -> np.ndarray:
    """Those whose offsets have the largest parts in e′ Q e, in that order."""
    parts = offsets.precision.diagonal() * (offsets.values**2).sum(axis=1)
    order = np.argsort(-parts)
    return offsets.stations[order[parts[order] >= _MIN_NAMED_SHARE * parts.max()]]
