"""The missing values of a block given all the others, by conjugate gradients.

Their precision is Qₘₘ, the part of the block's Q = R′R between missing cells. It is never formed:
the solver only applies R and R′ (``quadratic_form.Form``).
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy

from .._numerics.kernels.choice import invert_band
from .quadratic_form import Form

_MAX_ITERATIONS = 1000  # real records take a few dozen
_OUTAGE_SHARE = 0.4  # of the stations missing at once; the choice changes only the speed


def outage_depths(missing: np.ndarray) -> np.ndarray:
    """The steps from each time to the nearest with any report. ``missing`` is (station, time)."""
    is_down = missing.all(axis=0)
    if is_down.all():
        return np.full(missing.shape[1], np.inf)
    return scipy.ndimage.distance_transform_edt(is_down)


class Gaps:
    """Solves with Qₘₘ. Vectors over the missing cells are (cell, draw), by station and then time.

    The preconditioner solves each station's own gaps exactly, given all the other stations.
    Where many are missing together their common weather would converge slowly, so it adds an exact
    solve for a few broad patterns at each of those times, which are the ``outages``.
    """

    def __init__(self, form: Form, missing: np.ndarray) -> None:
        self.form = form
        self.converged = True  # until any solve fails to
        self.station, self.time = np.nonzero(missing)
        self._missing = missing
        is_outage = (missing.mean(axis=0) > _OUTAGE_SHARE) & (missing.sum(axis=0) > 2)
        self.outages = np.flatnonzero(is_outage)

    def __len__(self) -> int:
        return len(self.time)

    def at(self, values: np.ndarray) -> np.ndarray:
        """The missing cells of (station, draw, time) values, as (cell, draw)."""
        return values[self.station, :, self.time]

    def scatter(self, values: np.ndarray) -> np.ndarray:
        """(cell, draw) values as (station, draw, time), with zeros at the observed cells."""
        out = np.zeros((len(self._missing), values.shape[1], len(self.form.weights)))
        out[self.station, :, self.time] = values
        return out

    def settle(self, z: np.ndarray, forcing: np.ndarray | float, tolerance: float) -> None:
        """Move the missing cells of z, (station, 1, time), to their conditional mean."""
        gradient = self.at(self.form.adjoint(self.form.whiten(z, forcing)))
        z[self.station, :, self.time] += self.solve(-gradient, tolerance)

    def solve(self, right: np.ndarray, tolerance: float) -> np.ndarray:
        """Qₘₘ⁻¹ right, to a root mean square error of about ``tolerance`` standard deviations."""
        solution = np.zeros_like(right)
        if not len(self):
            return solution
        residual = right.copy()
        direction = self._precondition(residual)
        size = np.einsum("cd,cd->d", residual, direction)
        small_enough = len(self) * tolerance**2
        for _ in range(_MAX_ITERATIONS):
            is_active = size > small_enough  # for each draw
            if not is_active.any():
                return solution
            product = self.at(self.form.adjoint(self.form.whiten(self.scatter(direction))))
            curvature = np.einsum("cd,cd->d", direction, product)
            step = is_active * size / np.maximum(curvature, 1e-300)
            solution += step * direction
            residual -= step * product
            preconditioned = self._precondition(residual)
            last_size = size
            size = np.einsum("cd,cd->d", residual, preconditioned)
            direction = preconditioned + size / np.maximum(last_size, 1e-300) * direction
        self.converged = False
        return solution

    def _precondition(self, values: np.ndarray) -> np.ndarray:
        if not len(self.outages):
            return self._own_solve(values)
        columns, factors = self._coarse_system
        return self._own_solve(values) + columns @ factors.solve(columns.T @ values)

    def _own_solve(self, values: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve_banded((self._own_factor, True), values, check_finite=False)

    @cached_property
    def _own_factor(self) -> np.ndarray:
        """The lower Cholesky factor of the stations' own blocks of Qₘₘ, in LAPACK's banded form."""
        width, n_cells = self.form.band_width, len(self)
        band = self.form.band(width)
        matrix = np.zeros((min(width, n_cells), n_cells))
        for offset in range(len(matrix)):
            here, later = slice(n_cells - offset), slice(offset, None)
            steps_apart = self.time[later] - self.time[here]
            is_linked = (self.station[later] == self.station[here]) & (steps_apart < width)
            entries = band[np.where(is_linked, steps_apart, 0), self.station[here], self.time[here]]
            matrix[offset, here] = is_linked * entries
        matrix[0] *= 1 + 1e-10
        return scipy.linalg.cholesky_banded(matrix, lower=True, check_finite=False)

    @cached_property
    def _coarse_system(self) -> tuple[scipy.sparse.csr_array, scipy.sparse.linalg.SuperLU]:
        """The patterns at each outage as columns C over the cells, and the factors of C′ Qₘₘ C."""
        patterns, times = self.form.structure.patterns, self.outages
        n_patterns = patterns.shape[1]
        cells = np.flatnonzero(np.isin(self.time, times))
        outage = np.searchsorted(times, self.time[cells])
        column_numbers = outage[:, None] * n_patterns + np.arange(n_patterns)
        places = (cells.repeat(n_patterns), column_numbers.ravel())
        columns = scipy.sparse.csr_array(
            (patterns[self.station[cells]].ravel(), places),
            shape=(len(self), len(times) * n_patterns),
        )
        matrix = self.form.between(self._missing[:, times, None] * patterns[:, None], times)
        matrix += scipy.sparse.eye_array(matrix.shape[0]) * (1e-10 * matrix.diagonal().max())
        return columns, scipy.sparse.linalg.splu(scipy.sparse.csc_matrix(matrix), "NATURAL", 0.0)

    def own_variances(self) -> np.ndarray:
        """The variance of each cell, were the other stations' gaps known."""
        if not len(self):
            return np.empty(0)
        inverse_band = np.zeros(self._own_factor.T.shape)
        invert_band(np.ascontiguousarray(self._own_factor.T), inverse_band)
        return inverse_band[:, 0]

    def excess_variances(self, right: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """What draws of the ``errors``, solved from ``right``, add to ``own_variances``, summed.

        Only this small part is left to chance. It is the Rao-Blackwellised Monte Carlo estimate of
        Sidén, Lindgren, Bolin and Villani (2017), with each station's gaps as a block.
        """
        rest = errors - self._own_solve(right) if len(self) else errors
        return np.einsum("cd,cd->c", rest, rest if self.form.band_is_exact else errors)

    def variances_in_turns(self, batches: list[range]) -> np.ndarray:
        """The diagonal of Qₘₘ⁻¹, by solving for unit vectors, with one solve to each number.

        If there are more cells than solves, the cells take turns in order of time. Those that share
        a solve are then far apart, and random signs keep what links them from adding up.
        """
        if not batches:
            return np.empty(0)
        rank_in_time = np.argsort(np.lexsort((self.station, self.time)))
        lap, turn = np.divmod(rank_in_time, batches[-1].stop)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(self))[rank_in_time]
        tolerance = 3e-3 * np.sqrt((lap.max() + 1) / len(self))
        own = self.own_variances()
        variances = np.zeros(len(self))
        for batch in batches:
            right = (turn[:, None] == batch) * (signs / np.sqrt(own))[:, None]
            variances += own * np.einsum("cd,cd->c", right, self.solve(right, tolerance))
        return np.maximum(variances, own / 2)
