import geopandas
import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from support import AR, close, panel, same_curves, series

import xtvstarma as tv
from xtvstarma._format.reader import SavedFit
from xtvstarma._panel.panel import read_panel

DATA = panel(4, 200, **AR)
HOLED = DATA.where(np.arange(200)[:, None] % 37 != np.arange(4))


def stored(path, values, **attrs):
    """A file with exactly these numbers and attributes."""
    DATA.coords.to_dataset().to_netcdf(path)
    with netCDF4.Dataset(path, "a") as file:
        variable = file.createVariable("z", values.dtype, DATA.dims)
        variable.set_auto_maskandscale(False)
        variable[:] = values
        variable.setncatts(attrs)
    return path


HUNDREDTHS = (100 * HOLED).round()
PACKED = {"scale_factor": 0.01, "add_offset": 280.0}
FILES = {
    "valid_range": (HUNDREDTHS.fillna(-888), "f4", {"valid_range": np.float32([-800, 800])}),
    "valid_max": (HUNDREDTHS.fillna(888), "i2", {"valid_max": np.int16(800)}),
    "range as text": (HUNDREDTHS.fillna(-888), "f4", {"valid_range": "-800.0, 800.0"}),
    "missing value as text": (HUNDREDTHS.fillna(888), "f4", {"missing_value": "888"}),
    "packed range": (HUNDREDTHS.fillna(801), "i2", PACKED | {"valid_range": np.int16([-800, 800])}),
    "unpacked range": (HUNDREDTHS.fillna(-900), "i2", PACKED | {"valid_min": 272.0}),
    "negative scale": (
        HUNDREDTHS.fillna(801),
        "i2",
        {"scale_factor": -0.5, "valid_max": np.int16(800)},
    ),
    "packed default fill": (HUNDREDTHS.fillna(-32767), "i2", PACKED),
    "float default fill": (HUNDREDTHS.fillna(9.969209968386869e36), "f4", {}),
    "unsigned": (
        (HUNDREDTHS + 32768).fillna(65533).astype("u2"),
        "i2",
        {"_Unsigned": "true", "valid_range": np.int16([0, -6])},
    ),
}


@pytest.mark.parametrize("opening", [{}, {"decode_cf": False, "chunks": {"time": 100}}])
@pytest.mark.parametrize("name", FILES)
def test_invalid_and_unwritten_values_are_gaps(tmp_path, name, opening):
    values, dtype, attrs = FILES[name]
    path = stored(tmp_path / "a.nc", values.values.astype(dtype), **attrs)
    with xr.open_dataset(path, **opening) as ds:
        fit = ds.tvstarma.fit("z", J=0, weights=[])
    # The shock model draws values for the gaps, so a record and its negative differ by chance.
    sign = np.sign(attrs.get("scale_factor", 1))
    same_curves(fit, (sign * HUNDREDTHS).tvstarma.fit(J=0, weights=[]), 1e-5)


def test_a_packed_range_is_known_in_the_values_own_units(tmp_path):
    values, dtype, attrs = FILES["packed range"]
    ds = xr.load_dataset(stored(tmp_path / "a.nc", values.values.astype(dtype), **attrs))
    found = read_panel(ds.drop_isel(time=5))
    close(found.layout.valid_range, [272, 288])
    close(found.layout.attrs["valid_range"], [272, 288])
    assert (found.outside == HOLED.isnull()).all()
    close(SavedFit(ds.tvstarma.fit(J=0)).layout.valid_range, [272, 288])


def test_a_range_that_arithmetic_left_behind_is_not_applied():
    same_curves(DATA.assign_attrs(valid_range=[180.0, 330.0]).tvstarma.fit(), DATA.tvstarma.fit())
    with pytest.warns(tv.FitWarning, match="% of 'z' lies outside its valid range"):
        DATA.assign_attrs(valid_min=-1.0).tvstarma.fit()


def test_degrees_west_and_south():
    turned = DATA.drop_vars(["lat", "lon"]).assign_coords(
        a=("station", -DATA.lat.values, {"units": "degrees_south"}),
        b=("station", -DATA.lon.values, {"units": "degrees_W"}),
    )
    points = turned.tvstarma.fit().tvstarma.stations().geometry
    close([points.y, points.x], [DATA.lat, DATA.lon])


