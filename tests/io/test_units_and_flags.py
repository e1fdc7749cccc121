"""Units, flags and brackets: the variable that was asked for, and no other."""

import numpy as np
import pytest
from messages import complaint, offered, table
from support import close

import xtvstarma as tv


def files(write, *headers):
    rows = "{},1.5", "{},2.5"
    return [write(table(x, *rows), f"{'ab'[i]}.csv") for i, x in enumerate(headers)]


def test_files_in_different_units_do_not_join(write):
    paths = files(write, "Date,Temp\n,degC", "Date,Temp\n,degF")
    for options in ({}, {"name": "t"}):
        assert "in 'degC' in" in complaint(paths, "Temp", **options)
    close(tv.read_csv(paths[1:], "Temp").Temp, [[1.5, 2.5]])
    assert "joined as they are" in complaint(files(write, "Date,Temp\n,Grad", "Date,Temp\n,K"))


@pytest.mark.parametrize("units", [("degC", "[°C]"), ("hPa", "mb"), ("14n", "12n"), ("mm", "-")])
def test_one_unit_in_two_spellings(write, units):
    ds = tv.read_csv(files(write, *(f"Date,Temp\n,{x}" for x in units)))
    assert ds.Temp.shape == (2, 2)


def test_a_column_of_units(write):
    rows = "A,{},1,DEG C", "B,{},40,DEG F", "A,{},2,degC"
    path = write(table("id,date,value,units", *rows))
    remedy = offered(complaint(path, "value"), "where")
    with pytest.warns(tv.FitWarning, match="stations 'B' passes"):
        ds = tv.read_csv(path, "value", **remedy)
    close(ds.value.sum("time"), [3, 0])
    rows = "A,{},t,1,degC", "A,{},p,990,hPa"
    assert list(tv.read_csv(write(table("id,date,element,value,units", *rows)), ["t", "p"]))


@pytest.mark.parametrize(
    ("asked", "other"),
    [("Temp (°C)", "Temp (°F)"), ("Soil (5 cm)", "Soil (0 cm)"), ("Temp (max)", "Temp (min)")],
)
def test_brackets_tell_variables_apart(write, asked, other):
    paths = files(write, f"Date,{asked}", f"Date,{other}")
    assert f"Choose from {other!r}" in complaint(paths[1:], asked)
    with pytest.warns(tv.FitWarning, match="left out: 'b.csv'"):
        ds = tv.read_csv(paths, asked)
    assert (list(ds.station), list(ds)) == (["a"], [asked])
    ds = tv.read_csv(paths, asked.split()[0])
    assert (list(ds.station), list(ds)) == (["a", "b"], [asked, other])


def test_brackets_may_be_spelt_otherwise(write):
    assert list(tv.read_csv(files(write, "Date,Temp [degC]"), "temp (°C)")) == ["Temp [degC]"]
    assert "not a column" in complaint(files(write, "Date,Temp\n,degF"), "Temp (°C)")


def test_cells_that_carry_their_unit(write):
    rows = "{},12:00 AM,16.9 °C,80 %,0", "{},1:00 AM,-1 °C,81 %,2mm", "{},2:00 AM,--,82 %,T"
    path = write(table("Date,Time,Temp,Hum,Rain", *rows))
    ds = tv.read_csv(path, replace={"T": 0})
    close(ds.to_array()[:, 0], [[16.9, -1, np.nan], [80, 81, 82], [0, 2, 0]])
    close(tv.read_csv(write(table("Date;Temp", "{};1,5 °C", "{};2 °C"))).Temp, [[1.5, 2]])
    other = write(table("Date,Temp", "{},50 °F"), "b.csv")
    assert "but in '°F'" in complaint([path, other], "Temp")
    assert "in one unit" in complaint(write(table("Date,Temp", "{},1 °C", "{},50 °F")))


@pytest.mark.parametrize("cells", [("-0054,5", "+0012,1"), ("10132,5", "10098,1")])
def test_a_flag_after_a_comma(write, cells):
    path = write(table("id,date,lat,lon,x", *(f'A,{{}},40.77,-73.88,"{x}"' for x in cells)))
    assert "decimal=',' for the first, or decimal='.'" in complaint(path, "x")
    assert "a number and its flag" in complaint(path)
    close(tv.read_csv(path, "x", decimal=",").x, [[float(x.replace(",", ".")) for x in cells]])
    with pytest.warns(tv.FitWarning, match="flag after them"):
        close(tv.read_csv(path, "x", decimal=".").x, [[float(x[:-2]) for x in cells]])


@pytest.mark.parametrize("codes", [(1, 3, 1, 61), (0, 0, 0, 0), ("RA", "SN", "RA", "RA")])
def test_a_code_for_the_weather_is_no_station(write, codes):
    path = write(table("date,T,code", *(f"{{}},{i}.5,{x}" for i, x in enumerate(codes))))
    close(tv.read_csv(path, "T")["T"].sel(station="a"), [0.5, 1.5, 2.5, 3.5])
    assert tv.read_csv(path, "T", station="code").sizes["station"] == len(set(codes))


def test_a_code_that_shares_its_dates_is_a_station(write):
    path = write("date,T,code\n2020-01-01,1,1\n2020-01-01,2,3\n2020-01-02,3,1\n")
    assert list(tv.read_csv(path).station) == ["1", "3"]


def test_a_line_break_in_the_first_cell_makes_no_station(tmp_path):
    rows = [f"{name},2020-01-{day:02d},{day / 7}" for name in "AB" for day in range(1, 29)]
    rows[0] = '"C\nnorth"' + rows[0][1:]
    (tmp_path / "a.csv").write_text("\n".join(["station,date,t", *rows, ""]))
    found = tv.read_csv(tmp_path / "a.csv").station.values
    assert [name.split() for name in found] == [["C", "north"], ["A"], ["B"]]
