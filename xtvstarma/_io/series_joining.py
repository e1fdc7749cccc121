"""Join the series of one table or many into a Dataset on (station, time)."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics import checks
from .._numerics.checks import InputError, as_text, id_keys
from .._panel.clocks import show_time
from .column_headings import describes_station, is_flag
from .read_options import DIMS
from .station_metadata import Metadata, StationList, as_coordinates, unpadded
from .table_series import TableSeries

_MIN_MOVE_DEGREES = 0.1  # A move of under about 10 km hardly changes a station's weights.


def _merge_station_ids(parts: Sequence[TableSeries]) -> tuple[list[np.ndarray], np.ndarray]:
    """Return each part's station numbers, and all the ids.

    Ids that differ only by leading zeros are one station, unless a single file has both.
    """
    every = np.concatenate([part.ids for part in parts])
    texts = id_keys(every)
    sizes = [len(part.ids) for part in parts]
    loose = pd.DataFrame({"file": np.repeat([part.where for part in parts], sizes), "id": texts})
    loose["bare"] = [unpadded(x) if x.isdecimal() else x for x in texts]
    distinct = loose.drop_duplicates(["file", "id"])
    apart = distinct.bare[distinct.duplicated(["file", "bare"])]
    numbers, _ = pd.factorize(loose.bare.where(~loose.bare.isin(apart), "=" + loose.id))
    ids = every[np.unique(numbers, return_index=True)[1]]
    return np.split(numbers, np.cumsum(sizes)[:-1]), ids


def _without_off_step_times(axis: pd.DatetimeIndex, parts: Sequence[TableSeries]) -> pd.Index:
    """Return the time axis without the rejected times that fall between the accepted steps.

    Other rows that ``where=`` rejected stay on the axis, as gaps.
    """
    kept = [x.times if x.accepted is None else x.times[x.accepted] for x in parts]
    accepted = axis.isin(kept[0].append(kept[1:]))
    ticks = axis.asi8[accepted]
    steps, counts = np.unique(np.diff(ticks), return_counts=True)
    if not len(steps) or axis.is_normalized or len(np.unique(np.diff(axis.asi8))) == 1:
        return axis
    return axis[accepted | ((axis.asi8 - ticks[0]) % steps[counts.argmax()] == 0)]


def _time_axis(parts: Sequence[TableSeries]) -> pd.Index:
    """Return the sorted union of the parts' times. Parts in different zones are put in UTC."""
    distinct = list({id(part.times): part.times for part in parts}.values())
    kinds = {(x.dtype.kind == "M", getattr(x, "tz", None) is None): x for x in distinct}
    if len(kinds) > 1:
        a, b = (next(p.where for p in parts if p.times is x) for x in list(kinds.values())[:2])
        raise InputError(
            f"The times of {a} and {b} cannot be joined: only one has dates, or a time zone. Read "
            "them in separate calls."
        )
    if len({str(getattr(x, "tz", None)) for x in distinct}) > 1:
        for part in parts:
            part.times = part.times.tz_convert("UTC")
        distinct = [part.times for part in parts]
    axis = distinct[0].unique()
    for times in distinct[1:]:
        new = axis.get_indexer(times) < 0
        if new.any():
            axis = axis.append(times[new].unique())
    axis = axis.sort_values()
    if axis.dtype.kind == "M" and any(part.accepted is not None for part in parts):
        axis = _without_off_step_times(axis, parts)
    return axis.rename(None)


def _refuse_overlap(
    parts: Sequence[TableSeries], part: TableSeries, name: Hashable, row: int, before: float
) -> NoReturn:
    station = part.ids[0 if part.station is None else part.station[row]]
    key = unpadded(as_text(station))
    time = part.times[row]
    other = next(
        (x.where for x in parts if key in map(unpadded, id_keys(x.ids)) and time in x.times), "?"
    )
    raise InputError(
        f"Station {as_text(station)!r} has duplicate records of {name!r} for {show_time(time)}: "
        f"{before:g} in {other} and {part.values[name][row]:g} in {part.where}. Leave out one of "
        "the files, or the rows that they share. If they are two stations, name what tells "
        "them apart with station=."
    )


