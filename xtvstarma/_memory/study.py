"""What ``memory`` and ``travel`` share: their options, and the data as standardised records."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._blocks import Blocks, Progress, split
from .._blocks.block import PerVariable
from .._format.parts import is_fit
from .._homogenize.station_changes import find_station_changes, given_station_changes
from .._numerics import checks
from .._numerics.checks import InputError, listing, warn
from .._numerics.harmonics import harmonics
from .._numerics.robust import ratio
from .._panel.centring import CENTERS, Centring, Trend, checked_trend
from .._panel.lattice import lattice_steps
from .._panel.members import pooled_members, require_replicates, without_member_labels
from .._panel.panel import Data, Layout, read_panel
from .._panel.scaling import TRANSFORMS
from .._panel.timeaxis import TimeAxis
from .._prepare.ensemble_mean import departures, ensemble_mean
from .._prepare.regions import Regions, read_regions
from ..weights._geodesy import Sites
from .lines import LineFit
from .pair_sums import Bins, PairJob, PairSums, Series, block_pair_sums
from .standardised import NO_CHANGES, Standardiser, StationChanges, standardiser

_SEASON_LABELS: dict[str, list[Any]] = {
    "season": ["DJF", "MAM", "JJA", "SON"],
    "month": list(range(1, 13)),
}
# In one year, a change cannot be told from the seasons. With two winters it is their difference,
# whose noise is unknown.
_MIN_YEARS_FOR_CHANGE = 2
_MIN_YEARS_FOR_SEASONAL_CHANGE = 3
# Seasons that set in abruptly need up to ten harmonics. Their products at every station must fit.
_MAX_STATIONS_FOR_SHARP_SEASONS = 15_000


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments that the two verbs share, checked before any data is read."""

    verb: str
    var: Hashable | None
    by: str | None
    regions: Any
    station_steps: Any
    pool: Any
    level: float
    transform: str | None
    center: str | None
    trend: Trend
    names: dict[str, Hashable | None] = field(default_factory=dict)  # time, lat and lon

    def __post_init__(self) -> None:
        checks.one_of("by", self.by, (None, *_SEASON_LABELS))
        checks.probability("level", self.level)
        checks.one_of("transform", self.transform, (None, *TRANSFORMS))
        checks.one_of("center", self.center, CENTERS)
        object.__setattr__(self, "trend", checked_trend(self.trend))
        if self.transform and TRANSFORMS[self.transform].inverse is None:
            raise InputError(
                f"{self.verb} does not take transform={self.transform!r}, because a dry day has no "
                "one anomaly there. Use transform='sqrt', or 'log1p'."
            )
        if isinstance(self.station_steps, str | bool) and self.station_steps != "auto":
            raise InputError(
                f"Unknown station_steps={self.station_steps!r}. Choose 'auto', None, a result of "
                "homogenize, or dates such as {'BIR': ['1974-06-01']}."
            )


class Record(NamedTuple):
    """One member's data, and what takes it to anomalies."""

    blocks: Blocks
    standardiser: Standardiser


@dataclass(frozen=True, eq=False)
class Study:
    """The data of one call. Arrays over stations cover those in ``keep``."""

    options: Options
    layout: Layout
    records: list[Record]
    keep: np.ndarray
    centring: Centring
    changes: StationChanges
    seasons: np.ndarray  # each time's season, by number
    regions: Regions | None

    @property
    def season_labels(self) -> list[Any]:
        return _SEASON_LABELS[self.options.by] if self.options.by else [None]

    @property
    def sites(self) -> Sites | None:
        stations = self.layout.stations
        return stations.sites.subset(self.keep) if stations.lat else None

    @property
    def why_no_change(self) -> str:
        """A sentence if the record is too short to show any change."""
        axis = self.layout.axis
        least = _MIN_YEARS_FOR_SEASONAL_CHANGE if self.options.by else _MIN_YEARS_FOR_CHANGE
        if axis.clock.calendar is None or len(axis) >= 0.98 * least * axis.cycle_length("year"):
            return ""
        return f"The changes are NaN: they need {least} years, to be told from the seasons."

    def pair_sums(self, series: list[Series]) -> tuple[Bins, PairSums]:
        """One pass over each record."""
        n_series = len(series) * len(series[0].later)
        bins = Bins.of(self.seasons, len(self.season_labels), series)
        checks.require_memory(
            2 * bins.n_bytes(n_series),
            f"{self.options.verb}, for {len(self.keep):,} stations,",
            "Select or coarsen the stations, use fewer lags, or leave out by=.",
        )
        total = PairSums({})
        for blocks, own_standardiser in self.records:
            job = PairJob(own_standardiser, self.keep, series, bins)
            total += blocks.reduce(block_pair_sums, job, job.halo, "correlations")
        return bins, total

    def line_fit(
        self, bins: Bins, season: int, counts: np.ndarray, stretches: np.ndarray
    ) -> LineFit:
        """The estimator of change in one season, for (bin, series) counts and stretches."""
        axis, own = self.layout.axis, bins.of_season(season)
        times = np.arange(len(axis))
        waves = np.empty((0, len(counts)))
        if axis.clock.calendar and axis.covers("year"):
            annual = harmonics(2, axis.phase("year", times))
            waves = np.array([bins.means(wave)[own] for wave in annual])
        return LineFit(counts, stretches, bins.means(times / (len(axis) - 1))[own], waves)

    def averaging(self, weights: np.ndarray) -> scipy.sparse.csr_array:
        """The (place, station) matrix of weighted means. A place is a region, or else a station."""
        n = len(self.keep)
        member = self.regions.member if self.regions else np.arange(n)
        n_places = self.regions.width if self.regions else n
        inside = np.flatnonzero(member >= 0)
        totals = np.bincount(member[inside], weights[inside], n_places)
        shares = ratio(weights[inside], totals[member[inside]], otherwise=0.0)
        return scipy.sparse.csr_array((shares, (member[inside], inside)), shape=(n_places, n))

    def totals(self, values: np.ndarray) -> np.ndarray:
        """Each place's sum of its stations' values."""
        return (self.averaging(np.ones(len(values))) > 0) @ values


