"""What autocast, half-precision tensors and the "medium" setting change, and what they do not."""

import pytest
import torch
import torch.nn.functional as F

from tests.ops.internal import EVERY_OP
from tests.ops.test_promises import Calls
from tsfast import ops
from tsfast.backends import native
from tsfast.ops.linear import dense_linear, wide_linear
from tsfast.runtime.compare import relative_error
from tsfast.samples.comparison import convert, errors, evaluate

SAMPLES = EVERY_OP

# Sizes at which each kernel multiplies in bfloat16, with odd ends on every axis.
DEEP = [
    ("feed_forward", {"batch": 131, "width": 49, "hidden": 101, "outputs": 27}),
    ("feed_forward", {"inner": 43, "batch": 3, "width": 27, "hidden": 69, "gated": True}),
    ("feed_forward", {"batch": 131, "width": 51, "hidden": 49, "gated": True, "bias": False}),
    ("dot_product_attention", {"tokens": 71, "keys": 99, "size": 17, "width": 19}),
    ("dot_product_attention", {"tokens": 35, "keys": 35, "size": 24, "width": 16, "causal": True}),
    ("wide_linear", {"batch": 29, "length": 403, "channels": 7}),
    ("lstm", {"batch": 11, "length": 7, "channels": 33, "width": 35}),
    ("gru", {"batch": 11, "length": 7, "channels": 3, "width": 35}),
]


@pytest.mark.parametrize(("name", "sizes"), DEEP)
def test_bfloat16_matmuls_at_odd_sizes(isa, threads, name, sizes):
    threads(3)
    samples = SAMPLES[name]
    arguments = samples.arguments(**sizes)
    op, plain = map(torch.autocast("cpu", torch.bfloat16), (samples.op, samples.reference))
    ours = errors(samples, arguments, "cpu", op=op)
    torchs = errors(samples, arguments, "reference", op=plain)
    assert all(ours[key] <= 1.5 * torchs[key] + 1e-3 for key in ours), (ours, torchs)


@pytest.mark.parametrize(
    "name", ["residual_norm", "residual_dropout", "activation_dropout", "self_attention", "rescale"]
)
def test_no_widened_copy_of_an_activation_is_made(name, monkeypatch):
    arguments = convert(SAMPLES[name].arguments(), torch.Tensor.bfloat16)
    size, widen, widened = next(iter(arguments.values())).numel(), torch.Tensor.float, []
    monkeypatch.setattr(torch.Tensor, "float", lambda x: widened.append(x.numel()) or widen(x))
    evaluate(SAMPLES[name].op, arguments, lambda y, _: torch.ones_like(y))
    assert all(count < size for count in widened)


@pytest.mark.parametrize(
    "layer", [ops.FeedForward(32, 64), ops.FeedForward(16, 8), ops.SelfAttention(16, 2)], ids=str
)
def test_a_grad_scaler_sees_an_overflow_and_then_trains(layer):
    optimizer = torch.optim.SGD(layer.parameters(), lr=0.1)
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**40, backoff_factor=2.0**-30)
    first = next(layer.parameters())
    x, before = torch.randn(4, 20, first.shape[1]), first.detach().clone()
    for overflows in (True, False):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16), Calls() as calls:
            y = layer(x)
        assert y.dtype is torch.float16 and calls.ours
        scaler.scale(y.float().square().mean()).backward()
        scaler.step(optimizer)
        scaler.update()
        assert torch.equal(first, before) == overflows
    assert scaler.get_scale() == 2.0**10


def test_a_float16_result_that_is_too_large_is_infinite():
    x = torch.full((3, 40), 300.0)
    with torch.autocast("cpu", torch.float16):
        assert wide_linear(x, -torch.ones(5, 40) * 6, None).isneginf().all()


def test_only_medium_lets_a_float32_matmul_round_also_in_a_plan():
    x, weight = torch.randn(256, 256), torch.randn(256, 256)
    exact = F.linear(x.double(), weight.double())
    rounds = native.OUTRUNS_BLAS and native.has_bfloat16_dots()
    try:
        for setting in ("highest", "medium", "high", "highest"):
            torch.set_float32_matmul_precision(setting)
            for _ in range(3):
                y = wide_linear(x, weight, None)
                error = relative_error(y, exact)
                assert y.dtype is torch.float32
                if setting != "medium":
                    assert error < 1e-5
                elif rounds:
                    assert 1e-4 < error < 1e-2
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_large_matmul_goes_to_torch_in_bfloat16_only_where_the_cpu_has_dots(isa):
    x, weight = torch.randn(512, 256), torch.randn(256, 256)
    with torch.autocast("cpu", torch.bfloat16):
        y, rounded = dense_linear(x, weight), F.linear(x, weight)
    assert y.dtype is torch.bfloat16
    assert torch.equal(y, rounded) == native.has_bfloat16_dots()
