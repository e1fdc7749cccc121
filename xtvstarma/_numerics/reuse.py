"""Keep what one member of an ensemble has built for the next, for as long as the call lasts."""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

Value = TypeVar("Value")

_MOST_KEPT = 8  # Members with masks of their own would otherwise fill the memory.
_kept: contextvars.ContextVar[dict[Hashable, Any] | None] = contextvars.ContextVar(
    "kept", default=None
)


@contextlib.contextmanager
def reusing() -> Iterator[None]:
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def reused(key: Hashable, make: Callable[[], Value]) -> Value:
    """The value that was made for this key inside ``reusing``. It must never be changed."""
    kept = _kept.get()
    if kept is None:
        return make()
    value = kept.pop(key) if key in kept else make()
    kept[key] = value
    if len(kept) > _MOST_KEPT:
        del kept[next(iter(kept))]
    return value
