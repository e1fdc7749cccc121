"""Four checks of a station against its neighbours and its own habits, which need no model.

- ``spikes``: single values that lie very far out.
- ``stuck_values``: runs of one value that last too long, as from a stuck sensor or a blocked gauge.
- ``offset_stretches``: times that lie too high or too low, as in other units or when miscalibrated.
- ``shifted_stretches``: times in which the station's clock is wrong.

Each returns a (station, time) mask. With ``gross_only``, which `fill` sets, a check marks only what
is surely wrong. Otherwise it also marks what is too doubtful to learn from.
"""

from __future__ import annotations

import itertools

import numpy as np
import scipy

from .._homogenize.timing import is_practice
from .._numerics import robust
from .._numerics.spikes import nonzero_deviation, running_median, spike_scores
from .comparison import SEASONS, Calendar, NeighbourComparison
from .fault_runs import best_segments, runs_of

# A spike's limits are in units that 1% of sound values pass. For a normal error they are 7.7 and
# 4.5 standard deviations; for Midwest temperatures, whose tails are heavier, about 25 and 15 °C.
_GROSS_SPIKE = 3.0
_DOUBTFUL_SPIKE = 1.75
_SPIKE_WINDOW = (-3, -2, -1, 1, 2, 3)
# Fronts make a station leap from its own past more often than from its neighbours, so the limits
# for such a leap are this many times as wide.
_LEAP_ALLOWANCE = 1.5
_MAX_TAIL_RATIO = 2.5  # the 99th over the 90th percentile of |t| with 3 degrees of freedom
_NORMAL_99TH_PERCENTILE = 2.58  # of |z|
_HEAVY_RAIN_QUANTILE = 0.9  # of wet days
_MAX_MULTIPLE_OF_HEAVY_RAIN = 10  # which is 220 mm in the Midwest
_WEEKS_A_YEAR = 52
_DRY_SEASON_WEEKS = 5
_DRY_SEASON_WET_SHARE = 0.002  # twice the share of values that `outliers` flags by default

# These quantiles of the neighbours' activity sort the steps from the calmest to the liveliest.
_ACTIVITY_QUANTILES = (0.4, 0.7, 0.9)
_N_ACTIVITY_CLASSES = len(_ACTIVITY_QUANTILES) + 3
_MIN_CHANCE_OF_REPEAT = 0.02  # so that a run of under seven values is never enough
_REPEAT_PRIOR_STEPS = 20  # the network's habit counts as this many of a station's steps
_MIN_STUCK_EVIDENCE = 25.0  # odds of 10¹¹ to 1, which leaves room for dependence between steps
# A stuck run also needs this multiple of the evidence of a typical station's third longest run. If
# evidence has an exponential tail, about one station in 400 with a hundred runs has one that long.
_MIN_MULTIPLE_OF_USUAL_RUN = 3
_VISITS_TO_A_CEILING = 5
_SHARE_NEAR_LIMIT = 0.1  # of the values at either end, which may be at a floor or a ceiling

_OFFSET_SIZES = (2.0, 4.0, 8.0)  # that are looked for, in standard deviations of one value
_OFFSET_PENALTY = 15.0
_DRIFT_WINDOWS = (1, 4, 16, 64)
_DRIFT_PRIOR_WINDOWS = 10  # the network's spread counts as this many of a station's windows
_NORMAL_80TH_PERCENTILE = 1.2816  # of |z|. That percentile leaves a fifth of the record for faults
# An offset must pass these scores at these lengths, which are multiples of the shortest fault. In
# the untouched Irish, Midwest and Beijing panels, short stretches of weather score up to 6, and
# long ones seldom over 4.
_OFFSET_LENGTHS = (3, 8)
_OFFSET_SCORES = (6.0, 4.25)
_GROSS_OFFSET_FACTOR = 4 / 3  # as simulated sound networks pass those scores once in 500,000 values
YEARS_OF_A_MOVE = 1.25  # so that a fault of one whole year is not taken for a move

