import datetime
import gzip

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close, panel, same_curves

import xtvstarma as tv

DATA = panel(3, 60, gaps=0.05).round(2).assign_coords(station=["007", "012", "Zürich"])
LONG = DATA.to_dataframe().reset_index()
PLACES = LONG[["station", "lat", "lon"]].drop_duplicates().iloc[::-1]
WIDE = DATA.to_pandas()
TEXT = LONG.to_csv(index=False, lineterminator="\n")


def assert_is_the_data(ds):
    (values,) = ds.data_vars.values()
    values = values.sortby("station")
    close(values.T, DATA)
    close([values.lat, values.lon], [DATA.lat, DATA.lon], 1e-7)
    assert list(values.station) == list(DATA.station)
    assert (values.time.values == DATA.time.values).all()


def as_points(frame):
    points = geopandas.points_from_xy(frame.lon, frame.lat, crs=4326)
    return geopandas.GeoDataFrame(frame.drop(columns=["lat", "lon"]), geometry=points).to_crs(5070)


FRAMES = {
    "long": (LONG, None),
    "shuffled, without gap rows": (LONG.dropna().sample(frac=1, random_state=0), None),
    "indexed": (LONG.set_index(["station", "time"]), None),
    "date objects": (
        LONG.assign(time=[datetime.date(*t.timetuple()[:3]) for t in LONG.time]),
        None,
    ),
    "date parts": (
        LONG.assign(Year=2000, Month=LONG.time.dt.month, Day=LONG.time.dt.day).drop(columns="time"),
        None,
    ),
    "projected points": (as_points(LONG), None),
    "second table": (LONG[["time", "station", "z"]], PLACES),
    "wide": (WIDE, PLACES.set_index("station")),
    "wide, unnamed": (WIDE.rename_axis(index=None, columns=None), as_points(PLACES)),
    "a row for each station": (PLACES.join(WIDE.T, on="station"), None),
}


@pytest.mark.parametrize("name", FRAMES)
def test_frames(name):
    frame, places = FRAMES[name]
    before = frame.copy()
    ds = tv.from_table(frame, stations=places)
    assert_is_the_data(ds)
    same_curves(ds.tvstarma.fit(), DATA.tvstarma.fit(), 1e-6)
    assert frame.equals(before)


def dated(form):
    return LONG.to_csv(index=False, date_format=form).encode()


FILES = {
    "plain": TEXT.encode(),
    "gzip": gzip.compress(TEXT.encode()),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "old line ends": TEXT.replace("\n", "\r").encode(),
    "decimal commas": LONG.to_csv(
        index=False, sep=";", decimal=",", date_format="%d.%m.%Y"
    ).encode(),
    "quoted decimal commas": LONG.to_csv(index=False, decimal=",").encode(),
    "declared delimiter": ("sep=|\n" + TEXT.replace(",", "|")).encode(),
    "titles and notes": f"Rain,,,,\n# new\nUnits:,mm,,,\n\n{TEXT}\nSource: ours\n".encode(),
    "a row of units": TEXT.replace("\n", "\n,,°N,°E,mm\n", 1).encode(),
    "blank rows": TEXT.replace("\n", "\n,,,,\n\n", 5).encode(),
    "case and padding": TEXT.replace("time,station,lat,lon", "DATE ,Station ID,Lat (°N),LON")
    .replace(",", " , ")
    .encode(),
    "row numbers": LONG.to_csv().encode(),
    "other marks": LONG.to_csv(index=False, na_rep="N/A").replace(",-", ",−").encode(),
    "line breaks in cells": LONG.assign(note="two\nlines, 7").iloc[:, ::-1].to_csv().encode(),
    "a stray NUL, in a fence": f"```\n{TEXT}```\n".replace("ü", "ü\0").encode(),
    "spaces from a web page": LONG.to_string(index=False).replace("  ", "\xa0 ").encode(),
    "spaces": LONG.to_string(index=False).encode(),
    "month first": dated("%m/%d/%Y"),
    "day first": dated("%d/%m/%Y 0:00"),
    "compact": dated("%Y%m%d"),
    "slashes": dated("%Y/%m/%d"),
    "words": dated("%d %b %Y"),
}


@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(FILES[name])
    assert_is_the_data(tv.read_csv(tmp_path / "a.csv"))


def test_a_wide_file_with_a_file_of_stations(tmp_path):
    WIDE.to_csv(tmp_path / "a.csv", index_label="")
    PLACES.to_csv(tmp_path / "b.csv", sep=";", decimal=",", index=False)
    assert_is_the_data(tv.read_csv(tmp_path / "a.csv", stations=tmp_path / "b.csv"))


def test_remarks_are_left_out_with_a_warning():
    for frame, places in ((WIDE, PLACES), (LONG, None)):
        remarks = np.resize(["checked", "", "late", ""], len(frame))
        with pytest.warns(tv.FitWarning, match="'Remarks' hold text"):
            assert_is_the_data(tv.from_table(frame.assign(Remarks=remarks), stations=places))


