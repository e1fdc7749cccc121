"""A result of ``memory`` or ``travel`` as a Dataset, with the test of its change."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._format.labels import region_coords
from .._model.model import spread
from .._numerics.checks import listing, warn
from .._numerics.significance import change_pvalues, discoveries
from .._panel.clocks import show_time
from .._panel.labelling import STATION, described, labelled, model_scale
from .change_maps import ChangeMap
from .study import Study

KIND = "xtvstarma_result"  # the attribute that names the verb which made a result


class Quantity(NamedTuple):
    """One season's estimate at each place, with its standard error and its change."""

    value: np.ndarray
    error: np.ndarray
    change: ChangeMap

    def times(self, factor: float) -> Quantity:
        change, error, alone, network_change, network_error = self.change
        scaled = ChangeMap(
            change * factor, error * factor, alone, network_change * factor, network_error * factor
        )
        return Quantity(self.value * factor, self.error * factor, scaled)

    @classmethod
    def unknown(cls, n_places: int) -> Quantity:
        gaps = np.full(n_places, np.nan)
        return cls(gaps, gaps, ChangeMap(gaps, gaps, np.zeros(n_places, bool), np.nan, np.nan))


class Report:
    """Gathers the variables, each with the seasons first and the places last."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._variables: dict[str, xr.Variable] = {}
        self._reasons = [study.why_no_change]

    def add(self, name: str, values: Any, attrs: dict[str, Any], *dims: str) -> None:
        """Add (season, *dims) values. The last of the dims may be ``STATION``, for the places."""
        study, values = self._study, np.array(values)
        if STATION in dims and study.regions:
            dims = (*dims[:-1], "region")
        elif STATION in dims:
            everywhere = spread(values, study.keep, len(study.layout.stations))
            values = everywhere > 0 if values.dtype == bool else everywhere
        by = study.options.by
        self._variables[name] = (
            xr.Variable((by, *dims), values, attrs) if by else xr.Variable(dims, values[0], attrs)
        )

    def add_quantity(self, name: str, found: list[Any], label: str, units: str, *dims: str) -> None:
        """Add the four variables of a quantity. With ``dims``, each season has a list of them."""

        def table(quantity: Any) -> np.ndarray:
            if not isinstance(quantity, Quantity):
                return np.stack([table(one) for one in quantity], axis=1)
            arrays = np.array([quantity.value, quantity.error, *quantity.change[:2]])
            return np.where(np.isnan(quantity.value), np.nan, arrays)

        labels = {
            "": label,
            "_se": f"standard error of the {label}",
            "_change": f"change in the {label}",
            "_change_se": f"standard error of the change in the {label}",
        }
        for (suffix, text), values in zip(labels.items(), table(found), strict=True):
            self.add(name + suffix, values, described(text, units), *dims, STATION)

    def add_test(self, found: list[Quantity], freedom: list[int], label: str, units: str) -> None:
        """Test the change in one quantity. Each season's map has its own false discovery rate."""
        pvalues = np.full((len(found), len(found[0].value)), np.nan)
        significant, alone = np.zeros((2, *pvalues.shape), dtype=bool)
        for season, (value, _, change) in enumerate(found):
            known = np.flatnonzero(~np.isnan(change.error + value))
            alone[season, known] = change.alone[known]
            pvalues[season, known] = change_pvalues(
                change.change[known], change.error[known], freedom[season]
            )
            shared = known[~change.alone[known]]
            if shared.size:
                level = self._study.options.level
                significant[season, shared] = discoveries(pvalues[season, shared], level)
        self.add("pvalue", pvalues, described(f"p-value of the change in the {label}"), STATION)
        self.add(
            "significant", significant, described("whether that change is significant"), STATION
        )
        self.add(
            "alone", alone, described("whether the station changes unlike its neighbours"), STATION
        )
        mean = f"network's mean change in the {label}"
        self.add("network_change", [x.change.network_change for x in found], described(mean, units))
        errors = [x.change.network_error for x in found]
        self.add("network_change_se", errors, described(f"standard error of the {mean}", units))

        if not self._study.why_no_change:
            has_value = ~np.isnan([quantity.value for quantity in found])
            self.explain(
                np.isnan(pvalues) & has_value,
                "The change is NaN {where}: too little time lies between the steps and gaps.",
            )

    def explain(self, is_unknown: np.ndarray, reason: str) -> None:
        """Say why a result is NaN at the (season, place) cells. The reason has a field {where}."""
        places = np.flatnonzero(is_unknown.any(axis=0))
        if not places.size:
            return
        study = self._study
        if is_unknown.all():
            where = "everywhere"
        elif study.regions:
            where = f"in the regions {listing(study.regions.names[places])}"
        else:
            where = f"at {listing(study.layout.stations.names(study.keep[places]), 4)}"
        seasons = np.flatnonzero(is_unknown.any(axis=1))
        if len(seasons) < len(is_unknown):
            where += f", in {listing([study.season_labels[season] for season in seasons], 12)}"
        self._reasons.append(reason.replace("{where}", where))

    def dataset(self, title: str, coords: dict[str, xr.Variable], **attrs: Any) -> xr.Dataset:
        """The result, with one warning for all that could not be told."""
        study, options = self._study, self._study.options
        reasons = " ".join(filter(None, self._reasons))
        if reasons:
            warn(reasons)
            attrs["warnings"] = reasons
        if options.by:
            labels = np.array(study.season_labels, dtype=object if options.by == "season" else int)
            coords[options.by] = xr.Variable(options.by, labels, {"long_name": options.by})
        if study.regions:
            coords |= region_coords(study.regions.names.tolist())
        removed = study.centring.parts(study.layout.axis)
        if options.center == "ensemble":
            removed.insert(0, "ensemble mean")
        times = study.layout.axis.values
        attrs = {
            "Conventions": "CF-1.11",
            "title": f"{title} of {model_scale(study.layout, options.transform, False)[0]}",
            KIND: options.verb,
            "places": "regions" if study.regions else "stations",
            "period": f"{show_time(times[0])} to {show_time(times[-1])}",
            "removed": ", ".join(removed) or "nothing",
            "station_steps": len(study.changes.time),
            "pooled_members": len(study.records),
            "level": options.level,
            **attrs,
        }
        return labelled(study.layout, self._variables, coords, attrs)
