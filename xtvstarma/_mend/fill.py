"""The verb ``fill``: estimates in the gaps of a record, with intervals and joint draws.

The model makes the anomalies z Gaussian with a sparse precision Q, for which z′ Q z is the sum of
the squared white shocks. So the missing values m, given the observed ones o, have

    the mean −Qₘₘ⁻¹ Qₘₒ zₒ   and the covariance Qₘₘ⁻¹.

1. Find gross errors and lasting faults, and treat them as gaps (``fault_screening``).
2. Take the fit's model or, on data, choose one and fit it (``mending_model``).
3. On data, hide some values to see how far the model's spreads must be widened (``calibration``
   and ``outage_calibration``). Where gaps are many, also refit on a draw (``_refitted``, here).
4. Solve for the mean, the spreads and the draws, a block of time at once (``gap_estimates``).
5. Put those in the gaps, and return every observed value as it was (``_labelled``, here).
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
from .._numerics import checks, robust
from .._numerics.checks import listing, warn
from .._numerics.machine import serial_blas
from .._observation.mender import Calibration, GapRequest
from .._panel.census import take_census
from .._panel.labelling import STATION, TIME, described
from .._panel.panel import Data, take_columns
from .._panel.screening import check_values
from .._panel.stations import Stations
from .._simulate.simulation import Seed
from .calibration import calibrate, holdout_misses, long_outages
from .extent import Bounds, Duration, FillExtent, read_bounds
from .fault_codes import Findings, Gap, Reason, chunked_like, codes_like
from .fixed_order import in_fixed_order, in_given_order
from .gap_estimates import FIRST_DRAW
from .mending_model import Choice, MendingRequest, ModelledData, variable_name
from .outage_calibration import allowing_for_outages

# With 15% to 50% of the values missing, the refit gains 1% to 4% of the RMSE on real stations, and
# the gain shrinks with the gaps.
_MIN_MISSING_FOR_REFIT = 0.05
_MAX_REFIT_CELLS = 2**22  # the refit holds the record in memory, and costs as much as the rest
_MAX_CHECKED_CELLS = 2**18  # in the check for fill values, so that a lazy record is not read whole
_UNBOUNDED = (-np.inf, np.inf)
_NO_INTERVAL = Calibration(reach=0.0)
_FAULT_WORDS = {
    Reason.SPIKE: "gross errors",
    Reason.STUCK: "stuck",
    Reason.OFFSET: "offset or in other units",
    Reason.FALSE_DRY: "falsely dry",
    Reason.SHIFTED_IN_TIME: "shifted in time",
    Reason.COPIED: "copied from another time",
}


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
    uncalibrated = Calibration(normal_factor(coverage))
    draws_seed = int(np.random.default_rng(seed).integers(2**62))
    draws = checks.whole_number("draws", draws)
    wanted = GapRequest(float(coverage), uncalibrated, draws, draws_seed)
    limits = read_bounds(bounds)
    places: dict[Hashable, np.ndarray] = {}
    with serial_blas(), Progress(options.get("progress")) as bar:
        if isinstance(source, xr.Dataset) and is_fit(source):
            saved = SavedFit(source)
            record = ModelledData.of_fit(saved, data, var, options)
            extent = FillExtent.read(record.new.layout.axis, max_gap, inside)
            record.warn_of_left_out("their gaps stay empty")
            findings = record.screening(saved, extent).findings_when_needed(bar)
            findings = _with_warnings(findings, record)
            codes = codes_like(record.new.own.values, findings)
            record = record.without(codes)
            observed = _observed_times(saved)
            warn_of_missing_cycles(saved)
        else:
            source, places = in_fixed_order(source, variable_name(data, var), options)
            request = MendingRequest.read(source, variable_name(data, var), options)
            values = request.sources.target
            extent = FillExtent.read(request.problem.layout.axis, max_gap, inside)
            findings = request.screening(extent).findings(bar)
            codes = codes_like(values, findings)
            reported = ~np.asarray(np.isnan(values).all(axis=1))
            record, wanted = _choose_and_calibrate(source, request, codes, reported, wanted, bar)
            _with_warnings(findings, record)
            record.observation.warn_of_missing_cycles(values)
            observed = np.flatnonzero(reported)
        estimates = _estimates(record, wanted, bar)
    if record.chosen.get("transform") == "sqrt":
        estimates = _with_mean_for_median(estimates, wanted.calibration)
    _warn_of_unseen_gaps(record, observed, codes)
    if draws:
        record.observation.warn_of_draws(record.new.values, "their totals are biased")
    result = _labelled(record, estimates, codes, limits or _default_bounds(record), wanted.coverage)
    return in_given_order(result, places)


def _choose_and_calibrate(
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
    calibration = wanted.calibration
    if misses is not None:
        calibration = calibrate(misses, wanted.coverage, len(choice.model.layout.stations))
    record = _refitted(clean, choice, record, bar)
    calibration = allowing_for_outages(
        calibration, record.model, record.sources, reported, wanted.coverage
    )
    return record, replace(wanted, calibration=calibration)


def _refitted(
    request: MendingRequest, choice: Choice, record: ModelledData, bar: Progress
) -> ModelledData:
    """Fit again on a draw, whose lags are nearer the truth than the fills from the past alone."""
    if request.sources.target.size >= _MAX_REFIT_CELLS:
        return record
    sources = request.sources.map(np.asarray)
    missing = np.isnan(sources.target)
    to_draw = missing & ~long_outages(~missing)[:, None]
    if to_draw[:, record.model.keep].mean() < _MIN_MISSING_FOR_REFIT:
        return record
    one_draw = GapRequest(coverage=0.0, calibration=_NO_INTERVAL, draws=1, seed=0)
    estimates = _estimates(record, one_draw, bar)
    mean, draw = (record.model.spread(np.asarray(estimates[row])) for row in (0, FIRST_DRAW))
    # A draw's mirror image is as likely. Choosing by the skew gives negated data the negated draw.
    skew = np.nansum((sources.target - robust.mean(sources.target, axis=0)) ** 3)
    if skew < 0 and not choice.options.get("transform", request.settings.transform):
        draw = 2 * mean - draw
    completed = sources.with_target(np.where(to_draw, draw, sources.target))
    refit = replace(request, sources=completed).fit(choice.options, bar, trial=True)
    return replace(record, model=refit.model)


def _estimates(record: ModelledData, wanted: GapRequest, bar: Progress) -> Any:
    """The estimate, its lower and upper limits and the draws, as (row, time, fitted station)."""
    return record.mender.estimate_gaps(record.sources, record.new.first, wanted, bar)


def _with_mean_for_median(estimates: Any, calibration: Calibration) -> Any:
    """Under a square root the estimate is a median m², and totals need the mean, m² + s²."""
    median, upper = estimates[0], estimates[2]
    half_width = np.sqrt(upper) - np.sqrt(median)
    spread = half_width * calibration.inflation / calibration.reach
    mean = median + spread**2
    return np.concatenate([mean[None], estimates[1:]])


def _default_bounds(record: ModelledData) -> tuple[float, float]:
    """The data's valid range, or else that of the data which was fitted."""
    own_range = record.new.own.layout.valid_range
    if own_range is not None:
        return own_range
    low, high = record.model.layout.valid_range or _UNBOUNDED
    return record.new.conversion.inverse(low), record.new.conversion.inverse(high)