def test_a_legacy_encoding_is_read_with_a_warning(tmp_path):
    (tmp_path / "a.csv").write_bytes(TEXT.encode("cp1252"))
    with pytest.warns(tv.FitWarning, match="'Zürich'.*encoding="):
        assert_is_the_data(tv.read_csv(tmp_path / "a.csv"))
    (tmp_path / "a.csv").write_bytes(TEXT.encode("mac-roman"))
    assert_is_the_data(tv.read_csv(tmp_path / "a.csv", encoding="mac-roman"))


@pytest.mark.parametrize(
    ("text", "message", "option", "day", "value"),
    [
        (
            "date,a\n01/02/2024,1\n02/02/2024,1",
            "line 2.*dayfirst=",
            {"dayfirst": True},
            "2024-02-01",
            1,
        ),
        (
            "date;a\n2024-01-01;1,234\n2024-01-02;5",
            "'1,234'.*decimal=",
            {"decimal": ","},
            "2024-01-01",
            1.234,
        ),
        (
            "date,a\n2024-01-01,M\n2024-01-02,5",
            "line 2.*'M'.*missing=",
            {"missing": "M"},
            "2024-01-01",
            np.nan,
        ),
        (
            "date,a\n03-Feb-24,1\n04-Feb-24,1",
            "date_format=",
            {"date_format": "%d-%b-%y"},
            "2024-02-03",
            1,
        ),
    ],
)
def test_what_is_ambiguous_is_an_error_with_a_way_out(tmp_path, text, message, option, day, value):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tv.read_csv(tmp_path / "a.csv")
    first = tv.read_csv(tmp_path / "a.csv", **option).value[0, 0]
    assert first.time == np.datetime64(day)
    close(first, value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,a\n13/01/2024,1\n01/14/2024,1", "line [23].*not a date"),
        ("date,a\n2024-02-29,1\n2024-02-30,1", "line 3.*'2024-02-30'"),
        ("date,a\n45000,1\n45001,1", "spreadsheet's day number"),
        ("date,a,b\n2024-01-01,1,2\n2024-01-02,1", "line 3, has 2 cells"),
        ("date,a,a\n2024-01-01,1,2", "'a' are duplicates"),
        ("date,id,x\n2024-01-01,a,1\n2024-01-01,a,2", "'a' has duplicate records for 2024-01-01"),
        ("date,id,lat,lon,x\n2024-01-01,a,1,1,1\n2024-01-02,a,2,1,2", "'a' move"),
        ("date,a,b\n2024-01-01,1,(2)\n2024-01-02,1,(3)", "line 2, column 'b'.*not a number"),
        ("2024-01-01,1.5\n2024-01-02,2.5\n2024-01-03,1", "no header"),
        ("date,a\n2024-01-01,1\ndate,b\n2024-01-02,2", "line 3.*second table"),
        ("", "empty"),
    ],
)
def test_faults_are_named(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        tv.read_csv(tmp_path / "a.csv")


def test_a_station_without_a_position_is_named():
    with pytest.raises(ValueError, match="lacks 'Zürich'"):
        tv.from_table(WIDE, stations=PLACES[1:])


def test_facts_about_stations_become_coordinates(tmp_path):
    frame = LONG.assign(height=LONG.lat * 2, town=LONG.station + "ville", wind=LONG.z + 1)
    ds = tv.from_table(frame)
    assert list(ds.data_vars) == ["z", "wind"]
    assert ds.town.sel(station="007") == "007ville"
    ds.to_netcdf(tmp_path / "a.nc")
    close(xr.load_dataset(tmp_path / "a.nc").height, 2 * DATA.lat)


def test_numeric_ids_are_matched_by_id_and_not_by_row():
    frame = pd.DataFrame({"time": [1, 2, 1, 2], "id": [1, 1, 0, 0], "x": [1.0, 2, 3, 4]})
    places = pd.DataFrame({"id": [1, 0], "lat": [10, 20], "lon": [0, 0]})
    assert tv.from_table(frame, stations=places).lat.sel(station=1) == 10


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("# date a\n2020-01-01 1.5\n2020-01-02 3", "2020-01-02"),
        ('"","date","a"\n"1",2020-01-01,1.5\n"2",2020-01-02,3', "2020-01-02"),
        ("id,date,hour,x\na,2020-01-01,0,1.5\na,2020-01-01,6,3", "2020-01-01T06"),
        ("id,year,doy,x\na,2020,59,1.5\na,2020,60,3", "2020-02-29"),
        (
            "id,date,variable,value\na,2020-01-01,x,1.5\na,2020-01-01,y,0\na,2020-01-02,x,3",
            "2020-01-02",
        ),
        ("time,a\n09.2020,1.5\n10.2020,3", "2020-10-01"),
        ("time,a\n2020-03-29 00:00+01:00,1.5\n2020-03-30 00:00+02:00,3", "2020-03-30"),
    ],
)
def test_other_programs_tables(tmp_path, text, second):
    (tmp_path / "a.csv").write_text(text)
    ds = tv.read_csv(tmp_path / "a.csv")
    close(next(iter(ds.values())).sel(station="a"), [1.5, 3])
    assert ds.time[1] == np.datetime64(second)


def test_a_variable_that_is_zero_throughout_stays_a_variable():
    assert list(tv.from_table(LONG.assign(snow=0))) == ["z", "snow"]
