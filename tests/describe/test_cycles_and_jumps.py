import re
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from likelihood import DESIGNS, SEASONAL, STEPS, breaks_found, draw, fit
from support import AR, close, panel

import xtvstarma as tv
from xtvstarma._model.dynamics import fades_over_cycle
from xtvstarma._numerics.slow_noise import cycle_test


@pytest.fixture(scope="module")
def seasonal():
    return fit(draw(0, SEASONAL), cycles="year")


def test_the_parts_add_up_to_the_curve_and_each_is_tested(seasonal):
    parts = seasonal.tvstarma.decompose()
    phase = (seasonal.time.dt.dayofyear - 0.5) / seasonal.time.dt.days_in_year
    turning = parts.sel(cycle="year").drop_dims("time").interp(phase=phase.clip(0.0014, 0.9986))
    close(parts.phi_slow + turning.phi_cycle, seasonal.phi, 1e-3)
    close(parts.variance_slow * turning.variance_cycle, seasonal.variance, 1e-3)
    close(parts.phi_cycle.mean("phase"), 0)
    truth = 0.12 * np.cos(2 * np.pi * parts.phase)
    assert (abs(parts.phi_cycle - truth) < 4 * parts.phi_cycle_se)[0, :, 0, 0].all()
    chances = seasonal.tvstarma.test_constancy().pvalue
    assert chances.part.values.tolist() == ["slow", "year"]
    assert (chances[0] < 1e-4).all()
    assert (chances[1] > 0.01).all()
    assert "phi[1,0] follows the year" in str(seasonal.tvstarma.summary())


def test_a_periods_curve_is_its_mean_and_one_cycle():
    found = panel(phi=[lambda u: 0.4 + 0.3 * np.cos(40 * np.pi * u), 0.1]).tvstarma.fit(period=20)
    parts = found.tvstarma.decompose()
    turning = parts.phi_cycle[0].interp(phase=(np.arange(20) + 0.5) / 20)
    close(turning + parts.phi_slow[0], found.phi[:20], 5e-3)
    assert found.tvstarma.test_constancy().pvalue[0] < 1e-3


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
def test_predictions_carry_the_cycles_on(method):
    data = draw(0, [lambda u: 0.4 + 0.3 * np.cos(2 * np.pi * u * STEPS / 50), 0.0]).z
    found = data[:1500].tvstarma.fit(cycles=50, J=0, weights=[], center=None, method=method)
    slopes = found.tvstarma.predict(data)[1500:, 0].values / data[1499:-1, 0].values
    close(slopes[:500], found.phi[1000:, 0, 0], 1e-8)


def test_cycles_that_share_a_wave_or_alternate_are_determined():
    times = pd.date_range("2001", periods=2000, freq="12h")
    data = panel(steps=2000, phi=[lambda u: 0.3 + 0.3 * np.cos(2000 * np.pi * u), 0.0])
    found = data.assign_coords(time=times).tvstarma.fit(cycles=[4, "day"], J=0, penalty=0)
    close(found.phi[:4, 0, 0], [0, 0.6, 0, 0.6], 0.06)


@pytest.mark.parametrize("steps", [2, 3, 4, 6, 8, 12])
@pytest.mark.parametrize("start", ["00:00", "01:00"])
def test_a_short_period_gives_each_step_its_own_value(steps, start):
    data = panel(8, 2400, phi=[lambda u: 0.8 * (np.round(2400 * u) % steps == 0), 0.0])
    times = pd.date_range(f"2001-01-01 {start}", periods=2400, freq=f"{24 // steps}h")
    found = data.assign_coords(time=times).tvstarma.fit(period="day", weights=[], penalty=0)
    close(found.phi[:steps, 0, 0], 0.8 * (np.arange(steps) == steps - 1), 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cycles": "year", "period": "year"}, "exclude each other"),
        ({"cycles": "month"}, "Unknown cycles='month'"),
        ({"cycles": "day"}, "cycle of at least 2 steps"),
        ({"cycles": 7, "method": "kalman"}, "does not take cycles"),
    ],
)
def test_cycles_that_cannot_be_fitted_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        panel().tvstarma.fit(**options)


@pytest.mark.filterwarnings("ignore:The AR part is explosive")
def test_a_jump_is_dated_and_a_smooth_change_is_not_one():
    assert breaks_found(DESIGNS["jump"], 20)["within 10 steps"] >= 0.85
    assert breaks_found(DESIGNS["Group 1"], 8, method="least_squares")["any"] <= 0.25


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_several_jumps_are_found_with_their_sizes_and_save(tmp_path, calendar):
    data = draw(0, [lambda u: 0.2 + 0.4 * (u > 0.3) - 0.5 * (u > 0.7), 0.2])
    data["time"] = xr.date_range("2000", periods=STEPS, calendar=calendar)
    found = fit(data, J=0).tvstarma.breaks()
    assert found.term.values.tolist() == ["phi[1,0]"] * 2
    close(found["size"], [0.4, -0.5], 0.05)
    close(data.indexes["time"].get_indexer(found.date.values), [0.3 * STEPS, 0.7 * STEPS], 6)
    found.to_netcdf(tmp_path / "breaks.nc")
    none = panel(**AR).assign_coords(time=data.time[:400]).tvstarma.fit().tvstarma.breaks()
    assert none.sizes["step"] == 0
    none.to_netcdf(tmp_path / "none.nc")


