import functools
import gzip
import http.server
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close

import xtvstarma as tv
from xtvstarma._io import input_files

ONE, TWO = "XXC00000001", "XXC00000002"
LIST = (
    f"{ONE}  45.1234  -93.5000  250.0 MN NORTH END\n"
    f"{TWO}  -4.5000  170.2500 -999.9    SOUTH END                      GSN     91234\n"
)
# Day, value, measurement flag and quality flag, for February 2001.
RAIN = [
    (1, 25, " ", " "),
    (2, 0, "T", " "),
    (3, 0, "P", " "),
    (4, 999, " ", "X"),
    (28, 7, " ", " "),
]
EXPECTED = [2.5, 0, 0, *[np.nan] * 24, 0.7]


def line(station, element, days):
    cells = {day: f"{value:5d}{m}{q}7" for day, value, m, q in days}
    return (
        f"{station}200102{element}" + "".join(cells.get(d, "-9999   ") for d in range(1, 32)) + "\n"
    )


def dly(station):
    others = {"TMAX": -123, "SNOW": 51, "MDPR": 400}
    rest = "".join(line(station, name, [(5, value, " ", " ")]) for name, value in others.items())
    return line(station, "PRCP", [*RAIN, (30, 5, " ", " ")]) + rest


@pytest.fixture
def folder(tmp_path):
    (tmp_path / f"{ONE}.dly").write_text(dly(ONE))
    rows = "".join(
        f"{TWO},200102{d:02d},PRCP,{v},{m.strip()},{q.strip()},7,\n" for d, v, m, q in RAIN
    )
    (tmp_path / f"{TWO}.csv.gz").write_bytes(gzip.compress(rows.encode()))
    (tmp_path / "ghcnd-stations.txt").write_text(LIST)
    (tmp_path / "readme.txt").write_text("Not data.")
    return tmp_path


def test_units_flags_and_short_months(folder):
    ds = tv.read_ghcn(folder)
    close(ds.prcp, [EXPECTED] * 2)
    close([ds.tmax[0, 4], ds.snow[0, 4]], [-12.3, 51])
    assert (ds.prcp.units, ds.tmax.units) == ("mm", "degC")
    close([ds.lat, ds.lon, ds.elevation], [[45.1234, -4.5], [-93.5, 170.25], [250, np.nan]])
    assert list(ds.station_name) == ["NORTH END", "SOUTH END"]
    ds.to_netcdf(folder / "saved.nc")
    xr.testing.assert_identical(xr.load_dataset(folder / "saved.nc"), ds)


def test_options(folder):
    ds = tv.read_ghcn(
        folder,
        elements=["prcp", "MDPR"],
        start="2001-02-03",
        end="2001-02",
        keep_failed=True,
        keep_presumed_zero=False,
    )
    close(ds.prcp[:, :2], [[np.nan, 99.9]] * 2)
    assert ds.mdpr.sum() == 40
    assert ds.time[-1] == np.datetime64("2001-02-28")
    with pytest.raises(ValueError, match="No values of 'TMIN'"):
        tv.read_ghcn(folder, elements=["PRCP", "TMIN"])


