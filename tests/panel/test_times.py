import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import AR, close, panel, same_curves, series

import xtvstarma as tv

VALUES = panel(3, 130, **AR).values
CLEAN = series(VALUES[:120], np.arange(120)).tvstarma.fit()


def dates(freq, **options):
    return xr.date_range("2000-01-01", periods=130, freq=freq, **options)


AXES = {
    "integers": np.arange(1900, 2030),
    "even numbers": np.arange(0, 260, 2),
    "seconds": dates("D").values.astype("M8[s]"),
    "nanoseconds": dates("h").values.astype("M8[ns]"),
    "noon": dates("D") + pd.Timedelta("12h"),
    "weeks": dates("W"),
    "month starts": dates("MS"),
    "month ends": dates("ME"),
    "the 15th": dates("MS") + pd.Timedelta("14D"),
    "mid-months": dates("MS") + (dates("ME") + pd.Timedelta("1D") - dates("MS")) / 2,
    "seasons": dates("QS-DEC"),
    "years": dates("YS"),
    "noleap": dates("D", calendar="noleap", use_cftime=True),
    "360_day": dates("D", calendar="360_day", use_cftime=True),
    "360_day months": dates("MS", calendar="360_day", use_cftime=True),
    "noleap month ends": dates("ME", calendar="noleap", use_cftime=True),
}


@pytest.mark.parametrize("name", AXES)
def test_regular_axes_fit_save_and_continue(name, tmp_path):
    data = series(VALUES, AXES[name])
    data[:120].tvstarma.fit().to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    same_curves(fit, CLEAN)
    assert (fit.tvstarma.forecast(10).time.values == data.time.values[120:]).all()
    close(fit.tvstarma.predict(data)[120], fit.tvstarma.forecast(1).forecast[0])


@given(st.sampled_from(sorted(AXES)), st.sets(st.integers(1, 128), min_size=1, max_size=30))
def test_absent_times_are_gaps(name, absent):
    data = series(VALUES, AXES[name])
    masked = data.copy()
    masked[sorted(absent)] = np.nan
    fit, twin = (x.tvstarma.fit(J=2) for x in (data.drop_isel(time=sorted(absent)), masked))
    same_curves(fit, twin)
    assert (fit.time.values == data.time.values).all()


@pytest.mark.parametrize(("freq", "following"), [("D", "2021-07-18"), ("h", "2021-03-24T23")])
def test_time_zones_with_summer_time(freq, following, tmp_path):
    data = series(VALUES, pd.date_range("2021-03-20", periods=130, freq=freq, tz="Europe/Paris"))
    data[:120].tvstarma.fit().to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    same_curves(fit, CLEAN)
    assert fit.tvstarma.forecast(1).time == np.datetime64(following)
    close(fit.tvstarma.predict(data)[:120], fit.fitted)


def test_dates_written_as_numbers_are_refused():
    with pytest.raises(ValueError, match="dates written as numbers"):
        series(VALUES, dates("D").strftime("%Y%m%d").astype(int)).tvstarma.fit()


def test_data_on_another_calendar_or_step_is_refused():
    verbs = series(VALUES, AXES["seconds"]).tvstarma.fit().tvstarma
    with pytest.raises(ValueError, match="convert_calendar"):
        verbs.predict(series(VALUES, AXES["noleap"]))
    with pytest.raises(ValueError, match="longer steps"):
        verbs.predict(series(VALUES, AXES["month starts"]))
    monthly = series(VALUES, AXES["month starts"]).tvstarma.fit().tvstarma
    with pytest.raises(ValueError, match="shorter steps"):
        monthly.predict(series(VALUES, AXES["seconds"]))
    with pytest.raises(ValueError, match="between the model's time steps"):
        verbs.predict(series(VALUES, AXES["nanoseconds"]))


@pytest.mark.parametrize("options", [{"period": "year", "J": 1}, {"center": "seasonal"}])
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_quarter_ends_are_the_quarters_that_they_end(options, calendar):
    starts, ends = (series(VALUES, dates(freq, calendar=calendar)) for freq in ("QS", "QE"))
    fit, twin = (x.tvstarma.fit(**options) for x in (starts, ends))
    same_curves(fit, twin)
    close(fit.center_coef, twin.center_coef)
    for one, other in ((fit, ends), (twin, starts)):
        close(one.tvstarma.predict(other), fit.fitted)


def test_a_stray_date_is_named():
    def with_first(date):
        return series(VALUES, np.r_[np.array([date], "M8[s]"), AXES["seconds"][1:]])

    with pytest.raises(ValueError, match=r"1900-01-01 lies far.*>= 2000-01-02"):
        with_first("1900-01-01").tvstarma.fit()
    with pytest.warns(tv.FitWarning, match="1999-01-01 lies far"):
        fit = with_first("1999-01-01").tvstarma.fit(J=0)
    with pytest.raises(ValueError, match="2200-01-01 lies far"):
        fit.tvstarma.predict(with_first("2200-01-01"))
    with pytest.raises(ValueError, match="spread over"):
        fit.tvstarma.predict(with_first("0001-01-01")[:5])


def test_a_series_without_a_zone_is_not_paired_with_local_time_in_silence():
    naive = series(VALUES, dates("h"))
    tokyo, utc = (naive.assign_coords(time=dates("h", tz=zone)) for zone in ("Asia/Tokyo", "UTC"))
    for one, other in ((tokyo, naive), (naive, tokyo)):
        with pytest.warns(tv.FitWarning, match="Asia/Tokyo.*taken as UTC"):
            one.tvstarma.fit().tvstarma.predict(other)
    fit = tokyo.tvstarma.fit()
    fit.tvstarma.predict(fit.fitted), fit.tvstarma.predict(utc)
    close(utc.tvstarma.fit().tvstarma.predict(naive), fit.fitted)


def test_both_remedies_for_dekads_work():
    months = pd.date_range("2000", periods=60, freq="MS")
    times = pd.DatetimeIndex([x + pd.Timedelta(days=k) for x in months for k in (0, 10, 20)])
    data = series(np.random.default_rng(0).standard_normal((180, 3)), times)
    with pytest.raises(ValueError, match=r"resample\(time='MS'\).*time=range\(180\)"):
        data.tvstarma.fit()
    assert data.resample(time="MS").mean().tvstarma.fit().sizes["time"] == 60
    assert data.assign_coords(time=range(180)).tvstarma.fit(period=36).sizes["time"] == 180


@pytest.mark.parametrize(("calendar", "fraction"), [("standard", 0.5), ("360_day", 0)])
def test_dates_written_as_numbers_are_refused_in_any_form(calendar, fraction):
    dates = xr.date_range("1981", periods=200, calendar=calendar)
    stamps = np.array(dates.strftime("%Y%m%d"), float) + fraction
    with pytest.raises(ValueError, match="dates written as numbers") as refusal:
        panel(3, 200).assign_coords(time=stamps).tvstarma.fit()
    if fraction:
        remedy = str(refusal.value).partition("with ")[2].partition(", or on")[0]
        assert eval(remedy, {"pandas": pd, "times": stamps}).equals(dates + pd.Timedelta("12h"))


@pytest.mark.parametrize("first", ["noleap", "standard"])
def test_two_calendars_in_one_record_are_refused(first):
    early = xr.date_range("2001", periods=100, freq="MS", calendar=first)
    late = xr.date_range("2009-05", periods=100, freq="MS", calendar="julian")
    with pytest.raises(ValueError, match=r"2009-05-01 is on the julian.*convert_calendar"):
        panel(3, 200).assign_coords(time=np.array([*early, *late])).tvstarma.fit()
