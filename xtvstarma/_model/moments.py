"""What one pass keeps of the data: at each time, the products of z and the columns of X.

The model is z(t) = X(t) c(t) + e(t), with a row for each station. Least squares needs only
[z X]′[z X] at each time, whose size does not depend on the number of stations. With the components
b(t) of a basis, the whole regression has the rows Ψ(t) = X(t) ⊗ b(t)′, and so

    Ψ′Ψ = Σ_t X(t)′X(t) ⊗ b(t) b(t)′.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .curves import Curves

_MAX_NARROW_CURVES = 24  # A model with no more curves than this always keeps products.
_CELLS_AT_ONCE = 2**21
_CELLS_IN_CACHE = 2**17


def keeps_rows(n_curves: int, n_stations: int) -> bool:
    """Whether a model is so wide that its rows take less room than their products."""
    return n_curves > max(n_stations, _MAX_NARROW_CURVES)


def products_of_rows(
    rows: np.ndarray, curves: Curves, root: scipy.sparse.csr_array | None = None
) -> np.ndarray:
    """The values of ``Moments`` for the curves' free series, from rows [e X] at these curves.

    ``rows`` are (column, time, station). ``root`` is L, if they are to be whitened.
    """
    n_columns, length, n = rows.shape
    size = (n_columns - 1) * curves.width + 1
    products = np.empty((length, size, size))
    step = max(_CELLS_IN_CACHE // (size * n), 1)
    for first in range(0, length, step):
        times = slice(first, first + step)
        columns = curves.free_columns(rows[1:, times])
        target = rows[0, times] + np.einsum("at,ati->ti", curves.free_series[:, times], columns)
        both = np.concatenate([target[None], columns])
        if root is not None:
            both = np.ascontiguousarray(both.reshape(-1, n) @ root.T).reshape(both.shape)
        products[times] = both.swapaxes(0, 1) @ both.transpose(1, 2, 0)
    return products.transpose(1, 2, 0)


@dataclass(frozen=True)
class Moments:
    """The products at each time. Methods take ``curves`` as a (curve, time) array."""

    values: np.ndarray  # [z X]′[z X] as (column, column, time)
    count: np.ndarray  # the rows at each time

    @property
    def size(self) -> int:
        """The number of curves."""
        return len(self.values) - 1

    def total(self) -> np.ndarray:
        """[z X]′[z X] over all times."""
        return self._total.copy()

    @cached_property
    def _total(self) -> np.ndarray:
        return self.values.sum(axis=2)

    def pooled_with(self, other: Moments) -> Moments:
        """With another record's rows at the same times."""
        return Moments(self.values + other.values, self.count + other.count)

    def subset(self, curves: np.ndarray) -> Moments:
        """The moments of a smaller model, which has the curves of these numbers."""
        keep = np.r_[0, curves + 1]
        return Moments(self.values[np.ix_(keep, keep)], self.count)

    def over(self, variance: np.ndarray) -> Moments:
        """With each time weighted by 1 / variance."""
        return Moments(self.values / variance, self.count)

    def scores(self, curves: np.ndarray) -> np.ndarray:
        """X(t)′e(t) as (curve, time)."""
        return self.values[0, 1:] - np.einsum("abt,bt->at", self.values[1:, 1:], curves)

    def squared_errors(self, curves: np.ndarray, scores: np.ndarray | None = None) -> np.ndarray:
        """e(t)′e(t) at each time. The ``scores`` at these curves may be known already."""
        scores = self.scores(curves) if scores is None else scores
        explained = np.einsum("at,at->t", curves, self.values[0, 1:] + scores)
        return self.values[0, 0] - explained

    def constant_covariance(self, curves: np.ndarray) -> np.ndarray:
        """The sandwich covariance of a constant shift of the curves, with whole times as units."""
        scores = np.linalg.pinv(self.total()[1:, 1:], hermitian=True) @ self.scores(curves)
        return scores @ scores.T

    def information(self, mixes: np.ndarray) -> np.ndarray:
        """‖X(t) a‖² for each row a of ``mixes``, as (row, time)."""
        pairs = (mixes[:, :, None] * mixes[:, None]).reshape(len(mixes), -1)
        return pairs @ self.values[1:, 1:].reshape(self.size**2, -1)

    def normal(self, components: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ψ′Ψ and Ψ′z over these times."""
        size = self.size
        width = len(components)
        basis = components.take(times, axis=1)
        products = self.values.take(times, axis=2)
        gram = np.empty((size, width, size, width))
        # Ψ′Ψ is symmetric, so curve a is paired only with curves 0 to a.
        for a in range(size):
            weighted = products[a + 1, 1 : a + 2, None] * basis
            block = (weighted.reshape(-1, len(times)) @ basis.T).reshape(a + 1, width, width)
            gram[: a + 1, :, a] = block
            gram[a, :, : a + 1] = block.transpose(2, 0, 1)
        return gram.reshape(size * width, -1), (products[0, 1:] @ basis.T).ravel()


class RowMoments(Moments):
    """Moments of a very wide model, whose ``values`` are [z X] as (column, station, time)."""

    def total(self) -> np.ndarray:
        flat = self.values.reshape(len(self.values), -1)
        return flat @ flat.T

    def pooled_with(self, other: Moments) -> Moments:
        rows = np.concatenate([self.values, other.values], axis=1)
        return RowMoments(rows, self.count + other.count)

    def subset(self, curves: np.ndarray) -> Moments:
        return RowMoments(self.values[np.r_[0, curves + 1]], self.count)

    def over(self, variance: np.ndarray) -> Moments:
        return RowMoments(self.values / np.sqrt(variance), self.count)

    def _errors(self, curves: np.ndarray) -> np.ndarray:
        return self.values[0] - np.einsum("ait,at->it", self.values[1:], curves)

    def scores(self, curves: np.ndarray) -> np.ndarray:
        return np.einsum("ait,it->at", self.values[1:], self._errors(curves))

    def squared_errors(self, curves: np.ndarray, scores: np.ndarray | None = None) -> np.ndarray:
        return np.square(self._errors(curves)).sum(axis=0)

    def information(self, mixes: np.ndarray) -> np.ndarray:
        return sum(np.square(mixes @ x) for x in self.values[1:].swapaxes(0, 1))  # type: ignore[return-value]

    def normal(self, components: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self.size * len(components)
        gram = np.zeros((size, size))
        target = np.zeros(size)
        cells = size * self.values.shape[1] * len(times)
        for some in np.array_split(times, cells // _CELLS_AT_ONCE + 1):
            rows = self.values.take(some, axis=2)
            psi = (rows[1:, None] * components[:, None, some]).reshape(size, -1)
            gram += psi @ psi.T
            target += psi @ rows[0].ravel()
        return gram, target
