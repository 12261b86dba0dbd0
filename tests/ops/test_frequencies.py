import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsfast import ops, reference


def waves(length, periods, sizes, channels=3):
    t = torch.arange(length, dtype=torch.float64)[:, None]
    return sum(
        size * torch.sin(2 * math.pi * (t / period + torch.rand(channels)))
        for period, size in zip(periods, sizes, strict=True)
    )


def periods_of(x, k, method=ops.extract_frequencies):
    return (2 * math.pi / method(x.float(), k)).tolist()


@given(
    st.integers(2000, 5000),
    st.floats(5, 12),
    st.floats(20, 40),
    st.floats(90, 180),
    st.floats(-30, 30),
)
def test_off_grid_periods_under_noise_an_offset_and_a_trend(length, short, middle, long, rise):
    torch.manual_seed(0)
    trend = 1000 + rise * torch.linspace(0, 1, length)[:, None]
    x = waves(length, (middle, long, short), (3, 2, 1)) + trend + 0.5 * torch.randn(length, 3)
    assert periods_of(x, 3) == pytest.approx([middle, long, short], rel=1e-3)


def test_no_leakage_twin_where_algorithm_1_returns_one():
    x = waves(1000, (1000 / 40.5, 7.3), (10, 0.5))
    assert periods_of(x, 2) == pytest.approx([1000 / 40.5, 7.3], rel=1e-3)
    assert all(20 < period < 30 for period in periods_of(x, 2, reference.extract_frequencies))


def test_more_than_there_are_stay_distinct_and_follow_the_real_one():
    found = ops.extract_frequencies(waves(500, (12.3,), (1,)).float(), 8) * 500 / (2 * math.pi)
    assert (
        found[0] == pytest.approx(500 / 12.3, rel=1e-4) and found.sort().values.diff().min() > 0.9
    )


@pytest.mark.parametrize(
    ("x", "k", "cause"),
    [
        (torch.full((99, 2), 3.0), 1, "constant"),
        (torch.tensor([[1.0], [math.nan]] * 50), 1, "NaN"),
        (torch.arange(40.0)[:, None], 30, "k is 30, too large"),
        (torch.ones(99), 1, "x must have shape"),
    ],
)
def test_bad_input(x, k, cause):
    with pytest.raises(ValueError, match=cause):
        ops.extract_frequencies(x, k)
