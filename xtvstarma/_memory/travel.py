"""The verb ``travel``: the velocity of anomalies, and where that has changed.

The velocity is fitted to the lagged correlations between stations (``_motion/moving_field.py``).
To first order it is a weighted sum of those correlations, and so are its noise and its change:

- Its error is that sum of the correlations' noise, plus what the model's misfit could do to it.
- Each pair's correlation gets a line through the stretches that both its stations keep. A station's
  change of velocity is the sum of its own pairs' changes, and is then smoothed over the map.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy
import xarray as xr

from .._blocks import Block, Progress
from .._motion.lagged_sample import LaggedSample, take_sample
from .._motion.moving_field import LEAST_PARTNERS, Motion, fit_motion
from .._motion.partners import Interpolation, Partners, choose_partners
from .._numerics import checks
from .._numerics.machine import serial_blas
from .._numerics.robust import ratio
from .._panel.labelling import STATION, described
from .._panel.panel import Data
from .._panel.time_units import time_unit
from .change_maps import ChangeMap, Smoother, standard_errors
from .lines import Line
from .pair_sums import Bins, PairSums, Series
from .report import Quantity, Report
from .standardised import Standardiser
from .study import Options, Record, Study, open_study

_REASONS = {
    "few": f"under {LEAST_PARTNERS} other stations report at the same times.",
    "line": "the stations lie on a line, and show nothing of the motion across it.",
    "unrelated": "the stations are not correlated with each other a lag later. Try a shorter lag "
    "or shorter time steps, or add nearer stations.",
    "fast": "anomalies leave the network within one lag. Try a shorter lag, or a wider network.",
}


def travel(
    data: Data,
    var: Hashable | None = None,
    *,
    lag: int | None = None,
    by: Literal["season", "month"] | None = None,
    regions: Any = None,
    station_steps: Any = "auto",
    pool: Hashable | Sequence[Hashable] | None = None,
    level: float = 0.05,
    transform: Literal["log10p1", "log1p", "log", "sqrt"] | None = None,
    center: Literal["climatology", "seasonal", "mean", "ensemble"] | None = "climatology",
    trend: bool | Literal["smooth"] = "smooth",
    time: Hashable | None = None,
    lat: Hashable | None = None,
    lon: Hashable | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """How fast anomalies travel at each place, in which direction, and where that has changed.

    This needs no fit. It is the velocity of the anomalies' pattern, which need not be the wind's.
    The options that are not listed here are those of `memory`.

    Parameters
    ----------
    var : str, optional
        The variable, if a Dataset has several.
    lag : int, optional
        The time steps over which the motion is followed. By default the longest, up to 24, at which
        a typical station's autocorrelation is still 0.8, and otherwise 1.

    Returns
    -------
    xarray.Dataset
        ``eastward``, ``northward`` and ``speed``, in km an hour, day, month or year. Each has a
        standard error ``_se``, a ``_change`` and a ``_change_se``. ``direction`` is that towards
        which anomalies move, in degrees clockwise from north. ``pvalue``, ``significant``,
        ``alone`` and ``network_change`` are as in `memory`, for the change in the speed.

    Warns
    -----
    FitWarning
        If stations are left out, or if a result is NaN because the data cannot tell it.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> travel = tv.datasets.irish_wind().tvstarma.travel(transform="sqrt")
    >>> bool((travel.eastward > 0).all()), travel.speed.units
    (True, 'km day-1')
    """
    names = {"time": time, "lat": lat, "lon": lon}
    options = Options(
        "travel", var, by, regions, station_steps, pool, level, transform, center, trend, names
    )
    if lag is not None:
        lag = checks.whole_number("lag", lag, 1)
    with serial_blas(), Progress(progress) as bar:
        study = open_study(data, options, bar)
        n_times = len(study.layout.axis)
        if lag is not None and 2 * lag > n_times:
            raise checks.InputError(f"lag={lag} is over half of the {n_times} times. Lower it.")
        sites = study.layout.stations.sites.subset(study.keep)
        sites.check()
        sample = _sample(study, lag or 1)
        lag = lag or sample.default_lag()
        partners, persistence = (
            choose_partners(sites, sample, lag),
            sample.typical_autocorrelation(1),
        )
        del sample
        bins, sums = study.pair_sums([Series(*partners.links, lag)])
        smoother = Smoother(None if study.regions else sites.subset(partners.anchors))
        pairs = _Pairs(partners, lag, persistence, bins, sums)
        bar.begin("velocities", len(study.season_labels))
        seasons = []
        for season in range(len(study.season_labels)):
            seasons.append(_season(study, pairs, season, smoother))
            bar.advance()
        return _report(study, seasons, lag)


def _sample(study: Study, lag: int) -> LaggedSample:
    def read(record: Record, times: np.ndarray) -> np.ndarray:
        job = record.standardiser, study.keep, times
        return np.hstack(record.blocks.reduce(_block_sample, job, 0, "partners"))

    return take_sample(study.records, read, len(study.layout.axis), len(study.keep), lag)


def _block_sample(job: tuple[Standardiser, np.ndarray, np.ndarray], block: Block) -> list[Any]:
    standardiser, stations, times = job
    times = times[(times >= block.start) & (times < block.stop)]
    runs = [run for run in np.split(times, np.flatnonzero(np.diff(times) > 1) + 1) if run.size]
    parts = (standardiser.by_station(block, run[0], run[-1] + 1, stations) for run in runs)
    return [part.astype(np.float32) for part in parts]


class _Pairs(NamedTuple):
    """The pairs of stations, and their sums."""

    partners: Partners
    lag: int
    persistence: float
    bins: Bins
    sums: PairSums


class _Season(NamedTuple):
    """In km a lag, at each place."""

    eastward: Quantity
    northward: Quantity
    speed: Quantity
    freedom: int
    reasons: dict[str, np.ndarray]


class _Component(NamedTuple):
    """One component of the velocity, at the anchors or in the regions."""

    line: Line
    misfit: np.ndarray  # (place, term)


def _season(study: Study, pairs: _Pairs, season: int, smoother: Smoother) -> _Season:
    partners, bins = pairs.partners, pairs.bins
    own = bins.of_season(season)
    correlations = pairs.sums.correlations(own, 0)
    shape = (len(partners.anchors), 2, -1)
    overall, counts = (
        correlations.overall.reshape(shape),
        correlations.counts.sum(axis=0).reshape(shape),
    )
    motion = fit_motion(partners, overall, counts, pairs.persistence)
    to_stations = partners.interpolation(~np.isnan(motion.velocity))

    # The two stations' numbers of stretches only ever rise, so their sum numbers the pair's.
    stretches = bins.stretches(study.changes, len(study.keep), pairs.lag)[own]
    earlier, later = partners.links
    fit = study.line_fit(
        bins, season, correlations.counts, stretches[:, earlier] + stretches[:, later]
    )
    link_information = fit.information.reshape(shape) * (not study.why_no_change)
    own_gains = motion.own_gains(link_information)
    variances = ratio(np.abs(own_gains) ** 2, link_information, otherwise=0.0).sum(axis=(1, 2))
    information = ratio(np.ones(len(variances)), variances, otherwise=0.0)
    east, north = _components(partners, motion, own_gains, fit.line(correlations.departures))

    velocity = motion.velocity
    reasons = {name: fails[to_stations.near[:, 0]] for name, fails in motion.reasons.items()}
    if study.regions:
        spreading = to_stations.matrix(len(velocity))
        for_means = study.averaging(spreading.sum(axis=1)) @ spreading
        shares = study.averaging(np.ones(len(study.keep))) @ spreading * information
        information = shares.sum(axis=1)
        for_changes = shares * ratio(np.ones(len(information)), information, otherwise=0.0)[:, None]
        is_known = for_means.sum(axis=1) > 0
        velocity = np.where(is_known, for_means @ np.nan_to_num(velocity), complex(np.nan, np.nan))
        east, north = (
            _Component(x.line.combined(for_means, for_changes), for_means @ x.misfit)
            for x in (east, north)
        )
        reasons = {name: (study.totals(x * 1.0) > 0) & ~is_known for name, x in reasons.items()}

    heading = np.exp(1j * np.angle(np.nan_to_num(velocity)))
    along = _Component(
        east.line.times(heading.real).plus(north.line.times(heading.imag)),
        east.misfit * heading.real[:, None] + north.misfit * heading.imag[:, None],
    )

    def quantity(values: np.ndarray, component: _Component) -> Quantity:
        noise = standard_errors(component.line.mean_noise)
        errors = np.hypot(noise, np.linalg.norm(component.misfit, axis=1))
        return Quantity(values, errors, smoother.map(component.line, information))

    found = (
        quantity(velocity.real, east),
        quantity(velocity.imag, north),
        quantity(abs(velocity), along),
    )
    if not study.regions:
        found = _at_stations(to_stations, *found)
    return _Season(*found, len(east.line.change_noise), reasons)


def _components(
    partners: Partners, motion: Motion, own_gains: np.ndarray, links: Line
) -> tuple[_Component, _Component]:
    """From the lines of the correlations to those of the eastward and northward velocities."""
    numbers = np.arange(own_gains.size).reshape(own_gains.shape)

    def matrix(gains: np.ndarray, columns: np.ndarray) -> scipy.sparse.csr_array:
        rows = np.arange(len(gains)).repeat(gains[0].size)
        return scipy.sparse.csr_array(
            (gains.ravel(), (rows, columns.ravel())), (len(gains), numbers.size)
        )

    def component(part: Any) -> _Component:
        for_means = matrix(part(motion.gains), numbers[partners.pool])
        return _Component(
            links.combined(for_means, matrix(part(own_gains), numbers)), part(motion.misfit)
        )

    return component(np.real), component(np.imag)


def _at_stations(
    spreading: Interpolation, eastward: Quantity, northward: Quantity, speed: Quantity
) -> tuple[Quantity, Quantity, Quantity]:
    """The anchors' results at all the stations."""

    def spread(old: Quantity, values: np.ndarray, changes: np.ndarray) -> Quantity:
        change = ChangeMap(
            changes,
            spreading.numbers(old.change.error),
            old.change.alone[spreading.near[:, 0]],
            old.change.network_change,
            old.change.network_error,
        )
        return Quantity(values, spreading.numbers(old.error), change)

    velocity = spreading.vectors(eastward.value + 1j * northward.value)
    change = spreading.vectors(eastward.change.change + 1j * northward.change.change)
    return (
        spread(eastward, velocity.real, change.real),
        spread(northward, velocity.imag, change.imag),
        spread(speed, np.abs(velocity), spreading.numbers(speed.change.change)),
    )


def _report(study: Study, seasons: list[_Season], lag: int) -> xr.Dataset:
    unit, step = time_unit(study.layout.axis)
    units = "km" if unit == "step" else f"km {unit}-1"
    report = Report(study)
    labels = {"eastward": "eastward velocity", "northward": "northward velocity", "speed": "speed"}
    found = {
        name: [getattr(season, name).times(1 / (lag * step)) for season in seasons]
        for name in labels
    }
    for name, label in labels.items():
        report.add_quantity(name, found[name], f"{label} of anomalies", units)
    directions = [
        np.degrees(np.arctan2(x.eastward.value, x.northward.value)) % 360 for x in seasons
    ]
    meaning = "direction towards which anomalies move, clockwise from north"
    report.add("direction", directions, described(meaning, "degree"), STATION)
    for name, reason in _REASONS.items():
        is_unknown = np.array([season.reasons[name] for season in seasons])
        report.explain(is_unknown, f"The velocity is NaN {{where}}: {reason}")
    report.add_test(found["speed"], [season.freedom for season in seasons], "speed", units)
    return report.dataset("Travel", {}, lag=lag)
