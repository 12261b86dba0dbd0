import torch

from tests.compare import assert_close
from tsfast import ops, reference


def test_a_small_example(target):
    x = torch.tensor([0.0, 3, 6, 12], device=target.device).view(1, 4, 1)
    seasonal, trend = ops.SeriesDecomposition(3)(x)
    assert_close(trend.flatten(), torch.tensor([1.0, 3, 7, 10]))
    assert_close(seasonal + trend, x)


def test_a_long_series_near_a_million_keeps_its_variations(kernel):
    x = 1e6 + torch.randn(1, 2000, 2, device=kernel.device)
    assert_close(ops.series_decompose(x, 25)[0], reference.series_decompose(x.double(), 25)[0])
