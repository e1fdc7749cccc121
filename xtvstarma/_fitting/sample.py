"""The passes before estimation: screen and centre the data, build W, learn to fill gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._blocks import Block, Blocks
from .._core.checks import listing, warn
from .._core.filters.lagged import fill_slopes, gap_sums
from .._core.network import Network
from .._core.solvers.regression import time_folds
from .._core.terms import Terms
from .._panel.census import Census, take_census
from .._panel.layout import Stations
from .._panel.panel import Layout
from .._panel.scaling import Scaler
from .._panel.screening import check_values, is_never_negative, usable_stations
from ..weights._distance import distance_weights
from ..weights._given import GivenMatrix
from ..weights._specs import Learned
from . import learning
from .passes.anomalies import Feed
from .problem import Study


@dataclass(frozen=True)
class Prepared:
    feed: Feed
    mean_squares: np.ndarray  # of each kept station, on the model's scale
    counts: np.ndarray
    exog_sizes: np.ndarray  # each covariate's root mean square, relative to the data's
    left_out: str
    network: Network
    slopes: np.ndarray  # of each station on its neighbours' mean; zero until measured
    weights_edf: float = 0.0

    @property
    def total_square(self) -> float:
        return float(self.mean_squares @ self.counts)


class Eager:
    """Runs each step of ``connect`` at once. ``regressors`` has a twin that defers them."""

    deferred = False

    def __init__(self, blocks: Blocks) -> None:
        self.reduce = blocks.reduce

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)


class _Censuses(list[Census]):
    def __add__(self, other: Any) -> Any:
        return _Censuses(a + b for a, b in zip(self, other, strict=True))


def _count(job: tuple[np.ndarray, str | None], block: Block) -> _Censuses:
    design, transform = job
    return _Censuses(
        take_census(raw, design[block.start : block.stop], None if i else transform)
        for i, raw in enumerate(block.arrays)
    )


def _centre(
    census: Census, keep: np.ndarray, study: Study
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centring's coefficients, the variance about it, and the mean square that is left."""
    centred = bool(study.settings.centring.names(study.layout.axis))
    coef, variance = census.regression(keep, centred)
    return coef, variance, variance if centred else variance + census.mean[keep] ** 2


def _covariate_scaler(
    census: Census, layout: Layout, keep: np.ndarray, study: Study
) -> tuple[Scaler, float]:
    shared = len(census.count) == 1
    check_values(
        census, layout.name, None, (lambda _: ["all"]) if shared else layout.stations.names
    )
    columns = np.zeros(1, dtype=int) if shared else keep
    if (empty := columns[census.count[columns] == 0]).size:
        where = "" if shared else f" at stations {listing(layout.stations.names(empty))}"
        raise ValueError(f"The covariate {layout.name!r} is empty{where}. Fill it, or drop those.")
    coef, _, mean_square = _centre(census, columns, study)
    before = census.spread[columns] / census.count[columns] + 1e-12 * census.mean[columns] ** 2
    if mean_square.sum() <= 1e-10 * before.sum():
        raise ValueError(
            f"The covariate {layout.name!r} is constant, or is a trend or cycle that the centring "
            "removes already. Leave it out, or change center or trend."
        )
    return Scaler(None, coef, extent=census.extent), float(mean_square.mean())


def _scale(study: Study, design: np.ndarray, censuses: _Censuses) -> Prepared:
    settings, layout, census = study.settings, study.layout, censuses[0]
    check_values(census, layout.name, settings.transform, layout.stations.names)
    keep, note = usable_stations(census, layout, design.shape[1])
    if not len(keep):
        raise ValueError(f"No station of {layout.name!r} can be used: {note}. Check the selection.")
    if note:
        warn(f"Stations were left out of {layout.name!r}: {note}.")
    coef, variance, mean_squares = _centre(census, keep, study)
    scale = None
    if settings.standardize:
        scale = np.sqrt(np.maximum(variance, 1e-14 * census.spread[keep] / census.count[keep]))
        mean_squares = mean_squares / scale**2
    floor = is_never_negative(census, layout, settings.transform)
    others = [
        _covariate_scaler(*pair, keep, study)
        for pair in zip(censuses[1:], study.covariates, strict=True)
    ]
    counts = [c.count[keep] if len(c.count) > 1 else c.count for c in censuses]
    scalers = (
        Scaler(settings.transform, coef, scale, floor, census.extent),
        *(s for s, _ in others),
    )
    feed = Feed(scalers, design, keep, any((count < len(design)).any() for count in counts))
    sizes = np.sqrt(np.array([size for _, size in others]) / mean_squares.mean())
    nothing = Network([], len(keep))
    return Prepared(feed, mean_squares, counts[0], sizes, note, nothing, np.zeros(len(keep)))


