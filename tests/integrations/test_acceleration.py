import copy
import pickle

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune

import tsfast
from tests.compare import assert_close
from tests.integrations import foreign
from tsfast.ops.core import primitive
from tsfast.ops.core.planned import forget_plans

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
        (foreign.Everything, (X, INDEX), 6, {"norm", "decomposition", "cycle", "patch"}),
        (lambda: foreign.Everything(affine=False, subtract_last=True), (X, INDEX), 6, {"norm"}),
        (
            lambda: foreign.SpectralModel(True),
            (X, INDEX, INDEX + 5),
            1,
            {"spectral", "feed_forward"},
        ),
        (lambda: foreign.SpectralModel(False), (X, INDEX), 1, {"spectral"}),
        (lambda: foreign.TimeFrequencyModel("ik"), (X,), 1, {"lowrank", "bins", "time_frequency"}),
        (lambda: foreign.TimeFrequencyModel("mk"), (X,), 1, {"bins", "stft"}),
        (lambda: foreign.Block(8, "ik"), (X.mT.reshape(12, 16),), 1, {"lowrank"}),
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
    assert tsfast.accelerate(model, inputs if examples else None) is model
    report = tsfast.acceleration_report(model)
    assert (len(report.swapped), report.skipped) == (swapped, [])
    assert torch.equal(state, torch.get_rng_state()) and list(model.state_dict()) == keys
    assert all(
        a is b and a.grad is None for a, b in zip(parameters, model.parameters(), strict=True)
    )
    assert not any(layer.training for layer in model.modules())

    kernels_run.clear()
    expected = trained(twin, torch.optim.SGD(twin.parameters(), 0.01), *inputs)
    assert not kernels_run  # other instances keep their own code
    assert_close(trained(model, optimizer, *inputs), expected, 1e-4)
    assert families <= kernels_run
    assert [p.grad is None for p in parameters] == [p.grad is None for p in twin.parameters()]


def test_it_copies_pickles_and_undoes(kernels_run):
    model = foreign.Everything(0.3).eval()
    expected, types = model(X, INDEX), [type(layer) for layer in model.modules()]
    tsfast.accelerate(tsfast.accelerate(model))
    assert "other masks" in str(tsfast.acceleration_report(model))
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        kernels_run.clear()
        assert_close(twin(X, INDEX), expected)
        assert kernels_run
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
    "shifted cycle": variant(
        foreign.Cycle, 7, 3, forward=lambda s, i, n: foreign.Cycle.forward(s, i + 1, n)
    ),
    "always on": variant(nn.Dropout, 0.5, forward=lambda s, x: F.dropout(x, s.p)),
    "other rate": variant(nn.Dropout, 0.5, forward=lambda s, x: F.dropout(x, s.p / 2, s.training)),
    "whole channels": nn.Dropout1d(0.5),
    "in place": nn.Dropout(0.5, inplace=True),
    "raises": variant(foreign.Split, 5, forward=lambda s, x: 1 / 0),
}


@pytest.mark.parametrize("name", IMPOSTORS)
def test_what_differs_is_left_alone(name):
    layer = IMPOSTORS[name]
    kind = type(layer)
    report = tsfast.acceleration_report(tsfast.accelerate(nn.Sequential(layer)))
    assert type(layer) is kind and "0" in [entry.name for entry in report.skipped if entry.note]


def test_example_inputs_show_what_generated_ones_cannot():
    def long_only(self, x):
        return foreign.Average.forward(self, x) * (2 if x.shape[1] > 50 else 1)

    layer = variant(foreign.Average, 3, forward=long_only)
    assert tsfast.acceleration_report(tsfast.accelerate(layer)).swapped
    tsfast.accelerate(layer, x := torch.randn(2, 60, 3))
    assert [entry.name for entry in tsfast.acceleration_report(layer).skipped] == [""]
    assert_close(layer(x), long_only(layer, x))


def test_calls_that_the_kernels_do_not_cover_go_to_the_original(kernels_run):
    layer = tsfast.accelerate(foreign.Norm(3))
    kernels_run.clear()
    assert_close(layer(X, "norm", factor=2), 2 * foreign.Norm(3)(X, "norm"))
    assert layer(X.double(), "norm").dtype == torch.float64 and not kernels_run


def test_hooks_are_never_passed_over():
    model, seen = foreign.Split(5), []
    model.moving_avg.register_forward_hook(lambda *_: seen.append(1))
    report = tsfast.acceleration_report(tsfast.accelerate(model))
    assert "hooks" in report.skipped[0].note and kinds(report.swapped) == ["moving average"]
    model(X)
    assert seen == [1]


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
    tsfast.accelerate(model, examples)(X, INDEX)
    if not before:
        change(model)
    for one in (model, twin):
        torch.manual_seed(0)
        results.append(one(X, INDEX))
    assert_close(*results)
