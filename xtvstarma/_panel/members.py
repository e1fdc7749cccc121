"""The members of an ensemble: one for each label of some dimensions beside the stations and time.

Models, scenarios and pressure levels are members too. ``Members.each`` runs a function on all of
them, and gives each of its warnings once.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import xarray as xr

from .._numerics.checks import InputError, as_text, collected_warnings, listing, warn
from .panel import Data, ExtraDimensionsError, Layout

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Members:
    """All combinations of the labels along ``dims``, with the last dimension running fastest."""

    dims: tuple[Hashable, ...]
    labels: tuple[list[Any], ...]  # along each dimension

    @classmethod
    def of(cls, obj: Data, dims: Sequence[Hashable]) -> Members:
        for dim in dims:
            if not obj.sizes[dim]:
                raise InputError(f"The dimension {dim!r} is empty. Check your selection.")
        return cls(tuple(dims), tuple(obj[dim].values.tolist() for dim in dims))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def selections(self) -> list[dict[Hashable, int]]:
        """What ``isel`` takes to give each member."""
        numbers = itertools.product(*map(range, self.shape))
        return [dict(zip(self.dims, each, strict=True)) for each in numbers]

    def named(self, which: Iterable[int]) -> str:
        """Words for these members, such as "member 'r1', 'r2'"."""
        labels = list(itertools.product(*self.labels))
        shown = [labels[i] if len(self.dims) > 1 else labels[i][0] for i in which]
        return f"{' and '.join(map(as_text, self.dims))} {listing(shown)}"

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """The function of each member's item. An error or a warning says whom it concerns."""
        if not self.dims:
            return list(map(function, items))
        results = []
        # Warnings that differ only in their numbers are one warning: its first text, and members.
        heard: dict[str, tuple[str, list[int]]] = {}
        for number, item in enumerate(items):
            with collected_warnings() as messages:
                try:
                    results.append(function(item))
                except ExtraDimensionsError:
                    raise
                except InputError as error:
                    raise InputError(f"For {self.named([number])}: {error}") from error
            kinds = {_without_particulars(message): message for message in messages}
            for kind, message in kinds.items():
                heard.setdefault(kind, (message, []))[1].append(number)
        for message, numbers in heard.values():
            everyone = len(numbers) == len(results) > 1
            whom = f"every {' and '.join(map(as_text, self.dims))}" if everyone else ""
            warn(f"For {whom or self.named(numbers)}: {message}")
        return results


def _without_particulars(message: str) -> str:
    """A message without its numbers."""
    return re.sub(r"-?\d[\d,.:T-]*", "", message)


def pooled_members(data: Data, pool: Any) -> Members:
    """The replicates that ``pool=`` names. Without it, the data is the only one."""
    if pool is None:
        return Members((), ())
    dims = list(dict.fromkeys(pool)) if isinstance(pool, list | tuple) else [pool]
    unknown = [dim for dim in dims if not isinstance(dim, Hashable) or dim not in data.dims]
    if unknown or not dims:
        raise InputError(
            f"pool={pool!r} is not among the data's dimensions, which are {listing(data.dims)}. "
            "Name the one that holds the members, or leave pool out."
        )
    return Members.of(data, dims)


def require_replicates(members: Members, data: Data, layout: Layout) -> None:
    """Refuse to pool a dimension that holds the stations, or that the variable lacks."""
    positions = [
        data[name] for name in (layout.stations.lat, layout.stations.lon) if name in data.coords
    ]
    variable = data if isinstance(data, xr.DataArray) else data.get(layout.name)
    for dim in members.dims:
        if any(dim in position.dims for position in positions):
            raise InputError(
                f"pool={dim!r} names a dimension of the stations, and these are no replicates of "
                "each other. Leave pool out, or use regions= for one result from many stations."
            )
        if variable is not None and dim not in variable.dims:
            raise InputError(f"{layout.name!r} has no dimension {dim!r} to pool. Leave pool out.")
