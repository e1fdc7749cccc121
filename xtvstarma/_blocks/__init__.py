"""Run a function over blocks of time, in the same way for arrays in memory and on dask.

``split`` chooses between the two. ``block`` has the interface, and its form for arrays in memory.
``lazy`` has the form for dask. It relies on ``sharing`` to keep the graph small, and on
``fingerprints`` to notice data that changed before a lazy result was computed.
``query_planning`` refuses the one mode of dask that they cannot work in.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._numerics.progress import Progress
from .block import Block, Blocks, MemoryBlocks, PerVariable

__all__ = ["Block", "Blocks", "Progress", "split"]


def split(
    sources: PerVariable[Any],
    progress: Progress | None = None,
    lazy: bool = False,
    sweeps: bool = False,
    length: int | None = None,
) -> Blocks:
    """Blocks over (time, column) arrays of one length: lazy if asked, or if any of them is.

    ``sweeps`` says that the work is heavy enough for threads to pay on small arrays. A
    ``length`` gives the same blocks whatever the chunks and the cores.
    """
    progress = progress or Progress(False)
    if lazy or any(hasattr(source, "dask") for source in sources):
        from .lazy import DaskBlocks

        return DaskBlocks(sources, progress, length=length)
    return MemoryBlocks(sources.map(np.asarray), progress, sweeps, length)
