"""Whether a list of places holds the cells of a regular grid, as it does after ``stack``."""

from __future__ import annotations

import numpy as np

# Cells must be many, and fill enough of their lattice. Otherwise stations with rounded positions
# would be taken for a grid.
_MIN_LATTICE_CELLS = 30
_MIN_LATTICE_SHARE = 0.2


def _spacing(degrees: np.ndarray) -> float | None:
    """The step of the regular lattice that the positions lie on, or None."""
    steps = np.diff(np.unique(degrees.round(4)))
    if not len(steps):
        return None
    usual = float(np.median(steps[steps < 1.5 * steps.min()]))
    on_lattice = np.abs(steps / usual - np.round(steps / usual)) < 0.1
    return usual if on_lattice.all() else None


def lattice_steps(east: np.ndarray, lat: np.ndarray) -> tuple[float, float] | None:
    """The grid's steps in longitude and latitude, or None if these places are stations."""
    across = _spacing(east)
    up = _spacing(lat)
    if len(east) < _MIN_LATTICE_CELLS or across is None or up is None:
        return None
    width = min(np.ptp(east), np.ptp(east % 360))
    if len(east) < _MIN_LATTICE_SHARE * (width / across + 1) * (np.ptp(lat) / up + 1):
        return None
    return across, up
