"""A module whose number of rows keeps changing gets one graph for a range of them."""

import copy
import random

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import tsfast
from tests.rewrite.small import mlp, module, ran_kernel, rows
from tsfast.rewrite.graph_cache import DISTINCT_SIZES

COUNTS = random.Random(0).sample(range(256, 512), 32)


def compare(plain, fused, *args):
    results = []
    for model in (plain, fused):
        y = model(*args)
        results.append((y, torch.autograd.grad(y.square().mean(), [*model.parameters()])))
    assert_close(*results, rtol=1e-3, atol=1e-4)
    return y


def test_one_graph_serves_every_size_in_its_range():
    plain = mlp()
    fused = tsfast.accelerate(copy.deepcopy(plain))
    ran = [ran_kernel(compare(plain, fused, rows(count))) for count in [*COUNTS, 256, 511, 512]]
    assert ran == [False] * DISTINCT_SIZES + [True] * (34 - DISTINCT_SIZES) + [False]
    assert [*tsfast.acceleration_report(fused).graphs] == [
        "(the model) on [256 to 511, 8] in training"
    ]


@pytest.mark.parametrize(
    "rest",
    [
        lambda y: y / len(y),
        lambda y: y * (2 if y.shape[0] == COUNTS[-1] else 1),
        lambda y: y * (y[:300].size(0) == 300),
        lambda y: y + sum(part.mean() * i for i, part in enumerate(y.split(100))),
        lambda y: torch.stack([*y][::200]),
    ],
)
def test_code_that_depends_on_the_size_stays_in_python(rest):
    plain = module(lambda self, x: rest(self.mlp(x)), mlp=mlp())
    fused = tsfast.accelerate(copy.deepcopy(plain))
    assert [ran_kernel(compare(plain, fused, rows(count))) for count in COUNTS][-1]
    report = tsfast.acceleration_report(fused)
    assert report.calls[""]["graph"] == 0 and "its code depends on that number" in str(report)


@pytest.mark.parametrize(
    "rest",
    [
        lambda y: y / y.size(1),
        lambda y: (y - y.mean(0)).square().sum(0),
        lambda y: (y * y.sigmoid() + 1).mean() + y.var(0),
        lambda y: y[:300].cumsum(0).tanh(),
        lambda y: F.layer_norm(y + y.flip(0), [8])[::3],
        lambda y: torch.softmax(y @ y.T / 3, -1) @ y,
        lambda y: y - F.avg_pool1d(F.pad(y.T[None], (2, 2), "replicate"), 5, 1)[0].T,
        lambda y: (y[:, :, None] * y[:, None, :]).sum(0),
    ],
)
@pytest.mark.parametrize("graphs", [None, True])
def test_no_size_is_left_in_the_graph(rest, graphs):
    plain = module(lambda self, x: rest(self.mlp(x)), mlp=mlp())
    fused = tsfast.accelerate(copy.deepcopy(plain), graphs=graphs)
    assert [ran_kernel(compare(plain, fused, rows(count))) for count in COUNTS][-1]


@pytest.mark.parametrize(
    ("make", "has_graph"),
    [
        (lambda count: torch.randn(count, 12)[:, :8], True),
        (lambda count: torch.randn(count, 10).unfold(1, 8, 2), True),
        (lambda count: torch.randn(count + 7).unfold(0, 8, 1), False),
        (lambda count: torch.randn(8, count).T, False),
    ],
    ids=["gaps", "overlaps within a row", "overlapping rows", "transposed"],
)
def test_the_rows_must_follow_each_other_in_memory(make, has_graph):
    plain = mlp()
    fused = tsfast.accelerate(copy.deepcopy(plain))
    for count in COUNTS:
        compare(plain, fused, make(count))
    assert bool(tsfast.acceleration_report(fused).calls[""]["graph"]) == has_graph


def test_a_change_to_the_module_is_seen():
    plain = module(lambda self, x: self.mlp(x) * self.gain, mlp=mlp(), gain=1)
    fused = tsfast.accelerate(copy.deepcopy(plain))
    for gain in (1, 2):
        plain.gain = fused.gain = gain
        assert [ran_kernel(compare(plain, fused, rows(count))) for count in COUNTS][-1]
    assert tsfast.acceleration_report(fused).calls[""]["python"] <= DISTINCT_SIZES + 1


def test_experts_behind_a_dispatcher_that_sorts_reach_the_kernels():
    def forward(self, x):
        chosen, order = self.router(x).argmax(1).sort()
        parts = x[order].split(chosen.bincount(minlength=2).tolist())
        y = torch.cat([expert(part) for expert, part in zip(self.experts, parts, strict=True)])
        return y[order.argsort()] * self.router(x).amax(1, keepdim=True)

    experts = nn.ModuleList([mlp(), mlp()])
    plain = module(forward, router=nn.Linear(8, 2, bias=False), experts=experts)
    fused = tsfast.accelerate(copy.deepcopy(plain))
    for _ in range(40):
        compare(plain, fused, rows(768))
    calls = tsfast.acceleration_report(fused).calls
    assert all(calls[f"experts.{i}"]["graph"] > 20 for i in range(2))
