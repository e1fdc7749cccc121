"""Which ``Observation`` serves each ``transform``. A new way of observing values adds a row."""

from __future__ import annotations

from typing import Any

from ._model.model import Model
from ._observation.observation import Observation
from ._rain.rain_observation import RainObservation

_BY_TRANSFORM: dict[str | None, type[Observation[Any]]] = {"rain": RainObservation}


def observation_type(transform: str | None) -> type[Observation[Any]]:
    return _BY_TRANSFORM.get(transform, Observation)


def observation_of(model: Model) -> Observation[Any]:
    return observation_type(model.scalers.target.transform)(model)
