import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xvec  # noqa: F401
from hypothesis import given
from hypothesis import strategies as st
from support import AR, close, panel, same_curves

import xtvstarma as tv

DATA = panel(6, 200, **AR)
CLEAN = DATA.tvstarma.fit()


def saved(fit, folder):
    fit.to_netcdf(folder / "fit.nc")
    reopened = xr.load_dataset(folder / "fit.nc")
    xr.testing.assert_identical(reopened, fit)
    return reopened


def cube(crs):
    points = geopandas.points_from_xy(DATA.lon, DATA.lat, crs=4326).to_crs(crs)
    plain = DATA.drop_vars(["lat", "lon", "station"]).rename(station="geometry")
    return plain.assign_coords(geometry=np.array(points)).xvec.set_geom_indexes("geometry", crs=crs)


def by_attributes():
    data = DATA.rename(lat="a", lon="b").copy(deep=True)
    data.a.attrs, data.b.attrs = {"units": "degree_N"}, {"standard_name": "longitude"}
    return data.assign_coords(latency=("station", np.arange(6.0)))


def ragged(indexed):
    table = DATA.T.to_dataframe().reset_index()
    table = table.sample(frac=1, random_state=0) if indexed else table
    ds = xr.Dataset(
        {
            "z": ("obs", table.z),
            "name": ("site", DATA.station.values, {"cf_role": "timeseries_id"}),
        },
        {
            "time": ("obs", table.time),
            "lat": ("site", DATA.lat.values),
            "lon": ("site", DATA.lon.values),
        },
    )
    if indexed:
        return ds.assign(
            owner=("obs", table.station.str[1:].astype(int), {"instance_dimension": "site"})
        )
    return ds.assign(row_size=("site", [200] * 6, {"sample_dimension": "obs"}))


TWINS = {
    "other names": lambda: DATA.rename(time="Date", station="gauge", lat="LATITUDE", lon="Lon").T,
    "CF attributes": by_attributes,
    "positions as variables": lambda: DATA.to_dataset().reset_coords(),
    "positions along time": lambda: DATA.assign_coords(lat=DATA.lat.broadcast_like(DATA)),
    "size-1 dimensions": lambda: DATA.expand_dims(height=[2.0], member=1),
    "no ids": lambda: DATA.drop_vars("station"),
    "padded bytes": lambda: DATA.assign_coords(station=[f"00{i} ".encode() for i in range(6)]),
    "numeric ids": lambda: DATA.assign_coords(station=[50, 4, 3, 20, 1, 0]),
    "accents": lambda: DATA.assign_coords(station=list("éñøßČ東")),
    "xvec": lambda: cube(4326),
    "projected xvec": lambda: cube(5070),
    "contiguous ragged": lambda: ragged(False),
    "indexed ragged": lambda: ragged(True),
    "odd attributes": lambda: DATA.assign_coords(
        lat=DATA.lat.assign_attrs(a=None, b={"c": 1}, d=True)
    ),
    "undecoded": lambda: (DATA * 2).assign_attrs(scale_factor=0.5),
}


@pytest.mark.parametrize("name", TWINS)
def test_each_layout_gives_the_clean_fit_and_saves(name, tmp_path):
    data = TWINS[name]()
    fit = saved(data.tvstarma.fit(), tmp_path)
    same_curves(fit, CLEAN, 1e-7)
    close(np.sort(fit.tvstarma.predict(data), axis=None), np.sort(CLEAN.fitted, axis=None), 1e-7)
    close(
        fit.tvstarma.forecast(1, data).forecast.squeeze(),
        CLEAN.tvstarma.forecast(1).forecast[0],
        1e-7,
    )


@given(st.permutations(range(6)), st.randoms(), st.booleans(), st.sampled_from(["site", "x", "j"]))
def test_any_order_of_stations_times_and_dimensions(stations, random, flip, dim):
    times = random.sample(range(200), 200)
    data = DATA.isel(station=list(stations), time=times).rename(station=dim)
    fit = (data.T if flip else data).tvstarma.fit()
    same_curves(fit, CLEAN)
    assert fit.residual.dims == (data.T if flip else data).dims
    close(fit.residual.sortby(dim).transpose("time", dim), CLEAN.residual)


def grid():
    values = np.random.default_rng(0).standard_normal((120, 3, 4)).cumsum(axis=0) % 5
    values[:, 0, :2] = np.nan
    coords = {
        "time": pd.date_range("2000", periods=120),
        "lat": [50.0, 51, 52],
        "lon": [1.0, 2, 3, 4],
    }
    return xr.DataArray(values, coords, name="z")


def curvilinear():
    lat, lon = (x.rename(lat="j", lon="i").variable for x in xr.broadcast(grid().lat, grid().lon))
    return (
        grid()
        .drop_vars(["lat", "lon"])
        .rename(lat="j", lon="i")
        .assign_coords(nav_lat=lat, nav_lon=lon)
    )


