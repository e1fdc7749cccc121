"""Convert a DataFrame or a GeoDataFrame to a `Table`."""

from __future__ import annotations

import pandas as pd

from .._numerics.checks import InputError, listing
from .._panel.cf.projections import geometry_positions
from .column_headings import position_role
from .raw_table import Column, Table, TableOrigin


def _flatten(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with a meaningful index as columns, and its geometry as lat and lon."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"Expected a DataFrame, not {type(frame).__name__}. tv.read_csv reads a file."
        )
    if frame.columns.nlevels > 1:
        raise InputError(
            f"The columns have {frame.columns.nlevels} levels. Select one variable, or move the "
            "stations into the rows with stack()."
        )
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise InputError(f"The columns {repeated} are duplicates. Give each its own name.")
    table = pd.DataFrame(frame)
    table = table if frame.index.dtype.kind == "M" else table.dropna(how="all")
    if table.empty:
        raise InputError("The table has no values.")
    for name in [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"][:1]:
        north, east = geometry_positions(table[name].to_numpy(), table[name].array.crs)
        stale = [x for x in table.columns if position_role(x)]
        table = table.drop(columns=[name, *stale]).assign(lat=north, lon=east)
    index = table.index
    if index.names == [None] and index.dtype.kind in "iu":
        return table
    return table.reset_index(drop=all(name in table.columns for name in index.names))


def frame_table(frame: pd.DataFrame, where: str) -> Table:
    """Return the frame as a `Table` that messages call ``where``."""
    flat = _flatten(frame)
    origin = TableOrigin(where, flat.index, "row")
    columns = []
    for at, (name, series) in enumerate(flat.items()):
        # NumPy has no time zones, so times with a zone stay in pandas' own array.
        zoned = isinstance(series.dtype, pd.DatetimeTZDtype)
        columns.append(Column(name, origin, series.array if zoned else series.to_numpy(), at))
    return Table(columns, origin)
