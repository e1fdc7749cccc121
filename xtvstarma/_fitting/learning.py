"""The passes over the data that learn a weight matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy

from .._blocks import Block
from .._core.network import Network
from .._core.solvers import ridge
from .._core.solvers.regression import N_FOLDS
from .._core.terms import Terms
from ..weights._geodesy import Sites, find_neighbours
from ..weights._specs import Learned
from .passes.anomalies import Anomalies

# The ridge is chosen on at most this many stations, which keeps the folds' moments small.
SAMPLE_STATIONS = 512


def candidate_links(spec: Learned, sites: Sites) -> scipy.sparse.csr_array:
    """Each station's neighbours, weighted by rank: the matrix that fills gaps while learning."""
    if len(sites) < 2:
        raise ValueError("Learned weights need at least two stations. Use weights=[] for one.")
    links = find_neighbours(sites, spec.metric, spec.k)
    entries = (1 / (1.0 + links.rank) ** 2, (links.station, links.neighbour))
    return scipy.sparse.csr_array(entries, shape=(len(sites),) * 2)


@dataclass(frozen=True)
class RowRegression:
    anomalies: Anomalies
    network: Network
    slopes: np.ndarray
    sources: np.ndarray  # each station, and then its neighbours
    stations: np.ndarray  # those to regress
    folds: np.ndarray  # each time's fold, or −1 to leave it out

    def for_everyone(self) -> RowRegression:
        return replace(self, stations=np.arange(len(self.sources)), folds=np.minimum(self.folds, 0))


def row_regression(
    anomalies: Anomalies,
    network: Network,
    slopes: np.ndarray,
    matrix: int,
    sites: Sites,
    folds: np.ndarray,
) -> RowRegression:
    n = len(sites)
    sources = np.column_stack([np.arange(n), network.matrices[matrix].indices.reshape(n, -1)])
    chosen = np.sort(sites.order[np.linspace(0, n - 1, min(n, SAMPLE_STATIONS)).astype(int)])
    return RowRegression(anomalies, network, slopes, sources, chosen, folds)


def row_moments(regression: RowRegression, block: Block) -> np.ndarray:
    size = regression.sources.shape[1] + 1
    n_folds = min(max(regression.folds.max(), 0) + 1, N_FOLDS)
    out = np.zeros((n_folds, len(regression.stations), size * (size + 1) // 2 + 1))
    tiles = regression.anomalies.lagged_tiles(
        block, Terms(((1, 0),)), regression.network, regression.slopes
    )
    for times, tile, _ in tiles:
        folds = regression.folds[times]
        for fold in np.unique(folds[folds >= 0]):
            before, after = (x.compress(folds == fold, 1) for x in (*tile.columns(), tile.target))
            out[fold] += ridge.station_moments(
                regression.stations, regression.sources, before, after
            )
    return out


def learned_matrix(
    regression: RowRegression, by_fold: np.ndarray, everyone: np.ndarray
) -> tuple[scipy.sparse.csr_array, float]:
    """The matrix, and the effective number of parameters in it."""
    rows, edf = ridge.ridge_rows(everyone.sum(axis=0), ridge.choose_strength(by_fold))
    n, size = regression.sources.shape
    entries = (rows.ravel(), (np.arange(n).repeat(size), regression.sources.ravel()))
    return scipy.sparse.csr_array(entries, shape=(n, n)), edf