def test_the_summary_points_from_flat_curves_to_the_likelihood_and_to_a_hidden_cycle():
    assert "method='likelihood'" in str(tv.datasets.irish_wind().tvstarma.fit().tvstarma.summary())
    data = draw(0, [lambda u: 0.4 + 0.15 * np.cos(2 * np.pi * u * STEPS / 365.25), 0.2])
    assert "cycles='year'" in str(fit(data, J=1).tvstarma.summary())


def test_whiteness_allows_for_correlations_that_come_and_go():
    chances, blank = [], panel(steps=6000, **AR)
    for rng in map(np.random.default_rng, range(40)):
        shocks, spells = rng.standard_normal(blank.shape), rng.choice([-0.2, 0.2], 300).repeat(20)
        verbs = blank.copy(data=shocks + spells[:, None] * np.roll(shocks, 1, axis=0)).tvstarma
        chances.append([verbs.test_whiteness(max_lag=2, errors=x).pvalue for x in (None, "robust")])
    serial, robust = (np.array(chances) < 0.05).mean(axis=0)
    assert serial <= 0.125 < robust


def test_a_record_of_one_season_a_year_shows_no_false_cycle():
    t, rng = np.arange(1500), np.random.default_rng(0)
    waves = np.array([f(2 * np.pi * h * t / 365) for h in (1, 2, 3) for f in (np.cos, np.sin)])
    informations = (t % 365 < 90) * rng.chisquare(4, (600, len(t)))
    scores = np.sqrt(informations) * rng.standard_normal(informations.shape)
    pvalues = [cycle_test(*x, waves, 1500 / 365)[2] for x in zip(scores, informations, strict=True)]
    assert 0.02 < np.mean(np.less(pvalues, 0.05)) < 0.075


@pytest.mark.parametrize("method", ["least_squares", "likelihood"])
@pytest.mark.parametrize(("size", "steps"), [(25, 1), (60, 1), (15, 15)])
def test_a_gross_error_is_not_a_jump(method, size, steps):
    found = []
    for data in (draw(seed, [0.5, 0.2]) for seed in range(5)):
        data.z[1000 : 1000 + steps, 3] = size * data.z.std()
        verbs = fit(data, method).tvstarma
        with warnings.catch_warnings(action="ignore", category=tv.FitWarning):
            found.append(verbs.breaks().sizes["step"] > 0)
    assert sum(found) <= 1


def test_a_jump_is_found_beside_a_gross_error_which_is_named():
    data = draw(0, DESIGNS["jump"])
    assert "outliers()" not in str(fit(data).tvstarma.summary())
    data.z[500, 3] = 60 * data.z.std()
    verbs = fit(data).tvstarma
    assert "outliers()" in str(verbs.summary())
    with pytest.warns(tv.FitWarning, match="outliers"):
        dates = verbs.breaks().date.values
    close(data.indexes["time"].get_indexer(dates), [0.62 * STEPS], 20)


def test_the_summary_speaks_only_of_seasons_that_were_seen():
    data = draw(0, [lambda u: 0.4 + 0.3 * np.cos(2 * np.pi * u * STEPS / 365.25), 0.2])
    data["time"] = pd.date_range("2000", periods=STEPS)
    summer = data.where(data.time.dt.month.isin([5, 6, 7, 8, 9]))
    with pytest.warns(tv.FitWarning, match="undetermined"):  # as the curve is, in winter
        said = str(fit(summer, cycles="year").tvstarma.summary())
    assert "phi[1,0] follows the year" in said
    assert not re.search("in (Jan|Feb|Mar|Apr|Oct|Nov|Dec)", said)


def test_a_rain_fit_is_not_pointed_to_the_likelihood():
    amounts = panel(**AR).clip(0).round(1)
    assert "likelihood" not in str(amounts.tvstarma.fit(transform="rain").tvstarma.summary())


@pytest.mark.parametrize("option", ["cycles", "period"])
def test_a_radius_above_one_for_part_of_a_cycle_is_stable(option):
    z = panel(6, 2400, phi=[0.0, 0.0])
    for t in range(1, len(z)):
        z.values[t] += (0.7 + 0.4 * np.cos(2 * np.pi * t / 12)) * z.values[t - 1]
    found = z.tvstarma.fit(weights=[], **{option: 12})
    assert found.tvstarma.stability().ar_radius.max() > 1
    assert found.stationary
    assert not fades_over_cycle(np.tile([1.2, 0.9], 50), 2)
    assert not fades_over_cycle(np.tile(np.repeat([1.1, 0.1], 20), 5), 40)


def test_the_summary_speaks_of_the_variance_only_if_it_changes():
    z = panel(6, 600, 0, **AR)
    steady, growing = (
        " ".join(str(x.tvstarma.fit(method="likelihood").tvstarma.summary()).split())
        for x in (z, z * np.geomspace(1, 2, 600)[:, None])
    )
    assert "times as large" not in steady
    assert "times as large" in growing