@pytest.mark.parametrize("position", [np.nan, -999.0, 9.96921e36])
def test_unused_station_slots(position):
    spare = DATA.reindex(station=[*DATA.station.values, "x", "y"])
    spare = spare.assign_coords(
        station=[*DATA.station.values, "", ""],
        lat=spare.lat.fillna(position).variable,
        lon=spare.lon.fillna(position).variable,
    )
    with pytest.warns(tv.FitWarning, match="2 empty"):
        fit = spare.tvstarma.fit()
    same_curves(fit, DATA.tvstarma.fit())
    close(fit.tvstarma.predict(spare), fit.fitted)


def plane(crs, x, y, **attrs):
    coords = {"time": DATA.time, "y": ("y", y, attrs), "x": ("x", x, attrs)}
    values = xr.DataArray(DATA.values.reshape(-1, 2, 2), coords, ("time", "y", "x"))
    return xr.Dataset({"z": values.assign_attrs(grid_mapping="crs"), "crs": ((), 0, crs)})


ROTATED = {
    "grid_mapping_name": "rotated_latitude_longitude",
    "grid_north_pole_latitude": 39.25,
    "grid_north_pole_longitude": -162.0,
}


@pytest.mark.parametrize(
    ("grid", "corner"),
    [
        (plane(pyproj.CRS(32632).to_cf(), [5e5, 6e5], [0, 1e5], units="m"), (0, 9)),
        (plane(pyproj.CRS(32632).to_cf(), [500, 600], [0, 100], units="km"), (0, 9)),
        (plane({"crs_wkt": pyproj.CRS(3035).to_wkt()}, [4321e3, 5e6], [321e4, 4e6]), (52, 10)),
        (plane(ROTATED, [0.0, 1], [0.0, 1], units="degrees"), (50.75, 18)),
    ],
)
def test_a_grid_mapping_gives_the_positions(grid, corner):
    fit = grid.tvstarma.fit()
    for source in (grid, fit):
        point = source.tvstarma.stations().geometry.iloc[0]
        close([point.y, point.x], corner, 1e-6)
    close(fit.tvstarma.predict(grid.z.isel(y=[1, 0])).sortby("y"), fit.fitted)


def test_kilometres_are_not_taken_for_degrees():
    km = DATA.assign_coords(lat=("station", [0, 30, 0, 0]), lon=("station", [0, 0, 60, -60]))
    km.lat.attrs["units"] = km.lon.attrs["units"] = "km"
    with pytest.raises(ValueError, match=r"projected coordinates.*to_cf"):
        km.tvstarma.weights()
    mapped = km.assign_coords(crs=((), 0, pyproj.CRS(32632).to_cf()))
    close(mapped.tvstarma.weights()[0], [0, 0.5, 0.25, 0.25], 1e-3)


def test_a_grid_needs_no_positions_for_given_weights():
    grid, w = plane({}, [0, 1], [0, 1]).z, (1 - np.eye(4)) / 3
    same_curves(grid.tvstarma.fit(weights=w), DATA.tvstarma.fit(weights=w))


def test_a_region_across_the_date_line_has_its_true_centre():
    halves = shapely.MultiPolygon([shapely.box(176, 0, 180, 2), shapely.box(-180, 0, -178, 2)])
    shapes = [
        halves,
        shapely.box(-170, 0, 174, 2),
        shapely.box(-180, 0, 180, 2),
        shapely.Point(5, 1),
    ]
    regions = ("station", geopandas.GeoSeries(shapes).to_numpy(), {"crs": "EPSG:4326"})
    data = DATA.drop_vars(["lat", "lon"]).assign_coords(shape=regions)
    close(data.tvstarma.stations().geometry.x, [179, -178, 0, 5])


def test_wrf_times_are_dates():
    wrf = DATA.drop_vars("time").rename(time="Time").to_dataset()
    wrf["Times"] = "Time", DATA.time.dt.strftime("%Y-%m-%d_%H:%M:%S").values.astype("S19")
    assert wrf.tvstarma.fit().tvstarma.forecast(1).Time == DATA.time[-1] + pd.Timedelta("1D")