def _labelled(
    record: ModelledData, estimates: Any, codes: Any, bounds: tuple[float, float], coverage: float
) -> xr.Dataset:
    """The result: the data's own values, with the estimates in the gaps that are to be filled."""
    new, own = record.new, record.new.own
    values = chunked_like(own.values, estimates)
    codes = chunked_like(codes, estimates)
    dtype = values.dtype if values.dtype.kind == "f" else float
    missing = np.isnan(values)
    is_filled = missing & (codes != Gap.LEFT_EMPTY)
    surely_zero = codes == Gap.ALWAYS_ZERO
    filled_with_zero = surely_zero | (codes == Gap.IN_A_LATER_TOTAL)

    def merged(rows: Any, label: str, *leading: str, zero: Any = filled_with_zero) -> xr.Variable:
        variable = new.variable(rows, f"{label} of {own.layout.label}", *leading)
        fills = np.where(zero, 0, variable.data).clip(*bounds).astype(dtype)
        return variable.copy(data=np.where(is_filled, fills, values))

    variables = {
        "filled": merged(estimates[0], ""),
        "lower": merged(estimates[1], f"lower {100 * coverage:g}% limit"),
        # The upper limit stays in a gap before a total, since some of it may have fallen then.
        "upper": merged(estimates[2], f"upper {100 * coverage:g}% limit", zero=surely_zero),
        "was_missing": xr.Variable(
            (TIME, STATION), missing, described("whether the value was missing")
        ),
    }
    variables["filled"].attrs = dict(own.layout.attrs)
    coords = {}
    if len(estimates) > FIRST_DRAW:
        variables["samples"] = merged(estimates[FIRST_DRAW:], "joint draw", "draw")
        coords["draw"] = xr.Variable(
            "draw", np.arange(len(estimates) - FIRST_DRAW), {"long_name": "number of the draw"}
        )
    return new.labelled(variables, coords).assign_attrs(
        record.attrs, coverage=coverage, variable=own.layout.label
    )


