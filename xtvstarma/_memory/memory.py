"""The verb ``memory``: how long an anomaly lasts, and where that has changed.

With z a station's standardised anomalies, its autocorrelation at the lag s is

    ρ(s) = Σ z(t) z(t − s) / Σ [z(t)² + z(t − s)²] / 2,

over the times at which both are seen, corrected for what the centring removed. The duration is the
lag at which ρ first falls to 1/e. Its error and its change follow from those of the two lags on
either side. Only the changes are smoothed over the map: the means are sharp enough as they are.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from .._blocks import Progress
from .._numerics import checks
from .._numerics.machine import serial_blas
from .._numerics.robust import ratio
from .._panel.labelling import described
from .._panel.panel import Data
from .._panel.time_units import time_unit
from .autocorrelation import E_FOLD, corrected, e_folding, frequencies
from .change_maps import Smoother, standard_errors
from .lines import Line
from .pair_sums import Bins, PairSums, Series
from .report import Quantity, Report
from .study import Options, Study, open_study

_USUAL_LAGS = 10
_MOST_DEFAULT_LAGS = 400
_MOST_DEFAULT_SERIES = 2**20  # lags times stations times seasons
# A few stations that drift must not cost all the others many more lags.
_SHARE_THAT_MUST_FALL = 0.98
_LEAST_PAIRS = 10
_LEAST_VALUES_PER_FUNCTION = 3  # of the centring, which would otherwise take most of the weather


def memory(
    data: Data,
    var: Hashable | None = None,
    *,
    max_lag: int | None = None,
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
    """How long an anomaly lasts at each place, and where that has changed.

    This needs no fit. By default each station's seasons in mean and spread, its daily cycle and a
    smooth trend are removed first.

    Parameters
    ----------
    var : str, optional
        The variable, if a Dataset has several.
    max_lag : int, optional
        The longest lag, in time steps. By default 10, or more if anomalies last longer.
    by : {None, "season", "month"}
        Give all results along that dimension. A pair of times belongs to the later one's season.
    regions : str, labels or polygons, optional
        As in `fit`: one result for each region, along ``region``, in place of the stations.
    station_steps : "auto", None, Dataset or mapping
        The dates at which stations moved, or changed their instruments or their hour of reading.
        A change is measured only between these. ``"auto"`` finds them as `homogenize` does, except
        on a grid or with ``pool``, and None assumes that there are none. Or give a result of
        `homogenize`, perhaps of another variable, or dates as for its ``known``.
    pool : str or list of str, optional
        The dimensions that hold replicates of one process, such as an ensemble's members.
    level : float
        The false discovery rate of each map of ``significant``.
    transform : {None, "sqrt", "log", "log1p", "log10p1"}
        Applied first. Use ``"sqrt"`` for rain.
    center : {"climatology", "seasonal", "mean", "ensemble", None}
        As in `fit`. The cycles that are removed from the mean are removed from the spread too.
    trend : "smooth" or bool
        Remove a slow curve, or a straight line, at each station.
    time, lat, lon : str, optional
        The coordinates' names, if they are not recognised.
    progress : bool, optional
        By default a bar shows once the work is long.

    Returns
    -------
    xarray.Dataset
        ``autocorrelation`` along ``lag``, and ``duration``, the lag at which that first falls to
        1/e, in hours, days, months or years. Each has a standard error ``_se``, a ``_change`` and a
        ``_change_se``. A change is the rise of a straight line from the first time to the last,
        smoothed over the map. ``pvalue`` tests the change at the first lag, and ``significant``
        marks the discoveries. ``alone`` marks the stations that change while their neighbours do
        not, which are never ``significant``. ``network_change`` is the mean change at lag 1.

    Warns
    -----
    FitWarning
        If stations are left out, or if a result is NaN because the data cannot tell it.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> memory = tv.datasets.irish_wind().tvstarma.memory(transform="sqrt")
    >>> round(float(memory.duration.sel(station="DUB")), 1), memory.duration.units
    (1.6, 'day')
    """
    names = {"time": time, "lat": lat, "lon": lon}
    options = Options(
        "memory", var, by, regions, station_steps, pool, level, transform, center, trend, names
    )
    if max_lag is not None:
        max_lag = checks.whole_number("max_lag", max_lag, 1)
    with serial_blas(), Progress(progress) as bar:
        study = open_study(data, options, bar)
        bins, sums, curves = _autocorrelations(study, max_lag)
        smoother = Smoother(None if study.regions else study.sites)
        bar.begin("changes", len(curves))
        seasons = []
        for season, curve in enumerate(curves):
            seasons.append(_season(study, bins, sums, season, curve, smoother))
            bar.advance()
        return _report(study, seasons)


class _Curves(NamedTuple):
    """One season's autocorrelations."""

    values: np.ndarray  # (lag, place)
    widening: np.ndarray  # of each station's errors, by the correction of its bias
    pairs: np.ndarray  # each station's pairs of values at the first lag; 0 if they are too few


