"""Coordinates and attributes in forms that NetCDF and Zarr save and give back unchanged."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._numerics.checks import as_text
from ..clocks import holds_dates, read_times
from .decoding import RANGE_ATTRS

_MAX_NAME_BYTES = 200  # NetCDF allows 256, and a suffix may be added.
# The CF attributes that name other variables.
REFERENCES = (
    *("ancillary_variables", "bounds", "cell_measures", "climatology", "coordinates"),
    *("formula_terms", "geometry", "grid_mapping"),
)
# Beside the references, we drop what would make xarray decode a variable again on reopening, and
# the names that HDF5 keeps for itself.
_DROPPED = {
    *REFERENCES,
    *("missing_value", "scale_factor", "add_offset", "calendar", "dtype"),
    *("NAME", "CLASS", "DIMENSION_LIST", "REFERENCE_LIST"),
}


def _portable_value(value: Any) -> Any:
    """An attribute as text, a number or a flat array of numbers. Anything else becomes JSON."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        return as_text(value)
    if isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63):
        return value
    try:
        numbers = np.array(value if isinstance(value, np.ndarray | list | tuple) else None)
        if numbers.dtype.kind in "iuf" and numbers.ndim < 2 and numbers.size:
            # NetCDF has no half or extended precision, whose codes are "e" and "g".
            usual = numbers.dtype.isnative and numbers.dtype.char not in "eg"
            numbers = numbers if usual else numbers.astype(float)
            return numbers.item() if numbers.size == 1 else numbers
        return json.dumps(value, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))
    except (TypeError, ValueError):  # a ragged list, or a mapping whose keys JSON refuses
        return str(value)


def portable_name(name: str) -> str:
    """A name that NetCDF and Zarr accept.

    >>> portable_name("Height (m/asl) ")
    'Height (m_asl)'
    """
    name = re.sub(r"^\W|[/\\\x00-\x1f\x7f]", "_", unicodedata.normalize("NFC", name))
    return name.encode()[:_MAX_NAME_BYTES].decode(errors="ignore").rstrip() or "unnamed"


def portable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Strings, numbers and flat arrays of numbers.

    >>> portable_attrs({"checked": True, "notes": None, "units": "m"})
    {'checked': 'true', 'notes': 'null', 'units': 'm'}
    """
    flat = {
        re.sub(r"^\W|[/\x00-\x1f]|\s$", "_", str(key)).lstrip("_"): _portable_value(value)
        for key, value in attrs.items()
        if key not in _DROPPED and not str(key).startswith("_")
    }
    if " since " in str(flat.get("units")):
        flat["original_units"] = flat.pop("units")
    flat.pop("", None)
    return flat


def portable_variable(variable: xr.Variable) -> xr.Variable:
    """A copy in memory, with text for whatever is neither a number nor a date."""
    values = np.array(variable.values)
    if isinstance(variable.dtype, pd.DatetimeTZDtype) and variable.ndim == 1:
        values = variable.to_index().to_numpy(object)  # xarray 2025.7 gives bare integers.
    if values.dtype.kind == "O" and holds_dates(variable) and not pd.isna(values).any():
        values = read_times(values.ravel())[0].reshape(values.shape)
    elif values.dtype.kind in "OSUT":
        plain = pd.Series(values.ravel()).infer_objects().to_numpy()
        if plain.dtype.kind not in "biuf":
            plain = np.array([as_text(x) for x in values.ravel().tolist()], dtype=str)
        values = plain.reshape(values.shape)
    return xr.Variable(variable.dims, values, label_attrs(variable))


def label_attrs(variable: xr.Variable) -> dict[str, Any]:
    """A coordinate's attributes, without a range that counts in packed numbers or time units."""
    stored_otherwise = variable.encoding.keys() & {"scale_factor", "add_offset", "units"}
    ranges = (*RANGE_ATTRS, "actual_range") if stored_otherwise else ()
    return portable_attrs({key: x for key, x in variable.attrs.items() if key not in ranges})