@pytest.mark.parametrize(
    "make",
    [
        grid,
        curvilinear,
        lambda: grid().transpose("lon", "time", "lat"),
        lambda: grid().stack(cell=["lat", "lon"]),
    ],
)
def test_grids_come_back_as_they_went_in(make, tmp_path):
    data = make()
    with pytest.warns(tv.FitWarning, match="2 empty"):
        fit = saved(data.tvstarma.fit(), tmp_path)
    cells = grid().stack(cell=["lat", "lon"]).reset_index("cell").dropna("cell")
    same_curves(fit, cells.tvstarma.fit())
    verbs = fit.tvstarma
    for result in (fit.fitted, fit.residual, verbs.forecast(2).forecast, verbs.predict(data)):
        assert result.dims == data.dims
        assert (result.isel(time=-1).isnull().values == data.isel(time=-1).isnull().values).all()
    place = {"nav_lat": 51.1, "nav_lon": 3} if "j" in data.dims else {"lat": 51.1, "lon": 3}
    assert verbs.impulse_response(place)[0].sum() == 1


@pytest.mark.parametrize("dtype", ["int16", "uint8", "float32"])
def test_narrow_types_are_fitted_in_double_precision(dtype):
    data = (DATA * 20 + 128).round().astype(dtype)
    same_curves(data.tvstarma.fit(), data.astype(float).tvstarma.fit())


def test_packing_does_not_leak_into_the_results(tmp_path):
    packing = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -9999}
    DATA.to_netcdf(tmp_path / "packed.nc", encoding={"z": packing})
    fit = xr.load_dataset(tmp_path / "packed.nc").tvstarma.fit()
    assert saved(fit, tmp_path).fitted.dtype == float


def test_unusable_stations_are_left_out_and_named_once():
    spare = DATA.isel(station=[0, 1, 2]).assign_coords(station=["empty", "sparse", "flat"]).copy()
    spare[:, 0], spare[3:, 1], spare[:, 2] = np.nan, np.nan, 4.0
    spec = tv.weights.InverseDistance(k=2)
    with pytest.warns(tv.FitWarning, match="'empty'.*'sparse'.*'flat'") as caught:
        fit = xr.concat([spare, DATA], "station").tvstarma.fit(weights=spec)
    assert len(caught) == 1
    same_curves(fit, DATA.tvstarma.fit(weights=spec))
    assert fit.used.values.tolist() == [False] * 3 + [True] * 6


@pytest.mark.parametrize("options", [{}, {"ma": 1}, {"ma": 1, "method": "kalman", "J": 1}])
def test_late_starts_early_ends_and_missing_days(options):
    data = panel(8, 1500, **AR)
    data[:700, 0] = data[900:, 1] = data[300:310] = np.nan
    fit = data.tvstarma.fit(**options)
    close(fit.phi.mean("time")[0], [0.5, 0.2], 0.07)
    assert fit.nobs == data[1:].count()
    assert np.isfinite(fit.tvstarma.forecast(2).to_array()).all()


@pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")
@pytest.mark.parametrize(
    ("name", "var", "following"),
    [
        ("netcdf/climdiv_prcp.nc", None, "2020-01-01"),
        ("netcdf/ahccd_1950-2013.nc", "tasmax", "2014-01-01"),
        ("netcdf/bcsd_obs_1999.nc", "pr", "2000-01-31"),
        ("panels/ghcn_midwest_all.nc", "prcp", "2009-12-31"),
    ],
)
def test_real_files_fit_save_and_forecast(real_data, tmp_path, name, var, following):
    with xr.open_dataset(real_data / name) as data:
        fit = saved(data.tvstarma.fit(var), tmp_path)
    ahead = fit.tvstarma.forecast(1)
    assert ahead.time.dt.strftime("%Y-%m-%d").item() == following
    assert ahead.forecast.count() == fit.used.sum()
    assert 0 < fit.mse < fit.fitted.var() + fit.residual.var()


def test_predictions_carry_the_datas_own_labels():
    zoned = DATA.assign_coords(time=pd.date_range("2020", periods=200, tz="Europe/Dublin"))
    for data in (zoned, cube(5070), TWINS["padded bytes"]()):
        close(data - data.tvstarma.fit().tvstarma.predict(data), CLEAN.residual, 1e-7)


def test_a_partial_record_borrows_the_networks_trend_and_seasons():
    data = panel(8, 3652, **AR)
    climate = 5 * np.arange(3653) / 3652 - 10 * np.cos(2 * np.pi * np.arange(3653) / 365.25)
    data += climate[:-1, None]
    data[60:, 0] = data[~data.time.dt.month.isin([6, 7, 8]), 1] = np.nan
    ahead = data.tvstarma.fit(center="seasonal", trend=True).tvstarma.forecast(1).forecast
    close(ahead[0, :2], climate[-1], 1.5)


def test_a_station_coordinate_with_a_time_zone():
    opened = pd.date_range("1990-07-01", periods=4, tz="Europe/Dublin")
    fit = panel(4, 100).assign_coords(opened=("station", opened)).tvstarma.fit(J=0)
    assert pd.DatetimeIndex(fit.opened.values).year.tolist() == [1990] * 4
