"""A convolution with many weights, as a matmul over its patches.

It is for a CPU, where torch lays the weights out afresh in every call. The patches must hold no
more values than the input does, or about as few as the weights.
"""

import math
from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import argument, first, op
from tsfast.integrations.acceleration.rules import linear
from tsfast.ops.transpose import dense

_FEWEST_WEIGHTS = 1 << 17
_MOST_ROWS_PER_OUTPUT = 2


def by_patches(x: Tensor, weight: Tensor, bias: Any, strides: Any, padding: Any) -> Tensor:
    x = F.pad(x, [n for n in padding[::-1] for _ in range(2)]) if any(padding) else x
    for axis, (taps, stride) in enumerate(zip(weight.shape[2:], strides, strict=True), 2):
        count = (x.shape[axis] - taps) // stride + 1
        if taps != stride and count > 1:
            x = x.unfold(axis, taps, stride)
        else:  # the backward of `unfold` is slow
            x = x if count * taps == x.shape[axis] else x.narrow(axis, 0, count * taps)
            x = x.unflatten(axis, (count, taps)).movedim(axis + 1, -1)
    places = len(strides) + 1
    return F.linear(dense(x.movedim(1, places)).flatten(places), weight.flatten(1), bias).movedim(
        -1, 1
    )


def into_patches(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """The transposed convolution whose patches lie side by side."""
    shifts = None if bias is None else bias.repeat_interleave(weight.shape[2])
    y = F.linear(dense(x.mT), weight.flatten(1).T, shifts)
    return y.unflatten(2, weight.shape[1:]).transpose(1, 2).flatten(2)


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) not in ("conv1d", "conv2d", "conv_transpose1d") or linear.read(node):
        return
    x, weight, bias = first(node), argument(node, 1, "weight"), argument(node, 2, "bias")
    sizes, result = ([*map(nodes.hint, nodes.shape(y))] for y in (weight, node))
    if (
        not nodes.example(x).is_cpu
        or len(sizes) != len(result)
        or math.prod(sizes) < _FEWEST_WEIGHTS
    ):
        return
    strides, padding = linear.option(node, 3, "stride", 1), linear.option(node, 4, "padding", 0)
    if not all(type(n) is int for n in strides + padding) or argument(node, 6, "groups", 1) != 1:
        return
    if op(node) == "conv_transpose1d":
        extra = linear.option(node, 5, "output_padding", 0), linear.option(node, 7, "dilation", 1)
        if (strides, padding, *extra) == (sizes[2:], [0], [0], [1]):
            graph.replace("wide convolution", node, into_patches, x, weight, bias)
    elif set(linear.option(node, 5, "dilation", 1)) == {1}:
        rows = math.prod(result) // sizes[0]
        apart = all(
            s >= k or n == 1 for s, k, n in zip(strides, sizes[2:], result[2:], strict=True)
        )
        if apart or rows <= _MOST_ROWS_PER_OUTPUT * sizes[0]:
            graph.replace("wide convolution", node, by_patches, x, weight, bias, strides, padding)
