"""Our errors and warnings, the checks of arguments, and the wording that their messages share."""

from __future__ import annotations

import contextlib
import contextvars
import inspect
import math
import numbers
import os
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .machine import memory_bytes

_PACKAGE = str(Path(__file__).parent.parent) + os.sep
_ALWAYS_FITS_BYTES = 1e8  # The machine is not asked about less.
# Which warnings are silenced: "" for none, "model" for those about the model, or "all".
_silenced = contextvars.ContextVar("silenced", default="")
# The list that takes the warnings' texts in place of the user, while they are being collected.
_collector: contextvars.ContextVar[list[str] | None] = contextvars.ContextVar(
    "collector", default=None
)


class InputError(ValueError):
    """A refusal of the user's data or options, which names the cause and the remedy.

    Code that tries something and carries on catches only this. NumPy reports a mismatch of shapes
    as a plain ``ValueError``, so catching that would hide our own bugs.
    """


class TooLargeError(MemoryError):
    """A refusal of work that would not fit in the machine's memory."""


class FitWarning(UserWarning):
    """Something was left out of the data, or a result needs a second look.

    Examples
    --------
    >>> import warnings
    >>> import xtvstarma as tv
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", tv.FitWarning)
    ...     fit = tv.datasets.irish_wind().tvstarma.fit()
    """


@contextlib.contextmanager
def internal_fit(trial: bool = False) -> Iterator[None]:
    """Fit a model that the user did not ask for: only its data is warned of, or in a trial nothing.

    The filters of ``warnings`` are not used, because they are global.
    """
    token = _silenced.set("all" if trial else "model")
    try:
        yield
    finally:
        _silenced.reset(token)


def is_own_model() -> bool:
    """Whether this code is running inside ``internal_fit``."""
    return bool(_silenced.get())


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Keep the texts of our warnings in a list, for a caller that will give them together."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str, about_model: bool = False) -> None:
    """Warn at the user's own line."""
    if _silenced.get() == "all" or (about_model and _silenced.get()):
        return
    collector = _collector.get()
    if collector is not None:
        collector.append(message)
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, FitWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Name the first few items, and count the rest."""
    items = list(items)
    shown = ", ".join(repr(x.item() if isinstance(x, np.generic) else x) for x in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def as_python(value: Any) -> Any:
    """A number from NumPy or xarray as Python's own, also in a list or a mapping.

    Small integer types overflow in arithmetic, and JSON takes none of NumPy's types.

    >>> as_python({np.uint8(1): [np.array(0.5), np.True_]})
    {1: [0.5, True]}
    """
    if type(value) in (list, tuple):
        return type(value)(map(as_python, value))
    if type(value) is dict:
        return {as_python(key): as_python(item) for key, item in value.items()}
    is_scalar = getattr(value, "shape", None) == () and hasattr(value, "item")
    return value.item() if is_scalar and np.asarray(value).dtype.kind in "biufU" else value


def one_of(name: str, value: Any, choices: Collection[Any]) -> None:
    if not any(value is c or (isinstance(value, str) and value == c) for c in choices):
        raise InputError(f"Unknown {name}={value!r}. Choose from {listing(choices, 99)}.")


def flag(name: str, value: Any) -> bool:
    value = as_python(value)
    if not isinstance(value, bool):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return value


def whole_number(name: str, value: Any, least: int = 0) -> int:
    value = as_python(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def is_number(value: Any) -> bool:
    """Whether this is a finite real number. True and False do not count."""
    value = as_python(value)
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if not is_number(value) or value < 0 or (value == 0 and not or_zero):
        bound = "zero or more" if or_zero else "above zero"
        raise InputError(f"{name} must be a finite number, {bound}, not {value!r}.")
    return float(value)


def probability(name: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise InputError(f"{name} must lie between 0 and 1, such as 0.9, not {value!r}.")
    return float(value)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse work that needs more than half of the machine's memory."""
    if n_bytes <= _ALWAYS_FITS_BYTES:
        return
    memory = memory_bytes()
    if n_bytes > memory / 2:
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB. {remedy}"
        )


def as_text(value: Any) -> str:
    """Decode bytes, drop padding, and write whole numbers without a point.

    >>> [as_text(x) for x in (b"007 ", 7.0, None)]
    ['007', '7', '']
    """
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip("\0").strip())
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def id_keys(ids: Any) -> pd.Index:
    """Ids in the one spelling by which they are matched."""
    return pd.Index([as_text(x) for x in ids], dtype=object)
