import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from support import AR, close, panel, series

import xtvstarma as tv

Z = panel(4, 200, **AR)
X = panel(4, 200, seed=1, **AR).rename("x")
DATA = xr.Dataset({"z": Z + 3 * X.shift(time=1, fill_value=0), "x": X})
EARLY, LATE = DATA.isel(time=slice(150)), DATA.isel(time=slice(150, None))


@pytest.mark.parametrize(
    ("fitted", "given", "factor", "offset"),
    [
        ("degC", "K", 1, 273.15),
        ("C", "deg F", 1.8, 32),
        ("0.1 degC", "kelvin", 0.1, 273.15),
        ("K", "degC", 1, 0),  # values near zero kelvin are differences
        ("mm/day", "kg m-2 s-1", 1 / 86400, 0),
        ("mm", "mm day-1", 1, 0),
        ("mm", "kg m-2 s-1", 1 / 86400, 0),
        ("mm/h", "m of water equivalent", 0.024, 0),
        ("m/s", "ms-1", 1, 0),
        ("tenths of mm", "inches", 1 / 254, 0),
        ("knots", "mph", 1852 / 1609.344, 0),
        ("mb", "Pa", 100, 0),
        ("Widgets", "widgets", 1, 0),
    ],
)
def test_other_units_are_converted(fitted, given, factor, offset):
    fit = Z.assign_attrs(units=fitted).tvstarma.fit(J=0)
    other = (Z * factor + offset).assign_attrs(units=given)
    if offset:
        with pytest.warns(tv.FitWarning, match="wrong for anomalies"):
            close((fit.tvstarma.predict(other) - offset) / factor, fit.fitted)
        anomaly = (other - offset).assign_attrs(
            units=given, units_metadata="temperature: difference"
        )
        close(fit.tvstarma.predict(anomaly) / factor, fit.fitted)
        other.attrs["units_metadata"] = "temperature: on_scale"
    predicted = fit.tvstarma.predict(other)
    assert predicted.units == given
    close((predicted - offset) / factor, fit.fitted)
    close(fit.tvstarma.forecast(1, other).forecast, fit.tvstarma.forecast(1).forecast)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [*(("m/s", x) for x in ("K", "s/m", "m", "widgets")), ("ppb", "ug m-3"), ("g m-3", "g/kg")],
)
def test_units_of_another_kind_are_refused(ours, theirs):
    fit = Z.assign_attrs(units=ours).tvstarma.fit(J=0)
    with pytest.raises(ValueError, match=f"'{theirs}', which cannot be converted to the '{ours}'"):
        fit.tvstarma.predict(Z.assign_attrs(units=theirs))


def test_a_months_total_is_a_rate_per_month_but_not_per_day():
    data = Z.assign_coords(time=pd.date_range("1990", periods=200, freq="MS"))
    fit = data.assign_attrs(units="mm").tvstarma.fit(J=0)
    close(fit.tvstarma.predict((data / 10).assign_attrs(units="cm/month")), fit.fitted / 10)
    with pytest.raises(ValueError, match="cannot be converted"):
        fit.tvstarma.predict(data.assign_attrs(units="mm/day"))


def test_undeclared_units_are_noticed_where_the_values_show_them():
    with pytest.warns(tv.FitWarning, match="in the same units"):
        Z.tvstarma.fit(J=0).tvstarma.predict(Z + 273.15)


def test_pint_quantities_and_covariates_are_converted():
    quantity = pint.UnitRegistry().Quantity
    z, x = Z.copy(data=quantity(Z.values, "degC")), X.copy(data=quantity(X.values, "m/s**2"))
    fit = z.tvstarma.fit(exog=x)
    assert fit.fitted.units == "degC"
    z, x = z.copy(data=z.data.to("K")), x.copy(data=x.data.to("km/h**2"))
    close(fit.tvstarma.predict(z, exog=x), fit.fitted + 273.15)


@pytest.mark.parametrize("fitted", [DATA, DATA.z, DATA.chunk(time=60)])
@pytest.mark.parametrize("change", [lambda x: x.shift(time=1), np.exp])
def test_a_changed_covariate_is_not_replaced_by_its_namesake(fitted, change):
    fit = fitted.tvstarma.fit("z", exog=change(X), J=0)
    with pytest.raises(ValueError, match="'x' that was fitted differs"):
        fit.tvstarma.predict(DATA)
    close(fit.tvstarma.predict(DATA.assign(x=change(X))), fit.fitted)
    holed = fit.tvstarma.predict(DATA, exog=change(X).where(X.time != X.time[100]))
    assert holed[100].isnull().all()
    close(holed[:100], fit.fitted[:100])


def test_the_target_does_not_leak_through_its_own_lag():
    fit = Z.tvstarma.fit(exog=Z.shift(time=3), J=0)
    with pytest.raises(ValueError, match="'z' that was fitted differs"):
        fit.tvstarma.predict(Z)


