"""Turn a function of an xarray object into a method, with its signature and docstring.

Every verb's result passes through here, and so takes on the metadata of what it was made from.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from inspect import Parameter
from typing import Any

import pandas as pd

from ._blocks.query_planning import without_query_planning
from ._each_member import Verb, for_each_member
from ._format.parts import FitParts, is_fit
from ._numerics.checks import as_python
from ._panel.finishing import Ancestor, finished
from ._panel.members import own_rows
from ._panel.panel import Data
from ._prepare.settings import Settings


class _NotGiven:
    """The default of an option that a verb passes on only if the user gives it."""

    def __repr__(self) -> str:
        return "..."


NOT_GIVEN = _NotGiven()


class Wrapper:
    """The base of the accessors, whose methods ``forward`` makes."""

    def __init__(self, obj: Data) -> None:
        """Take a Dataset or a DataArray: data, a fit, or the result of a verb."""
        self._obj = obj


def options_of(function: Callable[..., Any], without: Collection[str] = ()) -> list[Parameter]:
    """The function's optional arguments, as the keywords of a verb that passes them on to it."""
    return [
        parameter.replace(kind=Parameter.KEYWORD_ONLY, default=NOT_GIVEN)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not Parameter.empty and name not in without
    ]


def fit_options(without: Collection[str] = (), pools: bool = False) -> list[Parameter]:
    """The options of ``fit``, for a verb that fits a model of its own, and maybe ``pools``."""
    return options_of(Settings, without if pools else (*without, "pool"))


def _ancestors(obj: Data, arguments: Mapping[str, Any]) -> list[Ancestor]:
    """The data that a verb of a fit was given, if any, and then the object itself."""
    data = arguments.get("data")
    name = arguments.get("var")
    if not is_fit(obj):
        # A verb that serves both data and fits takes the variable's name as ``data``.
        return [Ancestor.of(obj, name if data is None else data)]
    fit = Ancestor.of(obj, "observed" if "observed" in obj else "time_index")
    if not isinstance(data, Data):
        return [fit]
    return [Ancestor.of(data, name or FitParts(obj).record["variable"]), fit]


def forward(
    function: Callable[..., Any], options: Sequence[Parameter] = (), describes_model: bool = False
) -> Callable[..., Any]:
    """The method for a verb. ``options`` are shown in place of its ``**options``.

    A verb that only ``describes_model`` has one result for all the members of a pooled fit.
    """
    signature = inspect.signature(function)
    _, *own = signature.parameters.values()
    positional = [p.name for p in own if p.kind == Parameter.POSITIONAL_OR_KEYWORD]

    def run(obj: Data, arguments: dict[str, Any]) -> Any:
        result = function(obj, **arguments)
        if not isinstance(result, Data | pd.DataFrame):
            return result
        return finished(result, _ancestors(obj, arguments), function.__name__)

    defaults = {parameter.name: parameter.default for parameter in (*options, *own)}
    verb = Verb(run, defaults, describes_model, is_plot="._plotting." in function.__module__)

    @functools.wraps(function)
    def method(self: Wrapper, /, *args: Any, **kwargs: Any) -> Any:
        given = {name: value for name, value in kwargs.items() if value is not NOT_GIVEN}
        if len(args) > len(positional) or given.keys() & positional[: len(args)]:
            signature.bind(self._obj, *args, **given)  # This raises Python's usual TypeError.
        arguments = dict(zip(positional, args, strict=False)) | given
        arguments = {name: own_rows(as_python(value)) for name, value in arguments.items()}
        with without_query_planning([self._obj, *arguments.values()]):
            return for_each_member(verb, own_rows(self._obj), arguments)

    # ``help`` and editors show this signature, which has ``self`` in place of the object.
    if options:
        own = [parameter for parameter in own if parameter.kind != Parameter.VAR_KEYWORD]
        own += [option for option in options if option.name not in signature.parameters]
    parameters = [Parameter("self", Parameter.POSITIONAL_OR_KEYWORD), *own]
    method.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    return method
