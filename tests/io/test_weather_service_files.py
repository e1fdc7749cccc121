"""Made-up files in the layouts of weather services, and the services' own files."""

import gzip
import warnings

import numpy as np
import pandas as pd
import pytest
from support import close

import xtvstarma as tv

DAYS = ["2021-01-13", "2021-01-14", "2021-01-15"]
HOURS = ["2021-01-13T22", "2021-01-13T23", "2021-01-14T00"]
MONTHS = ["2020-10", "2020-11", "2020-12"]
VALUES = [1.5, np.nan, -2.5]

# Each holds VALUES. After the text come the variable, the times, the id, the position and options.
LAYOUTS = {
    "a long heading for the id": (
        "Product code,Weather office station number,Year,Month,Day,Maximum (Deg C),Days,Quality\n"
        "XX10,099001,2021,01,13,1.5,1,Y\nXX10,099001,2021,01,14,,,\nXX10,099001,2021,01,15,-2.5,1,N",
        "Maximum", DAYS, "099001", None, {},
    ),
    "quoted titles and an empty first column": (
        '"Daily weather for Hill, January 2021"\n"Prepared at 13:00 on 2 February 2021"\n\n'
        ',"Date","Low (°C)","Time of gust","Wind (km/h)"\n'
        ",2021-01-13,1.5,13:05,Calm\n,2021-01-14,,02:10,7\n,2021-01-15,-2.5,,9",
        "Low", DAYS, "site", None, {},
    ),
    "an id that could be a date": (
        "NUM_POSTE;NOM_USUEL;LAT;LON;ALTI;AAAAMMJJ;RR;QRR;TN;QTN;HTN\n"
        "19031008;LE PUY;45.250000;1.500000;115;20210113;0.0;1;1.5;1;0615\n"
        "19031008;LE PUY;45.250000;1.500000;115;20210114;0.2;1;;;\n"
        "19031008;LE PUY;45.250000;1.500000;115;20210115;0.0;1;-2.5;1;745",
        "TN", DAYS, "19031008", (45.25, 1.5), {},
    ),
    "blocks above, notes beside, and three dates": (
        "Stationsnamn;Stationsnummer;Stationsnät;Mäthöjd (meter)\nProvby;99430;Eget nät;2.0\n\n"
        "Parameternamn;Beskrivning;Enhet\nLufttemperatur;medel, 1 gång/dygn;celsius\n\n"
        "Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd (meter);Latitud (grader);Longitud (grader)\n"
        "1961-01-01 00:00:00;1974-05-31 23:59:59;73.0;55.7400;13.2400\n"
        "1974-06-01 00:00:00;2021-05-31 23:59:59;50.0;55.7500;13.2500\n\n"
        "Från Datum Tid (UTC);Till Datum Tid (UTC);Representativt dygn;Luft;Kvalitet;;Utsnitt:\n"
        "2021-01-12 06:00:01;2021-01-13 06:00:00;2021-01-13;1.5;G;;Kontrollerade data\n"
        "2021-01-13 06:00:01;2021-01-14 06:00:00;2021-01-14;9.9;Y\n"
        "2021-01-14 06:00:01;2021-01-15 06:00:00;2021-01-15;-2.5;G",
        "Luft", DAYS, "99430", (55.75, 13.25), {"where": {"Kvalitet": "G"}},
    ),
    "a date and a clock": (
        "Datum;Tid (UTC);Lufttemperatur;Kvalitet\n"
        "2021-01-13;22:00:00;1.5;G\n2021-01-13;23:00:00;;G\n2021-01-14;00:00:00;-2.5;G",
        "Lufttemperatur", HOURS, "site", None, {},
    ),
    "letters for an id": (
        "station_abbr;reference_timestamp;tre200d0;rre150d0\n"
        "XYZ;13.01.2021 00:00;1.5;0\nXYZ;14.01.2021 00:00;-;0\nXYZ;15.01.2021 00:00;-2.5;1",
        "tre200d0", DAYS, "XYZ", None, {},
    ),
    "degrees and minutes in prose": (
        "Monthly values\n\nStation:                    Muster / Dorf\nAltitude [m asl]:   553 m\n"
        "Coordinates:                46° 45.0' N / 7° 30.0' E\n\n"
        "Year  Month        Temperature      Precipitation\n"
        "2020     10                1.5               20.1\n"
        "2020     11                 NA               31.0\n"
        "2020     12               -2.5                 NA",
        "Temperature", MONTHS, "Muster / Dorf", (46.75, 7.5), {},
    ),
    "quoted decimal commas and a word for a trace": (
        'fecha,indicativo,nombre,altitud,tmin,prec,horatmin\n'
        '2021-01-13,9999X,"VILLA, SUR",667,"1,5",Ip,06:10\n'
        '2021-01-14,9999X,"VILLA, SUR",667,,"0,0",Varias\n'
        '2021-01-15,9999X,"VILLA, SUR",667,"-2,5","3,1",23:59',
        "tmin", DAYS, "9999X", None, {},
    ),
    "a header of several rows": (
        "時刻：2021/02/01 12:00\n\n,山田,山田,山田\n年月日,気温(℃),気温(℃),気温(℃)\n,,,\n"
        ",,品質情報,均質番号\n2021/1/13,1.5,8,1\n2021/1/14,,1,1\n2021/1/15,-2.5,8,1",
        "気温(℃)", DAYS, "site", None, {},
    ),
    "every cell quoted and padded": (
        '"STATION","DATE","LATITUDE","LONGITUDE","NAME","TEMP","TEMP_ATTRIBUTES","FRSHTT"\n'
        '"09999099999","2021-01-13","40.75","-73.5","FIELD, XX US","   1.5","24","010000"\n'
        '"09999099999","2021-01-14","40.75","-73.5","FIELD, XX US","9999.9"," 0","000000"\n'
        '"09999099999","2021-01-15","40.75","-73.5","FIELD, XX US","  -2.5","24","000000"',
        "TEMP", DAYS, "09999099999", (40.75, -73.5), {"missing": 9999.9},
    ),
    "reports of several kinds": (
        "STATION,DATE,REPORT_TYPE,SOURCE,Dry,REPORT_TYPE,SOURCE\n"
        "7,2021-01-13T22:00:00,FM-15,7,1.5,FM-15,7\n7,2021-01-13T22:17:00,FM-16,7,4s,FM-16,7\n"
        "7,2021-01-13T23:00:00,FM-15,7,*,FM-15,7\n7,2021-01-13T23:59:00,SOD  ,6,,SOD  ,6\n"
        "7,2021-01-14T00:00:00,FM-15,7,-2.5,FM-15,7",
        "Dry", HOURS, "7", None, {"where": {"REPORT_TYPE": "FM-15"}},
    ),
    "comments, and units in the headings": (
        "#------\n# Made-up Ridge (1050)\n# As of: Feb 1, 2021 1:00:00 PM\n#\n"
        "Date,Snow Water Equivalent (in) Start of Day,Air Temperature Average (degF)\n"
        "2021-01-13,3.1,1.5\n2021-01-14,3.1,\n2021-01-15,3.3,-2.5",
        "Air Temperature Average", DAYS, "site", None, {},
    ),
    "a legend and repeated indicators": (
        "Station Name: BALLYMADE\nStation Height: 71 M \nLatitude:53.500  ,Longitude: -6.250\n\n\n"
        "date:  -  00 to 00 utc\nmintp: -  Minimum Air Temperature (C)\t  \nind:   -  Indicator\n\n"
        "date,ind,maxtp,ind,mintp,ind,rain\n13-jan-2021,0,9.7,0,1.5,2,0.0\n"
        "14-jan-2021,0,9.9, , ,0,0.1\n15-jan-2021,0,8.0,1,-2.5,0,3.0",
        "mintp", DAYS, "BALLYMADE", (53.5, -6.25), {},
    ),
    "a daily value with a clock": (
        "Observation station,Year,Month,Day,Time [Local time],Air temperature [°C]\n"
        "Koe Kylä,2021,1,13,02:00,1.5\nKoe Kylä,2021,1,14,02:00,-\nKoe Kylä,2021,1,15,03:00,-2.5",
        "Air temperature", DAYS, "Koe Kylä", None, {},
    ),
    "initials for the month and day": (
        "Year,m,d,Time,Time zone,Air temperature (degC)\n"
        "2021,1,13,22:00,UTC,1.5\n2021,1,13,23:00,UTC,\n2021,1,14,00:00,UTC,-2.5",
        "Air temperature", HOURS, "site", None, {},
    ),
    "an unknown language": (
        "Állomás,Év,Hónap,Nap,Hő\n44527,2021,1,13,1.5\n44527,2021,1,14,\n44527,2021,1,15,-2.5",
        "Hő", DAYS, "44527", None, {},
    ),
    "no header": (
        "2021-01-13,1.5,,0.0\n2021-01-14,,,0.3\n2021-01-15,-2.5,,0.0",
        "a", DAYS, "site", None, {"columns": ["date", "a", "b", "c"]},
    ),
    "no header, and spaces": (
        "2021 01 13 22   1.5 -9999\n2021 01 13 23 -9999    12\n2021 01 14 00  -2.5    14",
        "t", HOURS, "site", None,
        {"columns": ["year", "month", "day", "hour", "t", "d"], "missing": -9999},
    ),
    "a declared gap code": (
        "-BEGIN HEADER-\nLocation: Latitude  40.5   Longitude -100.25 \n"
        "The value for missing data: -999 \n-END HEADER-\n"
        "YEAR,MO,DY,T2M\n2021,1,13,1.5\n2021,1,14,-999.0\n2021,1,15,-2.5",
        "T2M", DAYS, "site", (40.5, -100.25), {},
    ),
    "keys and values above": (
        "ESTACAO:;VILA\nCODIGO (WMO):;A999\nLATITUDE:;-12,25\nLONGITUDE:;-44,75\n"
        "DATA DE FUNDACAO:;07/05/00\nData;Hora UTC;CHUVA (mm);AR (C);\n"
        "2021/01/13;2200 UTC;0;1,5;\n2021/01/13;2300 UTC;,4;;\n2021/01/14;0000 UTC;0;-2,5;",
        "AR", HOURS, "A999", (-12.25, -44.75), {},
    ),
    "a small table of the position": (
        "latitude,longitude,elevation,timezone\n47.25,9.75,512.0,GMT\n\ntime,t2 (°C),rh (%)\n"
        "2021-01-13T22:00,1.5,81\n2021-01-13T23:00,NaN,84\n2021-01-14T00:00,-2.5,88",
        "t2", HOURS, "site", (47.25, 9.75), {},
    ),
    "a header and stations in comments, and hour 24": (
        "# STN         LON(east)   LAT(north)  ALT(m)      NAME\n"
        "# 901         5.250       52.500      1.90        De Proef\n"
        "# STN = station number\n# STN,YYYYMMDD,   HH,    T\n\n"
        "  901,20210113,   22,  1.5\n  901,20210113,   23,     \n  901,20210113,   24, -2.5",
        "T", HOURS, "901", (52.5, 5.25), {},
    ),
    "units in a second comment": (
        "#YY  MM DD hh mm WDIR ATMP\n#yr  mo dy hr mn degT degC\n"
        "2021 01 13 22 00  120  1.5\n2021 01 13 23 00  130   MM\n2021 01 14 00 00  140 -2.5",
        "ATMP", HOURS, "site", None, {"missing": "MM"},
    ),
    "a row of formats": (
        "# made up\nagency_cd\tsite_no\tdatetime\t01_00060\t01_00060_cd\n5s\t15s\t20d\t14n\t10s\n"
        "XX\t0990\t2021-01-13\t1.5\tA\nXX\t0990\t2021-01-14\t\t\nXX\t0990\t2021-01-15\t-2.5\tP",
        "01_00060", DAYS, "0990", None, {},
    ),
    "prose, marks and remarks": (
        "Exampleton\nLocation 400000E 300000N, Lat 52.600 Lon -2.000, 90m amsl\n"
        "A star marks an estimate.\n   yyyy  mm   tmin     sun\n              degC   hours\n"
        "   2020  10    1.5*   80.1#\n   2020  11    ---    51.7#\n"
        "   2020  12   -2.5    40.2#  Provisional\nSite Closed",
        "tmin", MONTHS, "site", (52.6, -2), {},
    ),
    "blank cells in aligned columns": (
        "date         low   high\n2021-01-13   1.5    7.0\n2021-01-14          8.0\n"
        "2021-01-15  -2.5",
        "low", DAYS, "site", None, {"columns": ["date", "low", "high"]},
    ),
    "columns with no heading": (
        "STN--- YEARMODA    TEMP       MAX\n009999 20210113    85.5  7     1.5*\n"
        "009999 20210114    84.7 24  9999.9\n009999 20210115    80.1 24    -2.5",
        "MAX", DAYS, "009999", None, {"missing": 9999.9},
    ),
    "the month before the year, and a footnote": (
        "Navn;Stasjon;Tid(normaltid);Middel (mnd)\nBy;SN99;10.2020;1,5\nBy;SN99;11.2020;-\n"
        "By;SN99;12.2020;-2,5\nData er gyldig per 01.02.2021, Institutt;;;",
        "Middel", MONTHS, "SN99", None, {"time": "Tid", "date_format": "%m.%Y"},
    ),
    "empty columns for the id": (
        "date,maximum temperature (degC),site number,site name\n,,099338,HILL\n"
        "2021-01-13,1.5,,\n2021-01-14,,,\n2021-01-15,-2.5,,",
        "maximum temperature", DAYS, "site", None, {},
    ),
    "a logger's four lines": (
        '"TOA5","Mast","CR1000","1234"\n"TIMESTAMP","RECORD","AirT","RH"\n"TS","RN","Deg C","%"\n'
        '"","","Avg","Smp"\n"2021-01-13 22:00:00",7,1.5,80\n"2021-01-13 23:00:00",8,"NAN",81\n'
        '"2021-01-13 24:00:00",9,-2.5,82',
        "AirT", HOURS, "site", None, {},
    ),
    "two languages and footnotes": (
        "氣溫 - 山頂\nTemperature\n年/Year,月/Month,日/Day,數值/Value,完整/Complete\n"
        '2021,1,13,1.5,C\n2021,1,14,***,\n2021,1,15,-2.5,C\n\n"*** 沒有數據/unavailable"\n"C 完整"',
        "數值/Value", DAYS, "site", None, {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_are_read_by_their_structure(layout, tmp_path):
    text, name, times, station, position, options = LAYOUTS[layout]
    (tmp_path / "site.csv").write_text(text + "\n", encoding="utf-8")
    ds = tv.read_csv(tmp_path / "site.csv", name, **options)
    ((heading, values),) = ds.data_vars.items()
    assert heading.startswith(name)
    close(values, [VALUES])
    assert list(ds.time.values) == list(pd.to_datetime(times))
    assert ds.station.item() == station
    assert ((ds.lat.item(), ds.lon.item()) if "lat" in ds.coords else None) == position
    assert not any("/" in name for name in ds.coords)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_no_column_of_one_stations_file_becomes_a_station(layout, tmp_path):
    text, name, _, station, _, options = LAYOUTS[layout]
    (tmp_path / "site.csv").write_text(text + "\n", encoding="utf-8")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.FitWarning)
        ds = tv.read_csv(tmp_path / "site.csv", replace={"Ip": 0, "Calm": 0}, **options)
    assert ds.station.item() == station
    close(next(ds[x] for x in ds.data_vars if x.startswith(name)), [VALUES])


def by_pandas(path, header, time, form, value, **options):
    """The header's line is found by its first words; all else is explicit."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt", encoding="latin-1") as file:
        skip = next(i for i, line in enumerate(file) if header in line)
    rows = pd.read_csv(path, skiprows=skip, skipinitialspace=True, **options)
    return rows[value].set_axis(pd.to_datetime(rows[time].astype(str), format=form))


def assert_same_and_fits(ds, name, expected):
    assert ds.sizes["station"] == len(expected)
    for station, series in expected.items():
        ours = ds[name].sel(station=station).to_series().dropna()
        assert list(ours.index) == list(series.dropna().index)
        close(ours, series.dropna(), 1e-12)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tv.FitWarning)
        assert np.isfinite(ds.tvstarma.fit(name, J=1).phi).all()


def test_dwd(real_data):
    folder = real_data / "services"
    listed = folder / "KL_Tageswerte_Beschreibung_Stationen.txt.gz"
    ds = tv.read_csv(folder / "dwd", "TMK", stations=listed, missing=-999)
    expected = {
        str(int(path.name[-12:-7])): by_pandas(
            path, "STATIONS_ID", "MESS_DATUM", "%Y%m%d", "TMK", sep=";", na_values=[-999]
        )
        for path in (folder / "dwd").iterdir()
    }
    assert_same_and_fits(ds, "TMK", expected)
    close([ds.lat, ds.lon], [[49.107, 49.3758], [7.9967, 8.1212]])


def test_ecad(real_data):
    folder = real_data / "services"
    listed = folder / "ecad_stations.txt.gz"
    ds = tv.read_csv(folder / "ecad", "TG", stations=listed, where={"Q_TG": 0})
    expected = {}
    for path in (folder / "ecad").iterdir():
        rows = by_pandas(path, "STAID, SOUID", "DATE", "%Y%m%d", ["TG", "Q_TG"])
        expected[path.name[-8]] = rows.TG.where(rows.Q_TG == 0)
    assert_same_and_fits(ds, "TG", expected)
    close([ds.lat, ds.lon], [[56 + 52 / 60, 60 + 37 / 60], [14.8, 15 + 37 / 60]])


def test_knmi(real_data):
    folder = real_data / "services" / "knmi"
    places = pd.DataFrame({"id": [249, 392], "lat": [52.6, 51.5], "lon": [5.0, 6.1]})
    with pytest.warns(tv.FitWarning, match=r"-1 in 'RH'.*replace=\{-1: 0\}"):
        tv.read_csv(folder, "RH")
    ds = tv.read_csv(folder, "RH", stations=places, replace={-1: 0})
    expected = {
        path.name[7:10]: by_pandas(path, "# STN,", "YYYYMMDD", "%Y%m%d", "RH").clip(lower=0)
        for path in folder.iterdir()
    }
    assert_same_and_fits(ds, "RH", expected)


def test_environment_canada(real_data):
    path, name = (
        real_data / "services" / "en_climate_daily_ON_6158355_2022_P1D.csv",
        "Mean Temp (°C)",
    )
    expected = by_pandas(path, "Longitude", "Date/Time", "%Y/%m/%d", name)
    assert_same_and_fits(tv.read_csv(path, name), name, {"TORONTO CITY": expected})


def test_the_met_office(real_data):
    path = real_data / "services" / "heathrowdata.txt"
    rows = pd.read_csv(path, sep=r"\s+", skiprows=7, names=range(8), na_values="---", dtype=str)
    sun = rows[6].str.rstrip("*#").astype(float).set_axis(pd.to_datetime(rows[0] + "-" + rows[1]))
    assert_same_and_fits(tv.read_csv(path), "sun", {"heathrowdata": sun})


def test_usgs(real_data):
    path, name = real_data / "services" / "RDB1Example.txt", "01_00060_00003"
    rows = pd.read_csv(path, sep="\t", comment="#").iloc[1:]
    flow = rows[name].astype(float).set_axis(pd.to_datetime(rows.datetime))
    assert_same_and_fits(tv.read_csv(path, name), name, {"02177000": flow})
