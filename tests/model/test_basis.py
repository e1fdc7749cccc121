import contextlib

import numpy as np
import pytest
import pywt
import xarray as xr
from support import AR, close, panel, same_curves

BASES = ["mexican_hat", "haar", "morlet", "shannon", "meyer", "db4", "sym8", "coif2"]


@pytest.mark.parametrize("basis", BASES)
@pytest.mark.parametrize("levels", [1, 4, 6])
def test_the_expansion_sums_to_the_curve(basis, levels):
    fit = panel(steps=1024, **AR).tvstarma.fit(basis=basis, J=levels)
    close(xr.dot(fit.phi_coef, fit.wavelets, dim="basis").transpose(*fit.phi.dims), fit.phi, 1e-6)
    assert (fit.wavelets[:, 0] == 1).all()


@pytest.mark.parametrize("basis", BASES)
def test_every_basis_follows_a_trend_to_its_ends(basis):
    fit = panel(20, 2048, phi=[lambda u: 1.4 * u - 0.7]).tvstarma.fit(basis=basis, weights=[])
    close(fit.phi.values[[0, -1], 0, 0], [-0.7, 0.7], 0.15)


def test_haar_gives_each_stretch_its_own_regression():
    data = panel(steps=256, **AR)
    fit = data.tvstarma.fit(basis="haar", J=2, penalty=0, weights=[], center=None)
    before, after = data.values[191:-1], data.values[192:]
    close(fit.phi[192:], np.sum(before * after) / np.sum(before**2))


@pytest.mark.parametrize(("basis", "theirs"), [("mexican_hat", "mexh"), ("morlet", "morl")])
def test_mother_wavelets_equal_pywavelets(basis, theirs):
    fit = panel(**AR).tvstarma.fit(basis=basis, J=3)
    psi, x = pywt.ContinuousWavelet(theirs).wavefun(16)
    column = fit.wavelets.values[:, (fit.j == 2) & (fit.k == 1)].ravel()
    close(column, 2 * np.interp(4 * np.arange(1, 401) / 400 - 1, x, psi), 1e-5)


@pytest.mark.parametrize("basis", ["meyer", "shannon", "db4"])
def test_orthogonal_wavelets_are_orthonormal_away_from_the_ends(basis):
    fit = panel(3, 4096, **AR).tvstarma.fit(basis=basis, J=7)
    inner = fit.wavelets.values[:, (fit.j == 6) & (abs(fit.k - 30) < 3)]
    close(inner.T @ inner / 4096, np.eye(5), 0.02)


def test_a_function_serves_as_mother_wavelet():
    data = panel(**AR)
    own = data.tvstarma.fit(basis=lambda x: (1 - x**2) * np.exp(-(x**2) / 2), J=2)
    same_curves(own, data.tvstarma.fit(J=2))


@pytest.mark.parametrize(("steps", "functions"), [(20, 4), (50, 8), (64, 8), (70, 16), (5000, 16)])
def test_default_resolution_follows_the_record(steps, functions):
    assert panel(30, steps, **AR).tvstarma.fit().sizes["basis"] == functions


def test_changing_a_result_does_not_change_the_next_fit():
    data = panel(**AR)
    first = data.tvstarma.fit()
    expected = first.copy(deep=True)
    for name in ("wavelets", "components", "j"):
        with contextlib.suppress(ValueError):
            first[name].values[:] = 0
    xr.testing.assert_identical(data.tvstarma.fit(), expected)
