"""The rules by which stored numbers become values, where xarray has not applied them.

``decoded`` unpacks values and dates. ``masked`` makes gaps of NetCDF's default fill and of values
outside a valid range, both of which xarray leaves as they are.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._numerics.checks import as_text, warn
from ..clocks import holds_dates
from .unit_parsing import spelled

_PACKING = {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
# What NetCDF leaves where nothing was written. Bytes have too few values to spare one.
_DEFAULT_FILLS = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_DEFAULT_FLOAT_FILL = 9.969209968386869e36
_WRF_TIME = re.compile(r"\d{4}-\d\d-\d\d_\d\d:\d\d:\d\d")
RANGE_ATTRS = ("valid_range", "valid_min", "valid_max")
# A larger sample would judge a valid range more surely, but would read more of a lazy record.
_SAMPLE_CELLS = 2**20
# Up to this many distinct values outside a range are taken for codes such as -999.
_MAX_DISTINCT_CODES = 10


def _replaced(ds: xr.Dataset, name: Hashable, variable: xr.Variable) -> xr.Dataset:
    return (ds.assign_coords if name in ds.coords else ds.assign)({name: variable})


def _without_pint(variable: xr.Variable) -> xr.Variable:
    """A pint quantity as plain numbers, with its units as CF attributes."""
    quantity = variable.data
    name = f"{quantity.units:D}"
    attrs = variable.attrs | {"units": spelled(name)[1]}
    if name.startswith("delta_"):
        attrs["units_metadata"] = "temperature: difference"
    elif attrs["units"] in ("degC", "degF"):
        attrs["units_metadata"] = "temperature: on_scale"
    return xr.Variable(variable.dims, quantity.magnitude, attrs)


def _unpacked(variable: xr.Variable) -> xr.Variable:
    raw = xr.Dataset({"raw": xr.Variable(variable.dims, variable.data, variable.attrs)})
    try:
        decoded = xr.decode_cf(raw, decode_coords=False, decode_timedelta=False)
    except ValueError:  # such as "months since": the numbers are regular as they are
        decoded = xr.decode_cf(raw, decode_coords=False, decode_times=False)
    return decoded["raw"].variable


def _with_wrf_dates(ds: xr.Dataset) -> xr.Dataset:
    """WRF writes its times as text, in a variable beside a dimension with no coordinate."""
    text = ds.variables.get("Times")
    if text is None or text.dtype.kind not in "SUO" or text.ndim not in (1, 2) or not text.size:
        return ds
    dim = text.dims[0]
    stamps = ["".join(map(as_text, row)) for row in text.values.reshape(len(text), -1)]
    dated = any(v.dims == (dim,) and holds_dates(v) for v in ds.variables.values())
    if dated or not all(map(_WRF_TIME.fullmatch, stamps)):
        return ds
    dates = np.array([stamp.replace("_", "T") for stamp in stamps], "M8[s]")
    return ds.drop_vars("Times").assign_coords({dim: dates})


def is_encoded(variable: xr.Variable) -> bool:
    """Whether it still holds a file's numbers, which stand for dates or for packed values."""
    timed = " since " in str(variable.attrs.get("units"))
    return variable.dtype.kind in "iuf" and bool(timed or _PACKING & set(variable.attrs))


def decoded(ds: xr.Dataset) -> xr.Dataset:
    """Plain numbers and dates, from pint quantities or a file that was opened without decoding."""
    for name, variable in ds.variables.items():
        # Asking for .data would load a variable that is still in its file.
        if hasattr(variable._data, "magnitude"):
            ds = _replaced(ds, name, _without_pint(variable))
    for variable in ds.variables.values():  # bounds count in their coordinate's units
        attrs = variable.attrs
        bounds = attrs.get("bounds")
        if " since " in str(attrs.get("units")) and isinstance(bounds, str) and bounds in ds:
            edges = ds.variables[bounds].copy(deep=False)
            edges.attrs = {k: attrs[k] for k in ("units", "calendar") if k in attrs} | edges.attrs
            ds = _replaced(ds, bounds, edges)
    for name, variable in ds.variables.items():
        if is_encoded(variable):
            ds = _replaced(ds, name, _unpacked(variable))
    return _with_wrf_dates(ds)


def _stored_type(variable: xr.Variable) -> np.dtype:
    return np.dtype(variable.encoding.get("dtype", variable.dtype))


def _as_values(stored: np.ndarray, variable: xr.Variable) -> tuple[np.ndarray, float]:
    """Stored integers as the values that they stand for, and half of the step between two."""
    encoding = variable.encoding
    if str(encoding.get("_Unsigned")).lower() == "true":
        stored = stored.astype(np.int64) % 256 ** _stored_type(variable).itemsize
    scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(encoding.get("add_offset", 0))[0])
    return stored * scale + offset, abs(scale) / 2


