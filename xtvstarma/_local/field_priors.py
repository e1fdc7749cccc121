"""The smooth patterns that maps are built from, and how much of each the data call for.

The patterns are the leading eigenvectors of a Matérn correlation matrix over the stations. Their
weights in one term and one part of the curves (the mean, the slow change, or a cycle) are
independent and normal, with the variance

    τ² · shape(pattern) · roughness(function)^(−order).

τ², the shape and the order maximise the likelihood of the unpenalised weights (empirical Bayes). A
part that gains too little from varying is dropped, and the stations then share it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .._model.station_order import order_stations
from .._numerics.linear_algebra import inverse

# Nyström's method needs a few landmarks for each pattern, and its cost is their cube.
_LANDMARKS_PER_PATTERN = 4
# Patterns weaker than this, relative to the first, are rounding errors of stations that coincide.
_NEGLIGIBLE_VARIANCE = 1e-9

# Each shape is (1 / spectrum + 1 / spectrum[knee])^(−power), where a knee is a share of the way
# through the patterns. They are a Matérn field, a smoother one, and two of shorter range.
_SHAPE_KNEES = np.array([0.0, 0.0, 0.15, 0.6])
_SHAPE_POWERS = np.array([1.0, 2.0, 2.0, 2.0])
_RANDOM_WALK_ORDERS = np.array([1.0, 2.0])  # over time, as for the shared curves
_SIGNAL_TO_NOISE = 10 ** np.arange(-1, 9, 0.2)  # the grid of τ², in the best determined direction
# Twice the log likelihood ratio that keeps a part. Where places do not differ, about one part in
# 1,000 passes it, by the χ² mixture for a variance that is tested against zero.
_LEAST_EVIDENCE = 9.5
# A variance is plausible within this of the best evidence, which is one standard error. Judged by
# the best alone, a change in the network's mean would be significant wherever its map is faint.
_PLAUSIBLE_LOSS = 1.0
UNSHRUNK = 1e6  # a prior variance, relative to the noise, that leaves a weight as it is


class Patterns(NamedTuple):
    values: np.ndarray  # (station, pattern): orthogonal, with mean 0 and mean square 1
    spectrum: np.ndarray  # each one's variance in a Matérn field, relative to the first's


def _matern(distance: np.ndarray) -> np.ndarray:
    """The Matérn correlation of smoothness 3/2, at distances in units of its range."""
    scaled = np.sqrt(3) * distance
    return (1 + scaled) * np.exp(-scaled)


def smooth_patterns(points: np.ndarray, canonical: np.ndarray, count: int) -> Patterns:
    """Up to ``count`` leading eigenvectors of a Matérn correlation matrix, without the constant.

    The range is the network's root mean square radius. ``points`` are on the sphere in three
    dimensions, so the date line and the poles are like any other place. Large networks use evenly
    spread landmarks (Nyström's method; Williams and Seeger, 2001), at a linear cost.
    ``canonical`` is an order of the stations that shuffling them does not change.
    """
    radius = np.sqrt(points.var(axis=0).sum())
    if not (radius > 1e-9 * np.abs(points).max() and count):
        return Patterns(np.empty((len(points), 0)), np.empty(0))
    coarse_to_fine = np.argsort(order_stations(points, canonical, 1).rank)
    landmarks = points[coarse_to_fine[: _LANDMARKS_PER_PATTERN * count]]

    def correlations(places: np.ndarray) -> np.ndarray:
        return _matern(scipy.spatial.distance.cdist(places, landmarks) / radius)

    # The features' inner products approximate the correlations between all the stations.
    variances, vectors = np.linalg.eigh(correlations(landmarks))
    known = variances > _NEGLIGIBLE_VARIANCE * variances[-1]
    features = correlations(points) @ (vectors[:, known] / np.sqrt(variances[known]))
    features -= features.mean(axis=0)

    variances, vectors = np.linalg.eigh(features.T @ features / len(points))
    leading = np.flatnonzero(variances > _NEGLIGIBLE_VARIANCE * variances[-1])[::-1][:count]
    values = features @ (vectors[:, leading] / np.sqrt(variances[leading]))
    return Patterns(values, variances[leading] / variances[-1])


class PlainWeights(NamedTuple):
    """The patterns' unpenalised weights along one function of time, by pattern and then term."""

    values: np.ndarray
    covariance: np.ndarray
    roughness: float  # of the function
    is_free: np.ndarray  # whether each pattern goes without a prior


class Variances(NamedTuple):
    """Prior variances of the patterns' weights."""

    best: np.ndarray  # by which the estimates are shrunk
    plausible: np.ndarray  # the largest that the data allow, by which their errors are judged


def prior_variances(part: list[PlainWeights], spectrum: np.ndarray, n_terms: int) -> Variances:
    """For the functions of one part, as (function, pattern · term).

    The smooth patterns follow the constant one. Each term is judged with the others at their
    latest priors. Terms can stand in for each other, so only the weakest is dropped at a time.
    """
    noise = np.array([np.diagonal(x.covariance) for x in part])
    best = UNSHRUNK * noise * np.array([x.is_free.repeat(n_terms) for x in part])
    plausible = best.copy()
    if not len(spectrum):
        return Variances(best, plausible)
    at_knees = spectrum[(_SHAPE_KNEES * len(spectrum)).astype(int)]
    shapes = (1 / spectrum + 1 / at_knees[:, None]) ** -_SHAPE_POWERS[:, None]
    # Where each term's smooth patterns stand among the weights, as (term, pattern).
    entries = (1 + np.arange(len(spectrum))) * n_terms + np.arange(n_terms)[:, None]
    best[:, entries] = UNSHRUNK * noise[:, entries]

    varying, is_first_round = list(range(n_terms)), True
    while varying:
        evidence = {}
        for term in varying:
            best[:, entries[term]] = 0
            evidence[term], found = _best_prior(part, best, entries[term], shapes)
            best[:, entries[term]], plausible[:, entries[term]] = found
        weakest = min(varying, key=evidence.__getitem__)
        if not is_first_round and evidence[weakest] >= _LEAST_EVIDENCE:
            break
        # A term with no evidence at all hides nothing from the others, and can go at once.
        dropped = [term for term in varying if evidence[term] <= 0]
        if not dropped and not is_first_round:
            dropped = [weakest]
        best[:, entries[dropped]] = 0
        varying, is_first_round = [term for term in varying if term not in dropped], False
    return Variances(best, plausible)


def _best_prior(
    part: list[PlainWeights], other_variances: np.ndarray, entries: np.ndarray, shapes: np.ndarray
) -> tuple[float, Variances]:
    """Search the grid of priors for the weights at ``entries``, given the others' variances.

    Returns twice the log likelihood ratio against zero weights, and (function, pattern) variances.
    """
    precisions = np.array(
        [
            inverse(weights.covariance + np.diag(variances))[entries]
            for weights, variances in zip(part, other_variances, strict=True)
        ]
    )
    scores = np.einsum("pme,pe->pm", precisions, [weights.values for weights in part])

    # For each shape and function, rotate to directions in which prior and data are independent.
    roots = np.sqrt(shapes)[:, None]
    scaled_precisions = roots[..., None] * precisions[..., entries] * roots[..., None, :]
    information, directions = np.linalg.eigh(scaled_precisions)  # (shape, function, direction)
    squared_scores = np.einsum("spmd,spm->spd", directions, roots * scores) ** 2

    roughness = np.array([weights.roughness for weights in part])
    by_order = (roughness.min() / roughness) ** _RANDOM_WALK_ORDERS[:, None]
    by_shape = 1 / information.max(axis=(1, 2))
    scales = np.einsum("g,of,s->gosf", _SIGNAL_TO_NOISE, by_order, by_shape)
    growth = 1 + scales[..., None] * np.maximum(information, 0)
    evidence = (scales[..., None] * squared_scores / growth - np.log(growth)).sum(axis=(-2, -1))

    signal, order, shape = np.unravel_index(evidence.argmax(), evidence.shape)
    most = evidence[signal, order, shape]
    largest_signal = np.flatnonzero(evidence[:, order, shape] >= most - _PLAUSIBLE_LOSS)[-1]
    return float(most), Variances(
        best=np.outer(scales[signal, order, shape], shapes[shape]),
        plausible=np.outer(scales[largest_signal, order, shape], shapes[shape]),
    )
