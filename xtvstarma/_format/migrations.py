"""Bring a fit that an earlier release wrote to today's format, one step at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import xarray as xr

from .._numerics.checks import InputError

RawRecord = dict[str, Any]  # the attribute ``xtvstarma_settings``


def _to_format_2(fit: xr.Dataset, record: RawRecord) -> tuple[xr.Dataset, RawRecord]:
    return fit, record | {
        "station_coords": [],
        "own_dims": {},
        "origins": [{"variable": None if x.startswith("exog_") else x} for x in record["exog"]],
        "center_ends": None,
        "cycles": [],
        "waves": [],
        "stamps": {"bounds": "lost"},
    }


def _to_format_3(fit: xr.Dataset, record: RawRecord) -> tuple[xr.Dataset, RawRecord]:
    return fit, record | {"regions": None, "local": None}


def _to_format_4(fit: xr.Dataset, record: RawRecord) -> tuple[xr.Dataset, RawRecord]:
    return fit, record | {"pool": None}


# Each takes a fit from the format of its key to the next, and leaves the user's object alone.
_MIGRATIONS: dict[int, Callable[[xr.Dataset, RawRecord], tuple[xr.Dataset, RawRecord]]] = {
    1: _to_format_2,
    2: _to_format_3,
    3: _to_format_4,
}
FORMAT = len(_MIGRATIONS) + 1


def upgrade(fit: xr.Dataset, record: RawRecord) -> tuple[xr.Dataset, RawRecord]:
    version = fit.attrs["xtvstarma_format"]
    if version not in range(1, FORMAT + 1):
        raise InputError(
            f"This fit has format {version}, and this xtvstarma reads formats up to {FORMAT}. A "
            "newer release wrote it: upgrade xtvstarma."
        )
    for step in range(int(version), FORMAT):
        fit, record = _MIGRATIONS[step](fit, record)
    return fit, record
