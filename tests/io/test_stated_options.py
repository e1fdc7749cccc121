"""What the caller states is never guessed, and no guess depends on the order of the others."""

import csv
import io
import tempfile
import warnings
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from support import close
from test_weather_service_files import LAYOUTS

import xtvstarma as tv
from xtvstarma._io import column_roles
from xtvstarma._io.date_parsing import DateParser
from xtvstarma._io.header_detection import StatedLayout
from xtvstarma._io.number_parsing import NumberFormat
from xtvstarma._io.raw_table import Column, Table
from xtvstarma._io.read_options import ReadOptions
from xtvstarma._io.text_tables import TableParser

# Each of these would mislead a guess, whichever part it really plays.
HEADINGS = [
    *("date", "Time", "year", "month", "day", "hour", "mm", "id", "code", "station", "name", "lat"),
    *("lon", "No", "index", "value", "element", "flag", "units", "T", "2020", "0.5", "06:00", "tz"),
]  # fmt: skip
TITLES = ["", "date,id,x", "2020-01-01;7;1.5", "Station ID: 99", "Lat 1.5 Lon 2.5", "missing: -999"]
FOOTNOTES = ["", "Source: ours", "# 2020-01-01,1,2"]
FILLERS = ["", "AM", "7", "2021-03-04", "12:30", "a; b, c|d", "-"]


@settings(max_examples=150)
@given(
    data=st.data(),
    names=st.lists(st.sampled_from(HEADINGS), min_size=5, max_size=8, unique=True),
    sep=st.sampled_from([",", ";", "\t", "|", " "]),
    decimal=st.sampled_from(".,"),
    form=st.sampled_from(["%Y-%m-%d", "%d/%m/%y", "%m%d%Y", "%d%b%Y", "%Y%j", "day %j of %Y"]),
    titles=st.lists(st.sampled_from(TITLES), max_size=3),
    footnote=st.sampled_from(FOOTNOTES),
    header=st.sampled_from(["kept", "renamed", "none"]),
    ids=st.sampled_from([("007", "7"), ("date", "ID"), ("20200101", "1.5"), ("A b", "C")]),
)
def test_stating_everything_always_works(
    data, names, sep, decimal, form, titles, footnote, header, ids
):
    assume(names[2] not in ("station", "lat", "lon"))  # which the result has already
    days, truth = pd.date_range("2020-01-02", periods=3), np.array([[1.234, -5, 0], [7, 7, np.nan]])
    others = [data.draw(st.sampled_from(FILLERS)) or "-" for _ in names[5:]]
    order = data.draw(st.permutations(range(len(names))))
    file = io.StringIO()
    writer = csv.writer(file, delimiter=sep, lineterminator="\n")
    file.writelines(f"{title}\n" for title in titles)
    if header != "none":
        writer.writerow([names[i] if header == "kept" else "what" for i in order])
    for i, station in enumerate(ids):
        for day, value in zip(days, truth[i], strict=True):
            numbers = [f"{x:g}".replace(".", decimal) for x in (value, 50.5 + i, -3.25)]
            row = [
                day.strftime(form),
                station,
                numbers[0].replace("nan", "M"),
                *numbers[1:],
                *others,
            ]
            writer.writerow([row[k] for k in order])
    file.write(footnote)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("error")
        Path(folder, "a.csv").write_text(file.getvalue())
        ds = tv.read_csv(
            Path(folder, "a.csv"),
            **dict(zip(("time", "station", "values", "lat", "lon"), names, strict=False)),
            columns=None if header == "kept" else [names[i] for i in order],
            sep=sep,
            skiprows=len(titles),
            decimal=decimal,
            date_format=form,
            missing="M",
        )
    (values,) = ds.data_vars.values()
    close(values, truth)
    close([ds.lat, ds.lon], [[50.5, 51.5], [-3.25, -3.25]])
    assert (list(ds.station), list(ds.indexes["time"])) == (list(ids), list(days))


def test_a_stated_time_is_not_joined_by_an_hour_that_it_does_not_need(write):
    path = write("date,hour,x\n2020-01-01,14,1.5\n2020-01-02,3,2.5\n")
    assert tv.read_csv(path, "x", time="date").indexes["time"].is_normalized
    close(tv.read_csv(path, "hour").hour, [[14, 3]])


def test_notes_and_totals_around_a_stated_table(write):
    text = "when,x\nfirst,second\nwhen,x\nddmonyy,mm\n03Feb24,T\n04Feb24,2\nTotal,2\nMean,1\n"
    stated = {"sep": ",", "time": "when", "date_format": "%d%b%y", "replace": {"T": 0}}
    close(tv.read_csv(write(text), "x", **stated).x, [[0, 2]])


STEPS = [
    name for name, x in vars(column_roles._RoleFinder).items() if isinstance(x, cached_property)
]
ID_LIKE = "n,id,wmo,name,date,x,y\n1,071,03,Hill,2020-01-01,1,01\n2,085,03,Hill,2020-01-02,2,01"


def plain(found):
    """Columns by their names and their cells, to compare those of two readings."""
    if isinstance(found, Column):
        return found.name, found.texts.tolist()
    if isinstance(found, dict):
        return {key: plain(x) for key, x in found.items()}
    return [plain(x) for x in found] if isinstance(found, list | Table) else found


@pytest.mark.parametrize("layout", [*LAYOUTS, "columns like ids"])
def test_roles_do_not_depend_on_the_order_of_their_steps(layout):
    text, name, *_, options = LAYOUTS.get(layout, (ID_LIKE, "x", {}))
    time = [options["time"]] if "time" in options else None
    request = ReadOptions(None, None, time, None, None, "value", NumberFormat(), DateParser())

    def worked_out(steps, request, read_first):
        table = TableParser(StatedLayout(columns=options.get("columns"))).table(
            f"{text}\n".encode(), layout
        )
        table.origin.load(table.columns[at] for at in read_first if at < len(table.columns))
        finder = column_roles._RoleFinder(
            *column_roles._long_table_with_time(table, request, None), request, None, ""
        )
        return {step: plain(x) for step, x in [(x, getattr(finder, x)) for x in steps]}

    rng = np.random.default_rng(0)
    for each in (request, replace(request, values=[name])):
        expected = worked_out(STEPS, each, ())
        for steps in (STEPS[::-1], rng.permutation(STEPS)):
            assert worked_out(steps, each, rng.permutation(8)[:4]) == expected
