"""Which terms a model has: the time lag and space lag of each φ and θ, and how many β."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._numerics.checks import InputError, whole_number

_MAX_TERMS = 5000

Lags = tuple[tuple[int, int], ...]  # (time lag, space lag) pairs
Order = int | Mapping[int, Iterable[int]]  # what ``ar=`` and ``ma=`` accept


@dataclass(frozen=True)
class Terms:
    """(time lag, space lag) pairs. Curves are always ordered AR, MA, covariates."""

    ar: Lags = ()
    ma: Lags = ()
    n_exog: int = 0

    def __post_init__(self) -> None:
        # The kernels index by the lags and check no bounds.
        for s, lag in self.lags:
            whole_number("A time lag", s, 1)
            whole_number("A space lag", lag)

    def __len__(self) -> int:
        return len(self.ar) + len(self.ma) + self.n_exog

    @property
    def p(self) -> int:
        """The longest AR time lag."""
        return max((s for s, _ in self.ar), default=0)

    @property
    def q(self) -> int:
        """The longest MA time lag."""
        return max((s for s, _ in self.ma), default=0)

    @property
    def reach(self) -> int:
        """How many steps back the model looks."""
        return max(self.p, self.q)

    @property
    def lags(self) -> Lags:
        return self.ar + self.ma

    @property
    def ar_columns(self) -> slice:
        return slice(0, len(self.ar))

    @property
    def ma_columns(self) -> slice:
        return slice(len(self.ar), len(self.lags))

    @property
    def exog_columns(self) -> slice:
        return slice(len(self.lags), len(self))

    def names(self, covariates: list[str]) -> list[str]:
        """Each curve's name, such as ``phi[1,0]``."""
        names = [f"phi[{s},{lag}]" for s, lag in self.ar]
        names += [f"theta[{s},{lag}]" for s, lag in self.ma]
        return names + [f"beta[{name}]" for name in covariates]

    def without_ma(self) -> Terms:
        return Terms(self.ar, (), self.n_exog)

    def repeated(self, width: int) -> Terms:
        """With each term ``width`` times in a row, as when each region has a curve of its own."""
        ar, ma = (tuple(x for x in lags for _ in range(width)) for lags in (self.ar, self.ma))
        return Terms(ar, ma, self.n_exog * width)

    def columns_in(self, other: Terms, width: int = 1) -> np.ndarray:
        """Where our curves stand among those of a larger model, both ``repeated``."""
        ar = [other.ar.index(lag) for lag in self.ar]
        ma = [len(other.ar) + other.ma.index(lag) for lag in self.ma]
        columns = np.array([*ar, *ma, *range(len(other.lags), len(other))], dtype=int)
        return (width * columns[:, None] + np.arange(width)).ravel()


def parse_order(name: str, order: Any, n_matrices: int) -> Lags:
    """Expand ``ar=`` or ``ma=`` to sorted (time lag, space lag) pairs.

    >>> parse_order("ar", {1: [0, 1], 12: [0]}, 1)
    ((1, 0), (1, 1), (12, 0))
    """
    if isinstance(order, numbers.Number):
        last = whole_number(name, order)
        order = {s: range(n_matrices + 1) for s in range(1, min(last, _MAX_TERMS + 1) + 1)}
    if not isinstance(order, Mapping) or not all(isinstance(v, Iterable) for v in order.values()):
        raise InputError(
            f"{name} must be an order such as 1, or map each time lag to a list of space lags "
            f"such as {{1: [0, 1], 12: [0]}}, not {order!r}."
        )
    # One pair over the limit is enough to refuse an order, however vast it is.
    listed = ((s, lag) for s, space_lags in order.items() for lag in space_lags)
    pairs = [
        (whole_number(f"A time lag in {name}", s), whole_number(f"A space lag in {name}", lag))
        for s, lag in itertools.islice(listed, _MAX_TERMS + 1)
    ]
    for s, lag in pairs:
        whole_number(f"A time lag in {name}", s, 1)
        if lag > n_matrices:
            raise InputError(
                f"{name} asks for space lag {lag}, which has no matrix: weights gives "
                f"{n_matrices}. Pass one item for each spatial order, such as "
                "weights=[Nearest(4), Nearest(4, skip=4)], or drop that lag."
            )
    if len(pairs) > _MAX_TERMS:
        raise InputError(
            f"The order of {name} asks for over {_MAX_TERMS:,} curves. Lower it, or list the lags "
            f"that matter, such as {name}={{1: [0, 1], 365: [0]}}."
        )
    return tuple(sorted(set(pairs)))
