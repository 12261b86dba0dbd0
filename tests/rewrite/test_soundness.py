"""The user's code runs exactly once for each call, and the program around it sees no difference."""

import contextlib
import copy
import gc
import threading
import types
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import tsfast
from tests.rewrite.small import mlp, module, ran_kernel, rows
from tsfast.models import build_model

LARGE = 1024  # rows at which a dropout draws our mask


def test_no_hook_and_no_line_runs_twice():
    seen = []
    model = module(
        lambda m, x: seen.append("line") or m.mlp(x) + m.other(x), mlp=mlp(), other=mlp()
    )
    model.other[0].register_forward_hook(lambda *_: seen.append("hook"))
    tsfast.accelerate(model, rows())
    assert [ran_kernel(model(rows())) for _ in range(8)][-1]
    assert seen == ["line", "hook"] * 8


def test_a_submodule_may_rely_on_what_its_parent_prepared():
    def forward(self, x):
        self.part.gain = x.sum().item()
        return self.part(parts := [x, x[:1]]) + len(parts)

    part = module(lambda m, parts: m.mlp(parts.pop(0)) * m.gain + parts[0], mlp=mlp())
    model = tsfast.accelerate(module(forward, part=part), rows())
    assert [ran_kernel(model(rows())) for _ in range(4)][-1]


def freezes_a_layer(self, x):
    self.mlp[0].requires_grad_(False)
    return self.mlp(x)


def builds_a_layer(self, x):
    self.head = self.head or nn.Linear(8, 8)
    return self.mlp(self.head(x))


@pytest.mark.parametrize("forward", [freezes_a_layer, builds_a_layer])
def test_an_example_raises_no_error_that_a_real_call_would_not(forward):
    model = tsfast.accelerate(module(forward, mlp=mlp(), head=None), rows())
    assert model.head is None and model.mlp[0].weight.requires_grad
    assert [ran_kernel(model(rows())) for _ in range(6)][-1]


def test_an_example_raises_no_error_of_a_later_call():
    def forward(self, x):
        self.count += 1
        assert self.count < 2
        return self.mlp(x)

    assert tsfast.accelerate(module(forward, mlp=mlp(), count=0), rows()).count == 0


def test_an_example_passes_through_a_setattr_that_calls_super():
    class Model(nn.Sequential):
        def __setattr__(self, name, value):
            super().__setattr__(name.lower(), value)

        def forward(self, x):
            self.Last = y = super().forward(x)
            return y

    model = tsfast.accelerate(Model(*mlp()), rows())
    assert not hasattr(model, "last")
    assert ran_kernel(y := model(rows())) and model.last is y


def test_tfps_is_planned_from_its_example():
    frozen = tsfast.freeze(model := build_model("tfps", 32, 8, 2), x := torch.randn(2, 32, 2))
    assert "kernels in C++" in frozen.report()
    assert_close(frozen(x), model.eval()(x), rtol=1e-3, atol=1e-4)


def test_an_example_reaches_no_custom_operator():
    calls = []

    @torch.library.custom_op("soundness::send", mutates_args=[])
    def send(x: torch.Tensor) -> torch.Tensor:
        calls.append(len(x))
        return x.clone()

    model = module(lambda m, x: m.mlp(x) + torch.ops.soundness.send(x), mlp=mlp())
    tsfast.accelerate(model, rows())
    assert [ran_kernel(model(rows())) for _ in range(6)][-1] and len(calls) == 6


def test_another_thread_keeps_its_writes_and_its_draws():
    run, draws, done = types.SimpleNamespace(scale=2.0, batches=0), [], threading.Event()

    def load():
        while not done.wait(1e-4):
            run.batches += 1
            draws.extend([np.random.randint(2**62), int(torch.randint(2**62, ()))])

    model = module(lambda m, x: m.mlp(x) * run.scale, mlp=mlp(0.1))
    (thread := threading.Thread(target=load)).start()
    try:
        for example in (None, rows(LARGE)) * 2:
            tsfast.accelerate(model, example)
            assert [ran_kernel(model(rows(LARGE))) for _ in range(6)][-1]
            assert tsfast.acceleration_report(model).calls[""]["graph"]
    finally:
        done.set()
        thread.join()
    assert len(set(draws)) == len(draws) == 2 * run.batches > 0


