"""Give station ids to tables that have no column of them.

The columns of such a table are either stations, whose ids are the headings, or the variables of one
station, whose id comes from the lines above the table or from the file's name. `with_station_ids`
is the entry point.
"""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from .._numerics.checks import InputError, as_text, listing, warn
from .column_headings import bracketed, plain_name
from .raw_table import Column
from .read_options import DEFAULT_NAME, ReadOptions
from .station_metadata import StationList, number_stations
from .table_series import TableSeries

_EXTENSION = re.compile(r"(\.[A-Za-z]\w{0,3})?(\.gz|\.zip)?$", re.IGNORECASE)
_WORD_BREAK = r"[\W_]"
_DATE_STAMP = re.compile(
    r"(?<!\d)(?:\d\d?-\d\d?-(?P<last>\d{4})|(?P<first>\d{4})(?:-?(?:0[1-9]|1[0-2])(?:-?[0-3]\d)?)?)(?!\d)"
)
_DEFAULT_STATION_ID = "station"


def _stem(path: str) -> str:
    """Return a file's name without its folder, its extensions or a URL's query."""
    return _EXTENSION.sub("", re.split(r"[/\\]", path.partition("?")[0])[-1], count=1)


def _without_period(text: str, times: pd.Index) -> str:
    """Return a name without the dates that the file covers.

    The files of one station's successive periods then share a name.
    """
    if not isinstance(times, pd.DatetimeIndex):
        return text
    margin = pd.Timedelta(days=2)
    start = times.min()
    end = times.max()
    first, last = sorted([(start + margin).year, (end - margin).year])
    years = [(x, int(x["last"] or x["first"])) for x in _DATE_STAMP.finditer(text)]
    near = [(x, year) for x, year in years if first - 1 <= year <= last + 1]
    # A station's number can look like a year, so one stamp must cover the file, or two its ends.
    if len(near) >= 2 and near[-2][1] <= first + 1 and near[-1][1] >= last - 1:
        stamps = [x for x, _ in near[-2:]]
    else:
        in_one_year = last - first <= ((end - start).days < 367)
        stamps = [x for x, year in near if in_one_year and start.year <= year <= end.year][-1:]
    for stamp in reversed(stamps):
        text = text[: stamp.start()] + text[stamp.end() :]
    return text


def _station_part_of_name(text: str, part: TableSeries) -> str:
    """Return the part of a name that is neither the file's period nor its variable."""
    variables = {plain_name(name) for name in part.headings}
    pieces = [*re.split(f"({_WORD_BREAK}+)", _without_period(text, part.times)), ""]
    pairs = zip(pieces[::2], pieces[1::2], strict=True)
    kept = "".join(word + gap[:1] for word, gap in pairs if word and word.lower() not in variables)
    return text if kept == text else re.sub(rf"{_WORD_BREAK}+$", "", kept)


def _listed_stations_in_name(
    path: str, station_list: StationList, stem: str | None = None
) -> list[str]:
    """Return the listed stations that a file's name spells, by the longest runs of its words."""
    stem = _stem(path) if stem is None else stem
    words = list(re.finditer(r"[^\W_]+", stem))
    runs = sorted(combinations(range(len(words) + 1), 2), key=lambda x: x[0] - x[1])
    found: dict[str, int] = {}
    for start, stop in runs:
        run = stem[words[start].start() : words[stop - 1].end()]
        for text in {run, re.sub(_WORD_BREAK, " ", run), re.sub(_WORD_BREAK, "", run)}:
            match = station_list.spelling_of(text)
            if match and stop - start >= max(found.values(), default=0):
                found[match] = stop - start
    digits = re.findall(r"\d+", stem)
    if not found and len(digits) == 1:  # The id may be joined to a word, as in "dly532".
        found = dict.fromkeys(filter(None, [station_list.spelling_of(digits[0])]), 1)
    bare = re.sub(r"(?i)_?(data|daily|hourly|monthly)$", "", stem)
    if not found and bare != stem:
        return _listed_stations_in_name(path, station_list, bare)
    return list(found)


