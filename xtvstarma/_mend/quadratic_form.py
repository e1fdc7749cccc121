"""The model's quadratic form Σₜ w(t) ‖L e(t)‖² over a block of time, as a linear operator.

The shocks are e = Θ⁻¹ (Φ z − f), for the anomalies z, the AR and MA filters Φ and Θ, and the
covariates' part f. L whitens them across stations, and w is one over their relative variance. With
R = √w L Θ⁻¹ Φ, the precision of z is Q = R′R.

``Form`` applies R and R′, and gives the few entries of Q that the solver's preconditioner needs.
Arrays are (station, draw, time), with time padded to whole strips by steps of no weight.
"""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._model.curves import Curves
from .._model.dynamics import Process
from .._model.filters import Recursion
from .._model.lagged_tiles import tile_product
from .._model.shocks import ShockModel
from .._model.terms import Lags, Terms
from .._numerics.buffers import STRIP, round_up
from .._numerics.kernels.choice import add_shifted
from .._numerics.network import Network

WIDEST_BAND = 8  # time lags in the preconditioner: a week of days. It changes only speed and noise
_N_PATTERNS = 3  # the network's mean and its two slopes
_OPENING_SERIES = 1024  # stations times paths, which measure a variance to 4%
_MAX_OPENING_VARIANCE = 100.0  # for an explosive model; the first values then hardly count


@dataclass(frozen=True, eq=False)
class Structure:
    """What the form needs of a model, beside its curves. It serves every block."""

    terms: Terms
    network: Network
    shocks: ShockModel

    def __reduce__(self) -> tuple[type[Structure], tuple[Terms, Network, ShockModel]]:
        return Structure, (self.terms, self.network, self.shocks)  # without caches

    @cached_property
    def backward(self) -> Network:
        """The transposes of W(1), W(2), …"""
        return Network([w.T.tocsr() for w in self.network.matrices], len(self.shocks))

    @cached_property
    def unwhitener(self) -> Network:
        return Network([self.shocks.root.T.tocsr()], len(self.shocks))

    @cached_property
    def patterns(self) -> np.ndarray:
        """About the leading eigenvectors of Σ, as (station, pattern)."""
        white = np.random.default_rng(0).standard_normal((len(self.shocks), 16 * _N_PATTERNS))
        return np.linalg.svd(self.shocks.colour(white), full_matrices=False)[0][:, :_N_PATTERNS]

    @cached_property
    def overlaps(self) -> np.ndarray:
        """The diagonals of W(l)′ Q W(k), as (l, k, station), with W(0) = I."""
        columns = [self.shocks.root, *(self.shocks.root @ w for w in self.network.matrices)]
        table = np.empty((len(columns), len(columns), len(self.shocks)))
        for a, b in itertools.combinations_with_replacement(range(len(columns)), 2):
            table[a, b] = table[b, a] = columns[a].multiply(columns[b]).sum(axis=0)
        return table


def padded(values: np.ndarray) -> np.ndarray:
    """With zeros after the last time, up to a whole strip."""
    out = np.zeros((*values.shape[:-1], round_up(values.shape[-1], STRIP)))
    out[..., : values.shape[-1]] = values
    return out


def _product(network: Network, space_lag: int, values: np.ndarray) -> np.ndarray:
    """W(space_lag) values, for a space lag of 1 or more."""
    flat = values.reshape(len(values), -1)
    return tile_product(network, space_lag - 1, flat, np.empty_like(flat)).reshape(values.shape)


def _add_shifted(source: np.ndarray, factors: np.ndarray, shift: int, out: np.ndarray) -> None:
    """out(t) += factors(t) source(t − shift), for factors over time or (station, time)."""
    length = out.shape[-1]
    if abs(shift) >= length:
        return
    if factors.ndim == 1:
        add_shifted(source.reshape(-1, length), factors, shift, out.reshape(-1, length))
        return
    first, stop = max(shift, 0), min(length + shift, length)
    out[..., first:stop] += factors[:, None, first:stop] * source[..., first - shift : stop - shift]


def _earlier(factors: np.ndarray, steps: int) -> np.ndarray:
    """factors[..., t + steps] at t."""
    out = np.zeros_like(factors)
    out[..., : max(factors.shape[-1] - steps, 0)] = factors[..., steps:]
    return out


def _by_space_lag(lags: Lags, curves: np.ndarray) -> dict[int, list[tuple[int, np.ndarray]]]:
    """The (time lag, curve) pairs of each space lag, which can share one product with its W."""
    groups: dict[int, list[tuple[int, np.ndarray]]] = {}
    for (time_lag, space_lag), curve in zip(lags, curves, strict=True):
        groups.setdefault(space_lag, []).append((time_lag, curve))
    return groups