def open_study(data: Data, options: Options, bar: Progress) -> Study:
    """Read the data, find its stations' steps, and standardise each member."""
    if is_fit(data):
        raise InputError(
            f"{options.verb} works on data, and this is a fit. Call it on the data, or on "
            "fit.observed."
        )
    members = pooled_members(data, options.pool)
    parts = [members.select(data, selection) for selection in members.selections]
    panels = [read_panel(part, options.var, **options.names) for part in parts]  # type: ignore[arg-type]
    layout = panels[0].layout
    require_replicates(members, data, layout)
    layout = without_member_labels(layout, members)
    seasons = _seasons(layout.axis, options.by)
    regions = None
    if options.regions is not None:
        regions = read_regions(options.regions, parts[0], layout.stations)
    values = [panel.values for panel in panels]
    changes = _station_changes(options, layout, values, bar)

    transform, center = options.transform, options.center
    if center == "ensemble":
        mean, _ = ensemble_mean(layout, values, transform, bar)
        values = [departures(member, mean, transform) for member in values]
        transform, center = None, "climatology"
    is_sharp = len(layout.stations) <= _MAX_STATIONS_FOR_SHARP_SEASONS
    centring = Centring(center, options.trend, None, sharp=is_sharp)

    def read(member: Any) -> Record | str:
        blocks = split(PerVariable(member), bar, sweeps=True)
        found = standardiser(layout, blocks, transform, centring, changes)
        return found if isinstance(found, str) else Record(blocks, found)

    found = members.each(read, values)
    records = [record for record in found if isinstance(record, Record)]
    if not records:
        raise InputError(
            f"No station of {layout.name!r} can be used: {found[0]}. Check the selection."
        )
    unused = [number for number, record in enumerate(found) if isinstance(record, str)]
    if unused:
        warn(
            f"{layout.name!r} has no usable values for {members.named(unused)}, which is left out."
        )

    keep = np.unique(np.concatenate([record.standardiser.keep for record in records]))
    if regions is not None:
        regions = Regions(regions.names, regions.member[keep])
        if (regions.member < 0).all():
            raise InputError(
                f"None of the regions {listing(regions.names)} has a station with usable values. "
                "Check the labels."
            )
    return Study(options, layout, records, keep, centring, changes.among(keep), seasons, regions)


def _seasons(axis: TimeAxis, by: str | None) -> np.ndarray:
    """Each time's season or month, by number."""
    if by is None:
        return np.zeros(len(axis), dtype=int)
    count = len(_SEASON_LABELS[by])
    if axis.clock.calendar is None or axis.cycle_length("year") < 0.98 * count:
        what = (
            "no dates" if axis.clock.calendar is None else f"steps of {axis.days_per_step:.0f} days"
        )
        raise InputError(
            f"by={by!r} needs a time in each {by}, and the data has {what}. Leave it out."
        )
    if axis.monthly:  # A month may be labelled by the first day of the next.
        months = (12 * axis.phase("year", np.arange(len(axis)))).astype(int)
    else:
        months = axis.clock.months(axis.clock.ticks(axis.values)) % 12
    return months if by == "month" else (months + 1) % 12 // 3


def _is_grid(layout: Layout) -> bool:
    stations = layout.stations
    if len(stations.dims) > 1 or stations.lat is None:
        return len(stations.dims) > 1
    sites = stations.sites
    return lattice_steps(sites.east[sites.known], sites.lat[sites.known]) is not None


def _station_changes(
    options: Options, layout: Layout, members: list[Any], bar: Progress
) -> StationChanges:
    given = options.station_steps
    if given is None:
        return NO_CHANGES
    if not isinstance(given, str):
        return StationChanges.of(*given_station_changes(given, layout))
    if len(members) > 1 or _is_grid(layout):  # Model output has no observers.
        return NO_CHANGES
    return StationChanges.of(*find_station_changes(layout, members[0], options.transform, bar))
