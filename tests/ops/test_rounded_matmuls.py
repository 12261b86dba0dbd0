"""TFDNet's matmuls and the experts, at any size, with float32 and with bfloat16 operands."""

import copy
from unittest import mock

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.compare import assert_close
from tsfast import ops
from tsfast.backends.native import cpu_kernels
from tsfast.ops import lowrank
from tsfast.ops.time_frequency_plan import Path
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, errors

SAMPLES = all_samples()
SPECTROGRAMS = {"batch": (1, 30), "channels": (1, 9), "bins": (1, 3), "frames": (1, 70)}
RANGES = {
    "bin_matmul": SPECTROGRAMS,
    "gated_bin_matmul": SPECTROGRAMS | {"kernels": (1, 7)},
    "lowrank_bin_matmul": SPECTROGRAMS | {"channels": (1, 60), "frames": (1, 40), "rank": (1, 40)},
    "moe_mlp": {"batch": (1, 400), "k": (1, 3), "width": (1, 170), "hidden": (1, 200)},
}


def has_bfloat16_dots():
    flags = torch.empty(2, dtype=torch.int64)
    cpu_kernels()["fast_dots"](flags)
    return bool(flags[0])


def largest_error(name, arguments, autocast):
    op = torch.autocast("cpu", torch.bfloat16, enabled=autocast)(SAMPLES[name].op)
    return max(errors(SAMPLES[name], arguments, "cpu", op=op).values())


@pytest.mark.parametrize("name", RANGES)
@settings(max_examples=12)
@given(data=st.data())
def test_any_size_on_any_threads(isa, threads, name, data):
    threads(data.draw(st.integers(1, 3)))
    sizes = {size: data.draw(st.integers(*ends)) for size, ends in RANGES[name].items()}
    if name == "moe_mlp":
        sizes |= {"activation": "silu", "gated": data.draw(st.booleans())}
    arguments, is_formed = SAMPLES[name].arguments(**sizes), data.draw(st.booleans())
    with mock.patch.object(lowrank, "is_worth_forming", lambda *_: is_formed):
        assert largest_error(name, arguments, autocast=False) <= 1e-5
        assert largest_error(name, arguments, autocast=True) <= (2e-2 if "k" in sizes else 1e-2)


@pytest.mark.parametrize("by_autocast", [True, False])
@pytest.mark.parametrize(
    ("name", "sizes"),
    [
        ("bin_matmul", {"batch": 20, "frames": 33}),
        ("gated_bin_matmul", {"batch": 20, "frames": 20, "kernels": 9}),
        ("lowrank_bin_matmul", {"channels": 50, "frames": 20, "rank": 33}),
        ("moe_mlp", {"batch": 99, "width": 40, "hidden": 70, "activation": "silu"}),
    ],
)
def test_bfloat16_is_used_where_it_is_allowed(isa, name, sizes, by_autocast, request):
    if not has_bfloat16_dots():
        pytest.skip("float32 is faster with these instructions")
    if not by_autocast:
        torch.set_float32_matmul_precision("medium")
        request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    assert 2e-3 < largest_error(name, SAMPLES[name].arguments(**sizes), by_autocast) < 1e-2


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_wide_experts_take_half_precision_as_it_lies(isa, dtype):
    sizes = {"batch": 99, "width": 161, "hidden": 70, "activation": "silu", "gated": True}
    arguments = SAMPLES["moe_mlp"].arguments(**sizes)
    arguments = convert(arguments, lambda x: x.to(dtype) if x.is_floating_point() else x)
    assert largest_error("moe_mlp", arguments, autocast=False) <= 1e-2


@pytest.mark.parametrize("precision", ["autocast", torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("kind", ["shared", "individual", "gated"])
@pytest.mark.parametrize(("batch", "path"), [(2, Path.STAGES), (40, Path.ONE_PASS)])
def test_the_encoder_in_half_precision(isa, precision, kind, batch, path):
    dtype = torch.float32 if precision == "autocast" else precision
    layer = ops.TimeFrequencyEncoder(130, 9, (8, 16), kind).to(dtype)
    x, dy = torch.randn(2, batch, 130, 9).to(dtype)
    assert layer.plan(x).path is path

    def results(layer, x):
        with torch.autocast("cpu", enabled=precision == "autocast"):
            y = layer(x.requires_grad_())
            with torch.no_grad():
                inferred = layer(x)
        weights = [w for name, w in layer.named_parameters() if name != "gains"]  # sums that cancel
        return [y, inferred, *torch.autograd.grad(y, [x, *weights], dy.to(y.dtype))]

    found = results(layer, x)
    for ours, exact in zip(found, results(copy.deepcopy(layer).double(), x.double()), strict=True):
        assert ours.dtype == dtype
        assert_close(ours, exact, 2e-2)