def _names_from_paths(parts: Sequence[TableSeries]) -> list[str]:
    """Return a station name for each file, from its own name or else from its folder's."""
    names = [_station_part_of_name(_stem(part.where), part) for part in parts]
    folders = [os.path.dirname(os.path.abspath(part.where)) for part in parts]
    if len(set(names)) == 1 and len(set(folders)) > 1:
        # There is a folder for each station, or for each year.
        shared = len(os.path.commonpath(folders))
        own = [
            _station_part_of_name(x[shared:], part) for x, part in zip(folders, parts, strict=True)
        ]
        names = own if len(set(own)) > 1 else names
    return [
        name or (_stem(part.where) if len(parts) == 1 else _stem(folder)) or _DEFAULT_STATION_ID
        for name, part, folder in zip(names, parts, folders, strict=True)
    ]


def _without_shared_words(names: list[str]) -> list[str]:
    """Return the names without the words that all have, which cannot be one station's id."""
    if len(set(names)) == 1:
        return names
    shared = set.intersection(*(set(re.split(_WORD_BREAK, name)) for name in names))
    return [re.sub(r"[^\W_]+", lambda x: "" if x[0] in shared else x[0], name) for name in names]


def _find_in_station_list(
    part: TableSeries,
    labels: list[str],
    name: str,
    distinctive_name: str,
    station_list: StationList,
) -> str | None:
    """Return the listed station that a file belongs to, or None.

    An id or a name above the table outranks the file's name. Bare numbers in the file come last,
    because they may number anything.
    """
    above = [str(part.preamble.station[x]) for x in ("id", "name") if x in part.preamble.station]
    for text in (*([] if part.preamble.rival_ids else above), re.sub(_WORD_BREAK, "", name)):
        found = station_list.spelling_of(text)
        if found:
            return found
    matches = _listed_stations_in_name(part.where, station_list, distinctive_name)
    labelled = list(filter(None, map(station_list.spelling_of, labels)))
    stated = list(
        dict.fromkeys(filter(None, map(station_list.spelling_of, part.preamble.possible_ids)))
    )
    confirmed = [x for x in matches if x in labelled + stated]
    matches = confirmed or list(dict.fromkeys(matches + labelled[:1] + stated))
    if len(matches) > 1:
        raise InputError(
            f"{part.where} fits both {matches[0]!r} and {matches[1]!r} in the stations table. "
            "Rename the file to its station's id alone, or name the id's column or label with "
            "station=."
        )
    return matches[0] if matches else None


def _infer_station_ids(
    parts: Sequence[TableSeries], station_list: StationList | None, from_file: bool
) -> list[str]:
    """Return an id for each table that holds a single station."""
    names = _names_from_paths(parts) if from_file else [_DEFAULT_STATION_ID]
    # A number that all the files share is a product's or a level's, and not a station's.
    shared = set.intersection(*(set(x.labels) for x in parts)) if len(set(names)) > 1 else set()
    ids = []
    for part, name, distinctive_name in zip(
        parts, names, _without_shared_words(names), strict=True
    ):
        above = part.preamble.station
        labels = [label for label in part.labels if label not in shared]
        said = [str(x) for x in (above.get("id"), *labels, above.get("name")) if x]
        found = (
            None
            if station_list is None
            else _find_in_station_list(part, labels, name, distinctive_name, station_list)
        )
        if found is None and station_list is not None and len(station_list) == len(set(names)) == 1:
            found = station_list.first_id()
        rivals = part.preamble.rival_ids
        if found is None and rivals:
            part.rivals["id"] = (
                f"In {part.where}, the id could be under any of {listing(rivals)}. The first was "
                f"taken. Say which, as in station={rivals[1]!r}."
            )
        ids.append(found or next(iter(said), name))
    return ids


