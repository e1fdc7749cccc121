"""Tell a long table from a wide one, and arrange either by station and time."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._core import checks
from .._core.text import as_text
from .._panel.cf.ragged import scatter
from .cells import Spelling, plain_name
from .columns import find_column, matching, number_stations, per_station, station_facts
from .row_times import looks_dated, row_times

DIMS = ("station", "time")
_HEIGHTS = {"elevation", "elev", "altitude", "alt", "height"}


@dataclass(frozen=True)
class Request:
    values: Hashable | Sequence[Hashable] | None
    station: Hashable | None
    time: Hashable | None
    lat: Hashable | None
    lon: Hashable | None
    name: str

    def positions(self, table: pd.DataFrame) -> tuple[Any, Any]:
        lat, lon = find_column(table, "lat", self.lat), find_column(table, "lon", self.lon)
        return (None, None) if lat is None or lon is None else (lat, lon)

    def chosen(self, table: pd.DataFrame) -> list[Hashable]:
        names = self.values if isinstance(self.values, list | tuple) else [self.values]
        return [find_column(table, "values", name) for name in names]


def _row_stations(table: pd.DataFrame, name: Any, lat: Any, lon: Any, spelling: Spelling) -> Any:
    if name is not None:
        return number_stations(table[name], spelling)
    places = (spelling.numbers(table[x]).astype(str).astype(object) for x in (lat, lon))
    return number_stations(pd.Series(next(places) + ", " + next(places), table.index), spelling)


def _report_left_out(columns: list[Any]) -> None:
    if columns:
        checks.warn(
            f"The columns {checks.listing(columns)} hold text and were left out. Name the columns "
            "that you want with values=."
        )


def _describes_stations(column: pd.Series, station: np.ndarray, spelling: Spelling) -> bool:
    each = per_station(spelling.numbers(column), station)
    return each is not None and (
        plain_name(column.name) in _HEIGHTS or pd.Series(each).nunique() > 1
    )


def _unmelted(table: pd.DataFrame, spelling: Spelling) -> pd.DataFrame:
    """A column for each variable, where one column names the variable and another holds it."""
    kinds, values = (
        matching(table, {"variable", "element", "parameter"}),
        matching(table, {"value"}),
    )
    if len(kinds) != 1 or len(values) != 1 or spelling.holds_numbers(table[kinds[0]]):
        return table
    codes, names = number_stations(table[kinds[0]], spelling)
    columns = {name: table[values[0]].where(codes == i) for i, name in enumerate(names)}
    return table.drop(columns=kinds + values).assign(**columns)


def _long(
    table: pd.DataFrame, times: pd.Index, id_column: Any, request: Request, spelling: Spelling
) -> xr.Dataset:
    """A row for each station and time."""
    table, (lat, lon) = _unmelted(table, spelling), request.positions(table)
    station, ids = _row_stations(table, id_column, lat, lon, spelling)
    others = [x for x in table.columns if x not in (id_column, lat, lon)]
    if request.values is None:
        numeric = [x for x in others if spelling.holds_numbers(table[x])]
        names = [
            x for x in numeric if not _describes_stations(table[x], station, spelling)
        ] or numeric
    else:
        names = request.chosen(table)
    if not names:
        raise ValueError(f"{spelling.where} has no column of numbers in {checks.listing(others)}.")
    rest = table.drop(columns=[*names, id_column], errors="ignore")
    facts = station_facts(rest, station, ids, lat, lon, spelling)
    if request.values is None:
        _report_left_out([x for x in others if x not in names and as_text(x) not in facts])
    step, axis = times.factorize(sort=True)
    variables = {
        as_text(x): (DIMS, scatter(spelling.numbers(table[x]), station, step, ids, axis))
        for x in names
    }
    return xr.Dataset(variables, {**facts, "station": ids, "time": axis.rename(None)})


def _wide(values: np.ndarray, ids: np.ndarray, times: pd.Index, name: str) -> xr.Dataset:
    """From (station, time) values, whose times may repeat or be out of order."""
    step, axis = times.factorize(sort=True)
    rows, columns = np.indices(values.shape).reshape(2, -1)
    table = scatter(values.ravel(), rows, step[columns], ids, axis)
    return xr.Dataset({name: (DIMS, table)}, {"station": ids, "time": axis.rename(None)})


def _require_once(station: np.ndarray, ids: np.ndarray, where: str) -> None:
    if (repeated := np.bincount(station) > 1).any():
        raise ValueError(
            f"{where} has the duplicate stations {checks.listing(ids[repeated])}. Give each once."
        )


def arrange(table: pd.DataFrame, request: Request, spelling: Spelling) -> xr.Dataset:
    id_column, found = (
        find_column(table, "station", request.station),
        row_times(table, request.time, spelling),
    )
    if found is not None:
        row_numbers = [x for x in table.columns[:1] if as_text(x) in ("", "Unnamed: 0", "index")]
        times, table = found[0], table.drop(columns=[*found[1], *row_numbers])
        spelling = spelling.with_decimal(table[x] for x in table.columns if x != id_column)
        if id_column is not None or request.positions(table)[0] is not None:
            return _long(table, times, id_column, request, spelling)
        table = table if request.values is None else table[request.chosen(table)]
        text = [
            x
            for x in table.columns
            if request.values is None and not spelling.holds_numbers(table[x])
        ]
        if text and (times.has_duplicates or len(text) == len(table.columns)):
            raise ValueError(
                f"{spelling.where} has text in the column {text[0]!r}. If that names the "
                f"stations, pass station={text[0]!r}; else choose the columns with values=."
            )
        _report_left_out(text)
        table = table.drop(columns=text)
        station, ids = number_stations(pd.Series(table.columns, name="header"), spelling)
        _require_once(station, ids, spelling.where)
        return _wide(
            np.array([spelling.numbers(c) for _, c in table.items()]), ids, times, request.name
        )

    dated = [x for x in table.columns if as_text(x)[:1].isdigit() or looks_dated([x], spelling)]
    if len(dated) < 2 or len(dated) == len(table.columns):
        raise ValueError(
            f"{spelling.where} has no time among {checks.listing(table.columns)}. "
            "Name its column with time=."
        )
    rest, spelling = table.drop(columns=dated), spelling.with_decimal(c for _, c in table.items())
    lat, lon = request.positions(rest)
    if id_column is None and rest.columns[0] not in (lat, lon):
        id_column = rest.columns[0]
    station, ids = _row_stations(rest, id_column, lat, lon, spelling)
    _require_once(station, ids, spelling.where)
    values = np.array([spelling.numbers(table[x]) for x in dated]).T
    result = _wide(values, ids, spelling.times(pd.Series(dated, name="header")), request.name)
    rest = rest.drop(columns=[id_column], errors="ignore")
    return result.assign_coords(station_facts(rest, station, ids, lat, lon, spelling))
