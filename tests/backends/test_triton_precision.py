"""Each Triton launcher takes any mix of float32, bfloat16 and float16, whatever its op hands it."""

import inspect
import random
import re

import pytest
import torch

import tsfast
from tests.backends.conftest import Operators
from tests.ops.internal import EVERY_OP
from tests.targets import DEVICE, case
from tsfast import ops
from tsfast.backends import launcher
from tsfast.ops.core import primitive
from tsfast.runtime.compare import relative_error
from tsfast.runtime.trees import leaves, map_leaves
from tsfast.samples.comparison import convert, evaluate

pytest.importorskip("triton")

SAMPLES = {name: x for name, x in EVERY_OP.items() if x.has_triton_kernel}
NO_TRAFFIC = "empty|unsafe_view"
ALWAYS_FLOAT32 = {"softmax", "spectrum"}


def op_step(name, **sizes):
    samples = SAMPLES[name]
    return lambda: evaluate(samples.op, convert(samples.arguments(**sizes), lambda x: x.to(DEVICE)))


def encoder_step(kind):
    def step():
        layer = ops.TimeFrequencyEncoder(12, 2, 4, kind, None, 2, 0.1).to(DEVICE)
        layer(torch.randn(2, 12, 2, device=DEVICE, requires_grad=True)).sin().sum().backward()

    return step


STEPS = {
    **{name: op_step(name) for name in SAMPLES},
    **{f"{kind} encoder": encoder_step(kind) for kind in ("shared", "individual", "gated")},
    "long spectral_modulate": op_step("norm_spectral_modulate", batch=2, length=130, channels=2),
    "gated feed_forward": op_step("feed_forward", gated=True),
    "gated moe_mlp": op_step("moe_mlp", gated=True, bias=False, activation="silu"),
}


def launcher_calls(step, monkeypatch):
    """Each launcher that the step calls, with its inputs and its outputs."""
    calls, run = [], primitive.Primitive._run

    def noted(self, backend, name, inputs, extra, outputs):
        run(self, backend, name, inputs, extra, outputs)
        calls.append((self.family, name, [*self.signature.kernel_inputs(inputs), *extra], outputs))

    monkeypatch.setattr(primitive.Primitive, "_run", noted)
    with tsfast.use_backend("triton"):
        step()
    assert calls
    return calls


def retyped(family, name, arguments, choose):
    module = pytest.importorskip(f"tsfast.kernels.{family}")
    names = [*inspect.signature(getattr(module, name)).parameters, *[None] * len(arguments)]

    def cast(x):
        return x.detach().to(choose(), copy=True) if x.is_floating_point() else x

    return [
        value if parameter in ALWAYS_FLOAT32 else map_leaves(value, torch.Tensor, cast)
        for parameter, value in zip(names, arguments, strict=False)
    ]


def widened(x):
    return x.detach().to(torch.float32 if x.is_floating_point() else x.dtype, copy=True)


@pytest.mark.parametrize(
    "dtypes",
    ["float32 bfloat16 float16", case("bfloat16", slow=True), case("float16", slow=True)],
)
@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_half_precision_gives_the_float32_result_rounded(step, dtypes, monkeypatch):
    choices, draws = [getattr(torch, name) for name in dtypes.split()], random.Random(0)
    for family, name, inputs, outputs in launcher_calls(step, monkeypatch):
        narrow = retyped(family, name, [*inputs, *outputs], lambda: draws.choice(choices))
        wide = map_leaves(narrow, torch.Tensor, widened)
        for x in leaves(narrow[len(inputs) :], torch.Tensor):
            x.fill_(torch.nan if x.is_floating_point() else -1)
        with torch.no_grad():
            for arguments in (narrow, wide):
                launcher("triton", family, name)(*arguments)
        found, expected = (leaves(x[len(inputs) :], torch.Tensor) for x in (narrow, wide))
        for ours, exact in zip(found, expected, strict=True):
            limit = 1.5e-2 if "bfloat16" in dtypes else 2e-3
            assert relative_error(widened(ours), exact, 0.1) <= limit, name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("step", STEPS.values(), ids=STEPS)
def test_an_overflowed_float16_gradient_reaches_the_inputs(step, monkeypatch):
    """So that a `GradScaler` skips the step."""
    for family, name, inputs, outputs in launcher_calls(step, monkeypatch):
        if name.endswith("_backward"):
            arguments = retyped(family, name, [*inputs, *outputs], lambda: torch.float16)
            leaves(arguments[: len(inputs)], torch.Tensor)[-1].fill_(torch.inf)
            with torch.no_grad():
                launcher("triton", family, name)(*arguments)
            gradients = leaves(arguments[len(inputs) :], torch.Tensor)
            assert not all(x.isfinite().all() for x in gradients), name


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_float16_sum_overflows_only_if_its_total_does():
    from tsfast.kernels.mlp import Slots

    x = torch.full((1024, 1), 100.0, dtype=torch.float16, device=DEVICE)
    dy = torch.cat([x[:512], -x[:512]])
    for grad, expected in ((dy, 0.0), (x, torch.inf)):
        dweight = x.new_ones(1, 1)
        Slots(len(x), x.dtype).weight_gradient(x, grad, dweight)
        assert dweight.item() == expected


def bytes_moved(step, monkeypatch):
    """Counts once each tensor that a Triton kernel or an operator of torch's reads or writes."""
    from tests.without_gpu.ahead_of_time import recording, with_tile

    seen, run = Operators(), primitive.Primitive._run

    def noted(*arguments):
        with seen:  # the mode is off inside an operator that it has seen
            run(*arguments)

    with monkeypatch.context() as patch, seen, with_tile(0), recording() as launches:
        patch.setattr(primitive.Primitive, "_run", noted)
        step()
    ours = {*primitive.PRIMITIVES, *(f"{name}_backward" for name in primitive.PRIMITIVES)}
    calls = [x for name, x in seen.calls if name not in ours and not re.search(NO_TRAFFIC, name)]
    calls += [leaves(one.args, torch.Tensor) for one in launches]
    return sum(x.nbytes for tensors in calls for x in {id(x): x for x in tensors}.values())


# On a GPU, attention and convolutions in half precision are torch's own.
@pytest.mark.parametrize(
    "name", [name for name in SAMPLES if not re.search("attention|conv", name)]
)
def test_under_autocast_no_op_moves_more_bytes_than_torchs(name, monkeypatch):
    samples = SAMPLES[name]
    sizes = samples.paper[0] | {"batch": max(2, samples.paper[0]["batch"] // 8)}
    arguments = convert(samples.arguments(**sizes), lambda x: x.to(DEVICE))
    first = next(iter(arguments))  # as inside a model, where the weights stay in float32
    arguments |= convert(
        {first: arguments[first]}, lambda x: x.bfloat16() if x.is_floating_point() else x
    )

    def step(op):
        run = torch.autocast(DEVICE, torch.bfloat16, cache_enabled=False)(op)
        return lambda: evaluate(run, arguments, lambda y, _: torch.empty_like(y))

    with tsfast.use_backend("triton"):
        step_of_ours = step(samples.op)
        bytes_moved(step_of_ours, monkeypatch)  # builds the tables
        ours = bytes_moved(step_of_ours, monkeypatch)
    theirs = bytes_moved(step(samples.baseline or samples.reference), monkeypatch)
    # torch keeps the low-rank kernel for backward. We form it again: seven passes over it, not six.
    assert 0 < ours <= theirs * (1.2 if name == "lowrank_bin_matmul" else 1)
