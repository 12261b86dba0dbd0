"""Instance norm written inline: `(x - mean) / sqrt(var + eps)` over time."""

from typing import Any

from torch import Tensor
from torch.fx import Node

from tsfast import ops
from tsfast.integrations.acceleration import nodes
from tsfast.integrations.acceleration.graph import Graph
from tsfast.integrations.acceleration.nodes import Axes, argument, first, op, permuted


def normalize(
    x: Tensor, axes: Axes, eps: float, unbiased: bool, detached: bool
) -> tuple[Tensor, ...]:
    x = permuted(x, axes)
    parts = ops.reversible_norm(x, eps=eps) if detached else ops.instance_norm(x, eps, unbiased)
    return tuple(permuted(part, axes) for part in parts)


def _under_detach(node: Any) -> tuple[Any, bool]:
    return (first(node), True) if op(node) == "detach" else (node, False)


def _axis(node: Node) -> Any:
    axis = nodes.single(argument(node, 1, "dim"))
    return axis % 3 if type(axis) is int and nodes.rank(node) == 3 else None


def rewrite(graph: Graph, node: Node) -> None:
    if op(node) != "div" or node.kwargs or op(centred := first(node)) != "sub" or centred.kwargs:
        return
    (x, center), spread = centred.args, node.args[1]
    (mean, mean_detached), (root, root_detached) = _under_detach(center), _under_detach(spread)
    pair = nodes.addends(first(root)) if op(root) == "sqrt" else None
    if op(mean) != "mean" or first(mean) is not x or not pair or op(variance := pair[0]) != "var":
        return
    axis, eps = _axis(mean), pair[1]
    if axis not in (1, 2) or _axis(variance) != axis or first(variance) not in (x, centred):
        return
    correction = variance.kwargs.get("correction", argument(variance, 2, "unbiased"))
    if correction not in (None, 0, 1):  # on a long series the check would not see the difference
        return
    unbiased = correction != 0
    detached = nodes.example(x).requires_grad and (mean_detached or root_detached)
    # The kernels have the gradients of all three results, or of the first with both detached.
    if not isinstance(eps, float) or (
        detached and (unbiased or not (mean_detached and root_detached))
    ):
        return
    axes = (0, 1, 2) if axis == 1 else (0, 2, 1)
    options = axes, eps, unbiased, detached
    results: list[Any] = [node, center, spread]
    graph.replace("instance norm", results, normalize, x, *options, detaches=True)