def test_a_namesake_at_other_times_is_trusted_as_far_as_the_fit_can_tell():
    expected = EARLY.tvstarma.fit(exog="x").tvstarma.predict(LATE)
    close(EARLY.tvstarma.fit(exog=X).tvstarma.predict(LATE), expected)
    close(EARLY.tvstarma.fit(exog={"wind": "x"}).tvstarma.predict(LATE), expected)
    with pytest.warns(tv.FitWarning, match="apart from its data"):
        close(EARLY.z.tvstarma.fit(exog=X).tvstarma.predict(LATE), expected)
    with pytest.raises(ValueError, match="differs"):
        EARLY.tvstarma.fit(exog=X.shift(time=1)).tvstarma.predict(LATE)


def test_another_variable_is_not_taken_for_the_covariate_in_silence():
    verbs = EARLY.tvstarma.fit(exog="x").tvstarma
    with pytest.warns(tv.FitWarning, match="'w' was taken for it"):
        verbs.forecast(1, exog=X.rename("w"))
    verbs.forecast(1, exog={"x": X.rename("w")})


def test_a_grid_is_matched_in_single_precision_and_any_order():
    coords = {"time": Z.time, "lat": [49.35835, 49.316683], "lon": [235.23335, 359.99999]}
    grid = xr.DataArray(Z.values.reshape(-1, 2, 2), coords, list(coords))
    fit = grid.tvstarma.fit()
    single = grid.assign_coords(lat=grid.lat.astype("f4"), lon=grid.lon.astype("f4"))
    close(fit.tvstarma.predict(single[:, ::-1].T).T[:, ::-1], fit.fitted)
    with pytest.raises(ValueError, match="lacks the model's stations"):
        fit.tvstarma.predict(grid.assign_coords(lat=grid.lat + 0.01))


def test_stations_that_reindex_adds_are_gaps():
    fit = Z.tvstarma.fit()
    added = Z[:, :3].reindex(station=fit.station)
    close(fit.tvstarma.predict(added), fit.tvstarma.predict(Z.where(Z.station != "S03")))


def test_data_without_times_is_not_placed_in_silence():
    data = (Z + 0.1 * np.arange(200)[:, None]).drop_vars("time")
    verbs = data.tvstarma.fit(trend=True).tvstarma
    expected = verbs.forecast(2).forecast
    close(verbs.forecast(2, data).forecast, expected)
    with pytest.warns(tv.FitWarning, match="no time coordinate"):
        verbs.forecast(2, data[150:])
    close(verbs.forecast(2, data[150:].assign_coords(time=150 + np.arange(50))).forecast, expected)
    with pytest.raises(ValueError, match="no time coordinate"):
        Z.assign_coords(time=1800 + np.arange(200)).tvstarma.fit().tvstarma.predict(data)


HOURS = pd.date_range("2001-03-20", periods=200, freq="h", tz="Europe/Berlin")
DAYS = pd.date_range("2001-03-20", periods=200, tz="Europe/Berlin")
MONTHS = pd.date_range("1990", periods=200, freq="MS")


@pytest.mark.parametrize(
    ("fitted", "given"),
    [
        (HOURS, HOURS),
        (DAYS, DAYS),
        (MONTHS, MONTHS + pd.offsets.MonthEnd()),
        (MONTHS, MONTHS.to_period()),
    ],
)
@pytest.mark.parametrize("rows", [np.r_[:50, 51:200], np.arange(200)[::-1]])
def test_a_prediction_has_the_datas_own_times(fitted, given, rows):
    fit = series(Z.values[:, :3], fitted).tvstarma.fit(J=0)
    predicted = fit.tvstarma.predict(series(Z.values[:, :3], given)[rows])
    assert predicted.indexes["time"].equals(given)
    close(predicted[:50], fit.fitted[:50])


def test_slips_in_the_covariates_are_named():
    fit = DATA.tvstarma.fit("z", exog="x").tvstarma
    with pytest.warns(tv.FitWarning, match="one station's values"):
        one = fit.predict(DATA.z, exog=X.sel(station="S01"))
    close(fit.predict(DATA.z, exog=X.sel(station="S01", drop=True)), one)
    with pytest.warns(tv.FitWarning, match="exog has 'X'"):
        fit.predict(DATA, exog={"X": X + 1})
    for itself in ("z", DATA.z):
        with pytest.raises(ValueError, match="predict itself"):
            DATA.tvstarma.fit("z", exog=itself)


def test_minima_do_not_pass_for_maxima():
    fit = Z.assign_attrs(cell_methods="time: maximum").tvstarma.fit(J=0).tvstarma
    fit.predict(Z.rename("tx").assign_attrs(cell_methods="area: point time: maximum within days"))
    with pytest.warns(tv.FitWarning, match="this data is 'time: minimum'"):
        fit.predict(Z.rename("tn").assign_attrs(cell_methods="time: minimum"))


def test_a_forecast_starts_from_one_selected_time():
    fit = Z.tvstarma.fit(J=0).tvstarma
    close(fit.forecast(2, Z.isel(time=-1)).forecast, fit.forecast(2).forecast)
