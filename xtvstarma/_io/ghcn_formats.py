"""GHCN-Daily's file formats, each read into the same plain records."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .cells import Spelling, distinct_text
from .delimited import Rows, as_table, split_rows, under_header
from .ghcn_elements import to_metric

_MISSING = -9999
_ID = r"[A-Z]{2}[0-9A-Z_-]{9}"
_DLY_WIDTH, _DLY_HEAD, _DLY_FLAGS = 269, 21, 3
_BY_STATION = ["STATION", "DATE", "ELEMENT", "VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"]
_ARCHIVE_HEADER = ["STATION", "DATE", "LATITUDE", "LONGITUDE", "ELEVATION", "NAME"]
_PLACE = {"LATITUDE": "lat", "LONGITUDE": "lon", "ELEVATION": "elevation", "NAME": "station_name"}
_LIST_COLUMNS = {
    "lat": (12, 20),
    "lon": (21, 30),
    "elevation": (31, 37),
    "state": (38, 40),
    "station_name": (41, 71),
}


class Records(NamedTuple):
    """One element's values in one file, in metric units."""

    element: str
    ids: np.ndarray
    station: np.ndarray  # each value's place in ``ids``
    day: np.ndarray
    value: np.ndarray
    measurement: np.ndarray  # the flags, as single bytes
    quality: np.ndarray