_CLOCK_T_DEGREES = 4  # of the Student's t for a change's misfit; the usual choice for a robust fit
_CLOCK_MARGIN = 0.05  # is taken from each step's evidence, which then falls where it says nothing
# With this penalty nothing is found in the untouched Irish wind, or in Beijing's temperatures.
_CLOCK_PENALTY = 25.0
# One step's evidence is capped, so that a few storms that come a day apart do not make a shift.
_MAX_CLOCK_EVIDENCE = 4.0


def spikes(network: NeighbourComparison, departures: np.ndarray, gross_only: bool) -> np.ndarray:
    """The values that are surely wrong or, unless ``gross_only``, too doubtful to learn from.

    A value is measured against its neighbours. Errors that share a time vouch for each other, so
    a leap from the station's own values counts too. Rain is measured against its heavy days.
    """
    values, usual = network.values, network.usual
    if network.quantity.has_zeros:
        wet = np.where(values > 0, values, np.nan)
        (heavy,) = robust.quantiles(wet[:, usual], _HEAVY_RAIN_QUANTILE)
        if gross_only:
            return values > _MAX_MULTIPLE_OF_HEAVY_RAIN * np.fmax(heavy, network.estimate / 2)
        return (values > _MAX_MULTIPLE_OF_HEAVY_RAIN * heavy) | _wet_in_dry_season(network)
    level = network.quantity.level(values)
    medians = running_median(level, _SPIKE_WINDOW)
    leaps = spike_scores(level, medians, lambda leap: nonzero_deviation(leap[:, usual]))
    sizes = np.fmax(
        _in_tail_units(departures, usual), _in_tail_units(leaps, usual) / _LEAP_ALLOWANCE
    )
    return sizes > (_GROSS_SPIKE if gross_only else _DOUBTFUL_SPIKE)


def _in_tail_units(scores: np.ndarray, usual: slice) -> np.ndarray:
    """Sizes over their 99th percentile at a typical station, which errors hardly move."""
    sizes = np.abs(scores)
    near, far = robust.quantiles(sizes[:, usual], 0.9, 0.99)
    unit = robust.typical(np.minimum(far, _MAX_TAIL_RATIO * near))
    return sizes / np.fmax(unit, _NORMAL_99TH_PERCENTILE)


def _wet_in_dry_season(network: NeighbourComparison) -> np.ndarray:
    """The wet values of weeks in which, over all gauges and years, it hardly ever rains."""
    wet = network.values > 0
    seen = np.isfinite(network.values)
    is_always_dry = wet.sum() < 10 * _DRY_SEASON_WET_SHARE * seen.sum()
    if wet.shape[1] < network.calendar.steps_a_year or is_always_dry:
        return np.zeros_like(wet)
    week = (network.calendar.year_phase * _WEEKS_A_YEAR).astype(int)

    def count_around_each_week(cells: np.ndarray) -> np.ndarray:
        by_week = np.bincount(week, cells.sum(axis=0), _WEEKS_A_YEAR)
        return scipy.ndimage.convolve1d(by_week, np.ones(_DRY_SEASON_WEEKS), mode="wrap")

    is_dry_week = count_around_each_week(wet) < _DRY_SEASON_WET_SHARE * count_around_each_week(seen)
    return wet & is_dry_week[week]


