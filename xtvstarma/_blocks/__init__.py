"""Run a kernel over blocks of time, in memory or on dask."""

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
