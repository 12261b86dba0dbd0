"""A repeated call is replayed from its plan. test_promises.py checks each op's values."""

import gc
import threading
import weakref

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import tsfast
from tests.compare import assert_close
from tests.ops.internal import EVERY_OP
from tsfast import ops, reference
from tsfast.backends.signature import signature_in_python, signature_of
from tsfast.ops.core import checks
from tsfast.ops.core.call_plan import CallPlan
from tsfast.ops.core.planned import PLANNERS, planned
from tsfast.runtime.recorder import Recorder, blank
from tsfast.samples.comparison import evaluate


def plans_of(function):
    return list(function.planner.plans.values())


def repeated(function, *args):
    return [function(*args) for _ in range(3)][-1]


def nodes_of(y):
    seen, waiting = set(), [y.grad_fn]
    while waiting:
        if (node := waiting.pop()) and not hasattr(node, "variable"):
            seen.add(node)
            waiting += [parent for parent, _ in node.next_functions]
    return [node.name() for node in seen]


ONE_NODE = {
    "FeedForward": lambda: (ops.FeedForward(8, 16, dropout=0.1), torch.randn(4, 5, 8)),
    "SelfAttention": lambda: (ops.SelfAttention(8, 2, 0.1), torch.randn(4, 5, 8)),
    "PatternExperts": lambda: (ops.PatternExperts(8, 4, 2), torch.randn(4, 5, 8)),
    "Dropout": lambda: (ops.Dropout(0.1), torch.randn(4, 5, 8).mT),
    "SpectralEmbedding": lambda: (
        ops.SpectralEmbedding(5, 8),
        torch.randn(4, 5, 8),
        torch.arange(4),
    ),
    "TimeFrequencyEncoder": lambda: (
        ops.TimeFrequencyEncoder(9, 2, (4, 8), "gated", dropout=0.1),
        torch.randn(1, 9, 2),
    ),
    "PatchEmbedding": lambda: (ops.PatchEmbedding(16, 8, 4, 4), torch.randn(2, 16, 3)),
    "ResidualNorm": lambda: (ops.ResidualNorm(8, 0.1), torch.randn(5, 8), torch.randn(5, 8)),
    "RevIN": lambda: (ops.RevIN(8), torch.randn(4, 5, 8), "norm"),
}


@pytest.mark.parametrize("build", ONE_NODE.values(), ids=ONE_NODE)
def test_a_layer_is_one_node_and_checks_nothing_again(kernel, build, monkeypatch):
    layer, x, *rest = (v.to(kernel.device) if hasattr(v, "to") else v for v in build())
    for _ in range(2):
        layer(x.requires_grad_(), *rest)
    monkeypatch.setattr("tsfast.ops.core.primitive.Primitive.__call__", None)
    monkeypatch.setattr(checks, "non_negative", None)
    (node,) = nodes_of(layer(x, *rest))
    assert node.startswith("tsfast::")


@pytest.mark.parametrize("backend", ["cpu", "reference"])
def test_a_plan_never_serves_a_call_that_the_checks_refuse(backend, monkeypatch):
    monkeypatch.setenv("TSFAST_BACKEND", backend)
    x, weight = torch.randn(2, 8, 3), torch.ones(3)
    repeated(ops.reversible_norm, x, weight)
    for _ in range(3):
        for bad in (weight[:2], weight.double(), weight.to("meta"), "text"):
            with pytest.raises((TypeError, ValueError), match="weight"):
                ops.reversible_norm(x, bad)


def test_dtypes_may_mix_only_under_autocast_or_beside_a_half_input():
    x = torch.ones(2)
    with torch.autocast("cpu"):
        checks.real("weight", x, like=x.bfloat16())
        with pytest.raises(TypeError, match=r"weight is torch.float64"):
            checks.real("weight", x.double(), like=x.bfloat16())
    checks.real("weight", x, like=x.bfloat16())
    with pytest.raises(TypeError, match=r"weight is torch.bfloat16"):
        checks.real("weight", x.bfloat16(), like=x)


