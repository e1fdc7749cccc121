"""The verb ``maps``: each curve at each station in a few numbers, and the test of its change.

A station's curve is a weighted sum of the fit's components. So its mean, its change and its cycle
are linear in those weights, and their standard errors follow from the weights' covariance.

The *change* is the rise of a least-squares line through the curve's slow part. It is tested thus:

1. Its variance is that of the network's or the region's curve, plus that of the station's departure
   (``_local/field_solver.py``). Both allow for weather that lingers, whose noise is measured along
   40 cosines that are just too fast to be a trend (``_numerics/slow_noise.py``). For the network's
   curve that needs ``errors="serial"``, the default, and a fit that was saved after format 1.
2. The change over its standard error is compared with Student's t, with as many degrees of freedom
   as there are such cosines. That gives ``pvalue``.
3. A map has many stations, and some would pass by chance. So ``significant`` marks those that pass
   Benjamini and Hochberg's (1995) control of the false discovery rate, in each term's map.
4. A station that changes while its neighbours do not (``_local/own_effects.py``) is ``alone``, and
   is not ``significant``, since that change is the station's and not the weather's.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._format.reader import SavedFit
from .._local.departures import LocalDepartures
from .._model.cycles import Expansion, cycle_name
from .._model.model import spread
from .._numerics import checks
from .._numerics.significance import change_pvalues, discoveries
from .._numerics.slow_noise import (
    NOISE_COSINES,
    slow_weight_variances,
)
from .._panel.centring import Cycle
from .._panel.labelling import STATION, described, labelled
from .._prepare.regions import Regions
from .decompose import PHASES, pieces

PERSISTENCE = "persistence"
_STATIONS_AT_ONCE = 2048


class Field(NamedTuple):
    """An estimate and its standard error, as (row of the maps, fitted station)."""

    values: np.ndarray
    errors: np.ndarray


class StationCurves:
    """The curves of any fit, station by station. The *rows* are its terms, and the persistence."""

    def __init__(self, saved: SavedFit) -> None:
        terms, places, n = saved.terms, saved.places, len(saved.keep)
        self.saved = saved
        self.names = [*saved.term_names, PERSISTENCE] if terms.ar else saved.term_names
        self.expansion = saved.expansion
        self._local = places if isinstance(places, LocalDepartures) else None
        self._region = places.member if isinstance(places, Regions) else np.zeros(n, dtype=int)

        # How each row of the maps sums the terms, as (station, row, term).
        self._mixes = np.zeros((n, len(self.names), len(terms)))
        self._mixes[:, : len(terms)] = np.eye(len(terms))
        for k, (_, space_lag) in enumerate(terms.ar):
            self._mixes[:, -1, k] = saved.network.lag(space_lag, np.ones(n))

        shape = (len(terms), places.width, len(self.expansion.components))
        self._weights = self.expansion.weights.reshape(shape)
        # Each region's own covariance, as (region, term, term, component, component).
        covariance = saved.square("covariance").reshape(*shape, *shape)
        self._covariance = np.einsum("arpbrq->rabpq", covariance)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the errors of a change."""
        return max(self._local.n_probes, 1) if self._local else NOISE_COSINES

    def values(self, functions: np.ndarray, stations: slice = slice(None)) -> np.ndarray:
        """For (component, column) functions, the curves as (row, station, column)."""
        by_term = (self._weights @ functions)[:, self._region[stations]]
        local = self._local
        if local is not None:
            by_term += local.weights[..., stations].mT @ functions[local.components]
        return (self._mixes[stations] @ by_term.swapaxes(0, 1)).swapaxes(0, 1)

    def errors(self, contrasts: np.ndarray, widening: np.ndarray | float = 1.0) -> np.ndarray:
        """The standard errors of the components' weights times (row, station, component) contrasts.

        ``widening`` multiplies the errors of the network's or the regions' curves.
        """
        of_network, of_departures = np.zeros((2, *contrasts.shape[:2]))
        for row, contrast in enumerate(contrasts):
            mixes = self._mixes[:, row]
            terms = np.flatnonzero(mixes.any(axis=0))
            for region, covariance in enumerate(self._covariance):
                own = self._region == region
                for a, b in itertools.product(terms, terms):
                    squares = np.einsum("ip,ip->i", contrast[own] @ covariance[a, b], contrast[own])
                    of_network[row, own] += mixes[own, a] * mixes[own, b] * squares
            if self._local is not None:
                by_function = np.einsum("ia,pabi,ib->ip", mixes, self._local.covariance, mixes)
                weights = contrast[:, self._local.components] ** 2
                of_departures[row] = np.sum(by_function * weights, axis=1)
        return np.sqrt(np.maximum(widening**2 * of_network + of_departures, 0))

    def _field(self, contrast: np.ndarray, widening: np.ndarray | float = 1.0) -> Field:
        everywhere = np.broadcast_to(contrast, (len(self.names), len(self._region), len(contrast)))
        return Field(self.values(contrast[:, None])[..., 0], self.errors(everywhere, widening))

    def average(self) -> Field:
        return self._field(self.expansion.components.mean(axis=1))

    def change(self) -> Field:
        """The rise of the slow part's least-squares line, from the first time to the last."""
        components = self.expansion.components
        u = np.linspace(-0.5, 0.5, components.shape[1])  # It spans 1, so a slope is the whole rise.
        # Part 0 holds the slow components, of which the first is the constant. With ``period`` the
        # curves depend on the phase alone, and have no trend.
        slow = (self.expansion.part == 0) & (self.saved.record["period"] is None)
        slow[0] = False
        contrast = slow * (components @ u) / (u @ u)
        return self._field(contrast, self._widening(contrast) if slow.any() else 1.0)

    @property
    def alone(self) -> np.ndarray:
        """Whether each station has a change that its neighbours lack."""
        return self._local.changes_alone if self._local else np.zeros(len(self._region), dtype=bool)

    def test(self, change: Field, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The p-values of the ``change``, and whether it is significant, as (row, station)."""
        pvalues = change_pvalues(change.values, change.errors, self.freedom)
        return pvalues, discoveries(pvalues, level) & ~self.alone

    def _widening(self, contrast: np.ndarray) -> np.ndarray:
        """By what factor slow noise exceeds the error claimed for a trend, as (row, station)."""
        saved, expansion = self.saved, self.expansion
        if saved.record["errors"] != "serial" or saved.dataset.attrs["xtvstarma_format"] == 1:
            return np.ones(1)
        scores = saved.local_scores.without(expansion.values(0))
        probe_variance = slow_weight_variances(scores) * (contrast @ contrast)
        fit_variance = np.maximum(expansion.blocks @ contrast @ contrast, 1e-300)
        factors = np.sqrt(np.maximum(probe_variance / fit_variance, 1)).reshape(
            len(saved.terms), -1
        )
        # A row that sums several terms takes the largest of their factors.
        return np.max((self._mixes != 0) * factors.T[self._region, None], axis=-1, initial=1).T

    def cycles(self) -> dict[Cycle, np.ndarray]:
        """Each cycle's part of the components, as (component, phase)."""
        size = len(self.expansion.components)
        each = Expansion(
            self.expansion.components, self.expansion.waves, np.eye(size), np.zeros((0, size, size))
        )
        return {x.cycle: x.values for x in pieces(self.saved, each) if x.cycle is not None}

    def cycle(self, functions: np.ndarray) -> tuple[Field, np.ndarray]:
        """The range of a cycle, and the phase at which it is highest."""
        parts = []
        for first in range(0, len(self._region), _STATIONS_AT_ONCE):
            table = self.values(functions, slice(first, first + _STATIONS_AT_ONCE))
            parts.append((np.ptp(table, axis=-1), table.argmax(axis=-1), table.argmin(axis=-1)))
        size, highest, lowest = (np.hstack(x) for x in zip(*parts, strict=True))
        errors = self.errors(functions.T[highest] - functions.T[lowest])
        return Field(size, errors), PHASES[highest]


def maps(fit: xr.Dataset, level: float = 0.05) -> xr.Dataset:
    """Where the model's coefficients are large, where they follow a cycle, and where they changed.

    This is for a fit with ``local=True`` or ``regions=``. In any other, all stations are alike.

    Parameters
    ----------
    level : float
        The false discovery rate: the expected share of a map's significant stations at which
        nothing changed.

    Returns
    -------
    xarray.Dataset
        Over ``term`` and the stations. The terms are the curves, such as ``"phi[1,0]"``, and
        ``"persistence"``: Σ φ_sl W(l) 1, the sum of a station's AR coefficients. That is not the
        share of its anomaly that is left a step later, and it can pass 1. For that, see `memory`.

        ``average`` is the mean over the record. ``change`` is the rise of the least-squares line
        through the curve's slow part, with its ``pvalue``, and ``significant`` marks the
        discoveries of each term's map. ``alone`` marks, for all terms, the stations whose curves
        change while their neighbours' do not. Those are never ``significant``.

        With ``cycles`` or ``period``, ``cycle_range`` is the cycle's highest value less its lowest,
        and ``cycle_peak`` the phase of the highest, from 0 to 1. With several cycles these two
        have the dimension ``cycle``. ``average_se``, ``change_se`` and ``cycle_range_se`` are
        standard errors.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(transform="sqrt", local=True)
    >>> fit.tvstarma.maps().average.sel(term="persistence").dims
    ('station',)
    """
    level = checks.probability("level", level)
    saved = SavedFit(fit)
    curves = StationCurves(saved)
    variables: dict[str, xr.Variable] = {}
    coords = {"term": xr.Variable("term", np.array(curves.names, dtype=object))}

    def add(name: str, values: np.ndarray, label: str, *leading: str) -> None:
        everywhere = spread(values, saved.keep, len(saved.stations))
        if values.dtype == bool:
            everywhere = everywhere > 0
        variables[name] = xr.Variable((*leading, "term", STATION), everywhere, described(label))
        if saved.covariates and name.startswith(("average", "change", "cycle_range")):
            variables[name].attrs["comment"] = "the terms beta[...] have the units of beta"

    change = curves.change()
    for name, field, label in (
        ("average", curves.average(), "mean over the record"),
        ("change", change, "rise of the trend line over the record"),
    ):
        add(name, field.values, label)
        add(f"{name}_se", field.errors, f"standard error of the {label}")
    pvalues, significant = curves.test(change, level)
    add("pvalue", pvalues, "p-value of the change")
    add("significant", significant, "whether the change is significant")
    alone = np.broadcast_to(curves.alone, significant.shape).copy()
    add("alone", alone, "whether the station changes and its neighbours do not")

    cycles = curves.cycles()
    if cycles:
        names = np.array(list(map(cycle_name, cycles)), dtype=object)
        leading, pick = (("cycle",), slice(None)) if len(cycles) > 1 else ((), 0)
        coords["cycle"] = xr.Variable(leading, names[pick])
        tables = np.array([(*size, peak) for size, peak in map(curves.cycle, cycles.values())])
        labels = {
            "cycle_range": "highest less lowest value of the cycle",
            "cycle_range_se": "standard error of the cycle's range",
            "cycle_peak": "share of the cycle at which the curve is highest",
        }
        for (name, label), table in zip(labels.items(), tables.swapaxes(0, 1), strict=True):
            add(name, table[pick], label, *leading)
    return labelled(saved.layout, variables, coords, {"level": level})
