"""The verb ``outliers``: the values that are wrong, each with its reason.

Under the model, the anomalies z have a sparse precision Q. A value less its estimate from all the
others is then (Q z)ᵢ / Qᵢᵢ, and in standard deviations that is the score

    (Q z)ᵢ / √Qᵢᵢ.

1. Find the faults that last, such as a stuck sensor, with no model (``fault_screening``). A score
   would miss them, because each wrong value is borne out by the one before.
2. Take the fit's model or, on data, choose one and fit it to the sound values (``mending_model``).
3. Score every value, with the faulty ones set aside (``value_scores``).
4. Find the size that the share ``rate`` of sound scores pass (``_numerics/thresholds.py``). A value
   beyond it is a spike.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from .._blocks import Progress
from .._format.parts import is_fit
from .._format.reader import SavedFit
from .._numerics import checks
from .._numerics.machine import serial_blas
from .._panel.labelling import STATION, TIME, described
from .._panel.panel import Data, read_panel, take_columns
from .fault_codes import Reason, chunked_like, codes_like
from .fixed_order import in_fixed_order, in_given_order
from .mending_model import MendingRequest, ModelledData, variable_name


def outliers(
    source: Data,
    data: Data | Hashable | None = None,
    *,
    rate: float = 0.001,
    var: Hashable | None = None,
    **options: Any,
) -> xr.Dataset:
    """Find the values that are wrong, singly or for a stretch, and say why.

    Each station is first compared with its neighbours and with its own habits, for faults that
    last. Those are set aside. Every value is then scored against its estimate from all the
    others, past, future and neighbours: (Q z)ᵢ / √Qᵢᵢ, where Q is the model's precision.

    On a fit, this uses that model. On data, it chooses one as `fill` does, and keeps faults and
    gross errors out of it.

    Parameters
    ----------
    data, var, **options
        As in `fill`.
    rate : float
        The share of sound values that may be flagged as spikes. The tails are not taken to be
        normal: they are measured on the fitted record or, with covariates, on the data.

    Returns
    -------
    xarray.Dataset
        Laid out as the data, and lazy if it is: ``expected``, in its units; ``score``, the value
        less that in standard deviations, which allow for the season and for a rough day nearby;
        ``suspect``; and ``reason``, a CF flag with these codes:

        0. ``sound``
        1. ``not_checked``: missing, or at a station that the model leaves out
        2. ``spike``: the score's size passes the attribute ``threshold``
        3. ``out_of_range``: outside the data's ``valid_range``, ``valid_min`` or ``valid_max``
        4. ``stuck``: the sensor repeats its last value
        5. ``offset``: a stretch lies too high or too low, or is in other units
        6. ``false_dry``: a gauge reads zero while it rains nearby
        7. ``accumulated``: the value holds the rain of the missing steps before it
        8. ``shifted_in_time``: the station's clock has slipped
        9. ``copied``: a stretch repeats that of another time, such as last year's
        10. ``noisy``: in a stretch, the sensor scatters far more than it usually does

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind().wind_speed.sel(time=slice("1962"))
    >>> fit = wind.tvstarma.fit(transform="sqrt")
    >>> wind.loc["BIR", "1962-05-20"] += 20
    >>> wind.loc["DUB", "1962-08"] = 9.5
    >>> reason = fit.tvstarma.outliers(wind).reason
    >>> names = reason.flag_meanings.split()
    >>> names[int(reason.loc["BIR", "1962-05-20"])], names[int(reason.loc["DUB", "1962-08-15"])]
    ('spike', 'stuck')
    """
    rate = checks.probability("rate", rate)
    places: dict[Hashable, np.ndarray] = {}
    with serial_blas(), Progress(options.get("progress")) as bar:
        # The ``reference`` is the record on which the tails of sound scores are measured.
        if isinstance(source, xr.Dataset) and is_fit(source):
            saved = SavedFit(source)
            record = reference = ModelledData.of_fit(saved, data, var, options)
            record.warn_of_left_out("they are not checked")
            if record.is_new and saved.observed is not None and not saved.covariates:
                reference = ModelledData.of_fit(saved, None, None, {})
            findings = record.screening(saved).findings_when_needed(bar)
            codes = codes_like(record.new.own.values, findings)
            outside = record.new.own.outside
        else:
            source, places = in_fixed_order(source, variable_name(data, var), options)
            request = MendingRequest.read(source, variable_name(data, var), options)
            findings = request.screening().findings(bar)
            codes = codes_like(request.sources.target, findings)
            choice = request.without(codes).choose(bar)
            record = reference = ModelledData.of_choice(source, request, choice)
            outside = _outside_range(source, request)
        faulty = _is_lasting(take_columns(codes, record.new.columns))
        expected, scores = record.mender.judge(record.sources, record.new.first, faulty, bar)
        reference_scores = np.where(faulty, np.nan, scores) if reference is record else None
        limit = reference.mender.score_threshold(
            reference.sources, reference.new.first, rate, bar, reference_scores
        )
    scores = record.new.spread(scores)
    reasons = _reasons(chunked_like(codes, scores), outside, scores, limit)
    result = in_given_order(_labelled(record, expected, scores, reasons), places)
    return result.assign_attrs(record.attrs, rate=rate, threshold=limit)


def _outside_range(data: Data, request: MendingRequest) -> Any:
    """Where values lie outside the valid range. The request holds them only as gaps."""
    layout, settings = request.problem.layout, request.settings
    if layout.valid_range is None:
        return None
    var = None if isinstance(data, xr.DataArray) else layout.name
    with checks.internal_fit(trial=True):  # The first reading of the data gave any warning.
        return read_panel(data, var, time=settings.time, lat=settings.lat, lon=settings.lon).outside


def _is_lasting(codes: Any) -> Any:
    return (codes >= Reason.STUCK) & (codes <= max(Reason))


def _reasons(codes: Any, outside: Any, scores: Any, limit: float) -> Any:
    """The screening's lasting faults, and then what the model says of the other values."""
    by_score = np.where(abs(scores) > limit, Reason.SPIKE, Reason.SOUND).astype(np.int8)
    reasons = np.where(np.isnan(scores), np.int8(Reason.NOT_CHECKED), by_score)
    reasons = np.where(_is_lasting(codes), codes, reasons)
    if outside is None:
        return reasons
    return np.where(chunked_like(outside, scores), np.int8(Reason.OUT_OF_RANGE), reasons)


def _labelled(record: ModelledData, expected: Any, scores: Any, reasons: Any) -> xr.Dataset:
    new, cells = record.new, (TIME, STATION)
    flags = {
        "long_name": "why the value is suspect",
        "flag_values": np.array(list(Reason), dtype=np.int8),
        "flag_meanings": " ".join(reason.name.lower() for reason in Reason),
    }
    suspect = reasons > Reason.NOT_CHECKED
    variables = {
        "expected": new.variable(expected, f"estimate of {new.layout.label} from the other values"),
        "score": xr.Variable(cells, scores, described("standard deviations from the estimate")),
        "suspect": xr.Variable(cells, suspect, described("whether the value is suspect")),
        "reason": xr.Variable(cells, reasons, flags),
    }
    return new.labelled(variables)
