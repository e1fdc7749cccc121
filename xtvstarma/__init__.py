"""Time-varying space-time ARMA models by wavelets. Importing this registers ``.tvstarma``."""

import importlib as _importlib
import typing as _typing

import xarray as _xr

from ._version import __version__

if _typing.TYPE_CHECKING:
    from . import datasets, weights
    from ._accessor import Accessor, Plots
    from ._io.ghcn_reader import read_ghcn
    from ._io.table_readers import from_table, read_csv
    from ._numerics.checks import FitWarning
    from ._prepare.settings import Kalman, Likelihood
    from ._simulate.gneiting_field import simulate_field
    from ._simulate.simulation import simulate

__all__ = [
    "Accessor",
    "FitWarning",
    "Kalman",
    "Likelihood",
    "Plots",
    "__version__",
    "datasets",
    "from_table",
    "read_csv",
    "read_ghcn",
    "simulate",
    "simulate_field",
    "weights",
]

# Each name is loaded on first use, so that the import costs a script nothing.
_HOMES = {
    "Accessor": "_accessor",
    "Plots": "_accessor",
    "FitWarning": "_numerics.checks",
    "Kalman": "_prepare.settings",
    "Likelihood": "_prepare.settings",
    "from_table": "_io.table_readers",
    "read_csv": "_io.table_readers",
    "read_ghcn": "_io.ghcn_reader",
    "simulate": "_simulate.simulation",
    "simulate_field": "_simulate.gneiting_field",
}


def __getattr__(name: str) -> _typing.Any:
    if name not in __all__:
        raise AttributeError(f"module 'xtvstarma' has no attribute {name!r}")
    module = _importlib.import_module(f".{_HOMES.get(name, name)}", __name__)
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return __all__


# A class of this type answers as `Accessor` does, which is loaded when it is first asked.
class _LoadOnUse(type):
    @property
    def __doc__(cls) -> str:  # type: ignore[override]
        return __getattr__("Accessor").__doc__

    def __dir__(cls) -> list[str]:
        return dir(__getattr__("Accessor"))

    def __call__(cls, obj: _typing.Any) -> _typing.Any:
        return __getattr__("Accessor")(obj)

    def __getattr__(cls, name: str) -> _typing.Any:
        return getattr(__getattr__("Accessor"), name)


@_xr.register_dataset_accessor("tvstarma")
@_xr.register_dataarray_accessor("tvstarma")
class _Verbs(metaclass=_LoadOnUse):
    pass