def test_a_branch_that_goes_the_other_way_uses_each_draw_once():
    def forward(self, x):
        y = self.mlp(x) + torch.randn(8)
        return self.mlp(y if x[0, 0] > 0 else -y)

    start, x = module(forward, mlp=mlp(0.3)), rows(LARGE).abs()
    results = []
    for example in (None, x):
        model = tsfast.accelerate(copy.deepcopy(start), example)
        torch.manual_seed(1)
        results.append([model(x), model(-x), torch.rand(3)])
    assert_close(*results, rtol=1e-4, atol=1e-4)
    assert tsfast.acceleration_report(model).calls[""] == {"graph": 1, "python": 1}


def test_a_traced_call_still_notices_an_overwritten_tensor():
    model = tsfast.accelerate(module(lambda m, x: m.mlp(x).exp(), mlp=mlp()), graphs=True)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        model(rows()).mul_(2).sum().backward()
    assert tsfast.acceleration_report(model).graphs


def test_a_write_counts_in_inference_mode():
    def forward(self, x, state):
        before = self.mlp(state)
        return before + self.mlp(state.add_(x))

    fused = tsfast.accelerate(copy.deepcopy(plain := module(forward, mlp=mlp())), graphs=True)
    with torch.inference_mode():
        ours, theirs = torch.zeros(2, 256, 8)
        for x in torch.randn(3, 256, 8):
            assert_close(fused(x, ours), plain(x, theirs))
    assert torch.equal(ours, theirs) and tsfast.acceleration_report(fused).calls[""]["graph"] == 2


def test_a_switch_of_gradients_lasts_after_each_call_but_not_after_an_example():
    model = module(lambda m, x: (torch.set_grad_enabled(False), m.mlp(x))[1], mlp=mlp())
    with torch.enable_grad():
        tsfast.accelerate(model, rows())
        assert torch.is_grad_enabled()
    for _ in range(6):
        with torch.enable_grad():
            model(rows())
            assert not torch.is_grad_enabled()


def test_an_argument_may_be_an_attribute_too():
    plain = module(lambda m, x: m.mlp(x) + m.level, mlp=mlp(), level=rows())
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    for x in (fused.level, fused.level, rows(), rows()):
        assert_close(fused(x), plain(x))
    assert tsfast.acceleration_report(fused).calls[""]["graph"] == 2


def test_a_graph_that_disagrees_with_its_call_is_not_used(monkeypatch):
    def swap_a_sign(graph, *_):
        next(x for x in graph.nodes() if x.target == "add").target = "sub"

    monkeypatch.setattr("tsfast.rewrite.captured.rewrite", swap_a_sign)
    model = tsfast.accelerate(module(lambda _, x: x + 1), graphs=True)
    assert [model(torch.ones(1)).item() for _ in range(8)] == [2] * 8
    assert "disagreed with the call" in str(tsfast.acceleration_report(model))


def assert_gradient_fits(model, y):
    """The last layer is linear, so its weights times their gradients give the output."""
    model.zero_grad()
    y.sum().backward()
    found = sum((w * w.grad).sum() for w in model[3].parameters())
    assert_close(found, y.sum(), rtol=1e-3, atol=1e-2)


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("steps", [0, 1, 6])
def test_a_checkpoint_may_run_backward_after_the_block(reentrant, steps):
    model, x = mlp(0.5), rows(LARGE).requires_grad_()
    with tsfast.accelerating(quiet=True):
        for _ in range(steps):
            assert_gradient_fits(model, checkpoint(model, x, use_reentrant=reentrant))
        y = checkpoint(model, x, use_reentrant=reentrant)
    assert_gradient_fits(model, y)
    assert_gradient_fits(model, checkpoint(model, x, use_reentrant=reentrant))


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_block_leaves_nothing_on_a_model_whose_checkpoints_are_done(reentrant):
    model, x = mlp(0.5), rows(LARGE).requires_grad_()
    with tsfast.accelerating(quiet=True):
        for _ in range(3):
            assert_gradient_fits(model, y := checkpoint(model, x, use_reentrant=reentrant))
    assert y.grad_fn and vars(model).keys() == vars(mlp()).keys()