def test_values_are_still_checked():
    layer, x = ops.SpectralEmbedding(4, 2), torch.randn(1, 4, 2)
    arguments = x, list(layer.banks), (index := torch.zeros(1, 1, dtype=torch.int64)), layer.weight
    repeated(ops.spectral_modulate, *arguments)
    assert isinstance(*plans_of(ops.spectral_modulate), CallPlan)
    index += 24
    with pytest.raises(IndexError, match="holds 24"):
        ops.spectral_modulate(*arguments)


def test_each_back_end_and_mode_has_its_own_plan():
    x = torch.randn(2, 8, 3, requires_grad=True)
    assert "tsfast" in repeated(ops.instance_norm, x)[0].grad_fn.name()
    with tsfast.use_backend("reference"):
        assert "tsfast" not in repeated(ops.instance_norm, x)[0].grad_fn.name()
    with torch.no_grad():
        assert not repeated(ops.instance_norm, x)[0].requires_grad
    with torch.inference_mode():
        assert repeated(ops.instance_norm, x)[0].is_inference()


def test_recording_draws_nothing_and_results_are_the_callers_own():
    x, states = torch.randn(40, 3, 8, requires_grad=True), []
    for _ in range(3):
        torch.manual_seed(0)
        y = ops.dropout(x.mT, 0.5)
        states.append(torch.get_rng_state())
        y.mul_(2).sum().backward()
    assert all(torch.equal(state, states[0]) for state in states)
    assert_close(x.grad, 6 * (y.mT != 0) * 2.0)


def test_a_plan_keeps_no_tensor_of_a_call_and_no_memory():
    layer, x = ops.FeedForward(8, 16), torch.randn(9, 8, requires_grad=True)
    for _ in range(3):
        layer(x).sum().backward()
    held = [weakref.ref(x), weakref.ref(layer.up.weight)]
    del layer, x
    gc.collect()
    (plan,) = plans_of(ops.feed_forward)
    assert not any(ref() is not None for ref in held)
    assert not any(x.untyped_storage().nbytes() for x in plan._placeholders)


def test_a_second_derivative_notices_an_overwritten_input():
    layer = ops.TimeFrequencyEncoder(9, 2, 4, "individual")  # which runs in stages
    source = torch.randn(1, 9, 2, requires_grad=True)
    y = repeated(layer, x := source * 1)
    x.add_(1)
    torch.autograd.grad(y.sum(), source, retain_graph=True)  # this needs only the spectrogram
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        torch.autograd.grad(y.sum(), source, create_graph=True)


def test_weights_that_are_swapped_before_backward_are_not_misread():
    layer, x = ops.FeedForward(8, 16), torch.randn(9, 8, requires_grad=True)
    (expected,) = torch.autograd.grad(repeated(layer, x).sum(), x)
    y = layer(x)
    layer.up.weight.data = layer.up.weight.data.T.contiguous().T
    assert_close(torch.autograd.grad(y.sum(), x)[0], expected)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x * float(x.sum()), "reads a tensor's values"),
        (lambda x: x[x > 0], "changes sizes"),
        (lambda x: x * torch.rand_like(x).round().square().sign() ** 0, "random"),
        (lambda x: x.add_(0), "changes an argument"),
        (lambda x: x.T, "returns one of its arguments"),
    ],
)
def test_what_is_no_fixed_sequence_of_steps_runs_as_it_is(function, reason):
    wrapped, x = planned()(function), torch.randn(3, 3)
    assert torch.equal(repeated(wrapped, x), function(x))
    assert reason in plans_of(wrapped)[0].reason


def test_signatures_that_keep_changing_are_not_all_recorded():
    x = torch.randn(4, 4)
    for step in range(1, 300):
        for _ in range(3):
            ops.activation_dropout(x, "relu", step / 1000)
    assert 16 <= len(plans_of(ops.activation_dropout)) <= 32


def test_replays_pay_for_further_plans():
    x, function = torch.randn(4, 4), planned()(lambda x, factor: x * factor)
    for factor in range(40):
        for _ in range(200):
            function(x, factor)
    assert len(plans_of(function)) == 40


