"""The arguments that `read_csv` and `from_table` share, checked."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._numerics import checks
from .._numerics.checks import InputError
from .column_headings import matches_heading
from .date_parsing import DateParser
from .number_parsing import NumberFormat

DIMS = ("station", "time")
DEFAULT_NAME = "value"


def one_or_more(given: object) -> list[Any]:
    """Return a single value as a list of one, and any other iterable as a list."""
    single = isinstance(given, str | bytes) or not isinstance(given, Iterable)
    return [given] if single else list(given)  # type: ignore[call-overload]


def _checked_mapping(option: str, given: object, example: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{option}= takes a dict, such as {example}, not {given!r:.60}.")
    return given or {}


def _checked_replacements(given: Mapping[Any, Any]) -> dict[object, float]:
    for code, value in given.items():
        if value is not None and not checks.is_number(value) and value == value:
            raise InputError(
                f"replace= turns codes into numbers, but {code!r} is to become {value!r:.60}. Give "
                "a number, or None for a gap."
            )
    return {code: np.nan if value is None else float(value) for code, value in given.items()}


@dataclass(frozen=True)
class ReadOptions:
    """What the user asked of the tables in one call."""

    values: list[Hashable] | None
    station: Hashable | None
    time: list[Hashable] | None
    lat: Hashable | None
    lon: Hashable | None
    name: str
    number_format: NumberFormat
    date_parser: DateParser
    where: Mapping[Hashable, Collection[object]] = field(default_factory=dict)
    codes_by_column: Mapping[Hashable, Mapping[object, float]] = field(default_factory=dict)
    several_files: bool = False  # True if the files came as a folder, a pattern or a list
    renamed: bool = False  # True if the user named the columns with columns=

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> ReadOptions:
        """Check the arguments that `from_table` and `read_csv` share."""
        checks.one_of("decimal", options["decimal"], (None, ".", ","))
        if options["dayfirst"] is not None:
            checks.flag("dayfirst", options["dayfirst"])
        codes = _checked_mapping("replace", options["replace"], "{-1: 0} or {'rain': {'T': 0}}")
        nested = {
            name: _checked_replacements(x) for name, x in codes.items() if isinstance(x, Mapping)
        }
        flat = _checked_replacements({code: x for code, x in codes.items() if code not in nested})
        where = _checked_mapping("where", options["where"], "{'flag': [0, 1]}")
        lists = {
            x: None if options[x] is None else one_or_more(options[x]) for x in ("values", "time")
        }
        for option in (x for x, names in lists.items() if names == []):
            raise InputError(f"{option}= is empty. Name a column, or leave the argument out.")
        return cls(
            **lists,  # type: ignore[arg-type]
            **{x: options[x] for x in ("station", "lat", "lon", "name")},
            number_format=NumberFormat(options["decimal"], one_or_more(options["missing"]), flat),
            date_parser=DateParser(options["dayfirst"], options["date_format"]),
            where={name: one_or_more(accepted) for name, accepted in where.items()},
            codes_by_column=nested,
        )

    def number_format_of(self, name: Hashable, number_format: NumberFormat) -> NumberFormat:
        """Return the number format with the ``replace=`` codes for the named column added."""
        for key, codes in self.codes_by_column.items():
            if matches_heading(key, name):
                number_format = replace(number_format, codes={**number_format.codes, **codes})
        return number_format
