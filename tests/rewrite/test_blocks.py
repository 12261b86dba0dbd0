"""Whole modules whose captured nodes a replacement stands in for."""

import argparse
import contextlib
import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune

import tsfast
from tests.compare import assert_close
from tests.plans import forget_plans
from tests.rewrite import blocks, foreign
from tsfast.ops.core import primitive
from tsfast.rewrite.masks import shared_masks

X, INDEX = torch.randn(4, 16, 3, generator=torch.Generator().manual_seed(0)), torch.arange(4)


class Families(set):
    def clear(self):
        super().clear()
        forget_plans()  # a replay looks up no launcher


@pytest.fixture
def kernels_run(monkeypatch):
    names, original = Families(), primitive.launcher
    monkeypatch.setattr(primitive, "launcher", lambda *key: names.add(key[1]) or original(*key))
    return names


def kinds(entries):
    return [entry.kind for entry in entries]


def trained(model, optimizer, *inputs):
    for _ in range(3):
        optimizer.zero_grad()
        (y := model(*inputs)).square().mean().backward()
        optimizer.step()
    return y


@pytest.mark.parametrize("examples", [False, True])
@pytest.mark.parametrize(
    ("build", "inputs", "swapped", "families"),
    [
        (
            foreign.Everything,
            (X, INDEX),
            "recurrent cycle",
            {"norm", "decomposition", "cycle", "patch"},
        ),
        (
            lambda: foreign.Everything(affine=False, subtract_last=True),
            (X, INDEX),
            "recurrent cycle",
            {"cycle"},
        ),
        (
            lambda: foreign.SpectralModel(True),
            (X, INDEX, INDEX + 5),
            "TimeEmb",
            {"spectral", "feed_forward"},
        ),
        (lambda: foreign.SpectralModel(False), (X, INDEX), "TimeEmb", {"spectral"}),
        (
            lambda: foreign.TimeFrequencyModel("ik"),
            (X,),
            "TFDNet",
            {"lowrank", "time_frequency", "time_frequency_scale"},
        ),
        (lambda: foreign.TimeFrequencyModel("mk"), (X,), "TFDNet", {"time_frequency_scale"}),
        (lambda: foreign.Block(8, "ik"), (X.mT.reshape(12, 16),), "TFDNet encoder", {"lowrank"}),
    ],
)
def test_training_goes_on_with_the_same_optimizer(
    build, inputs, swapped, families, examples, kernels_run
):
    model = build().eval()
    twin, parameters, keys = (
        copy.deepcopy(model),
        list(model.parameters()),
        list(model.state_dict()),
    )
    optimizer, state = torch.optim.SGD(parameters, 0.01), torch.get_rng_state()
    assert tsfast.accelerate(model, inputs if examples else None, graphs=True) is model
    report = tsfast.acceleration_report(model)
    assert torch.equal(state, torch.get_rng_state()) and list(model.state_dict()) == keys
    assert all(
        a is b and a.grad is None for a, b in zip(parameters, model.parameters(), strict=True)
    )
    assert not any(layer.training for layer in model.modules())

    kernels_run.clear()
    expected = trained(twin, torch.optim.SGD(twin.parameters(), 0.01), *inputs)
    assert not kernels_run  # other instances keep their own code
    assert_close(trained(model, optimizer, *inputs), expected, 1e-4)
    assert swapped in kinds(report.swapped) and not report.skipped
    assert families <= kernels_run and report.calls[""]["graph"] >= (3 if examples else 1)
    assert [p.grad is None for p in parameters] == [p.grad is None for p in twin.parameters()]


def heads(count, scale=1.0):
    return (
        *(scale * torch.randn(3, blocks.LENGTH, blocks.HEADS, blocks.SIZE) for _ in range(count)),
        None,
    )


def fourier_cross(activation):
    return "FourierModes", lambda: blocks.FourierCross(activation), lambda: heads(3, 0.05)


def image():
    return torch.randn(2, 3, 4, 9)


