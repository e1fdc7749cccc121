"""Read a time coordinate, whether it holds numbers, NumPy dates or cftime dates.

A ``Clock`` turns any of these into *ticks*, so that one arithmetic serves them all. A date's ticks
are the microseconds since 1970 on its own calendar, and a plain number is its own tick. ``Times``
and ``Stamps`` add what a label stands for: its time zone, and the stretch of time that it covers.
"""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from .._numerics.checks import InputError

DAY = 86_400_000_000  # dates tick in microseconds
_CFTIME_UNITS = "microseconds since 1970-01-01"


def show_time(value: Any) -> str:
    text = str(pd.Timestamp(value) if isinstance(value, np.datetime64) else value)
    return text.removesuffix(" 00:00:00")


@dataclass(frozen=True)
class Clock:
    """Plain numbers, which know no calendar."""

    dtype: np.dtype
    calendar: str | None = None

    def ticks(self, values: np.ndarray) -> np.ndarray:
        return values.astype(np.int64 if values.dtype.kind in "iu" else float)

    def values(self, ticks: np.ndarray) -> np.ndarray:
        """The times that these ticks stand for."""
        return np.rint(ticks).astype(np.int64) if self.dtype.kind in "iu" else ticks

    def describe(self) -> str:
        return f"dates on the {self.calendar} calendar" if self.calendar else "plain numbers"

    def months(self, ticks: np.ndarray) -> np.ndarray:
        """The months since January 1970."""
        raise InputError(f"{self.describe()} have no months.")

    def month_starts(self, months: np.ndarray) -> np.ndarray:
        """The ticks at which these months, counted from January 1970, begin."""
        raise InputError(f"{self.describe()} have no months.")


class NumpyClock(Clock):
    """datetime64 and, without a calendar, timedelta64."""

    def describe(self) -> str:
        return super().describe() if self.calendar else "durations"

    def ticks(self, values: np.ndarray) -> np.ndarray:
        return values.astype(f"{self.dtype.kind}8[us]").astype(np.int64)

    def values(self, ticks: np.ndarray) -> np.ndarray:
        exact = ticks.astype(np.int64).astype(f"{self.dtype.kind}8[us]")
        same_unit = exact.astype(self.dtype)
        return same_unit if np.array_equal(self.ticks(same_unit), ticks) else exact

    def months(self, ticks: np.ndarray) -> np.ndarray:
        return ticks.astype("M8[us]").astype("M8[M]").astype(np.int64)

    def month_starts(self, months: np.ndarray) -> np.ndarray:
        return months.astype("M8[M]").astype("M8[us]").astype(np.int64)


