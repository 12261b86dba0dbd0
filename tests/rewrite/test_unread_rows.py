"""The rule for rows that a slice throws away, on random programs. No run-time check guards it."""

import copy
import random

import torch
import torch.nn.functional as F
from torch import nn

import tsfast
from tests.compare import assert_close

SIDE = 6  # of every axis, so that a wrong one shows in the values alone
STEPS = (
    lambda m, x, _: m.linear(x),
    lambda m, x, _: m.conv(x),
    lambda m, x, _: m.norm(x),
    lambda m, x, _: F.layer_norm(x, [SIDE, SIDE]),
    lambda m, x, _: x.permute(1, 2, 0),
    lambda m, x, _: x.mT.contiguous(),
    lambda m, x, _: F.gelu(x) * m.linear.bias,
    lambda m, x, _: x + m.linear.weight[:, None],
    lambda m, x, earlier: x * earlier.tanh(),
    lambda m, x, earlier: x - earlier.transpose(0, 2),
    lambda m, x, _: x.softmax(1),
)
ITEMS = (-1, 2, slice(-2, None), slice(1, 5, 2), slice(0, SIDE))


class Program(nn.Module):
    def __init__(self, seed):
        super().__init__()
        draw = random.Random(seed)
        self.linear, self.conv = nn.Linear(SIDE, SIDE), nn.Conv1d(SIDE, SIDE, 1)
        self.norm = nn.LayerNorm(SIDE)
        self.chains = [
            ([0, *draw.choices(range(len(STEPS)), k=4)], axis, draw.choice(ITEMS))
            for axis in range(3)
        ]

    def forward(self, x):
        results = []
        for steps, axis, item in self.chains:
            values = [x, x]
            for step in steps:
                values.append(STEPS[step](self, values[-1], values[-2]))
            results.append(values[-1][(*[slice(None)] * axis, item)].flatten())
        return torch.cat(results)


def test_values_and_gradients_stay():
    kinds = []
    for seed in range(10):
        plain, x = Program(seed), torch.randn(SIDE, SIDE, SIDE, requires_grad=True)
        fused = tsfast.accelerate(copy.deepcopy(plain), x, graphs=True)
        kinds += [entry.kind for entry in tsfast.acceleration_report(fused).swapped]
        found = []
        for model in (fused, plain):
            y, leaves = model(x), [x, *model.parameters()]
            grads = torch.autograd.grad(y.sin().sum(), leaves, materialize_grads=True)
            found.append([y, torch.cat([grad.flatten() for grad in grads])])
        for ours, theirs in zip(*found, strict=True):
            assert_close(ours, theirs, 1e-4)
    assert kinds.count("unread rows") >= 5


class Stopped(nn.Linear):
    def forward(self, x):
        y = F.dropout(super().forward(x), 0.5) * 0 + x * self.bias
        with torch.no_grad():
            whole = y[:, :SIDE]
        return whole.clone() * x


def test_a_whole_slice_without_gradients_still_stops_them():
    x = torch.randn(SIDE, SIDE, requires_grad=True)
    plain = Stopped(SIDE, SIDE)
    fused = tsfast.accelerate(copy.deepcopy(plain), x, graphs=True)
    assert_close(*(torch.autograd.grad(model(x).sum(), x)[0] for model in (fused, plain)))
