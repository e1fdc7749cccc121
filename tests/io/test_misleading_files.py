"""Files that were once read wrongly in silence, or not at all."""

import re

import numpy as np
import pandas as pd
import pytest

import xtvstarma as tv

DAYS = range(13, 19)


def rows(form):
    return "".join(form.format(d=d) + "\n" for d in DAYS)


@pytest.mark.parametrize("sep", ["\t", ",", ";"])
@pytest.mark.parametrize("header", ["date||tmax|tmin", "date|tmax||tmin", "|date|tmax|tmin"])
def test_a_spare_delimiter_in_the_header_moves_no_name(write, header, sep):
    text = f"{header}\n{rows('2020-01-{d}|{d}.5|-{d}.5')}".replace("|", sep)
    ds = tv.read_csv(write(text))
    assert (ds.tmax[0, 0], ds.tmin[0, 0]) == (13.5, -13.5)


def test_a_header_out_of_line_is_refused_and_both_remedies_work(write):
    path = write("Station 7\ndate,,tmax,tmin\n" + rows("2020-01-{d},{d}.5,-{d}.5,"))
    with pytest.raises(ValueError, match="does not line up") as refusal:
        tv.read_csv(path, "tmax")
    names = ["date", "tmax", "tmin", "spare"]
    route = re.search(r"tv\.from_table.*\)", str(refusal.value))[0].replace("[...]", str(names))
    assert eval(route, {"tv": tv, "pandas": pd, "path": path}).tmax[0, 0] == 13.5
    assert tv.read_csv(path, "tmax", columns=names).tmax[0, 0] == 13.5


def test_a_name_too_many_is_warned_of(write):
    with pytest.warns(tv.FitWarning, match="'tmin' was taken to be empty"):
        tv.read_csv(write("date,rain,tmax,tmin\n" + rows("2020-01-{d},{d}.5,-{d}.5")), "tmax")


@pytest.mark.parametrize("header", ["date tmax tmin", "date       tmax  tmin"])
def test_names_are_not_matched_by_position_to_columns_that_outnumber_them(write, header):
    with pytest.raises(ValueError, match="do not line up"):
        tv.read_csv(write(f"{header}\n" + rows("2020-01-{d} 06 {d}.5 1.5")), "tmin")


def test_spaces_in_the_header_and_tabs_in_the_rows(write):
    path = write("Year Mnth Day Hr rain tmax\n" + rows("2004 02 {d} 12\t0.25\t-{d}.5"))
    assert tv.read_csv(path, "tmax").tmax[0, 0] == -13.5


def test_a_successor_on_the_same_site_is_not_joined_in_silence(write):
    body = rows("11110010,7.25,-72.5,2020-03-{d},1.5") + rows("11115020,7.25,-72.5,2020-04-{d},2")
    assert tv.read_csv(write("CodigoEstacion,lat,lon,date,v\n" + body), "v").sizes["station"] == 2
    with pytest.warns(tv.FitWarning, match="station='Clave'"):
        tv.read_csv(write("Clave,lat,lon,date,v\n" + body), "v")


@pytest.mark.parametrize("code", [-99.9, 999.9])
def test_a_storm_hides_no_code(write, code):
    rain = [*np.arange(60) / 2, 620, code, code]
    frame = pd.DataFrame({"date": pd.date_range("2020", periods=63), "rain": rain})
    with pytest.warns(tv.FitWarning, match=rf"missing=\[{code}\]"):
        tv.read_csv(write(frame.to_csv(index=False)))


@pytest.mark.parametrize("legend", ['"*** none"', "-999 missing", "T=trace", "***,unavailable"])
def test_a_legend_is_no_row(write, legend):
    path = write("year,month,day,rain\n" + rows("2020,8,{d},{d}.5") + f"{legend}\nC complete\n")
    assert tv.read_csv(path).rain.size == len(DAYS)


@pytest.mark.parametrize(("header", "sep"), [("year,month,day", ","), ("date", "-")])
def test_a_day_that_never_was_may_hold_only_a_gap(write, header, sep):
    text = f"{header},rain\n" + "1900-02-28,1.5\n1900-02-29,***\n1900-03-01,2.5\n".replace("-", sep)
    assert tv.read_csv(write(text)).rain.values.tolist() == [[1.5, 2.5]]
    with pytest.raises(ValueError, match="line 3"):
        tv.read_csv(write(text.replace("***", "0")))


def test_days_in_columns_beside_their_flags(write):
    days = range(1, 32)
    header = ["station", "date", *(f"Rain{d:02}{end}" for end in ("", "Status") for d in days)]
    lines = [header, *(["A", f"2021-0{m}-01", *map(str, days), "2", *"1" * 30] for m in (2, 3))]
    path = write("".join(";".join(line) + "\n" for line in lines))
    rain = tv.read_csv(path, "Rain", where={"RainStatus": 1}).Rain[0]
    assert rain.size == 59
    np.testing.assert_array_equal(rain, rain.time.dt.day.where(rain.time.dt.day > 1))
    with pytest.warns(tv.FitWarning, match="values='Rain'"):
        tv.read_csv(path)


def test_a_position_under_labels_with_a_prefix(write):
    above = "#station_latitude;-36.25\n#station_longitude;146.5\n#date;v\n"
    ds = tv.read_csv(write(above + rows("2010-01-{d};{d}.25")), "v")
    assert (ds.lat.item(), ds.lon.item()) == (-36.25, 146.5)


def test_the_date_of_an_extreme_is_not_the_time(write):
    path = write("station;DAT;v;TXDAT\n" + rows("S{d};2019-06-01;1.5;2019-06-{d}"))
    with pytest.raises(ValueError, match="time='DAT'"):
        tv.read_csv(path, "v")


def test_a_station_that_where_empties_is_named(write):
    path = write("station,date,poc,v\n" + rows("A,2021-01-{d},1,{d}") + rows("B,2021-01-{d},2,{d}"))
    with pytest.warns(tv.FitWarning, match="stations 'B' passes"):
        tv.read_csv(path, "v", where={"poc": 1})


@pytest.mark.parametrize("ids", [("Alder", "ALDER"), ("Málaga", "Malaga"), ("0071", "71")])
def test_one_station_in_two_spellings_is_warned_of(write, ids):
    text = "station,date,v\n" + rows(ids[0] + ",2021-01-{d},{d}") + rows(ids[1] + ",2021-02-{d},1")
    with pytest.warns(tv.FitWarning, match="two spellings"):
        tv.read_csv(write(text))
