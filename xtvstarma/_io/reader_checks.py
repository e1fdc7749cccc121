"""Errors and warnings that can be given only when all the tables of a call have been read.

They cover names that matched no column, mixed units, what reading left out or changed, and values
that look like codes for a gap or a trace.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._numerics.checks import InputError, as_text, id_keys, listing, warn
from .._panel.fill_codes import CODES, is_among, is_small_code
from .column_headings import is_flag, matches_heading, same_unit
from .read_options import ReadOptions
from .table_series import TableSeries


def require_names_found(parts: Sequence[TableSeries], options: ReadOptions) -> None:
    """Refuse a column name that no file has, and a ``where=`` that no row passes."""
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
    """Refuse to join one variable in different units, or warn if the units are unknown."""
    firsts: dict[str, tuple[str, TableSeries]] = {}
    unknown = {}
    for part in parts:
        for name, unit in ((as_text(k), unit) for k, unit in part.units.items() if unit):
            usual, first = firsts.setdefault(name.casefold(), (unit, part))
            same = same_unit(unit, usual)
            if same:
                continue
            message = f"{name!r} is in {usual!r} in {first.where}, but in {unit!r} in {part.where}."
            if same is None:
                unknown[name] = message
            else:
                raise InputError(
                    f"{message} Read those of each unit in a call of their own, and convert one."
                )
    for message in unknown.values():
        warn(f"{message} They were joined as they are. If those units differ, read them apart.")


def _report_zones(parts: Sequence[TableSeries]) -> None:
    standard = {zone: usual for part in parts for zone, usual in part.zones.items()}
    summer = [zone for zone, usual in standard.items() if zone != usual]
    if summer:
        warn(f"Times in {listing(summer)} were put back an hour, to standard time.")
    zones = {x.replace("GMT", "UTC") for x in standard.values()}
    if len(zones) > 1:
        warn(
            f"The times are in the zones {listing(sorted(zones))}, and each kept its own clock. To "
            "align them, write each time with its offset, as in 2024-01-31 06:00-05:00."
        )


def _report_emptied(parts: Sequence[TableSeries], options: ReadOptions) -> None:
    """Warn of the stations that have no row which ``where=`` accepts."""
    passed: dict[str, bool] = {}
    for part in parts:
        ids = id_keys(part.ids)
        if part.accepted is None or part.station is None:
            has_rows = np.full(len(ids), part.accepted is None or part.accepted.any())
        else:
            has_rows = np.bincount(part.station[part.accepted], minlength=len(ids)) > 0
        for name, has in zip(ids, has_rows, strict=True):
            passed[name] = passed.get(name, False) or has
    emptied = [name for name, has in passed.items() if not has]
    picks_stations = any(
        set(id_keys(x)) == set(passed) - set(emptied) for x in options.where.values()
    )
    if emptied and not picks_stations:
        warn(
            f"No row of the stations {listing(emptied)} passes where={dict(options.where)!r}, so "
            "they have only gaps. To keep their values, read them in a call of their own."
        )


def _report_spellings(result: xr.Dataset) -> None:
    """Warn of ids that differ only in case, accents, spacing or leading zeros, and not in place."""
    places = [result[x].values.astype(str) for x in ("lat", "lon") if x in result.coords]
    spellings: dict[tuple[str, ...], list[str]] = {}
    for name, *place in zip(id_keys(result.station.values), *places, strict=True):
        letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", name.casefold()))
        key = re.sub(r"(?<=\w)[\s_-]+", " ", letters).lstrip("0")
        spellings.setdefault((key, *place), []).append(name)
    alike = [" and ".join(map(repr, names)) for names in spellings.values() if len(names) > 1]
    if alike:
        warn(
            f"The ids {'; '.join(alike[:4])} may be one station in two spellings, and were kept "
            "apart. To join them, give them one spelling, in the file or in a DataFrame for "
            "from_table."
        )


def report_changes(parts: Sequence[TableSeries], options: ReadOptions, result: xr.Dataset) -> None:
    """Warn of shifted clocks, doubtful choices, dropped columns and flags, and replacements."""
    _report_zones(parts)
    _report_spellings(result)
    if options.where:
        _report_emptied(parts, options)
    for message in {k: v for part in parts[::-1] for k, v in part.rivals.items()}.values():
        warn(message)
    left_out = dict.fromkeys(as_text(name) for part in parts for name in part.text)
    if left_out and options.values is None:
        warn(
            f"The columns {listing(left_out)} hold text or flags and were left out. Name the "
            "columns that you want with values=."
        )
    marked = next((part for part in parts if part.flagged), None)
    if marked:
        name, cell = next(iter(marked.flagged.items()))
        warn(
            f"Some numbers have a letter or a flag after them, such as {cell!r} in the column "
            f"{name!r} of {marked.where}. The numbers were kept, and the marks dropped. If a "
            "mark says that its number is no measurement, list those cells, as in "
            f"missing={[*options.number_format.missing, cell]}."
        )
    # A code such as −1 in the rain may be a true value in the temperature beside it.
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
    """Return the usual missing-value codes that stand far from all the other values.

    Far means half the values' range below them, the whole range above them, or three ranges for a
    single high value, which may be a storm. The result leads only to a warning.
    """
    distinct, counts = np.unique(values, return_counts=True)
    usual = is_among(distinct, CODES)
    plain = distinct[~usual]
    if not len(plain):
        return [x for x in distinct.tolist() if x <= -999]
    apart = np.maximum(plain[0] - distinct, distinct - plain[-1])
    # One storm must not hide a code, unless that is a number such as 99, which rain may reach.
    central = np.ptp(np.quantile(plain, [0.02, 0.98], method="lower"))
    spread = np.where(np.isin(distinct, range(100)), np.ptp(plain), central)
    needed = np.where(distinct < 0, 0.5, np.where(counts > 1, 1, 3)) * np.maximum(spread, 10)
    if plain[0] >= 0:  # However widely an amount varies, it is never far below zero.
        needed[distinct < 0] = 0
    # A few values say little about their range, so then only large codes are reported.
    can_judge = (abs(distinct) > 100) | (len(plain) >= 10)
    return distinct[usual & can_judge & (apart > needed)].tolist()


def _trace_code(values: np.ndarray) -> float | None:
    """Return the only negative value of an amount such as rain, or None.

    The values count as an amount if the commonest is not above zero, at least five are distinct,
    and the largest is at least five times the code's size.
    """
    low = values.min()
    if not is_small_code(low) or not (values[values < 0] == low).all():
        return None
    distinct, counts = np.unique(values, return_counts=True)
    mostly_dry = len(distinct) > 4 and distinct[counts.argmax()] <= 0
    return float(low) if mostly_dry and distinct[-1] >= -5 * low else None


def report_codes(ds: xr.Dataset, options: ReadOptions) -> None:
    """Warn of values that look like codes for a gap or a trace, with the arguments to pass."""
    gaps: dict[str, dict[float, None]] = {}
    traces = {}
    for name, variable in ds.data_vars.items():
        ends = np.array([edge.reduce(variable.values, axis=None) for edge in (np.fmin, np.fmax)])
        if is_flag(name) or not (is_small_code(ends) | is_among(ends, CODES)).any():
            continue
        values = variable.values[np.isfinite(variable.values)]
        found = _gap_codes(values)
        if found:
            gaps[str(name)] = dict.fromkeys(int(x) if x.is_integer() else x for x in found)
            values = values[~np.isin(values, found)]
        trace = _trace_code(values) if values.size else None
        if trace is not None:
            traces[str(name)] = {int(trace) if trace.is_integer() else trace: 0}
    if not (gaps or traces):
        return
    meanings = {name: {**gaps.get(name, {}), **traces.get(name, {})} for name in gaps | traces}
    sharing: dict[str, list[str]] = {}
    for name, found_codes in meanings.items():
        sharing.setdefault(" and ".join(map(str, found_codes)), []).append(name)
    found_in = "; ".join(f"{text} in {listing(names)}" for text, names in sharing.items())
    codes = list(dict.fromkeys(code for each in gaps.values() for code in each))
    # missing= applies to every variable, and a code in one may be a true value in another.
    safe = all(
        code in gaps.get(str(name), ()) or not (ds[name].values == code).any()
        for name in ds.data_vars
        if not is_flag(name)
        for code in codes
    )
    remedies = [f"missing={[*options.number_format.missing, *codes]}"] if safe and codes else []
    by_name = traces if safe else meanings
    if by_name:
        given = {**options.number_format.codes, **options.codes_by_column}
        # A wide table's one variable is not a column, so its codes are suggested without a name.
        more: Mapping[Any, object] = (
            by_name if len(ds.data_vars) > 1 else next(iter(by_name.values()))
        )
        remedies.append(f"replace={ {**given, **more} }".replace(": nan", ": None"))
    warn(
        f"Some values look like codes for a gap or a trace, and not like measurements: {found_in}. "
        f"They were kept as they are. If they are codes, pass {', '.join(remedies)}."
    )
