import functools
import gzip
import http.server
import threading

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import close

import xtvstarma as tv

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
        ("a.csv", "x,y\n1,2\n", "not a GHCN-Daily"),
    ],
)
def test_damage_is_named(folder, name, content, message):
    (folder / name).write_text(content)
    with pytest.raises(ValueError, match=message):
        tv.read_ghcn(folder)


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