STAND_INS = {
    "TimeEmbModel": ("TimeEmb", lambda: foreign.SpectralModel(False), lambda: (X, INDEX)),
    "TFDNetModel": ("TFDNet", lambda: foreign.TimeFrequencyModel("ik"), lambda: (X,)),
    "TFDNetBlock": ("TFDNet encoder", lambda: foreign.Block(8, "mk"), lambda: (X.view(12, 16),)),
    "Inception": ("InceptionConv2d", blocks.Inception, lambda: (image(),)),
    "AutoCorrelation": ("AutoCorrelation", blocks.AutoCorrelation, lambda: heads(3)),
    "rolls": ("AutoCorrelation", blocks.RolledCorrelation, lambda: heads(3)),
    "FourierBlock": ("FourierModes", lambda: blocks.FourierBlock(False), lambda: heads(3)),
    "FourierBlockInPlace": ("FourierModes", lambda: blocks.FourierBlock(True), lambda: heads(3)),
    **{name: fourier_cross(name) for name in blocks.ACTIVATIONS},
    "Legendre": ("LegendreMemory", blocks.Memory, lambda: (torch.randn(2, 3, 20),)),
    "Cycle": ("recurrent cycle", lambda: foreign.Cycle(7, 3), lambda: (INDEX, 16)),
}


def step(model, args):
    args = [
        x.clone().requires_grad_() if torch.is_tensor(x) and x.is_floating_point() else x
        for x in args
    ]
    with torch.random.fork_rng():
        y = y[0] if isinstance(y := model(*args), tuple) else y
    leaves = [x for x in (*args, *model.parameters()) if torch.is_tensor(x) and x.requires_grad]
    grads = torch.autograd.grad((y + 1).sin().sum(), leaves, materialize_grads=True)
    return y, torch.cat([grad.flatten() for grad in grads])


def calls_of_graphs(model):
    return sum(counts["graph"] for counts in tsfast.acceleration_report(model).calls.values())


@pytest.mark.parametrize("graphs", [False, None])
@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("name", STAND_INS)
def test_each_swap_serves_its_stand_in(name, training, graphs):
    kind, build, arguments = STAND_INS[name]
    plain = build().train(training)
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=graphs)
    for _ in range(7):
        args = arguments()
        with shared_masks(any_size="TFDNet" in name):
            wanted = step(plain, args)
        for ours, theirs in zip(step(fused, args), wanted, strict=True):
            assert_close(ours, theirs, 1e-3)
    report = tsfast.acceleration_report(fused)
    assert kind in kinds(report.swapped) and kind not in kinds(report.skipped), report
    assert calls_of_graphs(fused) >= 2


@pytest.mark.parametrize("name", ["TimeEmbModel", "TFDNetModel", "Inception", "Cycle"])
def test_a_block_keeps_its_dtype_under_autocast(name):
    kind, build, arguments = STAND_INS[name]
    plain, args = build().eval(), arguments()
    with torch.autocast("cpu"):
        fused = tsfast.accelerate(copy.deepcopy(plain), args)
        ours, theirs = fused(*args), plain(*args)
    assert ours.dtype == theirs.dtype and calls_of_graphs(fused)
    assert_close(ours.float(), theirs.float(), 3e-2)
    assert kind in kinds(tsfast.acceleration_report(fused).swapped)


def test_one_step_of_a_legendre_memory_needs_no_loop():
    report = tsfast.acceleration_report(tsfast.accelerate(blocks.Memory(), torch.randn(2, 3, 20)))
    (graph,) = report.graphs.values()
    assert "memory_step(" in graph and "legendre_states(" not in graph


@pytest.mark.parametrize("name", STAND_INS)
def test_a_frozen_stand_in_has_a_plan(name):
    _, build, arguments = STAND_INS[name]
    frozen, args = tsfast.freeze(model := build().eval(), arguments()), arguments()
    for _ in range(2):
        torch.testing.assert_close(frozen(*args), model(*args), rtol=1e-3, atol=1e-3)
    assert "kernels in C++" in frozen.report()


def test_it_copies_pickles_and_undoes(kernels_run):
    model = foreign.Everything(0.3).eval()
    expected, types = model(X, INDEX), [type(layer) for layer in model.modules()]
    tsfast.accelerate(tsfast.accelerate(model), graphs=True)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        kernels_run.clear()
        for _ in range(3):
            assert_close(twin(X, INDEX), expected)
        assert "cycle" in kernels_run
    tsfast.undo_acceleration(model)
    assert [type(layer) for layer in model.modules()] == types
    assert torch.equal(model(X, INDEX), expected)


def test_a_swapped_model_compiles_whole():
    model = tsfast.accelerate(foreign.Everything())
    torch.compiler.reset()
    assert_close(
        torch.compile(model, fullgraph=True, backend="aot_eager")(X, INDEX), model(X, INDEX)
    )


def variant(base, *args, **members):
    return type(base.__name__, (base,), members)(*args)


