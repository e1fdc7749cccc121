"""Ids, positions, headers and dates that have rivals: the right one, or a word on how to choose."""

import numpy as np
import pandas as pd
import pytest
from messages import complaint, offered, table
from support import close

import xtvstarma as tv

BODY = table("date;flow", "{};1.5", "{};2.5")
PLACES = pd.DataFrame({"id": [7000101, 7000900], "lat": [58.0, 59], "lon": [14.0, 15]})


@pytest.mark.parametrize(
    ("above", "station"),
    [
        ("# XY-No.: 7000101\n# Station: ALDER\n# Next downstream station: 7000900", "ALDER"),
        ("Nearest station ID: 7000900\nStation name: Alder Ford", "Alder Ford"),
        ("Station ID: 7000101\nFormer station number: 7000900", "7000101"),
        ("Sister station: 7000900\nStation number: 7000101", "7000101"),
        ("Station ID: 7000101\nWMO ID: 02550", "7000101"),
        ("Station ID (old): 555\nStation ID: 7000101", "7000101"),
        ("Name: Discharge\nLocation: Alder Ford", "Alder Ford"),
        ("Upstream gauge: Birch Weir", "a"),
        ("Station ID: n/a\nStation name: NA", "a"),
        ("Stationsnamn;Klimatnummer;Hojd\nAlby;7000101;2.0\n", "7000101"),
        ("Name;Number\nAlby;7000101\n", "7000101"),
    ],
)
def test_the_stations_own_id_is_taken(write, above, station):
    assert tv.read_csv(write(f"{above}\n{BODY}")).station.item() == station


@pytest.mark.parametrize(
    "above",
    [
        "XY-No.: 7000101\nStation: ALDER\nNext downstream station: 7000900",
        "Stationsnamn;Klimatnummer;Hojd\nAlby;7000101;2.0\n\nParameter;Enhet\nTemp;degC\n",
        "Állomásnév;Állomásszám\nAlby;7000101\n",
        "Agent number,Height\n7000101,12\n",
    ],
)
def test_a_list_confirms_an_id_under_any_label(write, above):
    assert tv.read_csv(write(f"{above}\n{BODY}"), "flow", stations=PLACES).lat == 58


@pytest.mark.parametrize("own", ["XY-No.: 7000101", "Station name: 7000101"])
def test_rival_ids_above_the_table(write, own):
    path = write(f"{own}\nSister station number: 7000900\n{BODY}")
    chosen = offered(complaint(path), "station")
    assert tv.read_csv(path, **chosen).station.item() == "7000101"
    assert "station=" in complaint(path, stations=PLACES)
    assert tv.read_csv(path, stations=PLACES, **chosen).lat == 58


def test_rival_columns_of_ids(write):
    path = write(table("nearest_station_id,climate_id,date,x", "9,1,{},1.5", "9,2,{},2.5"))
    assert list(tv.read_csv(path, "x").station) == ["1", "2"]
    path = write(table("usaf,wban,date,x", "999999,1,{},1.5", "999999,2,{},2.5"))
    assert "could be any of 'usaf', 'wban'" in complaint(path, "x")
    assert list(tv.read_csv(path, "x", station="wban").station) == ["1", "2"]
    assert list(tv.read_csv(write(table("wmo,icao,date,x", "7,KA,{},1")), "x").station) == ["7"]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "periods",
    [
        ("1970-01-01 00:00:00;2004-12-31 23:59:59", "2005-01-01 00:00:00;2020-12-31 23:59:59"),
        ("31.12.1970;01.03.2005", "02.03.2005;"),
        ("1970;2004", "2005;2020"),
        ("20050101;20050531", "20050601;20201231"),
    ],
)
def test_the_latest_position_wherever_it_is_listed(write, periods, order):
    rows = [f"{periods[0]};58.5;14.5", f"{periods[1]};58.51;14.52"][::order]
    series = table("date;flow", *["{};1.5"] * 16)
    ds = tv.read_csv(write("\n".join(["From;To;Latitude;Longitude", *rows, "", series])))
    close([ds.lat, ds.lon], [[58.51], [14.52]])
    rows = [*(f"7;{row}" for row in rows), f"8;{periods[0]};50.5;10.5"]
    long = table("station;date;x", *["7;{};1.5", "8;{};2.5"] * 8)
    ds = tv.read_csv(write("\n".join(["Station;From;To;Latitude;Longitude", *rows, "", long])))
    close(ds.lat, [58.51, 50.5])


