"""``pool=``: the members of an ensemble as one sample.

Each member is screened and centred by itself. They then share their stations, their weights and
their model of the shocks. They are never each other's neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._blocks import Blocks, Progress, split
from .._blocks.block import PerVariable
from .._model.anomalies import Anomalies
from .._model.curves import Places
from .._model.shock_estimation import ShockFitter
from .._numerics.checks import InputError, warn
from .._numerics.network import Network
from .._panel.amounts import is_never_negative
from .._panel.census import Census, take_census
from .._panel.members import Members, pooled_members, require_replicates
from .._panel.panel import Data
from .._panel.scaling import Scaler
from .ensemble_mean import departures, ensemble_mean
from .problem import Problem, open_problem
from .sample import NoStationsError, Replicate, Sample, screen
from .settings import Settings


@dataclass(frozen=True)
class Pool:
    """Each member's problem, and its (time, column) arrays. Without ``pool=`` there is one."""

    members: Members
    problems: list[Problem]
    sources: list[PerVariable[Any]]

    def until(self, stop: int) -> Pool:
        """The same for the first ``stop`` times."""
        sources = [own.map(lambda x: x[:stop]) for own in self.sources]
        return Pool(self.members, [problem.until(stop) for problem in self.problems], sources)


def open_pool(data: Data, settings: Settings) -> Pool:
    members = pooled_members(data, settings.pool)
    if not members.dims:
        problem, sources = open_problem(data, settings)
        return Pool(members, [problem], [sources])
    for name in ("weights", "regions"):
        if any(dim in getattr(getattr(settings, name), "dims", ()) for dim in members.dims):
            raise InputError(f"Pooled members share their {name}. Select those of one member.")
    opened = []
    for selection in members.selections:
        own, exog = members.select((data, settings.exog), selection)
        opened.append(open_problem(own, replace(settings, exog=exog)))
        require_replicates(members, data, opened[0][0].layout)
    return Pool(members, [problem for problem, _ in opened], [sources for _, sources in opened])


@dataclass(frozen=True)
class ScreenedPool:
    """With center="ensemble", the sample's blocks hold the departures from the ``mean``."""

    sample: Sample
    blocks: Blocks  # the first member's
    used: list[int]  # the numbers of the members that have values
    mean: np.ndarray | None = None  # (time, station), on the transform's scale
    raw_census: Census | None = None


def screen_pool(pool: Pool, bar: Progress) -> ScreenedPool:
    problem, all_sources = pool.problems[0], pool.sources
    settings, sweeps = problem.settings, bool(problem.terms.q)
    if not pool.members.dims:
        blocks = split(all_sources[0], bar)
        return ScreenedPool(screen(problem, blocks), blocks, [0])

    mean = census = None
    if settings.center == "ensemble":
        targets = [sources.target for sources in all_sources]
        mean, census = ensemble_mean(problem.layout, targets, settings.transform, bar)
        all_sources = [PerVariable(departures(x, mean, settings.transform)) for x in targets]
        problem = replace(problem, settings=replace(settings, center="mean", transform=None))
    all_blocks = [split(sources, bar, sweeps=sweeps) for sources in all_sources]

    def screened(blocks: Blocks) -> Sample | NoStationsError:
        try:
            return screen(problem, blocks)
        except NoStationsError as error:
            return error

    found = pool.members.each(screened, all_blocks)
    samples = {number: x for number, x in enumerate(found) if isinstance(x, Sample)}
    unused = {number: x for number, x in enumerate(found) if isinstance(x, NoStationsError)}
    if not samples:
        raise unused[0]
    if unused:
        warn(f"There are no usable values for {pool.members.named(unused)}, which is left out.")
    sample = _pooled_sample(problem, list(samples.values()), [all_blocks[n] for n in samples])
    return ScreenedPool(sample, sample.pooled[0].blocks, list(samples), mean, census)