_QUANTITY = re.compile(
    r"t(max|min|avg|mean|med|obs|emp\w*|a[sv]?|as(max|min)|air|dew|[gnxmd]|[mnx]k|2m?)?|(max|min|mean)t\w*"
    r"|(luft|air)temp\w*|pr(cp|ec\w*|es\w*)?|ppt|rain\w*|rr|rsk|snow\w*|snwd|swe|sun\w*|tsun|rhum|rh"
    r"|hum\w*|dew\w*|dwpt|wind\w*|w(spd|dir|dsp|pgt|s|d)|gust|m?slp?|e[tv]o?|evap\w*|cloud\w*|rad\w*"
    r"|discharge|flow|level|stage|pm(10|25?)|o3|no[2x]|so2|co2?|values?|obs\w*|chuva|lluvia|pluie"
    r"|niederschlag\w*|nederb\w*|neerslag|max\w*|min\w*|mean|avg|average"
    r"|\w*([気氣气][温溫圧]|降水|[風风]速|[湿濕]度|數值|기온|강수)\w*"
)
_QUALIFIER = re.compile(
    r"daily|hourly|monthly|total|sum|air|relative|speed|depth|mm|deg\w*|\d+m?|."
    r"|soil|ground|water|surface"
)
_IS_UNIT = re.compile(
    r"(?i)[°℃%/]|^(deg.*|[cfk]|[cmk]?m|in(ches)?|[hk]?pa|mb|k(no)?ts?|h(ou)?r?s?)$"
)


def _headings_are_variables(headings: Mapping[Hashable, str]) -> bool:
    """Return whether the headings name weather variables, by their words or their units."""
    units = {x for name, unit in headings.items() for x in (unit, *bracketed(name))}
    if sum(bool(_IS_UNIT.search(unit)) for unit in units) > 1:
        return True
    words = [plain_name(name).split("_") for name in headings]
    quantities = [frozenset(filter(_QUANTITY.fullmatch, each)) for each in words]
    pure = [
        bool(found) and all(x in found or _QUALIFIER.fullmatch(x) for x in each)
        for each, found in zip(words, quantities, strict=True)
    ]
    differ = len(set(filter(None, quantities))) > 1
    return all(pure) or (differ and 2 * sum(map(bool, quantities)) >= len(words))


def _look_like_ids(headings: Collection[Hashable]) -> bool:
    """Return whether the headings are numbers with a shared prefix, or long numbers."""
    found = [re.fullmatch(r"(\D*\d?[A-Z]*)(\d[\d-]*)", as_text(name)) for name in headings]
    if not found or not all(found):
        return False
    parts = [x.groups() for x in found if x]
    plain = {re.sub(r"\d", "", prefix) for prefix, _ in parts}
    return len(plain) == 1 or all(len(digits) >= 4 for _, digits in parts)


def _shows_one_station(part: TableSeries, station_list: StationList | None) -> bool:
    """Return whether the file's preamble, labels or name say that it holds one station."""
    in_preamble = not {"id", "name", "lat"}.isdisjoint(part.preamble.station)
    in_name = station_list is not None and bool(_listed_stations_in_name(part.where, station_list))
    return in_preamble or bool(part.labels) or in_name


def _warn_read_as_variables(where: str, names: Collection[Hashable]) -> None:
    warn(
        f"{where} has no station ids, so {listing(names)} may be stations or the variables of one "
        "station. They were read as variables. If they are stations, name their variable, as with "
        "name='rain'."
    )


