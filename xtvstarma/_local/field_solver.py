"""From every station's normal equations to smooth maps of the curves, and their errors.

Along each function p of time, the stations' departures are γ_p = Z a_p + d_p: smooth patterns Z
with weights a, plus each station's own effects d. ``FieldSolver.step`` finds them in four moves.

1. With d profiled out, the weights have the normal equations G a = s. Their plain solution is
   â = G⁻¹ s.
2. The noise in s is far larger than G suggests, because shocks hit stations together and weather
   lingers. So its covariance V is measured from the scores, and â has the covariance
   C = G⁻¹ V G⁻¹.
3. The weights have independent normal priors, whose variances T are learned from â and C
   (``field_priors``). The estimate is the posterior mean a = K â, with the gain K = T (T + C)⁻¹.
4. The errors of the maps are measured by passing the probes' scores, which hold noise but no
   signal, through the same estimator (``_numerics/slow_noise.py``).

A vector over the stations runs by station and then by term, and one over the patterns by pattern
and then by term. The *loadings* Z ⊗ I take the second kind to the first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._model.basis import Basis
from .._numerics.linear_algebra import (
    cholesky_inverse,
    inverse,
    matrix_power,
    square_root,
    whitening_matrix,
)
from .._numerics.slow_noise import SLOWEST_COSINES, probe_noise
from .field_priors import UNSHRUNK, PlainWeights, Variances, prior_variances
from .own_effects import OwnSolver
from .station_sums import StationEquations

# The least information that any combination of weights is given, as a share of the usual. An area
# with no data in some years would have none.
_LEAST_INFORMATION = 1e-5


class Fields(NamedTuple):
    """An estimate, in the terms of the module's docstring."""

    pattern_weights: np.ndarray  # a, as (function, pattern · term)
    own_effects: np.ndarray  # d, as (function, station · term)
    weights: np.ndarray  # γ less its mean over the stations, as (function, station, term)
    common: np.ndarray  # that mean, as (function, term)
    covariance: np.ndarray  # of the errors in ``weights``, as (function, station, term, term)
    common_covariance: np.ndarray  # of the noise in ``common``, as (function, term, term)
    edf: float  # the effective parameters in ``weights``
    step: float  # the mean square of the move from the last estimate, in standard errors


class _Shrinkage(NamedTuple):
    """Moves 2 and 3. The matrices run by function, then by pattern, and then by term."""

    sampling_covariance: np.ndarray  # C
    gain: np.ndarray  # K
    plausible_variances: np.ndarray  # the largest prior variances that the data allow
    low_frequency_factor: float  # how much more noise the slowest probes have than all of them


