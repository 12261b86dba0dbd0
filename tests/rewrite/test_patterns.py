"""The rules on each pattern, through `accelerate` and through the back end for `torch.compile`."""

import copy
import pickle
import time

import pytest
import torch
from torch import nn

import tsfast
from tests.compare import assert_close
from tests.rewrite import patterns
from tests.rewrite.small import module
from tsfast.rewrite.masks import shared_masks
from tsfast.runtime.compare import relative_error

ANYWHERE = "dropout", "elementwise formula"


def batch(size=6):
    return torch.randn(size, patterns.LENGTH, patterns.WIDTH)


def pair(kind):
    plain = kind()
    return plain, tsfast.accelerate(copy.deepcopy(plain), batch(), graphs=True)


def kinds(model):
    return [entry.kind for entry in tsfast.acceleration_report(model).swapped]


def without_dropout(model):
    for part in model.modules():
        if isinstance(part, nn.Dropout):
            part.p = 0.0
    return model.train(
        not isinstance(model, patterns.CrossAttention | patterns.T5Block | patterns.DroppingLayers)
    )


def assert_same_step(plain, fused, x):
    found = []
    for model in (plain, fused):
        torch.manual_seed(1)
        with shared_masks(any_size=True):
            y = model(own := x.clone().requires_grad_())
        next_draw = torch.rand(4)
        grads = torch.autograd.grad(y.sin().sum(), [own, *model.parameters()])
        found.append([y, next_draw, grads[0], torch.cat([grad.flatten() for grad in grads[1:]])])
    for theirs, ours in zip(*found, strict=True):
        assert_close(ours, theirs, 1e-4)


@pytest.mark.parametrize(
    "kind", [*patterns.PATTERNS, *patterns.NEAR_MISSES], ids=lambda k: k.__name__
)
def test_patterns_are_found_and_keep_their_values(kind):
    plain, fused = pair(kind)
    assert {*kind.kinds} <= {*kinds(fused)} <= {*kind.kinds, *ANYWHERE}
    for size in (6, 5, 5, 6, 6):
        assert_same_step(plain, fused, batch(size))
    assert tsfast.acceleration_report(fused).calls[""]["graph"] >= 2
    for ours, theirs in zip(fused.buffers(), plain.buffers(), strict=True):
        assert_close(ours.float(), theirs.float())


def step_in(precision, model, x):
    """The result and all the gradients."""
    torch.manual_seed(1)
    own = x.to(next(model.parameters()).dtype).requires_grad_()
    with shared_masks(any_size=True), torch.autocast("cpu", enabled=precision == "autocast"):
        y = model(own)
    grads = torch.autograd.grad(y, [own, *model.parameters()], torch.rand(y.shape).to(y.dtype))
    return y, torch.cat([grad.flatten() for grad in grads])


