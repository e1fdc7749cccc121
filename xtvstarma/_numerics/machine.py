"""The memory and the cores that this process may use, and the threads that use those cores.

Work is spread over the cores once: by our threads, or by BLAS, or by dask, but never by two.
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

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")

Item = TypeVar("Item")
Result = TypeVar("Result")

_blas_lock = threading.Lock()
_blas_limits: list[Any] = []  # one entry for each open ``serial_blas``


def _read(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace").strip()
    except OSError:  # only Linux has these files, and then not all of them
        return ""


def _memory_limits() -> Iterator[int]:
    """The limits that Docker or Slurm set on the process's control groups. psutil ignores them."""
    groups = [Path(line.split(":", 2)[-1].lstrip("/")) for line in _read(_OWN_CGROUPS).splitlines()]
    parents = [parent for group in groups for parent in group.parents]
    for group in {Path(), *groups, *parents}:
        version_1 = _CGROUP_ROOT / "memory" / group / "memory.limit_in_bytes"
        # Above memory.high, a process is not ended but all but stopped.
        version_2 = (_CGROUP_ROOT / group / name for name in ("memory.max", "memory.high"))
        yield from (int(text) for text in map(_read, (version_1, *version_2)) if text.isdigit())


def _room_under_ulimit() -> Iterator[int]:
    """What ``ulimit -v`` and ``-d`` leave. They count address space, which libraries use up."""
    import psutil

    if not hasattr(psutil, "RLIMIT_AS"):  # Only Linux and FreeBSD enforce them.
        return
    process = psutil.Process()
    used = process.memory_info()
    for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
        limit, _ = process.rlimit(kind)
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - taken, 0)


def memory_bytes() -> int:
    import psutil

    return min([psutil.virtual_memory().total, *_memory_limits(), *_room_under_ulimit()])


@functools.cache
def core_count() -> int:
    """The cores by dask's count, which allows for affinity and for a container's share."""
    import dask.system

    return dask.system.cpu_count()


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
    """Threads that are kept between calls, because a new one takes milliseconds to start work.

    ``process`` is only a key for the cache, so that a forked child gets a pool of its own.
    """
    return ThreadPoolExecutor(size, "xtvstarma")


def thread_map(function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield ``function(item)`` in order, computed on the usable cores."""
    cores = usable_cores()
    if cores < 2 or len(items) < 2:
        return map(function, items)
    return _pool(cores, os.getpid()).map(function, items)


@functools.cache
def _blas_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: our matrices are small, and its idle threads spin."""
    with _blas_lock:
        # Concurrent fits share the first limit, so that the last to end restores the original.
        _blas_limits.append(None if _blas_limits else _blas_controller().limit(limits=1))
    try:
        yield
    finally:
        with _blas_lock:
            limit = _blas_limits.pop()
            if limit is not None:
                limit.restore_original_limits()
