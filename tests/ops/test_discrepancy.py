import math

import pytest
import torch

from tsfast import ops
from tsfast.bench.cases import OpCase
from tsfast.bench.measure import peak_memory
from tsfast.host.processes import in_fresh_process
from tsfast.samples import all_samples
from tsfast.samples.comparison import errors


def test_a_small_example(target):
    x, y = torch.tensor([[[0.0], [1]], [[2], [4]]], device=target.device)
    k = lambda distance: math.exp(-(distance**2) / 8)  # noqa: E731
    expected = k(1) + k(2) - (k(2) + k(4) + k(1) + k(3)) / 2
    assert float(ops.mmd(x, y, 2.0)) == pytest.approx(expected, abs=1e-6)
    assert float(ops.mmd(x, y)) == pytest.approx(expected, abs=1e-6)  # the median distance is 2


def test_it_tells_a_shift_from_none():
    x, y = torch.randn(2, 2000, 4)
    assert abs(ops.mmd(x, y)) < 2e-3 < 0.1 < ops.mmd(x, y + 1)


def test_memory_is_linear():
    sizes = {"batch": 12_000, "others": 12_000, "width": 2}  # 576 MB for one table of all pairs
    assert in_fresh_process(peak_memory, OpCase("mmd", sizes), "tsfast") < 50e6


@pytest.mark.parametrize(
    ("width", "sigma", "count"), [(33, 9.0, 2), (33, 3.5, 1), (48, 9.0, 5), (3, 1.5, 3)]
)
def test_several_blocks_and_threads(isa, width, sigma, count, threads):
    threads(count)
    samples = all_samples()["mmd"]
    arguments = samples.arguments(batch=211, others=563, width=width, sigma=sigma)
    assert max(errors(samples, arguments, "cpu").values()) <= samples.tolerance