class Form:
    """R over one block, with the ``weights`` w. The values before the block are taken as zero."""

    def __init__(self, structure: Structure, curves: Curves, weights: np.ndarray) -> None:
        self.structure = structure
        self.terms = structure.terms
        self.weights = padded(weights)
        self.curves = curves.with_series(padded(curves.series))
        self._curves_time_last = np.moveaxis(self.curves.values, 1, -1)
        self._ar = _by_space_lag(self.terms.ar, -self._curves_time_last[self.terms.ar_columns])

    def whiten(self, z: np.ndarray, forcing: np.ndarray | float = 0.0) -> np.ndarray:
        """The white shocks √w L e, which are R z if the covariates' ``forcing`` is zero."""
        shocks = z - forcing
        for space_lag, members in self._ar.items():
            mixed = _product(self.structure.network, space_lag, z) if space_lag else z
            for time_lag, curve in members:
                _add_shifted(mixed, curve, time_lag, shocks)
        if self.terms.q:
            shocks = self._without_ma(shocks, backward=False)
        white = _product(self.structure.shocks.whitener, 1, shocks)
        white *= np.sqrt(self.weights)
        return white

    def adjoint(self, white: np.ndarray) -> np.ndarray:
        """R′ white: the steps of ``whiten``, transposed and in reverse."""
        shocks = _product(self.structure.unwhitener, 1, white)
        shocks *= np.sqrt(self.weights)
        if self.terms.q:
            shocks = self._without_ma(shocks, backward=True)
        out = shocks.copy()
        for space_lag, members in self._ar.items():
            shifted = np.zeros_like(out) if space_lag else out
            for time_lag, curve in members:
                _add_shifted(shocks, _earlier(curve, time_lag), -time_lag, shifted)
            if space_lag:
                out += _product(self.structure.backward, space_lag, shifted)
        return out

    def _without_ma(self, values: np.ndarray, backward: bool) -> np.ndarray:
        """Θ⁻¹ values. Its transpose is the same recursion, run backward with each W′."""
        if backward and self.curves.by_place:
            return self._without_ma_by_place(values)
        terms = Terms(ma=self.terms.ma)
        theta = self.curves.values[self.terms.ma_columns]
        network, order = self.structure.network, slice(None)
        if backward:
            network, order = self.structure.backward, slice(None, None, -1)
            theta = np.array([_earlier(c, s) for (s, _), c in zip(terms.ma, theta, strict=True)])
        recursion = Recursion(terms, network, 0, derivatives=False)
        no_exog = np.empty((values.shape[-1], 0, len(values)))
        out = values.copy()
        for series in out.transpose(1, 2, 0)[:, order]:  # each draw, as (time, station)
            z = np.ascontiguousarray(series)
            swept = recursion.sweep(recursion.start(), 0, z, no_exog, theta[:, order], outputs=1)
            predictions = swept[1][0]
            series -= predictions
        return out

    def _without_ma_by_place(self, values: np.ndarray) -> np.ndarray:
        """The transpose of Θ⁻¹, in which θ multiplies before W′ and so cannot use the recursion."""
        theta = self.curves.values[self.terms.ma_columns]
        out = np.moveaxis(values, -1, 0).copy()
        for t in reversed(range(len(out))):
            for (time_lag, space_lag), curve in zip(self.terms.ma, theta, strict=True):
                if t >= time_lag:
                    weighted = curve[t, :, None] * out[t]
                    out[t - time_lag] -= self.structure.backward.lag(space_lag, weighted)
        return np.ascontiguousarray(np.moveaxis(out, 0, -1))

    @property
    def band_width(self) -> int:
        return 1 + (WIDEST_BAND if self.terms.q else min(self.terms.p, WIDEST_BAND))

    @property
    def band_is_exact(self) -> bool:
        return not (self.terms.q or self.curves.by_place) and self.terms.p <= WIDEST_BAND

    def _filter_terms(self, curves: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        """Θ⁻¹ Φ as a sum of (time lag, space lag, curve) terms.

        Θ⁻¹ is expanded as a power series, as far as the widest band and to first order in W.
        """
        found = [(0, 0, np.ones(len(self.weights)))]
        found += [(s, lag, -c) for (s, lag), c in zip(self.terms.ar, curves, strict=False)]
        ma = list(zip(self.terms.ma, curves[self.terms.ma_columns], strict=True))
        last_power = found
        while last_power:
            next_power: dict[tuple[int, int], np.ndarray] = {}
            for time_lag, space_lag, curve in last_power:
                for (ma_time_lag, ma_space_lag), theta in ma:
                    if time_lag + ma_time_lag <= WIDEST_BAND and not (space_lag and ma_space_lag):
                        lags = (time_lag + ma_time_lag, space_lag + ma_space_lag)
                        next_power[lags] = next_power.get(lags, 0) - curve * theta
            last_power = [(s, lag, curve) for (s, lag), curve in next_power.items()]
            found = found + last_power
        return found

    def _band_products(self, width: int) -> Iterator[tuple[int, int, int, np.ndarray]]:
        """For each pair of terms in the band: its steps apart, space lags and weighted product."""
        terms = self._filter_terms(self._curves_time_last)
        for far, near in itertools.product(terms, repeat=2):
            far_time_lag, far_space_lag, far_curve = far
            near_time_lag, near_space_lag, near_curve = near
            apart = far_time_lag - near_time_lag
            # Lags beyond the band count only on the diagonal, which keeps the matrix positive.
            if 0 <= apart < width and (far_time_lag <= WIDEST_BAND or apart == 0):
                product = _earlier(self.weights * far_curve * near_curve, far_time_lag)
                yield apart, far_space_lag, near_space_lag, product

    def band(self, width: int) -> np.ndarray:
        """R′R between a station's values at t and t + d, as (d, station, time) for d < width.

        With curves by place, each station's neighbours are taken to have its own curves.
        """
        overlaps = self.structure.overlaps
        n_stations, n_times = overlaps.shape[-1], len(self.weights)
        if self.curves.by_place:
            band = np.zeros((width, n_stations, n_times))
            for apart, far_lag, near_lag, product in self._band_products(width):
                band[apart] += overlaps[far_lag, near_lag, :, None] * product
            return band
        factors = np.zeros((width, *overlaps.shape[:2], n_times))
        for apart, far_lag, near_lag, product in self._band_products(width):
            factors[apart, far_lag, near_lag] += product
        by_station = overlaps.reshape(-1, n_stations).T
        return by_station @ factors.reshape(width, by_station.shape[1], -1)

    def between(self, fields: np.ndarray, times: np.ndarray) -> scipy.sparse.csc_array:
        """R′R between (station, time, field) values, each at one of these ascending ``times``."""
        network, root = self.structure.network, self.structure.shocks.root
        flat = fields.reshape(len(fields), -1)
        white = [root @ network.lag(space_lag, flat) for space_lag in range(len(network) + 1)]
        # ``effects[s]`` is what each field does to the white shocks, s steps after its own time.
        effects: dict[int, np.ndarray] = {}
        for time_lag, space_lag, curve in self._filter_terms(self.curves.network_mean):
            factor = _earlier(np.sqrt(self.weights) * curve, time_lag)[times, None]
            effect = factor * white[space_lag].reshape(fields.shape)
            effects[time_lag] = effects.get(time_lag, 0) + effect

        # Two fields are linked wherever their effects fall on the same time.
        numbers = np.arange(len(times) * fields.shape[2]).reshape(len(times), -1)
        entries = []
        for lag_a, lag_b in itertools.product(effects, repeat=2):
            _, a, b = np.intersect1d(
                times + lag_a, times + lag_b, assume_unique=True, return_indices=True
            )
            blocks = effects[lag_a][:, a].transpose(1, 2, 0) @ effects[lag_b][:, b].swapaxes(0, 1)
            entries.append(np.broadcast_arrays(blocks, numbers[a, :, None], numbers[b, None]))
        values, rows, columns = (np.concatenate(x).ravel() for x in zip(*entries, strict=True))
        return scipy.sparse.csc_array((values, (rows, columns)), shape=(numbers.size,) * 2)


def opening_variances(structure: Structure, curves: Curves, lead: int) -> np.ndarray:
    """The mean square of L e at a block's first p steps, which have no past to be predicted from.

    It is measured on paths of the model at these frozen ``curves`` that begin ``lead`` steps
    earlier, because the data may be a single day.
    """
    terms, network, shocks = structure.terms, structure.network, structure.shocks
    steps = max(terms.p, 1)
    n_paths = -(-_OPENING_SERIES // len(shocks))
    white = np.random.default_rng(0).standard_normal((len(shocks), (lead + steps) * n_paths))
    drawn = np.hsplit(shocks.colour(white), lead + steps)
    process = Process(terms, network)
    frozen = curves.of_terms(terms.ar_columns).at([0] * steps)
    form = Form(Structure(Terms(terms.ar), network, shocks), frozen, np.ones(steps))
    with np.errstate(over="ignore", invalid="ignore"):  # The model may be explosive.
        last_values = deque((process.step(curves, shock) for shock in drawn), maxlen=steps)
        errors = form.whiten(padded(np.stack(last_values, axis=-1)))[..., :steps]
        variances = np.mean(errors**2, axis=(0, 1))
        return np.maximum(np.fmin(variances, _MAX_OPENING_VARIANCE), 1)
