"""The readers, against what a user of pandas would write."""

import csv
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


def _write_stations(folder, variables, date_format="%Y-%m-%d", **style):
    """All have the same days, which spares xr.concat the work of aligning them."""
    rng = np.random.default_rng(0)
    names = ["tmax", *(f"other_{i}" for i in range(1, variables))]
    rows = pd.DataFrame(rng.normal(12, 8, (len(DAYS), variables)).round(1), columns=names)
    rows = rows.mask(rng.random(rows.shape) < 0.02)
    rows.insert(0, "date", DAYS.strftime(date_format))
    rows.insert(0, "station", "@")
    text = rows.to_csv(index=False, **style)
    for station in range(1000, 1500):
        Path(folder, f"{station}.csv").write_text(text.replace("@", str(station)))


def _by_pandas(folder, values, date_format="%Y-%m-%d", sep=",", **_):
    """It is told the delimiter, the columns and the dates' format, and takes ids from names."""
    paths = sorted(Path(folder).iterdir())
    dates = {"index_col": "date", "parse_dates": ["date"], "date_format": date_format}
    parts = [pd.read_csv(x, sep=sep, usecols=["date", *values], **dates).to_xarray() for x in paths]
    return xr.concat(parts, pd.Index([x.stem for x in paths], name="station"))


def _folder(case, variables, values=("tmax",), **style):
    with tempfile.TemporaryDirectory() as folder:
        _write_stations(folder, variables, **style)
        calls = partial(tv.read_csv, folder, values), partial(_by_pandas, folder, values, **style)
        np.testing.assert_array_equal(calls[0]().tmax, calls[1]().tmax)
        faster(case, *race(*calls, rounds=3), "1×")


def reading():
    _dly()
    _folder("read_csv, 500 files of 30 years, against pandas.read_csv and xr.concat", 1)
    _folder("the same, with all of three variables", 3, ("tmax", "other_1", "other_2"))
    _folder("the same, with one of 15, and dates as 19910131", 15, date_format="%Y%m%d", sep=";")
    _folder("the same, with one of 8, and every cell quoted", 8, quoting=csv.QUOTE_ALL)
