"""Jumps in a curve, from its local scores.

A jump must explain the scores better than any smooth change does, or every trend would be one.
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
from .._numerics.slow_noise import slow_noise, wild_times
from .._panel.clocks import show_time
from .._panel.labelling import described
from .decompose import pieces

# The functions of the smooth rivals: a line, and then cosines. A round choice: more would take a
# jump for a fast smooth change, and fewer the reverse.
_SMOOTH = 40
_CUTOFFS = 2 ** np.arange(-1, 5.5, 0.25)  # of the smooth rivals, in those functions
# Of the times and of the information, at each end and around each jump. It and the least number of
# steps are round choices, which keep a jump from resting on a few values.
_MARGIN = 0.03
_LEAST_STEPS = 10
_MOST_BREAKS = 8
# The number of cosines from which ``slow_noise`` estimates the noise.
_NOISE_DF = 80
# The likelihood ratio's 95% point for a change point (Hansen 2000).
_INTERVAL = -2 * np.log(1 - np.sqrt(0.95))


class Break(NamedTuple):
    time: int  # the first at the new level
    earliest: int
    latest: int
    size: float
    pvalue: float


class _Scan(NamedTuple):
    statistic: float  # what the best jump gains over the best smooth curve
    pvalue: float
    squares: np.ndarray  # z² of a jump at each time
    sizes: np.ndarray


def _chance(statistic: float, length: float) -> float:
    """Rice's bound on a supremum along a path of this many independent looks, with a t's tail."""
    if statistic <= 0:
        return 1.0
    tail = (1 + statistic / _NOISE_DF) ** (-_NOISE_DF / 2)
    single = 2 * scipy.special.stdtr(_NOISE_DF, -np.sqrt(statistic))
    return float(min(single + length * np.sqrt(statistic / (2 * np.pi)) * tail, 1.0))


class _JumpSearch:
    def __init__(self, score: np.ndarray, information: np.ndarray) -> None:
        self.score, self.information = score, information
        self.share = (np.cumsum(information) - information) / information.sum()
        k = np.arange(min(_SMOOTH, len(score) // 8))
        # The share of each function that a second-order random walk keeps.
        self.kept = 1 / (1 + (np.maximum(k, 1) / _CUTOFFS[:, None]) ** 4)
        u = (np.arange(len(score)) + 0.5) / len(score)
        self.smooth = np.cos(np.pi * np.outer(k, u))
        self.smooth[0] = u

    def _allowed(self, known: list[int]) -> np.ndarray:
        times, allowed = np.arange(len(self.score)), np.ones(len(self.score), dtype=bool)
        steps = max(_LEAST_STEPS, _MARGIN * len(times))
        for time, share in [(0, 0), (len(times), 1), *((t, self.share[t]) for t in known)]:
            allowed &= (abs(times - time) >= steps) & (abs(self.share - share) >= _MARGIN)
        return allowed

    def scan(self, known: list[int]) -> _Scan:
        """Try one more jump at every time, beside the ``known`` ones."""
        root, times = np.sqrt(self.information), np.arange(len(self.score))
        if not (allowed := self._allowed(known)).any():
            return _Scan(0.0, 1.0, 0 * root, 0 * root)
        fixed = np.array([times >= time for time in [0, *known]])
        basis = np.linalg.qr((np.vstack([fixed, self.smooth]) * root).T)[0].T * root
        effects = basis @ (self.score / self.information)
        after = np.cumsum(basis[:, ::-1], axis=1)[:, ::-1]
        kept = np.hstack([np.ones((len(self.kept), len(fixed))), self.kept])
        kept = np.vstack([kept, np.ones(len(basis))])  # the last rival is only for the noise
        jump_score = np.cumsum(self.score[::-1])[::-1] - kept * effects @ after
        jump_information = np.cumsum(self.information[::-1])[::-1] - kept @ after**2
        jump_information = np.maximum(jump_information, 1e-12 * self.information.sum())
        squares = allowed * jump_score**2 / jump_information

        # The noise is measured without the largest jump and the smooth change, or they would hide.
        time = squares[-1].argmax()
        step = self.information * (times >= time) - after[:, time] @ basis
        rest = (
            self.score - effects @ basis - jump_score[-1, time] / jump_information[-1, time] * step
        )
        noise = slow_noise(rest, self.information, len(self.smooth) / 2) * (rest @ rest)
        noise = max(noise / self.information.sum() / (1 - (len(basis) + 1) / len(times)), 1e-300)

        # Twice the log marginal likelihood of each smooth rival, alone and with its best jump.
        smooth = self.kept @ effects[len(fixed) :] ** 2 / noise + np.log1p(-self.kept).sum(axis=1)
        best = np.argmax(smooth + squares[:-1].max(axis=1) / noise)
        statistic = smooth[best] + squares[best].max() / noise - smooth.max()
        # Smooth rivals make jumps at nearby times less alike, so there are more independent looks.
        length = np.sum((self.information / jump_information[best])[allowed])
        return _Scan(
            statistic,
            _chance(statistic, length),
            squares[best] / noise,
            jump_score[best] / jump_information[best],
        )


def _dated(scan: _Scan) -> tuple[int, int, int]:
    """The median of the likelihood over the dates, and the range that it cannot rule out."""
    weights = np.cumsum(np.exp((scan.squares - scan.squares.max()) / 2))
    likely = np.flatnonzero(scan.squares > max(scan.squares.max() - _INTERVAL, 0))
    middle = np.searchsorted(weights, weights[-1] / 2)
    return likely[np.abs(likely - middle).argmin()], likely[0], likely[-1]


def find_breaks(score: np.ndarray, information: np.ndarray, level: float) -> list[Break]:
    """From the score of a curve that is held constant. Adds jumps while they are significant."""
    information = np.where(wild_times(score, information), 0, information)
    used = np.flatnonzero(information > 1e-9 * information.max(initial=0))
    if len(used) < 2 * _LEAST_STEPS:
        return []
    series = _JumpSearch(score[used], information[used])
    known: list[int] = []
    while len(known) < _MOST_BREAKS and (scan := series.scan(known)).pvalue < level:
        known.append(_dated(scan)[0])
    breaks = []
    for number in range(len(known)):  # each again, now that the others are known
        if (scan := series.scan(known[:number] + known[number + 1 :])).pvalue < level:
            time, earliest, latest = _dated(scan)
            known[number], size = time, float(scan.sizes[time])
            breaks.append(
                Break(used[time], used[earliest - 1] + 1, used[latest], size, scan.pvalue)
            )
    return sorted(breaks)


_SWAYING = 0.1  # of a curve's information


def curve_breaks(saved: SavedFit, level: float) -> list[tuple[int, Break]]:
    """Each jump in order of time, with its curve's number."""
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
        if wild.sum() > _SWAYING * information.sum():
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
