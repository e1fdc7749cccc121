"""Find a table's columns by what they mean, and read what it says about each station."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._core.checks import listing
from .._core.text import as_text
from .._panel.finding import USUAL_NAMES, geometry_positions
from .._panel.layout import POSITION_ATTRS, require_still
from .cells import POSITION_NAMES, Spelling, distinct_text, plain_name

# Earlier groups win, so that an id is preferred to a name.
_NAMES: dict[str, list[Collection[str]]] = {
    "station": [
        {"station_id", "stationid", "site_id", "station_code", "station_no", "station_number"},
        USUAL_NAMES["id"] - {"id", "code"},
        {"id", "code"},
        {"station_name", "site_name", "name", "location"},
    ],
    "time": [USUAL_NAMES["time"] - {"t"} | {"date_time", "datum", "fecha"}],
    "lat": [USUAL_NAMES["latitude"]],
    "lon": [USUAL_NAMES["longitude"]],
}


def matching(frame: pd.DataFrame, names: Collection[str]) -> list[Hashable]:
    return [column for column in frame.columns if plain_name(column) in names]


def find_column(frame: pd.DataFrame, role: str, given: Hashable | None) -> Hashable | None:
    if given is not None and given in frame.columns:
        return given
    for names in _NAMES[role] if given is None else [{plain_name(given)}]:
        if len(found := matching(frame, names)) > 1:
            raise ValueError(
                f"The {role} could be any of {listing(found)}. Say which with {role}=."
            )
        if found:
            return found[0]
    if given is not None:
        raise ValueError(
            f"{role}={given!r} is not a column. Choose from {listing(frame.columns, 20)}."
        )
    return None


def flat_table(frame: pd.DataFrame) -> pd.DataFrame:
    """A plain table, with a meaningful index as columns, and geometry as lat and lon."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"Expected a DataFrame, not {type(frame).__name__}. tv.read_csv reads a file."
        )
    if frame.columns.nlevels > 1:
        raise ValueError(
            f"The columns have {frame.columns.nlevels} levels. Select one variable, or move the "
            "stations into the rows with stack()."
        )
    if frame.columns.has_duplicates:
        repeated = listing(frame.columns[frame.columns.duplicated()])
        raise ValueError(f"The columns {repeated} are duplicates. Give each its own name.")
    table = (
        pd.DataFrame(frame).dropna(how="all")
        if frame.index.dtype.kind != "M"
        else pd.DataFrame(frame)
    )
    if table.empty:
        raise ValueError("The table has no values.")
    for name in [name for name in table.columns if table[name].dtype.name == "geometry"][:1]:
        north, east = geometry_positions(table[name].to_numpy(), table[name].array.crs)
        stale = matching(table, POSITION_NAMES)
        table = table.drop(columns=[name, *stale]).assign(lat=north, lon=east)
    index = table.index
    if index.name == "line" or (index.names == [None] and index.dtype.kind in "iu"):
        return table
    return table.reset_index(drop=all(name in table.columns for name in index.names))


def number_stations(column: pd.Series, spelling: Spelling) -> tuple[np.ndarray, np.ndarray]:
    """Each row's station number, and the ids in the order of their first rows."""
    codes, texts = distinct_text(column)
    if "" in texts:
        spelling.refuse(
            column, np.array([not x for x in texts])[codes], "is no station id. Fill it in."
        )
    merged, ids = pd.factorize(np.array(texts, dtype=object))
    return merged[codes], pd.unique(column.to_numpy()) if column.dtype.kind in "iu" else ids.astype(
        str
    )


def per_station(values: np.ndarray, station: np.ndarray) -> np.ndarray | None:
    """Each station's one value, or None if some station has several."""
    groups = pd.Series(values).groupby(station)
    return None if (groups.nunique() > 1).any() else groups.first().to_numpy()


def station_facts(
    table: pd.DataFrame,
    station: np.ndarray,
    ids: np.ndarray,
    lat: Any,
    lon: Any,
    spelling: Spelling,
) -> dict[Hashable, xr.Variable]:
    """The positions, and each other column that is the same in all of a station's rows."""
    facts: dict[Hashable, xr.Variable] = {}
    for name, column in table.items():
        if name in (lat, lon):
            groups = pd.Series(spelling.numbers(column)).groupby(station)
            require_still((groups.max() - groups.min()).to_numpy(), lambda i: list(ids[i]))
            role = "lat" if name == lat else "lon"
            facts[role] = xr.Variable("station", groups.first().to_numpy(), POSITION_ATTRS[role])
            continue
        codes, texts = distinct_text(column)
        coded = any(re.match(r"0\d", text) for text in texts)
        try:
            values = spelling.numbers(column) if not coded else None
        except ValueError:
            values = None
        if values is None:
            values = np.array([text or None for text in texts], dtype=object)[codes]
        if (each := per_station(values, station)) is not None:
            each = each if values.dtype.kind == "f" else np.array([as_text(x) for x in each])
            facts[as_text(name) or "unnamed"] = xr.Variable("station", each)
    return facts
