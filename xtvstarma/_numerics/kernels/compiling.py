"""The decorators that compile our kernels and their parts, none of which may allocate.

Python calls a ``kernel``. Only compiled code can call a ``step``, which is inlined, or a
``routine``, which is not. The last two use numba's internals, to shorten the first compilation.
"""

from __future__ import annotations

import contextlib
import functools
import gc
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import codegen, compiler, event, registry, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin

from ..progress import announce
from .caching import ForgivingCache

if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise ImportError("NUMBA_DISABLE_JIT is set")


def _source_digest() -> str:
    """A hash of all the source that a kernel can depend on, which names its cached code."""
    here = Path(__file__).parent
    imported = (here.parent / f"{name}.py" for name in ("buffers", "progress"))
    paths = [*sorted(here.glob("*.py")), *imported]
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:10]


_DIGEST = _source_digest()


class _CompileListener(event.Listener):
    """Announces a compilation, and pauses the garbage collector while it lasts.

    Numba raises the event under its lock, and only for what it did not find in its cache.
    """

    _paused_gc = False

    def on_start(self, compiling: Any) -> None:
        if _is_ours(compiling):
            announce("xtvstarma is compiling code on its first use, which takes some seconds.")
            # Collecting the compiler's many small objects would add a tenth to the wait.
            self._paused_gc = gc.isenabled()
            gc.disable()

    def on_end(self, compiling: Any) -> None:
        if _is_ours(compiling) and self._paused_gc:
            gc.enable()


def _is_ours(compiling: Any) -> bool:
    return bool(compiling.data["dispatcher"].py_func.__qualname__.endswith(_DIGEST))


event.register("numba:compile", _CompileListener())


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first call, without the GIL, and cache wherever numba can write."""
    options: dict[str, Any] = {"nogil": True, "_nrt": False, "no_cfunc_wrapper": True}
    # Numba's cache watches only the kernel's own file, so the helpers' digest goes in its name.
    function.__qualname__ += f"_{_DIGEST}"
    dispatcher: Any = numba.njit(error_model="numpy", **options)(function)
    # There is no cache if neither the install folder nor the user's own is writable.
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = ForgivingCache(function)
    return dispatcher


class _LinkedOnly(codegen.JITCodeLibrary):
    """Code that becomes machine code only within a kernel.

    Numba would optimise and assemble each part by itself, and again in every caller above it.
    """

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def step(function: Callable[..., Any], inline: bool = True) -> Any:
    """Make a function callable from kernels, with positional arguments."""

    @functools.cache
    def compiled(arguments: tuple[types.Type, ...]) -> Any:
        flags: Any = compiler.Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.nrt = False
        flags.forceinline = inline
        flags.error_model = "numpy"
        # The rewrites are slow, and are needed only to prune the branches on a None argument.
        flags.no_rewrites = types.none not in arguments
        typing = registry.cpu_target.typing_context
        target = registry.cpu_target.target_context
        library = _LinkedOnly(target.codegen(), function.__name__)
        return compiler.compile_extra(typing, target, function, arguments, None, flags, {}, library)

    class Typing(AbstractTemplate):
        key = staticmethod(function)

        def generic(self, arguments: tuple[types.Type, ...], _: object) -> Any:
            return compiled(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = compiled(signature.args)
        context.add_linking_libs([result.library])
        return context.call_internal(builder, result.fndesc, signature, values)

    infer_global(function, types.Function(Typing))
    return function


def routine(function: Callable[..., Any]) -> Any:
    """A step that is long or has several callers, and so is called and not copied."""
    return step(function, inline=False)
