"""What the cost estimates accept and refuse, at sizes that are far from where the sides meet."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tests.compare import assert_close
from tests.rewrite import patterns
from tests.rewrite.small import mlp, module
from tsfast.rewrite.values import Value


def swapped(model, *shapes):
    inputs = tuple(torch.randn(shape, requires_grad=True) for shape in shapes)
    report = tsfast.acceleration_report(tsfast.accelerate(model, inputs))
    assert report.graphs
    return {entry.kind for entry in report.swapped}


def attention(p=0.0):
    return module(lambda self, q, k, v: F.dropout((q @ k.mT).softmax(-1), p) @ v)


@pytest.mark.parametrize(
    ("queries", "keys", "size", "pays"), [(2, 2, 16, False), (1, 64, 32, False), (12, 12, 8, True)]
)
def test_attention_needs_enough_queries_to_fill_the_lanes(queries, keys, size, pays):
    shapes = [(256, tokens, size) for tokens in (queries, keys, keys)]
    assert ("attention" in swapped(attention(), *shapes)) == pays


@pytest.mark.parametrize(("shape", "pays"), [((16384, 3, 2), False), ((64, 3, 512), True)])
def test_a_formula_needs_long_runs(shape, pays):
    model = module(lambda self, x, a: (x * a).sin() * (x - a).exp())
    assert ("elementwise formula" in swapped(model, shape, (3, 1))) == pays


def test_on_a_gpu_a_rewrite_must_save_launches_or_memory(monkeypatch):
    monkeypatch.setattr(Value, "is_cpu", property(lambda _: False))  # as the rules see a GPU
    alone = nn.Sequential(nn.Linear(64, 64), nn.LayerNorm(64), nn.Linear(64, 64))
    assert not swapped(alone, (512, 64))
    assert "attention" in swapped(attention(0.1), *[(8, 64, 16)] * 3)
    assert "attention" not in swapped(attention(0.1), *[(4, 512, 256)] * 3)


@pytest.mark.parametrize("has_dots", [True, False])
def test_a_matmul_leaves_bfloat16_only_where_the_cpu_emulates_it(has_dots, monkeypatch):
    monkeypatch.setattr("tsfast.backends.native.has_bfloat16_dots", lambda: has_dots)
    model, x = module(lambda self, x: x @ x.mT), torch.randn(4, 64, 64)
    with torch.autocast("cpu"):
        assert ("matmul in float32" in swapped(model, x.shape)) != has_dots
        ours, theirs = model(x), x @ x.mT
    assert ours.dtype == theirs.dtype
    assert_close(ours.float(), theirs.float(), 2e-2)


def test_a_layer_in_a_loop_has_its_bias_copied_once():
    model = module(lambda m, x: m.mlp(m.mlp(m.mlp(x).cumsum(0)).cumsum(0)), mlp=mlp())
    x = torch.randn(64, 8, requires_grad=True)
    (source,) = tsfast.acceleration_report(tsfast.accelerate(model, x, graphs=True)).graphs.values()
    assert source.count("= mlp(") == 3 and source.count("clone(") == 1


def test_weights_that_backward_does_not_read_are_not_copied():
    plain, x = patterns.TwoLayers(), torch.randn(6, patterns.LENGTH, patterns.WIDTH)
    fused = tsfast.accelerate(copy.deepcopy(plain), x)
    (source,) = tsfast.acceleration_report(fused).graphs.values()
    assert "both_layers" in source and source.count("clone(") == 1  # of x
    for model in (plain, fused) * 3:
        y = model(x)
        with torch.no_grad():
            model.seasonal.weight.mul_(2)
        y.square().sum().backward()
    assert_close(fused.seasonal.weight.grad, plain.seasonal.weight.grad, 1e-4)


def test_autocast_within_a_model_is_entered_once():
    @torch.autocast("cpu")
    def forward(self, x):
        return torch.cat([layer(x) for layer in self.layers])

    model = module(forward, layers=nn.ModuleList(nn.Linear(64, 64) for _ in range(3)))
    wanted = model(x := torch.randn(256, 64))
    (source,) = tsfast.acceleration_report(tsfast.accelerate(model, x)).graphs.values()
    assert source.count(".applied()") == 1
    assert model(x).dtype == wanted.dtype
    assert_close(model(x).float(), wanted.float(), 2e-2)


def test_an_mlp_is_found_through_a_cast_that_autocast_undoes():
    def forward(self, x):
        return self.down(self.up(x).relu().to(self.down.weight.dtype))

    model, x = module(forward, up=nn.Linear(32, 64), down=nn.Linear(64, 32)), torch.randn(256, 32)
    with torch.autocast("cpu"):
        wanted = model(x)
        assert "perceptron" in swapped(model, x.shape)
        assert model(x).dtype == wanted.dtype
        assert_close(model(x).float(), wanted.float(), 2e-2)


def test_a_weight_that_many_small_calls_share_is_left_to_autocasts_cache(monkeypatch):
    monkeypatch.setattr("tsfast.backends.native.has_bfloat16_dots", lambda: True)
    model = module(lambda m, x: sum(m.layer(row) for row in x), layer=nn.Linear(1024, 1024))
    with torch.autocast("cpu"):
        assert not any("linear" in kind for kind in swapped(model, (3, 4, 1024)))


def test_under_autocast_a_layer_saves_a_cast_of_its_argument_and_no_copy():
    model, x = nn.Sequential(nn.Linear(64, 4)), torch.randn(512, 64)
    with torch.autocast("cpu", torch.float16):
        report = tsfast.acceleration_report(tsfast.accelerate(model, x, graphs=True))
    (graph,) = report.graphs.values()
    assert "linear(View(" in graph and "clone(" not in graph
