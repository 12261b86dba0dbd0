"""Linear, activation, dropout, linear: over any axis, with any permutations between them."""

import functools
from typing import Any

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted
from tsfast.integrations.acceleration.rules import linear
from tsfast.ops.feed_forward import MOST_FUSED_WEIGHTS


def activation(node: Node) -> str | None:
    """The name under which `ops.activation_dropout` has this node's function."""
    name = op(node)
    if name == "gelu":
        return "gelu_tanh" if argument(node, 1, "approximate") == "tanh" else name
    if name == "leaky_relu":
        return name if argument(node, 1, "negative_slope", 0.01) == 0.01 else None
    if name == "elu":
        return name if argument(node, 1, "alpha", 1) == 1 else None
    return name if name in ("relu", "silu", "tanh", "sigmoid") else None


def perceptron(x: Tensor, into: Axes, up: Any, down: Any, kind: str, out: Axes, p: float) -> Tensor:
    weights = up[0].flatten(1), up[1], down[0].flatten(1), down[1]
    return permuted(ops.feed_forward(permuted(x, into), *weights, kind, p), out)


def rewrite(graph: Graph, node: Node) -> None:
    if not (down := linear.read(node)):
        return
    hidden, after, p = nodes.through_dropout(down.x)
    if not (kind := activation(hidden)) or len(hidden.users) > 1:
        return
    start, before = nodes.source(first(hidden), exclusive=True)
    if not (up := linear.read(start)) or len(start.users) > 1:
        return
    weights = sum(nodes.hint(nodes.example(layer.weight).numel()) for layer in (up, down))
    if kind == "relu" and not p and weights > MOST_FUSED_WEIGHTS:  # the op would only call torch
        return
    between = functools.reduce(nodes.compose, (nodes.inverse(up.axes), before, after, down.axes))
    if between[-1] != len(between) - 1:  # the two run along different axes
        return
    x, axes = nodes.source(up.x)
    into, out = nodes.compose(axes, up.axes), nodes.compose(between, nodes.inverse(down.axes))
    layers = (up.weight, up.bias), (down.weight, down.bias)
    graph.replace("perceptron", node, perceptron, x, into, *layers, kind, out, p=p)
