"""Keep the stations' names on a map from overlapping.

This module imports matplotlib, so import it only inside a function that draws.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.text import Annotation
from matplotlib.transforms import Bbox

# Each position is a direction from the station with the text's alignments, in order of preference.
_LABEL_POSITIONS = (
    ((0, 1), "center", "bottom"),
    ((0, -1), "center", "top"),
    ((1, 0), "left", "center"),
    ((-1, 0), "right", "center"),
)
_LABEL_GAP_POINTS = 2


class LabelPlacer(Artist):
    """Moves each name to a free side of its station, or hides it.

    It is an Artist because the sizes of the names are known only when they are drawn.
    """

    def __init__(self, names: list[Annotation], radius: float) -> None:
        super().__init__()
        self._names = names
        self._radius = radius
        self.set_in_layout(False)

    def draw(self, renderer: Any) -> None:
        ax = self._names[0].axes
        half = renderer.points_to_pixels(self._radius)
        if ax is None:
            return
        points = ax.transData.transform(np.array([name.xy for name in self._names]))
        taken = [Bbox([x - half, x + half]) for x in points if np.isfinite(x).all()]
        for name in self._names:
            name.set_visible(True)
            for direction, across, up in _LABEL_POSITIONS:
                name.set(
                    position=np.multiply(direction, self._radius + _LABEL_GAP_POINTS),
                    ha=across,
                    va=up,
                )
                box = name.get_window_extent(renderer)
                if not box.count_overlaps(taken) and ax.bbox.x0 < box.x0 < box.x1 < ax.bbox.x1:
                    taken.append(box)
                    break
            else:
                name.set_visible(False)