def test_patterns_lists_and_urls(folder):
    expected = tv.read_ghcn(folder)
    places = expected.tvstarma.stations()
    xr.testing.assert_identical(
        tv.read_ghcn(f"{folder}/XX*", folder / "ghcnd-stations.txt"), expected
    )
    close(tv.read_ghcn(sorted(folder.glob("XX*")), places).lat, expected.lat)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/"
        try:
            named = tv.read_ghcn(
                [f"{url}{ONE}.dly", f"{url}{TWO}.csv.gz"], f"{url}ghcnd-stations.txt"
            )
            listed = tv.read_ghcn(url)
        finally:
            server.shutdown()
    xr.testing.assert_identical(named, expected)
    xr.testing.assert_identical(listed, expected)


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: "\n\n".join(x.rstrip() for x in text.splitlines()).encode(),
    ],
)
def test_a_dly_file_saved_by_an_editor(folder, change):
    expected = tv.read_ghcn(folder)
    (folder / f"{ONE}.dly").write_bytes(change(dly(ONE)))
    xr.testing.assert_identical(tv.read_ghcn(folder), expected)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.dly", dly(ONE)[:-100], r"a\.dly, line 4.*cut off"),
        ("a.dly", dly(ONE).replace(" -123", " 1-23"), r"a\.dly, line 2.*not a number"),
        (
            "a.csv",
            f"{ONE},20010201,PRCP,25,,,7,\n{ONE},20010202,PRCP,1",
            r"a\.csv, line 2.*cut off",
        ),
        (
            "a.csv",
            f'"STATION","DATE","PRCP"\n"{ONE}","2001-02-01","0.2',
            r"a\.csv, line 2.*cut off",
        ),
        ("a.csv", f"{ONE},20010201,PRCP,26,,,7,\n", "duplicate records for 2001-02-01"),
        (
            "a.csv",
            f"*{ONE},20010201,PRCP,25,,,7,\n{ONE},20010202,PRCP,0,,,7,\n",
            "line 1.*station id",
        ),
        ("a.dly", dly(ONE).replace("200102TMAX", "020102TMAX"), "line 2.*impossible year 201"),
        ("a.csv", f"{ONE},29010201,PRCP,25,,,7,\n", "line 1.*impossible year 2901"),
        ("a.csv", f"STATION,DATE,PRCP\n{ONE},1001-02-01,2\n", "line 2.*impossible year 1001"),
        ("a.dly", f"{ONE}2001TAVG" + " 1234  k" * 12, "GHCN-Monthly"),
        ("a.csv", f"{ONE},20010201,PRCP.,2,,,7,\n" * 2, "line 1.*'PRCP.' is not the code"),
        ("a.csv", f"{ONE},20010301,PRCP,?,,,7,\n", "is not a number. Mend that line.$"),
        ("a.csv", "x,y\n1,2\n", "not a GHCN-Daily"),
    ],
)
def test_damage_is_named(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        tv.read_ghcn(folder, units="tenths")


def test_an_export_needs_its_units(tmp_path):
    (tmp_path / "a.csv").write_text(
        "STATION,NAME,LATITUDE,LONGITUDE,DATE,PRCP,PRCP_ATTRIBUTES,TMAX\n"
        f'{ONE},"END, MN US",45,-93,2001-02-01,0.50,",,7",212\n'
        f'{ONE},"END, MN US",45,-93,2001-02-02,3.00,",X,7",32\n'
    )
    with pytest.raises(ValueError, match="does not say its units"):
        tv.read_ghcn(tmp_path)
    ds = tv.read_ghcn(tmp_path, units="standard")
    close([ds.prcp[0], ds.tmax[0]], [[12.7, np.nan], [100, 0]])
    close(tv.read_ghcn(tmp_path, units="metric").tmax[0], [212, 32])


def test_the_archives_csv_is_in_tenths(tmp_path):
    (tmp_path / "a.csv").write_text(
        '"STATION","DATE","LATITUDE","LONGITUDE","ELEVATION","NAME","PRCP","PRCP_ATTRIBUTES"\n'
        f'"{ONE}","2001-02-01","45.0","-93.0","250.0","END, MN US","   25",",,7"\n'
    )
    close(tv.read_ghcn(tmp_path).prcp, 2.5)


def test_real_dly_files_sum_to_their_known_totals(real_data):
    ghcn = real_data / "ghcn"
    ds = tv.read_ghcn(
        f"{ghcn}/*.dly", ghcn / "ghcnd-stations.txt", start=1990, end=2009, keep_failed=True
    )
    close(ds.prcp.sum("time"), [13_321.9, 11_180.1], 1e-6)
    assert ds.prcp.count() == 2 * 7305


def test_real_by_station_files_equal_pandas(real_data):
    path = real_data / "ghcn" / "USC00210146.csv.gz"
    rows = pd.read_csv(path, header=None)
    rain = rows[(rows[2] == "PRCP") & rows[5].isna()][3]
    ds = tv.read_ghcn(path, real_data / "ghcn" / "ghcnd-stations.txt")
    close([ds.prcp.sum(), ds.prcp.count()], [rain.sum() / 10, len(rain)], 1e-6)


def test_real_exports(real_data):
    ghcn = real_data / "ghcn"
    with pytest.warns(tv.FitWarning, match="10 stations have no known position"):
        ds = tv.read_ghcn(ghcn / "cdo_st_louis.csv", ghcn / "ghcnd-stations.txt", units="standard")
    rows = pd.read_csv(ghcn / "cdo_st_louis.csv")
    close(ds.prcp.sum(), 25.4 * rows[rows.STATION.isin(ds.station.values)].PRCP.sum(), 1e-6)
    first = tv.read_ghcn(ghcn / "cdo_minneapolis.csv", units="standard").isel(station=0, time=0)
    close([first.tmax, first.lat], [200 / 9, 44.88523])


def test_a_folder_of_links(folder, tmp_path_factory):
    links = tmp_path_factory.mktemp("links")
    for path in folder.iterdir():
        (links / path.name).symlink_to(path)
    xr.testing.assert_identical(tv.read_ghcn(links), tv.read_ghcn(folder))


ARCHIVE = "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,TMAX,TMAX_ATTRIBUTES\n"


def test_ids_with_lower_case(write, tmp_path):
    write(LIST.replace(ONE, "XX10made001").replace(TWO, "XX10box_002"), "ghcnd-stations.txt")
    write(dly("XX10made001"), "a.dly")
    write("XX10BOX_002,20010201,PRCP,25,,,7,\nXX10box_002,20010202,PRCP,5,,,7,\n")
    ds = tv.read_ghcn(tmp_path)
    assert list(ds.station) == ["XX10box_002", "XX10made001"]
    close(ds.prcp[:, :2], [[2.5, 0.5], [2.5, 0]])


def test_an_older_export(write):
    flags = "Measurement Flag,Quality Flag,Source Flag,Time of Observation"
    cells = [
        "25, , ,0,0700,10, ,I",
        "5000, ,X,0,,20, , ",
        "9999, , , ,,-9999, , ",
        "3,T, ,0,,9, , ",
    ]
    rows = [
        f"GHCND:{ONE},END,unknown,45,-93,2001020{i + 1},{x},0,9999" for i, x in enumerate(cells)
    ]
    head = f"STATION,STATION_NAME,ELEVATION,LATITUDE,LONGITUDE,DATE,PRCP,{flags},TMAX,{flags}"
    ds = tv.read_ghcn(write("\n".join([head, *rows])), units="tenths")
    close([ds.prcp[0], ds.tmax[0]], [[2.5, np.nan, np.nan, 0], [np.nan, 2, np.nan, 0.9]])
    assert (ds.station_name, ds.lat) == ("END", 45)


def test_monthly_summaries_stay_monthly(write, folder):
    months = [("01", 3.25, ",,,7"), ("02", 9.5, "2,,X,7"), ("04", 7.5, "1,a,,7")]
    rows = "".join(f'{ONE},2020-{m},45,-93,1,END,{x},"{flags}"\n' for m, x, flags in months)
    ds = tv.read_ghcn(write(ARCHIVE + rows), units="metric")
    close([ds.tmax[0], ds.time.dt.month], [[3.25, np.nan, np.nan, 7.5], [1, 2, 3, 4]])
    with pytest.raises(ValueError, match=r"a\.csv has a value for each month.*separate calls"):
        tv.read_ghcn(folder, units="metric")


def test_explicit_units_are_never_overruled(write, folder):
    with pytest.warns(tv.FitWarning, match="describes an export, and none was read"):
        close(tv.read_ghcn(folder, units="standard").prcp[0], EXPECTED)
    path = write(f'{ARCHIVE}{ONE},2020-07-01,41,-98,1,END,86,",,7"\n')
    with pytest.warns(tv.FitWarning, match="in standard units, as asked.*without units="):
        close(tv.read_ghcn(path, units="standard").tmax, 30)
    close(tv.read_ghcn(path).tmax, 8.6)


def test_blocks_give_what_the_whole_file_does(folder, write, monkeypatch):
    rows = (f'{ONE},2001-03-{d:02d},45,-93,1,END,{d},",,7"\n' for d in range(1, 30))
    write(ARCHIVE + "".join(rows))
    whole = tv.read_ghcn(folder)
    monkeypatch.setattr(input_files, "_BLOCK_BYTES", 100)
    xr.testing.assert_identical(tv.read_ghcn(folder), whole)
    write(f"{ONE},20010401,PRCP,1,,,7,\n" * 20 + f"{ONE},20010402,PRCP,x,,,7,\n")
    with pytest.raises(ValueError, match="line 21, column 'VALUE'"):
        tv.read_ghcn(folder)


def test_memory_follows_what_is_kept(write, monkeypatch):
    monkeypatch.setattr(input_files, "_BLOCK_BYTES", 2**16)
    listed, peaks = write(LIST, "list.txt"), []
    for count in (40, 320):
        days = pd.date_range("2001-01-01", periods=count).strftime("%Y%m%d")
        rows = (f"XXC{i:08d},{day},PRCP,{i},,,7,\n" for day in days for i in range(200))
        path = write("".join(rows))
        tracemalloc.start()
        with pytest.warns(tv.FitWarning, match="198 stations have no known position"):
            ds = tv.read_ghcn(path, listed)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        close(ds.prcp, [[0.1] * count, [0.2] * count])
    assert peaks[1] < 1.3 * peaks[0]


def test_an_export_places_a_station_whose_records_came_first(write, tmp_path):
    write(LIST, "ghcnd-stations.txt")
    write("XXC00000003,20010201,TMAX,25,,,7,\n", "a.csv")
    write(f'{ARCHIVE}XXC00000003,2001-02-02,41,-98,1,END,86,",,7"\n', "b.csv")
    close(tv.read_ghcn(tmp_path).tmax, [[2.5, 8.6]])
