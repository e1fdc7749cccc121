"""Rain as it comes: with seasons that the model was not given, and with zeros moved by packing."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, panel, series

import xtvstarma as tv
from xtvstarma._panel.packed_zeros import with_exact_zeros
from xtvstarma._rain.rain_seasons import phase_anova

OPTIONS = {"transform": "rain", "J": 0}
FIELD = panel(3, 730, phi=[0.3, 0.1], correlation_km=900)
RAIN = (8 * np.maximum(FIELD - 0.4, 0) ** 1.5).round(1).rename("rain").assign_attrs(units="mm")
SUMMER = RAIN.time.dt.month.isin([6, 7, 8, 9])
MONSOON = RAIN.where(SUMMER, 0)


@functools.cache
def monsoon_fit():
    return MONSOON.tvstarma.fit(**OPTIONS)


@functools.cache
def plain_fit():
    return RAIN.tvstarma.fit(**OPTIONS)


def holed(data):
    return data.where(np.random.default_rng(0).random(data.shape) > 0.05)


@pytest.mark.parametrize(
    "call",
    [
        lambda: monsoon_fit().tvstarma.simulate(),
        lambda: monsoon_fit().tvstarma.forecast(1),
        lambda: monsoon_fit().drop_vars("observed").tvstarma.forecast(1),
        lambda: monsoon_fit().tvstarma.predict(MONSOON[:20]),
        lambda: monsoon_fit().tvstarma.fill(holed(MONSOON[:50])),
        lambda: holed(MONSOON).tvstarma.fill(transform="rain", center="mean"),
    ],
)
def test_seasons_that_the_model_lacks_are_warned_of(call):
    with pytest.warns(tv.FitWarning, match="has seasons.*center='climatology'"):
        call()


def test_opposite_seasons_and_a_daily_cycle_are_warned_of():
    opposite = RAIN[:, :2].where((RAIN.time.dt.month <= 6) == (RAIN.station[:2] == "S00"), 0)
    with pytest.warns(tv.FitWarning, match="has seasons"):
        opposite.tvstarma.fit(**OPTIONS).tvstarma.forecast(1)
    hourly = series(RAIN.values, pd.date_range("2001", periods=730, freq="h"))
    with pytest.warns(tv.FitWarning, match="has a daily cycle"):
        hourly.where(hourly.time.dt.hour > 12, 0).tvstarma.fit(**OPTIONS).tvstarma.forecast(1)


def test_the_advice_gives_dry_winters_and_fill_takes_it_by_itself():
    paths = MONSOON.tvstarma.fit(center="climatology", **OPTIONS).tvstarma.simulate(draws=5)
    winter = RAIN.time.dt.month.isin([12, 1, 2, 3])
    assert paths.where(winter).mean() < 0.01 * MONSOON.mean()
    filled = holed(MONSOON).tvstarma.fill(transform="rain")
    assert filled.filled.where(winter & filled.was_missing).mean() < 0.01 * MONSOON.mean()


def test_seasons_that_a_covariate_carries_are_not_warned_of():
    wave = -np.cos(2 * np.pi * RAIN.time.dt.dayofyear / 365.25).rename("wave")
    data = (8 * np.maximum(FIELD + 0.7 * wave - 0.4, 0) ** 1.5).round(1)
    data.tvstarma.fit(exog=wave, **OPTIONS).tvstarma.simulate(exog=wave)


def test_the_test_of_a_cycle_is_an_analysis_of_variance():
    rng, phase = np.random.default_rng(0), (np.arange(120) % 12 + 0.5) / 12
    values = rng.normal(size=120) + 0.5 * np.cos(2 * np.pi * phase)
    values[rng.random(120) < 0.1] = np.nan
    months = [x[~np.isnan(x)] for x in values.reshape(10, 12).T]
    close(phase_anova(values[:, None], phase).pvalue, scipy.stats.f_oneway(*months).pvalue)


@pytest.mark.parametrize("shift", [1e-7, -1e-7, 2e-4])
def test_packed_zeros_are_dry_for_every_verb(shift):
    packed, fit = RAIN.where(RAIN > 0, shift), plain_fit()
    xr.testing.assert_equal(packed.chunk(time=300).tvstarma.fit(**OPTIONS).phi, fit.phi)
    verbs = fit.tvstarma
    for call in (
        lambda x: verbs.predict(x.chunk(time=300)),
        lambda x: verbs.forecast(1, x.where(x < 0.05, x.min())[:3]).expected,
        lambda x: verbs.fill(holed(x[:60])).upper.where(holed(x[:60]).isnull()),
        lambda x: verbs.outliers(x[:60]).score,
    ):
        close(call(packed), call(RAIN))


def test_a_model_without_dry_days_is_warned_of_packed_zeros_too():
    with pytest.warns(tv.FitWarning, match="are zero"):
        RAIN.where(RAIN > 0, 1e-7).tvstarma.fit(J=0).tvstarma.simulate(1)


def test_a_backtest_scores_packed_zeros_as_dry():
    options = OPTIONS | {"steps": 1, "refits": 1}
    scores = [
        x[:300].tvstarma.backtest(**options).brier for x in (RAIN, RAIN.where(RAIN > 0, 1e-7))
    ]
    close(*scores)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.floats(-0.49, 0.49), st.floats(1e-5, 1e3), st.integers(0, 99))
def test_only_zeros_are_restored_whatever_the_packing_and_the_units(offset, unit, seed):
    rng = np.random.default_rng(seed)
    amounts = unit * (rng.exponential(5, (300, 3)) * (rng.random((300, 3)) < 0.3)).round(1)
    step = amounts.max() / 65535
    packed = (np.rint(amounts / step - offset) + offset) * step
    close(with_exact_zeros(packed), np.where(amounts > 0, packed, 0), 0)


def test_traces_and_small_real_amounts_stay_wet():
    rng = np.random.default_rng(0)
    traces = RAIN.values + 0.01 * ((RAIN.values == 0) & (rng.random(RAIN.shape) < 0.2))
    for values in (traces, RAIN.values + 0.1, rng.exponential(5, (50_000, 3))):
        assert with_exact_zeros(values) is values