def _join_variables(
    parts: Sequence[TableSeries], numbers: list[np.ndarray], count: int, axis: pd.Index
) -> dict[str, np.ndarray]:
    """Return each variable as (station, time), refusing parts whose values conflict."""
    names = {as_text(name) for part in parts for name in part.values}
    checks.require_memory(
        8.0 * count * len(axis) * len(names),
        f"{len(names)} variables at {count:,} stations and {len(axis):,} times",
        "Choose fewer with values=, or read fewer files.",
    )
    tables: dict[str, np.ndarray] = {}
    spellings: dict[str, str] = {}
    times = None
    step = np.empty(0, int)
    unbroken = False
    for part, own in zip(parts, numbers, strict=True):
        if part.times is not times:
            times = part.times
            step = axis.get_indexer(part.times)
            unbroken = bool((np.diff(step) == 1).all())
        here = {as_text(name) for name in part.values}
        for name, values in part.values.items():
            text = as_text(name)
            earlier = spellings.setdefault(text.casefold(), text)
            if earlier not in here:
                text = earlier  # Files may differ in the case of their headings.
            if text not in tables:
                tables[text] = np.full((count, len(axis)), np.nan)
            stretch = tables[text][own[0], step[0] : step[-1] + 1]
            # One station's unbroken run of times can be copied in as a slice, which is faster.
            if unbroken and part.station is None and np.isnan(stretch).all():
                stretch[:] = values
                continue
            slots = own[0 if part.station is None else part.station] * len(axis) + step
            seen = ~np.isnan(values)
            flat = tables[text].reshape(-1)
            at = slots[seen]
            new = values[seen]
            clash = (flat[at] != new) & ~np.isnan(flat[at])
            if clash.any():
                first = clash.argmax()
                _refuse_overlap(parts, part, name, np.flatnonzero(seen)[first], flat[at[first]])
            flat[at] = new
    return tables


def _preamble_metadata(part: TableSeries) -> Metadata:
    """Return each station's position, elevation and name from the lines above the table."""
    ids = id_keys(part.ids)
    preamble = part.preamble
    by_id = {unpadded(key): fields for key, fields in preamble.stations_by_id.items()}
    rows = [by_id.get(unpadded(x), preamble.station if len(ids) == 1 else {}) for x in ids]
    names = {"lat": "lat", "lon": "lon", "elevation": "elevation", "name": "station_name"}
    return {
        ours: np.array([row.get(key, "" if key == "name" else np.nan) for row in rows])
        for key, ours in names.items()
        if any(key in row for row in rows)
    }


def _check_preamble_positions(parts: Sequence[TableSeries]) -> None:
    """Refuse or warn of doubtful positions that only the lines above a table give."""
    parts = [part for part in parts if "lon" not in part.metadata]
    for part in (x for x in parts if x.preamble.position_problem):
        raise InputError(
            f"In {part.where}, {part.preamble.position_problem} Write E or W in its place, or "
            "give the positions with stations=."
        )
    for part in [x for x in parts if x.preamble.has_undated_positions][:1]:
        checks.warn(
            f"{part.where} gives more than one position for a station above its table. The last "
            "was taken. To choose, name their labels with lat= and lon=, or pass stations=."
        )
    for part in [x for x in parts if x.preamble.unlabelled_position][:1]:
        checks.warn(
            f"In {part.where}, {part.preamble.unlabelled_position!r} was read as latitude and then "
            "longitude. If that is wrong, give the positions with stations=."
        )


