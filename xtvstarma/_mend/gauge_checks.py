"""Two checks of the gaps in amounts that are often zero. Arrays are (station, time).

``accumulations`` finds a rain gauge's readings that hold the rain of the missing days before them.
``always_zero`` finds the gaps at hours when a station always reads zero, as sunshine does at night.
"""

from __future__ import annotations

import numpy as np
import scipy

from .._numerics import robust
from .comparison import NeighbourComparison
from .fault_runs import best_segments

# An observer's holiday lasts up to this long. After a longer gap, the gauge is taken to be emptied.
_MAX_ACCUMULATION_DAYS = 10
_AMOUNT_CLASSES = (0.25, 0.5, 0.75, 0.9, 0.97)  # quantiles of the neighbours' amounts when wet
_T_DEGREES = 4  # of the Student's t for log amounts; the usual choice for a robust fit
# It takes four telling gaps to show a habit of accumulating, and no one gap can make or break it.
_ACCUMULATION_PENALTY = 12.0
_MAX_EVIDENCE_OF_A_GAP = 4.0
_MIN_EVIDENCE_OF_A_TOTAL = -1.0  # below this, even a value amid totals is a single step's

_DAYS_A_YEAR = 366
_MAX_DAYS_APART = 20  # over which sunrise moves by under an hour, outside the polar circles
# Sunshine seldom differs from both the day before and the day after in whether it is zero, and rain
# does so more often than not.
_MAX_IRREGULAR_SHARE = 0.1


