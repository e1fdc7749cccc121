"""Decide what each column of a table holds: the time, the station, values, flags or metadata.

The columns that the user named are set aside before anything is guessed. Each other role is a
property of `_RoleFinder` that has no side effects, so the roles may be worked out in any order.
`assign_roles` is the entry point.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._numerics.checks import InputError, as_text, listing
from .column_headings import (
    IdHeading,
    at_most_one,
    describes_station,
    find_column,
    id_heading_rank,
    is_flag,
    is_qualified_station,
    may_be_id_heading,
    may_number_rows,
    not_a_column,
    plain_name,
    position_columns,
    require_column,
    require_unrepeated,
)
from .input_files import NoSeriesError
from .position_parsing import with_hemispheres
from .raw_table import Column, Table, kind_of, mostly, sample_rows
from .read_options import ReadOptions
from .station_metadata import StationList, has_leading_zeros, number_stations, unpadded
from .time_columns import TimeColumns, find_time_columns
from .wide_tables import (
    dated_headings,
    melt_calendar,
    melt_columns,
    melt_hours,
    melt_named_days,
    pivot_variables,
)


def _may_be_ids(column: Column) -> bool:
    """Return whether the cells under an id-like heading could be ids, and not measurements."""
    if not any(column.sample):
        return False
    if (
        id_heading_rank(column.name) == IdHeading.OTHER_NAME
    ):  # "Central Station" may head a station's values.
        return mostly("word", column.sample)
    return id_heading_rank(column.name) != IdHeading.OTHER_ID or not any(
        re.fullmatch(r"-?\d+[.,]\d\d?", x) for x in column.sample
    )


def _is_row_id(column: Column, time_columns: TimeColumns) -> bool:
    """Return whether a column called "id" has a new value in every row of a series."""
    if len(set(column.sample)) < max(len(column.sample), 3):
        return False
    stamps = set(zip(*(x.sample for x in time_columns.needed), strict=True))
    return 2 * len(stamps) > len(column.sample) and len(column.distinct[1]) == len(column.cells)


def _is_weather_or_quality_code(
    column: Column, time_columns: TimeColumns, station_list: StationList | None
) -> bool:
    """Return whether a column called "code" tells of the weather or the quality at one station."""
    if plain_name(column.name) != "code" or (
        station_list is not None and station_list.holds(column.sample)
    ):
        return False
    if pd.DataFrame(dict(enumerate(x.groups[0] for x in time_columns.needed))).duplicated().any():
        return False
    codes, texts = column.distinct
    # A station's rows usually come together, whereas a weather code comes back again and again.
    comes_back = int(np.count_nonzero(np.diff(codes))) >= len(texts)
    after_time = column.position > max(x.position for x in time_columns.needed)
    return comes_back or (after_time and all(re.fullmatch(r"\d{0,2}", x) for x in texts))


def _confirmed_by_preamble(
    station: Column | None, table: Table, preamble_id: str, station_list: StationList | None
) -> Column | None:
    """Return the station column, preferring one that holds the id given above the table.

    Only a column that is called just "id" is replaced so, because it may be an instrument's.
    """
    if station is None or not preamble_id or id_heading_rank(station.name) != IdHeading.ID:
        return station
    if station_list is not None and preamble_id not in station_list:
        return station
    for column in (station, *table):
        if may_be_id_heading(column.name) and set(map(unpadded, column.sample)) == {
            unpadded(preamble_id)
        }:
            return column
    return station


def _subdivides(finer: Column, coarser: Column) -> bool:
    """Return whether ``finer`` tells stations apart that ``coarser`` does not."""
    pairs = pd.DataFrame({"a": coarser.distinct[0], "b": finer.distinct[0]}).drop_duplicates()
    return bool(pairs.a.duplicated().any())


def _best_station_column(
    candidates: list[Column], options: ReadOptions, station_list: StationList | None
) -> Column | None:
    """Return the candidate that most surely holds the station ids, or None if there is none."""
    by_rank = {
        rank: [x for x in candidates if id_heading_rank(x.name) == rank] for rank in IdHeading
    }
    ids = by_rank[IdHeading.OTHER_ID]
    names = by_rank[IdHeading.NAME]
    order = list(IdHeading)
    # Two stations may share a name, within a file or across files, so ids then outrank names.
    if ids and names and (options.several_files or _subdivides(ids[0], names[0])):
        order.sort(key=lambda rank: IdHeading.ID if rank == IdHeading.OTHER_ID else rank)
    ranked = [
        x
        for rank in order
        for x in sorted(by_rank[rank], key=lambda x: is_qualified_station(x.name))
    ]
    if station_list is not None and len(ranked) > 1:
        known = [x for x in ranked if station_list.holds(set(x.sample))]
        ranked = known or ranked
    if not ranked:
        return None
    first = ranked[0]
    rank = id_heading_rank(ranked[0].name)
    equals = [x for x in ranked[1:] if id_heading_rank(x.name) == rank]
    # A station may have several ids, such as the WMO's and a national one, if they agree.
    if rank in (IdHeading.OTHER_ID, IdHeading.OTHER_NAME):
        equals = [x for x in equals if _subdivides(x, first)]
    return at_most_one([first, *equals], "station")


_SURE_ID_HEADINGS = set(IdHeading) - {IdHeading.OTHER_NAME}


@dataclass(frozen=True)
class Roles:
    """The columns of a long table, sorted by what they hold."""

    table: Table
    time_columns: TimeColumns
    station: Column | None
    position: dict[str, Column]
    where: dict[Hashable, Column]
    values: list[Column]  # those asked for, or else all that may hold values
    metadata: list[Column]  # those that may be constant for each station
    labels: list[Column]  # constant whole numbers left of the time, which may be the station's id
    rest: list[Column]  # all but the time, the station, the position and row numbers
    melted: bool  # True if the table had a column for each month, day, hour or date


def _is_index(column: Column) -> bool:
    """Return whether this is the index column that pandas and R write first."""
    return column.position == 0 and as_text(column.name) in ("", "Unnamed: 0", "index")


def _counts_rows(column: Column) -> bool:
    if not may_number_rows(column.name) or not all(map(str.isdecimal, column.sample)):
        return False
    offsets = np.array(column.sample, int) - sample_rows(len(column.origin.rows))
    return len(offsets) > 1 and len(set(offsets)) == 1


def _may_be_metadata(column: Column, station: Column | None, options: ReadOptions) -> bool:
    """Return whether a column's sample is constant for each station.

    Judging by the sample saves reading the many columns that are not.
    """
    sample = column.sample
    if is_flag(column.name) or not any(sample):
        return False
    # A number that happens not to change at a single station is not metadata.
    alone = options.several_files or station is None
    if alone and not describes_station(column.name) and not mostly("word", sample):
        return False
    ids = station.sample if station else [""] * len(sample)
    filled = {(id_, cell) for id_, cell in zip(ids, sample, strict=True) if cell}
    return len(filled) == len({id_ for id_, _ in filled})


def _is_label(column: Column) -> bool:
    """Return whether a column's numbers, if it has any, are not measurements."""
    kinds = set(map(kind_of, column.sample))
    words = "number" not in kinds and kinds != {"gap"}
    return words or describes_station(column.name) or has_leading_zeros(column)


