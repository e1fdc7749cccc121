"""Errors and warnings that can be given only when all the tables of a call have been read.

They cover names that matched no column, mixed units, what reading left out or changed, and values
that look like codes for a gap or a trace.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._core.checks import InputError, listing, warn
from .._core.text import as_text
from .._panel.values.codes import CODES, is_among, is_small_code
from .column_headings import is_flag, matches_heading, same_unit
from .read_options import ReadOptions
from .table_series import TableSeries


def require_names_found(parts: Sequence[TableSeries], options: ReadOptions) -> None:
    """Each file may lack some of the columns that the caller named, but not all files one."""
    read = list(dict.fromkeys(name for part in parts for name in part.values))
    columns = list(dict.fromkeys(name for part in parts for name in part.columns))
    named = {
        "values": (options.values or (), read),
        "where": (options.where, columns),
        "replace": (options.codes_by_column, read + columns),
    }
    for option, (names, present) in named.items():
        for name in names:
            if not any(matches_heading(name, x) for x in present) and not parts[0].melted:
                raise InputError(
                    f"{option}={name!r} is not a column of {parts[0].where}. Choose from "
                    f"{listing(columns, 40)}."
                )
    if all(part.accepted is not None and not part.accepted.any() for part in parts):
        raise InputError(
            f"No row passes where={dict(options.where)!r}. In {parts[0].where}, "
            + "; ".join(f"{k!r} holds {listing(v)}" for k, v in parts[0].where_cells.items())
            + ". Accept some of those."
        )


def require_one_unit(parts: Sequence[TableSeries]) -> None:
    """Of all the series that join into one variable."""
    firsts: dict[str, tuple[str, TableSeries]] = {}
    unknown = {}
    for part in parts:
        for name, unit in ((as_text(k), unit) for k, unit in part.units.items() if unit):
            usual, first = firsts.setdefault(name.casefold(), (unit, part))
            if same := same_unit(unit, usual):
                continue
            said = f"{name!r} is in {usual!r} in {first.where}, but in {unit!r} in {part.where}."
            if same is None:
                unknown[name] = said
            else:
                raise InputError(
                    f"{said} Read those of each unit in a call of their own, and convert one."
                )
    for said in unknown.values():
        warn(f"{said} They were joined as they are. If those units differ, read them apart.")


def _report_zones(parts: Sequence[TableSeries]) -> None:
    standard = {zone: usual for part in parts for zone, usual in part.zones.items()}
    if summer := [zone for zone, usual in standard.items() if zone != usual]:
        warn(f"Times in {listing(summer)} were put back an hour, to standard time.")
    if len(zones := {x.replace("GMT", "UTC") for x in standard.values()}) > 1:
        warn(
            f"The times are in the zones {listing(sorted(zones))}, and each kept its own clock. To "
            "align them, write each time with its offset, as in 2024-01-31 06:00-05:00."
        )


def report_changes(parts: Sequence[TableSeries], options: ReadOptions, result: xr.Dataset) -> None:
    _report_zones(parts)
    for message in {k: v for part in parts[::-1] for k, v in part.rivals.items()}.values():
        warn(message)
    left_out = dict.fromkeys(as_text(name) for part in parts for name in part.text)
    if left_out and options.values is None:
        warn(
            f"The columns {listing(left_out)} hold text or flags and were left out. Name the "
            "columns that you want with values=."
        )
    if marked := next((part for part in parts if part.flagged), None):
        name, cell = next(iter(marked.flagged.items()))
        warn(
            f"Some numbers have a letter or a flag after them, such as {cell!r} in the column "
            f"{name!r} of {marked.where}. The numbers were kept, and the marks dropped. If a "
            "mark says that its number is no measurement, list those cells, as in "
            f"missing={[*options.number_format.missing, cell]}."
        )
    # In rain, −1 is a code; in the temperature beside it, it is a temperature.
    for code in options.number_format.codes if len(result.data_vars) > 1 else ():
        if isinstance(code, int | float):
            around = [
                name
                for name, values in result.data_vars.items()
                if (values.values < code).any() and (values.values > code).any()
            ]
            if around:
                others = [x for x in result.data_vars if x not in around] or ["rain"]
                remedy = {others[0]: {code: options.number_format.codes[code]}}
                warn(
                    f"replace= applied to every variable, but in {listing(around)}, {code} lies "
                    f"among the measurements. To spare those, name the column: replace={remedy}."
                )


def _gap_codes(values: np.ndarray) -> list[float]:
    """The usual codes, where they stand far from all the other values.

    Far is half the values' range below them, the whole range above them, or three ranges for a
    single high value, which may be a storm. These are round choices, and lead only to a warning.
    """
    distinct, counts = np.unique(values, return_counts=True)
    usual = is_among(distinct, CODES)
    if not len(plain := distinct[~usual]):
        return [x for x in distinct.tolist() if x <= -999]
    apart = np.maximum(plain[0] - distinct, distinct - plain[-1])
    needed = np.where(distinct < 0, 0.5, np.where(counts > 1, 1, 3)) * max(np.ptp(plain), 10)
    distinctive_name = (abs(distinct) > 100) | (
        len(plain) >= 10
    )  # a few values say little of their range
    return distinct[usual & distinctive_name & (apart > needed)].tolist()


def _trace_code(values: np.ndarray) -> float | None:
    """The only negative value of an amount that is most often nothing.

    Five kinds of value, reaching five times the code's size, are a round test of an amount.
    """
    if not is_small_code(low := values.min()) or not (values[values < 0] == low).all():
        return None
    distinct, counts = np.unique(values, return_counts=True)
    piled = len(distinct) > 4 and distinct[counts.argmax()] <= 0
    return float(low) if piled and distinct[-1] >= -5 * low else None


def report_codes(ds: xr.Dataset, options: ReadOptions) -> None:
    gaps: dict[str, dict[float, None]] = {}
    traces = {}
    for name, variable in ds.data_vars.items():
        ends = np.array([edge.reduce(variable.values, axis=None) for edge in (np.fmin, np.fmax)])
        if is_flag(name) or not (is_small_code(ends) | is_among(ends, CODES)).any():
            continue
        values = variable.values[np.isfinite(variable.values)]
        if found := _gap_codes(values):
            gaps[str(name)] = dict.fromkeys(int(x) if x.is_integer() else x for x in found)
            values = values[~np.isin(values, found)]
        if values.size and (trace := _trace_code(values)) is not None:
            traces[str(name)] = {int(trace) if trace.is_integer() else trace: 0}
    if not (gaps or traces):
        return
    meanings = {name: {**gaps.get(name, {}), **traces.get(name, {})} for name in gaps | traces}
    sharing: dict[str, list[str]] = {}
    for name, found_codes in meanings.items():
        sharing.setdefault(" and ".join(map(str, found_codes)), []).append(name)
    found_in = "; ".join(f"{text} in {listing(names)}" for text, names in sharing.items())
    codes = list(dict.fromkeys(code for each in gaps.values() for code in each))
    # A code of one variable may be a true value of another.
    safe = all(
        code in gaps.get(str(name), ()) or not (ds[name].values == code).any()
        for name in ds.data_vars
        if not is_flag(name)
        for code in codes
    )
    remedies = [f"missing={[*options.number_format.missing, *codes]}"] * (safe and bool(codes))
    if by_name := traces if safe else meanings:
        given = {**options.number_format.codes, **options.codes_by_column}
        # The one variable of a wide table is none of its columns.
        more: Mapping[Any, object] = (
            by_name if len(ds.data_vars) > 1 else next(iter(by_name.values()))
        )
        remedies.append(f"replace={ {**given, **more} }".replace(": nan", ": None"))
    warn(
        f"Some values look like codes for a gap or a trace, and not like measurements: {found_in}. "
        f"They were kept as they are. If they are codes, pass {', '.join(remedies)}."
    )
