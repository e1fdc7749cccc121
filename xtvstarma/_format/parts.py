"""Take settings and variables from a fit's Dataset, and say clearly when one is gone or changed.

A fit's settings and names are its *record*. It is saved as JSON twice: in an attribute, to be read,
and in a variable, because ``xr.concat`` keeps only the first fit's attributes.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Hashable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import xarray as xr

from .._model.terms import Terms
from .._numerics.checks import InputError, listing
from .._panel.labelling import assembled, described
from .._panel.panel import Data
from .labels import REGION, region_coords
from .migrations import upgrade

ATTRIBUTE = "xtvstarma_settings"
VARIABLE = "settings_text"
PADDED = "xtvstarma_padded"  # the attribute that lists the dimensions on which members differ
_RECORD_PADDING = 8192  # bytes, since fits join only where their dimensions are equally long
_NOTE_ATTRIBUTES = ("title", "left_out", "warnings")


def refuse_changed_fit(what: str) -> NoReturn:
    raise InputError(
        f"Part of this fit was cut away or changed: {what}. Use the whole Dataset that fit "
        "returned, and select from the results instead."
    )


class SettingsRecord(dict[str, Any]):
    def __missing__(self, key: str) -> NoReturn:
        refuse_changed_fit(f"its settings lack {key!r}")


def with_record(
    everything: dict[str, xr.Variable],
    data: Collection[str],
    attrs: dict[str, Any],
    record: dict[str, Any],
) -> xr.Dataset:
    """The Dataset of these variables, with the record in both its places."""

    def as_json(value: dict[str, Any]) -> str:
        return json.dumps(value, default=lambda number: number.tolist())

    notes = {name: attrs[name] for name in _NOTE_ATTRIBUTES if name in attrs}
    text = as_json(record | {"notes": notes}).encode()
    codes = np.frombuffer(text + b" " * (-len(text) % _RECORD_PADDING), np.int8).copy()
    label = described(f"the attribute {ATTRIBUTE}, as ASCII codes")
    everything = everything | {VARIABLE: xr.Variable("settings_byte", codes, label)}
    return assembled(everything, [*data, VARIABLE], attrs | {ATTRIBUTE: as_json(record)})


def read_record(fit: xr.Dataset) -> tuple[xr.Dataset, dict[str, Any]]:
    """The fit with its own notes, and its record."""
    try:
        record = dict(json.loads(fit.attrs[ATTRIBUTE]))
    except (KeyError, TypeError, ValueError):
        refuse_changed_fit(f"the attribute {ATTRIBUTE!r} is missing or damaged")
    if VARIABLE in fit.variables and fit.variables[VARIABLE].ndim == 1:
        try:
            with np.errstate(invalid="ignore"):
                text = fit.variables[VARIABLE].values.astype(np.int8).tobytes()
            record = dict(json.loads(text))
        except (TypeError, ValueError):
            record["blended"] = True  # as by a mean over fits, whose curves can still be read
    notes = record.pop("notes", None)
    if notes is not None and any(
        fit.attrs.get(name) != notes.get(name) for name in _NOTE_ATTRIBUTES
    ):
        fit = fit.copy()
        fit.attrs = {
            name: x for name, x in fit.attrs.items() if name not in _NOTE_ATTRIBUTES
        } | notes
    return fit, record


def is_fit(obj: Data) -> bool:
    return isinstance(obj, xr.Dataset) and "xtvstarma_format" in obj.attrs


def member_dims(obj: Data) -> list[Hashable]:
    """The dimensions along which fits were joined."""
    if not is_fit(obj) or VARIABLE not in obj:
        return []
    return [dim for dim in obj[VARIABLE].dims if dim != "settings_byte"]


def is_blank(fit: Data) -> bool:
    """Whether this was selected from joined fits, for a member that had no values."""
    if not is_fit(fit) or VARIABLE not in fit or fit[VARIABLE].ndim != 1:
        return False
    return bool(fit[VARIABLE].size and fit[VARIABLE].variable[0].values == ord(" "))


def _without_padding(fit: xr.Dataset, record: dict[str, Any]) -> xr.Dataset:
    """A member of joined fits, cut back to its own sizes and regions."""
    for dim in (dim for dim in fit.attrs.get(PADDED, "").split() if dim in fit.dims):
        if dim == REGION:
            fit = fit.isel({dim: fit[dim].isin(record["regions"]).values})
        elif dim in record["sizes"]:
            fit = fit.isel({dim: slice(record["sizes"][dim])})
    return fit


class FitParts:
    """A fit's record, and checked access to its variables."""

    def __init__(self, fit: Data) -> None:
        if not isinstance(fit, xr.Dataset) or not is_fit(fit):
            raise InputError(
                "This needs a fit, and the object has no 'xtvstarma_format' attribute. Call it on "
                "the Dataset that ds.tvstarma.fit(...) returns, with its attributes kept."
            )
        if is_blank(fit):
            raise InputError("This member had no values, and so has no fit. Select another.")
        fit, record = read_record(fit)
        self.dataset, record = upgrade(_without_padding(fit, record), SettingsRecord(record))
        self.record = SettingsRecord(record)
        self.time: str = self.record["time"]
        self.station_dims: tuple[str, ...] = tuple(self.record["station_dims"])
        self.covariates: list[str] = self.record["exog"]
        ar, ma = (tuple(map(tuple, self.record[part])) for part in ("ar", "ma"))
        self.terms = Terms(ar, ma, len(self.covariates))
        self.term_names = self.terms.names(self.covariates)
        self.region_names = np.array(self.record["regions"] or [], dtype=object)

    def need(self, name: str) -> xr.DataArray:
        if name not in self.dataset.variables:
            refuse_changed_fit(f"the variable {name!r} is missing")
        return self.dataset[name]

    def whole(self, name: str, *dims: str) -> xr.Variable:
        """A variable with these dimensions, in this order, and all of their original steps."""
        variable = self.need(name).variable
        saved_sizes = SettingsRecord(self.record["sizes"])
        for dim in dims:
            size, was = variable.sizes.get(dim, 1), saved_sizes[dim]
            if size != was:
                refuse_changed_fit(f"{name!r} has {size} of its {was} entries along {dim!r}")
        if variable.dtype.kind not in "biuf" and dims != (name,):
            refuse_changed_fit(f"{name!r} holds {variable.dtype} values")
        if set(variable.dims) != set(dims):
            refuse_changed_fit(f"{name!r} has the dimensions {variable.dims}, not {dims}")
        for index, along in (("time_index", (self.time,)), ("station_index", self.station_dims)):
            if name != index and along[0] in dims:
                numbers = self.whole(index, *along).values.ravel()
                if (numbers != np.arange(len(numbers))).any():
                    refuse_changed_fit(f"it was reordered along {' or '.join(along)}")
        return variable.transpose(*dims)

    def scalar(self, name: str) -> Any:
        return self.whole(name).values.item()

    def per_station(self, name: str, *leading: str) -> np.ndarray:
        """A variable as (..., fitted station)."""
        values = self.whole(name, *leading, *self.station_dims).values
        return values.reshape(*values.shape[: len(leading)], -1)[..., self.keep]

    def finite(self, name: str, *leading: str) -> np.ndarray:
        """The same, for a variable that must be finite at every fitted station."""
        values = self.per_station(name, *leading)
        if not np.isfinite(values).all():
            refuse_changed_fit(f"{name!r} is masked or infinite at stations in use")
        return values.astype(float, copy=False)

    def _among(self, dim: str, labels: Sequence[Any]) -> np.ndarray:
        """Where these labels stand along a dimension."""
        index = self.need(dim).to_index()
        found = index.get_indexer(labels) if index.is_unique else None
        if found is None or (found < 0).any():
            refuse_changed_fit(
                f"its labels along {dim!r} are no longer {listing(dict.fromkeys(labels))}"
            )
        return found

    def require_order(self, dim: str, labels: Sequence[Any]) -> None:
        if self.whole(dim, dim).values.tolist() != list(labels):
            refuse_changed_fit(f"it was reordered along {dim}")

    def region_coords(self) -> dict[str, xr.Variable]:
        return region_coords(self.record["regions"])

    @cached_property
    def keep(self) -> np.ndarray:
        """The numbers of the stations that were fitted."""
        used = self.whole("used", *self.station_dims).values
        if not (np.isin(used, (0, 1)).all() and used.any()):
            refuse_changed_fit("'used' no longer says which stations were fitted")
        return np.flatnonzero(used)

    def _optional(self, name: str, *leading: str) -> np.ndarray:
        """As ``finite``, but empty if a leading dimension is, since the variable is then absent."""
        sizes = [self.record["sizes"].get(dim, 0) for dim in leading]
        return self.finite(name, *leading) if all(sizes) else np.empty((*sizes, len(self.keep)))

    def square(self, name: str) -> np.ndarray:
        """A matrix over the flattened (term, component) coefficients."""
        return self.whole(name, "parameter", "parameter_2").values
