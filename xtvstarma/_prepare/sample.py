"""The first step of a fit: check the values, choose the stations, centre them, and build W.

``screen`` takes a census of the data in one pass. That gives the stations that can be fitted, and
each one's centre and scale. Stations with many gaps are then centred again (``short_records``).
``connect`` builds or learns the weight matrices. ``prepare`` does both.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._blocks.block import Block, Blocks, PerVariable
from .._model.anomalies import Anomalies
from .._model.curves import Places
from .._model.shock_estimation import ShockFitter
from .._model.shocks import ShockModel
from .._numerics.checks import InputError, listing, warn
from .._numerics.network import Network
from .._numerics.reuse import reused
from .._panel.amounts import is_never_negative
from .._panel.census import Census, take_census
from .._panel.panel import Layout
from .._panel.scaling import Scaler
from .._panel.screening import (
    check_values,
    usable_stations,
    warn_of_directions,
    warn_of_running_totals,
)
from .._panel.stations import Stations
from ..weights._distance import distance_weights
from ..weights._given import GivenMatrix
from ..weights._specs import Learned, Upwind
from . import learned_weights
from .problem import Problem
from .short_records import centres_by_references, shifts_by_overlaps, short_stations
from .upwind_weights import find_velocity, upwind_weights


class NoStationsError(InputError):
    """A record has nothing to fit. A pool goes on without such a member."""


class Replicate(NamedTuple):
    """One member's data, and what puts it on the model's scale."""

    anomalies: Anomalies
    blocks: Blocks


@dataclass(frozen=True)
class Sample:
    """What the first passes found out about the data. Its arrays cover the kept stations."""

    anomalies: Anomalies  # puts raw blocks on the model's scale
    mean_squares: np.ndarray  # of each station's anomalies
    counts: np.ndarray  # of each station's values
    exog_sizes: np.ndarray  # each covariate's root mean square, relative to the data's
    left_out: str  # words for the stations that were not kept
    network: Network
    shock_fitter: ShockFitter
    filler: ShockModel | None = None  # a model of one time's values, for a first fill of the gaps
    weights_edf: float = 0.0  # the effective parameters in learned weights
    places: Places = field(default_factory=Places)
    # The members, if they are pooled. ``anomalies`` is then the first's, and the counts are of all.
    pooled: tuple[Replicate, ...] = ()

    def replicates(self, blocks: Blocks) -> tuple[Replicate, ...]:
        """The pooled members, or else the one record whose ``blocks`` these are."""
        return self.pooled or (Replicate(self.anomalies, blocks),)

    @property
    def n_records(self) -> int:
        return max(len(self.pooled), 1)

    @property
    def total_square(self) -> float:
        """Σ z² over all stations and times."""
        return float(self.mean_squares @ self.counts)


def prepare(problem: Problem, blocks: Blocks) -> Sample:
    return connect(problem, screen(problem, blocks), blocks)


def screen(problem: Problem, blocks: Blocks) -> Sample:
    """Check the values, choose the stations, and centre them: one pass, or more with many gaps."""
    design = problem.settings.centring.design(problem.layout.axis, problem.positions)
    censuses = take_censuses(blocks, design, problem.settings.transform)
    own = _centred_on_own_values(problem, design, censuses)
    if not design.shape[1] or not short_stations(own.counts, len(design)).size:
        return own

    census, keep, stations = censuses.target, own.anomalies.keep, problem.layout.stations
    spreads = _spreads(census, keep, _centre(census, keep, problem).variance)
    coef = centres_by_references(own.anomalies, own.counts, spreads, census, stations, blocks)
    referred = _recentred(own, census, coef)

    scale = referred.anomalies.scalers.target.scale
    squares = referred.mean_squares if scale is None else referred.mean_squares * scale**2
    shifts = shifts_by_overlaps(referred.anomalies, own.counts, squares, census, stations, blocks)
    return referred if shifts is None else _recentred(own, census, coef + shifts)


def screen_once(problem: Problem, blocks: Blocks) -> Sample:
    """``screen`` without its later passes, so that each station is centred on its own values."""
    design = problem.settings.centring.design(problem.layout.axis, problem.positions)
    censuses = take_censuses(blocks, design, problem.settings.transform)
    return _centred_on_own_values(problem, design, censuses)


class _Censuses(PerVariable[Census]):
    def __add__(self, later: Any) -> Any:
        return _Censuses.of(a + b for a, b in zip(self, later, strict=True))


def take_censuses(blocks: Blocks, design: np.ndarray, transform: str | None) -> PerVariable[Census]:
    """One pass, for the sums that screening and centring need of the data and each covariate.

    ``design`` holds the centring's functions, as (time, function).
    """
    return blocks.reduce(_block_censuses, (design, transform), 0, "screening")


def _block_censuses(job: tuple[np.ndarray, str | None], block: Block) -> _Censuses:
    design, transform = job
    design = design[block.start : block.stop]
    covariates = tuple(take_census(raw, design, None) for raw in block.arrays.covariates)
    return _Censuses(take_census(block.arrays.target, design, transform), covariates)


def checked_stations(
    census: Census, layout: Layout, transform: str | None, n_centring: int
) -> tuple[np.ndarray, str]:
    """Refuse values that cannot be real. Returns the usable stations, and a note on the others."""
    check_values(census, layout.name, transform, layout.stations.names)
    warn_of_running_totals(census, layout.name)
    return usable_stations(census, layout, n_centring)


def _stations_to_fit(problem: Problem, census: Census, n_centring: int) -> tuple[np.ndarray, str]:
    layout = problem.layout
    keep, note = checked_stations(census, layout, problem.settings.transform, n_centring)
    outside = keep[problem.regions.member[keep] < 0] if problem.regions else keep[:0]
    if outside.size:
        keep = np.setdiff1d(keep, outside)
        names = listing(layout.stations.names(outside))
        note = "; ".join(filter(None, [note, f"{len(outside):,} in no region ({names})"]))
    if not len(keep):
        raise NoStationsError(
            f"No station of {layout.name!r} can be used: {note}. Check the selection."
        )
    if note:
        warn(f"Stations were left out of {layout.name!r}: {note}.")
    return keep, note


class _Centre(NamedTuple):
    coef: np.ndarray  # of the centring's functions, as (function, station)
    variance: np.ndarray  # of each station about its centre
    mean_square: np.ndarray  # the same, or about zero where nothing is removed


def _centre(census: Census, keep: np.ndarray, problem: Problem) -> _Centre:
    is_centred = bool(problem.settings.centring.names(problem.layout.axis))
    coef, variance = census.regression(keep, is_centred)
    return _Centre(coef, variance, variance if is_centred else variance + census.mean[keep] ** 2)


def _spreads(census: Census, keep: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Standard deviations, which stay above zero where the centring explains everything."""
    raw_variance = census.spread[keep] / census.count[keep]
    return np.sqrt(np.maximum(variance, 1e-14 * raw_variance))


