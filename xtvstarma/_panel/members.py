"""The members of an ensemble: one for each label of some dimensions beside the stations and time.

Models, scenarios and pressure levels are members too. ``Members.each`` runs a function on all of
them, and gives each of its warnings once.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError, as_text, collected_warnings, listing, warn
from ..weights import Upwind
from .panel import Data, ExtraDimensionsError, Layout

Item = TypeVar("Item")
Result = TypeVar("Result")

# Results list these events along a dimension with no labels. The members' lists are stacked, and a
# coordinate such as ``step_member`` says whose each row is.
TABLES = ("step", "delay")
OWNER = "instance_of"  # the attribute by which such a coordinate names its dimension


@dataclass(frozen=True)
class Members:
    """All combinations of the labels along ``dims``, with the last dimension running fastest."""

    dims: tuple[Hashable, ...]
    labels: tuple[list[Any], ...]  # along each dimension
    coords: xr.Coordinates  # those that lie along these dimensions alone

    @classmethod
    def of(cls, obj: Data, dims: Sequence[Hashable]) -> Members:
        for dim in dims:
            if not obj.sizes[dim]:
                raise InputError(f"The dimension {dim!r} is empty. Check your selection.")
        stacked = [dim for dim in dims if isinstance(obj.indexes.get(dim), pd.MultiIndex)]
        held = obj.coords.to_dataset().reset_index(stacked).coords.variables
        coords = {name: v for name, v in held.items() if v.dims and set(v.dims) <= set(dims)}
        labels = tuple(obj[dim].values.tolist() for dim in dims)
        return cls(tuple(dims), labels, xr.Coordinates(coords).copy(deep=True))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.labels))

    @property
    def selections(self) -> list[dict[Hashable, int]]:
        """What ``isel`` takes to give each member."""
        numbers = itertools.product(*map(range, self.shape))
        return [dict(zip(self.dims, each, strict=True)) for each in numbers]

    def select(self, value: Any, selection: dict[Hashable, int]) -> Any:
        """One member's part of any argument. What lacks the members' dimensions serves them all."""
        if type(value) in (list, tuple):
            return type(value)(self.select(item, selection) for item in value)
        if type(value) is dict:
            return {key: self.select(item, selection) for key, item in value.items()}
        if isinstance(value, Upwind):
            return replace(value, velocity=self.select(value.velocity, selection))
        if not isinstance(value, Data):
            return value
        own = {
            dim: self._position(value, dim, i) for dim, i in selection.items() if dim in value.dims
        }
        stacked = [dim for dim in own if isinstance(value.indexes.get(dim), pd.MultiIndex)]
        return own_rows((value.reset_index(stacked) if stacked else value).isel(own))

    def _position(self, obj: Data, dim: Hashable, number: int) -> int:
        """Where a member stands in another object: by its label if both have labels."""
        ours, theirs = self.labels[self.dims.index(dim)], obj[dim].values.tolist()
        is_labelled = dim in obj.indexes and ours != list(range(len(ours)))
        if ours == theirs or (not is_labelled and len(ours) == len(theirs)):
            return number
        if not is_labelled or theirs.count(ours[number]) != 1:
            raise InputError(
                f"One argument has {listing(ours)} along {dim!r}, and another has "
                f"{listing(theirs)}. Select the same ones in both."
            )
        return theirs.index(ours[number])

    def label(self, number: int) -> Any:
        """A member's label, or a tuple of them if there are several dimensions."""
        positions = np.unravel_index(number, self.shape)
        labels = tuple(along[at] for along, at in zip(self.labels, positions, strict=True))
        return labels if len(labels) > 1 else labels[0]

    def named(self, which: Iterable[int]) -> str:
        """Words for these members, such as "member 'r1', 'r2'"."""
        shown = map(self.label, which)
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


def own_rows(obj: Any) -> Any:
    """A member that was selected from a joined result, with only its own rows of the tables."""
    if not isinstance(obj, xr.Dataset):
        return obj
    for table in (table for table in TABLES if table in obj.dims):
        owners = {name: x.attrs.get(OWNER) for name, x in obj.coords.items() if x.dims == (table,)}
        for name, dim in (
            (name, dim) for name, dim in owners.items() if dim and dim not in obj.dims
        ):
            if dim not in obj.coords:
                raise InputError(
                    f"This result lists the {table}s of every {dim}, and no longer says which "
                    "one it is. Select one without drop=True."
                )
            obj = obj.isel({table: obj[name].values == obj[dim].values}).drop_vars([name])
    return obj


def _without_particulars(message: str) -> str:
    """A message without its numbers."""
    return re.sub(r"-?\d[\d,.:T-]*", "", message)


def pooled_members(data: Data, pool: Any) -> Members:
    """The replicates that ``pool=`` names. Without it, the data is the only one."""
    if pool is None:
        return Members((), (), xr.Coordinates())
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


def without_member_labels(layout: Layout, members: Members) -> Layout:
    """One member's layout, for a result that holds for them all."""
    coords = {k: v for k, v in layout.stations.coords.items() if k not in members.coords}
    return replace(layout, stations=replace(layout.stations, coords=coords))


def require_members(n_members: int) -> None:
    if n_members < 2:
        raise InputError(
            "center='ensemble' removes the mean of two or more members. Name their dimension, as "
            "in pool='member', or use trend='smooth' for a single record."
        )