@pytest.mark.parametrize("current", [0, 1])
def test_a_plan_is_recorded_once_and_replayed_on_its_own_gpu(current, monkeypatch):
    """The tensors pretend to be on device 1, and each pass notes the device that is current."""
    device, seen, record = [current], [], Recorder.__init__

    def exchange(index):
        before, device[0] = device[0], index
        return before

    def on_second_gpu(recorder, inputs):
        record(recorder, inputs)
        recorder.gpu = 1
        recorder.add_kernel(lambda: seen.append(device[0]))
        recorders.append(recorder)

    recorders = []
    monkeypatch.setattr(Recorder, "__init__", on_second_gpu)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: device[0])
    monkeypatch.setattr(torch.cuda, "_exchange_device", exchange)
    monkeypatch.setattr(torch.cuda, "_maybe_exchange_device", exchange)
    function, x = planned()(lambda x: x.sin()), torch.randn(4, requires_grad=True)
    for _ in range(12):
        assert_close(torch.autograd.grad(function(x).sum(), x)[0], x.cos())
    assert seen == [1] * 22 and device == [current]
    assert len(recorders) == 2  # forward and backward


def test_threads_share_a_plan():
    layer, wrong = ops.FeedForward(8, 16), []

    def serve(x):
        weights = layer.up.weight, layer.up.bias, layer.down.weight, layer.down.bias
        (wanted,) = torch.autograd.grad(reference.feed_forward(x, *weights).square().sum(), x)
        for _ in range(100):
            (found,) = torch.autograd.grad(layer(x).square().sum(), x)
            wrong.append(not torch.allclose(found, wanted, atol=1e-4))

    threads = [
        threading.Thread(target=serve, args=[torch.randn(9, 8, requires_grad=True)]) for _ in "abcd"
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(wrong) == 400 and not any(wrong)


def test_the_profiler_names_a_kernel_with_and_without_a_plan():
    layer, x = ops.FeedForward(8, 16), torch.randn(9, 8)
    for name in ("tsfast::feed_forward", "tsfast::feed_forward"):
        with torch.no_grad(), torch.profiler.profile() as profile:
            layer(x)
        assert name in [event.name for event in profile.events()]


MEMORY = torch.zeros(64)


def part_of_memory(start, rows, step, requires_grad):
    return MEMORY[start::step][: 2 * rows].view(rows, 2).requires_grad_(requires_grad)


SIZES = st.integers(0, 4), st.integers(2, 3), st.integers(1, 2)
LEAVES = st.sampled_from([None, True, 1, 1.0, 0, 0.0, -0.0, "1", "", MEMORY.long()])
VALUES = st.recursive(
    LEAVES | st.builds(part_of_memory, *SIZES, st.booleans()),
    lambda inner: st.lists(inner, max_size=2) | st.tuples(inner),
    max_leaves=3,
)


@given(st.lists(VALUES, min_size=12, max_size=12))
def test_both_signatures_tell_the_same_calls_apart(values):
    found = [[sign(value)[0] for value in values] for sign in (signature_of, signature_in_python)]
    native, python = ([[a == b for a in keys] for b in keys] for keys in found)
    assert native == python


@pytest.mark.parametrize("sign", [signature_of, signature_in_python])
def test_what_is_more_than_its_memory_has_no_signature(sign):
    x = torch.ones(2, dtype=torch.complex64)
    unusual = x.conj(), x.conj().imag, x.to("meta"), x.to_sparse(), torch._efficientzerotensor(2)
    assert [sign(value) for value in (*unusual, object())] == [None] * 6


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_a_large_stand_in_is_left_unwritten_unless_it_may_be_an_index(dtype):
    assert blank(torch.ones(1 << 18, dtype=dtype)).all()
    assert not blank(torch.ones(8, dtype=dtype)).any()
    assert not blank(torch.ones(1 << 18, dtype=torch.int64)).any()


@pytest.mark.parametrize("autocast", [False, True])
@pytest.mark.parametrize("name", EVERY_OP)
def test_every_op_is_replayed_forward_and_backward(name, autocast):
    samples = EVERY_OP[name]
    with tsfast.use_backend("cpu"), torch.autocast("cpu", enabled=autocast):
        repeated(evaluate, samples.op, samples.arguments())
    plans = [plan for planner in PLANNERS for plan in planner.plans.values()]
    assert plans and {x.reason for x in plans if not isinstance(x, CallPlan)} == set()
    assert all(replay for plan in plans for replay in plan.backwards.values())
