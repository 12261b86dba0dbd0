"""Another spelling of a file gives the same series."""

import gzip
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsfast.data import DataError, options, read_series

RANDOM = np.random.default_rng(0)
CLEAN = pd.DataFrame(
    {
        "Load é": RANDOM.uniform(0, 5000, 90).round(2),
        "temp": RANDOM.normal(size=90).round(1),
        "count": RANDOM.integers(500, 90_000, 90).astype(float),
    },
    pd.date_range("2024-01-10", periods=90, freq="6h", name="date"),
)
TEXT = CLEAN.to_csv(lineterminator="\n")
LINES = TEXT.splitlines()
LONG = (
    CLEAN.rename_axis("ds")
    .melt(var_name="unique_id", value_name="y", ignore_index=False)
    .reset_index()
)


def assert_is_clean(series, names=True, dates=True):
    assert np.array_equal(series.values, CLEAN.to_numpy()) and series.observed is None
    assert series.columns == (list(CLEAN) if names else ["0", "1", "2"])
    assert (list(series.timestamps) if dates else series.timestamps) == (
        list(CLEAN.index) if dates else None
    )


def read(tmp_path, content, **given):
    (path := tmp_path / "file.csv").write_bytes(
        content.encode() if isinstance(content, str) else content
    )
    return read_series(path, **given)


def grouped(thousands, decimal):
    marks = str.maketrans({",": thousands, ".": decimal})
    return CLEAN.map(lambda value: f"{value:,.2f}".removesuffix(".00").translate(marks))


SPELLINGS = {
    **{name: TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-32")},
    **{
        f"ends {end!r}": TEXT.replace("\n", end) for end in ("\r\n", "\r", ",\n", "\n\n", "\n,,,\n")
    },
    **{f"separator {mark!r}": TEXT.replace(",", mark) for mark in ("\t", ";", "|", ", ", " ; ")},
    "spaces": CLEAN.to_csv(sep=" ").replace(" ", "  ").replace("Load  é", "Load é"),
    "decimal comma": CLEAN.to_csv(sep=";", decimal=","),
    "quoted decimal comma": CLEAN.to_csv(decimal=","),
    "thousands": grouped(",", ".").to_csv(),
    **{f"thousands {mark!r}": grouped(mark, ",").to_csv(sep=";") for mark in (".", "\u00a0", "'")},
    "minus sign": CLEAN.map(lambda value: str(value).replace("-", "−")).to_csv(),
    "excel hint": "sep=;\n" + TEXT.replace(",", ";"),
    "title": "Plant 7, north\nExported 2024-02-02\n\n" + TEXT,
    "padded title": "Plant 7,,,\n,,,\n" + TEXT,
    "units": "\n".join([LINES[0], ",kW,°C,items", *LINES[1:]]),
    "footer": TEXT + "Total,1,2,3\nSource: the plant, north, hall 1, line 2, left\n",
    "second header": "\n".join([*LINES[:40], LINES[0], *LINES[40:]]),
    "reversed": CLEAN[::-1].to_csv(),
    "shuffled": CLEAN.sample(frac=1, random_state=0).to_csv(),
    "row numbers": CLEAN.reset_index().to_csv(),
    "date last": CLEAN.assign(date=CLEAN.index).to_csv(index=False),
    "day and time": CLEAN.assign(day=CLEAN.index.date, at=CLEAN.index.time).to_csv(index=False),
    "parts": CLEAN.assign(
        **{p: getattr(CLEAN.index, p) for p in ("year", "month", "day", "hour")}
    ).to_csv(index=False),
    "unix": CLEAN.set_axis(CLEAN.index.as_unit("s").astype("int64")).to_csv(),
    "long": LONG.to_csv(index=False),
    "long, reversed": LONG[::-1].to_csv(index=False),
    "long, other names": LONG.set_axis(["time", "sensor", "value"], axis=1).to_csv(index=False),
    "gzip": gzip.compress(TEXT.encode()),
    "parquet": CLEAN.to_parquet(),
    **{
        form: CLEAN.to_csv(date_format=form)
        for form in (
            "%d/%m/%Y %H:%M",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%Y %H.%M.%S",
            "%d.%m.%y %H:%M",
            "%Y/%m/%d %H:%M",
            "%Y-%m-%dT%H:%M:%S.%f",
            "%d %b %Y %H:%M",
            "%B %d, %Y %I:%M %p",
            "%d-%b-%y %H:%M",
            "%Y%m%dT%H%M%S",
            "%a, %d %b %Y %H:%M:%S",
        )
    },
    "chinese": re.sub(
        r"(\d{4})-(\d\d)-(\d\d)", r"\1年\2月\3日", CLEAN.to_csv(date_format="%Y-%m-%d %H:%M")
    ),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(tmp_path, name):
    series = read(tmp_path, SPELLINGS[name])
    assert_is_clean(series)


def test_without_dates_or_names(tmp_path):
    assert_is_clean(read(tmp_path, CLEAN.to_csv(header=False)), names=False)
    assert_is_clean(read(tmp_path, CLEAN.to_csv(index=False)), dates=False)
    assert_is_clean(read(tmp_path, CLEAN.to_csv(header=False, index=False)), False, False)
    numbered = pd.DataFrame(CLEAN.to_numpy())
    assert_is_clean(read(tmp_path, numbered.to_csv()), False, False)
    assert read(tmp_path, "value\n1,5\n2,25\n3\n4,5\n").values[:, 0].tolist() == [1.5, 2.25, 3, 4.5]
    assert read(tmp_path, "7,8\n1,2\n3,4\n").values.shape == (3, 2)
    assert read(tmp_path, "7,8\n1,2\n3,4\n", header=True).columns == ["7", "8"]


def test_frames_arrays_and_workbooks(tmp_path):
    for frame in (CLEAN, CLEAN.reset_index(), LONG, LONG.astype({"unique_id": "category"})):
        assert_is_clean(read_series(frame))
    np.save(tmp_path / "a.npy", CLEAN.to_numpy())
    np.savez(tmp_path / "a.npz", data=CLEAN.to_numpy()[..., None], other=[1])
    for source in (CLEAN.to_numpy(), tmp_path / "a.npy", tmp_path / "a.npz"):
        assert_is_clean(read_series(source), False, False)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"about": ["loads"]}).to_excel(book, sheet_name="cover")
        CLEAN.to_excel(book, sheet_name="loads", startrow=2)
    assert_is_clean(read_series(tmp_path / "a.xlsx"))