def _named_columns(
    table: Table, option: str, names: Collection[Hashable]
) -> dict[Hashable, Column]:
    """Return those of the named columns that this table has. Other files may have the rest."""
    matches = {name: find_column(table, option, name) for name in names}
    found = {name: column for name, column in matches.items() if column is not None}
    if names and not found:
        raise not_a_column(table, option, next(iter(names)))
    require_unrepeated(found.values(), table, twins_allowed=True)
    return found


def _melt_dated_columns(
    table: Table, dated: list[Column], options: ReadOptions
) -> tuple[Table, TimeColumns, Column | None]:
    """Reshape a table with a row for each station and a column for each time.

    Return the long table, its time column and its station column.
    """
    rest = table.without(dated)
    if options.station is None:
        position = position_columns(rest, options.lat, options.lon).values()
        first = [x for x in rest.columns[:1] if x not in position]
        found = _best_station_column(
            [x for x in rest if id_heading_rank(x.name) is not None], options, None
        )
        station = found or next(iter(first), None)
    else:
        station = require_column(rest, "station", options.station)
    if station is not None:
        numbers, ids = number_stations(station)
        repeated = np.bincount(numbers) > 1
        if repeated.any():
            raise InputError(
                f"{table.where} has the duplicate stations {listing(ids[repeated])}. "
                "Give each once."
            )
    times = options.date_parser.times(Column.of("header", [x.heading for x in dated], table.where))
    long, which = melt_columns(table, dated, options)
    cells = times.array if times.dtype.kind == "M" else times.to_numpy()
    time_columns = TimeColumns({"date": Column("time", long.origin, cells[which])})
    return long, time_columns, station and long.columns[rest.columns.index(station)]


def _exactly_named(table: Table, names: Iterable[Hashable]) -> list[Column]:
    texts = {str(name) for name in names if name is not None}
    return [column for column in table if str(column.name) in texts]


def _long_table_with_time(
    table: Table, options: ReadOptions, station_list: StationList | None
) -> tuple[Table, TimeColumns, Column | None, bool]:
    """Return the long table, its time columns, its station column, and whether it was melted.

    The station column is None unless the reshaping has found it.
    """
    long = melt_calendar(table, options) if options.time is None else None
    by_day = None if long else melt_named_days(table, options)
    if by_day:
        (date,) = (x for x in by_day if x.cells.dtype.kind == "M" and x.position < 0)
        return by_day, TimeColumns({"date": date}), None, True
    long = long or melt_hours(table, options, station_list or ())
    dated = [] if long else dated_headings(table)
    table = long or table
    stated = _exactly_named(
        table, [*(options.values or ()), options.station, options.lat, options.lon]
    )
    guessable = table.without(set(stated) - set(_exactly_named(table, options.time or ())))
    time_columns = (
        find_time_columns(guessable, options.time, by_cells=not dated)
        if guessable.columns
        else None
    )
    if time_columns:
        return table, time_columns, None, long is not None
    if not dated:
        raise NoSeriesError(
            f"{table.where} has no time among {listing(guessable.names, 20)}. Name its column with "
            "time=, or several, as in time=['year', 'month', 'day']."
            + (
                " If those are no headings, give columns=."
                if table.origin.row_word == "line"
                else ""
            )
        )
    return *_melt_dated_columns(table, dated, options), True


