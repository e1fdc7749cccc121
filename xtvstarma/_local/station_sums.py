"""The normal equations of curves that are free at every station.

Station i's curve k moves by Σ_p γ[p, i, k] b_p(t), for a few functions b_p of time. With e the
residuals, X the regressors, Q the precision between stations and w a weight for each time,

    score[p, i, k]            = Σ_t w(t) b_p(t) X_k(i, t) (Q e(t))_i
    gram[(p, i, k), (q, j, l)] = Σ_t w(t) b_p(t) b_q(t) X_k(i, t) Q_ij X_l(j, t)

Least squares has a diagonal Q, and the likelihood the sparse one of its shocks. A *link* is a pair
of stations (i, j) with an entry in Q. The *probes* are further functions of time, whose scores
measure the noise (``_numerics/slow_noise.py``).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

# Larger sums are kept in single precision, because dask holds those of many blocks at once.
_SINGLE_PRECISION_BYTES = 2**25
_CELLS_AT_ONCE = 2**17  # so that the products of one strip of links stay in the cache


@dataclass(frozen=True)
class StationSums:
    """What one pass over the data keeps. Consecutive blocks of time join with ``+``."""

    products: np.ndarray  # (term, term, pair of functions, link), without the factor Q_ij
    scores: np.ndarray  # (term, function and then probe, station)
    by_time: list[np.ndarray]  # the patterns' scores, in pieces of (term, time, pattern)
    counts: np.ndarray  # of each station's rows

    def __add__(self, later: StationSums) -> StationSums:
        return StationSums(
            self.products + later.products,
            self.scores + later.scores,
            self.by_time + later.by_time,
            self.counts + later.counts,
        )

    def pooled_with(self, other: StationSums) -> StationSums:
        """With another record's sums over the same times."""
        by_time = np.concatenate(self.by_time, axis=1) + np.concatenate(other.by_time, axis=1)
        return replace(self + other, by_time=[by_time])


