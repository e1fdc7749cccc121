"""The dates that a user gives for stations' changes: a mapping, a table or an earlier result."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError, id_keys, listing
from .._panel.panel import Layout
from .._panel.timeaxis import TimeAxis

STEP_COLUMNS = ("step_station", "date")
DELAY_COLUMNS = ("delay_station", "delay_date")


def documented_times(known: Any, layout: Layout, option: str = "known") -> list[tuple[int, int]]:
    """Each given step within the record, as its station's number and its time step.

    ``option`` is the name under which the user gave them.
    """
    if known is None:
        return []
    if isinstance(known, xr.Dataset):
        return times_of_result(known, STEP_COLUMNS, layout, option)
    found = set()
    for name, date in _stations_and_dates(known, layout, option):
        station = int(layout.stations.pick(name)[0])
        if pd.isna(date):
            raise InputError(f"{option} holds the missing date {date} for {name!r}. Leave it out.")
        found.add((station, _first_time_from(layout.axis, date, option, is_local=True)))
    return sorted(cell for cell in found if 0 < cell[1] < len(layout.axis))


def times_of_result(
    result: xr.Dataset, columns: tuple[str, str], layout: Layout, option: str
) -> list[tuple[int, int]]:
    """Like ``documented_times``, for a result of `homogenize`, which may have other stations."""
    if not set(columns) <= set(result.variables):
        raise InputError(
            f"{option} is a Dataset without {listing(columns)}. Give a result of homogenize, or "
            f"map stations to their dates, as in {option}={{'BIR': ['1974-06-01']}}."
        )
    names, dates = (np.ravel(result[column].values) for column in columns)
    stations = id_keys(layout.stations.labels).get_indexer(id_keys(names))
    found = {
        (int(station), _first_time_from(layout.axis, date, option, is_local=False))
        for station, date in zip(stations, dates, strict=True)
        if station >= 0
    }
    return sorted(cell for cell in found if 0 < cell[1] < len(layout.axis))


def _stations_and_dates(known: Any, layout: Layout, option: str) -> Iterator[tuple[Any, Any]]:
    if isinstance(known, pd.DataFrame):
        named = [name for name in known.index.names if name and name not in known.columns]
        table = known.reset_index(named) if named else known
        station_columns = ("step_station", "station", *layout.stations.dims)
        station = next((name for name in station_columns if name in table), None)
        if station is None or "date" not in table:
            raise InputError(
                f"{option} is a table with the columns {listing(table.columns)}, and it needs "
                "'station' (or 'step_station') and 'date'. Rename those that hold them."
            )
        yield from zip(table[station], table["date"], strict=True)
    elif hasattr(known, "items"):
        for name, dates in known.items():
            layout.stations.pick(name)  # An unknown station is refused even if it has no dates.
            for date in np.ravel(list(dates) if isinstance(dates, set) else dates):
                yield name, date
    else:
        raise InputError(
            f"{option} must map stations to their dates, as in {option}={{'BIR': ['1974-06-01']}}, "
            f"or be a table of them or a result of homogenize. This is a {type(known).__name__}."
        )


def _first_time_from(axis: TimeAxis, date: Any, option: str, is_local: bool) -> int:
    """The first time step at or after the date. A user's dates are on the data's own clock."""
    index = xr.IndexVariable("time", axis.values).to_index()
    if is_local and axis.stamps.local_zone and axis.zone == "UTC":
        index = index.tz_localize("UTC").tz_convert(axis.stamps.local_zone)
    if isinstance(date, np.datetime64) and axis.values.dtype == object:
        date = date.astype("datetime64[s]")  # cftime reads no nanoseconds
    try:
        return int(index.slice_indexer(str(date) if axis.clock.calendar else date).start)
    except (KeyError, TypeError, ValueError) as error:  # all of which pandas raises for bad dates
        example = "'1974-06-01'" if axis.clock.calendar else repr(axis.values[1].item())
        raise InputError(
            f"{option} holds {date!r}, which is not a time like the data's. Give one like "
            f"{example}."
        ) from error
