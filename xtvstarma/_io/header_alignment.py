"""Check that a header's names stand over the columns that they name.

One spare delimiter, or one name too many, moves every later name on to its neighbour's values.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence

from .._numerics.checks import InputError, listing, warn
from .row_splitting import TableBody


def spare_headings(
    names: Sequence[Hashable], samples: Sequence[Sequence[str]], body: TableBody
) -> list[int]:
    """Return the positions of the blank headings that stand for no column.

    ``samples`` has some cells of each column. Where the names may be out of line in some other way,
    the file is refused or warned of.
    """
    width = int(body.widths.max())
    filled = [at for at, cells in enumerate(samples) if any(x.strip() for x in cells)]
    blank = [at for at, name in enumerate(names) if name == ""]
    named = [name for name in names if name != ""]
    if blank and len(named) == width < len(names):
        return blank
    unnamed = [at for at in blank if at in filled and at > 0]
    unreached = [name for name in names[width:] if name != ""]
    remedy = (
        f"Give the {width} columns their names in order with columns=[...], or use "
        f"{body.pandas_route()}."
    )
    if unnamed and (unreached or filled[-1] < len(names) - 1):
        raise InputError(
            f"In {body.where}, the header does not line up with the rows: column {unnamed[0] + 1} "
            f"has values and no name, and {names[-1]!r} has no values. {remedy}"
        )
    if unreached:
        warn(
            f"In {body.where}, the header has {len(names)} names and no row has more than {width} "
            f"cells, so {listing(unreached)} was taken to be empty. If it is another name that has "
            f"no column, those after it are on the wrong values. {remedy}"
        )
    for at in unnamed:
        if any(re.fullmatch(r"\s*-?\d+[.,]\d+\s*", cell) for cell in samples[at]):
            warn(
                f"In {body.where}, column {at + 1} has measurements and no name, so the names "
                f"after it may be on the wrong values. {remedy}"
            )
            break
    return []
