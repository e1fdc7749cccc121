"""Hemispheres however they are written, and the ids and positions above a table."""

import pandas as pd
import pytest
from messages import complaint, table
from support import close

import xtvstarma as tv

BODY = table("Date,T", "{},1.5", "{},2.5")
PLACES = pd.DataFrame({"id": ["00708", "a"], "lat": [1, 2], "lon": [3, 4]})


@pytest.mark.parametrize(
    "above",
    [
        "Latitude: 33.95 South\nLongitude: 70.5 West",
        "Latitude: 33.95 degrees south, Longitude: 70.5 degrees west, 12 m",
        "Latitude (S): 33.95\nLongitude (W): 70.5",
        "Latitude [°S]: 33.95\nLongitude [°W]: -70.5",
        "South latitude: 33.95\nWest longitude: 70.5",
        "Latitud Sur: 33.95\nLongitud Oeste: 70.5",
        "Latitude: 33 57 00 S\nLongitude: 70 30 00 W",
        "Latitude: -33 57\nLongitude: -70 30",
        "Latitude: 33 deg 57 min S\nLongitude: 70 deg 30 min W",
        "Latitude: 33d57m00s S\nLongitude: 70d30m00s W",
        "Latitud: 33°57' S\nLongitud: 70°30' Oeste",
        "Latitude: S33.95\nLongitude: W 70.5",
        "Latitude,33.95,S\nLongitude,70.5,W",
        "Lat: 33.95s Lon: 70.5w",
        "Lat -33.95 Lon -70.5 63 metres",
        "Lat: 33.95 (S) Lon: 70.5 (W)",
        "Hill, 33.95 South 70.5 West",
        "Name,Lat °S,Lon °W\nHill,33.95,70.5\n",
    ],
)
def test_the_south_and_west_above_a_table(write, above):
    ds = tv.read_csv(write(f"{above}\n{BODY}"))
    close([ds.lat, ds.lon], [[-33.95], [-70.5]])


@pytest.mark.parametrize(
    ("header", "row", "sign"),
    [
        ("Lat °S,Lon °W", "33.95,70.5", -1),
        ("Latitude_S,Longitude_W", "33.95,70.5", -1),
        ("Lat ºS,Lon ºW", "33°57',70°30'", -1),
        ("Latitude (degS),Longitude (degrees_west)", "33.95,70.5", -1),
        ("lat,lon", "33.95 south,70.5w", -1),
        ("lat,lat_hem,lon,lon_hem", "33.95,S,70.5,W", -1),
        ("lat,lon,N/S,E/W", "33.95,70.5,S,W", -1),
        ("Lat (S),Lon (W)", "33.95N,70.5E", 1),
        ("Lat (N/S),Lon (west negative)", "33.95,70.5", 1),
        ("Lat (d m s),Lon (d m s)", "33 57 00,70 30 00", 1),
        ("Station's latitude,Station's longitude", "33d57m00s,70d30m00s", 1),
        ("Breite,Länge", "33.95 N,70.5 O", 1),
    ],
)
def test_hemispheres_in_columns(write, header, row, sign):
    listed = tv.read_csv([write(BODY)], stations=write(f"id,{header}\na,{row}\n", "list.csv"))
    long = tv.read_csv(write(table(f"id,date,{header},T", f"a,{{}},{row},1", f"a,{{}},{row},2")))
    for ds in (listed, long):
        close([ds.lat, ds.lon], [[sign * 33.95], [sign * 70.5]])


@pytest.mark.parametrize(
    "above",
    ["Lat: 33*57 Lon: 70*30", "Lat: 33 graus 57 S Lon: 70 graus 30 W", "Lat 10 to 20 Lon 5 to 7"],
)
def test_a_part_of_a_position_is_not_taken(write, above):
    assert "lat" not in tv.read_csv(write(f"{above}\n{BODY}")).coords


def test_an_o_may_be_east_or_west(write):
    path = write(f"Latitud: 33°57' S\nLongitud: 70°30' O\n{BODY}")
    assert '"70°30\' O" may be east or west' in complaint(path)
    close(tv.read_csv(path, stations=PLACES).lon, [4])
    close(tv.read_csv(write(path.read_text("utf8").replace("' O", "' W"))).lon, [-70.5])
    for text in ("id,lat,lon\na,3,70.5 O\n", "id,lat,lon (O)\na,3,70.5\n"):
        assert "east or west" in complaint([write(BODY)], stations=write(text, "list.csv"))


def test_both_signs_under_a_heading_that_names_a_side():
    frame = pd.DataFrame({"time": 1, "id": ["a", "b"], "lat": 5, "lon_w": [3, -1], "x": [1, 2]})
    with pytest.raises(ValueError, match=r"'-1' is negative.*Call the column 'lon'"):
        tv.from_table(frame)


def test_the_id_above_the_table_chooses_its_column(write):
    above = "our_station_id,G,00708\nlocation,G,51.5,-0.5\ndata\n"
    path = write(above + table("end,id,src_id,T", "{},5113,708,1.5", "{},5113,708,2.5"))
    with pytest.warns(tv.FitWarning, match="read as latitude and then longitude"):
        ds = tv.read_csv(path, "T")
    close([ds.lat.sel(station="708"), ds.lon.sel(station="708")], [51.5, -0.5])
    close(tv.read_csv(path, "T", stations=PLACES).lat, [1])
    path = write(path.read_text().removeprefix(above))
    assert "station=" in complaint(path, "T", stations=PLACES)
    close(tv.read_csv(path, "T", stations=PLACES, station="src_id").lat, [1])


def test_a_block_of_stations_with_ids_under_any_name(write):
    above = "Name,Agent Number,Latitude,Longitude\nHill,19,-37.0,174.8\nShore,39,-42.1,171.9\n\n"
    rows = "".join(f"{x},2020010{day}:0900,{day}.5\n" for x in (39, 19) for day in (1, 2))
    ds = tv.read_csv(write(f"{above}Station,Date(NZST),T\n{rows}"))
    close(ds.lat, [-42.1, -37])
    assert ds.indexes["time"][1] == pd.Timestamp("2020-01-02 09:00")
