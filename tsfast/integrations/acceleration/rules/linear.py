"""A linear layer or a 1×1 convolution over any axis, and a small convolution over time."""

import math
from typing import Any, NamedTuple

from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted
from tsfast.ops import linear as small

_OPTIONS = (3, "stride", 1), (4, "padding", 0), (5, "dilation", 1), (6, "groups", 1)
_MOST_CONVOLUTION_WEIGHTS = 1 << 13  # beyond these torch's own is as fast


class Linear(NamedTuple):
    """`linear(x.permute(axes), weight, bias)`, with the axes then put back."""

    x: Node
    weight: Node
    bias: Node | None
    axes: Axes


def option(node: Node, position: int, name: str, usual: int) -> list[Any]:
    """A convolution's option, for each axis that it slides along."""
    given = nodes.single(argument(node, position, name, usual))
    return list(given) if isinstance(given, list | tuple) else [given] * (nodes.rank(node) - 2)


def convolution(node: Node, dimensions: int = 1) -> tuple[Node, Node, Node | None] | None:
    """The input, weight and bias of a batched convolution with no stride, padding or groups."""
    if op(node) != f"conv{dimensions}d" or nodes.rank(node) != dimensions + 2:
        return None
    if any(set(option(node, *place)) != {place[2]} for place in _OPTIONS):
        return None
    return first(node), argument(node, 1, "weight"), argument(node, 2, "bias")


def read(node: Node) -> Linear | None:
    if op(node) == "linear" and nodes.rank(weight := argument(node, 1, "weight")) == 2:
        bias, axes = argument(node, 2, "bias"), nodes.identity(nodes.rank(node))
        plain = bias is None or nodes.same_sizes(nodes.shape(bias), nodes.shape(weight)[:1])
        return Linear(first(node), weight, bias, axes) if plain else None
    for dimensions in (1, 2):
        if (found := convolution(node, dimensions)) and set(nodes.shape(found[1])[2:]) == {1}:
            return Linear(*found, (0, *range(2, dimensions + 2), 1))
    return None


def linear(x: Tensor, into: Axes, weight: Tensor, bias: Tensor | None, out: Axes) -> Tensor:
    return permuted(small.linear(permuted(x, into), weight.flatten(1), bias), out)


def _small_convolution(graph: Graph, node: Node) -> None:
    weight, options = argument(node, 1, "weight"), [option(node, *place)[0] for place in _OPTIONS]
    stride, padding, dilation, groups = options
    plain = all(type(given) is int for given in options) and stride == groups == 1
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