def _integers(fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Right-aligned whole numbers along the last axis of bytes, and whether each is well formed."""
    value = np.zeros(fields.shape[:-1], dtype=np.int32)
    begun, negative, valid = (np.full(value.shape, x) for x in (False, False, True))
    for byte in np.ascontiguousarray(np.moveaxis(fields, -1, 0)):
        digit = byte - np.uint8(ord("0"))
        is_digit, is_blank, is_minus = digit < 10, byte == ord(" "), byte == ord("-")
        valid &= is_digit | (~begun & (is_blank | is_minus))
        begun |= ~is_blank
        negative |= is_minus
        value = 10 * value + digit * is_digit
    return np.where(negative, -value, value), valid & is_digit


def _dly_lines(text: str, where: str) -> tuple[np.ndarray, np.ndarray]:
    """The lines as rows of bytes, and their numbers."""
    lines = [line.rstrip() for line in text.encode("ascii", "replace").split(b"\n")]
    lengths = np.array([len(line) for line in lines])
    # Editors strip the blank flags from a line's end, but never a part of its last value.
    if (
        bad := (lengths > _DLY_WIDTH) | ((lengths > 0) & (lengths < _DLY_WIDTH - _DLY_FLAGS))
    ).any():
        at = bad.argmax()
        raise ValueError(
            f"{where}, line {at + 1}, has {lengths[at]} characters and not {_DLY_WIDTH}: it is cut "
            "off or damaged. Fetch the file again, or remove that line."
        )
    rows = np.frombuffer(b"".join(line.ljust(_DLY_WIDTH) for line in lines if line), np.uint8)
    return rows.reshape(-1, _DLY_WIDTH), np.flatnonzero(lengths) + 1


def _field(rows: np.ndarray, start: int, stop: int) -> np.ndarray:
    return np.ascontiguousarray(rows[:, start:stop]).view(f"S{stop - start}").ravel()


def _read_dly(text: str, where: str, elements: Collection[str]) -> Iterator[Records]:
    lines, numbers = _dly_lines(text, where)
    codes = _field(lines, 17, _DLY_HEAD)
    for element in elements:
        rows = lines[chosen := codes == element.encode()]
        days = rows[:, _DLY_HEAD:].reshape(-1, 31, 8)
        (value, sound), (stamp, dated) = _integers(days[..., :5]), _integers(rows[:, 11:17])
        year, month = np.divmod(stamp, 100)
        if (bad := ~(sound.all(axis=1) & dated & (month >= 1) & (month <= 12))).any():
            raise ValueError(
                f"{where}, line {numbers[chosen][bad][0]}, has a date or a value that is not a "
                "number in its columns. Fetch the file again, or remove that line."
            )
        months = (12 * (year - 1970) + month - 1).astype("M8[M]")[:, None]
        day = months.astype("M8[D]") + np.arange(31)
        real = (value != _MISSING) & (day < (months + 1).astype("M8[D]"))
        ids, station = np.unique(_field(rows, 0, 11), return_inverse=True)
        flags = (days[..., i][real].view("S1") for i in (5, 6))
        values = to_metric(element, value[real], "tenths")
        yield Records(
            element, ids.astype(str), station.repeat(real.sum(axis=1)), day[real], values, *flags
        )


def _flags(column: pd.Series, part: int = 0) -> np.ndarray:
    codes, texts = distinct_text(column)
    return np.array([(f"{x},,".split(",")[part].strip().upper() or " ") for x in texts], "S1")[
        codes
    ]


def _csv_records(
    element: str,
    table: pd.DataFrame,
    value: str,
    flags: tuple[np.ndarray, np.ndarray],
    units: str,
    spelling: Spelling,
) -> Records:
    column = table[value]
    trace = column.str.strip().str.upper() == "T"
    values = spelling.numbers(column.mask(trace, "0"))
    if units == "tenths" and (fractional := values % 1 > 0).any():
        spelling.refuse(column, fractional, "is not a whole number, so this file is not in tenths.")
    days = spelling.times(table["DATE"])
    if days.dtype.kind != "M":
        spelling.refuse(table["DATE"], np.ones(1), "is not a date. Mend that column.")
    station, ids = distinct_text(table["STATION"])
    ids = [re.sub("^GHCND:", "", text.upper()) for text in ids]
    if (odd := np.array([not re.fullmatch(_ID, text) for text in ids])).any():
        spelling.refuse(table["STATION"], odd[station], "is not a GHCN station id. Mend that line.")
    real = ~np.isnan(values) & (values != _MISSING)
    return Records(
        element, np.array(ids), station[real], days.to_numpy().astype("M8[D]")[real],
        to_metric(element, values[real], units), *(flag[real] for flag in flags),
    )  # fmt: skip


def _read_by_station(
    rows: Rows, elements: Collection[str], spelling: Spelling
) -> Iterator[Records]:
    table = as_table(rows, _BY_STATION, spelling.where)
    codes, names = distinct_text(table["ELEMENT"])
    for element in elements:
        if len(part := table[(np.char.upper(names) == element)[codes]]):
            flags = _flags(part["M_FLAG"]), _flags(part["Q_FLAG"])
            yield _csv_records(element, part, "VALUE", flags, "tenths", spelling)


def _read_export(
    table: pd.DataFrame, elements: Collection[str], units: str | None, spelling: Spelling
) -> Iterator[Records]:
    present = [element for element in elements if element in table]
    archived = list(table.columns[:6]) == _ARCHIVE_HEADER and all(
        f"{x}_ATTRIBUTES" in table and not table[x].str.contains(r"[.,]").any() for x in present
    )
    if present and not archived and units is None:
        raise ValueError(
            f"{spelling.where} is an export, which does not say its units. Pass "
            "units='standard' if it was ordered in inches and °F, units='metric' for mm and °C, "
            "or units='tenths' for NOAA's stored whole numbers."
        )
    for element in present:
        attributes = table.get(f"{element}_ATTRIBUTES", pd.Series("", table.index))
        flags = _flags(attributes, 0), _flags(attributes, 1)
        yield _csv_records(
            element, table, element, flags, "tenths" if archived else units or "", spelling
        )


def _is_observation(row: list[str]) -> bool:
    """Whether a row is one of a by-station file, whatever has become of its id."""
    cells = ",".join(cell.strip().upper() for cell in row[1:3])
    return len(row) > 3 and bool(re.fullmatch(r"\d[^,]{5,},[A-Z][A-Z0-9]{3}", cells))


def read_records(
    text: str, where: str, elements: Collection[str], units: str | None, dayfirst: bool | None
) -> tuple[list[Records], pd.DataFrame | None]:
    """A file of any format; and what it says about its stations, if it does."""
    if re.match(rf"\s*{_ID}\d{{6}}[A-Z]", text):
        return list(_read_dly(text, where, elements)), None
    rows, sep = split_rows(text, where)
    spelling = Spelling(where, dayfirst=dayfirst, commas_likely=sep == ";")
    start = next((line for line, row in rows.items() if _is_observation(row)), None)
    if start is not None:
        body = {line: row for line, row in rows.items() if line >= start}
        return list(_read_by_station(body, elements, spelling)), None
    table = under_header(rows, where, trimmed=False).rename(columns=str.upper)
    if not {"STATION", "DATE"} <= set(table.columns) or table.columns.has_duplicates:
        raise ValueError(
            f"{where} is not a GHCN-Daily .dly, by-station or export file: it begins "
            f"{text[:40]!r}. For other tables use tv.read_csv."
        )
    table["STATION"] = table["STATION"].str.strip().str.upper().str.removeprefix("GHCND:")
    spelling = spelling.with_decimal(
        table[x] for x in (*elements, "LATITUDE", "LONGITUDE") if x in table
    )
    latest = table.drop_duplicates("STATION", keep="last")
    places = pd.DataFrame(
        {
            ours: latest[x].str.strip().to_numpy() if x == "NAME" else spelling.numbers(latest[x])
            for x, ours in _PLACE.items()
            if x in table
        },
        index=latest["STATION"].to_numpy(),
    )
    return list(_read_export(table, elements, units, spelling)), places


def is_station_list(text: str) -> bool:
    return bool(re.match(rf"\s*{_ID} +-?\d+\.\d+ +-?\d+\.\d+ ", text))


def read_station_list(text: str, where: str, wanted: Collection[str]) -> pd.DataFrame:
    """The wanted lines of ghcnd-stations.txt."""
    rows = {}
    for number, line in enumerate(text.split("\n"), 1):
        if line[:11] in wanted:
            cells = {name: line[a:b].strip() for name, (a, b) in _LIST_COLUMNS.items()}
            if not re.fullmatch(
                r" [ \d-]{2}\d\.\d{4} [ \d-]{3}\d\.\d{4} [ \d-]{3}\d\.\d", line[11:37]
            ):
                raise ValueError(
                    f"{where}, line {number}, is cut off or out of its columns: {line[:37]!r}. "
                    "Fetch the file again."
                )
            rows[line[:11]] = cells | {x: float(cells[x]) for x in ("lat", "lon", "elevation")}
    return pd.DataFrame(list(rows.values()), list(rows), list(_LIST_COLUMNS))