def _join_metadata(
    parts: Sequence[TableSeries], numbers: list[np.ndarray], ids: np.ndarray, placed: bool
) -> Metadata:
    """Return the metadata of all the stations. Where files disagree, the latest is taken."""
    order = sorted(range(len(parts)), key=lambda i: parts[i].times.max()) if parts[1:] else [0]
    metadata: dict[str, np.ndarray] = {}
    moved = np.zeros(len(ids), bool)
    for part, own in ((parts[i], numbers[i]) for i in order):
        moved[own] |= (
            not part.preamble.has_undated_positions and part.preamble.spread > _MIN_MOVE_DEGREES
        )
        for name, values in (_preamble_metadata(part) | part.metadata).items():
            if name in ("lat", "lon") and values.dtype.kind == "U":
                continue  # A column of words under this heading is not a position.
            column = metadata.setdefault(name, np.full(len(ids), None, object))
            known = values != "" if values.dtype.kind == "U" else ~np.isnan(values)
            if name in ("lat", "lon"):
                moved[own] |= abs(column[own].astype(float) - values) > _MIN_MOVE_DEGREES
            column[own[known]] = values[known]
    if moved.any() and not placed:
        checks.warn(
            f"The files give more than one position for the stations {checks.listing(ids[moved])}. "
            "The latest was taken; pass stations= to set another."
        )
    return {
        name: np.array([as_text(x) for x in column])
        if any(isinstance(x, str) for x in column)
        else column.astype(float)
        for name, column in metadata.items()
    }


def _constant_variables(tables: dict[str, np.ndarray]) -> Metadata:
    """Return the variables that are really metadata: constant at each station, but not overall."""
    metadata = {}
    for name, table in tables.items():
        low = np.fmin.reduce(table, axis=1)
        high = np.fmax.reduce(table, axis=1)
        differs = describes_station(name) or len(np.unique(low[~np.isnan(low)])) > 1
        if differs and not is_flag(name) and np.array_equal(low, high, equal_nan=True):
            metadata[name.replace("/", "_")] = low
    return metadata if len(metadata) < len(tables) else {}


def _listed_metadata(ids: np.ndarray, station_list: StationList) -> Metadata:
    """Return the stations' metadata from the station list, which must have them all."""
    present, metadata = station_list.locate(ids)
    if not present.all():
        raise InputError(
            f"The stations table lacks {checks.listing(ids[~present])}. Add them to it, or drop "
            f"them from the data. Its ids are like {station_list.first_id()!r}; if another "
            "column of the data, or a label above it, holds such ids, name it with station=."
        )
    return metadata


def join_series(
    parts: Sequence[TableSeries], station_list: StationList | None, *, all_columns: bool
) -> xr.Dataset:
    """Return the parts as one Dataset on (station, time).

    With ``all_columns``, the user did not choose the variables, so those that are constant at each
    station become coordinates.
    """
    numbers, ids = _merge_station_ids(parts)
    axis = _time_axis(parts)
    tables = _join_variables(parts, numbers, len(ids), axis)
    metadata = _join_metadata(parts, numbers, ids, placed=station_list is not None)
    if all_columns:
        constant = _constant_variables(tables)
        text = {as_text(name) for part in parts for name in part.text}
        metadata = {k: v for k, v in metadata.items() if k not in text} | constant
        tables = {
            name: table
            for name, table in tables.items()
            if name.replace("/", "_") not in constant
            and not (name in text and np.isnan(table).all())
        }
    if station_list is not None:
        metadata |= _listed_metadata(ids, station_list)
    else:
        _check_preamble_positions(parts)
    for name in set(DIMS).intersection(tables):
        raise InputError(
            f"A variable cannot be called {name!r}, which is a dimension. Choose others with "
            "values=, or rename the column, as with columns=."
        )
    coords = as_coordinates({k: v for k, v in metadata.items() if k not in (*DIMS, *tables)})
    station = "station", ids, {"cf_role": "timeseries_id"}
    return xr.Dataset(
        {name: (DIMS, table) for name, table in tables.items()},
        {**coords, "station": station, "time": axis},
        {"featureType": "timeSeries"},
    )
