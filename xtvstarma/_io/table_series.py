"""Read the times, values and station metadata of one table into a `TableSeries`.

`read_series` is the entry point. It refuses a table that gives one station two values at one time,
and names the column that would tell those rows apart.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain

import numpy as np
import pandas as pd

from .._core.checks import InputError, listing
from .._core.text import as_text
from .._panel.times.timeaxis import show_time
from .column_headings import (
    columns_called,
    find_column,
    is_flag,
    matches_heading,
    plain_name,
    require_unrepeated,
    same_unit,
    stated_unit,
)
from .column_roles import Roles, assign_roles
from .date_parsing import clock_seconds
from .input_files import NoSeriesError
from .number_parsing import NumberFormat, parse_number
from .position_parsing import parse_degrees
from .preamble_metadata import Preamble, read_preamble
from .raw_table import Column, Table, kind_of, mostly
from .read_options import ReadOptions
from .station_metadata import (
    Metadata,
    StationList,
    constant_metadata,
    metadata_name,
    number_stations,
    station_positions,
)
from .time_columns import parse_minutes, shows_am_pm, shows_zones


@dataclass
class TableSeries:
    """The rows of one table. Without ``ids``, its shape and its station are still to be settled."""

    where: str
    times: pd.Index
    values: dict[Hashable, np.ndarray]
    preamble: Preamble
    station: np.ndarray | None = None  # each row's place in the ids; None if there is only one
    ids: np.ndarray = field(default_factory=lambda: np.empty(0, str))
    metadata: Metadata = field(default_factory=dict)
    accepted: np.ndarray | None = None  # the rows that where= lets through
    headings: dict[Hashable, str] = field(default_factory=dict)  # of all numbers, with their units
    labels: list[str] = field(default_factory=list)  # constant numbers ahead of the time
    where_cells: dict[Hashable, list[str]] = field(
        default_factory=dict
    )  # what where='s columns hold
    columns: list[Hashable] = field(default_factory=list)
    text: list[Hashable] = field(default_factory=list)  # columns that hold no numbers
    flagged: dict[Hashable, str] = field(default_factory=dict)  # a cell such as "45s"
    units: dict[Hashable, str] = field(default_factory=dict)  # of each value; "" if none is stated
    zones: dict[str, str] = field(default_factory=dict)  # each that it names, and its standard
    rivals: dict[str, str] = field(default_factory=dict)  # a warning for each contested choice
    melted: bool = False
    one_station: bool = False  # for certain
    repeated: InputError | None = None  # to raise, should its columns be stations


def _accepted_rows(column: Column, accepted: Collection[object]) -> np.ndarray:
    texts = {as_text(x) for x in accepted}
    numbers = {parse_number(x) for x in texts if x} - {None}
    return column.each(lambda x: x in texts or (bool(x) and parse_number(x) in numbers))


def _with_preamble_columns(table: Table, preamble: Preamble, names: Iterable[Hashable]) -> Table:
    """With a column for each label above the table that the caller named."""
    table = table.without([])
    for name in names:
        texts = [text for label, text in preamble.labels.items() if matches_heading(name, label)]
        if name is not None and texts and find_column(table, "station", name) is None:
            cells = np.full(len(table), preamble.labels.get(str(name), texts[0]).encode())
            table.columns.append(Column(name, table.origin, cells, -len(table.columns) - 2))
    return table


def _reassign_stationless_rows(roles: Roles, number_format: NumberFormat) -> Roles:
    """A row with a mark of a gap for its station, and no values, is a gap of another station."""
    if (key := roles.station or roles.position.get("lat")) is None:
        return roles
    marks = {"?", "unknown", *(as_text(x).lower() for x in number_format.missing)}
    codes, texts = key.distinct
    if not any(blank := [kind_of(text) == "gap" or text.lower() in marks for text in texts]):
        return roles
    nameless = np.array(blank)[codes]
    values = [
        x for x in roles.values if x not in roles.metadata and x not in roles.time_columns.needed
    ]
    valued = np.isfinite([number_format.parse(x).values for x in values]).any(axis=0)
    if nameless.all():
        return replace(roles, position={}) if roles.station is None else roles
    # With values, "NA" or "Nan" is a name; and one position serves a file that has no other.
    if roles.station is not None:
        if (lost := nameless & valued & ~key.each(re.compile(r"[A-Za-z]+").fullmatch)).any():
            key.refuse(lost, "is no station id, yet the row has values. Fill it in.")
        nameless &= ~np.isin(codes, codes[valued])
    elif (nameless & valued).any() and len(set(codes[~nameless])) > 1:
        key.refuse(nameless & valued, "is no position, yet the row has values. Fill it in.")
    rows = np.where(nameless, nameless.argmin(), np.arange(len(nameless)))
    return replace(
        roles,
        station=roles.station and roles.station.take(rows, key.origin),
        position={role: x.take(rows, key.origin) for role, x in roles.position.items()},
        metadata=[x.take(rows, key.origin) for x in roles.metadata],
    )


def _row_stations(roles: Roles, alone: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Each row's station number and the ids, by an id or else by the position."""
    if roles.station is not None:
        return number_stations(roles.station)
    if not roles.position:
        return None
    places = pd.DataFrame({role: parse_degrees(column) for role, column in roles.position.items()})
    station = places.groupby(["lat", "lon"], sort=False, dropna=False).ngroup().to_numpy()
    ids = np.array([f"{lat}, {lon}" for lat, lon in places.drop_duplicates().to_numpy()])
    return (station, ids) if alone or len(ids) > 1 else None


