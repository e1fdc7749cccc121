"""From each place's own change to a smooth map of changes, with its errors.

The map is made by the smoother of a local fit (``_local/field_solver.py``), as for a model with one
term and one function of time. A station's information is the inverse variance of its change, and
its score is that times the change. So neighbours strengthen each other as far as the data supports,
and a station that changes alone is found by the same test (``_local/own_effects.py``).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .._local.field_priors import smooth_patterns
from .._local.field_solver import FieldSolver
from .._local.localise import LEAST_STATIONS, pattern_count
from .._local.own_effects import indicators, lone_changes
from .._local.station_sums import StationDesign, StationEquations, StationSums
from .._model.basis import make_basis
from .._numerics.robust import ratio
from .._numerics.slow_noise import SLOWEST_COSINES
from ..weights._geodesy import Sites
from .lines import Line

_MOST_PATTERNS = 150  # A result has a map for each lag and season, and their cost is the cube.
_MOST_LOADINGS = 2**21


class ChangeMap(NamedTuple):
    """Arrays over the places, and the mean over them all."""

    change: np.ndarray
    error: np.ndarray
    alone: np.ndarray
    network_change: float
    network_error: float


def standard_errors(noise: np.ndarray) -> np.ndarray:
    """From (probe, place) draws of noise, or from the slowest ones where those are larger."""
    if not len(noise):
        return np.full(noise.shape[1:], np.nan)
    squares = np.square(noise, dtype=float)
    return np.sqrt(np.maximum(squares.mean(axis=0), squares[:SLOWEST_COSINES].mean(axis=0)))


def plain_map(line: Line, is_known: np.ndarray) -> ChangeMap:
    """Each place's own change, with no smoothing."""
    change = np.where(is_known, line.change.astype(float), np.nan)
    error = np.where(is_known, standard_errors(line.change_noise), np.nan)
    alone = np.zeros(len(change), dtype=bool)
    if not is_known.any():
        return ChangeMap(change, error, alone, np.nan, np.nan)
    mean_noise = line.change_noise[:, is_known].mean(axis=1, keepdims=True)
    return ChangeMap(change, error, alone, change[is_known].mean(), standard_errors(mean_noise)[0])


class Smoother:
    """Smooths the changes at these sites. Without sites, it leaves them as they are."""

    def __init__(self, sites: Sites | None) -> None:
        self._sites = sites
        self._patterns: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}

    def _smooth_patterns(self, sites: Sites, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The constant and the smooth patterns as (station, pattern), and the latter's spectrum."""
        key = used.tobytes()
        if key not in self._patterns:
            sites = sites.subset(used)
            usual = pattern_count(len(used), n_times=2**30, n_terms=1, n_functions=1)
            count = min(usual, _MOST_PATTERNS, max(_MOST_LOADINGS // len(used), 40))
            found = smooth_patterns(sites.points("great_circle"), sites.order, count)
            self._patterns = {key: (np.c_[np.ones(len(used)), found.values], found.spectrum)}
        return self._patterns[key]

    def map(self, line: Line, information: np.ndarray) -> ChangeMap:
        """``information`` says how much data stands behind each change, in any one unit."""
        variances = np.square(line.change_noise).sum(axis=0) / max(len(line.change_noise), 1)
        is_known = (information > 0) & (variances > 0)
        plain = plain_map(line, is_known)
        if self._sites is None or np.count_nonzero(is_known & self._sites.known) < LEAST_STATIONS:
            return plain
        used = np.flatnonzero(is_known & self._sites.known)
        if len(used) < len(is_known):
            line = Line(*(part[..., used] for part in line))

        # A measured variance is noisy, so it is averaged with the usual one for that much data.
        usual = np.median(variances[used] * information[used]) / information[used]
        precision = ratio(np.full(len(used), 2.0), variances[used] + usual)
        patterns, spectrum = self._smooth_patterns(self._sites, used)
        equations = _equations(line, precision, patterns)
        most = patterns.shape[1] // 2
        alone = lone_changes(equations, patterns, 0, most)
        if 0 < len(alone) <= most:
            equations = _equations(line, precision, np.c_[patterns, indicators(alone, len(used))])
        constant = make_basis("haar", 0, 2)
        solver = FieldSolver(equations, constant, np.empty(0, int), spectrum, _score_covariance)
        fields = solver.step(equations, None)

        network_change, network_variance = fields.common.item(), fields.common_covariance.item()
        plain.change[used] = network_change + fields.weights.ravel()
        plain.error[used] = np.sqrt(network_variance + fields.covariance.ravel())
        plain.alone[used[alone]] = True
        return plain._replace(network_change=network_change, network_error=network_variance**0.5)


def _equations(line: Line, precision: np.ndarray, patterns: np.ndarray) -> StationEquations:
    n_bins, n = line.bin_noise.shape
    design = StationDesign(
        functions=np.ones((1, n_bins)),
        probes=np.empty((0, n_bins)),  # Their scores are given.
        time_weights=np.ones(n_bins),
        precision=scipy.sparse.eye_array(n, format="csr"),
        patterns=patterns,
    )
    sums = StationSums(
        products=precision.reshape(1, 1, 1, n),
        scores=(np.vstack([line.change, line.change_noise]) * precision)[None],
        by_time=[((line.bin_noise * precision) @ patterns)[None]],
        counts=np.ones(n, dtype=int),
    )
    return StationEquations(design, sums)


def _score_covariance(equations: StationEquations) -> tuple[np.ndarray, float]:
    """The covariance of the patterns' scores, and its low-frequency factor.

    The bins are few beside the patterns, so their covariance is shrunk towards its diagonal. Its
    size comes from the probes, which allow for weather that outlasts a bin.
    """
    by_bin = equations.by_time[0]
    n_bins, n_patterns = np.count_nonzero(by_bin.any(axis=1)), by_bin.shape[1]
    covariance = by_bin.T @ by_bin
    variances = np.diagonal(covariance)
    shrinkage = n_patterns / (n_patterns + n_bins)
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(variances)

    probes = np.square(equations.design.patterns.T @ equations.probe_scores) / variances[:, None]
    low_frequency_factor = max(probes[:, :SLOWEST_COSINES].mean() / probes.mean(), 1.0)
    return covariance * probes.mean() * low_frequency_factor, float(low_frequency_factor)
