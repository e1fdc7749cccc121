import gzip
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import close

import xtvstarma as tv
from xtvstarma._numerics import progress

PLACES = pd.DataFrame(
    {"id": ["00901", "00902", "00010"], "lat": [50.0, 51, 52], "lon": [8.0, 9, 10]}
)


def rows(year, *values, header="date,x", lead=""):
    lines = (f"{lead}{year}-01-{13 + i},{value}\n" for i, value in enumerate(values))
    return f"{header}\n{''.join(lines)}"


def series(ds, name="x"):
    return {str(x.station.item()): x.dropna("time").values.tolist() for x in ds[name]}


def test_a_folder_a_pattern_a_list_and_an_archive_agree(write, tmp_path):
    paths = [
        write(rows(2020, 1, 2), "in/hill.csv"),
        write(gzip.compress(rows(2020, 3, 4, 5).encode()), "in/shore.csv.gz"),
    ]
    write("Not a table", "in/.hidden")
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for path in paths:
            archive.write(path, path.name)
    ds = tv.read_csv(tmp_path / "in")
    assert series(ds) == {"hill": [1, 2], "shore": [3, 4, 5]}
    for source in (f"{tmp_path}/**/*.csv*", paths, iter(paths), tmp_path / "all.zip"):
        xr.testing.assert_identical(tv.read_csv(source), ds)


@pytest.mark.parametrize(
    ("name", "ids"),
    [
        ("{id}-77-{year}.csv", ["901-77", "902-77"]),
        ("{year}/{id}.csv", ["901", "902"]),
        ("{id}/{year}.csv", ["901", "902"]),
        ("{id}/data_{year}.csv", ["901", "902"]),
        ("x_{id}_{year}0101_{year}1231.txt", ["901", "902"]),
        ("P10_{id}_01-01-{year}.csv", ["P10_901", "P10_902"]),
        ("{id}data_{year}.txt", ["901data", "902data"]),
        ("dly{id}_{year}-01.csv", ["dly901", "dly902"]),
    ],
)
def test_files_of_one_station_join_in_time(write, tmp_path, name, ids):
    for station in (901, 902):
        for year in (2021, 2020):
            write(rows(year, station, year), name.format(id=station, year=year))
    expected = [[station, 2020, station, 2021] for station in (901, 902)]
    ds = tv.read_csv(f"{tmp_path}/**/*")
    assert series(ds) == dict(zip(ids, expected, strict=True))
    located = tv.read_csv(f"{tmp_path}/**/*", stations=PLACES)
    assert series(located) == dict(zip(["00901", "00902"], expected, strict=True))
    close(located.lat, [50, 51])


def test_an_id_that_looks_like_a_year_is_kept(write, tmp_path):
    for station in (2016, 2020):
        write(f"date,x\n2010-01-01,1\n2020-12-31,{station}\n", f"{station}.csv")
    assert series(tv.read_csv(tmp_path)) == {"2016": [1, 2016], "2020": [1, 2020]}


def test_a_file_for_each_variable(write, tmp_path):
    for station, name in [(901, "TG"), (901, "RR"), (902, "TG")]:
        write(rows(2020, station, len(name), header=f"date,{name}"), f"{name}_{station}.csv")
    ds = tv.read_csv(tmp_path)
    assert series(ds, "TG") == {"901": [901, 2], "902": [902, 2]}
    assert series(ds, "RR") == {"901": [901, 2], "902": []}


def test_ids_are_padded_differently_in_each_file(write, tmp_path):
    write(rows(2020, 1, 2, header="station,date,x", lead="0901,"), "old.csv")
    write(rows(2021, 3, 4, header="STATION;DATE;X", lead="901,").replace(",", ";"), "recent.csv")
    ds = tv.read_csv(tmp_path, "x", stations=PLACES)
    assert series(ds) == {"0901": [1, 2, 3, 4]}
    assert ds.lat == 50


def test_ids_that_one_file_keeps_apart_stay_apart(write):
    path = write("date,007,7\n2020-01-01,1,2\n")
    places = pd.DataFrame({"id": ["7", "007"], "lat": [1, 2], "lon": [0, 0]})
    close(tv.read_csv(path, stations=places).lat, [2, 1])
    with pytest.raises(ValueError, match="lacks '007'"):
        tv.read_csv(path, stations=places[:1])


