"""Do a fit's curves really vary?"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
import xarray as xr

from .._format.reader import SavedFit
from .._homogenize.attribution import warn_of_steps
from .._model.cycles import Waves, cycle_name
from .._numerics import slow_noise as serial
from .._numerics.checks import InputError
from .._numerics.linear_algebra import inverse, inverse_root
from .._panel.centring import Cycle
from .._panel.labelling import described
from .._panel.timeaxis import TimeAxis


def quadratic_form(vector: np.ndarray, covariance: np.ndarray) -> tuple[float, int]:
    """v′V⁻¹v and its degrees of freedom, the rank of V."""
    whitened = vector @ inverse_root(covariance)
    return float(whitened @ whitened), len(whitened)


def constancy_statistic(
    gram: np.ndarray, target: np.ndarray, meat: np.ndarray, tested: np.ndarray
) -> tuple[float, int]:
    """Test that the ``tested`` coefficients are zero, with all the others free and unpenalised.

    The statistic is that of their score after the others are partialled out, so it does not
    depend on how much the fit was smoothed.
    """
    partial = np.eye(len(gram))[tested]
    partial[:, ~tested] = -gram[np.ix_(tested, ~tested)] @ inverse(gram[np.ix_(~tested, ~tested)])
    return quadratic_form(partial @ target, partial @ meat @ partial.T)


LEVEL = 0.05  # the conventional level at which a change is reported
_TESTED_HARMONICS = 3
Test = tuple[float, int, float]  # statistic, df and p-value


def verdict(statistic: Any, df: Any, pvalue: Any, null: str, **coords: list[str]) -> xr.Dataset:
    dims = tuple(coords)
    variables = {
        "statistic": (dims, statistic, described("chi-squared statistic")),
        "df": (dims, df, described("degrees of freedom")),
        "pvalue": (dims, pvalue, described("p-value")),
    }
    return xr.Dataset(variables, coords, {"null_hypothesis": null})


def cycle_tests(local: serial.LocalScores, axis: TimeAxis, cycle: Cycle, own: Waves) -> list[Test]:
    """For each curve, whether its scores follow the first of these waves that are the cycle's."""
    members = tuple((c, h) for c, h in own.members if c == cycle and abs(h) <= _TESTED_HARMONICS)
    waves, turns = (
        Waves(members).at(axis, np.arange(len(axis))),
        len(axis) / axis.cycle_length(cycle),
    )
    return [serial.cycle_test(*x, waves, turns) for x in zip(*local, strict=True)]


def _serial_tests(saved: SavedFit, part: int) -> list[Test]:
    local = saved.local_scores.without(saved.expansion.values(part))
    axis, period = saved.layout.axis, saved.record["period"]
    if period is not None:
        return cycle_tests(local, axis, period, Waves.of(axis, [period]))
    if part:
        return cycle_tests(local, axis, saved.waves.cycles[part - 1], saved.waves)
    return [serial.drift_test(*x) for x in zip(*local, strict=True)]


def _robust_tests(saved: SavedFit, tested: np.ndarray) -> list[Test]:
    gram, meat = saved.square("normal_matrix"), saved.square("score_covariance")
    target, curves = (
        saved.whole("normal_vector", "parameter").values,
        np.eye(len(saved.curve_names)) > 0,
    )
    tests = [constancy_statistic(gram, target, meat, np.kron(curve, tested)) for curve in curves]
    return [(x, df, scipy.special.chdtrc(df, x)) for x, df in tests]


def constancy_tests(saved: SavedFit) -> dict[int, list[Test]]:
    """For each part that the curves have, as in ``Expansion``, a test of each curve."""
    width = saved.record["sizes"]["component"]
    parts = np.r_[-1, np.zeros(width - 1 - len(saved.waves), dtype=int), saved.waves.part]
    is_serial = saved.record["errors"] == "serial"
    return {
        int(k): _serial_tests(saved, k) if is_serial else _robust_tests(saved, parts == k)
        for k in np.unique(parts[1:])
    }


def slowly_changing(tests: dict[int, list[Test]]) -> set[int]:
    """The curves whose slow part varies, given the results of ``constancy_tests``."""
    return {curve for curve, (*_, pvalue) in enumerate(tests.get(0, [])) if pvalue < LEVEL}


def part_name(saved: SavedFit, part: int) -> str:
    return cycle_name(saved.waves.cycles[part - 1]) if part else "slow"


def test_constancy(fit: xr.Dataset) -> xr.Dataset:
    """Test whether each curve really varies, with the other curves free.

    The test allows for shocks that hit stations together. With the fit's default
    ``errors="serial"`` it also allows for weather that lingers: it compares the 8 slowest waves in
    a curve's scores with the next 40, and a cycle's harmonics with the frequencies beside them.

    Returns
    -------
    xarray.Dataset
        ``statistic``, ``df`` and ``pvalue`` along ``term``, whose labels are such as
        ``"phi[1,0]"`` for time lag 1 and space lag 0. A small p-value says that the curve varies.
        A fit with ``cycles`` also has the dimension ``part``: ``"slow"``, and then each cycle.
        One with ``regions`` has ``region``, and one with ``local`` tests the network's mean.

    Warns
    -----
    FitWarning
        If it reports a change that steps in single stations could account for. See `homogenize`.

    Examples
    --------
    >>> import xtvstarma as tv
    >>> ds = tv.simulate([50, 51, 52], [0, 2, 1], 1000, phi=[lambda u: 0.8 * u, 0.1])
    >>> (ds.tvstarma.fit("z").tvstarma.test_constancy().pvalue < 0.001).values
    array([ True, False])
    """
    saved = SavedFit(fit)
    if not (tests := constancy_tests(saved)):
        raise InputError(
            f"This fit's curves are constant by design, with J={saved.record['J']}. Fit with a "
            "larger J to test whether they vary."
        )
    warn_of_steps(saved, slowly_changing(tests))
    coords: dict[str, Any] = {"term": saved.term_names}
    coords |= {name: labels.values for name, labels in saved.region_coords().items()}
    if len(saved.waves):
        coords["part"] = [part_name(saved, part) for part in tests]
    shape = [len(labels) for labels in coords.values()]
    statistic, df, pvalue = np.transpose(list(tests.values())).reshape(3, *shape)
    return verdict(statistic, df.astype(int), pvalue, "the curve is constant", **coords)
