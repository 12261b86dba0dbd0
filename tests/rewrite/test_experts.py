"""Loops over experts, in the ways that people write them."""

import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tests.compare import assert_close
from tsfast.rewrite.masks import shared_masks

WIDTH, COUNT, TOKENS = 6, 5, 4 * 32


def by_masks(self, x, gates, weights, indices):
    y = torch.zeros_like(x)
    for e, expert in enumerate(self.experts):
        mask = (indices == e).any(-1)
        if mask.any():
            y[mask] += expert(x[mask]) * gates.view(-1, COUNT)[mask.view(-1), e].unsqueeze(1)
    return y


def by_one_hot(self, x, gates, weights, indices):
    rows, weights = x.flatten(0, 1), weights.flatten(0, 1)
    y, masks = torch.zeros_like(rows), F.one_hot(indices.flatten(0, 1), COUNT).permute(2, 1, 0)
    for e in range(COUNT):
        slot, token = torch.where(masks[e])
        result = self.experts[e](rows[None, token].reshape(-1, WIDTH)) * weights[token, slot, None]
        y.index_add_(0, token, result.to(x.dtype))
    self.load = masks.float().mean((1, 2))
    return y.view_as(x) * (1 + self.load[0])


def by_experts_that_were_hit(self, x, gates, weights, indices):
    rows, weights, indices = x.flatten(0, 1), weights.flatten(0, 1), indices.flatten(0, 1)
    y = torch.zeros_like(rows)
    for e in indices.unique().tolist():
        token, slot = (indices == e).nonzero(as_tuple=True)
        result = self.experts[e](rows.index_select(0, token))
        y = y.index_add(0, token, weights[token, slot].unsqueeze(-1) * result)
    return y.view_as(x) + x


def by_slots(self, x, gates, weights, indices):
    y = x.new_zeros(x.shape)
    for j in range(indices.shape[-1]):
        for e, expert in enumerate(self.experts):
            mask = indices[..., j] == e
            if mask.sum() == 0:
                continue
            y[mask] = y[mask] + weights[..., j][mask][:, None] * expert(x[mask])
    return y


def by_positive_gates(self, x, gates, weights, indices):
    rows, gates = x.reshape(-1, WIDTH), gates.reshape(-1, COUNT)
    y = torch.zeros_like(rows)
    for e, expert in enumerate(self.experts):
        token = torch.nonzero(gates[:, e] > 0).squeeze(1)
        if len(token):
            y[token] += expert(rows[token]).mul_(gates[token][:, e : e + 1])
    return y.view_as(x)


def by_summed_gates(self, x, gates, weights, indices):
    y = torch.zeros_like(x)
    for e, expert in enumerate(self.experts):
        chosen = indices == e
        mask, gate = chosen.any(-1), (weights * chosen).sum(-1, keepdim=True)
        y[mask] += gate[mask] * expert(x[mask])
    return y


def with_a_capacity(self, x, gates, weights, indices):
    rows, gates = x.reshape(-1, WIDTH), gates.reshape(-1, COUNT)
    y = torch.zeros_like(rows)
    for e, expert in enumerate(self.experts):
        token = (indices.flatten(0, 1) == e).any(1).nonzero()[:, 0]
        if len(token) < 0.9 * len(rows):
            y[token] += expert(rows[token]) * gates[token, e, None]
    return y.view_as(x)


def with_a_threshold(self, x, gates, weights, indices):
    y = torch.zeros_like(x)
    for e, expert in enumerate(self.experts):
        mask = (indices == e).any(-1) & (gates[..., e] > 1e-4)
        y[mask] += expert(x[mask]) * gates[mask][:, e, None]
    return y


def with_a_large_capacity(self, x, gates, weights, indices):
    rows, gates = x.reshape(-1, WIDTH), gates.reshape(-1, COUNT)
    y = torch.zeros_like(rows)
    for e, expert in enumerate(self.experts):
        token = (indices.flatten(0, 1) == e).any(1).nonzero()[: TOKENS - 1, 0]
        y[token] += expert(rows[token]) * gates[token, e, None]
    return y.view_as(x)


