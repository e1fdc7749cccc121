"""The missing values of a stretch given all the others, by conjugate gradients on its form."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from .._numerics.kernels.choice import invert_band
from .quadratic_form import Form

_MOST_ITERATIONS = 1000  # where real records take a few dozen
_MANY = 0.4  # of the stations missing at once; a round choice, which changes only the speed


def outage_depths(missing: np.ndarray) -> np.ndarray:
    """The steps from each time to the nearest one at which any station reports."""
    if (silent := missing.all(axis=0)).all():
        return np.full(missing.shape[1], np.inf)
    return scipy.ndimage.distance_transform_edt(silent)


class Gaps:
    """Vectors over the missing cells are (cell, draw), station by station and in order of time.

    The preconditioner solves each station's own gaps exactly, given all the other stations.
    Where many are missing together their common weather would converge slowly, so it adds an exact
    solve for a few broad patterns at each of those times.
    """

    def __init__(self, form: Form, missing: np.ndarray) -> None:
        self.form, self.converged = form, True
        self.station, self.time = np.nonzero(missing)
        self._shape = (len(missing), len(form.weights))
        self._missing = missing
        self.outages = np.flatnonzero((missing.mean(axis=0) > _MANY) & (missing.sum(axis=0) > 2))

    def __len__(self) -> int:
        return len(self.time)

    @cached_property
    def _root(self) -> np.ndarray:
        """The lower Cholesky factor of the stations' own blocks, in LAPACK's banded form."""
        width, size = self.form.band_width, len(self)
        band, matrix = self.form.band(width), np.zeros((min(width, size), size))
        for offset in range(len(matrix)):
            here, later = slice(size - offset), slice(offset, None)
            apart = self.time[later] - self.time[here]
            linked = (self.station[later] == self.station[here]) & (apart < width)
            matrix[offset, here] = (
                linked * band[apart * linked, self.station[here], self.time[here]]
            )
        matrix[0] *= 1 + 1e-10
        return scipy.linalg.cholesky_banded(matrix, lower=True, check_finite=False)

    @cached_property
    def _coarse(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.linalg.SuperLU]:
        """The patterns at each outage as columns over the cells, and the form between them."""
        patterns, times = self.form.structure.patterns, self.outages
        size, cells = patterns.shape[1], np.flatnonzero(np.isin(self.time, times))
        columns = np.searchsorted(times, self.time[cells])[:, None] * size + np.arange(size)
        entries = patterns[self.station[cells]].ravel(), (cells.repeat(size), columns.ravel())
        matrix = self.form.between(self._missing[:, times, None] * patterns[:, None], times)
        matrix += scipy.sparse.eye_array(matrix.shape[0]) * (1e-10 * matrix.diagonal().max())
        return (
            scipy.sparse.csr_array(entries, shape=(len(self), len(times) * size)),
            scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(matrix), "NATURAL", 0.0),
        )

    def _own_solve(self, values: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve_banded((self._root, True), values, check_finite=False)

    def _precondition(self, values: np.ndarray) -> np.ndarray:
        if not len(self.outages):
            return self._own_solve(values)
        columns, factors = self._coarse
        return self._own_solve(values) + columns @ factors.solve(columns.T @ values)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """As (station, draw, time), with zeros at the observed cells."""
        out = np.zeros((self._shape[0], values.shape[1], self._shape[1]))
        out[self.station, :, self.time] = values
        return out

    def at(self, values: np.ndarray) -> np.ndarray:
        return values[self.station, :, self.time]

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """Until the root mean square error is about ``tolerance`` standard deviations."""
        found, left = np.zeros_like(right), right.copy()
        if not len(self):
            return found
        direction = self._precondition(left)
        size, least = np.einsum("cd,cd->d", left, direction), len(self) * tolerance**2
        for _ in range(_MOST_ITERATIONS):
            if not (open_ := size > least).any():
                return found
            moved = self.at(self.form.adjoint(self.form.whiten(self.spread(direction))))
            step = open_ * size / np.maximum(np.einsum("cd,cd->d", direction, moved), 1e-300)
            found += step * direction
            left -= step * moved
            scaled, before = self._precondition(left), size
            size = np.einsum("cd,cd->d", left, scaled)
            direction = scaled + size / np.maximum(before, 1e-300) * direction
        self.converged = False
        return found

    def settle(self, z: np.ndarray, forcing: np.ndarray | float, tolerance: float) -> None:
        """Move the missing cells of z, (station, 1, time), to their conditional mean."""
        right = -self.at(self.form.adjoint(self.form.whiten(z, forcing)))
        z[self.station, :, self.time] += self.solve(right, tolerance)

    def own_variances(self) -> np.ndarray:
        """Of each cell, were the other stations' gaps known."""
        if not len(self):
            return np.empty(0)
        out = np.zeros(self._root.T.shape)
        invert_band(np.ascontiguousarray(self._root.T), out)
        return out[:, 0]

    def excess_variances(self, right: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """What draws of the ``errors``, solved from ``right``, add to ``own_variances``, summed.

        Only this small part is left to chance. It is the Rao-Blackwellised Monte Carlo estimate of
        Sidén, Lindgren, Bolin and Villani (2017), with each station's gaps as a block.
        """
        rest = errors - self._own_solve(right) if len(self) else errors
        return np.einsum("cd,cd->c", rest, rest if self.form.band_is_exact else errors)

    def variances_in_turns(self, batches: list[range]) -> np.ndarray:
        """Solve for unit vectors. Cells that share a solve are far apart in time, if any do."""
        if not batches:
            return np.empty(0)
        place = np.argsort(np.lexsort((self.station, self.time)))
        lap, turn = np.divmod(place, batches[-1].stop)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(self))[place]
        own, found = self.own_variances(), np.zeros(len(self))
        for batch in batches:
            right = (turn[:, None] == batch) * (signs / np.sqrt(own))[:, None]
            solved = self.solve(right, 3e-3 * np.sqrt((lap.max() + 1) / len(self)))
            found += own * np.einsum("cd,cd->c", right, solved)
        return np.maximum(found, own / 2)
