"""Units as tables write them: in headings, under them, and after numbers."""

from __future__ import annotations

import re
from collections.abc import Hashable
from functools import lru_cache

from ..._core.text import as_text
from ..._panel.cf.units import conversion, spelled

_BRACKETED = re.compile(r"[(\[]([^)\]]*)[)\]]")
_WITH_UNIT = re.compile(
    r"([-+−]?[\d.,]*\d)\s?((?:[°º]|deg) ?[CF]|[°℃℉%]|(?<=\s)[CFKm]|[cmk]m|in(?:Hg)?|ft|[hk]?Pa"
    r"|mb(?:ar)?|mph|kts?|pp[mb]|[a-zA-Zµμ]{1,3}[23²³]?/[a-z]{1,3}[23²³]?)"
)


def bracketed(name: Hashable) -> list[str]:
    return _BRACKETED.findall(as_text(name))


def split_unit(cell: str) -> tuple[str, str]:
    """A number and its unit, if the cell is those.

    >>> split_unit("16.9 °C"), split_unit("45s")
    (('16.9', '°C'), ('45s', ''))
    """
    found = _WITH_UNIT.fullmatch(cell)
    return (found[1], found[2]) if found else (cell, "")


def stated_unit(text: str) -> str:
    """The unit in a cell under a heading, where a format such as "14n" may stand instead."""
    text = text.strip("()[] ")
    return "" if re.fullmatch(r"\d+[nsd]|\W?(?<![%°℃℉])", text) else text


@lru_cache(maxsize=2**8)
def same_unit(a: str, b: str) -> bool | None:
    """None if they are spelt differently, and either is unknown or of another kind."""
    if a.casefold().split() == b.casefold().split():
        return True
    if not spelled(b)[0]:  # a depth of 0 cm
        return spelled(a) == spelled(b)
    return None if (found := conversion(a, b)) is None else found == (1, 0)