def test_variables_that_were_not_asked_for_are_not_in_the_way(write, tmp_path):
    write("date,x,a,a,v\n2020-01-01,1.5,<3,-999,1.234\n2020-01-02,2,4,calm,5\n", "one.csv")
    write('date,v,x\n2020-01-01,"1,5",3.5\n2020-01-02,"2,5",4\n', "two.csv")
    ds = tv.read_csv(tmp_path, "x")
    assert series(ds) == {"one": [1.5, 2], "two": [3.5, 4]}
    assert set(ds.variables) == {"x", "station", "time"}


def test_notes_are_passed_over_but_damage_is_not(write, tmp_path):
    write(rows(2020, 1, 2), "901.csv")
    write(rows(2020, 1, 2, header="date,y"), "902.csv")
    write("Notes on these files.\nValues are in mm, since 1990.\n", "readme.txt")
    write('Notes\n\n1) A "day" ends at 9\n2) Gauges are 5" wide, 1 foot high\n3) "Dry', "z.txt")
    write(b"%PDF-1.4\n", "guide.pdf")
    listed = write(PLACES.to_csv(index=False), "stations.csv")
    with pytest.warns(tv.FitWarning, match="4 of 5 files.*'902.csv', 'guide.pdf', 'readme.txt'"):
        assert series(tv.read_csv(tmp_path, "x", stations=listed)) == {"00901": [1, 2]}
    with pytest.raises(ValueError, match=r"values='z' is not a column.*Choose from 'x'"):
        tv.read_csv(tmp_path, "z")
    write(rows(2020, 1, 2)[:-8], "903.csv")
    with pytest.raises(ValueError, match=r"903\.csv, line 3.*cut off"):
        tv.read_csv(tmp_path, "x")


def test_files_may_overlap_only_where_they_agree(write, tmp_path):
    write(rows(2020, 1, 2, header="id,date,x", lead="A,"), "old.csv")
    write(rows(2020, 1, 2, 3, header="id,date,x", lead="A,"), "recent.csv")
    assert series(tv.read_csv(tmp_path)) == {"A": [1, 2, 3]}
    write(rows(2020, 1, 7, header="id,date,x", lead="A,"), "revised.csv")
    with pytest.raises(ValueError, match=r"2020-01-14: 2 in .*old.csv and 7 in .*revised.csv"):
        tv.read_csv(tmp_path)


def test_a_station_that_moves_takes_its_latest_position(write, tmp_path):
    write("Station ID: 901\nLat 51.0 Lon 9.0\n" + rows(2021, 3, 4), "a.csv")
    write("Station ID: 901\nLat 50.5 Lon 9.0\n" + rows(2020, 1, 2), "b.csv")
    with pytest.warns(tv.FitWarning, match="more than one position.*'901'.*stations="):
        assert tv.read_csv(tmp_path).lat == 51
    assert tv.read_csv(tmp_path, stations=PLACES).lat == 50


def test_files_with_the_day_and_the_month_in_different_orders(write, tmp_path):
    write("date,x\n01/02/2020,1\n13/02/2020,2\n", "a.csv")
    write("date,x\n01/02/2020,3\n01/13/2020,4\n", "b.csv")
    a, b = (x.dropna("time").time.dt.month.values for x in tv.read_csv(tmp_path).x)
    close([a, b], [[2, 2], [1, 1]])


def test_a_block_of_stations_above_one_table(write):
    ds = tv.read_csv(
        write(
            "location_id,latitude,longitude\n0,47.5,9.5\n1,48.5,10.5\n\nlocation_id,time,x\n"
            "1,2020-01-01,1\n1,2020-01-02,2\n0,2020-01-01,3\n"
        )
    )
    assert series(ds) == {"1": [1, 2], "0": [3]}
    close(ds.lat, [48.5, 47.5])


