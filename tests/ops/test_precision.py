"""What autocast, half-precision tensors and the "medium" setting change, and what they do not."""

import math

import pytest
import torch
import torch.nn.functional as F
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.ops.internal import EVERY_OP
from tests.ops.test_promises import Calls
from tsfast import ops
from tsfast.backends import native
from tsfast.ops.linear import _wide_linear, dense_linear, wide_linear
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves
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


DTYPES = st.sampled_from([torch.float32, torch.bfloat16, torch.float16])


def in_any_layout(data, *shape, dtype):
    """Small integers, which every dtype holds, with the axes in any order and with gaps."""
    order = data.draw(st.permutations(range(len(shape))))
    start, step = data.draw(st.sampled_from([(0, 1), (0, 1), (1, 1), (0, 2)]))
    *outer, inner = (shape[axis] for axis in order)
    x = torch.randint(-2, 3, (*outer, start + inner * step)).to(dtype)[..., start::step]
    return x.permute([order.index(axis) for axis in range(len(shape))]).requires_grad_()


@settings(max_examples=60)
@given(data=st.data())
def test_the_matmul_is_exact_on_integers_at_any_size_dtype_and_layout(isa, threads, data):
    threads(data.draw(st.integers(1, 3)))
    sizes = [st.integers(1, 70), st.integers(1, 200), st.integers(1000, 2200)]
    rows, inputs, outputs = map(data.draw, data.draw(st.permutations(sizes)))
    x = in_any_layout(data, rows, inputs, dtype=data.draw(DTYPES))
    weight = in_any_layout(data, outputs, inputs, dtype=data.draw(DTYPES))
    bias, dtype = in_any_layout(data, outputs, dtype=torch.float32), data.draw(DTYPES)
    y = _wide_linear("cpu", x, weight, bias, data.draw(st.booleans()), dtype)
    exact, dy = F.linear(x.float(), weight.float(), bias), torch.randint_like(y, -2, 3)
    assert torch.equal(y, exact.to(dtype))
    found, wanted = (torch.autograd.grad(z, (x, weight, bias), dy.to(z)) for z in (y, exact))
    assert all(map(torch.equal, found, wanted))


@settings(max_examples=40)
@given(data=st.data())
def test_attention_at_any_size_dtype_and_layout(isa, threads, data):
    threads(data.draw(st.integers(1, 3)))
    batch, most = data.draw(st.sampled_from([(13, 14), (29, 14), (2, 110)]))  # both kernels
    heads, queries, keys = (data.draw(st.integers(1, n)) for n in (5, most, most))
    size, width = (data.draw(st.sampled_from([3, 8, 16, 17, 32])) for _ in range(2))
    shapes, dtype = {"q": (queries, size), "k": (keys, size), "v": (keys, width)}, data.draw(DTYPES)
    arguments = {k: in_any_layout(data, batch, heads, *v, dtype=dtype) for k, v in shapes.items()}
    arguments |= {"p": 0.2, "causal": batch == 2 and data.draw(st.booleans())}
    arguments["scale"] = data.draw(st.sampled_from([0.1, -0.1]))
    found = errors(SAMPLES["dot_product_attention"], arguments, "cpu")
    assert max(found.values()) < (1e-5 if dtype is torch.float32 else 2e-2)


def widened_sizes(op, arguments):
    """Of each copy from half precision to float32, in forward and backward."""
    halved = convert(arguments, lambda x: x.bfloat16() if x.is_floating_point() else x)
    with torch.profiler.profile(record_shapes=True) as profile:
        evaluate(op, halved, lambda y, _: torch.ones_like(y))
    copies = [x for x in profile.profiler.kineto_results.events() if x.name() == "aten::copy_"]
    return sorted(x.shapes()[0] for x in copies if x.dtypes()[:2] == ["float", "c10::BFloat16"])


def grows(op, build):
    """What is widened, grows with the batch, and is no mere statistic or routing score."""
    small, large = (widened_sizes(op, build(batch)) for batch in (11, 13))
    least = max(x.numel() for x in leaves(build(13)) if x.shape[:1] == (13,)) / 2
    return [shape for shape in large if shape not in small and math.prod(shape) > least]


# The first takes routing scores, and the second adds to a running sum. Both stay in float32.
@pytest.mark.parametrize("name", sorted({*SAMPLES} - {"topk_route", "frequency_feed_forward"}))
def test_no_large_tensor_is_widened(name):
    samples = SAMPLES[name]
    assert not grows(samples.op, lambda batch: samples.arguments(batch=batch))


def test_the_inception_block_reads_half_precision_and_the_reference_is_caught_widening():
    layer = ops.InceptionConv2d(16, 16).bfloat16()
    assert not grows(lambda x: layer(x), lambda n: {"x": torch.randn(n, 16, 8, 9).requires_grad_()})
    assert grows(SAMPLES["mmd"].reference, lambda n: SAMPLES["mmd"].arguments(batch=n))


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


@pytest.mark.parametrize("is_amd", [False, True])
def test_a_large_matmul_goes_to_torch_only_where_its_dots_are_better(isa, is_amd, monkeypatch):
    monkeypatch.setattr(native, "OUTRUNS_BLAS", is_amd)
    with torch.autocast("cpu", torch.bfloat16), Calls() as calls:
        y = dense_linear(torch.randn(512, 256), torch.randn(256, 256))
    assert y.dtype is torch.bfloat16
    assert bool(calls.ours) == (is_amd or not native.has_bfloat16_dots())
