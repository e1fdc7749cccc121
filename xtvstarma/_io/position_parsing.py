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
# Only after minutes that are marked "m" is an "s" the seconds' mark, and not the south.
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
    """Matches the whole of a latitude or a longitude in a line of text."""
    side = rf"(?:{_HEMISPHERE[role]})"
    after = rf"(?:\s*{side}(?![^\W\d])|\s*\({side}\)|[,;] ?{side}(?=[\s,;]*$))"
    if with_hemisphere:
        return rf"(?i:{_UNSIGNED_ANGLE}{after})"
    return rf"(?i:{side} ?{_UNSIGNED_ANGLE}|[-+−]?{_UNSIGNED_ANGLE}{after}?)"


def _hemisphere_sign(side: str, heading: str) -> float:
    if side.lower() == "o":
        return 1 if re.search("l(ä|ae?)nge|lengte", heading.lower()) else np.nan
    return -1 if _SOUTH_OR_WEST.fullmatch(side) else 1


def _heading_sign(heading: str) -> float:
    """As "Lat °S" counts southwards; "Lat (N/S)" and "Lon (west is negative)" do not."""
    if (role := position_role(heading)) is None or re.search(r"(?i)neg|minus|[(\s][-−]", heading):
        return 1
    words = re.findall(r"[^\W\d_º]+(?:['’]s)?", re.sub(r"(?i)deg(rees?)?|m\W*s+\b", " ", heading))
    signs = [
        _hemisphere_sign(x, heading)
        for x in words
        if re.fullmatch(_HEMISPHERE[role], x, re.IGNORECASE)
    ]
    return 1 if 1 in signs or not signs else signs[0]


def parse_angle(text: str, heading: str = "") -> float | None:
    """Signed degrees; NaN if they may be east or west; None if the text is no angle.

    >>> [parse_angle(x) for x in ("-000:30:00", "52°15'N", "413000S", "6,5 west", "52:75", "7 O")]
    [-0.5, 52.25, -41.5, -6.5, None, nan]
    >>> parse_angle("33 deg 57 min", "Latitude (S)")
    -33.95
    """
    text = _PACKED_ANGLE.sub(
        lambda found: ":".join(filter(None, found.groups())), text.strip(), count=1
    )
    if not (found := _ANGLE.fullmatch(text)):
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
    parsed, heading = NumberFormat(".", missing).parse(column), str(column.name)
    values, bad = parsed.values, parsed.bad
    if (sign := _heading_sign(heading)) != 1 and (values < 0).any() and (values > 0).any():
        column.refuse(
            values < 0,
            "is negative, though the heading names a side and others are positive. Call the "
            f"column {position_role(heading)!r}, with the south and the west negative.",
        )
    known, values = ~np.isnan(values), np.where(values > 0, sign * values, values)
    if column.cells.dtype.kind not in "biuf":
        codes, texts = column.distinct
        angles = [parse_angle(text, heading) for text in texts]
        read = np.array([x is not None for x in angles])[codes] & (bad | known)
        if (bad := (bad & ~read) | np.isinf(values)).any():
            column.refuse(bad, "is not a position, such as 52.25, 52:15:00 or 52°15'N. Mend it.")
        known, values = known | read, np.where(read, np.array(angles, float)[codes], values)
    if (doubtful := known & np.isnan(values)).any():
        column.refuse(doubtful, f"{AMBIGUOUS_HEMISPHERE} Write E or W in its place.")
    return values


def with_hemispheres(table: Table) -> Table:
    """With each column of hemispheres, such as "lat_hem", joined to its positions."""
    for sides in [x for x in table if _HEMISPHERE_HEADING.fullmatch(plain_name(x.name))]:
        for at, column in enumerate(table):
            role = position_role(column.name) if column is not sides else None
            if role and all(
                re.fullmatch(_HEMISPHERE[role], x, re.IGNORECASE) for x in sides.sample
            ):
                size, side = column.texts, sides.texts
                cells = np.where(np.isin(size, ["", "nan"]), "", np.char.add(size, side))
                table = table.without([])
                table.columns[at] = Column(column.name, table.origin, cells, column.position)
                table = table.without([sides])
                break
    return table