LISTS = {
    "fixed width, under a header that is not": (
        "Stations_id von Hoehe geoBreite geoLaenge Stationsname Land\n"
        "----------- --- ----- --------- --------- ------------ ----\n"
        "00900 19900101    901     51.2500    9.7500 Probstadt                 Hessen\n"
        "00901 19900101    210     50.2500   -0.5000 Bad Beispiel an der Ach   Nieder Bayern\n"
        "00902 19900101    455     48.5000   11.2500 Testheim                  Bayern\n"
    ),
    "fixed width, with blanks and spaces in the headings": (
        "USAF   STATION NAME     ST CALL   LAT      LON\n\n"
        "000900 FAR FIELD        NE        +51.250  +009.750\n"
        "000901 OLD MILL CREEK      KXYZ   +50.250  -000.500\n"
    ),
    "colons": (
        "Made up, 2022\n\nSTAID,STANAME  ,CN,      LAT,       LON,HGHT\n\n"
        "  900,PROVBY   ,XX,+58:15:00,+014:45:00, 901\n"
        "  901,WESTEND  ,XX,+50:15:00,-000:30:00,  12\n"
    ),
    "symbols": "code;lat;lon\n900;58°15'00\"N;14°45'00\"E\n901;50°15'00\"N;0°30'00\"W\n",
    "packed": "latitud,indicativo,longitud\n581500N,900,144500E\n501500N,901,003000W\n",
    "counted westwards": "Site,Lat (N),Lon (W)\n900,58.25,14.75\n901,50.25,0.5\n",
}


@pytest.mark.parametrize("form", LISTS)
def test_station_lists(write, form):
    data = write(rows(2020, 1, 2, header="stn,date,x", lead="901,"))
    ds = tv.read_csv(data, stations=write(LISTS[form], "list.txt"))
    close([ds.lat, ds.lon], [[50.25], [-0.5]])


def test_a_file_that_fits_two_listed_stations(write):
    path = write(rows(2020, 1, 2, header="source,date,x", lead="10,"), "RR_STA0901.txt")
    with pytest.raises(ValueError, match=r"fits both '00901' and '00010'.*Rename the file"):
        tv.read_csv(path, "x", stations=PLACES)
    assert tv.read_csv(path.rename(path.with_name("901.txt")), "x", stations=PLACES).lat == 50


def test_an_id_that_a_list_has_in_two_parts(write, tmp_path):
    listed = write(
        "USAF,WBAN,STATE,LAT,LON\n" + "".join(f"72000{i},99999,ID,4{i},-114\n" for i in range(9)),
        "list/history.csv",
    )
    for station in (3, 8):
        write(f"2020 01 11 00 {station}\n2020 01 11 01 -5\n", f"72000{station}-99999-2020")
    ds = tv.read_csv(tmp_path, columns=["year", "month", "day", "hour", "x"], stations=listed)
    assert series(ds) == {"72000399999": [3, -5], "72000899999": [8, -5]}
    close(ds.lat, [43, 48])


def test_many_files_show_a_bar(write, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(progress, "_in_notebook", lambda: True)
    for name in "abc":
        write(rows(2020, 1, 2), f"site_{name}.csv")
    tv.read_csv(tmp_path)
    assert "3/3 files" in capsys.readouterr().out


@given(
    seed=st.integers(0, 2**32 - 1),
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    form=st.sampled_from(["%Y-%m-%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y %H:%M", "%d %b %Y"]),
    gap=st.sampled_from(["", "NA", "---"]),
)
def test_any_folder_gives_back_what_was_written(seed, sep, decimal, form, gap):
    rng, days = np.random.default_rng(seed), pd.date_range("1999-12-01", periods=90)
    truth = rng.normal(0, 500, (3, 90)).round(2)
    truth[rng.random(truth.shape) < 0.2] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        for i, values in enumerate(truth):
            columns = {f"other {k}": rng.integers(0, 99, 90) for k in range(rng.integers(9))}
            remarks = ["", "late; see a note that is much longer than the others"]
            columns |= {"Stn": f"0{i}", "When": days.strftime(form), "x": values}
            frame = pd.DataFrame(columns | {"Remark": rng.choice(remarks, 90, p=[0.99, 0.01])})
            frame = frame[rng.permutation(frame.columns)][~np.isnan(values) | (i == 0)]
            frame.to_csv(
                Path(folder, f"{i}.csv"), sep=sep, decimal=decimal, na_rep=gap, index=False
            )
        ds = tv.read_csv(folder, "x")
    close(ds.x, truth)
    assert list(ds.station) == ["00", "01", "02"]
    assert (ds.time.values == days).all()
