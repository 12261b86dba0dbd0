"""What a GPU runs when no back end is forced: real trials, torch's attention, half precision."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tests.compare import assert_close
from tests.targets import DEVICE, case, triton_samples
from tsfast import ops, reference
from tsfast.backends import selection, verdicts
from tsfast.ops.core import trial
from tsfast.samples import all_samples
from tsfast.samples.comparison import convert, evaluate, to_double

pytestmark = pytest.mark.usefixtures("launched")
interpreted = pytest.mark.skipif(DEVICE != "cpu", reason="it needs Triton's interpreter")


def randn(*shape, **options):
    return torch.randn(shape, device=DEVICE, **options)


def stored():
    return verdicts.stored(torch.device(DEVICE))


@pytest.mark.parametrize(
    "precision", ["float32", case("bfloat16", slow=DEVICE == "cpu"), "autocast"]
)
@pytest.mark.parametrize("name", triton_samples())
def test_every_kernel_passes_its_trial(name, precision, request):
    if DEVICE == "cpu":
        request.getfixturevalue("untimed")
    samples = triton_samples()[name]
    arguments = convert(samples.arguments(), lambda x: x.to(DEVICE))
    if precision == "bfloat16":
        arguments = convert(arguments, lambda x: x.bfloat16() if x.is_floating_point() else x)
    autocast = torch.autocast(DEVICE, torch.bfloat16, enabled=precision == "autocast")
    evaluate(autocast(samples.op), arguments)
    goes_to_torch = precision != "float32" and ("attention" in name or name == "circular_conv")
    assert bool(stored()) != goes_to_torch
    assert [v for v in stored() if v.outcome in ("wrong", "failed", "untested")] == []


@interpreted
@pytest.mark.parametrize("p", [0.0, 0.1])
def test_the_clock_rejects_the_interpreter(p):
    ops.FeedForward(16, 16, dropout=p)(randn(4, 16))
    assert {v.kernel: v.outcome for v in stored()}["feed_forward"] == "slower"


@pytest.mark.usefixtures("untimed")
def test_tf32_does_not_get_a_right_kernel_judged_wrong(allow_tf32):
    allow_tf32()
    block, x = ops.FeedForward(32, 512, activation="relu").to(DEVICE), randn(256, 32)
    y, exact = block(x), copy.deepcopy(block).double()(x.double())
    assert [v.outcome for v in stored()] == ["faster"]
    assert 1e-5 < (y - exact).norm() / exact.norm() < 1e-2  # the call itself did use TF32
    assert torch.get_float32_matmul_precision() == "high"


def test_a_trial_runs_torchs_matmuls_without_tf32():
    a, b, out = randn(64, 64), randn(64, 64), torch.empty(64, 64, device=DEVICE)
    with trial._ExactMatmuls():
        found = a @ b, torch.mm(a, b, out=out), torch.zeros_like(a).addmm_(a, b), out
    assert all(torch.equal(x, (a.double() @ b.double()).float()) for x in found)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize("p", [0.0, 0.1])
def test_attention_is_torchs_own_in_the_callers_dtype(dtype, p, launched):
    qkv = randn(2, 24, 3 * 16, dtype=dtype, requires_grad=True)
    q, k, v = reference.attention.split_heads(qkv, 2)
    for run in (
        lambda: ops.dot_product_attention(q, k, v, p=p),
        lambda: ops.self_attention(qkv, 2, p).unflatten(2, (2, -1)).transpose(1, 2),
    ):
        for _ in range(3):  # plain and planned
            torch.manual_seed(0)
            found = run()
            torch.manual_seed(0)
            assert torch.equal(found, F.scaled_dot_product_attention(q, k, v, dropout_p=p))
    assert not launched and not stored()


@pytest.mark.parametrize("mask", ["additive", "boolean", "padding", ""])
@pytest.mark.parametrize("causal", [False, True])
def test_torchs_attention_takes_every_mask_and_has_second_derivatives(mask, causal, launched):
    samples = all_samples()["dot_product_attention"]
    arguments = samples.arguments(size=4, mask=mask, causal=causal, p=0.0)
    arguments = convert(arguments, lambda x: x.to(DEVICE))

    def derivatives(op, arguments):
        y, qkv = op(**arguments), [arguments[name] for name in "qkv"]
        first = torch.autograd.grad(y.square().sum(), qkv, retain_graph=True)
        again = torch.autograd.grad(y.square().sum(), qkv, create_graph=True)
        return y, *first, *torch.autograd.grad(sum(x.square().sum() for x in again), qkv)

    written_out = convert(arguments, to_double) | {"p": lambda weights: weights}
    wanted = derivatives(samples.reference, written_out)
    for _ in range(3):
        for ours, theirs in zip(derivatives(samples.op, arguments), wanted, strict=True):
            assert_close(ours, theirs, 1e-4)
    assert not launched


def test_attention_that_loses_its_trial_reaches_torchs_function(monkeypatch):
    monkeypatch.setattr(trial, "_run_trial", lambda *_: ("slower", ""))
    q, calls = randn(1, 1, 9, 3), []  # heads of 3 have no fused kernel on a GPU
    monkeypatch.setattr(F, "scaled_dot_product_attention", lambda q, *_, **__: calls.append(q) or q)
    ops.dot_product_attention(q, q, q)
    assert len(calls) == 1 and [v.outcome for v in stored()] == ["slower"]


@pytest.mark.usefixtures("untimed")
def test_under_autocast_a_transform_keeps_its_kernel_in_a_plan_too(launched):
    x = randn(2, 16, 3)
    with torch.autocast(DEVICE, torch.bfloat16):
        ops.stft(x, 4)
        launched.clear()
        for _ in range(3):
            ops.stft(x, 4)
    assert launched


@pytest.mark.skipif(DEVICE == "cpu", reason="tests/backends/test_cuda.py runs it on the host")
def test_a_launch_bound_low_rank_matmul_is_tried_on_the_cuda_kernel():
    if why := selection.refusal("cuda", torch.device(DEVICE), torch.float32, True):
        pytest.skip(why)
    samples = all_samples()["lowrank_bin_matmul"]
    arguments = samples.arguments(batch=1, channels=7, bins=5, frames=25, rank=7)
    evaluate(samples.op, convert(arguments, lambda x: x.to(DEVICE)))
    assert [(v.backend, v.outcome in ("faster", "slower")) for v in stored()] == [("cuda", True)]


class Block(nn.Module):
    """A Transformer layer as research code writes it."""

    def __init__(self):
        super().__init__()
        self.qkv, self.norm = nn.Linear(16, 48), nn.LayerNorm(16)
        self.mlp = nn.Sequential(nn.Linear(16, 32), nn.GELU(), nn.Linear(32, 16))

    def forward(self, x):
        q, k, v = self.qkv(x).unflatten(2, (3, 2, 8)).permute(2, 0, 3, 1, 4)
        x = self.norm(x + ((q @ k.mT / 8**0.5).softmax(-1) @ v).transpose(1, 2).flatten(2))
        return x + self.mlp(x)


@pytest.mark.usefixtures("untimed")
def test_an_accelerated_transformer_gives_its_own_results():
    plain, x = Block().to(DEVICE), randn(4, 32, 16, requires_grad=True)
    fast = tsfast.accelerate(copy.deepcopy(plain), x)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "tsfast")
        for _ in range(4):
            ours, theirs = fast(x), plain(x)
            assert_close(ours, theirs, 1e-4)
            assert_close(*[torch.autograd.grad(y.sin().sum(), x)[0] for y in (ours, theirs)], 1e-4)
    assert tsfast.acceleration_report(fast).swapped