def with_a_padding_mask(self, x, gates, weights, indices):
    y, is_valid = torch.zeros_like(x), x[..., :1] < 99
    for e, expert in enumerate(self.experts):
        mask = (indices == e).any(-1)
        y[mask] += expert(x[mask]) * gates[mask][:, e, None] * is_valid[mask]
    return y


def with_a_clamp(self, x, gates, weights, indices):
    y = torch.zeros_like(x)
    for e, expert in enumerate(self.experts):
        mask = (indices == e).any(-1)
        y[mask] += expert(x[mask]).clamp(max=99) * gates[mask][:, e, None]
    return y


def with_scaled_inputs(self, x, gates, weights, indices):
    y = torch.zeros_like(x)
    for e, expert in enumerate(self.experts):
        mask = (indices == e).any(-1)
        y[mask] += expert(x[mask] * gates[mask][:, e, None])
    return y


class Gated(nn.Module):
    def __init__(self, is_split):
        super().__init__()
        self.up, self.down = nn.Linear(WIDTH, 9 * (1 + is_split), False), nn.Linear(9, WIDTH, False)
        self.gate = None if is_split else nn.Linear(WIDTH, 9, False)

    def forward(self, x):
        gate, up = (self.gate(x), self.up(x)) if self.gate else self.up(x).chunk(2, -1)
        return self.down(F.silu(gate) * up)


class Mixture(nn.Module):
    def __init__(self, loop=by_masks, k=2, activation=nn.ReLU, bias=True, p=0.0):
        super().__init__()
        self.loop, self.k, self.router = loop, k, nn.Linear(WIDTH, COUNT)
        self.experts = nn.ModuleList(
            nn.Sequential(
                *(nn.Linear(WIDTH, 9, bias), activation(), nn.Dropout(p)),
                *(nn.Linear(9, WIDTH, bias), nn.Dropout(p)),
            )
            for _ in range(COUNT)
        )

    def forward(self, x):
        scores = self.router(x)
        best, indices = (scores + 0.1 * torch.randn_like(scores)).topk(self.k, dim=-1)
        weights = best.softmax(-1) * best.sigmoid()
        gates = torch.zeros_like(scores).scatter_(-1, indices, weights)
        return self.loop(self, x, gates, weights, indices)


def assert_same_steps(plain, fused, *others):
    """One of the steps leaves an expert without tokens."""
    for idle in (False, False, True, False, False):
        x, found = torch.randn(4, TOKENS // 4, WIDTH), []
        for model in (plain, fused):
            with torch.no_grad():
                model.router.bias.zero_()[1] = -50.0 * idle
            with torch.random.fork_rng(), shared_masks(any_size=True):
                y = model(own := x.clone().requires_grad_(), *others)
            leaves = [own, *model.parameters()]
            found.append([y, *torch.autograd.grad(y.sin().sum(), leaves, allow_unused=True)])
        for theirs, ours in zip(*found, strict=True):
            assert (ours is None) == (theirs is None)
            if ours is not None:
                torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-3)


def assert_fused(model):
    report = tsfast.acceleration_report(model)
    assert "loop over experts" in [entry.kind for entry in report.swapped], report
    assert report.calls[""]["graph"] >= 3, report
    assert not any(graph.count("linear(") > 2 for graph in report.graphs.values())


@pytest.mark.parametrize("graphs", [False, True])
@pytest.mark.parametrize("k", [1, 2])
@pytest.mark.parametrize(
    "loop",
    [by_masks, by_one_hot, by_experts_that_were_hit, by_slots, by_positive_gates, by_summed_gates],
)
def test_each_spelling_becomes_one_call(loop, k, graphs):
    fused = tsfast.accelerate(copy.deepcopy(plain := Mixture(loop, k)), graphs=graphs)
    assert_same_steps(plain, fused)
    assert_fused(fused)


