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

from .._numerics.checks import InputError, as_text, listing
from .._panel.clocks import show_time
from .column_headings import (
    columns_called,
    find_column,
    is_flag,
    matches_heading,
    may_be_id_heading,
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
from .raw_table import BadCellsError, Column, Table, kind_of, mostly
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

_LATE_DAY = re.compile(r"(?<!\d)(29|30|31|366)(?!\d)|^\d{6}(29|30|31)$")
_CODE = re.compile(r"[A-Za-z_-]*\d[\w-]*")


@dataclass
class TableSeries:
    """The times and values of one table's rows, and what it says about its stations.

    While ``ids`` is empty, it is not yet known whether the columns are stations or one station's
    variables.
    """

    where: str  # what messages call the table, such as the path of its file
    times: pd.Index
    values: dict[Hashable, np.ndarray]
    preamble: Preamble
    station: np.ndarray | None = None  # each row's index in ``ids``; None for a single station
    ids: np.ndarray = field(default_factory=lambda: np.empty(0, str))
    metadata: Metadata = field(default_factory=dict)
    accepted: np.ndarray | None = None  # the rows that where= lets through
    headings: dict[Hashable, str] = field(default_factory=dict)  # each numeric column's units
    labels: list[str] = field(default_factory=list)  # constant numbers left of the time column
    where_cells: dict[Hashable, list[str]] = field(default_factory=dict)  # examples, for messages
    columns: list[Hashable] = field(default_factory=list)
    text: list[Hashable] = field(default_factory=list)  # columns that hold no numbers
    flagged: dict[Hashable, str] = field(default_factory=dict)  # an example cell, such as "45s"
    units: dict[Hashable, str] = field(default_factory=dict)  # each variable's; "" if not stated
    zones: dict[str, str] = field(default_factory=dict)  # each time zone's standard zone
    rivals: dict[str, str] = field(default_factory=dict)  # a warning for each doubtful choice
    melted: bool = False  # True if the table had a column for each month, day, hour or date
    one_station: bool = False  # True if the columns are surely not stations
    repeated: InputError | None = None  # about duplicate headings; raised if those are stations


def _accepted_rows(column: Column, accepted: Collection[object]) -> np.ndarray:
    """Return whether each row holds one of the accepted values, as text or as a number."""
    texts = {as_text(x) for x in accepted}
    numbers = {parse_number(x) for x in texts if x} - {None}
    return column.rows_matching(lambda x: x in texts or (bool(x) and parse_number(x) in numbers))


def _with_preamble_columns(table: Table, preamble: Preamble, names: Iterable[Hashable]) -> Table:
    """Return the table with a constant column for each preamble label that the user named."""
    table = table.without([])  # This makes a copy, so the caller's table is unchanged.
    for name in names:
        texts = [text for label, text in preamble.labels.items() if matches_heading(name, label)]
        if name is not None and texts and find_column(table, "station", name) is None:
            cells = np.full(len(table), preamble.labels.get(str(name), texts[0]).encode())
            table.columns.append(Column(name, table.origin, cells, -len(table.columns) - 2))
    return table


def _reassign_stationless_rows(roles: Roles, number_format: NumberFormat) -> Roles:
    """Return the roles, having given rows with no station to the first station in the table.

    Such rows normally have no values, so they only add gaps. One that has values is refused, unless
    its station is clear.
    """
    key = roles.station or roles.position.get("lat")
    if key is None:
        return roles
    marks = {"?", "unknown", *(as_text(x).lower() for x in number_format.missing)}
    codes, texts = key.distinct
    blank = [kind_of(text) == "gap" or text.lower() in marks for text in texts]
    if not any(blank):
        return roles
    nameless = np.array(blank)[codes]
    values = [
        x for x in roles.values if x not in roles.metadata and x not in roles.time_columns.needed
    ]
    has_values = np.isfinite([number_format.parse(x).values for x in values]).any(axis=0)
    if nameless.all():
        return replace(roles, position={}) if roles.station is None else roles
    if roles.station is not None:
        # In rows that have values, "NA" or "Nan" is a station's name and not a gap.
        lost = nameless & has_values & ~key.rows_matching(re.compile(r"[A-Za-z]+").fullmatch)
        if lost.any():
            key.refuse(lost, "is no station id, yet the row has values. Fill it in.")
        nameless &= ~np.isin(codes, codes[has_values])
    elif (nameless & has_values).any() and len(set(codes[~nameless])) > 1:
        # A row may lack its position only if the file has a single one.
        key.refuse(nameless & has_values, "is no position, yet the row has values. Fill it in.")
    rows = np.where(nameless, nameless.argmin(), np.arange(len(nameless)))
    return replace(
        roles,
        station=roles.station and roles.station.take(rows, key.origin),
        position={role: x.take(rows, key.origin) for role, x in roles.position.items()},
        metadata=[x.take(rows, key.origin) for x in roles.metadata],
    )


def _row_stations(roles: Roles, alone: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Return each row's station number and the ids, or None if the table does not give them.

    Without an id column, each distinct position is a station. A single position serves as an id
    only if the table is read ``alone``, with no other files and no station list.
    """
    if roles.station is not None:
        return number_stations(roles.station)
    if not roles.position:
        return None
    places = pd.DataFrame({role: parse_degrees(column) for role, column in roles.position.items()})
    station = places.groupby(["lat", "lon"], sort=False, dropna=False).ngroup().to_numpy()
    ids = np.array([f"{lat}, {lon}" for lat, lon in places.drop_duplicates().to_numpy()])
    return (station, ids) if alone or len(ids) > 1 else None


def _unit_in_rows(column: Column, values: np.ndarray, roles: Roles, options: ReadOptions) -> str:
    """Return the unit that a separate column of units gives for these values, or ""."""
    value_positions = [x.position for x in columns_called(roles.table, {"value"})]
    for units in columns_called(roles.rest, {"unit", "units", "uom", "units_of_measure"}):
        if column.position not in (value_positions or [units.position - 1, units.position + 1]):
            continue
        codes, texts = units.distinct
        units_in_use = [texts[i] for i in pd.unique(codes[~np.isnan(values)]) if texts[i]]
        first, *others = units_in_use or [""]
        for other in (x for x in others if not same_unit(x, first)):
            spellings = [x for x in (first, *others) if same_unit(x, first)]
            units.refuse(
                units.rows_matching(other.__eq__) & ~np.isnan(values),
                f"is not the {first!r} of the other values of {column.name!r}. Read each unit "
                f"apart, as with where={ {**options.where, units.name: spellings}!r}.",
            )
        return first
    return ""


def _read_values(
    series: TableSeries, roles: Roles, options: ReadOptions, number_format: NumberFormat
) -> None:
    """Parse the value columns into ``series``, with their units and any dropped flags."""
    without_flags = replace(number_format, drops_flags=True)
    for column in roles.values:
        if metadata_name(column) in series.metadata:
            continue
        column_format = options.number_format_of(column.name, without_flags)
        parsed = column_format.parse(column)
        if options.values is None and not roles.melted and parsed.is_text:
            series.text.append(column.name)
            continue
        values = series.values[column.name] = parsed.checked(series.accepted)
        unit = parsed.unit or _unit_in_rows(column, values, roles, options)
        series.units[column.name] = unit or stated_unit(column.units)
        if parsed.flagged is None:
            continue
        kept = parsed.flagged & ~np.isnan(values)
        if kept.any():
            series.flagged[column.name] = as_text(column.cells[kept.argmax()])
    if not series.values:
        raise NoSeriesError(
            f"{series.where} has no column of numbers in {listing(x.name for x in roles.rest)}. "
            "Name the one that you want with values=, to see what is wrong with it."
        )


def _shows_numbers(column: Column) -> bool:
    return mostly("number", column.sample) and ":" not in "".join(column.sample)


def _record_headings(series: TableSeries, roles: Roles) -> None:
    """Record the numeric headings of a table with no ids, which may prove to be its stations."""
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
    """Read all the needed columns in one pass, and return the format with its decimal mark."""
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


def _only_pads_months(
    error: BadCellsError, roles: Roles, options: ReadOptions, number_format: NumberFormat
) -> bool:
    """Return whether the refused dates are all days such as 30 February, and hold no values."""
    if len(error.rows) != len(roles.table) or error.rows.all() or not error.rows.any():
        return False
    if not error.column.rows_matching(_LATE_DAY.search)[error.rows].all():
        return False
    lenient = replace(number_format, drops_flags=True)
    return all(
        np.isnan(options.number_format_of(x.name, lenient).parse(x).values[error.rows]).all()
        for x in roles.values
        if x not in roles.metadata and not is_flag(x.name)
    )


def _unused_ids(roles: Roles, station: np.ndarray) -> Column | None:
    """Return a column of codes that would divide a station of a table with no column of ids."""
    first = min(x.position for x in roles.time_columns.needed)
    for column in roles.rest:
        is_headed = may_be_id_heading(column.name)
        if is_flag(column.name) or not (is_headed or 0 <= column.position < first):
            continue
        shortest = 3 if is_headed else 5  # Shorter numbers may be years or codes for the weather.
        if not all(len(x) >= shortest and _CODE.fullmatch(x) for x in column.sample):
            continue
        codes, texts = column.distinct
        pairs = len(pd.unique(station * len(texts) + codes))
        is_dated = not is_headed and mostly("date", column.sample)
        if not is_dated and station.max() + 1 < pairs <= len(codes) / 2:
            return column
    return None


def read_series(
    table: Table, options: ReadOptions, station_list: StationList | None
) -> TableSeries:
    """Return a table's times, values and station metadata."""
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
    try:
        times = roles.time_columns.times(options.date_parser, station)
    except BadCellsError as error:
        if not _only_pads_months(error, roles, options, number_format):
            raise
        padding = np.asarray(roles.table.origin.rows)[error.rows]
        is_padding = np.isin(np.asarray(table.origin.rows), padding) if roles.melted else error.rows
        return read_series(table.take(np.flatnonzero(~is_padding)), options, station_list)
    # Only now is it known which of the doubtful columns belong to the time of day.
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
    unused = None if roles.station else _unused_ids(roles, station)
    if unused:
        series.rivals["station"] = (
            f"In {table.where}, rows with different codes under {unused.name!r} were read as one "
            f"station. If those are the stations' ids, pass station={unused.name!r}."
        )
    if row_stations:
        series.station = station if len(ids) > 1 else None
        series.ids = ids
    for name, column in roles.where.items():
        passing = _accepted_rows(column, options.where[name])
        series.where_cells[name] = column.distinct[1][:20]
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
    series.columns = table.names
    series.melted = roles.melted
    if row_stations is None:
        _record_headings(series, roles)
    return series


def _first_conflict(slot: np.ndarray, values: np.ndarray) -> tuple[int, int] | None:
    """Return the first two rows that have the same slot and different values, or None.

    A slot is a number for one station at one time.
    """
    rows = np.flatnonzero(~np.isnan(values))
    _, first, group = np.unique(slot[rows], return_index=True, return_inverse=True)
    earlier = rows[first][group]
    differing = np.flatnonzero(values[earlier] != values[rows])
    return (int(earlier[differing[0]]), int(rows[differing[0]])) if differing.size else None


def _distinguishing_column(roles: Roles, slot: np.ndarray, pair: tuple[int, int]) -> Column | None:
    """Return a column of few labels that differs between the two rows, or None.

    An instrument's number is such a column.
    """
    roles.table.origin.load(roles.rest)
    max_repeats = np.unique(slot, return_counts=True)[1].max()
    ranked = []
    for column in roles.rest:
        codes, texts = column.distinct
        a, b = (texts[codes[row]] for row in pair)
        if a == b or roles.values == [column]:
            continue
        separates_all = not pd.DataFrame({"slot": slot, "label": codes}).duplicated().any()
        if "word" in (kind_of(a), kind_of(b)):
            suits = separates_all or 2 * len(texts) <= len(slot)
        else:
            suits = (
                separates_all
                and len(texts) <= 3 * max_repeats
                and all(x.replace(":", "").isdecimal() for x in texts)
            )
        if suits:
            ranked.append((not separates_all, len(texts), column.position, column))
    return min(ranked, key=lambda x: x[:3])[3] if ranked else None


def _duplicate_remedy(
    roles: Roles, options: ReadOptions, times: pd.Index, slot: np.ndarray, pair: tuple[int, int]
) -> str:
    """Return the sentences that tell the user how to resolve two conflicting rows."""
    column = _distinguishing_column(roles, slot, pair)
    if column is None:
        return "No one column of labels tells them apart. Remove one of the rows."
    codes, texts = column.distinct
    commoner = max((codes[row] for row in pair), key=np.bincount(codes).__getitem__)
    where = {**options.where, column.name: [texts[commoner]]}
    choice = f"keep one kind, as with where={where!r}."
    if roles.station is None:
        choice = f"if it names the stations, pass station={column.name!r}; else {choice}"
    numbered = all(re.fullmatch(r"[\d:]+", text) for text in texts)
    time_columns = roles.time_columns
    dated = isinstance(times, pd.DatetimeIndex)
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
    """Refuse rows that give one station two different values at one time.

    ``row_stations`` is each row's station number and the ids, if the table has them.
    """
    if times.is_monotonic_increasing and times.is_unique:
        return
    step, axis = times.factorize()
    slot = step if row_stations is None else row_stations[0] * len(axis) + step
    if pd.Index(slot).is_unique:
        return
    # Labels are parsed as numbers too, so the last column to clash is the likeliest measurement.
    for name, column in reversed(list(values.items())):
        pair = _first_conflict(slot, column)
        if pair:
            first, second = pair
            if row_stations is None:
                who = f"{name!r}"
            else:
                station, ids = row_stations
                who = f"station {str(ids[station[first]])!r}"
            origin = roles.table.origin
            raise InputError(
                f"In {origin.where}, {who} has duplicate records for {show_time(times[first])}, "
                f"with the values {column[first]:g} and {column[second]:g} ({origin.place(first)} "
                f"and {origin.place(second)}). "
                f"{_duplicate_remedy(roles, options, times, slot, pair)}"
            )
