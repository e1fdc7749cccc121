"""Each compiled kernel against its plain form, and the turn from one to the other."""

import os
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import scipy
from hypothesis import given
from hypothesis import strategies as st
from support import close

import xtvstarma as tv
from xtvstarma._estimators.kalman_filter import make_filter, run_filter
from xtvstarma._model.curves import SharedCurves
from xtvstarma._model.filters import Recursion
from xtvstarma._model.lagged_tiles import LaggedTile
from xtvstarma._model.shocks import ShockModel
from xtvstarma._model.station_order import order_stations
from xtvstarma._model.terms import Terms
from xtvstarma._numerics.kernels import choice
from xtvstarma._numerics.kernels.records import INNOVATIONS
from xtvstarma._numerics.network import Network
from xtvstarma._rain.sampler import Sampler

DAYS = 12
LAGS = st.sets(st.tuples(st.integers(1, 4), st.integers(0, 2)), max_size=5).map(sorted).map(tuple)
SEEDS, STATIONS, GAPS = st.integers(0, 10**6), st.integers(1, 20), st.sampled_from([0, 0.2, 0.8])
TERMS = st.builds(Terms, LAGS, LAGS, st.integers(0, 2)).filter(len)


def same_both_ways(calculate, tolerance=1e-8):
    """The compiled solves are run to the end here, as the plain ones always are."""
    tolerances = [
        "_COMPLETION_TOLERANCE",
        "_REVISION_TOLERANCE",
        "_SCATTERED_COMPLETION_TOLERANCE",
        "_SCATTERED_REVISION_TOLERANCE",
        "_TILE_TOLERANCE",
    ]
    exact = dict.fromkeys(tolerances, 1e-26)
    results = []
    for form in (choice.Kernel.compiled, choice.Kernel.plain):
        with (
            mock.patch.multiple("xtvstarma._model.shocks", **exact),
            mock.patch.object(choice.Kernel, "__call__", form),
        ):
            results.append(calculate())
    for compiled, plain in zip(*results, strict=True):
        close(compiled, plain, tolerance * np.nanmax(np.abs(plain), initial=1))


def world(seed, n, gaps):
    """Two weight matrices, a model of the shocks, and values with gaps."""
    rng = np.random.default_rng(seed)
    matrices = rng.random((2, n, n)) * (rng.random((2, n, n)) < rng.choice([0.3, 1])) / n
    ordering = order_stations(rng.random((n, 2)), np.arange(n), rng.integers(1, 12))
    real = ordering.neighbours != np.arange(n)[:, None]
    slopes = rng.uniform(-0.3, 1.5, real.shape) * real / real.shape[1]
    shocks = ShockModel(ordering.rank, ordering.neighbours, slopes, rng.uniform(0.5, 2, n))
    z = np.where(rng.random((DAYS, n)) < gaps, np.nan, rng.standard_normal((DAYS, n)))
    return rng, Network([scipy.sparse.csr_array(w) for w in matrices], n), shocks, z


@given(SEEDS, STATIONS, GAPS, TERMS, st.tuples(*[st.booleans()] * 4))
def test_the_recursion(seed, n, gaps, terms, switches):
    derivatives, whiten, by_place, tight = switches

    def calculate():
        rng, network, shocks, z = world(seed, n, gaps)
        curves = rng.uniform(-0.5, 0.5, (len(terms), DAYS, n)[: 2 + by_place])
        limits = np.full(n, 0.01 if tight else np.inf) if gaps else None
        recursion = Recursion(
            terms, network, 2, derivatives=derivatives, shocks=shocks, limits=limits, whiten=whiten
        )
        state, halfway = recursion.start(), np.empty(z.shape)
        found = recursion.sweep(
            state, 1, z, rng.standard_normal((DAYS, terms.n_exog, n)), curves,
            moments=derivatives and not by_place, outputs=1 + len(recursion.ages), shocks=halfway,
        )  # fmt: skip
        return *found, halfway, state.held, recursion.recent(state, 1 + DAYS)

    same_both_ways(calculate)


@given(SEEDS, STATIONS, GAPS, TERMS, st.sampled_from(INNOVATIONS))
def test_the_kalman_filter(seed, n, gaps, terms, innovations):
    def calculate():
        rng, network, shocks, z = world(seed, n, gaps)
        limits = np.full(n, np.inf) if gaps else None
        recursion = Recursion(terms, network, 2, derivatives=True, shocks=shocks, limits=limits)
        prior = 0.02 * np.eye(3 * len(terms))
        running = make_filter(recursion, len(terms), prior, innovations, shocks.scale, 5.0)
        exog, basis = rng.standard_normal((DAYS, terms.n_exog, n)), rng.standard_normal((3, DAYS))
        products = run_filter(recursion, recursion.start(), running, 0, z, exog, basis)
        return products, running.coef, running.covariance, running.precision

    same_both_ways(calculate)