@dataclass(frozen=True)
class StationDesign:
    """What the sums are taken over."""

    functions: np.ndarray  # (function, time), with the constant first
    probes: np.ndarray  # (probe, time)
    time_weights: np.ndarray  # w
    precision: scipy.sparse.csr_array  # Q
    patterns: np.ndarray  # (station, pattern)
    with_products: bool = True  # whether the Gram matrix is wanted, or only the scores

    @cached_property
    def links(self) -> scipy.sparse.coo_array:
        """The upper triangle of Q, which has all that the symmetric Gram matrix needs."""
        return scipy.sparse.triu(self.precision).tocsr().tocoo()

    @property
    def is_diagonal(self) -> bool:
        return self.precision.nnz == self.precision.shape[0]

    def product_bytes(self, n_terms: int) -> int:
        n_functions = len(self.functions)
        return 4 * n_terms**2 * n_functions * (n_functions + 1) * self.links.nnz

    def empty_sums(self, n_terms: int) -> StationSums:
        n_functions, n = len(self.functions), len(self.patterns)
        n_pairs = n_functions * (n_functions + 1) // 2 * self.with_products
        kind = np.float32 if self.product_bytes(n_terms) > _SINGLE_PRECISION_BYTES else float
        return StationSums(
            np.zeros((n_terms, n_terms, n_pairs, self.links.nnz), kind),
            np.zeros((n_terms, n_functions + len(self.probes), n), kind),
            [],
            np.zeros(n, dtype=int),
        )

    def add(self, sums: StationSums, times: slice, rows: np.ndarray, seen: np.ndarray) -> None:
        """Add the (e and then X, time, station) ``rows`` of these times to ``sums``, in place."""
        residual, columns = rows[0], rows[1:]
        weights = self.time_weights[times]
        if self.is_diagonal:
            weighted = residual * self.precision.data
        else:
            weighted = residual @ self.precision * seen
        scores = columns * (weighted * weights[:, None])
        sums.scores[:] += np.vstack([self.functions[:, times], self.probes[:, times]]) @ scores
        sums.by_time.append(scores @ self.patterns)
        sums.counts[:] += (weights > 0) @ seen.astype(int)
        if self.with_products:
            first, second = np.triu_indices(len(self.functions))
            pairs = self.functions[first, times] * self.functions[second, times] * weights
            self._add_products(sums.products, pairs, columns)

    def _add_products(self, products: np.ndarray, pairs: np.ndarray, columns: np.ndarray) -> None:
        """``pairs`` are w b_p b_q as (pair, time), and ``columns`` X as (term, time, station)."""
        step = max(_CELLS_AT_ONCE // pairs.shape[1], 1)
        terms = range(len(columns))
        by_station = columns.mT if self.is_diagonal else np.ascontiguousarray(columns.mT)
        for first in range(0, self.links.nnz, step):
            some = slice(first, first + step)
            if self.is_diagonal:
                left = right = by_station[:, some]
            else:
                left = by_station[:, self.links.row[some]]
                right = by_station[:, self.links.col[some]]
            for k, other in itertools.product(terms, terms):
                if self.is_diagonal and other < k:
                    products[k, other, :, some] = products[other, k, :, some]
                else:
                    products[k, other, :, some] += pairs @ (left[k] * right[other]).T


class StationEquations:
    """The sums as matrices over vectors whose entries run by station, and within it by term."""

    def __init__(self, design: StationDesign, sums: StationSums) -> None:
        self.design = design
        self.n_terms = len(sums.scores)
        self.n_functions = len(design.functions)
        self._sums = sums

        scores = sums.scores.transpose(1, 2, 0).astype(float, order="C")
        scores = scores.reshape(len(scores), -1)
        self.scores = scores[: self.n_functions]  # (function, station · term)
        self.probe_scores = scores[self.n_functions :].T  # (station · term, probe)
        self.by_time = np.concatenate(sums.by_time, axis=1)  # (term, time, pattern)

        # Under the likelihood a gap's regressors are completed from the neighbours'. That is right
        # for smooth patterns, but says nothing of the absent station by itself.
        self.presence = np.ones(len(sums.counts))
        if not design.is_diagonal:
            self.presence = sums.counts / sums.counts.max()

        self._pair_numbers = np.zeros((self.n_functions, self.n_functions), dtype=int)
        self._pair_numbers[np.triu_indices(self.n_functions)] = np.arange(sums.products.shape[2])
        # Each link's number, counted from 1. Below the diagonal it is minus its mirror image's.
        links = design.links
        upper = scipy.sparse.csr_array((np.arange(1, links.nnz + 1), (links.row, links.col)))
        self._link_numbers = (upper - scipy.sparse.triu(upper, 1).T).tocsr()

    def with_scores(self, design: StationDesign, later: StationSums) -> StationEquations:
        """With the scores of a later pass. The Gram matrix hardly depends on the curves."""
        return StationEquations(design, replace(later, products=self._sums.products))

    def move_by(self, weights: np.ndarray) -> None:
        """Take the scores to curves that lie this much higher, as (function, station, term)."""
        if weights.any():
            functions = range(self.n_functions)
            moves = [
                sum(self.gram(p, q) @ weights[q].ravel() for q in functions) for p in functions
            ]
            self.scores = self.scores - np.array(moves)

    def _link_blocks(self, p: int, q: int) -> np.ndarray:
        """The blocks of that matrix's upper triangle, as (link, term, term)."""
        products = self._sums.products[:, :, self._pair_numbers[min(p, q), max(p, q)]]
        return (products * self.design.links.data).transpose(2, 0, 1)

    def gram(self, p: int, q: int) -> scipy.sparse.bsr_array:
        """The Gram matrix between the functions p and q."""
        numbers = self._link_numbers
        blocks = self._link_blocks(p, q)[np.abs(numbers.data) - 1]
        is_lower = numbers.data < 0
        blocks[is_lower] = blocks[is_lower].mT
        return scipy.sparse.bsr_array((blocks, numbers.indices, numbers.indptr))

    def own_gram(self, p: int, q: int) -> np.ndarray:
        """The diagonal blocks, as (station, term, term)."""
        links = self.design.links
        return self._link_blocks(p, q)[links.row == links.col] * self.presence[:, None, None]

    def loadings(self, patterns: np.ndarray) -> np.ndarray:
        """The matrix that takes weights by pattern and term to values by station and term."""
        return np.kron(patterns, np.eye(self.n_terms))
