"""The verb ``breaks``: sudden jumps in a fitted curve, found from its scores.

A jump is tried at every time. It must explain the scores better than any smooth change does, or
else every trend would be one. So the statistic compares marginal likelihoods: the best smooth
*rival* curve with a jump, against the best without. Its p-value allows for the search over times,
by Rice's bound. Jumps are added one at a time while they are significant.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from .._format.reader import SavedFit
from .._homogenize.attribution import warn_of_steps
from .._numerics import checks
from .._numerics.machine import serial_blas
from .._numerics.slow_noise import BAND_COSINES, slow_noise, wild_times
from .._panel.clocks import show_time
from .._panel.labelling import described
from .decompose import pieces

# The rivals are made of a line and then cosines. More functions would take a jump for a fast smooth
# change, and fewer the reverse.
_RIVAL_FUNCTIONS = 40
_RIVAL_CUTOFFS = 2 ** np.arange(-1, 5.5, 0.25)  # the function at which each rival keeps half
# A jump stays this far from the ends and from other jumps, so that it never rests on a few values.
_MARGIN_SHARE = 0.03  # of the times, and of the information
_MARGIN_STEPS = 10
_MAX_BREAKS = 8
# The likelihood ratio's 95% point for the date of a change (Hansen 2000).
_DATE_INTERVAL_LOSS = -2 * np.log(1 - np.sqrt(0.95))
_SWAYING_SHARE = 0.1  # of a curve's information, that wild times must hold to be warned of


class Break(NamedTuple):
    time: int  # the first at the new level
    earliest: int
    latest: int
    size: float
    pvalue: float


def curve_breaks(saved: SavedFit, level: float) -> list[tuple[int, Break]]:
    """Each jump in order of time, with its curve's number. The curves share the ``level``."""
    local, size = saved.local_scores, len(saved.curve_names)
    local = local.without(pieces(saved, saved.expansion)[0].values)
    with serial_blas():
        found = [
            (curve, one._replace(pvalue=one.pvalue * size))
            for curve, scores in enumerate(zip(*local, strict=True))
            for one in find_breaks(*scores, level / size)
        ]
    return sorted(found, key=lambda pair: pair[1].time)


def swayed(saved: SavedFit) -> list[str]:
    """A sentence if a few wild times have much of the say in some curve."""
    for score, information in zip(*saved.local_scores, strict=True):
        wild = information * wild_times(score, information)
        if wild.sum() > _SWAYING_SHARE * information.sum():
            date = show_time(saved.layout.axis.values[wild.argmax()])
            return [
                f"A few extreme values, the worst just before {date}, sway this fit and its tests. "
                "Look for errors with outliers(), or use a transform."
            ]
    return []