@pytest.mark.parametrize("rows", [("A;", "A;2004-12-31"), ("A;", "A;", "B;")])
def test_rows_of_positions_with_no_order_in_time(write, rows):
    block = [f"{row};58.50{i};14.5" for i, row in enumerate(rows)]
    series = table("name;date;x", *["A;{};1.5"] * 16)
    assert "stations=" in complaint(write("\n".join(["Name;Until;Lat;Lon", *block, "", series])))


def test_words_under_lat_are_no_position(write):
    assert "lat" not in tv.read_csv(write(table("id,date,lat,x", "A,{},high,1")), "x").coords


def test_positions_with_no_dates_to_choose_by(write):
    above = "Gauge latitude: 45.25\nGauge longitude: 21.5\n"
    above += "Outlet latitude: 45.3\nOutlet longitude: 21.5"
    path = write(f"{above}\n{BODY}")
    assert "lat= and lon=" in complaint(path)
    assert tv.read_csv([path], lat="Gauge latitude", lon="Gauge longitude").lat == 45.25
    assert tv.read_csv(write(f"{above}\n{BODY}".replace("Outlet", "Nearest town"))).lat == 45.25


@pytest.mark.parametrize("order", [1, -1])
def test_an_exports_latest_position(write, order):
    head = "STATION,LATITUDE,LONGITUDE,DATE,PRCP\n"
    rows = [f"XXC00000001,4{i}.5,-93.5,202{i}-01-01,1.5\n" for i in range(3)][::order]
    apart = [write(head + row, f"{i}.csv") for i, row in enumerate(rows)]
    for files in (apart, write(head + "".join(rows))):
        assert tv.read_ghcn(files, units="metric").lat == 42.5


def test_a_first_row_with_a_damaged_date_is_no_title(write):
    path = write("XXC00000001,n/a,PRCP,25,,,7,\nXXC00000001,20240102,PRCP,3,,,7,\n")
    with pytest.raises(ValueError, match="line 1, column 'DATE'"):
        tv.read_ghcn(path)


def test_rival_columns_of_dates(write):
    path = write("issued,valid,x\n2020-01-01,2020-01-02,1.5\n2020-01-02,2020-01-03,2.5\n")
    assert "could be any of 'issued', 'valid'" in complaint([path], "x")
    assert tv.read_csv([path], "x", time="valid").indexes["time"].day.tolist() == [2, 3]
    path = write(path.read_text().replace("issued,valid", "STAMP_START,STAMP_END"))
    assert tv.read_csv([path], "x").indexes["time"].day.tolist() == [1, 2]


@pytest.mark.parametrize(
    "facts",
    [
        "NETA       NETA            probe7     41.12345  -101.54321  212.00    0.10    0.10 XY2 ",
        "probe7  41.12345  -101.54321  212.00  XY2",
        "HEATHROW  03772  515  5  25  UK  1948  2020",
    ],
)
def test_a_line_of_facts_is_no_header(write, facts):
    flags = {15: "K1,K2,K3,K4"}
    rows = [f"2015/04/17 {h}:00   0.2{h}1 {flags.get(h, 'U')} 0    " for h in range(10, 22)]
    path = write("\n".join([facts, *rows]), "probe7.stm")
    assert "columns=" in complaint(path)
    ds = tv.read_csv(path, "wet", columns=["date", "time", "wet", "flag", "own_flag"])
    close(ds.wet.sel(station="probe7"), [float(f"0.2{h}1") for h in range(10, 22)])


def test_depths_as_headings_need_a_time_beside_them(write):
    rows = "{},1.5,2.5", "{},3.5,4.5"
    assert tv.read_csv(write(table("date,0.05,0.10", *rows)), name="x").x.shape == (2, 2)
    path = write(table("Aika,0.05,0.10", *rows))
    assert "time=" in complaint(path, name="x")
    assert tv.read_csv(path, name="x", time="Aika").x.shape == (2, 2)


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("mark", ["-", "", "NA", "---", "M", "?"])
def test_a_gap_is_no_station(write, mark, first):
    rows = ["Alder,Oak Vale,5.5,6.5,{},1.5"] * 2
    rows.insert(1 - first, ",".join([mark] * 4 + ["{}", mark]))
    ds = tv.read_csv(write(table("station,county,lat,lon,date,x", *rows)), missing=["M", "?"])
    assert (ds.station.item(), ds.county.item(), ds.lat.item()) == ("Alder", "Oak Vale", 5.5)
    close(ds.x, [np.insert([1.5, 1.5], 1 - first, np.nan)])


