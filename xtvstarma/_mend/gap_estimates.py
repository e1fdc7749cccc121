"""The mean, the limits and joint draws of one block's missing values, given the observed ones."""

from __future__ import annotations

import numpy as np

from .._blocks import Block
from .._observation.mender import GapRequest
from .conditioning import Gaps, outage_depths
from .quadratic_form import padded
from .smoother import Smoother, TimeBlock

FIRST_DRAW = 3  # the rows of a result are the estimate, its lower and upper limits, and the draws
_DRAW_TOLERANCE = 1e-3  # in standard deviations


def fill_block(job: tuple[Smoother, GapRequest], block: Block) -> np.ndarray:
    """The estimate, its two limits and the draws, as (time, row, station) in the data's units."""
    smoother, wanted = job
    calibration = wanted.calibration
    time_block = TimeBlock(smoother, block)
    if not time_block.missing[:, time_block.own].any():
        return np.zeros((block.stop - block.start, FIRST_DRAW + wanted.draws, len(time_block.z)))
    gaps = time_block.settled(time_block.missing)
    spreads = time_block.spreads(gaps) if calibration.reach else np.zeros(len(gaps))

    # Each row is the conditional mean plus an offset. The offsets are batches of (cell, row).
    offsets = [np.outer(spreads, [0, -calibration.reach, calibration.reach])]
    for draws in time_block.batches(wanted.draws):
        offsets.append(_drawn_errors(time_block, gaps, spreads, wanted, draws))
    if calibration.widenings is not None:
        by_station = calibration.widenings[smoother.model.keep[gaps.station], None]
        offsets = [batch * by_station for batch in offsets]
    if calibration.in_outages is not None:
        by_time = np.interp(outage_depths(time_block.missing), *calibration.in_outages)
        offsets = [batch * by_time[gaps.time, None] for batch in offsets]
    rows = [time_block.in_units(time_block.z + gaps.scatter(batch)) for batch in offsets]
    return np.concatenate(rows, axis=1)


def _drawn_errors(
    time_block: TimeBlock, gaps: Gaps, spreads: np.ndarray, wanted: GapRequest, draws: range
) -> np.ndarray:
    """Joint (cell, draw) departures from the conditional mean, drawn as in ``TimeBlock.probes``.

    The calibration gives a share of their variance to a slow drift, which the model lacks.
    """
    calibration = wanted.calibration
    white = np.stack([_white_noise(time_block, wanted.seed, draw) for draw in draws], axis=1)
    errors = gaps.solve(gaps.at(time_block.form.adjoint(padded(white))), _DRAW_TOLERANCE)
    if calibration.drift:
        slow = [_drift(time_block, calibration.drift_steps, wanted.seed, draw) for draw in draws]
        errors *= np.sqrt(1 - calibration.drift)
        errors += np.sqrt(calibration.drift) * spreads[:, None] * gaps.at(np.stack(slow, axis=1))
    return calibration.inflation * errors


def _white_noise(time_block: TimeBlock, seed: int, draw: int) -> np.ndarray:
    """(station, time) noise. Each block's times are seeded by its number, so that draws join."""
    length, times = time_block.smoother.length, time_block.times
    numbers = range(times.start // length, (times.stop - 1) // length + 1)
    shape = (length, len(time_block.z))
    pieces = [np.random.default_rng([seed, draw, k]).standard_normal(shape) for k in numbers]
    first = times.start % length
    return np.vstack(pieces)[first : first + times.stop - times.start].T


def _drift(time_block: TimeBlock, steps: float, seed: int, draw: int) -> np.ndarray:
    """(station, time) noise of variance 1 that turns smoothly between knots, ``steps`` apart."""
    times = np.arange(time_block.times.start, time_block.times.stop)
    knot, fraction = np.divmod(times / steps, 1)
    n_stations = len(time_block.z)
    numbers = range(int(knot[0]), int(knot[-1]) + 2)
    at_knots = np.transpose(
        [np.random.default_rng([seed, draw, k, 1]).standard_normal(n_stations) for k in numbers]
    )
    before = (knot - knot[0]).astype(int)
    angle = fraction * np.pi / 2
    return at_knots[:, before] * np.cos(angle) + at_knots[:, before + 1] * np.sin(angle)