def breaks(fit: xr.Dataset, level: float = 0.05) -> xr.Dataset:
    """Find when a curve jumped, and by how much.

    A jump is reported where it explains the data better than any smooth change does. Jumps within
    3% of the record of each other, or of its ends, are not looked for. A fit by the likelihood
    finds smaller jumps than one by least squares. Times that outweigh weeks of others, as gross
    errors do, are left out.

    Parameters
    ----------
    level : float
        The chance of reporting a jump, in any of the curves, where there is none.

    Returns
    -------
    xarray.Dataset
        Along ``step``, and empty if there is no jump: its ``term``; ``date``, the first time at the
        new level; ``earliest`` and ``latest``, a 95% interval for that; ``size``, the new level
        less the old; and ``pvalue``, which allows for the search over times and curves.
        A fit with ``regions`` adds its ``region``. One with ``local`` is searched in the
        network's mean.

    Warns
    -----
    FitWarning
        If it reports a change that steps in single stations could account for. See `homogenize`.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 2000, phi=[lambda u: 0.6 * (u > 0.5), 0.1])
    >>> ds.tvstarma.fit("z").tvstarma.breaks().term.values.tolist()
    ['phi[1,0]']
    """
    saved = SavedFit(fit)
    found = curve_breaks(saved, checks.probability("level", level))
    for sentence in swayed(saved) if found else []:
        checks.warn(sentence)
    warn_of_steps(saved, {curve for curve, _ in found})
    table = np.array([one for _, one in found], dtype=float).reshape(-1, len(Break._fields))
    dates = saved.layout.axis.values[table[:, :3].astype(int)]
    names = np.array([saved.term_names[curve // saved.width] for curve, _ in found], dtype=str)
    variables = {
        "term": (names, {"long_name": "the curve that jumps"}),
        "date": (dates[:, 0], {"long_name": "first time at the new level"}),
        "earliest": (dates[:, 1], {"long_name": "earliest likely date"}),
        "latest": (dates[:, 2], {"long_name": "latest likely date"}),
        "size": (table[:, 3], {"long_name": "new level less the old, in the curve's units"}),
        "pvalue": (table[:, 4], described("p-value")),
    }
    for name, labels in saved.region_coords().items():
        regions = labels.values[[curve % saved.width for curve, _ in found]]
        regions = regions.astype(str) if regions.dtype == object else regions
        variables[name] = (regions, {"long_name": "the region whose curve jumps"})
    parts = {name: ("step", *part) for name, part in variables.items()}
    return xr.Dataset(parts, attrs={"level": float(level)})


def find_breaks(score: np.ndarray, information: np.ndarray, level: float) -> list[Break]:
    """The jumps that are significant at this level, from the score of a curve held constant."""
    information = np.where(wild_times(score, information), 0, information)
    used = np.flatnonzero(information > 1e-9 * information.max(initial=0))
    if len(used) < 2 * _MARGIN_STEPS:
        return []
    search = _JumpSearch(score[used], information[used])
    known: list[int] = []
    while len(known) < _MAX_BREAKS:
        scan = search.scan(known)
        if not scan.pvalue < level:
            break
        known.append(scan.dates()[0])

    found = []
    for number in range(len(known)):  # Each is tested and dated again, given all the others.
        scan = search.scan(known[:number] + known[number + 1 :])
        if scan.pvalue < level:
            time, earliest, latest = scan.dates()
            known[number], size = time, float(scan.sizes[time])
            found.append(Break(used[time], used[earliest - 1] + 1, used[latest], size, scan.pvalue))
    return sorted(found)


class _Scan(NamedTuple):
    """What one more jump would give, at each time."""

    pvalue: float  # of the best one
    squares: np.ndarray  # each jump's squared size, in standard errors
    sizes: np.ndarray

    def dates(self) -> tuple[int, int, int]:
        """The median of the likelihood over the dates, and the range that it cannot rule out."""
        best = self.squares.max()
        cumulative = np.cumsum(np.exp((self.squares - best) / 2))
        likely = np.flatnonzero(self.squares > max(best - _DATE_INTERVAL_LOSS, 0))
        median = np.searchsorted(cumulative, cumulative[-1] / 2)
        return likely[np.abs(likely - median).argmin()], likely[0], likely[-1]


def _rice_pvalue(statistic: float, n_looks: float) -> float:
    """Rice's bound on a supremum along a path of this many independent looks, with a t's tail."""
    if statistic <= 0:
        return 1.0
    df = BAND_COSINES  # from which the noise was estimated
    at_one_time = 2 * scipy.special.stdtr(df, -np.sqrt(statistic))
    crossings = n_looks * np.sqrt(statistic / (2 * np.pi)) * (1 + statistic / df) ** (-df / 2)
    return float(min(at_one_time + crossings, 1.0))


def _sums_to_the_end(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


class _JumpSearch:
    def __init__(self, score: np.ndarray, information: np.ndarray) -> None:
        self.score = score
        self.information = information
        self.share_before = (np.cumsum(information) - information) / information.sum()
        k = np.arange(min(_RIVAL_FUNCTIONS, len(score) // 8))
        u = (np.arange(len(score)) + 0.5) / len(score)
        self.functions = np.cos(np.pi * np.outer(k, u))
        self.functions[0] = u
        # The share of each function that a second-order random walk keeps, as (rival, function).
        self.kept = 1 / (1 + (np.maximum(k, 1) / _RIVAL_CUTOFFS[:, None]) ** 4)

    def _allowed(self, known: list[int]) -> np.ndarray:
        """Whether each time is far enough from the ends and from the known jumps."""
        times, allowed = np.arange(len(self.score)), np.ones(len(self.score), dtype=bool)
        steps = max(_MARGIN_STEPS, _MARGIN_SHARE * len(times))
        for time, share in [(0, 0), (len(times), 1), *((t, self.share_before[t]) for t in known)]:
            allowed &= abs(times - time) >= steps
            allowed &= abs(self.share_before - share) >= _MARGIN_SHARE
        return allowed

    def scan(self, known: list[int]) -> _Scan:
        """Try one more jump at every time, beside the ``known`` ones."""
        score, information, times = self.score, self.information, np.arange(len(self.score))
        allowed = self._allowed(known)
        if not allowed.any():
            return _Scan(1.0, np.zeros(len(times)), np.zeros(len(times)))

        # The levels between the known jumps, and then the rivals' functions, made orthonormal.
        levels, root = np.array([times >= time for time in [0, *known]]), np.sqrt(information)
        basis = np.linalg.qr((np.vstack([levels, self.functions]) * root).T)[0].T * root
        effects, overlaps = basis @ (score / information), _sums_to_the_end(basis)

        # A jump's score and information beside each rival. The last rival keeps everything.
        kept = np.hstack([np.ones((len(self.kept), len(levels))), self.kept])
        kept = np.vstack([kept, np.ones(len(basis))])
        jump_score = _sums_to_the_end(score) - kept * effects @ overlaps
        jump_information = _sums_to_the_end(information) - kept @ overlaps**2
        jump_information = np.maximum(jump_information, 1e-12 * information.sum())
        squares = allowed * jump_score**2 / jump_information
        sizes = jump_score / jump_information

        # The noise is measured without the largest jump and the smooth change, or they would hide.
        time = squares[-1].argmax()
        step = information * (times >= time) - overlaps[:, time] @ basis
        rest = score - effects @ basis - sizes[-1, time] * step
        noise = slow_noise(rest, information, len(self.functions) / 2) * (rest @ rest)
        noise = max(noise / information.sum() / (1 - (len(basis) + 1) / len(times)), 1e-300)

        # Twice the log marginal likelihood of each smooth rival, alone and with its best jump.
        alone = self.kept @ effects[len(levels) :] ** 2 / noise + np.log1p(-self.kept).sum(axis=1)
        with_jump = alone + squares[:-1].max(axis=1) / noise
        best = with_jump.argmax()
        # Smooth rivals make jumps at nearby times less alike, so there are more independent looks.
        n_looks = np.sum((information / jump_information[best])[allowed])
        pvalue = _rice_pvalue(with_jump[best] - alone.max(), n_looks)
        return _Scan(pvalue, squares[best] / noise, sizes[best])