def _pooled_sample(problem: Problem, samples: list[Sample], blocks: list[Blocks]) -> Sample:
    """Over the stations that any member can use."""
    keep = np.unique(np.concatenate([sample.anomalies.keep for sample in samples]))
    counts, squares = np.zeros(len(keep), dtype=int), np.zeros(len(keep))
    for sample in samples:
        own = np.searchsorted(keep, sample.anomalies.keep)
        counts[own] += sample.counts
        squares[own] += sample.counts * sample.mean_squares
    gaps = any(x.anomalies.gaps or len(x.anomalies.keep) < len(keep) for x in samples)

    replicates = []
    for sample, own_blocks in zip(samples, blocks, strict=True):
        anomalies = sample.anomalies
        lacking = np.setdiff1d(keep, anomalies.keep)
        if (
            lacking.size
        ):  # A station that this member cannot use, as a constant one, is a gap in it.
            mask = np.where(np.isin(np.arange(len(problem.layout.stations)), lacking), np.nan, 0)
            sources = own_blocks.sources
            own_blocks = split(sources.with_target(sources.target + mask), own_blocks.progress)
        scalers = PerVariable.of(
            _on_more_stations([x.anomalies for x in samples], anomalies, variable, keep)
            for variable in range(1 + len(anomalies.scalers.covariates))
        )
        replicates.append(Replicate(Anomalies(scalers, anomalies.design, keep, gaps), own_blocks))
    share_seen = counts.mean() / len(samples) / blocks[0].n_times
    return Sample(
        anomalies=replicates[0].anomalies,
        mean_squares=squares / counts,
        counts=counts,
        exog_sizes=np.mean([sample.exog_sizes for sample in samples], axis=0),
        left_out=next((x.left_out for x in samples if len(x.anomalies.keep) == len(keep)), ""),
        network=Network([], len(keep)),
        shock_fitter=ShockFitter(problem.layout.stations, keep, share_seen),
        places=problem.regions.of_stations(keep) if problem.regions else Places(),
        pooled=tuple(replicates),
    )


def _on_more_stations(
    everyone: list[Anomalies], own: Anomalies, variable: int, keep: np.ndarray
) -> Scaler:
    """A member's scaler of one variable. At a station that it lacks, it takes another member's."""
    scaler = list(own.scalers)[variable]
    if len(own.keep) == len(keep) or (variable and scaler.coef.shape[1] < len(own.keep)):
        return scaler
    coef, scale = np.zeros((len(scaler.coef), len(keep))), np.ones(len(keep))
    for member in [*everyone, own]:
        theirs, columns = list(member.scalers)[variable], np.searchsorted(keep, member.keep)
        coef[:, columns] = theirs.coef
        scale[columns] = 1 if theirs.scale is None else theirs.scale
    return replace(scaler, coef=coef, scale=None if scaler.scale is None else scale)


def member_scalers(problem: Problem, screened: ScreenedPool) -> list[PerVariable[Scaler]]:
    """What takes each used member's own values, and not its departures, to the model's scale."""
    replicates = screened.sample.pooled
    if screened.mean is None or screened.raw_census is None:
        return [replicate.anomalies.scalers for replicate in replicates]
    settings, census = problem.settings, screened.raw_census
    design = settings.centring.design(problem.layout.axis, problem.positions)[:, :-1]
    mean = screened.mean[:, screened.sample.anomalies.keep]
    mean_coef, _ = take_census(mean, design, None).regression(np.arange(mean.shape[1]), True)
    rest = np.nan_to_num(mean - design @ mean_coef, copy=False)
    # A member's own mean and trend lie within the span of the same functions.
    to_design = np.linalg.lstsq(design, replicates[0].anomalies.design)[0]
    never_negative = is_never_negative(census, problem.layout.attrs, settings.transform)
    scalers = []
    for replicate in replicates:
        own = replicate.anomalies.scalers.target
        coef = np.vstack([mean_coef + to_design @ own.coef, np.zeros(mean.shape[1])])
        scaler = Scaler(settings.transform, coef, own.scale, never_negative, census.extent)
        scalers.append(PerVariable(replace(scaler, ensemble_rest=rest)))
    return scalers