def test_values_without_a_station(write):
    assert "line 3" in complaint(write(table("station,date,x", "A,{},1", "-,{},2")))
    named = tv.read_csv(write(table("station,date,x", "Lampang,{},1", "Nan,{},2", "Nan,{},")))
    assert list(named.station) == ["Lampang", "Nan"]
    rows = ["5.5,6.5,{},1", ",,{},2"]
    close(tv.read_csv(write(table("lat,lon,date,x", *rows))).x, [[1, 2]])
    assert "no position" in complaint(write(table("lat,lon,date,x", *rows, "7.5,6.5,{},3")))


@pytest.mark.parametrize("values", [None, "tmax"])
def test_duplicates_beside_other_measurements(write, values):
    rows = [f"2003-02-{d},41,{k},{d}.{k},{d - 9}.{k}" for d in range(13, 19) for k in (1, 2)]
    path = write("\n".join(["date,station,sensor,tmax,tmin", *rows]))
    ds = tv.read_csv(path, values, **offered(complaint(path, values), "where"))
    close(ds.tmax, [np.arange(13, 19) + 0.1])


@pytest.mark.parametrize("values", [None, "PRCP"])
@pytest.mark.parametrize(
    "cells", [("0.02G", "0.12G"), ("0.02I", "0.12C"), ("0.02(E)", "0.12"), ("0,02 A", "0,12 B")]
)
def test_a_flag_after_every_number(write, cells, values):
    path = write(table("station;date;PRCP", *(f"9;{{}};{x}" for x in cells)))
    with pytest.warns(tv.FitWarning, match="numbers were kept"):
        close(tv.read_csv(path, values).PRCP, [[0.02, 0.12]])


@pytest.mark.parametrize(
    "cells", [("12.5C", "54.5F"), ("1.5k", "2.5M"), ("<0.1", "2"), ("3ab", "2")]
)
def test_no_advice_makes_gaps_of_amounts(write, cells):
    message = complaint(write(table("station,date,x", *(f"9,{{}},{x}" for x in cells))), "x")
    assert "holds one" in message
    assert "missing=" not in message


@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("other", ";|\t")
@pytest.mark.parametrize("rows", [range(20, 24), range(13, 29)])
def test_another_delimiter_in_a_remark(write, other, rows, quote):
    remarks = {
        d: f"{quote}Thin cloud{f'{other} or none' * (d in rows)}.{quote}" for d in range(13, 29)
    }
    lines = [f"{d}.03.2020 12:00,{d}.5,Calm air,{text},," for d, text in remarks.items()]
    ds = tv.read_csv(write("\n".join(["Local time,T,DD,Ch,E',sss", *lines])), "T")
    close(ds["T"], [np.arange(13, 29) + 0.5])


def test_a_remark_full_of_numbers(write):
    path = write(
        table("date,x,report", *["{},1.5,METAR 120054 31012 10000 29920 1234 5678 9012"] * 3)
    )
    close(tv.read_csv(path, "x").x, [[1.5] * 3])


@pytest.mark.parametrize(
    "header", ["Local time,T,Po,U", "date,T2,T5,T10", "date,SM100,SM200,SM300"]
)
def test_a_column_that_is_asked_for_is_a_variable(write, header):
    path, names = write(table(header, "{},1.5,7,3", "{},2.5,8,4")), header.split(",")
    close(tv.read_csv(path, names[1])[names[1]].sel(station="a"), [1.5, 2.5])
    assert list(tv.read_csv(path, names[1], name="x").station) == [names[1]]


def test_several_columns_that_are_asked_for(write):
    path = write(table("date,T,Po,U", "{},1.5,7,3", "{},2.5,8,4"))
    with pytest.warns(tv.FitWarning, match="read as variables.*name="):
        assert list(tv.read_csv(path, ["T", "Po"])) == ["T", "Po"]
    assert list(tv.read_csv([path], ["T", "Po"])) == ["T", "Po"]
