"""The nearest stations, and the mean of those that report.

Stations are ``points`` of (station, coordinate), usually on the sphere in three dimensions, so that
the date line and the poles are like any other place. Among stations that are equally far, the one
that is found depends on their order, so callers that must not depend on it sort them first.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .robust import ratio


def search_tree(points: np.ndarray, **options: Any) -> scipy.spatial.cKDTree:
    """The k-d tree behind every search for neighbours. ``options`` are SciPy's."""
    return scipy.spatial.cKDTree(points, **options)


def nearest(points: np.ndarray, targets: np.ndarray, count: int, **options: Any) -> np.ndarray:
    """The numbers of the ``count`` points nearest to each target, or of all if there are fewer.

    The result is (target, rank), with the nearest first.
    """
    ranks = range(1, min(count, len(points)) + 1)
    return search_tree(points, **options).query(targets, ranks)[1]


def nearest_others(points: np.ndarray, count: int) -> np.ndarray:
    """Each station's ``count`` nearest other stations, or all the others, as (station, rank).

    >>> nearest_others(np.array([[0.0], [1.0], [3.0]]), 1).ravel()
    array([1, 0, 1])
    """
    found = nearest(points, points, count + 1)
    # Among stations at one place, a station need not be the first that is found for itself.
    itself_last = np.argsort(found == np.arange(len(points))[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, itself_last[:, :-1], axis=1)


def mean_of_reporting(
    values: np.ndarray,
    weights: scipy.sparse.csr_array,
    shares: scipy.sparse.csr_array | None = None,
) -> np.ndarray:
    """Σ w x / Σ share over the neighbours that report, as (row of the weights, time).

    ``values`` are (station, time), with NaN in gaps. The ``shares`` are the weights themselves,
    unless those also rescale the values. The mean is NaN where no neighbour reports.
    """
    is_seen = ~np.isnan(values)
    shares = weights if shares is None else shares
    return ratio(weights @ np.where(is_seen, values, 0), shares @ is_seen.astype(float))
