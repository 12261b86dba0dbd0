"""The table and its dates are found by evidence, and flags settle what that leaves open."""

import json

import numpy as np
import pandas as pd
import pytest

from tsfast.data import DataError, read_series

VALUES = np.round(20 + 5 * np.sin(np.arange(400) / 3), 2)
DAYS = pd.date_range("2021-03-01", periods=80)
ROWS = [f"{day:%Y-%m-%d},{a},{a + 1:.2f}" for day, a in zip(DAYS, VALUES, strict=False)]


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "f.csv").write_text("\n".join(lines) + "\n")
        return read_series(tmp_path / "f.csv", **options)

    return read


def dated(stamps, spell):
    return ["when,y", *(f"{spell(t)},{a}" for t, a in zip(stamps, VALUES, strict=False))]


@pytest.mark.parametrize(
    "above", [[], ["Station report", ""], ["Site,Lat,Lon,Height,Kind", "Aach,47.8,8.8,480,auto"]]
)
@pytest.mark.parametrize("units", [[], [",m/s,°C"], ["yyyy-mm-dd,[m/s],[K]"]])
@pytest.mark.parametrize(
    "below",
    [[], ["Total,1600,1680"], ["", "Yearly", "year,low,high", "2019,1,2", "2020,3,4"], ["End."]],
)
def test_the_table_is_found_among_other_rows(read, above, units, below):
    series = read([*above, "date,wind,heat", *units, *ROWS, *below])
    assert series.columns == ["wind", "heat"] and list(series.timestamps) == list(DAYS)
    assert np.array_equal(series.values[:, 0], VALUES[:80])
    assert bool(series.notes) == bool(above or units or below)


def test_header_row_picks_a_shorter_table(read):
    lines = ["date,p,q", *ROWS[:30], "", "date,wind,heat", *ROWS]
    assert read(lines).columns == ["wind", "heat"]
    chosen = read(lines, header_row=1)
    assert chosen.columns == ["p", "q"] and len(chosen.values) == 30


@pytest.mark.parametrize(
    ("freq", "spell"),
    [
        ("MS", lambda t: f"{t:%b %y}"),
        ("MS", lambda t: f"{t:%y-%b}"),
        ("MS", lambda t: f"{t:%Y%m}"),
        ("MS", lambda t: f"{t:%Y}M{t:%m}"),
        ("QS", lambda t: f"{t.quarter}Q{t:%y}"),
        ("QS", lambda t: f"{t:%y}Q{t.quarter}"),
        ("YS", lambda t: f"FY{t:%Y}"),
        ("YS", lambda t: f"{t:%Y} [YR{t:%Y}]"),
        ("30D", lambda t: f"{t:%Y-%m-%d}"),
        ("D", lambda t: f"{t:%d/%m/%y}"),
        ("D", lambda t: f"{t:%m/%d/%y}"),
        ("D", lambda t: f"{t:%y/%m/%d}"),
        ("h", lambda t: f"{t:%Y%m%d:%H%M}"),
        ("h", lambda t: f"{t:%Y%m%dT%H%M%S}"),
        ("h", lambda t: f"{t:%Y-%m-%dT%H:%M}/{t + pd.Timedelta('1h'):%Y-%m-%dT%H:%M}"),
        ("h", lambda t: f"{t:%Y-%m-%dT%H:%M}/PT1H"),
    ],
)
def test_the_reading_that_gives_even_steps_is_chosen(read, freq, spell):
    stamps = pd.date_range("1995-01-01", periods=60 if freq != "h" else 200, freq=freq)
    assert list(read(dated(stamps, spell)).timestamps) == list(stamps)


def test_two_even_readings_stop_and_name_the_flag(read):
    months = pd.date_range("2020-01-01", periods=12, freq="MS")
    lines = dated(months, lambda t: f"{t:%d/%m/%Y}")
    with pytest.raises(DataError, match="--date-order"):
        read(lines)
    assert list(read(lines, date_format="%d/%m/%Y").timestamps) == list(months)


def test_date_format_reads_any_spelling_and_names_a_mismatch(read):
    lines = dated(DAYS, lambda t: f"day {t:%j of %Y}")
    assert list(read(lines, date_format="day %j of %Y").timestamps) == list(DAYS)
    with pytest.raises(DataError, match="--date-format"):
        read(lines, date_format="%Y/%m")


def test_fill_zero_restores_omitted_days(read):
    sold = np.random.default_rng(0).poisson(0.3, 300)
    sold[[0, -1]] = 1
    days = pd.date_range("2022-01-01", periods=300)
    lines = ["date,units", *(f"{t:%F},{n}" for t, n in zip(days, sold, strict=True) if n)]
    assert np.array_equal(read(lines, fill="zero").values[:, 0], sold)


@pytest.mark.parametrize("sentinel", ["-99.99", "-9.99", "999.9", "-7999", "1e36"])
def test_a_sentinel_is_a_missing_value(read, sentinel):
    rows = [*ROWS[:9], f"{DAYS[9]:%F},{sentinel},1", *ROWS[10:]]
    series = read(["date,wind,heat", *rows])
    assert not series.observed[9, 0] and series.values[9, 0] == VALUES[8]


def test_a_row_counter_is_no_channel(read):
    rows = [f"{day:%F},{4100 + i},{VALUES[i]}" for i, day in enumerate(DAYS)]
    assert read(["date,RECORD,y", *rows]).columns == ["y"]


def test_json_records_are_read_whole_or_by_line(read):
    records = [{"date": f"{t:%F}", "y": a} for t, a in zip(DAYS, VALUES, strict=False)]
    for lines in ([json.dumps(records)], [json.dumps({"rows": records})], map(json.dumps, records)):
        series = read(lines)
        assert list(series.timestamps) == list(DAYS)
        assert np.array_equal(series.values[:, 0], VALUES[:80])


def test_a_json_table_is_found_beside_objects_that_hold_none(read):
    daily = {"time": list(DAYS.strftime("%F")), "y": list(VALUES[:80])}
    series = read([json.dumps({"units": {"time": "iso8601"}, "daily": daily})])
    assert list(series.timestamps) == list(DAYS) and series.columns == ["y"]


@pytest.mark.parametrize(
    "spell", [lambda y: f"{y}-{(y + 1) % 100:02}", lambda y: f"{y}/{y + 1}", lambda y: f"{y}*"]
)
def test_spans_of_years_and_marked_years(read, spell):
    years = pd.date_range("1980", periods=41, freq="YS")
    assert list(read(dated(years, lambda t: spell(t.year))).timestamps) == list(years)


@pytest.mark.parametrize("mark", ["*", " (p)"])
def test_provisional_last_years_are_no_footer(read, mark):
    years = pd.date_range("1980", periods=41, freq="YS")
    series = read(["Year,y", *dated(years, lambda t: f"{t.year}{mark * (t.year > 2018)}")[1:]])
    assert list(series.timestamps) == list(years)


def test_yearly_rows_above_monthly_ones_are_no_header(read):
    months = pd.date_range("1990", periods=60, freq="MS")
    lines = ["Title,GDP", "1990,7.13", "1991,8.2", *dated(months, lambda t: f"{t:%Y %b}")[1:]]
    series = read(lines)
    assert series.columns == ["GDP"] and list(series.timestamps) == list(months)
