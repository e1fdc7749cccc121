"""Every verb's result keeps the data's metadata, and is read back rightly by netCDF4 itself."""

import inspect
import pickle
import warnings

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
import xvec  # noqa: F401
from support import AR, CORRELATED, close, panel

import xtvstarma as tv
from xtvstarma._panel.finishing import Ancestor, finished

# homogenize finds so small a record too short, and its stations too little alike.
pytestmark = pytest.mark.filterwarnings("ignore::xtvstarma.FitWarning")

STEPS = 96
VALUES = panel(6, STEPS, gaps=0.03, **AR, **CORRELATED)
CHEAP = {"J": 0, "ar": 1, "center": "mean", "transform": None, "method": "least_squares"}
NEAR = {"weights": tv.weights.Nearest(2)}
CALLS = {
    "fit": lambda data, fit: fit,
    "backtest": lambda data, fit: data.tvstarma.backtest(steps=1, refits=1, J=0),
    "regressors": lambda data, fit: data.tvstarma.regressors(J=0),
    "fill": lambda data, fit: data.tvstarma.fill(draws=2, **CHEAP, **NEAR),
    "outliers": lambda data, fit: fit.tvstarma.outliers(data),
    "homogenize": lambda data, fit: data.tvstarma.homogenize(),
    "memory": lambda data, fit: data.tvstarma.memory(max_lag=2),
    "travel": lambda data, fit: data.tvstarma.travel(),
    "weights": lambda data, fit: data.tvstarma.weights(),
    "acf": lambda data, fit: data.tvstarma.acf(max_lag=2),
    "pacf": lambda data, fit: fit.tvstarma.pacf(max_lag=2),
    "test_whiteness": lambda data, fit: fit.tvstarma.test_whiteness(),
    "bands": lambda data, fit: fit.tvstarma.bands(),
    "test_constancy": lambda data, fit: fit.tvstarma.test_constancy(),
    "decompose": lambda data, fit: fit.tvstarma.decompose(),
    "breaks": lambda data, fit: fit.tvstarma.breaks(),
    "maps": lambda data, fit: fit.tvstarma.maps(),
    "stability": lambda data, fit: fit.tvstarma.stability(),
    "spectrum": lambda data, fit: fit.tvstarma.spectrum(times=2, frequencies=3),
    "impulse_response": lambda data, fit: fit.tvstarma.impulse_response(
        fit.tvstarma.stations().index[0], steps=2
    ),
    "predict": lambda data, fit: fit.tvstarma.predict(data),
    "forecast": lambda data, fit: fit.tvstarma.forecast(2),
    "simulate": lambda data, fit: fit.tvstarma.simulate(2, draws=2),
}
NOT_XARRAY = {"select", "stations", "summary"}
TITLED = {"fit", "memory", "travel"}
LIKE_THE_DATA = ["fill", "outliers", "homogenize", "predict"]
MONTHS = xr.date_range("1990", periods=STEPS + 3, freq="MS", calendar="noleap", use_cftime=True)
GLOBAL = {
    "Conventions": "CF-1.8",
    "title": "Pressure",
    "license": "CC-BY-4.0",
    "institution": "A weather service",
    "history": "measured",
    "tracking_id": "of this file only",
    "time_coverage_end": "1998-01",
}


def archive_grid(path, **opening):
    """A packed, projected grid from a file that uses every kind of CF reference."""
    dims, x = ("time", "y", "x"), np.array([5e5, 6e5, 7e5])
    attrs = {
        "units": "Pa",
        "standard_name": "air_pressure",
        "cell_methods": "time: mean",
        "valid_range": np.int16([-32000, 32000]),
        "grid_mapping": "crs",
        "cell_measures": "area: cell_area",
        "ancillary_variables": "quality",
    }
    ds = xr.Dataset(
        {
            "p": (dims, 101000 + 300 * VALUES.values.reshape(-1, 2, 3), attrs),
            "quality": (dims, np.zeros((STEPS, 2, 3), "i1")),
            "crs": ((), 0, pyproj.CRS(32632).to_cf()),
            "cell_area": (dims[1:], np.arange(6.0).reshape(2, 3)),
            "time_bnds": (("time", "nv"), np.c_[MONTHS[:STEPS], MONTHS[1 : STEPS + 1]]),
            "x_bnds": (("x", "nv"), np.c_[x - 5e4, x + 5e4]),
        },
        {
            "time": ("time", MONTHS[1 : STEPS + 1], {"bounds": "time_bnds"}),
            "y": ("y", [5e6, 5.1e6], {"units": "m", "bounds": "never_written"}),
            "x": ("x", x, {"units": "m", "bounds": "x_bnds"}),
        },
        GLOBAL,
    )
    ds.time.encoding["units"] = "days since 1990-01-01"
    packing = {"dtype": "i2", "scale_factor": 0.1, "add_offset": 101000.0, "_FillValue": -32767}
    ds.to_netcdf(path, encoding={"p": packing})
    return xr.load_dataset(path, **opening)


