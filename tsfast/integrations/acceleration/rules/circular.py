"""A convolution over a circularly padded series, as the usual value embedding is."""

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted
from tsfast.integrations.acceleration.rules.linear import convolution
from tsfast.ops.transpose import dense

_WIDEST_SPREAD = 64  # of the narrower side, whose taps are written out


def convolve(x: Tensor, axes: Axes, weight: Tensor, bias: Tensor | None) -> Tensor:
    return ops.circular_conv(dense(permuted(x, axes)), weight, bias).mT


def rewrite(graph: Graph, node: Node) -> None:
    if not (found := convolution(node)) or op(padded := found[0]) != "pad":
        return
    outputs, channels, taps = nodes.shape(found[1])
    wraps = argument(padded, 2, "mode") == "circular" and taps % 2
    if (
        wraps
        and list(argument(padded, 1, "pad")) == [taps // 2] * 2
        and min(outputs, channels) <= _WIDEST_SPREAD
    ):
        x, axes = nodes.source(first(padded))
        graph.replace(
            "circular convolution", node, convolve, x, nodes.compose(axes, (0, 2, 1)), *found[1:]
        )
