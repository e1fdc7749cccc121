"""``center="ensemble"``: the members' mean at each time, which holds the forced signal."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._blocks import Block, Progress, split
from .._blocks.block import PerVariable
from .._numerics.checks import require_memory
from .._panel.census import Census
from .._panel.members import require_members
from .._panel.panel import Layout
from .._panel.scaling import transformed
from .._panel.screening import check_values
from .sample import take_censuses


def ensemble_mean(
    layout: Layout, members: Sequence[Any], transform: str | None, bar: Progress
) -> tuple[np.ndarray, Census]:
    """The mean of the members' transformed (time, station) values, and the census of them all.

    It is NaN where fewer than two members report, since one member is its own mean.
    """
    require_members(len(members))
    shape = members[0].shape
    require_memory(20 * np.prod(shape), "The members' mean", "Use trend='smooth' in its place.")
    total, count = np.zeros(shape), np.zeros(shape, np.int32)
    censuses = []
    for values in members:
        blocks = split(PerVariable(values), bar)
        # A fill value would spoil every member's departure, and could no longer be recognised.
        census = take_censuses(blocks, np.ones((shape[0], 1)), transform).target
        check_values(census, layout.name, transform, layout.stations.names)
        censuses.append(census)
        blocks.scan(_add_block, transform, (total, count), "ensemble mean")
    total[count < 2] = np.nan
    return np.divide(total, np.maximum(count, 1), out=total), sum(censuses[1:], censuses[0])


def _add_block(transform: str | None, block: Block, sums: tuple[np.ndarray, np.ndarray]) -> int:
    values = transformed(block.arrays.target, transform)
    total, count = (array[block.start : block.stop] for array in sums)
    seen = ~np.isnan(values)
    np.add(total, values, out=total, where=seen)
    count += seen
    return 0


def departures(values: Any, mean: np.ndarray, transform: str | None) -> Any:
    """One member's transformed values less the members' mean. They are lazy if the values are."""
    if not hasattr(values, "dask"):
        return transformed(values, transform) - mean
    return values.map_blocks(transformed, transform, dtype=float) - mean
