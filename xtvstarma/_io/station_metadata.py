"""Each station's id, position and other metadata, from a table's columns or a station list."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError, as_text, id_keys, listing
from .._panel.stations import POSITION_ATTRS, require_still
from .column_headings import IdHeading, find_column, id_heading_rank, position_columns
from .dataframe_input import frame_table
from .input_files import Decoder, InputFile, Location
from .number_parsing import NumberFormat
from .position_parsing import parse_degrees, with_hemispheres
from .raw_table import Column, Table, mostly
from .text_tables import TableParser

Metadata = dict[str, np.ndarray]  # a value for each station: numbers, or text


def number_stations(column: Column) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's station number, and the ids in the order of their first rows."""
    codes, texts = column.distinct
    if "" in texts:
        column.refuse(column.rows_matching(lambda x: not x), "is no station id. Fill it in.")
    if column.cells.dtype.kind in "iu":
        return codes, pd.unique(column.cells)
    numbers = {text: i for i, text in enumerate(dict.fromkeys(texts))}
    merged = np.array([numbers[x] for x in texts])
    return codes if len(numbers) == len(texts) else merged[codes], np.array(list(numbers))


def _station_ranges(
    values: np.ndarray, station: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each station's least and greatest value, ignoring gaps."""
    if count == 1:
        return np.fmin.reduce(values, keepdims=True), np.fmax.reduce(values, keepdims=True)
    groups = pd.Series(values).groupby(station)
    return groups.min().to_numpy(), groups.max().to_numpy()


def station_positions(
    columns: Mapping[str, Column], station: np.ndarray, ids: np.ndarray, missing: Collection[object]
) -> Metadata:
    """Return each station's "lat" and "lon", refusing a station that moves."""
    metadata = {}
    for role, column in columns.items():
        metadata[role], high = _station_ranges(parse_degrees(column, missing), station, len(ids))
        require_still(high - metadata[role], lambda i: list(ids[i]))
    return metadata


def has_leading_zeros(column: Column) -> bool:
    """Return whether the column has numbers such as "007", which are labels and not values."""
    return any(re.fullmatch(r"0\d+", cell) for cell in column.sample)


def _constant_per_station(values: np.ndarray, station: np.ndarray, count: int) -> np.ndarray | None:
    """Return each station's one value, or None if the column varies within a station.

    The value must be there from the station's first row. Otherwise it may record a rare event.
    """
    low, high = _station_ranges(values, station, count)
    first = values[np.unique(station, return_index=True)[1]] if count > 1 else values[:1]
    same = np.array_equal(low, high, equal_nan=True) and np.array_equal(low, first, equal_nan=True)
    return low if same and not np.isnan(low).all() else None


def metadata_name(column: Column) -> str:
    return as_text(column.name).replace("/", "_") or "unnamed"  # NetCDF names allow no slash.


def constant_metadata(
    columns: Iterable[Column], station: np.ndarray, count: int, number_format: NumberFormat
) -> Metadata:
    """Return the columns that are constant for each station, with one value for each."""
    metadata = {}
    for column in columns:
        parsed = number_format.parse(column)
        labels = column.cells.dtype.kind not in "biuf" and (
            id_heading_rank(column.name) is not None
            or any(re.match(r"0\d", x) for x in column.distinct[1])
        )
        if not labels and not (parsed.bad.any() or parsed.unit):
            each = _constant_per_station(parsed.values, station, count)
            if each is not None:
                metadata[metadata_name(column)] = each
            continue
        codes, texts = column.distinct
        # Texts are numbered, so that the same test of constancy serves them.
        index_of = {text: float(i) for i, text in enumerate(texts)} | {"": np.nan}
        indices = np.array([index_of[text] for text in texts])[codes]
        each = _constant_per_station(indices, station, count)
        if each is not None:
            station_texts = ["" if np.isnan(i) else texts[int(i)] for i in each]
            metadata[metadata_name(column)] = np.array(station_texts)
    return metadata


def as_coordinates(metadata: Metadata) -> dict[str, xr.Variable]:
    return {k: xr.Variable("station", v, POSITION_ATTRS.get(k)) for k, v in metadata.items()}


def unpadded(text: str) -> str:
    """Return an id without its case or, if it is a number, without its leading zeros."""
    return (text.lstrip("0") or "0") if text.isdecimal() else text.casefold()


class _IdLookup:
    """Looks ids up in one column of a station list, exactly or without padding and case."""

    def __init__(self, column: Column) -> None:
        self.column = column
        self.exact = set(column.distinct[1]) - {""}

    @cached_property
    def _loose(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for text in self.exact:
            found.setdefault(unpadded(text), []).append(text)
        return found

    def find(self, text: str) -> str | None:
        if text in self.exact:
            return text
        found = self._loose.get(unpadded(text), [])
        return found[0] if len(found) == 1 else None

    def find_each(self, ids: Sequence[str]) -> list[str | None]:
        """Return the list's spelling of each id, or None where it lacks one.

        Two ids that the data keeps apart never share a row of the list.
        """
        found = [self.find(text) for text in ids]
        shared = pd.Series(found, dtype=object).duplicated(keep=False)
        return [
            None if is_shared and text != match else match
            for text, match, is_shared in zip(ids, found, shared, strict=True)
        ]


class StationList:
    """The user's table of stations, in which ids are found however they are padded."""

    def __init__(
        self,
        table: Table,
        station: Hashable | None = None,
        lat: Hashable | None = None,
        lon: Hashable | None = None,
        decimal: str | None = None,
    ) -> None:
        table = with_hemispheres(table)
        self.table = table
        self.decimal = decimal
        self.position = position_columns(table, lat, lon)
        if not self.position:
            raise InputError(
                f"{table.where} has no latitude and longitude among {listing(table.names, 20)}. "
                "Call their columns 'lat' and 'lon'"
                + (", or name them with lat= and lon=." if table.origin.has_options else ".")
            )
        table.origin.load(table)
        others = table.without(self.position.values()).columns
        given = None if station is None else find_column(table, "station", station)
        usual = sorted(
            (x for x in others if id_heading_rank(x.name) is not None), key=_id_column_rank
        )
        if usual:  # Row numbers and elevations are left out, as they match numeric ids by chance.
            others = usual + [x for x in others if x not in usual and _may_hold_ids(x)]
        elif table.origin.row_word == "row" or not others:
            others.append(Column(None, table.origin, np.asarray(table.origin.rows)))
        for pair in pairwise(usual if not given else ()):
            if {id_heading_rank(x.name) for x in pair} == {IdHeading.OTHER_ID}:
                # Two columns may make one id together, as USAF and WBAN do.
                others.append(Column(None, table.origin, np.char.add(*(x.texts for x in pair))))
        self._lookups = [_IdLookup(column) for column in ([given] if given else others)]

    @classmethod
    def of(
        cls, stations: Location | pd.DataFrame, decoder: Decoder, **names: Hashable | None
    ) -> StationList:
        if isinstance(stations, str | os.PathLike):
            where = os.fspath(stations)
            table = TableParser(is_station_list=True).table(decoder.read(InputFile(where)), where)
        else:
            table = frame_table(stations, "The stations table")
        return cls(table, **names)  # type: ignore[arg-type]

    def __len__(self) -> int:
        return len(self.table)

    def __contains__(self, text: object) -> bool:
        return self.spelling_of(str(text)) is not None

    def spelling_of(self, text: str) -> str | None:
        """Return the id as the list spells it, or None if the list lacks it."""
        return next((found for lookup in self._lookups if (found := lookup.find(text))), None)

    def texts(self) -> set[str]:
        """Return every text in the list that could be an id."""
        return set().union(*(lookup.exact for lookup in self._lookups))

    def first_id(self) -> str:
        return self._lookups[0].column.sample[0]

    def holds(self, ids: Iterable[str]) -> bool:
        return all(text in self for text in ids)

    def locate(self, ids: np.ndarray) -> tuple[np.ndarray, Metadata]:
        """Return whether the list has each of the ids, and the metadata of those that it has."""
        texts = list(id_keys(ids))
        matches = ((lookup.column, lookup.find_each(texts)) for lookup in self._lookups)
        column, found = min(matches, key=lambda match: match[1].count(None))
        present = np.array([text is not None for text in found])
        if not present.any():
            return present, {}
        numbers = {text: i for i, text in enumerate(filter(None, found))}
        codes, listed = column.distinct
        station = np.array([numbers.get(text, -1) for text in listed])[codes]
        rows = self.table.without([column]).take(np.flatnonzero(station >= 0))
        station = station[station >= 0]
        by_name = dict(zip(rows.names, rows, strict=True))
        position = {role: by_name[x.name] for role, x in self.position.items()}
        number_format = NumberFormat(self.decimal).with_sampled_decimal(
            [*self.position.values()], []
        )
        others = constant_metadata(
            rows.without(position.values()), station, len(numbers), number_format
        )
        return present, others | station_positions(position, station, ids[present], ())


def _id_column_rank(column: Column) -> int:
    rank = id_heading_rank(column.name)
    return IdHeading.STATION if rank == IdHeading.OTHER_ID else int(rank or 0)


def _may_hold_ids(column: Column) -> bool:
    """Return whether a column could hold ids: it has words or codes that differ between rows."""
    texts = column.distinct[1]
    if mostly("word", column.sample) or any(x[:1] == "0" and x.isdecimal() for x in texts):
        return 2 * len(texts) > len(column.cells)
    return False
