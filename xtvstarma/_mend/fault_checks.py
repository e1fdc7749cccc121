"""The stretches of time in which the evidence for a fault outweighs a penalty.

The hours at which a station always reads zero, as sunshine does at night.

Single values that are so far out that no model is needed to see it.

Runs of one value that last too long: a stuck sensor, or a blocked rain gauge.

Readings of a rain gauge that hold the rain of the missing days before them.

Stretches that lie too high or too low, as they do in other units or with a wrong calibration.

Stretches in which a station's values carry the wrong time.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import accumulate

import numpy as np
import scipy

from .._numerics import robust
from .comparison import SEASONS, Calendar, NeighbourComparison


def runs_of(mask: np.ndarray) -> np.ndarray:
    """Rows of the first index and the one after the last, for each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _best_states(evidence: np.ndarray, penalty: float) -> np.ndarray:
    """Viterbi's recursion for two states, run from both ends. A switch costs half the penalty."""
    half = penalty / 2

    def advantages(steps: np.ndarray) -> np.ndarray:
        """Of being in a fault just before each step, over being sound."""
        found = accumulate(
            steps.tolist(), lambda before, step: max(min(before + step, half), -half), initial=-half
        )
        return np.fromiter(found, float, len(steps))

    return advantages(evidence) + evidence + advantages(evidence[::-1])[::-1] > 0


def best_segments(evidence: np.ndarray, penalty: float) -> Iterator[tuple[int, slice]]:
    """The rows and times of the segments that maximise Σ_segments (Σ_t evidence − penalty).

    ``evidence`` is (station, time): the log likelihood ratio of a fault against none, and NaN
    where there is no value. This is the penalised search for collective anomalies of Fisch,
    Eckley and Fearnhead (2022), for a fault of known size. A best segment lies where the CUSUM
    S(t) = max(0, S(t−1) + evidence(t)) stays above zero and passes the penalty, so only those
    few stretches are searched step by step.
    """
    known = np.isfinite(evidence)
    totals = np.cumsum(np.where(known, evidence, 0), axis=1, dtype=float)
    cusum = totals - np.minimum(np.minimum.accumulate(totals, axis=1), 0)
    for row in np.flatnonzero(cusum.max(axis=1) > penalty):
        times = np.flatnonzero(known[row])
        heights, excursions = cusum[row, times], runs_of(cusum[row, times] > 0)
        peaks = np.maximum.reduceat(heights, excursions[:, 0])
        for start, stop in excursions[peaks > penalty]:
            inside = times[start:stop]
            for first, end in runs_of(_best_states(evidence[row, inside], penalty)):
                yield int(row), slice(inside[first], inside[end - 1] + 1)


_DAYS = 366
_FARTHEST_DAYS = 20  # over which sunrise moves by under an hour, outside the polar circles
# A round choice. Sunshine seldom differs from both the day before and the day after in whether it
# is zero, and rain does so more often than not.
_IRREGULAR = 0.1