def _with_warnings(findings: Any, record: ModelledData) -> Any:
    """Warn of the faults that were found. A lazy search warns when it is computed."""
    stations = record.new.layout.stations
    if isinstance(findings, Findings):
        _refuse_fill_values(findings, record)
        return _warn_of_faults(findings, stations)
    import dask

    from .._blocks.sharing import share

    return dask.delayed(_warn_of_faults, pure=True)(findings, share(stations))


def _warn_of_faults(findings: Findings, stations: Stations) -> Findings:
    """Warn, and pass the findings on, so that this can be a task in a dask graph."""
    parts = []
    for reason, words in _FAULT_WORDS.items():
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


def _refuse_fill_values(findings: Findings, record: ModelledData) -> None:
    """A fill value such as −9999 is refused as `fit` refuses it, not returned as a gross error."""
    model = record.model
    scaler = model.scalers.target
    _, starts, _, codes = findings.runs.T
    fault_times = np.unique(starts[codes < min(Gap)])
    times = fault_times[: _MAX_CHECKED_CELLS // len(model.keep) + 1]
    if len(times):
        values = np.asarray(record.new.values[times])
        check_values(
            take_census(values, np.empty((len(times), 0)), scaler.transform),
            model.layout.name,
            scaler.transform,
            lambda which: model.layout.stations.names(model.keep[which]),
            scaler.extent,
        )


def _observed_times(saved: SavedFit) -> np.ndarray:
    """The positions at which a fit had any value. A lazy fit is not computed for this."""
    if "local_information" in saved.dataset and hasattr(saved.residual, "dask"):
        return np.flatnonzero(saved.local_scores.information.any(axis=0))
    return np.flatnonzero(~np.asarray(np.isnan(saved.residual).all(axis=1)))


def _warn_of_unseen_gaps(record: ModelledData, observed: np.ndarray, codes: Any) -> None:
    """Warn if gaps are filled in a season that nobody saw. Of lazy data, any time may be one."""
    new = record.new
    positions = np.arange(new.first, new.stop)
    if not hasattr(codes, "dask"):
        is_estimated = np.isnan(new.values) & (take_columns(codes, new.columns) < min(Gap))
        positions = positions[is_estimated.any(axis=1)]
    warn_of_unseen_seasons(record.model, observed, positions)
