"""Read station metadata and missing-value codes from the preamble: the lines above a table."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from .column_headings import (
    IdHeading,
    id_heading_rank,
    is_elevation,
    is_key_heading,
    is_qualified_station,
    may_be_id_heading,
    names_other_place,
    position_role,
)
from .header_detection import BLANKS, split_line
from .number_parsing import parse_number
from .position_parsing import AMBIGUOUS_HEMISPHERE, angle_pattern, parse_angle
from .raw_table import NUMERIC_KINDS, kind_of

_MAX_DEGREES = {"lat": 90, "lon": 360}
_ROUNDING_DEGREES = 0.011  # One position may be given twice, in whole minutes and in decimals.
_DECIMAL = r"\d+(?:[.,]\d+)?"
_VALUE_CONTINUES = r"\d|[^\s,;/]{1,2}\d|\s*(?:to|-|–|\.\.)\s*-?\d"
# This matches a label and its latitude or longitude. The value is taken whole or not at all: never
# from a range, and never without a hemisphere that follows it.
_LABELLED_POSITION = re.compile(
    "|".join(
        rf"(?<![^\W\d])((?i:(?:south|west)\w* )?(?i:{role})[^\W\d]*\.?"
        rf"(?: ?[(\[][^)\]]*[)\]]|[^\d:=;,]{{1,14}}(?=[:=;,]))?)[\s:=;,\"]*"
        rf"(?>({angle_pattern(role)}))(?!{_VALUE_CONTINUES}|[^A-Z,;]{{1,16}}{side}\b)"
        for role, side in (("lat", "[SZ]"), ("lon", "(?:[WOVZ]|positive west)"))
    )
)
_COMPASS_PAIR = re.compile(
    rf"(?<![\d.])({angle_pattern('lat', with_hemisphere=True)})[\s,;/]*"
    rf"({angle_pattern('lon', with_hemisphere=True)})"
)
_BARE_PAIR = re.compile(
    r"(?i)(?:location|position)\W+(?:\w[,;])?(-?\d+\.\d+)[\s,;]+(-?\d+\.\d+)[\s,;]*"
)
_KEY_AND_VALUE = re.compile(r'"?([^:=;,\t"]+?)"?\s*[:=;,\t][\s:=;,"]*([^;\t"]*[^;,\s"])[\s;,"]*')
_GAP_CODE = re.compile(
    r"(?i)(?:missing|gaps?\b|no.?data|fill.?value|fehl).*?(?<![\d.])(-9{2,}(?:\.[09]+)?|9{4,}(?:\.[09]+)?)(?!\.?\d)"
)
_LEGEND_TEXT = re.compile(r"(?i)\b(name|number|identifier|id|code)\b|^-")

_STATION_CODE = re.compile(r"\S*\d\S*|[A-Z]{3,5}")
_YEAR = re.compile(r"(?<![\d.])(1[6-9]|2[01])\d\d(?![.,]\d)")

StationFields = dict[str, str | float]
Labels = list[tuple[str, str]]  # each label and the text that it stands for


@dataclass
class Preamble:
    """What the lines above a table say about its stations and its missing values."""

    station: StationFields = field(default_factory=dict)  # any of id, name, lat, lon and elevation
    stations_by_id: dict[str, StationFields] = field(
        default_factory=dict
    )  # by id, from a block of stations
    labels: dict[str, str] = field(default_factory=dict)  # every labelled text, by its label
    rival_ids: list[str] = field(default_factory=list)  # labels that may hold the id, if in doubt
    missing: list[float] = field(default_factory=list)
    spread: float = 0.0  # how far apart its positions are, in degrees, if it gives several
    has_undated_positions: bool = (
        False  # True if no dates say which of several positions is the latest
    )
    position_problem: str = ""  # why its position cannot be read
    unlabelled_position: str = ""  # a line whose two numbers were taken for latitude and longitude

    @property
    def possible_ids(self) -> list[str]:
        """The texts that may be the station's id, for a station list to confirm.

        Short numbers are left out, because they would match the list by chance.
        """
        ids = []
        for key, text in self.labels.items():
            labelled_as_id = may_be_id_heading(key) and len(text) > 2
            long_number = re.fullmatch(r"\d{5,}", text) and kind_of(text) == "number"
            if labelled_as_id or (long_number and not names_other_place(key)):
                ids.append(text)
        return ids


def _parse_label(key: str, value: str) -> StationFields:
    """Return what one label and its text say of the station, such as ``{"lat": 52.5}``.

    The key is id, name, lat, lon, elevation or position_problem. The dict is empty for any other
    label.
    """
    role = position_role(key)
    if role:
        found = parse_angle(value, key)
        if found is not None and math.isnan(found):
            return {"position_problem": f"{key.strip()} {value!r} {AMBIGUOUS_HEMISPHERE}"}
        return {role: found} if found is not None and abs(found) <= _MAX_DEGREES[role] else {}
    if is_elevation(key):
        metres = re.fullmatch(rf"(-?{_DECIMAL}) ?(m\b.*)?", value, re.IGNORECASE)
        in_feet = re.search(r"\b(ft|feet)\b", key)
        height = parse_number(metres[1].replace(",", ".")) if metres and not in_feet else None
        return {} if height is None else {"elevation": height}
    # A legend explains its columns in the same form, as in "STN = station number".
    rank = id_heading_rank(key)
    if rank is None or _LEGEND_TEXT.search(value) or kind_of(value) == "gap":
        return {}
    is_code = _STATION_CODE.fullmatch(value)
    if rank in (IdHeading.NAME, IdHeading.OTHER_NAME) or (
        rank == IdHeading.STATION and not is_code
    ):
        is_heading = any(map(is_key_heading, re.split(r"[,;]", value)))
        has_position = _LABELLED_POSITION.search(value) or re.search(r"\d\.\d", value)
        return {} if is_heading or has_position else {"name": value}
    return {"id": value} if is_code else {}


def _small_tables(lines: Sequence[str]) -> Iterator[list[Labels]]:
    """Yield each small table within the lines, as rows of (heading, cell) pairs."""
    for i, line in enumerate(lines[:-1]):
        sep = next((x for x in "\t;|," if x in line), BLANKS)
        keys = [cell.strip() for cell in split_line(line, sep)]
        if len(keys) < 2 or any(kind_of(x) in NUMERIC_KINDS or x.endswith(":") for x in keys):
            continue
        rows = []
        for below in lines[i + 1 :] if sep != BLANKS or _are_station_headings(keys) else ():
            cells = [cell.strip().rstrip(":") for cell in split_line(below, sep)]
            if len(cells) < len(keys) or not any(kind_of(x) in NUMERIC_KINDS for x in cells):
                break
            if sep == BLANKS:
                cells[len(keys) - 1 :] = [" ".join(cells[len(keys) - 1 :])]
            rows.append(list(zip(keys, cells, strict=False)))
        if rows:
            yield rows


def _are_station_headings(keys: Iterable[str]) -> bool:
    return sum(bool(position_role(key)) or may_be_id_heading(key) for key in keys) >= 2


def _start_date(row: Labels) -> str:
    """Return the earliest date in a row as text that sorts, or "" if it has none.

    A date that does not begin with its year is reduced to its year.
    """
    cells = [text for key, text in row if not (_parse_label(key, text) or may_be_id_heading(key))]
    dates = [x for x in cells if kind_of(x) == "date" or _YEAR.fullmatch(x)]
    years = ((x, re.search(r"\d{4}", x)) for x in dates)
    return min((x if year.start() == 0 else year[0] for x, year in years if year), default="")


def _row_fields(row: Labels) -> StationFields:
    """Return what a row of a small table says of its station. The first label of a kind wins."""
    fields = {role: value for label in row[::-1] for role, value in _parse_label(*label).items()}
    codes = [text for key, text in row if may_be_id_heading(key) and text != fields.get("name")]
    if "name" in fields and len(codes) == 1 and _STATION_CODE.fullmatch(codes[0]):
        fields.setdefault("id", codes[0])
    return fields


def _has_undated_positions(rows: list[Labels]) -> bool:
    """Return whether the rows give one station several positions, and no order in time."""
    starts = set(map(_start_date, rows)) - {""}
    return len(starts) < len(rows) and _position_spread(list(map(_row_fields, rows))) > 0


def _rows_by_id(rows: list[Labels]) -> dict[str, list[Labels]]:
    """Return each station's rows, under its id or any id-like text that no other station has."""
    found: dict[str, list[Labels]] = {}
    for row in rows:
        fields = _row_fields(row)
        if "id" in fields:
            ids = {str(fields["id"])}
        else:
            ids = {text for key, text in row if may_be_id_heading(key)}
        for text in ids:
            found.setdefault(text, []).append(row)
    return {
        text: own for text, own in found.items() if _is_one_station(list(map(_row_fields, own)))
    }


