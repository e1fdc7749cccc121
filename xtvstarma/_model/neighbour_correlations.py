"""The correlations within each station's neighbourhood, shrunk to a curve of distance.

Neighbours' contrasts are small differences of large correlations. Where every pair has the same
times, the sampling errors cancel in those differences. Where each pair has its own times they do
not, and they can swamp the contrasts. So the two cases are shrunk to a correlogram differently.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from .._numerics.machine import thread_map

_MIN_SHARED_TIMES = 4  # Fisher's z has the variance 1 / (times − 3)
_CANDIDATE_RANGES = 2.0 ** np.arange(-3, 9, 0.5)  # in typical distances to a neighbour
# A correlogram counts as at most this many times the pairs' own record. The limits matter only
# where the correlogram fits as well as the noise lets us see.
_MAX_PRIOR_RECORDS = 3
_MAX_PRIOR_RECORDS_IN_GAPS = 30
# In the fit of a correlogram no pair counts as more times than this, because the correlogram's own
# misfit, taken as 0.06 in Fisher's z, then outweighs the pair's noise.
_MAX_TIMES_PER_PAIR = 300
# Real shocks have heavy tails and seasons, so their correlations are noisier than Gaussian theory
# says. Of 1, 4 and 16, this factor gave the least held-out error on four thinned real panels.
_NOISE_INFLATION = 4


class Correlogram(NamedTuple):
    """The correlation sill · exp(−(distance / reach)^power): the powered exponential family."""

    sill: float
    reach: float
    power: float
    prior_times: float  # how many times of data would tell as much about one pair

    def __call__(self, distance: np.ndarray) -> np.ndarray:
        return self.sill * np.exp(-((distance / self.reach) ** self.power))


_UNCORRELATED = Correlogram(sill=0.0, reach=1.0, power=1.0, prior_times=1.0)


def correlations(
    series: np.ndarray, seen: np.ndarray | None, members: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The correlations among each row of ``members``, and how many times each pair shares.

    ``series`` is (station, time), and is zero wherever ``seen`` is false. Both results are
    (row, member, member), but without gaps the counts are (row, 1, 1).
    """
    stations, local = np.unique(members, return_inverse=True)
    local = local.reshape(members.shape)
    pairs = local[:, :, None] * len(stations) + local[:, None]  # as flat indices
    x = series if len(stations) == len(series) else series[stations]
    if seen is None:
        products = x @ x.T
        squares = np.diagonal(products)[:, None]
        shared = np.full((len(members), 1, 1), x.shape[1])
    else:
        # Single precision counts exactly, and twice as fast.
        mask = seen[stations].astype(np.float32)
        jobs = (lambda: (x * x) @ mask.T.astype(float), lambda: x @ x.T, lambda: mask @ mask.T)
        squares, products, counts = thread_map(lambda job: job(), jobs)
        shared = counts.take(pairs).astype(float)
    norms = np.sqrt(np.maximum(squares, 1e-150))
    return (products / norms / norms.T).take(pairs), shared


def exponential_correlogram(
    distance: np.ndarray, correlation: np.ndarray, shared: np.ndarray
) -> Correlogram:
    """Fit a correlogram of power 1 to (pair,) arrays, by weighted least squares on a grid.

    That is enough where all pairs share their times. The result counts as 1 / (the misfits'
    variance in Fisher's z, less their sampling variance) times.
    """
    usable = shared >= _MIN_SHARED_TIMES
    if not usable.any():
        return _UNCORRELATED
    distance, correlation, shared = distance[usable], correlation[usable], shared[usable]
    reaches = _CANDIDATE_RANGES * (distance.mean() or 1.0)
    shapes = np.exp(-distance / reaches[:, None])
    # The weights are inverse variances, kept finite at a correlation of 1.
    weights = shared / (1.05 - correlation**2) ** 2
    sills = np.clip(shapes @ (weights * correlation) / (shapes**2 @ weights + 1e-300), 0, 0.999)
    best = np.argmin(np.square(sills[:, None] * shapes - correlation) @ weights)
    misfits = _fisher_z(correlation) - np.arctanh(sills[best] * shapes[best])
    misfit_variance = np.average(misfits**2 - 1 / shared, weights=shared)
    prior_times = 1 / max(misfit_variance, 1 / (_MAX_PRIOR_RECORDS * shared.mean()))
    return Correlogram(sill=sills[best], reach=reaches[best], power=1.0, prior_times=prior_times)


