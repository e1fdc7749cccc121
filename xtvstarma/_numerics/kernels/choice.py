"""The kernels as their callers see them: compiled where numba allows it, and otherwise plain."""

from __future__ import annotations

import importlib
import threading
import warnings
from typing import Any

import numpy as np

from ..checks import FitWarning

_lock = threading.Lock()
_warned_causes: set[str] = set()


class Kernel:
    """One function that two modules of the same name define: here, and in ``plain``.

    Nothing is imported until the first call, because importing numba is slow.
    """

    def __init__(self, module: str, name: str) -> None:
        self._module = module
        self._name = name
        self._is_plain = False

    def compiled(self, *arguments: Any) -> None:
        self._find(self._module)(*arguments)

    def plain(self, *arguments: Any) -> None:
        with np.errstate(all="ignore"):  # Compiled code overflows in silence too.
            self._find(f"plain.{self._module}")(*arguments)

    def _find(self, module: str) -> Any:
        return getattr(importlib.import_module(f".{module}", __package__), self._name)

    def __call__(self, *arguments: Any) -> None:
        if not self._is_plain:
            try:
                return self.compiled(*arguments)
            except MemoryError:
                raise
            except Exception as error:
                # Compiled code cannot raise, so this came from numba before any array was touched.
                # A change in its private parts can raise anything, and the warning quotes it.
                _warn_of_fallback(error)
                self._is_plain = True
        return self.plain(*arguments)


def _warn_of_fallback(error: Exception) -> None:
    """Say once for each cause that the plain kernels are in use."""
    cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
    with _lock:
        if cause not in _warned_causes:
            warnings.warn(
                f"xtvstarma could not compile its kernels ({cause}), so it uses their plain NumPy "
                "forms. The results agree, but MA terms, gaps and rain are far slower. Unset "
                "NUMBA_DISABLE_JIT if it is set, or install an earlier numba.",
                FitWarning,
                stacklevel=2,
            )
            _warned_causes.add(cause)


add_shifted = Kernel("lags", "add_shifted")
complete_tile = Kernel("completion", "complete_tile")
cross_products = Kernel("lags", "cross_products")
filter_kernel = Kernel("kalman", "filter_kernel")
filter_times = Kernel("rain", "filter_times")
invert_band = Kernel("banded", "invert_band")
redraw_times = Kernel("rain", "redraw_times")
sparse_product = Kernel("lags", "sparse_product")
sweep_kernel = Kernel("recursion", "sweep_kernel")
weighted_columns = Kernel("lags", "weighted_columns")
