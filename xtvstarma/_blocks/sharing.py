"""Put a job in a dask graph once, under a name that its content decides, and keep the graph small.

The job of a large network, with its weights, comes to tens of MB. A cluster warns of a graph that
large, and would be sent it again for every computation.
"""

from __future__ import annotations

import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import cloudpickle
import dask
from dask.base import get_scheduler, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer

# By default, distributed warns of a graph of over 10 MB, and one graph may hold two jobs.
_PIECE_BYTES = 4_000_000


def active_client() -> Any:
    """The ``distributed`` client that would run a computation now, if there is one."""
    client = getattr(get_scheduler(), "__self__", None)
    return client if hasattr(client, "gather") else None


def _unpickled(_: None, *pieces: bytes) -> Any:
    """The job. The first argument is a ``_Pieces``, which is there only to be kept alive."""
    return cloudpickle.loads(b"".join(pieces))


class _Pieces:
    """Keeps pieces on the cluster for as long as a task here refers to them. It travels as None."""

    def __init__(self, client: Any, key: str, pickled: bytes) -> None:
        self.futures = [
            client.submit(bytes, pickled[i : i + _PIECE_BYTES], key=f"{key}-piece-{i}")
            for i in range(0, len(pickled), _PIECE_BYTES)
        ]

    def are_on(self, client: Any) -> bool:
        return all(future.client is client and not future.cancelled() for future in self.futures)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


class _LargeJob(Mapping[str, Any]):
    """A graph of one task, which refers to pieces on the cluster whenever a client is active.

    The choice is made each time that dask reads the graph, so a lazy result outlives the client
    that it was made under. The pieces are tasks, which the scheduler can run again; scattered data
    would be lost with its worker.
    """

    def __init__(self, key: str, pickled: bytes) -> None:
        self._key = key
        self._pickled = pickled
        self._pieces: _Pieces | None = None

    def __len__(self) -> int:
        return 1

    def __iter__(self) -> Iterator[str]:
        yield self._key

    def __contains__(self, key: object) -> bool:
        return key == self._key

    def __getitem__(self, key: str) -> Any:
        if key != self._key:
            raise KeyError(key)
        client = active_client()
        if client is None:
            return (_unpickled, None, self._pickled)
        if self._pieces is None or not self._pieces.are_on(client):
            self._pieces = _Pieces(client, key, self._pickled)
        return (_unpickled, self._pieces, *self._pieces.futures)

    def __reduce__(self) -> tuple[Any, ...]:
        """A graph is pickled on its way to the scheduler, which must get the plain task."""
        return dict, (dict(self),)


def holds_large_job(array: Any) -> bool:
    """Whether the array's graph has one. Optimising it now would tie it to the active client."""
    layers = getattr(array.dask, "layers", {}).values()
    return any(isinstance(getattr(layer, "mapping", None), _LargeJob) for layer in layers)


def share(value: Any, once: bool = False) -> Any:
    """One node in the graph, however many tasks use it. Equal values get equal keys.

    A value that serves ``once``, in a computation that starts now, gets a key of its own.
    """
    if dask.is_dask_collection(value):
        return value
    if once and active_client() is None:
        return dask.delayed(value, traverse=False)
    pickled = cloudpickle.dumps(value)
    key = f"job-{uuid.uuid4().hex if once else tokenize(pickled)}"
    if len(pickled) < _PIECE_BYTES:
        return dask.delayed(value, name=key, pure=True, traverse=False)
    layer = MaterializedLayer(_LargeJob(key, pickled))
    return Delayed(key, HighLevelGraph({key: layer}, {key: set()}))