def _unit_in_rows(column: Column, values: np.ndarray, roles: Roles, options: ReadOptions) -> str:
    """What a column of units says of the values, if it is theirs."""
    theirs = [x.position for x in columns_called(roles.table, {"value"})]
    for units in columns_called(roles.rest, {"unit", "units", "uom", "units_of_measure"}):
        if column.position not in (theirs or [units.position - 1, units.position + 1]):
            continue
        codes, texts = units.distinct
        first, *others = [texts[i] for i in pd.unique(codes[~np.isnan(values)]) if texts[i]] or [""]
        for other in (x for x in others if not same_unit(x, first)):
            spellings = [x for x in (first, *others) if same_unit(x, first)]
            units.refuse(
                units.each(other.__eq__) & ~np.isnan(values),
                f"is not the {first!r} of the other values of {column.name!r}. Read each unit "
                f"apart, as with where={ {**options.where, units.name: spellings}!r}.",
            )
        return first
    return ""


def _read_values(
    series: TableSeries, roles: Roles, options: ReadOptions, number_format: NumberFormat
) -> None:
    for column in roles.values:
        if metadata_name(column) in series.metadata:
            continue
        parsed = options.spelling_of(column.name, replace(number_format, drops_flags=True)).parse(
            column
        )
        if options.values is None and not roles.melted and parsed.is_text:
            series.text.append(column.name)
            continue
        values = series.values[column.name] = parsed.checked(series.accepted)
        unit = parsed.unit or _unit_in_rows(column, values, roles, options)
        series.units[column.name] = unit or stated_unit(column.units)
        if parsed.flagged is not None and (kept := parsed.flagged & ~np.isnan(values)).any():
            series.flagged[column.name] = as_text(column.cells[kept.argmax()])
    if not series.values:
        raise NoSeriesError(
            f"{series.where} has no column of numbers in {listing(x.name for x in roles.rest)}. "
            "Name the one that you want with values=, to see what is wrong with it."
        )


def _shows_numbers(column: Column) -> bool:
    return mostly("number", column.sample) and ":" not in "".join(column.sample)


def _record_headings(series: TableSeries, roles: Roles) -> None:
    """Keep what a table with no ids shows of its shape."""
    series.one_station = roles.melted or bool(roles.position)
    names = tuple(column.name for column in roles.rest)
    for column in roles.rest:
        read = column.name in series.values
        coded = is_flag(column.name, names) or plain_name(column.name) == "code"
        if not coded and (read or _shows_numbers(column)):
            series.headings[column.name] = column.units or series.units.get(column.name, "")
    try:
        require_unrepeated((x for x in roles.values if x.name in series.values), roles.table)
    except InputError as error:
        series.repeated = error.with_traceback(None)


