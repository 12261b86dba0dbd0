import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsfast.data import Clock, DataError, Series, read_series
from tsfast.data.windows import Windows
from tsfast.training.recipes import split_for


def counting(rows):
    return Series(np.arange(2.0 * rows).reshape(rows, 2), ["a", "b"])


def test_rows_are_timed_by_date_or_else_by_step():
    series, dates = counting(3), pd.date_range("2024-01-01", periods=3)
    cases = [({}, "step", [0, 1, 2]), ({"counts": np.array([4, 6, 8])}, "step", [4, 6, 8])]
    for fields, name, expected in [*cases, ({"timestamps": dates}, "date", list(dates))]:
        times = dataclasses.replace(series, **fields).times
        assert (times.name, list(times)) == (name, expected)


@given(st.integers(200, 400), st.integers(1, 50), st.integers(1, 19))
def test_windows_are_consecutive_rows_and_no_target_crosses_a_split(rows, seq_len, pred_len):
    windows = Windows(counting(rows), seq_len, pred_len)
    edges = [seq_len, rows * 7 // 10, rows - rows // 5, rows]
    for i, part in enumerate([windows.train, windows.validation, windows.test]):
        batch = windows.batch(part)
        found = windows.scaler.unscale(torch.cat([batch.x, batch.target], 1))[..., 0] / 2
        starts = np.arange(edges[i], edges[i + 1] - pred_len + 1)
        assert np.allclose(found, starts[:, None] + np.arange(-seq_len, pred_len), atol=1e-3)
        assert batch.time.tolist() == starts.tolist()


def test_the_scaler_sees_training_rows_only_and_survives_a_constant():
    series = counting(100)
    series.values[:, 1] = 0.1
    scaler = Windows(series, 4, 2).scaler
    assert scaler.mean.tolist() == pytest.approx([69, 0.1]) and scaler.std[1] == 0


def test_etth1_has_the_papers_windows(shared):
    series = read_series(shared("data/ETTh1.csv"))
    assert len(Windows(series, 96, 96, split_for(series)).test) == 2785
    assert split_for(dataclasses.replace(series, values=series.values[:5000])) is None


def test_too_short():
    with pytest.raises(DataError, match="too short: its 100 rows"):
        Windows(counting(100), 96, 96)


def test_steps_count_from_a_monday():
    assert Clock(3600).step_number(pd.Timestamp("2024-01-02 05:00")) % 168 == 29
    assert Clock(3600).step_number(pd.Timestamp("1970-01-04 23:00")) == -1
