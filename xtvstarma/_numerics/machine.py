"""How much memory and how many cores this process may use, on any system and in a container.

Use the machine's cores once: here, or in BLAS, or in dask, but never in two of them.
"""

from __future__ import annotations

import contextlib
import functools
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError:  # only Linux has these files, and then not all of them
        return ""


def _memory_limits() -> Iterator[int]:
    """Those of the process's control groups, as Docker and Slurm set them. psutil ignores them."""
    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _read(_OWN_GROUPS).splitlines()]
    parents = [parent for group in groups for parent in group.parents]
    for group in {Path(), *groups, *parents}:
        version_2 = _GROUPS / group / "memory.max"
        version_1 = _GROUPS / "memory" / group / "memory.limit_in_bytes"
        yield from (int(text) for text in map(_read, (version_1, version_2)) if text.isdigit())


def memory_bytes() -> int:
    import psutil

    return min([psutil.virtual_memory().total, *_memory_limits()])


@functools.cache
def core_count() -> int:
    """dask's count allows for the process's affinity, and for a container's share of the CPU."""
    import dask.system

    return dask.system.cpu_count()


Item = TypeVar("Item")
Result = TypeVar("Result")

_lock = threading.Lock()
_blas_limits: list[Any] = []


def usable_cores() -> int:
    """One inside another scheduler's worker, else the cores that this process may use."""
    if threading.current_thread() is not threading.main_thread():
        return 1
    if multiprocessing.parent_process() is not None:
        return 1
    cores = core_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores, int(asked))) if asked.isdigit() else cores


@functools.cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Kept between calls: a new thread takes milliseconds to reach an idle core."""
    return ThreadPoolExecutor(size, "xtvstarma")


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``function(item)`` in order, computed on the usable cores."""
    if (cores := usable_cores()) < 2 or len(items) < 2:
        return map(function, items)
    return _pool(cores, os.getpid()).map(function, items)


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: our matrices are small, and its idle threads spin."""
    with _lock:
        # Concurrent fits share the first limit, so that the last to end restores the original.
        _blas_limits.append(None if _blas_limits else _controller().limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if (limit := _blas_limits.pop()) is not None:
                limit.restore_original_limits()
