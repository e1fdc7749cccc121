"""The columns that go with a clock: its minutes, its AM or PM, and its time zone."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..cells.headings import MINUTE, plain_name
from ..cells.numbers import Spelling
from ..cells.table import Column

_HALF = re.compile(r"[ap]\.? ?m\.?", re.IGNORECASE)
_ZONE = re.compile(r"[A-Z]{2,4}T|UTC|MES?Z")
_ZONE_HEADING = re.compile(r"(.+_)?(tz|(time|zeit)?zone)(_.+)?")
_STANDARD = {"CEST": "CET", "EEST": "EET", "WEST": "WET", "MESZ": "MEZ", "BST": "GMT"}


def shows_halves(column: Column) -> bool:
    return all(map(_HALF.fullmatch, column.sample))


def shows_zones(column: Column) -> bool:
    return all(map(_ZONE.fullmatch, column.sample))


def names_zones(column: Column) -> bool:
    """By its heading too, since MDT is also an airport."""
    return bool(_ZONE_HEADING.fullmatch(plain_name(column.name))) and shows_zones(column)


def surely_minutes(column: Column, hour: Column) -> bool:
    name = plain_name(column.heading)
    beside = column.position == hour.position + 1 and name.partition("_")[0] == "mi"
    return beside or name in ("minute", "minutes", "minuto")


def may_be_minutes(column: Column, hour: Column) -> bool:
    """As "mm" and "min" may, which are as often rain and a minimum."""
    return column.position == hour.position + 1 and plain_name(column.heading) in MINUTE


def prove_minutes(column: Column, hour: Column, hours: pd.DataFrame) -> bool:
    """``hours`` has each row's station, day and hour."""
    codes, texts = column.distinct
    if not all(x.isdecimal() and int(x) < 60 for x in texts):
        return False
    if all(len(x) == 2 for x in texts) and (plain_name(hour.heading) == "hh" or min(texts) < "10"):
        return True
    if len(texts) == 1:
        return texts != ["0"] or plain_name(column.heading) != "mm"
    # Minutes divide most hours, and in the same few ways.
    counts = hours.assign(minute=codes).drop_duplicates().value_counts(list(hours))
    return bool(counts.mean() >= 1.5 and len(texts) <= 2 * counts.max())


def minutes_of(column: Column) -> np.ndarray:
    """NaN for anything else."""
    minutes = Spelling().parse(column).values
    return np.where((minutes >= 0) & (minutes < 60), minutes, np.nan)


def on_24_hours(times: pd.DatetimeIndex, halves: Column) -> pd.DatetimeIndex:
    if not (known := halves.each(_HALF.fullmatch)).all():
        halves.refuse(~known, "is neither AM nor PM. Mend that row.")
    hour, late = times.hour.to_numpy(), halves.each(lambda x: x[0] in "pP")
    return times + np.where(hour > 12, 0, hour % 12 + 12 * late - hour).astype("m8[h]")


def in_standard_time(
    times: pd.DatetimeIndex, zones: Column
) -> tuple[pd.DatetimeIndex, dict[str, str]]:
    """And the standard zone of each zone. Not in UTC, since CST is in both Chicago and China."""
    names = zones.distinct[1]
    known = _STANDARD | ({"IST": "GMT"} if "GMT" in names else {})
    standard = {x: known.get(x, re.sub("DT$", "ST", x)) for x in names if x}
    summer = zones.each(lambda x: standard.get(x, x) != x)
    return times - summer.astype("m8[h]"), standard