def _autocorrelations(study: Study, max_lag: int | None) -> tuple[Bins, PairSums, list[_Curves]]:
    """The sums, and each season's curves. By default, more lags are taken until they fall."""
    n_times, n_seasons = len(study.layout.axis), len(study.season_labels)
    if max_lag is not None and max_lag > n_times - _LEAST_PAIRS:
        raise checks.InputError(
            f"max_lag={max_lag} leaves under {_LEAST_PAIRS} pairs of the {n_times} times. Lower it."
        )
    affordable = max(_MOST_DEFAULT_SERIES // (len(study.keep) * n_seasons), _USUAL_LAGS)
    longest = max_lag or max(min(n_times // 4, _MOST_DEFAULT_LAGS, affordable), 1)
    n_lags = max_lag or min(_USUAL_LAGS, longest)
    stations = np.arange(len(study.keep))
    while True:
        bins, sums = study.pair_sums([Series(stations, stations, s + 1) for s in range(n_lags)])
        curves = [_curves(study, bins, sums, season, n_lags) for season in range(n_seasons)]
        lowest = np.concatenate([np.fmin.reduce(curve.values) for curve in curves])
        slowest = np.quantile(np.nan_to_num(lowest), _SHARE_THAT_MUST_FALL)
        if n_lags == longest or slowest <= E_FOLD:
            return bins, sums, curves
        # Twice the lag at which that curve would fall to 1/e, were it exponential.
        needed = -2 * n_lags / np.log(min(slowest, 0.999))
        n_lags = int(min(np.ceil(needed), longest))


def _curves(study: Study, bins: Bins, sums: PairSums, season: int, n_lags: int) -> _Curves:
    n, own = len(study.keep), bins.of_season(season)
    sample, pairs = np.full((n_lags, n), np.nan), np.zeros((n_lags, n))
    for lag in range(n_lags if own.stop > own.start else 0):
        correlations = sums.correlations(own, lag)
        sample[lag], pairs[lag] = correlations.overall, correlations.counts.sum(axis=0)
    pairs[(pairs < _LEAST_PAIRS) | np.isnan(sample)] = 0

    n_records, n_values = np.zeros((2, n))
    for record in study.records:
        stations = np.searchsorted(study.keep, record.standardiser.keep)
        n_records[stations] += 1
        n_values[stations] += record.standardiser.counts
    removed = frequencies(study.records[0].standardiser.design)
    values, widening = corrected(
        np.where(pairs > 0, sample, 0),
        pairs[0],
        shares=ratio(n_records, n_values),
        removed=removed,
        levels=np.bincount(study.changes.station, minlength=n),
    )
    pairs *= (pairs[0] > 0) & (n_values >= _LEAST_VALUES_PER_FUNCTION * len(removed) * n_records)
    by_place = [
        np.where(study.totals(weights) > 0, study.averaging(weights) @ row, np.nan)
        for row, weights in zip(values, pairs, strict=True)
    ]
    return _Curves(np.array(by_place), widening, pairs[0])


class _Season(NamedTuple):
    by_lag: list[Quantity]
    duration: Quantity  # in steps
    freedom: int


def _season(
    study: Study, bins: Bins, sums: PairSums, season: int, curves: _Curves, smoother: Smoother
) -> _Season:
    """The errors and the changes of one season's curves, and of their durations."""
    if not curves.pairs.any():
        unknown = Quantity.unknown(curves.values.shape[1])
        return _Season([unknown] * len(curves.values), unknown, 0)
    own = bins.of_season(season)
    stretches = bins.stretches(study.changes, len(study.keep), lag=1)[own]
    fit = study.line_fit(bins, season, sums.correlations(own, 0).counts, stretches)
    information = fit.information * (curves.pairs > 0) * (not study.why_no_change)
    for_means = study.averaging(curves.pairs * fit.has_noise)
    for_changes = study.averaging(information)
    has_noise, information = study.totals(fit.has_noise * 1.0) > 0, study.totals(information)

    def quantity(values: np.ndarray, line: Line) -> Quantity:
        errors = np.where(has_noise, standard_errors(line.mean_noise), np.nan)
        return Quantity(values, errors, smoother.map(line, information * ~np.isnan(values)))

    duration, slopes = e_folding(curves.values)
    by_lag = []
    of_duration: Line | None = None
    for lag, values in enumerate(curves.values):
        line = fit.line(sums.correlations(own, lag).departures, bins.dtype).times(curves.widening)
        if study.regions:
            line = line.combined(for_means, for_changes)
        by_lag.append(quantity(values, line))
        line = line.times(slopes[lag])
        of_duration = line if of_duration is None else of_duration.plus(line)
    assert of_duration is not None
    return _Season(by_lag, quantity(duration, of_duration), len(of_duration.change_noise))


def _report(study: Study, seasons: list[_Season]) -> xr.Dataset:
    unit, step = time_unit(study.layout.axis)
    n_lags = len(seasons[0].by_lag)
    first = [season.by_lag[0] for season in seasons]
    durations = [season.duration.times(step) for season in seasons]
    report = Report(study)
    report.add_quantity("duration", durations, "e-folding time", "1" if unit == "step" else unit)
    by_lag = [season.by_lag for season in seasons]
    report.add_quantity("autocorrelation", by_lag, "autocorrelation", "1", "lag")

    is_empty = np.isnan([quantity.value for quantity in first])
    report.explain(
        is_empty,
        "All is NaN {where}: too few values follow one another, or too few are left once the "
        "seasons and the trend are removed. For anomalies, try center='mean' and trend=False.",
    )
    report.explain(
        np.isnan([quantity.value for quantity in durations]) & ~is_empty,
        f"The duration is NaN {{where}}: the autocorrelation does not fall to 1/e within {n_lags} "
        "lags. Raise max_lag, or look for a drift or a cycle that is left in the data.",
    )
    report.add_test(first, [season.freedom for season in seasons], "lag-1 autocorrelation", "1")
    lags = xr.Variable("lag", np.arange(1, n_lags + 1), described("lag in time steps"))
    return report.dataset("Memory", {"lag": lags})
