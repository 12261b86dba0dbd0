"""A linear layer, or a 1×1 convolution, over any axis."""

from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted
from tsfast.ops.transpose import dense


class Linear(NamedTuple):
    """`linear(x.permute(axes), weight, bias)`, with the axes then put back."""

    x: Node
    weight: Node
    bias: Node | None
    axes: Axes


def convolution(node: Node, dimensions: int = 1) -> tuple[Node, Node, Node | None] | None:
    """The input, weight and bias of a batched convolution with no stride, padding or groups."""
    if op(node) != f"conv{dimensions}d" or nodes.rank(node) != dimensions + 2:
        return None
    for position, (name, usual) in enumerate(
        {"stride": 1, "padding": 0, "dilation": 1, "groups": 1}.items(), 3
    ):
        given = argument(node, position, name, usual)
        if set(given if isinstance(given, list | tuple) else [given]) != {usual}:
            return None
    return first(node), argument(node, 1, "weight"), argument(node, 2, "bias")


def read(node: Node) -> Linear | None:
    if op(node) == "linear" and nodes.rank(weight := argument(node, 1, "weight")) == 2:
        bias, axes = argument(node, 2, "bias"), nodes.identity(nodes.rank(node))
        return (
            Linear(first(node), weight, bias, axes)
            if bias is None or nodes.rank(bias) == 1
            else None
        )
    for dimensions in (1, 2):
        if (found := convolution(node, dimensions)) and set(nodes.shape(found[1])[2:]) == {1}:
            return Linear(*found, (0, *range(2, dimensions + 2), 1))
    return None


def linear(x: Tensor, into: Axes, weight: Tensor, bias: Tensor | None, out: Axes) -> Tensor:
    return permuted(F.linear(dense(permuted(x, into)), weight.flatten(1), bias), out)


def rewrite(graph: Graph, node: Node) -> None:
    if not (layer := read(node)):
        return
    x, axes = nodes.source(layer.x)
    into = nodes.compose(axes, layer.axes)
    if op(node) != "linear" or not nodes.example(layer.x).is_contiguous() or x is not layer.x:
        kind = "" if op(node) == "linear" else "1×1 convolution"
        graph.replace(
            kind, node, linear, x, into, layer.weight, layer.bias, nodes.inverse(layer.axes)
        )