def stations(times):
    ds = VALUES.assign_coords(time=times).to_dataset().assign_attrs(GLOBAL, checked=True)
    ds.station.attrs.update(cf_role="timeseries_id", note=None)
    return ds.assign_attrs(featureType="timeSeries")


def read_back(result, path):
    """Save the result, and check the file with netCDF4. Returns all its attributes by variable."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result.to_netcdf(path)
        with netCDF4.Dataset(path) as file:
            found = {name: vars(variable) for name, variable in file.variables.items()}
            for name, attrs in found.items():
                for key in ("bounds", "grid_mapping", "ancillary_variables", "coordinates"):
                    assert set(attrs.get(key, "").split()) <= set(found), (name, key)
                assert set(attrs.get("cell_measures", "").split()[1::2]) <= set(found)
            arrays = result.data_vars if isinstance(result, xr.Dataset) else {result.name: result}
            for name, array in arrays.items():
                if array.dtype.kind == "f":
                    np.testing.assert_array_equal(np.ma.filled(file[name][:], np.nan), array)
            return found | {"file": vars(file) if isinstance(result, xr.Dataset) else found[name]}


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    """The data, and its fit after a round trip through a file."""
    folder = tmp_path_factory.mktemp("grid")
    data = archive_grid(folder / "data.nc")
    data.tvstarma.fit(J=1).to_netcdf(folder / "fit.nc")
    return data, xr.load_dataset(folder / "fit.nc")


def test_no_verb_is_left_out():
    verbs = {name for name, x in vars(tv.Accessor).items() if inspect.isfunction(x)}
    assert verbs == set(CALLS) | NOT_XARRAY


@pytest.mark.parametrize("verb", CALLS)
def test_every_result_keeps_the_metadata_and_reads_back(grid, verb, tmp_path):
    before = [x.copy(deep=True) for x in grid]
    result = CALLS[verb](*grid)
    found = read_back(result, tmp_path / "result.nc")
    assert found["file"]["license"] == "CC-BY-4.0"
    assert found["file"]["institution"] == "A weather service"
    assert "tracking_id" not in found["file"]
    assert ("xtvstarma_format" in found["file"]) == (verb == "fit")
    if isinstance(result, xr.Dataset):
        assert found["file"]["history"].startswith("measured\n")
        assert found["file"]["history"].endswith(f": {verb}")
        assert found["file"]["input_title" if verb in TITLED else "title"] == "Pressure"
        for dim in {"time", "x"} & set(result.dims):
            assert found[dim]["bounds"] == f"{dim}_bnds"
    arrays = result.data_vars.values() if isinstance(result, xr.Dataset) else [result]
    for array in (array for array in arrays if {"x", "y"} <= set(array.dims)):
        assert found[array.name]["grid_mapping"] == "crs"
        assert found[array.name]["cell_measures"] == "area: cell_area"
        assert found["crs"]["grid_mapping_name"] == "transverse_mercator"
        close(array.cell_area, grid[0].cell_area)
    result.to_zarr(tmp_path / "result.zarr")
    for now, then in zip(grid, before, strict=True):
        xr.testing.assert_identical(now, then)


@pytest.mark.parametrize("opening", [{}, {"decode_coords": "all"}, {"decode_cf": False}])
def test_a_fill_is_described_as_its_data_however_that_was_opened(tmp_path, opening):
    data = archive_grid(tmp_path / "data.nc", **opening)
    found = read_back(data.tvstarma.fill("p", **CHEAP, **NEAR), tmp_path / "result.nc")
    close(found["filled"]["valid_range"], [97800, 104200], 1e-2)
    assert found["filled"]["standard_name"] == "air_pressure"
    assert (found["filled"]["grid_mapping"], found["time"]["bounds"]) == ("crs", "time_bnds")
    assert found["file"]["time_coverage_end"] == "1998-01"
    back = xr.load_dataset(tmp_path / "result.nc")
    assert (back.time_bnds.values == np.c_[MONTHS[:STEPS], MONTHS[1 : STEPS + 1]]).all()


def test_bounds_follow_the_results_own_times_and_cells(grid):
    data, fit = grid
    ahead = fit.tvstarma.forecast(2)
    assert (ahead.time_bnds.values == np.c_[MONTHS[STEPS:-1], MONTHS[STEPS + 1 :]]).all()
    assert ahead.forecast.cell_methods == "time: mean"
    assert "time_coverage_end" not in ahead.attrs
    shuffled = data.isel(time=np.r_[50:STEPS, :49], x=[2, 0, 1])
    filled = fit.tvstarma.fill(shuffled)
    assert (filled.time_bnds.values == data.time_bnds.values).all()
    close(filled.x_bnds.mean("nv"), filled.x)


def test_a_range_that_the_result_breaks_is_not_passed_on():
    data = VALUES.assign_attrs(valid_max=float(VALUES.max()))
    fit = data.tvstarma.fit(J=0)
    result = finished((data + 1).assign_attrs(data.attrs), [Ancestor.of(fit, "observed")], "fill")
    assert "valid_max" not in result.attrs
    assert fit.tvstarma.fill().filled.valid_max == data.valid_max


def test_both_the_fits_and_the_new_datas_licences_are_kept():
    fit = VALUES.assign_attrs(licence="ours").tvstarma.fit(J=0)
    assert fit.tvstarma.predict(VALUES.assign_attrs(licence="ours")).licence == "ours"
    assert fit.tvstarma.predict(VALUES.assign_attrs(licence="theirs")).licence == "theirs\nours"


def test_the_table_of_stations_keeps_the_licence(grid):
    assert grid[1].tvstarma.stations().attrs["license"] == "CC-BY-4.0"


def test_what_describes_one_result_does_not_pass_to_the_next():
    filled = stations(VALUES.time).tvstarma.fill(coverage=0.5, **CHEAP, **NEAR)
    assert filled.featureType == "timeSeries"
    table = filled.tvstarma.test_whiteness("filled")
    assert not {"coverage", "featureType"} & set(table.attrs)
    assert table.license == "CC-BY-4.0"


def with_geometry(ds):
    points = ("station", shapely.points(ds.lon, ds.lat))
    return ds.assign_coords(station=points).xvec.set_geom_indexes("station", crs=4326)


HOURS = pd.date_range("2001-03-23", periods=STEPS, freq="h", tz="Europe/Berlin")
QUARTERS = pd.period_range("1990", periods=STEPS, freq="Q")
LABELS = {
    "zoned hours": lambda: stations(HOURS),
    "zoned days": lambda: stations(pd.date_range("2001-03", periods=STEPS, tz="Asia/Tokyo")),
    "periods": lambda: stations(QUARTERS),
    "date objects": lambda: stations(VALUES.time.to_index().date),
    "stacked stations": lambda: stations(VALUES.time).set_index(station=["lat", "lon"]),
    "stacked times": lambda: (
        stations(np.arange(STEPS))
        .assign_coords(year=("time", QUARTERS.year), quarter=("time", QUARTERS.quarter))
        .set_index(time=["year", "quarter"])
    ),
    "categories": lambda: stations(VALUES.time).assign_coords(
        station=pd.CategoricalIndex(list("abcdef"))
    ),
    "geometries": lambda: with_geometry(stations(VALUES.time)),
    "a slash in a name": lambda: stations(VALUES.time).rename(station="site/id"),
}


@pytest.mark.parametrize("labels", LABELS)
def test_results_align_with_the_data_and_save_whatever_its_labels(labels, tmp_path):
    data = LABELS[labels]()
    fit = data.tvstarma.fit(J=0)
    # These verbs all label their results by one function, so two kinds of label try every verb.
    thorough = labels in ("zoned hours", "stacked stations")
    for verb in ["fit", "forecast", *LIKE_THE_DATA] if thorough else ["fit", "predict"]:
        result = CALLS[verb](data, fit)
        assert read_back(result, tmp_path / f"{verb}.nc")["file"]["license"] == "CC-BY-4.0"
        if verb in LIKE_THE_DATA:
            xr.align(result, data, join="exact")
    filled = pickle.loads(pickle.dumps(fit.tvstarma.fill(data))).isel(time=slice(90))
    close((filled.filled - data.z).fillna(0), 0)
    filled.to_zarr(tmp_path / "filled.zarr")
    filled.filled.to_netcdf(tmp_path / "filled.nc")
    for back in (xr.open_zarr(tmp_path / "filled.zarr"), xr.load_dataset(tmp_path / "filled.nc")):
        close(back.filled, filled.filled)
        assert (back.time.values == fit.time.values[:90]).all()
        assert back.time.attrs.get("time_zone") == fit.time.attrs.get("time_zone")


def test_ordinary_results_are_ordinary_xarray_objects(grid):
    assert type(CALLS["outliers"](*grid)) is xr.Dataset
    assert type(CALLS["predict"](*grid)) is xr.DataArray
