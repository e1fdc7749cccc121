import numpy as np
import pytest
import xarray as xr
from mending import planted
from support import AR, CORRELATED, panel

import xtvstarma as tv


@pytest.mark.parametrize("size", [8, 1e3, 1e7])
def test_one_gross_error_spoils_neither_its_neighbours_nor_the_model(size):
    data = panel(8, 600, gaps=0.05, **AR, **CORRELATED)
    data[299:302] = panel(8, 600, **AR, **CORRELATED)[299:302]
    wrong = data.copy()
    wrong[300, 3] += size
    sound = data.tvstarma.fit(J=0)
    for source in (sound.tvstarma.outliers(wrong), wrong.tvstarma.outliers(ar=1)):
        assert np.argwhere(source.suspect.values[295:306]).tolist() == [[5, 3]]
        assert abs(source.expected - data)[300, 3] < 1.5
        assert (
            np.corrcoef(
                *(
                    x.score[:250].fillna(0).values.ravel()
                    for x in (source, sound.tvstarma.outliers())
                )
            )[0, 1]
            > 0.97
        )


@pytest.mark.parametrize("tails", [3, 100])
def test_rate_is_the_share_of_sound_values_flagged(tails):
    data = panel(10, 6000, **AR)
    data.values = np.random.default_rng(0).standard_t(tails, data.shape)
    result = data.tvstarma.fit(J=0).tvstarma.outliers(rate=0.002)
    assert 0.001 < result.suspect.mean() < 0.004
    assert 0.9 < result.score.std() < 1.4


def test_errors_planted_in_real_temperatures_are_found(real_data):
    tmax = xr.load_dataset(real_data / "panels" / "ghcn_midwest_30.nc").tmax.astype(float)
    found, _, false = planted(tmax, 100, center="seasonal", weights=tv.weights.Learned(lags=2))
    assert found >= 0.55
    assert 0.05 <= false <= 0.15


@pytest.mark.parametrize(("share", "size"), [(0.05, 6), (0.2, 1000)])
def test_many_errors_at_one_station_do_not_hide_each_other(share, size):
    data = panel(6, 800, **AR, **CORRELATED)
    wrong = np.zeros(data.shape, dtype=bool)
    wrong[:, 1] = np.random.default_rng(0).random(800) < share
    suspect = (data + size * wrong).tvstarma.outliers(ar=1).suspect.values
    assert suspect[wrong].mean() > 0.95
    assert suspect[~wrong].mean() < 0.004


def test_a_single_new_day_of_a_persistent_field_has_standard_scores():
    data = panel(12, 900, phi=[0.9, 0.05], **CORRELATED)
    fit = data[:400].tvstarma.fit(J=0).drop_vars("observed")
    scores = [fit.tvstarma.outliers(data[t : t + 1]).score for t in range(400, 900, 25)]
    assert 0.8 < np.std(scores) < 1.2


@pytest.mark.parametrize("stations", [4, 12])
@pytest.mark.parametrize("steps", [1, 3])
def test_errors_that_share_a_time_do_not_vouch_for_each_other(stations, steps):
    data = panel(12, 600, **AR, **CORRELATED)
    wrong = np.zeros(data.shape, dtype=bool)
    wrong[300 : 300 + steps, :stations] = True
    spoilt, fit = data.where(~wrong, 20), data.tvstarma.fit(J=0).tvstarma
    for result in (spoilt.tvstarma.outliers(ar=1), fit.outliers(spoilt)):
        assert result.suspect.values[wrong].all()
        assert result.suspect.values[~wrong].mean() < 0.003
        assert abs(result.expected - data).values[wrong].max() < 5
    assert fit.outliers(spoilt[298:301]).suspect[2, :stations].all()


def test_an_extreme_that_builds_up_everywhere_is_not_flagged():
    data = panel(12, 600, phi=[0.6, 0.2], **CORRELATED)
    wave = 8 * float(data.std()) * np.exp(-(((np.arange(600) - 300) / 4) ** 2))
    assert (data - wave[:, None]).tvstarma.outliers(ar=1).suspect[290:310].sum() <= 2


def rain(wet, steps):
    z = panel(8, steps, **AR, correlation_km=1500)
    return (8 * (z - z.quantile(1 - wet)).clip(0)).round(1).drop_vars("quantile")


@pytest.mark.parametrize("wet", [0.02, 0.05])
def test_the_wet_days_of_a_desert_are_not_its_errors(wet):
    data = rain(wet, 3000)
    data[1000, 3] = 150
    with pytest.warns(tv.FitWarning, match="transform='rain'"):
        suspect = data.tvstarma.outliers(ar=1).suspect
    assert suspect[1000, 3]
    assert suspect.mean() < 0.002


def test_rain_out_of_season_and_a_day_of_deluges_are_found():
    data = rain(0.6, 2922)
    data = data.where(data.time.dt.month.isin([6, 7, 8, 9]), 0)
    wrong = np.zeros(data.shape, dtype=bool)
    wrong[[1110, 1500, 1880], 1] = wrong[930] = True
    data.values[wrong], data[930] = 30, 600
    suspect = data.tvstarma.outliers(transform="rain").suspect.values
    assert suspect[wrong].all()
    assert suspect[~wrong].mean() < 0.002