def _default_fill(variable: xr.Variable) -> tuple[float, float] | None:
    """The interval that NetCDF's own fill decodes to, in a stored variable that declares none."""
    if "dtype" not in variable.encoding or variable.encoding.get("_FillValue") is not None:
        return None
    stored = _stored_type(variable)
    if stored.kind == "f":
        return _DEFAULT_FLOAT_FILL * (1 - 1e-6), _DEFAULT_FLOAT_FILL * (1 + 1e-6)
    if stored.str[1:] not in _DEFAULT_FILLS or "_Unsigned" in variable.encoding:
        return None
    (value,), half = _as_values(np.array([_DEFAULT_FILLS[stored.str[1:]]]), variable)
    half = max(half, 1e-7 * abs(value))
    return value - half, value + half


def _numbers(attribute: object) -> np.ndarray:
    """An attribute's numbers, which some files hold as text."""
    if not isinstance(attribute, str | bytes):
        return np.ravel(np.asarray(attribute))
    words = re.split(r"[\s,]+", as_text(attribute).strip("[] "))
    for kind in (int, float):
        with contextlib.suppress(ValueError, OverflowError):
            return np.array([kind(word) for word in words])
    return np.empty(0)


class _Range(NamedTuple):
    """A valid range in unpacked units."""

    ends: tuple[float, float]
    tolerant: tuple[float, float]  # a little wider, because unpacking rounds


def _valid_range(variable: xr.Variable) -> _Range | None:
    """The range that the attributes declare, if they declare a usable one."""
    attrs = variable.attrs
    declared = _numbers(attrs.get("valid_range", ()))
    stated = declared if len(declared) == 2 else [attrs.get("valid_min"), attrs.get("valid_max")]
    packed = _stored_type(variable).kind in "iu" and _PACKING & set(variable.encoding)
    flipped = np.ravel(variable.encoding.get("scale_factor", 1))[0] < 0
    ends = [-np.inf, np.inf]
    slack = [0.0, 0.0]
    for side, end in enumerate(_numbers(end)[:1] for end in stated):
        if len(end) and end.dtype.kind in "iu" and packed:  # then it is in the packed units
            (value,), half = _as_values(end, variable)
            if flipped:  # A negative scale factor swaps the ends.
                side = 1 - side
            ends[side], slack[side] = float(value), half
        elif len(end) and end.dtype.kind in "iuf":
            ends[side], slack[side] = float(end[0]), 1e-6 * abs(float(end[0]))
    low, high = ends[0] - slack[0], ends[1] + slack[1]
    if not (low < high and np.isfinite(ends).any()):
        return None
    return _Range((ends[0], ends[1]), (low, high))


def _range_holds(
    name: Hashable, variable: xr.Variable, time: Hashable, low: float, high: float
) -> bool:
    """Whether a sample of the values bears the range out.

    Attributes outlive arithmetic, so a range in kelvin may stand on values in °C.
    """
    length = variable.sizes[time]
    rows = min(max(_SAMPLE_CELLS * length // max(variable.size, 1), 1), length)
    sample = variable.isel({time: slice((length - rows) // 2, (length + rows) // 2)}).values
    outside = sample[(sample < low) | (sample > high)]
    if len(np.unique(outside)) <= _MAX_DISTINCT_CODES:
        return True
    share = len(outside) / np.count_nonzero(~np.isnan(sample))
    if 0.01 < share <= 0.5:
        warn(
            f"About {share:.0%} of {name!r} lies outside its valid range, {low:.5g} to {high:.5g}, "
            "and counts as gaps. If the range no longer holds, delete the attributes valid_range, "
            "valid_min and valid_max."
        )
    return bool(share <= 0.5)


class Masked(NamedTuple):
    variable: xr.Variable
    valid_range: tuple[float, float] | None = None  # in unpacked units, where it was applied
    outside: xr.Variable | None = None  # true at the values that the range made into gaps


def range_attrs(valid_range: tuple[float, float] | None) -> dict[str, Any]:
    """CF's attributes for a range, of which one end may be infinite.

    >>> range_attrs((0.0, np.inf))
    {'valid_min': 0.0}
    """
    if valid_range is None:
        return {}
    if np.isfinite(valid_range).all():
        return {"valid_range": np.array(valid_range)}
    ends = zip(("valid_min", "valid_max"), valid_range, strict=True)
    return {name: end for name, end in ends if np.isfinite(end)}


def masked(name: Hashable, variable: xr.Variable, time: Hashable) -> Masked:
    """The variable with gaps at NetCDF's default fill, and outside its valid range."""
    fill = _default_fill(variable)
    valid = _valid_range(variable)
    missing_value = (variable.attrs | variable.encoding).get("missing_value")
    if isinstance(missing_value, str | bytes):  # xarray applies it only if it is a number.
        for code in _numbers(missing_value):
            (value,), _ = _as_values(np.array([code]), variable)
            differs = abs(variable - value) > 1e-6 * abs(value)
            variable = variable.copy(data=variable.where(differs).data)
    if fill and (variable.chunks or ((variable >= fill[0]) & (variable <= fill[1])).any()):
        variable = variable.where((variable < fill[0]) | (variable > fill[1]))
    if valid is None or not _range_holds(name, variable, time, *valid.tolerant):
        return Masked(variable)
    outside = (variable < valid.tolerant[0]) | (variable > valid.tolerant[1])
    return Masked(variable.where(~outside), valid.ends, outside)