def screen(study: Study, run: Any) -> Prepared:
    """One pass: check the values, choose the stations, and fit their centring."""
    design = study.settings.centring.design(study.layout.axis, study.positions)
    censuses = run.reduce(_count, (design, study.settings.transform), 0, "screening")
    return run.call(_scale, study, design, censuses)


def build_network(items: tuple[Any, ...], stations: Stations, keep: np.ndarray) -> Network:
    """The matrices over the kept stations, with one warning for those that have no neighbour."""
    matrices, lonely = [], []
    for order, item in enumerate(items, 1):
        if isinstance(item, GivenMatrix):
            matrices.append(item.over(keep))
        else:
            sites = stations.sites.subset(keep)
            sites.check()
            build = learning.candidate_links if isinstance(item, Learned) else distance_weights
            matrices.append(build(item, sites))  # type: ignore[operator]
        if (alone := keep[np.diff(matrices[-1].indptr) == 0]).size:
            lonely.append(f"W({order}): {listing(stations.names(alone), 20)}")
    if lonely:
        warn(f"Stations with no neighbour get a row of zeros in {'; in '.join(lonely)}.")
    return Network(matrices, len(keep))


def _with_network(study: Study, prepared: Prepared) -> Prepared:
    network = build_network(study.items, study.layout.stations, prepared.feed.keep)
    return replace(prepared, network=network)


def _slope_sums(prepared: Prepared, block: Block) -> np.ndarray:
    alone = Network([], prepared.network.n_stations)
    tiles = replace(prepared.feed, gaps=False).lagged_tiles(block, Terms(), alone, prepared.slopes)
    return np.sum([gap_sums(prepared.network, tile.target) for _, tile, _ in tiles], axis=0)


def _with_slopes(prepared: Prepared, sums: np.ndarray) -> Prepared:
    return replace(prepared, slopes=fill_slopes(sums))


def _measure_slopes(study: Study, prepared: Prepared, run: Any) -> Prepared:
    if not study.items or not (run.deferred or prepared.feed.gaps):
        return prepared
    return run.call(_with_slopes, prepared, run.reduce(_slope_sums, prepared, 0, "gaps"))


def _lesson(study: Study, prepared: Prepared, matrix: int, folds: np.ndarray) -> learning.Lesson:
    sites = study.layout.stations.sites.subset(prepared.feed.keep)
    return learning.make_lesson(
        prepared.feed, prepared.network, prepared.slopes, matrix, sites, folds
    )


def _with_learned(prepared: Prepared, orders: list[int], *learned: tuple[Any, float]) -> Prepared:
    matrices = list(prepared.network.matrices)
    for order, (matrix, _) in zip(orders, learned, strict=True):
        matrices[order] = matrix
    network = Network(matrices, prepared.network.n_stations)
    return replace(prepared, network=network, weights_edf=sum(edf for _, edf in learned))


def connect(study: Study, prepared: Prepared, run: Any, hidden: Any = False) -> Prepared:
    """Build or learn the weights. Learning does not see the times where ``hidden`` is true."""
    prepared = _measure_slopes(study, run.call(_with_network, study, prepared), run)
    learned = {}
    for matrix in [i for i, item in enumerate(study.items) if isinstance(item, Learned)]:
        folds = time_folds((study.positions > 0) & ~np.asarray(hidden))
        lesson = run.call(_lesson, study, prepared, matrix, folds)
        everyone = by_fold = run.reduce(learning.lesson_moments, lesson, 1, "learning weights")
        if len(study.layout.stations) > learning.SAMPLE_STATIONS:
            whole = run.call(learning.Lesson.for_everyone, lesson)
            everyone = run.reduce(learning.lesson_moments, whole, 1, "learning weights")
        learned[matrix] = run.call(learning.learned_matrix, lesson, by_fold, everyone)
    if not learned:
        return prepared
    prepared = run.call(_with_learned, prepared, list(learned), *learned.values())
    return _measure_slopes(study, prepared, run)


def prepare(study: Study, run: Any) -> Prepared:
    return connect(study, screen(study, run), run)
