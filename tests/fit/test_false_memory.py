"""A trend or a cycle that passes for memory is named, with an option that removes it."""

import re

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from support import close, panel, series

import xtvstarma as tv

U = np.linspace(0, 1, 1440)[:, None]
SIGNS = np.array([1, -1, 1])  # as in two hemispheres


def weather(freq="MS", ar=(0.3,), steps=1440, seed=0):
    shocks = np.random.default_rng(seed).standard_normal((steps + 500, 3))
    values = scipy.signal.lfilter([1], [1, *-np.array(ar)], shocks, axis=0)[500:]
    return series(values, xr.date_range("1900", periods=steps, freq=freq))


def wave(steps):
    return 3 * np.cos(2 * np.pi * np.arange(1440) / steps)[:, None] * SIGNS


@pytest.mark.parametrize("gaps", [0, 0.3])
@pytest.mark.parametrize(
    ("freq", "added", "given", "remedy"),
    [
        ("MS", 3 * U * SIGNS, {}, {"trend": True}),
        ("MS", np.maximum(12 * U - 6, 0), {"trend": True}, {"trend": "smooth"}),
        ("MS", wave(12), {}, {"center": "seasonal"}),
        ("MS", 5 * wave(12) + 3 * U, {}, {"center": "seasonal", "trend": True}),
        ("h", wave(24), {}, {"center": "climatology"}),
    ],
)
def test_what_is_left_is_named_and_the_remedy_works(freq, added, given, remedy, gaps):
    data = (weather(freq) + added).where(np.random.default_rng(1).random((1440, 3)) >= gaps)
    options = " and ".join(f"{k}={v!r}".replace("'", '"') for k, v in remedy.items())
    with pytest.warns(tv.FitWarning, match=re.escape(f"Fit with {options}.")):
        fit = data.tvstarma.fit(J=0, **given)
    assert options in str(fit.tvstarma.summary())
    close(data.tvstarma.fit(J=0, **given | remedy).phi[0, 0, 0], 0.3, 0.06)


def test_lazy_data_is_judged_too():
    with pytest.warns(tv.FitWarning, match="a trend"):
        (weather() + 3 * U).chunk(time=200).tvstarma.fit(J=0)


@pytest.mark.parametrize("ar", [(0.95,), (1.8, -0.83)], ids=["lingering", "like El Nino"])
def test_slow_weather_is_not_taken_for_a_trend(ar):
    for seed in range(8):
        weather(ar=ar, steps=480, seed=seed).tvstarma.fit(J=0)


def test_a_cycle_that_a_covariate_explains_is_not_named():
    sun = weather(seed=1) + wave(12)
    close((weather(ar=(0,)) + sun).tvstarma.fit(J=0, exog=sun.rename("sun")).phi, 0, 0.05)


def test_the_models_of_other_verbs_are_not_judged():
    (weather() + 3 * U).where(U[100] != U).tvstarma.fill()


def test_the_likelihood_says_when_it_gives_the_contrasts_memory():
    data = 0.3 * panel(10, 1440, phi=0.1) + weather(ar=(0.8,)).values[:, :1]
    with pytest.warns(tv.FitWarning, match="understate the stations' memory.*Give it weights"):
        data.tvstarma.fit(J=0, weights=[], method="likelihood")
    data.tvstarma.fit(J=0, method="likelihood")


def test_a_smooth_trend_serves_the_other_verbs_and_goes_on_straight():
    data, options = weather() + 6 * U**3, {"trend": "smooth", "J": 0}
    close(data.tvstarma.acf(trend="smooth").acf, weather().tvstarma.acf().acf, 0.03)
    filled = data.where(np.arange(1440)[:, None] // 20 != 70).tvstarma.fill(**options).filled
    close(filled[1400:1420].mean(), 6 * U[1410, 0] ** 3, 0.5)
    ahead = data.tvstarma.fit(**options).tvstarma.forecast(200).forecast[50:].mean("station")
    close(np.diff(ahead, 2), 0)
    close(np.diff(ahead)[0] * 1440, 18, 5)