@pytest.mark.parametrize("is_split", [False, True])
def test_gated_experts(is_split):
    plain = Mixture(by_one_hot)
    plain.experts = nn.ModuleList(Gated(is_split) for _ in range(COUNT))
    assert_same_steps(plain, fused := tsfast.accelerate(copy.deepcopy(plain)))
    assert_fused(fused)


def test_an_expert_that_the_loop_skips_gets_no_gradient():
    plain, x = Mixture(by_masks), torch.randn(4, 32, WIDTH)
    plain.router.bias.data[1] = -50.0
    fused = tsfast.accelerate(copy.deepcopy(plain), x)
    fused(x).sum().backward()
    assert [expert[0].weight.grad is None for expert in fused.experts] == [0, 1, 0, 0, 0]
    assert tsfast.acceleration_report(fused).calls[""] == {"graph": 1, "python": 0}
    assert_same_steps(plain, fused)


@pytest.mark.parametrize(
    "activation", [nn.GELU, nn.SiLU, nn.Tanh, lambda: nn.GELU("tanh"), lambda: nn.ReLU(True)]
)
def test_activations_and_experts_without_biases(activation):
    plain = Mixture(activation=activation, bias=False)
    assert_same_steps(plain, fused := tsfast.accelerate(copy.deepcopy(plain), graphs=True))
    assert_fused(fused)


@pytest.mark.parametrize(
    "options",
    [
        *({"loop": x} for x in (with_a_capacity, with_a_large_capacity, with_a_threshold)),
        *({"loop": x} for x in (with_a_padding_mask, with_a_clamp, with_scaled_inputs)),
        {"p": 0.3},
        {"activation": lambda: nn.LeakyReLU(0.3)},
        {"activation": nn.Softplus},
    ],
    ids=lambda options: str(getattr(*options.values(), "__name__", "dropout")),
)
def test_another_kind_of_loop_is_left_alone(options):
    fused = tsfast.accelerate(copy.deepcopy(plain := Mixture(**options)), graphs=True)
    assert_same_steps(plain, fused)
    report = tsfast.acceleration_report(fused)
    assert "loop over experts" not in {x.kind for x in report.swapped}
    assert report.calls[""]["graph"] == 0 and report.skipped


class Switch(Mixture):
    """Top-1 by assignment, with the gate applied after the loop."""

    def forward(self, x):
        gate, choice = self.router(x).softmax(-1).max(dim=-1)
        y = torch.empty_like(x)
        for e, expert in enumerate(self.experts):
            y[choice == e] = expert(x[choice == e])
        return y * gate[..., None]


class RoutedOutside(Mixture):
    def forward(self, x, indices):
        weights = self.router(x)[..., :2].contiguous()
        return by_slots(self, x, None, weights, indices)


def test_other_routers():
    assert_same_steps(
        plain := Switch(), fused := tsfast.accelerate(copy.deepcopy(plain), graphs=True)
    )
    assert_fused(fused)
    fused = tsfast.accelerate(copy.deepcopy(plain := RoutedOutside()), graphs=True)
    assert_same_steps(plain, fused, torch.rand(4, TOKENS // 4, COUNT).topk(2).indices)
    assert "mixture_of(" in "".join(tsfast.acceleration_report(fused).graphs.values())


def test_a_call_with_few_tokens_and_a_frozen_model():
    fused = tsfast.accelerate(copy.deepcopy(plain := Switch().eval()), graphs=True)
    frozen = tsfast.freeze(plain, torch.randn(4, 7, WIDTH))
    for x in (torch.randn(4, 7, WIDTH), torch.randn(1, 2, WIDTH)):
        assert_close(fused(x), plain(x))
        assert_close(frozen(x), plain(x))
    assert "kernels in C++" in frozen.report()
