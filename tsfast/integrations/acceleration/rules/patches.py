"""Patches by `unfold` and their projection, with the positions and the dropout that follow."""

from typing import Any

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted


def embed(
    x: Tensor, axes: Axes, weight: Tensor, bias: Tensor | None, position: Tensor | None,
    stride: int, padding: int, merged: bool, p: float,
) -> Tensor:  # fmt: skip
    position = None if position is None else position.reshape(position.shape[-2:])
    tokens = ops.patch_embed(permuted(x, axes), weight, bias, position, stride, padding, p)
    return tokens.flatten(0, 1) if merged else tokens


def _merges(node: Any) -> bool:
    """Whether it only joins the batch and the channels."""
    if op(node) not in ("reshape", "flatten") or (nodes.rank(first(node)), nodes.rank(node)) != (
        4,
        3,
    ):
        return False
    return nodes.same_sizes(nodes.shape(node)[1:], nodes.shape(first(node))[2:])


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) != "linear":
        return
    windows, axes = nodes.source(first(first(node)) if _merges(first(node)) else first(node))
    if (
        op(windows) != "unfold"
        or axes != (0, 1, 2, 3)
        or argument(windows, 1, "dimension") not in (2, -1)
    ):
        return
    series, stride, padding = first(windows), argument(windows, 3, "step"), 0
    if op(series) == "pad" and argument(series, 2, "mode") == "replicate":
        ends = tuple(argument(series, 1, "pad"))
        if len(ends) == 2 and ends[0] == 0:
            series, padding = first(series), ends[1]
    last, position, p = node, None, 0.0
    if _merges(nodes.only_user(last)):
        last = nodes.only_user(last)
    if pair := nodes.addends(nodes.only_user(last)):
        other = pair[pair[0] is last]
        sizes = nodes.shape(other) if nodes.is_tensor(other) else ()
        if nodes.same_sizes(sizes[-2:], nodes.shape(last)[-2:]) and nodes.same_sizes(
            sizes[:-2], [1] * (len(sizes) - 2)
        ):
            last, position = nodes.only_user(last), other
    if rate := nodes.dropout_rate(nodes.only_user(last)):
        last, p = nodes.only_user(last), rate
    x, axes = nodes.source(series)
    weights = argument(node, 1, "weight"), argument(node, 2, "bias"), position
    options = stride, padding, nodes.rank(last) == 3
    graph.replace(
        "patch embedding", last, embed, x, nodes.compose(axes, (0, 2, 1)), *weights, *options, p=p
    )
