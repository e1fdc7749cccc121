"""Whether steps in single stations could account for a change that a fit shows.

An offset in a station looks like memory, so a step can pass for a change in φ. The record is cut
into parts, and two χ² of change between them are compared: the one that the fit's scores show, and
the one that the steps in its residuals would give alone. Changes of timing are weighed likewise.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy

from .._blocks import Progress
from .._format.reader import SavedFit
from .._numerics import robust
from .._numerics.checks import listing, warn
from .._numerics.machine import serial_blas
from .._numerics.robust import ratio
from .._numerics.slow_noise import centred
from .period_means import PeriodMeans
from .station_changes import changes_of_timing, read_quietly
from .step_dates import Knowledge, compare_stations
from .timing import Delays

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
    enough = _SHARE_OF_CHANGE * _change_in_fit(saved, curves)
    transform = saved.record["transform"]
    with serial_blas(), Progress(None) as bar:
        observed = None
        if saved.observed is not None:
            observed = read_quietly(saved.layout, saved.observed, transform, bar)
        offsets = _find_offsets(saved, read_quietly(saved.layout, saved.residual, None, bar))
        if offsets is not None and _change_from_steps(saved, offsets) < enough:
            offsets = None
        if offsets is not None and saved.observed is not None:
            offsets = _find_offsets(saved, observed)
        delays = changes_of_timing(observed[0]) if observed else Delays.none()
    sentences = []
    if offsets is not None:
        sentences.append(_advice_on_steps(saved, offsets))
    delays = Delays(*(column[np.isin(delays.station, saved.keep)] for column in delays))
    if _change_from_delays(saved, delays) >= enough:
        sentences.append(_advice_on_delays(saved, delays))
    if not sentences:
        return None
    message = "This change may come from the stations, and not from the weather: "
    message += " Also, ".join(sentences)
    warn(message)
    return message


def _homogenize_call(saved: SavedFit) -> str:
    transform = saved.record["transform"]
    return "data.tvstarma.homogenize" + (f"(transform={transform!r})" if transform else "()")


def _advice_on_steps(saved: SavedFit, offsets: _Offsets) -> str:
    names = saved.layout.stations.names(_leading_stations(offsets))
    return (
        f"{listing(names)} {'show' if len(names) > 1 else 'shows'} steps against the neighbours, "
        f"as after a move or a new instrument. Remove the steps with {_homogenize_call(saved)}, "
        "and fit its 'adjusted'."
    )


def _advice_on_delays(saved: SavedFit, delays: Delays) -> str:
    largest_first = delays.station[np.argsort(-np.abs(delays.size), kind="stable")]
    names = saved.layout.stations.names(np.array(list(dict.fromkeys(largest_first))))
    return (
        f"{listing(names)} changed in timing against the neighbours, as after a new hour of "
        f"reading. {_homogenize_call(saved)} lists the dates along 'delay', but cannot undo such "
        "a change. Fit the years between them, or leave those stations out."
    )


def _change_from_delays(saved: SavedFit, delays: Delays) -> float:
    """Roughly, the χ² of change that these changes of timing would give.

    A station that falls behind by d takes about d of its value from its neighbours' last ones. The
    network's φ moves by that over the number of stations, and such moves need not cancel.
    """
    middles = (np.arange(_N_PARTS) + 0.5) * len(saved.layout.axis) / _N_PARTS
    rises = (middles[:, None] >= delays.date) @ np.abs(delays.size) / len(saved.keep)
    return float(saved.scalar("nobs") * rises.var())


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
    saved: SavedFit, compared: tuple[PeriodMeans, np.ndarray] | None
) -> _Offsets | None:
    """Search what ``read_quietly`` gave. None if it has no steps, or could not be compared."""
    if compared is None:
        return None
    means, comparable = compared
    found = compare_stations(means, comparable, Knowledge())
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
