"""A result of ``memory`` or ``travel`` in a table, and in words."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._numerics.checks import InputError, as_text, listing
from .._panel.panel import Data
from .report import KIND

_COMPASS_POINTS = (
    "north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west",
)  # fmt: skip
# Where the mean velocity is under this share of the mean speed, no one direction prevails.
_LEAST_STEADINESS = 0.5


class Findings(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    rows: list[tuple[str, ...]]  # the first is the header
    sentences: list[str]
    notes: list[str]


def result_kind(obj: Data) -> str | None:
    """Which of the two verbs made this object, if either did."""
    return obj.attrs.get(KIND) if isinstance(obj, xr.Dataset) else None


def require_variables(result: xr.Dataset, *names: str) -> None:
    missing = [name for name in names if name not in result.data_vars]
    if missing:
        raise InputError(
            f"This result lacks {listing(missing)}. Use the whole Dataset, "
            "and select only along its dimensions."
        )


def at_first_lag(result: xr.Dataset) -> xr.Dataset:
    """A result of ``memory`` at the lag whose change is tested."""
    if 1 not in result["lag"].values:
        raise InputError(
            "This result no longer has the first lag, which is the one that is tested."
        )
    return result.sel(lag=1) if "lag" in result.dims else result


def unit_words(units: Any) -> str:
    """A result's units as they are spoken.

    >>> [unit_words(units) for units in ("day", "km hour-1", "km", "1")]
    ['days', 'km an hour', 'km a step', 'steps']
    """
    units = str(units)
    if not units.startswith("km"):
        return "steps" if units == "1" else f"{units}s"
    unit = units[3:].removesuffix("-1") or "step"
    return f"km {'an' if unit == 'hour' else 'a'} {unit}"


def _parts(result: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Each member, season and region with its name, or else the whole result."""
    dims = list(result["network_change"].dims)  # which are the seasons' and the members'
    if result.attrs.get("places") == "regions" and "region" in result.dims:
        dims.append("region")
    for numbers in np.ndindex(*(result.sizes[dim] for dim in dims)):
        part = result.isel(dict(zip(dims, numbers, strict=True)))
        names = (("month " if dim == "month" else "") + as_text(part[dim].item()) for dim in dims)
        yield ", ".join(names), part


def _known(variable: xr.DataArray) -> np.ndarray:
    values = np.ravel(variable.values)
    return values[~np.isnan(values)]


def _number(value: float, sign: str = "") -> str:
    return (
        "-" if np.isnan(value) else format(value, f"{sign}{',.0f' if abs(value) >= 100 else '.3g'}")
    )


def _mean_change(part: xr.Dataset, tested: str) -> tuple[float, float]:
    """The change and its standard error: a single place's own, or else the network's."""
    name = "network" if part["pvalue"].ndim else tested
    return float(part[f"{name}_change"]), float(part[f"{name}_change_se"])


def _direction(part: xr.Dataset) -> str:
    east, north, speed = (_known(part[name]).mean() for name in ("eastward", "northward", "speed"))
    if np.hypot(east, north) < _LEAST_STEADINESS * speed:
        return "in no one direction"
    if speed < 2 * np.median(np.r_[_known(part["speed_se"]), 0]):
        return "which is within the errors of standing still"
    degrees = np.degrees(np.arctan2(east, north)) % 360
    return f"towards the {_COMPASS_POINTS[round(degrees / 45) % 8]} ({degrees:.0f}°)"


def _change_sentences(part: xr.Dataset, tested: str, subject: str, units: str) -> list[str]:
    change, error = _mean_change(part, tested)
    n_tested = len(_known(part["pvalue"]))
    if not n_tested:
        return ["No change can be told."]
    is_significant = part["significant"].values == 1
    size = f"{_number(change, '+')} ± {_number(error)}{units}"
    if not part["pvalue"].ndim:
        verdict = "significant" if is_significant else "not significant"
        return [f"{subject} changed by {size}, which is {verdict}."]
    changes = part[f"{tested}_change"].values[is_significant]
    counts = {"rose": np.count_nonzero(changes > 0), "fell": np.count_nonzero(changes < 0)}
    where = " and ".join(f"{verb} significantly at {n:,}" for verb, n in counts.items() if n)
    sentences = [
        f"{subject} changed by {size} on average over the network.",
        f"It {where or 'changed significantly at none'} of the {n_tested:,} places.",
    ]
    n_alone = int((part["alone"] == 1).sum())
    if n_alone:
        sentences.append(
            f"At {n_alone:,} of them it changed unlike the neighbours, which points to the station "
            "and not to the weather."
        )
    return sentences


def result_findings(result: xr.Dataset) -> Findings:
    is_memory = result_kind(result) == "memory"
    shown, tested = ("duration", "autocorrelation") if is_memory else ("speed", "speed")
    require_variables(result, shown, f"{tested}_change", f"{tested}_change_se", "network_change")
    require_variables(result, "network_change_se", "pvalue", "significant", "alone")
    if is_memory:
        result = at_first_lag(result)
    else:
        require_variables(result, "eastward", "northward", "speed_se")
    units = unit_words(result[shown].attrs.get("units"))
    subject = "The lag-1 autocorrelation" if is_memory else "The speed"

    rows: list[tuple[str, ...]] = [
        (f"{shown}, {units}", "median", "min", "max", "change", "s.e.", "significant")
    ]
    sentences = []
    for name, part in _parts(result):
        values = _known(part[shown])
        spread = np.quantile(values, [0.5, 0, 1]) if values.size else np.full(3, np.nan)
        change, error = _mean_change(part, tested)
        count = f"{int((part['significant'] == 1).sum()):,} of {len(_known(part['pvalue'])):,}"
        rows.append(
            (name or "all", *map(_number, spread), _number(change, "+"), _number(error), count)
        )
        typical = f"{_number(spread[0])} {units}{' at a typical place' if part[shown].ndim else ''}"
        if not values.size:
            first = f"No {shown} can be told."
        elif is_memory:
            first = f"Anomalies last {typical}."
        else:
            first = f"Anomalies travel {typical}, {_direction(part)}."
        changes = _change_sentences(part, tested, subject, "" if is_memory else f" {units}")
        sentences.append(" ".join([f"{name}: {first}" if name else first, *changes]))

    attrs = result.attrs
    facts = [("Times", attrs.get("period")), ("Removed", attrs.get("removed"))]
    if "station_steps" in attrs:
        facts.append(("Steps", f"{attrs['station_steps']:,} in the stations' records"))
    if attrs.get("pooled_members", 1) > 1:
        facts.append(("Pooled", f"{attrs['pooled_members']} members"))
    notes = [
        f"A change is the rise of a straight line in {subject.lower()}, between a station's steps.",
        f"The false discovery rate is {attrs.get('level')}, and ± is one standard error.",
    ]
    if "warnings" in attrs:
        notes.append(f"Warning: {attrs['warnings']}")
    return Findings(
        str(attrs.get("title", "")), [(k, str(v)) for k, v in facts], rows, sentences, notes
    )
