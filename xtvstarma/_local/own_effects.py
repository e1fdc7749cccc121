"""What single stations do not share with their neighbours: lone changes, and random effects.

Both are found in the scores that the smooth patterns leave unexplained, and are tested against the
same scores along the probes, which hold noise alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy

from .._numerics.linear_algebra import block_diagonal, inverse, inverse_root
from .station_sums import StationEquations

# The chance of naming any station that does not change. It is stricter than the maps' usual level,
# because a station that is named is always significant there too.
_LONE_CHANGE_LEVEL = 0.01
_LONE_CHANGE_DISCOVERY_RATE = 0.05
# The level of each test for the stations' own effects. A model has some 16 of them, and their F
# distribution is only approximate, so on simulated networks 1e-4 still gave a false one in 3%.
_FIRST_EFFECT_LEVEL = 1e-5
# Once one test has shown that the stations differ, the others need only the usual level.
_FURTHER_EFFECT_LEVEL = 0.05
# These keep the factorisation of the effects' matrix to some seconds, and the memory to 400 MB.
_MAX_SPARSE_ENTRIES = 2e6
_MAX_CROSS_ENTRIES = 5e7
_FIRM_RIDGE = 1e9  # relative to a station's information, which leaves it no effect


def indicators(stations: list[int] | np.ndarray, n_stations: int) -> np.ndarray:
    """A pattern for each of these stations that is 1 there alone, as (station, pattern)."""
    return (np.arange(n_stations)[:, None] == stations).astype(float)


def _unexplained(
    equations: StationEquations, patterns: np.ndarray, function: int, scores: np.ndarray
) -> np.ndarray:
    """What is left of (station · term, column) scores once the patterns are fitted to them.

    The result is (station, term, column).
    """
    loadings = equations.loadings(patterns)
    response = equations.gram(function, function) @ loadings
    left = scores - response @ (inverse(loadings.T @ response) @ (loadings.T @ scores))
    return left.reshape(len(patterns), equations.n_terms, -1)


def _regularised(blocks: np.ndarray) -> np.ndarray:
    """(station, term, term) blocks that can be inverted, even where a station lacks a term."""
    return blocks + 1e-9 * np.diag(np.einsum("ikk->k", blocks) / len(blocks) + 1e-300)


def _scores_with_constants_free(equations: StationEquations, function: int) -> np.ndarray:
    """A function's scores as one column, once each station has its own constant.

    A station of the later years alone would otherwise show its own constant as a change.
    """
    scores = equations.scores[function][:, None]
    if function == 0:
        return scores
    constant_scores = equations.scores[0].reshape(-1, equations.n_terms, 1)
    constants = np.linalg.solve(_regularised(equations.own_gram(0, 0)), constant_scores)
    return scores - (equations.own_gram(0, function) @ constants).reshape(-1, 1)


def lone_changes(
    equations: StationEquations, patterns: np.ndarray, slowest: int, most: int
) -> np.ndarray:
    """The stations whose score along the ``slowest`` function the patterns cannot explain.

    Each is tested by Hotelling's T² against the same score along the probes, with Bonferroni's
    bound over the stations. Up to ``most`` are taken out in turn, clearest first, since one that
    changes much makes its neighbours seem to change the other way.
    """
    n, n_terms, n_probes = len(patterns), equations.n_terms, equations.probe_scores.shape[1]
    if n_probes < 2 * n_terms + 4:
        return np.empty(0, dtype=int)
    trend_scores = _scores_with_constants_free(equations, slowest)
    freedom = n_probes - n_terms + 1
    found: list[int] = []
    while True:
        known = np.column_stack([patterns, indicators(found, n)])
        signal = _unexplained(equations, known, slowest, trend_scores)
        noise = _unexplained(equations, known, 0, equations.probe_scores)
        statistics = (signal.mT @ np.linalg.solve(_regularised(noise @ noise.mT), signal)).ravel()
        statistics[found] = 0
        pvalues = scipy.special.fdtrc(n_terms, freedom, statistics * freedom / n_terms)
        is_clear = pvalues < _LONE_CHANGE_LEVEL / n
        if len(found) == most and is_clear.any():  # Changes abound, so the question is only where.
            is_clear = scipy.stats.false_discovery_control(pvalues) < _LONE_CHANGE_DISCOVERY_RATE
        clearest_first = np.argsort(-statistics)[: np.count_nonzero(is_clear)]
        if not len(clearest_first) or len(found) == most:
            return np.r_[found, clearest_first].astype(int)
        found.append(clearest_first[0])


@dataclass(frozen=True)
class OwnEffects:
    """The prior of each station's own weights on one function, as random effects."""

    ridge: np.ndarray  # (station, term, term), which is added to each station's Gram matrix
    covariance: np.ndarray  # of the true effects over the stations, as (term, term)

    @classmethod
    def measure(
        cls, equations: StationEquations, patterns: np.ndarray, function: int, level: float
    ) -> OwnEffects | None:
        """Estimate it by the method of moments. It is None if the effects are within the noise.

        Shocks that hit stations together leave some sums of terms far less certain than others,
        so each principal direction of the noise has a variance of its own.
        """
        n, n_patterns = patterns.shape
        if n <= n_patterns or equations.probe_scores.shape[1] < 4:
            return None
        own_scores = _scores_with_constants_free(equations, function)
        signal = _unexplained(equations, patterns, function, own_scores)
        noise = _unexplained(equations, patterns, 0, equations.probe_scores)

        grams = _regularised(equations.own_gram(0, 0))
        root = inverse_root(grams.mean(axis=0))
        noise_covariance = np.einsum("ikc,ilc->kl", noise, noise)
        directions = root @ np.linalg.eigh(root.T @ noise_covariance @ root)[1]
        information = np.einsum("ka,ikl,la->ia", directions, grams, directions)

        # Each station's squared plain estimate, as (station, direction, the signal and each probe).
        both = np.concatenate([signal, noise], axis=-1)
        squares = np.square(directions.T @ both / information[..., None])
        # The weights are the inverse variances of the squares, were the effects all zero.
        weights = (1 / information + np.median(1 / information, axis=0)) ** -2.0
        means = np.einsum("ia,iac->ac", weights / weights.sum(axis=0), squares)
        observed, of_probes = means[:, 0], means[:, 1:]
        by_chance = of_probes.mean(axis=1) + 1e-300

        # The degrees of freedom are Satterthwaite's, as the stations' errors are correlated.
        freedom = 2 / np.maximum(np.var(of_probes / by_chance[:, None], axis=1, ddof=1), 2 / n)
        pvalues = scipy.special.fdtrc(freedom, freedom * of_probes.shape[1], observed / by_chance)
        excess = observed - by_chance
        # Effects that are weaker than their noise made forecasts of sea temperature worse.
        is_clear = (pvalues < _FURTHER_EFFECT_LEVEL) & (excess > by_chance)
        if not (is_clear & (pvalues < level)).any():
            return None

        variances = is_clear * excess * n / (n - n_patterns)
        station_noise = squares[..., 1:].mean(axis=-1) + 1e-300
        noise_per_information = np.median(station_noise * information, axis=0)
        ridge = noise_per_information / np.where(is_clear, variances, 1)
        ridge = np.where(is_clear, ridge, _FIRM_RIDGE)
        to_terms = grams.mean(axis=0) @ directions
        return cls(
            ridge=_regularised(np.broadcast_to(to_terms * ridge @ to_terms.T, grams.shape)),
            covariance=directions * variances @ directions.T,
        )