def stuck_values(network: NeighbourComparison) -> np.ndarray:
    """The values that repeat the one before, in a run that the station's habits cannot explain.

    The evidence of a run is −Σ log P(repeat), where the chance is the station's own at steps at
    which its neighbours changed as much. So coarse rounding and calm weather are sound. At a
    floor or a ceiling, such as zero for rain or sunshine, what counts is how far the neighbours
    are from it. Durre et al. (2010) describe the checks of this kind that GHCN-Daily runs.
    """
    values, estimate, usual = network.values, network.estimate, network.usual
    seen = np.isfinite(values)
    previous_time = np.pad(robust.latest(seen)[:, :-1], ((0, 0), (1, 0)), constant_values=-1)
    previous = np.take_along_axis(values, previous_time, 1)
    previous_estimate = np.take_along_axis(estimate, previous_time, 1)
    has_previous = seen & (previous_time >= 0)
    changed = has_previous & (values != previous)
    repeats = has_previous & ~changed

    # A step at a floor or a ceiling is classed by the neighbours' distance from it, and any other
    # step by how far the neighbours moved.
    low, high = robust.quantiles(values[:, usual], _SHARE_NEAR_LIMIT, 1 - _SHARE_NEAR_LIMIT)
    at_limit = (previous <= low) | (previous >= high)
    if network.quantity.has_zeros:
        at_limit = previous <= 0
    distance = np.where(at_limit, np.abs(estimate - previous), np.nan)
    movement = np.where(at_limit, np.nan, np.abs(estimate - previous_estimate))
    distance_class = _activity_classes(distance, usual)
    movement_class = _activity_classes(movement, usual)
    classes = np.where(at_limit, distance_class + _N_ACTIVITY_CLASSES, movement_class)
    chance = _chance_of_change(changed, has_previous, classes, network)
    evidence = -np.log(np.maximum(1 - chance, _MIN_CHANCE_OF_REPEAT))
    # Where the neighbours are as still, a drought or a night may go on for any length of time.
    evidence[at_limit & (distance_class <= 1)] = 0
    # Elsewhere, neighbours that do not move at all may be frozen too, so they are no excuse.
    is_free = has_previous & ~at_limit
    usual_chance = robust.mean(np.where(is_free, changed, np.float32(np.nan))[:, usual])
    usual_evidence = -np.log(np.fmax(1 - np.nan_to_num(usual_chance), _MIN_CHANCE_OF_REPEAT))
    evidence = np.where(movement_class == 1, usual_evidence, evidence)
    # A greatest value that is reached again and again is a physical limit, as saturation is.
    at_top = values == np.fmax.reduce(values, axis=1, keepdims=True)
    evidence[at_top & ((at_top & changed).sum(axis=1, keepdims=True) >= _VISITS_TO_A_CEILING)] = 0

    run = np.cumsum(seen & ~repeats).reshape(values.shape)  # the number of each value's run
    run_evidence = np.bincount(run[repeats], evidence[repeats], run.max() + 1)
    # An instrument that often rests at its limit of detection does so at every station, so the
    # network's usual long runs raise the bar.
    at_run_ends = np.where(np.diff(run, append=-1) != 0, run_evidence[run], 0)[:, usual]

    def is_stuck(kind: np.ndarray) -> np.ndarray:
        third_longest = np.sort(at_run_ends * kind[:, usual])[:, -3:][:, 0]
        usual_run = robust.typical(third_longest)
        enough = max(_MIN_STUCK_EVIDENCE, _MIN_MULTIPLE_OF_USUAL_RUN * usual_run)
        return kind & repeats & (run_evidence > enough)[run]

    # Dry spells say nothing of how long a gauge may repeat an amount.
    if network.quantity.has_zeros:
        return is_stuck(values > 0) | is_stuck(~(values > 0))
    return is_stuck(np.ones(values.shape, dtype=bool))


def _activity_classes(activity: np.ndarray, usual: slice) -> np.ndarray:
    """0 where the neighbours are unknown, 1 where they are still, and more as they are livelier."""
    positive = np.where(activity > 0, activity, np.nan)
    classes = np.isfinite(activity).astype(np.int8)
    for edge in [0, *robust.quantiles(positive[:, usual], *_ACTIVITY_QUANTILES)]:
        classes += activity > edge
    return classes


