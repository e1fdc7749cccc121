"""What a heading says about its column, in the languages that weather services write.

This module recognises units, and the headings of times, ids, positions and flags. It also finds the
column that the user names in an argument.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Hashable, Iterable
from enum import IntEnum
from functools import lru_cache

from .._numerics.checks import InputError, as_text, listing
from .._panel.cf.unit_parsing import spelled
from .._panel.cf.units import conversion
from .._panel.discovery import USUAL_NAMES
from .input_files import NoSeriesError
from .raw_table import Column, Table

_BRACKETED = re.compile(r"[(\[]([^)\]]*)[)\]]")
_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]*\d)\s?((?:[°º]|deg) ?[CF]|[°℃℉%]|(?<=\s)[CFKm]|[cmk]m|in(?:Hg)?|ft|[hk]?Pa"
    r"|mb(?:ar)?|mph|kts?|pp[mb]|[a-zA-Zµμ]{1,3}[23²³]?/[a-z]{1,3}[23²³]?)"
)


def bracketed(name: Hashable) -> list[str]:
    """Return the texts that a heading has in round or square brackets."""
    return _BRACKETED.findall(as_text(name))


def split_unit(cell: str) -> tuple[str, str]:
    """Return a cell's number and its unit as texts, or else the whole cell and "".

    >>> split_unit("16.9 °C"), split_unit("45s")
    (('16.9', '°C'), ('45s', ''))
    """
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, "")


def stated_unit(text: str) -> str:
    """Return the unit in a cell under a heading, or "" if it is a format such as "14n"."""
    text = text.strip("()[] ")
    return "" if re.fullmatch(r"\d+[nsd]|\W?(?<![%°℃℉])", text) else text


@lru_cache(maxsize=2**8)
def same_unit(a: str, b: str) -> bool | None:
    """Return whether two units are the same, or None if that cannot be told.

    It cannot be told if they are spelt differently, and either is unknown or they measure different
    quantities.
    """
    if a.casefold().split() == b.casefold().split():
        return True
    if not spelled(b)[0]:  # Nothing can be converted to a unit of size zero, such as "0 cm".
        return spelled(a) == spelled(b)
    scale_and_offset = conversion(a, b)
    return None if scale_and_offset is None else scale_and_offset == (1, 0)


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


TIME_HEADINGS = frozenset(USUAL_NAMES["time"] - {"t"} | {"date_time", "datum", "fecha"})
CALENDAR_HEADINGS = {
    "year": _words("year yr yyyy yy jahr annee ano anno jaar ar vuosi rok aaaa 年"),
    "month": _words(
        "month mnth mth mo mm mon monat mois mes mese maand manad kuukausi kk mesic 月"
    ),
    "day": _words("day dy dd tag jour dia giorno dag paiva pv den 日"),
    "doy": _words("doy day_of_year dayofyear yday jday julian_day"),
    "week": _words("week wk iso_week isoweek woche kalenderwoche semaine semana settimana"),
    "quarter": _words("quarter qtr quartal trimestre kwartaal kvartal"),
}
HOUR_HEADINGS = _words(
    "hour hr hh hh24 hora heure stunde uur ora time tid zeit uhrzeit klo aika hhmm hrmn hrmin 時"
)
MINUTE_HEADINGS = _words("mm mn min")
_STATION = "stations?|stn|sta|stat|site|gauge|gage|poste|estacion|estacao|stazione|stasjon|asema"
_ID = "id|identifier|no|nr|num|numer|number|nummer|numero|code|codigo|cod|abbr"
_NAME = "name|namn|navn|naam|nom|nome|nombre"
_OF = "_?(d[aeiou]_?(la_?)?)?"
_OTHER_ID = re.compile(
    rf"(.+_)?({_STATION}|climate|wmo|location)_?({_ID})|({_ID}){_OF}({_STATION})"
    r"|indicativo|codigo|wmo|wban|usaf|icao|fmisid|stid|stasjon|station_location"
)
_OTHER_NAME = re.compile(
    rf"({_STATION})_?({_NAME})|({_NAME})(_usuel|{_OF}({_STATION}))?|(.+_)?({_STATION})|.+asema"
)
_OTHER_PLACE = re.compile(
    r"(?<![a-z])(next|near(est|by)|closest|neighbou?r\w*|(up|down)stream|previous|former|old|parent"
    r"|reference|paired|backup|replace\w*|other)(?![a-z])"
)
_QUALIFIED_STATION = re.compile(
    rf"(?!(weather|climate|met\w*|wmo|{_ID}|{_NAME})_).+_({_STATION}|location).*"
)
# The words for the positive and for the negative hemisphere. An "O" may be east or west.
HEMISPHERES = {
    "lat": ("north|norte|noord|nord|nb|n", "south(?:ern)?|s[uüy]d|sur|sul|zuid|zb|s"),
    "lon": ("east|l?este|est|o?ost|[öø]st|ol|[eoöø]", "western|[wv]est|väst|o[uv]est|oeste|wl|w"),
}
_POSITION_WORDS = {
    "lat": "lat|latitud|latitude|latitudine|(geo)?breite",
    "lon": "lon|long|lng|longitud|longitude|longitudine|(geo)?lae?nge",
}
_POSITION = {
    role: re.compile(
        rf"(.+_)?({names})(_(dd|dec|decimal|wgs_?84|(deg|degrees?|º)?({'|'.join(HEMISPHERES[role])})?))*"
    )
    for role, names in _POSITION_WORDS.items()
}
_ELEVATION = re.compile(
    r"(stations?_?)?(elevation|elev|altitude?|alti?|height|hght|hoe?he|hojd)(_m)?"
)
_FLAG = re.compile(
    r"(.+_)?(flags?|[mqs]flag|qc|qa|qf|quality|qualitaet|qualite|kvalitet|attributes|cd)(_.+)?"
    r"|.*(品質|均質).*"
)
_SHORT_FLAG = re.compile(r"qn?_(.+)|qn|ind")
_ROW_NUMBER = _words("unnamed_0 index row rownum record rec no nr n obs id objectid fid")


class IdHeading(IntEnum):
    """The kinds of heading that name stations, from the surest (lowest) to the least sure."""

    STATION_ID = 0
    STATION = 1
    ID = 2
    NAME = 3
    OTHER_ID = 4
    OTHER_NAME = 5


_ID_HEADINGS: dict[IdHeading, Collection[str]] = {
    IdHeading.STATION_ID: _words(
        "station_id stationid site_id station_code station_no station_number"
    ),
    IdHeading.ID: _words("id code"),
    IdHeading.STATION: USUAL_NAMES["id"],
    IdHeading.NAME: _words("station_name site_name name location"),
}


@lru_cache(maxsize=2**12, typed=True)
def plain_name(name: Hashable) -> str:
    """Return a heading without its case, its accents, its punctuation and its units.

    >>> plain_name(" Station ID"), plain_name("Latitude (°N)"), plain_name("Année")
    ('station_id', 'latitude', 'annee')
    """
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", as_text(name).lower()))
    return re.sub(r"\W+", "_", re.sub(r"[(\[].*[)\]]", "", text)).strip("_")


@lru_cache(maxsize=2**12)
def id_heading_rank(name: Hashable) -> IdHeading | None:
    """Return how surely a heading is that of station ids or names, or None if it is not."""
    plain = "" if names_other_place(name) else plain_name(name)
    for rank, names in _ID_HEADINGS.items():
        if plain in names:
            return rank
    if _OTHER_ID.fullmatch(plain):
        return IdHeading.OTHER_ID
    return IdHeading.OTHER_NAME if _OTHER_NAME.fullmatch(plain) else None


@lru_cache(maxsize=2**12)
def position_role(name: Hashable) -> str | None:
    """Return "lat" or "lon" if the heading is one of those, and otherwise None."""
    plain = "" if names_other_place(name) else plain_name(name)
    for role, kind in (("lat", "latitude"), ("lon", "longitude")):
        if plain in USUAL_NAMES[kind] or _POSITION[role].fullmatch(plain):
            return role
    return None


def may_be_id_heading(name: Hashable) -> bool:
    """Return whether a heading could be that of ids of any kind, as "Agent Number" could."""
    ends_like_id = re.fullmatch(rf"(.+_)?({_ID})|.+(nummer|number|nr|code)", plain_name(name))
    return id_heading_rank(name) is not None or (bool(ends_like_id) and not names_other_place(name))


def names_other_place(name: Hashable) -> bool:
    """Return whether a label speaks of another place, as "Next downstream station" does."""
    return bool(_OTHER_PLACE.search(as_text(name).lower()))


def is_qualified_station(name: Hashable) -> bool:
    """Return whether an unknown word says which station is meant, as in "Sister station"."""
    return bool(_QUALIFIED_STATION.fullmatch(plain_name(name)))


def is_elevation(name: Hashable) -> bool:
    return bool(_ELEVATION.fullmatch(plain_name(name)))


@lru_cache(maxsize=2**12)
def is_flag(name: Hashable, beside: tuple[Hashable, ...] | None = None) -> bool:
    """Return whether a heading is that of a quality flag.

    A heading such as "Q_TG" might be a station's. So if the other headings are given in ``beside``,
    it counts as a flag only when "TG" is among them.
    """
    short = _SHORT_FLAG.fullmatch(plain_name(name))
    if short and (beside is None or short[1] in map(plain_name, beside)):
        return True
    return bool(_FLAG.fullmatch(plain_name(name)))


def may_number_rows(name: Hashable) -> bool:
    return plain_name(name) in _ROW_NUMBER or not plain_name(name)


def describes_station(name: Hashable) -> bool:
    return is_elevation(name) or id_heading_rank(name) is not None


@lru_cache(maxsize=2**12)
def is_key_heading(name: str) -> bool:
    """Return whether a cell is the heading of a time, a position or an id.

    Such a cell marks its line as a header.
    """
    plain = plain_name(name)
    when = (
        plain in TIME_HEADINGS
        or plain in CALENDAR_HEADINGS["year"]
        or plain in ("yyyymmdd", "aaaammjj")
    )
    return (
        when
        or position_role(name) is not None
        or id_heading_rank(name) not in (None, IdHeading.OTHER_NAME)
    )


def columns_called(columns: Iterable[Column], names: Collection[str]) -> list[Column]:
    """Return the columns whose `plain_name` is among ``names``."""
    return [column for column in columns if plain_name(column.heading) in names]


def matches_heading(given: Hashable, heading: Hashable, units: str = "") -> bool:
    """Return whether a name that the user gave stands for a heading.

    The name may leave out the heading's bracketed units, but may not give different ones.
    """
    if as_text(given) == as_text(heading):
        return True
    if not plain_name(given) or plain_name(given) != plain_name(heading):
        return False
    own_units = bracketed(heading) or list(filter(None, [stated_unit(units)]))
    return not own_units or all(any(same_unit(x, y) for y in own_units) for x in bracketed(given))


def at_most_one(found: list[Column], option: str) -> Column | None:
    """Return the one column found, or None. If there are several, ask for ``option``."""
    if len(found) > 1:
        raise InputError(
            f"In {found[0].origin.where}, the {option} could be any of "
            f"{listing(x.name for x in found)}. Say which, as in {option}={found[0].name!r}."
        )
    return found[0] if found else None


def require_unrepeated(
    columns: Iterable[Column], table: Table, twins_allowed: bool = False
) -> None:
    """Refuse any of ``columns`` whose heading occurs twice in the table.

    With ``twins_allowed``, two columns may share a heading if their samples are equal.
    """
    firsts = {x.heading: x for x in reversed(table.columns)}
    copies = [x for x in table if x is not firsts[x.heading]]
    repeated = {
        x.heading for x in copies if not twins_allowed or x.sample != firsts[x.heading].sample
    }
    found = [x.heading for x in columns if x.heading in repeated]
    if found:
        raise InputError(
            f"In {table.where}, the columns {listing(dict.fromkeys(found))} are duplicates. Give "
            f"each its own name, as with columns={list(table.origin.names)}."
        )


def find_column(table: Table, option: str, name: Hashable) -> Column | None:
    """Return the column that the user names, exactly or without its case and units, or None."""
    if not isinstance(name, Hashable):
        raise InputError(f"{option}= takes the name of a column, not {name!r:.60}.")
    exact = [x for x in table if x.name == name or as_text(x.name) == as_text(name)]
    if exact:
        return exact[0]
    return at_most_one([x for x in table if matches_heading(name, x.heading, x.units)], option)


def not_a_column(table: Table, option: str, name: Hashable) -> NoSeriesError:
    return NoSeriesError(
        f"{option}={name!r} is not a column of {table.where}. Choose from "
        f"{listing(table.names, 40)}."
    )


def require_column(table: Table, option: str, name: Hashable) -> Column:
    """Return the column that the user names, which must exist."""
    found = find_column(table, option, name)
    if found is None:
        raise not_a_column(table, option, name)
    return found


def position_columns(table: Table, lat: Hashable | None, lon: Hashable | None) -> dict[str, Column]:
    """Return the columns under the keys "lat" and "lon", or an empty dict if either is lacking."""
    found = {}
    for role, kind, given in (("lat", "latitude", lat), ("lon", "longitude", lon)):
        if given is not None:
            found[role] = require_column(table, role, given)
            continue
        usual = at_most_one(columns_called(table, USUAL_NAMES[kind]), role)
        candidates = [usual] if usual else [x for x in table if position_role(x.name) == role]
        if len(candidates) == 1:
            found[role] = candidates[0]
    return found if len(found) == 2 else {}
