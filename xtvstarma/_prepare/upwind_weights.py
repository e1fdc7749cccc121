"""The matrix of ``weights.Upwind``, from a velocity that is given or is estimated from the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from .._blocks import Block, Blocks
from .._model.anomalies import Anomalies
from .._motion.compass import Compass
from .._motion.lagged_sample import take_sample
from .._motion.moving_field import fit_motion
from .._motion.partners import choose_partners, distinct_places
from .._numerics.checks import InputError, warn
from .._numerics.neighbours import nearest
from .._panel.panel import Layout, read_sites
from .._panel.stations import match_stations
from .._panel.time_units import DAYS_IN_UNITS, time_unit
from ..weights import Upwind
from ..weights._distance import shared_among_cells
from ..weights._geodesy import MEAN_RADIUS_KM, SAME_SPOT_KM, Sites


def upwind_weights(k: int, sites: Sites, velocity: np.ndarray | complex) -> scipy.sparse.csr_array:
    """For velocities of east + i north, in km a step. A spot's cells share its weight."""
    compass, n, spots = Compass.at(sites), len(sites), sites.spots
    upwind = compass.destinations(np.arange(n), -np.broadcast_to(np.nan_to_num(velocity), n))
    distinct = distinct_places(sites)
    near = distinct[nearest(compass.up[distinct], upwind, k + 1)]
    is_own = spots[near] == spots[:, None]
    near = np.take_along_axis(near, np.argsort(is_own, axis=1, kind="stable")[:, :-1], axis=1)

    chords = np.linalg.norm(compass.up[near] - upwind[:, None], axis=-1)
    km = 2 * MEAN_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
    weights = 1 / np.maximum(km, SAME_SPOT_KM)
    weights /= weights.sum(axis=1, keepdims=True)
    entries = weights.ravel(), (np.arange(n).repeat(near.shape[1]), spots[near].ravel())
    return shared_among_cells(scipy.sparse.csr_array(entries, shape=(n, len(distinct))), sites)


def find_velocity(
    spec: Upwind,
    layout: Layout,
    records: Sequence[tuple[Anomalies, Blocks]],
    hidden: np.ndarray | bool,
) -> np.ndarray:
    """The velocity at the kept stations, for a spec that needs the data. NaN stands for unknown."""
    keep = records[0][0].keep
    if spec.velocity is not None:
        velocity = _from_travel(spec.velocity, layout, keep)
    else:
        velocity = _estimated(layout.stations.sites.subset(keep), records, hidden)
    if np.isnan(velocity).all():
        warn(
            "No velocity can be told from this data, so Upwind is plain inverse distance. travel() "
            "says why. To give one, use Upwind(velocity=(east, north)), in km a step.",
            about_model=True,
        )
    return velocity


def _from_travel(travel: Any, layout: Layout, keep: np.ndarray) -> np.ndarray:
    if "region" in travel.eastward.dims and "region" not in layout.stations.dims:
        raise InputError("Upwind needs a velocity at each station. Call travel without regions=.")
    stations = read_sites(travel, lat=layout.stations.lat, lon=layout.stations.lon)
    extra = [dim for dim in travel.eastward.dims if dim not in stations.dims]
    if extra:
        raise InputError(
            f"Upwind's velocity has the dimension {extra[0]!r} beside its stations. Select one, as "
            f"in isel({extra[0]}=0), or take their mean."
        )
    units = str(travel.eastward.attrs.get("units"))
    own_unit, step = time_unit(layout.axis)
    unit = "step" if units == "km" else units.removeprefix("km ").removesuffix("-1")
    if unit != own_unit and not {unit, own_unit} <= DAYS_IN_UNITS.keys():
        raise InputError(
            f"Upwind's velocity has the units {units!r}, which do not suit steps in {own_unit}s. "
            "Pass a result of travel() with its attributes, or km a step as two numbers."
        )
    if unit != own_unit:
        step *= DAYS_IN_UNITS[own_unit] / DAYS_IN_UNITS[unit]
    east, north = (stations.flat(travel[name].variable) for name in ("eastward", "northward"))
    try:
        found = match_stations(layout.stations, stations, keep, allow_extra=True)
    except InputError as error:
        raise InputError(f"Upwind's velocity is not for these stations. {error}") from error
    return step * (east + 1j * north)[found]


def _estimated(
    sites: Sites, records: Sequence[tuple[Anomalies, Blocks]], hidden: np.ndarray | bool
) -> np.ndarray:
    """As ``travel`` finds it, but from the fit's own anomalies, and a large panel's sample."""
    n_times = records[0][1].n_times

    def read(record: tuple[Anomalies, Blocks], times: np.ndarray) -> np.ndarray:
        anomalies, blocks = record
        z = np.concatenate(blocks.reduce(_block_sample, (anomalies, times), 0, "velocity"))
        z[np.broadcast_to(hidden, n_times)[times]] = np.nan
        return z.T

    sample = take_sample(records, read, n_times, len(sites), lag=1)
    # Seasons and trends that the fit leaves in would make all stations alike at every lag.
    sample = sample.without_slow_part()
    lag = sample.default_lag()
    partners = choose_partners(sites, sample, lag)
    correlations, counts = sample.correlations(partners.anchors, partners.others, lag)
    velocity = fit_motion(
        partners, correlations, counts, sample.typical_autocorrelation(1)
    ).velocity
    return partners.interpolation(~np.isnan(velocity)).vectors(velocity) / lag


def _block_sample(job: tuple[Anomalies, np.ndarray], block: Block) -> list[np.ndarray]:
    anomalies, times = job
    return [z.astype(np.float32) for z in anomalies.at_times(times, block)]
