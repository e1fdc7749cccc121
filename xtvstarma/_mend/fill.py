"""What `fill` must tell its user: the values that it did not trust, and seasons that nobody saw.

Estimates in the gaps of a record.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Progress
from .._estimators.uncertainty import normal_factor
from .._forecast.predict import warn_of_missing_cycles, warn_of_unseen_seasons
from .._format.parts import is_fit
from .._format.reader import SavedFit
from .._numerics import checks
from .._numerics.checks import listing, warn
from .._numerics.machine import serial_blas
from .._observation.mender import Calibration, GapRequest
from .._panel.labelling import STATION, TIME, described
from .._panel.layout import Stations
from .._panel.panel import Data, take_columns
from .._panel.screening import check_values, take_census
from .._simulate.simulation import Seed
from .calibration import allowing_for_outages, calibrate, holdout_misses, silences
from .extent import Bounds, Duration, FillExtent, read_bounds
from .fault_screening import Findings, Gap, Reason, chunked_like, codes_like
from .mending_model import Choice, MendingRequest, ModelledData, variable_name

_CHECKED_CELLS = 2**18  # of the times with a fault, so that a lazy record is not read whole
_FAULTS = {
    Reason.SPIKE: "gross errors",
    Reason.STUCK: "stuck",
    Reason.OFFSET: "offset or in other units",
    Reason.FALSE_DRY: "falsely dry",
    Reason.SHIFTED_IN_TIME: "shifted in time",
}


def _warned(findings: Findings, stations: Stations) -> Findings:
    parts = []
    for reason, words in _FAULTS.items():
        where, count = findings.counts(reason)
        if count:
            parts.append(f"{words} ({count:,} at {listing(stations.names(where))})")
    if parts:
        warn(
            f"Some values seem to be {'; '.join(parts)}. They are returned as they are, but the "
            "fills do not learn from them. See them with outliers(), and make them gaps to have "
            "them replaced."
        )
    where, count = findings.counts(Reason.ACCUMULATED)
    if count:
        warn(
            f"{count:,} values at {listing(stations.names(where))} seem to be totals over the gaps "
            "before them. Those gaps are filled with zero, so that nothing is counted twice. To "
            "estimate each step's own amount, make gaps of the values that outliers() calls "
            "accumulated."
        )
    return findings


def _refuse_codes(findings: Findings, record: ModelledData) -> None:
    """A fill value such as −9999 is refused as `fit` refuses it, not returned as a gross error."""
    model, scaler = record.model, record.model.scalers.target
    starts = np.unique(findings.runs[findings.runs[:, 3] < min(Gap), 1])
    if len(times := starts[: _CHECKED_CELLS // len(model.keep) + 1]):
        values = np.asarray(record.new.values[times])
        check_values(
            take_census(values, np.empty((len(times), 0)), scaler.transform),
            model.layout.name,
            scaler.transform,
            lambda which: model.layout.stations.names(model.keep[which]),
            scaler.extent,
        )


def with_warnings(findings: Any, record: ModelledData) -> Any:
    """Warn of the faults that were found. A lazy search warns when it is computed."""
    stations = record.new.layout.stations
    if isinstance(findings, Findings):
        _refuse_codes(findings, record)
        return _warned(findings, stations)
    import dask

    from .._blocks.sharing import share

    return dask.delayed(_warned, pure=True)(findings, share(stations))


def observed_times(saved: SavedFit) -> np.ndarray:
    """The positions at which a fit had any value. A lazy fit is not computed for this."""
    if "local_information" in saved.dataset and hasattr(saved.residual, "dask"):
        return np.flatnonzero(saved.local_scores.information.any(axis=0))
    return np.flatnonzero(~np.asarray(np.isnan(saved.residual).all(axis=1)))


def warn_of_unseen_gaps(record: ModelledData, observed: np.ndarray, codes: Any) -> None:
    """Of the times that are filled. Of lazy data, any time may be."""
    new = record.new
    positions = np.arange(new.first, new.stop)
    if not hasattr(codes, "dask"):
        unknown = np.isnan(new.values) & (take_columns(codes, new.columns) < min(Gap))
        positions = positions[unknown.any(axis=1)]
    warn_of_unseen_seasons(record.model, observed, positions)


# Of the values missing. With 15% to 50% missing, the refit gains 1% to 4% of the RMSE on real
# stations, and the gain shrinks with the gaps.
_WORTH_A_REFIT = 0.05
_SMALL = 2**22  # cells. The refit holds the record in memory, and costs as much as the rest
_UNBOUNDED = (-np.inf, np.inf)
_NO_INTERVAL = Calibration(0.0)


def _estimates(record: ModelledData, wanted: GapRequest, bar: Progress) -> Any:
    """(row, time, fitted station) in the model's units. Only the gaps' cells mean anything."""
    return record.mender.estimate_gaps(record.sources, record.new.first, wanted, bar)


def _refitted(
    request: MendingRequest, choice: Choice, record: ModelledData, bar: Progress
) -> ModelledData:
    """Fit again on a draw, whose lags are nearer the truth than the fills from the past alone."""
    if request.sources.target.size >= _SMALL:
        return record
    sources = request.sources.map(np.asarray)
    values = sources.target
    drawn = np.isnan(values) & ~silences(~np.isnan(values))[:, None]
    if drawn[:, record.model.keep].mean() < _WORTH_A_REFIT:
        return record
    draw = record.model.spread(
        np.asarray(_estimates(record, GapRequest(0.0, _NO_INTERVAL, 1, 0), bar)[3])
    )
    completed = replace(request, sources=sources.with_target(np.where(drawn, draw, values)))
    return replace(record, model=completed.fit(choice.options, bar, trial=True).model)


def _by_choice(
    data: Data,
    request: MendingRequest,
    codes: Any,
    reported: np.ndarray,
    wanted: GapRequest,
    bar: Progress,
) -> tuple[ModelledData, GapRequest]:
    """The data with a model that is fitted to its sound values, and that model's calibration."""
    clean = request.without(codes)
    choice = clean.choose(bar)
    record = ModelledData.of_choice(data, request, choice).without(codes)
    if not record.observation.quick_to_fit:
        return record, wanted
    misses = holdout_misses(clean.with_options(choice.options), clean.sources, bar)
    sizes = wanted.calibration
    if misses is not None:
        sizes = calibrate(misses, wanted.coverage, len(choice.model.layout.stations))
    record = _refitted(clean, choice, record, bar)
    sizes = allowing_for_outages(sizes, record.model, record.sources, reported, wanted.coverage)
    return record, replace(wanted, calibration=sizes)


