"""Gaps, repeats, missing cells and sentinels."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsfast.data import Clock, read_series
from tsfast.training.fingerprint import read_as_scored


def hourly(hours, **columns):
    return pd.DataFrame(columns, pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"))


def test_the_policy_on_one_example():
    series = read_series(
        hourly([0, 1, 2, 2, 5, 6], a=[np.nan, 1, 2, 4, 7, np.nan], b=range(6), c="x"),
        repeats="mean",
    )
    assert series.values.T.tolist() == [[1, 3, 3, 3, 7, 7], [1, 2.5, 2.5, 2.5, 4, 5]]
    assert series.observed.T.tolist() == [[1, 1, 0, 0, 1, 0], [1, 1, 0, 0, 1, 1]]
    assert series.timestamps[0].hour == 1
    said = "\n".join(series.notes)
    for fact in ("dropped 'c'", "averaged 1 row", "2 rows in 1 gap", "dropped 1 row", "filled 5"):
        assert fact in said


@given(st.lists(st.integers(10, 59), max_size=20), st.integers(10, 59))
def test_nothing_is_filled_from_the_future(holes, cut):
    values = np.arange(60.0)
    values[holes] = np.nan
    changed = np.where(np.arange(60) > cut, -values, values)
    first, second = (read_series(hourly(range(60), a=v)).values for v in (values, changed))
    assert np.array_equal(first[: cut + 1], second[: cut + 1]) and np.isfinite(first).all()


def test_sentinels_are_reported_and_real_values_are_kept():
    frame = hourly(
        range(5), far=[1, -9999, 2, 3, 4], near=[-150, -200, 3, 4, 5], own=[1, 2, 77, 3, 4]
    )
    series = read_series(frame, missing=[77])
    assert series.values.T.tolist() == [[1, 1, 2, 3, 4], [-150, -200, 3, 4, 5], [1, 2, 2, 3, 4]]
    kept = read_series(frame, keep_sentinels=True)
    assert kept.values[1, 0] == -9999
    assert all("-9999" in found.notes[0] and "'far'" in found.notes[0] for found in (series, kept))


@pytest.mark.parametrize(
    ("freq", "clock"),
    [
        ("MS", Clock(months=1)),
        ("ME", Clock(months=1)),
        ("QE", Clock(months=3)),
        ("YS", Clock(months=12)),
        ("W-TUE", Clock(7 * 86400)),
        ("28D", Clock(28 * 86400)),
        ("100ms", Clock(0.1)),
    ],
)
def test_clocks(freq, clock):
    index = pd.date_range("2001-01-01", periods=30, freq=freq)
    series = read_series(pd.Series(range(30), index))
    assert series.clock == clock and list(series.timestamps) == list(index) and not series.notes


def test_a_jittering_logger():
    late = np.random.default_rng(0).uniform(-0.01, 0.01, 50)
    series = read_series(hourly(np.arange(50) + late, a=range(50)))
    assert series.clock == Clock(3600) and series.values[:, 0].tolist() == list(range(50))


@pytest.mark.parametrize(
    ("name", "shape", "seconds", "fact"),
    [
        ("AEP_hourly", (121_296, 1), 3600, "27 gaps"),
        ("AirQualityUCI", (9357, 13), 3600, "-200"),
        ("jena_mpi_roof_2024", (19_132, 21), 600, "-9999"),
        ("smard_lu_2024", (35_616, 8), 900, "repeated"),
        pytest.param("vic_electricity", (52_608, 3), 1800, "'Date'", marks=pytest.mark.slow),
    ],
)
def test_published_files_train_and_forecast(cli, shared, name, shape, seconds, fact):
    path = shared(f"data/as-published/{name}.csv")
    encoding = "cp1252" if name.startswith("jena") else "utf-8"
    series = read_series(path, encoding=encoding)
    assert (series.values.shape, series.clock) == (shape, Clock(seconds)) and fact in str(
        series.notes
    )
    flags = (
        "--model rlinear --seq-len 8 --pred-len 4 --epochs 1 --batch-size 4096 --out run --quiet"
    )
    cli("train", path, *flags.split(), *["--encoding", encoding] * (encoding != "utf-8"))
    lines = cli("forecast", "run", path).splitlines()
    assert pd.Timestamp(lines[1].split(",")[0]) == series.timestamps[-1] + pd.Timedelta(
        seconds=seconds
    )
    assert len(lines) == 5


def test_rows_can_be_kept_as_they_stand(tmp_path):
    hours = [0, 1, 2, 2, 3, 6, 7, 8, 9, 10]
    rows = [f"2024-01-01 {hour:02}:00,{i}" for i, hour in enumerate(hours)]
    (path := tmp_path / "raw.csv").write_text("\n".join(["date,load", *rows]))
    series = read_series(path, keep_rows=True)
    assert series.values[:, 0].tolist() == [*range(10)] and series.observed is None
    assert (series.step_numbers - series.step_numbers[0]).tolist() == hours
    assert len(read_series(path, repeats="mean").values) == 11


def test_a_benchmark_file_is_scored_unmended(shared):
    series = read_as_scored(shared("data/weather.csv"))
    assert series.values.shape == (52_696, 21) and series.values.min() == -9999