def _columns_are_stations(
    parts: Sequence[TableSeries],
    options: ReadOptions,
    station_list: StationList | None,
    from_file: bool,
) -> bool:
    """Return whether the columns are stations, and not the variables of one station.

    The evidence is weighed from the strongest to the weakest.
    """
    headings = {name: unit for part in parts for name, unit in part.headings.items()}
    read = {as_text(name) for part in parts for name in part.values if name in headings}
    known = [name for name in read if station_list is not None and name in station_list]
    if not headings or any(part.one_station for part in parts):
        return False
    if read and len(known) == len(read):
        return True
    names_its_station = from_file and any(_shows_one_station(part, station_list) for part in parts)
    # name= usually confirms a wide table, but may instead rename each file's one variable.
    renames = all(len(part.values) == 1 for part in parts) and (
        options.several_files or names_its_station
    )
    if options.name != DEFAULT_NAME and not renames:
        return True
    if _headings_are_variables(headings):
        return False
    # One column that was asked for by name is a variable, unless it is plainly an id.
    lone = options.values is not None and len(read) == 1 and not re.search(r"^\d|\d{4}", min(read))
    if _look_like_ids(headings) and not lone:
        return True
    if names_its_station or (options.renamed and not known):
        return False
    if options.values is not None and not known and (lone or not options.several_files):
        if len(read) > 1:
            _warn_read_as_variables(parts[0].where, parts[0].values)
        return False
    if known or (station_list is not None and not options.several_files):
        return bool(known) or len(station_list or ()) > 1
    if options.several_files:
        own = [set(map(plain_name, part.headings)) for part in parts]
        return len(parts) > 1 and sum(map(len, own)) == len(set().union(*own))
    if len(headings) > 1 and not parts[0].repeated:
        one = "put its path in a list" if from_file else "add a column: frame.assign(station='A')"
        warn(
            f"{parts[0].where} has no station ids, so {listing(headings)} may be stations or the "
            "variables of one station. They were read as stations. To confirm that, name their "
            f"variable, as with name='rain'; if it is one station, {one}."
        )
    return True


def _split_by_station(
    part: TableSeries, name: str, station_list: StationList | None
) -> list[TableSeries]:
    """Return one series for each column of a wide table, with the heading as its id."""
    if part.repeated:
        raise part.repeated
    names = [
        x
        for x in part.values
        if x in part.headings or (station_list is not None and x in station_list)
    ]
    station, ids = number_stations(Column.of("header", names, part.where))
    repeated = np.bincount(station) > 1
    if repeated.any():
        raise InputError(
            f"{part.where} has the duplicate stations {listing(ids[repeated])}. Give each once."
        )
    left_out = [*part.text, *part.metadata, *(x for x in part.values if x not in names)]
    blank = replace(part, metadata={}, text=left_out, preamble=type(part.preamble)())
    return [
        replace(
            blank, ids=ids[i : i + 1], values={name: part.values[x]}, units={name: part.units[x]}
        )
        for i, x in enumerate(names)
    ]


def _warn_if_years_of_a_wide_table(
    parts: Sequence[TableSeries], station_list: StationList | None
) -> None:
    """Warn if several files that were read as one station may be periods of a wide table."""
    first = parts[0]
    alone = len(pd.unique(np.concatenate([part.ids for part in parts]))) == 1
    sure = first.one_station or _shows_one_station(first, station_list)
    several_files_and_columns = min(len(parts), len(first.headings)) > 1
    if (
        alone
        and several_files_and_columns
        and not (sure or _headings_are_variables(first.headings))
    ):
        _warn_read_as_variables(first.where, first.headings)


def with_station_ids(
    parts: Sequence[TableSeries],
    options: ReadOptions,
    station_list: StationList | None,
    from_file: bool,
) -> list[TableSeries]:
    """Return the series, each with its ids. A wide table becomes one series for each station."""
    nameless = [part for part in parts if not len(part.ids)]
    if not nameless:
        return list(parts)
    if _columns_are_stations(nameless, options, station_list, from_file):
        split = (
            [x] if len(x.ids) else _split_by_station(x, options.name, station_list) for x in parts
        )
        return [series for each in split for series in each]
    for part, text in zip(
        nameless, _infer_station_ids(nameless, station_list, from_file), strict=True
    ):
        part.ids = np.array([text])
        if options.name != DEFAULT_NAME and len(part.values) == 1:
            (own,) = part.values
            part.values = {options.name: part.values[own]}
            part.units = {options.name: part.units[own]}
    if not options.renamed:
        _warn_if_years_of_a_wide_table(nameless, station_list)
    return list(parts)