def accumulations(network: NeighbourComparison, aside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that are totals over a gap, and the gaps that they cover.

    The evidence at the first value after a gap is the log of its likelihood given the neighbours'
    total since the last reading, over that given their amount at its own time. One such value
    seldom decides, so the evidence is summed over a station's successive gaps. Viney and Bates
    (2004) show how common such totals are, and what they do to the statistics of rain.
    """
    values, estimate = network.values, network.estimate
    seen = np.isfinite(values)
    is_total, is_covered = np.zeros((2, *values.shape), dtype=bool)

    # The candidates are the first values after short gaps. These arrays begin at the second time.
    longest = _MAX_ACCUMULATION_DAYS * (network.calendar.steps_a_day or 1)
    last_seen = robust.latest(seen)[:, :-1]
    gap_length = np.arange(values.shape[1] - 1) - last_seen
    can_be_judged = (seen & ~aside & (network.n_reporting > 0))[:, 1:]
    follows_short_gap = (last_seen >= 0) & (gap_length > 0) & (gap_length <= longest)
    row, time = np.nonzero(can_be_judged & follows_short_gap)
    if not (len(row) and (estimate[:, network.usual] > 0).any()):
        return is_total, is_covered
    gap_start = last_seen[row, time] + 1
    time = time + 1

    so_far = np.cumsum(np.nan_to_num(estimate), axis=1, dtype=float)
    expected = np.array([so_far[row, time] - so_far[row, gap_start - 1], estimate[row, time]])
    as_total, as_single = _log_likelihoods(network, values[row, time], expected)
    evidence = np.full(values.shape, np.nan)
    limit = _MAX_EVIDENCE_OF_A_GAP
    evidence[row, time] = np.clip(as_total - as_single, -limit, limit)
    for station, times in best_segments(evidence, _ACCUMULATION_PENALTY):
        is_total[station, times] = evidence[station, times] > _MIN_EVIDENCE_OF_A_TOTAL
    for gap in np.flatnonzero(is_total[row, time]):
        is_covered[row[gap], gap_start[gap] : time[gap]] = True
    return is_total & (values > 0), is_covered


def _log_likelihoods(
    network: NeighbourComparison, amounts: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """log p(amount | the neighbours' estimate), as the network's ordinary steps have it.

    The chance of a dry gauge, and the centre and the spread of a wet one's log amount, are
    measured in classes of the estimate and interpolated between them.
    """

    def log_amount(amount: np.ndarray) -> np.ndarray:
        return np.log(np.maximum(amount, 0) + network.quantity.small)

    values = network.values[:, network.usual].ravel()
    estimate = network.estimate[:, network.usual].ravel()
    known = np.isfinite(values) & np.isfinite(estimate)
    values = values[known]
    log_estimate = log_amount(estimate[known])
    dry_nearby = log_estimate.min()
    edges = np.quantile(log_estimate[log_estimate > dry_nearby], _AMOUNT_CLASSES)
    classes = np.searchsorted([dry_nearby, *edges], log_estimate)
    table = []
    for number in np.unique(classes):
        members = classes == number
        wet = log_amount(values[members & (values > 0)])
        if len(wet) > 1:
            dry = (members.sum() - len(wet) + 1) / (members.sum() + 2)
            table.append([log_estimate[members].mean(), dry, wet.mean(), max(wet.std(), 0.1)])
    if not table:
        return np.zeros(expected.shape)

    knots, *columns = np.transpose(table)
    log_expected = log_amount(expected)
    dry_chance, centre, spread = (np.interp(log_expected, knots, column) for column in columns)
    centre += np.maximum(log_expected - knots[-1], 0)  # A total may pass every single amount.
    density = _t_density((log_amount(amounts) - centre) / spread)
    return np.log(np.where(amounts > 0, (1 - dry_chance) * density / spread, dry_chance))


def _t_density(score: np.ndarray) -> np.ndarray:
    power = (_T_DEGREES + 1) / 2
    constant = scipy.special.gamma(power) / scipy.special.gamma(_T_DEGREES / 2)
    return constant * (1 + score**2 / _T_DEGREES) ** -power / np.sqrt(_T_DEGREES * np.pi)


def always_zero(network: NeighbourComparison) -> np.ndarray:
    """The missing values at an hour that was zero on the nearest days of the year on both sides.

    All years count. Where those days are far off, the hour must be zero in the whole record.
    """
    values, calendar = network.values, network.calendar
    steps_a_day = round(calendar.steps_a_day)
    found = np.zeros(values.shape, dtype=bool)
    if steps_a_day < 2 or not network.quantity.has_zeros:
        return found
    hour = (calendar.day_phase * steps_a_day).astype(int)
    date = (calendar.year_phase * _DAYS_A_YEAR).astype(int)
    for row in np.flatnonzero(_has_nights(values, steps_a_day)):
        greatest = np.full((steps_a_day, _DAYS_A_YEAR), np.nan, dtype=values.dtype)
        np.fmax.at(greatest, (hour, date), values[row])
        before = _latest_reading(greatest)
        after = _latest_reading(greatest[:, ::-1])[:, ::-1]
        on_any_date = np.fmax.reduce(greatest, axis=1, keepdims=True)
        is_zero = ((before == 0) & (after == 0)) | (on_any_date == 0)
        found[row] = is_zero[hour, date] & np.isnan(values[row])
    return found


def _latest_reading(table: np.ndarray) -> np.ndarray:
    """In an (hour, date) table, the last reading up to each date, or NaN if that is far off."""
    two_years = np.tile(table, 2)  # so that the search can go round the new year
    latest = robust.latest(np.isfinite(two_years))
    is_near = np.arange(2 * _DAYS_A_YEAR) - latest <= _MAX_DAYS_APART
    return np.where(is_near, np.take_along_axis(two_years, latest, 1), np.nan)[:, _DAYS_A_YEAR:]


def _has_nights(values: np.ndarray, steps_a_day: int) -> np.ndarray:
    """Whether a station's zeros come at the same hours day after day, and on most days."""
    day_before = robust.lagged(values, steps_a_day)
    day_after = robust.lagged(values, -steps_a_day)
    is_positive = values > 0
    usually_positive = (day_before > 0) & (day_after > 0)
    usually_zero = (day_before == 0) & (day_after == 0)
    n_surprises = ((usually_positive & (values == 0)) | (usually_zero & is_positive)).sum(axis=1)
    is_regular = n_surprises < _MAX_IRREGULAR_SHARE * (usually_positive & is_positive).sum(axis=1)
    half_a_day_before = robust.lagged(values, steps_a_day // 2)
    n_after_nights = (is_positive & (half_a_day_before == 0)).sum(axis=1)
    return is_regular & (n_after_nights > is_positive.sum(axis=1) / 4)
