import re

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import AR, close, panel

import xtvstarma as tv
from xtvstarma._panel.census import take_census
from xtvstarma._panel.screening import check_values

Z = panel(4, 200, **AR)
RAIN = (20 * Z.clip(min=0) ** 2).round()
SOME = xr.DataArray(np.arange(200) % 17 == 0, dims="time")


def floored(data):
    return bool(data.tvstarma.fit(J=0).tvstarma.forecast(1, coverage=0.999).lower.min() >= 0)


@pytest.mark.parametrize("chunks", [None, {"time": 70}])
@pytest.mark.parametrize(
    ("data", "code"),
    [
        (RAIN, -1),
        (RAIN / 10, -0.1),
        (RAIN / 10, -9),
        (RAIN / 10, 997),
        (RAIN / 10, 999.8),
        (Z, -888),
    ],
)
def test_a_code_is_named_and_the_remedy_works(data, code, chunks):
    coded = data.where(~SOME, code)
    with pytest.warns(tv.FitWarning, match=f"value {code} at.*like a code") as caught:
        (coded.chunk(chunks) if chunks else coded).tvstarma.fit()
    remedy = re.search(r"data\.where\(.*\)", str(caught[0].message)).group()
    close(eval(remedy, {"data": coded}), data.where(~SOME))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("code", [-6999, -7999, 32700, 32766, 9.999e20])
def test_the_codes_of_loggers_and_of_grib_are_named(code):
    with pytest.raises((ValueError, tv.FitWarning), match=re.escape(f"value {code:g} at")):
        Z.where(~SOME, code).tvstarma.fit()


@given(st.floats(-3, 1100), st.floats(0.5, 300), st.sampled_from([0, 1]), st.integers(0, 99))
def test_rounded_weather_raises_no_alarm(mean, spread, digits, seed):
    noise = np.random.default_rng(seed).standard_normal((300, 3))
    for values in (mean + spread * noise, spread * (noise + 2.5), spread * noise.clip(0) ** 2):
        check_values(take_census(values.round(digits), np.empty((300, 0)), None), "z", None, list)


def test_real_panels_raise_no_alarm(real_data):
    for path in (real_data / "panels").glob("*.nc"):
        for name, data in xr.load_dataset(path).items():
            if data.ndim == 2 and data.dtype.kind == "f":
                values = data.transpose("time", ...).values[:, :30]
                for part in np.array_split(values, 40):
                    check_values(
                        take_census(part, np.empty((len(part), 0)), None), name, None, list
                    )


def test_the_floor_at_zero_comes_from_evidence_and_not_from_a_name():
    positive = np.exp(Z)
    assert not floored(positive.rename("t2m_train").assign_attrs(long_name="Snowdon rain gauge"))
    assert not floored(positive - positive.min())
    assert not floored(RAIN.assign_attrs(units="degC"))
    assert not floored(positive.assign_attrs(units="m/s", standard_name="eastward_wind"))
    assert floored(RAIN)
    assert floored(positive.assign_attrs(units="mm/day"))
    assert floored(positive.assign_attrs(standard_name="wind_speed"))
    with pytest.warns(tv.FitWarning, match="took it for an amount"):
        RAIN.tvstarma.fit().tvstarma.predict(30 * Z)


@pytest.mark.parametrize(
    "direction",
    [
        (15 * Z % 360).assign_attrs(units="degrees"),
        (15 * Z % 360).assign_attrs(units="1", standard_name="wind_from_direction"),
        (15 * Z % 360).assign_attrs(units="degT"),
        (15 * Z % 360).drop_attrs(),
        (Z % (2 * np.pi) - np.pi).assign_attrs(units="rad"),
    ],
)
def test_a_direction_is_warned_of(direction):
    with pytest.warns(tv.FitWarning, match="looks like a direction"):
        direction.tvstarma.fit()
    (10 * Z + 50).assign_attrs(units="degrees").tvstarma.fit()


def test_a_record_flood_that_equals_a_fill_value_is_not_refused():
    flow = np.exp(panel(4, 200, 0, **AR))
    flow = (700 * flow / flow.max()).round()
    flow[100, 1] = 999
    assert flow.tvstarma.fit(J=0).residual[100, 1] > 500


@pytest.mark.filterwarnings("ignore:The anomalies still hold")
@pytest.mark.parametrize("steps_per_day", [24, 8])
def test_running_totals_of_rain_are_named(steps_per_day):
    rain = np.maximum(panel(4, 60 * steps_per_day, phi=0.7) - 0.5, 0)
    days = rain.values.reshape(60, steps_per_day, 4)
    jitter = 1e-7 * np.random.default_rng(0).standard_normal(rain.shape)
    with pytest.warns(tv.FitWarning, match="running total"):
        rain.copy(data=days.cumsum(axis=1).reshape(rain.shape) + jitter).tvstarma.fit(J=0)
    snow = np.maximum(5 * panel(4, 1000, phi=0.95), 0).round(-1)
    for sound in (rain, snow, (snow > 0).astype(float)):
        sound.tvstarma.fit(J=0)