def counting(self, x, mode):
    self.calls = getattr(self, "calls", 0) + 1
    return foreign.Norm.forward(self, x, mode)


IMPOSTORS = {
    "unbiased": variant(
        foreign.Norm, 3, spread=lambda s, x: (x.var(1, True, True) + s.eps).sqrt().detach()
    ),
    "eps outside": variant(
        foreign.Norm, 3, spread=lambda s, x: x.std(1, False, True).detach() + s.eps
    ),
    "attached": variant(
        foreign.Norm, 3, spread=lambda s, x: (x.var(1, False, True) + s.eps).sqrt()
    ),
    "ignores NaN": variant(
        foreign.Norm, 3, forward=lambda s, x, m: foreign.Norm.forward(s, x.nan_to_num(), m)
    ),
    "keeps a count": variant(foreign.Norm, 3, forward=counting),
    "zero padding": variant(foreign.Average, 5, padding="constant"),
    "trend first": variant(
        foreign.Split, 5, forward=lambda s, x: foreign.Split.forward(s, x)[::-1]
    ),
}


@pytest.mark.parametrize("name", IMPOSTORS)
def test_what_differs_from_the_usual_layer_keeps_its_results(name):
    plain = IMPOSTORS[name]
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    args = (X * 3e-3, "norm") if isinstance(plain, foreign.Norm) else (X,)
    for _ in range(3):
        for ours, theirs in zip(step(fused, args), step(plain, args), strict=True):
            assert_close(ours, theirs, 1e-4)


usual = blocks.Inception.forward
ADDITIONS = {
    "`nan_to_num`": lambda m, x: usual(m, x.nan_to_num()),
    "`clamp`": lambda m, x: usual(m, x).clamp(-1e4, 1e4),
    "`gt`": lambda m, x: usual(m, torch.where(x > 50, 0, x)),
    "`rand`": lambda m, x: x if torch.rand(()) < 1e-9 else usual(m, x),
    "output differs": lambda m, x: usual(m, x) + 1e-2 * x.mean(),
    "gradients differ": lambda m, x: usual(m, (x + x.detach()) / 2),
    "in place": lambda m, x: usual(m, x.mul_(1)),
}


@pytest.mark.parametrize("graphs", [False, None])
@pytest.mark.parametrize("reason", ADDITIONS)
def test_a_block_with_an_addition_keeps_it(reason, graphs):
    x = image().requires_grad_().clone()
    fused = tsfast.accelerate(
        variant(blocks.Inception, forward=ADDITIONS[reason]), x, graphs=graphs
    )
    report = tsfast.acceleration_report(fused)
    assert "InceptionConv2d" not in kinds(report.swapped)
    assert reason in report.skipped[0].note


@pytest.mark.parametrize("neutral", [torch.tensor(True), torch.tensor(1), 1 + 1e-7 * torch.rand(9)])
def test_a_block_keeps_a_tensor_that_is_neutral_at_first(neutral):
    layer = variant(blocks.Inception, forward=lambda m, x: usual(m, x) * m.factor)
    layer.register_buffer("factor", neutral.clone())
    tsfast.accelerate(layer, x := image()).factor.zero_()
    assert not layer(x).any() and calls_of_graphs(layer)


@pytest.mark.parametrize("training", [False, True])
def test_an_auto_correlation_that_leaves_out_a_lag_is_left_alone(training):
    layer = variant(blocks.AutoCorrelation, candidates=lambda _, scores: scores[:, :-1])
    report = tsfast.acceleration_report(tsfast.accelerate(layer.train(training), heads(3)))
    assert "AutoCorrelation" in set(kinds(report.skipped)) - set(kinds(report.swapped))


def test_a_cycle_with_another_modulus_is_left_alone():
    def forward(self, index, length):
        return foreign.Cycle.forward(self, index % 10**6, length)

    layer = tsfast.accelerate(variant(foreign.Cycle, 7, 3, forward=forward), (INDEX, 5))
    assert kinds(tsfast.acceleration_report(layer).skipped) == ["recurrent cycle"]


@pytest.mark.parametrize("graphs", [False, None])
def test_a_block_is_swapped_only_under_the_guards_of_its_graph(graphs):
    def forward(self, x):
        return usual(self, x) * (2 if x.shape[3] > 50 else self.config.gain)

    layer = variant(blocks.Inception, forward=forward)
    layer.config = argparse.Namespace(gain=1)
    report = tsfast.acceleration_report(tsfast.accelerate(layer, image(), graphs=graphs))
    assert kinds(report.swapped) == ["InceptionConv2d"]
    for layer.config.gain, x in [(1, torch.randn(2, 3, 2, 60)), (3, image())] * 6:
        assert_close(layer(x), forward(layer, x), 1e-4)


