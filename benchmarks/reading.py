"""The readers, against what a user of pandas would write."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from common import faster, race

import xtvstarma as tv

DAYS = pd.date_range("1991-01-01", "2020-12-31")


def _dly():
    rng, lines = np.random.default_rng(0), []
    for month in pd.period_range("1900-01", "2019-12", freq="M"):
        for element in ("PRCP", "SNOW", "SNWD", "TMAX", "TMIN"):
            days = "".join(f"{value:5d}  7" for value in rng.integers(0, 400, 31))
            lines.append(f"XXC00000001{month.strftime('%Y%m')}{element}{days}\n")
    places = pd.DataFrame({"id": ["XXC00000001"], "lat": [45.0], "lon": [-93.0]})
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "station.dly")
        path.write_text("".join(lines))
        widths = [11, 4, 2, 4] + [5, 1, 1, 1] * 31
        times = race(
            partial(tv.read_ghcn, path, places),
            partial(pd.read_fwf, path, widths=widths, header=None),
        )
    faster("read_ghcn, a 120-year .dly, against pandas.read_fwf", *times, "3×")


def _write_stations(folder, count, others, sep, date_format):
    """Daily files of about 30 years, which begin on different days."""
    rng = np.random.default_rng(0)
    names = ["tmax", *(f"other_{i}" for i in range(others))]
    rows = pd.DataFrame(rng.normal(12, 8, (len(DAYS), len(names))).round(1), columns=names)
    rows = rows.mask(rng.random(rows.shape) < 0.02).set_axis(DAYS.strftime(date_format))
    header, *lines = rows.to_csv(sep=sep, index_label="date").splitlines(keepends=True)
    for i in range(count):
        body = "".join(f"{1000 + i}{sep}{line}" for line in lines[rng.integers(60) :])
        Path(folder, f"{1000 + i}.csv").write_text(f"station{sep}{header}{body}")


def _by_pandas(folder, sep, date_format):
    """It is told the delimiter, the columns and the dates' format, and takes ids from names."""
    paths, arrays = sorted(Path(folder).iterdir()), []
    for path in paths:
        rows = pd.read_csv(path, sep=sep, usecols=["date", "tmax"])
        times = pd.to_datetime(rows["date"], format=date_format)
        arrays.append(xr.DataArray(rows["tmax"].to_numpy(), {"time": times.to_numpy()}))
    return xr.concat(arrays, pd.Index([x.stem for x in paths], name="station"), join="outer")


def _folder(case, others, sep, date_format, count=500):
    with tempfile.TemporaryDirectory() as folder:
        _write_stations(folder, count, others, sep, date_format)
        calls = partial(tv.read_csv, folder, "tmax"), partial(_by_pandas, folder, sep, date_format)
        np.testing.assert_array_equal(calls[0]().tmax, calls[1]())
        faster(case, *race(*calls, rounds=3), "1×")


def reading():
    _dly()
    case = "read_csv, 500 files of 30 years, against pandas.read_csv and xr.concat"
    _folder(case, 2, ",", "%Y-%m-%d")
    _folder("the same, with 17 columns and dates as 19910131", 14, ";", "%Y%m%d")
