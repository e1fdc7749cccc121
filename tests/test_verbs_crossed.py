"""Each verb with each method, layout and calendar, on a fit that was saved and reopened."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from support import AR, CORRELATED, close, panel

import xtvstarma as tv

STEPS = 240
LIKELIHOOD = {"method": "likelihood", "J": 2}
DATA = panel(6, STEPS, gaps=0.05, **AR, **CORRELATED)
COVARIATE = panel(6, STEPS + 2, seed=1).rename("x")
METHODS = {
    "least_squares": {"cycles": 3, "penalty": 0, "J": 1},
    "arma": {"ma": 1, "period": 12, "J": 2},
    "likelihood_arma": LIKELIHOOD | {"ma": 1, "errors": "robust"},
    "likelihood_cycles": LIKELIHOOD | {"J": 0, "cycles": [7, 12], "exog": COVARIATE},
    "no_ar": LIKELIHOOD | {"ar": 0, "exog": COVARIATE},
    "learned": LIKELIHOOD | {"weights": tv.weights.Learned(3, lags=2, far=1)},
    "kalman": {"method": "kalman", "ma": 1, "J": 1},
    "rain": {"transform": "rain", "J": 1},
}


def dated(freq, **calendar):
    return DATA.assign_coords(time=xr.date_range("2000", periods=STEPS, freq=freq, **calendar))


def curvilinear():
    lat, lon = (DATA[name].values.reshape(2, 3) for name in ("lat", "lon"))
    coords = {"time": DATA.time, "lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    grid = xr.DataArray(DATA.values.reshape(-1, 2, 3), coords, ("time", "y", "x"), "z")
    return grid.transpose("y", "time", "x")


SEASONS = {"center": "climatology", "cycles": "year"}
FORMS = {
    "station_first_float32": (DATA.T.astype("float32"), {}),
    "curvilinear": (curvilinear(), {}),
    "one_station": (DATA[:, :1], {}),
    "given_matrix": (DATA.drop_vars(["lat", "lon"]), {"weights": (1 - np.eye(6)) / 5}),
    "integers": ((10 * DATA.fillna(0)).astype("int16"), {}),
    "lazy": (DATA.chunk(time=100), {}),
    "monthly": (dated("ME"), SEASONS),
    "360_day": (dated("MS", calendar="360_day", use_cftime=True), SEASONS),
    "hourly": (dated("h"), {"center": "climatology", "cycles": "day"}),
    "numbers": (DATA.assign_coords(time=np.arange(STEPS) / 2), {"cycles": 12}),
    "absent_times": (DATA.drop_isel(time=[5, 6, 100]), {}),
}


def check_fill(result, data):
    assert result.filled.dims == data.dims
    assert (result.filled.chunks is None) == (data.chunks is None)
    result = result.compute()
    close(result.filled.where(~result.was_missing).sel(time=data.time), data, 0)
    assert (result.lower <= result.upper).all()
    assert result.samples.notnull().all()


def check_verbs(data, options, folder):
    before, exog = data.copy(deep=True), {k: v for k, v in options.items() if k == "exog"}
    data.tvstarma.fit(**options).to_netcdf(folder / "fit.nc")
    fit = xr.load_dataset(folder / "fit.nc").tvstarma
    check_fill(mended := fit.fill(data, draws=2, **exog), data)
    close(fit.fill(**exog).filled.transpose(*data.dims), mended.filled, 1e-5)
    scored, jumps = fit.outliers(**exog), fit.breaks(1e-4)
    assert 0.6 < scored.score.std() < 1.3
    assert not jumps.sizes["step"]
    assert (fit.test_constancy().pvalue > 1e-4).all()
    assert 0 <= fit.test_whiteness().pvalue.min() <= 1
    assert "Standard errors" in str(fit.summary())
    complete = [fit.decompose(), fit.bands(simultaneous=True), fit.forecast(2, **exog)]
    assert all(x.notnull().any() for result in complete for x in result.values())
    for result in (mended, scored, jumps, *complete):
        result.to_netcdf(folder / "result.nc")
    xr.testing.assert_identical(data, before)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_answers_every_verb(name, tmp_path):
    data = (8 * DATA.clip(min=0) ** 1.5).round(1) if name == "rain" else DATA
    check_verbs(data, METHODS[name], tmp_path)


@pytest.mark.parametrize("name", FORMS)
def test_every_layout_and_calendar_answers_every_verb(name, tmp_path):
    data, options = FORMS[name]
    check_verbs(data, LIKELIHOOD | options, tmp_path)
    check_fill(data.tvstarma.fill(draws=2, ar=1, **options), data)


@pytest.mark.parametrize("name", ["suspect", "was_missing"])
def test_a_flag_beside_the_data_does_not_make_it_a_result(name):
    plot = xr.Dataset({"z": DATA, name: DATA.isnull()}).tvstarma.plot
    assert plot.fill("S01", var="z", ar=1).get_title("left") == "Station S01"
    assert f"of {int(DATA.count()):,} values" in plot.outliers(var="z", ar=1).get_title("left")
    plt.close("all")