def test_an_inception_block_needs_one_capture_for_all_its_shapes():
    fused = tsfast.accelerate(copy.deepcopy(plain := blocks.Inception()))
    for period in range(1, 9):
        assert_close(fused(x := torch.randn(2, 3, 24 // period, period)), plain(x), 1e-4)
    report = tsfast.acceleration_report(fused)
    assert report.captures == 1 and report.calls[""] == {"graph": 7, "python": 1}


def test_so_does_a_module_around_such_blocks_in_which_no_rule_applies():
    plain = nn.Sequential(blocks.Inception(), nn.GELU())
    fused = tsfast.accelerate(copy.deepcopy(plain), image())
    for period in range(1, 9):
        assert_close(fused(x := torch.randn(2, 3, 24 // period, period)), plain(x), 1e-4)
    assert tsfast.acceleration_report(fused).calls[""] == {"graph": 8, "python": 0}


def test_a_block_in_float64_runs_its_own_nodes(kernels_run):
    layer = tsfast.accelerate(foreign.Cycle(7, 3).double(), (INDEX, 5))
    assert layer(INDEX, 5).dtype == torch.float64 and not kernels_run


@pytest.mark.parametrize("in_a_block", [False, True])
def test_a_block_is_swapped_once_a_flop_counter_has_removed_its_hooks(in_a_block):
    plain, x, seen = nn.Sequential(blocks.Inception()), image(), []
    model = copy.deepcopy(plain)
    hooks = [part.register_forward_hook(lambda *_: seen.append(1)) for part in model.modules()]
    wanted = plain(x)
    with tsfast.accelerating(quiet=True) if in_a_block else contextlib.nullcontext():
        model = model if in_a_block else tsfast.accelerate(model)
        model(x)
        report = tsfast.acceleration_report(model)
        assert len(seen) == len(hooks) - 1 and not report.swapped  # a list is not called
        for hook in hooks:
            hook.remove()
        for _ in range(6):
            assert_close(model(x), wanted, 1e-4)
        assert "InceptionConv2d" in kinds(report.swapped)


def doubling(_layer, _inputs, output):
    return 2 * output


class Sampling(nn.Dropout):
    def forward(self, x):
        return F.dropout1d(x, self.p, True)


LATER_CHANGES = {
    "a hook": lambda m: m.patches.value_embedding.register_forward_hook(doubling),
    "a deep hook": lambda m: m.split.moving_avg.avg.register_forward_hook(doubling),
    "pruning": lambda m: prune.l1_unstructured(m.patches.value_embedding, "weight", 0.5),
    "a setting": lambda m: setattr(m.split.moving_avg, "padding", "constant"),
    "another part": lambda m: setattr(m.patches, "dropout", Sampling(0.5)),
    "another forward": lambda m: setattr(m.split.moving_avg, "forward", torch.tanh),
}


@pytest.mark.parametrize("examples", [None, (X, INDEX)])
@pytest.mark.parametrize("before", [True, False])
@pytest.mark.parametrize("change", LATER_CHANGES.values(), ids=LATER_CHANGES)
def test_a_change_counts_whether_it_comes_before_or_after(change, before, examples):
    model = foreign.Everything().eval()
    twin, results = copy.deepcopy(model), []
    change(twin)
    if before:
        change(model)
    tsfast.accelerate(model, examples, graphs=True)(X, INDEX)
    if not before:
        change(model)
    for one in (model, twin):
        torch.manual_seed(0)
        results.append(one(X, INDEX))
    assert_close(*results)


@pytest.mark.parametrize("graphs", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda m: m.kernels[1].register_forward_hook(doubling),
        lambda m: setattr(m.kernels[1], "padding_mode", "reflect"),
        lambda m: m.kernels.append(copy.deepcopy(m.kernels[0])),
    ],
    ids=["a hook", "a setting", "another part"],
)
def test_a_later_change_within_a_swapped_block_counts(change, graphs):
    plain, x = blocks.Inception(), torch.randn(2, 3, 4, 9)
    fused = tsfast.accelerate(copy.deepcopy(plain), x, graphs=graphs)
    fused(x)
    change(plain), change(fused)
    assert_close(fused(x), plain(x), 1e-4)