@pytest.mark.parametrize(
    "call",
    [
        lambda m, x: m.lstm(m.mlp(x))[0],
        lambda m, x: m.lstm(x)[0],
        lambda m, x: torch.einsum("bd,ed->be", x, m.mlp[0].weight),
        lambda m, x: nn.functional.pad(m.mlp(x), (1, 1), mode="replicate"),
    ],
)
def test_autocast_reaches_the_parts_of_an_operator_in_inference_mode(call):
    plain, x = module(call, mlp=mlp(), lstm=nn.LSTM(8, 8)).eval(), rows()
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    with torch.inference_mode(), torch.autocast("cpu"):
        for _ in range(3):
            assert_close(fused(x), plain(x), rtol=5e-2, atol=5e-2)
    assert tsfast.acceleration_report(fused).calls[""]["graph"]


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_graph_may_appear_between_the_passes_of_a_checkpoint(reentrant):
    model, x = tsfast.accelerate(mlp(0.5)), rows(LARGE).requires_grad_()
    y = checkpoint(model, x, use_reentrant=reentrant)
    assert [ran_kernel(model(x)) for _ in range(6)][-1]
    assert_gradient_fits(model, y)


@pytest.mark.parametrize("in_a_block", [False, True])
def test_a_finished_model_is_freed_without_a_collection(in_a_block):
    def forward(self, x):
        self.last = x.mean()
        return self.mlp(x)

    weights = weakref.WeakSet()
    gc.disable()
    try:
        with tsfast.accelerating(quiet=True) if in_a_block else contextlib.nullcontext():
            for _ in range(3):
                model = module(forward, mlp=mlp(0.1))
                model = model if in_a_block else tsfast.accelerate(model, rows())
                assert [ran_kernel(model(rows())) for _ in range(4)][-1]
                weights.update(model.parameters())
                del model
                assert not weights
    finally:
        gc.enable()


@pytest.mark.parametrize("name", ["parts.head", "head", "Head"])
@pytest.mark.parametrize("in_a_block", [False, True])
def test_an_excluded_module_is_as_torch_made_it(name, in_a_block):
    parts = nn.ModuleDict({"body": mlp(), "head": type("Head", (nn.Sequential,), {})(*mlp(0.5))})
    plain = module(lambda m, x: (m.parts.body(x), m.parts.head(x)), parts=parts)
    model, x = copy.deepcopy(plain), rows(LARGE)
    with tsfast.accelerating(quiet=True, exclude=name) if in_a_block else contextlib.nullcontext():
        model = model if in_a_block else tsfast.accelerate(model, x, exclude=[name])
        for _ in range(4):
            torch.manual_seed(0)
            body, head = model(x)
    torch.manual_seed(0)
    assert ran_kernel(body) and not ran_kernel(head) and torch.equal(head, plain(x)[1])


def test_exclude_must_name_a_module():
    with pytest.raises(ValueError, match="'haed', but no module"):
        tsfast.accelerate(mlp(), exclude=["haed"])
    with pytest.raises(TypeError, match="names of modules"):
        tsfast.accelerate(model := mlp(), exclude=[model[0]])


def test_the_summary_says_what_the_captures_cost():
    with tsfast.accelerating(quiet=True) as summary:
        mlp()(rows())
    with tsfast.accelerating(quiet=True, graphs=False) as without:
        mlp()(rows())
    assert "1 capture took 0." in str(summary) and "capture took" not in str(without)


def test_a_model_can_be_scripted_inside_a_block():
    layer, x = nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True), torch.randn(4, 7, 8)
    with tsfast.accelerating(quiet=True):
        layer(x)
        assert_close(torch.jit.script(layer.eval())(x), layer(x))
