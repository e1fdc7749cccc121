"""Refuse dask's query planning by name. Its arrays lack ``from_delayed``, which makes ours."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterable, Iterator
from typing import Any

import xarray as xr

from .._numerics.checks import InputError

_REFUSAL = (
    "xtvstarma cannot read or make lazy arrays under dask's query planning. Turn off the setting "
    "array.query-planning, as with DASK_ARRAY__QUERY_PLANNING=False, and start Python again."
)


def _is_on() -> bool:
    """Dask settles this as its arrays are imported, which data in memory need not wait for."""
    return bool(getattr(sys.modules.get("dask.array"), "ARRAY_EXPR_ENABLED", False))


def _is_lazy(value: Any) -> bool:
    if isinstance(value, xr.Dataset):
        return any(map(_is_lazy, value.data_vars.values()))
    return isinstance(value, xr.DataArray) and value.chunks is not None


@contextlib.contextmanager
def without_query_planning(arguments: Iterable[Any]) -> Iterator[None]:
    """Run a verb, unless query planning is on and its arguments or its results are lazy."""
    if _is_on() and any(map(_is_lazy, arguments)):
        raise InputError(_REFUSAL)
    try:
        yield
    except NotImplementedError as error:
        if _is_on():
            raise InputError(_REFUSAL) from error
        raise
