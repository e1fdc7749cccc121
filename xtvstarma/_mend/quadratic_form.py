"""The model's quadratic form Σ_t w(t) ‖L e(t)‖² over a stretch of time.

Arrays are (station, draw, time), with time padded to whole strips by steps of no weight.

How far the first values of a stretch stray, as they have no past to be predicted from.
"""

from __future__ import annotations

import itertools
from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from .._model.curves import Curves
from .._model.dynamics import Process
from .._model.filters import Recursion, tile_product
from .._model.shocks import ShockModel
from .._model.terms import Lags, Terms
from .._numerics.buffers import STRIP, round_up
from .._numerics.kernels.choice import add_shifted
from .._numerics.network import Network

WIDEST_BAND = 8  # time lags in the preconditioner: a week of days. It changes only speed and noise
_PATTERNS = 3  # the network's mean and its two slopes


@dataclass(frozen=True, eq=False)
class Structure:
    """What the form needs of a model, beside its curves. It serves every stretch."""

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
        white = np.random.default_rng(0).standard_normal((len(self.shocks), 16 * _PATTERNS))
        return np.linalg.svd(self.shocks.colour(white), full_matrices=False)[0][:, :_PATTERNS]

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
    flat = values.reshape(len(values), -1)
    return tile_product(network, space_lag - 1, flat, np.empty_like(flat)).reshape(values.shape)


def _add_shifted(source: np.ndarray, factors: np.ndarray, shift: int, out: np.ndarray) -> None:
    """out(t) += factors(t) source(t − shift), for factors over time or (station, time)."""
    if abs(shift) >= (length := out.shape[-1]):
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
    groups: dict[int, list[tuple[int, np.ndarray]]] = {}
    for (s, lag), curve in zip(lags, curves, strict=True):
        groups.setdefault(lag, []).append((s, curve))
    return groups


