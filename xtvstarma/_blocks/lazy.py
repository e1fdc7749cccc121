"""Blocks of dask arrays, run on whichever scheduler is active.

Each block is one task, which joins its chunk of each variable to the halo from the chunks beside
it, and then calls the kernel.
"""

from __future__ import annotations

import copy
import ctypes
import functools
import math
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import tokenize
from dask.callbacks import Callback

from .._numerics.machine import serial_blas
from .._numerics.progress import Progress
from .block import BLOCK_CELLS, Block, Blocks, PerVariable, Result
from .fingerprints import require_unchanged, run_with_fingerprint
from .sharing import active_client, holds_large_job, share

# These trade the scheduler's cost for each task against memory.
_MIN_BLOCK_TIMES = 64
_BYTES_IN_FLIGHT = 160_000_000
_RESULTS_PER_JOIN = 4


# The keys of these tasks follow from their arguments, so equal calls share their work.
_task = functools.partial(dask.delayed, pure=True)


def _tail(rows: int, array: np.ndarray) -> np.ndarray:
    return array[len(array) - rows :].copy()  # a view would keep the whole block alive


def _head(rows: int, array: np.ndarray) -> np.ndarray:
    return array[:rows].copy()


def _first_array(_: None, block: Block) -> np.ndarray:
    return block.arrays.target


def _assemble(
    span: tuple[int, int, int], expected: np.ndarray | None, n_pieces: int, *pieces: np.ndarray
) -> Block:
    """Join ``n_pieces`` for each variable into a block, and check its ``expected`` fingerprint."""
    groups = (pieces[i : i + n_pieces] for i in range(0, len(pieces), n_pieces))
    arrays = [np.concatenate(group) if n_pieces > 1 else group[0] for group in groups]
    block = Block(*span, PerVariable.of(map(np.asarray, arrays)))
    require_unchanged(block, expected)
    return block


def _return_free_memory() -> None:
    """glibc keeps what each thread frees, which on a large network comes to hundreds of MB."""
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim:
            trim(0)


def _run(kernel: Callable[..., Any], job: Any, *inputs: Any) -> Any:
    with serial_blas():
        block = _assemble(*inputs)
        result = kernel(job, block)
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


class _PrivateRead:
    """A read that is hidden from the scheduler, which would otherwise share and hold its chunks."""

    def __init__(self, part: Any) -> None:
        self._part = part

    def __call__(self) -> np.ndarray:
        return self._part.compute(scheduler="synchronous")


def read_afresh(part: Any) -> Any:
    """The array as one task, which shares nothing with other parts."""
    (culled,) = dask.optimize(part)
    read = dask.delayed(_PrivateRead(culled))(dask_key_name=f"reading-{tokenize(part)}")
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


def _block_length(sources: PerVariable[Any], n_times: int, n_columns: int) -> int:
    """The usual time chunk, cut evenly if it is too large, or several if they are short."""
    chunked = [source.chunks[0] for source in sources if hasattr(source, "dask")]
    usual = max(int(np.median(chunked[0])), chunked[0][0]) if chunked else n_times
    usual = max(usual, 1)
    longest = max(BLOCK_CELLS // n_columns, 8)
    if usual > longest:
        n_parts = math.ceil(usual / longest)
        return math.ceil(usual / n_parts)
    n_joined = min(math.ceil(_MIN_BLOCK_TIMES / usual), longest // usual)
    return usual * max(1, n_joined)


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
        self._fingerprints: list[np.ndarray] = []  # one for each block, from the first pass
        if length is None:
            length = _block_length(sources, self.n_times, self.n_columns)
        self.edges = [*range(0, self.n_times, length), self.n_times]
        row_bytes = sum(source.shape[1] * source.dtype.itemsize for source in sources)
        self._blocks_per_batch = max(1, _BYTES_IN_FLIGHT // (row_bytes * length))

    def _split(self, source: Any) -> list[Any]:
        """One delayed (time, column) chunk for each block."""
        if not hasattr(source, "dask"):
            return [_task(source[a:b], traverse=False) for a, b in self.spans]
        # Chunks that span a long time (one file per station) would all be held at once by a
        # plain rechunk. Each batch of blocks reads them for itself instead.
        length = self._blocks_per_batch * self.edges[1]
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
        """The arguments of ``_assemble`` for one block.

        They are flat, because dask would copy the whole graph for a list of tasks.
        """
        edges = self.edges
        start, stop = edges[index : index + 2]
        first = max(start - halo, 0)
        # These pair the number of each neighbouring chunk with the rows that it lends.
        tails = [(i, edges[i + 1] - max(first, edges[i])) for i in range(first // edges[1], index)]
        later = range(index + 1, len(self.spans))[:ahead]
        heads = [(i, stop + ahead - edges[i]) for i in later if edges[i] < stop + ahead]
        pieces = []
        for chunks in self._chunks:
            pieces += [_task(_tail)(rows, chunks[i]) for i, rows in tails]
            pieces.append(chunks[index])
            pieces += [_task(_head)(rows, chunks[i]) for i, rows in heads]
        return (first, start, stop), expected, len(tails) + 1 + len(heads), *pieces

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
        kernel = share(kernel)
        job = share(job)
        results = []
        carried = None if state is None else share(state)
        for index in range(len(self.spans)):
            expected = self._fingerprints[index] if verify and self._fingerprints else None
            inputs = self._inputs(index, halo, ahead, expected)
            if carried is None:
                results.append(_task(_run)(kernel, job, *inputs))
            else:
                result, carried = _task(_run_with_state, nout=2)(kernel, job, carried, *inputs)
                results.append(result)
        return results

    def joined(self, results: list[Any]) -> Any:
        """The delayed sum of the blocks' results, added up as a tree."""
        while len(results) > 1:
            groups = range(0, len(results), _RESULTS_PER_JOIN)
            results = [_task(_join)(*results[i : i + _RESULTS_PER_JOIN]) for i in groups]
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
        if self._fingerprints:
            results = self.defer(share(kernel, once=True), job, halo, verify=False)
            return self._compute(results, label)
        kernel = share(functools.partial(run_with_fingerprint, kernel), once=True)
        first_pass = self._compute(self.defer(kernel, job, halo), label)
        self._fingerprints = first_pass.fingerprints
        return first_pass.result

    def _compute(self, results: list[Any], label: str) -> Any:
        """Compute the joined results now, and advance the progress bar after each block."""
        if not self.progress.enabled:
            return self.joined(results).compute()
        self.progress.begin(label, len(results))
        client = active_client()
        if client is not None:
            from distributed import as_completed

            # A tiny task after each block reports it, so that the block's result need not be kept.
            ticks = [dask.delayed(type)(result) for result in results]
            total, *finished = client.compute([self.joined(results), *ticks])
            for _ in as_completed(finished, loop=client.loop):
                self.progress.advance()
            return total.result()
        keys = {result.key for result in results}
        with Callback(posttask=lambda key, *_: self.progress.advance() if key in keys else None):
            return self.joined(results).compute()

    def _in_order(self) -> Iterator[Block]:
        for first in range(0, len(self.spans), self._blocks_per_batch):
            indices = range(first, min(first + self._blocks_per_batch, len(self.spans)))
            blocks = [dask.delayed(_assemble)(*self._inputs(i, 0)) for i in indices]
            batch = list(dask.compute(*blocks))
            # Each block is popped, so that its memory is freed as soon as it has been used.
            while batch:
                yield batch.pop(0)