def powered_correlogram(
    distance: np.ndarray, correlation: np.ndarray, shared: np.ndarray
) -> Correlogram:
    """Fit a correlogram and its power to (pair,) arrays, by least squares in Fisher's z.

    With gaps, neighbours' contrasts rest on the correlogram, so its shape matters more.
    """
    usable = shared >= _MIN_SHARED_TIMES
    if not usable.any():
        return _UNCORRELATED
    distance, correlation, shared = distance[usable], correlation[usable], shared[usable]
    unbiased_z = _fisher_z(correlation) - correlation / (2 * shared)
    noise = _z_variance(shared)
    weights = 1 / (noise + 1 / _MAX_TIMES_PER_PAIR)
    unit = distance.mean() or 1.0

    def curve(parameters: np.ndarray) -> Correlogram:
        sill, log_reach, power = parameters
        return Correlogram(sill, unit * np.exp(log_reach), power, prior_times=1.0)

    def misfits(parameters: np.ndarray) -> np.ndarray:
        return np.arctanh(curve(parameters)(distance)) - unbiased_z

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        """The derivatives of the weighted misfits, as (pair, parameter)."""
        sill, log_reach, power = parameters
        log_distance = np.log(np.maximum(distance / unit, 1e-300)) - log_reach
        exponent = np.exp(power * log_distance)
        shape = np.exp(-exponent)
        slopes = np.array(
            [np.ones(len(distance)), sill * power * exponent, -sill * exponent * log_distance]
        )
        return (slopes * shape * np.sqrt(weights) / (1 - (sill * shape) ** 2)).T

    # A power of 2 would make the matrices singular, and beyond it they are not positive definite.
    lower = [0, np.log(_CANDIDATE_RANGES[0]), 0.5]
    upper = [0.9995, np.log(_CANDIDATE_RANGES[-1]), 1.9]
    best = scipy.optimize.least_squares(
        lambda parameters: np.sqrt(weights) * misfits(parameters),
        x0=[0.9, 1.0, 1.0],
        jac=jacobian,
        bounds=(lower, upper),
        ftol=1e-6,
    ).x
    misfit_variance = np.average(misfits(best) ** 2 - noise, weights=weights)
    prior_times = 1 / max(misfit_variance, 1 / (_MAX_PRIOR_RECORDS_IN_GAPS * shared.mean()))
    return curve(best)._replace(prior_times=prior_times)


def _fisher_z(correlation: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlation, -0.999, 0.999))


def _z_variance(times: np.ndarray) -> np.ndarray:
    """The variance of Fisher's z: between 1 / (n − 3) and, for a known mean, 1 / (n − 2)."""
    return 1 / (times - 2.5)


def _sampling_covariance(matrices: np.ndarray) -> np.ndarray:
    """The covariance of sample correlations, for one time of Gaussian values, by the delta method.

    From (row, member, member) correlations to (row, pair, pair), over the pairs above the diagonal:

    cov(r_ij, r_kl) = ρ_ik ρ_jl + ρ_il ρ_jk − ρ_ij (ρ_ik ρ_il + ρ_jk ρ_jl)
    − ρ_kl (ρ_ik ρ_jk + ρ_il ρ_jl) + ½ ρ_ij ρ_kl (ρ_ik² + ρ_il² + ρ_jk² + ρ_jl²).
    """
    first, second = np.triu_indices(matrices.shape[1], 1)
    i, j = matrices[:, first], matrices[:, second]
    ik, il, jk, jl = (x.take(y, axis=2) for x in (i, j) for y in (first, second))
    ij = matrices[:, first, second, None]
    with_own = ij * (i * i + j * j) / 2 - i * j  # −½ cov(r_ij, the variance of each station)
    half = (with_own.take(first, axis=2) + with_own.take(second, axis=2)) * ij.mT
    return ik * jl + il * jk + half - ij * (ik * il + jk * jl)


def shrunk_over_own_times(
    prior: np.ndarray, prior_times: float, correlation: np.ndarray, shared: np.ndarray
) -> np.ndarray:
    """The best linear estimate of each (member, member) matrix, from pairs with their own times.

    The truth departs from the ``prior`` as a sample of ν = ``prior_times`` would, with covariance
    K / ν. The measured r have the error K / N of the N times of the longest record, and each an
    independent error V = (1 − ρ²)² (1 / shared − 1 / N) for the times it lacks. The estimate is
    prior + K / ν · (K / ν + K / N + V)⁻¹ (r − prior). So common weather follows the data,
    contrasts follow the prior until the data can resolve them, and a pair that never reports
    together is inferred from the others. With no gaps it is the plain weighted mean.
    """
    first, second = np.triu_indices(prior.shape[1], 1)
    longest = np.maximum(shared.max(axis=(1, 2)), 1)[:, None]
    expected = prior[:, first, second]
    times = shared[:, first, second]
    usable = times >= _MIN_SHARED_TIMES
    measured = np.where(usable, correlation[:, first, second], expected)
    lacking = _z_variance(np.maximum(times, _MIN_SHARED_TIMES)) - 1 / longest
    noise = np.square(1 - np.minimum(expected**2, measured**2)) * np.where(usable, lacking, 1e6)
    covariance = _sampling_covariance(prior)
    total = covariance * (1 / prior_times + 1 / longest[..., None])
    np.einsum("ikk->ik", total)[:] += _NOISE_INFLATION * noise
    change = covariance @ np.linalg.solve(total, (measured - expected)[..., None]) / prior_times
    estimate = prior.copy()
    estimate[:, first, second] = estimate[:, second, first] = expected + change[..., 0]
    return estimate
