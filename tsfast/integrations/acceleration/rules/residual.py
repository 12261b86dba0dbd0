"""A residual with dropout, under a layer or batch norm or by itself, and a narrow norm alone."""

from typing import Any

import torch.nn.functional as F
from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted
from tsfast.ops.residual_batch import tracked_batch_norm

Term = tuple[Any, Axes]  # a tensor, or its node, and the permutation to give it

_WIDEST_LONE_NORM = 128  # beyond this torch's own layer norm is as fast


def _terms(node: Node, axes: Axes) -> tuple[Term, Term | None, float]:
    """`node.permute(axes)` as `x + dropout(update)`, or as x alone."""
    node, inner = nodes.source(node, exclusive=True)
    axes, pair = nodes.compose(inner, axes), nodes.addends(node)
    alike = pair and all(
        nodes.is_tensor(x) and nodes.same_sizes(nodes.shape(x), nodes.shape(node)) for x in pair
    )
    if not pair or not alike or len(node.users) > 1:
        return (node, axes), None, 0.0
    return _split(pair, axes)


def _split(pair: tuple[Node, Node], axes: Axes) -> tuple[Term, Term, float]:
    x, update = pair if nodes.through_dropout(pair[1])[2] else pair[::-1]
    (x, kept), (update, moved, p) = nodes.source(x), nodes.through_dropout(update)
    return (x, nodes.compose(kept, axes)), (update, nodes.compose(moved, axes)), p


def layer_norm(
    x: Term, update: Term | None, weight: Tensor, bias: Tensor, eps: float, p: float
) -> Tensor:
    return ops.residual_norm(permuted(*x), update and permuted(*update), weight, bias, p, eps)


def batch_norm(
    x: Term,
    update: Term | None,
    weight: Tensor,
    bias: Tensor,
    eps: float,
    running: Any,
    momentum: float,
    p: float,
) -> Tensor:
    added = None if update is None else permuted(*update)
    y = tracked_batch_norm(permuted(*x), added, weight, bias, p, eps, running, momentum)
    return y.movedim(-1, 1)


def add(x: Term, update: Term, p: float) -> Tensor:
    kept = permuted(*x)
    order = nodes.memory_order(kept)  # in the layout of the stream, which is what goes on
    y = ops.residual_dropout(permuted(kept, order), permuted(permuted(*update), order), p)
    return permuted(y, nodes.inverse(order))


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) == "layer_norm":
        weights, eps = (
            (argument(node, 2, "weight"), argument(node, 3, "bias")),
            argument(node, 4, "eps", 1e-5),
        )
        if None not in weights and nodes.rank(weights[0]) == 1:
            x, update, p = _terms(first(node), nodes.identity(nodes.rank(node)))
            if update or nodes.hint(nodes.shape(node)[-1]) <= _WIDEST_LONE_NORM:
                graph.replace(
                    "residual and layer norm", node, layer_norm, x, update, *weights, eps, p=p
                )
    elif node.target is F.batch_norm and argument(node, 5, "training") is True:
        running = argument(node, 1, "running_mean"), argument(node, 2, "running_var")
        weights = argument(node, 3, "weight"), argument(node, 4, "bias")
        momentum, eps = argument(node, 6, "momentum", 0.1), argument(node, 7, "eps", 1e-5)
        x, update, p = _terms(first(node), (0, *range(2, nodes.rank(node)), 1))
        channels_last = nodes.memory_order(nodes.example(x[0]))[-1] == x[1][-1]
        if None not in weights and channels_last and isinstance(momentum, float):
            options = *weights, eps, running, momentum
            graph.replace("residual and batch norm", node, batch_norm, x, update, *options, p=p)
    elif (pair := nodes.addends(node)) and all(map(nodes.is_tensor, pair)):
        alike = all(nodes.same_sizes(nodes.shape(x), nodes.shape(node)) for x in pair)
        if alike and (found := _split(pair, nodes.identity(nodes.rank(node))))[2]:
            graph.replace("residual and dropout", node, add, *found[:2], p=found[2])