class FieldSolver:
    """Holds the Gram matrix G of one pass, and takes Newton steps with the scores of any pass.

    The patterns are the constant, then the smooth ones whose prior ``spectrum`` is given, and then
    an indicator for each station that changes alone. ``basis`` has the functions of time, of which
    those numbered ``slow`` are slow changes, and the others the constant and the cycles' waves.
    ``score_covariance`` replaces the usual estimate of V, which needs far more times than patterns.
    """

    def __init__(
        self,
        equations: StationEquations,
        basis: Basis,
        slow: np.ndarray,
        spectrum: np.ndarray,
        score_covariance: Callable[[StationEquations], tuple[np.ndarray, float]] | None = None,
    ) -> None:
        self._score_covariance = score_covariance or _score_covariance
        self._basis = basis
        self._slow = slow
        self._spectrum = spectrum
        self._n_terms = equations.n_terms
        self._n_functions = equations.n_functions
        self._loadings = equations.loadings(equations.design.patterns)
        self._n_weights = self._loadings.shape[1]  # along each function
        self._own = OwnSolver.measure(equations, self._loadings)  # None if no station stands out

        # ``_whiten`` makes the patterns' scores uncorrelated, were the shocks independent.
        constant_gram = self._loadings.T @ (equations.gram(0, 0) @ self._loadings)
        self._whiten = whitening_matrix(constant_gram)
        # ``_response`` takes such white scores, one set for each function, to the estimates â. It
        # is a square root of G⁻¹, so it follows where and when there is data.
        white_gram = self._whiten @ self._profiled_gram(equations) @ self._whiten.T
        size = self._n_functions * self._n_weights
        white_gram = white_gram.swapaxes(1, 2).reshape(size, size)
        root = matrix_power(white_gram, -0.5, least=_LEAST_INFORMATION)
        by_function = root.reshape(self._n_functions, self._n_weights, size)
        self._response = (self._whiten.T @ by_function).reshape(size, size)

    def _profiled_gram(self, equations: StationEquations) -> np.ndarray:
        """G as (function, function, weight, weight), less what the own effects can absorb."""
        loadings, own = self._loadings, self._own
        gram = np.empty((self._n_functions, self._n_functions, self._n_weights, self._n_weights))
        for q in range(self._n_functions):
            absorbed = None if own is None else own.solve(own.cross[q])
            for p in range(q + 1):
                block = loadings.T @ (equations.gram(p, q) @ loadings)
                if own is not None:
                    block -= own.cross[p].T @ absorbed
                gram[p, q], gram[q, p] = block, block.T
        return gram

    def step(self, equations: StationEquations, last: Fields | None) -> Fields:
        """The next estimate, from the scores at the ``last`` one or at the network's curves."""
        own, loadings = self._own, self._loadings
        scores = equations.scores @ loadings
        old_weights = np.zeros_like(scores) if last is None else last.pattern_weights
        effects = np.zeros_like(equations.scores) if last is None else last.own_effects.copy()

        # Move 1. The own effects take what they can of the scores, and the patterns get the rest.
        if own is not None:
            pull_to_zero = own.ridge @ effects[own.functions].ravel()
            own_move = own.solve(equations.scores[own.functions].ravel() - pull_to_zero)
            scores -= [own_move @ cross for cross in own.cross]
        plain_move = self._response @ (scores.ravel() @ self._response)
        plain_weights = old_weights + plain_move.reshape(old_weights.shape)

        # Moves 2 and 3. The own effects then give back what the patterns have taken over.
        shrinkage = self._shrinkage(equations, plain_weights)
        new_weights = (shrinkage.gain @ plain_weights.ravel()).reshape(old_weights.shape)
        moves = new_weights - old_weights
        if own is not None:
            taken_over = sum(cross @ move for cross, move in zip(own.cross, moves, strict=True))
            effects[own.functions] += (own_move - own.solve(taken_over)).reshape(-1, len(loadings))
        maps = (new_weights @ loadings.T + effects).reshape(self._n_functions, -1, self._n_terms)
        common = maps.mean(axis=1)

        # Move 4.
        errors = [
            self._errors(function, equations.probe_scores, shrinkage)
            for function in range(self._n_functions)
        ]
        is_constant_pattern = np.arange(new_weights.size) % self._n_weights < self._n_terms
        pattern_edf = float(np.diagonal(shrinkage.gain)[~is_constant_pattern].sum())
        step = np.mean(np.square(moves).ravel() / np.diagonal(shrinkage.sampling_covariance))
        return Fields(
            pattern_weights=new_weights,
            own_effects=effects,
            weights=maps - common[:, None],
            common=common,
            covariance=np.array([by_station for by_station, _ in errors]),
            common_covariance=np.array([of_the_mean for _, of_the_mean in errors]),
            edf=pattern_edf + (own.edf if own else 0),
            step=float(step),
        )

    def _shrinkage(self, equations: StationEquations, plain_weights: np.ndarray) -> _Shrinkage:
        # V is taken to depart from G in the same way for every function of time.
        score_covariance, low_frequency_factor = self._score_covariance(equations)
        white_covariance = self._whiten @ score_covariance @ self._whiten.T
        weighted = self._response.reshape(-1, self._n_weights) @ white_covariance
        sampling = weighted.reshape(self._response.shape) @ self._response.T

        prior = self._prior_variances(plain_weights, sampling)
        gain = prior.best[:, None] * cholesky_inverse(sampling + np.diag(prior.best))
        return _Shrinkage(sampling, gain, prior.plausible, low_frequency_factor)

    def _prior_variances(self, plain_weights: np.ndarray, sampling: np.ndarray) -> Variances:
        """T, for the mean, then the slow change, and then each cycle, given those before it.

        Where one area opens late, a change there cannot be told from a difference in the mean. In
        this order, the simpler reading wins.
        """
        patterns = np.arange(self._n_weights // self._n_terms)
        is_constant, is_indicator = patterns == 0, patterns > len(self._spectrum)
        noise = np.diagonal(sampling).reshape(plain_weights.shape)
        best = UNSHRUNK * noise * is_constant.repeat(self._n_terms)
        plausible = best.copy()

        part_labels = np.r_[-1, self._basis.part[1:]]  # The mean is a part of its own.
        for label in np.unique(part_labels):
            part = np.flatnonzero(part_labels == label)
            inside = (part_labels == label).repeat(self._n_weights)
            outside = ~inside

            # This part's estimates and their covariance, given the other parts' estimates.
            others = sampling[np.ix_(outside, outside)] + np.diag(best.ravel()[outside])
            slopes = sampling[np.ix_(inside, outside)] @ cholesky_inverse(others)
            explained = slopes @ plain_weights.ravel()[outside]
            values = plain_weights[part] - explained.reshape(len(part), -1)
            left = sampling[np.ix_(inside, inside)] - slopes @ sampling[np.ix_(outside, inside)]
            covariances = np.einsum("papb->pab", left.reshape(*values.shape, *values.shape))

            # A station that changes alone is free in its mean and its change, but not its cycles.
            is_free = is_constant | (is_indicator & (part[0] in (0, *self._slow)))
            members = [
                PlainWeights(own_values, covariance, max(self._basis.roughness[p], 1), is_free)
                for p, own_values, covariance in zip(part, values, covariances, strict=True)
            ]
            best[part], plausible[part] = prior_variances(members, self._spectrum, self._n_terms)
        return Variances(best.ravel(), plausible.ravel())

    def _errors(
        self, function: int, probe_scores: np.ndarray, shrinkage: _Shrinkage
    ) -> tuple[np.ndarray, np.ndarray]:
        """Along one function: each station's (term, term) error covariance, and their mean's noise.

        The noise in a map of change is as smooth as the weather, so it looks like a finding. It is
        measured station by station, from the maps that the (station · term, probe) scores give.
        The bias is what the smoothing would miss of a field drawn from the plausible prior.
        """
        own, loadings, n_weights = self._own, self._loadings, self._n_weights
        gain = shrinkage.gain[function * n_weights : (function + 1) * n_weights]
        n_probes = max(probe_scores.shape[1], 1)
        white_probes = self._whiten @ (loadings.T @ probe_scores)

        # What the probes give through the stations' own effects.
        noise_maps, own_bias = np.zeros_like(probe_scores), np.zeros(1)
        if own is not None and function in own.functions:
            rows = own.rows_of(function)
            padded = np.zeros((own.ridge.shape[0], probe_scores.shape[1]))
            padded[rows] = probe_scores
            noise_maps, own_bias = own.solve(padded)[rows], own.bias[function]
            loadings = loadings - own.solve(own.cross[function])[rows]

        # What they give through the patterns, as (function whose score they are, weight, probe).
        by_source = (gain @ self._response).reshape(n_weights, -1, n_weights).swapaxes(0, 1)
        noise_weights = by_source @ white_probes
        noise_maps = noise_maps + loadings @ noise_weights[function]
        noise_maps = noise_maps.reshape(len(noise_maps) // self._n_terms, self._n_terms, -1)

        if probe_scores.size:
            # Where the data is uneven in time, the other functions' noise leaks into this one.
            others = np.delete(noise_weights, function, axis=0)
            leaks = np.concatenate([np.empty((n_weights, 0)), *others], axis=1)
            weight_noise = shrinkage.low_frequency_factor * leaks @ leaks.T / n_probes
        else:  # A record of a few steps has no probes, so C has to serve.
            weight_noise = gain @ shrinkage.sampling_covariance @ gain.T
        missed = np.eye(n_weights, gain.shape[1], function * n_weights) - gain
        weight_bias = missed * shrinkage.plausible_variances @ missed.T

        # The departures have a mean of zero, so the errors of that mean are counted apart.
        by_station = loadings.reshape(-1, self._n_terms, n_weights)
        mean_loadings, mean_noise = by_station.mean(axis=0), noise_maps.mean(axis=0)
        by_station, noise_maps = by_station - mean_loadings, noise_maps - mean_noise
        errors = by_station @ (weight_noise + weight_bias) @ by_station.mT
        errors += shrinkage.low_frequency_factor * noise_maps @ noise_maps.mT / n_probes + own_bias
        return errors, probe_noise(mean_noise) + mean_loadings @ weight_noise @ mean_loadings.T


def _score_covariance(equations: StationEquations) -> tuple[np.ndarray, float]:
    """V, the long-run covariance of the patterns' scores; and the low-frequency factor within it.

    The plain covariance has all the times behind it. Slow noise has only the few probes, so its
    (term, term) factor is pooled over the patterns. The low-frequency factor is above 1 where the
    slowest probes have more noise than the rest, as when whole years differ from each other.
    """
    design = equations.design
    n_times = equations.by_time.shape[1]
    scores = equations.by_time.transpose(1, 2, 0).reshape(n_times, -1)  # (time, pattern · term)
    used = scores.any(axis=1)
    scores, functions = scores[used], design.functions[:, used]
    signal = functions.T @ (inverse(functions @ functions.T) @ (functions @ scores))
    scores = scores - signal
    # The inverse of a sample covariance is too large by this factor (the mean of Wishart's).
    freedom = max(len(scores) - len(functions) - scores.shape[1] - 1, 1)
    plain = scores.T @ scores * len(scores) / freedom
    if not len(design.probes):
        return plain, 1.0

    root = square_root(plain)
    white = np.linalg.solve(root, scores.T @ design.probes[:, used].T)
    white = white.reshape(-1, equations.n_terms, len(design.probes))  # (pattern, term, probe)
    n_patterns = len(white)
    if n_patterns > 1:  # The constant's probes also hold the network's own faster changes.
        white = white[1:]
    slow_factor = np.einsum("mkc,mlc->kl", white, white) / white[:, 0].size
    low_frequency_factor = max(np.mean(white[..., :SLOWEST_COSINES] ** 2) / np.mean(white**2), 1.0)
    slow_factor = matrix_power(low_frequency_factor * slow_factor, 1, least=1)
    return root @ np.kron(np.eye(n_patterns), slow_factor) @ root.T, float(low_frequency_factor)
