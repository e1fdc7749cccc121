"""The options of a fit, checked before any data is read."""

from __future__ import annotations

import dataclasses
import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

import numpy as np

from .._model.terms import Order, Terms, parse_order
from .._model.wavelets import Wavelet, find_mother
from .._numerics import checks
from .._numerics.checks import InputError
from .._numerics.kernels.records import INNOVATIONS
from .._panel.centring import CENTERS, Centring, Cycle, Trend, checked_trend
from .._panel.members import require_members
from .._panel.panel import Data
from .._panel.scaling import TRANSFORMS
from ..weights._specs import DEFAULT, Learned, Spec, as_items, later_lags, with_learned_lags

ERRORS = ("serial", "robust", "classical")
Options = ParamSpec("Options")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Kalman:
    """Options for the paper's Kalman filter: ``fit(method=Kalman(...))``.

    Parameters
    ----------
    innovations : {"full", "diagonal", "scalar"}
        The shocks' covariance Σ. ``"full"`` is the paper's, and costs n² in memory and in time
        at each step; the others cost n.
    prior_variance : float
        The variance of each wavelet coefficient at the start. The paper's is 1.
    start_variance : float, optional
        Σ starts at this times the identity. By default it starts at the stations' variances;
        the small value that the paper suggests can make the filter diverge.
    start_weight : float, optional
        How many time steps of data that start counts for. By default the number of stations,
        or at most 20 unless Σ is full.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind()
    >>> fit = wind.tvstarma.fit(ma=1, J=2, method=tv.Kalman(innovations="diagonal"))
    >>> fit.theta.shape
    (6574, 1, 2)
    """

    innovations: Literal["full", "diagonal", "scalar"] = "full"
    _: dataclasses.KW_ONLY
    prior_variance: float = 1.0
    start_variance: float | None = None
    start_weight: float | None = None

    def __post_init__(self) -> None:
        checks.one_of("innovations", self.innovations, INNOVATIONS)
        for name in ("prior_variance", "start_variance", "start_weight"):
            if getattr(self, name) is not None or name == "prior_variance":
                object.__setattr__(self, name, checks.positive(name, getattr(self, name)))


@dataclass(frozen=True)
class Likelihood:
    """Options for the Gaussian likelihood: ``fit(method=Likelihood(...))``.

    Parameters
    ----------
    neighbors : int
        Each station's shock is regressed on those of this many others. With one fewer than there
        are stations, any covariance between them can be fitted.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> fit = tv.datasets.irish_wind().tvstarma.fit(method=tv.Likelihood(neighbors=4))
    >>> round(float(fit.variance.mean()), 6)
    1.0
    """

    neighbors: int = 16

    def __post_init__(self) -> None:
        object.__setattr__(self, "neighbors", checks.whole_number("neighbors", self.neighbors, 1))


def is_robust(errors: str) -> bool:
    checks.one_of("errors", errors, ERRORS[1:])
    return errors == "robust"


def _require_cycle(name: str, value: object) -> None:
    if not checks.is_number(value) and not (isinstance(value, str) and value in ("year", "day")):
        raise InputError(
            f"Unknown {name}={value!r}. Choose from None, 'year', 'day', or a number of time steps."
        )


# The options that describe a model, and mean nothing to a verb that only reads the data.
MODEL_OPTIONS = (
    "ar",
    "ma",
    "basis",
    "J",
    "cycles",
    "local",
    "regions",
    "method",
    "penalty",
    "errors",
    "exog",
)