def _is_one_station(rows: list[StationFields]) -> bool:
    return len({row.get("id", row.get("name")) for row in rows}) == 1


@lru_cache(maxsize=2**10)
def _labels_in_line(line: str) -> tuple[tuple[str, str], ...]:
    """Return the (label, text) pairs in one line, such as ``("Lat", "52.5")``."""
    found = [
        (lat_label or lon_label, lat or lon)
        for lat_label, lat, lon_label, lon in _LABELLED_POSITION.findall(line)
    ]
    pair = None if any(_parse_label(*x) for x in found) else _COMPASS_PAIR.search(line)
    if pair:
        both = [("lat", pair[1]), ("lon", pair[2])]
        found = both if all(_parse_label(*x) for x in both) and re.search(r"[°º.]", pair[0]) else []
    if pair := _KEY_AND_VALUE.fullmatch(line):
        # Files in the BADC-CSV format put a scope, such as "G,", before the value.
        label = pair[1].strip(), re.sub(r"^[A-Z][,;]", "", pair[2])
        if names_other_place(pair[1]) or not (position_role(pair[1]) or found):
            return (label,)
        if not found and "_" in pair[1]:  # as in "station_latitude"
            return (label,)
        if len(found) == 1 and position_role(pair[1]):
            # The label is kept in full, because the user may name it as the file shows it.
            return ((label[0], found[0][1]),)
        found += [] if position_role(pair[1]) else [label]
    return tuple(found)


