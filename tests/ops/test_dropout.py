import contextlib

import pytest
import torch

import tsfast
from tests.compare import assert_close
from tests.targets import TARGETS
from tsfast import ops

COUNT = 1 << 20
NOISE = 5 / COUNT**0.5  # five standard errors of a correlation


def mask(p=0.5):
    return (ops.dropout(torch.ones(COUNT), p) != 0).double()


def correlation(a, b):
    return abs(float(torch.corrcoef(torch.stack([a, b]))[0, 1]))


@pytest.mark.parametrize("p", [0.001, 0.05, 0.3, 0.5, 0.999])
def test_rate_and_scale(p):
    y = ops.dropout(torch.ones(COUNT), p)
    assert abs(float((y == 0).double().mean()) - p) < 5 * (p * (1 - p) / COUNT) ** 0.5
    assert y.unique().tolist() == pytest.approx([0, 1 / (1 - p)])


def test_independent_across_calls_neighbours_and_threads(threads):
    threads(2)
    first, second = mask(), mask()
    assert correlation(first, second) < NOISE
    for lag in (1, 2, 16, 128, 4096, COUNT // 2):  # the last pairs the two threads' shares
        assert correlation(first[lag:], first[:-lag]) < 1.5 * NOISE


def test_one_mask_on_every_thread_count_and_back_end(threads, monkeypatch):
    masks = []
    for count, target in enumerate([t for t in TARGETS if t.device == "cpu"][:-1], 1):
        threads(count)
        monkeypatch.setenv("TSFAST_CPU_ISA", target.isa or "")
        torch.manual_seed(5)
        with tsfast.use_backend(target.backend):
            masks.append(ops.dropout(torch.ones(70_001), 0.7))
    assert all(torch.equal(masks[0], other) for other in masks[1:])


def test_no_mask_is_stored():
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()), lambda x: x):
        ops.dropout(torch.ones(1000, requires_grad=True), 0.5)
    assert saved == [1]


def test_backward_uses_the_same_mask_when_transposed(kernel):
    x = torch.randn(4, 9, 6, device=kernel.device).mT.requires_grad_()
    y, dy = ops.dropout(x, 0.5), torch.randn(4, 6, 9, device=kernel.device)
    assert y.stride() == x.stride()
    assert_close(torch.autograd.grad(y, x, dy)[0], dy * (y / x))


def test_evaluation_and_rate_zero_return_the_input():
    x = torch.randn(5)
    assert ops.Dropout(0.5).eval()(x) is x
    assert ops.dropout(x, 0.0) is x
    with pytest.raises(ValueError, match="p must be between"):
        ops.dropout(x, 1.5)


def test_a_small_tensor_gets_the_kernels_mask():
    x, found = torch.randn(7, 13, requires_grad=True), []
    for choice in (contextlib.nullcontext, lambda: tsfast.use_backend("cpu")):
        torch.manual_seed(0)
        with choice():
            y = ops.residual_dropout(x, ops.dropout(x, 0.3), 0.4)
        found.append(torch.stack([y, *torch.autograd.grad(y, x, x)]))
    torch.testing.assert_close(*found)
