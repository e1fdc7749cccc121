"""A fit's Dataset as the objects that the verbs run."""

from __future__ import annotations

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .._blocks.block import PerVariable
from .._estimators.uncertainty import curve_blocks
from .._local.departures import LocalDepartures
from .._model.curves import Curves, Places
from .._model.cycles import Cyclic, Expansion, Waves
from .._model.model import Model
from .._model.shock_estimation import ShockFitter
from .._model.shocks import ShockModel
from .._numerics.checks import InputError, id_keys, listing
from .._numerics.network import Network
from .._numerics.slow_noise import LocalScores
from .._observation_types import observation_type
from .._panel.centring import Centring
from .._panel.cf.portable import portable_variable
from .._panel.clocks import Stamps, Times
from .._panel.covariates import CovariateOrigin
from .._panel.labelling import model_scale
from .._panel.panel import Layout
from .._panel.scaling import Scaler
from .._panel.stations import Stations
from .._panel.timeaxis import infer_axis
from .._prepare.regions import Regions
from .._prepare.settings import centring_for
from .labels import REGION
from .parts import FitParts, refuse_changed_fit


class SavedFit(FitParts):
    """Each property reads and checks only what it needs, so a partial fit answers what it can."""

    region: int | None = None  # in a view of one region: its number

    def in_region(self, label: Any) -> SavedFit:
        """A view whose estimated curves, their expansion and their scores are one region's."""
        number = id_keys(self.region_names).get_indexer(id_keys([label]))[0]
        if number < 0:
            choices = f"Choose from {listing(self.region_names)}."
            remedy = choices if len(self.region_names) else "This fit has none: fit with regions=."
            raise InputError(f"Unknown region={label!r}. {remedy}")
        view = copy(self)
        view.region = int(number)
        return view

    @property
    def curve_names(self) -> list[str]:
        """The estimated curves' names: one for each term, or each term and region."""
        if not len(self.region_names) or self.region is not None:
            return self.term_names
        return [f"{term} in {region}" for term in self.term_names for region in self.region_names]

    @property
    def own_series(self) -> slice:
        """Among the estimator's series, those of this view's region."""
        return slice(None) if self.region is None else slice(self.region, None, self.width)

    @property
    def width(self) -> int:
        """The number of estimated series for each term."""
        return max(len(self.region_names), 1)

    @cached_property
    def places(self) -> Places:
        """How the curves depend on place."""
        if self.record["regions"]:
            member = self.finite("region_index").astype(int)
            if not np.array_equal(np.unique(member), np.arange(len(self.region_names))):
                refuse_changed_fit("'region_index' no longer matches its regions")
            return Regions(self.region_names, member)
        if self.record["local"]:
            components = self.components
            self.require_order("term", self.term_names)
            return LocalDepartures.restore(
                self.terms, self.record["local"], components, self.finite
            )
        return Places()

    @property
    def is_by_place(self) -> bool:
        return bool(self.record["regions"] or self.record["local"])

    def _by_region(self, name: str, leading: tuple[str, ...], *trailing: str) -> np.ndarray:
        """A variable as (*leading, region, *trailing), with one region if the fit has none."""
        if not len(self.region_names):
            return np.expand_dims(self.whole(name, *leading, *trailing).values, len(leading))
        self.require_order(REGION, self.record["regions"])
        return self.whole(name, *leading, REGION, *trailing).values

    def _estimated_series(self) -> np.ndarray:
        """The estimator's curves, as (term and then region, time)."""
        if self.record["local"]:  # the variables hold the stations' curves, and not their mean
            return self._all_weights @ self.components
        rows = []
        for part, lags in (("phi", self.terms.ar), ("theta", self.terms.ma)):
            if lags:
                table = self._by_region(part, ("time_lag", "space_lag"), self.time)
                times, spaces = zip(*lags, strict=True)
                rows += list(
                    table[self._among("time_lag", times), self._among("space_lag", spaces)]
                )
        if self.covariates:
            rows += list(self._by_covariate(self._by_region("beta", ("covariate",), self.time)))
        if not np.isfinite(rows).all():
            refuse_changed_fit("its curves have been masked")
        return np.concatenate(rows, dtype=float)

    def curves(self) -> Curves:
        """φ, θ and β at all the fitted stations."""
        return self.places.curves(self.terms, self._estimated_series())

    def estimated_curves(self) -> np.ndarray:
        """Those of ``curve_names``, as (curve, time). A local fit has the network's mean."""
        return self._estimated_series()[self.own_series]

    def _by_covariate(self, values: np.ndarray) -> np.ndarray:
        return values[self._among("covariate", self.covariates)]

    @cached_property
    def stations(self) -> Stations:
        shape = self.whole("station_index", *self.station_dims).shape
        # A coordinate with a space in its name comes back from a file as a data variable.
        names = {*self.dataset.coords, *self.record["station_coords"]}
        coords = {
            str(name): portable_variable(variable)
            for name, variable in self.dataset.variables.items()
            if name in names and set(variable.dims) <= set(self.station_dims)
        }
        lat, lon = (self.record[k] if self.record[k] in coords else None for k in ("lat", "lon"))
        if not (lat and lon):
            lat = lon = None
        stations = Stations(self.station_dims, shape, coords, lat, lon)
        return stations.renamed(self.record["own_dims"])

    def pick(self, station: Any) -> np.ndarray:
        """Where the stations that a user names stand among the fitted ones."""
        numbers = self.stations.pick(station)
        unused = numbers[~np.isin(numbers, self.keep)]
        if unused.size:
            raise InputError(
                f"The station {listing(self.stations.names(unused))} was left out of the fit. "
                "Choose one where fit.used is true."
            )
        return np.searchsorted(self.keep, numbers)

    @cached_property
    def layout(self) -> Layout:
        self.whole("time_index", self.time)
        clock = self.need(self.time)
        axis, _ = infer_axis(Times(clock.to_index(), clock.attrs.get("time_zone")))
        record = self.record
        axis = replace(axis, stamps=Stamps(**record["stamps"]))
        return Layout(
            record["variable"],
            record["variable_attrs"],
            self.stations,
            self.time,
            axis,
            dict(clock.attrs),
            tuple(record["own_dims"].get(dim, dim) for dim in record["dims"]),
            tuple(record["valid_range"]) if record.get("valid_range") else None,
        )

    @property
    def scale_and_units(self) -> tuple[str, str]:
        return model_scale(self.layout, self.record["transform"], self.record["standardize"])

    @cached_property
    def network(self) -> Network:
        n, orders = len(self.keep), range(1, len(self.record["weights"]) + 1)
        if any(lag > len(orders) for _, lag in self.terms.lags):
            refuse_changed_fit("it has a space lag with no weights")
        if "link" not in self.record["sizes"]:
            return Network([scipy.sparse.csr_array((n, n)) for _ in orders], n)
        lag, row, column, value = (
            self.whole(f"weight{part}", "link").values
            for part in ("_space_lag", "_station", "_neighbor", "")
        )
        linked = np.isin(row, self.keep) & np.isin(column, self.keep) & np.isin(lag, orders)
        if not (linked & np.isfinite(value)).all():
            refuse_changed_fit("its weights are masked, or no longer match its stations")
        row, column = (np.searchsorted(self.keep, x).astype(np.int32) for x in (row, column))
        value = value.astype(float, copy=False)
        entries = [(value[lag == i], (row[lag == i], column[lag == i])) for i in orders]
        return Network([scipy.sparse.csr_array(e, shape=(n, n)) for e in entries], n)

    @cached_property
    def shocks(self) -> ShockModel:
        if "shock_link" not in self.record["sizes"]:
            return self._shocks_of_residuals()
        rank, scale = self.per_station("shock_rank"), self.per_station("shock_scale")
        numbers, slopes = (
            self.per_station(f"shock_{x}", "shock_link").T for x in ("neighbor", "slope")
        )
        everyone = np.arange(len(self.keep))
        neighbours = np.searchsorted(self.keep, numbers).clip(max=everyone[-1])
        if not (
            np.array_equal(self.keep[neighbours], numbers)
            and np.array_equal(np.sort(rank), everyone)
            and ((rank[neighbours] < rank[:, None]) | (slopes == 0)).all()
            and np.isfinite(slopes).all()
            and ((scale > 0) & (scale < np.inf)).all()
        ):
            refuse_changed_fit("its model of the shocks no longer matches its stations")
        return ShockModel(rank.astype(int), neighbours, slopes.astype(float), scale.astype(float))

    def _shocks_of_residuals(self) -> ShockModel:
        """Estimate the model of the shocks again, for format 1, which does not hold one."""
        if "residual" not in self.dataset:
            return ShockModel.independent(np.fmax(self.per_station("sigma2"), 1e-100))
        fitter = ShockFitter(self.stations, self.keep)
        times = fitter.times(self.terms.reach, len(self.residual), gaps=True)
        return fitter.of_residuals(times, np.asarray(self.residual[times])[:, self.keep])

    @property
    def centring(self) -> Centring:
        record = self.record
        return centring_for(*(record[x] for x in ("center", "trend", "period", "transform")))

    def _scalers(self) -> PerVariable[Scaler]:
        record = self.record
        scale = self.finite("scale") if record["standardize"] else None
        if scale is not None and scale.min() <= 0:
            refuse_changed_fit("'scale' is not positive")
        coef = self._optional("center_coef", "center_term")
        scalers = [Scaler(record["transform"], coef, scale, record["never_negative"])]
        if record["center"] == "ensemble":
            scalers[0] = replace(scalers[0], ensemble_rest=self.finite("ensemble_rest", self.time))
        if self.covariates:
            others = self._optional("exog_center_coef", "covariate", "center_term")
            scalers += [Scaler(None, coef) for coef in self._by_covariate(others)]
        extents = zip(scalers, record["extents"], strict=True)
        scalers = [replace(scaler, extent=tuple(extent)) for scaler, extent in extents]
        return PerVariable.of(scalers)

    @cached_property
    def model(self) -> Model:
        record, centring = self.record, self.centring
        if record.get("blended"):
            refuse_changed_fit(
                "arithmetic has changed its settings, as a mean over several fits does"
            )
        names = centring.names(self.layout.axis)
        if names:
            self.require_order("center_term", names)
        ends = centring.design(self.layout.axis, np.array([0, len(self.layout.axis) - 1]))
        if record["center_ends"] and not np.allclose(ends, record["center_ends"], atol=1e-3):
            refuse_changed_fit(
                "its times were moved, and its climatology holds only for the old ones"
            )
        scalers = self._scalers()
        recent = [self._optional(f"last_{part}", f"{part}_lag") for part in ("value", "shock")]
        if [len(x) for x in recent] != [self.terms.p, self.terms.q]:
            refuse_changed_fit("its last values no longer match its orders")
        model = Model(
            layout=self.layout,
            terms=self.terms,
            covariates=self.covariates,
            origins=tuple(CovariateOrigin(**origin) for origin in record["origins"]),
            curves=self.curves(),
            period=record["period"],
            network=self.network,
            keep=self.keep,
            centring=centring,
            scalers=scalers,
            shocks=self.shocks,
            recent=np.concatenate(recent),
            cyclic=self._cyclic,
        )
        model = observation_type(record["transform"]).restore(model, self._optional, self.whole)
        if not self.has_variance:
            return model
        values, expansion = self.whole("variance", self.time).values, self.variance_expansion
        if not (values > 0).all():
            refuse_changed_fit("its variance has been masked")
        cyclic = Cyclic.of(expansion.waves, expansion.weights)
        return replace(model, variance=values, variance_cyclic=cyclic)

    @property
    def _cyclic(self) -> Cyclic:
        if not len(self.waves):
            return Cyclic()
        return Cyclic.of(self.waves, self.places.series_weights(self._all_weights))

    @property
    def has_variance(self) -> bool:
        return "variance_component" in self.record["sizes"]

    @property
    def waves(self) -> Waves:
        return Waves(tuple(map(tuple, self.record["waves"])))

    @property
    def _all_weights(self) -> np.ndarray:
        """The estimator's coefficients, as (series, component)."""
        if "component_weight" in self.dataset or len(self.waves) or self.is_by_place:
            weights = self.whole("component_weight", "parameter").values
            return weights.reshape(len(self.terms) * self.width, -1)
        components = self.components  # Format 1 has only the curves, so they are projected back.
        return self._estimated_series() @ components.T / components.shape[1]

    @property
    def expansion(self) -> Expansion:
        """The ``estimated_curves`` as weighted sums of the components."""
        weights, own = self._all_weights, self.own_series
        blocks = curve_blocks(self.square("covariance"), len(weights))
        return Expansion(self.components, self.waves, weights[own], blocks[own])

    @property
    def term_edf(self) -> np.ndarray:
        return self._by_region("term_edf", ("term",)).ravel()[self.own_series]

    @property
    def variance_expansion(self) -> Expansion:
        """log v as a weighted sum of its components."""
        waves, axis = Waves(tuple(map(tuple, self.record["variance_waves"]))), self.layout.axis
        dims = ("variance_component", "variance_component_2")
        weights = self.whole("variance_weight", dims[0]).values
        slow = self.components[: len(weights) - len(waves)]
        components = np.vstack([slow, waves.at(axis, np.arange(len(axis)))])
        blocks = self.whole("variance_covariance", *dims).values[None]
        return Expansion(components, waves, weights[None], blocks)

    @property
    def local_scores(self) -> LocalScores:
        if self.dataset.attrs["xtvstarma_format"] == 1:
            raise InputError(
                "This fit was saved in format 1, which does not hold the scores that this needs. "
                "Fit the data again."
            )
        tables = (
            self._by_region(x, ("term",), self.time) for x in ("local_score", "local_information")
        )
        return LocalScores(*(np.concatenate(x)[self.own_series] for x in tables))

    @property
    def components(self) -> np.ndarray:
        return self.whole("components", "component", self.time).values

    @property
    def observed(self) -> Any:
        """The fitted data as (time, station), or None if the fit does not hold it."""
        return self._panel("observed")

    @property
    def fitted(self) -> Any:
        """The one-step predictions, likewise."""
        return self._panel("fitted")

    def _panel(self, name: str) -> Any:
        if name not in self.dataset.data_vars:
            return None
        values = self.whole(name, self.time, *self.station_dims).data
        return values.reshape(len(values), -1)

    @cached_property
    def residual(self) -> Any:
        """(time, station) over all the stations; lazy if it was."""
        values = self.whole("residual", self.time, *self.station_dims).data
        return values.reshape(len(values), -1)
