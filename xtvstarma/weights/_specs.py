"""The weight specs: what the user asks for, checked on creation."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Literal

import numpy as np

from .._numerics import checks
from .._numerics.checks import InputError

_MAX_LEARNED_LAGS = 48  # two days of hours; each lag costs a matrix

Metric = Literal["geodesic", "great_circle"]
_Lags = tuple[tuple[int, int], ...]  # pairs of a time lag and a space lag


class Spec:
    """Checks each field by its name, and stores it as a plain Python number."""

    metric: Metric

    @property
    def needs_data(self) -> bool:
        """Whether the matrix takes more than the stations' positions."""
        return False

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            name = field.name
            value = getattr(self, name)
            label = f"{type(self).__name__}'s {name}"
            if name == "metric":
                checks.one_of("metric", value, ("geodesic", "great_circle"))
            elif name == "velocity" or (value is None and field.default is None):
                continue
            elif name in ("k", "skip", "lags", "far"):
                value = checks.whole_number(label, value, least=1 if name in ("k", "lags") else 0)
            elif name != "bearing":
                value = checks.positive(label, value, or_zero=name in ("alpha", "min_km"))
            elif checks.is_number(value):
                value = float(value)
            else:
                raise InputError(f"{label} must be in degrees from north, not {value!r}.")
            object.__setattr__(self, name, value)


@dataclass(frozen=True)
class InverseDistance(Spec):
    """Weights in proportion to d^(−alpha).

    With d the distance between two stations, w_ij = d_ij^(−α) / Σ_k d_ik^(−α), and w_ii = 0. Rows
    sum to one, as in the STARMA models of Pfeifer and Deutsch (1980).

    Parameters
    ----------
    alpha : float
        The power. Zero gives equal weights.
    k : int, optional
        Keep each station's k nearest neighbours.
    max_km : float, optional
        Keep the neighbours within this distance. Without it or ``k``, the matrix is dense.
    metric : {"geodesic", "great_circle"}

    Examples
    --------
    >>> import xtvstarma as tv
    >>> w = tv.datasets.irish_wind().tvstarma.weights(tv.weights.InverseDistance(k=3))
    >>> int((w.sel(station="DUB") > 0).sum())
    3
    """

    alpha: float = 1.0
    k: int | None = None
    max_km: float | None = None
    _: KW_ONLY
    metric: Metric = "geodesic"


@dataclass(frozen=True)
class NegativeExponential(Spec):
    """Weights in proportion to exp(−alpha · d / scale_km).

    With L the scale, w_ij = exp(−α d_ij / L) / Σ_k exp(−α d_ik / L), and w_ii = 0.

    Parameters
    ----------
    alpha : float
        The rate of decay.
    scale_km : float
        The unit of distance.
    k, max_km, metric
        As in `InverseDistance`.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> spec = tv.weights.NegativeExponential(scale_km=100)
    >>> tv.datasets.irish_wind().tvstarma.weights(spec).shape
    (12, 12)
    """

    alpha: float = 1.0
    scale_km: float = 1000.0
    k: int | None = None
    max_km: float | None = None
    _: KW_ONLY
    metric: Metric = "geodesic"


@dataclass(frozen=True)
class Nearest(Spec):
    """Equal weights on the k nearest stations: w_ij = 1/k for those, and 0 for the rest.

    Parameters
    ----------
    k : int
        The number of neighbours. Of two at one distance, the southern comes first, then the
        western.
    skip : int
        Pass over this many first: ``[Nearest(4), Nearest(4, skip=4)]`` is two rings.
    metric : {"geodesic", "great_circle"}

    Examples
    --------
    >>> import xtvstarma as tv
    >>> w = tv.datasets.irish_wind().tvstarma.weights(tv.weights.Nearest(1))
    >>> w.sel(station="DUB").idxmax().item()
    'MUL'
    """

    k: int
    skip: int = 0
    _: KW_ONLY
    metric: Metric = "geodesic"


