"""The shape of a table, codes, and repeats. Each remedy that a message offers is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from messages import complaint, offered, table
from support import close

import xtvstarma as tv


@pytest.mark.parametrize(
    ("header", "row", "stations", "variables"),
    [
        ("date,007,012", "{},1,2", ["007", "012"], ["value"]),
        ("date,USC00250030,US1NEAD0001", "{},1,2", ["USC00250030", "US1NEAD0001"], ["value"]),
        ("Lat 52 Lon 3\ndate,s1,s2", "{},1,2", ["s1", "s2"], ["value"]),
        ("date,Valentia", "{},1", ["Valentia"], ["value"]),
        ("date,rain", "{},1", ["a"], ["rain"]),
        ("date,tmax,tmin,xyz", "{},1,2,3", ["a"], ["tmax", "tmin", "xyz"]),
        ("date,pm10,pm25", "{},1,2", ["a"], ["pm10", "pm25"]),
        ("date,p (hPa),q (%)", "{},1,2", ["a"], ["p (hPa)", "q (%)"]),
        ("date,p,q\n,hPa,%", "{},1,2", ["a"], ["p", "q"]),
        ("Station: Hill\ndate,p,q", "{},1,2", ["Hill"], ["p", "q"]),
        ("Messpunkt,date,p,q", "108,{},1,2", ["108"], ["p", "q"]),
    ],
)
def test_evidence_settles_the_shape(write, header, row, stations, variables):
    ds = tv.read_csv(write(table(header, row, row.replace(",1", ",5"))))
    assert (list(ds.station), list(ds.data_vars)) == (stations, variables)


def test_two_readings_are_named_and_each_can_be_chosen(write):
    path = write(table("date,Foo,Bar", "{},1,2", "{},3,4"))
    message = complaint(path)
    assert "may be stations or the variables of one station" in message
    close(tv.read_csv(path, **offered(message, "name")).rain.sel(station="Bar"), [2, 4])
    assert "put its path in a list" in message
    close(tv.read_csv([path]).Bar, [[2, 4]])
    frame = pd.read_csv(path)
    with pytest.warns(tv.FitWarning, match=r"frame.assign\(station='A'\)"):
        tv.from_table(frame)
    close(tv.from_table(frame.assign(station="A")).Bar, [[2, 4]])


def test_years_of_a_wide_table(write, tmp_path):
    for year in (2020, 2021):
        write(f"date,Foo,Bar\n{year}-01-01,1,{year}\n{year}-01-02,2,0\n", f"rain_{year}.csv")
    ds = tv.read_csv(tmp_path, **offered(complaint(tmp_path), "name"))
    close(ds.rain.sel(station="Bar"), [2020, 0, 2021, 0])
    places = pd.DataFrame({"name": ["Bar", "Foo"], "lat": [1, 2], "lon": [3, 4]})
    close(tv.read_csv(tmp_path, stations=places).lat, [2, 1])


def test_row_numbers_flags_and_clocks_are_no_stations(write):
    path = write(table("No,date,s1,s1_flag,s2,Peak", "1,{},5,0,6,13:05", "2,{},7,1,8,02:10"))
    with pytest.warns(tv.FitWarning, match="'Peak', 's1_flag' hold text or flags"):
        assert list(tv.read_csv(path).station) == ["s1", "s2"]
    close(tv.read_csv(path, ["s1", "s2"]).value, [[5, 7], [6, 8]])


def test_an_id_for_each_row_is_no_station(write):
    rows = [f"{k},Hill,{{}},{k}" for k in (71, 85, 99)]
    assert tv.read_csv(write(table("id,name,date,x", *rows))).station.item() == "Hill"


def test_two_stations_of_one_name_keep_their_ids(write):
    path = write(table("Station Name,Climate ID,date,x", "Hill,71,{},1", "Hill,72,{},2"))
    assert list(tv.read_csv(path, "x").station) == ["71", "72"]


@pytest.mark.parametrize("values", [None, "x"])
def test_a_duplicate_names_the_column_that_tells_its_rows_apart(write, values):
    path = write(
        "date,site,POC,x\n2020-01-01,A,1,22.5\n2020-01-01,A,3,23.1\n2020-01-02,A,1,18\n"
        "2020-01-02,B,1,11\n"
    )
    message = complaint(path, values)
    assert re.search(r"22.5 and 23.1 \(line 2 and line 3\).*'POC' tells", message)
    close(tv.read_csv(path, values, **offered(message, "where")).x, [[22.5, 18], [np.nan, 11]])


@pytest.mark.parametrize("ids", [("Hill", "Shore"), (17, 4)])
def test_a_duplicate_names_the_column_that_may_be_the_station(write, ids):
    rows = [f"2020-01-0{day},{x},{day + i / 2}" for i, x in enumerate(ids) for day in (1, 2)]
    path = write("\n".join(["date,Ort,x", *rows]))
    message = complaint(path)
    close(tv.read_csv(path, **offered(message, "station")).x, [[1, 2], [1.5, 2.5]])
    close(tv.read_csv([path], "x", **offered(message, "where")).x, [[1, 2]])


def test_a_clock_under_any_name(write):
    path = write("id,date,x,Saat\nA,2020-01-01,1.5,30\nA,2020-01-01,2.5,1230\nA,2020-01-02,3,30\n")
    ds = tv.read_csv(path, "x", **offered(complaint(path, "x"), "time"))
    assert list(ds.indexes["time"].strftime("%d %H:%M")) == ["01 00:30", "01 12:30", "02 00:30"]


def test_a_time_in_parts_under_any_names(write):
    path = write("id,x,D,M,J,S\nA,1.5,28,2,2020,6\nA,2.5,29,2,2020,18\n")
    assert "time=['year', 'month', 'day']" in complaint(path)
    times = tv.read_csv(path, time=["J", "M", "D", "S"]).indexes["time"]
    assert list(times.strftime("%Y %m %d %H")) == ["2020 02 28 06", "2020 02 29 18"]


@pytest.mark.parametrize(
    ("text", "option", "expected"),
    [
        ("id,from,to,x\nA,20200101,20200131,1\nA,20200201,20200229,2", "time", [1, 2]),
        ("id,code,date,x\nA,B,2020-01-01,1\nA,B,2020-01-02,2", "station", [1, 2]),
        ("id,date,lat,latitude,lon,x\nA,2020-01-01,1,1,2,1\nA,2020-01-02,1,1,2,2", "lat", [1, 2]),
        ("id,date,x,x\nA,2020-01-01,1,3\nA,2020-01-02,2,4", "columns", [1, 2]),
        (table("id,date,x", "A,{},1", "A,{},M", "A,{},S"), "missing", [1, np.nan, np.nan]),
        (table("id,date,x", "A,{},1", "A,{},T", "A,{},2"), "replace", [1, 0, 2]),
        (table("id,date,x", "A,{},1", "A,{},-999", "A,{},2"), "missing", [1, np.nan, 2]),
        (
            table("id,date,x", *(f"A,{{}},{x}" for x in (0, 997, 997, 12, 998, 998))),
            "missing",
            [0, np.nan, np.nan, 12, np.nan, np.nan],
        ),
        (
            table("id,date,x", *(f"A,{{}},{x}" for x in (0, -1, 0, 12, 3, 45, 0))),
            "replace",
            [0, 0, 0, 12, 3, 45, 0],
        ),
        (
            table("id,date,x", *(f"A,{{}},{x}" for x in (1, 2, "45s", 3))),
            "missing",
            [1, 2, np.nan, 3],
        ),
    ],
)
def test_the_remedy_works_as_it_is_spelt(write, text, option, expected):
    path = write(text)
    close(tv.read_csv(path, "x", **offered(complaint(path, "x"), option)).x, [expected])


def test_no_header(write):
    path = write("2021 01 11 00  34\n2021 01 11 01  31\n")
    assert re.search("5 columns with columns=.*'year', 'month', 'day' and 'hour'", complaint(path))
    close(tv.read_csv(path, columns=["year", "month", "day", "hour", "x"]).x, [[34, 31]])
    assert "not 4" in complaint(path, columns=["year", "month", "day", "x"])
    assert "has 2 columns" in complaint(write("2021-01-11,1\n"), columns=["date", "x", "y"])


def test_unusual_first_and_last_rows_are_not_taken_for_notes(write):
    path = write("2021 1 11 M M M M\n" + "".join(f"2021 1 {d} 1 2 3 4\n" for d in (12, 13, 14)))
    ds = tv.read_csv(path, "a", columns=["year", "month", "day", *"abcd"], missing="M")
    close(ds.a, [[np.nan, 1, 1, 1]])
    names = ["Old Mill Creek End", *["Hill"] * 5, "Old Mill Creek End"]
    rows = (f"{name:20}{{}}  {i}.5" for i, name in enumerate(names))
    ds = tv.read_csv(write(table("name                date        x", *rows)))
    close(ds.x.sum("time"), [0.5 + 6.5, 17.5])


RAIN_AND_COLD = table(
    "id,date,rain,cold",
    *(f"A,{{}},{x},{y}" for x, y in zip((0, -1, 0, 12, 3, 45), (-5, -1, 0, 3, 1, 2), strict=True)),
)


def test_a_code_of_one_variable_is_a_value_of_another(write):
    path = write(RAIN_AND_COLD)
    for message in (complaint(path), complaint(path, replace={-1: 0})):
        ds = tv.read_csv(path, **offered(message, "replace"))
        close([ds.rain[0, 1], ds.cold[0, 1]], [0, -1])


def test_remedies_keep_what_was_given_and_suit_a_wide_table(write):
    path = write(table("date,007", *(f"{{}},{x}" for x in (0, -1, 0, "M", 3, 45, 0, 7, -999))))
    given = {"missing": "M"}
    message = complaint(path, **given)
    ds = tv.read_csv(path, **offered(message, "missing"), **offered(message, "replace"))
    close(ds.value, [[0, 0, 0, np.nan, 3, 45, 0, 7, np.nan]])


def test_stations_whose_names_are_like_those_of_flags_or_clocks():
    frame = pd.DataFrame({"date": ["2020-01-01", "2020-01-02"], "HH": 3, "IND": 4, "Q_1": [5, 6]})
    assert list(tv.from_table(frame, name="x").station) == ["HH", "IND", "Q_1"]


def test_values_that_only_resemble_codes_pass_in_silence(write):
    rows = [f"A,{{}},{p},{h},{t}" for p, h, t in [(999, 99, -1), (1004, 80, 4), (1020, 99, 4)]]
    assert tv.read_csv(write(table("id,date,p,h,t", *rows))).p.min() == 999


def test_one_codes_value_is_not_taken_for_another_code():
    frame = pd.DataFrame({"time": [1, 2, 3], "id": "A", "x": [-1, 0, 5]})
    close(tv.from_table(frame, replace={-1: 0, 0: None}).x, [[0, np.nan, 5]])
    close(frame.x, [-1, 0, 5])


def test_codes_that_would_be_read_without_being_named(write):
    path = write(table("id,date,x", "A,{},2", "A,{},-", "A,{},", "A,{},7"))
    close(tv.read_csv(path, replace={"-": 0}).x, [[2, 0, np.nan, 7]])
    close(
        tv.read_csv(write(table("id,date,x", "A,{},2", "A,{},2*")), missing="2*").x, [[2, np.nan]]
    )


def test_where_takes_numbers_text_and_blanks(write):
    path = write(table("id,date,x,q,k", "A,{},1,0,", "A,{},bad,9,E", "A,{},3,1.0,E"))
    close(tv.read_csv(path, "x", where={"q": [0, 1]}).x, [[1, np.nan, 3]])
    close(tv.read_csv(path, "x", where={"K": None, "q": "0"}).x, [[1, np.nan, np.nan]])
    assert "'k' holds '', 'E'" in complaint(path, "x", where={"k": "e"})
    assert "where='z' is not a column" in complaint(path, "x", where={"q": 0, "z": 0})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "q == 0"}, "takes a dict"),
        ({"replace": {-1: "none"}}, "Give a number"),
        ({"replace": {"z": {-1: 0}}}, "replace='z' is not a column"),
        ({"values": ["rain", "z"]}, "values='z' is not a column"),
        ({"time": []}, "is empty"),
    ],
)
def test_bad_arguments(write, options, message):
    assert message in complaint(write(RAIN_AND_COLD), **options)


def test_a_column_for_each_month(write):
    header = "Year Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec Annual\n"
    years = (f"{2000 + i} {' '.join(str(12 * i + m) for m in range(12))} 77\n" for i in range(2))
    ds = tv.read_csv(write(header + "".join(years)), name="x")
    close(ds.x, [np.arange(24)])
    assert (ds.indexes["time"] == pd.date_range("2000-01", periods=24, freq="MS")).all()


def test_folding_keeps_ids_and_decimal_commas(write):
    header = "Stn;Year;Jan;Feb;Mar;Apr;Mai;Jun;Jul;Aug;Sep;Okt;Nov;Dez\n"
    ds = tv.read_csv(write(header + "007;2000;x" + ";1,234" * 11), missing="x", decimal=",")
    close(ds.value.sel(station="007"), [np.nan, *[1.234] * 11])
    mixed = pd.DataFrame({"id": ["A"], "2020-01-01": [1.234], "2020-01-02": ["2,5"]})
    close(tv.from_table(mixed).value, [[1.234, 2.5]])


def test_a_column_for_each_day():
    frame = pd.DataFrame(np.arange(62.0).reshape(2, 31), columns=[f"P{d}" for d in range(1, 32)])
    ds = tv.from_table(frame.assign(id="A", year=2021, month=[2, 3]))
    close(ds.value, [[*range(28), *range(31, 62)]])
    assert ds.time[-1] == np.datetime64("2021-03-31")


def test_a_column_for_each_year(write):
    ds = tv.read_csv(write("Town,1990,1991,1992\nHill,1.5,2,3\nShore,4,5,6\n"))
    close([ds.time, ds.value.sel(station="Shore")], [[1990, 1991, 1992], [4, 5, 6]])


def test_an_encoding_is_mentioned_only_where_it_shows(write):
    path = write(("Größen\n" + table("id,date,x", "A,{},1")).encode("cp1252"))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tv.read_csv(path).x == 1


def test_one_storm_that_equals_a_code_is_kept_in_silence(write):
    amounts = [0, 0, 1.5, 4, 0, 7, 12, 0, 2, 31, 18, 0.5, 25, 99, 0]
    path = write(table("date,rain", *(f"{{}},{x}" for x in amounts)))
    close(tv.read_csv(path).rain.squeeze(), amounts)


def test_the_remedy_for_a_code_spares_a_variable_in_which_it_is_a_value(write):
    rows = [f"{{}},{999 if day == 3 else day},{990 + day}" for day in range(15)]
    path = write(table("date,wind,pressure", *rows))
    message = complaint(path)
    assert "missing=" not in message
    ds = tv.read_csv(path, **offered(message, "replace"))
    assert np.flatnonzero(ds.wind.isnull()).tolist() == [3]
    close(ds.pressure.squeeze(), 990 + np.arange(15))
