"""What the tests of capturing share."""

import torch
from torch import nn

import tsfast

ROWS = 256


def module(forward, **parts):
    model = type("Model", (nn.Module,), {"forward": forward})()
    for name, part in parts.items():
        setattr(model, name, part)
    return model


def mlp(p=0.0):
    return nn.Sequential(nn.Linear(8, 16), nn.GELU(), nn.Dropout(p), nn.Linear(16, 8))


def rows(count=ROWS):
    return torch.randn(count, 8)


def graph_calls(model):
    return tsfast.acceleration_report(model).calls[""]["graph"]


def ran_kernel(y):
    """Whether the MLP's kernel had a part in y."""
    seen, waiting = set(), [y.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]
    return any("feed_forward" in node.name() for node in seen)
