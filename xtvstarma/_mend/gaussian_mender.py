"""The ``Mender`` of every model whose values each give their anomaly z, which is all but rain."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._blocks import Progress
from .._blocks.block import PerVariable
from .._model.model import Model
from .._numerics import checks
from .._numerics.thresholds import threshold, threshold_among_zeros
from .._observation.mender import GapRequest, Mender
from .._panel.amounts import is_mostly_zero
from .gap_estimates import FIRST_DRAW, fill_block
from .smoother import Smoother
from .value_scores import SEASON_REACH, score_block

_THRESHOLD_SAMPLE_CELLS = 2**19  # which leaves 500 scores beyond the default threshold
_THRESHOLD_SAMPLE_SPANS = 4
_MIN_WET_VALUES = 10  # so that the tenth of them that sets the threshold is at least one


@dataclass(frozen=True)
class GaussianMender(Mender):
    """Estimates each value by its Gaussian conditional mean, given all the others."""

    model: Model

    def estimate_gaps(
        self, sources: PerVariable[Any], first: int, wanted: GapRequest, bar: Progress
    ) -> Any:
        n_times = len(sources.target)
        smoother = Smoother.over(self.model, first, first + n_times)
        cells_in_memory = smoother.cells
        if hasattr(sources.target, "dask"):
            cells_in_memory = smoother.cells * smoother.length // n_times
        checks.require_memory(
            32 * wanted.draws * cells_in_memory,
            f"{wanted.draws:,} draws",
            "Ask for fewer, or fill less at once.",
        )
        return smoother.run(fill_block, wanted, sources, FIRST_DRAW + wanted.draws, bar)

    def judge(self, sources: PerVariable[Any], first: int, faulty: Any, bar: Progress) -> Any:
        smoother = Smoother.over(self.model, first, first + len(sources.target), SEASON_REACH)
        return smoother.run(score_block, None, PerVariable.of([*sources, faulty]), 2, bar)

    def score_threshold(
        self, sources: PerVariable[Any], first: int, rate: float, bar: Progress, scores: Any
    ) -> float:
        """From all the record's scores or, if it is large, from those of a few spans of time."""

        def scores_of(span: slice) -> Any:
            part = sources.map(lambda x: x[span])
            return self.judge(part, first + span.start, np.zeros_like(part.target, bool), bar)[1]

        n_times, n_stations = sources.target.shape
        n_spans = _THRESHOLD_SAMPLE_SPANS
        length = max(_THRESHOLD_SAMPLE_CELLS // (n_spans * n_stations), 2 * SEASON_REACH)
        if n_times <= n_spans * length:
            spans = [slice(0, n_times)]
            parts = [scores_of(spans[0]) if scores is None else scores]
        else:
            starts = np.linspace(0, n_times - length, n_spans).astype(int)
            spans = [slice(start, start + length) for start in starts]
            # Lazy scores would be computed by whole blocks, which are longer than the spans.
            is_at_hand = isinstance(scores, np.ndarray)
            parts = [scores[span] if is_at_hand else scores_of(span) for span in spans]
        sample = np.concatenate([np.asarray(part) for part in parts])
        values = np.concatenate([np.asarray(sources.target[span]) for span in spans])
        if not is_mostly_zero(values):
            return threshold(sample, rate)
        checks.warn(
            "Most values are zero, so this model takes every large one for a surprise. For amounts "
            "such as rain, use transform='rain', which lets neighbours confirm them."
        )
        return threshold_among_zeros(sample * (values != 0), rate, _MIN_WET_VALUES)
