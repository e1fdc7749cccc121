"""Turn a function of an xarray object into a method, with its signature and docstring."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Wrapper:
    def __init__(self, obj: Any) -> None:
        self._obj = obj


def forward(
    function: Callable[Concatenate[Any, Arguments], Result],
) -> Callable[Concatenate[Wrapper, Arguments], Result]:
    @functools.wraps(function)
    def method(self: Wrapper, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return function(self._obj, *args, **kwargs)

    signature = inspect.signature(function)
    _, *rest = signature.parameters.values()
    own = inspect.Parameter("self", inspect.Parameter.POSITIONAL_OR_KEYWORD)
    method.__signature__ = signature.replace(parameters=[own, *rest])  # type: ignore[attr-defined]
    return method