@dataclass(frozen=True)
class DistanceBand(Spec):
    """Equal weights on the stations with min_km < d ≤ max_km.

    Parameters
    ----------
    max_km : float
    min_km : float
        At zero, another station at the same spot counts too, but not a copy of a grid's cell.
    metric : {"geodesic", "great_circle"}

    Examples
    --------
    >>> import xtvstarma as tv
    >>> rings = [tv.weights.DistanceBand(150), tv.weights.DistanceBand(450, min_km=150)]
    >>> tv.datasets.irish_wind().tvstarma.fit(weights=rings).space_lag.values
    array([0, 1, 2])
    """

    max_km: float
    min_km: float = 0.0
    _: KW_ONLY
    metric: Metric = "geodesic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.min_km >= self.max_km:
            raise InputError(
                f"DistanceBand's min_km={self.min_km} must be below max_km={self.max_km}. "
                "The outer distance comes first."
            )


@dataclass(frozen=True)
class Sector(Spec):
    """Inverse-distance weights on the stations that lie in one direction.

    Parameters
    ----------
    bearing : float
        Where the neighbours lie, in degrees clockwise from north: 270 looks west.
    width : float
        The full opening, in degrees. The anticlockwise edge is included and the other is not,
        so adjacent sectors share no station.
    alpha, k, max_km, metric
        As in `InverseDistance`; ``k`` counts within the sector.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> tv.weights.Sector(270, k=8)
    Sector(bearing=270.0, width=90.0, alpha=1.0, k=8, max_km=None, metric='geodesic')
    """

    bearing: float
    width: float = 90.0
    _: KW_ONLY
    alpha: float = 1.0
    k: int | None = None
    max_km: float | None = None
    metric: Metric = "geodesic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.width > 360:
            raise InputError(f"Sector's width must be at most 360 degrees, not {self.width}.")


@dataclass(frozen=True)
class Learned(Spec):
    """Weights estimated from the data.

    Each station is regressed on the previous step at itself and its k nearest neighbours, with
    a ridge that cross-validation chooses. The rows include the diagonal, may be negative, and
    are not normalised. Standard errors and tests are then conditional on this matrix.

    With x_i(t) those lagged values, station i's row w minimises
    Σ_t (z_i(t) − w′x_i(t))² + (w − w₀)′Λ(w − w₀). Here w₀ is one regression pooled over the
    network, and the diagonal Λ is larger for longer lags and for far stations.

    Parameters
    ----------
    k : int
        The number of neighbours.
    lags : int
        Regress on this many previous steps. Each gets a matrix of its own, which joins the model
        at that time lag; the later ones are numbered after all the other matrices.
    far : int
        Add this many stations, spread over the network, to every row. In a dense network they
        see the weather that is still on its way.
    metric : {"geodesic", "great_circle"}

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind()
    >>> learned = wind.tvstarma.fit(weights=tv.weights.Learned())
    >>> bool(learned.mse < wind.tvstarma.fit().mse)
    True
    >>> wind.tvstarma.fit(weights=tv.weights.Learned(lags=3)).term.values.tolist()
    ['phi[1,0]', 'phi[1,1]', 'phi[2,2]', 'phi[3,3]']
    """

    k: int = 30
    lags: int = 1
    far: int = 0
    _: KW_ONLY
    metric: Metric = "geodesic"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.lags > _MAX_LEARNED_LAGS:
            raise InputError(
                f"Learned's lags must be at most {_MAX_LEARNED_LAGS}, not {self.lags}. Give a "
                "distant lag through ar, as in ar={1: [0, 1], 365: [0]}."
            )

    @property
    def needs_data(self) -> bool:
        return True