def _chance_of_change(
    changed: np.ndarray, counted: np.ndarray, classes: np.ndarray, network: NeighbourComparison
) -> np.ndarray:
    """How often each station leaves its last value, at steps of this class and in this season."""
    calendar, usual = network.calendar, network.usual
    n_stations, n_classes = len(changed), 2 * _N_ACTIVITY_CLASSES
    rows = np.arange(n_stations)[:, None]

    def tally(keys: np.ndarray, n_keys: int, weights: np.ndarray) -> np.ndarray:
        """The (station, key) sums of the weights over the usual times."""
        cells = (rows * n_keys + keys[..., usual]).ravel()
        sums = np.bincount(cells, weights[:, usual].ravel(), n_stations * n_keys)
        return sums.reshape(n_stations, n_keys)

    n_changes = tally(classes, n_classes, changed)
    n_steps = tally(classes, n_classes, counted)
    pooled = n_changes.sum(axis=0) / (n_steps.sum(axis=0) + 1)
    by_class = (n_changes + _REPEAT_PRIOR_STEPS * pooled) / (n_steps + _REPEAT_PRIOR_STEPS)
    chance = by_class[rows, classes]
    if len(calendar.season[usual]) >= 1.9 * calendar.steps_a_year:
        # A month that is still in every year is the station's habit, as a dry season is. A fault
        # in one year of two leaves half of the changes, so only a greater shortfall counts.
        observed = tally(calendar.season, SEASONS, changed)
        expected = tally(calendar.season, SEASONS, chance * counted)
        chance *= np.minimum(2 * (observed + 0.5) / (expected + 1), 1)[:, calendar.season]
    return chance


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
    spreads = _spreads_of_means(departures[:, network.usual])
    if gross_only:
        spreads = spreads * _GROSS_OFFSET_FACTOR
    for sign, size in itertools.product((1, -1), _OFFSET_SIZES):
        evidence = size * np.clip(sign * departures - size / 2, -size, size / 2)
        for row, times in best_segments(evidence, max(_OFFSET_PENALTY, size**2)):
            values = sign * departures[row, times]
            values = values[np.isfinite(values)]
            spread = np.interp(np.log(len(values)), np.log(_DRIFT_WINDOWS), spreads[row])
            needed = spread * _score_needed(network.calendar, len(values), times)
            flagged[row, times] |= np.median(values) > needed
    return flagged


def _spreads_of_means(departures: np.ndarray) -> np.ndarray:
    """The robust standard deviation of the means over each length of window: (station, length)."""
    gaps_last = np.argsort(np.isnan(departures), kind="stable")
    departures = np.take_along_axis(departures, gaps_last, 1)
    spreads: list[np.ndarray] = []
    for length in _DRIFT_WINDOWS:
        means = robust.window_means(departures, length)
        own = robust.quantiles(np.abs(means), 0.8)[0] / _NORMAL_80TH_PERCENTILE
        pooled = robust.typical(own)
        # In a short record a fault may fill most windows. So the spread is capped by that of the
        # shorter windows, since longer means cannot vary more.
        own = np.fmin(own, spreads[-1] if spreads else 2 * pooled)
        count = robust.count(means)
        spreads.append(
            (count * own + _DRIFT_PRIOR_WINDOWS * pooled) / (count + _DRIFT_PRIOR_WINDOWS)
        )
    return np.hstack(spreads)


def _score_needed(calendar: Calendar, n_values: int, times: slice) -> float:
    """The score that an offset of this many values, over these times, must pass."""
    length = n_values / calendar.shortest_fault
    if length < 1:
        return np.inf
    # A mild offset that lasts over a year is a station's move, which `homogenize` adjusts.
    if times.stop - times.start > YEARS_OF_A_MOVE * calendar.steps_a_year:
        return _OFFSET_SCORES[0]
    return float(np.interp(length, _OFFSET_LENGTHS, _OFFSET_SCORES))


def shifted_stretches(
    network: NeighbourComparison, aside: np.ndarray, gross_only: bool
) -> np.ndarray:
    """Where a station's changes follow those of its neighbours at another time than is its habit.

    The evidence for a shift s is log p(x(t) − u(t − s)) − log p(x(t) − u(t)), for the changes x,
    their estimate u and a Student's t. A daily record that is a day out is not grossly wrong: a
    change in the hour of reading looks the same.
    """
    calendar = network.calendar
    is_daily = round(calendar.steps_a_day, 1) == 1
    flagged = np.zeros(network.values.shape, dtype=bool)
    if is_daily and gross_only:
        return flagged
    own, fitted = _changes_and_estimates(network, aside)

    def loss(shift: int) -> np.ndarray:
        squares = (own - robust.lagged(fitted, shift)) ** 2
        return (_CLOCK_T_DEGREES + 1) / 2 * np.log1p(squares / _CLOCK_T_DEGREES)

    loss_on_time = loss(0)
    for shift in _shifts_to_try(calendar):
        evidence = np.clip(loss_on_time - loss(shift), -_MAX_CLOCK_EVIDENCE, _MAX_CLOCK_EVIDENCE)
        usual_evidence_against = -robust.mean(evidence[:, network.usual])[:, 0]
        shifted = np.zeros_like(flagged)
        for row, times in best_segments(evidence - _CLOCK_MARGIN, _CLOCK_PENALTY):
            length = times.stop - times.start
            # If the clock is off by whole steps, the shifted values match the neighbours as well
            # as the station usually does. At least half of that gain is asked for.
            is_whole_shift = robust.mean(evidence[row, times])[0] > usual_evidence_against[row] / 2
            shifted[row, times] = is_whole_shift and length >= calendar.shortest_fault
        if is_daily and abs(shift) == 1:
            _spare_practices(shifted, network, shift)
        flagged |= shifted
    return flagged


