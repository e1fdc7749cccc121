"""Join the members' results into one object, along the members' dimensions.

Selecting a member from it gives back that member's own result. Three things need care:

- Members' arrays may differ in length, as when their masks give them other numbers of links. The
  shorter ones are padded, and ``FitParts`` cuts a selected fit back to the sizes in its record.
- Tables of events are stacked, with a coordinate that says whose each row is.
- A member with no values has no result, and gets NaN, or false or zero where the type has no NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._panel.members import OWNER, TABLES, Members
from .parts import PADDED, VARIABLE, is_fit

_NOTES = ("warnings", "left_out")


def joined(
    results: Sequence[xr.Dataset | None],
    members: Members,
    is_shared: Callable[[Hashable], bool],
) -> xr.Dataset:
    """A variable that ``is_shared`` is kept once, if all the members agree on it."""
    numbers = [number for number, result in enumerate(results) if result is not None]
    parts = [_without_labels(result, members) for result in results if result is not None]
    # The result may need a dimension's name for itself, as a forecast does ``lead``.
    taken = {*parts[0].dims, *parts[0].variables}
    names = {name: f"{name}_input" for name in {*members.dims, *members.coords} & taken}
    dims = tuple(names.get(dim, dim) for dim in members.dims)
    labels = members.coords.to_dataset()
    labels = labels.rename(
        {k: x for k, x in names.items() if k in labels.variables or k in labels.dims}
    )

    tables = [dim for dim in TABLES if dim in parts[0].dims and _is_table(parts[0], dim)]
    rows = [_stacked_rows(parts, numbers, table, members, dims) for table in tables]
    parts, relabelled = _on_all_labels([part.drop_dims(tables) for part in parts])
    sizes: dict[Hashable, int] = {}
    for part in parts:
        sizes |= {dim: max(size, sizes.get(dim, 0)) for dim, size in part.sizes.items()}
    padded = [dim for dim in sizes if any(part.sizes.get(dim) != sizes[dim] for part in parts)]

    stacked, coord_names = {}, {name for part in parts for name in part.coords}
    for name in dict.fromkeys(name for part in parts for name in part.variables):
        own = {
            n: part.variables[name] for n, part in zip(numbers, parts, strict=True) if name in part
        }
        may_be_shared = (name in coord_names or is_shared(name)) and len(own) == len(parts)
        first, *others = own.values()
        if not (may_be_shared and all(_are_same(first, other) for other in others)):
            stacked[name] = _stacked(
                own, len(results), sizes, name == VARIABLE, dims, members.shape
            )

    result = parts[0].drop_vars(stacked, errors="ignore").assign(stacked)
    for table_rows in rows:
        result = result.assign(table_rows.data_vars).assign_coords(table_rows.coords)
    result = result.set_coords(coord_names).assign_coords(labels.coords)
    result.attrs = _joined_attrs(parts, numbers, members)
    if is_fit(result) and (padded or relabelled):
        result.attrs[PADDED] = " ".join(map(str, [*padded, *relabelled]))
    return result


def _without_labels(result: xr.Dataset, members: Members) -> xr.Dataset:
    names = [x for name in (*members.coords, *members.dims) for x in (name, f"{name}_input")]
    return result.drop_vars([x for x in names if x in result.coords and not result[x].ndim])


def _is_table(result: xr.Dataset, dim: str) -> bool:
    along = [variable for variable in result.variables.values() if dim in variable.dims]
    return dim not in result.indexes and all(variable.ndim == 1 for variable in along)


def _stacked_rows(
    parts: list[xr.Dataset], numbers: list[int], table: str, members: Members, dims: tuple[Any, ...]
) -> xr.Dataset:
    columns = [name for name, variable in parts[0].variables.items() if table in variable.dims]
    rows = xr.Dataset(
        {
            name: xr.Variable.concat([part.variables[name] for part in parts], table)
            for name in columns
        }
    )
    owners = np.repeat(numbers, [part.sizes[table] for part in parts])
    positions = np.unravel_index(owners, members.shape)
    for dim, own_dim, labels, at in zip(dims, members.dims, members.labels, positions, strict=True):
        values = (
            members.coords[own_dim].values if own_dim in members.coords else np.arange(len(labels))
        )
        rows.coords[f"{table}_{dim}"] = (
            table,
            values[at],
            {"long_name": f"{dim} of the row", OWNER: dim},
        )
        rows.coords[dim] = values  # A selection must keep a label, to find its rows by.
    return rows.set_coords([name for name in columns if name in parts[0].coords])


def _on_all_labels(parts: list[xr.Dataset]) -> tuple[list[xr.Dataset], list[Hashable]]:
    """The parts on the union of their labels, such as lags; and the dimensions that needed it."""
    first = parts[0].indexes
    differing = [
        dim
        for dim in parts[0].dims
        if dim in first and any(not first[dim].equals(part.indexes[dim]) for part in parts[1:])
    ]
    if not differing:
        return parts, []
    fills = {name: False for name, x in parts[0].variables.items() if x.dtype == bool}
    others = {dim for part in parts for dim in part.dims} - set(differing)
    return list(xr.align(*parts, join="outer", fill_value=fills, exclude=others)), differing


def _are_same(one: xr.Variable, other: xr.Variable) -> bool:
    return one.shape == other.shape and (one.data is other.data or one.equals(other))


def _stacked(
    own: dict[int, xr.Variable],
    n_members: int,
    sizes: dict[Hashable, int],
    is_text: bool,
    dims: tuple[Hashable, ...],
    shape: tuple[int, ...],
) -> xr.Variable:
    """The variables of the members with these numbers, padded, and with blanks for the others."""
    first = next(iter(own.values()))
    blanks: dict[str, Any] = {"f": np.nan, "M": "NaT", "m": "NaT", "O": "", "U": ""}
    blank = np.array(ord(" ") if is_text else blanks.get(first.dtype.kind, 0), first.dtype)

    def padded(variable: xr.Variable) -> Any:
        widths = [(0, sizes[dim] - size) for dim, size in variable.sizes.items()]
        is_short = any(after for _, after in widths)
        return np.pad(variable.data, widths, constant_values=blank) if is_short else variable.data

    arrays = {number: padded(variable) for number, variable in own.items()}
    like = next(iter(arrays.values()))
    values = np.stack(
        [arrays[n] if n in arrays else np.full_like(like, blank) for n in range(n_members)]
    )
    values = values.reshape(*shape, *values.shape[1:])
    return xr.Variable((*dims, *first.dims), values, first.attrs, first.encoding)


def _joined_attrs(parts: list[xr.Dataset], numbers: list[int], members: Members) -> dict[str, Any]:
    """Those that all the members share, and their notes. A fit's own record is in its variables."""
    first = parts[0].attrs
    attrs = {
        name: value
        for name, value in first.items()
        if name == "history"
        or str(name).startswith("xtvstarma")
        or all(np.array_equal(part.attrs.get(name, ()), value) for part in parts[1:])
    }
    for name in _NOTES:
        texts = {
            n: part.attrs[name]
            for n, part in zip(numbers, parts, strict=True)
            if name in part.attrs
        }
        if texts and name not in attrs:
            attrs[name] = " ".join(f"For {members.named([n])}: {text}" for n, text in texts.items())
    return attrs