@pytest.mark.parametrize("form", ["contiguous", "indexed", "incomplete"])
def test_the_advice_for_irregular_ragged_data_keeps_the_stations_apart(form):
    minutes = np.random.default_rng(0).integers(0, 300, (4, 200)).astype("m8[m]")
    times, values = DATA.time.values + minutes, DATA.values.T
    data = DATA.coords.to_dataset().drop_vars("time")
    if form == "incomplete":
        data = data.assign(z=(("station", "obs"), values), time=(("station", "obs"), times))
    else:
        data = data.assign(z=("obs", values.ravel()), time=("obs", times.ravel()))
        data["marker"] = (
            ("obs", np.arange(800) // 200, {"instance_dimension": "station"})
            if form == "indexed"
            else ("station", [200] * 4, {"sample_dimension": "obs"})
        )
    on, shape = data.z.dims, data.z.shape
    data["cycle"] = ("station", "doy"), np.zeros((4, 3))
    data["side"] = on, np.resize([b"A", b"D"], shape)
    data["mark"] = on, np.resize([0, 8], shape), {"flag_meanings": "good bad"}
    data = data.assign_coords(orbit=(on, np.arange(800).reshape(shape)))
    with pytest.raises(ValueError, match="irregular") as caught:
        data.tvstarma.fit("z")
    space = {"data": data}
    exec(str(caught.value).split("\n", 1)[1], space)
    same_curves(space["data"].tvstarma.fit("z"), DATA.tvstarma.fit())


def test_a_ragged_array_may_reserve_room():
    data = DATA.coords.to_dataset().drop_vars("time")
    data["n"] = "station", [200] * 4, {"sample_dimension": "obs"}
    data["time"] = "obs", np.r_[np.tile(DATA.time.values, 4), np.full(5, "NaT", "M8[ns]")]
    data["z"] = "obs", np.r_[DATA.values.T.ravel(), [np.nan] * 5]
    same_curves(data.tvstarma.fit(), DATA.tvstarma.fit())


def bounded(values, edges, labels):
    data = series(values, labels).to_dataset()
    data.time.attrs["bounds"] = "time_bnds"
    return data.assign(time_bnds=(("time", "nb"), np.c_[edges[:-1], edges[1:]]))


@pytest.mark.parametrize(("freq", "period"), [("MS", "year"), ("QS", "year"), ("3h", "day")])
def test_time_bounds_say_which_step_a_label_ends(tmp_path, freq, period):
    edges = xr.date_range("1990", periods=201, freq=freq, calendar="noleap", use_cftime=True)
    x = np.random.default_rng(1).standard_normal((200, 3))
    z, options = DATA.values[:, :3] + 2 * x, {"period": period, "J": 2, "center": "climatology"}
    covariate = bounded(x, edges, edges[:-1] + (edges[1:] - edges[:-1]) / 2).rename(z="x")
    ended = bounded(z, edges, edges[1:])
    ended.tvstarma.fit(exog=covariate[["x", "time_bnds"]], **options).to_netcdf(tmp_path / "a.nc")
    fit = xr.load_dataset(tmp_path / "a.nc")
    same_curves(fit, series(z, edges[:-1]).tvstarma.fit(exog=series(x, edges[:-1]), **options))
    close(fit.tvstarma.predict(ended, exog=covariate), fit.fitted)
    close(fit.tvstarma.predict(ended.z, exog=covariate), fit.fitted)
    with pytest.warns(tv.FitWarning, match="paired by their labels"):
        ended.tvstarma.fit(exog=series(x, edges[:-1]))


@pytest.mark.parametrize("units", ["degC", "0.1 m s-1"])
def test_a_fit_follows_the_conventions(tmp_path, units):
    cf_units = pytest.importorskip("cf_units")
    data = DATA.assign_attrs(units=units).copy(deep=True)
    data.lat.attrs["valid_range"] = np.float32([-90, 90])
    exog = [DATA.shift(time=n).rename(u).assign_attrs(units=u) for n, u in ((3, "K"), (4, "Pa"))]
    data.tvstarma.fit(exog=exog, ma=1, J=0).to_netcdf(tmp_path / "fit.nc")
    fit = xr.load_dataset(tmp_path / "fit.nc")
    assert fit.attrs["Conventions"].startswith("CF-")
    assert fit.lat.valid_range.tolist() == [-90, 90]
    for result in (fit, fit.tvstarma.spectrum(times=1).to_dataset()):
        for variable in result.variables.values():
            assert cf_units.Unit(variable.attrs.get("units", "1")).is_udunits()
