"""The attributes that a result inherits from the data that it was made from.

Licences and credit always pass on. What is true only of one file or one result does not.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from .cf.decoding import RANGE_ATTRS
from .cf.portable import portable_attrs
from .cf.units import is_temperature

# Who made the data and on what terms, under the names that CF, ACDD and data centres use.
_CREDIT_ATTRS = re.compile(
    r"licen[cs]e|copyright|citation|credit|attribution|acknowledg|terms_of_use"
    r"|^(institution|source|references|doi)$|^(creator|publisher|contributor)_",
    re.IGNORECASE,
)
# Identifiers and dates are true of one file only.
_FILE_ATTRS = re.compile(r"id|uuid|tracking_id|external_variables|date_(created|modified|issued)")
# Our verbs describe their own results with these, so the next verb does not inherit them.
_RESULT_ATTRS = re.compile(
    r"xtvstarma_.*|.*_options|coverage|errors|kind|left_out|level|null_hypothesis|rate|start"
    r"|threshold|transform|variable|warnings"
)
_INPUT_TITLE = "input_title"  # where a fit, which has a title of its own, keeps the data's
_QUANTITY_ATTRS = ("standard_name", "cell_methods", "units_metadata")


def credit(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The licence and the credit among these attributes.

    >>> credit({"units": "K", "license": "CC0", "creator_name": "A weather service"})
    {'license': 'CC0', 'creator_name': 'A weather service'}
    """
    return portable_attrs({key: x for key, x in attrs.items() if _CREDIT_ATTRS.search(str(key))})


def _passed_on(source: xr.Dataset) -> dict[str, Any]:
    """A Dataset's attributes, less those of its file and, if it is ours, of its verb."""
    attrs = {k: x for k, x in portable_attrs(source.attrs).items() if not _FILE_ATTRS.fullmatch(k)}
    is_fit = "xtvstarma_format" in attrs
    last_step = str(attrs.get("history")).rpartition("\n")[2]
    if is_fit or last_step.startswith("xtvstarma "):
        attrs = {key: x for key, x in attrs.items() if not _RESULT_ATTRS.fullmatch(key)}
    if is_fit:
        attrs.pop("title", None)
    if _INPUT_TITLE in attrs:
        attrs["title"] = attrs.pop(_INPUT_TITLE)
    return attrs


def inherited_attrs(sources: Sequence[tuple[xr.Dataset, Mapping[Any, Any]]]) -> dict[str, Any]:
    """Merge the attributes of some Datasets and of the variables that were used. The first wins.

    Every source keeps its credit, so different licences are joined, each on a line.
    """
    attrs: dict[str, Any] = {}
    credits: dict[str, list[Any]] = {}
    for source, variable_attrs in sources:
        attrs = _passed_on(source) | attrs
        for key, value in (*credit(source.attrs).items(), *credit(variable_attrs).items()):
            known = credits.setdefault(key, [])
            if not any(f"\n{value}\n" in f"\n{other}\n" for other in known):
                known.append(value)
    joined = {k: "\n".join(map(str, x)) if len(x) > 1 else x[0] for k, x in credits.items()}
    return attrs | joined


def with_history(inherited: dict[str, Any], own: Mapping[Any, Any], verb: str) -> dict[str, Any]:
    """A Dataset's attributes. The history has no clock time, so equal calls give equal results."""
    attrs = {**inherited, **own}
    if "title" in own and "title" in inherited:
        attrs[_INPUT_TITLE] = inherited["title"]
    earlier = f"{inherited['history']}\n" if inherited.get("history", "") != "" else ""
    attrs["history"] = f"{earlier}xtvstarma {__version__}: {verb}"
    return attrs


def name_quantity(variable: xr.Variable, like: Mapping[Any, Any]) -> None:
    """Say what the variable measures, if it is in the units of those attributes."""
    if variable.attrs.get("units", "") == str(like.get("units", "")).strip():
        quantity = portable_attrs({key: like[key] for key in _QUANTITY_ATTRS if key in like})
        variable.attrs = quantity | variable.attrs


def mark_difference(variable: xr.Variable) -> None:
    """Tell a reader who converts a difference of temperatures to add no 273.15."""
    if is_temperature(str(variable.attrs.get("units", ""))):
        variable.attrs["units_metadata"] = "temperature: difference"


def check_ranges(variable: xr.Variable) -> None:
    """Keep a valid range only where the values are known to obey it, as readers mask the rest."""
    attrs = variable.attrs
    attrs.pop("actual_range", None)
    stated = {key: attrs.pop(key) for key in RANGE_ATTRS if key in attrs}
    if not stated or variable.chunks is not None:
        return
    if any(np.asarray(value).dtype.kind not in "iuf" for value in stated.values()):
        return
    stated = {key: np.asarray(value).astype(variable.dtype)[()] for key, value in stated.items()}
    ends = stated.get("valid_range", [-np.inf, np.inf])
    low = stated.get("valid_min", np.min(ends))
    high = stated.get("valid_max", np.max(ends))
    if not ((variable.values < low) | (variable.values > high)).any():
        attrs.update(stated)