class Form:
    """‖R z − f‖², where R z is L e √w for shocks that start from nothing before the stretch."""

    def __init__(self, structure: Structure, curves: Curves, weights: np.ndarray) -> None:
        self.structure, self.terms, self.weights = structure, structure.terms, padded(weights)
        self.curves = curves.with_series(padded(curves.series))
        self._values = np.moveaxis(self.curves.values, 1, -1)  # time comes last here
        self._ar = _by_space_lag(self.terms.ar, -self._values[self.terms.ar_columns])

    def _without_ma(self, values: np.ndarray, backward: bool) -> np.ndarray:
        """Θ⁻¹ values. Its transpose is the same recursion, run backward with each W′."""
        if backward and self.curves.by_place:
            return self._without_ma_by_place(values)
        terms, curves = Terms(ma=self.terms.ma), self.curves.values[self.terms.ma_columns]
        network, order = self.structure.network, slice(None)
        if backward:
            network, order = self.structure.backward, slice(None, None, -1)
            curves = np.array([_earlier(c, s) for (s, _), c in zip(terms.ma, curves, strict=True)])
        recursion = Recursion(terms, network, 0, derivatives=False)
        out, no_exog = values.copy(), np.empty((values.shape[-1], 0, len(values)))
        for series in out.transpose(1, 2, 0)[:, order]:
            z = np.ascontiguousarray(series)
            series -= recursion.sweep(
                recursion.start(), 0, z, no_exog, curves[:, order], outputs=1
            )[1][0]
        return out

    def _without_ma_by_place(self, values: np.ndarray) -> np.ndarray:
        """The transpose of Θ⁻¹, in which θ multiplies before W′ and so cannot use the recursion."""
        out, theta = np.moveaxis(values, -1, 0).copy(), self.curves.values[self.terms.ma_columns]
        for t in reversed(range(len(out))):
            for (s, lag), curve in zip(self.terms.ma, theta, strict=True):
                if t >= s:
                    out[t - s] -= self.structure.backward.lag(lag, curve[t, :, None] * out[t])
        return np.ascontiguousarray(np.moveaxis(out, 0, -1))

    def whiten(self, z: np.ndarray, forcing: np.ndarray | float = 0.0) -> np.ndarray:
        """R z − f, where ``forcing`` is the covariates' part of z."""
        shocks = z - forcing
        for lag, members in self._ar.items():
            lagged = _product(self.structure.network, lag, z) if lag else z
            for s, curve in members:
                _add_shifted(lagged, curve, s, shocks)
        if self.terms.q:
            shocks = self._without_ma(shocks, backward=False)
        white = _product(self.structure.shocks.whitener, 1, shocks)
        white *= np.sqrt(self.weights)
        return white

    def adjoint(self, white: np.ndarray) -> np.ndarray:
        """R′ white."""
        shocks = _product(self.structure.unwhitener, 1, white)
        shocks *= np.sqrt(self.weights)
        if self.terms.q:
            shocks = self._without_ma(shocks, backward=True)
        out = shocks.copy()
        for lag, members in self._ar.items():
            mixed = np.zeros_like(out) if lag else out
            for s, curve in members:
                _add_shifted(shocks, _earlier(curve, s), -s, mixed)
            if lag:
                out += _product(self.structure.backward, lag, mixed)
        return out

    @property
    def band_is_exact(self) -> bool:
        return not (self.terms.q or self.curves.by_place) and self.terms.p <= WIDEST_BAND

    def _inverse_terms(self, curves: np.ndarray) -> list[tuple[int, int, np.ndarray]]:
        """e as a sum over (time lag, space lag, curve) of z. MA terms count to first order in W."""
        found = [(0, 0, np.ones(len(self.weights)))]
        found += [(s, lag, -c) for (s, lag), c in zip(self.terms.ar, curves, strict=False)]
        ma, latest = (
            list(zip(self.terms.ma, curves[self.terms.ma_columns], strict=True)),
            found,
        )
        while latest := [
            (s + more, lag + other, -c * theta)
            for s, lag, c in latest
            for (more, other), theta in ma
            if s + more <= WIDEST_BAND and not (lag and other)
        ]:
            totals: dict[tuple[int, int], np.ndarray] = {}
            for s, lag, c in latest:
                totals[s, lag] = totals.get((s, lag), 0) + c
            latest = [(s, lag, c) for (s, lag), c in totals.items()]
            found = found + latest
        return found

    def band(self, width: int) -> np.ndarray:
        """R′R between a station's values at t and t + d, as (d, station, time) for d < width.

        With curves by place, each station's neighbours are taken to have its own curves.
        """
        terms, overlaps = self._inverse_terms(self._values), self.structure.overlaps
        products = (
            (s - less, lag, other, _earlier(self.weights * c * d, s))
            for (s, lag, c), (less, other, d) in itertools.product(terms, repeat=2)
            # Lags beyond the band count only on the diagonal, which keeps the matrix positive.
            if 0 <= s - less < width and (s <= WIDEST_BAND or s == less)
        )
        if self.curves.by_place:
            band = np.zeros((width, overlaps.shape[-1], len(self.weights)))
            for apart, lag, other, product in products:
                band[apart] += overlaps[lag, other, :, None] * product
            return band
        factors = np.zeros((width, *overlaps.shape[:2], len(self.weights)))
        for apart, lag, other, product in products:
            factors[apart, lag, other] += product
        flat = overlaps.reshape(-1, overlaps.shape[-1]).T
        return flat @ factors.reshape(width, flat.shape[1], -1)

    def between(self, fields: np.ndarray, times: np.ndarray) -> scipy.sparse.csc_array:
        """R′R between (station, time, field) values, each at one of these ascending ``times``."""
        structure, size = self.structure, fields.shape[2]
        flat = fields.reshape(len(fields), -1)
        effects: dict[int, np.ndarray] = {}
        white = [
            structure.shocks.root @ structure.network.lag(k, flat)
            for k in range(len(structure.network) + 1)
        ]
        for s, lag, c in self._inverse_terms(self.curves.network_mean):
            factor = _earlier(np.sqrt(self.weights) * c, s)[times, None]
            effects[s] = effects.get(s, 0) + factor * white[lag].reshape(fields.shape)
        numbers, entries = np.arange(len(times) * size).reshape(-1, size), []
        for s, less in itertools.product(effects, repeat=2):
            _, a, b = np.intersect1d(
                times + s, times + less, assume_unique=True, return_indices=True
            )
            blocks = effects[s][:, a].transpose(1, 2, 0) @ effects[less][:, b].swapaxes(0, 1)
            entries.append(np.broadcast_arrays(blocks, numbers[a, :, None], numbers[b, None]))
        values, rows, columns = (np.concatenate(x).ravel() for x in zip(*entries, strict=True))
        return scipy.sparse.csc_array((values, (rows, columns)), shape=(numbers.size,) * 2)

    @property
    def band_width(self) -> int:
        return 1 + (WIDEST_BAND if self.terms.q else min(self.terms.p, WIDEST_BAND))


_SERIES = 1024  # stations times paths, which measure a variance to 4%
_MOST = 100.0  # a round cap for an explosive model, at which the first values hardly count


def opening_variances(structure: Structure, curves: Curves, lead: int) -> np.ndarray:
    """The mean square of L e at the first p steps, were the values before them taken as zero.

    It is measured on paths of the model at these frozen ``curves`` that begin ``lead`` steps
    earlier, because the data may be a single day.
    """
    terms, network, shocks = structure.terms, structure.network, structure.shocks
    steps, paths = max(terms.p, 1), -(-_SERIES // len(shocks))
    white = np.random.default_rng(0).standard_normal((len(shocks), (lead + steps) * paths))
    drawn, process = np.hsplit(shocks.colour(white), lead + steps), Process(terms, network)
    held = curves.of_terms(terms.ar_columns).at([0] * steps)
    form = Form(Structure(Terms(terms.ar), network, shocks), held, np.ones(steps))
    with np.errstate(over="ignore", invalid="ignore"):  # the model may be explosive
        last = deque((process.step(curves, shock) for shock in drawn), steps)
        errors = form.whiten(padded(np.stack(last, axis=-1)))[..., :steps]
        return np.maximum(np.fmin(np.mean(errors**2, axis=(0, 1)), _MOST), 1)
