"""Estimates in the gaps of a record."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..._blocks import Block, Progress
from ..._core import checks
from ..._core.smoothing.form import padded
from ..._core.statistics.inference import normal_factor
from ..._core.threads import serial_blas
from ..._fitting.format.reader import SavedFit, is_fit
from ..._panel.labelling import STATION, TIME, described
from ..._panel.panel import Data
from ..simulating.simulation import Seed
from .choosing import Request
from .rain import rain_estimates
from .record import Record, variable_name
from .stretches import Smoother, Stretch

_DRAW_TOLERANCE = 1e-3


@dataclass(frozen=True)
class _Wanted:
    reach: float  # of an interval, in the model's standard deviations
    inflation: float  # of the draws
    draws: int
    seed: int


def _noise(stretch: Stretch, seed: int, draw: int) -> np.ndarray:
    """White (station, time) noise that the stretches on either side share, so that draws join."""
    length, times = stretch.smoother.length, stretch.times
    pages = range(times.start // length, (times.stop - 1) // length + 1)
    shape = (length, len(stretch.z))
    noise = np.vstack(
        [np.random.default_rng([seed, draw, k]).standard_normal(shape) for k in pages]
    )
    return noise[times.start % length :][: times.stop - times.start].T


def _fill_block(job: tuple[Smoother, _Wanted], block: Block) -> np.ndarray:
    """The estimate, its two limits and the draws, as (time, row, station)."""
    wanted, stretch = job[1], Stretch(job[0], block)
    if not stretch.missing[:, stretch.own].any():
        return np.zeros((block.stop - block.start, 3 + wanted.draws, len(stretch.z)))
    gaps = stretch.settled(stretch.missing)
    offsets = [np.outer(stretch.spreads(gaps), [0, -wanted.reach, wanted.reach])]
    for numbers in stretch.batches(wanted.draws):
        noise = padded(np.stack([_noise(stretch, wanted.seed, k) for k in numbers], axis=1))
        right = gaps.at(stretch.form.pull(noise))
        offsets.append(wanted.inflation * gaps.solve(right, _DRAW_TOLERANCE))
    return np.concatenate([stretch.in_units(stretch.z + gaps.spread(x)) for x in offsets], axis=1)


def _estimates(record: Record, wanted: _Wanted, bar: Progress) -> Any:
    """(row, time, fitted station) in the model's units. Only the gaps' cells mean anything."""
    smoother = Smoother.over(record.model, record.new.first, record.new.stop)
    cells = (
        smoother.cells * smoother.length // len(record.new.values)
        if hasattr(record.new.values, "dask")
        else smoother.cells
    )
    checks.require_memory(
        32 * wanted.draws * cells, f"{wanted.draws:,} draws", "Ask for fewer, or fill less at once."
    )
    return smoother.run(_fill_block, wanted, record.sources, 3 + wanted.draws, bar)


def _labelled(record: Record, estimates: Any, coverage: float) -> xr.Dataset:
    new, own = record.new, record.new.own
    missing = np.isnan(own.values)
    kind = own.values.dtype if own.values.dtype.kind == "f" else float

    def merged(rows: Any, label: str, *leading: str) -> xr.Variable:
        variable = new.variable(rows, f"{label} of {own.layout.label}", *leading)
        return variable.copy(data=np.where(missing, variable.data.astype(kind), own.values))

    variables = {"filled": merged(estimates[0], "")}
    variables["filled"].attrs = dict(own.layout.attrs)
    for row, side in ((1, "lower"), (2, "upper")):
        variables[side] = merged(estimates[row], f"{side} {100 * coverage:g}% limit")
    attrs = described("whether the value was missing")
    variables["was_missing"], coords = xr.Variable((TIME, STATION), missing, attrs), {}
    if len(estimates) > 3:
        variables["samples"] = merged(estimates[3:], "joint draw", "draw")
        coords["draw"] = xr.Variable("draw", np.arange(len(estimates) - 3))
    return new.labelled(variables, coords).assign_attrs(record.attrs, coverage=coverage)


def fill(
    source: Data,
    data: Data | Hashable | None = None,
    *,
    coverage: float = 0.9,
    draws: int = 0,
    seed: Seed = 0,
    var: Hashable | None = None,
    **options: Any,
) -> xr.Dataset:
    """Estimate each missing value from its past, its future and its neighbours.

    On a fit, this uses that model. On data, it chooses a model and sizes the intervals by how well
    values are filled that it hides in the pattern of the real gaps.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray or str, optional
        On a fit, other data for the same stations; by default the fitted record. On data, the
        variable's name.
    coverage : float
    draws : int
        The number of joint draws. Filled values are smoother than real ones, so take the
        uncertainty of a total, an extreme or a variance from these.
    seed : int or numpy.random.Generator
        Of the draws.
    var : str, optional
        The variable, where ``data`` is a Dataset.
    **options
        On data, those of `fit`; what is given is not chosen. On a fit, ``exog`` and ``progress``.

    Returns
    -------
    xarray.Dataset
        Laid out as the data, in its units, and lazy if it is: ``filled``, ``lower``, ``upper``,
        ``was_missing`` and, with ``draws``, ``samples``. Observed values are returned as they are.
        Under a transform the estimate is a median, but with ``"rain"`` it is the mean.

    Warns
    -----
    FitWarning
        If the model leaves a station out. Its gaps stay empty.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind().wind_speed.sel(time=slice("1962"))
    >>> holed = wind.where((wind.station != "BIR") | (wind.time.dt.month != 5))
    >>> mended = holed.tvstarma.fit(transform="sqrt").tvstarma.fill()
    >>> int(mended.was_missing.sum()), int(mended.filled.isnull().sum())
    (62, 0)
    """
    reach, inflation = normal_factor(coverage), 1.0
    draws, key = (
        checks.whole_number("draws", draws),
        int(np.random.default_rng(seed).integers(2**62)),
    )
    with serial_blas(), Progress(options.get("progress")) as bar:
        if isinstance(source, xr.Dataset) and is_fit(source):
            record = Record.of_fit(SavedFit(source), data, var, options)
            if len(record.left_out):
                names = checks.listing(record.new.layout.stations.names(record.left_out))
                checks.warn(f"The fit left out the stations {names}, so their gaps stay empty.")
        else:
            request = Request.read(source, variable_name(data, var), options)
            choice, model = request.fit(request.choose(bar, calibrate=True), bar)
            record = Record.of_choice(source, request, choice, model)
            if choice.misses is not None:
                sizes = np.abs(choice.misses)
                reach = float(np.quantile(sizes, coverage))
                inflation = float(
                    np.sqrt(np.mean(np.minimum(sizes, 3 * np.quantile(sizes, 0.99)) ** 2))
                )
        if record.model.rain is None:
            estimates = _estimates(record, _Wanted(reach, inflation, draws, key), bar)
        else:
            where = (record.model, record.sources, record.new.first)
            estimates = rain_estimates(*where, coverage, draws, key, bar)
    return _labelled(record, estimates, float(coverage))