def _has_nights(values: np.ndarray, day: int) -> np.ndarray:
    """Whether a station's zeros come at the same hours day after day, and on most days."""
    before, after = robust.lagged(values, day), robust.lagged(values, -day)
    lit, dark = (before > 0) & (after > 0), (before == 0) & (after == 0)
    surprises = (lit & (values == 0)) | (dark & (values > 0))
    other_half = robust.lagged(values, day // 2)
    turns = np.count_nonzero((values > 0) & (other_half == 0), axis=1)
    regular = surprises.sum(axis=1) < _IRREGULAR * (lit & (values > 0)).sum(axis=1)
    return regular & (turns > np.count_nonzero(values > 0, axis=1) / 4)


def always_zero(network: NeighbourComparison) -> np.ndarray:
    """The missing values at an hour that was zero on the nearest days of the year on both sides.

    All years count. Where those days are far off, the hour must be zero in the whole record.
    """
    values, calendar = network.values, network.calendar
    day, dark = round(calendar.steps_a_day), np.zeros(values.shape, dtype=bool)
    if day < 2 or not network.quantity.has_zeros:
        return dark
    hour = (calendar.day_phase * day).astype(int)
    date = (calendar.year_phase * _DAYS).astype(int)
    for row in np.flatnonzero(_has_nights(values, day)):
        most = np.full((day, _DAYS), np.nan, dtype=values.dtype)
        np.fmax.at(most, (hour, date), values[row])
        years = np.tile(most, 3)  # so that the search can go round the new year
        sides = []
        for order in (slice(None), slice(None, None, -1)):
            nearest = robust.latest(np.isfinite(years[:, order]))
            near = np.arange(3 * _DAYS) - nearest <= _FARTHEST_DAYS
            reading = np.take_along_axis(years[:, order], nearest, 1)
            sides.append(np.where(near, reading, np.nan)[:, order][:, _DAYS:-_DAYS])
        ever = np.fmax.reduce(most, axis=1, keepdims=True)
        is_zero = ((sides[0] == 0) & (sides[1] == 0)) | (ever == 0)
        dark[row] = is_zero[hour, date] & np.isnan(values[row])
    return dark


# Limits, in units that 1% of sound values pass. For a normal error they are 7.7 and 4.5 standard
# deviations; for Midwest temperatures, whose tails are heavier, about 25 and 15 °C.
_GROSS, _DOUBTFUL = 3.0, 1.75
_LEAP = 1.5  # fronts make a station leap from its own past more often than from its neighbours
_HEAVIEST_TAIL = 2.5  # the 99th over the 90th percentile of |t| with 3 degrees of freedom
_NORMAL_TAIL = 2.58  # the 99th percentile of |z|
_HEAVY_RAIN, _DELUGE = 0.9, 10  # a quantile of wet days, and a multiple: 220 mm in the Midwest
_WEEKS, _WEEKS_AROUND = 52, 5
_HARDLY_EVER = 0.002  # a round choice, twice the share of values that `outliers` flags by default


def _in_tails(scores: np.ndarray, usual: slice) -> np.ndarray:
    """Sizes over their 99th percentile at a typical station, which errors hardly move."""
    sizes = np.abs(scores)
    near, far = robust.quantiles(sizes[:, usual], 0.9, 0.99)
    return sizes / np.fmax(robust.typical(np.minimum(far, _HEAVIEST_TAIL * near)), _NORMAL_TAIL)


def _from_own_past_and_future(network: NeighbourComparison) -> np.ndarray:
    """Each value less the median of the three on either side, in robust standard deviations."""
    level = network.quantity.level(network.values)
    around = np.stack([robust.lagged(level, s) for s in (-3, -2, -1, 1, 2, 3)], axis=-1)
    apart = level - robust.median(around)[..., 0]
    sizes = np.where(apart == 0, np.nan, np.abs(apart))[:, network.usual]
    return robust.ratio(apart, robust.MEDIAN_TO_SD * robust.median(sizes))


def _out_of_season(network: NeighbourComparison) -> np.ndarray:
    """The wet values of weeks in which, over all gauges and years, it hardly ever rains."""
    wet, seen, calendar = network.values > 0, np.isfinite(network.values), network.calendar
    if wet.shape[1] < calendar.steps_a_year or wet.sum() < 10 * _HARDLY_EVER * seen.sum():
        return np.zeros_like(wet)
    week = (calendar.year_phase * _WEEKS).astype(int)
    rainy, reported = (
        scipy.ndimage.convolve1d(
            np.bincount(week, x.sum(axis=0), _WEEKS), np.ones(_WEEKS_AROUND), mode="wrap"
        )
        for x in (wet, seen)
    )
    return wet & (rainy < _HARDLY_EVER * reported)[week]


def spikes(network: NeighbourComparison, departures: np.ndarray, gross_only: bool) -> np.ndarray:
    """The values that are surely wrong or, unless ``gross_only``, too doubtful to learn from.

    A value is measured against its neighbours. Errors that share a time vouch for each other, so
    a leap from the station's own values counts too. Rain is measured against its heavy days.
    """
    if network.quantity.has_zeros:
        wet = np.where(network.values > 0, network.values, np.nan)
        (heavy,) = robust.quantiles(wet[:, network.usual], _HEAVY_RAIN)
        if gross_only:
            return network.values > _DELUGE * np.fmax(heavy, network.estimate / 2)
        return (network.values > _DELUGE * heavy) | _out_of_season(network)
    in_time = _in_tails(_from_own_past_and_future(network), network.usual)
    sizes = np.fmax(_in_tails(departures, network.usual), in_time / _LEAP)
    return sizes > (_GROSS if gross_only else _DOUBTFUL)


# Quantiles of what the neighbours do, which sort the steps from the calmest to the liveliest.
_CLASSES = (0.4, 0.7, 0.9)
_N_CLASSES = len(_CLASSES) + 3
_RAREST = 0.02  # no repeat counts as less likely, so a run of under seven values is never enough
_PRIOR_STEPS = 20  # the network's habit counts as this many of a station's steps; a round choice
_EVIDENCE = 25.0  # odds of 10¹¹ to 1, which leaves room for steps that are not independent
# Times the evidence of a typical station's third longest run. If evidence has an exponential tail,
# about one station in 400 with a hundred runs has one that long.
_UNHEARD_OF = 3
_OUTER = 0.1  # a round choice for the share at either end that may be at a floor or a ceiling


def _classes(stir: np.ndarray, usual: slice) -> np.ndarray:
    """0 where the neighbours are unknown, 1 where they are still, and more as they stir."""
    edges = robust.quantiles(np.where(stir > 0, stir, np.nan)[:, usual], *_CLASSES)
    return sum((stir > edge for edge in [0, *edges]), np.isfinite(stir).astype(np.int8))


def _chance_of_change(
    changed: np.ndarray, counted: np.ndarray, classes: np.ndarray, network: NeighbourComparison
) -> np.ndarray:
    """How often each station leaves its last value, at steps of this class and in this season."""
    n, size, usual = len(changed), 2 * _N_CLASSES, network.usual
    rows = np.arange(n)[:, None]

    def tally(keys: np.ndarray, width: int, weights: np.ndarray) -> np.ndarray:
        cells = (rows * width + keys[..., usual]).ravel()
        return np.bincount(cells, weights[:, usual].ravel(), n * width).reshape(n, width)

    changes, steps = tally(classes, size, changed), tally(classes, size, counted)
    pooled = changes.sum(axis=0) / (steps.sum(axis=0) + 1)
    chance = ((changes + _PRIOR_STEPS * pooled) / (steps + _PRIOR_STEPS))[rows, classes]
    calendar = network.calendar
    if len(calendar.season[usual]) >= 1.9 * calendar.steps_a_year:
        # A month that is still in every year is the station's habit, as a dry season is. A fault
        # in one year of two leaves half of the changes, so only a greater shortfall counts.
        seen, due = (tally(calendar.season, SEASONS, x) for x in (changed, chance * counted))
        chance *= np.minimum(2 * (seen + 0.5) / (due + 1), 1)[:, calendar.season]
    return chance


def long_runs(network: NeighbourComparison) -> np.ndarray:
    """The values that repeat the one before, in a run that the station's habits cannot explain.

    The evidence of a run is −Σ log P(repeat), where the chance is the station's own at steps at
    which its neighbours changed as much. So coarse rounding and calm weather are sound. At a
    floor or a ceiling, such as zero for rain or sunshine, what counts is how far the neighbours
    are from it. Durre et al. (2010) describe the checks of this kind that GHCN-Daily runs.
    """
    values, usual = network.values, network.usual
    seen = np.isfinite(values)
    before = np.pad(robust.latest(seen)[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    previous, theirs = (np.take_along_axis(x, before, 1) for x in (values, network.estimate))
    counted = seen & (before >= 0)
    changed = counted & (values != previous)

    low, high = robust.quantiles(values[:, usual], _OUTER, 1 - _OUTER)
    at_limit = (previous <= low) | (previous >= high)
    distance = _classes(np.where(at_limit, np.abs(network.estimate - previous), np.nan), usual)
    movement = _classes(np.where(at_limit, np.nan, np.abs(network.estimate - theirs)), usual)
    classes = np.where(at_limit, distance + _N_CLASSES, movement)
    chance = _chance_of_change(changed, counted, classes, network)
    evidence = -np.log(np.maximum(1 - chance, _RAREST))
    # Where the neighbours are as still, a drought or a night may go on for any length of time.
    evidence[(at_limit & (distance <= 1)) | (movement == 1)] = 0

    repeats = counted & ~changed
    runs = np.cumsum(seen & ~repeats).reshape(values.shape)
    totals = np.bincount(runs[repeats], evidence[repeats], runs.max() + 1)
    # An instrument that often rests at its limit of detection does so at every station.
    ends = np.where(np.diff(runs, append=-1) != 0, totals[runs], 0)[:, usual]
    third_longest = np.sort(ends)[:, -3:][:, 0]
    return repeats & (totals > max(_EVIDENCE, _UNHEARD_OF * robust.typical(third_longest)))[runs]


_LONGEST_DAYS = 10  # an observer's holiday. After a longer gap, the gauge is taken to be emptied
_TOTALS_CLASSES = (
    0.25,
    0.5,
    0.75,
    0.9,
    0.97,
)  # quantiles of the neighbours' amounts on their wet days
_DEGREES = 4  # of the Student's t for log amounts; the usual choice for a robust fit
# Round choices: it takes four telling gaps to show a habit, and no one gap can make or break it.
_PENALTY, _MOST_EVIDENCE = 12.0, 4.0
_CONTRARY = -1.0  # evidence below which a value, even amid totals, is taken for a single step's


def _log_likelihoods(
    network: NeighbourComparison, amounts: np.ndarray, expected: np.ndarray
) -> np.ndarray:
    """log p(amount | the neighbours' estimate), as the network's ordinary steps have it.

    The chance of a dry gauge, and the centre and the spread of a wet one's log amount, are
    measured in classes of the estimate and interpolated between them.
    """
    values, estimate = (x[:, network.usual].ravel() for x in (network.values, network.estimate))
    known = np.isfinite(values) & np.isfinite(estimate)
    small = network.quantity.small
    values, estimate = values[known], np.log(np.maximum(estimate[known], 0) + small)
    wet_nearby = estimate[estimate > estimate.min()]
    classes = np.searchsorted([estimate.min(), *np.quantile(wet_nearby, _TOTALS_CLASSES)], estimate)
    table = []
    for members in (classes == k for k in np.unique(classes)):
        logs = np.log(values[members & (values > 0)] + small)
        if len(logs) > 1:
            dry = (members.sum() - len(logs) + 1) / (members.sum() + 2)
            table.append([estimate[members].mean(), dry, logs.mean(), max(logs.std(), 0.1)])
    if not table:
        return np.zeros(expected.shape)
    knots, *columns = np.transpose(table)
    at = np.log(np.maximum(expected, 0) + small)
    dry, centre, spread = (np.interp(at, knots, column) for column in columns)
    centre += np.maximum(at - knots[-1], 0)  # a total may pass every single step's amount
    score = (np.log(np.maximum(amounts, 0) + small) - centre) / spread
    density = scipy.special.gamma((_DEGREES + 1) / 2) / scipy.special.gamma(_DEGREES / 2)
    density *= (1 + score**2 / _DEGREES) ** (-(_DEGREES + 1) / 2) / np.sqrt(_DEGREES * np.pi)
    return np.log(np.where(amounts > 0, (1 - dry) * density / spread, dry))


def accumulations(network: NeighbourComparison, aside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values that are totals over a gap, and the gaps that they cover.

    The evidence at the first value after a gap is the log of its likelihood given the neighbours'
    total since the last reading, over that given their amount at its own time. One such value
    seldom decides, so the evidence is summed over a station's successive gaps. Viney and Bates
    (2004) show how common such totals are, and what they do to the statistics of rain.
    """
    values, seen = network.values, np.isfinite(network.values)
    totals, covered = np.zeros((2, *values.shape), dtype=bool)
    longest = _LONGEST_DAYS * (network.calendar.steps_a_day or 1)
    last = robust.latest(seen)[:, :-1]
    length = np.arange(values.shape[1] - 1) - last
    after_gap = (seen & ~aside & (network.witnesses > 0))[:, 1:] & (last >= 0) & (length > 0)
    row, time = np.nonzero(after_gap & (length <= longest))
    if not (len(row) and (network.estimate[:, network.usual] > 0).any()):
        return totals, covered
    start, time = last[row, time] + 1, time + 1
    so_far = np.cumsum(np.nan_to_num(network.estimate), axis=1, dtype=float)
    expected = np.array([so_far[row, time] - so_far[row, start - 1], network.estimate[row, time]])
    as_total, as_single = _log_likelihoods(network, values[row, time], expected)
    evidence = np.full(values.shape, np.nan)
    evidence[row, time] = np.clip(as_total - as_single, -_MOST_EVIDENCE, _MOST_EVIDENCE)
    for station, times in best_segments(evidence, _PENALTY):
        totals[station, times] = evidence[station, times] > _CONTRARY
    for gap in np.flatnonzero(totals[row, time]):
        covered[row[gap], start[gap] : time[gap]] = True
    return totals & (values > 0), covered


_SIZES = (2.0, 4.0, 8.0)  # the offsets that are looked for, in standard deviations of one value
_YEARS_OF_A_MOVE = 1.25  # so that a fault of one whole year is not taken for a move
_OFFSETS_PENALTY = (
    15.0  # of a candidate, which must then pass the test against the station's habits
)
_WINDOWS = (1, 4, 16, 64)
_PRIOR_WINDOWS = 10  # the network's spread counts as this many of a station's; a round choice
_UPPER_QUINTILE = 1.2816  # of |z| for a normal z. It leaves a fifth of the record for faults
# The scores that a stretch must pass, at these lengths in spells. In the untouched Irish, Midwest
# and Beijing panels, short stretches of weather score up to 6, and long ones seldom over 4.
_SPELLS, _SCORES = (3, 8), (6.0, 4.25)
_OFFSETS_GROSS = 4 / 3  # times those, as simulated sound networks pass them once in 500,000 values


def _spreads_of_means(departures: np.ndarray) -> np.ndarray:
    """The standard deviation of each station's means over each of the windows, robustly."""
    found: list[np.ndarray] = []
    departures = np.take_along_axis(departures, np.argsort(np.isnan(departures), kind="stable"), 1)
    for length in _WINDOWS:
        means = robust.window_means(departures, length)
        own, number = robust.quantiles(np.abs(means), 0.8)[0] / _UPPER_QUINTILE, robust.count(means)
        pooled = robust.typical(own)
        # A short record's fault may be most of its windows, and longer means cannot vary more.
        own = np.fmin(own, found[-1] if found else 2 * pooled)
        found.append((number * own + _PRIOR_WINDOWS * pooled) / (number + _PRIOR_WINDOWS))
    return np.hstack(found)


def _least_score(network: NeighbourComparison, values: np.ndarray, times: slice) -> float:
    """A mild offset that lasts over a year is a station's move, which `homogenize` adjusts."""
    if (spells := len(values) / network.calendar.spell) < 1:
        return np.inf
    if times.stop - times.start > _YEARS_OF_A_MOVE * network.calendar.steps_a_year:
        return _SCORES[0]
    return float(np.interp(spells, _SPELLS, _SCORES))


def offset_stretches(
    network: NeighbourComparison, departures: np.ndarray, gross_only: bool
) -> np.ndarray:
    """Where a station departs from its neighbours to one side, by more than it ever drifts.

    The evidence for an offset δ at a departure r is δ (r − δ/2), the log likelihood ratio of two
    normals, with r clipped so that no single value decides. Real stations drift for weeks, so a
    candidate's median is then measured against the spread of the station's own means over
    windows of that length.
    """
    flagged = np.zeros(departures.shape, dtype=bool)
    spreads = _spreads_of_means(departures[:, network.usual]) * (
        _OFFSETS_GROSS if gross_only else 1
    )
    for sign in (1, -1):
        for size in _SIZES:
            evidence = size * np.clip(sign * departures - size / 2, -size, size / 2)
            for row, times in best_segments(evidence, max(_OFFSETS_PENALTY, size**2)):
                values = sign * departures[row, times]
                values = values[np.isfinite(values)]
                spread = np.interp(np.log(len(values)), np.log(_WINDOWS), spreads[row])
                least = spread * _least_score(network, values, times)
                flagged[row, times] |= np.median(values) > least
    return flagged


_CLOCKS_DEGREES = (
    4  # of the Student's t for the misfit of a change; the usual choice for a robust fit
)
_MARGIN = 0.05  # taken from each step's evidence, so that it drifts down where it says nothing
_CLOCKS_PENALTY = (
    25.0  # at which nothing is found in the untouched Irish wind, or in Beijing's temperatures
)
_CLOCKS_MOST_EVIDENCE = (
    4.0  # of one step, so that a few storms that come a day apart do not make a slip
)
# A morning's reading holds yesterday's weather, so observers who change their hour seem to slip by
# a day. Where that goes on for longer than this, it is the station's practice.
_YEARS_OF_A_PRACTICE = 1.25


def _shifts(calendar: Calendar) -> list[int]:
    """One or two steps; and for a finer record, each time zone and a whole day."""
    hours = np.array([*range(1, 13), 24]) * calendar.steps_a_day / 24
    sizes = {1, 2, *(round(x) for x in hours if x >= 1 and np.isclose(x, round(x)))}
    return [sign * size for size in sorted(sizes) for sign in (1, -1)]


def _against_habit(
    network: NeighbourComparison, aside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each station's changes, and their regression on its neighbours', over the misfit's scale.

    The regression takes the steps before and after too, since one station may habitually be read
    in the morning and its neighbours at midnight.
    """
    steadied, usual = network.quantity.steadied, network.usual
    own = steadied(np.where(aside | (network.witnesses < 2), np.nan, network.values))
    theirs = steadied(network.estimate)
    # Where all read zero, or none of them changes, the clocks cannot be compared.
    still = (own == robust.lagged(own, 1)) & (theirs == robust.lagged(theirs, 1))
    memory = 1.0
    if network.quantity.has_zeros:  # daily rain has little, so its changes would only add noise
        own, theirs = own - robust.mean(own[:, usual]), theirs - robust.mean(theirs[:, usual])
        products = robust.mean(own * robust.lagged(own, 1))
        memory = robust.typical(robust.ratio(products, robust.mean(own * own)))
    own, theirs = (x - memory * robust.lagged(x, 1) for x in (own, theirs))
    (large,) = robust.quantiles(np.where(still, np.nan, np.abs(theirs))[:, usual], 0.99)
    own, theirs = (np.clip(robust.ratio(x, large), -2, 2) for x in (own, theirs))
    lags = np.nan_to_num(np.stack([robust.lagged(theirs, s) for s in (-1, 0, 1)], axis=1))
    x = lags[..., usual] * np.isfinite(own)[:, None, usual]
    slopes = np.linalg.solve(x @ x.mT + np.eye(3) / 10, x @ np.nan_to_num(own[:, usual, None]))
    fitted = (slopes.mT.astype(own.dtype) @ lags)[:, 0] + 0 * theirs
    misfit = np.where(still, np.nan, np.abs(own - fitted))
    scale = robust.mean(misfit[:, usual])  # which is exactly the scale of such a t
    scale = np.fmax(scale, robust.typical(scale) / 2)
    return robust.ratio(own, scale), robust.ratio(fitted, scale)


def shifted_stretches(
    network: NeighbourComparison, aside: np.ndarray, gross_only: bool
) -> np.ndarray:
    """Where a station's changes follow those of its neighbours at another time than is its habit.

    The evidence for a shift s is log p(x(t) − u(t − s)) − log p(x(t) − u(t)), for the changes x,
    their estimate u and a Student's t. A daily record that is a day out is not grossly wrong: a
    change in the hour of reading looks the same.
    """
    calendar, is_daily = network.calendar, round(network.calendar.steps_a_day, 1) == 1
    flagged = np.zeros(network.values.shape, dtype=bool)
    if is_daily and gross_only:
        return flagged
    own, fitted = _against_habit(network, aside)

    def loss(shift: int) -> np.ndarray:
        return (
            (_CLOCKS_DEGREES + 1)
            / 2
            * np.log1p((own - robust.lagged(fitted, shift)) ** 2 / _CLOCKS_DEGREES)
        )

    on_time = loss(0)
    for shift in _shifts(calendar):
        evidence = np.clip(on_time - loss(shift), -_CLOCKS_MOST_EVIDENCE, _CLOCKS_MOST_EVIDENCE)
        lengths = np.zeros(len(own))
        habit, shifted = -robust.mean(evidence[:, network.usual])[:, 0], np.zeros_like(flagged)
        for row, times in best_segments(evidence - _MARGIN, _CLOCKS_PENALTY):
            lengths[row] += (length := times.stop - times.start)
            # A whole slip is as clear in its stretch as the right time is in the rest.
            is_whole = robust.mean(evidence[row, times])[0] > habit[row] / 2
            shifted[row, times] = is_whole and length >= calendar.spell
        if is_daily and abs(shift) == 1:
            shifted[lengths > _YEARS_OF_A_PRACTICE * calendar.steps_a_year] = False
        flagged |= shifted
    return flagged