@dataclass(frozen=True)
class _RoleFinder:
    """Works out the roles of the columns of a long table whose time columns are known."""

    table: Table
    time_columns: TimeColumns
    known_station: Column | None
    melted: bool
    options: ReadOptions
    station_list: StationList | None
    preamble_id: str

    @cached_property
    def without_time(self) -> Table:
        return self.table.without(self.time_columns.columns)

    @cached_property
    def asked(self) -> list[Column]:
        return _exactly_named(self.without_time, self.options.values or ())

    @cached_property
    def guessable(self) -> Table:
        """The columns whose role may be guessed."""
        return self.without_time.without(self.asked)

    @cached_property
    def possible_ids(self) -> list[Column]:
        return [x for x in self.guessable if id_heading_rank(x.name) is not None and _may_be_ids(x)]

    @cached_property
    def row_numbers(self) -> list[Column]:
        ids = self.possible_ids
        plain = [x for x in self.guessable if _is_index(x) or (not ids and _counts_rows(x))]
        return plain + [
            x
            for x in ids
            if id_heading_rank(x.name) == IdHeading.ID and _is_row_id(x, self.time_columns)
        ]

    @cached_property
    def station(self) -> Column | None:
        if self.options.station is not None:
            return require_column(self.table, "station", self.options.station)
        if self.known_station:
            return self.known_station
        ids = [x for x in self.possible_ids if x not in self.row_numbers]
        ids = [
            x
            for x in ids
            if not _is_weather_or_quality_code(x, self.time_columns, self.station_list)
        ]
        found = _best_station_column(ids, self.options, self.station_list)
        return _confirmed_by_preamble(found, self.guessable, self.preamble_id, self.station_list)

    @cached_property
    def position(self) -> dict[str, Column]:
        if (
            self.station_list is not None
        ):  # With a station list, lat= and lon= name the list's columns.
            return position_columns(self.guessable, None, None)
        return position_columns(self.guessable, self.options.lat, self.options.lon)

    @cached_property
    def where(self) -> dict[Hashable, Column]:
        return _named_columns(self.table, "where", self.options.where)

    @cached_property
    def rest(self) -> Table:
        blank_ids = [
            x
            for x in self.guessable
            if id_heading_rank(x.name) in _SURE_ID_HEADINGS and not any(x.sample)
        ]
        used = [self.station, *self.row_numbers, *blank_ids, *self.position.values()]
        return pivot_variables(self.without_time.without(used), self.asked)

    @cached_property
    def chosen_values(self) -> list[Column]:
        """The columns to read as values. It is empty if all that hold numbers are to be read."""
        if self.melted and self.options.name in self.rest.names:
            return [x for x in self.rest if x.name == self.options.name]
        return list(
            dict.fromkeys(_named_columns(self.rest, "values", self.options.values or ()).values())
        )

    @cached_property
    def metadata(self) -> list[Column]:
        owner = self.station or self.position.get("lat")
        others = self.rest.without([*self.where.values(), *self.chosen_values])
        metadata = [x for x in others if _may_be_metadata(x, owner, self.options)]
        return metadata if self.chosen_values else list(filter(_is_label, metadata))

    @cached_property
    def labels(self) -> list[Column]:
        if self.station or self.position:
            return []
        first = min(x.position for x in self.time_columns.needed)
        ahead = [x for x in self.rest.without(self.chosen_values) if x.position < first]
        constant = [x for x in ahead if len(set(x.sample)) == 1 < len(x.sample)]
        return [x for x in constant if x.sample[0].isdecimal() and int(x.sample[0]) > 0]

    def roles(self) -> Roles:
        return Roles(
            table=self.table,
            time_columns=self.time_columns,
            station=self.station,
            position=self.position,
            where=self.where,
            values=self.chosen_values or self.rest.columns,
            metadata=self.metadata,
            labels=self.labels,
            rest=self.rest.columns,
            melted=self.melted,
        )


def assign_roles(
    table: Table, options: ReadOptions, station_list: StationList | None, preamble_id: str = ""
) -> Roles:
    """Return the roles of a table's columns, having put it in long form."""
    long, time_columns, station, melted = _long_table_with_time(
        with_hemispheres(table), options, station_list
    )
    return _RoleFinder(
        long, time_columns, station, melted, options, station_list, preamble_id
    ).roles()
