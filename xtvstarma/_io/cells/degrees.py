"""Latitudes and longitudes, in decimals or in degrees, minutes and seconds."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from .numbers import Spelling
from .table import Column

_PART = r"\d+(?:[.,]\d+)?"
_ANGLE = re.compile(
    rf"([NSEW]?) ?([-+−]?) ?({_PART}|[.,]\d+)(?:\s*(?:[°º˚:d ]|deg)\s*"
    rf"(?:({_PART})\s*['′’:m ]?\s*(?:({_PART})\s*(?:[\"″”s]|'')?)?)?)?\s*([NSEW]?)"
)
_PACKED = re.compile(r"(\d{2,3})(\d\d)(\d\d)?(?=[NSEW]$)")
_REVERSED = re.compile(r"[(\[](°|deg\w*)?[ _]?(w|west|s|south)[)\]]", re.IGNORECASE)


def angle(text: str) -> float | None:
    """Signed degrees, or None.

    >>> [angle(x) for x in ("-000:30:00", "52°15'N", "413000S", "6,5 W", "52:75")]
    [-0.5, 52.25, -41.5, -6.5, None]
    """
    text = _PACKED.sub(lambda found: ":".join(filter(None, found.groups())), text.strip(), count=1)
    if not (found := _ANGLE.fullmatch(text)):
        return None
    before, sign, *parts, after = found.groups()
    whole, minutes, seconds = (float((x or "0").replace(",", ".")) for x in parts)
    if max(minutes, seconds) > 60 or (parts[1] and whole % 1):
        return None
    negative = sign in ("-", "−") or before + after in ("S", "W")
    return (whole + minutes / 60 + seconds / 3600) * (-1 if negative else 1)


def degrees(column: Column, missing: Collection[object] = ()) -> np.ndarray:
    _, values, bad, *_ = Spelling(".", missing).parse(column)
    if column.cells.dtype.kind not in "biuf":
        codes, texts = column.distinct
        angles = np.array([angle(text) for text in texts], float)[codes]
        read = ~np.isnan(angles) & (bad | ~np.isnan(values))
        if (bad := (bad & ~read) | np.isinf(values)).any():
            column.refuse(bad, "is not a position, such as 52.25, 52:15:00 or 52°15'N. Mend it.")
        values = np.where(read, angles, values)
    counted_backwards = _REVERSED.search(str(column.name)) and not (values < 0).any()
    return -values if counted_backwards else values