def _with_mean_for_median(estimates: Any, calibration: Calibration) -> Any:
    """Under a square root the estimate is a median m², and totals need the mean, m² + s²."""
    reach = np.sqrt(estimates[2]) - np.sqrt(estimates[0])
    mean = estimates[0] + (reach * calibration.inflation / calibration.reach) ** 2
    return np.concatenate([mean[None], estimates[1:]])


def _default_bounds(record: ModelledData) -> tuple[float, float]:
    """The data's valid range, or else that of the data which was fitted."""
    if (own := record.new.own.layout.valid_range) is not None:
        return own
    low, high = record.model.layout.valid_range or _UNBOUNDED
    return record.new.conversion.inverse(low), record.new.conversion.inverse(high)


def _labelled(
    record: ModelledData, estimates: Any, codes: Any, bounds: tuple[float, float], coverage: float
) -> xr.Dataset:
    new, own = record.new, record.new.own
    values, codes = chunked_like(own.values, estimates), chunked_like(codes, estimates)
    missing = np.isnan(values)
    kind = values.dtype if values.dtype.kind == "f" else float
    dark = codes == Gap.ALWAYS_ZERO
    nothing = dark | (codes == Gap.IN_A_LATER_TOTAL)
    estimated = missing & (codes != Gap.LEFT_EMPTY)

    def merged(rows: Any, label: str, *leading: str, zero: Any = nothing) -> xr.Variable:
        variable = new.variable(rows, f"{label} of {own.layout.label}", *leading)
        fills = np.where(zero, 0, variable.data).clip(*bounds).astype(kind)
        return variable.copy(data=np.where(estimated, fills, values))

    variables = {
        "filled": merged(estimates[0], ""),
        "lower": merged(estimates[1], f"lower {100 * coverage:g}% limit"),
        # Some of a later total may truly have fallen at these times.
        "upper": merged(estimates[2], f"upper {100 * coverage:g}% limit", zero=dark),
    }
    variables["filled"].attrs = dict(own.layout.attrs)
    attrs = described("whether the value was missing")
    variables["was_missing"], coords = xr.Variable((TIME, STATION), missing, attrs), {}
    if len(estimates) > 3:
        variables["samples"] = merged(estimates[3:], "joint draw", "draw")
        coords["draw"] = xr.Variable("draw", np.arange(len(estimates) - 3))
    return new.labelled(variables, coords).assign_attrs(
        record.attrs, coverage=coverage, variable=own.layout.label
    )


