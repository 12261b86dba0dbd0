"""What Triton's real binder and launcher make of our calls, over the stub driver."""

import logging
import re
import types

import numpy as np
import pytest
import torch

import tsfast
from tests.ops.internal import EVERY_OP
from tests.without_gpu import stub_driver
from tsfast import ops
from tsfast.host.processes import in_fresh_process
from tsfast.samples import all_samples
from tsfast.samples.comparison import evaluate

pytest.importorskip("triton")
pytestmark = pytest.mark.skipif(torch.cuda.is_available(), reason="it stands in for a GPU")

NO_WORK = (
    "empty|view|strided|detach|set_|select|slice|shape|squeeze|transpose|permut|alias|flatten|mT"
    "|movedim"
)


def over_the_stub(function, *args):
    return in_fresh_process(with_stub, function, *args, environment={"TRITON_INTERPRET": "0"})


def with_stub(function, *args):
    stub = stub_driver.install()
    with tsfast.use_backend("triton"):
        return function(stub, *args)


def every_variant(stub, half):
    for samples in [x for x in EVERY_OP.values() if x.has_triton_kernel][half::2]:
        for sizes in ({}, *samples.awkward):
            evaluate(samples.op, samples.arguments(**sizes))
    for kind in ("shared", "individual", "gated")[half::2]:
        for batch, length, channels, n_fft in ((1, 2, 1, 2), (2, 19, 3, 7), (1, 700, 60, 8)):
            layer = ops.TimeFrequencyEncoder(length, channels, n_fft, kind, None, channels, 0.1)
            layer(torch.ones(batch, length, channels, requires_grad=True)).sum().backward()
    ops.series_decompose(torch.ones(2, 9, 1), np.int64(5))
    ops.instance_norm(torch.ones(2, 9, 1), np.float32(0.5), np.True_)
    lost_before_triton_3_7 = [
        f"{source.name}: a constant in a nested tuple"
        for source, _ in stub.variants
        if any(len(path) > 2 for path in source.constants)
    ]
    return len(stub.variants), stub.front_end_errors() + lost_before_triton_3_7


@pytest.mark.parametrize("half", [0, 1])
def test_every_variant_of_the_awkward_shapes_passes_the_compilers_front_end(half):
    count, errors = over_the_stub(every_variant, half)
    assert count > 100 and errors == []


def launches(stub, run):
    """Triton's kernels and torch's operators, in a call that has its plan."""
    stub.launches.clear()
    with torch.profiler.profile() as profile:
        result = run()
    outermost = [
        event.name
        for event in profile.events()
        if event.name.startswith("aten::")
        and not (event.cpu_parent and event.cpu_parent.name.startswith("aten::"))
    ]
    return result, [*stub.launches, *(name for name in outermost if not re.search(NO_WORK, name))]


def headline_launches(stub):
    def series(*shape):
        return torch.ones(shape, requires_grad=True)

    spectral = all_samples()["norm_spectral_modulate"].arguments
    calls = {
        f"spectral {length}": (ops.norm_spectral_modulate, [*spectral(length=length).values()])
        for length in (96, 336)
    }
    for kind in ("shared", "individual", "gated"):
        calls[kind] = ops.TimeFrequencyEncoder(96, 7, 16, kind), [series(8, 96, 7)]
    calls["unformed"] = ops.TimeFrequencyEncoder(700, 60, 8, "individual"), [series(1, 700, 60)]
    calls["experts"] = ops.PatternExperts(32, 4, 2).eval(), [series(50, 32)]
    found = {}
    for name, (function, args) in calls.items():
        weights = (
            function.parameters() if isinstance(function, torch.nn.Module) else [*args[1], args[3]]
        )
        leaves = [args[0], *weights]
        for _ in range(3):
            y, forward = launches(stub, lambda: function(*args))  # noqa: B023
            y = y[0] if isinstance(y, tuple) else y
            incoming = torch.ones_like(y)
            backward = launches(stub, lambda: torch.autograd.grad(y, leaves, incoming))[1]  # noqa: B023
        found[name] = forward, backward
    return found


