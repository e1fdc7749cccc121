"""The verb ``decompose``: each curve's slow part and its cycles."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._estimators.uncertainty import standard_errors
from .._format.labels import by_region, curve_variables, lag_coords
from .._format.reader import SavedFit
from .._model.cycles import Expansion, cycle_name
from .._panel.centring import Cycle
from .._panel.labelling import TIME, described, labelled

PHASES = (np.arange(360) + 0.5) / 360
_MONTHS = (
    "January", "February", "March", "April", "May", "June", "July", "August", "September",
    "October", "November", "December",
)  # fmt: skip


def cycle_words(cycle: Cycle) -> str:
    return f"the {cycle}" if isinstance(cycle, str) else f"a cycle of {cycle:g} steps"


def phase_words(cycle: Cycle, phase: float) -> str:
    if cycle == "year":
        return f"in {_MONTHS[int(12 * phase)]}"
    if cycle == "day":
        return f"near {round(24 * phase) % 24:02d}:00"
    return f"at step {int(float(cycle) * phase)}"


class Piece(NamedTuple):
    """The slow part of some curves over time, or one of their cycles over ``PHASES``."""

    cycle: Cycle | None
    values: np.ndarray  # (curve, time or phase)
    blocks: np.ndarray  # each curve's covariance over the functions
    functions: np.ndarray

    @property
    def errors(self) -> np.ndarray:
        return standard_errors(self.blocks, self.functions)


def pieces(saved: SavedFit, expansion: Expansion) -> list[Piece]:
    """The slow part, and then each cycle. With a period, the slow part is the mean."""
    components, waves, period = expansion.components, expansion.waves, saved.record["period"]
    slow = expansion.part == 0
    # Each piece's cycle, which of the components it has, and those over time or over the phases.
    found: list[tuple[Cycle | None, np.ndarray, np.ndarray]] = [(None, slow, components[slow])]
    if period is not None and len(components) > 1:
        axis = saved.layout.axis
        seen, first = np.unique(axis.phase(period, np.arange(len(axis))), return_index=True)
        turning = np.array([np.interp(PHASES, seen, x[first], period=1) for x in components[1:]])
        constant = np.arange(len(components)) == 0
        found = [(None, constant, components[:1]), (period, ~constant, turning)]
    for part, cycle in enumerate(waves.cycles, 1):
        functions = waves.over_phase(cycle, PHASES)[waves.part == part]
        found.append((cycle, expansion.part == part, functions))
    return [
        Piece(
            cycle=cycle,
            values=expansion.weights[:, members] @ functions,
            blocks=expansion.blocks[:, members][:, :, members],
            functions=functions,
        )
        for cycle, members, functions in found
    ]


def _by_cycle(found: list[Piece], cycles: list[Cycle], field: str) -> np.ndarray:
    """The values or errors as (curve, cycle, phase), with NaN for a cycle that they lack."""
    table = np.full((len(found[0].values), len(cycles), len(PHASES)), np.nan)
    for piece in found[1:]:
        table[:, cycles.index(piece.cycle)] = getattr(piece, field)  # type: ignore[arg-type]
    return table


def decompose(fit: xr.Dataset) -> xr.Dataset:
    """Split each curve into its slow part and its cycles.

    Returns
    -------
    xarray.Dataset
        ``phi_slow`` over time, which holds the curve's level. ``phi_cycle`` over ``cycle`` and
        ``phase``, which runs from 0 to 1 through the year, the day or the given steps; it has mean
        zero. Each has its standard error, such as ``phi_slow_se``, and ``theta`` and ``beta`` have
        the same. The likelihood's ``variance`` is the product of ``variance_slow`` and its
        ``variance_cycle``. A fit with ``regions`` has each region's curves, and one with ``local``
        the network's mean.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(center="seasonal", cycles="year")
    >>> fit.tvstarma.decompose().phi_cycle.sel(cycle="year").dims
    ('phase', 'time_lag', 'space_lag')
    """
    saved = SavedFit(fit)
    curves = pieces(saved, saved.expansion)
    variance = pieces(saved, saved.variance_expansion) if saved.has_variance else []
    cycles = list(dict.fromkeys(x.cycle for x in curves + variance if x.cycle is not None))
    units = saved.need("beta").attrs.get("units", "") if saved.covariates else "1"
    variables: dict[str, xr.Variable] = {}
    regions = saved.region_coords()

    def add(along: tuple[str, ...], values: np.ndarray, suffix: str, label: str) -> None:
        values = by_region(saved.terms, values) if regions else values
        variables.update(
            curve_variables(saved.terms, (*along, *regions), values, suffix, label, units)
        )

    for field, suffix, prefix in (("values", "", ""), ("errors", "_se", "standard error of the ")):
        values, label = getattr(curves[0], field), prefix + "slow part of the {}"
        add((TIME,), values, f"_slow{suffix}", label)
        if len(curves) > 1:
            values, label = _by_cycle(curves, cycles, field), prefix + "cycle in the {}"
            add(("cycle", "phase"), values, f"_cycle{suffix}", label)
        if variance:
            # The errors are of the logarithm, and so are relative.
            size = np.exp(variance[0].values[0]) * (variance[0].errors[0] if suffix else 1)
            label = prefix + "slow part of the relative variance"
            variables[f"variance_slow{suffix}"] = xr.Variable(TIME, size, described(label))
        if len(variance) > 1:
            size = np.exp(_by_cycle(variance, cycles, "values")[0])
            size *= _by_cycle(variance, cycles, field)[0] if suffix else 1
            attrs = described(prefix + "cycle's factor in the variance")
            variables[f"variance_cycle{suffix}"] = xr.Variable(("cycle", "phase"), size, attrs)
    coords = lag_coords(saved.terms) | regions
    for dim, labels in (("covariate", saved.covariates), ("cycle", list(map(cycle_name, cycles)))):
        if labels:
            coords[dim] = xr.Variable(dim, np.array(labels, dtype=object))
    if cycles:
        coords["phase"] = xr.Variable("phase", PHASES.copy(), described("share of the cycle"))
    return labelled(saved.layout, variables, coords)
