"""Time as people record it: its columns, its calendars and the layouts around it."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.tseries.holiday import USFederalHolidayCalendar

from tsfast.data import DataError, read_series

ROWS = 300
VALUES = np.round(np.random.default_rng(0).normal(50, 9, (ROWS, 2)), 2)
CALENDARS = {
    "hours": "h",
    "quarter hours": "15min",
    "days": "D",
    "working days": "B",
    "Sunday to Thursday": pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"),
    "three days a week": pd.offsets.CustomBusinessDay(weekmask="Mon Wed Fri"),
    "opening hours": "bh",
    "Fridays": "W-FRI",
    "month ends": "ME",
    "last working days": "BME",
    "first working days": "BMS",
    "third Fridays": "WOM-3FRI",
    "quarters": "QS-FEB",
}
LAYOUTS = {
    "wide": lambda frame: frame,
    "newest first": lambda frame: frame[::-1],
    "long": lambda frame: frame.melt("date", var_name="site"),
    "numbered": lambda frame: frame.set_axis(["date", 1, 2], axis=1).melt("date", var_name="store"),
    "two keys": lambda frame: frame.melt("date", var_name="site").assign(land="x"),
    "in rows": lambda frame: frame.set_index(frame.date.astype(str)).iloc[:, 1:].T.reset_index(),
}


def table(stamps):
    return pd.DataFrame({"date": stamps, "gaz": VALUES[:, 0], "été": VALUES[:, 1]})


def ahead(series, count):
    return list(series.clock.stamps(series.timestamps[-1], count + 1)[1:])


def read(tmp_path, header, times, **options):
    rows = (f"{when},{a},{b}" for when, (a, b) in zip(times, VALUES, strict=True))
    (tmp_path / "series.csv").write_text("\n".join([header, *rows]))
    return read_series(tmp_path / "series.csv", **options)


@settings(max_examples=80)
@given(
    st.sampled_from(list(CALENDARS)),
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32"]),
    st.sampled_from([",.", ";,", "\t.", "|."]),
    st.integers(0, 9000),
)
def test_a_series_is_read_back(tmp_path_factory, calendar, layout, encoding, marks, days):
    start = pd.Timestamp("1975-01-01") + pd.Timedelta(days=days)
    stamps = pd.date_range(start, periods=ROWS + 9, freq=CALENDARS[calendar])
    path = tmp_path_factory.mktemp("series") / "series.csv"
    frame = LAYOUTS[layout](table(stamps[:ROWS]))
    frame.to_csv(path, index=False, sep=marks[0], decimal=marks[1], encoding=encoding)
    series = read_series(path)
    np.testing.assert_allclose(series.values, VALUES)
    assert [*series.timestamps, *ahead(series, 9)] == list(stamps)


@pytest.mark.parametrize(
    "header, form, freq",
    [
        ("datetime", "%Y%m%d%H", "h"),
        ("timestamp", "%Y%m%d%H%M", "10min"),
        ("MESS_DATUM", "%Y%m%d%H%M%S", "30s"),
        ("month", "%Y%m", "MS"),
        ("date", "%y%m%d", "D"),
        ("date", "%Y%j", "D"),
        ("yearweek", "%G%V", "W-MON"),
        ("week", "%G-W%V", "W-MON"),
        ("year,month,decimal date", "%Y,%m,%Y.%j", "MS"),
        ("date,time", "%Y-%m-%d,%H%M", "30min"),
        ("date,hour", "%Y%m%d,%H", "h"),
        ("YEAR,DOY", "%Y,%j", "D"),
        ("year,doy,hhmm", "%Y,%j,%H%M", "30min"),
        ("Year,Month", "%Y,%b", "MS"),
        ("yr,mon", "%Y,%m", "MS"),
        ("YEAR,MO,DY,HR", "%Y,%m,%d,%H", "h"),
        ("#YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M", "10min"),
        ("date", "%d.%m.%y", "D"),
        ("date", "%d-%b-%y", "D"),
    ],
)
def test_time_columns_are_the_time(tmp_path, header, form, freq):
    stamps = pd.date_range("1999-12-01", periods=ROWS, freq=freq)
    series = read(tmp_path, f"{header},load,heat", stamps.strftime(form))
    assert series.columns == ["load", "heat"] and list(series.timestamps) == list(stamps)


def test_years_and_quarters(tmp_path):
    stamps = pd.date_range("1947", periods=ROWS, freq="QS")
    for header, mark in (("year,quarter", ","), ("year,qtr", ",Q"), ("period", "Q")):
        series = read(tmp_path, f"{header},a,b", [f"{t.year}{mark}{t.quarter}" for t in stamps])
        assert list(series.timestamps) == list(stamps)


def test_a_time_that_gives_no_dates_is_no_channel(tmp_path):
    days = 2_460_000 + np.arange(ROWS) ** 1.1
    with pytest.raises(DataError, match="--time 'jd'"):
        read(tmp_path, "jd,a,b", days)
    assert read(tmp_path, "jd,a,b", days, time="jd").columns == ["a", "b"]


def test_several_header_rows(tmp_path):
    stamps = pd.bdate_range("2020", periods=ROWS)
    series = read(tmp_path, "Price,Close,Open\nTicker,ABC,ABC\nDate,,", stamps.date)
    assert series.columns == ["Close", "Open"] and list(series.timestamps) == list(stamps)


def test_holidays_get_no_rows_and_no_forecasts():
    working = pd.offsets.CustomBusinessDay(calendar=USFederalHolidayCalendar())
    stamps = pd.date_range("2012-01-03", "2019-12-31", freq=working)
    series = read_series(pd.DataFrame({"date": stamps[:-200], "y": 1.0}))
    assert [*series.timestamps, *ahead(series, 200)] == list(stamps)


def test_time_slots_keep_their_phase_over_a_holiday():
    stamps = pd.bdate_range("2021-01-04", periods=ROWS + 1).delete(100)
    series = read_series(table(stamps))
    assert len(set((series.step_numbers - stamps.day_of_week) % 5)) == 1


def test_slips_are_named_or_dropped(tmp_path):
    days = list(pd.date_range("2019", periods=ROWS).strftime("%Y-%m-%d"))
    with pytest.raises(DataError, match="2029"):
        read(tmp_path, "date,a,b", [*days[:99], "2029" + days[99][4:], *days[100:]])
    typed_ahead = pd.concat([table(days), pd.DataFrame({"date": ["2019-10-28", "2019-10-29"]})])
    assert len(read_series(typed_ahead).values) == ROWS
    remarks = [f"{day},{chr(34) * (i == 200)}checked" for i, day in enumerate(days)]
    with pytest.raises(DataError, match="line 202 opens a quote"):
        read(tmp_path, "date,remark,a,b", remarks)


def test_the_user_may_say_it():
    frame = table(pd.bdate_range("2021-01-04", periods=ROWS))
    frame.insert(0, "issued", pd.date_range("2000", periods=ROWS))
    series = read_series(frame, time="date", columns=["été"], freq="D")
    assert series.columns == ["été"] and len(series.values) == ROWS // 5 * 7 - 2
    long = LAYOUTS["numbered"](frame.iloc[:, 1:])
    assert read_series(long, id="store").columns == ["1", "2"]
    with pytest.raises(DataError, match="--time"):
        read_series(frame, time="when")


def test_the_monash_format(tmp_path):
    head = "@attribute name string\n@attribute start date\n@frequency monthly\n@data\n"
    rows = "T1:2001-01-01 00-00-00:1,2,?,4\nT2:2001-01-01 00-00-00:5,6,7,8\n"
    (tmp_path / "series.tsf").write_text(head + rows)
    series = read_series(tmp_path / "series.tsf")
    assert series.values.T.tolist() == [[1, 2, 2, 4], [5, 6, 7, 8]] and series.clock.months == 1


def test_a_pivot_past_the_limit_is_refused():
    count = 40_000
    stamps = pd.date_range("2000", periods=count, freq="h")
    with pytest.raises(DataError, match="limit"):
        read_series(pd.DataFrame({"unique_id": np.arange(count), "ds": stamps, "y": 1.0}))