def _id_and_name(labels: Labels) -> tuple[StationFields, list[str]] | None:
    """Return the station's id and name, and the labels that compete for the id.

    Each is taken from its surest label. The result is None if the labels describe several stations.
    """
    ranked = [x for x in labels if not {"id", "name"}.isdisjoint(_parse_label(*x))]
    # A bare "Name" may be the variable's.
    ranked.sort(
        key=lambda x: (is_qualified_station(x[0]), x[0].lower() == "name", id_heading_rank(x[0]))
    )
    ids = [x for x in dict.fromkeys(ranked) if "id" in _parse_label(*x)]
    if len(ids) > len(dict(ids)):
        return None
    fields = {role: text for label in ranked[::-1] for role, text in _parse_label(*label).items()}
    rivals = []
    for key, text in (ids or ranked)[:1]:
        if is_qualified_station(key):
            rivals = [key, *(x for x, y in labels if may_be_id_heading(x) and y != text and y)]
        elif id_heading_rank(key) == IdHeading.ID:  # A bare "ID" may be an instrument's.
            rivals = [key, *(x for x, y in ids if y != text)]
    return fields, rivals if len(rivals) > 1 else []


def _position_spread(statements: list[StationFields]) -> float:
    """Return the larger of the ranges of the latitudes and the longitudes, in degrees."""
    given = ([float(x[role]) for x in statements if role in x] for role in _MAX_DEGREES)
    return max(max(each, default=0) - min(each, default=0) for each in given)


def read_preamble(above: Sequence[str]) -> Preamble:
    """Return what the lines above a table say, in labelled values and in small tables."""
    lines = [line.lstrip("# \t").rstrip() for line in above]
    result = Preamble()
    labels = [label for line in lines for label in _labels_in_line(line)]
    statements = [_parse_label(*label) for label in labels if id_heading_rank(label[0]) is None]
    identity = _id_and_name(labels)
    result.has_undated_positions = _position_spread(statements) > _ROUNDING_DEGREES
    for rows in _small_tables(lines):
        rows.sort(key=_start_date)
        fields = list(map(_row_fields, rows)) if _are_station_headings(dict(rows[0])) else [{}]
        if not _is_one_station(fields):
            for text, own in _rows_by_id(rows).items():
                result.stations_by_id[text] = _row_fields(own[-1])
                result.has_undated_positions |= _has_undated_positions(own)
            continue
        labels += rows[-1]
        statements += fields
        result.has_undated_positions |= "lat" in fields[0] and _has_undated_positions(rows)
    every = [*statements, *result.stations_by_id.values()]
    result.position_problem = next(
        (str(fields["position_problem"]) for fields in every if "position_problem" in fields), ""
    )
    if not any("lat" in fields for fields in every):
        for pair in filter(None, map(_BARE_PAIR.fullmatch, lines)):
            both = _parse_label("lat", pair[1]) | _parse_label("lon", pair[2])
            statements.append(both)
            result.unlabelled_position = (
                pair[0] if len(both) == 2 and abs(float(pair[2])) <= 90 else ""
            )
    if identity is not None:
        id_and_name, result.rival_ids = identity
        latest = {role: x for fields in statements for role, x in fields.items()}
        result.station = latest | id_and_name
        result.spread = _position_spread(statements)
    if not {"lat", "lon"} <= set(result.station):
        result.unlabelled_position = ""
        result.spread = 0
        result.has_undated_positions &= bool(result.stations_by_id)
        result.station = {k: v for k, v in result.station.items() if k not in _MAX_DEGREES}
    result.labels = dict(labels)
    gap_codes = filter(None, map(_GAP_CODE.search, lines))
    result.missing = [float(match[1]) for match in gap_codes]
    return result