def fill(
    source: Data,
    data: Data | Hashable | None = None,
    *,
    coverage: float = 0.9,
    draws: int = 0,
    seed: Seed = 0,
    max_gap: Duration | None = None,
    inside: bool = False,
    bounds: Bounds | None = None,
    var: Hashable | None = None,
    **options: Any,
) -> xr.Dataset:
    """Estimate each missing value from its past, its future and its neighbours.

    The estimates minimise Σₜ ‖L e(t)‖² / v(t) over the missing values, where e are the model's
    shocks, L whitens them and v is their variance. That is the Gaussian conditional mean. Faults
    that last and gross errors, as `outliers` finds them, are returned as they are, but nothing is
    learned from them.

    On a fit, this uses that model. On data, it chooses a model and sizes the intervals by how well
    values are filled that it hides in the pattern of the real gaps.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray or str, optional
        On a fit, other data for the same stations; by default the fitted record. On data, the
        variable's name.
    coverage : float
        The share of true values that the intervals should hold.
    draws : int
        The number of joint draws. Filled values are smoother than real ones, so take the
        uncertainty of a total, an extreme or a variance from these.
    seed : int or numpy.random.Generator
        Of the draws.
    max_gap : int, str or timedelta, optional
        A longer gap stays empty, all of it. Give steps, or a duration such as ``"6h"``. As in
        xarray's ``interpolate_na``, a gap reaches from the value before it to the value after it,
        so three missing days are a gap of 4.
    inside : bool
        Fill nothing before a station's first value or after its last.
    bounds : pair of float or None, optional
        The least and the greatest estimate, limit and draw, such as ``(0, 100)``. By default the
        data's ``valid_range``, ``valid_min`` and ``valid_max``.
    var : str, optional
        The variable, where ``data`` is a Dataset.
    **options
        On data, those of `fit`; what is given is not chosen. On a fit, ``exog`` and ``progress``.

    Returns
    -------
    xarray.Dataset
        Laid out as the data, in its units, and lazy if it is: ``filled``, ``lower``, ``upper``,
        ``was_missing`` and, with ``draws``, ``samples``. Observed values are returned as they are.
        Under a transform that you gave, the estimate is a median, but for ``"rain"`` the mean.

    Warns
    -----
    FitWarning
        If the model leaves a station out, whose gaps then stay empty; if values are faulty; or if
        gaps lie in a season that no station ever observed.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind().wind_speed.sel(time=slice("1962"))
    >>> holed = wind.where((wind.station != "BIR") | (wind.time.dt.month != 5))
    >>> mended = holed.tvstarma.fit(transform="sqrt").tvstarma.fill()
    >>> int(mended.was_missing.sum()), int(mended.filled.isnull().sum())
    (62, 0)
    """
    reach, key = normal_factor(coverage), int(np.random.default_rng(seed).integers(2**62))
    wanted = GapRequest(
        float(coverage), Calibration(reach), checks.whole_number("draws", draws), key
    )
    limits = read_bounds(bounds)
    with serial_blas(), Progress(options.get("progress")) as bar:
        if isinstance(source, xr.Dataset) and is_fit(source):
            record = ModelledData.of_fit(saved := SavedFit(source), data, var, options)
            extent = FillExtent.read(record.new.layout.axis, max_gap, inside)
            record.warn_of_left_out("their gaps stay empty")
            findings = record.screening(saved, extent).findings_when_needed(bar)
            findings = with_warnings(findings, record)
            codes = codes_like(record.new.own.values, findings)
            record, observed = record.without(codes), observed_times(saved)
            warn_of_missing_cycles(saved)
        else:
            request = MendingRequest.read(source, variable_name(data, var), options)
            values, layout = request.sources.target, request.problem.layout
            extent = FillExtent.read(layout.axis, max_gap, inside)
            codes = codes_like(values, findings := request.screening(extent).findings(bar))
            reported = ~np.asarray(np.isnan(values).all(axis=1))
            record, wanted = _by_choice(source, request, codes, reported, wanted, bar)
            with_warnings(findings, record)
            record.observation.warn_of_missing_cycles(values)
            observed = np.flatnonzero(reported)
        estimates = _estimates(record, wanted, bar)
    if record.chosen.get("transform") == "sqrt":
        estimates = _with_mean_for_median(estimates, wanted.calibration)
    warn_of_unseen_gaps(record, observed, codes)
    if draws:
        record.observation.warn_of_draws(record.new.values, "their totals are biased")
    return _labelled(record, estimates, codes, limits or _default_bounds(record), wanted.coverage)