@pytest.mark.parametrize("precision", ["autocast", torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("kind", patterns.PATTERNS, ids=lambda kind: kind.__name__)
def test_rules_apply_in_half_precision_and_keep_its_dtypes(kind, precision):
    exact, x = kind().bfloat16().float(), batch().bfloat16().float()
    plain = copy.deepcopy(exact).to(torch.float32 if precision == "autocast" else precision)
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    for _ in range(2):
        step_in(precision, fused, x)
    steps = step_in(None, exact, x), step_in(precision, plain, x), step_in(precision, fused, x)
    report = tsfast.acceleration_report(fused)
    assert {*kind.kinds} <= {*kinds(fused)} and report.calls[""]["graph"], str(report)
    rounding = torch.finfo(steps[1][0].dtype).eps / 2 + 1e-5
    for wanted, theirs, ours in zip(*steps, strict=True):
        assert ours.dtype == theirs.dtype
        assert relative_error(ours, wanted) < 2 * relative_error(theirs, wanted) + rounding


def test_the_report_names_a_dtype_without_kernels():
    model = tsfast.accelerate(patterns.MLPs().double().eval(), batch().double(), graphs=True)
    assert {x.note for x in tsfast.acceleration_report(model).skipped} == {"it computes in float64"}


def test_it_stays_the_same_model():
    plain, fused = pair(patterns.MLPs)
    assert type(fused) is patterns.MLPs and [*fused.state_dict()] == [*plain.state_dict()]
    x = batch()
    assert not torch.equal(fused(x), fused(x))
    for twin in (copy.deepcopy(fused), pickle.loads(pickle.dumps(fused))):
        for _ in range(2):
            assert_close(twin.eval()(x), plain.eval()(x))
        assert tsfast.acceleration_report(twin).calls[""]["graph"] == 1
    fused.eval().time[2].train()  # Monte Carlo dropout
    assert not torch.equal(fused(x), fused(x))
    assert vars(tsfast.undo_acceleration(fused)).keys() == vars(plain).keys()
    assert b"tsfast" not in pickle.dumps(fused)


def test_later_hooks_children_and_transforms_count():
    models, x = [model.eval() for model in pair(patterns.MLPs)], batch()
    models[1](x)
    assert_close(*(torch.func.jvp(model, (x,), (x.cos(),))[1] for model in models), 1e-4)
    other = nn.Conv1d(20, patterns.WIDTH, 3, padding=1)
    for model in models:
        model.down = other
    assert_same_step(*models, x)
    for model in models:
        model.up.register_forward_hook(lambda *args: 2 * args[2])
    assert_same_step(*models, x)


def test_what_cannot_be_captured_runs_as_it_did_and_is_reported():
    plain, fused = pair(patterns.Branching)
    assert any("patterns.py" in entry.name for entry in tsfast.acceleration_report(fused).skipped)
    for x in (batch().abs(), -batch().abs()):
        assert_close(fused.eval()(x), plain.eval()(x))


@pytest.mark.parametrize("kind", patterns.PATTERNS, ids=lambda kind: kind.__name__)
def test_a_graph_without_gradients_draws_the_same_masks(kind):
    (plain, fused), x = pair(kind), batch()
    torch.manual_seed(1)
    with shared_masks(any_size=True):
        wanted = plain(x)
    for _ in range(3):  # a first call may set an attribute
        torch.manual_seed(1)
        with shared_masks(any_size=True), torch.no_grad():
            assert_close(fused(x), wanted, 1e-4)
    assert tsfast.acceleration_report(fused).calls[""]["graph"] >= 1


def test_the_compile_back_end_applies_the_rules(monkeypatch):
    graphs = []
    monkeypatch.setattr("tsfast.host.private.inductor", lambda g, _: graphs.append(g) or g)
    model = patterns.MLPs().eval()
    assert_same_step(model, torch.compile(model, backend="tsfast"), batch())
    assert "conv1d(" not in graphs[0].code


def test_the_compile_back_end_sees_an_assignment_after_an_update_in_place(monkeypatch):
    def forward(self, x):
        y = x * 2
        y.add_(1)
        hidden = self.up(y).relu()
        y[0] = 0
        return self.down(hidden)

    monkeypatch.setattr("tsfast.host.private.inductor", lambda g, _: g)
    model, x = module(forward, up=nn.Linear(8, 16), down=nn.Linear(16, 8)), torch.randn(256, 8)
    with torch.no_grad():
        assert_close(torch.compile(model, backend="tsfast")(x), model(x))


def test_a_shift_of_the_scores_counts_against_a_later_fill():
    plain = module(lambda _, q, k, v, mask: (q @ k.mT + 5).masked_fill(mask, -30.0).softmax(-1) @ v)
    (q, k, v), mask = torch.randn(3, 32, 16, 8), torch.rand(16, 16) > 0.5
    fused = tsfast.accelerate(copy.deepcopy(plain), (q, k, v, mask), graphs=True)
    near_the_fill = q / 9 + 2, k / 9 - 2, v, mask
    assert_close(fused(*near_the_fill), plain(*near_the_fill), 1e-4)
    assert "attention" in kinds(fused) and tsfast.acceleration_report(fused).calls[""]["graph"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [k for k in patterns.PATTERNS if k is not patterns.LoneDropouts],
    ids=lambda k: k.__name__,
)
def test_the_compile_back_end_with_inductor(kind):
    model = without_dropout(kind())
    assert_same_step(model, torch.compile(copy.deepcopy(model), backend="tsfast"), batch())


def test_distributed_data_parallel(tmp_path):
    plain, fused = (without_dropout(model) for model in pair(patterns.MLPs))
    store = torch.distributed.FileStore(str(tmp_path / "store"), 1)
    torch.distributed.init_process_group("gloo", store=store, rank=0, world_size=1)
    try:
        x = batch()
        for model in (plain, nn.parallel.DistributedDataParallel(fused)):
            model(x).square().sum().backward()
    finally:
        time.sleep(0.1)  # gloo's threads need the GIL to finish, and its destructor holds that
        torch.distributed.destroy_process_group()
    assert_close(fused.up.weight.grad, plain.up.weight.grad, 1e-4)
