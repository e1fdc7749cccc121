"""Parse latitudes and longitudes, in decimals or in degrees, minutes and seconds."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from .column_headings import HEMISPHERES, plain_name, position_role
from .number_parsing import NumberFormat
from .raw_table import Column, Table

AMBIGUOUS_HEMISPHERE = "may be east or west, since 'O' is short for both Ost and oeste."
_DECIMAL = r"\d+(?:[.,]\d+)?"
_MINUTES_OR_SECONDS = r"\d\d?(?:[.,]\d+)?(?!\d)"
_HEMISPHERE = {role: "|".join(sides) for role, sides in HEMISPHERES.items()}
_ANY_HEMISPHERE = "|".join(_HEMISPHERE.values())
_SOUTH_OR_WEST = re.compile("|".join(sides[1] for sides in HEMISPHERES.values()), re.IGNORECASE)
# An "s" marks the seconds only after minutes that are marked "m". Elsewhere it means south.
_UNSIGNED_ANGLE = (
    rf"(?:{_DECIMAL}\s*(?:d|°|º)\s*{_MINUTES_OR_SECONDS}\s*m\s*{_MINUTES_OR_SECONDS}\s*(?-i:s)"
    rf"|\d+(?:\s*(?:[°º˚:]|deg(?:rees?)?\.?|d)\s*|\s+){_MINUTES_OR_SECONDS}(?!\s+m\b)"
    r"(?:\s*(?:['′’´]|min(?:utes?)?\.?|m(?![a-z]{2})))?"
    rf"(?:[\s:]*{_MINUTES_OR_SECONDS}(?:\s*(?:[\"″”]|['′’]{{2}}|sec(?:onds?)?\.?))?)?"
    rf"|(?:{_DECIMAL}|[.,]\d+)(?:\s*(?:[°º˚]|deg(?:rees?)?\.?|d\b))?)"
)
_ANGLE = re.compile(
    rf"({_ANY_HEMISPHERE})? ?([-+−]?) ?({_UNSIGNED_ANGLE})[\s,;]*\(?({_ANY_HEMISPHERE})?[.)]?", re.I
)
_PACKED_ANGLE = re.compile(r"(\d{2,3})(\d\d)(\d\d)?(?=[NSEW]$)")
_HEMISPHERE_HEADING = re.compile(
    r"(.+_)?(hem\w*|n_?s|e_?w)(_.+)?|(lat|lon)[a-z]*_(dir\w*|ref|side)"
)


def angle_pattern(role: str, *, with_hemisphere: bool = False) -> str:
    """Return a regular expression for a whole latitude or longitude within a line of text."""
    side = rf"(?:{_HEMISPHERE[role]})"
    after = rf"(?:\s*{side}(?![^\W\d])|\s*\({side}\)|[,;] ?{side}(?=[\s,;]*$))"
    if with_hemisphere:
        return rf"(?i:{_UNSIGNED_ANGLE}{after})"
    return rf"(?i:{side} ?{_UNSIGNED_ANGLE}|[-+−]?{_UNSIGNED_ANGLE}{after}?)"


def _hemisphere_sign(side: str, heading: str) -> float:
    """Return −1 for south or west, 1 for north or east, and NaN for an ambiguous "O".

    An "O" is east under a German or Dutch heading, but west in Spanish or French.
    """
    if side.lower() == "o":
        return 1 if re.search("l(ä|ae?)nge|lengte", heading.lower()) else np.nan
    return -1 if _SOUTH_OR_WEST.fullmatch(side) else 1


def _heading_sign(heading: str) -> float:
    """Return the sign that a heading gives to its unsigned angles.

    It is −1 for "Lat °S", but 1 for "Lat (N/S)" and "Lon (west is negative)".
    """
    role = position_role(heading)
    if role is None or re.search(r"(?i)neg|minus|[(\s][-−]", heading):
        return 1
    words = re.findall(r"[^\W\d_º]+(?:['’]s)?", re.sub(r"(?i)deg(rees?)?|m\W*s+\b", " ", heading))
    signs = [
        _hemisphere_sign(x, heading)
        for x in words
        if re.fullmatch(_HEMISPHERE[role], x, re.IGNORECASE)
    ]
    return 1 if 1 in signs or not signs else signs[0]


def parse_angle(text: str, heading: str = "") -> float | None:
    """Return signed degrees; NaN if they may be east or west; or None if the text is no angle.

    >>> [parse_angle(x) for x in ("-000:30:00", "52°15'N", "413000S", "6,5 west", "52:75", "7 O")]
    [-0.5, 52.25, -41.5, -6.5, None, nan]
    >>> parse_angle("33 deg 57 min", "Latitude (S)")
    -33.95
    """
    text = _PACKED_ANGLE.sub(
        lambda found: ":".join(filter(None, found.groups())), text.strip(), count=1
    )
    found = _ANGLE.fullmatch(text)
    if not found:
        return None
    before, sign, size, after = found.groups()
    parts = [float(x.replace(",", ".")) for x in re.findall(r"\d*[.,]?\d+", size)]
    if max(parts[1:], default=0) > 60 or (parts[1:] and parts[0] % 1):
        return None
    value = sum(part / 60**i for i, part in enumerate(parts))
    if sign in ("-", "−"):
        return -value
    side = after or before
    return value * (_hemisphere_sign(side, heading) if side else _heading_sign(heading))


def parse_degrees(column: Column, missing: Collection[object] = ()) -> np.ndarray:
    """Return a column of latitudes or longitudes as signed degrees, with NaN for gaps."""
    parsed = NumberFormat(".", missing).parse(column)
    heading = str(column.name)
    values = parsed.values
    bad = parsed.bad
    sign = _heading_sign(heading)
    if sign != 1 and (values < 0).any() and (values > 0).any():
        column.refuse(
            values < 0,
            "is negative, though the heading names a side and others are positive. Call the "
            f"column {position_role(heading)!r}, with the south and the west negative.",
        )
    known = ~np.isnan(values)
    values = np.where(values > 0, sign * values, values)
    if column.cells.dtype.kind not in "biuf":
        codes, texts = column.distinct
        angles = [parse_angle(text, heading) for text in texts]
        read = np.array([x is not None for x in angles])[codes] & (bad | known)
        bad = (bad & ~read) | np.isinf(values)
        if bad.any():
            column.refuse(bad, "is not a position, such as 52.25, 52:15:00 or 52°15'N. Mend it.")
        known = known | read
        values = np.where(read, np.array(angles, float)[codes], values)
    doubtful = known & np.isnan(values)
    if doubtful.any():
        column.refuse(doubtful, f"{AMBIGUOUS_HEMISPHERE} Write E or W in its place.")
    return values


def with_hemispheres(table: Table) -> Table:
    """Return the table with each column of hemispheres, such as "lat_hem", joined to its angles."""
    for sides in [x for x in table if _HEMISPHERE_HEADING.fullmatch(plain_name(x.name))]:
        for at, column in enumerate(table):
            role = position_role(column.name) if column is not sides else None
            if role and all(
                re.fullmatch(_HEMISPHERE[role], x, re.IGNORECASE) for x in sides.sample
            ):
                size = column.texts
                side = sides.texts
                cells = np.where(np.isin(size, ["", "nan"]), "", np.char.add(size, side))
                table = table.without([])  # This makes a copy, so the caller's table is unchanged.
                table.columns[at] = Column(column.name, table.origin, cells, column.position)
                table = table.without([sides])
                break
    return table