def test_zones_become_utc(tmp_path):
    local = CLEAN.set_axis(pd.date_range("2024-03-29", periods=90, freq="h", tz="Europe/Berlin"))
    for series in (read_series(local), read(tmp_path, local.to_csv())):
        assert list(series.timestamps) == list(local.index) and series.observed is None


@given(st.lists(st.floats(-1e12, 1e12), min_size=3, max_size=40), st.sampled_from(".,"))
def test_every_float_is_read_exactly(tmp_path, values, decimal):
    text = pd.DataFrame({"a": values, "b": 0.25}).to_csv(sep=";", decimal=decimal, index=False)
    assert read(tmp_path, text, keep_sentinels=True).values[:, 0].tolist() == values


def test_what_is_truly_ambiguous_names_its_flag(tmp_path):
    days = "date,a\n" + "".join(f"{i:02}/01/2024,{i}\n" for i in range(1, 13))
    with pytest.raises(DataError, match=r"day or the month.*--date-order dmy"):
        read(tmp_path, days)
    assert read(tmp_path, days, date_order="dmy").clock.seconds == 86400
    assert read(tmp_path, days, date_order="mdy").clock.months == 1
    with pytest.raises(DataError, match=r"'1,234'.*--decimal"):
        read(tmp_path, "a\tb\n1,234\t1\n5,678\t2\n")
    assert read(tmp_path, "a\tb\n1,234\t1\n5,678\t2\n", decimal=".").values[0, 0] == 1234


def pickled():
    np.save(file := io.BytesIO(), np.array([{}, {}]), allow_pickle=True)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (LINES[0], "too short"),
        ("a,b\nx,y\nz,w\n", "no numbers"),
        ("a,b\nnan,nan\nnan,nan\n", "NaN|no numbers"),
        (TEXT.replace(LINES[5], LINES[5] + ",9"), "line 6 has 5 cells"),
        (TEXT.replace(LINES[5], LINES[5] + "kg"), "kg' in column 'count', row 5.*--missing"),
        (TEXT.replace("2024-01-12 06", "2024-01-42 06"), "2024-01-42.*is not a date"),
        (TEXT.replace("2024-01-12 06", "2204-01-12 06"), "gaps.*2204"),
        (gzip.compress(TEXT.encode())[:-20], "truncated"),
        (CLEAN.to_parquet()[:-20], "truncated"),
        (b"\x89PNG\0\0\1\2" * 9, "not text"),
        (pickled(), "pickled"),
    ],
    ids=range(12),
)
def test_bad_files_name_the_cause(tmp_path, content, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, content)


def test_the_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(options.MOST_BYTES + 1)
    with pytest.raises(DataError, match="size limit"):
        read_series(tmp_path / "huge.csv")
    assert options.MOST_CELLS > 20 * 17_544 * 862
    monkeypatch.setattr(options, "MOST_CELLS", 100)
    for content in (TEXT, CLEAN.to_parquet()):
        with pytest.raises(DataError, match="size limit of 100 cells"):
            read(tmp_path, content)
    monkeypatch.setattr(options, "MOST_BYTES", 1000)
    with pytest.raises(DataError, match="unpacked"):
        read(tmp_path, gzip.compress(b"0\n" * 5000))
