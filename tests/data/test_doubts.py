"""In doubt the reader stops, and each flag that it advises gives the right values."""

import gzip
import shlex

import numpy as np
import pandas as pd
import pytest

from tsfast.cli._arguments import READING, reading_options
from tsfast.data import DataError, read_series

DAYS = list(pd.date_range("2023-01-02", periods=120).strftime("%Y-%m-%d"))
YEARS = range(1980, 2020)


def text(header, rows, separator=","):
    return "\n".join([header, *(separator.join(map(str, row)) for row in rows)]) + "\n"


def daily(header, cells):
    return text(f"date,{header}", ([day, *cells(i)] for i, day in enumerate(DAYS)))


def half_months(freq):
    dates = pd.date_range("2015", periods=96, freq=freq)
    return text("date,pay", zip(dates.date, range(96), strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, flags=""):
        path = tmp_path / "f.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_series(path, **reading_options(READING.parse_args(shlex.split(flags))))

    return read


STORES = daily("store,sales", lambda i: ["north", 1000]) + f"{DAYS[-1]},south,10\n"
RECEIPTS = text("date,amount", ([day, k + i / 2] for i, day in enumerate(DAYS) for k in (1, 2, 6)))
PRICES = daily("price", lambda i: [49.99 if i % 30 < 5 else 99.99])
GROUPED = text("d;v", ([x, f"{900 + 3 * i:_}".replace("_", ".")] for i, x in enumerate(DAYS)), ";")
LATE = daily("a,b,c", lambda i: [1, *(["", ""] if i < 80 else [2, 3])])
THIRDS = text("date,v", ([f"2020-{m:02}-{day:02}", 2] for m in range(1, 13) for day in (1, 11, 21)))

# The file, the advice, and the rows and last values that it must give.
DOUBTS = {
    "a second store": (STORES, "--id 'store'", 120, [1000]),
    "two stores together": (STORES, "--repeats sum", 120, [1010]),
    "receipts added": (RECEIPTS, "--repeats sum", 120, [187.5]),
    "receipts averaged": (RECEIPTS, "--repeats mean", 120, [62.5]),
    "a usual price": (PRICES, "--keep-sentinels", 120, [99.99]),
    "a common sentinel": (
        daily("t", lambda i: [-9999 if i % 3 == 1 else i % 9]), "--missing='-9999'", 120, [2]
    ),
    "points for thousands": (GROUPED, "--decimal ,", 120, [1257]),
    "points for decimals": (GROUPED, "--decimal .", 120, [1.257]),
    "the 1st and the 16th": (half_months("SMS-16"), "--freq SMS", 96, [95]),
    "the 15th and the last": (half_months("SME"), "--freq SME", 96, [95]),
    "thirds of a month": (THIRDS, "--freq MS --repeats sum", 12, [6]),
    "late channels": (LATE, "--columns 'a' --columns 'b' --columns 'c'", 40, [1, 2, 3]),
    "late channels as zeros": (LATE, "--fill zero", 120, [1, 2, 3]),
    "units in cells": (daily("a,b,c", lambda i: ["5 kg", "7 m", 2]), "--columns 'c'", 120, [2]),
    "a time without dates": (
        text("month,v", ([i % 12 + 1, 0.5] for i in range(99))), "--columns 'v'", 99, [0.5]
    ),
    "a slip in the first row": (
        text("a,b", [["about 3.5", 4], *[[0.5, 2]] * 60]), "--missing 'about 3.5'", 60, [0.5, 2]
    ),
    "Unix time as ts": (
        text("ts,v", ([1_700_000_000 + 60 * i, i % 5] for i in range(99))), "--time 'ts'", 99, [3]
    ),
    "German months": (
        text("Jahr,Monat,v", ([y, m, 2] for y in YEARS for m in ("Januar", "Mai", "Oktober"))),
        "--columns 'v'", 120, [2],
    ),
    "subtotals": (
        daily("v", lambda i: ["2\nSum,9\nMean,3" if i % 9 == 8 else 2]),
        "--missing 'Sum' --missing 'Mean'", 120, [2],
    ),
    "Western": (daily("Größe", lambda i: [2]).encode("cp1252"), "--encoding cp1252", 120, [2]),
    "no mark": (daily("v", lambda i: [2]).encode("utf-16-be"), "--encoding utf-16-be", 120, [2]),
}  # fmt: skip


@pytest.mark.parametrize("name", DOUBTS)
def test_it_stops_and_its_advice_works(read, name):
    content, flags, rows, last = DOUBTS[name]
    with pytest.raises(DataError) as stop:
        read(content)
    assert flags in str(stop.value)
    values = read(content, flags).values
    assert (len(values), values[-1].tolist()) == (rows, last)


@pytest.mark.parametrize("years", [YEARS, YEARS[::5], YEARS[::-1]], ids=str)
@pytest.mark.parametrize("countries", [1, 60])
def test_years_across_the_top_are_the_time(read, years, countries):
    rows = ([f"land {k}", *(3 * year + k for year in years)] for k in range(countries))
    series = read(text(",".join(map(str, ["country", *years])), rows))
    assert series.counts.tolist() == sorted(years) and len(series.columns) == countries
    assert np.array_equal(series.values[:, 0], 3 * series.counts)


@pytest.mark.parametrize(("form", "freq"), [("%Y%m%d", "D"), ("%Y%m", "MS"), ("%Y%m%d%H%M", "h")])
@pytest.mark.parametrize("items", [["tea", "rice"], range(1001, 1061)], ids=["names", "numbers"])
def test_packed_dates_across_the_top_are_the_time(tmp_path, form, freq, items):
    dates = pd.date_range("2021", periods=40, freq=freq)
    values = np.arange(len(items) * 40).reshape(-1, 40) % 13
    frame = pd.DataFrame(values, pd.Index(items, name="item"), dates.strftime(form))
    frame.to_csv(path := tmp_path / "f.csv")
    for source in (path, frame):
        series = read_series(source)
        assert list(series.timestamps) == list(dates) and series.columns == [*map(str, items)]
        assert np.array_equal(series.values, values.T)
        as_a_forecast = read_series(source, **series.reading, needed=series.columns)
        assert np.array_equal(as_a_forecast.values, values.T)
    assert len(read_series(path, needed=["0"]).columns) == len(dates)  # as an older run has it


@pytest.mark.parametrize("freq", ["D", "B", "MS"])
@pytest.mark.parametrize(
    ("origin", "unit"), [("1899-12-30", "1D"), ("1970", "1s"), ("1970", "1ms")]
)
@pytest.mark.parametrize("corner", ["item", None])
def test_counted_dates_across_the_top_are_the_time(tmp_path, freq, origin, unit, corner):
    dates, values = pd.date_range("2023", periods=50, freq=freq), np.arange(100).reshape(2, 50) % 13
    counts = (dates - pd.Timestamp(origin)) // pd.Timedelta(unit)
    frame = pd.DataFrame(values, pd.Index(["tea", "rice"], name=corner), counts)
    frame.to_csv(path := tmp_path / "f.csv")
    series = read_series(path)
    assert list(series.timestamps) == list(dates) and series.columns == ["tea", "rice"]
    assert np.array_equal(series.values, values.T)


@pytest.mark.parametrize("header", [True, False])
def test_a_first_row_that_rises_like_spreadsheet_days_stays_a_row(tmp_path, header):
    values = 40_000 + np.arange(200)[:, None] ** 2 % 97 + 100 * np.arange(5)
    names = ["p10", "p25", "p50", "p75", "p90"]
    pd.DataFrame(values, columns=names).to_csv(tmp_path / "f.csv", index=False, header=header)
    series = read_series(tmp_path / "f.csv")
    assert series.columns == (names if header else list("01234"))
    assert np.array_equal(series.values, values)


@pytest.mark.parametrize("index", [False, True])
def test_postal_codes_across_the_top_are_channels(tmp_path, index):
    frame = pd.DataFrame(np.arange(600).reshape(100, 6) % 13 / 2, columns=range(44101, 44107))
    frame.to_csv(path := tmp_path / "f.csv", index=index)
    series = read_series(path)
    assert series.columns == [*map(str, frame)] and np.array_equal(series.values, frame)


def test_times_of_day_across_the_top_are_one_series(read):
    series = read(daily(",".join(f"{hour:02}:00" for hour in range(24)), lambda i: range(24)))
    assert series.values.shape == (120 * 24, 1)
    assert np.array_equal(series.values[:, 0], series.timestamps.hour)


def test_a_years_months_are_one_series_as_columns_or_as_codes(read):
    months = pd.date_range("1980", periods=480, freq="MS")
    across = ([year, *range(1, 13), 6.5] for year in YEARS)
    for content in (
        text(",".join(["Year", *months[:12].strftime("%b"), "Annual"]), across),
        text("Year,Period,Value", ([t.year, f"M{t:%m}", t.month] for t in months)),
    ):
        series = read(content)
        assert list(series.timestamps) == list(months)
        assert series.values.T.tolist() == [list(months.month)]


def test_a_blank_lower_header_stays_in_its_group(read):
    series = read(daily("rain,rain,temp,temp\n,,quality,,quality", lambda i: [0.5, 8, 21.5, 5]))
    assert series.columns == ["rain", "rain/quality", "temp", "temp/quality"]


def test_long_integer_keys_stay_apart(read):
    ids = [2**62, 2**62 + 1]
    frame = pd.DataFrame([(i, day, 1.5) for i in ids for day in DAYS], columns=["id", "ds", "y"])
    for source in (frame.to_csv(index=False), frame.to_parquet(), frame.to_json(orient="records")):
        assert read(source).columns == [*map(str, ids)]


@pytest.mark.parametrize("freq", ["6h", "bh"])
def test_local_hours_survive_summer_time(freq):
    times = pd.date_range("2023-03-01", "2023-04-30", freq=freq)
    series = read_series(pd.Series(times.hour, times.tz_localize("Europe/Berlin")))
    assert list(series.timestamps) == list(times) and series.observed is None


def test_a_gap_in_an_integer_time_gets_rows(read):
    series = read(text("ds,y", ([i, i % 24] for i in range(0, 900, 3) if not 40 <= i < 70)))
    assert series.counts.tolist() == [*range(0, 900, 3)] and (~series.observed).sum() == 10


def test_a_suffix_is_a_power_of_ten(read):
    series = read(daily("volume", lambda i: [["63.63K", "1.2M", "950"][i % 3]]))
    assert series.values[:3, 0].tolist() == [63_630, 1_200_000, 950]


@pytest.mark.parametrize("cell", ["C1", "C3", "H3", "H121"])
def test_a_remark_beside_a_sheets_table_is_skipped(tmp_path, cell):
    frame = pd.DataFrame({"date": DAYS, "sales": np.arange(120) % 7})
    with pd.ExcelWriter(tmp_path / "f.xlsx") as book:
        frame.to_excel(book, index=False)
        book.book.active[cell] = "checked"
    series = read_series(tmp_path / "f.xlsx")
    assert series.columns == ["sales"] and np.array_equal(series.values[:, 0], frame.sales)


def test_a_packed_file_is_refused_by_its_start(read):
    whole = gzip.compress(b"1,2\n" * (1 << 22)) * 257
    with pytest.raises(DataError, match="too large"):
        read(whole[:-20])  # its damaged end is never reached