@dataclass(frozen=True, eq=False, repr=False)
class Upwind(Spec):
    """Inverse distance from the point where each station's weather was a step ago.

    With v the velocity of anomalies, station i's weights are in proportion to the inverse distances
    from its position less v to the k other stations that are nearest to that point. Where anomalies
    travel, those know more of its tomorrow than its own nearest neighbours do.

    Parameters
    ----------
    k : int
        The number of neighbours.
    velocity : Dataset or pair of numbers, optional
        A result of `~xtvstarma.Accessor.travel`, or km a time step to the east and to the north. By
        default it is estimated from the data. Where it cannot be told, it is taken to be zero.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> wind = tv.datasets.irish_wind()
    >>> upwind = wind.tvstarma.fit(weights=tv.weights.Upwind())
    >>> bool(upwind.mse < wind.tvstarma.fit(weights=tv.weights.InverseDistance(k=8)).mse)
    True
    """

    k: int = 8
    velocity: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        velocity = self.velocity
        if hasattr(velocity, "data_vars") and {"eastward", "northward"} <= set(velocity.data_vars):
            velocity = velocity[["eastward", "northward"]].compute().copy(deep=True)
        elif velocity is not None:
            is_pair = isinstance(velocity, list | tuple | np.ndarray) and np.size(velocity) == 2
            if not (is_pair and all(map(checks.is_number, velocity))):
                raise InputError(
                    "Upwind's velocity must be a result of travel(), or km a step to the east and "
                    f"north, such as (300, -100), and not {velocity!r:.60}."
                )
            velocity = tuple(map(float, velocity))
        object.__setattr__(self, "velocity", velocity)

    @property
    def needs_data(self) -> bool:
        return not isinstance(self.velocity, tuple)

    def __repr__(self) -> str:
        is_map = hasattr(self.velocity, "data_vars")
        return f"Upwind(k={self.k}, velocity={'<result of travel>' if is_map else self.velocity})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Upwind) or repr(self) != repr(other):
            return False
        return not hasattr(self.velocity, "equals") or self.velocity.equals(other.velocity)

    def __hash__(self) -> int:
        return hash(repr(self))


# Networks of up to 65 stations get the full matrix, and larger ones a cost that is linear in the
# number of stations.
DEFAULT = InverseDistance(k=64)


def as_items(weights: Any) -> tuple[Any, ...]:
    """One item for each spatial order."""
    items = tuple(weights) if isinstance(weights, list | tuple) else (weights,)
    for item in items:
        is_weights = isinstance(item, Spec) or hasattr(item, "shape") or hasattr(item, "sparse")
        if isinstance(item, type) or not is_weights:
            raise InputError(
                f"Unknown weights item {item!r:.80}. Choose a spec from tv.weights, such as "
                "InverseDistance(), NegativeExponential(), Nearest(4), DistanceBand(200), "
                "Sector(270), Upwind() or Learned(); a matrix from xarray, pandas, NumPy, SciPy "
                "or libpysal; or [] for no spatial term."
            )
    return items


def need_data(items: tuple[Any, ...]) -> bool:
    return any(isinstance(item, Spec) and item.needs_data for item in items)


def later_lags(items: tuple[Any, ...]) -> _Lags:
    """The (time lag, item's space lag) of each matrix that is learned beyond the items' own."""
    learned = [(order, item) for order, item in enumerate(items, 1) if isinstance(item, Learned)]
    return tuple((s, order) for order, item in learned for s in range(2, item.lags + 1))


def with_learned_lags(ar: _Lags, items: tuple[Any, ...]) -> _Lags:
    """AR terms in which every lag of a ``Learned(lags=...)`` is present, with its own matrix.

    >>> with_learned_lags(((1, 0), (1, 1), (2, 0), (2, 1)), (Learned(lags=3),))
    ((1, 0), (1, 1), (2, 0), (2, 2), (3, 3))
    """
    # The later lags' matrices are numbered after those of all the items.
    later = enumerate(later_lags(items), len(items) + 1)
    renumbered = {(s, order): (s, number) for number, (s, order) in later}
    first_lags = ((1, order) for _, order in renumbered)
    wanted = {*ar, *renumbered, *first_lags}
    return tuple(sorted(renumbered.get(lag, lag) for lag in wanted))