@given(SEEDS, STATIONS, GAPS, LAGS.filter(len))
def test_the_tiles_of_lagged_columns(seed, n, gaps, lags):
    def calculate():
        rng, network, shocks, z = world(seed, n, gaps)
        terms = Terms(lags)
        tile = LaggedTile(terms, network, DAYS - terms.p, shocks if gaps else None)
        tile.data[:, :DAYS] = z.T
        tile.update(DAYS - terms.p)
        curves = SharedCurves(rng.standard_normal((len(lags), tile.length)))
        return tile.filled, tile.predict(curves), *tile.moments()

    same_both_ways(calculate)


@given(SEEDS, st.integers(1, 12), st.integers(1, 5), st.integers(-14, 14))
def test_the_shifts_and_the_banded_inverse(seed, size, width, shift):
    def calculate():
        rng = np.random.default_rng(seed)
        source, shifted = rng.standard_normal((2, width, size))
        choice.add_shifted(source, rng.standard_normal(size), shift, shifted)
        inverse = np.zeros((size, width))
        choice.invert_band(rng.uniform(0.5, 1, (size, width)), inverse)
        return shifted, inverse

    same_both_ways(calculate)


@given(SEEDS, st.integers(1, 4), LAGS.filter(len), st.booleans())
def test_the_sampler_of_rain(seed, n, lags, over_relax):
    def calculate():
        rng, network, shocks, z = world(seed, n, 0)
        # Values that are known, dry, rounded finely or coarsely, missing, and far in a tail.
        kinds = np.array(
            [[0, 0], [-np.inf, 0], [0, 0.1], [0, 3], [-np.inf, np.inf], [-np.inf, -20]]
        )
        bounds = np.ascontiguousarray(z + np.moveaxis(rng.choice(kinds, z.shape), 2, 0), np.float32)
        curves = SharedCurves(rng.uniform(-0.3, 0.3, (len(lags), DAYS)))
        sampler, variance = Sampler(Terms(lags), network, shocks, curves), rng.uniform(1, 2, DAYS)
        values, white = np.clip(z, *bounds), sampler.whiten(z, variance)
        sampler.sweep(values, bounds, white, curves, variance, seed, over_relax=over_relax)
        first = bounds[:, :3].copy(), z[:3], curves.at(slice(0, 3)), variance[:3]
        return values, white, *sampler.filter(sampler.start(0), *first, lags=1)

    same_both_ways(calculate, 1e-6)  # the table of quantiles is in single precision


FIT = """
import warnings, xtvstarma as tv
wind = tv.datasets.irish_wind().wind_speed.isel(time=slice(150))
with warnings.catch_warnings(record=True) as heard:
    phi = wind.where(wind < 25).tvstarma.fit(ma=1, J=0).phi.values[0, 0, 0]
said = [str(x.message) for x in heard if x.category is tv.FitWarning]
"""


@pytest.mark.parametrize(
    ("environment", "damage", "cause"),
    [
        ({"NUMBA_DISABLE_JIT": "1"}, "", "NUMBA_DISABLE_JIT is set"),
        ({}, "import numba; del numba.core.codegen.JITCodeLibrary", "JITCodeLibrary"),
    ],
)
def test_without_numbas_parts_a_fit_is_the_same_and_warns_once(environment, damage, cause):
    here = {}
    exec(FIT, here)
    program = f"{damage}\n{FIT}\nprint(phi, *said, sep='\\n')"
    printed = subprocess.check_output(
        [sys.executable, "-c", program], env=os.environ | environment, text=True
    )
    phi, warning = printed.splitlines()
    close(float(phi), here["phi"], 1e-3)
    assert cause in warning
    assert not here["said"]


def test_a_kernel_that_numba_no_longer_compiles_runs_plainly(monkeypatch):
    def refuse(*_):
        raise TypeError("compile_extra() takes other arguments now")

    monkeypatch.setattr(choice.Kernel, "compiled", refuse)
    out = np.zeros((1, 3))
    with pytest.warns(tv.FitWarning, match="takes other arguments"):
        choice.Kernel("lags", "add_shifted")(np.ones((1, 3)), np.arange(3.0), 1, out)
    close(out, [[0, 1, 2]])