@dataclass(frozen=True, eq=False)
class Settings:
    """The arguments of ``fit``, which takes its signature from here and documents them."""

    var: Hashable | None = None
    _: dataclasses.KW_ONLY
    ar: Order = 1
    ma: Order = 0
    weights: Any = DEFAULT
    basis: str | Wavelet = "mexican_hat"
    J: int | None = None
    period: Literal["year", "day"] | float | None = None
    cycles: Cycle | Sequence[Cycle] | None = None
    local: bool = False
    regions: Any = None
    method: Literal["least_squares", "likelihood", "kalman"] | Likelihood | Kalman = "least_squares"
    penalty: Literal["auto"] | float = "auto"
    errors: Literal["serial", "robust", "classical"] = "serial"
    transform: Literal["log10p1", "log1p", "log", "sqrt", "rain"] | None = None
    center: Literal["mean", "seasonal", "climatology", "ensemble"] | None = "mean"
    trend: bool | Literal["smooth"] = False
    standardize: bool = False
    exog: Any = None
    pool: Hashable | Sequence[Hashable] | None = None
    time: Hashable | None = None
    lat: Hashable | None = None
    lon: Hashable | None = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        self.terms(0)  # These two calls refuse bad orders, weights and wavelets.
        find_mother(self.basis)
        if self.J is not None:
            checks.whole_number("J", self.J)
        if self.period is not None:
            _require_cycle("period", self.period)
        if not isinstance(self.method, Kalman | Likelihood):
            checks.one_of("method", self.method, ("least_squares", "likelihood", "kalman"))
        if self.cycle_list and self.period is not None:
            raise InputError(
                f"period={self.period!r} and cycles={self.cycles!r} exclude each other. Keep "
                "period for curves that only repeat, or cycles for curves that drift as well."
            )
        if self.cycle_list and self.kalman:
            raise InputError(
                "The Kalman filter does not take cycles. Use method='likelihood', or period=."
            )
        if not (isinstance(self.penalty, str) and self.penalty == "auto"):
            if not checks.is_number(self.penalty) or float(self.penalty) < 0:
                raise InputError(
                    f"Unknown penalty={self.penalty!r}. Choose 'auto', 0 for none, or a positive "
                    "number."
                )
            if self.kalman and self.penalty:
                raise InputError(
                    f"penalty={self.penalty!r} has no effect on the Kalman filter. Leave it out, "
                    "or smooth with Kalman(prior_variance=...)."
                )
        checks.one_of("errors", self.errors, ERRORS)
        checks.one_of("transform", self.transform, (None, *TRANSFORMS))
        checks.one_of("center", self.center, CENTERS)
        object.__setattr__(self, "trend", checked_trend(self.trend))
        checks.flag("standardize", self.standardize)
        self._check_places()
        self._check_pool()
        if self.transform == "rain":
            self._suit_rain()

    def _check_places(self) -> None:
        if checks.flag("local", self.local) and self.regions is not None:
            raise InputError(
                "local=True and regions= exclude each other. Keep local for curves that vary "
                "smoothly with place, or regions for one curve in each region."
            )
        if self.kalman and (self.local or self.regions is not None):
            raise InputError(
                f"The Kalman filter does not take {'local=True' if self.local else 'regions='}. "
                "Use method='likelihood', or least squares."
            )

    def _check_pool(self) -> None:
        if self.center == "ensemble" and self.pool is None:
            require_members(1)
        if self.center == "ensemble" and self.exog is not None:
            raise InputError(
                "center='ensemble' takes no exog, because the members' mean already holds the "
                "effect of what they share. Use trend='smooth' with covariates."
            )
        if self.pool is None:
            return
        is_refused = {
            "the Kalman filter. Use least squares or the likelihood": self.kalman,
            "transform='rain'. Use transform='sqrt'": self.transform == "rain",
            "Learned weights. Use Upwind(), or a matrix from weights(Learned())": any(
                isinstance(item, Learned) for item in self.items
            ),
        }
        for what in (what for what, applies in is_refused.items() if applies):
            raise InputError(f"pool does not take {what}; or leave pool out, to fit each member.")

    @property
    def pooled_dims(self) -> list[Any]:
        if self.pool is None:
            return []
        return list(self.pool) if isinstance(self.pool, list | tuple) else [self.pool]

    def _suit_rain(self) -> None:
        """Refuse what the rain model cannot do, and drop the options that mean nothing to it."""
        if self.terms(0).ma:
            raise InputError(
                f"transform='rain' cannot serve ma={self.ma!r}, because a dry day hides its shock. "
                "Use ma=0, with a higher ar or Learned(lags=2) for a longer memory."
            )
        if self.method != "least_squares":
            raise InputError(
                f"transform='rain' cannot serve method={self.method!r}. Leave method out."
            )
        # The latent field has mean 0 and variance 1 in any case.
        object.__setattr__(self, "center", self.center or "mean")
        object.__setattr__(self, "standardize", False)

    @classmethod
    def from_options(
        cls,
        var: Hashable | None,
        options: dict[str, Any],
        without: tuple[str, ...] = (),
        pools: bool = False,
    ) -> Settings:
        """Settings from a verb's ``**options``, of which those in ``without`` make no sense."""
        without = without if pools else (*without, "pool")
        known = [f.name for f in dataclasses.fields(cls) if f.kw_only and f.name not in without]
        unknown = [name for name in options if name not in known]
        if unknown:
            raise TypeError(
                f"Unknown option {checks.listing(unknown)}. Choose from "
                f"{checks.listing(known, 99)}."
            )
        return cls(var, **options)

    @property
    def items(self) -> tuple[Any, ...]:
        """The specs or matrices of W(1), W(2), …."""
        return as_items(self.weights)

    @property
    def kalman(self) -> Kalman | None:
        if isinstance(self.method, Kalman):
            return self.method
        return Kalman() if self.method == "kalman" else None

    @property
    def likelihood(self) -> Likelihood | None:
        if isinstance(self.method, Likelihood):
            return self.method
        return Likelihood() if self.method == "likelihood" else None

    @property
    def method_name(self) -> str:
        if isinstance(self.method, str):
            return self.method
        return "kalman" if self.kalman else "likelihood"

    @property
    def cycle_list(self) -> list[Cycle]:
        given: Any = self.cycles
        if not isinstance(given, list | tuple | np.ndarray):
            given = [] if given is None else [given]
        for cycle in given:
            _require_cycle("cycles", cycle)
        return list(dict.fromkeys(str(x) if isinstance(x, str) else float(x) for x in given))

    @property
    def strength(self) -> float | None:
        """The penalty's strength, or None where it is to be chosen."""
        return None if isinstance(self.penalty, str) else float(self.penalty)

    @property
    def centring(self) -> Centring:
        return centring_for(self.center, self.trend, self.period, self.transform)

    def terms(self, n_exog: int) -> Terms:
        n = len(self.items)
        ar = with_learned_lags(parse_order("ar", self.ar, n), self.items)
        return Terms(ar, parse_order("ma", self.ma, n), n_exog)

    def describe(self) -> dict[str, Any]:
        """The settings as plain values, for the record in a result."""
        name = getattr(self.basis, "__name__", "function") if callable(self.basis) else self.basis
        weights = [repr(w) if isinstance(w, Spec) else "given matrix" for w in self.items]
        weights += [f"time lag {s} of W({order})" for s, order in later_lags(self.items)]
        return {
            "weights": weights,
            "basis": str(name),
            "period": self.period if isinstance(self.period, str | None) else float(self.period),
            "cycles": self.cycle_list,
            "method": self.method_name,
            "neighbors": int(self.likelihood.neighbors) if self.likelihood else None,
            "kalman": dataclasses.asdict(self.kalman) if self.kalman else None,
            "penalty": "auto" if self.strength is None else self.strength,
            "errors": self.errors,
            "transform": self.transform,
            "center": self.center,
            "trend": self.trend,
            "standardize": bool(self.standardize),
            "pool": list(map(str, self.pooled_dims)) or None,
        }


def centring_for(
    center: str | None, trend: Trend, period: Cycle | None, transform: str | None
) -> Centring:
    """Rainy seasons begin and end abruptly, so rain gets more harmonics than other data."""
    if center == "ensemble":
        return Centring("climatology", "smooth", period, ensemble=True)
    return Centring(center, trend, period, sharp=transform == "rain")


def taking_settings(
    make: Callable[Options, Settings],
) -> Callable[[Callable[[Data, Settings], Result]], Callable[Concatenate[Data, Options], Result]]:
    """Give a function of data and settings the settings' own arguments."""

    def decorate(
        verb: Callable[[Data, Settings], Result],
    ) -> Callable[Concatenate[Data, Options], Result]:
        @functools.wraps(verb)
        def call(data: Data, /, *args: Options.args, **options: Options.kwargs) -> Result:
            return verb(data, make(*args, **options))

        own = inspect.signature(verb)
        parameters = [own.parameters["data"], *inspect.signature(make).parameters.values()]
        call.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]
        return call

    return decorate
