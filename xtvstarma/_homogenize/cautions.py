"""The warnings of `homogenize`: of the data before the search, and of the result after it."""

from __future__ import annotations

import numpy as np

from .._numerics import robust
from .._numerics.checks import listing, warn
from .._numerics.robust import ratio
from .._panel.amounts import has_many_zeros, share_of_zeros
from .._panel.panel import Layout
from .._panel.screening import warn_of_directions
from .annual_phases import MIN_YEARS, cycle_of_seen
from .contrasts import reference_series
from .period_means import MIN_STATIONS, PeriodMeans, steps_are_factors
from .step_dates import Comparison, Knowledge
from .step_search import Steps

# With this correlation, the neighbours explain under a tenth of a station's variance. It is below
# that of monthly rain at gauges a few hundred kilometres apart.
_MIN_CORRELATION = 0.3
_MANY_DRIFTING = 0.15  # the share of stations from which the neighbours are no sound reference


def _neighbour_correlations(means: PeriodMeans, values: np.ndarray) -> np.ndarray:
    """The correlation of each station's first differences with its neighbours'.

    Steps hardly affect first differences, and errors hardly affect their signs. For normal values,
    ρ = sin(π/2 E[sign x sign y]).
    """
    anomalies = values - cycle_of_seen(values, means.periods.seasons.functions)
    reference = np.where(np.isnan(values), np.nan, reference_series(anomalies, means.nearest))
    agreement = np.sign(robust.changes(anomalies) * robust.changes(reference))
    n_pairs = np.nansum(agreement**2, axis=1)
    mean_agreement = ratio(np.nansum(agreement, axis=1), n_pairs, otherwise=0.0)
    return np.sin(np.pi / 2 * mean_agreement)


def warn_of_weak_comparisons(means: PeriodMeans, values: np.ndarray) -> None:
    """Warn where the search of these ``values`` cannot be trusted, or will not look."""
    layout, census = means.layout, means.census
    names = layout.stations.names
    is_compared = ~np.isnan(values).all(axis=1)
    warn_of_directions(census, layout.name, layout.attrs)
    unchecked = np.setdiff1d(np.flatnonzero(census.count), means.keep[is_compared])
    if unchecked.size:
        warn(
            f"The stations {listing(names(unchecked))} were not checked for steps, and are left as "
            "they are. They are constant, or have too few values at times when two others report."
        )
    alone = is_compared & (_neighbour_correlations(means, values) < _MIN_CORRELATION)
    if alone.any():
        warn(
            f"The stations {listing(names(np.sort(means.keep[alone])))} have no correlated "
            "neighbours, so a step in them may be a real change of their own climate. Add nearer "
            "stations, or check their steps against the stations' histories."
        )
    seasons = means.periods.seasons
    if seasons.per_year >= 3 and not seasons.harmonics:
        warn(
            f"The record is shorter than {MIN_YEARS} years, so a station whose seasons differ "
            "from its neighbours' may seem to have steps. Use a longer record if there is one."
        )
    if has_many_zeros(census) and not steps_are_factors(means.climatology.transform):
        warn(
            f"{share_of_zeros(census):.0%} of {layout.name!r} is zero, and "
            "an adjustment shifts zeros too. For an amount such as rain or sunshine, "
            "transform='rain' adjusts by factors and keeps the zeros."
        )


def warn_of_doubtful_steps(means: PeriodMeans, found: Comparison) -> None:
    """Warn where the data cannot say which station moved."""

    def names(rows: np.ndarray) -> str:
        return listing(means.layout.stations.names(np.unique(means.keep[rows])))

    if len(found.twins):
        pairs = [tuple(map(str, means.layout.stations.names(x))) for x in means.keep[found.twins]]
        warn(
            f"These pairs of stations hold the same record for much of the time: {listing(pairs)}. "
            "Twins cannot check each other. Keep one of each pair."
        )
    if found.steps.is_ambiguous.any():
        warn(
            f"At some steps of {names(found.steps.station[found.steps.is_ambiguous])}, the data "
            "cannot say which station moved: others may have moved the other way. Add stations, "
            "or say what you know with trusted= or known=."
        )
    if found.is_drifting.sum() >= max(_MANY_DRIFTING * len(means.keep), MIN_STATIONS):
        warn(
            f"The stations {names(found.is_drifting)} drift steadily against their neighbours. "
            "With so many, the data cannot say which side is sound, and the network's trend may "
            "still be wrong. Name the sound stations with trusted=."
        )


def warn_of_unsound_ends(layout: Layout, stations: np.ndarray) -> None:
    if stations.size:
        warn(
            f"The last stretch of {listing(layout.stations.names(stations))} is too short or too "
            "faulty to set the station's level, so an earlier stretch sets it. Check those last "
            "values, as with data.tvstarma.outliers()."
        )


def warn_of_unused_dates(layout: Layout, knowledge: Knowledge, steps: Steps) -> None:
    """Without a search, the steps should be exactly the documented ones."""
    used = set(zip(steps.station.tolist(), steps.date.tolist(), strict=True))
    unused = [station for station, time in knowledge.documented if (station, time) not in used]
    if unused and not knowledge.search:
        warn(
            f"Some known dates of {listing(layout.stations.names(np.unique(unused)))} were left "
            "out, because the station has no values to compare between that date and the next, or "
            "the end of its record. Remove those dates."
        )
