"""Blocks of time, the interface for running a kernel over them, and its form for NumPy arrays.

A block has all the stations for a run of times. It may come with a *halo* of earlier times, which
the kernel reads as lags but gives no results for.
"""

from __future__ import annotations

import functools
import itertools
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._numerics.buffers import round_up
from .._numerics.machine import thread_map, usable_cores
from .._numerics.progress import Progress

BLOCK_CELLS = 2**23  # 64 MB of values, which bounds the memory in use
_MIN_CELLS_PER_THREAD = 400_000
_SWEEP_COST = 8  # the work of the recursion on a cell, where a simple pass costs 1

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass(frozen=True)
class PerVariable(Generic[Item]):
    """One item for the target and one for each covariate, which iterate in that order."""

    target: Item
    covariates: tuple[Item, ...] = ()

    @classmethod
    def of(cls, items: Iterable[Item]) -> PerVariable[Item]:
        target, *covariates = items
        return cls(target, tuple(covariates))

    def __iter__(self) -> Iterator[Item]:
        return iter((self.target, *self.covariates))

    def map(self, function: Callable[[Item], Result]) -> PerVariable[Result]:
        return PerVariable.of(map(function, self))

    def with_target(self, target: Item) -> PerVariable[Item]:
        return PerVariable(target, self.covariates)


class Block(NamedTuple):
    """The times ``start:stop``. The arrays begin earlier, at ``first``, by the halo."""

    first: int
    start: int
    stop: int
    arrays: PerVariable[np.ndarray]

    def rows(self, start: int, stop: int) -> PerVariable[np.ndarray]:
        """The arrays at the times ``start:stop``, which count from the start of the record."""
        return self.arrays.map(lambda array: array[start - self.first : stop - self.first])


class Blocks(ABC):
    """The (time, column) ``sources``, cut at the times in ``edges``.

    A kernel is called as ``kernel(job, block)``, where the job is whatever all blocks share. Its
    results are joined in time order with ``+``.
    """

    lazy: bool
    edges: list[int]

    def __init__(self, sources: PerVariable[Any], progress: Progress) -> None:
        self.sources = sources
        self.progress = progress
        self.n_times = len(sources.target)
        self.n_columns = sum(source.shape[1] for source in sources)

    @property
    def spans(self) -> list[tuple[int, int]]:
        return list(itertools.pairwise(self.edges))

    def suits(self, halo: float) -> bool:
        """Whether blocks with this halo are still worth running side by side."""
        return halo <= 2 * self.edges[1]

    @abstractmethod
    def reduce(self, kernel: Callable[..., Result], job: Any, halo: int, label: str) -> Result:
        """Run the kernel on all blocks in parallel."""

    @abstractmethod
    def stack(
        self, kernel: Callable[..., np.ndarray], job: Any, halo: int, shape: tuple[int, int]
    ) -> Any:
        """Join results of (time, *shape), lazily on dask. Here a halo lies on both sides."""

    @abstractmethod
    def data(self) -> Any:
        """The target as an array of our own, which later changes to the user's cannot alter."""

    @abstractmethod
    def _in_order(self) -> Iterator[Block]:
        """The blocks one after another, in memory and without halos."""

    def scan(self, kernel: Callable[..., Result], job: Any, state: Any, label: str) -> Result:
        """Run ``kernel(job, block, state)`` here, block after block; it updates ``state``."""
        self.progress.begin(label, len(self.spans))
        return self._join(kernel(job, block, state) for block in self._in_order())

    def in_memory(self) -> MemoryBlocks:
        """The same arrays, read whole."""
        if not self.lazy:
            return MemoryBlocks(self.sources, self.progress, sweeps=False)
        arrays = self.sources.map(lambda source: np.empty(source.shape, source.dtype))
        for block in self._in_order():
            for array, part in zip(arrays, block.arrays, strict=True):
                array[block.start : block.stop] = part
        return MemoryBlocks(arrays, self.progress, sweeps=False)

    def _join(self, results: Iterator[Result]) -> Result:
        def counted() -> Iterator[Result]:
            for result in results:
                self.progress.advance()
                yield result

        return functools.reduce(operator.add, counted())


class MemoryBlocks(Blocks):
    """Views of NumPy arrays, run on threads. Each thread gets equally many blocks."""

    lazy = False

    def __init__(
        self,
        sources: PerVariable[np.ndarray],
        progress: Progress,
        sweeps: bool,
        length: int | None = None,
    ) -> None:
        super().__init__(sources, progress)
        if length is not None:
            self.edges = [*range(0, self.n_times, length), self.n_times]
            return
        cells = self.n_times * self.n_columns
        work = cells * _SWEEP_COST if sweeps else cells
        threads = max(1, min(usable_cores(), work // _MIN_CELLS_PER_THREAD))
        count = min(round_up(cells // BLOCK_CELLS + 1, threads), self.n_times)
        self.edges = [self.n_times * i // count for i in range(count + 1)]

    def _block(self, start: int, stop: int, halo: int, ahead: int = 0) -> Block:
        first = max(start - halo, 0)
        arrays = self.sources.map(lambda source: source[first : stop + ahead])
        return Block(first, start, stop, arrays)

    def data(self) -> np.ndarray:
        source = self.sources.target
        copy = np.empty_like(source)
        # The threads share the array along its slower axis, so that each part is contiguous.
        axis = 1 if abs(source.strides[0]) < abs(source.strides[1]) else 0
        sources = np.array_split(source, len(self.spans), axis)
        copies = np.array_split(copy, len(self.spans), axis)
        list(thread_map(lambda pair: np.copyto(*pair), list(zip(copies, sources, strict=True))))
        return copy

    def stack(
        self, kernel: Callable[..., np.ndarray], job: Any, halo: int, shape: tuple[int, int]
    ) -> np.ndarray:
        out = np.empty((self.n_times, *shape))

        def write(span: tuple[int, int]) -> None:
            out[slice(*span)] = kernel(job, self._block(*span, halo, halo))

        self.progress.begin("estimates", len(self.spans))
        for _ in thread_map(write, self.spans):
            self.progress.advance()
        return out

    def _in_order(self) -> Iterator[Block]:
        return (self._block(*span, 0) for span in self.spans)

    def reduce(self, kernel: Callable[..., Result], job: Any, halo: int, label: str) -> Result:
        blocks = [self._block(*span, halo) for span in self.spans]
        self.progress.begin(label, len(blocks))
        return self._join(thread_map(functools.partial(kernel, job), blocks))