class OwnSolver:
    """Solves for the stations' own effects d along some ``functions``, given everything else.

    Vectors over the effects run by function, then by station, and then by term. ``cross[q]`` is the
    Gram matrix between the effects and the patterns' weights along the function q. ``bias[p]`` is
    the (station, term, term) error that shrinking adds along the function p.
    """

    def __init__(
        self, equations: StationEquations, effects: dict[int, OwnEffects], loadings: np.ndarray
    ) -> None:
        self.functions = list(effects)
        self._size = len(loadings)
        presence = equations.presence.repeat(equations.n_terms)[:, None]

        def gram(p: int, q: int) -> scipy.sparse.csr_array:
            """Over the times at which each station is itself present."""
            diagonal = equations.own_gram(p, q) * (1 - equations.presence)[:, None, None]
            return equations.gram(p, q).tocsr() * presence * presence.T + block_diagonal(diagonal)

        ridges = [block_diagonal(prior.ridge) for prior in effects.values()]
        self.ridge = scipy.sparse.block_diag(ridges, "csr")
        matrix = scipy.sparse.block_array([[gram(p, q) for q in effects] for p in effects])
        factors = scipy.sparse.linalg.splu(
            scipy.sparse.csc_matrix(matrix + self.ridge),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        self.solve = factors.solve
        self.cross = [
            np.vstack([presence * (equations.gram(p, q) @ loadings) for p in effects])
            for q in range(equations.n_functions)
        ]
        self.bias = {}
        self.edf = 0.0
        for p, prior in effects.items():
            shrinkage = np.linalg.solve(equations.own_gram(p, p) + prior.ridge, prior.ridge)
            self.bias[p] = shrinkage @ prior.covariance @ shrinkage.mT
            self.edf += float(np.sum(1 - np.einsum("ikk->ik", shrinkage)))

    @classmethod
    def measure(cls, equations: StationEquations, loadings: np.ndarray) -> OwnSolver | None:
        """For the functions along which stations differ, slowest first, as many as is practical."""
        entries_per_block = equations.n_terms**2 * equations.design.precision.nnz
        most = min(
            np.sqrt(_MAX_SPARSE_ENTRIES / entries_per_block),
            _MAX_CROSS_ENTRIES / loadings.size / equations.n_functions,
        )
        effects: dict[int, OwnEffects] = {}
        for function in range(equations.n_functions):
            if effects and len(effects) + 1 > most:
                break
            level = _FURTHER_EFFECT_LEVEL if effects else _FIRST_EFFECT_LEVEL
            prior = OwnEffects.measure(equations, equations.design.patterns, function, level)
            if prior is not None:
                effects[function] = prior
        return cls(equations, effects, loadings) if effects else None

    def rows_of(self, function: int) -> slice:
        """Where one function's effects stand in a vector over all of them."""
        first = self.functions.index(function) * self._size
        return slice(first, first + self._size)