def _load_columns(roles: Roles, options: ReadOptions, number_format: NumberFormat) -> NumberFormat:
    """Read all the columns that have a part in one pass, and settle their decimal mark."""
    others = [*roles.position.values(), *roles.rest]
    number_format.require_no_flags(roles.values, others)
    number_format = number_format.with_sampled_decimal(roles.values, others)
    keys = [*roles.time_columns.needed, *filter(None, [roles.station]), *roles.where.values()]
    keys += [*roles.position.values(), *roles.labels, *roles.metadata]
    codes = chain(options.number_format.codes, *options.codes_by_column.values())
    # pandas would make a gap of a code such as "-".
    as_text_only = any(kind_of(as_text(code)) == "gap" for code in codes)
    numeric = set() if as_text_only else set(roles.values) - set(keys)
    if options.date_parser.date_format is None:
        numeric |= set(roles.time_columns.parts.values())
    roles.table.origin.load([*keys, *roles.values], numeric, number_format.decimal)
    return number_format.with_final_decimal(roles.values, others)


def read_series(
    table: Table, options: ReadOptions, station_list: StationList | None
) -> TableSeries:
    preamble = read_preamble(table.above)
    stated = (
        [options.station, options.lat, options.lon] if station_list is None else [options.station]
    )
    table = _with_preamble_columns(table, preamble, stated)
    roles = assign_roles(table, options, station_list, str(preamble.station.get("id", "")))
    number_format = replace(
        options.number_format, missing=[*options.number_format.missing, *preamble.missing]
    )
    number_format = _load_columns(roles, options, number_format)
    roles = _reassign_stationless_rows(roles, number_format)

    row_stations = _row_stations(roles, alone=station_list is None and not options.several_files)
    station, ids = row_stations or (np.zeros(len(roles.table), int), np.array([table.where]))
    times = roles.time_columns.times(options.date_parser, station)
    roles = replace(
        roles,
        time_columns=replace(roles.time_columns, clock=times.clock),
        values=[x for x in roles.values if x not in times.clock] or roles.values,
        metadata=[x for x in roles.metadata if x not in times.clock],
        rest=[x for x in roles.rest if x not in times.clock],
    )
    series = TableSeries(table.where, times.index, {}, preamble, zones=times.zones)
    if roles.time_columns.rivals:
        dates = [x.name for x in (roles.time_columns.parts["date"], *roles.time_columns.rivals)]
        series.rivals["time"] = (
            f"In {table.where}, the time could be any of {listing(dates)}. The first was taken. "
            f"Say which, as in time={dates[0]!r}."
        )
    if row_stations:
        series.station, series.ids = station if len(ids) > 1 else None, ids
    for name, column in roles.where.items():
        passing, series.where_cells[name] = (
            _accepted_rows(column, options.where[name]),
            column.distinct[1][:20],
        )
        series.accepted = passing if series.accepted is None else series.accepted & passing
    labels = [x for x in roles.labels if len(x.distinct[1]) == 1]
    series.labels = [x.sample[0] for x in labels]
    series.metadata = constant_metadata(
        [*labels, *roles.metadata], station, len(ids), replace(number_format, codes={})
    )
    if station_list is None:
        series.metadata |= station_positions(roles.position, station, ids, number_format.missing)
    _read_values(series, roles, options, number_format)
    _require_no_duplicates(roles, options, row_stations, series.times, series.values)
    series.columns, series.melted = table.names, roles.melted
    if row_stations is None:
        _record_headings(series, roles)
    return series


