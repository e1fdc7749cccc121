"""Notice when lazy data has changed between a fit and the computing of its results.

Blocks of dask arrays, run on whichever scheduler is active.
"""

from __future__ import annotations

import copy
import ctypes
import functools
import itertools
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.callbacks import Callback

from .._numerics.checks import InputError
from .._numerics.machine import serial_blas
from .._numerics.progress import Progress
from .block import BLOCK_CELLS, Block, Blocks, PerVariable, Result
from .sharing import active_client, holds_large_job, share

_TILE_CELLS = 2**16
_TOLERANCE = 1e-6  # a worker on another processor may round otherwise


def _row_sums(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    sums = np.zeros((len(rows), 2))
    sums[:, 0] = rows @ weights
    if not np.isfinite(sums).all():
        seen = np.isfinite(rows)
        sums[:, 0], sums[:, 1] = np.where(seen, rows, 0) @ weights, ~seen @ weights
    return sums


def fingerprint(block: Block) -> np.ndarray:
    """For each array and time, weighted sums of the values and of the gaps."""
    prints = []
    with np.errstate(invalid="ignore", over="ignore"):
        for array in block.rows(block.start, block.stop):
            weights, length = np.linspace(1, 2, array.shape[1]), _TILE_CELLS // array.shape[1] + 1
            tiles = (array[t : t + length] for t in range(0, len(array), length))
            prints.append(np.concatenate([_row_sums(tile, weights) for tile in tiles]))
    return np.array(prints)


class Printed(NamedTuple):
    """A kernel's result, with the fingerprint of each block that went into it."""

    result: Any
    prints: list[np.ndarray]

    def __add__(self, later: Any) -> Any:
        return Printed(self.result + later.result, self.prints + later.prints)


def printing(kernel: Callable[..., Any], job: Any, block: Block) -> Printed:
    return Printed(kernel(job, block), [fingerprint(block)])


def require_unchanged(block: Block, expected: np.ndarray | None) -> None:
    if expected is None:
        return
    margin = _TOLERANCE * np.abs(expected).max(axis=1, keepdims=True)
    if (changed := np.abs(fingerprint(block) - expected) > margin).any():
        raise InputError(
            "The data has changed since it was fitted, first seen at time step "
            f"{block.start + changed.any(axis=(0, 2)).argmax()}: its source was rewritten or "
            "deleted. The fitted values and residuals of a lazy fit are computed from that source. "
            "Fit again, and save or load the fit before the source changes; or keep the rest with "
            "fit.drop_vars(['observed', 'fitted', 'residual'])."
        )


# Round choices, which trade the scheduler's cost for each task against memory.
_SHORTEST_BLOCK = 64  # time steps
_BYTES_IN_FLIGHT = 160_000_000
_FAN_IN = 4  # results joined by one task

# The keys of these tasks follow from their arguments, so equal calls share their work.
_task = functools.partial(dask.delayed, pure=True)


def _tail(rows: int, array: np.ndarray) -> np.ndarray:
    return array[len(array) - rows :].copy()  # a view would keep the whole block alive


def _head(rows: int, array: np.ndarray) -> np.ndarray:
    return array[:rows].copy()


def _first_array(_: None, block: Block) -> np.ndarray:
    return block.arrays.target


def _assemble(
    span: tuple[int, int, int], expected: np.ndarray | None, each: int, *pieces: np.ndarray
) -> Block:
    """A block from consecutive pieces of its variables, of which ``each`` has as many."""
    groups = (pieces[i : i + each] for i in range(0, len(pieces), each))
    arrays = [np.concatenate(group) if each > 1 else group[0] for group in groups]
    block = Block(*span, PerVariable.of(map(np.asarray, arrays)))
    require_unchanged(block, expected)
    return block


def _return_free_memory() -> None:
    """glibc keeps what each thread frees, which on a large network comes to hundreds of MB."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _run(kernel: Callable[..., Any], job: Any, *inputs: Any) -> Any:
    with serial_blas():
        result = kernel(job, block := _assemble(*inputs))
    if 2 * block.arrays.target.size > BLOCK_CELLS:
        del block
        _return_free_memory()
    return result


def _run_with_state(kernel: Callable[..., Any], job: Any, state: Any, *inputs: Any) -> Any:
    state = copy.deepcopy(state)  # a task may be run again, so it must not change its input
    with serial_blas():
        return kernel(job, _assemble(*inputs), state), state


def _join(*results: Any) -> Any:
    return functools.reduce(operator.add, results)


class _Reading:
    """A read that is hidden from the scheduler, which would otherwise share and hold its chunks."""

    def __init__(self, part: Any) -> None:
        self._part = part

    def __call__(self) -> np.ndarray:
        return self._part.compute(scheduler="synchronous")


def read_afresh(part: Any) -> Any:
    """The array as one task, which shares nothing with other parts."""
    (culled,) = dask.optimize(part)
    read = dask.delayed(_Reading(culled))(dask_key_name=f"reading-{tokenize(part)}")
    return da.from_delayed(read, part.shape, part.dtype)


def is_persisted(source: Any) -> bool:
    """Whether the array needs results that only a cluster holds, or may come to need them."""
    if holds_large_job(source):
        return True
    if "distributed" not in sys.modules:
        return False
    graph = dict(source.dask)
    needed = (key for task in graph.values() for key in getattr(task, "dependencies", ()))
    return bool(sys.modules["distributed"].futures_of(graph)) or any(k not in graph for k in needed)


class DaskBlocks(Blocks):
    """Blocks of equal length, near the data's own time chunks, each with all the stations."""

    lazy = True

    def __init__(
        self,
        sources: PerVariable[Any],
        progress: Progress,
        length: int | None = None,
    ) -> None:
        super().__init__(sources, progress)
        self._prints: list[np.ndarray] = []  # of each block, from the first pass
        chunked = [source.chunks[0] for source in sources if hasattr(source, "dask")]
        usual = int(np.median(chunked[0])) if chunked else self.n_times
        usual = max(usual, chunked[0][0] if chunked else 1, 1)
        longest = max(BLOCK_CELLS // self.n_columns, 8)
        if length is None and usual > longest:
            length = -(-usual // -(-usual // longest))
        elif length is None:
            length = usual * max(1, min(-(-_SHORTEST_BLOCK // usual), longest // usual))
        self.edges = [*range(0, self.n_times, length), self.n_times]
        row_bytes = sum(source.shape[1] * source.dtype.itemsize for source in sources)
        self._batch = max(1, _BYTES_IN_FLIGHT // (row_bytes * length))

    def _split(self, source: Any) -> list[Any]:
        if not hasattr(source, "dask"):
            return [_task(source[a:b], traverse=False) for a, b in self.spans]
        # Chunks that span a long time (one file per station) would all be held at once by a
        # plain rechunk. Each batch of blocks reads them for itself instead.
        length = self._batch * self.edges[1]
        if max(source.chunks[0]) > 2 * length and not is_persisted(source):
            starts = range(0, len(source), length)
            source = da.concatenate([read_afresh(source[i : i + length]) for i in starts])
        lengths = tuple(np.diff(self.edges).tolist())
        source = source.rechunk((lengths, -1), method="tasks")
        return list(source.to_delayed(optimize_graph=not holds_large_job(source))[:, 0])

    @functools.cached_property
    def _chunks(self) -> list[list[Any]]:
        return [self._split(source) for source in self.sources]

    def _inputs(
        self, index: int, halo: int, ahead: int = 0, expected: np.ndarray | None = None
    ) -> tuple[Any, ...]:
        """Those of ``_assemble``. Given a list of tasks, dask would copy the whole graph."""
        start, stop = self.edges[index : index + 2]
        first = max(start - halo, 0)
        earlier = range(first // self.edges[1], index)
        rows = [self.edges[i + 1] - max(first, self.edges[i]) for i in earlier]
        later = [
            i for i in range(index + 1, len(self.spans))[:ahead] if self.edges[i] < stop + ahead
        ]
        pieces = [
            [_task(_tail)(n, chunks[i]) for i, n in zip(earlier, rows, strict=True)]
            + [chunks[index]]
            + [_task(_head)(stop + ahead - self.edges[i], chunks[i]) for i in later]
            for chunks in self._chunks
        ]
        return (first, start, stop), expected, len(pieces[0]), *itertools.chain(*pieces)

    def defer(
        self,
        kernel: Callable[..., Any],
        job: Any,
        halo: int,
        state: Any = None,
        verify: bool = True,
        ahead: int = 0,
    ) -> list[Any]:
        """One delayed result for each block. With a ``state``, each waits for the one before.

        It may be computed much later, so it checks that the data is still what was first read.
        """
        kernel, job, results = share(kernel), share(job), []
        carried = None if state is None else share(state)
        for index in range(len(self.spans)):
            expected = self._prints[index] if verify and self._prints else None
            inputs = self._inputs(index, halo, ahead, expected)
            if carried is None:
                results.append(_task(_run)(kernel, job, *inputs))
            else:
                result, carried = _task(_run_with_state, nout=2)(kernel, job, carried, *inputs)
                results.append(result)
        return results

    def joined(self, results: list[Any]) -> Any:
        while len(results) > 1:
            groups = range(0, len(results), _FAN_IN)
            results = [_task(_join)(*results[i : i + _FAN_IN]) for i in groups]
        return results[0]

    def array(self, results: list[Any], *trailing: int, dtype: Any = float) -> Any:
        """Delayed (time, ...) arrays, one for each block, as one dask array."""
        meta = np.empty((0,) * (len(trailing) + 1), dtype)
        parts = [
            da.from_delayed(result, (stop - start, *trailing), meta=meta)
            for result, (start, stop) in zip(results, self.spans, strict=True)
        ]
        return da.concatenate(parts)

    def stack(
        self, kernel: Callable[..., np.ndarray], job: Any, halo: int, shape: tuple[int, int]
    ) -> Any:
        return self.array(self.defer(kernel, job, halo, ahead=halo), *shape)

    def data(self) -> Any:
        source = self.sources.target
        return self.array(self.defer(_first_array, None, 0), source.shape[1], dtype=source.dtype)

    def reduce(self, kernel: Callable[..., Result], job: Any, halo: int, label: str) -> Result:
        job = share(job, once=True)
        if self._prints:
            results = self.defer(share(kernel, once=True), job, halo, verify=False)
            return self._compute(results, label)
        kernel = share(functools.partial(printing, kernel), once=True)
        printed = self._compute(self.defer(kernel, job, halo), label)
        self._prints = printed.prints
        return printed.result

    def _compute(self, results: list[Any], label: str) -> Any:
        if not self.progress.enabled:
            return self.joined(results).compute()
        self.progress.begin(label, len(results))
        if (client := active_client()) is not None:
            from distributed import as_completed

            ticks = [dask.delayed(type)(result) for result in results]
            total, *finished = client.compute([self.joined(results), *ticks])
            for _ in as_completed(finished, loop=client.loop):
                self.progress.advance()
            return total.result()
        keys = {result.key for result in results}
        with Callback(posttask=lambda key, *_: self.progress.advance() if key in keys else None):
            return self.joined(results).compute()

    def _in_order(self) -> Iterator[Block]:
        for first in range(0, len(self.spans), self._batch):
            indices = range(first, min(first + self._batch, len(self.spans)))
            batch = list(
                dask.compute(*(dask.delayed(_assemble)(*self._inputs(i, 0)) for i in indices))
            )
            while batch:
                yield batch.pop(0)
