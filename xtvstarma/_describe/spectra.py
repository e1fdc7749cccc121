"""The spectral density of a model whose curves are frozen at one time (the paper's section 2.1).

    f(λ) = H(λ) Σ H(λ)* / 2π,    H(λ) = (I − Σ φ W e^(−isλ))⁻¹ (I + Σ θ W e^(−isλ)).

H is the Fourier transform of the model's response to a shock, so no n × n system is solved.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy

from .._model.curves import Curves
from .._model.dynamics import Process
from .._model.terms import Terms
from .._numerics.machine import thread_map
from .._numerics.network import Network

_FADED_SHARE = 1e-9  # of the shock, below which a response has died away
_MAX_STEPS = 50_000
_CELLS_AT_ONCE = 2**23
_KRYLOV_SIZE = 40


def spectral_densities(
    terms: Terms,
    network: Network,
    curves: Curves,
    root: np.ndarray,
    n_frequencies: int,
    picks: np.ndarray | None,
) -> np.ndarray:
    """The diagonal of f as (time, frequency, pick), for λ from 0 to π and Σ = root root′.

    With no ``picks`` it is the mean over the stations.
    """
    frozen = list(curves.each_time())

    def in_full(at_one_time: Curves, columns: np.ndarray) -> np.ndarray:
        total = np.zeros(1)
        for group in _column_groups(columns, 2 * n_frequencies):
            transfer = _transfer(terms, network, at_one_time, group, n_frequencies)
            total = total + np.einsum("fip,fip->fi", transfer, transfer)
        return total.mean(axis=1, keepdims=True) if picks is None else total[:, picks]

    def densities(columns: np.ndarray) -> Iterable[np.ndarray]:
        if curves.by_place or len(network) != 1 or len(root) <= _KRYLOV_SIZE or not columns.any():
            return thread_map(lambda at_one_time: in_full(at_one_time, columns), frozen)
        # With one W every response is a polynomial in it, so all times share a small basis.
        basis, small_network = _krylov(network, columns)
        start = np.linalg.norm(columns) * np.eye(_KRYLOV_SIZE, 1)
        rows = basis.reshape(1, _KRYLOV_SIZE, -1) if picks is None else basis.swapaxes(0, 1)[picks]
        grams = rows @ rows.mT / (len(root) if picks is None else 1)

        def in_the_basis(at_one_time: Curves) -> np.ndarray:
            shares = _transfer(terms, small_network, at_one_time, start, n_frequencies)
            if not np.abs(shares[:, -1]).max() <= _FADED_SHARE / 10 * start[0, 0]:
                return in_full(at_one_time, columns)  # The response outgrew the basis.
            return np.array([np.einsum("fap,fap->f", gram @ shares, shares) for gram in grams]).T

        return thread_map(in_the_basis, frozen)

    parts = (np.array(list(densities(columns))) for columns in _column_groups(root, _KRYLOV_SIZE))
    return sum(parts, np.zeros(1)) / (2 * np.pi)


def _transfer(
    terms: Terms, network: Network, curves: Curves, root: np.ndarray, n_frequencies: int
) -> np.ndarray:
    """H(λ) root as (frequency, station, real and imaginary parts of each column).

    Wrapping the response around the length of the FFT is exact at these frequencies. The result is
    NaN if the response does not fade.
    """
    length, process = 2 * (n_frequencies - 1), Process(terms, network)
    wrapped, no_shock = np.zeros((length, *root.shape)), np.zeros_like(root)
    shock_size, quiet_steps = np.abs(root).max(), 0
    for step in range(_MAX_STEPS):
        value = process.step(curves, no_shock if step else root)
        wrapped[step % length] += value
        largest = np.abs(value).max()
        quiet_steps = quiet_steps + 1 if largest <= _FADED_SHARE * shock_size else 0
        if quiet_steps > terms.reach:
            return np.fft.rfft(wrapped, axis=0).view(float)
        if largest * _FADED_SHARE > shock_size:
            break
    return np.full((n_frequencies, len(root), 1), np.nan)


def _column_groups(root: np.ndarray, copies: int) -> list[np.ndarray]:
    """Groups of columns, each small enough to be held so many times."""
    count = min(copies * root.size // _CELLS_AT_ONCE + 1, root.shape[1])
    return np.array_split(root, count, axis=1)


def _krylov(network: Network, root: np.ndarray) -> tuple[np.ndarray, Network]:
    """Arnoldi's basis for root, W root, W² root, …; and W as it acts on that basis."""
    basis = np.zeros((_KRYLOV_SIZE + 1, root.size))
    reduced = np.zeros((_KRYLOV_SIZE + 1, _KRYLOV_SIZE))
    basis[0] = root.ravel() / np.linalg.norm(root)
    for k in range(_KRYLOV_SIZE):
        vector = network.lag(1, basis[k].reshape(root.shape)).ravel()
        reduced[: k + 1, k] = basis[: k + 1] @ vector
        vector -= reduced[: k + 1, k] @ basis[: k + 1]
        length = np.linalg.norm(vector)
        if length <= 1e-13 * np.linalg.norm(reduced[:, k]):
            break
        reduced[k + 1, k], basis[k + 1] = length, vector / length
    small_network = Network([scipy.sparse.csr_array(reduced[:-1])], _KRYLOV_SIZE)
    return basis[:-1].reshape(-1, *root.shape), small_network