def _first_conflict(slot: np.ndarray, values: np.ndarray) -> tuple[int, int] | None:
    rows = np.flatnonzero(~np.isnan(values))
    _, first, group = np.unique(slot[rows], return_index=True, return_inverse=True)
    earlier = rows[first][group]
    differing = np.flatnonzero(values[earlier] != values[rows])
    return (int(earlier[differing[0]]), int(rows[differing[0]])) if differing.size else None


def _distinguishing_column(roles: Roles, slot: np.ndarray, pair: tuple[int, int]) -> Column | None:
    """A column of few labels that differs between the two rows, as an instrument's number does."""
    roles.table.origin.load(roles.rest)
    most, ranked = np.unique(slot, return_counts=True)[1].max(), []
    for column in roles.rest:
        codes, texts = column.distinct
        a, b = (texts[codes[row]] for row in pair)
        if a == b or roles.values == [column]:
            continue
        parts = not pd.DataFrame({"slot": slot, "label": codes}).duplicated().any()
        if "word" in (kind_of(a), kind_of(b)):
            suits = parts or 2 * len(texts) <= len(slot)
        else:
            suits = (
                parts
                and len(texts) <= 3 * most
                and all(x.replace(":", "").isdecimal() for x in texts)
            )
        if suits:
            ranked.append((not parts, len(texts), column.position, column))
    return min(ranked, key=lambda x: x[:3])[3] if ranked else None


def _duplicate_remedy(
    roles: Roles, options: ReadOptions, times: pd.Index, slot: np.ndarray, pair: tuple[int, int]
) -> str:
    if (column := _distinguishing_column(roles, slot, pair)) is None:
        return "No one column of labels tells them apart. Remove one of the rows."
    codes, texts = column.distinct
    commoner = max((codes[row] for row in pair), key=np.bincount(codes).__getitem__)
    where = {**options.where, column.name: [texts[commoner]]}
    choice = f"keep one kind, as with where={where!r}."
    if roles.station is None:
        choice = f"if it names the stations, pass station={column.name!r}; else {choice}"
    numbered = all(re.fullmatch(r"[\d:]+", text) for text in texts)
    time_columns, dated = roles.time_columns, isinstance(times, pd.DatetimeIndex)
    time = [x.name for x in (*time_columns.parts.values(), *time_columns.clock, column)]
    if dated and not times.is_normalized and (shows_am_pm(column) or shows_zones(column)):
        choice = f"if it belongs to the clock, pass time={time!r}; else {choice}"
    elif dated and numbered and not {"date", "day", "doy"}.isdisjoint(time_columns.parts):
        if not time_columns.clock and not np.isnan(clock_seconds(column)).any():
            choice += f" If it is the time of day, pass time={time!r}."
        elif len(time_columns.clock) == 1 and not np.isnan(parse_minutes(column)).any():
            choice += f" If it is the minutes, pass time={time!r}."
    return f"The column {column.name!r} tells them apart: {choice}"


def _require_no_duplicates(
    roles: Roles,
    options: ReadOptions,
    row_stations: tuple[np.ndarray, np.ndarray] | None,
    times: pd.Index,
    values: Mapping[Hashable, np.ndarray],
) -> None:
    """``row_stations`` is each row's station number and the ids, if the table has them."""
    if times.is_monotonic_increasing and times.is_unique:
        return
    step, axis = times.factorize()
    slot = step if row_stations is None else row_stations[0] * len(axis) + step
    if pd.Index(slot).is_unique:
        return
    # Labels are parsed as numbers too, so the last column to clash is the likeliest measurement.
    for name, column in reversed(list(values.items())):
        if pair := _first_conflict(slot, column):
            first, second = pair
            who = (
                f"{name!r}"
                if row_stations is None
                else f"station {str(row_stations[1][row_stations[0][first]])!r}"
            )
            origin = roles.table.origin
            raise InputError(
                f"In {origin.where}, {who} has duplicate records for {show_time(times[first])}, "
                f"with the values {column[first]:g} and {column[second]:g} ({origin.place(first)} "
                f"and {origin.place(second)}). "
                f"{_duplicate_remedy(roles, options, times, slot, pair)}"
            )
