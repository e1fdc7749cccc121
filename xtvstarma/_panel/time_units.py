"""The unit of time in which a result gives its durations and velocities."""

from __future__ import annotations

from .timeaxis import TimeAxis

# Singular names are valid in CF, and xarray does not decode them as time differences.
DAYS_IN_UNITS = {"hour": 1 / 24, "day": 1.0, "month": 365.25 / 12, "year": 365.25}


def time_unit(axis: TimeAxis) -> tuple[str, float]:
    """The unit that is the data's step or next above it, and a step's length in that unit."""
    if axis.clock.calendar is None and axis.values.dtype.kind != "m":
        return "step", 1.0
    for unit, days in DAYS_IN_UNITS.items():
        steps = axis.days_per_step / days
        # The months and years of a model's calendar may be fixed steps of 30, 360 or 365 days.
        if days > 1 and abs(steps - 1) < 0.02:
            return unit, 1.0
        if steps < 1 + 1e-9:
            break
    return unit, steps
