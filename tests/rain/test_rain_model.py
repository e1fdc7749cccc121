"""transform="rain", against censored fields whose truth is known."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.stats import norm
from support import close, panel, series

from xtvstarma._rain.climate import RARITIES, fit_climate


def censored(z, wet=0.3):
    """Amounts whose normal scores are z, exponential with mean 5 on wet days."""
    above = norm.sf(z / z.std("time")) / wet
    return z.copy(data=-5 * np.log(np.minimum(above, 1)) + 0.0).assign_attrs(units="mm")


FIELD = panel(8, 2000, phi=[0.4, 0.3], correlation_km=700)
RAIN = censored(FIELD)
SHORT = RAIN[:300, :4].where(np.random.default_rng(0).random((300, 4)) > 0.1)


@functools.cache
def long_fit():
    return RAIN.tvstarma.fit(transform="rain", J=0)


@functools.cache
def short_fit():
    return SHORT.tvstarma.fit(transform="rain", ar=2, J=1)


def test_the_latent_coefficients_are_those_of_the_uncensored_field():
    fit, full = long_fit(), FIELD.tvstarma.fit(J=0, standardize=True)
    close(fit.phi, full.phi, 0.03)
    close(fit.phi[0], [[0.4, 0.3]], 0.04)
    assert (fit.phi_se > 1.1 * full.phi_se).all()
    close(fit.fitted.mean() / RAIN.mean(), 1, 0.04)


def test_coarse_rounding_and_gaps_leave_the_coefficients_alone():
    coarse = (np.round(RAIN / 4) * 4).where(np.random.default_rng(1).random(RAIN.shape) > 0.1)
    coarse[:1200, 0] = np.nan
    fit = coarse.tvstarma.fit(transform="rain", J=0)
    close(fit.phi, long_fit().phi, 0.05)
    paths = fit.tvstarma.simulate(draws=5)
    assert (paths % 4 == 0).all()
    close(paths.mean() / coarse.mean(), 1, 0.06)


def test_the_generator_rains_as_the_record_does():
    def statistics(x):
        wet = x > 0
        together = np.corrcoef(wet.T)[np.triu_indices(8, 1)].mean()
        return [x.mean(), wet.mean(), wet[1:][wet[:-1]].mean(), together, np.quantile(x, 0.99)]

    paths = long_fit().tvstarma.simulate(draws=10).values
    np.testing.assert_allclose(np.mean([*map(statistics, paths)], 0), statistics(RAIN.values), 0.05)
    assert RAIN.max() < paths.max() < 2.5 * RAIN.max()


def test_the_generator_is_matched_to_rain_that_no_gaussian_field_makes():
    """Showers miss a quarter of the gauges, however heavy they are."""
    data = censored(panel(6, 2000, phi=[0.6, 0.25], correlation_km=1500), wet=0.4)
    data = data.where(np.random.default_rng(0).random(data.shape) > 0.25, 0)
    paths = data.tvstarma.fit(transform="rain", J=0).tvstarma.simulate(draws=20).values

    def together(amounts):
        return np.corrcoef(amounts.T > 0)[np.triu_indices(6, 1)].mean()

    close(paths.mean() / data.mean(), 1, 0.025)  # 0.956 without the rescaling
    close(
        np.mean([*map(together, paths)]) / together(data.values), 1, 0.1
    )  # 1.155 without a nugget


def test_an_older_fit_keeps_its_drift_on_dry_steps():
    older = short_fit().assign(rain_dry_drift=short_fit().rain_dry_drift + 0.1)
    assert older.tvstarma.predict(SHORT).mean() < 0.99 * short_fit().fitted.mean()


def test_a_forecast_is_the_distribution_of_the_paths():
    verbs = long_fit().tvstarma
    ahead, paths = verbs.forecast(3), verbs.simulate(3, draws=20000)
    close(ahead.wet_probability, (paths > 0).mean("draw"), 0.02)
    np.testing.assert_allclose(ahead.expected, paths.mean("draw"), 0.08)
    np.testing.assert_allclose(ahead.upper, paths.quantile(0.95, "draw"), 0.08)
    assert ((ahead.lower <= ahead.forecast) & (ahead.forecast <= ahead.upper)).all()


def test_predict_forecast_and_fitted_agree_and_see_no_future():
    fit, changed = short_fit(), SHORT.copy()
    close(fit.tvstarma.predict(SHORT[:, ::-1])[:, ::-1], fit.fitted)
    close(fit.tvstarma.forecast(1, SHORT[:250]).expected[0], fit.fitted[250], 1e-6)
    xr.testing.assert_allclose(fit.tvstarma.forecast(2, SHORT[100:]), fit.tvstarma.forecast(2))
    changed[200:] = 7.0
    close(fit.tvstarma.predict(changed)[:201], fit.fitted[:201])


def test_the_fit_depends_on_neither_chunks_nor_order(tmp_path):
    fit, lazy = short_fit(), SHORT.chunk(time=70, station=3)
    again = lazy.tvstarma.fit(transform="rain", ar=2, J=1)
    assert again.fitted.chunks
    xr.testing.assert_identical(again, fit)
    close(fit.tvstarma.predict(lazy), fit.fitted)
    close(SHORT[:, [2, 0, 3, 1]].tvstarma.fit(transform="rain", ar=2, J=1).phi, fit.phi, 1e-5)
    again.to_netcdf(tmp_path / "fit.nc")
    saved = xr.load_dataset(tmp_path / "fit.nc").tvstarma
    xr.testing.assert_identical(saved.forecast(3), fit.tvstarma.forecast(3))
    xr.testing.assert_identical(saved.simulate(), fit.tvstarma.simulate())


def test_a_season_without_rain_stays_dry():
    data = series(RAIN.values[:1826, :3], pd.date_range("2001", periods=1826))
    data = data.where(~data.time.dt.month.isin([5, 6, 7, 8, 9]), 0)
    paths = data.tvstarma.fit(transform="rain", center="seasonal", J=0).tvstarma.simulate(draws=5)
    assert (paths.sel(time=paths.time.dt.month.isin([6, 7, 8])) > 0).mean() < 0.002
    close(paths.mean() / data.mean(), 1, 0.07)


def test_a_covariate_moves_the_latent_field():
    noise = panel(5, 800, phi=[0.0])
    index = xr.DataArray(np.random.default_rng(3).normal(size=800), noise.time.coords, name="x")
    data = censored(0.8 * noise + 0.6 * index)
    index[0] = np.nan
    fit = data[:799].tvstarma.fit(transform="rain", ar=0, exog=index, J=0)
    close(fit.beta, 0.6, 0.06)
    chance = fit.tvstarma.forecast(1, exog=0 * index + 2).wet_probability.mean()
    close(chance, norm.sf((norm.isf(0.3) - 1.2) / 0.8), 0.06)


def test_the_backtest_scores_the_forecasts():
    options, data = {"transform": "rain", "J": 0}, RAIN[:310, :4]
    scores = data.tvstarma.backtest(steps=2, start="2000-10-27", refits=1, **options)
    verbs, found = data[:300].tvstarma.fit(**options).tvstarma, []
    for seen in range(300, 309):
        ahead, y = verbs.forecast(2, data[:seen]).isel(time=1), data.values[seen + 1]
        x = verbs.simulate(2, data[:seen], draws=4000, seed=seen).values[:, 1]
        crps = abs(x - y).mean(0) - abs(x - x[::-1]).mean(0) / 2
        found.append([(ahead.wet_probability - (y > 0)) ** 2, (ahead.expected - y) ** 2, crps])
    ours = scores[["brier", "mse", "crps"]].sel(forecaster="model", lead=2).mean().to_array()
    np.testing.assert_allclose(ours, np.mean(found, axis=(0, 2)), 0.03)
    assert scores.calibration_cases.sum() == scores["count"].sum()


def test_fill_beats_the_forecast_and_its_draws_rain_as_the_gaps_did():
    verbs, hidden = long_fit().tvstarma, np.random.default_rng(2).random(RAIN.shape) < 0.1
    holed, truth = RAIN.where(~hidden), RAIN.values[hidden]
    mended = verbs.fill(holed, draws=5)
    assert (mended.filled.values[~hidden] == RAIN.values[~hidden]).all()
    ours, ahead = (
        np.nanmean((x.values[hidden] - truth) ** 2) for x in (mended.filled, verbs.predict(holed))
    )
    assert ours < 0.8 * ahead
    close(mended.filled.values[hidden].mean() / truth.mean(), 1, 0.1)
    close((mended.samples.values[:, hidden] > 0).mean(), (truth > 0).mean(), 0.025)
    assert 0.9 < ((mended.lower <= RAIN) & (mended.upper >= RAIN)).values[hidden].mean() < 0.98
    xr.testing.assert_identical(
        short_fit().tvstarma.fill(SHORT.chunk(time=70)), short_fit().tvstarma.fill(SHORT)
    )


def test_outliers_finds_a_storm_on_a_dry_day_and_spares_its_neighbours():
    wrong, dry = (
        RAIN.copy(),
        np.flatnonzero((RAIN.rolling(time=3, center=True).sum() == 0).all("station")),
    )
    wrong[dry[::20], 2] = 40
    found = long_fit().tvstarma.outliers(wrong)
    assert found.suspect[dry[::20], 2].all()
    assert found.suspect.sum() - len(dry[::20]) < 0.002 * RAIN.size
    assert found.suspect[dry[::20]].sum() == len(dry[::20])


def test_fill_and_outliers_take_rain_on_data():
    assert SHORT.tvstarma.fill(transform="rain").filled.min(skipna=False) == 0
    assert SHORT.tvstarma.outliers(transform="rain").score.count() == SHORT.count()


def test_the_other_verbs_take_a_rain_fit():
    verbs = long_fit().tvstarma
    assert "latent" in str(verbs.summary())
    assert abs(verbs.acf().to_array()[0]).max() < 0.05
    ax = Figure().subplots()
    close(short_fit().tvstarma.plot.forecast(3, "S01", ax=ax).lines[0].get_ydata(), SHORT[-30:, 1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: (SHORT - 1).tvstarma.fit(transform="rain"), "value -1 at stations 'S00'"),
        (lambda: short_fit().tvstarma.predict(SHORT - 1), "value -1 at stations 'S00'"),
        (lambda: SHORT.tvstarma.fit(transform="rain", ma=1), "cannot serve ma=1"),
        (lambda: SHORT.tvstarma.fit(transform="rain", method="kalman"), "method='kalman'"),
        (lambda: SHORT.tvstarma.fit(transform="rain", method="likelihood"), "cannot serve"),
        (lambda: SHORT[:60, :1].tvstarma.fit(transform="rain"), "needs at least 30"),
        (
            lambda: short_fit().assign(phi=short_fit().phi + 2).tvstarma.predict(0 * SHORT),
            "diverges",
        ),
        (lambda: SHORT.tvstarma.select(transform="rain", ma=0), "compare models with backtest"),
        (lambda: SHORT.tvstarma.acf(transform="rain"), "Fit first"),
        (lambda: SHORT.tvstarma.regressors(transform="rain"), "Fit first"),
    ],
)
def test_what_rain_cannot_serve_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_gauges_of_few_wet_days_borrow_the_networks_shape_of_amounts():
    """Each has about 15. Amounts are exponential, so over their mean they are the rarity²."""
    rng, knots = np.random.default_rng(0), [13, 32]  # the median, and the wettest day in 55
    amounts = rng.exponential(5, (50, 300)) * (rng.random((50, 300)) < 0.3)
    ratios = fit_climate(amounts, np.ones((50, 1))).ratios[knots]
    assert np.sqrt(np.mean(np.log(ratios / RARITIES[knots, None] ** 2) ** 2)) < 0.1


@pytest.mark.filterwarnings("ignore:The stations 'S00' are mostly missing")
def test_a_gauge_that_saw_only_a_few_storms_may_still_drizzle():
    data = RAIN[:600, :4].round(1)
    data[:40, 0], data[40:, 0] = 0, np.nan
    data[[3, 11, 12, 30], 0] = [6.2, 9.0, 14.1, 7.5]
    paths = data.tvstarma.fit(transform="rain", J=0).tvstarma.simulate(draws=5, seed=0)
    amounts = paths.values[..., 0]
    assert np.mean(amounts[amounts > 0] < 5) > 0.25  # as are 63% of the others' amounts


def test_a_long_record_resolves_a_rainy_season_of_two_months():
    z = panel(3, 365 * 14, 0, phi=[0.2, 0.0])
    data = censored(z, 0.7).where(z.time.dt.month.isin([7, 8]), censored(z, 0.1))
    paths = data.tvstarma.fit(transform="rain", center="seasonal", J=0).tvstarma.simulate(draws=2)
    wet = float((paths > 0).where(z.time.dt.month.isin([6, 9])).mean())
    assert wet < 0.175  # it is 0.1 in the record, and 0.22 with three harmonics
