"""A linear layer or a 1×1 convolution over any axis, and a small convolution over time."""

import math
from typing import NamedTuple

from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted
from tsfast.ops import linear as small

_OPTIONS = {"stride": 1, "padding": 0, "dilation": 1, "groups": 1}
_MOST_CONVOLUTION_WEIGHTS = 1 << 13  # beyond these torch's own is as fast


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
    for position, (name, usual) in enumerate(_OPTIONS.items(), 3):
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
    return permuted(small.linear(permuted(x, into), weight.flatten(1), bias), out)


def _small_convolution(graph: Graph, node: Node) -> None:
    weight, options = (
        argument(node, 1, "weight"),
        [
            nodes.single(argument(node, position, name, usual))
            for position, (name, usual) in enumerate(_OPTIONS.items(), 3)
        ],
    )
    stride, padding, dilation, groups = options
    plain = all(type(option) is int for option in options) and stride == groups == 1
    if plain and nodes.hint(nodes.example(weight).numel()) <= _MOST_CONVOLUTION_WEIGHTS:
        arguments = first(node), weight, argument(node, 2, "bias"), dilation, padding
        graph.replace("small convolution", node, small.convolve, *arguments)


def rewrite(graph: Graph, node: Node) -> None:
    if not (layer := read(node)):
        if op(node) == "conv1d" and nodes.rank(node) == 3 and nodes.example(node).is_cpu:
            _small_convolution(graph, node)
        return
    x, axes = nodes.source(layer.x)
    into, value = nodes.compose(axes, layer.axes), nodes.example(layer.x)
    sizes = [*map(nodes.hint, nodes.shape(layer.weight))]
    # An earlier rule's result may have another layout than the capture saw.
    plain = op(node) == "linear" and value.is_contiguous() and x is layer.x
    if not plain or math.prod(sizes) <= small.MOST_WEIGHTS:
        kind = "" if op(node) == "linear" else "1×1 convolution"
        graph.replace(
            kind, node, linear, x, into, layer.weight, layer.bias, nodes.inverse(layer.axes)
        )
