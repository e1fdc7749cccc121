"""Times that are spread over columns, and columns that only look like a part of them."""

import numpy as np
import pandas as pd
import pytest
from messages import complaint, offered
from support import close

import xtvstarma as tv

DAYS = pd.date_range("2020-01-01", periods=60)
HOURS = pd.date_range("2020-01-01", periods=48, freq="h")
MINUTES = pd.date_range("2020-01-01", periods=30, freq="10min")
MONTHS = pd.date_range("2000-01-01", periods=26, freq="MS")
QUARTERS = pd.date_range("2000-01-01", periods=9, freq="QS")


def series(header, row, times):
    """A last column "T" counts the rows."""
    cells = map(row, times) if callable(row) else (row.format(t=t) for t in times)
    return f"{header},T\n" + "".join(f"{x},{i}.5\n" for i, x in enumerate(cells))


def assert_times(ds, times):
    assert list(ds.indexes["time"]) == list(times)
    close(ds["T"], [np.arange(len(times)) + 0.5])


@pytest.mark.parametrize(
    ("header", "row", "times"),
    [
        ("Year,Quarter", "{t.year},{t.quarter}", QUARTERS),
        ("Year,Qtr", "{t.year},Q{t.quarter}", QUARTERS),
        ("Year,ISO week", "{t:%G,%V}", pd.date_range("2020-12-14", periods=6, freq="7D")),
        ("Year,Day", "{t.year},{t.day_of_year}", DAYS),
        ("year,yday", "{t.year}.0,{t.day_of_year}.0", DAYS),
        ("Year,Day,HrMin", "{t:%Y,%j,%H%M}", MINUTES + pd.Timedelta(days=40)),
        ("Year,Month,Day,Hour,Min", "{t:%Y,%m,%d,%H,%M}", MINUTES),
        ("Date,Hour,mm", "{t:%Y-%m-%d},{t.hour},{t.minute}", MINUTES),
        ("Date,hh,mm", "{t:%Y-%m-%d,%H,%M}", HOURS + pd.Timedelta(minutes=50)),
        ("Date,Time,AM/PM", "{t:%Y-%m-%d,%I:%M,%p}", HOURS),
        ("Date,Hour,Half", "{t:%Y-%m-%d,%I,%p}", HOURS),
        ("Date,AM/PM", "{t:%Y-%m-%d %I:%M,%p}", HOURS),
        ("Date,Time", lambda t: f"{t:%Y-%m-%d,%I:%M} {'ap'[t.hour // 12]}", HOURS),
        ("Date", lambda t: f"{t:%Y-%m-%d %I:%M} {'ap'[t.hour // 12]}", HOURS),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_times_in_parts(write, header, row, times, named):
    time = header.split(",") if named else None
    assert_times(tv.read_csv([write(series(header, row, times))], time=time), times)


def test_weeks_are_counted_in_several_ways(write):
    weeks = pd.date_range("2019-12-30", periods=60, freq="7D")
    path = write(series("Year,Week", "{t:%G,%V}", weeks))
    message = complaint(path, time=["Year", "Week"])
    assert_times(tv.read_csv(path, **offered(message, "date_format")), weeks)
    assert "does not exist" in complaint(write("Year,ISO week,T\n2021,52,1\n2021,53,2\n"))


def test_longer_periods_are_not_taken_for_months_or_days(write):
    path = write(series("Year,P", "{t.year},{t.quarter}", QUARTERS))
    assert "time=" not in complaint(path, "T")
    assert "'4' is the highest" in complaint(path, "T", time=["Year", "P"])
    assert_times(tv.read_csv(path, columns=["Year", "quarter", "T"]), QUARTERS)
    path = write("Year,Month,Dekad,T\n2020,1,1,5.5\n2020,1,2,6.5\n2020,1,3,7.5\n")
    assert "time=" not in complaint(path, "T")
    assert "longer periods" in complaint(path, "T", time=["Year", "Month", "Dekad"])


@pytest.mark.parametrize("heading", ["Water Year", "Year"])
@pytest.mark.parametrize("by_start", [0, 1])
def test_water_years(write, heading, by_start):
    def written(times):
        def row(t):
            return f"{t.year + (t.month > 9) - by_start},{t.month},{t.day}"

        return write(series(f"{heading},Month,Day", row, times))

    leap = pd.date_range("2019-10-01", "2020-11-30")
    assert_times(tv.read_csv(written(leap)), leap)
    plain = pd.date_range("2020-10-01", "2021-09-30")
    assert "named for its start or its end" in complaint(written(plain))


def test_a_year_that_is_listed_twice_is_no_water_year(write):
    rows = "".join(f"{x},2001,{m},{m}\n" for x in ("rain", "sun") for m in range(1, 13))
    close(tv.read_csv([write(f"element,year,month,value\n{rows}")]).sun, [range(1, 13)])


@pytest.mark.parametrize("heading", ["Hour,mm", "HH,mm", "Hour,Min"])
@pytest.mark.parametrize("step", [1, 1.25])
def test_rain_and_minima_are_no_minutes(write, heading, step):
    rows = [
        f"{x},{t:%Y-%m-%d,%H},{(t.hour + x) % 3 * step},{t.hour}" for x in (1, 2) for t in HOURS
    ]
    ds = tv.read_csv(write("\n".join([f"id,Date,{heading},T", *rows])))
    assert list(ds.indexes["time"]) == list(HOURS)
    close(ds[heading.split(",")[1]][0], (HOURS.hour + 1) % 3 * step)


@pytest.mark.parametrize("start", ["2020-03-07", "2020-10-31"])
def test_summer_time_is_put_back(write, start):
    standard = pd.date_range(start, periods=72, freq="h", tz="Etc/GMT+5")
    local = standard.tz_convert("America/New_York")
    with pytest.warns(tv.FitWarning, match="'EDT' were put back an hour"):
        ds = tv.read_csv(write(series("datetime,tz_cd", "{t:%Y-%m-%d %H:%M,%Z}", local)))
    assert_times(ds, standard.tz_localize(None))


def test_zones_under_any_heading_and_in_daily_data(write):
    local = pd.date_range("2020-10-24", periods=48, freq="h", tz="Europe/Berlin")
    path = write(series("datetime,k", "{t:%Y-%m-%d %H:%M,%Z}", local))
    time = offered(complaint(path, "T"), "time")
    with pytest.warns(tv.FitWarning, match="'CEST'"):
        ds = tv.read_csv(path, "T", **time)
    assert_times(ds, local.tz_convert("Etc/GMT-1").tz_localize(None))
    days = pd.date_range("2020-10-23 09:00", periods=5, tz="Europe/Berlin")
    ds = tv.read_csv(write(series("datetime,tz", "{t:%Y-%m-%d %H:%M,%Z}", days)))
    assert_times(ds, days.tz_localize(None))


def test_files_in_different_zones(write):
    paths = [
        write(series("datetime,tz", f"{{t:%Y-%m-%d %H:%M}},{x}", HOURS), f"{x}.csv")
        for x in ("EST", "CST")
    ]
    assert "each kept its own clock" in complaint(paths)


@pytest.mark.parametrize(
    ("header", "form", "times"),
    [
        ("Date (MM/DD/YYYY)", "%m/%d/%Y", DAYS[:9]),
        ("Datum (TT.MM.JJJJ)", "%d.%m.%Y", DAYS[:9]),
        ("Date", "%d/%m/%Y", MONTHS),
        ("Date", "%m/%d/%Y", MONTHS),
        ("Date", "%d/%m/%Y", QUARTERS),
    ],
)
def test_evidence_orders_the_day_and_month(write, header, form, times):
    assert_times(tv.read_csv(write(series(header, f"{{t:{form}}}", times))), times)


@pytest.mark.parametrize("times", [MONTHS[:12], MONTHS[6::12], MONTHS[MONTHS.month < 6]])
def test_both_orders_may_be_as_regular(write, times):
    assert "dayfirst=" in complaint(write(series("Date", "{t:%d/%m/%Y}", times)))


def test_each_file_has_its_own_order(write):
    forms = ("DD/MM", "MM/DD")
    paths = [write(f"Date ({x}/YYYY),T\n02/03/2020,1\n", f"{x[0]}.csv") for x in forms]
    assert list(tv.read_csv(paths).indexes["time"].month) == [2, 3]


@pytest.mark.parametrize(
    ("form", "hours"),
    [("H{:02d}", range(1, 25)), ("{}h", range(24)), ("{:02d}:00", range(0, 24, 6))],
)
@pytest.mark.parametrize("time", [None, "Date"])
def test_a_column_for_each_hour(write, form, hours, time):
    rows = [f"2020-01-0{d + 1}," + ",".join(f"{24 * d + h}.5" for h in hours) for d in range(3)]
    path = write("\n".join([",".join(["Date", *map(form.format, hours)]), *rows]))
    ds = tv.read_csv(path, time=time)
    assert ds.sizes == {"station": 1, "time": 3 * len(hours)}
    close(ds.value[0], (ds.indexes["time"] - DAYS[0]) / pd.Timedelta(hours=1) + 0.5)
    close(tv.read_csv(path, form.format(6)).value, [[6.5, 30.5, 54.5]])


def test_twenty_four_stations_are_no_hours():
    frame = pd.DataFrame(np.arange(48).reshape(2, 24), DAYS[:2])
    with pytest.warns(tv.FitWarning, match="may be hours"):
        tv.from_table(frame)
    assert tv.from_table(frame, name="rain").sizes["station"] == 24
    assert tv.from_table(frame.add_prefix("S")).sizes["station"] == 24
    frame = frame.add_prefix("H")
    assert tv.from_table(frame).sizes["time"] == 48
    places = pd.DataFrame({"id": frame.columns, "lat": range(24), "lon": 0})
    assert tv.from_table(frame, stations=places).sizes["station"] == 24


@pytest.mark.parametrize("time", [None, ["Local YYYY", "MM", "DD", "HH24", "MI local"]])
def test_the_headings_of_the_time_may_repeat(write, time):
    header = "Local YYYY,MM,DD,HH24,MI local,Standard YYYY,MM,DD,HH24,MI standard"
    path = write(series(header, "{t:%Y,%m,%d,%H,%M},{t:%Y,%m,%d,%H,%M}", MINUTES))
    assert_times(tv.read_csv([path], "T", time=time), MINUTES)
