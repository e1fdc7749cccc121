"""The verb ``test_constancy``: do a fit's curves really vary?

A curve has *parts*: its slow change, numbered 0, and then each of its cycles. Each part of each
curve gets a score test, which does not depend on how much the fit was smoothed.

- With ``errors="serial"``, the part is taken out of the fit, and the scores that are left are
  searched for slow waves or for the cycle's harmonics (``_numerics/slow_noise.py``).
- Otherwise the test is s′ V⁻¹ s, for the part's score s with every other coefficient free, and the
  covariance V of that score (``constancy_statistic``).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy
import xarray as xr

from .._format.reader import SavedFit
from .._homogenize.attribution import warn_of_steps
from .._model.cycles import Waves, cycle_name
from .._numerics.checks import InputError
from .._numerics.linear_algebra import inverse, inverse_root
from .._numerics.slow_noise import LocalScores, cycle_test, drift_test
from .._panel.centring import Cycle
from .._panel.labelling import described
from .._panel.timeaxis import TimeAxis

LEVEL = 0.05  # the conventional level at which a change is reported

_TESTED_HARMONICS = 3
Test = tuple[float, int, float]  # statistic, df and p-value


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
    tests = constancy_tests(saved)
    if not tests:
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


def constancy_tests(saved: SavedFit) -> dict[int, list[Test]]:
    """For each part that the curves have, as in ``Expansion``, a test of each curve."""
    n_slow = saved.record["sizes"]["component"] - 1 - len(saved.waves)
    # The first function of time is the constant, which belongs to no part.
    part_of_function = np.r_[-1, np.zeros(n_slow, dtype=int), saved.waves.part]
    parts = np.unique(part_of_function[1:]).tolist()
    if saved.record["errors"] == "serial":
        return {part: _serial_tests(saved, part) for part in parts}
    return {part: _robust_tests(saved, part_of_function == part) for part in parts}


def _serial_tests(saved: SavedFit, part: int) -> list[Test]:
    """Test this part of each curve, allowing for weather that lingers."""
    local = saved.local_scores.without(saved.expansion.values(part))
    axis, period = saved.layout.axis, saved.record["period"]
    if period is not None:
        return cycle_tests(local, axis, period, Waves.of(axis, [period]))
    if part:
        return cycle_tests(local, axis, saved.waves.cycles[part - 1], saved.waves)
    return [drift_test(*of_curve) for of_curve in zip(*local, strict=True)]


def cycle_tests(local: LocalScores, axis: TimeAxis, cycle: Cycle, own: Waves) -> list[Test]:
    """For each curve, whether its scores follow the cycle's first harmonics among these waves."""
    members = tuple((c, h) for c, h in own.members if c == cycle and abs(h) <= _TESTED_HARMONICS)
    waves = Waves(members).at(axis, np.arange(len(axis)))
    n_turns = len(axis) / axis.cycle_length(cycle)
    return [cycle_test(*of_curve, waves, n_turns) for of_curve in zip(*local, strict=True)]


def _robust_tests(saved: SavedFit, tested: np.ndarray) -> list[Test]:
    """Test that each curve's coefficients of the ``tested`` functions of time are zero."""
    gram = saved.square("normal_matrix")
    score_covariance = saved.square("score_covariance")
    target = saved.whole("normal_vector", "parameter").values
    tests = []
    for is_this_curve in np.eye(len(saved.curve_names), dtype=bool):
        coefficients = np.kron(is_this_curve, tested)
        statistic, df = constancy_statistic(gram, target, score_covariance, coefficients)
        tests.append((statistic, df, scipy.special.chdtrc(df, statistic)))
    return tests


def constancy_statistic(
    gram: np.ndarray, target: np.ndarray, score_covariance: np.ndarray, tested: np.ndarray
) -> tuple[float, int]:
    """The χ² that the ``tested`` coefficients are zero, and its degrees of freedom.

    ``gram`` and ``target`` are the normal equations. The other coefficients are left free and
    unpenalised, by partialling them out of the score.
    """
    free = ~tested
    partial = np.eye(len(gram))[tested]
    partial[:, free] = -gram[np.ix_(tested, free)] @ inverse(gram[np.ix_(free, free)])
    whitened = (partial @ target) @ inverse_root(partial @ score_covariance @ partial.T)
    return float(whitened @ whitened), len(whitened)


def slowly_changing(tests: dict[int, list[Test]]) -> set[int]:
    """The curves whose slow part varies, given the results of ``constancy_tests``."""
    return {curve for curve, (*_, pvalue) in enumerate(tests.get(0, [])) if pvalue < LEVEL}


def part_name(saved: SavedFit, part: int) -> str:
    return cycle_name(saved.waves.cycles[part - 1]) if part else "slow"


def verdict(statistic: Any, df: Any, pvalue: Any, null: str, **coords: list[str]) -> xr.Dataset:
    dims = tuple(coords)
    variables = {
        "statistic": (dims, statistic, described("chi-squared statistic")),
        "df": (dims, df, described("degrees of freedom")),
        "pvalue": (dims, pvalue, described("p-value")),
    }
    return xr.Dataset(variables, coords, {"null_hypothesis": null})