def test_the_headline_kernels_are_fused():
    found = over_the_stub(headline_launches)
    forward, backward = found["spectral 96"]
    assert forward == ["spectral_modulate_forward_kernel"] and len(backward) == 4
    forward, _ = found["spectral 336"]  # between two of torch's FFTs
    assert forward[:2] == ["instance_norm_forward_kernel", "spectral_modulate_bins_kernel"]
    for kind in ("shared", "individual", "gated"):
        assert found[kind][0] == ["stft_kernel", "bin_matmul_kernel", "istft_kernel"]
    assert {*found["unformed"][0]} == {*found["shared"][0], "aten::addmm"}  # cuBLAS forms pieces
    forward, backward = found["experts"]
    assert forward == [
        "subspace_route_forward_kernel",
        "moe_mlp_dispatch_kernel",
        "mlp_units_kernel",
        "mlp_linear_kernel",
        "aten::sum",
    ]
    assert "moe_mlp_dispatch_kernel" not in backward and "mlp_weight_gradient_kernel" in backward


def replayed_arguments(stub):
    """What reaches the launcher in an ordinary call, and in the replay of its plan."""
    seen, run = [], stub_driver._UncompiledKernel.run
    stub_driver._UncompiledKernel.run = lambda self, *args: seen.append(args) or run(self, *args)
    x, found = torch.ones(200)[3:195].view(2, 32, 3), []
    for _ in range(2):
        seasonal, trend = ops.series_decompose(x, 5)
        names = {t.data_ptr(): name for name, t in {"x": x, "s": seasonal, "t": trend}.items()}

        def named(value, names=names):
            value = value.data_ptr() if torch.is_tensor(value) else value
            return [*map(named, value)] if isinstance(value, tuple) else names.get(value, value)

        found.append(named((*seen[-1][:6], *seen[-1][9:])))
    return found, type(seen[-1][9][0]).__name__


def test_a_replay_hands_the_launcher_the_same_arguments_as_pointers():
    (ordinary, replayed), kind = over_the_stub(replayed_arguments)
    assert ordinary == replayed and ["x", 96, 3, 1] in replayed and kind == "int"


def test_transforms_stay_in_float32_under_tf32(allow_tf32):
    from tests.without_gpu.ahead_of_time import planned_launches
    from tsfast.bench.cases import OpCase

    allow_tf32()
    transforms = "stft", "istft", "fourier_mix", "spectral_modulate"
    for name in (*transforms, "frequency_feed_forward", "bin_matmul"):
        found = planned_launches(OpCase(name, {}).build("cpu").step)
        asked = {launch.options.get("PRECISION") for launch in found} - {None}
        assert asked == {"tf32" if name == "bin_matmul" else "ieee"}


@pytest.mark.parametrize(
    ("card", "allowed", "expected"),
    [
        ((7, 5), True, "ieee"),
        ((8, 0), True, "tf32"),
        ((8, 0), False, "tf32x3"),
        ((8, 9), False, "ieee"),
        ((12, 0), False, "ieee"),
        ("gfx90a:xnack-", True, "ieee"),
        ("gfx942", True, "tf32"),
    ],
)
def test_tf32_is_asked_only_of_cards_that_have_it(card, allowed, expected, monkeypatch):
    from tsfast.kernels import launch

    monkeypatch.setattr(launch, "_tf32_allowed", lambda: allowed)
    monkeypatch.setattr(torch.version, "hip", "6.4" if isinstance(card, str) else None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda: card)
    properties = types.SimpleNamespace(gcnArchName=card)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: properties)
    assert launch.dot_precision(torch.float32) == expected


def test_a_long_compilation_says_so_once(caplog):
    from tsfast.kernels.launch import _Waiting

    waiting = _Waiting()
    with caplog.at_level(logging.WARNING):
        for seconds in [0.001] * 10_000:
            waiting.add(seconds)
        assert not caplog.records
        for seconds in [1.0] * 60:
            waiting.add(seconds)
    assert ["compiling" in record.message for record in caplog.records] == [True]