class CftimeClock(Clock):
    """cftime dates, on calendars such as climate models' 360_day."""

    def ticks(self, values: np.ndarray) -> np.ndarray:
        import cftime

        return np.asarray(cftime.date2num(values, _CFTIME_UNITS, self.calendar), dtype=np.int64)

    def values(self, ticks: np.ndarray) -> np.ndarray:
        import cftime

        return np.asarray(
            cftime.num2date(ticks.astype(np.int64), _CFTIME_UNITS, str(self.calendar))
        )

    def months(self, ticks: np.ndarray) -> np.ndarray:
        first, last = self.values(np.array([ticks.min(), ticks.max()]))
        months = np.arange(12 * (first.year - 1970), 12 * (last.year - 1969))
        return months[np.searchsorted(self.month_starts(months), ticks, side="right") - 1]

    def month_starts(self, months: np.ndarray) -> np.ndarray:
        import cftime

        distinct, where = np.unique(months, return_inverse=True)
        dates = [
            cftime.datetime(1970 + m // 12, m % 12 + 1, 1, calendar=self.calendar) for m in distinct
        ]
        return self.ticks(np.array(dates))[where]


def _is_cftime(value: Any) -> bool:
    return hasattr(value, "calendar") and hasattr(value, "dayofyr")


def holds_dates(variable: Any) -> bool:
    """Whether a variable holds dates of any kind. Of objects, only the first is looked at."""
    if variable.dtype.kind == "M" or isinstance(variable.dtype, pd.PeriodDtype):
        return True
    if variable.dtype.kind != "O" or variable.size == 0:
        return False
    first = np.asarray(variable[(0,) * variable.ndim]).item()
    return _is_cftime(first) or isinstance(first, datetime.date | pd.Period)


def _drop_zone(index: pd.DatetimeIndex, zone: str | None) -> tuple[np.ndarray, str | None]:
    """The times without their zone, which NetCDF cannot hold, and the zone that they count in.

    Unless a ``zone`` is given, days keep their local date and shorter steps are taken in UTC.
    """
    if index.tz is None:
        return index.to_numpy(), None
    if zone is None:
        local = index.tz_localize(None)
        daily = (local - local.normalize()).nunique() == 1
        zone = str(index.tz) if daily else "UTC"
    return index.tz_convert(zone).tz_localize(None).to_numpy(), zone


def _require_one_calendar(index: pd.Index) -> None:
    """Refuse dates of several calendars, as a join of two runs can leave."""
    calendars = [getattr(time, "calendar", "NumPy") for time in index.to_numpy()]
    if len(set(calendars)) > 1:
        other = next(i for i, calendar in enumerate(calendars) if calendar != calendars[0])
        raise InputError(
            f"The times start on the {calendars[0]} calendar, but {show_time(index[other])} is on "
            f"the {calendars[other]} calendar. Give the parts one calendar with convert_calendar "
            "before you join them."
        )


def read_times(data: Any, zone: str | None = None) -> tuple[np.ndarray, Clock, str | None]:
    """A time coordinate as a plain array, with its clock and the zone that it now counts in."""
    index = data if isinstance(data, pd.Index) else pd.Index(data)
    if index.hasnans:
        raise InputError(
            f"The time coordinate is missing at position {np.flatnonzero(index.isna())[0]}. "
            "Drop the steps that have no time."
        )
    if index.dtype.kind in "iuf":
        if np.isinf(index.to_numpy()).any():
            raise InputError(
                "The time coordinate holds infinity. Drop the steps that have no time."
            )
        return index.to_numpy(), Clock(index.to_numpy().dtype), None
    if index.dtype.kind == "m":
        return index.to_numpy(), NumpyClock(index.dtype), None
    if index.dtype.kind == "O":
        _require_one_calendar(index)
    if len(index) and _is_cftime(index[0]):
        return index.to_numpy(), CftimeClock(np.dtype(object), index[0].calendar), None
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex):
        try:
            index = pd.to_datetime(index, format="ISO8601")
        except (ValueError, TypeError) as error:
            raise InputError(
                f"The time coordinate holds values such as {index[0]!r}, which are not dates or "
                "numbers. Convert them with pandas.to_datetime(..., format=...)."
            ) from error
    values, zone = _drop_zone(index, zone)
    return values, NumpyClock(values.dtype, "standard"), zone


@dataclass(frozen=True)
class Stamps:
    """How an axis is labelled. A fit records it."""

    delay: float = 0  # from the start of a step to its label, in the axis's ticks or months
    bounds: Literal["given", "lost", "none"] = "none"  # a DataArray loses its Dataset's bounds
    local_zone: str | None = None  # the data's own zone, where the axis counts in UTC


class Times(NamedTuple):
    """A time coordinate, with what its Dataset says about it."""

    labels: Any
    zone: str | None = None  # what the attribute ``time_zone`` declares
    edges: np.ndarray | None = None  # the bounds of each step, as (time, 2) ticks
    names_bounds: bool = False  # whether an attribute names bounds, even if they are absent

    @property
    def bounds(self) -> Literal["given", "lost", "none"]:
        if self.edges is not None:
            return "given"
        return "lost" if self.names_bounds else "none"

    @property
    def local_zone(self) -> str | None:
        zone = getattr(self.labels, "tz", None)
        return None if zone is None or str(zone) == "UTC" else str(zone)


def read_stamps(ds: xr.Dataset, time: Any) -> Times:
    """A Dataset's time coordinate, with its bounds if they are complete and are dates."""
    coord = ds[time].variable
    labels = ds.indexes[time] if time in ds.indexes else coord.to_index_variable().to_index()
    bounds_name = coord.attrs.get("bounds") or coord.encoding.get("bounds")
    bounds = ds.variables.get(str(bounds_name))
    edges = None
    if (
        bounds is not None
        and (bounds.ndim, bounds.size) == (2, 2 * coord.size)
        and coord.dims[0] in bounds.dims
        and holds_dates(bounds)
        and holds_dates(coord)
        and not bounds.isnull().any()
    ):
        values, clock, _ = read_times(bounds.transpose(*coord.dims, ...).values.ravel())
        edges = np.sort(clock.ticks(values).reshape(-1, 2), axis=1)
    return Times(labels, coord.attrs.get("time_zone"), edges, names_bounds=bounds_name is not None)
