"""Extra dimensions, for every verb: run it once for each member, and join the results.

A verb itself knows only stations and times. If its data has other dimensions, reading it raises an
``ExtraDimensionsError``, and the verb is then called for each member in turn. Every other argument
that has those dimensions is cut to the same member. A joined fit is taken apart in the same way.
"""

from __future__ import annotations

import html
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ._check.selection import Selection
from ._format.joining import joined
from ._format.parts import FitParts, is_blank, is_fit, member_dims
from ._numerics.checks import InputError, warn
from ._numerics.progress import Progress
from ._numerics.reuse import reusing
from ._panel.members import Members
from ._panel.panel import Data, ExtraDimensionsError

# These parts of a fit depend on the stations and times alone, and so are usually kept once.
_USUALLY_SHARED = (
    "components", "wavelets", "weight", "weight_space_lag", "weight_station", "weight_neighbor",
    "time_index", "station_index",
)  # fmt: skip
_ARRAY = "<array>"  # a DataArray's name while it is joined as a Dataset


class Verb(NamedTuple):
    """``run`` takes the object and a mapping of its other arguments."""

    run: Callable[[Data, dict[str, Any]], Any]
    defaults: dict[str, Any]
    describes_model: bool  # whether its result is the same for all the members of a pooled fit
    is_plot: bool


def for_each_member(verb: Verb, obj: Data, arguments: dict[str, Any]) -> Any:
    dims, name = member_dims(obj), None
    holder = obj
    if dims:
        members = Members.of(obj, dims)
        fits = (members.select(obj, selection) for selection in members.selections)
        first = next(
            (fit for fit in fits if not is_blank(fit)), members.select(obj, members.selections[0])
        )
        pooled = [dim for dim in dims if dim in (FitParts(first).record["pool"] or ())]
        if pooled and verb.describes_model:
            return for_each_member(verb, _one_of_the_pool(obj, pooled), arguments)
        if pooled and "seed" in verb.defaults:
            # The members have one model, so one seed would give them all the same weather.
            seed = np.random.default_rng(arguments.get("seed", verb.defaults["seed"]))
            arguments = arguments | {"seed": seed}
    else:
        try:
            return verb.run(obj, arguments)
        except ExtraDimensionsError as error:
            dims, name = list(error.dims), error.name
            holder = arguments.get("data") if is_fit(obj) else obj  # type: ignore[assignment]
            if verb.is_plot or not isinstance(holder, Data) or not set(dims) <= set(holder.dims):
                raise
    if verb.is_plot:
        raise InputError(
            f"This fit has the dimension {dims[0]!r}, and a plot shows one fit. Select one, as in "
            f"isel({dims[0]}=0)."
        )
    return _run_all(verb, obj, arguments, Members.of(holder, dims), name)


def _one_of_the_pool(fit: Data, pooled: Sequence[Hashable]) -> Data:
    """A pooled fit's first member that has values, without its labels."""
    members = Members.of(fit, pooled)
    has_values = fit["sigma2"].notnull()
    selection = max(members.selections, key=lambda x: bool(has_values.isel(x).any()))
    return fit.isel(selection, drop=True)


def _run_all(
    verb: Verb, obj: Data, arguments: dict[str, Any], members: Members, name: Hashable | None
) -> Any:
    """``name`` is the variable that has the members' dimensions, unless they are a fit's."""
    with Progress(arguments.get("progress"), "members") as bar, reusing():
        bar.begin(" and ".join(map(str, members.dims)), len(members.selections))
        if "progress" in verb.defaults and ("progress" in arguments or not is_fit(obj)):
            arguments = arguments | {"progress": False}

        def run(selection: dict[Hashable, int]) -> Any:
            own, own_arguments = members.select((obj, arguments), selection)
            try:
                return None if is_blank(own) else for_each_member(verb, own, own_arguments)
            except InputError:
                data = own_arguments.get("data") if is_fit(own) else own
                if not _is_empty(data, name):
                    raise
                return None
            finally:
                bar.advance()

        results = members.each(run, members.selections)

    empty = [number for number, result in enumerate(results) if result is None]
    if len(empty) == len(results):
        raise InputError(f"There are no values for {members.named(empty)}. Check your selection.")
    if empty:
        warn(f"There are no values for {members.named(empty)}, whose results are NaN.")
    return _join(results, members, obj)


def _is_empty(data: Any, name: Hashable | None) -> bool:
    if isinstance(data, xr.Dataset):
        data = data.get(name)
    return isinstance(data, xr.DataArray) and bool(data.isnull().all())


def _join(results: list[Any], members: Members, source: Data) -> Any:
    found = {number: result for number, result in enumerate(results) if result is not None}
    first = next(iter(found.values()))
    if isinstance(first, xr.DataArray):
        parts = [x if x is None else x.to_dataset(name=_ARRAY) for x in results]
        return joined(parts, members, lambda _: False)[_ARRAY].rename(first.name)
    if isinstance(first, xr.Dataset):
        # The variables that came with the data, such as its bounds, are the same for all members.
        held = source.variables if isinstance(source, xr.Dataset) else source.coords.variables
        linked = {name for name, x in held.items() if not set(x.dims) & set(members.dims)}
        return joined(results, members, (linked | set(_USUALLY_SHARED)).__contains__)

    labels = [members.label(number) for number in found]
    if isinstance(first, pd.DataFrame):
        table = pd.concat(found.values(), keys=labels, names=members.dims)
        table.attrs = first.attrs
        return table
    if isinstance(first, Selection):
        tables = pd.concat([x.table for x in found.values()], keys=labels, names=members.dims)
        return Selection(tables, dict(zip(labels, (x.best for x in found.values()), strict=True)))
    return _Summaries({members.named([number]): summary for number, summary in found.items()})


@dataclass(frozen=True, repr=False)
class _Summaries:
    """Each member's summary, under its name."""

    _parts: dict[str, Any]

    def __repr__(self) -> str:
        return "\n\n".join(f"== {name} ==\n{part!r}" for name, part in self._parts.items())

    def _repr_html_(self) -> str:
        parts = (
            f"<h4>{html.escape(name)}</h4>{x._repr_html_()}" for name, x in self._parts.items()
        )
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