def _spare_practices(shifted: np.ndarray, network: NeighbourComparison, shift: int) -> None:
    """Clear the marks that lie in a lasting change of timing, which `homogenize` lists.

    A morning's reading holds yesterday's weather, so a new hour of reading looks like a slip.
    """
    steadied = network.quantity.steadied
    for row in np.flatnonzero(shifted.any(axis=1)):
        own, theirs = steadied(network.values[row]), steadied(network.estimate[row])
        practice = is_practice(own, theirs, shift, network.calendar.steps_a_year)
        for start, stop in runs_of(shifted[row]):
            shifted[row, start:stop] = practice[start:stop].mean() < 0.5


def _shifts_to_try(calendar: Calendar) -> list[int]:
    """One or two steps either way; and for a finer record, each time zone and a whole day."""
    in_steps = np.array([*range(1, 13), 24]) * calendar.steps_a_day / 24
    sizes = {1, 2, *(round(x) for x in in_steps if x >= 1 and np.isclose(x, round(x)))}
    return [sign * size for size in sorted(sizes) for sign in (1, -1)]


def _changes_and_estimates(
    network: NeighbourComparison, aside: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each station's changes, and their regression on its neighbours', over the misfit's scale.

    The regression takes the steps before and after too, since one station may habitually be read
    in the morning and its neighbours at midnight.
    """
    steadied, usual = network.quantity.steadied, network.usual
    own = steadied(np.where(aside | (network.n_reporting < 2), np.nan, network.values))
    theirs = steadied(network.estimate)
    # Where all read zero, or none of them changes, the clocks cannot be compared.
    is_still = (own == robust.lagged(own, 1)) & (theirs == robust.lagged(theirs, 1))
    memory = 1.0
    if network.quantity.has_zeros:
        # Daily rain has little memory, so full differences would only add noise.
        own = own - robust.mean(own[:, usual])
        theirs = theirs - robust.mean(theirs[:, usual])
        products = robust.mean(own * robust.lagged(own, 1))
        memory = robust.typical(robust.ratio(products, robust.mean(own * own)))
    own = own - memory * robust.lagged(own, 1)
    theirs = theirs - memory * robust.lagged(theirs, 1)
    (large,) = robust.quantiles(np.where(is_still, np.nan, np.abs(theirs))[:, usual], 0.99)
    own = np.clip(robust.ratio(own, large), -2, 2)
    theirs = np.clip(robust.ratio(theirs, large), -2, 2)

    # Each station has a ridge regression of its own, on (lag, time) regressors.
    regressors = np.nan_to_num(np.stack([robust.lagged(theirs, s) for s in (-1, 0, 1)], axis=1))
    design = regressors[..., usual] * np.isfinite(own)[:, None, usual]
    gram = design @ design.mT + np.eye(3) / 10
    slopes = np.linalg.solve(gram, design @ np.nan_to_num(own[:, usual, None]))
    fitted = (slopes.mT.astype(own.dtype) @ regressors)[:, 0]
    fitted = np.where(np.isnan(theirs), np.nan, fitted)

    # The scale of a Student's t with 4 degrees of freedom is exactly its mean absolute value.
    misfit = np.where(is_still, np.nan, np.abs(own - fitted))
    scale = robust.mean(misfit[:, usual])
    scale = np.fmax(scale, robust.typical(scale) / 2)
    return robust.ratio(own, scale), robust.ratio(fitted, scale)