def _covariate_scaler(
    census: Census, layout: Layout, keep: np.ndarray, problem: Problem
) -> tuple[Scaler, float]:
    """Check and centre one covariate. Returns its scaler, and the mean square that is left."""
    is_shared = len(census.count) == 1
    names: Any = (lambda _: ["all"]) if is_shared else layout.stations.names
    check_values(census, layout.name, None, names)
    columns = np.zeros(1, dtype=int) if is_shared else keep
    empty = columns[census.count[columns] == 0]
    if empty.size:
        where = "" if is_shared else f" at stations {listing(layout.stations.names(empty))}"
        raise InputError(f"The covariate {layout.name!r} is empty{where}. Fill it, or drop those.")
    warn_of_directions(census, layout.name, layout.attrs)

    centre = _centre(census, columns, problem)
    before = census.spread[columns] / census.count[columns] + 1e-12 * census.mean[columns] ** 2
    if centre.mean_square.sum() <= 1e-10 * before.sum():
        raise InputError(
            f"The covariate {layout.name!r} is constant, or is a trend or cycle that the centring "
            "removes already. Leave it out, or change center or trend."
        )
    return Scaler(None, centre.coef, extent=census.extent), float(centre.mean_square.mean())


def _centred_on_own_values(
    problem: Problem, design: np.ndarray, censuses: PerVariable[Census]
) -> Sample:
    settings, layout, census = problem.settings, problem.layout, censuses.target
    keep, note = _stations_to_fit(problem, census, design.shape[1])
    warn_of_directions(census, layout.name, layout.attrs)

    coef, variance, mean_squares = _centre(census, keep, problem)
    scale = None
    if settings.standardize:
        scale = _spreads(census, keep, variance)
        mean_squares = mean_squares / scale**2
    never_negative = is_never_negative(census, layout.attrs, settings.transform)
    scaler = Scaler(settings.transform, coef, scale, never_negative, census.extent)

    covariates = [
        _covariate_scaler(own_census, own_layout, keep, problem)
        for own_census, own_layout in zip(censuses.covariates, problem.covariates, strict=True)
    ]
    scalers = PerVariable(scaler, tuple(scaler for scaler, _ in covariates))
    covariate_squares = np.array([mean_square for _, mean_square in covariates])

    counts = censuses.map(lambda x: x.count[keep] if len(x.count) > 1 else x.count)
    has_gaps = any((count < len(design)).any() for count in counts)
    return Sample(
        anomalies=Anomalies(scalers, design, keep, has_gaps),
        mean_squares=mean_squares,
        counts=counts.target,
        exog_sizes=np.sqrt(covariate_squares / mean_squares.mean()),
        left_out=note,
        network=Network([], len(keep)),
        shock_fitter=ShockFitter(layout.stations, keep, counts.target.mean() / len(design)),
        places=problem.regions.of_stations(keep) if problem.regions else Places(),
    )


