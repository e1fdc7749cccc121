"""The stations' departures from the network's curves, and their part of a saved fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._model.curves import Curves, PlaceCurves, Places, SharedCurves
from .._model.terms import Terms
from .._numerics.linear_algebra import positive_part

_WEIGHT_DIMS = ("term", "local_function")
_COVARIANCE_DIMS = ("local_function", "term", "term_2")


@dataclass(frozen=True, eq=False)
class LocalDepartures(Places):
    """Each station's curves are the network's, plus departures along a few of the components."""

    terms: Terms
    components: np.ndarray  # their numbers in the fit's basis
    functions: np.ndarray  # the same components, as (function, time)
    weights: np.ndarray  # (term, function, station), with a mean of about zero over the stations
    covariance: np.ndarray  # of the weights' errors, as (function, term, term, station)
    changes_alone: np.ndarray  # whether each station has a change that its neighbours lack
    n_probes: int  # the degrees of freedom behind the errors of the slow functions
    parameters: float  # the effective number of parameters in the weights
    # For each slow component, the least (term, term) covariance of the network's own weights.
    network_noise: dict[int, np.ndarray] = field(default_factory=dict)

    @property
    def edf(self) -> float:
        return self.parameters

    def curves(self, terms: Terms, series: np.ndarray) -> Curves:
        if not self.weights.any():
            return SharedCurves(series)
        weights = self.weights[terms.columns_in(self.terms)]
        patterns = np.concatenate([np.ones_like(weights[:, :1]), weights], axis=1)
        return PlaceCurves(_interleaved(series, self.functions), patterns, n_free=1)

    def series_weights(self, coef: np.ndarray) -> np.ndarray:
        if not self.weights.any():
            return coef
        return _interleaved(coef, np.eye(coef.shape[1])[self.components])

    def widened(self, covariance: np.ndarray) -> np.ndarray:
        covariance, n_terms = covariance.copy(), len(self.terms)
        blocks = covariance.reshape(n_terms, -1, n_terms, len(covariance) // n_terms)
        for p, noise in self.network_noise.items():
            blocks[:, p, :, p] += positive_part(noise - blocks[:, p, :, p])
        return covariance

    def saved_arrays(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, str]]:
        return {
            "local_weight": (_WEIGHT_DIMS, self.weights, "departure from the network's curve"),
            "local_covariance": (_COVARIANCE_DIMS, self.covariance, "covariance of its error"),
            "changes_alone": ((), self.changes_alone, "whether the neighbours lack its change"),
        }

    def saved_settings(self) -> dict[str, Any]:
        local = {
            "components": self.components,
            "n_probes": self.n_probes,
            "parameters": self.parameters,
        }
        return super().saved_settings() | {"local": local}

    @classmethod
    def restore(
        cls,
        terms: Terms,
        settings: dict[str, Any],
        components: np.ndarray,
        read: Callable[..., np.ndarray],
    ) -> LocalDepartures:
        """From a saved fit's "local" settings, its components, and its reader of arrays."""
        return cls(
            terms=terms,
            components=np.array(settings["components"]),
            functions=components[settings["components"]],
            weights=read("local_weight", *_WEIGHT_DIMS),
            covariance=read("local_covariance", *_COVARIANCE_DIMS),
            changes_alone=read("changes_alone") > 0,
            n_probes=settings["n_probes"],
            parameters=settings["parameters"],
        )


def _interleaved(rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Each of the ``rows``, followed by all the ``others``."""
    return np.concatenate([np.vstack([row, others]) for row in rows])