def _recentred(sample: Sample, census: Census, coef: np.ndarray) -> Sample:
    """The sample with other (function, station) coefficients than each station's least squares.

    That adds the mean square of the centre's shift to each station's own.
    """
    scaler, keep = sample.anomalies.scalers.target, sample.anomalies.keep
    shifts = coef - scaler.coef
    if len(census.target):
        added = np.einsum("ai,abi,bi->i", shifts, census.gram[..., keep], shifts) / sample.counts
    else:  # Only the mean is removed.
        added = shifts[0] ** 2
    scale, mean_squares = scaler.scale, sample.mean_squares
    if scale is None:
        mean_squares = mean_squares + added
    else:
        scale = np.sqrt(scale**2 + added)
    scalers = sample.anomalies.scalers.with_target(replace(scaler, coef=coef, scale=scale))
    anomalies = replace(sample.anomalies, scalers=scalers)
    return replace(sample, anomalies=anomalies, mean_squares=mean_squares)


def connect(
    problem: Problem, sample: Sample, blocks: Blocks, hidden: np.ndarray | bool = False
) -> Sample:
    """Build or learn the weights. Learning does not see the times where ``hidden`` is true."""
    stations, keep = problem.layout.stations, sample.anomalies.keep
    network = build_network(problem.items, stations, keep)
    fitter = sample.shock_fitter.with_network(network)
    sample = replace(sample, network=network, shock_fitter=fitter)
    if sample.anomalies.gaps:
        times = fitter.times(0, blocks.n_times, gaps=False)
        values = [
            part
            for anomalies, own in sample.replicates(blocks)[: fitter.records_wanted(len(times))]
            for part in own.reduce(_sampled_values, (anomalies, times), 0, "gaps")
        ]
        sample = replace(sample, filler=fitter.roughly(np.concatenate(values)))

    # A learned matrix takes the place of its candidate links. Its later time lags come last.
    matrices, edf = list(network.matrices), 0.0
    for number, spec in enumerate(problem.items):
        if isinstance(spec, Upwind) and spec.needs_data:
            velocity = find_velocity(spec, problem.layout, sample.replicates(blocks), hidden)
            matrices[number] = upwind_weights(spec.k, stations.sites.subset(keep), velocity)
            sample = replace(sample, network=Network(matrices, len(keep)))
        if isinstance(spec, Learned):
            sites = stations.sites.subset(keep)
            learned, own_edf = learned_weights.learn(
                spec, matrices[number], sites, sample.anomalies, sample.filler, blocks, hidden
            )
            matrices[number] = learned[0]
            matrices += learned[1:]
            edf += own_edf
            sample = replace(sample, network=Network(matrices, len(keep)), weights_edf=edf)
    return sample


def _sampled_values(job: tuple[Anomalies, np.ndarray], block: Block) -> list[np.ndarray]:
    anomalies, times = job
    return anomalies.at_times(times, block)


def build_network(items: tuple[Any, ...], stations: Stations, keep: np.ndarray) -> Network:
    """The matrices over the kept stations, with one warning for those that have no neighbour."""
    matrices, notes = [], []
    for space_lag, item in enumerate(items, 1):
        matrix = _matrix(item, stations, keep)
        matrices.append(matrix)
        isolated = keep[np.diff(matrix.indptr) == 0]
        if isolated.size:
            notes.append(f"W({space_lag}): {listing(stations.names(isolated), 20)}")
    if notes:
        warn(f"Stations with no neighbour get a row of zeros in {'; in '.join(notes)}.")
    return Network(matrices, len(keep))


def _matrix(item: Any, stations: Stations, keep: np.ndarray) -> scipy.sparse.csr_array:
    if isinstance(item, GivenMatrix):
        return item.over(keep)
    sites = stations.sites.subset(keep)
    sites.check()
    if isinstance(item, Learned):
        return learned_weights.candidate_links(item, sites)
    if isinstance(item, Upwind):  # A velocity that needs the data comes later, in ``connect``.
        return upwind_weights(item.k, sites, 0 if item.needs_data else complex(*item.velocity))
    key = item, sites.lat.tobytes(), sites.lon.tobytes()
    return reused(key, lambda: distance_weights(item, sites))
